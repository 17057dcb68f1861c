"""bestglm (McLeod and Xu 2010), and its results."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, flag, real_number, shown, whole_number
from subsetreg.criteria import CLASSIC, TUNED, Penalty
from subsetreg.design.build import from_formula, from_matrix
from subsetreg.design.frames import Table
from subsetreg.design.matrix import Design
from subsetreg.design.parser import literal
from subsetreg.design.rows import RowOptions
from subsetreg.design.variables import Block
from subsetreg.display import printout
from subsetreg.display.plots import axes, error_curve, takes_titles
from subsetreg.display.printout import Code, Prose, Section, remark
from subsetreg.display.text import format_number, format_p_values, records_call
from subsetreg.exceptions import SearchWarning, warn
from subsetreg.families.family import Family
from subsetreg.fits.printing import coefficient_table, sequential_table
from subsetreg.generalized.cv import Scheme, leave_one_out, oneSDRule
from subsetreg.models.base import FamilyModel
from subsetreg.models.glm import model_for
from subsetreg.models.holdout import Holdout
from subsetreg.parallel import Control, Progress, StopCondition, Stopped, StopReason, serial_algebra
from subsetreg.random.stream import as_stream
from subsetreg.results.base import Printed, Searched, winners_blocks
from subsetreg.results.submodel import listing
from subsetreg.search.stepwise import METHODS
from subsetreg.spaces.diagnostics import warn_of_dependence, warn_of_fits
from subsetreg.spaces.solve import search_with_winners
from subsetreg.spaces.space import EXACT, Answer, Goal, Space, Subsets
from subsetreg.spaces.terms import TermSpace, term_space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


AFTER_INTERRUPT = 1.0  # Seconds of cross-validation, so that a size can still be chosen.


def q_tables(logliks: np.ndarray, rows: int, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return qTable and Bestq from the highest log-likelihood of each size."""
    from scipy.special import chdtri

    sizes = np.arange(len(logliks))
    steps = sizes[:, None] - sizes
    slopes = (logliks[:, None] - logliks) / np.where(steps, steps, 1)
    above = np.where(steps > 0, slopes, np.inf).min(axis=1)
    below = np.where(steps < 0, slopes, -np.inf).max(axis=1)
    with np.errstate(over="ignore"):  # In this form, tiny values round to 0 as they do in R.
        q1, q2 = (1 - 1 / (1 + np.exp(np.log(rows) / 2 - slope)) for slope in (above, below))
    table = pd.DataFrame({"LogL": logliks, "q1": q1, "q2": q2, "k": sizes})[q1 < q2]

    below[-1] = 0
    critical = chdtri(1, 1 - level)
    first = np.flatnonzero((below < above) & (2 * above >= critical))[-1]
    second = np.where(2 * below < critical, above - below, -np.inf).argmax()
    chosen = [first, second]
    best = pd.DataFrame(
        {"q1": q1[chosen], "q2": q2[chosen], "selected k": chosen}, ["BICq1", "BICq2"]
    )
    return table.set_axis(range(1, len(table) + 1)), best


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
            return -model.neg2_loglike(deviances) / 2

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
        return self._space.model.design.spec.widths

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
        """Return one row for each size: its log-likelihood, criterion and variables."""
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

    def _printout(self) -> list[printout.Block]:
        formula = Code(f"Formula: {self._formula(self._row)}", indent=0)
        return [Section("", Prose(self.Title), self._fit_block()), formula]

    def _fit_block(self) -> printout.Block:
        model = self._space.model
        columns = self._space.columns(self._masks[self._row])
        if not len(columns):
            return Prose("Best Model is the null model with no parameters.")
        if max(self._widths) > 1 and self._sizes[self._row]:
            return Section("Best Model:", sequential_table(model, columns))
        labels = [model.design.labels[j] for j in columns]
        df = model.nobs - len(columns)
        errors = np.sqrt(np.diag(model.vcov(columns)))
        table = coefficient_table(
            labels, model.coef(columns), errors, df if model.has_dispersion else None
        )
        return Section("Best Model:", printout.Table.of(table))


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

    def _subsets_block(self, table: pd.DataFrame) -> Section:
        space = self._result._space
        listed = listing(space.names, self._result._masks)
        unlisted = np.setdiff1d(np.arange(len(space.names)), listed.positions)
        kept = np.delete(np.arange(table.shape[1]), unlisted + space.has_intercept)
        return Section("Best subsets:", printout.Table.of(table.iloc[:, kept]), remark(listed.note))

    def _printout(self) -> list[printout.Block]:
        result = self._result
        path = "leaps" if result._leaps else "lm" if result._space.model.is_linear else "glm"
        name = f"{result._IC}-{path}"
        algorithm = Prose(f"Fitting algorithm:  {name}")
        blocks: list[printout.Block] = [Section("", algorithm, Prose("Best model is null model!"))]
        if self.parameter:
            (p,) = format_p_values([self.p_value], 4)
            test = (
                f"data:  H0: Null Model vs. H1: Best Fit {name}\n"
                f"X = {format_number(self.statistic, 5)}, "
                f"df = {self.parameter}, p-value {p if p[0] == '<' else '= ' + p}"
            )
            blocks = [
                Section("", algorithm, Section("Best Model:", printout.Table.of(self.table))),
                Prose("\tlikelihood-ratio test - GLM"),
                Prose(test),
            ]
        if self._with_subsets and result.Subsets is not None:
            blocks.append(self._subsets_block(result.Subsets))
        value = format_number(result._values[result._row])
        searched = Prose(f"Searched by {result._title}: {value}")
        return [*blocks, searched, *winners_blocks(self.winners)]


@serial_algebra
@records_call
def bestglm(
    Xy: Any,
    family: Any = "gaussian",
    IC: str = "BIC",
    t: Any = "default",
    CVArgs: Any = "default",
    qLevel: float = 0.99,
    TopModels: int = 5,
    method: str = "exhaustive",
    intercept: bool = True,
    weights: Any = None,
    nvmax: Any = "default",
    RequireFullEnumerationQ: bool = False,
    *,
    data: Any = None,
    offset: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: Any = None,
    timelimit: float | None = None,
    client: Any = None,
) -> Bestglm:
    """Find the best subset of a generalised linear model's inputs, however many there are.

    Parameters
    ----------
    Xy : DataFrame or str
        The inputs and then the response, or a formula with `data`. A factor is one input. For
        the binomial, the last two columns may count successes and failures.
    family : str or statsmodels family
        As in `glm`.
    IC : {"BIC", "AIC", "BICg", "BICq", "LOOCV", "CV"}
    t : float
        g of BICg (default 1), q of BICq (0.25), or the draws of delete-d cross-validation (1000).
    CVArgs : dict
        ``dict(Method=, K=, REP=)``, with Method "HTF", "DH", or "d" for which K is d.
    qLevel : float
        The level of the chi-squared test behind ``Bestq``.
    TopModels : int
        How many subsets ``BestModels`` lists.
    method : {"exhaustive", "backward", "forward", "seqrep"}
        Matters only for least squares with one column for each input.
    intercept : bool
    weights, offset : array-like of shape (n,), optional
    nvmax : int
        The largest number of inputs.
    RequireFullEnumerationQ : bool
        Changes only labels, and overrides `method`: the search is exact either way.
    rng : int, RRandom or numpy.random.Generator, optional
        By default, the stream of `set_seed`.
    data, n_jobs, progress, timelimit, client
        As in `lmSubsets`. With cross-validation, the search gets half of the time limit. Sizes
        that are not validated by its end have no error, and are not chosen.

    Returns
    -------
    Bestglm
        With ``BestModel``, ``Subsets``, ``BestModels``, ``Title``, ``qTable``, ``Bestq`` and
        ``ModelReport``.

    Examples
    --------
    >>> m = sr.bestglm(sr.datasets.load("SAheart"), family="binomial")
    >>> list(m.BestModel.params.index)
    ['(Intercept)', 'tobacco', 'ldl', 'famhistPresent', 'typea', 'age']
    """
    control = Control(timelimit, n_jobs, progress, client)
    if isinstance(Xy, str) and hasattr(family, "columns"):
        raise TypeError("The second argument of bestglm is family. Pass the frame as data=.")
    family = Family.read(family)
    IC = choice(IC, "IC", [*CLASSIC, *TUNED, "LOOCV", "CV"])
    method = choice(method, "method", METHODS, partial=True)
    top = whole_number(TopModels, "TopModels")
    level = real_number(qLevel, "qLevel", 0, 1, strict=True)
    penalty = _penalty(IC, t)
    options = RowOptions(
        None, weights, offset, announce_missing=True, drop_weightless=True, all_dummies=True
    )
    design = _design(Xy, data, family, options, intercept)
    nmax = None if _is_default(nvmax) else whole_number(nvmax, "nvmax")
    space = _space(design, family, nmax, n_jobs)
    single = max(design.spec.widths) == 1
    leaps = (
        family.is_linear and single and not flag(RequireFullEnumerationQ, "RequireFullEnumerationQ")
    )
    if penalty is None and (nmax is not None or not design.spec.intercept):
        culprit = "nvmax" if nmax is not None else "intercept=False"
        raise ValueError(
            f"IC={IC!r} cannot be combined with {culprit}. Leave it out, or use another IC."
        )
    scheme = _scheme(CVArgs, t, space.model.nobs) if IC == "CV" else None
    stream = as_stream(rng)
    extreme = penalty is not None and IC == "BICq" and penalty.constant in (0, 1)

    goals = [Goal(1, True, None if extreme else penalty)]
    top = min(top, 2 ** len(space.names) - 1)
    if penalty is not None and not extreme and top > 1:
        goals.append(Goal(top, False, penalty))
    if extreme and not leaps:
        answer = _without_search(space, full=penalty is not None and penalty.constant == 1)
    else:
        share = replace(control, timelimit=max(control.time_left / 2, 1e-9))
        answer = search_with_winners(
            space,
            goals,
            share if penalty is None else control,
            method if leaps and method != "exhaustive" else EXACT,
            nested=TopModels == 1,
            cures="lower nvmax, or use glmSelect, which needs only the best size",
        )

    if penalty is None:
        if answer.stopped == StopReason.INTERRUPT:
            control = replace(control, timelimit=AFTER_INTERRUPT)
        chosen, complete = _cross_validated(space, answer.subsets[0], scheme, stream, control)
        if not complete:
            answer = answer._replace(optimal=False, gap=np.inf)
    else:
        tuning = f"({IC[-1]} = {literal(penalty.constant)})" if IC in TUNED else ""
        chosen = Choice(IC + tuning, None, None)
    return Bestglm(space, answer, IC, penalty, chosen, leaps, level)


def _is_default(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "default")


def _penalty(IC: str, t: Any) -> Penalty | None:
    if IC == "BICg":
        return Penalty(IC, 1.0 if _is_default(t) else real_number(t, "t, the g of BICg,"))
    if IC == "BICq":
        return Penalty(IC, 0.25 if _is_default(t) else real_number(t, "t, the q of BICq,", 0, 1))
    return Penalty(IC) if IC in CLASSIC else None


def _scheme(given: Any, t: Any, rows: int) -> Scheme:
    if _is_default(given):
        return Scheme.read("d", None, 1000 if _is_default(t) else whole_number(t, "t"), rows, "d")
    if not isinstance(given, Mapping) or set(given) != {"Method", "K", "REP"}:
        raise ValueError(
            f"CVArgs must have just Method, K and REP, as in dict(Method='HTF', K=10, REP=1), "
            f"but is {shown(given)}."
        )
    return Scheme.read(given["Method"], given["K"], given["REP"], rows)


def _design(Xy: Any, data: Any, family: Family, options: RowOptions, intercept: bool) -> Design:
    if isinstance(Xy, str):
        return from_formula(Xy, data, options, intercept=intercept)
    if data is not None:
        raise TypeError("data goes with a formula. Pass the frame as Xy alone, or a formula as Xy.")
    table = Table(Xy, "Xy")
    names = table.names
    for name in names:
        table.check_distinct(name)
    last = table[names[-1]] if names else None  # Reading a lone column tells of a wrong separator.
    if len(names) < 2:
        raise ValueError(f"Xy has the columns {names}. It needs inputs, and then the response.")
    values = np.unique(last[np.isfinite(last)]) if isinstance(last, np.ndarray) else np.empty(0)
    if family.name != "binomial" or np.isin(values, [0, 1]).all():
        return from_matrix(table, names[-1], options, intercept=intercept)
    if len(values) <= 2 or len(names) < 3 or not isinstance(table[names[-2]], np.ndarray):
        raise ValueError(
            f"The response {names[-1]!r} has values such as {values[~np.isin(values, [0, 1])][0]:g}, "
            "and family 'binomial' needs 0 and 1, two categories, or two last columns of counts. "
            "Recode it, or use a formula such as 'cbind(S, F) ~ .'."
        )
    counts = Block(np.column_stack([table.numbers(n) for n in names[-2:]]), names[-2:])
    table.names = names[:-2]
    return from_matrix(
        table, counts, options, intercept=intercept, label=f"cbind({', '.join(names[-2:])})"
    )


def _space(design: Design, family: Family, nmax: int | None, n_jobs: int | None) -> TermSpace:
    ones = (design.x == 1).all(axis=0) if isinstance(design, Design) else np.zeros(1, bool)
    if design.spec.intercept and ones[1:].any():
        raise ValueError(
            f"The input {design.labels[ones[1:].argmax() + 1]!r} is a column of ones, which repeats "
            "the intercept. Drop it, or pass intercept=False."
        )
    space = term_space(model_for(design, family, n_jobs), sizes=(None, nmax))
    space.full_rank = space.baselines is None
    return space


def _without_search(space: TermSpace, full: bool) -> Answer:
    mask = np.full(len(space.names), full)
    columns = space.columns(mask)
    only = Subsets(mask[None], np.array([len(columns)]), np.array([space.model.deviance(columns)]))
    answer = Answer([only], True, 0.0)
    warn_of_dependence(space)
    warn_of_fits(space, answer, Control())
    return answer


def _cross_validated(
    space: TermSpace, subsets: Subsets, scheme: Scheme | None, stream: Any, control: Control
) -> tuple[Choice, bool]:
    """Choose among the sizes that there is time to validate, and return whether that was all."""
    model = space.model
    assert isinstance(model, FamilyModel)
    scores: list[np.ndarray] = []
    stop_condition = StopCondition(control)
    count = len(subsets.masks)
    bar = Progress(control.progress, "Cross-validating", count)
    with stop_condition.catching_interrupt(), bar, suppress(Stopped), stop_condition.polled():
        for mask in subsets.masks:
            bar.show(len(scores))
            holdout = Holdout(model, space.columns(mask), control.n_jobs, stop_condition)
            scores.append(scheme.run(holdout, stream) if scheme else leave_one_out(holdout))
    if stop_condition.stopped and len(scores) < count:
        validated = f"up to size {subsets.sizes[len(scores) - 1]}" if scores else "no size"
        warn(
            f"The cross-validation {stop_condition.stopped.value}. It validated {validated}, so no model of "
            f"more than {subsets.sizes[max(len(scores) - 1, 0)]} inputs can be chosen. Allow more "
            "time, make fewer repetitions, or use an information criterion.",
            SearchWarning,
        )
    table = np.full((2, count), np.nan)
    table[:, : len(scores)] = np.transpose(scores).reshape(2, -1)
    by_rule = scheme is not None and scheme.method == "HTF"
    row = 0
    if scores:
        row = oneSDRule(scores) - 1 if by_rule else int(table[0, : len(scores)].argmin())
    title = scheme.title if scheme else "LOOCV"
    return Choice(title, row, table[: 1 + by_rule]), len(scores) == count
