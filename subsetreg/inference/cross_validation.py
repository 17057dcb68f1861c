"""The prediction error of `step`, with the steps taken again inside each fold."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.display.calls import call_section
from subsetreg.display.plots import ACCENT, axes, dotted_line, plain, takes_titles
from subsetreg.display.text import frame_text
from subsetreg.exceptions import collected
from subsetreg.generalized.step import step_again
from subsetreg.generalized.stepping import Stepping
from subsetreg.inference.folds import Fold, make_folds, read_folds
from subsetreg.inference.resampling import (
    SKIPPED,
    Replicate,
    loses_level,
    replicated,
    resampling_notes,
)
from subsetreg.inference.scoring import Scoring, read_scoring
from subsetreg.inference.units import individuals, read_groups, unweighted
from subsetreg.models.base import Model, NoModel
from subsetreg.models.unseen import with_unseen_levels
from subsetreg.parallel import Control
from subsetreg.results.base import Result, numbers_among
from subsetreg.search.watch import Watch

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        self.size = len(fit._model.design.blueprint.term_labels)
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
        """Give the fit that `step` reached on all the rows."""
        numbers_among([self.size if size is None else size], [self.size], "size")
        return self._fit

    def to_frame(self) -> pd.DataFrame:
        """Give one row, for the fit's size."""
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

    def _text(self) -> str:
        name = self.scoring or "error"
        table = self.models[["size", "error"]].set_axis(["size", name], axis=1).reset_index()
        return (
            f"{call_section(self.call)}\n\n{frame_text(table.set_axis([''] * len(table)), 4)}\n\n"
            f"Stepping in each fold has {name} {self.selected_error:.4g} (standard error "
            f"{self.se.iloc[0]:.2g})."
        )

    def _notes(self) -> list[str]:
        return super()._notes() + resampling_notes(self.skipped, self.lost_levels, self.scoring)


def _step_one_fold(
    stepping: Stepping, model: Model, scoring: Scoring, timelimit: float | None, fold: Fold
) -> Replicate:
    if not model.can_fit(fold.fitted):
        return SKIPPED
    watch = Watch(Control(timelimit))
    with collected():
        try:
            source = stepping.source(model, fold.fitted)
            terms, fit = step_again(source, stepping, watch)
            whole = model.like(source.stock.design(terms))
            present = np.flatnonzero([name not in source.absent for name in whole.design.labels])
            lost = np.setdiff1d(whole.independent(present), fit.columns)
            error = scoring.on(with_unseen_levels(whole, fold.fitted, fit.columns, lost), fold)(fit)
        except NoModel:
            return SKIPPED
    return Replicate(
        (error, list(map(source.stock.label, terms))),
        loses_level(stepping.variables.values(), fold.fitted),
        watch.stopped is not None,
    )


def is_stepped(result: Any) -> bool:
    """Tell a result of `step` from anything else."""
    return "_anova" in getattr(result, "__dict__", {})


def _stepping_of(fit: Any, penalty: Any, control: Control) -> Stepping:
    stepping = vars(fit).get("_stepping")
    if stepping is None:
        raise ValueError(
            "This result of step does not hold its scope: its data were removed, or an earlier "
            "release stored it. Run step again, and pass what it returns."
        )
    if penalty is not None:
        raise ValueError(
            f"penalty is {penalty!r}, but a result of step is ranked by its own k. Give k to step."
        )
    if stepping.stopped and control.timelimit is None:
        raise ValueError(
            "step was stopped early, and cross_validate would run it again. Give timelimit= for "
            "each fold, or use a smaller scope."
        )
    return stepping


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
    stepping = _stepping_of(fit, penalty, control)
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
