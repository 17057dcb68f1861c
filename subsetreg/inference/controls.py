"""The columns beside which a chosen term is tested.

A search may choose a proxy and miss the variable that it stands for. Tested without that variable,
the proxy is significant. So a term is tested beside all the candidates where the rows allow, and
otherwise beside its own predictors, as in double selection (Belloni, Chernozhukov and Hansen 2014).
"""

import math
from functools import cached_property

import numpy as np

from subsetreg.linalg import column_lengths
from subsetreg.models.base import Model
from subsetreg.spaces.space import Space
from subsetreg.spaces.terms import TermSpace, margins

ROWS_PER_COEFFICIENT = 4  # With fewer, fitting all the candidates would cost much power.


def _informative_rows(model: Model) -> float:
    """Count the rows or, if they are fewer, the events or the rows outside the commonest class."""
    if model.survival_times is not None:
        return float(np.count_nonzero(model.survival_times[:, -1] * model.weights))
    if model.classes:
        counts = np.bincount(model.y.astype(int)[model.weights > 0])
        return float(counts.sum() - counts.max())
    if not model.has_dispersion and model.y.min() >= 0:
        events = model.weights @ model.y
        others = model.weights @ (1 - model.y) if model.y.max() <= 1 else np.inf
        return float(min(model.nobs, events, others))
    return model.nobs


class Controls:
    """The choice for one space. It never looks at how the response depends on the columns."""

    def __init__(self, space: Space, share: float) -> None:
        """`share` is that of the rows on which tests are made."""
        model = space.model
        self.space = space
        self.most = int(share * model.nobs / 4)  # predictors of one column
        coefficients = len(model.positions(space.allowed_columns))
        self.takes_all = ROWS_PER_COEFFICIENT * coefficients <= share * _informative_rows(model)
        self._known: dict[int, np.ndarray] = {}

    @cached_property
    def _interactions(self) -> np.ndarray:
        """The pairs of an interaction and a margin that it needs."""
        if not isinstance(self.space, TermSpace):
            return np.zeros((0, 2), int)
        needs = set(map(tuple, self.space.needs.tolist()))
        pairs = margins(self.space.model.design.blueprint.terms)
        return pairs[[tuple(pair) in needs for pair in pairs.tolist()]]

    def part_of(self, term: int) -> np.ndarray:
        """Mark the columns of a term and of the interactions that need it, which are its effect too."""
        pairs = self._interactions
        return np.isin(self.space.owner, [term, *pairs[pairs[:, 1] == term, 0]])

    def beside(self, mask: np.ndarray, term: int) -> np.ndarray:
        """List the columns of the fit in which one of a subset's terms is tested."""
        space = self.space
        others = space.allowed_columns if self.takes_all else self._predictors_of(term)
        return np.union1d(space.owned(mask), others[~self.part_of(term)[others]])

    @cached_property
    def _residuals(self) -> np.ndarray:
        """The weighted columns, of unit length once any intercept is projected out."""
        space = self.space
        x = space.model.design.x * np.sqrt(space.model.weights)[:, None]
        x /= column_lengths(x)
        basis = x[:, : int(space.has_intercept)]
        rest = x - basis @ (basis.T @ x)
        lengths = column_lengths(rest)
        return np.where(lengths > 1e-10, rest / lengths, 0)

    def _predictors_of(self, term: int) -> np.ndarray:
        """List the columns that predict those of a term, and the rest of their own terms."""
        if term not in self._known:
            space = self.space
            offered = np.zeros(len(space.owner), bool)
            offered[space.allowed_columns] = True
            offered &= ~self.part_of(term)
            targets = self._residuals[:, space.owner == term].T
            found = [self._forward(target, offered) for target in targets]
            terms = space.owner[np.concatenate(found)]
            self._known[term] = np.flatnonzero(np.isin(space.owner, terms))
        return self._known[term]

    def _forward(self, target: np.ndarray, offered: np.ndarray) -> np.ndarray:
        """Choose predictors one at a time, while EBIC falls. Its constant is Chen and Chen's (2008)."""
        x = self._residuals
        rows = self.space.model.nobs
        cost = math.log(max(rows, int(offered.sum()) ** 2))
        squares = np.where(offered, np.einsum("ij,ij->j", x, x), 0)
        basis = np.zeros((len(x), 0))
        found: list[int] = []
        while len(found) < self.most and (total := target @ target) > 1e-20:
            gains = np.divide((target @ x) ** 2, squares, where=squares > 1e-10, out=0 * squares)
            best = int(gains.argmax())
            if gains[best] < -total * math.expm1(-cost / rows):
                break
            axis = x[:, best] - basis @ (basis.T @ x[:, best])
            axis /= np.linalg.norm(axis)
            target = target - axis * (axis @ target)
            squares = squares - (axis @ x) ** 2
            basis = np.column_stack([basis, axis])
            found.append(best)
        return np.array(found, int)
