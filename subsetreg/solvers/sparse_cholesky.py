"""Factors, solves and partly inverts a sparse matrix that is the identity or more.

The first columns are eliminated in *stages*, none of which links two of its own columns. What is
left is one dense block. The inverse is found only where the factor has entries (Takahashi, Fagan
and Chen 1973).

An array of values holds the *entries* below the diagonal of the sparse columns, then the diagonal
of those columns, and then the dense block by rows.
"""

from typing import Any

import numpy as np

from subsetreg.jit import subroutine, twinned
from subsetreg.jit.elementwise import add_at, between, each, summed, where
from subsetreg.jit.lanes import row
from subsetreg.jit.lapack import Lapack, factor_in_place, invert_in_place, routines, solve_in_place
from subsetreg.jit.structs import Floats, Ints, Struct
from subsetreg.linalg import copy, fill


class Pattern(Struct):
    """Where the factor has entries."""

    columns: Ints  # by entry, rising
    rows: Ints  # by entry, rising within a column
    # By sparse column, where its entries in the dense block's rows begin and end:
    border: Ints
    ends: Ints
    # Two entries of a column, the first in a sparse row, and the value that their product changes:
    first: Ints
    second: Ints
    target: Ints
    # Where each stage begins, and where the last ends:
    stage_columns: Ints
    stage_entries: Ints
    stage_pairs: Ints
    diagonal: Ints  # each row's place among the values
    sparse: int  # the number of sparse columns
    dense: int
    block: int  # where the dense block begins among the values


class Factor(Struct):
    """One thread's factorisation, as L D L' in the sparse columns."""

    pattern: Pattern
    lapack: Lapack
    values: Floats  # the matrix, and then L D, D and the dense block's Cholesky factor
    multipliers: Floats  # the entries of L
    inverse: Floats


def places(pattern: Pattern, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Find positions on or below the diagonal among the values."""
    size = len(pattern.diagonal)
    entries = np.searchsorted(pattern.columns * size + pattern.rows, columns * size + rows)
    has_entry = (columns < pattern.sparse) & (columns < rows)
    return np.where(has_entry, entries, pattern.diagonal[rows] - (rows - columns))


def _pairs(columns: np.ndarray, is_first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair some entries with each later one of their column."""
    entries = np.arange(len(columns))
    counts = is_first * (np.searchsorted(columns, columns, "right") - entries - 1)
    first = np.repeat(entries, counts)
    return first, first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)


def new_pattern(columns: np.ndarray, rows: np.ndarray, stages: np.ndarray, size: int) -> Pattern:
    """Find the fill of a matrix with some positions in its lower triangle.

    `stages` has the first column of each stage, and then of the dense block.
    """
    sparse = int(stages[-1])
    dense = size - sparse
    keys = np.unique((columns * size + rows)[(columns < rows) & (columns < sparse)])
    for start, stop in zip(stages[:-1], stages[1:], strict=True):
        columns, rows = np.divmod(keys[(keys >= start * size) & (keys < stop * size)], size)
        first, second = _pairs(columns, rows < sparse)
        keys = np.union1d(keys, rows[first] * size + rows[second])
    columns, rows = np.divmod(keys, size)
    first, second = _pairs(columns, rows < sparse)
    stage_entries = np.searchsorted(columns, stages)
    own = np.arange(sparse)
    block = len(keys) + sparse
    pattern = Pattern(
        columns=columns,
        rows=rows,
        border=np.searchsorted(keys, own * size + sparse),
        ends=np.searchsorted(columns, own, "right"),
        first=first,
        second=second,
        target=first,
        stage_columns=stages,
        stage_entries=stage_entries,
        stage_pairs=np.searchsorted(first, stage_entries),
        diagonal=np.append(len(keys) + own, block + (dense + 1) * np.arange(dense)),
        sparse=sparse,
        dense=dense,
        block=block,
    )
    pattern.target = places(pattern, rows[first], rows[second])
    return pattern


def new_factor(pattern: Pattern) -> Factor:
    length = pattern.block + pattern.dense**2
    return Factor(
        pattern=pattern,
        lapack=routines(),
        values=np.zeros(length),
        multipliers=np.zeros(len(pattern.rows)),
        inverse=np.zeros(length),
    )


def _borders(p: Pattern) -> Any:
    """Yield each column's entries in the dense block's rows, and the part of the block that they span."""
    for j in np.flatnonzero(p.ends - p.border > 1):
        entries = slice(p.border[j], p.ends[j])
        rows = p.rows[entries] - p.sparse
        yield entries, p.block + p.dense * rows[:, None] + rows


def _update_block_by_numpy(f: Factor) -> None:
    for entries, part in _borders(f.pattern):
        products = f.multipliers[entries, None] * f.values[entries]
        products.flat[:: len(part) + 1] = 0
        f.values[part] -= products


@twinned(_update_block_by_numpy, subroutine)
def _update_block(f: Factor) -> None:
    """Take the sparse columns out of the dense block, below its diagonal."""
    p = f.pattern
    rows = row(p.rows, 0)
    values = row(f.values, 0)
    for j in range(p.sparse):
        for a in range(p.border[j], p.ends[j]):
            before = p.diagonal[rows[a]] - rows[a]
            multiplier = f.multipliers[a]
            for b in range(p.border[j], a):
                values[before + rows[b]] -= multiplier * values[b]


@subroutine
def reset(f: Factor) -> None:
    """Make the matrix the identity."""
    values = row(f.values, 0)
    diagonal = row(f.pattern.diagonal, 0)
    fill(values, 0.0, len(f.values))
    for j in each(len(f.pattern.diagonal)):
        values[diagonal[j]] = 1.0


@subroutine
def factorise(f: Factor) -> float:
    """Return the logarithm of the determinant, or infinity if rounding has spoilt a pivot."""
    p = f.pattern
    values = row(f.values, 0)
    multipliers = row(f.multipliers, 0)
    diagonal = row(p.diagonal, 0)
    for s in range(len(p.stage_columns) - 1):
        for e in between(p.stage_entries[s], p.stage_entries[s + 1]):
            multipliers[e] = values[e] / values[diagonal[row(p.columns, 0)[e]]]
            add_at(values, diagonal[row(p.rows, 0)[e]], -multipliers[e] * values[e])
        for t in between(p.stage_pairs[s], p.stage_pairs[s + 1]):
            product = multipliers[row(p.first, 0)[t]] * values[row(p.second, 0)[t]]
            add_at(values, row(p.target, 0)[t], -product)
    if p.dense:
        _update_block(f)
        factor_in_place(f.lapack, row(f.values, p.block), p.dense)
    total = 0.0
    for j in each(len(p.diagonal)):
        pivot = values[diagonal[j]]
        power = where(diagonal[j] < p.block, 1.0, 2.0)
        total += summed(where(pivot > 0.5, power * np.log(pivot), np.inf))
    return total


@subroutine
def divide(f: Factor, v: Any) -> None:
    """Multiply a vector, in place, by the matrix's inverse."""
    p = f.pattern
    multipliers = row(f.multipliers, 0)
    columns = row(p.columns, 0)
    rows = row(p.rows, 0)
    stages = len(p.stage_columns) - 1
    for s in range(stages):
        for e in between(p.stage_entries[s], p.stage_entries[s + 1]):
            add_at(v, rows[e], -multipliers[e] * v[columns[e]])
    pivots = row(f.values, len(p.rows))
    for j in each(p.sparse):
        v[j] /= pivots[j]
    if p.dense:
        solve_in_place(f.lapack, row(f.values, p.block), p.dense, row(v, p.sparse))
    for s in range(stages - 1, -1, -1):
        for e in between(p.stage_entries[s], p.stage_entries[s + 1]):
            add_at(v, columns[e], -multipliers[e] * v[rows[e]])


def _spread_block_by_numpy(f: Factor) -> None:
    for entries, part in _borders(f.pattern):
        below = np.tril(f.inverse[part], -1)
        f.inverse[entries] -= (below + below.T) @ f.multipliers[entries]


@twinned(_spread_block_by_numpy, subroutine)
def _spread_block(f: Factor) -> None:
    """Carry the dense block's inverse, less its diagonal, to the entries in its rows."""
    p = f.pattern
    rows = row(p.rows, 0)
    inverse = row(f.inverse, 0)
    multipliers = row(f.multipliers, 0)
    for j in range(p.sparse):
        for a in range(p.border[j], p.ends[j]):
            before = p.diagonal[rows[a]] - rows[a]
            total = 0.0
            for b in range(p.border[j], a):
                shared = inverse[before + rows[b]]
                total += multipliers[b] * shared
                inverse[b] -= multipliers[a] * shared
            inverse[a] -= total


@subroutine
def invert(f: Factor) -> None:
    """Fill `inverse`."""
    p = f.pattern
    inverse = row(f.inverse, 0)
    multipliers = row(f.multipliers, 0)
    diagonal = row(p.diagonal, 0)
    first = row(p.first, 0)
    second = row(p.second, 0)
    fill(inverse, 0.0, len(p.rows))
    for j in each(p.sparse):
        inverse[diagonal[j]] = 1 / row(f.values, len(p.rows))[j]
    if p.dense:
        copy(row(f.values, p.block), row(f.inverse, p.block), p.dense * p.dense)
        invert_in_place(f.lapack, row(f.inverse, p.block), p.dense)
        _spread_block(f)
    for s in range(len(p.stage_columns) - 2, -1, -1):
        for t in between(p.stage_pairs[s], p.stage_pairs[s + 1]):
            shared = inverse[row(p.target, 0)[t]]
            add_at(inverse, first[t], -multipliers[second[t]] * shared)
            add_at(inverse, second[t], -multipliers[first[t]] * shared)
        for e in between(p.stage_entries[s], p.stage_entries[s + 1]):
            inverse[e] -= multipliers[e] * inverse[diagonal[row(p.rows, 0)[e]]]
            add_at(inverse, diagonal[row(p.columns, 0)[e]], -multipliers[e] * inverse[e])
