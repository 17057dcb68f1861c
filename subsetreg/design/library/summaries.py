"""Summaries of the fitted rows. Unlike R's, they skip missing values unless na.rm is FALSE."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from subsetreg.design.library.operands import State, column, learnt, numbers, one_flag, one_number


def _remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def recall(state: State, /, *arguments: Any, **keywords: Any) -> Any:
        return learnt(state, "value", lambda: function(*arguments, **keywords))

    return recall


def _pooled(values: tuple[Any, ...], na_rm: Any) -> np.ndarray:
    """Gather the numbers of all the arguments."""
    pool = np.concatenate([np.empty(0), *(numbers(value).ravel() for value in values)])
    if one_flag(na_rm, "na.rm"):
        pool = pool[~np.isnan(pool)]
    if not len(pool):
        raise ValueError("it needs numbers, and has none")
    return pool


def average(values: np.ndarray) -> float:
    """Give the mean in extended precision, as R does, since `x > mean(x)` can turn on one bit."""
    wide = values.astype(np.longdouble)
    first = wide.mean()
    return float(first + (wide - first).mean() if np.isfinite(first) else first)


def quantiles(values: np.ndarray, probs: np.ndarray) -> np.ndarray:
    """Give the quantiles of type 7 in Hyndman and Fan (1996)."""
    ordered = np.sort(values)
    place = 1 + (len(ordered) - 1) * probs
    below = ordered[np.floor(place).astype(int) - 1]
    above = ordered[np.ceil(place).astype(int) - 1]
    share = place - np.floor(place)
    return np.where(below == above, below, (1 - share) * below + share * above)


@_remembered
def minimum(*values: Any, na_rm: Any = True) -> float:
    return float(_pooled(values, na_rm).min())


@_remembered
def maximum(*values: Any, na_rm: Any = True) -> float:
    return float(_pooled(values, na_rm).max())


@_remembered
def total(*values: Any, na_rm: Any = True) -> float:
    return float(_pooled(values, na_rm).sum(dtype=np.longdouble))


@_remembered
def mean(x: Any, trim: Any = 0, na_rm: Any = True) -> float:
    values = _pooled((x,), na_rm)
    share = one_number(trim, "trim")
    if share <= 0 or np.isnan(values).any():
        return average(values)
    if share >= 0.5:
        return float(np.median(values))
    dropped = math.floor(len(values) * share)
    return average(np.sort(values)[dropped : len(values) - dropped])


@_remembered
def median(x: Any, na_rm: Any = True) -> float:
    return float(np.median(_pooled((x,), na_rm)))


def _variance(values: np.ndarray) -> float:
    return float(values.astype(np.longdouble).var(ddof=1)) if len(values) > 1 else math.nan


@_remembered
def sd(x: Any, na_rm: Any = True) -> float:
    return math.sqrt(_variance(_pooled((x,), na_rm)))


@_remembered
def var(x: Any, y: Any = None, na_rm: Any = True) -> float:
    if y is None:
        return _variance(_pooled((column(x),), na_rm))
    if np.shape(numbers(y)) != column(x).shape:
        raise ValueError("its second argument, y, must be a column; give na.rm by name")
    pairs = np.column_stack([column(x), column(y)])
    if one_flag(na_rm, "na.rm"):
        pairs = pairs[~np.isnan(pairs).any(axis=1)]
    return float(np.cov(pairs.T)[0, 1]) if len(pairs) > 1 else math.nan


@_remembered
def quantile(
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    na_rm: Any = True,
    names: Any = True,
    type: Any = 7,
) -> Any:
    one_flag(names, "names")
    if one_number(type, "type") != 7:
        raise ValueError(
            f"type is {type!r:.20}, and only 7 is supported; compute the quantiles first"
        )
    values = _pooled((x,), na_rm)
    if np.isnan(values).any():
        raise ValueError("the column has missing values; write na.rm = TRUE")
    shares = numbers(probs)
    if shares.ndim > 1 or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError("probs must be numbers from 0 to 1")
    return quantiles(values, shares).tolist()
