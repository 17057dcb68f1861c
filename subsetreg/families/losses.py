"""Each row's loss and its derivatives, with close bounds for the pairs of family and link that have them.

Write l(d) for half a row's deviance when its linear predictor moves by d. The bounds rest on

    l(d) >= l(0) + l'(0) d + l''(0) (exp(-k |d|) - 1 + k |d|) / k²,

where k is the row's *decay rate* on the side of d: curvature dies away no faster than at that rate.
Either of two facts about one side gives it.

1. l''(d) >= l''(0) exp(-k |d|). Integrate twice.
2. l' tends to a limit, and the curvature over the distance u(d) of l' from that limit never falls
   below its value k at 0. Then |u'| >= k u, so u(d) <= u(0) exp(-k |d|). Integrate once.

The right side falls as k rises, so a sum of such losses has the largest of their decay rates.

- Logit, with mean m: by 2, m upwards and 1 - m downwards.
- Poisson with the log link, and a cloglog failure, have l'' proportional to exp(eta): by 1,
  0 upwards and 1 downwards.
- A probit success has l' = -h and l'' = h (h + eta), with h the inverse Mills ratio. Upwards,
  h + eta rises, since its slope 1 - l'' is the variance of a truncated normal; so 2 holds.
  Downwards l'' rises, since h is convex (Sampford 1953); so the decay rate is 0. A failure mirrors it.
- A cloglog success has l' = -g, with t = exp(eta) and g = t / (exp(t) - 1). Upwards,
  l'' / g = t / (1 - exp(-t)) - 1 rises; so 2 holds. Downwards l'' / t = -dg/dt rises, since g is
  convex in t; so 1 holds with k = 1.
- Gamma with the inverse link has l'' = 1 / eta²: by 1, 2 / eta upwards and 0 downwards.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsetreg.families.distributions import DISTRIBUTIONS, LARGE_COUNT
from subsetreg.families.links import LINKS
from subsetreg.jit import inlined, subroutine, switch
from subsetreg.jit.elementwise import (
    anywhere,
    erfc,
    exp_of_negative,
    larger,
    log_of_one_plus,
    smaller,
    where,
)

# Further pairs whose loss is convex, with the values of eta at which a minimum may be cut off.
CONVEX = {
    ("binomial", "log"): (-np.inf, 0.0),
    ("binomial", "identity"): (0.0, 1.0),
    ("poisson", "identity"): (0.0, np.inf),
    ("poisson", "sqrt"): (0.0, np.inf),
    ("Gamma", "log"): (-np.inf, np.inf),
    ("inverse.gaussian", "1/mu^2"): (-np.inf, np.inf),
    ("inverse.gaussian", "inverse"): (0.0, np.inf),
}
GENERAL_WORK = 15


Row = tuple[Any, Any, Any, Any, Any, Any]  # The mean, l, -l', l'', and the decay rates up and down.
Codes = tuple[int, int]  # Positions in DISTRIBUTIONS and LINKS.
Success = tuple[Any, Any, Any, Any]  # Its probability, l, -l', and l'' over -l'.


@dataclass(frozen=True)
class Bounded:
    """A concave likelihood whose decay rates are known."""

    row: Callable[[Codes, Any, Any, Any], Row]  # a step; it takes what `saturated` gave last
    work: int  # for one row
    saturated: Callable[[np.ndarray], np.ndarray] = np.zeros_like  # the part of l that y fixes


@inlined
def _least_squares(codes: Codes, y: Any, eta: Any, saturated: Any) -> Row:
    residual = y - eta
    return eta, residual * residual / 2, residual, 1.0, 0.0, 0.0


def _binomial_saturated(y: np.ndarray) -> np.ndarray:
    inside = y.clip(1e-300, 1 - 1e-16)
    return np.where((y > 0) & (y < 1), y * np.log(inside) + (1 - y) * np.log1p(-inside), 0.0)


@inlined
def _logit(codes: Codes, y: Any, eta: Any, saturated: Any) -> Row:
    small = exp_of_negative(abs(eta))
    low = small / (1 + small)
    excess = y - (eta > 0)
    mean = where(eta > 0, 1 - low, low)
    loss = log_of_one_plus(small) - excess * eta + saturated
    return mean, loss, excess + where(eta > 0, low, -low), low * (1 - low), mean, 1 - mean


@subroutine
def _probit_success(eta: Any) -> Success:
    low = erfc(abs(eta) / math.sqrt(2.0)) / 2
    chance = where(eta > 0, 1 - low, low)
    loss = -np.log(chance)
    hazard = np.exp(-eta * eta / 2) / (math.sqrt(2 * math.pi) * chance)
    decay = hazard + eta
    far = eta < -30  # The probability nears underflow. Laplace's continued fraction has converged.
    if anywhere(far):
        tail = 0.0
        for k in range(8, 0, -1):
            tail = k / (tail - eta)
        decay = where(far, tail, decay)
        hazard = where(far, tail - eta, hazard)
        loss = where(far, eta * eta / 2 + np.log(math.sqrt(2 * math.pi) * hazard), loss)
    return chance, loss, hazard, decay


@inlined
def _probit(codes: Codes, y: Any, eta: Any, saturated: Any) -> Row:
    mean = gain = pull = decay_up = cost = push = decay_down = 0.0
    if anywhere(y < 1):
        rest, cost, push, decay_down = _probit_success(-eta)
        mean = 1 - rest
    if anywhere(y > 0):
        mean, gain, pull, decay_up = _probit_success(eta)
    loss = y * gain + (1 - y) * cost + saturated
    score = y * pull - (1 - y) * push
    curvature = y * pull * decay_up + (1 - y) * push * decay_down
    return mean, loss, score, curvature, where(y > 0, decay_up, 0.0), where(y < 1, decay_down, 0.0)


@inlined
def _cloglog_success(eta: Any, rate: Any) -> Success:
    chance = -np.expm1(-rate)
    loss = -np.log(chance)
    pull = rate * np.exp(-rate) / chance
    decay = rate / chance - 1
    rare = rate < 1e-4  # Series, where the plain forms cancel.
    if anywhere(rare):
        decay = where(rare, rate / 2 + rate * rate / 12, decay)
        pull = where(rare, 1 + decay - rate, pull)
        loss = where(rare, np.log1p(decay) - eta, loss)
    return chance, loss, pull, decay


@inlined
def _cloglog(codes: Codes, y: Any, eta: Any, saturated: Any) -> Row:
    rate = np.exp(smaller(eta, 690.0))
    mean, gain, pull, decay_up = _cloglog_success(eta, rate)
    loss = y * gain + (1 - y) * rate + saturated
    score = y * pull - (1 - y) * rate
    curvature = y * pull * decay_up + (1 - y) * rate
    return mean, loss, score, curvature, where(y > 0, decay_up, 0.0), 1.0


def _poisson_saturated(y: np.ndarray) -> np.ndarray:
    return y * np.log(y.clip(1e-300)) - y


@inlined
def _poisson_log(codes: Codes, y: Any, eta: Any, saturated: Any) -> Row:
    mean = np.exp(smaller(eta, 690.0))
    loss = mean - y * eta + saturated
    large = (y > LARGE_COUNT) & (mean > y / 2)
    if anywhere(large):
        loss = where(large, mean - y - y * np.log1p((mean - y) / y), loss)
    return mean, loss, y - mean, mean, 0.0, 1.0


@inlined
def _gamma_inverse(codes: Codes, y: Any, eta: Any, saturated: Any) -> Row:
    mean = 1 / eta
    return mean, y * eta - 1 - np.log(y * eta), mean - y, mean * mean, 2 * mean, 0.0


BOUNDED = {
    ("gaussian", "identity"): Bounded(_least_squares, 1),
    ("binomial", "logit"): Bounded(_logit, 3, _binomial_saturated),
    ("binomial", "probit"): Bounded(_probit, 40, _binomial_saturated),
    ("binomial", "cloglog"): Bounded(_cloglog, 40, _binomial_saturated),
    ("poisson", "log"): Bounded(_poisson_log, 8, _poisson_saturated),
    ("Gamma", "inverse"): Bounded(_gamma_inverse, 15),
}

_inverse = switch("inverse", [link.inverse for link in LINKS.values()])
_deviance = switch("deviance", [kind.deviance for kind in DISTRIBUTIONS.values()])
_variance = switch("variance", [kind.variance for kind in DISTRIBUTIONS.values()])


@inlined
def general_row(codes: Codes, y: Any, eta: Any, saturated: Any) -> Row:
    """Return a row of any pair, with no decay rates.

    Where the curvature is negative or nearly 0, its expectation stands in for it.
    """
    distribution, link = codes
    mean, rest, slope, bend = _inverse(link, (eta,))
    variance, growth = _variance(distribution, (mean, rest))
    valid = (variance > 0) & (slope == slope)
    loss = where(valid, _deviance(distribution, (y, mean, rest)) / 2, np.inf)
    score = slope / variance * where(y == 1, rest, y - mean)
    expected = slope / variance * slope
    observed = expected - score * (bend - slope * growth)
    curvature = where(observed < 0, expected, larger(observed, 1e-3 * expected))
    return mean, loss, score, curvature, 0.0, 0.0


@inlined
def chord(t: float) -> float:
    """Bound the chord for t up to 1. Its series is 1 + t/3 + t²/6 + ..., and sums to 2."""
    return 1 + t * (1 / 3 + t * (1 / 6 + t / 2))
