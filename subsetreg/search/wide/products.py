"""Multiplies very many columns by a few vectors, reading the columns once.

BLAS first repacks the large matrix, which takes longer than so few products do. The vectors come in
*groups* of WIDTH, with a row of the data in each row, one group after another.
"""

from typing import Any

import numpy as np

from subsetreg.jit import inlined, kernel, twinned
from subsetreg.jit.lanes import WIDTH, load, row, spread, store

TILE = 6  # Columns whose sums stay in registers.
DEPTH = 1024  # Rows at a time, so that the vectors stay in the cache.


@kernel
def interleave(vectors: np.ndarray, roots: np.ndarray, groups: np.ndarray) -> None:
    """Weigh vectors, and lay them out in groups."""
    n = len(roots)
    for at in range(len(vectors)):
        for i in range(n):
            groups[at // WIDTH * n + i, at % WIDTH] = vectors[at, i] * roots[i]


def _tile_by_numpy(x: np.ndarray, j: int, top: int, depth: int, group: Any, sums: Any) -> None:
    columns = x[j : j + TILE, top : top + depth]
    sums[: len(columns) * WIDTH] = (columns @ group[: depth * WIDTH].reshape(depth, WIDTH)).ravel()


@twinned(_tile_by_numpy, inlined)
def _tile(x: np.ndarray, j: int, top: int, depth: int, group: Any, sums: Any) -> None:
    """Multiply the columns from j on by one group of vectors. Past the end, the last repeats."""
    last = len(x) - 1
    x0, x1 = row(x, (j, top)), row(x, (min(j + 1, last), top))
    x2, x3 = row(x, (min(j + 2, last), top)), row(x, (min(j + 3, last), top))
    x4, x5 = row(x, (min(j + 4, last), top)), row(x, (min(j + 5, last), top))
    s0 = s1 = s2 = s3 = s4 = s5 = spread(0.0)
    for i in range(depth):
        vectors = load(group, i * WIDTH)
        s0, s1 = s0 + x0[i] * vectors, s1 + x1[i] * vectors
        s2, s3 = s2 + x2[i] * vectors, s3 + x3[i] * vectors
        s4, s5 = s4 + x4[i] * vectors, s5 + x5[i] * vectors
    store(sums, 0, s0)
    store(sums, WIDTH, s1)
    store(sums, 2 * WIDTH, s2)
    store(sums, 3 * WIDTH, s3)
    store(sums, 4 * WIDTH, s4)
    store(sums, 5 * WIDTH, s5)


@kernel
def multiply(
    x: np.ndarray,
    scales: np.ndarray,
    groups: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
    at: int,
) -> None:
    """Fill each row of `out`, from `at` on, with a vector's products with the scaled columns."""
    n = x.shape[1]
    stride = out.shape[1]
    for top in range(0, n, DEPTH):
        for j in range(0, len(x), TILE):
            for first in range(0, len(out), WIDTH):
                group = row(groups, first // WIDTH * n + top)
                _tile(x, j, top, min(DEPTH, n - top), group, row(sums, 0))
                lanes = min(WIDTH, len(out) - first)
                target = row(out, (first, at + j))
                for c in range(min(TILE, len(x) - j)):
                    products = row(sums, c)
                    scale = scales[j + c]
                    for lane in range(lanes):
                        before = target[lane * stride + c] if top else 0.0
                        target[lane * stride + c] = before + products[lane] * scale
