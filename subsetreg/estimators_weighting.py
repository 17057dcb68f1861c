"""scikit-learn's weights, which are frequencies: a weight of 2 is the same as a repeated row."""

from typing import Any

import numpy as np

from subsetreg.arguments import is_number
from subsetreg.design.frames import read_numbers
from subsetreg.design.matrix import Design
from subsetreg.families.family import Family
from subsetreg.models.base import Model
from subsetreg.models.multinomial import MultinomialModel
from subsetreg.models.weights import FrequencyLinearModel, FrequencyModel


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


def counted_model(design: Design, family: str, n_jobs: int | None) -> Model:
    """Make the "gaussian", "binomial" or "multinomial" model, with weights as frequencies."""
    if family == "gaussian":
        return FrequencyLinearModel(design, n_jobs)
    if family == "binomial":
        return FrequencyModel(design, Family.read(family))
    return MultinomialModel(design)
