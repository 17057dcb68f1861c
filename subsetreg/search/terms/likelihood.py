"""A model's rows as the kernels hold them, and their deviance with its derivatives."""

from collections.abc import Callable

import numpy as np

from subsetreg.families.losses import BOUNDED, Row, general_row
from subsetreg.jit import compact, inlined, subroutine, switch
from subsetreg.jit.elementwise import each, summed, where
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Matrix, Struct


class Data(Struct):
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
    bounded: bool  # whether its fades are known
    linear: bool  # whether it is least squares
    row_work: int
    saturated: Floats  # what the pair's `saturated` gave
    convex: bool  # whether its loss has only one minimum
    lowest_eta: float  # as in CONVEX
    highest_eta: float
    highest_mean: float
    floor: float  # a deviance below this is rounding error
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
    curve: Floats  # l''(0), times the weight
    fade_up: Floats
    fade_down: Floats
    barrier: float = 0.0  # the height of a penalty that keeps eta from its edges
    reach: float = 1.0  # the distance from an edge within which that matters


def _loop(formula: Callable[..., Row]) -> Callable[[Data, Rows], float]:
    """Make a loop of its own for a formula, which the compiler can then vectorise."""

    def fill(data: Data, rows: Rows) -> float:
        y = row(data.y, 0)
        saturated = row(data.saturated, 0)
        weight = row(rows.weight, 0)
        eta = row(rows.eta, 0)
        codes = data.distribution, data.link
        total = 0.0
        for i in each(len(data.y)):
            w = weight[i]
            mean, loss, score, curve, fade_up, fade_down = formula(
                codes, y[i], eta[i], saturated[i]
            )
            row(rows.mean, 0)[i] = mean
            row(rows.score, 0)[i] = where(w > 0, w * score, 0.0)
            row(rows.curve, 0)[i] = where(w > 0, w * curve, 0.0)
            row(rows.fade_up, 0)[i] = fade_up
            row(rows.fade_down, 0)[i] = fade_down
            total += summed(where(w > 0, w * loss, 0.0))
        return 2 * total

    fill.__name__ = fill.__qualname__ = f"fill_{formula.__name__}"  # Its symbol in machine code.
    return subroutine(fill)


_FORMULAS = [*(pair.row for pair in BOUNDED.values()), general_row]
_fill = switch("fill", [_loop(formula) for formula in _FORMULAS])


@compact
def _repel(rows: Rows, edge: float, side: float) -> float:
    """Add to each row's l the barrier times log(1 + reach / distance). Give what the deviance gains."""
    if abs(edge) == np.inf:
        return 0.0
    total = 0.0
    for i in each(len(rows.eta)):
        height = rows.barrier * rows.weight[i]
        near = 1 / where(height > 0, side * (rows.eta[i] - edge), np.inf)
        far = near / (1 + rows.reach * near)
        rows.score[i] += side * height * (near - far)
        rows.curve[i] += height * (near * near - far * far)
        total += summed(height * np.log1p(rows.reach * near))
    return 2 * total


@inlined
def deviance(data: Data, rows: Rows) -> float:
    """Fill the rows from `eta`, and give the deviance: infinite outside the domain."""
    total = _fill(data.formula, (data, rows))
    if rows.barrier > 0:
        total += _repel(rows, data.lowest_eta, 1.0) + _repel(rows, data.highest_eta, -1.0)
    return total if total < np.inf else np.inf
