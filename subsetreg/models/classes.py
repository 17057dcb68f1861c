"""What the models of a response with several classes share."""

from functools import cached_property
from typing import Any

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.design.variables import Factor
from subsetreg.exceptions import listed
from subsetreg.models.base import NoModel
from subsetreg.models.likelihood import SmoothModel
from subsetreg.search.regression import Estimate, Status


def read_classes(design: Design, family: str) -> Factor:
    """Give a response of two or more classes, each of which has rows."""
    name = design.blueprint.response
    response = design.response
    if response is None:
        raise ValueError("formula has no response. Write one before '~', as in 'y ~ .'.")
    if not isinstance(response, Factor):
        raise ValueError(
            f"The response {name!r} is not one column of classes, which family {family!r} needs. "
            "For numeric codes, write factor(y)."
        )
    weights = np.bincount(response.codes, design.weights, len(response.levels))
    unused = [level for level, weight in zip(response.levels, weights, strict=True) if not weight]
    if len(response.levels) - len(unused) < 2:
        raise NoModel(f"The response {name!r} has a single class. Give rows of two or more.")
    if unused:
        raise NoModel(
            f"The response {name!r} has no rows of the class {listed(unused)}. Drop unused levels, "
            "by writing factor(y) or with .cat.remove_unused_categories(). If subset, missing values "
            "or weights of 0 emptied the class, first drop its rows from the data."
        )
    return response


class ClassModel(SmoothModel):
    """`y` holds the codes of the classes. Weights are frequencies."""

    classes: list[str]
    has_frequencies = True

    def __init__(self, design: Design, response: Factor) -> None:
        self.classes = list(response.levels)
        weights = np.ones(len(response)) if design.weights is None else design.weights
        super().__init__(design, response.codes.astype(np.int64), weights, 1.0 * response.codes)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each class's share of the weight."""
        return np.bincount(self.y, self.weights) / self.weights.sum()

    def parameters(self, rank: Any) -> Any:
        return super().parameters(rank) if self.design.labels else 0 * rank

    def fit(self, columns: np.ndarray, start: Estimate | None = None) -> Estimate:
        estimate = super().fit(columns, start)
        fit = self.buffers()
        # Far in a tail the curvature may vanish while the score does not.
        if fit.lost and np.abs(fit.score[: fit.count]).max() > 1e-4 * self.weights.mean():
            return estimate._replace(status=Status.DOUBTFUL)
        return estimate

    def can_fit(self, rows: np.ndarray) -> bool:
        return bool(np.bincount(self.y[rows], self.weights[rows], len(self.classes)).all())

    def held_out_loss(self, fit: Estimate, rows: np.ndarray) -> float:
        own = self.predicted(fit, rows)[np.arange(len(rows)), self.y[rows]]
        # The floor keeps a separated fit's mistakes finite.
        return float(np.average(-2 * np.log(own.clip(1e-10)), weights=self.weights[rows]))

    def residuals(self, columns: np.ndarray) -> Any:
        """Give each class's indicator less its probability."""
        return np.eye(len(self.classes))[self.y] - self.fitted(columns)
