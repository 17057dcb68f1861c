"""The least-squares search as a local search sees it."""

import numpy as np

from subsetreg.linalg import column_lengths
from subsetreg.search.local_terrain import Point, Squares
from subsetreg.search.ols.columns import ColumnSubsets
from subsetreg.search.problem import FREE
from subsetreg.search.rules import no_rules


class SquaresTerrain:
    """The fixed columns are projected out, so only a free variable has a column."""

    extras = 1
    logarithmic = True
    exact = True

    def __init__(self, engine: ColumnSubsets) -> None:
        self.engine = engine
        self.state = engine.state
        self.begin = np.append(0, np.cumsum(engine.state == FREE))
        self.rules = no_rules(len(engine.state))
        self.base = len(engine.fixed)
        self.most = engine.largest
        self.rows = engine.columns.shape[1]
        self.columns = engine.residuals()
        lengths = column_lengths(self.columns[:-1].T)
        self.columns[:-1] /= np.where(lengths > 1e-11, lengths, np.inf)[:, None]
        self.work = 0.0

    def fit(self, mask: np.ndarray, start: np.ndarray | None, beat: float) -> Point:
        size = int(mask.sum())
        self.work += self.engine.scoring_work(size)
        if size <= self.most and len((found := self.engine.rescore(mask[None])).losses):
            return Point(mask, found.losses[0], size - self.base, None, found)
        x = self.columns[:-1][mask[self.state == FREE]].T
        y = self.columns[-1]
        coefficients, _, rank, _ = np.linalg.lstsq(x, y, 1e-8)
        loss = max(np.square(y - x @ coefficients).sum(), self.engine.floor)
        return Point(mask, loss, rank, None, None)

    def weighted(self, point: Point, columns: np.ndarray, stiffness: float) -> Squares:
        self.work += 6 * len(columns) * self.rows
        return Squares(self.columns[np.append(columns, -1)], 0.0)
