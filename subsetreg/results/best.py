"""The best subsets of each size, and the best by one criterion."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import is_number, require_memory
from subsetreg.criteria import CLASSIC, Penalty
from subsetreg.design.matrix import Design
from subsetreg.display.plots import ACCENT, axes, dotted_line, plain, takes_titles, worth_bars
from subsetreg.display.printout import Block, Code, Section, Table, Vector, call_block, remark
from subsetreg.display.text import (
    format_column,
    format_number,
    ordinal,
    ranges,
)
from subsetreg.exceptions import SearchWarning, warn
from subsetreg.linalg import column_lengths
from subsetreg.parallel import Control, serial_algebra
from subsetreg.results.base import cap_notes, numbers_among
from subsetreg.results.table import Places, SubsetTable
from subsetreg.spaces.space import Answer, Space, Subsets

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_MOVED = 200  # Candidates that are fitted for a plot.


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
        """Return the table's row for each size up to `largest` and each rank, or -1."""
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
        counts = self._space.model.n_params(self._ranks)
        return np.append(counts, np.nan)[self._grid(self.nvar).T]

    @property
    def which(self) -> np.ndarray:
        """Membership by candidate, rank and size."""
        self._require_square("which", 1)
        return np.vstack([self._masks, np.zeros(self.nvar, bool)])[self._grid(self.nvar)].T

    def deviance(
        self, size: Any = None, best: Any = 1, *, na_rm: bool = True, drop: bool = True
    ) -> Any:
        """Return the deviance: for least squares, the weighted RSS, plus any ridge's penalty."""
        return self._statistic("deviance", self._places(size, best), na_rm, drop)

    def sigma(
        self, size: Any = None, best: Any = 1, *, na_rm: bool = True, drop: bool = True
    ) -> Any:
        """Return the residual standard deviation."""
        return self._statistic("sigma", self._places(size, best), na_rm, drop)

    def logLik(
        self, size: Any = None, best: Any = 1, *, na_rm: bool = True, drop: bool = True
    ) -> Any:
        """Return the log-likelihood."""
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
        """Return -2 log-likelihood plus `k` for each parameter, as R does."""
        return self._statistic("AIC", self._places(size, best), na_rm, drop, k)

    def BIC(self, size: Any = None, best: Any = 1, *, na_rm: bool = True, drop: bool = True) -> Any:
        """Return -2 log-likelihood plus log n for each parameter, as R does."""
        return self._statistic("BIC", self._places(size, best), na_rm, drop)

    def variable_names(
        self, size: Any = None, best: Any = 1, *, na_rm: bool = True, drop: bool = True
    ) -> Any:
        """List a subset's members; for several subsets, give a table of booleans."""
        return self._by_variable(False, self._places(size, best), na_rm, drop)

    def coef(
        self, size: Any = None, best: Any = 1, *, na_rm: bool = True, drop: bool = True
    ) -> Any:
        """Return a subset's coefficients; for several, a table with 0 where a column is absent."""
        return self._by_variable(True, self._places(size, best), na_rm, drop)

    def formula(self, size: Any = None, best: Any = 1) -> str:
        """Write one subset's formula, or with no size the whole model's."""
        return self._formula(None if size is None else self._find(size, best))

    def model_matrix(self, size: Any = None, best: Any = 1) -> pd.DataFrame:
        """Return one subset's columns, or with no size all of them."""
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

    def _printout(self) -> list[Block]:
        ranks = range(1, self._best.max() + 1)
        grid = self._grid(self._sizes[-1])[self.size - self._SMALLEST, : len(ranks)]
        cells = np.array([*format_column(self._deviances), ""])[grid].tolist()
        tolerance = np.resize(self.tolerance, self._sizes[-1] + 1)[self.size - 1]
        heads = [f"{s} ({format_number(t)})" for s, t in zip(self.size, tolerance, strict=True)]
        places = [np.flatnonzero(self._best == rank) for rank in ranks]
        listed = self._marked_listing()
        masks = self._masks[:, listed.positions]
        sizes = [[ranges(self._sizes[rows][m]) for m in masks[rows].T] for rows in places]
        ordinals = list(map(ordinal, ranks))
        return [
            call_block(self.call),
            Section(
                "Deviance:",
                Code(f"[best, size (tolerance)] = {self._LOSS}"),
                Table(ordinals, heads, cells, left=True, indent=2),
            ),
            Section(
                "Subset:",
                Code("[variable, best] = size"),
                Table(listed.labels, ordinals, sizes, left=True, indent=2),
                remark(listed.note),
            ),
        ]


def _worth_moving(space: Space, chosen: np.ndarray) -> np.ndarray:
    """List the free candidates. Of very many, it has the chosen, and those nearest the residuals."""
    free = np.flatnonzero(~space.include & ~space.exclude)
    if len(free) <= MOST_MOVED or not isinstance(space.model.design, Design):
        return free
    x = space.model.design.x
    x = x - x.mean(axis=0)
    residuals = np.nan_to_num(space.model.residuals(space.columns(chosen))).reshape(len(x), -1)
    nearness = np.square(residuals.T @ x / column_lengths(x)).sum(axis=0)
    by_candidate = np.bincount(space.candidate_of + 1, nearness)[1:]
    by_candidate[chosen] = np.inf
    return free[np.argsort(-by_candidate[free], kind="stable")[: MOST_MOVED + chosen.sum()]]


class ByCriterion(SubsetTable):
    """Methods name subsets by rank, `best`: a number from 1, a sequence, or None for all.

    With `size`, a number or the name of the criterion to win by, `best` ranks the subsets of that
    size that the search kept. `na_rm` skips vacant places, and `drop=False` gives a table with
    SIZE and BEST.
    """

    _penalty: Penalty

    def __init__(
        self, space: Space, answer: Answer, nbest: int, tolerance: Any, penalty: Penalty
    ) -> None:
        super().__init__(space, answer, nbest, tolerance)
        self._penalty = penalty
        self._values = space.criterion(penalty, self._subsets)

    @property
    def _best(self) -> np.ndarray:
        return np.arange(1, len(self._sizes) + 1)

    @property
    def _rows(self) -> np.ndarray:
        return np.append(self._best - 1, np.full(self.nbest - len(self._sizes), -1))

    @property
    def _keeps_all(self) -> bool:
        """Whether it has every subset that was allowed."""
        return len(self._masks) < self.nbest

    def _paper_notes(self) -> list[str]:
        return cap_notes(self._space, self._penalty, self._values[-1])

    def _notes(self) -> list[str]:
        return super()._notes() + self._paper_notes()

    def _summary_notes(self) -> list[str]:
        others = (
            f"(other criteria choose only among these subsets, the best by {self._criterion_name})"
        )
        return self._notes() + ([] if self._keeps_all else [others])

    def _default_row(self) -> int:
        return 0

    def _named_row(self, size: str) -> int:
        row = super()._named_row(size)
        if size.lower() != self._penalty.name.lower() and not self._keeps_all:
            warn(
                f"size={size!r} chooses among the {len(self._masks):,} best by "
                f"{self._criterion_name}, and another subset may have a better {size}. To be sure, "
                "search by that criterion, or for the best subset of each size.",
                SearchWarning,
            )
        return row

    def _find(self, size: Any, best: Any) -> int:
        return self._one(self._places(best)) if size is None else super()._find(size, best)

    def _places(self, best: Any, size: Any = None) -> Places:
        if size is not None:
            best = self._find(size, best) + 1
        ranks = numbers_among(best, range(1, self.nbest + 1), "best")
        rows = self._rows
        sizes = [*self._sizes.tolist(), np.nan]
        return [(sizes[rows[rank - 1]], rank, rows[rank - 1]) for rank in ranks]

    def _filled(self, values: np.ndarray) -> np.ndarray:
        return values.copy() if len(values) == self.nbest else np.append(values, np.nan)[self._rows]

    @property
    def size(self) -> np.ndarray:
        """The sizes searched."""
        return np.arange(self._space.nmin, self._space.nmax + 1)

    @property
    def penalty(self) -> Any:
        """The penalty for each parameter, or the user's function."""
        function = self._penalty.function
        if function is not None:
            return function.function
        return self._penalty.per_parameter(self._space.model.sample_size)

    @property
    def submodel(self) -> pd.DataFrame:
        """The size and criterion at each rank, NaN where vacant."""
        columns = {"SIZE": self._filled(self._sizes), "IC": self._filled(self._values)}
        return pd.DataFrame({"BEST": np.arange(1, self.nbest + 1)} | columns)

    @property
    def subset(self) -> pd.DataFrame:
        """The members of each row of `submodel`."""
        return self._membership(self._rows)

    @property
    def rss(self) -> np.ndarray:
        """The deviances by rank."""
        return self._filled(self._deviances)

    @property
    def df(self) -> np.ndarray:
        """The numbers of parameters by rank."""
        return self._filled(self._space.model.n_params(self._ranks))

    @property
    def which(self) -> np.ndarray:
        """Membership by candidate and rank."""
        return np.vstack([self._masks, np.zeros(self.nvar, bool)])[self._rows].T

    def _extra_columns(self) -> dict[str, np.ndarray]:
        return {"IC": self._values}

    def deviance(self, best: Any = 1, *, na_rm: bool = True, drop: bool = True) -> Any:
        """Return the deviance: for least squares, the weighted residual sum of squares."""
        return self._statistic("deviance", self._places(best), na_rm, drop)

    @property
    def _criterion_name(self) -> str:
        return self._space.model.criterion_name(self._penalty.label)

    @property
    def _searched_by(self) -> str:
        return self._criterion_name

    def _further_criteria(self) -> dict[str, np.ndarray]:
        return {} if self._penalty.label in CLASSIC else {self._criterion_name: self._values}

    def _paper_frame(self) -> pd.DataFrame:
        table = super()._paper_frame()
        if self._penalty.label in CLASSIC:
            return table.drop(columns="IC")
        return table.rename(columns={"IC": self._criterion_name})

    def _summary_winners(self) -> pd.DataFrame:
        winners = super()._summary_winners()
        # Here a rank is among all sizes.
        winners["best"] = [self._find(*place) + 1 for place in winners[["size", "best"]].to_numpy()]
        own = {"size": self._sizes[0], "best": 1, "variables": [self._members(0)]}
        others = winners.drop(self._criterion_name, errors="ignore")
        return pd.concat([others, pd.DataFrame(own, [self._criterion_name])])

    def sigma(self, best: Any = 1, *, na_rm: bool = True, drop: bool = True) -> Any:
        """Return the residual standard deviation."""
        return self._statistic("sigma", self._places(best), na_rm, drop)

    def logLik(self, best: Any = 1, *, na_rm: bool = True, drop: bool = True) -> Any:
        """Return the log-likelihood."""
        return self._statistic("logLik", self._places(best), na_rm, drop)

    def AIC(self, best: Any = 1, *, k: float = 2, na_rm: bool = True, drop: bool = True) -> Any:
        """Return -2 log-likelihood plus `k` for each parameter, as R does."""
        return self._statistic("AIC", self._places(best), na_rm, drop, k)

    def BIC(self, best: Any = 1, *, na_rm: bool = True, drop: bool = True) -> Any:
        """Return -2 log-likelihood plus log n for each parameter, as R does."""
        return self._statistic("BIC", self._places(best), na_rm, drop)

    # The extractors that follow take the rank first, as in R.

    def variable_names(  # type: ignore[override]
        self, best: Any = 1, *, size: Any = None, na_rm: bool = True, drop: bool = True
    ) -> Any:
        """List a subset's members; for several subsets, give a table of booleans."""
        return self._by_variable(False, self._places(best, size), na_rm, drop)

    def coef(  # type: ignore[override]
        self, best: Any = 1, *, size: Any = None, na_rm: bool = True, drop: bool = True
    ) -> Any:
        """Return a subset's coefficients; for several, a table with 0 where a column is absent."""
        return self._by_variable(True, self._places(best, size), na_rm, drop)

    def vcov(self, best: Any = 1, *, size: Any = None) -> Any:  # type: ignore[override]
        """Return the covariance of one subset's coefficients. It ignores the selection."""
        return super().vcov(size, best)

    def fitted(self, best: Any = 1, *, size: Any = None) -> Any:  # type: ignore[override]
        """Return one subset's fitted means, or a column of probabilities for each class."""
        return super().fitted(size, best)

    def residuals(self, best: Any = 1, *, size: Any = None) -> Any:  # type: ignore[override]
        """Return one subset's residuals: unweighted for least squares, deviance residuals for a GLM.

        For classes, they are each class's indicator less its probability.
        """
        return super().residuals(size, best)

    def refit(  # type: ignore[override]
        self, best: Any = 1, *, size: Any = None, **options: Any
    ) -> Any:
        """Fit one subset in full. Its p-values ignore the selection, and are too small.

        The options are `cov_type`, `groups`, `rows` and `reml`, as for every search.
        """
        return super().refit(size, best, **options)

    def formula(self, best: Any = None) -> str:
        """Write one subset's formula, or with no rank the whole model's."""
        return self._formula(None if best is None else self._find(None, best))

    def model_matrix(self, best: Any = None) -> pd.DataFrame:
        """Return one subset's columns, or with no rank all of them."""
        return self._model_matrix(None if best is None else self._find(None, best))

    @serial_algebra
    def _worths(self) -> pd.DataFrame:
        """Return the change in the criterion as each free candidate moves, with those that it must."""
        space = self._space
        chosen = self._masks[0]
        requires = space.problem(0, Control()).constraints.requires
        changes = {}
        for term in _worth_moving(space, chosen):
            side = int(chosen[term])
            mask = chosen.copy()
            mask[[term, *requires[requires[:, side] == term, 1 - side]]] = not side
            columns = space.columns(mask)
            if len(columns) <= space.model.most_columns:
                deviances = np.array([space.model.deviance(columns)])
                moved = Subsets(mask[None], np.array([len(columns)]), deviances)
                change = space.criterion(self._penalty, moved)[0] - self._values[0]
                changes[space.names[term]] = bool(side), change
        table = pd.DataFrame(changes.values(), list(changes), ["is_chosen", "change"])
        return table[np.isfinite(table["change"].astype(float))]

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the criterion against rank or, for one subset, what each candidate is worth.

        That is the rise in the criterion on dropping one that was chosen, or adding another.
        """
        if len(self._masks) == 1:
            return worth_bars(ax, self._worths(), self._criterion_name, style)
        ax = axes(ax)
        dotted_line(ax, self._best, self._values, style, color=ACCENT)
        ax.set(title="Best subsets", xlabel="best", ylabel=plain(self._criterion_name))
        return ax

    @takes_titles
    def image(
        self,
        best: Any = None,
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
        places = self._present(self._places(best))
        labels = [ordinal(rank) for _, rank, _ in places]
        ax = self._image(places, labels, which, hilite, hilite_penalty, ax, style)
        ax.set(title="Best subsets", ylabel="best")
        return ax

    def _printout(self) -> list[Block]:
        listed = self._marked_listing()
        ranks = [ranges(self._best[member]) for member in self._masks.T[listed.positions]]
        return [
            call_block(self.call),
            Section(
                "Criterion:",
                Code(f"[best] = {self._criterion_name}"),
                Vector.of(list(map(ordinal, self._best)), self._values, indent=2),
            ),
            Section(
                "Subset:",
                Table(listed.labels, ["best"], [ranks], left=True, indent=2),
                remark(listed.note),
            ),
        ]
