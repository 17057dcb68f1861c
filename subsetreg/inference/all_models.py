"""Averages over more models than can be listed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from subsetreg.exceptions import SearchWarning, warn
from subsetreg.inference.enumeration import exact_totals
from subsetreg.inference.gibbs import Fitter, Run, new_chain, run_compiled, start_of, totals_of
from subsetreg.inference.weights import (
    USUAL_ALPHA,
    Listing,
    Population,
    Quadratic,
    Summed,
    Totals,
    t_excess,
)
from subsetreg.parallel import Control, run_tasks

ALWAYS_EXACT = 1 << 31  # So many linear models are summed, however little can be pruned.
TRIAL_WORK = 1 << 25  # Of more, the tree gets this much work before they are sampled.
NEGLIGIBLE = 1e-14
CHAINS = 32
SWEEPS = 2000  # of each compiled chain, unless there are many columns
FITTED_STEPS = 2000  # of each chain that fits models
LEAST_SWEEPS = 5  # A shorter chain still shows where it started.
MOST_BYTES = 1 << 27  # of the moments of the chains that are held at once
DOUBTFUL_ERROR = 0.05


class Whole(NamedTuple):
    """An average over all models: as moments or else as a sample of models."""

    importance: np.ndarray  # by candidate
    errors: np.ndarray  # of those
    listed: float  # the share of the weight that the listed models have
    sweeps: int  # 0 if it is exact
    summed: Summed | None = None
    drawn: np.ndarray | None = None  # masks


def _starts(population: Population, listing: Listing) -> Listing:
    if len(population.reachable(listing).scores) < len(listing.scores):
        raise ValueError(
            "delta is inf and the models are too many to sum, but a sample cannot step between "
            "the model of forced columns alone, which is among the best, and the sizes that nmin "
            "allows. Search again without nmin, or give a finite delta."
        )
    return listing


def _pooled(runs: list[Run], listing: Listing) -> Whole:
    """Pool independent chains. Their spread gives the error, so poor mixing shows in it."""
    sweeps = np.array([len(run.visited.scores) for run in runs])
    shares = sweeps / sweeps.sum()
    means = np.array([run.inclusion for run in runs])
    importance = np.average(means, axis=0, weights=sweeps)
    errors = np.sqrt(shares @ (means - importance) ** 2 / (len(runs) - 1))
    if sweeps.mean() < LEAST_SWEEPS:
        warn(
            f"timelimit left time for only {sweeps.sum():,} samples, so importances lean towards "
            "the best models, by more than importance_se says. Allow more time.",
            SearchWarning,
        )
    elif errors.max() > DOUBTFUL_ERROR:
        warn(
            f"The sampled importances have errors of up to {errors.max():.2g}: see importance_se. "
            "Allow more time, or settle some candidates with include= and exclude=.",
            SearchWarning,
        )
    hits = sum(int((listing.find(run.visited.masks) >= 0).sum()) for run in runs)
    listed_share = hits / sweeps.sum() if hits else np.nan
    return Whole(importance, errors, listed_share, int(sweeps.sum()))


def _compiled_chain(
    quadratic: Quadratic, starts: Listing, control: Control, seed: int
) -> tuple[Run, Totals]:
    generator = np.random.default_rng(seed)
    chain = new_chain(quadratic.terms, start_of(starts, generator), True)
    sweeps = int(np.clip(4e7 / len(quadratic.terms.gram) ** 2, 50, SWEEPS))
    return run_compiled(chain, sweeps, generator, control), totals_of(chain)


def _sampled_linear(
    quadratic: Quadratic, starts: Listing, control: Control, seeds: list[int]
) -> tuple[list[Run], Totals]:
    runs = list[Run]()
    held = list[Totals]()
    step = max(MOST_BYTES // (2 * quadratic.terms.gram.nbytes), 1)
    chain = partial(_compiled_chain, quadratic, starts, control)
    for at in range(0, len(seeds), step):
        done = run_tasks(chain, seeds[at : at + step], control.n_jobs, control.progress, "Sampling")
        runs += [run for run, _ in done]
        held += [totals for _, totals in done]
        held = [Totals(*(np.sum(parts, axis=0) for parts in zip(*held, strict=True)))]
    return runs, held[0]


def linear_whole(
    population: Population,
    listing: Listing,
    quadratic: Quadratic,
    control: Control,
    seeds: Callable[[int], list[int]],
) -> Whole:
    """Sum over all linear models if the tree can finish, and otherwise sample them."""
    space = population.space
    terms = quadratic.terms
    ranks = len(quadratic.forced) + np.arange(len(terms.variances))
    terms.excesses = terms.variances * t_excess(space.model, ranks, USUAL_ALPHA)
    listed_weight = listing.relative.sum()
    totals = exact_totals(
        terms,
        space.include,
        population.most,
        _part_of(control, 0.75),  # Sampling can have the rest.
        budget=np.inf if population.most <= ALWAYS_EXACT else TRIAL_WORK,
        negligible=NEGLIGIBLE * listed_weight,
        with_moments=True,
    )
    if totals is not None:
        weight = totals.second[0, 0]
        shares = totals.inclusion / weight
        importance = space.include.astype(float)
        importance[terms.candidates] = shares
        whole = Whole(importance, np.zeros(len(importance)), listed_weight / weight, 0)
    elif population.is_interlocked:
        return fitted_whole(population, listing, control, seeds(CHAINS))
    else:
        starts = _starts(population, listing)
        runs, totals = _sampled_linear(quadratic, starts, control, seeds(CHAINS))
        whole = _pooled(runs, listing)
        visits = sum(run.visited.masks.sum(axis=0) for run in runs)
        shares = np.asarray(visits)[terms.candidates] / whole.sweeps
    summed = quadratic.in_design(quadratic.summed(totals, shares), len(space.candidate_of))
    return whole._replace(summed=summed)


def _part_of(control: Control, share: float) -> Control:
    """Return a share of the time that is left."""
    if control.timelimit is None:
        return control
    return replace(control, timelimit=max(share * control.time_left, 1e-9))


def fitted_whole(
    population: Population, listing: Listing, control: Control, seeds: list[int]
) -> Whole:
    """Sample all models by their own fits."""
    starts = _starts(population, listing)
    fitter = Fitter(population, listing)
    sweeps = max(FITTED_STEPS // len(population.free), LEAST_SWEEPS)

    def chain(number: int) -> Run:
        generator = np.random.default_rng(seeds[number])
        own = _part_of(control, 1 / (len(seeds) - number))
        return fitter.run(start_of(starts, generator), sweeps, generator, own)

    runs = run_tasks(chain, range(len(seeds)), 1, control.progress, "Sampling")
    return _pooled(runs, listing)._replace(drawn=np.vstack([run.visited.masks for run in runs]))
