"""Walks a least-squares subproblem with the kernel that its conditioning allows.

Gram updates lose about cond(X)² × 1e-16, so the fast kernel prunes with a margin, and takes only
subproblems where that margin is small. Others are split on the column that causes the trouble:
once it is dropped, or fixed and so projected out by QR, the rest is usually well conditioned.
What is small, wide or nearly full goes to the stable kernel instead.
"""

from collections.abc import Iterator

import numpy as np

from subsetreg.jit.lanes import aligned, padded
from subsetreg.linalg import RANK_TOLERANCE, factor_of, inverse_rows, is_independent
from subsetreg.search.board import new_board
from subsetreg.search.ols.bounds import (
    DAMPING,
    FIRST_DAMPING,
    SCRATCH_ROWS,
    SPARSE,
    TINY,
    Path,
    share_to_refine,
)
from subsetreg.search.ols.branching import Sweeps, advance, plant
from subsetreg.search.ols.columns import ColumnSubsets
from subsetreg.search.problem import DROPPED, FIXED, Subproblem
from subsetreg.search.squares.givens import Levels, advance_givens
from subsetreg.search.walking import Frame, FramedWalker, TreeWalk

ROUNDING = 1e-13  # Times the sum of inflation factors, exceeds the fast kernel's relative error.
WORST_INFLATION, WIDEST_MARGIN = 1e11, 1e-2
FEW = 20  # Free columns that the stable kernel takes without being split further.
MANY = 64  # Free columns from which it pays to fix the indispensable ones first.
MOST_BYTES = 1 << 28  # For a kernel's matrices, of which it holds one for each level.


class GramWalk(TreeWalk):
    """The fast kernel's buffers."""

    def __init__(self, free: int, room: int, nbest: int) -> None:
        super().__init__(free, room, nbest)
        slots = room + 3
        width = padded(free + 1)
        square, table = (slots, free + 1, width), (slots, width)
        self.path = Path(
            inverse=aligned(*square),
            diagonal=aligned(*table),
            coef=aligned(*table),
            scratch=aligned(SCRATCH_ROWS, width),
            dual=aligned(*table),
            image=aligned(*table),
            refined_to=0.0,
            is_sparse=False,
        )
        self.path.scratch[DAMPING] = FIRST_DAMPING
        self.sweeps = Sweeps(aligned(*square), aligned(*table), aligned(*table), aligned(slots))

    def fill(self, free: np.ndarray, inverse: np.ndarray, most: int) -> None:
        """Take a subproblem, of whose free columns at `most` so many can stay."""
        plant(self.path, self.sweeps, free, inverse)
        is_sparse = SPARSE * most <= len(inverse)
        inflation = self.path.diagonal[0, : len(inverse)].mean()
        refined_to = 1.0 if is_sparse else share_to_refine(inflation)
        self.path = self.path._replace(refined_to=refined_to, is_sparse=is_sparse)
        self.sweeps.rss[0] = free[-1] @ free[-1]

    def advance(self, budget: int) -> int:
        return advance(self.path, self.sweeps, self.tree, self.board, budget)

    def child_loss(self, slot: int, position: int) -> float:
        return (
            self.tree.loss[slot]
            + self.path.coef[slot, position] ** 2 / self.path.diagonal[slot, position]
        )


class GivensWalk:
    """The stable kernel's buffers. It ranks nothing itself, as it cannot vouch for full rank."""

    def __init__(self, frame: Frame, free: np.ndarray) -> None:
        m = len(frame.free)
        count = frame.hi + 2
        rows = min(m, free.shape[1])
        self.frame = frame
        self.board = new_board(m, 0, pairs=False)
        self.levels = Levels(
            np.zeros((count, max(rows, 1), m + 1)),
            np.zeros((count, rows + 1)),
            np.zeros(count),
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
            np.zeros((2, m + 1)),
            np.array([0]),
        )
        self.levels.factor[0, :rows, :m] = free[:m, :rows].T
        self.levels.response[0, :rows] = free[m, :rows]
        self.levels.tail[0] = free[m, rows:] @ free[m, rows:]
        self.levels.rows[0] = rows
        self.levels.stop[0] = m
        self.board.reset(0.0)
        if frame.lo == 0:
            self.board.offer_nothing()
        self.board.batch = 64

    @property
    def busy(self) -> bool:
        return self.levels.depth[0] >= 0

    def advance(self, budget: int) -> int:
        return advance_givens(self.levels, self.board, self.frame.hi, budget)

    def _open_levels(self) -> Iterator[int]:
        return (level for level in range(self.levels.depth[0] + 1) if self.levels.stop[level])

    def pending(self) -> Iterator[Subproblem]:
        levels = self.levels
        for level in self._open_levels():
            j = levels.stop[level] - 1
            fixed = levels.fixed[:level]
            for chosen, first_dropped in ((np.append(fixed, j), j + 1), (fixed, j)):
                beyond = levels.response[level, first_dropped : levels.rows[level]]
                bounds = np.full(self.frame.hi + 1, levels.tail[level] + beyond @ beyond)
                yield self.frame.part(chosen, np.arange(j), bounds)

    def cede(self) -> None:
        self.levels.stop[next(self._open_levels())] -= 1


def _least_rises(inverse: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Bound the cost of dropping 1, 2, ... columns, as `share_dropped` does."""
    products = inverse @ inverse.T
    coef = inverse @ effects
    dual = coef / products.diagonal()
    overlaps = (products * dual * dual[:, None]).clip(0).sum(axis=1)
    return np.sort(np.square(coef * dual) / (overlaps + TINY)).cumsum()


class SquaresWalker(FramedWalker):
    """One thread's walker."""

    engine: ColumnSubsets
    fast: GramWalk | None = None

    def _factor(self, frame: Frame) -> np.ndarray:
        columns = self.engine.columns
        return factor_of(columns, np.concatenate([frame.fixed, frame.free, [len(columns) - 1]]))

    def load(self, subproblem: Subproblem, limit: np.ndarray) -> list[Subproblem]:
        self.forget()
        frame = Frame(subproblem, limit)
        f = len(frame.fixed)
        m = len(frame.free)
        rows = self.engine.columns.shape[1]
        if frame.hi < 0:
            return []
        if f + m >= rows or m == 0:
            return self._load_stable(frame)
        factor = self._factor(frame)
        free = factor[f : f + m + 1, f : f + m + 1].copy()
        lengths = np.square(free).sum(axis=1)
        rss = free[m, m] ** 2
        frame.raise_bounds(rss - self.engine.noise(rss), limit)
        if frame.hi < 0 or (np.abs(factor.diagonal()[:f]) <= RANK_TOLERANCE).any():
            return []
        if (spanned := lengths[:m] <= RANK_TOLERANCE**2).any():
            return [frame.with_state(frame.free[spanned], DROPPED)]

        inverse, worst = inverse_rows(factor, f + m)
        independent = is_independent(worst)
        inverse = inverse[f:, f : f + m].copy()
        if not independent:
            inverse = np.nan_to_num(inverse, nan=1e100).clip(-1e100, 1e100)
        diagonal = np.square(inverse).sum(axis=1)
        inflation = diagonal * lengths[:m]
        cost = (inverse * free[m, :m]).sum(axis=1) ** 2 / diagonal
        margin = ROUNDING * inflation.sum() * lengths[m] + 2 * self.engine.noise(lengths[m])
        is_sound = independent and inflation.sum() <= WORST_INFLATION
        if is_sound and m >= MANY:
            least = np.full(len(limit), -np.inf)
            least[f : f + m] = rss - margin + _least_rises(inverse, free[m, :m])[::-1]
            frame.raise_bounds(least, limit)
            if frame.hi < 0:
                return []
        beat = limit[frame.bounds < np.inf]
        if not is_sound:
            culprit = inflation.argmax()
        elif m >= MANY and (needed := rss + cost - margin > beat.max()).any():
            return [frame.with_state(frame.free[needed], FIXED)]
        elif margin > WIDEST_MARGIN * beat.min() or 16 * (frame.hi + 3) * m * m > MOST_BYTES:
            culprit = cost.argmax()
        else:
            if self.fast is None or not self.fast.holds(frame):
                self.fast = GramWalk(m, frame.hi, self.nbest)
            self.fast.fill(free, inverse, frame.hi)
            self.fast.plant(frame, rss, margin)
            self.walk = self.fast
            return []
        if m <= FEW or frame.hi <= 3:
            return self._load_stable(frame)
        return [frame.with_state(frame.free[culprit], state) for state in (DROPPED, FIXED)]

    def _load_stable(self, frame: Frame) -> list[Subproblem]:
        f = len(frame.fixed)
        rows = self.engine.columns.shape[1]
        order, _, selected, _ = self.engine.forward(frame.fixed, frame.free, f + frame.hi + FEW)
        if selected < f:
            return []
        levels = max(MOST_BYTES // (8 * rows * (len(frame.free) + 1)), 4)
        if frame.hi > levels:
            return frame.split(order[f : f + frame.hi - levels])
        frame.free = order[f:][::-1]  # The most useful come last, and are fixed first.
        self.walk = GivensWalk(frame, self._factor(frame)[f:, f:rows])
        return []
