"""Reads the columns of any container of data: pandas, Polars, Arrow, NumPy or a dict."""

import difflib
import math
import numbers
import sys
import threading
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import require_memory
from subsetreg.design.variables import (
    DATES,
    DURATIONS,
    Block,
    Factor,
    Variable,
    as_numbers,
    collation_key,
    composed,
    days_in,
    days_of,
    factor_of,
    logical,
    numbered,
    refuse_numerals,
)
from subsetreg.exceptions import DataWarning, listed, warn
from subsetreg.parallel import run_tasks

_SAVED_INDEX = "__index_level_0__"  # Where Arrow puts the row labels of a pandas frame.

MOST_CELLS = 1 << 20  # in a block, which is converted at once and copied by one thread
CHECKED_CELLS = 1 << 16  # So many are copied, and then checked while still in the cache.

_MADE_UP_NAMES = ("Unnamed: ", "_duplicated_")  # For blank headers, by pandas and by Polars.


def library(value: Any) -> str:
    """Name the package that a value's class comes from."""
    return type(value).__module__.split(".")[0]


def is_columnar_frame(data: Any) -> bool:
    """Tell a Polars frame, eager or lazy, or an Arrow table or batch."""
    if library(data) == "polars":
        return hasattr(type(data), "columns")
    return library(data) == "pyarrow" and hasattr(data, "column_names")


def columns_and_index(data: Any) -> tuple[list[tuple[Any, Any]], pd.Index]:
    """List a columnar frame's names and columns, and return its row labels."""
    if library(data) == "polars":
        frame = data.collect() if hasattr(data, "collect") else data
        return [(column.name, column) for column in frame.get_columns()], pd.RangeIndex(len(frame))
    pairs = list(zip(data.column_names, data.columns, strict=True))
    if _SAVED_INDEX not in data.column_names or "__index_level_1__" in data.column_names:
        return pairs, pd.RangeIndex(len(data))
    index = pd.Index(data[_SAVED_INDEX].to_numpy(zero_copy_only=False))
    return [pair for pair in pairs if pair[0] != _SAVED_INDEX], index


def unwrapped(column: Any) -> Any:
    """Return an Arrow or Polars column as an array, a Series or a Factor, and any other as it is."""
    if isinstance(getattr(column, "dtype", None), pd.ArrowDtype):
        return _from_arrow(getattr(column, "array", column).__arrow_array__())
    if library(column) == "pyarrow" and hasattr(column, "null_count"):
        return _from_arrow(column)
    if library(column) == "polars" and hasattr(column, "dtype"):
        return _from_polars(column)
    return column


def as_pandas(data: Any) -> pd.DataFrame:
    """Return a pandas frame whose columns mean what those of `data` do, as `to_pandas` may not."""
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


class ColumnStore:
    """Columns of any kind."""

    def __init__(self, columns: Sequence[Any] | np.ndarray) -> None:
        self.columns = columns

    def __getitem__(self, position: int) -> Any:
        return self.columns[position]

    def original(self, position: int) -> Any:
        """Return a column with its own type."""
        return self[position]

    def are_numbers(self, positions: np.ndarray) -> bool:
        """Return whether `block` can give some columns."""
        columns = self.columns
        return type(columns) is np.ndarray and columns.dtype.kind in "fiu"

    def block(self, start: int, stop: int) -> Any:
        """Return some adjacent columns. Numbers may come as an array."""
        return self.columns[start:stop]


def _block_width(rows: int) -> int:
    return max(MOST_CELLS // max(rows, 1), 1)


class FrameStore(ColumnStore):
    """A frame's columns. Numbers are converted in blocks, which is far quicker than making Series."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        kinds = frame.dtypes.tolist()
        plain = {kind: isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in set(kinds)}
        self.is_number = np.fromiter(map(plain.__getitem__, kinds), bool, len(kinds))
        self.latest: tuple[slice | None, Any] = None, None

    def block(self, start: int, stop: int) -> Any:
        span, block = self.latest
        if span != slice(start, stop):
            block = self._read(slice(start, stop))
            self.latest = slice(start, stop), block
        return block

    def _read(self, span: slice) -> Any:
        is_whole = span.start == 0 and span.stop >= len(self.is_number)
        part = self.frame if is_whole else self.frame.iloc[:, span]
        if self.is_number[span].all():
            return part.to_numpy(float).T
        return [column for _, column in part.items()]

    def __getitem__(self, position: int) -> Any:
        width = _block_width(len(self.frame))
        start = position - position % width
        return self.block(start, start + width)[position - start]

    def original(self, position: int) -> Any:
        return self.frame.iloc[:, position]

    def are_numbers(self, positions: np.ndarray) -> bool:
        return bool(self.is_number[positions].all())


def copy_finite(
    store: ColumnStore, positions: np.ndarray, out: np.ndarray, n_jobs: int | None
) -> bool:
    """Copy the numbers at some rising positions into the rows of `out`. Return if all are finite."""
    step = max(CHECKED_CELLS // max(out.shape[1], 1), 1)
    width = _block_width(out.shape[1])
    reading = threading.Lock()  # pandas does not promise to serve several threads.
    is_finite = True

    def copy(first: int) -> None:
        nonlocal is_finite
        begin, end = np.searchsorted(positions, [first, first + width]).tolist()
        if begin == end or not is_finite:
            return
        with reading:
            block = store.block(first, first + width)
        for start in range(begin, end, step):
            stop = min(start + step, end)
            out[start:stop] = _picked(block, positions[start:stop] - first)
            if not np.isfinite(out[start:stop]).all():
                is_finite = False
                return

    run_tasks(copy, range(0, positions[-1] + 1, width), n_jobs)
    return is_finite


def _picked(block: Any, places: np.ndarray) -> np.ndarray:
    if not isinstance(block, np.ndarray):
        return np.array([block[place].to_numpy() for place in places], float)
    is_run = places[-1] - places[0] == len(places) - 1
    return block[places[0] : places[-1] + 1] if is_run else block[places]


def is_partitioned(data: Any) -> bool:
    """Tell a Dask frame, without importing Dask."""
    return hasattr(type(data), "to_delayed") and hasattr(data, "columns")


def is_dask_sample(data: Any) -> bool:
    """Tell the two made-up rows on which `map_partitions` tries a function, to learn what it returns."""
    utils = sys.modules.get("dask.dataframe.utils")
    if utils is None or not isinstance(data, pd.DataFrame) or len(data) != 2:
        return False
    return data.equals(utils.meta_nonempty(data.iloc[:0]))


def _from_objects(column: pd.Series, name: str) -> Variable:
    try:
        codes, values = pd.factorize(column.to_numpy(object))
    except TypeError:
        raise TypeError(
            f"Column {name!r} holds containers such as {column.iloc[0]!r}. Give each cell one "
            "number or label."
        ) from None
    if len(values) and all(isinstance(value, bool | np.bool_) for value in values):
        return logical(np.array([*values, False])[codes], codes < 0)
    if any(all(isinstance(value, kind) for value in values) for kind in (DATES, DURATIONS)):
        return np.array([*map(days_of, values), np.nan])[codes]
    if all(isinstance(value, numbers.Real | Decimal) for value in values):
        return np.array([*map(float, values), np.nan])[codes]
    return factor_of(codes, values, "text")


def _from_table(table: "Table") -> Variable:
    if len(table.names) == 1:
        return table[table.names[0]]
    block = numbered(np.column_stack([table.numbers(part) for part in table.names]))
    if table.labelled:
        block.suffixes = table.names
    return block


def read_column(column: Any, name: str) -> Variable:
    """Convert a column, without copying numbers that are already doubles. Times count in days."""
    if type(column) is np.ndarray and column.ndim == 1 and column.dtype == float:
        return column
    column = unwrapped(column)
    if isinstance(column, Factor | Block):
        return column
    if is_columnar_frame(column):
        return _from_table(Table(column, name))
    if isinstance(column, np.ma.MaskedArray):
        column = np.array(column.tolist(), object)
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiu" and column.ndim == 1:
        return np.asarray(column.values if isinstance(column, pd.Series) else column, float)
    if isinstance(dtype, np.dtype) and dtype.kind in "Mm" and column.ndim == 1:
        return days_in(np.asarray(column))
    if not np.iterable(column) or isinstance(column, str | bytes | Mapping | set):
        raise TypeError(f"{name} must have one value for each row, but is {column!r:.60}.")
    column = column if hasattr(column, "shape") else list(column)
    if len(getattr(column, "shape", ())) > 1 or (dtype is None and np.ndim(column[:1]) > 1):
        return _from_table(Table(column, name))
    column = pd.Series(column)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        kind = "ordered" if dtype.ordered else "factor"
        return factor_of(column.cat.codes.to_numpy(), dtype.categories, kind)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return days_in(column.dt.tz_convert(None).to_numpy())
    if dtype.kind == "b":
        return logical(column.to_numpy(bool, na_value=False), column.isna().to_numpy())
    if dtype.kind in "fiu":
        return column.to_numpy(float, na_value=np.nan)
    if dtype.kind in "Mm":
        return days_in(column.to_numpy())
    if dtype.kind == "c":
        raise TypeError(f"Column {name!r} holds complex numbers. Use its real part or modulus.")
    return _from_objects(column, name)


def are_long(value: Variable | None) -> bool:
    """Tell numbers so large that doubles cannot keep all whole ones apart."""
    return isinstance(value, np.ndarray) and bool(
        (np.abs(value[np.isfinite(value)]) >= 2.0**53).any()
    )


def long_labels(column: Any, name: str) -> Factor:
    """Read such numbers as categories, with all their digits."""
    cells = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
    codes, distinct = pd.factorize(np.array(cells, object), sort=True)
    if any(isinstance(label, float | np.floating) for label in distinct):
        warn(
            f"{name!r} has labels of over 15 digits, held as floats, in which different ones may "
            "have merged. Read the column as text or as integers.",
            DataWarning,
        )
    return factor_of(codes, distinct, "factor")


def read_numbers(column: Any, name: str) -> np.ndarray:
    """Convert a column that must be numeric."""
    value = read_column(column, name)
    if isinstance(value, Factor) and value.kind != "logical":
        if value.kind == "text":
            refuse_numerals(value, name)
        raise TypeError(f"{name} must hold numbers, but has categories: {listed(value.levels, 3)}.")
    return as_numbers(value)


def _separator(names: Sequence[str]) -> str | None:
    """Return the separator that the name of a lone column holds."""
    return next((s for s in ";\t" if s in names[0]), None) if len(names) == 1 else None


def suggestion(name: str, names: Sequence[str]) -> str:
    """Say what the user may have meant by a name that is not there."""
    if separator := _separator(names):
        return f"The data have one column, {names[0]!r}: read the file with sep={separator!r}."
    if twins := [other for other in names if other != name and composed(other) == composed(name)]:
        return f"It is there in another Unicode form: write {twins[0]!a}, not {name!a}."
    folded = {other.strip().casefold(): other for other in names}
    if close := difflib.get_close_matches(name.strip().casefold(), folded, 1):
        return f"Did you mean {folded[close[0]]!r}?"
    nameless = [other for other in names if not other or other.startswith(_MADE_UP_NAMES)]
    if 2 * len(nameless) > len(names):
        return f"The names are {listed(names)}: to skip a title, read the file with skiprows=."
    return f"The names are {listed(names)}." if len(names) else "Pass a frame as data=."


class Table:
    """Named columns of one length, each converted on first use."""

    def __init__(self, data: Any, argument: str = "data", names: Any = None) -> None:
        """Read a frame, a dict or a matrix. `names(count)` labels a matrix's columns."""
        self.labelled = True
        index = None
        if is_partitioned(data):
            raise TypeError(
                f"{argument} is a Dask frame, which only least-squares searches take, with a formula. "
                "Here, pass data.compute(), or use map_partitions."
            )
        lone = _is_lone_column(data)
        if lone and getattr(data, "name", None) not in (None, ""):
            data = data.to_frame()
            lone = False
        if lone:
            self.labelled = False
            index = pd.RangeIndex(len(data))
            labels, self.store = _listed([(names(1)[0] if names else "V1", data)])
        elif isinstance(data, pd.DataFrame):
            labels = list(map(str, data.columns.tolist()))
            self.store = FrameStore(data)
            index = data.index
        elif is_columnar_frame(data):
            pairs, index = columns_and_index(data)
            labels, self.store = _listed(pairs)
        elif isinstance(data, Mapping) or data is None:
            labels, self.store = _listed(list((data or {}).items()))
        elif getattr(getattr(data, "dtype", None), "names", None):
            labels, self.store = _listed([(name, data[name]) for name in data.dtype.names])
        else:
            matrix = _as_matrix(data, argument)
            self.labelled = False
            count = matrix.shape[1]
            index = pd.RangeIndex(len(matrix))
            labels = list(map(str, names(count))) if names else list(_numbered_names(count))
            self.store = ColumnStore(matrix.T)
        self.names = labels
        self._labels = tuple(labels)  # as they were read
        self._read: dict[str, Variable] = {}
        self._replaced = False
        self._index = index
        self._said: set[str] = set()

    @cached_property
    def _places(self) -> dict[str, int]:
        return dict(zip(self._labels, range(len(self._labels)), strict=True))

    @cached_property
    def _repeated(self) -> set[str]:
        if not self.labelled or len(self._places) == len(self._labels):
            return set()
        return {name for name, count in Counter(self._labels).items() if count > 1}

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def check_distinct(self, name: str) -> None:
        """Refuse a name that several columns have."""
        if name in self._repeated:
            raise ValueError(f"The column name {name!r} is repeated. Rename or drop the others.")

    def __getitem__(self, name: str) -> Variable:
        if name not in self._read:
            self.check_distinct(name)
            if name not in self._places:
                raise ValueError(f"{name!r} is not in the data. {suggestion(name, self.names)}")
            value = read_column(self.raw(name), name)
            text = value.levels if isinstance(value, Factor) and value.kind == "text" else []
            separator = text and _separator(self.names)
            if separator and any(separator in level for level in text):
                raise ValueError(suggestion(name, self.names))
            self._read[name] = self.conform(value, name)
        return self._read[name]

    def labels(self, name: str) -> Variable:
        """Return a column that is to be used as categories."""
        if are_long(self[name]):
            return long_labels(self.store.original(self._places[name]), name)
        return self[name]

    def raw(self, name: str) -> Any:
        """Return a column as the user's container has it, unless it is plain numbers."""
        return self.store[self._places[name]]

    def plain_positions(self, names: list[str]) -> np.ndarray | None:
        """Find some columns in the column store, if they are plain numbers and in its order."""
        if self._repeated or self._replaced:
            return None
        if len(names) == len(self._labels) and names == self.names:
            positions = np.arange(len(names))
        else:
            positions = np.fromiter(map(self._places.__getitem__, names), int, len(names))
        is_rising = (positions[1:] > positions[:-1]).all()
        return positions if is_rising and self.store.are_numbers(positions) else None

    def get(self, name: Any) -> Variable | None:
        """Return a column, or None if there is none of that name."""
        return None if name not in self._places else self[name]

    def replace(self, name: str, value: Variable) -> None:
        """Read a column as another value from now on."""
        self._read[name] = value
        self._replaced = True

    def respell(self, wanted: Iterable[str]) -> None:
        """Rename the columns whose names are wanted in another Unicode form."""
        if "".join(self.names).isascii():
            return
        asked = set(wanted)
        for name in asked - set(self.names):
            twins = [other for other in self.names if composed(other) == composed(name)]
            if len(twins) == 1 and twins[0] not in asked:
                self.names[self.names.index(twins[0])] = name
                self._places[name] = self._places.pop(twins[0])

    def warn_once(self, message: str) -> None:
        """Warn about the data, however many models are built from them."""
        if message not in self._said:
            self._said.add(message)
            warn(message, DataWarning)

    def numbers(self, name: str) -> np.ndarray:
        """Return a column that must be numeric."""
        value = self[name]
        return value if isinstance(value, np.ndarray) else read_numbers(self.raw(name), name)

    def check_order(self, column: Any, name: str) -> None:
        """Warn of a Series that has the table's rows in another order."""
        if (
            not isinstance(column, pd.Series)
            or self._index is None
            or len(column) != len(self._index)
        ):
            return
        if not column.index.equals(self._index) and column.index.isin(self._index).all():
            self.warn_once(
                f"{name} has the data's row labels in another order, and is matched by position, "
                "as in R. To match by label, use .reindex(data.index)."
            )

    def conform(self, value: Any, name: str) -> Any:
        """Check that a variable has the table's length; the first one sets it if need be."""
        if self._index is None:
            self._index = pd.RangeIndex(len(value))
        if len(value) != len(self._index):
            raise ValueError(
                f"{name} has {len(value)} values, but the data have {len(self._index)} rows. "
                "Give one for each row."
            )
        return value

    @property
    def index(self) -> pd.Index:
        if self._index is None and self.names:
            self[self.names[0]]
        return pd.RangeIndex(0) if self._index is None else self._index


def _is_lone_column(data: Any) -> bool:
    if library(data) in ("polars", "pyarrow"):
        return hasattr(data, "null_count") and not is_columnar_frame(data)
    return isinstance(data, pd.Series | pd.api.extensions.ExtensionArray)


def _listed(pairs: list[tuple[Any, Any]]) -> tuple[list[str], ColumnStore]:
    return [str(name) for name, _ in pairs], ColumnStore([column for _, column in pairs])


@lru_cache(maxsize=1)
def _numbered_names(count: int) -> tuple[str, ...]:
    return tuple(f"V{j + 1}" for j in range(count))


def _as_matrix(data: Any, argument: str) -> np.ndarray:
    if hasattr(data, "toarray"):
        require_memory(
            3 * 8.0 * math.prod(data.shape),
            f"{argument} is a sparse matrix of shape {data.shape}. Making it dense",
            "Keep only the columns that have enough nonzero entries, or use fewer rows.",
        )
        data = data.toarray(order="F")
    try:
        matrix = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
        if matrix.dtype.kind in "US" and not isinstance(data, np.ndarray):
            matrix = np.array(data, object)
    except ValueError:
        raise ValueError(f"The rows of {argument} differ in length. Make them equal.") from None
    if matrix.ndim not in (1, 2):
        raise TypeError(
            f"{argument} must be a data frame, a dict of columns or a matrix, but is "
            f"{type(data).__name__} with {matrix.ndim} dimensions."
        )
    return matrix[:, None] if matrix.ndim == 1 else matrix
