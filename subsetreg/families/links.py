"""The links."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsetreg.jit import inlined
from subsetreg.jit.elementwise import erfc, smaller, where

# The mean, 1 - mean, the mean's slope, and its second derivative over that slope.
Expansion = tuple[Any, Any, Any, Any]


@dataclass(frozen=True)
class Link:
    """A map between the mean and the linear predictor."""

    name: str
    statsmodels: str  # the name of its class there
    predictor: Callable[[Any], Any]
    inverse: Callable[[Any], Expansion]  # a step; the slope is NaN outside the link's domain
    power: float | None = None  # of the mean, if the predictor is one

    @property
    def turns_at_zero(self) -> bool:
        """Whether the mean is monotone only on one side of a predictor of 0."""
        return self.power not in (None, 1)


@inlined
def _identity(eta: Any) -> Expansion:
    return eta, 1 - eta, 1.0, 0.0


@inlined
def _log(eta: Any) -> Expansion:
    mean = np.exp(eta)
    return mean, 1 - mean, mean, 1.0


@inlined
def _logit(eta: Any) -> Expansion:
    mean = 1 / (1 + np.exp(-eta))
    rest = 1 / (1 + np.exp(eta))
    return mean, rest, mean * rest, rest - mean


@inlined
def _probit(eta: Any) -> Expansion:
    density = np.exp(-eta * eta / 2) / math.sqrt(2 * math.pi)
    return erfc(-eta / math.sqrt(2.0)) / 2, erfc(eta / math.sqrt(2.0)) / 2, density, -eta


@inlined
def _cloglog(eta: Any) -> Expansion:
    rate = np.exp(smaller(eta, 690.0))
    rest = np.exp(-rate)
    return -np.expm1(-rate), rest, rate * rest, 1 - rate


@inlined
def _cauchit(eta: Any) -> Expansion:
    spread = 1 + eta * eta
    mean = np.arctan2(1.0, -eta) / math.pi
    rest = np.arctan2(1.0, eta) / math.pi
    return mean, rest, 1 / (math.pi * spread), -2 * eta / spread


@inlined
def _inverse(eta: Any) -> Expansion:
    mean = 1 / eta
    return mean, 1 - mean, -mean * mean, -2 * mean


@inlined
def _sqrt(eta: Any) -> Expansion:
    mean = eta * eta
    return mean, 1 - mean, where(eta > 0, 2 * eta, np.nan), 1 / eta


@inlined
def _inverse_square(eta: Any) -> Expansion:
    mean = 1 / np.sqrt(eta)
    return mean, 1 - mean, -mean / (2 * eta), -1.5 / eta


def _normal_quantile(mean: Any) -> Any:
    from scipy.special import ndtri

    return ndtri(mean)


LINKS = {
    link.name: link
    for link in [
        Link("identity", "Identity", np.positive, _identity, power=1),
        Link("log", "Log", np.log, _log),
        Link("logit", "Logit", lambda mean: np.log(mean / (1 - mean)), _logit),
        Link("probit", "Probit", _normal_quantile, _probit),
        Link("cloglog", "CLogLog", lambda mean: np.log(-np.log1p(-mean)), _cloglog),
        Link("cauchit", "Cauchy", lambda mean: np.tan(np.pi * (mean - 0.5)), _cauchit),
        Link("inverse", "InversePower", lambda mean: 1 / mean, _inverse, power=-1),
        Link("sqrt", "Sqrt", np.sqrt, _sqrt, power=0.5),
        Link("1/mu^2", "InverseSquared", lambda mean: 1 / mean**2, _inverse_square, power=-2),
    ]
}
