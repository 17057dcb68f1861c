"""The one interface of a likelihood. The searches, the results and the refits need no more."""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from enum import Flag, auto
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.design.terms import RANDOM, contrast_flags
from subsetreg.families.family import Family
from subsetreg.linalg import independent_columns, qr_factor
from subsetreg.solvers.glm_data import GlmData
from subsetreg.solvers.result import FitResult
from subsetreg.storage import Stored

UNFACTORED_FROM = 256  # Columns from which a model factorises them all only if it is asked to.
REMEMBERED = 1024  # Subsets whose coefficients are kept.

# Troubles that several models report.
NOT_CONVERGED = "did not converge, so its deviance may be too high."
SEPARATED = (
    "shows separation: it fits some rows perfectly, so its coefficients have no finite "
    "estimates. Its deviance is the limiting one; do not trust its standard errors."
)


class RawData(NamedTuple):
    """The rows of a least-squares problem."""

    x: np.ndarray  # a column in each row
    y: np.ndarray
    weights: np.ndarray | None
    ridge: float = 0.0  # on columns of unit length, centred if every subset has an intercept


class QuadraticBound(NamedTuple):
    """Putting a set T of the coefficients at 0 raises the deviance by at least b' inv(V[T, T]) b.

    That need hold only until the rise exceeds the slack asked for.
    """

    coef: np.ndarray  # b
    covariance: np.ndarray  # V


class Expansion(NamedTuple):
    """Half the deviance to second order. Its coefficients may be scaled, or moved by an intercept."""

    values: np.ndarray  # about which it is taken
    score: np.ndarray  # minus its gradient
    hessian: np.ndarray


class RowSolver(Protocol):
    """Buffers for fits of any few columns, which it takes one in each row, an intercept first."""

    def fit(self, x: np.ndarray, start: np.ndarray | None, cutoff: float) -> FitResult:
        """Fit independent columns. A fit that looks sure to stay above `cutoff` may be left.

        Its deviance is the excess over the model's least.
        """

    def is_regular(self, x: np.ndarray, fit: FitResult) -> bool:
        """Return whether the latest fit is known to be far from fitting any row at its limit."""

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Return by row, at the latest fit, minus the slope of half the deviance, and its curvature."""


class FastPath(Flag):
    """The optional methods of a model, each of which lets a faster engine search it."""

    NONE = 0
    GLM_DATA = auto()
    ROW_SOLVER = auto()
    QUADRATIC_BOUND = auto()
    RAW_DATA = auto()


class NoModel(ValueError):
    """The rows allow no model of the kind asked for."""


class _OnDemand:
    """The factor of a model that has not stored one."""

    def __get__(self, model: Any, owner: type) -> Any:
        return self if model is None else model._whole_factor


class Model(Stored, ABC):
    """One likelihood on any columns of a design. Methods take the positions of independent columns.

    A deviance is at least `least_deviance`, and never rises when a column is added.
    """

    supports = FastPath.NONE
    least_deviance = 0.0
    classes: list[str] | None = None  # if it predicts a probability for each
    is_linear = False  # whether it is fitted by least squares
    ridge = 0.0  # Above 0 the deviance is penalised, and there is no likelihood.
    has_dispersion = False  # whether one is estimated, so that tests are t tests
    has_frequencies = False  # whether weights are declared to count observations, as n does
    weights_repeat_rows = True  # whether the likelihood takes a weight of 2 as a repeated row
    has_residual_df = True  # whether R gives one, by which an average's intervals are widened
    weak_bounds: str | None = "this model has no compiled search"  # why its search is slow, if so
    factor: np.ndarray = _OnDemand()  # type: ignore[assignment]
    _guess: np.ndarray | None = None  # the factor's response, while there is no factor

    def __init__(
        self, design: Design, y: np.ndarray, weights: np.ndarray, guess: np.ndarray
    ) -> None:
        """`guess` is a rough linear predictor, by which the terms are first ranked."""
        self.design = design
        self.y = y
        self.weights = weights
        self.nobs = int(np.count_nonzero(weights))
        if design.x.shape[1] < UNFACTORED_FROM:
            self.factor = qr_factor(design.x, guess, weights)
        else:
            self._guess = guess

    @property
    def is_factored(self) -> bool:
        """Whether `factor` costs nothing."""
        return "factor" in vars(self)

    def _reduced(self, columns: np.ndarray | slice) -> np.ndarray:
        """Make from the rows the triangular factor of some columns and the working response."""
        assert self._guess is not None
        return qr_factor(self.design.x[:, columns], self._guess, self.weights)

    @cached_property
    def _whole_factor(self) -> np.ndarray:
        return self._reduced(slice(None))

    def factor_of(self, columns: np.ndarray) -> np.ndarray:
        """Return a short matrix with the products of some weighted columns and the working response.

        If the first is an intercept, only its first row has a mean.
        """
        if self.is_factored or 2 * len(columns) > len(self.design.labels):
            return self.factor[:, [*columns, -1]]
        return self._reduced(columns)

    @cached_property
    def null_factor(self) -> np.ndarray:
        """`factor_of` the intercept, if there is one."""
        return self.factor_of(np.arange(int(self.design.intercept)))

    @abstractmethod
    def fit(self, columns: np.ndarray, start: FitResult | None = None) -> FitResult:
        """Fit some columns, perhaps from a fit of others."""

    @abstractmethod
    def n_params(self, rank: Any) -> Any:
        """Count the parameters of a fit of so many columns, a dispersion or cut points included."""

    @abstractmethod
    def neg2_loglike(self, deviance: Any) -> Any:
        """Return -2 log-likelihood."""

    def loglike(self, deviance: Any) -> Any:
        """Return the log-likelihood that is reported."""
        return -self.neg2_loglike(deviance) / 2

    @abstractmethod
    def deviance_at(self, neg2_loglike: Any) -> Any:
        """Invert `neg2_loglike`."""

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the prediction at a linear predictor."""

    @abstractmethod
    def held_out_loss(self, fit: FitResult, rows: np.ndarray) -> float:
        """Return the mean deviance of some rows, under a fit of the same columns to the others."""

    @abstractmethod
    def with_design(self, design: Design) -> Self:
        """Return the same kind of model, with the same options, on another design."""

    def take(self, rows: np.ndarray) -> Self:
        """Return the same model of some rows."""
        return self.with_design(self.design.take(rows))

    @property
    def sample_size(self) -> float:
        """The n of BIC and AICc."""
        return float(self.weights.sum()) if self.has_frequencies else self.nobs

    @property
    def clusters(self) -> np.ndarray | None:
        """By row, numbers for the groups that resampling must keep whole."""
        return (self.design.covariance or {}).get("groups")

    @property
    def cluster_choices(self) -> list[np.ndarray]:
        """The ways to cluster the rows, of which groups that the user names must respect one."""
        return [] if self.clusters is None else [self.clusters]

    @property
    def survival_times(self) -> np.ndarray | None:
        """By row, the columns of `Surv`, if that is the response."""
        return None

    @property
    def coef_labels(self) -> list[str]:
        """The names of the coefficients of all the columns."""
        return self.design.labels

    @cached_property
    def coef_columns(self) -> np.ndarray:
        """For each of those, its column; -1 if every fit has it, as with a cut point."""
        return np.arange(len(self.design.labels))

    def positions(self, columns: np.ndarray) -> np.ndarray:
        """Return the places in `coef_labels` of the coefficients of a fit."""
        return columns

    def owning_columns(self, columns: np.ndarray) -> np.ndarray:
        """Return the entries of `coef_columns` for the coefficients of a fit."""
        return self.coef_columns[self.positions(columns)]

    def labels_of(self, columns: np.ndarray) -> list[str]:
        labels = self.coef_labels
        return [labels[at] for at in self.positions(columns)]

    def predict(
        self, columns: np.ndarray, coef: np.ndarray, x: np.ndarray, offset: Any, on_response: bool
    ) -> np.ndarray:
        """Predict a value, or one for each class, from rows of some columns."""
        eta = x @ coef + offset
        return self.mean(eta) if on_response else eta

    def reference(self, columns: np.ndarray) -> np.ndarray:
        """Return the row of some columns to which a prediction on the response's scale is relative."""
        return np.zeros(len(columns))

    def predicted(self, fit: FitResult, rows: Any, on_response: bool = True) -> np.ndarray:
        """Predict for some of the design's rows."""
        x = self.design.x[:, fit.columns][rows]
        offset = 0 if self.design.offset is None else self.design.offset[rows]
        return self.predict(fit.columns, fit.coef, x, offset, on_response)

    @cached_property
    def deviance_tolerance(self) -> float:
        """A deviance up to this is a perfect fit."""
        return 1e-13 * float(self.weights.sum())

    def independent(self, columns: np.ndarray) -> np.ndarray:
        """Leave out each column that depends on those before it."""
        if self.is_factored or len(self.design.labels) < 2 * len(columns) <= 4 * self.nobs:
            return independent_columns(self.factor, columns)
        kept = columns[:0]
        step = 2 * self.nobs
        for start in range(0, len(columns), step):
            trial = np.append(kept, columns[start : start + step])
            kept = trial[independent_columns(self._reduced(trial), np.arange(len(trial)))]
            if len(kept) == self.nobs:
                break
        return kept

    def deviance(self, columns: np.ndarray) -> float:
        return self.fit(columns).deviance

    def coef(self, columns: np.ndarray) -> np.ndarray:
        return self.fit(columns).coef

    @cached_property
    def _recent_coefs(self) -> Callable[[tuple[int, ...]], np.ndarray]:
        model = weakref.proxy(self)  # A cycle would keep the rows alive.
        return lru_cache(REMEMBERED)(lambda columns: model.coef(np.array(columns, int)))

    def remembered_coef(self, columns: np.ndarray) -> np.ndarray:
        """Return `coef`, with no new fit if it was asked for lately."""
        return self._recent_coefs(tuple(columns.tolist())).copy()

    def vcov(self, columns: np.ndarray) -> np.ndarray:
        return self.reported_covariance(self.fit(columns))

    def reported_covariance(self, fit: FitResult) -> np.ndarray:
        """Return `vcov` of a fit in hand."""
        return fit.covariance

    def residual_variance(self, fit: FitResult) -> float:
        """Return it where it is one of the likelihood's own parameters."""
        raise ValueError(
            "This model has no residual standard deviation, so sigma has no meaning. Compare "
            "subsets by deviance, logLik, AIC or BIC."
        )

    def criterion_name(self, name: str) -> str:
        """Return what a criterion is called when it ranks this model's fits."""
        return name

    def dispersion(self, columns: np.ndarray) -> float:
        """Return the factor by which `vcov` scales the inverse of the information."""
        return 1.0

    def fitted(self, columns: np.ndarray) -> np.ndarray:
        offset = 0 if self.design.offset is None else self.design.offset
        return self.predict(columns, self.coef(columns), self.design.x[:, columns], offset, True)

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        return self.y - self.fitted(columns)

    def mean_limits(self, eta: np.ndarray, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictions at both ends of intervals about a linear predictor."""
        return self.mean(eta - half), self.mean(eta + half)

    @property
    def can_saturate(self) -> bool:
        """Whether a coefficient for each row is a proper model, as it is of a table of counts."""
        return False

    @property
    def most_columns(self) -> int:
        """The largest rank of a model that can be compared with others."""
        return self.nobs if self.can_saturate else self.nobs - 1

    @property
    def is_of_counts(self) -> bool:
        """Whether it fixes the variance of counts, which the data may contradict."""
        return False

    def excess_variance(self, columns: np.ndarray) -> float:
        """Return the residual variance of a model of counts, over what it allows."""
        return 1.0

    def check_size(self, columns: int) -> None:
        """Refuse so many columns, if one fit of them would be too large."""

    def check_deviance(self, deviance: float) -> None:
        """Refuse a deviance below the least, since a search would take it for a perfect fit."""
        least = self.least_deviance
        if not math.isfinite(least) or deviance < least - 1e-6 * (self.weights.sum() + abs(least)):
            raise ValueError(
                f"A fit has a deviance of {deviance:.6g}, but {type(self).__name__}.least_deviance "
                f"is {least:.6g}. Set that to a finite number below the deviance of every fit."
            )

    def can_fit(self, rows: np.ndarray) -> bool:
        """Return whether some rows have what any fit needs, such as both classes."""
        return True

    def diagnose(self, columns: np.ndarray) -> str | None:
        """Say, to follow a model's name, what is wrong with its fit if anything is."""
        converged = self.fit(columns).converged
        return None if converged else NOT_CONVERGED

    def quadratic(self, fit: FitResult) -> np.ndarray | None:
        """Return a factor of all the columns and a response, whose RSS is the deviance near a fit.

        It may differ by a constant. None means that the model has no such approximation.
        """
        return None

    def expansion(self, fit: FitResult, columns: np.ndarray) -> Expansion:
        """Approximate the deviance of some columns, among them a fit's, to guide a local search.

        They may be dependent. This default is Wald's, about the fit of all of them.
        """
        whole = self.fit(self.independent(columns), fit)
        positions = self.positions(columns)
        at = np.searchsorted(positions, self.positions(whole.columns))
        values = np.zeros(len(positions))
        hessian = np.zeros((len(positions), len(positions)))
        with np.errstate(all="ignore"):
            errors = np.sqrt(whole.covariance.diagonal())
            correlations = np.nan_to_num(
                whole.covariance / errors / errors[:, None], posinf=0, neginf=0
            )
            hessian[np.ix_(at, at)] = np.linalg.pinv(correlations) / errors / errors[:, None]
        values[at] = whole.coef
        return Expansion(values, np.zeros(len(values)), hessian)

    # The fast paths. An engine calls only those that the model `supports`.

    def glm_data(self, columns: np.ndarray, intercept: bool) -> tuple[GlmData, float]:
        """Return some columns as the GLM kernels take them, and the deviance of a unit loss."""
        raise NotImplementedError

    def row_solver(self, room: int) -> RowSolver:
        """Make a solver for any few columns, where each row has one linear predictor."""
        raise NotImplementedError

    def centred_columns(self, columns: np.ndarray) -> np.ndarray:
        """Copy columns for that solver, one to each row, less what an intercept makes up for.

        Unused rows get 0. So does a column of which only rounding error would be left.
        """
        raise NotImplementedError

    def quadratic_bound(
        self, fit: FitResult, free: np.ndarray, slack: float
    ) -> QuadraticBound | None:
        """Return a bound in some of a fit's coefficients, known by their places in it, if it has one."""
        raise NotImplementedError

    def raw_data(self) -> RawData:
        """Return the rows of a least-squares problem."""
        raise NotImplementedError


class FamilyModel(Model):
    """A model whose rows are independent, with one of R's families."""

    family: Family

    @property
    def has_dispersion(self) -> bool:  # type: ignore[override]
        return self.family.has_dispersion

    def n_params(self, rank: Any) -> Any:
        return rank + self.has_dispersion

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.family.mean(eta)

    def mean_limits(self, eta: np.ndarray, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low = eta - half
        high = eta + half
        if self.family.link_function.turns_at_zero:  # Keep to the estimate's side of 0.
            low = np.where(eta > 0, low.clip(0), low)
            high = np.where(eta < 0, high.clip(max=-1e-300), high)
        return self.mean(low), self.mean(high)

    def held_out_loss(self, fit: FitResult, rows: np.ndarray) -> float:
        mean = self.predicted(fit, rows)
        if not self.has_dispersion:  # Keeps a separated fit's mistakes finite.
            low, high = self.family.distribution.means
            mean = mean.clip(low + 1e-10, high - 1e-10)
        with np.errstate(all="ignore"):
            loss = np.average(self.family.deviances(self.y[rows], mean), weights=self.weights[rows])
        return float(loss) if loss >= 0 else np.inf

    def can_fit(self, rows: np.ndarray) -> bool:
        return self.has_dispersion or bool(self.family.variance(self.y[rows].mean()))


def is_mixed(model: Model) -> bool:
    return RANDOM in (model.design.spec.groupings or {})


def used_df(model: Model, rank: Any) -> Any:
    """Count a fit's parameters without a dispersion or theta. A mixed model's variances do count."""
    if is_mixed(model):
        return model.n_params(rank)
    others = model.n_params(len(model.design.labels)) - len(model.coef_labels)
    return model.n_params(rank) - others


def residual_df(model: Model, rank: Any) -> Any:
    """Take those from the n of BIC. The result is whole unless frequency weights are not."""
    n = float(model.sample_size)
    return (int(n) if n.is_integer() else n) - np.asarray(used_df(model, rank))


def with_intercept(design: Design) -> Design:
    """Code the terms as if the formula had no "- 1"."""
    spec = design.spec
    if spec.intercept:
        return design
    flags = contrast_flags(spec.terms, set(spec.codings), True)
    spec = replace(spec, intercept=True, contrasted=flags)
    values = {number: design.variable(number) for number in design.variables}
    x = np.empty((len(design.x), len(spec.labels)), order="F")
    spec.fill(values, range(x.shape[1]), x)
    return replace(design, spec=spec, x=x, variables=dict(values))
