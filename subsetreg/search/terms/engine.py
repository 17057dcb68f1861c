"""The search over terms that the driver solves."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from subsetreg.parallel import Control
from subsetreg.search.cells import GRACE
from subsetreg.search.engine import Step, head_start
from subsetreg.search.local_search import LocalSearch
from subsetreg.search.ols.columns import least_rss
from subsetreg.search.pool import Pool
from subsetreg.search.problem import Found, Subproblem, gathered
from subsetreg.search.regression import Polished, Regressions
from subsetreg.search.terms.subsets import Compiled, TermSubsets
from subsetreg.search.terms.terrain import TermTerrain
from subsetreg.search.terms.walker import TermWalker
from subsetreg.solvers.glm import Fitter

SEEDS = 14  # At a time.
POLISHING = 2e6  # Roughly the work of one Newton step on all the subsets that are fitted at a time.


class TermSearch(TermSubsets):
    """Subsets of the terms of a model that the kernels can fit."""

    @classmethod
    def accepts(cls, problem: Regressions) -> bool:
        return isinstance(problem.model, Compiled)

    @cached_property
    def longest_step(self) -> float:
        return len(self.data.y) * min(len(self.data.x), self.terms.rows) ** 2 / 4

    @cached_property
    def own_fitter(self) -> Fitter:
        """For the seeds and, once they are done with, the winners."""
        return self.fitter()

    def root(self) -> Subproblem:
        bounds = np.full(self.sizes[-1] + 1, np.inf)
        least = least_rss(self.data.x, self.data.y) if self.data.linear else 0
        bounds[self.sizes[self.possible]] = least
        return Subproblem(self.state, bounds)

    def seeds(self, wanted: np.ndarray) -> Iterator[Step]:
        fitter = self.own_fitter
        batch: list[tuple[np.ndarray, int, float]] = []
        start = None
        counted = 0.0
        spell = 1.5e6  # Later ones are shorter, as the seeds may by then have ceased to help.
        for mask, cell in self.chain(fitter):
            if cell >= 0 and wanted[cell]:
                loss, _, _, start = fitter.fit(self.columns(mask), start)
                if loss < np.inf and not self.data.halted:
                    batch.append((mask, cell, loss))
            if len(batch) == SEEDS or fitter.work + self.longest_step / 10 > counted + spell:
                yield Step(fitter.work - counted, gathered(batch, len(mask)))
                batch = []
                spell = 5e5
                counted = fitter.work
        yield Step(fitter.work - counted, gathered(batch, len(self.state)))

    def improvements(self, pool: Pool) -> Iterator[Step]:
        yield from head_start(self, 2e7)
        yield from LocalSearch(TermTerrain(self), pool).steps()

    def load_work(self, subproblem: Subproblem) -> float:
        return 0.0

    def halt(self, halted: bool) -> None:
        self.data.halted = halted

    def walker(self, nbest: int) -> TermWalker:
        return TermWalker(self, nbest)

    def polished(self, found: Found, control: Control) -> Polished:
        fitter = self.own_fitter
        losses = found.losses.copy()
        converged = True
        sound = np.zeros(len(losses), bool)
        step = int(POLISHING / (self.longest_step + 1e4)) + 1
        for start in range(0, len(losses), step):
            if control.time_left < -GRACE:
                break
            rows = slice(start, start + step)
            held = found.masks[rows][:, self.owner] | (self.owner < 0)
            fresh, finished, sound[rows] = fitter.fit_each(held)
            # The search may have had a better start.
            repeated = self.data.convex | (fresh <= losses[rows] * (1 + 1e-6) + 100 * self.floor)
            converged &= bool((finished & repeated).all())
            losses[rows] = fresh
        return Polished(losses, converged, sound)
