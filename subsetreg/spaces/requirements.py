"""Reads terms as a formula would write them, and which of them need which."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from subsetreg.arguments import shown
from subsetreg.design.parser import parse
from subsetreg.design.positions import as_positions
from subsetreg.design.terms import expand


def read_terms(given: Any, names: list[str], argument: str) -> np.ndarray:
    """Find terms by label, number or mask, or as a formula such as "~ a + I(b ** 2)" has them."""
    if isinstance(given, list | tuple) and given and all(isinstance(one, str) for one in given):
        return np.concatenate([read_terms(one, names, argument) for one in given])
    try:
        return as_positions(given, names, argument)
    except ValueError:
        if isinstance(given, str):
            with suppress(ValueError):
                read = expand(parse(f"~ {given.strip().removeprefix('~')}"), [])
                labels = [":".join(str(read.variables[v]) for v in term) for term in read.terms]
                if labels:
                    return as_positions(labels, names, argument)
        raise


def read_requires(requires: Any, names: list[str]) -> np.ndarray:
    """List the pairs of a term and one that it needs."""
    if requires is not None and not isinstance(requires, Mapping):
        raise TypeError(f"requires must be a dict such as {{'I(x^2)': 'x'}}: {shown(requires)}.")
    pairs = [
        (term, other)
        for key, needed in (requires or {}).items()
        for term in read_terms(key, names, "requires")
        for other in read_terms(needed, names, "requires")
    ]
    return np.array(pairs, np.int64).reshape(-1, 2)
