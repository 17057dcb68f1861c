"""Functions that take numbers inside kernels, and whole arrays in Python.

A formula written with them and NumPy's ufuncs is defined once for both. So is a loop over `each`.
"""

import math
from typing import Any

import numpy as np

from subsetreg.jit import inlined, twinned
from subsetreg.jit.lanes import power_of_two

_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(12, -1, -1)])


@twinned(lambda count: [slice(0, count)])
def each(count: int) -> Any:
    """Return the positions below `count`: one by one in a kernel, and in Python as one slice."""
    return range(count)


@twinned(lambda start, stop: [slice(start, stop)] if start < stop else [])
def between(start: int, stop: int) -> Any:
    """Return the positions in a range, as `each` does."""
    return range(start, stop)


@twinned(np.add.at)
def add_at(target: Any, place: Any, value: Any) -> None:
    """Add to a place that other turns of a loop over `each` may add to as well."""
    target[place] += value


@twinned(np.add.reduce)
def summed(value: Any) -> Any:
    """Return what one turn of a loop over `each` adds to a sum."""
    return value


@twinned(lambda values: np.fmax.reduce(values, initial=-np.inf))
def highest(value: Any) -> Any:
    """Return what one turn of a loop over `each` offers to a maximum."""
    return value


@twinned(np.any)
def anywhere(condition: Any) -> Any:
    """Return whether a condition holds of any element."""
    return condition


@twinned(np.where)
def where(condition: Any, then: Any, otherwise: Any) -> Any:
    return then if condition else otherwise


@inlined
def larger(a: Any, b: Any) -> Any:
    return where(b > a, b, a)


@inlined
def smaller(a: Any, b: Any) -> Any:
    return where(b < a, b, a)


def _erfc_of_array(x: Any) -> Any:
    from scipy import special

    return special.erfc(x)


@twinned(_erfc_of_array)
def erfc(x: Any) -> Any:
    return math.erfc(x)


@twinned(lambda x: np.exp(-np.minimum(x, 700.0)))
def exp_of_negative(x: Any) -> Any:
    """Return exp(-x) for x from 0 to 700, and its last value beyond. Unlike libm's, it vectorises."""
    x = x if x < 700 else 700.0
    halvings = np.floor(x / math.log(2) + 0.5)
    r = halvings * math.log(2) - x
    total = 0.0
    for k in range(len(_EXP_SERIES)):
        total = total * r + _EXP_SERIES[k]
    return total * power_of_two(-halvings)


@twinned(np.log1p)
def log_of_one_plus(x: Any) -> Any:
    """Return log(1 + x) for x in [0, 1], by the series of 2 atanh(x / (2 + x))."""
    s = x / (2 + x)
    total = 0.0
    for k in range(31, 0, -2):
        total = total * (s * s) + 2 / k
    return total * s
