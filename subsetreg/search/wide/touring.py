"""The local search of a wide problem: up through the sizes and down again, with swaps at each."""

from collections.abc import Iterable, Iterator

import numpy as np

from subsetreg.search.wide.gram import Gram, Request
from subsetreg.search.wide.tableau import admit, clear, neighbours, new_tableau, settle

OVERSHOOT = 2  # Sizes beyond those wanted, from which a descent may find a better way.
MOST_ROWS = 32  # made at once


class Tour:
    """Sizes count only the free columns. Its random numbers are its own, so its path is fixed."""

    def __init__(self, gram: Gram, barred: np.ndarray, lo: int, hi: int, spare: int) -> None:
        """Search the sizes from `lo` to `hi`. Each new best brings `spare` runners-up."""
        self.gram = gram
        self.barred = barred
        self.lo = lo
        self.hi = hi
        self.spare = spare
        self.top = hi + OVERSHOOT
        batch = min(4 + len(gram.y) // 32, MOST_ROWS, gram.capacity)
        self.tableau = new_tableau(gram, self.top, batch)
        self.losses = np.full(self.top + 1, np.inf)
        self.best: dict[int, np.ndarray] = {}  # by size, the members
        self._fresh: dict[int, list[np.ndarray]] = {}
        self._fetching = 0.0

    @property
    def work(self) -> float:
        """All the work done so far."""
        return float(self.tableau.work + self._fetching)

    def fresh(self) -> list[np.ndarray]:
        """List the members of the subsets that were found since this was last asked."""
        subsets = [members for found in self._fresh.values() for members in found]
        self._fresh = {}
        return subsets

    def _fetch(self, wanted: Request) -> None:
        self.tableau.rows, work = self.gram.fetch(wanted)
        self._fetching += work

    def _visit(self, sizes: Iterable[int]) -> Iterator[None]:
        """Settle at each size in turn, pausing after each, and note any gain."""
        tableau = self.tableau
        for size in sizes:
            while not settle(tableau, size):
                self._fetch(tableau.wanted)
            if tableau.size < size:
                return
            if tableau.loss < self.losses[size] * (1 - 1e-10) - 1e-14:
                self.losses[size] = tableau.loss
                self.best[size] = tableau.member[:size].copy()
                if self.lo <= size <= self.hi:
                    others = list(neighbours(tableau, self.spare)) if self.spare else []
                    self._fresh[size] = [self.best[size], *others]
            yield None

    def first(self) -> Iterator[None]:
        """Climb through all the sizes, and descend through those wanted."""
        clear(self.tableau, self.gram, self.barred)
        yield from self._visit(range(1, self.top + 1))
        yield from self._visit(range(self.tableau.size - 1, self.lo - 1, -1))

    def again(self, size: int, rng: np.random.Generator) -> Iterator[None]:
        """Bar a random part of a size's best subset, refill it, lift the bar and descend."""
        tableau = self.tableau
        gone, kept = np.split(rng.permutation(self.best[size]), [rng.integers(1, size + 1)])
        clear(tableau, self.gram, self.barred)
        for start in range(0, len(kept), tableau.batch):
            part = kept[start : start + tableau.batch]
            self._fetch(Request(columns=part, count=len(part)))
            for j in part:
                admit(tableau, j)
        tableau.barred[gone] = True
        yield from self._visit(range(tableau.size + 1, size + OVERSHOOT + 1))
        tableau.barred[gone] = False
        tableau.swaps = 0
        yield from self._visit(range(tableau.size, max(size - OVERSHOOT, self.lo) - 1, -1))
