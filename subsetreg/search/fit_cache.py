"""The fits of a search of any model, which its tree and its local search share."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from subsetreg.parallel import Stopped
from subsetreg.search.engine import (
    RegressionProblem,
    TermClasses,
)
from subsetreg.search.problem import (
    Solutions,
)
from subsetreg.solvers.newton import Halt, haltable
from subsetreg.solvers.result import FitResult, Status

MOST_BYTES = 1 << 26  # For the fits remembered.
LARGEST_BOUND = 1000  # Coefficients of a fit that is made only to bound its subsets.
WITNESSES = 30  # The first fits, against which later ones are checked.
OVERHEAD = 1e5  # The work of the Python around one fit.


class Trial(NamedTuple):
    """A subset, fitted."""

    mask: np.ndarray
    loss: float
    size_class: int  # -1 if the subset is not admitted
    estimate: FitResult

    @property
    def converged(self) -> bool:
        return self.estimate.converged

    @property
    def found(self) -> Solutions | None:
        """What to offer the pool."""
        if self.size_class < 0 or self.loss == np.inf:
            return None
        return Solutions(self.mask[None], np.array([self.size_class]), np.array([self.loss]))


def _as_bits(mask: np.ndarray) -> int:
    return int.from_bytes(mask.tobytes())


class FitCache(TermClasses):
    """What the threads of one search share."""

    unit = 1.0

    def __init__(self, problem: RegressionProblem) -> None:
        super().__init__(problem)
        self.model = problem.model
        self.coef_candidate = np.append(problem.candidate_of, -1)[self.model.coef_columns]
        self.model.check_size(min(self.widest, self.most))
        self.coef_widths = np.bincount(self.coef_candidate + 1, minlength=len(self.state) + 1)[1:]
        self.min_loss = self.model.deviance_tolerance
        self.dependent = self.rank(np.arange(len(self.estimable))) < len(self.estimable)
        self.fit_work = self.work_of(len(self.coef_candidate))
        self.halting = Halt()
        self.known: dict[bytes, Trial] = {}
        self.witnesses: list[tuple[int, Trial]] = []
        self.fit_count = 0

    def work_of(self, coefficients: int) -> float:
        """Return the work of a fit."""
        return OVERHEAD + self.model.nobs * (100 + coefficients**2 / 10)

    def check_halt(self) -> None:
        """Leave work whose latest fit may have been cut short."""
        if self.halting.is_set:
            raise Stopped

    def tie_tolerance(self, losses: Any) -> Any:
        return 1e-9 * losses + self.min_loss

    def rank(self, columns: np.ndarray) -> int:
        return len(self.model.independent(self.estimable[columns]))

    def collinear(self, columns: np.ndarray) -> np.ndarray:
        return np.ones(len(columns), bool)

    def is_saturated(self, mask: np.ndarray) -> bool:
        """Return whether a subset has the columns to fit any response."""
        rows = self.model.nobs
        return len(self.estimable) >= rows and bool(self.intercept + self.widths @ mask >= rows)

    def is_worth_fitting(self, mask: np.ndarray) -> bool:
        """Return whether a subset may be wanted, or else gives a bound at a fair cost."""
        is_small = np.count_nonzero(mask) <= self.sizes[-1]
        if self.is_saturated(mask):
            return is_small and self.most == self.model.nobs
        return bool(is_small or self.coef_widths @ mask <= LARGEST_BOUND)

    def fit_afresh(self, mask: np.ndarray, start: FitResult | None = None) -> Trial:
        columns = self.estimable[self.columns(mask)]
        if self.dependent:
            columns = self.model.independent(columns)
        self.fit_count += 1
        with haltable(self.halting):
            estimate = self.model.fit(columns, start)
        self.check_halt()
        loss = np.inf
        if estimate.converged:
            self.model.check_deviance(estimate.deviance)
        if estimate.deviance < np.inf:
            loss = max(estimate.deviance - self.model.least_deviance, self.min_loss)
        size_class = (
            self.size_class(mask, len(columns), self) if self.constraints.allow(mask) else -1
        )
        return Trial(mask, loss, size_class, estimate)

    def _better_within(self, trial: Trial) -> Trial | None:
        """Return a fit of fewer terms with a lower loss, which shows that this one has stalled."""
        beaten = trial.loss - 100 * self.tie_tolerance(trial.loss)
        lacking = ~_as_bits(trial.mask)
        for bits, other in self.witnesses:
            if not bits & lacking and other.loss < beaten:
                return other
        return None

    def fit(self, mask: np.ndarray, start: FitResult | None = None) -> Trial:
        """Fit a subset, unless that is done."""
        return self.known.get(mask.tobytes()) or self.checked(self.fit_afresh(mask, start), start)

    def checked(self, trial: Trial, start: FitResult | None) -> Trial:
        """Remember a fit from some start. If it has stalled, first try another."""
        mask = trial.mask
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
        """Return each term's Wald statistic, with those of the terms that need it."""
        columns, _, coef, _, covariance, _ = trial.estimate
        candidate_of = self.coef_candidate[self.model.positions(columns)]
        counts = np.bincount(candidate_of + 1, minlength=len(self.state) + 1)[1:]
        with np.errstate(all="ignore"):
            wald = np.bincount(candidate_of + 1, coef**2 / covariance.diagonal(), len(counts) + 1)[
                1:
            ]
            for term in np.flatnonzero(counts > 1):
                own = np.flatnonzero(candidate_of == term)
                with suppress(np.linalg.LinAlgError):
                    wald[term] = coef[own] @ np.linalg.solve(covariance[own][:, own], coef[own])
        wald = np.where(wald > 0, np.minimum(wald, 1e100), 0) + 1e-9 * self.prior
        requires = self.constraints.requires
        if len(requires):
            wald += np.bincount(requires[:, 1], wald[requires[:, 0]], len(wald))
        return wald
