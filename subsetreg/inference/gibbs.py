"""Gibbs sampling of subsets (George and McCulloch 1993).

With the columns S swept, the matrix holds -inverse(X'X) in S x S, the coefficients in S x 0 and
the RSS in its corner. Eliminating any columns from a copy of their small block gives the RSS
after they change sides, so only a move that is accepted costs a sweep.
"""

import math
from typing import NamedTuple

import numpy as np

from subsetreg.inference.weights import (
    LEAST_PIVOT,
    Listing,
    Population,
    Terms,
    Totals,
    may_be_feasible,
    neg2_loglike,
)
from subsetreg.jit import inlined, kernel, subroutine, twinned
from subsetreg.jit.dispatch import is_warming_up
from subsetreg.jit.elementwise import each
from subsetreg.jit.lanes import aligned, load, padded, row, starts, store
from subsetreg.jit.structs import Flags, Floats, Ints, Matrix, Struct
from subsetreg.parallel import Control, check_cancelled

NO_TERM = -1

BATCH = 128  # Sweeps between fresh starts of the swept matrix.


class Chain(Struct):
    """A subset that moves, and sums over the subsets that it has been."""

    terms: Terms
    with_moments: bool
    mask: Flags
    size: int
    rank: int
    score: float
    sweeps: int  # made so far
    swept: Matrix
    block: Matrix
    columns: Ints
    inclusion: Floats  # by term, the sum of its probabilities given the other terms
    second: Matrix
    excess: Matrix
    variances: Floats


def new_chain(terms: Terms, mask: np.ndarray, with_moments: bool) -> Chain:
    width = len(terms.gram)
    block = 2 * int(np.diff(terms.starts).max()) + 1
    moments = (width, width) if with_moments else (1, 1)
    return Chain(
        terms=terms,
        with_moments=with_moments,
        mask=mask.copy(),
        size=0,
        rank=0,
        score=0.0,
        sweeps=0,
        swept=aligned(width, padded(width)),
        block=np.zeros((block, block)),
        columns=np.zeros(width, np.int64),
        inclusion=np.zeros(len(terms.candidates)),
        second=np.zeros(moments),
        excess=np.zeros(moments),
        variances=np.zeros(2),
    )


def totals_of(chain: Chain) -> Totals:
    return Totals(chain.inclusion, chain.second, chain.excess, chain.variances)


def draws_per_sweep(terms: Terms) -> int:
    """Return how many uniform numbers a sweep takes: one for each term, and three for each swap."""
    count = len(terms.candidates)
    return count + 3 * (count // 2 + 1)


def _eliminate_by_numpy(a: np.ndarray, column: int, sign: int) -> None:
    pivot = a[column].copy()
    slopes = a[:, column] / pivot[column]
    a -= np.outer(slopes, pivot)
    a[:, column] = sign * slopes
    a[column] = pivot


@twinned(_eliminate_by_numpy)
def _eliminate(a: np.ndarray, column: int, sign: int) -> None:
    """Sweep all the rows but the pivot's own."""
    pivot = row(a, column)
    inverse = 1 / pivot[column]
    for i in range(len(a)):
        if i != column:
            target = row(a, i)
            slope = target[column] * inverse
            for k in starts(len(a)):
                store(target, k, load(target, k) - slope * load(pivot, k))
            target[column] = sign * slope


@subroutine
def _flip(chain: Chain, term: int) -> None:
    """Move a term in or out."""
    terms = chain.terms
    a = chain.swept
    sign = -1 if chain.mask[terms.candidates[term]] else 1
    for column in range(terms.starts[term], terms.starts[term + 1]):
        pivot = row(a, column)
        inverse = 1 / pivot[column]
        _eliminate(a, column, sign)
        for k in each(len(a)):
            pivot[k] *= sign * inverse
        pivot[column] = -inverse
        chain.rank += sign
    chain.size += sign
    chain.mask[terms.candidates[term]] = sign > 0


@inlined
def _toggle(chain: Chain, term: int) -> None:
    if term != NO_TERM:
        candidate = chain.terms.candidates[term]
        chain.mask[candidate] = not chain.mask[candidate]


@inlined
def _append_columns(chain: Chain, term: int, count: int) -> int:
    if term != NO_TERM:
        for column in range(chain.terms.starts[term], chain.terms.starts[term + 1]):
            chain.columns[count] = column
            count += 1
    return count


@subroutine
def _score_after(chain: Chain, leaving: int, entering: int) -> float:
    """Return the score if one term left and another entered. Either may be NO_TERM."""
    terms = chain.terms
    gone = _append_columns(chain, leaving, 0)
    count = _append_columns(chain, entering, gone)
    size = chain.size + int(entering != NO_TERM) - int(leaving != NO_TERM)
    cost = terms.size_costs[size] + terms.rank_costs[chain.rank + count - 2 * gone]
    if cost == np.inf:
        return np.inf
    if terms.is_constrained:
        _toggle(chain, leaving)
        _toggle(chain, entering)
        allowed = may_be_feasible(terms, chain.mask, 0)
        _toggle(chain, leaving)
        _toggle(chain, entering)
        if not allowed:
            return np.inf
    block = chain.block
    chain.columns[count] = 0
    for i in range(count + 1):
        for k in range(i + 1):
            block[i, k] = chain.swept[chain.columns[i], chain.columns[k]]
    for pivot in range(count):
        if pivot >= gone and block[pivot, pivot] < LEAST_PIVOT:
            return np.inf
        for i in range(pivot + 1, count + 1):
            slope = block[i, pivot] / block[pivot, pivot]
            for k in range(pivot + 1, i + 1):
                block[i, k] -= slope * block[k, pivot]
    return neg2_loglike(terms, block[count, count]) + cost


@inlined
def _score_after_flip(chain: Chain, term: int, is_in: bool) -> float:
    """Return the score if one term changed sides. A lone column needs no block."""
    terms = chain.terms
    column = terms.starts[term]
    if terms.is_constrained or terms.starts[term + 1] > column + 1:
        return _score_after(chain, term if is_in else NO_TERM, NO_TERM if is_in else term)
    own = row(chain.swept, column)
    if not is_in and own[column] < LEAST_PIVOT:
        return np.inf
    step = -1 if is_in else 1
    cost = terms.size_costs[chain.size + step] + terms.rank_costs[chain.rank + step]
    return neg2_loglike(terms, chain.swept[0, 0] - own[0] * own[0] / own[column]) + cost


@inlined
def _chance(chain: Chain, score: float) -> float:
    """Return the probability of a subset with this score, if the choice is it or the present one."""
    rise = (score - chain.score) / 2
    return 1 / (1 + math.exp(rise)) if rise < 700 else 0.0


@subroutine
def _refresh(chain: Chain) -> None:
    """Sweep the subset afresh, so that rounding errors do not build up."""
    terms = chain.terms
    for i in range(len(chain.swept)):
        source, target = row(terms.gram, i), row(chain.swept, i)
        for k in each(len(chain.swept)):
            target[k] = source[k]
    chain.size = 0
    chain.rank = 0
    for term in range(len(terms.candidates)):
        if chain.mask[terms.candidates[term]]:
            _toggle(chain, term)
            _flip(chain, term)
    chain.score = _score_after(chain, NO_TERM, NO_TERM)


@subroutine
def _swap(chain: Chain, first: float, second: float, draw: float) -> None:
    """Perhaps exchange two terms, which crosses between rivals and moves at a fixed size."""
    terms = chain.terms
    count = len(terms.candidates)
    if chain.size == 0:
        return
    leaving = NO_TERM
    skipped = int(first * chain.size)
    while skipped >= 0:
        leaving += 1
        skipped -= int(chain.mask[terms.candidates[leaving]])
    entering = int(second * count)
    if chain.mask[terms.candidates[entering]]:
        return
    score = _score_after(chain, leaving, entering)
    if draw < _chance(chain, score):
        _flip(chain, leaving)
        _flip(chain, entering)
        chain.score = score


@subroutine
def _add_moments(chain: Chain) -> None:
    terms = chain.terms
    a = chain.swept
    count = 0
    for term in range(len(terms.candidates)):
        if chain.mask[terms.candidates[term]]:
            count = _append_columns(chain, term, count)
    variance = a[0, 0] * terms.variances[count]
    excess = a[0, 0] * terms.excesses[count]
    chain.second[0, 0] += 1
    chain.variances[0] += variance
    chain.variances[1] += excess
    for at in range(count):
        i = chain.columns[at]
        chain.second[i, 0] -= a[i, 0]
        for before in range(at + 1):
            k = chain.columns[before]
            chain.second[i, k] += a[i, 0] * a[k, 0] - variance * a[i, k]
            chain.excess[i, k] -= excess * a[i, k]


@kernel
def sample(
    chain: Chain, draws: np.ndarray, masks: np.ndarray, scores: np.ndarray, counted: bool
) -> None:
    """Make a sweep for each row of uniform `draws`, and record the subset after each."""
    terms = chain.terms
    count = len(terms.candidates)
    if chain.sweeps % BATCH == 0:
        _refresh(chain)
    chain.sweeps += len(draws)
    for sweep in range(len(draws)):
        for term in range(count):
            is_in = chain.mask[terms.candidates[term]]
            score = _score_after_flip(chain, term, is_in)
            chance = _chance(chain, score)
            if counted:
                chain.inclusion[term] += 1 - chance if is_in else chance
            if draws[sweep, term] < chance:
                _flip(chain, term)
                chain.score = score
        for at in range(count, draws.shape[1], 3):
            _swap(chain, draws[sweep, at], draws[sweep, at + 1], draws[sweep, at + 2])
        if counted and chain.with_moments:
            _add_moments(chain)
        scores[sweep] = chain.score
        for candidate in range(len(chain.mask)):
            masks[sweep, candidate] = chain.mask[candidate]


class Run(NamedTuple):
    """What one chain saw after its burn-in."""

    visited: Listing  # one subset for each sweep, in order
    inclusion: np.ndarray  # by candidate, its mean probability given the others


def start_of(listing: Listing, generator: np.random.Generator) -> np.ndarray:
    """Draw a listed subset by its weight."""
    weights = listing.relative
    return listing.masks[generator.choice(len(weights), p=weights / weights.sum())]


def _sample_in_batches(
    chain: Chain, sweeps: int, generator: np.random.Generator, control: Control, counted: bool
) -> Listing:
    """Make some sweeps, or fewer if the time is up. How they are batched changes nothing."""
    masks = np.empty((sweeps, len(chain.mask)), bool)
    scores = np.empty(sweeps)
    chain.sweeps = 0
    while chain.sweeps < sweeps and not (chain.sweeps and control.time_left < 0):
        check_cancelled()
        done = chain.sweeps
        most = 1 if is_warming_up() else BATCH - done % BATCH
        count = min(most, sweeps - done)
        draws = generator.random((count, draws_per_sweep(chain.terms)))
        sample(chain, draws, masks[done:], scores[done:], counted)
    return Listing(masks[: chain.sweeps], scores[: chain.sweeps])


def run_compiled(
    chain: Chain, sweeps: int, generator: np.random.Generator, control: Control
) -> Run:
    """Burn in, and then run a chain for some sweeps or until the time is up."""
    _sample_in_batches(chain, sweeps // 10 + 1, generator, control, counted=False)
    visited = _sample_in_batches(chain, sweeps, generator, control, counted=True)
    inclusion = chain.mask.astype(float)
    inclusion[chain.terms.candidates] = chain.inclusion / chain.sweeps
    return Run(visited, inclusion)


class Fitter:
    """Runs the same moves with a model's own fits, which its chains share."""

    def __init__(self, population: Population, listing: Listing) -> None:
        self.population = population
        pairs = zip(np.packbits(listing.masks, axis=1), listing.scores, strict=True)
        self.known = {bits.tobytes(): float(score) for bits, score in pairs}

    def fitted(self) -> Listing:
        """Return the models that have been met, in no order."""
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
        """Perhaps flip some terms, in place. Return the probability that there was of it."""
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
