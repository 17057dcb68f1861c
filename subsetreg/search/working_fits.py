"""Fits subsets of the terms of a wide model, with no work that grows with its width."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from subsetreg.search.cells import TermCells
from subsetreg.search.problem import FIXED, FREE, Found
from subsetreg.search.regression import Infeasible, Regressions
from subsetreg.search.working.columns import Columns
from subsetreg.search.working.quadratic import Candidates, Moves, Quadratic
from subsetreg.search.working.rowwise import Minimum, Verdict

BEYOND = 2  # Sizes past the largest wanted, from which good subsets are reached by dropping.

Terms = tuple[int, ...]  # The free terms of a subset, rising.


class Trial(NamedTuple):
    """A subset, fitted."""

    terms: Terms
    cell: int
    kept: np.ndarray | slice  # which of its columns are independent
    fit: Minimum


class Trials(TermCells):
    """A subset's columns are a basis of the forced ones, and then those of its free terms."""

    unit = 1.0
    dependent = True

    def __init__(self, problem: Regressions) -> None:
        self.model = problem.model
        self.store = Columns(problem)
        larger = replace(problem, nmax=problem.nmax + BEYOND)
        super().__init__(larger, self.store.useful, np.ones(len(problem.state)))
        self.floor = self.model.noise
        self.rows = len(self.store.roots)
        self.forced = self.state == FIXED
        self.free = np.flatnonzero(self.state == FREE)
        forced_columns = self.columns(self.forced)
        self.base_columns = forced_columns[self._independent(forced_columns)]
        self.base_cell = self.cell(self.forced, len(self.base_columns), self)
        if self.base_cell < 0:
            raise Infeasible
        self.base = self.store.basis(self.base_columns)
        self.fitter = self.store.model.row_fitter(min(self.widest, self.model.nobs))
        self.everything = Candidates(
            terms=np.flatnonzero(self.widths),
            x=self.store.rough[self.intercept :],
            firsts=self.store.begin[:-1][self.widths > 0] - self.intercept,
        )
        # Its minimum is at 0, so it serves only to check independence.
        zeros = np.zeros(self.rows)
        self.flat = Quadratic(self.base[:0], zeros[:0], zeros, self.store.roots**2)
        self.work = 0.0

    def noise(self, losses: Any) -> Any:
        return 1e-9 * losses + self.floor

    def _independent(self, columns: np.ndarray) -> np.ndarray:
        """Mark the columns that add to those before them."""
        own = self.useful[columns]
        return np.isin(own, self.model.independent(own))

    def rank(self, columns: np.ndarray) -> int:
        return int(self._independent(columns).sum())

    def tangled(self, columns: np.ndarray) -> np.ndarray:
        return np.ones(len(columns), bool)

    def mask(self, terms: Terms) -> np.ndarray:
        mask = self.forced.copy()
        mask[list(terms)] = True
        return mask

    def found(self, trials: list[Trial]) -> Found:
        """Give subsets as a pool takes them."""
        masks = np.array([self.mask(trial.terms) for trial in trials], bool)
        return Found(
            masks.reshape(-1, len(self.state)),
            np.array([trial.cell for trial in trials], int),
            np.array([trial.fit.loss for trial in trials], float),
        )

    def candidates_of(self, terms: np.ndarray) -> Candidates:
        widths = self.widths[terms]
        x = self.store.rough[self.store.owned(terms)]
        return Candidates(terms, x, np.cumsum(widths) - widths)

    def is_perfect(self, trial: Trial) -> bool:
        return trial.fit.loss <= self.floor

    def _x(self, terms: Terms) -> np.ndarray:
        return np.concatenate([self.base, *map(self.store.of_term, terms)])

    def _cell_at(self, terms: Terms, rank: int) -> int:
        """Give the cell of a subset whose free columns are independent, or -1 if there is none."""
        added = len(terms) * self.extras + rank - len(self.base) - len(terms)
        cell = self.base_cell + added
        return cell if rank <= self.most and cell < len(self.sizes) else -1

    def fit(
        self, terms: Terms, near: Quadratic, beat: float = np.inf, is_perfect: bool = False
    ) -> Trial | None:
        """Fit a subset, from a quadratic's minimum, if it is admitted. It may be known to be perfect."""
        x = self._x(terms)
        self.work += 4e4 + self.rows * len(x) * (4 + len(x) / 6)
        start = near.minimum(x)
        kept: np.ndarray | slice = slice(None)
        if start is None:
            self.work += 5e5
            kept = self._independent(self._columns_of(terms))
            x = x[kept]
            cell = self.cell(self.mask(terms), len(x), self)
        else:
            cell = self._cell_at(terms, len(x))
        if cell < 0:
            return None
        if is_perfect:
            return Trial(terms, cell, kept, Minimum(self.floor, np.zeros(len(x)), True))
        fit = self.fitter.fit(x, None if near is self.flat else start, beat)
        if not fit.loss < np.inf:
            return None
        return Trial(terms, cell, kept, fit._replace(loss=max(fit.loss, self.floor)))

    def _columns_of(self, terms: Terms) -> np.ndarray:
        return np.append(self.base_columns, self.store.owned(np.array(terms, int)))

    def forced_alone(self) -> Trial:
        fit = self.fitter.fit(self.base, None, np.inf)
        fit = fit._replace(loss=max(fit.loss, self.floor))
        return Trial((), self.base_cell, slice(None), fit)

    def afresh(self, mask: np.ndarray) -> Verdict:
        """Fit a subset from no start, on a basis if its columns are nearly dependent."""
        terms = tuple(np.flatnonzero(mask & ~self.forced).tolist())
        x = self._x(terms)
        if self.flat.minimum(x) is None:
            columns = self._columns_of(terms)
            x = self.store.basis(columns[self._independent(columns)])
        return self.fitter.judge(x)

    def quadratic(self, trial: Trial) -> Quadratic:
        x = self._x(trial.terms)[trial.kept]
        self.work += 2e5
        coef = self.fitter.fit(x, trial.fit.coef, np.inf).coef
        return Quadratic(x, coef, *self.fitter.derivatives())

    def moves(self, trial: Trial, quadratic: Quadratic) -> Moves:
        members = np.arange(len(trial.terms))
        owner = np.repeat(members, self.widths[list(trial.terms)])
        owner = np.append(np.full(len(self.base), -1), owner)[trial.kept]
        return Moves(quadratic, np.searchsorted(owner, members))

    def gains(self, moves: Moves, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        self.work += len(candidates.x) * (self.rows + 100) * (0.6 + moves.probes.shape[1] / 30)
        return moves.gains(candidates)
