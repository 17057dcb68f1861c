"""Least squares on any columns of a Design, plain or with a ridge (Hoerl and Kennard 1970)."""

import math
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.families.family import Family
from subsetreg.linalg import GRAIN, RANK_TOLERANCE, column_lengths, qr_factor, upper_factor
from subsetreg.models.base import UNFACTORED_FROM, FamilyModel, FastPath, RawData
from subsetreg.solvers.glm_data import GlmData, least_squares_data
from subsetreg.solvers.result import FitResult, Status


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
                f"The response {design.spec.response!r} is on a scale of {length:.0e}, so its "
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
        factor = qr_factor(design.x[:, columns], target - origin, weights, n_jobs)
        factor[0, -1] += origin * factor[0, 0]
        return factor

    @property
    def supports(self) -> FastPath:  # type: ignore[override]
        has_rows = isinstance(self.design, Design)
        return FastPath.GLM_DATA | FastPath.RAW_DATA if has_rows else FastPath.GLM_DATA

    def raw_data(self) -> RawData:
        design = self.design
        target = design.y if design.offset is None else design.y - design.offset
        return RawData(design.x.T, target, design.weights)

    @cached_property
    def y(self) -> np.ndarray:  # type: ignore[override]
        return self.design.y

    @cached_property
    def weights(self) -> np.ndarray:  # type: ignore[override]
        return np.ones(len(self.y)) if self.design.weights is None else self.design.weights

    def glm_data(self, columns: np.ndarray, intercept: bool) -> tuple[GlmData, float]:
        """Return columns as the term search takes them, and the deviance of a unit loss."""
        return least_squares_data(upper_factor(self.factor_of(columns)), intercept)

    def with_design(self, design: Design) -> Self:
        return type(self)(design)

    def quadratic(self, fit: FitResult) -> np.ndarray:
        return self.factor

    @cached_property
    def _constant(self) -> float:
        return self.nobs * (math.log(2 * math.pi / self.nobs) + 1) - self.log_weights

    @cached_property
    def deviance_tolerance(self) -> float:
        """An RSS up to this is a perfect fit."""
        y = self.null_factor[:, -1]
        centred = y[int(self.design.intercept) :]
        return float(max(1e-20 * (centred @ centred), 2 * GRAIN * (y @ y or 1)))

    def diagnose(self, columns: np.ndarray) -> str | None:
        """Say, to follow a model's name, what is wrong with its fit if anything is."""
        perfect = self.deviance(columns) <= self.deviance_tolerance
        return "fits the response perfectly, so its tests mean nothing." if perfect else None

    def neg2_loglike(self, deviance: Any) -> Any:
        """Return -2 log-likelihood, as R's lm does."""
        return self.nobs * np.log(deviance) + self._constant

    def deviance_at(self, neg2_loglike: Any) -> Any:
        """Invert `neg2_loglike`."""
        with np.errstate(over="ignore"):
            return np.exp((neg2_loglike - self._constant) / self.nobs)

    def _solved(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the inverse of the columns' factor, y's coordinates in their span, and the RSS."""
        k = len(columns)
        block = self.factor_of(columns)
        lengths = column_lengths(block[:, :k])
        r = upper_factor(block / np.append(lengths, 1))
        return np.linalg.inv(r[:k, :k]) / lengths[:, None], r[:k, k], float(r[k:, k] @ r[k:, k])

    def fit(self, columns: np.ndarray, start: FitResult | None = None) -> FitResult:
        inverse, effects, rss = self._solved(columns)
        root = inverse * math.sqrt(rss / max(self.nobs - len(columns), 1))
        return FitResult(columns, rss, inverse @ effects, Status.CONVERGED, root @ root.T)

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


def no_criterion(what: str) -> ValueError:
    """Return the error for something that needs an information criterion."""
    return ValueError(
        f"{what}, and information criteria do not apply with a ridge. Choose the size with "
        "cross_validate(result), and give it as size=."
    )


class Shrunk(NamedTuple):
    """A ridge fit. H is the matrix that turns the response into its fitted values."""

    coef: np.ndarray
    root: np.ndarray  # of the coefficients' covariance, if the errors have a variance of 1
    loss: float
    rss: float
    df: float  # the trace of H
    df_resid: float  # the trace of (I - H)², which is the RSS to expect of such errors

    @property
    def variance(self) -> float:
        return self.rss / self.df_resid if self.df_resid > 0 else math.nan


def _varying(factor: np.ndarray, centred: bool) -> np.ndarray:
    """Mark a factor's columns that are not zero or, if its first row has means, not constant."""
    spreads = factor[int(centred) :]
    is_long = column_lengths(spreads) > RANK_TOLERANCE * column_lengths(factor)
    return is_long & spreads.any(axis=0)


def _flat(x: np.ndarray, rows: np.ndarray, columns: np.ndarray, centred: bool) -> np.ndarray:
    """List the columns that are zero or, if `centred`, constant. Few rows clear most of them."""
    start = int(centred)
    while start < len(rows) and len(columns):
        level = x[rows[0], columns] if centred else 0.0
        block = x[np.ix_(rows[start : 2 * start + 1], columns)]
        columns = columns[(np.abs(block - level) <= RANK_TOLERANCE * np.abs(level)).all(axis=0)]
        start = 2 * start + 1
    return columns


class RidgeModel(LinearModel):
    """Its deviance is the RSS plus `ridge` times the squared coefficients of columns of unit length.

    If `centred`, the first column is an intercept that costs nothing, and lengths are about the
    means. That loss is the RSS on the rows and one more for each column, which `factor_of` gives.
    """

    def __init__(self, plain: LinearModel, ridge: float, centred: bool) -> None:
        self.plain = plain
        self.ridge = ridge
        self.centred = centred
        self.design = plain.design
        self.nobs = plain.nobs
        self.log_weights = plain.log_weights

    def with_design(self, design: Design) -> Self:
        return type(self)(self.plain.with_design(design), self.ridge, self.centred)

    def raw_data(self) -> RawData:
        return self.plain.raw_data()._replace(ridge=self.ridge)

    @cached_property
    def deviance_tolerance(self) -> float:
        return self.plain.deviance_tolerance

    def _measured(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the plain `factor_of` some columns, and their lengths: 0 if they are constant."""
        added = int(self.centred and 0 not in columns[:1])
        block = self.plain.factor_of(np.append(np.arange(added), columns).astype(int))[:, added:]
        lengths = column_lengths(block[int(self.centred) :, :-1])
        return block, lengths * _varying(block[:, :-1], self.centred)

    def factor_of(self, columns: np.ndarray) -> np.ndarray:
        block, lengths = self._measured(columns)
        penalties = np.eye(len(columns), len(columns) + 1) * np.sqrt(self.ridge) * lengths[:, None]
        return np.vstack([block, penalties])

    def _reduced(self, columns: np.ndarray | slice, n_jobs: int | None = 1) -> np.ndarray:
        return upper_factor(self.factor_of(np.arange(len(self.design.labels))[columns]))

    def independent(self, columns: np.ndarray) -> np.ndarray:
        """Leave out the columns that have no length. The ridge keeps all others apart."""
        penalised = columns[columns >= int(self.centred)]
        if self.plain.is_factored:
            flat = penalised[~_varying(self.plain.factor[:, penalised], self.centred)]
        else:
            flat = _flat(self.design.x, np.flatnonzero(self.weights), penalised, self.centred)
        return columns[~np.isin(columns, flat)] if len(flat) else columns

    def shrunk(self, columns: np.ndarray) -> Shrunk:
        """Fit by singular values, so that the work is linear in columns that outnumber the rows."""
        block, lengths = self._measured(columns)
        free = int(self.centred and 0 in columns[:1])
        y = block[free:, -1]
        left, values, right = np.linalg.svd(block[free:, free:-1] / lengths[free:], False)
        effects = left.T @ y
        outside = float(np.square(y - left @ effects).sum())
        lost = self.ridge / (values**2 + self.ridge)  # the share of each effect that is not fitted

        # The coefficients are this matrix times the response's mean and its effects.
        root = np.zeros((len(columns), free + len(values)))
        root[free:, free:] = right.T * (values / (values**2 + self.ridge)) / lengths[free:, None]
        if free:
            root[0] = np.append(1, -block[0, 1:-1] @ root[1:, 1:]) / block[0, 0]
        return Shrunk(
            coef=root @ np.append(block[:free, -1], effects),
            root=root,
            loss=outside + float(lost @ effects**2),
            rss=outside + float(lost**2 @ effects**2),
            df=free + float((1 - lost).sum()),
            df_resid=self.nobs - free - len(values) + float(lost @ lost),
        )

    def fit(self, columns: np.ndarray, start: FitResult | None = None) -> FitResult:
        fit = self.shrunk(columns)
        root = fit.root * math.sqrt(fit.variance)
        return FitResult(columns, fit.loss, fit.coef, Status.CONVERGED, root @ root.T)

    def deviance(self, columns: np.ndarray) -> float:
        return self.shrunk(columns).loss

    def coef(self, columns: np.ndarray) -> np.ndarray:
        return self.shrunk(columns).coef

    def vcov(self, columns: np.ndarray) -> np.ndarray:
        return self.fit(columns).covariance

    def dispersion(self, columns: np.ndarray) -> float:
        return self.shrunk(columns).variance

    def neg2_loglike(self, deviance: Any) -> NoReturn:
        raise no_criterion("This needs a likelihood or a criterion")

    def deviance_at(self, neg2_loglike: Any) -> NoReturn:
        self.neg2_loglike(neg2_loglike)
