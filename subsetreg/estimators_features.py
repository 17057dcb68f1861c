"""Finds the factors among an estimator's features, and codes them as dummies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.design.containers import (
    as_pandas,
    columns_and_index,
    is_columnar_frame,
    library,
    unwrapped,
)
from subsetreg.design.frames import read_column, read_numbers
from subsetreg.design.variables import Factor, as_factor, check_text, composed, level_name
from subsetreg.exceptions import DataWarning, listed, warn

Levels = Mapping[int, list[str]]  # By position, for the features that are factors.
_TIMES = {"date", "datetime", "datetime64", "timedelta", "timedelta64", "period"}


def columns_of(table: Any) -> list[Any]:
    """List the columns of a frame, or of a matrix."""
    if is_columnar_frame(table):
        return [column for _, column in columns_and_index(table)[0]]
    if np.ndim(table) != 2:
        raise ValueError(
            f"X must have rows and columns, but its shape is {np.shape(table)}. Pass a frame like "
            "the one that was fitted."
        )
    return [column for _, column in pd.DataFrame(table).items()]


def header_of(table: Any) -> Any:
    """Give a table whose names scikit-learn can read. Version 1.6 misses those of Polars 2."""
    return as_pandas(table[:1]) if is_columnar_frame(table) else table


def has_labels(table: Any) -> bool:
    """Tell whether a table has a text or categorical column."""
    if isinstance(table, np.ndarray):
        may_have = table.ndim == 2 and table.dtype.kind == "O"
    elif isinstance(table, pd.DataFrame):
        may_have = any(dtype.kind not in "fiu" for dtype in set(table.dtypes))
    else:
        may_have = is_columnar_frame(table)
    return may_have and any(map(is_labels, columns_of(table)))


def has_times(table: Any) -> bool:
    """Tell whether a frame has dates or durations, which scikit-learn cannot read."""
    if isinstance(table, pd.DataFrame):
        if all(dtype.kind in "fiub" for dtype in set(table.dtypes)):
            return False
    elif not is_columnar_frame(table):
        return False
    return any(
        pd.api.types.infer_dtype(unwrapped(column)) in _TIMES for column in columns_of(table)
    )


def is_labels(column: Any) -> bool:
    """Tell a text or categorical column."""
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "O":
        return any(isinstance(value, str) for value in column)
    if isinstance(dtype, np.dtype):
        return dtype.kind in "US"
    value = read_column(column, getattr(column, "name", "y"))
    return isinstance(value, Factor) and value.kind != "logical"


def is_categorical(y: Any) -> bool:
    """Tell a response whose container says that its values, even numbers, are labels."""
    if isinstance(y, pd.DataFrame) or is_columnar_frame(y):
        return has_labels(y)
    is_column = isinstance(y, pd.Series | pd.Categorical | pd.Index)
    return (is_column or library(y) in ("polars", "pyarrow")) and is_labels(y)


def _numerals(factor: Factor) -> np.ndarray | None:
    """Give the numbers that labels spell, or None if some label is not a number."""
    try:
        return np.array([*map(float, factor.levels), np.nan])[factor.codes]
    except ValueError:
        return None


def _labels(column: Any, name: str) -> Factor:
    value = read_column(column, name)
    factor = value if isinstance(value, Factor) else as_factor(value)
    if missing := np.count_nonzero(factor.codes < 0):
        raise ValueError(
            f"Column {name!r} has missing values (NaN), in {missing} of the rows. Drop those rows, "
            "or fill them, for instance with a level 'missing'."
        )
    return factor


def _amounts(column: Any, name: str) -> np.ndarray:
    if not is_labels(column):
        return read_numbers(column, name)
    factor = _labels(column, name)
    numbers = _numerals(factor)
    if numbers is None:
        raise ValueError(
            f"Column {name!r} was fitted as numbers, but now has {listed(factor.levels, 3)}. "
            "Convert it with pd.to_numeric."
        )
    return numbers


def find_levels(columns: list[Any], names: Sequence[str], used: np.ndarray) -> Levels:
    """Give the levels that each text or categorical column has in the rows used."""
    levels = {}
    for j, (column, name) in enumerate(zip(columns, names, strict=True)):
        if not is_labels(column):
            continue
        factor = _labels(column, name)[used]
        if factor.kind == "text" and _numerals(factor) is not None:
            warn(
                f"Column {name!r} is text, and is read as numbers. If they are amounts, convert it "
                "with pd.to_numeric. If they are categories, make it categorical.",
                DataWarning,
            )
            continue
        if factor.kind == "text":
            check_text(factor, name, named=False)
        levels[j] = factor.used_levels()
    return levels


def refuse_new_levels(column: Any, name: str, levels: list[str]) -> None:
    """Refuse a level that has no coefficient."""
    known = set(map(composed, levels))
    met = _labels(column, name).used_levels()
    if unseen := [level for level in met if composed(level) not in known]:
        raise ValueError(
            f"Column {name!r} has the new level {listed(unseen)}, and the model knows only "
            f"{listed(levels)}. Drop or recode those rows, or merge rare levels before fitting."
        )


def coded_features(columns: list[Any], names: Sequence[str], levels: Levels) -> np.ndarray:
    """Give a matrix in which each factor has a dummy for every level but its first."""
    parts = []
    for j, (column, name) in enumerate(zip(columns, names, strict=True)):
        if j in levels:
            codes = _labels(column, name).with_levels(levels[j]).codes
            parts.append(codes[:, None] == _dummies(levels[j]))
        else:
            parts.append(_amounts(column, name))
    return np.column_stack(parts).astype(float, copy=False)


def _dummies(levels: list[str]) -> np.ndarray:
    """List the levels that have a column. A lone level has one, which is constant."""
    return np.arange(len(levels))[1:] if len(levels) > 1 else np.arange(1)


def with_text_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """Spell out categories, since Polars would turn those that are numbers into amounts."""
    frame = frame.copy()
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.rename_categories(level_name)
    return frame


def feature_suffixes(count: int, levels: Levels) -> list[list[str]]:
    """Give, for each feature, what its name is followed by in the names of its columns."""
    return [
        [levels[j][k] for k in _dummies(levels[j])] if j in levels else [""] for j in range(count)
    ]
