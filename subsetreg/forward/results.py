"""The results of selection, qselection and the bootstrap test."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from subsetreg.arguments import shown
from subsetreg.design.parser import literal
from subsetreg.display.plots import ACCENT, axes, dotted_line, membership_grid, takes_titles
from subsetreg.display.printout import Block, Prose, Section, Table
from subsetreg.display.text import format_number
from subsetreg.forward.fitters import Task
from subsetreg.parallel import Control
from subsetreg.results.base import Choices, Overview, Printed
from subsetreg.results.submodel import Submodel, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_PLAIN = {"cov_type": None, "groups": None, "rows": "searched", "reml": False}

LEVEL = 0.05
_INFORMATION = ("aic", "aicc", "bic")
_AXIS_LABELS = {"deviance": "Deviance", "variance": "Residual variance", "R2": "R²"}


def _refuse(what: str, cure: str) -> NoReturn:
    raise ValueError(f"An additive model does not have {what}. {cure}")


class AdditiveSubmodel(Submodel):
    """Reads the additive model of some terms."""

    def __init__(self, task: Task, subset: list[int]) -> None:
        super().__init__(task.model, task.columns(subset))
        self._task = task
        self._subset = subset

    def _gam(self, what: str) -> Any:
        if self._task.smoother == "pygam":
            _refuse(f"{what} with smoother='pygam'", "Use the pygam model that refit() gives.")
        return self._task.refit(self._subset)

    def refit(self, **options: Any) -> Any:
        for name, value in options.items():
            is_plain = isinstance(value, str | bool | None) and value == _PLAIN.get(name)
            if not is_plain:
                _refuse(f"{name}={shown(value)}", "Leave it out, or search with method='glm'.")
        return self._task.refit(self._subset)

    def coef(self) -> pd.Series:
        return self._gam("coef").coef()

    def vcov(self) -> pd.DataFrame:
        _refuse("vcov", "refit().summary() has its standard errors.")

    def fitted(self) -> Any:
        return self.model.design.by_row(self._task.fit(self._subset).mean)

    def residuals(self) -> Any:
        _refuse("residuals", "Subtract fitted() from the response.")

    def predict(self, frame: Any, kind: str, offset: Any, new_levels: str) -> Any:
        if offset is not None:
            _refuse(f"offset={shown(offset)}", "Leave it out.")
        return self._gam("predict").predict(frame, kind, new_levels=new_levels)


class Alternative(Printed):
    """A subset, with its `Variable_names`, `Variable_numbers` and `Information_Criterion`."""

    def __init__(self, task: Task, subset: list[int], ic: str, value: float) -> None:
        self._task = task
        self.ic = ic
        self.Information_Criterion = value
        self.Variable_numbers = [term + 1 for term in subset]
        self.Variable_names = [task.names[term] for term in subset]

    @cached_property
    def Alternative_model(self) -> Any:
        """The subset's fit."""
        return self._task.refit([number - 1 for number in self.Variable_numbers])

    def _lines(self, title: str, separator: str) -> str:
        width = max(map(len, self.Variable_names))
        numbered = all(map(str.isdigit, self.Variable_names))
        names = separator.join(
            name.rjust(width) if numbered else name.ljust(width) for name in self.Variable_names
        )
        return (
            f"{title} subset of size q = {len(self.Variable_names)} : {names}\n\n"
            f"Information Criterion Value - {self.ic} : {format_number(self.Information_Criterion)}"
        )

    def _printout(self) -> list[Block]:
        return [Prose(self._lines("Alternative", ", "))]


class _Forward(Choices):
    """Subsets in the order of their positions."""

    def __init__(self, task: Task, subsets: list[list[int]]) -> None:
        self._task = task
        self._subsets = subsets
        self._dropped = task.model.design.dropped

    @property
    def _sizes(self) -> list[int]:
        return [len(subset) for subset in self._subsets]

    def _frame(self, ranks: Any, columns: dict[str, Any]) -> pd.DataFrame:
        variables = [[self._task.names[term] for term in subset] for subset in self._subsets]
        return pd.DataFrame(
            {"size": self._sizes, "rank": ranks} | columns | {"variables": variables}
        )

    @property
    def _offered(self) -> list[list[int]]:
        """The subsets that the extractors can name."""
        return self._subsets

    @property
    def _row_sizes(self) -> np.ndarray:
        return np.array([len(subset) for subset in self._offered])

    @property
    def _criteria(self) -> tuple[str, ...]:
        return _INFORMATION

    def _losses(self, criterion: str) -> np.ndarray:
        return np.array(
            [self._task.criterion(criterion, subset, 1, Control()) for subset in self._offered]
        )

    def _members(self, row: int) -> list[str]:
        return [self._task.names[term] for term in self._offered[row]]

    def _submodel(self, row: int) -> Submodel:
        task = self._task
        subset = self._offered[row]
        if task.method == "gam":
            return AdditiveSubmodel(task, subset)
        return Submodel(task.parametric_model, task.columns(subset))


class _Scored(_Forward):
    """Subsets with their values of the criterion `ic`."""

    ic: str
    _values: Any

    @property
    def _criteria(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([self.ic, *_INFORMATION]))

    def _losses(self, criterion: str) -> np.ndarray:
        if criterion != self.ic:
            return super()._losses(criterion)
        return np.array(self._values) * (-1 if self.ic == "R2" else 1)

    def summary(self) -> Overview:
        """Return the subsets, and each criterion's winner."""
        return Overview(self, self.ic)


class Selection(_Scored):
    """The subset chosen, and its `alternatives` in the order found."""

    def __init__(
        self,
        task: Task,
        ic: str,
        subsets: list[list[int]],
        values: list[float],
        seconds: bool,
        nmodels: int,
    ) -> None:
        super().__init__(task, subsets)
        self.ic = ic
        self.seconds = seconds
        self.nmodels = nmodels
        self._values = values
        self._best, *self.alternatives = (
            Alternative(task, s, ic, v) for s, v in zip(subsets, values, strict=True)
        )
        self.Variable_names = self._best.Variable_names
        self.Variable_numbers = self._best.Variable_numbers
        self.Information_Criterion = values[0]

    @property
    def Best_model(self) -> Any:
        """The chosen subset's fit."""
        return self._best.Alternative_model

    @cached_property
    def Prediction(self) -> pd.Series:
        """Its fitted means."""
        return self._task.model.design.by_row(self._task.fit(self._subsets[0]).mean)

    def _default_row(self) -> int:
        return 0

    def to_frame(self) -> pd.DataFrame:
        """Return a row for the chosen subset, and one for each alternative."""
        return self._frame(range(1, len(self._subsets) + 1), {self.ic: self._values})

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the members of the chosen subset, in red, and of the alternatives."""
        terms = range(len(self._task.names))
        cells = np.array([np.isin(terms, subset) for subset in self._subsets], float)
        cells[0] *= 2
        listed = listing(self._task.names, cells > 0)
        labels = [format_number(value) for value in self._values]
        ax = membership_grid(ax, cells[:, listed.positions], labels, listed.labels, style)
        ax.set(
            title=f"Subsets of size q = {self._sizes[0]}", ylabel=_AXIS_LABELS.get(self.ic, self.ic)
        )
        return ax

    def _printout(self) -> list[Block]:
        stars = "*" * 52
        sign = -1 if self.ic == "R2" else 1
        ranked = sorted(self.alternatives, key=lambda other: sign * other.Information_Criterion)
        others = [
            other._lines(f"Alternative ( {rank} )", ", ") for rank, other in enumerate(ranked, 1)
        ]
        return list(map(Prose, [f"\n{stars}\n{self._best._lines('Best', ' ')}\n{stars}", *others]))


class QSelection(_Scored):
    """The subset of each size `q`, as text in `selection`, with a member named after the criterion."""

    def __init__(self, task: Task, ic: str, subsets: list[list[int]], values: list[float]) -> None:
        super().__init__(task, subsets)
        self.ic = ic
        self._values = np.array(values)
        self.q = np.array(self._sizes)
        self.selection = [", ".join(task.names[term] for term in subset) for subset in subsets]
        setattr(self, ic, self._values.round(3))

    def _default_row(self) -> int:
        return int(np.nan_to_num(self._losses(self.ic), nan=np.inf).argmin())

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each size."""
        return self._frame(1, {self.ic: self._values})

    @takes_titles
    def plot(self, ylab: Any = None, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the criterion against size."""
        if hasattr(ylab, "figure"):  # Axes given first, as to any other plot.
            ylab, ax = None, ylab
        ax = axes(ax)
        dotted_line(ax, self.q, self._values, style, color="black")
        ax.set(
            xticks=self.q, xlabel="Subset size q", ylabel=ylab or _AXIS_LABELS.get(self.ic, self.ic)
        )
        return ax

    def _printout(self) -> list[Block]:
        rows = range(1, len(self.q) + 1)
        stars = ["*" if row == self._default_row() + 1 else " " for row in rows]
        cells = [
            list(map(str, self.q)),
            list(map(literal, self._values.round(3))),
            self.selection,
            stars,
        ]
        table = Table(rows, ["q", self.ic, "selection", " "], cells)
        if table.fits:
            return [table]
        cells = [*cells[:2], stars, self.selection]
        return [Table(rows, ["q", self.ic, " ", "selection"], cells, ends_in_words=True)]


class BootstrapTest(_Forward):
    """The `table` of tests, and the number of variables `nvar` that they accept."""

    def __init__(
        self, task: Task, subsets: list[list[int]], rows: np.ndarray, unique: bool
    ) -> None:
        super().__init__(task, subsets)
        self._statistics, self._p_values = rows.T
        self.nvar: int | None = None
        if self._p_values[-1] >= LEVEL:
            self.nvar = len(subsets[-1])
        elif not unique:
            self.nvar = len(task.names)

    @property
    def table(self) -> pd.DataFrame:
        """One row for each size tested."""
        columns = {
            "Hypothesis": [f"H_0 ({size})" for size in self._sizes],
            "Statistic": self._statistics.round(2),
            "pvalue": self._p_values,
            "Decision": np.where(self._p_values < LEVEL, "Rejected", "Not Rejected"),
        }
        return pd.DataFrame(columns, range(1, len(self._sizes) + 1))

    @property
    def _offered(self) -> list[list[int]]:
        """The subsets tested and, if every test rejected, all the variables."""
        everything = list(range(len(self._task.names)))
        return [*self._subsets, everything] if self.nvar == len(everything) else self._subsets

    def _default_row(self) -> int:
        return len(self._offered) - 1

    def summary(self) -> Overview:
        """Return the tests, and each criterion's winner."""
        return Overview(self, "bootstrap tests")

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each size tested, with its variables."""
        return self._frame(1, {"statistic": self._statistics, "pvalue": self._p_values})

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the p-value against size, with the 5% level."""
        ax = axes(ax)
        dotted_line(ax, self._sizes, self._p_values, style)
        ax.axhline(LEVEL, color=ACCENT, linestyle="--", linewidth=1)
        ax.set(xticks=self._sizes, xlabel="Subset size q", ylabel="p-value", ylim=(-0.03, 1.03))
        return ax

    def _printout(self) -> list[Block]:
        table = self.table
        cells = [
            [cell if isinstance(cell, str) else literal(cell) for cell in table[name]]
            for name in table
        ]
        return [Section("", Prose("*" * 37), Table(list(table.index), list(table.columns), cells))]
