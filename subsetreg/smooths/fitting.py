"""Penalised least squares, with smoothing parameters that minimise GCV (Wood 2004).

GCV has local minima, so the descent takes the steps that mgcv takes. With D the diagonal penalty,
B the inverse of X'X + D, C = sqrt(D) B sqrt(D) and b = sqrt(D) beta, every derivative of the RSS
and of the trace is a sum over entries of C and C², which are at most 1 whatever the penalty.
"""

from typing import NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel, subroutine
from subsetreg.jit.lanes import row
from subsetreg.linalg import add_multiple, dot, factorise, invert, reflect, workspace

ALIASED = 1e-7  # As in lm: a unit column this close to the earlier ones gets coefficient 0.
PENALTY, FORCED, BETA, ROOT_BETA, PULL, RESIDUAL = range(6)  # Rows of Room.vectors.
LOGS, TRIAL, GRADIENT, NEWTON, STEEPEST, RSS_SLOPE, TRACE_SLOPE = range(7)  # Rows of Room.small.


class Problem(NamedTuple):
    """Some columns of a factor of [X y], y last, and their penalties."""

    source: np.ndarray  # a column of the factor in each row
    order: np.ndarray
    roughness: np.ndarray
    owner: np.ndarray
    rows: int


class Room(NamedTuple):
    """One fit's buffers."""

    factor: np.ndarray  # of the chosen columns and y
    stacked: np.ndarray  # of those atop the root of the penalty
    inverse: np.ndarray
    c: np.ndarray
    vectors: np.ndarray
    small: np.ndarray
    hessian: np.ndarray
    totals: np.ndarray  # the RSS and the trace


@subroutine
def evaluate(problem: Problem, room: Room, logs: np.ndarray) -> float:
    """Fit at some log smoothing parameters, and give GCV."""
    p = len(problem.owner)
    vectors = room.vectors
    stacked = room.stacked
    penalty = row(vectors, PENALTY)
    beta = row(vectors, BETA)
    j = 0
    while j < p:
        for k in range(p + 1):
            source, target = row(room.factor, k), row(stacked, k)
            for i in range(p):
                target[i] = source[i]
                target[p + i] = 0.0
            if k < p:
                own = (
                    problem.roughness[k] * np.exp(min(logs[problem.owner[k]], 200.0))
                    if problem.owner[k] >= 0
                    else 0.0
                )
                penalty[k] = own + vectors[FORCED, k]
                target[p + k] = np.sqrt(penalty[k])
        # Between a pivot and the penalty's rows lie only zeros, so its row moves next to them.
        j = 0
        while j < p:
            for k in range(j, p + 1):
                stacked[k, j], stacked[k, p - 1] = stacked[k, p - 1], stacked[k, j]
            reflect(stacked, j, p + 1, p - 1, p + j + 1)
            for k in range(j, p + 1):
                stacked[k, j], stacked[k, p - 1] = stacked[k, p - 1], stacked[k, j]
            if abs(stacked[j, j]) < ALIASED and vectors[FORCED, j] == 0 and problem.owner[j] < 0:
                vectors[FORCED, j] = 1e60
                break
            j += 1
    invert(stacked, p, room.inverse)
    trace = float(p)
    residual = row(vectors, RESIDUAL)
    for i in range(p + 1):
        residual[i] = room.factor[p, i]
    for k in range(p):
        own = row(room.inverse, k)
        beta[k] = dot(own, row(stacked, p), k, p)
        trace -= penalty[k] * dot(own, own, k, p)
        add_multiple(residual, -beta[k], row(room.factor, k), 0, k + 1)
    room.totals[0] = dot(residual, residual, 0, p + 1)
    room.totals[1] = trace
    return problem.rows * room.totals[0] / (problem.rows - trace) ** 2


@subroutine
def differentiate(problem: Problem, room: Room, m: int) -> None:
    """Fill the gradient and Hessian of GCV at the last fit."""
    p = len(problem.owner)
    vectors = room.vectors
    c = room.c
    small = room.small
    root = row(vectors, RESIDUAL)
    b = row(vectors, ROOT_BETA)
    pull = row(vectors, PULL)
    for i in range(p):
        root[i] = np.sqrt(vectors[PENALTY, i])
        b[i] = root[i] * vectors[BETA, i]
        for k in range(i + 1):
            c[i, k] = c[k, i] = (
                root[i] * root[k] * dot(row(room.inverse, i), row(room.inverse, k), i, p)
            )
    for i in range(p):
        pull[i] = dot(row(c, i), b, 0, p)
    rss = room.totals[0]
    spare = problem.rows - room.totals[1]
    by_rss = problem.rows / spare**2
    by_trace = 2 * problem.rows * rss / spare**3
    for j in range(m):
        small[RSS_SLOPE, j] = 0.0
        small[TRACE_SLOPE, j] = 0.0
        for k in range(m):
            room.hessian[j, k] = 0.0
    for i in range(p):
        j = problem.owner[i]
        if j >= 0:
            for l in range(i + 1):  # noqa: E741
                k = problem.owner[l]
                if k >= 0:
                    rest = c[i, l] - dot(row(c, i), row(c, l), 0, p)
                    second = by_rss * (
                        b[i] * b[l] * rest - c[i, l] * (pull[i] * b[l] + b[i] * pull[l])
                    )
                    second = 2 * (second + by_trace * c[i, l] * rest)
                    room.hessian[j, k] += second
                    if l < i:
                        room.hessian[k, j] += second
                    else:
                        small[RSS_SLOPE, j] += 2 * pull[i] * b[i]
                        small[TRACE_SLOPE, j] -= rest
    for j in range(m):
        small[GRADIENT, j] = by_rss * small[RSS_SLOPE, j] + by_trace * small[TRACE_SLOPE, j]
        room.hessian[j, j] += small[GRADIENT, j]
        for k in range(m):
            mixed = (
                small[RSS_SLOPE, j] * small[TRACE_SLOPE, k]
                + small[RSS_SLOPE, k] * small[TRACE_SLOPE, j]
            )
            traces = small[TRACE_SLOPE, j] * small[TRACE_SLOPE, k]
            room.hessian[j, k] += (2 * by_rss * mixed + 3 * by_trace * traces) / spare


@inlined
def shrink(step: np.ndarray, m: int, most: float, exactly: bool) -> None:
    largest = 1e-300
    for j in range(m):
        largest = max(largest, abs(step[j]))
    if exactly or largest > most:
        for j in range(m):
            step[j] *= most / largest


@subroutine
def directions(room: Room, m: int) -> bool:
    """Fill both steps, and tell whether the Hessian is positive definite, as Newton's needs."""
    h = room.hessian
    newton = room.small[NEWTON]
    steepest = room.small[STEEPEST]
    for j in range(m):
        newton[j] = steepest[j] = -room.small[GRADIENT, j]
    shrink(steepest, m, 1.0, True)
    for j in range(m):
        if not h[j, j] > 0:
            return False
        for i in range(j + 1, m):
            slope = h[i, j] / h[j, j]
            newton[i] -= slope * newton[j]
            for k in range(j + 1, m):
                h[i, k] -= slope * h[j, k]
    for j in range(m - 1, -1, -1):
        for k in range(j + 1, m):
            newton[j] -= h[j, k] * newton[k]
        newton[j] /= h[j, j]
    shrink(newton, m, 5.0, False)
    return True


@kernel
def _minimise(problem: Problem, room: Room, m: int, one: float) -> float:
    factorise(problem.source, problem.order, room.factor)
    logs = room.small[LOGS]
    trial = room.small[TRIAL]
    gradient = room.small[GRADIENT]
    score = evaluate(problem, room, logs)
    gain = 0.0
    one = one if score > 1e-9 * one else score
    for iteration in range(1, 401 if m else 1):
        differentiate(problem, room, m)
        norm = 0.0
        unit = one + score
        for j in range(m):
            norm += gradient[j] ** 2
        if iteration > 3 and gain < 1e-7 * unit and np.sqrt(norm) < 10 ** (-7 / 3) * unit:
            break
        step = room.small[NEWTON if directions(room, m) else STEEPEST]
        gain = 0.0
        for attempt in range(1, 15):
            step = room.small[STEEPEST] if attempt == 4 else step
            for j in range(m):
                trial[j], step[j] = logs[j] + step[j], step[j] / 2
            gain = score - evaluate(problem, room, trial)
            if gain > 0:
                break
        if not gain > 0:
            break
        score -= gain
        for j in range(m):
            logs[j] = trial[j]
    for j in range(m):  # The optimum may lie at infinity.
        move = 2.0 if gradient[j] < 0 else -2.0
        for _ in range(5):
            logs[j] += move
            further = evaluate(problem, room, logs)
            if not further < score:
                logs[j] -= move
                break
            score = further
    return evaluate(problem, room, logs)


class Smoothed(NamedTuple):
    """A penalised fit, on the scaled columns."""

    coef: np.ndarray
    deviance: float
    edf: float
    score: float
    logs: np.ndarray
    penalty: np.ndarray  # by column
    root: np.ndarray  # root @ root.T is the inverse of X'WX + D


def minimise_gcv(problem: Problem, start: np.ndarray, length: float = 1.0) -> Smoothed:
    """Fit by least squares with the best penalties. y is the factor's last column times `length`."""
    p = len(problem.owner)
    m = len(start)
    room = Room(
        factor=workspace(p + 1, max(problem.source.shape[1], p + 1)),
        stacked=workspace(p + 1, 2 * p),
        inverse=workspace(p, p),
        c=workspace(p, p),
        vectors=workspace(6, p + 1),
        small=np.zeros((7, m + 1)),
        hessian=np.zeros((m, m)),
        totals=np.zeros(2),
    )
    room.small[LOGS, :m] = start
    score = _minimise(problem, room, m, 1 / length**2)
    coef = room.vectors[BETA, :p]
    penalty = room.vectors[PENALTY, :p]
    rss, edf = room.totals
    squared = length**2
    logs = room.small[LOGS, :m]
    return Smoothed(
        coef * length, rss * squared, edf, score * squared, logs, penalty, room.inverse[:, :p]
    )
