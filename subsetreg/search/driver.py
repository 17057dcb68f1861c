"""The state that the threads of one exact search share, and the loop that each of them runs.

Tasks have no side effects and can be computed again from their arguments, so Dask itself makes
good the loss of a worker.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple, Self

import numpy as np

from subsetreg.jit.dispatch import clock, is_compiling
from subsetreg.parallel import Control, Progress, Stop, Watch, serial_algebra, share, thread_count
from subsetreg.search.engine import Engine, Stage, Step, Walker, walk_briefly
from subsetreg.search.pool import Contest, Leaders, Pool
from subsetreg.search.problem import Found, Subproblem, is_live
from subsetreg.search.reporting import LONG, Narrator, duration
from subsetreg.search.scheduler import Chores

# Work is counted, not timed, so that one thread always takes the same path. A unit is near 1 ns.
SHORTEST_SLICE, LONGEST_SLICE = 1_500_000, 10_000_000
SHORT_SEARCH = 3_000_000  # A search this short gains nothing from threads or local search.
AWAITED_SLICE = 200_000  # For a walker that has as yet no part to give to an idle one.
LONG_STEP = 5e7  # With steps longer than this, the calling thread only oversees the others.
MOST_TRACKED = 64  # Kernels rank at most this many subsets in a cell by themselves.
FIRST_WARNING = 3.0  # Seconds in which a forecast may firm up before it is warned of.

FIRST_TASK, LONGEST_TASK = 0.02, 1.0  # Seconds. Short tasks at first spread the work quickly.
MOST_PARTS, MOST_FOUND = 256, 50_000  # For one task.


def seeded(engine: Engine, contests: Sequence[Contest]) -> tuple[Pool, Iterator[Step]]:
    """Give a pool with a subset for each contest, and the further seeds for as long as they help."""
    seeds = engine.seeds(np.logical_or.reduce([contest.group >= 0 for contest in contests]))
    first = next(seeds).found
    assert first is not None
    pool = Pool(engine, contests, first)
    while not all(len(standing.rows) for standing in pool.standings):
        if (step := next(seeds, None)) is None:
            break
        pool.offer(step.found)

    def further() -> Iterator[Step]:
        for step in seeds:
            found = step.found
            full = (pool.limit < np.inf).all()
            if full and found is not None and len(found.cells) and not pool.wants(found):
                return
            yield step

    return pool, further()


class Run:
    """One search's shared state. `lock` guards the pool, the stack, the chores and the idle count."""

    def __init__(
        self, engine: Engine, contests: Sequence[Contest], control: Control, narrator: Narrator
    ) -> None:
        self.engine = engine
        self.narrator = narrator
        self.watch = Watch(control, partial(engine.halt, True))
        self.pool, self.seeds = seeded(engine, contests)
        self.stack = [engine.root()]
        nbest = max(contest.nbest for contest in contests)
        self.nbest = nbest if nbest <= MOST_TRACKED else 0
        self.walkers: list[Walker] = []
        self.unsettled: list[Subproblem] = []  # from walkers that are gone
        self.chores: Chores | None = None
        self.lock = threading.Condition()
        self.caller = threading.current_thread()
        self.progress = Progress(control.progress, "Searching", 1.0, counted=False)
        self.open_bounds: dict[int, np.ndarray] = {}  # by worker, as last published
        self.workers = 1
        self.idle = 0
        self.work = 0.0  # on the tree
        self.seconds = 1e-9  # that this work took, summed over the workers

    @property
    def speed(self) -> float:
        """The work that the tree would get in a second, from all workers."""
        return self.workers * (self.work + 1) / self.seconds

    @property
    def needed(self) -> float | None:
        """Roughly the seconds until a proof, if there is an estimate."""
        left = None if self.chores is None else self.chores.left
        return None if left is None else left / self.speed

    @property
    def verdict(self) -> float | None:
        """Give `needed` or, for want of it, a first estimate that is far to one side of LONG."""
        if self.needed is not None or self.chores is None or self.chores.least_left <= 0:
            return self.needed
        seconds = self.chores.least_left / self.speed
        near = self.chores.forecast.total is not None and seconds < LONG / 20
        return seconds if near or seconds > LONG else None

    def least(self, subproblems: Iterable[Subproblem]) -> np.ndarray:
        """Give, by size, the least loss that any of the subproblems may hold."""
        bounds = np.full(self.engine.sizes.max() + 1, np.inf)
        for subproblem in subproblems:
            np.minimum(bounds, subproblem.bounds, out=bounds)
        return bounds

    def gap(self, least: np.ndarray) -> float:
        """Give the proven gap, from the least loss of each size that is still open."""
        bounds = least[self.engine.sizes]
        if self.chores is not None:
            bounds = np.maximum(bounds, self.chores.closing.proven)
        return self.pool.leaders.gap(bounds, self.engine.floor)

    def count(self, work: float, seconds: float) -> None:
        """Note some work on the tree."""
        self.work += work
        self.seconds += work / 1e9 if is_compiling() or seconds <= 0 else seconds
        if self.chores is not None:
            self.chores.pay(work, (self.watch.deadline - clock()) * self.speed)

    def do_chore(self) -> bool:
        """Take a step of a chore, if one is due. Tell whether one was."""
        with self.lock:
            chore = None if self.chores is None else self.chores.take()
        if self.chores is None or chore is None:
            return False
        step = next(chore.steps, None)
        with self.lock:
            self.chores.settle(chore, step)
            self.pool.offer(None if step is None else step.found)
            self.report()
        return True

    def _take(self) -> Subproblem | None:
        """Wait for a subproblem. Give None when every worker is out of work, or on a stop."""
        with self.lock:
            self.idle += 1
            while not (self.stack or self.idle == self.workers or self.watch.should_stop()):
                for walker in self.walkers:
                    walker.hurry()
                self.lock.wait(0.05)
                self.report()
            if not self.stack or self.watch.stopped:
                self.lock.notify_all()
                return None
            self.idle -= 1
            return self.stack.pop()

    def _share(self, walker: Walker) -> bool:
        """Move a walker's largest part to the stack, if it has others. Tell whether it did."""
        largest = list(islice(walker.pending(), 2))
        if len(largest) < 2:
            return False
        walker.cede()
        with self.lock:
            self.stack.append(largest[0])
            self.lock.notify()
        return True

    def walk(self, walker: Walker, until: float = np.inf) -> None:
        """Work on subproblems until none is left, or the run has done `until` work."""
        published = clock()
        while self.work < until and not self.watch.should_stop():
            awaited = walker.busy and self.idle > len(self.stack) and not self._share(walker)
            if not awaited and self.unfinished and self.do_chore():
                continue
            parts = []
            found = None
            work = 100_000.0
            if not walker.busy:
                self.open_bounds.pop(id(walker), None)
                if (subproblem := self._take()) is None:
                    return
                if not is_live(subproblem, self.engine, self.pool.limit):
                    continue
                self.open_bounds[id(walker)] = subproblem.bounds
                began = clock()
                parts = walker.load(subproblem, self.pool.limit)
                work = max(work, self.engine.load_work(subproblem))
            else:
                began = clock()
            if walker.busy:
                budget = int(min(max(self.work // 32, SHORTEST_SLICE), LONGEST_SLICE))
                done, found = walker.advance(self.pool.limit, AWAITED_SLICE if awaited else budget)
                work += done
            if self.progress.due and clock() > published + 0.5:
                self.open_bounds[id(walker)] = self.least(walker.pending())
                published = clock()
            with self.lock:
                self.count(work, clock() - began)
                self.stack += parts
                self.lock.notify(len(parts))
                self.pool.offer(found)
                self.report()

    def report(self) -> None:
        """Draw the bar and, on the caller's thread, warn of a very long search."""
        needed = self.needed
        if self.progress.due:
            least = np.min([self.least(self.stack), *self.open_bounds.copy().values()], axis=0)
            notes = [self.narrator.best(self.pool.leaders), f"gap {self.gap(least):.3g}"]
            if needed is not None:
                notes.append(f"{duration(needed)} left")
            elif self.chores is not None and self.chores.least_left > 0:
                notes.append(f"{duration(self.chores.least_left / self.speed)} or more left")
            done = 0.0 if needed is None else self.work / (self.work + needed * self.speed)
            self.progress.show(done, ", ".join(notes))
        if self.watch.deadline == np.inf and needed is not None and needed > LONG:
            ours = threading.current_thread() is self.caller
            if ours and clock() > self.watch.began + FIRST_WARNING:
                self.narrator.warn_of_length(needed)

    def _oversee(self) -> None:
        with self.lock:
            self.report()

    def _begin(self) -> None:
        """Take the seeds and search on this thread alone, for as long as that is very short."""
        work = 0.0
        for step in self.seeds:
            self.pool.offer(step.found)
            work += step.work
            if work > SHORT_SEARCH or self.watch.should_stop():
                return
        self._join(until=SHORT_SEARCH)

    def _join(self, until: float = np.inf) -> None:
        """Walk with a new walker."""
        walker = self.engine.walker(self.nbest)
        with self.lock:
            self.walkers.append(walker)
        self.walk(walker, until)

    def _divide(self, threads: int) -> list[Callable[[], None]]:
        """Give each thread a task. The last goes on with the walker that began, if one did."""
        self.workers = threads
        tasks: list[Callable[[], None]] = [self._join] * (threads - len(self.walkers))
        for walker in self.walkers:
            for _ in range(threads - 1 - len(self.stack)):
                self._share(walker)
            tasks.append(partial(self.walk, walker))
        return tasks

    def finish(self, threads: int, elsewhere: Callable[[Self], None] | None = None) -> None:
        """Search on this thread, and if that takes long, with the chores and other threads or `elsewhere`."""
        light = self.engine.longest_step < LONG_STEP
        with self.watch.catching_interrupt(), self.progress:
            if light:
                self._begin()
            if self.unfinished and not self.watch.should_stop():
                improvements = chain(self.seeds, self.engine.improvements(self.pool))
                seconds = self.watch.deadline - clock()
                self.chores = Chores(self.engine, self.pool, self.nbest, improvements, seconds)
                if elsewhere is not None:
                    self.stack = self.gather()
                    self.unsettled = [part for walker in self.walkers for part in walker.unsettled]
                    self.walkers = []
                    tasks: list[Callable[[], None]] = [partial(elsewhere, self)]
                else:
                    tasks = self._divide(threads)
                with serial_algebra:
                    self.watch.run(tasks, None if light else self._oversee)
        self.engine.halt(False)
        self.pool.settle()

    @property
    def unfinished(self) -> bool:
        return bool(self.stack) or any(walker.busy for walker in self.walkers)

    @property
    def is_in_doubt(self) -> bool:
        """Whether a part that could not be settled may hold a better subset."""
        parts = chain(self.unsettled, *(walker.unsettled for walker in self.walkers))
        return any(is_live(part, self.engine, self.pool.limit) for part in parts)

    def gather(self) -> list[Subproblem]:
        """List all that is still open."""
        parts = self.stack + [part for walker in self.walkers for part in walker.pending()]
        return [part for part in parts if is_live(part, self.engine, self.pool.limit)]


class Report(NamedTuple):
    """What a task did."""

    found: list[Found]
    still_open: list[Subproblem]
    unsettled: Sequence[Subproblem]
    work: float
    seconds: float


def explore(
    engine: Engine, nbest: int, stack: list[Subproblem], limit: np.ndarray, seconds: float
) -> Report:
    """Work on some subproblems for a while."""
    walker = engine.walker(nbest)
    stack = list(stack)
    began = clock()
    found: list[Found] = []
    work = 0.0
    count = 0
    while walker.busy or stack:
        step = walk_briefly(engine, walker, stack, limit)
        work += step.work
        if step.found is not None:
            found.append(step.found)
            count += len(step.found.losses)
        if (clock() > began + seconds and work > 1e6) or count > MOST_FOUND:
            break
    return Report(found, stack + list(walker.pending()), walker.unsettled, work, clock() - began)


def distribute(run: Run, client: Any) -> None:
    """Empty a run's stack through a client, or on a stop leave there all that is open."""
    engine = share(client, run.engine)
    running = dict[Any, list[Subproblem]]()
    seconds = FIRST_TASK
    slots = 0
    counted = -np.inf
    try:
        while (run.stack or running) and not run.watch.should_stop():
            if clock() > counted + 1:  # Workers come and go.
                run.workers = max(sum(client.nthreads().values()), 1)
                slots = 2 * run.workers
                counted = clock()
            while run.stack and len(running) < slots:
                stride = slots - len(running)  # Dealing them out mixes large parts with small.
                dealt = slice(-1, -1 - stride * MOST_PARTS, -stride)
                parts = run.stack[dealt]
                del run.stack[dealt]
                task = client.submit(
                    explore, engine, run.nbest, parts, run.pool.limit, seconds, pure=False
                )
                running[task] = parts
            done = [task for task in running if task.done()]
            if not (run.do_chore() or done):
                time.sleep(0.002)
            for task in done:
                try:
                    report = task.result(timeout=0.5)
                except TimeoutError:  # Its worker has died since, and it is being computed again.
                    continue
                del running[task]
                with run.lock:
                    run.count(report.work, report.seconds)
                    for subsets in report.found:
                        run.pool.offer(subsets)
                    run.unsettled += report.unsettled
                    limit = run.pool.limit
                    run.stack += [p for p in report.still_open if is_live(p, run.engine, limit)]
                seconds = min(1.2 * seconds, LONGEST_TASK)
            if run.progress.due:
                run.open_bounds = {
                    0: run.least(part for parts in running.values() for part in parts)
                }
            with run.lock:
                run.report()
    finally:
        run.stack += [part for parts in running.values() for part in parts]
        client.cancel(list(running))


class Outcome(NamedTuple):
    """What a search found."""

    places: list[Found]  # for each contest, by group and then rank
    optimal: bool
    gap: float | None
    stopped: Stop | None = None  # why the search did not finish
    needed: float | None = None  # roughly the seconds that it lacked
    rushed: bool = False  # whether it stopped before it had matched stepwise selection


def solve(
    engine: Engine, contests: Sequence[Contest], control: Control, narrator: Narrator
) -> Outcome:
    """Fill the contests' places. A search that is stopped gives its best so far."""
    # What a tolerance accepts depends on the order of discovery, which threads would change.
    inexact = any(contest.is_inexact for contest in contests)
    threads = 1 if inexact else thread_count(control.n_jobs)
    client = None if inexact else control.client
    run = Run(engine, contests, control, narrator)
    run.finish(threads, None if client is None else partial(distribute, client=client))
    if still_open := run.gather():
        gap = np.inf if run.is_in_doubt else run.gap(run.least(still_open))
        rushed = run.chores is None or run.chores.stage < Stage.ROAMING
        return Outcome(run.pool.leaders.places, False, gap, run.watch.stopped, run.verdict, rushed)

    if run.is_in_doubt:
        return Outcome(run.pool.leaders.places, False, np.inf)

    shared = run.chores is not None and (threads > 1 or client is not None)
    if shared and any(standing.crowded for standing in run.pool.standings):
        # The choice among more ties than can be listed depends on order, so one thread makes it.
        again = Run(engine, contests, control, narrator)
        again.finish(1)
        run = run if again.gather() else again
    gap = run.gap(run.least([])) if inexact else 0.0
    return Outcome(run.pool.leaders.places, not inexact, gap)


def _improved(
    engine: Engine, contests: Sequence[Contest], control: Control, narrator: Narrator
) -> tuple[Leaders, Stop | None]:
    watch = Watch(control, partial(engine.halt, True))
    progress = Progress(control.progress, "Searching locally", 1.0, counted=False)

    def search() -> None:
        for step in chain(seeds, engine.improvements(pool)):
            pool.offer(step.found)
            if progress.due:
                progress.show(step.stage / Stage.SETTLED, narrator.best(pool.leaders))
            if step.stage == Stage.SETTLED or watch.should_stop():
                return

    with watch.catching_interrupt(), progress, serial_algebra:
        pool, seeds = seeded(engine, contests)
        watch.run([search], None if engine.longest_step < LONG_STEP else lambda: None)
    engine.halt(False)
    pool.settle()
    return pool.leaders, watch.stopped


def improve(
    engine: Engine, contests: Sequence[Contest], control: Control, narrator: Narrator
) -> Outcome:
    """Fill the contests' places by local search alone, on one thread, until it has settled."""
    leaders, stopped = _improved(engine, contests, control, narrator)
    return Outcome(leaders.places, False, None, stopped)


def concede(
    engine: Engine, contests: Sequence[Contest], control: Control, narrator: Narrator
) -> Outcome:
    """Do likewise where a proof was wanted but is out of reach. The gap is that of the root."""
    leaders, stopped = _improved(engine, contests, control, narrator)
    gap = leaders.gap(engine.root().bounds[engine.sizes], engine.floor)
    return Outcome(leaders.places, False, gap, stopped)
