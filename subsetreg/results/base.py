"""What every result has."""

from functools import cached_property

import numpy as np
import pandas as pd

from subsetreg.criteria.information import Penalty
from subsetreg.display.text import html_table
from subsetreg.spaces.goals import Answer, Subsets
from subsetreg.spaces.space import Space
from subsetreg.storage import Stored


class Printed(Stored):
    """Shows its text at a prompt too."""

    def __repr__(self) -> str:
        return str(self)


class Result(Printed):
    """Prints as text, shows as a table in notebooks, and pickles."""

    call: str = ""  # Set by the public function that makes it.
    optimal: bool = False
    gap: float | None = None
    _dropped: int = 0

    def to_frame(self) -> pd.DataFrame:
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


class Searched(Result):
    """Holds the subsets that a search of a space kept, and so can run that search again."""

    _penalty: Penalty | None = None
    _uncounted = 0  # candidates that its sizes leave out

    def __init__(self, space: Space, answer: Answer) -> None:
        self.optimal = answer.optimal
        self.gap = answer.gap
        self._space = space
        self._dropped = space.model.design.dropped
        self._method = answer.method
        self._nested = answer.nested
        self._masks, self._ranks, self._deviances = answer.subsets[0]

    def _notes(self) -> list[str]:
        local = (
            ["(found by local search, and not proven optimal)"] if self._method == "local" else []
        )
        return super()._notes() + local

    @property
    def _subsets(self) -> Subsets:
        return Subsets(self._masks, self._ranks, self._deviances)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return self._subsets.sizes
