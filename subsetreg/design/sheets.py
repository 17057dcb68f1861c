"""The columns of a matrix or a pandas frame, by position: one at a time, or many numbers at once."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.parallel import run_tasks

MOST_CELLS = 1 << 20  # of a frame that are converted at once
CHECKED_CELLS = 1 << 16  # So many are copied, and then checked while still in the cache.
LEAST_COLUMNS = 16  # Fewer than these are as quickly read one by one.


class Sheet:
    """Columns of any kind."""

    def __init__(self, columns: Sequence[Any] | np.ndarray) -> None:
        self.columns = columns

    def __getitem__(self, position: int) -> Any:
        return self.columns[position]

    def are_numbers(self, positions: np.ndarray) -> bool:
        """Tell whether `blocks` can give some columns."""
        columns = self.columns
        return type(columns) is np.ndarray and columns.dtype.kind in "fiu"

    def blocks(self) -> Iterator[tuple[int, Any]]:
        """Give all columns in blocks, each with its first position. Numbers may come as an array."""
        yield 0, self.columns


class FrameSheet(Sheet):
    """A frame's columns. Numbers are converted in blocks, which is far quicker than making Series."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        kinds = frame.dtypes.tolist()
        plain = {kind: isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in set(kinds)}
        self.is_number = np.fromiter(map(plain.__getitem__, kinds), bool, len(kinds))
        step = MOST_CELLS // max(len(frame), 1)
        self.step = step if step >= LEAST_COLUMNS else 1
        self.latest: tuple[int, Any] = -1, None

    def _block(self, start: int) -> Any:
        if self.latest[0] != start:
            self.latest = start, self._read(slice(start, start + self.step))
        return self.latest[1]

    def _read(self, span: slice) -> Any:
        part = self.frame if self.step >= len(self.is_number) else self.frame.iloc[:, span]
        if self.is_number[span].all():
            return part.to_numpy(float).T
        return [column for _, column in part.items()]

    def __getitem__(self, position: int) -> Any:
        offset = position % self.step
        return self._block(position - offset)[offset]

    def are_numbers(self, positions: np.ndarray) -> bool:
        return bool(self.is_number[positions].all())

    def blocks(self) -> Iterator[tuple[int, Any]]:
        for start in range(0, len(self.is_number), self.step):
            yield start, self._block(start)


def copy_finite(sheet: Sheet, positions: np.ndarray, out: np.ndarray, n_jobs: int | None) -> bool:
    """Copy the numbers at some rising positions into the rows of `out`. Tell if all are finite."""
    step = max(CHECKED_CELLS // max(out.shape[1], 1), 1)

    def copy(block: Any, first: int, starts: range) -> bool:
        for start in starts:
            stop = min(start + step, starts.stop)
            out[start:stop] = _picked(block, positions[start:stop] - first)
            if not np.isfinite(out[start:stop]).all():
                return False
        return True

    for first, block in sheet.blocks():
        begin, end = np.searchsorted(positions, [first, first + len(block)]).tolist()
        share = step * (MOST_CELLS // CHECKED_CELLS or 1)
        tasks = [range(start, min(start + share, end), step) for start in range(begin, end, share)]
        if not all(run_tasks(partial(copy, block, first), tasks, n_jobs)):
            return False
    return True


def _picked(block: Any, places: np.ndarray) -> np.ndarray:
    if not isinstance(block, np.ndarray):
        return np.array([block[place].to_numpy() for place in places], float)
    is_run = places[-1] - places[0] == len(places) - 1
    return block[places[0] : places[-1] + 1] if is_run else block[places]
