"""Newton's method for a mixed model, with second derivatives from differences of the score.

The variance parameters come last, after any coefficients. Their deviance is not convex, and each
standard deviation is stationary at 0. So the steps are short, and they leave a saddle on purpose.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from subsetreg.jit import compact
from subsetreg.jit.lanes import row
from subsetreg.jit.lapack import Lapack, eigen_in_place, routines
from subsetreg.jit.structs import Floats, Ints, Matrix, Struct
from subsetreg.linalg import add_scaled, cholesky, copy, fill, inner, rescale, solve
from subsetreg.solvers.newton import NewtonState

DIFFERENCE = 1e-5
STALE = 0.05  # A move of a variance parameter, after which the differences are taken again.
SLOW = 5  # Steps after which the coefficients are differenced too.
LONGEST = 0.7  # A step, which halves or doubles a large standard deviation.
ESCAPE = 0.3  # The shortest step from a saddle.
NEAR = 0.2  # A descent so near a known minimum would end there.


class Curvature(Struct):
    """One thread's scratch. The differences are kept in the fit's `covariance`."""

    lapack: Lapack
    pivots: Ints  # for each variance parameter, the one on the diagonal of its column of Λ
    known: Floats  # the variance parameters of a minimum
    differenced_at: Floats
    score: Floats
    slopes: Floats  # the variance parameters' score, with the coefficients profiled out
    factor: Matrix  # of the coefficients' Hessian
    axes: Matrix
    values: Floats
    work: Floats
    known_loss: float = np.inf  # infinite if none is known
    has_joined: bool = False  # whether the descent was given up near that minimum
    is_exact: bool = False  # whether the coefficients are differenced from the first step


def new_curvature(pivots: np.ndarray, parameters: int) -> Curvature:
    m = len(pivots)
    return Curvature(
        lapack=routines(),
        pivots=pivots,
        known=np.zeros(m),
        differenced_at=np.zeros(m),
        score=np.zeros(parameters),
        slopes=np.zeros(m),
        factor=np.zeros((parameters, parameters)),
        axes=np.zeros((m, m)),
        values=np.zeros(m),
        work=np.zeros(3 * parameters),
    )


@compact
def _distance(c: Curvature, first: Any, second: Any) -> float:
    """Compare variance parameters. The sign of a column of Λ makes no difference."""
    distance = 0.0
    for p in range(len(c.pivots)):
        sign = np.copysign(1.0, first[c.pivots[p]] * second[c.pivots[p]])
        distance = max(distance, abs(first[p] - sign * second[p]))
    return distance


@compact
def _has_moved(c: Curvature, variances: Any) -> bool:
    moved = 0.0
    for p in range(len(c.pivots)):
        moved = max(moved, abs(variances[p] - c.differenced_at[p]))
    return moved > STALE


@compact
def _use_block(c: Curvature, fit: NewtonState, source: np.ndarray, k: int) -> bool:
    """Take the coefficients' Hessian from a matrix. Return whether it is clearly positive."""
    for j in range(k):
        copy(row(source, j), row(fit.hessian, j), j + 1)
        copy(row(source, j), row(c.factor, j), j + 1)
    is_positive = cholesky(c.factor, k, 1e-14) > 1e-8
    for j in range(k):
        is_positive = is_positive and 1e-3 < c.factor[j, j] < np.inf
    return is_positive


@compact
def _profile(c: Curvature, fit: NewtonState, k: int) -> None:
    """Fill the variance parameters' Hessian. Give `axes` and `slopes` without the coefficients."""
    moves = row(c.work, 0)
    for a in range(len(c.pivots)):
        own = row(fit.covariance, k + a)
        copy(own, row(fit.hessian, k + a), k)
        copy(own, moves, k)
        solve(c.factor, k, moves)
        c.slopes[a] = fit.score[k + a] - inner(moves, row(fit.score, 0), k)
        for b in range(a + 1):
            fit.hessian[k + a, k + b] = (own[k + b] + fit.covariance[k + b, k + a]) / 2
            c.axes[a, b] = fit.hessian[k + a, k + b] - inner(moves, row(fit.covariance, k + b), k)


@compact
def _temper(c: Curvature, fit: NewtonState, k: int) -> None:
    """Change the Hessian and the score, so that the step along each axis is short and downhill."""
    m = len(c.pivots)
    eigen_in_place(c.lapack, row(c.axes, 0), m, row(c.values, 0), row(c.work, 0))
    largest = max(c.values[m - 1], 0.0)
    for j in range(m):
        axis = row(c.axes, j)
        value = c.values[j]
        pull = inner(axis, row(c.slopes, 0), m)
        if value < -1e-4 - 2 * DIFFERENCE * largest:
            push = np.copysign(ESCAPE * value, pull)
            add_scaled(row(fit.score, k), push, axis, m)
            pull += push
        rise = max(abs(value), abs(pull) / LONGEST, 1e-9 * (1 + largest)) - value
        for a in range(m):
            add_scaled(row(fit.hessian, (k + a, k)), rise * axis[a], axis, a + 1)


def with_curvature(
    measure: Callable[[Any, NewtonState], float], approximate: Callable[[Any, NewtonState], None]
) -> Callable[[Any, NewtonState], float]:
    """Make the step that `newton_solver` takes, for data that have a `curvature`.

    `measure` gives the deviance and fills the score. After it, `approximate` puts a positive
    stand-in for the coefficients' Hessian in `products`.
    """

    def difference(data: Any, fit: NewtonState, first: int, is_central: bool) -> None:
        score = row(fit.score, 0)
        saved = row(data.curvature.score, 0)
        copy(score, saved, fit.count)
        for j in range(first, fit.count):
            own = row(fit.covariance, j)
            value = fit.parameters[j]
            if is_central:
                fit.parameters[j] = value - DIFFERENCE
                measure(data, fit)
            copy(score if is_central else saved, own, fit.count)
            fit.parameters[j] = value + DIFFERENCE
            measure(data, fit)
            fit.parameters[j] = value
            add_scaled(own, -1.0, score, fit.count)
            rescale(own, 1 / (DIFFERENCE * (1 + is_central)), fit.count)
        copy(saved, score, fit.count)

    def expand(data: Any, fit: NewtonState) -> float:
        c = data.curvature
        m = len(c.pivots)
        k = fit.count - m
        variances = row(fit.parameters, k)
        loss = measure(data, fit)
        if not loss < fit.loss + 1e-6:  # The step will be cut.
            return loss
        if loss > c.known_loss and _distance(c, variances, row(c.known, 0)) < NEAR:
            c.has_joined = True
            fill(row(fit.score, 0), 0.0, fit.count)
            return loss
        approximate(data, fit)
        is_slow = fit.steps >= SLOW
        is_exact = _use_block(c, fit, fit.products, k) and k > 0 and (c.is_exact or is_slow)
        if fit.loss == np.inf or is_exact or is_slow or _has_moved(c, variances):
            differences(data, fit, 0 if is_exact else k, is_exact)
            copy(variances, row(c.differenced_at, 0), m)
        if is_exact and not _use_block(c, fit, fit.covariance, k):
            _use_block(c, fit, fit.products, k)
        _profile(c, fit, k)
        _temper(c, fit, k)
        return loss

    # Their symbols in machine code must be unique.
    for function in (difference, expand):
        function.__module__ = measure.__module__
        function.__name__ = function.__qualname__ = f"curvature_{function.__name__}"
    differences = compact(difference)
    return compact(expand)
