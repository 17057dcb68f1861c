"""The base of models with random effects, as lme4 fits them by maximum likelihood.

The deviance can have several minima in the variance parameters, so a fit descends from several
starts. But a subset's deviance is nowhere below that of a larger model. If that has one minimum,
and a sharp one, then a subset that comes close to it can have no lower minimum elsewhere.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from subsetreg.design.random import Grouping, earlier_copies, groupings_of, levels_key
from subsetreg.design.variables import Factor
from subsetreg.exceptions import listed
from subsetreg.families.family import Family
from subsetreg.models.base import NOT_CONVERGED, NoModel
from subsetreg.models.likelihood import SmoothModel
from subsetreg.models.mixed.curvature import Curvature, new_curvature
from subsetreg.models.mixed.system import Layout, check_size, is_nested, new_layout
from subsetreg.models.mixed.variances import Variances, levels_on
from subsetreg.parallel import serial_algebra
from subsetreg.solvers.newton import NewtonState
from subsetreg.solvers.result import FitResult, Status

# Values of a variance parameter.
SMALL = 0.1
LARGE = 2.3
ONE = math.asinh(1)
VAGUE = 0.25  # A standard error, from which each parameter gets starts of its own.
CLOSE = 0.5  # A distance within which a larger model vouches for a minimum.

THREADED_FROM = 300  # Crossed effects, from which the threads of BLAS gain more than they cost.
FEW_GROUPS = 10  # With fewer for each column, several minima are common.


class Voucher(NamedTuple):
    """Some columns whose starts all led to one minimum. A fit from theirs needs only two more.

    A subset of them whose deviance is below the ceiling needs none.
    """

    columns: frozenset[int]
    ceiling: float


class Estimates(NamedTuple):
    """The `extra` of a fit."""

    positions: np.ndarray  # among the kernel's parameters for the whole model
    values: np.ndarray
    covariance: np.ndarray
    variances: Variances  # of the model that was fitted, which says what the last values mean
    voucher: Voucher | None
    scale: float = 1.0  # the residual variance of a row of weight 1
    alpha: float = 0.0  # a negative binomial's 1 / theta


def _differ(fit: FitResult, other: FitResult) -> bool:
    return not abs(fit.deviance - other.deviance) < 1e-9 * (abs(other.deviance) + 1)


def _beats(fit: FitResult, other: FitResult) -> bool:
    if _differ(fit, other):
        return fit.deviance < other.deviance
    return fit.converged and not other.converged


class MixedModel(SmoothModel):
    """A deviance is -2 log-likelihood. Predictions are for the population: random effects are 0."""

    family: Family

    @property
    @abstractmethod
    def information(self) -> float:
        """What all the rows tell of an intercept, were they independent."""

    @abstractmethod
    def new_data(self, state: NewtonState) -> Any:
        """Make one thread's argument of the kernel, which has a `curvature`."""

    @abstractmethod
    def fit_afresh(self, columns: np.ndarray, start: FitResult | None) -> FitResult:
        """Fit as `fit` does."""

    @abstractmethod
    def large_start(self, state: NewtonState) -> np.ndarray:
        """Return variance parameters beyond any minimum that is worth reporting."""

    @abstractmethod
    def integrated(self, fit: FitResult, rows: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """Return the marginal deviance of some rows, and for each column of Z its levels' modes."""

    # The random part

    @cached_property
    def used(self) -> np.ndarray:
        """The rows that carry weight."""
        return np.flatnonzero(self.weights > 0)

    @cached_property
    def groupings(self) -> list[Grouping]:
        """They keep the formula's order, which a fit to other rows has too."""
        return groupings_of(self.design)

    @cached_property
    def innermost_first(self) -> list[int]:
        """Their places, from the most levels to the fewest, as lme4 lists them."""
        counts = [-len(self.levels(grouping)) for grouping in self.groupings]
        return np.argsort(counts, kind="stable").tolist()

    def levels(self, grouping: Grouping) -> np.ndarray:
        """Return the codes that the rows used have."""
        return np.flatnonzero(grouping.factor[self.used].counts())

    @cached_property
    def variances(self) -> Variances:
        return Variances(self.groupings, self.used, self.information)

    @cached_property
    def pivots(self) -> np.ndarray:
        """For each variance parameter, the one on the diagonal of its column."""
        return self.variances.diagonal[self.variances.entries[:, 1]]

    @cached_property
    def is_diagonal(self) -> np.ndarray:
        return self.pivots == np.arange(len(self.pivots))

    def check_groupings(self, needs_repeats: bool) -> None:
        for grouping in self.groupings:
            name = grouping.name
            count = len(self.levels(grouping))
            if count < 2:
                raise NoModel(
                    f"formula has random effects of {name!r}, which has a single group, and so no "
                    "variance between groups. Leave the term out, or give rows of two or more groups."
                )
            if needs_repeats and count == self.nobs:
                raise NoModel(
                    f"formula has random effects of {name!r}, which has a group for each of the "
                    f"{count} rows, so the groups' variance cannot be told from the rows' own. Leave "
                    "the term out, or name a variable whose values repeat."
                )
        widths = [grouping.z.shape[1] for grouping in self.groupings]
        names = [grouping.name for grouping in self.groupings]
        check_size(levels_on(self.groupings, self.used), widths, names)

    def plain_layout(self, fit: FitResult, rows: np.ndarray, roots: Any = 1.0) -> Layout:
        """Lay out some rows' V under a fit, perhaps of other rows. Its parameters are then all ONE."""
        owners = self.variances.owners
        v = self.variances.z(rows) @ self.relative_factor(fit) * roots
        entries = np.repeat(np.arange(len(owners)), 2).reshape(-1, 2)
        return new_layout(levels_on(self.groupings, rows), owners, v, entries)

    # Resampling

    @cached_property
    def _outermost(self) -> list[Grouping]:
        """The groupings that lie within no other."""
        groupings = [self.groupings[g] for g in self.innermost_first]
        codes = levels_on(groupings, self.used)
        return [
            grouping
            for g, grouping in enumerate(groupings)
            if not any(is_nested(codes[g], outer) for outer in codes[g + 1 :])
        ]

    @property
    def clusters(self) -> np.ndarray:
        if len(self._outermost) > 1:
            names = [grouping.name for grouping in self._outermost]
            raise ValueError(
                f"The groupings {listed(names)} are crossed, so resampling cannot keep them all "
                f"whole. Say which to draw, as in groups={names[0]!r}."
            )
        return self._outermost[0].factor.codes

    @property
    def cluster_choices(self) -> list[np.ndarray]:
        return [grouping.factor.codes for grouping in self._outermost]

    def take(self, rows: np.ndarray) -> Self:
        """Where whole groups repeat, each copy is a group of its own."""
        design = self.design.take(rows)
        copies = earlier_copies(rows)
        draws = np.bincount(rows, minlength=len(self.y))[self.used]
        groups = dict(design.groups or {})
        for grouping in self.groupings if copies.any() else []:
            codes, levels = grouping.factor.codes, grouping.factor.levels
            if is_nested(codes[self.used], draws):
                names = [f"{level}.{copy}" for copy in range(copies.max() + 1) for level in levels]
                groups[levels_key(grouping.name)] = Factor(
                    codes[rows] + len(levels) * copies, names
                )
        return self.with_design(replace(design, groups=groups))

    def held_out_loss(self, fit: FitResult, rows: np.ndarray) -> float:
        """Return the marginal deviance of some whole groups, for each of their rows."""
        return self.integrated(fit, rows)[0] / len(rows)

    # Fitting

    def data(self, state: NewtonState) -> Any:
        """Return the kernel's argument that goes with this thread's buffers."""
        local = self._buffers
        if getattr(local, "served", None) is not state:
            local.data = self.new_data(state)
            local.served = state
        return local.data

    def curvature_for(self, state: NewtonState) -> Curvature:
        return new_curvature(self.pivots, len(state.parameters))

    def descend_from(
        self, state: NewtonState, point: np.ndarray, known: FitResult | None = None
    ) -> FitResult:
        """Descend from the kernel's parameters. If that leads to a known minimum, return that."""
        count = state.count = len(point)
        curvature = self.data(state).curvature
        curvature.has_joined = False
        curvature.known_loss = np.inf
        if known is not None and known.converged:
            curvature.known_loss = known.deviance
            curvature.known[:] = known.coef[-len(self.pivots) :]
        state.parameters[:count] = point
        self.descend(state)
        if known is not None and curvature.has_joined:
            return known
        return FitResult(
            state.columns[: state.width],
            float(state.loss),
            state.parameters[:count].copy(),
            Status.of(state.converged),
            state.covariance[:count, :count].copy(),
            state.lost,
        )

    def _vagueness(self, best: FitResult) -> float:
        """Return the largest standard error of a parameter on the diagonal of Λ."""
        return math.sqrt(best.covariance.diagonal()[-len(self.pivots) :][self.is_diagonal].max())

    @cached_property
    def _has_few_groups(self) -> bool:
        return any(len(self.levels(g)) < FEW_GROUPS * g.z.shape[1] for g in self.groupings)

    def _further_starts(self, own: np.ndarray, large: np.ndarray) -> Iterator[np.ndarray]:
        """Yield variance parameters that differ from a minimum's `own` in one way each."""
        small = SMALL * self.is_diagonal
        for p, pivot in enumerate(self.pivots):
            is_own = np.arange(len(small)) == p
            alone = np.where(np.arange(len(small)) == pivot, large, small)
            if p == pivot:
                yield alone
                yield np.where(is_own, small, own if abs(own[p]) > CLOSE else large)
            else:  # Correlations near 1 and -1.
                yield alone + is_own * large[pivot]
                yield alone - is_own * large[pivot]

    def _best_of(
        self, state: NewtonState, best: FitResult, starts: Iterable[np.ndarray]
    ) -> tuple[FitResult, bool]:
        is_only = True
        coef = best.coef[: -len(self.pivots)]
        for start in starts:
            rival = self.descend_from(state, np.append(coef, start), best)
            is_only = is_only and rival.converged and not _differ(rival, best)
            if _beats(rival, best):
                best = rival
        return best, is_only and best.converged

    def best_of_starts(
        self, state: NewtonState, best: FitResult, is_vouched: bool
    ) -> tuple[FitResult, bool]:
        """Return the lowest minimum, and whether it was the only one."""
        large = self.large_start(state)
        best, is_only = self._best_of(state, best, [SMALL * self.is_diagonal, large])
        is_clear = is_only and (is_vouched or self._vagueness(best) < VAGUE)
        if len(large) == 1 or (is_clear and not self._has_few_groups):
            return best, is_only
        starts = self._further_starts(best.coef[-len(large) :], large)
        best, is_still_only = self._best_of(state, best, starts)
        return best, is_only and is_still_only

    @cached_property
    def _latest(self) -> dict[bytes, FitResult]:
        return {}

    def fit(self, columns: np.ndarray, start: FitResult | None = None) -> FitResult:
        """The columns must rise. The latest fit without a start is kept, as a refit needs it often."""
        is_small = self.data(self.buffers()).system.layout.pattern.dense < THREADED_FROM
        with serial_algebra if is_small else nullcontext():
            if start is not None:
                return self.fit_afresh(columns, start)
            fit = self._latest.get(columns.tobytes()) or self.fit_afresh(columns.copy(), None)
        self._latest.clear()
        if fit.converged:  # One that was halted must not be used again.
            self._latest[columns.tobytes()] = fit
        return fit._replace(coef=fit.coef.copy(), covariance=fit.covariance.copy())

    def prepared(self, columns: np.ndarray, start: FitResult | None) -> NewtonState:
        state = super().prepared(columns, start)
        curvature = self.data(state).curvature
        curvature.is_exact = False
        curvature.known_loss = np.inf
        return state

    def minimum(
        self, state: NewtonState, point: np.ndarray, voucher: Voucher | None
    ) -> tuple[FitResult, Voucher | None]:
        """Find the least deviance of the buffers' columns, from a point and any other starts needed."""
        best = self.descend_from(state, point)
        columns = best.columns.tolist()
        is_close = voucher and best.converged and best.deviance < voucher.ceiling
        if voucher and is_close and voucher.columns.issuperset(columns):
            return best, voucher
        best, is_only = self.best_of_starts(state, best, voucher is not None)
        if state.halt.is_set:
            return best._replace(status=Status.DOUBTFUL), None
        if not is_only:
            return best, None
        is_inside = np.abs(best.coef[-len(self.pivots) :][self.is_diagonal]).min() > SMALL
        ceiling = best.deviance + (CLOSE / self._vagueness(best)) ** 2 if is_inside else -np.inf
        return best, Voucher(frozenset(columns), ceiling)

    # Fits

    def variance_parameters(self, fit: FitResult) -> np.ndarray:
        return fit.extra.values[-len(self.pivots) :]

    def relative_factor(self, fit: FitResult) -> np.ndarray:
        return fit.extra.variances.factor(self.variance_parameters(fit))

    def residual_variance(self, fit: FitResult) -> float:
        return float(fit.extra.scale)

    def covariances(self, fit: FitResult) -> list[np.ndarray]:
        """Return that of each grouping's effects."""
        factor = self.relative_factor(fit)
        parts = (factor[self.variances.owners == g] for g in range(len(self.groupings)))
        return [fit.extra.scale * part @ part.T for part in parts]

    def effects(self, fit: FitResult) -> list[np.ndarray]:
        """Return each grouping's likeliest effects, by level. A level without rows has 0."""
        modes = self.integrated(fit, self.used)[1]
        factor = self.relative_factor(fit)
        effects = []
        for g, grouping in enumerate(self.groupings):
            own = np.flatnonzero(self.variances.owners == g)
            values = np.zeros((len(grouping.factor.levels), len(own)))
            by_level = np.column_stack([modes[column] for column in own])
            values[self.levels(grouping)] = by_level @ factor[np.ix_(own, own)].T
            effects.append(values)
        return effects

    def residuals_from(self, fit: FitResult, mean: np.ndarray) -> np.ndarray:
        return self.y - mean

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        fit = self.fit(columns)
        return self.residuals_from(fit, self.predicted(fit, slice(None)))

    def diagnose(self, columns: np.ndarray) -> str | None:
        return self.diagnosis(self.fit(columns))

    def diagnosis(self, fit: FitResult) -> str | None:
        if not fit.converged:
            return NOT_CONVERGED
        if boundaries := self.variances.boundaries(self.variance_parameters(fit)):
            return (
                f"has {', and '.join(boundaries)} (a singular fit). A simpler random part would fit "
                "as well."
            )
        return None
