"""A model's rows, and each row's deviance with its derivatives.

Write l(d) for half a row's deviance when its linear predictor moves by d. The bounds rest on

    l(d) >= l(0) + l'(0) d + l''(0) (exp(-k |d|) - 1 + k |d|) / k²,

where k is the row's *fade* on the side of d: curvature dies away no faster than at that rate.
Either of two facts about one side gives it.

1. l''(d) >= l''(0) exp(-k |d|). Integrate twice.
2. l' tends to a limit, and the curvature over the distance u(d) of l' from that limit never falls
   below its value k at 0. Then |u'| >= k u, so u(d) <= u(0) exp(-k |d|). Integrate once.

The right side falls as k rises, so a sum of such losses has the largest of their fades.

- Logit, with mean m: by 2, m upwards and 1 - m downwards.
- Poisson with the log link, and a cloglog failure, have l'' proportional to exp(eta): by 1,
  0 upwards and 1 downwards.
- A probit success has l' = -h and l'' = h (h + eta), with h the inverse Mills ratio. Upwards,
  h + eta rises, since its slope 1 - l'' is the variance of a truncated normal; so 2 holds.
  Downwards l'' rises, since h is convex (Sampford 1953); so the fade is 0. A failure mirrors it.
- A cloglog success has l' = -g, with t = exp(eta) and g = t / (exp(t) - 1). Upwards,
  l'' / g = t / (1 - exp(-t)) - 1 rises; so 2 holds. Downwards l'' / t = -dg/dt rises, since g is
  convex in t; so 1 holds with k = 1.
- Gamma with the inverse link has l'' = 1 / eta²: by 1, 2 / eta upwards and 0 downwards.
"""

import math

import numpy as np

from subsetreg.jit import inlined, subroutine
from subsetreg.jit.lanes import power_of_two, row
from subsetreg.jit.structs import Floats, Matrix, Struct

GAUSSIAN, BINOMIAL, POISSON, GAMMA, INVERSE_GAUSSIAN = range(5)
IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, CAUCHIT, INVERSE, SQRT, INVERSE_SQUARE = range(9)
BOUNDED = {  # The families and links whose fades are known.
    (GAUSSIAN, IDENTITY),
    (BINOMIAL, LOGIT),
    (BINOMIAL, PROBIT),
    (BINOMIAL, CLOGLOG),
    (POISSON, LOG),
    (GAMMA, INVERSE),
}
LARGE_COUNT = 1000.0  # Beyond it, the quick form of the Poisson deviance cancels.


class Data(Struct):
    """A model's rows. Columns have unit length, and are centred if the first is an intercept."""

    x: Matrix  # a column in each row
    y: Floats
    weight: Floats
    offset: Floats
    start: Floats  # a first guess of x beta
    factor: Matrix  # columns with the same weighted products as x, but short
    ones: Floats  # the weights of those short columns' rows
    tolerance: Floats  # by column, the distance from others within which it is dependent
    family: int
    link: int
    bounded: bool  # whether its fades are known
    saturated: Floats  # what a row's negative log-likelihood lacks of half its deviance
    floor: float  # a deviance below this is rounding error
    dispersion: float  # 0 if it is estimated
    null: float  # the intercept that fits the mean, or NaN
    careful: bool  # whether some columns may be dependent, or nearly
    halted: bool = False  # set from another thread, to abandon the fits in progress


class Rows(Struct):
    """The rows at one fit."""

    weight: Floats  # the data's, but 0 for rows that are set aside
    eta: Floats
    mean: Floats
    score: Floats  # -l'(0), times the weight
    curve: Floats  # l''(0), times the weight
    fade_up: Floats
    fade_down: Floats


@inlined
def is_linear(data: Data) -> bool:
    return data.family == GAUSSIAN and data.link == IDENTITY


@inlined
def exp_of_negative(x: float) -> float:
    """Give exp(-x) for x >= 0. Unlike the library's, this vectorises."""
    x = x if x < 700 else 700.0
    halvings = np.floor(x / math.log(2) + 0.5)
    r = halvings * math.log(2) - x
    total = 1.0
    for k in range(12, 0, -1):
        total = 1 + total * (r * (1 / k))
    return total * power_of_two(-halvings)


@inlined
def log_of_one_plus(x: float) -> float:
    """Give log(1 + x) for x in [0, 1], by the series of 2 atanh(x / (2 + x))."""
    s = x / (2 + x)
    total = 0.0
    for k in range(31, 0, -2):
        total = total * (s * s) + 2 / k
    return total * s


@inlined
def _least_squares(data: Data, rows: Rows) -> float:
    total = 0.0
    for i in range(len(data.y)):
        residual = data.y[i] - rows.eta[i]
        rows.mean[i] = rows.eta[i]
        rows.score[i] = rows.weight[i] * residual
        rows.curve[i] = rows.weight[i]
        total += rows.score[i] * residual
    return total


@inlined
def _logit(data: Data, rows: Rows) -> float:
    y = row(data.y, 0)
    w = row(rows.weight, 0)
    eta = row(rows.eta, 0)
    mean = row(rows.mean, 0)
    score = row(rows.score, 0)
    curve = row(rows.curve, 0)
    saturated = row(data.saturated, 0)
    total = 0.0
    for i in range(len(data.y)):
        small = exp_of_negative(abs(eta[i]))
        low = small / (1 + small)
        excess = y[i] - (eta[i] > 0)
        mean[i] = 1 - low if eta[i] > 0 else low
        score[i] = w[i] * (excess + (low if eta[i] > 0 else -low))
        curve[i] = w[i] * low * (1 - low)
        total += w[i] * (log_of_one_plus(small) - excess * eta[i] + saturated[i])
    for i in range(len(data.y)):
        rows.fade_up[i] = mean[i]
        rows.fade_down[i] = 1 - mean[i]
    return 2 * total


@inlined
def _poisson_log(data: Data, rows: Rows) -> float:
    total = 0.0
    for i in range(len(data.y)):
        y = data.y[i]
        w = rows.weight[i]
        eta = rows.eta[i]
        mean = math.exp(min(eta, 690.0))
        rows.mean[i] = mean
        rows.score[i] = w * (y - mean)
        rows.curve[i] = w * mean
        rows.fade_down[i] = 1.0
        if y > LARGE_COUNT and mean > y / 2:
            total += w * (mean - y - y * math.log1p((mean - y) / y))
        else:
            total += w * (mean - y * eta + data.saturated[i])
    return 2 * total


@subroutine
def _probit_success(eta: float) -> tuple[float, float, float, float]:
    """Give a success's probability, l, -l', and l'' over -l'."""
    if eta < -30:  # The probability nears underflow. Laplace's continued fraction has converged.
        tail = 0.0
        for k in range(8, 0, -1):
            tail = k / (tail - eta)
        hazard = tail - eta
        return 0.0, eta * eta / 2 + math.log(math.sqrt(2 * math.pi) * hazard), hazard, tail
    low = math.erfc(abs(eta) / math.sqrt(2.0)) / 2
    chance = 1 - low if eta > 0 else low
    hazard = math.exp(-eta * eta / 2) / (math.sqrt(2 * math.pi) * chance)
    loss = -math.log1p(-low) if eta > 0 else -math.log(low)
    return chance, loss, hazard, hazard + eta


@inlined
def _cloglog_success(eta: float, rate: float) -> tuple[float, float, float, float]:
    """Give a success's probability, l, -l', and l'' over -l'."""
    if rate < 1e-4:  # Series, where the plain forms cancel.
        fade = rate / 2 + rate * rate / 12
        return rate / (1 + fade), math.log1p(fade) - eta, 1 + fade - rate, fade
    chance = -math.expm1(-rate)
    return chance, -math.log(chance), rate * math.exp(-rate) / chance, rate / chance - 1


@inlined
def _probit_or_cloglog(data: Data, rows: Rows) -> float:
    total = 0.0
    for i in range(len(data.y)):
        y = data.y[i]
        eta = rows.eta[i]
        mean = gain = pull = fade_up = cost = push = bend = fade_down = 0.0
        if data.link == CLOGLOG:
            cost = push = bend = math.exp(min(eta, 690.0))
            fade_down = 1.0
            mean, gain, pull, fade_up = _cloglog_success(eta, cost)
        else:
            if y < 1:
                rest, cost, push, fade_down = _probit_success(-eta)
                mean = 1 - rest
                bend = push * fade_down
            if y > 0:
                mean, gain, pull, fade_up = _probit_success(eta)
        rows.mean[i] = mean
        rows.score[i] = rows.weight[i] * (y * pull - (1 - y) * push)
        rows.curve[i] = rows.weight[i] * (y * pull * fade_up + (1 - y) * bend)
        rows.fade_up[i] = fade_up if y > 0 else 0.0
        rows.fade_down[i] = fade_down
        total += rows.weight[i] * (y * gain + (1 - y) * cost + data.saturated[i])
    return 2 * total


@inlined
def _inverse_link(link: int, eta: float) -> tuple[float, float, float, float]:
    """Give the mean, 1 - mean, the mean's slope, and its second derivative over that slope."""
    if link == CAUCHIT:
        spread = 1 + eta * eta
        low = math.atan2(1.0, -eta) / math.pi
        high = math.atan2(1.0, eta) / math.pi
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
def _distribution(family: int, y: float, mean: float, rest: float) -> tuple[float, float, float]:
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
def _general(data: Data, rows: Rows) -> float:
    """Where the curvature is negative or nearly 0, its expectation stands in for it."""
    total = 0.0
    for i in range(len(data.y)):
        y = data.y[i]
        w = rows.weight[i]
        mean, rest, slope, bend = _inverse_link(data.link, rows.eta[i])
        rows.mean[i] = mean
        rows.score[i] = rows.curve[i] = 0.0
        if w > 0:
            deviance, variance, growth = _distribution(data.family, y, mean, rest)
            residual = rest if data.family == BINOMIAL and y == 1 else y - mean
            expected = w * slope / variance * slope
            rows.score[i] = w * slope / variance * residual
            observed = expected - rows.score[i] * (bend - slope * growth)
            rows.curve[i] = expected if observed < 0 else max(observed, 1e-3 * expected)
            rows.fade_up[i] = 2 * mean  # Of use only for Gamma with the inverse link.
            total += w * deviance
    return total


@subroutine
def deviance(data: Data, rows: Rows) -> tuple[float, int]:
    """Fill the rows from `eta`. Give the deviance, infinite outside the domain, and a row's work."""
    if is_linear(data):
        total = _least_squares(data, rows)
        work = 1
    elif data.link == LOGIT:
        total = _logit(data, rows)
        work = 3
    elif data.family == POISSON and data.link == LOG:
        total = _poisson_log(data, rows)
        work = 8
    elif data.link == PROBIT or data.link == CLOGLOG:
        total = _probit_or_cloglog(data, rows)
        work = 40
    else:
        total = _general(data, rows)
        work = 15
    return total if total < np.inf else np.inf, work
