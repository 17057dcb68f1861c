"""Who is at risk at each event time, laid out so that every risk set's sum needs no subtraction.

Event times are numbered by stratum, the latest first. Each has its whole risk set. Where events
tie, Efron's method also needs the set of its survivors, which comes just before. In that order a
row belongs to a range of sets.

A range that reaches the end of its stratum is one *piece*. Any other is cut in two, at the roundest
binary number within it. The pieces that reach the same end from the same side make a *run*, the
longest first, so that those in any one set are a prefix of the run. A *link* adds that prefix to
the set. Without start times a set has one link, and with them about log T at most, for T sets.
"""

from typing import NamedTuple, Self

import numpy as np


class Spells(NamedTuple):
    """By row, an interval (start, stop] at risk, and whether it ends in an event."""

    start: np.ndarray
    stop: np.ndarray
    event: np.ndarray
    stratum: np.ndarray
    weight: np.ndarray

    def without(self, rows: np.ndarray) -> Self:
        weight = self.weight.copy()
        weight[rows] = 0
        return self._replace(weight=weight)


def without_rounding(times: np.ndarray) -> np.ndarray:
    """Make times tie if they differ only by rounding, as coxph's `timefix` does.

    Its tolerance is kept, but is relative to each time and to their spread, so that neither the
    unit nor a far origin merges distinct times.
    """
    distinct, own = np.unique(times, return_inverse=True)
    epsilon = np.finfo(float).eps
    sizes = np.abs(distinct)
    spread = np.mean(distinct - distinct[0])
    tolerance = np.sqrt(epsilon) * np.minimum(sizes, spread) + 8 * epsilon * sizes
    apart = np.append(True, np.diff(distinct) > tolerance[1:])
    return distinct[apart][np.cumsum(apart) - 1][own].reshape(times.shape)


def _counting(lengths: np.ndarray) -> np.ndarray:
    """Count from 0 up to each length in turn."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


class RiskSets:
    """The layout of some spells, of which at least one with weight ends in an event.

    Sums are stored by *slot*: one for each time, those with ties first, and then one for each set
    of survivors, in the same order.
    """

    def __init__(self, spells: Spells, efron: bool) -> None:
        self.spells = spells
        self._find_times(spells)
        self._number_slots(efron)
        self._lay_out_pieces()

    def _find_times(self, spells: Spells) -> None:
        n = len(spells.stop)
        distinct, ranks = np.unique(np.append(spells.start, spells.stop), return_inverse=True)
        start_keys, stop_keys = (spells.stratum + 1) * len(distinct) - 1 - ranks.reshape(2, n)
        events = np.flatnonzero(spells.event & (spells.weight > 0))
        self.events = events[np.argsort(stop_keys[events], kind="stable")]  # their rows
        keys, firsts, self.counts = np.unique(
            stop_keys[self.events], return_index=True, return_counts=True
        )
        self.times = spells.stop[self.events[firsts]]
        self.strata = spells.stratum[self.events[firsts]]
        self.event_weights = np.add.reduceat(spells.weight[self.events], firsts)

        # A row is at risk at the times from `first` up to, but without, `beyond`.
        self.first = np.searchsorted(keys, stop_keys)
        self.beyond = np.searchsorted(keys, start_keys)
        self.rows = np.flatnonzero((self.first < self.beyond) & (spells.weight > 0))

    def _number_slots(self, efron: bool) -> None:
        count = len(self.times)
        self.is_tied = (self.counts > 1) & efron
        self.tied = int(self.is_tied.sum())
        self.slots = np.empty(count, np.int64)  # by time
        self.slots[np.argsort(~self.is_tied, kind="stable")] = np.arange(count)

        # Each event gives a term of the likelihood. Its risk set lacks a share of the tied events.
        own = np.repeat(np.arange(count), self.counts)
        self.event_times = own
        self.gone = efron * _counting(self.counts) / self.counts[own]
        self.mean_weights = (self.event_weights / self.counts)[own]

    def _lay_out_pieces(self) -> None:
        rows = self.rows
        wholes = np.cumsum(1 + self.is_tied) - 1  # each time's whole set, among all the sets
        total = wholes[-1] + 1
        slot_of_set = np.empty(total, np.int64)
        slot_of_set[wholes - self.is_tied] = self.slots + len(self.times)
        slot_of_set[wholes] = self.slots

        first = self.first[rows]
        beyond = self.beyond[rows]
        low = wholes[first] - (self.is_tied[first] & ~self.spells.event[rows])
        high = wholes[beyond - 1]
        is_last = np.append(np.diff(self.strata) > 0, True)
        is_cut = (low < high) & ~is_last[beyond - 1]
        bit = np.frexp(low ^ high)[1][is_cut] - 1
        middle = high[is_cut] >> bit << bit
        rising_ends = high.copy()
        rising_ends[is_cut] = middle - 1

        # An even run rises to its end, and an odd one falls to it.
        runs = np.append(2 * rising_ends, 2 * middle + 1)
        reaches = np.append(rising_ends - low, high[is_cut] - middle)
        keys = runs * total - reaches
        order = np.argsort(keys, kind="stable")
        runs = runs[order]
        self.pieces = np.append(rows, rows[is_cut])[order]  # their rows
        self.opens = np.append(True, np.diff(runs) > 0)  # whether each is the first of its run
        places = np.empty(len(order), np.int64)
        places[order] = np.arange(len(order))
        self.event_pieces = places[np.searchsorted(rows, self.events)]

        lengths = reaches[order][self.opens] + 1
        run = np.repeat(runs[self.opens], lengths)
        distance = np.repeat(lengths - 1, lengths) - _counting(lengths)
        self.link_pieces = np.searchsorted(keys[order], run * total - distance, "right") - 1
        self.link_slots = slot_of_set[run // 2 + np.where(run % 2, distance, -distance)]

    @property
    def least_deviance(self) -> float:
        """The deviance if each time's events had all the risk."""
        totals = self.event_weights[self.event_times] * (1 - self.gone)
        return 2 * float(self.mean_weights @ np.log(totals))

    def centred(self, x: np.ndarray) -> np.ndarray:
        """Centre the columns within each group of rows that risk sets join; other rows get 0.

        That leaves the likelihood as it is, and a combination of columns that it ignores becomes 0.
        """
        rows = self.rows
        count = len(self.times)
        entering = np.bincount(self.first[rows], minlength=count)
        leaving = np.bincount(self.beyond[rows] - 1, minlength=count)
        is_last = np.cumsum(entering - leaving) == 0
        groups = (np.cumsum(is_last) - is_last)[self.first[rows]]
        order = np.argsort(groups, kind="stable")
        rows = rows[order]
        sizes = np.bincount(groups)
        firsts = np.cumsum(sizes) - sizes
        weights = self.spells.weight[rows]
        part = x.T.take(rows, axis=1)
        part -= np.repeat(part[:, firsts], sizes, axis=1)  # A constant becomes exactly 0.
        means = np.add.reduceat(part * weights, firsts, axis=1) / np.add.reduceat(weights, firsts)
        part -= np.repeat(means, sizes, axis=1)
        centred = np.zeros(x.shape, order="F")
        centred.T[:, rows] = part
        return centred

    def rough_residuals(self) -> np.ndarray:
        """Give Breslow's martingale residuals for the model with no terms."""
        count = len(self.times) + 1
        weights = self.spells.weight
        changes = np.bincount(self.first, weights, count) - np.bincount(self.beyond, weights, count)
        at_risk = np.maximum(np.cumsum(changes)[:-1], self.event_weights)
        hazard = np.append(0, np.cumsum(self.event_weights / at_risk))
        return self.spells.event - (hazard[self.beyond] - hazard[self.first])
