"""R's families and links."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsetreg.arguments import choice, shown
from subsetreg.storage import Stored

# Kernels know a family or a link by its position here. A family's first link is its default.
LINKS = ["identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt", "1/mu^2"]
FAMILIES = {
    "gaussian": ["identity", "log", "inverse"],
    "binomial": ["logit", "probit", "cloglog", "cauchit", "log", "identity"],
    "poisson": ["log", "identity", "sqrt"],
    "Gamma": ["inverse", "identity", "log"],
    "inverse.gaussian": ["1/mu^2", "inverse", "identity", "log"],
}
_SPELLED = re.compile(r"""\s*([\w.]+)\s*(?:\(\s*(?:link\s*=\s*)?["']?([^"'()\s]*)["']?\s*\))?\s*""")
_STATSMODELS_LINKS = [
    "Identity",
    "Log",
    "Logit",
    "Probit",
    "CLogLog",
    "Cauchy",
    "InversePower",
    "Sqrt",
    "InverseSquared",
]
_POWERS = {1: "identity", 0.5: "sqrt", -1: "inverse", -2: "1/mu^2"}


@dataclass(frozen=True)
class Family(Stored):
    """A distribution and a link."""

    name: str = "gaussian"
    link: str = "identity"

    @classmethod
    def read(cls, given: Any) -> "Family":
        """Check a `family` argument: R's spelling, or a statsmodels family."""
        if isinstance(given, Family):
            return given
        if isinstance(given, type) and hasattr(given, "links"):
            given = given()
        if hasattr(given, "link") and hasattr(given, "variance"):
            name = type(given).__name__.replace("InverseG", "inverse.g")
            link = type(given.link).__name__
            known = {
                theirs.lower(): ours for theirs, ours in zip(_STATSMODELS_LINKS, LINKS, strict=True)
            }
            link = known.get(link.lower()) or _POWERS.get(getattr(given.link, "power", 0), link)
        elif isinstance(given, str) and (match := _SPELLED.fullmatch(given)):
            name = match[1].replace("_", ".")
            link = match[2]
        else:
            raise TypeError(
                f"family must be a name such as 'binomial' or 'Gamma(link=log)', or a statsmodels "
                f"family, but is {shown(given)}."
            )
        if name.startswith("quasi"):
            raise ValueError(
                f"family is {name!r}, and quasi families have no likelihood to compare models by. "
                "Use 'binomial' or 'poisson'."
            )
        name = choice(name, "family", list(FAMILIES))
        return cls(
            name, choice(link or FAMILIES[name][0], f"The link of family {name!r}", FAMILIES[name])
        )

    @property
    def is_linear(self) -> bool:
        return self == Family()

    @property
    def has_dispersion(self) -> bool:
        return self.name not in ("binomial", "poisson")

    def predictor(self, mean: Any) -> Any:
        """Apply the link."""
        if self.link == "probit":
            from scipy.special import ndtri

        links = [
            lambda: mean,
            lambda: np.log(mean),
            lambda: np.log(mean / (1 - mean)),
            lambda: ndtri(mean),
            lambda: np.log(-np.log1p(-mean)),
            lambda: np.tan(np.pi * (mean - 0.5)),
            lambda: 1 / mean,
            lambda: np.sqrt(mean),
            lambda: 1 / mean**2,
        ]
        with np.errstate(all="ignore"):
            return links[LINKS.index(self.link)]()

    def mean(self, eta: Any) -> Any:
        """Invert the link."""
        from scipy.special import expit, ndtr

        inverses = [
            lambda: eta,
            lambda: np.exp(eta),
            lambda: expit(eta),
            lambda: ndtr(eta),
            lambda: -np.expm1(-np.exp(eta)),
            lambda: 0.5 + np.arctan(eta) / np.pi,
            lambda: 1 / eta,
            lambda: eta**2,
            lambda: 1 / np.sqrt(eta),
        ]
        with np.errstate(all="ignore"):
            return inverses[LINKS.index(self.link)]()

    def variance(self, mean: Any) -> Any:
        if self.name == "binomial":
            return mean * (1 - mean)
        return mean ** {"gaussian": 0, "poisson": 1, "Gamma": 2, "inverse.gaussian": 3}[self.name]

    def deviances(self, y: Any, mean: Any) -> Any:
        """Give each row's deviance at weight 1."""
        from scipy.special import rel_entr

        if self.name == "binomial":
            return 2 * (rel_entr(y, mean) + rel_entr(1 - y, 1 - mean))
        if self.name == "poisson":
            return 2 * (rel_entr(y, mean) - y + mean)
        if self.name == "Gamma":
            return 2 * (y / mean - 1 - np.log(y / mean))
        return (y - mean) ** 2 / (1 if self.name == "gaussian" else y * mean**2)

    def starting_means(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Give means near the response at which the link is finite."""
        if self.name == "binomial":
            return (weights * y + 0.5) / (weights + 1)
        if self.name == "gaussian" and not self.is_linear:
            return np.where(y > 0 if self.link == "log" else y != 0, y, np.abs(y).mean() / 10)
        return y + 0.1 * (self.name == "poisson")

    def for_statsmodels(self) -> Any:
        from statsmodels.genmod import families

        link = getattr(families.links, _STATSMODELS_LINKS[LINKS.index(self.link)])()
        return getattr(families, self.name.title().replace(".", ""))(link, check_link=False)


def gamma_term(shape: np.ndarray) -> np.ndarray:
    """Give lgamma(a) - a log a + a, through which a Gamma likelihood depends on the deviance."""
    from scipy.special import gammaln

    small = np.minimum(shape, 1e3)
    large = np.maximum(shape, 1e3)
    stirling = np.log(2 * np.pi / large) / 2 + (1 - 1 / (30 * large) / large) / (12 * large)
    return np.where(shape < 1e3, gammaln(small) - small * np.log(small) + small, stirling)


def gamma_shape(term: np.ndarray) -> np.ndarray:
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
