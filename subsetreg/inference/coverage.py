"""The share of all models' weight that some listed models have.

It is summed exactly where that is cheap, and otherwise estimated to a standard error of about
TARGET. The work is counted, and samples come from a fixed seed.
"""

import numpy as np

from subsetreg.inference.enumeration import exact_totals
from subsetreg.inference.gibbs import Fitter, new_chain, run_compiled, start_of
from subsetreg.inference.weights import Listing, Population, Terms, least_squares, wald
from subsetreg.parallel import Control

SEED = 0
TARGET = 0.02
DOUBTFUL = 0.05  # An estimate with a larger standard error is not given.
FITS = 32  # of models that are not listed, to correct a surrogate
COMPILED_ROWS = 20_000  # Compiled fits of so many rows in all cost no more than a surrogate.
MOST_ENUMERATED = 2048  # So many fits cost no more than chains of true fits.
LEAST_HITS = 20  # Samples in the list, without which a surrogate is not trusted.
MOST_SPREAD = 0.5  # Nor is it if the logs of the true weights over its own vary by more.
CHAINS = 8
SWEEPS = 100  # of each compiled chain
MOST_STEPS = 30_000  # of all the chains of true fits
LEAST_SWEEPS = 4  # of each of those
LEAST_WALK = 1 << 16
WALK_PER_MODEL = 64
NEGLIGIBLE = 1e-9


def _compiled_sample(terms: Terms, listing: Listing, generator: np.random.Generator) -> Listing:
    """Run chains from several listed models, lest one stay near the best."""
    sweeps = int(np.clip(1e7 / len(terms.gram) ** 2, 5, SWEEPS))
    chains = (new_chain(terms, start_of(listing, generator), False) for _ in range(CHAINS))
    runs = [run_compiled(chain, sweeps, generator, Control()).visited for chain in chains]
    return Listing(*map(np.concatenate, zip(*runs, strict=True)))


def _by_surrogate(
    population: Population, listing: Listing, generator: np.random.Generator
) -> float | None:
    """Sample Wald's approximation and, if it is close, weigh each sample by its true weight over that."""
    terms = None if population.is_interlocked else wald(population, listing)
    if terms is None:
        return None
    visited = _compiled_sample(terms, listing, generator)
    rows = listing.find(visited.masks)
    inside = np.flatnonzero(rows >= 0)
    outside = np.flatnonzero(rows < 0)
    if len(inside) < LEAST_HITS or not np.isfinite(visited.scores).all():
        return None
    # Evenly spaced scores stratify the few samples that are fitted.
    step = len(outside) // FITS + 1
    fitted = outside[np.argsort(visited.scores[outside])][step // 2 :: step]
    true = np.append(listing.scores[rows[inside]], population.scores(visited.masks[fitted]))
    logs = (visited.scores[np.append(inside, fitted)] - true) / 2
    if not np.isfinite(logs).all():
        return None
    shares = np.append(
        np.ones(len(inside)), np.full(len(fitted), len(outside) / max(len(fitted), 1))
    )
    ratios = np.exp(logs - logs.max()) * shares
    spreads = (
        np.cov(logs, aweights=shares, bias=True),
        logs[len(inside) :].var() if len(fitted) else 0,
    )
    met = listing.relative[np.unique(rows[inside])].sum() / listing.relative.sum()
    if max(spreads) > MOST_SPREAD**2 or met < 0.5 * min(1, len(inside) / len(listing.scores)):
        return None
    return float(ratios[: len(inside)].sum() / ratios.sum())


def _by_true_fits(
    population: Population, listing: Listing, generator: np.random.Generator, control: Control
) -> float:
    """Run chains until their spread is small.

    Among the models that are already fitted, the list's share is known. So each chain need only
    tell the share of those, which is near 1.
    """
    fitter = Fitter(population, listing)
    most = 3 * CHAINS
    sweeps = min(MOST_STEPS // (most * len(population.blocks)), 20)
    if sweeps < LEAST_SWEEPS:
        return np.nan
    shares: list[float] = []
    error = np.inf
    while len(shares) < most and error > TARGET and control.time_left > 0:
        known = fitter.fitted()
        visited = fitter.run(start_of(known, generator), sweeps, generator, control).visited
        listed = known.relative[listing.find(known.masks) >= 0].sum() / known.relative.sum()
        shares.append(listed * np.mean(known.find(visited.masks) >= 0))
        if len(shares) >= 1.5 * CHAINS:
            settled = shares[len(shares) // 2 :]
            error = np.std(settled, ddof=1) / np.sqrt(len(settled))
    return float(np.mean(shares[len(shares) // 2 :])) if error <= DOUBTFUL else np.nan


def _enumerated(population: Population, listing: Listing, fits: int) -> float | None:
    """Return the exact share, if no more than so many models are not listed."""
    masks = population.every_subset(len(listing.scores) + fits)
    if masks is None:
        return None
    scores = population.scores(masks[listing.find(masks) < 0])
    rest = np.exp((listing.scores.min() - scores) / 2).sum()
    return float(1 / (1 + rest / listing.relative.sum()))


def _summed(population: Population, listing: Listing, terms: Terms) -> float | None:
    """Return the exact share among linear models, if their tree is small."""
    budget = LEAST_WALK + WALK_PER_MODEL * len(listing.scores)
    if population.most > budget // 2 and not population.is_constrained:
        return None
    listed = listing.relative.sum()
    totals = exact_totals(
        terms,
        population.space.include,
        population.most,
        Control(progress=False),
        budget=budget,
        negligible=NEGLIGIBLE * listed,
        with_moments=False,
    )
    return None if totals is None else min(float(listed / totals.second[0, 0]), 1.0)


def coverage_of(population: Population, listing: Listing, control: Control) -> tuple[float, bool]:
    """Return the share, and whether it is exact. It is NaN if no good estimate can be had."""
    if len(listing.scores) == population.most:
        return 1.0, True
    quadratic = least_squares(population, listing)
    if quadratic is not None:
        exact = _summed(population, listing, quadratic.terms)
    elif population.compiled is not None:
        fits = COMPILED_ROWS // max(population.space.model.nobs, 150)
        exact = _enumerated(population, listing, max(FITS, fits))
    else:
        exact = _enumerated(population, listing, FITS)
    if exact is not None:
        return exact, True

    reachable = population.reachable(listing)
    generator = np.random.default_rng(SEED)
    share = None
    if len(reachable.scores) and quadratic is None:
        share = _by_surrogate(population, reachable, generator)
    elif len(reachable.scores) and quadratic is not None and not population.is_interlocked:
        visited = _compiled_sample(quadratic.terms, reachable, generator)
        share = float(np.mean(reachable.find(visited.masks) >= 0))
    if share is None:
        if (exact := _enumerated(population, listing, MOST_ENUMERATED)) is not None:
            return exact, True
        if not len(reachable.scores):
            return np.nan, False
        share = _by_true_fits(population, reachable, generator, control)
    reached = np.exp((listing.scores.min() - reachable.scores) / 2).sum() / listing.relative.sum()
    return float(share / (share * (1 - reached) + reached)), False
