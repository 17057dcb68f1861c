"""Chooses the engine for a space, and reads what that finds."""

from dataclasses import replace

from subsetreg.parallel import Control
from subsetreg.search.nested.engine import Nested
from subsetreg.search.problem import Found
from subsetreg.search.regression import Infeasible, RegressionEngine
from subsetreg.search.squares.engine import LeastSquares
from subsetreg.search.terms.engine import TermSearch
from subsetreg.search.wide.engine import Wide
from subsetreg.search.working.engine import WorkingSet
from subsetreg.spaces.goals import Subsets
from subsetreg.spaces.space import Space

ENGINES: list[type[RegressionEngine]] = [Wide, LeastSquares, WorkingSet, TermSearch, Nested]


def engine_for(
    space: Space, nbest: int, control: Control, is_local: bool = False
) -> RegressionEngine:
    """Make the first engine that accepts a space."""
    problem = replace(space.problem(nbest, control), is_local=is_local)
    try:
        return next(kind for kind in ENGINES if kind.accepts(problem))(problem)
    except Infeasible:
        raise space.nothing_to_search() from None


def subsets_of(space: Space, engine: RegressionEngine, found: Found) -> Subsets:
    masks, cells, losses = found
    deviances = losses * engine.unit + space.model.least_deviance
    return Subsets(engine.candidates(masks), engine.ranks[cells], deviances)
