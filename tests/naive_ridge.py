"""Ridge regression by its normal equations, and its best subsets by brute force."""

from itertools import combinations
from types import SimpleNamespace

import numpy as np


def ridge_fit(x, y, ridge, weights=None, intercept=True):
    """Fit all of x's columns. `coef` starts with any intercept."""
    w = np.ones(len(y)) if weights is None else weights
    centred = x - np.average(x, 0, w) if intercept else x
    costs = ridge * (w @ centred**2)
    if intercept:
        x = np.column_stack([np.ones(len(y)), x])
        costs = np.append(0, costs)
    gram = x.T @ (w[:, None] * x)
    inverse = np.linalg.inv(gram + np.diag(costs))
    coef = inverse @ x.T @ (w * y)
    rss = w @ (y - x @ coef) ** 2
    rooted = (np.sqrt(w)[:, None] * x)[w > 0]
    hat = rooted @ inverse @ rooted.T
    variance = rss / np.square(np.eye(len(hat)) - hat).sum()
    return SimpleNamespace(
        coef=coef,
        fitted=x @ coef,
        rss=rss,
        loss=rss + costs @ coef**2,
        edf=np.trace(hat),
        variance=variance,
        vcov=variance * inverse @ gram @ inverse,
    )


def ranked(x, y, count, ridge, forced=(), barred=(), **options):
    """List the subsets of `count` columns with their fits, the lowest loss first."""
    allowed = [j for j in range(x.shape[1]) if j not in barred]
    subsets = [list(s) for s in combinations(allowed, count) if set(forced) <= set(s)]
    fits = [(subset, ridge_fit(x[:, subset], y, ridge, **options)) for subset in subsets]
    return sorted(fits, key=lambda pair: pair[1].loss)


def fold_errors(x, y, count, ridge, labels):
    """Return each fold's mean squared error, with the search made on the other rows."""
    errors = []
    for label in np.unique(labels):
        held = labels == label
        subset, fit = ranked(x[~held], y[~held], count, ridge)[0]
        errors.append(np.mean((y[held] - fit.coef[0] - x[held][:, subset] @ fit.coef[1:]) ** 2))
    return np.array(errors)


def sample(rows, columns, seed=0):
    """Draw correlated columns of unlike scales and means, and a response to the first three."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    y = 3 + z[:, :3] @ [2, -1.5, 1] + rng.normal(size=rows)
    return (z + rng.normal(size=columns)) * 10 ** rng.uniform(-1, 1, columns), y
