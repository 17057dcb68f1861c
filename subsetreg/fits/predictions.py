"""Intervals for the means of a generalised linear model."""

from typing import Any

import numpy as np
from statsmodels.genmod.generalized_linear_model import PredictionResultsMean

from subsetreg.families.family import Family
from subsetreg.fits.quiet import Quiet


def mean_limits(family: Family, limits: np.ndarray) -> np.ndarray:
    """Map intervals for the linear predictor, one in each row, to intervals for the mean."""
    if family.link_function.turns_at_zero:  # Keep to the side of 0 on which the estimate lies.
        positive = limits.sum(axis=-1, keepdims=True) > 0
        limits = np.where(positive, limits.clip(0), limits.clip(max=-1e-300))
    return np.sort(family.mean(limits), axis=-1)


class Means(Quiet, PredictionResultsMean):
    """statsmodels' predictions, with the lower limit first under a falling link too."""

    def __init__(self, plain: PredictionResultsMean, variance: np.ndarray, family: Family) -> None:
        """`variance` is that of the linear predictor."""
        self.__dict__.update(vars(plain))
        self._family = family
        mean, _, slope, _ = family.link_function.inverse(self.linpred.predicted)
        self.linpred.var_pred = variance
        self.predicted = mean
        self.var_pred = slope * slope * variance

    def conf_int(
        self, method: str = "endpoint", alpha: float = 0.05, **keywords: Any
    ) -> np.ndarray:
        """Give confidence intervals for the means."""
        if method != "endpoint":
            return super().conf_int(method, alpha, **keywords)
        return mean_limits(self._family, self.linpred.conf_int(alpha=alpha, obs=False))
