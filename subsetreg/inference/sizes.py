"""The result of cross-validation: the prediction error of each size."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.display.calls import call_section
from subsetreg.display.plots import axes, error_curve, plain, takes_titles
from subsetreg.display.text import frame_text
from subsetreg.fits.refitting import refit
from subsetreg.inference.resampling import Replicate, Resampled, Study
from subsetreg.inference.scoring import Scoring
from subsetreg.results.base import numbers_among
from subsetreg.spaces.goals import Goal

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
        self._timelimit = study.timelimit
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
        study = Study(space, self._penalty, self._method, self._nested, self._timelimit)
        subsets = study.search(space, [Goal(1, True)]).subsets[0]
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

    @property
    def _choice_text(self) -> str:
        return f"Size {self.size} is within one standard error of the best, size {self.best_size}."

    def _text(self) -> str:
        name = self.scoring or "error"
        table = (
            self.to_frame()
            .assign(chosen=np.where(self._sizes == self.size, "*", ""))
            .set_axis([""] * len(self._sizes))
            .set_axis(["size", name, "se", "chosen"], axis=1)
        )
        text = f"{call_section(self.call)}\n\n{frame_text(table, 4)}\n\n{self._choice_text}"
        if self._penalty is None:
            return f"{text}\nThe ridge is {self.ridge:g}."
        return (
            f"{text}\nChoosing by {self._criterion_name} in each fold has {name} "
            f"{self.selected_error:.4g}."
        )
