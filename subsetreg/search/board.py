"""Where a kernel reads the losses to beat, and leaves the subsets that met them."""

import numpy as np

from subsetreg.jit import compact, kernel
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Ints, Matrix, Struct


class Board(Struct):
    """Each subset is stored as what it adds to the start of the one before.

    One node can record every pair of additions to its fixed variables. Stored whole, those would
    take memory cubic in the variables.
    """

    limit: Floats  # by cell, the highest computed loss that may still win or tie
    top: Matrix  # by cell, the lowest losses seen here, rising; no columns if not tracked
    cell: Ints  # by subset, as are the next three
    loss: Floats
    size: Ints
    shared: Ints  # how many leading variables it has in common with the one before
    trail: Ints  # the other variables of each subset, end to end
    last: Ints  # the variables of the latest subset
    batch: int  # the usual value of `full`
    full: int = 0  # the kernel returns once so many subsets are recorded
    used: int = 0  # the number of subsets
    length: int = 0  # of the trail
    margin: float = 0.0  # exceeds the rounding error of a loss or a bound

    def reset(self, margin: float) -> None:
        """Forget the limits, for a new subproblem."""
        self.limit[:] = np.inf
        self.top[:] = np.inf
        self.margin = margin

    def hurry(self) -> None:
        """Make a kernel that is running return after its present node."""
        self.full = 0

    def resume(self) -> None:
        """Undo `hurry`."""
        self.full = self.batch

    def offer_nothing(self) -> None:
        """Record the subset of no variables, in cell 0 of an empty board, to be scored afresh."""
        self.cell[0] = self.size[0] = self.shared[0] = 0
        self.loss[0] = -np.inf
        self.used = 1

    def collect(self, variables: int) -> tuple[np.ndarray, np.ndarray]:
        """Empty the board. Give the subsets that still meet their limits: places, and masks."""
        alive = self.loss[: self.used] <= self.limit[self.cell[: self.used]]
        places = np.flatnonzero(alive)
        masks = np.zeros((len(places), variables), bool)
        _unpack(self, alive, masks)
        self.used = self.length = 0
        return places, masks


def new_board(variables: int, nbest: int, cells: int = 0, pairs: bool = True) -> Board:
    """Make a board with room for all that one node can record. Cells are sizes by default.

    A node records every pair of additions, or without `pairs` as many subsets as there are
    variables. These differ in at most their last two variables.
    """
    width = variables + 2
    batch = 256 if variables > 500 else 2048
    at_once = width**2 // 2 if pairs else width
    return Board(
        limit=np.empty(cells or width),
        top=np.empty((cells or width, nbest)),
        cell=np.empty(batch + at_once, np.int64),
        loss=np.empty(batch + at_once),
        size=np.empty(batch + at_once, np.int64),
        shared=np.empty(batch + at_once, np.int64),
        trail=np.empty((batch + 2) * width + 2 * at_once, np.int64),
        last=np.empty(width, np.int64),
        batch=batch,
        full=batch,
    )


@compact
def record(board: Board, variables: np.ndarray, size: int, cell: int, loss: float) -> None:
    """Keep variables[:size] as a candidate, and tighten the limit of its cell."""
    at = board.used
    most = min(size, board.size[at - 1]) if at else 0
    shared = 0
    while shared < most and variables[shared] == board.last[shared]:
        shared += 1
    for i in range(shared, size):
        board.last[i] = variables[i]
        board.trail[board.length + i - shared] = variables[i]
    board.cell[at] = cell
    board.loss[at] = loss
    board.size[at] = size
    board.shared[at] = shared
    board.length += size - shared
    board.used += 1

    top = row(board.top, cell)
    tracked = board.top.shape[1]
    for i in range(tracked):
        if loss < top[i]:
            top[i], loss = loss, top[i]
    if tracked:
        board.limit[cell] = min(board.limit[cell], top[tracked - 1] + 2 * board.margin)


@kernel
def _unpack(board: Board, alive: np.ndarray, masks: np.ndarray) -> None:
    read = 0
    written = 0
    for at in range(board.used):
        for i in range(board.shared[at], board.size[at]):
            board.last[i] = board.trail[read]
            read += 1
        if alive[at]:
            for i in range(board.size[at]):
                masks[written, board.last[i]] = True
            written += 1
