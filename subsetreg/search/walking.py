"""The Python side of a walk over the drop tree: planting it, and handing parts back."""

from collections.abc import Iterator

import numpy as np

from subsetreg.search.lanes import aligned, padded
from subsetreg.search.problem import DROPPED, FIXED, FREE, Subproblem
from subsetreg.search.tree import HI, LO, START, STOP, TOTAL, Board, Tree


class Frame:
    """A subproblem as a kernel sees it: free variables by position, sizes beyond the fixed."""

    def __init__(self, subproblem: Subproblem, limit: np.ndarray) -> None:
        self.state, self.bounds = subproblem.state, subproblem.bounds.copy()
        self.fixed = np.flatnonzero(self.state == FIXED)
        self.free = np.flatnonzero(self.state == FREE)
        self.bounds[: len(self.fixed)] = self.bounds[len(self.fixed) + len(self.free) + 1 :] = (
            np.inf
        )
        self.raise_bounds(0.0, limit)

    def raise_bounds(self, least: float, limit: np.ndarray) -> None:
        """Learn that no loss is below `least`, and trim the window [lo, hi]."""
        np.maximum(self.bounds, least, out=self.bounds)
        self.bounds[self.bounds > limit] = np.inf
        live = np.flatnonzero(self.bounds < np.inf) - len(self.fixed)
        self.lo, self.hi = (int(live[0]), int(live[-1])) if len(live) else (0, -1)

    def with_state(self, variables: np.ndarray | int, state: int) -> Subproblem:
        """Give the part in which some free variables are fixed, or dropped."""
        states = self.state.copy()
        states[variables] = state
        return Subproblem(states, self.bounds)

    def part(self, fixed: np.ndarray, free: np.ndarray, bounds: np.ndarray) -> Subproblem:
        """Give the part with these positions fixed and free, and these bounds from size 0 up."""
        state, combined = self.state.copy(), np.full(len(self.bounds), np.inf)
        state[self.free] = DROPPED
        state[self.free[fixed]], state[self.free[free]] = FIXED, FREE
        sizes = slice(len(self.fixed), len(self.fixed) + len(bounds))
        combined[sizes] = np.maximum(self.bounds[sizes], bounds)
        return Subproblem(state, combined)

    def post(self, board: Board, limit: np.ndarray) -> None:
        """Lower the board's limits to the pool's, allowing for rounding."""
        sizes = slice(len(self.fixed), len(self.fixed) + len(self.free) + 1)
        own = board.limit[: len(self.free) + 1]
        allowed = np.where(self.bounds[sizes] < np.inf, limit[sizes] + board.margin[0], -np.inf)
        np.minimum(own, allowed, out=own)

    def collect(self, board: Board) -> np.ndarray:
        """Empty the board, and give the masks of its subsets that still meet their limits."""
        count, board.used[0] = board.used[0], 0
        alive = np.flatnonzero(board.loss[:count] <= board.limit[board.cell[:count]])
        masks = np.zeros((len(alive), len(self.state)), bool)
        masks[:, self.fixed] = True
        masks[:, self.free] = np.unpackbits(board.found[alive], axis=1, count=len(self.free))
        return masks


def reset(board: Board, margin: float) -> None:
    """Clear a board for a new subproblem."""
    board.limit[:], board.top[:], board.margin[0] = np.inf, np.inf, margin


def new_tree(slots: int, free: int) -> Tree:
    """Make a tree for up to `free` variables and the inert one."""
    width = padded(free + 1)
    return Tree(
        np.arange(slots),
        np.zeros((slots, 5), np.int64),
        np.zeros((slots, width), np.int64),
        np.zeros(slots),
        aligned(slots, width),
        aligned(slots, width),
        np.zeros(width, np.int64),
        aligned(width),
        np.zeros(width, np.int64),
        np.array([-1]),
    )


def plant_root(tree: Tree, frame: Frame, loss: float) -> None:
    """Open, in slot 0, a node whose one child drops an inert variable and so is the root."""
    m = len(frame.free)
    tree.slot[:], tree.variable[0, : m + 1] = np.arange(len(tree.slot)), np.arange(m + 1)
    tree.node[0], tree.loss[0] = (m + 1, frame.lo, frame.hi, m, m + 1), loss
    tree.share[0], tree.bound[0], tree.depth[0] = 0, 0, 0


def open_children(tree: Tree) -> Iterator[tuple[int, int]]:
    """List the slot and position of each child still to visit, the largest first."""
    for slot in tree.slot[: tree.depth[0] + 1]:
        for position in range(tree.node[slot, STOP] - 1, tree.node[slot, START] - 1, -1):
            yield slot, position


def child_part(
    tree: Tree, frame: Frame, slot: int, position: int, loss: float, margin: float
) -> Subproblem:
    """Give a child still to visit as a subproblem. `loss` is that of its largest subset."""
    n, lo, hi = tree.node[slot, TOTAL] - 1, tree.node[slot, LO], tree.node[slot, HI]
    bounds = np.full(hi + 1, np.inf)
    shared = tree.loss[slot] + tree.share[slot, position] + tree.bound[slot, n - hi : n - lo + 1]
    bounds[lo:] = np.maximum(shared[::-1], loss) - margin
    return frame.part(tree.fixed[: n - position], tree.variable[slot, :position], bounds)


def cede_child(tree: Tree) -> None:
    """Forget the first child that `open_children` lists."""
    tree.node[next(open_children(tree))[0], STOP] -= 1
