"""Mixed models of proportions and counts."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.families.family import Family
from subsetreg.families.losses import BOUNDED
from subsetreg.families.negative_binomial import NegativeBinomialFamily
from subsetreg.models.base import SEPARATED
from subsetreg.models.glm import read_response, repeats_rows, weights_with_trials
from subsetreg.models.mixed.curvature import Curvature, new_curvature
from subsetreg.models.mixed.laplace import (
    ETA,
    PAIRS,
    SCRATCH_ROWS,
    Laplace,
    Rows,
    fit_laplace,
    laplace_deviance,
)
from subsetreg.models.mixed.model import LARGE, ONE, Estimates, MixedModel
from subsetreg.models.mixed.system import Layout, new_system, spans
from subsetreg.models.mixed.variances import NEGLIGIBLE, levels_on
from subsetreg.models.negative_binomial import POISSON_LIMIT, new_counts, refuse_all_zero
from subsetreg.solvers.newton import NewtonState, new_newton_state, restrict
from subsetreg.solvers.result import FitResult, Status

# Laplace's approximation has many minima where a standard deviation is so large on the link's scale.
FAR = 8.0
FAR_STARTS = (15.0, 50.0)
FAR_MARGIN = 6.0  # Unless a fit beats those that were met by so much, another may beat it.


def _new_laplace(rows: Rows, layout: Layout, curvature: Curvature, state: NewtonState) -> Laplace:
    system = new_system(layout)
    state.rows[ETA, : system.rows] = rows.start
    return Laplace(
        rows=rows,
        system=system,
        curvature=curvature,
        modes=np.zeros(system.size),
        adjoint=np.zeros(system.size),
        basis=np.zeros((len(state.columns), system.rows + system.size)),
    )


class GeneralizedMixedModel(MixedModel):
    """The kernel's parameters are the scaled coefficients, and then those of Λ."""

    def __init__(self, design: Design, family: Family) -> None:
        self.family = family
        y, self.trials = read_response(design, family)
        weights = weights_with_trials(design, self.trials)
        self.offset = np.zeros(len(y)) if design.offset is None else design.offset
        guess = family.predictor(family.starting_means(y, weights)) - self.offset
        super().__init__(design, y, weights, guess)
        self.check_groupings(family.name == "binomial" and not (weights * y * (1 - y)).any())

    def with_design(self, design: Design) -> Self:
        return type(self)(design, self.family)

    def n_params(self, rank: Any) -> Any:
        return rank + len(self.pivots)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.family.mean(eta)

    @property
    def weights_repeat_rows(self) -> bool:  # type: ignore[override]
        return repeats_rows(self.family, self.y, self.trials)

    def can_fit(self, rows: np.ndarray) -> bool:
        return bool(self.family.variance(self.y[rows].mean()))

    def scratch_rows(self, columns: int) -> int:
        return SCRATCH_ROWS

    @cached_property
    def scaled(self) -> np.ndarray:
        return np.ascontiguousarray(((self.design.x[self.used] - self.centres) / self.scales).T)

    @cached_property
    def _usual_mean(self) -> Any:
        """The response's mean, kept from the ends of its range."""
        return (self.weights @ self.y + 0.5 * self.weights.mean()) / (
            self.weights.sum() + self.weights.mean()
        )

    @property
    def information(self) -> float:
        family = self.family
        slope = family.link_function.inverse(family.predictor(self._usual_mean))[2]
        return float(slope * slope / family.variance(self._usual_mean) * self.weights.sum())

    def _rows_of(self, rows: np.ndarray, offset: np.ndarray, alpha: float) -> Rows:
        family = self.family
        pair = family.name, family.link
        y = self.y[rows]
        weights = self.weights[rows]
        # As in R, the weights of proportions are their trials.
        trials = weights if self.trials is None else self.trials[rows]
        distinct, kinds = np.unique(y, return_inverse=True)
        return Rows(
            y=y,
            weight=weights,
            offset=offset,
            saturated=BOUNDED[pair].saturated(y) if pair in BOUNDED else y,
            start=family.predictor(family.starting_means(y, weights)),
            pair=PAIRS.index(pair),
            constant=family.distribution.constant(y, weights, trials),
            counts=new_counts(y, weights, offset, 1.0, held=False),
            distinct=distinct,
            totals=np.bincount(kinds, weights),
            alpha=alpha,
        )

    @property
    def _alpha_unit(self) -> float:
        return 1 / getattr(self.family, "theta", math.inf)

    def _alpha(self, values: np.ndarray) -> float:
        """Return 1 / theta at the kernel's parameters."""
        return self._alpha_unit

    @cached_property
    def _rows(self) -> Rows:
        return self._rows_of(self.used, self.offset[self.used], self._alpha_unit)

    @cached_property
    def _layout(self) -> Layout:
        return self.variances.layout(self.used, self.variances.z(self.used) @ self.variances.basis)

    @cached_property
    def least_deviance(self) -> float:  # type: ignore[override]
        """That of the saturated model."""
        return float(self._rows.constant)

    @cached_property
    def _units(self) -> np.ndarray:
        """For each variance parameter, the standard deviation on the link's scale that is 1 in Λ."""
        variances = self.variances
        return variances.units[variances.owners[variances.entries[:, 0]]]

    @property
    def null_parameters(self) -> np.ndarray:
        coef = np.zeros(len(self.design.labels))
        if self.design.spec.intercept:
            offset = np.average(self.offset, weights=self.weights)
            coef[0] = self.family.predictor(self._usual_mean) - offset
        deviations = np.clip(self._units, 0.5, 2.0)
        return np.append(coef, self.is_diagonal * np.arcsinh(deviations / self._units))

    def large_start(self, state: NewtonState) -> np.ndarray:
        return self.is_diagonal * np.maximum(np.arcsinh(2 / self._units), LARGE)

    def new_data(self, state: NewtonState) -> Laplace:
        return _new_laplace(self._rows, self._layout, self.curvature_for(state), state)

    def descend(self, fit: NewtonState) -> None:
        fit_laplace(self.data(fit), fit)

    @cached_property
    def _with_pure_groups(self) -> list[int]:
        """The groupings in which huge effects can fit many groups, by one outcome or by slopes."""
        if self.family.name != "binomial":
            return []
        y = self.y[self.used]
        found = []
        for g, codes in enumerate(levels_on(self.groupings, self.used)):
            sizes = np.bincount(codes)
            is_pure = np.isin(np.bincount(codes, y) / sizes, (0, 1))
            is_binary = np.bincount(codes, y * (1 - y)) == 0
            is_small = sizes <= 4 * (self.groupings[g].z.shape[1] - 1)
            if (is_pure | (is_binary & is_small)).mean() > 0.3:
                found.append(g)
        return found

    def _has_far_rival(self, state: NewtonState, best: FitResult, grouping: int) -> bool:
        """Return whether a minimum at a huge variance may be the lowest. It is no fit to report."""
        k = state.width
        is_own = self.variances.owners[self.variances.entries[:, 0]] == grouping

        def deviation(fit: FitResult) -> float:
            return float(np.linalg.norm((self._units * np.sinh(fit.coef[k:]))[is_own]))

        if deviation(best) > FAR:
            return True
        for far in FAR_STARTS:
            growth = far / math.hypot(deviation(best), 1.8)  # with the logistic error's spread
            factor = np.where(
                is_own, self.is_diagonal * far / self._units, growth * np.sinh(best.coef[k:])
            )
            end = self.descend_from(
                state, np.append(growth * best.coef[:k], np.arcsinh(factor)), best
            )
            if deviation(end) > FAR and end.deviance < best.deviance + FAR_MARGIN:
                return True
        return False

    def best_of_starts(
        self, state: NewtonState, best: FitResult, is_vouched: bool
    ) -> tuple[FitResult, bool]:
        best, is_only = super().best_of_starts(state, best, is_vouched)
        is_perfect = best.deviance < self.least_deviance + 1e-6  # Nothing can beat that.
        rivals = (self._has_far_rival(state, best, g) for g in self._with_pure_groups)
        if not is_perfect and any(rivals):
            best = best._replace(status=Status.DOUBTFUL)
        return best, is_only and not self._with_pure_groups

    def fit_afresh(self, columns: np.ndarray, start: FitResult | None) -> FitResult:
        """Without a start, the covariance is from the whole Hessian, as in lme4."""
        k = len(columns)
        state = self.prepared(columns, start)
        positions = np.concatenate([columns, self._others])
        point = self._null[positions]
        if start is None:
            state.rows[ETA, : self.nobs] = self._rows.start
        else:
            state.parameters[: len(point)] = point
            restrict(state, positions, *start.extra[:3])
            point = np.append(state.parameters[:k], self.variance_parameters(start))
        best, voucher = self.minimum(state, point, start and start.extra.voucher)
        if start is None and best.deviance < np.inf:
            self.data(state).curvature.is_exact = True
            polished = self.descend_from(state, best.coef)
            best = polished._replace(status=Status.of(best.converged and not state.halt.is_set))
        # A direction is lost to separation, which is harmless, or else to the columns themselves.
        sound = best.converged and not (best.extra and (start or self._is_ill_conditioned(columns)))
        unscaling = self.unscaling(columns)
        alpha = self._alpha(best.coef)
        return FitResult(
            columns,
            best.deviance,
            unscaling @ best.coef[:k],
            Status.of(sound),
            unscaling @ best.covariance[:k, :k] @ unscaling.T,
            Estimates(positions, best.coef, best.covariance, self.variances, voucher, alpha=alpha),
        )

    def integrated(self, fit: FitResult, rows: np.ndarray) -> tuple[float, list[np.ndarray]]:
        layout = self.plain_layout(fit, rows)
        count = len(layout.entries)
        state = new_newton_state(np.zeros((1, len(rows))), 1, count, SCRATCH_ROWS)
        state.count = count
        state.parameters[:count] = ONE
        own = self._rows_of(rows, self.predicted(fit, rows, False), fit.extra.alpha)
        data = _new_laplace(own, layout, new_curvature(np.arange(count), count), state)
        deviance = laplace_deviance(data, state)
        return float(deviance), [data.modes[span] for span in spans(layout)]

    def residuals_from(self, fit: FitResult, mean: np.ndarray) -> np.ndarray:
        return self.family.deviance_residuals(self.y, mean, self.weights)

    def diagnosis(self, fit: FitResult) -> str | None:
        if self._with_pure_groups and not fit.converged:
            return (
                "may not be at the highest maximum of its likelihood: huge random effects would "
                "fit many groups perfectly, and Laplace's approximation then has several."
            )
        return SEPARATED if fit.converged and self.diverges(fit) else super().diagnosis(fit)


class NegativeBinomialMixedModel(GeneralizedMixedModel):
    """Each fit has its own theta, as with lme4's glmer.nb. Its parameter comes last."""

    def __init__(self, design: Design) -> None:
        super().__init__(design, NegativeBinomialFamily())
        refuse_all_zero(design, self.y, self.weights)

    def with_design(self, design: Design) -> Self:
        return type(self)(design)

    @property
    def information(self) -> float:
        """At a theta of 2."""
        return float(self._usual_mean / (1 + self._usual_mean / 2) * self.weights.sum())

    @cached_property
    def pivots(self) -> np.ndarray:
        own = self.variances.diagonal[self.variances.entries[:, 1]]
        return np.append(own, len(own))

    @property
    def _alpha_unit(self) -> float:
        return float(1 / self._usual_mean)

    @cached_property
    def _units(self) -> np.ndarray:
        variances = self.variances
        own = variances.units[variances.owners[variances.entries[:, 0]]]
        return np.append(own, math.sqrt(self._alpha_unit))

    def _alpha(self, values: np.ndarray) -> float:
        return self._alpha_unit * math.sinh(values[-1]) ** 2 * (abs(values[-1]) > NEGLIGIBLE)

    def residuals_from(self, fit: FitResult, mean: np.ndarray) -> np.ndarray:
        family = NegativeBinomialFamily(theta=theta_of(fit))
        return family.deviance_residuals(self.y, mean, self.weights)

    def diagnosis(self, fit: FitResult) -> str | None:
        if fit.converged and not fit.extra.alpha:
            return POISSON_LIMIT
        return super().diagnosis(fit)


def theta_of(fit: FitResult) -> float:
    return 1 / fit.extra.alpha if fit.extra.alpha else math.inf
