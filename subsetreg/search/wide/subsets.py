"""What the threads of a search of wide data share: the Gram matrices, and the scoring of subsets."""

from typing import Any, Protocol, cast

import numpy as np

from subsetreg.parallel import Control, thread_count
from subsetreg.search.ols.columns import rss_noise, unit_response
from subsetreg.search.problem import DROPPED, FIXED, FREE, Found, Subproblem
from subsetreg.search.regression import Infeasible, Raw, Regressions
from subsetreg.search.squares.copies import Copies, probe
from subsetreg.search.wide.columns import row_shares, standardised
from subsetreg.search.wide.gram import Gram
from subsetreg.search.wide.scoring import fresh_losses

WHOLE_BYTES = 1 << 28  # A Gram matrix up to this may be held whole, for a proof.
PROOF_BYTES = 1 << 27  # The room for part of a larger one is this, or half of what the data take.
LOCAL_BYTES = 1 << 25  # A local search has this, or two thirds, as it reuses them in place.
NARROWED = 3  # Matrices of fewer columns that are kept.


class Unreduced(Protocol):
    """A linear model that may hold its rows."""

    @property
    def null_factor(self) -> np.ndarray: ...

    def raw(self) -> Raw | None: ...


def _room(raw: Raw, most: int, is_local: bool) -> int:
    if is_local:
        return max(LOCAL_BYTES, raw.x.nbytes * 2 // 3)
    whole = 8 * len(raw.x) ** 2
    if whole <= WHOLE_BYTES:
        return whole
    return max(PROOF_BYTES, raw.x.nbytes // 2, 32 * most * len(raw.x))


def _unit_vector(raw: Raw, centre: bool, unit: float) -> np.ndarray:
    """Give the response weighted, centred if the columns are, and scaled to a loss of 1."""
    shares = row_shares(raw)
    y = np.where(shares > 0, raw.y - raw.y[shares.argmax()] * centre, 0.0)
    total = len(y) if raw.weights is None else raw.weights.sum()
    return (y - shares @ y * centre) * np.sqrt(shares * total) / np.sqrt(unit)


class WideSubsets:
    """Subsets of the columns. A cell is a size, forced columns and any intercept included."""

    most_ties = 1024

    def __init__(self, problem: Regressions) -> None:
        model = cast(Unreduced, problem.model)
        raw = model.raw()
        assert raw is not None
        self.skip = len(problem.owner) - len(problem.state)
        self.state = np.append(np.full(self.skip, FIXED, np.int8), problem.state)
        self.intercept = np.arange(int(problem.intercept))
        self.ridge = raw.ridge
        largest = min(problem.nmax + self.skip, problem.most)
        self.sizes = np.arange(largest + 1)
        self.most = max(largest - len(self.intercept), 1)  # columns that a kernel may hold

        _, self.unit, self.floor = unit_response(model.null_factor, problem.intercept)
        y = _unit_vector(raw, problem.intercept, self.unit)
        threads = thread_count(problem.control.n_jobs)
        self.columns, cross, self.origins = standardised(raw, y, problem.intercept, threads)
        room = _room(raw, self.most, problem.is_local)
        self.plain = Gram(
            self.columns, cross, y, raw.ridge, self.most, room, is_shared=not problem.is_local
        )
        self.state[(self.state == FREE) & (self.columns.scales == 0)] = DROPPED
        self.fixed = self.state == FIXED
        is_too_large = self.fixed.sum() > max(largest, len(self.intercept))
        if is_too_large or not self.is_independent(self.fixed):
            raise Infeasible
        self.gram = self.gram_given(self.fixed)
        self.narrow_grams: list[Gram] = []
        # The free columns of a subset that leaves no residual.
        self.perfect: np.ndarray | None = None
        self.copies = Copies(problem.nbest)
        if not (problem.is_local or raw.ridge):
            self._set_copies_aside()
        if not problem.is_local:
            self.gram.bend(np.flatnonzero(self.state == FREE), problem.control)

    def _set_copies_aside(self) -> None:
        gram = self.gram
        roots = self.columns.roots
        vector = probe(len(roots)) * (roots > 0)
        vector -= (vector @ roots) * roots * len(self.intercept)
        vector -= (gram.basis @ vector) @ gram.basis
        products = np.empty((1, len(self.state)))
        self.columns.products(vector[None] / max(np.linalg.norm(vector), 1e-300), products)
        free = np.flatnonzero((self.state == FREE) & (gram.norm > 1e-6))
        keys = np.abs(products[0, free]) / np.sqrt(gram.norm[free] + gram.shift)

        def residual(column: int) -> np.ndarray:
            return gram.residuals(np.array([column]))[0] / np.hypot(1, self.origins[column])

        self.copies.find(free, keys, residual, near=1e-11)
        self.state[self.copies.repeats] = DROPPED

    def noise(self, losses: Any) -> Any:
        return rss_noise(losses)

    def scoring_work(self, size: int) -> float:
        return 2000 + len(self.state) / 4 + (size + 2) ** 2 * len(self.plain.y) / 4

    def _losses(self, masks: np.ndarray) -> np.ndarray:
        held = masks.copy()
        held[:, self.intercept] = False
        losses = fresh_losses(self.columns, self.origins, self.plain.y, self.ridge, held)
        return np.maximum(losses, self.floor)

    def is_independent(self, mask: np.ndarray) -> bool:
        return mask.sum() == len(self.intercept) or not np.isnan(self._losses(mask[None])[0])

    def rescore(self, masks: np.ndarray) -> Found:
        """Score subsets, leaving out those that lack full rank."""
        return self.copies.restored(masks, self._losses(masks))

    def gram_given(self, fixed: np.ndarray) -> Gram:
        """Give the matrix of all columns, with some projected out."""
        forced = np.flatnonzero(fixed)[len(self.intercept) :]
        return self.plain.given(forced) if len(forced) else self.plain

    def gram_for(self, state: np.ndarray) -> Gram:
        """Give the smallest matrix at hand that has all of a subproblem's columns."""
        needed = (state != DROPPED) & ~self.fixed
        count = needed.sum()
        fitting = [gram for gram in self.narrow_grams if needed[gram.variables].sum() == count]
        return min(fitting, key=lambda gram: len(gram.variables), default=self.gram)

    def narrowed(self, gram: Gram, kept: np.ndarray) -> tuple[Gram, float]:
        """Give the matrix of some of another's columns, if that pays, and the work done.

        Fewer columns have more curvature, which rules out more. Their rows are also quicker to make.
        """
        may_bend = len(kept) < len(gram.y)
        if len(kept) > (0.7 if may_bend else 0.5) * len(gram.variables):
            return gram, 0.0
        narrow = gram.among(kept)
        work = 2.0 * len(kept) * (narrow.rows.used + len(gram.y))
        work += narrow.bend(np.arange(len(kept)), Control())
        if len(gram.forced) == len(self.gram.forced):
            self.narrow_grams = [*self.narrow_grams[1 - NARROWED :], narrow]
        return narrow, work

    def split(self, part: Subproblem, limit: float) -> list[Subproblem]:
        """Where the best fit is perfect, split a part so that the subsets that tie come first.

        Once they are too many to list, nothing can beat them and the search of that size ends.
        """
        if self.perfect is None or limit > 1e3 * self.floor:
            return [part]
        columns = self.perfect[part.state[self.perfect] == FREE]
        if (part.state[self.perfect] == DROPPED).any():
            return [part]
        parts = [part._replace(state=part.state.copy()) for _ in range(len(columns) + 1)]
        for count, other in enumerate(parts):
            other.state[columns[:count]] = FIXED
            other.state[columns[count : count + 1]] = DROPPED
        return parts
