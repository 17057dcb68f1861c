"""Binomial and Poisson models with a random intercept, as lme4's glmer fits them by default."""

import math
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.families.family import Family
from subsetreg.families.losses import BOUNDED
from subsetreg.models.glm import read_response, repeats_rows, weights_with_trials
from subsetreg.models.likelihood import SmoothModel
from subsetreg.models.mixed.laplace import MODE, Rows, fit_laplace, laplace_deviance, scratch_rows
from subsetreg.models.mixed_base import MixedModel, Runs
from subsetreg.models.mixed_rows import PAIRS
from subsetreg.search.regression import Estimate, Status
from subsetreg.solvers.newton import Descent, new_descent

# Standard deviations, in the kernel's `unit`.
NEGLIGIBLE = 3e-4
SMALL = 0.5
LARGE = 5.0
# Laplace's approximation has many minima where a standard deviation is so large on the link's scale.
FAR = 8.0
FAR_STARTS = (15.0, 50.0)
FAR_MARGIN = 6.0  # Unless a fit beats those that were met by so much, another may beat it.


class _Minimum(NamedTuple):
    """Where one descent ended."""

    loss: float
    converged: bool
    lost: int
    parameters: np.ndarray
    covariance: np.ndarray

    def beats(self, other: "_Minimum") -> bool:
        if abs(self.loss - other.loss) < 1e-9 * (abs(self.loss) + 1):
            return self.converged and not other.converged
        return self.loss < other.loss


class GeneralizedMixedModel(MixedModel, SmoothModel):
    """The last parameter is the standard deviation of the random intercepts."""

    def __init__(self, design: Design, family: Family) -> None:
        self.family = family
        y, self.trials = read_response(design, family)
        weights = weights_with_trials(design, self.trials)
        self.offset = np.zeros(len(y)) if design.offset is None else design.offset
        guess = family.predictor(family.starting_means(y, weights)) - self.offset
        super().__init__(design, y, weights, guess)
        self.check_groups(family.name == "binomial" and not (weights * y * (1 - y)).any())

    def like(self, design: Design) -> Self:
        return type(self)(design, self.family)

    def parameters(self, rank: Any) -> Any:
        return rank + 1

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.family.mean(eta)

    @property
    def weights_repeat_rows(self) -> bool:  # type: ignore[override]
        return repeats_rows(self.family, self.y, self.trials)

    def can_fit(self, rows: np.ndarray) -> bool:
        return bool(self.family.variance(self.y[rows].mean()))

    def scratch_rows(self, columns: int) -> int:
        return scratch_rows(columns)

    @cached_property
    def scaled(self) -> np.ndarray:
        x = self.design.x[self.runs.rows]
        return np.ascontiguousarray(((x - self.centres) / self.scales).T)

    @cached_property
    def _usual_mean(self) -> np.ndarray:
        """The response's mean, kept from the ends of its range."""
        return (self.weights @ self.y + 0.5 * self.weights.mean()) / (
            self.weights.sum() + self.weights.mean()
        )

    def _rows_of(self, runs: Runs, offset: np.ndarray) -> Rows:
        family = self.family
        pair = family.name, family.link
        y = self.y[runs.rows]
        weights = self.weights[runs.rows]
        # As in R, the weights of proportions are their trials.
        trials = weights if self.trials is None else self.trials[runs.rows]
        mean = self._usual_mean
        slope = family.link_function.inverse(family.predictor(mean))[2]
        information = slope * slope / family.variance(mean) * weights.sum() / len(runs.codes)
        return Rows(
            y=y,
            weight=weights,
            offset=offset,
            saturated=BOUNDED[pair].saturated(y),
            group=runs.group,
            starts=np.append(runs.starts, len(y)),
            pair=PAIRS.index(pair),
            constant=family.distribution.constant(y, weights, trials),
            unit=1 / math.sqrt(information),
        )

    @cached_property
    def _rows(self) -> Rows:
        return self._rows_of(self.runs, self.offset[self.runs.rows])

    @cached_property
    def least_deviance(self) -> float:  # type: ignore[override]
        """That of the saturated model."""
        return float(self._rows.constant)

    @property
    def null_parameters(self) -> np.ndarray:
        null = np.zeros(len(self.design.labels) + 1)
        if self.design.blueprint.intercept:
            offset = np.average(self.offset, weights=self.weights)
            null[0] = self.family.predictor(self._usual_mean) - offset
        null[-1] = np.clip(self._rows.unit, 0.5, 2.0)
        return null

    @cached_property
    def _has_pure_groups(self) -> bool:
        """Whether many groups have only successes or only failures, which any large intercept fits."""
        if self.family.name != "binomial":
            return False
        shares = self.runs.sums(self.y[self.runs.rows]) / self.runs.sizes
        return bool(np.isin(shares, (0, 1)).mean() > 0.3)

    def _descend_from(self, fit: Descent, coef: np.ndarray, deviation: float) -> _Minimum:
        count = fit.count
        fit.parameters[: count - 1] = coef
        fit.parameters[count - 1] = deviation
        fit_laplace(self._rows, fit)
        return _Minimum(
            float(fit.loss),
            fit.converged,
            fit.lost,
            fit.parameters[:count].copy(),
            fit.covariance[:count, :count].copy(),
        )

    def _has_far_rival(self, fit: Descent, best: _Minimum) -> bool:
        """Tell whether a minimum at a huge variance may be the lowest. It is no fit to report."""
        *coef, deviation = best.parameters
        if abs(deviation) > FAR:
            return True
        direction = np.array(coef) / math.hypot(deviation, 1.8)  # with the logistic error's spread
        ends = (self._descend_from(fit, far * direction, far) for far in FAR_STARTS)
        return any(
            abs(end.parameters[-1]) > FAR and end.loss < best.loss + FAR_MARGIN for end in ends
        )

    def descend(self, fit: Descent) -> None:
        """There may be one minimum at or near a variance of 0, and another far from it."""
        k = fit.width
        unit = float(self._rows.unit)
        # At 0 the score vanishes even where the deviance is greatest, so the start keeps away.
        deviation = max(abs(fit.parameters[k]), SMALL * unit)
        best = self._descend_from(fit, fit.parameters[:k], deviation)
        coef = best.parameters[:k]
        deviation = abs(best.parameters[k])
        rivals = []
        if deviation > NEGLIGIBLE * unit or not best.converged:
            plain = self._descend_from(fit, coef, 0.0)
            rivals.append(plain)
            # A minimum within a unit of 0 gains about 1 - log(2) for each group, at most.
            is_close = plain.loss < best.loss + 0.5 * len(self.runs.codes)
            if not plain.converged and is_close and deviation > unit:
                rivals.append(self._descend_from(fit, plain.parameters[:k], SMALL * unit))
        is_canonical = self.family.link in ("log", "logit")  # Others have far minima more often.
        if fit.thorough or deviation < 2 * unit or not is_canonical:
            rivals.append(self._descend_from(fit, coef, max(LARGE * unit, 2.0)))
        for rival in rivals:
            if rival.beats(best):
                best = rival
        is_contested = self._has_pure_groups and self._has_far_rival(fit, best)
        fit.loss = best.loss
        fit.converged = best.converged and not is_contested
        fit.lost = best.lost
        fit.parameters[: k + 1] = best.parameters
        fit.covariance[: k + 1, : k + 1] = best.covariance

    def group_variance(self, fit: Estimate) -> float:
        deviation = float(fit.more.values[-1])
        return deviation**2 if abs(deviation) > NEGLIGIBLE * self._rows.unit else 0.0

    def _integrated(self, fit: Estimate, runs: Runs) -> tuple[float, np.ndarray]:
        """Give the deviance of some groups under a fit, and their modes."""
        data = self._rows_of(runs, self.predicted(fit, runs.rows, False))
        buffers = new_descent(np.zeros((1, len(runs.rows))), 1, 1, scratch_rows(0))
        buffers.parameters[0] = math.sqrt(self.group_variance(fit))
        deviance = laplace_deviance(data, buffers)
        return float(deviance), buffers.rows[MODE, : len(runs.codes)].copy()

    def effects(self, fit: Estimate) -> np.ndarray:
        return self._integrated(fit, self.runs)[1]

    def held_out_loss(self, fit: Estimate, rows: np.ndarray) -> float:
        """Give the marginal deviance of some whole groups, for each of their rows."""
        return self._integrated(fit, Runs(rows, self.clusters))[0] / len(rows)

    def residuals_from(self, mean: np.ndarray) -> np.ndarray:
        return self.family.deviance_residuals(self.y, mean, self.weights)

    def trouble(self, columns: np.ndarray) -> str | None:
        fit = self.fit(columns)
        if self._has_pure_groups and fit.status is not Status.CONVERGED:
            return (
                "may not be at the highest maximum of its likelihood: many groups have only one "
                "outcome, and Laplace's approximation then has several."
            )
        return super().trouble(columns) or self.variance_trouble(fit)
