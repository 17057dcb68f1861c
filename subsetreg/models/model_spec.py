"""How to make a statsmodels model again, on other columns or rows. No formula is run."""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from subsetreg import compat
from subsetreg.design.external import PLUMBING, kinds_of
from subsetreg.design.random import earlier_copies
from subsetreg.exceptions import filtered
from subsetreg.storage import Stored

# What statsmodels will raise where a fit breaks down.
BREAKDOWNS = (ArithmeticError, ValueError, RuntimeError)

_NOT_OPTIONS = PLUMBING | {"offset", "exposure", "cholsigmainv"}
_LOCK = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """Use statsmodels from one thread at a time, and drop its warnings."""
    with _LOCK, filtered("ignore"), np.errstate(all="ignore"):
        yield


def copies_apart(groups: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Number the groups of some rows. Where rows are repeated, each copy of a group is another."""
    copies = earlier_copies(rows)
    codes = pd.factorize(groups)[0][rows]
    return np.unique(codes * (copies.max() + 1) + copies, return_inverse=True)[1]


@dataclass
class ModelSpec(Stored):
    """A class with its arguments, and the order of its parameters.

    First come the `leading` ones. Then each part has one for each column, and some others.
    """

    maker: type
    endog: np.ndarray
    options: dict[str, Any]
    by_row: dict[str, np.ndarray]  # further options
    leading: list[str] = field(default_factory=list)
    parts: list[tuple[str, list[str]]] = field(default_factory=list)  # prefixes, and the others
    positive: list[str] = field(default_factory=list)  # parameters that must be so
    classes: list[str] | None = None
    sources: list[str | float] | None = None  # of exog_infl: the frame's columns, or constants

    def is_a(self, *names: str) -> bool:
        return not kinds_of(self.maker).isdisjoint(names)

    @property
    def has_scale(self) -> bool:
        """Whether it estimates a scale, which its parameters leave out."""
        if self.is_a("GLM"):
            fixed = {"Binomial", "Poisson", "NegativeBinomial"}
            return kinds_of(type(self.options["family"])).isdisjoint(fixed)
        return self.is_a("GLS")

    def take(self, rows: np.ndarray) -> Self:
        if self.is_a("GLS") and self.by_row.get("sigma", self.endog).ndim > 1:
            raise ValueError("The fit's sigma correlates its rows, so they cannot be resampled.")
        by_row = {name: values[rows] for name, values in self.by_row.items()}
        if "groups" in by_row:
            by_row["groups"] = copies_apart(self.by_row["groups"], rows)
        return replace(self, endog=self.endog[rows], by_row=by_row)

    def build(
        self,
        x: Any,
        offset: np.ndarray | None,
        response: str = "y",
        exposure: np.ndarray | None = None,
    ) -> Any:
        """Make the model. It has labels if `x` has. `exposure` is a part of the offset."""
        options = copy.deepcopy(self.options | self.by_row)
        endog: Any = self.endog.copy()
        if offset is not None:
            options["offset"] = offset.copy()
        if exposure is not None:
            rest = options.pop("offset") - exposure
            options |= {"exposure": np.exp(exposure), "offset": rest if rest.any() else None}
        if isinstance(x, pd.DataFrame):
            if self.classes:
                endog = pd.Categorical.from_codes(endog.astype(int), pd.Index(self.classes), True)
            if endog.ndim == 1:
                endog = pd.Series(endog, x.index, name=response)
            if "exog_infl" in options:
                names = [name.removeprefix("inflate_") for name in self.leading]
                options["exog_infl"] = pd.DataFrame(options["exog_infl"], x.index, names)
        model = self.maker(endog, x, **options)
        if self.is_a("NegativeBinomial"):
            compat.take_alpha_itself(model)
        return model


def _is_negative_binomial(model: Any) -> bool:
    return "NegativeBinomial" in type(getattr(model, "model_main", model)).__name__


def _read_hurdle(model: Any, model_spec: ModelSpec) -> None:
    model_spec.parts = []
    halves = [(model.model1, "zm_", "zerodist", "pzero"), (model.model2, "", "dist", "p")]
    for half, prefix, distribution, power in halves:
        others = [f"{prefix}alpha"] if _is_negative_binomial(half) else []
        if others:
            model_spec.options |= {distribution: "negbin", power: half.model_main.parameterization}
        model_spec.parts.append((prefix, others))
        model_spec.positive += others


def _source(column: np.ndarray, frame: pd.DataFrame) -> str | float | None:
    if (column == column[0]).all():
        return float(column[0])
    numeric = frame.select_dtypes(["number", "bool"])
    same = (name for name, values in numeric.items() if values.tolist() == column.tolist())
    return next((name for name in same if isinstance(name, str)), None)


def read_model_spec(fit: Any, frame: pd.DataFrame) -> ModelSpec:
    """Read a fit. `frame` has what is known of its variables, on its rows."""
    model = fit.model
    count = len(model.exog)
    width = model.exog.shape[1]
    model_spec = ModelSpec(type(model), np.array(model.endog), {}, {})
    for name, value in compat.init_keywords(model).items():
        if name in _NOT_OPTIONS or value is None:
            continue
        if np.shape(value)[:1] == (count,):
            model_spec.by_row[name] = np.array(value)
        else:
            model_spec.options[name] = copy.deepcopy(value)

    total = np.size(fit.params)
    names = [str(name) for name in model.exog_names]
    names += [f"parameter{j + 1}" for j in range(len(names), total)]
    model_spec.leading = names[: getattr(model, "k_inflate", 0)]
    model_spec.parts = [("", names[len(model_spec.leading) + width : total])]
    if _is_negative_binomial(model) and model_spec.parts[0][1]:
        model_spec.parts = [("", ["alpha"])]
        model_spec.positive = ["alpha"]

    if "exog_infl" in model_spec.by_row:
        inflation = model_spec.by_row["exog_infl"] = model_spec.by_row["exog_infl"].reshape(
            count, -1
        )
        sources = [_source(column, frame) for column in inflation.T]
        model_spec.sources = None if None in sources else [s for s in sources if s is not None]
    elif model_spec.is_a("HurdleCountModel"):
        _read_hurdle(model, model_spec)
    elif model_spec.is_a("MNLogit"):
        labels = compat.class_labels(model)
        model_spec.classes = [label.rpartition("[")[2].removesuffix("]") for label in labels]
        model_spec.parts = [(f"{label}:", []) for label in model_spec.classes[1:]]
    elif model_spec.is_a("OrderedModel"):
        model_spec.classes = [str(label) for label in model.labels]
        model_spec.options["distr"] = model.distr
    elif model_spec.is_a("PHReg"):
        model_spec.options["ties"] = model.ties
    elif model_spec.is_a("GLM") and np.any(model.n_trials != 1):
        model_spec.endog = np.column_stack([model.endog, 1 - model.endog]) * model.n_trials[:, None]
    if model_spec.is_a("TruncatedLFGeneric") and hasattr(model.model_main, "parameterization"):
        shift = model_spec.is_a("TruncatedLFGeneralizedPoisson")  # It keeps p - 1.
        model_spec.options["p"] = model.model_main.parameterization + shift
    return model_spec


def loglike(instance: Any, params: np.ndarray) -> float:
    """Return a model's log-likelihood or, for a GLM, minus half its deviance."""
    kinds = kinds_of(type(instance))
    if "GLM" in kinds:
        weights = instance.var_weights  # The binomial family holds the numbers of trials.
        mean = instance.predict(params)
        return -instance.family.deviance(instance.endog, mean, weights, instance.freq_weights) / 2
    if "HurdleCountModel" in kinds:
        zero, count = _halves(instance, params)
        return loglike(instance.model1, zero) + loglike(instance.model2, count)
    return float(instance.loglike(params))


def score(instance: Any, params: np.ndarray) -> np.ndarray:
    """Return what the class holds to be the gradient of `loglike`."""
    kinds = kinds_of(type(instance))
    if "GLM" in kinds:
        return instance.score(params, scale=1.0)
    if "GLS" in kinds:
        residuals = instance.wendog - instance.wexog @ params
        return residuals @ instance.wexog / np.mean(residuals**2)
    if "HurdleCountModel" in kinds:
        zero, count = _halves(instance, params)
        return np.append(instance.model1.score(zero), instance.model2.score(count))
    return np.ravel(instance.score(params))


def _halves(hurdle: Any, params: np.ndarray) -> list[np.ndarray]:
    return np.split(params, [hurdle.exog.shape[1] + _is_negative_binomial(hurdle.model1)])


def profiled(glm: Any, params: np.ndarray) -> tuple[float, float]:
    """Return a GLM's -2 log-likelihood at its best scale, and that scale.

    statsmodels' `llf` is at Pearson's scale, and so may fall when a term is added.
    """
    from scipy.optimize import minimize_scalar

    def neg2_loglike(log_scale: float) -> float:
        value = -2 * glm.loglike(params, scale=np.exp(log_scale))
        return value if np.isfinite(value) else 1e300

    near = np.log(max(-2 * loglike(glm, params), 1e-100) / glm.freq_weights.sum())
    best = minimize_scalar(neg2_loglike, bounds=(near - 3, near + 3), options={"xatol": 1e-7})
    return (float(best.fun) if best.fun < 1e300 else np.inf), float(np.exp(best.x))
