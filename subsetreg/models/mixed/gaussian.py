"""The linear mixed model."""

import math
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.design.terms import combined_codes
from subsetreg.families.family import Family
from subsetreg.linalg import column_lengths
from subsetreg.models.base import Expansion, NoModel
from subsetreg.models.mixed.curvature import Curvature, new_curvature
from subsetreg.models.mixed.model import LARGE, ONE, Estimates, MixedModel
from subsetreg.models.mixed.pls import Profile, fit_profile, reduced_rows, solve_profile
from subsetreg.models.mixed.system import Layout, new_system, spans
from subsetreg.models.mixed.variances import levels_on
from subsetreg.solvers.newton import NewtonState, new_newton_state
from subsetreg.solvers.result import FitResult

UNSHRUNK = 8.0  # A variance parameter at which the effects are as good as fixed.


class Reduced(NamedTuple):
    """Few rows, with the same likelihood as all of them."""

    layout: Layout
    source: np.ndarray  # a column of unit length in each row, with the response last
    floor: float


def _new_profile(
    layout: Layout, curvature: Curvature, columns: int, nobs: int, floor: float
) -> Profile:
    system = new_system(layout)
    count = columns + 1
    return Profile(
        system=system,
        curvature=curvature,
        ones=np.ones(system.rows),
        basis=np.zeros((count, system.rows + system.size)),
        factor=np.zeros((count, count)),
        correction=np.zeros(system.size),
        coef=np.zeros(count),
        covariance=np.zeros((count, count)),
        nobs=nobs,
        floor=floor,
    )


class GaussianMixedModel(MixedModel):
    """A weight divides its row's residual variance. The kernel's parameters are only those of Λ."""

    family = Family()
    weights_repeat_rows = False

    def __init__(self, design: Design) -> None:
        y = design.y
        weights = np.ones(len(y)) if design.weights is None else design.weights
        super().__init__(design, y, weights, y if design.offset is None else y - design.offset)
        self.check_groupings(needs_repeats=True)
        for grouping in self.groupings:
            width = max(part.stop - part.start for part in grouping.parts)
            if (count := width * len(self.levels(grouping))) >= self.nobs:
                raise NoModel(
                    f"formula has {count:,} random effects of {grouping.name!r} for {self.nobs:,} "
                    "rows, so their variances cannot be told from the rows' own. Use fewer slopes."
                )

    def with_design(self, design: Design) -> Self:
        return type(self)(design)

    def n_params(self, rank: Any) -> Any:
        return rank + len(self.pivots) + 1

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    @property
    def has_one_intercept(self) -> bool:
        return len(self.pivots) == 1 and self.groupings[0].specs[0].intercept

    @property
    def information(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def _lengths(self) -> np.ndarray:
        """What the columns, and last the response, are divided by."""
        return column_lengths(self.factor)

    @cached_property
    def _reduced_rows(self) -> Reduced:
        rows = self.used
        offset = 0 if self.design.offset is None else self.design.offset
        roots = np.sqrt(self.weights[rows, None])
        table = np.column_stack([self.design.x, self.y - offset])[rows] / self._lengths
        z = self.variances.z(rows) @ self.variances.basis
        cells = combined_codes(levels_on(self.groupings, rows))
        kept, z, table = reduced_rows(cells, roots * z, roots * table)
        spread = np.square(self.factor[int(self.design.intercept) :, -1] / self._lengths[-1]).sum()
        layout = self.variances.layout(rows[kept], z)
        return Reduced(layout, np.ascontiguousarray(table.T), 1e-20 * spread + 1e-29)

    @cached_property
    def scaled(self) -> np.ndarray:
        return self._reduced_rows.source

    def _constant(self, df: int) -> float:
        """Return what the kernel leaves out of a deviance."""
        return df * (1 + math.log(2 * math.pi / df * self._lengths[-1] ** 2)) - self._log_weights

    @cached_property
    def _log_weights(self) -> float:
        return float(np.log(self.weights[self.used]).sum())

    @cached_property
    def least_deviance(self) -> float:  # type: ignore[override]
        """No RSS is below that of all the columns within cells."""
        _, source, floor = self._reduced_rows
        within = source[-1, -1] ** 2 if self.nobs >= len(source) else 0.0
        return self._constant(self.nobs) + self.nobs * math.log(within + floor) - 1

    @cached_property
    def deviance_tolerance(self) -> float:
        return 1e-13 * self.nobs

    @property
    def null_parameters(self) -> np.ndarray:
        return 1.5 * self.is_diagonal

    def scratch_rows(self, columns: int) -> int:
        return 1

    def new_data(self, state: NewtonState) -> Profile:
        layout, _, floor = self._reduced_rows
        return _new_profile(layout, self.curvature_for(state), len(state.columns), self.nobs, floor)

    def descend(self, fit: NewtonState) -> None:
        fit_profile(self.data(fit), fit)

    def large_start(self, state: NewtonState) -> np.ndarray:
        """Take the spread of the effects where they are not shrunk."""
        data = self.data(state)
        state.parameters[: state.count] = UNSHRUNK * self.is_diagonal
        if solve_profile(data, state) == np.inf:
            return LARGE * self.is_diagonal
        modes = data.basis[state.width, data.system.rows :]
        squares = [modes[own] @ modes[own] / (own.stop - own.start) for own in self._spans]
        deviations = 1.5 * math.sinh(UNSHRUNK) * np.sqrt(np.array(squares) / data.scale)
        start = np.zeros(state.count)
        start[self.is_diagonal] = np.maximum(np.arcsinh(deviations), LARGE)
        return start

    @cached_property
    def _spans(self) -> list[slice]:
        return spans(self._reduced_rows.layout)

    def fit_afresh(
        self, columns: np.ndarray, start: FitResult | None, is_restricted: bool = False
    ) -> FitResult:
        """With `is_restricted` the fit is by REML, and its deviance is that criterion."""
        k = len(columns)
        state = self.prepared(columns, start)
        data = self.data(state)
        data.is_restricted = is_restricted
        point, voucher = self._null, None
        if start is not None:
            point, voucher = start.extra.values, start.extra.voucher
        best, voucher = self.minimum(state, point, voucher)
        state.parameters[: state.count] = best.coef
        deviance = solve_profile(data, state) + self._constant(self.nobs - k * is_restricted)
        if is_restricted:
            deviance += 2 * np.log(self._lengths[columns]).sum()
        unit = float(self._lengths[-1])
        units = unit / self._lengths[columns]
        scale = float(data.scale)
        positions = np.arange(len(best.coef))
        return FitResult(
            columns,
            float(deviance),
            data.coef[:k] * units,
            best.status,
            data.covariance[:k, :k] * (scale * units) * units[:, None],
            Estimates(
                positions, best.coef, best.covariance, self.variances, voucher, scale * unit**2
            ),
        )

    def expansion(self, fit: FitResult, columns: np.ndarray) -> Expansion:
        """It is generalised least squares at the fit's variances."""
        k = len(columns)
        state = self.prepared(columns, fit)
        data = self.data(state)
        state.count = len(self.pivots)
        state.parameters[: state.count] = fit.extra.values
        solve_profile(data, state)
        factor = np.tril(data.factor[: k + 1, : k + 1])[:, :k]
        products = factor @ factor[:k].T * (self._lengths[-1] ** 2 / fit.extra.scale)
        values = np.zeros(len(self.design.labels))
        values[fit.columns] = fit.coef * self._lengths[fit.columns] / self._lengths[-1]
        return Expansion(
            values[columns], products[k] - products[:k] @ values[columns], products[:k]
        )

    def dispersion(self, columns: np.ndarray) -> float:
        return self.residual_variance(self.fit(columns))

    def integrated(self, fit: FitResult, rows: np.ndarray) -> tuple[float, list[np.ndarray]]:
        weights = self.weights[rows]
        roots = np.sqrt(weights)
        scale = self.residual_variance(fit)
        residuals = roots * (self.y[rows] - self.predicted(fit, rows))
        layout = self.plain_layout(fit, rows, roots[:, None])
        count = len(layout.entries)
        state = new_newton_state(residuals[None], 1, count, 1)
        state.count = count
        state.parameters[:count] = ONE
        data = _new_profile(layout, new_curvature(np.arange(count), count), 0, len(rows), 1e-300)
        profiled = solve_profile(data, state)
        squares = len(rows) * data.scale
        log_determinant = profiled - len(rows) * math.log(squares) - np.log(weights).sum()
        deviance = len(rows) * math.log(2 * math.pi * scale) + squares / scale + log_determinant
        return float(deviance), [data.basis[0, len(rows) :][own] for own in spans(layout)]

    def diagnosis(self, fit: FitResult) -> str | None:
        # Rounding stops a fit of several groupings before the floor does.
        least = self._reduced_rows.floor * (2 if fit.converged else 1e7) * self._lengths[-1] ** 2
        if fit.extra.scale <= least:
            names = " and ".join(repr(grouping.name) for grouping in self.groupings)
            return (
                f"fits the response perfectly within the groups of {names}, so its "
                "residual variance is 0 and its likelihood has no maximum. Use fewer terms or, if "
                "the response is constant within groups, one row for each group."
            )
        return super().diagnosis(fit)
