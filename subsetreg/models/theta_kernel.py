"""The kernel that fits a negative binomial's coefficients and its theta together.

With alpha = 1 / theta, a row's log-likelihood is

    sum(log(1 + j alpha) for j < y) + y eta - (y + 1 / alpha) log(1 + alpha mean) - log y!.

The last parameter is the *spread*, log(1 + alpha m) for a typical count m. It moves as log alpha
does where that is large, and is 0 at the Poisson limit, which one step can therefore reach.
"""

import math
from typing import Any

import numpy as np

from subsetreg.families.negative_binomial import saturated_misfit, unit_deviance
from subsetreg.jit import compact, inlined, kernel, subroutine
from subsetreg.jit.elementwise import each, exp_of_negative, summed, where
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Struct
from subsetreg.search.dense import cholesky, combine, copy, fill, inner, solve
from subsetreg.solvers.newton import Descent, cross_products, descent_by

ETA, SCORE, CURVE, CROSS, SCRATCH_ROWS = range(5)
HEAD = 32  # From this j on, the Euler-Maclaurin formula gives the sum over j to 1e-14.
HUGE_COUNT = 1e4  # Beyond it, the quick form of the likelihood cancels.
NO_SPREAD = 1e-10  # Less is the Poisson limit.
MOST_SPREAD = 60.0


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
        near=typical / distinct[-1] / 4,
        huge=distinct[-1] > HUGE_COUNT,
        held=held,
    )


@inlined
def _logarithm(x: Any, log_z: Any, alpha: float, theta: float) -> tuple[Any, Any, Any, Any]:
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
def _fill_rows(data: Counts, fit: Descent, alpha: float) -> tuple[float, float, float]:
    """Give the part of the log-likelihood that has the means, and its two derivatives by alpha."""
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
        log, q, first, second = _logarithm(mean, linear[i] + log_alpha, alpha, theta)
        share = mean * q
        value += summed(weight[i] * (y[i] * linear[i] - (y[i] + theta) * log))
        slope -= summed(weight[i] * (y[i] * share + first))
        bend += summed(weight[i] * (y[i] * share * share - second))
        score[i] = weight[i] * (y[i] - mean) * q
        cross[i] = score[i] * share
        curve[i] = weight[i] * share * q * (1 + alpha * y[i])
    return value, slope, bend


@subroutine
def _gamma_terms(data: Counts, alpha: float) -> tuple[float, float, float]:
    """Give the sum over the rows and j of log(1 + j alpha), and its two derivatives by alpha."""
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
        log, q, first, second = _logarithm(x, data.log_large[i] + log_alpha, alpha, theta)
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
def _careful_misfit(data: Counts, fit: Descent, alpha: float) -> float:
    eta = row(fit.rows, ETA)
    total = 0.0
    for i in each(len(data.y)):
        deviance = unit_deviance(data.y[i], np.exp(eta[i]), alpha)
        total += summed(data.weight[i] * (deviance + saturated_misfit(data.y[i], alpha)))
    return total


@compact
def _hold_spread(fit: Descent) -> None:
    k = fit.width
    fill(row(fit.hessian, k), 0.0, k)
    fit.hessian[k, k] = 1.0
    fit.score[k] = 0.0


@compact
def _limit_spread(data: Counts, fit: Descent) -> None:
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
def _expand(data: Counts, fit: Descent) -> float:
    n = len(data.y)
    k = fit.width
    if fit.parameters[k] < NO_SPREAD:
        fit.parameters[k] = 0.0
    fit.parameters[k] = min(fit.parameters[k], MOST_SPREAD)
    alpha = max(np.expm1(fit.parameters[k]) / data.typical, 1e-50)
    fill(row(fit.rows, ETA), 0.0, n)
    combine(fit.x, k, row(fit.parameters, 0), 1.0, row(fit.rows, ETA), n)
    value, slope, bend = _fill_rows(data, fit, alpha)
    gamma_value, gamma_slope, gamma_bend = _gamma_terms(data, alpha)
    loss = 2 * (data.factorials - value - gamma_value)
    if data.huge:
        loss = _careful_misfit(data, fit, alpha)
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


_descend = descent_by(_expand)


@kernel
def fit_counts(data: Counts, fit: Descent) -> None:
    _descend(data, fit)
