"""What every result has."""

from typing import TYPE_CHECKING

from subsetreg.display.tables import html_table
from subsetreg.storage import Stored

if TYPE_CHECKING:
    import pandas as pd


class Printed(Stored):
    """Shows its text at a prompt too."""

    def __repr__(self) -> str:
        return str(self)


class Result(Printed):
    """Prints as text, shows as a table in notebooks, and pickles."""

    call: str
    optimal: bool = False
    gap: float | None = None
    _dropped: int = 0

    def to_frame(self) -> "pd.DataFrame":
        """Give the result as a tidy table."""
        raise NotImplementedError

    def _text(self) -> str:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        notes = []
        if self._dropped:
            rows = "row" if self._dropped == 1 else "rows"
            notes.append(f"({self._dropped} {rows} dropped because of missing values)")
        if self.gap is not None and not self.optimal:
            notes.append(f"(not proven optimal: the gap is {self.gap:.3g})")
        return notes

    def __str__(self) -> str:
        return "\n\n".join([self._text(), *self._notes()])

    def _repr_html_(self) -> str:
        return html_table(self.call, self.to_frame(), self._notes())
