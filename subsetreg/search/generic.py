"""Branch and bound in Python, for any model whose deviance never falls when a term goes.

A node fixes some terms and drops others. The fit of all that are not dropped bounds its subsets.
Each child drops one free term, and fixes those that are more important (Furnival and Wilson 1974;
for likelihoods, Lawless and Singhal 1978).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from subsetreg.jit import compact, kernel
from subsetreg.jit.lanes import WIDTH, row
from subsetreg.linalg import copy, fill
from subsetreg.models.base import FastPath, Model, QuadraticBound
from subsetreg.parallel import Control, Stopped
from subsetreg.search.engine import (
    GRACE,
    RegressionProblem,
    Rescored,
    Step,
    head_start,
)
from subsetreg.search.fit_cache import FitCache, Trial
from subsetreg.search.local import LocalSearch
from subsetreg.search.neighbourhood import GenericNeighbourhood
from subsetreg.search.pool import Pool
from subsetreg.search.problem import (
    DROPPED,
    FIXED,
    FREE,
    Solutions,
    Subproblem,
    propagate,
    solutions_of,
)
from subsetreg.search.terms.relaxation import (
    MOST_LEAVES,
    Quadratic,
    Role,
    Stack,
    Terms,
    explore,
    inverse_row,
    measure,
    narrow,
    new_quadratic,
    new_stack,
)
from subsetreg.solvers.result import FitResult

MOST_COEFFICIENTS = 1000  # of a quadratic
ALLOWANCE = 1e6  # Work on one quadratic, after which a closer one is worth a fit.

FEW = 2  # Free terms that are fitted sooner than bounded.
VISIT = 30_000  # The work of a node that needs no fit.

INITIAL_BATCH = 4  # At a time, where a fit is less work than LIGHT.
LIGHT = 1e6


@compact
def _plant(q: Quadratic, state: np.ndarray, extra_dfs: np.ndarray) -> None:
    """Make level 0 a node's."""
    terms = q.terms
    copy(row(state, 0), row(q.state, 0), len(state))
    q.size[0] = q.fixed_extra_df[0] = q.count = q.wide = 0
    for term in terms.order:
        width = terms.begin[term + 1] - terms.begin[term]
        if state[term] == FIXED:
            q.size[0] += 1
            q.fixed_extra_df[0] += extra_dfs[term]
        elif state[term] == FREE:
            j = q.count
            q.term[j] = term
            q.begin[j + 1] = q.begin[j] + width
            q.extra_df[j] = extra_dfs[term]
            q.live[0, j] = True
            q.count += 1
            q.wide += width > 1


@kernel
def _search(
    q: Quadratic,
    state: np.ndarray,
    extra_dfs: np.ndarray,
    quadratic_bound: QuadraticBound,
    stack: Stack,
    leaves: Stack,
) -> None:
    _plant(q, state, extra_dfs)
    m = len(quadratic_bound.coef)
    q.stride = (m + WIDTH - 1) // WIDTH * WIDTH
    fill(row(q.coef, 0), 0.0, q.stride)
    copy(row(quadratic_bound.coef, 0), row(q.coef, 0), m)
    for c in range(m):
        fill(inverse_row(q, 0, c), 0.0, q.stride)
        copy(row(quadratic_bound.covariance, c), inverse_row(q, 0, c), m)
    measure(q, 0)
    stack.height = leaves.height = 0
    if narrow(q, 0):
        explore(q, Role.BOUND.value, stack, leaves, ALLOWANCE)


class Relaxation:
    """One thread's buffers. A term's width here is its number of coefficients."""

    def __init__(self, fits: FitCache, model: Model) -> None:
        self.fits = fits
        self.model = model
        count = len(fits.state)
        candidate_of = fits.coef_candidate[fits.model.positions(fits.estimable)]
        widths = np.bincount(candidate_of + 1, minlength=count + 1)[1:]
        order = np.argsort(-widths, kind="stable")
        self.place = np.argsort(order)
        self.extra_dfs = fits.widths - 1
        terms = Terms(
            begin=np.append(0, np.cumsum(widths)),
            order=order,
            prior=fits.prior,
            constraints=fits.constraints,
            rows=fits.model.nobs,
            full_rank=False,
        )
        reach = np.empty(len(fits.sizes)).reshape(-1, fits.classes_per_size)
        self.room = min(int(widths.sum()), MOST_COEFFICIENTS)
        self.quadratic = new_quadratic(terms, reach, self.room)
        self.quadratic.binding = True
        self.stack = new_stack(2 * len(reach) + 4 * len(self.quadratic.loss) + 16, count, 0)
        self.leaves = new_stack(2 * MOST_LEAVES + 4, count, 0)

    def split(self, part: Subproblem, trial: Trial, reach: np.ndarray) -> list[Subproblem] | None:
        """Return what is left of a node with this fit, the largest first, or None if it bounds nothing."""
        fits = self.fits
        columns = trial.estimate.columns
        if len(columns) < fits.intercept + fits.widths @ trial.mask:
            return None
        candidate_of = fits.coef_candidate[fits.model.positions(columns)]
        free = np.flatnonzero((part.state[candidate_of] == FREE) & (candidate_of >= 0))
        if len(free) > self.room:
            return None
        free = free[np.argsort(self.place[candidate_of[free]], kind="stable")]
        lo, hi = np.flatnonzero(part.lower_bounds < np.inf)[[0, -1]]
        least = trial.loss - 100 * fits.tie_tolerance(trial.loss)
        quadratic_bound = self.model.quadratic_bound(
            trial.estimate, free, reach[lo : hi + 1, 0].max() - least
        )
        if quadratic_bound is None:
            return None
        q = self.quadratic
        q.reach[:] = reach
        q.lo[0] = lo
        q.hi[0] = hi
        q.lower_bound = q.loss[0] = least
        _search(q, part.state, self.extra_dfs, quadratic_bound, self.stack, self.leaves)
        parts = []
        for stack in (self.stack, self.leaves):
            for at in range(stack.height):
                window = slice(stack.window[at, 0], stack.window[at, 1] + 1)
                bounds = np.full(len(part.lower_bounds), np.inf)
                bounds[window] = np.maximum(part.lower_bounds[window], stack.lower_bound[at])
                parts.append(Subproblem(stack.state[at].copy(), bounds))
        return parts


class Node(NamedTuple):
    """An open subproblem."""

    part: Subproblem
    start: FitResult | None  # its parent's fit


class GenericWorker:
    """Keeps a stack of open nodes, whose bottom holds the largest."""

    def __init__(self, fits: FitCache) -> None:
        self.fits = fits
        self.stack: list[Node] = []
        self.unresolved: list[Subproblem] = []
        self.is_constrained = not fits.constraints.is_empty
        model = fits.model
        has_bound = FastPath.QUADRATIC_BOUND in model.supports
        self.relaxation = Relaxation(fits, model) if has_bound else None
        self.cutoff: np.ndarray | None = None
        # By size and extra df, the highest cutoff at that extra df or more:
        self.reach = np.empty((0, 0))

    def load(self, subproblem: Subproblem, cutoff: np.ndarray) -> list[Subproblem]:
        self.stack = [Node(subproblem, None)]
        return []

    @property
    def busy(self) -> bool:
        return bool(self.stack)

    def _post(self, cutoff: np.ndarray) -> None:
        if cutoff is not self.cutoff:
            self.cutoff = cutoff
            by_size = cutoff.reshape(-1, self.fits.classes_per_size)
            self.reach = np.maximum.accumulate(by_size[:, ::-1], axis=1)[:, ::-1]

    def _narrowed(self, state: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Return a part's bounds, infinite at the sizes where no subset can meet its cutoff."""
        fits = self.fits
        fixed = state == FIXED
        free = state == FREE
        lo = int(np.count_nonzero(fixed))
        hi = min(lo + int(np.count_nonzero(free)) + 1, len(bounds))
        cutoffs = self.reach[lo:hi, 0]
        if fits.classes_per_size > 1 and not fits.dependent and lo < hi:
            extra_dfs = fits.widths - 1
            added = np.cumsum([extra_dfs @ fixed, *np.sort(extra_dfs[free])])[: hi - lo]
            within = self.reach[np.arange(lo, hi), added.clip(max=fits.classes_per_size - 1)]
            cutoffs = np.where(added < fits.classes_per_size, within, -np.inf)
        narrowed = np.full(len(bounds), np.inf)
        narrowed[lo:hi] = np.where(bounds[lo:hi] <= cutoffs, bounds[lo:hi], np.inf)
        return narrowed

    def _bounds_after(self, trial: Trial, bounds: np.ndarray) -> np.ndarray:
        """Raise a node's bounds by its fit, or note why that cannot be trusted."""
        margin = self.fits.tie_tolerance(trial.loss)
        if trial.loss + 100 * margin < bounds.min():
            # A larger fit stopped at a local optimum, so any bound may have been false.
            self.unresolved.append(Subproblem(self.fits.state, np.zeros(len(bounds))))
        if trial.converged:
            return np.maximum(bounds, trial.loss - margin)
        if trial.size_class >= 0:
            own = np.where(np.arange(len(bounds)) == trial.mask.sum(), bounds, np.inf)
            state = np.where(trial.mask, FIXED, DROPPED).astype(np.int8)
            self.unresolved.append(Subproblem(state, own))
        return bounds

    def _branch(self, part: Subproblem, importance: np.ndarray) -> list[Subproblem]:
        state = part.state.copy()
        free = np.flatnonzero(state == FREE)
        room = np.flatnonzero(part.lower_bounds < np.inf)[-1] - np.count_nonzero(state == FIXED)
        children = []
        for term in free[np.argsort(-importance[free], kind="stable")][: room + 1]:
            child = state.copy()
            child[term] = DROPPED
            children.append(Subproblem(child, part.lower_bounds))
            state[term] = FIXED
        return children

    def _children(self, part: Subproblem, trial: Trial) -> list[Subproblem]:
        is_large = np.count_nonzero(part.state == FREE) > FEW
        if self.relaxation is not None and trial.converged and is_large:
            parts = self.relaxation.split(part, trial, self.reach)
            if parts is not None:
                return parts
        return self._branch(part, self.fits.importance(trial))

    def _visit(self, node: Node) -> tuple[Trial | None, list[Node]]:
        """Return a node's fit, if it needed one, and its children."""
        fits = self.fits
        state = node.part.state.copy()
        if self.is_constrained and propagate(fits.constraints, state) < 0:
            return None, []
        bounds = self._narrowed(state, node.part.lower_bounds)
        sizes = (bounds < np.inf).nonzero()[0]
        if not len(sizes):
            return None, []
        is_single = sizes[-1] == np.count_nonzero(state == FIXED)
        mask = state == FIXED if is_single else state != DROPPED
        if mask.sum() > sizes[-1] and (fits.is_saturated(mask) or not fits.is_worth_fitting(mask)):
            children = self._branch(Subproblem(state, bounds), fits.prior)
            return None, [Node(child, None) for child in children]
        trial = fits.fit(mask, node.start)
        bounds = self._bounds_after(trial, bounds)
        if is_single or (bounds := self._narrowed(state, bounds)).min() == np.inf:
            return trial, []
        start = trial.estimate if trial.converged else node.start
        return trial, [Node(c, start) for c in self._children(Subproblem(state, bounds), trial)]

    def advance(self, cutoff: np.ndarray, budget: int) -> tuple[int, Solutions | None]:
        """Visit nodes until the budget is spent, or a subset meets its cutoff."""
        self._post(cutoff)
        work = 0
        while self.stack and work < budget:
            work += VISIT
            try:
                trial, children = self._visit(self.stack[-1])
            except Stopped:
                break
            self.stack[-1:] = children
            if trial is not None:
                work += int(self.fits.fit_work)
                if trial.size_class >= 0 and trial.loss <= cutoff[trial.size_class]:
                    return work, trial.found
        return work, None

    def pending(self) -> Iterator[Subproblem]:
        return (node.part for node in self.stack)

    def hurry(self) -> None:
        pass

    def cede(self) -> None:
        del self.stack[0]


class GenericEngine(FitCache):
    """Subsets of the terms of any model. `fit_count` is the number of fits that it has made."""

    @classmethod
    def accepts(cls, problem: RegressionProblem) -> bool:
        return True

    @property
    def longest_step(self) -> float:
        return self.fit_work

    def load_work(self, subproblem: Subproblem) -> float:
        return 0.0

    def root(self) -> Subproblem:
        bounds = np.full(self.sizes[-1] + 1, np.inf)
        bounds[self.sizes[self.possible]] = 0
        return Subproblem(self.state, bounds)

    def initial_solutions(self, wanted: np.ndarray) -> Iterator[Step]:
        at_once = INITIAL_BATCH if self.fit_work < LIGHT else 1
        batch = []
        start = None
        for mask, size_class in self.chain(self):
            if size_class >= 0 and wanted[size_class]:
                trial = self.fit(mask, start)
                start = trial.estimate if trial.converged else None
                if trial.found is not None:
                    batch.append((mask, trial.size_class, trial.loss))
            if len(batch) == at_once:
                yield Step(at_once * self.fit_work, solutions_of(batch, len(mask)))
                batch = []
        yield Step(len(batch) * self.fit_work, solutions_of(batch, len(self.state)))

    def heuristics(self, pool: Pool) -> Iterator[Step]:
        yield from head_start(self, min(100 * self.fit_work, 5e7))
        yield from LocalSearch(GenericNeighbourhood(self, pool), pool).steps()

    def halt(self, halted: bool) -> None:
        self.halting.is_set = halted

    def worker(self, nbest: int) -> GenericWorker:
        return GenericWorker(self)

    def rescore(self, found: Solutions, control: Control) -> Rescored:
        losses = found.losses.copy()
        converged = True
        for at, mask in enumerate(found.masks):
            if control.time_left < -GRACE:
                break
            trial = self.fit_afresh(mask)
            if trial.converged and trial.loss <= losses[at] + 100 * self.tie_tolerance(losses[at]):
                losses[at] = trial.loss
            else:
                converged = False
        return Rescored(losses, converged)
