"""Refits a model without some rows, and predicts for them.

A held-out row may have a level that no fitted row has. Taken as it is, it would get the baseline
level's effect, whichever level that is. It gets the fitted rows' average, given its other terms.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subsetreg.linalg import column_lengths, independent_columns, upper_factor
from subsetreg.models.base import FamilyModel, Model
from subsetreg.parallel import Control, StopCondition, run_tasks, thread_count
from subsetreg.solvers.glm import fit_splits
from subsetreg.solvers.glm_data import new_glm_data

LONGEST_PIECE = 2e8  # Work between two looks at the clock.


class _Unseen(NamedTuple):
    rows: np.ndarray
    known: np.ndarray  # the columns of the terms that can be predicted for any row


def _regressed(model: Model, fitted: np.ndarray, columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Regress some columns `y`, which have every row, on some of the design's, over the fitted rows."""
    roots = np.sqrt(model.weights[fitted, None])
    x = model.design.x[np.ix_(fitted, columns)] * roots
    lengths = column_lengths(x)
    return np.linalg.lstsq(x / lengths, y[fitted] * roots)[0] / lengths[:, None]


def _unseen(model: Model, fitted: np.ndarray, kept: np.ndarray, lost: np.ndarray) -> _Unseen:
    """Find the rows in which the `lost` columns are not what the `kept` ones make them in the fit."""
    x = model.design.x
    implied = x[:, kept] @ _regressed(model, fitted, kept, x[:, lost])
    differs = np.abs(x[:, lost] - implied) > 1e-6 * np.abs(x[:, lost]).max(axis=0)
    spec = model.design.spec
    variables = [*map(set, spec.terms), set()]
    broken = [variables[term] for term in np.unique(spec.assign[lost])]
    is_known = [not any(own <= variables[term] for own in broken) for term in spec.assign[kept]]
    return _Unseen(np.setdiff1d(np.flatnonzero(differs.any(axis=1)), fitted), kept[is_known])


def with_unseen_levels(
    model: Model, fitted: np.ndarray, kept: np.ndarray, lost: np.ndarray
) -> Model:
    """Return the model in which to score a fit of the columns `kept`, which had to do without `lost`."""
    if not len(lost):
        return model
    rows, known = _unseen(model, fitted, kept, lost)
    others = np.setdiff1d(kept, known)
    x = model.design.x.copy(order="F")
    x[np.ix_(rows, others)] = x[np.ix_(rows, known)] @ _regressed(
        model, fitted, known, x[:, others]
    )
    scored = copy.copy(model)  # Only its predictions are used, so nothing need be factorised again.
    scored.design = replace(model.design, x=x)
    return scored


def mend_means(
    model: FamilyModel, fitted: np.ndarray, columns: np.ndarray, mean: np.ndarray
) -> None:
    """Do likewise, in place, to the means of all rows under a fit of some columns.

    Where no term has several columns, R answers too, and the means stay as R has them.
    """
    design = model.design
    if np.bincount(design.spec.assign[columns] + 1).max(initial=0) < 2:
        return
    factor = upper_factor(design.x[np.ix_(fitted, columns)])
    kept = columns[independent_columns(factor, np.arange(len(columns)))]
    if len(kept) == len(columns):
        return
    rows, known = _unseen(model, fitted, kept, np.setdiff1d(columns, kept))
    offset = np.zeros(len(mean)) if design.offset is None else design.offset
    low, high = model.family.distribution.means
    margin = 0 if model.has_dispersion else 1e-10  # Keeps a separated fit's predictor finite.
    eta = model.family.predictor(mean.clip(low + margin, high - margin))
    slopes = _regressed(model, fitted, known, (eta - offset)[:, None])[:, 0]
    mean[rows] = model.family.mean(design.x[np.ix_(rows, known)] @ slopes + offset[rows])


class Holdout:
    """Some columns of a model, on its rows of positive weight. A watch that stops raises Stopped."""

    def __init__(
        self,
        model: FamilyModel,
        columns: np.ndarray,
        n_jobs: int | None = 1,
        stop_condition: StopCondition | None = None,
    ) -> None:
        self.stop_condition = stop_condition or StopCondition(Control())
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
        self.data = new_glm_data(x, self.y, self.weights, offset, self.family, factor, intercept)
        self.threads = thread_count(n_jobs)

    def _fit(self, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        self.stop_condition.check()
        return fit_splits(self.data, weights)

    def predictions(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit without each row of masks. Return the means of all rows, and which fits had full rank."""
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
        """Return squared errors in place of `predictions`' means."""
        means, full_rank = self.predictions(held)
        return np.square(means - self.y), full_rank

    def leave_one_out(self) -> np.ndarray:
        """Return each row's squared error when it alone is left out."""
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
