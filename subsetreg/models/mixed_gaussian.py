"""The Gaussian model with a random intercept, as lme4's lmer fits it with REML = FALSE."""

import math
import threading
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.linalg import column_lengths, upper_factor
from subsetreg.models.mixed.pls import Summary, fit_profile, new_profile
from subsetreg.models.mixed_base import MixedModel, Runs
from subsetreg.search.regression import Estimate, Status


class Variances(NamedTuple):
    """The `more` of an estimate."""

    ratio: float  # of the groups' variance to the residual one
    residual: float  # of a row of weight 1
    is_perfect: bool  # whether only rounding is left within groups


class GaussianMixedModel(MixedModel):
    """A weight divides its row's residual variance."""

    weights_repeat_rows = False

    def __init__(self, design: Design) -> None:
        y = design.y
        weights = np.ones(len(y)) if design.weights is None else design.weights
        super().__init__(design, y, weights, y if design.offset is None else y - design.offset)
        self.check_groups(needs_repeats=True)

    def like(self, design: Design) -> Self:
        return type(self)(design)

    def parameters(self, rank: Any) -> Any:
        return rank + 2

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    @cached_property
    def _lengths(self) -> np.ndarray:
        """What the columns, and last the response, are divided by."""
        return column_lengths(self.factor)

    @cached_property
    def _summary(self) -> Summary:
        runs = self.runs
        offset = 0 if self.design.offset is None else self.design.offset
        table = np.column_stack([self.design.x, self.y - offset])[runs.rows] / self._lengths
        weights = self.weights[runs.rows, None]
        totals = runs.sums(weights)
        # Without each group's first row, a column that is constant within groups is exactly 0.
        firsts = table[runs.starts]
        table -= firsts[runs.group]
        means = runs.sums(weights * table) / totals
        within = upper_factor((table - means[runs.group]) * np.sqrt(weights))
        between = (means + firsts) * np.sqrt(totals)

        pools, pool, counts = np.unique(totals.ravel(), return_inverse=True, return_counts=True)
        crowded = counts > table.shape[1]
        alone = ~crowded[pool]
        blocks = [within, between[alone]]
        block_totals = [np.zeros(len(within)), pools[pool[alone]]]
        for j in np.flatnonzero(crowded):
            blocks.append(upper_factor(between[pool == j]))
            block_totals.append(np.full(table.shape[1], pools[j]))
        spread = np.square(self.factor[int(self.design.intercept) :, -1] / self._lengths[-1]).sum()
        return Summary(
            source=np.ascontiguousarray(np.vstack(blocks).T),
            totals=np.concatenate(block_totals),
            pools=pools,
            counts=counts.astype(float),
            nobs=self.nobs,
            floor=1e-20 * spread + 1e-29,
        )

    @cached_property
    def _constant(self) -> float:
        """What the kernel leaves out of a deviance."""
        n = self.nobs
        per_row = 1 + math.log(2 * math.pi / n) + 2 * math.log(self._lengths[-1])
        return n * per_row - float(np.log(self.weights[self.runs.rows]).sum())

    @cached_property
    def least_deviance(self) -> float:  # type: ignore[override]
        """No RSS is below that of all the columns within groups."""
        data = self._summary
        last = len(data.source) - 1
        within = data.source[last, last] ** 2 if self.nobs > last else 0.0
        return self._constant + self.nobs * math.log(within + data.floor) - 1

    @cached_property
    def noise(self) -> float:
        return 1e-13 * self.nobs

    @cached_property
    def _buffers(self) -> Any:
        return threading.local()

    def fit(self, columns: np.ndarray, start: Estimate | None = None) -> Estimate:
        """Every ratio is considered, so a start is of no use."""
        data = self._summary
        local = self._buffers
        k = len(columns)
        if not hasattr(local, "fit") or len(local.fit.columns) <= k:
            local.fit = new_profile(data, k)
        fit = local.fit
        fit.width = k
        fit.columns[:k] = columns
        fit_profile(data, fit)
        unit = float(self._lengths[-1])
        units = unit / self._lengths[columns]
        scale = float(fit.rss) / self.nobs
        is_perfect = bool(scale <= 2 * data.floor)
        return Estimate(
            columns,
            float(fit.deviance) + self._constant,
            fit.coef[:k] * units,
            fit.covariance[:k, :k] * (scale * units) * units[:, None],
            Status.CONVERGED if fit.converged else Status.DOUBTFUL,
            Variances(float(fit.ratio), scale * unit * unit, is_perfect),
        )

    def group_variance(self, fit: Estimate) -> float:
        return float(fit.more.ratio * fit.more.residual)

    def residual_variance(self, fit: Estimate) -> float:
        return float(fit.more.residual)

    def dispersion(self, columns: np.ndarray) -> float:
        return self.residual_variance(self.fit(columns))

    def _split(self, fit: Estimate, runs: Runs) -> tuple[np.ndarray, np.ndarray, float]:
        """Give each group's total weight and mean residual, and the sum of squares within groups."""
        weights = self.weights[runs.rows]
        residuals = self.y[runs.rows] - self.predicted(fit, runs.rows)
        totals = runs.sums(weights)
        means = runs.sums(weights * residuals) / totals
        return totals, means, float(weights @ np.square(residuals - means[runs.group]))

    def effects(self, fit: Estimate) -> np.ndarray:
        totals, means, _ = self._split(fit, self.runs)
        return means * fit.more.ratio * totals / (1 + fit.more.ratio * totals)

    def held_out_loss(self, fit: Estimate, rows: np.ndarray) -> float:
        """Give the marginal deviance of some whole groups, for each of their rows."""
        ratio, residual, _ = fit.more
        totals, means, within = self._split(fit, Runs(rows, self.clusters))
        squares = within + np.square(means) @ (totals / (1 + ratio * totals))
        logs = np.log1p(ratio * totals).sum() - np.log(self.weights[rows]).sum()
        return float(math.log(2 * math.pi * residual) + (squares / residual + logs) / len(rows))

    def trouble(self, columns: np.ndarray) -> str | None:
        fit = self.fit(columns)
        if fit.more.is_perfect:
            return (
                f"fits the response perfectly within the groups of {self.group_name!r}, so its "
                "residual variance is 0 and its likelihood has no maximum. Use fewer terms or, if "
                "the response is constant within groups, one row for each group."
            )
        if fit.status is not Status.CONVERGED:
            return super().trouble(columns)
        return self.variance_trouble(fit)
