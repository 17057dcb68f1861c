"""Exact sums over every subset of a least-squares problem, at a constant cost for each.

A node is a subset, and each child adds a term below all of the node's own. Going down eliminates
the term's columns from the Gram matrix of those that are left. Coming up, moments follow by back
substitution: with z = (-1, coefficients of the columns left) and l the pivot's row over its pivot
d, the added coefficient is -l'z, and given z its variance is sigma² / d. So a subtree need only
return the weighted sum of E[zz'], whose corner is its weight. A node with m columns left costs
O(m²), and a share 2^-m of the nodes have that many.

A *level* counts the columns eliminated. Its matrices are the lower triangles of blocks of rows.
"""

import math
from functools import partial, reduce
from itertools import product

import numpy as np

from subsetreg.inference.weights import LEAST_PIVOT, Terms, Totals, may_be_feasible, neg2_loglike
from subsetreg.jit import inlined, kernel, subroutine
from subsetreg.jit.dispatch import is_warming_up
from subsetreg.jit.structs import Flags, Floats, Ints, Matrix, States, Struct
from subsetreg.parallel import Control, check_cancelled, run_tasks
from subsetreg.search.problem import DROPPED, FIXED, FREE

BOUNDED_FROM = 7  # Terms left from which a bound costs far less than the subtree.

MOST_BYTES = 1 << 26  # for each thread
SLICE = 1 << 20  # Work between looks at the clock.
FIRST_SLICE = 1 << 9  # The same, while it may be interpreted.
SPLIT_FROM = 1 << 20  # Subsets from which the walk is split.
SPLIT_TERMS = 7


class Walk(Struct):
    """A depth-first walk that can be paused."""

    terms: Terms
    state: States  # by term
    lowest_fixed: int
    largest: int  # size that is allowed
    room: Matrix  # see `room_table`
    negligible: float  # a log weight
    with_moments: bool
    mask: Flags
    depth: int  # terms in the node; -1 when the walk is over
    level: int
    added: Ints  # by depth
    following: Ints  # by depth, the next child's term
    is_bounded: Flags  # by depth
    least: Matrix  # by depth and column, the RSS with all the columns up to that one
    spans: Ints  # by level, the order of its matrices
    grams: Matrix
    second: Matrix
    excess: Matrix
    variances: Matrix  # by level
    inclusion: Floats
    scratch: Matrix


def _most(costs: np.ndarray) -> int:
    finite = (costs < np.inf).nonzero()[0]
    return int(finite[-1]) if len(finite) else 0


def walk_bytes(terms: Terms) -> int:
    """Return the memory that a walk needs."""
    return 3 * _levels(terms) * terms.gram.nbytes


def _levels(terms: Terms) -> int:
    widest = np.sort(terms.starts[1:] - terms.starts[:-1])[::-1][: _most(terms.size_costs)]
    return min(int(widest.sum()), _most(terms.rank_costs)) + 1


def room_table(terms: Terms) -> np.ndarray:
    """Bound the log of the sum of exp(-costs / 2) over a subset's supersets.

    The table is by its size and the number of terms that may be added, each in or out. No such
    superset fits better than the one with them all, so that one's -2 log-likelihood completes the bound.
    """
    count = len(terms.candidates)
    cheapest = np.minimum.accumulate(terms.rank_costs[::-1])[::-1]
    room = np.full((count + 2, count + 1), -np.inf)
    room[:-1, 0] = -(terms.size_costs + cheapest[: count + 1]) / 2
    for left in range(count):
        room[:-1, left + 1] = np.logaddexp(room[:-1, left], room[1:, left])
    return room


def new_walk(
    terms: Terms,
    forced: np.ndarray,
    state: np.ndarray,
    room: np.ndarray,
    negligible: float,
    with_moments: bool,
) -> Walk:
    """Begin a walk over the subsets that agree with `state`."""
    count = len(state)
    width = len(terms.gram)
    levels = _levels(terms)
    grams = np.zeros((levels * width, width))
    grams[:width] = terms.gram
    return Walk(
        terms=terms,
        state=state,
        lowest_fixed=int(np.flatnonzero(state == FIXED).min(initial=count)),
        largest=_most(terms.size_costs),
        room=room,
        negligible=negligible,
        with_moments=with_moments,
        mask=forced.copy(),
        depth=0,
        level=0,
        added=np.full(count + 1, count),
        following=np.full(count + 1, count),
        is_bounded=np.zeros(count + 1, bool),
        least=np.zeros((count + 1, width)),
        spans=np.full(levels, width),
        grams=grams,
        second=np.zeros_like(grams),
        excess=np.zeros_like(grams),
        variances=np.zeros((levels, 2)),
        inclusion=np.zeros(count),
        scratch=np.zeros((width, width)),
    )


def totals_of(walk: Walk) -> Totals:
    """Return the sums of a finished walk."""
    width = len(walk.terms.gram)
    return Totals(
        walk.inclusion, walk.second[:width].copy(), walk.excess[:width].copy(), walk.variances[0]
    )


@subroutine
def _bound(walk: Walk, span: int) -> None:
    """Fill this depth's row of `least`."""
    a = walk.scratch
    top = walk.level * len(a)
    for i in range(span):
        for k in range(i + 1):
            a[i, k] = walk.grams[top + i, k]
    rss = a[0, 0]
    for column in range(1, span):
        if a[column, column] > LEAST_PIVOT / 100:
            inverse = 1 / a[column, column]
            rss -= a[column, 0] ** 2 * inverse
            for i in range(column + 1, span):
                slope = a[i, column] * inverse
                a[i, 0] -= slope * a[column, 0]
                for k in range(column + 1, i + 1):
                    a[i, k] -= slope * a[k, column]
        walk.least[walk.depth, column] = rss


@inlined
def _eliminate(walk: Walk, level: int, column: int, span: int) -> bool:
    """Make the next level's Gram matrix, unless the column is dependent."""
    grams = walk.grams
    top = level * grams.shape[1]
    below = top + grams.shape[1]
    pivot = top + column
    if grams[pivot, column] < LEAST_PIVOT:
        return False
    inverse = 1 / grams[pivot, column]
    for i in range(span):
        slope = grams[pivot, i] * inverse
        for k in range(i + 1):
            grams[below + i, k] = grams[top + i, k] - slope * grams[pivot, k]
    walk.spans[level + 1] = span
    return True


@inlined
def _lift(walk: Walk, level: int, column: int) -> None:
    """Move the next level's moments into this one's, adding the column's coefficient."""
    grams = walk.grams
    second = walk.second
    excess = walk.excess
    top = level * grams.shape[1]
    below = top + grams.shape[1]
    pivot = top + column
    if not walk.with_moments:
        second[top, 0] += second[below, 0]
        second[below, 0] = 0.0
        return
    inverse = 1 / grams[pivot, column]
    own = walk.variances[level + 1, 0] * inverse
    own_excess = walk.variances[level + 1, 1] * inverse
    for i in range(walk.spans[level + 1]):
        slope = grams[pivot, i] * inverse
        for k in range(i + 1):
            other = grams[pivot, k] * inverse
            moment = second[below + i, k]
            more = excess[below + i, k]
            second[below + i, k] = 0.0
            excess[below + i, k] = 0.0
            second[top + i, k] += moment
            excess[top + i, k] += more
            second[pivot, k] -= slope * moment
            excess[pivot, k] -= slope * more
            product = slope * other
            if k < i:  # The entry stands for its mirror image too.
                second[pivot, i] -= other * moment
                excess[pivot, i] -= other * more
                product *= 2
            own += product * moment
            own_excess += product * more
    second[pivot, column] += own
    excess[pivot, column] += own_excess
    for kind in range(2):
        walk.variances[level, kind] += walk.variances[level + 1, kind]
        walk.variances[level + 1, kind] = 0.0


@inlined
def _enter(walk: Walk, left: int) -> None:
    """Count the node's own subset, and prepare for children that add a term below `left`."""
    terms = walk.terms
    depth = walk.depth
    level = walk.level
    top = level * walk.grams.shape[1]
    if left <= walk.lowest_fixed and (
        not terms.is_constrained or may_be_feasible(terms, walk.mask, 0)
    ):
        rss = walk.grams[top, 0]
        score = neg2_loglike(terms, rss) + terms.size_costs[depth] + terms.rank_costs[level]
        weight = math.exp(-score / 2 if score > -1200 else 600.0)
        walk.second[top, 0] += weight
        if walk.with_moments:
            walk.variances[level, 0] += weight * rss * terms.variances[level]
            walk.variances[level, 1] += weight * rss * terms.excesses[level]
    walk.following[depth] = left - 1 if depth < walk.largest else -1
    walk.is_bounded[depth] = left >= BOUNDED_FROM and depth + 3 < walk.largest
    if walk.is_bounded[depth]:
        _bound(walk, terms.starts[left])


@inlined
def _descend(walk: Walk, term: int) -> bool:
    """Move to the child that adds a term, unless its subtree is empty or negligible."""
    terms = walk.terms
    depth = walk.depth
    first, stop = terms.starts[term], terms.starts[term + 1]
    if walk.state[term] == DROPPED or walk.level + stop - first >= len(walk.spans):
        return False
    if walk.is_bounded[depth]:
        bound = walk.room[depth + 1, term] - neg2_loglike(terms, walk.least[depth, stop - 1]) / 2
        if bound < walk.negligible:
            return False
    walk.mask[terms.candidates[term]] = True
    is_open = not terms.is_constrained or may_be_feasible(terms, walk.mask, term)
    for done in range(stop - first):
        column = stop - 1 - done
        span = 1 if column == first and depth + 1 == walk.largest else column
        is_open = is_open and _eliminate(walk, walk.level + done, column, span)
    if not is_open:
        walk.mask[terms.candidates[term]] = False
        return False
    walk.level += stop - first
    walk.depth = depth + 1
    walk.added[depth + 1] = term
    return True


@inlined
def _ascend(walk: Walk) -> None:
    terms = walk.terms
    if walk.depth > 0:
        term = walk.added[walk.depth]
        walk.mask[terms.candidates[term]] = False
        walk.inclusion[term] += walk.second[walk.level * walk.grams.shape[1], 0]
        for column in range(terms.starts[term], terms.starts[term + 1]):
            walk.level -= 1
            _lift(walk, walk.level, column)
    walk.depth -= 1


@kernel
def advance(walk: Walk, budget: int) -> int:
    """Walk on until the end, or for about `budget` small nodes' work. Return the work done."""
    work = 0
    if walk.following[0] == len(walk.state):
        _enter(walk, len(walk.state))
    while walk.depth >= 0 and work < budget:
        term = walk.following[walk.depth]
        if term < 0:
            _ascend(walk)
            continue
        walk.following[walk.depth] = -1 if walk.state[term] == FIXED else term - 1
        work += 1
        if _descend(walk, term):
            _enter(walk, term)
            span = walk.spans[walk.level]
            work += span * span * (span if walk.is_bounded[walk.depth] else 4) // 256
    return work


def _parts(terms: Terms, subsets: int) -> list[np.ndarray]:
    """Settle the strongest terms in every way."""
    count = len(terms.candidates)
    settled = min(SPLIT_TERMS, count) if subsets >= SPLIT_FROM and count <= 64 else 0
    ways = product((FIXED, DROPPED), repeat=settled)
    return [np.array([FREE] * (count - settled) + list(way), np.int8) for way in ways]


def _walk(
    terms: Terms,
    forced: np.ndarray,
    negligible: float,
    with_moments: bool,
    control: Control,
    budget: float,
    state: np.ndarray,
) -> Totals | None:
    walk = new_walk(terms, forced, state, room_table(terms), np.log(negligible), with_moments)
    work = 0
    while walk.depth >= 0:
        check_cancelled()
        if work >= budget or control.time_left < 0:
            return None
        most = SLICE if work and not is_warming_up() else FIRST_SLICE
        work += advance(walk, int(min(most, budget - work)))
    return totals_of(walk)


def exact_totals(
    terms: Terms,
    forced: np.ndarray,
    subsets: int,
    control: Control,
    *,
    budget: float,
    negligible: float,
    with_moments: bool,
) -> Totals | None:
    """Sum over some `subsets`, unless that takes too much work, time or memory.

    A subtree is left out if its weight is proven to be under `negligible`.
    """
    if walk_bytes(terms) > MOST_BYTES:
        return None
    parts = _parts(terms, subsets if budget == np.inf else 0)
    client = control.client if len(parts) > 1 and control.timelimit is None else None
    clock = control if client is None else Control()
    walk = partial(_walk, terms, forced, negligible, with_moments, clock, budget)
    walked = run_tasks(walk, parts, control.n_jobs, control.progress, "Summing", client)
    finished = [totals for totals in walked if totals is not None]
    if len(finished) < len(parts):
        return None
    return Totals(*(reduce(np.add, sums) for sums in zip(*finished, strict=True)))
