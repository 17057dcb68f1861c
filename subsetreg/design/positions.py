"""Variables given by name, by number from 1 or by mask, as positions from 0."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import is_number, shown
from subsetreg.design.frames import suggestion
from subsetreg.design.parser import quoted
from subsetreg.design.variables import composed
from subsetreg.exceptions import DataWarning, warn


def as_positions(
    given: Any,
    names: Sequence[str],
    argument: str,
    groups: Mapping[str, Sequence[int]] | None = None,
) -> np.ndarray:
    """Give positions in the order given. `groups` are further names, each for several."""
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
    """Give the position of the variable, if any, that has a whole number as its name."""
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
