"""Exponential draws, by algorithm SA of Ahrens and Dieter (1972)."""

import math

import numpy as np

from subsetreg.jit import reproducible_step
from subsetreg.random.twister import uniform

_LOG_2 = math.log(2)
# Partial sums of the series of exp(log 2) - 1. The last is exactly 1, which ends every search.
_SUMS = np.append(np.cumsum([_LOG_2**k / math.factorial(k) for k in range(1, 16)]), 1.0)


@reproducible_step
def exponential(state: np.ndarray) -> float:
    """Draw an exponential of mean 1."""
    # Each leading zero bit of u adds log 2; the bits after the first 1 give the remainder.
    whole = 0.0
    u = 2 * uniform(state)
    while u <= 1:
        whole += _LOG_2
        u *= 2
    u -= 1
    if u <= _LOG_2:
        return whole + u
    k = 0
    least = uniform(state)
    while u > _SUMS[k]:
        k += 1
        least = min(least, uniform(state))
    return whole + least * _LOG_2
