"""The plain kernel, for singular matrices and Roy's root: every subset is measured afresh.

A node has chosen some positions, and may add any from its next one on. Its bound is the loss of
all those together, where they are regular.
"""

from typing import NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.search.board import Board, record
from subsetreg.search.spectral.criteria import INVERSE, Objective, measure


class Choices(NamedTuple):
    """The open nodes, by their number of chosen positions."""

    subset: np.ndarray  # the subproblem's fixed variables, and then the chosen ones
    free: np.ndarray  # the variable at each position, the most useful first
    chosen: np.ndarray
    following: np.ndarray  # the next position to try
    floor: np.ndarray  # a proven least loss
    scratch: np.ndarray
    depth: np.ndarray  # one number: the deepest open node, or -1 when done


@inlined
def _rounding(scratch: np.ndarray, k: int) -> float:
    """Bound the relative error of the loss just measured, by the sum of its inflation factors."""
    inflation = 0.0
    for i in range(k):
        for j in range(i + 1):
            inflation += scratch[INVERSE, i, j] ** 2
    return 1e-15 * k * inflation


@kernel
def advance_plain(
    target: Objective,
    choices: Choices,
    board: Board,
    f: int,
    lo: int,
    hi: int,
    rank: int,
    budget: int,
) -> int:
    """Visit nodes until the budget is spent or the board fills. Give the work done."""
    subset = choices.subset
    m = len(choices.free)
    work = 0
    while choices.depth[0] >= 0 and work < budget and board.used < board.full:
        level = choices.depth[0]
        j = choices.following[level]
        floor = choices.floor[level]
        most = f + level + m - j
        dropping = j > (choices.chosen[level - 1] + 1 if level else -1)
        if dropping and most <= rank and level + 1 < hi and j < m:
            for i in range(m - j):
                subset[f + level + i] = choices.free[j + i]
            loss = measure(target, subset, most, choices.scratch, budget < 0)
            loss -= abs(loss) * _rounding(choices.scratch, most)
            choices.floor[level] = floor = loss if floor < loss < np.inf else floor
            work += most * most * (most + 20) // 4
        reach = min(hi, most - f)
        while reach > level and floor > board.limit[reach]:
            reach -= 1
        if reach <= level or reach < lo:
            choices.depth[0] -= 1
            continue
        choices.following[level] = j + 1
        choices.chosen[level] = j
        subset[f + level] = choices.free[j]
        level = level + 1
        loss = -np.inf
        work += 50
        if level >= lo or target.tolval > 0:
            loss = measure(target, subset, f + level, choices.scratch, budget < 0)
            work += (f + level) ** 2 * (f + level + 20) // 4
            if loss < np.inf and loss <= board.limit[level]:
                record(board, choices.chosen, level, level, loss)
        if loss < np.inf and reach > level:
            choices.following[level] = j + 1
            choices.floor[level] = floor
            choices.depth[0] = level
    return work
