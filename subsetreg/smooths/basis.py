"""The thin-plate regression spline of one variable (Wood 2003), centred as mgcv centres it."""

import math
from collections.abc import Callable

import numpy as np

from subsetreg.random.stream import RRandom
from subsetreg.storage import Stored

MOST_KNOTS = 2000


def _cubic_sums(knots: np.ndarray, x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Give the map from weights to sum(|x - knot|³ weight) / 12, which takes linear time.

    On either side of x the cube is a polynomial, so running sums of the knots' powers suffice.
    """
    below = np.searchsorted(knots, x)
    powers = np.array([np.ones_like(knots), knots, knots**2, knots**2 * knots])
    factors = np.array([x**2 * x, -3 * x**2, 3 * x, -np.ones_like(x)]) / 12
    sums = np.zeros((4, len(knots) + 1))
    left = sums[:, :-1] if x is knots else np.empty((4, len(x)))

    def apply(weights: np.ndarray) -> np.ndarray:
        np.add.accumulate(powers * weights.ravel(), axis=1, out=sums[:, 1:])
        if x is not knots:
            sums.take(below, axis=1, out=left, mode="clip")
        return 2 * np.einsum("ij,ij->j", factors, left) - sums[:, -1].dot(factors)

    return apply


def _leading_eigenpairs(knots: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give those of |knot - knot|³ / 12 that are largest in magnitude, in ascending order."""
    if len(knots) <= 100:
        values, vectors = np.linalg.eigh(np.abs(knots[:, None] - knots) ** 3 / 12)
    else:  # Lanczos, reorthogonalised in full. The eigenvalues fall as the fourth power of their rank.
        apply = _cubic_sums(knots, knots)
        steps = min(2 * count + 16, len(knots))
        basis, images = np.zeros((2, steps, len(knots)))
        vector = 1 + knots + np.cos(np.arange(len(knots)) ** 1.5)
        for step in range(steps):
            for _ in range(2):
                vector = vector - basis[:step].dot(vector).dot(basis[:step])
            basis[step] = vector / math.sqrt(vector.dot(vector))
            images[step] = vector = apply(basis[step])
        values, small = np.linalg.eigh(basis @ images.T)
        vectors = basis.T @ small
    kept = np.sort(np.argsort(np.abs(values))[-count:])
    return values[kept], vectors[:, kept]


class ThinPlate(Stored):
    """A smooth's basis and its penalty on curvature."""

    def __init__(self, x: np.ndarray, size: int) -> None:
        self.centre = float(x.mean())
        self.span = float(np.ptp(x))
        knots = np.unique((x - self.centre) / self.span)
        if len(knots) > MOST_KNOTS:
            knots = np.sort(knots[RRandom(1)._samples(len(knots), MOST_KNOTS, 1)[0]])
        values, vectors = _leading_eigenpairs(knots, size)
        lines = vectors.T @ np.column_stack([np.ones(len(knots)), knots])
        z = np.linalg.qr(lines, mode="complete")[0][:, :1:-1]
        self.knots = knots
        self.weights = vectors @ z
        self.transform = np.eye(size)

        raw = self(x)
        penalty = np.zeros((size, size))
        scale = np.sqrt(np.square(raw).mean(axis=0))
        raw = raw / scale
        penalty[:-2, :-2] = z.T * values @ z
        penalty /= scale * scale[:, None]
        penalty *= np.abs(raw).sum(axis=1).max() ** 2 / np.abs(penalty).sum(axis=0).max()
        centring = np.linalg.qr(raw.mean(axis=0)[:, None], mode="complete")[0][:, 1:]
        self.transform = centring / scale[:, None]
        self.penalty = centring.T @ penalty @ centring

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Give the basis at some values."""
        x = (x - self.centre) / self.span
        curves = map(_cubic_sums(self.knots, x), self.weights.T)
        return np.column_stack([*curves, np.ones(len(x)), x]) @ self.transform
