"""The solution pool: the incumbents, their cutoffs, and the buffer through which kernels reach them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from subsetreg.jit import compact, kernel
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Ints, Matrix, Struct
from subsetreg.search.problem import SizeClasses, Solutions, join

MOST_KEPT = 10_000_000


class Objective(Protocol):
    """A score that rises with the loss in each size class."""

    def score(self, classes: np.ndarray, losses: np.ndarray) -> np.ndarray:
        """Return the scores of subsets."""

    def loss(self, classes: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the highest loss with at most that score."""

    def gap(self, classes: np.ndarray, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Return the distance from scores to their bounds, in the units shown to users."""


class LossObjective:
    """Ranks by the loss itself; gaps are relative."""

    def score(self, classes: np.ndarray, losses: np.ndarray) -> np.ndarray:
        return losses

    def loss(self, classes: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return scores

    def gap(self, classes: np.ndarray, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        return 1 - bounds / values


@dataclass(eq=False)
class Ranking:
    """Size classes of one group compete for `nbest` places, within `delta` of the group's best score.

    With a tolerance t, a place's score need only satisfy score - base <= (1 + t)(best - base).
    """

    group: np.ndarray  # by size class; -1 where the size class is not wanted
    nbest: int
    objective: Objective = field(default_factory=LossObjective)
    delta: float = np.inf
    tolerance: np.ndarray | float = 0.0  # by group
    base: float = 0.0

    @cached_property
    def is_inexact(self) -> bool:
        return bool(np.any(self.tolerance))

    @cached_property
    def size_classes(self) -> np.ndarray:
        """The size classes that are wanted."""
        return np.flatnonzero(self.group >= 0)


@dataclass
class RankingState:
    """One ranking's places."""

    rows: np.ndarray  # of the pool, by group and then rank
    tied: np.ndarray  # those rows, and the ones that tie for a last place
    objective_cutoff: np.ndarray  # by group, the highest score that is still looked for
    crowded: bool


@dataclass(eq=False)
class Incumbents:
    """A pool at one moment, which other threads can read while it moves on."""

    rankings: Sequence[Ranking]
    found: Solutions
    states: list[RankingState]
    cutoff: np.ndarray  # by size class, the highest loss that can still get a place

    @cached_property
    def solutions(self) -> list[Solutions]:
        """Each ranking's subsets, by group and then rank."""
        return [self.found.take(state.rows) for state in self.states]

    def gap(self, bounds: np.ndarray, min_loss: float) -> float:
        """Return the largest proven gap of any place, given the least open loss in each size class."""
        largest = 0.0
        least_losses = np.maximum(bounds, min_loss)
        for ranking, state in zip(self.rankings, self.states, strict=True):
            least = np.where(np.asarray(ranking.tolerance) > 0, state.objective_cutoff, np.inf)
            classes = np.flatnonzero((ranking.group >= 0) & (least_losses < np.inf))
            np.minimum.at(
                least,
                ranking.group[classes],
                ranking.objective.score(classes, least_losses[classes]),
            )
            _, classes, losses = self.found.take(state.rows)
            values = ranking.objective.score(classes, losses)
            gaps = ranking.objective.gap(
                classes, values, np.minimum(least[ranking.group[classes]], values)
            )
            largest = max(largest, gaps.max(initial=0) if len(gaps) else np.inf)
        return float(largest)

    def digest(self) -> list[bytes]:
        """Return what changes whenever a place does."""
        return [places.masks.tobytes() for places in self.solutions]


class Pool:
    """Ranks subsets for some rankings. Of tied subsets, the one with the earliest variable leads."""

    def __init__(
        self, engine: SizeClasses, rankings: Sequence[Ranking], initial: Solutions
    ) -> None:
        self.engine = engine
        self.rankings = rankings
        self.found = initial.take(np.arange(0))
        self._waiting = [initial]
        self.closed = np.zeros(len(engine.sizes), bool)
        self.cutoff = np.full(len(engine.sizes), np.inf)
        self.settle()

    def offer(self, found: Solutions | None) -> None:
        """Add subsets. A large pool waits for many, so that ranking stays a small cost."""
        if found is None or not len(found.losses):
            return
        self._waiting.append(found)
        held = len(self.found.losses)
        if held < 4096 or 4 * sum(len(part.losses) for part in self._waiting) >= held:
            self.settle()

    def close(self, closed: np.ndarray) -> None:
        """Learn that some size classes have nothing more to offer, so that no tree searches them."""
        if (closed & ~self.closed).any():
            self.closed = self.closed | closed
            self.cutoff = np.where(self.closed, -np.inf, self.cutoff)

    def wants(self, found: Solutions) -> bool:
        """Return whether any of some subsets may get a place."""
        return bool((found.losses <= self.cutoff[found.size_classes]).any())

    def settle(self) -> None:
        """Rank all subsets offered, forget those that are out, and update `cutoff`."""
        if not self._waiting:
            return
        found = join([self.found, *self._waiting])
        self._waiting = []
        # Sorting the complements puts subsets in the order that breaks ties, and shows repeats.
        bits = (
            np.packbits(~found.masks, axis=1) if found.masks.size else found.size_classes[:, None]
        )
        keys = np.ascontiguousarray(bits).view(f"V{bits.shape[1] * bits.itemsize}").ravel()
        order = keys.argsort(kind="stable")
        is_new = np.ones(len(order), bool)
        is_new[1:] = (bits[order[1:]] != bits[order[:-1]]).any(axis=1)
        found = found.take(order[is_new])
        states = [self._rank(ranking, found) for ranking in self.rankings]
        kept = np.zeros(len(found.losses), bool)
        cutoff = np.full(len(self.engine.sizes), -np.inf)
        for ranking, state in zip(self.rankings, states, strict=True):
            kept[state.tied] = True
            classes = ranking.size_classes
            losses = ranking.objective.loss(classes, state.objective_cutoff[ranking.group[classes]])
            cutoff[classes] = np.maximum(cutoff[classes], losses)
        cutoff[self.closed | (cutoff < self.engine.min_loss)] = -np.inf
        renumbered = kept.cumsum() - 1
        for state in states:
            state.rows = renumbered[state.rows]
        self.found = found.take(kept)
        self.states = states
        self.cutoff = cutoff
        self.incumbents = Incumbents(self.rankings, self.found, states, cutoff)
        if len(self.found.losses) > 2 * MOST_KEPT:
            raise too_many(len(self.found.losses))

    def _rank(self, ranking: Ranking, found: Solutions) -> RankingState:
        rows = (ranking.group[found.size_classes] >= 0).nonzero()[0]
        classes = found.size_classes[rows]
        losses = found.losses[rows]
        group = ranking.group[classes]
        score = ranking.objective.score(classes, losses)
        upper = ranking.objective.score(classes, losses + self.engine.tie_tolerance(losses))
        order = np.lexsort((score, group))
        tier = np.ones(len(order), bool)
        tier[1:] = (score[order[1:]] > upper[order[:-1]]) | (group[order[1:]] != group[order[:-1]])
        if not tier.all():
            order = order[np.lexsort((order, self.engine.sizes[classes[order]], np.cumsum(tier)))]
        rows = rows[order]
        group = group[order]
        score = score[order]
        upper = upper[order]
        rank = np.arange(len(rows)) - group.searchsorted(group)

        objective_cutoff = np.full(ranking.group.max(initial=0) + 1, np.inf)
        last = rank == ranking.nbest - 1
        objective_cutoff[group[last]] = upper[last]
        if ranking.delta < np.inf:
            best = rank == 0
            objective_cutoff[group[best]] = np.minimum(
                objective_cutoff[group[best]], upper[best] + ranking.delta
            )
        tied = score <= objective_cutoff[group]
        crowded = group[tied & (rank == ranking.nbest + self.engine.most_ties)]
        if len(crowded):
            strict = last & np.isin(group, crowded)
            to_beat = losses[order][strict]
            lowered = to_beat - 1e-9 * np.abs(to_beat) - self.engine.tie_tolerance(to_beat)
            below = ranking.objective.score(
                classes[order][strict], lowered.clip(self.engine.min_loss)
            )
            # Nothing in its size class beats a loss of `min_loss`, but one in another size class may.
            below -= np.where(lowered < self.engine.min_loss, 1e-9 * (1 + np.abs(below)), 0)
            objective_cutoff[group[strict]] = below
            tied &= rank <= ranking.nbest + self.engine.most_ties
        if ranking.is_inexact:
            relaxed = ranking.base + (objective_cutoff - ranking.base) / (1 + ranking.tolerance)
            objective_cutoff = np.minimum(objective_cutoff, relaxed)
        placed = (rank < ranking.nbest) & (tied | (ranking.delta == np.inf))
        return RankingState(rows[placed], rows[tied | placed], objective_cutoff, len(crowded) > 0)


def too_many(count: int) -> ValueError:
    """Make the error for keeping more subsets than the cutoff."""
    return ValueError(
        f"The search would keep {count:,} subsets, and the limit is {MOST_KEPT:,}. "
        "Lower nbest (or nsol, TopModels, delta), or narrow the sizes."
    )


class SolutionBuffer(Struct):
    """Each subset is stored as what it adds to the start of the one before.

    One node can record every pair of additions to its fixed variables. Stored whole, those would
    take memory cubic in the variables.
    """

    cutoff: Floats  # by size class, the highest computed loss that may still win or tie
    top: Matrix  # by size class, the lowest losses seen here, rising; no columns if not tracked
    size_class: Ints  # by subset, as are the next three
    loss: Floats
    size: Ints
    shared: Ints  # how many leading variables it has in common with the one before
    trail: Ints  # the other variables of each subset, end to end
    last: Ints  # the variables of the latest subset
    batch: int  # the usual value of `full`
    full: int = 0  # the kernel returns once so many subsets are recorded
    used: int = 0  # the number of subsets
    length: int = 0  # of the trail
    margin: float = 0.0  # exceeds the rounding error of a loss or a bound

    def reset(self, margin: float) -> None:
        """Forget the cutoffs, for a new subproblem."""
        self.cutoff[:] = np.inf
        self.top[:] = np.inf
        self.margin = margin

    def hurry(self) -> None:
        """Make a kernel that is running return after its present node."""
        self.full = 0

    def resume(self) -> None:
        """Undo `hurry`."""
        self.full = self.batch

    def offer_nothing(self) -> None:
        """Record the subset of no variables, in size class 0 of an empty buffer, to be scored afresh."""
        self.size_class[0] = self.size[0] = self.shared[0] = 0
        self.loss[0] = -np.inf
        self.used = 1

    def collect(self, variables: int) -> tuple[np.ndarray, np.ndarray]:
        """Empty the buffer. Return the subsets that still meet their cutoffs: places, and masks."""
        alive = self.loss[: self.used] <= self.cutoff[self.size_class[: self.used]]
        places = np.flatnonzero(alive)
        masks = np.zeros((len(places), variables), bool)
        _unpack(self, alive, masks)
        self.used = self.length = 0
        return places, masks


def new_buffer(variables: int, nbest: int, classes: int = 0, pairs: bool = True) -> SolutionBuffer:
    """Make a buffer with room for all that one node can record. Size classes are sizes by default.

    A node records every pair of additions, or without `pairs` as many subsets as there are
    variables. These differ in at most their last two variables.
    """
    width = variables + 2
    batch = 256 if variables > 500 else 2048
    at_once = width**2 // 2 if pairs else width
    return SolutionBuffer(
        cutoff=np.empty(classes or width),
        top=np.empty((classes or width, nbest)),
        size_class=np.empty(batch + at_once, np.int64),
        loss=np.empty(batch + at_once),
        size=np.empty(batch + at_once, np.int64),
        shared=np.empty(batch + at_once, np.int64),
        trail=np.empty((batch + 2) * width + 2 * at_once, np.int64),
        last=np.empty(width, np.int64),
        batch=batch,
        full=batch,
    )


@compact
def record(
    buffer: SolutionBuffer, variables: np.ndarray, size: int, size_class: int, loss: float
) -> None:
    """Keep variables[:size] as a candidate, and tighten the cutoff of its size class."""
    at = buffer.used
    most = min(size, buffer.size[at - 1]) if at else 0
    shared = 0
    while shared < most and variables[shared] == buffer.last[shared]:
        shared += 1
    for i in range(shared, size):
        buffer.last[i] = variables[i]
        buffer.trail[buffer.length + i - shared] = variables[i]
    buffer.size_class[at] = size_class
    buffer.loss[at] = loss
    buffer.size[at] = size
    buffer.shared[at] = shared
    buffer.length += size - shared
    buffer.used += 1

    top = row(buffer.top, size_class)
    tracked = buffer.top.shape[1]
    for i in range(tracked):
        if loss < top[i]:
            top[i], loss = loss, top[i]
    if tracked:
        buffer.cutoff[size_class] = min(
            buffer.cutoff[size_class], top[tracked - 1] + 2 * buffer.margin
        )


@kernel
def _unpack(buffer: SolutionBuffer, alive: np.ndarray, masks: np.ndarray) -> None:
    read = 0
    written = 0
    for at in range(buffer.used):
        for i in range(buffer.shared[at], buffer.size[at]):
            buffer.last[i] = buffer.trail[read]
            read += 1
        if alive[at]:
            for i in range(buffer.size[at]):
                masks[written, buffer.last[i]] = True
            written += 1
