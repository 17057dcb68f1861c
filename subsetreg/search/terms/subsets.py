"""The subsets of a search over terms, with the data from which the kernels fit them."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from subsetreg.arguments import require_memory
from subsetreg.search.cells import TermCells
from subsetreg.search.ols.columns import rss_noise
from subsetreg.search.regression import Regressions
from subsetreg.search.terms.likelihood import Data
from subsetreg.search.terms.nodes import Terms
from subsetreg.solvers.glm import Fitter
from subsetreg.solvers.irls import new_fit


@runtime_checkable
class Compiled(Protocol):
    """A model whose rows the kernels can fit."""

    def search_data(self, columns: np.ndarray, intercept: bool) -> tuple[Data, float]:
        """Give some columns as the kernels take them, and the deviance of a unit loss."""


class TermSubsets(TermCells):
    """What the threads of one search share."""

    def __init__(self, problem: Regressions) -> None:
        super().__init__(problem)
        model = problem.model
        assert isinstance(model, Compiled)
        held = len(model.factor) if model.is_linear else model.nobs
        require_memory(8.0 * 16 * held * len(self.useful), "The search", "Use fewer rows or terms.")
        self.data, self.unit = model.search_data(self.useful, problem.intercept)
        self.floor = float(self.data.floor)
        self.dependent = self.data.careful
        self.begin = self.intercept + np.append(0, np.cumsum(self.widths))
        self.terms = Terms(
            begin=self.begin,
            order=np.lexsort((-self.prior, -self.widths)),
            prior=self.prior,
            rules=self.rules,
            rows=model.nobs,
            full_rank=self.full_rank,
        )
        self.most_columns = min(len(self.useful), max(model.nobs, self.widest))

    def noise(self, losses: Any) -> Any:
        return rss_noise(losses) if self.data.linear else 1e-10 * losses + self.floor

    def fitter(self) -> Fitter:
        return Fitter(self.data, new_fit(self.data, self.most_columns))
