"""Good subsets found quickly, so that a search starts with an incumbent at every size."""

from typing import NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.jit.lanes import row
from subsetreg.linalg import RANK_TOLERANCE, dot, reflect
from subsetreg.search.tree import swap

DROP_WORST = -1
ADD_BEST = -2
SAFE = 1e-10  # A squared length above this leaves a column's direction accurate.


@kernel
def forward(
    work: np.ndarray,
    rows: int,
    fixed: int,
    done: int,
    steps: int,
    order: np.ndarray,
    rss: np.ndarray,
) -> int:
    """Select columns of `work` greedily after its first `fixed`, factorising as it goes.

    The last column is y. Columns are permuted along with `order`, and rss[k] is that of the
    first k. Near-dependent columns come last. The first `done` are selected already. Give the
    number selected before rank ran out.
    """
    count = len(work) - 1
    y = row(work, len(work) - 1)
    for j in range(done, steps + 1):
        rss[j] = dot(y, y, j, rows)
        best = j
        merit = -np.inf
        for k in range(j, 0 if j == steps else j + 1 if j < fixed else count):
            norm = dot(row(work, k), row(work, k), j, rows)
            cross = dot(row(work, k), y, j, rows)
            gain = cross * cross / norm * (1 - 1e-13 * k) if norm > SAFE else -1 / norm
            if gain > merit and norm > RANK_TOLERANCE * RANK_TOLERANCE:
                best, merit = k, gain
        if merit == -np.inf:
            return j
        swap(order, j, best)
        for i in range(rows):
            work[j, i], work[best, i] = work[best, i], work[j, i]
        reflect(work, j, count + 1, j, rows)
    return steps


class Tableau(NamedTuple):
    """The regression of every column, y last, on the members."""

    member: np.ndarray  # the first size[0] entries
    size: np.ndarray
    slope: np.ndarray  # by member, its coefficient in each regression
    inverse: np.ndarray  # of the members' Gram matrix
    norm: np.ndarray  # each residual's squared length
    cross: np.ndarray  # its product with that of y
    scratch: np.ndarray  # two rows


def new_tableau(columns: np.ndarray, most: int) -> Tableau:
    """Make room for so many members, with none as yet."""
    return Tableau(
        member=np.zeros(most + 1, np.int64),
        size=np.zeros(1, np.int64),
        slope=np.zeros((most + 1, len(columns))),
        inverse=np.zeros((most + 1, most + 1)),
        norm=np.square(columns).sum(axis=1),
        cross=columns @ columns[-1],
        scratch=np.ones((2, max(columns.shape))),
    )


@inlined
def _enter(tableau: Tableau, columns: np.ndarray, rows: int, j: int) -> None:
    size = tableau.size[0]
    count = len(columns)
    residual, new = row(tableau.scratch, 0), row(tableau.slope, size)
    for r in range(rows):
        residual[r] = columns[j, r]
    for i in range(size):
        other = row(columns, tableau.member[i])
        slope = tableau.slope[i, j]
        for r in range(rows):
            residual[r] -= slope * other[r]
    norm = dot(residual, residual, 0, rows)
    for k in range(count):
        new[k] = dot(residual, row(columns, k), 0, rows) / norm
    for k in range(count):
        tableau.norm[k] -= new[k] * new[k] * norm
        tableau.cross[k] -= new[k] * new[count - 1] * norm
    for i in range(size):
        tableau.inverse[i, size] = tableau.inverse[size, i] = -tableau.slope[i, j] / norm
    for i in range(size):
        slopes = row(tableau.slope, i)
        slope = tableau.slope[i, j]
        for k in range(size):
            tableau.inverse[i, k] -= slope * tableau.inverse[size, k]
        for k in range(count):
            slopes[k] -= slope * new[k]
    tableau.inverse[size, size] = 1 / norm
    tableau.member[size] = j
    tableau.size[0] = size + 1


@inlined
def _leave(tableau: Tableau, gone: int) -> None:
    last = tableau.size[0] - 1
    count = len(tableau.norm)
    old = row(tableau.slope, gone)
    pivot = 1 / tableau.inverse[gone, gone]
    for k in range(count):
        tableau.norm[k] += old[k] * old[k] * pivot
        tableau.cross[k] += old[k] * old[count - 1] * pivot
    for i in range(last + 1):
        slopes = row(tableau.slope, i)
        scale = tableau.inverse[i, gone] * pivot
        if i != gone:
            for k in range(count):
                slopes[k] -= scale * old[k]
            for k in range(last + 1):
                tableau.inverse[i, k] -= scale * tableau.inverse[gone, k]
    for k in range(count):
        old[k] = tableau.slope[last, k]
    for k in range(last + 1):
        tableau.inverse[gone, k] = tableau.inverse[last, k]
    for k in range(last):
        tableau.inverse[k, gone] = tableau.inverse[k, last]
    tableau.member[gone] = tableau.member[last]
    tableau.size[0] = last


@inlined
def _best_entry(tableau: Tableau, outside: np.ndarray, gone: int) -> tuple[int, float]:
    """Give the best column to add and the change in RSS, after member `gone` (if any) leaves."""
    y = len(tableau.norm) - 1
    old = row(tableau.slope, gone if gone >= 0 else 0)
    pivot = 1 / tableau.inverse[gone, gone] if gone >= 0 else 0.0
    best, gain = -1, -1.0
    for k in range(y):
        norm = tableau.norm[k] + old[k] * old[k] * pivot
        cross = tableau.cross[k] + old[k] * old[y] * pivot
        if cross * cross > gain * norm and outside[k] and norm > SAFE * tableau.scratch[1, k]:
            best = k
            gain = cross * cross / norm
    return best, old[y] * old[y] * pivot - gain


@kernel
def step_and_swap(
    tableau: Tableau, columns: np.ndarray, rows: int, outside: np.ndarray, move: int
) -> bool:
    """Make one move, then the best swaps while they help. Give False if it cannot be made.

    A move is DROP_WORST, ADD_BEST, or the number of a column to add without swaps.
    `outside` marks the columns that may enter.
    """
    gone = -1
    new = move
    change = np.inf
    if move == ADD_BEST:
        new, change = _best_entry(tableau, outside, gone)
    if move == DROP_WORST:
        for i in range(tableau.size[0]):
            cost = tableau.slope[i, len(outside)] ** 2 / tableau.inverse[i, i]
            if cost < change:
                gone, change = i, cost
    if gone < 0 and new < 0:
        return False
    for _ in range(100):
        if gone >= 0:
            outside[tableau.member[gone]] = True
            _leave(tableau, gone)
        if new >= 0:
            outside[new] = False
            _enter(tableau, columns, rows, new)
        gone = -1
        change = -1e-9 * abs(tableau.norm[len(outside)]) - 1e-13
        if move < 0:
            for i in range(tableau.size[0]):
                entry, trial = _best_entry(tableau, outside, i)
                if entry >= 0 and trial < change:
                    gone = i
                    new = entry
                    change = trial
        if gone < 0:
            break
    return True
