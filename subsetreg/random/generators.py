"""Binomial draws, by BINV and BTPE of Kachitvichyanukul and Schmeiser (1988), in their notation."""

import math

import numpy as np

from subsetreg.jit import reproducible, reproducible_step
from subsetreg.random.twister import uniform


@reproducible_step
def _binomial_by_inversion(state: np.ndarray, n: float, p: float) -> int:
    """BINV: take probabilities from a uniform until it is used up; start again far in the tail."""
    q = 1 - p
    odds = p / q
    g = odds * (n + 1)
    none = q if n == 1 else q**n
    while True:
        u = uniform(state)
        term = none
        for y in range(112):
            if u < term:
                return y
            u -= term
            term *= g / (y + 1) - odds


@reproducible_step
def _stirling(x: float) -> float:
    """Give the remainder of Stirling's formula."""
    x2 = x * x
    return (13860 - (462 - (132 - (99 - 140 / x2) / x2) / x2) / x2) / x / 166320


@reproducible_step
def _is_accepted(v: float, y: int, mode: int, n: float, p: float) -> bool:
    """Tell whether v is at most the probability of y over that of the mode."""
    q = 1 - p
    variance = n * p * q
    k = abs(y - mode)
    if k <= 20 or k >= variance / 2 - 1:
        odds = p / q
        g = odds * (n + 1)
        ratio = 1.0
        for i in range(mode + 1, y + 1):
            ratio *= g / i - odds
        for i in range(y + 1, mode + 1):
            ratio /= g / i - odds
        return v <= ratio

    # The ratio's logarithm is within rho of the normal's, which settles most cases.
    rho = (k / variance) * ((k * (k / 3 + 0.625) + 1 / 6) / variance + 0.5)
    t = -k * k / (2 * variance)
    log_v = math.log(v)
    if abs(log_v - t) > rho:
        return log_v < t
    x1 = y + 1.0
    f1 = mode + 1.0
    z = n + 1 - mode
    w = n - y + 1
    return log_v <= (
        (mode + 0.5) * math.log(f1 / x1)
        + (n - mode + 0.5) * math.log(z / w)
        + (y - mode) * math.log(w * p / (x1 * q))
        + _stirling(f1)
        + _stirling(z)
        + _stirling(x1)
        + _stirling(w)
    )


@reproducible_step
def _by_rejection(state: np.ndarray, n: float, p: float) -> int:
    """BTPE: the hat is a triangle, two parallelograms and two exponential tails."""
    q = 1 - p
    peak = n * p + p
    mode = int(peak)
    p1 = int(2.195 * math.sqrt(n * p * q) - 4.6 * q) + 0.5
    middle = mode + 0.5
    left, right = middle - p1, middle + p1
    c = 0.134 + 20.5 / (15.3 + mode)
    a = (peak - left) / (peak - left * p)
    left_rate = a * (1 + 0.5 * a)
    a = (right - peak) / (right * q)
    right_rate = a * (1 + 0.5 * a)
    # p1 to p4 are the cumulative areas of the hat's parts.
    p2 = p1 * (1 + c + c)
    p3 = p2 + c / left_rate
    p4 = p3 + c / right_rate
    while True:
        u = uniform(state) * p4
        v = uniform(state)
        if u <= p1:
            return int(middle - p1 * v + u)
        if u <= p2:
            x = left + (u - p1) / c
            v = v * c + 1 - abs(middle - x) / p1
        elif u <= p3:
            x = left + math.log(v) / left_rate
            v = v * (u - p2) * left_rate
        else:
            x = right - math.log(v) / right_rate
            v = v * (u - p3) * right_rate
        y = int(x)
        if 0 <= y <= n and 0 < v <= 1 and _is_accepted(v, y, mode, n, p):
            return y


@reproducible
def fill_binomial(state: np.ndarray, out: np.ndarray, sizes: np.ndarray, probs: np.ndarray) -> None:
    for i in range(out.size):
        n = sizes[i % sizes.size]
        prob = probs[i % probs.size]
        p = min(prob, 1 - prob)
        if n == 0 or p == 0:
            rarer = 0
        elif n * p < 30:
            rarer = _binomial_by_inversion(state, n, p)
        else:
            rarer = _by_rejection(state, n, p)
        out[i] = n - rarer if prob > 0.5 else rarer
