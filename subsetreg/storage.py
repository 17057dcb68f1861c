"""The pickle format of results.

A pickle names only `subsetreg.storage.restore`, which must never move. It holds a kind, a format
version and the object's attributes, so classes can move and state can be migrated. Renaming or
adding an attribute of a `Stored` class changes the format: raise FORMAT and add a migration.
"""

import importlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

FORMAT = 5


def _from_format_1(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """Give the state that format 4 would have. Its other new attributes have defaults in their classes."""
    if "_greedy" in state:
        state["_method"], state["_nested"] = state.pop("_greedy") or ("exact", False)
    if kind in ("Space", "TermSpace"):
        state["cap"] = None
    if kind == "Blueprint":
        state["groupings"] = None
    if kind == "Design":
        state |= dict.fromkeys(["groups", "data_size", "positions", "mentioned", "spare"])
    if kind == "CrossValidation":
        state["_timelimit"] = None
    if {
        "_method",
        "_masks",
        "gap",
    } <= state.keys():  # Only its gap shows that a search was stopped.
        has_gap = not state["optimal"] and state["gap"] not in (None, np.inf)
        state["_was_stopped"] = has_gap and not np.any(state.get("tolerance", 0))
    return state


def _from_format_4(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """A design may keep an exposure and a covariance, and a search the winners that it does not list.

    A Cox fit keeps the linear predictor at its rows' means. Without its rows, that is unknown.
    """
    if kind == "Design":
        state |= dict.fromkeys(["exposure", "covariance"])
    if {"_method", "_masks", "gap"} <= state.keys():
        state["_unlisted"] = None
    if kind == "CoxFit" and "_model" not in state:
        state["_centre"] = 0.0
    return state


# By released format, what turns its state into that of the next.
MIGRATIONS: dict[int, Callable[[str, dict[str, Any]], dict[str, Any]]] = {
    1: _from_format_1,
    4: _from_format_4,
}

# Where each kind lives now. A kind is its class's name.
_MODULES = {
    "criteria": ["Penalty"],
    "design.evaluate": ["Memory"],
    "design.matrix": ["Design", "Spare"],
    "design.parser": ["Node"],
    "design.partitions": ["Outline"],
    "design.spec": ["Blueprint"],
    "design.variables": ["Block", "Coding", "Factor"],
    "families.family": ["Family"],
    "families.negative_binomial": ["NegativeBinomialFamily"],
    "fits.cox": ["CoxFit"],
    "fits.foreign": ["RawPrediction"],
    "fits.gam": ["Gam", "GamSummary"],
    "fits.glm": ["GeneralizedFit", "NegativeBinomialFit", "QuasiFit"],
    "fits.linear": ["LinearFit"],
    "fits.mixed": ["MixedFit"],
    "fits.mixed_linear": ["LinearMixedFit"],
    "fits.plain": ["MultinomialFit", "OrdinalFit", "PlainFit", "ReducedFit", "RidgeFit"],
    "forward.fitters": ["Task"],
    "forward.results": ["Alternative", "BootstrapTest", "QSelection", "Selection"],
    "generalized.bestglm": ["Bestglm", "BestglmSummary"],
    "generalized.dredge": ["Dredge"],
    "generalized.glmsubsets": ["GlmSelect", "GlmSubsets"],
    "generalized.step": ["Stepping"],
    "inference.averaged": ["Average", "AverageSummary"],
    "inference.cross_validation": ["CrossValidation", "RidgeValidation", "StepValidation"],
    "inference.splitting": ["SplitInference"],
    "inference.stability": ["Stability"],
    "linear.lmsubsets": ["LmSelect", "LmSubsets", "RidgeSubsets"],
    "linear.regsubsets": ["Regsubsets", "RegsubsetsSummary"],
    "models.cox": ["CoxModel"],
    "models.external": ["ForeignModel"],
    "models.glm": ["GeneralizedModel", "QuasiModel"],
    "models.linear": ["LinearModel", "RidgeModel"],
    "models.mixed.external": ["ForeignMixedModel", "RandomEffects"],
    "models.mixed.model": ["GaussianMixedModel", "GeneralizedMixedModel"],
    "models.model_spec": ["Recipe"],
    "models.multinomial": ["MultinomialModel"],
    "models.negative_binomial": ["CountsAsLogit", "FixedThetaModel", "NegativeBinomialModel"],
    "models.ordinal": ["OrdinalModel"],
    "models.weights": ["FrequencyLinearModel", "FrequencyModel", "PrecisionModel"],
    "multivariate.results": ["Hmat", "Subselect", "Trimmed"],
    "random.stream": ["RRandom"],
    "results.base": ["Overview"],
    "results.table": ["SubsetSummary"],
    "smooths.basis": ["ThinPlate"],
    "spaces.space": ["Space"],
    "spaces.terms": ["TermSpace"],
    "storage": ["Callback"],
}
HOMES = {kind: f"subsetreg.{module}" for module, kinds in _MODULES.items() for kind in kinds}


def restore(kind: str, version: int, state: dict[str, Any]) -> Any:
    """Rebuild a pickled object."""
    if version > FORMAT or kind not in HOMES:
        raise ValueError(
            f"This {kind} was stored by a later subsetreg, in format {version}; this release reads "
            f"up to format {FORMAT}. Upgrade subsetreg to open it."
        )
    if version != FORMAT and version not in MIGRATIONS:
        raise ValueError(
            f"This {kind} is in format {version}, which no release wrote. Search again."
        )
    for released, migrate in MIGRATIONS.items():
        if released >= version:
            state = migrate(kind, state)
    return getattr(importlib.import_module(HOMES[kind]), kind)._from_state(state)


class Stored:
    """Pickles its attributes, apart from those that it can compute again."""

    def _state(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        restored = cls.__new__(cls)
        vars(restored).update(state)
        return restored

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (type(self).__name__, FORMAT, self._state())


class Callback(Stored):
    """A user's function. A result that holds one always opens, even where the function is lost.

    It is pickled by name. Where cloudpickle is loaded, as under Dask, it is also pickled by value,
    which serves lambdas and notebooks but only on the same version of Python.
    """

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.name = name
        self.pickles = dict[str, bytes]()
        self._function: Callable[..., Any] | None = function

    @property
    def function(self) -> Callable[..., Any]:
        for key in (sys.implementation.cache_tag, "by name"):
            if self._function is None and key in self.pickles:
                with suppress(AttributeError, ImportError):
                    self._function = pickle.loads(self.pickles[key])
        if self._function is None:
            raise ValueError(
                f"The function {self.name!r} could not be stored with this result. Define it with "
                "def in a module that can be imported, and run the search again."
            )
        return self._function

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords)

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def _state(self) -> dict[str, Any]:
        pickles = dict(self.pickles)
        for key, module in (
            ("by name", pickle),
            (sys.implementation.cache_tag, sys.modules.get("cloudpickle")),
        ):
            if module is not None and self._function is not None:
                with suppress(pickle.PicklingError, AttributeError, TypeError):
                    pickles[key] = module.dumps(self._function)
        return {"name": self.name, "pickles": pickles, "_function": None}
