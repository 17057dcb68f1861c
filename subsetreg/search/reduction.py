"""Reduces many rows to one triangular factor with the same cross-products."""

from collections.abc import Sequence

import numpy as np

from subsetreg.jit import kernel
from subsetreg.jit.elementwise import each
from subsetreg.jit.lanes import WIDTH, aligned, padded, row
from subsetreg.linalg import reflect, upper_factor
from subsetreg.parallel import run_tasks, serial_algebra

ABSORBED_ROWS = (
    255  # Rows absorbed at a time: few enough for the cache, and with a pivot's, whole lanes.
)
TASK_ROWS = 1 << 16  # Rows for one task. Fixed, so that rounding does not depend on the threads.
LAPACK_COLUMNS = 256  # From this many columns, LAPACK's blocked QR is the faster.


@kernel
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


def reduce_rows(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray | None, n_jobs: int | None = 1
) -> np.ndarray:
    """Give an upper-triangular R with R'R = [x y]'W[x y], having no more rows than the data."""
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
        work = aligned(
            count, padded(count) + ABSORBED_ROWS + 1 + WIDTH
        )  # as `workspace`, on cache lines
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
