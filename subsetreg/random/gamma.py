"""Gamma draws, by algorithms GS (1974) and GD (1982) of Ahrens and Dieter, in their notation."""

import math

import numpy as np

from subsetreg.jit import reproducible, reproducible_step
from subsetreg.random.exponential import exponential
from subsetreg.random.normal import normal, polynomial
from subsetreg.random.twister import uniform

# The rounded constants decide which proposals are accepted: more digits would change the stream.
_Q = (2.424e-4, 2.4511e-4, -7.388e-5, 0.00144121, 0.00801191, 0.02083148, 0.04166669)
_GAMMA_SERIES = (0.1233795, -0.1367177, 0.1423657, -0.1662921, 0.2000062, -0.250003, 0.3333333)
_ROOT_32 = 5.656854
_LEAST_T = -0.71874483771719


@reproducible_step
def _below_one(state: np.ndarray, shape: float) -> float:
    """GS: reject from a power law below 1 and an exponential above."""
    b = 1 + math.exp(-1) * shape
    while True:
        p = b * uniform(state)
        if p >= 1:
            x = -math.log((b - p) / shape)
            bar = (1 - shape) * math.log(x)
        else:
            x = bar = math.exp(math.log(p) / shape)
        if exponential(state) >= bar:
            return x


@reproducible_step
def _log_quotient(t: float, s: float, s2: float, q0: float) -> float:
    """Give the logarithm of the density of t over the normal density."""
    v = t / (s + s)
    if abs(v) <= 0.25:
        return q0 + 0.5 * t * t * polynomial(_GAMMA_SERIES, v) * v
    return q0 - s * t + 0.25 * t * t + (s2 + s2) * math.log(1 + v)


@reproducible_step
def _from_one(state: np.ndarray, shape: float) -> float:
    """GD: the draw is (s + t/2)², where t is nearly normal."""
    s2 = shape - 0.5
    s = math.sqrt(s2)
    t = normal(state)
    x = s + 0.5 * t
    if t >= 0:
        return x * x
    u = uniform(state)
    if (_ROOT_32 - 12 * s) * u <= t * t * t:
        return x * x
    r = 1 / shape
    q0 = polynomial(_Q, r) * r
    if x > 0 and math.log(1 - u) <= _log_quotient(t, s, s2, q0):
        return x * x

    # What the normal leaves over is drawn by rejection from a Laplace hat centred at b.
    if shape <= 3.686:
        b = 0.463 + s + 0.178 * s2
        sigma = 1.235
        c = 0.195 / s - 0.079 + 0.16 * s
    elif shape <= 13.022:
        b = 1.654 + 0.0076 * s2
        sigma = 1.68 / s + 0.275
        c = 0.062 / s + 0.024
    else:
        b = 1.77
        sigma = 0.75
        c = 0.1515 / s
    while True:
        e = exponential(state)
        u = 2 * uniform(state) - 1
        t = b + math.copysign(sigma * e, u)
        if t >= _LEAST_T:
            q = _log_quotient(t, s, s2, q0)
            if q > 0 and c * abs(u) <= math.expm1(q) * math.exp(e - 0.5 * t * t):
                x = s + 0.5 * t
                return x * x


@reproducible
def fill_gamma(state: np.ndarray, out: np.ndarray, shapes: np.ndarray, scales: np.ndarray) -> None:
    for i in range(out.size):
        shape = shapes[i % shapes.size]
        scale = scales[i % scales.size]
        if shape == 0 or scale == 0:
            out[i] = 0.0
        elif shape < 1:
            out[i] = scale * _below_one(state, shape)
        else:
            out[i] = scale * _from_one(state, shape)
