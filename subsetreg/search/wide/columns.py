"""The columns of a wide problem, centred and scaled without being copied, and their products."""

from collections.abc import Callable

import numpy as np

from subsetreg.jit import kernel
from subsetreg.jit.elementwise import each, summed
from subsetreg.jit.lanes import row
from subsetreg.parallel import Control, run_tasks, serial_algebra
from subsetreg.search.factor import RANK_TOLERANCE, column_lengths
from subsetreg.search.regression import Raw

FARTHEST = 300.0  # A column longer than this, relative to its spread, is centred in a copy.
CHUNK = 1 << 20  # Entries of the matrix for one task. Fixed, so that threads change no rounding.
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
        weighted = vectors * self.roots

        def multiply(span: slice) -> None:
            np.matmul(weighted, self.x[span].T, out=out[:, span])
            out[:, span] *= self.scales[span]

        with serial_algebra:
            _in_spans(multiply, self.x, self.n_jobs)

    def squared(self, control: Control) -> np.ndarray | None:
        """Multiply all the columns by each other, a slab of rows at a time. Give None if late."""
        count, rows = self.x.shape
        pairs = -(-self.x.size // (2 * SLAB))
        edges = np.linspace(0, rows, 2 * pairs + 1).astype(int)

        def multiply(at: int) -> np.ndarray:
            slab = np.empty((count, edges[at + 1] - edges[at]))
            _standardise(
                self.x, np.arange(count), self.means, self.scales, self.roots, edges[at], slab
            )
            return slab @ slab.T

        parts: list[np.ndarray] = []
        with serial_algebra:
            for at in range(0, 2 * pairs, 2):
                if control.time_left < 0:
                    return None
                parts += run_tasks(multiply, [at, at + 1], self.n_jobs)
                while len(parts) > 1:
                    parts[0] += parts.pop()
        return parts[0]


def _in_spans(task: Callable[[slice], None], x: np.ndarray, n_jobs: int) -> None:
    """Do a task for all the columns, some at a time."""
    step = max(CHUNK // x.shape[1], 64)
    run_tasks(task, [slice(start, start + step) for start in range(0, len(x), step)], n_jobs)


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
    if not are_constant(x, odd, shares > 0, centre).all():
        x, origins = _tamed(x, shares, centre)
        means, squares, cross = _measured(x, shares, y * roots, centre, n_jobs)
        origins += means
        is_usual = squares > np.square(RANK_TOLERANCE * origins)
    scales = 1 / np.sqrt(np.where(is_usual, squares, np.inf))
    cross = np.where(is_usual, cross, 0.0) * scales
    means = np.where(is_usual, means, 0.0)
    return (
        Columns(x, means, scales, roots, n_jobs),
        cross,
        np.where(is_usual, origins, 0.0) * scales,
    )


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
