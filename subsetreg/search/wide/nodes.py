"""The open nodes of the tree over a wide problem's subsets of one size.

The node at a *level* has fixed that many columns. Its free ones are the start of one list, of which
each deeper level has a shorter start. So memory is linear in the columns.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from subsetreg.jit import compact, inlined
from subsetreg.jit.lanes import WIDTH, aligned, padded, row
from subsetreg.jit.structs import Floats, Ints, IntTable, Matrix, Struct
from subsetreg.search.wide.gram import Gram, Request, Rows, batch_for, request

MOST_WORKING = 600  # Columns on which a relaxation is solved.
AHEAD = 32  # Rows that are asked for at once, where it is known which come next.


class Pause(IntEnum):
    """Why a kernel has returned."""

    NONE = 0  # Its budget is spent, or the tree is done.
    ROWS = 1  # It needs those `wanted`.
    HITS = 2  # Each of the `hits` may get a place, together with fixed[:prefix].
    DOUBT = 3  # It has left out the subsets with fixed[:prefix], which are singular or nearly.


class Nodes(Struct):
    """One thread's place in the tree."""

    rows: Rows  # These six are those of a Gram.
    norm: Floats
    cross: Floats
    loss: float = 0.0
    curvature: float = 0.0
    rounding: float = 0.0
    wanted: Request
    batch: int
    size: int = 0  # of the subsets, less the Gram's forced columns
    limit: float = 0.0
    top: int = 0  # the level of the subproblem itself
    level: int = -1  # the deepest that is open
    free: Ints
    place: Ints  # by column, its position in `free`
    only_screening: bool = False  # whether to return after one relaxation, and not branch
    is_run: bool = False  # whether `free` counts up in steps of 1
    # By level:
    count: Ints  # of the free columns
    bound: Floats  # on the subsets that are left
    fixed: Ints
    factor: Matrix  # the Cholesky factor of the fixed columns
    effects: Floats  # y's row of that
    losses: Floats  # of the fixed columns alone
    working: IntTable  # the columns of the latest relaxation
    beta: Matrix
    working_count: Ints
    # From the deepest node's relaxation: a subset has at least `base`, less its columns' weights.
    base: float = 0.0
    rounds: int = 0
    weight: Floats  # by position in `free`, as are the next three
    # From the projection of the fixed columns out of the free ones:
    projected: Matrix  # the rows of the Cholesky factor
    left: Floats  # squared lengths
    pull: Floats  # products with y
    scans: int = 0  # that may still be made with these
    hits: Ints
    hit_losses: Floats
    hit_count: int = 0
    prefix: int = 0
    # Scratch:
    line: Floats
    picked: Ints
    small: Matrix
    block: Matrix
    edge: Matrix
    pause: int = 0
    work: float = 0.0


def new_nodes(gram: Gram, most: int) -> Nodes:
    """Make room for subsets of up to `most` columns, of this matrix or of part of it."""
    count = len(gram.cross)
    width = padded(count + WIDTH)
    working = max(min(MOST_WORKING, count, gram.capacity // 2), 1)
    listed = working + most + 2 * AHEAD + WIDTH
    weight, left, pull, line, hit_losses = aligned(5, width)
    free, place, hits = np.zeros((3, width), np.int64)
    counts, fixed, working_count = np.zeros((3, most + 1), np.int64)
    bound, effects, losses = np.zeros((3, most + 1))
    return Nodes(
        rows=gram.rows,
        norm=gram.norm,
        cross=gram.cross,
        wanted=Request(columns=np.zeros(listed, np.int64)),
        batch=batch_for(len(gram.y)),
        free=free,
        place=place,
        count=counts,
        bound=bound,
        fixed=fixed,
        factor=np.zeros((most + 1, most + 1)),
        effects=effects,
        losses=losses,
        working=np.zeros((most + 1, working), np.int64),
        beta=np.zeros((most + 1, working)),
        working_count=working_count,
        weight=weight,
        projected=np.empty((most, width)),
        left=left,
        pull=pull,
        hits=hits,
        hit_losses=hit_losses,
        line=line,
        picked=np.zeros(2 * listed + 2 * most, np.int64),
        small=aligned(5, padded(listed)),
        block=np.empty((working, padded(working))),
        edge=np.zeros((most + 1, padded(working))),
    )


@inlined
def row_of(nodes: Nodes, column: int) -> Any:
    return row(nodes.rows.values, nodes.rows.slot[column])


@compact
def request_fixed(nodes: Nodes) -> bool:
    """Begin a request with the rows of the fixed columns. Tell whether any is missing."""
    nodes.wanted.count = 0
    missing = False
    for level in range(nodes.level):
        missing |= request(nodes.rows, nodes.wanted, nodes.fixed[level])
    return missing


@inlined
def retire(nodes: Nodes, at: int) -> int:
    """Take a position out of the deepest node's free columns. Give the one that moves to it."""
    last = nodes.count[nodes.level] - 1
    column, other = nodes.free[at], nodes.free[last]
    nodes.free[at], nodes.free[last] = other, column
    nodes.place[other], nodes.place[column] = at, last
    nodes.weight[at] = nodes.weight[last]
    nodes.count[nodes.level] = last
    nodes.is_run &= at == last
    return last


@compact
def fix(nodes: Nodes, column: int) -> bool:
    """Extend the factor of the deepest node by a column. Tell whether its pivot is positive."""
    level = nodes.level
    own = row(nodes.factor, level)
    left = nodes.norm[column]
    pull = nodes.cross[column]
    nodes.fixed[level] = column
    for above in range(level):
        entry = row_of(nodes, nodes.fixed[above])[column]
        for i in range(above):
            entry -= nodes.factor[above, i] * own[i]
        own[above] = entry / nodes.factor[above, above]
        left -= own[above] ** 2
        pull -= own[above] * nodes.effects[above]
    if left <= 0:
        return False
    own[level] = np.sqrt(left)
    nodes.effects[level] = pull / own[level]
    nodes.losses[level + 1] = nodes.losses[level] - nodes.effects[level] ** 2
    return True
