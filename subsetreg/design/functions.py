"""The functions that a formula can call. Arguments have R's names and order."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from subsetreg.arguments import whole_number
from subsetreg.design.values import (
    Block,
    Factor,
    as_factor,
    as_numbers,
    factor_of,
    level_name,
    logical,
    numbered,
)

State = dict[str, Any]
MOST_COMBINATIONS = 1_000_000


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(as_numbers(x))


def _parallel(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: reduce(function, map(as_numbers, values))


def _log(x: Any, base: Any = None) -> Any:
    return np.log(as_numbers(x)) / (1 if base is None else np.log(as_numbers(base)))


def _combine(*values: Any) -> list[Any]:
    return [item for value in values for item in (value if isinstance(value, list) else [value])]


def same_levels(state: State, factor: Factor) -> Factor:
    """Give a factor the levels, in order, that it first had, and then any new ones."""
    levels, kind = state.setdefault("levels", (factor.levels, factor.kind))
    if levels != factor.levels:
        factor = factor.with_levels(list(dict.fromkeys([*levels, *factor.used_levels()])))
    return replace(factor, kind=kind)


def _factor(
    state: State, x: Any, levels: Any = None, labels: Any = None, ordered: bool = False
) -> Factor:
    factor = same_levels(state, as_factor(x))
    if levels is not None:
        factor = factor.with_levels(list(dict.fromkeys(map(level_name, _combine(levels)))))
    if labels is not None:
        if len(_combine(labels)) != len(factor.levels):
            raise ValueError(f"it needs {len(factor.levels)} labels, one for each level")
        factor = factor_of(factor.codes, _combine(labels), factor.kind)
    return replace(factor, kind="ordered") if ordered else factor


def _with_contrast(state: State, x: Any, contr: Any = None, *, levels: Any = None) -> Factor:
    """R's and patsy's C(). A contrast is a name, or a name and a reference level."""
    return replace(_factor(state, x, levels), contrast=contr)


def _as_numeric(x: Any) -> Any:
    if isinstance(x, Factor) and x.kind == "text":
        return np.array([*map(_parsed, x.levels), np.nan])[x.codes]
    if isinstance(x, Factor) and x.kind != "logical":
        return np.where(x.codes < 0, np.nan, x.codes + 1.0)
    return as_numbers(x)


def _parsed(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    truth = as_numbers(test)
    if isinstance(yes, str) and isinstance(no, str):
        return factor_of(np.where(np.isnan(truth), -1, truth != 0), [no, yes], "text")
    values = np.where(
        np.isnan(truth), np.nan, np.where(truth != 0, as_numbers(yes), as_numbers(no))
    )
    if all(isinstance(value, bool | Factor) for value in (yes, no)):
        return logical(values == 1, np.isnan(values))
    return values


def _interaction(*values: Any) -> Factor:
    def cross(a: Factor, b: Factor) -> Factor:
        codes = np.where(
            (a.codes < 0) | (b.codes < 0), -1, a.codes + len(a.levels) * b.codes.astype(int)
        )
        return factor_of(
            codes, [f"{left}.{right}" for right in b.levels for left in a.levels], "factor"
        )

    factors = list(map(as_factor, values))
    if math.prod(len(factor.levels) for factor in factors) > MOST_COMBINATIONS:
        raise ValueError(f"it has over {MOST_COMBINATIONS:,} combinations; cross fewer variables")
    return reduce(cross, factors)


def _is_na(x: Any) -> Any:
    return logical(x.codes < 0 if isinstance(x, Factor) else np.isnan(as_numbers(x)))


def _learnt(state: State, key: str, compute: Callable[[], Any]) -> Any:
    if key not in state:
        state[key] = compute()
    return state[key]


def _present(x: Any) -> np.ndarray:
    """Give a column's finite values, from which a transformation learns."""
    numbers = as_numbers(x)
    if numbers.ndim != 1 or not np.isfinite(numbers).any():
        raise ValueError("it needs one column that holds numbers")
    return numbers[np.isfinite(numbers)]


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    def summarise(state: State, x: Any, na_rm: bool = True) -> float:
        return _learnt(state, "value", lambda: float(function(_present(x))))

    return summarise


def _relevel(state: State, x: Any, ref: Any) -> Factor:
    factor = as_factor(x)
    by_number = isinstance(ref, float) and ref in range(1, len(factor.levels) + 1)
    if not (state or by_number or level_name(ref) in factor.levels):
        raise ValueError(f"{ref!r} is not one of the levels {factor.levels[:8]}")
    first = _learnt(state, "first", lambda: factor.levels[int(ref) - 1] if by_number else ref)
    return factor.with_levels(list(dict.fromkeys([level_name(first), *factor.levels])))


def _scale(state: State, x: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> Any:
    if not state:
        values = _present(x)
        state["centre"] = values.mean() if center is True else float(center)
        spread = np.sqrt(np.square(values - state["centre"]).sum() / (len(values) - ddof))
        state["spread"] = spread if scale is True else float(scale or 1)
        if not state["spread"] > 0:
            raise ValueError("the column is constant")
    return (as_numbers(x) - state["centre"]) / state["spread"]


def _rowwise(x: Any, basis: Callable[[np.ndarray], Any]) -> Block:
    """Apply a basis to the finite values, leaving the others as they are."""
    numbers = as_numbers(x)
    finite = np.isfinite(numbers)
    known = np.asarray(basis(numbers[finite] if finite.any() else np.zeros(1)))
    matrix = np.repeat(numbers[:, None], known.shape[1], axis=1)
    matrix[finite] = known[: finite.sum()]
    return numbered(matrix)


def _poly(state: State, x: Any, degree: Any = 1, *, raw: bool = False) -> Block:
    from formulaic.transforms import poly

    if not state:
        distinct = 100 if raw else min(len(np.unique(_present(x))) - 1, 100)
        state["degree"] = whole_number(degree, "degree", 1, distinct)
        state["poly"] = {}
    if raw:
        return numbered(as_numbers(x)[:, None] ** np.arange(1, state["degree"] + 1))
    scaled = _scale(state.setdefault("scale", {}), x)
    return _rowwise(scaled, lambda values: poly(values, state["degree"], _state=state["poly"]))


def _knots(x: Any, count: int, knots: Any, boundary: Any, degree: int) -> np.ndarray:
    """Give a B-spline's knots, with `count` inner ones at quantiles unless they are given."""
    values = _present(x)
    low, high = (values.min(), values.max()) if boundary is None else boundary
    values = values[(values >= low) & (values <= high)]
    if not low < high:
        raise ValueError("the column is constant")
    if knots is None:
        knots = np.quantile(values, np.linspace(0, 1, max(count, 0) + 2)[1:-1])
    return np.sort(np.concatenate([[low, high] * (degree + 1), np.ravel(knots)]))


def _splines(knots: np.ndarray, degree: int) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def _bs(
    state: State,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> Block:
    degree = whole_number(degree, "degree", 1, 20)
    inner = 0 if df is None else whole_number(df, "df", 1, 1000) - degree - intercept
    basis = _splines(
        _learnt(state, "t", lambda: _knots(x, inner, knots, Boundary_knots, degree)), degree
    )
    return _rowwise(x, lambda values: basis(values)[:, 0 if intercept else 1 :])


def _ns(
    state: State,
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> Block:
    inner = 0 if df is None else whole_number(df, "df", 1, 1000) - 1 - intercept
    all_knots = _learnt(state, "t", lambda: _knots(x, inner, knots, Boundary_knots, 3))
    basis = _splines(all_knots, 3)
    ends = all_knots[[0, -1]]
    kept = slice(not intercept, None)
    straight = np.linalg.qr(basis(ends, 2)[:, kept].T, mode="complete")[0][:, 2:]

    def natural(values: np.ndarray) -> np.ndarray:
        inside = values.clip(*ends)
        return (basis(inside) + (values - inside)[:, None] * basis(inside, 1))[:, kept] @ straight

    return _rowwise(x, natural)


def _cut(
    state: State,
    x: Any,
    breaks: Any,
    labels: Any = None,
    *,
    right: bool = True,
    include_lowest: bool = False,
) -> Factor:
    if not state:
        if np.ndim(breaks) == 0:
            low = _present(x).min()
            high = _present(x).max()
            breaks = np.linspace(low, high, whole_number(breaks, "breaks", 2, 1000) + 1)
            breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        state["breaks"] = np.unique(breaks)
    edges = state["breaks"]
    values = as_numbers(x)
    texts = next(
        texts
        for digits in range(3, 18)
        if len(set(texts := [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]))
        == len(edges)
    )
    names = [
        f"({a},{b}]" if right else f"[{a},{b})" for a, b in zip(texts, texts[1:], strict=False)
    ]
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if include_lowest:
        end = 0 if right else len(names) - 1
        codes[values == edges[0 if right else -1]] = end
        names[end] = f"[{names[end][1:-1]}]"
    return _factor({}, Factor(np.where(codes < len(names), codes, -1), names), labels=labels)


PLAIN: dict[str, Callable[..., Any]] = {
    name: _elementwise(getattr(np, name))
    for name in [
        "abs",
        "sqrt",
        "exp",
        "expm1",
        "log2",
        "log10",
        "log1p",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "floor",
        "trunc",
        "sign",
    ]
}
PLAIN |= {
    f"a{n}": _elementwise(getattr(np, f"arc{n}"))
    for n in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
}
PLAIN |= {
    "I": lambda x: x,
    "offset": lambda x: as_numbers(x),
    "log": _log,
    "ceiling": _elementwise(np.ceil),
    "round": lambda x, digits=0: np.round(as_numbers(x), whole_number(digits, "digits", -300, 300)),
    "qlogis": _elementwise(lambda p: np.log(p / (1 - p))),
    "plogis": _elementwise(lambda x: 1 / (1 + np.exp(-x))),
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
    "ifelse": _ifelse,
    "is.na": _is_na,
    "c": _combine,
    "interaction": _interaction,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "Treatment": lambda reference=None: ("contr.treatment", reference),
    "Sum": lambda: "contr.sum",
    "Helmert": lambda: "contr.helmert",
    "Poly": lambda: "contr.poly",
}

# These learn from the fitted rows, and apply what they learnt to new ones.
LEARNING: dict[str, Callable[..., Any]] = {
    "factor": _factor,
    "as.factor": lambda state, x: _factor(state, x),
    "ordered": lambda state, x, levels=None, labels=None: _factor(state, x, levels, labels, True),
    "as.ordered": lambda state, x: _factor(state, x, ordered=True),
    "C": _with_contrast,
    "quantile": lambda state, x, probs=(0, 0.25, 0.5, 0.75, 1): _learnt(
        state, "value", lambda: np.quantile(_present(x), probs).tolist()
    ),
    "scale": _scale,
    "center": lambda state, x: _scale(state, x, scale=False),
    "standardize": lambda state, x, ddof=0: _scale(state, x, ddof=ddof),
    "relevel": _relevel,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "cut": _cut,
    "sd": _summary(lambda values: values.std(ddof=1)),
    "var": _summary(lambda values: values.var(ddof=1)),
}
LEARNING |= {name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")}
