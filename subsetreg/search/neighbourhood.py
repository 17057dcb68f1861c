"""The quadratics on which the local search walks, for any model."""

from functools import lru_cache

import numpy as np

from subsetreg.linalg import lower_factor
from subsetreg.models.base import Expansion
from subsetreg.search.fit_cache import FitCache, Trial
from subsetreg.search.pool import Pool
from subsetreg.search.problem import FIXED
from subsetreg.search.tabu import WORKING_SET, Point, Squares, columns_of
from subsetreg.solvers.newton import haltable

# How many are remembered.
TRIALS = 100
EXPANSIONS = 8


class GenericNeighbourhood:
    """Its columns are the coefficients of the terms. Those that every fit has are profiled out."""

    base = 0
    logarithmic = False
    exact = False
    at_once: float = WORKING_SET

    def __init__(self, fits: FitCache, pool: Pool) -> None:
        self.fits = fits
        self.pool = pool
        self.state = fits.state
        self.constraints = fits.constraints
        self.classes_per_size = fits.classes_per_size
        self.most = fits.most - fits.intercept
        positions = fits.model.positions(fits.estimable)
        owners = fits.coef_candidate[positions]
        self.common = positions[owners < 0]
        self.positions = positions[np.argsort(owners, kind="stable")][len(self.common) :]
        widths = np.bincount(owners + 1, minlength=len(fits.state) + 1)[1:]
        self.begin = np.append(0, np.cumsum(widths))
        self.each = max(int(widths.sum() // max(fits.widths.sum(), 1)), 1)
        self.rows = self.each * (fits.model.nobs - fits.intercept)
        self.work = 0.0
        self.near: Trial | None = None  # where the latest quadratic was made
        self.trial = lru_cache(TRIALS)(self._trial)
        self.expansion = lru_cache(EXPANSIONS)(self._expansion)

    def _trial(self, key: bytes) -> Trial:
        """Fit a subset. Only one that may get a place is worth a second start."""
        fits = self.fits
        mask = np.frombuffer(key, bool)
        if (trial := fits.known.get(key)) is not None:
            return trial
        start = None if self.near is None else self.near.estimate
        trial = fits.fit_afresh(mask, start)
        self.work += fits.work_of(len(trial.estimate.coef))
        if trial.loss == np.inf or (trial.found is not None and self.pool.wants(trial.found)):
            return fits.checked(trial, start)
        return trial

    def fit(self, mask: np.ndarray, start: np.ndarray | None, cutoff: float) -> Point:
        if not self.fits.is_worth_fitting(mask):
            return Point(mask, np.inf, int(self.fits.widths @ mask), None, None)
        trial = self.trial(mask.tobytes())
        rank = len(trial.estimate.columns) - self.fits.intercept
        return Point(mask, trial.loss, rank, None, trial.found)

    def _expansion(self, mask: bytes, columns: bytes) -> Expansion:
        """Expand about a subset's fit. Give the common coefficients, and then the columns asked for."""
        model = self.fits.model
        wanted = np.append(self.common, self.positions[np.frombuffer(columns, np.int64)])
        estimate = self.trial(mask).estimate
        own = np.union1d(model.coef_columns[wanted], estimate.columns)
        own = own[own >= 0]
        with haltable(self.fits.halting):
            values, score, hessian = model.expansion(estimate, own)
        self.fits.check_halt()
        self.work += self.fits.work_of(len(wanted)) / 3
        at = np.searchsorted(model.positions(own), wanted)
        return Expansion(values[at], score[at], hessian[np.ix_(at, at)])

    def weighted(self, point: Point, columns: np.ndarray, stiffness: float) -> Squares:
        """`stiffness` is a share of the curvature at the smallest subset, which is added."""
        self.near = self.trial(point.mask.tobytes())
        asked = columns.astype(np.int64).tobytes()
        values, score, hessian = self.expansion(point.mask.tobytes(), asked)
        if stiffness:
            smallest = self.state == FIXED
            hessian = hessian + stiffness * self.expansion(smallest.tobytes(), asked).hessian
        # With the score as a last row, the factor's last row is the Newton step's effects.
        count = len(values)
        bordered = np.zeros((count + 1, count + 1))
        bordered[:count, :count] = hessian
        bordered[count, :count] = score
        rows = lower_factor(np.nan_to_num(bordered, posinf=0, neginf=0))[:, :count]
        rows[count] += np.nan_to_num(values) @ rows[:count]
        rows = rows[len(self.common) :, len(self.common) :]
        own = rows[:-1][np.isin(columns, columns_of(self.begin, point.mask))].T
        residual = rows[-1] - own @ np.linalg.lstsq(own, rows[-1])[0]
        self.work += count**3 / 10
        return Squares(rows, point.loss - residual @ residual)
