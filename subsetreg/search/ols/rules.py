"""Constraints on a few columns, for kernels that know of none.

A subproblem is split until no rule hangs on a column that matters. The subsets that break the
remaining rules are few, and are sifted out as they are found.
"""

import numpy as np

from subsetreg.search.problem import DROPPED, FIXED, FREE, Constraints

MOST_RULED = 16  # columns


def are_few(constraints: Constraints) -> bool:
    ruled = {*constraints.requires.ravel(), *np.flatnonzero(constraints.groups.any(axis=0))}
    return len(ruled) <= MOST_RULED


class Rules:
    """Constraints on an engine's variables, of which the first `skip` are no candidates."""

    def __init__(self, constraints: Constraints, skip: int) -> None:
        self.constraints = Constraints(
            requires=constraints.requires + skip,
            groups=np.pad(constraints.groups, [(0, 0), (skip, 0)]),
            counts=constraints.counts,
        )
        signs, counts = self.constraints.as_groups()
        self.signs = signs.astype(float)
        self.least, self.most = counts.T

    def allow(self, masks: np.ndarray) -> np.ndarray:
        """Mark the subsets that keep to them."""
        held = masks @ self.signs.T
        return ((self.least <= held) & (held <= self.most)).all(axis=-1)

    def settled(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return a state with all that follows from it, and mark the free variables of open rules.

        None means that it has no subset.
        """
        while True:
            free = self.signs * (state == FREE)
            held = self.signs @ (state == FIXED)
            lowest = held - (free < 0).sum(axis=1)
            highest = held + (free > 0).sum(axis=1)
            if (lowest > self.most).any() or (highest < self.least).any():
                return None
            pushes = free * (1 * (highest == self.least) - (lowest == self.most))[:, None]
            if not pushes.any():
                return state, free[(lowest < self.least) | (highest > self.most)].any(axis=0)
            state = np.where(pushes.max(axis=0) > 0, FIXED, state)
            state = np.where(pushes.min(axis=0) < 0, DROPPED, state).astype(np.int8)

    def path(self, fixed: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Add variables in an order, but for those that would break a rule. Return each subset."""
        masks = [fixed]
        is_allowed = self.allow(fixed)
        for variable in order[~fixed[order]]:
            grown = masks[-1].copy()
            grown[variable] = True
            if (is_grown_allowed := self.allow(grown)) or not is_allowed:
                masks.append(grown)
                is_allowed = is_grown_allowed
        return np.array(masks)
