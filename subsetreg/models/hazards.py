"""What follows from a Cox model's linear predictor: residuals, derivatives and baseline hazards."""

from functools import cached_property

import numpy as np

from subsetreg.models.cox_likelihood import (
    DIVISOR,
    EXPECTED,
    TOP,
    distribute,
    expand,
    fill_sums,
    new_layout,
    rows_needed,
    scratch,
    term_means,
)
from subsetreg.models.risk_sets import RiskSets
from subsetreg.solvers.newton import new_descent


class Hazards:
    """Runs the kernel's steps once, in Python. Residuals are by row, and are not weighted."""

    def __init__(self, sets: RiskSets, eta: np.ndarray, x: np.ndarray | None = None) -> None:
        """`x` has the columns for which means, scores and information are wanted."""
        self.sets = sets
        self.eta = eta
        self._raw = np.zeros((len(eta), 0)) if x is None else x
        self._x = self._raw if x is None else sets.centred(x)
        width = self._x.shape[1]
        columns = np.ascontiguousarray(self._x[sets.pieces].T)
        self._layout = new_layout(sets, eta)
        self._fit = new_descent(columns, width, width, rows_needed(sets, width))
        self._fit.width = width
        self._fit.x[:width, : len(sets.pieces)] = columns
        self.deviance = float(expand(self._layout, self._fit))
        self.score = self._fit.score[:width]
        lower = np.tril(self._fit.hessian[:width, :width])
        self.information = lower + np.tril(lower, -1).T
        self._jumps = sets.mean_weights / scratch(self._fit, DIVISOR)[: len(sets.events)]

    def _by_row(self, by_piece: np.ndarray) -> np.ndarray:
        """Add up each row's pieces, and take its weight out."""
        sets = self.sets
        values = by_piece[: len(sets.pieces)] / sets.spells.weight[sets.pieces]
        return np.bincount(sets.pieces, values, len(self.eta))

    @cached_property
    def _log_jumps(self) -> np.ndarray:
        """By time, the log of the hazard at a linear predictor of 0."""
        sets = self.sets
        top = scratch(self._fit, TOP)[sets.slots]
        return np.log(np.bincount(sets.event_times, self._jumps)) - top

    def baseline(self, stratum: int) -> tuple[np.ndarray, np.ndarray]:
        """Give a stratum's event times, rising, and the log of its cumulative hazard at each."""
        own = np.flatnonzero(self.sets.strata == stratum)[::-1]
        return self.sets.times[own], np.logaddexp.accumulate(self._log_jumps[own])

    def cumulative(self, stratum: int, times: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Give the cumulative hazard up to and at some times. They broadcast with `eta`."""
        steps, logs = self.baseline(stratum)
        reached = np.append(-np.inf, logs)[np.searchsorted(steps, times, "right")]
        with np.errstate(over="ignore"):
            return np.exp(np.where(np.isnan(times), np.nan, reached) + eta)

    @cached_property
    def expected(self) -> np.ndarray:
        """The number of events that each row is expected to have."""
        sets = self.sets
        expected = self._by_row(scratch(self._fit, EXPECTED))
        for i in np.flatnonzero(sets.spells.weight == 0):
            with np.errstate(over="ignore"):
                jumps = np.exp(self._log_jumps[sets.first[i] : sets.beyond[i]] + self.eta[i])
            expected[i] = jumps.sum()
        return expected

    @property
    def martingale(self) -> np.ndarray:
        return self.sets.spells.event - self.expected

    @cached_property
    def _term_means(self) -> np.ndarray:
        """By event, the centred columns' means in its term of the likelihood."""
        fill_sums(self._layout, self._fit)
        return term_means(self._layout, self._fit).T

    @cached_property
    def schoenfeld(self) -> np.ndarray:
        """The columns less their means over the risk set; NaN in a row without an event."""
        sets = self.sets
        firsts = np.cumsum(sets.counts) - sets.counts
        means = np.add.reduceat(self._term_means, firsts) / sets.counts[:, None]
        residuals = np.full(self._x.shape, np.nan)
        residuals[sets.events] = self._x[sets.events] - means[sets.event_times]
        return residuals

    def means(self, stratum: int) -> np.ndarray:
        """Give the columns' means over the risk sets at a stratum's event times, rising."""
        sets = self.sets
        rows = sets.events[np.cumsum(sets.counts) - 1][sets.strata == stratum][::-1]
        return self._raw[rows] - self.schoenfeld[rows]

    @cached_property
    def score_residuals(self) -> np.ndarray:
        """Each row's part in the score."""
        layout = self._layout
        slots = layout.times + layout.tied
        residuals = np.nan_to_num(self.schoenfeld) - self._x * self.expected[:, None]
        by_piece = np.empty(len(self.sets.pieces))
        for own, means in zip(residuals.T, self._term_means.T, strict=True):
            moments = means * self._jumps
            by_slot = np.bincount(layout.event_slots, moments * (1 - layout.gone), slots)
            by_slot += np.bincount(layout.survivor_slots, moments * layout.gone, slots)
            distribute(layout, self._fit, by_slot, by_piece)
            own += self._by_row(by_piece)
        return residuals
