"""How a factor's levels become columns."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsetreg.arguments import choice
from subsetreg.design.variables import Factor, level_name
from subsetreg.exceptions import listed
from subsetreg.storage import Stored

_NAMES = ["contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.SAS"]
# Such as contr.treatment(12): R's contrasts for a number of levels, whose columns are numbered.
_NUMBERED = re.compile(r"(contr\.\w+)\((\d+)\)")
MOST_POLYNOMIAL = 95  # As in R.


@dataclass
class Coding(Stored):
    """A factor's levels and contrasts. Without a matrix, each level but `base` has a dummy."""

    levels: list[str]
    suffixes: list[str]
    matrix: np.ndarray | None = None
    base: int = 0

    def labels(self, contrasted: bool) -> list[str]:
        return self.suffixes if contrasted else self.levels

    def column(self, codes: np.ndarray, contrasted: bool, j: int) -> np.ndarray:
        """Give column j for these codes, with NaN where they are missing."""
        values = np.zeros(len(self.levels) + 1)
        if contrasted and self.matrix is not None:
            values[:-1] = self.matrix[:, j]
        else:
            values[j + (contrasted and j >= self.base)] = 1
        values[-1] = np.nan
        return values[codes]


def carried_by(column: Any, name: str) -> str | None:
    """Give the contrasts that an ordered column has from its frame's `attrs["contrasts"]`."""
    carried = getattr(column, "attrs", {}).get("contrasts")
    contrast = carried.get(name) if isinstance(carried, Mapping) else None
    return contrast if isinstance(contrast, str) else None


def coding_for(factor: Factor, name: str, contrast: Any = None) -> Coding:
    """Choose contrasts: those asked for, else polynomial if ordered, else treatment."""
    levels = factor.levels
    count = len(levels)
    if count < 2:
        raise ValueError(
            f"Column {name!r} has only the level {listed(levels)} in the rows used, and a factor "
            "needs two. Leave it out."
        )
    own = contrast is None
    if own:
        default = "contr.poly" if factor.kind == "ordered" else "contr.treatment"
        contrast = default if factor.contrast is None else factor.contrast
    base = 0
    if isinstance(contrast, tuple) and isinstance(contrast[0], str):
        contrast, reference = contrast
        if reference is not None and level_name(reference) not in levels:
            raise ValueError(f"{reference!r} is not a level of {name}, which has {listed(levels)}.")
        base = 0 if reference is None else levels.index(level_name(reference))
    if not isinstance(contrast, str):
        coding = _from_matrix(contrast, levels, name)
        return _completed(coding, name) if own or np.ndim(contrast) == 1 else coding
    suffixes = levels
    if numbered := _NUMBERED.fullmatch(contrast):
        contrast = numbered[1]
        if int(numbered[2]) == count:  # With a level dropped, numbers would mislead.
            suffixes = [str(j + 1) for j in range(count)]
    contrast = choice(contrast, f"contrasts for {name!r}", _NAMES)
    if contrast in ("contr.treatment", "contr.SAS"):
        base = count - 1 if contrast == "contr.SAS" else base
        return Coding(levels, suffixes[:base] + suffixes[base + 1 :], None, base)
    if contrast == "contr.poly" and count > MOST_POLYNOMIAL:
        raise ValueError(
            f"Column {name!r} is ordered with {count} levels, and polynomial contrasts allow "
            f"{MOST_POLYNOMIAL}. Make it unordered or numeric."
        )
    if contrast == "contr.poly":
        degrees = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))]
        return Coding(levels, degrees[: count - 1], _polynomials(count))

    from formulaic.transforms import contrasts

    kind = contrasts.SumContrasts if contrast == "contr.sum" else contrasts.HelmertContrasts
    return _from_matrix(np.asarray(kind().get_coding_matrix(levels)), levels, name)


def _polynomials(count: int) -> np.ndarray:
    """Give the orthonormal polynomials of degree 1 to count - 1 at equally spaced points.

    Each is x times the last, less its parts along all earlier ones. Powers of x, and the
    three-term recurrence, lose orthogonality from a few dozen points on.
    """
    x = np.arange(count) - (count - 1) / 2
    basis = np.empty((count, count))
    basis[:, 0] = 1 / np.sqrt(count)
    for degree in range(1, count):
        earlier = basis[:, :degree]
        column = x * basis[:, degree - 1]
        for _ in range(2):  # The second pass removes what rounding left.
            column -= earlier @ (earlier.T @ column)
        column = (column + (-1) ** degree * column[::-1]) / 2  # Exactly even or odd.
        basis[:, degree] = column / np.linalg.norm(column)
    return basis[:, 1:]


def _completed(coding: Coding, name: str) -> Coding:
    """Give contrasts one column fewer than levels, adding orthonormal ones as R's C() does."""
    assert coding.matrix is not None
    count = len(coding.levels)
    matrix = coding.matrix[:, : count - 1]
    known = np.column_stack([np.ones(count), matrix])
    if known.shape[1] < count:
        if np.linalg.matrix_rank(known) < known.shape[1]:
            raise ValueError(
                f"contrasts for {name!r} are constant, or depend on each other. Drop such columns."
            )
        rest = np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]
        matrix = np.column_stack([matrix, rest])
    return Coding(coding.levels, [str(j) for j in range(1, count)], matrix)


def _from_matrix(given: Any, levels: list[str], name: str) -> Coding:
    try:
        matrix = np.array(given, float).reshape(len(given), -1)
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if len(matrix) != len(levels) or not matrix.size or not np.isfinite(matrix).all():
        raise ValueError(
            f"contrasts for {name!r} must be one of {listed(_NAMES)}, or a matrix with a row for "
            f"each of its {len(levels)} levels, but is {given!r:.60}."
        )
    columns = getattr(given, "columns", range(1, matrix.shape[1] + 1))
    return Coding(levels, [str(column) for column in columns], matrix)
