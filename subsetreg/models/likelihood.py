"""Likelihoods that a kernel fits by Newton's method, on scaled columns."""

import threading
from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from subsetreg.linalg import column_lengths, upper_factor, worst_inflation
from subsetreg.models.base import NOT_CONVERGED, SEPARATED, Model
from subsetreg.search.regression import Estimate, Status
from subsetreg.solvers.newton import Descent, new_descent, restrict

FAR = 1e6  # A scaled coefficient with such a variance has no finite estimate.
MOST_PARAMETERS = 10_000  # of one fit, whose Hessian then takes 800 MB
LEAST_ROOM = 16  # columns in new buffers
AMPLE = 1000  # Buffers of up to so many parameters have room to spare.


class Working(NamedTuple):
    """A fit on the scaled columns: its coefficients, and then any other parameters."""

    positions: np.ndarray  # among those of the whole model
    values: np.ndarray
    covariance: np.ndarray


class SmoothModel(Model):
    """A subclass lays out its parameters, and gives a kernel made by `descent_by`.

    Its estimates have their `Working` as `more`.
    """

    weak_bounds: str | None = "this model has only weak bounds"

    @property
    @abstractmethod
    def null_parameters(self) -> np.ndarray:
        """A start for all the coefficients, and then for the other parameters that every fit has."""

    @abstractmethod
    def scratch_rows(self, columns: int) -> int:
        """Count the rows that its kernel needs in `Descent.rows`, for a fit of so many columns."""

    @abstractmethod
    def descend(self, fit: Descent) -> None:
        """Call the kernel."""

    @cached_property
    def centres(self) -> np.ndarray:
        """What is taken from each column, where an intercept can make up for it."""
        centres = np.zeros(len(self.design.labels))
        if self.design.blueprint.intercept:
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
        """Give the matrix that turns the scaled coefficients of a fit into the model's own."""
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

    def buffers(self, columns: int = 0) -> Descent:
        """Give this thread's buffers, which hold its latest fit unless more columns are asked for."""
        local = self._buffers
        if not hasattr(local, "fit") or len(local.fit.columns) < columns:
            self.check_size(columns)
            room = min(max(2 * columns, LEAST_ROOM), len(self.design.labels))
            room = room if self.parameters(room) <= AMPLE else columns
            count = int(self.parameters(room + 1))
            local.fit = new_descent(self.scaled, room, count, self.scratch_rows(room))
        return local.fit

    def check_size(self, columns: int) -> None:
        if (count := self.parameters(columns)) > MOST_PARAMETERS:
            classes = f" and {len(self.classes)} classes" if self.classes else ""
            raise ValueError(
                f"A model of {columns:,} columns{classes} has {count:,} parameters, and the limit "
                f"is {MOST_PARAMETERS:,}. Use fewer terms, or in a search a lower nmax."
            )

    def parameters(self, rank: Any) -> Any:
        """Count as if each column but an intercept has as many coefficients as the last."""
        each = np.count_nonzero(self.coef_columns == len(self.design.labels) - 1)
        missing = 0 if self._has_coef[0] else 1
        always = np.count_nonzero(self.coef_columns < 0) + len(self._others)
        return max(each, 1) * (rank - missing) + always

    def misfit(self, deviance: Any) -> Any:
        return deviance

    def deviance_at(self, misfit: Any) -> Any:
        return misfit

    def _is_ill_conditioned(self, columns: np.ndarray) -> bool:
        x = (self.design.x[:, columns] - self.centres[columns]) * np.sqrt(self.weights)[:, None]
        return worst_inflation(upper_factor(x / column_lengths(x)).T) > 1e11

    def fit(self, columns: np.ndarray, start: Estimate | None = None) -> Estimate:
        """The columns must rise."""
        own = self.positions(columns)
        positions = np.concatenate([own, self._others])
        count = len(positions)
        active = columns[self._has_coef[columns]]
        fit = self.buffers(max(len(columns), 0 if start is None else len(start.columns)))
        fit.width = len(active)
        fit.columns[: len(active)] = active
        fit.count = count
        fit.thorough = start is None
        fit.parameters[:count] = self._null[positions]
        if start is not None:
            restrict(fit, positions, *start.more)
        self.descend(fit)
        working = Working(
            positions, fit.parameters[:count].copy(), fit.covariance[:count, :count].copy()
        )
        # A direction is lost to separation, which is harmless, or else to the columns themselves.
        sound = fit.converged and not (fit.lost and (start or self._is_ill_conditioned(columns)))
        k = len(own)
        unscaling = self.unscaling(columns)
        return Estimate(
            columns,
            float(fit.loss),
            unscaling @ working.values[:k],
            unscaling @ working.covariance[:k, :k] @ unscaling.T,
            Status.CONVERGED if sound else Status.DOUBTFUL,
            working,
        )

    def diverges(self, fit: Estimate) -> bool:
        """Tell whether some coefficient is on its way to infinity."""
        k = len(fit.coef)
        variances = fit.more.covariance.diagonal()[:k] * self.weights.mean()
        return bool((variances > FAR).any()) and not self._is_ill_conditioned(fit.columns)

    def trouble(self, columns: np.ndarray) -> str | None:
        fit = self.fit(columns)
        if fit.status is not Status.CONVERGED:
            return NOT_CONVERGED
        return SEPARATED if self.diverges(fit) else None
