"""Markov chains over subsets: compiled on a Gram matrix, or in Python with any model's fits."""

import math
from typing import NamedTuple

import numpy as np

from subsetreg.inference.gibbs import Chain, draws_per_sweep, sample
from subsetreg.inference.weights import Listing, Population
from subsetreg.parallel import Control, check_cancelled

BATCH = 128  # Sweeps between fresh starts of the swept matrix, and looks at the clock.


class Run(NamedTuple):
    """What one chain saw after its burn-in."""

    visited: Listing  # one subset for each sweep, in order
    inclusion: np.ndarray  # by candidate, its mean probability given the others


def start_of(listing: Listing, generator: np.random.Generator) -> np.ndarray:
    """Draw a listed subset by its weight."""
    weights = listing.relative
    return listing.masks[generator.choice(len(weights), p=weights / weights.sum())]


def run_compiled(
    chain: Chain, sweeps: int, generator: np.random.Generator, control: Control
) -> Run:
    """Run a chain for some sweeps, or for one batch and then until the time is up."""
    terms = chain.terms
    masks = np.empty((sweeps, len(chain.mask)), bool)
    scores = np.empty(sweeps)
    burn = sweeps // 10 + 1
    draws = generator.random((burn, draws_per_sweep(terms)))
    sample(chain, draws, masks[:burn], scores[:burn], False)
    done = 0
    while done < sweeps and not (done and control.time_left < 0):
        check_cancelled()
        batch = slice(done, min(done + BATCH, sweeps))
        draws = generator.random((batch.stop - done, draws_per_sweep(terms)))
        sample(chain, draws, masks[batch], scores[batch], True)
        done = batch.stop
    inclusion = chain.mask.astype(float)
    inclusion[terms.candidates] = chain.inclusion / done
    return Run(Listing(masks[:done], scores[:done]), inclusion)


class Fitter:
    """Runs the same moves with a model's own fits, which its chains share."""

    def __init__(self, population: Population, listing: Listing) -> None:
        self.population = population
        pairs = zip(np.packbits(listing.masks, axis=1), listing.scores, strict=True)
        self.known = {bits.tobytes(): float(score) for bits, score in pairs}

    def fitted(self) -> Listing:
        """Give the models that have been met, in no order."""
        bits = np.frombuffer(b"".join(self.known), np.uint8).reshape(len(self.known), -1)
        masks = np.unpackbits(bits, axis=1, count=len(self.population.space.names))
        return Listing(masks.astype(bool), np.fromiter(self.known.values(), float))

    def _score(self, mask: np.ndarray) -> float:
        key = np.packbits(mask).tobytes()
        if key not in self.known:
            check_cancelled()
            self.known[key] = float(self.population.scores(mask[None])[0])
        return self.known[key]

    def _move(self, mask: np.ndarray, terms: np.ndarray, draw: float) -> float:
        """Perhaps flip some terms, in place. Give the probability that there was of it."""
        moved = mask.copy()
        moved[terms] = ~moved[terms]
        rise = (self._score(moved) - self._score(mask)) / 2
        chance = 1 / (1 + math.exp(rise)) if rise < 700 else 0.0
        if draw < chance:
            mask[:] = moved
        return chance

    def _sweep(self, mask: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        blocks = self.population.blocks
        leaders = np.array([block[0] for block in blocks])
        inclusion = mask.astype(float)
        for block in blocks:
            was_in = mask[block[0]]
            chance = self._move(mask, block, generator.random())
            inclusion[block] = 1 - chance if was_in else chance
        for entering in generator.choice(len(blocks), len(blocks) // 2 + 1):
            inside = np.flatnonzero(mask[leaders])
            if len(inside) and not mask[leaders[entering]]:
                swapped = np.append(blocks[generator.choice(inside)], blocks[entering])
                self._move(mask, swapped, generator.random())
        return inclusion

    def run(
        self, start: np.ndarray, sweeps: int, generator: np.random.Generator, control: Control
    ) -> Run:
        """Run a chain for some sweeps, or for one and then until the time is up.

        The burn-in takes at most half of that time.
        """
        mask = start.copy()
        half = control.time_left / 2
        for _ in range(sweeps // 10 + 1):
            if control.time_left >= half:
                self._sweep(mask, generator)
        masks = list[np.ndarray]()
        inclusion = np.zeros(len(mask))
        while len(masks) < sweeps and not (masks and control.time_left < 0):
            inclusion += self._sweep(mask, generator)
            masks.append(mask.copy())
        scores = np.array([self._score(visited) for visited in masks])
        return Run(Listing(np.array(masks), scores), inclusion / len(masks))
