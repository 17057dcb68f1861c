"""The result of regsubsets, and its summary."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, flag, real_number
from subsetreg.cautions import SearchWarning, warn
from subsetreg.display.numbers import format_number
from subsetreg.display.plots import membership_grid
from subsetreg.display.text import frame_text, text_table
from subsetreg.fits.refitting import refit
from subsetreg.results.base import Result, Searched
from subsetreg.results.subsets import numbers_among
from subsetreg.results.summary import linear_statistics
from subsetreg.spaces.goals import Answer
from subsetreg.spaces.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Regsubsets(Searched):
    """Subsets by size. `id` names rows of the summary, from 1; several give a list."""

    def __init__(self, space: Space, answer: Answer, nbest: int, method: str) -> None:
        super().__init__(space, answer)
        self.nbest = nbest
        self.method = method
        self._uncounted = int(space.has_intercept)

    @property
    def _order(self) -> np.ndarray:
        """The columns as shown: forced in first, forced out last."""
        return np.argsort(self._space.exclude.astype(int) - self._space.include, kind="stable")

    def _warn_of_limit(self, size: int) -> None:
        space = self._space
        if size == space.nmax < min(len(space.allowed_columns), space.model.nobs - 1):
            warn(
                f"The lowest bic is at the largest size searched, nvmax = {size - self._uncounted}, so "
                "a larger model may be better. Raise nvmax, or give nvmax=None.",
                SearchWarning,
            )

    def _each(self, id: Any, compute: Any) -> Any:
        if id is None:
            id = int(self.summary().bic.argmin()) + 1
            self._warn_of_limit(int(self._sizes[id - 1]))
        rows = numbers_among(id, range(1, len(self._masks) + 1), "id")
        values = [compute(self._order[self._masks[row - 1, self._order]]) for row in rows]
        return values[0] if len(values) == 1 else values

    def coef(self, id: Any = None) -> Any:
        """Give a subset's coefficients; by default, those of the lowest bic."""
        model = self._space.model
        labels = np.array(self._space.names)
        return self._each(id, lambda columns: pd.Series(model.coef(columns), labels[columns]))

    def vcov(self, id: Any = None) -> Any:
        """Give the covariance of a subset's coefficients. It ignores the selection."""
        model = self._space.model
        labels = np.array(self._space.names)
        return self._each(id, lambda at: pd.DataFrame(model.vcov(at), labels[at], labels[at]))

    def refit(self, id: Any = None) -> Any:
        """Fit a subset with statsmodels; by default, that of the lowest bic."""
        return self._each(id, partial(refit, self._space.model))

    def summary(
        self,
        all_best: bool = True,
        matrix: bool = True,
        matrix_logical: bool = False,
        df: float | None = None,
    ) -> "RegsubsetsSummary":
        """Give each subset's members and statistics. `df` replaces the rows less the intercept."""
        df = None if df is None else real_number(df, "df", strict=True)
        kind = (
            (bool if flag(matrix_logical, "matrix_logical") else str)
            if flag(matrix, "matrix")
            else None
        )
        return RegsubsetsSummary(self, flag(all_best, "all_best"), kind and kind.__name__, df)

    def to_frame(self) -> pd.DataFrame:
        """Give one row for each subset: its size, rank, statistics and variables."""
        return self.summary().to_frame()

    def plot(self, scale: Any = "bic", *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Shade each subset's members, the best by "bic", "Cp", "adjr2" or "r2" on top."""
        if hasattr(scale, "figure"):  # Axes given first, as to any other plot.
            scale, ax = "bic", scale
        scale = choice(scale, "scale", ["bic", "Cp", "adjr2", "r2"], partial=True)
        summary = self.summary()
        values = getattr(summary, {"Cp": "cp", "r2": "rsq"}.get(scale, scale))
        order = np.argsort(values if scale in ("bic", "Cp") else -values, kind="stable")
        cells = summary.which.to_numpy()[order] * np.linspace(1, 0.3, len(order))[:, None]
        labels = [format_number(value, 3) for value in values[order]]
        ax = membership_grid(ax, cells, labels, list(summary.which.columns), style)
        ax.set_ylabel(scale)
        return ax

    def _text(self) -> str:
        space = self._space
        skip = int(self._space.has_intercept)
        columns = {"Forced in": space.include, "Forced out": space.exclude}
        forced = pd.DataFrame(columns, space.names).iloc[self._order[skip:]]
        return (
            f"Subset selection object\nCall: {self.call}\n"
            f"{len(forced)} Variables {' (and intercept)' * skip}\n{frame_text(forced)}\n"
            f"{self.nbest} subsets of each size up to {self._sizes[-1] - skip}\n"
            f"Selection Algorithm: {'sequential replacement' if self.method == 'seqrep' else self.method}"
        )


class RegsubsetsSummary(Result):
    """Has `which`, `outmat` and the arrays `rss`, `rsq`, `adjr2`, `cp` and `bic`."""

    def __init__(
        self, result: Regsubsets, all_best: bool, matrix: str | None, df: float | None
    ) -> None:
        self.obj = result
        self._matrix = matrix
        self._dropped = result._dropped
        self.call = result.call
        self.optimal = result.optimal
        self.gap = result.gap
        best = np.arange(len(result._sizes)) - np.searchsorted(result._sizes, result._sizes) + 1
        space = result._space
        self._rows = np.flatnonzero(all_best | (best == 1))
        subsets = result._subsets.take(self._rows)
        self._best = best[self._rows]
        statistics = linear_statistics(space, subsets, df)
        self._sizes = subsets.sizes - space.has_intercept
        self.rss = subsets.deviances
        self.rsq, self.adjr2, self.cp = (statistics[name] for name in ("R2", "R2adj", "Cp"))
        n = space.model.nobs if df is None else df + space.has_intercept
        null = max(space.model.deviance(np.arange(int(space.has_intercept))), self.rss.min())
        self.bic = n * np.log(self.rss / null) + subsets.ranks * np.log(n)

    @cached_property
    def which(self) -> pd.DataFrame:
        table = pd.DataFrame(
            self.obj._masks[self._rows], self._sizes.astype(str), self.obj._space.names
        )
        return table.iloc[:, self.obj._order]

    @cached_property
    def outmat(self) -> pd.DataFrame | None:
        rows = [f"{size}  ( {best} )" for size, best in zip(self._sizes, self._best, strict=True)]
        table = self.which.iloc[:, int(self.obj._space.has_intercept) :].set_axis(rows)
        if self._matrix == "str":
            return table.map(lambda member: "*" if member else " ")
        return table if self._matrix else None

    def to_frame(self) -> pd.DataFrame:
        """Give one row for each subset: its size, rank, statistics and variables."""
        columns = {"size": self._sizes, "rank": self._best}
        columns |= {name: getattr(self, name) for name in ("rss", "rsq", "adjr2", "cp", "bic")}
        variables = [self.obj._space.members(mask) for mask in self.obj._masks[self._rows]]
        return pd.DataFrame(columns | {"variables": variables})

    def _text(self) -> str:
        if (table := self.outmat) is None:
            return self.obj._text()
        if self._matrix == "bool":
            return f"{self.obj._text()}\n{frame_text(table)}"
        cells = [[f'"{cell}"' for cell in column] for _, column in table.items()]
        return f"{self.obj._text()}\n{text_table(list(table.index), list(table.columns), cells, left=True)}"
