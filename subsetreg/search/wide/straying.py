"""A short tabu search (Glover 1989) out of a local minimum, among the columns whose rows are made.

Those are the columns that have come close to entering, and moving among them reads no data.
"""

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.search.wide.local import NOBODY, SAFE, Tableau, enter, leave, note

MOST_STEPS = 20
STAY = 3  # Steps for which a new member may not leave. One that left waits half the size.


@inlined
def _best_swap(t: Tableau, columns: np.ndarray, held: np.ndarray, step: int) -> tuple[int, int]:
    """Give the member and the column whose swap gains most or loses least, if any may be made."""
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
def stray(t: Tableau, columns: np.ndarray, held: np.ndarray) -> None:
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
    t.is_unsettled = t.losses[t.size] < before
    t.swaps = 0
    _return_to_best(t)
