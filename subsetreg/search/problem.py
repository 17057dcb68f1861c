"""Subproblems, solutions and constraints, as every part of a search passes them around."""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from subsetreg.jit import compact
from subsetreg.jit.structs import FlagTable, IntTable, Struct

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


class Rules(Struct):
    """Constraints on terms."""

    needs: IntTable  # rows (term, a term that it needs)
    groups: FlagTable  # booleans, groups by terms
    counts: IntTable  # rows (least, most), by group

    def allow(self, mask: np.ndarray) -> bool:
        """Tell whether a subset keeps to the rules."""
        if not (len(self.groups) or len(self.needs)):
            return True
        held = (self.groups & mask).sum(axis=1)
        within = (self.counts[:, 0] <= held) & (held <= self.counts[:, 1])
        return bool(within.all() and (mask[self.needs[:, 0]] <= mask[self.needs[:, 1]]).all())

    def extreme(self, state: np.ndarray, costs: np.ndarray) -> np.ndarray | None:
        """Give the allowed subset of least cost, or None if there is none."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        implied = np.zeros((len(self.needs), len(state)))
        np.put_along_axis(implied, self.needs, np.array([-1.0, 1.0]), axis=1)
        low, high = np.vstack([self.counts, np.tile([0, 1], (len(implied), 1))]).T
        solution = milp(
            costs,
            integrality=np.ones(len(state)),
            bounds=Bounds(state == FIXED, state != DROPPED),
            constraints=LinearConstraint(np.vstack([self.groups, implied]), low, high),
        )
        return None if solution.x is None else solution.x > 0.5


@lru_cache(maxsize=16)
def no_rules(terms: int) -> Rules:
    """Allow every subset."""
    return Rules(
        needs=np.empty((0, 2), np.int64),
        groups=np.empty((0, terms), bool),
        counts=np.empty((0, 2), np.int64),
    )


@compact
def propagate(rules: Rules, state: np.ndarray) -> int:
    """Fix and drop the free terms that the rules decide.

    Give -1 if no subset is allowed, and otherwise a number of free terms that must yet go.
    """
    changed = True
    surplus = 0
    while changed:
        changed = False
        surplus = 0
        for pair in range(len(rules.needs)):
            term, margin = rules.needs[pair, 0], rules.needs[pair, 1]
            if state[term] == FIXED and state[margin] == DROPPED:
                return -1
            if state[term] == FIXED and state[margin] == FREE:
                state[margin] = FIXED
                changed = True
            if state[term] == FREE and state[margin] == DROPPED:
                state[term] = DROPPED
                changed = True
        for group in range(len(rules.groups)):
            fixed = 0
            possible = 0
            for term in range(len(state)):
                fixed += rules.groups[group, term] and state[term] == FIXED
                possible += rules.groups[group, term] and state[term] != DROPPED
            least, most = rules.counts[group, 0], rules.counts[group, 1]
            if fixed > most or possible < least:
                return -1
            surplus = max(surplus, possible - most)
            if fixed < possible and (fixed == most or possible == least):
                changed = True
                for term in range(len(state)):
                    if rules.groups[group, term] and state[term] == FREE:
                        state[term] = DROPPED if fixed == most else FIXED
    return surplus
