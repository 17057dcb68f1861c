"""The one record of a fit."""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np


class Status(Enum):
    """How a fit ended."""

    CONVERGED = "converged"  # at the least deviance, which may be a limit
    DOUBTFUL = "doubtful"  # Its deviance can be reached, but may not be the least.


class FitResult(NamedTuple):
    """One fit. Its deviance is infinite if no valid coefficients were found."""

    columns: np.ndarray
    deviance: float
    coef: np.ndarray  # at the model's `positions` for the columns
    covariance: np.ndarray
    status: Status
    extra: Any = None  # the model's own: other parameters, say, or where a later fit may start
