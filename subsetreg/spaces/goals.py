"""What a search of a space is asked for, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from subsetreg.arguments import choice
from subsetreg.criteria import Penalty
from subsetreg.search.reporting import Stop

EXACT = "exact"
LOCAL = "local"


def read_method(method: Any) -> str:
    """Check a `method` argument. leaps calls an exact search exhaustive."""
    exhaustive = isinstance(method, str) and method == "exhaustive"
    return EXACT if exhaustive else choice(method, "method", [EXACT, LOCAL])


@dataclass
class Goal:
    """Keep the `nbest` lowest criteria (deviances, without a penalty), of each size or overall."""

    nbest: int
    by_size: bool
    penalty: Penalty | None = None
    delta: float = np.inf
    tolerance: np.ndarray | float = 0.0  # by size, if that is how subsets compete
    with_forced: bool = False  # admit the forced candidates alone, whatever the range of sizes
    size_costs: np.ndarray | None = None  # by size, added to a penalty that is not a function


class Subsets(NamedTuple):
    """Subsets, by size (if that is how they compete) and then best first."""

    masks: np.ndarray  # of the candidates
    ranks: np.ndarray  # numbers of coefficients
    deviances: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return self.masks.sum(axis=1)

    def take(self, rows: Any) -> "Subsets":
        return Subsets(self.masks[rows], self.ranks[rows], self.deviances[rows])

    @classmethod
    def joined(cls, parts: Sequence["Subsets"]) -> "Subsets":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Answer(NamedTuple):
    """What a search of a space found."""

    subsets: list[Subsets]  # for each goal
    optimal: bool
    gap: float | None
    method: str = EXACT  # or LOCAL, or one of the greedy methods of `search.stepwise`
    nested: bool = False  # whether a greedy search reported only its path
    stopped: Stop | None = None
    sound: np.ndarray | None = None  # which subsets of the first goal are known to fit well
    winners: Subsets | None = None  # those of named criteria that the first goal did not keep
