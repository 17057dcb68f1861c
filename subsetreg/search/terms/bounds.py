"""Proven lower bounds on deviance, for least squares and the logit and Poisson log links.

Take a fit with coefficients b, means m and deviance D. Any means m + V z in their domain, with
X'W(y - m - V z) = u, are dual feasible for every submodel that drops the support of u. Fenchel's
inequality then bounds such a submodel's deviance below by

    D + 2 u'b - sum(w V z² c),    c = min(2, 2/3 + V(m) / (3 V(m + V z))).

The sum bounds a Bregman divergence in two ways: by Pearson's statistic, and by Taylor's remainder
with 1/V convex. For least squares, c = 1. With A the inverse Hessian, z = X(step - A u) qualifies.
"""

from typing import NamedTuple

import numpy as np

from subsetreg.jit import inlined, subroutine
from subsetreg.search.lanes import row
from subsetreg.search.terms.newton import (
    BETA,
    BINOMIAL,
    CURVE,
    DECREMENT,
    GAUSSIAN,
    HEALTH,
    IDENTITY,
    LOG,
    LOGIT,
    MEAN,
    PLAIN,
    POISSON,
    SPARE,
    SPARE_TOO,
    STEP,
    WORK,
    Data,
    Work,
    cholesky,
    combine,
    inner,
    products,
    solve,
)

WALD, EACH, SHARE, LINEAR, LENGTH = range(5)  # Rows of Drops.values.
SAFETY = 1 - 1e-6  # Covers the rounding of a Hessian that passes `is_trusted`.


class Drops(NamedTuple):
    """What dropping each free term does."""

    begin: np.ndarray  # free term j has the node's columns begin[j] : begin[j + 1]
    dual: np.ndarray  # by term, u: the Wald multipliers of its columns
    shift: np.ndarray  # by term, A u: the change in the coefficients
    moves: np.ndarray  # by term, X A u; then X step
    curvature: np.ndarray
    values: np.ndarray


def new_drops(terms: int, columns: int, rows: int) -> Drops:
    """Make room for so many free terms."""
    return Drops(
        np.zeros(terms + 2, np.int64),
        np.zeros((terms + 1, columns + 1)),
        np.zeros((columns + 1, columns + 1)),
        np.empty((columns + 1, rows)),
        np.zeros((columns + 1, columns + 1)),
        np.zeros((5, terms + 1)),
    )


@inlined
def is_linear(data: Data) -> bool:
    return data.family == GAUSSIAN and data.link == IDENTITY


@inlined
def has_dual(data: Data) -> bool:
    return is_linear(data) or data.link == LOGIT or (data.family == POISSON and data.link == LOG)


@inlined
def is_trusted(work: Work) -> bool:
    return work.status[PLAIN] > 0 and work.status[HEALTH] > 1e-7


@inlined
def variance_ratio(mean: float, z: float) -> float:
    """Give V(m + V z) / V(m), not above 0 outside the domain. Poisson rows pass a mean of 0."""
    return (1 + (1 - mean) * z) * (1 - mean * z)


@inlined
def chord(ratio: float) -> float:
    return 2 / 3 + 1 / (3 * ratio) if ratio > 0.25 else 2.0


@subroutine
def divergence(data: Data, work: Work, z: np.ndarray, scale: float, other: np.ndarray) -> float:
    """Give sum(w V z² c) at z + scale * other, or infinity outside the domain."""
    mean, curve, bend = row(work.rows, MEAN), row(work.rows, CURVE), 1.0 * (data.family == BINOMIAL)
    total, outside, base, move = 0.0, 0, row(z, 0), row(other, 0)
    for i in range(len(z)):
        at = base[i] + scale * move[i]
        ratio = variance_ratio(bend * mean[i], at)
        total, outside = total + curve[i] * at * at * chord(ratio), outside + (not ratio >= 0)
    work.status[WORK] += len(z)
    return np.inf if outside else total


@subroutine
def wald_tests(work: Work, drops: Drops, k: int, m: int) -> None:
    """Fill each free term's u, A u and Wald statistic."""
    block, u = drops.curvature, drops.dual
    for j in range(m):
        begin, width = drops.begin[j], drops.begin[j + 1] - drops.begin[j]
        for a in range(width):  # Rows from j on are free to hold columns of A for now.
            for c in range(k):
                drops.shift[j + a, c] = c == begin + a
            solve(work.hessian, k, drops.shift[j + a])
            for c in range(width):
                block[a, c] = drops.shift[j + a, begin + c]
            u[j, a] = work.vectors[BETA, begin + a] + work.vectors[STEP, begin + a]
        cholesky(block, width)
        solve(block, width, u[j])
        for c in range(k):
            total = 0.0
            for a in range(width):
                total += u[j, a] * drops.shift[j + a, c]
            drops.shift[j, c] = total
        drops.values[WALD, j] = inner(row(u, j), row(drops.shift, (j, begin)), width)
        drops.values[LINEAR, j] = inner(row(u, j), row(work.vectors, (BETA, begin)), width)
    work.status[WORK] += k * k * (drops.begin[m] - drops.begin[0])


@inlined
def gershgorin(curvature: np.ndarray, length: np.ndarray, j: int, m: int) -> float:
    """Give g[j] with (s l)'C(s l) <= sum(s² g) whenever s >= 0, as 2 s[j] s[i] <= s[j]² + s[i]²."""
    total = 1e-300
    for i in range(m):
        entry = length[j] * length[i] * (curvature[j, i] if i <= j else curvature[i, j])
        total += entry if entry > 0 else 0.0
    return total


@inlined
def room_to_move(
    data: Data, work: Work, z: np.ndarray, down: np.ndarray, up: np.ndarray, sign: float
) -> float:
    """Give the largest s up to 1 that keeps z - s down and z + s sign up in the domain."""
    mean, bend, worst = row(work.rows, MEAN), 1.0 * (data.family == BINOMIAL), 0.99
    for i in range(len(data.y)):
        p = bend * mean[i]
        lower, upper = (1 - p) * down[i] / (1 + (1 - p) * z[i]), sign * p * up[i] / (1 - p * z[i])
        worst = max(worst, max(lower, upper))
    return 0.99 / worst


@subroutine
def drop_bounds(data: Data, work: Work, drops: Drops, k: int, m: int, loss: float) -> float:
    """Bound the deviance without EACH free term, and without any set by its SHAREs.

    Give the constant to which shares add, or -inf if the fit proves nothing. Each term's move is
    scaled by its own s in [0, 1], and Gershgorin's bound lets each s be chosen alone.
    """
    n, values, length = len(data.y), drops.values, row(drops.values, LENGTH)
    for j in range(m):
        length[j] = 1.0
        for i in range(j + 1):
            begin, width = drops.begin[i], drops.begin[i + 1] - drops.begin[i]
            drops.curvature[j, i] = inner(row(drops.dual, i), row(drops.shift, (j, begin)), width)
    for j in range(m):  # The best s for least squares.
        values[SHARE, j] = values[WALD, j] / gershgorin(drops.curvature, length, j, m)
    if is_linear(data):
        floor = loss - work.status[DECREMENT]
        for j in range(m):
            values[EACH, j] = floor + SAFETY * values[WALD, j]
            values[SHARE, j] *= SAFETY * values[WALD, j]
        return floor

    z, down, up = row(drops.moves, m), row(work.rows, SPARE), row(work.rows, SPARE_TOO)
    for i in range(n):
        z[i], down[i], up[i] = 0.0, 0.0, 0.0
    combine(work.x, k, row(work.vectors, STEP), z, n)
    if divergence(data, work, drops.moves[m], 0.0, drops.moves[m]) == np.inf:
        return -np.inf
    for j in range(m):
        move, length[j] = row(drops.moves, j), values[SHARE, j]
        for i in range(n):
            move[i] = 0.0
        combine(work.x, k, row(drops.shift, j), move, n)
        s, own = 0.9 * room_to_move(data, work, z, move, move, -1.0), length[j]
        cost = divergence(data, work, drops.moves[m], -s, drops.moves[j])
        values[EACH, j] = loss + SAFETY * 2 * s * values[LINEAR, j] - cost
        for i in range(n):
            down[i] += own * move[i] if move[i] > 0 else 0.0
            up[i] -= own * move[i] if move[i] < 0 else 0.0
    # V is concave, so c is largest at an end of each row's range.
    scale, bend = room_to_move(data, work, z, down, up, 1.0), 1.0 * (data.family == BINOMIAL)
    for i in range(n):
        p = bend * row(work.rows, MEAN)[i]
        low, high = (
            variance_ratio(p, z[i] - scale * down[i]),
            variance_ratio(p, z[i] + scale * up[i]),
        )
        down[i] = row(work.rows, CURVE)[i] * chord(low if low < high else high)
    products(drops.moves, work.rows[SPARE], m + 1, work.weighted, drops.curvature)
    work.status[WORK] += n * m * (k / 6 + m / 16 + 4)
    for j in range(m):
        length[j] *= scale
    for j in range(m):
        linear = length[j] * (values[LINEAR, j] + drops.curvature[m, j])
        quadratic = gershgorin(drops.curvature, length, j, m)
        s = min(1.0, linear / quadratic) if linear > 0 else 0.0
        values[SHARE, j] = SAFETY * s * (2 * linear - s * quadratic)
    return loss - drops.curvature[m, m]
