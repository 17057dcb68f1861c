"""The columns of a matrix or a pandas frame, by position: one at a time, or many numbers at once."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.parallel import run_tasks

MOST_CELLS = 1 << 20  # in a block, which is converted at once and copied by one thread
CHECKED_CELLS = 1 << 16  # So many are copied, and then checked while still in the cache.
LEAST_COLUMNS = 16  # Fewer than these are as quickly read one by one.


class Sheet:
    """Columns of any kind."""

    def __init__(self, columns: Sequence[Any] | np.ndarray) -> None:
        self.columns = columns

    def __getitem__(self, position: int) -> Any:
        return self.columns[position]

    def original(self, position: int) -> Any:
        """Give a column with its own type."""
        return self[position]

    def are_numbers(self, positions: np.ndarray) -> bool:
        """Tell whether `block` can give some columns."""
        columns = self.columns
        return type(columns) is np.ndarray and columns.dtype.kind in "fiu"

    def block(self, start: int, stop: int) -> Any:
        """Give some adjacent columns. Numbers may come as an array."""
        return self.columns[start:stop]


def _block_width(rows: int) -> int:
    width = MOST_CELLS // max(rows, 1)
    return width if width >= LEAST_COLUMNS else 1


class FrameSheet(Sheet):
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


def copy_finite(sheet: Sheet, positions: np.ndarray, out: np.ndarray, n_jobs: int | None) -> bool:
    """Copy the numbers at some rising positions into the rows of `out`. Tell if all are finite."""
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
            block = sheet.block(first, first + width)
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
