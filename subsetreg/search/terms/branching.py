"""Branch and bound over terms.

A node fixes some terms and drops others. It fits all that are not dropped: deviance never falls
when a term goes, which bounds every family. The fit then gives a quadratic, on which the node's
subsets are explored with no pass over the rows. What that leaves open becomes new nodes.
"""

import numpy as np

from subsetreg.jit import compact, inlined, kernel
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Struct
from subsetreg.search.dense import copy
from subsetreg.search.problem import DROPPED, FIXED, FREE
from subsetreg.search.rules import propagate
from subsetreg.search.terms.additions import Additions, add_few, residualise
from subsetreg.search.terms.bounds import Sphere, certify, converge, lowered, minorise
from subsetreg.search.terms.exploring import Role, explore
from subsetreg.search.terms.nodes import Stack, push
from subsetreg.search.terms.relaxation import Quadratic, narrow
from subsetreg.search.terms.relaxing import Root, project, relax
from subsetreg.search.terms.scoring import (
    Scorer,
    add_columns,
    approach,
    doubt,
    list_fixed_columns,
    score,
)
from subsetreg.solvers.irls import Fit, find_rank, is_aliased, read_coefficients

WIDEST_MARGIN = 1e-4  # A quadratic whose rounding error is a larger share of the limit only guides.
MANY_ADDITIONS = 20  # Free columns from which their pairs are settled sooner from below.
NEXT_TO_NOTHING = 2.0  # A fit with less deviance, over a known dispersion, bounds nothing.


class Walk(Struct):
    """One thread's buffers and place in the tree."""

    scorer: Scorer
    stack: Stack
    leaves: Stack  # single subsets, which are scored first
    origin: Stack  # the node in hand, as it was taken
    quadratic: Quadratic
    fit: Fit  # the node's
    sphere: Sphere
    root: Root
    additions: Additions
    start: Floats
    warm: bool = False
    careful: bool = False
    budget: int = 0  # of work, for one call and so for one visit
    room: int = 0  # the most nodes that one visit must be able to open


@compact
def _take(walk: Walk, stack: Stack) -> bool:
    """Make the top of a stack the node in hand. Tell whether the rules allow any of its subsets."""
    q = walk.quadratic
    terms = walk.quadratic.terms
    stack.height -= 1
    at = stack.height
    walk.origin.height = 0
    push(walk.origin, stack.state[at], stack.window[at, 0], stack.window[at, 1], stack.floor[at])
    copy(row(stack.state, at), row(q.state, 0), len(terms.order))
    walk.warm = stack.warm[at]
    if walk.warm:
        copy(row(stack.start, at), row(walk.start, 0), len(walk.start))
    walk.careful = stack.careful[at] and walk.scorer.data.careful
    surplus = propagate(terms.rules, q.state[0])

    q.size[0] = q.fixed_extra[0] = q.count = q.wide = 0
    for term in terms.order:
        width = terms.begin[term + 1] - terms.begin[term]
        extra = 0 if walk.careful else width - 1
        if q.state[0, term] == FIXED:
            q.size[0] += 1
            q.fixed_extra[0] += extra
        elif q.state[0, term] == FREE:
            j = q.count
            q.term[j] = term
            q.begin[j + 1] = q.begin[j] + width
            q.extra[j] = extra
            q.live[0, j] = True
            q.tangled[j] = False
            q.hint[j] = q.wald[0, j] = 0.0
            q.count += 1
            q.wide += width > 1
    q.lo[0] = stack.window[at, 0]
    q.hi[0] = min(stack.window[at, 1], q.size[0] + q.count - surplus)
    q.floor = q.loss[0] = walk.scorer.floor = stack.floor[at]
    q.binding = False
    q.work += 200 + 10 * len(terms.order)
    return surplus >= 0


@inlined
def _rank_among(fit: Fit, start: int, stop: int) -> int:
    rank = 0
    for c in range(start, stop):
        rank += not is_aliased(fit, c)
    return rank


@compact
def _count_coefficients(walk: Walk, with_free: bool) -> bool:
    """List the node's columns, and count what each term adds to those before it.

    The columns that are not aliased are independent, so every subset has at least as many
    coefficients as it has of them. Tell whether a subset can still be admitted, and improve.
    """
    q = walk.quadratic
    fit = walk.fit
    terms = walk.quadratic.terms
    list_fixed_columns(terms, q.state[0], fit)
    if with_free:
        add_columns(terms, q.state[0], FREE, fit)
    find_rank(walk.scorer.data, fit, walk.careful)
    if not walk.careful:
        return True
    at = terms.begin[0]
    q.fixed_extra[0] = 0
    for term in terms.order:
        if q.state[0, term] == FIXED:
            width = terms.begin[term + 1] - terms.begin[term]
            rank = _rank_among(fit, at, at + width)
            if rank < (width if terms.full_rank else 1):
                return False
            q.fixed_extra[0] += rank - 1
            at += width
    if with_free:
        for j in range(q.count):
            q.extra[j] = max(_rank_among(fit, at + q.begin[j], at + q.begin[j + 1]) - 1, 0)
        walk.careful = not (fit.plain and fit.rank == fit.count)
    return narrow(q, 0)


@inlined
def _add_few(walk: Walk, can_fit: bool) -> bool:
    """Settle a node from below, unless its own fit promises better bounds. Tell which."""
    q = walk.quadratic
    fit = walk.fit
    scorer = walk.scorer
    if q.hi[0] > q.size[0] + 2 or q.wide or not scorer.data.bounded:
        return False
    if can_fit and q.count < MANY_ADDITIONS:
        return False
    if not _count_coefficients(walk, False):
        return True
    approach(scorer.data, fit, walk.start, walk.warm, np.inf, -np.inf)
    floor = certify(scorer.data, fit)
    if floor == -np.inf:
        return False
    if q.hi[0] > q.size[0]:
        if 4 * residualise(scorer, fit, q, walk.additions) > q.count and can_fit:
            return False
        add_few(scorer, fit, q, walk.additions, walk.stack, walk.budget)
    if q.lo[0] == q.size[0]:
        at = push(walk.leaves, q.state[0], q.size[0], q.size[0], max(floor, q.floor))
        read_coefficients(fit, row(fit.beta, 0), walk.leaves.start[at])
        walk.leaves.warm[at] = True
    return True


@inlined
def _bound(walk: Walk) -> bool:
    """Fit all the node's columns, and raise its floor. Tell whether the fit is certified."""
    q = walk.quadratic
    fit = walk.fit
    data = walk.scorer.data
    approach(data, fit, walk.start, walk.warm, q.beat[0], -np.inf)
    if data.bounded and fit.loss < NEXT_TO_NOTHING * data.dispersion:
        return False
    if data.bounded:
        floor = certify(data, fit)
        if floor > -np.inf:
            q.floor = max(q.floor, floor)
            return True
        converge(data, fit)
    if fit.converged:
        doubt(walk.scorer, fit, q.lo[0], q.hi[0])
        q.floor = max(q.floor, lowered(data, fit.loss))
    return False


@inlined
def _relax(walk: Walk, certified: bool) -> int:
    """Fill the quadratic from the node's fit, and give its role."""
    q = walk.quadratic
    fit = walk.fit
    data = walk.scorer.data
    first = fit.count - q.begin[q.count]
    efficiency = minorise(data, fit, walk.sphere, first, q.beat[0]) if certified else 0.0
    margin = relax(fit, walk.root, q, efficiency if efficiency > 0 else 1.0)
    q.binding = efficiency > 0 and margin <= WIDEST_MARGIN * q.beat[0]
    if not q.binding:
        return Role.GUIDE.value
    q.loss[0] = lowered(data, fit.loss - fit.decrement) - margin
    return Role.EXACT.value if data.linear else Role.BOUND.value


@compact
def _pass_on(walk: Walk, stack: Stack, first: int, fitted: bool) -> None:
    """Tell the nodes from `first` on what their parent knows: its conditioning, and a start."""
    terms = walk.quadratic.terms
    root = walk.root
    for at in range(first, stack.height):
        stack.careful[at] = walk.careful
        if fitted:
            state = row(stack.state, at)
            size = free = 0
            for term in terms.order:
                size += state[term] == FIXED
                free += state[term] == FREE
            few = 2 if free >= MANY_ADDITIONS and walk.scorer.data.bounded else 0
            from_below = stack.window[at, 1] <= size + few
            root.held[0] = True
            for term in terms.order:
                held = state[term] == FIXED or (state[term] == FREE and not from_below)
                for column in range(terms.begin[term], terms.begin[term + 1]):
                    root.held[column] = held
            project(walk.fit, root, stack.start[at])
            stack.warm[at] = True


@compact
def _visit(walk: Walk) -> None:
    q = walk.quadratic
    fit = walk.fit
    data = walk.scorer.data
    if q.hi[0] == q.size[0]:
        state = walk.additions.state
        for term in range(len(state)):
            state[term] = FIXED if q.state[0, term] == FIXED else DROPPED
        if propagate(q.terms.rules, state) >= 0:
            score(walk.scorer, state, walk.start, walk.warm, walk.careful)
        return
    list_fixed_columns(q.terms, q.state[0], fit)
    fitted = fit.count + q.begin[q.count] < q.terms.rows
    if _add_few(walk, fitted) or not _count_coefficients(walk, fitted):
        return
    role = Role.GUIDE.value
    before = fit.work
    if fitted:
        certified = _bound(walk)
        if not narrow(q, 0):
            return
        fitted = fit.loss < np.inf
        if fitted:
            role = _relax(walk, certified)
    if not fitted:
        for j in range(q.count):
            q.hint[j] = q.terms.prior[q.term[j]]

    height = walk.stack.height
    allowance = float(walk.budget) if role == Role.EXACT else 2 * (fit.work - before)
    explore(q, role, walk.stack, walk.leaves, allowance)
    fitted = fitted and not data.linear
    if fitted:
        read_coefficients(fit, row(fit.beta, 0), walk.root.coefficients)
    _pass_on(walk, walk.stack, height, fitted)
    _pass_on(walk, walk.leaves, 0, fitted)


@kernel
def advance(walk: Walk, budget: int) -> int:
    """Visit nodes until the budget is spent, or the board or stack fills. Give the work done."""
    q = walk.quadratic
    scorer = walk.scorer
    stack = walk.stack
    origin = walk.origin
    q.work = walk.fit.work = scorer.fit.work = 0.0
    walk.budget = budget
    work = 0.0
    while (
        stack.height + walk.leaves.height > 0
        and stack.height + walk.room <= len(stack.floor)
        and work < budget
        and scorer.board.used < scorer.board.full
    ):
        if _take(walk, walk.leaves if walk.leaves.height else stack) and narrow(q, 0):
            _visit(walk)
        work = q.work + walk.fit.work + scorer.fit.work
        if scorer.data.halted:  # The visit may have been cut short, so its node stays open.
            push(stack, origin.state[0], origin.window[0, 0], origin.window[0, 1], origin.floor[0])
            break
    return int(work)
