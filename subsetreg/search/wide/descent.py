"""Coordinate descent on b'Qb - 2c'b + d |b|², where the norm is the m-support norm.

Its square is the sum of squares of the largest, *whole*, coordinates, plus the square of the others'
total size over r, which is m less the number whole (Argyriou, Foygel and Srebro 2012).
"""

from typing import Any

from subsetreg.jit import inlined, subroutine
from subsetreg.jit.lanes import WIDTH, load, row, store
from subsetreg.search.wide.nodes import Nodes
from subsetreg.search.wide.ranking import leaders

MOST_SWEEPS = 60
# Rows of Nodes.small: c, c - Qb, and scratch.
TARGET, GRADIENT, SIZES, WHOLE, FIXED_COEF = range(5)


@inlined
def subtract(target: Any, scale: float, source: Any, count: int) -> None:
    """Take a multiple of one padded row from another."""
    for k in range(0, count, WIDTH):
        store(target, k, load(target, k) - scale * load(source, k))


@inlined
def _split(nodes: Nodes, beta: Any, count: int, m: int) -> tuple[int, float, float]:
    """Mark the whole coordinates. Give r, the total size of the others, and the squared norm."""
    sizes, whole = row(nodes.small, SIZES), row(nodes.small, WHOLE)
    mass = 0.0
    for j in range(count):
        sizes[j] = abs(beta[j])
        whole[j] = 0.0
        mass += sizes[j]
    r = m
    square = 0.0
    for at in range(leaders(sizes, count, m - 1, row(nodes.picked, 0))):
        j = nodes.picked[at]
        if sizes[j] * r <= mass:
            break
        whole[j] = 1.0
        mass -= sizes[j]
        square += sizes[j] ** 2
        r -= 1
    return r, mass, square + mass * mass / r


@inlined
def _values(nodes: Nodes, beta: Any, count: int, m: int, norm: float) -> tuple[float, float]:
    """Give the objective, and the bound on it from these columns alone."""
    c, g = row(nodes.small, TARGET), row(nodes.small, GRADIENT)
    squares = row(nodes.small, SIZES)
    primal = nodes.curvature * norm
    dual = 0.0
    for j in range(count):
        primal -= beta[j] * (c[j] + g[j])
        dual -= beta[j] * (c[j] - g[j])
        squares[j] = g[j] * g[j]
    for at in range(leaders(squares, count, m, row(nodes.picked, 0))):
        dual -= squares[nodes.picked[at]] / nodes.curvature
    return primal, dual


@inlined
def _sweep(nodes: Nodes, beta: Any, count: int, r: int, mass: float) -> None:
    g, whole = row(nodes.small, GRADIENT), row(nodes.small, WHOLE)
    d = nodes.curvature
    for j in range(count):
        q = row(nodes.block, j)
        if whole[j]:
            r += 1
        else:
            mass -= abs(beta[j])
        pull = g[j] + q[j] * beta[j]
        size = max(r * abs(pull) - d * mass, 0.0) / (r * q[j] + d)
        whole[j] = r > 1 and size * (r - 1) > mass
        if whole[j]:
            size = abs(pull) / (q[j] + d)
            r -= 1
        else:
            mass += size
        new = size if pull > 0 else -size
        if new != beta[j]:
            subtract(g, new - beta[j], q, count)
            beta[j] = new


@subroutine
def descend(nodes: Nodes, beta: Any, count: int, m: int, room: float) -> float:
    """Improve beta, with Q in `block`, until it is clear on which side of `room` the least lies.

    Give the objective. No bound relies on convergence.
    """
    c, g = row(nodes.small, TARGET), row(nodes.small, GRADIENT)
    for j in range(count):
        g[j] = c[j]
    for j in range(count):
        if beta[j] != 0:
            subtract(g, beta[j], row(nodes.block, j), count)
    primal = 0.0
    for _ in range(MOST_SWEEPS):
        r, mass, norm = _split(nodes, beta, count, m)
        primal, dual = _values(nodes, beta, count, m, norm)
        if primal - dual <= 0.3 * abs(primal - room) + 1e-12:
            break
        _sweep(nodes, beta, count, r, mass)
        nodes.work += 100 + count * (20 + count / 8)
    return primal
