"""The columns of a wide problem, centred and scaled without being copied, and their products."""

from collections.abc import Callable
from functools import partial

import numpy as np

from subsetreg.jit import kernel
from subsetreg.jit.elementwise import each, summed
from subsetreg.jit.lanes import WIDTH, row
from subsetreg.linalg import RANK_TOLERANCE, column_lengths
from subsetreg.parallel import Control, run_tasks, serial_algebra
from subsetreg.search.regression import Raw
from subsetreg.search.wide.products import TILE, interleave, multiply

FARTHEST = 300.0  # A column longer than this, relative to its spread, is centred in a copy.
CHUNK = 1 << 20  # Entries of the matrix for one task. Fixed, so that threads change no rounding.
FEW = 16  # So many vectors are multiplied sooner without BLAS.
SLAB = 3 << 20  # Likewise, when it is multiplied by itself.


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
        """Give some columns, one in each row."""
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
        """Give some rows of all the columns."""
        slab = np.empty_like(self.x[:, rows])
        every = np.arange(len(slab))
        _standardise(self.x, every, self.means, self.scales, self.roots, rows.start, slab)
        return slab

    def squared(self, control: Control) -> np.ndarray | None:
        """Multiply all the columns by each other, some rows at a time. Give None if that is late."""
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
    """Copy columns, centred and of a usual size. Also give their means, in the same units."""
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
    raw: Raw, y: np.ndarray, centre: bool, n_jobs: int
) -> tuple[Columns, np.ndarray, np.ndarray]:
    """Give a problem's columns and their products with y, which is weighted and centred like them.

    Also give their means, in the units in which they have unit length.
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


def row_shares(raw: Raw) -> np.ndarray:
    """Give weights that add up to 1."""
    weights = np.ones(len(raw.y)) if raw.weights is None else raw.weights
    return weights / weights.sum()


def are_constant(x: np.ndarray, which: np.ndarray, used: np.ndarray, centre: bool) -> np.ndarray:
    """Tell which of some columns have one value in the rows used: any if `centre`, or else 0."""
    constant = np.zeros(len(which), bool)
    step = max(CHUNK // x.shape[1], 1)
    for start in range(0, len(which), step):
        part = x[which[start : start + step]][:, used]
        constant[start : start + step] = (part == part[:, :1] * centre).all(axis=1)
    return constant
