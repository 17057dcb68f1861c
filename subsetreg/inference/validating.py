"""Prediction error by size, with the search repeated inside each fold."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.display.calls import call_section, records_call
from subsetreg.display.plots import axes, error_curve, plain, takes_titles
from subsetreg.display.text import frame_text
from subsetreg.fits.refitting import refit
from subsetreg.inference.folds import Fold, make_folds, read_folds
from subsetreg.inference.scoring import Scoring, read_scoring
from subsetreg.inference.stepped import StepValidation, is_stepped, validate_steps
from subsetreg.inference.study import Replicate, Resampled, Study
from subsetreg.parallel import Control, serial_algebra
from subsetreg.results.base import numbers_among
from subsetreg.spaces.goals import Answer, Goal
from subsetreg.spaces.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CrossValidation(Resampled):
    """The `error` of each size and its standard error `se`. Sizes count as in the result's `size`.

    `size` is the smallest within one standard error of the best, `best_size`. `selected_error`
    is the error of choosing by the criterion inside each fold. With a `scoring`, both errors hold
    that score, and `greater_is_better` says which end is best.
    """

    greater_is_better = False

    def __init__(
        self,
        study: Study,
        replicates: list[Replicate],
        shares: np.ndarray,
        shift: int,
        scoring: Scoring,
    ) -> None:
        super().__init__(study, replicates)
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
        self._method = study.method
        self._nested = study.nested
        with np.errstate(invalid="ignore"):
            self._ses = table.std(axis=0, ddof=min(1, len(table) - 1)) / np.sqrt(len(table))
        self.selected_error = float(np.average([selected for _, selected in folds], weights=shares))
        losses = -self._errors if self.greater_is_better else self._errors
        best = int(losses.argmin())
        self.best_size = int(self._sizes[best])
        self.size = int(self._sizes[np.argmax(losses <= losses[best] + self._ses[best])])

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
        size = (
            numbers_among([self.size if size is None else size], self._sizes.tolist(), "size")[0]
            + self._shift
        )
        space = self._space.narrowed(size)
        subsets = (
            Study(space, self._penalty, self._method, self._nested, None)
            .search(space, [Goal(1, True)])
            .subsets[0]
        )
        return refit(space.model, space.columns(subsets.masks[-1]))

    def to_frame(self) -> pd.DataFrame:
        """Give one row for each size."""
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

    def _text(self) -> str:
        name = self.scoring or "error"
        table = (
            self.to_frame()
            .assign(chosen=np.where(self._sizes == self.size, "*", ""))
            .set_axis([""] * len(self._sizes))
            .set_axis(["size", name, "se", "chosen"], axis=1)
        )
        return (
            f"{call_section(self.call)}\n\n{frame_text(table, 4)}\n\nSize {self.size} is within one standard "
            f"error of the best, size {self.best_size}.\nChoosing by {self._criterion_name} in each fold "
            f"has {name} {self.selected_error:.4g}."
        )


def _one_fold(scoring: Scoring, study: Study, fold: Fold) -> Replicate:
    def errors(space: Space, answer: Answer) -> tuple[dict[int, float], float]:
        score = scoring.on(study.space.model, fold)

        def error(mask: np.ndarray) -> float:
            return score(space.model.fit(space.columns(mask)))

        by_size, selected = answer.subsets
        return {int(mask.sum()): error(mask) for mask in by_size.masks}, error(selected.masks[0])

    return study.attempt(fold.fitted, [Goal(1, True), Goal(1, False, study.penalty)], errors)


@serial_algebra
@records_call
def cross_validate(
    result: Any,
    folds: Any = 10,
    rng: Any = None,
    *,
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
    scoring : {"auc", "accuracy"} or callable, optional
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
        ``selected_error`` is the error of choosing by the criterion, or of stepping.

    Examples
    --------
    >>> cv = sr.cross_validate(sr.lmSubsets("Fertility ~ .", sr.datasets.load("swiss")), rng=1)
    >>> cv.error.index.tolist()
    [1, 2, 3, 4, 5, 6]
    """
    control = Control(timelimit, n_jobs, progress, client)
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
    study = Study.read(result, penalty, control, "cross_validate")
    plan = read_folds(folds, study.space.model)
    study = study.grouped(groups).by_individual()
    model = study.space.model
    parts = make_folds(plan, model, study.groups, rng)
    scorer = read_scoring(scoring, greater_is_better, model, parts)
    replicates = study.replicate(partial(_one_fold, scorer), parts, control, "Cross-validating")
    replicates = scorer.scored(replicates, lambda value: [*value[0].values(), value[1]])
    shares = np.array([part.share(model) for part in parts])
    return CrossValidation(study, replicates, shares, result._uncounted, scorer)
