"""Tabu search (Glover 1989) on one swept Gram matrix, which prices every move with no pass over rows.

A move adds a term with the margins that it lacks, or drops one with the terms that need it. The
walk takes the best move that is not tabu, even uphill. Limits on sizes and groups are soft: a
subset that breaks one pays a penalty, which rises for as long as it does so.
"""

from typing import NamedTuple, Protocol

import numpy as np

from subsetreg.jit import compact, inlined, kernel, subroutine
from subsetreg.jit.lanes import aligned, load, padded, row, starts, store
from subsetreg.jit.structs import Flags, FlagTable, Floats, Ints, IntTable, Matrix, Struct
from subsetreg.linalg import copy
from subsetreg.search.problem import FREE, Constraints, Solutions

INDEPENDENT = 1e-11  # A column may enter if it keeps this share of its squared length.
REFRESH = 150  # Moves after which the matrix is swept afresh, since rounding builds up.

WORKING_SET = 300  # The most columns, beyond a subset's own, that one tableau holds.


class Penalties(Struct):
    """A subset's value is its loss, or the log of that, plus a penalty. The best so far have 0."""

    table: Matrix  # by size and extra df
    logarithmic: bool
    least: int  # the sizes wanted
    largest: int
    base: int  # what a rank lacks of the size, where every term has one coefficient
    most: int  # the highest rank plus base
    each: int  # the columns that count as one in a rank, such as one for each class
    min_loss: float  # of a loss


class Shortlist(Struct):
    """The subsets of lowest value that were priced, other than those already fitted."""

    masks: FlagTable
    values: Floats
    losses: Floats
    keys: Ints  # the exclusive or of its terms' keys
    fitted: Ints  # keys, each at the place that its last bits give
    least: int  # the sizes that it takes
    largest: int
    worst: int = 0  # the place of the highest value


class Tableau(Struct):
    """Some terms' columns and, last, the response, with the chosen columns swept in."""

    gram: Matrix
    swept: Matrix
    begin: Ints  # term j has columns begin[j] : begin[j + 1]; any before are always in
    movable: Flags
    keys: Ints
    constraints: Constraints
    related: Ints  # each term's margins and then the terms that need it, end to end
    relations: IntTable  # by term, where its margins begin, where the others do, and their end
    penalties: Penalties
    chosen: Flags
    inside: Flags  # by column
    held: Ints  # by group
    aliased: Ints  # the chosen columns that are not inside
    # By term, what its move would give:
    losses: Floats
    ranks: Ints
    values: Floats
    breaches: Ints  # how far it is outside the cutoffs
    moved: Ints  # the number of terms that move
    free_at: Ints  # the move from which it is no longer tabu
    # Scratch:
    terms: Ints
    columns: Ints
    block: Matrix
    edge: Floats
    lo: int = 0  # the sizes to steer for
    hi: int = 0
    size: int = 0
    rank: int = 0
    nullity: int = 0
    key: int = 0
    work: float = 0.0


@subroutine
def _sweep(t: Tableau, j: int) -> None:
    """Bring column j in, or take it out (Goodnight 1979)."""
    count = len(t.swept)
    edge = row(t.edge, 0)
    copy(row(t.swept, j), edge, t.swept.shape[1])
    pivot = 1 / edge[j]
    sign = -1.0 if t.inside[j] else 1.0
    for r in range(count):
        own = row(t.swept, r)
        ratio = edge[r] * pivot
        for k in starts(count):
            store(own, k, load(own, k) - ratio * load(edge, k))
    for r in range(count):
        t.swept[r, j] = t.swept[j, r] = sign * edge[r] * pivot
    t.swept[j, j] = -pivot
    t.inside[j] = not t.inside[j]
    t.work += count * (6 + count / 8)


@compact
def _follow(t: Tableau, most_work: float) -> bool:
    """Sweep until the columns inside span the chosen terms, or work runs out. Return which."""
    t.size = t.key = t.nullity = 0
    for term in range(len(t.chosen)):
        t.size += t.chosen[term]
        t.key ^= t.keys[term] * t.chosen[term]
        for column in range(t.begin[term], t.begin[term + 1]):
            if t.inside[column] and not t.chosen[term]:
                _sweep(t, column)
    t.rank = 0
    for term in range(-1, len(t.chosen)):
        if term < 0 or t.chosen[term]:
            for column in range(t.begin[term] if term >= 0 else 0, t.begin[term + 1]):
                independent = t.swept[column, column] > INDEPENDENT * t.gram[column, column]
                if independent and not t.inside[column]:
                    if t.work > most_work:
                        return False
                    _sweep(t, column)
                t.aliased[t.nullity] = column
                t.nullity += not t.inside[column]
                t.rank += t.inside[column]
    for group in range(len(t.held)):
        t.held[group] = 0
        for term in range(len(t.chosen)):
            t.held[group] += int(t.constraints.groups[group, term]) * t.chosen[term]
    return True


@inlined
def _list_terms(t: Tableau, term: int) -> int:
    """List the terms that move with one. Return how many, or 0 if one of them may not."""
    leaving = t.chosen[term]
    side = 1 if leaving else 0
    t.terms[0] = term
    count = 1
    for at in range(t.relations[term, side], t.relations[term, side + 1]):
        other = t.related[at]
        if t.chosen[other] == leaving:
            if not t.movable[other]:
                return 0
            t.terms[count] = other
            count += 1
    return count


@compact
def _eliminate(t: Tableau, count: int) -> tuple[float, int]:
    """Return the loss and the change in rank after sweeping the listed columns, each either way."""
    t.columns[count] = len(t.swept) - 1
    for r in range(count + 1):
        source, own = row(t.swept, t.columns[r]), row(t.block, r)
        for c in range(r + 1):
            own[c] = source[t.columns[c]]
    change = 0
    for j in range(count):
        column = t.columns[j]
        pivot = t.block[j, j]
        if t.inside[column] or pivot > INDEPENDENT * t.gram[column, column]:
            change += -1 if t.inside[column] else 1
            edge = row(t.edge, 0)
            for r in range(j + 1, count + 1):
                own = row(t.block, r)
                edge[r] = own[j]
                ratio = own[j] / pivot
                for c in range(j + 1, r + 1):
                    own[c] -= ratio * edge[c]
    t.work += count * count * (3 + count / 6)
    return t.block[count, count], change


@inlined
def _price(t: Tableau, moved: int) -> tuple[float, int]:
    """Return the loss and the change in rank after moving the listed terms."""
    leaving = t.chosen[t.terms[0]]
    y = len(t.swept) - 1
    count = 0
    for at in range(moved):
        for column in range(t.begin[t.terms[at]], t.begin[t.terms[at] + 1]):
            t.columns[count] = column
            count += t.inside[column] == leaving
    if leaving:  # Aliased columns of the terms that stay may take the place of those that go.
        for at in range(t.nullity):
            stays = True
            for place in range(moved):
                other = t.terms[place]
                stays &= not t.begin[other] <= t.aliased[at] < t.begin[other + 1]
            t.columns[count] = t.aliased[at]
            count += stays
    column = t.columns[0]
    pivot = t.swept[column, column]
    if count == 1 and (t.inside[column] or pivot > INDEPENDENT * t.gram[column, column]):
        return t.swept[y, y] - t.swept[y, column] ** 2 / pivot, -1 if t.inside[column] else 1
    return _eliminate(t, count)


@inlined
def value_of(penalties: Penalties, loss: float, size: int, rank: int) -> float:
    """Return a subset's value. One outside the table pays the penalty of the nearest size class."""
    extra_df = rank + penalties.base - size
    nearest = min(max(size + min(extra_df, 0), penalties.least), penalties.largest)
    penalty = penalties.table[nearest, min(max(extra_df, 0), penalties.table.shape[1] - 1)]
    loss = max(loss, penalties.min_loss)
    return penalty + (np.log(loss) if penalties.logarithmic else loss)


@inlined
def _group_breaches(t: Tableau, moved: int, sign: int) -> int:
    total = 0
    for group in range(len(t.held)):
        held = t.held[group]
        for at in range(moved):
            held += sign * int(t.constraints.groups[group, t.terms[at]])
        total += max(
            t.constraints.counts[group, 0] - held, held - t.constraints.counts[group, 1], 0
        )
    return total


@compact
def _consider(t: Tableau, shortlist: Shortlist, moved: int, value: float, loss: float) -> None:
    """Put on the shortlist what moving the listed terms gives, if it is new."""
    key = t.key
    for at in range(moved):
        key ^= t.keys[t.terms[at]]
    if shortlist.fitted[key % len(shortlist.fitted)] == key:
        return
    for place in range(len(shortlist.keys)):
        if shortlist.keys[place] == key and shortlist.values[place] < np.inf:
            return
    place = shortlist.worst
    for term in range(len(t.chosen)):
        shortlist.masks[place, term] = t.chosen[term]
    for at in range(moved):
        shortlist.masks[place, t.terms[at]] = not t.chosen[t.terms[at]]
    shortlist.keys[place] = key
    shortlist.values[place] = value
    shortlist.losses[place] = loss
    for place in range(len(shortlist.keys)):
        if shortlist.values[place] > shortlist.values[shortlist.worst]:
            shortlist.worst = place


@compact
def _price_moves(t: Tableau, shortlist: Shortlist) -> None:
    penalties = t.penalties
    for term in range(len(t.chosen)):
        t.values[term] = np.inf
        t.moved[term] = moved = _list_terms(t, term) if t.movable[term] else 0
        if not moved:
            continue
        loss, change = _price(t, moved)
        sign = -1 if t.chosen[term] else 1
        size, rank = t.size + sign * moved, (t.rank + change) // penalties.each
        if sign > 0 and (change < moved or rank + penalties.base > penalties.most):
            continue
        broken = _group_breaches(t, moved, sign) + max(rank + penalties.base - penalties.most, 0)
        t.losses[term] = loss
        t.ranks[term] = rank
        t.values[term] = value = value_of(penalties, loss, size, rank)
        t.breaches[term] = broken + max(t.lo - size, size - t.hi, 0)
        wanted = not broken and shortlist.least <= size <= min(
            shortlist.largest, rank + penalties.base
        )
        if wanted and value < shortlist.values[shortlist.worst]:
            _consider(t, shortlist, moved, value, loss)
    t.work += len(t.chosen) * (20 + 4 * len(t.held)) + 2 * len(t.related)


@inlined
def _best_move(t: Tableau, move: int, breach_cost: float, record: float) -> int:
    """Return the best term to move, or -1. A tabu one counts only if it sets a record."""
    best = -1
    lowest = np.inf
    for term in range(len(t.chosen)):
        value = t.values[term] + breach_cost * t.breaches[term]
        if value < lowest and (t.free_at[term] <= move or value < record):
            best = term
            lowest = value
    return best


@kernel
def walk(
    t: Tableau, shortlist: Shortlist, tenures: np.ndarray, usual_breach_cost: float, budget: float
) -> bool:
    """Make a move for each tenure: the time for which it stays tabu. Leave the last subset priced.

    Return False, having made none, if the budget of work does not sweep in the chosen terms.
    """
    most_work = t.work + budget
    if not _follow(t, most_work):
        return False
    _price_moves(t, shortlist)
    breach_cost = usual_breach_cost
    record = np.inf
    for move in range(len(tenures)):
        term = _best_move(t, move, breach_cost, record if move else -np.inf)
        if term < 0:
            continue
        if t.breaches[term]:
            breach_cost *= 1.5
        else:
            breach_cost = usual_breach_cost
        record = min(
            record, t.values[term] + breach_cost * t.breaches[term] - 1e-6 * usual_breach_cost
        )
        for at in range(_list_terms(t, term)):
            t.chosen[t.terms[at]] = not t.chosen[t.terms[at]]
        t.free_at[term] = move + 1 + tenures[move]
        if move % REFRESH == REFRESH - 1:
            copy(row(t.gram, 0), row(t.swept, 0), len(t.gram) * t.gram.shape[1])
            for column in range(len(t.inside)):
                t.inside[column] = False
        _follow(t, np.inf)
        _price_moves(t, shortlist)
        if t.work > most_work:
            break
    return True


class Point(NamedTuple):
    """A subset, fitted."""

    mask: np.ndarray
    loss: float  # only an estimate, if it was seen to lose before it converged
    rank: int  # among the neighbourhood's columns
    coefficients: np.ndarray | None  # by column, if later fits can start from them
    found: Solutions | None  # what to offer the pool


class Squares(NamedTuple):
    """A least-squares problem whose RSS, plus `shift`, predicts a loss."""

    rows: np.ndarray  # a column of data in each, and the response last
    shift: float


class Neighbourhood(Protocol):
    """An engine's subsets, each with a quadratic that predicts the losses of those near it."""

    state: np.ndarray
    begin: np.ndarray  # term j has columns begin[j] : begin[j + 1]; any before are always in
    constraints: Constraints
    classes_per_size: int  # size classes for each size
    base: int  # as in Penalties, and so are the next two
    most: int
    each: int
    at_once: float  # the most columns, beyond a subset's own, to ask `weighted` for
    rows: int  # so many coefficients fit any response
    logarithmic: bool  # whether criteria follow the log of the loss
    exact: bool  # whether one quadratic is the loss everywhere

    @property
    def work(self) -> float:
        """All the work done so far."""

    def fit(self, mask: np.ndarray, start: np.ndarray | None, cutoff: float) -> Point:
        """Fit a subset, no further than it takes to see that its loss stays above `cutoff`."""

    def weighted(self, point: Point, columns: np.ndarray, stiffness: float) -> Squares:
        """Return the quadratic in some columns, near a subset.

        No row of data gets less than `stiffness` times the mean weight.
        """


def columns_of(begin: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """List a subset's columns."""
    held = np.ones(begin[-1], bool)
    held[begin[0] :] = mask.repeat(begin[1:] - begin[:-1])
    return held.nonzero()[0]


def _gains(neighbourhood: Neighbourhood, point: Point) -> np.ndarray:
    """Return roughly what each term would take off a subset's loss, for each of its columns."""
    begin = neighbourhood.begin
    own = columns_of(begin, point.mask)
    batches = np.cumsum(np.diff(begin) * ~point.mask) // neighbourhood.at_once
    gains = np.zeros(begin[-1])
    for batch in np.unique(batches):
        columns = columns_of(begin, point.mask | (batches == batch))
        rows = neighbourhood.weighted(point, columns, 0.0).rows
        basis = np.linalg.qr(rows[np.searchsorted(columns, own)].T)[0]
        lengths = np.square(rows[:-1]).sum(axis=1)
        inside = rows @ basis
        norms = lengths - np.square(inside[:-1]).sum(axis=1)
        pulls = rows[:-1] @ rows[-1] - inside[:-1] @ inside[-1]
        gains[columns] = pulls**2 / (norms.clip(0) + 1e-10 * lengths + 1e-300)
    return np.diff(np.append(0, np.cumsum(gains))[begin]) / np.diff(begin).clip(1)


def working_set(neighbourhood: Neighbourhood, point: Point) -> np.ndarray:
    """Mark a subset's terms, and all the others or, if they are many, the most promising."""
    widths = np.diff(neighbourhood.begin)
    outside = (neighbourhood.state == FREE) & ~point.mask
    if widths[outside].sum() <= WORKING_SET:
        return point.mask | outside
    order = np.flatnonzero(outside)[
        np.argsort(-_gains(neighbourhood, point)[outside], kind="stable")
    ]
    # A few wide terms may not crowd out the narrow ones.
    spent = np.cumsum(np.minimum(widths[order], WORKING_SET // 8))
    mask = point.mask.copy()
    mask[order[spent <= WORKING_SET]] = True
    requires = neighbourhood.constraints.requires
    mask[requires[mask[requires[:, 0]], 1]] = True
    return mask


def _relations(requires: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a tableau's `related` and `relations`."""
    lists = np.append(2 * requires[:, 0], 2 * requires[:, 1] + 1)
    order = np.argsort(lists, kind="stable")
    ends = np.searchsorted(lists[order], 2 * np.arange(count)[:, None] + np.arange(3))
    return np.append(requires[:, 1], requires[:, 0])[order], ends


def new_tableau(
    neighbourhood: Neighbourhood, terms: np.ndarray, keys: np.ndarray, penalties: Penalties
) -> Tableau:
    """Make room for the marked terms, which include their margins."""
    count = int(terms.sum())
    constraints = neighbourhood.constraints
    begin = neighbourhood.begin[0] + np.append(0, np.cumsum(np.diff(neighbourhood.begin)[terms]))
    columns = int(begin[-1]) + 1
    requires = (np.cumsum(terms) - 1)[constraints.requires[terms[constraints.requires[:, 0]]]]
    related, relations = _relations(requires, count)
    ranks, breaches, moved, free_at, listed = np.zeros((5, count), np.int64)
    return Tableau(
        gram=aligned(columns, padded(columns)),
        swept=aligned(columns, padded(columns)),
        begin=begin,
        movable=neighbourhood.state[terms] == FREE,
        keys=keys[terms],
        constraints=Constraints(
            requires=requires,
            groups=np.ascontiguousarray(constraints.groups[:, terms]),
            counts=constraints.counts,
        ),
        related=related,
        relations=relations,
        penalties=penalties,
        chosen=np.zeros(count, bool),
        inside=np.zeros(columns, bool),
        held=np.zeros(len(constraints.groups), np.int64),
        aliased=np.zeros(columns, np.int64),
        losses=np.zeros(count),
        values=np.zeros(count),
        ranks=ranks,
        breaches=breaches,
        moved=moved,
        free_at=free_at,
        terms=listed,
        columns=np.zeros(columns + 1, np.int64),
        block=np.zeros((columns, columns)),
        edge=aligned(padded(columns)),
    )
