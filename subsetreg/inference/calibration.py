"""Regressions of the response on a model's own predictions."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from subsetreg.design.parser import Node
from subsetreg.inference.measures import observed
from subsetreg.inference.resampling import weighted_rows
from subsetreg.models.base import Model, NoModel
from subsetreg.models.cox import CoxModel
from subsetreg.models.external import ExternalLikelihood
from subsetreg.models.linear import RidgeModel
from subsetreg.models.mixed.external import ExternalMixedModel
from subsetreg.models.multinomial import MultinomialModel
from subsetreg.solvers.result import FitResult

SPAN = 2 / 3  # The share of the rows in each local line, as in lowess.
KNOTS = (0.1, 0.5, 0.9)  # Harrell's quantiles for a restricted cubic spline.


def has_one_predictor(model: Model) -> bool:
    return not isinstance(model, MultinomialModel | ExternalLikelihood | ExternalMixedModel)


def _model_of(model: Model, x: np.ndarray, offset: np.ndarray | None) -> Model:
    """Return the same likelihood, unpenalised, of an intercept and some other columns."""
    design = model.design
    names = [f"x{j}" for j in range(x.shape[1])]
    spec = replace(
        design.spec,
        intercept=True,
        variables=[Node("name", name) for name in names],
        names=names,
        terms=[(j,) for j in range(len(names))],
        contrasted=[(False,)] * len(names),
        codings={},
        suffixes={},
        positional=[],
    )
    columns = np.asfortranarray(np.column_stack([np.ones(len(x)), x]))
    plain = model.plain if isinstance(model, RidgeModel) else model
    return plain.with_design(replace(design, spec=spec, x=columns, offset=offset, variables={}))


def calibration_line(model: Model, fit: FitResult) -> tuple[float, float]:
    """Regress the response on a linear predictor, beside any offset. Return intercept and slope.

    They are NaN if the predictor is constant, and the intercept is if the model has none.
    """
    offset = model.design.offset
    x = model.design.x[:, fit.columns]
    eta = model.predict(fit.columns, fit.coef, x, 0.0, on_response=False)
    line = _model_of(model, eta[:, None], offset)
    columns = line.independent(np.arange(2))
    if len(columns) < 2:
        return np.nan, np.nan
    try:
        coef = dict(zip(line.owning_columns(columns).tolist(), line.coef(columns), strict=True))
    except NoModel:
        return np.nan, np.nan
    return coef.get(0, np.nan), coef[1]


def is_slope(model: Model, columns: np.ndarray) -> np.ndarray:
    """Mark the coefficients of a fit that are neither an intercept nor a cut point."""
    return model.owning_columns(columns) >= model.design.intercept


def shrunken(model: Model, fit: FitResult, factor: float) -> np.ndarray:
    """Multiply a fit's slopes by a factor, and estimate its intercept or cut points again."""
    slopes = is_slope(model, fit.columns)
    coef = np.where(slopes, factor * fit.coef, fit.coef)
    if not slopes.all():
        eta = model.design.x[:, model.owning_columns(fit.columns)[slopes]] @ coef[slopes]
        offset = eta if model.design.offset is None else eta + model.design.offset
        coef[~slopes] = _model_of(model, np.empty((len(eta), 0)), offset).coef(np.arange(1))
    return coef


class Curve(Protocol):
    """What is predicted for each row, and what is observed at a prediction. Both have columns."""

    def predicted(self, fitted: Model, scored: Model, fit: FitResult) -> np.ndarray:
        """Predict the rows of one model, from a fit to those of another."""

    def observed(self, model: Model, predicted: np.ndarray, grid: np.ndarray) -> np.ndarray: ...


def _local_lines(x: np.ndarray, y: np.ndarray, weights: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Smooth by lines with tricube weights (Cleveland 1979). Beyond the data it gives NaN."""
    values = np.full(len(grid), np.nan)
    spare = 0.1 * np.ptp(x) + 1e-9 * np.abs(x).max()
    for at in np.flatnonzero((x.min() - spare <= grid) & (grid <= x.max() + spare)):
        shifts = x - grid[at]
        distances = np.abs(shifts)
        rank = int(SPAN * (len(x) - 1))
        width = 1.001 * np.partition(distances, rank)[rank] or 1e-300
        local = weights * (1 - np.minimum(distances, width) ** 3 / max(width**3, 1e-300)) ** 3
        local /= local.sum()
        centre = local @ shifts
        variance = local @ np.square(shifts - centre)
        slope = local @ ((shifts - centre) * y) / variance if variance > 1e-6 * width**2 else 0.0
        values[at] = local @ y - slope * centre
    return values


class MeanCurve:
    """The mean response, or each class's share."""

    def predicted(self, fitted: Model, scored: Model, fit: FitResult) -> np.ndarray:
        return scored.predicted(fit, slice(None)).reshape(len(scored.y), -1)

    def observed(self, model: Model, predicted: np.ndarray, grid: np.ndarray) -> np.ndarray:
        rows = weighted_rows(model)
        truth = observed(model, rows).reshape(len(rows), -1)
        parts = zip(predicted[rows].T, truth.T, grid.T, strict=True)
        return np.column_stack([_local_lines(x, y, model.weights[rows], at) for x, y, at in parts])


def _spline(z: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the columns of a cubic spline that is linear beyond its three knots."""
    first, middle, last = (np.maximum(z - knot, 0) ** 3 for knot in knots)
    if knots[2] == knots[1]:
        return z[:, None]
    share = (knots[2] - knots[0]) / (knots[2] - knots[1])
    return np.column_stack([z, first - share * middle + (share - 1) * last])


def _cloglog(risks: np.ndarray) -> np.ndarray:
    return np.log(-np.log1p(-risks.clip(1e-12, 1 - 1e-12)))


class RiskCurve:
    """The risk of an event by some time.

    What is observed comes from a Cox model of a spline in the predicted risk's complementary
    log-log (Austin, Harrell and van Klaveren 2020).
    """

    def __init__(self, time: float) -> None:
        self.time = time

    def predicted(self, fitted: Model, scored: Model, fit: FitResult) -> np.ndarray:
        assert isinstance(fitted, CoxModel) and isinstance(scored, CoxModel)
        hazards = fitted.hazards(fit.columns, fit.coef)
        eta = scored.predicted(fit, slice(None), on_response=False)
        strata = scored.sets.spells.stratum
        cumulative = np.empty(len(eta))
        for stratum in np.unique(strata):
            own = strata == stratum
            cumulative[own] = hazards.cumulative(stratum, np.array(self.time), eta[own])
        return -np.expm1(-cumulative)[:, None]

    def observed(self, model: Model, predicted: np.ndarray, grid: np.ndarray) -> np.ndarray:
        assert isinstance(model, CoxModel)
        z = _cloglog(predicted[:, 0])
        knots = np.quantile(z, KNOTS)
        pooled = model.with_design(replace(model.design, groups=None))
        smooth = _model_of(pooled, _spline(z, knots), None)
        assert isinstance(smooth, CoxModel)
        columns = smooth.independent(np.arange(len(smooth.design.labels)))
        coef = smooth.coef(columns)
        eta = _spline(_cloglog(grid[:, 0]), knots)[:, columns[1:] - 1] @ coef
        cumulative = smooth.hazards(columns, coef).cumulative(0, np.array(self.time), eta)
        return -np.expm1(-cumulative)[:, None]
