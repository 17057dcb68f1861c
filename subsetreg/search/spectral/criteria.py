"""The multivariate criteria as losses, and their values at any subsets.

Each is a function of the eigenvalues l of inv(S[K, K]) M[K, K], for a subset K of size k. Searches
minimise a loss, which never rises as K grows:

    TRACE -sum(l)    RV -sum(l²)    WILKS prod(1 - l)    HOTELLING -sum(l / (1 - l))    ROY -max(l)
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel, subroutine
from subsetreg.jit.lanes import padded, row
from subsetreg.search.pool import LossObjective
from subsetreg.search.problem import FIXED, FREE, Solutions
from subsetreg.search.tree import Frame, swap, swap_square

TRACE, RV, WILKS, HOTELLING, ROY = range(5)
UNBOUNDED = 1e15  # Stands for Hotelling's trace where a subset separates perfectly.
LOWER, INVERSE, LEFT, WHITE, PREFIX = range(5)  # Planes of the scratch array.


class Measure(IntEnum):
    """The criteria. From TAU2 on, they need a matrix of effects."""

    RM = 0
    RV = 1
    GCD = 2
    TAU2 = 3
    XI2 = 4
    ZETA2 = 5
    CCR12 = 6
    WALD = 7


CRITERIA = [measure.name.lower() for measure in Measure]
LINEAR = CRITERIA[Measure.TAU2 : Measure.WALD]  # Those of a multivariate linear hypothesis.


class SpectralLoss(NamedTuple):
    """A criterion on given matrices, scaled so that S has a unit diagonal."""

    s: np.ndarray
    m: np.ndarray
    e: np.ndarray  # S - M, for WILKS and HOTELLING
    c: np.ndarray  # for ROY, a factor of M with a row for each variable
    kind: int
    criterion: int  # a Measure
    rank: float  # r; for gcd the number of components; for wald the whole trace
    tolval: float  # subsets whose eigenvalues have a lower ratio are refused; 0 if none can be


def objective(
    criterion: str,
    mat: np.ndarray,
    h: np.ndarray | None = None,
    r: int = 0,
    components: np.ndarray | None = None,
    tolval: float = 0.0,
) -> SpectralLoss:
    """Prepare a criterion. For gcd, `components` has the columns sqrt(d) v of the chosen eigenpairs."""
    root = np.sqrt(np.where(mat.diagonal() > 0, mat.diagonal(), 1))
    s = mat / root / root[:, None]
    c = np.empty((len(mat), 0))
    kind = TRACE
    rank = float(r)
    if criterion in ("rm", "rv"):
        factor = s * (root / root.max())
        unit = mat / root.max() ** 2
        m = factor @ factor.T / (np.trace(unit) if criterion == "rm" else np.linalg.norm(unit))
        kind = TRACE if criterion == "rm" else RV
    elif criterion == "gcd":
        assert components is not None
        factor = components / root[:, None]
        m = factor @ factor.T
        rank = float(factor.shape[1])
    else:
        assert h is not None
        m = h / root / root[:, None]
        kind = {"tau2": WILKS, "zeta2": HOTELLING, "ccr12": ROY}.get(criterion, TRACE)
        if criterion == "wald":
            rank = float(np.trace(np.linalg.solve(s, m)))
        if kind == ROY:
            values, vectors = np.linalg.eigh(m)
            kept = values > 1e-13 * values[-1]
            c = vectors[:, kept] * np.sqrt(values[kept])
            kind = ROY if kept.sum() > 1 else TRACE
    return SpectralLoss(
        s=np.ascontiguousarray(s),
        m=np.ascontiguousarray(m),
        e=np.ascontiguousarray(s - m),
        c=np.ascontiguousarray(c),
        kind=kind,
        criterion=CRITERIA.index(criterion),
        rank=rank,
        tolval=float(tolval),
    )


def new_scratch(target: SpectralLoss, largest: int) -> np.ndarray:
    """Make room for measuring subsets up to a size."""
    side = max(largest, target.c.shape[1]) + 1
    return np.zeros((5, side, side))


@inlined
def quality(target: SpectralLoss, loss: float, k: int) -> float:
    """Turn a loss into the criterion. For wald, give the share of the whole statistic kept."""
    gain = -loss if loss < 0 else 0.0
    s = target.rank if target.rank < k else float(k)
    if target.criterion <= Measure.RV:
        return np.sqrt(gain)
    if target.criterion == Measure.GCD:
        return gain / np.sqrt(k * target.rank)
    if target.criterion == Measure.TAU2:
        return 1 - loss ** (1 / s)
    if target.criterion == Measure.XI2:
        return gain / s
    if target.criterion == Measure.ZETA2:
        return gain / (gain + s)
    return gain if target.criterion == Measure.CCR12 else gain / (target.rank + 1e-300)


@subroutine
def extreme_eigenvalues(a: np.ndarray, k: int) -> tuple[float, float]:
    """Return the least and greatest eigenvalues of a[:k, :k] by Jacobi's rotations, destroying it."""
    for _ in range(40):
        turned = False
        for i in range(k):
            for j in range(i):
                if a[i, j] * a[i, j] <= 1e-32 * abs(a[i, i] * a[j, j]) + 1e-300:
                    continue
                turned = True
                theta = (a[j, j] - a[i, i]) / (2 * a[i, j])
                tan = (1.0 if theta >= 0 else -1.0) / (abs(theta) + np.sqrt(1 + theta * theta))
                cos, moved = 1 / np.sqrt(1 + tan * tan), tan * a[i, j]
                for other in range(k):
                    if other != i and other != j:
                        left, right = a[i, other], a[j, other]
                        a[i, other] = a[other, i] = cos * (left - tan * right)
                        a[j, other] = a[other, j] = cos * (right + tan * left)
                a[i, i], a[j, j], a[i, j], a[j, i] = a[i, i] - moved, a[j, j] + moved, 0.0, 0.0
        if not turned:
            break
    low = np.inf
    high = -np.inf
    for i in range(k):
        low = min(low, a[i, i])
        high = max(high, a[i, i])
    return low, high


@subroutine
def whiten(matrix: np.ndarray, subset: np.ndarray, k: int, scratch: np.ndarray) -> int:
    """Fill INVERSE with the inverse of matrix[K, K]'s Cholesky factor. Return the rows that exist."""
    inverse, lower = scratch[INVERSE], scratch[LOWER]
    for i in range(k):
        left = matrix[subset[i], subset[i]]
        for j in range(i):
            lower[0, j] = matrix[subset[i], subset[j]]
            inverse[i, j] = 0.0
        for j in range(i):
            entry = 0.0
            for c in range(j + 1):
                entry += inverse[j, c] * lower[0, c]
            left -= entry * entry
            for c in range(j + 1):
                inverse[i, c] -= entry * inverse[j, c]
        if not left > 1e-15:
            return i
        inverse[i, i] = 1.0
        for j in range(i + 1):
            inverse[i, j] /= np.sqrt(left)
    return k


@subroutine
def is_regular(target: SpectralLoss, subset: np.ndarray, k: int, scratch: np.ndarray) -> bool:
    """Whiten S[K, K], and return whether its eigenvalues' ratio reaches `tolval`."""
    if whiten(target.s, subset, k, scratch) < k:
        return False
    trace = 0.0
    if target.tolval > 0:
        for i in range(k):
            for j in range(i + 1):
                trace += scratch[INVERSE, i, j] ** 2
    if trace * k * target.tolval <= 1:
        return True
    for i in range(k):
        for j in range(k):
            scratch[WHITE, i, j] = target.s[subset[i], subset[j]]
    low, high = extreme_eigenvalues(scratch[WHITE], k)
    return low >= target.tolval * high


@subroutine
def largest_root(target: SpectralLoss, k: int, scratch: np.ndarray) -> float:
    """Return the largest l of the first k variables, whose whitened factor is in LEFT."""
    r = target.c.shape[1]
    for a in range(r):
        for b in range(a + 1):
            entry = 0.0
            for i in range(k):
                entry += scratch[LEFT, a, i] * scratch[LEFT, b, i]
            scratch[WHITE, a, b] = scratch[WHITE, b, a] = entry
    return extreme_eigenvalues(scratch[WHITE], r)[1]


@subroutine
def measure(
    target: SpectralLoss, subset: np.ndarray, k: int, scratch: np.ndarray, every: bool
) -> float:
    """Return the loss of subset[:k], infinite if it is singular.

    With `every`, scratch[PREFIX, 0, j] is the loss of the first j variables.
    """
    inverse = scratch[INVERSE]
    left = scratch[LEFT]
    prefix = scratch[PREFIX, 0]
    if not is_regular(target, subset, k, scratch):
        return np.inf
    prefix[0] = 1.0 if target.kind == WILKS else 0.0
    usable = k
    if target.kind == ROY:
        for a in range(target.c.shape[1]):
            for i in range(k):
                left[a, i] = 0.0
                for j in range(i + 1):
                    left[a, i] += inverse[i, j] * target.c[subset[j], a]
        for size in range(1 if every else k, k + 1):
            prefix[size] = -largest_root(target, size, scratch)
        return prefix[k]
    for i in range(k):
        left[0, i] = inverse[i, i]
    if target.kind in (WILKS, HOTELLING):
        usable = whiten(target.e, subset, k, scratch)
    if target.kind == WILKS:
        for i in range(k):
            prefix[i + 1] = prefix[i] * (left[0, i] / inverse[i, i]) ** 2 if i < usable else 0.0
        return prefix[k]
    block = scratch[WHITE]
    for i in range(usable):
        for j in range(i + 1):
            block[i, j] = block[j, i] = target.m[subset[i], subset[j]]
    for i in range(usable):  # Row i of the whitened M, as far as its diagonal.
        for j in range(i + 1):
            entry = 0.0
            for c in range(i + 1):
                entry += block[j, c] * inverse[i, c]
            left[0, j] = entry
        gain = 0.0
        for j in range(0 if target.kind == RV else i, i + 1):
            entry = 0.0
            for c in range(j + 1):
                entry += left[0, c] * inverse[j, c]
            gain += entry if target.kind != RV else entry * entry * (1 + (j < i))
        prefix[i + 1] = max(prefix[i] - gain, -UNBOUNDED)
    for i in range(usable, k):
        prefix[i + 1] = -UNBOUNDED
    return prefix[k]


@kernel
def _measure_masks(
    target: SpectralLoss,
    masks: np.ndarray,
    subset: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    for at in range(len(masks)):
        k = 0
        for j in range(masks.shape[1]):
            subset[k] = j
            k += masks[at, j]
        out[at] = measure(target, subset, k, scratch, False)


@kernel
def _qualities(
    target: SpectralLoss, losses: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> None:
    for at in range(len(losses)):
        out[at] = quality(target, losses[at], sizes[at]) if losses[at] < np.inf else np.nan


def losses_of(target: SpectralLoss, masks: np.ndarray) -> np.ndarray:
    """Return each subset's loss, infinite if it is singular."""
    most = int(masks.sum(axis=1).max(initial=0))
    out = np.empty(len(masks))
    _measure_masks(
        target,
        np.ascontiguousarray(masks),
        np.zeros(most + 1, np.int64),
        new_scratch(target, most),
        out,
    )
    return out


def values_of(target: SpectralLoss, losses: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Turn losses into the criterion, NaN where they are infinite."""
    if target.criterion == Measure.WALD:
        return np.where(losses < np.inf, (target.rank + losses).clip(0), np.nan)
    out = np.empty(len(losses))
    _qualities(target, np.array(losses, float), np.array(sizes, np.int64), out)
    return out


@kernel
def _forward(
    target: SpectralLoss,
    a: np.ndarray,
    g: np.ndarray,
    order: np.ndarray,
    fixed: int,
    steps: int,
    scratch: np.ndarray,
) -> int:
    """Select greedily by the trace, permuting `order`. Return the number reached, and measure them.

    `a` and `g` start as S and M, and are residualised on the way. Near-dependent variables come last.
    """
    count = len(order)
    stride = a.shape[1]
    for j in range(steps):
        best = j
        merit = -np.inf
        for k in range(j, j + 1 if j < fixed else count):
            gain = g[k, k] / a[k, k] * (1 - 1e-13 * k) if a[k, k] > 1e-8 else -1e6 / a[k, k]
            if gain > merit and a[k, k] > 1e-14:
                best, merit = k, gain
        if merit == -np.inf:
            steps = j
            break
        swap(order, j, best)
        swap_square(row(a, 0), stride, count, j, best)
        swap_square(row(g, 0), stride, count, j, best)
        a_j, g_j = row(a, j), row(g, j)
        for i in range(j + 1, count):
            slope = a_j[i] / a_j[j]
            a_i = row(a, i)
            g_i = row(g, i)
            rest = (g_j[i] - slope * g_j[j]) / a_j[j]
            for k in range(j + 1, count):
                a_i[k], g_i[k] = a_i[k] - slope * a_j[k], g_i[k] - slope * g_j[k] - rest * a_j[k]
    while steps > 0 and measure(target, order, steps, scratch, steps > 0) == np.inf:
        steps -= 1
    return steps


def forward(target: SpectralLoss, state: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a greedy order of the variables, and the loss of each regular prefix, the empty one first."""
    order = np.append(np.flatnonzero(state == FIXED), np.flatnonzero(state == FREE))
    a, g = np.zeros((2, len(order), padded(len(order))))
    a[:, : len(order)], g[:, : len(order)] = target.s[order][:, order], target.m[order][:, order]
    scratch = new_scratch(target, steps)
    reached = _forward(target, a, g, order, int((state == FIXED).sum()), steps, scratch)
    return order, scratch[PREFIX, 0, : reached + 1]


class SpectralSubsets(LossObjective):
    """Subsets of a matrix's variables. A size class is a size. It is also the scale of its one ranking."""

    most_ties = 1024

    def __init__(
        self, target: SpectralLoss, state: np.ndarray, smallest: int, largest: int, rank: int
    ) -> None:
        self.target = target
        self.state = state
        self.rank = rank
        self.min_loss = 0.0 if target.kind == WILKS else -UNBOUNDED
        self.sizes = np.arange(len(state) + 1)
        self.order, self.path = forward(target, state, min(largest, rank))
        self.wanted = (self.sizes >= smallest) & (self.sizes <= min(largest, rank))
        self.wanted &= len(self.path) > np.count_nonzero(state == FIXED)
        self.place = np.full(len(state), len(state))
        self.place[self.order] = np.arange(len(self.order))
        self.relaxed = target
        self.slack = 0.0
        if target.criterion > Measure.GCD:
            # Bounds need M semidefinite, which a rounded H is not. Its positive part bounds it.
            values, vectors = np.linalg.eigh(target.m)
            if values[0] < -1e-14 * len(state) * values[-1]:
                negative = vectors * values.clip(max=0) @ vectors.T
                base = target.e if target.kind in (WILKS, HOTELLING) else target.s
                self.relaxed = target._replace(m=target.m - negative)
                self.slack = -float(np.trace(np.linalg.pinv(base, hermitian=True) @ negative))

    def tie_tolerance(self, losses: Any) -> Any:
        # Wald's statistic is a small difference of such losses.
        return (4e-15 if self.target.criterion == Measure.WALD else 1e-11) * np.abs(losses) + 1e-16

    def margin(self, frame: Frame) -> float:
        """Return the rounding error of the losses that a subproblem's window can have."""
        sizes = np.flatnonzero(frame.lower_bounds < np.inf)
        return (
            1e-10 * float(np.abs(self.path[sizes.clip(max=len(self.path) - 1)]).min()) + self.slack
        )

    def gap(self, size_classes: np.ndarray, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        best = values_of(self.target, bounds, size_classes).clip(
            max=np.inf if self.target.criterion == Measure.WALD else 1
        )
        return np.abs(best - values_of(self.target, values, size_classes))

    def scoring_work(self, size: int) -> float:
        return 200 + size * size * (4 + size / 4)

    def score_subsets(self, masks: np.ndarray) -> Solutions:
        """Measure subsets, leaving out the singular ones."""
        losses = losses_of(self.target, masks)
        return Solutions(masks, masks.sum(axis=1), losses).take(losses < np.inf)
