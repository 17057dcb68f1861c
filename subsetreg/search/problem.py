"""Subproblems and subsets, as every part of a search passes them around."""

from typing import NamedTuple, Protocol

import numpy as np

FREE = 0
FIXED = 1
DROPPED = 2


def states(fixed: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    """Give each variable's state, from two masks. Fixing wins."""
    return np.where(fixed, FIXED, np.where(dropped, DROPPED, FREE)).astype(np.int8)


class Subproblem(NamedTuple):
    """Every subset that holds the fixed variables and none of the dropped."""

    state: np.ndarray  # FREE, FIXED or DROPPED for each variable
    bounds: np.ndarray  # by size, a proven least loss; infinite where nothing can improve
    start: np.ndarray | None = None  # coefficients near its fit, if its engine has a use for them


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


def gathered(subsets: list[tuple[np.ndarray, int, float]], variables: int) -> Found:
    """Put together the mask, cell and loss of each of some subsets."""
    masks = np.array([subset[0] for subset in subsets], bool).reshape(-1, variables)
    cells = np.array([subset[1] for subset in subsets], int)
    return Found(masks, cells, np.array([subset[2] for subset in subsets], float))


class Cells(Protocol):
    """How subsets are sorted into cells. Those of one cell are ranked by their loss alone."""

    sizes: np.ndarray  # of the subsets in each cell
    floor: float  # losses are at least this; those that reach it all tie
    most_ties: int  # past this many ties for a last place, only a strictly better subset counts

    def noise(self, losses: np.ndarray) -> np.ndarray:
        """Give the distance within which two losses tie."""


def is_live(subproblem: Subproblem, engine: Cells, limit: np.ndarray) -> bool:
    """Tell whether a subproblem can still hold a subset that meets its limit."""
    bounds = subproblem.bounds[engine.sizes]
    return bool(((bounds <= limit) & (bounds < np.inf)).any())
