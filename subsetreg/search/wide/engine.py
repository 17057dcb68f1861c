"""Least squares among very many columns, from only those rows of the Gram matrix that it needs."""

from collections.abc import Iterator
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np

from subsetreg.arguments import require_memory
from subsetreg.linalg import rss_tolerance, unit_response
from subsetreg.models.base import FastPath, RawData
from subsetreg.parallel import Control, thread_count
from subsetreg.search.engine import Infeasible, RegressionProblem, Rescored, Stage, Step
from subsetreg.search.ols.columns import Copies, probe
from subsetreg.search.ols.engine import OlsEngine
from subsetreg.search.pool import Pool
from subsetreg.search.problem import DROPPED, FIXED, FREE, Solutions, Subproblem
from subsetreg.search.wide.branching import advance, plant
from subsetreg.search.wide.columns import fresh_losses, row_shares, standardised
from subsetreg.search.wide.gram import Gram, Request
from subsetreg.search.wide.local import SwapSearch
from subsetreg.search.wide.relaxation import Nodes, Pause, new_nodes

WHOLE_BYTES = 1 << 28  # A Gram matrix up to this may be held whole, for a proof.
PROOF_BYTES = 1 << 27  # The room for part of a larger one is this, or half of what the data take.
LOCAL_BYTES = 1 << 25  # A local search has this, or two thirds, as it reuses them in place.
NARROWED = 3  # Matrices of fewer columns that are kept.

SCORED = 16  # Hits at a time, after which the cutoff may have fallen.

FEWEST_COLUMNS = 100
TALL_FROM = 500  # Among fewer columns of a tall table, the drop tree proves sooner.
RIDGE_FROM = 300  # Likewise with a ridge.
STRONG_RIDGE = 0.1
# A local search restarts for so much work, which fades to nothing at so many columns.
EFFORT = 6e8
ONE_CLIMB_FROM = 500

FIRST_STEP = 1e9  # The work before a first look at the clock, unless there is a time limit.
LATER_STEP = 1e7
MOST_RUNNERS_UP = 2000


def _room(raw: RawData, most: int, is_local: bool) -> int:
    if is_local:
        return max(LOCAL_BYTES, raw.x.nbytes * 2 // 3)
    whole = 8 * len(raw.x) ** 2
    if whole <= WHOLE_BYTES:
        return whole
    return max(PROOF_BYTES, raw.x.nbytes // 2, 32 * most * len(raw.x))


def _unit_vector(raw: RawData, centre: bool, unit: float) -> np.ndarray:
    """Return the response weighted, centred if the columns are, and scaled to a loss of 1."""
    shares = row_shares(raw)
    y = np.where(shares > 0, raw.y - raw.y[shares.argmax()] * centre, 0.0)
    total = len(y) if raw.weights is None else raw.weights.sum()
    return (y - shares @ y * centre) * np.sqrt(shares * total) / np.sqrt(unit)


class WideSubsets:
    """Subsets of the columns. A size class is a size, forced columns and any intercept included."""

    most_ties = 1024

    def __init__(self, problem: RegressionProblem) -> None:
        model = problem.model
        raw = model.raw_data()
        self.skip = len(problem.candidate_of) - len(problem.state)
        self.state = np.append(np.full(self.skip, FIXED, np.int8), problem.state)
        self.intercept = np.arange(int(problem.intercept))
        self.ridge = raw.ridge
        largest = min(problem.nmax + self.skip, problem.most)
        self.sizes = np.arange(largest + 1)
        self.most = max(largest - len(self.intercept), 1)  # columns that a kernel may hold

        _, self.unit, self.min_loss = unit_response(model.null_factor, problem.intercept)
        y = _unit_vector(raw, problem.intercept, self.unit)
        threads = thread_count(problem.control.n_jobs)
        self.columns, cross, self.origins = standardised(raw, y, problem.intercept, threads)
        room = _room(raw, self.most, problem.is_local)
        self.plain = Gram(
            self.columns, cross, y, raw.ridge, self.most, room, is_shared=not problem.is_local
        )
        self.state[(self.state == FREE) & (self.columns.scales == 0)] = DROPPED
        self.fixed = self.state == FIXED
        is_too_large = self.fixed.sum() > max(largest, len(self.intercept))
        if is_too_large or not self.is_independent(self.fixed):
            raise Infeasible
        self.gram = self.gram_given(self.fixed)
        self.narrow_grams: list[Gram] = []
        # The free columns of a subset that leaves no residual.
        self.perfect: np.ndarray | None = None
        self.copies = Copies(problem.nbest)
        if not (problem.is_local or raw.ridge):
            self._set_copies_aside()
        if not problem.is_local:
            self.gram.bend(np.flatnonzero(self.state == FREE), problem.control)

    def _set_copies_aside(self) -> None:
        gram = self.gram
        roots = self.columns.roots
        vector = probe(len(roots)) * (roots > 0)
        vector -= (vector @ roots) * roots * len(self.intercept)
        vector -= (gram.basis @ vector) @ gram.basis
        products = np.empty((1, len(self.state)))
        self.columns.products(vector[None] / max(np.linalg.norm(vector), 1e-300), products)
        free = np.flatnonzero((self.state == FREE) & (gram.norm > 1e-6))
        keys = np.abs(products[0, free]) / np.sqrt(gram.norm[free] + gram.shift)

        def residual(column: int) -> np.ndarray:
            return gram.residuals(np.array([column]))[0] / np.hypot(1, self.origins[column])

        self.copies.find(free, keys, residual, near=1e-11)
        self.state[self.copies.repeats] = DROPPED

    def tie_tolerance(self, losses: Any) -> Any:
        return rss_tolerance(losses)

    def scoring_work(self, size: int) -> float:
        return 2000 + len(self.state) / 4 + (size + 2) ** 2 * len(self.plain.y) / 4

    def _losses(self, masks: np.ndarray) -> np.ndarray:
        held = masks.copy()
        held[:, self.intercept] = False
        losses = fresh_losses(self.columns, self.origins, self.plain.y, self.ridge, held)
        return np.maximum(losses, self.min_loss)

    def is_independent(self, mask: np.ndarray) -> bool:
        return mask.sum() == len(self.intercept) or not np.isnan(self._losses(mask[None])[0])

    def score_subsets(self, masks: np.ndarray) -> Solutions:
        """Score subsets, leaving out those that lack full rank."""
        return self.copies.restored(masks, self._losses(masks))

    def gram_given(self, fixed: np.ndarray) -> Gram:
        """Return the matrix of all columns, with some projected out."""
        forced = np.flatnonzero(fixed)[len(self.intercept) :]
        return self.plain.given(forced) if len(forced) else self.plain

    def gram_for(self, state: np.ndarray) -> Gram:
        """Return the smallest matrix at hand that has all of a subproblem's columns."""
        needed = (state != DROPPED) & ~self.fixed
        count = needed.sum()
        fitting = [gram for gram in self.narrow_grams if needed[gram.variables].sum() == count]
        return min(fitting, key=lambda gram: len(gram.variables), default=self.gram)

    def narrowed(self, gram: Gram, kept: np.ndarray) -> tuple[Gram, float]:
        """Return the matrix of some of another's columns, if that pays, and the work done.

        Fewer columns have more curvature, which rules out more. Their rows are also quicker to make.
        """
        may_bend = len(kept) < len(gram.y)
        if len(kept) > (0.7 if may_bend else 0.5) * len(gram.variables):
            return gram, 0.0
        narrow = gram.among(kept)
        work = 2.0 * len(kept) * (narrow.rows.used + len(gram.y))
        work += narrow.bend(np.arange(len(kept)), Control())
        if len(gram.forced) == len(self.gram.forced):
            self.narrow_grams = [*self.narrow_grams[1 - NARROWED :], narrow]
        return narrow, work

    def split(self, part: Subproblem, cutoff: float) -> list[Subproblem]:
        """Where the best fit is perfect, split a part so that the subsets that tie come first.

        Once they are too many to list, nothing can beat them and the search of that size ends.
        """
        if self.perfect is None or cutoff > 1e3 * self.min_loss:
            return [part]
        columns = self.perfect[part.state[self.perfect] == FREE]
        if (part.state[self.perfect] == DROPPED).any():
            return [part]
        parts = [part._replace(state=part.state.copy()) for _ in range(len(columns) + 1)]
        for fixed, other in enumerate(parts):
            other.state[columns[:fixed]] = FIXED
            other.state[columns[fixed : fixed + 1]] = DROPPED
        return parts


class _Backlog(NamedTuple):
    """Subsets that wait to be scored: some common columns with each of some others."""

    common: np.ndarray
    others: np.ndarray
    losses: np.ndarray  # rising; each is at most the true one


class WideWorker:
    """Hands a subproblem to the kernel, and serves its pauses."""

    unresolved = ()
    gram: Gram
    size: int

    def __init__(self, engine: WideSubsets) -> None:
        self.engine = engine
        self.nodes: Nodes | None = None
        self.queue: list[Subproblem] = []  # to be planted
        self.backlog: _Backlog | None = None

    def load(self, subproblem: Subproblem, cutoff: np.ndarray) -> list[Subproblem]:
        self.queue = []
        self.backlog = None
        if self.nodes is not None:
            self.nodes.level = -1
        state = subproblem.state
        bounds = subproblem.lower_bounds
        sizes = np.flatnonzero((bounds <= cutoff) & (bounds < np.inf))
        sizes = sizes[(sizes >= (state == FIXED).sum()) & (sizes <= (state != DROPPED).sum())]
        parts = [self._part(state, size, bounds[size]) for size in sizes[::-1]]
        if len(parts) == 1:
            parts = self.engine.split(parts[0], cutoff[sizes[0]])
        if len(parts) != 1:
            return parts
        self.size = int(sizes[0])
        self.queue = parts
        return []

    def _part(self, state: np.ndarray, size: int, bound: float) -> Subproblem:
        return Subproblem(state, np.where(self.engine.sizes == size, bound, np.inf))

    def _between(self, fixed: np.ndarray, free: np.ndarray, bound: float) -> Subproblem:
        state = np.full(len(self.engine.state), DROPPED, np.int8)
        state[fixed] = FIXED
        state[free] = FREE
        return self._part(state, self.size, bound)

    def _fixed(self, count: int) -> np.ndarray:
        """List the variables that are forced, or among the kernel's first fixed columns."""
        assert self.nodes is not None
        own = self.gram.variables[self.nodes.fixed[:count]]
        return np.concatenate([self.engine.intercept, self.gram.forced, own])

    def _open(self, level: int, prefix: int) -> Subproblem:
        """Return the subsets of a level's free columns that have so many fixed ones."""
        nodes = self.nodes
        assert nodes is not None
        free = self.gram.variables[nodes.free[: nodes.count[level]]]
        return self._between(self._fixed(prefix), free, nodes.bound[prefix])

    def _open_levels(self) -> list[int]:
        if (nodes := self.nodes) is None:
            return []
        levels = range(nodes.top, nodes.level + 1)
        return [level for level in levels if nodes.count[level] >= nodes.size - level]

    @property
    def _is_walking(self) -> bool:
        return self.nodes is not None and self.nodes.level >= self.nodes.top

    @property
    def busy(self) -> bool:
        return self._is_walking or bool(self.queue) or self.backlog is not None

    def pending(self) -> Iterator[Subproblem]:
        yield from self.queue
        for level in self._open_levels():
            yield self._open(level, level)
        if self.backlog is not None:
            yield self._between(self.backlog.common, self.backlog.others, self.backlog.losses[0])

    def cede(self) -> None:
        if self.queue:
            self.queue.pop(0)
        elif self.nodes is not None and (levels := self._open_levels()):
            self.nodes.count[levels[0]] = 0
        else:
            self.backlog = None

    def hurry(self) -> None:
        """Do nothing: the branches that are left may be too small to be worth handing over."""

    def _plant(self, part: Subproblem, gram: Gram) -> tuple[bool, float]:
        """Start the kernel, unless the fixed columns are too close to singular. Also return the work."""
        if self.nodes is None:
            self.nodes = new_nodes(self.engine.gram, self.engine.most)
        nodes = self.nodes
        self.gram = gram
        state = part.state[gram.variables]
        state[np.isin(gram.variables, np.append(self.engine.intercept, gram.forced))] = DROPPED
        fixed = np.flatnonzero(state == FIXED)
        free = np.flatnonzero(state == FREE)
        nodes.rows, work = gram.fetch(Request(columns=fixed.copy(), count=len(fixed)))
        nodes.norm = gram.norm
        nodes.cross = gram.cross
        nodes.loss = gram.loss
        nodes.curvature = gram.curvature
        nodes.rounding = gram.rounding
        nodes.size = self.size - len(self.engine.intercept) - len(gram.forced)
        nodes.top = top = len(fixed)
        nodes.fixed[:top] = fixed
        nodes.count[top] = len(free)
        nodes.free[: len(free)] = free
        nodes.place[free] = np.arange(len(free))
        nodes.is_run = bool(free[-1] - free[0] == len(free) - 1)
        nodes.bound[top] = part.lower_bounds[self.size]
        nodes.working_count[top] = nodes.scans = 0
        nodes.pause = Pause.NONE
        nodes.only_screening = bool(gram.curvature) and not top and nodes.size > 2
        is_planted = plant(nodes)
        nodes.level = top if is_planted else -1
        return is_planted, work + 50_000 + 10 * len(state)

    def _start(self, part: Subproblem) -> tuple[float, Solutions | None]:
        engine = self.engine
        fixed = part.state == FIXED
        if fixed.sum() == self.size:
            return engine.scoring_work(self.size), engine.score_subsets(fixed[None])
        if not (part.state == FREE).any():
            return 0.0, None
        is_planted, work = self._plant(part, engine.gram_for(part.state))
        if not is_planted and engine.is_independent(fixed):
            work += self._plant(part, engine.gram_given(fixed))[1]
        return work, None

    def _narrow(self) -> float:
        """Start again among the columns that the root's screening has left, if they are far fewer."""
        nodes = self.nodes
        assert nodes is not None
        nodes.only_screening = False
        if not self._open_levels() or nodes.bound[0] > nodes.cutoff:
            return 0.0
        gram, work = self.engine.narrowed(self.gram, np.sort(nodes.free[: nodes.count[0]]))
        if gram is self.gram:
            return work
        count = nodes.working_count[0]
        working = self.gram.variables[nodes.working[0, :count]]
        work += self._plant(self._open(0, 0), gram)[1]
        is_kept = np.isin(working, gram.variables)
        nodes.working_count[0] = is_kept.sum()
        nodes.working[0, : is_kept.sum()] = np.searchsorted(gram.variables, working[is_kept])
        nodes.beta[0, : is_kept.sum()] = nodes.beta[0, :count][is_kept]
        return work

    def _walk(self, cutoff: float, budget: float) -> float:
        nodes = self.nodes
        assert nodes is not None
        nodes.cutoff = cutoff + self.engine.tie_tolerance(min(cutoff, 1.0))
        work: float = advance(nodes, int(budget))
        if nodes.pause == Pause.ROWS:
            nodes.rows, fetching = self.gram.fetch(nodes.wanted)
            return work + fetching
        if nodes.pause == Pause.HITS:
            losses = nodes.hit_losses[: nodes.hit_count]
            order = losses.argsort(kind="stable")
            others = self.gram.variables[nodes.hits[order]]
            self.backlog = _Backlog(self._fixed(nodes.prefix), others, losses[order])
        elif nodes.pause == Pause.DOUBT:
            part = self._open(nodes.level, nodes.prefix)
            if self.engine.is_independent(part.state == FIXED):
                self.queue.append(part)
            work += 100_000
        elif nodes.only_screening:
            work += self._narrow()
        nodes.pause = Pause.NONE
        return work

    def _score(self, backlog: _Backlog, cutoff: float) -> tuple[float, Solutions | None]:
        live = int(
            np.searchsorted(
                backlog.losses, cutoff + self.engine.tie_tolerance(min(cutoff, 1.0)), "right"
            )
        )
        count = min(live, SCORED)
        rest = backlog._replace(
            others=backlog.others[count:live], losses=backlog.losses[count:live]
        )
        self.backlog = rest if count < live else None
        masks = np.zeros((count, len(self.engine.state)), bool)
        masks[:, backlog.common] = True
        masks[np.arange(count), backlog.others[:count]] = True
        work = 50_000 + count * self.engine.scoring_work(self.size)
        return work, self.engine.score_subsets(masks) if count else None

    def advance(self, cutoff: np.ndarray, budget: int) -> tuple[int, Solutions | None]:
        own = float(cutoff[self.size])
        if own == -np.inf:
            self.load(self._part(self.engine.state, self.size, np.inf), cutoff)
        work = 0.0
        found = None
        while self.busy and work < budget and found is None:
            if self.backlog is not None:
                done, found = self._score(self.backlog, own)
            elif self._is_walking:
                done = self._walk(own, budget - work)
            else:
                done, found = self._start(self.queue.pop())
            work += done
        return int(work), found


def rows_of(problem: RegressionProblem) -> RawData | None:
    """Return a problem's rows, if it is least squares on single columns and they are at hand."""
    is_plain = OlsEngine.accepts(problem) and not problem.is_constrained
    is_plain = is_plain and FastPath.RAW_DATA in problem.model.supports
    return problem.model.raw_data() if is_plain else None


class WideEngine(WideSubsets):
    """Least squares on single columns, of which a subset has only a small part."""

    swap_search: SwapSearch
    first: Iterator[Step]  # its first moves, which `initial_solutions` begins

    def __init__(self, problem: RegressionProblem) -> None:
        size = 8.0 * len(problem.candidate_of) * (min(problem.nmax, problem.most) + 10)
        require_memory(4 * size, "The search", "Lower nmax, or use fewer columns.")
        super().__init__(problem)
        self.is_hurried = problem.control.timelimit is not None
        self.runners_up = problem.nbest - 1 if 0 < problem.nbest <= MOST_RUNNERS_UP else 20
        self.forced = int(self.fixed.sum())
        self.smallest = max(problem.nmin + self.skip - self.forced, 1)
        self.counts = self.sizes - self.skip
        self.ranks = self.sizes
        self.possible = self.sizes <= self.forced + np.count_nonzero(self.state == FREE)

    @classmethod
    def accepts(cls, problem: RegressionProblem) -> bool:
        columns = int(np.count_nonzero(problem.state == FREE))
        if columns < FEWEST_COLUMNS or (raw := rows_of(problem)) is None:
            return False
        rows = problem.model.nobs
        largest = min(problem.nmax, problem.most)
        is_wide = columns >= 2 * rows
        is_sparse = is_wide or 4 * largest <= columns
        if problem.is_local:
            return is_sparse
        # For a very few columns, trying all or a tall table's curvature beats dropping the others.
        are_few = 25 * largest <= columns
        if raw.ridge and columns > rows:
            return is_sparse
        if raw.ridge:
            return columns >= RIDGE_FROM and (is_sparse if raw.ridge >= STRONG_RIDGE else are_few)
        is_tall = columns >= TALL_FROM and rows >= 2 * columns
        return is_wide or (are_few and (is_tall or columns > rows))

    def __getstate__(self) -> dict[str, object]:
        """Leave out of what goes to a cluster the local search, which stays here."""
        unsent = ("swap_search", "first")
        return {name: value for name, value in vars(self).items() if name not in unsent}

    def candidates(self, masks: np.ndarray) -> np.ndarray:
        return masks[:, self.skip :]

    def rescore(self, found: Solutions, control: Control) -> Rescored:
        return Rescored(found.losses)

    def root(self) -> Subproblem:
        return Subproblem(self.state, np.where(self.possible, 0.0, np.inf))

    def _scored(self, subsets: list[np.ndarray], work: float) -> Step:
        sizes = [len(members) for members in subsets]
        masks = self.fixed[None].repeat(len(subsets), axis=0)
        if subsets:
            masks[np.arange(len(subsets)).repeat(sizes), np.concatenate(subsets)] = True
            work += len(subsets) * self.scoring_work(max(sizes))
        found = self.score_subsets(masks)
        if self.perfect is None and (perfect := found.losses <= self.min_loss).any():
            self.perfect = np.flatnonzero(found.masks[perfect.argmax()] & ~self.fixed)
        return Step(work, found)

    def _steps(self, moves: Iterator[None], spell: float) -> Iterator[Step]:
        """Hand over what the swap search finds: at first after a `spell` of work, and then more often."""
        swap_search = self.swap_search
        counted = swap_search.work
        for _ in moves:
            if swap_search.work > counted + spell:
                yield self._scored(swap_search.fresh(), swap_search.work - counted)
                counted = swap_search.work
                spell = LATER_STEP
        yield self._scored(swap_search.fresh(), swap_search.work - counted + 2e5)

    def initial_solutions(self, wanted: np.ndarray) -> Iterator[Step]:
        largest = max(int(self.sizes[self.possible][-1]) - self.forced, 0)
        self.swap_search = SwapSearch(
            self.gram, self.state != FREE, self.smallest, largest, self.runners_up
        )
        self.first = self._steps(
            self.swap_search.first(), LATER_STEP if self.is_hurried else FIRST_STEP
        )
        if wanted[self.forced]:
            yield self._scored([self.intercept[:0]], 0.0)
        # Dropping the initial solutions must not close the swap search.
        yield from islice(self.first, None)

    def heuristics(self, pool: Pool) -> Iterator[Step]:
        yield from self.first
        rng = np.random.default_rng(0)
        swap_search = self.swap_search
        sizes = swap_search.sizes
        left = EFFORT * (1 - np.count_nonzero(self.state == FREE) / ONE_CLIMB_FROM)
        yield Step(0, None, Stage.DIVERSIFYING if left > 0 and len(sizes) else Stage.STALLED)
        for turn in count() if len(sizes) else ():
            # Small sizes are cheap. Every other turn goes to a size that holds a place.
            is_held = np.isin(sizes + self.forced, self.sizes[pool.found.size_classes])
            chances = (is_held | (turn % 2 == 0) | ~is_held.any()) / sizes
            size = rng.choice(sizes, p=chances / chances.sum())
            for step in self._steps(swap_search.again(size, rng), LATER_STEP):
                left -= step.work
                yield step._replace(stage=Stage.DIVERSIFYING if left > 0 else Stage.STALLED)

    def load_work(self, subproblem: Subproblem) -> float:
        return 1e5 + 5 * len(self.state)

    @property
    def longest_step(self) -> float:
        return self.gram.fetching_work(32)

    def halt(self, halted: bool) -> None:
        pass

    def worker(self, nbest: int) -> WideWorker:
        return WideWorker(self)
