"""Runs the tree of sums, in parts that threads or a cluster share."""

from functools import partial, reduce
from itertools import product

import numpy as np

from subsetreg.inference.enumeration import (
    Totals,
    advance,
    new_walk,
    room_table,
    totals_of,
    walk_bytes,
)
from subsetreg.parallel import Control, check_cancelled, run_tasks
from subsetreg.search.problem import DROPPED, FIXED, FREE
from subsetreg.search.sums.terms import Terms

MOST_BYTES = 1 << 26  # for each thread
SLICE = 1 << 20  # Work between looks at the clock.
SPLIT_FROM = 1 << 20  # Subsets from which the walk is split.
SPLIT_TERMS = 7


def _parts(terms: Terms, subsets: int) -> list[np.ndarray]:
    """Settle the strongest terms in every way."""
    count = len(terms.candidates)
    settled = min(SPLIT_TERMS, count) if subsets >= SPLIT_FROM and count <= 64 else 0
    ways = product((FIXED, DROPPED), repeat=settled)
    return [np.array([FREE] * (count - settled) + list(way), np.int8) for way in ways]


def _walk(
    terms: Terms,
    forced: np.ndarray,
    negligible: float,
    with_moments: bool,
    control: Control,
    budget: float,
    state: np.ndarray,
) -> Totals | None:
    walk = new_walk(terms, forced, state, room_table(terms), np.log(negligible), with_moments)
    work = 0
    while walk.depth >= 0:
        check_cancelled()
        if work >= budget or control.time_left < 0:
            return None
        work += advance(walk, int(min(SLICE, budget - work)))
    return totals_of(walk)


def exact_totals(
    terms: Terms,
    forced: np.ndarray,
    subsets: int,
    control: Control,
    *,
    budget: float,
    negligible: float,
    with_moments: bool,
) -> Totals | None:
    """Sum over some `subsets`, unless that takes too much work, time or memory.

    A subtree is left out if its weight is proven to be under `negligible`.
    """
    if walk_bytes(terms) > MOST_BYTES:
        return None
    parts = _parts(terms, subsets if budget == np.inf else 0)
    client = control.client if len(parts) > 1 and control.timelimit is None else None
    clock = control if client is None else Control()
    walk = partial(_walk, terms, forced, negligible, with_moments, clock, budget)
    walked = run_tasks(walk, parts, control.n_jobs, control.progress, "Summing", client)
    finished = [totals for totals in walked if totals is not None]
    if len(finished) < len(parts):
        return None
    return Totals(*(reduce(np.add, sums) for sums in zip(*finished, strict=True)))
