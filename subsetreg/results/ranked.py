"""Results that list any number of models, of which a paper wants the first few."""

import pandas as pd

from subsetreg.arguments import whole_number
from subsetreg.display.paper import latex_table, markdown_table
from subsetreg.display.text import html_table
from subsetreg.results.base import Result

MOST_SHOWN = 20


class Ranked(Result):
    """Its tables show the `top` models, and say how many they leave out."""

    @property
    def _model_count(self) -> int:
        raise NotImplementedError

    def _top(self, count: int) -> pd.DataFrame:
        """Give the rows of the first models."""
        raise NotImplementedError

    def _left_out(self, count: int) -> list[str]:
        total = self._model_count
        return [f"(the first {count:,} of {total:,} models)"] if count < total else []

    def to_markdown(self, *, digits: int = 5, top: int = MOST_SHOWN) -> str:
        """Write the `top` models as a Markdown table, with `digits` significant."""
        top = whole_number(top, "top", 1)
        return "\n\n".join([markdown_table(self._top(top), digits), *self._left_out(top)])

    def to_latex(self, *, digits: int = 5, top: int = MOST_SHOWN) -> str:
        """Write the `top` models as a LaTeX tabular, with `digits` significant."""
        top = whole_number(top, "top", 1)
        return "\n\n".join([latex_table(self._top(top), digits), *self._left_out(top)])

    def _repr_html_(self) -> str:
        notes = self._left_out(MOST_SHOWN) + self._notes()
        return html_table(self.call, self._top(MOST_SHOWN), notes)
