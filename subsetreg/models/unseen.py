"""Held-out rows that a fit cannot predict, as when their level of a factor was not fitted.

Taken as they are, such rows would get the baseline level's effect, whichever level that is. They
get what the fitted rows have on average, given their other terms.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subsetreg.linalg import column_lengths, independent_columns, upper_factor
from subsetreg.models.base import FamilyModel, Model


class _Unseen(NamedTuple):
    rows: np.ndarray
    known: np.ndarray  # the columns of the terms that can be predicted for any row


def _regressed(model: Model, fitted: np.ndarray, columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Regress some columns `y`, which have every row, on some of the design's, over the fitted rows."""
    roots = np.sqrt(model.weights[fitted, None])
    x = model.design.x[np.ix_(fitted, columns)] * roots
    lengths = column_lengths(x)
    return np.linalg.lstsq(x / lengths, y[fitted] * roots)[0] / lengths[:, None]


def _unseen(model: Model, fitted: np.ndarray, kept: np.ndarray, lost: np.ndarray) -> _Unseen:
    """Find the rows in which the `lost` columns are not what the `kept` ones make them in the fit."""
    x = model.design.x
    implied = x[:, kept] @ _regressed(model, fitted, kept, x[:, lost])
    differs = np.abs(x[:, lost] - implied) > 1e-6 * np.abs(x[:, lost]).max(axis=0)
    blueprint = model.design.blueprint
    variables = [*map(set, blueprint.terms), set()]
    broken = [variables[term] for term in np.unique(blueprint.assign[lost])]
    is_known = [
        not any(own <= variables[term] for own in broken) for term in blueprint.assign[kept]
    ]
    return _Unseen(np.setdiff1d(np.flatnonzero(differs.any(axis=1)), fitted), kept[is_known])


def with_unseen_levels(
    model: Model, fitted: np.ndarray, kept: np.ndarray, lost: np.ndarray
) -> Model:
    """Give the model in which to score a fit of the columns `kept`, which had to do without `lost`."""
    if not len(lost):
        return model
    rows, known = _unseen(model, fitted, kept, lost)
    others = np.setdiff1d(kept, known)
    x = model.design.x.copy(order="F")
    x[np.ix_(rows, others)] = x[np.ix_(rows, known)] @ _regressed(
        model, fitted, known, x[:, others]
    )
    scored = copy.copy(model)  # Only its predictions are used, so nothing need be factorised again.
    scored.design = replace(model.design, x=x)
    return scored


def mend_means(
    model: FamilyModel, fitted: np.ndarray, columns: np.ndarray, mean: np.ndarray
) -> None:
    """Do likewise, in place, to the means of all rows under a fit of some columns.

    Where no term has several columns, R answers too, and the means stay as R has them.
    """
    design = model.design
    if np.bincount(design.blueprint.assign[columns] + 1).max(initial=0) < 2:
        return
    factor = upper_factor(design.x[np.ix_(fitted, columns)])
    kept = columns[independent_columns(factor, np.arange(len(columns)))]
    if len(kept) == len(columns):
        return
    rows, known = _unseen(model, fitted, kept, np.setdiff1d(columns, kept))
    offset = np.zeros(len(mean)) if design.offset is None else design.offset
    low, high = model.family.distribution.means
    margin = 0 if model.has_dispersion else 1e-10  # Keeps a separated fit's predictor finite.
    eta = model.family.predictor(mean.clip(low + margin, high - margin))
    slopes = _regressed(model, fitted, known, (eta - offset)[:, None])[:, 0]
    mean[rows] = model.family.mean(design.x[np.ix_(rows, known)] @ slopes + offset[rows])
