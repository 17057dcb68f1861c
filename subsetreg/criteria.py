"""Information criteria: -2 log-likelihood plus a penalty on the number of parameters."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsetreg.arguments import choice, is_number, real_number, shown
from subsetreg.storage import Callback, Stored

CLASSIC = ("AIC", "BIC")  # Those of every search.
WITH_AICC = ("AIC", "AICc", "BIC")  # Those of lmSelect and step.
PENALTIES = ("AIC", "AICc", "BIC", "EBIC")  # Those of a search over terms.
TUNED = ("BICg", "BICq")  # Those of bestglm that have a constant.


def log_choose(total: int, counts: np.ndarray) -> np.ndarray:
    """Return log C(total, count) for each count."""
    steps = np.log(np.arange(total, 0, -1) / np.arange(1, total + 1))
    return np.append(0.0, np.cumsum(steps))[np.clip(counts, 0, total)]


def too_few_for_aicc(nobs: float) -> str:
    """Explain why AICc is infinite for every model in question."""
    return (
        f"AICc needs two more observations than parameters, and with {nobs:g} observations no "
        "model in reach has so few. Use 'AIC' or 'BIC', fewer terms, or more rows."
    )


@dataclass
class Penalty(Stored):
    """A criterion: a named one, "k" per parameter, or a user's "function" of size and RSS."""

    name: str
    constant: float = 0.0  # k, or the tuning constant of a named criterion
    function: Callback | None = None

    @classmethod
    def read(
        cls,
        given: Any,
        names: tuple[str, ...],
        functions: bool = False,
        argument: str = "penalty",
    ) -> "Penalty":
        """Check a `penalty` argument."""
        if isinstance(given, Penalty):
            return given
        if functions and callable(given):
            return cls("function", function=Callback(given, getattr(given, "__name__", "penalty")))
        if is_number(given):
            return cls("k", real_number(given, argument))
        try:
            return cls(choice(given, argument, names))
        except (TypeError, ValueError) as error:
            others = "a number, or a function of size and RSS" if functions else "or a number"
            raise type(error)(
                f"{argument} must be {', '.join(map(repr, names))}, {others}, but is {shown(given)}."
            ) from None

    @property
    def label(self) -> str:
        if self.function is not None:
            return f"{self.function.name}(size, rss)"
        return f"AIC (k = {self.constant:g})" if self.name == "k" else self.name

    def per_parameter(self, nobs: float) -> float:
        """Return k, the main part of the penalty for each parameter."""
        if self.name == "k":
            return self.constant
        return 2.0 if "AIC" in self.name else math.log(nobs)

    def amounts(self, slopes: np.ndarray, others: int, nobs: float, available: int) -> np.ndarray:
        """Return the penalty for `slopes` coefficients, of `available`, and `others` parameters."""
        count = slopes + others
        amount = self.per_parameter(nobs) * count
        if self.name == "AICc":
            spare = nobs - count - 1
            return np.where(spare > 0, amount + 2 * count * (count + 1) / spare.clip(1), np.inf)
        if self.name == "EBIC":
            return amount + 2 * log_choose(available, slopes)
        if self.name == "BICg":
            return amount + 2 * self.constant * log_choose(available, slopes)
        if self.name == "BICq":
            return amount - 2 * slopes * math.log(self.constant / (1 - self.constant))
        return amount
