"""How well predictions match a response."""

import numpy as np

from subsetreg.jit import kernel
from subsetreg.models.base import Model
from subsetreg.models.cox_likelihood import Spells


def observed(model: Model, rows: np.ndarray) -> np.ndarray:
    """Return the response in the shape of its prediction."""
    y = model.y[rows]
    return np.eye(len(model.classes))[y.astype(int)] if model.classes else y


def by_class(values: np.ndarray) -> np.ndarray:
    """Return a column for each class, where one column stands for the second of two."""
    return values if values.ndim == 2 else np.column_stack([1 - values, values])


def class_counts(model: Model, rows: np.ndarray) -> np.ndarray:
    """Return each row's weight in each class."""
    return by_class(observed(model, rows)) * model.weights[rows, None]


def _ranks(values: np.ndarray) -> np.ndarray:
    """Number the distinct values from 0. Those that differ only by rounding tie."""
    distinct, own = np.unique(values, return_inverse=True)
    is_new = np.diff(distinct) > 1e-14 * np.abs(distinct[1:])
    return np.append(0, np.cumsum(is_new))[own]


def accuracy(counts: np.ndarray, chances: np.ndarray) -> float:
    return float(counts[np.arange(len(counts)), chances.argmax(axis=1)].sum() / counts.sum())


def auc(counts: np.ndarray, chances: np.ndarray) -> float:
    """Return the area for the second of two classes, or the mean for each against the rest."""
    present = np.flatnonzero(counts.any(axis=0))
    if len(present) < 2:
        return np.nan
    areas = []
    for j in [1] if counts.shape[1] == 2 else present:
        ranks = _ranks(chances[:, j])
        own = np.bincount(ranks, counts[:, j])
        rest = np.bincount(ranks, counts.sum(axis=1) - counts[:, j])
        below = rest.cumsum() - rest / 2  # A tie counts as half.
        areas.append(own @ below / own.sum() / rest.sum())
    return float(np.mean(areas))


def brier(counts: np.ndarray, chances: np.ndarray) -> float:
    """Return the mean squared error of the second of two classes, or its sum over more."""
    squares = np.square(chances).sum(axis=1, keepdims=True) - 2 * chances + 1
    return float((counts * squares).sum() / counts.sum() / (2 if counts.shape[1] == 2 else 1))


@kernel
def _count_pairs(
    ranks: np.ndarray, weights: np.ndarray, asks: np.ndarray, tree: np.ndarray, pairs: np.ndarray
) -> None:
    """Go through some changes to a risk set, whose weights by rank are in a Fenwick tree.

    An entry that `asks` is an event. It adds to `pairs` its weight times that of the rows at risk
    with a lower rank, with at most its rank, and with any.
    """
    for at in range(len(ranks)):
        if not asks[at]:
            node = ranks[at] + 1
            while node < len(tree):
                tree[node] += weights[at]
                node += node & -node
            continue
        for kind in range(3):
            node = ranks[at] + kind if kind < 2 else len(tree) - 1
            while node > 0:
                pairs[kind] += weights[at] * tree[node]
                node -= node & -node


def concordance(spells: Spells, risks: np.ndarray) -> float:
    """Return Harrell's C within strata: the share of events whose risk is above a survivor's.

    A row that is censored at an event's time survives it, and two events at one time are no pair.
    """
    ranks = _ranks(risks)
    every = np.arange(len(ranks))
    events = np.flatnonzero(spells.event)
    # Time runs backwards. At one time rows leave, the censored enter, events ask, and then enter.
    rows = np.concatenate([every, events, every])
    times = np.concatenate([spells.start, spells.stop[events], spells.stop])
    turns = np.concatenate([0 * every, np.full(len(events), 2), 1 + 2 * spells.event])
    order = np.lexsort((turns, -times, spells.stratum[rows]))
    rows = rows[order]
    turns = turns[order]
    weights = np.where(turns == 0, -1.0, 1.0) * spells.weight[rows]
    pairs = np.zeros(3)
    _count_pairs(ranks[rows], weights, turns == 2, np.zeros(ranks.max() + 2), pairs)
    lower, at_most, total = pairs
    has_pairs = total > 1e-12 * spells.weight.max() ** 2
    return float((lower + at_most) / 2 / total) if has_pairs else np.nan
