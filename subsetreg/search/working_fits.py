"""Fits subsets of a wide likelihood, and predicts the moves from each.

Let the fit's information be L L' and its coefficients b. An outside column has score g, and keeps
information v once the members are allowed for, so adding it gains g² / v. Dropping a member frees
the unit direction r along its row of the inverse of L', and costs u², for u = r L' b. If the
outsider reaches U along r, it then gains (g + u U)² / (v + U²).

A member with several columns frees several directions. An outsider with several is given the sum
of their gains, which is close because they are orthonormal.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dpotri, dtrtri

from subsetreg.arguments import require_memory
from subsetreg.linalg import column_lengths, upper_factor
from subsetreg.search.engine import Infeasible, RegressionProblem, TermClasses
from subsetreg.search.problem import DROPPED, FIXED, FREE, Solutions
from subsetreg.solvers.result import FitResult, Status

BLOCK = 1 << 16  # Entries handled at a time, few enough to stay in the cache.
MOST_BYTES = 1 << 25  # For the exact columns that are remembered.

LEAST_CURVATURE = 1e-8  # Of a row, over the mean. Separation would otherwise look like dependence.
MOST_INFLATION = 1e11  # Of a coefficient's variance. Beyond it, a column may be dependent.
LEAST_LEFT = 2e-6  # The share of a column's information that single precision can tell from none.

BEYOND = 2  # Sizes past the largest wanted, from which good subsets are reached by dropping.


def blocks(count: int, rows: int) -> list[slice]:
    """Cut so many columns into parts that stay in the cache."""
    step = max(BLOCK // rows, 32)
    return [slice(start, start + step) for start in range(0, count, step)]


class Columns:
    """The `estimable` columns, numbered among themselves. Those of one term are orthonormal."""

    def __init__(self, problem: RegressionProblem) -> None:
        self.model = problem.model
        self.roots = np.sqrt(self.model.weights / self.model.weights.max())
        self.known: dict[int, np.ndarray] = {}
        self.most_known = MOST_BYTES // self.roots.nbytes

        candidate_of = problem.candidate_of
        allowed = np.flatnonzero((candidate_of < 0) | (problem.state[candidate_of] != DROPPED))
        shape = len(allowed), len(self.roots)
        require_memory(4.0 * shape[0] * shape[1], "The search", "Use fewer rows or terms.")
        self.rough = np.empty(shape, np.float32)
        estimable = np.zeros(len(candidate_of), bool)
        count = 0
        adding = self._adding_to_their_terms(problem, allowed)
        for block in blocks(len(adding), len(self.roots)):
            columns = adding[block]
            x, lengths = self._standardised(columns)
            varies = lengths > 0
            estimable[columns] = varies
            x = x if varies.all() else x[varies]
            self.rough[count : count + len(x)] = x
            count += len(x)
        self.rough = self.rough[:count]
        self.estimable = np.flatnonzero(estimable)
        self.begin = np.searchsorted(
            candidate_of[self.estimable], np.arange(len(problem.state) + 1)
        )
        for term in np.flatnonzero(np.diff(self.begin) > 1).tolist():
            self.rough[self.begin[term] : self.begin[term + 1]] = self.of_term(term)

    @staticmethod
    def _adding_to_their_terms(problem: RegressionProblem, allowed: np.ndarray) -> np.ndarray:
        """Leave out the columns that depend on earlier ones of their own term."""
        candidate_of = problem.candidate_of[allowed]
        intercept = allowed[candidate_of < 0]
        adds = np.ones(len(allowed), bool)
        for term in np.flatnonzero(np.bincount(candidate_of[candidate_of >= 0]) > 1):
            own = slice(*np.searchsorted(candidate_of, [term, term + 1]))
            kept = problem.model.independent(np.append(intercept, allowed[own]))
            adds[own] = np.isin(allowed[own], kept)
        return allowed[adds]

    def _standardised(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return centred columns of unit length, and the lengths that they had."""
        x = self.model.centred_columns(columns)
        with np.errstate(over="ignore"):
            lengths = np.sqrt(np.square(x) @ np.square(self.roots))
        extreme = ~((lengths > 1e-140) & (lengths < np.inf))
        if extreme.any():
            weighted = x[extreme] * self.roots
            lengths[extreme] = column_lengths(weighted.T) * weighted.any(axis=1)
        x /= np.where(lengths > 0, lengths, 1)[:, None]
        return x, lengths

    def basis(self, columns: np.ndarray) -> np.ndarray:
        """Return orthonormal columns, of which the first few always span what those given do."""
        x = self._standardised(self.estimable[columns])[0]
        if len(x) < 2:
            return x
        return np.linalg.solve(upper_factor((x * self.roots).T).T, x)

    def of_term(self, term: int) -> np.ndarray:
        """Return a term's exact columns."""
        if term not in self.known:
            if len(self.known) > self.most_known:
                self.known.clear()
            self.known[term] = self.basis(np.arange(self.begin[term], self.begin[term + 1]))
        return self.known[term]

    def owned(self, terms: np.ndarray) -> np.ndarray:
        """List the columns of some terms."""
        widths = self.begin[terms + 1] - self.begin[terms]
        ends = np.cumsum(widths)
        return np.arange(widths.sum()) + np.repeat(self.begin[terms + 1] - ends, widths)


class Candidates(NamedTuple):
    """Some terms, and their rough columns."""

    terms: np.ndarray
    x: np.ndarray
    firsts: np.ndarray  # each term's first column in x


def _by_term(values: np.ndarray, firsts: np.ndarray, axis: int) -> np.ndarray:
    """Add up the values of each term's columns."""
    if len(firsts) == values.shape[axis]:
        return values
    return np.add.reduceat(values, firsts, axis)


class Quadratic:
    """The deviance near one fit."""

    def __init__(
        self, x: np.ndarray, coef: np.ndarray, score: np.ndarray, curvature: np.ndarray
    ) -> None:
        # In these units no row is too large or too small for single precision.
        mean = max(float(curvature.mean()), 1e-100)
        self.unit = np.sqrt(mean)
        self.curvature = np.maximum(curvature / mean, LEAST_CURVATURE)
        self.score = np.where(np.abs(score) > 1e-15 * self.unit, score / self.unit, 0.0)
        self.x = x
        self.coef = coef * self.unit
        self.target = self.curvature * (self.coef @ x) + self.score

    def minimum(self, x: np.ndarray) -> np.ndarray | None:
        """Return its best coefficients for other columns, or None if those may be dependent."""
        if not len(x):
            return np.zeros(0)
        information = (x * self.curvature) @ x.T
        factor, coef, failed = dposv(information, x @ self.target)
        if failed:
            return None
        inflations = dpotri(factor, overwrite_c=True)[0].diagonal() * information.diagonal()
        return coef / self.unit if inflations.max() < MOST_INFLATION else None


class Moves:
    """The moves from a fit. `firsts` has the first column of each member that may leave."""

    def __init__(self, quadratic: Quadratic, firsts: np.ndarray) -> None:
        x = quadratic.x
        weighted = x * quadratic.curvature
        information = weighted @ x.T
        information.flat[:: len(x) + 1] *= 1 + 0.1 / MOST_INFLATION  # So that it has a factor.
        factor = dpotrf(information, lower=True)[0]
        inverse = dtrtri(factor, lower=True)[0] if len(x) else factor
        self.probes = np.vstack([inverse @ weighted, quadratic.score]).T.astype(np.float32, "C")
        self.curvature = quadratic.curvature.astype(np.float32)

        fixed = firsts[0] if len(firsts) else len(x)
        self.firsts = firsts - fixed
        freed = inverse.T[fixed:]
        freed = freed / np.sqrt(np.einsum("ij,ij->i", freed, freed))[:, None]
        if len(freed) > len(firsts):
            for part in np.split(freed, self.firsts[1:]):
                if len(part) > 1:
                    part[:] = np.linalg.qr(part.T)[0].T
        effects = freed @ (quadratic.coef @ factor)
        self.costs = _by_term(effects**2, self.firsts, 0)  # of dropping each member
        self.freed = freed.astype(np.float32)
        self.effects = effects.astype(np.float32)[:, None]

    def gains(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """Return the fall in deviance from adding each candidate, and by member from swapping it in."""
        x = candidates.x
        products = np.empty((len(x), self.probes.shape[1]), np.float32)
        information = np.empty(len(x), np.float32)
        for block in blocks(*x.shape):
            np.matmul(x[block], self.probes, out=products[block])
            np.matmul(np.square(x[block]), self.curvature, out=information[block])
        along = products[:, :-1]
        scores = products[:, -1].copy()
        left = information - np.einsum("ji,ji->j", along, along)
        left = np.maximum(left, LEAST_LEFT * information + 1e-30)

        reaches = self.freed @ along.T
        swaps = _by_term(self.effects * reaches, self.firsts, 0) + scores
        swaps *= swaps
        swaps /= _by_term(reaches * reaches, self.firsts, 0) + left
        swaps = _by_term(swaps, candidates.firsts, 1)
        swaps -= self.costs.astype(np.float32)[:, None]
        return _by_term(scores * scores / left, candidates.firsts, 0), swaps


Terms = tuple[int, ...]  # The free terms of a subset, rising.


class Trial(NamedTuple):
    """A subset, fitted."""

    terms: Terms
    size_class: int
    kept: np.ndarray | slice  # which of its columns are independent
    fit: FitResult


class Trials(TermClasses):
    """A subset's columns are a basis of the forced ones, and then those of its free terms."""

    unit = 1.0
    dependent = True

    def __init__(self, problem: RegressionProblem) -> None:
        self.model = problem.model
        self.store = Columns(problem)
        larger = replace(problem, nmax=problem.nmax + BEYOND)
        super().__init__(larger, self.store.estimable, np.ones(len(problem.state)))
        self.min_loss = self.model.deviance_tolerance
        self.rows = len(self.store.roots)
        self.forced = self.state == FIXED
        self.free = np.flatnonzero(self.state == FREE)
        forced_columns = self.columns(self.forced)
        self.base_columns = forced_columns[self._independent(forced_columns)]
        self.base_class = self.size_class(self.forced, len(self.base_columns), self)
        if self.base_class < 0:
            raise Infeasible
        self.base = self.store.basis(self.base_columns)
        self.fitter = self.store.model.row_solver(min(self.widest, self.model.nobs))
        self.everything = Candidates(
            terms=np.flatnonzero(self.widths),
            x=self.store.rough[self.intercept :],
            firsts=self.store.begin[:-1][self.widths > 0] - self.intercept,
        )
        # Its minimum is at 0, so it serves only to check independence.
        zeros = np.zeros(self.rows)
        self.flat = Quadratic(self.base[:0], zeros[:0], zeros, self.store.roots**2)
        self.work = 0.0

    def tie_tolerance(self, losses: Any) -> Any:
        return 1e-9 * losses + self.min_loss

    def _independent(self, columns: np.ndarray) -> np.ndarray:
        """Mark the columns that add to those before them."""
        own = self.estimable[columns]
        return np.isin(own, self.model.independent(own))

    def rank(self, columns: np.ndarray) -> int:
        return int(self._independent(columns).sum())

    def collinear(self, columns: np.ndarray) -> np.ndarray:
        return np.ones(len(columns), bool)

    def mask(self, terms: Terms) -> np.ndarray:
        mask = self.forced.copy()
        mask[list(terms)] = True
        return mask

    def found(self, trials: list[Trial]) -> Solutions:
        """Return subsets as a pool takes them."""
        masks = np.array([self.mask(trial.terms) for trial in trials], bool)
        return Solutions(
            masks.reshape(-1, len(self.state)),
            np.array([trial.size_class for trial in trials], int),
            np.array([trial.fit.deviance for trial in trials], float),
        )

    def candidates_of(self, terms: np.ndarray) -> Candidates:
        widths = self.widths[terms]
        x = self.store.rough[self.store.owned(terms)]
        return Candidates(terms, x, np.cumsum(widths) - widths)

    def is_perfect(self, trial: Trial) -> bool:
        return trial.fit.deviance <= self.min_loss

    def _x(self, terms: Terms) -> np.ndarray:
        return np.concatenate([self.base, *map(self.store.of_term, terms)])

    def _size_class_at(self, terms: Terms, rank: int) -> int:
        """Return the size class of a subset whose free columns are independent, or -1 if there is none."""
        added = len(terms) * self.classes_per_size + rank - len(self.base) - len(terms)
        size_class = self.base_class + added
        return size_class if rank <= self.most and size_class < len(self.sizes) else -1

    def fit(
        self, terms: Terms, near: Quadratic, cutoff: float = np.inf, is_perfect: bool = False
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
            size_class = self.size_class(self.mask(terms), len(x), self)
        else:
            size_class = self._size_class_at(terms, len(x))
        if size_class < 0:
            return None
        if is_perfect:
            perfect = FitResult(
                np.arange(len(x)), self.min_loss, np.zeros(len(x)), Status.CONVERGED
            )
            return Trial(terms, size_class, kept, perfect)
        fit = self.fitter.fit(x, None if near is self.flat else start, cutoff)
        if not fit.deviance < np.inf:
            return None
        return Trial(
            terms, size_class, kept, fit._replace(deviance=max(fit.deviance, self.min_loss))
        )

    def _columns_of(self, terms: Terms) -> np.ndarray:
        return np.append(self.base_columns, self.store.owned(np.array(terms, int)))

    def forced_alone(self) -> Trial:
        fit = self.fitter.fit(self.base, None, np.inf)
        fit = fit._replace(deviance=max(fit.deviance, self.min_loss))
        return Trial((), self.base_class, slice(None), fit)

    def afresh(self, mask: np.ndarray) -> tuple[FitResult, bool]:
        """Fit a subset from no start, on a basis if its columns are nearly dependent.

        Also return whether the fit is known to be regular.
        """
        terms = tuple(np.flatnonzero(mask & ~self.forced).tolist())
        x = self._x(terms)
        if self.flat.minimum(x) is None:
            columns = self._columns_of(terms)
            x = self.store.basis(columns[self._independent(columns)])
        fit = self.fitter.fit(x, None, np.inf)
        return fit, self.fitter.is_regular(x, fit)

    def quadratic(self, trial: Trial) -> Quadratic:
        x = self._x(trial.terms)[trial.kept]
        self.work += 2e5
        coef = self.fitter.fit(x, trial.fit.coef, np.inf).coef
        return Quadratic(x, coef, *self.fitter.derivatives())

    def moves(self, trial: Trial, quadratic: Quadratic) -> Moves:
        members = np.arange(len(trial.terms))
        candidate_of = np.repeat(members, self.widths[list(trial.terms)])
        candidate_of = np.append(np.full(len(self.base), -1), candidate_of)[trial.kept]
        return Moves(quadratic, np.searchsorted(candidate_of, members))

    def gains(self, moves: Moves, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        self.work += len(candidates.x) * (self.rows + 100) * (0.6 + moves.probes.shape[1] / 30)
        return moves.gains(candidates)
