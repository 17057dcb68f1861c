"""Spreads a search's open subproblems over a Dask cluster.

Tasks have no side effects and can be computed again from their arguments, so Dask itself makes
good the loss of a worker.
"""

import time
from typing import TYPE_CHECKING, Any

import numpy as np

from subsetreg.jit import clock
from subsetreg.parallel import share
from subsetreg.search.problem import Engine, Found, Subproblem, is_live

if TYPE_CHECKING:
    from subsetreg.search.driver import Run

FIRST_TASK, LONGEST_TASK = 0.02, 1.0  # Seconds. Short tasks at first spread the work quickly.
MOST_PARTS, MOST_FOUND = 256, 50_000  # For one task.


def explore(
    engine: Engine, nbest: int, stack: list[Subproblem], limit: np.ndarray, seconds: float
) -> tuple[list[Found], list[Subproblem]]:
    """Work on some subproblems for a while. Give what was found, and what is still open."""
    walker, stack, found, count, end = engine.walker(nbest), list(stack), [], 0, clock() + seconds
    while walker.busy or stack:
        if not walker.busy and is_live(part := stack.pop(), engine, limit):
            stack += walker.load(part, limit)
        if walker.busy and (subsets := walker.advance(limit, 5_000_000)[1]) is not None:
            found.append(subsets)
            count += len(subsets.losses)
        if clock() > end or count > MOST_FOUND:
            break
    return found, stack + list(walker.pending())


def distribute(run: "Run", client: Any) -> None:
    """Empty a run's stack through a client, or on a stop leave there all that is open."""
    engine, running, seconds = share(client, run.engine), dict[Any, list[Subproblem]](), FIRST_TASK
    slots, counted = 0, -np.inf
    try:
        while (run.stack or running) and not run.should_stop():
            if clock() > counted + 1:  # Workers come and go.
                slots, counted = 2 * max(sum(client.nthreads().values()), 1), clock()
            while run.stack and len(running) < slots:
                stride = slots - len(running)  # Dealing them out mixes large parts with small.
                dealt = slice(-1, -1 - stride * MOST_PARTS, -stride)
                parts = run.stack[dealt]
                del run.stack[dealt]
                running[
                    client.submit(
                        explore, engine, run.nbest, parts, run.pool.limit, seconds, pure=False
                    )
                ] = parts
            done = [task for task in running if task.done()]
            if not done:
                time.sleep(0.002)
            for task in done:
                try:
                    found, still_open = task.result(timeout=0.5)
                except TimeoutError:  # Its worker has died since, and it is being computed again.
                    continue
                del running[task]
                for subsets in found:
                    run.pool.offer(subsets)
                run.stack += [
                    part for part in still_open if is_live(part, run.engine, run.pool.limit)
                ]
                seconds = min(1.2 * seconds, LONGEST_TASK)
            if run.progress.due:
                run.open_bounds = {
                    0: run.least(part for parts in running.values() for part in parts)
                }
                run.report()
    finally:
        run.stack += [part for parts in running.values() for part in parts]
        client.cancel(list(running))
