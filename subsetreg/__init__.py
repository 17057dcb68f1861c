"""Which variables belong in my model? Fast exact subset selection, with R's formulas and numbers."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subsetreg import datasets as datasets
    from subsetreg.fits.whole import glm, lm
    from subsetreg.forward.bootstrap import test
    from subsetreg.forward.gam import gam
    from subsetreg.forward.selections import qselection, selection
    from subsetreg.generalized.best import bestglm
    from subsetreg.generalized.stepwise import step
    from subsetreg.generalized.subsets import glmSelect, glmSubsets
    from subsetreg.generalized.validation import CVDH, CVHTF, LOOCV, CVd, oneSDRule, oneSdRule
    from subsetreg.inference.averaging import average
    from subsetreg.inference.bootstrapping import stability
    from subsetreg.inference.splitting import split_inference
    from subsetreg.inference.validating import cross_validate
    from subsetreg.linear.leaps import regsubsets
    from subsetreg.linear.subsets import (
        lmSelect,
        lmSelect_fit,
        lmSubsets,
        lmSubsets_fit,
        lmSubsets_select,
    )
    from subsetreg.multivariate.coefficients import (
        ccr12,
        ccr12_coef,
        gcd,
        gcd_coef,
        rm,
        rm_coef,
        rv,
        rv_coef,
        tau2,
        tau2_coef,
        wald,
        wald_coef,
        xi2,
        xi2_coef,
        zeta2,
        zeta2_coef,
    )
    from subsetreg.multivariate.exact import eleaps, leaps
    from subsetreg.multivariate.heuristics import anneal, genetic, improve
    from subsetreg.multivariate.hypotheses import glhHmat, glmHmat, ldaHmat, lmHmat, trim_matrix
    from subsetreg.random.stream import RRandom, set_seed

__version__ = "0.1.0"
__all__ = [
    "anneal",
    "average",
    "bestglm",
    "ccr12",
    "ccr12_coef",
    "cross_validate",
    "CVd",
    "CVDH",
    "CVHTF",
    "eleaps",
    "gam",
    "gcd",
    "gcd_coef",
    "genetic",
    "glhHmat",
    "glm",
    "glmHmat",
    "glmSelect",
    "glmSubsets",
    "improve",
    "ldaHmat",
    "leaps",
    "lm",
    "lmHmat",
    "lmSelect",
    "lmSelect_fit",
    "lmSubsets",
    "lmSubsets_fit",
    "lmSubsets_select",
    "LOOCV",
    "oneSdRule",
    "oneSDRule",
    "qselection",
    "regsubsets",
    "rm",
    "rm_coef",
    "RRandom",
    "rv",
    "rv_coef",
    "selection",
    "set_seed",
    "split_inference",
    "stability",
    "step",
    "tau2",
    "tau2_coef",
    "test",
    "trim_matrix",
    "wald",
    "wald_coef",
    "xi2",
    "xi2_coef",
    "zeta2",
    "zeta2_coef",
]

# A name's module is imported on first use, so that a script pays only for what it calls.
_MODULES = {
    "forward.gam": "gam",
    "fits.whole": "glm lm",
    "forward.bootstrap": "test",
    "forward.selections": "qselection selection",
    "generalized.best": "bestglm",
    "generalized.stepwise": "step",
    "generalized.subsets": "glmSelect glmSubsets",
    "generalized.validation": "CVd CVDH CVHTF LOOCV oneSdRule oneSDRule",
    "inference.averaging": "average",
    "inference.bootstrapping": "stability",
    "inference.splitting": "split_inference",
    "inference.validating": "cross_validate",
    "linear.leaps": "regsubsets",
    "linear.subsets": "lmSelect lmSelect_fit lmSubsets lmSubsets_fit lmSubsets_select",
    "multivariate.coefficients": (
        "ccr12 ccr12_coef gcd gcd_coef rm rm_coef rv rv_coef "
        "tau2 tau2_coef wald wald_coef xi2 xi2_coef zeta2 zeta2_coef"
    ),
    "multivariate.exact": "eleaps leaps",
    "multivariate.heuristics": "anneal genetic improve",
    "multivariate.hypotheses": "glhHmat glmHmat ldaHmat lmHmat trim_matrix",
    "random.stream": "RRandom set_seed",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "sklearn"):
        return importlib.import_module(f"subsetreg.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'subsetreg' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"subsetreg.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "datasets"]
