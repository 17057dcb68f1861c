"""What a local search asks of an engine, and the tableau that it builds from that."""

from typing import NamedTuple, Protocol

import numpy as np

from subsetreg.jit.lanes import aligned, padded
from subsetreg.search.problem import FREE, Found
from subsetreg.search.rules import Rules
from subsetreg.search.tabu import Tableau, Tolls

WORKING_SET = 300  # The most columns, beyond a subset's own, that one tableau holds.


class Point(NamedTuple):
    """A subset, fitted."""

    mask: np.ndarray
    loss: float  # only an estimate, if it was seen to lose before it converged
    rank: int  # among the terrain's columns
    coefficients: np.ndarray | None  # by column, if later fits can start from them
    found: Found | None  # what to offer the pool


class Squares(NamedTuple):
    """A least-squares problem whose RSS, plus `shift`, predicts a loss."""

    rows: np.ndarray  # a column of data in each, and the response last
    shift: float


class Terrain(Protocol):
    """An engine's subsets, each with a quadratic that predicts the losses of those near it."""

    state: np.ndarray
    begin: np.ndarray  # term j has columns begin[j] : begin[j + 1]; any before are always in
    rules: Rules
    extras: int  # cells for each size
    base: int  # as in Tolls, and so is the next
    most: int
    rows: int  # so many coefficients fit any response
    logarithmic: bool  # whether criteria follow the log of the loss
    exact: bool  # whether one quadratic is the loss everywhere

    @property
    def work(self) -> float:
        """All the work done so far."""

    def fit(self, mask: np.ndarray, start: np.ndarray | None, beat: float) -> Point:
        """Fit a subset, no further than it takes to see that its loss stays above `beat`."""

    def weighted(self, point: Point, columns: np.ndarray, stiffness: float) -> Squares:
        """Give the quadratic in some columns, near a subset.

        No row of data gets less than `stiffness` times the mean weight.
        """


def columns_of(begin: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """List a subset's columns."""
    held = np.ones(begin[-1], bool)
    held[begin[0] :] = mask.repeat(begin[1:] - begin[:-1])
    return held.nonzero()[0]


def _gains(terrain: Terrain, point: Point) -> np.ndarray:
    """Give roughly what each term would take off a subset's loss, for each of its columns."""
    own = columns_of(terrain.begin, point.mask)
    rows = terrain.weighted(point, np.arange(terrain.begin[-1]), 0.0).rows
    basis = np.linalg.qr(rows[own].T)[0]
    lengths = np.square(rows[:-1]).sum(axis=1)
    inside = rows @ basis
    norms = lengths - np.square(inside[:-1]).sum(axis=1)
    pulls = rows[:-1] @ rows[-1] - inside[:-1] @ inside[-1]
    gains = np.append(0, np.cumsum(pulls**2 / (norms.clip(0) + 1e-10 * lengths + 1e-300)))
    return np.diff(gains[terrain.begin]) / np.diff(terrain.begin).clip(1)


def working_set(terrain: Terrain, point: Point) -> np.ndarray:
    """Mark a subset's terms, and all the others or, if they are many, the most promising."""
    widths = np.diff(terrain.begin)
    outside = (terrain.state == FREE) & ~point.mask
    if widths[outside].sum() <= WORKING_SET:
        return point.mask | outside
    order = np.flatnonzero(outside)[np.argsort(-_gains(terrain, point)[outside], kind="stable")]
    # A few wide terms may not crowd out the narrow ones.
    spent = np.cumsum(np.minimum(widths[order], WORKING_SET // 8))
    mask = point.mask.copy()
    mask[order[spent <= WORKING_SET]] = True
    needs = terrain.rules.needs
    mask[needs[mask[needs[:, 0]], 1]] = True
    return mask


def _relations(needs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give a tableau's `related` and `relations`."""
    lists = np.append(2 * needs[:, 0], 2 * needs[:, 1] + 1)
    order = np.argsort(lists, kind="stable")
    ends = np.searchsorted(lists[order], 2 * np.arange(count)[:, None] + np.arange(3))
    return np.append(needs[:, 1], needs[:, 0])[order], ends


def new_tableau(terrain: Terrain, terms: np.ndarray, keys: np.ndarray, tolls: Tolls) -> Tableau:
    """Make room for the marked terms, which include their margins."""
    count = int(terms.sum())
    rules = terrain.rules
    begin = terrain.begin[0] + np.append(0, np.cumsum(np.diff(terrain.begin)[terms]))
    columns = int(begin[-1]) + 1
    needs = (np.cumsum(terms) - 1)[rules.needs[terms[rules.needs[:, 0]]]]
    related, relations = _relations(needs, count)
    ranks, breaches, moved, free_at, listed = np.zeros((5, count), np.int64)
    return Tableau(
        gram=aligned(columns, padded(columns)),
        swept=aligned(columns, padded(columns)),
        begin=begin,
        movable=terrain.state[terms] == FREE,
        keys=keys[terms],
        rules=Rules(
            needs=needs, groups=np.ascontiguousarray(rules.groups[:, terms]), counts=rules.counts
        ),
        related=related,
        relations=relations,
        tolls=tolls,
        chosen=np.zeros(count, bool),
        inside=np.zeros(columns, bool),
        held=np.zeros(len(rules.groups), np.int64),
        aliased=np.zeros(columns, np.int64),
        losses=np.zeros(count),
        values=np.zeros(count),
        ranks=ranks,
        breaches=breaches,
        moved=moved,
        free_at=free_at,
        terms=listed,
        columns=np.zeros(columns + 1, np.int64),
        block=np.zeros((columns, columns)),
        edge=aligned(padded(columns)),
    )
