"""Generalised linear models on any columns of a Design."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from subsetreg.cautions import listed
from subsetreg.design.model import Design
from subsetreg.design.values import Block, Factor
from subsetreg.families.family import Family, gamma_shape, gamma_term
from subsetreg.models.linear import LinearModel, Model, NoModel
from subsetreg.search.factor import column_lengths, upper_factor
from subsetreg.search.reduction import reduce_rows
from subsetreg.search.terms.data import distinct_rows, glm_data
from subsetreg.search.terms.fitting import fit_columns, fit_splits
from subsetreg.search.terms.likelihood import Data

_CONCAVE = {
    "gaussian": ["identity"],
    "binomial": ["logit", "probit", "cloglog"],
    "poisson": ["log"],
    "Gamma": ["log", "inverse"],
    "inverse.gaussian": [],
}


def read_response(design: Design, family: Family) -> tuple[np.ndarray, np.ndarray | None]:
    """Give the response as numbers in the family's range, and the trials if it was two counts."""
    response = design.response
    name = design.blueprint.response
    trials = None
    if family.name == "binomial" and isinstance(response, Factor) and response.kind != "logical":
        if len(response.levels) > 2:
            response = response.with_levels(response.used_levels())
        if len(response.levels) != 2:
            raise ValueError(
                f"The response {name!r} has the levels {listed(response.levels)}, and family "
                "'binomial' needs two. Recode it, for instance as I(y == 'yes')."
            )
        return response.codes.astype(float), None
    if family.name == "binomial" and isinstance(response, Block) and len(response.suffixes) == 2:
        if (response.matrix < 0).any() or (
            np.abs(response.matrix - response.matrix.round()) > 1e-6
        ).any():
            raise ValueError(
                f"The response {name} must count successes and failures, but has values such as "
                f"{min(response.matrix.flat, key=lambda v: (v >= 0, v == round(v))):g}. Give two "
                "counts, or one column of 0 and 1."
            )
        trials = response.matrix.sum(axis=1)
        return response.matrix[:, 0] / np.maximum(trials, 1), trials
    y = design.y
    wanted, bad = {
        "gaussian": ("above 0 on average", np.full(len(y), family.link == "log" and y.mean() <= 0)),
        "binomial": ("from 0 to 1", (y < 0) | (y > 1)),
        "poisson": (
            "of whole counts from 0",
            (y < 0) | (np.abs(y - y.round()) > 1e-6 * (1 + np.abs(y))),
        ),
    }.get(family.name, ("above 0", y <= 0))
    if bad.any():
        raise ValueError(
            f"The response {name!r} has the value {y[bad][0]:g}, and family {family.name!r} needs "
            f"values {wanted}. Recode it, or choose another family."
        )
    return y, None


class Solution(NamedTuple):
    """One fit."""

    coef: np.ndarray
    eta: np.ndarray


class GeneralizedModel(Model):
    """A design's generalised linear models."""

    is_linear = False

    def __init__(self, design: Design, family: Family) -> None:
        self.design = design
        self.family = family
        self.y, self.trials = read_response(design, family)
        self.weights = np.ones(len(self.y)) if design.weights is None else design.weights
        self.weights = self.weights if self.trials is None else self.weights * self.trials
        self.nobs = int(np.count_nonzero(self.weights))
        if not self.nobs:
            raise ValueError(f"The response {design.blueprint.response} has no trials in any row.")
        self.offset = np.zeros(len(self.y)) if design.offset is None else design.offset
        guess = family.predictor(family.starting_means(self.y, self.weights)) - self.offset
        self.factor = reduce_rows(design.x, guess, self.weights)

    def take(self, rows: np.ndarray) -> "GeneralizedModel":
        return GeneralizedModel(self.design.take(rows), self.family)

    @property
    def is_concave(self) -> bool:
        """Whether the log-likelihood is concave, with its maximum inside the domain or at infinity."""
        return self.family.link in _CONCAVE[self.family.name]

    @property
    def has_bounds(self) -> bool:  # type: ignore[override]
        return self.is_concave

    def search_data(self, columns: np.ndarray, intercept: bool) -> tuple[Data, float]:
        used = self.weights > 0
        y = self.y
        offset = self.offset
        family = self.family
        if family == Family("Gamma", "log"):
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
        data = glm_data(x, y, weights, offset, family, factor, intercept)
        data.dispersion = 0.0 if self.has_dispersion else 1 / unit
        return data, unit

    @cached_property
    def _constant(self) -> float:
        """Give the part of -2 log-likelihood that no model changes."""
        from scipy.special import gammaln, xlogy

        used = self.weights > 0
        y = self.y[used]
        w = self.weights[used]
        if self.family.name == "binomial":
            # As in R, the weights of proportions are their trials.
            trials = w if self.trials is None else self.trials[used]
            ways = gammaln(trials + 1) - gammaln(trials * y + 1) - gammaln(trials * (1 - y) + 1)
            return -2 * float(w @ (ways / trials + xlogy(y, y) + xlogy(1 - y, 1 - y)))
        if self.family.name == "poisson":
            return -2 * float(w @ (xlogy(y, y) - y - gammaln(y + 1)))
        if self.family.name == "Gamma":
            return float(w @ (1 + 2 * np.log(y)))
        count = self._count
        own = -np.log(w).sum() if self.family.name == "gaussian" else 3 * w @ np.log(y)
        return count * (1 + math.log(2 * math.pi / count)) + float(own)

    @property
    def _count(self) -> float:
        return self.nobs if self.family.name == "gaussian" else float(self.weights.sum())

    def misfit(self, deviance: Any) -> Any:
        if not self.has_dispersion:
            return deviance + self._constant
        if self.family.name == "Gamma":
            return (
                2 * self._count * gamma_term(self._count / np.maximum(deviance, 1e-290))
                + self._constant
            )
        return self._count * np.log(deviance) + self._constant

    def deviance_at(self, misfit: Any) -> Any:
        excess = misfit - self._constant
        if not self.has_dispersion:
            return excess
        if self.family.name == "Gamma":
            return np.where(
                excess < np.inf, self._count / gamma_shape(excess / (2 * self._count)), np.inf
            )
        return np.exp(excess / self._count)

    def _own_data(self, columns: np.ndarray) -> Data:
        x = self.design.x[:, columns]
        intercept = self.design.intercept and 0 in columns[:1]
        factor = upper_factor(self.factor[:, columns])
        return glm_data(x, self.y, self.weights, self.offset, self.family, factor, intercept)

    def _solved(self, columns: np.ndarray) -> Solution:
        _, etas, ranks = fit_splits(self._own_data(columns), self.weights[None])
        if ranks[0] < 0:
            raise NoModel(
                f"No coefficients of {listed([self.design.labels[j] for j in columns])} were found that "
                f"give valid means under the link {self.family.link!r}. Add an intercept, or use "
                "another link."
            )
        k = len(columns)
        r = reduce_rows(self.design.x[:, columns], etas[0] - self.offset, self.weights)
        return Solution(np.linalg.solve(r[:k, :k], r[:k, k]), etas[0])

    def deviance(self, columns: np.ndarray) -> float:
        return fit_columns(self._own_data(columns))[0].loss

    def coef(self, columns: np.ndarray) -> np.ndarray:
        return self._solved(columns).coef

    def working_weights(self, eta: np.ndarray) -> np.ndarray:
        """Give the rows' expected information."""
        family = self.family.for_statsmodels()
        with np.errstate(all="ignore"):
            return np.where(
                self.weights > 0, self.weights * family.weights(self.family.mean(eta)), 0
            )

    def unscaled_covariance(self, columns: np.ndarray, eta: np.ndarray) -> np.ndarray:
        x = self.design.x[:, columns] * np.sqrt(self.working_weights(eta).clip(1e-300))[:, None]
        lengths = column_lengths(x)
        root = np.linalg.inv(upper_factor(x / lengths)) / lengths[:, None]
        return root @ root.T

    def dispersion(self, columns: np.ndarray) -> float:
        if not self.has_dispersion:
            return 1.0
        used = self.weights > 0
        mean = self.fitted(columns)
        pearson = self.weights[used] @ (
            (self.y - mean)[used] ** 2 / self.family.variance(mean[used])
        )
        return float(pearson / (self.nobs - len(columns))) if self.nobs > len(columns) else np.nan

    def vcov(self, columns: np.ndarray) -> np.ndarray:
        return self.unscaled_covariance(columns, self._solved(columns).eta) * self.dispersion(
            columns
        )

    def fitted(self, columns: np.ndarray) -> np.ndarray:
        return self.family.mean(self._solved(columns).eta)

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        mean = self.fitted(columns)
        return np.sign(self.y - mean) * np.sqrt(
            self.weights * self.family.deviances(self.y, mean).clip(0)
        )

    def trouble(self, columns: np.ndarray) -> str | None:
        """Say, to follow a model's name, what is wrong with its fit if anything is."""
        data = self._own_data(columns)
        (loss, _, converged, _), mean = fit_columns(data)
        if loss == np.inf:
            return None
        if not self.has_dispersion and self._separates(columns, loss, mean):
            return (
                "shows separation: it fits some rows perfectly, so its coefficients have no finite "
                "estimates. Its deviance is the limiting one; do not trust its standard errors."
            )
        if not converged:
            return (
                f"did not converge under the link {self.family.link!r}, so its deviance may be too "
                "high. Try the family's default link."
            )
        return (
            "fits the response perfectly, so larger models all tie." if loss <= data.floor else None
        )

    def _separates(self, columns: np.ndarray, loss: float, mean: np.ndarray) -> bool:
        """Tell whether the rows not fitted at their limit leave some coefficient undetermined."""
        inside = (
            self.family.variance(mean) * self.weights > 1e-9 * max(loss, 1) * self.weights.mean()
        )
        if inside[self.weights > 0].all():
            return False
        x = self.design.x[:, columns]
        return not inside.any() or np.linalg.matrix_rank(x[inside] / column_lengths(x)) < len(
            columns
        )

    def refit(self, columns: np.ndarray) -> Any:
        from subsetreg.fits.refits import GeneralizedFit

        return GeneralizedFit(self, columns)


def model_for(
    design: Design, family: Family, n_jobs: int | None = 1
) -> LinearModel | GeneralizedModel:
    """Give a design's models: by least squares where the family allows."""
    return LinearModel(design, n_jobs) if family.is_linear else GeneralizedModel(design, family)
