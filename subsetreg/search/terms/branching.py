"""Branch and bound over terms.

A cell is a size and an `extra`: the number of coefficients beyond one for each term and the
intercept. A node fits all its terms, and its child j drops the j-th most important free term
and fixes those before it. Deviance never falls when a term goes, which bounds every family.
"""

from typing import NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel, subroutine
from subsetreg.search.lanes import row
from subsetreg.search.problem import DROPPED, FIXED, FREE
from subsetreg.search.terms.bounds import (
    EACH,
    SHARE,
    WALD,
    Drops,
    divergence,
    drop_bounds,
    has_dual,
    is_linear,
    is_trusted,
    wald_tests,
)
from subsetreg.search.terms.newton import (
    BETA,
    CONVERGED,
    CURVE,
    DECREMENT,
    SCORE,
    SPARE,
    SPARE_TOO,
    STEP,
    WORK,
    Data,
    Work,
    combine,
    fit,
    inner,
    prepare,
    products,
    solve,
)
from subsetreg.search.terms.rules import Rules, propagate
from subsetreg.search.tree import Board, record

ROUGH = 0.2  # A Newton decrement small enough for dual bounds.
SLACK = 1e-7  # Exceeds the relative rounding error of a bound.
NODE, TRIAL = 0, 1  # Rows of Node.state and Node.terms.


class Terms(NamedTuple):
    """The candidates."""

    begin: np.ndarray  # term j has columns begin[j] : begin[j + 1]; any before are the intercept
    prior: np.ndarray  # importance, for nodes whose fit tells none
    rules: Rules
    extras: int  # cells for each size
    rows: int  # a fit of so many coefficients is saturated


class Stack(NamedTuple):
    """The open nodes."""

    state: np.ndarray
    window: np.ndarray  # rows (lo, hi): other sizes cannot improve
    floor: np.ndarray
    start: np.ndarray  # coefficients by column, or NaN in the last place if there are none
    height: np.ndarray  # one number


class Node(NamedTuple):
    """The node in hand."""

    state: np.ndarray  # its own, and a subset being tried
    terms: np.ndarray  # its fixed and then its free terms; and those of the subset
    columns: np.ndarray
    start: np.ndarray
    reach: np.ndarray  # by size and nominal extra, the limit to meet, dependence allowed for
    table: np.ndarray  # the least sum of shares, by the number and extra of the terms dropped
    beat: np.ndarray  # by size, the highest limit of a cell still open
    priority: np.ndarray
    order: np.ndarray


@inlined
def extra_of(terms: Terms, term: int) -> int:
    return terms.begin[term + 1] - terms.begin[term] - 1


@subroutine
def list_columns(terms: Terms, node: Node, work: Work, which: int, count: int) -> int:
    """List the columns of some terms, with their starting values. Give how many there are."""
    k = terms.begin[0]
    node.columns[0] = 0
    for j in range(count):
        for column in range(
            terms.begin[node.terms[which, j]], terms.begin[node.terms[which, j] + 1]
        ):
            node.columns[k] = column
            k += 1
    for c in range(k):
        work.vectors[BETA, c] = node.start[node.columns[c]]
    return k


@subroutine
def offer(
    terms: Terms, node: Node, board: Board, which: int, size: int, rank: int, loss: float
) -> None:
    extra = rank - size - terms.begin[0]
    if extra >= 0 and loss < np.inf and loss <= board.limit[size * terms.extras + extra]:
        record(board, node.terms[which], size, size * terms.extras + extra, loss)


@subroutine
def is_allowed(terms: Terms, node: Node, which: int, size: int) -> bool:
    for term in range(node.state.shape[1]):
        node.state[TRIAL, term] = DROPPED
    for j in range(size):
        node.state[TRIAL, node.terms[which, j]] = FIXED
    return propagate(terms.rules, node.state[TRIAL]) >= 0


@subroutine
def score(
    data: Data, work: Work, terms: Terms, node: Node, board: Board, which: int, size: int
) -> float:
    """Fit the first `size` terms of a list, and offer them if they are allowed."""
    rank = prepare(data, work, node.columns, list_columns(terms, node, work, which, size))
    loss = fit(data, work, rank, node.start[-1] == 0, 0.0)
    if is_allowed(terms, node, which, size):
        offer(terms, node, board, which, size, rank, loss)
    return loss


@subroutine
def trim(
    terms: Terms,
    node: Node,
    drops: Drops,
    f: int,
    m: int,
    lo: int,
    hi: int,
    base: float,
    floor: float,
) -> tuple[int, int]:
    """Shrink [lo, hi] to the sizes with a cell in which base plus shares can meet the limit."""
    table, spent, whole = node.table, 0, 0
    for j in range(f + m):
        whole += extra_of(terms, node.terms[NODE, j])
    for count in range(m + 1):
        for extra in range(whole + 1):
            table[count, extra] = np.inf if count or extra else 0.0
    for j in range(m):  # A knapsack.
        own, share = extra_of(terms, node.terms[NODE, f + j]), drops.values[SHARE, j]
        for count in range(j, -1, -1):
            source, target = row(table, count), row(table, (count + 1, own))
            for extra in range(spent + 1):
                target[extra] = min(target[extra], source[extra] + share)
        spent += own
    first, last = hi + 1, lo - 1
    for size in range(lo, hi + 1):
        node.beat[size] = -np.inf
        for extra in range(spent + 1):
            rise, limit = table[f + m - size, extra], node.reach[size, whole - extra]
            if rise < np.inf and max(base + rise, floor) <= limit:
                first, last, node.beat[size] = min(first, size), size, max(node.beat[size], limit)
    return first, last


@subroutine
def finish(
    data: Data,
    work: Work,
    spare: Work,
    drops: Drops,
    terms: Terms,
    node: Node,
    board: Board,
    f: int,
    m: int,
    lo: int,
    hi: int,
) -> bool:
    """Settle the additions of one or two single columns to the fixed terms, if bounds allow.

    With the free columns residualised on the fixed ones, an addition's Newton step gives a dual
    point z. If |z| <= rho < 1 then V falls at most to (1 - rho) V, which needs no pass over rows.
    """
    n, loss, k = len(data.y), score(data, work, terms, node, board, NODE, f), terms.begin[0]
    if not (is_trusted(work) and work.status[CONVERGED]):
        return False
    for j in range(f):
        node.terms[TRIAL, j], k = node.terms[NODE, j], k + 1 + extra_of(terms, node.terms[NODE, j])
    slopes, h, g, reach = (
        drops.shift,
        drops.curvature,
        row(drops.values, WALD),
        row(drops.values, EACH),
    )
    z, moved, drift, extra = (
        row(work.rows, SPARE),
        row(work.rows, SPARE_TOO),
        0.0,
        k - f - terms.begin[0],
    )
    for i in range(n):
        z[i] = 0.0
    combine(work.x, k, row(work.vectors, STEP), z, n)
    heaviest = 0.0  # Bounds h[a, a] before residualising.
    for i in range(n):
        drift, heaviest = max(drift, abs(z[i])), max(heaviest, work.rows[CURVE, i] / data.weight[i])
    for j in range(m):
        column, residual = row(data.x, terms.begin[node.terms[NODE, f + j]]), row(drops.moves, j)
        for c in range(k):
            slopes[j, c] = -inner(column, row(work.weighted, c), n)
        solve(work.hessian, k, slopes[j])
        for i in range(n):
            residual[i] = column[i]
        combine(work.x, k, row(slopes, j), residual, n)
        g[j], largest = inner(residual, row(work.rows, SCORE), n), 0.0
        for i in range(n):
            largest = max(largest, abs(residual[i]))
        reach[j] = largest
    products(drops.moves, work.rows[CURVE], m, spare.weighted, h)
    work.status[WORK] += n * m * (k / 3 + m / 16 + 3)
    for a in range(m):
        for b in range(0 if hi > f + 1 else a, a + 1 if lo <= f + 1 else a):  # b == a adds one
            size, ratio = f + 1 + (b < a), h[a, b] / h[a, a]
            left, limit = h[b, b] - ratio * h[a, b], board.limit[size * terms.extras + extra]
            step_b = (g[b] - ratio * g[a]) / left if b < a else 0.0
            step_a = g[a] / h[a, a] - ratio * step_b
            clear = not data.careful or (min(h[a, a], left if b < a else np.inf) > 1e-7 * heaviest)
            if clear and (b == a or left > 1e-7 * h[b, b]):
                rho = (
                    0.0
                    if is_linear(data)
                    else drift + abs(step_a) * reach[a] + abs(step_b) * reach[b]
                )
                gain, need = (
                    work.status[DECREMENT] + step_a * g[a] + step_b * g[b],
                    loss * (1 - SLACK) - limit,
                )
                if rho < 1 and gain * min(2.0, (2 + 1 / (1 - rho)) / 3) < need:
                    continue
                if gain * 2 / 3 < need and not is_linear(data):
                    for i in range(n):
                        moved[i] = z[i] + step_a * row(drops.moves, a)[i]
                    if divergence(data, work, work.rows[SPARE_TOO], step_b, drops.moves[b]) < need:
                        continue
            else:
                step_a, step_b, limit = 0.0, 0.0, node.reach[size, extra]
            node.terms[TRIAL, f], node.terms[TRIAL, f + 1] = (
                node.terms[NODE, f + a],
                node.terms[NODE, f + b],
            )
            if limit > -np.inf and is_allowed(terms, node, TRIAL, size):
                for c in range(k):
                    change = step_a * slopes[a, c] + step_b * slopes[b, c]
                    node.start[node.columns[c]] = work.vectors[BETA, c] + change
                node.start[terms.begin[node.terms[TRIAL, f + 1]]], node.start[-1] = step_b, 0.0
                node.start[terms.begin[node.terms[TRIAL, f]]] = step_a
                score(data, spare, terms, node, board, TRIAL, size)
    return True


@subroutine
def push(stack: Stack, node: Node, lo: int, hi: int, floor: float) -> int:
    """Open a copy of the node, and give its place."""
    at = stack.height[0]
    stack.height[0], stack.window[at, 0], stack.window[at, 1], stack.floor[at] = (
        at + 1,
        lo,
        hi,
        floor,
    )
    for term in range(stack.state.shape[1]):
        stack.state[at, term] = node.state[NODE, term]
    for column in range(stack.start.shape[1]):
        stack.start[at, column] = node.start[column]
    return at


@subroutine
def rank_terms(terms: Terms, node: Node, drops: Drops, f: int, m: int, tested: bool) -> None:
    """Order the free terms by falling importance. A margin matters more than what needs it."""
    for term in range(len(node.priority)):
        node.priority[term] = 0.0
    for j in range(m):
        term = node.terms[NODE, f + j]
        wald = drops.values[WALD, j] / (1 + extra_of(terms, term))
        node.priority[term] = wald if tested and wald >= 0 else terms.prior[term]
    for pair in range(len(terms.rules.needs)):
        term, margin = terms.rules.needs[pair, 0], terms.rules.needs[pair, 1]
        node.priority[margin] = max(node.priority[margin], node.priority[term] * (1 + 1e-9))
    for j in range(m):
        at, own = j, node.priority[node.terms[NODE, f + j]]
        while at and node.priority[node.terms[NODE, f + node.order[at - 1]]] < own:
            node.order[at], at = node.order[at - 1], at - 1
        node.order[at] = j


@subroutine
def branch(
    data: Data,
    work: Work,
    drops: Drops,
    terms: Terms,
    stack: Stack,
    node: Node,
    board: Board,
    f: int,
    m: int,
    lo: int,
    hi: int,
    floor: float,
) -> None:
    """Fit all the node's terms, bound what dropping them does, and open the children."""
    k, base, tested = list_columns(terms, node, work, NODE, f + m), -np.inf, False
    drops.begin[m] = k
    for j in range(m - 1, -1, -1):
        drops.begin[j] = drops.begin[j + 1] - 1 - extra_of(terms, node.terms[NODE, f + j])
    if k < terms.rows or hi == f + m:
        rank = prepare(data, work, node.columns, k)
        rough = min(ROUGH, ROUGH * floor / 50 + 1e-3) if hi < f + m and has_dual(data) else 0.0
        for attempt in range(2):  # A rough fit that proves nothing is finished.
            loss = fit(
                data, work, rank, attempt > 0 or node.start[-1] == 0, 0.0 if attempt else rough
            )
            if tested := (loss < np.inf and is_trusted(work)):
                wald_tests(work, drops, k, m)
                base = drop_bounds(data, work, drops, k, m, loss) if has_dual(data) else base
            if work.status[CONVERGED]:
                floor = max(floor, loss * (1 - SLACK) - data.floor)
            if base > -np.inf or work.status[CONVERGED] or rough == 0:
                break
        if hi == f + m and is_allowed(terms, node, NODE, hi):
            offer(terms, node, board, NODE, hi, rank, loss)
    if base > -np.inf:
        base = base - SLACK * abs(base) - data.floor
    else:
        for j in range(m):
            drops.values[SHARE, j], drops.values[EACH, j] = 0.0, -np.inf
    floor = max(floor, base)
    lo, hi = trim(terms, node, drops, f, m, lo, min(hi, f + m - 1), base, floor)
    rank_terms(terms, node, drops, f, m, tested)
    for place in range(hi - f + 1 if lo <= hi else 0):
        j, top = node.order[place], hi
        each = drops.values[EACH, j]
        bound = max(floor, each - SLACK * abs(each) - data.floor)
        while top >= max(lo, f + place) and bound > node.beat[top]:
            top -= 1
        if top >= max(lo, f + place):
            for c in range(k if tested else 0):
                moved = work.vectors[BETA, c] + work.vectors[STEP, c]
                node.start[node.columns[c]] = moved - drops.shift[j, c]
            node.start[-1] = 0.0 if tested else np.nan
            stack.state[push(stack, node, lo, top, bound), node.terms[NODE, f + j]] = DROPPED
        node.state[NODE, node.terms[NODE, f + j]] = FIXED


@kernel
def advance(
    data: Data,
    work: Work,
    spare: Work,
    drops: Drops,
    terms: Terms,
    stack: Stack,
    node: Node,
    board: Board,
    budget: int,
) -> int:
    """Visit nodes until the budget is spent, or the board or stack fills. Give the work done."""
    count, work.status[WORK], spare.status[WORK] = stack.state.shape[1], 0, 0
    while (
        0 < stack.height[0] < len(stack.floor) - count
        and work.status[WORK] + spare.status[WORK] < budget
        and board.used[0] < board.used[1]
    ):
        stack.height[0] = at = stack.height[0] - 1
        work.status[WORK] += 200 + count * count
        for term in range(count):
            node.state[NODE, term] = stack.state[at, term]
        for column in range(len(node.start)):
            node.start[column] = stack.start[at, column]
        surplus, f, m, single = propagate(terms.rules, node.state[NODE]), 0, 0, True
        for term in range(count):
            node.terms[NODE, f] = term
            f += node.state[NODE, term] == FIXED
        for term in range(count):
            if node.state[NODE, term] == FREE:
                node.terms[NODE, f + m], drops.values[SHARE, m] = term, 0.0
                m, single = m + 1, single and extra_of(terms, term) == 0
        lo, hi, floor = (
            max(stack.window[at, 0], f),
            min(stack.window[at, 1], f + m - surplus),
            stack.floor[at],
        )
        if surplus < 0 or hi < lo:
            continue
        lo, hi = trim(terms, node, drops, f, m, lo, hi, floor, floor)
        if hi < lo:
            continue
        if hi == f:
            score(data, work, terms, node, board, NODE, f)
            continue
        if hi <= f + 2 and single and has_dual(data):
            if finish(data, work, spare, drops, terms, node, board, f, m, lo, hi):
                continue
            lo = max(lo, f + 1)  # It has scored the fixed terms all the same.
        branch(data, work, drops, terms, stack, node, board, f, m, lo, hi, floor)
    return int(work.status[WORK] + spare.status[WORK])
