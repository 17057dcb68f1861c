"""Branch and bound over the subsets of one size of a wide problem: depth first, fixing first.

The last two levels try every pair that is left, with no division. Without curvature there is no
relaxation, and every subset is tried.
"""

from typing import Any

import numpy as np

from subsetreg.jit import compact, inlined, kernel, subroutine
from subsetreg.jit.lanes import WIDTH, first, greater, largest, load, row, spread, store
from subsetreg.search.wide.columns import top_positions
from subsetreg.search.wide.gram import request
from subsetreg.search.wide.relaxation import (
    AHEAD,
    Nodes,
    Pause,
    fix,
    heaviest,
    relax,
    request_fixed,
    retire,
    row_of,
    subtract,
)

SCANS = 40  # of pairs, after which a new relaxation without their columns pays


@subroutine
def project(nodes: Nodes) -> None:
    """Project the fixed columns out of the free ones."""
    level = nodes.level
    count = nodes.count[level]
    free, left, pull = row(nodes.free, 0), row(nodes.left, 0), row(nodes.pull, 0)
    for at in range(count):
        left[at] = nodes.norm[free[at]]
        pull[at] = nodes.cross[free[at]]
    for f in range(level):
        source, own = row_of(nodes, nodes.fixed[f]), row(nodes.projected, f)
        for at in range(count):
            own[at] = source[free[at]]
        store(own, count, spread(0.0))
        for above in range(f):
            subtract(own, nodes.factor[f, above], row(nodes.projected, above), count)
        pivot = 1 / nodes.factor[f, f]
        for k in range(0, count, WIDTH):
            entry = pivot * load(own, k)
            store(own, k, entry)
            store(left, k, load(left, k) - entry * entry)
            store(pull, k, load(pull, k) - nodes.effects[f] * entry)
    nodes.work += 50 + count * (2 + level * (1 + level / 8))


@inlined
def _note(nodes: Nodes, at: int, loss: float, pull: float, left: float) -> None:
    """Note a hit, if adding the column at a position to a subset may meet the cutoff."""
    least = loss - pull * pull / left if left > 0 else -np.inf
    if least <= nodes.cutoff:
        nodes.hits[nodes.hit_count] = nodes.free[at]
        nodes.hit_losses[nodes.hit_count] = least
        nodes.hit_count += 1
        nodes.pause = Pause.HITS.value


@compact
def scan_singles(nodes: Nodes) -> None:
    """Try each addition to the fixed columns, after `project`."""
    nodes.hit_count = 0
    nodes.prefix = nodes.level
    for at in range(nodes.count[nodes.level]):
        _note(nodes, at, nodes.losses[nodes.level], nodes.pull[at], nodes.left[at])
    nodes.count[nodes.level] = 0


@inlined
def _retire_projected(nodes: Nodes, at: int) -> None:
    last = retire(nodes, at)
    nodes.left[at] = nodes.left[last]
    nodes.pull[at] = nodes.pull[last]
    for f in range(nodes.level):
        nodes.projected[f, at] = nodes.projected[f, last]


@inlined
def _products(nodes: Nodes, source: Any, k: int) -> Any:
    """Return the products of the last fixed column's residual with those from position k."""
    products = load(source, k)
    for f in range(nodes.level):
        products = products - row(nodes.factor, nodes.level)[f] * load(row(nodes.projected, f), k)
    return products


@subroutine
def _scan(nodes: Nodes, own_pull: float, own_left: float) -> None:
    """Try each partner of the column that has been put in fixed[level], and its row of the factor."""
    level = nodes.level
    count = nodes.count[level]
    left, pull, line = row(nodes.left, 0), row(nodes.pull, 0), row(nodes.line, 0)
    source = row(nodes.rows.values, (nodes.rows.slot[nodes.fixed[level]], nodes.free[0]))
    if not nodes.is_run:
        whole, free = row_of(nodes, nodes.fixed[level]), row(nodes.free, 0)
        for at in range(count):
            line[at] = whole[free[at]]
        source = line
    pivot = 1 / own_left
    slope = own_pull * pivot
    loss = nodes.losses[level] - own_pull * slope
    need = max(loss - nodes.cutoff, 0.0)
    best = spread(-1.0)
    for k in range(0, count, WIDTH):
        products = _products(nodes, source, k)
        rest = load(pull, k) - slope * products
        excess = rest * rest - need * (load(left, k) - pivot * products * products)
        best = greater(first(excess, count - k, -1.0) if k + WIDTH > count else excess, best)
    nodes.work += 30 + count * (0.4 + level / 8 + 0.6 * (not nodes.is_run))
    if largest(best) >= 0:
        for k in range(0, count, WIDTH):
            store(line, k, _products(nodes, source, k))
        for at in range(count):
            _note(nodes, at, loss, pull[at] - slope * line[at], left[at] - pivot * line[at] ** 2)


@compact
def _request_leaders(nodes: Nodes) -> None:
    """Ask for the rows of the columns that will lead next."""
    count = nodes.count[nodes.level]
    ahead = min(AHEAD, count, max(len(nodes.rows.values) - nodes.level, 1))
    request_fixed(nodes)
    if nodes.curvature:
        ahead = top_positions(row(nodes.weight, 0), count, ahead, row(nodes.picked, 0))
    for a in range(ahead):
        at = nodes.picked[a] if nodes.curvature else count - 1 - a
        request(nodes.rows, nodes.wanted, nodes.free[at])
    nodes.pause = Pause.ROWS.value


@compact
def _heaviest_with_partners(nodes: Nodes) -> int:
    """Retire the columns that are too light to pair with the heaviest. Return its position."""
    weight = row(nodes.weight, 0)
    top_positions(weight, nodes.count[nodes.level], 1, row(nodes.picked, 0))
    column = nodes.free[nodes.picked[0]]
    least = nodes.base - nodes.cutoff - weight[nodes.picked[0]]
    for at in range(nodes.count[nodes.level] - 1, -1, -1):
        if weight[at] < least:
            _retire_projected(nodes, at)
    nodes.work += nodes.count[nodes.level]
    return nodes.place[column]


@compact
def scan_pairs(nodes: Nodes) -> None:
    """Try all the pairs that have one column, and retire it, after `project`."""
    level = nodes.level
    at = _heaviest_with_partners(nodes) if nodes.curvature else nodes.count[level] - 1
    if nodes.count[level] < 2:
        return
    if nodes.rows.slot[nodes.free[at]] < 0:
        _request_leaders(nodes)
        return
    nodes.fixed[level] = nodes.free[at]
    nodes.prefix = level + 1
    nodes.hit_count = 0
    nodes.scans -= 1
    pull, left = nodes.pull[at], nodes.left[at]
    for f in range(level):
        nodes.factor[level, f] = nodes.projected[f, at]
    _retire_projected(nodes, at)
    if left > 0:
        _scan(nodes, pull, left)
    else:
        nodes.bound[level + 1] = nodes.bound[level]
        nodes.pause = Pause.DOUBT.value


@inlined
def _largest_beta(nodes: Nodes) -> int:
    """Return the position of the free column that the relaxation uses most, or else the last."""
    level = nodes.level
    best = nodes.count[level] - 1
    most = 0.0
    for a in range(nodes.working_count[level]):
        at = nodes.place[nodes.working[level, a]]
        if abs(nodes.beta[level, a]) > most and at < nodes.count[level]:
            best = at
            most = abs(nodes.beta[level, a])
    return best


@compact
def _branch(nodes: Nodes, m: int) -> None:
    """Open a child that fixes a column, and leave the subsets without it to this level."""
    level = nodes.level
    at = _largest_beta(nodes)
    column = nodes.free[at]
    retire(nodes, at)
    nodes.bound[level + 1] = nodes.bound[level]
    if nodes.curvature:
        nodes.bound[level] = max(nodes.bound[level], nodes.base - heaviest(nodes, m)[0])
    if not fix(nodes, column):
        nodes.prefix = level + 1
        nodes.pause = Pause.DOUBT.value
        return
    nodes.count[level + 1] = nodes.count[level]
    nodes.working_count[level + 1] = nodes.working_count[level]
    for a in range(nodes.working_count[level]):
        nodes.working[level + 1, a] = nodes.working[level, a]
        nodes.beta[level + 1, a] = nodes.beta[level, a]
    nodes.level += 1


@inlined
def _is_closed(nodes: Nodes) -> bool:
    level = nodes.level
    return nodes.count[level] < nodes.size - level or nodes.bound[level] > nodes.cutoff


@compact
def _visit(nodes: Nodes) -> None:
    m = nodes.size - nodes.level
    if nodes.scans:
        nodes.pause = Pause.NONE.value
        scan_pairs(nodes)
        return
    if nodes.curvature and m > 1:
        relax(nodes, m)
    else:
        nodes.pause = Pause.ROWS.value if request_fixed(nodes) else Pause.NONE.value
    if nodes.pause or _is_closed(nodes) or nodes.only_screening:
        return
    if m > 2:
        _branch(nodes, m)
        return
    project(nodes)
    if m == 1:
        scan_singles(nodes)
    else:
        nodes.scans = SCANS if nodes.curvature else nodes.count[nodes.level]


@kernel
def advance(nodes: Nodes, budget: int) -> int:
    """Visit nodes until the budget is spent, or for a pause. Return the work done."""
    nodes.work = 0.0
    while nodes.level >= nodes.top and nodes.work < budget:
        nodes.work += 50
        if _is_closed(nodes):
            nodes.level -= 1
            nodes.scans = 0
            nodes.pause = Pause.NONE.value
            continue
        _visit(nodes)
        if nodes.pause or nodes.only_screening:
            break
    return int(nodes.work)


@kernel
def plant(nodes: Nodes) -> bool:
    """Factorise the first `top` fixed columns. Return whether their pivots are positive."""
    nodes.losses[0] = nodes.loss
    for level in range(nodes.top):
        nodes.level = level
        if not fix(nodes, nodes.fixed[level]):
            return False
    nodes.level = nodes.top
    return True
