"""The model of a MixedLM fit, with any random slopes and variance components.

MixedLM inverts the random effects' covariance, so its likelihood fails where that is singular, as
it often is for some subset. This is the same likelihood in the form of Bates et al. (2015): with
covariance s² LL', a group needs only I + L'Z'ZL, and the coefficients and s² are profiled out.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from subsetreg.design.matrix import Design
from subsetreg.models.external import ExternalModel
from subsetreg.models.model_spec import copies_apart
from subsetreg.solvers.newton import merit, minimise, whitening
from subsetreg.solvers.result import FitResult
from subsetreg.storage import Stored


@dataclass
class RandomEffects(Stored):
    """A MixedLM's random part, by row. A component is padded to the width of its widest group."""

    maker: type
    groups: np.ndarray
    slopes: np.ndarray  # exog_re
    slope_names: list[str]
    correlated: bool
    components: dict[str, np.ndarray]
    column_names: dict[str, list[list[str]]]  # by component and original group
    origin: np.ndarray  # each row's original group

    def take(self, rows: np.ndarray) -> Self:
        return replace(
            self,
            groups=copies_apart(self.groups, rows),
            slopes=self.slopes[rows],
            components={name: z[rows] for name, z in self.components.items()},
            origin=self.origin[rows],
        )

    @cached_property
    def codes(self) -> np.ndarray:
        return np.unique(self.groups, return_inverse=True)[1]

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The rows of each group."""
        order = np.argsort(self.codes, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.codes))[:-1])

    def build(self, y: pd.Series, x: pd.DataFrame) -> Any:
        from statsmodels.regression.mixed_linear_model import VCSpec

        names = []
        matrices = []
        for name, z in self.components.items():
            own = [self.column_names[name][self.origin[rows[0]]] for rows in self.members]
            pairs = zip(self.members, own, strict=True)
            names.append(own)
            matrices.append([z[rows, : len(labels)] for rows, labels in pairs])
        slopes = pd.DataFrame(self.slopes, x.index, self.slope_names) if self.slopes.size else None
        components = VCSpec(list(self.components), names, matrices) if self.components else None
        return self.maker(y, x, self.groups.copy(), exog_re=slopes, exog_vc=components)


def _are_correlated(fit: Any) -> bool:
    """Read `free`, which may only hold all the covariances at 0."""
    free = fit.freepat
    if free is None or free.get_packed(use_sqrt=False, has_fe=True).all():
        return True
    is_diagonal = np.array_equal(np.asarray(free.cov_re) != 0, np.eye(fit.k_re, dtype=bool))
    at_zero = not np.tril(np.asarray(fit.cov_re), -1).any()
    if not (is_diagonal and at_zero and np.all(free.fe_params) and np.all(free.vcomp)):
        raise ValueError(
            "global_model holds parameters fixed by free=, other than covariances at 0. Fit it "
            "again without free."
        )
    return False


def read_effects(fit: Any) -> RandomEffects:
    model = fit.model
    count = len(model.endog)
    members = [model.row_indices[label] for label in model.group_labels]
    origin = np.zeros(count, int)
    for group, rows in enumerate(members):
        origin[rows] = group
    components = {}
    column_names = {}
    spec = model.exog_vc
    for name, labels, matrices in zip(spec.names, spec.colnames, spec.mats, strict=True):
        z = components[name] = np.zeros((count, max(matrix.shape[1] for matrix in matrices)))
        column_names[name] = [list(own) for own in labels]
        for rows, matrix in zip(members, matrices, strict=True):
            z[rows, : matrix.shape[1]] = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    return RandomEffects(
        maker=type(model),
        groups=np.array(model.groups),
        slopes=np.array(model.exog_re, float) if model.k_re else np.zeros((count, 0)),
        slope_names=[name.removesuffix(" Var") for name in model.data.exog_re_names or []],
        correlated=_are_correlated(fit),
        components=components,
        column_names=column_names,
        origin=origin,
    )


class _Sums(NamedTuple):
    """The products of some columns and, last, the response (together A) with the effects' Z."""

    aa: np.ndarray
    za: np.ndarray  # by group


class _Solved(NamedTuple):
    log_determinant: float
    weighted: np.ndarray  # A' V⁻¹ A
    shrinkage: np.ndarray  # by group, L (I + L'Z'ZL)⁻¹ L'

    @property
    def contrast(self) -> np.ndarray:
        """The combination of A that is the residual."""
        return np.append(-np.linalg.solve(self.weighted[:-1, :-1], self.weighted[:-1, -1]), 1)


class ExternalMixedModel(ExternalModel):
    """The coefficients are the fixed effects. A fit's `extra` is L's parameters, s² and the unscaled L."""

    def __init__(self, design: Design, effects: RandomEffects) -> None:
        super().__init__(design, design.y, np.ones(len(design.x)), design.y)
        self.effects = effects
        self._fit_whole(None)

    def with_design(self, design: Design) -> Self:
        self._check_rows(design)
        return type(self)(design, self.effects)

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(self.design.take(rows), self.effects.take(rows))

    @property
    def clusters(self) -> np.ndarray:
        if len(self.effects.members) < 2:
            raise ValueError("The MixedLM has a single group, so there are none to resample.")
        return self.effects.codes

    def n_params(self, rank: Any) -> Any:
        return rank + len(self._neutral) + 1

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    @cached_property
    def _entries(self) -> np.ndarray:
        """For each entry of L, its parameter or -1."""
        effects = self.effects
        k = effects.slopes.shape[1]
        widths = [z.shape[1] for z in effects.components.values()]
        entries = np.full((k + sum(widths), k + sum(widths)), -1)
        own = np.tril_indices(k) if effects.correlated else np.diag_indices(k)
        entries[own] = np.arange(len(own[0]))
        rest = np.arange(k, len(entries))
        entries[rest, rest] = len(own[0]) + np.repeat(np.arange(len(widths)), widths)
        return entries

    @cached_property
    def _neutral(self) -> np.ndarray:
        """The parameters for which L is the identity."""
        return 1.0 * np.isin(np.arange(self._entries.max() + 1), self._entries.diagonal())

    @cached_property
    def _basis(self) -> np.ndarray:
        """Takes the effects' columns to Z, whose columns are alike in scale."""
        from scipy.linalg import block_diag

        def unit(z: np.ndarray) -> np.ndarray:
            return np.eye(z.shape[1]) / (np.sqrt(np.square(z).sum() / len(z)) or 1)

        slopes = self.effects.slopes
        blocks = [unit(column[:, None]) for column in slopes.T]
        if self.effects.correlated and slopes.size:
            whole = whitening(slopes)[0]
            blocks = [whole] if whole.shape[1] == slopes.shape[1] else blocks
        return block_diag(*blocks, *map(unit, self.effects.components.values()))

    @cached_property
    def _z(self) -> np.ndarray:
        return np.hstack([self.effects.slopes, *self.effects.components.values()]) @ self._basis

    def _by_group(self, a: np.ndarray) -> np.ndarray:
        return np.array([self._z[rows].T @ a[rows] for rows in self.effects.members])

    @cached_property
    def _zz(self) -> np.ndarray:
        return self._by_group(self._z)

    def _factor(self, point: np.ndarray) -> np.ndarray:
        return np.append(point, 0)[self._entries]

    def _solve(self, sums: _Sums, factor: np.ndarray, groups: Any = slice(None)) -> _Solved:
        inner = np.eye(len(factor)) + factor.T @ self._zz[groups] @ factor
        shrinkage = factor @ np.linalg.inv(inner) @ factor.T
        za = sums.za[groups]
        weighted = sums.aa - np.tensordot(za, shrinkage @ za, ([0, 1], [0, 1]))
        return _Solved(np.linalg.slogdet(inner)[1].sum(), weighted, shrinkage)

    def _loss(self, sums: _Sums, point: np.ndarray) -> float:
        with suppress(np.linalg.LinAlgError):
            solved = self._solve(sums, self._factor(point))
            variance = solved.weighted[-1] @ solved.contrast / self.nobs
            return solved.log_determinant + self.nobs * (np.log(2 * np.pi * variance) + 1)
        return np.inf

    def _gradient(self, sums: _Sums, point: np.ndarray) -> np.ndarray:
        """In LL' it is the sum over groups of Z'V⁻¹Z - uu' / s², where u = Z'V⁻¹r."""
        factor = self._factor(point)
        solved = self._solve(sums, factor)
        contrast = solved.contrast
        variance = solved.weighted[-1] @ contrast / self.nobs
        left = np.eye(len(factor)) - self._zz @ solved.shrinkage
        u = (left @ (sums.za @ contrast)[:, :, None])[:, :, 0]
        slope = 2 * ((left @ self._zz).sum(axis=0) - u.T @ u / variance) @ factor
        return np.bincount(self._entries.ravel() + 1, slope.ravel())[1:]

    def _fit(self, columns: np.ndarray, start: FitResult | None) -> FitResult:
        # Orthonormal columns, and the residual of least squares, keep the sums accurate.
        q, r = np.linalg.qr(self.design.x[:, columns])
        projection = q.T @ self.y
        a = np.column_stack([q, self.y - q @ projection])
        sums = _Sums(a.T @ a, self._by_group(a))
        starts = [self._neutral, 0.2 * self._neutral, 4 * self._neutral]
        if (near := start or vars(self).get("whole")) is not None:
            # A variance of 0 is stationary, whether or not it is best.
            point = near.extra[0]
            starts.insert(0, np.where((self._neutral > 0) & (np.abs(point) < 0.1), 0.1, point))
        ends = []
        with np.errstate(all="ignore"):
            for point in starts:
                ends.append(
                    minimise(partial(self._loss, sums), partial(self._gradient, sums), point)
                )
                best = min(ends, key=merit)
                is_inside = np.abs(best.coef[self._neutral > 0]).min() > 1e-3
                if best.converged and len(ends) > (start is None or not is_inside):
                    break
        solved = self._solve(sums, self._factor(best.coef))
        variance = solved.weighted[-1] @ solved.contrast / self.nobs
        back = np.linalg.inv(r)
        coef = back @ (projection - solved.contrast[:-1])
        covariance = variance * back @ np.linalg.inv(solved.weighted[:-1, :-1]) @ back.T
        extra = best.coef, variance, self._basis @ self._factor(best.coef)
        return FitResult(columns, float(best.deviance), coef, best.status, covariance, extra)

    def ratios(self, fit: FitResult, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        """Return MixedLM's cov_re and vcomp over its scale, kept by a ridge from being singular."""
        factor = fit.extra[2]
        whole = factor @ factor.T + ridge * self._basis @ self._basis.T
        k = self.effects.slopes.shape[1]
        firsts = np.unique(self._entries.diagonal()[k:], return_index=True)[1]
        return whole[:k, :k], whole.diagonal()[k + firsts]

    def residual_variance(self, fit: FitResult) -> float:
        return float(fit.extra[1])

    def held_out_loss(self, fit: FitResult, rows: np.ndarray) -> float:
        """The rows are whole groups, whose marginal density this gives."""
        _, variance, factor = fit.extra
        residuals = (self.y - self.predicted(fit, slice(None)))[:, None]
        sums = _Sums(residuals[rows].T @ residuals[rows], self._by_group(residuals))
        groups = np.unique(self.effects.codes[rows])
        solved = self._solve(sums, np.linalg.solve(self._basis, factor), groups)
        loss = solved.log_determinant + solved.weighted[0, 0] / variance
        return float(loss / len(rows) + np.log(2 * np.pi * variance))
