"""The distributions of a generalised linear model's response."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from subsetreg.jit import inlined
from subsetreg.jit.elementwise import where

LARGE_COUNT = 1000.0  # Beyond it, the quick form of the Poisson deviance cancels.


@inlined
def _entropy(y: Any, mean: Any) -> Any:
    """Return y log(y / mean), which is 0 where y is."""
    return where(y == 0, 0.0, y * np.log(y / mean))


class Distribution(ABC):
    """A row's likelihood. `deviance` and `variance` are steps, and `rest` is 1 - mean."""

    def __init__(
        self,
        name: str,
        *,
        statsmodels: str,
        links: list[str],
        values: str,
        has_dispersion: bool,
        means: tuple[float, float],
    ) -> None:
        self.name = name
        self.statsmodels = statsmodels  # the name of its class there
        self.links = links  # the default first
        self.values = values  # what a response may be, in words
        self.has_dispersion = has_dispersion
        self.means = means  # their limits

    @staticmethod
    @abstractmethod
    def deviance(y: Any, mean: Any, rest: Any) -> Any:
        """Return a row's deviance at weight 1."""

    @staticmethod
    @abstractmethod
    def variance(mean: Any, rest: Any) -> tuple[Any, Any]:
        """Return the variance, and its slope over itself."""

    @abstractmethod
    def refuses(self, y: np.ndarray, link: str) -> np.ndarray:
        """Mark the responses that are not among its `values`."""

    @abstractmethod
    def starting_means(self, y: np.ndarray, weights: np.ndarray, link: str) -> np.ndarray:
        """Return means near the response at which the link is finite."""

    @abstractmethod
    def min_deviance(self, y: np.ndarray, weights: np.ndarray) -> float:
        """Return the deviance below which all is rounding error."""

    @abstractmethod
    def constant(self, y: np.ndarray, weights: np.ndarray, trials: np.ndarray) -> float:
        """Return the part of -2 log-likelihood that no model changes. Weights are above 0."""

    def count(self, weights: np.ndarray) -> float:
        """Return the number of observations from which a dispersion is estimated."""
        return float(weights.sum())

    @abstractmethod
    def neg2_loglike(self, deviance: Any, count: float) -> Any:
        """Return the rest of -2 log-likelihood, with the dispersion that R takes."""

    @abstractmethod
    def deviance_at(self, neg2_loglike: Any, count: float) -> Any:
        """Invert `neg2_loglike`."""


class _KnownDispersion(Distribution):
    def neg2_loglike(self, deviance: Any, count: float) -> Any:
        return deviance

    def deviance_at(self, neg2_loglike: Any, count: float) -> Any:
        return neg2_loglike


class _NormalDeviance(Distribution):
    """The deviance enters the likelihood as a residual sum of squares does."""

    def neg2_loglike(self, deviance: Any, count: float) -> Any:
        return count * (np.log(deviance) + 1 + math.log(2 * math.pi / count))

    def deviance_at(self, neg2_loglike: Any, count: float) -> Any:
        return np.exp(neg2_loglike / count - 1 - math.log(2 * math.pi / count))


class Gaussian(_NormalDeviance):
    @staticmethod
    @inlined
    def deviance(y: Any, mean: Any, rest: Any) -> Any:
        return (y - mean) ** 2

    @staticmethod
    @inlined
    def variance(mean: Any, rest: Any) -> tuple[Any, Any]:
        return 1.0, 0.0

    def refuses(self, y: np.ndarray, link: str) -> np.ndarray:
        return np.full(len(y), link == "log" and y.mean() <= 0)

    def starting_means(self, y: np.ndarray, weights: np.ndarray, link: str) -> np.ndarray:
        if link == "identity":
            return y
        return np.where(y > 0 if link == "log" else y != 0, y, np.abs(y).mean() / 10)

    def min_deviance(self, y: np.ndarray, weights: np.ndarray) -> float:
        return float(1e-24 * (weights @ y**2) or 1e-300)

    def constant(self, y: np.ndarray, weights: np.ndarray, trials: np.ndarray) -> float:
        return -float(np.log(weights).sum())

    def count(self, weights: np.ndarray) -> float:
        return int(np.count_nonzero(weights))


class Binomial(_KnownDispersion):
    @staticmethod
    @inlined
    def deviance(y: Any, mean: Any, rest: Any) -> Any:
        return 2 * (_entropy(y, mean) + _entropy(1 - y, rest))

    @staticmethod
    @inlined
    def variance(mean: Any, rest: Any) -> tuple[Any, Any]:
        return mean * rest, (rest - mean) / (mean * rest)

    def refuses(self, y: np.ndarray, link: str) -> np.ndarray:
        return (y < 0) | (y > 1)

    def starting_means(self, y: np.ndarray, weights: np.ndarray, link: str) -> np.ndarray:
        return (weights * y + 0.5) / (weights + 1)

    def min_deviance(self, y: np.ndarray, weights: np.ndarray) -> float:
        return float(1e-13 * weights.sum())

    def constant(self, y: np.ndarray, weights: np.ndarray, trials: np.ndarray) -> float:
        if (trials == 1).all() and not (y * (1 - y)).any():
            return 0.0
        from scipy.special import gammaln, xlogy

        ways = gammaln(trials + 1) - gammaln(trials * y + 1) - gammaln(trials * (1 - y) + 1)
        return -2 * float(weights @ (ways / trials + xlogy(y, y) + xlogy(1 - y, 1 - y)))


def _count_unit(y: np.ndarray) -> float:
    """Return 1, or less for the amounts of a quasi family if they are all below that."""
    return min(float(y.max(initial=0)), 1.0) or 1.0


class Poisson(_KnownDispersion):
    @staticmethod
    @inlined
    def deviance(y: Any, mean: Any, rest: Any) -> Any:
        return 2 * (_entropy(y, mean) - y + mean)

    @staticmethod
    @inlined
    def variance(mean: Any, rest: Any) -> tuple[Any, Any]:
        return mean, 1 / mean

    def refuses(self, y: np.ndarray, link: str) -> np.ndarray:
        return (y < 0) | (np.abs(y - y.round()) > 1e-6 * (1 + np.abs(y)))

    def starting_means(self, y: np.ndarray, weights: np.ndarray, link: str) -> np.ndarray:
        return y + 0.1 * _count_unit(y)

    def min_deviance(self, y: np.ndarray, weights: np.ndarray) -> float:
        sizes = np.minimum(y + _count_unit(y), LARGE_COUNT + np.sqrt(np.abs(y)))
        return float(1e-13 * (weights @ sizes))

    def constant(self, y: np.ndarray, weights: np.ndarray, trials: np.ndarray) -> float:
        from scipy.special import gammaln, xlogy

        return -2 * float(weights @ (xlogy(y, y) - y - gammaln(y + 1)))


def gamma_term(shape: np.ndarray) -> np.ndarray:
    """Return lgamma(a) - a log a + a, through which a Gamma likelihood depends on the deviance."""
    from scipy.special import gammaln

    small = np.minimum(shape, 1e3)
    large = np.maximum(shape, 1e3)
    stirling = np.log(2 * np.pi / large) / 2 + (1 - 1 / (30 * large) / large) / (12 * large)
    return np.where(shape < 1e3, gammaln(small) - small * np.log(small) + small, stirling)


def _gamma_shape(term: np.ndarray) -> np.ndarray:
    """Invert `gamma_term`, whose slope in log a lies between -1 and -1/2."""
    from scipy.special import digamma

    term = np.clip(term, -300, 600)
    shape = np.exp(np.where(term > 0, -term, -2 * term))
    for _ in range(8):
        small = np.minimum(shape, 1e5)
        shape = shape * np.exp(
            (term - gamma_term(shape)) / (small * (digamma(small) - np.log(small)))
        )
    return shape


class Gamma(Distribution):
    @staticmethod
    @inlined
    def deviance(y: Any, mean: Any, rest: Any) -> Any:
        return 2 * (y / mean - 1 - np.log(y / mean))

    @staticmethod
    @inlined
    def variance(mean: Any, rest: Any) -> tuple[Any, Any]:
        return mean * mean, 2 / mean

    def refuses(self, y: np.ndarray, link: str) -> np.ndarray:
        return y <= 0

    def starting_means(self, y: np.ndarray, weights: np.ndarray, link: str) -> np.ndarray:
        return y

    def min_deviance(self, y: np.ndarray, weights: np.ndarray) -> float:
        return float(1e-13 * weights.sum())

    def constant(self, y: np.ndarray, weights: np.ndarray, trials: np.ndarray) -> float:
        return float(weights @ (1 + 2 * np.log(y)))

    def neg2_loglike(self, deviance: Any, count: float) -> Any:
        return 2 * count * gamma_term(count / np.maximum(deviance, 1e-290))

    def deviance_at(self, neg2_loglike: Any, count: float) -> Any:
        return np.where(
            neg2_loglike < np.inf, count / _gamma_shape(neg2_loglike / (2 * count)), np.inf
        )


class InverseGaussian(_NormalDeviance):
    @staticmethod
    @inlined
    def deviance(y: Any, mean: Any, rest: Any) -> Any:
        return (y / mean - 1) ** 2 / y

    @staticmethod
    @inlined
    def variance(mean: Any, rest: Any) -> tuple[Any, Any]:
        return mean * mean * mean, 3 / mean

    def refuses(self, y: np.ndarray, link: str) -> np.ndarray:
        return y <= 0

    def starting_means(self, y: np.ndarray, weights: np.ndarray, link: str) -> np.ndarray:
        return y

    def min_deviance(self, y: np.ndarray, weights: np.ndarray) -> float:
        return float(1e-24 * (weights @ (1 / y)))

    def constant(self, y: np.ndarray, weights: np.ndarray, trials: np.ndarray) -> float:
        return float(3 * weights @ np.log(y))


DISTRIBUTIONS = {
    distribution.name: distribution
    for distribution in [
        Gaussian(
            "gaussian",
            statsmodels="Gaussian",
            links=["identity", "log", "inverse"],
            values="above 0 on average",
            has_dispersion=True,
            means=(-np.inf, np.inf),
        ),
        Binomial(
            "binomial",
            statsmodels="Binomial",
            links=["logit", "probit", "cloglog", "cauchit", "log", "identity"],
            values="from 0 to 1",
            has_dispersion=False,
            means=(0, 1),
        ),
        Poisson(
            "poisson",
            statsmodels="Poisson",
            links=["log", "identity", "sqrt"],
            values="of whole counts from 0",
            has_dispersion=False,
            means=(0, np.inf),
        ),
        Gamma(
            "Gamma",
            statsmodels="Gamma",
            links=["inverse", "identity", "log"],
            values="above 0",
            has_dispersion=True,
            means=(0, np.inf),
        ),
        InverseGaussian(
            "inverse.gaussian",
            statsmodels="InverseGaussian",
            links=["1/mu^2", "inverse", "identity", "log"],
            values="above 0",
            has_dispersion=True,
            means=(0, np.inf),
        ),
    ]
}
