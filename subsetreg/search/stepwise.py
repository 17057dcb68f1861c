"""Greedy searches: those of leaps, and FWDselect's exchanges."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from subsetreg.jit import kernel
from subsetreg.jit.lanes import row
from subsetreg.linalg import (
    RANK_TOLERANCE,
    add_multiple,
    dot,
    independent_columns,
    reflect,
    upper_factor,
)
from subsetreg.parallel import check_cancelled
from subsetreg.search.ols.engine import OlsEngine
from subsetreg.search.problem import FREE, Solutions

METHODS = ["exhaustive", "backward", "forward", "seqrep"]
TIE = 1e-11  # Deviances closer than this share are equal.


def _additions(engine: OlsEngine, mask: np.ndarray) -> np.ndarray:
    """Return the loss after adding each column, infinite for those that cannot be added."""
    basis = np.linalg.qr(engine.columns[:-1][mask].T)[0]
    rest = engine.columns
    for _ in range(2):  # A second pass restores what cancellation has cost.
        rest = rest - rest @ basis @ basis.T
    norms = np.square(rest[:-1]).sum(axis=1)
    usable = (engine.state == FREE) & ~mask & (norms > RANK_TOLERANCE**2)
    slopes = rest[:-1] @ rest[-1] / np.where(usable, norms, 1)
    return np.where(usable, np.square(rest[-1] - slopes[:, None] * rest[:-1]).sum(axis=1), np.inf)


def _best_additions(engine: OlsEngine, mask: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Return the best extensions by one column, ties going to the earliest, and the least loss."""
    losses = _additions(engine, mask)
    best = np.argsort(losses * (1 + 1e-13 * np.arange(len(mask))))[:count]
    return mask | (np.arange(len(mask)) == best[losses[best] < np.inf, None]), losses.min()


def _best_swaps(engine: OlsEngine, mask: np.ndarray, count: int) -> np.ndarray:
    """Return the best subsets that one swap reaches, best first."""
    basis, r = np.linalg.qr(engine.columns[:-1][mask].T)
    inside = engine.columns @ basis
    inverse = np.linalg.inv(r)
    rest = engine.columns - inside @ basis.T
    # Without member i, each residual regains its part along the direction that only i spans.
    along = inverse @ inside.T / np.linalg.norm(inverse, axis=1)[:, None]
    norms = np.square(rest).sum(axis=1) + along**2
    cross = (rest @ rest[-1] + along * along[:, -1:])[:, :-1]
    free = engine.state == FREE
    usable = free[mask, None] & free & ~mask & (norms[:, :-1] > RANK_TOLERANCE**2)
    losses = np.where(usable, norms[:, -1:] - cross**2 / np.where(usable, norms[:, :-1], 1), np.inf)
    best = np.argsort(losses, axis=None, kind="stable")[: min(count, usable.sum())]
    leaving, entering = np.divmod(best, len(mask))
    columns = np.arange(len(mask))
    staying = mask & (columns != np.flatnonzero(mask)[leaving, None])
    return staying | (columns == entering[:, None])


def _leading(engine: OlsEngine, mask: np.ndarray) -> np.ndarray:
    """Return the forced columns with the first 1, 2, ... free columns of a subset."""
    free = mask & (engine.state == FREE)
    return (mask & ~free) | (free & (np.cumsum(free) <= np.arange(1, free.sum() + 1)[:, None]))


def _forward(engine: OlsEngine, mask: np.ndarray, count: int, swaps: bool) -> Iterator[np.ndarray]:
    while mask.sum() < engine.largest:
        tried, loss = _best_additions(engine, mask, count)
        if not len(tried):
            return
        yield tried
        mask = tried[0]
        while swaps and len(tried := _best_swaps(engine, mask, count)):
            yield tried
            least = engine.losses(tried[:1])[0]
            if not least < loss - engine.tie_tolerance(loss):
                break
            mask = tried[0]
            loss = least


def _backward(engine: OlsEngine, mask: np.ndarray) -> Iterator[np.ndarray]:
    while (free := engine.state[mask] == FREE).any():
        yield mask[None]
        r = upper_factor(engine.columns[np.append(mask, True)].T)
        inverse = np.linalg.inv(r[: mask.sum(), :-1])
        cost = (inverse @ r[: mask.sum(), -1]) ** 2 / np.square(inverse).sum(axis=1)
        leaving = np.flatnonzero(mask)[np.where(free, cost, np.inf).argmin()]
        mask = mask & (np.arange(len(mask)) != leaving)


def stepwise(engine: OlsEngine, method: str, count: int, nested: bool) -> Solutions:
    """Score the subsets that a greedy search meets, enough to hold the `count` best of each size.

    With `nested`, forward and backward searches give only their paths. Otherwise forward adds
    every extension tried and the first k columns, and backward the first k columns of every
    subset on its path.
    """
    columns = np.arange(len(engine.state))
    forced = np.isin(columns, engine.fixed)
    order = np.append(engine.fixed, engine.free)
    whole = np.isin(columns, independent_columns(engine.columns.T, order))
    if method == "backward":
        met = [
            masks if nested else _leading(engine, masks[0]) for masks in _backward(engine, whole)
        ]
    else:
        met = list(_forward(engine, forced, 1 if nested else count, swaps=False))
        if method == "seqrep":
            met += _forward(engine, forced, count, swaps=True)
        elif not nested:
            met.append(_leading(engine, whole))
    masks = np.unique(np.vstack([forced, *met]), axis=0)[::-1]
    return engine.score_subsets(np.ascontiguousarray(masks[masks.sum(axis=1) <= engine.largest]))


# Takes a subset, a place in it (its length, to append) and candidates. Gives the deviance with each.
Scorer = Callable[[list[int], int, list[int]], Sequence[float]]


def _best(deviances: Sequence[float]) -> int:
    """Return the earliest of the lowest."""
    least = min(deviances) * (1 + TIE)
    for place, deviance in enumerate(deviances):
        if deviance <= least:
            return place
    return 0


def exchange(
    score: Scorer, variables: Sequence[int], size: int, start: Sequence[int] = ()
) -> tuple[list[int], list[int]]:
    """Return a subset of the variables, in the order of its positions, and the pool left."""
    subset = list(start)
    pool = [variable for variable in variables if variable not in start]
    while len(subset) < size:
        subset.append(pool.pop(_best(score(subset, len(subset), pool))))
    # Positions are settled once each has been visited since the last trade, or was just chosen.
    place = 0
    settled = int(len(start) < size)
    if size > 1 and pool:
        for _ in range(1000 * size):
            if settled >= size:
                break
            check_cancelled()
            best = _best(score(subset, place, [subset[place], *pool]))
            settled += 1
            if best:
                subset[place], pool[best - 1] = pool[best - 1], subset[place]
                settled = 1
            place = (place + 1) % size
    return subset, pool


def alternatives(score: Scorer, subset: list[int], pool: list[int]) -> Iterator[list[int]]:
    """Return ever worse subsets, each found by trades from the last, and none twice."""
    subset = list(subset)
    pool = list(pool)
    reported = {frozenset(subset)}
    last = score(subset, 0, subset[:1])[0]
    while True:
        bound = np.inf
        changed = True
        while changed:
            check_cancelled()
            changed = False
            for place in range(len(subset)):
                for slot, deviance in enumerate(score(subset, place, pool)):
                    trial = frozenset([*subset[:place], pool[slot], *subset[place + 1 :]])
                    if last * (1 - TIE) <= deviance < bound * (1 - TIE) and trial not in reported:
                        subset[place], pool[slot] = pool[slot], subset[place]
                        bound = deviance
                        changed = True
        if bound == np.inf:
            return
        reported.add(frozenset(subset))
        last = bound
        yield list(subset)


@kernel
def score_pool(
    source: np.ndarray,
    begin: np.ndarray,
    terms: np.ndarray,
    held: int,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Return the RSS of terms[:held] with each later term, by one update of all their columns.

    `source` has a unit column of a factor in each row, y last. Term t has begin[t] : begin[t + 1].
    """
    rows = source.shape[1]
    count = 0
    fixed = 0
    for at in range(len(terms)):
        for column in range(begin[terms[at]], begin[terms[at] + 1]):
            for i in range(rows):
                work[count, i] = source[column, i]
            count += 1
        fixed = count if at < held else fixed
    for i in range(rows):
        work[count, i] = source[len(source) - 1, i]
    rank = 0
    start = fixed
    for j in range(fixed):
        if dot(row(work, j), row(work, j), rank, rows) > 1e-14:
            reflect(work, j, count + 1, rank, rows)
            rank += 1
    for at in range(held, len(terms)):
        stop = start + begin[terms[at] + 1] - begin[terms[at]]
        own = rank
        for i in range(rank, rows):  # A copy of y stands in for the column after the term's.
            work[count + 1, i], work[stop, i] = work[stop, i], work[count, i]
        for j in range(start, stop):
            if dot(row(work, j), row(work, j), own, rows) > 1e-14:
                reflect(work, j, stop + 1, own, rows)
                own += 1
        out[at - held] = max(dot(row(work, stop), row(work, stop), own, rows), 1e-26)
        start = stop
        for i in range(rank, rows):
            work[stop, i] = work[count + 1, i]


@kernel
def project(
    source: np.ndarray, begin: np.ndarray, terms: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Put in `out` the projection of y on some terms, by Gram-Schmidt."""
    rows = source.shape[1]
    rank = 0
    for term in terms:
        for column in range(begin[term], begin[term + 1]):
            own = row(work, rank)
            for i in range(rows):
                own[i] = source[column, i]
            for earlier in range(2 * rank):  # A second pass restores what cancellation has cost.
                basis = row(work, earlier % rank)
                add_multiple(own, -dot(own, basis, 0, rows), basis, 0, rows)
            length = np.sqrt(dot(own, own, 0, rows))
            along = 0.0
            if length > 1e-7:
                for i in range(rows):
                    own[i] /= length
                    along += own[i] * source[len(source) - 1, i]
            for i in range(rows):
                out[i] += along * own[i]
            rank += length > 1e-7
