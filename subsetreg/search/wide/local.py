"""The local search of a wide problem: up through the sizes and down again, with swaps at each.

Column j, regressed on the members, has slopes W[:, j], a residual of squared length v and a product
g of that with y. Adding it gains g² / v. With h = 1 / inverse[i, i], dropping member i costs
h b[i]², and swapping it for j gains (g + h b[i] W[i, j])² / (v + h W[i, j]²) less that cost.

A short tabu search (Glover 1989) leaves a local minimum. It keeps to the columns whose Gram rows are
made: those have come close to entering, and moving among them reads no data.
"""

from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from subsetreg.jit import compact, inlined, kernel, subroutine
from subsetreg.jit.elementwise import each, where
from subsetreg.jit.lanes import (
    aligned,
    below,
    greater,
    load,
    padded,
    row,
    spread,
    starts,
    store,
)
from subsetreg.jit.structs import Flags, Floats, Ints, IntTable, Matrix, Struct
from subsetreg.search.wide.columns import top_positions
from subsetreg.search.wide.gram import Gram, Request, Rows, batch_for, request

SAFE = 1e-9  # A squared length above this leaves a column's direction accurate.
BARRED = 1.0  # in `barred`
NOBODY = -1
MOST_SWAPS = 100  # at one size

MOST_STEPS = 20
STAY = 3  # Steps for which a new member may not leave. One that left waits half the size.

OVERSHOOT = 2  # Sizes beyond those wanted, from which a descent may find a better way.
PAUSE = 5e6  # The work between two pauses.


class Halt(IntEnum):
    """Why `sweep_sizes` has returned."""

    DONE = 0
    BUDGET = 1  # It has just reached a local optimum of one size.
    ROWS = 2  # It needs those `wanted`.


class Tableau(Struct):
    """The regression of every column, and of y, on the members."""

    rows: Rows
    wanted: Request
    batch: int  # how many rows are worth making at once
    member: Ints
    coef: Floats
    inverse: Matrix  # of the members' Gram matrix
    slope: Matrix
    norm: Floats
    cross: Floats
    barred: Floats  # for members, columns that may not enter, and the padding
    merit: Floats  # by column, scratch
    by_member: Matrix  # scratch
    picked: Ints
    best: IntTable  # by size, the members of the best subset so far
    losses: Floats  # likewise
    gained: Flags  # by size, whether that is new
    goal: int = 0  # the size that it is settling at
    last: int = 0  # the size after which it stops
    size: int = 0
    loss: float = 0.0
    entering: int = NOBODY  # a move that waits for its row
    leaving: int = NOBODY
    may_improve: bool = False  # whether a swap may improve the best subset of this size
    swaps: int = 0  # since the size last changed
    work: float = 0.0


def new_tableau(gram: Gram, most: int, batch: int) -> Tableau:
    """Make room for so many members."""
    width = padded(len(gram.cross))
    norm, cross, barred, merit = aligned(4, width)
    return Tableau(
        rows=gram.rows,
        wanted=Request(columns=np.zeros(batch + 1, np.int64)),
        batch=batch,
        member=np.zeros(most + 1, np.int64),
        coef=np.zeros(most + 1),
        inverse=np.zeros((most + 1, most + 1)),
        slope=aligned(most + 1, width),
        norm=norm,
        cross=cross,
        barred=barred,
        merit=merit,
        by_member=np.zeros((3, most + 1)),
        picked=np.zeros(batch + 1, np.int64),
        best=np.zeros((most + 1, most + 1), np.int64),
        losses=np.full(most + 1, np.inf),
        gained=np.zeros(most + 1, bool),
    )


def clear(tableau: Tableau, gram: Gram, barred: np.ndarray) -> None:
    """Start with no members."""
    count = len(barred)
    tableau.norm[:count] = gram.norm
    tableau.cross[:count] = gram.cross
    tableau.barred[:count] = barred
    tableau.barred[count:] = BARRED
    tableau.size = 0
    tableau.loss = gram.loss


@subroutine
def enter(t: Tableau, j: int) -> None:
    """Add a column whose row is at hand."""
    size = t.size
    source = row(t.rows.values, t.rows.slot[j])
    slopes = row(t.slope, 0)
    stride = t.slope.shape[1]
    products, own = row(t.by_member, 0), row(t.by_member, 1)
    length = t.norm[j]
    pivot = 1 / length
    coef = t.cross[j] * pivot
    for i in range(size):
        products[i] = source[t.member[i]]
        own[i] = t.slope[i, j]
    norm, cross = row(t.norm, 0), row(t.cross, 0)
    for k in starts(len(t.rows.slot)):
        residual = load(source, k)
        for i in range(size):
            residual = residual - products[i] * load(slopes, i * stride + k)
        new = residual * pivot
        for i in range(size):
            store(slopes, i * stride + k, load(slopes, i * stride + k) - own[i] * new)
        store(slopes, size * stride + k, new)
        store(norm, k, load(norm, k) - residual * new)
        store(cross, k, load(cross, k) - residual * coef)
    for i in range(size):
        for other in range(size):
            t.inverse[i, other] += own[i] * own[other] * pivot
        t.inverse[i, size] = t.inverse[size, i] = -own[i] * pivot
        t.coef[i] -= own[i] * coef
    t.inverse[size, size] = pivot
    t.coef[size] = coef
    t.loss -= coef * coef * length
    t.member[size] = j
    t.barred[j] = BARRED
    t.size += 1
    t.work += 100 + stride * (size + 2) / 2


@subroutine
def leave(t: Tableau, gone: int) -> None:
    """Drop a member. The last takes its place."""
    last = t.size - 1
    slopes = row(t.slope, 0)
    stride = t.slope.shape[1]
    shares = row(t.by_member, 0)
    length = 1 / t.inverse[gone, gone]
    coef = t.coef[gone]
    for i in range(last + 1):
        shares[i] = t.inverse[i, gone] * length
    norm, cross = row(t.norm, 0), row(t.cross, 0)
    for k in starts(len(t.rows.slot)):
        old = load(slopes, gone * stride + k)
        for i in range(last + 1):
            store(slopes, i * stride + k, load(slopes, i * stride + k) - shares[i] * old)
        store(slopes, gone * stride + k, load(slopes, last * stride + k))
        store(norm, k, load(norm, k) + length * old * old)
        store(cross, k, load(cross, k) + length * coef * old)
    for i in range(last + 1):
        for other in range(last + 1):
            t.inverse[i, other] -= shares[i] * shares[other] / length
        t.coef[i] -= shares[i] * coef
    for i in range(last + 1):
        t.inverse[gone, i] = t.inverse[last, i]
    for i in range(last + 1):
        t.inverse[i, gone] = t.inverse[i, last]
    t.loss += length * coef * coef
    t.barred[t.member[gone]] = 0.0
    t.member[gone] = t.member[last]
    t.coef[gone] = t.coef[last]
    t.size = last
    t.work += 100 + stride * (last + 3) / 3


@subroutine
def _rate_additions(t: Tableau) -> None:
    for k in starts(len(t.rows.slot)):
        norm, cross = load(row(t.norm, 0), k), load(row(t.cross, 0), k)
        gain = below(SAFE, norm, cross * cross / norm, -np.inf)
        store(row(t.merit, 0), k, below(load(row(t.barred, 0), k), BARRED, gain, -np.inf))
    t.work += len(t.merit)


@subroutine
def _rate_swaps(t: Tableau) -> None:
    """Return each column a merit that is positive if a swap for it gains. It takes no division."""
    size = t.size
    slopes = row(t.slope, 0)
    stride = t.slope.shape[1]
    lengths, shifts, costs = row(t.by_member, 0), row(t.by_member, 1), row(t.by_member, 2)
    for i in range(size):
        lengths[i] = 1 / t.inverse[i, i]
        shifts[i] = t.coef[i] * lengths[i]
        costs[i] = t.coef[i] * shifts[i] + 1e-9 * abs(t.loss) + 1e-13
    for k in starts(len(t.rows.slot)):
        norm, cross = load(row(t.norm, 0), k) + SAFE, load(row(t.cross, 0), k)
        merit = spread(-1e300)
        for i in range(size):
            slope = load(slopes, i * stride + k)
            pull = cross + shifts[i] * slope
            merit = greater(pull * pull - costs[i] * (norm + lengths[i] * slope * slope), merit)
        store(row(t.merit, 0), k, below(load(row(t.barred, 0), k), BARRED, merit, -np.inf))
    t.work += 100 + stride * (size + 2) / 3


@compact
def _best_to_replace(t: Tableau, j: int) -> int:
    """Return the member whose swap for a column gains most, or NOBODY if none is safe."""
    best = NOBODY
    most = 0.0
    for i in range(t.size):
        length = 1 / t.inverse[i, i]
        left = t.norm[j] + length * t.slope[i, j] ** 2
        pull = t.cross[j] + length * t.coef[i] * t.slope[i, j]
        gain = pull * pull / left - length * t.coef[i] ** 2
        if left > SAFE and gain > most:
            best = i
            most = gain
    return best


@inlined
def _cheapest(t: Tableau) -> int:
    best = 0
    for i in range(t.size):
        if t.coef[i] ** 2 / t.inverse[i, i] < t.coef[best] ** 2 / t.inverse[best, best]:
            best = i
    return best


@compact
def _request_rows(t: Tableau) -> None:
    """Ask for the entering column's row, and for those likely to be wanted next."""
    t.wanted.count = 0
    request(t.rows, t.wanted, t.entering)
    t.merit[t.entering] = -np.inf
    for j in each(len(t.rows.slot)):
        t.merit[j] = where(t.rows.slot[j] >= 0, -np.inf, t.merit[j])
    for at in range(
        top_positions(row(t.merit, 0), len(t.rows.slot), t.batch - 1, row(t.picked, 0))
    ):
        request(t.rows, t.wanted, t.picked[at])


@compact
def _choose(t: Tableau, size: int) -> bool:
    """Choose an addition or, at the size, a swap. Return whether there is one."""
    t.leaving = NOBODY
    if t.size < size:
        _rate_additions(t)
        t.swaps = 0
    elif t.swaps < MOST_SWAPS and (t.may_improve or abs(t.loss - t.losses[size]) > 1e-13):
        _rate_swaps(t)
        t.swaps += 1
    else:
        return False
    if not top_positions(row(t.merit, 0), len(t.rows.slot), 1, row(t.picked, 0)):
        return False
    if t.size == size:
        t.leaving = _best_to_replace(t, t.picked[0])
        if t.merit[t.picked[0]] <= 0 or t.leaving == NOBODY:
            return False
    t.entering = t.picked[0]
    return True


@compact
def _settle(t: Tableau, size: int) -> bool:
    """Reach a size, if the rank allows, and swap while that gains. Return False for want of a row."""
    while t.size > size and t.entering == NOBODY:
        leave(t, _cheapest(t))
        t.swaps = 0
    while t.entering != NOBODY or _choose(t, size):
        if t.rows.slot[t.entering] < 0:
            _request_rows(t)
            return False
        if t.leaving != NOBODY:
            leave(t, t.leaving)
        enter(t, t.entering)
        t.entering = NOBODY
    return True


@compact
def note(t: Tableau) -> None:
    """Keep the members, if they are the best of their size so far."""
    size = t.size
    if t.loss < t.losses[size] * (1 - 1e-10) - 1e-14:
        t.losses[size] = t.loss
        t.gained[size] = True
        for i in range(size):
            t.best[size, i] = t.member[i]


@kernel
def sweep_sizes(t: Tableau, budget: float) -> int:
    """Swap to a local optimum at each size from the goal to the last, and note any gain. Return a `Halt`."""
    until = t.work + budget
    while _settle(t, t.goal):
        size = t.size
        t.may_improve = False
        if size == t.goal:
            note(t)
        if size < t.goal or size == t.last:
            return Halt.DONE.value
        t.goal += 1 if t.goal < t.last else -1
        if t.work >= until:
            return Halt.BUDGET.value
    return Halt.ROWS.value


@kernel
def admit(t: Tableau, j: int) -> None:
    """Add a column whose row is at hand, unless it depends on the members."""
    if t.norm[j] > SAFE:
        enter(t, j)


def neighbours(tableau: Tableau, count: int) -> np.ndarray:
    """List the members of the best subsets that are one swap away."""
    size = tableau.size
    swaps: list[tuple[float, int, int]] = []
    for i in range(size):
        length = 1 / tableau.inverse[i, i]
        slope = tableau.slope[i]
        left = tableau.norm + length * slope**2
        usable = np.flatnonzero((left > SAFE) & (tableau.barred < BARRED))
        pulls = tableau.cross[usable] + length * tableau.coef[i] * slope[usable]
        changes = length * tableau.coef[i] ** 2 - pulls**2 / left[usable]
        best = changes.argpartition(count)[:count] if count < len(usable) else range(len(usable))
        swaps += [(changes[at], usable[at], i) for at in best]
    members = np.tile(tableau.member[:size], (min(count, len(swaps)), 1))
    for subset, (_, j, i) in zip(members, sorted(swaps), strict=False):
        subset[i] = j
    return members


@inlined
def _best_swap(t: Tableau, columns: np.ndarray, held: np.ndarray, step: int) -> tuple[int, int]:
    """Return the member and the column whose swap gains most or loses least, if any may be made."""
    leaving = NOBODY
    entering = NOBODY
    most = -np.inf
    for i in range(t.size):
        if held[t.member[i]] > step:
            continue
        length = 1 / t.inverse[i, i]
        shift = length * t.coef[i]
        cost = shift * t.coef[i]
        for j in columns:
            left = t.norm[j] + length * t.slope[i, j] ** 2
            pull = t.cross[j] + shift * t.slope[i, j]
            is_better = left > SAFE and pull * pull > (most + cost) * left
            if is_better and not t.barred[j] and held[j] <= step:
                leaving = i
                entering = j
                most = pull * pull / left - cost
    t.work += 2 * t.size * len(columns)
    return leaving, entering


@inlined
def _return_to_best(t: Tableau) -> None:
    """Change the members for those of the best subset of their size, as far as rows allow."""
    size = t.size
    for at in range(size - 1, -1, -1):
        is_kept = False
        for i in range(size):
            is_kept |= t.best[size, i] == t.member[at]
        if not is_kept:
            leave(t, at)
    for i in range(size):
        j = t.best[size, i]
        if not t.barred[j] and t.norm[j] > SAFE and t.rows.slot[j] >= 0:
            enter(t, j)


@kernel
def tabu_swaps(t: Tableau, columns: np.ndarray, held: np.ndarray) -> None:
    """Swap, even at a loss, and end at the best subset met. `held` is zeros, by column."""
    before = t.losses[t.size]
    for step in range(min(t.size, MOST_STEPS)):
        leaving, entering = _best_swap(t, columns, held, step)
        if entering == NOBODY:
            break
        held[entering] = step + STAY + 1
        held[t.member[leaving]] = step + t.size // 2 + 1
        leave(t, leaving)
        enter(t, entering)
        note(t)
    t.may_improve = t.losses[t.size] < before
    t.swaps = 0
    _return_to_best(t)


class SwapSearch:
    """Sizes count only the free columns. Its random numbers are its own, so its path is fixed."""

    def __init__(self, gram: Gram, barred: np.ndarray, lo: int, hi: int, spare: int) -> None:
        """Search the sizes from `lo` to `hi`. Each new best brings `spare` runners-up."""
        self.gram = gram
        self.barred = barred
        self.lo = lo
        self.hi = hi
        self.spare = spare
        self.top = hi + OVERSHOOT
        self.tableau = new_tableau(gram, self.top, min(batch_for(len(gram.y)), gram.capacity))
        self._others: dict[int, np.ndarray] = {}  # by size, the runners-up of a new best
        self._fetching = 0.0

    @property
    def sizes(self) -> np.ndarray:
        """The wanted sizes that have a subset."""
        return self.lo + np.flatnonzero(self.tableau.losses[self.lo : self.hi + 1] < np.inf)

    @property
    def work(self) -> float:
        """All the work done so far."""
        return float(self.tableau.work + self._fetching)

    def fresh(self) -> list[np.ndarray]:
        """List the members of the subsets that were found since this was last asked."""
        tableau = self.tableau
        sizes = self.lo + np.flatnonzero(tableau.gained[self.lo : self.hi + 1])
        subsets = [tableau.best[size, :size].copy() for size in sizes.tolist()]
        subsets += [members for others in self._others.values() for members in others]
        tableau.gained[:] = False
        self._others = {}
        return subsets

    def _fetch(self, wanted: Request) -> None:
        self.tableau.rows, work = self.gram.fetch(wanted)
        self._fetching += work

    def _visit(self, first: int, last: int) -> Iterator[None]:
        """Swap to a local optimum at each size in turn, with a pause now and then."""
        tableau = self.tableau
        tableau.goal = first
        tableau.last = last
        halt = Halt.BUDGET.value
        while halt != Halt.DONE:
            size = tableau.goal
            before = tableau.losses[size]
            halt = sweep_sizes(tableau, 0.0 if self.spare else PAUSE)
            if halt == Halt.ROWS:
                self._fetch(tableau.wanted)
            elif self.spare and tableau.losses[size] < before and self.lo <= size <= self.hi:
                self._others[size] = neighbours(tableau, self.spare)
            yield None

    def first(self) -> Iterator[None]:
        """Climb through all the sizes, search by tabu at the largest wanted, and descend through those."""
        clear(self.tableau, self.gram, self.barred)
        yield from self._visit(1, self.top)
        if self.tableau.size > self.hi:
            yield from self._visit(self.tableau.size - 1, self.hi)
        size = self.tableau.size
        if size >= self.lo:
            yield from self._tabu_swaps()
        if size > self.lo:
            yield from self._visit(size - 1, self.lo)

    def _tabu_swaps(self) -> Iterator[None]:
        """Look for a better subset of the present size, a few swaps away."""
        tableau = self.tableau
        size = tableau.size
        tabu_swaps(
            tableau, np.flatnonzero(tableau.rows.slot >= 0), np.zeros_like(tableau.rows.slot)
        )
        if tableau.may_improve:
            yield from self._visit(size, size)
            if self.spare and tableau.size == size:
                self._others[size] = neighbours(tableau, self.spare)

    def again(self, size: int, rng: np.random.Generator) -> Iterator[None]:
        """Bar a random part of a size's best subset, refill it, lift the bar and descend."""
        tableau = self.tableau
        gone, kept = np.split(
            rng.permutation(tableau.best[size, :size]), [rng.integers(1, size + 1)]
        )
        clear(tableau, self.gram, self.barred)
        for start in range(0, len(kept), tableau.batch):
            part = kept[start : start + tableau.batch]
            self._fetch(Request(columns=part, count=len(part)))
            for j in part:
                admit(tableau, j)
        tableau.barred[gone] = True
        yield from self._visit(tableau.size + 1, size + OVERSHOOT)
        tableau.barred[gone] = False
        tableau.swaps = 0
        if tableau.size >= self.lo:
            yield from self._visit(tableau.size, min(max(size - OVERSHOOT, self.lo), tableau.size))
