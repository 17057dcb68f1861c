"""One walk on the quadratic, after which the best subsets that it met are fitted."""

import numpy as np

from subsetreg.search.local import Steps, Survey
from subsetreg.search.local_target import Target
from subsetreg.search.local_terrain import Point
from subsetreg.search.tabu import Tableau

CHECKED = 4  # Subsets fitted after a walk on a stand-in, besides those that promise a place.
# Rows that are fitted almost perfectly have no curvature, so the quadratic thinks that their terms
# can go for nothing. Each walk draws a least weight for them, as a share of the mean.
STIFFNESS = [1e-3, 1e-2, 1e-1]


def _shake(tableau: Tableau, rng: np.random.Generator) -> None:
    """Drop a random part of the chosen terms, with those that need them, and bar it a while."""
    share = rng.choice([0.1, 0.25, 0.5, 1.0])
    gone = tableau.chosen & tableau.movable & (rng.random(len(tableau.chosen)) < share)
    needs = tableau.rules.needs
    gone[needs[gone[needs[:, 1]], 0]] = True
    tableau.chosen[gone] = False
    tableau.free_at[gone] = rng.integers(0, 2 * gone.sum() + 3, gone.sum())


def wander(survey: Survey, point: Point, target: Target, size: int | None, shaken: bool) -> Steps:
    """Walk from a subset, about one size or any. Give the best new subset that was fitted."""
    scout = survey.scout
    rng = scout.rng
    exact = scout.terrain.exact
    if point.loss == np.inf:
        return point
    tableau = survey.centre(point, target, rng.choice(STIFFNESS), afresh=True)
    tableau.lo = target.tolls.least if size is None else size
    tableau.hi = target.tolls.largest if size is None else size
    if shaken:
        _shake(tableau, rng)
    count = int(tableau.movable.sum())
    moves = 20 + count * (10 if exact and shaken and size is None else 2)
    longest_tenure = rng.integers(2, max(4, min(count // 3, 20)))
    shortlist = yield from survey.walk(
        room=2 * CHECKED + min(2 * (target.nbest - 1), 200),
        tenures=rng.integers(1, longest_tenure + 1, moves),
        fine=target.price(point) * rng.uniform(0.2, 1.5),
        beside=int(rng.integers(2)) if shaken else 1,
    )

    best = point
    lowest = np.inf
    for place, at in enumerate(np.argsort(shortlist.values, kind="stable")):
        chosen = shortlist.masks[at]
        limit = target.highest_limit(int(chosen.sum()))
        wanted = shortlist.losses[at] <= limit or (place < CHECKED and not exact)
        if wanted and shortlist.values[at] < np.inf:
            tried = survey.fit(chosen, limit)
            if (value := target.value(tried)) < lowest:
                best, lowest = tried, value
        if scout.is_due:
            yield scout.step()
    yield scout.step()
    return best
