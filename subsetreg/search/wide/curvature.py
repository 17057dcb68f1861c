"""A number below a matrix's least eigenvalue, as the bounds of Liu et al. (2023) need."""

import numpy as np

STEPS = 10  # of Lanczos' method on the inverse
SHARES = (0.93, 0.75, 0.4, 0.1)  # of the estimate, to be tried in turn


def _factor(matrix: np.ndarray, lowering: float, kind: type) -> np.ndarray | None:
    """Give the Cholesky factor with the diagonal lowered, or None if that is not positive."""
    from scipy.linalg import get_lapack_funcs

    lowered: np.ndarray = np.array(matrix, kind).T
    lowered[np.diag_indices(len(matrix))] -= lowering
    factorise = get_lapack_funcs("potrf", [lowered])
    factor, failed = factorise(lowered, lower=True, clean=False, overwrite_a=True)
    return None if failed else factor


def _estimate(factor: np.ndarray) -> float:
    """Estimate the least eigenvalue, from above."""
    from scipy.linalg import get_blas_funcs

    solve = get_blas_funcs("trsv", [factor])
    count = min(STEPS, len(factor))
    basis = np.zeros((count, len(factor)))
    images = np.zeros_like(basis)
    vector = np.cos(np.arange(len(factor)) ** 2.0)
    for step in range(count):
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
            vector /= max(np.linalg.norm(vector), 1e-300)
        basis[step] = vector
        vector = images[step] = solve(factor, solve(factor, vector, lower=1), lower=1, trans=1)
    return float(1 / np.linalg.eigvalsh(basis @ images.T)[-1]) if np.isfinite(images).all() else 0.0


def least_eigenvalue(matrix: np.ndarray) -> float:
    """Give a bound, for a matrix whose diagonal is about 1 or more, that a factorisation certifies."""
    for kind in (np.float32, np.float64):  # The first is quicker, and nearly always enough.
        factor = _factor(matrix, 0.0, kind)
        estimate = 0.0 if factor is None else _estimate(factor)
        if estimate > 1e-4:
            break
    # A Cholesky factor is exact for a matrix that is at most this far away.
    rounding = (len(matrix) + 1) * np.finfo(float).eps * matrix.trace()
    for share in SHARES:
        bound = share * estimate
        if bound > rounding and _factor(matrix, bound, np.float64) is not None:
            return bound - rounding
    return 0.0
