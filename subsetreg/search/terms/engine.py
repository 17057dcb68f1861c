"""The search over terms that the driver solves."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from subsetreg.search.engine import Step
from subsetreg.search.local.search import LocalSearch
from subsetreg.search.pool import Pool
from subsetreg.search.problem import DROPPED, FIXED, FREE, Found, Subproblem, gathered
from subsetreg.search.rules import Rules
from subsetreg.search.squares.engine import PERFECT, least_rss, rss_noise
from subsetreg.search.terms.fitting import Fitter
from subsetreg.search.terms.likelihood import Data, is_linear
from subsetreg.search.terms.newton import new_fit
from subsetreg.search.terms.nodes import Terms
from subsetreg.search.terms.terrain import TermTerrain
from subsetreg.search.terms.walker import TermWalker

SEEDS = 14  # At a time.
HEAD_START = 5e6  # A tree whose steps are shorter often ends before a local search would.


class TermSearch:
    """Subsets of terms. A loss times `unit` is a deviance.

    A subset whose columns are dependent is refused if `full_rank` is asked for, and otherwise
    only if one of its terms adds nothing to the others. `most` is the most coefficients allowed.
    """

    most_ties = 100

    def __init__(
        self,
        data: Data,
        unit: float,
        widths: np.ndarray,
        state: np.ndarray,
        rules: Rules,
        prior: np.ndarray,
        nmax: int,
        rows: int,
        most: int,
        full_rank: bool,
    ) -> None:
        self.data = data
        self.unit = unit
        self.floor = data.floor
        self.state = state
        self.rules = rules
        self.widths = widths
        self.most = most
        self.intercept = len(data.x) - int(widths.sum())
        self.begin = self.intercept + np.append(0, np.cumsum(widths))
        self.owner = np.repeat(np.arange(-1, len(widths)), [self.intercept, *widths])
        self.terms = Terms(
            begin=self.begin,
            order=np.argsort(-widths, kind="stable"),
            prior=prior,
            rules=rules,
            rows=rows,
            full_rank=full_rank,
        )
        self.dependent = data.careful

        allowed = np.sort(widths[state != DROPPED])[::-1]
        self.smallest: np.ndarray | None = state == FIXED
        largest = len(allowed)
        if len(rules.groups):
            self.smallest = rules.extreme(state, 1 - prior / prior.sum() / 2)
            widest = rules.extreme(state, -np.ones(len(state)))
            largest = 0 if widest is None else int(widest.sum())
        largest = max(min(largest, nmax, most - self.intercept), 0)
        nominal = self.intercept + int(allowed[:largest].sum())
        self.most_columns = min(len(data.x), max(rows, nominal))
        self.extras = min(nominal - self.intercept - largest, most) + 1
        self.sizes, extra = np.divmod(np.arange((largest + 1) * self.extras), self.extras)
        self.ranks = self.sizes + extra + self.intercept
        least = np.inf if self.smallest is None else self.smallest.sum()
        self.possible = (self.sizes >= least) & (self.ranks <= most)
        self.longest_step = len(data.y) * min(len(data.x), rows) ** 2 / 4

    def noise(self, losses: Any) -> Any:
        return rss_noise(losses) if self.floor == PERFECT else 1e-10 * losses + self.floor

    def columns(self, mask: np.ndarray) -> np.ndarray:
        """List a subset's columns."""
        held = np.ones(len(mask) + 1, bool)
        held[:-1] = mask
        return held[self.owner].nonzero()[0]

    def fitter(self) -> Fitter:
        return Fitter(self.data, new_fit(self.data, self.most_columns))

    def cell(self, mask: np.ndarray, rank: int, fitter: Fitter) -> int:
        """Give the cell of a subset of this rank, or -1 if it is not admitted."""
        size = np.count_nonzero(mask)
        extra = rank - size - self.intercept
        cell = size * self.extras + extra
        if not (0 <= extra < self.extras and cell < len(self.sizes) and self.possible[cell]):
            return -1
        return int(cell) if self._admits(mask, rank, fitter) else -1

    def _cell_of(self, mask: np.ndarray, fitter: Fitter) -> int:
        if self.dependent:
            return self.cell(mask, fitter.rank(self.columns(mask)), fitter)
        return self.cell(mask, self.intercept + self.widths @ mask, fitter)

    def _admits(self, mask: np.ndarray, rank: int, fitter: Fitter) -> bool:
        whole = rank == self.intercept + self.widths @ mask
        if whole or self.terms.full_rank:
            return whole
        columns = self.columns(mask)
        # A redundant term is no wider than the nullity, and each of its columns is in a dependence.
        owner = self.owner[columns]
        tangled = np.bincount(owner[fitter.tangled(columns)] + 1, minlength=len(mask) + 1)[1:]
        suspects = mask & (tangled == self.widths) & (self.widths <= len(columns) - rank)
        return all(fitter.rank(columns[owner != term]) < rank for term in np.flatnonzero(suspects))

    def admitted(self, found: Found, fitter: Fitter) -> Found:
        """Leave out the subsets whose dependence is not allowed."""
        if not self.dependent:
            return found
        ranks = self.ranks[found.cells]
        keep = ranks == self.intercept + found.masks @ self.widths
        for row in np.flatnonzero(~keep):
            keep[row] = self._admits(found.masks[row], ranks[row], fitter)
        return found.take(keep)

    def root(self) -> Subproblem:
        bounds = np.full(self.sizes[-1] + 1, np.inf)
        linear = is_linear(self.data)
        bounds[self.sizes[self.possible]] = least_rss(self.data.x, self.data.y) if linear else 0
        return Subproblem(self.state, bounds)

    def _chain(self, fitter: Fitter) -> Iterator[tuple[np.ndarray, int]]:
        """Grow the smallest allowed subset by the most important allowed term, again and again."""
        assert self.smallest is not None
        mask = self.smallest
        yield mask, self._cell_of(mask, fitter)
        order = [j for j in np.argsort(-self.terms.prior) if self.state[j] == FREE and not mask[j]]
        for _ in range(mask.sum(), self.sizes[-1]):
            for term in list(order):
                grown = mask.copy()
                grown[term] = True
                if self.rules.allow(grown):
                    order.remove(term)
                    cell = self._cell_of(grown, fitter)
                    if cell >= 0:
                        break
            else:
                return
            mask = grown
            yield mask, cell

    def seeds(self, wanted: np.ndarray) -> Iterator[Step]:
        fitter = self.fitter()
        batch: list[tuple[np.ndarray, int, float]] = []
        start = None
        counted = 0.0
        for mask, cell in self._chain(fitter):
            if cell >= 0 and wanted[cell]:
                loss, _, _, start = fitter.fit(self.columns(mask), start)
                if loss < np.inf and not self.data.halted:
                    batch.append((mask, cell, loss))
            if len(batch) == SEEDS or fitter.work > counted + 1e6:
                yield Step(fitter.work - counted, gathered(batch, len(mask)))
                batch = []
                counted = fitter.work
        yield Step(fitter.work - counted, gathered(batch, len(self.state)))

    def improvements(self, pool: Pool) -> Iterator[Step]:
        if self.longest_step < HEAD_START:
            yield Step(2 * HEAD_START, None)
        yield from LocalSearch(TermTerrain(self), pool).steps()

    def load_work(self, subproblem: Subproblem) -> float:
        return 0.0

    def halt(self, halted: bool) -> None:
        self.data.halted = halted

    def walker(self, nbest: int) -> TermWalker:
        return TermWalker(self, nbest)
