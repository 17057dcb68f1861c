"""The optimism bootstrap (Efron 1983; Harrell, Lee and Mark 1996), with the search inside it."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, real_number, whole_number
from subsetreg.display.plots import calibration_plot, takes_titles
from subsetreg.display.printout import Block, Code, Prose, Section, Table, call_block
from subsetreg.display.text import records_call
from subsetreg.fits.printing import formula_text
from subsetreg.inference.calibration import (
    Curve,
    MeanCurve,
    RiskCurve,
    calibration_line,
    has_one_predictor,
    is_slope,
    shrunken,
)
from subsetreg.inference.measures import auc, brier, by_class, class_counts, concordance
from subsetreg.inference.procedure import (
    Procedure,
    doubtful_notes,
    drawn_rows,
    read_procedure,
    require_criterion,
    scored_model,
)
from subsetreg.inference.resampling import (
    Replicate,
    Resampled,
    replicated,
    resamples,
    weighted_rows,
)
from subsetreg.models.base import Model
from subsetreg.models.cox import CoxModel
from subsetreg.parallel import Control, serial_algebra
from subsetreg.random.stream import seeds
from subsetreg.results.submodel import Submodel
from subsetreg.solvers.result import FitResult, Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = 40  # of a calibration curve


def _accuracy(model: Model, fit: FitResult) -> dict[str, float]:
    """Measure how close a fit's predictions come to a model's rows."""
    if isinstance(model, CoxModel):
        eta = model.predicted(fit, slice(None), on_response=False)
        return {"concordance": concordance(model.sets.spells, eta)}
    rows = weighted_rows(model)
    family = getattr(model, "family", None)
    name = getattr(family, "name", None)
    if name == "gaussian":
        y = model.y[rows]
        weights = model.weights[rows]
        mse = np.average(np.square(y - model.predicted(fit, rows)), weights=weights)
        variance = np.cov(y, aweights=weights, bias=True)
        return {"r2": float(1 - mse / variance) if variance else np.nan, "mse": float(mse)}
    if name != "binomial" and not model.classes:
        return {"deviance": model.held_out_loss(fit, rows)}
    counts = class_counts(model, rows)
    chances = by_class(model.predicted(fit, rows))
    if name == "binomial":
        return {"auc": auc(counts, chances), "brier": brier(counts, chances)}
    return {"deviance": model.held_out_loss(fit, rows), "auc": auc(counts, chances)}


def _measures(model: Model, fit: FitResult, is_own: bool) -> dict[str, float]:
    """Measure a fit on a model's rows, which may be those that it was fitted to."""
    measures = _accuracy(model, fit)
    if not has_one_predictor(model):
        return measures
    slopes = is_slope(model, fit.columns)
    if is_own and not model.ridge and model.design.intercept and 0 in fit.columns:
        intercept, slope = (0.0, 1.0) if slopes.any() else (np.nan, np.nan)
    else:
        intercept, slope = calibration_line(model, fit)
    has_intercept = "mse" in measures or "brier" in measures
    return measures | {"slope": slope} | ({"intercept": intercept} if has_intercept else {})


def _one_sample(procedure: Procedure, seed: int) -> Replicate:
    replicate = procedure.on_sample(seed)
    if replicate.value is None:
        return replicate
    rows, space, mask, fit, is_doubtful = replicate.value
    scored = scored_model(procedure.repeatable.space, rows, mask, fit.columns)
    training = _measures(space.model, fit, is_own=True)
    test = _measures(scored, fit, is_own=False)
    optimism = [training[name] - test[name] for name in training]
    return replicate._replace(value=(optimism, is_doubtful, (seed, mask, fit.columns, fit.coef)))


def _mean_of_known(values: np.ndarray) -> np.ndarray:
    """Average down the first axis, without NaN."""
    is_known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(is_known, values, 0).sum(axis=0) / is_known.sum(axis=0)


def _bare_fit(columns: np.ndarray, coef: np.ndarray) -> FitResult:
    return FitResult(columns, np.nan, coef, Status.CONVERGED)


@dataclass
class _Shrunken(Submodel):
    values: np.ndarray

    def _predicted(self, frame: Any, x: np.ndarray, offset: np.ndarray, kind: str) -> np.ndarray:
        return self.model.predict(self.columns, self.values, x, offset, kind == "response")


class Validation(Resampled):
    """How well the chosen model predicts, less the optimism of choosing and fitting it."""

    def __init__(self, procedure: Procedure, replicates: list[Replicate]) -> None:
        repeatable = procedure.repeatable
        super().__init__(repeatable, replicates)
        used = [replicate.value for replicate in replicates if replicate.value is not None]
        optimism, is_doubtful, self._samples = zip(*used, strict=True)
        model = self._space.model
        fit = model.fit(self._space.columns(procedure.chose))
        self._description = procedure.description
        self._units = repeatable.units
        self._columns = fit.columns
        self._coef = fit.coef
        self._apparent = _measures(model, fit, is_own=True)
        self._optimism = np.array(optimism)
        self._doubtful = sum(is_doubtful)

    def to_frame(self) -> pd.DataFrame:
        """Return for each measure its apparent value, its optimism, and the one less the other."""
        apparent = pd.Series(self._apparent).rename_axis("measure")
        optimism = _mean_of_known(self._optimism)
        columns = {"apparent": apparent, "optimism": optimism, "corrected": apparent - optimism}
        return pd.DataFrame(columns)

    def _paper_frame(self) -> pd.DataFrame:
        return self.to_frame().reset_index()

    @property
    def shrinkage(self) -> float:
        """The corrected calibration slope, or NaN if the model has no slopes or several predictors."""
        return float(self.to_frame()["corrected"].get("slope", np.nan))

    @property
    def params(self) -> pd.Series:
        """The coefficients times `shrinkage`, or 0 if that is negative, with a new intercept."""
        model = self._space.model
        if not has_one_predictor(model):
            raise ValueError(
                "This model has no one linear predictor, and so no shrinkage. Predict from the "
                "result that was validated."
            )
        coef = self._coef
        if np.isfinite(self.shrinkage):
            coef = shrunken(model, _bare_fit(self._columns, coef), max(self.shrinkage, 0))
        return pd.Series(coef, model.labels_of(self._columns), copy=True)

    def predict(
        self, frame: Any, type: str = "response", *, offset: Any = None, new_levels: str = "error"
    ) -> Any:
        """Predict for new rows from the shrunken `params`. The arguments are those of a search's."""
        submodel = _Shrunken(self._space.model, self._columns, self.params.to_numpy())
        kind = choice(type, "type", ["response", "link"])
        new_levels = choice(new_levels, "new_levels", ["error", "nan"])
        return submodel.predict(frame, kind, offset, new_levels)

    def _curve(self, time: Any) -> Curve:
        model = self._space.model
        if not isinstance(model, CoxModel):
            if time is not None:
                raise ValueError(f"time is {time!r}, but only a Cox model takes one. Leave it out.")
            return MeanCurve()
        spells = model.sets.spells
        events = spells.stop[spells.event]
        if time is None:
            return RiskCurve(float(np.median(events)))
        return RiskCurve(real_number(time, "time", events.min(), spells.stop.max()))

    @serial_algebra
    def _calibration(self, curve: Curve) -> tuple[np.ndarray, pd.DataFrame]:
        """Return the predictions, and the curves."""
        model = self._space.model
        weighted = weighted_rows(model)
        predicted = curve.predicted(model, model, _bare_fit(self._columns, self._coef))
        low, high = np.quantile(predicted[weighted], [0.02, 0.98], axis=0)
        grid = np.linspace(low, high, POINTS)
        optimism = []
        for seed, mask, columns, coef in self._samples:
            rows = drawn_rows(weighted, self._units, None, seed)
            fit = _bare_fit(columns, coef)
            own = model.take(rows)
            training, test = (
                curve.observed(one, curve.predicted(own, one, fit), grid)
                for one in (own, scored_model(self._space, rows, mask, columns))
            )
            optimism.append(training - test)
        apparent = curve.observed(model, predicted, grid)
        corrected = apparent - _mean_of_known(np.array(optimism))
        curves = {"predicted": grid, "apparent": apparent, "corrected": corrected}
        table = pd.DataFrame({name: values.T.ravel() for name, values in curves.items()})
        if model.classes:
            table.insert(0, "class", np.repeat(model.classes, POINTS))
        if self._is_of_risks:
            table[list(curves)] = table[list(curves)].clip(0, 1)
        return predicted[weighted], table

    @property
    def _is_of_risks(self) -> bool:
        return "auc" in self._apparent or "concordance" in self._apparent

    def calibration(self, time: float | None = None) -> pd.DataFrame:
        """Return what is observed at a range of predictions: apparent, and corrected for optimism.

        For a Cox model these are risks of an event by `time`, by default the median time of one.
        """
        return self._calibration(self._curve(time))[1]

    @takes_titles
    def plot(self, ax: "Axes | None" = None, *, time: float | None = None, **style: Any) -> "Axes":
        """Draw `calibration` above a histogram of the predictions."""
        curve = self._curve(time)
        predicted, table = self._calibration(curve)
        what = "probability" if self._is_of_risks else self._space.model.design.spec.response
        if isinstance(curve, RiskCurve):
            what = f"risk by time {curve.time:g}"
        return calibration_plot(ax, table, predicted.ravel(), what, style)

    def _printout(self) -> list[Block]:
        space = self._space
        design = space.model.design
        formula = formula_text(design.spec, self._columns, by_term=space.names != design.labels)
        count = len(self._optimism)
        heading = f"Chosen by {self._description}:" if self._description else "Fixed beforehand:"
        repeated = "chosen and fitted" if self._description else "fitted"
        blocks: list[Block] = [
            call_block(self.call),
            Section(heading, Code(formula)),
            Section(
                f"Optimism of a model {repeated} on each of {count} bootstrap samples:",
                Table.by_cell(self.to_frame(), 3),
            ),
        ]
        if np.isfinite(self.shrinkage):
            factor = max(self.shrinkage, 0)
            blocks.append(Prose(f"params and predict multiply the coefficients by {factor:.3f}."))
        return blocks

    def _notes(self) -> list[str]:
        counts = dict(zip(self._apparent, np.isnan(self._optimism).sum(axis=0), strict=True))
        undefined = [
            f"({resamples(count)} gave no {name}, as when no predictor is chosen)"
            for name, count in counts.items()
            if count and name != "intercept"
        ]
        return super()._notes() + doubtful_notes(self._doubtful) + undefined


@serial_algebra
@records_call
def validate(
    result: Any,
    nboot: int = 200,
    rng: Any = None,
    *,
    groups: Any = None,
    size: Any = None,
    penalty: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Validation:
    """Correct a model's discrimination and calibration for optimism, by the bootstrap.

    Each sample chooses and fits its own model. The optimism is how much better that does on the
    sample than on the original rows.

    Parameters
    ----------
    result
        As in `stability`; or a fit, whose terms were fixed beforehand.
    nboot, rng, groups, size, penalty, timelimit, n_jobs, progress, client
        As in `stability`.

    Returns
    -------
    Validation
        ``to_frame()`` has a row for each measure: r2 and mse, auc and brier, concordance, or
        deviance, and the calibration slope and intercept. ``params`` and ``predict`` are those of
        the model shrunk by ``shrinkage``, and ``plot()`` draws ``calibration()``.

    Examples
    --------
    >>> m = sr.glmSelect("chd ~ .", sr.datasets.load("SAheart"), "binomial")
    >>> sr.validate(m, rng=1).to_frame().loc["auc"].round(2).tolist()
    [0.79, 0.02, 0.77]
    """
    control = Control(timelimit, n_jobs, progress, client)
    require_criterion(result, size, penalty, "validate")
    procedure = read_procedure(result, size, penalty, control, "validate", takes_fit=True)
    procedure = procedure.resampled(groups)
    samples = seeds(rng, whole_number(nboot, "nboot", 1, 10**6))
    replicates = replicated(partial(_one_sample, procedure), samples, control, "Validating")
    return Validation(procedure, replicates)
