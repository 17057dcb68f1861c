"""The drop tree (Gatu and Kontoghiorghes 2006) that the least-squares and multivariate kernels search.

A node has f fixed and m free variables, and stands for every subset in between. The child that
drops position j fixes those above j, so its data is the leading j-by-j block of its parent's.
Sizes and positions are relative to the subproblem being walked.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from subsetreg.jit import inlined
from subsetreg.jit.lanes import (
    WIDTH,
    aligned,
    below,
    first,
    greater,
    largest,
    load,
    padded,
    row,
    spread,
    store,
    tag_of,
    tagged,
)
from subsetreg.search.pool import SolutionBuffer, new_buffer, record
from subsetreg.search.problem import DROPPED, FIXED, FREE, Solutions, Subproblem

# Columns of Tree.node: the count of all its variables, and of the free; the window of sizes that can
# still improve; and the range of positions whose children are still to visit.
NODE_COLUMNS = 6
TOTAL, POSITIONS, LO, HI, START, STOP = range(NODE_COLUMNS)
HUGE = 1e300

LONGEST_SCORING = 2e7  # Work.


class Tree(NamedTuple):
    """The open nodes. Their data lie in slots, so that a last child can replace its parent."""

    slot: np.ndarray  # by depth
    node: np.ndarray  # by slot
    variable: np.ndarray  # by slot, the variable at each free position
    loss: np.ndarray  # by slot, that of the node's largest subset
    drop_cost: np.ndarray  # by slot; dropping a set costs at least a constant plus its drop costs
    bound: np.ndarray  # by slot; bound[t] is that constant plus the t smallest drop costs
    fixed: np.ndarray  # the fixed variables, in the order of their fixing
    key: np.ndarray  # scratch for `pick`
    picked: np.ndarray  # the positions that `pick` chose
    depth: np.ndarray  # one number: the deepest open node, or -1 when done


@inlined
def swap(values: Any, i: int, k: int) -> None:
    values[i], values[k] = values[k], values[i]


@inlined
def pick(tree: Tree, values: Any, m: int, count: int) -> None:
    """List in tree.picked the positions of the `count` largest of values[:m], falling.

    A tag holds 4,096 positions, and the workers' cutoffs on memory keep m below that.
    """
    key, picked = row(tree.key, 0), row(tree.picked, 0)
    for k in range(0, m, WIDTH):
        finite = greater(below(load(values, k), HUGE, load(values, k), HUGE), -HUGE)
        store(key, k, first(tagged(finite, k), m - k, -np.inf))
    last = np.inf
    for i in range(count):
        best = spread(-np.inf)
        for k in range(0, m, WIDTH):
            best = greater(below(load(key, k), last, load(key, k), -np.inf), best)
        last = largest(best)
        picked[i] = tag_of(last)


@inlined
def follow(tree: Tree, i: int, count: int, target: int) -> int:
    """Return the position of the i-th pick, which the caller is about to swap with `target`."""
    picked = row(tree.picked, 0)
    source = picked[i]
    for later in range(i + 1, count):
        picked[later] = source if picked[later] == target else picked[later]
    return source


@inlined
def narrow(bound: Any, base: float, cutoff: Any, n: int, lo: int, hi: int) -> tuple[int, int]:
    """Shrink [lo, hi] past the sizes k whose least loss, base + bound[n - k], is too high."""
    while hi >= lo and base + bound[n - hi] > cutoff[hi]:
        hi -= 1
    while lo < hi and base + bound[n - lo] > cutoff[lo]:
        lo += 1
    return lo, hi


@inlined
def open_node(
    tree: Tree, slot: int, n: int, lo: int, hi: int, m: int, children: int, loss: float
) -> None:
    """Make the node in `slot` the deepest. Only so many of its last positions have children."""
    node = row(tree.node, slot)
    depth = tree.depth[0]
    node[TOTAL] = n
    node[POSITIONS] = m
    node[LO] = lo
    node[HI] = hi
    node[START] = m - children
    node[STOP] = m
    tree.loss[slot] = loss
    parent = row(tree.node, tree.slot[depth])
    if parent[START] == parent[STOP]:
        swap(tree.slot, depth, depth + 1)
    else:
        tree.depth[0] = depth + 1


@inlined
def next_child(tree: Tree) -> int:
    """Return the position that the deepest open node drops next, or -1 when none is left."""
    while tree.depth[0] >= 0:
        node = row(tree.node, tree.slot[tree.depth[0]])
        if node[START] < node[STOP]:
            node[START] += 1
            return node[START] - 1
        tree.depth[0] -= 1
    return -1


@inlined
def enter_child(
    tree: Tree, buffer: SolutionBuffer, parent: int, m: int, loss: float
) -> tuple[int, int, int]:
    """Offer the largest subset of the child that drops position m, whose loss is given.

    Return the child's f, and the window of smaller sizes that its parent's bounds leave it.
    """
    node, cutoff = row(tree.node, parent), row(buffer.cutoff, 0)
    n = node[TOTAL] - 1
    hi = node[HI]
    f = n - m
    lo = node[LO] if node[LO] > f else f
    if hi == n:
        hi -= 1
        if loss <= cutoff[n]:
            for i in range(m):
                tree.fixed[f + i] = row(tree.variable, parent)[i]
            record(buffer, tree.fixed, n, n, loss)
    while hi >= lo and loss > cutoff[hi]:
        hi -= 1
    inherited = tree.loss[parent] + row(tree.drop_cost, parent)[m]
    lo, hi = narrow(row(tree.bound, parent), inherited, cutoff, n, lo, hi)
    return f, lo, hi


@inlined
def bound_by_shares(
    tree: Tree, buffer: SolutionBuffer, slot: int, f: int, m: int, lo: int, hi: int, loss: float
) -> tuple[int, int]:
    """Extend bound[m] past the largest drop costs, which stay picked, and narrow the window."""
    drop_cost, bound = row(tree.drop_cost, slot), row(tree.bound, slot)
    pick(tree, drop_cost, m, hi - f + 1)
    for i in range(hi - f + 1):
        bound[m - 1 - i] = bound[m - i] - drop_cost[row(tree.picked, 0)[i]]
    return narrow(bound, loss, row(buffer.cutoff, 0), f + m, lo, hi)


@inlined
def swap_square(a: Any, stride: int, m: int, i: int, k: int) -> None:
    """Swap two rows, and those columns, of an m-by-m matrix."""
    for j in range(0, m, WIDTH):
        upper, lower = load(a, i * stride + j), load(a, k * stride + j)
        store(a, i * stride + j, lower)
        store(a, k * stride + j, upper)
    for j in range(m):
        swap(a, j * stride + i, j * stride + k)


@inlined
def swap_lower(a: Any, stride: int, m: int, i: int, k: int) -> None:
    """Do likewise, with i < k, in the strict lower triangle of a symmetric matrix."""
    for j in range(i):
        swap(a, i * stride + j, k * stride + j)
    for j in range(i + 1, k):
        swap(a, j * stride + i, k * stride + j)
    for j in range(k + 1, m):
        swap(a, j * stride + i, j * stride + k)


class Frame:
    """A subproblem as a kernel sees it: free variables by position, sizes beyond the fixed."""

    def __init__(self, subproblem: Subproblem, cutoff: np.ndarray) -> None:
        self.state = subproblem.state
        self.lower_bounds = subproblem.lower_bounds.copy()
        self.fixed = np.flatnonzero(self.state == FIXED)
        self.free = np.flatnonzero(self.state == FREE)
        self.lower_bounds[: len(self.fixed)] = np.inf
        self.lower_bounds[len(self.fixed) + len(self.free) + 1 :] = np.inf
        self.raise_bounds(-np.inf, cutoff)

    def raise_bounds(self, least: float | np.ndarray, cutoff: np.ndarray) -> None:
        """Learn that no loss is below `least`, and trim the window [lo, hi]."""
        np.maximum(self.lower_bounds, least, out=self.lower_bounds)
        self.lower_bounds[self.lower_bounds > cutoff] = np.inf
        live = np.flatnonzero(self.lower_bounds < np.inf) - len(self.fixed)
        self.lo, self.hi = (int(live[0]), int(live[-1])) if len(live) else (0, -1)

    def with_state(self, variables: np.ndarray | int, state: int) -> Subproblem:
        """Return the part in which some free variables are fixed, or dropped."""
        states = self.state.copy()
        states[variables] = state
        return Subproblem(states, self.lower_bounds)

    def split(self, variables: np.ndarray) -> list[Subproblem]:
        """Return the parts that drop one of these variables and fix those before, or fix them all."""
        parts = [self.with_state(variables[:count], FIXED) for count in range(len(variables) + 1)]
        for part, variable in zip(parts, variables, strict=False):
            part.state[variable] = DROPPED
        return parts

    def part(self, fixed: np.ndarray, free: np.ndarray, bounds: np.ndarray) -> Subproblem:
        """Return the part with these positions fixed and free, and these bounds from size 0 up."""
        state = self.state.copy()
        combined = np.full(len(self.lower_bounds), np.inf)
        state[self.free] = DROPPED
        state[self.free[fixed]] = FIXED
        state[self.free[free]] = FREE
        sizes = slice(len(self.fixed), len(self.fixed) + len(bounds))
        combined[sizes] = np.maximum(self.lower_bounds[sizes], bounds)
        return Subproblem(state, combined)

    def post(self, buffer: SolutionBuffer, cutoff: np.ndarray) -> None:
        """Lower the buffer's cutoffs to the pool's, allowing for rounding."""
        sizes = slice(len(self.fixed), len(self.fixed) + len(self.free) + 1)
        own = buffer.cutoff[: len(self.free) + 1]
        allowed = np.where(
            self.lower_bounds[sizes] < np.inf, cutoff[sizes] + buffer.margin, -np.inf
        )
        np.minimum(own, allowed, out=own)

    def collect(self, buffer: SolutionBuffer) -> np.ndarray:
        """Empty the buffer, and return the masks of its subsets that still meet their cutoffs."""
        _, chosen = buffer.collect(len(self.free))
        masks = np.zeros((len(chosen), len(self.state)), bool)
        masks[:, self.fixed] = True
        masks[:, self.free] = chosen
        return masks


class TreeWalk:
    """A walk over the drop tree, with room for so many `free` variables and additions."""

    def __init__(self, free: int, room: int, nbest: int) -> None:
        slots = room + 3
        width = padded(free + 1)
        self.free = free
        self.room = room
        self.buffer = new_buffer(free, nbest)
        self.tree = Tree(
            slot=np.arange(slots),
            node=np.zeros((slots, NODE_COLUMNS), np.int64),
            variable=np.zeros((slots, width), np.int64),
            loss=np.zeros(slots),
            drop_cost=aligned(slots, width),
            bound=aligned(slots, width),
            fixed=np.zeros(width, np.int64),
            key=aligned(width),
            picked=np.zeros(width, np.int64),
            depth=np.array([-1]),
        )

    def holds(self, frame: Frame) -> bool:
        return len(frame.free) <= self.free and frame.hi <= self.room

    def plant(self, frame: Frame, loss: float, margin: float) -> None:
        """Open, in slot 0, a node whose one child drops an inert variable and so is the root."""
        self.frame = frame
        tree = self.tree
        m = len(frame.free)
        tree.slot[:] = np.arange(len(tree.slot))
        tree.variable[0, : m + 1] = np.arange(m + 1)
        tree.node[0] = (m + 1, m + 1, frame.lo, frame.hi, m, m + 1)
        tree.loss[0] = loss
        tree.drop_cost[0] = 0
        tree.bound[0] = 0
        tree.depth[0] = 0
        self.buffer.reset(margin)

    @property
    def busy(self) -> bool:
        return self.tree.depth[0] >= 0

    def child_loss(self, slot: int, position: int) -> float:
        """Return the loss of a child's largest subset."""
        raise NotImplementedError

    def _children(self) -> Iterator[tuple[int, int]]:
        for slot in self.tree.slot[: self.tree.depth[0] + 1]:
            start, stop = self.tree.node[slot, START], self.tree.node[slot, STOP]
            yield from ((slot, position) for position in range(stop - 1, start - 1, -1))

    def pending(self) -> Iterator[Subproblem]:
        tree = self.tree
        for slot, position in self._children():
            n = tree.node[slot, TOTAL] - 1
            lo = tree.node[slot, LO]
            hi = tree.node[slot, HI]
            shared = (
                tree.loss[slot]
                + tree.drop_cost[slot, position]
                + tree.bound[slot, n - hi : n - lo + 1]
            )
            bounds = np.full(hi + 1, np.inf)
            bounds[lo:] = (
                np.maximum(shared[::-1], self.child_loss(slot, position)) - self.buffer.margin
            )
            yield self.frame.part(
                tree.fixed[: n - position], tree.variable[slot, :position], bounds
            )

    def cede(self) -> None:
        self.tree.node[next(self._children())[0], STOP] -= 1


class Rescorer(Protocol):
    """Scores subsets accurately."""

    state: np.ndarray

    def scoring_work(self, size: int) -> float:
        """Return the work of scoring one subset."""

    def score_subsets(self, masks: np.ndarray) -> Solutions:
        """Score subsets, leaving out those that are singular."""


class Walk(Protocol):
    """A kernel's buffers, and its place in one subproblem."""

    frame: Frame
    buffer: SolutionBuffer

    @property
    def busy(self) -> bool: ...

    def advance(self, budget: int) -> int: ...

    def pending(self) -> Iterator[Subproblem]: ...

    def cede(self) -> None: ...


class FramedWorker:
    """A worker that hands each subproblem to a `walk`, which has a frame and a buffer.

    What the walk records is scored afresh. One node can record more than a slice has time for, so
    those subsets wait in a backlog.
    """

    unresolved = ()

    def __init__(self, engine: Rescorer, nbest: int) -> None:
        self.engine = engine
        self.nbest = nbest
        self.walk: Walk | None = None
        self.backlog = np.empty((0, len(engine.state)), bool)

    def forget(self) -> None:
        """Return up the subproblem in hand."""
        self.walk = None
        self.backlog = self.backlog[:0]

    @property
    def busy(self) -> bool:
        return self.walk is not None and (self.walk.busy or len(self.backlog) > 0)

    def advance(self, cutoff: np.ndarray, budget: int) -> tuple[int, Solutions | None]:
        walk = self.walk
        assert walk is not None
        work = 0
        if len(self.backlog):
            self.backlog = self.backlog[cutoff[self.backlog.sum(axis=1)] > -np.inf]
        else:
            walk.frame.post(walk.buffer, cutoff)
            walk.buffer.resume()
            work = walk.advance(budget)
            if walk.buffer.used:
                self.backlog = walk.frame.collect(walk.buffer)
        if not len(self.backlog):
            return work, None
        each = self.engine.scoring_work(int(self.backlog.sum(axis=1).max()))
        count = int(LONGEST_SCORING / each) + 1
        masks = self.backlog[:count]
        self.backlog = self.backlog[count:]
        return work + int(each * len(masks)), self.engine.score_subsets(masks)

    def pending(self) -> Iterator[Subproblem]:
        if self.walk is None:
            return
        yield from self.walk.pending()
        for mask in self.backlog:
            yield Subproblem(
                np.where(mask, FIXED, DROPPED).astype(np.int8), self.walk.frame.lower_bounds
            )

    def hurry(self) -> None:
        if (walk := self.walk) is not None:
            walk.buffer.hurry()

    def cede(self) -> None:
        assert self.walk is not None
        if next(self.walk.pending(), None) is None:
            self.backlog = self.backlog[1:]
        else:
            self.walk.cede()
