"""The columns of a wide problem, standardised without a copy: their products, and the RSS of a subset.

Products with a few vectors have their own kernel, since BLAS would first repack the large matrix.
The vectors come in *groups* of WIDTH, with a row of the data in each row, one group after another.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from subsetreg.jit import inlined, kernel, subroutine, twinned
from subsetreg.jit.elementwise import each, summed
from subsetreg.jit.lanes import WIDTH, first, greater, largest, load, row, spread, store
from subsetreg.linalg import RANK_TOLERANCE, column_lengths, dot, invert, reflect, workspace
from subsetreg.models.base import RawData
from subsetreg.parallel import Control, run_tasks, serial_algebra

TILE = 6  # Columns whose sums stay in registers.
DEPTH = 1024  # Rows at a time, so that the vectors stay in the cache.

SPAN = 4 * WIDTH  # Values that are passed over at once if none is large enough.

FARTHEST = 300.0  # A column longer than this, relative to its spread, is centred in a copy.
CHUNK = 1 << 20  # Entries of the matrix for one task. Fixed, so that threads change no rounding.
FEW = 16  # So many vectors are multiplied sooner without BLAS.
SLAB = 3 << 20  # Likewise, when it is multiplied by itself.


@kernel
def interleave(vectors: np.ndarray, roots: np.ndarray, groups: np.ndarray) -> None:
    """Weigh vectors, and lay them out in groups."""
    n = len(roots)
    for at in range(len(vectors)):
        group = groups[at // WIDTH * n :]
        for i in each(n):
            group[i, at % WIDTH] = vectors[at, i] * roots[i]


@inlined
def _tile(x: np.ndarray, j: int, top: int, depth: int, group: Any, sums: Any) -> None:
    """Multiply the columns from j on by one group of vectors. Past the end, the last repeats."""
    last = len(x) - 1
    x0, x1 = row(x, (j, top)), row(x, (min(j + 1, last), top))
    x2, x3 = row(x, (min(j + 2, last), top)), row(x, (min(j + 3, last), top))
    x4, x5 = row(x, (min(j + 4, last), top)), row(x, (min(j + 5, last), top))
    s0 = s1 = s2 = s3 = s4 = s5 = spread(0.0)
    for i in range(depth):
        vectors = load(group, i * WIDTH)
        s0, s1 = s0 + x0[i] * vectors, s1 + x1[i] * vectors
        s2, s3 = s2 + x2[i] * vectors, s3 + x3[i] * vectors
        s4, s5 = s4 + x4[i] * vectors, s5 + x5[i] * vectors
    store(sums, 0, s0)
    store(sums, WIDTH, s1)
    store(sums, 2 * WIDTH, s2)
    store(sums, 3 * WIDTH, s3)
    store(sums, 4 * WIDTH, s4)
    store(sums, 5 * WIDTH, s5)


def _multiply_by_numpy(
    x: np.ndarray,
    scales: np.ndarray,
    groups: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
    at: int,
) -> None:
    vectors = np.hstack(np.split(groups, len(groups) // x.shape[1]))[:, : len(out)]
    out[:, at : at + len(x)] = (x @ vectors).T * scales


@twinned(_multiply_by_numpy, kernel)
def multiply(
    x: np.ndarray,
    scales: np.ndarray,
    groups: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
    at: int,
) -> None:
    """Fill each row of `out`, from `at` on, with a vector's products with the scaled columns."""
    n = x.shape[1]
    stride = out.shape[1]
    for top in range(0, n, DEPTH):
        for j in range(0, len(x), TILE):
            for vector in range(0, len(out), WIDTH):
                group = row(groups, vector // WIDTH * n + top)
                _tile(x, j, top, min(DEPTH, n - top), group, row(sums, 0))
                lanes = min(WIDTH, len(out) - vector)
                target = row(out, (vector, at + j))
                for c in range(min(TILE, len(x) - j)):
                    products = row(sums, c)
                    scale = scales[j + c]
                    for lane in range(lanes):
                        before = target[lane * stride + c] if top else 0.0
                        target[lane * stride + c] = before + products[lane] * scale


def _top_positions_by_numpy(values: Any, count: int, wanted: int, out: Any) -> int:
    order = np.argsort(-values[:count], kind="stable")[:wanted]
    order = order[values[order] > -np.inf]
    out[: len(order)] = order
    return len(order)


@twinned(_top_positions_by_numpy, subroutine)
def top_positions(values: Any, count: int, wanted: int, out: Any) -> int:
    """Put in `out` the positions of the largest of values[:count], falling. Return their number.

    Of equal values the earlier leads, and -inf is never listed. `values` needs WIDTH spare entries.
    """
    held = 0
    least = -np.inf
    for start in range(0, count if wanted else 0, SPAN):
        stop = min(start + SPAN, count)
        best = spread(-np.inf)
        for k in range(start, stop, WIDTH):
            best = greater(first(load(values, k), stop - k, -np.inf), best)
        if largest(best) <= least:
            continue
        for j in range(start, stop):
            if values[j] > least:
                held = min(held + 1, wanted)
                at = held - 1
                while at > 0 and values[out[at - 1]] < values[j]:
                    out[at] = out[at - 1]
                    at -= 1
                out[at] = j
                if held == wanted:
                    least = values[out[held - 1]]
    return held


@kernel
def _measure(
    x: np.ndarray, shares: np.ndarray, y: np.ndarray, centre: bool, out: np.ndarray, at: int
) -> None:
    """Put each column's mean, its mean square about that and its product with y in `out`."""
    n = x.shape[1]
    for j in range(len(x)):
        column = row(x, j)
        mean = 0.0
        if centre:
            for i in each(n):
                mean += summed(row(shares, 0)[i] * column[i])
        square = 0.0
        cross = 0.0
        for i in each(n):
            deviation = column[i] - mean
            square += summed(row(shares, 0)[i] * deviation * deviation)
            cross += summed(row(y, 0)[i] * deviation)
        out[0, at + j] = mean
        out[1, at + j] = square
        out[2, at + j] = cross


@kernel
def _standardise(
    x: np.ndarray,
    which: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    roots: np.ndarray,
    start: int,
    out: np.ndarray,
) -> None:
    """Fill `out` with some columns, from the row `start` on."""
    for at in range(len(which)):
        j = which[at]
        source, target = row(x, (j, start)), row(out, at)
        mean, scale = means[j], scales[j]
        for i in each(out.shape[1]):
            target[i] = (source[i] - mean) * scale * row(roots, start)[i]


@kernel
def _standardise_square(
    square: np.ndarray, rows: int, means: np.ndarray, scales: np.ndarray
) -> None:
    share = 1 / rows
    for j in range(len(square)):
        own = row(square, j)
        for i in each(len(square)):
            own[i] = (own[i] * share - means[j] * row(means, 0)[i]) * scales[j] * row(scales, 0)[i]


class Columns:
    """Column j stands for roots * (x[j] - means[j]) * scales[j], which has unit length.

    The scale of a constant column is 0.
    """

    def __init__(
        self, x: np.ndarray, means: np.ndarray, scales: np.ndarray, roots: np.ndarray, n_jobs: int
    ) -> None:
        self.x = x
        self.means = means
        self.scales = scales
        self.roots = roots
        self.n_jobs = n_jobs

    @property
    def remoteness(self) -> float:
        """The factor by which the means enlarge the rounding error of a product."""
        return 1 + float(np.abs(self.means * self.scales).max())

    def take(self, which: np.ndarray) -> "Columns":
        return Columns(
            self.x[which], self.means[which], self.scales[which], self.roots, self.n_jobs
        )

    def vectors(self, which: np.ndarray) -> np.ndarray:
        """Return some columns, one in each row."""
        out = np.empty((len(which), self.x.shape[1]))
        _standardise(self.x, which, self.means, self.scales, self.roots, 0, out)
        return out

    def products(self, vectors: np.ndarray, out: np.ndarray) -> None:
        """Multiply all the columns by some vectors that are centred, if the columns are."""
        if len(vectors) > FEW:
            with serial_algebra:
                _in_spans(partial(self._by_blas, vectors * self.roots, out), self.x, self.n_jobs)
            return
        groups = np.zeros((-(-len(vectors) // WIDTH) * len(self.roots), WIDTH))
        interleave(vectors, self.roots, groups)
        _in_spans(partial(self._by_kernel, groups, out), self.x, self.n_jobs)

    def _by_blas(self, weighted: np.ndarray, out: np.ndarray, span: slice) -> None:
        np.matmul(weighted, self.x[span].T, out=out[:, span])
        out[:, span] *= self.scales[span]

    def _by_kernel(self, groups: np.ndarray, out: np.ndarray, span: slice) -> None:
        multiply(self.x[span], self.scales[span], groups, np.empty((TILE, WIDTH)), out, span.start)

    def _slab(self, rows: slice) -> np.ndarray:
        """Return some rows of all the columns."""
        slab = np.empty_like(self.x[:, rows])
        every = np.arange(len(slab))
        _standardise(self.x, every, self.means, self.scales, self.roots, rows.start, slab)
        return slab

    def squared(self, control: Control) -> np.ndarray | None:
        """Multiply all the columns by each other, some rows at a time. Return None if that is late."""
        rows = self.x.shape[1]
        is_uncopied = self.remoteness < 2 and bool((self.roots == self.roots[0]).all())
        pairs = -(-self.x.size // (2 * SLAB * (4 if is_uncopied else 1)))
        edges = np.linspace(0, rows, 2 * pairs + 1).astype(int).tolist()

        def square(at: int) -> np.ndarray:
            span = slice(edges[at], edges[at + 1])
            slab = self.x[:, span] if is_uncopied else self._slab(span)
            return slab @ slab.T

        parts: list[np.ndarray] = []
        with serial_algebra:
            for at in range(0, 2 * pairs, 2):
                if control.time_left < 0:
                    return None
                parts += run_tasks(square, [at, at + 1], self.n_jobs)
                while len(parts) > 1:
                    parts[0] += parts.pop()
        if is_uncopied:
            _standardise_square(parts[0], rows, self.means, self.scales)
        return parts[0]


def _in_spans(task: Callable[[slice], None], x: np.ndarray, n_jobs: int) -> None:
    """Do a task for all the columns, some at a time."""
    step = max(CHUNK // x.shape[1], 64)
    if step >= len(x):
        return task(slice(0, len(x)))
    edges = [*range(0, len(x), step), len(x)]
    run_tasks(task, list(map(slice, edges, edges[1:])), n_jobs)


def _measured(
    x: np.ndarray, shares: np.ndarray, y: np.ndarray, centre: bool, n_jobs: int
) -> np.ndarray:
    out = np.empty((3, len(x)))
    _in_spans(lambda span: _measure(x[span], shares, y, centre, out, span.start), x, n_jobs)
    return out


def _tamed(x: np.ndarray, shares: np.ndarray, centre: bool) -> tuple[np.ndarray, np.ndarray]:
    """Copy columns, centred and of a usual size. Also return their means, in the same units."""
    tamed = np.empty_like(x)
    means = np.zeros(len(x))

    def tame(span: slice) -> None:
        part = np.where(shares > 0, x[span], 0.0)
        part = np.ldexp(part, -np.frexp(column_lengths(part.T))[1][:, None])
        means[span] = part @ shares * centre
        tamed[span] = part - means[span, None]

    _in_spans(tame, x, 1)
    return tamed, means


def standardised(
    raw: RawData, y: np.ndarray, centre: bool, n_jobs: int
) -> tuple[Columns, np.ndarray, np.ndarray]:
    """Return a problem's columns and their products with y, which is weighted and centred like them.

    Also return their means, in the units in which they have unit length.
    """
    x = raw.x
    shares = row_shares(raw)
    roots = np.sqrt(shares)
    means, squares, cross = _measured(x, shares, y * roots, centre, n_jobs)
    origins = means
    with np.errstate(all="ignore"):
        is_usual = (squares < 1e280) & (squares > np.maximum(np.square(means / FARTHEST), 1e-280))
    odd = np.flatnonzero(~is_usual)
    if len(odd) and not are_constant(x, odd, shares > 0, centre).all():
        x, origins = _tamed(x, shares, centre)
        means, squares, cross = _measured(x, shares, y * roots, centre, n_jobs)
        origins += means
        odd = np.flatnonzero(squares <= np.square(RANK_TOLERANCE * origins))
    squares[odd] = np.inf
    means[odd] = origins[odd] = cross[odd] = 0
    scales = 1 / np.sqrt(squares)
    return Columns(x, means, scales, roots, n_jobs), cross * scales, origins * scales


def row_shares(raw: RawData) -> np.ndarray:
    """Return weights that add up to 1."""
    weights = np.ones(len(raw.y)) if raw.weights is None else raw.weights
    return weights / weights.sum()


def are_constant(x: np.ndarray, which: np.ndarray, used: np.ndarray, centre: bool) -> np.ndarray:
    """Return which of some columns have one value in the rows used: any if `centre`, or else 0."""
    constant = np.zeros(len(which), bool)
    step = max(CHUNK // x.shape[1], 1)
    for start in range(0, len(which), step):
        part = x[which[start : start + step]][:, used]
        constant[start : start + step] = (part == part[:, :1] * centre).all(axis=1)
    return constant


@kernel
def _score(
    vectors: np.ndarray,
    sizes: np.ndarray,
    members: np.ndarray,
    lengths: np.ndarray,
    root: float,
    work: np.ndarray,
    inverse: np.ndarray,
    losses: np.ndarray,
) -> None:
    """The last vector is y. A ridge, whose `root` is given, adds a row for each column."""
    n = vectors.shape[1]
    start = 0
    for at in range(len(sizes)):
        size = sizes[at]
        rows = n + size if root else n
        for j in range(size + 1):
            column = members[start + j] if j < size else len(vectors) - 1
            source, target = row(vectors, column), row(work, j)
            length = lengths[column]
            for i in each(n):
                target[i] = source[i] * length
            for i in range(size):
                target[n + i] = root * length if i == j else 0.0
        for j in range(min(size, rows)):
            reflect(work, j, size + 1, j, rows)
        losses[at] = dot(row(work, size), row(work, size), size, rows)
        if invert(work, size, inverse) * RANK_TOLERANCE * RANK_TOLERANCE >= 1:
            losses[at] = np.nan
        start += size


def fresh_losses(
    columns: Columns, origins: np.ndarray, y: np.ndarray, ridge: float, masks: np.ndarray
) -> np.ndarray:
    """Return each subset's loss, or NaN if it lacks full rank.

    Rank is judged against a column's length before centring, for which `origins` are the means.
    """
    union = np.flatnonzero(masks.any(axis=0))
    subsets, members = masks[:, union].nonzero()
    sizes = np.bincount(subsets, minlength=len(masks))
    most = int(sizes.max(initial=0))
    losses = np.empty(len(masks))
    _score(
        np.vstack([columns.vectors(union), y]),
        sizes,
        np.ascontiguousarray(members),
        np.append(1 / np.hypot(1, origins[union]), 1),
        float(np.sqrt(ridge)),
        workspace(most + 1, len(y) + most),
        workspace(most, most),
        losses,
    )
    return losses
