"""FWDselect's search: add the best variable again and again, then trade until no trade helps."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from subsetreg.jit import kernel
from subsetreg.jit.lanes import row
from subsetreg.linalg import add_multiple, dot, reflect
from subsetreg.parallel import check_cancelled

# Takes a subset, a place in it (its length, to append) and candidates. Gives the deviance with each.
Scorer = Callable[[list[int], int, list[int]], Sequence[float]]
TIE = 1e-11  # Deviances closer than this share are equal.


def _best(deviances: Sequence[float]) -> int:
    """Give the earliest of the lowest."""
    least = min(deviances) * (1 + TIE)
    for place, deviance in enumerate(deviances):
        if deviance <= least:
            return place
    return 0


def exchange(
    score: Scorer, variables: Sequence[int], size: int, start: Sequence[int] = ()
) -> tuple[list[int], list[int]]:
    """Give a subset of the variables, in the order of its positions, and the pool left."""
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
    """Give ever worse subsets, each found by trades from the last, and none twice."""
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
    """Give the RSS of terms[:held] with each later term, by one update of all their columns.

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
