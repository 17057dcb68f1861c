"""Poisson draws, by algorithm PD of Ahrens and Dieter (1982), in their notation."""

import math

import numpy as np

from subsetreg.jit import reproducible, reproducible_step
from subsetreg.random.exponential import exponential
from subsetreg.random.normal import normal, polynomial
from subsetreg.random.twister import uniform

_POISSON_SERIES = (
    0.125006,
    -0.1384794,
    0.1421878,
    -0.1661269,
    0.2000118,
    -0.2500068,
    0.3333333,
    -0.5,
)
_FACTORIALS = tuple(float(math.factorial(k)) for k in range(10))
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)


@reproducible_step
def _poisson_by_inversion(state: np.ndarray, mu: float) -> float:
    """Add up probabilities until they reach a uniform; start again past 35."""
    while True:
        u = uniform(state)
        total = term = math.exp(-mu)
        for k in range(36):
            if u <= total:
                return float(k)
            term *= mu / (k + 1)
            total += term


@reproducible_step
def _probabilities(k: float, mu: float, s: float) -> tuple[float, float, float, float]:
    """Procedure F: k has probability py exp(px), and fy exp(fx) under the discrete normal."""
    gap = mu - k
    if k < 10:
        px = -mu
        py = mu**k / _FACTORIALS[int(k)]
    else:
        delta = 1 / 12 / k
        delta -= 4.8 * delta * delta * delta
        v = gap / k
        px = (
            k * v * v * polynomial(_POISSON_SERIES, v)
            if abs(v) <= 0.25
            else k * math.log(1 + v) - gap
        )
        px -= delta
        py = _NORMAL_PEAK / math.sqrt(k)

    b1 = 1 / 24 / mu
    b2 = 0.3 * b1 * b1
    c3 = b1 * b2 / 7
    c2 = b2 - 15 * c3
    c1 = b1 - 6 * b2 + 45 * c3
    c0 = 1 - b1 + 3 * b2 - 15 * c3
    x = (0.5 - gap) / s
    x *= x
    return px, py, -0.5 * x, _NORMAL_PEAK / s * (((c3 * x + c2) * x + c1) * x + c0)


@reproducible_step
def _from_normal(state: np.ndarray, mu: float) -> float:
    """Round a normal down, and replace the few that are rejected by draws under a Laplace hat."""
    s = math.sqrt(mu)
    k = float(math.floor(mu + s * normal(state)))
    if k >= math.floor(mu - 1.1484):
        return k
    if k >= 0:
        gap = mu - k
        u = uniform(state)
        if 6 * mu * mu * u >= gap * gap * gap:
            return k
        px, py, fx, fy = _probabilities(k, mu, s)
        if fy - u * fy <= py * math.exp(px - fx):
            return k
    while True:
        e = exponential(state)
        u = 2 * uniform(state) - 1
        t = 1.8 + math.copysign(e, u)
        if t > -0.6744:
            k = float(math.floor(mu + s * t))
            px, py, fx, fy = _probabilities(k, mu, s)
            if 0.1069 / mu * abs(u) <= py * math.exp(px + e) - fy * math.exp(fx + e):
                return k


@reproducible
def fill_poisson(state: np.ndarray, out: np.ndarray, means: np.ndarray) -> None:
    for i in range(out.size):
        mu = means[i % means.size]
        if mu == 0:
            out[i] = 0
        elif mu < 10:
            out[i] = _poisson_by_inversion(state, mu)
        else:
            out[i] = _from_normal(state, mu)
