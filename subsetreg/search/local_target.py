"""A contest as a local search sees it: one value for each subset, below 0 if it would lead."""

import numpy as np

from subsetreg.search.local_terrain import Point, Terrain
from subsetreg.search.pool import Contest, Leaders
from subsetreg.search.problem import Found
from subsetreg.search.tabu import Tolls, value_of


class Target:
    """The tolls that make every group's best subset worth 0, whatever the criterion."""

    def __init__(self, terrain: Terrain, contest: Contest, leaders: Leaders, floor: float) -> None:
        self.leaders = leaders
        self.nbest = contest.nbest
        self.places: Found = leaders.places[leaders.contests.index(contest)]
        groups = contest.group.reshape(-1, terrain.extras).max(axis=1)
        self.sizes = np.flatnonzero(groups >= 0)
        self.by_size = len(np.unique(groups[self.sizes])) > 1

        # A group that has no subset yet borrows the best score of those on either side.
        held, first = np.unique(contest.group[self.places.cells], return_index=True)
        scores = contest.scale.score(self.places.cells[first], self.places.losses[first])
        best = np.interp(groups, held, scores)
        cells = np.arange(len(contest.group))
        ties = contest.scale.loss(cells, best[cells // terrain.extras])
        ties = np.nan_to_num(ties, neginf=floor, posinf=1.0)
        table = -(np.log(ties.clip(1e-300)) if terrain.logarithmic else ties)
        self.tolls = Tolls(
            table=table.reshape(-1, terrain.extras),
            logarithmic=terrain.logarithmic,
            least=self.sizes[0],
            largest=self.sizes[-1],
            most=terrain.most,
            base=terrain.base,
            floor=floor,
        )
        self.limit = leaders.limit.reshape(-1, terrain.extras)

    def value(self, point: Point) -> float:
        return float(value_of(self.tolls, point.loss, int(point.mask.sum()), point.rank))

    def price(self, point: Point) -> float:
        """Give the usual difference that one term makes to the value, near a subset."""
        tolls = self.tolls
        size = int(point.mask.sum())
        near = tolls.table[max(size - 2, tolls.least) : min(size + 2, tolls.largest) + 1, 0]
        steps = np.abs(np.diff(near))
        return float(np.median(steps)) if steps.any() else 0.003 * self.slope(point) * point.loss

    def slope(self, point: Point) -> float:
        """Give the change in value for a unit of loss, near a subset."""
        return 1 / point.loss if self.tolls.logarithmic else 1.0

    def highest_limit(self, size: int) -> float:
        """Give a loss above which no subset of this size gets a place."""
        return float(self.limit[size].max()) if size < len(self.limit) else -np.inf
