"""The order of a local search: quick walks, stepwise from both ends, and tours without end."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from subsetreg.search.engine import Stage, Step
from subsetreg.search.local import SLICE, Scout, Survey
from subsetreg.search.local_stepping import TIE, step_from
from subsetreg.search.local_terrain import Terrain, columns_of
from subsetreg.search.local_wandering import wander
from subsetreg.search.pool import Contest, Pool
from subsetreg.search.problem import DROPPED, FIXED, FREE

LEGS = 3  # Walks in a tour, each on the quadratic of the subset where the last one ended.
PATIENCE = 1e9  # Work without a gain after which even a large search has settled.


class LocalSearch:
    """A search of a terrain for all the contests of a pool."""

    def __init__(self, terrain: Terrain, pool: Pool) -> None:
        self.terrain = terrain
        self.pool = pool
        self.scout = Scout(terrain, pool)
        self.tours = 0
        self.gained_tours = 0  # the counts of tours and work at the latest gain
        self.gained_work = 0.0

    def _sizes(self, contest: Contest) -> list[int] | list[None]:
        """List the sizes that compete apart, or only None if all compete together."""
        target = self.scout.target(contest)
        return target.sizes.tolist() if target.by_size else [None]

    def _climb(self) -> Iterator[Step]:
        """Walk from the best subsets, until that gains nothing."""
        scout = self.scout
        survey = Survey(scout)
        for contest in self.pool.contests:
            for size in self._sizes(contest)[::2]:  # A walk also meets the sizes on either side.
                for _ in range(10 if size is None else 1):
                    target = scout.target(contest)
                    leader = scout.leader(target, size)
                    point = yield from wander(survey, leader, target, size, shaken=False)
                    if not target.value(point) < -TIE:
                        break

    def _march(self, start: np.ndarray, end: int) -> Iterator[Step]:
        """Go stepwise from a subset. Where sizes compete apart, go on to the `end` of their list."""
        scout = self.scout
        for contest in self.pool.contests:
            survey = Survey(scout)
            size = self._sizes(contest)[end]
            point = yield from step_from(survey, scout.fit(start), contest, size)
            yield from wander(survey, point, scout.target(contest), size, shaken=False)

    def _backward(self) -> Iterator[Step]:
        terrain = self.terrain
        whole = terrain.state != DROPPED
        if len(columns_of(terrain.begin, whole)) + terrain.base < terrain.rows:
            yield from self._march(whole, 0)

    def _roam(self) -> Iterator[Step]:
        """Make tours from a shaken leader of each contest and size in turn."""
        scout = self.scout
        survey = Survey(scout)
        exact = self.terrain.exact
        sizes = {contest: cycle(self._sizes(contest)) for contest in self.pool.contests}
        checked: set[bytes] = set()
        checking = 0.0  # The work spent on exact moves, less that spent on walks.
        for contest in cycle(self.pool.contests):
            size = next(sizes[contest])
            began = scout.total_work
            best = point = scout.leader(scout.target(contest), size)
            for leg in range(1 if exact else LEGS):
                target = scout.target(contest)
                point = yield from wander(survey, point, target, size, shaken=leg == 0)
                if best.mask.tobytes() in checked or target.value(point) < target.value(best):
                    best = point
            checking -= scout.total_work - began
            if size is None and not exact and checking < 0 and best.mask.tobytes() not in checked:
                began = scout.total_work
                end = yield from step_from(survey, best, contest, None)
                checked |= {best.mask.tobytes(), end.mask.tobytes()}
                checking += scout.total_work - began
            self.tours += 1
            yield scout.step()

    def _has_settled(self) -> bool:
        """Tell whether it has gone without a gain for longer than it took to make the last one."""
        sizes = sum(len(self._sizes(contest)) for contest in self.pool.contests)
        idle_tours = self.tours - 2 * self.gained_tours
        if idle_tours >= max(2 * int((self.terrain.state == FREE).sum()), 6 * sizes):
            return True
        idle_work = self.scout.total_work - 2 * self.gained_work
        return idle_work > PATIENCE and self.tours - self.gained_tours > sizes

    def steps(self, climb: bool = True) -> Iterator[Step]:
        """Search without end. Each step says how far the search has come."""
        while not all(len(places.cells) for places in self.pool.leaders.places):
            yield Step(SLICE, None, Stage.SETTLED)  # Only the tree can find an allowed subset.
        if climb:
            yield from self._climb()
        yield Step(0, None, Stage.FORWARD)
        for step in self._march(self.terrain.state == FIXED, -1):
            yield step._replace(stage=Stage.FORWARD)

        # Going backward from a large model is slow and seldom wins, so it takes turns with tours.
        backward: Iterator[Step] | None = self._backward()
        roaming = self._roam()
        backward_work = roaming_work = 0.0
        places = self.pool.leaders.digest()
        while True:
            if backward is not None and backward_work <= roaming_work:
                if (last := next(backward, None)) is None:
                    backward = None
                step = last or self.scout.step()
                backward_work += step.work
            else:
                step = next(roaming)
                roaming_work += step.work
            if backward is not None and backward_work < PATIENCE:
                yield step._replace(stage=Stage.BACKWARD)
            else:
                yield step._replace(stage=Stage.SETTLED if self._has_settled() else Stage.ROAMING)
            if step.found is not None and (latest := self.pool.leaders.digest()) != places:
                places = latest
                self.gained_tours = self.tours
                self.gained_work = self.scout.total_work
