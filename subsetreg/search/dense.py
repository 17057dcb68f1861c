"""Dense algebra inside kernels. Matrices hold a column of data in each row.

A Cholesky factor lies in a lower triangle. A direction that is lost to rounding, as under
separation, has an infinite pivot and zeros below it, so that every solution is 0 there.
"""

from typing import Any

import numpy as np

from subsetreg.jit import compact, inlined, subroutine, twinned
from subsetreg.jit.elementwise import each, summed
from subsetreg.jit.lanes import WIDTH, first, greater, largest, load, row, spread

BLOCK = 4  # Columns that are multiplied at a time. Buffers need so many spare rows.
CHUNK = 512  # Rows of data summed at a time, few enough to stay in the cache.

Quad = tuple[float, float, float, float]


@twinned(lambda a, b, n: a[:n].dot(b[:n]), subroutine)
def inner(a: Any, b: Any, n: int) -> float:
    """Give the product of a[:n] and b[:n]."""
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@subroutine
def weighted_inner(a: Any, b: Any, weight: Any, n: int) -> float:
    total = 0.0
    for i in each(n):
        total += summed(a[i] * b[i] * weight[i])
    return total


@subroutine
def copy(source: Any, target: Any, n: int) -> None:
    for i in each(n):
        target[i] = source[i]


@subroutine
def fill(target: Any, value: Any, n: int) -> None:
    for i in each(n):
        target[i] = value


@subroutine
def rescale(target: Any, scale: float, n: int) -> None:
    for i in each(n):
        target[i] *= scale


@subroutine
def add_scaled(target: Any, scale: float, source: Any, n: int) -> None:
    for i in each(n):
        target[i] += scale * source[i]


@subroutine
def combine(x: np.ndarray, k: int, coefficients: Any, sign: float, out: Any, n: int) -> None:
    """Add the first k rows of x, times the coefficients and a sign, to `out`."""
    for j in range(0, k - 3, 4):
        a = row(x, j)
        b = row(x, j + 1)
        c = row(x, j + 2)
        d = row(x, j + 3)
        p = coefficients[j]
        q = coefficients[j + 1]
        r = coefficients[j + 2]
        s = coefficients[j + 3]
        for i in each(n):
            out[i] += sign * (p * a[i] + q * b[i] + r * c[i] + s * d[i])
    for j in range(k - k % 4, k):
        add_scaled(out, sign * coefficients[j], row(x, j), n)


@inlined
def _accumulate(sums: Quad, scale: float, values: Quad) -> Quad:
    return (
        sums[0] + scale * values[0],
        sums[1] + scale * values[1],
        sums[2] + scale * values[2],
        sums[3] + scale * values[3],
    )


def _block_products_by_numpy(
    x: np.ndarray, weight: np.ndarray, top: int, scratch: np.ndarray, out: np.ndarray, at: int
) -> None:
    rows = x[: top + BLOCK, : len(weight)]
    out[at : at + BLOCK, : top + BLOCK] = rows[top:] * weight @ rows.T


@twinned(_block_products_by_numpy, subroutine)
def block_products(
    x: np.ndarray, weight: np.ndarray, top: int, scratch: np.ndarray, out: np.ndarray, at: int
) -> None:
    """Put BLOCK rows of x W x', from `top` on and up to the diagonal, in out[at : at + BLOCK]."""
    for r in range(BLOCK):
        fill(row(out, at + r), 0.0, top + BLOCK)
    p0 = row(scratch, 0)
    p1 = row(scratch, 1)
    p2 = row(scratch, 2)
    p3 = row(scratch, 3)
    for start in range(0, len(weight), CHUNK):
        n = min(CHUNK, len(weight) - start)
        w = row(weight, start)
        for r in range(BLOCK):
            source, target = row(x, (top + r, start)), row(scratch, r)
            for i in range(n):
                target[i] = source[i] * w[i]
        for c in range(0, top + BLOCK, 2):  # Eight sums, so that 16 registers are enough.
            left, right = row(x, (c, start)), row(x, (c + 1, start))
            by_left = by_right = (0.0, 0.0, 0.0, 0.0)
            for i in range(n):
                values = (p0[i], p1[i], p2[i], p3[i])
                by_left = _accumulate(by_left, left[i], values)
                by_right = _accumulate(by_right, right[i], values)
            for r in range(BLOCK):
                row(out, at + r)[c] += by_left[r]
                row(out, at + r)[c + 1] += by_right[r]


@compact
def cholesky(h: np.ndarray, k: int, least: float) -> float:
    """Factor a lower triangle in place. A pivot under `least` times its diagonal entry is lost.

    Give the smallest such share among the pivots that are not lost.
    """
    health = 1.0
    for j in range(k):
        own = row(h, j)
        for c in range(j):
            own[c] = (own[c] - inner(own, row(h, c), c)) / row(h, c)[c]
        left = own[j] - inner(own, own, j)
        if left > least * own[j] and left > 1e-290:
            health = min(health, left / own[j])
            own[j] = np.sqrt(left)
        else:
            own[j] = np.inf
    return health


@compact
def solve_upper(factor: np.ndarray, k: int, v: Any) -> None:
    """Multiply v[:k], in place, by the inverse of the factor's transpose."""
    for j in range(k - 1, -1, -1):
        own = row(factor, j)
        v[j] /= own[j]
        add_scaled(v, -v[j], own, j)


@compact
def solve(factor: np.ndarray, k: int, v: Any) -> None:
    """Multiply v[:k], in place, by the inverse of the matrix that has this factor."""
    for j in range(k):
        own = row(factor, j)
        v[j] = (v[j] - inner(own, v, j)) / own[j]
    solve_upper(factor, k, v)


@compact
def multiply_upper(factor: np.ndarray, k: int, v: Any, out: Any) -> None:
    """Put in `out` the factor's transpose times v[:k]. A lost pivot counts as 0."""
    fill(out, 0.0, k)
    for j in range(k):
        own = row(factor, j)
        if v[j] != 0:
            add_scaled(out, v[j], own, j + (own[j] < np.inf))


@twinned(lambda a, b, n: np.abs(a[:n] * b[:n]).max(initial=0), subroutine)
def largest_product(a: Any, b: Any, n: int) -> float:
    """Give the largest |a[i] b[i]| for i below n. Both need WIDTH spare entries."""
    best = spread(0.0)
    for start in range(0, n, WIDTH):
        product = first(load(a, start) * load(b, start), n - start, 0.0)
        best = greater(greater(product, 0.0 - product), best)
    return largest(best)
