"""Searches a node's subsets under its quadratic, and hands back what that cannot settle."""

from enum import IntEnum

from subsetreg.jit import compact, inlined
from subsetreg.search.problem import DROPPED, FIXED
from subsetreg.search.terms.nodes import Stack, push
from subsetreg.search.terms.relaxation import (
    Quadratic,
    choose,
    drop,
    drop_all,
    fix,
    has_level,
    narrow,
)

MOST_LEAVES = 16  # Subsets that an exact quadratic lists before they are scored.
# Subsets of one child that a bound may fail to rule out, and one more for every few open sizes,
# before the child deserves a fit and a closer bound.
DOUBTS = 6
SIZES_PER_DOUBT = 4
MOST_FAILURES = 7  # Children that are handed back so, before the rest of the node is too.
LONG_CHAIN = 32  # Among so many free terms, pairs are found sooner from below.


class Role(IntEnum):
    """How a quadratic stands to the loss."""

    EXACT = 0  # It is the loss, so no work on it is wasted.
    BOUND = 1  # It lies below the loss, and a smaller node would have a closer one.
    GUIDE = 2  # It only orders the terms.


@compact
def _hand_back(q: Quadratic, level: int, stack: Stack, j: int, decision: int) -> None:
    """Open a level as a node, with its free term j decided if j is not negative."""
    floor = q.loss[level]
    if j >= 0 and decision == DROPPED and q.binding and not q.tangled[j]:
        floor += q.wald[level, j]
    at = push(stack, q.state[level], q.lo[level], q.hi[level], max(q.floor, floor))
    if j >= 0:
        stack.state[at, q.term[j]] = decision


@inlined
def _cannot_go(q: Quadratic, level: int, j: int) -> bool:
    """Tell whether no subset without a free term can improve."""
    if q.lo[level] == q.size[level] + q.free:
        return True
    return q.binding and not q.tangled[j] and q.loss[level] + q.wald[level, j] > q.beat[level]


@inlined
def _is_for_additions(q: Quadratic, level: int) -> bool:
    few = q.size[level] < q.hi[level] <= q.size[level] + 2
    return few and level > 0 and q.free >= LONG_CHAIN and q.spare == 0


@compact
def explore(q: Quadratic, role: int, stack: Stack, leaves: Stack, allowance: float) -> None:
    """Decide terms depth first, dropping before fixing.

    Subsets that may meet their limits go on `leaves`, to be fitted. Once `allowance` work is
    spent, or where a tangled term comes next, what is open goes on `stack`.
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
            push(leaves, q.state[level], q.lo[level], q.hi[level], max(q.floor, q.loss[level]))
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

        stuck = j >= 0 and (q.tangled[j] or not has_level(q, level + 1))
        crowded = stack.height + level + 4 >= len(stack.floor) or leaves.height > most_leaves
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
