"""Refits one model without some of its rows, many times over."""

import numpy as np

from subsetreg.linalg import upper_factor
from subsetreg.models.base import FamilyModel
from subsetreg.models.unseen import mend_means
from subsetreg.parallel import Control, run_tasks, thread_count
from subsetreg.search.watch import Watch
from subsetreg.solvers.glm import fit_splits
from subsetreg.solvers.glm_data import glm_data

LONGEST_PIECE = 2e8  # Work between two looks at the clock.


class Holdout:
    """Some columns of a model, on its rows of positive weight. A watch that stops raises Stopped."""

    def __init__(
        self,
        model: FamilyModel,
        columns: np.ndarray,
        n_jobs: int | None = 1,
        watch: Watch | None = None,
    ) -> None:
        self.watch = watch or Watch(Control())
        design = model.design
        used = model.weights > 0
        self.model = model if used.all() else model.take(np.flatnonzero(used))
        self.columns = columns
        self.family = model.family
        self.y = model.y[used]
        self.weights = model.weights[used]
        offset = np.zeros(model.nobs) if design.offset is None else design.offset[used]
        x = design.x[:, columns][used]
        factor = upper_factor(model.factor[:, columns])
        intercept = design.intercept and 0 in columns[:1]
        self.data = glm_data(x, self.y, self.weights, offset, self.family, factor, intercept)
        self.threads = thread_count(n_jobs)

    def _fit(self, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        self.watch.check()
        return fit_splits(self.data, weights)

    def predictions(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit without each row of masks. Give the means of all rows, and which fits had full rank."""
        count = len(self.data.x)
        weights = ~held * self.weights
        work = held.size * (count**2 + 10) * (1 if self.family.is_linear else 20)
        wanted = self.threads * int(1 + work / LONGEST_PIECE / self.threads) if work > 2e6 else 1
        fits = run_tasks(self._fit, np.array_split(weights, min(wanted, len(held))), self.threads)
        means = np.concatenate([fit[0] for fit in fits])
        ranks = np.concatenate([fit[2] for fit in fits])
        if (ranks < 0).any() or not (np.abs(means) < 1e150).all():
            raise ValueError(
                f"Under the link {self.family.link!r}, a model fitted to some rows gives no valid mean "
                "for others, so it cannot be cross-validated. Use the log link, or an information "
                "criterion."
            )
        for split in np.flatnonzero(ranks < count):
            mend_means(self.model, np.flatnonzero(~held[split]), self.columns, means[split])
        return means, ranks == count

    def squared_errors(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give squared errors in place of `predictions`' means."""
        means, full_rank = self.predictions(held)
        return np.square(means - self.y), full_rank

    def leave_one_out(self) -> np.ndarray:
        """Give each row's squared error when it alone is left out."""
        n = len(self.y)
        squares = np.empty(n)
        refitted = np.arange(n)
        if self.family.is_linear:
            basis, values, _ = np.linalg.svd((self.data.x * np.sqrt(self.weights)).T, False)
            leverage = np.square(basis[:, values > 1e-10]).sum(axis=1)
            in_sample, _ = self.squared_errors(np.zeros((1, n), bool))
            squares = in_sample[0] / (1 - leverage).clip(1e-4) ** 2
            refitted = np.flatnonzero(leverage > 1 - 1e-4)
        for start in range(0, len(refitted), 256):
            rows = refitted[start : start + 256]
            held = rows[:, None] == np.arange(n)
            squares[rows] = self.squared_errors(held)[0][held]
        return squares
