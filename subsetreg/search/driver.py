"""Runs a search: on this thread, on several, or on a Dask client.

The work is cut into slices, so that progress, the time limit and Ctrl-C come between kernel calls.
An idle thread takes the largest open subproblem from a busy one. Dask tasks have no side effects and
can be computed again from their arguments, so Dask itself makes good the loss of a worker.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple, Self

import numpy as np

from subsetreg.jit.dispatch import is_warming_up
from subsetreg.parallel import (
    Control,
    Progress,
    StopCondition,
    Stopped,
    StopReason,
    clock,
    serial_algebra,
    share,
    thread_count,
)
from subsetreg.search.engine import Engine, Stage, Step, Worker, work_briefly
from subsetreg.search.pool import Incumbents, Pool, Ranking
from subsetreg.search.problem import Solutions, Subproblem, can_improve
from subsetreg.search.reporting import LONG, SearchReporter, duration
from subsetreg.search.scheduler import Scheduler

# Work is counted, not timed, so that one thread always takes the same path. A unit is near 1 ns.
SHORTEST_SLICE, LONGEST_SLICE = 1_500_000, 10_000_000
SHORT_SEARCH = 3_000_000  # A search this short gains nothing from threads or local search.
AWAITED_SLICE = 200_000  # For a worker that has as yet no part to give to an idle one.
LONG_STEP = 5e7  # With steps longer than this, the calling thread only oversees the others.
MOST_TRACKED = 64  # Kernels rank at most this many subsets in a size class by themselves.
FIRST_WARNING = 3.0  # Seconds in which a size estimate may firm up before it is warned of.

FIRST_TASK, LONGEST_TASK = 0.02, 1.0  # Seconds. Short tasks at first spread the work quickly.
MOST_PARTS, MOST_FOUND = 256, 50_000  # For one task.


def initial_pool(engine: Engine, rankings: Sequence[Ranking]) -> tuple[Pool, Iterator[Step]]:
    """Return a pool with a subset for each ranking, and more initial solutions while they help."""
    initial = engine.initial_solutions(
        np.logical_or.reduce([ranking.group >= 0 for ranking in rankings])
    )
    first = next(initial).found
    assert first is not None
    pool = Pool(engine, rankings, first)
    while not all(len(state.rows) for state in pool.states):
        if (step := next(initial, None)) is None:
            break
        pool.offer(step.found)

    def further() -> Iterator[Step]:
        for step in initial:
            found = step.found
            full = (pool.cutoff < np.inf).all()
            if full and found is not None and len(found.size_classes) and not pool.wants(found):
                return
            yield step

    return pool, further()


def _seconds_since(began: float, work: float) -> float:
    """Return the time that some work took or, if it was interpreted, what it will soon take."""
    seconds = clock() - began
    return work / 1e9 if is_warming_up() or seconds <= 0 else seconds


class Run:
    """One search's shared state. `lock` guards the pool, the stack, the jobs and the idle count."""

    def __init__(
        self,
        engine: Engine,
        rankings: Sequence[Ranking],
        control: Control,
        reporter: SearchReporter,
    ) -> None:
        self.engine = engine
        self.reporter = reporter
        self.stop_condition = StopCondition(control, partial(engine.halt, True))
        self.pool, self.initial = initial_pool(engine, rankings)
        self.stack = [engine.root()]
        nbest = max(ranking.nbest for ranking in rankings)
        self.nbest = nbest if nbest <= MOST_TRACKED else 0
        self.workers: list[Worker] = []
        self.unresolved: list[Subproblem] = []  # from workers that are gone
        self.scheduler: Scheduler | None = None
        self.lock = threading.Condition()
        self.caller = threading.current_thread()
        self.progress = Progress(control.progress, "Searching", 1.0, counted=False)
        self.open_bounds: dict[int, np.ndarray] = {}  # by worker, as last published
        self.checkpoints: dict[int, list[Subproblem]] = {}  # by worker, all that may be open
        self.n_workers = 1
        self.idle = 0
        self.work = 0.0  # on the tree
        self.seconds = 1e-9  # that this work took, summed over the workers

    @property
    def speed(self) -> float:
        """The work that the tree would get in a second, from all workers."""
        return self.n_workers * (self.work + 1) / self.seconds

    @property
    def needed(self) -> float | None:
        """Roughly the seconds until a proof, if there is an estimate."""
        left = None if self.scheduler is None else self.scheduler.left
        return None if left is None else left / self.speed

    @property
    def verdict(self) -> float | None:
        """Return `needed` or, for want of it, a first estimate that is far to one side of LONG."""
        if self.needed is not None or self.scheduler is None or self.scheduler.least_left <= 0:
            return self.needed
        seconds = self.scheduler.least_left / self.speed
        near = self.scheduler.size_estimate.total is not None and seconds < LONG / 20
        return seconds if near or seconds > LONG else None

    def least(self, subproblems: Iterable[Subproblem]) -> np.ndarray:
        """Return, by size, the least loss that any of the subproblems may hold."""
        bounds = np.full(self.engine.sizes.max() + 1, np.inf)
        for subproblem in subproblems:
            np.minimum(bounds, subproblem.lower_bounds, out=bounds)
        return bounds

    def gap(self, least: np.ndarray) -> float:
        """Return the proven gap, from the least loss of each size that is still open."""
        bounds = least[self.engine.sizes]
        if self.scheduler is not None:
            bounds = np.maximum(bounds, self.scheduler.proven)
        return self.pool.incumbents.gap(bounds, self.engine.min_loss)

    def count(self, work: float, seconds: float) -> None:
        """Note some work on the tree."""
        self.work += work
        self.seconds += seconds
        if self.scheduler is not None:
            self.scheduler.pay(work, (self.stop_condition.deadline - clock()) * self.speed)

    def do_job(self) -> bool:
        """Take a step of a job, if one is due. Return whether one was."""
        with self.lock:
            job = None if self.scheduler is None else self.scheduler.take()
        if self.scheduler is None or job is None:
            return False
        step = None
        with suppress(Stopped), self.stop_condition.polled(self._oversee):
            step = next(job.steps, None)
        with self.lock:
            if step is not None or not self.stop_condition.stopped:
                self.scheduler.settle(job, step)
            self.pool.offer(None if step is None else step.found)
            self.report()
        return True

    def _take(self) -> Subproblem | None:
        """Wait for a subproblem. Return None when every worker is out of work, or on a stop."""
        with self.lock:
            self.idle += 1
            while not (
                self.stack or self.idle == self.n_workers or self.stop_condition.should_stop()
            ):
                for worker in self.workers:
                    worker.hurry()
                self.lock.wait(0.05)
                self.report()
            if not self.stack or self.stop_condition.stopped:
                self.lock.notify_all()
                return None
            self.idle -= 1
            return self.stack.pop()

    def _share(self, worker: Worker) -> bool:
        """Move a worker's largest part to the stack, if it has others. Return whether it did."""
        largest = list(islice(worker.pending(), 2))
        if len(largest) < 2:
            return False
        worker.cede()
        with self.lock:
            self.stack.append(largest[0])
            self.lock.notify()
        return True

    def walk(self, worker: Worker, until: float = np.inf) -> None:
        """Work on subproblems until none is left, or the run has done `until` work.

        A worker that is stopped inside a kernel is given up. Its last checkpoint is open again.
        """
        try:
            with self.stop_condition.polled(self._oversee):
                self._walk(worker, until)
        except Stopped:
            with self.lock:
                self.workers.remove(worker)
                self.unresolved += worker.unresolved
                self.stack += self.checkpoints[id(worker)]

    def _walk(self, worker: Worker, until: float) -> None:
        published = clock()
        while self.work < until and not self.stop_condition.should_stop():
            awaited = worker.busy and self.idle > len(self.stack) and not self._share(worker)
            if not awaited and self.unfinished and self.do_job():
                continue
            parts = []
            found = None
            work = 100_000.0
            if not worker.busy:
                self.open_bounds.pop(id(worker), None)
                if (subproblem := self._take()) is None:
                    return
                if not can_improve(subproblem, self.engine, self.pool.cutoff):
                    continue
                self.open_bounds[id(worker)] = subproblem.lower_bounds
                self.checkpoints[id(worker)] = [subproblem]
                began = clock()
                parts = worker.load(subproblem, self.pool.cutoff)
                work = max(work, self.engine.load_work(subproblem))
            else:
                began = clock()
            if worker.busy:
                if is_warming_up():
                    self.checkpoints[id(worker)] = [*parts, *worker.pending()]
                budget = int(min(max(self.work // 32, SHORTEST_SLICE), LONGEST_SLICE))
                done, found = worker.advance(self.pool.cutoff, AWAITED_SLICE if awaited else budget)
                work += done
            if self.progress.due and clock() > published + 0.5:
                self.open_bounds[id(worker)] = self.least(worker.pending())
                published = clock()
            with self.lock:
                self.count(work, _seconds_since(began, work))
                self.stack += parts
                self.lock.notify(len(parts))
                self.pool.offer(found)
                self.report()

    def report(self) -> None:
        """Draw the bar and, on the caller's thread, warn of a very long search."""
        needed = self.needed
        if self.progress.due:
            least = np.min([self.least(self.stack), *self.open_bounds.copy().values()], axis=0)
            notes = [self.reporter.best(self.pool.incumbents), f"gap {self.gap(least):.3g}"]
            if needed is not None:
                notes.append(f"{duration(needed)} left")
            elif self.scheduler is not None and self.scheduler.least_left > 0:
                notes.append(f"{duration(self.scheduler.least_left / self.speed)} or more left")
            done = 0.0 if needed is None else self.work / (self.work + needed * self.speed)
            self.progress.show(done, ", ".join(notes))
        if self.stop_condition.deadline == np.inf and needed is not None and needed > LONG:
            ours = threading.current_thread() is self.caller
            if ours and clock() > self.stop_condition.began + FIRST_WARNING:
                self.reporter.warn_of_length(needed)

    def _oversee(self) -> None:
        with self.lock:
            self.report()

    def _begin(self) -> None:
        """Take the initial solutions and search on this thread alone, for as long as that is very short."""
        work = 0.0
        with suppress(Stopped), self.stop_condition.polled(self._oversee):
            for step in self.initial:
                self.pool.offer(step.found)
                work += step.work
                if work > SHORT_SEARCH or self.stop_condition.should_stop():
                    return
            self._join(until=SHORT_SEARCH)

    def _join(self, until: float = np.inf) -> None:
        """Walk with a new worker."""
        worker = self.engine.worker(self.nbest)
        with self.lock:
            self.workers.append(worker)
        self.walk(worker, until)

    def _divide(self, threads: int) -> list[Callable[[], None]]:
        """Return a task for each thread. The last goes on with the worker that began, if one did."""
        self.n_workers = threads
        tasks: list[Callable[[], None]] = [self._join] * (threads - len(self.workers))
        for worker in self.workers:
            for _ in range(threads - 1 - len(self.stack)):
                self._share(worker)
            tasks.append(partial(self.walk, worker))
        return tasks

    def finish(self, threads: int, elsewhere: Callable[[Self], None] | None = None) -> None:
        """Search on this thread, and if that takes long, with the jobs and other threads or `elsewhere`."""
        light = self.engine.longest_step < LONG_STEP
        with self.stop_condition.catching_interrupt(), self.progress:
            if light:
                self._begin()
            if self.unfinished and not self.stop_condition.should_stop():
                heuristics = chain(self.initial, self.engine.heuristics(self.pool))
                seconds = self.stop_condition.deadline - clock()
                self.scheduler = Scheduler(self.engine, self.pool, self.nbest, heuristics, seconds)
                if elsewhere is not None:
                    self.stack = self.gather()
                    self.unresolved = [
                        part for worker in self.workers for part in worker.unresolved
                    ]
                    self.workers = []
                    tasks: list[Callable[[], None]] = [partial(elsewhere, self)]
                else:
                    tasks = self._divide(threads)
                with serial_algebra:
                    self.stop_condition.run(tasks, None if light else self._oversee)
        self.engine.halt(False)
        self.pool.settle()

    @property
    def unfinished(self) -> bool:
        return bool(self.stack) or any(worker.busy for worker in self.workers)

    @property
    def is_in_doubt(self) -> bool:
        """Whether a part that could not be resolved may hold a better subset."""
        parts = chain(self.unresolved, *(worker.unresolved for worker in self.workers))
        return any(can_improve(part, self.engine, self.pool.cutoff) for part in parts)

    def gather(self) -> list[Subproblem]:
        """List all that is still open."""
        parts = self.stack + [part for worker in self.workers for part in worker.pending()]
        return [part for part in parts if can_improve(part, self.engine, self.pool.cutoff)]


class Report(NamedTuple):
    """What a task did."""

    found: list[Solutions]
    still_open: list[Subproblem]
    unresolved: Sequence[Subproblem]
    work: float
    seconds: float


def explore(
    engine: Engine, nbest: int, stack: list[Subproblem], cutoff: np.ndarray, seconds: float
) -> Report:
    """Work on some subproblems for a while."""
    worker = engine.worker(nbest)
    stack = list(stack)
    began = clock()
    found: list[Solutions] = []
    work = 0.0
    count = 0
    while worker.busy or stack:
        step = work_briefly(engine, worker, stack, cutoff)
        work += step.work
        if step.found is not None:
            found.append(step.found)
            count += len(step.found.losses)
        if (clock() > began + seconds and work > 1e6) or count > MOST_FOUND:
            break
    still_open = stack + list(worker.pending())
    return Report(found, still_open, worker.unresolved, work, _seconds_since(began, work))


def distribute(run: Run, client: Any) -> None:
    """Empty a run's stack through a client, or on a stop leave there all that is open."""
    engine = share(client, run.engine)
    running = dict[Any, list[Subproblem]]()
    seconds = FIRST_TASK
    slots = 0
    counted = -np.inf
    try:
        while (run.stack or running) and not run.stop_condition.should_stop():
            if clock() > counted + 1:  # Workers come and go.
                run.n_workers = max(sum(client.nthreads().values()), 1)
                slots = 2 * run.n_workers
                counted = clock()
            while run.stack and len(running) < slots:
                stride = slots - len(running)  # Dealing them out mixes large parts with small.
                dealt = slice(-1, -1 - stride * MOST_PARTS, -stride)
                parts = run.stack[dealt]
                del run.stack[dealt]
                task = client.submit(
                    explore, engine, run.nbest, parts, run.pool.cutoff, seconds, pure=False
                )
                running[task] = parts
            done = [task for task in running if task.done()]
            if not (run.do_job() or done):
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
                    run.unresolved += report.unresolved
                    cutoff = run.pool.cutoff
                    run.stack += [
                        p for p in report.still_open if can_improve(p, run.engine, cutoff)
                    ]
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

    solutions: list[Solutions]  # for each ranking, by group and then rank
    optimal: bool
    gap: float | None
    stopped: StopReason | None = None  # why the search did not finish
    needed: float | None = None  # roughly the seconds that it lacked
    rushed: bool = False  # whether it stopped before it had matched stepwise selection


def solve(
    engine: Engine, rankings: Sequence[Ranking], control: Control, reporter: SearchReporter
) -> Outcome:
    """Fill the rankings' places. A search that is stopped gives its best so far."""
    # What a tolerance accepts depends on the order of discovery, which threads would change.
    inexact = any(ranking.is_inexact for ranking in rankings)
    threads = 1 if inexact else thread_count(control.n_jobs)
    client = None if inexact else control.client
    run = Run(engine, rankings, control, reporter)
    run.finish(threads, None if client is None else partial(distribute, client=client))
    if still_open := run.gather():
        gap = np.inf if run.is_in_doubt else run.gap(run.least(still_open))
        rushed = run.scheduler is None or run.scheduler.stage < Stage.DIVERSIFYING
        return Outcome(
            run.pool.incumbents.solutions,
            False,
            gap,
            run.stop_condition.stopped,
            run.verdict,
            rushed,
        )

    if run.is_in_doubt:
        return Outcome(run.pool.incumbents.solutions, False, np.inf)

    shared = run.scheduler is not None and (threads > 1 or client is not None)
    if shared and any(state.crowded for state in run.pool.states):
        # The choice among more ties than can be listed depends on order, so one thread makes it.
        again = Run(engine, rankings, control, reporter)
        again.finish(1)
        run = run if again.gather() else again
    gap = run.gap(run.least([])) if inexact else 0.0
    return Outcome(run.pool.incumbents.solutions, not inexact, gap)


def _improved(
    engine: Engine, rankings: Sequence[Ranking], control: Control, reporter: SearchReporter
) -> tuple[Incumbents, StopReason | None]:
    stop_condition = StopCondition(control, partial(engine.halt, True))
    progress = Progress(control.progress, "Searching locally", 1.0, counted=False)

    stage = Stage.FIRST

    def report() -> None:
        if progress.due:
            progress.show(stage / Stage.STALLED, reporter.best(pool.incumbents))

    def search() -> None:
        nonlocal stage
        with suppress(Stopped), stop_condition.polled(report):
            for step in chain(initial, engine.heuristics(pool)):
                pool.offer(step.found)
                stage = step.stage
                report()
                if stage == Stage.STALLED or stop_condition.should_stop():
                    return

    with stop_condition.catching_interrupt(), progress, serial_algebra:
        pool, initial = initial_pool(engine, rankings)
        stop_condition.run([search], None if engine.longest_step < LONG_STEP else lambda: None)
    engine.halt(False)
    pool.settle()
    return pool.incumbents, stop_condition.stopped


def improve(
    engine: Engine, rankings: Sequence[Ranking], control: Control, reporter: SearchReporter
) -> Outcome:
    """Fill the rankings' places by local search alone, on one thread, until it has stalled."""
    incumbents, stopped = _improved(engine, rankings, control, reporter)
    return Outcome(incumbents.solutions, False, None, stopped)


def solve_heuristically(
    engine: Engine, rankings: Sequence[Ranking], control: Control, reporter: SearchReporter
) -> Outcome:
    """Do likewise where a proof was wanted but is out of reach. The gap is that of the root."""
    incumbents, stopped = _improved(engine, rankings, control, reporter)
    gap = incumbents.gap(engine.root().lower_bounds[engine.sizes], engine.min_loss)
    return Outcome(incumbents.solutions, False, gap, stopped)
