"""R's families, read from text or from statsmodels, and their place among a call's arguments."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from subsetreg.arguments import choice, shown
from subsetreg.families.distributions import DISTRIBUTIONS, Distribution
from subsetreg.families.links import LINKS, Link
from subsetreg.storage import Stored

_SPELLED = re.compile(r"""\s*([\w.]+)\s*(?:\(\s*(?:link\s*=\s*)?["']?([^"'()\s]*)["']?\s*\))?\s*""")


_KEYWORDS = {
    "reml": "REML cannot compare subsets, so a mixed model is fitted by maximum likelihood. To "
    "report it, use refit(reml=True).",
    "nagq": "Mixed models use Laplace's approximation, which is lme4's nAGQ = 1.",
    "ties": "Write the method in the family, as in 'cox(ties=breslow)'.",
    "link": "Write the link in the family, as in 'binomial(link=probit)'.",
    "exposure": "Write offset(log(exposure)) in the formula.",
    "groups": "For a random intercept, write (1 | g) in the formula.",
}


def _names_of(family: Any) -> tuple[str, str]:
    """Return our names for a statsmodels family and its link, or else its own."""
    name = type(family).__name__
    link = type(family.link).__name__
    names = {kind.statsmodels: kind.name for kind in DISTRIBUTIONS.values()}
    by_class = {own.statsmodels.lower(): own.name for own in LINKS.values()}
    by_power = {own.power: own.name for own in LINKS.values()}
    power = getattr(family.link, "power", 0)
    return names.get(name, name), by_class.get(link.lower()) or by_power.get(power, link)


@dataclass(frozen=True)
class Family(Stored):
    """The names of a distribution and a link."""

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
            name, link = _names_of(given)
        elif isinstance(given, str) and (match := _SPELLED.fullmatch(given)):
            name = match[1].replace("_", ".")
            link = match[2]
        else:
            raise TypeError(
                f"family must be a name such as 'binomial' or 'Gamma(link=log)', or a statsmodels "
                f"family, but is {shown(given)}."
            )
        if name.lower().startswith(("quasi", "negative")):
            raise ValueError(
                f"family is {name!r}, which this function does not fit. Use glmSelect, glmSubsets, "
                "glm or step, which take 'quasipoisson', 'quasibinomial' and 'negative.binomial'."
            )
        name = choice(name, "family", list(DISTRIBUTIONS))
        links = DISTRIBUTIONS[name].links
        return cls(name, choice(link or links[0], f"The link of family {name!r}", links))

    @property
    def distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.name]

    @property
    def link_function(self) -> Link:
        return LINKS[self.link]

    @property
    def is_linear(self) -> bool:
        return self == GAUSSIAN

    @property
    def has_dispersion(self) -> bool:
        return self.distribution.has_dispersion

    @np.errstate(all="ignore")
    def predictor(self, mean: Any) -> Any:
        """Apply the link."""
        return self.link_function.predictor(mean)

    @np.errstate(all="ignore")
    def mean(self, eta: Any) -> Any:
        """Invert the link."""
        return self.link_function.inverse(eta)[0]

    @np.errstate(all="ignore")
    def variance(self, mean: Any) -> Any:
        return self.distribution.variance(mean, 1 - mean)[0] + np.zeros_like(mean)

    @np.errstate(all="ignore")
    def deviances(self, y: Any, mean: Any) -> Any:
        """Return each row's deviance at weight 1: infinite if its mean is impossible."""
        low, high = self.distribution.means
        deviances = self.distribution.deviance(y, mean, 1 - mean)
        return np.where((mean < low) | (mean > high), np.inf, deviances)

    def deviance_residuals(self, y: np.ndarray, mean: Any, weights: np.ndarray) -> np.ndarray:
        """Return the signed root of each row's weighted deviance."""
        return np.sign(y - mean) * np.sqrt(weights * self.deviances(y, mean).clip(0))

    def starting_means(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return means near the response at which the link is finite."""
        return self.distribution.starting_means(y, weights, self.link)

    def for_statsmodels(self) -> Any:
        from statsmodels.genmod import families

        link = getattr(families.links, self.link_function.statsmodels)()
        return getattr(families, self.distribution.statsmodels)(link, check_link=False)


GAUSSIAN = Family()


Function = TypeVar("Function", bound=Callable[..., Any])


def _role(value: Any) -> str | None:
    if isinstance(value, str) or hasattr(type(value), "links") or isinstance(value, type):
        return "family"
    return "data" if isinstance(value, Mapping) or hasattr(type(value), "columns") else None


def family_and_data_in_any_order(function: Function) -> Function:
    """Let a function's second and third arguments, `family` and `data`, be swapped."""
    second, third = list(inspect.signature(function).parameters)[1:3]

    @wraps(function)
    def placing(*args: Any, **keywords: Any) -> Any:
        roles = [_role(value) for value in args[1:3]]
        if roles == [third] and third not in keywords:
            return function(args[0], **{third: args[1]}, **keywords)
        if roles == [third, second]:
            return function(args[0], args[2], args[1], *args[3:], **keywords)
        return function(*args, **keywords)

    return cast(Function, placing)


def explains_keywords(function: Function) -> Function:
    """Say what takes the place of another package's option."""

    @wraps(function)
    def explaining(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if advice := _KEYWORDS.get(name.lower()):
                raise TypeError(f"{function.__name__} takes no {name}. {advice} Leave {name} out.")
        return function(*args, **keywords)

    return cast(Function, explaining)
