"""Functions that make factors."""

import math
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from subsetreg.arguments import is_number, whole_number
from subsetreg.design.library.operands import (
    State,
    column,
    finite_values,
    is_na,
    items,
    learnt,
    numbers,
    one_flag,
    single,
)
from subsetreg.design.orders import warn_of_alphabetical_order
from subsetreg.design.variables import Factor, as_factor, factor_of, level_name
from subsetreg.exceptions import DataWarning, listed, warn

MOST_COMBINATIONS = 1_000_000
MOST_LABEL_DIGITS = 12


def same_levels(state: State, factor: Factor) -> Factor:
    """Give a factor the levels, in order, that it first had, and then any new ones."""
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
