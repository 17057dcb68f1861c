"""The negative binomial model with the log link, as MASS::glm.nb fits it."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

from subsetreg.arguments import choice, real_number
from subsetreg.design.matrix import Design
from subsetreg.families.family import Family
from subsetreg.families.negative_binomial import NegativeBinomialFamily
from subsetreg.models.base import Model, NoModel
from subsetreg.models.fixed_theta import FixedThetaModel
from subsetreg.models.glm import GeneralizedModel, inverse_information, read_response
from subsetreg.models.likelihood import AMPLE, SmoothModel
from subsetreg.models.theta_kernel import NO_SPREAD, SCRATCH_ROWS, Counts, fit_counts, new_counts
from subsetreg.search.regression import Estimate
from subsetreg.solvers.newton import Descent, new_descent

CLEAR_LEAD = 10.0  # A deviance so far below that of every Poisson fit has no rival near one.
THETAS = (1e-6, 1e12)  # Those that may be fixed. Beyond them the logit's kernels lose their digits.


class NegativeBinomialModel(SmoothModel):
    """Each fit has its own theta, so its deviance is -2 log-likelihood."""

    can_saturate = True

    def __init__(self, design: Design, typical: float | None = None) -> None:
        """`typical` is the count by which the kernel's spread is defined."""
        y = read_response(design, NegativeBinomialFamily())[0].round()
        weights = np.ones(len(y)) if design.weights is None else design.weights
        if not weights @ y > 0:
            raise NoModel(
                f"The response {design.blueprint.response!r} is 0 in every row used, so theta "
                "cannot be estimated. Use rows that have some counts."
            )
        self.typical = typical or float(weights @ y / weights.sum())
        self.offset = np.zeros(len(y)) if design.offset is None else design.offset
        super().__init__(design, y, weights, np.log(y + 0.5) - self.offset)

    def like(self, design: Design) -> Self:
        # With one typical count, this model can read the theta of a fit to other rows.
        return type(self)(design, self.typical)

    def can_fit(self, rows: np.ndarray) -> bool:
        return bool(self.y[rows].any())

    # Fitting

    def scratch_rows(self, columns: int) -> int:
        return SCRATCH_ROWS

    @cached_property
    def scaled(self) -> np.ndarray:
        used = self.weights > 0
        x = self.design.x if used.all() else self.design.x[used]
        return np.ascontiguousarray(((x - self.centres) / self.scales).T)

    def _counts(self, held: bool) -> Counts:
        used = self.weights > 0
        return new_counts(self.y[used], self.weights[used], self.offset[used], self.typical, held)

    @cached_property
    def _free(self) -> Counts:
        return self._counts(held=False)

    @cached_property
    def _held(self) -> Counts:
        return self._counts(held=True)

    @property
    def null_parameters(self) -> np.ndarray:
        rows = self._free
        null = np.zeros(len(self.design.labels) + 1)
        top = rows.offset.max()
        exposure = np.exp(rows.offset - top)
        rate = rows.weight @ rows.y / (rows.weight @ exposure)
        if self.design.blueprint.intercept:
            null[0] = (math.log(rate) - top) * self.scales[0]
        mean = rate * exposure
        alpha = rows.weight @ ((rows.y - mean) ** 2 - mean) / (rows.weight @ mean**2)
        null[-1] = math.log1p(max(alpha, 0) * self.typical)
        return null

    @cached_property
    def _least_poisson(self) -> float:
        """A deviance that no Poisson fit is below."""
        columns = self.independent(np.arange(len(self.design.labels)))
        if len(columns) > AMPLE:
            return 0.0
        fit = new_descent(self.scaled, len(columns), len(columns) + 1, SCRATCH_ROWS)
        fit.width = len(columns)
        fit.count = len(columns) + 1
        fit.columns[: len(columns)] = columns
        fit.parameters[: len(columns)] = self._null[columns]
        fit.thorough = False
        fit_counts(self._held, fit)
        return float(fit.loss) if fit.converged else 0.0

    def descend(self, fit: Descent) -> None:
        """Fit. A second maximum may lie at or near the Poisson limit, so try both sides of it."""
        fit_counts(self._free, fit)
        if fit.converged and fit.loss < self._least_poisson - CLEAR_LEAD:
            return
        k = fit.width
        best = fit.parameters.copy()
        least = fit.loss
        for spread in (0.0, math.log1p(2 * self.typical)):
            fit.parameters[:k] = self._null[fit.columns[:k]]
            fit.parameters[k] = spread
            fit_counts(self._held, fit)
            fit_counts(self._free, fit)
            if fit.loss < least:
                best = fit.parameters.copy()
                least = fit.loss
        if not fit.loss <= least + 1e-11 * abs(least):
            fit.parameters[:] = best
            fit_counts(self._free, fit)

    def fit(self, columns: np.ndarray, start: Estimate | None = None) -> Estimate:
        """Without a start, the covariance is glm.nb's: theta is held, and information expected."""
        fit = super().fit(columns, start)
        if start is None and fit.deviance < np.inf:
            mean = self.predicted(fit, slice(None)).clip(max=1e100)
            information = self.weights * mean / (1 + mean / self.theta_of(fit))
            with suppress(np.linalg.LinAlgError):
                covariance = inverse_information(self.design.x[:, columns], information)
                return fit._replace(covariance=covariance)
        return fit

    # Fits

    def theta_of(self, fit: Estimate) -> float:
        spread = fit.more.values[-1]
        return self.typical / math.expm1(spread) if spread >= NO_SPREAD else math.inf

    def at_theta(self, theta: float) -> GeneralizedModel:
        """Give the model in which theta is known."""
        if theta == math.inf:
            return GeneralizedModel(self.design, Family("poisson", "log"))
        return FixedThetaModel(self.design, theta)

    @np.errstate(over="ignore")
    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        fit = self.fit(columns)
        mean = self.predicted(fit, slice(None))
        family = NegativeBinomialFamily(theta=self.theta_of(fit))
        return family.deviance_residuals(self.y, mean, self.weights)

    def held_out_loss(self, fit: Estimate, rows: np.ndarray) -> float:
        family = NegativeBinomialFamily(theta=self.theta_of(fit))
        y = self.y[rows]
        weights = self.weights[rows]
        mean = self.predicted(fit, rows).clip(1e-10, 1e100)  # Keeps wild mistakes finite.
        saturated = family.distribution.constant(y, weights, weights)
        return float((weights @ family.deviances(y, mean) + saturated) / weights.sum())

    def trouble(self, columns: np.ndarray) -> str | None:
        if trouble := super().trouble(columns):
            return trouble
        if self.theta_of(self.fit(columns)) == math.inf:
            return (
                "has no finite estimate of theta: its counts vary no more than Poisson counts do. "
                "Its fit is the Poisson limit, and the family 'poisson' saves a parameter."
            )
        return None


def negative_binomial(design: Design, theta: Any = None, link: str = "log") -> Model:
    """Make the model from the options of a family. Without theta, each fit estimates it."""
    choice(link, "The link of family 'negative.binomial'", ["log"])
    if theta is None:
        return NegativeBinomialModel(design)
    with suppress(ValueError):
        theta = float(theta)
    return FixedThetaModel(design, real_number(theta, "theta", *THETAS))
