"""Prepares a model's rows for the kernels."""

import math
from typing import NamedTuple

import numpy as np

from subsetreg.families.family import FAMILIES, LINKS, Family
from subsetreg.search.factor import RANK_TOLERANCE, column_lengths, worst_inflation
from subsetreg.search.squares.engine import PERFECT
from subsetreg.search.terms.likelihood import BOUNDED, GAUSSIAN, IDENTITY, LARGE_COUNT, Data
from subsetreg.search.terms.newton import WELL_CONDITIONED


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
    length = column_lengths(factor[:, -1:])[0]
    y = factor[:, -1] / length
    y[: int(intercept)] = 0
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
        family=GAUSSIAN,
        link=IDENTITY,
        bounded=True,
        saturated=zeros,
        floor=PERFECT,
        dispersion=0.0,
        null=np.nan,
        careful=standard.careful,
    )
    return data, length**2


def _saturated(family: Family, y: np.ndarray) -> np.ndarray:
    """Give the log-likelihood of each row's perfect fit, for the kernels that leave it out."""
    if family.name == "binomial":
        return np.where((y > 0) & (y < 1), family.deviances(y, 0.5) / 2 - math.log(2), 0.0)
    if family.name == "poisson":
        return family.deviances(y, 1.0) / 2 - 1
    return np.zeros(len(y))


def _floor(family: Family, y: np.ndarray, weights: np.ndarray) -> float:
    """Give the deviance below which all is rounding error."""
    if family.name == "gaussian":
        return 1e-24 * (weights @ y**2) or 1e-300
    if family.name == "inverse.gaussian":
        return 1e-24 * (weights @ (1 / y))
    if family.name == "poisson":
        return 1e-13 * (weights @ np.minimum(y + 1, LARGE_COUNT + np.sqrt(np.abs(y))))
    return 1e-13 * weights.sum()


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
    null = family.predictor(np.average(guess, weights=weights))
    null -= np.average(offset, weights=weights)
    codes = list(FAMILIES).index(family.name), LINKS.index(family.link)
    return Data(
        x=scaled,
        y=np.array(y, float),
        weight=np.array(weights, float),
        offset=np.array(offset, float),
        start=family.predictor(guess) - offset,
        factor=standard.columns,
        ones=np.ones(len(factor)),
        tolerance=standard.tolerance,
        family=codes[0],
        link=codes[1],
        bounded=codes in BOUNDED,
        saturated=_saturated(family, y),
        floor=_floor(family, y, weights),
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
