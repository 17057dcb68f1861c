"""The summary of a table of subsets."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from subsetreg.criteria import Penalty
from subsetreg.display.calls import call_section
from subsetreg.display.numbers import format_column, format_p_values
from subsetreg.display.text import text_table
from subsetreg.results.base import Result, winners_text
from subsetreg.spaces.goals import Subsets

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Table(Protocol):
    """What a summary reads from its result."""

    call: str
    optimal: bool
    gap: float | None
    _dropped: int
    _penalty: Penalty | None

    @property
    def _subsets(self) -> Subsets: ...

    @property
    def _best(self) -> np.ndarray: ...

    def _summary_notes(self) -> list[str]: ...

    def _statistics(self) -> dict[str, np.ndarray]: ...

    def _classic_criteria(self) -> dict[str, np.ndarray]: ...

    @property
    def _searched_by(self) -> str: ...

    def _further_criteria(self) -> dict[str, np.ndarray]: ...

    def _summary_winners(self) -> pd.DataFrame: ...

    def plot(self, *args: Any, **style: Any) -> "Axes": ...


class SubsetSummary(Result):
    """The statistics of a result's subsets, as the table `stats`."""

    def __init__(self, result: _Table) -> None:
        self._result = result
        self._dropped = result._dropped
        self.call = result.call
        self.optimal = result.optimal
        self.gap = result.gap

    @cached_property
    def stats(self) -> pd.DataFrame:
        result = self._result
        columns = {"SIZE": result._subsets.sizes, "BEST": result._best}
        columns |= result._statistics() | result._classic_criteria()
        return pd.DataFrame(columns | result._further_criteria())

    @cached_property
    def winners(self) -> pd.DataFrame:
        """By criterion, the winner's size, its rank `best`, and its variables."""
        return self._result._summary_winners()

    def _notes(self) -> list[str]:
        return self._result._summary_notes()

    def to_frame(self) -> pd.DataFrame:
        """Give a copy of `stats`."""
        return self.stats.copy()

    def plot(self, *args: Any, **style: Any) -> "Axes":
        """Draw the result's plot."""
        return self._result.plot(*args, **style)

    def _text(self) -> str:
        cells = {
            name: (format_p_values if name == "pval" else format_column)(column)
            for name, column in self.stats.items()
        }
        repeated = (self.stats["BEST"] > 1) & (self._result._penalty is None)
        cells["SIZE"] = np.where(repeated, "", cells["SIZE"]).tolist()
        columns = [
            [cell.rjust(max(map(len, column))) for cell in column] for column in cells.values()
        ]
        table = text_table([""] * len(self.stats), list(cells), columns, left=True, indent=2)
        return (
            f"{call_section(self.call)}\n\nStatistics:\n{table}\n\n"
            f"Searched by {self._result._searched_by}{winners_text(self.winners)}"
        )
