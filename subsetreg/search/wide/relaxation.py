"""Bounds a node of a wide problem, and rules out some of its columns.

Let Q = A - dI be positive semidefinite, where d is the curvature. Then u'Qu >= 2 b'Qu - b'Qb for any
b, and so a subset S has a loss of at least

    y'y - b'Qb - sum over S of (c - Qb)[j]² / d.

The terms of that sum are the columns' *weights*, and the m largest bound all subsets of m. This is
the dual of the perspective relaxation (Pilanci, Wainwright and El Ghaoui 2015), and it holds for any
b. A column that cannot replace the least of those m is screened out (Atamtürk and Gómez 2020).
Projecting out the fixed columns leaves the curvature at least what it was.
"""

import numpy as np

from subsetreg.jit import compact, inlined, subroutine
from subsetreg.jit.lanes import WIDTH, load, row, spread, store
from subsetreg.search.wide.descent import FIXED_COEF, TARGET, descend, subtract
from subsetreg.search.wide.gram import request
from subsetreg.search.wide.nodes import Nodes, Pause, request_fixed, retire, row_of
from subsetreg.search.wide.ranking import leaders

MOST_ROUNDS = 40  # of solving on the working set, and widening it


@compact
def _tidy(nodes: Nodes) -> int:
    """Keep in the working set the free columns whose beta is not 0. Give their number."""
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
    """Give the sum and the least of the m largest weights."""
    weight = row(nodes.weight, 0)
    total = 0.0
    least = 0.0
    for at in range(leaders(weight, nodes.count[nodes.level], m, row(nodes.picked, 0))):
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
    listed = leaders(row(nodes.weight, 0), nodes.count[level], wanted, row(nodes.picked, 0))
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
    for at in range(leaders(merit, count, spare, row(nodes.picked, 0))):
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
        primal = own + descend(nodes, row(nodes.beta, level), count, m, nodes.limit - own)
        _weigh(nodes, m)
        total, least = heaviest(nodes, m)
        dual = nodes.base - total
        nodes.bound[level] = max(nodes.bound[level], dual)
        if dual > nodes.limit:
            return
        _screen(nodes, least - (nodes.limit - dual))
        # It cannot be pruned, and is solved well enough to branch on.
        is_solved = count > 0 and primal - dual <= max(nodes.limit - primal, 1e-11)
        nodes.rounds += 1
        if is_solved or nodes.rounds >= MOST_ROUNDS:
            return
        _widen(nodes, m)
