"""Which rows are used: subsets, weights, missing values and columns that would cost too many."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, shown
from subsetreg.design.evaluate import Evaluator
from subsetreg.design.frames import Table, read_column, read_numbers, suggestion
from subsetreg.design.terms import Terms
from subsetreg.design.variables import Block, Factor, Variable
from subsetreg.exceptions import DataWarning, listed, warn

# What pandas, Polars, Arrow, Spark, DuckDB and R call the row labels that a file has kept.
_SAVED_LABELS = re.compile(
    r"|Unnamed: 0(\.\d+)*|(__index_)?level_0(__)?|__null_dask_index__|_c0|column0+|\.\.\.1"
    r"|row[._]?names?"
)
_COUNTERS = re.compile(r"#|id|idx|index|obs|row[._ ]?(id|index|no|nr|num|number)?", re.IGNORECASE)
_SUSPECTS = re.compile(f"{_SAVED_LABELS.pattern}|{_COUNTERS.pattern}|X", re.IGNORECASE)


@dataclass
class RowOptions:
    """R's arguments about rows, and each front door's conventions."""

    subset: Any = None
    weights: Any = None
    offset: Any = None
    na_action: Any = "na.omit"
    announce_missing: bool = False  # warn when incomplete rows are dropped
    drop_weightless: bool = False  # forget rows of weight 0 altogether
    drop_unused_levels: bool = True
    all_dummies: bool = False  # without an intercept, give every lone factor all its levels
    takes_groupings: bool = False  # whether a formula may have strata() or (1 | g)
    groups: dict[str, Variable] | None = None  # their values, if an earlier design has them
    n_jobs: int | None = 1  # for copying a large matrix

    def __post_init__(self) -> None:
        given = (
            self.na_action.replace("_", ".") if isinstance(self.na_action, str) else self.na_action
        )
        self.na_action = choice(given, "na_action", ["na.omit", "na.exclude", "na.fail"])


def _check_name(given: Any, table: Table, argument: str, values: str) -> None:
    """Refuse text that names no column, such as an expression."""
    if isinstance(given, str) and given not in table:
        raise ValueError(
            f"{argument} is {given!r}, which is not in the data. {suggestion(given, table.names)} "
            f"Text is read as a column's name, and never run as code: give a name, or {values}."
        )


def per_row(given: Any, table: Table, argument: str) -> np.ndarray:
    """Read weights or an offset, given as numbers or as a column's name."""
    _check_name(given, table, argument, "a number for each row, such as np.log(data['x'])")
    table.check_order(given, argument)
    values = table.numbers(given) if isinstance(given, str) else read_numbers(given, argument)
    if values.ndim != 1:
        raise ValueError(f"{argument} has {values.shape[1]} columns. Give one number for each row.")
    return table.conform(values, argument)


def subset_rows(subset: Any, table: Table) -> np.ndarray:
    """Read a mask, or row numbers from 1 (negative to leave rows out), as positions."""
    count = len(table.index)
    _check_name(subset, table, "subset", "row numbers from 1, or a mask such as data['x'] > 50")
    table.check_order(subset, "subset")
    if isinstance(subset, pd.Index) and subset.dtype != bool:  # Part of the frame's index.
        if not (table.index.is_unique and subset.isin(table.index).all()):
            raise ValueError(
                "subset is an Index, so it holds row labels, but the data lack some of them or "
                "repeat them. Give a boolean mask."
            )
        return table.index.get_indexer(subset)
    value = table[subset] if isinstance(subset, str) else read_column(subset, "subset")
    if isinstance(value, Factor) and value.kind == "logical":
        return np.flatnonzero(table.conform(value, "subset").codes == 1)
    if not isinstance(value, np.ndarray):
        raise TypeError(f"subset must be a boolean mask or row numbers, but is {shown(subset)}.")
    leaving = bool(len(value)) and bool((value < 0).all())
    numbers = -value if leaving else value
    if (bad := ~((numbers >= 1) & (numbers <= count) & (numbers == np.floor(numbers)))).any():
        raise ValueError(
            f"subset contains {value[bad][0]:g}, but rows are numbered from 1 to {count}, as in R. "
            "Use those numbers, or a boolean mask."
        )
    positions = numbers.astype(np.intp) - 1
    return np.delete(np.arange(count), positions) if leaving else positions


def missing_rows(value: Variable) -> np.ndarray | None:
    """Mark the rows where a variable is missing, or give None if all its values are finite."""
    if isinstance(value, Factor):
        return value.codes < 0 if value.codes.min(initial=0) < 0 else None
    numbers = value.matrix if isinstance(value, Block) else value
    if np.isfinite(np.add.reduce(numbers, axis=None)):
        return None
    return np.isnan(numbers).reshape(len(numbers), -1).any(axis=1)


def refuse_infinite(name: str, value: Variable, used: np.ndarray, index: Any) -> None:
    """Refuse a variable that is infinite in a row used."""
    if not isinstance(value, Factor):
        numbers = value.matrix if isinstance(value, Block) else value[:, None]
        if (infinite := np.isinf(numbers).any(axis=1) & used).any():
            raise ValueError(
                f"Column {name!r} has an infinite value in row {index[infinite.argmax()]}. Drop such "
                "rows, or replace the value with NaN to have them dropped."
            )


def complete_rows(
    used: list[tuple[str, Variable]],
    removed: list[tuple[str, Variable]],
    index: Any,
    options: RowOptions,
) -> np.ndarray | None:
    """Mark the complete rows, or give None if all are. As in R, removed variables count too."""
    if not len(index):
        raise ValueError("There are no rows to fit: the data, or their subset, are empty.")
    gaps: dict[str, np.ndarray] = {}
    with np.errstate(all="ignore"):
        suspects = [(name, v, gap) for name, v in used if (gap := missing_rows(v)) is not None]
        for name, value in removed:
            if (gap := missing_rows(value)) is not None and gap.any() and not gap.all():
                gaps[name] = gap
    for name, _, gap in suspects:
        if gap.all():
            raise ValueError(
                f"Column {name!r} is empty: all its values are missing. Drop it, for instance with "
                "data.dropna(axis='columns', how='all')."
            )
        if gap.any():
            gaps[name] = gap
    complete = ~np.logical_or.reduce([np.zeros(len(index), bool), *gaps.values()])
    for name, value, _ in suspects:
        refuse_infinite(name, value, complete, index)
    if not gaps:
        return None
    worst = sorted(gaps, key=lambda name: -gaps[name].sum())
    lost = len(index) - int(complete.sum())
    if options.na_action == "na.fail":
        raise ValueError(
            f"There are missing values in {listed(worst)}, in {lost} of the rows. Drop or fill them."
        )
    if not complete.any():
        raise ValueError(
            f"There are no complete rows: values are missing in {listed(worst)}. Drop the "
            "emptiest columns, or fill them in."
        )
    blank = np.logical_and.reduce(list(gaps.values())).sum() if len(gaps) >= len(used) > 1 else 0
    if costly := [name for name in worst if 2 * (gaps[name].sum() - blank) > len(index) - blank]:
        warn(
            f"Missing values in {listed(costly)} cost over half of the rows: {lost} of "
            f"{len(index)} are dropped. Drop the column from the data to keep them.",
            DataWarning,
        )
    elif options.announce_missing:
        warn(
            f"Dropped {lost} of {len(index)} rows, which have missing values in {listed(worst)}.",
            DataWarning,
        )
    return complete


# A column's levels, or None if it has numbers. An empty column has no levels.
Levels = set[str] | None


def implicit(terms: Terms) -> dict[int, str]:
    """Return the names, by number, of the model's columns that the user did not write out."""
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
    """Leave out, with a warning, the implicit columns that are empty or have one level.

    `response` is for terms that do not name theirs. The variables left are numbered afresh.
    """
    table = evaluator.table
    names = {v: name for v, name in implicit(terms).items() if name in table}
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
    """Return the positions of the rows that `subset` keeps."""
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
    """Return the levels that a column would be coded with, on some rows."""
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
    """Warn of an implicit column that numbers the rows, which wins wherever they were sorted."""
    for name in filter(_SUSPECTS.fullmatch, names):
        if _is_row_number(name, table):
            table.warn_once(
                f"Column {name!r} looks like a row number, and is used as a predictor. Drop it, or "
                "make it the index, as read_csv does with index_col=. To use it, name it in a formula."
            )
