"""Functions whose value in a row depends on that row alone."""

import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from subsetreg.arguments import whole_number
from subsetreg.design.library.operands import (
    aligned,
    column,
    is_na,
    is_text,
    numbers,
    one_flag,
    single,
    texts,
)
from subsetreg.design.variables import Factor, factor_of, logical

_HEXADECIMAL = re.compile(r"\s*[-+]?0[xX]")


def of_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function of one argument, so that a second is never taken for NumPy's `out`."""
    return lambda x: function(numbers(x))


def log(x: Any, base: Any = np.e) -> Any:
    values, bases = aligned(numbers(x), numbers(base))
    if bases.ndim == 0 and bases == 10:  # Exact at powers of the base, unlike a quotient.
        return np.log10(values)
    if bases.ndim == 0 and bases == 2:
        return np.log2(values)
    return np.log(values) / np.log(bases)


def qlogis(p: Any) -> Any:
    return np.log(numbers(p) / (1 - numbers(p)))


def plogis(q: Any) -> Any:
    return 1 / (1 + np.exp(-numbers(q)))


def rounded(x: Any, digits: Any = 0) -> Any:
    """Give the nearer of the two neighbours with so many decimals, or the even one in a tie.

    As in R, distances are measured between doubles, so that 0.15 gives 0.1 and 0.65 gives 0.7.
    """
    places = whole_number(single(digits, "digits"), "digits", -300, 300)
    values = numbers(x)
    if places == 0:
        return np.rint(values)
    size = np.abs(values)
    unit = 10.0**places
    steps = np.floor(size * unit)
    below = steps / unit
    above = np.ceil(size * unit) / unit
    tie = size - below == above - size
    down = (size - below < above - size) | (tie & (steps % 2 == 0))
    nearest = np.copysign(np.where(down, below, above), values)
    return np.where(size * unit < 1e15, nearest, values)[()]


def pmin(*values: Any, na_rm: Any = False) -> Any:
    return _fold(np.fmin if one_flag(na_rm, "na.rm") else np.minimum, values)


def pmax(*values: Any, na_rm: Any = False) -> Any:
    return _fold(np.fmax if one_flag(na_rm, "na.rm") else np.maximum, values)


def _fold(function: Callable[..., Any], values: tuple[Any, ...]) -> Any:
    if not values:
        raise TypeError("it needs at least one column or number")
    return reduce(function, aligned(*map(numbers, values)))


def missing_values(x: Any) -> Any:
    return logical(texts(x)[1] if is_text(x) else np.isnan(numbers(x)))


def _parsed(text: str) -> float:
    if "_" in text or not text.isascii():  # Python would read 1_000.
        return np.nan
    try:
        return float.fromhex(text) if _HEXADECIMAL.match(text) else float(text)
    except ValueError:
        return np.nan


def as_numeric(x: Any) -> Any:
    """Read text as numbers, and give a factor's level numbers."""
    if isinstance(x, Factor) and x.kind == "text":
        return np.array([*map(_parsed, x.levels), np.nan])[x.codes]
    if isinstance(x, Factor) and x.kind != "logical":
        return np.where(x.codes < 0, np.nan, x.codes + 1.0)
    return column(x) if numbers(x).ndim == 2 else numbers(x)


def as_integer(x: Any) -> Any:
    whole = np.trunc(as_numeric(x))
    return np.where(np.abs(whole) < 2**31, whole, np.nan)[()]


def _is_logical(value: Any) -> bool:
    return isinstance(value, bool | Factor) or is_na(value)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    truth = numbers(test)
    for value in (yes, no):
        if isinstance(value, Factor) and value.kind in ("factor", "ordered"):
            raise TypeError(
                "it cannot choose between factors; use as.numeric() for their level numbers, or "
                "compute the column first"
            )
    if is_text(yes) or is_text(no):
        return _choose_text(truth, yes, no)
    condition, first, second = aligned(truth, numbers(yes), numbers(no))
    values = np.where(np.isnan(condition), np.nan, np.where(condition != 0, first, second))
    _check_test(truth, values)
    if _is_logical(yes) and _is_logical(no):
        return logical(values == 1, np.isnan(values))
    return values[()]


def _choose_text(truth: np.ndarray, yes: Any, no: Any) -> Any:
    first, first_missing = texts(yes)
    second, second_missing = texts(no)
    chosen = np.where(truth != 0, first, second)
    missing = np.isnan(truth) | np.where(truth != 0, first_missing, second_missing)
    _check_test(truth, chosen)
    if chosen.ndim != 1:
        raise ValueError("to choose text, the test must be one column")
    names, places = np.unique(chosen[~missing], return_inverse=True)
    codes = np.full(len(chosen), -1)
    codes[~missing] = places
    return factor_of(codes, names, "text")


def _check_test(truth: np.ndarray, result: np.ndarray) -> None:
    if truth.size != result.size:
        raise ValueError("the test must have as many values as the columns that it chooses between")
