"""The columns of a least-squares problem: forward selection, and the RSS of any subset."""

from collections.abc import Callable
from typing import Any

import numpy as np

from subsetreg.jit import kernel
from subsetreg.jit.lanes import row
from subsetreg.linalg import (
    RANK_TOLERANCE,
    column_lengths,
    dot,
    factorise,
    inverse_rows,
    invert,
    workspace,
)
from subsetreg.search.problem import DROPPED, FIXED, FREE, Found
from subsetreg.search.squares.copies import Copies, probe
from subsetreg.search.squares.greedy import forward

# An RSS is rounding error below these shares of y'y, after and before centring.
PERFECT = 1e-26
GRAIN = 1e-29
LONGEST_CALL = 20_000_000  # Work between two looks at the clock.


def rss_noise(losses: Any) -> Any:
    """Give the rounding error of an RSS computed by QR, where y'y is 1."""
    return 1e-11 * losses + 4e-15 * np.sqrt(losses)


def least_rss(x: np.ndarray, y: np.ndarray) -> float:
    """Give a bound on the RSS of any columns of a triangular factor, whose last is y."""
    rss = float(y[len(x) :] @ y[len(x) :])
    return max(rss - rss_noise(rss), 0.0)


@kernel
def _score(
    columns: np.ndarray,
    masks: np.ndarray,
    work: np.ndarray,
    inverse: np.ndarray,
    order: np.ndarray,
    rss: np.ndarray,
) -> None:
    """Compute each subset's RSS afresh. With room for an inverse, give NaN where rank falls short."""
    for i in range(len(masks)):
        size = 0
        for j in range(masks.shape[1]):
            order[size] = j
            size += masks[i, j]
        order[size] = masks.shape[1]
        factorise(columns, order[: size + 1], work)
        rss[i] = dot(row(work, size), row(work, size), size, columns.shape[1])
        if len(inverse) and invert(work, size, inverse) * RANK_TOLERANCE * RANK_TOLERANCE >= 1:
            rss[i] = np.nan


def unit_response(factor: np.ndarray, centre: bool) -> tuple[np.ndarray, float, float]:
    """Scale a factor's last column, after taking out its first if every subset has that.

    Give it, the RSS of a unit loss, and the loss below which all is rounding error.
    """
    whole = column_lengths(factor[:, -1:])[0]
    y = factor[:, -1] / whole
    y[: int(centre)] = 0
    length = max(float(np.linalg.norm(y)), 1e-14)
    return y / length, float(whole * length) ** 2, max(PERFECT, GRAIN / length**2)


class UnitColumns:
    """The columns of a factor [X y] = QR, scaled to unit length. A loss times `unit` is an RSS."""

    def __init__(self, factor: np.ndarray, centre: bool = False) -> None:
        self.columns = np.ascontiguousarray((factor / column_lengths(factor)).T)
        self.columns[-1], self.unit, self.floor = unit_response(factor, centre)

    def forward(
        self,
        fixed: np.ndarray,
        free: np.ndarray,
        steps: int,
        is_late: Callable[[int], bool] = lambda size: False,
    ) -> tuple[np.ndarray, np.ndarray, int, np.ndarray]:
        """Select forwards. Give the order, each prefix's RSS, the count reached and the factor."""
        order = np.concatenate([fixed, free])
        rows = self.columns.shape[1]
        work = workspace(len(order) + 1, rows)
        rss = np.empty(len(order) + 1)
        work[:-1, :rows], work[-1, :rows] = self.columns[order], self.columns[-1]
        steps = min(steps, len(order), rows)
        reached = 0
        while True:
            stop = min(steps, reached + 1 + LONGEST_CALL // work.size)
            reached = forward(work, rows, len(fixed), reached, stop, order, rss)
            if reached < stop or reached == steps or is_late(reached):
                return order, rss, reached, work


class ColumnSubsets(UnitColumns):
    """Subsets of the columns. A cell is a size, forced columns included.

    With `nbest`, the number of places for each size, repeated columns are searched only once. The
    seeds stop short of `largest` if `is_late` says so, given the size that they have reached.
    """

    most_ties = 1024

    def __init__(
        self,
        factor: np.ndarray,
        state: np.ndarray,
        largest: int,
        nbest: int,
        is_late: Callable[[int], bool],
    ) -> None:
        super().__init__(factor, centre=bool(state[0] == FIXED))
        self.state = state
        self.sizes = np.arange(len(state) + 1)
        self.fixed = np.flatnonzero(state == FIXED)
        self.free = np.flatnonzero(state == FREE)
        self.copies = Copies(nbest)
        self._go_forward(largest, is_late)
        if nbest and not (self.independent or is_late(self.seeded)):
            self._set_copies_aside()
        if self.copies.groups:
            self._go_forward(largest, is_late)

    def noise(self, losses: Any) -> Any:
        return rss_noise(losses)

    def _go_forward(self, largest: int, is_late: Callable[[int], bool]) -> None:
        """Find the seeds, and the largest size that has full rank."""
        self.order, self.path, reached, factor = self.forward(
            self.fixed, self.free, largest, is_late
        )
        with np.errstate(all="ignore"):
            squares = np.square(inverse_rows(factor, reached)[0][:, :reached])
            distances = np.cumsum(squares, axis=1).max(axis=0, initial=0)
        self.seeded = int(np.count_nonzero(distances * RANK_TOLERANCE**2 < 1))
        self.independent = self.seeded == len(self.order)
        unknown = self.seeded == reached and is_late(reached)
        self.largest = min(largest, len(self.order)) if unknown else self.seeded

    def _set_copies_aside(self) -> None:
        """Drop each free column that repeats an earlier one. `rescore` puts them back."""
        rows = self.columns.shape[1] - len(self.fixed)
        free = self.free
        if rows < 2 or len(free) < 2:
            return
        rest = self.residuals()[:-1, :rows]
        keys = np.abs(rest @ probe(rows)) / np.linalg.norm(rest, axis=1).clip(1e-300)
        self.copies.find(free, keys, lambda column: rest[free.searchsorted(column)], near=1e-5)
        self.state[self.copies.repeats] = DROPPED
        self.free = np.flatnonzero(self.state == FREE)

    def residuals(self) -> np.ndarray:
        """Give the free columns and y, residualised on the fixed, with a workspace's spare entries."""
        f = len(self.fixed)
        return self.forward(self.fixed, self.free, f)[3][f:, f:].copy()

    def losses(self, masks: np.ndarray) -> np.ndarray:
        """Give each subset's loss, or NaN if it lacks full rank."""
        most = int(masks.sum(axis=1).max(initial=0))
        rss = np.empty(len(masks))
        work = workspace(most + 1, max(self.columns.shape[1], most))
        inverse = workspace(0 if self.independent else most, most)
        _score(self.columns, masks, work, inverse, np.empty(most + 2, np.int64), rss)
        return np.maximum(rss, self.floor)

    def scoring_work(self, size: int) -> float:
        return 200 + size * size * (4 + self.columns.shape[1] / 16)

    def rescore(self, masks: np.ndarray) -> Found:
        """Score subsets, leaving out those that lack full rank."""
        return self.copies.restored(masks, self.losses(masks))
