"""The least-squares problem among very many columns that the driver solves."""

from collections.abc import Iterator
from itertools import count, islice
from typing import cast

import numpy as np

from subsetreg.arguments import require_memory
from subsetreg.parallel import Control
from subsetreg.search.engine import Stage, Step
from subsetreg.search.pool import Pool
from subsetreg.search.problem import FREE, Found, Subproblem
from subsetreg.search.regression import Polished, Raw, Regressions
from subsetreg.search.squares.engine import LeastSquares
from subsetreg.search.wide.subsets import Unreduced, WideSubsets
from subsetreg.search.wide.touring import Tour
from subsetreg.search.wide.walker import WideWalker

LOCAL_FROM = 500  # Among fewer columns, there is time for a more thorough local search.
PROOF_FROM = 100
FIRST_STEP = 1e9  # The work before a first look at the clock, unless there is a time limit.
LATER_STEP = 1e7
MOST_RUNNERS_UP = 2000


def rows_of(problem: Regressions) -> Raw | None:
    """Give a problem's rows, if it is least squares on single columns and they are at hand."""
    is_plain = LeastSquares.accepts(problem) and hasattr(problem.model, "raw")
    return cast(Unreduced, problem.model).raw() if is_plain else None


class Wide(WideSubsets):
    """Least squares on single columns, of which a subset has only a small part."""

    tour: Tour
    first: Iterator[Step]  # its first moves, which the seeds begin and the improvements finish

    def __init__(self, problem: Regressions) -> None:
        size = 8.0 * len(problem.owner) * (min(problem.nmax, problem.most) + 10)
        require_memory(4 * size, "The search", "Lower nmax, or use fewer columns.")
        super().__init__(problem)
        self.is_hurried = problem.control.timelimit is not None
        self.runners_up = problem.nbest - 1 if 0 < problem.nbest <= MOST_RUNNERS_UP else 20
        self.forced = int(self.fixed.sum())
        self.smallest = max(problem.nmin + self.skip - self.forced, 1)
        self.counts = self.sizes - self.skip
        self.ranks = self.sizes
        self.possible = self.sizes <= self.forced + np.count_nonzero(self.state == FREE)

    @classmethod
    def accepts(cls, problem: Regressions) -> bool:
        columns = int(np.count_nonzero(problem.state == FREE))
        if columns < PROOF_FROM or (raw := rows_of(problem)) is None:
            return False
        rows = problem.model.nobs
        largest = min(problem.nmax, problem.most)
        is_wide = columns >= 2 * rows
        is_sparse = is_wide or 4 * largest <= columns
        if problem.is_local:
            return is_sparse and columns >= LOCAL_FROM
        if raw.ridge:
            return is_sparse
        # For a very few columns, trying all or a tall table's curvature beats dropping the others.
        is_tall = columns >= LOCAL_FROM and rows >= 2 * columns
        return is_wide or (25 * largest <= columns and (is_tall or columns > rows))

    def __getstate__(self) -> dict[str, object]:
        """Leave out of what goes to a cluster the local search, which stays here."""
        return {name: value for name, value in vars(self).items() if name not in ("tour", "first")}

    def candidates(self, masks: np.ndarray) -> np.ndarray:
        return masks[:, self.skip :]

    def polished(self, found: Found, control: Control) -> Polished:
        return Polished(found.losses)

    def root(self) -> Subproblem:
        return Subproblem(self.state, np.where(self.possible, 0.0, np.inf))

    def _scored(self, subsets: list[np.ndarray], work: float) -> Step:
        sizes = [len(members) for members in subsets]
        masks = self.fixed[None].repeat(len(subsets), axis=0)
        if subsets:
            masks[np.arange(len(subsets)).repeat(sizes), np.concatenate(subsets)] = True
            work += len(subsets) * self.scoring_work(max(sizes))
        found = self.rescore(masks)
        if self.perfect is None and (perfect := found.losses <= self.floor).any():
            self.perfect = np.flatnonzero(found.masks[perfect.argmax()] & ~self.fixed)
        return Step(work, found)

    def _steps(self, moves: Iterator[None], spell: float) -> Iterator[Step]:
        """Hand over what a tour finds: at first after a `spell` of work, and then more often."""
        tour = self.tour
        counted = tour.work
        for _ in moves:
            if tour.work > counted + spell:
                yield self._scored(tour.fresh(), tour.work - counted)
                counted = tour.work
                spell = LATER_STEP
        yield self._scored(tour.fresh(), tour.work - counted + 2e5)

    def seeds(self, wanted: np.ndarray) -> Iterator[Step]:
        largest = max(int(self.sizes[self.possible][-1]) - self.forced, 0)
        self.tour = Tour(self.gram, self.state != FREE, self.smallest, largest, self.runners_up)
        self.first = self._steps(self.tour.first(), LATER_STEP if self.is_hurried else FIRST_STEP)
        if wanted[self.forced]:
            yield self._scored([self.intercept[:0]], 0.0)
        yield from islice(self.first, None)  # Dropping the seeds must not close the tour.

    def improvements(self, pool: Pool) -> Iterator[Step]:
        yield from self.first
        yield Step(0, None, Stage.SETTLED)
        rng = np.random.default_rng(0)
        tour = self.tour
        sizes = tour.sizes
        for _ in count() if len(sizes) else ():
            size = rng.choice(sizes, p=1 / sizes / np.sum(1 / sizes))  # Small sizes are cheap.
            for step in self._steps(tour.again(size, rng), LATER_STEP):
                yield step._replace(stage=Stage.SETTLED)

    def load_work(self, subproblem: Subproblem) -> float:
        return 1e5 + 5 * len(self.state)

    @property
    def longest_step(self) -> float:
        return self.gram.fetching_work(32)

    def halt(self, halted: bool) -> None:
        pass

    def walker(self, nbest: int) -> WideWalker:
        return WideWalker(self)
