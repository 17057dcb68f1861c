"""A second branch and bound, which takes the node of the weakest block bound first.

Its bound costs as much as very many nodes of the tree, so it serves only at the top. It fixes and
drops terms, and the tree then has a turn at what is left. The tree finds and scores every subset.

Bounds here are by *measure*: a subset's rank where a criterion ranks all sizes, and else its size.
"""

import heapq
from bisect import bisect_right
from collections.abc import Generator, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from subsetreg.search.blocks.bound import BlockBound, Columns
from subsetreg.search.blocks.quadratic import (
    MOST_COLUMNS,
    NodeSquares,
    Reduced,
    Relaxable,
    Relaxer,
    reduced,
)
from subsetreg.search.engine import Step, work_briefly
from subsetreg.search.pool import Pool
from subsetreg.search.problem import DROPPED, FIXED, FREE, Subproblem, propagate, states

BAND = 8  # Sizes that share their nodes, where sizes compete apart.
LONGEST_STEP = 5e8  # An engine whose steps take longer could not keep a time limit here.
FEW = 12  # Free terms that are left to the tree.
TURN = 0.15  # The tree's work at a node, over that of a bound.
SETTLED = 0.1  # Where this share of the columns is decided, a new bound pays better than a branch.
IDLE = Step(1e7, None)


class Node(NamedTuple):
    """An open subproblem."""

    priority: float
    ticket: int
    state: np.ndarray
    bounds: np.ndarray  # by measure; infinite where it is no longer wanted


def bound_work(columns: int) -> float:
    """Return roughly the work of bounding so many free columns."""
    return 1e7 + 3e5 * columns + 3e3 * columns**2 + 20 * columns**3


class Visit:
    """What the bounds of one node have shown. Its arrays are by term."""

    def __init__(self, state: np.ndarray, bounds: np.ndarray, requires: np.ndarray) -> None:
        self.state = state
        self.bounds = bounds
        self.is_free = state == FREE
        self.requires = requires[self.is_free[requires].all(axis=1)]
        self.needed = np.zeros(len(state), bool)
        self.barred = np.zeros(len(state), bool)
        self.shares = np.zeros(len(state))  # how far the relaxation takes it
        self.doubts = np.zeros(len(state))

    @property
    def is_closed(self) -> bool:
        return bool((self.needed & self.barred).any() or self.bounds.min() == np.inf)

    @property
    def settled(self) -> float:
        """The share of the free terms that is decided."""
        return float((self.needed | self.barred)[self.is_free].mean())

    def rounded(self) -> np.ndarray:
        """Return the state of the one subset that is nearest to the relaxation."""
        is_taken = (self.state == FIXED) | (self.shares > 0.5)
        is_taken[self.requires[is_taken[self.requires[:, 0]], 1]] = True
        return states(is_taken, ~is_taken)

    def _claims(self, left: Reduced, best: np.ndarray) -> np.ndarray:
        """Put first the loose terms, and then the margins that the relaxation does not pay for.

        Of loose terms, those of the `best` subset come first, and those of a broad dependence.
        """
        if len(left.loose):
            return np.bincount(left.loose, left.breadths, len(self.state)) * (1 + 1e3 * best)
        terms, margins = self.requires.T
        excess = np.zeros(len(self.state))
        np.maximum.at(excess, margins, self.shares[terms] - self.shares[margins])
        return self.doubts + 3 * excess * self.doubts.max()

    def children(self, left: Reduced, best: np.ndarray) -> list[np.ndarray]:
        state = states((self.state == FIXED) | self.needed, (self.state == DROPPED) | self.barred)
        if self.settled > SETTLED:
            return [state]
        is_chosen = (
            np.arange(len(state)) == np.where(state == FREE, self._claims(left, best), -1).argmax()
        )
        return [np.where(is_chosen, decision, state) for decision in (DROPPED, FIXED)]


class BlockSearch:
    """Proves, for the size classes of a pool, losses below which every subset has been offered."""

    def __init__(self, engine: Relaxable, pool: Pool, nbest: int) -> None:
        self.engine = engine
        self.pool = pool
        self.nbest = nbest
        self.root = engine.root()
        self.root_state = self.root.state.copy()
        propagate(engine.constraints, self.root_state)
        wanted = np.concatenate([ranking.size_classes for ranking in pool.rankings])
        is_grouped = any(np.ptp(r.group[r.size_classes]) for r in pool.rankings)
        self.by_size = bool(is_grouped or not np.ptp(engine.sizes[wanted]))
        self.measures = engine.sizes if self.by_size else engine.ranks
        self.floor: np.ndarray = np.full(self.measures.max() + 1, np.inf)  # what holds of all nodes
        np.minimum.at(self.floor, self.measures, self.root.lower_bounds[engine.sizes])
        self.is_left_out = np.zeros(len(self.floor), bool)  # for want of a cutoff
        self.heap: list[Node] = []
        self.tickets = count(0, -1)
        self.proven = np.full(len(engine.sizes), -np.inf)
        self.is_trying = True  # whether its first bound is yet to come
        self.has_failed = False
        self.work = 0.0
        self.gaps = [(0.0, np.inf)]  # each time that it fell, with the work done by then
        bands = len(np.unique(engine.sizes[wanted] // BAND)) if self.by_size else 1
        free = int(np.count_nonzero(self.root_state == FREE))
        self.trial = (
            4 * bands * bound_work(min(free, MOST_COLUMNS))
        )  # the work that shows its worth

    @property
    def gap(self) -> float:
        return self.gaps[-1][1]

    @property
    def left(self) -> float:
        """Roughly the work until a proof, were each doubling to close as much of the gap as the last."""
        earlier = self.gaps[bisect_right(self.gaps, (self.work / 2, np.inf)) - 1][1]
        if self.has_failed or not self.gap < earlier < np.inf:
            return np.inf
        return float(self.work * np.expm1(min(np.log(2) * self.gap / (earlier - self.gap), 100)))

    def _cutoffs(self) -> np.ndarray:
        cutoffs = np.full(len(self.floor), -np.inf)
        np.maximum.at(cutoffs, self.measures, self.pool.cutoff)
        return np.where(self.is_left_out, -np.inf, cutoffs)

    def _trimmed(self, bounds: np.ndarray) -> np.ndarray:
        return np.where(bounds <= self._cutoffs(), bounds, np.inf)

    def _push(self, state: np.ndarray, bounds: np.ndarray) -> None:
        bounds = self._trimmed(bounds)
        is_open = bounds < np.inf
        state = state.astype(np.int8)
        if not is_open.any() or propagate(self.engine.constraints, state) < 0:
            return
        shares = bounds / self._cutoffs().clip(self.engine.min_loss, 1e300)
        parts = [is_open]
        if self.by_size:
            bands = np.arange(len(bounds)) // BAND + np.cumsum(~is_open)
            parts = [is_open & (bands == band) for band in np.unique(bands[is_open])]
        for part in parts:
            own = np.where(part, bounds, np.inf)
            heapq.heappush(self.heap, Node(shares[part].min(), next(self.tickets), state, own))

    def _wanted(self, bounds: np.ndarray) -> np.ndarray:
        """Return the pool's cutoffs for the size classes that a node has open."""
        return np.where(bounds[self.measures] < np.inf, self.pool.cutoff, -np.inf)

    def _load(self, state: np.ndarray, bounds: np.ndarray) -> list[Subproblem]:
        by_size = np.full(len(self.root.lower_bounds), np.inf)
        np.minimum.at(by_size, self.engine.sizes, bounds[self.measures])
        part = Subproblem(state, np.maximum(by_size, self.root.lower_bounds))
        return self.worker.load(part, self._wanted(bounds))

    def _turn(
        self, state: np.ndarray, bounds: np.ndarray, work: float
    ) -> Generator[Step, None, bool]:
        """Let the tree search a node for a while. Return whether it finished."""
        stack = self._load(state, bounds)
        yield Step(self.engine.load_work(Subproblem(state, bounds)) + 1e5, None)
        while (stack or self.worker.busy) and work > 0:
            step = work_briefly(self.engine, self.worker, stack, self._wanted(bounds), work)
            work -= step.work
            yield step
        self.has_failed |= bool(self.worker.unresolved)
        return not (stack or self.worker.busy)

    def _aim(
        self, left: Reduced, bounds: np.ndarray, spans: np.ndarray
    ) -> tuple[float, int | None]:
        """Return what one more column is worth, and the size to aim at if that is only a guess."""
        if self.by_size:
            size = round(np.flatnonzero(bounds < np.inf).mean()) - int(spans[0, 0])
            size = min(max(size, 1), len(spans) - 2)
            if size < 1:
                return 0.0, None
            inverse = np.linalg.inv(left.gram[:-1, :-1])
            costs = np.sort(np.square(inverse @ left.gram[-1, :-1]) / inverse.diagonal())[::-1]
            return float(max(costs[size - 1], costs.mean() / 10)), size
        cutoffs = self._cutoffs()
        usable = np.flatnonzero(np.isfinite(cutoffs))
        best = self.measures[self.pool.incumbents.solutions[0].size_classes[0]]
        low, *_, high = usable[np.sort(np.argsort(np.abs(usable - best))[:3])].repeat(2)
        return float((cutoffs[low] - cutoffs[high]) / max(high - low, 1)), None

    def _counts(self, terms: np.ndarray) -> np.ndarray:
        """Return what each column adds to a measure."""
        counts = np.ones(len(terms), int)
        if self.by_size:
            counts[1:] = terms[1:] != terms[:-1]
        return counts

    def _bound(self, visit: Visit, squares: NodeSquares, left: Reduced) -> Iterator[Step]:
        """Raise a node's bounds stage by stage."""
        state = visit.state
        counts = self._counts(left.terms)
        least = int(np.count_nonzero(state == FIXED)) if self.by_size else squares.rank
        # For each size in the columns left, the measures that a subset has with any loose ones.
        sizes = np.arange(counts.sum() + 1)[:, None]
        slack = np.arange(self._counts(left.loose).sum() + 1)
        spans = np.minimum(least + sizes + slack, len(self.floor))
        price, size = self._aim(left, visit.bounds, spans)
        if not price > 0:
            return
        bound = BlockBound(Columns(left.gram, left.terms, counts, visit.requires), price, size)
        for point in bound.central_path():
            yield Step(bound.work, None)
            bound.work = 0.0
            if point is None:
                continue
            cutoffs = np.where(visit.bounds < np.inf, self._cutoffs(), -np.inf)
            verdict = bound.verdict(point, np.append(cutoffs, -np.inf)[spans].max(axis=1))
            found = np.full(len(cutoffs) + 1, np.inf)
            np.minimum.at(found, spans, verdict.bounds[:, None])
            if np.array_equal(state, self.root_state):
                self.floor = np.maximum(self.floor, np.minimum(found[:-1], squares.reach))
            visit.bounds = self._trimmed(np.maximum(visit.bounds, found[:-1]))
            visit.needed[left.terms[verdict.needed]] = True
            visit.barred[left.terms[verdict.barred]] = True
            visit.shares[left.terms] = bound.shares(point)
            visit.doubts[:] = np.bincount(left.terms, bound.doubts(point), len(state))
            if visit.is_closed:
                return

    def _settled(self, state: np.ndarray, bounds: np.ndarray) -> Generator[Step, None, np.ndarray]:
        """Return a node's state, with the terms that the tree decides before it branches."""
        while len(parts := self._load(state, bounds)) == 1:
            yield Step(self.engine.load_work(parts[0]), None)
            state = parts[0].state
        return state

    def _visit(self, node: Node, relaxer: Relaxer) -> Iterator[Step]:
        """Bound a node, and push what is left of it."""
        bounds = self._trimmed(np.maximum(node.bounds, self.floor))
        if bounds.min() == np.inf:
            return
        state = node.state
        if np.count_nonzero(state == FREE) > MOST_COLUMNS:
            state = yield from self._settled(state, bounds)
        free = int(np.count_nonzero(state == FREE))
        work = np.inf if free <= FEW else TURN * bound_work(free) * (not self.is_trying)
        if (yield from self._turn(state, bounds, work)):
            return
        visit = Visit(state, bounds, self.engine.constraints.requires)
        reach = self._cutoffs()[bounds < np.inf].max()
        squares = relaxer.squares(state, reach) if free <= MOST_COLUMNS else None
        left = None if squares is None else reduced(squares, visit.requires)
        yield Step(1e6 + free**3 / 2, None)
        if squares is None or left is None:
            if self.is_trying:
                self.has_failed = True
            else:
                yield from self._turn(state, bounds, np.inf)
            return
        yield from self._bound(visit, squares, left)
        self.is_trying = False
        if visit.is_closed:
            return
        yield from self._turn(visit.rounded(), self.floor, np.inf)
        for child in visit.children(left, self.pool.incumbents.solutions[0].masks[0]):
            self._push(child, visit.bounds)

    def _publish(self) -> None:
        bounds = np.min([np.full(len(self.floor), np.inf), *(n.bounds for n in self.heap)], axis=0)
        proven = self._trimmed(np.maximum(bounds, self.floor))[self.measures]
        self.proven = np.where(self.is_left_out[self.measures], -np.inf, proven)
        gap = self.pool.incumbents.gap(proven, self.engine.min_loss)
        if gap < self.gap:
            self.gaps.append((self.work, gap))

    def steps(self) -> Iterator[Step]:
        """Search until every size class is proven, or a part cannot be resolved."""
        steps = self._steps()
        while True:
            with np.errstate(all="ignore"):
                step = next(steps, None)
            if step is None:
                return
            self.work += step.work
            yield step

    def _steps(self) -> Iterator[Step]:
        relaxer = self.engine.relaxer() if self.engine.longest_step < LONGEST_STEP else None
        if relaxer is None:
            self.has_failed = True
            return
        while not np.isfinite(self._cutoffs()).any():
            yield IDLE
        self.is_left_out = self._cutoffs() == np.inf
        self.worker = self.engine.worker(self.nbest)
        self._push(self.root_state, self.floor)
        for visits in count():
            if not self.heap or not visits % (1 + len(self.heap) // 100):
                self._publish()
            if not self.heap:
                return
            yield from self._visit(heapq.heappop(self.heap), relaxer)
            if self.has_failed:
                return
