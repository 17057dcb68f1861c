"""The search over terms that the driver solves."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from subsetreg.search.problem import DROPPED, FIXED, FREE, Found, Subproblem
from subsetreg.search.squares.engine import PERFECT, rss_noise
from subsetreg.search.terms.branching import Terms
from subsetreg.search.terms.data import fit_subsets
from subsetreg.search.terms.newton import Data
from subsetreg.search.terms.rules import Rules
from subsetreg.search.terms.walker import TermWalker


class TermSearch:
    """Subsets of terms. A loss times `unit` is a deviance.

    A subset whose columns are dependent is refused if `full_rank` is asked for, and otherwise
    only if one of its terms adds nothing to the others.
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
        full_rank: bool,
    ) -> None:
        self.data, self.unit, self.floor, self.state = data, unit, data.floor, state
        self.widths, self.full_rank = widths, full_rank
        self.intercept = len(data.x) - int(widths.sum())
        extras = np.sort(widths[state != DROPPED] - 1)
        count, cells = len(state), int(extras.sum()) + 1
        begin = self.intercept + np.append(0, np.cumsum(widths))
        self.terms = Terms(begin, prior, rules, cells, rows)
        self.sizes, extra = np.divmod(np.arange((count + 1) * cells), cells)
        self.ranks = self.sizes + extra + self.intercept
        rank = self._rank(state != DROPPED)
        self.dependent = rank < self.intercept + len(extras) + extras.sum()

        self.smallest, largest = state == FIXED, len(extras)
        if len(rules.groups):
            self.smallest = rules.extreme(state, 1 - prior / prior.sum() / 2)
            widest = rules.extreme(state, -np.ones(count))
            largest = -1 if widest is None else int(widest.sum())
        least = count + 1 if self.smallest is None else int(self.smallest.sum())
        lowest = np.append(0, np.cumsum(extras))[self.sizes.clip(max=len(extras))]
        highest = np.append(0, np.cumsum(extras[::-1]))[self.sizes.clip(max=len(extras))]
        self.possible = (self.sizes >= least) & (self.sizes <= min(largest, nmax))
        self.possible &= (self.ranks <= min(rank, rows - 1)) & (extra <= highest)
        self.possible &= (extra >= lowest) | (self.dependent and not full_rank)

    def noise(self, losses: Any) -> Any:
        return rss_noise(losses) if self.floor == PERFECT else 1e-10 * losses + self.floor

    def _columns(self, masks: np.ndarray) -> np.ndarray:
        ones = np.ones((*masks.shape[:-1], self.intercept), bool)
        return np.concatenate([ones, np.repeat(masks, self.widths, axis=-1)], axis=-1)

    def _rank(self, mask: np.ndarray) -> int:
        columns = self._columns(mask)
        if not (self.data.careful and columns.any()):
            return int(columns.sum())
        return int(
            np.linalg.matrix_rank(self.data.factor[columns], self.data.tolerance[columns].max())
        )

    def _admits(self, mask: np.ndarray, rank: int) -> bool:
        if rank == self.intercept + self.widths[mask].sum():
            return True
        others = (mask & (np.arange(len(mask)) != term) for term in np.flatnonzero(mask))
        return not self.full_rank and all(self._rank(other) < rank for other in others)

    def admitted(self, found: Found) -> Found:
        """Leave out the subsets whose dependence is not allowed."""
        if not self.dependent:
            return found
        ranks = self.ranks[found.cells]
        return found.take(np.array([*map(self._admits, found.masks, ranks)], bool))

    def losses(self, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit subsets afresh, so that no digit depends on the path. Also give which converged."""
        losses, _, converged = fit_subsets(self.data, self._columns(masks))
        return losses, converged

    def root(self) -> Subproblem:
        bounds = np.full(len(self.state) + 1, np.inf)
        bounds[self.sizes[self.possible]] = 0
        return Subproblem(self.state, bounds)

    def _chain(self) -> Iterator[np.ndarray]:
        """Grow the smallest allowed subset by the most important allowed term, again and again."""
        assert self.smallest is not None
        mask, largest = self.smallest, self.sizes[self.possible].max()
        order = [j for j in np.argsort(-self.terms.prior) if self.state[j] == FREE and not mask[j]]
        yield mask
        while mask.sum() < largest:
            for term in list(order):
                grown = mask | (np.arange(len(mask)) == term)
                if self.terms.rules.allow(grown):
                    order.remove(term)
                    if not self.dependent or self._admits(grown, self._rank(grown)):
                        break
            else:
                return
            yield (mask := grown)

    def seeds(self) -> Iterator[Found]:
        chain = self._chain()
        while len(masks := np.array(list(islice(chain, 8)))):
            losses, ranks, _ = fit_subsets(self.data, self._columns(masks), chain=True)
            sizes = masks.sum(axis=1)
            extra = ranks - sizes - self.intercept
            found = Found(masks, sizes * self.terms.extras + extra, losses)
            yield self.admitted(found.take((extra >= 0) & (losses < np.inf)))

    def improvements(self, limit: np.ndarray) -> Iterator[Found]:
        return iter(())

    def walker(self, nbest: int) -> TermWalker:
        return TermWalker(self, nbest)
