"""The negative binomial model of a known theta, with the log link.

Its likelihood is that of y successes in y + theta trials, at log odds of eta - log(theta). So the
kernels of the logit fit it, and search it.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.families.family import Family
from subsetreg.families.negative_binomial import NegativeBinomialFamily
from subsetreg.models.glm import GeneralizedModel, Solution
from subsetreg.search.terms.likelihood import Data


class CountsAsLogit(GeneralizedModel):
    """The same likelihood as a binomial one. It starts, and rounds, as counts do."""

    def __init__(self, counts: "FixedThetaModel") -> None:
        self.theta = counts.theta
        self.floor = counts.noise
        trials = counts.y + self.theta
        design = replace(
            counts.design,
            response=counts.y / trials,
            weights=counts.weights * trials,
            offset=counts.offset - math.log(self.theta),
        )
        super().__init__(design, Family("binomial", "logit"))

    def _as_counts(self, data: Data, unit: float) -> Data:
        odds = data.y / (1 - data.y).clip(1e-16)
        data.start = np.log(odds + 0.1 / self.theta) - data.offset
        if not np.isnan(data.null):
            data.null = np.average(data.start, weights=data.weight)
        data.floor = self.floor / unit
        return data

    def search_data(self, columns: np.ndarray, intercept: bool) -> tuple[Data, float]:
        data, unit = super().search_data(columns, intercept)
        return self._as_counts(data, unit), unit

    def _own_data(self, columns: np.ndarray) -> Data:
        return self._as_counts(super()._own_data(columns), 1.0)


class FixedThetaModel(GeneralizedModel):
    """Theta is no parameter, and the deviance is that of R's glm."""

    weak_bounds = None
    is_of_counts = False

    def __init__(self, design: Design, theta: float) -> None:
        self.theta = theta
        super().__init__(design, NegativeBinomialFamily(theta=theta))

    def like(self, design: Design) -> Self:
        return type(self)(design, self.theta)

    @cached_property
    def _logit(self) -> CountsAsLogit:
        return CountsAsLogit(self)

    def search_data(self, columns: np.ndarray, intercept: bool) -> tuple[Data, float]:
        return self._logit.search_data(columns, intercept)

    def _own_data(self, columns: np.ndarray) -> Data:
        return self._logit._own_data(columns)

    def solved(self, columns: np.ndarray) -> Solution:
        coef, log_odds = self._logit.solved(columns)
        return Solution(coef, log_odds + math.log(self.theta))

    def _separates(self, columns: np.ndarray, loss: float, mean: np.ndarray) -> bool:
        return super()._separates(columns, loss, self.theta * mean / (1 - mean).clip(1e-16))
