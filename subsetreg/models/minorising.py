"""Bounds the subsets of a fit whose loss is a sum of log-sum-exp terms.

Let a subset's minimum on the fit's quadratic be W above the fit, and let it move a term's
predictors by z, whose mean under that term's probabilities p is m. The probabilities
p (1 + a (z - m)) are a dual point for the subset, as long as a t <= 1 for every t = m - z. By
Fenchel's inequality the deviance rises by at least W (2 a - a² chord(a t)), at the largest t. See
search/terms/bounds.py for the chord, and for the sphere on which all those minima lie.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from subsetreg.models.likelihood import SmoothModel
from subsetreg.search.nested.relaxation import Minorant
from subsetreg.search.regression import Estimate
from subsetreg.search.terms.bounds import chord

WORST_VARIANCE = 1e4  # Of a scaled coefficient. Beyond it, rounding could spoil a bound.


class Reach(NamedTuple):
    """Linear functions t of the moves, one for each term and class."""

    lengths: np.ndarray  # of each, in the coordinates where the Hessian is the identity
    ends: np.ndarray  # each one's value where all the free coefficients are 0


def efficiency(t: float) -> float:
    """Give a share of W that is sure, where no move has more than t. Any a up to 1 / t is valid."""
    a = 1 / (0.5 + t / 3 + np.sqrt(0.25 + t * t / 2))
    return 2 * a - a * a * chord(a * t)


class MinorisedModel(SmoothModel):
    """A model that can say how far its probabilities move."""

    weak_bounds = None

    @abstractmethod
    def reach(self, fit: Estimate, axes: np.ndarray, effects: np.ndarray) -> Reach:
        """Give the functions t for moves `axes @ u` of the working parameters. u may be `effects`."""

    def minorant(self, fit: Estimate, free: np.ndarray, slack: float) -> Minorant | None:
        _, values, covariance = fit.more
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
        return Minorant(values[free], block / (share * (1 - 1e-6)))
