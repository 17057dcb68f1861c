"""Estimates the work of a whole tree from a sample of its nodes.

This is stratified sampling (Chen 1992), which refines Knuth's (1975) random path. Subproblems that
look alike form a stratum. One of each is searched a little, and stands for them all. The estimate
has no bias, but is usually too low for a tree whose work lies in a few rare branches.
"""

from collections.abc import Iterator

import numpy as np

from subsetreg.search.engine import Engine, Step, Walker
from subsetreg.search.pool import Pool
from subsetreg.search.problem import FIXED, FREE, Subproblem, is_live

PROBE = 100_000  # Work in each subproblem sampled.
PART = 20_000  # The work of listing one open part, in Python.
BEYOND = 1e21  # Work that would take thousands of years. A sample goes no further.
CHEAP = 1e8  # After a sample that cost less, the next has finer strata.


class Forecast:
    """Estimates of a tree's work, under the pool's limits."""

    def __init__(self, engine: Engine, pool: Pool, nbest: int) -> None:
        self.engine = engine
        self.pool = pool
        self.nbest = nbest
        self.rng = np.random.default_rng(0)
        self.fineness = 0.125  # strata for each doubling of the variables that can still be kept
        self.samples: list[tuple[float, float]] = []  # each estimate, and its fineness
        self.partial = 0.0  # what the sample in progress has added up so far
        self.total: float | None = None  # the samples' mean
        self.firmness = 0.0  # the sum of their finenesses

    def _stratum(self, part: Subproblem) -> tuple[int, int]:
        room = np.flatnonzero(part.bounds < np.inf)[-1] - np.count_nonzero(part.state == FIXED)
        free = np.count_nonzero(part.state == FREE)
        return int(free), int(self.fineness * np.log2(max(room, 1)))

    def _sample(self, walker: Walker) -> Iterator[Step]:
        root = self.engine.root()
        strata = {self._stratum(root): (root, 1.0)}
        self.partial = 0.0
        while strata and self.partial < BEYOND:
            part, weight = strata.pop(max(strata))
            limit = self.pool.limit
            parts = walker.load(part, limit)
            loading = self.engine.load_work(part)
            work = 0
            found = None
            if walker.busy:
                work, found = walker.advance(limit, PROBE)
                parts += walker.pending()
            self.partial += weight * (work or loading)  # The tree itself loads only to split.
            for child in parts:
                if is_live(child, self.engine, limit):
                    stratum = self._stratum(child)
                    other, before = strata.get(stratum, (child, 0.0))
                    kept = child if self.rng.random() * (before + weight) < weight else other
                    strata[stratum] = kept, before + weight
            yield Step(work + loading + PART * (len(parts) + 4), found)

    def steps(self) -> Iterator[Step]:
        """Take samples without end."""
        walker = self.engine.walker(self.nbest)
        while True:
            places = self.pool.leaders.digest()
            cost = 0.0
            for step in self._sample(walker):
                cost += step.work
                yield step
            if self.pool.leaders.digest() != places:  # Earlier samples were of a larger tree.
                del self.samples[: (len(self.samples) + 1) // 2]
            self.samples = [*self.samples[-100:], (self.partial, self.fineness)]
            estimates, weights = np.transpose(self.samples)
            self.total = float(np.average(estimates, weights=weights))
            self.firmness = float(weights.sum())
            if cost < CHEAP:
                self.fineness = min(2 * max(self.fineness, 0.5), 8)
