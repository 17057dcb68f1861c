"""The Laplace approximation to a generalised model with a random intercept (Bates et al. 2015).

With t for the variance, each group has half a deviance of

    sum of l(x'beta + b) + b² / 2t + log(1 + t H) / 2,

where its *mode* b minimises the first two terms, and H sums the expected l'', as in lme4. If R sums
-l' and C sums l'', then b = t R. With D = 1 + t C, the mode moves with t at the rate R / D, and with
beta at the rate -(t / D) sum of l'' x. The last parameter is the root of t, of either sign.
"""

from typing import Any

import numpy as np

from subsetreg.families.losses import BOUNDED
from subsetreg.jit import compact, inlined, kernel, subroutine, twinned
from subsetreg.jit.elementwise import each, highest, larger, smaller, summed, where
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Ints, Struct
from subsetreg.linalg import cholesky, combine, copy, fill, inner, solve
from subsetreg.solvers.newton import NewtonState, cross_products, newton_solver

PAIRS = [("poisson", "log"), ("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog")]
POISSON, LOGIT, PROBIT, CLOGLOG = range(len(PAIRS))
_NO_CODES = (0, 0)  # These pairs do not read them.

# Rows of scratch with an entry for each row of data. From LOSS on they hold a weighted `Row`.
FIXED, ETA, WORK, BEND, LOSS, SCORE, CURVE, SKEW, INFO, INFO_SLOPE, INFO_CURVE = range(11)
# Those with an entry for each group.
MODE, LOW, HIGH, SUM_SCORE, SUM_CURVE, SUM_INFO, SUM_SLOPE, SUM_BEND = range(11, 19)
# RATE is t / D, and SHARE is t / 2(1 + t H). VERDICT has the deviance's curvature in the root of t.
RATE, SHARE, VERDICT = range(19, 22)
# Each column then has three, for its sums over groups.
COLUMN_SUMS = 22

MOST_PASSES = 200


# Half the deviance l, then -l', l'' and l'''; and the expected l'', with its two derivatives.
Row = tuple[Any, Any, Any, Any, Any, Any, Any]

_poisson, _logit, _probit, _cloglog = (BOUNDED[pair].row for pair in PAIRS)


@inlined
def poisson_row(y: Any, eta: Any, saturated: Any) -> Row:
    mean, loss, score, _, _, _ = _poisson(_NO_CODES, y, smaller(eta, 200.0), saturated)
    return loss, score, mean, mean, mean, mean, mean


@inlined
def logit_row(y: Any, eta: Any, saturated: Any) -> Row:
    mean, loss, score, curve, _, _ = _logit(_NO_CODES, y, eta, saturated)
    skew = curve * (1 - 2 * mean)
    return loss, score, curve, skew, curve, skew, curve * (1 - 6 * curve)


@inlined
def _mixture(y: Any, success: Any, failure: Any, turn: Any, saturated: Any) -> Row:
    """Combine both outcomes. `turn` is the second derivative of the log of the mean's slope."""
    _, gain, pull, _, decay, _ = success  # The derivative of log(pull) is -decay.
    _, cost, against, _, _, growth = failure  # That of log(push) is growth.
    push = -against
    decay_slope = -pull * decay - turn
    growth_slope = push * growth + turn
    expected = pull * push
    tilt = growth - decay
    return (
        y * gain + (1 - y) * cost + saturated,
        y * pull - (1 - y) * push,
        y * pull * decay + (1 - y) * push * growth,
        y * pull * (decay_slope - decay * decay)
        + (1 - y) * push * (growth_slope + growth * growth),
        expected,
        expected * tilt,
        expected * (tilt * tilt + growth_slope - decay_slope),
    )


@inlined
def probit_row(y: Any, eta: Any, saturated: Any) -> Row:
    success = _probit(_NO_CODES, 1.0, eta, 0.0)
    failure = _probit(_NO_CODES, 0.0, eta, 0.0)
    return _mixture(y, success, failure, -1.0, saturated)


@inlined
def cloglog_row(y: Any, eta: Any, saturated: Any) -> Row:
    eta = smaller(eta, 100.0)
    success = _cloglog(_NO_CODES, 1.0, eta, 0.0)
    failure = _cloglog(_NO_CODES, 0.0, eta, 0.0)
    return _mixture(y, success, failure, failure[2], saturated)


class Rows(Struct):
    """Rows of positive weight, in the order of their groups."""

    y: Floats
    weight: Floats
    offset: Floats
    saturated: Floats
    group: Ints
    starts: Ints  # of the groups, and then the end
    pair: int  # a position in PAIRS
    constant: float  # what turns the deviance into -2 log-likelihood
    unit: float  # a standard deviation at which t H is about 1


def scratch_rows(columns: int) -> int:
    return COLUMN_SUMS + 3 * columns


def _sum_by_numpy(data: Rows, values: Any, out: Any) -> None:
    out[: len(data.starts) - 1] = np.add.reduceat(values[: len(data.y)], data.starts[:-1])


@twinned(_sum_by_numpy, subroutine)
def _sum_groups(data: Rows, values: Any, out: Any) -> None:
    for g in range(len(data.starts) - 1):
        total = 0.0
        for i in range(data.starts[g], data.starts[g + 1]):
            total += values[i]
        out[g] = total


@subroutine
def _sum_products(data: Rows, fit: NewtonState, j: int, source: int, out: Any) -> None:
    """Sum, by group, a column times a row of scratch."""
    work = row(fit.rows, WORK)
    x = row(fit.x, j)
    values = row(fit.rows, source)
    for i in each(len(data.y)):
        work[i] = x[i] * values[i]
    _sum_groups(data, work, out)


@inlined
def _keep(fit: NewtonState, i: Any, weight: Any, values: Row) -> None:
    row(fit.rows, LOSS)[i] = weight * values[0]
    row(fit.rows, SCORE)[i] = weight * values[1]
    row(fit.rows, CURVE)[i] = weight * values[2]
    row(fit.rows, SKEW)[i] = weight * values[3]
    row(fit.rows, INFO)[i] = weight * values[4]
    row(fit.rows, INFO_SLOPE)[i] = weight * values[5]
    row(fit.rows, INFO_CURVE)[i] = weight * values[6]


@subroutine
def _fill_rows(data: Rows, fit: NewtonState) -> None:
    n = len(data.y)
    eta = row(fit.rows, ETA)
    fixed = row(fit.rows, FIXED)
    mode = row(fit.rows, MODE)
    for i in each(n):
        eta[i] = fixed[i] + mode[data.group[i]]
    if data.pair == POISSON:
        for i in each(n):
            _keep(fit, i, data.weight[i], poisson_row(data.y[i], eta[i], data.saturated[i]))
    elif data.pair == LOGIT:
        for i in each(n):
            _keep(fit, i, data.weight[i], logit_row(data.y[i], eta[i], data.saturated[i]))
    elif data.pair == PROBIT:
        for i in each(n):
            _keep(fit, i, data.weight[i], probit_row(data.y[i], eta[i], data.saturated[i]))
    else:
        for i in each(n):
            _keep(fit, i, data.weight[i], cloglog_row(data.y[i], eta[i], data.saturated[i]))
    _sum_groups(data, row(fit.rows, SCORE), row(fit.rows, SUM_SCORE))
    _sum_groups(data, row(fit.rows, CURVE), row(fit.rows, SUM_CURVE))


@subroutine
def _find_modes(data: Rows, fit: NewtonState, variance: float) -> bool:
    """Solve b = t R in all groups at once, by Newton's method within brackets."""
    groups = len(data.starts) - 1
    mode = row(fit.rows, MODE)
    low = row(fit.rows, LOW)
    high = row(fit.rows, HIGH)
    score = row(fit.rows, SUM_SCORE)
    curve = row(fit.rows, SUM_CURVE)
    fill(low, -1e300, groups)
    fill(high, 1e300, groups)
    for _ in range(MOST_PASSES):
        _fill_rows(data, fit)
        worst = 0.0
        for g in each(groups):
            step = (variance * score[g] - mode[g]) / (1 + variance * curve[g])
            reach = 2 + abs(mode[g])
            worst = larger(worst, highest(abs(step) / reach))
            low[g] = where(step > 0, mode[g], low[g])
            high[g] = where(step < 0, mode[g], high[g])
            # A long step may go only halfway to the bracket's end, so that steps cannot cycle.
            room = where(step > 0, high[g] - mode[g], mode[g] - low[g])
            limit = smaller(reach, larger(room / 2, smaller(room, 0.1)))
            mode[g] += larger(-limit, smaller(step, limit))
        if worst < 1e-12:
            return True
    return False


@subroutine
def _deviance(data: Rows, fit: NewtonState) -> float:
    n = len(data.y)
    groups = len(data.starts) - 1
    variance = fit.parameters[fit.width] ** 2
    copy(row(data.offset, 0), row(fit.rows, FIXED), n)
    combine(fit.x, fit.width, row(fit.parameters, 0), 1.0, row(fit.rows, FIXED), n)
    mode = row(fit.rows, MODE)
    if not _find_modes(data, fit, variance):
        fill(mode, 0.0, groups)
        return np.inf
    info = row(fit.rows, SUM_INFO)
    _sum_groups(data, row(fit.rows, INFO), info)
    total = data.constant
    for i in each(n):
        total += 2 * summed(row(fit.rows, LOSS)[i])
    if variance > 0:
        for g in each(groups):
            total += summed(mode[g] * mode[g] / variance + np.log1p(variance * info[g]))
    if total < np.inf:
        return total
    fill(mode, 0.0, groups)
    return np.inf


@subroutine
def _fill_groups(data: Rows, fit: NewtonState, variance: float) -> None:
    """BEND is each row's part in the second derivatives of H, given that the mode moves."""
    rate = row(fit.rows, RATE)
    slope = row(fit.rows, SUM_SLOPE)
    _sum_groups(data, row(fit.rows, INFO_SLOPE), slope)
    for g in each(len(data.starts) - 1):
        rate[g] = variance / (1 + variance * row(fit.rows, SUM_CURVE)[g])
        row(fit.rows, SHARE)[g] = variance / (2 + 2 * variance * row(fit.rows, SUM_INFO)[g])
    bend = row(fit.rows, BEND)
    for i in each(len(data.y)):
        drag = rate[data.group[i]] * slope[data.group[i]]
        bend[i] = row(fit.rows, INFO_CURVE)[i] - drag * row(fit.rows, SKEW)[i]
    _sum_groups(data, bend, row(fit.rows, SUM_BEND))


@subroutine
def _expand_variance(data: Rows, fit: NewtonState, root: float) -> None:
    """Fill the score and the curvature of the last parameter."""
    t = root * root
    first = 0.0
    second = 0.0
    for g in each(len(data.starts) - 1):
        score = row(fit.rows, SUM_SCORE)[g]
        curve = row(fit.rows, SUM_CURVE)[g]
        info = row(fit.rows, SUM_INFO)[g]
        slope = row(fit.rows, SUM_SLOPE)[g]
        speed = score / (1 + t * curve)  # of the mode
        growth = (info + t * slope * speed) / (1 + t * info)  # of log(1 + t H)
        bend = (row(fit.rows, SUM_BEND)[g] * speed - 2 * slope * curve / (1 + t * curve)) * speed
        first += summed(growth - score * score) / 2
        second += summed(curve * score * speed - growth * growth / 2)
        second += summed((slope * speed + t * bend / 2) / (1 + t * info))
    fit.score[fit.width] = -2 * root * first
    fit.hessian[fit.width, fit.width] = 2 * first + 4 * t * second


@subroutine
def _expand_column(data: Rows, fit: NewtonState, j: int, root: float) -> None:
    """Fill a coefficient's score, its curvature with the last parameter, and its sums."""
    t = root * root
    curves = row(fit.rows, COLUMN_SUMS + 3 * j)
    slopes = row(fit.rows, COLUMN_SUMS + 3 * j + 1)
    bends = row(fit.rows, COLUMN_SUMS + 3 * j + 2)
    _sum_products(data, fit, j, CURVE, curves)
    _sum_products(data, fit, j, INFO_SLOPE, slopes)
    _sum_products(data, fit, j, BEND, bends)
    total = inner(row(fit.x, j), row(fit.rows, SCORE), len(data.y))
    cross = 0.0
    for g in each(len(data.starts) - 1):
        damping = 1 / (1 + t * row(fit.rows, SUM_CURVE)[g])
        info = row(fit.rows, SUM_INFO)[g]
        slope = row(fit.rows, SUM_SLOPE)[g]
        share = row(fit.rows, SHARE)[g]
        speed = row(fit.rows, SUM_SCORE)[g] * damping
        shift = -t * damping * curves[g]  # of the mode, with this coefficient
        change = slopes[g] + slope * shift  # of H
        bend = row(fit.rows, SUM_BEND)[g] * shift
        both = speed * (bends[g] + bend) - slope * curves[g] * damping * damping
        growth = (info + t * slope * speed) / (1 + t * info)
        total -= summed(share * change)
        cross += summed(speed * curves[g] + change / (2 + 2 * t * info))
        cross += summed(share * (both - change * growth))
        slopes[g] = share * change
        bends[g] = -t * damping * share * (bends[g] + bend / 2)
    fit.score[j] = total
    fit.hessian[fit.width, j] = 2 * root * cross


@subroutine
def _expand_slopes(data: Rows, fit: NewtonState, exact: bool) -> None:
    """Fill the coefficients' Hessian. Unless `exact`, leave out log(1 + t H), which is not convex."""
    n = len(data.y)
    groups = len(data.starts) - 1
    work = row(fit.rows, WORK)
    copy(row(fit.rows, CURVE), work, n)
    if exact:
        for i in each(n):
            work[i] += row(fit.rows, SHARE)[data.group[i]] * row(fit.rows, BEND)[i]
    cross_products(fit, fit.x, fit.rows[WORK][:n])
    rate = row(fit.rows, RATE)
    for a in range(fit.width):
        first = COLUMN_SUMS + 3 * a
        for g in each(groups):
            work[g] = -rate[g] * row(fit.rows, first)[g]
            if exact:
                work[g] += row(fit.rows, first + 2)[g]
        for b in range(a + 1):
            second = COLUMN_SUMS + 3 * b
            total = fit.products[a, b] + inner(work, row(fit.rows, second), groups)
            if exact:
                total += inner(row(fit.rows, first), row(fit.rows, second + 2), groups)
                total -= 2 * inner(row(fit.rows, first + 1), row(fit.rows, second + 1), groups)
            fit.hessian[a, b] = total
            fit.products[a, b] = total


@compact
def _factor_slopes(data: Rows, fit: NewtonState, exact: bool) -> bool:
    """Leave the factor of that Hessian in `products`. Return whether it is positive definite."""
    _expand_slopes(data, fit, exact)
    cholesky(fit.products, fit.width, 1e-14)
    lost = 0
    for j in range(fit.width):
        lost += fit.products[j, j] == np.inf
    return lost == 0


@compact
def _temper(data: Rows, fit: NewtonState, root: float) -> None:
    """Raise the last curvature until the Hessian is positive, and the root's step is short."""
    k = fit.width
    moves = row(fit.rows, WORK)
    copy(row(fit.hessian, k), moves, k)
    solve(fit.products, k, moves)
    explained = inner(moves, row(fit.hessian, k), k)
    curve = fit.hessian[k, k] - explained
    score = fit.score[k] - inner(moves, row(fit.score, 0), k)
    fit.rows[VERDICT, 0] = curve
    # A large root may only halve, lest it leap over a minimum.
    reach = abs(root) / 2 if abs(root) > data.unit and score * root < 0 else 2 * abs(root)
    least = abs(score) / reach if reach > 0 else 0.0
    fit.hessian[k, k] = explained + max(abs(curve), least, 1e-10 / data.unit**2)


@compact
def _expand(data: Rows, fit: NewtonState) -> float:
    deviance = _deviance(data, fit)
    if deviance == np.inf:
        return deviance
    root = fit.parameters[fit.width]
    _fill_groups(data, fit, root * root)
    _expand_variance(data, fit, root)
    for j in range(fit.width):
        _expand_column(data, fit, j, root)
    if not _factor_slopes(data, fit, True):
        _factor_slopes(data, fit, False)
    _temper(data, fit, root)
    return deviance


_descend = newton_solver(_expand)


@kernel
def fit_laplace(data: Rows, fit: NewtonState) -> None:
    """Descend to a minimum. From a root of exactly 0, fit only the coefficients."""
    fill(row(fit.rows, MODE), 0.0, len(data.starts) - 1)
    _descend(data, fit)
    is_saddle = fit.rows[VERDICT, 0] * data.unit**2 < -1e-4
    fit.converged = fit.converged and not is_saddle


@kernel
def laplace_deviance(data: Rows, fit: NewtonState) -> float:
    """Return the deviance at the parameters, and leave the modes in their row of scratch."""
    return _deviance(data, fit)
