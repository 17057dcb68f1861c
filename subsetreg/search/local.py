"""What the parts of a local search share: exact fits, the count of work, and the tableau in hand."""

from collections.abc import Generator

import numpy as np

from subsetreg.search.engine import Step
from subsetreg.search.local_target import Target
from subsetreg.search.local_terrain import Point, Terrain, columns_of, new_tableau, working_set
from subsetreg.search.pool import Contest, Pool
from subsetreg.search.problem import Found, join
from subsetreg.search.tabu import Shortlist, Tableau, walk

SLICE = 5e6  # The most work between two looks at the clock.
OVERHEAD = 1e5  # The work of the Python around one call of a kernel.

Steps = Generator[Step, None, Point]  # Work that ends at a subset.


class Scout:
    """Fits subsets for a pool. Its random numbers are its own, so it always takes the same path."""

    def __init__(self, terrain: Terrain, pool: Pool) -> None:
        self.terrain = terrain
        self.pool = pool
        self.rng = np.random.default_rng(0)
        self.keys = self.rng.integers(1, 2**62, len(terrain.state))
        self.fitted = np.full(1 << 14, -1)  # as in Shortlist
        self.work = 0.0  # apart from the terrain's
        self._counted = 0.0
        self._found: list[Found] = []
        self._targets: dict[Contest, Target] = {}
        self._starts: dict[bytes, Point] = {}

    @property
    def total_work(self) -> float:
        return self.work + self.terrain.work

    @property
    def is_due(self) -> bool:
        """Whether it is time to hand over a step."""
        return self.total_work > self._counted + SLICE

    def step(self) -> Step:
        """Hand over what was found and done since the last step."""
        step = Step(self.total_work - self._counted, join(self._found) if self._found else None)
        self._counted = self.total_work
        self._found = []
        return step

    def target(self, contest: Contest) -> Target:
        """Give a contest's target under the pool's present leaders."""
        target = self._targets.get(contest)
        if target is None or target.leaders is not self.pool.leaders:
            target = Target(self.terrain, contest, self.pool.leaders, self.pool.engine.floor)
            self._targets[contest] = target
            self.work += 2 * OVERHEAD + 20 * len(contest.group)
        return target

    def fit(self, mask: np.ndarray, start: np.ndarray | None = None, beat: float = np.inf) -> Point:
        """Fit a subset as the terrain does, and keep it for the pool if it may get a place."""
        point = self.terrain.fit(mask, start, beat)
        key = np.bitwise_xor.reduce(self.keys[mask])
        self.fitted[key % len(self.fitted)] = key
        found = point.found
        if found is not None and self.pool.wants(found) and self.terrain.rules.allow(mask):
            self._found.append(found)
        self.work += OVERHEAD
        return point

    def leader(self, target: Target, size: int | None) -> Point:
        """Give a subset that holds a place, at or near a size. The best is the likeliest."""
        masks = target.places.masks
        if size is not None:
            distances = np.abs(masks.sum(axis=1) - size)
            masks = masks[distances == distances.min()]
        mask = masks[int(len(masks) * self.rng.random() ** 3)]
        if mask.tobytes() not in self._starts:
            if len(self._starts) > 500:
                self._starts.clear()
            self._starts[mask.tobytes()] = self.fit(mask)
        return self._starts[mask.tobytes()]


class Survey:
    """A tableau of the terms that matter near one subset."""

    tableau: Tableau

    def __init__(self, scout: Scout) -> None:
        self.scout = scout
        self.terms = np.zeros(0, bool)  # those that the tableau holds

    def centre(self, point: Point, target: Target, stiffness: float, afresh: bool) -> Tableau:
        """Choose a subset in the tableau. An exact one keeps its sweeps, unless `afresh`."""
        scout = self.scout
        terrain = scout.terrain
        terms = working_set(terrain, point)
        same = np.array_equal(terms, self.terms)
        if not same:
            self.terms = terms
            self.tableau = new_tableau(terrain, terms, scout.keys, target.tolls)
        tableau = self.tableau
        stale = not (same and terrain.exact)
        if stale:
            rows, shift = terrain.weighted(point, columns_of(terrain.begin, terms), stiffness)
            tableau.gram[:, : len(rows)] = rows @ rows.T
            tableau.gram[-1, len(rows) - 1] += shift
            scout.work += OVERHEAD + rows.size * len(rows) / 30
        if afresh or stale:
            tableau.swept[:] = tableau.gram
            tableau.inside[:] = False
        tableau.tolls = target.tolls
        tableau.chosen[:] = point.mask[terms]
        tableau.free_at[:] = 0
        return tableau

    def walk(
        self, room: int, tenures: np.ndarray, fine: float, beside: int = 0
    ) -> Generator[Step, None, Shortlist]:
        """Walk as the kernel does, and give a shortlist with so much room.

        It takes the sizes that the tableau steers for, and those up to `beside` from them.
        """
        tableau = self.tableau
        shortlist = Shortlist(
            masks=np.zeros((room, len(tableau.chosen)), bool),
            values=np.full(room, np.inf),
            losses=np.zeros(room),
            keys=np.zeros(room, np.int64),
            fitted=self.scout.fitted,
            least=max(tableau.lo - beside, tableau.tolls.least),
            largest=min(tableau.hi + beside, tableau.tolls.largest),
        )
        while True:
            tableau.work = 0
            done = walk(tableau, shortlist, tenures, fine, 4 * SLICE)
            self.scout.work += tableau.work + 3 * OVERHEAD
            if done:
                return shortlist
            yield self.scout.step()

    def widened(self, chosen: np.ndarray) -> np.ndarray:
        """Turn a mask of the tableau's terms into one of all terms."""
        mask = np.zeros(len(self.terms), bool)
        mask[self.terms] = chosen
        return mask

    def fit(self, chosen: np.ndarray, beat: float) -> Point:
        """Fit some of the tableau's terms, starting from the coefficients that it predicts."""
        terrain = self.scout.terrain
        tableau = self.tableau
        start = None
        if not terrain.exact:
            own = columns_of(tableau.begin, chosen)
            gram = tableau.gram[own][:, own]
            gram += np.diag(1e-9 * gram.diagonal() + 1e-300)
            start = np.zeros(terrain.begin[-1])
            columns = columns_of(terrain.begin, self.terms)[own]
            start[columns] = np.linalg.solve(gram, tableau.gram[own, len(tableau.gram) - 1])
            self.scout.work += OVERHEAD + len(own) ** 3 / 30
        return self.scout.fit(self.widened(chosen), start, beat)
