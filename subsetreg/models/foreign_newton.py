"""Newton's method for a loss that need not be convex, and of which only the gradient is known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_TRUSTED_STEPS = 100
DIFFERENCE = 1e-5

Loss = Callable[[np.ndarray], float]
Gradient = Callable[[np.ndarray], np.ndarray]


class Minimum(NamedTuple):
    """Where a descent ended."""

    point: np.ndarray
    loss: float
    inverse: np.ndarray  # of the Hessian
    converged: bool = False
    flat: bool = False  # whether some direction has no curvature, as at a limit

    @property
    def merit(self) -> float:
        """Orders descents. One that has converged wins over a loss that is lower by rounding."""
        return self.loss - 1e-6 * self.converged


def whitening(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the matrix that makes columns orthogonal with mean square 1, and its inverse."""
    sizes = np.sqrt(np.mean(x**2, axis=0))
    sizes[sizes == 0] = 1
    _, values, turn = np.linalg.svd(x / sizes / np.sqrt(len(x)), full_matrices=False)
    kept = values > 1e-10
    return (turn[kept] / values[kept, None] / sizes).T, turn[kept] * values[kept, None] * sizes


def differenced(loss: Loss, point: np.ndarray) -> np.ndarray:
    """Give a gradient by central differences."""
    moves = DIFFERENCE * np.eye(len(point))
    return np.array([loss(point + move) - loss(point - move) for move in moves]) / (2 * DIFFERENCE)


def _hessian(gradient: Gradient, point: np.ndarray, slope: np.ndarray) -> np.ndarray:
    moves = DIFFERENCE * np.eye(len(point))
    changes = np.array([gradient(point + move) - slope for move in moves])
    return (changes + changes.T) / (2 * DIFFERENCE)


def minimise(loss: Loss, gradient: Gradient, point: np.ndarray) -> Minimum:
    """Descend from a point, in coordinates where 1 is a large change.

    Steps are kept within a radius, since a long one may land on the plateau that leads to a limit.
    """
    value = loss(point)
    inverse = np.full((len(point), len(point)), np.nan)
    if not np.isfinite(value):
        return Minimum(point, np.inf, inverse)
    if not len(point):
        return Minimum(point, value, inverse, converged=True)
    radius = 1.0
    for _ in range(MOST_TRUSTED_STEPS):
        slope = gradient(point)
        hessian = _hessian(gradient, point, slope)
        if not np.isfinite(hessian).all():
            break
        curvatures, axes = np.linalg.eigh(hessian)
        largest = np.abs(curvatures).max()
        inverse = axes / np.abs(curvatures).clip(1e-13 * largest + 1e-100) @ axes.T
        step = -inverse @ slope
        fall = -slope @ step / 2
        is_bowl = bool(curvatures[0] > -1e-4 * largest)
        flat = bool(curvatures[0] < min(1e-4, 1e-6 * largest))
        if fall < 1e-9 + 1e-14 * abs(value):
            if (last := loss(point + step)) < value:
                return Minimum(point + step, last, inverse, is_bowl, flat)
            return Minimum(point, value, inverse, is_bowl, flat)
        length = min(1.0, radius / np.abs(step).max())
        for halvings in range(30):
            if -np.inf < (trial := loss(point + length * step)) < value:
                if length < 1 and not halvings:
                    radius *= 2
                break
            length /= 2
        else:  # At the limit of rounding, or stalled.
            return Minimum(point, value, inverse, is_bowl and fall < 1e-6, flat)
        point = point + length * step
        value = trial
    return Minimum(point, value, inverse)
