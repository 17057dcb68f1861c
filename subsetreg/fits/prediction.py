"""Predictions with standard errors, by the delta method, for any model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from subsetreg.arguments import real_number
from subsetreg.models.base import Model
from subsetreg.solvers.result import FitResult

STEP = 1e-4  # standard errors


def _errors(
    model: Model, fit: FitResult, x: np.ndarray, offset: np.ndarray | float, on_response: bool
) -> np.ndarray:
    """Differentiate along independent directions, each as long as its standard error."""
    errors = np.sqrt(fit.covariance.diagonal())
    variances, axes = np.linalg.eigh(fit.covariance / errors / errors[:, None])
    step = STEP if on_response else 1.0
    squares = 0 * model.predict(fit.columns, fit.coef, x, offset, on_response)
    for move in (step * errors[:, None] * axes * np.sqrt(variances.clip(0))).T:
        up, down = (
            model.predict(fit.columns, fit.coef + side * move, x, offset, on_response)
            for side in (1, -1)
        )
        squares += np.square((up - down) / (2 * step))
    return np.sqrt(squares)


def link_errors(model: Model, fit: FitResult, x: np.ndarray) -> np.ndarray:
    """Return the standard error of each row's linear predictor."""
    return _errors(model, fit, x, 0.0, on_response=False)


@dataclass(repr=False)
class Prediction:
    """Has `predicted`, `se`, `conf_int` and `summary_frame`, as statsmodels' predictions do.

    With several classes, each array has a column for each.
    """

    _model: Model
    _fit: FitResult
    _x: np.ndarray
    _offset: np.ndarray
    _on_response: bool
    _df: float  # of the t distribution; infinite for the normal
    row_labels: pd.Index

    @property
    def predicted(self) -> np.ndarray:
        fit = self._fit
        return self._model.predict(fit.columns, fit.coef, self._x, self._offset, self._on_response)

    @property
    def se(self) -> np.ndarray:
        return _errors(self._model, self._fit, self._x, self._offset, self._on_response)

    predicted_mean = predicted
    se_mean = se

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Return lower and upper ends, on the last axis. They are symmetric on the link's scale."""
        from scipy.special import expit, logit, stdtrit

        critical = -stdtrit(self._df, real_number(alpha, "alpha", 0, 1, strict=True) / 2)
        model = self._model
        values = self.predicted
        if not self._on_response:
            ends = values - critical * self.se, values + critical * self.se
        elif model.classes:
            half = critical * self.se / (values * (1 - values)).clip(1e-300)
            ends = expit(logit(values) - half), expit(logit(values) + half)
        else:
            fit = self._fit
            x = self._x - model.reference(fit.columns)
            eta = model.predict(fit.columns, fit.coef, x, self._offset, False)
            ends = model.mean_limits(eta, critical * link_errors(model, fit, x))
        return np.sort(np.stack(ends, axis=-1))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions with their errors and intervals; with classes, a row for each."""
        values = self.predicted
        index = self.row_labels
        if values.ndim > 1:
            classes = (self._model.classes or [])[-values.shape[1] :]
            index = pd.MultiIndex.from_product([index, classes], names=[index.name, "class"])
        lower, upper = self.conf_int(alpha).reshape(-1, 2).T
        columns = {"mean": values.ravel(), "mean_se": self.se.ravel()}
        return pd.DataFrame(columns | {"mean_ci_lower": lower, "mean_ci_upper": upper}, index)
