"""The stable kernel: enumeration by Givens rotations, for dependent, ill-conditioned or wide data.

Level l holds the triangular factor of the free columns, residualised on l fixed ones. Its child
at position j fixes j and drops all above it. The rows past j then hold only residual, which
bounds the RSS of every subset below that child.
"""

from typing import NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.jit.lanes import row
from subsetreg.linalg import RANK_TOLERANCE
from subsetreg.search.board import Board, record

CANCELLATION = 1e-12  # Bounds the relative error of subtracting a gain from an RSS.


class Levels(NamedTuple):
    """The open nodes, by their number of fixed columns."""

    factor: np.ndarray  # rows, then columns
    response: np.ndarray  # y, rotated likewise
    tail: np.ndarray  # RSS that the rows do not hold
    rows: np.ndarray
    stop: np.ndarray  # children at positions below this are still to visit
    fixed: np.ndarray
    scratch: np.ndarray  # two rows
    depth: np.ndarray  # one number: the deepest open level, or -1 when done


@inlined
def fix_column(levels: Levels, level: int, j: int, last: int) -> float:
    """Fill the next level by rotating column j into one row. Give that column's length."""
    carry, y = row(levels.scratch, 0), row(levels.response, level)
    source = row(levels.factor, (level, last))
    for k in range(j):
        carry[k] = source[k] if k >= last else 0.0
    length = source[j]
    carried = y[last]
    for i in range(last - 1, -1, -1):
        source = row(levels.factor, (level, i))
        target = row(levels.factor, (level + 1, i))
        norm = np.sqrt(source[j] * source[j] + length * length)
        cos, sin = (source[j] / norm, length / norm) if norm > 0 else (1.0, 0.0)
        for k in range(i, j):
            target[k], carry[k] = cos * carry[k] - sin * source[k], cos * source[k] + sin * carry[k]
        levels.response[level + 1, i] = cos * carried - sin * y[i]
        length = norm
        carried = cos * y[i] + sin * carried
    return abs(length)


@inlined
def score_additions(levels: Levels, board: Board, level: int, m: int, rss: float) -> None:
    """Score every single addition to the fixed columns."""
    norm, cross = row(levels.scratch, 0), row(levels.scratch, 1)
    for k in range(m):
        norm[k] = 0.0
        cross[k] = 0.0
    for i in range(levels.rows[level]):
        source = row(levels.factor, (level, i))
        y = levels.response[level, i]
        for k in range(i, m):
            norm[k] += source[k] * source[k]
            cross[k] += source[k] * y
    need = rss * (1 - CANCELLATION) - board.limit[level + 1]
    for k in range(m):
        if norm[k] > RANK_TOLERANCE * RANK_TOLERANCE and cross[k] * cross[k] >= need * norm[k]:
            levels.fixed[level] = k
            record(board, levels.fixed, level + 1, level + 1, -np.inf)


@kernel
def advance_givens(levels: Levels, board: Board, hi: int, budget: int) -> int:
    """Visit nodes until the budget is spent or the board fills. Give the work done."""
    work = 0
    while levels.depth[0] >= 0 and work < budget and board.used < board.full:
        level = levels.depth[0]
        j = levels.stop[level] - 1
        rows = levels.rows[level]
        y = row(levels.response, level)
        last = j if j < rows else rows - 1
        tail = levels.tail[level]
        for i in range(last + 1, rows):
            tail += y[i] * y[i]
        reach = level + 1 + last if level + 1 + last < hi else hi
        while reach > level and tail > board.limit[reach]:
            reach -= 1
        work += 30
        if reach == level:  # Later children drop more, and so do no better.
            levels.depth[0] -= 1
            continue
        levels.stop[level] = j
        levels.fixed[level] = j
        work += last * (20 + j // 2)
        if fix_column(levels, level, j, last) <= RANK_TOLERANCE:
            continue
        level = level + 1
        rss = tail
        levels.tail[level] = tail
        levels.rows[level] = last
        levels.stop[level] = j
        for i in range(last):
            rss += levels.response[level, i] * levels.response[level, i]
        if rss <= board.limit[level]:
            record(board, levels.fixed, level, level, rss)
        if reach == level + 1:
            score_additions(levels, board, level, j, rss)
        elif reach > level:
            levels.depth[0] = level
    return work
