"""Settles a node that can add only one or two single columns, from the fit of its fixed terms.

With the free columns residualised on the fixed ones, an addition's Newton step is a move z of the
rows that bounds its deviance (see bounds.py). The largest move that each column can cause bounds
the chord, so most additions need no pass over the rows.
"""

import numpy as np

from subsetreg.jit import compact, inlined
from subsetreg.jit.elementwise import each, highest, larger, where
from subsetreg.jit.lanes import aligned, row
from subsetreg.jit.structs import Floats, Matrix, States, Struct
from subsetreg.search.dense import (
    BLOCK,
    add_scaled,
    block_products,
    combine,
    copy,
    inner,
    largest_product,
    solve,
    weighted_inner,
)
from subsetreg.search.problem import DROPPED, FIXED
from subsetreg.search.rules import propagate
from subsetreg.search.terms.bounds import HEALTHY, chord, divergence, faded, lowered
from subsetreg.search.terms.nodes import Stack, push
from subsetreg.search.terms.relaxation import Quadratic
from subsetreg.search.terms.scoring import Scorer, score
from subsetreg.solvers.irls import Fit, read_coefficients


class Additions(Struct):
    """By free column, its regression on the fixed ones under the fit's curves."""

    residuals: Matrix
    slopes: Matrix
    pull: Floats  # the residual's product with the scores
    norm: Floats  # its squared length, or 0 if that is lost to rounding
    reach: Floats  # its largest entry, times that row's fade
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
    curve = row(rows.curve, 0)
    fade = row(additions.move, 0)
    additions.drift = 0.0
    for i in each(n):
        fade[i] = where(curve[i] > 0, larger(rows.fade_up[i], rows.fade_down[i]), 0.0)
        t = faded(fit.move[i], rows.fade_up[i], rows.fade_down[i])
        additions.drift = max(additions.drift, highest(where(curve[i] > 0, t, 0.0)))
    for j in range(q.count):
        column = row(scorer.data.x, q.terms.begin[q.term[j]])
        residual = row(additions.residuals, j)
        slopes = row(additions.slopes, j)
        for c in range(k):
            slopes[c] = weighted_inner(column, row(fit.x, c), curve, n)
        solve(fit.hessian, k, slopes)
        copy(column, residual, n)
        combine(fit.x, k, slopes, -1.0, residual, n)
        norm = weighted_inner(residual, residual, curve, n)
        clear = norm > HEALTHY * weighted_inner(column, column, curve, n)
        additions.norm[j] = norm if clear else 0.0
        additions.pull[j] = inner(residual, row(rows.score, 0), n)
        additions.reach[j] = largest_product(fade, residual, n)
        wild += not abs(additions.pull[j]) * additions.reach[j] < additions.norm[j]
    fit.work += q.count * (n * (k / 4 + 1) + k * k)
    return wild


@inlined
def _try(
    scorer: Scorer, fit: Fit, q: Quadratic, additions: Additions, a: int, b: int, product: float
) -> bool:
    """Rule out or score the addition of free terms a and b, which may be one. Tell if it is scored."""
    size = q.size[0] + 1 + (a != b)
    need = lowered(scorer.data, fit.loss) - q.reach[size, q.fixed_extra[0]]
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
    if propagate(q.terms.rules, state) < 0:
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
    """Open the additions of the free terms from `start` to `stop`, and give the node's place."""
    at = push(stack, q.state[0], max(q.lo[0], q.size[0] + 1), q.hi[0], q.floor)
    for j in range(q.count):
        if not start <= j < stop:
            stack.state[at, q.term[j]] = DROPPED
    return at


@compact
def add_few(
    scorer: Scorer, fit: Fit, q: Quadratic, additions: Additions, stack: Stack, allowance: int
) -> None:
    """Settle additions, after `residualise`, from the last free term down.

    Once `allowance` work is spent or the board is full, the rest go on the stack.
    """
    singles = q.lo[0] <= q.size[0] + 1
    pairs = q.hi[0] == q.size[0] + 2
    most_work = fit.work + scorer.fit.work + allowance
    for a in range(q.count - 1, -1, -1):
        if pairs and (a == q.count - 1 or a % BLOCK == BLOCK - 1):
            top = a - a % BLOCK
            block_products(
                additions.residuals, fit.rows.curve, top, fit.scratch, additions.products, 0
            )
            fit.work += (a + BLOCK) * (len(fit.move) / 5 + 20)
        for b in range(0 if pairs else a, a + singles):
            product = additions.products[a % BLOCK, b] if b < a else additions.norm[a]
            if not _try(scorer, fit, q, additions, a, b, product):
                continue
            full = scorer.board.used >= scorer.board.full
            if full or fit.work + scorer.fit.work > most_work or scorer.data.halted:
                _reopen(q, stack, 0, a)
                if b < a:
                    stack.state[_reopen(q, stack, b + 1, a), q.term[a]] = FIXED
                return
        if pairs and fit.work + scorer.fit.work > most_work:
            _reopen(q, stack, 0, a)
            return
