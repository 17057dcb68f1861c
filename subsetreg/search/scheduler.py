"""The work beside the tree, and the share that each kind gets."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from subsetreg.search.closing import Closing
from subsetreg.search.engine import Engine, Stage, Step
from subsetreg.search.forecast import Forecast
from subsetreg.search.pool import Pool

QUIET = 1.5e9  # The tree's work before it is measured, unless a time limit is near.
FIRM = 7  # The firmness of an estimate. Less is enough to show that the work exceeds FAR.
FAR = 1e12


@dataclass
class Chore:
    """Steps that get `share` units of work for each unit of the tree's."""

    steps: Iterator[Step]
    share: float = 0.0
    credit: float = 0.0
    busy: bool = False


class Chores:
    """A local search, a forecast, and passes that close the gap. The caller holds a lock."""

    def __init__(
        self, engine: Engine, pool: Pool, nbest: int, improvements: Iterator[Step], seconds: float
    ) -> None:
        self.forecast = Forecast(engine, pool, nbest)
        self.closing = Closing(engine, pool, nbest)
        self.limited = seconds < np.inf
        self.improving = Chore(improvements, credit=1.0)
        # Against the clock, good subsets come before a first step of the tree that may be long.
        if self.limited:
            self.improving.credit += 20 * engine.longest_step
        self.sampling = Chore(self.forecast.steps())
        self.passing = Chore(self.closing.steps())
        self.chores = [self.improving, self.sampling, self.passing]
        self.stage = Stage.FIRST
        self.quiet = min(QUIET, 1e9 * seconds / 25)
        self.done = 0.0  # the tree's work

    @property
    def left(self) -> float | None:
        """The tree's work that is still to do, if there is an estimate."""
        sampled = self.forecast.total
        grown = self.closing.total
        if sampled is None:  # Part of a sample is enough to show that very much is left.
            sampled = self.forecast.partial if self.forecast.partial > 1e4 * self.done else None
        # Samples usually fall short, and the growth of the passes can overshoot by far.
        if sampled is not None and grown is not None:
            total = max(sampled, min(grown, 100 * sampled))
        elif sampled is not None and (sampled > FAR or self.forecast.firmness >= FIRM):
            total = sampled
        else:
            return None
        return total - self.done if total > 1.5 * self.done else None  # The tree has outrun it.

    @property
    def least_left(self) -> float:
        """What the samples so far put as the work still to do. It is usually too low."""
        return max(self.forecast.total or 0.0, self.forecast.partial) - self.done

    def _shares(self, affordable: float) -> tuple[float, float, float]:
        """Give the shares of local search, sampling and passes. A proof within reach comes first."""
        if self.done < self.quiet:
            return 1 / 32, 0.0, 0.0
        left = self.left
        if left is None and self.limited:
            doubt = min(self.done / 1e9, 1.0)
            return 1 / 16 + doubt, 1 / 16 + doubt / 2, doubt / 2
        if left is None:
            return 1 / 32, 1 / 2, 1 / 8
        if not self.limited:
            return (1 / 4, 1 / 8, 1 / 4) if left > 30 * self.done else (1 / 32, 1 / 64, 1 / 32)
        if left < 2 * affordable:
            return 1 / 32, 1 / 64, 1 / 32
        if left < 10 * affordable:
            return 1 / 8, 1 / 32, 1 / 4
        if self.stage != Stage.SETTLED:
            return 6.0, 1 / 4, 4.0
        # An estimate can be far too high, so the tree's part grows as the others' returns fall.
        fading = min(QUIET / self.done, 1.0)
        return fading, 1 / 8, 1 + fading

    def pay(self, work: float, affordable: float) -> None:
        """Credit the chores for work on the tree, of which `affordable` more may be waited for."""
        self.done += work
        local, sampling, passing = self._shares(affordable)
        urgent = {Stage.FIRST: 1.0}
        if self.limited:  # A stopped search should not lose to stepwise selection.
            urgent |= {Stage.FORWARD: 1.0, Stage.BACKWARD: 0.25}
        self.improving.share = max(local, urgent.get(self.stage, 0.0))
        self.sampling.share = sampling
        self.passing.share = passing
        for chore in self.chores:
            chore.credit = min(chore.credit + chore.share * work, 1e8)

    def take(self) -> Chore | None:
        """Give the idle chore that has waited longest, if any has credit."""
        due = [chore for chore in self.chores if chore.credit > 0 and not chore.busy]
        if not due:
            return None
        chore = max(due, key=lambda chore: chore.credit / (chore.share + 1e-9))
        chore.busy = True
        return chore

    def settle(self, chore: Chore, step: Step | None) -> None:
        """Take back a chore after a step, or after its last if that is None."""
        chore.busy = step is None
        if step is not None:
            chore.credit -= step.work
        if chore is self.improving:
            stage = Stage.SETTLED if step is None else step.stage
            if self.stage == Stage.FIRST and stage != Stage.FIRST:
                chore.credit = -4e6  # A short search ends before the later stages begin.
            self.stage = stage
