"""dredge's result."""

from typing import Any

import numpy as np
import pandas as pd

from subsetreg.criteria import Penalty
from subsetreg.design.spec import INTERCEPT
from subsetreg.display.calls import call_section
from subsetreg.display.numbers import format_column
from subsetreg.display.text import html_table, text_table
from subsetreg.generalized.glmsubsets import GlmSelect
from subsetreg.models.external import ForeignModel
from subsetreg.parallel import serial_algebra
from subsetreg.results.listing import listing
from subsetreg.results.ranked import MOST_SHOWN
from subsetreg.results.submodel import Submodel
from subsetreg.spaces.goals import Answer
from subsetreg.spaces.space import Space

MARK = "+"


class _Inflated(Submodel):
    """A subset of a model whose mean also depends on exog_infl."""

    model: ForeignModel

    def _predicted(self, frame: Any, x: np.ndarray, offset: np.ndarray, kind: str) -> np.ndarray:
        if kind != "response":
            return super()._predicted(frame, x, offset, kind)
        inflation = self.model.inflation(frame, len(x))
        coef = self.model.remembered_coef(self.columns)
        return self.model.predict(self.columns, coef, x, offset, True, inflation)


class Dredge(GlmSelect):
    """Every model within `delta` of the best. Methods name them by rank, `best`, from 1."""

    _WITH_FORCED = False

    def __init__(
        self, space: Space, answer: Answer, penalty: Penalty, label: str, delta: float
    ) -> None:
        super().__init__(space, answer, len(answer.subsets[0].masks), 0.0, penalty)
        self._label = label
        self._delta = delta

    def _statistics(self) -> dict[str, np.ndarray]:
        model = self._space.model
        delta = self._values - self._values.min()
        relative = np.exp(-delta / 2)
        return {
            "df": model.parameters(self._ranks),
            "logLik": model.loglike(self._deviances),
            self._label: self._values,
            "delta": delta,
            "weight": relative / relative.sum(),
        }

    @serial_algebra
    def _terms(self, count: int, listed: Any) -> dict[str, Any]:
        """Give the column of each term listed, and of any intercept, for the best models."""
        space = self._space
        model = space.model
        masks = self._masks[:count]
        coefs = np.full((len(masks), len(model.coef_columns)), np.nan)
        for row, mask in zip(coefs, masks, strict=True):
            columns = space.columns(mask)
            row[model.positions(columns)] = model.remembered_coef(columns)
        owner = np.append(space.owner, -2)[model.coef_columns]
        present = np.column_stack([masks, np.ones(len(masks), bool)])
        table: dict[str, Any] = {}
        for term in (-1, *listed):
            name = INTERCEPT if term < 0 else space.names[term]
            own = np.flatnonzero(owner == term)
            if len(own) == 1:
                table[name] = coefs[:, own[0]]
            elif len(own):
                table[name] = pd.Series(MARK, range(len(masks)), object).where(present[:, term])
        return table

    def _table(self, count: int, listed: Any) -> pd.DataFrame:
        statistics = {name: values[:count] for name, values in self._statistics().items()}
        terms = {
            f"`{name}`" if name in statistics else name: column
            for name, column in self._terms(count, listed).items()
        }
        return pd.DataFrame(terms | statistics)

    def to_frame(self) -> pd.DataFrame:
        """Give one row for each model: its coefficients, df, logLik, criterion, delta and weight.

        A term is NaN where absent, and "+" if it has several coefficients. One that shares its
        name with a later column, such as weight, is in backticks.
        """
        return self._table(self.nbest, range(self.nvar))

    def _brief_table(self, count: int) -> pd.DataFrame:
        """Give the best models' rows. Of many terms, it has only those in these models."""
        return self._table(count, listing(self._space.names, self._masks[:count]).positions)

    def _paper_frame(self) -> pd.DataFrame:
        return self._brief_table(self.nbest)

    @property
    def _keeps_all(self) -> bool:
        return self._delta == np.inf

    def _submodel(self, row: int) -> Submodel:
        submodel = super()._submodel(row)
        model = submodel.model
        is_inflated = isinstance(model, ForeignModel) and model.recipe.leading
        return _Inflated(model, submodel.columns) if is_inflated else submodel

    def _unshown(self) -> list[str]:
        hidden = self.nbest - MOST_SHOWN
        return [f"(and {hidden:,} more: to_frame() has them all)"] if hidden > 0 else []

    def _repr_html_(self) -> str:
        return html_table(self.call, self._brief_table(MOST_SHOWN), self._unshown() + self._notes())

    def _text(self) -> str:
        table = self._brief_table(MOST_SHOWN)
        decimals = {"df": 0, "logLik": 3, self._label: 1, "delta": 2, "weight": 3}
        columns = []
        for name, column in table.items():
            if name in decimals:
                columns.append([f"{value:.{decimals[str(name)]}f}" for value in column])
            elif column.dtype == object:
                columns.append(column.where(column.notna(), "").tolist())
            else:
                columns.append(format_column(column, 4, missing=""))
        lines = [
            call_section(self.call),
            f"\nGlobal model: {self.formula()}\n---\nModel selection table",
            text_table(self._best[:MOST_SHOWN].tolist(), list(table.columns), columns),
            f"Models ranked by {self._label}"
            + (f", within {self._delta:g} of the best" if self._delta < np.inf else ""),
        ]
        if fixed := self._space.members(self._space.include):
            lines.append(f"Fixed terms: {', '.join(fixed)}")
        return "\n\n".join(["\n".join(lines) + self._formula_text("Best model"), *self._unshown()])
