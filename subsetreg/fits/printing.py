"""Prints a fit as R does: its call, and its coefficients."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.design.parser import literal, quoted
from subsetreg.design.spec import Blueprint
from subsetreg.design.terms import contrast_flags
from subsetreg.display.numbers import format_column
from subsetreg.display.text import LINE, frame_text
from subsetreg.families.family import Family

DIGITS = 4


def formula_text(blueprint: Blueprint, columns: np.ndarray, by_term: bool = False) -> str:
    """Write the formula of some columns. A term stands for its columns only if it gives just those.

    If they were chosen `by_term`, a lone variable always stands for its columns.
    """
    assign = blueprint.assign[columns]
    has_intercept = -1 in assign
    terms = np.unique(assign[assign >= 0])
    chosen = [blueprint.terms[term] for term in terms]
    flags = contrast_flags(chosen, set(blueprint.codings), has_intercept)
    parts = []
    for term, coded in zip(terms, flags, strict=True):
        own = [blueprint.labels[j] for j in columns[assign == term]]
        label = blueprint.term_labels[term]
        is_intact = len(own) == blueprint.widths[term] and coded == blueprint.contrasted[term]
        if is_intact or (by_term and len(blueprint.terms[term]) == 1):
            parts.append(quoted(label) if blueprint.positional else label)
        else:
            parts += map(quoted, own)
    right = " + ".join([*parts, *blueprint.fixtures]) or "1"
    left = quoted(blueprint.response) if blueprint.positional else blueprint.response
    return f"{left} ~ {right}{'' if has_intercept else ' - 1'}"


def family_text(family: Family, prefix: str = "") -> str:
    """Write a family, with its link if that is not the default."""
    is_default = family.link == family.distribution.links[0]
    return prefix + family.name + ("" if is_default else f"(link = {literal(family.link)})")


def wrapped(text: str) -> str:
    """Break a call or a formula at its spaces, and indent the later lines."""
    return textwrap.fill(
        text, LINE, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )


def call_text(
    blueprint: Blueprint,
    columns: np.ndarray,
    family: str | None,
    weighted: bool = False,
    function: str | None = None,
) -> str:
    """Write the call that fits some columns: by default of `lm`, or with a family of `glm`."""
    parts = [f"formula = {formula_text(blueprint, columns)}"]
    if family is not None:
        parts.append(f"family = {family}")
    if weighted:
        parts.append("weights = <ndarray>")
    if (offset := blueprint.given_offset) is not False:
        parts.append(f"offset = {'<ndarray>' if offset is True else quoted(offset)}")
    function = function or ("lm" if family is None else "glm")
    return wrapped(f"{function}({', '.join(parts)})")


def _coefficients(params: Any) -> str:
    if not params.size:
        return "No coefficients"
    if isinstance(params, pd.DataFrame):
        return f"Coefficients:\n{frame_text(params.T, DIGITS)}"
    rows = [list(params.index), format_column(params, DIGITS)]
    width = max(len(cell) for row in rows for cell in row)
    across = max(LINE // (width + 2), 1)
    lines = [
        "  ".join(cell.rjust(width) for cell in row[start : start + across])
        for start in range(0, len(params), across)
        for row in rows
    ]
    return "\n".join(["Coefficients:", *lines])


def fit_text(call: str, params: Any, notes: list[str]) -> str:
    """Lay out a call, the coefficients, and some lines about the fit."""
    sections = [f"Call:\n{call}", _coefficients(params), "\n".join(notes)]
    return "\n\n".join(filter(None, sections))


def dropped_notes(dropped: int) -> list[str]:
    """Say how many rows were incomplete, if any were."""
    rows = "row" if dropped == 1 else "rows"
    return [f"({dropped} {rows} dropped because of missing values)"] if dropped else []
