"""Local search: good subsets at once, with no proof.

The quadratic says which moves are worth a fit. It can be far out where a term separates some rows,
so these steps find gains that a walk on it never sees.
"""

from collections.abc import Generator, Iterator
from itertools import cycle

import numpy as np

from subsetreg.search.engine import Stage, Step
from subsetreg.search.pool import Contest, Leaders, Pool
from subsetreg.search.problem import DROPPED, FIXED, FREE, Found, join
from subsetreg.search.tabu import (
    Point,
    Shortlist,
    Tableau,
    Terrain,
    Tolls,
    columns_of,
    new_tableau,
    value_of,
    walk,
    working_set,
)

SLICE = 5e6  # The most work between two looks at the clock.
OVERHEAD = 1e5  # The work of the Python around one call of a kernel.

MISTRUST = 4.0  # A move is fitted if it would win were the quadratic out by this factor.
TIE = 1e-9  # Values closer than this are equal.

CHECKED = 4  # Subsets fitted after a walk on a stand-in, besides those that promise a place.
# Rows that are fitted almost perfectly have no curvature, so the quadratic thinks that their terms
# can go for nothing. Each walk draws a least weight for them, as a share of the mean.
STIFFNESS = [1e-3, 1e-2, 1e-1]

LEGS = 3  # Walks in a tour, each on the quadratic of the subset where the last one ended.
PATIENCE = 1e9  # Work without a gain after which even a large search has settled.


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


def _best_move(survey: Survey, point: Point, target: Target, lo: int, hi: int) -> Steps:
    """Give the best subset that one term's move reaches: first by the limits, then by value."""
    scout = survey.scout
    exact = scout.terrain.exact
    tableau = survey.centre(point, target, stiffness=0.0, afresh=False)
    tableau.lo = lo
    tableau.hi = hi
    yield from survey.walk(1, np.empty(0, np.int64), 0.0)
    legal = np.flatnonzero((tableau.moved == 1) & (tableau.values < np.inf))
    if not len(legal):
        return point
    legal = legal[tableau.breaches[legal] == tableau.breaches[legal].min()]
    losses = tableau.losses[legal].clip(target.tolls.floor)
    values = tableau.values[legal]
    slope = target.slope(point)
    change = losses - tableau.swept[-1, len(tableau.swept) - 1]
    doubt = np.abs(change) * np.where(change < 0, MISTRUST - 1, 1 - 1 / MISTRUST)
    hopes = values if exact else values - doubt * slope + 1e-3 * target.price(point)

    best = point
    lowest = np.inf
    for at in np.argsort(values, kind="stable")[: 1 if exact else None]:
        if hopes[at] >= lowest:
            continue
        chosen = tableau.chosen ^ (np.arange(len(tableau.chosen)) == legal[at])
        if exact and losses[at] > target.highest_limit(int(chosen.sum())):
            tried = Point(survey.widened(chosen), losses[at], tableau.ranks[legal[at]], None, None)
        else:
            tried = survey.fit(chosen, losses[at] + (lowest - values[at]) / slope)
        if (value := target.value(tried)) < lowest:
            best, lowest = tried, value
        if scout.is_due:
            yield scout.step()
    yield scout.step()
    return best


def step_from(survey: Survey, point: Point, contest: Contest, size: int | None) -> Steps:
    """Make the best move for as long as that helps or, if a size is given, until it is reached."""
    scout = survey.scout
    terrain = scout.terrain
    for _ in range(4 * len(point.mask)):
        target = scout.target(contest)
        lo, hi = (target.tolls.least, target.tolls.largest) if size is None else (size, size)
        within = lo <= point.mask.sum() <= hi and point.rank + terrain.base <= terrain.most
        allowed = within and terrain.rules.allow(point.mask)
        if point.loss == np.inf or (allowed and size is not None):
            break
        following = yield from _best_move(survey, point, target, lo, hi)
        simpler = following.mask.sum() < point.mask.sum()
        gain = target.value(point) - target.value(following)
        if following is point or (allowed and gain < (-TIE if simpler else TIE)):
            break
        point = following
    return point


def _shake(tableau: Tableau, rng: np.random.Generator) -> None:
    """Drop a random part of the chosen terms, with those that need them, and bar it a while."""
    share = rng.choice([0.1, 0.25, 0.5, 1.0])
    gone = tableau.chosen & tableau.movable & (rng.random(len(tableau.chosen)) < share)
    needs = tableau.rules.needs
    gone[needs[gone[needs[:, 1]], 0]] = True
    tableau.chosen[gone] = False
    tableau.free_at[gone] = rng.integers(0, 2 * gone.sum() + 3, gone.sum())


def wander(survey: Survey, point: Point, target: Target, size: int | None, shaken: bool) -> Steps:
    """Walk from a subset, about one size or any. Give the best new subset that was fitted."""
    scout = survey.scout
    rng = scout.rng
    exact = scout.terrain.exact
    if point.loss == np.inf:
        return point
    tableau = survey.centre(point, target, rng.choice(STIFFNESS), afresh=True)
    tableau.lo = target.tolls.least if size is None else size
    tableau.hi = target.tolls.largest if size is None else size
    if shaken:
        _shake(tableau, rng)
    count = int(tableau.movable.sum())
    moves = 20 + count * (10 if exact and shaken and size is None else 2)
    longest_tenure = rng.integers(2, max(4, min(count // 3, 20)))
    shortlist = yield from survey.walk(
        room=2 * CHECKED + min(2 * (target.nbest - 1), 200),
        tenures=rng.integers(1, longest_tenure + 1, moves),
        fine=target.price(point) * rng.uniform(0.2, 1.5),
        beside=int(rng.integers(2)) if shaken else 1,
    )

    best = point
    lowest = np.inf
    for place, at in enumerate(np.argsort(shortlist.values, kind="stable")):
        chosen = shortlist.masks[at]
        limit = target.highest_limit(int(chosen.sum()))
        wanted = shortlist.losses[at] <= limit or (place < CHECKED and not exact)
        if wanted and shortlist.values[at] < np.inf:
            tried = survey.fit(chosen, limit)
            if (value := target.value(tried)) < lowest:
                best, lowest = tried, value
        if scout.is_due:
            yield scout.step()
    yield scout.step()
    return best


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
