"""Scores every addition of one, two or three variables to a level of the sweeps.

Nearly all of them miss their limit. So each kind is first screened, on lanes and with no branch.
"""

from typing import Any

import numpy as np

from subsetreg.jit import inlined
from subsetreg.jit.lanes import WIDTH, first, greater, largest, row, spread
from subsetreg.search.board import Board, record
from subsetreg.search.spectral.pivots import (
    ADD,
    Stack,
    begin_sweep,
    entries,
    is_rv,
    kept_weights,
    lanes,
    moved,
    pivot_on,
    reduced,
    rise,
    rows,
    sweep,
    weights,
)
from subsetreg.search.tree import Tree


@inlined
def surplus(sweeps: Stack, loss: float, limit: float, left: Any, right: Any, cross: Any) -> Any:
    """Give a number that is negative if adding two variables leaves the loss above the limit.

    With their 2-by-2 blocks, let t = tr(inv(A) G) and d = det(inv(A) G). A trace gains t, Wilks'
    lambda the share t - d, and RV 2 tr(inv(A) Q) + t² - 2d. Multiplying by det A avoids division.
    """
    det_a = left[0] * right[0] - cross[0] * cross[0]
    det_g = left[1] * right[1] - cross[1] * cross[1]
    twice = cross[0] + cross[0]
    trace_g = left[0] * right[1] + left[1] * right[0] - twice * cross[1]
    needed = (loss - limit) * det_a
    if is_rv(sweeps):
        trace_q = left[0] * right[2] + left[2] * right[0] - twice * cross[2]
        return trace_g * trace_g + (2 * (trace_q - det_g) - needed) * det_a
    return (loss * (trace_g - det_g) if sweeps.wilks else trace_g) - needed


@inlined
def has_single(sweeps: Stack, f: int, m: int, limit: float) -> bool:
    """Tell whether adding one of the first m positions to level f meets the limit."""
    diagonals = rows(sweeps.diagonals, f)
    loss = sweeps.loss[f]
    unit = loss if sweeps.wilks else 1.0
    best = spread(-np.inf)
    for k in range(0, m, WIDTH):
        single = loss + unit * rise(sweeps, lanes(diagonals, k), ADD)
        best = greater(first(limit - single, m - k, -np.inf), best)
    return largest(best) >= 0


@inlined
def has_pair(sweeps: Stack, f: int, m: int, limit: float) -> bool:
    """Tell whether adding two of them does."""
    matrices = rows(sweeps.matrices, f)
    diagonals = rows(sweeps.diagonals, f)
    stride = sweeps.scratch.shape[1]
    loss = sweeps.loss[f]
    best = spread(-np.inf)
    for k in range(0, m, WIDTH):
        right = lanes(diagonals, k)
        for i in range(k + 1, m):
            cross = lanes(matrices, i * stride + k)
            spare = surplus(sweeps, loss, limit, entries(diagonals, i), right, cross)
            best = greater(first(spare, i - k, -np.inf), best)
    return largest(best) >= 0


@inlined
def has_triple(sweeps: Stack, f: int, m: int, limit: float) -> bool:
    """Tell whether adding position m and two below it does. This overwrites level f + 1."""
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
            spare = surplus(sweeps, loss, limit, entries(diagonals, i), right, cross)
            best = greater(first(spare, i - k, -np.inf), best)
    return largest(best) >= 0


@inlined
def record_singles(sweeps: Stack, tree: Tree, board: Board, variable: Any, f: int, m: int) -> None:
    for i in range(m):
        single = moved(sweeps, sweeps.loss[f], entries(rows(sweeps.diagonals, f), i), ADD)
        if single <= board.limit[f + 1]:
            tree.fixed[f] = variable[i]
            record(board, tree.fixed, f + 1, f + 1, single)


@inlined
def record_pairs(sweeps: Stack, tree: Tree, board: Board, variable: Any, f: int, m: int) -> None:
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
            if pair <= board.limit[f + 2]:
                tree.fixed[f + 1] = variable[k]
                record(board, tree.fixed, f + 2, f + 2, pair)


@inlined
def finish(
    sweeps: Stack, tree: Tree, board: Board, variable: Any, f: int, m: int, lo: int, hi: int
) -> None:
    """Score the fixed set and its additions, for sizes in [lo, hi], with hi at most f + 3."""
    limit = row(board.limit, 0)
    if lo <= f and sweeps.loss[f] <= limit[f]:
        record(board, tree.fixed, f, f, sweeps.loss[f])
    if lo <= f + 1 <= hi and has_single(sweeps, f, m, limit[f + 1]):
        record_singles(sweeps, tree, board, variable, f, m)
    if lo <= f + 2 <= hi and has_pair(sweeps, f, m, limit[f + 2]):
        record_pairs(sweeps, tree, board, variable, f, m)
    if hi == f + 3:
        for top in range(2, m):
            if has_triple(sweeps, f, top, limit[hi]):
                tree.fixed[f] = variable[top]
                sweep(sweeps, f, top)
                record_pairs(sweeps, tree, board, variable, f + 1, top)
