"""Runs an exact engine in slices: threads, progress, a time limit, Ctrl-C and the proven gap."""

import signal
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from subsetreg.cautions import warn
from subsetreg.jit import clock, is_compiling
from subsetreg.parallel import Control, Progress, cancellation, thread_count
from subsetreg.search.cluster import distribute
from subsetreg.search.pool import Contest, Pool
from subsetreg.search.problem import Engine, Found, Subproblem, Walker, is_live

# Work is counted, not timed, so that one thread always takes the same path. A unit is near 1 ns.
SHORTEST_SLICE, LONGEST_SLICE = 1_500_000, 10_000_000
SHORT_SEARCH = 2_000_000  # A search this short gains nothing from threads or local search.
MOST_TRACKED = 64  # Kernels rank at most this many subsets in a cell by themselves.


class Outcome(NamedTuple):
    """What a search found."""

    places: list[Found]  # for each contest, by group and then rank
    optimal: bool
    gap: float
    stopped: str | None  # why the search did not finish


def _seeded(engine: Engine, contests: Sequence[Contest]) -> Pool:
    """Fill a pool from the engine's seeds, until every place is taken and they no longer help."""
    seeds = engine.seeds()
    pool = Pool(engine, contests, next(seeds))
    for found in seeds:
        if (pool.limit < np.inf).all() and (found.losses > pool.limit[found.cells]).all():
            break
        pool.offer(found)
    return pool


class Run:
    """One search's shared state. `lock` guards the pool, the stack and the count of idle workers."""

    def __init__(self, engine: Engine, contests: Sequence[Contest], control: Control) -> None:
        self.deadline = clock() + control.time_left
        self.engine, self.pool, self.stack = (
            engine,
            _seeded(engine, contests),
            [engine.root()],
        )
        nbest = max(contest.nbest for contest in contests)
        self.nbest = nbest if nbest <= MOST_TRACKED else 0
        self.walkers = [engine.walker(self.nbest)]
        self.lock, self.cancelled = threading.Condition(), cancellation()
        self.idle, self.work, self.shared = 0, 0, False
        self.stopped: str | None = None
        self.failure: BaseException | None = None
        self.progress = Progress(control.progress, "Searching", 1.0, counted=False)
        self.open_bounds: dict[int, np.ndarray] = {}  # by worker, as last published
        self.first_gap: float | None = None

    def should_stop(self) -> bool:
        if self.cancelled.is_set():
            raise KeyboardInterrupt
        if self.stopped is None and clock() > self.deadline:
            self.stopped = "reached its timelimit"
        return self.stopped is not None

    def least(self, subproblems: Iterable[Subproblem]) -> np.ndarray:
        """Give, by size, the least loss that any of the subproblems may hold."""
        bounds = np.full(self.engine.sizes.max() + 1, np.inf)
        for subproblem in subproblems:
            np.minimum(bounds, subproblem.bounds, out=bounds)
        return bounds

    def _take(self) -> Subproblem | None:
        """Wait for a subproblem. Give None when every worker is out of work, or on a stop."""
        with self.lock:
            self.idle += 1
            while not self.stack and self.idle < len(self.walkers) and not self.should_stop():
                for walker in self.walkers:
                    walker.hurry()
                self.lock.wait(0.05)
                self.report()
            if not self.stack or self.stopped:
                self.lock.notify_all()
                return None
            self.idle -= 1
            return self.stack.pop()

    def walk(self, walker: Walker, until: float = np.inf) -> None:
        """Work on subproblems until none is left, or the run has done `until` work."""
        published = clock()
        while self.work < until and not self.should_stop():
            parts, found, work = [], None, 100_000
            if not walker.busy:
                self.open_bounds.pop(id(walker), None)
                if (subproblem := self._take()) is None:
                    return
                if not is_live(subproblem, self.engine, self.pool.limit):
                    continue
                self.open_bounds[id(walker)] = subproblem.bounds
                parts = walker.load(subproblem, self.pool.limit)
            if walker.busy:
                budget = min(max(self.work // 32, SHORTEST_SLICE), LONGEST_SLICE)
                done, found = walker.advance(self.pool.limit, budget)
                work += done
            if (
                self.idle > len(self.stack)
                and len(open_parts := list(islice(walker.pending(), 2))) > 1
            ):
                walker.cede()
                parts.append(open_parts[0])
            if self.progress.due and clock() > published + 0.5:
                self.open_bounds[id(walker)], published = self.least(walker.pending()), clock()
            with self.lock:
                self.work += work
                self.stack += parts
                self.lock.notify(len(parts))
                if found is not None:
                    self.pool.offer(found)
                self.report()

    def report(self) -> None:
        """Show the gap, and as a bar the share of the first gap that has closed."""
        if self.progress.due:
            bounds = np.min([self.least(self.stack), *self.open_bounds.copy().values()], axis=0)
            gap = self.pool.gap(bounds)
            self.first_gap = max(self.first_gap or 1e-300, gap)
            self.progress.show(1 - gap / self.first_gap if gap < np.inf else 0, f"gap {gap:.3g}")

    def _improve(self) -> None:
        for found in self.engine.improvements(self.pool.limit):
            with self.lock:
                self.pool.offer(found)
            if self.should_stop():
                break

    def _guarded(self, walker: Walker, improving: bool = False) -> None:
        try:
            if improving:
                self._improve()
            self.walk(walker)
        except BaseException as error:
            self.failure, self.stopped = self.failure or error, "failed"

    def finish(self, threads: int, client: Any = None) -> None:
        """Search on this thread, and if that takes long, with local search and others."""
        with _stopping_on_interrupt(self), self.progress:
            self.walk(self.walkers[0], until=SHORT_SEARCH)
            if not self.unfinished:
                return
            self.shared = threads > 1 or client is not None
            if client is not None:
                self._improve()
                self.stack, self.walkers = self.gather(), []
                distribute(self, client)
                return
            self.walkers += [self.engine.walker(self.nbest) for _ in range(threads - 1)]
            helpers = [threading.Thread(target=self._guarded, args=[w]) for w in self.walkers[:-1]]
            for helper in helpers:
                helper.start()
            self._guarded(self.walkers[-1], improving=True)
            for helper in helpers:
                helper.join()
        if self.failure is not None:
            raise self.failure

    @property
    def unfinished(self) -> bool:
        return bool(self.stack) or any(walker.busy for walker in self.walkers)

    def gather(self) -> list[Subproblem]:
        """List all that is still open."""
        parts = self.stack + [part for walker in self.walkers for part in walker.pending()]
        return [part for part in parts if is_live(part, self.engine, self.pool.limit)]


@contextmanager
def _stopping_on_interrupt(run: Run) -> Iterator[None]:
    """Turn a first Ctrl-C into a request to stop, so that no open subproblem is lost."""

    def handle(*_: Any) -> None:
        if run.stopped or is_compiling():
            raise KeyboardInterrupt
        run.stopped = "was interrupted"

    ours = threading.current_thread() is threading.main_thread() and cancellation().outermost
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def warn_of_stop(reason: str | None, gap: float) -> None:
    """Say that a search gives only its best so far."""
    warn(
        f"The search {reason}, so the result is the best so far, with a gap of {gap:.3g}. Allow "
        "more time, or narrow the sizes or the candidates."
    )


def solve(engine: Engine, contests: Sequence[Contest], control: Control) -> Outcome:
    """Fill the contests' places. A search that is stopped warns, and gives its best so far."""
    run = Run(engine, contests, control)
    # What a tolerance accepts depends on the order of discovery, which threads would change.
    inexact = any(np.any(contest.tolerance) for contest in contests)
    run.finish(*((1,) if inexact else (thread_count(control.n_jobs), control.client)))
    run.pool.settle()
    still_open = run.gather()
    crowded = any(standing.crowded for standing in run.pool.standings)
    if crowded and run.shared and not run.stopped:
        # So does the choice among more ties than can be listed: one thread decides it.
        again = Run(engine, contests, control)
        again.finish(1)
        again.pool.settle()
        run = run if again.gather() else again
    gap = run.pool.gap(run.least(still_open)) if still_open or inexact else 0.0
    if still_open:
        warn_of_stop(run.stopped, gap)
    return Outcome(
        run.pool.places(), not still_open and not inexact, gap, run.stopped if still_open else None
    )
