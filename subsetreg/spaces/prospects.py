"""Tells, before a search starts, whether it can ever prove its answer."""

import math
from dataclasses import replace

import numpy as np

from subsetreg.exceptions import SearchWarning, warn
from subsetreg.parallel import Control
from subsetreg.search.wide.engine import Wide, rows_of
from subsetreg.spaces.space import Space

HOPELESS = 10**13  # So many subsets take hours to try.


def _fits_perfectly(space: Space, size: int, control: Control) -> bool:
    """Tell whether a local search meets a perfect fit, with which larger subsets can only tie."""
    engine = Wide(replace(space.narrowed(size).problem(1, control), is_local=True))
    steps = engine.seeds(np.zeros(len(engine.sizes), bool))
    return any((step.found.losses <= engine.floor).any() for step in steps if step.found)


def first_hopeless_size(space: Space, control: Control) -> int | None:
    """Give the least size of a linear search that only trying too many subsets could prove.

    Without a ridge, columns as many as the rows fit any response, so no bound rules out a subset
    until it has settled all the others.
    """
    if not space.model.is_linear or space.model.ridge or len(space.owner) <= space.model.nobs:
        return None
    raw = rows_of(space.problem(1, control))
    surplus = len(space.allowed_columns) - space.model.nobs
    if raw is None or surplus <= 0:
        return None
    forced = int(space.include.sum())
    room = space.most_coefficients - len(space.owned(space.include))
    added = range(space.nmin - forced, min(space.nmax - forced, room, surplus) + 1)
    size = next((forced + k for k in added if math.comb(surplus, k) > HOPELESS), None)
    if size is None or space.redundant_forced().any():
        return None
    return None if _fits_perfectly(space, size, control) else size


def warn_of_no_proof(space: Space, size: int, is_timed: bool) -> None:
    """Say that sizes from one on cannot be proven, and what can be done."""
    sequel = (
        "The search will use its timelimit to improve the subsets."
        if is_timed
        else "The result is that of a local search."
    )
    lower = f" Or keep nmax below {size}." if size > space.nmin else ""
    warn(
        f"With {len(space.allowed_columns):,} columns and only {space.model.nobs:,} rows, no subset "
        f"of size {size} or more can be proven best: that would take trying each. {sequel} For a "
        'proof, give lmSubsets a ridge, such as ridge=0.1. To ask for none, pass method="local".'
        f"{lower}",
        SearchWarning,
    )
