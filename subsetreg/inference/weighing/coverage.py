"""The share of all models' weight that some listed models have.

The work is counted, in step with the length of the list, and samples come from a fixed seed.
"""

import numpy as np

from subsetreg.inference.weighing.chains import Fitter, run_compiled, start_of
from subsetreg.inference.weighing.exact import exact_totals
from subsetreg.inference.weighing.population import Listing, Population
from subsetreg.inference.weighing.quadratics import least_squares, wald
from subsetreg.parallel import Control
from subsetreg.search.sums.gibbs import new_chain
from subsetreg.search.sums.terms import Terms

SEED = 0
FITS = 16  # of models that are not listed
COMPILED_ROWS = 20_000  # Compiled fits of so many rows in all cost no more than an estimate.
LEAST_HITS = 20  # Samples in the list, without which a surrogate is not trusted.
LEAST_STEPS = 4000  # of a compiled chain
STEPS_PER_MODEL = 5
LEAST_WALK = 1 << 14
WALK_PER_MODEL = 64
NEGLIGIBLE = 1e-9
MOST_STEPS = 600  # of a chain of true fits


def _by_sampling(terms: Terms, listing: Listing, generator: np.random.Generator) -> Listing:
    steps = LEAST_STEPS + STEPS_PER_MODEL * len(listing.scores)
    sweeps = min(max(steps // len(terms.gram), 40), 4000)
    chain = new_chain(terms, listing.masks[0], False)
    return run_compiled(chain, sweeps, generator, Control()).visited


def _by_surrogate(
    population: Population, listing: Listing, generator: np.random.Generator
) -> float | None:
    """Sample Wald's approximation, and weigh each sample by its true weight over that one."""
    terms = wald(population, listing)
    if terms is None:
        return None
    visited = _by_sampling(terms, listing, generator)
    rows = listing.find(visited.masks)
    inside = np.flatnonzero(rows >= 0)
    outside = np.flatnonzero(rows < 0)
    if len(inside) < LEAST_HITS or not np.isfinite(visited.scores).all():
        return None
    # Evenly spaced scores stratify the few samples that are fitted.
    step = len(outside) // FITS + 1
    fitted = outside[np.argsort(visited.scores[outside])][step // 2 :: step]
    true = np.append(listing.scores[rows[inside]], population.scores(visited.masks[fitted]))
    errors = true - visited.scores[np.append(inside, fitted)]
    ratios = np.exp((errors.min() - errors) / 2)
    listed = ratios[: len(inside)].sum()
    rest = ratios[len(inside) :].sum() * len(outside) / max(len(fitted), 1)
    return float(listed / (listed + rest))


def _estimate(
    population: Population, listing: Listing, terms: Terms | None, control: Control
) -> float:
    generator = np.random.default_rng(SEED)
    if terms is not None:
        visited = _by_sampling(terms, listing, generator)
    elif (share := _by_surrogate(population, listing, generator)) is not None:
        return share
    else:
        sweeps = max(MOST_STEPS // len(population.free), 2)
        start = start_of(listing, generator)
        visited = Fitter(population, listing).run(start, sweeps, generator, control).visited
    return float(np.mean(listing.find(visited.masks) >= 0))


def coverage_of(population: Population, listing: Listing, control: Control) -> tuple[float, bool]:
    """Give the share, and whether it is exact. It is NaN if no chain can start."""
    count = len(listing.scores)
    if count == population.most:
        return 1.0, True
    listed = listing.relative.sum()
    quadratic = least_squares(population, listing)
    terms = None if quadratic is None else quadratic.terms
    budget = LEAST_WALK + WALK_PER_MODEL * count
    if terms is not None and population.most <= budget // 2:
        totals = exact_totals(
            terms,
            population.space.include,
            population.most,
            Control(progress=False),
            budget=budget,
            negligible=NEGLIGIBLE * listed,
            with_moments=False,
        )
        if totals is not None:
            return min(float(listed / totals.second[0, 0]), 1.0), True
    fits = FITS
    if population.compiled is not None:
        fits = max(fits, COMPILED_ROWS // max(population.space.model.nobs, 150))
    if terms is None and (masks := population.every_subset(count + fits)) is not None:
        scores = population.scores(masks[listing.find(masks) < 0])
        rest = np.exp((listing.scores.min() - scores) / 2).sum()
        return float(listed / (listed + rest)), True
    reachable = population.reachable(listing)
    if not len(reachable.scores):
        return np.nan, False
    share = _estimate(population, reachable, terms, control)
    reached = np.exp((listing.scores.min() - reachable.scores) / 2).sum() / listed
    return float(share / (share * (1 - reached) + reached)), False
