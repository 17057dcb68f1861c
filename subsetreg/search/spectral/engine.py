"""The multivariate problem that the driver solves."""

from collections.abc import Iterator

import numpy as np

from subsetreg.search.engine import Step
from subsetreg.search.pool import Pool
from subsetreg.search.problem import DROPPED, Found, Subproblem
from subsetreg.search.spectral.heuristics import Climber
from subsetreg.search.spectral.subsets import SpectralSubsets
from subsetreg.search.spectral.walker import SpectralWalker

LOCAL_SEARCH_FROM = 32  # With fewer variables, the tree finds good subsets sooner by itself.


class SpectralSearch(SpectralSubsets):
    """The engine of `eleaps`."""

    def root(self) -> Subproblem:
        return Subproblem(self.state, np.where(self.wanted, self.floor, np.inf))

    def seeds(self, wanted: np.ndarray) -> Iterator[Step]:
        sizes = self.sizes[self.wanted & (self.sizes < len(self.path))]
        yield Step(0, Found(self.place < sizes[:, None], sizes, self.path[sizes]))

    def improvements(self, pool: Pool) -> Iterator[Step]:
        for size in self.sizes[self.wanted][:60] if len(self.order) >= LOCAL_SEARCH_FROM else ():
            climber = Climber(self.target, self.state, size, 0, self.order[:size])
            while climber.improve_once():
                yield Step(1e5 + 50 * size * len(self.state), self.rescore(climber.mask()[None]))

    def load_work(self, subproblem: Subproblem) -> float:
        return 2e5 + np.count_nonzero(subproblem.state != DROPPED) ** 3 / 4

    @property
    def longest_step(self) -> float:
        return self.load_work(self.root())

    def halt(self, halted: bool) -> None:
        pass

    def walker(self, nbest: int) -> SpectralWalker:
        return SpectralWalker(self, nbest)
