"""Tells weights that count observations from those that may be a survey's."""

import numpy as np
import pandas as pd

from subsetreg.exceptions import DataWarning, warn
from subsetreg.models.base import Model
from subsetreg.models.weights import FrequencyModel

# Of a noise term's likelihood ratio, were the weights a survey's. Small whole numbers seldom are.
MOST_INFLATION = 2.0
MOST_WHOLE_INFLATION = 5.0


def _kinds(matrix: np.ndarray) -> np.ndarray:
    """Number the distinct rows."""
    return pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(matrix), index=False))[0]


def is_frequency_table(model: Model) -> bool:
    """Tell whether whole weights count the cells of a table, which crosses columns and response.

    There rows with the same columns differ in their response, and each cell has one row, or as
    many as the variables that the formula leaves out give it.
    """
    weights = model.design.weights
    if weights is None or (weights % 1).any() or not model.weights_repeat_rows:
        return False
    times = model.survival_times
    patterns = _kinds(model.design.x)
    responses = _kinds(model.y if times is None else times)
    rows_by_cell = np.bincount(_kinds(np.column_stack([patterns, responses])))
    cells = len(rows_by_cell)
    is_crossed = patterns.max() + 1 <= 0.8 * cells and responses.max() + 1 <= 0.8 * cells
    return bool(is_crossed and np.mean(rows_by_cell == rows_by_cell.max()) >= 0.6)


def warn_of_sampling_weights(model: Model) -> None:
    """Warn if the weights' scale changes the likelihood, and they are not plainly frequencies."""
    if not model.weights_repeat_rows or isinstance(model, FrequencyModel):
        return
    weights = model.design.weights
    if weights is None:
        return
    inflation = weights @ (weights / weights.sum())
    most = MOST_INFLATION if (weights % 1).any() else MOST_WHOLE_INFLATION
    if 1 / MOST_INFLATION <= inflation <= most or is_frequency_table(model):
        return
    effect = "keeps terms that are noise" if inflation > 1 else "drops real effects"
    warn(
        f"The likelihood takes weights as frequencies, so these {model.nobs:,} rows count as "
        f"{weights.sum():,.6g} observations. If they are sampling weights or precisions, a criterion "
        f"{effect}: pass w * w.sum() / (w**2).sum(), which sum to the effective sample size.",
        DataWarning,
    )
