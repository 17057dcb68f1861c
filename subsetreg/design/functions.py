"""R's operators and plain functions, as a formula calls them."""

import math
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import flag, is_number, whole_number
from subsetreg.design.variables import (
    Block,
    Factor,
    as_numbers,
    composed,
    factor_of,
    level_name,
    logical,
)
from subsetreg.exceptions import listed

LONGEST_RANGE = 10_000
COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}

_HEXADECIMAL = re.compile(r"\s*[-+]?0[xX]")

_EVENTS = {"dead", "death", "deceased", "died", "event", "failed", "failure", "relapse", "yes"}
_SUFFIXES = {"right": [".time", ".status"], "counting": [".start", ".stop", ".status"]}


State = dict[str, Any]


def learnt(state: State, key: str, compute: Callable[[], Any]) -> Any:
    """Compute something from the fitted rows, and recall it for new ones."""
    if key not in state:
        state[key] = compute()
    return state[key]


def is_na(item: Any) -> bool:
    return isinstance(item, float) and math.isnan(item)


def is_text(value: Any) -> bool:
    """Tell text and categories from numbers and logicals."""
    if isinstance(value, list):
        return any(isinstance(item, str) for item in value)
    return isinstance(value, str) or (isinstance(value, Factor) and value.kind != "logical")


def items(value: Any) -> list[Any]:
    """List a value's elements, with NaN for those that are missing."""
    if isinstance(value, Factor):
        levels = [False, True] if value.kind == "logical" else value.levels
        return np.array([*levels, math.nan], object)[value.codes].ravel("F").tolist()
    if isinstance(value, np.ndarray | np.generic | Block):
        return as_numbers(value).ravel("F").tolist()
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def texts(value: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a value as text, and where it is missing."""
    if isinstance(value, Factor):
        return np.array([*value.levels, ""], object)[value.codes], value.codes < 0
    cells = np.asarray(value.matrix if isinstance(value, Block) else value, object)
    return np.vectorize(level_name, otypes=[object])(cells), np.vectorize(is_na, [bool])(cells)


def combine(*values: Any) -> list[Any]:
    """R's c(), in which text absorbs numbers, and numbers absorb logicals."""
    if any(isinstance(value, Factor) and value.kind in ("factor", "ordered") for value in values):
        raise TypeError("it cannot join factors")
    joined = [item for value in values for item in items(value)]
    if is_text(joined):
        return [item if is_na(item) else level_name(item) for item in joined]
    if all(isinstance(item, bool) or is_na(item) for item in joined):
        return joined
    return [float(item) for item in joined]


def numbers(value: Any) -> np.ndarray:
    """Return a value's numbers, and refuse text even if it could be read as numbers."""
    if isinstance(value, list) and is_text(value):
        value = next(item for item in value if isinstance(item, str))
    return as_numbers(value)


def column(value: Any) -> np.ndarray:
    """Return the numbers of one column."""
    found = numbers(value)
    if found.ndim == 2 and found.shape[1] == 1:
        return found[:, 0]
    if found.ndim != 1:
        raise ValueError("it needs one column that holds numbers")
    return found


def finite_values(value: Any) -> np.ndarray:
    """Return a column's finite values, from which a transformation learns."""
    found = column(value)
    if not np.isfinite(found).any():
        raise ValueError("it needs one column that holds numbers")
    return found[np.isfinite(found)]


def single(value: Any, argument: str) -> Any:
    """Return the one element of an argument, which may be written c(2)."""
    found = items(value)
    if len(found) != 1:
        raise ValueError(f"{argument} must be one value, but has {len(found)}")
    return found[0]


def one_number(value: Any, argument: str) -> float:
    number = single(value, argument)
    if not (is_number(number) and math.isfinite(number)):
        raise ValueError(f"{argument} must be a finite number, but is {level_name(number)!r}")
    return float(number)


def one_flag(value: Any, argument: str) -> bool:
    return flag(single(value, argument), argument)


def aligned(*values: np.ndarray) -> list[np.ndarray]:
    """Shape operands so that a column applies to each column of a matrix."""
    if any(value.ndim == 2 for value in values):
        return [value[:, None] if value.ndim == 1 else value for value in values]
    return list(values)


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
    """Return each element's place among an ordered factor's levels."""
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
    """Return the nearer of the two neighbours with so many decimals, or the even one in a tie.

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
    """Read text as numbers, and return a factor's level numbers."""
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


def is_survival(value: Any) -> bool:
    """Return whether Surv() made a value."""
    return isinstance(value, Block) and value.suffixes in _SUFFIXES.values()


def refuse_survival(response: Any, name: str) -> None:
    """Refuse survival times, for a model that would take their columns for something else."""
    if is_survival(response):
        raise ValueError(
            f"The response {name} holds survival times, which only the Cox model takes. Use "
            "glmSelect, glmSubsets, glm or step, with family='cox'."
        )


def _events(event: Any) -> np.ndarray:
    """Return 1 for an event and 0 for censoring."""
    cure = "Compare it with the value that marks an event, as in Surv(time, status == {})"
    if is_text(event):
        levels = event.used_levels() if isinstance(event, Factor) else items(event)
        likely = next((level for level in levels if str(level).lower() in _EVENTS), None)
        example = cure.format("..." if likely is None else repr(likely))
        raise TypeError(f"event has categories or text: {listed(levels)}. {example}")
    codes = column(event)
    seen = np.unique(codes[~np.isnan(codes)]).tolist()
    if set(seen) <= {0, 1}:
        return codes
    if set(seen) <= {1, 2}:
        return codes - 1
    values = ", ".join(f"{code:g}" for code in seen[:5]) + ", ..." * (len(seen) > 5)
    raise ValueError(
        f"event must be 0 and 1, 1 and 2 (the higher is an event) or logical, but has {values}. "
        + cure.format(2)
    )


def surv(
    time: Any, time2: Any = None, event: Any = None, type: Any = None, origin: Any = 0.0
) -> Block:
    """Join times, or intervals (time, time2], with whether each ends in an event."""
    if event is None:
        time2, event = None, time2
    kind = "right" if time2 is None else "counting"
    if type is not None and single(type, "type") != kind:
        raise ValueError(
            f"type is {single(type, 'type')!r}. Only 'right', for Surv(time, event), and "
            "'counting', for Surv(start, stop, event), can be fitted"
        )
    zero = one_number(origin, "origin")
    times = [column(value) - zero for value in (time, time2) if value is not None]
    events = np.ones(len(times[0])) if event is None else _events(event)
    return Block(np.column_stack([*times, events]), list(_SUFFIXES[kind]))
