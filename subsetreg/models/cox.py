"""The proportional hazards model (Cox 1972), with its residuals and baseline hazards."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from subsetreg.arguments import choice
from subsetreg.design.functions import is_survival
from subsetreg.design.matrix import Design
from subsetreg.design.terms import STRATA
from subsetreg.design.variables import as_numbers
from subsetreg.linalg import column_lengths, qr_factor, upper_factor, worst_inflation
from subsetreg.models.base import (
    NOT_CONVERGED,
    UNFACTORED_FROM,
    FastPath,
    NoModel,
    with_intercept,
)
from subsetreg.models.cox_likelihood import (
    DIVISOR,
    EXPECTED,
    TOP,
    Layout,
    RiskSets,
    Spells,
    distribute,
    expand,
    fill_sums,
    maximise,
    new_layout,
    rows_needed,
    scratch,
    sum_risks,
    term_means,
    without_rounding,
)
from subsetreg.models.glm import without_rounding_error
from subsetreg.models.likelihood import QuadraticBoundModel, Reach, Working
from subsetreg.solvers.newton import NewtonState, new_newton_state
from subsetreg.solvers.result import FitResult, Status

OUTLYING = 32  # The risk sets whose means are compared with each of their own rows.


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
        self._fit = new_newton_state(columns, width, width, rows_needed(sets, width))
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
        """Return a stratum's event times, rising, and the log of its cumulative hazard at each."""
        own = np.flatnonzero(self.sets.strata == stratum)[::-1]
        return self.sets.times[own], np.logaddexp.accumulate(self._log_jumps[own])

    def cumulative(self, stratum: int, times: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return the cumulative hazard up to and at some times. They broadcast with `eta`."""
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
        """Return the columns' means over the risk sets at a stratum's event times, rising."""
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


class CoxRowSolver:
    """A row's curvature is taken to be its expected events, as if the baseline hazard were known."""

    def __init__(self, sets: RiskSets, layout: Layout, room: int) -> None:
        self.sets = sets
        self.layout = layout
        self.least_deviance = sets.least_deviance
        source = np.zeros((room, len(sets.pieces)))
        self.work = new_newton_state(source, room, room, rows_needed(sets, room))
        self.work.columns[:] = np.arange(room)

    def descend(self, x: np.ndarray, start: np.ndarray, thorough: bool) -> NewtonState:
        """Fit columns, none of them an intercept. Return the buffers."""
        work = self.work
        work.width = len(x)
        work.count = len(x)
        work.thorough = thorough
        work.source[: len(x)] = x.take(self.sets.pieces, axis=1)
        work.parameters[: len(x)] = start
        maximise(self.layout, work)
        return work

    def fit(self, x: np.ndarray, start: np.ndarray | None, cutoff: float) -> FitResult:
        k = len(x) - 1
        work = self.descend(x[1:], np.zeros(k) if start is None else start[1:], thorough=False)
        if start is not None and (work.lost or not work.converged):
            work = self.descend(x[1:], np.zeros(k), thorough=False)
        coef = np.append(0.0, work.parameters[:k])
        loss = work.loss - self.least_deviance
        return FitResult(np.arange(k + 1), loss, coef, Status.of(work.converged))

    def is_regular(self, x: np.ndarray, fit: FitResult) -> bool:
        return False

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        pieces = self.sets.pieces
        spells = self.sets.spells
        by_piece = scratch(self.work, EXPECTED)[: len(pieces)]
        expected = np.bincount(pieces, by_piece, len(spells.weight))
        return spells.weight * spells.event - expected, expected


def _read_spells(design: Design, weights: np.ndarray) -> Spells:
    name = design.spec.response
    if not is_survival(design.response):
        raise ValueError(
            f"family 'cox' needs survival times, but the response is {name or 'missing'}. Write "
            "Surv(time, event) or Surv(start, stop, event) before '~'."
        )
    matrix = as_numbers(design.response)
    if not np.isin(matrix[:, -1], (0, 1)).all():
        raise ValueError(f"The response {name} changes the events. Compute inside Surv() instead.")
    event = matrix[:, -1] == 1
    times = without_rounding(matrix[:, :-1])
    stop = times[:, -1]
    start = times[:, 0] if times.shape[1] == 2 else np.full(len(stop), -np.inf)
    if len(empty := np.flatnonzero(stop <= start)):
        first = empty[0]
        if (length := matrix[first, 1] - matrix[first, 0]) > 0:
            raise ValueError(
                f"In {name}, row {design.rows[first]} starts at {start[first]:g} and lasts only "
                f"{length:.2g}, which is too short to tell from rounding error. Lengthen such rows, "
                "or leave them out."
            )
        raise ValueError(
            f"In {name}, each stop must be after its start, but in {len(empty)} of the rows it is "
            f"not: row {design.rows[first]} runs from {start[first]:g} to {stop[first]:g}. "
            "Correct those rows, or leave them out."
        )
    if not event[weights > 0].any():
        raise NoModel(
            f"The response {name} has no events in the rows used: all are censored. Code an event "
            "as 1 or TRUE, and censoring as 0 or FALSE."
        )
    strata = (design.groups or {}).get(STRATA)
    stratum = np.zeros(len(stop), np.int64) if strata is None else strata.codes.astype(np.int64)
    return Spells(start, stop, event, stratum, weights)


class CoxModel(QuadraticBoundModel):
    """The deviance is -2 log partial likelihood, and `y` marks the events.

    The intercept's column has no coefficient. Whatever the risk sets cannot tell from a constant
    depends on it.
    """

    supports = FastPath.QUADRATIC_BOUND | FastPath.ROW_SOLVER
    has_residual_df = False

    def __init__(self, design: Design, ties: str = "efron") -> None:
        self.ties = choice(ties.lower(), "ties", ["efron", "breslow"])
        self.design = with_intercept(design)
        self.weights = np.ones(len(design.x)) if design.weights is None else design.weights
        self.nobs = int(np.count_nonzero(self.weights))
        self.y = 1.0 * self.sets.spells.event
        self.least_deviance = self.sets.least_deviance
        if self.design.x.shape[1] < UNFACTORED_FROM:
            self.factor = self._reduced(slice(None))

    def with_design(self, design: Design) -> Self:
        return type(self)(design, self.ties)

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets(_read_spells(self.design, self.weights), self.ties == "efron")

    def _centred(self, columns: np.ndarray | slice) -> np.ndarray:
        centred = self.sets.centred(self.design.x[:, columns])
        is_intercept = np.arange(len(self.design.labels))[columns] == 0
        centred[np.ix_(self.sets.rows, is_intercept)] = 1
        return centred

    def _reduced(self, columns: np.ndarray | slice) -> np.ndarray:
        """Factor the centred columns. What centring took, whose rounding is left, goes to the intercept."""
        if isinstance(columns, np.ndarray) and 0 not in columns[:1]:
            return upper_factor(self._reduced(np.append(0, columns))[:, 1:])
        centred = self._centred(columns)
        factor = qr_factor(centred, self.sets.rough_residuals(), self.weights)
        taken = np.abs(self.design.x[:, columns] - centred).T.take(self.sets.rows, axis=1)
        factor[0, 1:-1] = factor[0, 0] * taken.max(axis=1)[1:]
        return factor

    def centred_columns(self, columns: np.ndarray) -> np.ndarray:
        sizes = np.abs(self.design.x.T[columns][:, self.sets.rows]).max(axis=1)
        return without_rounding_error(self._centred(columns).T, sizes)

    def row_solver(self, room: int) -> CoxRowSolver:
        return CoxRowSolver(self.sets, self._layout, room)

    def fit(self, columns: np.ndarray, start: FitResult | None = None) -> FitResult:
        """Only a search that goes from fit to fit needs buffers for all of very many columns."""
        if self.is_factored or start is not None:
            return super().fit(columns, start)
        x = self._centred(columns[columns > 0])
        scales = column_lengths(x * np.sqrt(self.weights / self.weights.sum())[:, None])
        k = len(scales)
        fit = self.row_solver(k).descend((x / scales).T, np.zeros(k), thorough=True)
        values = fit.parameters[:k].copy()
        covariance = fit.covariance[:k, :k].copy()
        sound = fit.converged and not (fit.lost and self._is_ill_conditioned(columns))
        return FitResult(
            columns,
            float(fit.loss),
            values / scales,
            Status.of(sound),
            covariance / scales / scales[:, None],
            Working(self.positions(columns), values, covariance),
        )

    def _is_ill_conditioned(self, columns: np.ndarray) -> bool:
        part = self.factor_of(np.append(0, columns[columns > 0]))[1:, 1:-1]
        return bool(worst_inflation(upper_factor(part / column_lengths(part)).T) > 1e11)

    @property
    def survival_times(self) -> np.ndarray:
        return as_numbers(self.design.response)

    @property
    def sample_size(self) -> float:
        return len(self.sets.events)

    @cached_property
    def deviance_tolerance(self) -> float:
        """A perfect fit has a huge linear predictor, whose rounding is left in the deviance."""
        return 1e-10 * float(self.weights.sum())

    @cached_property
    def coef_labels(self) -> list[str]:  # type: ignore[override]
        return self.design.labels[1:]

    @cached_property
    def coef_columns(self) -> np.ndarray:
        return np.arange(1, len(self.design.labels))

    def positions(self, columns: np.ndarray) -> np.ndarray:
        return columns[columns > 0] - 1

    def n_params(self, rank: Any) -> Any:
        return rank - 1

    @cached_property
    def scales(self) -> np.ndarray:
        return column_lengths(self.factor[1:, :-1]) / np.sqrt(self.weights.sum())

    @cached_property
    def scaled(self) -> np.ndarray:
        return self._centred(slice(None)).T.take(self.sets.pieces, axis=1) / self.scales[:, None]

    def unscaling(self, columns: np.ndarray) -> np.ndarray:
        return np.diag(1 / self.scales[columns[columns > 0]])

    @property
    def null_parameters(self) -> np.ndarray:
        return np.zeros(len(self.coef_columns))

    def scratch_rows(self, columns: int) -> int:
        return rows_needed(self.sets, columns)

    @cached_property
    def _layout(self) -> Layout:
        return new_layout(self.sets, self.design.offset)

    def descend(self, fit: NewtonState) -> None:
        maximise(self._layout, fit)

    def reach(self, fit: FitResult, axes: np.ndarray, effects: np.ndarray) -> Reach:
        """Each t is a risk set's mean less one of its rows. Most means are near their centre."""
        x = self.scaled[fit.columns[fit.columns > 0]]
        work = self.buffers(len(x))
        work.width = len(x)
        work.x[: len(x), : x.shape[1]] = x
        work.parameters[: len(x)] = fit.extra.values
        sum_risks(self._layout, work)
        means = axes.T @ term_means(self._layout, work)
        centre = means.mean(axis=1, keepdims=True)
        means -= centre
        rows = axes.T @ x - centre
        mean_squares = np.einsum("me,me->e", means, means)
        row_squares = np.einsum("mi,mi->i", rows, rows)
        mean_ends = effects @ means
        row_ends = effects @ rows

        far, near = np.split(np.argsort(-mean_squares), [OUTLYING])
        times = self.sets.event_times[far, None]
        pieces = self.sets.pieces
        at_risk = (self.sets.first[pieces] <= times) & (times < self.sets.beyond[pieces])
        squares = mean_squares[far, None] + row_squares - 2 * means[:, far].T @ rows
        far_lengths = np.sqrt(squares[at_risk].clip(0))
        far_ends = (mean_ends[far, None] - row_ends)[at_risk]
        near_lengths = np.sqrt(row_squares) + np.sqrt(mean_squares[near].max(initial=0))
        near_ends = mean_ends[near].max(initial=0) - row_ends
        return Reach(np.append(far_lengths, near_lengths), np.append(far_ends, near_ends))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def predict(
        self, columns: np.ndarray, coef: np.ndarray, x: np.ndarray, offset: Any, on_response: bool
    ) -> np.ndarray:
        if on_response:
            return self.mean((x - self.reference(columns))[:, columns > 0] @ coef + offset)
        return x[:, columns > 0] @ coef + offset

    def reference(self, columns: np.ndarray) -> np.ndarray:
        return np.average(self.design.x[:, columns], axis=0, weights=self.weights)

    def hazards(self, columns: np.ndarray, coef: np.ndarray) -> Hazards:
        """Evaluate some columns at any coefficients."""
        x = self.design.x[:, columns[columns > 0]]
        offset = 0 if self.design.offset is None else self.design.offset
        return Hazards(self.sets, x @ coef + offset, x)

    def quadratic(self, fit: FitResult) -> np.ndarray | None:
        """The intercept is a column by itself, and a dependent column a sum of the others."""
        basis = self.independent(np.arange(len(self.design.labels)))[1:]
        eta = self.predicted(fit, slice(None), on_response=False)
        hazards = Hazards(self.sets, eta, self.design.x[:, basis])
        try:
            root = np.linalg.cholesky(hazards.information).T
        except np.linalg.LinAlgError:
            return None
        centred = self.factor[1:, :-1]
        lengths = column_lengths(centred[:, basis])
        x = root / lengths @ np.linalg.lstsq(centred[:, basis] / lengths, centred)[0]
        factor = np.zeros((len(basis) + 2, x.shape[1] + 1))
        factor[0] = self.factor[0]
        factor[1:-1, :-1] = x
        factor[1:-1, -1] = x[:, fit.columns[1:]] @ fit.coef + np.linalg.solve(root.T, hazards.score)
        factor[-1, -1] = np.sqrt(self.sample_size)
        return upper_factor(factor)

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """Return the martingale residuals."""
        return self.hazards(columns, self.coef(columns)).martingale

    @property
    def is_robust(self) -> bool:
        """Whether `vcov` is a sandwich. As in R, it is if the weights cannot be counts."""
        return bool((self.weights % 1).any())

    def reported_covariance(self, fit: FitResult) -> np.ndarray:
        if not self.is_robust:
            return fit.covariance
        scores = self.hazards(fit.columns, fit.coef).score_residuals * self.weights[:, None]
        influence = scores @ fit.covariance
        return influence.T @ influence

    def can_fit(self, rows: np.ndarray) -> bool:
        return bool(self.y[rows] @ self.weights[rows])

    def held_out_loss(self, fit: FitResult, rows: np.ndarray) -> float:
        """Return what the rows add to the deviance of the others (Verweij and van Houwelingen, 1993)."""
        eta = self.predicted(fit, slice(None), on_response=False)
        others = RiskSets(self.sets.spells.without(rows), self.ties == "efron")
        added = Hazards(self.sets, eta).deviance - Hazards(others, eta).deviance
        return added / float(self.weights[rows].sum())

    def diagnose(self, columns: np.ndarray) -> str | None:
        fit = self.fit(columns)
        if not fit.converged:
            return NOT_CONVERGED
        if self.diverges(fit):
            return (
                "has a monotone likelihood, as when a group has no events, so some coefficient is "
                "infinite. Its deviance is the limiting one; do not trust its standard errors."
            )
        return None
