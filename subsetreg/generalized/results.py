"""The result of bestglm, and its summary."""

from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg.arguments import flag
from subsetreg.criteria import CLASSIC, Penalty
from subsetreg.design.parser import literal
from subsetreg.display.numbers import format_number, format_p_values
from subsetreg.display.plots import axes, error_curve, takes_titles
from subsetreg.display.text import frame_text
from subsetreg.fits.anova import coefficient_table, sequential_table
from subsetreg.generalized.qtables import q_tables
from subsetreg.models.base import FamilyModel
from subsetreg.results.base import Printed, Searched, winners_text
from subsetreg.results.listing import listing
from subsetreg.spaces.goals import Answer, Subsets
from subsetreg.spaces.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Choice(NamedTuple):
    """How the size was chosen. Only cross-validation has a row and errors to give."""

    title: str
    row: int | None
    errors: np.ndarray | None  # by size; in a second row, the sds of the one-sd rule


class Bestglm(Searched):
    """The best subset of each size, and the one chosen among them."""

    def __init__(
        self,
        space: Space,
        answer: Answer,
        IC: str,
        penalty: Penalty | None,
        choice: Choice,
        leaps: bool,
        level: float,
    ) -> None:
        super().__init__(space, answer)
        self._IC = IC
        self._leaps = leaps
        self._level = level
        self._title = choice.title
        self._top = tuple(answer.subsets[1]) if len(answer.subsets) > 1 else None
        self._sds = (
            choice.errors[1] if choice.errors is not None and len(choice.errors) > 1 else None
        )
        self._tabled = True
        if choice.errors is not None:
            self._values = choice.errors[0]
            self._row = choice.row or 0
        elif penalty is not None and IC == "BICq" and penalty.constant in (0, 1):
            self._values = np.full(len(self._masks), np.inf if penalty.constant else -np.inf)
            self._row = len(self._masks) - 1 if penalty.constant else 0
            self._tabled = leaps
        else:
            self._penalty = penalty
            self._values = self._criterion(self._subsets)
            self._row = int(self._values.argmin())

    def _logliks(self, deviances: Any) -> Any:
        model = self._space.model
        with np.errstate(divide="ignore"):
            if model.is_linear:
                return -model.nobs / 2 * np.log(deviances / model.nobs)
            return -model.misfit(deviances) / 2

    def _criterion(self, subsets: Subsets) -> np.ndarray:
        assert self._penalty is not None
        space = self._space
        slopes = subsets.ranks - space.has_intercept
        amounts = self._penalty.amounts(slopes, 0, space.model.nobs, space.available)
        return amounts - 2 * self._logliks(subsets.deviances)

    @cached_property
    def BestModel(self) -> Any:
        """The chosen subset, fitted with statsmodels."""
        return self.refit()

    def _default_row(self) -> int:
        return self._row

    @property
    def _criteria(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([self._IC, *super()._criteria]))

    def _losses(self, criterion: str) -> np.ndarray:
        if criterion == self._IC:  # Its choice need not be its lowest value, as by the one-sd rule.
            return np.where(np.arange(len(self._kept.masks)) == self._row, 0.0, 1.0)
        return super()._losses(criterion)

    def _scores(self) -> dict[str, np.ndarray]:
        scores = {"logLikelihood": self._logliks(self._deviances), self._IC: self._values}
        return scores if self._sds is None else scores | {"sdCV": self._sds}

    @cached_property
    def Subsets(self) -> pd.DataFrame | None:
        """Each size's best subset, with a star on the choice."""
        if not self._tabled:
            return None
        table = pd.DataFrame(self._masks, columns=self._space.names, copy=True)
        if self._space.has_intercept:
            name = "(Intercept)" if self._leaps else "Intercept"
            table.insert(0, name, True, allow_duplicates=True)
        labels = [
            f"{size}{'*' if row == self._row else ' '}" for row, size in enumerate(self._sizes)
        ]
        return pd.concat([table, pd.DataFrame(self._scores())], axis=1).set_axis(labels)

    @cached_property
    def BestModels(self) -> pd.DataFrame | None:
        """The best subsets of any size."""
        if self._top is None:
            return None
        top = Subsets(*self._top)
        table = pd.DataFrame(top.masks, range(1, len(top.masks) + 1), self._space.names, copy=True)
        table.insert(table.shape[1], "Criterion", self._criterion(top), allow_duplicates=True)
        return table

    @property
    def _widths(self) -> list[int]:
        return self._space.model.design.blueprint.widths

    @cached_property
    def _q_tables(self) -> tuple[Any, Any]:
        if max(self._widths) > 1 or not 2 < len(self._masks) == len(self._widths) + 1:
            return None, None
        return q_tables(self._logliks(self._deviances), self._space.model.nobs, self._level)

    @property
    def qTable(self) -> pd.DataFrame | None:
        """The range of q over which BICq chooses each size."""
        return self._q_tables[0]

    @property
    def Bestq(self) -> pd.DataFrame | None:
        """Two choices of q, with the sizes that they select."""
        return self._q_tables[1]

    @property
    def Title(self) -> str:
        """The criterion, and the q for which BICq would agree with it."""
        if self.qTable is None:
            return self._title
        for _, q1, q2, k in self.qTable.itertuples(index=False):
            if k == self._row:
                return f"{self._title}\nBICq equivalent for q in ({literal(q1)}, {literal(q2)})"
        return f"{self._title}\nNo BICq equivalent"

    @property
    def ModelReport(self) -> SimpleNamespace:
        """Facts about the search, under R's names."""
        model = self._space.model
        intercept = self._space.has_intercept
        null = {"Deviance": model.deviance(np.arange(int(intercept))), "DF": model.nobs - intercept}
        return SimpleNamespace(
            NullModel=pd.Series(null),
            LEAPSQ=self._leaps,
            glmQ=not model.is_linear,
            gaussianQ=isinstance(model, FamilyModel) and model.family.name == "gaussian",
            NumDF=pd.Series(self._widths, self._space.names),
            CategoricalQ=max(self._widths) > 1,
            IncludeInterceptQ=intercept,
            Bestk=int(self._sizes[self._row]),
        )

    def to_frame(self) -> pd.DataFrame:
        """Give one row for each size: its log-likelihood, criterion and variables."""
        variables = {"variables": [self._space.members(mask) for mask in self._masks]}
        return pd.DataFrame({"size": self._sizes, "rank": 1} | self._scores() | variables)

    def summary(self, SubsetsQ: bool = False) -> "BestglmSummary":
        """Test the chosen model against the null. The p-value ignores the selection."""
        return BestglmSummary(self, flag(SubsetsQ, "SubsetsQ"))

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the criterion against size, with the choice marked."""
        ax = axes(ax)
        error_curve(ax, self._sizes, self._values, self._sds, self._row, style)
        ax.set(
            title=self._title,
            xlabel="Subset Size",
            ylabel="CV Error" if "CV" in self._IC else self._IC,
        )
        return ax

    def _text(self) -> str:
        return f"{self._fit_text()}\n\nFormula: {self._formula(self._row)}"

    def _fit_text(self) -> str:
        model = self._space.model
        columns = self._space.columns(self._masks[self._row])
        if not len(columns):
            return f"{self.Title}\nBest Model is the null model with no parameters."
        if max(self._widths) > 1 and self._sizes[self._row]:
            return f"{self.Title}\nBest Model:\n{sequential_table(model, columns)}"
        labels = [model.design.labels[j] for j in columns]
        df = model.nobs - len(columns)
        errors = np.sqrt(np.diag(model.vcov(columns)))
        table = coefficient_table(
            labels, model.coef(columns), errors, df if model.has_dispersion else None
        )
        return f"{self.Title}\nBest Model:\n{frame_text(table)}"


class BestglmSummary(Printed):
    """A likelihood-ratio test: `statistic`, its degrees of freedom `parameter`, and `p_value`."""

    def __init__(self, result: Bestglm, with_subsets: bool) -> None:
        from scipy.special import chdtrc

        self._result = result
        self._with_subsets = with_subsets
        null_deviance, null_df = self._rows[0]
        deviance, df = self._rows[1]
        gain = result._logliks(deviance) - result._logliks(null_deviance)
        self.parameter = int(null_df - df)
        self.statistic = max(0.0, float(2 * gain))
        self.p_value = float(chdtrc(self.parameter, self.statistic)) if self.parameter else 1.0

    @cached_property
    def _rows(self) -> list[tuple[float, float]]:
        result = self._result
        row = result._row
        chosen = result._deviances[row], result._space.model.nobs - result._ranks[row]
        return [tuple(result.ModelReport.NullModel), chosen]

    @property
    def table(self) -> pd.DataFrame:
        """The residual degrees of freedom and deviance of the two models."""
        table = pd.DataFrame(self._rows, ["Null Model", "Full Model"], ["deviance", "df"])
        return table[["df", "deviance"]].astype({"df": int})

    @property
    def winners(self) -> pd.DataFrame:
        """By criterion, the winner's size, its rank within that size, and its variables."""
        return self._result._winners(list(dict.fromkeys([self._result._IC, *CLASSIC])))

    def _subsets_text(self, table: pd.DataFrame) -> str:
        space = self._result._space
        listed = listing(space.names, self._result._masks)
        unlisted = np.setdiff1d(np.arange(len(space.names)), listed.positions)
        kept = np.delete(np.arange(table.shape[1]), unlisted + space.has_intercept)
        return frame_text(table.iloc[:, kept]) + listed.note

    def __str__(self) -> str:
        result = self._result
        path = "leaps" if result._leaps else "lm" if result._space.model.is_linear else "glm"
        name = f"{result._IC}-{path}"
        text = f"Fitting algorithm:  {name}\n"
        if self.parameter:
            (p,) = format_p_values([self.p_value], 4)
            text += (
                f"Best Model:\n{frame_text(self.table)}\n\n\tlikelihood-ratio test - GLM\n\n"
                f"data:  H0: Null Model vs. H1: Best Fit {name}\n"
                f"X = {format_number(self.statistic, 5)}, "
                f"df = {self.parameter}, p-value {p if p[0] == '<' else '= ' + p}"
            )
        else:
            text += "Best model is null model!"
        if self._with_subsets and result.Subsets is not None:
            text += f"\n\nBest subsets:\n{self._subsets_text(result.Subsets)}"
        value = format_number(result._values[result._row])
        return f"{text}\n\nSearched by {result._title}: {value}{winners_text(self.winners)}"
