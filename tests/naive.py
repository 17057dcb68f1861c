"""Brute-force twins of the searches. They share no code with the package."""

from functools import cache
from itertools import combinations

import numpy as np
from scipy.special import erfcx, expit, exprel, log_expit, log_ndtr, xlogy


def all_rss(x, y, forced=()):
    """Return the RSS of every full-rank subset that has the forced columns, in extended precision."""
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
    """Return predictors with a common factor, and a response that depends on every third."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) + shared * rng.normal(size=(n, 1))
    return x, signal * x[:, ::3].sum(axis=1) + rng.normal(size=n)


def row_losses(family, y, eta):
    """Return each row's deviance, and the first two derivatives of half of it."""
    if family == "gaussian":
        return (y - eta) ** 2, eta - y, np.ones(len(y))
    if family == "poisson":
        mean = np.exp(eta.clip(max=300))
        return 2 * (xlogy(y, y) - y * eta - y + mean), mean - y, mean
    if family == "Gamma":
        eta = np.where(eta > 0, eta, np.nan)
        return 2 * (y * eta - 1 - np.log(y * eta)), y - 1 / eta, eta**-2
    if family == "Gamma(link=log)":
        ratio = y * np.exp(-eta.clip(-300, 300))
        return 2 * (ratio - 1 - np.log(ratio)), 1 - ratio, ratio
    if family == "binomial":
        logs, slopes = (log_expit(eta), log_expit(-eta)), (expit(-eta), -expit(eta))
        bends = (expit(eta) * expit(-eta),) * 2
    elif family == "binomial(link=probit)":
        logs = log_ndtr(eta), log_ndtr(-eta)
        up, down = (np.sqrt(2 / np.pi) / erfcx(sign * eta / np.sqrt(2)) for sign in (-1, 1))
        slopes, bends = (up, -down), (up * (up + eta), down * (down - eta))
    else:
        assert family == "binomial(link=cloglog)"
        rate = np.exp(eta.clip(-700, 300))
        up = 1 / exprel(rate.clip(max=700))
        logs, slopes = (np.log(-np.expm1(-rate)), -rate), (up, -rate)
        bends = up * np.where(rate < 1e-3, rate / 2 + rate**2 / 12, up + rate - 1), rate
    saturated = xlogy(y, y) + xlogy(1 - y, 1 - y)
    return (
        2 * (saturated - y * logs[0] - (1 - y) * logs[1]),
        -y * slopes[0] - (1 - y) * slopes[1],
        y * bends[0] + (1 - y) * bends[1],
    )


def glm_deviance(x, y, family, weights=1.0):
    """Return the least deviance, a limit under separation, and the rank. Newton on an SVD basis."""
    basis, values, _ = np.linalg.svd(x / np.linalg.norm(x, axis=0).clip(1e-300), False)
    basis = basis[:, values > 1e-10]
    eta = basis @ basis.sum(axis=0) / y.mean() if family == "Gamma" else np.zeros(len(y))
    losses, slopes, bends = row_losses(family, y, eta)
    for _ in range(300):
        roots = np.sqrt(weights * bends + 1e-200)
        step = basis @ np.linalg.lstsq(basis * roots[:, None], -weights * slopes / roots, 1e-13)[0]
        for length in 0.5 ** np.arange(50):
            trial = row_losses(family, y, eta + length * step)
            if (gain := np.sum(weights * (losses - trial[0]))) > 0:
                break
        if not gain > 0:
            break
        eta, (losses, slopes, bends) = eta + length * step, trial
        if gain < 1e-12:
            break
    return np.sum(weights * losses), basis.shape[1]


def all_deviances(blocks, y, family, weights=1.0, allowed=lambda subset: True, most=None):
    """Return (deviance, rank) for each allowed subset of named blocks, none of them redundant."""

    def matrix(subset):
        return np.column_stack([np.ones(len(y)), *(blocks[name] for name in subset)])

    @cache
    def rank(subset):
        x = matrix(subset)
        return np.linalg.matrix_rank(x / np.linalg.norm(x, axis=0).clip(1e-300), 1e-10)

    fits = {}
    for size in range((most or len(blocks)) + 1):
        for subset in filter(allowed, combinations(blocks, size)):
            others = combinations(subset, size - 1) if size else ()
            if all(rank(other) < rank(subset) < len(y) for other in others):
                with np.errstate(all="ignore"):
                    fits[subset] = glm_deviance(matrix(subset), y, family, weights)
    return fits
