"""Local improvement and simulated annealing, by swaps.

Adding variable j borders the inverse A of S[K, K]: with z = A S[K, j], d = S[j, j] - S[j, K] z and
t = (-z, 1), it gains t t' / d. The cost of then dropping each member needs only the new diagonals
of A, G = AMA and Q = AMAMA. A swap that is made refactors the subset, so no error builds up.
"""

from typing import NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel, subroutine
from subsetreg.jit.lanes import WIDTH, first, load, padded, row, spread, store, total
from subsetreg.linalg import dot
from subsetreg.parallel import check_cancelled
from subsetreg.search.problem import FIXED, FREE
from subsetreg.search.spectral.criteria import (
    HOTELLING,
    INVERSE,
    LEFT,
    ROY,
    RV,
    WHITE,
    WILKS,
    SpectralLoss,
    extreme_eigenvalues,
    measure,
    new_scratch,
    quality,
    whiten,
)
from subsetreg.search.tree import swap

A, A_E, M, AM, ROOTS = range(5)  # Planes of Position.matrices.
G, Q, Z, Z_E, V, H, U, COLUMN, LOSSES = range(9)  # Rows of Position.vectors.
HEALTHY = 1e-7  # The least pivot that updates are trusted with.

SPELL = 50_000_000  # Arithmetic for one call of a kernel.


class Position(NamedTuple):
    """A subset, and what scoring its swaps needs."""

    variables: np.ndarray  # the fixed, the other members, and then those outside
    fixed: int
    size: int
    matrices: np.ndarray
    vectors: np.ndarray
    scratch: np.ndarray
    status: np.ndarray  # the loss, and whether updates can be trusted
    random: np.ndarray  # one word of state


@inlined
def uniform(position: Position) -> float:
    """Draw from [0, 1), by Steele, Lea and Flood's SplitMix64."""
    position.random[0] = z = position.random[0] + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((z ^ (z >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@inlined
def between(position: Position, start: int, stop: int) -> int:
    return start + int(uniform(position) * (stop - start))


@inlined
def multiply(matrix: np.ndarray, vector: np.ndarray, k: int, out: np.ndarray) -> float:
    """Put a symmetric matrix times a vector in `out`, and return its product with the vector."""
    forms = spread(0.0)
    v = row(vector, 0)
    for start in range(0, k, WIDTH):
        product = spread(0.0)
        for j in range(k):
            product += v[j] * load(row(matrix, j), start)
        store(row(out, 0), start, product)
        forms += first(product * load(v, start), k - start, 0.0)
    return total(forms)


@subroutine
def invert(matrix: np.ndarray, position: Position, plane: int, is_whitened: bool) -> bool:
    """Invert matrix[K, K] into a plane, and return whether it is well conditioned."""
    k = position.size
    root = position.scratch[INVERSE]
    a = position.matrices[plane]
    if not is_whitened and whiten(matrix, position.variables, k, position.scratch) < k:
        return False
    worst = 0.0
    for i in range(k):
        for j in range(k):
            a[i, j] = 0.0
        for c in range(i, k):
            for j in range(c + 1):
                a[i, j] += root[c, i] * root[c, j]
        worst = max(worst, a[i, i])
    return worst * HEALTHY < 1


@subroutine
def refactor(target: SpectralLoss, position: Position) -> None:
    """Measure the subset, and prepare to score its swaps."""
    k = position.size
    members = position.variables
    planes = position.matrices
    vectors = position.vectors
    position.status[0] = measure(target, members, k, position.scratch, False)
    has_error = target.kind in (WILKS, HOTELLING)  # Otherwise `measure` has left S whitened.
    matrix = target.e if target.kind == HOTELLING else target.s
    trusted = position.status[0] < np.inf and invert(matrix, position, A, not has_error)
    if trusted and target.kind == WILKS:
        trusted = invert(target.e, position, A_E, False)
    position.status[1] = trusted
    if trusted and target.kind == ROY:
        for a in range(target.c.shape[1]):
            for i in range(k):
                vectors[COLUMN, i] = target.c[members[i], a]
            multiply(planes[A], vectors[COLUMN], k, planes[AM, a])
            for b in range(a + 1):
                entry = 0.0
                for i in range(k):
                    entry += vectors[COLUMN, i] * planes[AM, b, i]
                planes[ROOTS, a, b] = planes[ROOTS, b, a] = entry
    elif trusted and target.kind != WILKS:
        for i in range(k):
            for j in range(k):
                planes[M, i, j] = target.m[members[i], members[j]]
        for i in range(k):
            vectors[G, i] = multiply(planes[M], planes[A, i], k, planes[AM, i])
            if target.kind == RV:
                vectors[Q, i] = multiply(planes[A], planes[AM, i], k, vectors[U])


@inlined
def border(matrix: np.ndarray, position: Position, new: int, plane: int, into: int) -> float:
    """Fill a row with z, and return d."""
    for i in range(position.size):
        position.vectors[COLUMN, i] = matrix[new, position.variables[i]]
    return matrix[new, new] - multiply(
        position.matrices[plane], position.vectors[COLUMN], position.size, position.vectors[into]
    )


@subroutine
def swap_roots(
    target: SpectralLoss, position: Position, new: int, d: float, start: int, stop: int
) -> None:
    """Score swaps by Roy's root, updating the small matrix C'AC."""
    r = target.c.shape[1]
    planes = position.matrices
    vectors = position.vectors
    work = position.scratch
    for a in range(r):
        vectors[V, a] = target.c[new, a]
        for i in range(position.size):
            vectors[V, a] -= target.c[position.variables[i], a] * vectors[Z, i]
    for i in range(start, stop):
        pivot = planes[A, i, i] + vectors[Z, i] ** 2 / d
        for a in range(r):
            work[LEFT, 0, a] = planes[AM, a, i] - vectors[Z, i] * vectors[V, a] / d
            for b in range(a + 1):
                change = (
                    vectors[V, a] * vectors[V, b] / d - work[LEFT, 0, a] * work[LEFT, 0, b] / pivot
                )
                work[WHITE, a, b] = work[WHITE, b, a] = planes[ROOTS, a, b] + change
        vectors[LOSSES, i] = -extreme_eigenvalues(work[WHITE], r)[1]


@inlined
def score_swaps(target: SpectralLoss, position: Position, new: int, start: int, stop: int) -> None:
    """Fill LOSSES[start:stop] with the loss after putting variable `new` in place of each member."""
    k = position.size
    members = position.variables
    planes = position.matrices
    vectors = position.vectors
    loss = position.status[0]
    d = 0.0
    d_e = 1.0
    if position.status[1]:
        d = border(target.e if target.kind == HOTELLING else target.s, position, new, A, Z)
        d_e = border(target.e, position, new, A_E, Z_E) if target.kind == WILKS else 1.0
    if min(d, d_e) < HEALTHY or target.tolval > HEALTHY / k / k:
        for i in range(start, stop):
            old = members[i]
            members[i] = new
            vectors[LOSSES, i] = measure(target, members, k, position.scratch, False)
            members[i] = old
    elif target.kind == ROY:
        swap_roots(target, position, new, d, start, stop)
    elif target.kind == WILKS:
        for i in range(start, stop):
            ratio = planes[A_E, i, i] * d_e + vectors[Z_E, i] ** 2
            vectors[LOSSES, i] = loss * ratio / (planes[A, i, i] * d + vectors[Z, i] ** 2)
    else:
        gamma = target.m[new, new] + multiply(planes[M], vectors[Z], k, vectors[V])  # becomes t'Mt
        for i in range(k):
            gamma -= 2 * target.m[new, members[i]] * vectors[Z, i]
            vectors[V, i] = target.m[new, members[i]] - vectors[V, i]
        delta = multiply(planes[A], vectors[V], k, vectors[H])
        loss -= 2 * delta / d + (gamma / d) ** 2 if target.kind == RV else gamma / d
        for i in range(start, stop):
            s = vectors[Z, i] / d
            a = planes[A, i, i] + s * s * d
            g = vectors[G, i] - s * (2 * vectors[H, i] - s * gamma)
            if target.kind == RV:
                u = dot(row(planes, (AM, i)), row(vectors, H), 0, k)
                q = vectors[Q, i] - s * (2 * u - s * delta) + (vectors[H, i] - s * gamma) ** 2 / d
                vectors[LOSSES, i] = loss + (2 * q / a - (g / a) ** 2)
            else:
                vectors[LOSSES, i] = loss + g / a


class Schedule(NamedTuple):
    """How annealing cools."""

    steps: int
    temperature: float
    cooling: float
    every: int


@subroutine
def shuffle(position: Position) -> None:
    """Choose the free members at random."""
    for i in range(position.fixed, position.size):
        swap(position.variables, i, between(position, i, len(position.variables)))


@kernel
def _start(target: SpectralLoss, position: Position, at_random: bool) -> None:
    for _ in range(200):  # A singular matrix may have few regular subsets.
        if at_random:
            shuffle(position)
        refactor(target, position)
        if position.status[0] < np.inf or not at_random:
            break


@subroutine
def improve_by_swaps(target: SpectralLoss, position: Position) -> bool:
    """Try each outside variable in place of each member, making the best swap if it helps."""
    k = position.size
    losses = position.vectors[LOSSES]
    changed = False
    for outside in range(k, len(position.variables)):
        score_swaps(target, position, position.variables[outside], position.fixed, k)
        best = position.fixed
        before = position.status[0]
        for i in range(position.fixed, k):
            best = i if losses[i] < losses[best] else best
        if losses[best] + 1e-12 * abs(losses[best]) < before:
            swap(position.variables, best, outside)
            refactor(target, position)
            if position.status[0] < before:
                changed = True
            else:  # The gain was rounding error.
                swap(position.variables, best, outside)
                refactor(target, position)
    return changed


@kernel
def _improve_by_swaps(target: SpectralLoss, position: Position) -> bool:
    return improve_by_swaps(target, position)


@kernel
def _anneal(
    target: SpectralLoss,
    position: Position,
    schedule: Schedule,
    steps: tuple[int, int],
    state: np.ndarray,
    best: np.ndarray,
) -> None:
    """Make some steps. `state` is the temperature, the straight rejections and the best loss."""
    k = position.size
    count = len(position.variables)
    for step in range(steps[0] + 1, steps[1] + 1):
        member = between(position, position.fixed, k)
        outside = between(position, k, count)
        score_swaps(target, position, position.variables[outside], member, member + 1)
        loss = position.vectors[LOSSES, member]
        now = position.status[0]
        accepted = loss <= now + 1e-13 * abs(now)  # Rounding must not decide a tie.
        if not accepted and loss < np.inf:
            fall = quality(target, now, k) - quality(target, loss, k)
            accepted = uniform(position) < np.exp(-fall / state[0])
        state[1] = 0 if accepted else state[1] + 1
        if accepted:
            swap(position.variables, member, outside)
            refactor(target, position)
            if position.status[0] < state[2]:
                state[2] = position.status[0]
                for i in range(count):
                    best[i] = position.variables[i]
        elif state[1] >= count and step <= 20 * count:
            state[0] = state[0] * (2.0 if step <= 5 * count else 1.5 if step <= 10 * count else 1.1)
            state[1] = 0
        if step % schedule.every == 0:
            state[0] = max(state[0] * (1 - schedule.cooling), 1e-300)


def new_position(target: SpectralLoss, state: np.ndarray, size: int, seed: int) -> Position:
    """Make a position that holds the first variables allowed."""
    fixed = np.flatnonzero(state == FIXED)
    scratch = new_scratch(target, size)
    planes, side, _ = scratch.shape
    variables = np.append(fixed, np.flatnonzero(state == FREE))
    return Position(
        variables=variables,
        fixed=len(fixed),
        size=int(size),
        matrices=np.zeros((planes, side, padded(side))),
        vectors=np.zeros((LOSSES + 1, padded(side))),
        scratch=scratch,
        status=np.zeros(2),
        random=np.array([seed], np.uint64),
    )


class SwapHeuristic:
    """One subset of a given size, from a given start or else a random one."""

    def __init__(
        self,
        target: SpectralLoss,
        state: np.ndarray,
        size: int,
        seed: int,
        start: np.ndarray | None = None,
    ) -> None:
        self.target = target
        self.position = new_position(target, state, size, seed)
        if start is not None:
            free = self.position.variables[self.position.fixed :]
            free[:] = free[np.argsort(~np.isin(free, start), kind="stable")]
        _start(target, self.position, start is None)

    def _members(self, variables: np.ndarray) -> np.ndarray:
        mask = np.zeros(len(self.target.s), bool)
        mask[variables[: self.position.size]] = True
        return mask

    def mask(self) -> np.ndarray:
        return self._members(self.position.variables)

    def improve_once(self) -> bool:
        """Give every outside variable one try, and return whether any got in."""
        check_cancelled()
        return _improve_by_swaps(self.target, self.position)

    def improve(self) -> np.ndarray:
        """Swap until no swap helps, and return the subset's mask."""
        while self.improve_once():
            pass
        return self.mask()

    def anneal(self, schedule: Schedule) -> np.ndarray:
        """Anneal, and return the mask of the best subset visited."""
        position = self.position
        spell = SPELL // (self.position.size + 8) ** 3 + 1
        best = position.variables.copy()
        state = np.array([schedule.temperature, 0, position.status[0]])
        for done in range(0, schedule.steps, spell):
            check_cancelled()
            steps = done, min(done + spell, schedule.steps)
            _anneal(self.target, position, schedule, steps, state, best)
        return self._members(best)
