"""The least-squares problem that the driver solves."""

from collections.abc import Iterator

import numpy as np

from subsetreg.arguments import require_memory
from subsetreg.linalg import column_lengths
from subsetreg.parallel import Control
from subsetreg.search.engine import Stage, Step, head_start
from subsetreg.search.local_search import LocalSearch
from subsetreg.search.ols.columns import ColumnSubsets, least_rss
from subsetreg.search.ols.engine import SquaresWalker
from subsetreg.search.pool import Pool
from subsetreg.search.problem import DROPPED, FIXED, Found, Subproblem
from subsetreg.search.regression import Polished, Regressions
from subsetreg.search.squares.greedy import (
    ADD_BEST,
    DROP_WORST,
    new_tableau,
    step_and_swap,
)
from subsetreg.search.squares.terrain import SquaresTerrain

CLIMB = 2e6  # The work in one step of the first local search.


class LeastSquares(ColumnSubsets):
    """Least squares on candidates that are single columns. An intercept is one more variable."""

    def __init__(self, problem: Regressions) -> None:
        factor = problem.model.factor
        require_memory(8.0 * 16 * factor.size, "The search", "Use fewer columns.")
        self.skip = len(problem.owner) - len(problem.state)

        def is_late(size: int) -> bool:
            return size >= problem.nmin + self.skip and problem.control.time_left < 0

        state = np.append(np.full(self.skip, FIXED, np.int8), problem.state)
        largest = min(problem.nmax + self.skip, problem.most)
        super().__init__(factor, state, largest, problem.nbest, is_late)
        self.counts = self.sizes - self.skip
        self.ranks = self.sizes
        self.possible = self.sizes <= self.largest

    @classmethod
    def accepts(cls, problem: Regressions) -> bool:
        single = np.count_nonzero(problem.owner >= 0) == len(problem.state)
        ruled = len(problem.rules.needs) or len(problem.rules.groups)
        return problem.model.is_linear and single and not ruled

    def candidates(self, masks: np.ndarray) -> np.ndarray:
        return masks[:, self.skip :]

    def polished(self, found: Found, control: Control) -> Polished:
        return Polished(found.losses)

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
        yield from head_start(self, 3e6)
        yield from self._climb(pool.limit)
        yield Step(0, None, Stage.FORWARD)
        yield from LocalSearch(SquaresTerrain(self), pool).steps(climb=False)

    def _climb(self, limit: np.ndarray) -> Iterator[Step]:
        """Add columns one by one and then drop them, making the best swaps at each size."""
        f = len(self.fixed)
        m = len(self.free)
        rows = self.columns.shape[1]
        sizes = np.arange(f + 1, min(self.seeded, len(self.order) - 1) + 1)
        excess = self.path[sizes] / np.maximum(limit[sizes], self.floor / 2)
        sizes = sizes[excess < max(1.02, excess.min(initial=np.inf) * 1.02)] - f
        if not len(sizes):
            return
        columns = self.residuals()
        columns /= column_lengths(columns.T)[:, None]
        lo = int(sizes[0])
        hi = min(int(sizes[-1]) + 2, self.largest - f)
        tableau = new_tableau(columns, hi)
        outside = np.ones(m, bool)
        start = np.searchsorted(self.free, self.order[f : f + lo - 1]).tolist()
        met: list[np.ndarray] = []
        work = 0.0
        for move in start + [ADD_BEST] * (hi - lo + 1) + [DROP_WORST] * (hi - lo):
            moved = step_and_swap(tableau, columns, rows - f, outside, move)
            size = tableau.size.item()
            if moved and move < 0:
                met.append(~outside)
            work += 5000 + m * (rows + 8 * size)
            if work > CLIMB and met:
                yield self._scored(met, work)
                met = []
                work = 0.0
        if met:
            yield self._scored(met, work)

    def _scored(self, met: list[np.ndarray], work: float) -> Step:
        """Score, once each, some masks of the free columns."""
        distinct = list({mask.tobytes(): mask for mask in met}.values())
        masks = np.tile(self.state == FIXED, (len(distinct), 1))
        masks[:, self.free] = distinct
        work += len(masks) * self.scoring_work(int(masks[-1].sum()))
        return Step(work, self.rescore(masks))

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
