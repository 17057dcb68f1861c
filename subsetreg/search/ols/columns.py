"""The columns of a least-squares problem: forward selection, duplicates, and the RSS of any subset."""

from collections.abc import Callable, Iterator
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel, twinned
from subsetreg.jit.elementwise import where
from subsetreg.jit.lanes import row
from subsetreg.linalg import (
    RANK_TOLERANCE,
    column_lengths,
    dot,
    factorise,
    inverse_rows,
    invert,
    reflect,
    rss_tolerance,
    unit_response,
    workspace,
)
from subsetreg.search.ols.rules import Rules
from subsetreg.search.problem import DROPPED, FIXED, FREE, Solutions
from subsetreg.search.tree import swap

DROP_WORST = -1
ADD_BEST = -2
SAFE = 1e-10  # A squared length above this leaves a column's direction accurate.
LONGEST_CALL = 20_000_000  # Work between two looks at the clock.


def probe(rows: int) -> np.ndarray:
    """Return a fixed vector with which only copies are likely to have equal products."""
    return np.cos(np.arange(rows) ** 2)


class Copies:
    """By original, the columns that may stand for it. A search keeps only the originals."""

    def __init__(self, nbest: int) -> None:
        self.groups: dict[int, list[int]] = {}
        self.variants = 4 * nbest + 12

    @property
    def repeats(self) -> list[int]:
        return [column for group in self.groups.values() for column in group[1:]]

    def find(
        self,
        columns: np.ndarray,
        keys: np.ndarray,
        residual: Callable[[int], np.ndarray],
        near: float,
    ) -> None:
        """Compare the columns whose keys are `near`. Their residuals are of columns of unit length."""
        order = np.argsort(keys)
        is_close = np.diff(keys[order]) <= near
        edges = np.flatnonzero(np.diff(is_close, prepend=False, append=False)).reshape(-1, 2)
        for start, last in edges:
            self._compare(sorted(columns[order[start : last + 1]].tolist()), residual)
        self.groups = dict(sorted(self.groups.items()))

    def _compare(self, columns: list[int], residual: Callable[[int], np.ndarray]) -> None:
        originals: dict[int, np.ndarray] = {}
        for column in columns:
            own = residual(column)
            if np.linalg.norm(own) <= 1e3 * RANK_TOLERANCE:
                continue
            for original, other in originals.items():
                slope = other @ own / (other @ other)
                if np.linalg.norm(own - slope * other) < 1e-14 * max(1, abs(slope)):
                    self.groups.setdefault(original, [original]).append(column)
                    break
            else:
                originals[column] = own

    def _variants_of(self, mask: np.ndarray) -> Iterator[np.ndarray]:
        originals = [j for j in np.flatnonzero(mask).tolist() if j in self.groups]
        for chosen in islice(product(*(self.groups[j] for j in originals)), self.variants):
            variant = mask.copy()
            variant[originals] = False
            variant[list(chosen)] = True
            yield variant

    def restored(self, masks: np.ndarray, losses: np.ndarray) -> Solutions:
        """Add the subsets that have copies for originals, and leave out any whose loss is NaN."""
        if self.groups and len(masks):
            variants = [list(self._variants_of(mask)) for mask in masks]
            masks = np.vstack(variants)
            losses = np.repeat(losses, list(map(len, variants)))
        return Solutions(masks, masks.sum(axis=1), losses).take(~np.isnan(losses))


@inlined
def _merit(norm: Any, cross: Any, position: Any) -> Any:
    gain = where(norm > SAFE, cross * cross / norm * (1 - 1e-13 * position), -1 / norm)
    return where(norm > RANK_TOLERANCE * RANK_TOLERANCE, gain, -np.inf)


def _next_column_by_numpy(work: np.ndarray, rows: int, done: int, stop: int) -> int:
    rest = work[done:stop, done:rows]
    norms = np.einsum("ij,ij->i", rest, rest)
    merits = _merit(norms, rest @ work[-1, done:rows], np.arange(done, stop))
    return done + int(np.nanargmax(merits)) if (merits > -np.inf).any() else -1


@twinned(_next_column_by_numpy)
def _next_column(work: np.ndarray, rows: int, done: int, stop: int) -> int:
    """Return the column below `stop` that adds most to the first `done`, or -1 if none adds."""
    y = row(work, len(work) - 1)
    best = -1
    most = -np.inf
    for k in range(done, stop):
        merit = _merit(
            dot(row(work, k), row(work, k), done, rows), dot(row(work, k), y, done, rows), k
        )
        if merit > most:
            best = k
            most = merit
    return best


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
    first k. Near-dependent columns come last. The first `done` are selected already. Return the
    number selected before rank ran out.
    """
    count = len(work) - 1
    y = row(work, len(work) - 1)
    for j in range(done, steps + 1):
        rss[j] = dot(y, y, j, rows)
        best = _next_column(work, rows, j, j if j == steps else j + 1 if j < fixed else count)
        if best < 0:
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
    """Return the best column to add and the change in RSS, after member `gone` (if any) leaves."""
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
    """Make one move, then the best swaps while they help. Return False if it cannot be made.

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


def least_rss(x: np.ndarray, y: np.ndarray) -> float:
    """Return a bound on the RSS of any columns of a triangular factor, whose last is y."""
    rss = float(y[len(x) :] @ y[len(x) :])
    return max(rss - rss_tolerance(rss), 0.0)


@kernel
def _score(
    columns: np.ndarray,
    masks: np.ndarray,
    work: np.ndarray,
    inverse: np.ndarray,
    order: np.ndarray,
    rss: np.ndarray,
) -> None:
    """Compute each subset's RSS afresh. With room for an inverse, give NaN where rank falls short."""
    for i in range(len(masks)):
        size = 0
        for j in range(masks.shape[1]):
            order[size] = j
            size += masks[i, j]
        order[size] = masks.shape[1]
        factorise(columns, order[: size + 1], work)
        rss[i] = dot(row(work, size), row(work, size), size, columns.shape[1])
        if len(inverse) and invert(work, size, inverse) * RANK_TOLERANCE * RANK_TOLERANCE >= 1:
            rss[i] = np.nan


class UnitColumns:
    """The columns of a factor [X y] = QR, scaled to unit length. A loss times `unit` is an RSS."""

    def __init__(self, factor: np.ndarray, centre: bool = False) -> None:
        self.columns = np.ascontiguousarray((factor / column_lengths(factor)).T)
        self.columns[-1], self.unit, self.min_loss = unit_response(factor, centre)

    def forward(
        self,
        fixed: np.ndarray,
        free: np.ndarray,
        steps: int,
        is_late: Callable[[int], bool] = lambda size: False,
    ) -> tuple[np.ndarray, np.ndarray, int, np.ndarray]:
        """Select forwards. Return the order, each prefix's RSS, the count reached and the factor."""
        order = np.concatenate([fixed, free])
        rows = self.columns.shape[1]
        work = workspace(len(order) + 1, rows)
        rss = np.empty(len(order) + 1)
        work[:-1, :rows], work[-1, :rows] = self.columns[order], self.columns[-1]
        steps = min(steps, len(order), rows)
        reached = 0
        while True:
            stop = min(steps, reached + 1 + LONGEST_CALL // work.size)
            reached = forward(work, rows, len(fixed), reached, stop, order, rss)
            if reached < stop or reached == steps or is_late(reached):
                return order, rss, reached, work


class ColumnSubsets(UnitColumns):
    """Subsets of the columns. A size class is a size, forced columns included.

    With `nbest`, the number of places for each size, repeated columns are searched only once. The
    initial solutions stop short of `largest` if `is_late` says so, given the size that they have reached.
    """

    most_ties = 1024
    rules: Rules | None = None

    def __init__(
        self,
        factor: np.ndarray,
        state: np.ndarray,
        largest: int,
        nbest: int,
        is_late: Callable[[int], bool],
    ) -> None:
        super().__init__(factor, centre=bool(state[0] == FIXED))
        self.state = state
        self.sizes = np.arange(len(state) + 1)
        self.fixed = np.flatnonzero(state == FIXED)
        self.free = np.flatnonzero(state == FREE)
        self.copies = Copies(nbest)
        self._go_forward(largest, is_late)
        if nbest and not (self.independent or is_late(self.seeded)):
            self._set_copies_aside()
        if self.copies.groups:
            self._go_forward(largest, is_late)

    def tie_tolerance(self, losses: Any) -> Any:
        return rss_tolerance(losses)

    def _go_forward(self, largest: int, is_late: Callable[[int], bool]) -> None:
        """Find the initial solutions, and the largest size that has full rank."""
        self.order, self.path, reached, factor = self.forward(
            self.fixed, self.free, largest, is_late
        )
        with np.errstate(all="ignore"):
            squares = np.square(inverse_rows(factor, reached)[0][:, :reached])
            distances = np.cumsum(squares, axis=1).max(axis=0, initial=0)
        self.seeded = int(np.count_nonzero(distances * RANK_TOLERANCE**2 < 1))
        self.independent = self.seeded == len(self.order)
        unknown = self.seeded == reached and is_late(reached)
        self.largest = min(largest, len(self.order)) if unknown else self.seeded

    def _set_copies_aside(self) -> None:
        """Drop each free column that repeats an earlier one. `score_subsets` puts them back."""
        rows = self.columns.shape[1] - len(self.fixed)
        free = self.free
        if rows < 2 or len(free) < 2:
            return
        rest = self.residuals()[:-1, :rows]
        keys = np.abs(rest @ probe(rows)) / np.linalg.norm(rest, axis=1).clip(1e-300)
        self.copies.find(free, keys, lambda column: rest[free.searchsorted(column)], near=1e-5)
        self.state[self.copies.repeats] = DROPPED
        self.free = np.flatnonzero(self.state == FREE)

    def residuals(self) -> np.ndarray:
        """Return the free columns and y, residualised on the fixed, with a workspace's spare entries."""
        f = len(self.fixed)
        return self.forward(self.fixed, self.free, f)[3][f:, f:].copy()

    def losses(self, masks: np.ndarray) -> np.ndarray:
        """Return each subset's loss, or NaN if it lacks full rank."""
        most = int(masks.sum(axis=1).max(initial=0))
        rss = np.empty(len(masks))
        work = workspace(most + 1, max(self.columns.shape[1], most))
        inverse = workspace(0 if self.independent else most, most)
        _score(self.columns, masks, work, inverse, np.empty(most + 2, np.int64), rss)
        return np.maximum(rss, self.min_loss)

    def scoring_work(self, size: int) -> float:
        return 200 + size * size * (4 + self.columns.shape[1] / 16)

    def score_subsets(self, masks: np.ndarray) -> Solutions:
        """Score subsets, leaving out those that lack full rank or break a rule."""
        if self.rules is not None:
            masks = masks[self.rules.allow(masks)]
        return self.copies.restored(masks, self.losses(masks))
