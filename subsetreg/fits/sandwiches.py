"""Robust covariances from each row's score, for the models that statsmodels does not fit."""

import numpy as np

from subsetreg.models.base import Model
from subsetreg.search.regression import Estimate

SANDWICHES = ("HC0", "cluster")


def sandwich(bread: np.ndarray, scores: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Give the covariance of an estimate whose rows, or whose groups of rows, are independent."""
    influence = scores @ bread
    if groups is not None:
        influence = np.column_stack([np.bincount(groups, column) for column in influence.T])
    return influence.T @ influence


def cluster_correction(groups: np.ndarray, size: float, coefficients: int) -> float:
    """Give statsmodels' and Stata's factor for few groups."""
    count = groups.max() + 1
    return count / (count - 1) * (size - 1) / (size - coefficients)


def class_scores(model: Model, fit: Estimate) -> np.ndarray:
    """Differentiate the log-probability of the class of each row of positive weight."""
    rows = np.flatnonzero(model.weights > 0)
    own = np.arange(len(rows)), model.y[rows]

    def logs(coef: np.ndarray) -> np.ndarray:
        return np.log(model.predicted(fit._replace(coef=coef), rows)[own])

    # Each step changes the log-likelihood alike, whatever the columns' units.
    errors = np.sqrt(fit.covariance.diagonal())
    inflations = np.linalg.inv(fit.covariance / np.outer(errors, errors)).diagonal()
    steps = 1e-3 * errors / np.sqrt(inflations)
    differences = [logs(fit.coef + move) - logs(fit.coef - move) for move in np.diag(steps)]
    return np.column_stack(differences) / (2 * steps)
