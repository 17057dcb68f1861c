"""The search over any model that the driver solves."""

from collections.abc import Iterator

import numpy as np

from subsetreg.parallel import Control
from subsetreg.search.cells import GRACE
from subsetreg.search.engine import Step
from subsetreg.search.nested.fits import Fits
from subsetreg.search.nested.local import Stepper
from subsetreg.search.nested.walker import NestedWalker
from subsetreg.search.pool import Pool
from subsetreg.search.problem import Found, Subproblem, gathered
from subsetreg.search.regression import Polished, Regressions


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
        nothing = gathered([], len(self.state))
        yield Step(0, nothing)
        start = None
        for mask, cell in self.chain(self):
            if cell >= 0 and wanted[cell]:
                trial = self.fit(mask, start)
                start = trial.estimate
                yield Step(self.fit_work, trial.found or nothing)

    def improvements(self, pool: Pool) -> Iterator[Step]:
        return Stepper(self, pool).steps()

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
