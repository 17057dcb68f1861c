"""The least-squares problem that the driver solves."""

from collections.abc import Callable, Iterator
from itertools import islice, product
from typing import Any

import numpy as np

from subsetreg.jit import kernel
from subsetreg.jit.lanes import row
from subsetreg.search.engine import Stage, Step
from subsetreg.search.factor import (
    RANK_TOLERANCE,
    column_lengths,
    dot,
    factorise,
    inverse_rows,
    invert,
    workspace,
)
from subsetreg.search.local.search import LocalSearch
from subsetreg.search.pool import Pool
from subsetreg.search.problem import DROPPED, FIXED, FREE, Found, Subproblem
from subsetreg.search.squares.greedy import Tableau, forward, step_and_swap
from subsetreg.search.squares.terrain import SquaresTerrain
from subsetreg.search.squares.walker import SquaresWalker

PERFECT = 1e-26  # An RSS below this share of y'y is rounding error.
LONGEST_CALL = 20_000_000  # Work between two looks at the clock.


def rss_noise(losses: Any) -> Any:
    """Give the rounding error of an RSS computed by QR, where y'y is 1."""
    return 1e-11 * losses + 4e-15 * np.sqrt(losses)


def least_rss(x: np.ndarray, y: np.ndarray) -> float:
    """Give a bound on the RSS of any columns of a triangular factor, whose last is y."""
    rss = float(y[len(x) :] @ y[len(x) :])
    return max(rss - rss_noise(rss), 0.0)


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


class LeastSquares:
    """Subsets of the columns of a factor [X y] = QR. A cell is a size, forced columns included.

    Columns and y are scaled to unit length, so a loss times `unit` is an RSS. With `nbest`,
    the number of places for each size, repeated columns are searched only once. The seeds stop
    short of `largest` if `is_late` says so, given the size that they have reached.
    """

    floor = PERFECT
    most_ties = 1024
    noise = staticmethod(rss_noise)

    def __init__(
        self,
        factor: np.ndarray,
        include: np.ndarray,
        exclude: np.ndarray,
        largest: int,
        nbest: int = 0,
        is_late: Callable[[int], bool] = lambda size: False,
    ) -> None:
        lengths = column_lengths(factor)
        self.columns = np.ascontiguousarray((factor / lengths).T)
        self.unit = lengths[-1] ** 2
        self.state = np.where(include, FIXED, np.where(exclude, DROPPED, FREE)).astype(np.int8)
        self.sizes = np.arange(len(include) + 1)
        self.fixed, self.free = (np.flatnonzero(self.state == state) for state in (FIXED, FREE))
        self.copies = dict[int, list[int]]()
        self.variants = 4 * nbest + 12
        self._go_forward(largest, is_late)
        if (
            nbest
            and not (self.independent or is_late(self.seeded))
            and (copies := self._set_copies_aside())
        ):
            self.copies = copies
            self._go_forward(largest, is_late)

    def _go_forward(self, largest: int, is_late: Callable[[int], bool]) -> None:
        """Find the seeds, and the largest size that has full rank."""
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

    def _set_copies_aside(self) -> dict[int, list[int]]:
        """Drop each free column that repeats an earlier one, and list the copies of each.

        Copies only make ties, and would double the search each. `rescore` puts them back.
        """
        f = len(self.fixed)
        rows = self.columns.shape[1]
        free = self.free
        if f + 2 > rows or len(free) < 2:
            return {}
        rest = self.residuals()[:-1, : rows - f]
        lengths = np.sqrt(np.square(rest).sum(axis=1))
        key = np.abs((rest * np.cos(np.arange(rows - f) ** 2)).sum(axis=1)) / np.maximum(
            lengths, 1e-300
        )
        order = np.argsort(key)
        copies = dict[int, list[int]]()
        breaks = np.flatnonzero(np.diff(key[order]) > 1e-5) + 1
        for run in np.split(order, breaks) if len(breaks) < len(free) - 1 else ():
            originals: list[int] = []
            for j in sorted(run[lengths[run] > 1e3 * RANK_TOLERANCE].tolist()):
                for i in originals:
                    slope = rest[i] @ rest[j] / lengths[i] ** 2
                    if np.linalg.norm(rest[j] - slope * rest[i]) < 1e-14 * max(1, abs(slope)):
                        copies.setdefault(int(free[i]), [int(free[i])]).append(int(free[j]))
                        self.state[free[j]] = DROPPED
                        break
                else:
                    originals.append(int(j))
        self.free = np.flatnonzero(self.state == FREE)
        return dict(sorted(copies.items()))

    def _with_copies(self, mask: np.ndarray) -> Iterator[np.ndarray]:
        originals = [j for j in self.copies if mask[j]]
        for chosen in islice(product(*(self.copies[j] for j in originals)), self.variants):
            variant = mask.copy()
            variant[originals] = False
            variant[list(chosen)] = True
            yield variant

    def forward(
        self,
        fixed: np.ndarray,
        free: np.ndarray,
        steps: int,
        is_late: Callable[[int], bool] = lambda size: False,
    ) -> tuple[np.ndarray, np.ndarray, int, np.ndarray]:
        """Select forwards. Give the order, each prefix's RSS, the count reached and the factor."""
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

    def residuals(self) -> np.ndarray:
        """Give the free columns and y, residualised on the fixed, with a workspace's spare entries."""
        f = len(self.fixed)
        return self.forward(self.fixed, self.free, f)[3][f:, f:].copy()

    def losses(self, masks: np.ndarray) -> np.ndarray:
        """Give each subset's loss, or NaN if it lacks full rank."""
        most = int(masks.sum(axis=1).max(initial=0))
        rss = np.empty(len(masks))
        work = workspace(most + 1, max(self.columns.shape[1], most))
        inverse = workspace(0 if self.independent else most, most)
        _score(self.columns, masks, work, inverse, np.empty(most + 2, np.int64), rss)
        return np.maximum(rss, self.floor)

    def scoring_work(self, size: int) -> float:
        return 200 + size * size * (4 + self.columns.shape[1] / 16)

    def rescore(self, masks: np.ndarray) -> Found:
        """Score subsets, leaving out those that lack full rank."""
        losses = self.losses(masks)
        if self.copies and len(masks):
            variants = [list(self._with_copies(mask)) for mask in masks]
            masks = np.vstack(variants)
            losses = np.repeat(losses, list(map(len, variants)))
        return Found(masks, masks.sum(axis=1), losses).take(~np.isnan(losses))

    def root(self) -> Subproblem:
        least = least_rss(self.columns[:-1], self.columns[-1])
        return Subproblem(self.state, np.where(self.sizes <= self.largest, least, np.inf))

    def seeds(self, wanted: np.ndarray) -> Iterator[Step]:
        sizes = np.arange(len(self.fixed), self.seeded + 1)
        entered = np.full(len(self.state), len(self.state))
        entered[self.order] = np.arange(len(self.order))
        losses = np.maximum(self.path[sizes], self.floor)
        yield Step(0, Found(entered < sizes[:, None], sizes, losses))

    def improvements(self, pool: Pool) -> Iterator[Step]:
        yield from self._climb(pool.limit)
        yield Step(0, None, Stage.FORWARD)
        yield from LocalSearch(SquaresTerrain(self), pool).steps(climb=False)

    def _climb(self, limit: np.ndarray) -> Iterator[Step]:
        """Add columns one by one and then drop them, making the best swaps at each size."""
        f = len(self.fixed)
        rows = self.columns.shape[1]
        sizes = np.arange(f + 1, min(self.seeded, len(self.order) - 1) + 1)
        excess = self.path[sizes] / np.maximum(limit[sizes], self.floor / 2)
        sizes = sizes[excess < max(1.02, excess.min(initial=np.inf) * 1.02)] - f
        if not len(sizes):
            return
        columns = self.residuals()
        columns /= column_lengths(columns.T)[:, None]
        m = len(self.free)
        lo = sizes[0]
        hi = min(sizes[-1] + 2, self.largest - f)
        tableau = Tableau(
            np.zeros(hi + 1, np.int64),
            np.zeros(1, np.int64),
            np.zeros((hi + 1, m + 1)),
            np.zeros((hi + 1, hi + 1)),
            np.square(columns).sum(axis=1),
            (columns * columns[-1]).sum(axis=1),
            np.ones((2, max(m + 1, columns.shape[1]))),
        )
        outside = np.ones(m, bool)
        masks = []
        start = np.searchsorted(self.free, self.order[f : f + lo - 1]).tolist()
        work = 0.0
        for move in start + [-2] * (hi - lo + 1) + [-1] * (hi - lo):
            if step_and_swap(tableau, columns, rows - f, outside, move) and move < 0:
                masks.append(self.state == FIXED)
                masks[-1][self.free] = ~outside
                work += self.scoring_work(f + tableau.size[0])
            work += 5000 + m * (rows + 8 * tableau.size[0])
            if work > LONGEST_CALL:
                yield Step(work, self.rescore(np.array(masks)) if masks else None)
                masks = []
                work = 0.0
        if masks:
            yield Step(work, self.rescore(np.array(masks)))

    def load_work(self, subproblem: Subproblem) -> float:
        count = np.count_nonzero(subproblem.state != DROPPED)
        return 1e5 + count * min(count, self.columns.shape[1]) * self.columns.shape[1] / 8

    @property
    def longest_step(self) -> float:
        return self.load_work(self.root())

    def halt(self, halted: bool) -> None:
        pass

    def walker(self, nbest: int) -> SquaresWalker:
        return SquaresWalker(self, nbest)
