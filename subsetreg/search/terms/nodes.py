"""The candidates of a search over terms, and its open nodes."""

import numpy as np

from subsetreg.jit import compact
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Flags, Floats, Ints, IntTable, Matrix, StateTable, Struct
from subsetreg.search.dense import copy
from subsetreg.search.rules import Rules


class Terms(Struct):
    """The candidates."""

    begin: Ints  # term j has columns begin[j] : begin[j + 1]; any before are the intercept
    order: Ints  # the widest first, so that a nested term comes after the one that spans it
    prior: Floats  # importance, above 0, for nodes whose fit tells none
    rules: Rules
    rows: int  # a fit of so many coefficients is saturated
    full_rank: bool  # whether every subset with dependent columns is refused


class Stack(Struct):
    """Open nodes."""

    state: StateTable
    window: IntTable  # rows (lo, hi): other sizes cannot improve
    floor: Floats
    careful: Flags  # whether its columns may be dependent, or nearly
    warm: Flags  # whether it has a start
    start: Matrix  # coefficients, by column
    height: int = 0

    def arrays(self) -> dict[str, np.ndarray]:
        names = ("state", "window", "floor", "careful", "warm", "start")
        return {name: getattr(self, name) for name in names}

    def reserve(self, spare: int) -> None:
        """Make room for so many more nodes."""
        if self.height + spare > len(self.floor):
            for name, array in self.arrays().items():
                larger = np.empty((2 * self.height + spare, *array.shape[1:]), array.dtype)
                larger[: self.height] = array[: self.height]
                setattr(self, name, larger)

    def remove_bottom(self) -> None:
        for array in self.arrays().values():
            array[: self.height - 1] = array[1 : self.height]
        self.height -= 1


def new_stack(room: int, terms: int, columns: int) -> Stack:
    return Stack(
        state=np.empty((room, terms), np.int8),
        window=np.empty((room, 2), np.int64),
        floor=np.empty(room),
        careful=np.empty(room, bool),
        warm=np.empty(room, bool),
        start=np.empty((room, columns)),
    )


@compact
def push(stack: Stack, state: np.ndarray, lo: int, hi: int, floor: float) -> int:
    """Open a node that has no start, and give its place."""
    at = stack.height
    stack.height += 1
    copy(row(state, 0), row(stack.state, at), len(state))
    stack.window[at, 0] = lo
    stack.window[at, 1] = hi
    stack.floor[at] = floor
    stack.careful[at] = True
    stack.warm[at] = False
    return at
