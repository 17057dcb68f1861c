"""Exact least-squares search over single columns (Hofmann, Gatu and Kontoghiorghes 2007).

Gram updates lose about cond(X)² × 1e-16, so the fast kernel prunes with a margin, and takes only
subproblems where that margin is small. Others are split on the column that causes the trouble:
once it is dropped, or fixed and so projected out by QR, the rest is usually well conditioned.

What is small, wide or nearly full goes to a stable kernel, of Givens rotations. Its level l holds
the triangular factor of the free columns, residualised on l fixed ones. The child at position j
fixes j and drops all above it. The rows past j then hold only residual, which bounds the RSS of
every subset below that child.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from subsetreg.arguments import require_memory
from subsetreg.jit import inlined, kernel
from subsetreg.jit.lanes import aligned, padded, row
from subsetreg.linalg import RANK_TOLERANCE, column_lengths, factor_of, inverse_rows, is_independent
from subsetreg.parallel import Control
from subsetreg.search.blocks.quadratic import NodeSquares, Relaxer
from subsetreg.search.engine import RegressionProblem, Rescored, Stage, Step, head_start
from subsetreg.search.local import LocalSearch
from subsetreg.search.ols.bounds import (
    DAMPING,
    FIRST_DAMPING,
    SCRATCH_ROWS,
    SPARSE,
    TINY,
    Path,
    fraction_to_refine,
)
from subsetreg.search.ols.branching import Sweeps, advance, plant
from subsetreg.search.ols.columns import (
    ADD_BEST,
    DROP_WORST,
    ColumnSubsets,
    least_rss,
    new_tableau,
    step_and_swap,
)
from subsetreg.search.ols.rules import Rules, are_few
from subsetreg.search.pool import Pool, SolutionBuffer, new_buffer, record
from subsetreg.search.problem import DROPPED, FIXED, FREE, Solutions, Subproblem, no_constraints
from subsetreg.search.tabu import Point, Squares
from subsetreg.search.tree import Frame, FramedWorker, TreeWalk

CANCELLATION = 1e-12  # Bounds the relative error of subtracting a gain from an RSS.

ROUNDING = 1e-13  # Times the sum of inflation factors, exceeds the fast kernel's relative error.
WORST_INFLATION, WIDEST_MARGIN = 1e11, 1e-2
FEW = 20  # Free columns that the stable kernel takes without being split further.
WEAK = 4.0  # A rule on columns whose squared t statistics are below this is not worth a split.
MANY = 64  # Free columns from which it pays to fix the indispensable ones first.
MOST_BYTES = 1 << 28  # For a kernel's matrices, of which it holds one for each level.

CLIMB = 2e6  # The work in one step of the first local search.


class Levels(NamedTuple):
    """The open nodes, by their number of fixed columns."""

    factor: np.ndarray  # rows, then columns
    response: np.ndarray  # y, rotated likewise
    tail: np.ndarray  # RSS that the rows do not hold
    rows: np.ndarray
    stop: np.ndarray  # children at positions below this are still to visit
    fixed: np.ndarray
    scratch: np.ndarray  # two rows
    depth: np.ndarray  # one number: the deepest open level, or -1 when done


@inlined
def fix_column(levels: Levels, level: int, j: int, last: int) -> float:
    """Fill the next level by rotating column j into one row. Return that column's length."""
    carry, y = row(levels.scratch, 0), row(levels.response, level)
    source = row(levels.factor, (level, last))
    for k in range(j):
        carry[k] = source[k] if k >= last else 0.0
    length = source[j]
    carried = y[last]
    for i in range(last - 1, -1, -1):
        source = row(levels.factor, (level, i))
        target = row(levels.factor, (level + 1, i))
        norm = np.sqrt(source[j] * source[j] + length * length)
        cos, sin = (source[j] / norm, length / norm) if norm > 0 else (1.0, 0.0)
        for k in range(i, j):
            target[k], carry[k] = cos * carry[k] - sin * source[k], cos * source[k] + sin * carry[k]
        levels.response[level + 1, i] = cos * carried - sin * y[i]
        length = norm
        carried = cos * y[i] + sin * carried
    return abs(length)


@inlined
def score_additions(levels: Levels, buffer: SolutionBuffer, level: int, m: int, rss: float) -> None:
    """Score every single addition to the fixed columns."""
    norm, cross = row(levels.scratch, 0), row(levels.scratch, 1)
    for k in range(m):
        norm[k] = 0.0
        cross[k] = 0.0
    for i in range(levels.rows[level]):
        source = row(levels.factor, (level, i))
        y = levels.response[level, i]
        for k in range(i, m):
            norm[k] += source[k] * source[k]
            cross[k] += source[k] * y
    need = rss * (1 - CANCELLATION) - buffer.cutoff[level + 1]
    for k in range(m):
        if norm[k] > RANK_TOLERANCE * RANK_TOLERANCE and cross[k] * cross[k] >= need * norm[k]:
            levels.fixed[level] = k
            record(buffer, levels.fixed, level + 1, level + 1, -np.inf)


@kernel
def advance_givens(levels: Levels, buffer: SolutionBuffer, hi: int, budget: int) -> int:
    """Visit nodes until the budget is spent or the buffer fills. Return the work done."""
    work = 0
    while levels.depth[0] >= 0 and work < budget and buffer.used < buffer.full:
        level = levels.depth[0]
        j = levels.stop[level] - 1
        rows = levels.rows[level]
        y = row(levels.response, level)
        last = j if j < rows else rows - 1
        tail = levels.tail[level]
        for i in range(last + 1, rows):
            tail += y[i] * y[i]
        reach = level + 1 + last if level + 1 + last < hi else hi
        while reach > level and tail > buffer.cutoff[reach]:
            reach -= 1
        work += 30
        if reach == level:  # Later children drop more, and so do no better.
            levels.depth[0] -= 1
            continue
        levels.stop[level] = j
        levels.fixed[level] = j
        work += last * (20 + j // 2)
        if fix_column(levels, level, j, last) <= RANK_TOLERANCE:
            continue
        level = level + 1
        rss = tail
        levels.tail[level] = tail
        levels.rows[level] = last
        levels.stop[level] = j
        for i in range(last):
            rss += levels.response[level, i] * levels.response[level, i]
        if rss <= buffer.cutoff[level]:
            record(buffer, levels.fixed, level, level, rss)
        if reach == level + 1:
            score_additions(levels, buffer, level, j, rss)
        elif reach > level:
            levels.depth[0] = level
    return work


class OlsNeighbourhood:
    """The fixed columns are projected out, so only a free variable has a column."""

    classes_per_size = 1
    logarithmic = True
    exact = True
    each = 1
    at_once = np.inf

    def __init__(self, engine: "OlsEngine") -> None:
        self.engine = engine
        self.state = engine.state
        self.begin = np.append(0, np.cumsum(engine.state == FREE))
        self.constraints = engine.constraints
        self.base = len(engine.fixed)
        self.most = engine.largest
        self.rows = engine.columns.shape[1]
        self.columns = engine.residuals()
        lengths = column_lengths(self.columns[:-1].T)
        self.columns[:-1] /= np.where(lengths > 1e-11, lengths, np.inf)[:, None]
        self.work = 0.0

    def fit(self, mask: np.ndarray, start: np.ndarray | None, cutoff: float) -> Point:
        size = int(mask.sum())
        self.work += self.engine.scoring_work(size)
        if size <= self.most and len((found := self.engine.score_subsets(mask[None])).losses):
            return Point(mask, found.losses[0], size - self.base, None, found)
        x = self.columns[:-1][mask[self.state == FREE]].T
        y = self.columns[-1]
        coefficients, _, rank, _ = np.linalg.lstsq(x, y, 1e-8)
        loss = max(np.square(y - x @ coefficients).sum(), self.engine.min_loss)
        return Point(mask, loss, rank, None, None)

    def weighted(self, point: Point, columns: np.ndarray, stiffness: float) -> Squares:
        self.work += 6 * len(columns) * self.rows
        return Squares(self.columns[np.append(columns, -1)], 0.0)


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
        refined_to = 1.0 if is_sparse else fraction_to_refine(inflation)
        self.path = self.path._replace(refined_to=refined_to, is_sparse=is_sparse)
        self.sweeps.rss[0] = free[-1] @ free[-1]

    def advance(self, budget: int) -> int:
        return advance(self.path, self.sweeps, self.tree, self.buffer, budget)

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
        self.buffer = new_buffer(m, 0, pairs=False)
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
        self.buffer.reset(0.0)
        if frame.lo == 0:
            self.buffer.offer_nothing()
        self.buffer.batch = 64

    @property
    def busy(self) -> bool:
        return self.levels.depth[0] >= 0

    def advance(self, budget: int) -> int:
        return advance_givens(self.levels, self.buffer, self.frame.hi, budget)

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
    """Bound the cost of dropping 1, 2, ... columns, as `costs_for_few_drops` does."""
    products = inverse @ inverse.T
    coef = inverse @ effects
    dual = coef / products.diagonal()
    overlaps = (products * dual * dual[:, None]).clip(0).sum(axis=1)
    return np.sort(np.square(coef * dual) / (overlaps + TINY)).cumsum()


class OlsWorker(FramedWorker):
    """One thread's worker."""

    engine: "OlsEngine"
    fast: GramWalk | None = None

    def _factor(self, frame: Frame) -> np.ndarray:
        columns = self.engine.columns
        return factor_of(columns, np.concatenate([frame.fixed, frame.free, [len(columns) - 1]]))

    def load(self, subproblem: Subproblem, cutoff: np.ndarray) -> list[Subproblem]:
        self.forget()
        ruled = np.zeros(len(subproblem.state), bool)
        if self.engine.rules is not None:
            if (settled := self.engine.rules.settled(subproblem.state)) is None:
                return []
            state, ruled = settled
            subproblem = subproblem._replace(state=state)
        frame = Frame(subproblem, cutoff)
        f = len(frame.fixed)
        m = len(frame.free)
        rows = self.engine.columns.shape[1]
        if frame.hi < 0:
            return []
        if ruled.any() and (f + m >= rows or np.inf in cutoff[frame.lower_bounds < np.inf]):
            return [frame.with_state(int(ruled.argmax()), state) for state in (DROPPED, FIXED)]
        if f + m >= rows or m == 0:
            return self._load_stable(frame)
        factor = self._factor(frame)
        free = factor[f : f + m + 1, f : f + m + 1].copy()
        lengths = np.square(free).sum(axis=1)
        rss = free[m, m] ** 2
        frame.raise_bounds(rss - self.engine.tie_tolerance(rss), cutoff)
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
        margin = ROUNDING * inflation.sum() * lengths[m] + 2 * self.engine.tie_tolerance(lengths[m])
        is_sound = independent and inflation.sum() <= WORST_INFLATION
        if is_sound and m >= MANY:
            least = np.full(len(cutoff), -np.inf)
            least[f : f + m] = rss - margin + _least_rises(inverse, free[m, :m])[::-1]
            frame.raise_bounds(least, cutoff)
            if frame.hi < 0:
                return []
        stakes = cost * ruled[frame.free]
        if stakes.max() > WEAK * rss / max(self.engine.nobs - f - m, 1):
            return [
                frame.with_state(frame.free[stakes.argmax()], state) for state in (DROPPED, FIXED)
            ]
        wanted = cutoff[frame.lower_bounds < np.inf]
        if not is_sound:
            culprit = inflation.argmax()
        elif m >= MANY and (needed := rss + cost - margin > wanted.max()).any():
            return [frame.with_state(frame.free[needed], FIXED)]
        elif margin > WIDEST_MARGIN * wanted.min() or 16 * (frame.hi + 3) * m * m > MOST_BYTES:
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


class OlsEngine(ColumnSubsets):
    """Least squares on candidates that are single columns. An intercept is one more variable."""

    def __init__(self, problem: RegressionProblem) -> None:
        factor = problem.model.factor
        require_memory(8.0 * 16 * factor.size, "The search", "Use fewer columns.")
        self.skip = len(problem.candidate_of) - len(problem.state)

        def is_late(size: int) -> bool:
            return size >= problem.nmin + self.skip and problem.control.time_left < 0

        state = np.append(np.full(self.skip, FIXED, np.int8), problem.state)
        largest = min(problem.nmax + self.skip, problem.most)
        self.nobs = problem.model.nobs
        self.constraints = no_constraints(len(state))
        if problem.is_constrained:
            self.rules = Rules(problem.constraints, self.skip)
            self.constraints = self.rules.constraints
        super().__init__(factor, state, largest, 0 if self.rules else problem.nbest, is_late)
        self.counts = self.sizes - self.skip
        self.ranks = self.sizes
        self.possible = self.sizes <= self.largest

    @classmethod
    def accepts(cls, problem: RegressionProblem) -> bool:
        single = np.count_nonzero(problem.candidate_of >= 0) == len(problem.state)
        if not (problem.model.is_linear and single):
            return False
        is_light = problem.admits is None and not problem.is_local and are_few(problem.constraints)
        return not problem.is_constrained or (is_light and len(problem.state) < problem.model.nobs)

    def candidates(self, masks: np.ndarray) -> np.ndarray:
        return masks[:, self.skip :]

    def rescore(self, found: Solutions, control: Control) -> Rescored:
        return Rescored(found.losses)

    def root(self) -> Subproblem:
        least = least_rss(self.columns[:-1], self.columns[-1])
        return Subproblem(self.state, np.where(self.sizes <= self.largest, least, np.inf))

    def initial_solutions(self, wanted: np.ndarray) -> Iterator[Step]:
        if self.rules is not None:
            masks = self.rules.path(self.state == FIXED, self.order)
            yield Step(0, self.score_subsets(masks[masks.sum(axis=1) <= self.largest]))
            return
        sizes = np.arange(len(self.fixed), self.seeded + 1)
        entered = np.full(len(self.state), len(self.state))
        entered[self.order] = np.arange(len(self.order))
        losses = np.maximum(self.path[sizes], self.min_loss)
        yield Step(0, Solutions(entered < sizes[:, None], sizes, losses))

    def heuristics(self, pool: Pool) -> Iterator[Step]:
        yield from head_start(self, 3e6)
        yield from self._climb(pool.cutoff)
        yield Step(0, None, Stage.FORWARD)
        yield from LocalSearch(OlsNeighbourhood(self), pool).steps(climb=False)

    def _climb(self, cutoff: np.ndarray) -> Iterator[Step]:
        """Add columns one by one and then drop them, making the best swaps at each size.

        This serves all sizes far sooner than `LocalSearch`, which matters under a time limit.
        """
        f = len(self.fixed)
        m = len(self.free)
        rows = self.columns.shape[1]
        sizes = np.arange(f + 1, min(self.seeded, len(self.order) - 1) + 1)
        excess = self.path[sizes] / np.maximum(cutoff[sizes], self.min_loss / 2)
        sizes = sizes[excess < max(1.02, excess.min(initial=np.inf) * 1.02)] - f
        if not len(sizes):
            return
        columns = self.residuals()
        columns /= column_lengths(columns.T)[:, None]
        lo = int(sizes[0])
        hi = min(int(sizes[-1]) + 2, self.largest - f)
        tableau = new_tableau(columns, hi)
        outside = np.ones(m, bool)
        start = np.searchsorted(self.free, self.order[f : f + lo - 1]).tolist()
        met: list[np.ndarray] = []
        work = 0.0
        for move in start + [ADD_BEST] * (hi - lo + 1) + [DROP_WORST] * (hi - lo):
            moved = step_and_swap(tableau, columns, rows - f, outside, move)
            size = tableau.size.item()
            if moved and move < 0:
                met.append(~outside)
            work += 5000 + m * (rows + 8 * size)
            if work > CLIMB and met:
                yield self._scored(met, work)
                met = []
                work = 0.0
        if met:
            yield self._scored(met, work)

    def _scored(self, met: list[np.ndarray], work: float) -> Step:
        """Score, once each, some masks of the free columns."""
        distinct = list({mask.tobytes(): mask for mask in met}.values())
        masks = np.tile(self.state == FIXED, (len(distinct), 1))
        masks[:, self.free] = distinct
        work += len(masks) * self.scoring_work(int(masks[-1].sum()))
        return Step(work, self.score_subsets(masks))

    def load_work(self, subproblem: Subproblem) -> float:
        count = np.count_nonzero(subproblem.state != DROPPED)
        return 1e5 + count * min(count, self.columns.shape[1]) * self.columns.shape[1] / 8

    @property
    def longest_step(self) -> float:
        return self.load_work(self.root())

    def relaxer(self) -> Relaxer | None:
        return self if np.count_nonzero(self.state != DROPPED) < self.columns.shape[1] else None

    def squares(self, state: np.ndarray, cutoff: float) -> NodeSquares:
        held = np.flatnonzero(state != DROPPED)
        terms = np.where(state[held] == FIXED, -1, held)
        return NodeSquares(self.columns[np.append(held, -1)], terms, 0.0, int((terms < 0).sum()))

    def halt(self, halted: bool) -> None:
        pass

    def worker(self, nbest: int) -> OlsWorker:
        return OlsWorker(self, 0 if self.rules else nbest)
