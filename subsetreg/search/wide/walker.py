"""One thread's walk over a wide problem's subsets of one size."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from subsetreg.search.problem import DROPPED, FIXED, FREE, Found, Subproblem
from subsetreg.search.wide.branching import advance, plant
from subsetreg.search.wide.gram import Gram, Request
from subsetreg.search.wide.nodes import Nodes, Pause, new_nodes
from subsetreg.search.wide.subsets import WideSubsets

SCORED = 16  # Hits at a time, after which the limit may have fallen.


class _Backlog(NamedTuple):
    """Subsets that wait to be scored: some common columns with each of some others."""

    common: np.ndarray
    others: np.ndarray
    losses: np.ndarray  # rising; each is at most the true one


class WideWalker:
    """Hands a subproblem to the kernel, and serves its pauses."""

    unsettled = ()
    gram: Gram
    size: int

    def __init__(self, engine: WideSubsets) -> None:
        self.engine = engine
        self.nodes: Nodes | None = None
        self.queue: list[Subproblem] = []  # to be planted
        self.backlog: _Backlog | None = None

    def load(self, subproblem: Subproblem, limit: np.ndarray) -> list[Subproblem]:
        self.queue = []
        self.backlog = None
        if self.nodes is not None:
            self.nodes.level = -1
        state = subproblem.state
        bounds = subproblem.bounds
        sizes = np.flatnonzero((bounds <= limit) & (bounds < np.inf))
        sizes = sizes[(sizes >= (state == FIXED).sum()) & (sizes <= (state != DROPPED).sum())]
        parts = [self._part(state, size, bounds[size]) for size in sizes[::-1]]
        if len(parts) == 1:
            parts = self.engine.split(parts[0], limit[sizes[0]])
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
        """Give the subsets of a level's free columns that have so many fixed ones."""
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
        """Start the kernel, unless the fixed columns are too close to singular. Also give the work."""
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
        nodes.bound[top] = part.bounds[self.size]
        nodes.working_count[top] = nodes.scans = 0
        nodes.pause = Pause.NONE
        nodes.only_screening = bool(gram.curvature) and not top and nodes.size > 2
        is_planted = plant(nodes)
        nodes.level = top if is_planted else -1
        return is_planted, work + 50_000 + 10 * len(state)

    def _start(self, part: Subproblem) -> tuple[float, Found | None]:
        engine = self.engine
        fixed = part.state == FIXED
        if fixed.sum() == self.size:
            return engine.scoring_work(self.size), engine.rescore(fixed[None])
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
        if not self._open_levels() or nodes.bound[0] > nodes.limit:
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

    def _walk(self, limit: float, budget: float) -> float:
        nodes = self.nodes
        assert nodes is not None
        nodes.limit = limit + self.engine.noise(min(limit, 1.0))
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

    def _score(self, backlog: _Backlog, limit: float) -> tuple[float, Found | None]:
        live = int(
            np.searchsorted(backlog.losses, limit + self.engine.noise(min(limit, 1.0)), "right")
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
        return work, self.engine.rescore(masks) if count else None

    def advance(self, limit: np.ndarray, budget: int) -> tuple[int, Found | None]:
        own = float(limit[self.size])
        if own == -np.inf:
            self.load(self._part(self.engine.state, self.size, np.inf), limit)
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
