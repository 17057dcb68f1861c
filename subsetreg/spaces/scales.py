"""Criteria in the form that a search's pool ranks by: a score for each cell and loss."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from subsetreg.arguments import is_number, shown
from subsetreg.models.base import Model


class InformationScale:
    """-2 log-likelihood plus each cell's penalty. A loss times `unit` is a deviance."""

    def __init__(self, model: Model, penalties: np.ndarray, unit: float) -> None:
        self.model = model
        self.penalties = penalties
        self.unit = unit

    def score(self, cells: np.ndarray, losses: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            deviances = losses * self.unit + self.model.least_deviance
            return self.model.misfit(deviances) + self.penalties[cells]

    def loss(self, cells: np.ndarray, scores: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            deviances = self.model.deviance_at(scores - self.penalties[cells])
        return (deviances - self.model.least_deviance) / self.unit

    def gap(self, cells: np.ndarray, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        return values - bounds


def user_criterion(function: Callable[..., Any], size: int, rss: float) -> float:
    """Call a user's penalty function, and check what it gives."""
    value = function(int(size), float(rss))
    if not is_number(value) or math.isnan(value):
        raise ValueError(
            f"penalty({size}, {rss:g}) gave {shown(value)}. It must give one number for any size "
            "and positive RSS."
        )
    return float(value)


class FunctionScale(InformationScale):
    """A user's function of size and RSS, inverted by bisection on losses in [floor, 1]."""

    def __init__(
        self, function: Callable[..., Any], sizes: np.ndarray, unit: float, floor: float
    ) -> None:
        self.function = function
        self.sizes = sizes
        self.unit = unit
        self.floor = floor
        self.inverses: dict[int, tuple[float, float]] = {}

    def _at(self, cell: int, loss: float) -> float:
        return user_criterion(self.function, self.sizes[cell], max(loss, self.floor) * self.unit)

    def score(self, cells: np.ndarray, losses: np.ndarray) -> np.ndarray:
        return np.array([self._at(*pair) for pair in zip(cells, losses, strict=True)])

    def _invert(self, cell: int, score: float) -> float:
        low = self.floor
        high = 1.001
        least, most = self._at(cell, low), self._at(cell, high)
        if least > most:
            raise ValueError(
                f"penalty falls as the RSS rises, from {least:g} to {most:g} at size "
                f"{self.sizes[cell]}. The search minimises it, so it must not; change its sign."
            )
        if not least <= score < most:
            return -np.inf if least > score else np.inf
        for _ in range(48):
            middle = math.sqrt(low * high)
            if self._at(cell, middle) <= score:
                low = middle
            else:
                high = middle
        return high

    def loss(self, cells: np.ndarray, scores: np.ndarray) -> np.ndarray:
        for cell, score in zip(cells, scores, strict=True):
            if cell not in self.inverses or self.inverses[cell][0] != score:
                self.inverses[cell] = score, self._invert(cell, score)
        return np.array([self.inverses[cell][1] for cell in cells])
