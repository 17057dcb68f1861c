"""The subsets of a multivariate search: a greedy order, and the loss of any."""

from typing import Any

import numpy as np

from subsetreg.jit import kernel
from subsetreg.jit.lanes import padded, row
from subsetreg.search.pool import Loss
from subsetreg.search.problem import FIXED, FREE, Found
from subsetreg.search.spectral.criteria import (
    HOTELLING,
    PREFIX,
    UNBOUNDED,
    WILKS,
    Measure,
    Objective,
    losses_of,
    measure,
    new_scratch,
    values_of,
)
from subsetreg.search.tree import swap, swap_square
from subsetreg.search.walking import Frame


@kernel
def _forward(
    target: Objective,
    a: np.ndarray,
    g: np.ndarray,
    order: np.ndarray,
    fixed: int,
    steps: int,
    scratch: np.ndarray,
) -> int:
    """Select greedily by the trace, permuting `order`. Give the number reached, and measure them.

    `a` and `g` start as S and M, and are residualised on the way. Near-dependent variables come last.
    """
    count = len(order)
    stride = a.shape[1]
    for j in range(steps):
        best = j
        merit = -np.inf
        for k in range(j, j + 1 if j < fixed else count):
            gain = g[k, k] / a[k, k] * (1 - 1e-13 * k) if a[k, k] > 1e-8 else -1e6 / a[k, k]
            if gain > merit and a[k, k] > 1e-14:
                best, merit = k, gain
        if merit == -np.inf:
            steps = j
            break
        swap(order, j, best)
        swap_square(row(a, 0), stride, count, j, best)
        swap_square(row(g, 0), stride, count, j, best)
        a_j, g_j = row(a, j), row(g, j)
        for i in range(j + 1, count):
            slope = a_j[i] / a_j[j]
            a_i = row(a, i)
            g_i = row(g, i)
            rest = (g_j[i] - slope * g_j[j]) / a_j[j]
            for k in range(j + 1, count):
                a_i[k], g_i[k] = a_i[k] - slope * a_j[k], g_i[k] - slope * g_j[k] - rest * a_j[k]
    while steps > 0 and measure(target, order, steps, scratch, steps > 0) == np.inf:
        steps -= 1
    return steps


def forward(target: Objective, state: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Give a greedy order of the variables, and the loss of each regular prefix, the empty one first."""
    order = np.append(np.flatnonzero(state == FIXED), np.flatnonzero(state == FREE))
    a, g = np.zeros((2, len(order), padded(len(order))))
    a[:, : len(order)], g[:, : len(order)] = target.s[order][:, order], target.m[order][:, order]
    scratch = new_scratch(target, steps)
    reached = _forward(target, a, g, order, int((state == FIXED).sum()), steps, scratch)
    return order, scratch[PREFIX, 0, : reached + 1]


class SpectralSubsets(Loss):
    """Subsets of a matrix's variables. A cell is a size. It is also the scale of its one contest."""

    most_ties = 1024

    def __init__(
        self, target: Objective, state: np.ndarray, smallest: int, largest: int, rank: int
    ) -> None:
        self.target = target
        self.state = state
        self.rank = rank
        self.floor = 0.0 if target.kind == WILKS else -UNBOUNDED
        self.sizes = np.arange(len(state) + 1)
        self.order, self.path = forward(target, state, min(largest, rank))
        self.wanted = (self.sizes >= smallest) & (self.sizes <= min(largest, rank))
        self.wanted &= len(self.path) > np.count_nonzero(state == FIXED)
        self.place = np.full(len(state), len(state))
        self.place[self.order] = np.arange(len(self.order))
        self.relaxed = target
        self.slack = 0.0
        if target.criterion > Measure.GCD:
            # Bounds need M semidefinite, which a rounded H is not. Its positive part bounds it.
            values, vectors = np.linalg.eigh(target.m)
            if values[0] < -1e-14 * len(state) * values[-1]:
                negative = vectors * values.clip(max=0) @ vectors.T
                base = target.e if target.kind in (WILKS, HOTELLING) else target.s
                self.relaxed = target._replace(m=target.m - negative)
                self.slack = -float(np.trace(np.linalg.pinv(base, hermitian=True) @ negative))

    def noise(self, losses: Any) -> Any:
        # Wald's statistic is a small difference of such losses.
        return (4e-15 if self.target.criterion == Measure.WALD else 1e-11) * np.abs(losses) + 1e-16

    def margin(self, frame: Frame) -> float:
        """Give the rounding error of the losses that a subproblem's window can have."""
        sizes = np.flatnonzero(frame.bounds < np.inf)
        return (
            1e-10 * float(np.abs(self.path[sizes.clip(max=len(self.path) - 1)]).min()) + self.slack
        )

    def gap(self, cells: np.ndarray, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        best = values_of(self.target, bounds, cells).clip(
            max=np.inf if self.target.criterion == Measure.WALD else 1
        )
        return np.abs(best - values_of(self.target, values, cells))

    def scoring_work(self, size: int) -> float:
        return 200 + size * size * (4 + size / 4)

    def rescore(self, masks: np.ndarray) -> Found:
        """Measure subsets, leaving out the singular ones."""
        losses = losses_of(self.target, masks)
        return Found(masks, masks.sum(axis=1), losses).take(losses < np.inf)
