"""The fast kernel: branch and bound by pivots, on the drop tree."""

from subsetreg.jit import inlined, kernel
from subsetreg.jit.lanes import WIDTH, row, store
from subsetreg.search.board import Board
from subsetreg.search.spectral.additions import finish
from subsetreg.search.spectral.pivots import (
    ADD,
    DROP,
    PRIORITY,
    Stack,
    drop,
    entries,
    lanes,
    moved,
    rise,
    rows,
    sweep,
)
from subsetreg.search.tree import (
    Tree,
    bound_by_shares,
    enter_child,
    follow,
    next_child,
    open_node,
    pick,
    swap,
    swap_lower,
    swap_square,
)

GAIN_WEIGHT = 4.0  # Orders the branches. Any value gives the same losses.
TRIPLES_UP_TO = 14  # Free variables whose triples cost less to score than to bound.


@inlined
def branch(path: Stack, sweeps: Stack, tree: Tree, child: int, f: int, m: int, count: int) -> None:
    """Order the `count` positions that have children, and sweep them in.

    Correlated variables are all cheap to drop, so the order also weighs the gain from adding.
    """
    priority = row(path.scratch, PRIORITY)
    stride = path.scratch.shape[1]
    variable = row(tree.variable, child)
    for k in range(0, m, WIDTH):
        cost = rise(path, lanes(rows(path.diagonals, child), k), DROP)
        store(
            priority, k, cost - GAIN_WEIGHT * rise(sweeps, lanes(rows(sweeps.diagonals, f), k), ADD)
        )
    pick(tree, priority, m, count)
    for i in range(count):
        source = follow(tree, i, count, m - 1 - i)
        target = m - 1 - i
        if source != target:
            swap(variable, source, target)
            swap(row(tree.share, child), source, target)
            for j in range(len(path.matrices)):
                swap(row(path.diagonals[j], child), source, target)
                swap(row(sweeps.diagonals[j], f), source, target)
                swap_square(row(path.matrices[j], child), stride, m, source, target)
                swap_lower(row(sweeps.matrices[j], f), stride, m, source, target)
    # A node owns the levels from f up; its siblings still to come read only lower ones.
    for i in range(count):
        tree.fixed[f + i] = variable[m - 1 - i]
        sweep(sweeps, f + i, m - 1 - i)


@inlined
def visit(path: Stack, sweeps: Stack, tree: Tree, board: Board, m: int) -> int:
    """Settle or open the deepest node's child that drops position m. Give the work done.

    What leaves room for only `reach` additions is scored at once, and so gets no children.
    """
    parent = tree.slot[tree.depth[0]]
    child = tree.slot[tree.depth[0] + 1]
    loss = moved(path, tree.loss[parent], entries(rows(path.diagonals, parent), m), DROP)
    f, lo, hi = enter_child(tree, board, parent, m, loss)
    work = 20
    reach = 3 if m <= TRIPLES_UP_TO else 2
    if hi >= lo and hi > f + reach:
        share, bound = row(tree.share, child), row(tree.bound, child)
        bound[m] = drop(path, parent, child, m, share, loss if path.wilks else 1.0)
        lo, hi = bound_by_shares(tree, board, child, f, m, lo, hi, loss)
        work += 100 + m * m
    if hi < lo:
        return work
    variable = row(tree.variable, parent)
    children = max(hi - f - reach, 0)
    if children:
        for i in range(m):
            row(tree.variable, child)[i] = variable[i]
        variable = row(tree.variable, child)
        branch(path, sweeps, tree, child, f, m, children)
        open_node(tree, child, f + m, lo, hi, m, children, loss)
        work += 100 + m * m * (children + 2) // 6
    left = m - children
    finish(sweeps, tree, board, variable, f + children, left, lo, hi)
    return work + 50 + left * left * (left if hi == f + children + 3 else 2) // 4


@kernel
def advance(path: Stack, sweeps: Stack, tree: Tree, board: Board, budget: int) -> int:
    """Visit nodes until the budget is spent or the board fills. Give the work done."""
    work = 0
    while work < budget and board.used < board.full:
        m = next_child(tree)
        if m < 0:
            break
        work += visit(path, sweeps, tree, board, m)
    return work
