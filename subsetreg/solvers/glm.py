"""Fits given subsets of the columns, or given splits of the rows."""

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.jit.elementwise import each, summed
from subsetreg.jit.lanes import row
from subsetreg.linalg import RANK_TOLERANCE, add_scaled, combine, copy, weighted_inner
from subsetreg.solvers.glm_data import GlmData, Rows
from subsetreg.solvers.irls import (
    Fit,
    evaluate,
    find_rank,
    gather,
    load_rows,
    minimise,
    new_fit,
    orthonormalise,
    read_coefficients,
    start_from,
)
from subsetreg.solvers.result import FitResult, Status


@kernel
def _find_rank(data: GlmData, fit: Fit) -> None:
    find_rank(data, fit, data.careful)


@kernel
def _evaluate(data: GlmData, fit: Fit, coefficients: np.ndarray) -> None:
    load_rows(data, fit)
    start_from(data, fit, coefficients)


@kernel
def _fit(data: GlmData, fit: Fit, coefficients: np.ndarray, warm: bool, cutoff: float) -> None:
    find_rank(data, fit, data.careful)
    load_rows(data, fit)
    if warm:
        start_from(data, fit, coefficients)
    minimise(data, fit, warm, 0.0, cutoff)
    read_coefficients(fit, row(fit.beta, 0), coefficients)


@inlined
def _is_sound(data: GlmData, fit: Fit) -> bool:
    """Return whether a fit converged, and is far from fitting any row at its limit."""
    if not fit.converged or fit.at_edge or fit.loss <= data.min_loss:
        return False
    if not data.dispersion:
        return True
    mean = fit.rows.mean
    room = 1e-7 * max(fit.loss / data.dispersion, 1)
    cramped = 0
    for i in each(len(mean)):
        cramped += summed(~((mean[i] > room) & (data.highest_mean - mean[i] > room)))
    return cramped == 0


@kernel
def _fit_each(
    data: GlmData, fit: Fit, held: np.ndarray, losses: np.ndarray, verdicts: np.ndarray
) -> None:
    for at in range(len(held)):
        fit.count = 0
        for column in range(held.shape[1]):
            fit.columns[fit.count] = column
            fit.count += held[at, column]
        find_rank(data, fit, data.careful)
        load_rows(data, fit)
        minimise(data, fit, False, 0.0, np.inf)
        losses[at] = max(fit.loss, data.min_loss)
        verdicts[0, at] = fit.converged
        verdicts[1, at] = _is_sound(data, fit)


class Fitter:
    """One thread's buffers for fitting subsets of the columns."""

    def __init__(self, data: GlmData, buffers: Fit) -> None:
        self.data = data
        self.buffers = buffers

    @property
    def work(self) -> float:
        """All the work done so far."""
        return self.buffers.work

    def collinear(self, columns: np.ndarray) -> np.ndarray:
        """Mark those of some columns that take part in a dependence among them."""
        self.rank(columns)
        basis = np.tril(self.buffers.basis[: len(columns), : len(columns)])
        aliased = basis.diagonal() == np.inf
        slopes = np.linalg.solve(basis[~aliased][:, ~aliased].T, basis[aliased][:, ~aliased].T)
        collinear = aliased.copy()
        collinear[~aliased] = (np.abs(slopes) > RANK_TOLERANCE / 10).any(axis=1)
        return collinear

    def _choose(self, columns: np.ndarray) -> None:
        self.buffers.columns[: len(columns)] = columns
        self.buffers.count = len(columns)

    def rank(self, columns: np.ndarray) -> int:
        self._choose(columns)
        _find_rank(self.data, self.buffers)
        return self.buffers.rank

    def fit(
        self, columns: np.ndarray, start: np.ndarray | None = None, cutoff: float = np.inf
    ) -> FitResult:
        """Fit some columns. One that looks sure to stay above `cutoff` is left unconverged.

        `start` and the coefficients are by column of the data. `extra` is the rank.
        """
        self._choose(columns)
        coefficients = np.zeros(len(self.data.x)) if start is None else start.copy()
        _fit(self.data, self.buffers, coefficients, start is not None, float(cutoff))
        loss = max(self.buffers.loss, self.data.min_loss)
        status = Status.of(self.buffers.converged)
        return FitResult(columns, loss, coefficients, status, extra=self.buffers.rank)

    def fit_each(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fit afresh the columns that each row marks. Return losses, convergence and soundness."""
        losses = np.empty(len(held))
        verdicts = np.empty((2, len(held)), bool)
        _fit_each(self.data, self.buffers, np.ascontiguousarray(held), losses, verdicts)
        return losses, verdicts[0], verdicts[1]

    def quadratic(self) -> np.ndarray | None:
        """Return the factor of [x y] whose RSS is the latest fit's Wald statistic, if that is sound."""
        fit = self.buffers
        k = fit.count
        if fit.lost or fit.rank < k or not fit.converged:
            return None
        root = np.tril(fit.hessian[:k, :k]).T
        if not fit.plain:
            root = root @ np.tril(fit.basis[:k, :k]).T
        return np.column_stack([root, root @ fit.beta[:k]])

    def rows_at(self, columns: np.ndarray, coefficients: np.ndarray) -> Rows:
        """Return the rows at some coefficients, until these buffers are next used."""
        self.rank(columns)
        _evaluate(self.data, self.buffers, coefficients)
        return self.buffers.rows


def fit_columns(data: GlmData) -> tuple[FitResult, Fit]:
    """Fit all the columns. Also return the buffers."""
    buffers = new_fit(data, len(data.x))
    return Fitter(data, buffers).fit(np.arange(len(data.x))), buffers


@kernel
def _fit_splits(
    data: GlmData, fit: Fit, weights: np.ndarray, out: np.ndarray, ranks: np.ndarray
) -> None:
    n = len(data.y)
    k = fit.count
    rows = fit.rows
    beta = row(fit.beta, 0)
    tolerance = 1e-10
    for j in range(k):
        tolerance = max(tolerance, data.tolerance[j])
    for split in range(len(weights)):
        copy(row(weights, split), row(rows.weight, 0), n)
        gather(data.x, fit)
        orthonormalise(fit, rows.weight, tolerance)
        ranks[split] = fit.rank
        if data.linear:
            for j in range(k):
                beta[j] = weighted_inner(row(fit.x, j), row(data.start, 0), row(rows.weight, 0), n)
            copy(row(data.offset, 0), row(out, split), n)
            combine(fit.x, k, beta, 1.0, row(out, split), n)
            continue
        minimise(data, fit, False, 0.0, np.inf)
        if fit.loss == np.inf:
            ranks[split] = -1
        healthy = fit.health > 1e-8 and not (fit.lost or fit.at_edge)
        if fit.converged and healthy:  # The last step doubles the digits.
            add_scaled(beta, 1.0, row(fit.step, 0), k)
            evaluate(data, fit)
        copy(row(rows.mean, 0), row(out, (split, 0)), n)
        copy(row(rows.eta, 0), row(out, (split, 1)), n)


def fit_splits(data: GlmData, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit once for each row of weights. Return the means and predictors of all rows, and the ranks.

    A column that depends on earlier ones among the weighted rows gets coefficient 0. The rank is
    -1 where no valid fit exists.
    """
    out = np.empty((len(weights), 1 if data.linear else 2, len(data.y)))
    ranks = np.empty(len(weights), np.int64)
    fit = new_fit(data, len(data.x))
    fit.count = len(data.x)
    fit.columns[: fit.count] = np.arange(fit.count)
    _fit_splits(data, fit, np.ascontiguousarray(weights), out, ranks)
    return out[:, 0], out[:, -1], ranks
