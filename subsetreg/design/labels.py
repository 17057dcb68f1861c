"""Reads the names, numbers and labels by which a user points at columns and rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import is_number, shown
from subsetreg.design.frames import Table, are_long, long_labels, read_column, suggestion
from subsetreg.design.matrix import Design, compact
from subsetreg.design.parser import quoted
from subsetreg.design.terms import Terms
from subsetreg.design.variables import Block, Factor, Variable, composed
from subsetreg.exceptions import DataWarning, collected, warn

_SAMPLE = 2000  # So many different fractions in a row are measurements, and not labels.


def as_positions(
    given: Any,
    names: Sequence[str],
    argument: str,
    groups: Mapping[str, Sequence[int]] | None = None,
) -> np.ndarray:
    """Return positions in the order given. `groups` are further names, each for several."""
    if given is None:
        return np.empty(0, np.intp)
    if hasattr(given, "to_pylist"):  # Arrow's own scalars are neither text nor numbers.
        given = given.to_pylist()
    items = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != len(names):
            raise ValueError(
                f"{argument} is a mask of length {len(items)}, but there are {len(names)} "
                "variables. Give one value for each, or use names."
            )
        if isinstance(given, pd.Series) and sorted(map(str, given.index)) == sorted(names):
            return as_positions([str(name) for name in given.index[given]], names, argument)
        return np.flatnonzero(items)
    if isinstance(given, pd.Index) and all(_labelled(item, names) is not None for item in items):
        items = list(map(str, items))  # Part of a frame's columns.
    positions: list[int] = []
    for item in items:
        if isinstance(item, str):
            positions += _position_of_name(str(item), names, argument, groups or {})
        elif not is_number(item):
            raise TypeError(f"{argument} must hold names or numbers, but has {shown(item)}.")
        elif not (1 <= item <= len(names) and item == int(item)):
            example = f", or names such as {names[0]!r}" if len(names) else ""
            if _labelled(item, names) is not None:
                example = f", or give the column's label as text: '{item}'"
            raise ValueError(
                f"{argument} contains {shown(item)}, but variables are numbered from 1, as in R. "
                f"Use whole numbers from 1 to {len(names)}{example}."
            )
        else:
            positions.append(int(item) - 1)
    _warn_of_integer_labels(items, names, argument)
    return np.array(positions, np.intp)


def _warn_of_integer_labels(items: list[Any], names: Sequence[str], argument: str) -> None:
    for item in items:
        place = _labelled(item, names)
        if place is not None and place != item - 1:
            warn(
                f"{argument} contains {item}, which counts the variables from 1, and so means "
                f"{names[item - 1]!r}. For the column labelled {item}, give its name as text: '{item}'.",
                DataWarning,
            )
            return


def _labelled(item: Any, names: Sequence[str]) -> int | None:
    """Return the position of the variable, if any, that has a whole number as its name."""
    if not isinstance(item, int | np.integer):
        return None
    return next((names.index(name) for name in (f"{item}", f"`{item}`") if name in names), None)


def _parts(term: str) -> list[str]:
    """Split a term so that b:a is a:b, whatever the spacing and the Unicode form."""
    return sorted(part.strip("`") for part in composed(term).replace(" ", "").split(":"))


def _position_of_name(
    name: str, names: Sequence[str], argument: str, groups: Mapping[str, Sequence[int]]
) -> list[int]:
    for spelling in (name, quoted(name)):
        if found := [j for j, other in enumerate(names) if other == spelling]:
            return found
        if spelling in groups:
            return list(groups[spelling])
    parts = _parts(name)
    if found := [j for j, other in enumerate(names) if _parts(other) == parts]:
        return found[:1]
    raise ValueError(
        f"{argument} names {name!r}, which is not a variable. {suggestion(name, names)}"
    )


def as_mask(
    given: Any,
    names: Sequence[str],
    argument: str,
    groups: Mapping[str, Sequence[int]] | None = None,
) -> np.ndarray:
    """Mark the variables given."""
    mask = np.zeros(len(names), bool)
    mask[as_positions(given, names, argument, groups)] = True
    return mask


def _codes(value: np.ndarray | Factor) -> np.ndarray:
    """Number the values in their order, with -1 where one is missing."""
    return value.codes if isinstance(value, Factor) else pd.factorize(value, sort=True)[0]


def _may_label(value: Variable) -> bool:
    if not isinstance(value, np.ndarray):
        return isinstance(value, Factor)
    first = value[:_SAMPLE]
    first = first[np.isfinite(first)]
    return len(np.unique(first)) <= _SAMPLE / 2 or bool((first == np.floor(first)).all())


def as_labels(columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return small codes for those columns that may hold labels."""
    return {name: compact(_codes(value)) for name, value in columns.items() if _may_label(value)}


def mentioned_labels(terms: Terms, table: Table, *, also_terms: bool = False) -> dict[str, Any]:
    """Code the columns that a formula removes or computes from, which its design would lose."""
    nodes = [*terms.variables, *terms.offsets]
    nodes += [node for group in terms.groupings.values() for node in group]
    nodes += [terms.response] if terms.response else []
    names = dict.fromkeys(name for node in nodes for name in node.names() if name in table)
    if not also_terms:
        held = [terms.response, *(terms.variables[v] for v in set().union(*terms.terms))]
        for node in held:
            if node is not None and node.kind == "name":
                names.pop(node.value, None)
    with collected():  # Most of these are never used as labels.
        return as_labels({name: table.labels(name) for name in names})


def named_columns(design: Design) -> dict[str, Variable]:
    """Return, on the rows used, the design's variables that are columns of the data."""
    spec = design.spec
    columns = {} if design.response is None else {spec.response: design.response}
    for number in design.variables:
        node = spec.variables[number]
        name = node.value if node.kind == "name" else spec.names[number]
        columns[name] = design.variable(number)
    return columns


def kept_labels(design: Design) -> dict[str, np.ndarray] | None:
    """Code all the labels that a design holds, for one that will have fewer of its variables."""
    if design.data_size is None:
        return None
    labels = dict(design.mentioned or {})
    for name, codes in as_labels(named_columns(design)).items():
        labels[name] = np.full(design.data_size, -1, codes.dtype)
        labels[name][design.data_rows] = codes
    return labels


def _by_name(design: Design, name: str, argument: str) -> Variable:
    mentioned = design.mentioned or {}
    columns = named_columns(design)
    spellings = {composed(known): known for known in [*columns, *mentioned]}
    own = name if name in columns or name in mentioned else spellings.get(composed(name))
    if own is None:
        hint = suggestion(name, list(spellings.values()))
        raise ValueError(
            f"{argument} is {name!r}, but the model has kept no column of labels of that name. "
            f"{hint} Pass the column itself, or mention it in the formula, as in 'y ~ . - {name}'."
        )
    if own in columns:
        return columns[own]
    codes = mentioned[own][design.data_rows]
    return np.where(codes < 0, np.nan, codes)


def _read(given: Any, argument: str) -> Variable:
    if isinstance(given, pd.MultiIndex):
        raise ValueError(f"{argument} has {given.nlevels} levels. Give one label for each row.")
    value = read_column(given, argument)
    return long_labels(given, argument) if are_long(value) else value


def _warn_of_order(design: Design, given: Any, argument: str) -> None:
    if not isinstance(given, pd.Series):
        return
    own = given.index[_places(design, len(given), argument)]
    if not own.equals(design.rows) and design.rows.isin(given.index).all():
        warn(
            f"{argument} has the data's row labels in another order, and is matched by position, "
            "as in R. To match by label, use .reindex(data.index).",
            DataWarning,
        )


def _places(design: Design, count: int, argument: str) -> np.ndarray:
    """Find the rows used among so many: those of the data, of their subset, or just these."""
    used = len(design.x)
    if count == design.data_size:
        return design.data_rows
    if count == used:
        return np.arange(used)
    if design.complete is not None and count == len(design.complete):
        return np.flatnonzero(design.complete)
    whole = design.data_size or len(design.index)
    other = "" if whole == used else f", or of the {used} rows used"
    raise ValueError(
        f"{argument} has {count} labels. Give one for each of the data's {whole} rows{other}."
    )


def row_labels(design: Design, given: Any, argument: str) -> np.ndarray:
    """Return a code from 0 for each of a design's rows, in the order of the labels.

    `given` has a label for each row of the data, or for each row used; or it names a column that
    the formula mentions.
    """
    rows = design.rows
    value = _by_name(design, given, argument) if isinstance(given, str) else _read(given, argument)
    if isinstance(value, Block):
        raise ValueError(
            f"{argument} has {len(value.suffixes)} columns. Give one label for each row."
        )
    codes = _codes(value)
    if not isinstance(given, str):
        codes = codes[_places(design, len(codes), argument)]
        _warn_of_order(design, given, argument)
    if (missing := codes < 0).any():
        what = f"{argument} ({shown(given)})" if isinstance(given, str) else argument
        raise ValueError(
            f"{what} has missing values in {missing.sum()} of the rows used, such as row "
            f"{rows[missing.argmax()]}. Fill them, or leave those rows out of the data."
        )
    return np.unique(codes, return_inverse=True)[1]
