"""How a factor's levels become columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subsetreg.arguments import choice
from subsetreg.cautions import listed
from subsetreg.design.values import Factor, level_name
from subsetreg.storage import Stored

_NAMES = ["contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.SAS"]
MOST_POLYNOMIAL = 95  # As in R: beyond it, the polynomials are lost to rounding.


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


def coding_for(factor: Factor, name: str, contrast: Any = None) -> Coding:
    """Choose contrasts: those asked for, else polynomial if ordered, else treatment."""
    levels = factor.levels
    count = len(factor.levels)
    if count < 2:
        raise ValueError(
            f"Column {name!r} has only the level {listed(levels)} in the rows used, and a factor "
            "needs two. Leave it out."
        )
    if contrast is None:
        default = "contr.poly" if factor.kind == "ordered" else "contr.treatment"
        contrast = default if factor.contrast is None else factor.contrast
    base = 0
    if isinstance(contrast, tuple) and isinstance(contrast[0], str):
        contrast, reference = contrast
        if reference is not None and level_name(reference) not in levels:
            raise ValueError(f"{reference!r} is not a level of {name}, which has {listed(levels)}.")
        base = 0 if reference is None else levels.index(level_name(reference))
    if not isinstance(contrast, str):
        return _from_matrix(contrast, levels, name)
    contrast = choice(contrast, f"contrasts for {name!r}", _NAMES)
    if contrast in ("contr.treatment", "contr.SAS"):
        base = count - 1 if contrast == "contr.SAS" else base
        return Coding(levels, levels[:base] + levels[base + 1 :], None, base)
    if contrast == "contr.poly" and count > MOST_POLYNOMIAL:
        raise ValueError(
            f"Column {name!r} is ordered with {count} levels, and polynomial contrasts allow "
            f"{MOST_POLYNOMIAL}. Make it unordered or numeric."
        )

    from formulaic.transforms import contrasts

    kinds = {"sum": contrasts.SumContrasts, "helmert": contrasts.HelmertContrasts}
    table = kinds.get(contrast[6:], contrasts.PolyContrasts)().get_coding_matrix(levels)
    return _from_matrix(table if contrast == "contr.poly" else np.asarray(table), levels, name)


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
