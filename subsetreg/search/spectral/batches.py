"""Measures many subsets of one size, a subset in each lane.

The pivots are those of the fast kernel. A subset that they cannot be trusted with is measured afresh.
"""

from typing import Any

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.jit.lanes import WIDTH, aligned, below, row, spread, store
from subsetreg.search.spectral.criteria import HOTELLING, ROY, RV, WILKS, Objective, measure
from subsetreg.search.spectral.pivots import (
    ADD,
    Stack,
    is_rv,
    lanes,
    pivot_on,
    put,
    reduced,
    rise,
    rows,
    weights,
)

HEALTHY = 1e-5  # The least pivot that is trusted.


def new_batch(target: Objective, size: int) -> Stack:
    """Make room for the lower triangles of WIDTH subsets, packed by rows and interleaved."""
    entries = size * (size + 1) // 2
    matrices = tuple(aligned(1, entries * WIDTH) for _ in range(2 + (target.kind == RV)))
    return Stack(matrices, matrices, np.zeros(WIDTH), np.zeros((0, 0)), target.kind == WILKS)


@inlined
def place(i: int, k: int) -> int:
    """Give where the lanes of entry (i, k) begin, for k <= i."""
    return (i * (i + 1) // 2 + k) * WIDTH


@inlined
def gather(target: Objective, batch: Stack, lane: int, subset: Any, size: int) -> None:
    """Copy a subset's blocks into a lane."""
    matrices = rows(batch.matrices, 0)
    for i in range(size):
        a = row(target.e if target.kind == HOTELLING else target.s, subset[i])
        g = row(target.m, subset[i])
        for k in range(i + 1):
            at = place(i, k) + lane
            variable = subset[k]
            matrices[0][at] = a[variable]
            matrices[1][at] = g[variable]
            if is_rv(batch):
                matrices[2][at] = 0.0


@inlined
def eliminate(batch: Stack, size: int, tolval: float) -> None:
    """Add the variables one by one. Fill batch.loss, with infinity where it is not to be trusted.

    With a unit diagonal, the ratio of the extreme eigenvalues exceeds determinant / (3 size).
    """
    matrices = rows(batch.matrices, 0)
    loss = spread(1.0 if batch.wilks else 0.0)
    determinant = spread(1.0)
    for m in range(size - 1, -1, -1):
        own = lanes(matrices, place(m, m))
        loss = loss + (loss if batch.wilks else spread(1.0)) * rise(batch, own, ADD)
        least = own[0] - own[1] if batch.wilks else own[0]
        determinant = below(HEALTHY, least, determinant * own[0], 0.0)
        pivot = pivot_on(batch, own, ADD)
        for i in range(m):
            w = weights(batch, pivot, lanes(matrices, place(m, i)))
            for k in range(i + 1):
                edge = lanes(matrices, place(m, k))
                entry = reduced(batch, w, edge, lanes(matrices, place(i, k)))
                put(batch, matrices, place(i, k), entry)
    store(row(batch.loss, 0), 0, below(3 * size * tolval, determinant, loss, np.inf))


@kernel
def measure_all(
    target: Objective, batch: Stack, subsets: np.ndarray, scratch: np.ndarray, losses: np.ndarray
) -> None:
    """Fill `losses` with those of the rows of `subsets`."""
    count, size = subsets.shape
    for start in range(0, count, WIDTH):
        used = min(WIDTH, count - start)
        if target.kind != ROY:
            for lane in range(used):
                gather(target, batch, lane, row(subsets, start + lane), size)
            eliminate(batch, size, target.tolval)
        for lane in range(used):
            loss = batch.loss[lane]
            if target.kind == ROY or not loss < np.inf:
                loss = measure(target, subsets[start + lane], size, scratch, size < 0)
            losses[start + lane] = loss
