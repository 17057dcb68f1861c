"""Reads the arguments of a formula's functions, and keeps what those learn."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from subsetreg.arguments import flag, is_number
from subsetreg.design.variables import Block, Factor, as_numbers, level_name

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
    """Give a value as text, and where it is missing."""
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
    """Give a value's numbers, and refuse text even if it could be read as numbers."""
    if isinstance(value, list) and is_text(value):
        value = next(item for item in value if isinstance(item, str))
    return as_numbers(value)


def column(value: Any) -> np.ndarray:
    """Give the numbers of one column."""
    found = numbers(value)
    if found.ndim == 2 and found.shape[1] == 1:
        return found[:, 0]
    if found.ndim != 1:
        raise ValueError("it needs one column that holds numbers")
    return found


def finite_values(value: Any) -> np.ndarray:
    """Give a column's finite values, from which a transformation learns."""
    found = column(value)
    if not np.isfinite(found).any():
        raise ValueError("it needs one column that holds numbers")
    return found[np.isfinite(found)]


def single(value: Any, argument: str) -> Any:
    """Give the one element of an argument, which may be written c(2)."""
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
