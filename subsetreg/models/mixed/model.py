"""Models with a random intercept, as lme4 fits them by maximum likelihood."""

import math
import threading
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.design.terms import RANDOM
from subsetreg.design.variables import Factor
from subsetreg.families.family import Family
from subsetreg.families.losses import BOUNDED
from subsetreg.linalg import column_lengths, upper_factor
from subsetreg.models.base import Model, NoModel
from subsetreg.models.glm import read_response, repeats_rows, weights_with_trials
from subsetreg.models.likelihood import SmoothModel
from subsetreg.models.mixed.laplace import (
    MODE,
    PAIRS,
    Rows,
    fit_laplace,
    laplace_deviance,
    scratch_rows,
)
from subsetreg.models.mixed.pls import Summary, fit_profile, new_profile
from subsetreg.solvers.newton import NewtonState, new_newton_state
from subsetreg.solvers.result import FitResult, Status

# Standard deviations, in the kernel's `unit`.
NEGLIGIBLE = 3e-4
SMALL = 0.5
LARGE = 5.0
# Laplace's approximation has many minima where a standard deviation is so large on the link's scale.
FAR = 8.0
FAR_STARTS = (15.0, 50.0)
FAR_MARGIN = 6.0  # Unless a fit beats those that were met by so much, another may beat it.


def _earlier_copies(rows: np.ndarray) -> np.ndarray:
    """Count, for each entry, the equal ones before it."""
    order = np.argsort(rows, kind="stable")
    rising = rows[order]
    copies = np.empty(len(rows), np.int64)
    copies[order] = np.arange(len(rows)) - np.searchsorted(rising, rising)
    return copies


class Runs:
    """Some rows, put in the order of their groups."""

    def __init__(self, rows: np.ndarray, codes: np.ndarray) -> None:
        self.rows = rows[np.argsort(codes[rows], kind="stable")]
        self.codes, self.starts, self.sizes = np.unique(
            codes[self.rows], return_index=True, return_counts=True
        )
        self.group = np.repeat(np.arange(len(self.codes)), self.sizes)  # by row, from 0

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up each group's values, which are in the order of `rows`."""
        return np.add.reduceat(values, self.starts)


class MixedModel(Model):
    """A deviance is -2 log-likelihood. Predictions are for the population: random effects are 0."""

    weak_bounds: str | None = "this model has only weak bounds"

    @abstractmethod
    def group_variance(self, fit: FitResult) -> float:
        """Return the variance of the random intercepts."""

    @abstractmethod
    def effects(self, fit: FitResult) -> np.ndarray:
        """Return the likeliest intercept of each group in `runs`."""

    def residual_variance(self, fit: FitResult) -> float:
        return 1.0

    @property
    def groups(self) -> Factor:
        return (self.design.groups or {})[RANDOM]

    @property
    def group_name(self) -> str:
        node = (self.design.spec.groupings or {})[RANDOM][0]
        return str(node.value if node.kind == "name" else node)

    @property
    def group_labels(self) -> list[str]:
        """The names of the groups in `runs`."""
        levels = self.groups.levels
        return [levels[code] for code in self.runs.codes]

    @property
    def clusters(self) -> np.ndarray:
        return self.groups.codes

    @cached_property
    def runs(self) -> Runs:
        """The rows that carry weight."""
        return Runs(np.flatnonzero(self.weights > 0), self.clusters)

    def check_groups(self, needs_repeats: bool) -> None:
        name = self.group_name
        count = len(self.runs.codes)
        if count < 2:
            raise NoModel(
                f"formula has (1 | {name}), but {name!r} has a single group, which gives no variance "
                "between groups. Leave the term out, or give rows of two or more groups."
            )
        if needs_repeats and count == self.nobs:
            raise NoModel(
                f"formula has (1 | {name}), but {name!r} has a group for each of the {count} rows, "
                "so the groups' variance cannot be told from the rows' own. Leave the term out, or "
                "name a variable whose values repeat."
            )

    def take(self, rows: np.ndarray) -> Self:
        """Where rows repeat, each copy of their group is a group of its own."""
        design = self.design.take(rows)
        copies = _earlier_copies(rows)
        if copies.any():
            levels = self.groups.levels
            codes = self.clusters[rows] + len(levels) * copies
            names = [f"{level}.{copy}" for copy in range(copies.max() + 1) for level in levels]
            design = replace(design, groups={RANDOM: Factor(codes, names)})
        return self.with_design(design)

    def neg2_loglike(self, deviance: Any) -> Any:
        return deviance

    def deviance_at(self, neg2_loglike: Any) -> Any:
        return neg2_loglike

    def fitted_in_groups(self, fit: FitResult) -> np.ndarray:
        """Return each row's mean, with its group's intercept."""
        effects = np.zeros(len(self.groups.levels))
        effects[self.runs.codes] = self.effects(fit)
        return self.mean(self.predicted(fit, slice(None), False) + effects[self.clusters])

    def residuals_from(self, mean: np.ndarray) -> np.ndarray:
        return self.y - mean

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        return self.residuals_from(self.fitted(columns))

    def diagnose_variance(self, fit: FitResult) -> str | None:
        if self.group_variance(fit) > 0:
            return None
        name = self.group_name
        return (
            f"has a variance of 0 between the groups of {name!r} (a singular fit), so its "
            f"coefficients are those that it would have without (1 | {name})."
        )


class Variances(NamedTuple):
    """The `extra` of an estimate."""

    ratio: float  # of the groups' variance to the residual one
    residual: float  # of a row of weight 1
    is_perfect: bool  # whether only rounding is left within groups


class GaussianMixedModel(MixedModel):
    """A weight divides its row's residual variance."""

    family = Family()
    weights_repeat_rows = False

    def __init__(self, design: Design) -> None:
        y = design.y
        weights = np.ones(len(y)) if design.weights is None else design.weights
        super().__init__(design, y, weights, y if design.offset is None else y - design.offset)
        self.check_groups(needs_repeats=True)

    def with_design(self, design: Design) -> Self:
        return type(self)(design)

    def n_params(self, rank: Any) -> Any:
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
    def deviance_tolerance(self) -> float:
        return 1e-13 * self.nobs

    @cached_property
    def _buffers(self) -> Any:
        return threading.local()

    def fit(self, columns: np.ndarray, start: FitResult | None = None) -> FitResult:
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
        return FitResult(
            columns,
            float(fit.deviance) + self._constant,
            fit.coef[:k] * units,
            Status.of(fit.converged),
            fit.covariance[:k, :k] * (scale * units) * units[:, None],
            Variances(float(fit.ratio), scale * unit * unit, is_perfect),
        )

    def group_variance(self, fit: FitResult) -> float:
        return float(fit.extra.ratio * fit.extra.residual)

    def residual_variance(self, fit: FitResult) -> float:
        return float(fit.extra.residual)

    def dispersion(self, columns: np.ndarray) -> float:
        return self.residual_variance(self.fit(columns))

    def _split(self, fit: FitResult, runs: Runs) -> tuple[np.ndarray, np.ndarray, float]:
        """Return each group's total weight and mean residual, and the sum of squares within groups."""
        weights = self.weights[runs.rows]
        residuals = self.y[runs.rows] - self.predicted(fit, runs.rows)
        totals = runs.sums(weights)
        means = runs.sums(weights * residuals) / totals
        return totals, means, float(weights @ np.square(residuals - means[runs.group]))

    def effects(self, fit: FitResult) -> np.ndarray:
        totals, means, _ = self._split(fit, self.runs)
        return means * fit.extra.ratio * totals / (1 + fit.extra.ratio * totals)

    def held_out_loss(self, fit: FitResult, rows: np.ndarray) -> float:
        """Return the marginal deviance of some whole groups, for each of their rows."""
        ratio, residual, _ = fit.extra
        totals, means, within = self._split(fit, Runs(rows, self.clusters))
        squares = within + np.square(means) @ (totals / (1 + ratio * totals))
        logs = np.log1p(ratio * totals).sum() - np.log(self.weights[rows]).sum()
        return float(math.log(2 * math.pi * residual) + (squares / residual + logs) / len(rows))

    def diagnose(self, columns: np.ndarray) -> str | None:
        fit = self.fit(columns)
        if fit.extra.is_perfect:
            return (
                f"fits the response perfectly within the groups of {self.group_name!r}, so its "
                "residual variance is 0 and its likelihood has no maximum. Use fewer terms or, if "
                "the response is constant within groups, one row for each group."
            )
        if not fit.converged:
            return super().diagnose(columns)
        return self.diagnose_variance(fit)


def _beats(fit: FitResult, other: FitResult) -> bool:
    if abs(fit.deviance - other.deviance) < 1e-9 * (abs(fit.deviance) + 1):
        return fit.converged and not other.converged
    return fit.deviance < other.deviance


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

    def with_design(self, design: Design) -> Self:
        return type(self)(design, self.family)

    def n_params(self, rank: Any) -> Any:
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
        if self.design.spec.intercept:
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

    def _descend_from(self, fit: NewtonState, coef: np.ndarray, deviation: float) -> FitResult:
        count = fit.count
        fit.parameters[: count - 1] = coef
        fit.parameters[count - 1] = deviation
        fit_laplace(self._rows, fit)
        return FitResult(
            fit.columns[: fit.width],
            float(fit.loss),
            fit.parameters[:count].copy(),
            Status.of(fit.converged),
            fit.covariance[:count, :count].copy(),
            fit.lost,
        )

    def _has_far_rival(self, fit: NewtonState, best: FitResult) -> bool:
        """Return whether a minimum at a huge variance may be the lowest. It is no fit to report."""
        *coef, deviation = best.coef
        if abs(deviation) > FAR:
            return True
        direction = np.array(coef) / math.hypot(deviation, 1.8)  # with the logistic error's spread
        ends = (self._descend_from(fit, far * direction, far) for far in FAR_STARTS)
        return any(
            abs(end.coef[-1]) > FAR and end.deviance < best.deviance + FAR_MARGIN for end in ends
        )

    def descend(self, fit: NewtonState) -> None:
        """There may be one minimum at or near a variance of 0, and another far from it."""
        k = fit.width
        unit = float(self._rows.unit)
        # At 0 the score vanishes even where the deviance is greatest, so the start keeps away.
        deviation = max(abs(fit.parameters[k]), SMALL * unit)
        best = self._descend_from(fit, fit.parameters[:k], deviation)
        coef = best.coef[:k]
        deviation = abs(best.coef[k])
        rivals = []
        if deviation > NEGLIGIBLE * unit or not best.converged:
            plain = self._descend_from(fit, coef, 0.0)
            rivals.append(plain)
            # A minimum within a unit of 0 gains about 1 - log(2) for each group, at most.
            is_close = plain.deviance < best.deviance + 0.5 * len(self.runs.codes)
            if not plain.converged and is_close and deviation > unit:
                rivals.append(self._descend_from(fit, plain.coef[:k], SMALL * unit))
        is_canonical = self.family.link in ("log", "logit")  # Others have far minima more often.
        if fit.thorough or deviation < 2 * unit or not is_canonical:
            rivals.append(self._descend_from(fit, coef, max(LARGE * unit, 2.0)))
        for rival in rivals:
            if _beats(rival, best):
                best = rival
        is_contested = self._has_pure_groups and self._has_far_rival(fit, best)
        fit.loss = best.deviance
        fit.converged = best.converged and not is_contested
        fit.lost = best.extra
        fit.parameters[: k + 1] = best.coef
        fit.covariance[: k + 1, : k + 1] = best.covariance

    def group_variance(self, fit: FitResult) -> float:
        deviation = float(fit.extra.values[-1])
        return deviation**2 if abs(deviation) > NEGLIGIBLE * self._rows.unit else 0.0

    def _integrated(self, fit: FitResult, runs: Runs) -> tuple[float, np.ndarray]:
        """Return the deviance of some groups under a fit, and their modes."""
        data = self._rows_of(runs, self.predicted(fit, runs.rows, False))
        buffers = new_newton_state(np.zeros((1, len(runs.rows))), 1, 1, scratch_rows(0))
        buffers.parameters[0] = math.sqrt(self.group_variance(fit))
        deviance = laplace_deviance(data, buffers)
        return float(deviance), buffers.rows[MODE, : len(runs.codes)].copy()

    def effects(self, fit: FitResult) -> np.ndarray:
        return self._integrated(fit, self.runs)[1]

    def held_out_loss(self, fit: FitResult, rows: np.ndarray) -> float:
        """Return the marginal deviance of some whole groups, for each of their rows."""
        return self._integrated(fit, Runs(rows, self.clusters))[0] / len(rows)

    def residuals_from(self, mean: np.ndarray) -> np.ndarray:
        return self.family.deviance_residuals(self.y, mean, self.weights)

    def diagnose(self, columns: np.ndarray) -> str | None:
        fit = self.fit(columns)
        if self._has_pure_groups and not fit.converged:
            return (
                "may not be at the highest maximum of its likelihood: many groups have only one "
                "outcome, and Laplace's approximation then has several."
            )
        return super().diagnose(columns) or self.diagnose_variance(fit)
