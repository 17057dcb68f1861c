"""Puts the search of a space in its user's words: the best criterion so far, and why it is slow."""

import numpy as np

from subsetreg.criteria import Penalty
from subsetreg.search.pool import Leaders
from subsetreg.search.problem import join
from subsetreg.search.regression import RegressionEngine
from subsetreg.search.reporting import Narrator
from subsetreg.spaces.engines import subsets_of
from subsetreg.spaces.space import Space

MANY_LEVELS = 20
MANY_CANDIDATES = 40


def _large_factors(space: Space) -> list[str]:
    blueprint = space.model.design.blueprint
    terms = np.unique(blueprint.assign[space.allowed_columns])
    used = {variable for term in terms[terms >= 0] for variable in blueprint.terms[term]}
    levels = {
        blueprint.names[variable]: len(coding.levels)
        for variable, coding in blueprint.codings.items()
        if variable in used and len(coding.levels) >= MANY_LEVELS
    }
    apart = space.names == space.model.design.labels
    note = ", whose columns compete one by one (glmSelect keeps a factor whole)" if apart else ""
    largest = sorted(levels, key=levels.__getitem__, reverse=True)[:3]
    return [f"{name!r} has {levels[name]} levels{note}" for name in largest]


def causes(space: Space) -> list[str]:
    """Name what is likely to make a search of this space long."""
    model = space.model
    found = _large_factors(space)
    columns = len(space.allowed_columns)
    if columns >= model.nobs and model.ridge:
        found.append(
            f"with {columns} columns and {model.nobs} rows only the ridge rules subsets out, and "
            f"one above {model.ridge:g} would rule out more"
        )
    elif columns >= model.nobs:
        found.append(
            f"{columns} columns can fit all {model.nobs} rows, so few subsets are ruled out"
        )
    if model.weak_bounds:
        found.append(model.weak_bounds)
    free = np.count_nonzero(~space.include & ~space.exclude)
    if free >= MANY_CANDIDATES:
        found.append(f"there are {free} candidates")
    return found


def narrator(
    space: Space, engine: RegressionEngine, penalty: Penalty | None, cures: str
) -> Narrator:
    """Make the narrator of a search by a penalty. A search by size reports its best BIC.

    With a ridge it reports its lowest loss.
    """
    shown = penalty or Penalty("BIC")

    def best(leaders: Leaders) -> str:
        subsets = subsets_of(space, engine, join(leaders.places))
        if space.model.ridge:
            return f"best loss {subsets.deviances.min(initial=np.inf):.6g}"
        with np.errstate(divide="ignore"):
            values = space.criterion(shown, subsets)
        return f"best {space.model.criterion_name(shown.label)} {values.min(initial=np.inf):.6g}"

    return Narrator(best, cures, lambda: causes(space))
