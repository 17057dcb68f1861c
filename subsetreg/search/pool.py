"""The solution pool: the incumbents, their cutoffs, and the buffer through which kernels reach them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from subsetreg.jit import compact, kernel
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Ints, Matrix, Struct
from subsetreg.search.problem import Cells, Found, join

MOST_KEPT = 10_000_000


class Scale(Protocol):
    """A score that rises with the loss in each cell."""

    def score(self, cells: np.ndarray, losses: np.ndarray) -> np.ndarray:
        """Give the scores of subsets."""

    def loss(self, cells: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Give the highest loss with at most that score."""

    def gap(self, cells: np.ndarray, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Give the distance from scores to their bounds, in the units shown to users."""


class Loss:
    """Ranks by the loss itself; gaps are relative."""

    def score(self, cells: np.ndarray, losses: np.ndarray) -> np.ndarray:
        return losses

    def loss(self, cells: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return scores

    def gap(self, cells: np.ndarray, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        return 1 - bounds / values


@dataclass(eq=False)
class Contest:
    """Cells of one group compete for `nbest` places, within `delta` of the group's best score.

    With a tolerance t, a place's score need only satisfy score - base <= (1 + t)(best - base).
    """

    group: np.ndarray  # by cell; -1 where the cell is not wanted
    nbest: int
    scale: Scale = field(default_factory=Loss)
    delta: float = np.inf
    tolerance: np.ndarray | float = 0.0  # by group
    base: float = 0.0

    @cached_property
    def is_inexact(self) -> bool:
        return bool(np.any(self.tolerance))

    @cached_property
    def cells(self) -> np.ndarray:
        """The cells that are wanted."""
        return np.flatnonzero(self.group >= 0)


@dataclass
class Standing:
    """One contest's places."""

    rows: np.ndarray  # of the pool, by group and then rank
    tied: np.ndarray  # those rows, and the ones that tie for a last place
    cutoff: np.ndarray  # by group, the highest score that is still looked for
    crowded: bool


@dataclass(eq=False)
class Leaders:
    """A pool at one moment, which other threads can read while it moves on."""

    contests: Sequence[Contest]
    found: Found
    standings: list[Standing]
    limit: np.ndarray  # by cell, the highest loss that can still get a place

    @cached_property
    def places(self) -> list[Found]:
        """Each contest's subsets, by group and then rank."""
        return [self.found.take(standing.rows) for standing in self.standings]

    def gap(self, bounds: np.ndarray, floor: float) -> float:
        """Give the largest proven gap of any place, given the least open loss in each cell."""
        largest = 0.0
        floors = np.maximum(bounds, floor)
        for contest, standing in zip(self.contests, self.standings, strict=True):
            least = np.where(np.asarray(contest.tolerance) > 0, standing.cutoff, np.inf)
            cells = np.flatnonzero((contest.group >= 0) & (floors < np.inf))
            np.minimum.at(least, contest.group[cells], contest.scale.score(cells, floors[cells]))
            _, cells, losses = self.found.take(standing.rows)
            values = contest.scale.score(cells, losses)
            gaps = contest.scale.gap(cells, values, np.minimum(least[contest.group[cells]], values))
            largest = max(largest, gaps.max(initial=0) if len(gaps) else np.inf)
        return float(largest)

    def digest(self) -> list[bytes]:
        """Give what changes whenever a place does."""
        return [places.masks.tobytes() for places in self.places]


class Pool:
    """Ranks subsets for some contests. Of tied subsets, the one with the earliest variable leads."""

    def __init__(self, engine: Cells, contests: Sequence[Contest], seeds: Found) -> None:
        self.engine = engine
        self.contests = contests
        self.found = seeds.take(np.arange(0))
        self._waiting = [seeds]
        self.settle()

    def offer(self, found: Found | None) -> None:
        """Add subsets. A large pool waits for many, so that ranking stays a small cost."""
        if found is None or not len(found.losses):
            return
        self._waiting.append(found)
        held = len(self.found.losses)
        if held < 4096 or 4 * sum(len(part.losses) for part in self._waiting) >= held:
            self.settle()

    def wants(self, found: Found) -> bool:
        """Tell whether any of some subsets may get a place."""
        return bool((found.losses <= self.limit[found.cells]).any())

    def settle(self) -> None:
        """Rank all subsets offered, forget those that are out, and update `limit`."""
        if not self._waiting:
            return
        found = join([self.found, *self._waiting])
        self._waiting = []
        # Sorting the complements puts subsets in the order that breaks ties, and shows repeats.
        bits = np.packbits(~found.masks, axis=1) if found.masks.size else found.cells[:, None]
        keys = np.ascontiguousarray(bits).view(f"V{bits.shape[1] * bits.itemsize}").ravel()
        order = keys.argsort(kind="stable")
        is_new = np.ones(len(order), bool)
        is_new[1:] = (bits[order[1:]] != bits[order[:-1]]).any(axis=1)
        found = found.take(order[is_new])
        standings = [self._rank(contest, found) for contest in self.contests]
        kept = np.zeros(len(found.losses), bool)
        limit = np.full(len(self.engine.sizes), -np.inf)
        for contest, standing in zip(self.contests, standings, strict=True):
            kept[standing.tied] = True
            cells = contest.cells
            losses = contest.scale.loss(cells, standing.cutoff[contest.group[cells]])
            limit[cells] = np.maximum(limit[cells], losses)
        limit[limit < self.engine.floor] = -np.inf
        renumbered = kept.cumsum() - 1
        for standing in standings:
            standing.rows = renumbered[standing.rows]
        self.found = found.take(kept)
        self.standings = standings
        self.limit = limit
        self.leaders = Leaders(self.contests, self.found, standings, limit)
        if len(self.found.losses) > 2 * MOST_KEPT:
            raise too_many(len(self.found.losses))

    def _rank(self, contest: Contest, found: Found) -> Standing:
        rows = (contest.group[found.cells] >= 0).nonzero()[0]
        cells = found.cells[rows]
        losses = found.losses[rows]
        group = contest.group[cells]
        score = contest.scale.score(cells, losses)
        upper = contest.scale.score(cells, losses + self.engine.noise(losses))
        order = np.lexsort((score, group))
        tier = np.ones(len(order), bool)
        tier[1:] = (score[order[1:]] > upper[order[:-1]]) | (group[order[1:]] != group[order[:-1]])
        if not tier.all():
            order = order[np.lexsort((order, self.engine.sizes[cells[order]], np.cumsum(tier)))]
        rows = rows[order]
        group = group[order]
        score = score[order]
        upper = upper[order]
        rank = np.arange(len(rows)) - group.searchsorted(group)

        cutoff = np.full(contest.group.max(initial=0) + 1, np.inf)
        last = rank == contest.nbest - 1
        cutoff[group[last]] = upper[last]
        if contest.delta < np.inf:
            best = rank == 0
            cutoff[group[best]] = np.minimum(cutoff[group[best]], upper[best] + contest.delta)
        tied = score <= cutoff[group]
        crowded = group[tied & (rank == contest.nbest + self.engine.most_ties)]
        if len(crowded):
            strict = last & np.isin(group, crowded)
            to_beat = losses[order][strict]
            lowered = to_beat - 1e-9 * np.abs(to_beat) - self.engine.noise(to_beat)
            below = contest.scale.score(cells[order][strict], lowered.clip(self.engine.floor))
            # Nothing in its cell beats a loss at the floor, but one in another cell may.
            below -= np.where(lowered < self.engine.floor, 1e-9 * (1 + np.abs(below)), 0)
            cutoff[group[strict]] = below
            tied &= rank <= contest.nbest + self.engine.most_ties
        if contest.is_inexact:
            relaxed = contest.base + (cutoff - contest.base) / (1 + contest.tolerance)
            cutoff = np.minimum(cutoff, relaxed)
        placed = (rank < contest.nbest) & (tied | (contest.delta == np.inf))
        return Standing(rows[placed], rows[tied | placed], cutoff, len(crowded) > 0)


def too_many(count: int) -> ValueError:
    """Make the error for keeping more subsets than the limit."""
    return ValueError(
        f"The search would keep {count:,} subsets, and the limit is {MOST_KEPT:,}. "
        "Lower nbest (or nsol, TopModels, delta), or narrow the sizes."
    )


class Board(Struct):
    """Each subset is stored as what it adds to the start of the one before.

    One node can record every pair of additions to its fixed variables. Stored whole, those would
    take memory cubic in the variables.
    """

    limit: Floats  # by cell, the highest computed loss that may still win or tie
    top: Matrix  # by cell, the lowest losses seen here, rising; no columns if not tracked
    cell: Ints  # by subset, as are the next three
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
        """Forget the limits, for a new subproblem."""
        self.limit[:] = np.inf
        self.top[:] = np.inf
        self.margin = margin

    def hurry(self) -> None:
        """Make a kernel that is running return after its present node."""
        self.full = 0

    def resume(self) -> None:
        """Undo `hurry`."""
        self.full = self.batch

    def offer_nothing(self) -> None:
        """Record the subset of no variables, in cell 0 of an empty board, to be scored afresh."""
        self.cell[0] = self.size[0] = self.shared[0] = 0
        self.loss[0] = -np.inf
        self.used = 1

    def collect(self, variables: int) -> tuple[np.ndarray, np.ndarray]:
        """Empty the board. Give the subsets that still meet their limits: places, and masks."""
        alive = self.loss[: self.used] <= self.limit[self.cell[: self.used]]
        places = np.flatnonzero(alive)
        masks = np.zeros((len(places), variables), bool)
        _unpack(self, alive, masks)
        self.used = self.length = 0
        return places, masks


def new_board(variables: int, nbest: int, cells: int = 0, pairs: bool = True) -> Board:
    """Make a board with room for all that one node can record. Cells are sizes by default.

    A node records every pair of additions, or without `pairs` as many subsets as there are
    variables. These differ in at most their last two variables.
    """
    width = variables + 2
    batch = 256 if variables > 500 else 2048
    at_once = width**2 // 2 if pairs else width
    return Board(
        limit=np.empty(cells or width),
        top=np.empty((cells or width, nbest)),
        cell=np.empty(batch + at_once, np.int64),
        loss=np.empty(batch + at_once),
        size=np.empty(batch + at_once, np.int64),
        shared=np.empty(batch + at_once, np.int64),
        trail=np.empty((batch + 2) * width + 2 * at_once, np.int64),
        last=np.empty(width, np.int64),
        batch=batch,
        full=batch,
    )


@compact
def record(board: Board, variables: np.ndarray, size: int, cell: int, loss: float) -> None:
    """Keep variables[:size] as a candidate, and tighten the limit of its cell."""
    at = board.used
    most = min(size, board.size[at - 1]) if at else 0
    shared = 0
    while shared < most and variables[shared] == board.last[shared]:
        shared += 1
    for i in range(shared, size):
        board.last[i] = variables[i]
        board.trail[board.length + i - shared] = variables[i]
    board.cell[at] = cell
    board.loss[at] = loss
    board.size[at] = size
    board.shared[at] = shared
    board.length += size - shared
    board.used += 1

    top = row(board.top, cell)
    tracked = board.top.shape[1]
    for i in range(tracked):
        if loss < top[i]:
            top[i], loss = loss, top[i]
    if tracked:
        board.limit[cell] = min(board.limit[cell], top[tracked - 1] + 2 * board.margin)


@kernel
def _unpack(board: Board, alive: np.ndarray, masks: np.ndarray) -> None:
    read = 0
    written = 0
    for at in range(board.used):
        for i in range(board.shared[at], board.size[at]):
            board.last[i] = board.trail[read]
            read += 1
        if alive[at]:
            for i in range(board.size[at]):
                masks[written, board.last[i]] = True
            written += 1
