"""leaps' regsubsets, its result and its summary."""

import string
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, flag, real_number, shown, whole_number
from subsetreg.design.build import from_either
from subsetreg.design.labels import as_mask
from subsetreg.design.rows import RowOptions
from subsetreg.display.plots import membership_grid, takes_titles
from subsetreg.display.printout import Block, Code, Prose, Section, Table, remark
from subsetreg.display.text import format_number, records_call
from subsetreg.exceptions import SearchWarning, listed, warn
from subsetreg.models.linear import LinearModel
from subsetreg.parallel import Control
from subsetreg.results.base import Result, Searched, numbers_among, winners_blocks
from subsetreg.results.submodel import Listing, Submodel, linear_statistics, space_listing
from subsetreg.search.stepwise import METHODS
from subsetreg.spaces.solve import search_and_warn
from subsetreg.spaces.space import EXACT, Answer, Goal, Space, column_space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Regsubsets(Searched):
    """Subsets by size. `id` names rows of the summary, from 1; several give a list.

    Or `size`, without the intercept, and `best` name a subset. The default is the lowest bic.
    """

    def __init__(self, space: Space, answer: Answer, nbest: int, method: str) -> None:
        super().__init__(space, answer)
        self.nbest = nbest
        self.method = method
        self._uncounted = int(space.has_intercept)

    @property
    def _order(self) -> np.ndarray:
        """The columns as shown: forced in first, forced out last."""
        return np.argsort(self._space.exclude.astype(int) - self._space.include, kind="stable")

    def _warn_of_limit(self, size: int, criterion: str) -> None:
        space = self._space
        best = "highest" if "adj" in criterion else "lowest"
        if size == space.nmax < min(len(space.allowed_columns), space.model.nobs - 1):
            warn(
                f"The {best} {criterion} is at the largest size searched, nvmax = "
                f"{size - self._uncounted}, so a larger model may be better. Raise nvmax, or give "
                "nvmax=None.",
                SearchWarning,
            )

    def _losses(self, criterion: str) -> np.ndarray:
        return self.summary().bic if criterion == "BIC" else super()._losses(criterion)

    def _named_row(self, size: str) -> int:
        row = super()._named_row(size)
        self._warn_of_limit(int(self._sizes[row]), size.lower())
        return row

    def _submodel(self, row: int) -> Submodel:
        return Submodel(self._space.model, self._order[self._masks[row, self._order]])

    def _each(self, extract: Callable[..., Any], id: Any, size: Any, best: Any) -> Any:
        """Apply an extractor to the subsets that `id` names, or else `size` and `best`."""
        if id is None:
            return extract(size, best)
        if size is not None or best != 1:
            raise ValueError(
                f"id is {shown(id)}, with size={shown(size)} and best={shown(best)}. Give either "
                "id, or size and best."
            )
        sizes = self._row_sizes
        values = [
            extract(sizes[number - 1], number - np.searchsorted(sizes, sizes[number - 1]))
            for number in numbers_among(id, range(1, len(sizes) + 1), "id")
        ]
        return values[0] if len(values) == 1 else values

    def variable_names(  # type: ignore[override]
        self, id: Any = None, *, size: Any = None, best: Any = 1
    ) -> Any:
        """List a subset's members."""
        return self._each(super().variable_names, id, size, best)

    def coef(  # type: ignore[override]
        self, id: Any = None, *, size: Any = None, best: Any = 1
    ) -> Any:
        """Return a subset's coefficients."""
        return self._each(super().coef, id, size, best)

    def vcov(  # type: ignore[override]
        self, id: Any = None, *, size: Any = None, best: Any = 1
    ) -> Any:
        """Return the covariance of a subset's coefficients. It ignores the selection."""
        return self._each(super().vcov, id, size, best)

    def fitted(  # type: ignore[override]
        self, id: Any = None, *, size: Any = None, best: Any = 1
    ) -> Any:
        """Return a subset's fitted values."""
        return self._each(super().fitted, id, size, best)

    def residuals(  # type: ignore[override]
        self, id: Any = None, *, size: Any = None, best: Any = 1
    ) -> Any:
        """Return a subset's residuals, unweighted."""
        return self._each(super().residuals, id, size, best)

    def refit(  # type: ignore[override]
        self, id: Any = None, *, size: Any = None, best: Any = 1, **options: Any
    ) -> Any:
        """Fit a subset with statsmodels. The options are `cov_type`, `groups` and `rows`."""
        return self._each(partial(super().refit, **options), id, size, best)

    def _listing(self, rows: Any, first: int) -> Listing:
        """List the columns to show for some rows, in leaps' order, from the column `first` on."""
        listed = space_listing(self._space, self._masks[rows])
        labels = dict(zip(listed.positions, listed.labels, strict=True))
        positions = [column for column in self._order[first:] if column in labels]
        return Listing(np.array(positions, int), [labels[j] for j in positions], listed.unchosen)

    def summary(
        self,
        all_best: bool = True,
        matrix: bool = True,
        matrix_logical: bool = False,
        df: float | None = None,
    ) -> "RegsubsetsSummary":
        """Return each subset's members and statistics. `df` replaces the rows less the intercept."""
        df = None if df is None else real_number(df, "df", strict=True)
        kind = None
        if flag(matrix, "matrix"):
            kind = "bool" if flag(matrix_logical, "matrix_logical") else "str"
        return RegsubsetsSummary(self, flag(all_best, "all_best"), kind, df)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each subset: its size, rank, statistics and variables."""
        return self.summary().to_frame()

    @takes_titles
    def plot(self, scale: Any = "bic", *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Shade each subset's members, the best by "bic", "Cp", "adjr2" or "r2" on top."""
        if hasattr(scale, "figure"):  # Axes given first, as to any other plot.
            scale, ax = "bic", scale
        scale = choice(scale, "scale", ["bic", "Cp", "adjr2", "r2"], partial=True)
        summary = self.summary()
        values = getattr(summary, {"Cp": "cp", "r2": "rsq"}.get(scale, scale))
        order = np.argsort(values if scale in ("bic", "Cp") else -values, kind="stable")
        listed = self._listing(order, 0)
        cells = self._masks[order][:, listed.positions] * np.linspace(1, 0.3, len(order))[:, None]
        labels = [format_number(value, 3) for value in values[order]]
        ax = membership_grid(ax, cells, labels, listed.labels, style)
        ax.set_ylabel(scale)
        return ax

    def _printout(self) -> list[Block]:
        space = self._space
        skip = int(space.has_intercept)
        method = "sequential replacement" if self.method == "seqrep" else self.method
        columns = {"Forced in": space.include, "Forced out": space.exclude}
        listed = self._listing(slice(None), skip)
        forced = pd.DataFrame(columns).iloc[listed.positions].set_axis(listed.labels)
        section = Section(
            "Subset selection object",
            Code(f"Call: {self.call}", indent=0),
            Prose(f"{len(space.names) - skip} Variables {' (and intercept)' * skip}"),
            Table.of(forced),
            remark(listed.note),
            Prose(f"{self.nbest} subsets of each size up to {self._sizes[-1] - skip}"),
            Prose(f"Selection Algorithm: {method}"),
        )
        return [section]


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
        self.rsq = statistics["R2"]
        self.adjr2 = statistics["R2adj"]
        self.cp = statistics["Cp"]
        n = space.model.nobs if df is None else df + space.has_intercept
        null = max(space.model.deviance(np.arange(int(space.has_intercept))), self.rss.min())
        self.bic = n * np.log(self.rss / null) + subsets.ranks * np.log(n)

    @cached_property
    def which(self) -> pd.DataFrame:
        table = pd.DataFrame(
            self.obj._masks[self._rows], self._sizes.astype(str), self.obj._space.names
        )
        return table.iloc[:, self.obj._order]

    @property
    def _labels(self) -> list[str]:
        return [f"{size}  ( {best} )" for size, best in zip(self._sizes, self._best, strict=True)]

    @cached_property
    def outmat(self) -> pd.DataFrame | None:
        table = self.which.iloc[:, int(self.obj._space.has_intercept) :].set_axis(self._labels)
        if self._matrix == "str":
            return table.map(lambda member: "*" if member else " ")
        return table if self._matrix else None

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each subset: its size, rank, statistics and variables."""
        columns = {"size": self._sizes, "rank": self._best}
        columns |= {name: getattr(self, name) for name in ("rss", "rsq", "adjr2", "cp", "bic")}
        variables = [self.obj._space.members(mask) for mask in self.obj._masks[self._rows]]
        return pd.DataFrame(columns | {"variables": variables})

    @property
    def winners(self) -> pd.DataFrame:
        """By criterion, the winner's size, its rank within that size, and its variables."""
        table = self.to_frame().rename(columns={"rank": "best"})
        losses = pd.DataFrame({"adjr2": -self.adjr2, "cp": self.cp, "bic": self.bic})
        rows = losses.dropna(axis=1, how="all").idxmin()
        return table.loc[rows, ["size", "best", "variables"]].set_axis(rows.index)

    def _paper_frame(self) -> pd.DataFrame:
        return self.to_frame().assign(
            variables=[self.obj._brief_members(int(row)) for row in self._rows]
        )

    def _matrix_block(self) -> Table:
        result = self.obj
        listed = result._listing(self._rows, int(result._space.has_intercept))
        members = result._masks[self._rows][:, listed.positions]
        if self._matrix == "bool":
            return Table.of(pd.DataFrame(members, self._labels, listed.labels))
        cells = np.where(members.T, '"*"', '" "').tolist()
        return Table(self._labels, listed.labels, cells, left=True)

    def _printout(self) -> list[Block]:
        matrix = self._matrix_block() if self._matrix else None
        return [Section("", *self.obj._printout(), matrix), *winners_blocks(self.winners)]


def _letters(count: int) -> list[str]:
    if count <= 26:
        return list(string.ascii_lowercase[:count])
    return [str(j + 1) for j in range(count)]


@records_call
def regsubsets(
    x: Any,
    y: Any = None,
    weights: Any = None,
    nbest: int = 1,
    nvmax: int | None = 8,
    force_in: Any = None,
    force_out: Any = None,
    intercept: bool = True,
    method: str = "exhaustive",
    really_big: bool = False,
    nested: bool | None = None,
    *,
    data: Any = None,
    subset: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Regsubsets:
    """Select subsets of a linear model's columns, as R's leaps does.

    Here sizes and column numbers leave out the intercept.

    Parameters
    ----------
    x : str or array-like of shape (n, p)
        A formula, whose data come second or as `data`; or the predictors.
    y : array-like of shape (n,)
    nbest : int
        How many subsets to keep of each size.
    nvmax : int or None
        The largest size; None for all.
    force_in, force_out : str, int or sequence, optional
        Columns that are in every subset, or in none.
    intercept : bool
    method : {"exhaustive", "backward", "forward", "seqrep"}
        May be abbreviated. "seqrep" makes the best swaps after each addition, and is never worse
        than "forward".
    really_big : bool
        Ignored.
    nested : bool, optional
        Whether a forward or backward search reports only its path. By default, if `nbest` is 1.
    weights, data, subset, timelimit, n_jobs, progress, client
        As in `lmSubsets`.

    Returns
    -------
    Regsubsets
        With ``summary``, ``coef``, ``vcov``, ``refit``, ``plot`` and ``to_frame``.

    Examples
    --------
    >>> r = sr.regsubsets("Fertility ~ .", sr.datasets.load("swiss"))
    >>> r.summary().cp.round(1)
    array([35.2, 18.5,  8.2,  5. ,  6. ])
    """
    control = Control(timelimit, n_jobs, progress, client)
    method = choice(method, "method", METHODS, partial=True)
    nbest = whole_number(nbest, "nbest")
    nested = nbest == 1 if nested is None else flag(nested, "nested")
    options = RowOptions(subset, weights, drop_unused_levels=False)
    design = from_either(x, y, data, options, intercept=intercept, names=_letters)
    skip = int(design.intercept)
    names = design.labels[skip:]
    inside = as_mask(force_in, names, "force_in")
    outside = as_mask(force_out, names, "force_out")
    if (inside & outside).any():
        both = [name for name, clash in zip(names, inside & outside, strict=True) if clash]
        raise ValueError(
            f"Cannot force {listed(both)} both in and out. Change force_in or force_out."
        )
    nmax = None if nvmax is None else whole_number(nvmax, "nvmax", int(inside.sum()) + 1) + skip
    include = [False] * skip + inside.tolist()
    exclude = [False] * skip + outside.tolist()
    space = column_space(LinearModel(design, n_jobs), include, exclude, nmax=nmax)
    answer = search_and_warn(
        space,
        [Goal(nbest, True)],
        control,
        EXACT if method == "exhaustive" else method,
        nested=nested,
        cures='lower nvmax, or use method="seqrep"',
    )
    return Regsubsets(space, answer, nbest, method)
