"""Prints a fit as R does: its call, its coefficients and its analysis of variance."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.design.parser import literal, quoted
from subsetreg.design.spec import DesignSpec
from subsetreg.design.terms import contrast_flags
from subsetreg.display.printout import Block, Code, Prose, Section, Table, Vector
from subsetreg.display.text import format_column, format_p_values
from subsetreg.families.family import Family
from subsetreg.models.base import Model

DIGITS = 4
MOST_FORCED = 8  # A forced term with more columns is printed as one line.


def coefficient_table(
    labels: Any, coef: np.ndarray, errors: np.ndarray, df: float | None
) -> pd.DataFrame:
    """Return estimates with t tests on `df` degrees of freedom, or z tests if that is None."""
    from scipy.special import ndtr, stdtr

    with np.errstate(all="ignore"):
        ratio = coef / errors
    name = "z" if df is None else "t"
    p = 2 * (ndtr(-abs(ratio)) if df is None else stdtr(df, -abs(ratio)))
    columns = {"Estimate": coef, "Std. Error": errors, f"{name} value": ratio, f"Pr(>|{name}|)": p}
    return pd.DataFrame(columns, labels)


def explained(deviance: Any, null: float, slopes: Any) -> np.ndarray:
    """Return the share of the null deviance explained: never below 0, and 0 with no slopes."""
    share = 1 - np.divide(deviance, null if 0 < null < np.inf else np.nan)
    return np.where(slopes > 0, np.maximum(share, 0), 0.0)


def _zapped(values: np.ndarray) -> list[str]:
    decimals = max(0, math.floor(4.5 - math.log10(values.max() or 1)))
    return format_column(values.round(decimals), 4)


def sequential_table(model: Model, columns: np.ndarray) -> Table:
    """Return the analysis of variance, or of deviance, of terms added in order."""
    from scipy.special import fdtrc

    spec = model.design.spec
    assign = spec.assign[columns]
    terms = np.unique(assign[assign >= 0])
    names = [spec.term_labels[term] for term in terms]
    nested = [columns[assign <= term] for term in (-1, *terms)]
    deviances = np.array([*map(model.deviance, nested)])
    left = model.nobs - np.array([*map(len, nested)])
    deviances[deviances == np.inf] = np.nan  # No such fit exists.
    falls = -np.diff(deviances).clip(max=0)
    df = -np.diff(left)
    if not model.is_linear:
        cells = [["", *map(str, df)], ["", *(f"{fall:.2f}" for fall in falls)]]
        cells += [list(map(str, left)), [f"{deviance:.2f}" for deviance in deviances]]
        return Table(["NULL", *names], ["Df", "Deviance", "Resid. Df", "Resid. Dev"], cells)
    squares = np.append(falls, deviances[-1])
    df = np.append(df, left[-1])
    with np.errstate(all="ignore"):
        means = squares / df
        ratios = means[:-1] / means[-1]
    p_values = fdtrc(df[:-1], df[-1], ratios)
    cells = [
        list(map(str, df)),
        _zapped(squares),
        _zapped(np.nan_to_num(means, posinf=0)),
        [*format_column(ratios.round(3), 4), ""],
        [*format_p_values(p_values, 3), ""],
    ]
    return Table([*names, "Residuals"], ["Df", "Sum Sq", "Mean Sq", "F value", "Pr(>F)"], cells)


def formula_text(spec: DesignSpec, columns: np.ndarray, by_term: bool = False) -> str:
    """Write the formula of some columns. A term stands for its columns only if it gives just those.

    If they were chosen `by_term`, a lone variable always stands for its columns.
    """
    assign = spec.assign[columns]
    has_intercept = -1 in assign
    terms = np.unique(assign[assign >= 0])
    chosen = [spec.terms[term] for term in terms]
    flags = contrast_flags(chosen, set(spec.codings), has_intercept)
    parts = []
    for term, coded in zip(terms, flags, strict=True):
        own = [spec.labels[j] for j in columns[assign == term]]
        label = spec.term_labels[term]
        is_intact = len(own) == spec.widths[term] and coded == spec.contrasted[term]
        if is_intact or (by_term and len(spec.terms[term]) == 1):
            parts.append(quoted(label) if spec.positional else label)
        else:
            parts += map(quoted, own)
    right = " + ".join([*parts, *spec.fixtures]) or "1"
    left = quoted(spec.response) if spec.positional else spec.response
    return f"{left} ~ {right}{'' if has_intercept else ' - 1'}"


def family_text(family: Family, prefix: str = "") -> str:
    """Write a family, with its link if that is not the default."""
    is_default = family.link == family.distribution.links[0]
    return prefix + family.name + ("" if is_default else f"(link = {literal(family.link)})")


def call_text(
    spec: DesignSpec,
    columns: np.ndarray,
    family: str | None,
    weighted: bool = False,
    function: str | None = None,
) -> str:
    """Write the call that fits some columns: by default of `lm`, or with a family of `glm`."""
    parts = [f"formula = {formula_text(spec, columns)}"]
    if family is not None:
        parts.append(f"family = {family}")
    if weighted:
        parts.append("weights = <ndarray>")
    if (offset := spec.given_offset) is not False:
        parts.append(f"offset = {'<ndarray>' if offset is True else quoted(offset)}")
    function = function or ("lm" if family is None else "glm")
    return f"{function}({', '.join(parts)})"


def fit_blocks(call: str, params: Any, lines: list[str]) -> list[Block]:
    """Lay out a call, and the coefficients with some lines for those that are left out."""
    values: Block | None = None
    if isinstance(params, pd.DataFrame):
        values = Table.of(params.T, DIGITS)
    elif len(params):
        values = Vector(list(params.index), format_column(params, DIGITS), gap=2)
    coefficients: Block = Section("Coefficients:", values, *map(Prose, lines))
    if not (params.size or lines):
        coefficients = Prose("No coefficients")
    return [Section("Call:", Code(call, indent=0)), coefficients]


def dropped_notes(dropped: int) -> list[str]:
    """Say how many rows were incomplete, if any were."""
    rows = "row" if dropped == 1 else "rows"
    return [f"({dropped} {rows} dropped because of missing values)"] if dropped else []


def link_of(model: Any) -> str:
    """Name the scale of a model's coefficients."""
    if getattr(model, "survival_times", None) is not None:
        return "log hazard"
    link = getattr(getattr(model, "family", model), "link", None)
    if isinstance(link, str):
        return link
    if getattr(model, "classes", None):
        return "logit"
    at_one = float(np.ravel(model.mean(np.ones(1)))[0])
    known = {"identity": 1, "log": math.e, "logit": 1 / (1 + 1 / math.e)}
    return next((name for name in known if math.isclose(known[name], at_one)), f"{at_one:.6g} at 1")


def ratio_name(model: Any) -> str:
    """Say what the exponential of a model's coefficient is. Without its model, a fit cannot tell."""
    link = None if model is None else link_of(model)
    if link == "log":
        name = getattr(getattr(model, "family", None), "name", "poisson")
        return {"binomial": "risk ratio", "poisson": "rate ratio"}.get(name, "ratio of means")
    return {"logit": "odds ratio", "log hazard": "hazard ratio"}.get(str(link), "exp(coefficient)")


def coefficient_terms(model: Model, columns: np.ndarray) -> list[str]:
    """Name the term of each coefficient of a fit. An intercept or a cut point has none."""
    spec = model.design.spec
    terms = np.append(spec.assign, -1)[model.owning_columns(columns)]
    return [spec.term_labels[term] if term >= 0 else "" for term in terms]


def long_terms(model: Model, columns: np.ndarray, forced: np.ndarray) -> list[str]:
    """Name the terms of a fit that are forced in whole, and have too many columns to print."""
    if len(forced) <= MOST_FORCED:
        return []
    spec = model.design.spec
    free = set(spec.assign[np.setdiff1d(columns, forced)].tolist())
    counts = Counter(term for term in spec.assign[columns].tolist() if term not in free)
    return [spec.term_labels[term] for term, count in counts.items() if count > MOST_FORCED]


def in_brief(terms: list[str], long: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """From the coefficients' terms, mark those to show, and give a line for each long term."""
    lines = [f"{term}: {terms.count(term)} coefficients, forced in and not shown" for term in long]
    return np.array([term not in long for term in terms], bool), lines
