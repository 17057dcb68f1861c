"""Bounds a node of a wide problem by the perspective relaxation, and screens its columns.

The node at a *level* has fixed that many columns. Its free ones are the start of one list, of which
each deeper level has a shorter start. So memory is linear in the columns.

Let Q = A - dI be positive semidefinite, where d is the curvature. Then u'Qu >= 2 b'Qu - b'Qb for any
b, and so a subset S has a loss of at least

    y'y - b'Qb - sum over S of (c - Qb)[j]² / d.

The terms of that sum are the columns' *weights*, and the m largest bound all subsets of m. This is
the dual of the perspective relaxation (Pilanci, Wainwright and El Ghaoui 2015), and it holds for any
b. A column that cannot replace the least of those m is screened out (Atamtürk and Gómez 2020).
Projecting out the fixed columns leaves the curvature at least what it was.

Coordinate descent finds b, on b'Qb - 2c'b + d |b|² with the m-support norm (Argyriou, Foygel and
Srebro 2012). That norm's square is the sum of squares of the largest, *whole*, coordinates, plus the
square of the others' total size over r, which is m less the number whole.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from subsetreg.jit import compact, inlined, subroutine
from subsetreg.jit.lanes import WIDTH, aligned, load, padded, row, spread, store
from subsetreg.jit.structs import Floats, Ints, IntTable, Matrix, Struct
from subsetreg.search.wide.columns import top_positions
from subsetreg.search.wide.gram import Gram, Request, Rows, batch_for, request

MOST_WORKING = 600  # Columns on which a relaxation is solved.
AHEAD = 32  # Rows that are asked for at once, where it is known which come next.

MOST_SWEEPS = 60
# Rows of Nodes.small: c, c - Qb, and scratch.
TARGET, GRADIENT, SIZES, WHOLE, FIXED_COEF = range(5)

MOST_ROUNDS = 40  # of solving on the working set, and widening it


class Pause(IntEnum):
    """Why a kernel has returned."""

    NONE = 0  # Its budget is spent, or the tree is done.
    ROWS = 1  # It needs those `wanted`.
    HITS = 2  # Each of the `hits` may get a place, together with fixed[:prefix].
    DOUBT = 3  # It has left out the subsets with fixed[:prefix], which are singular or nearly.


class Nodes(Struct):
    """One thread's place in the tree."""

    rows: Rows  # These six are those of a Gram.
    norm: Floats
    cross: Floats
    loss: float = 0.0
    curvature: float = 0.0
    rounding: float = 0.0
    wanted: Request
    batch: int
    size: int = 0  # of the subsets, less the Gram's forced columns
    cutoff: float = 0.0
    top: int = 0  # the level of the subproblem itself
    level: int = -1  # the deepest that is open
    free: Ints
    place: Ints  # by column, its position in `free`
    only_screening: bool = False  # whether to return after one relaxation, and not branch
    is_run: bool = False  # whether `free` counts up in steps of 1
    # By level:
    count: Ints  # of the free columns
    bound: Floats  # on the subsets that are left
    fixed: Ints
    factor: Matrix  # the Cholesky factor of the fixed columns
    effects: Floats  # y's row of that
    losses: Floats  # of the fixed columns alone
    working: IntTable  # the columns of the latest relaxation
    beta: Matrix
    working_count: Ints
    # From the deepest node's relaxation: a subset has at least `base`, less its columns' weights.
    base: float = 0.0
    rounds: int = 0
    weight: Floats  # by position in `free`, as are the next three
    # From the projection of the fixed columns out of the free ones:
    projected: Matrix  # the rows of the Cholesky factor
    left: Floats  # squared lengths
    pull: Floats  # products with y
    scans: int = 0  # that may still be made with these
    hits: Ints
    hit_losses: Floats
    hit_count: int = 0
    prefix: int = 0
    # Scratch:
    line: Floats
    picked: Ints
    small: Matrix
    block: Matrix
    edge: Matrix
    pause: int = 0
    work: float = 0.0


def new_nodes(gram: Gram, most: int) -> Nodes:
    """Make room for subsets of up to `most` columns, of this matrix or of part of it."""
    count = len(gram.cross)
    width = padded(count + WIDTH)
    working = max(min(MOST_WORKING, count, gram.capacity // 2), 1)
    listed = working + most + 2 * AHEAD + WIDTH
    weight, left, pull, line, hit_losses = aligned(5, width)
    free, place, hits = np.zeros((3, width), np.int64)
    counts, fixed, working_count = np.zeros((3, most + 1), np.int64)
    bound, effects, losses = np.zeros((3, most + 1))
    return Nodes(
        rows=gram.rows,
        norm=gram.norm,
        cross=gram.cross,
        wanted=Request(columns=np.zeros(listed, np.int64)),
        batch=batch_for(len(gram.y)),
        free=free,
        place=place,
        count=counts,
        bound=bound,
        fixed=fixed,
        factor=np.zeros((most + 1, most + 1)),
        effects=effects,
        losses=losses,
        working=np.zeros((most + 1, working), np.int64),
        beta=np.zeros((most + 1, working)),
        working_count=working_count,
        weight=weight,
        projected=np.empty((most, width)),
        left=left,
        pull=pull,
        hits=hits,
        hit_losses=hit_losses,
        line=line,
        picked=np.zeros(2 * listed + 2 * most, np.int64),
        small=aligned(5, padded(listed)),
        block=np.empty((working, padded(working))),
        edge=np.zeros((most + 1, padded(working))),
    )


@inlined
def row_of(nodes: Nodes, column: int) -> Any:
    return row(nodes.rows.values, nodes.rows.slot[column])


@compact
def request_fixed(nodes: Nodes) -> bool:
    """Begin a request with the rows of the fixed columns. Return whether any is missing."""
    nodes.wanted.count = 0
    missing = False
    for level in range(nodes.level):
        missing |= request(nodes.rows, nodes.wanted, nodes.fixed[level])
    return missing


@inlined
def retire(nodes: Nodes, at: int) -> int:
    """Take a position out of the deepest node's free columns. Return the one that moves to it."""
    last = nodes.count[nodes.level] - 1
    column, other = nodes.free[at], nodes.free[last]
    nodes.free[at], nodes.free[last] = other, column
    nodes.place[other], nodes.place[column] = at, last
    nodes.weight[at] = nodes.weight[last]
    nodes.count[nodes.level] = last
    nodes.is_run &= at == last
    return last


@compact
def fix(nodes: Nodes, column: int) -> bool:
    """Extend the factor of the deepest node by a column. Return whether its pivot is positive."""
    level = nodes.level
    own = row(nodes.factor, level)
    left = nodes.norm[column]
    pull = nodes.cross[column]
    nodes.fixed[level] = column
    for above in range(level):
        entry = row_of(nodes, nodes.fixed[above])[column]
        for i in range(above):
            entry -= nodes.factor[above, i] * own[i]
        own[above] = entry / nodes.factor[above, above]
        left -= own[above] ** 2
        pull -= own[above] * nodes.effects[above]
    if left <= 0:
        return False
    own[level] = np.sqrt(left)
    nodes.effects[level] = pull / own[level]
    nodes.losses[level + 1] = nodes.losses[level] - nodes.effects[level] ** 2
    return True


@inlined
def subtract(target: Any, scale: float, source: Any, count: int) -> None:
    """Take a multiple of one padded row from another."""
    for k in range(0, count, WIDTH):
        store(target, k, load(target, k) - scale * load(source, k))


@inlined
def _split(nodes: Nodes, beta: Any, count: int, m: int) -> tuple[int, float, float]:
    """Mark the whole coordinates. Return r, the total size of the others, and the squared norm."""
    sizes, whole = row(nodes.small, SIZES), row(nodes.small, WHOLE)
    mass = 0.0
    for j in range(count):
        sizes[j] = abs(beta[j])
        whole[j] = 0.0
        mass += sizes[j]
    r = m
    square = 0.0
    for at in range(top_positions(sizes, count, m - 1, row(nodes.picked, 0))):
        j = nodes.picked[at]
        if sizes[j] * r <= mass:
            break
        whole[j] = 1.0
        mass -= sizes[j]
        square += sizes[j] ** 2
        r -= 1
    return r, mass, square + mass * mass / r


@inlined
def _values(nodes: Nodes, beta: Any, count: int, m: int, norm: float) -> tuple[float, float]:
    """Return the objective, and the bound on it from these columns alone."""
    c, g = row(nodes.small, TARGET), row(nodes.small, GRADIENT)
    squares = row(nodes.small, SIZES)
    primal = nodes.curvature * norm
    dual = 0.0
    for j in range(count):
        primal -= beta[j] * (c[j] + g[j])
        dual -= beta[j] * (c[j] - g[j])
        squares[j] = g[j] * g[j]
    for at in range(top_positions(squares, count, m, row(nodes.picked, 0))):
        dual -= squares[nodes.picked[at]] / nodes.curvature
    return primal, dual


@inlined
def _sweep(nodes: Nodes, beta: Any, count: int, r: int, mass: float) -> None:
    g, whole = row(nodes.small, GRADIENT), row(nodes.small, WHOLE)
    d = nodes.curvature
    for j in range(count):
        q = row(nodes.block, j)
        if whole[j]:
            r += 1
        else:
            mass -= abs(beta[j])
        pull = g[j] + q[j] * beta[j]
        size = max(r * abs(pull) - d * mass, 0.0) / (r * q[j] + d)
        whole[j] = r > 1 and size * (r - 1) > mass
        if whole[j]:
            size = abs(pull) / (q[j] + d)
            r -= 1
        else:
            mass += size
        new = size if pull > 0 else -size
        if new != beta[j]:
            subtract(g, new - beta[j], q, count)
            beta[j] = new


@subroutine
def descend(nodes: Nodes, beta: Any, count: int, m: int, room: float) -> float:
    """Improve beta, with Q in `block`, until it is clear on which side of `room` the least lies.

    Return the objective. No bound relies on convergence.
    """
    c, g = row(nodes.small, TARGET), row(nodes.small, GRADIENT)
    for j in range(count):
        g[j] = c[j]
    for j in range(count):
        if beta[j] != 0:
            subtract(g, beta[j], row(nodes.block, j), count)
    primal = 0.0
    for _ in range(MOST_SWEEPS):
        r, mass, norm = _split(nodes, beta, count, m)
        primal, dual = _values(nodes, beta, count, m, norm)
        if primal - dual <= 0.3 * abs(primal - room) + 1e-12:
            break
        _sweep(nodes, beta, count, r, mass)
        nodes.work += 100 + count * (20 + count / 8)
    return primal


@compact
def _tidy(nodes: Nodes) -> int:
    """Keep in the working set the free columns whose beta is not 0. Return their number."""
    level = nodes.level
    working, beta = row(nodes.working, level), row(nodes.beta, level)
    held = 0
    for at in range(nodes.working_count[level]):
        if beta[at] != 0 and nodes.place[working[at]] < nodes.count[level]:
            working[held] = working[at]
            beta[held] = beta[at]
            held += 1
    nodes.working_count[level] = held
    return held


@subroutine
def _pose(nodes: Nodes) -> None:
    """Fill Q and c for the working set, with the fixed columns projected out."""
    level = nodes.level
    count = nodes.working_count[level]
    working = row(nodes.working, level)
    c = row(nodes.small, TARGET)
    for a in range(count):
        c[a] = nodes.cross[working[a]]
    for f in range(level):
        source, edge = row_of(nodes, nodes.fixed[f]), row(nodes.edge, f)
        for a in range(count):
            edge[a] = source[working[a]]
        for above in range(f):
            subtract(edge, nodes.factor[f, above], row(nodes.edge, above), count)
        pivot = 1 / nodes.factor[f, f]
        for a in range(count):
            edge[a] *= pivot
        subtract(c, nodes.effects[f], edge, count)
    for a in range(count):
        source, q = row_of(nodes, working[a]), row(nodes.block, a)
        for b in range(count):
            q[b] = source[working[b]]
        for b in range(count, -(-count // WIDTH) * WIDTH):
            q[b] = 0.0
        for f in range(level):
            subtract(q, nodes.edge[f, a], row(nodes.edge, f), count)
        q[a] -= nodes.curvature
    nodes.work += count * (count + level) * (1 + level / 6)


@compact
def _solve_fixed(nodes: Nodes) -> None:
    """Find the coefficients of the fixed columns that go with beta."""
    level = nodes.level
    coef = row(nodes.small, FIXED_COEF)
    for f in range(level - 1, -1, -1):
        rest = nodes.effects[f]
        for a in range(nodes.working_count[level]):
            rest -= nodes.edge[f, a] * nodes.beta[level, a]
        for below in range(f + 1, level):
            rest -= nodes.factor[below, f] * coef[below]
        coef[f] = rest / nodes.factor[f, f]


@inlined
def _take_off(nodes: Nodes, scale: float, column: int, is_dense: bool) -> None:
    """Take a multiple of a row from the gradient: by column in `line`, or by position in `weight`."""
    source = row_of(nodes, column)
    if is_dense:
        subtract(row(nodes.line, 0), scale, source, len(nodes.cross))
        nodes.work += len(nodes.cross) / 3
        return
    gradient, free = row(nodes.weight, 0), row(nodes.free, 0)
    for at in range(nodes.count[nodes.level]):
        gradient[at] -= scale * source[free[at]]
    nodes.work += 10 + nodes.count[nodes.level]


@subroutine
def _weigh(nodes: Nodes, m: int) -> None:
    """Fill the weights and the base from beta."""
    level = nodes.level
    count = nodes.count[level]
    working, beta = row(nodes.working, level), row(nodes.beta, level)
    gradient, free, line = row(nodes.weight, 0), row(nodes.free, 0), row(nodes.line, 0)
    is_dense = 3 * count > len(nodes.cross)
    for at in range(count):
        gradient[at] = nodes.cross[free[at]]
    if is_dense:
        for k in range(0, len(nodes.cross), WIDTH):
            store(line, k, spread(0.0))
    _solve_fixed(nodes)
    size = 1 + np.sqrt((level + m) / nodes.curvature)  # bounds 1 + |coefficients| in any subset
    for f in range(level):
        _take_off(nodes, nodes.small[FIXED_COEF, f], nodes.fixed[f], is_dense)
        size += abs(nodes.small[FIXED_COEF, f])
    for a in range(nodes.working_count[level]):
        if beta[a] != 0:
            _take_off(nodes, beta[a], working[a], is_dense)
            size += abs(beta[a])
    if is_dense:
        for at in range(count):
            gradient[at] += line[free[at]]

    nodes.base = nodes.losses[level] - 4 * nodes.rounding * size * size
    for a in range(nodes.working_count[level]):
        at = nodes.place[working[a]]
        gradient[at] += nodes.curvature * beta[a]
        nodes.base -= beta[a] * (nodes.small[TARGET, a] - gradient[at])
    scale = 1 / nodes.curvature
    for k in range(0, count, WIDTH):
        store(gradient, k, scale * load(gradient, k) * load(gradient, k))
    nodes.work += 3 * count


@inlined
def heaviest(nodes: Nodes, m: int) -> tuple[float, float]:
    """Return the sum and the least of the m largest weights."""
    weight = row(nodes.weight, 0)
    total = 0.0
    least = 0.0
    for at in range(top_positions(weight, nodes.count[nodes.level], m, row(nodes.picked, 0))):
        least = weight[nodes.picked[at]]
        total += least
    return total, least


@subroutine
def _screen(nodes: Nodes, least: float) -> None:
    """Retire the columns of a lower weight."""
    weight = row(nodes.weight, 0)
    for at in range(nodes.count[nodes.level] - 1, -1, -1):
        if weight[at] < least:
            retire(nodes, at)


@compact
def _widen(nodes: Nodes, m: int) -> None:
    """Add to the working set the heaviest columns that it lacks."""
    level = nodes.level
    working = row(nodes.working, level)
    held = count = _tidy(nodes)
    wanted = 2 * m + 8 + held // 4
    listed = top_positions(row(nodes.weight, 0), nodes.count[level], wanted, row(nodes.picked, 0))
    for at in range(listed):
        column = nodes.free[nodes.picked[at]]
        is_new = count < nodes.working.shape[1]
        for a in range(held):
            is_new &= working[a] != column
        if is_new:
            working[count] = column
            nodes.beta[level, count] = 0.0
            count += 1
    nodes.working_count[level] = count
    nodes.work += wanted * held / 2


@compact
def _request_more(nodes: Nodes) -> None:
    """Fill up a request, which costs next to nothing, with the heaviest columns that have no row."""
    wanted = nodes.wanted
    slot = nodes.rows.slot
    count = nodes.count[nodes.level]
    merit = row(nodes.line, 0)
    for at in range(count):
        merit[at] = nodes.weight[at] if slot[nodes.free[at]] < 0 else -np.inf
    missing = 0
    for a in range(wanted.count):
        missing += slot[wanted.columns[a]] < 0
        if a >= nodes.level:
            merit[nodes.place[wanted.columns[a]]] = -np.inf
    spare = min(max(nodes.batch - missing, -missing % WIDTH), len(nodes.rows.values) - wanted.count)
    for at in range(top_positions(merit, count, spare, row(nodes.picked, 0))):
        request(nodes.rows, wanted, nodes.free[nodes.picked[at]])


@compact
def relax(nodes: Nodes, m: int) -> None:
    """Raise the deepest node's bound, and screen its columns, of which m are to be chosen."""
    level = nodes.level
    if nodes.pause != Pause.ROWS:  # Otherwise the working set is as it was left.
        _tidy(nodes)
        nodes.rounds = 0
    nodes.pause = Pause.NONE.value
    while True:
        count = nodes.working_count[level]
        missing = request_fixed(nodes)
        for a in range(count):
            missing |= request(nodes.rows, nodes.wanted, nodes.working[level, a])
        if missing:
            _request_more(nodes)
            nodes.pause = Pause.ROWS.value
            return
        _pose(nodes)
        own = nodes.losses[level]
        primal = own + descend(nodes, row(nodes.beta, level), count, m, nodes.cutoff - own)
        _weigh(nodes, m)
        total, least = heaviest(nodes, m)
        dual = nodes.base - total
        nodes.bound[level] = max(nodes.bound[level], dual)
        if dual > nodes.cutoff:
            return
        _screen(nodes, least - (nodes.cutoff - dual))
        # It cannot be pruned, and is solved well enough to branch on.
        is_solved = count > 0 and primal - dual <= max(nodes.cutoff - primal, 1e-11)
        nodes.rounds += 1
        if is_solved or nodes.rounds >= MOST_ROUNDS:
            return
        _widen(nodes, m)
