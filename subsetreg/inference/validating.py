"""Prediction error by size, with the search repeated inside each fold."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import whole_number
from subsetreg.display.calls import call_section, records_call
from subsetreg.display.plots import axes, error_curve
from subsetreg.display.text import frame_text
from subsetreg.fits.refitting import refit
from subsetreg.inference.study import Replicate, Resampled, Study
from subsetreg.parallel import Control, serial_algebra
from subsetreg.random.stream import as_stream
from subsetreg.results.subsets import numbers_among
from subsetreg.spaces.goals import Answer, Goal
from subsetreg.spaces.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CrossValidation(Resampled):
    """The `error` of each size and its standard error `se`. Sizes count as in the result's `size`.

    `size` is the smallest within one standard error of the best, `best_size`. `selected_error`
    is the error of choosing by the criterion inside each fold.
    """

    def __init__(
        self, study: Study, replicates: list[Replicate], shares: np.ndarray, shift: int
    ) -> None:
        super().__init__(study, replicates)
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
        best = int(self._errors.argmin())
        self.best_size = int(self._sizes[best])
        self.size = int(
            self._sizes[np.argmax(self._errors <= self._errors[best] + self._ses[best])]
        )

    @property
    def error(self) -> pd.Series:
        """The mean held-out deviance: for least squares, the mean squared error."""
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

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the error against size, with the choice marked."""
        error_curve(
            ax := axes(ax), self._sizes, self._errors, self._ses, self._sizes == self.size, style
        )
        loss = "squared error" if self._space.model.is_linear else "deviance"
        ax.set(title="Search repeated in each fold", xlabel="size", ylabel=f"mean held-out {loss}")
        return ax

    def _text(self) -> str:
        table = (
            self.to_frame()
            .assign(chosen=np.where(self._sizes == self.size, "*", ""))
            .set_axis([""] * len(self._sizes))
        )
        return (
            f"{call_section(self.call)}\n\n{frame_text(table, 4)}\n\nSize {self.size} is within one standard "
            f"error of the best, size {self.best_size}.\nChoosing by {self._criterion_name} in each fold "
            f"has error {self.selected_error:.4g}."
        )


def _one_fold(study: Study, held: np.ndarray) -> Replicate:
    model = study.space.model

    def errors(space: Space, answer: Answer) -> tuple[dict[int, float], float]:
        def error(mask: np.ndarray) -> float:
            return model.held_out_loss(space.model.fit(space.columns(mask)), held)

        by_size, selected = answer.subsets
        return {int(mask.sum()): error(mask) for mask in by_size.masks}, error(selected.masks[0])

    return study.attempt(
        np.setdiff1d(study.rows, held), [Goal(1, True), Goal(1, False, study.penalty)], errors
    )


@serial_algebra
@records_call
def cross_validate(
    result: Any,
    folds: int = 10,
    rng: Any = None,
    *,
    penalty: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> CrossValidation:
    """Estimate the prediction error of each size, repeating the search inside each fold.

    Cross-validating subsets that were chosen on all the rows would flatter them.

    Parameters
    ----------
    folds : int
    result, rng, penalty, timelimit, n_jobs, progress, client
        As in `stability`.

    Returns
    -------
    CrossValidation
        With ``error`` and ``se`` by size, the one-standard-error choice ``size``, and ``refit``.

    Examples
    --------
    >>> cv = sr.cross_validate(sr.lmSubsets("Fertility ~ .", sr.datasets.load("swiss")), rng=1)
    >>> cv.error.index.tolist()
    [1, 2, 3, 4, 5, 6]
    """
    control = Control(timelimit, n_jobs, progress, client)
    study = Study.read(result, penalty, control, "cross_validate").by_individual()
    rows = study.rows
    units = study.units
    total = int(units.max()) + 1
    count = whole_number(folds, "folds", 2, total)
    fold = as_stream(rng)._samples(total, total, 1)[0][units] % count
    replicates = study.replicate(
        _one_fold, [rows[fold == j] for j in range(count)], control, "Cross-validating"
    )
    model = study.space.model
    # The loss of whole groups is a mean over their rows, and any other a weighted mean.
    shares = np.bincount(fold, model.weights[rows] if model.clusters is None else None)
    return CrossValidation(study, replicates, shares, result._uncounted)
