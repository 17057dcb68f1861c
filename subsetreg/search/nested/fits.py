"""Fits subsets of a model's terms, remembers them, and counts them."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from subsetreg.search.cells import TermCells
from subsetreg.search.problem import Found
from subsetreg.search.regression import Estimate, Regressions, Status

MOST_BYTES = 1 << 26  # For the fits remembered.
LARGEST_BOUND = 1000  # Coefficients of a fit that is made only to bound its subsets.
WITNESSES = 30  # The first fits, against which later ones are checked.
OVERHEAD = 1e5  # The work of the Python around one fit.


class Trial(NamedTuple):
    """A subset, fitted."""

    mask: np.ndarray
    loss: float
    cell: int  # -1 if the subset is not admitted
    estimate: Estimate

    @property
    def converged(self) -> bool:
        return self.estimate.status is Status.CONVERGED

    @property
    def found(self) -> Found | None:
        """What to offer the pool."""
        if self.cell < 0 or self.loss == np.inf:
            return None
        return Found(self.mask[None], np.array([self.cell]), np.array([self.loss]))


def _as_bits(mask: np.ndarray) -> int:
    return int.from_bytes(mask.tobytes())


class Fits(TermCells):
    """What the threads of one search share."""

    unit = 1.0

    def __init__(self, problem: Regressions) -> None:
        super().__init__(problem)
        self.model = problem.model
        self.coef_owner = np.append(problem.owner, -1)[self.model.coef_columns]
        self.model.check_size(min(self.widest, self.most))
        self.coef_widths = np.bincount(self.coef_owner + 1, minlength=len(self.state) + 1)[1:]
        self.floor = self.model.noise
        self.dependent = self.rank(np.arange(len(self.useful))) < len(self.useful)
        self.fit_work = OVERHEAD + self.model.nobs * (100 + len(self.coef_owner) ** 2 / 10)
        self.known: dict[bytes, Trial] = {}
        self.witnesses: list[tuple[int, Trial]] = []
        self.fit_count = 0

    def noise(self, losses: Any) -> Any:
        return 1e-9 * losses + self.floor

    def rank(self, columns: np.ndarray) -> int:
        return len(self.model.independent(self.useful[columns]))

    def tangled(self, columns: np.ndarray) -> np.ndarray:
        return np.ones(len(columns), bool)

    def is_saturated(self, mask: np.ndarray) -> bool:
        """Tell whether a subset has the columns to fit any response."""
        rows = self.model.nobs
        return len(self.useful) >= rows and bool(self.intercept + self.widths @ mask >= rows)

    def is_worth_fitting(self, mask: np.ndarray) -> bool:
        """Tell whether a subset may be wanted, or else gives a bound at a fair cost."""
        is_small = np.count_nonzero(mask) <= self.sizes[-1]
        if self.is_saturated(mask):
            return is_small and self.most == self.model.nobs
        return bool(is_small or self.coef_widths @ mask <= LARGEST_BOUND)

    def fit_afresh(self, mask: np.ndarray, start: Estimate | None = None) -> Trial:
        columns = self.useful[self.columns(mask)]
        if self.dependent:
            columns = self.model.independent(columns)
        self.fit_count += 1
        estimate = self.model.fit(columns, start)
        loss = np.inf
        if estimate.deviance < np.inf:
            loss = max(estimate.deviance - self.model.least_deviance, self.floor)
        cell = self.cell(mask, len(columns), self) if self.rules.allow(mask) else -1
        return Trial(mask, loss, cell, estimate)

    def _better_within(self, trial: Trial) -> Trial | None:
        """Give a fit of fewer terms with a lower loss, which shows that this one has stalled."""
        beaten = trial.loss - 100 * self.noise(trial.loss)
        lacking = ~_as_bits(trial.mask)
        for bits, other in self.witnesses:
            if not bits & lacking and other.loss < beaten:
                return other
        return None

    def fit(self, mask: np.ndarray, start: Estimate | None = None) -> Trial:
        """Fit a subset, unless that is done. If it stalls, try from another start."""
        if (trial := self.known.get(mask.tobytes())) is not None:
            return trial
        trial = self.fit_afresh(mask, start)
        if start is not None and not trial.converged:
            trial = min(self.fit_afresh(mask), trial, key=lambda one: (not one.converged, one.loss))
        if trial.converged and (better := self._better_within(trial)):
            trial = self.fit_afresh(mask, better.estimate)
            if self._better_within(trial):
                trial = trial._replace(estimate=trial.estimate._replace(status=Status.DOUBTFUL))
        if len(self.witnesses) < WITNESSES:
            self.witnesses.append((_as_bits(mask), trial))
        if (
            len(self.known) * (1000 + 2 * mask.nbytes + 2 * trial.estimate.covariance.nbytes)
            > MOST_BYTES
        ):
            self.known.clear()
        self.known[mask.tobytes()] = trial
        return trial

    def importance(self, trial: Trial) -> np.ndarray:
        """Give each term's Wald statistic, with those of the terms that need it."""
        columns, _, coef, covariance, *_ = trial.estimate
        owner = self.coef_owner[self.model.positions(columns)]
        counts = np.bincount(owner + 1, minlength=len(self.state) + 1)[1:]
        with np.errstate(all="ignore"):
            wald = np.bincount(owner + 1, coef**2 / covariance.diagonal(), len(counts) + 1)[1:]
            for term in np.flatnonzero(counts > 1):
                own = np.flatnonzero(owner == term)
                with suppress(np.linalg.LinAlgError):
                    wald[term] = coef[own] @ np.linalg.solve(covariance[own][:, own], coef[own])
        wald = np.where(wald > 0, np.minimum(wald, 1e100), 0) + 1e-9 * self.prior
        needs = self.rules.needs
        if len(needs):
            wald += np.bincount(needs[:, 1], wald[needs[:, 0]], len(wald))
        return wald
