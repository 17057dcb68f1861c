"""The pickle format of results.

A `Stored` object is pickled as a kind, a format version and its attributes, so classes can move and
state can be migrated. Renaming or adding an attribute changes the format: raise FORMAT and add a
migration. Pickles name three paths, which must never move: `subsetreg.storage.restore`,
`subsetreg.fits.foreign.blank_fit`, and the classes of `subsetreg.sklearn`.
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


State = dict[str, Any]
_SEARCHED = {"_method", "_masks", "gap"}  # The result of any search has these.


def _from_format_1(kind: str, state: State) -> tuple[str, State]:
    """Return the state that format 4 would have. Its other new attributes have defaults in their classes."""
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
    if state.keys() >= _SEARCHED:  # Only its gap shows that a search was stopped.
        has_gap = not state["optimal"] and state["gap"] not in (None, np.inf)
        state["_was_stopped"] = has_gap and not np.any(state.get("tolerance", 0))
    return kind, state


# By the names of format 4, those of today.
_KINDS_OF_FORMAT_4 = {
    "Blueprint": "DesignSpec",
    "Memory": "TransformState",
    "Spare": "IncompleteRows",
    "Outline": "ReducedDesign",
    "Recipe": "ModelSpec",
    "ForeignModel": "ExternalLikelihood",
    "ForeignMixedModel": "ExternalMixedModel",
}
_ATTRIBUTES_OF_FORMAT_4 = {
    "blueprint": "spec",
    "_blueprint": "_spec",
    "memory": "transform_state",
    "spare": "incomplete",
    "recipe": "model_spec",
    "owner": "candidate_of",
    "cap": "max_params",
    "needs": "requires",
}


def _intercept_of(grouping: Any) -> Any:
    """Write (1 | g), of which format 4 kept only g."""
    node = type(grouping)
    return node("chain", ("|",), (node("constant", 1.0), grouping))


def _name_grouping(design: State) -> None:
    grouping = design["spec"].groupings["random"][0].parts[1]
    key = f"| {grouping.value if grouping.kind == 'name' else grouping}"
    design["groups"] = {key: design["groups"]["random"]}
    if (incomplete := design["incomplete"]) and "random" in incomplete.values:
        incomplete.values[key] = incomplete.values.pop("random")


def _from_format_4(kind: str, state: State) -> tuple[str, State]:
    """Rename, and add what a design and a search may now keep.

    A Cox fit keeps the linear predictor at its rows' means. Without its rows, that is unknown.
    """
    state = {_ATTRIBUTES_OF_FORMAT_4.get(name, name): value for name, value in state.items()}
    if kind == "Design":
        state |= dict.fromkeys(["exposure", "covariance"])
    if kind == "Blueprint" and "random" in (state["groupings"] or {}):
        state["groupings"] = {"random": [_intercept_of(state["groupings"]["random"][0])]}
    if kind == "Design" and "random" in (state["groups"] or {}):
        _name_grouping(state)
    if state.keys() >= _SEARCHED:
        state["_unlisted"] = None
    if kind == "TermSpace":
        state |= {"groups": state["groups"].astype(np.int8), "rule": None}
    if kind == "MixedFit":
        state["reml"] = False
    if kind == "LinearMixedFit":
        state["_reml"] = False
    if kind == "Dredge":
        state |= {"_beta": None, "_extras": {}, "_is_excerpt": False}
    if kind == "Average":
        state["_beta"] = None
    if kind == "AverageSummary":
        state["_brief"] = [], []
    if kind == "Stability":
        state |= dict.fromkeys(["_coefs", "_chose", "_fraction"])
        state |= {"_doubtful": 0, "_description": ""}
    if kind == "CoxFit" and "_model" not in state:
        state["_centre"] = 0.0
    if kind == "ReducedFit":
        state["_model"] = state.pop("_reduced")
        state["_columns"] = state.pop("_kept")
    if kind in ("ForeignModel", "ForeignMixedModel"):
        state["whole"]["extra"] = state["whole"].pop("more")
    return _KINDS_OF_FORMAT_4.get(kind, kind), state


# By released format, what turns its state into that of the next.
MIGRATIONS: dict[int, Callable[[str, State], tuple[str, State]]] = {
    1: _from_format_1,
    4: _from_format_4,
}

# A kind is its class's name. It lives in a module that MODELS imports, unless it is listed here.
MODELS = "subsetreg.models.registry"
_MODULES = {
    "criteria": ["Penalty"],
    "design.evaluate": ["TransformState"],
    "design.matrix": ["Design", "IncompleteRows"],
    "design.parser": ["Node"],
    "design.partitions": ["ReducedDesign"],
    "design.spec": ["DesignSpec"],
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
    "generalized.model_sel": ["ModelSelection"],
    "generalized.step": ["Stepping"],
    "inference.average_base": ["AverageSummary"],
    "inference.averaged": ["Average"],
    "inference.cross_validation": ["CrossValidation", "RidgeValidation", "StepValidation"],
    "inference.listed_average": ["ListedAverage"],
    "inference.selective": ["SelectiveInference"],
    "inference.splitting": ["SplitInference"],
    "inference.stability": ["Stability"],
    "inference.validation": ["Validation"],
    "linear.lmsubsets": ["LmSelect", "LmSubsets", "RidgeSubsets"],
    "linear.regsubsets": ["Regsubsets", "RegsubsetsSummary"],
    "models.external": ["ExternalLikelihood"],
    "models.mixed.external": ["ExternalMixedModel", "RandomEffects"],
    "models.model_spec": ["ModelSpec"],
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


_CLASSES: dict[str, type["Stored"]] = {}  # by kind, those imported so far


def restore(kind: str, version: int, state: State) -> Any:
    """Rebuild a pickled object."""
    if version > FORMAT:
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
            kind, state = migrate(kind, state)
    importlib.import_module(HOMES.get(kind, MODELS))
    if kind not in _CLASSES:
        raise ValueError(
            f"This {kind} was stored by a later subsetreg, or is a class of your own. Upgrade "
            "subsetreg, or import that class, to open it."
        )
    return _CLASSES[kind]._from_state(state)


class Stored:
    """Pickles its attributes, apart from those that it can compute again."""

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("subsetreg.") or cls.__name__ not in _CLASSES:
            _CLASSES[cls.__name__] = cls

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
