"""Prediction error by ridge and size, on the same folds."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.display.calls import call_section
from subsetreg.display.numbers import format_column
from subsetreg.display.plots import axes, takes_titles
from subsetreg.display.text import text_table
from subsetreg.inference.resampling import Replicate, Study
from subsetreg.inference.scoring import Scoring
from subsetreg.inference.sizes import CrossValidation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class RidgeValidation(CrossValidation):
    """The errors of several ridges. `ridge` is the one that has the best error at any size.

    `error`, `se`, `size`, `best_size` and `refit` are that ridge's. `errors` and `to_frame` have
    every ridge.
    """

    def __init__(
        self,
        studies: list[Study],
        replicates: list[list[Replicate]],
        shares: np.ndarray,
        scoring: Scoring,
    ) -> None:
        """Take a study, and its folds, for each ridge."""
        curves = [
            CrossValidation(study, folds, shares, 0, scoring)
            for study, folds in zip(studies, replicates, strict=True)
        ]
        sign = -1 if scoring.greater_is_better else 1
        best = int(np.argmin([(sign * curve._errors).min() for curve in curves]))
        super().__init__(studies[best], replicates[best], shares, 0, scoring)
        self._curves = curves

    @property
    def errors(self) -> pd.DataFrame:
        """The errors, with a row for each size and a column for each ridge."""
        return self.to_frame().pivot(index="size", columns="ridge", values="error")

    def to_frame(self) -> pd.DataFrame:
        """Give one row for each ridge and size."""
        parts = [curve.to_frame().assign(ridge=curve.ridge) for curve in self._curves]
        table = pd.concat(parts, ignore_index=True)
        table["chosen"] &= table["ridge"] == self.ridge
        return table[["ridge", "size", "error", "se", "chosen"]]

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw each ridge's error against size, with bars for the one chosen."""
        from matplotlib import colormaps

        ax = axes(ax)
        colours = colormaps["viridis"](np.linspace(0.15, 0.9, len(self._curves)))
        for curve, colour in zip(self._curves, colours, strict=True):
            label = f"{curve.ridge:g}"
            if curve.ridge == self.ridge:
                super().plot(ax, **{"label": f"{label} (chosen)", "zorder": 3} | style)
            else:
                ax.plot(curve._sizes, curve._errors, ".-", color=colour, linewidth=1, label=label)
        ax.legend(title="ridge", frameon=False, fontsize=9, ncols=1 + len(self._curves) // 9)
        return ax

    def _text(self) -> str:
        errors = self.errors
        cells = np.reshape(format_column(errors.to_numpy().ravel(), 4, ""), errors.shape)
        chosen = np.outer(errors.index == self.size, errors.columns == self.ridge)
        marked = np.char.add(cells, np.where(chosen, "*", " "))
        heads = [f"{ridge:g} " for ridge in errors.columns]
        table = text_table(list(errors.index), heads, marked.T.tolist())
        name = self.scoring or "error"
        return (
            f"{call_section(self.call)}\n\nHeld-out {name} by size (down) and ridge (across):\n"
            f"{table}\n\nRidge {self.ridge:g} has the best {name}.\n{self._choice_text}"
        )
