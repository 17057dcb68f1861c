"""The few largest of many numbers, inside a kernel."""

from typing import Any

import numpy as np

from subsetreg.jit import subroutine
from subsetreg.jit.lanes import WIDTH, first, largest, load


@subroutine
def leaders(values: Any, count: int, wanted: int, out: Any) -> int:
    """Put in `out` the positions of the largest of values[:count], falling. Give their number.

    Of equal values the earlier leads, and -inf is never listed. `values` needs WIDTH spare entries.
    """
    held = 0
    least = -np.inf
    for start in range(0, count if wanted else 0, WIDTH):
        if largest(first(load(values, start), count - start, -np.inf)) <= least:
            continue
        for j in range(start, min(start + WIDTH, count)):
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
