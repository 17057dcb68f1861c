"""The local search of a wide problem: up through the sizes and down again, with swaps at each."""

from collections.abc import Iterator

import numpy as np

from subsetreg.search.wide.gram import Gram, Request, batch_for
from subsetreg.search.wide.local import Halt, admit, clear, neighbours, new_tableau, travel
from subsetreg.search.wide.straying import stray

OVERSHOOT = 2  # Sizes beyond those wanted, from which a descent may find a better way.
PAUSE = 5e6  # The work between two pauses.


class Tour:
    """Sizes count only the free columns. Its random numbers are its own, so its path is fixed."""

    def __init__(self, gram: Gram, barred: np.ndarray, lo: int, hi: int, spare: int) -> None:
        """Search the sizes from `lo` to `hi`. Each new best brings `spare` runners-up."""
        self.gram = gram
        self.recipe = gram.recipe()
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
        """Settle at each size in turn, with a pause now and then."""
        tableau = self.tableau
        tableau.goal = first
        tableau.last = last
        halt = Halt.BUDGET.value
        while halt != Halt.DONE:
            size = tableau.goal
            before = tableau.losses[size]
            halt = travel(tableau, self.recipe, 0.0 if self.spare else PAUSE)
            if halt == Halt.ROWS:
                self._fetch(tableau.wanted)
            elif self.spare and tableau.losses[size] < before and self.lo <= size <= self.hi:
                self._others[size] = neighbours(tableau, self.spare)
            yield None

    def first(self) -> Iterator[None]:
        """Climb through all the sizes, stray at the largest wanted, and descend through those."""
        clear(self.tableau, self.gram, self.barred)
        yield from self._visit(1, self.top)
        if self.tableau.size > self.hi:
            yield from self._visit(self.tableau.size - 1, self.hi)
        size = self.tableau.size
        if size >= self.lo:
            yield from self._stray()
        if size > self.lo:
            yield from self._visit(size - 1, self.lo)

    def _stray(self) -> Iterator[None]:
        """Look for a better subset of the present size, a few swaps away."""
        tableau = self.tableau
        size = tableau.size
        stray(tableau, np.flatnonzero(tableau.rows.slot >= 0), np.zeros_like(tableau.rows.slot))
        if tableau.is_unsettled:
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
