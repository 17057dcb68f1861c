"""Fits a GLM inside a kernel, by Newton's method (iteratively reweighted least squares)."""

from enum import IntEnum
from typing import Any

import numpy as np

from subsetreg.jit import compact, inlined
from subsetreg.jit.elementwise import anywhere, each, highest, smaller, where
from subsetreg.jit.lanes import WIDTH, aligned, padded, row
from subsetreg.jit.structs import Floats, Ints, Matrix, Struct
from subsetreg.linalg import (
    BLOCK,
    CHUNK,
    add_scaled,
    block_products,
    cholesky,
    combine,
    copy,
    fill,
    inner,
    multiply_upper,
    rescale,
    solve,
    solve_upper,
    weighted_inner,
)
from subsetreg.solvers.glm_data import WELL_CONDITIONED, GlmData, Rows, deviance

ROUNDING = 1e-15  # A pivot below this share of its diagonal entry is rounding error.

SAME = 1e-7  # Minima whose losses are this close are one.
SMALL = 1000  # Rows times columns. A few rows can give so small a fit a far minimum.
SCATTERED = 40  # The further starts of such a fit.


class Fit(Struct):
    """One thread's fit of some columns.

    It works on the columns themselves if they are well conditioned, and otherwise on a basis.
    A column that depends on earlier ones is *aliased*: it is all zeros in `x`, and its pivot is lost.
    """

    columns: Ints  # of the data
    x: Matrix  # the working columns
    basis: Matrix  # row c is column c in terms of the working columns, as a Cholesky factor is
    rows: Rows
    hessian: Matrix  # half that of the deviance; then its Cholesky factor
    beta: Floats  # of the working columns, as are the next two
    step: Floats
    gradient: Floats  # minus half that of the deviance
    origin: Floats  # beta before the step
    best: Floats  # the lowest minimum so far
    move: Floats  # by row, scratch
    scratch: Matrix  # for `block_products`
    count: int = 0  # of the columns
    rank: int = 0
    plain: bool = True  # whether the columns that are not aliased are the working ones
    loss: float = 0.0  # the deviance at beta
    decrement: float = 0.0  # the fall in deviance that the step predicts
    health: float = 1.0  # the least share of a diagonal entry that a pivot keeps, if not lost
    lost: int = 0  # pivots, other than those of aliased columns
    converged: bool = False
    at_edge: bool = False  # whether the minimum lies on the boundary of the valid means
    contested: bool = False  # whether different starts led to different minima
    work: float = 0.0


def new_fit(data: GlmData, columns: int) -> Fit:
    """Make room for fits of up to so many columns."""
    n = len(data.y)
    room = columns + BLOCK
    stride = padded(max(n, data.factor.shape[1]) + WIDTH)
    weight, eta, mean, score, curvature, decay_up, decay_down, move = aligned(8, stride)[:, :n]
    beta, step, gradient, origin, best = np.zeros((5, room))
    rows = Rows(
        weight=weight,
        eta=eta,
        mean=mean,
        score=score,
        curvature=curvature,
        decay_up=decay_up,
        decay_down=decay_down,
    )
    return Fit(
        columns=np.zeros(room, np.int64),
        x=aligned(room, stride),
        basis=np.zeros((room, room)),
        rows=rows,
        hessian=np.zeros((room, room)),
        beta=beta,
        step=step,
        gradient=gradient,
        origin=origin,
        best=best,
        move=move,
        scratch=aligned(BLOCK, padded(CHUNK)),
    )


@compact
def orthonormalise(fit: Fit, weight: np.ndarray, tolerance: float) -> float:
    """Replace the rows of fit.x by a basis. Those within `tolerance` of earlier ones are aliased.

    Return the least distance of any other.
    """
    n = len(weight)
    w = row(weight, 0)
    least = np.inf
    fit.rank = 0
    for j in range(fit.count):
        column, coordinates = row(fit.x, j), row(fit.basis, j)
        fill(coordinates, 0.0, j)
        distance = 0.0
        for _ in range(2):  # A second pass restores what cancellation has cost.
            for earlier in range(j):
                slope = weighted_inner(column, row(fit.x, earlier), w, n)
                add_scaled(column, -slope, row(fit.x, earlier), n)
                coordinates[earlier] += slope
            distance = np.sqrt(weighted_inner(column, column, w, n))
            if distance > 0.1:
                break
        coordinates[j] = distance if distance > tolerance else np.inf
        rescale(column, 1 / coordinates[j], n)
        fit.rank += distance > tolerance
        least = min(least, coordinates[j])
    fit.work += fit.count * fit.count * (n / 6 + 10)
    return least


@compact
def gather(source: np.ndarray, fit: Fit) -> None:
    for j in range(fit.count):
        copy(row(source, fit.columns[j]), row(fit.x, j), source.shape[1])
    fit.work += fit.count * source.shape[1] / 4


@inlined
def is_aliased(fit: Fit, j: int) -> bool:
    return fit.basis[j, j] == np.inf


@compact
def find_rank(data: GlmData, fit: Fit, careful: bool) -> None:
    """Fill the basis of the fit's columns, with no pass over the rows."""
    fit.rank = fit.count
    fit.plain = True
    if careful:
        tolerance = 0.0
        for j in range(fit.count):
            tolerance = max(tolerance, data.tolerance[fit.columns[j]])
        gather(data.factor, fit)
        fit.plain = orthonormalise(fit, data.ones, tolerance) > WELL_CONDITIONED
    if fit.plain:
        for j in range(fit.count - 1, -1, -1):
            coordinates = row(fit.basis, j)
            if careful and is_aliased(fit, j):
                solve_upper(fit.basis, j, coordinates)
            else:
                fill(coordinates, 0.0, j)
                coordinates[j] = 1.0


@compact
def load_rows(data: GlmData, fit: Fit) -> None:
    """Fill the working columns, after `find_rank`."""
    n = len(data.y)
    gather(data.x, fit)
    copy(row(data.weight, 0), row(fit.rows.weight, 0), n)
    for j in range(fit.count):
        column = row(fit.x, j)
        if is_aliased(fit, j):
            fill(column, 0.0, n)
        elif not fit.plain:
            combine(fit.x, j, row(fit.basis, j), -1.0, column, n)
            rescale(column, 1 / fit.basis[j, j], n)
            fit.work += n * j / 8


@compact
def evaluate(data: GlmData, fit: Fit) -> float:
    """Fill the rows at beta, and return the deviance."""
    n = len(data.y)
    eta = row(fit.rows.eta, 0)
    copy(row(data.offset, 0), eta, n)
    combine(fit.x, fit.count, row(fit.beta, 0), 1.0, eta, n)
    fit.work += n * (data.row_work + fit.count / 8)
    return deviance(data, fit.rows)


@compact
def newton_step(fit: Fit, least: float) -> None:
    """Fill the Hessian's factor, the step and the decrement from the rows' scores and curvatures."""
    n = len(fit.rows.score)
    k = fit.count
    for first in range(0, k, BLOCK):
        block_products(fit.x, fit.rows.curvature, first, fit.scratch, fit.hessian, first)
    fit.health = cholesky(fit.hessian, k, least)
    fit.lost = fit.rank - k
    for j in range(k):
        fit.lost += fit.hessian[j, j] == np.inf
        fit.gradient[j] = inner(row(fit.x, j), row(fit.rows.score, 0), n)
        fit.step[j] = fit.gradient[j]
    solve(fit.hessian, k, row(fit.step, 0))
    fit.decrement = inner(row(fit.step, 0), row(fit.gradient, 0), k)
    fit.work += 200 + k * (k * (n / 40 + k / 20 + 5) + n / 3)


@inlined
def may_pause(data: GlmData, fit: Fit, rough: float, cutoff: float) -> bool:
    dispersion = data.dispersion if data.dispersion else fit.loss / len(data.y)
    return fit.decrement < rough * dispersion or fit.loss - 6 * fit.decrement > cutoff


@inlined
def _step_again(data: GlmData, fit: Fit, loss: float) -> float:
    """Repeat a step if that helps, as it does near separation. Return the deviance."""
    add_scaled(row(fit.beta, 0), 1.0, row(fit.step, 0), fit.count)
    trial = evaluate(data, fit)
    if trial < loss:
        return trial
    add_scaled(row(fit.beta, 0), -1.0, row(fit.step, 0), fit.count)
    return evaluate(data, fit)


@compact
def descend(data: GlmData, fit: Fit, rough: float, cutoff: float) -> None:
    """Take Newton steps from beta, whose deviance is fit.loss. The last step is not taken.

    It stops when converged, at a decrement below `rough` times the dispersion, or once the loss
    looks sure to stay above `cutoff`.
    """
    k = fit.count
    beta = row(fit.beta, 0)
    step = row(fit.step, 0)
    origin = row(fit.origin, 0)
    fit.converged = False
    for _ in range(200):
        if fit.loss == np.inf or data.halted:
            return
        newton_step(fit, ROUNDING)
        fit.converged = (
            fit.decrement <= 1e-13 * fit.loss + data.min_loss / 4 or fit.loss <= data.min_loss
        )
        if fit.converged or may_pause(data, fit, rough, cutoff):
            return
        length = 1.0
        trial = np.inf
        copy(beta, origin, k)
        for _ in range(60):
            add_scaled(beta, length, step, k)
            trial = evaluate(data, fit)
            if trial < fit.loss:
                break
            copy(origin, beta, k)
            length /= 2
        if not trial < fit.loss:  # At a boundary of the domain, or at the limit of rounding.
            fit.converged = fit.decrement < 1e-9 * fit.loss + 100 * data.min_loss
            fit.health = 0.0
            return
        if data.bounded and length == 1 and fit.loss - trial > 1.15 * fit.decrement:
            trial = _step_again(data, fit, trial)
        fit.loss = trial


@compact
def start_at_mean(data: GlmData, fit: Fit) -> bool:
    """Set beta to the intercept alone, if there is one. Return whether there is."""
    if fit.count == 0 or data.null != data.null:
        return False
    fill(row(fit.beta, 0), 0.0, fit.count)
    fit.beta[0] = data.null / fit.x[0, 0]
    fit.loss = evaluate(data, fit)
    return True


@compact
def start_afresh(data: GlmData, fit: Fit) -> None:
    """Set beta by least squares on the data's first guess or, if that is invalid, to the mean."""
    for i in each(len(data.y)):
        fit.rows.curvature[i] = fit.rows.weight[i]
        fit.rows.score[i] = fit.rows.weight[i] * data.start[i]
    newton_step(fit, ROUNDING)
    copy(row(fit.step, 0), row(fit.beta, 0), fit.count)
    fit.loss = evaluate(data, fit)
    if fit.loss == np.inf:
        start_at_mean(data, fit)


@compact
def start_from(data: GlmData, fit: Fit, coefficients: np.ndarray) -> None:
    """Set beta from coefficients of all the data's columns."""
    for j in range(fit.count):
        fit.step[j] = coefficients[fit.columns[j]]
    multiply_upper(fit.basis, fit.count, row(fit.step, 0), row(fit.beta, 0))
    fit.loss = evaluate(data, fit)


@compact
def read_coefficients(fit: Fit, working: Any, coefficients: np.ndarray) -> None:
    """Turn coefficients of the working columns, which it overwrites, into those of the data's."""
    fill(row(coefficients, 0), 0.0, len(coefficients))
    solve_upper(fit.basis, fit.count, working)
    for j in range(fit.count):
        coefficients[fit.columns[j]] = working[j]


@inlined
def _is_stranded(fit: Fit) -> bool:
    """Return whether the descent has stalled, or may have lost a direction in which it could gain.

    That takes a row that is fitted badly and yet has next to no curvature.
    """
    if fit.loss == np.inf or fit.health == 0:
        return True
    if fit.health > 1e-8 and not fit.lost:
        return False
    rows = fit.rows
    for i in each(len(rows.score)):
        if anywhere(rows.score[i] * rows.score[i] > 1e8 * rows.curvature[i] * rows.weight[i]):
            return True
    return False


@compact
def _from_warm_or_afresh(data: GlmData, fit: Fit, warm: bool, rough: float, cutoff: float) -> None:
    if warm:
        descend(data, fit, rough, cutoff)
        if (fit.converged or may_pause(data, fit, rough, cutoff)) and not _is_stranded(fit):
            return
    start_afresh(data, fit)
    descend(data, fit, rough, cutoff)


@compact
def _clearance(data: GlmData, fit: Fit) -> tuple[float, float]:
    """Return the least and the greatest distance of a row from the edges of the valid predictors."""
    rows = fit.rows
    least = np.inf
    greatest = 0.0
    for i in each(len(rows.eta)):
        distance = smaller(rows.eta[i] - data.lowest_eta, data.highest_eta - rows.eta[i])
        least = min(least, -highest(where(rows.weight[i] > 0, -distance, -np.inf)))
        greatest = max(greatest, highest(where(rows.weight[i] > 0, distance, 0.0)))
    return least, greatest


@compact
def _follow_barrier(data: GlmData, fit: Fit) -> None:
    """Reach a minimum on the boundary from inside, by a fading barrier (Fiacco and McCormick 1968)."""
    rows = fit.rows
    lowest = fit.loss
    copy(row(fit.beta, 0), row(fit.best, 0), fit.count)
    if not start_at_mean(data, fit) or fit.loss == np.inf:
        start_afresh(data, fit)
    rows.reach = _clearance(data, fit)[1]
    rows.barrier = fit.loss / len(rows.eta)
    while rows.barrier * len(rows.eta) > 1e-8 * min(lowest, fit.loss) + data.min_loss < np.inf:
        rows.barrier /= 30
        fit.loss = evaluate(data, fit)
        descend(data, fit, 0.0, np.inf)
    rows.barrier = 0.0
    fit.loss = evaluate(data, fit)
    if lowest < fit.loss:
        fit.converged &= fit.loss <= lowest * (1 + SAME) + 100 * data.min_loss
        copy(row(fit.best, 0), row(fit.beta, 0), fit.count)
        fit.loss = evaluate(data, fit)


@compact
def _descend_without_worst(data: GlmData, fit: Fit) -> None:
    """Return up, for a while, the row that pulls hardest on the fit. Other minima do so for good."""
    rows = fit.rows
    worst = 0
    strongest = -1.0
    for i in range(len(rows.eta)):
        for j in range(fit.count):
            fit.step[j] = fit.gradient[j] = fit.x[j, i]
        solve(fit.hessian, fit.count, row(fit.step, 0))
        leverage = inner(row(fit.step, 0), row(fit.gradient, 0), fit.count)
        pull = leverage * (rows.score[i] / max(1 - leverage * rows.curvature[i], 1e-3)) ** 2
        if pull > strongest:
            worst = i
            strongest = pull
    fit.work += len(rows.eta) * fit.count * (10 + fit.count)
    weight = rows.weight[worst]
    rows.weight[worst] = 0.0
    fit.loss = evaluate(data, fit)
    descend(data, fit, 0.0, np.inf)
    rows.weight[worst] = weight
    fit.loss = evaluate(data, fit)


@compact
def _descend_without_column(data: GlmData, fit: Fit, j: int) -> None:
    """Find the minimum of the nested model that lacks a column, from two starts."""
    n = len(data.y)
    copy(row(fit.x, j), row(fit.move, 0), n)
    fill(row(fit.x, j), 0.0, n)
    start_afresh(data, fit)
    descend(data, fit, 0.0, np.inf)
    first = fit.loss
    if start_at_mean(data, fit):
        descend(data, fit, 0.0, np.inf)
        if first < fit.loss:
            start_afresh(data, fit)
            descend(data, fit, 0.0, np.inf)
    copy(row(fit.move, 0), row(fit.x, j), n)
    fit.beta[j] = 0.0


class Start(IntEnum):
    """Where a loss that is not convex is descended from."""

    WARM = 0
    AFRESH = 1
    MEAN = 2
    WITHOUT_WORST = 3  # This and the next begin at the best so far.
    STRETCHED = 4
    NESTED = 5  # The first of one for each later column, for a small fit or one in doubt.


@compact
def _start(data: GlmData, fit: Fit, start: int) -> None:
    if start == Start.AFRESH:
        start_afresh(data, fit)
    elif start == Start.MEAN:
        start_at_mean(data, fit)
    elif start >= Start.NESTED:
        _descend_without_column(data, fit, start - Start.NESTED.value + 1)
    elif start >= Start.WITHOUT_WORST:
        copy(row(fit.best, 0), row(fit.beta, 0), fit.count)
        if start == Start.STRETCHED:
            rescale(row(fit.beta, 0), 4.0, fit.count)
        fit.loss = evaluate(data, fit)
        if start == Start.WITHOUT_WORST:
            newton_step(fit, ROUNDING)
            _descend_without_worst(data, fit)


@compact
def _scatter(data: GlmData, fit: Fit, turn: int) -> None:
    """Start from the best so far, moved in a fixed, irregular direction: further at each turn."""
    best = row(fit.best, 0)
    length = np.sqrt(inner(best, best, fit.count)) * 0.2 * 50 ** (turn / SCATTERED)
    for _ in range(8):  # Come back until the means are valid.
        for j in range(fit.count):
            fit.beta[j] = best[j] + length * np.sin((turn + 1.0) ** 2 * (j + 1.0) ** 1.5)
        fit.loss = evaluate(data, fit)
        if fit.loss < np.inf:
            return
        length /= 2


@compact
def _from_many_starts(data: GlmData, fit: Fit, warm: bool) -> None:
    """Keep the lowest of several descents. That they agree is the evidence that it is the least."""
    lowest = np.inf
    converged = False
    is_small = len(data.y) * fit.count <= SMALL
    planned = Start.NESTED.value + max(fit.count - 1, 0)
    for start in range(0 if warm else 1, planned + SCATTERED * is_small):
        if start >= Start.WITHOUT_WORST and lowest == np.inf:
            return
        if start == Start.NESTED and converged and not (fit.contested or is_small):
            break
        if start < planned:
            _start(data, fit, start)
        else:
            _scatter(data, fit, start - planned)
        descend(data, fit, 0.0, np.inf)
        margin = SAME * min(lowest, fit.loss) + 100 * data.min_loss
        if max(lowest, fit.loss) < np.inf and abs(fit.loss - lowest) > margin:
            # A far start often ends on a high plateau, which casts no doubt on a much lower minimum.
            is_rival = fit.converged and (start < Start.NESTED or fit.loss < 2 * lowest)
            fit.contested |= converged if fit.loss < lowest else is_rival
        if fit.loss < lowest - margin or (fit.loss <= lowest + margin and not converged):
            lowest = fit.loss
            converged = fit.converged
            copy(row(fit.beta, 0), row(fit.best, 0), fit.count)
    copy(row(fit.best, 0), row(fit.beta, 0), fit.count)
    fit.loss = evaluate(data, fit)
    newton_step(fit, ROUNDING)
    fit.converged = converged


@compact
def minimise(data: GlmData, fit: Fit, warm: bool, rough: float, cutoff: float) -> None:
    """Descend from beta if `warm`, and otherwise afresh. Only a bounded loss may pause early."""
    fit.at_edge = fit.contested = False
    if data.bounded:
        _from_warm_or_afresh(data, fit, warm, rough, cutoff)
    elif data.convex:
        _from_warm_or_afresh(data, fit, warm, 0.0, np.inf)
        least, greatest = _clearance(data, fit)
        if fit.loss < np.inf and least < np.inf and (least < 1e-5 * greatest or not fit.converged):
            _follow_barrier(data, fit)
            least, greatest = _clearance(data, fit)
            fit.at_edge = least < 1e-5 * greatest
    else:
        _from_many_starts(data, fit, warm)
