"""Spreads a search's open subproblems over a Dask cluster.

Tasks have no side effects and can be computed again from their arguments, so Dask itself makes
good the loss of a worker.
"""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from subsetreg.jit.timing import clock
from subsetreg.parallel import share
from subsetreg.search.engine import Engine, walk_briefly
from subsetreg.search.problem import Found, Subproblem, is_live
from subsetreg.search.run import Run

FIRST_TASK, LONGEST_TASK = 0.02, 1.0  # Seconds. Short tasks at first spread the work quickly.
MOST_PARTS, MOST_FOUND = 256, 50_000  # For one task.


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
