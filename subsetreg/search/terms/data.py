"""Prepares a model's rows for the kernels, and fits given subsets or given splits of the rows."""

import math

import numpy as np

from subsetreg.criteria.families import FAMILIES, LINKS, Family
from subsetreg.jit import kernel
from subsetreg.search.factor import RANK_TOLERANCE, column_lengths, invert, workspace
from subsetreg.search.lanes import row
from subsetreg.search.squares.engine import PERFECT
from subsetreg.search.terms.newton import (
    BETA,
    CONVERGED,
    ETA,
    GAUSSIAN,
    HEALTH,
    IDENTITY,
    LARGE_COUNT,
    MEAN,
    PLAIN,
    STEP,
    WELL_CONDITIONED,
    Data,
    Work,
    combine,
    evaluate,
    fit,
    gather,
    inner,
    new_work,
    orthonormalise,
    prepare,
)


def _standardised(
    factor: np.ndarray, centre: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Give a factor's columns centred and scaled, their lengths and tolerances, and `careful`."""
    columns, raw = factor.copy(), column_lengths(factor)
    if centre:
        columns[0, 1:] = 0
    lengths = column_lengths(columns)
    tolerance = np.minimum(RANK_TOLERANCE * raw / lengths, 2)
    columns, count = np.ascontiguousarray((columns / lengths).T), factor.shape[1]
    if count > len(factor) or (tolerance > 1e-4).any():
        return columns, lengths, tolerance, True
    square = workspace(count, count)
    square[:, :count] = columns[:, :count]
    return (
        columns,
        lengths,
        tolerance,
        invert(square, count, workspace(count, count)) > WELL_CONDITIONED**-2,
    )


def least_squares_data(factor: np.ndarray, intercept: bool) -> tuple[Data, float]:
    """Give the rows of the factor of [x y] as data, and the RSS of a unit loss."""
    x, _, tolerance, careful = _standardised(factor[:, :-1], intercept)
    length = column_lengths(factor[:, -1:])[0]
    y, ones = factor[:, -1] / length, np.ones(len(factor))
    y[: int(intercept)] = 0
    data = Data(
        x,
        y,
        ones,
        0 * ones,
        y,
        x,
        tolerance,
        GAUSSIAN,
        IDENTITY,
        0 * ones,
        PERFECT,
        np.nan,
        careful,
    )
    return data, length**2


def glm_data(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    offset: np.ndarray,
    family: Family,
    factor: np.ndarray,
    intercept: bool,
) -> Data:
    """Give rows as data. `factor` is that of the weighted x."""
    columns, lengths, tolerance, careful = _standardised(factor, intercept)
    scaled = np.array(x.T, order="C")
    if intercept:
        scaled[1:] -= (factor[0, 1:] / factor[0, 0])[:, None]
    scaled /= lengths[:, None]
    guess = family.starting_means(y, weights)
    null = family.predictor(np.average(guess, weights=weights)) - np.average(
        offset, weights=weights
    )
    saturated, size = (
        0 * weights,
        weights
        @ {"poisson": np.minimum(y + 1, LARGE_COUNT + np.sqrt(np.abs(y))), "gaussian": y**2}.get(
            family.name, y**0
        ),
    )
    if family == Family("binomial", "logit"):
        saturated = np.where((y > 0) & (y < 1), family.deviances(y, 0.5) / 2 - math.log(2), 0)
    elif family == Family("poisson", "log"):
        saturated = family.deviances(y, 1.0) / 2 - 1
    floor = 1e-24 * size if family.name == "gaussian" else 1e-13 * size
    if family.name == "inverse.gaussian":
        floor = 1e-24 * (weights @ (1 / y))
    return Data(
        scaled,
        np.array(y, float),
        np.array(weights, float),
        np.array(offset, float),
        family.predictor(guess) - offset,
        columns,
        tolerance,
        list(FAMILIES).index(family.name),
        LINKS.index(family.link),
        saturated,
        float(floor) or 1e-300,
        float(null) if intercept else np.nan,
        careful,
    )


@kernel
def _fit_subsets(
    data: Data, work: Work, masks: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    last = work.vectors.shape[1] - 1
    for s in range(len(masks)):
        k, warm = 0, s > 0 and len(out) > len(masks) and work.status[PLAIN] > 0
        for j in range(masks.shape[1]):
            columns[k] = j
            k += masks[s, j]
        rank = prepare(data, work, columns[: last + 1], k)
        for j in range(k if warm else 0):
            work.vectors[BETA, j] = out[-1, columns[j]]
        out[s, 0], out[s, 1], out[s, 2] = (
            fit(data, work, rank, warm, 0.0),
            rank,
            work.status[CONVERGED],
        )
        for j in range(rank if len(out) > len(masks) else 0):
            out[-1, columns[j]] = work.vectors[BETA, j]


def fit_subsets(data: Data, masks: np.ndarray, chain: bool = False) -> tuple[np.ndarray, ...]:
    """Give the deviance, rank and convergence of each subset of the columns.

    With `chain`, each fit starts from the one before.
    """
    most = int(masks.sum(axis=1).max(initial=0))
    out = np.zeros((len(masks) + chain, max(len(data.x), 3) if chain else 3))
    columns = np.zeros(most + 1, np.int64)
    _fit_subsets(data, new_work(most, len(data.y)), np.ascontiguousarray(masks), columns, out)
    losses, ranks, converged = out[: len(masks), :3].T
    return np.maximum(losses, data.floor), ranks.astype(int), converged > 0


@kernel
def _fit_splits(
    data: Data,
    work: Work,
    columns: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    ranks: np.ndarray,
) -> None:
    n, tolerance = len(data.y), 1e-10
    for j in columns:
        tolerance = max(tolerance, data.tolerance[j])
    for s in range(len(weights)):
        for i in range(n):
            data.weight[i] = weights[s, i]
        gather(data.x, columns, len(columns), work)
        ranks[s] = k = orthonormalise(work, len(columns), data.weight, tolerance)[0]
        if data.family == GAUSSIAN and data.link == IDENTITY:
            for j in range(k):
                work.vectors[BETA, j] = inner(row(work.weighted, j), row(data.start, 0), n)
            for i in range(n):
                out[s, 0, i] = data.offset[i]
            combine(work.x, k, row(work.vectors, BETA), row(out, s), n)
        else:
            ranks[s] = k if fit(data, work, k, False, 0.0) < np.inf else -1
            if (
                work.status[CONVERGED] and work.status[HEALTH] > 1e-8
            ):  # The last step doubles the digits.
                for j in range(k):
                    work.vectors[BETA, j] += work.vectors[STEP, j]
                evaluate(data, work, k)
            for i in range(n):
                out[s, 0, i], out[s, 1, i] = work.rows[MEAN, i], work.rows[ETA, i]


def fit_splits(data: Data, columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit once for each row of weights. Give the means and predictors of all rows, and the ranks.

    A column that depends on earlier ones among the weighted rows gets coefficient 0. The rank is
    -1 where no valid fit exists.
    """
    linear = (data.family, data.link) == (GAUSSIAN, IDENTITY)
    out, ranks = np.empty((len(weights), 2 - linear, len(data.y))), np.empty(len(weights), np.int64)
    own = data._replace(weight=data.weight.copy())
    work = new_work(len(columns), len(data.y))
    _fit_splits(own, work, np.array(columns, np.int64), np.ascontiguousarray(weights), out, ranks)
    return out[:, 0], out[:, -1], ranks
