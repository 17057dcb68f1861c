"""Prepares a model's rows for the kernels."""

from typing import Any, NamedTuple

import numpy as np

from subsetreg.families.distributions import DISTRIBUTIONS
from subsetreg.families.family import Family
from subsetreg.families.links import LINKS
from subsetreg.families.losses import BOUNDED, CONVEX, GENERAL_WORK
from subsetreg.linalg import RANK_TOLERANCE, column_lengths, worst_inflation
from subsetreg.search.ols.columns import unit_response
from subsetreg.search.terms.likelihood import Data
from subsetreg.solvers.irls import WELL_CONDITIONED


class _Standard(NamedTuple):
    """A factor's columns, centred and scaled."""

    columns: np.ndarray
    lengths: np.ndarray
    tolerance: np.ndarray
    careful: bool


def _standardised(factor: np.ndarray, centre: bool) -> _Standard:
    columns = factor.copy()
    if centre:
        columns[0, 1:] = 0
    lengths = column_lengths(columns)
    tolerance = np.minimum(RANK_TOLERANCE * column_lengths(factor) / lengths, 2)
    columns = np.ascontiguousarray((columns / lengths).T)
    careful = (
        len(columns) > len(factor)
        or bool((tolerance > 1e-4).any())
        or worst_inflation(columns) > WELL_CONDITIONED**-2
    )
    return _Standard(columns, lengths, tolerance, careful)


def least_squares_data(factor: np.ndarray, intercept: bool) -> tuple[Data, float]:
    """Give the rows of the factor of [x y] as data, and the RSS of a unit loss."""
    standard = _standardised(factor[:, :-1], intercept)
    y, unit, floor = unit_response(factor, intercept)
    ones = np.ones(len(factor))
    zeros = np.zeros(len(factor))
    data = Data(
        x=standard.columns,
        y=y,
        weight=ones,
        offset=zeros,
        start=y,
        factor=standard.columns,
        ones=ones,
        tolerance=standard.tolerance,
        **_likelihood(Family(), y),
        floor=floor,
        dispersion=0.0,
        null=np.nan,
        careful=standard.careful,
    )
    return data, unit


def _likelihood(family: Family, y: np.ndarray) -> dict[str, Any]:
    """Give the fields of Data by which kernels know a family."""
    pair = family.name, family.link
    bounded = BOUNDED.get(pair)
    edges = CONVEX.get(pair, (-np.inf, np.inf))
    return {
        "distribution": list(DISTRIBUTIONS).index(family.name),
        "link": list(LINKS).index(family.link),
        "formula": list(BOUNDED).index(pair) if bounded else len(BOUNDED),
        "bounded": bounded is not None,
        "linear": family.is_linear,
        "row_work": bounded.work if bounded else GENERAL_WORK,
        "saturated": bounded.saturated(y) if bounded else np.zeros(len(y)),
        "convex": bounded is not None or pair in CONVEX,
        "lowest_eta": edges[0],
        "highest_eta": edges[1],
        "highest_mean": family.distribution.means[1],
    }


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
    standard = _standardised(factor, intercept)
    scaled = np.array(x.T, order="C")
    if intercept:
        scaled[1:] -= (factor[0, 1:] / factor[0, 0])[:, None]
    scaled /= standard.lengths[:, None]
    guess = family.starting_means(y, weights)
    shares = weights / weights.sum()
    null = family.predictor((shares * guess).sum()) - (shares * offset).sum()
    return Data(
        x=scaled,
        y=np.array(y, float),
        weight=np.array(weights, float),
        offset=np.array(offset, float),
        start=family.predictor(guess) - offset,
        factor=standard.columns,
        ones=np.ones(len(factor)),
        tolerance=standard.tolerance,
        **_likelihood(family, np.asarray(y, float)),
        floor=family.distribution.floor(y, weights),
        dispersion=0.0 if family.has_dispersion else 1.0,
        null=null if intercept else np.nan,
        careful=standard.careful,
    )


def distinct_rows(x: np.ndarray, *others: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Find the rows that repeat in all the arrays, if a tenth or more do.

    Give the first row of each kind, and every row's kind.
    """
    if len(np.unique(x[:, -1])) > 0.9 * len(x):
        return None
    mixture = np.cos(np.arange(1, x.shape[1] + len(others) + 1) ** 2)
    columns = np.vstack([x.T, *others])
    # Unlike a matrix product, this rounds equal rows alike.
    key = (columns * (mixture / column_lengths(columns.T))[:, None]).sum(axis=0)
    if len(np.unique(key)) > 0.9 * len(x):
        return None
    _, first, kind = np.unique(key, return_index=True, return_inverse=True)
    return (first, kind) if (columns == columns[:, first[kind]]).all() else None
