"""Subproblems, solutions and constraints, as every part of a search passes them around."""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from subsetreg.jit import compact
from subsetreg.jit.structs import IntTable, StateTable, Struct

FREE = 0
FIXED = 1
DROPPED = 2


def states(fixed: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    """Return each variable's state, from two masks. Fixing wins."""
    return np.where(fixed, FIXED, np.where(dropped, DROPPED, FREE)).astype(np.int8)


class Subproblem(NamedTuple):
    """Every subset that holds the fixed variables and none of the dropped."""

    state: np.ndarray  # FREE, FIXED or DROPPED for each variable
    lower_bounds: np.ndarray  # by size, a proven least loss; infinite where nothing can improve
    start: np.ndarray | None = None  # coefficients near its fit, if its engine has a use for them


class Solutions(NamedTuple):
    """Subsets with their accurate losses."""

    masks: np.ndarray
    size_classes: np.ndarray
    losses: np.ndarray

    def take(self, rows: np.ndarray) -> "Solutions":
        return Solutions(self.masks[rows], self.size_classes[rows], self.losses[rows])


def join(parts: list[Solutions]) -> Solutions:
    """Put several lists of subsets end to end."""
    return Solutions(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def solutions_of(subsets: list[tuple[np.ndarray, int, float]], variables: int) -> Solutions:
    """Put together the mask, size class and loss of each of some subsets."""
    masks = np.array([subset[0] for subset in subsets], bool).reshape(-1, variables)
    size_classes = np.array([subset[1] for subset in subsets], int)
    return Solutions(masks, size_classes, np.array([subset[2] for subset in subsets], float))


class SizeClasses(Protocol):
    """How subsets are sorted into size classes. Those of one size class are ranked by their loss alone."""

    sizes: np.ndarray  # of the subsets in each size class
    min_loss: float  # losses are at least this; those that reach it all tie
    most_ties: int  # past this many ties for a last place, only a strictly better subset counts

    def tie_tolerance(self, losses: np.ndarray) -> np.ndarray:
        """Return the distance within which two losses tie."""


def can_improve(subproblem: Subproblem, engine: SizeClasses, cutoff: np.ndarray) -> bool:
    """Return whether a subproblem can still hold a subset that meets its cutoff."""
    bounds = subproblem.lower_bounds[engine.sizes]
    return bool(((bounds <= cutoff) & (bounds < np.inf)).any())


class Constraints(Struct):
    """Constraints on terms."""

    requires: IntTable  # rows (term, a term that it needs)
    groups: StateTable  # groups by terms: 1 or -1 for a term that counts so, and otherwise 0
    counts: IntTable  # rows (least, most), by group

    @property
    def is_empty(self) -> bool:
        return not (len(self.groups) or len(self.requires))

    def allow(self, mask: np.ndarray) -> bool:
        """Return whether a subset keeps to the constraints."""
        if self.is_empty:
            return True
        held = self.groups[:, mask].sum(axis=1)
        within = (self.counts[:, 0] <= held) & (held <= self.counts[:, 1])
        return bool(within.all() and (mask[self.requires[:, 0]] <= mask[self.requires[:, 1]]).all())

    def as_groups(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all the constraints as `groups` and `counts`."""
        implied = np.zeros((len(self.requires), self.groups.shape[1]), np.int8)
        np.put_along_axis(implied, self.requires, np.array([-1, 1]), axis=1)
        counts = np.vstack([self.counts, np.tile([0, 1], (len(implied), 1))])
        return np.vstack([self.groups, implied]), counts

    def extreme(self, state: np.ndarray, costs: np.ndarray) -> np.ndarray | None:
        """Return the allowed subset of least cost, or None if there is none."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        groups, counts = self.as_groups()
        solution = milp(
            costs,
            integrality=np.ones(len(state)),
            bounds=Bounds(state == FIXED, state != DROPPED),
            constraints=LinearConstraint(groups, *counts.T),
        )
        return None if solution.x is None else solution.x > 0.5


@lru_cache(maxsize=16)
def no_constraints(terms: int) -> Constraints:
    """Allow every subset."""
    return Constraints(
        requires=np.empty((0, 2), np.int64),
        groups=np.empty((0, terms), np.int8),
        counts=np.empty((0, 2), np.int64),
    )


@compact
def propagate(constraints: Constraints, state: np.ndarray) -> int:
    """Fix and drop the free terms that the constraints decide.

    Return -1 if no subset is allowed, and otherwise a number of free terms that must yet go.
    """
    changed = True
    surplus = 0
    while changed:
        changed = False
        surplus = 0
        for pair in range(len(constraints.requires)):
            term, margin = constraints.requires[pair, 0], constraints.requires[pair, 1]
            if state[term] == FIXED and state[margin] == DROPPED:
                return -1
            if state[term] == FIXED and state[margin] == FREE:
                state[margin] = FIXED
                changed = True
            if state[term] == FREE and state[margin] == DROPPED:
                state[term] = DROPPED
                changed = True
        for group in range(len(constraints.groups)):
            signs = constraints.groups[group]
            fixed = 0
            rising = 0
            falling = 0
            for term in range(len(state)):
                fixed += int(signs[term]) * (state[term] == FIXED)
                rising += signs[term] > 0 and state[term] == FREE
                falling += signs[term] < 0 and state[term] == FREE
            least, most = constraints.counts[group, 0], constraints.counts[group, 1]
            if fixed - falling > most or fixed + rising < least:
                return -1
            with_all = fixed + rising - falling
            surplus = max(surplus, with_all - most, least - with_all)
            is_full = fixed - falling == most
            if rising + falling and (is_full or fixed + rising == least):
                changed = True
                for term in range(len(state)):
                    if signs[term] and state[term] == FREE:
                        state[term] = DROPPED if is_full == (signs[term] > 0) else FIXED
    return surplus
