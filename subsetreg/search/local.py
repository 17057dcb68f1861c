"""Local search: good subsets at once, with no proof.

Tabu search on a quadratic approximation says which subsets are worth a fit. The quadratic can be far
out where a term separates some rows, so stepwise moves with exact fits take turns with it.
"""

from collections.abc import Generator, Iterator
from itertools import cycle

import numpy as np

from subsetreg.search.engine import Stage, Step
from subsetreg.search.pool import Incumbents, Pool, Ranking
from subsetreg.search.problem import DROPPED, FIXED, FREE, Solutions, join
from subsetreg.search.tabu import (
    Neighbourhood,
    Penalties,
    Point,
    Shortlist,
    Tableau,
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

WALKS = 3  # Tabu walks in a restart, each on the quadratic of the subset where the last one ended.
PATIENCE = 1e9  # Work without a gain after which even a large search has stalled.


class LocalObjective:
    """The penalties that make every group's best subset worth 0, whatever the criterion."""

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        ranking: Ranking,
        incumbents: Incumbents,
        min_loss: float,
    ) -> None:
        self.incumbents = incumbents
        self.nbest = ranking.nbest
        self.solutions: Solutions = incumbents.solutions[incumbents.rankings.index(ranking)]
        groups = ranking.group.reshape(-1, neighbourhood.classes_per_size).max(axis=1)
        self.sizes = np.flatnonzero(groups >= 0)
        self.by_size = len(np.unique(groups[self.sizes])) > 1

        # A group that has no subset yet borrows the best score of those on either side.
        held, first = np.unique(ranking.group[self.solutions.size_classes], return_index=True)
        scores = ranking.objective.score(
            self.solutions.size_classes[first], self.solutions.losses[first]
        )
        best = np.interp(groups, held, scores)
        size_classes = np.arange(len(ranking.group))
        ties = ranking.objective.loss(
            size_classes, best[size_classes // neighbourhood.classes_per_size]
        )
        ties = np.nan_to_num(ties, neginf=min_loss, posinf=1.0)
        table = -(np.log(ties.clip(1e-300)) if neighbourhood.logarithmic else ties)
        self.penalties = Penalties(
            table=table.reshape(-1, neighbourhood.classes_per_size),
            logarithmic=neighbourhood.logarithmic,
            least=self.sizes[0],
            largest=self.sizes[-1],
            most=neighbourhood.most,
            each=neighbourhood.each,
            base=neighbourhood.base,
            min_loss=min_loss,
        )
        self.cutoff = incumbents.cutoff.reshape(-1, neighbourhood.classes_per_size)

    def value(self, point: Point) -> float:
        return float(value_of(self.penalties, point.loss, int(point.mask.sum()), point.rank))

    def price(self, point: Point) -> float:
        """Return the usual difference that one term makes to the value, near a subset."""
        penalties = self.penalties
        size = int(point.mask.sum())
        near = penalties.table[
            max(size - 2, penalties.least) : min(size + 2, penalties.largest) + 1, 0
        ]
        steps = np.abs(np.diff(near))
        return float(np.median(steps)) if steps.any() else 0.003 * self.slope(point) * point.loss

    def slope(self, point: Point) -> float:
        """Return the change in value for a unit of loss, near a subset."""
        return 1 / point.loss if self.penalties.logarithmic else 1.0

    def highest_cutoff(self, size: int) -> float:
        """Return a loss above which no subset of this size gets a place."""
        return float(self.cutoff[size].max()) if size < len(self.cutoff) else -np.inf


HeuristicSteps = Generator[Step, None, Point]  # Work that ends at a subset.


class SubsetEvaluator:
    """Fits subsets for a pool. Its random numbers are its own, so it always takes the same path."""

    def __init__(self, neighbourhood: Neighbourhood, pool: Pool) -> None:
        self.neighbourhood = neighbourhood
        self.pool = pool
        self.rng = np.random.default_rng(0)
        self.keys = self.rng.integers(1, 2**62, len(neighbourhood.state))
        self.fitted = np.full(1 << 14, -1)  # as in Shortlist
        self.work = 0.0  # apart from the neighbourhood's
        self._counted = 0.0
        self._found: list[Solutions] = []
        self._objectives: dict[Ranking, LocalObjective] = {}
        self._starts: dict[bytes, Point] = {}

    @property
    def total_work(self) -> float:
        return self.work + self.neighbourhood.work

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

    def objective(self, ranking: Ranking) -> LocalObjective:
        """Return a ranking's objective under the pool's present incumbents."""
        objective = self._objectives.get(ranking)
        if objective is None or objective.incumbents is not self.pool.incumbents:
            objective = LocalObjective(
                self.neighbourhood, ranking, self.pool.incumbents, self.pool.engine.min_loss
            )
            self._objectives[ranking] = objective
            self.work += 2 * OVERHEAD + 20 * len(ranking.group)
        return objective

    def fit(
        self, mask: np.ndarray, start: np.ndarray | None = None, cutoff: float = np.inf
    ) -> Point:
        """Fit a subset as the neighbourhood does, and keep it for the pool if it may get a place."""
        point = self.neighbourhood.fit(mask, start, cutoff)
        key = np.bitwise_xor.reduce(self.keys[mask])
        self.fitted[key % len(self.fitted)] = key
        found = point.found
        if (
            found is not None
            and self.pool.wants(found)
            and self.neighbourhood.constraints.allow(mask)
        ):
            self._found.append(found)
        self.work += OVERHEAD
        return point

    def incumbent(self, objective: LocalObjective, size: int | None) -> Point:
        """Return a subset that holds a place, at or near a size. The best is the likeliest."""
        masks = objective.solutions.masks
        if size is not None:
            distances = np.abs(masks.sum(axis=1) - size)
            masks = masks[distances == distances.min()]
        mask = masks[int(len(masks) * self.rng.random() ** 3)]
        if mask.tobytes() not in self._starts:
            if len(self._starts) > 500:
                self._starts.clear()
            self._starts[mask.tobytes()] = self.fit(mask)
        return self._starts[mask.tobytes()]


class ActiveTableau:
    """A tableau of the terms that matter near one subset."""

    tableau: Tableau

    def __init__(self, evaluator: SubsetEvaluator) -> None:
        self.evaluator = evaluator
        self.terms = np.zeros(0, bool)  # those that the tableau holds

    def centre(
        self, point: Point, objective: LocalObjective, stiffness: float, afresh: bool
    ) -> Tableau:
        """Choose a subset in the tableau. An exact one keeps its sweeps, unless `afresh`."""
        evaluator = self.evaluator
        neighbourhood = evaluator.neighbourhood
        terms = working_set(neighbourhood, point)
        same = np.array_equal(terms, self.terms)
        if not same:
            self.terms = terms
            self.tableau = new_tableau(neighbourhood, terms, evaluator.keys, objective.penalties)
        tableau = self.tableau
        stale = not (same and neighbourhood.exact)
        if stale:
            rows, shift = neighbourhood.weighted(
                point, columns_of(neighbourhood.begin, terms), stiffness
            )
            tableau.gram[:, : len(rows)] = rows @ rows.T
            tableau.gram[-1, len(rows) - 1] += shift
            evaluator.work += OVERHEAD + rows.size * len(rows) / 30
        if afresh or stale:
            tableau.swept[:] = tableau.gram
            tableau.inside[:] = False
        tableau.penalties = objective.penalties
        tableau.chosen[:] = point.mask[terms]
        tableau.free_at[:] = 0
        return tableau

    def walk(
        self, room: int, tenures: np.ndarray, breach_cost: float, beside: int = 0
    ) -> Generator[Step, None, Shortlist]:
        """Walk as the kernel does, and return a shortlist with so much room.

        It takes the sizes that the tableau steers for, and those up to `beside` from them.
        """
        tableau = self.tableau
        shortlist = Shortlist(
            masks=np.zeros((room, len(tableau.chosen)), bool),
            values=np.full(room, np.inf),
            losses=np.zeros(room),
            keys=np.zeros(room, np.int64),
            fitted=self.evaluator.fitted,
            least=max(tableau.lo - beside, tableau.penalties.least),
            largest=min(tableau.hi + beside, tableau.penalties.largest),
        )
        while True:
            tableau.work = 0
            done = walk(tableau, shortlist, tenures, breach_cost, 4 * SLICE)
            self.evaluator.work += tableau.work + 3 * OVERHEAD
            if done:
                return shortlist
            yield self.evaluator.step()

    def widened(self, chosen: np.ndarray) -> np.ndarray:
        """Turn a mask of the tableau's terms into one of all terms."""
        mask = np.zeros(len(self.terms), bool)
        mask[self.terms] = chosen
        return mask

    def fit(self, chosen: np.ndarray, cutoff: float) -> Point:
        """Fit some of the tableau's terms, starting from the coefficients that it predicts."""
        neighbourhood = self.evaluator.neighbourhood
        tableau = self.tableau
        start = None
        if not neighbourhood.exact:
            own = columns_of(tableau.begin, chosen)
            gram = tableau.gram[own][:, own]
            gram += np.diag(1e-9 * gram.diagonal() + 1e-300)
            start = np.zeros(neighbourhood.begin[-1])
            columns = columns_of(neighbourhood.begin, self.terms)[own]
            start[columns] = np.linalg.solve(gram, tableau.gram[own, len(tableau.gram) - 1])
            self.evaluator.work += OVERHEAD + len(own) ** 3 / 30
        return self.evaluator.fit(self.widened(chosen), start, cutoff)


def _best_move(
    active: ActiveTableau, point: Point, objective: LocalObjective, lo: int, hi: int
) -> HeuristicSteps:
    """Return the best subset that one term's move reaches: first by the cutoffs, then by value."""
    evaluator = active.evaluator
    exact = evaluator.neighbourhood.exact
    tableau = active.centre(point, objective, stiffness=0.0, afresh=False)
    tableau.lo = lo
    tableau.hi = hi
    yield from active.walk(1, np.empty(0, np.int64), 0.0)
    legal = np.flatnonzero((tableau.moved == 1) & (tableau.values < np.inf))
    if not len(legal):
        return point
    legal = legal[tableau.breaches[legal] == tableau.breaches[legal].min()]
    losses = tableau.losses[legal].clip(objective.penalties.min_loss)
    values = tableau.values[legal]
    slope = objective.slope(point)
    change = losses - tableau.swept[-1, len(tableau.swept) - 1]
    doubt = np.abs(change) * np.where(change < 0, MISTRUST - 1, 1 - 1 / MISTRUST)
    hopes = values if exact else values - doubt * slope + 1e-3 * objective.price(point)

    best = point
    lowest = np.inf
    for at in np.argsort(values, kind="stable")[: 1 if exact else None]:
        if hopes[at] >= lowest:
            continue
        chosen = tableau.chosen ^ (np.arange(len(tableau.chosen)) == legal[at])
        if exact and losses[at] > objective.highest_cutoff(int(chosen.sum())):
            tried = Point(active.widened(chosen), losses[at], tableau.ranks[legal[at]], None, None)
        else:
            tried = active.fit(chosen, losses[at] + (lowest - values[at]) / slope)
        if (value := objective.value(tried)) < lowest:
            best, lowest = tried, value
        if evaluator.is_due:
            yield evaluator.step()
    yield evaluator.step()
    return best


def step_from(
    active: ActiveTableau, point: Point, ranking: Ranking, size: int | None
) -> HeuristicSteps:
    """Make the best move for as long as that helps or, if a size is given, until it is reached."""
    evaluator = active.evaluator
    neighbourhood = evaluator.neighbourhood
    for _ in range(4 * len(point.mask)):
        objective = evaluator.objective(ranking)
        lo, hi = (
            (objective.penalties.least, objective.penalties.largest)
            if size is None
            else (size, size)
        )
        within = (
            lo <= point.mask.sum() <= hi and point.rank + neighbourhood.base <= neighbourhood.most
        )
        allowed = within and neighbourhood.constraints.allow(point.mask)
        if point.loss == np.inf or (allowed and size is not None):
            break
        following = yield from _best_move(active, point, objective, lo, hi)
        simpler = following.mask.sum() < point.mask.sum()
        gain = objective.value(point) - objective.value(following)
        if following is point or (allowed and gain < (-TIE if simpler else TIE)):
            break
        point = following
    return point


def _perturb(tableau: Tableau, rng: np.random.Generator) -> None:
    """Drop a random part of the chosen terms, with those that need them, and bar it a while."""
    share = rng.choice([0.1, 0.25, 0.5, 1.0])
    gone = tableau.chosen & tableau.movable & (rng.random(len(tableau.chosen)) < share)
    requires = tableau.constraints.requires
    gone[requires[gone[requires[:, 1]], 0]] = True
    tableau.chosen[gone] = False
    tableau.free_at[gone] = rng.integers(0, 2 * gone.sum() + 3, gone.sum())


def tabu_walk(
    active: ActiveTableau,
    point: Point,
    objective: LocalObjective,
    size: int | None,
    perturbed: bool,
) -> HeuristicSteps:
    """Walk from a subset, about one size or any. Return the best new subset that was fitted."""
    evaluator = active.evaluator
    rng = evaluator.rng
    exact = evaluator.neighbourhood.exact
    if point.loss == np.inf:
        return point
    tableau = active.centre(point, objective, rng.choice(STIFFNESS), afresh=True)
    tableau.lo = objective.penalties.least if size is None else size
    tableau.hi = objective.penalties.largest if size is None else size
    if perturbed:
        _perturb(tableau, rng)
    count = int(tableau.movable.sum())
    moves = 20 + count * (10 if exact and perturbed and size is None else 2)
    longest_tenure = rng.integers(2, max(4, min(count // 3, 20)))
    shortlist = yield from active.walk(
        room=2 * CHECKED + min(2 * (objective.nbest - 1), 200),
        tenures=rng.integers(1, longest_tenure + 1, moves),
        breach_cost=objective.price(point) * rng.uniform(0.2, 1.5),
        beside=int(rng.integers(2)) if perturbed else 1,
    )

    best = point
    lowest = np.inf
    for place, at in enumerate(np.argsort(shortlist.values, kind="stable")):
        chosen = shortlist.masks[at]
        cutoff = objective.highest_cutoff(int(chosen.sum()))
        wanted = shortlist.losses[at] <= cutoff or (place < CHECKED and not exact)
        if wanted and shortlist.values[at] < np.inf:
            tried = active.fit(chosen, cutoff)
            if (value := objective.value(tried)) < lowest:
                best, lowest = tried, value
        if evaluator.is_due:
            yield evaluator.step()
    yield evaluator.step()
    return best


class LocalSearch:
    """A search of a neighbourhood for all the rankings of a pool."""

    def __init__(self, neighbourhood: Neighbourhood, pool: Pool) -> None:
        self.neighbourhood = neighbourhood
        self.pool = pool
        self.evaluator = SubsetEvaluator(neighbourhood, pool)
        self.restarts = 0
        self.gained_restarts = 0  # the counts of restarts and work at the latest gain
        self.gained_work = 0.0

    def _sizes(self, ranking: Ranking) -> list[int] | list[None]:
        """List the sizes that compete apart, or only None if all compete together."""
        objective = self.evaluator.objective(ranking)
        return objective.sizes.tolist() if objective.by_size else [None]

    def _climb(self) -> Iterator[Step]:
        """Walk from the best subsets, until that gains nothing."""
        evaluator = self.evaluator
        active = ActiveTableau(evaluator)
        for ranking in self.pool.rankings:
            for size in self._sizes(ranking)[::2]:  # A walk also meets the sizes on either side.
                for _ in range(10 if size is None else 1):
                    objective = evaluator.objective(ranking)
                    incumbent = evaluator.incumbent(objective, size)
                    point = yield from tabu_walk(
                        active, incumbent, objective, size, perturbed=False
                    )
                    if not objective.value(point) < -TIE:
                        break

    def _stepwise(self, start: np.ndarray, end: int) -> Iterator[Step]:
        """Go stepwise from a subset. Where sizes compete apart, go on to the `end` of their list."""
        evaluator = self.evaluator
        for ranking in self.pool.rankings:
            active = ActiveTableau(evaluator)
            size = self._sizes(ranking)[end]
            point = yield from step_from(active, evaluator.fit(start), ranking, size)
            yield from tabu_walk(active, point, evaluator.objective(ranking), size, perturbed=False)

    def _backward(self) -> Iterator[Step]:
        neighbourhood = self.neighbourhood
        whole = neighbourhood.state != DROPPED
        if len(columns_of(neighbourhood.begin, whole)) + neighbourhood.base < neighbourhood.rows:
            yield from self._stepwise(whole, 0)

    def _diversify(self) -> Iterator[Step]:
        """Make restarts from a perturbed incumbent of each ranking and size in turn."""
        evaluator = self.evaluator
        active = ActiveTableau(evaluator)
        exact = self.neighbourhood.exact
        sizes = {ranking: cycle(self._sizes(ranking)) for ranking in self.pool.rankings}
        checked: set[bytes] = set()
        checking = 0.0  # The work spent on exact moves, less that spent on walks.
        for ranking in cycle(self.pool.rankings):
            size = next(sizes[ranking])
            began = evaluator.total_work
            best = point = evaluator.incumbent(evaluator.objective(ranking), size)
            for number in range(1 if exact else WALKS):
                objective = evaluator.objective(ranking)
                point = yield from tabu_walk(active, point, objective, size, perturbed=number == 0)
                if best.mask.tobytes() in checked or objective.value(point) < objective.value(best):
                    best = point
            checking -= evaluator.total_work - began
            if size is None and not exact and checking < 0 and best.mask.tobytes() not in checked:
                began = evaluator.total_work
                end = yield from step_from(active, best, ranking, None)
                checked |= {best.mask.tobytes(), end.mask.tobytes()}
                checking += evaluator.total_work - began
            self.restarts += 1
            yield evaluator.step()

    def _has_stalled(self) -> bool:
        """Return whether it has gone without a gain for longer than it took to make the last one."""
        sizes = sum(len(self._sizes(ranking)) for ranking in self.pool.rankings)
        idle_restarts = self.restarts - 2 * self.gained_restarts
        if idle_restarts >= max(2 * int((self.neighbourhood.state == FREE).sum()), 6 * sizes):
            return True
        idle_work = self.evaluator.total_work - 2 * self.gained_work
        return idle_work > PATIENCE and self.restarts - self.gained_restarts > sizes

    def steps(self, climb: bool = True) -> Iterator[Step]:
        """Search without end. Each step says how far the search has come."""
        while not all(len(places.size_classes) for places in self.pool.incumbents.solutions):
            yield Step(SLICE, None, Stage.STALLED)  # Only the tree can find an allowed subset.
        if climb:
            yield from self._climb()
        yield Step(0, None, Stage.FORWARD)
        for step in self._stepwise(self.neighbourhood.state == FIXED, -1):
            yield step._replace(stage=Stage.FORWARD)

        # Going backward from a large model is slow and seldom wins, so it takes turns with restarts.
        backward: Iterator[Step] | None = self._backward()
        diversifying = self._diversify()
        backward_work = diversifying_work = 0.0
        places = self.pool.incumbents.digest()
        while True:
            if backward is not None and backward_work <= diversifying_work:
                if (last := next(backward, None)) is None:
                    backward = None
                step = last or self.evaluator.step()
                backward_work += step.work
            else:
                step = next(diversifying)
                diversifying_work += step.work
            if backward is not None and backward_work < PATIENCE:
                yield step._replace(stage=Stage.BACKWARD)
            else:
                yield step._replace(
                    stage=Stage.STALLED if self._has_stalled() else Stage.DIVERSIFYING
                )
            if step.found is not None and (latest := self.pool.incumbents.digest()) != places:
                places = latest
                self.gained_restarts = self.restarts
                self.gained_work = self.evaluator.total_work
