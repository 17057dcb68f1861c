"""The negative binomial distribution of a known theta. Its variance is mean + mean² / theta."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsetreg.arguments import real_number
from subsetreg.families.distributions import Distribution, Poisson
from subsetreg.families.family import Family, _names_of
from subsetreg.jit import inlined, twinned
from subsetreg.jit.elementwise import larger, smaller, where


def _log_gamma_of_array(x: Any) -> Any:
    from scipy.special import gammaln

    return gammaln(x)


@twinned(_log_gamma_of_array)
def _log_gamma(x: Any) -> Any:
    return math.lgamma(x)


@inlined
def _stirling_error(x: Any) -> Any:
    """Return log x! less Stirling's formula."""
    low = smaller(x, 30.0)
    plain = _log_gamma(low + 1) - (low + 0.5) * np.log(low) + low - math.log(2 * math.pi) / 2
    u = 1 / larger(x, 30.0)
    series = u * (1 / 12 - u * u * (1 / 360 - u * u * (1 / 1260 - u * u / 1680)))
    return where(x < 30, plain, series)


@inlined
def saturated_neg2_loglike(y: Any, alpha: float) -> Any:
    """Return -2 log-likelihood of a count at a mean equal to it. `alpha` is 1 / theta, above 0."""
    count = larger(y, 1.0)
    errors = _stirling_error(count) - _stirling_error(count + 1 / alpha)
    errors += _stirling_error(1 / alpha)
    return where(y > 0, np.log(2 * math.pi * count * (1 + alpha * count)) + 2 * errors, 0.0)


@inlined
def _log_ratio(top: Any, bottom: Any, excess: Any) -> Any:
    """Return log(top / bottom), where `excess` is top - bottom without its cancellation."""
    return where(top > bottom / 2, np.log1p(excess / bottom), np.log(top / bottom))


@inlined
def unit_deviance(y: Any, mean: Any, alpha: float) -> Any:
    """Return a count's deviance, in a form that keeps its digits at any count and theta."""
    at_y = 1 + alpha * y
    at_mean = 1 + alpha * mean
    own = where(y > 0, y * _log_ratio(y * at_mean, mean * at_y, y - mean), 0.0)
    return 2 * (own - _log_ratio(at_y, at_mean, alpha * (y - mean)) / alpha)


class NegativeBinomial(Poisson):
    """It takes the responses that Poisson does. Kernels fit it as a logit, and never run this."""

    def __init__(self, theta: float) -> None:
        super().__init__(
            "negative.binomial",
            statsmodels="NegativeBinomial",
            links=["log"],
            values="of whole counts from 0",
            has_dispersion=False,
            means=(0, np.inf),
        )
        self.alpha = max(1 / theta, 1e-100)

    @np.errstate(all="ignore")
    def deviance(self, y: Any, mean: Any, rest: Any) -> Any:  # type: ignore[override]
        return unit_deviance(y, mean, self.alpha)

    def variance(self, mean: Any, rest: Any) -> tuple[Any, Any]:  # type: ignore[override]
        variance = mean * (1 + self.alpha * mean)
        return variance, (1 + 2 * self.alpha * mean) / variance

    def constant(self, y: np.ndarray, weights: np.ndarray, trials: np.ndarray) -> float:
        return float(weights @ saturated_neg2_loglike(y, self.alpha))


@dataclass(frozen=True)
class NegativeBinomialFamily(Family):
    """At a theta of infinity it is Poisson."""

    name: str = "negative.binomial"
    link: str = "log"
    theta: float = math.inf

    @property
    def distribution(self) -> Distribution:
        return NegativeBinomial(self.theta)

    def for_statsmodels(self) -> Any:
        from statsmodels.genmod import families

        return families.NegativeBinomial(alpha=1 / self.theta)


def respelled(given: Any) -> Any:
    """Return statsmodels' negative binomial family in R's spelling, and anything else as it is."""
    if isinstance(given, type) and given.__name__ == "NegativeBinomial" and hasattr(given, "links"):
        given = given()
    if type(given).__name__ != "NegativeBinomial" or not hasattr(given, "link"):
        return given
    alpha = real_number(given.alpha, "The alpha of family", strict=True)
    return f"negative.binomial(theta={1 / alpha!r}, link={_names_of(given)[1]})"


def family_of(given: Any) -> Family:
    """Read the family of a fit, which may be statsmodels' negative binomial."""
    if type(given).__name__ == "NegativeBinomial":
        return NegativeBinomialFamily(theta=1 / given.alpha)
    return Family.read(given)
