"""What the driver asks of an exact engine."""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from subsetreg.search.pool import Pool
from subsetreg.search.problem import Cells, Found, Subproblem, is_live


class Stage(IntEnum):
    """How far a local search has come."""

    FIRST = 0  # It is finding the first good subsets, without which a tree prunes little.
    FORWARD = 1  # It is going stepwise from the smallest subset.
    BACKWARD = 2  # It is going stepwise from the largest.
    ROAMING = 3
    SETTLED = 4  # It has long gained nothing.


class Step(NamedTuple):
    """A short piece of work beside the tree. A unit of work is near 1 ns."""

    work: float
    found: Found | None
    stage: Stage = Stage.FIRST


class Walker(Protocol):
    """One thread's buffers and place in the tree. Limits are losses to beat, by cell."""

    @property
    def unsettled(self) -> Sequence[Subproblem]:
        """The parts that it gave up, because their fits could not be trusted."""

    def load(self, subproblem: Subproblem, limit: np.ndarray) -> list[Subproblem]:
        """Begin a subproblem in place of any other, or give the parts that replace it."""

    def advance(self, limit: np.ndarray, budget: int) -> tuple[int, Found | None]:
        """Do about `budget` work. Give the amount and what was found."""

    @property
    def busy(self) -> bool:
        """Whether the loaded subproblem has open nodes."""

    def pending(self) -> Iterator[Subproblem]:
        """List what is still open, the largest part first."""

    def hurry(self) -> None:
        """Ask, from another thread, that the present `advance` return soon."""

    def cede(self) -> None:
        """Forget the first part that `pending` lists."""


class Engine(Cells, Protocol):
    """A problem for the driver."""

    def load_work(self, subproblem: Subproblem) -> float:
        """Give the work of loading a subproblem."""

    @property
    def longest_step(self) -> float:
        """Roughly the most work that one call of a kernel cannot hand back, unless halted."""

    def root(self) -> Subproblem:
        """Give the whole problem."""

    def seeds(self, wanted: np.ndarray) -> Iterator[Step]:
        """Give a subset of every size that has a wanted cell, quickly, the small ones first."""

    def improvements(self, pool: Pool) -> Iterator[Step]:
        """Give better subsets by local search. Each step's finds are offered before the next."""

    def halt(self, halted: bool) -> None:
        """Make long steps on other threads give up at once, or let them run again."""

    def walker(self, nbest: int) -> Walker:
        """Make a walker. It may skip all but the `nbest` best of a cell, unless that is 0."""


def head_start(engine: Engine, work: float) -> Iterator[Step]:
    """Keep a local search waiting, where the tree's steps are so short that it may end first."""
    if engine.longest_step < 5e6:
        yield Step(work, None)


def walk_briefly(
    engine: Engine, walker: Walker, stack: list[Subproblem], limit: np.ndarray
) -> Step:
    """Work for a moment on a walker's subproblem or, if it has none, on the top of a stack."""
    if walker.busy:
        return Step(*walker.advance(limit, 5_000_000))
    part = stack.pop()
    if not is_live(part, engine, limit):
        return Step(10_000, None)
    stack += walker.load(part, limit)
    return Step(10_000 + engine.load_work(part), None)
