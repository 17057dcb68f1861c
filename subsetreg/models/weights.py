"""What a weight means: a frequency, a precision, or perhaps a survey's weight."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.exceptions import DataWarning, warn
from subsetreg.families.distributions import gamma_term
from subsetreg.families.family import Family
from subsetreg.models.base import Model
from subsetreg.models.glm import GeneralizedModel
from subsetreg.models.linear import LinearModel

# Of a noise term's likelihood ratio, were the weights a survey's. Small whole numbers seldom are.
MOST_INFLATION = 2.0
MOST_WHOLE_INFLATION = 5.0


class FrequencyLinearModel(LinearModel):
    """Least squares in which a weight of 2 is the same as a repeated row."""

    has_frequencies = True

    def neg2_loglike(self, deviance: Any) -> Any:
        count = self.sample_size
        return count * (np.log(deviance) + math.log(2 * math.pi / count) + 1)

    def deviance_at(self, neg2_loglike: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp((neg2_loglike - self.neg2_loglike(1.0)) / self.sample_size)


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

    def neg2_loglike(self, deviance: Any) -> Any:
        if self.family.name != "Gamma":
            return super().neg2_loglike(deviance)
        weights, counts = self._distinct
        shapes = np.multiply.outer(self.nobs / np.maximum(deviance, 1e-290), weights)
        return 2 * gamma_term(shapes) @ counts + self._constant

    def deviance_at(self, neg2_loglike: Any) -> Any:
        """For the Gamma, go by secants in the log deviance, in which the slope is from n to 2n."""
        guess = super().deviance_at(neg2_loglike)
        if self.family.name != "Gamma":
            return guess
        is_finite = np.isfinite(neg2_loglike)
        wanted = np.where(is_finite, neg2_loglike, self.neg2_loglike(1.0))
        logs = np.zeros(np.shape(neg2_loglike))
        with np.errstate(all="ignore"):
            for _ in range(20):
                value = self.neg2_loglike(np.exp(logs))
                slope = (self.neg2_loglike(np.exp(logs + 1e-4)) - value) / 1e-4
                step = (wanted - value) / np.clip(slope, self.nobs, 2 * self.nobs)
                logs = np.clip(logs + step, -600, 600)
                if np.abs(step).max(initial=0) < 1e-13:
                    break
        return np.where(is_finite, np.exp(logs), guess)


def _kinds(matrix: np.ndarray) -> np.ndarray:
    """Number the distinct rows."""
    return pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(matrix), index=False))[0]


def is_frequency_table(model: Model) -> bool:
    """Return whether whole weights count the cells of a table, which crosses columns and response.

    There rows with the same columns differ in their response, and each cell has one row, or as
    many as the variables that the formula leaves out give it.
    """
    weights = model.design.weights
    if weights is None or (weights % 1).any() or not model.weights_repeat_rows:
        return False
    times = model.survival_times
    patterns = _kinds(model.design.x)
    responses = _kinds(model.y if times is None else times)
    rows_by_cell = np.bincount(_kinds(np.column_stack([patterns, responses])))
    cells = len(rows_by_cell)
    is_crossed = patterns.max() + 1 <= 0.8 * cells and responses.max() + 1 <= 0.8 * cells
    return bool(is_crossed and np.mean(rows_by_cell == rows_by_cell.max()) >= 0.6)


def warn_of_sampling_weights(model: Model) -> None:
    """Warn if the weights' scale changes the likelihood, and they are not plainly frequencies."""
    if not model.weights_repeat_rows or isinstance(model, FrequencyModel):
        return
    weights = model.design.weights
    if weights is None:
        return
    inflation = weights @ (weights / weights.sum())
    most = MOST_INFLATION if (weights % 1).any() else MOST_WHOLE_INFLATION
    if 1 / MOST_INFLATION <= inflation <= most or is_frequency_table(model):
        return
    effect = "keeps terms that are noise" if inflation > 1 else "drops real effects"
    warn(
        f"The likelihood takes weights as frequencies, so these {model.nobs:,} rows count as "
        f"{weights.sum():,.6g} observations. If they are sampling weights or precisions, a criterion "
        f"{effect}: pass w * w.sum() / (w**2).sum(), which sum to the effective sample size.",
        DataWarning,
    )


def warn_of_missing_trials(model: Model) -> None:
    """Warn of proportions that the binomial likelihood takes for one trial each."""
    design = model.design
    is_binomial = getattr(model, "family", Family()).name == "binomial" and not model.has_dispersion
    is_bare = is_binomial and design.weights is None and isinstance(design.response, np.ndarray)
    if is_bare and (model.y % 1).any():
        warn(
            f"The response {design.spec.response!r} has proportions, and each counts as one trial. "
            "Give the numbers of trials as weights or, if there are none, use 'quasibinomial'.",
            DataWarning,
        )
