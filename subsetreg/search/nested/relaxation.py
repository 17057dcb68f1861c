"""Searches a node's subsets on a quadratic that lies below the deviance, with no fit."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from subsetreg.jit import compact, kernel
from subsetreg.jit.lanes import WIDTH, row
from subsetreg.search.dense import copy, fill
from subsetreg.search.nested.fits import Fits, Trial
from subsetreg.search.problem import FIXED, FREE, Subproblem
from subsetreg.search.regression import Estimate
from subsetreg.search.terms.exploring import MOST_LEAVES, Role, explore
from subsetreg.search.terms.nodes import Stack, Terms, new_stack
from subsetreg.search.terms.relaxation import Quadratic, inverse_row, measure, narrow, new_quadratic

MOST_COEFFICIENTS = 1000  # of a quadratic
ALLOWANCE = 1e6  # Work on one quadratic, after which a closer one is worth a fit.


class Minorant(NamedTuple):
    """Putting a set T of the coefficients at 0 raises the deviance by at least b' inv(V[T, T]) b.

    That need hold only until the rise exceeds the slack asked for.
    """

    coef: np.ndarray  # b
    covariance: np.ndarray  # V


@runtime_checkable
class Minorised(Protocol):
    """A model whose fit bounds those of its subsets."""

    def minorant(self, fit: Estimate, free: np.ndarray, slack: float) -> Minorant | None:
        """Give a minorant in some of a fit's coefficients, known by their places in it."""


@compact
def _plant(q: Quadratic, state: np.ndarray, extras: np.ndarray) -> None:
    """Make level 0 a node's."""
    terms = q.terms
    copy(row(state, 0), row(q.state, 0), len(state))
    q.size[0] = q.fixed_extra[0] = q.count = q.wide = 0
    for term in terms.order:
        width = terms.begin[term + 1] - terms.begin[term]
        if state[term] == FIXED:
            q.size[0] += 1
            q.fixed_extra[0] += extras[term]
        elif state[term] == FREE:
            j = q.count
            q.term[j] = term
            q.begin[j + 1] = q.begin[j] + width
            q.extra[j] = extras[term]
            q.live[0, j] = True
            q.count += 1
            q.wide += width > 1


@kernel
def _search(
    q: Quadratic,
    state: np.ndarray,
    extras: np.ndarray,
    minorant: Minorant,
    stack: Stack,
    leaves: Stack,
) -> None:
    _plant(q, state, extras)
    m = len(minorant.coef)
    q.stride = (m + WIDTH - 1) // WIDTH * WIDTH
    fill(row(q.coef, 0), 0.0, q.stride)
    copy(row(minorant.coef, 0), row(q.coef, 0), m)
    for c in range(m):
        fill(inverse_row(q, 0, c), 0.0, q.stride)
        copy(row(minorant.covariance, c), inverse_row(q, 0, c), m)
    measure(q, 0)
    stack.height = leaves.height = 0
    if narrow(q, 0):
        explore(q, Role.BOUND.value, stack, leaves, ALLOWANCE)


class Relaxation:
    """One thread's buffers. A term's width here is its number of coefficients."""

    def __init__(self, fits: Fits, model: Minorised) -> None:
        self.fits = fits
        self.model = model
        count = len(fits.state)
        owner = fits.coef_owner[fits.model.positions(fits.useful)]
        widths = np.bincount(owner + 1, minlength=count + 1)[1:]
        order = np.argsort(-widths, kind="stable")
        self.place = np.argsort(order)
        self.extras = fits.widths - 1
        terms = Terms(
            begin=np.append(0, np.cumsum(widths)),
            order=order,
            prior=fits.prior,
            rules=fits.rules,
            rows=fits.model.nobs,
            full_rank=False,
        )
        reach = np.empty(len(fits.sizes)).reshape(-1, fits.extras)
        self.room = min(int(widths.sum()), MOST_COEFFICIENTS)
        self.quadratic = new_quadratic(terms, reach, self.room)
        self.quadratic.binding = True
        self.stack = new_stack(2 * len(reach) + 4 * len(self.quadratic.loss) + 16, count, 0)
        self.leaves = new_stack(2 * MOST_LEAVES + 4, count, 0)

    def split(self, part: Subproblem, trial: Trial, reach: np.ndarray) -> list[Subproblem] | None:
        """Give what is left of a node that has this fit, the largest first, or None if it gives no bound."""
        fits = self.fits
        columns = trial.estimate.columns
        if len(columns) < fits.intercept + fits.widths @ trial.mask:
            return None
        owner = fits.coef_owner[fits.model.positions(columns)]
        free = np.flatnonzero((part.state[owner] == FREE) & (owner >= 0))
        if len(free) > self.room:
            return None
        free = free[np.argsort(self.place[owner[free]], kind="stable")]
        lo, hi = np.flatnonzero(part.bounds < np.inf)[[0, -1]]
        least = trial.loss - 100 * fits.noise(trial.loss)
        minorant = self.model.minorant(trial.estimate, free, reach[lo : hi + 1, 0].max() - least)
        if minorant is None:
            return None
        q = self.quadratic
        q.reach[:] = reach
        q.lo[0] = lo
        q.hi[0] = hi
        q.floor = q.loss[0] = least
        _search(q, part.state, self.extras, minorant, self.stack, self.leaves)
        parts = []
        for stack in (self.stack, self.leaves):
            for at in range(stack.height):
                window = slice(stack.window[at, 0], stack.window[at, 1] + 1)
                bounds = np.full(len(part.bounds), np.inf)
                bounds[window] = np.maximum(part.bounds[window], stack.floor[at])
                parts.append(Subproblem(stack.state[at].copy(), bounds))
        return parts
