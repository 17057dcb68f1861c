"""The term search as a local search sees it."""

import numpy as np

from subsetreg.search.local_terrain import Point, Squares
from subsetreg.search.problem import Found
from subsetreg.search.terms.subsets import TermSubsets


class TermTerrain:
    """Near a fit, the deviance is about the weighted RSS of the working response."""

    def __init__(self, engine: TermSubsets) -> None:
        self.engine = engine
        self.fitter = engine.fitter()
        self.state = engine.state
        self.begin = engine.begin
        self.rules = engine.rules
        self.extras = engine.extras
        self.base = -engine.intercept
        self.most = engine.most - engine.intercept
        self.rows = engine.terms.rows - engine.intercept
        self.logarithmic = engine.data.dispersion == 0
        self.exact = engine.data.linear

    @property
    def work(self) -> float:
        return self.fitter.work

    def fit(self, mask: np.ndarray, start: np.ndarray | None, beat: float) -> Point:
        engine = self.engine
        loss, rank, converged, coefficients = self.fitter.fit(engine.columns(mask), start, beat)
        final = (converged or loss <= beat) and loss < np.inf and not engine.data.halted
        cell = engine.cell(mask, rank, self.fitter) if final else -1
        found = Found(mask[None], np.array([cell]), np.array([loss])) if cell >= 0 else None
        return Point(mask, loss, rank, coefficients, found)

    def weighted(self, point: Point, columns: np.ndarray, stiffness: float) -> Squares:
        data = self.engine.data
        self.fitter.buffers.work += 6 * len(columns) * len(data.y)
        if self.exact:
            return Squares(np.vstack([data.x[columns], data.y]), 0.0)
        assert point.coefficients is not None
        rows = self.fitter.rows_at(self.engine.columns(point.mask), point.coefficients)
        least = (stiffness + 1e-10) * rows.curve.sum() / data.weight.sum() + 1e-100
        weights = np.maximum(rows.curve, least * data.weight)
        # A row that is fitted very badly would have a working response that swamps the rest.
        weights = np.maximum(weights, np.square(rows.score) / (1e4 * point.loss))
        squares = np.empty((len(columns) + 1, len(data.y)))
        np.take(data.x, columns, axis=0, out=squares[:-1], mode="clip")
        squares[-1] = rows.eta - data.offset + rows.score / weights
        squares *= np.sqrt(weights)
        return Squares(squares, point.loss - rows.score @ (rows.score / weights))
