"""The options of a statsmodels fit that are understood. Any other that is set is refused."""

from typing import Any

import numpy as np
import pandas as pd

from subsetreg.exceptions import listed

# What says only how the columns were made.
PLUMBING = {"formula", "design_info", "model_spec", "missing_idx", "missing", "hasconst"}
_BY_CLASS = {  # A class also has the options of its bases.
    "WLS": {"weights"},
    "GLS": {"sigma", "cholsigmainv"},
    "GLM": {"family", "offset", "exposure", "freq_weights", "var_weights", "n_trials"},
    "Logit": {"offset"},
    "Probit": {"offset"},
    "CountModel": {"offset", "exposure"},
    "NegativeBinomial": {"loglike_method"},
    "NegativeBinomialP": {"p"},
    "GeneralizedPoisson": {"p"},
    "GenericZeroInflated": {"exog_infl", "inflation", "p"},
    "TruncatedLFGeneric": {"truncation", "p"},
    "HurdleCountModel": {"dist", "zerodist", "p", "pzero"},
    "OrderedModel": {"offset", "distr"},
    "BetaModel": {"exog_precision", "link", "link_precision"},
    "PHReg": {"status", "entry", "strata", "offset", "ties"},
    "MixedLM": {"groups", "exog_re", "exog_vc", "use_sqrt"},
    "_ConditionalModel": {"groups", "offset"},
}
_COVARIANCES = ("HC0", "HC1", "HC2", "HC3", "cluster", "HAC")


def kinds_of(cls: type) -> frozenset[str]:
    """Name a class and its bases, which can so be told without importing statsmodels."""
    return frozenset(base.__name__ for base in cls.__mro__)


def refuse_unknown_options(model: Any, argument: str) -> None:
    """Refuse what one of statsmodels' own classes was given, and may itself ignore."""
    if not type(model).__module__.startswith("statsmodels."):
        return
    known = set().union(*(_BY_CLASS.get(kind, ()) for kind in kinds_of(type(model))))
    given = [name for name, value in model._get_init_kwds().items() if value is not None]
    if "OLS" in kinds_of(type(model)):  # It keeps weights that it does not use.
        known = set()
        given += ["weights"] if np.any(model.weights != 1) else []
    if unknown := [name for name in given if name not in known | PLUMBING]:
        raise ValueError(
            f"{argument} was made with {listed(unknown)}, and of a {type(model).__name__} only these "
            f"options are understood: {listed(sorted(known)) or 'none'}. statsmodels may itself have "
            "ignored it. Fit the model again without it."
        )


def covariance_request(cov_type: str, options: dict[str, Any], argument: str) -> dict[str, Any]:
    """Give the arguments of `get_robustcov_results` for a fit's covariance, with groups as codes."""
    known = {kind.lower(): kind for kind in _COVARIANCES}
    groups: Any = options.get("groups")
    unknown = None
    if cov_type.lower() not in known:
        unknown = f"cov_type={cov_type!r}"
    elif np.ndim(groups) > 1 and np.size(groups) > len(np.asarray(groups)):
        unknown = "two sets of groups"
    elif options.get("scaling_factor") is not None:
        unknown = "a scaling_factor"
    if unknown:
        raise ValueError(
            f"{argument} has {unknown}, which a refit cannot keep. Fit it again with no cov_type or "
            f"with one of {listed(_COVARIANCES)}, and at most one set of groups."
        )
    request: dict[str, Any] = {
        "cov_type": known[cov_type.lower()],
        "use_t": bool(options.get("use_t")),
    }
    kept = ("use_correction", "df_correction", "maxlags", "kernel", "weights_func")
    request |= {name: options[name] for name in kept if name in options}
    if groups is not None:
        request["groups"] = pd.factorize(np.ravel(groups), sort=True)[0]
        request.setdefault("df_correction", options.get("adjust_df", True))
    if (kernel := request.pop("weights_func", None)) is not None:
        request["kernel"] = kernel.__name__.removeprefix("weights_")
    if request.get("kernel", "bartlett") not in ("bartlett", "uniform"):
        raise ValueError(
            f"{argument} has a kernel of its own, which a refit cannot keep. Fit it again with the "
            "kernel 'bartlett' or 'uniform'."
        )
    return request


def covariance_of_fit(fit: Any, argument: str) -> dict[str, Any] | None:
    """Give the request for a statsmodels fit's robust covariance, if it has one."""
    if "PHReg" in kinds_of(type(fit.model)) and fit.model.groups is not None:
        return covariance_request("cluster", {"groups": fit.model.groups}, argument)
    if getattr(fit, "cov_type", "nonrobust") == "nonrobust":
        return None
    return covariance_request(fit.cov_type, fit.cov_kwds, argument)


def unusual_scale(fit: Any) -> float | None:
    """Give a GLM's scale, if it is not its family's own."""
    if not hasattr(fit.model, "scaletype"):
        return None
    fixed = type(fit.model.family).__name__ in ("Binomial", "Poisson", "NegativeBinomial")
    usual = 1 if fixed else fit.pearson_chi2 / max(fit.df_resid, 1)
    if (fixed or fit.model.scaletype is not None) and not np.isclose(fit.scale, usual, atol=0):
        return float(fit.scale)
    return None
