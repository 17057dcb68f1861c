"""The Laplace approximation to a generalised mixed model (Bates et al. 2015).

With l for half a row's deviance, and as in lme4 the expected l'' for A's weights, it is

    2 sum of l(x'beta + Vu) + u'u + log |A|,

where the *modes* u minimise the first two terms. The last term changes with the modes too. One more
solution of the system, the *adjoint*, gives that change for all the parameters at once.

A negative binomial's 1 / theta is like a variance: its root is the sinh of the last parameter.
"""

from typing import Any

import numpy as np

from subsetreg.families.losses import BOUNDED
from subsetreg.families.negative_binomial import saturated_neg2_loglike, unit_deviance
from subsetreg.jit import compact, inlined, kernel, subroutine
from subsetreg.jit.elementwise import each, larger, smaller, summed
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Matrix, Struct
from subsetreg.linalg import combine, copy, fill, inner
from subsetreg.models.mixed.curvature import Curvature, with_curvature
from subsetreg.models.mixed.system import (
    System,
    add_determinant_score,
    add_effects,
    add_product_score,
    residualise,
    set_parameters,
    set_weights,
    solve_for,
)
from subsetreg.models.negative_binomial import Counts, gamma_terms, log_of_spread
from subsetreg.solvers.newton import NewtonState, newton_solver

PAIRS = [
    ("poisson", "log"),
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("negative.binomial", "log"),
]
POISSON, LOGIT, PROBIT, CLOGLOG, NEGATIVE_BINOMIAL = range(len(PAIRS))
_NO_CODES = (0, 0)  # These pairs do not read them.

# Rows of scratch. From LOSS on they hold a weighted `Row`.
FIXED, ETA, NEXT, LEVERAGE, PULL, LOSS, SCORE, CURVE, INFO, INFO_SLOPE, SCRATCH_ROWS = range(11)

MOST_PASSES = 200

Row = tuple[Any, Any, Any, Any, Any]  # l, -l' and l''; and the expected l'', with its derivative

_poisson, _logit, _probit, _cloglog = (BOUNDED[pair].row for pair in PAIRS[:NEGATIVE_BINOMIAL])


@inlined
def poisson_row(y: Any, eta: Any, saturated: Any) -> Row:
    mean, loss, score, _, _, _ = _poisson(_NO_CODES, y, smaller(eta, 200.0), saturated)
    return loss, score, mean, mean, mean


@inlined
def logit_row(y: Any, eta: Any, saturated: Any) -> Row:
    mean, loss, score, curve, _, _ = _logit(_NO_CODES, y, eta, saturated)
    return loss, score, curve, curve, curve * (1 - 2 * mean)


@inlined
def _mixture(y: Any, success: Any, failure: Any, saturated: Any) -> Row:
    """Combine both outcomes."""
    _, gain, pull, _, decay, _ = success  # The derivative of log(pull) is -decay.
    _, cost, against, _, _, growth = failure  # That of log(push) is growth.
    push = -against
    return (
        y * gain + (1 - y) * cost + saturated,
        y * pull - (1 - y) * push,
        y * pull * decay + (1 - y) * push * growth,
        pull * push,
        pull * push * (growth - decay),
    )


@inlined
def probit_row(y: Any, eta: Any, saturated: Any) -> Row:
    success = _probit(_NO_CODES, 1.0, eta, 0.0)
    failure = _probit(_NO_CODES, 0.0, eta, 0.0)
    return _mixture(y, success, failure, saturated)


@inlined
def cloglog_row(y: Any, eta: Any, saturated: Any) -> Row:
    eta = smaller(eta, 100.0)
    success = _cloglog(_NO_CODES, 1.0, eta, 0.0)
    failure = _cloglog(_NO_CODES, 0.0, eta, 0.0)
    return _mixture(y, success, failure, saturated)


@inlined
def negative_binomial_row(y: Any, eta: Any, alpha: float) -> Row:
    """The loss is dear, so it is left for `_count_deviance`."""
    mean = poisson_row(0.0, eta, 0.0)[3]
    share = 1 / (1 + alpha * mean)
    info = mean * share
    return 0.0, (y - mean) * share, info * share * (1 + alpha * y), info, info * share


class Rows(Struct):
    """Rows of positive weight."""

    y: Floats
    weight: Floats
    offset: Floats
    saturated: Floats
    start: Floats  # a linear predictor
    pair: int  # a position in PAIRS
    constant: float  # what turns the deviance into -2 log-likelihood
    # For a negative binomial:
    counts: Counts
    distinct: Floats  # the values of y
    totals: Floats  # their weights
    alpha: float  # 1 / theta, or where that is estimated, its unit


class Laplace(Struct):
    """One thread's fit. The modes start from the linear predictor that was found last."""

    rows: Rows
    system: System
    curvature: Curvature
    modes: Floats
    adjoint: Floats
    basis: Matrix  # the residualised columns
    alpha: float = 0.0


@inlined
def _keep(fit: NewtonState, i: Any, weight: Any, values: Row) -> None:
    row(fit.rows, LOSS)[i] = weight * values[0]
    row(fit.rows, SCORE)[i] = weight * values[1]
    row(fit.rows, CURVE)[i] = weight * values[2]
    row(fit.rows, INFO)[i] = weight * values[3]
    row(fit.rows, INFO_SLOPE)[i] = weight * values[4]


@subroutine
def _fill_rows(rows: Rows, fit: NewtonState, alpha: float) -> None:
    n = len(rows.y)
    eta = row(fit.rows, ETA)
    y = row(rows.y, 0)
    weight = row(rows.weight, 0)
    saturated = row(rows.saturated, 0)
    if rows.pair == POISSON:
        for i in each(n):
            _keep(fit, i, weight[i], poisson_row(y[i], eta[i], saturated[i]))
    elif rows.pair == LOGIT:
        for i in each(n):
            _keep(fit, i, weight[i], logit_row(y[i], eta[i], saturated[i]))
    elif rows.pair == PROBIT:
        for i in each(n):
            _keep(fit, i, weight[i], probit_row(y[i], eta[i], saturated[i]))
    elif rows.pair == CLOGLOG:
        for i in each(n):
            _keep(fit, i, weight[i], cloglog_row(y[i], eta[i], saturated[i]))
    else:
        for i in each(n):
            _keep(fit, i, weight[i], negative_binomial_row(y[i], eta[i], alpha))


@subroutine
def _find_modes(data: Laplace, fit: NewtonState) -> float:
    """Apply penalised reweighted least squares, with short steps. Return log |A| at weights of l''."""
    s = data.system
    modes = row(data.modes, 0)
    fixed = row(fit.rows, FIXED)
    eta = row(fit.rows, ETA)
    following = row(fit.rows, NEXT)
    score = row(fit.rows, SCORE)
    curve = row(fit.rows, CURVE)
    for _ in range(MOST_PASSES):
        _fill_rows(data.rows, fit, data.alpha)
        log_determinant = set_weights(s, curve)
        if not log_determinant < np.inf:
            break
        for i in each(s.rows):
            following[i] = score[i] + curve[i] * (eta[i] - fixed[i])
        fill(modes, 0.0, s.size)
        solve_for(s, following, modes)
        copy(fixed, following, s.rows)
        add_effects(s, 1.0, modes, following)
        unsettled = 0.0
        for i in each(s.rows):
            step = following[i] - eta[i]
            reach = 1 + abs(eta[i]) / 2
            unsettled += summed(abs(step) > 1e-9 * reach)
            eta[i] += larger(-reach, smaller(step, reach))
            # The last step is too short to need the rows again.
            row(fit.rows, LOSS)[i] -= score[i] * step
            score[i] -= curve[i] * step
        if unsettled == 0:
            return log_determinant
    return np.inf


@compact
def _count_deviance(data: Laplace, fit: NewtonState) -> float:
    """Return a negative binomial's -2 log-likelihood, given the modes."""
    rows = data.rows
    total = 0.0
    for i in each(len(rows.y)):
        mean = np.exp(row(fit.rows, ETA)[i])
        total += summed(rows.weight[i] * unit_deviance(rows.y[i], mean, data.alpha))
    for j in each(len(rows.distinct)):
        total += summed(rows.totals[j] * saturated_neg2_loglike(rows.distinct[j], data.alpha))
    return total


@subroutine
def _alpha_score(data: Laplace, fit: NewtonState) -> float:
    """Return minus half the deviance's slope by alpha. NEXT has V times the adjoint."""
    rows = data.rows
    alpha = data.alpha
    log_alpha = np.log(alpha)
    total = gamma_terms(rows.counts, alpha)[1]
    for i in each(len(rows.y)):
        eta = row(fit.rows, ETA)[i]
        mean = poisson_row(0.0, eta, 0.0)[3]
        _, share, first, _ = log_of_spread(mean, eta + log_alpha, alpha, 1 / alpha)
        total -= summed(rows.weight[i] * (rows.y[i] * mean * share + first))
        by_weights = row(fit.rows, LEVERAGE)[i] * row(fit.rows, INFO)[i] / 2
        by_modes = row(fit.rows, NEXT)[i] * row(fit.rows, SCORE)[i]
        total += summed(mean * share * (by_weights + by_modes))
    return total


@subroutine
def _fill_pulls(data: Laplace, fit: NewtonState) -> None:
    """Fill each row's PULL: minus half the deviance's slope in its predictor, as the modes follow."""
    s = data.system
    leverage = row(fit.rows, LEVERAGE)
    pull = row(fit.rows, PULL)
    moved = row(fit.rows, NEXT)
    adjoint = row(data.adjoint, 0)
    fill(leverage, 0.0, s.rows)
    for c in range(len(s.v)):
        for i in each(s.rows):
            leverage[i] += row(s.v, c)[i] * row(s.spread, c)[i]
    for i in each(s.rows):
        pull[i] = leverage[i] * row(fit.rows, INFO_SLOPE)[i] / 2
    fill(adjoint, 0.0, s.size)
    solve_for(s, pull, adjoint)
    fill(moved, 0.0, s.rows)
    add_effects(s, 1.0, adjoint, moved)
    for i in each(s.rows):
        pull[i] = row(fit.rows, SCORE)[i] - pull[i] + row(fit.rows, CURVE)[i] * moved[i]


@compact
def _measure(data: Laplace, fit: NewtonState) -> float:
    s = data.system
    rows = data.rows
    k = fit.width
    last = fit.count - 1
    has_alpha = fit.count > k + len(s.layout.entries)
    root = np.sinh(fit.parameters[last]) if has_alpha else 1.0
    data.alpha = max(rows.alpha * root * root, 1e-50)
    set_parameters(s, row(fit.parameters, k))
    copy(row(rows.offset, 0), row(fit.rows, FIXED), s.rows)
    combine(fit.x, k, row(fit.parameters, 0), 1.0, row(fit.rows, FIXED), s.rows)
    deviance = _find_modes(data, fit)

    is_canonical = rows.pair <= LOGIT
    if not is_canonical and deviance < np.inf:
        deviance = set_weights(s, row(fit.rows, INFO))
    score = row(fit.score, k)
    fill(score, 0.0, fit.count - k)
    add_determinant_score(s, row(fit.rows, INFO), score)
    if not is_canonical:
        set_weights(s, row(fit.rows, CURVE))
    _fill_pulls(data, fit)
    modes = row(data.modes, 0)
    for j in range(k):
        fit.score[j] = inner(row(fit.x, j), row(fit.rows, PULL), s.rows)
    add_product_score(s, 1.0, row(fit.rows, PULL), modes, score)
    add_product_score(s, -1.0, row(fit.rows, SCORE), row(data.adjoint, 0), score)
    if has_alpha:
        fit.score[last] = 2 * rows.alpha * root * _alpha_score(data, fit)
    for j in range(k, fit.count):
        fit.score[j] *= np.cosh(fit.parameters[j])

    deviance += inner(modes, modes, s.size)
    if rows.pair == NEGATIVE_BINOMIAL:
        deviance += _count_deviance(data, fit)
    else:
        deviance += rows.constant
        for i in each(s.rows):
            deviance += 2 * summed(row(fit.rows, LOSS)[i])
    if abs(deviance) < np.inf:
        return deviance
    copy(row(rows.start, 0), row(fit.rows, ETA), s.rows)
    return np.inf


@subroutine
def _approximate(data: Laplace, fit: NewtonState) -> None:
    """Give the coefficients' Hessian without that of log |A|."""
    s = data.system
    roots = row(fit.rows, NEXT)
    for i in each(s.rows):
        roots[i] = np.sqrt(row(fit.rows, CURVE)[i])
    for a in range(fit.width):
        own = row(data.basis, a)
        residualise(s, row(fit.x, a), roots, own)
        for b in range(a + 1):
            fit.products[a, b] = inner(own, row(data.basis, b), s.rows + s.size)


_descend = newton_solver(with_curvature(_measure, _approximate))


@kernel
def fit_laplace(data: Laplace, fit: NewtonState) -> None:
    fit.loss = np.inf
    _descend(data, fit)


@kernel
def laplace_deviance(data: Laplace, fit: NewtonState) -> float:
    """Return the deviance of the offset alone, and leave its modes."""
    return _measure(data, fit)
