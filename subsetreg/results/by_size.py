"""The best subsets of each size."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import is_number, require_memory
from subsetreg.display.calls import call_section
from subsetreg.display.numbers import format_column, format_number, ordinal, ranges
from subsetreg.display.plots import ACCENT, axes, dotted_line, plain, takes_titles
from subsetreg.display.text import text_table
from subsetreg.results.base import numbers_among
from subsetreg.results.table import Places, SubsetTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class BySize(SubsetTable):
    """Methods name subsets by `size` and by rank, `best`, counted from 1.

    Each may be a number, a sequence, or None for all. A size may also be a criterion's name,
    such as "BIC", for the subset that wins by it. `na_rm` skips vacant places, and `drop=False`
    gives a table with SIZE and BEST. With no size, a method that needs one subset takes the
    lowest BIC.
    """

    _SMALLEST = 1

    @cached_property
    def _best(self) -> np.ndarray:
        return np.arange(len(self._sizes)) - np.searchsorted(self._sizes, self._sizes) + 1

    @property
    def size(self) -> np.ndarray:
        """The sizes searched."""
        return np.unique(self._sizes)

    def _grid(self, largest: int) -> np.ndarray:
        """Give the table's row for each size up to `largest` and each rank, or -1."""
        grid = np.full((largest + 1, self.nbest), -1)
        grid[self._sizes, self._best - 1] = np.arange(len(self._sizes))
        return grid[self._SMALLEST :]

    def _places(self, size: Any, best: Any) -> Places:
        if isinstance(size, str):
            row = self._named_row(size)
            size = int(self._kept.sizes[row])
            if is_number(best) and best == 1:
                return [(size, self._rank_of(row), row)]
        sizes = numbers_among(size, self.size.tolist(), "size")
        grid = self._grid(self._sizes[-1])
        ranks = numbers_among(best, range(1, self.nbest + 1), "best")
        return [(s, b, grid[s - self._SMALLEST, b - 1]) for s in sizes for b in ranks]

    def _find(self, size: Any, best: Any) -> int:
        return super()._find(None, best) if size is None else self._one(self._places(size, best))

    @property
    def submodel(self) -> pd.DataFrame:
        """The fit at each size and rank, NaN where vacant."""
        grid = self._grid(int((~self._space.exclude).sum()))
        size, best = np.indices(grid.shape).reshape(2, -1)
        columns = {"SIZE": size + self._SMALLEST, "BEST": best + 1}
        for name, values in self._fit_columns().items():
            columns[name] = np.append(values, np.nan)[grid.ravel()]
        return pd.DataFrame(columns)

    def _require_square(self, name: str, cell_bytes: int) -> None:
        """Check that there is room for a table of every candidate at every size."""
        require_memory(
            cell_bytes * self.nbest * self.nvar**2,
            f"{name}, which has a place for every size up to {self.nvar:,},",
            "Use variable_names() or to_frame(), which have only the sizes searched.",
        )

    @property
    def subset(self) -> pd.DataFrame:
        """The members of each row of `submodel`."""
        self._require_square("subset", 3)
        return self._membership(self._grid(int((~self._space.exclude).sum())).ravel())

    @property
    def rss(self) -> np.ndarray:
        """The deviances by rank and size."""
        return np.append(self._deviances, np.nan)[self._grid(self.nvar).T]

    @property
    def df(self) -> np.ndarray:
        """The numbers of parameters by rank and size."""
        counts = self._space.model.parameters(self._ranks)
        return np.append(counts, np.nan)[self._grid(self.nvar).T]

    @property
    def which(self) -> np.ndarray:
        """Membership by candidate, rank and size."""
        self._require_square("which", 1)
        return np.vstack([self._masks, np.zeros(self.nvar, bool)])[self._grid(self.nvar)].T

    def deviance(
        self, size: Any = None, best: Any = 1, *, na_rm: bool = True, drop: bool = True
    ) -> Any:
        """Give the deviance: for least squares, the weighted RSS, plus any ridge's penalty."""
        return self._statistic("deviance", self._places(size, best), na_rm, drop)

    def sigma(
        self, size: Any = None, best: Any = 1, *, na_rm: bool = True, drop: bool = True
    ) -> Any:
        """Give the residual standard deviation."""
        return self._statistic("sigma", self._places(size, best), na_rm, drop)

    def logLik(
        self, size: Any = None, best: Any = 1, *, na_rm: bool = True, drop: bool = True
    ) -> Any:
        """Give the log-likelihood."""
        return self._statistic("logLik", self._places(size, best), na_rm, drop)

    def AIC(
        self,
        size: Any = None,
        best: Any = 1,
        *,
        k: float = 2,
        na_rm: bool = True,
        drop: bool = True,
    ) -> Any:
        """Give -2 log-likelihood plus `k` for each parameter, as R does."""
        return self._statistic("AIC", self._places(size, best), na_rm, drop, k)

    def BIC(self, size: Any = None, best: Any = 1, *, na_rm: bool = True, drop: bool = True) -> Any:
        """Give -2 log-likelihood plus log n for each parameter, as R does."""
        return self._statistic("BIC", self._places(size, best), na_rm, drop)

    def variable_names(
        self, size: Any = None, best: Any = 1, *, na_rm: bool = True, drop: bool = True
    ) -> Any:
        """List a subset's members; for several subsets, give a table of booleans."""
        return self._by_variable(False, self._places(size, best), na_rm, drop)

    def coef(
        self, size: Any = None, best: Any = 1, *, na_rm: bool = True, drop: bool = True
    ) -> Any:
        """Give a subset's coefficients; for several, a table with 0 where a column is absent."""
        return self._by_variable(True, self._places(size, best), na_rm, drop)

    def formula(self, size: Any = None, best: Any = 1) -> str:
        """Write one subset's formula, or with no size the whole model's."""
        return self._formula(None if size is None else self._find(size, best))

    def model_matrix(self, size: Any = None, best: Any = 1) -> pd.DataFrame:
        """Give one subset's columns, or with no size all of them."""
        return self._model_matrix(None if size is None else self._find(size, best))

    @takes_titles
    def plot(self, penalty: Any = "BIC", *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw deviance against size, and in red the criterion, unless `penalty` is None."""
        if hasattr(penalty, "figure"):  # Axes given first, as to any other plot.
            penalty, ax = "BIC", penalty
        ax = axes(ax)
        leaders = self._best == 1

        def draw(target: "Axes", values: np.ndarray, style: dict[str, Any], **look: Any) -> None:
            dotted_line(target, self._sizes[leaders], values[leaders], style, **look)
            if not leaders.all():
                colour = target.lines[-1].get_color()
                target.plot(self._sizes[~leaders], values[~leaders], ".", color=colour, alpha=0.35)

        draw(ax, self._deviances, style)
        ax.set(title="All subsets", xlabel="size", ylabel="deviance")
        if penalty is not None:
            read = self._read_penalty(penalty)
            twin = ax.twinx()
            values = self._criterion(read)
            draw(twin, values[: len(leaders)], {}, color=ACCENT)
            size = self._kept.sizes[values.argmin()]
            twin.plot(size, values.min(), "o", ms=11, mfc="none", color=ACCENT)
            twin.set_ylabel(plain(self._space.model.criterion_name(read.label)), color=ACCENT)
            twin.tick_params(axis="y", colors=ACCENT)
        return ax

    @takes_titles
    def image(
        self,
        size: Any = None,
        best: Any = 1,
        which: Any = None,
        hilite: Any = None,
        hilite_penalty: Any = None,
        *,
        ax: "Axes | None" = None,
        **style: Any,
    ) -> "Axes":
        """Draw subsets against the variables `which`, members dark.

        The rows `hilite` are red. They count from 1, in order of `hilite_penalty` if given.
        """
        places = self._present(self._places(size, best))
        several = any(rank > 1 for _, rank, _ in places)
        labels = [f"{s} ({ordinal(rank)})" if several else str(s) for s, rank, _ in places]
        ax = self._image(places, labels, which, hilite, hilite_penalty, ax, style)
        ax.set(title="All subsets", ylabel="size")
        return ax

    def _text(self) -> str:
        ranks = range(1, self._best.max() + 1)
        grid = self._grid(self._sizes[-1])[self.size - self._SMALLEST, : len(ranks)]
        cells = np.array([*format_column(self._deviances), ""])[grid].tolist()
        tolerance = np.resize(self.tolerance, self._sizes[-1] + 1)[self.size - 1]
        heads = [f"{s} ({format_number(t)})" for s, t in zip(self.size, tolerance, strict=True)]
        places = [np.flatnonzero(self._best == rank) for rank in ranks]
        listed = self._marked_listing()
        masks = self._masks[:, listed.positions]
        sizes = [[ranges(self._sizes[rows][m]) for m in masks[rows].T] for rows in places]
        heading = f"Lowest {self._space.model.criterion_name('BIC')}"
        ordinals = list(map(ordinal, ranks))
        return (
            f"{call_section(self.call)}\n\nDeviance:\n  [best, size (tolerance)] = {self._LOSS}\n"
            f"{text_table(ordinals, heads, cells, left=True, indent=2)}\n\n"
            "Subset:\n  [variable, best] = size\n"
            f"{text_table(listed.labels, ordinals, sizes, left=True, indent=2)}"
            f"{listed.note}{self._formula_text(heading)}"
        )
