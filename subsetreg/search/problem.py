"""What the driver asks of an exact engine."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

FREE, FIXED, DROPPED = 0, 1, 2


class Subproblem(NamedTuple):
    """Every subset that holds the fixed variables and none of the dropped."""

    state: np.ndarray  # FREE, FIXED or DROPPED for each variable
    bounds: np.ndarray  # by size, a proven least loss; infinite where nothing can improve


class Found(NamedTuple):
    """Subsets with their accurate losses."""

    masks: np.ndarray
    cells: np.ndarray
    losses: np.ndarray

    def take(self, rows: np.ndarray) -> "Found":
        return Found(self.masks[rows], self.cells[rows], self.losses[rows])


def join(parts: list[Found]) -> Found:
    """Put several lists of subsets end to end."""
    return Found(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


class Walker(Protocol):
    """One thread's buffers and place in the tree. Limits are losses to beat, by cell."""

    def load(self, subproblem: Subproblem, limit: np.ndarray) -> list[Subproblem]:
        """Begin a subproblem, or give the parts that replace it."""

    def advance(self, limit: np.ndarray, budget: int) -> tuple[int, Found | None]:
        """Do about `budget` nanoseconds of work, by count. Give the amount and what was found."""

    @property
    def busy(self) -> bool:
        """Whether the loaded subproblem has open nodes."""

    def pending(self) -> Iterator[Subproblem]:
        """List what is still open, the largest part first."""

    def hurry(self) -> None:
        """Ask, from another thread, that the present `advance` return soon."""

    def cede(self) -> None:
        """Forget the first part that `pending` lists."""


class Engine(Protocol):
    """A problem for the driver. Subsets of one cell are ranked by their loss alone."""

    sizes: np.ndarray  # of the subsets in each cell
    floor: float  # losses are at least this; those that reach it all tie
    most_ties: int  # past this many ties for a last place, only a strictly better subset counts

    def root(self) -> Subproblem:
        """Give the whole problem."""

    def seeds(self) -> Iterator[Found]:
        """Give a subset of every size quickly, the small ones first."""

    def improvements(self, limit: np.ndarray) -> Iterator[Found]:
        """Give better subsets by local search, a little at a time."""

    def noise(self, losses: np.ndarray) -> np.ndarray:
        """Give the distance within which two losses tie."""

    def walker(self, nbest: int) -> Walker:
        """Make a walker. It may skip all but the `nbest` best of a cell, unless that is 0."""


def is_live(subproblem: Subproblem, engine: Engine, limit: np.ndarray) -> bool:
    """Tell whether a subproblem can still hold a subset that meets its limit."""
    bounds = subproblem.bounds[engine.sizes]
    return bool(((bounds <= limit) & (bounds < np.inf)).any())
