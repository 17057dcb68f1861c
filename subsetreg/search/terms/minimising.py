"""Finds a fit's least deviance, also where that lies on a boundary or among several minima."""

from enum import IntEnum

import numpy as np

from subsetreg.jit import compact, inlined
from subsetreg.jit.elementwise import anywhere, each, highest, smaller, where
from subsetreg.jit.lanes import row
from subsetreg.search.dense import copy, fill, inner, rescale, solve
from subsetreg.search.terms.likelihood import Data
from subsetreg.solvers.irls import (
    ROUNDING,
    Fit,
    descend,
    evaluate,
    may_pause,
    newton_step,
    start_afresh,
    start_at_mean,
)

SAME = 1e-7  # Minima whose losses are this close are one.
SMALL = 1000  # Rows times columns. A few rows can give so small a fit a far minimum.
SCATTERED = 40  # The further starts of such a fit.


@inlined
def _is_stranded(fit: Fit) -> bool:
    """Tell whether the descent has stalled, or may have lost a direction in which it could gain.

    That takes a row that is fitted badly and yet has next to no curvature.
    """
    if fit.loss == np.inf or fit.health == 0:
        return True
    if fit.health > 1e-8 and not fit.lost:
        return False
    rows = fit.rows
    for i in each(len(rows.score)):
        if anywhere(rows.score[i] * rows.score[i] > 1e8 * rows.curve[i] * rows.weight[i]):
            return True
    return False


@compact
def _from_warm_or_afresh(data: Data, fit: Fit, warm: bool, rough: float, beat: float) -> None:
    if warm:
        descend(data, fit, rough, beat)
        if (fit.converged or may_pause(data, fit, rough, beat)) and not _is_stranded(fit):
            return
    start_afresh(data, fit)
    descend(data, fit, rough, beat)


@compact
def _clearance(data: Data, fit: Fit) -> tuple[float, float]:
    """Give the least and the greatest distance of a row from the edges of the valid predictors."""
    rows = fit.rows
    least = np.inf
    greatest = 0.0
    for i in each(len(rows.eta)):
        distance = smaller(rows.eta[i] - data.lowest_eta, data.highest_eta - rows.eta[i])
        least = min(least, -highest(where(rows.weight[i] > 0, -distance, -np.inf)))
        greatest = max(greatest, highest(where(rows.weight[i] > 0, distance, 0.0)))
    return least, greatest


@compact
def _follow_barrier(data: Data, fit: Fit) -> None:
    """Reach a minimum on the boundary from inside, by a fading barrier (Fiacco and McCormick 1968)."""
    rows = fit.rows
    lowest = fit.loss
    copy(row(fit.beta, 0), row(fit.best, 0), fit.count)
    if not start_at_mean(data, fit) or fit.loss == np.inf:
        start_afresh(data, fit)
    rows.reach = _clearance(data, fit)[1]
    rows.barrier = fit.loss / len(rows.eta)
    while rows.barrier * len(rows.eta) > 1e-8 * min(lowest, fit.loss) + data.floor < np.inf:
        rows.barrier /= 30
        fit.loss = evaluate(data, fit)
        descend(data, fit, 0.0, np.inf)
    rows.barrier = 0.0
    fit.loss = evaluate(data, fit)
    if lowest < fit.loss:
        fit.converged &= fit.loss <= lowest * (1 + SAME) + 100 * data.floor
        copy(row(fit.best, 0), row(fit.beta, 0), fit.count)
        fit.loss = evaluate(data, fit)


@compact
def _descend_without_worst(data: Data, fit: Fit) -> None:
    """Give up, for a while, the row that pulls hardest on the fit. Other minima do so for good."""
    rows = fit.rows
    worst = 0
    strongest = -1.0
    for i in range(len(rows.eta)):
        for j in range(fit.count):
            fit.step[j] = fit.gradient[j] = fit.x[j, i]
        solve(fit.hessian, fit.count, row(fit.step, 0))
        leverage = inner(row(fit.step, 0), row(fit.gradient, 0), fit.count)
        pull = leverage * (rows.score[i] / max(1 - leverage * rows.curve[i], 1e-3)) ** 2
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
def _descend_without_column(data: Data, fit: Fit, j: int) -> None:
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
def _start(data: Data, fit: Fit, start: int) -> None:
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
def _scatter(data: Data, fit: Fit, turn: int) -> None:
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
def _from_many_starts(data: Data, fit: Fit, warm: bool) -> None:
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
        margin = SAME * min(lowest, fit.loss) + 100 * data.floor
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
def minimise(data: Data, fit: Fit, warm: bool, rough: float, beat: float) -> None:
    """Descend from beta if `warm`, and otherwise afresh. Only a bounded loss may pause early."""
    fit.at_edge = fit.contested = False
    if data.bounded:
        _from_warm_or_afresh(data, fit, warm, rough, beat)
    elif data.convex:
        _from_warm_or_afresh(data, fit, warm, 0.0, np.inf)
        least, greatest = _clearance(data, fit)
        if fit.loss < np.inf and least < np.inf and (least < 1e-5 * greatest or not fit.converged):
            _follow_barrier(data, fit)
            least, greatest = _clearance(data, fit)
            fit.at_edge = least < 1e-5 * greatest
    else:
        _from_many_starts(data, fit, warm)
