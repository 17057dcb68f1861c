"""Brute-force twins of the searches. They share no code with the package."""

import numpy as np


def all_rss(x, y, forced=()):
    """Give the RSS of every full-rank subset that has the forced columns, in extended precision."""
    x, y = np.asarray(x, np.longdouble), np.asarray(y, np.longdouble)
    lengths = np.sqrt((x**2).sum(axis=0))
    order = [*forced, *(j for j in range(x.shape[1]) if j not in forced)]
    found = {}

    def extend(subset, start, columns, residual):
        if len(subset) >= len(forced):
            found[tuple(sorted(subset))] = float(residual @ residual)
        for place in range(start, len(order) if len(subset) >= len(forced) else start + 1):
            column = columns[:, order[place]]
            if np.sqrt(column @ column) > 1e-12 * lengths[order[place]]:
                q = column / np.sqrt(column @ column)
                rest = columns - np.outer(q, q @ columns)
                extend([*subset, order[place]], place + 1, rest, residual - q * (q @ residual))

    extend([], 0, x, y)
    return found


def with_intercept(x):
    return np.column_stack([np.ones(len(x)), x])


def correlated(seed, n, p, shared=0.5, signal=0.3):
    """Give predictors with a common factor, and a response that depends on every third."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) + shared * rng.normal(size=(n, 1))
    return x, signal * x[:, ::3].sum(axis=1) + rng.normal(size=n)
