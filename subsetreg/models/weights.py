"""Models whose weights mean what they do in statsmodels and scikit-learn, and not in R."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from subsetreg.families.distributions import gamma_term
from subsetreg.models.glm import GeneralizedModel
from subsetreg.models.linear import LinearModel


class FrequencyLinearModel(LinearModel):
    """Least squares in which a weight of 2 is the same as a repeated row."""

    has_frequencies = True

    def misfit(self, deviance: Any) -> Any:
        count = self.sample_size
        return count * (np.log(deviance) + math.log(2 * math.pi / count) + 1)

    def deviance_at(self, misfit: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp((misfit - self.misfit(1.0)) / self.sample_size)


class FrequencyModel(GeneralizedModel):
    """A binomial or Poisson model in which a weight of 2 is the same as a repeated row."""

    has_frequencies = True


class PrecisionModel(GeneralizedModel):
    """A Gamma or inverse Gaussian model in which a weight divides its row's variance.

    As in R, the dispersion is taken to be the deviance over the number of rows.
    """

    weights_repeat_rows = False

    @cached_property
    def _constant(self) -> float:
        used = self.weights > 0
        ones = np.ones(self.nobs)
        constant = self.family.distribution.constant(self.y[used], ones, ones)
        if self.family.name == "Gamma":
            return constant
        return constant - float(np.log(self.weights[used]).sum())

    @cached_property
    def _count(self) -> float:
        return self.nobs

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.weights[self.weights > 0], return_counts=True)

    def misfit(self, deviance: Any) -> Any:
        if self.family.name != "Gamma":
            return super().misfit(deviance)
        weights, counts = self._distinct
        shapes = np.multiply.outer(self.nobs / np.maximum(deviance, 1e-290), weights)
        return 2 * gamma_term(shapes) @ counts + self._constant

    def deviance_at(self, misfit: Any) -> Any:
        """For the Gamma, go by secants in the log deviance, in which the slope is from n to 2n."""
        guess = super().deviance_at(misfit)
        if self.family.name != "Gamma":
            return guess
        is_finite = np.isfinite(misfit)
        wanted = np.where(is_finite, misfit, self.misfit(1.0))
        logs = np.zeros(np.shape(misfit))
        with np.errstate(all="ignore"):
            for _ in range(20):
                value = self.misfit(np.exp(logs))
                slope = (self.misfit(np.exp(logs + 1e-4)) - value) / 1e-4
                step = (wanted - value) / np.clip(slope, self.nobs, 2 * self.nobs)
                logs = np.clip(logs + step, -600, 600)
                if np.abs(step).max(initial=0) < 1e-13:
                    break
        return np.where(is_finite, np.exp(logs), guess)
