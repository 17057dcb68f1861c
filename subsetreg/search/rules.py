"""Hierarchy and group limits: which subsets of terms are allowed."""

from functools import lru_cache

import numpy as np

from subsetreg.jit import compact
from subsetreg.jit.structs import FlagTable, IntTable, Struct
from subsetreg.search.problem import DROPPED, FIXED, FREE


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
