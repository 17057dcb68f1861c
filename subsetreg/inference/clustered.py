"""The covariance of coefficients when rows depend on each other within groups.

It is the jackknife's, which errs on the safe side even for a few groups of unequal sizes, where the
usual sandwich is too small (MacKinnon, Nielsen and Webb 2023). It needs only fits, so suits any model.
"""

import numpy as np

from subsetreg.linalg import column_lengths
from subsetreg.models.base import Model, NoModel

MOST_BLOCKS = 50  # More groups than this are left out several at a time.


def blocks_of(groups: np.ndarray) -> np.ndarray:
    """Number, from 0, the sets of whole groups that the jackknife leaves out in turn."""
    return np.unique(groups, return_inverse=True)[1] % MOST_BLOCKS


def absorbed(model: Model, columns: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Mark, for each column (down), the lost ones (across) whose effect it takes up."""
    if not len(lost):
        return np.zeros((len(columns), 0), bool)
    block = model.factor_of(np.append(columns, lost))[:, :-1]
    kept, others = np.hsplit(block / column_lengths(block), [len(columns)])
    return np.abs(np.linalg.lstsq(kept, others)[0]) > 1e-8


def jackknife_covariance(model: Model, columns: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Give the covariance, with NaN for a coefficient that cannot do without some block."""
    count = int(blocks.max()) + 1
    coef = model.coef(columns)
    positions = model.positions(columns)
    changes = np.full((count, len(coef)), np.nan)
    for block in range(count):
        rows = np.flatnonzero(blocks != block)
        if not model.can_fit(rows):
            raise NoModel("One group holds all the rows of a class.")
        part = model.take(rows)
        kept = part.independent(columns)
        unsound = kept[absorbed(part, kept, np.setdiff1d(columns, kept)).any(axis=1)]
        own = part.positions(kept)
        sound = ~np.isin(part.coef_columns[own], unsound)
        at = np.searchsorted(positions, own[sound])
        changes[block, at] = part.coef(kept)[sound] - coef[at]
    return changes.T @ changes * (count - 1) / count
