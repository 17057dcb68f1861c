"""The deviance of a Gaussian mixed model, with the coefficients and the scale profiled out.

Apart from a constant it is n log RSS + log |A|, where the RSS includes the penalty (Bates et al.
2015). For REML, n loses the number of coefficients, and the logarithm of their information is
added. Columns are made orthogonal, which loses fewer digits than their Gram matrix would.
"""

from typing import Any

import numpy as np

from subsetreg.jit import compact, kernel, subroutine, twinned
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Matrix, Struct
from subsetreg.linalg import add_scaled, fill, inner, rescale, solve, solve_upper, upper_factor
from subsetreg.models.mixed.curvature import Curvature, with_curvature
from subsetreg.models.mixed.system import (
    System,
    add_determinant_score,
    add_effects,
    add_product_score,
    residualise,
    set_parameters,
    set_weights,
    solve_for,
)
from subsetreg.solvers.newton import NewtonState, newton_solver


class Profile(Struct):
    """One thread's fit. The response is the last row of the fit's source."""

    system: System
    curvature: Curvature
    ones: Floats
    basis: Matrix  # the residualised columns, made orthonormal, and then the residual
    factor: Matrix  # the transpose of their R
    correction: Floats
    coef: Floats
    covariance: Matrix
    nobs: int
    floor: float  # added to each RSS, so that a perfect fit has a finite deviance
    is_restricted: bool = False  # for REML
    scale: float = 0.0  # the residual variance


def reduced_rows(
    cells: np.ndarray, z: np.ndarray, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rotate the rows of each cell, so that few of them have any z. Merge the rest.

    Return a row of the data for each new one, which has its cell, and the new z and table.
    """
    order = np.argsort(cells, kind="stable")
    _, starts, cell = np.unique(cells[order], return_index=True, return_inverse=True)
    left = np.hstack([z, table])[order]
    width = z.shape[1]
    sizes = np.add.reduceat(np.square(left[:, :width]), starts)
    rows = []
    parts = []
    for c in range(width):
        squares = np.add.reduceat(np.square(left[:, c]), starts)
        is_new = squares > 1e-20 * sizes[:, c]
        direction = left[:, [c]] / np.sqrt(np.where(is_new, squares, np.inf))[cell, None]
        products = np.add.reduceat(direction * left, starts)
        left -= direction * products[cell]
        rows.append(order[starts[is_new]])
        parts.append(products[is_new])
    within = upper_factor(left[:, width:])
    rows.append(np.zeros(len(within), int))
    parts.append(np.hstack([np.zeros((len(within), width)), within]))
    reduced = np.vstack(parts)
    return np.concatenate(rows), reduced[:, :width], reduced[:, width:]


def _orthogonalise_by_numpy(data: Profile, k: int) -> None:
    q, r = np.linalg.qr(data.basis[: k + 1].T)
    lacking = k + 1 - len(r)  # A local search may ask for more columns than there are rows.
    q, r = np.pad(q, [(0, 0), (0, lacking)]), np.pad(r, [(0, lacking), (0, 0)])
    signs = np.copysign(1.0, r.diagonal())
    data.factor[: k + 1, : k + 1] = r.T * signs
    data.basis[: k + 1] = (q * signs).T
    data.basis[k] *= data.factor[k, k]


@twinned(_orthogonalise_by_numpy, subroutine)
def _orthogonalise(data: Profile, k: int) -> None:
    """Apply Gram-Schmidt."""
    length = data.basis.shape[1]
    for j in range(k):
        own = row(data.basis, j)
        norm = np.sqrt(inner(own, own, length))
        data.factor[j, j] = norm
        rescale(own, 1 / norm if norm > 0 else 0.0, length)
        for c in range(j + 1, k + 1):
            later = row(data.basis, c)
            data.factor[c, j] = inner(own, later, length)
            add_scaled(later, -data.factor[c, j], own, length)


@compact
def _add_length_score(data: Profile, j: int, scale: float, score: Any) -> None:
    """Add a multiple of minus half the slope of a basis vector's squared length."""
    s = data.system
    residuals = row(data.basis, j)
    u = row(residuals, s.rows)
    # V' times the residuals is u. Beside a large variance, rounding has spoilt that.
    correction = row(data.correction, 0)
    fill(correction, 0.0, s.size)
    add_scaled(correction, -1.0, u, s.size)
    solve_for(s, residuals, correction)
    add_effects(s, -1.0, correction, residuals)
    add_product_score(s, scale, residuals, u, score)


@compact
def _measure(data: Profile, fit: NewtonState) -> float:
    s = data.system
    k = fit.width
    ones = row(data.ones, 0)
    set_parameters(s, row(fit.parameters, 0))
    deviance = set_weights(s, ones)
    for j in range(k + 1):
        source = fit.columns[j] if j < k else len(fit.source) - 1
        residualise(s, row(fit.source, source), ones, row(data.basis, j))
    _orthogonalise(data, k)
    rss = inner(row(data.basis, k), row(data.basis, k), s.rows + s.size) + data.floor
    df = data.nobs - k * data.is_restricted
    data.scale = rss / df
    deviance += df * np.log(rss)
    score = row(fit.score, 0)
    fill(score, 0.0, fit.count)
    add_determinant_score(s, ones, score)
    _add_length_score(data, k, 1 / data.scale, score)
    for j in range(k * data.is_restricted):
        deviance += 2 * np.log(data.factor[j, j])
        _add_length_score(data, j, 1.0, score)
    for p in range(fit.count):
        score[p] *= np.cosh(fit.parameters[p])
    return deviance if abs(deviance) < np.inf else np.inf


@compact
def _no_coefficients(data: Profile, fit: NewtonState) -> None:
    """They are profiled out, and so have no Hessian."""


_descend = newton_solver(with_curvature(_measure, _no_coefficients))


@kernel
def fit_profile(data: Profile, fit: NewtonState) -> None:
    fit.loss = np.inf
    _descend(data, fit)


@kernel
def solve_profile(data: Profile, fit: NewtonState) -> float:
    """Return the deviance at the parameters. Fill `coef`, and its covariance for a scale of 1."""
    k = fit.width
    deviance = _measure(data, fit)
    for j in range(k):
        data.coef[j] = data.factor[k, j]
        own = row(data.covariance, j)
        fill(own, 0.0, k)
        own[j] = 1.0
        solve(data.factor, k, own)
    solve_upper(data.factor, k, row(data.coef, 0))
    return deviance
