"""Refits that are of the class of a user's statsmodels fit."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.cautions import FitWarning, warn
from subsetreg.design.model import labelled
from subsetreg.fits.plain import PlainFit
from subsetreg.fits.printing import call_text, dropped_notes, fit_text
from subsetreg.fits.scales import is_link
from subsetreg.models.foreign import ForeignModel
from subsetreg.models.foreign_mixed import ForeignMixedModel
from subsetreg.models.foreign_recipes import BREAKDOWNS, loglike, quietly
from subsetreg.storage import Stored

_STAY = {"method": "bfgs", "gtol": 1e100, "disp": 0}  # An optimiser that accepts its start.


class RawPrediction(Stored):
    """A fit's `predict`, which first makes its columns from a frame of variables."""

    def __init__(self, results: Any, model: Any, columns: np.ndarray) -> None:
        self.results = results
        self.model = model
        self.columns = columns

    def __call__(
        self, *arguments: Any, type: str | None = None, new_levels: str = "error", **options: Any
    ) -> Any:
        if type is not None and is_link(type):
            return self._link(*arguments, new_levels=new_levels, **options)
        return self._own(arguments, options, new_levels)

    def _link(self, exog: Any = None, *, new_levels: str, offset: Any = None) -> Any:
        """Give the linear predictor, which each class of statsmodels asks for in its own way."""
        model = self.model
        design = model.design
        columns = self.columns
        if exog is None:
            if offset is not None:
                raise ValueError("offset goes with new rows. Pass them as exog, or leave it out.")
            x = design.x[:, columns]
            offset = 0 if design.offset is None else design.offset
            index = design.rows
        else:
            x, offset, index = design.blueprint.new_rows(
                exog, columns.tolist(), offset, new_levels=new_levels
            )
        coef = np.ravel(getattr(self.results, "fe_params", self.results.params), order="F")
        return labelled(model.predict(columns, coef, x, offset, False), index, model.classes)

    def _own(self, arguments: tuple[Any, ...], options: dict[str, Any], new_levels: str) -> Any:
        """Give the prediction of the fit's class."""
        blueprint = self.model.design.blueprint
        labels = [blueprint.labels[j] for j in self.columns]
        predict = partial(type(self.results).predict, self.results)
        frame: Any = options.get("exog", arguments[0] if len(arguments) == 1 else None)
        is_table = isinstance(frame, Mapping | pd.Series) or hasattr(frame, "columns")
        if not is_table or not options.get("transform", True):
            return predict(*arguments, **options)
        if list(getattr(frame, "columns", [])) == labels:
            x = frame
        else:
            has_offset = options.get("offset") is not None or options.get("exposure") is not None
            columns = self.columns.tolist()
            values, _, index = blueprint.new_rows(
                frame, columns, 0 if has_offset else None, new_levels=new_levels
            )
            x = pd.DataFrame(values, index, labels)
        is_inflated = isinstance(self.model, ForeignModel) and self.model.recipe.leading
        if is_inflated and options.get("exog_infl") is None:
            options["exog_infl"] = self.model.inflation(frame, len(x))
        rest = arguments if "exog" in options else ()
        return predict(*rest, **(options | {"exog": x}))


def _frame(model: Any, columns: np.ndarray) -> pd.DataFrame:
    design = model.design
    return pd.DataFrame(design.x[:, columns], design.rows, [design.labels[j] for j in columns])


def _first_at_maximum(fits: Iterator[Any], shortfall: Callable[[Any], float]) -> Any:
    """Give the first fit that is at the maximum, or else the nearest, with a warning."""
    tried = []
    with quietly():
        for fit in fits:
            tried.append((np.nan_to_num(abs(shortfall(fit)), nan=np.inf), fit))
            if tried[-1][0] < 1e-4:
                return fit
    if not tried:
        raise ValueError("statsmodels cannot fit this subset. Use coef, vcov and predict instead.")
    distance, fit = min(tried, key=lambda pair: pair[0])
    warn(
        f"statsmodels' fit of this subset misses the table's log-likelihood by {distance:.3g}.",
        FitWarning,
    )
    return fit


@cache
def _printing(kind: type) -> type:
    """Derive from a class of results one that prints its `_printed`, and differs in nothing else."""

    def reduce(fit: Any) -> tuple[Any, ...]:
        return blank_fit, (kind,), vars(fit)

    members = {"__repr__": lambda fit: fit._printed, "__reduce__": reduce, "__module__": __name__}
    return type(kind.__name__, (kind,), members)


def blank_fit(kind: type) -> Any:
    """Make a refit for a pickle to fill. Pickles name this function, so it must stay here."""
    return object.__new__(_printing(kind))


def _text(fit: Any, model: Any, columns: np.ndarray) -> str:
    design = model.design
    call = call_text(design.blueprint, columns, None, function=type(fit.model).__name__)
    params = getattr(fit, "fe_params", fit.params)
    if isinstance(params, np.ndarray):
        params = pd.Series(params, fit.model.exog_names)
    with quietly():
        figures = f"{model.nobs} rows; log-likelihood {fit.llf:.6g}"
    return fit_text(call, params, [figures, *dropped_notes(design.dropped)])


def _finished(fit: Any, model: Any, columns: np.ndarray, passed: np.ndarray) -> Any:
    fit._printed = _text(fit, model, columns)
    fit.__class__ = _printing(fit.__class__)
    fit.predict = RawPrediction(getattr(fit, "_results", fit), model, passed)
    fit._model = model
    fit._columns = columns
    fit._origin = None
    return fit


def foreign_fit(model: ForeignModel, columns: np.ndarray) -> Any:
    """Have the class fit some columns, from their maximum. It cannot fit none."""
    passed = model.passed(columns)
    if not len(passed):
        return PlainFit(model, columns)
    design = model.design
    coef = model.coef(columns)
    ways: list[dict[str, Any]] = [
        {"start_params": coef} | ({} if model.recipe.is_a("GLM") else _STAY),
        {"method": "bfgs", "gtol": 1e-9, "maxiter": 2000, "disp": 0},
        {"disp": 0},
    ]

    def fits() -> Iterator[Any]:
        for way in ways:
            instance = model.recipe.build(
                _frame(model, passed), design.offset, design.blueprint.response
            )
            with suppress(*BREAKDOWNS, IndexError, TypeError):
                yield instance.fit(**way)

    def shortfall(fit: Any) -> float:
        instance = model.instance(columns)[0]
        return loglike(instance, coef) - loglike(instance, np.ravel(fit.params, order="F"))

    return _finished(_first_at_maximum(fits(), shortfall), model, columns, passed)


def mixed_fit(model: ForeignMixedModel, columns: np.ndarray) -> Any:
    """Have MixedLM fit some columns, from their maximum. It cannot fit none."""
    from statsmodels.regression.mixed_linear_model import MixedLMParams

    if not len(columns):
        return PlainFit(model, columns)
    estimate = model.fit(columns)
    y = pd.Series(model.y, model.design.rows, name=model.design.blueprint.response, copy=True)

    def fits() -> Iterator[Any]:
        for ridge in (1e-9, 1e-7, 1e-5, 1e-3):
            slopes, components = model.ratios(estimate, ridge)
            start = MixedLMParams.from_components(estimate.coef, slopes, vcomp=components)
            free = None
            if not model.effects.correlated:
                free = MixedLMParams.from_components(
                    np.ones(len(columns)), np.eye(len(slopes)), vcomp=np.ones(len(components))
                )
            with suppress(*BREAKDOWNS):
                instance = model.effects.build(y, _frame(model, columns))
                yield instance.fit(start_params=start, reml=False, free=free, **_STAY)

    fit = _first_at_maximum(fits(), lambda fit: fit.llf + estimate.deviance / 2)
    return _finished(fit, model, columns, columns)
