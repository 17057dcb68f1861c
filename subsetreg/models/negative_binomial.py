"""The negative binomial model, with theta estimated as by MASS::glm.nb (Venables and Ripley 2002).

With alpha = 1 / theta, a row's log-likelihood is

    sum(log(1 + j alpha) for j < y) + y eta - (y + 1 / alpha) log(1 + alpha mean) - log y!.

The last parameter is the *spread*, log(1 + alpha m) for a typical count m. It moves as log alpha
does where that is large, and is 0 at the Poisson limit, which one step can therefore reach.

With theta known, the likelihood is that of y successes in y + theta trials, at log odds of
eta - log(theta). So the kernels of the logit fit that model, and search it.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from subsetreg.arguments import choice, real_number
from subsetreg.design.matrix import Design
from subsetreg.families.family import Family
from subsetreg.families.negative_binomial import (
    NegativeBinomialFamily,
    saturated_neg2_loglike,
    unit_deviance,
)
from subsetreg.jit import compact, inlined, kernel, subroutine
from subsetreg.jit.elementwise import each, exp_of_negative, summed, where
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Struct
from subsetreg.linalg import cholesky, combine, copy, fill, inner, solve
from subsetreg.models.base import NoModel
from subsetreg.models.glm import GeneralizedModel, inverse_information, read_response
from subsetreg.models.likelihood import AMPLE, SmoothModel
from subsetreg.solvers.glm_data import GlmData
from subsetreg.solvers.newton import NewtonState, cross_products, new_newton_state, newton_solver
from subsetreg.solvers.result import FitResult

ETA, SCORE, CURVE, CROSS, SCRATCH_ROWS = range(5)
HEAD = 32  # From this j on, the Euler-Maclaurin formula gives the sum over j to 1e-14.
HUGE_COUNT = 1e4  # Beyond it, the quick form of the likelihood cancels.
NO_SPREAD = 1e-10  # Less is the Poisson limit.
MOST_SPREAD = 60.0

CLEAR_LEAD = 10.0  # A deviance so far below that of every Poisson fit has no rival near one.
THETAS = (1e-6, 1e12)  # Those that may be fixed. Beyond them the logit's kernels lose their digits.

POISSON_LIMIT = (
    "has no finite estimate of theta: its counts vary no more than Poisson counts do. "
    "Its fit is the Poisson limit, and the family 'poisson' saves a parameter."
)


class Counts(Struct):
    """Rows of positive weight."""

    y: Floats
    weight: Floats
    offset: Floats
    above: Floats  # for each j below HEAD, the weight of the counts above it
    steps: Floats  # those j
    large: Floats  # HEAD, and the distinct counts above it
    log_large: Floats
    large_weight: Floats  # that of HEAD is minus the sum of the others
    factorials: float  # the weighted sum of log y!
    typical: float
    near: float  # the spread below which every row is nearly Poisson
    huge: bool  # whether some count is above HUGE_COUNT
    held: bool  # whether the spread stays where it starts


def new_counts(
    y: np.ndarray, weights: np.ndarray, offset: np.ndarray, typical: float, held: bool
) -> Counts:
    distinct, kind = np.unique(y, return_inverse=True)
    totals = np.bincount(kind, weights)
    steps = np.arange(min(HEAD, distinct[-1]), dtype=float)
    beyond = distinct > HEAD
    large = np.append(float(HEAD), distinct[beyond])
    return Counts(
        y=y,
        weight=weights,
        offset=offset,
        above=(distinct > steps[:, None]) @ totals,
        steps=steps,
        large=large,
        log_large=np.log(large),
        large_weight=np.append(-totals[beyond].sum(), totals[beyond]),
        factorials=float(totals @ [math.lgamma(count + 1) for count in distinct]),
        typical=typical,
        near=typical / max(distinct[-1], 1) / 4,
        huge=distinct[-1] > HUGE_COUNT,
        held=held,
    )


@inlined
def log_of_spread(x: Any, log_z: Any, alpha: float, theta: float) -> tuple[Any, Any, Any, Any]:
    """For z = alpha x, give L = log(1 + z), 1 / (1 + z), and two derivatives of L / alpha by alpha.

    Below z = 1 those would cancel, so they use the tail of the series that gives L.
    """
    z = alpha * x
    high = z > 1
    q = 1 / (1 + z)
    d = 1 / where(high, 2 * z + 1, 2 + z)
    s = where(high, d, z * d)
    tail = 0.0
    for k in range(31, 2, -2):
        tail = tail * (s * s) + 2 / k
    log = s * (2 + s * s * tail) + where(high, log_z, 0.0)
    p = z * q
    first = where(high, theta * theta * (p - log), -x * x * d * (q + s * d * tail))
    second = where(
        high,
        theta * theta * theta * (2 * (log - p) - p * p),
        x * x * x * d * (2 * d * d * tail + q * q),
    )
    return log, q, first, second


@subroutine
def _fill_rows(data: Counts, fit: NewtonState, alpha: float) -> tuple[float, float, float]:
    """Return the part of the log-likelihood that has the means, and its two derivatives by alpha."""
    y = row(data.y, 0)
    weight = row(data.weight, 0)
    offset = row(data.offset, 0)
    linear = row(fit.rows, ETA)
    score = row(fit.rows, SCORE)
    curve = row(fit.rows, CURVE)
    cross = row(fit.rows, CROSS)
    log_alpha = np.log(alpha)
    theta = 1 / alpha
    n = len(data.y)
    for i in each(n):
        linear[i] += offset[i]
        small = exp_of_negative(abs(linear[i]))
        curve[i] = where(linear[i] > 0, 1 / small, small)
    value = slope = bend = 0.0
    for i in each(n):
        mean = curve[i]
        log, q, first, second = log_of_spread(mean, linear[i] + log_alpha, alpha, theta)
        share = mean * q
        value += summed(weight[i] * (y[i] * linear[i] - (y[i] + theta) * log))
        slope -= summed(weight[i] * (y[i] * share + first))
        bend += summed(weight[i] * (y[i] * share * share - second))
        score[i] = weight[i] * (y[i] - mean) * q
        cross[i] = score[i] * share
        curve[i] = weight[i] * share * q * (1 + alpha * y[i])
    return value, slope, bend


@subroutine
def gamma_terms(data: Counts, alpha: float) -> tuple[float, float, float]:
    """Return the sum over the rows and j of log(1 + j alpha), and its two derivatives by alpha."""
    log_alpha = np.log(alpha)
    theta = 1 / alpha
    value = slope = bend = 0.0
    for i in each(len(data.steps)):
        share = data.steps[i] / (1 + alpha * data.steps[i])
        value += summed(data.above[i] * np.log1p(alpha * data.steps[i]))
        slope += summed(data.above[i] * share)
        bend -= summed(data.above[i] * share * share)
    for i in each(len(data.large)):
        x = data.large[i]
        weight = data.large_weight[i]
        log, q, first, second = log_of_spread(x, data.log_large[i] + log_alpha, alpha, theta)
        share = x * q
        u = alpha * q
        series = u * (1 / 12 - u * u * (1 / 360 - u * u / 1260))
        series_slope = q * q * (1 / 12 - u * u * (1 / 120 - u * u / 252))
        series_bend = -2 * share * series_slope - q * q * q * q * u / 60
        value += summed(weight * ((x + theta - 0.5) * log - x + series))
        slope += summed(weight * ((x - 0.5) * share + first + series_slope))
        bend += summed(weight * (second - (x - 0.5) * share * share + series_bend))
    return value, slope, bend


@compact
def _careful_neg2_loglike(data: Counts, fit: NewtonState, alpha: float) -> float:
    eta = row(fit.rows, ETA)
    total = 0.0
    for i in each(len(data.y)):
        deviance = unit_deviance(data.y[i], np.exp(eta[i]), alpha)
        total += summed(data.weight[i] * (deviance + saturated_neg2_loglike(data.y[i], alpha)))
    return total


@compact
def _hold_spread(fit: NewtonState) -> None:
    k = fit.width
    fill(row(fit.hessian, k), 0.0, k)
    fit.hessian[k, k] = 1.0
    fit.score[k] = 0.0


@compact
def _limit_spread(data: Counts, fit: NewtonState) -> None:
    """Raise the spread's curvature until its Newton step goes uphill, by at most 1, and not past 0.

    The step is the slope over the curvature, both with the coefficients profiled out. Above
    `near` the spread at most halves, so as not to leap over a maximum to a lower one at 0.
    """
    k = fit.width
    spread = fit.parameters[k]
    cross = row(fit.hessian, k)
    shift = row(fit.covariance, 0)  # It is free until the fit ends.
    cholesky(fit.products, k, 1e-14)
    copy(cross, shift, k)
    solve(fit.products, k, shift)
    explained = inner(cross, shift, k)
    slope = fit.score[k] - inner(row(fit.score, 0), shift, k)
    if slope <= 0 and spread == 0:
        _hold_spread(fit)
        return
    room = 1.0
    if slope < 0:
        room = min(spread / 2 if spread > data.near else spread, room)
    least = abs(slope) / room + 1e-10 * explained + 1e-100
    fit.hessian[k, k] = max(fit.hessian[k, k], explained + least)


@compact
def _expand(data: Counts, fit: NewtonState) -> float:
    n = len(data.y)
    k = fit.width
    if fit.parameters[k] < NO_SPREAD:
        fit.parameters[k] = 0.0
    fit.parameters[k] = min(fit.parameters[k], MOST_SPREAD)
    alpha = max(np.expm1(fit.parameters[k]) / data.typical, 1e-50)
    fill(row(fit.rows, ETA), 0.0, n)
    combine(fit.x, k, row(fit.parameters, 0), 1.0, row(fit.rows, ETA), n)
    value, slope, bend = _fill_rows(data, fit, alpha)
    gamma_value, gamma_slope, gamma_bend = gamma_terms(data, alpha)
    loss = 2 * (data.factorials - value - gamma_value)
    if data.huge:
        loss = _careful_neg2_loglike(data, fit, alpha)
    if not abs(loss) < np.inf:
        return np.inf
    rate = alpha + 1 / data.typical  # Both derivatives of alpha by the spread.
    cross_products(fit, fit.x, fit.rows[CURVE][:n])
    for j in range(k):
        fit.score[j] = inner(row(fit.x, j), row(fit.rows, SCORE), n)
        fit.hessian[k, j] = rate * inner(row(fit.x, j), row(fit.rows, CROSS), n)
        copy(row(fit.products, j), row(fit.hessian, j), j + 1)
    fit.score[k] = rate * (slope + gamma_slope)
    fit.hessian[k, k] = -rate * rate * (bend + gamma_bend) - fit.score[k]
    if data.held:
        _hold_spread(fit)
    else:
        _limit_spread(data, fit)
    return loss


_descend = newton_solver(_expand)


@kernel
def fit_counts(data: Counts, fit: NewtonState) -> None:
    _descend(data, fit)


class CountsAsLogit(GeneralizedModel):
    """The same likelihood as a binomial one. It starts, and rounds, as counts do."""

    def __init__(self, counts: "FixedThetaModel") -> None:
        self.theta = counts.theta
        self.min_loss = counts.deviance_tolerance
        trials = counts.y + self.theta
        design = replace(
            counts.design,
            response=counts.y / trials,
            weights=counts.weights * trials,
            offset=counts.offset - math.log(self.theta),
        )
        super().__init__(design, Family("binomial", "logit"))

    def _as_counts(self, data: GlmData, unit: float) -> GlmData:
        odds = data.y / (1 - data.y).clip(1e-16)
        data.start = np.log(odds + 0.1 / self.theta) - data.offset
        if not np.isnan(data.null):
            data.null = np.average(data.start, weights=data.weight)
        data.min_loss = self.min_loss / unit
        return data

    def glm_data(self, columns: np.ndarray, intercept: bool) -> tuple[GlmData, float]:
        data, unit = super().glm_data(columns, intercept)
        return self._as_counts(data, unit), unit

    def _own_data(self, columns: np.ndarray) -> GlmData:
        return self._as_counts(super()._own_data(columns), 1.0)


class FixedThetaModel(GeneralizedModel):
    """Theta is no parameter, and the deviance is that of R's glm."""

    weak_bounds = None
    is_of_counts = False

    def __init__(self, design: Design, theta: float) -> None:
        self.theta = theta
        super().__init__(design, NegativeBinomialFamily(theta=theta))

    def with_design(self, design: Design) -> Self:
        return type(self)(design, self.theta)

    @cached_property
    def _logit(self) -> CountsAsLogit:
        return CountsAsLogit(self)

    def glm_data(self, columns: np.ndarray, intercept: bool) -> tuple[GlmData, float]:
        return self._logit.glm_data(columns, intercept)

    def _own_data(self, columns: np.ndarray) -> GlmData:
        return self._logit._own_data(columns)

    def solved(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coef, log_odds = self._logit.solved(columns)
        return coef, log_odds + math.log(self.theta)

    def _separates(self, columns: np.ndarray, loss: float, mean: np.ndarray) -> bool:
        return super()._separates(columns, loss, self.theta * mean / (1 - mean).clip(1e-16))


def refuse_all_zero(design: Design, y: np.ndarray, weights: np.ndarray) -> None:
    if not weights @ y > 0:
        raise NoModel(
            f"The response {design.spec.response!r} is 0 in every row used, so theta "
            "cannot be estimated. Use rows that have some counts."
        )


class NegativeBinomialModel(SmoothModel):
    """Each fit has its own theta, so its deviance is -2 log-likelihood."""

    can_saturate = True

    def __init__(self, design: Design, typical: float | None = None) -> None:
        """`typical` is the count by which the kernel's spread is defined."""
        y = read_response(design, NegativeBinomialFamily())[0].round()
        weights = np.ones(len(y)) if design.weights is None else design.weights
        refuse_all_zero(design, y, weights)
        self.typical = typical or float(weights @ y / weights.sum())
        self.offset = np.zeros(len(y)) if design.offset is None else design.offset
        super().__init__(design, y, weights, np.log(y + 0.5) - self.offset)

    def with_design(self, design: Design) -> Self:
        # With one typical count, this model can read the theta of a fit to other rows.
        return type(self)(design, self.typical)

    def can_fit(self, rows: np.ndarray) -> bool:
        return bool(self.y[rows].any())

    # Fitting

    def scratch_rows(self, columns: int) -> int:
        return SCRATCH_ROWS

    @cached_property
    def scaled(self) -> np.ndarray:
        used = self.weights > 0
        x = self.design.x if used.all() else self.design.x[used]
        return np.ascontiguousarray(((x - self.centres) / self.scales).T)

    def _counts(self, held: bool) -> Counts:
        used = self.weights > 0
        return new_counts(self.y[used], self.weights[used], self.offset[used], self.typical, held)

    @cached_property
    def _free(self) -> Counts:
        return self._counts(held=False)

    @cached_property
    def _held(self) -> Counts:
        return self._counts(held=True)

    @property
    def null_parameters(self) -> np.ndarray:
        rows = self._free
        null = np.zeros(len(self.design.labels) + 1)
        top = rows.offset.max()
        exposure = np.exp(rows.offset - top)
        rate = rows.weight @ rows.y / (rows.weight @ exposure)
        if self.design.spec.intercept:
            null[0] = (math.log(rate) - top) * self.scales[0]
        mean = rate * exposure
        alpha = rows.weight @ ((rows.y - mean) ** 2 - mean) / (rows.weight @ mean**2)
        null[-1] = math.log1p(max(alpha, 0) * self.typical)
        return null

    @cached_property
    def _least_poisson(self) -> float:
        """A deviance that no Poisson fit is below."""
        columns = self.independent(np.arange(len(self.design.labels)))
        if len(columns) > AMPLE:
            return 0.0
        fit = new_newton_state(self.scaled, len(columns), len(columns) + 1, SCRATCH_ROWS)
        fit.width = len(columns)
        fit.count = len(columns) + 1
        fit.columns[: len(columns)] = columns
        fit.parameters[: len(columns)] = self._null[columns]
        fit.thorough = False
        fit_counts(self._held, fit)
        return float(fit.loss) if fit.converged else 0.0

    def descend(self, fit: NewtonState) -> None:
        """Fit. A second maximum may lie at or near the Poisson limit, so try both sides of it."""
        fit_counts(self._free, fit)
        if fit.stays or (fit.converged and fit.loss < self._least_poisson - CLEAR_LEAD):
            return
        k = fit.width
        best = fit.parameters.copy()
        least = fit.loss
        for spread in (0.0, math.log1p(2 * self.typical)):
            fit.parameters[:k] = self._null[fit.columns[:k]]
            fit.parameters[k] = spread
            fit_counts(self._held, fit)
            fit_counts(self._free, fit)
            if fit.loss < least:
                best = fit.parameters.copy()
                least = fit.loss
        if not fit.loss <= least + 1e-11 * abs(least):
            fit.parameters[:] = best
            fit_counts(self._free, fit)

    def fit(self, columns: np.ndarray, start: FitResult | None = None) -> FitResult:
        """Without a start, the covariance is glm.nb's: theta is held, and information expected."""
        fit = super().fit(columns, start)
        if start is None and fit.deviance < np.inf:
            mean = self.predicted(fit, slice(None)).clip(max=1e100)
            information = self.weights * mean / (1 + mean / self.theta_of(fit))
            with suppress(np.linalg.LinAlgError):
                covariance = inverse_information(self.design.x[:, columns], information)
                return fit._replace(covariance=covariance)
        return fit

    # Fits

    def theta_of(self, fit: FitResult) -> float:
        spread = fit.extra.values[-1]
        return self.typical / math.expm1(spread) if spread >= NO_SPREAD else math.inf

    def at_theta(self, theta: float) -> GeneralizedModel:
        """Return the model in which theta is known."""
        if theta == math.inf:
            return GeneralizedModel(self.design, Family("poisson", "log"))
        return FixedThetaModel(self.design, theta)

    def quadratic(self, fit: FitResult) -> np.ndarray:
        """Hold theta, whose estimate is asymptotically independent of the coefficients."""
        return self.at_theta(self.theta_of(fit)).quadratic(fit)

    @np.errstate(over="ignore")
    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        fit = self.fit(columns)
        mean = self.predicted(fit, slice(None))
        family = NegativeBinomialFamily(theta=self.theta_of(fit))
        return family.deviance_residuals(self.y, mean, self.weights)

    def held_out_loss(self, fit: FitResult, rows: np.ndarray) -> float:
        family = NegativeBinomialFamily(theta=self.theta_of(fit))
        y = self.y[rows]
        weights = self.weights[rows]
        mean = self.predicted(fit, rows).clip(1e-10, 1e100)  # Keeps wild mistakes finite.
        saturated = family.distribution.constant(y, weights, weights)
        return float((weights @ family.deviances(y, mean) + saturated) / weights.sum())

    def diagnose(self, columns: np.ndarray) -> str | None:
        if diagnosis := super().diagnose(columns):
            return diagnosis
        return POISSON_LIMIT if self.theta_of(self.fit(columns)) == math.inf else None


def read_theta(theta: Any = None, link: str = "log") -> float | None:
    """Read the options of the family. Without theta, each fit estimates it."""
    choice(link, "The link of family 'negative.binomial'", ["log"])
    if theta is None:
        return None
    with suppress(ValueError):
        theta = float(theta)
    return real_number(theta, "theta", *THETAS)
