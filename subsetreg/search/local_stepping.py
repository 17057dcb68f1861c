"""Stepwise selection: the best move of one term, again and again, judged by exact fits.

The quadratic says which moves are worth a fit. It can be far out where a term separates some rows,
so these steps find gains that a walk on it never sees.
"""

import numpy as np

from subsetreg.search.local import Steps, Survey
from subsetreg.search.local_target import Target
from subsetreg.search.local_terrain import Point
from subsetreg.search.pool import Contest

MISTRUST = 4.0  # A move is fitted if it would win were the quadratic out by this factor.
TIE = 1e-9  # Values closer than this are equal.


def _best_move(survey: Survey, point: Point, target: Target, lo: int, hi: int) -> Steps:
    """Give the best subset that one term's move reaches: first by the limits, then by value."""
    scout = survey.scout
    exact = scout.terrain.exact
    tableau = survey.centre(point, target, stiffness=0.0, afresh=False)
    tableau.lo = lo
    tableau.hi = hi
    yield from survey.walk(1, np.empty(0, np.int64), 0.0)
    legal = np.flatnonzero((tableau.moved == 1) & (tableau.values < np.inf))
    if not len(legal):
        return point
    legal = legal[tableau.breaches[legal] == tableau.breaches[legal].min()]
    losses = tableau.losses[legal].clip(target.tolls.floor)
    values = tableau.values[legal]
    slope = target.slope(point)
    change = losses - tableau.swept[-1, len(tableau.swept) - 1]
    doubt = np.abs(change) * np.where(change < 0, MISTRUST - 1, 1 - 1 / MISTRUST)
    hopes = values if exact else values - doubt * slope + 1e-3 * target.price(point)

    best = point
    lowest = np.inf
    for at in np.argsort(values, kind="stable")[: 1 if exact else None]:
        if hopes[at] >= lowest:
            continue
        chosen = tableau.chosen ^ (np.arange(len(tableau.chosen)) == legal[at])
        if exact and losses[at] > target.highest_limit(int(chosen.sum())):
            tried = Point(survey.widened(chosen), losses[at], tableau.ranks[legal[at]], None, None)
        else:
            tried = survey.fit(chosen, losses[at] + (lowest - values[at]) / slope)
        if (value := target.value(tried)) < lowest:
            best, lowest = tried, value
        if scout.is_due:
            yield scout.step()
    yield scout.step()
    return best


def step_from(survey: Survey, point: Point, contest: Contest, size: int | None) -> Steps:
    """Make the best move for as long as that helps or, if a size is given, until it is reached."""
    scout = survey.scout
    terrain = scout.terrain
    for _ in range(4 * len(point.mask)):
        target = scout.target(contest)
        lo, hi = (target.tolls.least, target.tolls.largest) if size is None else (size, size)
        within = lo <= point.mask.sum() <= hi and point.rank + terrain.base <= terrain.most
        allowed = within and terrain.rules.allow(point.mask)
        if point.loss == np.inf or (allowed and size is not None):
            break
        following = yield from _best_move(survey, point, target, lo, hi)
        simpler = following.mask.sum() < point.mask.sum()
        gain = target.value(point) - target.value(following)
        if following is point or (allowed and gain < (-TIE if simpler else TIE)):
            break
        point = following
    return point
