"""Least squares with a ridge (Hoerl and Kennard 1970)."""

from typing import Self

import numpy as np

from subsetreg.design.model import Design
from subsetreg.models.linear import LinearModel
from subsetreg.search.factor import column_lengths, independent_columns, upper_factor
from subsetreg.search.regression import Raw


class RidgeModel(LinearModel):
    """Its deviance is the RSS plus `ridge` times the squared coefficients of columns of unit length.

    If `centred`, the first column is an intercept that costs nothing, and lengths are about the
    means. That loss is the RSS on the rows and one more for each column, which is how it is fitted.
    """

    def __init__(self, plain: LinearModel, ridge: float, centred: bool) -> None:
        self.plain = plain
        self.ridge = ridge
        self.centred = centred
        self.design = plain.design
        self.nobs = plain.nobs
        self.log_weights = plain.log_weights

    def like(self, design: Design) -> Self:
        return type(self)(self.plain.like(design), self.ridge, self.centred)

    def raw(self) -> Raw | None:
        raw = self.plain.raw()
        return raw and raw._replace(ridge=self.ridge)

    def factor_of(self, columns: np.ndarray) -> np.ndarray:
        added = int(self.centred and 0 not in columns[:1])
        block = self.plain.factor_of(np.append(np.arange(added), columns).astype(int))[:, added:]
        spreads = block[int(self.centred) :, :-1]
        lengths = column_lengths(spreads) * spreads.any(axis=0)
        penalties = np.eye(len(columns), len(columns) + 1) * np.sqrt(self.ridge) * lengths[:, None]
        return np.vstack([block, penalties])

    def _reduced(self, columns: np.ndarray | slice, n_jobs: int | None = 1) -> np.ndarray:
        return upper_factor(self.factor_of(np.arange(len(self.design.labels))[columns]))

    def independent(self, columns: np.ndarray) -> np.ndarray:
        """Leave out the constant columns. The ridge keeps all others apart."""
        if not len(columns):
            return columns
        return columns[independent_columns(self._reduced(columns), np.arange(len(columns)))]
