"""scikit-learn's weights, which are frequencies: a weight of 2 is the same as a repeated row."""

import math
from typing import Any

import numpy as np

from subsetreg.arguments import is_number
from subsetreg.design.model import Design
from subsetreg.design.tables import read_numbers
from subsetreg.families.family import Family
from subsetreg.models.base import Model
from subsetreg.models.generalized import GeneralizedModel
from subsetreg.models.linear import LinearModel
from subsetreg.models.multinomial import MultinomialModel


def read_weights(given: Any, rows: int) -> np.ndarray:
    """Check `sample_weight`, and scale it up if the rows used would count as fewer than they are."""
    if given is None:
        return np.ones(rows)
    values = np.full(rows, given) if is_number(given) else np.asarray(given)
    if values.shape != (rows,):
        raise ValueError(
            f"sample_weight has the shape {values.shape}, but X has {rows} rows. Give one number "
            "for each row."
        )
    weights = read_numbers(values, "sample_weight")
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        raise ValueError(
            f"sample_weight has the value {weights[bad][0]:g}. Give finite numbers of at least 0."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")
    return weights / min(weights[weights > 0].mean(), 1)


def merged(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give the distinct rows in order, each with the weight of all its copies."""
    table = np.column_stack([x, y])
    _, first, kind = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return x[first], y[first], np.bincount(kind.ravel(), weights)


class CountedLinear(LinearModel):
    """Least squares with the likelihood of the repeated rows."""

    @property
    def sample_size(self) -> float:
        return float(self.weights.sum())

    def misfit(self, deviance: Any) -> Any:
        count = self.sample_size
        return count * (np.log(deviance) + math.log(2 * math.pi / count) + 1)

    def deviance_at(self, misfit: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp((misfit - self.misfit(1.0)) / self.sample_size)


class CountedLogistic(GeneralizedModel):
    """Logistic regression whose criteria count the repeated rows."""

    @property
    def sample_size(self) -> float:
        return float(self.weights.sum())


def counted_model(design: Design, family: str, n_jobs: int | None) -> Model:
    """Make the "gaussian", "binomial" or "multinomial" model, with weights as frequencies."""
    if family == "gaussian":
        return CountedLinear(design, n_jobs)
    if family == "binomial":
        return CountedLogistic(design, Family.read(family))
    return MultinomialModel(design)
