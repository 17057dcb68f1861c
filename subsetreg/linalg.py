"""Dense linear algebra: products and Cholesky factors inside kernels, QR, and the rule for rank.

The kernels' matrices hold one column in each row, so that a column is contiguous.

A set has full rank if each of its columns, scaled to unit length, lies further than RANK_TOLERANCE
from the span of the others. That ignores units and order, holds for every subset of a set that
passes, and still admits condition numbers beyond 1e10.

A Cholesky factor lies in a lower triangle. A direction that is lost to rounding, as under
separation, has an infinite pivot and zeros below it, so that every solution is 0 there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from subsetreg.jit import compact, inlined, kernel, subroutine, twinned
from subsetreg.jit.elementwise import each, summed
from subsetreg.jit.lanes import (
    WIDTH,
    aligned,
    first,
    greater,
    largest,
    load,
    padded,
    row,
    spread,
    store,
    total,
)
from subsetreg.parallel import run_tasks, serial_algebra

RANK_TOLERANCE = 1e-12
ROWS_AT_ONCE = 16  # Of an inverse. Within one row, each entry must wait for the one before.
BLOCKED = 400  # Columns from which LAPACK's blocked algorithms are the faster.

BLOCK = 4  # Columns that are multiplied at a time. Buffers need so many spare rows.
CHUNK = 512  # Rows of data summed at a time, few enough to stay in the cache.

ABSORBED_ROWS = 255  # At a time: few enough for the cache, and with a pivot's, whole lanes.
TASK_ROWS = 1 << 16  # Rows for one task. Fixed, so that rounding does not depend on the threads.
LAPACK_COLUMNS = 256  # From this many columns, LAPACK's blocked QR is the faster.

# An RSS is rounding error below these shares of y'y, after and before centring.
PERFECT = 1e-26
GRAIN = 1e-29


@twinned(lambda a, b, start, stop: a[start:stop].dot(b[start:stop]))
def dot(a: Any, b: Any, start: int, stop: int) -> float:
    """Return the product of a[start:stop] and b[start:stop]. Both need WIDTH spare entries."""
    even, odd = spread(0.0), spread(0.0)
    while start + 2 * WIDTH <= stop:
        even += load(a, start) * load(b, start)
        odd += load(a, start + WIDTH) * load(b, start + WIDTH)
        start += 2 * WIDTH
    while start < stop:
        even += first(load(a, start) * load(b, start), stop - start, 0.0)
        start += WIDTH
    return total(even + odd)


def _add_multiple_by_numpy(a: Any, scale: float, b: Any, start: int, stop: int) -> None:
    a[start:stop] += scale * b[start:stop]


@twinned(_add_multiple_by_numpy)
def add_multiple(a: Any, scale: float, b: Any, start: int, stop: int) -> None:
    """Add scale * b[start:stop] to a[start:stop]. Both need WIDTH spare entries."""
    while start + WIDTH <= stop:
        store(a, start, load(a, start) + scale * load(b, start))
        start += WIDTH
    store(a, start, load(a, start) + first(scale * load(b, start), stop - start, 0.0))


def workspace(columns: int, rows: int) -> np.ndarray:
    """Allocate columns with the spare entries that `dot` and `add_multiple` need."""
    return np.zeros((columns, rows + WIDTH))


def _add_projections_by_numpy(
    a: np.ndarray, v: Any, scale: float, columns: tuple[int, int], top: int, stop: int
) -> None:
    block = a[slice(*columns), top:stop]
    block += np.outer(scale * (block @ v[top:stop]), v[top:stop])


@twinned(_add_projections_by_numpy)
def _add_projections(
    a: np.ndarray, v: Any, scale: float, columns: tuple[int, int], top: int, stop: int
) -> None:
    """Add to a range of columns a multiple of v: `scale` times their product with it."""
    for k in range(columns[0], columns[1]):
        add_multiple(row(a, k), scale * dot(v, row(a, k), top, stop), v, top, stop)


@subroutine
def reflect(a: np.ndarray, j: int, count: int, top: int, stop: int) -> None:
    """Zero a[j, top + 1 : stop] by a Householder reflection, applied to columns j to `count`."""
    v = row(a, j)
    norm = np.sqrt(dot(v, v, top, stop))
    if norm < 1e-150 or stop <= top + 1:
        return
    pivot = -norm if v[top] > 0 else norm
    v[top] -= pivot
    _add_projections(a, v, 1 / (pivot * v[top]), (j + 1, count), top, stop)
    below = row(a, (j, top))
    for i in each(stop - top):
        below[i] = 0.0
    v[top] = pivot


@kernel
def factorise(columns: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    """Put in `out` the triangular factor of columns[order], themselves triangular."""
    rows = columns.shape[1]
    deepest = 0
    for j in range(len(order)):
        source, target = row(columns, order[j]), row(out, j)
        for i in range(out.shape[1]):
            target[i] = source[i] if i < rows else 0.0
    for j in range(len(order) if len(order) < rows else rows):
        deepest = order[j] + 1 if order[j] >= deepest else deepest
        reflect(out, j, len(order), j, deepest if deepest < rows else rows)


@kernel
def invert(factor: np.ndarray, count: int, out: np.ndarray) -> float:
    """Put the rows of the inverse of the first `count` columns in `out`.

    Return the largest squared length of a row, which is 1 / distance² of the column closest to
    the span of the others. A pivot at rounding level counts as 1e-17, to keep the result finite.
    """
    for top in range(0, count, ROWS_AT_ONCE):
        bottom = min(top + ROWS_AT_ONCE, count)
        for k in range(count):
            pivot = factor[k, k] if abs(factor[k, k]) > 1e-17 else 1e-17
            for i in range(top, bottom):
                target = row(out, i)
                target[k] = (
                    ((k == i) - dot(target, row(factor, k), i, k)) / pivot if k >= i else 0.0
                )
    worst = 0.0
    for i in range(count):
        target = row(out, i)
        length = dot(target, target, i, count)
        worst = worst if length <= worst else length if length < 1e300 else 1e300
    return worst


def factor_of(columns: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return what `factorise` does, in a new workspace. Past a size, LAPACK is the faster."""
    count = len(order)
    rows = columns.shape[1]
    factor = workspace(count, rows)
    if count > BLOCKED:
        below = np.minimum(np.maximum.accumulate(order), rows) - np.arange(count)
        if below.clip(0).sum() > BLOCKED**2 / 2:
            factor[:, : min(count, rows)] = upper_factor(columns[order].T).T
            return factor
    factorise(columns, order, factor)
    return factor


def inverse_rows(factor: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Return what `invert` fills, in a new workspace, and what it returns."""
    inverse = workspace(count, count)
    if count <= BLOCKED:
        return inverse, invert(factor, count, inverse)
    from scipy.linalg.lapack import dtrtri

    square = np.array(factor[:count, :count])
    np.fill_diagonal(square, np.where(np.abs(square.diagonal()) > 1e-17, square.diagonal(), 1e-17))
    inverse[:, :count] = np.triu(dtrtri(square.T, overwrite_c=True)[0])
    with np.errstate(all="ignore"):
        worst = np.einsum("ij,ij->i", inverse, inverse).max()
    return inverse, float(worst) if worst < 1e300 else 1e300


def worst_inflation(columns: np.ndarray) -> float:
    """Return what `invert` returns, for all the columns of a triangular factor."""
    square = workspace(len(columns), len(columns))
    square[:, : len(columns)] = columns[:, : len(columns)]
    return inverse_rows(square, len(columns))[1]


def is_independent(worst: float) -> bool:
    """Apply the rank rule to what `invert` gave."""
    return worst * RANK_TOLERANCE**2 < 1


def independent_columns(factor: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return those of the columns `order` of an ordinary R that are independent of earlier ones."""
    chosen = factor[:, order]
    count = len(order)
    rows = len(factor)
    work = workspace(count, rows)
    work[:, :rows] = (chosen / column_lengths(chosen)).T
    depths = np.minimum(np.maximum.accumulate(order) + 1, rows)
    most = min(count, rows)
    leading = work[:most].copy()
    if most > BLOCKED:
        leading[:, :most] = upper_factor(work[:most, :rows].T).T
    else:
        _triangularise(leading, depths)
    if is_independent(inverse_rows(leading, most)[1]):
        return order[:most]

    inverse = np.zeros((most, most))
    kept = list[int]()
    for j in range(count):
        if (k := len(kept)) == rows:
            break
        slopes = inverse[:k, :k] @ work[j, :k]
        if np.linalg.norm(work[j, k:rows]) > RANK_TOLERANCE * np.abs(slopes).max(initial=1):
            _reflect(work, j, k, depths[j])
            inverse[:k, k] = -slopes / work[j, k]
            inverse[k, k] = 1 / work[j, k]
            kept.append(j)
    return order[kept]


@kernel
def _triangularise(a: np.ndarray, depths: np.ndarray) -> None:
    for j in range(len(a)):
        reflect(a, j, len(a), j, depths[j])


@kernel
def _reflect(a: np.ndarray, j: int, top: int, stop: int) -> None:
    reflect(a, j, len(a), top, stop)


def upper_factor(matrix: np.ndarray) -> np.ndarray:
    """Return the R of an ordinary matrix's QR factorisation."""
    if np.tril(matrix, -1).any():
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    return np.array(matrix[: matrix.shape[1]], float, order="C")


def column_lengths(matrix: np.ndarray) -> np.ndarray:
    """Return each column's length without overflow, or 1 for a column of zeros."""
    reach = np.abs(matrix).max(axis=0, initial=0)
    empty = reach == 0
    reach[empty] = 1
    return reach * np.sqrt(np.square(matrix / reach).sum(axis=0) + empty)


Quad = tuple[float, float, float, float]


@twinned(lambda a, b, n: a[:n].dot(b[:n]), subroutine)
def inner(a: Any, b: Any, n: int) -> float:
    """Return the product of a[:n] and b[:n]."""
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


def _cholesky_by_columns(h: np.ndarray, k: int, least: float) -> float:
    health = 1.0
    for j in range(k):
        left = h[j:k, j] - h[j:k, :j] @ h[j, :j]
        if left[0] > least * h[j, j] and left[0] > 1e-290:
            health = min(health, left[0] / h[j, j])
            h[j, j] = np.sqrt(left[0])
        else:
            h[j, j] = np.inf
        h[j + 1 : k, j] = left[1:] / h[j, j]
    return health


@twinned(_cholesky_by_columns, compact)
def cholesky(h: np.ndarray, k: int, least: float) -> float:
    """Factor a lower triangle in place. A pivot under `least` times its diagonal entry is lost.

    Return the smallest such share among the pivots that are not lost.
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


@kernel
def _factor_lower(matrix: np.ndarray) -> None:
    cholesky(matrix, len(matrix), 1e-11)


def lower_factor(matrix: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of a lower triangle, with a column of zeros for each lost pivot."""
    factor = np.tril(matrix)
    _factor_lower(factor)
    return np.where(factor == np.inf, 0.0, factor)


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
    """Return the largest |a[i] b[i]| for i below n. Both need WIDTH spare entries."""
    best = spread(0.0)
    for start in range(0, n, WIDTH):
        product = first(load(a, start) * load(b, start), n - start, 0.0)
        best = greater(greater(product, 0.0 - product), best)
    return largest(best)


def _absorb_by_lapack(
    x: np.ndarray, y: np.ndarray, roots: np.ndarray, start: int, stop: int, work: np.ndarray
) -> None:
    block = np.vstack([x[:, start:stop], y[start:stop]])
    if len(roots):
        block *= roots[start:stop]
    count = len(block)
    work[:, :count] = upper_factor(np.hstack([work[:, :count], block]).T).T


@twinned(_absorb_by_lapack, kernel)
def _absorb(
    x: np.ndarray, y: np.ndarray, roots: np.ndarray, start: int, stop: int, work: np.ndarray
) -> None:
    """Fold rows start:stop of [x y], times `roots` if given, into the factor atop `work`."""
    count = len(x) + 1
    top = work.shape[1] - ABSORBED_ROWS - 1 - WIDTH
    while start < stop:
        rows = ABSORBED_ROWS if start + ABSORBED_ROWS < stop else stop - start
        for j in range(count):
            source = row(x, (j, start)) if j < len(x) else row(y, start)
            target = row(work, (j, top + 1))
            for i in each(rows):
                target[i] = source[i] * row(roots, start)[i] if len(roots) else source[i]
        # Between a pivot and the block lie only zeros, so the pivot's row moves next to the block.
        for j in range(count):
            for k in range(j, count):
                work[k, j], work[k, top] = work[k, top], work[k, j]
            reflect(work, j, count, top, top + 1 + rows)
            for k in range(j, count):
                work[k, j], work[k, top] = work[k, top], work[k, j]
        start += rows


def merge_factors(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Combine the factors of several sets of rows."""
    return factors[0] if len(factors) == 1 else upper_factor(np.vstack(factors))


def qr_factor(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray | None, n_jobs: int | None = 1
) -> np.ndarray:
    """Return an upper-triangular R with R'R = [x y]'W[x y], having no more rows than the data."""
    n = len(y)
    count = x.shape[1] + 1
    roots = np.empty(0) if weights is None else np.sqrt(weights)
    columns = np.require(x.T, requirements=["C", "W"])
    y = np.require(y, requirements=["C", "W"])

    def by_lapack(start: int) -> np.ndarray:
        rows = slice(start, start + TASK_ROWS)
        block = np.column_stack([x[rows], y[rows]])
        if weights is not None:
            block = (block * roots[rows, None])[roots[rows] > 0]
        return upper_factor(block)

    def by_kernel(start: int) -> np.ndarray:
        work = aligned(count, padded(count) + ABSORBED_ROWS + 1 + WIDTH)
        _absorb(columns, y, roots, start, min(start + TASK_ROWS, n), work)
        factor = work[:, :count].T.copy()
        reach = np.abs(factor).max(axis=0)
        # LAPACK guards against squares that overflow or underflow.
        return factor if ((reach > 1e-130) & (reach < 1e150)).all() else by_lapack(start)

    positive = n if weights is None else np.count_nonzero(weights)
    if count >= LAPACK_COLUMNS or positive < count:
        return merge_factors([by_lapack(start) for start in range(0, n, TASK_ROWS)])
    factors = run_tasks(by_kernel, range(0, n, TASK_ROWS), n_jobs)
    if len(factors) == 1:
        return factors[0]
    with serial_algebra:
        return merge_factors(factors)


def rss_tolerance(losses: Any) -> Any:
    """Return the rounding error of an RSS computed by QR, where y'y is 1."""
    return 1e-11 * losses + 4e-15 * np.sqrt(losses)


def unit_response(factor: np.ndarray, centre: bool) -> tuple[np.ndarray, float, float]:
    """Scale a factor's last column, after taking out its first if every subset has that.

    Return it, the RSS of a unit loss, and the loss below which all is rounding error.
    """
    whole = column_lengths(factor[:, -1:])[0]
    y = factor[:, -1] / whole
    y[: int(centre)] = 0
    length = max(float(np.linalg.norm(y)), 1e-14)
    return y / length, float(whole * length) ** 2, max(PERFECT, GRAIN / length**2)
