"""A GLM's rows as the kernels hold them, and their deviance with its derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from subsetreg.families.distributions import DISTRIBUTIONS
from subsetreg.families.family import Family
from subsetreg.families.links import LINKS
from subsetreg.families.losses import BOUNDED, CONVEX, GENERAL_WORK, Row, general_row
from subsetreg.jit import compact, inlined, subroutine, switch
from subsetreg.jit.elementwise import each, summed, where
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Matrix, Struct
from subsetreg.linalg import RANK_TOLERANCE, column_lengths, unit_response, worst_inflation

_FORMULAS = [*(pair.row for pair in BOUNDED.values()), general_row]

WELL_CONDITIONED = 1e-3  # The least distance of a unit column from earlier ones.


class GlmData(Struct):
    """A model's rows. Columns have unit length, and are centred if the first is an intercept."""

    x: Matrix  # a column in each row
    y: Floats
    weight: Floats
    offset: Floats
    start: Floats  # a first guess of x beta
    factor: Matrix  # columns with the same weighted products as x, but short
    ones: Floats  # the weights of those short columns' rows
    tolerance: Floats  # by column, the distance from others within which it is dependent
    distribution: int  # positions in DISTRIBUTIONS and LINKS
    link: int
    formula: int  # the pair's position in BOUNDED, or the length of that
    bounded: bool  # whether its decay rates are known
    linear: bool  # whether it is least squares
    row_work: int
    saturated: Floats  # what the pair's `saturated` gave
    convex: bool  # whether its loss has only one minimum
    lowest_eta: float  # as in CONVEX
    highest_eta: float
    highest_mean: float
    min_loss: float  # a deviance below this is rounding error
    dispersion: float  # 0 if it is estimated
    null: float  # the intercept that fits the mean, or NaN
    careful: bool  # whether some columns may be dependent, or nearly
    halted: bool = False  # set from another thread, to abandon the fits in progress


class Rows(Struct):
    """The rows at one fit."""

    weight: Floats  # the data's, but 0 for rows that are set aside
    eta: Floats
    mean: Floats
    score: Floats  # -l'(0), times the weight
    curvature: Floats  # l''(0), times the weight
    decay_up: Floats
    decay_down: Floats
    barrier: float = 0.0  # the height of a penalty that keeps eta from its edges
    reach: float = 1.0  # the distance from an edge within which that matters


def _loop(formula: Callable[..., Row]) -> Callable[[GlmData, Rows], float]:
    """Make a loop of its own for a formula, which the compiler can then vectorise."""

    def fill(data: GlmData, rows: Rows) -> float:
        y = row(data.y, 0)
        saturated = row(data.saturated, 0)
        weight = row(rows.weight, 0)
        eta = row(rows.eta, 0)
        codes = data.distribution, data.link
        total = 0.0
        for i in each(len(data.y)):
            w = weight[i]
            mean, loss, score, curvature, decay_up, decay_down = formula(
                codes, y[i], eta[i], saturated[i]
            )
            row(rows.mean, 0)[i] = mean
            row(rows.score, 0)[i] = where(w > 0, w * score, 0.0)
            row(rows.curvature, 0)[i] = where(w > 0, w * curvature, 0.0)
            row(rows.decay_up, 0)[i] = decay_up
            row(rows.decay_down, 0)[i] = decay_down
            total += summed(where(w > 0, w * loss, 0.0))
        return 2 * total

    fill.__name__ = fill.__qualname__ = f"fill_{formula.__name__}"  # Its symbol in machine code.
    return subroutine(fill)


_fill = switch("fill", [_loop(formula) for formula in _FORMULAS])


@compact
def _repel(rows: Rows, edge: float, side: float) -> float:
    """Add to each row's l the barrier times log(1 + reach / distance). Return what the deviance gains."""
    if abs(edge) == np.inf:
        return 0.0
    total = 0.0
    for i in each(len(rows.eta)):
        height = rows.barrier * rows.weight[i]
        near = 1 / where(height > 0, side * (rows.eta[i] - edge), np.inf)
        far = near / (1 + rows.reach * near)
        rows.score[i] += side * height * (near - far)
        rows.curvature[i] += height * (near * near - far * far)
        total += summed(height * np.log1p(rows.reach * near))
    return 2 * total


@inlined
def deviance(data: GlmData, rows: Rows) -> float:
    """Fill the rows from `eta`, and return the deviance: infinite outside the domain."""
    total = _fill(data.formula, (data, rows))
    if rows.barrier > 0:
        total += _repel(rows, data.lowest_eta, 1.0) + _repel(rows, data.highest_eta, -1.0)
    return total if total < np.inf else np.inf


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


def least_squares_data(factor: np.ndarray, intercept: bool) -> tuple[GlmData, float]:
    """Return the rows of the factor of [x y] as data, and the RSS of a unit loss."""
    standard = _standardised(factor[:, :-1], intercept)
    y, unit, min_loss = unit_response(factor, intercept)
    ones = np.ones(len(factor))
    zeros = np.zeros(len(factor))
    data = GlmData(
        x=standard.columns,
        y=y,
        weight=ones,
        offset=zeros,
        start=y,
        factor=standard.columns,
        ones=ones,
        tolerance=standard.tolerance,
        **_likelihood(Family(), y),
        min_loss=min_loss,
        dispersion=0.0,
        null=np.nan,
        careful=standard.careful,
    )
    return data, unit


def _likelihood(family: Family, y: np.ndarray) -> dict[str, Any]:
    """Return the fields of Data by which kernels know a family."""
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


def new_glm_data(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    offset: np.ndarray,
    family: Family,
    factor: np.ndarray,
    intercept: bool,
) -> GlmData:
    """Return rows as data. `factor` is that of the weighted x."""
    standard = _standardised(factor, intercept)
    scaled = np.array(x.T, order="C")
    if intercept:
        scaled[1:] -= (factor[0, 1:] / factor[0, 0])[:, None]
    scaled /= standard.lengths[:, None]
    guess = family.starting_means(y, weights)
    shares = weights / weights.sum()
    null = family.predictor((shares * guess).sum()) - (shares * offset).sum()
    return GlmData(
        x=scaled,
        y=np.array(y, float),
        weight=np.array(weights, float),
        offset=np.array(offset, float),
        start=family.predictor(guess) - offset,
        factor=standard.columns,
        ones=np.ones(len(factor)),
        tolerance=standard.tolerance,
        **_likelihood(family, np.asarray(y, float)),
        min_loss=family.distribution.min_deviance(y, weights),
        dispersion=0.0 if family.has_dispersion else 1.0,
        null=null if intercept else np.nan,
        careful=standard.careful,
    )


def distinct_rows(x: np.ndarray, *others: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Find the rows that repeat in all the arrays, if a tenth or more do.

    Return the first row of each kind, and every row's kind.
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
