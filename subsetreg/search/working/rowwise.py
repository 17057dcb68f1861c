"""What the search on a working set asks of a model."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np


class Minimum(NamedTuple):
    """Where a fit ended."""

    loss: float  # the deviance, less the model's least
    coef: np.ndarray
    converged: bool


class Verdict(NamedTuple):
    """How a fit from no start ended."""

    loss: float
    converged: bool
    sound: bool  # whether it is known to be far from fitting any row at its limit


class RowFitter(Protocol):
    """Buffers for fits of any few columns, which it takes one in each row, an intercept first."""

    def fit(self, x: np.ndarray, start: np.ndarray | None, beat: float) -> Minimum:
        """Fit independent columns. A fit that looks sure to stay above `beat` may be left."""

    def judge(self, x: np.ndarray) -> Verdict:
        """Fit independent columns from no start."""

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Give by row, at the latest fit, minus the slope of half the deviance, and its curvature."""


@runtime_checkable
class Rowwise(Protocol):
    """A model whose deviance depends on one linear predictor for each row."""

    weights: np.ndarray
    weak_bounds: str | None  # None where the loss has one minimum, inside its domain

    def centred(self, columns: np.ndarray) -> np.ndarray:
        """Copy columns, one to each row, less what an intercept makes up for.

        Unused rows get 0. So does a column of which only rounding error would be left.
        """

    def row_fitter(self, room: int) -> RowFitter:
        """Make a fitter for up to so many columns."""
