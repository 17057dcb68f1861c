"""Local improvement and simulated annealing. Kernels work in short spells, so Ctrl-C is heard."""

from typing import NamedTuple

import numpy as np

from subsetreg.jit import kernel, subroutine
from subsetreg.jit.lanes import padded
from subsetreg.parallel import check_cancelled
from subsetreg.search.problem import FIXED, FREE
from subsetreg.search.spectral.criteria import Objective, new_scratch, quality
from subsetreg.search.spectral.swaps import (
    LOSSES,
    Position,
    between,
    refactor,
    score_swaps,
    uniform,
)
from subsetreg.search.tree import swap

SPELL = 50_000_000  # Arithmetic for one call of a kernel.


class Schedule(NamedTuple):
    """How annealing cools."""

    steps: int
    temperature: float
    cooling: float
    every: int


@subroutine
def shuffle(position: Position) -> None:
    """Choose the free members at random."""
    for i in range(position.fixed, position.size):
        swap(position.variables, i, between(position, i, len(position.variables)))


@kernel
def _start(target: Objective, position: Position, at_random: bool) -> None:
    for _ in range(200):  # A singular matrix may have few regular subsets.
        if at_random:
            shuffle(position)
        refactor(target, position)
        if position.status[0] < np.inf or not at_random:
            break


@subroutine
def climb(target: Objective, position: Position) -> bool:
    """Try each outside variable in place of each member, making the best swap if it helps."""
    k = position.size
    losses = position.vectors[LOSSES]
    changed = False
    for outside in range(k, len(position.variables)):
        score_swaps(target, position, position.variables[outside], position.fixed, k)
        best = position.fixed
        before = position.status[0]
        for i in range(position.fixed, k):
            best = i if losses[i] < losses[best] else best
        if losses[best] + 1e-12 * abs(losses[best]) < before:
            swap(position.variables, best, outside)
            refactor(target, position)
            if position.status[0] < before:
                changed = True
            else:  # The gain was rounding error.
                swap(position.variables, best, outside)
                refactor(target, position)
    return changed


@kernel
def _climb(target: Objective, position: Position) -> bool:
    return climb(target, position)


@kernel
def _anneal(
    target: Objective,
    position: Position,
    schedule: Schedule,
    steps: tuple[int, int],
    state: np.ndarray,
    best: np.ndarray,
) -> None:
    """Make some steps. `state` is the temperature, the straight rejections and the best loss."""
    k = position.size
    count = len(position.variables)
    for step in range(steps[0] + 1, steps[1] + 1):
        member = between(position, position.fixed, k)
        outside = between(position, k, count)
        score_swaps(target, position, position.variables[outside], member, member + 1)
        loss = position.vectors[LOSSES, member]
        now = position.status[0]
        accepted = loss <= now + 1e-13 * abs(now)  # Rounding must not decide a tie.
        if not accepted and loss < np.inf:
            fall = quality(target, now, k) - quality(target, loss, k)
            accepted = uniform(position) < np.exp(-fall / state[0])
        state[1] = 0 if accepted else state[1] + 1
        if accepted:
            swap(position.variables, member, outside)
            refactor(target, position)
            if position.status[0] < state[2]:
                state[2] = position.status[0]
                for i in range(count):
                    best[i] = position.variables[i]
        elif state[1] >= count and step <= 20 * count:
            state[0] = state[0] * (2.0 if step <= 5 * count else 1.5 if step <= 10 * count else 1.1)
            state[1] = 0
        if step % schedule.every == 0:
            state[0] = max(state[0] * (1 - schedule.cooling), 1e-300)


def new_position(target: Objective, state: np.ndarray, size: int, seed: int) -> Position:
    """Make a position that holds the first variables allowed."""
    fixed = np.flatnonzero(state == FIXED)
    scratch = new_scratch(target, size)
    planes, side, _ = scratch.shape
    variables = np.append(fixed, np.flatnonzero(state == FREE))
    return Position(
        variables=variables,
        fixed=len(fixed),
        size=int(size),
        matrices=np.zeros((planes, side, padded(side))),
        vectors=np.zeros((LOSSES + 1, padded(side))),
        scratch=scratch,
        status=np.zeros(2),
        random=np.array([seed], np.uint64),
    )


class Climber:
    """One subset of a given size, from a given start or else a random one."""

    def __init__(
        self,
        target: Objective,
        state: np.ndarray,
        size: int,
        seed: int,
        start: np.ndarray | None = None,
    ) -> None:
        self.target = target
        self.position = new_position(target, state, size, seed)
        if start is not None:
            free = self.position.variables[self.position.fixed :]
            free[:] = free[np.argsort(~np.isin(free, start), kind="stable")]
        _start(target, self.position, start is None)

    def _members(self, variables: np.ndarray) -> np.ndarray:
        mask = np.zeros(len(self.target.s), bool)
        mask[variables[: self.position.size]] = True
        return mask

    def mask(self) -> np.ndarray:
        return self._members(self.position.variables)

    def improve_once(self) -> bool:
        """Give every outside variable one try, and tell whether any got in."""
        check_cancelled()
        return _climb(self.target, self.position)

    def improve(self) -> np.ndarray:
        """Swap until no swap helps, and give the subset's mask."""
        while self.improve_once():
            pass
        return self.mask()

    def anneal(self, schedule: Schedule) -> np.ndarray:
        """Anneal, and give the mask of the best subset visited."""
        position = self.position
        spell = SPELL // (self.position.size + 8) ** 3 + 1
        best = position.variables.copy()
        state = np.array([schedule.temperature, 0, position.status[0]])
        for done in range(0, schedule.steps, spell):
            check_cancelled()
            steps = done, min(done + spell, schedule.steps)
            _anneal(self.target, position, schedule, steps, state, best)
        return self._members(best)
