"""The local search of a wide likelihood, as the driver takes it."""

from collections.abc import Iterator

import numpy as np

from subsetreg.parallel import Control, serial_algebra
from subsetreg.search.cells import GRACE
from subsetreg.search.engine import Stage, Step, Walker
from subsetreg.search.pool import Pool
from subsetreg.search.problem import FREE, Found, Subproblem
from subsetreg.search.regression import Polished, Regressions
from subsetreg.search.working.rowwise import Rowwise
from subsetreg.search.working_fits import Trial, Trials
from subsetreg.search.working_set import Climber

WIDE_FROM = 300  # Free terms.
LARGEST_SHARE = 0.25  # Of those, in the largest subset.
ONE_CLIMB_FROM = 1500  # Free terms, below which the search goes on after its first climb.
EFFORT = 4e8  # The work until which it does.


class WorkingSet(Trials):
    """Subsets of a few among very many terms, with no rules between them, and no proof."""

    @classmethod
    def accepts(cls, problem: Regressions) -> bool:
        model = problem.model
        free = int(np.count_nonzero(problem.state == FREE))
        return (
            problem.is_local
            and free >= WIDE_FROM
            and min(problem.nmax, problem.most) <= LARGEST_SHARE * free
            and not (len(problem.rules.needs) or len(problem.rules.groups))
            and isinstance(model, Rowwise)
            and model.weak_bounds is None
        )

    def __init__(self, problem: Regressions) -> None:
        with serial_algebra:
            super().__init__(problem)
        self.is_limited = problem.control.timelimit is not None

    @property
    def longest_step(self) -> float:
        return float(self.store.rough.size)

    def seeds(self, wanted: np.ndarray) -> Iterator[Step]:
        """Add terms in the order of their first gains. With no time limit, one subset is enough."""
        sizes = self.sizes[wanted]
        last = sizes.max() if self.is_limited else sizes.min()
        with serial_algebra:
            trial = self.forced_alone()
        yield Step(0.0, self.found([trial]))
        if self.sizes[trial.cell] >= last:
            return
        for term in self._ranked_at(trial):
            began = self.work
            grown = tuple(sorted((*trial.terms, term)))
            with serial_algebra:
                larger = self.fit(grown, self.flat, is_perfect=self.is_perfect(trial))
            if larger is not None:
                trial = larger
                yield Step(self.work - began, self.found([trial]))
            if self.sizes[trial.cell] >= last or self.ranks[trial.cell] >= self.most:
                return

    @serial_algebra
    def _ranked_at(self, trial: Trial) -> list[int]:
        """List the free terms, by what each of their columns would add to a fit."""
        gains = self.gains(self.moves(trial, self.quadratic(trial)), self.everything)[0]
        terms = self.everything.terms
        terms = terms[np.argsort(-gains / self.widths[terms], kind="stable")]
        return terms[~self.forced[terms]].tolist()

    def improvements(self, pool: Pool) -> Iterator[Step]:
        effort = EFFORT if len(self.free) < ONE_CLIMB_FROM else 0.0
        for contest in pool.contests:
            yield from Climber(self, pool, contest).steps(effort)
        yield Step(0.0, None, Stage.SETTLED)

    @serial_algebra
    def polished(self, found: Found, control: Control) -> Polished:
        losses = found.losses.copy()
        converged = True
        sound = np.zeros(len(losses), bool)
        for row in np.flatnonzero(losses > self.floor):
            if control.time_left < -GRACE:
                break
            fit = self.afresh(found.masks[row])
            if fit.converged and fit.loss <= losses[row] + 100 * self.noise(losses[row]):
                losses[row] = max(fit.loss, self.floor)
                sound[row] = fit.sound
            else:
                converged = False
        return Polished(losses, converged, sound)

    def halt(self, halted: bool) -> None:
        pass

    def load_work(self, subproblem: Subproblem) -> float:
        return 0.0

    def root(self) -> Subproblem:
        raise NotImplementedError("A working set proves nothing, so it has no tree.")

    def walker(self, nbest: int) -> Walker:
        raise NotImplementedError("A working set proves nothing, so it has no tree.")
