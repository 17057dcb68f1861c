"""The drop tree that the least-squares and multivariate kernels walk.

A node has f fixed and m free variables, and stands for every subset in between. The child that
drops position j fixes those above j, so its data is the leading j-by-j block of its parent's.
Sizes and positions are relative to the subproblem being walked.
"""

from typing import Any, NamedTuple

import numpy as np

from subsetreg.jit import inlined
from subsetreg.jit.lanes import (
    WIDTH,
    below,
    first,
    greater,
    largest,
    load,
    row,
    spread,
    store,
    tag_of,
    tagged,
)
from subsetreg.search.board import Board, record

# Columns of Tree.node: the count of all its variables, and of the free; the window of sizes that can
# still improve; and the range of positions whose children are still to visit.
NODE_COLUMNS = 6
TOTAL, POSITIONS, LO, HI, START, STOP = range(NODE_COLUMNS)
HUGE = 1e300


class Tree(NamedTuple):
    """The open nodes. Their data lie in slots, so that a last child can replace its parent."""

    slot: np.ndarray  # by depth
    node: np.ndarray  # by slot
    variable: np.ndarray  # by slot, the variable at each free position
    loss: np.ndarray  # by slot, that of the node's largest subset
    share: np.ndarray  # by slot; dropping a set costs at least a constant plus its shares
    bound: np.ndarray  # by slot; bound[t] is that constant plus the t smallest shares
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

    A tag holds 4,096 positions, and the walkers' limits on memory keep m below that.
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
    """Give the position of the i-th pick, which the caller is about to swap with `target`."""
    picked = row(tree.picked, 0)
    source = picked[i]
    for later in range(i + 1, count):
        picked[later] = source if picked[later] == target else picked[later]
    return source


@inlined
def narrow(bound: Any, base: float, limit: Any, n: int, lo: int, hi: int) -> tuple[int, int]:
    """Shrink [lo, hi] past the sizes k whose least loss, base + bound[n - k], is too high."""
    while hi >= lo and base + bound[n - hi] > limit[hi]:
        hi -= 1
    while lo < hi and base + bound[n - lo] > limit[lo]:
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
    """Give the position that the deepest open node drops next, or -1 when none is left."""
    while tree.depth[0] >= 0:
        node = row(tree.node, tree.slot[tree.depth[0]])
        if node[START] < node[STOP]:
            node[START] += 1
            return node[START] - 1
        tree.depth[0] -= 1
    return -1


@inlined
def enter_child(tree: Tree, board: Board, parent: int, m: int, loss: float) -> tuple[int, int, int]:
    """Offer the largest subset of the child that drops position m, whose loss is given.

    Give the child's f, and the window of smaller sizes that its parent's bounds leave it.
    """
    node, limit = row(tree.node, parent), row(board.limit, 0)
    n = node[TOTAL] - 1
    hi = node[HI]
    f = n - m
    lo = node[LO] if node[LO] > f else f
    if hi == n:
        hi -= 1
        if loss <= limit[n]:
            for i in range(m):
                tree.fixed[f + i] = row(tree.variable, parent)[i]
            record(board, tree.fixed, n, n, loss)
    while hi >= lo and loss > limit[hi]:
        hi -= 1
    inherited = tree.loss[parent] + row(tree.share, parent)[m]
    lo, hi = narrow(row(tree.bound, parent), inherited, limit, n, lo, hi)
    return f, lo, hi


@inlined
def bound_by_shares(
    tree: Tree, board: Board, slot: int, f: int, m: int, lo: int, hi: int, loss: float
) -> tuple[int, int]:
    """Extend bound[m] past the largest shares, which stay picked, and narrow the window."""
    share, bound = row(tree.share, slot), row(tree.bound, slot)
    pick(tree, share, m, hi - f + 1)
    for i in range(hi - f + 1):
        bound[m - 1 - i] = bound[m - i] - share[row(tree.picked, 0)[i]]
    return narrow(bound, loss, row(board.limit, 0), f + m, lo, hi)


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
