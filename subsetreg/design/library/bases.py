"""Scalings, polynomials and splines, which learn from the fitted rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from subsetreg.arguments import whole_number
from subsetreg.design.library.operands import (
    State,
    column,
    finite_values,
    numbers,
    one_flag,
    one_number,
    single,
)
from subsetreg.design.library.summaries import average, quantiles
from subsetreg.design.variables import Block, numbered
from subsetreg.exceptions import DataWarning, warn

MOST_DEGREE = 100


def _scaled(state: State, x: Any, center: Any, scale: Any, ddof: float) -> np.ndarray:
    """Shift and divide a column. `center` and `scale` are numbers, or say whether to learn them."""
    if not state:
        values = finite_values(x)
        center = single(center, "center")
        scale = single(scale, "scale")
        if isinstance(center, bool):
            center = average(values) if center else 0.0
        center = one_number(center, "center")
        if scale is True:
            scale = np.sqrt(np.square(values - center).sum() / (len(values) - ddof))
            if not scale > 0:
                raise ValueError("the column is constant")
        spread = 1.0 if scale is False else one_number(scale, "scale")
        if spread == 0:
            raise ValueError("scale is 0; to leave the spread alone, write scale = FALSE")
        state.update(centre=center, spread=spread)
    return (column(x) - state["centre"]) / state["spread"]


def scale(state: State, /, x: Any, center: Any = True, scale: Any = True) -> np.ndarray:
    return _scaled(state, x, center, scale, ddof=1)


def center(state: State, /, x: Any) -> np.ndarray:
    return _scaled(state, x, center=True, scale=False, ddof=1)


def standardize(state: State, /, x: Any, ddof: Any = 0) -> np.ndarray:
    return _scaled(state, x, center=True, scale=True, ddof=one_number(ddof, "ddof"))


def _rowwise(x: Any, basis: Callable[[np.ndarray], Any]) -> Block:
    """Apply a basis to the finite values, leaving the others as they are."""
    values = column(x)
    finite = np.isfinite(values)
    known = np.asarray(basis(values[finite] if finite.any() else np.zeros(1)))
    matrix = np.repeat(values[:, None], known.shape[1], axis=1)
    matrix[finite] = known[: finite.sum()]
    return numbered(matrix)


def poly(state: State, /, x: Any, degree: Any = 1, *, raw: Any = False) -> Block:
    from formulaic.transforms import poly as orthogonal

    raw = one_flag(raw, "raw")
    if len(np.ravel(numbers(degree))) > 1:
        raise ValueError("it takes one variable; write poly(a, 2) * poly(b, 2) for several")
    if not state:
        most = MOST_DEGREE if raw else min(len(np.unique(finite_values(x))) - 1, MOST_DEGREE)
        state["degree"] = whole_number(single(degree, "degree"), "degree", 1, most)
        state["poly"] = {}
    if raw:
        return numbered(column(x)[:, None] ** np.arange(1, state["degree"] + 1))
    scaled = scale(state.setdefault("scale", {}), x)
    return _rowwise(scaled, lambda v: orthogonal(v, state["degree"], _state=state["poly"]))


def _finite(value: Any, argument: str) -> np.ndarray:
    found = np.sort(numbers(value).ravel())
    if not np.isfinite(found).all():
        raise ValueError(f"{argument} must be finite numbers")
    return found


def _learn_knots(
    state: State, x: Any, df: Any, least_df: int, knots: Any, boundary: Any, degree: int
) -> None:
    """Note a B-spline's boundary and all its knots. Unless given, inner ones lie at quantiles."""
    values = finite_values(x)
    if boundary is None:
        ends = np.array([values.min(), values.max()])
        if ends[0] == ends[1]:
            raise ValueError("the column is constant")
    else:
        ends = _finite(boundary, "Boundary.knots")
        if len(ends) != 2 or ends[0] == ends[1]:
            raise ValueError("Boundary.knots must be two different numbers")
    low, high = ends

    inner = np.empty(0)
    if knots is not None:
        inner = _finite(knots, "knots")
    elif df is not None:
        count = whole_number(single(df, "df"), "df", 1, 1000) - least_df
        values = values[(values >= low) & (values <= high)]
        if not len(values):
            raise ValueError("no value lies between the Boundary.knots")
        if count < 0:
            warn(f"df = {df} is too small for this spline, so {least_df} is used.", DataWarning)
        inner = quantiles(values, np.linspace(0, 1, max(count, 0) + 2)[1:-1])
    state["t"] = np.sort(np.concatenate([[low, high] * (degree + 1), inner]))
    state["boundary"] = ends


def _boundary(state: State) -> np.ndarray:
    return state.get("boundary", state["t"][[0, -1]])


def _splines(state: State, degree: int) -> Any:
    """Give the B-splines between the boundary knots, continued beyond them as polynomials.

    A further knot on or beyond the boundary adds a spline that is 0 between them. It is left out
    of SciPy's knots, whose first and last intervals must not be empty.
    """
    from scipy.interpolate import BSpline

    knots = state["t"]
    low, high = _boundary(state)
    first = np.count_nonzero(knots <= low) - degree - 1
    stop = np.count_nonzero(knots < high) + degree + 1
    kept = np.eye(len(knots) - degree - 1)[first : stop - degree - 1]
    return BSpline(knots[first:stop], kept, degree)


def bs(
    state: State,
    /,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    Boundary_knots: Any = None,
) -> Block:
    degree = whole_number(single(degree, "degree"), "degree", 1, 20)
    intercept = one_flag(intercept, "intercept")
    if not state:
        _learn_knots(state, x, df, degree + intercept, knots, Boundary_knots, degree)
    basis = _splines(state, degree)
    return _rowwise(x, lambda values: basis(values)[:, 0 if intercept else 1 :])


def warn_of_extrapolation(state: State, x: Any, name: str) -> None:
    """Warn if bs() was given values beyond its boundary knots."""
    low, high = _boundary(state)
    values = column(x)
    beyond = values[np.isfinite(values) & ((values < low) | (values > high))]
    if len(beyond):
        warn(
            f"{name!r} has values such as {beyond[0]:g} outside {low:g} to {high:g}, the boundary "
            "knots of its bs() spline, which is extrapolated there and may be far off. Widen "
            "Boundary.knots, or use ns(), which continues in a straight line.",
            DataWarning,
        )


def ns(
    state: State,
    /,
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    Boundary_knots: Any = None,
) -> Block:
    intercept = one_flag(intercept, "intercept")
    if not state:
        _learn_knots(state, x, df, 1 + intercept, knots, Boundary_knots, 3)
    ends = _boundary(state)
    if state["t"][0] < ends[0] or state["t"][-5] >= ends[1]:
        raise ValueError(
            f"its inner knots must be at least {ends[0]:g} and below {ends[1]:g}; lower df, move "
            "the knots, or widen Boundary.knots"
        )
    basis = _splines(state, 3)
    kept = slice(0 if intercept else 1, None)
    straight = np.linalg.qr(basis(ends, 2)[:, kept].T, mode="complete")[0][:, 2:]

    def natural(values: np.ndarray) -> np.ndarray:
        inside = values.clip(*ends)
        return (basis(inside) + (values - inside)[:, None] * basis(inside, 1))[:, kept] @ straight

    return _rowwise(x, natural)
