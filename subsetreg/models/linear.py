"""Least squares on any columns of a Design, from one triangular factor."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.families.family import Family
from subsetreg.linalg import column_lengths, upper_factor
from subsetreg.models.base import UNFACTORED_FROM, FamilyModel
from subsetreg.search.ols.columns import GRAIN
from subsetreg.search.reduction import reduce_rows
from subsetreg.search.regression import Estimate, Raw, Status
from subsetreg.search.terms.likelihood import Data
from subsetreg.solvers.glm_data import least_squares_data


class LinearModel(FamilyModel):
    """A design's least-squares models."""

    family = Family()
    is_linear = True
    weak_bounds = None
    weights_repeat_rows = False

    def __init__(self, design: Any, n_jobs: int | None = 1) -> None:
        self.design = design
        self.nobs = design.nobs
        if isinstance(design, Design):
            weights = design.weights
            self._guess = design.y if design.offset is None else design.y - design.offset
            self.log_weights = 0.0 if weights is None else float(np.log(weights[weights > 0]).sum())
            if design.x.shape[1] < UNFACTORED_FROM:
                self.factor = self._reduced(slice(None), n_jobs)
                del self._guess
        else:
            self.factor = design.factor
            self.log_weights = design.log_weights
        length = column_lengths(self.null_factor[:, -1:])[0]
        if not 1e-140 < length < 1e150:
            raise ValueError(
                f"The response {design.blueprint.response!r} is on a scale of {length:.0e}, so its "
                "squares cannot be held. Rescale it."
            )

    def _reduced(self, columns: np.ndarray | slice, n_jobs: int | None = 1) -> np.ndarray:
        design = self.design
        weights = design.weights
        target = self._guess
        assert target is not None
        # A far origin would cost the response its digits. The intercept puts it back.
        has_intercept = design.intercept and (isinstance(columns, slice) or 0 in columns[:1])
        origin = target[0 if weights is None else weights.argmax()] * has_intercept
        factor = reduce_rows(design.x[:, columns], target - origin, weights, n_jobs)
        factor[0, -1] += origin * factor[0, 0]
        return factor

    @cached_property
    def null_factor(self) -> np.ndarray:
        """`factor_of` the intercept, if there is one."""
        return self.factor_of(np.arange(int(self.design.intercept)))

    def raw(self) -> Raw | None:
        """Give the rows as the engine for wide data takes them, unless they are not held."""
        design = self.design
        if not isinstance(design, Design):
            return None
        target = design.y if design.offset is None else design.y - design.offset
        return Raw(design.x.T, target, design.weights)

    @cached_property
    def y(self) -> np.ndarray:  # type: ignore[override]
        return self.design.y

    @cached_property
    def weights(self) -> np.ndarray:  # type: ignore[override]
        return np.ones(len(self.y)) if self.design.weights is None else self.design.weights

    def search_data(self, columns: np.ndarray, intercept: bool) -> tuple[Data, float]:
        """Give columns as the term search takes them, and the deviance of a unit loss."""
        return least_squares_data(upper_factor(self.factor_of(columns)), intercept)

    def like(self, design: Design) -> Self:
        return type(self)(design)

    @cached_property
    def _constant(self) -> float:
        return self.nobs * (math.log(2 * math.pi / self.nobs) + 1) - self.log_weights

    @cached_property
    def noise(self) -> float:
        """An RSS up to this is a perfect fit."""
        y = self.null_factor[:, -1]
        centred = y[int(self.design.intercept) :]
        return float(max(1e-20 * (centred @ centred), 2 * GRAIN * (y @ y or 1)))

    def trouble(self, columns: np.ndarray) -> str | None:
        """Say, to follow a model's name, what is wrong with its fit if anything is."""
        perfect = self.deviance(columns) <= self.noise
        return "fits the response perfectly, so its tests mean nothing." if perfect else None

    def misfit(self, deviance: Any) -> Any:
        """Give -2 log-likelihood, as R's lm does."""
        return self.nobs * np.log(deviance) + self._constant

    def deviance_at(self, misfit: Any) -> Any:
        """Invert `misfit`."""
        with np.errstate(over="ignore"):
            return np.exp((misfit - self._constant) / self.nobs)

    def _solved(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Give the inverse of the columns' factor, y's coordinates in their span, and the RSS."""
        k = len(columns)
        block = self.factor_of(columns)
        lengths = column_lengths(block[:, :k])
        r = upper_factor(block / np.append(lengths, 1))
        return np.linalg.inv(r[:k, :k]) / lengths[:, None], r[:k, k], float(r[k:, k] @ r[k:, k])

    def fit(self, columns: np.ndarray, start: Estimate | None = None) -> Estimate:
        inverse, effects, rss = self._solved(columns)
        root = inverse * math.sqrt(rss / max(self.nobs - len(columns), 1))
        return Estimate(columns, rss, inverse @ effects, root @ root.T, Status.CONVERGED)

    def deviance(self, columns: np.ndarray) -> float:
        return self._solved(columns)[2]

    def coef(self, columns: np.ndarray) -> np.ndarray:
        inverse, effects, _ = self._solved(columns)
        return inverse @ effects

    def vcov(self, columns: np.ndarray) -> np.ndarray:
        inverse, _, rss = self._solved(columns)
        df = self.nobs - len(columns)
        root = inverse * math.sqrt(rss / df if df else math.nan)
        return root @ root.T

    def dispersion(self, columns: np.ndarray) -> float:
        df = self.nobs - len(columns)
        return self.deviance(columns) / df if df else math.nan
