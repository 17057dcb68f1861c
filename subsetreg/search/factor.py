"""Triangular factors, and the rule that judges rank.

Matrices here hold one column in each row, so that a column is contiguous.

Scale each column to unit length. A set has full rank if each of its columns lies further than
RANK_TOLERANCE from the span of the others. That ignores units and order, holds for every subset
of a set that passes, and still admits condition numbers beyond 1e10.
"""

from typing import Any

import numpy as np

from subsetreg.jit import inlined, kernel, subroutine
from subsetreg.search.lanes import WIDTH, first, load, row, spread, store, total

RANK_TOLERANCE = 1e-12


@inlined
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


@inlined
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
    for i in range(top, stop):
        v[i] = 0.0
    v[top] = pivot


@kernel
def factorise(columns: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    """Put in `out` the triangular factor of columns[order], themselves triangular."""
    rows, deepest = columns.shape[1], 0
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
    worst = 0.0
    for i in range(count):
        target = row(out, i)
        for k in range(count):
            pivot = factor[k, k] if abs(factor[k, k]) > 1e-17 else 1e-17
            target[k] = ((k == i) - dot(target, row(factor, k), i, k)) / pivot if k >= i else 0.0
        length = dot(target, target, i, count)
        worst = worst if length <= worst else length if length < 1e300 else 1e300
    return worst


def is_independent(worst: float) -> bool:
    """Apply the rank rule to what `invert` gave."""
    return worst * RANK_TOLERANCE**2 < 1


def independent_columns(factor: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Give those of the columns `order` of an ordinary R that are independent of earlier ones."""
    columns = np.ascontiguousarray((factor / column_lengths(factor)).T)
    count, rows = len(order), len(factor)
    work = workspace(count, rows)
    if count <= rows:
        factorise(columns, order, work)
        if is_independent(invert(work, count, workspace(count, count))):
            return order
    work[:, :rows] = columns[order]
    inverse, kept = np.zeros((min(count, rows),) * 2), list[int]()
    for j in range(count):
        if (k := len(kept)) == rows:
            break
        slopes = inverse[:k, :k] @ work[j, :k]
        if np.linalg.norm(work[j, k:rows]) > RANK_TOLERANCE * np.abs(slopes).max(initial=1):
            _reflect(work, j, k, rows)
            inverse[:k, k], inverse[k, k] = -slopes / work[j, k], 1 / work[j, k]
            kept.append(j)
    return order[kept]


@kernel
def _reflect(a: np.ndarray, j: int, top: int, stop: int) -> None:
    reflect(a, j, len(a), top, stop)


def upper_factor(matrix: np.ndarray) -> np.ndarray:
    """Give the R of an ordinary matrix's QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def column_lengths(matrix: np.ndarray) -> np.ndarray:
    """Give each column's length without overflow, or 1 for a column of zeros."""
    reach = np.abs(matrix).max(axis=0, initial=0)
    empty = reach == 0
    reach[empty] = 1
    return reach * np.sqrt(np.square(matrix / reach).sum(axis=0) + empty)
