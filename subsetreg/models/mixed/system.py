"""The penalised system that every mixed model solves (Bates, Mächler, Bolker and Walker 2015).

The random effects are Λu, where u is standard normal, or has the residual variance. With V = ZΛ
and the rows' weights W, the system's matrix is A = I + V'WV. A row has one value of Z for each of
the random part's columns. Each free entry of Λ is the sinh of a parameter, which can therefore be
0, and moves as a logarithm does where it is large.
"""

from typing import Any

import numpy as np

from subsetreg.arguments import require_memory
from subsetreg.jit import subroutine
from subsetreg.jit.elementwise import add_at, each, summed
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, IntTable, Matrix, Struct
from subsetreg.linalg import add_scaled, fill, weighted_inner
from subsetreg.solvers.sparse_cholesky import (
    Factor,
    Pattern,
    divide,
    factorise,
    invert,
    new_factor,
    new_pattern,
    places,
    reset,
)

MOST_CROSSED = 8000  # Effects in the dense block, which then takes 1 GB in each thread.


class Layout(Struct):
    """What the threads share. Its tables have a column for each row of data."""

    z: Matrix
    effects: IntTable  # the place in u of each value of z
    pairs: IntTable  # for each two columns of Z, the place of their product among A's values
    entries: IntTable  # for each parameter, its row and column of Λ
    pattern: Pattern


class System(Struct):
    """One thread's."""

    layout: Layout
    factor: Factor
    v: Matrix
    spread: Matrix  # each row of V times A's inverse, at the row's own effects
    work: Floats  # with an entry for each row
    rows: int
    size: int  # of u


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Return whether rows that share a code in `inner` also share one in `outer`."""
    owners = np.empty(inner.max() + 1, outer.dtype)
    owners[inner] = outer
    return bool((owners[inner] == outer).all())


def _nested_chain(codes: list[np.ndarray]) -> list[int]:
    """From the grouping with the most levels, list each that holds the one before."""
    chain: list[int] = []
    for g in sorted(range(len(codes)), key=lambda g: -codes[g].max()):
        if not chain or is_nested(codes[chain[-1]], codes[g]):
            chain.append(g)
    return chain


def check_size(codes: list[np.ndarray], widths: list[int], names: list[str]) -> None:
    """Refuse a random part that is too large, given each grouping's levels and number of columns."""
    chain = _nested_chain(codes)
    others = [g for g in range(len(codes)) if g not in chain]
    count = sum(widths[g] * (int(codes[g].max()) + 1) for g in others)
    if count > MOST_CROSSED:
        raise ValueError(
            f"formula has {count:,} random effects of {' and '.join(repr(names[g]) for g in others)}"
            f", crossed with {names[chain[0]]!r}, and the limit is {MOST_CROSSED:,}. Use fewer "
            "slopes or groupings, or the rows of fewer groups."
        )
    what = f"A random part of {sum(widths):,} columns and {len(codes[0]):,} rows"
    require_memory(32.0 * sum(widths) ** 2 * len(codes[0]), what, "Use fewer random slopes.")


def new_layout(
    codes: list[np.ndarray], owners: np.ndarray, z: np.ndarray, entries: np.ndarray
) -> Layout:
    """Lay out the effects, given each grouping's levels from 0, and each column's grouping.

    A chain of nested groupings stays sparse. The others make the dense block.
    """
    chain = _nested_chain(codes)
    others = [g for g in range(len(codes)) if g not in chain]
    effects = np.empty(z.shape[::-1], np.int64)
    starts = [0]
    for g in chain + others:
        for column in np.flatnonzero(owners == g):
            effects[column] = starts[-1] + codes[g]
            starts.append(starts[-1] + int(codes[g].max()) + 1)
    later, earlier = np.tril_indices(len(owners))
    columns = np.minimum(effects[later], effects[earlier])
    rows = np.maximum(effects[later], effects[earlier])
    stages = np.array(starts[: 1 + np.isin(owners, chain).sum()])
    pattern = new_pattern(columns, rows, stages, starts[-1])
    return Layout(
        z=np.ascontiguousarray(z.T),
        effects=effects,
        pairs=places(pattern, columns, rows),
        entries=entries,
        pattern=pattern,
    )


def spans(layout: Layout) -> list[slice]:
    """Return where each column's effects lie in u."""
    return [slice(effects.min(), effects.max() + 1) for effects in layout.effects]


def new_system(layout: Layout) -> System:
    rows = layout.z.shape[1]
    return System(
        layout=layout,
        factor=new_factor(layout.pattern),
        v=np.zeros(layout.z.shape),
        spread=np.zeros(layout.z.shape),
        work=np.zeros(rows),
        rows=rows,
        size=len(layout.pattern.diagonal),
    )


@subroutine
def set_parameters(s: System, parameters: Any) -> None:
    entries = s.layout.entries
    fill(row(s.v, 0), 0.0, s.v.size)
    for p in range(len(entries)):
        z = row(s.layout.z, entries[p, 0])
        add_scaled(row(s.v, entries[p, 1]), np.sinh(parameters[p]), z, s.rows)


@subroutine
def set_weights(s: System, weights: Any) -> float:
    """Make and factor A. Return the logarithm of its determinant."""
    reset(s.factor)
    values = row(s.factor.values, 0)
    for a in range(len(s.v)):
        for b in range(a + 1):
            pairs = row(s.layout.pairs, a * (a + 1) // 2 + b)
            for i in each(s.rows):
                add_at(values, pairs[i], weights[i] * row(s.v, a)[i] * row(s.v, b)[i])
    return factorise(s.factor)


@subroutine
def solve_for(s: System, by_row: Any, u: Any) -> None:
    """Replace u by the inverse of A times (u + V' by_row)."""
    for c in range(len(s.v)):
        effects = row(s.layout.effects, c)
        v = row(s.v, c)
        for i in each(s.rows):
            add_at(u, effects[i], v[i] * by_row[i])
    divide(s.factor, u)


@subroutine
def add_effects(s: System, sign: float, u: Any, by_row: Any) -> None:
    """Add Vu times a sign."""
    for c in range(len(s.v)):
        effects = row(s.layout.effects, c)
        v = row(s.v, c)
        for i in each(s.rows):
            by_row[i] += sign * v[i] * u[effects[i]]


@subroutine
def residualise(s: System, x: Any, roots: Any, out: Any) -> None:
    """Regress a column on V, with the penalty. Give the weighted residuals, and after them u.

    The products of such vectors are those of the columns under the marginal covariance.
    """
    work = row(s.work, 0)
    u = row(out, s.rows)
    for i in each(s.rows):
        work[i] = x[i] * roots[i] * roots[i]
        out[i] = x[i]
    fill(u, 0.0, s.size)
    solve_for(s, work, u)
    add_effects(s, -1.0, u, out)
    for i in each(s.rows):
        out[i] *= roots[i]


@subroutine
def add_determinant_score(s: System, weights: Any, score: Any) -> None:
    """Fill `spread`. Add minus half the slope of log |A|, at fixed weights, by each entry of Λ."""
    invert(s.factor)
    inverse = row(s.factor.inverse, 0)
    fill(row(s.spread, 0), 0.0, s.spread.size)
    for a in range(len(s.v)):
        spread = row(s.spread, a)
        for b in range(len(s.v)):
            pairs = row(s.layout.pairs, max(a, b) * (max(a, b) + 1) // 2 + min(a, b))
            for i in each(s.rows):
                spread[i] += inverse[pairs[i]] * row(s.v, b)[i]
    entries = s.layout.entries
    for p in range(len(entries)):
        z = row(s.layout.z, entries[p, 0])
        score[p] -= weighted_inner(z, row(s.spread, entries[p, 1]), weights, s.rows)


@subroutine
def add_product_score(s: System, scale: float, by_row: Any, u: Any, score: Any) -> None:
    """Add a multiple of the slope of by_row' V u, by each entry of Λ."""
    entries = s.layout.entries
    for p in range(len(entries)):
        z = row(s.layout.z, entries[p, 0])
        effects = row(s.layout.effects, entries[p, 1])
        total = 0.0
        for i in each(s.rows):
            total += summed(z[i] * by_row[i] * u[effects[i]])
        score[p] += scale * total
