"""What is resampled: rows, the individuals that they count, or whole groups of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsetreg.design.labels import row_labels
from subsetreg.models.base import Model
from subsetreg.models.frequencies import is_frequency_table

MOST_INDIVIDUALS = 10**7


def individuals(model: Model) -> np.ndarray | None:
    """Give the row of each individual, if the weights are frequencies."""
    counts = model.design.weights
    if counts is None or counts.max() <= 1 or (counts % 1).any():
        return None
    if not (model.has_frequencies or is_frequency_table(model)):
        return None
    if counts.sum() > MOST_INDIVIDUALS:
        raise ValueError(
            f"weights count {counts.sum():,.0f} individuals, and at most {MOST_INDIVIDUALS:,} "
            "can be resampled. Use a sample of them."
        )
    return np.repeat(np.arange(len(counts)), counts.astype(int))


def unweighted(model: Model, rows: np.ndarray) -> Model:
    """Give the model in which each of some rows counts once."""
    return model.like(replace(model.design.take(rows), weights=None))


def weighted_rows(model: Model) -> np.ndarray:
    """List the rows that carry weight."""
    return np.flatnonzero(model.weights > 0)


def read_groups(model: Model, given: Any) -> np.ndarray | None:
    """Give each row's group, which must hold the model's own clusters whole."""
    if given is None:
        return None
    rows = weighted_rows(model)
    groups = row_labels(model.design, given, "groups")
    if len(np.unique(groups[rows])) < 2:
        raise ValueError(
            "groups puts all the rows in one group, which cannot be resampled. Give labels that "
            "differ, or leave groups out."
        )
    clusters = model.clusters
    if clusters is not None:
        pairs = np.unique(np.column_stack([clusters, groups])[rows], axis=0)
        if divided := np.count_nonzero(np.bincount(pairs[:, 0]) > 1):
            raise ValueError(
                f"groups divides {divided} of the model's own groups, which must stay whole. Give "
                "groups that contain those, or leave groups out."
            )
    return groups


def units_of(model: Model, groups: np.ndarray | None) -> np.ndarray:
    """For each row that carries weight, give a number from 0 that it shares with its group."""
    rows = weighted_rows(model)
    labels = model.clusters if groups is None else groups
    return np.unique(rows if labels is None else labels[rows], return_inverse=True)[1]
