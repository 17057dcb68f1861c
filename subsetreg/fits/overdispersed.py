"""Negative binomial and quasi fits on statsmodels."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.fits.glm import GeneralizedFit
from subsetreg.fits.glm_results import LikelihoodResults
from subsetreg.fits.printing import family_text
from subsetreg.models.negative_binomial import NegativeBinomialModel
from subsetreg.models.quasi import QuasiModel


class _ThetaResults(LikelihoodResults):
    """The results at an estimated theta, which criteria count."""

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        return super().info_criteria(crit, scale, dk_params + 1)


class NegativeBinomialFit(GeneralizedFit):
    """A statsmodels GLM fit at its `theta`, which is infinite at the Poisson limit."""

    _WITHOUT_ROWS = (*GeneralizedFit._WITHOUT_ROWS, "_estimated")

    def _likelihood(self) -> LikelihoodResults:
        model = self._model
        self._estimated = isinstance(model, NegativeBinomialModel)
        if not self._estimated:
            return super()._likelihood()
        held = model.at_theta(model.theta_of(model.fit(self._columns)))
        return _ThetaResults(held, self._columns, self._frame(), self._has_intercept)

    @property
    def theta(self) -> float:
        """The variance is mean + mean² / theta. Its inverse is statsmodels' alpha."""
        return getattr(self._family, "theta", np.inf)

    @property
    def _family_text(self) -> str:
        return "negative.binomial" + ("" if self._estimated else f"({self.theta:.7g})")

    def _notes(self) -> list[str]:
        origin = "estimated" if self._estimated else "given"
        return [f"Theta: {self.theta:.5g} ({origin})", *super()._notes()]


class _QuasiResults(LikelihoodResults):
    """As in R, there is no likelihood, unless a dispersion is named."""

    _ours: QuasiModel

    def __init__(
        self, model: QuasiModel, columns: np.ndarray, x: pd.DataFrame, intercept: bool
    ) -> None:
        super().__init__(model, columns, x, intercept)
        self.model.scaletype = "X2"

    def llf_scaled(self, scale: float | None = None) -> float:
        """Give the log-likelihood of the plain family, over a dispersion."""
        if scale is None:
            return np.nan
        return self._ours.loglike(self.deviance) / scale

    @cached_property
    def llnull(self) -> float:
        return np.nan


class QuasiFit(GeneralizedFit):
    """A statsmodels GLM fit whose `scale` is its own Pearson dispersion, with t tests."""

    def _likelihood(self) -> LikelihoodResults:
        return _QuasiResults(self._model, self._columns, self._frame(), self._has_intercept)

    def get_distribution(self, *arguments: Any, **keywords: Any) -> Any:
        """Refuse, since a quasi family has none."""
        raise ValueError(
            f"The family 'quasi{self._family.name}' gives a mean and a variance, but no "
            "distribution. Use get_prediction, or for counts the family 'negative.binomial'."
        )

    @property
    def _family_text(self) -> str:
        return family_text(self._family, "quasi")

    def _notes(self) -> list[str]:
        note = f"Family quasi{self._family.name}: the scale is Pearson's estimate of dispersion."
        return [note, *super()._notes()]
