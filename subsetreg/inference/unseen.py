"""Held-out rows that a fit cannot predict, as when their level of a factor was not fitted.

Taken as they are, such rows would get the baseline level's effect, whichever level that is. They
get what the fitted rows have on average, given their other terms.
"""

import copy
from dataclasses import replace

import numpy as np

from subsetreg.inference.folds import Fold
from subsetreg.models.base import Model
from subsetreg.search.factor import column_lengths


def _regressed(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    roots = np.sqrt(weights)[:, None]
    lengths = column_lengths(x * roots)
    return np.linalg.lstsq(x * roots / lengths, y * roots)[0] / lengths[:, None]


def with_unseen_levels(model: Model, fold: Fold, kept: np.ndarray, lost: np.ndarray) -> Model:
    """Give the model in which to score a fit of the columns `kept`, which had to do without `lost`."""
    if not len(lost):
        return model
    design = model.design
    fitted = design.x[fold.fitted]
    held = design.x[fold.held]
    weights = model.weights[fold.fitted]
    implied = held[:, kept] @ _regressed(fitted[:, kept], fitted[:, lost], weights)
    sizes = np.abs(design.x[:, lost]).max(axis=0)
    unseen = fold.held[(np.abs(held[:, lost] - implied) > 1e-6 * sizes).any(axis=1)]

    blueprint = design.blueprint
    variables = [*map(set, blueprint.terms), set()]
    broken = [variables[term] for term in np.unique(blueprint.assign[lost])]
    is_known = [
        not any(own <= variables[term] for own in broken) for term in blueprint.assign[kept]
    ]
    known = kept[is_known]
    others = np.setdiff1d(kept, known)
    x = design.x.copy(order="F")
    slopes = _regressed(fitted[:, known], fitted[:, others], weights)
    x[np.ix_(unseen, others)] = x[np.ix_(unseen, known)] @ slopes
    scored = copy.copy(model)  # Only its predictions are used, so nothing need be factorised again.
    scored.design = replace(design, x=x)
    return scored
