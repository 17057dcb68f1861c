"""The few largest of many numbers, inside a kernel."""

from typing import Any

import numpy as np

from subsetreg.jit import subroutine
from subsetreg.jit.lanes import WIDTH, first, greater, largest, load, spread

SPAN = 4 * WIDTH  # Values that are passed over at once if none is large enough.


@subroutine
def leaders(values: Any, count: int, wanted: int, out: Any) -> int:
    """Put in `out` the positions of the largest of values[:count], falling. Give their number.

    Of equal values the earlier leads, and -inf is never listed. `values` needs WIDTH spare entries.
    """
    held = 0
    least = -np.inf
    for start in range(0, count if wanted else 0, SPAN):
        stop = min(start + SPAN, count)
        best = spread(-np.inf)
        for k in range(start, stop, WIDTH):
            best = greater(first(load(values, k), stop - k, -np.inf), best)
        if largest(best) <= least:
            continue
        for j in range(start, stop):
            if values[j] > least:
                held = min(held + 1, wanted)
                at = held - 1
                while at > 0 and values[out[at - 1]] < values[j]:
                    out[at] = out[at - 1]
                    at -= 1
                out[at] = j
                if held == wanted:
                    least = values[out[held - 1]]
    return held
