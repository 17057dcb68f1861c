"""Silences NumPy within statsmodels' objects, which compute most things on first use."""

from types import MethodType
from typing import Any

import numpy as np


class Quiet:
    """Its public attributes and methods give an infinity or NaN without a RuntimeWarning.

    The cause, such as separation or a perfect fit, was reported when the model was fitted.
    """

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_"):
            return super().__getattribute__(name)
        with np.errstate(all="ignore"):
            value = super().__getattribute__(name)
        return np.errstate(all="ignore")(value) if isinstance(value, MethodType) else value
