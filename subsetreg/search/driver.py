"""Runs an exact engine in slices: threads, progress, a time limit, Ctrl-C and the proven gap."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from subsetreg.parallel import Control, Progress, serial_algebra, thread_count
from subsetreg.search.cluster import distribute
from subsetreg.search.engine import Engine, Stage
from subsetreg.search.pool import Contest, Leaders
from subsetreg.search.problem import Found
from subsetreg.search.reporting import Narrator, Stop
from subsetreg.search.run import LONG_STEP, Run, seeded
from subsetreg.search.watch import Watch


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
