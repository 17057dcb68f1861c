"""Scores subsets of a wide problem afresh, by QR of their own columns."""

import numpy as np

from subsetreg.jit import kernel
from subsetreg.jit.elementwise import each
from subsetreg.jit.lanes import row
from subsetreg.linalg import RANK_TOLERANCE, dot, invert, reflect, workspace
from subsetreg.search.wide.columns import Columns


@kernel
def _score(
    vectors: np.ndarray,
    sizes: np.ndarray,
    members: np.ndarray,
    lengths: np.ndarray,
    root: float,
    work: np.ndarray,
    inverse: np.ndarray,
    losses: np.ndarray,
) -> None:
    """The last vector is y. A ridge, whose `root` is given, adds a row for each column."""
    n = vectors.shape[1]
    start = 0
    for at in range(len(sizes)):
        size = sizes[at]
        rows = n + size if root else n
        for j in range(size + 1):
            column = members[start + j] if j < size else len(vectors) - 1
            source, target = row(vectors, column), row(work, j)
            length = lengths[column]
            for i in each(n):
                target[i] = source[i] * length
            for i in range(size):
                target[n + i] = root * length if i == j else 0.0
        for j in range(min(size, rows)):
            reflect(work, j, size + 1, j, rows)
        losses[at] = dot(row(work, size), row(work, size), size, rows)
        if invert(work, size, inverse) * RANK_TOLERANCE * RANK_TOLERANCE >= 1:
            losses[at] = np.nan
        start += size


def fresh_losses(
    columns: Columns, origins: np.ndarray, y: np.ndarray, ridge: float, masks: np.ndarray
) -> np.ndarray:
    """Give each subset's loss, or NaN if it lacks full rank.

    Rank is judged against a column's length before centring, for which `origins` are the means.
    """
    union = np.flatnonzero(masks.any(axis=0))
    subsets, members = masks[:, union].nonzero()
    sizes = np.bincount(subsets, minlength=len(masks))
    most = int(sizes.max(initial=0))
    losses = np.empty(len(masks))
    _score(
        np.vstack([columns.vectors(union), y]),
        sizes,
        np.ascontiguousarray(members),
        np.append(1 / np.hypot(1, origins[union]), 1),
        float(np.sqrt(ridge)),
        workspace(most + 1, len(y) + most),
        workspace(most, most),
        losses,
    )
    return losses
