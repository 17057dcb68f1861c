"""Finds the ratio t of the groups' variance to the residual one, in a Gaussian model.

With s for a group's total weight, the generalised sum of squares is that within groups, plus each
group's squared mean residual times s / (1 + t s). Apart from a constant, the deviance is

    n log RSS(t) + sum of log(1 + t s).

It can have several minima, so all t that might hold the least are scanned. The scan's *place* is
log(1 + t max(s)). Columns are made orthogonal at each place, which loses fewer digits than their
Gram matrix would.
"""

import numpy as np

from subsetreg.jit import compact, inlined, kernel, subroutine
from subsetreg.jit.elementwise import each, summed
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Ints, Matrix, Struct
from subsetreg.linalg import fill, inner, solve, solve_upper

STRIDE = 1.0  # Between places of the scan.
MOST_STEPS = 100

Point = tuple[float, float, float]  # The deviance, and its first two derivatives by place.


class Summary(Struct):
    """Rows that have the data's cross-products within groups, and between groups of each weight."""

    source: Matrix  # a column in each row, with the response last
    totals: Floats  # for each entry of those, its groups' s; 0 if it is from within groups
    pools: Floats  # the distinct s, rising
    counts: Floats  # how many groups have each
    nobs: int
    floor: float  # added to each RSS, so that a perfect fit has a finite deviance


class Profile(Struct):
    """One thread's fit."""

    columns: Ints
    basis: Matrix  # the weighted columns, made orthogonal, and then the residual
    factor: Matrix  # the transpose of their R
    roots: Floats  # of the weights 1 / (1 + t s)
    pull: Floats
    coef: Floats
    covariance: Matrix
    width: int = 0
    ratio: float = 0.0
    rss: float = 0.0
    log_determinant: float = 0.0
    deviance: float = 0.0
    converged: bool = False


def new_profile(data: Summary, columns: int) -> Profile:
    count = columns + 1
    length = len(data.totals)
    return Profile(
        columns=np.zeros(count, np.int64),
        basis=np.zeros((count, length)),
        factor=np.zeros((count, count)),
        roots=np.zeros(length),
        pull=np.zeros(length),
        coef=np.zeros(count),
        covariance=np.zeros((count, count)),
    )


@subroutine
def _orthogonalise(data: Summary, fit: Profile) -> float:
    """Weight the columns and the response by `roots`, and apply Gram-Schmidt. Return the RSS."""
    length = len(data.totals)
    k = fit.width
    for j in range(k + 1):
        source = row(data.source, fit.columns[j] if j < k else len(data.source) - 1)
        own = row(fit.basis, j)
        for i in each(length):
            own[i] = source[i] * fit.roots[i]
    for j in range(k):
        own = row(fit.basis, j)
        norm = np.sqrt(inner(own, own, length))
        fit.factor[j, j] = norm
        scale = 1 / norm if norm > 0 else 0.0
        for i in each(length):
            own[i] *= scale
        for c in range(j + 1, k + 1):
            later = row(fit.basis, c)
            product = inner(own, later, length)
            fit.factor[c, j] = product
            for i in each(length):
                later[i] -= product * own[i]
    return inner(row(fit.basis, k), row(fit.basis, k), length) + data.floor


@subroutine
def _measure(data: Summary, fit: Profile, place: float) -> Point:
    length = len(data.totals)
    largest = data.pools[len(data.pools) - 1]
    ratio = np.expm1(place) / largest
    for i in each(length):
        fit.roots[i] = 1 / np.sqrt(1 + ratio * data.totals[i])
    rss = _orthogonalise(data, fit)

    # With h = s / (1 + t s), RSS' = -r'hr, and RSS'' is twice the RSS of hr on the columns.
    residual = row(fit.basis, fit.width)
    pull = row(fit.pull, 0)
    for i in each(length):
        pull[i] = data.totals[i] * fit.roots[i] * fit.roots[i] * residual[i]
    fall = inner(pull, residual, length) / rss
    unexplained = inner(pull, pull, length)
    for j in range(fit.width):
        unexplained -= inner(pull, row(fit.basis, j), length) ** 2
    slope = -data.nobs * fall
    curve = data.nobs * (2 * unexplained / rss - fall * fall)

    log_determinant = 0.0
    for i in each(len(data.pools)):
        share = data.pools[i] / (1 + ratio * data.pools[i])
        log_determinant += summed(data.counts[i] * np.log1p(ratio * data.pools[i]))
        slope += summed(data.counts[i] * share)
        curve -= summed(data.counts[i] * share * share)
    fit.ratio = ratio
    fit.rss = rss
    fit.log_determinant = log_determinant
    speed = ratio + 1 / largest  # of the ratio, by place
    return data.nobs * np.log(rss) + log_determinant, slope * speed, (curve * speed + slope) * speed


@compact
def _settle(data: Summary, fit: Profile, low: float, high: float, place: float) -> Point:
    """Find a minimum between a fall and a rise. Return its deviance, its place and the last step."""
    deviance = np.inf
    step = np.inf
    for _ in range(MOST_STEPS):
        deviance, slope, curve = _measure(data, fit, place)
        if slope < 0:
            low = place
        else:
            high = place
        step = -slope / curve
        if not (curve > 0 and low <= place + step <= high):
            step = (low + high) / 2 - place
            if abs(step) < 1e-12:
                break
        elif abs(step) < 1e-5:
            return deviance + slope * step / 2, place + step, 0.0
        place += step
    return deviance, place, step


@inlined
def _turns_twice(left: Point, right: Point, stride: float) -> bool:
    """Return whether the cubic through two points slopes midway against both of them."""
    middle = 1.5 * (right[0] - left[0]) / stride - (left[1] + right[1]) / 4
    return left[1] * right[1] > 0 and middle * left[1] < 0


@compact
def _scan(data: Summary, fit: Profile) -> float:
    """Return the place of the least deviance."""
    for i in each(len(data.totals)):
        fit.roots[i] = 1.0 * (data.totals[i] == 0)
    least = data.nobs * np.log(_orthogonalise(data, fit))  # No RSS is below that within groups.
    place = 0.0
    left = _measure(data, fit, place)
    best = left[0] if left[1] >= 0 else np.inf
    best_place = 0.0
    bound = least  # of the deviance from this place on
    stride = STRIDE
    fit.converged = True
    while bound < best and place < 200:
        right = _measure(data, fit, place + stride)
        if stride > 0.01 and _turns_twice(left, right, stride):
            stride /= 2
            continue
        bound = least + fit.log_determinant
        if left[1] < 0 <= right[1]:
            guess = place + stride * left[1] / (left[1] - right[1])
            deviance, found, step = _settle(data, fit, place, place + stride, guess)
            fit.converged = fit.converged and abs(step) < 1e-9
            if deviance < best:
                best = deviance
                best_place = found
        place += stride
        left = right
        stride = STRIDE
    fit.converged = fit.converged and bound >= best
    return best_place


@kernel
def fit_profile(data: Summary, fit: Profile) -> None:
    """Fit `columns`. The covariance is for a residual variance of 1."""
    k = fit.width
    fit.deviance = _measure(data, fit, _scan(data, fit))[0]
    for j in range(k):
        fit.coef[j] = fit.factor[k, j]
        own = row(fit.covariance, j)
        fill(own, 0.0, k)
        own[j] = 1.0
        solve(fit.factor, k, own)
    solve_upper(fit.factor, k, row(fit.coef, 0))
