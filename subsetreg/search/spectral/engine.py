"""The exact search of `eleaps` (Duarte Silva 2001, 2002).

Singular matrices and Roy's root go to a plain kernel, which measures every subset afresh. Its node
has chosen some positions, and may add any from its next one on. Its bound is the loss of all those
together, where they are regular. Other problems go to the fast kernel of branching.py.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.jit.lanes import aligned, padded
from subsetreg.search.engine import Step
from subsetreg.search.pool import Pool, SolutionBuffer, new_buffer, record
from subsetreg.search.problem import DROPPED, FIXED, Solutions, Subproblem
from subsetreg.search.spectral.branching import TRIPLES_UP_TO, Stack, advance
from subsetreg.search.spectral.criteria import (
    HOTELLING,
    INVERSE,
    ROY,
    RV,
    WILKS,
    SpectralLoss,
    SpectralSubsets,
    measure,
    new_scratch,
)
from subsetreg.search.spectral.heuristics import SwapHeuristic
from subsetreg.search.tree import Frame, FramedWorker, TreeWalk

ROUNDING = 1e-13  # Times the sum of inflation factors, exceeds the fast kernel's relative error.
WIDEST_MARGIN = 1e-3
FEW = 14  # Free variables that the plain kernel takes without being split further.
MOST_BYTES = 1 << 30  # For the fast kernel's buffers.
# A buffer has room for all pairs. So many variables have more of those than a node has triples.
TRIPLES_AS_PAIRS = math.isqrt((TRIPLES_UP_TO + 1) ** 3 // 3)

LOCAL_SEARCH_FROM = 32  # With fewer variables, the tree finds good subsets sooner by itself.


class Choices(NamedTuple):
    """The open nodes, by their number of chosen positions."""

    subset: np.ndarray  # the subproblem's fixed variables, and then the chosen ones
    free: np.ndarray  # the variable at each position, the most useful first
    chosen: np.ndarray
    following: np.ndarray  # the next position to try
    lower_bound: np.ndarray  # a proven least loss
    scratch: np.ndarray
    depth: np.ndarray  # one number: the deepest open node, or -1 when done


@inlined
def _rounding(scratch: np.ndarray, k: int) -> float:
    """Bound the relative error of the loss just measured, by the sum of its inflation factors."""
    inflation = 0.0
    for i in range(k):
        for j in range(i + 1):
            inflation += scratch[INVERSE, i, j] ** 2
    return 1e-15 * k * inflation


@kernel
def advance_plain(
    target: SpectralLoss,
    choices: Choices,
    buffer: SolutionBuffer,
    f: int,
    lo: int,
    hi: int,
    rank: int,
    budget: int,
) -> int:
    """Visit nodes until the budget is spent or the buffer fills. Return the work done."""
    subset = choices.subset
    m = len(choices.free)
    work = 0
    while choices.depth[0] >= 0 and work < budget and buffer.used < buffer.full:
        level = choices.depth[0]
        j = choices.following[level]
        lower_bound = choices.lower_bound[level]
        most = f + level + m - j
        dropping = j > (choices.chosen[level - 1] + 1 if level else -1)
        if dropping and most <= rank and level + 1 < hi and j < m:
            for i in range(m - j):
                subset[f + level + i] = choices.free[j + i]
            loss = measure(target, subset, most, choices.scratch, budget < 0)
            loss -= abs(loss) * _rounding(choices.scratch, most)
            choices.lower_bound[level] = lower_bound = (
                loss if lower_bound < loss < np.inf else lower_bound
            )
            work += most * most * (most + 20) // 4
        reach = min(hi, most - f)
        while reach > level and lower_bound > buffer.cutoff[reach]:
            reach -= 1
        if reach <= level or reach < lo:
            choices.depth[0] -= 1
            continue
        choices.following[level] = j + 1
        choices.chosen[level] = j
        subset[f + level] = choices.free[j]
        level = level + 1
        loss = -np.inf
        work += 50
        if level >= lo or target.tolval > 0:
            loss = measure(target, subset, f + level, choices.scratch, budget < 0)
            work += (f + level) ** 2 * (f + level + 20) // 4
            if loss < np.inf and loss <= buffer.cutoff[level]:
                record(buffer, choices.chosen, level, level, loss)
        if loss < np.inf and reach > level:
            choices.following[level] = j + 1
            choices.lower_bound[level] = lower_bound
            choices.depth[0] = level
    return work


class _Whitened:
    """S = LL' and M = LWL', in which every subset is a projection.

    An error in W moves no subset's loss by more than its own size, which is linear in the condition
    of S. So are the errors of the products below. Those of inv(S) M inv(S) would be quadratic.
    """

    def __init__(self, kind: int, s: np.ndarray, m: np.ndarray) -> None:
        self.kind = kind
        self.lower = np.linalg.cholesky(s)
        self.inverse = np.linalg.inv(self.lower)
        w = self.inverse @ m @ self.inverse.T
        self.w = (w + w.T) / 2

    def loss(self, count: int) -> float:
        """Return the loss of the first variables."""
        w = self.w[:count, :count]
        if self.kind == WILKS:
            return float(np.linalg.det(np.eye(count) - w))
        return -float(np.sum(w * w) if self.kind == RV else np.trace(w))

    def on_all(self, f: int) -> list[np.ndarray]:
        """Return the matrices of the path's root, for the variables from f on."""
        w = self.w[f:]
        middles = [np.eye(len(w)), w[:, f:]]
        if self.kind == WILKS:
            middles[1] = np.linalg.solve(np.eye(len(self.w)) - self.w, self.w)[f:, f:]
        if self.kind == RV:
            middles.append(w @ w.T)
        inverse = self.inverse[f:, f:]
        return [inverse.T @ middle @ inverse for middle in middles]

    def on_fixed(self, f: int) -> list[np.ndarray]:
        """Return the matrices of the first level of sweeps, where the first f variables are fixed."""
        edge = self.w[f:, :f]
        middles = [np.eye(len(edge)), self.w[f:, f:]]
        if self.kind == WILKS:
            middles[1] = middles[1] + edge @ np.linalg.solve(np.eye(f) - self.w[:f, :f], edge.T)
        if self.kind == RV:
            middles.append(edge @ edge.T)
        lower = self.lower[f:, f:]
        return [lower @ middle @ lower.T for middle in middles]


class PivotWalk(TreeWalk):
    """The fast kernel's buffers."""

    def __init__(self, kind: int, free: int, room: int, nbest: int) -> None:
        super().__init__(free, room, nbest)
        self.buffer = new_buffer(max(free, TRIPLES_AS_PAIRS), nbest)
        count = 2 + (kind == RV)
        slots = room + 3
        width = padded(free + 1)
        self.path, self.sweeps = (
            Stack(
                tuple(aligned(slots, free + 1, width) for _ in range(count)),
                tuple(aligned(slots, width) for _ in range(count)),
                np.zeros(slots),
                aligned(7, width),
                kind == WILKS,
            )
            for _ in range(2)
        )

    def fill(self, whole: list[np.ndarray], fixed: list[np.ndarray], fixed_loss: float) -> None:
        m = len(fixed[0])
        for stack, matrices in ((self.path, whole), (self.sweeps, fixed)):
            for j, matrix in enumerate(matrices):
                stack.matrices[j][0, :m, :m] = matrix
                stack.matrices[j][0, m] = 0
                stack.diagonals[j][0, :m] = matrix.diagonal()
                stack.diagonals[j][0, m] = j == 0
        self.sweeps.loss[0] = fixed_loss

    def advance(self, budget: int) -> int:
        return advance(self.path, self.sweeps, self.tree, self.buffer, budget)

    def child_loss(self, slot: int, position: int) -> float:
        a, g, *q = (diagonal[slot, position] for diagonal in self.path.diagonals)
        rise = 2 * q[0] / a - (g / a) ** 2 if q else g / a
        return self.tree.loss[slot] + rise * (self.tree.loss[slot] if self.path.wilks else 1)


class PlainWalk:
    """The plain kernel's buffers."""

    def __init__(self, engine: SpectralSubsets, frame: Frame, nbest: int) -> None:
        f, m = len(frame.fixed), len(frame.free)
        frame.free = frame.free[np.argsort(engine.place[frame.free])]
        self.target = engine.target
        self.rank = engine.rank
        self.frame = frame
        self.buffer = new_buffer(m, nbest, pairs=False)
        self.choices = Choices(
            np.append(frame.fixed, frame.free),
            frame.free,
            np.zeros(m + 1, np.int64),
            np.zeros(m + 1, np.int64),
            np.full(m + 1, -np.inf),
            new_scratch(self.target, max(min(f + m, self.rank), f + frame.hi)),
            np.array([0]),
        )
        self.buffer.reset(engine.margin(frame))
        if frame.lo == 0:
            self.buffer.offer_nothing()

    @property
    def busy(self) -> bool:
        return self.choices.depth[0] >= 0

    def advance(self, budget: int) -> int:
        frame = self.frame
        return advance_plain(
            self.target,
            self.choices,
            self.buffer,
            len(frame.fixed),
            frame.lo,
            frame.hi,
            self.rank,
            budget,
        )

    def _open_levels(self) -> Iterator[int]:
        return (
            at
            for at in range(self.choices.depth[0] + 1)
            if self.choices.following[at] < len(self.frame.free)
        )

    def pending(self) -> Iterator[Subproblem]:
        for level in self._open_levels():
            j = self.choices.following[level]
            chosen = self.choices.chosen[:level]
            bounds = np.full(
                self.frame.hi + 1, self.choices.lower_bound[level] - self.buffer.margin
            )
            for fixed in (np.append(chosen, j), chosen):
                yield self.frame.part(fixed, np.arange(j + 1, len(self.frame.free)), bounds)

    def cede(self) -> None:
        self.choices.following[next(self._open_levels())] += 1


class SpectralWorker(FramedWorker):
    """One thread's worker."""

    engine: SpectralSubsets
    fast: PivotWalk | None = None

    def load(self, subproblem: Subproblem, cutoff: np.ndarray) -> list[Subproblem]:
        self.forget()
        frame = Frame(subproblem, cutoff)
        engine = self.engine
        f = len(frame.fixed)
        m = len(frame.free)
        target = engine.relaxed
        if frame.hi < 0:
            return []
        if m and target.kind != ROY and f + m <= engine.rank + 3:
            culprit = self._load_fast(frame, target, cutoff)
            if culprit is None:
                return []
            if m > FEW and frame.hi > 2:
                return [frame.with_state(frame.free[culprit], state) for state in (DROPPED, FIXED)]
        self.walk = PlainWalk(engine, frame, self.nbest)
        return []

    def _load_fast(self, frame: Frame, target: SpectralLoss, cutoff: np.ndarray) -> int | None:
        """Plant the fast kernel, or return the free position that most hinders it."""
        f, m = len(frame.fixed), len(frame.free)
        block = np.ix_(*[np.append(frame.fixed, frame.free)] * 2)
        s = (target.e if target.kind == HOTELLING else target.s)[block]
        products = target.m[block]
        least = s - products if target.kind == WILKS else s
        try:
            inflation = np.square(np.linalg.inv(np.linalg.cholesky(least))).sum(axis=0)
        except np.linalg.LinAlgError:
            return int(np.abs(np.linalg.eigh(least)[1][f:, 0]).argmax())
        if ROUNDING * inflation.sum() > 1e-4 or inflation.sum() * (f + m) * target.tolval > 1:
            return int(inflation[f:].argmax())
        whitened = _Whitened(target.kind, s, products)
        whole = whitened.on_all(f)
        loss = whitened.loss(f + m)
        fixed_loss = whitened.loss(f)
        margin = (ROUNDING * inflation.sum() + 2e-11) * max(-loss, fixed_loss) + self.engine.slack
        wide = (
            target.kind == WILKS
            and margin > WIDEST_MARGIN * cutoff[frame.lower_bounds < np.inf].min()
        )
        if wide or 48 * (frame.hi + 3) * m * m > MOST_BYTES:
            return int((whole[1].diagonal() / whole[0].diagonal()).argmax())
        frame.raise_bounds(loss - margin, cutoff)
        if frame.hi >= 0:
            if self.fast is None or not self.fast.holds(frame):
                self.fast = PivotWalk(target.kind, m, frame.hi, self.nbest)
            self.fast.fill(whole, whitened.on_fixed(f), fixed_loss)
            self.fast.plant(frame, loss, margin)
            self.walk = self.fast
        return None


class SpectralEngine(SpectralSubsets):
    """The engine of `eleaps`."""

    def root(self) -> Subproblem:
        return Subproblem(self.state, np.where(self.wanted, self.min_loss, np.inf))

    def initial_solutions(self, wanted: np.ndarray) -> Iterator[Step]:
        sizes = self.sizes[self.wanted & (self.sizes < len(self.path))]
        yield Step(0, Solutions(self.place < sizes[:, None], sizes, self.path[sizes]))

    def heuristics(self, pool: Pool) -> Iterator[Step]:
        for size in self.sizes[self.wanted][:60] if len(self.order) >= LOCAL_SEARCH_FROM else ():
            heuristic = SwapHeuristic(self.target, self.state, size, 0, self.order[:size])
            while heuristic.improve_once():
                yield Step(
                    1e5 + 50 * size * len(self.state), self.score_subsets(heuristic.mask()[None])
                )

    def load_work(self, subproblem: Subproblem) -> float:
        return 2e5 + np.count_nonzero(subproblem.state != DROPPED) ** 3 / 4

    @property
    def longest_step(self) -> float:
        return self.load_work(self.root())

    def halt(self, halted: bool) -> None:
        pass

    def worker(self, nbest: int) -> SpectralWorker:
        return SpectralWorker(self, nbest)
