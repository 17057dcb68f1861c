"""Branch and bound (Narendra and Fukunaga 1977), with terms in the order of their Wald statistics.

A node fixes some terms and drops others. The fit of all that are not dropped bounds its subsets.
Each child drops one free term, and fixes those that are more important.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from subsetreg.search.nested.fits import Fits, Trial
from subsetreg.search.nested.relaxation import Minorised, Relaxation
from subsetreg.search.problem import DROPPED, FIXED, FREE, Found, Subproblem
from subsetreg.search.regression import Estimate
from subsetreg.search.rules import propagate

FEW = 2  # Free terms that are fitted sooner than bounded.
VISIT = 30_000  # The work of a node that needs no fit.


class Node(NamedTuple):
    """An open subproblem."""

    part: Subproblem
    start: Estimate | None  # its parent's fit


class NestedWalker:
    """Keeps a stack of open nodes, whose bottom holds the largest."""

    def __init__(self, fits: Fits) -> None:
        self.fits = fits
        self.stack: list[Node] = []
        self.unsettled: list[Subproblem] = []
        self.is_ruled = bool(len(fits.rules.needs) or len(fits.rules.groups))
        model = fits.model
        self.relaxation = Relaxation(fits, model) if isinstance(model, Minorised) else None
        self.limit: np.ndarray | None = None
        self.reach = np.empty((0, 0))  # by size and extra, the highest limit at that extra or more

    def load(self, subproblem: Subproblem, limit: np.ndarray) -> list[Subproblem]:
        self.stack = [Node(subproblem, None)]
        return []

    @property
    def busy(self) -> bool:
        return bool(self.stack)

    def _post(self, limit: np.ndarray) -> None:
        if limit is not self.limit:
            self.limit = limit
            by_size = limit.reshape(-1, self.fits.extras)
            self.reach = np.maximum.accumulate(by_size[:, ::-1], axis=1)[:, ::-1]

    def _narrowed(self, state: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Give a part's bounds, infinite at the sizes where no subset can meet its limit."""
        fits = self.fits
        fixed = state == FIXED
        free = state == FREE
        lo = int(np.count_nonzero(fixed))
        hi = min(lo + int(np.count_nonzero(free)) + 1, len(bounds))
        limits = self.reach[lo:hi, 0]
        if fits.extras > 1 and not fits.dependent and lo < hi:
            extras = fits.widths - 1
            added = np.cumsum([extras @ fixed, *np.sort(extras[free])])[: hi - lo]
            within = self.reach[np.arange(lo, hi), added.clip(max=fits.extras - 1)]
            limits = np.where(added < fits.extras, within, -np.inf)
        narrowed = np.full(len(bounds), np.inf)
        narrowed[lo:hi] = np.where(bounds[lo:hi] <= limits, bounds[lo:hi], np.inf)
        return narrowed

    def _bounds_after(self, trial: Trial, bounds: np.ndarray) -> np.ndarray:
        """Raise a node's bounds by its fit, or note why that cannot be trusted."""
        margin = self.fits.noise(trial.loss)
        if trial.loss + 100 * margin < bounds.min():
            # A larger fit stopped at a local optimum, so any bound may have been false.
            self.unsettled.append(Subproblem(self.fits.state, np.zeros(len(bounds))))
        if trial.converged:
            return np.maximum(bounds, trial.loss - margin)
        if trial.cell >= 0:
            own = np.where(np.arange(len(bounds)) == trial.mask.sum(), bounds, np.inf)
            state = np.where(trial.mask, FIXED, DROPPED).astype(np.int8)
            self.unsettled.append(Subproblem(state, own))
        return bounds

    def _branch(self, part: Subproblem, importance: np.ndarray) -> list[Subproblem]:
        state = part.state.copy()
        free = np.flatnonzero(state == FREE)
        room = np.flatnonzero(part.bounds < np.inf)[-1] - np.count_nonzero(state == FIXED)
        children = []
        for term in free[np.argsort(-importance[free], kind="stable")][: room + 1]:
            child = state.copy()
            child[term] = DROPPED
            children.append(Subproblem(child, part.bounds))
            state[term] = FIXED
        return children

    def _children(self, part: Subproblem, trial: Trial) -> list[Subproblem]:
        is_large = np.count_nonzero(part.state == FREE) > FEW
        if self.relaxation is not None and trial.converged and is_large:
            parts = self.relaxation.split(part, trial, self.reach)
            if parts is not None:
                return parts
        return self._branch(part, self.fits.importance(trial))

    def _visit(self, node: Node) -> Trial | None:
        """Settle or open a node. Give its fit, if it needed one."""
        fits = self.fits
        state = node.part.state.copy()
        if self.is_ruled and propagate(fits.rules, state) < 0:
            return None
        bounds = self._narrowed(state, node.part.bounds)
        sizes = (bounds < np.inf).nonzero()[0]
        if not len(sizes):
            return None
        is_single = sizes[-1] == np.count_nonzero(state == FIXED)
        mask = state == FIXED if is_single else state != DROPPED
        if mask.sum() > sizes[-1] and (fits.is_saturated(mask) or not fits.is_worth_fitting(mask)):
            children = self._branch(Subproblem(state, bounds), fits.prior)
            self.stack += [Node(child, None) for child in children]
            return None
        trial = fits.fit(mask, node.start)
        bounds = self._bounds_after(trial, bounds)
        if not is_single and (bounds := self._narrowed(state, bounds)).min() < np.inf:
            start = trial.estimate if trial.converged else node.start
            self.stack += [Node(c, start) for c in self._children(Subproblem(state, bounds), trial)]
        return trial

    def advance(self, limit: np.ndarray, budget: int) -> tuple[int, Found | None]:
        """Visit nodes until the budget is spent, or a subset meets its limit."""
        self._post(limit)
        work = 0
        while self.stack and work < budget:
            work += VISIT
            if (trial := self._visit(self.stack.pop())) is not None:
                work += int(self.fits.fit_work)
                if trial.cell >= 0 and trial.loss <= limit[trial.cell]:
                    return work, trial.found
        return work, None

    def pending(self) -> Iterator[Subproblem]:
        return (node.part for node in self.stack)

    def hurry(self) -> None:
        pass

    def cede(self) -> None:
        del self.stack[0]
