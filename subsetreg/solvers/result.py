"""The one record of a fit, which every solver and every model returns."""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np


class Status(Enum):
    """How a fit ended."""

    CONVERGED = "converged"  # at the least deviance, which may be a limit
    DOUBTFUL = "doubtful"  # Its deviance can be reached, but may not be the least.

    @classmethod
    def of(cls, converged: Any) -> "Status":
        return cls.CONVERGED if converged else cls.DOUBTFUL


class FitResult(NamedTuple):
    """One fit. Its deviance is infinite if no valid coefficients were found.

    A model's is in the design's terms. A solver's is in the terms of the arrays that it was given.
    """

    columns: np.ndarray
    deviance: float
    coef: np.ndarray  # for a model, at its `positions` for the columns
    status: Status
    covariance: np.ndarray = np.empty((0, 0))  # A solver may leave it out.
    extra: Any = None  # its maker's own: other parameters, say, or where a later fit may start

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED
