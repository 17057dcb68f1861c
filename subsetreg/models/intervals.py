"""The chance that an ordinal model's latent error lies between two bounds, exact in both tails.

With S the survival function, it is S(lower) times 1 - S(upper) / S(lower), both from log S.
"""

import math
from typing import Any

import numpy as np

from subsetreg.jit import inlined, subroutine
from subsetreg.jit.elementwise import erfc, larger, smaller, where

LOGIT, PROBIT, CLOGLOG = range(3)
OPEN = 1e30  # Stands for the infinite bound of the first or the last class.

Tail = tuple[Any, Any, Any]  # log S, the hazard, and the slope of the log density


@subroutine
def _normal_tail(x: Any) -> Tail:
    log_density = -x * x / 2 - math.log(2 * math.pi) / 2
    survival = erfc(smaller(x, 30.0) / math.sqrt(2.0)) / 2
    far = larger(x, 30.0)
    fraction = far + 1 / (far + 2 / (far + 3 / (far + 4 / (far + 5 / far))))  # Laplace's.
    hazard = where(x < 30, np.exp(log_density) / survival, fraction)
    logarithm = np.log(where(x < 30, survival, fraction))
    return where(x < 30, logarithm, log_density - logarithm), hazard, -x


@inlined
def _tail(link: int, x: Any) -> Tail:
    if link == PROBIT:
        return _normal_tail(x)
    rate = np.exp(smaller(x, 300.0))
    if link == CLOGLOG:
        return -rate, rate, 1 - rate
    hazard = rate / (1 + rate)
    return -np.log1p(rate) - larger(x - 300, 0.0), hazard, 1 - 2 * hazard


@subroutine
def interval(link: int, lower: Any, upper: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Give the log chance, each bound's density over the chance, and each log density's slope."""
    mirrored = (link == PROBIT) & (lower + upper < 0)  # The normal log S is exact only above 0.
    log_near, near_hazard, near_slope = _tail(link, where(mirrored, -upper, lower))
    log_far, far_hazard, far_slope = _tail(link, where(mirrored, -lower, upper))
    share = -np.expm1(log_far - log_near)
    near = near_hazard / share
    far = far_hazard * np.exp(log_far - log_near) / share
    return (
        log_near + np.log(share),
        where(mirrored, far, near),
        where(mirrored, near, far),
        where(mirrored, -far_slope, near_slope),
        where(mirrored, -near_slope, far_slope),
    )
