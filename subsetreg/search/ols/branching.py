"""The fast kernel: branch and bound on the inverse Gram matrix of well-conditioned columns."""

from typing import Any, NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.jit.lanes import WIDTH, first, greater, largest, load, row, spread, store
from subsetreg.search.ols.bounds import (
    FEW,
    SCALE,
    Path,
    adapt,
    costs_for_few_drops,
    costs_for_few_kept,
    drop,
    fill_inverse,
)
from subsetreg.search.pool import SolutionBuffer, record
from subsetreg.search.tree import (
    POSITIONS,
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
    sweeps: Sweeps,
    tree: Tree,
    buffer: SolutionBuffer,
    variable: Any,
    f: int,
    m: int,
    lo: int,
    hi: int,
) -> None:
    """Score the fixed set and its single and double additions, for sizes in [lo, hi]."""
    gram = row(sweeps.gram, f)
    norm = row(sweeps.norm, f)
    cross = row(sweeps.cross, f)
    fixed = tree.fixed
    cutoff = row(buffer.cutoff, 0)
    rss = sweeps.rss[f]
    stride = sweeps.gram.shape[2]
    if lo <= f and rss <= cutoff[f]:
        record(buffer, fixed, f, f, rss)
    if lo <= f + 1 <= hi:
        for i in range(m):
            if cross[i] * cross[i] >= (rss - cutoff[f + 1]) * norm[i]:
                fixed[f] = variable[i]
                record(buffer, fixed, f + 1, f + 1, rss - cross[i] * cross[i] / norm[i])
    if hi == f + 2:
        for k in range(0, m, WIDTH):
            # A pair gains `need` if the gain's numerator exceeds `need` times its determinant.
            need = rss - cutoff[hi] if cutoff[hi] < rss else 0.0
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
                        if loss <= cutoff[hi]:
                            fixed[f], fixed[f + 1] = variable[i], variable[j]
                            record(buffer, fixed, hi, hi, loss)


@inlined
def exchange(path: Path, sweeps: Sweeps, slot: int, f: int, m: int, i: int, k: int) -> None:
    """Swap free positions i < k, in the node and in its level of the sweeps."""
    swap(row(path.coef, slot), i, k)
    swap(row(path.dual, slot), i, k)
    swap(row(path.image, slot), i, k)
    swap(row(path.diagonal, slot), i, k)
    swap(row(sweeps.norm, f), i, k)
    swap(row(sweeps.cross, f), i, k)
    swap_square(row(path.inverse, slot), path.inverse.shape[2], m, i, k)
    swap_lower(row(sweeps.gram, f), path.inverse.shape[2], m, i, k)


@inlined
def sweep(sweeps: Sweeps, f: int, m: int) -> None:
    """Fill level f + 1 by residualising on position m."""
    norm = row(sweeps.norm, f)
    cross = row(sweeps.cross, f)
    edge = row(sweeps.gram, (f, m))
    gram = row(sweeps.gram, f)
    after = row(sweeps.gram, f + 1)
    stride = sweeps.gram.shape[2]
    pivot = 1 / norm[m]
    step = cross[m] * pivot
    sweeps.rss[f + 1] = sweeps.rss[f] - step * cross[m]
    for k in range(0, m, WIDTH):
        e = load(edge, k)
        scaled = pivot * e
        store(row(sweeps.norm, f + 1), k, load(norm, k) - scaled * e)
        store(row(sweeps.cross, f + 1), k, load(cross, k) - step * e)
        for i in range(k + 1, m):
            store(after, i * stride + k, load(gram, i * stride + k) - edge[i] * scaled)


@inlined
def _narrowed(
    path: Path,
    tree: Tree,
    buffer: SolutionBuffer,
    child: int,
    f: int,
    m: int,
    lo: int,
    hi: int,
    rss: float,
    keep: int,
) -> tuple[int, int]:
    """Fill a child's drop costs and bounds after `drop`, and return the sizes that they leave open.

    Drop costs that allow for fewer variables to stay are closer, so each size that goes may free more.
    """
    drop_cost, bound = row(tree.drop_cost, child), row(tree.bound, child)
    is_first = True
    while True:
        s = linear = quadratic = 0.0
        if keep:
            s, linear, quadratic = costs_for_few_kept(path, drop_cost, child, m, keep)
            bound[m] = s * (2 * linear - s * quadratic)
        else:
            bound[m] = costs_for_few_drops(path, drop_cost, child, m)
        lo, hi = bound_by_shares(tree, buffer, child, f, m, lo, hi, rss)
        if keep and is_first and hi >= lo:
            adapt(path, tree, child, keep, (s, linear, quadratic))
        if not max(lo, f + 3) <= hi < f + keep:
            return lo, hi
        keep = hi - f
        is_first = False


@inlined
def _branch(
    path: Path, sweeps: Sweeps, tree: Tree, child: int, f: int, m: int, children: int
) -> None:
    """Move the picks with the largest drop costs to the last positions, and sweep them in."""
    variable = row(tree.variable, child)
    for i in range(children):
        source = follow(tree, i, children, m - 1 - i)
        if source != m - 1 - i:
            swap(row(tree.drop_cost, child), source, m - 1 - i)
            swap(variable, source, m - 1 - i)
            exchange(path, sweeps, child, f, m, source, m - 1 - i)
    for i in range(children):
        tree.fixed[f + i] = variable[m - 1 - i]
        sweep(sweeps, f + i, m - 1 - i)


@inlined
def visit(path: Path, sweeps: Sweeps, tree: Tree, buffer: SolutionBuffer, m: int) -> int:
    """Fathom or open the deepest node's child that drops position m. Return the work done.

    What leaves room for only two additions is scored at once, and so gets no children.
    """
    parent = tree.slot[tree.depth[0]]
    child = tree.slot[tree.depth[0] + 1]
    variable = row(tree.variable, parent)
    coef = row(path.coef, parent)[m]
    rss = tree.loss[parent] + coef * coef / row(path.diagonal, parent)[m]
    f, lo, hi = enter_child(tree, buffer, parent, m, rss)
    n = f + m
    if hi < lo:
        return 20
    if hi > f + 2:
        keep = hi - f if FEW * (hi - f) <= m else 0
        whole = row(tree.node, parent)[POSITIONS]
        drop(path, parent, child, m, whole, row(sweeps.cross, f), keep)
        lo, hi = _narrowed(path, tree, buffer, child, f, m, lo, hi, rss, keep)
    if hi < lo:
        return 100 + m * m // 4
    children = max(hi - f - 2, 0)
    if children:
        fill_inverse(path, parent, child, m)
        for i in range(m):
            row(tree.variable, child)[i] = variable[i]
        variable = row(tree.variable, child)
        _branch(path, sweeps, tree, child, f, m, children)
        open_node(tree, child, n, lo, hi, m, children, rss)
    finish(sweeps, tree, buffer, variable, f + children, m - children, lo, hi)
    return 100 + m * m // 4 + children * (60 + m * m // 16)


@kernel
def advance(path: Path, sweeps: Sweeps, tree: Tree, buffer: SolutionBuffer, budget: int) -> int:
    """Visit nodes until the budget is spent or the buffer fills. Return the work done."""
    work = 0
    while work < budget and buffer.used < buffer.full:
        m = next_child(tree)
        if m < 0:
            break
        work += visit(path, sweeps, tree, buffer, m)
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
    for i in range(m + 1):
        path.dual[0, i] = path.image[0, i] = 0.0
    path.diagonal[0, m] = 1.0
    path.coef[0, m] = 0.0
