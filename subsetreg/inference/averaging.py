"""Model averaging over the models near the best, or over them all."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from subsetreg.arguments import is_number, real_number
from subsetreg.criteria import Penalty
from subsetreg.display.text import records_call
from subsetreg.exceptions import SearchWarning, collected, warn
from subsetreg.generalized.dredge import Dredge
from subsetreg.generalized.model_sel import ModelSelection, read_fits
from subsetreg.inference.all_models import CHAINS, fitted_whole, linear_whole
from subsetreg.inference.averaged import Average
from subsetreg.inference.coverage import coverage_of
from subsetreg.inference.listed_average import ListedAverage
from subsetreg.inference.resampling import RepeatableSearch
from subsetreg.inference.weights import UNIFORM, Population, least_squares, read_prior
from subsetreg.parallel import Control, serial_algebra
from subsetreg.random.stream import as_stream, seeds
from subsetreg.results.standardising import read_beta
from subsetreg.search.pool import MOST_KEPT
from subsetreg.spaces.solve import search
from subsetreg.spaces.space import EXACT, LOCAL, Answer, Goal
from subsetreg.storage import Callback

LOW_COVERAGE = 0.9
EVERYTHING = 1e300  # a delta
MOST_LISTED = 1000  # of the models that are summed
MOST_FITTED = 10_000  # If no more models than these have weight, they are listed and not sampled.
NEGLIGIBLE = 1e-8  # a share of the weight


def _is_listable(population: Population) -> bool:
    if population.most <= MOST_KEPT:
        return True
    return population.every_subset(4 * MOST_KEPT // len(population.space.names)) is not None


def _best(
    repeatable: RepeatableSearch, population: Population, count: int, delta: float, control: Control
) -> Answer:
    """Search for up to `count` models within `delta` of the best, with the prior counted."""
    penalty = repeatable.criterion
    costs = population.prior_costs
    if (function := penalty.function) is not None and population.prior != UNIFORM:
        with_prior = Callback(lambda size, rss: function(size, rss) + costs[size], function.name)
        penalty = Penalty("function", function=with_prior)
    goal = Goal(count, False, penalty, delta, with_forced=population.with_forced, size_costs=costs)
    method = LOCAL if repeatable.method == LOCAL else EXACT
    return search(repeatable.space, [goal], control, method, cures="lower delta")


def _with_coverage(
    repeatable: RepeatableSearch, answer: Answer, population: Population, control: Control
) -> Average:
    averaged = Average(repeatable, answer, population)
    listing = population.listing(answer.subsets[0])
    averaged._coverage, is_exact = coverage_of(population, listing, control)
    averaged._is_estimated = not is_exact
    return averaged


def _average_excerpt(
    table: Dredge,
    repeatable: RepeatableSearch,
    population: Population,
    delta: float,
    control: Control,
) -> Average:
    """Average the models that the user picked from a table, and no others."""
    scores = population.listing(table._subsets).scores
    order = np.argsort(scores, kind="stable")
    subsets = table._subsets.take(order[scores[order] <= scores.min() + delta])
    return _with_coverage(
        repeatable, Answer([subsets], table.optimal, table.gap), population, control
    )


def _average_fits(result: Any, delta: Any, penalty: Any, prior: Any, beta: Any) -> ListedAverage:
    if read_prior(prior) != UNIFORM:
        raise ValueError(f"prior is {prior!r}, but a list of fits has no candidates. Leave it out.")
    table = result
    if not isinstance(result, ModelSelection):
        table = ModelSelection(
            read_fits(result), "AICc" if penalty is None else penalty, None, beta
        )
    elif penalty is not None:
        fits = dict(zip(result._keys, result._submodels, strict=True))
        table = ModelSelection(fits, penalty, None, result._beta)
    beta = table._beta if beta is None else read_beta(beta, table._fits[0][0])
    return ListedAverage(table.subset(delta=delta), beta)


def _average_listed(
    repeatable: RepeatableSearch, population: Population, delta: float, control: Control
) -> Average:
    answer = _best(repeatable, population, 2 * MOST_KEPT, delta, control)
    if delta == EVERYTHING and answer.optimal:
        return Average(repeatable, answer, population)
    averaged = _with_coverage(repeatable, answer, population, control)
    coverage = averaged.coverage
    if math.isnan(coverage):
        warn(
            f"The share of all models' weight that the {len(averaged._masks):,} averaged have (their "
            "coverage) cannot be estimated here. If it is small, importances lean towards the best "
            "model: see whether a larger delta changes them.",
            SearchWarning,
        )
    if coverage < LOW_COVERAGE:
        cure = "Use delta=np.inf to average over all models."
        if delta == EVERYTHING:
            cure = "Search exactly, and without a time limit, to average over all models."
        warn(
            f"The models averaged ({len(averaged._masks):,}) have {'about ' * averaged._is_estimated}"
            f"{coverage:.0%} of all models' weight (their coverage), so importances lean towards "
            f"the best model. {cure}",
            SearchWarning,
        )
    return averaged


def _average_all(
    repeatable: RepeatableSearch, population: Population, control: Control, rng: Any
) -> Average:
    """Average more models than can be listed. Their search gets half of any time limit."""
    limit = None if control.timelimit is None else control.timelimit / 2
    searching = replace(control, timelimit=limit)
    # If these searches run out of time, only the list suffers, and not the average.
    quietly = nullcontext if limit is None else collected
    with quietly():
        answer = _best(repeatable, population, MOST_LISTED, 20, searching)
    listing = population.listing(answer.subsets[0])
    # The sums have no other covariance, and no other scale.
    is_usual = repeatable.space.model.design.covariance is None and population.beta is None
    if is_usual and (quadratic := least_squares(population, listing)) is not None:
        whole = linear_whole(population, listing, quadratic, control, partial(seeds, rng))
    else:
        if answer.optimal and len(listing.scores) < MOST_LISTED:
            # All the models beyond this delta together have a negligible share of the weight.
            delta = 2 * (math.log(population.most) - math.log(NEGLIGIBLE))
            with quietly():
                wider = _best(repeatable, population, MOST_FITTED, delta, searching)
            if wider.optimal and len(wider.subsets[0].masks) < MOST_FITTED:
                return Average(repeatable, wider, population)
        whole = fitted_whole(population, listing, control, seeds(rng, CHAINS))
    averaged = Average(repeatable, answer, population)
    averaged._extend(whole)
    return averaged


@serial_algebra
@records_call
def average(
    result: Any,
    delta: float | None = None,
    *,
    penalty: Any = None,
    prior: str | float = "uniform",
    beta: Any = None,
    rng: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Average | ListedAverage:
    """Average every model whose criterion is within `delta` of the best, all found exactly.

    Parameters
    ----------
    result
        Of `lmSubsets`, `lmSelect`, `glmSubsets`, `glmSelect`, `regsubsets` or `bestglm`. Its
        candidates and constraints are kept, and the model of forced columns alone is admitted.
        After ``method="local"``, only the models that a local search meets are averaged.
        A table by `dredge` keeps to its ``m_lim`` and ``subset``. Of a table's ``subset()``, a
        result of `model_sel`, or a list of fits, just those models are averaged, by default by AICc.
    delta : float, optional
        By default that of a table by `dredge`, or else 10.
        With ``np.inf``, all models are averaged, however many. Past ten million, only the best
        are listed, and the sums are exact where that is feasible and otherwise sampled.
    penalty : str or float, optional
        As in `glmSelect`. By default the result's, or else BIC.
    prior : "uniform", "beta-binomial" or float
        Every model is as likely, or every size is, or each free candidate has this probability
        of inclusion. -2 log of the prior is added to the criterion, also for `delta`.
    beta : {"none", "sd", "partial.sd"}, optional
        As in `dredge`. By default the table's, or else "none".
    rng : int, RRandom or numpy.random.Generator, optional
        Used only if ``delta=np.inf`` has to sample.
    timelimit, n_jobs, progress, client
        As in `lmSubsets`.

    Returns
    -------
    Average
        With ``weights``, ``importance``, ``importance_se``, ``coverage``, ``coef()``, ``se()``,
        ``vcov()``, ``conf_int()``, ``summary()``, ``plot_coefficients()`` and ``predict``.
        A coverage under 0.9 warns.

    Examples
    --------
    >>> a = sr.average(sr.lmSelect("Fertility ~ .", sr.datasets.load("swiss")))
    >>> a.importance.round(2).tolist()
    [0.71, 0.2, 1.0, 0.97, 0.92]
    """
    control = Control(timelimit, n_jobs, progress, client)
    if isinstance(result, ModelSelection | Mapping | list | tuple):
        return _average_fits(result, delta, penalty, prior, beta)
    repeatable = RepeatableSearch.read(result, penalty, control, "average")
    space = repeatable.space
    is_table = isinstance(result, Dredge)
    if delta is None:
        delta = (np.inf if result._is_excerpt else result._delta) if is_table else 10
    beta = result._beta if is_table and beta is None else read_beta(beta, space.model)
    delta = EVERYTHING if is_number(delta) and delta == np.inf else real_number(delta, "delta")
    population = Population(
        space, repeatable.criterion, read_prior(prior), repeatable.with_forced, beta
    )
    if is_table and result._is_excerpt:
        return _average_excerpt(result, repeatable, population, delta, control)
    if rng is not None:
        rng = as_stream(rng)
    if space.max_params is None and space.nmax >= space.model.nobs - 1 and space.needs_cap:
        raise ValueError(
            f"With {space.model.nobs} rows, the result's largest models fit almost perfectly, and a "
            "criterion cannot weigh them. Search again with a lower nmax."
        )
    if delta == EVERYTHING and not _is_listable(population):
        return _average_all(repeatable, population, control, rng)
    return _average_listed(repeatable, population, delta, control)
