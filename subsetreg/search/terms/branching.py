"""Branch and bound over terms.

A node fixes some terms and drops others. It fits all that are not dropped: deviance never falls
when a term goes, which bounds every family. The fit then gives a quadratic, on which the node's
subsets are explored with no pass over the rows. What that leaves open becomes new nodes.

Single additions are screened. With the free columns residualised on the fixed ones, an addition's
Newton step is a move z of the rows that bounds its deviance (see bounds.py). The largest move that
each column can cause bounds the chord, so most additions need no pass over the rows.
"""

import numpy as np

from subsetreg.families.losses import chord
from subsetreg.jit import compact, inlined, kernel
from subsetreg.jit.elementwise import each, highest, larger, where
from subsetreg.jit.lanes import aligned, row
from subsetreg.jit.structs import Floats, Ints, Matrix, States, Struct
from subsetreg.linalg import (
    BLOCK,
    add_scaled,
    block_products,
    combine,
    copy,
    fill,
    inner,
    largest_product,
    solve,
    weighted_inner,
)
from subsetreg.search.pool import SolutionBuffer, record
from subsetreg.search.problem import DROPPED, FIXED, FREE, propagate
from subsetreg.search.terms.bounds import (
    HEALTHY,
    Root,
    Sphere,
    bound_by_quadratic,
    certify,
    converge,
    decayed,
    divergence,
    lowered,
    project,
    relax,
)
from subsetreg.search.terms.relaxation import Quadratic, Role, Stack, Terms, explore, narrow, push
from subsetreg.solvers.glm_data import GlmData
from subsetreg.solvers.irls import (
    Fit,
    find_rank,
    is_aliased,
    load_rows,
    minimise,
    read_coefficients,
    start_from,
)

ROUGH = 0.05  # A Newton decrement small enough for bounds, in units of the dispersion.

WIDEST_MARGIN = (
    1e-4  # A quadratic whose rounding error is a larger share of the cutoff only guides.
)
MANY_ADDITIONS = 20  # Free columns from which their pairs are resolved sooner from below.
NEXT_TO_NOTHING = 2.0  # A fit with less deviance, over a known dispersion, bounds nothing.


class Scorer(Struct):
    """What it takes to fit subsets and record them."""

    data: GlmData
    terms: Terms
    fit: Fit
    buffer: SolutionBuffer
    members: Ints
    doubts: Floats  # by size, the least loss of the subsets that could not be resolved
    classes_per_size: int  # size classes for each size
    lower_bound: float = 0.0  # a bound on the subsets of the node in hand


@compact
def add_columns(terms: Terms, state: np.ndarray, wanted: int, fit: Fit) -> None:
    """Append to a fit's columns those of the terms in one state."""
    for term in terms.order:
        if state[term] == wanted:
            for column in range(terms.begin[term], terms.begin[term + 1]):
                fit.columns[fit.count] = column
                fit.count += 1


@inlined
def list_fixed_columns(terms: Terms, state: np.ndarray, fit: Fit) -> None:
    fit.count = terms.begin[0]
    fit.columns[0] = 0
    add_columns(terms, state, FIXED, fit)


@compact
def approach(
    data: GlmData, fit: Fit, start: np.ndarray, warm: bool, cutoff: float, wanted: float
) -> None:
    """Fit columns whose rank is known, far enough for `certify` where bounds exist.

    A fit that starts with a loss of at most `wanted` is taken all the way.
    """
    load_rows(data, fit)
    if warm:
        start_from(data, fit, start)
    rough = 0.0 if warm and fit.loss <= wanted else ROUGH
    minimise(data, fit, warm, rough, cutoff)


@compact
def doubt(scorer: Scorer, fit: Fit, lo: int, hi: int) -> None:
    """Note the sizes for which a fit may mislead, if it is contested or refutes its node's lower bound."""
    if fit.contested:
        for size in range(lo, hi + 1):
            scorer.doubts[size] = min(scorer.doubts[size], scorer.lower_bound)
    if not scorer.data.convex and fit.loss < scorer.lower_bound:
        fill(row(scorer.doubts, 0), 0.0, len(scorer.doubts))


@compact
def score(scorer: Scorer, state: np.ndarray, start: np.ndarray, warm: bool, careful: bool) -> None:
    """Record the subset of the fixed terms, if it meets its cutoff."""
    data = scorer.data
    terms = scorer.terms
    fit = scorer.fit
    if data.halted:
        return
    list_fixed_columns(terms, state, fit)
    find_rank(data, fit, careful)
    size = 0
    for term in range(len(state)):
        scorer.members[size] = term
        size += state[term] == FIXED
    extra_df = fit.rank - size - terms.begin[0]
    if not 0 <= extra_df < scorer.classes_per_size:
        return
    size_class = size * scorer.classes_per_size + extra_df
    cutoff = scorer.buffer.cutoff[size_class]
    if cutoff == -np.inf:
        return
    approach(data, fit, start, warm, cutoff, cutoff)
    if data.bounded and not fit.converged:
        if fit.loss > cutoff and certify(data, fit) > cutoff:
            return
        converge(data, fit)
    if data.halted:
        return
    if fit.loss <= cutoff and fit.loss < np.inf:
        record(scorer.buffer, scorer.members, size, size_class, fit.loss)
    doubt(scorer, fit, size, size)
    if not fit.converged and fit.count > 0:
        least = max(scorer.lower_bound, certify(data, fit) if data.bounded else 0.0)
        scorer.doubts[size] = min(scorer.doubts[size], least)


class Additions(Struct):
    """By free column, its regression on the fixed ones under the fit's curvatures."""

    residuals: Matrix
    slopes: Matrix
    pull: Floats  # the residual's product with the scores
    norm: Floats  # its squared length, or 0 if that is lost to rounding
    reach: Floats  # its largest entry, times that row's decay rate
    products: Matrix  # of BLOCK residuals with all earlier ones
    move: Floats  # by row, scratch
    working: Floats  # scratch for coefficients
    start: Floats
    state: States
    drift: float = 0.0  # the reach of the fit's own step


def new_additions(fit: Fit, terms: int, columns: int) -> Additions:
    pull, norm, reach = np.zeros((3, terms))
    return Additions(
        residuals=aligned(terms + BLOCK, fit.x.shape[1]),
        slopes=np.zeros((terms, len(fit.x))),
        pull=pull,
        norm=norm,
        reach=reach,
        products=np.zeros((BLOCK, terms + BLOCK)),
        move=aligned(fit.x.shape[1]),
        working=np.zeros(len(fit.x)),
        start=np.zeros(columns),
        state=np.zeros(terms, np.int8),
    )


@compact
def residualise(scorer: Scorer, fit: Fit, q: Quadratic, additions: Additions) -> int:
    """Regress the free columns on a certified fit's. Count those whose step goes too far to bound."""
    wild = 0
    n = len(fit.move)
    k = fit.count
    rows = fit.rows
    curvature = row(rows.curvature, 0)
    decay = row(additions.move, 0)
    additions.drift = 0.0
    for i in each(n):
        decay[i] = where(curvature[i] > 0, larger(rows.decay_up[i], rows.decay_down[i]), 0.0)
        t = decayed(fit.move[i], rows.decay_up[i], rows.decay_down[i])
        additions.drift = max(additions.drift, highest(where(curvature[i] > 0, t, 0.0)))
    for j in range(q.count):
        column = row(scorer.data.x, q.terms.begin[q.term[j]])
        residual = row(additions.residuals, j)
        slopes = row(additions.slopes, j)
        for c in range(k):
            slopes[c] = weighted_inner(column, row(fit.x, c), curvature, n)
        solve(fit.hessian, k, slopes)
        copy(column, residual, n)
        combine(fit.x, k, slopes, -1.0, residual, n)
        norm = weighted_inner(residual, residual, curvature, n)
        clear = norm > HEALTHY * weighted_inner(column, column, curvature, n)
        additions.norm[j] = norm if clear else 0.0
        additions.pull[j] = inner(residual, row(rows.score, 0), n)
        additions.reach[j] = largest_product(decay, residual, n)
        wild += not abs(additions.pull[j]) * additions.reach[j] < additions.norm[j]
    fit.work += q.count * (n * (k / 4 + 1) + k * k)
    return wild


@inlined
def _try(
    scorer: Scorer, fit: Fit, q: Quadratic, additions: Additions, a: int, b: int, product: float
) -> bool:
    """Rule out or score the addition of free terms a and b, which may be one. Return if it is scored."""
    size = q.size[0] + 1 + (a != b)
    need = lowered(scorer.data, fit.loss) - q.reach[size, q.fixed_extra_df[0]]
    norm, pull = additions.norm, additions.pull
    step_a = step_b = 0.0
    ratio = product / norm[a]
    left = norm[b] - ratio * product
    if norm[a] > 0 and norm[b] > 0 and (a == b or left > HEALTHY * norm[b]):
        if a != b:
            step_b = (pull[b] - ratio * pull[a]) / left
        step_a = pull[a] / norm[a] - ratio * step_b
        gain = fit.decrement + step_a * pull[a] + step_b * pull[b]
        t = additions.drift + abs(step_a) * additions.reach[a] + abs(step_b) * additions.reach[b]
        if t <= 1 and gain * chord(t) < need:
            return False
        if gain < need:
            n = len(fit.move)
            move = row(additions.move, 0)
            copy(row(fit.move, 0), move, n)
            add_scaled(move, step_a, row(additions.residuals, a), n)
            add_scaled(move, step_b, row(additions.residuals, b), n)
            if divergence(fit, additions.move) < need:
                return False
    _score_pair(scorer, fit, q, additions, (a, b), (step_a, step_b))
    return True


@compact
def _score_pair(
    scorer: Scorer,
    fit: Fit,
    q: Quadratic,
    additions: Additions,
    pair: tuple[int, int],
    steps: tuple[float, float],
) -> None:
    state = additions.state
    for term in range(len(state)):
        state[term] = FIXED if q.state[0, term] == FIXED else DROPPED
    state[q.term[pair[0]]] = state[q.term[pair[1]]] = FIXED
    if propagate(q.terms.constraints, state) < 0:
        return
    for c in range(fit.count):
        taken = steps[0] * additions.slopes[pair[0], c] + steps[1] * additions.slopes[pair[1], c]
        additions.working[c] = fit.beta[c] + fit.step[c] - taken
    read_coefficients(fit, row(additions.working, 0), additions.start)
    for side in range(2):
        additions.start[q.terms.begin[q.term[pair[side]]]] += steps[side]
    score(scorer, state, additions.start, True, scorer.data.careful)


@inlined
def _reopen(q: Quadratic, stack: Stack, start: int, stop: int) -> int:
    """Open the additions of the free terms from `start` to `stop`, and return the node's place."""
    at = push(stack, q.state[0], max(q.lo[0], q.size[0] + 1), q.hi[0], q.lower_bound)
    for j in range(q.count):
        if not start <= j < stop:
            stack.state[at, q.term[j]] = DROPPED
    return at


@compact
def add_few(
    scorer: Scorer, fit: Fit, q: Quadratic, additions: Additions, stack: Stack, allowance: int
) -> None:
    """Resolve additions, after `residualise`, from the last free term down.

    Once `allowance` work is spent or the buffer is full, the rest go on the stack.
    """
    singles = q.lo[0] <= q.size[0] + 1
    pairs = q.hi[0] == q.size[0] + 2
    most_work = fit.work + scorer.fit.work + allowance
    for a in range(q.count - 1, -1, -1):
        if pairs and (a == q.count - 1 or a % BLOCK == BLOCK - 1):
            top = a - a % BLOCK
            block_products(
                additions.residuals, fit.rows.curvature, top, fit.scratch, additions.products, 0
            )
            fit.work += (a + BLOCK) * (len(fit.move) / 5 + 20)
        for b in range(0 if pairs else a, a + singles):
            product = additions.products[a % BLOCK, b] if b < a else additions.norm[a]
            if not _try(scorer, fit, q, additions, a, b, product):
                continue
            full = scorer.buffer.used >= scorer.buffer.full
            if full or fit.work + scorer.fit.work > most_work or scorer.data.halted:
                _reopen(q, stack, 0, a)
                if b < a:
                    stack.state[_reopen(q, stack, b + 1, a), q.term[a]] = FIXED
                return
        if pairs and fit.work + scorer.fit.work > most_work:
            _reopen(q, stack, 0, a)
            return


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
    """Make the top of a stack the node in hand. Return whether the constraints allow any of its subsets."""
    q = walk.quadratic
    terms = walk.quadratic.terms
    stack.height -= 1
    at = stack.height
    walk.origin.height = 0
    push(
        walk.origin,
        stack.state[at],
        stack.window[at, 0],
        stack.window[at, 1],
        stack.lower_bound[at],
    )
    copy(row(stack.state, at), row(q.state, 0), len(terms.order))
    walk.warm = stack.warm[at]
    if walk.warm:
        copy(row(stack.start, at), row(walk.start, 0), len(walk.start))
    walk.careful = stack.careful[at] and walk.scorer.data.careful
    surplus = propagate(terms.constraints, q.state[0])

    q.size[0] = q.fixed_extra_df[0] = q.count = q.wide = 0
    for term in terms.order:
        width = terms.begin[term + 1] - terms.begin[term]
        extra_df = 0 if walk.careful else width - 1
        if q.state[0, term] == FIXED:
            q.size[0] += 1
            q.fixed_extra_df[0] += extra_df
        elif q.state[0, term] == FREE:
            j = q.count
            q.term[j] = term
            q.begin[j + 1] = q.begin[j] + width
            q.extra_df[j] = extra_df
            q.live[0, j] = True
            q.collinear[j] = False
            q.hint[j] = q.wald[0, j] = 0.0
            q.count += 1
            q.wide += width > 1
    q.lo[0] = stack.window[at, 0]
    q.hi[0] = min(stack.window[at, 1], q.size[0] + q.count - surplus)
    q.lower_bound = q.loss[0] = walk.scorer.lower_bound = stack.lower_bound[at]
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
    coefficients as it has of them. Return whether a subset can still be admitted, and improve.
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
    q.fixed_extra_df[0] = 0
    for term in terms.order:
        if q.state[0, term] == FIXED:
            width = terms.begin[term + 1] - terms.begin[term]
            rank = _rank_among(fit, at, at + width)
            if rank < (width if terms.full_rank else 1):
                return False
            q.fixed_extra_df[0] += rank - 1
            at += width
    if with_free:
        for j in range(q.count):
            q.extra_df[j] = max(_rank_among(fit, at + q.begin[j], at + q.begin[j + 1]) - 1, 0)
        walk.careful = not (fit.plain and fit.rank == fit.count)
    return narrow(q, 0)


@inlined
def _add_few(walk: Walk, can_fit: bool) -> bool:
    """Fathom a node from below, unless its own fit promises better bounds. Return which."""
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
    lower_bound = certify(scorer.data, fit)
    if lower_bound == -np.inf:
        return False
    if q.hi[0] > q.size[0]:
        if 4 * residualise(scorer, fit, q, walk.additions) > q.count and can_fit:
            return False
        add_few(scorer, fit, q, walk.additions, walk.stack, walk.budget)
    if q.lo[0] == q.size[0]:
        at = push(walk.leaves, q.state[0], q.size[0], q.size[0], max(lower_bound, q.lower_bound))
        read_coefficients(fit, row(fit.beta, 0), walk.leaves.start[at])
        walk.leaves.warm[at] = True
    return True


@inlined
def _bound(walk: Walk) -> bool:
    """Fit all the node's columns, and raise its lower bound. Return whether the fit is certified."""
    q = walk.quadratic
    fit = walk.fit
    data = walk.scorer.data
    approach(data, fit, walk.start, walk.warm, q.cutoff[0], -np.inf)
    if data.bounded and fit.loss < NEXT_TO_NOTHING * data.dispersion:
        return False
    if data.bounded:
        lower_bound = certify(data, fit)
        if lower_bound > -np.inf:
            q.lower_bound = max(q.lower_bound, lower_bound)
            return True
        converge(data, fit)
    if fit.converged:
        doubt(walk.scorer, fit, q.lo[0], q.hi[0])
        q.lower_bound = max(q.lower_bound, lowered(data, fit.loss))
    return False


@inlined
def _relax(walk: Walk, certified: bool) -> int:
    """Fill the quadratic from the node's fit, and return its role."""
    q = walk.quadratic
    fit = walk.fit
    data = walk.scorer.data
    first = fit.count - q.begin[q.count]
    efficiency = (
        bound_by_quadratic(data, fit, walk.sphere, first, q.cutoff[0]) if certified else 0.0
    )
    margin = relax(fit, walk.root, q, efficiency if efficiency > 0 else 1.0)
    q.binding = efficiency > 0 and margin <= WIDEST_MARGIN * q.cutoff[0]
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
        if propagate(q.terms.constraints, state) >= 0:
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
def relax_top(walk: Walk) -> bool:
    """Fill the quadratic for the node on top of the stack. Return whether it is a bound."""
    q = walk.quadratic
    if not (_take(walk, walk.stack) and narrow(q, 0) and _count_coefficients(walk, True)):
        return False
    return _bound(walk) and _relax(walk, True) != Role.GUIDE.value


@kernel
def advance(walk: Walk, budget: int) -> int:
    """Visit nodes until the budget is spent, or the buffer or stack fills. Return the work done."""
    q = walk.quadratic
    scorer = walk.scorer
    stack = walk.stack
    origin = walk.origin
    q.work = walk.fit.work = scorer.fit.work = 0.0
    walk.budget = budget
    work = 0.0
    while (
        stack.height + walk.leaves.height > 0
        and stack.height + walk.room <= len(stack.lower_bound)
        and work < budget
        and scorer.buffer.used < scorer.buffer.full
    ):
        if _take(walk, walk.leaves if walk.leaves.height else stack) and narrow(q, 0):
            _visit(walk)
        work = q.work + walk.fit.work + scorer.fit.work
        if scorer.data.halted:  # The visit may have been cut short, so its node stays open.
            push(
                stack,
                origin.state[0],
                origin.window[0, 0],
                origin.window[0, 1],
                origin.lower_bound[0],
            )
            break
    return int(work)
