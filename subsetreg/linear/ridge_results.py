"""The result of lmSubsets with a ridge."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from subsetreg.display.numbers import ranges
from subsetreg.display.plots import ACCENT, takes_titles
from subsetreg.fits.anova import explained
from subsetreg.linear.results import LmSubsets
from subsetreg.models.ridge import RidgeModel, Shrunk, no_criterion

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class RidgeSubsets(LmSubsets):
    """The subsets of each size with the lowest loss: the RSS plus a ridge's penalty.

    `deviance` is that loss, and `rss` the RSS alone. Coefficients and predictions are the ridge
    fit's. No information criterion applies, so a method that needs one subset needs a `size`.
    """

    _LOSS = "loss"

    @cached_property
    def _fits(self) -> list[Shrunk]:
        model = self._space.model
        assert isinstance(model, RidgeModel)
        return [model.shrunk(self._space.columns(mask)) for mask in self._masks]

    @property
    def _rss(self) -> np.ndarray:
        return np.array([fit.rss for fit in self._fits])

    @property
    def rss(self) -> np.ndarray:
        """The residual sums of squares by rank and size, without the penalty."""
        return np.append(self._rss, np.nan)[self._grid(self.nvar).T]

    def _fit_columns(self) -> dict[str, np.ndarray]:
        return {self._LOSS: self._deviances, "RSS": self._rss}

    def _sigmas(self) -> np.ndarray:
        return np.sqrt([fit.variance for fit in self._fits])

    def _statistics(self) -> dict[str, np.ndarray]:
        model = self._space.model
        constant = int(self._space.has_intercept)
        null = model.deviance(np.arange(constant))
        null = null if null > model.noise else np.nan
        return self._fit_columns() | {
            "edf": np.array([fit.df for fit in self._fits]),
            "sigma": self._sigmas(),
            "R2": explained(self._rss, null, self._ranks - constant),
        }

    # Information criteria

    @property
    def _criteria(self) -> tuple[str, ...]:
        return ()

    @property
    def _summarised(self) -> tuple[str, ...]:
        return ()

    def _classic_criteria(self) -> dict[str, np.ndarray]:
        return {}

    def _criterion(self, penalty: Any) -> NoReturn:
        raise no_criterion("This needs a criterion such as AIC or BIC")

    def _named_row(self, size: str) -> NoReturn:
        raise no_criterion(f"size is {size!r}")

    def _default_row(self) -> int:
        if len(self.size) > 1:
            raise no_criterion(f"This needs one of the sizes {ranges(self.size.tolist())}")
        return 0

    # Display

    @property
    def _searched_by(self) -> str:
        return f"{super()._searched_by}\n{self._definition}"

    @property
    def _definition(self) -> str:
        return f"(loss = RSS + {self.ridge:g} * sum of squared coefficients of unit-length columns)"

    def _notes(self) -> list[str]:
        return [self._definition, *super()._notes()]

    @takes_titles
    def plot(self, penalty: Any = None, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the loss against size, and in red the RSS of each size's best subset."""
        if hasattr(penalty, "figure"):  # Axes given first, as to any other plot.
            penalty, ax = None, penalty
        if penalty is not None:
            self._criterion(penalty)
        drawn: Axes = super().plot(None, ax=ax, **{"label": "loss: RSS + penalty"} | style)
        leaders = self._best == 1
        drawn.plot(self._sizes[leaders], self._rss[leaders], ".--", color=ACCENT, label="RSS")
        drawn.set(title=f"All subsets, ridge = {self.ridge:g}", ylabel="sum of squares")
        drawn.legend(frameon=False)
        return drawn
