"""Divides the work between the tree, the heuristics, the estimate of its size and other bounds.

A depth-first search leaves its weakest bound open until last, so its gap hardly moves. A *bound pass*
searches the whole tree for subsets that beat the incumbent by some margin. That is quick while the
margin is wide. Each pass that ends proves the gap to be at most its margin.

The tree's size is estimated by stratified sampling (Chen 1992), which refines Knuth's (1975) random
path. Subproblems that look alike form a stratum. One of each is searched a little, and stands for
them all. The estimate has no bias, but is usually too low where the work lies in a few rare branches.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from subsetreg.search.blocks.quadratic import Relaxable
from subsetreg.search.blocks.search import BlockSearch
from subsetreg.search.engine import Engine, Stage, Step, Worker, work_briefly
from subsetreg.search.pool import Pool, Ranking
from subsetreg.search.problem import FIXED, FREE, Subproblem, can_improve

GROWTH = 2.5  # How much more work each pass should take than the last.
LEAST_WORK = 2e6  # Passes shorter than this tell nothing about the growth.

PROBE = 100_000  # Work in each subproblem sampled.
PART = 20_000  # The work of listing one open part, in Python.
BEYOND = 1e21  # Work that would take thousands of years. A sample goes no further.
CHEAP = 1e8  # After a sample that cost less, the next has finer strata.

QUIET = 1.5e9  # The tree's work before it is measured, unless a time limit is near.
FIRM = 7  # The firmness of an estimate. Less is enough to show that the work exceeds FAR.
FAR = 1e12


def _lowered(
    ranking: Ranking, objective_cutoffs: np.ndarray, min_loss: float, margin: float
) -> np.ndarray:
    """Return by size class the highest loss that has a gap of `margin` to its group's cutoff."""
    objective = ranking.objective
    classes = np.flatnonzero((ranking.group >= 0) & np.isfinite(objective_cutoffs[ranking.group]))
    groups, first, group = np.unique(ranking.group[classes], return_index=True, return_inverse=True)
    values = objective_cutoffs[groups]
    # Scores may span hundreds of powers of ten, so their inverse hyperbolic sines are bisected.
    low = np.full(
        len(groups),
        objective.score(classes, np.full(len(classes), min_loss)).min(initial=np.inf),
    )
    low, high = np.arcsinh(low.clip(-1e300)), np.arcsinh(values)
    for _ in range(45):
        middle = (low + high) / 2
        short = objective.gap(classes[first], values, np.sinh(middle)) >= margin
        low = np.where(short, middle, low)
        high = np.where(short, high, middle)
    cutoff = np.full(len(ranking.group), -np.inf)
    cutoff[classes] = objective.loss(classes, np.sinh(low)[group])
    return cutoff


class BoundPasses:
    """Passes with a narrowing margin."""

    def __init__(self, engine: Engine, pool: Pool, nbest: int) -> None:
        self.engine = engine
        self.pool = pool
        self.nbest = nbest
        # By size class, a loss below which every subset has been offered to the pool.
        self.proven = np.full(len(engine.sizes), -np.inf)
        self.gap = np.inf  # what they have proven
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
        worker = engine.worker(self.nbest)
        last_work = LEAST_WORK
        share = 0.25  # Of the gap, what the next pass tries to close.
        root = engine.root()
        while True:
            incumbents = self.pool.incumbents
            bounds = np.maximum(self.proven, root.lower_bounds[engine.sizes])
            gap = self.gap = incumbents.gap(
                np.where(self.pool.closed, np.inf, bounds), engine.min_loss
            )
            if not 0 < gap < np.inf:
                yield Step(LEAST_WORK, None)
                continue
            margin = gap * (1 - share)
            cutoffs = [
                _lowered(ranking, state.objective_cutoff, engine.min_loss, margin)
                for ranking, state in zip(incumbents.rankings, incumbents.states, strict=True)
            ]
            cutoff = np.where(self.pool.closed, -np.inf, np.max(cutoffs, axis=0))
            stack = worker.load(root, cutoff)
            work = engine.load_work(root)
            yield Step(work + 1e6 + 100 * len(cutoff), None)
            while (stack or worker.busy) and work < 4 * GROWTH * last_work:
                step = work_briefly(engine, worker, stack, cutoff)
                work += step.work
                yield step
            if stack or worker.busy:
                last_work *= 1.2
                share /= 2
                continue
            if not worker.unresolved:
                self.proven = np.maximum(self.proven, cutoff)
            if work > 5 * LEAST_WORK:
                self.passes.append((margin, work))
            growth = np.log(max(work / last_work, 1))
            share = min(share * np.log(GROWTH) / max(growth, np.log(GROWTH) / 1.6), 0.75)
            last_work = max(work, last_work)


class TreeSizeEstimate:
    """Estimates of a tree's work, under the pool's cutoffs."""

    def __init__(self, engine: Engine, pool: Pool, nbest: int) -> None:
        self.engine = engine
        self.pool = pool
        self.nbest = nbest
        self.rng = np.random.default_rng(0)
        self.fineness = 0.125  # strata for each doubling of the variables that can still be kept
        self.samples: list[tuple[float, float]] = []  # each estimate, and its fineness
        self.partial = 0.0  # what the sample in progress has added up so far
        self.total: float | None = None  # the samples' mean
        self.firmness = 0.0  # the sum of their finenesses

    def _stratum(self, part: Subproblem) -> tuple[int, int]:
        room = np.flatnonzero(part.lower_bounds < np.inf)[-1] - np.count_nonzero(
            part.state == FIXED
        )
        free = np.count_nonzero(part.state == FREE)
        return int(free), int(self.fineness * np.log2(max(room, 1)))

    def _sample(self, worker: Worker) -> Iterator[Step]:
        root = self.engine.root()
        strata = {self._stratum(root): (root, 1.0)}
        self.partial = 0.0
        while strata and self.partial < BEYOND:
            part, weight = strata.pop(max(strata))
            cutoff = self.pool.cutoff
            parts = worker.load(part, cutoff)
            loading = self.engine.load_work(part)
            work = 0
            found = None
            if worker.busy:
                work, found = worker.advance(cutoff, PROBE)
                parts += worker.pending()
            self.partial += weight * (work or loading)  # The tree itself loads only to split.
            for child in parts:
                if can_improve(child, self.engine, cutoff):
                    stratum = self._stratum(child)
                    other, before = strata.get(stratum, (child, 0.0))
                    kept = child if self.rng.random() * (before + weight) < weight else other
                    strata[stratum] = kept, before + weight
            yield Step(work + loading + PART * (len(parts) + 4), found)

    def steps(self) -> Iterator[Step]:
        """Take samples without end."""
        worker = self.engine.worker(self.nbest)
        while True:
            places = self.pool.incumbents.digest()
            cost = 0.0
            for step in self._sample(worker):
                cost += step.work
                yield step
            if self.pool.incumbents.digest() != places:  # Earlier samples were of a larger tree.
                del self.samples[: (len(self.samples) + 1) // 2]
            self.samples = [*self.samples[-100:], (self.partial, self.fineness)]
            estimates, weights = np.transpose(self.samples)
            self.total = float(np.average(estimates, weights=weights))
            self.firmness = float(weights.sum())
            if cost < CHEAP:
                self.fineness = min(2 * max(self.fineness, 0.5), 8)


@dataclass
class Job:
    """Steps that get `effort` units of work for each unit of the tree's."""

    steps: Iterator[Step]
    effort: float = 0.0
    credit: float = 0.0
    busy: bool = False


class Scheduler:
    """A local search, a size estimate, bound passes and the block search. The caller holds a lock."""

    def __init__(
        self, engine: Engine, pool: Pool, nbest: int, heuristics: Iterator[Step], seconds: float
    ) -> None:
        self.size_estimate = TreeSizeEstimate(engine, pool, nbest)
        self.bound_passes = BoundPasses(engine, pool, nbest)
        self.limited = seconds < np.inf
        # Against the clock, good subsets come before a first step of the tree that may be long.
        self.lead = 20 * engine.longest_step if self.limited else 0.0
        self.improving = Job(heuristics, credit=1.0 + self.lead)
        self.sampling = Job(self.size_estimate.steps())
        self.passing = Job(self.bound_passes.steps())
        self.blocks = BlockSearch(engine, pool, nbest) if isinstance(engine, Relaxable) else None
        self.blocking = Job(iter(()) if self.blocks is None else self.blocks.steps())
        self.jobs = [self.improving, self.sampling, self.passing, self.blocking]
        self.pool = pool
        self.stage = Stage.FIRST
        self.quiet = min(QUIET, 1e9 * seconds / 25)
        self.done = 0.0  # the tree's work

    @property
    def left(self) -> float | None:
        """The tree's work until either search has a proof, if there is an estimate."""
        left = self._tree_left
        return left if left is None or self.blocks is None else min(left, 2 * self.blocks.left)

    @property
    def _tree_left(self) -> float | None:
        sampled = self.size_estimate.total
        grown = self.bound_passes.total
        if sampled is None:  # Part of a sample is enough to show that very much is left.
            sampled = (
                self.size_estimate.partial if self.size_estimate.partial > 1e4 * self.done else None
            )
        # Samples usually fall short, and the growth of the passes can overshoot by far.
        if sampled is not None and grown is not None:
            total = max(sampled, min(grown, 100 * sampled))
        elif sampled is not None and (sampled > FAR or self.size_estimate.firmness >= FIRM):
            total = sampled
        else:
            return None
        return total - self.done if total > 1.5 * self.done else None  # The tree has outrun it.

    @property
    def least_left(self) -> float:
        """What the samples so far put as the work still to do. It is usually too low."""
        return max(self.size_estimate.total or 0.0, self.size_estimate.partial) - self.done

    @property
    def proven(self) -> np.ndarray:
        """By size class, a loss below which every subset has been offered to the pool."""
        passed = self.bound_passes.proven
        return passed if self.blocks is None else np.maximum(passed, self.blocks.proven)

    def _block_effort(self, affordable: float) -> float:
        """The block bound is tried where the tree has long to go, and then judged by its results."""
        blocks = self.blocks
        if blocks is None or self.done < self.quiet:
            return 0.0
        if blocks.work < blocks.trial:
            return 4.0 if self.least_left > 3 * blocks.trial else 1 / 32
        if blocks.left < max(self.least_left, self.done):
            return 4.0
        is_out_of_reach = self.least_left > 10 * affordable
        return 2.0 if is_out_of_reach and blocks.gap < self.bound_passes.gap else 1 / 32

    def _efforts(self, affordable: float) -> tuple[float, float, float]:
        """Return the efforts of local search, sampling and bound passes."""
        if self.done < self.quiet:
            return 1 / 32, 0.0, 0.0
        left = self.left
        if left is None:
            doubt = min(self.done / 1e9, 1.0) if self.limited else 0.0
            return 1 / 32 + doubt, 1 / 2, 1 / 8 + doubt / 2
        if left < 10 * affordable:  # A proof is within reach, and comes first.
            return 1 / 32, 1 / 64, 1 / 32
        if self.stage != Stage.STALLED:
            return 6.0, 1 / 4, 4.0
        # An estimate can be far too high, so the tree's part grows as the others' returns fall.
        fading = min(QUIET / self.done, 1.0)
        return fading, 1 / 8, 1 + fading

    def pay(self, work: float, affordable: float) -> None:
        """Credit the jobs for work on the tree, of which `affordable` more may be waited for."""
        self.done += work
        local, sampling, passing = self._efforts(affordable)
        urgent = {Stage.FIRST: 1.0}
        if self.limited:  # A stopped search should not lose to stepwise selection.
            urgent |= {Stage.FORWARD: 1.0, Stage.BACKWARD: 0.25}
        self.improving.effort = max(local, urgent.get(self.stage, 0.0))
        self.sampling.effort = sampling
        self.passing.effort = passing
        self.blocking.effort = self._block_effort(affordable)
        for job in self.jobs:
            job.credit = min(job.credit + job.effort * work, 1e8)

    def take(self) -> Job | None:
        """Return the idle job that has waited longest, if any has credit."""
        due = [job for job in self.jobs if job.credit > 0 and not job.busy]
        if not due:
            return None
        job = max(due, key=lambda job: job.credit / (job.effort + 1e-9))
        job.busy = True
        return job

    def settle(self, job: Job, step: Step | None) -> None:
        """Take back a job after a step, or after its last if that is None."""
        job.busy = step is None
        if step is not None:
            job.credit -= step.work
        if job is self.blocking and self.blocks is not None:
            self.pool.close(self.blocks.proven == np.inf)
        if job is self.improving:
            stage = Stage.STALLED if step is None else step.stage
            if self.stage == Stage.FIRST and stage != Stage.FIRST:
                # A short search ends before the later stages begin.
                job.credit = min(job.credit, self.lead) - 4e6
            self.stage = stage
