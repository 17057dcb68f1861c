"""Branch and bound by pivots, on the drop tree.

With M = CC', the responses C enter only through inner products, so their number costs nothing.
Functions that take entries work alike on numbers and on lanes.

Each level scores every addition of one, two or three variables. Nearly all of them miss their cutoff,
so each kind is first screened, on lanes and with no branch.
"""

from typing import Any, NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.jit.lanes import WIDTH, first, greater, largest, load, row, spread, store, total
from subsetreg.search.pool import SolutionBuffer, record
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

DROP, ADD = 1.0, -1.0  # The sign of the change in loss.
RECIPROCAL, PRIORITY = 5, 6  # Rows of Stack.scratch, after the five of `weights`.

GAIN_WEIGHT = 4.0  # Orders the branches. Any value gives the same losses.
TRIPLES_UP_TO = 14  # Free variables whose triples cost less to score than to bound.


class Stack(NamedTuple):
    """Matrices A, G and, for RV alone, Q over the free variables. Levels are one pivot apart.

    The `path` holds, by slot, the fit on all of a node's variables: A is the free block of the
    inverse of S, and b the coefficients. The `sweeps` hold, by f, the fit on the fixed ones, in
    lower triangles: A and b are S and C residualised. In both, G = bb' and Q = bPb', with P the
    fitted cross-products of the responses. For Wilks' lambda, G = b inv(I - P) b'.
    """

    matrices: tuple[np.ndarray, ...]
    diagonals: tuple[np.ndarray, ...]
    loss: np.ndarray
    scratch: np.ndarray
    wilks: bool


@inlined
def is_rv(stack: Stack) -> bool:
    """Tell from the stack's type, so that the compiler removes the other branch."""
    return len(stack.matrices) == 3


@inlined
def rows(arrays: Any, level: int) -> Any:
    """Point at a level of A, G and Q. Without a Q, G stands in."""
    return row(arrays[0], level), row(arrays[1], level), row(arrays[-1], level)


@inlined
def entries(pointers: Any, at: int) -> Any:
    return pointers[0][at], pointers[1][at], pointers[2][at]


@inlined
def lanes(pointers: Any, at: int) -> Any:
    return load(pointers[0], at), load(pointers[1], at), load(pointers[2], at)


@inlined
def put(stack: Stack, pointers: Any, at: int, values: Any) -> None:
    store(pointers[0], at, values[0])
    store(pointers[1], at, values[1])
    if is_rv(stack):
        store(pointers[2], at, values[2])


@inlined
def rise(stack: Stack, own: Any, sign: float) -> Any:
    """Return the change in loss, relative for Wilks, from dropping or adding a variable."""
    ratio = own[1] / own[0]  # P changes by -sign b'b / a, with b the variable's row.
    return (2 * sign) * own[2] / own[0] - ratio * ratio if is_rv(stack) else sign * ratio


@inlined
def moved(stack: Stack, loss: float, own: Any, sign: float) -> float:
    return loss + (loss if stack.wilks else 1.0) * rise(stack, own, sign)


@inlined
def pivot_on(stack: Stack, own: Any, sign: float) -> Any:
    """Return the constants of `weights` for dropping or adding the variable with these diagonals."""
    a, g, q = own
    if is_rv(stack):
        return 1 / a, g, q, -sign / a
    return 1 / a, g, q, -sign / (a + sign * g) if stack.wilks else 0.0 * a  # Of a's type.


@inlined
def weights(stack: Stack, pivot: Any, left: Any) -> Any:
    """Return the multiples of the pivot's row that row i loses, from its entries (m, i).

    Row b[i] loses s b[m], leaving it a product g with b[m]. The change in P then adds
    weight g[i] g[k] to Q, or for Wilks (by Sherman-Morrison) to G.
    """
    inverse, gm, qm, weight = pivot
    s = left[0] * inverse
    g = left[1] - s * gm
    if is_rv(stack):
        return s, s, g * inverse, weight * g, (left[2] - s * qm + (weight * gm) * g) * inverse
    return s, s - weight * g, g * ((1 + weight * gm) * inverse), s, s


@inlined
def reduced(stack: Stack, w: Any, right: Any, own: Any) -> Any:
    """Return entries (i, k) after the pivot, from row i's weights and the entries (m, k)."""
    g = own[1] - w[1] * right[1] - w[2] * right[0]
    q = own[2] - w[0] * right[2] + w[3] * right[1] - w[4] * right[0] if is_rv(stack) else g
    return own[0] - w[0] * right[0], g, q


@inlined
def pivot_diagonals(stack: Stack, source: int, target: int, m: int, sign: float) -> None:
    """Fill the target's diagonals by pivoting on position m, and keep each row's weights."""
    matrices = rows(stack.matrices, source)
    diagonals = rows(stack.diagonals, source)
    pivot = pivot_on(stack, entries(diagonals, m), sign)
    stride = stack.scratch.shape[1]
    for k in range(0, m, WIDTH):
        edge = lanes(matrices, m * stride + k)
        w = weights(stack, pivot, edge)
        put(stack, rows(stack.diagonals, target), k, reduced(stack, w, edge, lanes(diagonals, k)))
        for j in range(5 if is_rv(stack) else 3):
            store(row(stack.scratch, j), k, w[j])


@inlined
def kept_weights(stack: Stack, i: int) -> Any:
    w = row(stack.scratch, 0)
    stride = stack.scratch.shape[1]
    return w[i], w[stride + i], w[2 * stride + i], w[3 * stride + i], w[4 * stride + i]


@inlined
def begin_sweep(sweeps: Stack, f: int, m: int) -> None:
    """Fill the loss and the diagonals of level f + 1, by adding position m."""
    sweeps.loss[f + 1] = moved(sweeps, sweeps.loss[f], entries(rows(sweeps.diagonals, f), m), ADD)
    pivot_diagonals(sweeps, f, f + 1, m, ADD)


@inlined
def sweep(sweeps: Stack, f: int, m: int) -> None:
    """Fill level f + 1 by adding position m."""
    begin_sweep(sweeps, f, m)
    source = rows(sweeps.matrices, f)
    target = rows(sweeps.matrices, f + 1)
    stride = sweeps.scratch.shape[1]
    for k in range(0, m, WIDTH):
        edge = lanes(source, m * stride + k)
        for i in range(k + 1, m):
            entry = reduced(sweeps, kept_weights(sweeps, i), edge, lanes(source, i * stride + k))
            put(sweeps, target, i * stride + k, entry)


@inlined
def drop(path: Stack, parent: int, child: int, m: int, drop_cost: Any, unit: float) -> float:
    """Fill `child` by dropping its parent's position m. Fill its drop costs, and return their sum.

    Dropping T lowers P by D = b[T]' inv(A[T, T]) b[T], and tr D >= 2 tr(v'b) - tr(v'Av) for any v
    supported on T. Take v[i] = s[i] b[i] / A[i, i] with s >= 0, discard negative products, bound
    s[i] s[k] by the mean of their squares, and maximise each s[i]: tr D >= sum of drop costs. For
    Wilks, once I - P is whitened, the loss grows by the factor det(I + D) >= 1 + tr D. For RV the
    rise is tr PD + tr (P - D)D >= tr PD, which is the same trace with Q for G.
    """
    pivot_diagonals(path, parent, child, m, DROP)
    source = rows(path.matrices, parent)
    target = rows(path.matrices, child)
    stride = path.scratch.shape[1]
    diagonals = rows(path.diagonals, child)
    reciprocal = row(path.scratch, RECIPROCAL)
    everything = spread(0.0)
    for k in range(0, m, WIDTH):
        store(reciprocal, k, 1.0 / load(diagonals[0], k))
    for i in range(m):  # So that the update leaves 0 on A's diagonal.
        source[0][i * stride + i] = row(path.scratch, 0)[i] * source[0][m * stride + i]
    for k in range(0, m, WIDTH):
        edge = lanes(source, m * stride + k)
        positive = spread(0.0)
        for i in range(m):
            entry = reduced(path, kept_weights(path, i), edge, lanes(source, i * stride + k))
            put(path, target, i * stride + k, entry)
            positive += greater(entry[0] * entry[2] * reciprocal[i], 0.0)
        square = greater(load(diagonals[2], k), 0.0)
        part = unit * load(reciprocal, k) * square * square / (square + positive + 1e-300)
        store(drop_cost, k, part)
        everything += first(part, m - k, 0.0)
    return total(everything)


@inlined
def surplus(sweeps: Stack, loss: float, cutoff: float, left: Any, right: Any, cross: Any) -> Any:
    """Return a number that is negative if adding two variables leaves the loss above the cutoff.

    With their 2-by-2 blocks, let t = tr(inv(A) G) and d = det(inv(A) G). A trace gains t, Wilks'
    lambda the drop cost t - d, and RV 2 tr(inv(A) Q) + t² - 2d. Multiplying by det A avoids division.
    """
    det_a = left[0] * right[0] - cross[0] * cross[0]
    det_g = left[1] * right[1] - cross[1] * cross[1]
    twice = cross[0] + cross[0]
    trace_g = left[0] * right[1] + left[1] * right[0] - twice * cross[1]
    needed = (loss - cutoff) * det_a
    if is_rv(sweeps):
        trace_q = left[0] * right[2] + left[2] * right[0] - twice * cross[2]
        return trace_g * trace_g + (2 * (trace_q - det_g) - needed) * det_a
    return (loss * (trace_g - det_g) if sweeps.wilks else trace_g) - needed


@inlined
def has_single(sweeps: Stack, f: int, m: int, cutoff: float) -> bool:
    """Return whether adding one of the first m positions to level f meets the cutoff."""
    diagonals = rows(sweeps.diagonals, f)
    loss = sweeps.loss[f]
    unit = loss if sweeps.wilks else 1.0
    best = spread(-np.inf)
    for k in range(0, m, WIDTH):
        single = loss + unit * rise(sweeps, lanes(diagonals, k), ADD)
        best = greater(first(cutoff - single, m - k, -np.inf), best)
    return largest(best) >= 0


@inlined
def has_pair(sweeps: Stack, f: int, m: int, cutoff: float) -> bool:
    """Return whether adding two of them does."""
    matrices = rows(sweeps.matrices, f)
    diagonals = rows(sweeps.diagonals, f)
    stride = sweeps.scratch.shape[1]
    loss = sweeps.loss[f]
    best = spread(-np.inf)
    for k in range(0, m, WIDTH):
        right = lanes(diagonals, k)
        for i in range(k + 1, m):
            cross = lanes(matrices, i * stride + k)
            spare = surplus(sweeps, loss, cutoff, entries(diagonals, i), right, cross)
            best = greater(first(spare, i - k, -np.inf), best)
    return largest(best) >= 0


@inlined
def has_triple(sweeps: Stack, f: int, m: int, cutoff: float) -> bool:
    """Return whether adding position m and two below it does. This overwrites level f + 1."""
    begin_sweep(sweeps, f, m)
    matrices = rows(sweeps.matrices, f)
    diagonals = rows(sweeps.diagonals, f + 1)
    stride = sweeps.scratch.shape[1]
    loss = sweeps.loss[f + 1]
    best = spread(-np.inf)
    for k in range(0, m, WIDTH):
        edge = lanes(matrices, m * stride + k)
        right = lanes(diagonals, k)
        for i in range(k + 1, m):
            cross = reduced(sweeps, kept_weights(sweeps, i), edge, lanes(matrices, i * stride + k))
            spare = surplus(sweeps, loss, cutoff, entries(diagonals, i), right, cross)
            best = greater(first(spare, i - k, -np.inf), best)
    return largest(best) >= 0


@inlined
def record_singles(
    sweeps: Stack, tree: Tree, buffer: SolutionBuffer, variable: Any, f: int, m: int
) -> None:
    for i in range(m):
        single = moved(sweeps, sweeps.loss[f], entries(rows(sweeps.diagonals, f), i), ADD)
        if single <= buffer.cutoff[f + 1]:
            tree.fixed[f] = variable[i]
            record(buffer, tree.fixed, f + 1, f + 1, single)


@inlined
def record_pairs(
    sweeps: Stack, tree: Tree, buffer: SolutionBuffer, variable: Any, f: int, m: int
) -> None:
    matrices = rows(sweeps.matrices, f)
    diagonals = rows(sweeps.diagonals, f)
    stride = sweeps.scratch.shape[1]
    for i in range(m):
        single = moved(sweeps, sweeps.loss[f], entries(diagonals, i), ADD)
        pivot = pivot_on(sweeps, entries(diagonals, i), ADD)
        tree.fixed[f] = variable[i]
        for k in range(i):
            edge = entries(matrices, i * stride + k)
            own = reduced(sweeps, weights(sweeps, pivot, edge), edge, entries(diagonals, k))
            pair = moved(sweeps, single, own, ADD)
            if pair <= buffer.cutoff[f + 2]:
                tree.fixed[f + 1] = variable[k]
                record(buffer, tree.fixed, f + 2, f + 2, pair)


@inlined
def finish(
    sweeps: Stack,
    tree: Tree,
    buffer: SolutionBuffer,
    variable: Any,
    f: int,
    m: int,
    lo: int,
    hi: int,
) -> None:
    """Score the fixed set and its additions, for sizes in [lo, hi], with hi at most f + 3."""
    cutoff = row(buffer.cutoff, 0)
    if lo <= f and sweeps.loss[f] <= cutoff[f]:
        record(buffer, tree.fixed, f, f, sweeps.loss[f])
    if lo <= f + 1 <= hi and has_single(sweeps, f, m, cutoff[f + 1]):
        record_singles(sweeps, tree, buffer, variable, f, m)
    if lo <= f + 2 <= hi and has_pair(sweeps, f, m, cutoff[f + 2]):
        record_pairs(sweeps, tree, buffer, variable, f, m)
    if hi == f + 3:
        for top in range(2, m):
            if has_triple(sweeps, f, top, cutoff[hi]):
                tree.fixed[f] = variable[top]
                sweep(sweeps, f, top)
                record_pairs(sweeps, tree, buffer, variable, f + 1, top)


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
            swap(row(tree.drop_cost, child), source, target)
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
def visit(path: Stack, sweeps: Stack, tree: Tree, buffer: SolutionBuffer, m: int) -> int:
    """Fathom or open the deepest node's child that drops position m. Return the work done.

    What leaves room for only `reach` additions is scored at once, and so gets no children.
    """
    parent = tree.slot[tree.depth[0]]
    child = tree.slot[tree.depth[0] + 1]
    loss = moved(path, tree.loss[parent], entries(rows(path.diagonals, parent), m), DROP)
    f, lo, hi = enter_child(tree, buffer, parent, m, loss)
    work = 20
    reach = 3 if m <= TRIPLES_UP_TO else 2
    if hi >= lo and hi > f + reach:
        drop_cost, bound = row(tree.drop_cost, child), row(tree.bound, child)
        bound[m] = drop(path, parent, child, m, drop_cost, loss if path.wilks else 1.0)
        lo, hi = bound_by_shares(tree, buffer, child, f, m, lo, hi, loss)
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
    finish(sweeps, tree, buffer, variable, f + children, left, lo, hi)
    return work + 50 + left * left * (left if hi == f + children + 3 else 2) // 4


@kernel
def advance(path: Stack, sweeps: Stack, tree: Tree, buffer: SolutionBuffer, budget: int) -> int:
    """Visit nodes until the budget is spent or the buffer fills. Return the work done."""
    work = 0
    while work < budget and buffer.used < buffer.full:
        m = next_child(tree)
        if m < 0:
            break
        work += visit(path, sweeps, tree, buffer, m)
    return work
