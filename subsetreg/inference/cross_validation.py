"""Cross-validation, with the search repeated inside each fold."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.display.plots import ACCENT, axes, dotted_line, error_curve, plain, takes_titles
from subsetreg.display.printout import Block, Prose, Section, Table, call_block
from subsetreg.display.text import format_column, records_call
from subsetreg.exceptions import collected
from subsetreg.fits.refit import refit
from subsetreg.generalized.step import Stepping, step_again
from subsetreg.inference.procedure import is_stepped, stepping_of
from subsetreg.inference.resampling import (
    SKIPPED,
    Fold,
    RepeatableSearch,
    Replicate,
    Resampled,
    individuals,
    loses_level,
    make_folds,
    read_folds,
    read_groups,
    refuse_penalty,
    replicated,
    resampling_notes,
    unweighted,
)
from subsetreg.inference.scoring import Scoring, read_scoring
from subsetreg.linear.lmsubsets import LmSubsets
from subsetreg.models.base import Model, NoModel
from subsetreg.models.holdout import with_unseen_levels
from subsetreg.parallel import Control, StopCondition, serial_algebra
from subsetreg.results.base import Result, numbers_among
from subsetreg.spaces.solve import read_ridges, with_ridge
from subsetreg.spaces.space import Answer, Goal, Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CrossValidation(Resampled):
    """The `error` of each size and its standard error `se`. Sizes count as in the result's `size`.

    `size` is the smallest within one standard error of the best, `best_size`. `selected_error`
    is the error of choosing by the criterion inside each fold. With a `scoring`, both errors hold
    that score, and `greater_is_better` says which end is best. With a `ridge` there is no
    criterion, and `selected_error` is NaN.
    """

    greater_is_better = False

    def __init__(
        self,
        repeatable: RepeatableSearch,
        replicates: list[Replicate],
        shares: np.ndarray,
        shift: int,
        scoring: Scoring,
    ) -> None:
        super().__init__(repeatable, replicates)
        self.scoring = scoring.name
        self.greater_is_better = scoring.greater_is_better
        folds = [replicate.value for replicate in replicates if replicate.value is not None]
        shares = shares[[replicate.value is not None for replicate in replicates]]
        sizes = sorted({size for errors, _ in folds for size in errors})
        # A fold that lacks a size, as its columns are dependent, stands in its next smaller one.
        table = np.array(
            [[e[max([s for s in e if s <= size] or [min(e)])] for size in sizes] for e, _ in folds]
        )
        self._sizes = np.array(sizes) - shift
        self._errors = shares @ table / shares.sum()
        self._shift = shift
        self._method = repeatable.method
        self._nested = repeatable.nested
        self._timelimit = repeatable.timelimit
        with np.errstate(invalid="ignore"):
            self._ses = table.std(axis=0, ddof=min(1, len(table) - 1)) / np.sqrt(len(table))
        selected = [np.nan if error is None else error for _, error in folds]
        self.selected_error = float(np.average(selected, weights=shares))
        losses = -self._errors if self.greater_is_better else self._errors
        best = int(losses.argmin())
        self.best_size = int(self._sizes[best])
        self.size = int(self._sizes[np.argmax(losses <= losses[best] + self._ses[best])])

    @property
    def ridge(self) -> float:
        """The ridge of the models, or 0."""
        return self._space.model.ridge

    @property
    def error(self) -> pd.Series:
        """The mean held-out score. By default it is the deviance, or mean squared error."""
        return pd.Series(self._errors, pd.Index(self._sizes, name="size"), name="error", copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard error of `error`, from the spread over folds."""
        return pd.Series(self._ses, self.error.index, name="se", copy=True)

    def refit(self, size: int | None = None) -> Any:
        """Fit, on all the rows, the best subset of a size; by default, of the one chosen."""
        size = numbers_among([self.size if size is None else size], self._sizes.tolist(), "size")[0]
        space = self._space.narrowed(size + self._shift)
        repeatable = RepeatableSearch(
            space, self._penalty, self._method, self._nested, self._timelimit
        )
        subsets = repeatable.search(space, [Goal(1, True)]).subsets[0]
        return refit(space.model, space.columns(subsets.masks[-1]))

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each size."""
        return pd.DataFrame(
            {
                "size": self._sizes,
                "error": self._errors,
                "se": self._ses,
                "chosen": self._sizes == self.size,
            }
        )

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the error against size, with the choice marked."""
        ax = axes(ax)
        chosen = self._sizes == self.size
        error_curve(ax, self._sizes, self._errors, self._ses, chosen, style, self.greater_is_better)
        loss = self.scoring or ("squared error" if self._space.model.is_linear else "deviance")
        ax.set(title="Search repeated in each fold", xlabel="size")
        ax.set(ylabel=plain(f"mean held-out {loss}"))
        return ax

    @property
    def _choice_text(self) -> str:
        return f"Size {self.size} is within one standard error of the best, size {self.best_size}."

    def _printout(self) -> list[Block]:
        name = self.scoring or "error"
        table = (
            self.to_frame()
            .assign(chosen=np.where(self._sizes == self.size, "*", ""))
            .set_axis([""] * len(self._sizes))
            .set_axis(["size", name, "se", "chosen"], axis=1)
        )
        if self._penalty is None:
            last = f"The ridge is {self.ridge:g}."
        else:
            last = (
                f"Choosing by {self._criterion_name} in each fold has {name} "
                f"{self.selected_error:.4g}."
            )
        return [call_block(self.call), Table.of(table, 4), Prose(f"{self._choice_text}\n{last}")]


class RidgeValidation(CrossValidation):
    """The errors of several ridges. `ridge` is the one that has the best error at any size.

    `error`, `se`, `size`, `best_size` and `refit` are that ridge's. `errors` and `to_frame` have
    every ridge.
    """

    def __init__(
        self,
        repeatables: list[RepeatableSearch],
        replicates: list[list[Replicate]],
        shares: np.ndarray,
        scoring: Scoring,
    ) -> None:
        """Take a search, and its folds, for each ridge."""
        curves = [
            CrossValidation(repeatable, folds, shares, 0, scoring)
            for repeatable, folds in zip(repeatables, replicates, strict=True)
        ]
        sign = -1 if scoring.greater_is_better else 1
        best = int(np.argmin([(sign * curve._errors).min() for curve in curves]))
        super().__init__(repeatables[best], replicates[best], shares, 0, scoring)
        self._curves = curves

    @property
    def errors(self) -> pd.DataFrame:
        """The errors, with a row for each size and a column for each ridge."""
        return self.to_frame().pivot(index="size", columns="ridge", values="error")

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each ridge and size."""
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

    def _printout(self) -> list[Block]:
        errors = self.errors
        cells = np.reshape(format_column(errors.to_numpy().ravel(), 4, ""), errors.shape)
        chosen = np.outer(errors.index == self.size, errors.columns == self.ridge)
        marked = np.char.add(cells, np.where(chosen, "*", " "))
        heads = [f"{ridge:g} " for ridge in errors.columns]
        table = Table(list(errors.index), heads, marked.T.tolist())
        name = self.scoring or "error"
        return [
            call_block(self.call),
            Section(f"Held-out {name} by size (down) and ridge (across):", table),
            Prose(f"Ridge {self.ridge:g} has the best {name}.\n{self._choice_text}"),
        ]


class StepValidation(Result):
    """`selected_error` is the error of stepping. `size` counts the terms of the fit itself.

    Steps reach one model, so `error`, `se` and `to_frame` have one row.
    """

    def __init__(
        self, fit: Any, replicates: list[Replicate], shares: np.ndarray, scoring: Scoring
    ) -> None:
        used = [replicate.value is not None for replicate in replicates]
        folds = [replicate.value for replicate in replicates if replicate.value is not None]
        self._fit = fit
        self._dropped = fit._model.design.dropped
        self._numbers = np.flatnonzero(used) + 1
        self._errors = np.array([error for error, _ in folds])
        self._terms = [terms for _, terms in folds]
        self.scoring = scoring.name
        self.greater_is_better = scoring.greater_is_better
        self.skipped = used.count(False)
        self.lost_levels = sum(replicate.lost_level for replicate in replicates)
        self.selected_error = float(np.average(self._errors, weights=shares[used]))
        self.size = len(fit._model.design.spec.term_labels)
        self.best_size = self.size

    @property
    def error(self) -> pd.Series:
        """`selected_error`, at the fit's size."""
        return pd.Series([self.selected_error], pd.Index([self.size], name="size"), name="error")

    @property
    def se(self) -> pd.Series:
        """The standard error of `error`, from the spread over folds."""
        count = len(self._errors)
        with np.errstate(invalid="ignore"):
            spread = self._errors.std(ddof=min(1, count - 1))
        return pd.Series([spread / np.sqrt(count)], self.error.index, name="se")

    @property
    def models(self) -> pd.DataFrame:
        """The terms that each fold reached, and their error."""
        columns = {"size": list(map(len, self._terms)), "error": self._errors}
        return pd.DataFrame(
            columns | {"variables": list(map(list, self._terms))},
            pd.Index(self._numbers, name="fold"),
        )

    def refit(self, size: int | None = None) -> Any:
        """Return the fit that `step` reached on all the rows."""
        numbers_among([self.size if size is None else size], [self.size], "size")
        return self._fit

    def to_frame(self) -> pd.DataFrame:
        """Return one row, for the fit's size."""
        return pd.concat([self.error, self.se], axis=1).reset_index().assign(chosen=True)

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw each fold's error, with a line at their mean."""
        ax = axes(ax)
        dotted_line(ax, self._numbers, self._errors, style, linestyle="none")
        ax.axhline(self.selected_error, color=ACCENT, linestyle="--", linewidth=1)
        loss = self.scoring or ("squared error" if self._fit._model.is_linear else "deviance")
        ax.set(title="Steps repeated in each fold", xlabel="fold", ylabel=plain(f"held-out {loss}"))
        return ax

    def _printout(self) -> list[Block]:
        name = self.scoring or "error"
        table = self.models[["size", "error"]].set_axis(["size", name], axis=1).reset_index()
        verdict = (
            f"Stepping in each fold has {name} {self.selected_error:.4g} (standard error "
            f"{self.se.iloc[0]:.2g})."
        )
        return [call_block(self.call), Table.of(table, 4).without_labels(), Prose(verdict)]

    def _notes(self) -> list[str]:
        return super()._notes() + resampling_notes(self.skipped, self.lost_levels, self.scoring)


def _step_one_fold(
    stepping: Stepping, model: Model, scoring: Scoring, timelimit: float | None, fold: Fold
) -> Replicate:
    if not model.can_fit(fold.fitted):
        return SKIPPED
    stop_condition = StopCondition(Control(timelimit))
    with collected():
        try:
            source = stepping.source(model, fold.fitted)
            terms, fit = step_again(source, stepping, stop_condition)
            whole = model.with_design(source.scope_data.design(terms))
            present = np.flatnonzero([name not in source.absent for name in whole.design.labels])
            lost = np.setdiff1d(whole.independent(present), fit.columns)
            error = scoring.on(with_unseen_levels(whole, fold.fitted, fit.columns, lost), fold)(fit)
        except NoModel:
            return SKIPPED
    return Replicate(
        (error, list(map(source.scope_data.label, terms))),
        loses_level(stepping.variables.values(), fold.fitted),
        stop_condition.stopped is not None,
    )


def validate_steps(
    fit: Any,
    control: Control,
    *,
    folds: Any,
    groups: Any,
    scoring: Any,
    greater_is_better: Any,
    penalty: Any,
    rng: Any,
) -> StepValidation:
    """Cross-validate a result of `step`."""
    stepping = stepping_of(fit, penalty, control, "cross_validate")
    model = fit._model
    plan = read_folds(folds, model)
    groups = read_groups(model, groups)
    if (rows := individuals(model)) is not None:
        model = unweighted(model, rows)
        stepping = stepping.take(rows)
        groups = None if groups is None else groups[rows]
    parts = make_folds(plan, model, groups, rng)
    scorer = read_scoring(scoring, greater_is_better, model, parts)
    one_fold = partial(_step_one_fold, stepping, model, scorer, control.timelimit)
    replicates = replicated(one_fold, parts, control, "Cross-validating")
    replicates = scorer.scored(replicates, lambda value: value[0])
    return StepValidation(fit, replicates, np.array([part.share(model) for part in parts]), scorer)


def _one_fold(
    scoring: Scoring, repeatables: list[RepeatableSearch], task: tuple[int, Fold]
) -> Replicate:
    """Return one search's error at each size and, if it has a criterion, at the choice of that."""
    number, fold = task
    repeatable = repeatables[number]

    def errors(space: Space, answer: Answer) -> tuple[dict[int, float], float | None]:
        model = repeatable.space.model
        score = scoring.on(model, fold)

        def error(mask: np.ndarray) -> float:
            columns = space.columns(mask)
            fit = space.model.fit(columns)
            if len(columns) == len(space.owned(mask)):
                return score(fit)
            lost = np.setdiff1d(repeatable.space.columns(mask), columns)
            return scoring.on(with_unseen_levels(model, fold.fitted, columns, lost), fold)(fit)

        by_size = {int(mask.sum()): error(mask) for mask in answer.subsets[0].masks}
        return by_size, None if repeatable.penalty is None else error(answer.subsets[1].masks[0])

    by_criterion = [] if repeatable.penalty is None else [Goal(1, False, repeatable.penalty)]
    return repeatable.attempt(fold.fitted, [Goal(1, True), *by_criterion], errors)


def _scores(value: tuple[dict[int, float], float | None]) -> list[float]:
    by_size, selected = value
    return [score for score in (*by_size.values(), selected) if score is not None]


def _validated(
    repeatables: list[RepeatableSearch], folds: list[Fold], scoring: Scoring, control: Control
) -> list[list[Replicate]]:
    """Return each search's folds. One that any search must skip is skipped by all."""
    tasks = [(number, fold) for number in range(len(repeatables)) for fold in folds]
    done = replicated(partial(_one_fold, scoring, repeatables), tasks, control, "Cross-validating")
    done = scoring.scored(done, _scores)
    failed = np.reshape([one.value is None for one in done], (len(repeatables), len(folds)))
    skipped = failed.any(axis=0)
    if skipped.all():
        ridge = repeatables[failed.sum(axis=1).argmax()].space.model.ridge
        raise ValueError(
            f"ridge contains {ridge:g}, with which too few folds could be fitted and scored to "
            "compare it with the others. Leave it out."
        )
    kept = [
        SKIPPED if skip else one
        for one, skip in zip(done, np.tile(skipped, len(repeatables)), strict=True)
    ]
    return [kept[start : start + len(folds)] for start in range(0, len(kept), len(folds))]


def _read_ridges(ridge: Any, result: Any, penalty: Any) -> list[float]:
    if not isinstance(result, LmSubsets):
        raise TypeError(
            f"ridge goes with a result of lmSubsets, but got {type(result).__name__}. Search with "
            "lmSubsets, or leave ridge out."
        )
    refuse_penalty(penalty)
    return read_ridges(ridge)


def _at_ridge(repeatable: RepeatableSearch, ridge: float) -> RepeatableSearch:
    space = with_ridge(repeatable.space, ridge, spare_row=not repeatable.space.model.ridge)
    return replace(repeatable, space=space, penalty=None)


@serial_algebra
@records_call
def cross_validate(
    result: Any,
    folds: Any = 10,
    rng: Any = None,
    *,
    ridge: Any = None,
    groups: Any = None,
    scoring: Any = None,
    greater_is_better: bool | None = None,
    penalty: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> CrossValidation | StepValidation:
    """Estimate the prediction error of each size, repeating the search inside each fold.

    Cross-validating subsets that were chosen on all the rows would flatter them.

    Parameters
    ----------
    result
        As in `stability`; or a result of `step`, which then steps again in each fold.
    folds : int, array-like of shape (n,), str or splitter
        A number of random folds; each row's fold, given like `groups`; or a scikit-learn splitter,
        such as ``TimeSeriesSplit()``, which is given the rows that the model uses.
    ridge : sequence of float, optional
        For a result of `lmSubsets`, ridges to compare on the same folds, in place of its own.
        0 is least squares. Each fold centres and scales its own columns.
    scoring : {"auc", "accuracy", "brier", "concordance"} or callable, optional
        Takes the deviance's place. A function is called as ``scoring(y, predicted)`` on each
        fold, with ``sample_weight=`` too if it takes that and the rows have weights.
    greater_is_better : bool, optional
        For a function. By default it is found by scoring a good and a bad prediction.
    rng, groups, penalty, timelimit, n_jobs, progress, client
        As in `stability`.

    Returns
    -------
    CrossValidation
        With ``error`` and ``se`` by size, the one-standard-error choice ``size``, and ``refit``.
        ``selected_error`` is the error of choosing by the criterion, or of stepping. With
        `ridge`, they belong to the best one, ``ridge``, and ``errors`` has them all.

    Examples
    --------
    >>> cv = sr.cross_validate(sr.lmSubsets("Fertility ~ .", sr.datasets.load("swiss")), rng=1)
    >>> cv.error.index.tolist()
    [1, 2, 3, 4, 5, 6]
    >>> m = sr.lmSubsets("Fertility ~ .", sr.datasets.load("swiss"))
    >>> sr.cross_validate(m, ridge=[0, 0.1, 10], rng=1).errors.shape
    (6, 3)
    """
    control = Control(timelimit, n_jobs, progress, client)
    ridges = None if ridge is None else _read_ridges(ridge, result, penalty)
    if is_stepped(result):
        return validate_steps(
            result,
            control,
            folds=folds,
            groups=groups,
            scoring=scoring,
            greater_is_better=greater_is_better,
            penalty=penalty,
            rng=rng,
        )
    repeatable = RepeatableSearch.read(result, penalty, control, "cross_validate")
    plan = read_folds(folds, repeatable.space.model)
    repeatable = repeatable.grouped(groups).by_individual()
    model = repeatable.space.model
    parts = make_folds(plan, model, repeatable.groups, rng)
    scorer = read_scoring(scoring, greater_is_better, model, parts)
    repeatables = [repeatable] if ridges is None else [_at_ridge(repeatable, one) for one in ridges]
    replicates = _validated(repeatables, parts, scorer, control)
    shares = np.array([part.share(model) for part in parts])
    if ridges is None:
        return CrossValidation(repeatable, replicates[0], shares, result._uncounted, scorer)
    return RidgeValidation(repeatables, replicates, shares, scorer)
