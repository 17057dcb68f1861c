"""Reads a ridge, and puts it on a space of least-squares models."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsetreg.arguments import real_number, shown
from subsetreg.models.linear import LinearModel
from subsetreg.models.ridge import RidgeModel
from subsetreg.spaces.space import Space


def _is_several(given: Any) -> bool:
    return np.iterable(given) and not isinstance(given, str)


def read_ridge(given: Any, chooser: str = "cross_validate(result, ridge=[...])") -> float:
    """Check one ridge. `chooser` is what takes several."""
    if _is_several(given):
        raise TypeError(
            f"ridge must be one number, but is {shown(given)}. To choose among several, use "
            f"{chooser}."
        )
    return real_number(given, "ridge")


def read_ridges(given: Any) -> list[float]:
    """Check one ridge or several, and sort them."""
    ridges = {real_number(one, "ridge") for one in (given if _is_several(given) else [given])}
    if not ridges:
        raise ValueError("ridge is empty. Give some numbers, such as ridge=[0, 0.01, 0.1, 1].")
    return sorted(ridges)


def with_ridge(space: Space, ridge: float, *, spare_row: bool) -> Space:
    """Give a space this ridge in place of its own, where 0 is none.

    With `spare_row`, sizes stop short of the number of rows, as they do with no ridge.
    """
    plain = space.model.plain if isinstance(space.model, RidgeModel) else space.model
    if not ridge:
        return space if plain is space.model else replace(space, model=plain)
    assert isinstance(plain, LinearModel)
    nmax = max(space.nmin, min(space.nmax, plain.nobs - 1)) if spare_row else space.nmax
    return replace(space, model=RidgeModel(plain, ridge, space.has_intercept), nmax=nmax)
