"""Triangular factors, and the rule that judges rank.

Matrices here hold one column in each row, so that a column is contiguous.

Scale each column to unit length. A set has full rank if each of its columns lies further than
RANK_TOLERANCE from the span of the others. That ignores units and order, holds for every subset
of a set that passes, and still admits condition numbers beyond 1e10.
"""

from typing import Any

import numpy as np

from subsetreg.jit import kernel, subroutine, twinned
from subsetreg.jit.elementwise import each
from subsetreg.jit.lanes import WIDTH, first, load, row, spread, store, total

RANK_TOLERANCE = 1e-12
ROWS_AT_ONCE = 16  # Of an inverse. Within one row, each entry must wait for the one before.
BLOCKED = 400  # Columns from which LAPACK's blocked algorithms are the faster.


@twinned(lambda a, b, start, stop: a[start:stop].dot(b[start:stop]))
def dot(a: Any, b: Any, start: int, stop: int) -> float:
    """Give the product of a[start:stop] and b[start:stop]. Both need WIDTH spare entries."""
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


@subroutine
def reflect(a: np.ndarray, j: int, count: int, top: int, stop: int) -> None:
    """Zero a[j, top + 1 : stop] by a Householder reflection, applied to columns j to `count`."""
    v = row(a, j)
    norm = np.sqrt(dot(v, v, top, stop))
    if norm < 1e-150 or stop <= top + 1:
        return
    pivot = -norm if v[top] > 0 else norm
    v[top] -= pivot
    scale = 1 / (pivot * v[top])
    for k in range(j + 1, count):
        add_multiple(row(a, k), scale * dot(v, row(a, k), top, stop), v, top, stop)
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

    Give the largest squared length of a row, which is 1 / distance² of the column closest to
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
    """Give what `factorise` does, in a new workspace. Past a size, LAPACK is the faster."""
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
    """Give what `invert` fills, in a new workspace, and what it returns."""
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
    """Give what `invert` returns, for all the columns of a triangular factor."""
    square = workspace(len(columns), len(columns))
    square[:, : len(columns)] = columns[:, : len(columns)]
    return inverse_rows(square, len(columns))[1]


def is_independent(worst: float) -> bool:
    """Apply the rank rule to what `invert` gave."""
    return worst * RANK_TOLERANCE**2 < 1


def independent_columns(factor: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Give those of the columns `order` of an ordinary R that are independent of earlier ones."""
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
    """Give the R of an ordinary matrix's QR factorisation."""
    # The first column is a quick test, which nearly every other matrix fails.
    if matrix[1:, :1].any() or np.tril(matrix, -1).any():
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    return np.array(matrix[: matrix.shape[1]], float, order="C")


def column_lengths(matrix: np.ndarray) -> np.ndarray:
    """Give each column's length without overflow, or 1 for a column of zeros."""
    reach = np.abs(matrix).max(axis=0, initial=0)
    empty = reach == 0
    reach[empty] = 1
    return reach * np.sqrt(np.square(matrix / reach).sum(axis=0) + empty)
