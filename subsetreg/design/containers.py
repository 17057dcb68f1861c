"""Arrow's and Polars' frames and columns, in NumPy's terms. Neither library is imported."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.design.variables import Factor, collation_key, factor_of

_SAVED_INDEX = "__index_level_0__"  # Where Arrow puts the row labels of a pandas frame.


def library(value: Any) -> str:
    """Name the package that a value's class comes from."""
    return type(value).__module__.split(".")[0]


def is_columnar_frame(data: Any) -> bool:
    """Tell a Polars frame, eager or lazy, or an Arrow table or batch."""
    if library(data) == "polars":
        return hasattr(type(data), "columns")
    return library(data) == "pyarrow" and hasattr(data, "column_names")


def columns_and_index(data: Any) -> tuple[list[tuple[Any, Any]], pd.Index]:
    """List a columnar frame's names and columns, and give its row labels."""
    if library(data) == "polars":
        frame = data.collect() if hasattr(data, "collect") else data
        return [(column.name, column) for column in frame.get_columns()], pd.RangeIndex(len(frame))
    pairs = list(zip(data.column_names, data.columns, strict=True))
    if _SAVED_INDEX not in data.column_names or "__index_level_1__" in data.column_names:
        return pairs, pd.RangeIndex(len(data))
    index = pd.Index(data[_SAVED_INDEX].to_numpy(zero_copy_only=False))
    return [pair for pair in pairs if pair[0] != _SAVED_INDEX], index


def unwrapped(column: Any) -> Any:
    """Give an Arrow or Polars column as an array, a Series or a Factor, and any other as it is."""
    if isinstance(getattr(column, "dtype", None), pd.ArrowDtype):
        return _from_arrow(getattr(column, "array", column).__arrow_array__())
    if library(column) == "pyarrow" and hasattr(column, "null_count"):
        return _from_arrow(column)
    if library(column) == "polars" and hasattr(column, "dtype"):
        return _from_polars(column)
    return column


def as_pandas(data: Any) -> pd.DataFrame:
    """Give a pandas frame whose columns mean what those of `data` do, as `to_pandas` may not."""
    if not is_columnar_frame(data):
        return pd.DataFrame(data)
    pairs, index = columns_and_index(data)
    columns = {}
    for name, column in pairs:
        value = unwrapped(column)
        if isinstance(value, Factor):
            value = value.to_pandas()
        columns[name] = list(value) if value.ndim > 1 else value
    return pd.DataFrame(columns).set_axis(index)


def _from_polars(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if kind == "Categorical":
        codes, values = pd.factorize(np.array(column.to_list(), object))
        return replace(factor_of(codes, values, "text"), kind="shuffled")
    return column.to_numpy()


def _from_arrow(column: Any) -> Any:
    if hasattr(column.type, "index_type"):
        return _from_dictionary(column)
    if hasattr(column.type, "extension_name"):  # Such as pandas' periods.
        return column.to_pandas()
    return column.to_numpy(zero_copy_only=False)


def _from_dictionary(column: Any) -> Factor:
    """Read Arrow's categories, in the order of their dictionary."""
    whole = column.combine_chunks() if hasattr(column, "chunks") else column
    values = whole.dictionary.to_pylist()
    present = [place for place, value in enumerate(values) if not pd.isna(value)]
    recoded = np.full(len(values) + 1, -1)
    recoded[present] = np.arange(len(present))
    codes = recoded[whole.indices.cast("int64").fill_null(-1).to_numpy()]
    kind = "ordered" if column.type.ordered else "factor"
    factor = factor_of(codes, [values[place] for place in present], kind)
    if kind == "factor" and _follows_the_rows(factor):
        return replace(factor, kind="shuffled")
    return factor


def _follows_the_rows(factor: Factor) -> bool:
    """Tell levels that are unsorted and in order of appearance, as encoding text leaves them."""
    if factor.levels == sorted(factor.levels, key=collation_key):
        return False
    met = pd.unique(factor.codes[factor.codes >= 0])
    return np.array_equal(met, np.arange(len(factor.levels)))
