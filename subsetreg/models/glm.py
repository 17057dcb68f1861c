"""Generalised linear models (Nelder and Wedderburn 1972), and their quasi families."""

import math
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, Self

import numpy as np

from subsetreg.arguments import choice, real_number
from subsetreg.design.matrix import Design
from subsetreg.design.variables import Block, Factor
from subsetreg.exceptions import FitWarning, listed, warn
from subsetreg.families.distributions import DISTRIBUTIONS, Poisson
from subsetreg.families.family import Family
from subsetreg.families.losses import BOUNDED
from subsetreg.linalg import RANK_TOLERANCE, column_lengths, qr_factor, upper_factor
from subsetreg.models.base import SEPARATED, FamilyModel, FastPath, NoModel
from subsetreg.models.linear import LinearModel
from subsetreg.solvers.glm import Fitter, fit_columns, fit_splits
from subsetreg.solvers.glm_data import GlmData, distinct_rows, new_glm_data
from subsetreg.solvers.irls import new_fit
from subsetreg.solvers.result import FitResult, Status

_GAMMA_LOG = Family("Gamma", "log")


def without_rounding_error(x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Zero, in place, each centred column that is nothing beside the size that it had."""
    spreads = np.maximum(x.max(axis=1), -x.min(axis=1))
    x[spreads <= 10 * RANK_TOLERANCE * sizes] = 0
    return x


class GlmRowSolver:
    """Fits other columns to the rows of some data."""

    def __init__(self, data: GlmData, room: int) -> None:
        self.data = replace(data, x=np.zeros((room, len(data.y))), careful=False)  # type: ignore[type-var]
        self.fitter = Fitter(self.data, new_fit(self.data, room))
        self.start = np.zeros(room)

    def fit(self, x: np.ndarray, start: np.ndarray | None, cutoff: float) -> FitResult:
        k = len(x)
        self.data.x[:k] = x
        if start is not None:
            self.start[:k] = start
        fitted = self.fitter.fit(np.arange(k), None if start is None else self.start, cutoff)
        return fitted._replace(coef=fitted.coef[:k])

    def is_regular(self, x: np.ndarray, fit: FitResult) -> bool:
        loss = fit.deviance
        buffers = self.fitter.buffers
        # There is no separation if the rows that are far from their limits fix every coefficient.
        inside = x[:, buffers.rows.curvature > 1e-6 * max(loss, 1) * self.data.weight.mean()]
        is_fixed = np.linalg.eigvalsh(inside @ inside.T).min(initial=1) > 1e-8
        return bool(is_fixed and not buffers.at_edge and loss > self.data.min_loss)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        rows = self.fitter.buffers.rows
        return rows.score, rows.curvature


def read_response(
    design: Design, family: Family, quasi: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the response as numbers in the family's range, and the trials if it was two counts.

    With `quasi`, counts need not be whole.
    """
    response = design.response
    name = design.spec.response
    called = f"quasi{family.name}" if quasi else family.name
    if family.name == "binomial" and isinstance(response, Factor) and response.kind != "logical":
        if len(response.levels) > 2:
            response = response.with_levels(response.used_levels())
        if len(response.levels) != 2:
            raise ValueError(
                f"The response {name!r} has the levels {listed(response.levels)}, and family "
                f"{called!r} needs two. Recode it, for instance as I(y == 'yes')."
            )
        return response.codes.astype(float), None
    if family.name == "binomial" and isinstance(response, Block) and len(response.suffixes) == 2:
        whole = (np.abs(response.matrix - response.matrix.round()) <= 1e-6).all()
        if (response.matrix < 0).any() or not (whole or quasi):
            raise ValueError(
                f"The response {name} must count successes and failures, but has values such as "
                f"{min(response.matrix.flat, key=lambda v: (v >= 0, v == round(v))):g}. Give two "
                "counts, or one column of 0 and 1."
            )
        trials = response.matrix.sum(axis=1)
        return response.matrix[:, 0] / np.where(trials > 0, trials, 1), trials
    y = design.y
    bad = family.distribution.refuses(y, family.link)
    values = family.distribution.values
    cure = "choose another family"
    if isinstance(family.distribution, Poisson):
        if quasi:
            bad = y < 0
            values = "from 0"
        elif (y >= 0).all() and not design.spec.groupings:
            cure = "use 'quasipoisson' in glmSelect or glm, which takes any value from 0"
    if bad.any():
        raise ValueError(
            f"The response {name!r} has the value {y[bad][0]:g}, and family {called!r} needs "
            f"values {values}. Recode it, or {cure}."
        )
    return y, None


def weights_with_trials(design: Design, trials: np.ndarray | None) -> np.ndarray:
    """Return each row's weight, times its trials if the response was two counts."""
    weights = np.ones(len(design.x)) if design.weights is None else design.weights
    if trials is not None:
        weights = weights * trials
    if not weights.any():
        raise ValueError(f"The response {design.spec.response} has no trials in any row.")
    return weights


def repeats_rows(family: Family, y: np.ndarray, trials: np.ndarray | None) -> bool:
    """Return whether R's likelihood takes a weight of 2 as a repeated row, and not as a precision."""
    if family.name == "binomial":  # The weights of proportions are their trials.
        return trials is not None or bool(np.isin(y, (0, 1)).all())
    return family.name != "gaussian"


def inverse_information(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Invert x' W x, whatever the columns' units."""
    x = x * np.sqrt(weights.clip(1e-300))[:, None]
    lengths = column_lengths(x)
    root = np.linalg.inv(upper_factor(x / lengths)) / lengths[:, None]
    return root @ root.T


class Ending(Enum):
    """How the fit of a GLM ended."""

    REGULAR = auto()
    AT_EDGE = auto()  # of the valid means
    SEPARATED = auto()
    NOT_CONVERGED = auto()
    PERFECT = auto()


class GeneralizedModel(FamilyModel):
    """A design's generalised linear models."""

    supports = FastPath.GLM_DATA | FastPath.ROW_SOLVER
    is_quasi = False

    def __init__(self, design: Design, family: Family) -> None:
        self.family = family
        y, self.trials = read_response(design, family, self.is_quasi)
        weights = weights_with_trials(design, self.trials)
        self.offset = np.zeros(len(y)) if design.offset is None else design.offset
        guess = family.predictor(family.starting_means(y, weights)) - self.offset
        super().__init__(design, y, weights, guess)

    def with_design(self, design: Design) -> Self:
        return type(self)(design, self.family)

    @property
    def weak_bounds(self) -> str | None:  # type: ignore[override]
        if self.family == _GAMMA_LOG or (self.family.name, self.family.link) in BOUNDED:
            return None
        return f"the link {self.family.link!r} has only weak bounds"

    @cached_property
    def deviance_tolerance(self) -> float:
        return self.family.distribution.min_deviance(self.y, self.weights)

    def glm_data(self, columns: np.ndarray, intercept: bool) -> tuple[GlmData, float]:
        used = self.weights > 0
        y = self.y
        offset = self.offset
        family = self.family
        if family == _GAMMA_LOG:
            # Its deviance is the Poisson deviance of ones with means y / mu, which has dual bounds.
            y, offset, family = np.ones(len(y)), np.log(y) - offset, Family("poisson", "log")
        unit = float(self.weights[used].mean())
        x = self.design.x if len(columns) == self.design.x.shape[1] else self.design.x[:, columns]
        if not used.all():
            x = x[used]
            y = y[used]
            offset = offset[used]
        weights = self.weights[used] / unit
        if len(columns) and (distinct := distinct_rows(x, y, offset)):
            first, kind = distinct
            x = x[first]
            y = y[first]
            offset = offset[first]
            weights = np.bincount(kind, weights)
        factor = upper_factor(self.factor[:, columns]) / math.sqrt(unit)
        data = new_glm_data(x, y, weights, offset, family, factor, intercept)
        data.dispersion = 0.0 if self.family.has_dispersion else 1 / unit
        return data, unit

    @cached_property
    def _constant(self) -> float:
        used = self.weights > 0
        # As in R, the weights of proportions are their trials.
        trials = self.weights if self.trials is None else self.trials
        return self.family.distribution.constant(self.y[used], self.weights[used], trials[used])

    @cached_property
    def _count(self) -> float:
        return self.family.distribution.count(self.weights)

    def neg2_loglike(self, deviance: Any) -> Any:
        return self.family.distribution.neg2_loglike(deviance, self._count) + self._constant

    def deviance_at(self, neg2_loglike: Any) -> Any:
        return self.family.distribution.deviance_at(neg2_loglike - self._constant, self._count)

    def _own_data(self, columns: np.ndarray) -> GlmData:
        x = self.design.x[:, columns]
        intercept = self.design.intercept and 0 in columns[:1]
        factor = upper_factor(self.factor_of(columns)[:, :-1])
        return new_glm_data(x, self.y, self.weights, self.offset, self.family, factor, intercept)

    def centred_columns(self, columns: np.ndarray) -> np.ndarray:
        x = self.design.x.T[columns]
        x[:, self.weights == 0] = 0
        if not self.design.spec.intercept:
            return x
        means = x @ (self.weights / self.weights.sum()) * (columns > 0)
        x -= means[:, None]
        x[:, self.weights == 0] = 0
        return without_rounding_error(x, np.abs(means))

    def row_solver(self, room: int) -> GlmRowSolver:
        intercept = np.arange(int(self.design.spec.intercept))
        return GlmRowSolver(self._own_data(intercept), room)

    def solved(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients, to all their digits, and the linear predictor."""
        _, etas, ranks = fit_splits(self._own_data(columns), self.weights[None])
        if ranks[0] < 0:
            raise NoModel(
                f"No coefficients of {listed([self.design.labels[j] for j in columns])} were found that "
                f"give valid means under the link {self.family.link!r}. Add an intercept, or use "
                "another link."
            )
        k = len(columns)
        r = qr_factor(self.design.x[:, columns], etas[0] - self.offset, self.weights)
        return np.linalg.solve(r[:k, :k], r[:k, k]), etas[0]

    def fit(self, columns: np.ndarray, start: FitResult | None = None) -> FitResult:
        fitted, buffers = fit_columns(self._own_data(columns))
        if fitted.deviance == np.inf:
            unknown = np.full((len(columns), len(columns)), np.nan)
            return FitResult(columns, np.inf, unknown.diagonal(), Status.DOUBTFUL, unknown)
        status = Status.of(fitted.converged and not buffers.contested)
        coef, eta = self.solved(columns)
        try:
            covariance = self.unscaled_covariance(columns, eta) * self.own_dispersion(columns)
        except np.linalg.LinAlgError:
            covariance = np.full((len(columns), len(columns)), np.nan)
        return FitResult(columns, fitted.deviance, coef, status, covariance)

    def deviance(self, columns: np.ndarray) -> float:
        return fit_columns(self._own_data(columns))[0].deviance

    def coef(self, columns: np.ndarray) -> np.ndarray:
        return self.solved(columns)[0]

    def working_weights(self, eta: np.ndarray) -> np.ndarray:
        """Return the rows' expected information."""
        with np.errstate(all="ignore"):
            mean, rest, slope, _ = self.family.link_function.inverse(eta)
            information = slope / self.family.distribution.variance(mean, rest)[0] * slope
        return self.weights * np.where(np.isfinite(information), information, 0)

    def quadratic(self, fit: FitResult) -> np.ndarray:
        eta = self.predicted(fit, slice(None), on_response=False)
        weights = self.working_weights(eta)
        with np.errstate(all="ignore"):
            mean, _, slope, _ = self.family.link_function.inverse(eta)
            residuals = np.where(weights > 0, (self.y - mean) / slope, 0)
        return qr_factor(self.design.x, eta - self.offset + residuals, weights)

    def unscaled_covariance(self, columns: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return inverse_information(self.design.x[:, columns], self.working_weights(eta))

    def _pearson(self, columns: np.ndarray, weights: np.ndarray) -> float:
        """Return Pearson's statistic over its degrees of freedom."""
        mean = self.fitted(columns)
        variance = self.family.variance(mean)
        used = (self.weights > 0) & (variance > 0)
        total = weights[used] @ ((self.y - mean)[used] ** 2 / variance[used])
        return float(total / (self.nobs - len(columns))) if self.nobs > len(columns) else np.nan

    def own_dispersion(self, columns: np.ndarray) -> float:
        """Return the dispersion that a fit estimates for itself, which scales its covariance."""
        return self._pearson(columns, self.weights) if self.has_dispersion else 1.0

    def dispersion(self, columns: np.ndarray) -> float:
        return self.own_dispersion(columns)

    @property
    def weights_repeat_rows(self) -> bool:  # type: ignore[override]
        return repeats_rows(self.family, self.y, self.trials)

    @property
    def is_of_counts(self) -> bool:
        return not self.has_dispersion and not np.isin(self.y, (0, 1)).all()

    @cached_property
    def can_saturate(self) -> bool:  # type: ignore[override]
        return not self.family.has_dispersion and not np.isin(self.y, (0, 1)).all()

    def excess_variance(self, columns: np.ndarray) -> float:
        if self.trials is not None:
            return self._pearson(columns, self.trials)
        # The weights of proportions are their trials. Those of counts only repeat rows.
        proportions = self.family.distribution.means[1] == 1
        return self._pearson(columns, self.weights if proportions else np.ones(len(self.y)))

    def vcov(self, columns: np.ndarray) -> np.ndarray:
        unscaled = self.unscaled_covariance(columns, self.solved(columns)[1])
        return unscaled * self.own_dispersion(columns)

    def fitted(self, columns: np.ndarray) -> np.ndarray:
        return self.family.mean(self.solved(columns)[1])

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        return self.family.deviance_residuals(self.y, self.fitted(columns), self.weights)

    def ending(self, columns: np.ndarray) -> Ending:
        data = self._own_data(columns)
        fit, buffers = fit_columns(data)
        if fit.deviance == np.inf:
            return Ending.REGULAR  # `solved` raises an error of its own.
        if fit.converged and buffers.at_edge:
            return Ending.AT_EDGE
        may_separate = not self.family.has_dispersion
        if may_separate and self._separates(columns, fit.deviance, buffers.rows.mean):
            return Ending.SEPARATED
        if not fit.converged:
            return Ending.NOT_CONVERGED
        is_saturated = self.can_saturate and len(columns) == self.nobs
        is_perfect = fit.deviance <= data.min_loss and not is_saturated
        return Ending.PERFECT if is_perfect else Ending.REGULAR

    def diagnose(self, columns: np.ndarray) -> str | None:
        link = self.family.link
        diagnoses = {
            Ending.AT_EDGE: (
                f"did not converge inside the valid means of the link {link!r}: its best fit is on "
                "their boundary. Its deviance is the limiting one; do not trust its standard errors."
            ),
            Ending.SEPARATED: SEPARATED,
            Ending.NOT_CONVERGED: (
                f"did not converge under the link {link!r}, so its deviance may be too high. Try "
                "the family's default link."
            ),
            Ending.PERFECT: "fits the response perfectly, so larger models all tie.",
        }
        return diagnoses.get(self.ending(columns))

    def _separates(self, columns: np.ndarray, loss: float, mean: np.ndarray) -> bool:
        """Return whether the rows not fitted at their limit leave some coefficient undetermined."""
        typical = self.weights.mean() * min(self.y.max() or 1, 1)
        least = 1e-9 * max(loss, typical)
        inside = self.family.variance(mean) * self.weights > least
        if inside[self.weights > 0].all():
            return False
        if not inside.any():
            return True
        x = self.design.x[:, columns]
        return bool(np.linalg.matrix_rank(x[inside] / column_lengths(x)) < len(columns))


def model_for(
    design: Design, family: Family, n_jobs: int | None = 1
) -> LinearModel | GeneralizedModel:
    """Return a design's models: by least squares where the family allows."""
    return LinearModel(design, n_jobs) if family.is_linear else GeneralizedModel(design, family)


class QuasiModel(GeneralizedModel):
    """Its fits are those of `family`. One dispersion divides the log-likelihoods of them all."""

    is_quasi = True
    has_dispersion = True
    weights_repeat_rows = False  # The dispersion takes up their scale.

    def __init__(self, design: Design, family: Family, given: float | None = None) -> None:
        super().__init__(design, family)
        self.given = given
        self._common = None if given is None else max(given, min(self._least_dispersion, 1))

    def with_design(self, design: Design) -> Self:
        return type(self)(design, self.family, self.given)

    @cached_property
    def has_whole_counts(self) -> bool:
        """Whether the plain family could hold. An amount or a share has no natural dispersion."""
        counts = self.y
        if self.family.name == "binomial":
            counts = self.y * (self.weights if self.trials is None else self.trials)
            counts = np.where(np.isin(self.y, (0, 1)), 0, counts)
        return bool((np.abs(counts - counts.round()) <= 1e-9 * counts).all())

    @cached_property
    def _least_dispersion(self) -> float:
        """That of the plain family, in the unit of the weights. It is 0 if that cannot hold."""
        if not self.has_whole_counts:
            return 0.0
        weights = self.design.weights
        if weights is None or not repeats_rows(self.family, self.y, self.trials):
            return 1.0
        return float(weights[self.weights > 0].mean())

    @property
    def common_dispersion(self) -> float:
        """That of the criteria: as given, or else the full model's."""
        if self._common is None:
            columns = self.independent(np.arange(len(self.design.labels)))
            if len(columns) >= self.nobs:
                raise NoModel(
                    f"The full model has {len(columns)} coefficients for {self.nobs} rows, which "
                    "leaves none to estimate the dispersion. Use fewer terms, or give dispersion= "
                    "to glmSelect or glmSubsets."
                )
            least = self.deviance_tolerance / self.nobs  # for a perfect fit
            self._common = max(self.own_dispersion(columns), least, self._least_dispersion)
        return self._common

    @property
    def can_saturate(self) -> bool:  # type: ignore[override]
        return self.given is not None and not np.isin(self.y, (0, 1)).all()

    def rank_by(self, dispersion: float) -> None:
        """Take the common dispersion from a larger model than this design holds."""
        self._common = dispersion

    def dispersion(self, columns: np.ndarray) -> float:
        """Return what divides a change of deviance, which is the same for all columns."""
        return self.common_dispersion

    def criterion_name(self, name: str) -> str:
        return f"Q{name}"

    def n_params(self, rank: Any) -> Any:
        return rank + (self.common_dispersion > self._least_dispersion)

    def neg2_loglike(self, deviance: Any) -> Any:
        return super().neg2_loglike(deviance) / self.common_dispersion

    def loglike(self, deviance: Any) -> Any:
        """Return that of the plain family. Only a criterion divides it by the dispersion."""
        return -super().neg2_loglike(deviance) / 2

    def deviance_at(self, neg2_loglike: Any) -> Any:
        return super().deviance_at(neg2_loglike * self.common_dispersion)

    def held_out_loss(self, fit: FitResult, rows: np.ndarray) -> float:
        low, high = self.family.distribution.means
        mean = self.predicted(fit, rows).clip(low + 1e-10 * min(self.y.max(), 1), high - 1e-10)
        deviances = self.family.deviances(self.y[rows], mean)
        return float(np.average(deviances, weights=self.weights[rows]))

    def can_fit(self, rows: np.ndarray) -> bool:
        return bool(self.family.variance(self.y[rows].mean()))


def _read_dispersion(given: Any) -> float | None:
    if given is None:
        return None
    if isinstance(given, str):  # It was written within the family's name.
        with suppress(ValueError):
            given = float(given)
    return real_number(given, "dispersion", strict=True)


def _quasi(design: Design, name: str, link: str | None, dispersion: Any) -> QuasiModel:
    links = DISTRIBUTIONS[name].links
    link = choice(link or links[0], f"The link of family 'quasi{name}'", links)
    model = QuasiModel(design, Family(name, link), _read_dispersion(dispersion))
    if model.given is not None and model.common_dispersion > model.given:
        warn(
            f"dispersion is {model.given:g}, and is raised to {model.common_dispersion:g}, "
            "as QAIC requires of counts.",
            FitWarning,
        )
    return model


def quasipoisson(design: Design, link: str | None = None, dispersion: Any = None) -> QuasiModel:
    return _quasi(design, "poisson", link, dispersion)


def quasibinomial(design: Design, link: str | None = None, dispersion: Any = None) -> QuasiModel:
    return _quasi(design, "binomial", link, dispersion)
