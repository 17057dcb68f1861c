"""What every result has."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, is_number, shown, whole_number
from subsetreg.criteria import CLASSIC, PENALTIES, Penalty
from subsetreg.display.printout import Block, Code, Printable, Prose, Section, Table
from subsetreg.display.text import (
    latex_table,
    markdown_table,
    ordinal,
    ranges,
)
from subsetreg.fits.printing import formula_text
from subsetreg.results.submodel import Submodel, brief_members, linear_statistics
from subsetreg.spaces.space import LOCAL, Answer, Space, Subsets
from subsetreg.storage import Stored

MOST_SHOWN = 20


def numbers_among(given: Any, allowed: Sequence[int], argument: str) -> list[int]:
    """Read one number, several or None (all) from those allowed."""
    if given is None:
        return list(allowed)
    numbers = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    for number in numbers or [given]:
        if not (is_number(number) and number in allowed):
            span = f"1-{len(allowed)}" if isinstance(allowed, range) else ranges(allowed)
            raise ValueError(f"{argument} is {shown(number)}, but this result has only {span}.")
    return [int(number) for number in numbers]


def one_among(given: Any, allowed: Sequence[int], argument: str) -> int:
    """Read one number from those allowed."""
    numbers = numbers_among(given, allowed, argument)
    if len(numbers) > 1:
        raise ValueError(
            f"This needs one subset, and {argument} is {shown(given)}. Give one {argument}, such "
            f"as {argument}={numbers[0]}."
        )
    return numbers[0]


def winners_blocks(winners: pd.DataFrame) -> list[Block]:
    """Print the subset that wins by each criterion."""
    width = max(map(len, winners.index), default=0)
    lines = []
    for name, size, best, variables in winners.itertuples():
        place = f" ({ordinal(best)})" if best > 1 else ""
        if not best:
            place = f" (not listed: {', '.join(variables)})"
        lines.append(Code(f"* {name:<{width}}  size {size}{place}"))
    return [Section("Winner by each criterion:", *lines)] if lines else []


def cap_notes(space: Space, penalty: Penalty, value: float = np.inf) -> list[str]:
    """Say that sizes were capped, if a larger model might have a criterion below a value."""
    if not space.cap_may_hide(penalty, value):
        return []
    name = space.model.criterion_name(penalty.label)
    return [
        f"(models were capped at {space.max_params} coefficients for {space.model.nobs} rows, and a larger "
        f"one may have a lower {name}: to search further, set nmax, or m_lim in dredge)"
    ]


class Printed(Printable, Stored):
    """Prints, and pickles."""


class Result(Printed):
    """Also has a table."""

    call: str = ""  # Set by the public function that makes it.
    optimal: bool = False
    gap: float | None = None
    _dropped: int = 0

    def to_frame(self) -> pd.DataFrame:
        """Return the result as a tidy table."""
        raise NotImplementedError

    def _paper_frame(self) -> pd.DataFrame:
        return self.to_frame()

    def _paper_notes(self) -> list[str]:
        """Return what a reader of the table alone must be told."""
        return []

    def to_markdown(self, *, digits: int = 5) -> str:
        """Write `to_frame` as a Markdown table, with names escaped and `digits` significant."""
        return markdown_table(self._paper_frame(), digits, self._paper_notes())

    def to_latex(self, *, digits: int = 5) -> str:
        """Write `to_frame` as a LaTeX tabular, with names escaped and `digits` significant."""
        return latex_table(self._paper_frame(), digits, self._paper_notes())

    def _notes(self) -> list[str]:
        notes = []
        if self._dropped:
            rows = "row" if self._dropped == 1 else "rows"
            notes.append(f"({self._dropped} {rows} dropped because of missing values)")
        if self.gap is not None and not self.optimal:
            notes.append(f"(not proven optimal: the gap is {self.gap:.3g})")
        return notes


class Overview(Result):
    """A result's table, and in `winners` the subset that is best by each criterion."""

    def __init__(self, result: "Choices", criterion: str) -> None:
        self._result = result
        self._dropped = result._dropped
        self.criterion = criterion
        self.call = result.call
        self.optimal = result.optimal
        self.gap = result.gap

    @cached_property
    def winners(self) -> pd.DataFrame:
        """By criterion, the winner's size, its rank within that size, and its variables."""
        return self._result._winners(self._result._criteria)

    def to_frame(self) -> pd.DataFrame:
        """Return the result's table."""
        return self._result.to_frame()

    def _printout(self) -> list[Block]:
        table = Table.of(self.to_frame()).without_labels()
        return [Prose(f"Searched by {self.criterion}"), table, *winners_blocks(self.winners)]


class Choices(Result):
    """A table of subsets, with the extractors that every search has.

    They name a subset by its `size`, which is a number or the name of the criterion to win by,
    and by its rank within that size, `best`. With neither they take the search's own choice or,
    if it made none, the lowest BIC.
    """

    @property
    def _row_sizes(self) -> np.ndarray:
        """Each row's size, as the user counts it. Rows of one size come best first."""
        raise NotImplementedError

    @property
    def _criteria(self) -> tuple[str, ...]:
        """The names that `size` takes."""
        raise NotImplementedError

    def _losses(self, criterion: str) -> np.ndarray:
        """Return each row's value of one of those, signed so that the lowest wins."""
        raise NotImplementedError

    def _members(self, row: int) -> list[str]:
        raise NotImplementedError

    def _submodel(self, row: int) -> Submodel:
        raise NotImplementedError

    def _default_row(self) -> int:
        return self._named_row("BIC")

    def _named_row(self, size: str) -> int:
        criterion = choice(size, "size", self._criteria)
        losses = self._losses(criterion)
        if np.isnan(losses).all():
            raise ValueError(
                f"size is {size!r}, which is undefined for all of these subsets. Give a number, or "
                "another criterion."
            )
        return int(np.nanargmin(losses))

    def _find(self, size: Any, best: Any) -> int:
        """Return the row of the one subset named."""
        if size is None or isinstance(size, str):
            row = self._default_row() if size is None else self._named_row(size)
            if is_number(best) and best == 1:
                return row
            size = self._row_sizes[row]
        rows = self._rows_of_size(size)
        return int(rows[one_among(best, range(1, len(rows) + 1), "best") - 1])

    def _rows_of_size(self, size: Any) -> np.ndarray:
        sizes = self._row_sizes
        return np.flatnonzero(sizes == one_among(size, np.unique(sizes).tolist(), "size"))

    def _rank_of(self, row: int) -> int:
        """Return a row's rank within its size, or 0 if the table does not list it."""
        sizes = self._row_sizes
        return int((sizes[: row + 1] == sizes[row]).sum())

    def _winners(self, criteria: Sequence[str]) -> pd.DataFrame:
        sizes = self._row_sizes
        winners = {}
        for criterion in criteria:
            losses = self._losses(criterion)
            if not np.isnan(losses).all():
                row = int(np.nanargmin(losses))
                winners[criterion] = int(sizes[row]), self._rank_of(row), self._members(row)
        return pd.DataFrame(list(winners.values()), list(winners), ["size", "best", "variables"])

    def variable_names(self, size: Any = None, best: Any = 1) -> Any:
        """List one subset's members."""
        return self._members(self._find(size, best))

    def coef(self, size: Any = None, best: Any = 1) -> Any:
        """Return one subset's coefficients."""
        return self._submodel(self._find(size, best)).coef()

    def vcov(self, size: Any = None, best: Any = 1) -> Any:
        """Return the covariance of one subset's coefficients. It ignores the selection."""
        return self._submodel(self._find(size, best)).vcov()

    def fitted(self, size: Any = None, best: Any = 1) -> Any:
        """Return one subset's fitted means, or a column of probabilities for each class."""
        return self._submodel(self._find(size, best)).fitted()

    def residuals(self, size: Any = None, best: Any = 1) -> Any:
        """Return one subset's residuals: unweighted for least squares, deviance residuals for a GLM.

        For classes, they are each class's indicator less its probability.
        """
        return self._submodel(self._find(size, best)).residuals()

    def predict(
        self,
        frame: Any,
        type: str = "response",
        *,
        size: Any = None,
        best: Any = 1,
        offset: Any = None,
        new_levels: str = "error",
    ) -> Any:
        """Predict for new rows from one subset.

        Parameters
        ----------
        frame : DataFrame, dict or array-like
            Raw rows, which need only the subset's variables.
        type : {"response", "link"}
        size : int or str, optional
            A size, or a criterion's name. By default, the search's choice or else the lowest BIC.
        best : int
            The rank, from 1.
        offset : array-like, optional
            Needed if the search's offset was given as numbers.
        new_levels : {"error", "nan"}
            What a row gives if it has a level of a factor that the search did not see.

        Returns
        -------
        Series or DataFrame
            For classes, a column of probabilities for each.
        """
        submodel = self._submodel(self._find(size, best))
        kind = choice(type, "type", ["response", "link"])
        new_levels = choice(new_levels, "new_levels", ["error", "nan"])
        return submodel.predict(frame, kind, offset, new_levels)

    def refit(
        self,
        size: Any = None,
        best: Any = 1,
        *,
        cov_type: str | None = None,
        groups: Any = None,
        rows: str = "searched",
        reml: bool = False,
        **cov_options: Any,
    ) -> Any:
        """Fit one subset in full. Its p-values ignore the selection, and are too small.

        Parameters
        ----------
        size, best
            As in `predict`.
        cov_type : str, optional
            One of statsmodels' covariances, such as "HC3" or "cluster".
        groups : str or array-like, optional
            The clusters: a label for each row, or a column that the formula mentions.
        rows : {"searched", "available"}
            "available" uses every row that is complete for the subset's variables.
        reml : bool
            Whether to fit a Gaussian mixed model by REML, whose variances are the ones to report.
        **cov_options
            Further options of the covariance, such as `maxlags`.

        Returns
        -------
        fit
            With R's labels. It predicts from raw frames.
        """
        submodel = self._submodel(self._find(size, best))
        return submodel.refit(cov_type=cov_type, groups=groups, rows=rows, reml=reml, **cov_options)


class Searched(Choices):
    """Holds the subsets that a search of a space kept, and so can run that search again."""

    _penalty: Penalty | None = None
    _unlisted: tuple[np.ndarray, ...] | None = None  # the `winners` of an Answer
    _uncounted = 0  # candidates that its sizes leave out
    _WITH_FORCED = True  # whether later searches admit the forced candidates alone, at any nmin

    def __init__(self, space: Space, answer: Answer) -> None:
        self.optimal = answer.optimal
        self.gap = answer.gap
        self._space = space
        self._dropped = space.model.design.dropped
        self._method = answer.method
        self._nested = answer.nested
        self._was_stopped = answer.stopped is not None
        self._masks, self._ranks, self._deviances = answer.subsets[0]
        self._unlisted = None if answer.winners is None else tuple(answer.winners)

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self._method == LOCAL:
            notes.append("(found by local search, and not proven optimal)")
        return notes

    @property
    def _subsets(self) -> Subsets:
        return Subsets(self._masks, self._ranks, self._deviances)

    @cached_property
    def _kept(self) -> Subsets:
        """The table's subsets, and then any others that win by a criterion. Rows count these."""
        if self._unlisted is None:
            return self._subsets
        return Subsets.joined([self._subsets, Subsets(*self._unlisted)])

    def _rank_of(self, row: int) -> int:
        return super()._rank_of(row) if row < len(self._masks) else 0

    def _rows_of_size(self, size: Any) -> np.ndarray:
        rows = super()._rows_of_size(size)
        return rows[rows < len(self._masks)]

    @cached_property
    def _sizes(self) -> np.ndarray:
        return self._subsets.sizes

    @property
    def _row_sizes(self) -> np.ndarray:
        return self._kept.sizes - self._uncounted

    @property
    def _criteria(self) -> tuple[str, ...]:
        return (*PENALTIES, "Cp", "adjr2", "R2adj") if self._space.model.is_linear else PENALTIES

    @property
    def _summarised(self) -> tuple[str, ...]:
        """The criteria whose winners a summary marks."""
        return ("R2adj", "Cp", *CLASSIC) if self._space.model.is_linear else CLASSIC

    def _losses(self, criterion: str) -> np.ndarray:
        if criterion in PENALTIES:
            return self._space.criterion(Penalty(criterion), self._kept)
        statistics = linear_statistics(self._space, self._kept)
        return statistics["Cp"] if criterion == "Cp" else -statistics["R2adj"]

    def _members(self, row: int) -> list[str]:
        return self._space.members(self._kept.masks[row])

    def _submodel(self, row: int) -> Submodel:
        return Submodel.of(self._space, self._kept.masks[row])

    def _brief_members(self, row: int) -> list[str]:
        """List a row's members, a forced factor as one if there are many candidates."""
        return brief_members(self._space, self._kept.masks[row])

    def _paper_frame(self) -> pd.DataFrame:
        variables = [self._brief_members(row) for row in range(len(self._masks))]
        return self.to_frame().assign(variables=variables)

    def _formula(self, row: int | None) -> str:
        """Write one row's formula, or the whole model's."""
        space = self._space
        columns = (
            np.arange(len(space.candidate_of))
            if row is None
            else space.columns(self._kept.masks[row])
        )
        design = space.model.design
        return formula_text(design.spec, columns, by_term=space.names != design.labels)


class Ranked(Result):
    """Its tables show the `top` models, and say how many they leave out."""

    @property
    def _model_count(self) -> int:
        raise NotImplementedError

    def _top(self, count: int) -> pd.DataFrame:
        """Return the rows of the first models."""
        raise NotImplementedError

    def _left_out(self, count: int) -> list[str]:
        total = self._model_count
        return [f"(the first {count:,} of {total:,} models)"] if count < total else []

    def to_markdown(self, *, digits: int = 5, top: int = MOST_SHOWN) -> str:
        """Write the `top` models as a Markdown table, with `digits` significant."""
        top = whole_number(top, "top", 1)
        return markdown_table(self._top(top), digits, self._left_out(top))

    def to_latex(self, *, digits: int = 5, top: int = MOST_SHOWN) -> str:
        """Write the `top` models as a LaTeX tabular, with `digits` significant."""
        top = whole_number(top, "top", 1)
        return latex_table(self._top(top), digits, self._left_out(top))
