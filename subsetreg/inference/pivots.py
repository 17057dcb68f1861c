"""Tests and intervals for a normal or chi variable that was truncated to a set.

The normal's are those of Lee, Sun, Sun and Taylor (2016), and the chi's those of Loftus and Taylor
(2015). Sets are rows (low, high), in units of the standard error.

Where the variance was estimated, a tail probability is turned into the statistic that would have it
with no truncation, and that is referred to t or F. With no truncation, this is the usual test.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

FARTHEST = 1e5  # Standard errors. An end that lies beyond is given as infinite.

LogTail = Callable[[np.ndarray], np.ndarray]


def _log_mass(spans: np.ndarray, centre: float, below: LogTail, above: LogTail) -> float:
    """Return the log probability of a set. Each span is taken in the tail that keeps its digits."""
    low, high = spans[spans[:, 0] < spans[:, 1]].T
    if not len(low):
        return -np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        outer = np.where(low > centre, above(low), below(high))
        inner = np.where(low > centre, above(high), below(low))
        logs = outer + np.log(-np.expm1(np.minimum(inner - outer, 0)))
    return float(np.logaddexp.reduce(np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)))


def _normal_score(kept: np.ndarray, observed: float, mean: float) -> float:
    """Return the z that has the truncated normal's probability below the observed value."""
    lower, upper = (
        _log_mass(part - mean, 0.0, special.log_ndtr, lambda z: special.log_ndtr(-z))
        for part in (np.minimum(kept, observed), np.maximum(kept, observed))
    )
    if lower == upper:
        return 0.0
    smaller = special.ndtri_exp(min(lower, upper) - np.logaddexp(lower, upper))
    return float(smaller if lower < upper else -smaller)


def normal_pvalue(kept: np.ndarray, observed: float, df: float) -> float:
    """Test that the mean is 0, against both sides."""
    return float(2 * special.stdtr(df, -abs(_normal_score(kept, observed, 0.0))))


def _mean_at(kept: np.ndarray, observed: float, score: float) -> float:
    """Find the mean that gives a score, which falls as the mean rises."""

    def excess(mean: float) -> float:
        return float(np.clip(_normal_score(kept, observed, mean) - score, -1e3, 1e3))

    side = 1 if excess(observed) > 0 else -1
    distance = 2 + abs(score)
    while side * excess(observed + side * distance) > 0:
        distance *= 4
        if distance > FARTHEST:
            return side * np.inf
    return float(optimize.brentq(excess, observed, observed + side * distance, xtol=1e-11))


def normal_interval(
    kept: np.ndarray, observed: float, df: float, alpha: float
) -> tuple[float, float]:
    """Return the means that the test does not reject."""
    critical = -special.stdtrit(df, alpha / 2)
    lower = _mean_at(kept, observed, critical)
    upper = _mean_at(kept, observed, -critical)
    # On the very edge of the set both ends run off to one side, and nothing is known.
    return (-np.inf, np.inf) if lower == upper else (lower, upper)


def _log_upper_gamma(shape: float, x: np.ndarray) -> np.ndarray:
    """Return the log of the regularised upper incomplete gamma function, also where that underflows."""
    logs = np.log(special.gammaincc(shape, x))
    is_far = (logs < -600) & np.isfinite(x)
    far = x[is_far]
    tricomi = special.hyperu(1, 1 + shape, far)
    logs[is_far] = shape * np.log(far) - far - special.gammaln(shape) + np.log(tricomi)
    return logs


def chi_pvalue(kept: np.ndarray, observed: float, dimensions: int, df: float) -> float:
    """Test that a vector's mean is 0, from its length."""
    shape = dimensions / 2
    whole, beyond = (
        _log_mass(
            part**2 / 2,
            shape,
            lambda x: np.log(special.gammainc(shape, x)),
            lambda x: _log_upper_gamma(shape, x),
        )
        for part in (kept, np.maximum(kept, observed))
    )
    p = float(np.exp(min(beyond - whole, 0)))
    if df == np.inf:
        return p
    return float(special.fdtrc(dimensions, df, special.chdtri(dimensions, p) / dimensions))
