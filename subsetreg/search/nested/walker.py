"""Branch and bound (Narendra and Fukunaga 1977), with terms in the order of their Wald statistics.

A node fixes some terms and drops others. The fit of all that are not dropped bounds its subsets.
Each child drops one free term, and fixes those that are more important.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from subsetreg.search.nested.fits import Fits, Trial
from subsetreg.search.problem import DROPPED, FIXED, FREE, Found, Subproblem
from subsetreg.search.regression import Estimate
from subsetreg.search.rules import propagate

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

    def load(self, subproblem: Subproblem, limit: np.ndarray) -> list[Subproblem]:
        self.stack = [Node(subproblem, None)]
        return []

    @property
    def busy(self) -> bool:
        return bool(self.stack)

    def _narrowed(self, part: Subproblem, limit: np.ndarray) -> np.ndarray:
        """Give a part's bounds, infinite at the sizes where no subset can meet its limit."""
        fits = self.fits
        fixed = part.state == FIXED
        extras = np.zeros_like(fits.widths) if fits.dependent else fits.widths - 1
        added = np.append(0, np.cumsum(np.sort(extras[part.state == FREE])))
        limits = limit.reshape(-1, fits.extras)
        bounds = np.full(len(part.bounds), np.inf)
        sizes = range(np.count_nonzero(fixed), len(bounds))
        for size, extra in zip(sizes, extras @ fixed + added, strict=False):
            if part.bounds[size] <= limits[size, extra:].max(initial=-np.inf):
                bounds[size] = part.bounds[size]
        return bounds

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

    def _branch(self, part: Subproblem, importance: np.ndarray, start: Estimate | None) -> None:
        state = part.state.copy()
        free = np.flatnonzero(state == FREE)
        for term in free[np.argsort(-importance[free], kind="stable")]:
            if not (part.bounds[np.count_nonzero(state == FIXED) :] < np.inf).any():
                return
            child = state.copy()
            child[term] = DROPPED
            self.stack.append(Node(Subproblem(child, part.bounds), start))
            state[term] = FIXED

    def _visit(self, node: Node, limit: np.ndarray) -> Trial | None:
        """Settle or open a node. Give its fit, if it needed one."""
        fits = self.fits
        state = node.part.state.copy()
        if propagate(fits.rules, state) < 0:
            return None
        bounds = self._narrowed(Subproblem(state, node.part.bounds), limit)
        sizes = np.flatnonzero(bounds < np.inf)
        if not len(sizes):
            return None
        if sizes[-1] == np.count_nonzero(state == FIXED):
            state[state == FREE] = DROPPED
        mask = state != DROPPED
        if fits.is_saturated(mask) and mask.sum() > sizes[-1]:
            self._branch(Subproblem(state, bounds), fits.prior, None)
            return None
        trial = fits.fit(mask, node.start)
        bounds = self._narrowed(Subproblem(state, self._bounds_after(trial, bounds)), limit)
        if (state == FREE).any() and (bounds < np.inf).any():
            start = trial.estimate if trial.converged else node.start
            self._branch(Subproblem(state, bounds), fits.importance(trial), start)
        return trial

    def advance(self, limit: np.ndarray, budget: int) -> tuple[int, Found | None]:
        """Visit nodes until one needs a fit."""
        work = 0
        while self.stack and work < budget:
            work += VISIT
            if (trial := self._visit(self.stack.pop(), limit)) is not None:
                return work + int(self.fits.fit_work), trial.found
        return work, None

    def pending(self) -> Iterator[Subproblem]:
        return (node.part for node in self.stack)

    def hurry(self) -> None:
        pass

    def cede(self) -> None:
        del self.stack[0]
