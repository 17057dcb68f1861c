"""R's operators, as they act inside a call such as I()."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.design.library.operands import (
    aligned,
    is_na,
    is_text,
    items,
    numbers,
    single,
    texts,
)
from subsetreg.design.variables import Factor, composed, level_name, logical

LONGEST_RANGE = 10_000


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    whole = np.isfinite(exponent) & (exponent == np.floor(exponent))
    return np.where((base < 0) & ~whole, np.nan, np.power(base, exponent))


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(a), a / b, np.floor_divide(a, b))


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": _power,
    "%%": np.mod,
    "%/%": _quotient,
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def _composed(texts: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(texts.ravel())
    return np.array([*map(composed, distinct)], object)[codes].reshape(texts.shape)


def _is_among(left: Any, right: Any) -> Any:
    """R's %in%, which is never missing: NA matches NA."""
    options = items(right)
    known = [option for option in options if not is_na(option)]
    if is_text(left) or is_text(right):
        names, missing = texts(left)
        wanted = {composed(level_name(option)) for option in known}
        found = np.vectorize(wanted.__contains__, [bool])(_composed(names))
    else:
        missing = np.isnan(numbers(left))
        found = np.isin(numbers(left), numbers(known))
    return logical(np.where(missing, len(known) < len(options), found))


def _ranks(value: Any, levels: list[str]) -> np.ndarray:
    """Give each element's place among an ordered factor's levels."""
    if isinstance(value, Factor):
        if not set(value.used_levels()) <= set(levels):
            raise ValueError(f"the levels {value.levels[:8]} and {levels[:8]} differ")
        if value.kind in ("ordered", "factor") and value.levels != levels:
            raise ValueError(f"the levels {value.levels[:8]} and {levels[:8]} differ in order")
        codes = value.with_levels(levels).codes
        return np.where(codes < 0, np.nan, codes)
    name = level_name(single(value, "the level"))
    if name not in levels:
        raise ValueError(f"{name!r} is not one of the levels {levels[:8]}")
    return np.array(float(levels.index(name)))


def _compare(symbol: str, left: Any, right: Any) -> Any:
    if symbol in ("==", "!=") and (is_text(left) or is_text(right)):
        a, a_missing = texts(left)
        b, b_missing = texts(right)
        return logical(COMPARISONS[symbol](_composed(a), _composed(b)), a_missing | b_missing)
    ordered = [v for v in (left, right) if isinstance(v, Factor) and v.kind == "ordered"]
    if ordered:
        left = _ranks(left, ordered[0].levels)
        right = _ranks(right, ordered[0].levels)
    a, b = aligned(numbers(left), numbers(right))
    return logical(COMPARISONS[symbol](a, b), np.isnan(a) | np.isnan(b))


def _range(start: np.ndarray, stop: np.ndarray) -> list[float]:
    if start.ndim or stop.ndim or not abs(stop - start) <= LONGEST_RANGE:
        raise ValueError("':' inside a call needs two numbers close together; use * to multiply")
    steps = int(abs(stop - start) + 1e-7)  # As in R, an end that is missed by rounding counts.
    return (start + np.sign(stop - start) * np.arange(steps + 1)).tolist()


def unary(symbol: str, value: Any) -> Any:
    """Apply +, - or !."""
    found = numbers(value)
    if symbol == "!":
        return logical(found == 0, np.isnan(found))
    return -found if symbol == "-" else found


def binary(symbol: str, left: Any, right: Any) -> Any:
    """Apply an operator that stands between two values."""
    if symbol == "%in%":
        return _is_among(left, right)
    if symbol in COMPARISONS:
        return _compare(symbol, left, right)
    a, b = aligned(numbers(left), numbers(right))
    if symbol == ":":
        return _range(a, b)
    if symbol in _ARITHMETIC:
        return _ARITHMETIC[symbol](a, b)[()]
    missing = np.isnan(a) | np.isnan(b)
    if symbol == "&":
        neither_false = (a != 0) & (b != 0)
        return logical(neither_false, missing & neither_false)
    either = (np.abs(a) > 0) | (np.abs(b) > 0)
    return logical(either, missing & ~either)
