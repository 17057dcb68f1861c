"""The search over any model that the driver solves."""

from collections.abc import Iterator

import numpy as np

from subsetreg.parallel import Control
from subsetreg.search.cells import GRACE
from subsetreg.search.engine import Step, head_start
from subsetreg.search.generic import NestedWalker
from subsetreg.search.nested.fits import Fits
from subsetreg.search.nested.local import Stepper
from subsetreg.search.pool import Pool
from subsetreg.search.problem import Found, Subproblem, gathered
from subsetreg.search.regression import Polished, Regressions

SEEDS = 4  # At a time, where a fit is less work than LIGHT.
LIGHT = 1e6


class Nested(Fits):
    """Subsets of the terms of any model. `fit_count` is the number of fits that it has made."""

    @classmethod
    def accepts(cls, problem: Regressions) -> bool:
        return True

    @property
    def longest_step(self) -> float:
        return self.fit_work

    def load_work(self, subproblem: Subproblem) -> float:
        return 0.0

    def root(self) -> Subproblem:
        bounds = np.full(self.sizes[-1] + 1, np.inf)
        bounds[self.sizes[self.possible]] = 0
        return Subproblem(self.state, bounds)

    def seeds(self, wanted: np.ndarray) -> Iterator[Step]:
        at_once = SEEDS if self.fit_work < LIGHT else 1
        batch = []
        start = None
        for mask, cell in self.chain(self):
            if cell >= 0 and wanted[cell]:
                trial = self.fit(mask, start)
                start = trial.estimate if trial.converged else None
                if trial.found is not None:
                    batch.append((mask, trial.cell, trial.loss))
            if len(batch) == at_once:
                yield Step(at_once * self.fit_work, gathered(batch, len(mask)))
                batch = []
        yield Step(len(batch) * self.fit_work, gathered(batch, len(self.state)))

    def improvements(self, pool: Pool) -> Iterator[Step]:
        yield from head_start(self, 100 * self.fit_work)
        yield from Stepper(self, pool).steps()

    def halt(self, halted: bool) -> None:
        pass

    def walker(self, nbest: int) -> NestedWalker:
        return NestedWalker(self)

    def polished(self, found: Found, control: Control) -> Polished:
        losses = found.losses.copy()
        converged = True
        for row, mask in enumerate(found.masks):
            if control.time_left < -GRACE:
                break
            trial = self.fit_afresh(mask)
            if trial.converged and trial.loss <= losses[row] + 100 * self.noise(losses[row]):
                losses[row] = trial.loss
            else:
                converged = False
        return Polished(losses, converged)
