"""Makes the gap fall while the tree is still far from its end.

A depth-first search leaves its weakest bound open until last, so its gap hardly moves. Here the
whole tree is searched again and again for subsets that beat the best so far by some margin. That
is quick while the margin is wide. Each pass that ends proves the gap to be at most its margin.
"""

from collections.abc import Iterator

import numpy as np

from subsetreg.search.engine import Engine, Step, walk_briefly
from subsetreg.search.pool import Contest, Pool

GROWTH = 2.5  # How much more work each pass should take than the last.
LEAST_WORK = 2e6  # Passes shorter than this tell nothing about the growth.


def _lowered(contest: Contest, cutoffs: np.ndarray, floor: float, margin: float) -> np.ndarray:
    """Give by cell the highest loss that has a gap of `margin` to its group's cutoff."""
    scale = contest.scale
    cells = np.flatnonzero((contest.group >= 0) & np.isfinite(cutoffs[contest.group]))
    groups, first, group = np.unique(contest.group[cells], return_index=True, return_inverse=True)
    values = cutoffs[groups]
    # Scores may span hundreds of powers of ten, so their inverse hyperbolic sines are bisected.
    low = np.full(len(groups), scale.score(cells, np.full(len(cells), floor)).min(initial=np.inf))
    low, high = np.arcsinh(low.clip(-1e300)), np.arcsinh(values)
    for _ in range(45):
        middle = (low + high) / 2
        short = scale.gap(cells[first], values, np.sinh(middle)) >= margin
        low = np.where(short, middle, low)
        high = np.where(short, high, middle)
    limit = np.full(len(contest.group), -np.inf)
    limit[cells] = scale.loss(cells, np.sinh(low)[group])
    return limit


class Closing:
    """Passes with a narrowing margin."""

    def __init__(self, engine: Engine, pool: Pool, nbest: int) -> None:
        self.engine = engine
        self.pool = pool
        self.nbest = nbest
        # By cell, a loss below which every subset has been offered to the pool.
        self.proven = np.full(len(engine.sizes), -np.inf)
        self.passes: list[tuple[float, float]] = []  # the margin and work of the long ones

    @property
    def total(self) -> float | None:
        """The work of a pass with no margin, if the passes so far show how work grows."""
        if len(self.passes) < 3 or self.passes[-1][1] < 4 * self.passes[0][1]:
            return None
        margins, works = np.transpose(self.passes[-4:])
        growth = np.log(works[-1] / works[0]) / (margins[0] - margins[-1] + 1e-300)
        return float(works[-1] * np.exp(np.clip(growth * margins[-1], 0, 40)))

    def steps(self) -> Iterator[Step]:
        """Make passes without end. One that takes far too long is given up for an easier one."""
        engine = self.engine
        walker = engine.walker(self.nbest)
        last_work = LEAST_WORK
        share = 0.25  # Of the gap, what the next pass tries to close.
        root = engine.root()
        while True:
            leaders = self.pool.leaders
            gap = leaders.gap(np.maximum(self.proven, root.bounds[engine.sizes]), engine.floor)
            if not 0 < gap < np.inf:
                yield Step(LEAST_WORK, None)
                continue
            margin = gap * (1 - share)
            limits = [
                _lowered(contest, standing.cutoff, engine.floor, margin)
                for contest, standing in zip(leaders.contests, leaders.standings, strict=True)
            ]
            limit = np.max(limits, axis=0)
            stack = walker.load(root, limit)
            work = engine.load_work(root)
            yield Step(work + 1e6 + 100 * len(limit), None)
            while (stack or walker.busy) and work < 4 * GROWTH * last_work:
                step = walk_briefly(engine, walker, stack, limit)
                work += step.work
                yield step
            if stack or walker.busy:
                last_work *= 1.2
                share /= 2
                continue
            if not walker.unsettled:
                self.proven = np.maximum(self.proven, limit)
            if work > 5 * LEAST_WORK:
                self.passes.append((margin, work))
            growth = np.log(max(work / last_work, 1))
            share = min(share * np.log(GROWTH) / max(growth, np.log(GROWTH) / 1.6), 0.75)
            last_work = max(work, last_work)
