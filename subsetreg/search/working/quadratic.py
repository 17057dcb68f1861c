"""Predicts what adding, dropping or swapping a term does to a fit, from its local quadratic.

Let the fit's information be L L' and its coefficients b. An outside column has score g, and keeps
information v once the members are allowed for, so adding it gains g² / v. Dropping a member frees
the unit direction r along its row of the inverse of L', and costs u², for u = r L' b. If the
outsider reaches U along r, it then gains (g + u U)² / (v + U²).

A member with several columns frees several directions. An outsider with several is given the sum
of their gains, which is close because they are orthonormal.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dpotri, dtrtri

from subsetreg.search.working.columns import blocks

LEAST_CURVE = 1e-8  # Of a row, over the mean. Separation would otherwise look like dependence.
MOST_INFLATION = 1e11  # Of a coefficient's variance. Beyond it, a column may be dependent.
LEAST_LEFT = 2e-6  # The share of a column's information that single precision can tell from none.


class Candidates(NamedTuple):
    """Some terms, and their rough columns."""

    terms: np.ndarray
    x: np.ndarray
    firsts: np.ndarray  # each term's first column in x


def _by_term(values: np.ndarray, firsts: np.ndarray, axis: int) -> np.ndarray:
    """Add up the values of each term's columns."""
    if len(firsts) == values.shape[axis]:
        return values
    return np.add.reduceat(values, firsts, axis)


class Quadratic:
    """The deviance near one fit."""

    def __init__(
        self, x: np.ndarray, coef: np.ndarray, score: np.ndarray, curve: np.ndarray
    ) -> None:
        # In these units no row is too large or too small for single precision.
        mean = max(float(curve.mean()), 1e-100)
        self.unit = np.sqrt(mean)
        self.curve = np.maximum(curve / mean, LEAST_CURVE)
        self.score = np.where(np.abs(score) > 1e-15 * self.unit, score / self.unit, 0.0)
        self.x = x
        self.coef = coef * self.unit
        self.target = self.curve * (self.coef @ x) + self.score

    def minimum(self, x: np.ndarray) -> np.ndarray | None:
        """Give its best coefficients for other columns, or None if those may be dependent."""
        if not len(x):
            return np.zeros(0)
        information = (x * self.curve) @ x.T
        factor, coef, failed = dposv(information, x @ self.target)
        if failed:
            return None
        inflations = dpotri(factor, overwrite_c=True)[0].diagonal() * information.diagonal()
        return coef / self.unit if inflations.max() < MOST_INFLATION else None


class Moves:
    """The moves from a fit. `firsts` has the first column of each member that may leave."""

    def __init__(self, quadratic: Quadratic, firsts: np.ndarray) -> None:
        x = quadratic.x
        weighted = x * quadratic.curve
        information = weighted @ x.T
        information.flat[:: len(x) + 1] *= 1 + 0.1 / MOST_INFLATION  # So that it has a factor.
        factor = dpotrf(information, lower=True)[0]
        inverse = dtrtri(factor, lower=True)[0] if len(x) else factor
        self.probes = np.vstack([inverse @ weighted, quadratic.score]).T.astype(np.float32, "C")
        self.curve = quadratic.curve.astype(np.float32)

        fixed = firsts[0] if len(firsts) else len(x)
        self.firsts = firsts - fixed
        freed = inverse.T[fixed:]
        freed = freed / np.sqrt(np.einsum("ij,ij->i", freed, freed))[:, None]
        if len(freed) > len(firsts):
            for part in np.split(freed, self.firsts[1:]):
                if len(part) > 1:
                    part[:] = np.linalg.qr(part.T)[0].T
        effects = freed @ (quadratic.coef @ factor)
        self.costs = _by_term(effects**2, self.firsts, 0)  # of dropping each member
        self.freed = freed.astype(np.float32)
        self.effects = effects.astype(np.float32)[:, None]

    def gains(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """Give the fall in deviance from adding each candidate, and by member from swapping it in."""
        x = candidates.x
        products = np.empty((len(x), self.probes.shape[1]), np.float32)
        information = np.empty(len(x), np.float32)
        for block in blocks(*x.shape):
            np.matmul(x[block], self.probes, out=products[block])
            np.matmul(np.square(x[block]), self.curve, out=information[block])
        along = products[:, :-1]
        scores = products[:, -1].copy()
        left = information - np.einsum("ji,ji->j", along, along)
        left = np.maximum(left, LEAST_LEFT * information + 1e-30)

        reaches = self.freed @ along.T
        swaps = _by_term(self.effects * reaches, self.firsts, 0) + scores
        swaps *= swaps
        swaps /= _by_term(reaches * reaches, self.firsts, 0) + left
        swaps = _by_term(swaps, candidates.firsts, 1)
        swaps -= self.costs.astype(np.float32)[:, None]
        return _by_term(scores * scores / left, candidates.firsts, 0), swaps
