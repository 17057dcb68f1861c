"""The fast kernel: branch and bound on the inverse Gram matrix of well-conditioned columns."""

from typing import Any, NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.jit.lanes import (
    WIDTH,
    below,
    first,
    greater,
    largest,
    load,
    root,
    row,
    spread,
    store,
    total,
)
from subsetreg.search.board import Board, record
from subsetreg.search.tree import (
    Tree,
    bound_by_shares,
    enter_child,
    follow,
    next_child,
    open_node,
    swap,
    swap_lower,
    swap_square,
)

# These shape the dual point, and choose between the two bounds. Any values keep the bounds valid.
TILT = 0.04
FIRST_DAMPING = 0.8
LEARNING = 0.1
FEW = 1.2
TINY = 1e-300  # Turns 0 / 0 into 0.
DUAL, SCALE, SIGNED, POSITIVE, SQUARED, DAMPING = range(6)  # Rows of Path.scratch.


class Path(NamedTuple):
    """By slot, the fit on all of a node's variables."""

    inverse: np.ndarray  # free block A of the inverse Gram matrix, off the diagonal
    diagonal: np.ndarray  # of A
    coef: np.ndarray  # free coefficients b
    scratch: np.ndarray  # a dual point u, and sums over the rows of M[i, k] = u[i] u[k] A[i, k]


class Sweeps(NamedTuple):
    """Level f holds the free variables and y, residualised on fixed[:f].

    A node owns levels f and above; its siblings still to come read only lower ones.
    """

    gram: np.ndarray  # strict lower triangle
    norm: np.ndarray  # its diagonal
    cross: np.ndarray  # products with y
    rss: np.ndarray


@inlined
def finish(
    sweeps: Sweeps, tree: Tree, board: Board, variable: Any, f: int, m: int, lo: int, hi: int
) -> None:
    """Score the fixed set and its single and double additions, for sizes in [lo, hi]."""
    gram = row(sweeps.gram, f)
    norm = row(sweeps.norm, f)
    cross = row(sweeps.cross, f)
    fixed = tree.fixed
    limit = row(board.limit, 0)
    rss = sweeps.rss[f]
    stride = sweeps.gram.shape[2]
    if lo == f and rss <= limit[f]:
        record(board, fixed, f, f, rss)
    if lo <= f + 1 <= hi:
        for i in range(m):
            if cross[i] * cross[i] >= (rss - limit[f + 1]) * norm[i]:
                fixed[f] = variable[i]
                record(board, fixed, f + 1, f + 1, rss - cross[i] * cross[i] / norm[i])
    if hi == f + 2:
        for k in range(0, m, WIDTH):
            # A pair gains `need` if the gain's numerator exceeds `need` times its determinant.
            need = rss - limit[hi] if limit[hi] < rss else 0.0
            n_k, c_k = load(norm, k), load(cross, k)
            alone = c_k * c_k - need * n_k
            twice = 2.0 * c_k
            best = spread(-1.0)
            for i in range(k + 1, m):
                g = load(gram, i * stride + k)
                excess = (
                    cross[i] * cross[i] * n_k + norm[i] * alone + g * (need * g - cross[i] * twice)
                )
                best = greater(first(excess, i - k, -1.0) if i < k + WIDTH else excess, best)
            if need == 0 or largest(best) >= 0:
                for i in range(k + 1, m):
                    for j in range(k, i if i < k + WIDTH else k + WIDTH):
                        slope = gram[i * stride + j] / norm[i]
                        rest = cross[j] - slope * cross[i]
                        loss = rss - cross[i] * cross[i] / norm[i]
                        loss -= rest * rest / (norm[j] - slope * gram[i * stride + j])
                        if loss <= limit[hi]:
                            fixed[f], fixed[f + 1] = variable[i], variable[j]
                            record(board, fixed, hi, hi, loss)


@inlined
def drop(path: Path, parent: int, child: int, m: int, cross: Any, keep: int) -> None:
    """Fill `child`'s vectors without its parent's position m, and sum M's rows off the diagonal.

    POSITIVE sums max(M, 0), and SQUARED its square. `keep` is 0, or the few variables that can
    stay. The dual point then leans from b / diag(A) towards the products with y. It does so the more,
    the fewer can stay and the less the columns' gains overlap.
    """
    above = row(path.inverse, parent)
    stride = path.inverse.shape[2]
    edge = row(path.inverse, (parent, m))
    u = row(path.scratch, DUAL)
    scale = row(path.scratch, SCALE)
    pivot = 1 / row(path.diagonal, parent)[m]
    step = row(path.coef, parent)[m] * pivot
    costs = spread(0.0)
    gains = spread(0.0)
    for i in range(m):
        above[i * stride + i] = pivot * edge[i] * edge[i]  # so that the update leaves 0 there
    for k in range(0, m, WIDTH):
        e = load(edge, k)
        b = load(row(path.coef, parent), k) - step * e
        d = load(row(path.diagonal, parent), k) - pivot * e * e
        store(row(path.coef, child), k, b)
        store(row(path.diagonal, child), k, d)
        store(scale, k, pivot * e)
        store(u, k, b / d)
        costs += first(b * load(u, k), m - k, 0.0)
        gains += first(b * load(cross, k), m - k, 0.0)
    tilt = TILT * m * total(costs) / (keep * abs(total(gains)) + TINY)
    if keep:
        for k in range(0, m, WIDTH):
            store(u, k, load(u, k) + tilt * load(cross, k))
    for k in range(0, m, WIDTH):
        e, u_k = load(edge, k), load(u, k)
        signed = spread(0.0)
        positive = spread(0.0)
        squared = spread(0.0)
        if not keep:
            for i in range(m):  # the same sum, without those that only `keep` needs
                entry = load(above, i * stride + k) - scale[i] * e
                positive += greater(entry * u[i] * u_k, 0.0)
        if keep:
            for i in range(m):
                term = (load(above, i * stride + k) - scale[i] * e) * u[i]
                part = greater(term * u_k, 0.0)
                signed = signed + term
                positive = positive + part
                squared = squared + part * part
        store(row(path.scratch, SIGNED), k, signed * u_k)
        store(row(path.scratch, POSITIVE), k, positive)
        store(row(path.scratch, SQUARED), k, squared)


@inlined
def fill_inverse(path: Path, parent: int, child: int, m: int) -> None:
    """Store the matrix that `drop` only summed. Most nodes are settled without it."""
    above = row(path.inverse, parent)
    a = row(path.inverse, child)
    stride = path.inverse.shape[2]
    edge = row(path.inverse, (parent, m))
    scale = row(path.scratch, SCALE)
    for k in range(0, m, WIDTH):
        e = load(edge, k)
        for i in range(m):
            store(a, i * stride + k, load(above, i * stride + k) - scale[i] * e)


@inlined
def share_dropped(path: Path, share: Any, child: int, m: int) -> float:
    """Fill the shares for few drops, and give the bound for dropping everything.

    Dropping T costs at least 2v'b - v'Av for any v supported on T. Take v[i] = s[i] u[i]
    with u = b / diag(A), bound s[i] s[k] by the mean of their squares, and maximise each s[i].
    """
    everything = spread(0.0)
    for k in range(0, m, WIDTH):
        cost = load(row(path.coef, child), k) * load(row(path.scratch, DUAL), k)
        part = cost * cost / (cost + load(row(path.scratch, POSITIVE), k) + TINY)
        store(share, k, part)
        everything += first(part, m - k, 0.0)
    return total(everything)


@inlined
def share_kept(path: Path, share: Any, child: int, m: int, keep: int) -> tuple[float, float, float]:
    """Do likewise when at most `keep` free variables stay.

    Take v = s u, and subtract what is lost by zeroing it on the kept variables. Each of those
    has at most keep - 1 products M[i, k] with the others, bounded by Cauchy-Schwarz and by
    the sum of all its positive ones. Give s and
    the linear and quadratic terms in s of the bound for dropping everything.
    """
    coef, diagonal = row(path.coef, child), row(path.diagonal, child)
    dual, signed = row(path.scratch, DUAL), row(path.scratch, SIGNED)
    linears, quadratics = spread(0.0), spread(0.0)
    for k in range(0, m, WIDTH):
        u = load(dual, k)
        linears += first(u * load(coef, k), m - k, 0.0)
        quadratics += first(u * u * load(diagonal, k) + load(signed, k), m - k, 0.0)
    linear = total(linears)
    quadratic = total(quadratics) + TINY
    s = row(path.scratch, DAMPING)[keep] * linear / quadratic
    for k in range(0, m, WIDTH):
        u = load(dual, k)
        others = root((keep - 1) * load(row(path.scratch, SQUARED), k))
        positive = load(row(path.scratch, POSITIVE), k)
        others = below(others, positive, others, positive)
        rest = others - 2.0 * load(signed, k) - u * u * load(diagonal, k)
        store(share, k, s * (2.0 * u * load(coef, k) + s * rest))
    return s, linear, quadratic


@inlined
def adapt(path: Path, tree: Tree, child: int, keep: int, terms: tuple[float, float, float]) -> None:
    """Move the damping of s towards what would have been best against the variables just picked."""
    s = terms[0]
    linear = terms[1]
    picked = 0.0
    for i in range(keep):
        j = row(tree.picked, 0)[i]
        own = row(path.scratch, DUAL)[j] * row(path.coef, child)[j]
        linear, picked = linear - own, picked + row(tree.share, child)[j]
    quadratic = terms[2] + (picked / s - 2 * (terms[1] - linear)) / s
    damping = row(path.scratch, DAMPING)
    best = linear * terms[2] / (quadratic * terms[1])
    if 0.05 < best < 2:
        damping[keep] += LEARNING * (best - damping[keep])


@inlined
def exchange(path: Path, sweeps: Sweeps, slot: int, f: int, m: int, i: int, k: int) -> None:
    """Swap free positions i < k, in the node and in its level of the sweeps."""
    swap(row(path.coef, slot), i, k)
    swap(row(path.diagonal, slot), i, k)
    swap(row(sweeps.norm, f), i, k)
    swap(row(sweeps.cross, f), i, k)
    swap_square(row(path.inverse, slot), path.inverse.shape[2], m, i, k)
    swap_lower(row(sweeps.gram, f), path.inverse.shape[2], m, i, k)


@inlined
def sweep(sweeps: Sweeps, f: int, m: int, hi: int) -> None:
    """Fill level f + 1 by residualising on position m. Only room for a pair needs `gram`."""
    norm = row(sweeps.norm, f)
    cross = row(sweeps.cross, f)
    edge = row(sweeps.gram, (f, m))
    gram = row(sweeps.gram, f)
    after = row(sweeps.gram, f + 1)
    stride = sweeps.gram.shape[2]
    pivot = 1 / norm[m]
    step = cross[m] * pivot
    sweeps.rss[f + 1] = sweeps.rss[f] - step * cross[m]
    if f + 2 <= hi:
        for k in range(0, m, WIDTH):
            e = load(edge, k)
            scaled = pivot * e
            store(row(sweeps.norm, f + 1), k, load(norm, k) - scaled * e)
            store(row(sweeps.cross, f + 1), k, load(cross, k) - step * e)
            if f + 3 <= hi:
                for i in range(k + 1, m):
                    store(after, i * stride + k, load(gram, i * stride + k) - edge[i] * scaled)


@inlined
def visit(path: Path, sweeps: Sweeps, tree: Tree, board: Board, m: int) -> int:
    """Settle or open the deepest node's child that drops position m. Give the work done."""
    parent = tree.slot[tree.depth[0]]
    child = tree.slot[tree.depth[0] + 1]
    variable = row(tree.variable, parent)
    coef = row(path.coef, parent)[m]
    rss = tree.loss[parent] + coef * coef / row(path.diagonal, parent)[m]
    f, lo, hi = enter_child(tree, board, parent, m, rss)
    n = f + m
    if hi < lo:
        return 20
    share, bound = row(tree.share, child), row(tree.bound, child)
    if hi > f + 2:
        keep = hi - f if FEW * (hi - f) <= m else 0
        drop(path, parent, child, m, row(sweeps.cross, f), keep)
        if keep:
            s, linear, quadratic = share_kept(path, share, child, m, keep)
            bound[m] = s * (2 * linear - s * quadratic)
        else:
            bound[m] = share_dropped(path, share, child, m)
        lo, hi = bound_by_shares(tree, board, child, f, m, lo, hi, rss)
        if keep and hi >= lo:
            adapt(path, tree, child, keep, (s, linear, quadratic))
    if hi <= f + 2:
        if hi >= lo:
            finish(sweeps, tree, board, variable, f, m, lo, hi)
        return 100 + m * m // 4

    fill_inverse(path, parent, child, m)
    for i in range(m):
        row(tree.variable, child)[i] = variable[i]
    for i in range(hi - f + 1):
        source = follow(tree, i, hi - f + 1, m - 1 - i)
        if source != m - 1 - i:
            swap(share, source, m - 1 - i)
            swap(row(tree.variable, child), source, m - 1 - i)
            exchange(path, sweeps, child, f, m, source, m - 1 - i)
    for level in range(f, hi):
        tree.fixed[level] = row(tree.variable, child)[n - 1 - level]
        sweep(sweeps, level, n - 1 - level, hi)
    open_node(tree, child, n, lo, hi, m, rss)
    return 200 + m * m * (hi - f + 4) // 16


@kernel
def advance(path: Path, sweeps: Sweeps, tree: Tree, board: Board, budget: int) -> int:
    """Visit nodes until the budget is spent or the board fills. Give the work done."""
    work = 0
    while work < budget and board.used < board.full:
        m = next_child(tree)
        if m < 0:
            break
        work += visit(path, sweeps, tree, board, m)
    return work


@kernel
def plant(path: Path, sweeps: Sweeps, free: np.ndarray, inverse: np.ndarray) -> None:
    """Fill slot 0 and level 0, with an inert variable in the last position.

    The rows of `free` are the free columns of a triangular factor, and then y. The rows of
    `inverse` are those of the inverse of that factor. Columns are scaled to unit length.
    """
    m = len(inverse)
    norm = row(path.scratch, SCALE)
    for i in range(m):
        norm[i] = 0.0
        cross = 0.0
        coef = 0.0
        for j in range(m):
            norm[i] += free[i, j] * free[i, j]
            cross += free[i, j] * free[m, j]
            coef += inverse[i, j] * free[m, j]
        norm[i] = np.sqrt(norm[i])
        sweeps.norm[0, i], sweeps.cross[0, i], path.coef[0, i] = 1, cross / norm[i], coef * norm[i]
        a, b = row(inverse, i), row(free, i)
        for k in range(i + 1):
            entry = 0.0
            gram = 0.0
            c = row(inverse, k)
            d = row(free, k)
            for j in range(i, m):
                entry += a[j] * c[j]
            for j in range(k + 1):
                gram += b[j] * d[j]
            path.inverse[0, i, k] = path.inverse[0, k, i] = entry * norm[i] * norm[k]
            sweeps.gram[0, i, k] = gram / (norm[i] * norm[k])
        path.diagonal[0, i] = path.inverse[0, i, i]
        path.inverse[0, m, i] = 0.0
    path.diagonal[0, m] = 1.0
    path.coef[0, m] = 0.0
