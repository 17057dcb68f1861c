"""The bases of likelihoods that a kernel fits by Newton's method.

Where the loss is a sum of log-sum-exp terms, a fit also gives a quadratic below the deviance.
Let a subset's minimum on the fit's quadratic be W above the fit, and let it move a term's
predictors by z, whose mean under that term's probabilities p is m. The probabilities
p (1 + a (z - m)) are a dual point for the subset, as long as a t <= 1 for every t = m - z. By
Fenchel's inequality the deviance rises by at least W (2 a - a² chord(a t)), at the largest t. See
search/terms/bounds.py for the chord, and for the sphere on which all those minima lie.
"""

import threading
from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.design.variables import Factor
from subsetreg.exceptions import listed
from subsetreg.families.losses import chord
from subsetreg.linalg import column_lengths, upper_factor, worst_inflation
from subsetreg.models.base import (
    NOT_CONVERGED,
    SEPARATED,
    Expansion,
    FastPath,
    Model,
    NoModel,
    QuadraticBound,
)
from subsetreg.solvers.newton import NewtonState, new_newton_state, present_halt, restrict
from subsetreg.solvers.result import FitResult, Status

FAR = 1e6  # A scaled coefficient with such a variance has no finite estimate.
MOST_PARAMETERS = 10_000  # of one fit, whose Hessian then takes 800 MB
LEAST_ROOM = 16  # columns in new buffers
AMPLE = 1000  # Buffers of up to so many parameters have room to spare.

WORST_VARIANCE = 1e4  # Of a scaled coefficient. Beyond it, rounding could spoil a bound.


class Working(NamedTuple):
    """A fit on the scaled columns: its coefficients, and then any other parameters."""

    positions: np.ndarray  # among those of the whole model
    values: np.ndarray
    covariance: np.ndarray


class SmoothModel(Model):
    """A subclass lays out its parameters, and gives a kernel made by `newton_solver`.

    Its fits have their `Working` as `extra`.
    """

    weak_bounds: str | None = "this model has only weak bounds"

    @property
    @abstractmethod
    def null_parameters(self) -> np.ndarray:
        """A start for all the coefficients, and then for the other parameters that every fit has."""

    @abstractmethod
    def scratch_rows(self, columns: int) -> int:
        """Count the rows that its kernel needs in `NewtonState.rows`, for a fit of so many columns."""

    @abstractmethod
    def descend(self, fit: NewtonState) -> None:
        """Call the kernel."""

    @cached_property
    def centres(self) -> np.ndarray:
        """What is taken from each column, where an intercept can make up for it."""
        centres = np.zeros(len(self.design.labels))
        if self.design.spec.intercept:
            centres[1:] = self.weights @ self.design.x[:, 1:] / self.weights.sum()
        return centres

    @cached_property
    def scales(self) -> np.ndarray:
        """What each column is then divided by."""
        roots = np.sqrt(self.weights / self.weights.sum())
        return column_lengths((self.design.x - self.centres) * roots[:, None])

    @cached_property
    def scaled(self) -> np.ndarray:
        """The scaled columns, one in each row. A subclass may put the data's rows in another order."""
        return np.ascontiguousarray(((self.design.x - self.centres) / self.scales).T)

    def unscaling(self, columns: np.ndarray) -> np.ndarray:
        """Return the matrix that turns the scaled coefficients of a fit into the model's own."""
        matrix = np.diag(1 / self.scales[columns])
        if 0 in columns[:1]:
            matrix[0] -= self.centres[columns] / self.scales[columns]
        return matrix

    def positions(self, columns: np.ndarray) -> np.ndarray:
        held = np.zeros(len(self.design.labels) + 1, bool)
        held[columns] = held[-1] = True
        return held[self.coef_columns].nonzero()[0]

    @cached_property
    def _has_coef(self) -> np.ndarray:
        return np.isin(np.arange(len(self.design.labels)), self.coef_columns)

    @cached_property
    def _null(self) -> np.ndarray:
        return self.null_parameters

    @cached_property
    def _others(self) -> np.ndarray:
        return np.arange(len(self.coef_columns), len(self._null))

    @cached_property
    def _buffers(self) -> Any:
        return threading.local()

    def buffers(self, columns: int = 0) -> NewtonState:
        """Return this thread's buffers, which hold its latest fit unless more columns are asked for."""
        local = self._buffers
        if not hasattr(local, "fit") or len(local.fit.columns) < columns:
            self.check_size(columns)
            room = min(max(2 * columns, LEAST_ROOM), len(self.design.labels))
            room = room if self.n_params(room) <= AMPLE else columns
            count = int(self.n_params(room + 1))
            local.fit = new_newton_state(self.scaled, room, count, self.scratch_rows(room))
        local.fit.halt = present_halt()
        local.fit.stays = False
        return local.fit

    def check_size(self, columns: int) -> None:
        if (count := self.n_params(columns)) > MOST_PARAMETERS:
            classes = f" and {len(self.classes)} classes" if self.classes else ""
            raise ValueError(
                f"A model of {columns:,} columns{classes} has {count:,} parameters, and the limit "
                f"is {MOST_PARAMETERS:,}. Use fewer terms, or in a search a lower nmax."
            )

    def n_params(self, rank: Any) -> Any:
        """Count as if each column but an intercept has as many coefficients as the last."""
        each = np.count_nonzero(self.coef_columns == len(self.design.labels) - 1)
        missing = 0 if self._has_coef[0] else 1
        always = np.count_nonzero(self.coef_columns < 0) + len(self._others)
        return max(each, 1) * (rank - missing) + always

    def neg2_loglike(self, deviance: Any) -> Any:
        return deviance

    def deviance_at(self, neg2_loglike: Any) -> Any:
        return neg2_loglike

    def _is_ill_conditioned(self, columns: np.ndarray) -> bool:
        x = (self.design.x[:, columns] - self.centres[columns]) * np.sqrt(self.weights)[:, None]
        return worst_inflation(upper_factor(x / column_lengths(x)).T) > 1e11

    def prepared(self, columns: np.ndarray, start: FitResult | None) -> NewtonState:
        """Return this thread's buffers, set for some columns."""
        active = columns[self._has_coef[columns]]
        fit = self.buffers(max(len(columns), 0 if start is None else len(start.columns)))
        fit.width = len(active)
        fit.columns[: len(active)] = active
        fit.thorough = start is None
        return fit

    def expansion(self, fit: FitResult, columns: np.ndarray) -> Expansion:
        """It is in the scaled coefficients, with the other parameters held."""
        own = self.positions(columns)
        positions = np.concatenate([own, self._others])
        values = np.zeros(len(self._null))
        values[fit.extra.positions] = fit.extra.values
        state = self.prepared(columns, fit)
        state.count = len(positions)
        state.parameters[: state.count] = values[positions]
        state.stays = True
        self.descend(state)
        lower = np.tril(state.hessian[: len(own), : len(own)])
        return Expansion(values[own], state.score[: len(own)].copy(), lower + np.tril(lower, -1).T)

    def fit(self, columns: np.ndarray, start: FitResult | None = None) -> FitResult:
        """The columns must rise."""
        own = self.positions(columns)
        positions = np.concatenate([own, self._others])
        count = len(positions)
        fit = self.prepared(columns, start)
        fit.count = count
        fit.parameters[:count] = self._null[positions]
        if start is not None:
            restrict(fit, positions, *start.extra)
        self.descend(fit)
        working = Working(
            positions, fit.parameters[:count].copy(), fit.covariance[:count, :count].copy()
        )
        # A direction is lost to separation, which is harmless, or else to the columns themselves.
        sound = fit.converged and not (fit.lost and (start or self._is_ill_conditioned(columns)))
        k = len(own)
        unscaling = self.unscaling(columns)
        return FitResult(
            columns,
            float(fit.loss),
            unscaling @ working.values[:k],
            Status.of(sound),
            unscaling @ working.covariance[:k, :k] @ unscaling.T,
            working,
        )

    def diverges(self, fit: FitResult) -> bool:
        """Return whether some coefficient is on its way to infinity."""
        k = len(fit.coef)
        variances = fit.extra.covariance.diagonal()[:k] * self.weights.mean()
        return bool((variances > FAR).any()) and not self._is_ill_conditioned(fit.columns)

    def diagnose(self, columns: np.ndarray) -> str | None:
        fit = self.fit(columns)
        if not fit.converged:
            return NOT_CONVERGED
        return SEPARATED if self.diverges(fit) else None


class Reach(NamedTuple):
    """Linear functions t of the moves, one for each term and class."""

    lengths: np.ndarray  # of each, in the coordinates where the Hessian is the identity
    ends: np.ndarray  # each one's value where all the free coefficients are 0


def efficiency(t: float) -> float:
    """Return a share of W that is sure, where no move has more than t. Any a up to 1 / t is valid."""
    a = 1 / (0.5 + t / 3 + np.sqrt(0.25 + t * t / 2))
    return 2 * a - a * a * chord(a * t)


class QuadraticBoundModel(SmoothModel):
    """A model that can say how far its probabilities move."""

    supports = FastPath.QUADRATIC_BOUND
    weak_bounds = None

    @abstractmethod
    def reach(self, fit: FitResult, axes: np.ndarray, effects: np.ndarray) -> Reach:
        """Return the functions t for moves `axes @ u` of the working parameters. u may be `effects`."""

    def quadratic_bound(
        self, fit: FitResult, free: np.ndarray, slack: float
    ) -> QuadraticBound | None:
        _, values, covariance = fit.extra
        if not covariance.diagonal().max() * self.weights.mean() < WORST_VARIANCE:
            return None
        own = covariance[free]
        block = own.take(free, axis=1)
        whitening = np.linalg.inv(np.linalg.cholesky(block))
        effects = whitening @ values[free]
        lengths, ends = self.reach(fit, -(whitening @ own).T, effects)
        whole = effects @ effects
        on_sphere = (ends + np.sqrt(whole) * lengths).max() / 2
        longest = lengths.max()
        # Each turn keeps W times its share at or above the slack, so larger subsets are out too.
        share = efficiency(on_sphere)
        for _ in range(4):
            share = efficiency(min(on_sphere, longest * np.sqrt(slack / share)))
        return QuadraticBound(values[free], block / (share * (1 - 1e-6)))


def read_classes(design: Design, family: str) -> Factor:
    """Return a response of two or more classes, each of which has rows."""
    name = design.spec.response
    response = design.response
    if response is None:
        raise ValueError("formula has no response. Write one before '~', as in 'y ~ .'.")
    if not isinstance(response, Factor):
        raise ValueError(
            f"The response {name!r} is not one column of classes, which family {family!r} needs. "
            "For numeric codes, write factor(y)."
        )
    weights = np.bincount(response.codes, design.weights, len(response.levels))
    unused = [level for level, weight in zip(response.levels, weights, strict=True) if not weight]
    if len(response.levels) - len(unused) < 2:
        raise NoModel(f"The response {name!r} has a single class. Give rows of two or more.")
    if unused:
        raise NoModel(
            f"The response {name!r} has no rows of the class {listed(unused)}. Drop unused levels, "
            "by writing factor(y) or with .cat.remove_unused_categories(). If subset, missing values "
            "or weights of 0 emptied the class, first drop its rows from the data."
        )
    return response


class ClassModel(SmoothModel):
    """`y` holds the codes of the classes. Weights are frequencies."""

    classes: list[str]
    has_frequencies = True

    def __init__(self, design: Design, response: Factor) -> None:
        self.classes = list(response.levels)
        weights = np.ones(len(response)) if design.weights is None else design.weights
        super().__init__(design, response.codes.astype(np.int64), weights, 1.0 * response.codes)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each class's share of the weight."""
        return np.bincount(self.y, self.weights) / self.weights.sum()

    def n_params(self, rank: Any) -> Any:
        return super().n_params(rank) if self.design.labels else 0 * rank

    def fit(self, columns: np.ndarray, start: FitResult | None = None) -> FitResult:
        estimate = super().fit(columns, start)
        fit = self.buffers()
        # Far in a tail the curvature may vanish while the score does not.
        if fit.lost and np.abs(fit.score[: fit.count]).max() > 1e-4 * self.weights.mean():
            return estimate._replace(status=Status.DOUBTFUL)
        return estimate

    def can_fit(self, rows: np.ndarray) -> bool:
        return bool(np.bincount(self.y[rows], self.weights[rows], len(self.classes)).all())

    def held_out_loss(self, fit: FitResult, rows: np.ndarray) -> float:
        own = self.predicted(fit, rows)[np.arange(len(rows)), self.y[rows]]
        # The floor keeps a separated fit's mistakes finite.
        return float(np.average(-2 * np.log(own.clip(1e-10)), weights=self.weights[rows]))

    def residuals(self, columns: np.ndarray) -> Any:
        """Return each class's indicator less its probability."""
        return np.eye(len(self.classes))[self.y] - self.fitted(columns)
