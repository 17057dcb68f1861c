"""Chooses smoothing parameters by GCV or UBRE, as mgcv does (Wood 2004).

GCV has local minima, so the descent takes the steps that mgcv takes. With D the diagonal penalty,
B the inverse of X'X + D, C = sqrt(D) B sqrt(D) and b = sqrt(D) beta, every derivative of the RSS
and of the trace is a sum over entries of C and C², which are at most 1 whatever the penalty.
"""

from typing import NamedTuple

import numpy as np

from subsetreg.families.family import Family
from subsetreg.jit import inlined, kernel, subroutine
from subsetreg.jit.lanes import row
from subsetreg.linalg import (
    add_multiple,
    dot,
    factorise,
    independent_columns,
    invert,
    reflect,
    upper_factor,
    workspace,
)
from subsetreg.parallel import check_cancelled
from subsetreg.smooths.basis import Columns

ALIASED = 1e-7  # As in lm: a unit column this close to the earlier ones gets coefficient 0.
PENALTY, FORCED, BETA, ROOT_BETA, PULL, RESIDUAL = range(6)  # Rows of Room.vectors.
LOGS, TRIAL, GRADIENT, NEWTON, STEEPEST, RSS_SLOPE, TRACE_SLOPE = range(7)  # Rows of Room.small.

EDGE = 30.0  # Linear predictors beyond this give means at their limit, to rounding.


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
    """Fit at some log smoothing parameters, and return GCV."""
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
    """Fill both steps, and return whether the Hessian is positive definite, as Newton's needs."""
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


class _State(NamedTuple):
    fit: Smoothed
    mean: np.ndarray
    curve: np.ndarray  # the working weights


class _Criterion:
    """UBRE as a function of the log smoothing parameters, for a canonical link."""

    def __init__(
        self,
        columns: Columns,
        family: Family,
        y: np.ndarray,
        weights: np.ndarray,
        offset: np.ndarray,
    ) -> None:
        used = weights > 0
        self.rows = len(y)
        self.family = family
        self.columns = columns
        self.x = columns.x[used]
        self.y = y[used]
        self.weights = weights[used]
        self.offset = offset[used]
        free = np.flatnonzero(columns.owner < 0)
        aliased = np.delete(
            free, independent_columns(upper_factor(self.x[:, free]), np.arange(len(free)))
        )
        self.forced = 1e60 * np.isin(np.arange(len(columns.owner)), aliased)
        self.masks = columns.owner == np.arange(columns.count)[:, None]

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return self.family.mean(eta.clip(-EDGE, EDGE if self.family.name == "binomial" else 600))

    def at(self, logs: np.ndarray, coef: np.ndarray | None) -> _State:
        """Fit by penalised IRLS, from some coefficients or from the response."""
        x = self.x
        y = self.y
        family = self.family
        penalty = (
            self.columns.roughness * np.exp(np.append(logs, 0)[self.columns.owner]) + self.forced
        )

        def judged(coef: np.ndarray) -> tuple[np.ndarray, float, float]:
            eta = x @ coef + self.offset
            deviance = float(self.weights @ family.deviances(y, self._mean(eta)))
            return eta, deviance, deviance + float(penalty @ coef**2)

        if coef is None:
            eta = family.predictor(family.starting_means(y, self.weights))
            deviance = 0.0
            loss = np.inf
        else:
            eta, deviance, loss = judged(coef)
        for _ in range(100):
            mean = self._mean(eta)
            curve = self.weights * family.variance(mean)
            stacked = np.vstack([x * np.sqrt(curve)[:, None], np.diag(np.sqrt(penalty + 1e-22))])
            root = np.linalg.inv(upper_factor(stacked))
            score = self.weights * (y - mean)
            if coef is None:
                coef = root @ (root.T @ (x.T @ (curve * (eta - self.offset) + score)))
                eta, deviance, loss = judged(coef)
                continue
            half = root.T @ (x.T @ score - penalty * coef)
            if half @ half < 1e-14 * (loss + 1):
                break
            step = root @ half
            for halvings in range(30):
                trial = coef + step / 2**halvings
                trial_eta, trial_deviance, trial_loss = judged(trial)
                if trial_loss < loss:
                    break
            else:
                break
            coef = trial
            eta = trial_eta
            deviance = trial_deviance
            loss = trial_loss
        assert coef is not None
        edf = len(coef) - float(penalty @ np.square(root).sum(axis=1))
        fit = Smoothed(
            coef, deviance, edf, (deviance + 2 * edf) / self.rows - 1, logs, penalty, root
        )
        return _State(fit, mean, curve)

    def derivatives(self, state: _State) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and Hessian (Wood 2011), in coordinates where X'WX + D is the identity."""
        fit, mean, curve = state
        z = self.x @ fit.root
        half = fit.root * np.sqrt(fit.penalty)[:, None]
        tilt = 1 - 2 * mean if self.family.name == "binomial" else np.ones(len(mean))
        slope = curve * tilt
        bend = curve * (1.5 * tilt**2 - 0.5)
        own = np.einsum("ji,ia,ib->jab", self.masks, half, half)
        b = np.sqrt(fit.penalty) * fit.coef
        whole = half.T @ half
        pull = half.T @ b
        moves = -(self.masks * b) @ half  # of the coefficients
        etas = moves @ z.T
        changes = own + np.array([z.T * (slope * eta) @ z for eta in etas])  # of X'WX + D
        pushed = np.einsum("jab,kb->jka", own, moves)
        seconds = np.eye(len(moves))[:, :, None] * moves - pushed - pushed.transpose(1, 0, 2)
        seconds -= (etas[:, None] * etas * slope) @ z
        leverage = np.einsum("ia,ia->i", z @ whole, z)
        turned = changes @ whole
        own_traces = np.einsum("jaa->j", own)
        own_whole = np.einsum("jab,ab->j", own, whole)
        gradient = -2 * moves @ pull + 2 * (np.einsum("jaa->j", turned) - own_traces)
        mixed = np.einsum("jab,kab->jk", changes, own)
        chained = np.einsum("jab,kba->jk", changes, turned)
        trace = etas * (bend * leverage) @ etas.T + seconds @ (z.T @ (slope * leverage))
        trace += mixed + mixed.T - chained - chained.T + np.diag(own_whole - own_traces)
        hessian = 2 * etas * curve @ etas.T - 2 * seconds @ pull + 2 * trace
        return gradient / self.rows, hessian / self.rows


def minimise_ubre(
    columns: Columns, family: Family, y: np.ndarray, weights: np.ndarray, offset: np.ndarray
) -> Smoothed:
    """Fit with the best penalties, found by Newton's method with safeguards."""
    criterion = _Criterion(columns, family, y, weights, offset)
    state = criterion.at(
        columns.start(weights * family.variance(family.starting_means(y, weights))), None
    )
    if columns.count:
        for _ in range(200):
            check_cancelled()
            gradient, hessian = criterion.derivatives(state)
            fit = state.fit
            tolerance = 1e-6 * (1 + abs(fit.score))
            if np.abs(gradient).max() <= tolerance:
                break
            moving = np.abs(gradient) > tolerance / 10
            newton = np.zeros(len(gradient))
            values, vectors = np.linalg.eigh(hessian[np.ix_(moving, moving)])
            sizes = np.maximum(np.abs(values), 1e-11 * np.abs(values).max() + 1e-300)
            newton[moving] = -vectors @ (vectors.T @ gradient[moving] / sizes)
            steps = [newton * min(1, 5 / np.abs(newton).max())]
            if values[0] <= 0:
                steps.append(-2 * gradient / np.abs(gradient).max())
            for step in steps:
                for halvings in range(25):
                    trial = criterion.at((fit.logs + step / 2**halvings).clip(-40, 60), fit.coef)
                    if trial.fit.score < fit.score:
                        state = min(state, trial, key=lambda other: other.fit.score)
                        break
            if state.fit is fit:
                break
    return state.fit
