"""Refits that are of the class of a user's statsmodels fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.compat import unwrapped
from subsetreg.design.matrix import labelled
from subsetreg.display.printout import Block
from subsetreg.exceptions import FitWarning, warn
from subsetreg.fits.base import STAY, Displayed, Refit, is_link, term_tests
from subsetreg.fits.plain import PlainFit
from subsetreg.fits.printing import call_text, dropped_notes
from subsetreg.models.external import ExternalLikelihood
from subsetreg.models.mixed.external import ExternalMixedModel
from subsetreg.models.model_spec import BREAKDOWNS, loglike, quietly
from subsetreg.storage import Stored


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

    def _link(
        self, exog: Any = None, *, new_levels: str, offset: Any = None, exposure: Any = None
    ) -> Any:
        """Return the linear predictor, which each class of statsmodels asks for in its own way."""
        model = self.model
        design = model.design
        columns = self.columns
        if exog is None:
            if offset is not None:
                raise ValueError("offset goes with new rows. Pass them as exog, or leave it out.")
            x = design.x[:, columns]
            offset = 0 if design.offset is None else design.offset
            if exposure is not None and design.exposure is not None:
                offset = offset - design.exposure
            index = design.rows
        else:
            offset = self._new_offset(offset, exposure)
            x, offset, index = design.spec.new_rows(
                exog, columns.tolist(), offset, new_levels=new_levels
            )
        if exposure is not None:
            offset = offset + np.log(np.asarray(exposure, float))
        coef = np.ravel(getattr(self.results, "fe_params", self.results.params), order="F")
        return labelled(model.predict(columns, coef, x, offset, False), index, model.classes)

    def _new_offset(self, offset: Any, exposure: Any) -> Any:
        """Return the offset of new rows, which is 0 if their exposure stands for all of the fit's."""
        design = self.model.design
        if offset is not None or exposure is None:
            return offset
        is_all = design.exposure is None or np.array_equal(design.offset, design.exposure)
        return 0 if is_all else None

    def _own(self, arguments: tuple[Any, ...], options: dict[str, Any], new_levels: str) -> Any:
        """Return the prediction of the fit's class."""
        arguments, options = self.ready_made(arguments, options, new_levels)
        return type(self.results).predict(self.results, *arguments, **options)

    def ready_made(
        self, arguments: tuple[Any, ...], options: dict[str, Any], new_levels: str = "error"
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Put the columns in the place of a raw frame, among the arguments of a prediction."""
        spec = self.model.design.spec
        labels = [spec.labels[j] for j in self.columns]
        frame: Any = options.get("exog", arguments[0] if len(arguments) == 1 else None)
        is_table = isinstance(frame, Mapping | pd.Series) or hasattr(frame, "columns")
        if not is_table or not options.get("transform", True):
            return arguments, options
        if list(getattr(frame, "columns", [])) == labels:
            x = frame
        else:
            offset = self._new_offset(options.get("offset"), options.get("exposure"))
            values, _, index = spec.new_rows(
                frame, self.columns.tolist(), offset, new_levels=new_levels
            )
            x = pd.DataFrame(values, index, labels)
        is_inflated = isinstance(self.model, ExternalLikelihood) and self.model.model_spec.leading
        if is_inflated and options.get("exog_infl") is None:
            options = options | {"exog_infl": self.model.inflation(frame, len(x))}
        return arguments if "exog" in options else (), options | {"exog": x}


@Refit.register
class _Members(Displayed):
    """What a refit has in place of its class's own."""

    _IS_OF_ROWS = True
    _COV_TYPES = ()
    _forced_terms: Sequence[str] = ()
    _model: Any
    _columns: np.ndarray
    predict: RawPrediction

    def _printout(self) -> list[Block]:
        results = self.predict.results
        spec = self._model.design.spec
        call = call_text(spec, self._columns, None, function=type(results.model).__name__)
        params = getattr(self, "fe_params", self.params)
        if isinstance(params, np.ndarray):
            params = pd.Series(params, results.model.exog_names)
        return self._fit_blocks(call, params)

    def _notes(self) -> list[str]:
        with quietly():
            figures = f"{self._model.nobs} rows; log-likelihood {self.predict.results.llf:.6g}"
        return [figures, *dropped_notes(self._model.design.dropped)]

    def get_prediction(self, *arguments: Any, **options: Any) -> Any:
        """Predict with standard errors and intervals, for a frame of new rows."""
        arguments, options = self.predict.ready_made(arguments, options)
        results = self.predict.results
        return _own_class(results).get_prediction(results, *arguments, **options)

    def wald_test_terms(self, skip_single: bool = False, *arguments: Any, **options: Any) -> Any:
        """Test each term whole."""
        results = self.predict.results
        if arguments or options.keys() - {"scalar"}:
            return _own_class(results).wald_test_terms(results, skip_single, *arguments, **options)
        return term_tests(self._model, self._columns, results, skip_single)


def _own_class(results: Any) -> Any:
    """Return the class that statsmodels gave some results."""
    return next(kind for kind in type(results).__mro__ if not issubclass(kind, _Members))


def _frame(model: Any, columns: np.ndarray) -> pd.DataFrame:
    design = model.design
    return pd.DataFrame(design.x[:, columns], design.rows, [design.labels[j] for j in columns])


def _first_at_maximum(fits: Iterator[Any], shortfall: Callable[[Any], float]) -> Any:
    """Return the first fit that is at the maximum, or else the nearest, with a warning."""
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
    """Derive from a class of results one that has our members."""

    def reduce(fit: Any) -> tuple[Any, ...]:
        return blank_fit, (kind,), vars(fit)

    return type(kind.__name__, (_Members, kind), {"__reduce__": reduce, "__module__": __name__})


def blank_fit(kind: type) -> Any:
    """Make a refit for a pickle to fill. Pickles name this function, so it must stay here."""
    return object.__new__(_printing(kind))


def _finished(fit: Any, model: Any, columns: np.ndarray, passed: np.ndarray) -> Any:
    fit.__class__ = _printing(fit.__class__)
    fit.predict = RawPrediction(unwrapped(fit), model, passed)
    fit._model = model
    fit._columns = columns
    fit._origin = None
    return fit


def external_fit(model: ExternalLikelihood, columns: np.ndarray) -> Any:
    """Have the class fit some columns, from their maximum. It cannot fit none."""
    passed = model.passed(columns)
    if not len(passed):
        return PlainFit(model, columns)
    design = model.design
    estimate = model.fit(columns)
    coef = estimate.coef
    is_inflated = bool(model.model_spec.leading)
    ways: list[dict[str, Any]] = [
        {"start_params": coef} | ({} if model.model_spec.is_a("GLM") else STAY),
        {"method": "bfgs", "gtol": 1e-9, "maxiter": 2000, "disp": 0},
        {"disp": 0},
    ]

    def fits() -> Iterator[Any]:
        for way in ways:
            instance = model.model_spec.build(
                _frame(model, passed), design.offset, design.spec.response, design.exposure
            )
            with suppress(*BREAKDOWNS, IndexError, TypeError):
                if is_inflated:  # Its own Hessian lacks the block between the two parts.
                    instance.hessian = lambda *_: -np.linalg.inv(estimate.covariance)
                fit = instance.fit(**way, **_covariance_options(model))
                if is_inflated:
                    del instance.hessian
                yield fit

    def shortfall(fit: Any) -> float:
        instance = model.instance(columns)[0]
        return loglike(instance, coef) - loglike(instance, np.ravel(fit.params, order="F"))

    fit = _first_at_maximum(fits(), shortfall)
    if is_inflated:  # Its own would multiply the columns by the inflation's parameters.
        slopes = np.asarray(fit.params)[len(model.model_spec.leading) :][: len(passed)]
        fit.fittedvalues = _frame(model, passed) @ slopes
    return _finished(fit, model, columns, passed)


def _covariance_options(model: ExternalLikelihood) -> dict[str, Any]:
    """Return the arguments of the class's `fit` for the model's robust covariance."""
    options = dict(model.design.covariance or {})
    if not options or model.model_spec.is_a("PHReg"):
        return {"groups": options["groups"]} if options else {}
    return {"cov_type": options.pop("cov_type"), "use_t": options.pop("use_t"), "cov_kwds": options}


def mixed_fit(model: ExternalMixedModel, columns: np.ndarray) -> Any:
    """Have MixedLM fit some columns, from their maximum. It cannot fit none."""
    from statsmodels.regression.mixed_linear_model import MixedLMParams

    if not len(columns):
        return PlainFit(model, columns)
    estimate = model.fit(columns)
    y = pd.Series(model.y, model.design.rows, name=model.design.spec.response, copy=True)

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
                yield instance.fit(start_params=start, reml=False, free=free, **STAY)

    fit = _first_at_maximum(fits(), lambda fit: fit.llf + estimate.deviance / 2)
    return _finished(fit, model, columns, columns)
