"""What the models that stand for a statsmodels fit share."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.models.base import Model, NoModel
from subsetreg.search.regression import Estimate, Status

MOST_REMEMBERED = 2000


class Borrowed(Model):
    """The model of a statsmodels fit. Its deviance is -2 log-likelihood, and may be negative."""

    weak_bounds = "each subset of a statsmodels model is fitted in Python"
    least_deviance = -np.inf
    whole: Estimate  # the fit of all the columns

    @abstractmethod
    def _fit(self, columns: np.ndarray, start: Estimate | None) -> Estimate:
        """Fit some columns afresh."""

    def _fit_whole(self, start: Estimate | None) -> None:
        """No subset fits better than all the columns. The margin allows for a local maximum."""
        self.whole = self._fit(self.independent(np.arange(len(self.design.labels))), start)
        if not np.isfinite(self.whole.deviance):
            raise NoModel(
                "global_model has no finite likelihood on these rows. Use fewer terms or more rows."
            )
        self.least_deviance = self.whole.deviance - self.nobs - 100

    def _state(self) -> dict[str, Any]:
        whole = self.whole._asdict() | {"status": self.whole.status.name}
        return super()._state() | {"whole": whole}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        whole = state["whole"] | {"status": Status[state["whole"]["status"]]}
        return super()._from_state(state | {"whole": Estimate(**whole)})

    @cached_property
    def _remembered(self) -> dict[bytes, Estimate]:
        return {}

    def fit(self, columns: np.ndarray, start: Estimate | None = None) -> Estimate:
        if start is None and (known := self._remembered.get(columns.tobytes())):
            return known._replace(coef=known.coef.copy(), covariance=known.covariance.copy())
        fit = self._fit(columns, start)
        if fit.deviance < self.least_deviance:
            fit = fit._replace(status=Status.DOUBTFUL)
        if start is None and len(self._remembered) < MOST_REMEMBERED:
            own = fit._replace(coef=fit.coef.copy(), covariance=fit.covariance.copy())
            self._remembered[columns.tobytes()] = own
        return fit

    @cached_property
    def noise(self) -> float:
        return 1e-7

    def misfit(self, deviance: Any) -> Any:
        return deviance

    def deviance_at(self, misfit: Any) -> Any:
        return misfit

    def _check_rows(self, design: Design) -> None:
        if not design.rows.equals(self.design.rows):
            raise ValueError(
                "A statsmodels fit's options hold only for its own rows. Use variables that are "
                "present in all of them, or fit it again on the complete rows."
            )
