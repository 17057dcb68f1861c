"""Searches a space with the first engine that accepts it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from subsetreg.arguments import real_number, shown
from subsetreg.criteria import PENALTIES, Penalty, too_few_for_aicc
from subsetreg.models.base import NoModel
from subsetreg.models.linear import LinearModel, RidgeModel
from subsetreg.models.weights import warn_of_missing_trials, warn_of_sampling_weights
from subsetreg.parallel import Control
from subsetreg.search.driver import improve, solve, solve_heuristically
from subsetreg.search.engine import Infeasible, RegressionEngine
from subsetreg.search.generic import GenericEngine
from subsetreg.search.ols.engine import OlsEngine
from subsetreg.search.pool import MOST_KEPT, LossObjective, Objective, Pool, Ranking, too_many
from subsetreg.search.stepwise import stepwise
from subsetreg.search.terms.engine import TermEngine
from subsetreg.search.wide.engine import WideEngine
from subsetreg.search.working_set import WorkingSetEngine
from subsetreg.spaces.diagnostics import (
    first_intractable_size,
    reporter_for,
    warn_of_cap,
    warn_of_dependence,
    warn_of_dispersion,
    warn_of_fits,
    warn_of_no_proof,
)
from subsetreg.spaces.space import (
    EXACT,
    LOCAL,
    Answer,
    CostObjective,
    FunctionObjective,
    Goal,
    InformationObjective,
    Space,
    Subsets,
    subsets_of,
)

ENGINES: list[type[RegressionEngine]] = [
    WideEngine,
    OlsEngine,
    WorkingSetEngine,
    TermEngine,
    GenericEngine,
]

CURES = "narrow the sizes, or settle some candidates with include= and exclude="
LOCAL_CURES = f'use method="local", which proves nothing, or {CURES}'


def engine_for(
    space: Space, nbest: int, control: Control, is_local: bool = False
) -> RegressionEngine:
    """Make the first engine that accepts a space."""
    problem = replace(space.problem(nbest, control), is_local=is_local)
    try:
        return next(kind for kind in ENGINES if kind.accepts(problem))(problem)
    except Infeasible:
        raise space.nothing_to_search() from None


def _ranking(space: Space, engine: RegressionEngine, goal: Goal) -> Ranking:
    sizes = engine.counts
    forced = goal.with_forced & (sizes == space.include.sum())
    wanted = (((sizes >= space.nmin) & (sizes <= space.nmax)) | forced) & engine.possible
    objective: Objective = LossObjective()
    if goal.penalty is not None and goal.penalty.function is not None:
        objective = FunctionObjective(goal.penalty.function, sizes, engine.unit, engine.min_loss)
    elif goal.penalty is not None:
        penalties = space.penalties(goal.penalty, engine.ranks)
        if goal.size_costs is not None:
            penalties = penalties + goal.size_costs.take(sizes, mode="clip")
        objective = InformationObjective(space.model, penalties, engine.unit)
        if wanted.any() and np.isinf(penalties[wanted]).all():
            raise NoModel(too_few_for_aicc(space.model.sample_size))
        wanted &= penalties < np.inf
    elif goal.rank_costs is not None:
        costs = goal.rank_costs.take(engine.ranks, mode="clip")
        objective = CostObjective(space.model, costs, engine.unit)
        wanted &= costs < np.inf
    if not wanted.any():
        raise space.nothing_to_search()
    group = np.where(wanted, sizes if goal.by_size else 0, -1)
    ranking = Ranking(group, goal.nbest, objective, goal.delta)
    if np.any(goal.tolerance):
        least = space.model.deviance(space.columns(~space.exclude)) / engine.unit
        smallest = np.flatnonzero(wanted)[:1]
        ranking.base = objective.score(smallest, np.array([max(least, engine.min_loss)]))[0]
        ranking.tolerance = np.resize(goal.tolerance, group.max() + 1)
    return ranking


def _check(space: Space, goal: Goal, method: str) -> None:
    kept = goal.nbest * (space.nmax - space.nmin + 1 if goal.by_size else 1)
    if kept > MOST_KEPT and goal.delta == np.inf:
        raise too_many(kept)
    if method == LOCAL and np.any(goal.tolerance):
        raise ValueError(
            'tolerance loosens a proof, and method="local" gives none. Leave out one of them.'
        )


def _search_greedily(space: Space, goals: Sequence[Goal], method: str, nested: bool) -> Answer:
    """Rank the subsets that a stepwise search of single columns meets."""
    engine = OlsEngine(space.problem(0, Control()))
    met = stepwise(engine, method, max(goal.nbest for goal in goals), nested)
    pool = Pool(engine, [_ranking(space, engine, goal) for goal in goals], met)
    subsets = [subsets_of(space, engine, found) for found in pool.incumbents.solutions]
    return Answer(subsets, False, None, method, nested)


def search(
    space: Space,
    goals: Sequence[Goal],
    control: Control,
    method: str = EXACT,
    *,
    nested: bool = False,
    cures: str = CURES,
) -> Answer:
    """Search once for all the goals. `cures` would make that shorter.

    Any `method` but EXACT and LOCAL is greedy, and reports only its path if `nested`.
    """
    if method not in (EXACT, LOCAL):
        return _search_greedily(space, goals, method, nested)
    for goal in goals:
        _check(space, goal, method)
    drive = improve if method == LOCAL else solve
    if method == EXACT and (size := first_intractable_size(space, control)) is not None:
        warn_of_no_proof(space, size, control.timelimit is not None)
        drive = solve_heuristically if control.timelimit is None else solve
    engine = engine_for(space, max(goal.nbest for goal in goals), control, drive is not solve)
    rankings = [_ranking(space, engine, goal) for goal in goals]
    reporter = reporter_for(space, engine, goals[0].penalty, cures)
    outcome = drive(engine, rankings, control, reporter)
    kept = [len(found.losses) for found in outcome.solutions]
    if max(kept) > MOST_KEPT:
        raise too_many(max(kept))
    if not all(kept):
        if outcome.stopped is None and drive is solve:
            raise space.nothing_to_search()
        raise NoModel(
            "The search ended before it found a model that keeps to the constraints and has "
            "no redundant term. Search exactly, with more time, or relax the constraints."
        )
    if outcome.stopped is not None:
        reporter.warn_of_stop(outcome.stopped, outcome.gap, outcome.needed, outcome.rushed)
        control = Control(1e-9)
    rescore = [engine.rescore(found, control) for found in outcome.solutions]
    converged = all(part.converged for part in rescore)
    return Answer(
        subsets=[
            subsets_of(space, engine, found._replace(losses=part.losses))
            for found, part in zip(outcome.solutions, rescore, strict=True)
        ],
        optimal=outcome.optimal and converged,
        gap=outcome.gap if converged or method == LOCAL else np.inf,
        method=method,
        stopped=outcome.stopped,
        sound=rescore[0].sound,
    )


def search_and_warn(
    space: Space,
    goals: Sequence[Goal],
    control: Control,
    method: str = EXACT,
    *,
    nested: bool = False,
    cures: str = LOCAL_CURES,
) -> Answer:
    """Search for a user, who is told of dependent columns and of doubtful fits."""
    warn_of_dependence(space, method == LOCAL)
    warn_of_sampling_weights(space.model)
    warn_of_missing_trials(space.model)
    answer = search(space, goals, control, method, nested=nested, cures=cures)
    warn_of_fits(space, answer, control)
    warn_of_dispersion(space, answer.subsets[0])
    warn_of_cap(space, answer.subsets[0])
    return answer


def _winner_goals(space: Space) -> list[Goal]:
    """Ask for each named criterion's winner, if it need not have the lowest deviance of its size."""
    widths = np.bincount(space.candidate_of + 1, minlength=len(space.names) + 1)[1:]
    if widths[~space.include & ~space.exclude].max(initial=0) <= 1:
        return []
    # AICc is finite only for few enough columns. A subset of the least size has at most these.
    chosen = np.sort(widths[~space.exclude])[::-1][: space.nmin]
    rank = np.array([space.has_intercept + chosen.sum()])
    penalties = map(Penalty, PENALTIES)
    try:
        return [Goal(1, False, one) for one in penalties if space.penalties(one, rank) < np.inf]
    except NoModel:  # A quasi family has no criterion without a dispersion.
        return []


def search_with_winners(
    space: Space, goals: Sequence[Goal], control: Control, method: str = EXACT, **options: Any
) -> Answer:
    """Search by size for a user, and keep beside those subsets any that a criterion prefers."""
    further = _winner_goals(space)
    answer = search_and_warn(space, [*goals, *further], control, method, **options)
    known = {mask.tobytes() for mask in answer.subsets[0].masks}
    winners = {
        found.masks.tobytes(): found
        for found in answer.subsets[len(goals) :]
        if found.masks.tobytes() not in known
    }
    return answer._replace(
        subsets=answer.subsets[: len(goals)],
        winners=Subsets.joined(list(winners.values())) if winners else None,
    )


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
    """Return a space this ridge in place of its own, where 0 is none.

    With `spare_row`, sizes stop short of the number of rows, as they do with no ridge.
    """
    plain = space.model.plain if isinstance(space.model, RidgeModel) else space.model
    if not ridge:
        return space if plain is space.model else replace(space, model=plain)
    assert isinstance(plain, LinearModel)
    nmax = max(space.nmin, min(space.nmax, plain.nobs - 1)) if spare_row else space.nmax
    return replace(space, model=RidgeModel(plain, ridge, space.has_intercept), nmax=nmax)
