"""Fits one generalised linear model by Newton's method, inside a kernel."""

import math
from typing import NamedTuple

import numpy as np

from subsetreg.jit import inlined, subroutine
from subsetreg.search.lanes import power_of_two, row

GAUSSIAN, BINOMIAL, POISSON, GAMMA, INVERSE_GAUSSIAN = range(5)
IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, CAUCHIT, INVERSE, SQRT, INVERSE_SQUARE = range(9)
ETA, MEAN, SCORE, CURVE, SPARE, SPARE_TOO = range(6)  # Rows of Work.rows.
BETA, STEP, GRADIENT = range(3)  # Rows of Work.vectors.
DECREMENT, HEALTH, CONVERGED, PLAIN, WORK = range(5)  # Entries of Work.status.
LARGE_COUNT = 1000.0  # Beyond it, the quick form of the Poisson deviance cancels.
WELL_CONDITIONED = 1e-3  # The least distance of a unit column from earlier ones.


class Data(NamedTuple):
    """A model's rows. Columns have unit length, and are centred if the first is an intercept."""

    x: np.ndarray  # a column in each row
    y: np.ndarray
    weight: np.ndarray
    offset: np.ndarray
    start: np.ndarray  # a first guess of x beta
    factor: np.ndarray  # columns with the same weighted products as x, but short
    tolerance: np.ndarray  # by column, the distance from others within which it is dependent
    family: int
    link: int
    saturated: np.ndarray  # what the logit and Poisson loops add to make half a row's deviance
    floor: float  # a deviance below this is rounding error
    null: float  # the intercept that fits the mean, or NaN
    careful: bool  # whether some columns may be dependent, or nearly


class Work(NamedTuple):
    """One thread's fit. SCORE and CURVE are -1/2 and 1/2 of the deviance's derivatives in eta."""

    x: np.ndarray
    weighted: np.ndarray  # x times CURVE
    rows: np.ndarray
    hessian: np.ndarray  # then its Cholesky factor, in the lower triangle
    vectors: np.ndarray
    kept: np.ndarray  # the position, among the columns asked for, of each row of x
    status: np.ndarray


def new_work(columns: int, rows: int) -> Work:
    """Make room for fits of up to so many columns."""
    return Work(
        np.empty((columns + 1, rows)),
        np.empty((columns + 1, rows)),
        np.zeros((6, rows)),
        np.zeros((columns + 1, columns + 1)),
        np.zeros((3, columns + 1)),
        np.zeros(columns + 1, np.int64),
        np.zeros(5),
    )


@inlined
def exp_of_negative(x: float) -> float:
    """Give exp(-x) for x >= 0. Unlike the library's, this vectorises."""
    x = x if x < 700 else 700.0
    halvings = np.floor(x / math.log(2) + 0.5)
    r, total = halvings * math.log(2) - x, 1.0
    for k in range(12, 0, -1):
        total = 1 + total * (r * (1 / k))
    return total * power_of_two(-halvings)


@inlined
def log_of_one_plus(x: float) -> float:
    """Give log(1 + x) for x in [0, 1], by the series of 2 atanh(x / (2 + x))."""
    s, total = x / (2 + x), 0.0
    for k in range(31, 0, -2):
        total = total * (s * s) + 2 / k
    return total * s


@inlined
def inverse_link(link: int, eta: float) -> tuple[float, float, float, float]:
    """Give the mean, 1 - mean, the mean's slope, and its second derivative over that slope."""
    if link == PROBIT:
        low, high = math.erfc(-eta / math.sqrt(2.0)) / 2, math.erfc(eta / math.sqrt(2.0)) / 2
        return low + 1e-300, high + 1e-300, math.exp(-eta * eta / 2) / math.sqrt(2 * math.pi), -eta
    if link == CLOGLOG:
        rate = math.exp(eta if eta < 6.5 else 6.5)
        return 1e-300 - math.expm1(-rate), math.exp(-rate), rate * math.exp(-rate), 1 - rate
    if link == CAUCHIT:
        spread = 1 + eta * eta
        low, high = math.atan2(1.0, -eta) / math.pi, math.atan2(1.0, eta) / math.pi
        return low, high, 1 / (math.pi * spread), -2 * eta / spread
    if link == LOG:
        mean = math.exp(eta)
        return mean, 1 - mean, mean, 1.0
    if link == INVERSE:
        return 1 / eta, 1 - 1 / eta, -1 / (eta * eta), -2 / eta
    if link == SQRT:
        return eta * eta if eta > 0 else np.nan, 0.0, 2 * eta, 1 / eta
    if link == INVERSE_SQUARE:
        mean = 1 / np.sqrt(eta)
        return mean, 0.0, -mean / (2 * eta), -1.5 / eta
    return eta, 1 - eta, 1.0, 0.0


@inlined
def distribution(family: int, y: float, mean: float, rest: float) -> tuple[float, float, float]:
    """Give a row's deviance, the variance, and the variance's slope over itself."""
    if family == GAUSSIAN:
        return (y - mean) ** 2, 1.0, 0.0
    if not mean > 0 or (family == BINOMIAL and not rest > 0):
        return np.inf, 1.0, 0.0
    if family == GAMMA:
        return 2 * (y / mean - 1 - np.log(y / mean)), mean * mean, 2 / mean
    if family == INVERSE_GAUSSIAN:
        return (y / mean - 1) ** 2 / y, mean * mean * mean, 3 / mean
    own = y * np.log(y / mean) if y > 0 else 0.0
    if family == POISSON:
        return 2 * (own - y + mean), mean, 1 / mean
    other = (1 - y) * np.log((1 - y) / rest) if y < 1 else 0.0
    return 2 * (own + other), mean * rest, (rest - mean) / (mean * rest)


@inlined
def combine(x: np.ndarray, k: int, coefficients: np.ndarray, out: np.ndarray, n: int) -> None:
    """Add the first k rows of x, times the coefficients, to `out`."""
    for j in range(0, k - 3, 4):
        a, b, c, d = row(x, j), row(x, j + 1), row(x, j + 2), row(x, j + 3)
        p, q, r, s = coefficients[j], coefficients[j + 1], coefficients[j + 2], coefficients[j + 3]
        for i in range(n):
            out[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]
    for j in range(k - k % 4, k):
        a, p = row(x, j), coefficients[j]
        for i in range(n):
            out[i] += p * a[i]


@subroutine
def evaluate(data: Data, work: Work, k: int) -> float:
    """Give the deviance at BETA, infinite outside the domain, and fill the rows."""
    n, y, w, total = len(data.y), row(data.y, 0), row(data.weight, 0), 0.0
    eta, mean, saturated = row(work.rows, ETA), row(work.rows, MEAN), row(data.saturated, 0)
    score, curve = row(work.rows, SCORE), row(work.rows, CURVE)
    for i in range(n):
        eta[i] = row(data.offset, 0)[i]
    combine(work.x, k, row(work.vectors, BETA), eta, n)
    work.status[WORK] += n * ((4 if data.link == LOGIT else 15) + k / 4)
    if data.link == LOGIT:
        for i in range(n):
            small = exp_of_negative(abs(eta[i]))
            low, excess = small / (1 + small), y[i] - (eta[i] > 0)
            mean[i] = 1 - low if eta[i] > 0 else low
            score[i], curve[i] = (
                w[i] * (excess + (low if eta[i] > 0 else -low)),
                w[i] * low * (1 - low),
            )
            total += w[i] * (log_of_one_plus(small) - excess * eta[i] + saturated[i])
        return 2 * total
    if data.link == LOG and data.family == POISSON:
        for i in range(n):
            mean[i] = math.exp(eta[i] if eta[i] < 690 else 690.0)
            score[i], curve[i] = w[i] * (y[i] - mean[i]), w[i] * mean[i]
            if y[i] > LARGE_COUNT and mean[i] > y[i] / 2:
                total += w[i] * (mean[i] - y[i] - y[i] * math.log1p((mean[i] - y[i]) / y[i]))
            else:
                total += w[i] * (mean[i] - y[i] * eta[i] + saturated[i])
        return 2 * total
    for i in range(n):
        mean[i], rest, slope, bend = inverse_link(data.link, eta[i])
        deviance, variance, growth = distribution(data.family, y[i], mean[i], rest)
        residual = rest if data.family == BINOMIAL and y[i] == 1 else y[i] - mean[i]
        ratio = w[i] * slope / variance if w[i] > 0 else 0.0
        expected = ratio * slope if w[i] > 0 else 0.0
        score[i] = ratio * residual if w[i] > 0 else 0.0
        observed = expected - score[i] * (bend - slope * growth)
        curve[i] = (
            observed
            if observed > 1e-3 * expected
            else expected
            if observed < 0
            else 1e-3 * expected
        )
        total += w[i] * deviance if w[i] > 0 else 0.0
    return total if total < np.inf else np.inf


@subroutine
def products(
    x: np.ndarray, weight: np.ndarray, k: int, weighted: np.ndarray, out: np.ndarray
) -> None:
    """Fill `weighted` with x W and `out` with x W x'. Blocks of 3 by 3 sums stay in registers."""
    n = len(weight)
    for j in range(k):
        source, target, w = row(x, j), row(weighted, j), row(weight, 0)
        for i in range(n):
            target[i] = source[i] * w[i]
    for r0 in range(0, k, 3):
        r1, r2 = r0 + 1 if r0 + 1 < k else r0, r0 + 2 if r0 + 2 < k else r0
        p0, p1, p2 = row(weighted, r0), row(weighted, r1), row(weighted, r2)
        for c0 in range(0, r0 + 1, 3):
            c1, c2 = c0 + 1 if c0 + 1 < k else c0, c0 + 2 if c0 + 2 < k else c0
            q0, q1, q2 = row(x, c0), row(x, c1), row(x, c2)
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
            for i in range(n):
                s0, s1, s2 = s0 + p0[i] * q0[i], s1 + p0[i] * q1[i], s2 + p0[i] * q2[i]
                s3, s4, s5 = s3 + p1[i] * q0[i], s4 + p1[i] * q1[i], s5 + p1[i] * q2[i]
                s6, s7, s8 = s6 + p2[i] * q0[i], s7 + p2[i] * q1[i], s8 + p2[i] * q2[i]
            out[r0, c0], out[r0, c1], out[r0, c2] = s0, s1, s2
            out[r1, c0], out[r1, c1], out[r1, c2] = s3, s4, s5
            out[r2, c0], out[r2, c1], out[r2, c2] = s6, s7, s8


@inlined
def inner(a: np.ndarray, b: np.ndarray, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@subroutine
def cholesky(h: np.ndarray, k: int) -> float:
    """Factor the lower triangle in place, and give the least share of a diagonal entry left.

    A direction lost to rounding, as under separation, gets a huge pivot and so stays still.
    """
    health = 1.0
    for j in range(k):
        own = row(h, j)
        for c in range(j):
            own[c] = (own[c] - inner(own, row(h, c), c)) / row(h, c)[c]
        left = own[j] - inner(own, own, j)
        share = left / own[j] if left > 1e-15 * own[j] and left > 1e-290 else 0.0
        own[j], health = np.sqrt(left) if share else 1e150, share if share < health else health
    return health


@subroutine
def solve(h: np.ndarray, k: int, vector: np.ndarray) -> None:
    """Multiply a vector, in place, by the inverse of the matrix whose factor is `h`."""
    v = row(vector, 0)
    for j in range(k):
        v[j] = (v[j] - inner(row(h, j), v, j)) / h[j, j]
    for j in range(k - 1, -1, -1):
        own = row(h, j)
        v[j] = scaled = v[j] / own[j]
        for c in range(j):
            v[c] -= scaled * own[c]


@subroutine
def newton_step(work: Work, k: int) -> float:
    """Fill STEP from SCORE and CURVE, and give the fall in deviance that it predicts."""
    n = work.rows.shape[1]
    products(work.x, work.rows[CURVE], k, work.weighted, work.hessian)
    work.status[HEALTH] = cholesky(work.hessian, k)
    work.status[WORK] += k * k * (n / 16 + k / 8 + 2)
    for j in range(k):
        work.vectors[STEP, j] = work.vectors[GRADIENT, j] = inner(
            row(work.x, j), row(work.rows, SCORE), n
        )
    solve(work.hessian, k, work.vectors[STEP])
    return inner(row(work.vectors, STEP), row(work.vectors, GRADIENT), k)


@subroutine
def descend(data: Data, work: Work, k: int, loss: float, rough: float) -> float:
    """Take Newton steps from BETA, whose deviance is `loss`, and give the deviance reached.

    It stops at a decrement below `rough`, or when converged. The last STEP is not taken.
    """
    beta, step, work.status[CONVERGED] = row(work.vectors, BETA), row(work.vectors, STEP), 0
    for _ in range(200 if loss < np.inf else 0):
        work.status[DECREMENT] = decrement = newton_step(work, k)
        work.status[CONVERGED] = decrement <= 1e-13 * loss + data.floor / 4 or loss <= data.floor
        if work.status[CONVERGED] or decrement < rough:
            break
        length, trial = 1.0, np.inf
        for j in range(k):
            beta[j] += step[j]
        for _ in range(60):
            trial = evaluate(data, work, k)
            if trial < loss:
                break
            length /= 2
            for j in range(k):
                beta[j] -= length * step[j]
        if not trial < loss:  # At a boundary of the domain, or at the limit of rounding.
            work.status[CONVERGED], work.status[HEALTH] = (
                decrement < 1e-9 * loss + 100 * data.floor,
                0,
            )
            return loss
        loss = trial
    return loss


@subroutine
def fit(data: Data, work: Work, k: int, warm: bool, rough: float) -> float:
    """Fit the first k rows of work.x, from BETA if `warm` and afresh if that fails."""
    if warm and work.status[PLAIN]:
        loss = descend(data, work, k, evaluate(data, work, k), rough)
        if (
            loss < np.inf
            and work.status[HEALTH] > 1e-8
            and (work.status[CONVERGED] or work.status[DECREMENT] < rough)
        ):
            return loss
    for i in range(len(data.y)):
        work.rows[CURVE, i], work.rows[SCORE, i] = data.weight[i], data.weight[i] * data.start[i]
    newton_step(work, k)
    for j in range(k):
        work.vectors[BETA, j] = work.vectors[STEP, j]
    loss = evaluate(data, work, k)
    if loss == np.inf and k > 0 and data.null == data.null:
        for j in range(k):
            work.vectors[BETA, j] = 0.0 if j else data.null / work.x[0, 0]
        loss = evaluate(data, work, k)
    return descend(data, work, k, loss, rough)


@subroutine
def gather(source: np.ndarray, columns: np.ndarray, k: int, work: Work) -> None:
    for j in range(k):
        a, b, work.kept[j] = row(source, columns[j]), row(work.x, j), j
        for i in range(source.shape[1]):
            b[i] = a[i]


@subroutine
def orthonormalise(work: Work, k: int, weight: np.ndarray, tolerance: float) -> tuple[int, float]:
    """Replace the rows of work.x by a basis, leaving out those within `tolerance` of earlier ones.

    Give the rank, and the least distance met.
    """
    n, rank, least, w = len(weight), 0, np.inf, row(weight, 0)
    for j in range(k):
        column, distance = row(work.x, j), 0.0
        for _ in range(2):  # A second pass restores what cancellation has cost.
            for earlier in range(rank):
                basis, slope = row(work.x, earlier), inner(column, row(work.weighted, earlier), n)
                for i in range(n):
                    column[i] -= slope * basis[i]
            for i in range(n):
                row(work.weighted, rank)[i] = column[i] * w[i]
            distance = np.sqrt(inner(column, row(work.weighted, rank), n))
            if distance > 0.1:
                break
        least = distance if distance < least else least
        if distance > tolerance:
            target, weighted, work.kept[rank] = row(work.x, rank), row(work.weighted, rank), j
            for i in range(n):
                target[i], weighted[i] = column[i] / distance, weighted[i] / distance
            rank += 1
    work.status[WORK] += n * k * k / 4
    return rank, least


@subroutine
def prepare(data: Data, work: Work, columns: np.ndarray, k: int) -> int:
    """Put columns in work.x, and give their rank. Unless PLAIN, a basis stands in for them."""
    work.status[PLAIN], tolerance = 1, 0.0
    if data.careful:
        for j in range(k):
            tolerance = max(tolerance, data.tolerance[columns[j]])
        ones = work.rows[SPARE, : data.factor.shape[1]]
        for i in range(len(ones)):
            ones[i] = 1.0
        gather(data.factor, columns, k, work)
        work.status[PLAIN] = orthonormalise(work, k, ones, tolerance)[1] > WELL_CONDITIONED
    gather(data.x, columns, k, work)
    return k if work.status[PLAIN] else orthonormalise(work, k, data.weight, tolerance)[0]
