"""Branch and bound over the subsets of one size of a wide problem: depth first, fixing first.

Without curvature there is no relaxation, and every subset is tried.
"""

from subsetreg.jit import compact, inlined, kernel
from subsetreg.search.wide.nodes import Nodes, Pause, fix, request_fixed, retire
from subsetreg.search.wide.relaxation import heaviest, relax
from subsetreg.search.wide.scanning import project, scan_pairs, scan_singles

SCANS = 40  # of pairs, after which a new relaxation without their columns pays


@inlined
def _largest_beta(nodes: Nodes) -> int:
    """Give the position of the free column that the relaxation uses most, or else the last."""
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
    return nodes.count[level] < nodes.size - level or nodes.bound[level] > nodes.limit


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
    """Visit nodes until the budget is spent, or for a pause. Give the work done."""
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
    """Factorise the first `top` fixed columns. Tell whether their pivots are positive."""
    nodes.losses[0] = nodes.loss
    for level in range(nodes.top):
        nodes.level = level
        if not fix(nodes, nodes.fixed[level]):
            return False
    nodes.level = nodes.top
    return True
