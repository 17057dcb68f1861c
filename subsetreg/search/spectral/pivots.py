"""Pivots that add or drop a variable, for traces, Wilks' lambda and RV.

With M = CC', the responses C enter only through inner products, so their number costs nothing.
Functions that take entries work alike on numbers and on lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from subsetreg.jit import inlined
from subsetreg.jit.lanes import WIDTH, first, greater, load, row, spread, store, total

DROP, ADD = 1.0, -1.0  # The sign of the change in loss.
RECIPROCAL, PRIORITY = 5, 6  # Rows of Stack.scratch, after the five of `weights`.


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
    """Give the change in loss, relative for Wilks, from dropping or adding a variable."""
    ratio = own[1] / own[0]  # P changes by -sign b'b / a, with b the variable's row.
    return (2 * sign) * own[2] / own[0] - ratio * ratio if is_rv(stack) else sign * ratio


@inlined
def moved(stack: Stack, loss: float, own: Any, sign: float) -> float:
    return loss + (loss if stack.wilks else 1.0) * rise(stack, own, sign)


@inlined
def pivot_on(stack: Stack, own: Any, sign: float) -> Any:
    """Give the constants of `weights` for dropping or adding the variable with these diagonals."""
    a, g, q = own
    if is_rv(stack):
        return 1 / a, g, q, -sign / a
    return 1 / a, g, q, -sign / (a + sign * g) if stack.wilks else 0.0 * a  # Of a's type.


@inlined
def weights(stack: Stack, pivot: Any, left: Any) -> Any:
    """Give the multiples of the pivot's row that row i loses, from its entries (m, i).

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
    """Give entries (i, k) after the pivot, from row i's weights and the entries (m, k)."""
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
def drop(path: Stack, parent: int, child: int, m: int, share: Any, unit: float) -> float:
    """Fill `child` by dropping its parent's position m. Fill its shares, and give their sum.

    Dropping T lowers P by D = b[T]' inv(A[T, T]) b[T], and tr D >= 2 tr(v'b) - tr(v'Av) for any v
    supported on T. Take v[i] = s[i] b[i] / A[i, i] with s >= 0, discard negative products, bound
    s[i] s[k] by the mean of their squares, and maximise each s[i]: tr D >= sum of shares. For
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
        store(share, k, part)
        everything += first(part, m - k, 0.0)
    return total(everything)
