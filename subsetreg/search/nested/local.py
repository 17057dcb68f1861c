"""A local search by exact fits: backward by Wald statistic, stepwise from both ends, then swaps."""

from collections.abc import Generator, Iterator

import numpy as np

from subsetreg.search.engine import Stage, Step
from subsetreg.search.nested.fits import Fits, Trial
from subsetreg.search.pool import Contest, Pool
from subsetreg.search.problem import DROPPED, FIXED, FREE, join


class Stepper:
    """A search of some fits for all the contests of a pool. Each step is one fit."""

    def __init__(self, fits: Fits, pool: Pool) -> None:
        self.fits = fits
        self.pool = pool
        self.stage = Stage.FIRST
        self.free = fits.state == FREE

    def _try(self, mask: np.ndarray, near: Trial | None = None) -> Generator[Step, None, Trial]:
        trial = self.fits.fit(mask, None if near is None else near.estimate)
        found = trial.found
        wanted = found is not None and self.pool.wants(found)
        yield Step(self.fits.fit_work, found if wanted else None, self.stage)
        return trial

    def _moves(self, mask: np.ndarray, terms: np.ndarray) -> Iterator[np.ndarray]:
        """Add each of some terms with its margins, or drop it with the terms that need it."""
        needs = self.fits.rules.needs
        for term in terms[self.free[terms]]:
            side = int(mask[term])
            moved = mask.copy()
            moved[[term, *needs[needs[:, side] == term, 1 - side]]] = not mask[term]
            if (moved == mask)[~self.free].all() and self.fits.is_worth_fitting(moved):
                yield moved

    def _thin_out(self, mask: np.ndarray) -> Iterator[Step]:
        """Drop the least important term, again and again."""
        trial = yield from self._try(mask)
        while True:
            order = np.argsort(self.fits.importance(trial))
            smaller = next(self._moves(trial.mask, order[trial.mask[order]]), None)
            if smaller is None:
                return
            trial = yield from self._try(smaller, trial)

    def _value(self, trial: Trial, contest: Contest) -> tuple[float, float]:
        """Order subsets by their distance from the sizes wanted, and then by score."""
        distance = np.abs(self.fits.sizes[contest.cells] - trial.mask.sum()).min()
        if trial.found is None:
            return distance + 0.5, trial.loss
        return distance, contest.scale.score(trial.found.cells, trial.found.losses)[0]

    def _step_from(self, mask: np.ndarray, contest: Contest) -> Iterator[Step]:
        """Make the best move for as long as that helps."""
        best = yield from self._try(mask)
        while True:
            point = best
            for moved in self._moves(point.mask, np.arange(len(mask))):
                trial = yield from self._try(moved, point)
                best = min(best, trial, key=lambda one: self._value(one, contest))
            if best is point:
                return

    def _look_around(self, mask: np.ndarray) -> Iterator[Step]:
        """Try every addition, removal and swap."""
        point = yield from self._try(mask)
        outside = np.flatnonzero(~mask)
        for larger in self._moves(mask, outside):
            yield from self._try(larger, point)
        for smaller in self._moves(mask, np.flatnonzero(mask)):
            yield from self._try(smaller, point)
            for swapped in self._moves(smaller, outside):
                yield from self._try(swapped, point)

    def _roam(self) -> Iterator[Step]:
        """Look around each subset that holds a place, until all have been seen."""
        seen: set[bytes] = set()
        while True:
            leaders = join(self.pool.leaders.places).masks
            mask = next((mask for mask in leaders if mask.tobytes() not in seen), None)
            if mask is None:
                return
            seen.add(mask.tobytes())
            yield from self._look_around(mask)

    def steps(self) -> Iterator[Step]:
        whole = self.fits.state != DROPPED
        ends = {Stage.FORWARD: self.fits.state == FIXED}
        if self.fits.is_worth_fitting(whole):
            ends[Stage.BACKWARD] = whole
            yield from self._thin_out(whole)
        for stage, mask in ends.items():
            self.stage = stage
            for contest in self.pool.contests:
                yield from self._step_from(mask, contest)
        self.stage = Stage.ROAMING
        yield from self._roam()
