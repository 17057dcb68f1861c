"""Searches a node's subsets under a quadratic loss, with no pass over the rows.

The quadratic is held at its minimum, as the free coefficients b and their block A of the inverse
Hessian. Dropping a set T raises it by at least 2 v'b - v'A v, for any v supported on T. Give term j
the multipliers u = A[j, j]⁻¹ b[j], whose product with b is its Wald statistic W. Take v = s[j] u on
each term of T, and bound s[j] s[l] by the mean of their squares. With `overlap` the sum of the
positive u[j]'A[j, l] u[l] over l, the best s[j] gives each dropped term a *drop cost* W² / overlap.

A *collinear* term is never dropped from the quadratic, and has no drop cost. Its columns take part in a
dependence, or nearly, so that others may stand in for them.

Decisions are made on *levels*. Level 0 is the node, and each later one has dropped a term more.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from subsetreg.jit import compact, inlined
from subsetreg.jit.lanes import WIDTH, aligned, greater, load, padded, row, spread, store
from subsetreg.jit.structs import (
    Flags,
    FlagTable,
    Floats,
    Ints,
    IntTable,
    Matrix,
    StateTable,
    Struct,
)
from subsetreg.linalg import add_scaled, cholesky, copy, fill, inner, solve
from subsetreg.search.problem import DROPPED, FIXED, FREE, Constraints, propagate

MOST_LEVELS = 128
ARENA = 1 << 20  # Entries for the levels' matrices, beyond three of the largest.

MOST_LEAVES = 16  # Subsets that an exact quadratic lists before they are scored.
# Subsets of one child that a bound may fail to rule out, and one more for every few open sizes,
# before the child deserves a fit and a closer bound.
DOUBTS = 6
SIZES_PER_DOUBT = 4
MOST_FAILURES = 7  # Children that are handed back so, before the rest of the node is too.
LONG_CHAIN = 32  # Among so many free terms, pairs are found sooner from below.


class Terms(Struct):
    """The candidates."""

    begin: Ints  # term j has columns begin[j] : begin[j + 1]; any before are the intercept
    order: Ints  # the widest first, so that a nested term comes after the one that spans it
    prior: Floats  # importance, above 0, for nodes whose fit tells none
    constraints: Constraints
    rows: int  # a fit of so many coefficients is saturated
    full_rank: bool  # whether every subset with dependent columns is refused


class Stack(Struct):
    """Open nodes."""

    state: StateTable
    window: IntTable  # rows (lo, hi): other sizes cannot improve
    lower_bound: Floats
    careful: Flags  # whether its columns may be dependent, or nearly
    warm: Flags  # whether it has a start
    start: Matrix  # coefficients, by column
    height: int = 0

    def arrays(self) -> dict[str, np.ndarray]:
        names = ("state", "window", "lower_bound", "careful", "warm", "start")
        return {name: getattr(self, name) for name in names}

    def reserve(self, spare: int) -> None:
        """Make room for so many more nodes."""
        if self.height + spare > len(self.lower_bound):
            for name, array in self.arrays().items():
                larger = np.empty((2 * self.height + spare, *array.shape[1:]), array.dtype)
                larger[: self.height] = array[: self.height]
                setattr(self, name, larger)

    def remove_bottom(self) -> None:
        for array in self.arrays().values():
            array[: self.height - 1] = array[1 : self.height]
        self.height -= 1


def new_stack(room: int, terms: int, columns: int) -> Stack:
    return Stack(
        state=np.empty((room, terms), np.int8),
        window=np.empty((room, 2), np.int64),
        lower_bound=np.empty(room),
        careful=np.empty(room, bool),
        warm=np.empty(room, bool),
        start=np.empty((room, columns)),
    )


@compact
def push(stack: Stack, state: np.ndarray, lo: int, hi: int, lower_bound: float) -> int:
    """Open a node that has no start, and return its place."""
    at = stack.height
    stack.height += 1
    copy(row(state, 0), row(stack.state, at), len(state))
    stack.window[at, 0] = lo
    stack.window[at, 1] = hi
    stack.lower_bound[at] = lower_bound
    stack.careful[at] = True
    stack.warm[at] = False
    return at


class Quadratic(Struct):
    """The node in hand. Its free terms are numbered from 0, those of several columns first."""

    terms: Terms
    reach: Matrix  # by size and extra df, the highest cutoff of that size class or one of greater extra df
    # By free term:
    term: Ints  # its number among all the candidates
    begin: Ints  # its first column in the quadratic
    extra_df: Ints  # the least that it adds to a subset's extra df
    collinear: Flags
    hint: Floats  # importance that its Wald statistic does not show
    # By level:
    state: StateTable  # of all the candidates
    live: FlagTable  # which of the node's free terms are still free
    size: Ints  # the number of fixed terms
    fixed_extra_df: Ints
    lo: Ints  # sizes outside [lo, hi] cannot improve
    hi: Ints
    loss: Floats  # no subset has less
    cutoff: Floats  # the highest cutoff that may be met
    chosen: Ints  # the free term that the next level has dropped
    inverse: Floats  # the matrices A, end to end
    coef: Matrix
    dual: Matrix
    wald: Matrix  # by free term
    overlap: Matrix  # by column, for terms of one
    wide_overlap: Matrix  # by free term, for the others
    # Scratch:
    listed: Ints  # the columns of a level's free terms
    edge: Floats
    block: Matrix
    kept: Floats
    priority: Floats
    count: int = 0  # of the free terms
    wide: int = 0  # of those with several columns
    stride: int = 0  # of the matrices
    lower_bound: float = 0.0  # a bound on all the node's subsets
    binding: bool = False  # whether the quadratic bounds the loss, or only orders the terms
    # What `narrow` last saw:
    free: int = 0
    spare: int = 0  # the free terms' extra df
    priced: bool = False  # whether cutoffs fall as the extra df rises
    work: float = 0.0


def new_quadratic(terms: Terms, reach: np.ndarray, columns: int) -> Quadratic:
    """Make room for quadratics in so many columns."""
    count = len(terms.order)
    levels = min(count + 2, MOST_LEVELS)
    stride = padded(columns)
    square = (columns + 1) * stride
    widest = int(np.diff(terms.begin).max())
    size, fixed_extra_df, lo, hi, chosen = np.zeros((5, levels), np.int64)
    term, begin, extra_df = np.zeros((3, count + 1), np.int64)
    hint, kept, priority = np.zeros((3, count + 1))
    return Quadratic(
        terms=terms,
        reach=reach,
        term=term,
        begin=begin,
        extra_df=extra_df,
        collinear=np.zeros(count, bool),
        hint=hint,
        state=np.zeros((levels, count), np.int8),
        live=np.zeros((levels, count), bool),
        size=size,
        fixed_extra_df=fixed_extra_df,
        lo=lo,
        hi=hi,
        loss=np.zeros(levels),
        cutoff=np.zeros(levels),
        chosen=chosen,
        inverse=aligned(min(levels * square, 3 * square + ARENA)),
        coef=aligned(levels, stride),
        dual=aligned(levels, stride),
        wald=np.zeros((levels, count)),
        overlap=aligned(levels, stride),
        wide_overlap=np.zeros((levels, count)),
        listed=np.zeros(columns + 1, np.int64),
        edge=aligned(stride),
        block=np.zeros((widest, widest)),
        kept=kept,
        priority=priority,
    )


@inlined
def inverse_row(q: Quadratic, level: int, column: int) -> np.ndarray:
    return row(q.inverse, (level * q.begin[q.count] + column) * q.stride)


@inlined
def has_level(q: Quadratic, level: int) -> bool:
    return level < len(q.loss) and (level + 1) * q.begin[q.count] * q.stride <= len(q.inverse)


@inlined
def _list_columns(q: Quadratic, level: int, wide: int) -> int:
    """List the columns of the free terms, leaving out wide ones before `wide`. Count them."""
    live = q.live[level]
    begin = row(q.begin, 0)
    listed = row(q.listed, 0)
    count = 0
    for j in range(wide, q.wide):
        if live[j]:
            for c in range(begin[j], begin[j + 1]):
                listed[count] = c
                count += 1
    for j in range(q.wide, q.count):
        listed[count] = begin[j]
        count += live[j]
    return count


@inlined
def _first_lane(q: Quadratic, count: int) -> int:
    """Return where the listed columns begin. Terms that are decided early come first."""
    return q.listed[0] // WIDTH * WIDTH if count else q.stride


@compact
def _add_wide_overlap(q: Quadratic, level: int, products: Any, scale: float, sign: float) -> None:
    u = row(q.dual, level)
    for other in range(q.wide):
        if q.live[level, other]:
            total = 0.0
            for c in range(q.begin[other], q.begin[other + 1]):
                total += products[c] * u[c]
            q.wide_overlap[level, other] += sign * max(scale * total, 0.0)


@compact
def _add_overlap(q: Quadratic, level: int, j: int, sign: float) -> None:
    """Add term j's positive products to the overlaps of all terms, or take them away."""
    columns, first = q.begin[q.count], q.begin[j]
    u, overlap = row(q.dual, level), row(q.overlap, level)
    products = inverse_row(q, level, first)
    scale = u[first]
    if j < q.wide:
        products = row(q.edge, 0)
        scale = 1.0
        fill(products, 0.0, q.stride)
        for c in range(first, q.begin[j + 1]):
            add_scaled(products, u[c], inverse_row(q, level, c), columns)
    for k in range(0, columns, WIDTH):
        positive = greater(scale * load(products, k) * load(u, k), 0.0)
        store(overlap, k, load(overlap, k) + sign * positive)
    if q.wide:
        _add_wide_overlap(q, level, products, scale, sign)


@inlined
def _start_overlaps(q: Quadratic, level: int, count: int) -> None:
    """Make the overlaps those that the listed terms of one column give."""
    matrix = inverse_row(q, level, 0)
    stride = q.stride
    listed = row(q.listed, 0)
    u = row(q.dual, level)
    for k in range(_first_lane(q, count), q.begin[q.count], WIDTH):
        own = load(u, k)
        overlap = spread(0.0)
        for at in range(count):
            c = listed[at]
            overlap += greater(u[c] * load(matrix, c * stride + k) * own, 0.0)
        store(row(q.overlap, level), k, overlap)
    if q.wide:
        fill(row(q.wide_overlap, level), 0.0, q.wide)
        for at in range(count):
            _add_wide_overlap(q, level, inverse_row(q, level, listed[at]), u[listed[at]], 1.0)


@inlined
def _solve_block(q: Quadratic, level: int, first: int, width: int) -> None:
    u = row(q.dual, (level, first))
    for a in range(width):
        source = inverse_row(q, level, first + a)
        for b in range(a + 1):
            q.block[a, b] = source[first + b]
        u[a] = q.coef[level, first + a]
    cholesky(q.block, width, 1e-15)
    solve(q.block, width, u)
    q.work += width * width * (4 + width / 6)


@compact
def measure(q: Quadratic, level: int) -> None:
    """Fill a level's multipliers, Wald statistics and overlaps."""
    u, coef = row(q.dual, level), row(q.coef, level)
    wald = row(q.wald, level)
    for k in range(0, q.stride, WIDTH):
        store(u, k, spread(0.0))
    for j in range(q.wide):
        if q.live[level, j]:
            first = q.begin[j]
            width = q.begin[j + 1] - q.begin[j]
            _solve_block(q, level, first, width)
            wald[j] = inner(row(q.dual, (level, first)), row(q.coef, (level, first)), width)
            if q.collinear[j]:
                fill(row(q.dual, (level, first)), 0.0, width)

    singles = _list_columns(q, level, q.wide)
    matrix = inverse_row(q, level, 0)
    step = q.stride + 1
    extra_df = q.begin[q.wide] - q.wide
    for at in range(singles):
        c = row(q.listed, 0)[at]
        multiplier = coef[c] / matrix[c * step]
        wald[c - extra_df] = multiplier * coef[c]
        u[c] = 0.0 if q.collinear[c - extra_df] else multiplier
    _start_overlaps(q, level, singles)
    each_work = 5 + q.stride / 6 + 4 * q.wide
    q.work += singles * each_work
    for j in range(q.wide):
        if q.live[level, j]:
            _add_overlap(q, level, j, 1.0)
            q.work += each_work


@inlined
def _sweep_out(q: Quadratic, source: int, level: int, c: int) -> None:
    """Fill a level from `source`, which may be itself, with column c dropped."""
    columns = q.begin[q.count]
    stride = q.stride
    before, after = inverse_row(q, source, 0), inverse_row(q, level, 0)
    edge = row(q.edge, 0)
    coef = row(q.coef, level)
    listed = row(q.listed, 0)
    count = _list_columns(q, level, 0)
    pivot = 1 / before[c * stride + c]
    step = coef[c] * pivot
    q.loss[level] += step * coef[c]
    for k in range(0, columns, WIDTH):
        store(edge, k, load(before, c * stride + k))
    start = _first_lane(q, count)
    for k in range(start, columns, WIDTH):
        store(coef, k, load(coef, k) - step * load(edge, k))
    for at in range(count):  # Row by row, as a level is seldom in the cache.
        r = listed[at]
        scale = pivot * edge[r]
        for k in range(start, columns, WIDTH):
            store(after, r * stride + k, load(before, r * stride + k) - scale * load(edge, k))
    q.work += count * (3 + columns / 10)


@compact
def _follow(q: Quadratic, source: int, level: int) -> None:
    """Bring a level up to date with its state, and with what the constraints make of that."""
    state = row(q.state, level)
    live = q.live[level]
    surplus = propagate(q.terms.constraints, q.state[level])
    possible = q.size[level]
    for j in range(q.count):
        possible += live[j] and state[q.term[j]] != DROPPED
        if live[j] and state[q.term[j]] == FIXED:
            live[j] = False
            q.size[level] += 1
            q.fixed_extra_df[level] += q.extra_df[j]
            if q.binding and source == level:
                _add_overlap(q, level, j, -1.0)
    q.hi[level] = min(q.hi[level], possible - surplus) if surplus >= 0 else -1
    q.work += (
        30 + 3 * q.count + 2 * len(q.terms.constraints.requires) + q.terms.constraints.groups.size
    )

    swept = False
    for j in range(q.count):
        if live[j] and state[q.term[j]] == DROPPED:
            if q.loss[level] > q.cutoff[level]:
                q.hi[level] = -1
            if q.binding and not q.collinear[j] and q.hi[level] >= q.lo[level]:
                for c in range(q.begin[j], q.begin[j + 1]):
                    _sweep_out(q, level if swept else source, level, c)
                    swept = True
            live[j] = False
    if swept and q.hi[level] >= q.lo[level]:
        measure(q, level)


@compact
def fix(q: Quadratic, level: int, j: int) -> None:
    """Fix a free term, in place."""
    q.state[level, q.term[j]] = FIXED
    _follow(q, level, level)


@compact
def drop_all(q: Quadratic, level: int) -> None:
    """Drop every free term, in place."""
    for j in range(q.count):
        if q.live[level, j]:
            q.state[level, q.term[j]] = DROPPED
    _follow(q, level, level)


@compact
def drop(q: Quadratic, level: int, j: int) -> None:
    """Fill the next level by dropping a free term that is not collinear."""
    child = level + 1
    copy(row(q.state, level), row(q.state, child), q.state.shape[1])
    copy(q.live[level], q.live[child], q.count)
    copy(row(q.coef, level), row(q.coef, child), q.stride)
    q.size[child] = q.size[level]
    q.fixed_extra_df[child] = q.fixed_extra_df[level]
    q.lo[child], q.hi[child] = q.lo[level], q.hi[level]
    q.loss[child] = q.loss[level]
    q.cutoff[child] = q.cutoff[level]
    q.chosen[level] = j
    q.state[child, q.term[j]] = DROPPED
    _follow(q, level, child)


@inlined
def _drop_cost(q: Quadratic, level: int, j: int) -> float:
    if not q.binding or q.collinear[j]:
        return 0.0
    wald = q.wald[level, j]
    overlap = q.wide_overlap[level, j] if j < q.wide else q.overlap[level, q.begin[j]]
    return wald * wald / (max(overlap, wald) + 1e-300)


@inlined
def _slope(cutoffs: np.ndarray, spare: int) -> float:
    """Return the mean fall in the cutoff for each extra coefficient, where that is finite."""
    while spare > 0 and cutoffs[spare] == -np.inf:
        spare -= 1
    return (cutoffs[0] - cutoffs[spare]) / spare if spare and cutoffs[0] < np.inf else 0.0


@inlined
def _insert(largest: np.ndarray, count: int, value: float) -> None:
    """Put a value in its place among `count` that fall. The smallest moves past them."""
    at = count
    while at > 0 and largest[at - 1] < value:
        largest[at] = largest[at - 1]
        at -= 1
    largest[at] = value


@compact
def narrow(q: Quadratic, level: int) -> bool:
    """Shrink a level's window to the sizes at which a subset may meet its cutoff. Return if any may.

    At each size, a line of one slope lies above the cutoffs of all extra df. Keeping a term saves its
    drop cost and lowers that line, so the best subset of a size keeps the largest such differences.
    """
    size = q.size[level]
    extra_df = q.fixed_extra_df[level]
    live = q.live[level]
    q.free = q.spare = 0
    for j in range(q.count):
        q.free += live[j]
        q.spare += live[j] * q.extra_df[j]
    lo = max(q.lo[level], size)
    hi = min(q.hi[level], size + q.free)
    spare = min(q.spare, q.reach.shape[1] - 1 - extra_df)
    if hi < lo or spare < 0:
        return False

    slope = _slope(row(q.reach, (lo, extra_df)), spare)
    bound = q.loss[level]
    kept = 0
    for j in range(q.count):
        if live[j]:
            drop_cost = _drop_cost(q, level, j)
            bound += drop_cost
            _insert(row(q.kept, 0), kept, drop_cost - slope * q.extra_df[j])
            kept = min(kept + 1, hi - size)

    q.priced = slope > 0
    q.cutoff[level] = -np.inf
    q.lo[level] = hi + 1
    q.hi[level] = lo - 1
    lower_bound = max(q.lower_bound, q.loss[level])
    for reached in range(size, hi + 1):
        cutoffs = row(q.reach, (reached, extra_df))
        if reached >= lo and lower_bound <= cutoffs[0]:
            line = cutoffs[0]
            for more in range(1, spare + 1):
                line = max(line, cutoffs[more] + slope * more)
            if bound <= line:
                q.lo[level] = min(q.lo[level], reached)
                q.hi[level] = reached
                q.cutoff[level] = max(q.cutoff[level], cutoffs[0])
        bound -= q.kept[reached - size]
    q.work += 30 + 2 * q.count + q.free * (6 + hi - size) + (hi - lo) * (3 + spare)
    return q.lo[level] <= q.hi[level]


@compact
def choose(q: Quadratic, level: int) -> int:
    """Return the free term to decide next, after `narrow`.

    Dropping a term raises the loss and fixing it lowers the cutoff. The largest product of the two
    makes both children small. A margin is credited with the terms that need it.
    """
    priority = row(q.priority, 0)
    requires = q.terms.constraints.requires
    for j in range(q.count):
        price = 1 + q.extra_df[j] * q.priced
        priority[q.term[j]] = (q.wald[level, j] + q.hint[j]) * price
    for pair in range(len(requires)):
        if q.state[level, requires[pair, 0]] == FREE:
            priority[requires[pair, 1]] += priority[requires[pair, 0]]
    best = -1
    for j in range(q.count):
        if q.live[level, j] and (best < 0 or priority[q.term[j]] > priority[q.term[best]]):
            best = j
    q.work += 3 * q.count + len(requires)
    return best


class Role(IntEnum):
    """How a quadratic stands to the loss."""

    EXACT = 0  # It is the loss, so no work on it is wasted.
    BOUND = 1  # It lies below the loss, and a smaller node would have a closer one.
    GUIDE = 2  # It only orders the terms.


@compact
def _hand_back(q: Quadratic, level: int, stack: Stack, j: int, decision: int) -> None:
    """Open a level as a node, with its free term j decided if j is not negative."""
    lower_bound = q.loss[level]
    if j >= 0 and decision == DROPPED and q.binding and not q.collinear[j]:
        lower_bound += q.wald[level, j]
    at = push(stack, q.state[level], q.lo[level], q.hi[level], max(q.lower_bound, lower_bound))
    if j >= 0:
        stack.state[at, q.term[j]] = decision


@inlined
def _cannot_go(q: Quadratic, level: int, j: int) -> bool:
    """Return whether no subset without a free term can improve."""
    if q.lo[level] == q.size[level] + q.free:
        return True
    return q.binding and not q.collinear[j] and q.loss[level] + q.wald[level, j] > q.cutoff[level]


@inlined
def _is_for_additions(q: Quadratic, level: int) -> bool:
    few = q.size[level] < q.hi[level] <= q.size[level] + 2
    return few and level > 0 and q.free >= LONG_CHAIN and q.spare == 0


@compact
def explore(q: Quadratic, role: int, stack: Stack, leaves: Stack, allowance: float) -> None:
    """Decide terms depth first, dropping before fixing.

    Subsets that may meet their cutoffs go on `leaves`, to be fitted. Once `allowance` work is
    spent, or where a collinear term comes next, what is open goes on `stack`.
    """
    level = 0
    failures = 0
    most_work = q.work + allowance
    doubts = min(DOUBTS + (q.hi[0] - q.lo[0]) // SIZES_PER_DOUBT, MOST_LEAVES)
    most_leaves = MOST_LEAVES if role == Role.EXACT else doubts
    sure_leaves = 0  # Those from children of level 0 that were searched to the end.
    while True:
        j = -1
        closed = not narrow(q, level)
        if not closed and q.free == 0:
            push(
                leaves, q.state[level], q.lo[level], q.hi[level], max(q.lower_bound, q.loss[level])
            )
            closed = True
        elif not closed and q.hi[level] == q.size[level]:
            drop_all(q, level)
            continue
        elif not closed and role == Role.EXACT and _is_for_additions(q, level):
            _hand_back(q, level, stack, j, FIXED)
            closed = True
        elif not closed:
            j = choose(q, level)
            if _cannot_go(q, level, j):
                fix(q, level, j)
                continue
            if role == Role.GUIDE:
                _hand_back(q, level, stack, j, DROPPED)
                fix(q, level, j)
                continue

        stuck = j >= 0 and (q.collinear[j] or not has_level(q, level + 1))
        crowded = stack.height + level + 4 >= len(stack.lower_bound) or leaves.height > most_leaves
        if level > 0 and (crowded or q.work > most_work or (stuck and role == Role.BOUND)):
            if role == Role.EXACT:
                for above in range(level):
                    _hand_back(q, above, stack, q.chosen[above], FIXED)
                if not closed:
                    _hand_back(q, level, stack, -1, FIXED)
                return
            # Levels deep in a bound's tree are too small to deserve a fit each. Its top is split.
            leaves.height = sure_leaves
            _hand_back(q, 0, stack, q.chosen[0], DROPPED)
            failures += 1
            if failures == MOST_FAILURES:
                _hand_back(q, 0, stack, q.chosen[0], FIXED)
                return
            most_work = q.work + allowance
            most_leaves = min(sure_leaves + doubts, 2 * MOST_LEAVES)
            level = 1
        elif stuck:
            _hand_back(q, level, stack, j, DROPPED)
            _hand_back(q, level, stack, j, FIXED)
        elif not closed:
            if level == 0:
                sure_leaves = leaves.height
            drop(q, level, j)
            level += 1
            continue

        if level == 0:
            return
        level -= 1
        fix(q, level, q.chosen[level])
