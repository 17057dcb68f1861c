"""Cox's partial likelihood: the layout of its risk sets, and its kernel.

Event times are numbered by stratum, the latest first. Each has its whole risk set. Where events
tie, Efron's method also needs the set of its survivors, which comes just before. In that order a
row belongs to a range of sets.

A range that reaches the end of its stratum is one *piece*. Any other is cut in two, at the roundest
binary number within it. The pieces that reach the same end from the same side make a *run*, the
longest first, so that those in any one set are a prefix of the run. A *link* adds that prefix to
the set. Without start times a set has one link, and with them about log T at most, for T sets.

A running sum is held relative to the highest risk so far in its run, and a set's sum relative to the
highest at its time. So no sum overflows or vanishes, however far apart the risks are.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from subsetreg.jit import compact, kernel, subroutine, twinned
from subsetreg.jit.elementwise import each, exp_of_negative, summed, where
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Flags, Floats, Ints, Struct
from subsetreg.linalg import BLOCK, add_scaled, combine, copy, fill, inner
from subsetreg.solvers.newton import NewtonState, cross_products, newton_solver

# Rows of scratch. They follow one for each row of `fit.x`, which holds that column's sums by slot.
# By piece: the log risk, its running maximum, the risk and a running sum's decay relative to that,
# and the events expected.
ETA, PEAK, RISK, DECAY, EXPECTED = range(5)
# By slot: the highest log risk, the sum of risks, the hazard, and the Hessian's two factors.
TOP, TOTAL, HAZARD, SQUARE, MIX = range(5, 10)
DIVISOR, WORK, RUNNING = range(10, 13)  # DIVISOR is by event. RUNNING has BLOCK rows.
SHARE = RUNNING + BLOCK  # By link, so it may fill several rows.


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
        """Return Breslow's martingale residuals for the model with no terms."""
        count = len(self.times) + 1
        weights = self.spells.weight
        changes = np.bincount(self.first, weights, count) - np.bincount(self.beyond, weights, count)
        at_risk = np.maximum(np.cumsum(changes)[:-1], self.event_weights)
        hazard = np.append(0, np.cumsum(self.event_weights / at_risk))
        return self.spells.event - (hazard[self.beyond] - hazard[self.first])


class Layout(Struct):
    """What the kernel needs of `RiskSets`."""

    offset: Floats  # by piece, with the log of its weight
    observed: Floats  # by piece, the weight of its event
    opens: Flags
    link_pieces: Ints
    link_slots: Ints
    link_times: Ints  # the slots of their times
    event_pieces: Ints
    event_slots: Ints
    survivor_slots: Ints  # by event; without ties, any slot
    gone: Floats
    event_weights: Floats
    mean_weights: Floats
    times: int
    tied: int
    constant: float  # what the weights in `offset` take from half the deviance


def new_layout(sets: RiskSets, offset: np.ndarray | None) -> Layout:
    weights = sets.spells.weight
    times = len(sets.times)
    event_weights = weights[sets.events]
    observed = np.zeros(len(sets.pieces))
    observed[sets.event_pieces] = event_weights
    slots = sets.slots[sets.event_times]
    return Layout(
        offset=np.log(weights[sets.pieces]) + (0 if offset is None else offset[sets.pieces]),
        observed=observed,
        opens=sets.opens,
        link_pieces=sets.link_pieces,
        link_slots=sets.link_slots,
        link_times=sets.link_slots % times,
        event_pieces=sets.event_pieces,
        event_slots=slots,
        survivor_slots=np.where(slots < sets.tied, slots + times, slots),
        gone=sets.gone,
        event_weights=event_weights,
        mean_weights=sets.mean_weights,
        times=times,
        tied=sets.tied,
        constant=float(event_weights @ np.log(event_weights)),
    )


def rows_needed(sets: RiskSets, columns: int) -> int:
    """Count the rows of scratch for so many columns."""
    return columns + BLOCK + SHARE + len(sets.link_pieces) // len(sets.pieces) + 1


@subroutine
def scratch(fit: NewtonState, name: int) -> Any:
    return row(fit.rows, len(fit.x) + name)


def _add_at_by_numpy(out: Any, places: np.ndarray, values: Any) -> None:
    np.add.at(out, places, values)


@twinned(_add_at_by_numpy)
def add_at(out: Any, place: Any, value: Any) -> None:
    """Add to out[place], in a loop over `each` in which places may recur."""
    out[place] += value


@twinned(np.maximum.at)
def _raise_at(out: Any, place: Any, value: Any) -> None:
    out[place] = max(out[place], value)


def _peaks_by_numpy(opens: np.ndarray, eta: Any, peak: Any) -> None:
    n = len(opens)
    order = np.argsort(eta[:n])
    ranks = np.empty(n, np.int64)
    ranks[order] = np.arange(n)
    peak[:n] = eta[order[np.maximum.accumulate(ranks + n * np.cumsum(opens)) % n]]


@twinned(_peaks_by_numpy, subroutine)
def _fill_peaks(opens: np.ndarray, eta: Any, peak: Any) -> None:
    highest = 0.0
    for i in range(len(opens)):
        highest = eta[i] if opens[i] | (eta[i] > highest) else highest
        peak[i] = highest


def _accumulate_by_doubling(sums: np.ndarray, decay: np.ndarray) -> None:
    """Add to each entry the sum before it, times its decay."""
    decay = decay.copy()
    gap = 1
    while gap < len(decay):
        sums[..., gap:] += decay[gap:] * sums[..., :-gap]
        decay[gap:] = decay[gap:] * decay[:-gap]
        gap *= 2


def _running_sums_by_numpy(fit: NewtonState, top: int, n: int) -> None:
    sums = fit.rows[len(fit.x) + RUNNING :][:BLOCK, :n]
    sums[:] = fit.x[top : top + BLOCK, :n] * scratch(fit, RISK)[:n]
    _accumulate_by_doubling(sums, scratch(fit, DECAY)[:n])


@twinned(_running_sums_by_numpy, subroutine)
def _fill_running_sums(fit: NewtonState, top: int, n: int) -> None:
    """Sum BLOCK columns, times the risks, along the runs. Together they hide each other's latency."""
    risk = scratch(fit, RISK)
    decay = scratch(fit, DECAY)
    x0, out0 = row(fit.x, top), scratch(fit, RUNNING)
    x1, out1 = row(fit.x, top + 1), scratch(fit, RUNNING + 1)
    x2, out2 = row(fit.x, top + 2), scratch(fit, RUNNING + 2)
    x3, out3 = row(fit.x, top + 3), scratch(fit, RUNNING + 3)
    s0 = s1 = s2 = s3 = 0.0
    for i in range(n):
        s0 = s0 * decay[i] + risk[i] * x0[i]
        s1 = s1 * decay[i] + risk[i] * x1[i]
        s2 = s2 * decay[i] + risk[i] * x2[i]
        s3 = s3 * decay[i] + risk[i] * x3[i]
        out0[i] = s0
        out1[i] = s1
        out2[i] = s2
        out3[i] = s3


@twinned(lambda sums, decay, n: _accumulate_by_doubling(sums[:n], decay[:n]), subroutine)
def _accumulate(sums: Any, decay: Any, n: int) -> None:
    total = 0.0
    for i in range(n):
        total = total * decay[i] + sums[i]
        sums[i] = total


def _accumulate_back_by_numpy(sums: Any, decay: Any, n: int) -> None:
    _accumulate_by_doubling(sums[:n][::-1], np.append(0, decay[1:n][::-1]))


@twinned(_accumulate_back_by_numpy, subroutine)
def _accumulate_back(sums: Any, decay: Any, n: int) -> None:
    carried = 0.0
    for i in range(n - 1, -1, -1):
        sums[i] += carried
        carried = sums[i] * decay[i]


@subroutine
def _collect(data: Layout, fit: NewtonState, running: Any, out: Any) -> None:
    """Return the sum in each slot, from the running sums."""
    share = scratch(fit, SHARE)
    pieces = row(data.link_pieces, 0)
    slots = row(data.link_slots, 0)
    fill(out, 0.0, data.times + data.tied)
    for i in each(len(data.link_pieces)):
        add_at(out, slots[i], share[i] * running[pieces[i]])


@subroutine
def distribute(data: Layout, fit: NewtonState, by_slot: Any, out: Any) -> None:
    """Return each piece's risk, times the sum of some values over the slots that it is in."""
    n = len(data.offset)
    share = scratch(fit, SHARE)
    risk = scratch(fit, RISK)
    fill(out, 0.0, n)
    for i in each(len(data.link_pieces)):
        add_at(out, data.link_pieces[i], share[i] * by_slot[data.link_slots[i]])
    _accumulate_back(out, scratch(fit, DECAY), n)
    for i in each(n):
        out[i] *= risk[i]


@subroutine
def _fill_risks(data: Layout, fit: NewtonState) -> None:
    n = len(data.offset)
    eta = scratch(fit, ETA)
    peak = scratch(fit, PEAK)
    risk = scratch(fit, RISK)
    decay = scratch(fit, DECAY)
    copy(row(data.offset, 0), eta, n)
    combine(fit.x, fit.width, row(fit.parameters, 0), 1.0, eta, n)
    _fill_peaks(data.opens, eta, peak)

    # A piece either sets a new peak, so that its risk is 1, or leaves the sum before it as it is.
    decay[0] = peak[0]
    copy(peak, row(fit.rows, (len(fit.x) + DECAY, 1)), n - 1)
    opens = row(data.opens, 0)
    for i in each(n):
        ratio = exp_of_negative(np.abs(eta[i] - decay[i]))
        is_peak = eta[i] == peak[i]
        risk[i] = where(is_peak, 1.0, ratio)
        decay[i] = where(opens[i], 0.0, where(is_peak, ratio, 1.0))

    top = scratch(fit, TOP)
    share = scratch(fit, SHARE)
    links = len(data.link_pieces)
    fill(top, -np.inf, data.times)
    for i in each(links):
        _raise_at(top, data.link_times[i], peak[data.link_pieces[i]])
    for i in each(links):
        share[i] = top[data.link_times[i]] - peak[data.link_pieces[i]]
    for i in each(links):
        share[i] = exp_of_negative(share[i])


@subroutine
def fill_divisors(data: Layout, fit: NewtonState) -> float:
    """Return the deviance."""
    n = len(data.offset)
    eta = scratch(fit, ETA)
    top = scratch(fit, TOP)
    total = scratch(fit, TOTAL)
    divisor = scratch(fit, DIVISOR)
    running = scratch(fit, RUNNING)
    _fill_risks(data, fit)
    copy(scratch(fit, RISK), running, n)
    _accumulate(running, scratch(fit, DECAY), n)
    _collect(data, fit, running, total)
    loss = 0.0
    for i in each(len(data.gone)):
        slot = data.event_slots[i]
        gone = data.gone[i]
        divisor[i] = (1 - gone) * total[slot] + gone * total[data.survivor_slots[i]]
        shortfall = top[slot] - eta[data.event_pieces[i]]
        loss += summed(
            data.mean_weights[i] * np.log(divisor[i]) + data.event_weights[i] * shortfall
        )
    return 2 * (loss + data.constant)


@subroutine
def fill_hazards(data: Layout, fit: NewtonState) -> None:
    """Fill HAZARD and EXPECTED, and then SQUARE and MIX.

    With S and R a column's sums over a time's whole set and its survivors, the squared means of the
    time's terms add up to a S² + 2 b S R + c R², which is a (S + R b / a)² + (c - b² / a) R².
    """
    divisor = scratch(fit, DIVISOR)
    hazard = scratch(fit, HAZARD)
    square = scratch(fit, SQUARE)
    mix = scratch(fit, MIX)
    fill(hazard, 0.0, data.times + data.tied)
    fill(square, 0.0, data.times + data.tied)
    fill(mix, 0.0, data.times)
    for i in each(len(data.gone)):
        slot = data.event_slots[i]
        survivors = data.survivor_slots[i]
        inverse = 1 / divisor[i]
        weight = data.mean_weights[i]
        gone = data.gone[i] * inverse
        kept = inverse - gone
        add_at(hazard, slot, weight * kept)
        add_at(hazard, survivors, weight * gone)
        add_at(square, slot, weight * kept * kept)
        add_at(square, survivors, weight * gone * gone)
        add_at(mix, slot, weight * kept * gone)
    of_survivors = row(fit.rows, (len(fit.x) + SQUARE, data.times))
    for i in each(data.tied):
        of_survivors[i] -= mix[i] * mix[i] / square[i]
        mix[i] /= square[i]
    distribute(data, fit, hazard, scratch(fit, EXPECTED))


@compact
def fill_sums(data: Layout, fit: NewtonState) -> None:
    """Put in the first rows of scratch each column's sums, times the risks, by slot."""
    for top in range(0, fit.width, BLOCK):
        _fill_running_sums(fit, top, len(data.offset))
        for j in range(top, min(top + BLOCK, fit.width)):
            _collect(data, fit, scratch(fit, RUNNING + j - top), row(fit.rows, j))


@subroutine
def _mix_sums(data: Layout, fit: NewtonState) -> None:
    mix = scratch(fit, MIX)
    for j in range(fit.width):
        whole = row(fit.rows, j)
        survivors = row(fit.rows, (j, data.times))
        for i in each(data.tied):
            whole[i] += mix[i] * survivors[i]


@compact
def expand(data: Layout, fit: NewtonState) -> float:
    """The Hessian is X'WX, for W the events expected, less the products of the risk sets' means."""
    n = len(data.offset)
    loss = fill_divisors(data, fit)
    fill_hazards(data, fit)
    residuals = scratch(fit, WORK)
    copy(row(data.observed, 0), residuals, n)
    add_scaled(residuals, -1.0, scratch(fit, EXPECTED), n)
    cross_products(fit, fit.x, fit.rows[len(fit.x) + EXPECTED][:n])
    for j in range(fit.width):
        fit.score[j] = inner(row(fit.x, j), residuals, n)
        copy(row(fit.products, j), row(fit.hessian, j), j + 1)
    fill_sums(data, fit)
    _mix_sums(data, fit)
    cross_products(fit, fit.rows, fit.rows[len(fit.x) + SQUARE][: data.times + data.tied])
    for j in range(fit.width):
        add_scaled(row(fit.hessian, j), -1.0, row(fit.products, j), j + 1)
    return loss


_descend = newton_solver(expand)


@kernel
def maximise(data: Layout, fit: NewtonState) -> None:
    _descend(data, fit)


@kernel
def sum_risks(data: Layout, fit: NewtonState) -> None:
    """Fill what `term_means` reads."""
    fill_divisors(data, fit)
    fill_sums(data, fit)


def term_means(data: Layout, fit: NewtonState) -> np.ndarray:
    """Return, by column and event, the column's mean in that event's term of the likelihood."""
    sums = fit.rows[: fit.width]
    whole = sums.take(data.event_slots, axis=1)
    survivors = sums.take(data.survivor_slots, axis=1)
    divisors = fit.rows[len(fit.x) + DIVISOR, : len(data.gone)]
    return (whole * (1 - data.gone) + survivors * data.gone) / divisors
