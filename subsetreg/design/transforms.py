"""The functions that learn from the fitted rows, and apply what they learnt to new ones."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from subsetreg.arguments import checked_call, is_number, whole_number
from subsetreg.design.functions import (
    State,
    column,
    finite_values,
    is_na,
    items,
    learnt,
    numbers,
    one_flag,
    one_number,
    single,
)
from subsetreg.design.variables import (
    Block,
    Factor,
    as_factor,
    factor_of,
    level_name,
    numbered,
    warn_of_alphabetical_order,
)
from subsetreg.exceptions import DataWarning, listed, warn

MOST_COMBINATIONS = 1_000_000
MOST_LABEL_DIGITS = 12

MOST_DEGREE = 100


def same_levels(state: State, factor: Factor) -> Factor:
    """Return a factor the levels, in order, that it first had, and then any new ones."""
    levels, kind = state.setdefault("levels", (factor.levels, factor.kind))
    if levels != factor.levels:
        factor = factor.with_levels(list(dict.fromkeys([*levels, *factor.used_levels()])))
    return replace(factor, kind=kind)


def _categories(x: Any) -> Factor:
    """R's as.factor(), which leaves a factor as it is and gives all else the levels that occur."""
    found = as_factor(x)
    if found.codes.ndim != 1:
        raise TypeError("it needs one column")
    if isinstance(x, Factor) and x.kind in ("text", "logical"):
        return found.with_levels(found.used_levels())
    return found


def _names(values: Any) -> list[str]:
    return [level_name(item) for item in items(values) if not is_na(item)]


def _with_levels(found: Factor, levels: Any) -> Factor:
    names = _names(levels)
    if len(set(names)) < len(names):
        raise ValueError(f"levels has a value twice: {listed(names)}")
    used = found.used_levels()
    kept = found.with_levels(names)
    absent = [name for name in names if name not in kept.used_levels()]
    if absent and (lost := found[kept.codes < 0].used_levels()):  # One may be a misspelling.
        warn(
            f"levels has {listed(absent)}, which no row has, and lacks {listed(lost)}, whose rows "
            f"count as missing. The values are {listed(used)}.",
            DataWarning,
        )
    return kept


def _labelled(found: Factor, labels: list[Any]) -> Factor:
    if len(labels) != len(found.levels) or any(map(is_na, labels)):
        raise ValueError(
            f"it needs {len(found.levels)} labels, one for each of {listed(found.levels)}, and "
            "none may be NA"
        )
    return factor_of(found.codes, labels, found.kind)


def factor(
    state: State,
    /,
    x: Any,
    levels: Any = None,
    labels: Any = None,
    exclude: Any = math.nan,
    ordered: Any = None,
) -> Factor:
    is_first = not state
    found = _categories(x)
    has_gaps = (found.codes < 0).any()
    found = replace(found.with_levels(found.used_levels()), contrast=None)
    found = same_levels(state, found)
    if levels is not None:
        found = _with_levels(found, levels)
    elif ordered and is_first and found.kind != "ordered":
        warn_of_alphabetical_order(found.levels)
    if has_gaps and not any(map(is_na, items(exclude))):
        raise ValueError("missing values cannot be a level; put NA in exclude, or use addNA(x)")
    if excluded := _names(exclude):
        found = found.with_levels([level for level in found.levels if level not in excluded])
    if labels is not None:
        names = items(labels)
        if len(names) == 1 < len(found.levels):
            names = [f"{level_name(names[0])}{j + 1}" for j in range(len(found.levels))]
        found = _labelled(found, names)
    if ordered is None:
        return found
    return replace(found, kind="ordered" if one_flag(ordered, "ordered") else "factor")


def ordered(
    state: State, /, x: Any, levels: Any = None, labels: Any = None, exclude: Any = math.nan
) -> Factor:
    return factor(state, x, levels, labels, exclude, ordered=True)


def to_factor(state: State, /, x: Any) -> Factor:
    return same_levels(state, _categories(x))


def to_ordered(state: State, /, x: Any) -> Factor:
    if isinstance(x, Factor) and x.kind == "ordered":
        return same_levels(state, x)
    return ordered(state, x)


def add_na(state: State, /, x: Any, ifany: Any = False) -> Factor:
    """R's addNA(). Missing values become the last level: "NA", or "<NA>" if that is taken."""
    only_if_any = one_flag(ifany, "ifany")
    found = _categories(x)
    missing = found.codes < 0
    name = state.setdefault("name", "<NA>" if "NA" in found.levels else "NA")
    if name in found.used_levels():
        raise ValueError(f"{name!r} stands for missing values, but is also a value; recode it")
    if missing.any() or not only_if_any:
        levels = [level for level in found.levels if level != name]
        codes = np.where(missing, len(levels), found.with_levels(levels).codes)
        found = Factor(codes, [*levels, name], found.kind)
    return same_levels(state, found)


def with_contrast(state: State, /, x: Any, contr: Any = None, *, levels: Any = None) -> Factor:
    """R's and patsy's C(). A contrast is a name, a name and a reference level, or numbers."""
    found = to_factor(state, x)
    if levels is not None:
        found = _with_levels(found, levels)
    if isinstance(contr, str):
        contr = contr.replace("(n)", f"({len(found.levels)})")
    elif not isinstance(contr, tuple | None):
        contr = numbers(contr)
    return replace(found, contrast=contr)


def relevel(state: State, /, x: Any, ref: Any) -> Factor:
    found = _categories(x)
    if found.kind == "ordered":
        raise TypeError("the factor is ordered; use relevel(factor(x, ordered = FALSE), ref)")
    first = level_name(learnt(state, "first", lambda: _reference(found, single(ref, "ref"))))
    moved = found.with_levels(list(dict.fromkeys([first, *found.levels])))
    return replace(moved, contrast=None)


def _reference(found: Factor, ref: Any) -> str:
    if is_number(ref) and ref in range(1, len(found.levels) + 1):
        level = found.levels[int(ref) - 1]
        if level != level_name(ref) and level_name(ref) in found.levels:
            warn(
                f"relevel has ref = {ref:g}, which as in R counts the levels, and so means {level!r}. "
                f"For the level of that name, write ref = '{ref:g}'.",
                DataWarning,
            )
        return level
    if level_name(ref) not in found.levels:
        raise ValueError(f"{ref!r} is not one of the levels {found.levels[:8]}")
    return level_name(ref)


def interaction(*values: Any, sep: Any = ".") -> Factor:
    if not (values and isinstance(sep, str)):
        raise TypeError("it needs columns to cross, and text for sep")

    def cross(a: Factor, b: Factor) -> Factor:
        missing = (a.codes < 0) | (b.codes < 0)
        codes = np.where(missing, -1, a.codes + len(a.levels) * b.codes.astype(int))
        names = [f"{left}{sep}{right}" for right in b.levels for left in a.levels]
        return factor_of(codes, names, "factor")

    factors = list(map(_categories, values))
    if math.prod(len(part.levels) for part in factors) > MOST_COMBINATIONS:
        raise ValueError(f"it has over {MOST_COMBINATIONS:,} combinations; cross fewer variables")
    crossed = reduce(cross, factors)
    return Factor(crossed.codes, crossed.levels)


def _edges(x: Any, breaks: Any) -> np.ndarray:
    given = numbers(breaks).ravel()
    if len(given) == 1:
        low = finite_values(x).min()
        high = finite_values(x).max()
        if low == high:
            raise ValueError("the column is constant")
        given = np.linspace(low, high, whole_number(float(given[0]), "breaks", 2, 1000) + 1)
        given[0] -= (high - low) / 1000
        given[-1] += (high - low) / 1000
    edges = np.sort(given[~np.isnan(given)])
    if len(edges) < 2 or (edges[1:] == edges[:-1]).any():
        raise ValueError(
            f"breaks must be two or more different numbers, but are {listed(edges.tolist())}"
        )
    return edges


def _interval_names(edges: np.ndarray, right: bool, closed: bool, least_digits: int) -> list[str]:
    """Name the intervals with as few digits as tell their edges apart."""
    # R pads Inf to the width of -Inf.
    infinity = " Inf" if edges[0] == -np.inf else "Inf"
    for digits in range(least_digits, max(least_digits, MOST_LABEL_DIGITS) + 1):
        ends = [f"{edge + 0.0:.{digits}g}" for edge in edges]
        ends = [{"inf": infinity, "-inf": "-Inf"}.get(end, end) for end in ends]
        if len(set(ends)) == len(ends):
            break
    else:
        return [f"Range_{j}" for j in range(1, len(edges))]
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
    if closed:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


def cut(
    state: State,
    /,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
) -> Any:
    closed = one_flag(include_lowest, "include.lowest")
    right = one_flag(right, "right")
    digits = whole_number(single(dig_lab, "dig.lab"), "dig.lab", 1, 15)
    kind = "ordered" if one_flag(ordered_result, "ordered_result") else "factor"
    values = column(x)
    edges = learnt(state, "breaks", lambda: _edges(x, breaks))
    count = len(edges) - 1

    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if closed and right:
        codes[values == edges[0]] = 0
    elif closed:
        codes[values == edges[-1]] = count - 1
    codes[codes == count] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    found = Factor(codes, _interval_names(edges, right, closed, digits), kind)
    return found if labels is None else _labelled(found, items(labels))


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
    """Return the B-splines between the boundary knots, continued beyond them as polynomials.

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


def _remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    def recall(state: State, /, *arguments: Any, **keywords: Any) -> Any:
        return learnt(state, "value", lambda: checked_call(function, *arguments, **keywords))

    return recall


def _pooled(values: tuple[Any, ...], na_rm: Any) -> np.ndarray:
    """Gather the numbers of all the arguments."""
    pool = np.concatenate([np.empty(0), *(numbers(value).ravel() for value in values)])
    if one_flag(na_rm, "na.rm"):
        pool = pool[~np.isnan(pool)]
    if not len(pool):
        raise ValueError("it needs numbers, and has none")
    return pool


def average(values: np.ndarray) -> float:
    """Return the mean in extended precision, as R does, since `x > mean(x)` can turn on one bit."""
    wide = values.astype(np.longdouble)
    first = wide.mean()
    return float(first + (wide - first).mean() if np.isfinite(first) else first)


def quantiles(values: np.ndarray, probs: np.ndarray) -> np.ndarray:
    """Return the quantiles of type 7 in Hyndman and Fan (1996)."""
    ordered = np.sort(values)
    place = 1 + (len(ordered) - 1) * probs
    below = ordered[np.floor(place).astype(int) - 1]
    above = ordered[np.ceil(place).astype(int) - 1]
    share = place - np.floor(place)
    return np.where(below == above, below, (1 - share) * below + share * above)


@_remembered
def minimum(*values: Any, na_rm: Any = True) -> float:
    return float(_pooled(values, na_rm).min())


@_remembered
def maximum(*values: Any, na_rm: Any = True) -> float:
    return float(_pooled(values, na_rm).max())


@_remembered
def total(*values: Any, na_rm: Any = True) -> float:
    return float(_pooled(values, na_rm).sum(dtype=np.longdouble))


@_remembered
def mean(x: Any, trim: Any = 0, na_rm: Any = True) -> float:
    values = _pooled((x,), na_rm)
    share = one_number(trim, "trim")
    if share <= 0 or np.isnan(values).any():
        return average(values)
    if share >= 0.5:
        return float(np.median(values))
    dropped = math.floor(len(values) * share)
    return average(np.sort(values)[dropped : len(values) - dropped])


@_remembered
def median(x: Any, na_rm: Any = True) -> float:
    return float(np.median(_pooled((x,), na_rm)))


def _variance(values: np.ndarray) -> float:
    return float(values.astype(np.longdouble).var(ddof=1)) if len(values) > 1 else math.nan


@_remembered
def sd(x: Any, na_rm: Any = True) -> float:
    return math.sqrt(_variance(_pooled((x,), na_rm)))


@_remembered
def var(x: Any, y: Any = None, na_rm: Any = True) -> float:
    if y is None:
        return _variance(_pooled((column(x),), na_rm))
    if np.shape(numbers(y)) != column(x).shape:
        raise ValueError("its second argument, y, must be a column; give na.rm by name")
    pairs = np.column_stack([column(x), column(y)])
    if one_flag(na_rm, "na.rm"):
        pairs = pairs[~np.isnan(pairs).any(axis=1)]
    return float(np.cov(pairs.T)[0, 1]) if len(pairs) > 1 else math.nan


@_remembered
def quantile(
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    na_rm: Any = True,
    names: Any = True,
    type: Any = 7,
) -> Any:
    one_flag(names, "names")
    if one_number(type, "type") != 7:
        raise ValueError(
            f"type is {type!r:.20}, and only 7 is supported; compute the quantiles first"
        )
    values = _pooled((x,), na_rm)
    if np.isnan(values).any():
        raise ValueError("the column has missing values; write na.rm = TRUE")
    shares = numbers(probs)
    if shares.ndim > 1 or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError("probs must be numbers from 0 to 1")
    return quantiles(values, shares).tolist()
