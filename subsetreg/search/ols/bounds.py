"""Bounds what dropping columns costs, from a dual point and the inverse Gram matrix."""

from typing import Any, NamedTuple

import numpy as np

from subsetreg.jit import inlined
from subsetreg.jit.lanes import WIDTH, below, first, greater, load, root, row, spread, store, total
from subsetreg.search.tree import Tree

# These shape the dual point, and choose between the two bounds. Any values keep the bounds valid.
TILT = 0.04
FIRST_DAMPING = 0.8
LEARNING = 0.1
FEW = 1.2
SPARSE = 4  # Few columns stay if there are so many times as many.
STIFFNESS = 4.0
TINY = 1e-300  # Turns 0 / 0 into 0.
SCRATCH_ROWS = 9
DUAL, SCALE, SIGNED, POSITIVE, SQUARED, FOURTH, DAMPING, STEP, IMAGE = range(SCRATCH_ROWS)


class Path(NamedTuple):
    """By slot, the fit on all of a node's variables."""

    inverse: np.ndarray  # free block A of the inverse Gram matrix, off the diagonal
    diagonal: np.ndarray  # of A
    coef: np.ndarray  # free coefficients b
    scratch: np.ndarray  # a dual point u, and sums over the rows of M[i, k] = u[i] u[k] A[i, k]
    dual: np.ndarray  # u, if it is refined
    image: np.ndarray  # and its product with `inverse`
    refined_to: float  # a dual point is refined from its parent's if at most this fraction can stay
    is_sparse: bool  # whether few variables can stay, so that FOURTH is worth summing


def fraction_to_refine(inflation: float) -> float:
    """Return the `refined_to` that pays among columns with this mean inflation factor."""
    if inflation > 1e5:  # as in a spectrum
        return 1.0
    return 0.4 if inflation > 3 else 0.0


@inlined
def _overlap(path: Path, m: int, v: Any) -> float:
    """Return the product of v with SCALE, the child's A being its parent's less edge SCALE'."""
    overlaps = spread(0.0)
    for k in range(0, m, WIDTH):
        overlaps += first(load(row(path.scratch, SCALE), k) * load(v, k), m - k, 0.0)
    return total(overlaps)


@inlined
def _multiply(path: Path, parent: int, child: int, m: int, v: Any, stiffness: float) -> None:
    """Put in IMAGE the child's A, with its diagonal raised by a fraction, times v."""
    above = row(path.inverse, parent)
    stride = path.inverse.shape[2]
    edge = row(path.inverse, (parent, m))
    overlap = _overlap(path, m, v)
    for k in range(0, m, WIDTH):
        even = (1 + stiffness) * load(row(path.diagonal, child), k) * load(v, k)
        odd = -overlap * load(edge, k)
        for i in range(1, m, 2):
            even += v[i - 1] * load(above, (i - 1) * stride + k)
            odd += v[i] * load(above, i * stride + k)
        if m % 2:
            even += v[m - 1] * load(above, (m - 1) * stride + k)
        store(row(path.scratch, IMAGE), k, even + odd)


@inlined
def _inherit_image(
    path: Path, parent: int, child: int, m: int, whole: int, stiffness: float
) -> None:
    """Do likewise for the parent's dual point, from its image and the rows that the child lacks."""
    above = row(path.inverse, parent)
    stride = path.inverse.shape[2]
    edge = row(path.inverse, (parent, m))
    v = row(path.dual, parent)
    overlap = _overlap(path, m, v)
    for k in range(0, m, WIDTH):
        others = overlap - load(row(path.scratch, SCALE), k) * load(v, k)
        image = load(row(path.image, parent), k) - others * load(edge, k)
        image += (1 + stiffness) * load(row(path.diagonal, child), k) * load(v, k)
        for i in range(m, whole):
            image = image - v[i] * load(above, i * stride + k)
        store(row(path.scratch, IMAGE), k, image)


@inlined
def _refine(path: Path, parent: int, child: int, m: int, whole: int, keep: int) -> None:
    """Take the parent's dual point one step of steepest descent towards (A + q diag(A)) u = b.

    With q the fraction of the variables that stay, about that u bounds a random subset best. Among
    collinear columns it is far from b / diag(A), and its drop costs also tell which columns matter.
    """
    u, step, image = row(path.scratch, DUAL), row(path.scratch, STEP), row(path.scratch, IMAGE)
    stiffness = STIFFNESS * keep / m
    _inherit_image(path, parent, child, m, whole, stiffness)
    slopes = spread(0.0)
    for k in range(0, m, WIDTH):
        residual = load(row(path.coef, child), k) - load(image, k)
        store(step, k, residual / load(row(path.diagonal, child), k))
        slopes += first(residual * load(step, k), m - k, 0.0)
    _multiply(path, parent, child, m, step, stiffness)
    curves = spread(0.0)
    for k in range(0, m, WIDTH):
        curves += first(load(image, k) * load(step, k), m - k, 0.0)
    length = total(slopes) / (total(curves) + TINY)
    for k in range(0, m, WIDTH):
        store(u, k, load(row(path.dual, parent), k) + length * load(step, k))


@inlined
def _sum_rows(path: Path, parent: int, m: int, few_stay: bool, with_fourth: bool) -> None:
    """Sum the rows of the child's M off the diagonal, and max(M, 0) and its powers."""
    above = row(path.inverse, parent)
    stride = path.inverse.shape[2]
    edge = row(path.inverse, (parent, m))
    u = row(path.scratch, DUAL)
    scale = row(path.scratch, SCALE)
    for k in range(0, m, WIDTH):
        e, u_k = load(edge, k), load(u, k)
        signed = spread(0.0)
        positive = spread(0.0)
        squared = spread(0.0)
        fourth = spread(0.0)
        for i in range(m):
            term = (load(above, i * stride + k) - scale[i] * e) * u[i]
            part = greater(term * u_k, 0.0)
            positive = positive + part
            signed = signed + term
            if few_stay:
                squared = squared + part * part
            if with_fourth:
                fourth = fourth + (part * part) * (part * part)
        store(row(path.scratch, SIGNED), k, signed * u_k)
        store(row(path.scratch, IMAGE), k, signed)
        store(row(path.scratch, POSITIVE), k, positive)
        store(row(path.scratch, SQUARED), k, squared)
        store(row(path.scratch, FOURTH), k, fourth)


@inlined
def drop(path: Path, parent: int, child: int, m: int, whole: int, cross: Any, keep: int) -> None:
    """Fill `child`'s vectors without its parent's position m, and the sums of M's rows.

    The parent has `whole` free variables. `keep` is 0, or the few that can stay. The dual point is
    then refined, or else leans from b / diag(A) towards the products with y. It leans the more, the
    fewer can stay and the less the columns' gains overlap.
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
    if 0 < keep <= path.refined_to * m:
        _refine(path, parent, child, m, whole, keep)
    elif keep:
        tilt = TILT * m * total(costs) / (keep * abs(total(gains)) + TINY)
        for k in range(0, m, WIDTH):
            store(u, k, load(u, k) + tilt * load(cross, k))
    # With constant flags, each call compiles to a loop that has only the sums it needs.
    if not keep:
        _sum_rows(path, parent, m, False, False)
    elif path.is_sparse:
        _sum_rows(path, parent, m, True, True)
    else:
        _sum_rows(path, parent, m, True, False)


@inlined
def fill_inverse(path: Path, parent: int, child: int, m: int) -> None:
    """Store the matrix that `drop` only summed. Most nodes are fathomed without it."""
    above = row(path.inverse, parent)
    a = row(path.inverse, child)
    stride = path.inverse.shape[2]
    edge = row(path.inverse, (parent, m))
    scale = row(path.scratch, SCALE)
    for k in range(0, m, WIDTH):
        if path.refined_to:
            store(row(path.dual, child), k, load(row(path.scratch, DUAL), k))
            store(row(path.image, child), k, load(row(path.scratch, IMAGE), k))
        e = load(edge, k)
        for i in range(m):
            store(a, i * stride + k, load(above, i * stride + k) - scale[i] * e)


@inlined
def costs_for_few_drops(path: Path, drop_cost: Any, child: int, m: int) -> float:
    """Fill the drop costs for few drops, and return the bound for dropping everything.

    Dropping T costs at least 2v'b - v'Av for any v supported on T. Take v[i] = s[i] u[i]
    with u = b / diag(A), bound s[i] s[k] by the mean of their squares, and maximise each s[i].
    """
    everything = spread(0.0)
    for k in range(0, m, WIDTH):
        cost = load(row(path.coef, child), k) * load(row(path.scratch, DUAL), k)
        part = cost * cost / (cost + load(row(path.scratch, POSITIVE), k) + TINY)
        store(drop_cost, k, part)
        everything += first(part, m - k, 0.0)
    return total(everything)


@inlined
def costs_for_few_kept(
    path: Path, drop_cost: Any, child: int, m: int, keep: int
) -> tuple[float, float, float]:
    """Do likewise when at most `keep` free variables stay.

    Take v = s u, and subtract what is lost by zeroing it on the kept variables. Each of those
    has at most keep - 1 products M[i, k] with the others, bounded by the sum of all its positive
    ones and by Hölder's inequality for their squares and fourth powers. Return s, and the linear and
    quadratic terms in s of the bound for dropping everything.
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
    cube = (keep - 1.0) ** 3
    for k in range(0, m, WIDTH):
        u = load(dual, k)
        others = root((keep - 1) * load(row(path.scratch, SQUARED), k))
        positive = load(row(path.scratch, POSITIVE), k)
        others = below(others, positive, others, positive)
        if path.is_sparse:
            closer = root(root(cube * load(row(path.scratch, FOURTH), k)))
            others = below(others, closer, others, closer)
        rest = others - 2.0 * load(signed, k) - u * u * load(diagonal, k)
        store(drop_cost, k, s * (2.0 * u * load(coef, k) + s * rest))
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
        linear, picked = linear - own, picked + row(tree.drop_cost, child)[j]
    quadratic = terms[2] + (picked / s - 2 * (terms[1] - linear)) / s
    damping = row(path.scratch, DAMPING)
    best = linear * terms[2] / (quadratic * terms[1])
    if 0.05 < best < 2:
        damping[keep] += LEARNING * (best - damping[keep])
