"""A model's columns, standardised: all of them roughly, for ranking, and a few exactly, for fits."""

import numpy as np

from subsetreg.arguments import require_memory
from subsetreg.linalg import column_lengths, upper_factor
from subsetreg.search.problem import DROPPED
from subsetreg.search.regression import Regressions
from subsetreg.search.working.rowwise import Rowwise

BLOCK = 1 << 16  # Entries handled at a time, few enough to stay in the cache.
MOST_BYTES = 1 << 25  # For the exact columns that are remembered.


def blocks(count: int, rows: int) -> list[slice]:
    """Cut so many columns into parts that stay in the cache."""
    step = max(BLOCK // rows, 32)
    return [slice(start, start + step) for start in range(0, count, step)]


class Columns:
    """The `useful` columns, numbered among themselves. Those of one term are orthonormal."""

    def __init__(self, problem: Regressions) -> None:
        assert isinstance(problem.model, Rowwise)
        self.model = problem.model
        self.roots = np.sqrt(self.model.weights / self.model.weights.max())
        self.known: dict[int, np.ndarray] = {}
        self.most_known = MOST_BYTES // self.roots.nbytes

        owner = problem.owner
        allowed = np.flatnonzero((owner < 0) | (problem.state[owner] != DROPPED))
        shape = len(allowed), len(self.roots)
        require_memory(4.0 * shape[0] * shape[1], "The search", "Use fewer rows or terms.")
        self.rough = np.empty(shape, np.float32)
        useful = np.zeros(len(owner), bool)
        count = 0
        adding = self._adding_to_their_terms(problem, allowed)
        for block in blocks(len(adding), len(self.roots)):
            columns = adding[block]
            x, lengths = self._standardised(columns)
            varies = lengths > 0
            useful[columns] = varies
            x = x if varies.all() else x[varies]
            self.rough[count : count + len(x)] = x
            count += len(x)
        self.rough = self.rough[:count]
        self.useful = np.flatnonzero(useful)
        self.begin = np.searchsorted(owner[self.useful], np.arange(len(problem.state) + 1))
        for term in np.flatnonzero(np.diff(self.begin) > 1).tolist():
            self.rough[self.begin[term] : self.begin[term + 1]] = self.of_term(term)

    @staticmethod
    def _adding_to_their_terms(problem: Regressions, allowed: np.ndarray) -> np.ndarray:
        """Leave out the columns that depend on earlier ones of their own term."""
        owner = problem.owner[allowed]
        intercept = allowed[owner < 0]
        adds = np.ones(len(allowed), bool)
        for term in np.flatnonzero(np.bincount(owner[owner >= 0]) > 1):
            own = slice(*np.searchsorted(owner, [term, term + 1]))
            kept = problem.model.independent(np.append(intercept, allowed[own]))
            adds[own] = np.isin(allowed[own], kept)
        return allowed[adds]

    def _standardised(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give centred columns of unit length, and the lengths that they had."""
        x = self.model.centred(columns)
        with np.errstate(over="ignore"):
            lengths = np.sqrt(np.square(x) @ np.square(self.roots))
        extreme = ~((lengths > 1e-140) & (lengths < np.inf))
        if extreme.any():
            weighted = x[extreme] * self.roots
            lengths[extreme] = column_lengths(weighted.T) * weighted.any(axis=1)
        x /= np.where(lengths > 0, lengths, 1)[:, None]
        return x, lengths

    def basis(self, columns: np.ndarray) -> np.ndarray:
        """Give orthonormal columns, of which the first few always span what those given do."""
        x = self._standardised(self.useful[columns])[0]
        if len(x) < 2:
            return x
        return np.linalg.solve(upper_factor((x * self.roots).T).T, x)

    def of_term(self, term: int) -> np.ndarray:
        """Give a term's exact columns."""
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
