"""Bounds the RSS of every size by a block-diagonal part of the Gram matrix.

Let RSS(b) = y'y - 2 c'b + b'G b, and put the columns in small blocks. Take any block-diagonal D with
0 < D < G, and any u. Since (b - u)'(G - D)(b - u) >= 0, with r = c - (G - D) u,

    RSS(b) >= y'y - u'(G - D) u - the sum over blocks of r[S]' inv(D[S, S]) r[S],

where S is the support of b in a block. Each block's subsets are listed, and a dynamic programme
joins them by size. This is the block form of the optimal perspective relaxation (Dong, Chen and
Linderoth 2015).

The bound on RSS + price × size is concave in D and r. A barrier method raises it, and each of its
iterates is valid. Matrices have the response last: a `split` is [[D, r], [r', 0]].
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from subsetreg.jit import kernel
from subsetreg.jit.elementwise import each
from subsetreg.jit.lanes import row

WIDTH = 6  # The most columns in a block.
SUBSETS = np.arange(2**WIDTH)[:, None] >> np.arange(WIDTH) & 1 == 1
STAGES = (0.15, 0.03, 0.006, 0.0012)  # The barrier's weight, over the price.
SOFTNESS = 0.3  # The weight of the barrier on subsets, over that on determinants.
MOST_STEPS = 30  # in a stage
ROUNDING = 1e-14  # Times a block's condition, exceeds the relative error of what it explains.

# A block's variables are entries of its [D, r].
_I, _J = np.nonzero(~np.tri(WIDTH, WIDTH + 1, -1, bool))


class Columns(NamedTuple):
    """Free columns of unit length, and what is known of the subsets that count."""

    gram: np.ndarray
    terms: np.ndarray  # by column; a subset has all of a term's columns, or none
    counts: np.ndarray  # by column, what it adds to a size: 1 or 0
    requires: np.ndarray  # rows (term, a term that it needs)


class Point(NamedTuple):
    """A feasible split. Its last arrays are by block and subset."""

    split: np.ndarray
    price: float
    value: float  # of the barrier function, which is to be lowered
    base: float  # y'y - u'(G - D) u
    u: np.ndarray
    factor: np.ndarray  # of G - D
    inverse: np.ndarray  # of D[S, S], padded with zeros
    coef: np.ndarray
    explained: np.ndarray  # minus infinity if the subset is not allowed
    weight: np.ndarray  # the share of its block that the relaxation gives it


class Verdict(NamedTuple):
    """What a point proves."""

    bounds: np.ndarray  # by size
    # By column, whether no subset meets its cutoff without it, and with it:
    needed: np.ndarray
    barred: np.ndarray


def partition(precision: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Merge columns by term, and then by their partial correlations. Return blocks, padded with -1."""
    affinity = precision**2 / np.outer(precision.diagonal(), precision.diagonal())
    affinity += 1e3 * (terms[:, None] == terms)
    np.fill_diagonal(affinity, -np.inf)
    members = [[j] for j in range(len(terms))]
    sizes = np.ones(len(terms))
    scores = affinity.copy()
    while scores.flat[best := scores.argmax()] > -np.inf:
        a, b = divmod(best, len(terms))
        members[a] += members[b]
        members[b] = []
        sizes[a] += sizes[b]
        affinity[a] = affinity[:, a] = affinity[a] + affinity[b]
        affinity[b] = affinity[:, b] = scores[b] = scores[:, b] = -np.inf
        merits = affinity[a] / np.sqrt(sizes[a] * sizes)
        scores[a] = scores[:, a] = np.where(sizes[a] + sizes <= WIDTH, merits, -np.inf)
    return np.array([own + [-1] * (WIDTH - len(own)) for own in members if own])


def _inverses(blocks: np.ndarray) -> np.ndarray:
    """Invert every principal part of some matrices, by bordering those of fewer columns."""
    inverse = np.zeros((len(blocks), len(SUBSETS), WIDTH, WIDTH))
    for j in range(WIDTH):
        known = inverse[:, : 2**j]
        column = blocks[:, :, j, None]
        edge = (known.reshape(len(blocks), -1, WIDTH) @ column).reshape(len(blocks), -1, WIDTH)
        edge[:, :, j] = -1
        pivot = -(edge @ column)
        inverse[:, 2**j : 2 ** (j + 1)] = known + edge[..., None] * (edge / pivot)[:, :, None]
    return inverse


def _smooth_maxima(values: np.ndarray, mu: float) -> tuple[float, np.ndarray]:
    """Add up, by row, the least t - mu × sum(log((t - values) / mu)). Return its gradient too."""
    level = values.max(axis=1, keepdims=True) + mu
    for _ in range(7):  # Newton's method on 1 / sum(weight) = 1.
        weight = mu / (level - values)
        total = weight.sum(axis=1, keepdims=True)
        level += mu * total * (total - 1) / np.square(weight).sum(axis=1, keepdims=True)
    return level.sum() + mu * np.log(weight[weight > 0]).sum(), weight


@kernel
def _fill_curvature(
    w: np.ndarray, z: np.ndarray, rows: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """Fill a lower triangle with 2 trace(W E[a] Z E[b]), where E[a] has 1 at an entry and its mirror."""
    for a in range(len(rows)):
        wi, wj = row(w, rows[a]), row(w, columns[a])
        zi, zj = row(z, rows[a]), row(z, columns[a])
        own = row(out, a)
        for b in each(a + 1):
            k, m = row(rows, 0)[b], row(columns, 0)[b]
            own[b] = 2 * (wi[k] * zj[m] + wi[m] * zj[k] + wj[k] * zi[m] + wj[m] * zi[k])


def _places(
    first: np.ndarray, second: np.ndarray, third: np.ndarray, fourth: np.ndarray
) -> np.ndarray:
    shape = (WIDTH + 1,) * 4
    return np.ravel_multi_index((first[:, None], second, third[:, None], fourth), shape)


# Where the four products of `_fill_curvature` lie among those of all entries of W and Z.
_PRODUCTS = np.array(
    [
        _places(_I, _I, _J, _J),
        _places(_I, _J, _J, _I),
        _places(_J, _I, _I, _J),
        _places(_J, _J, _I, _I),
    ]
)


class BlockBound:
    """The relaxation of some columns. Given a `size`, the price is also chosen, to suit that."""

    def __init__(self, columns: Columns, price: float, size: int | None) -> None:
        self.gram = columns.gram
        self.unit = price
        self.size = size
        self.m = len(columns.terms)
        self.precision = np.linalg.inv(self.gram[:-1, :-1])
        self.blocks = partition(self.precision, columns.terms)
        self.is_real = self.blocks >= 0
        self.sizes = columns.counts[self.blocks] @ SUBSETS.T
        self.allowed = self._allowed(columns)
        places = np.column_stack([self.blocks, np.full(len(self.blocks), self.m)])
        self.is_variable = (places[:, _I] >= 0) & (places[:, _J] >= 0)
        self.rows = places[:, _I][self.is_variable]
        self.columns = places[:, _J][self.is_variable]
        self.work = 1e6 + 100 * self.m**2

    def _allowed(self, columns: Columns) -> np.ndarray:
        """Mark the subsets in which no column lacks another of its block that it needs."""
        terms = columns.terms[self.blocks]
        span = max(terms.max(), columns.requires.max(initial=0)) + 1
        needs = np.isin(terms[:, :, None] * span + terms[:, None], columns.requires @ [span, 1])
        needs = (needs | (terms[:, :, None] == terms[:, None])) & self.is_real[:, None]
        is_lacking = ((SUBSETS @ needs) & ~SUBSETS).any(axis=2)
        return ~is_lacking & ~(~self.is_real @ SUBSETS.T)

    def _blocks_of(self, matrix: np.ndarray) -> np.ndarray:
        is_real = self.is_real[:, :, None] & self.is_real[:, None]
        return np.where(
            is_real, matrix[self.blocks[:, :, None], self.blocks[:, None]], np.eye(WIDTH)
        )

    def _block_diagonal(self, blocks: np.ndarray) -> np.ndarray:
        matrix = np.zeros(self.gram.shape)
        matrix[self.blocks[:, :, None], self.blocks[:, None]] = blocks
        matrix[-1] = matrix[:, -1] = 0
        return matrix

    def _evaluate(self, split: np.ndarray, price: float, mu: float) -> Point:
        """Raise LinAlgError unless 0 < D < G."""
        from scipy.linalg.lapack import dpotrs

        self.work += 1e5 + 150 * self.m
        rest = self.gram - split
        blocks = self._blocks_of(split)
        factor = np.linalg.cholesky(rest[:-1, :-1])
        roots = np.linalg.cholesky(blocks).diagonal(axis1=1, axis2=2)
        self.work += 2e5 + 3000 * self.m
        u = dpotrs(factor.T, rest[-1, :-1])[0]
        base = rest[-1, -1] - u @ rest[-1, :-1]
        r = (split[-1, self.blocks] * self.is_real)[:, :, None]
        inverse = _inverses(blocks)
        coef = (inverse.reshape(len(r), -1, WIDTH) @ r).reshape(len(r), -1, WIDTH)
        explained = np.where(self.allowed, (coef @ r)[:, :, 0], -np.inf)
        value, weight = _smooth_maxima(explained - price * self.sizes, SOFTNESS * mu)
        value -= base + 2 * mu * (np.log(factor.diagonal()).sum() + np.log(roots).sum())
        value += price * (self.size or 0)
        if not np.isfinite(value):
            raise np.linalg.LinAlgError
        return Point(split, price, value, base, u, factor, inverse, coef, explained, weight)

    def _rest_inverse(self, point: Point) -> np.ndarray:
        from scipy.linalg.lapack import dpotri

        upper = dpotri(point.factor.T)[0]
        return upper + np.triu(upper, 1).T

    def _block_derivatives(self, point: Point, mu: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each block's gradient and Hessian, by its variables and last the price."""
        count = len(self.blocks)
        weight = point.weight[:, :, None]
        v = np.concatenate([point.coef, np.full(weight.shape, -1.0)], axis=2)
        w = np.zeros((*v.shape, WIDTH + 1))
        w[:, :, :-1, :-1] = point.inverse
        z = (weight * v)[..., None] * v[:, :, None]
        z[:, -1] += mu / 2 * w[:, -1]  # The last subset has all of D, and so its determinant.
        products = w.reshape(count, len(SUBSETS), -1).swapaxes(1, 2) @ z.reshape(
            count, len(SUBSETS), -1
        )
        slopes = np.concatenate([-2 * v[:, :, _I] * v[:, :, _J], -self.sizes[:, :, None]], axis=2)
        gradient = (weight.swapaxes(1, 2) @ slopes)[:, 0]
        gradient[:, :-1] -= 2 * mu * w[:, -1, _I, _J]
        squares = np.square(weight)
        spread = weight * (
            slopes - squares.swapaxes(1, 2) @ slopes / squares.sum(axis=1, keepdims=True)
        )
        hessian = spread.swapaxes(1, 2) @ spread / (SOFTNESS * mu)
        hessian[:, :-1, :-1] += 2 * products.reshape(count, -1)[:, _PRODUCTS].sum(axis=1)
        return gradient, hessian

    def _newton_step(self, point: Point, mu: float) -> tuple[np.ndarray, float, float]:
        """Return the steps in the split and in the price, and the squared Newton decrement."""
        from scipy.linalg.lapack import dposv

        count = len(self.rows)
        self.work += 2e5 + 8000 * self.m + 3 * count**2 + count**3 / 120
        w = np.zeros(self.gram.shape)
        w[:-1, :-1] = self._rest_inverse(point)
        v = np.append(point.u, -1)
        hessian = np.zeros((count + 1, count + 1))
        _fill_curvature(w, np.outer(v, v) + mu / 2 * w, self.rows, self.columns, hessian)
        gradient = 2 * v[self.rows] * v[self.columns] + 2 * mu * w[self.rows, self.columns]

        firsts, seconds = self._block_derivatives(point, mu)
        gradient = np.append(gradient + firsts[:, :-1][self.is_variable], 0.0)
        block, a, b = np.nonzero(self.is_variable[:, :, None] & self.is_variable[:, None])
        places = np.cumsum(self.is_variable).reshape(self.is_variable.shape) - 1
        hessian[places[block, a], places[block, b]] += seconds[block, a, b]
        hessian[-1, -1] = 1.0
        if self.size is not None:
            gradient[-1] = self.size + firsts[:, -1].sum()
            hessian[-1, :-1] = seconds[:, -1, :-1][self.is_variable]
            hessian[-1, -1] = seconds[:, -1, -1].sum()
        _, solution, failure = dposv(hessian.T, -gradient, overwrite_a=True)
        if failure:
            raise np.linalg.LinAlgError
        step = np.zeros(self.gram.shape)
        step[self.rows, self.columns] = solution[:-1]
        return step + step.T, solution[-1], -gradient @ solution

    def _first_split(self) -> np.ndarray:
        """Take half of the largest multiple of the blocks' partial covariances that fits under G."""
        blocks = np.linalg.inv(self._blocks_of(self.precision))
        roots = self._block_diagonal(np.linalg.cholesky(blocks))[:-1, :-1]
        split = (
            self._block_diagonal(blocks)
            / np.linalg.eigvalsh(roots.T @ self.precision @ roots)[-1]
            / 2
        )
        split[:-1, -1] = split[-1, :-1] = split[:-1, :-1] @ (self.precision @ self.gram[-1, :-1])
        return split

    def _improved(self, point: Point, mu: float) -> tuple[Point, bool]:
        """Take a damped Newton step. Return also whether the point was far from the path."""
        step, rise, decrement = self._newton_step(point, mu)
        for length in 0.5 ** np.arange(20):
            with suppress(np.linalg.LinAlgError):
                trial = self._evaluate(point.split + length * step, point.price + length * rise, mu)
                if trial.value < point.value - 0.2 * length * decrement:
                    return trial, decrement > mu * self.m
        return point, False

    def central_path(self) -> Iterator[Point | None]:
        """Yield None after each step, and a point after each stage. Rounding may end it early."""
        with suppress(np.linalg.LinAlgError):
            split, price = self._first_split(), self.unit
            for mu in self.unit * np.array(STAGES):
                point = self._evaluate(split, price, mu)
                for _ in range(MOST_STEPS):
                    point, was_far = self._improved(point, mu)
                    if not was_far:
                        break
                    yield None
                split, price = point.split, point.price
                yield point

    def verdict(self, point: Point, cutoffs: np.ndarray) -> Verdict:
        """Join the blocks by size, from both ends. `cutoffs` are the highest RSS wanted, by size."""
        self.work += 1e5 + 5000 * self.m
        explained = point.explained
        conditions = point.inverse[:, -1].trace(axis1=1, axis2=2)
        base = point.base - ROUNDING * conditions @ explained.max(axis=1)
        is_size = self.sizes[:, :, None] == np.arange(WIDTH + 1)
        gains = np.where(is_size, explained[:, :, None], -np.inf).max(axis=1)
        steps = np.arange(len(cutoffs))[:, None] + np.arange(WIDTH + 1)
        none = np.full(WIDTH, np.inf)
        before = [
            np.where(np.arange(len(cutoffs)), np.inf, base)
        ]  # the least RSS from earlier blocks
        for gain in gains:
            before.append((np.append(none, before[-1])[steps] - gain[::-1]).min(axis=1))
        after = -cutoffs  # what the later blocks and the cutoff add at least
        is_viable = np.zeros(explained.shape, bool)
        for b in reversed(range(len(gains))):
            window = np.append(after, none)[steps]
            least = (before[b][:, None] + window).min(axis=0)
            is_viable[b] = least[self.sizes[b].clip(max=WIDTH)] <= explained[b]
            after = (window - gains[b]).min(axis=1)
        return Verdict(
            before[-1],
            self._by_column(~(is_viable @ ~SUBSETS)),
            self._by_column(~(is_viable @ SUBSETS)),
        )

    def _by_column(self, values: np.ndarray) -> np.ndarray:
        return values[self.is_real][np.argsort(self.blocks[self.is_real])]

    def shares(self, point: Point) -> np.ndarray:
        """Return how far the relaxation takes each column."""
        return self._by_column(point.weight @ SUBSETS)

    def doubts(self, point: Point) -> np.ndarray:
        """Return each column's claim to a branch: it is half taken, and G - D is nearly singular in it."""
        shares = self.shares(point)
        return shares * (1 - shares) * self._rest_inverse(point).diagonal()
