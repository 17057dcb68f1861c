"""Reads an estimator's `groups` and `include`. Positions count from 0, as in scikit-learn."""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import is_number, shown
from subsetreg.design.positions import as_mask


def _is_several(given: Any) -> bool:
    return np.iterable(given) and not isinstance(given, str)


def marked(given: Any, names: list[str], argument: str) -> np.ndarray:
    """Mark the features given by name, by position or by a mask."""
    if given is None:
        return np.zeros(len(names), bool)
    items = list(given) if _is_several(given) else [given]
    if not any(map(is_number, items)):
        return as_mask(given, names, argument)
    for item in filter(is_number, items):
        if item not in range(len(names)):
            raise ValueError(
                f"{argument} contains {shown(item)}, but features are numbered from 0, as in "
                f"scikit-learn. Use 0 to {len(names) - 1}, or names such as {names[0]!r}."
            )
    return as_mask([item + 1 if is_number(item) else item for item in items], names, argument)


def _from_lists(groups: list[Any], names: list[str]) -> np.ndarray:
    leaders = np.arange(len(names))
    taken = np.zeros(len(names), bool)
    for group in groups:
        members = marked(group, names, "groups")
        if (members & taken).any():
            name = names[(members & taken).argmax()]
            raise ValueError(f"groups has {name!r} in two groups. Merge them, or keep it in one.")
        leaders[members] = members.argmax()
        taken |= members
    return pd.factorize(leaders)[0]


def _from_labels(labels: Any, names: list[str]) -> np.ndarray:
    if isinstance(labels, pd.Series) and sorted(map(str, labels.index)) == sorted(names):
        labels = labels.rename(index=str)[names]
    codes = pd.factorize(np.array(list(labels), object))[0]
    if len(codes) != len(names) or (codes < 0).any():
        raise ValueError(
            f"groups is {shown(list(labels))}, which is not a label for each of the {len(names)} "
            f"features. Give one for each, or a list of lists, such as {[names[:2]]}."
        )
    return codes


def read_groups(groups: Any, names: list[str]) -> np.ndarray:
    """Give each feature's candidate. Candidates are numbered in order of their first features."""
    if groups is None:
        return np.arange(len(names))
    if isinstance(groups, Mapping):
        return _from_lists(list(groups.values()), names)
    if not _is_several(groups):
        raise TypeError(
            f"groups must be a list of lists, such as {[names[:2]]}, or a label for each feature, "
            f"but is {shown(groups)}."
        )
    if not isinstance(groups, Sized):
        groups = list(groups)
    if len(groups) and not any(map(_is_several, groups)):
        return _from_labels(groups, names)
    return _from_lists(list(groups), names)
