"""Fits any few columns that are handed to it, for the search on a working set."""

from dataclasses import replace

import numpy as np

from subsetreg.linalg import RANK_TOLERANCE
from subsetreg.models.cox_likelihood import EXPECTED, Layout, maximise, rows_needed, scratch
from subsetreg.models.risk_sets import RiskSets
from subsetreg.search.terms.likelihood import Data
from subsetreg.search.working.rowwise import Minimum, Verdict
from subsetreg.solvers.glm import Fitter
from subsetreg.solvers.irls import new_fit
from subsetreg.solvers.newton import Descent, new_descent


def without_rounding_error(x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Zero, in place, each centred column that is nothing beside the size that it had."""
    spreads = np.maximum(x.max(axis=1), -x.min(axis=1))
    x[spreads <= 10 * RANK_TOLERANCE * sizes] = 0
    return x


class GlmFitter:
    """Fits other columns to the rows of some data."""

    def __init__(self, data: Data, room: int) -> None:
        self.data = replace(data, x=np.zeros((room, len(data.y))), careful=False)  # type: ignore[type-var]
        self.fitter = Fitter(self.data, new_fit(self.data, room))
        self.start = np.zeros(room)

    def fit(self, x: np.ndarray, start: np.ndarray | None, beat: float) -> Minimum:
        k = len(x)
        self.data.x[:k] = x
        if start is not None:
            self.start[:k] = start
        fitted = self.fitter.fit(np.arange(k), None if start is None else self.start, beat)
        return Minimum(fitted.loss, fitted.coefficients[:k], fitted.converged)

    def judge(self, x: np.ndarray) -> Verdict:
        loss, _, converged = self.fit(x, None, np.inf)
        buffers = self.fitter.buffers
        # There is no separation if the rows that are far from their limits fix every coefficient.
        inside = x[:, buffers.rows.curve > 1e-6 * max(loss, 1) * self.data.weight.mean()]
        is_fixed = np.linalg.eigvalsh(inside @ inside.T).min(initial=1) > 1e-8
        sound = converged and is_fixed and not buffers.at_edge and loss > self.data.floor
        return Verdict(loss, converged, bool(sound))

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        rows = self.fitter.buffers.rows
        return rows.score, rows.curve


class CoxFitter:
    """A row's curvature is taken to be its expected events, as if the baseline hazard were known."""

    def __init__(self, sets: RiskSets, layout: Layout, room: int) -> None:
        self.sets = sets
        self.layout = layout
        self.least_deviance = sets.least_deviance
        source = np.zeros((room, len(sets.pieces)))
        self.work = new_descent(source, room, room, rows_needed(sets, room))
        self.work.columns[:] = np.arange(room)

    def descend(self, x: np.ndarray, start: np.ndarray, thorough: bool) -> Descent:
        """Fit columns, none of them an intercept. Give the buffers."""
        work = self.work
        work.width = len(x)
        work.count = len(x)
        work.thorough = thorough
        work.source[: len(x)] = x.take(self.sets.pieces, axis=1)
        work.parameters[: len(x)] = start
        maximise(self.layout, work)
        return work

    def fit(self, x: np.ndarray, start: np.ndarray | None, beat: float) -> Minimum:
        k = len(x) - 1
        work = self.descend(x[1:], np.zeros(k) if start is None else start[1:], thorough=False)
        if start is not None and (work.lost or not work.converged):
            work = self.descend(x[1:], np.zeros(k), thorough=False)
        coef = np.append(0.0, work.parameters[:k])
        return Minimum(work.loss - self.least_deviance, coef, work.converged)

    def judge(self, x: np.ndarray) -> Verdict:
        loss, _, converged = self.fit(x, None, np.inf)
        return Verdict(loss, converged, sound=False)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        pieces = self.sets.pieces
        spells = self.sets.spells
        by_piece = scratch(self.work, EXPECTED)[: len(pieces)]
        expected = np.bincount(pieces, by_piece, len(spells.weight))
        return spells.weight * spells.event - expected, expected
