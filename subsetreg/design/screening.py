"""Columns that "." or a whole frame brings in unasked: those to set aside, and row numbers."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from subsetreg.design.evaluate import Evaluator
from subsetreg.design.frames import Table
from subsetreg.design.rows import RowOptions, missing_rows, per_row, subset_rows
from subsetreg.design.terms import Terms
from subsetreg.design.variables import Factor, Variable
from subsetreg.exceptions import DataWarning, listed, warn

# What pandas, Polars, Arrow, Spark, DuckDB and R call the row labels that a file has kept.
_SAVED_LABELS = re.compile(
    r"|Unnamed: 0(\.\d+)*|(__index_)?level_0(__)?|__null_dask_index__|_c0|column0+|\.\.\.1"
    r"|row[._]?names?"
)
_COUNTERS = re.compile(r"#|id|idx|index|obs|row[._ ]?(id|index|no|nr|num|number)?", re.IGNORECASE)
_SUSPECTS = re.compile(f"{_SAVED_LABELS.pattern}|{_COUNTERS.pattern}|X", re.IGNORECASE)

# A column's levels, or None if it has numbers. An empty column has no levels.
Levels = set[str] | None


def unasked(terms: Terms) -> dict[int, str]:
    """Give the names, by number, of the model's columns that the user did not write out."""
    used = {v for term in terms.terms for v in term}
    return {
        v: node.value
        for v, node in enumerate(terms.variables)
        if v in used and v not in terms.named and node.kind == "name"
    }


def set_aside(
    terms: Terms,
    evaluator: Evaluator,
    options: RowOptions,
    response: Variable | None = None,
) -> Terms:
    """Leave out, with a warning, the unasked columns that are empty or have one level.

    `response` is for terms that do not name theirs. The variables left are numbered afresh.
    """
    table = evaluator.table
    names = {v: name for v, name in unasked(terms).items() if name in table}
    if not names or not len(table.index):
        return terms
    rows = considered_rows(table, options)
    if not len(rows):
        return terms
    found = {v: levels_in(table[name], rows, options) for v, name in names.items()}
    idle = idle_among(found, options)

    # Dropping incomplete rows may leave another factor with one level.
    factors = [v for v, levels in found.items() if levels and v not in idle]
    if factors:
        nodes = [node for v, node in enumerate(terms.variables) if v not in idle]
        nodes += [terms.response] if terms.response else []
        values = [table.get(node.value) for node in nodes if node.kind == "name"]
        complete = _complete(rows, [*values, response], table, options)
        if 0 < len(complete) < len(rows):
            found = {v: levels_in(table[names[v]], complete, options) for v in factors}
            idle |= idle_among(found, options)
    return without(terms, idle)


def considered_rows(table: Table, options: RowOptions) -> np.ndarray:
    """Give the positions of the rows that `subset` keeps."""
    if options.subset is None:
        return np.arange(len(table.index))
    return subset_rows(options.subset, table)


def _complete(
    rows: np.ndarray, values: list[Variable | None], table: Table, options: RowOptions
) -> np.ndarray:
    kept = np.ones(len(table.index), bool)
    if options.weights is not None:
        weights = per_row(options.weights, table, "weights")
        kept = weights > 0 if options.drop_weightless else ~np.isnan(weights)
    for value in values:
        with np.errstate(all="ignore"):
            gap = None if value is None else missing_rows(value)
        if gap is not None and not gap.all():
            kept &= ~gap
    return rows[kept[rows]]


def levels_in(value: Variable, rows: np.ndarray, options: RowOptions) -> Levels:
    """Give the levels that a column would be coded with, on some rows."""
    if isinstance(value, np.ndarray):
        empty = (not len(rows) or math.isnan(value[rows[0]])) and np.isnan(value[rows]).all()
        return set() if empty else None
    if not isinstance(value, Factor):
        return None
    used = value[rows].used_levels()
    keeps_all = value.kind == "logical" or not (options.drop_unused_levels or value.kind == "text")
    return set(value.levels if used and keeps_all else used)


def idle_among(found: Mapping[int, Levels], options: RowOptions) -> dict[int, set[str]]:
    """Pick the columns with under two levels. With "na.fail", an empty one is left to fail."""
    counts = (1,) if options.na_action == "na.fail" else (0, 1)
    return {
        v: levels for v, levels in found.items() if levels is not None and len(levels) in counts
    }


def without(terms: Terms, idle: Mapping[int, set[str]]) -> Terms:
    """Remove some variables and all their terms, and say why."""
    if not idle:
        return terms
    empty = [terms.variables[v].value for v in sorted(idle) if not idle[v]]
    single = [terms.variables[v].value for v in sorted(idle) if idle[v]]
    reasons = [f"{listed(empty)} (empty)"] if empty else []
    reasons += [f"{listed(single)} (only one level in the rows used)"] if single else []
    warn(
        f"Set aside {' and '.join(reasons)}. Variables are numbered without such columns. Drop "
        "them from the data to avoid this warning.",
        DataWarning,
    )
    kept = [v for v in range(len(terms.variables)) if v not in idle]
    place = {v: number for number, v in enumerate(kept)}
    whole = [term for term in terms.terms if idle.keys().isdisjoint(term)]
    return replace(
        terms,
        variables=[terms.variables[v] for v in kept],
        terms=[tuple(place[v] for v in term) for term in whole],
        named={place[v] for v in terms.named},
    )


def _is_row_number(name: str, table: Table) -> bool:
    saved = bool(_SAVED_LABELS.fullmatch(name))
    from_r = name == "X" and table.names[0] == "X"  # As read.csv names it.
    if not (saved or from_r or _COUNTERS.fullmatch(name)):
        return False
    value = table.get(name)
    if not isinstance(value, np.ndarray):
        return False
    numbers = value[np.isfinite(value)]
    if (numbers != np.floor(numbers)).any():
        return False
    if saved:
        return True
    if len(numbers) < 20:  # So few may well be a measurement.
        return False
    if from_r:
        return len(table.names) > 2 and np.array_equal(numbers, np.arange(len(numbers)) + 1)
    return len(np.unique(numbers)) == len(numbers)


def warn_of_row_numbers(names: Iterable[str], table: Table) -> None:
    """Warn of an unasked column that numbers the rows, which wins wherever they were sorted."""
    for name in filter(_SUSPECTS.fullmatch, names):
        if _is_row_number(name, table):
            table.warn_once(
                f"Column {name!r} looks like a row number, and is used as a predictor. Drop it, or "
                "make it the index, as read_csv does with index_col=. To use it, name it in a formula."
            )
