"""The Gram matrix A = X'X + ridge I of some columns, with forced ones projected out.

Rounding makes every loss that is computed from it exact for a matrix [A c; c' y'y] whose entries
are each out by `rounding`. Its diagonal is therefore lowered by more than the norm of that error on
any subset. A loss rises with the matrix, so what is then computed from positive pivots is a lower
bound, however ill-conditioned the subset.
"""

import threading
from copy import copy
from functools import cached_property

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.jit.lanes import WIDTH, padded
from subsetreg.jit.structs import Ints, Matrix, Struct
from subsetreg.parallel import Control
from subsetreg.search.tree import swap
from subsetreg.search.wide.columns import Columns

STEPS = 10  # of Lanczos' method on the inverse
SHARES = (0.93, 0.75, 0.4, 0.1)  # of the estimate, to be tried in turn

EPSILON = float(np.finfo(float).eps)
LEAST_CURVATURE = 1e-9  # Less gives bounds that rounding would swamp.
LEAST_ROWS = 64  # that are kept, whatever the memory


def _factor(matrix: np.ndarray, lowering: float) -> np.ndarray | None:
    """Return the Cholesky factor with the diagonal lowered, or None if that is not positive."""
    from scipy.linalg import get_lapack_funcs

    lowered: np.ndarray = np.array(matrix).T
    lowered[np.diag_indices(len(matrix))] -= lowering
    factorise = get_lapack_funcs("potrf", [lowered])
    factor, failed = factorise(lowered, lower=True, clean=False, overwrite_a=True)
    return None if failed else factor


def _estimate(factor: np.ndarray) -> float:
    """Estimate the least eigenvalue, from above."""
    from scipy.linalg import get_blas_funcs

    solve = get_blas_funcs("trsv", [factor])
    count = min(STEPS, len(factor))
    basis = np.zeros((count, len(factor)))
    images = np.zeros_like(basis)
    vector = np.cos(np.arange(len(factor)) ** 2.0)
    for step in range(count):
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
            vector /= max(np.linalg.norm(vector), 1e-300)
        basis[step] = vector
        vector = images[step] = solve(factor, solve(factor, vector, lower=1), lower=1, trans=1)
    return float(1 / np.linalg.eigvalsh(basis @ images.T)[-1]) if np.isfinite(images).all() else 0.0


def least_eigenvalue(matrix: np.ndarray) -> float:
    """Return a number that a factorisation proves to be below the least eigenvalue (Liu et al. 2023).

    The matrix's diagonal must be about 1 or more.
    """
    factor = _factor(matrix, 0.0)
    estimate = 0.0 if factor is None else _estimate(factor)
    # A Cholesky factor is exact for a matrix that is at most this far away.
    rounding = (len(matrix) + 1) * np.finfo(float).eps * matrix.trace()
    for share in SHARES:
        bound = share * estimate
        if bound > rounding and _factor(matrix, bound) is not None:
            return bound - rounding
    return 0.0


class Rows(Struct):
    """Some rows of a Gram matrix. While threads share it none is overwritten, so they read freely."""

    values: Matrix
    slot: Ints  # by column, its place in `values`, or -1
    used: int = 0


class Request(Struct):
    """The rows that a kernel needs before it can go on."""

    columns: Ints
    count: int = 0


def batch_for(rows: int) -> int:
    """Return how many rows of a Gram matrix cost little more than one, for data of so many rows."""
    return WIDTH if rows < 200 else 2 * WIDTH if rows < 800 else 4 * WIDTH


@inlined
def request(rows: Rows, wanted: Request, column: int) -> bool:
    """Add a row to a request. Return whether it is missing."""
    wanted.columns[wanted.count] = column
    wanted.count += 1
    return rows.slot[column] < 0


@kernel
def _put_missing_first(rows: Rows, wanted: Request) -> int:
    """Reorder a request, and return the number of rows that are missing."""
    missing = 0
    for at in range(wanted.count):
        if rows.slot[wanted.columns[at]] < 0:
            swap(wanted.columns, at, missing)
            missing += 1
    return missing


@kernel
def _publish(rows: Rows, columns: np.ndarray, diagonal: np.ndarray) -> None:
    """Finish the next rows, and let others read them."""
    for column in columns:
        rows.values[rows.used, column] = diagonal[column]
        for j in range(len(diagonal), rows.values.shape[1]):
            rows.values[rows.used, j] = 0.0
        rows.slot[column] = rows.used
        rows.used += 1


class Gram:
    """Keeps the rows that have been asked for. When they fill its memory, it starts again."""

    def __init__(
        self,
        columns: Columns,
        cross: np.ndarray,
        y: np.ndarray,
        ridge: float,
        most: int,
        room: int,
        is_shared: bool,
    ) -> None:
        """Subsets have at most `most` columns, and rows may take `room` bytes.

        If it `is_shared` among threads, no row is ever overwritten.
        """
        self.is_shared = is_shared
        self.source = columns
        self.variables = np.arange(len(cross))  # the engine's numbers for the columns
        self.forced = self.variables[:0]  # likewise
        self.y = y
        self.ridge = ridge
        self.room = room
        self.basis = np.empty((0, len(y)))  # what is projected out
        self.rounding = EPSILON * (np.sqrt(len(y)) + most + 8) * columns.remoteness * (1 + ridge)
        self.shift = 2 * (most + 1) * self.rounding
        self.cross = cross
        self.norm = (columns.scales > 0) * (1 + ridge) - self.shift  # the diagonal
        self.loss = float(y @ y) - self.shift  # of the forced columns alone
        self.curvature = self._usable(ridge - self.shift)  # at most A's least eigenvalue
        self._forget_rows()

    def _forget_rows(self) -> None:
        self.lock = threading.Lock()
        self.rows = self._new_rows()

    def __getstate__(self) -> dict[str, object]:
        """Leave out, of a pickle or a copy, what is made on demand."""
        unsent = ("lock", "rows", "columns")
        return {name: value for name, value in vars(self).items() if name not in unsent}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._forget_rows()

    @cached_property
    def columns(self) -> Columns:
        is_whole = len(self.variables) == len(self.source.x)
        return self.source if is_whole else self.source.take(self.variables)

    @staticmethod
    def _usable(curvature: float) -> float:
        return float(curvature) if curvature >= LEAST_CURVATURE else 0.0

    @property
    def capacity(self) -> int:
        """The number of rows that can be kept."""
        count = len(self.cross)
        return min(max(self.room // (8 * count), LEAST_ROWS), count)

    def _new_rows(self) -> Rows:
        count = len(self.cross)
        values = np.empty((self.capacity, padded(count + WIDTH)))
        return Rows(values=values, slot=np.full(count, -1))

    def _make_room(self) -> None:
        if self.is_shared:
            self.rows = self._new_rows()
        else:
            self.rows.slot[:] = -1
            self.rows.used = 0

    def residuals(self, which: np.ndarray) -> np.ndarray:
        """Return the vectors whose products with the columns are some rows, off the diagonal."""
        vectors = self.columns.vectors(which)
        return vectors - (vectors @ self.basis.T) @ self.basis if len(self.basis) else vectors

    def fetching_work(self, count: int) -> float:
        return 20_000 + len(self.y) * len(self.cross) * (0.3 + count / 35)

    def fetch(self, wanted: Request) -> tuple[Rows, float]:
        """Return rows that include those wanted, whose order it may change, and the work that this took."""
        with self.lock:
            count = _put_missing_first(self.rows, wanted)
            if self.rows.used + count > len(self.rows.values):
                self._make_room()
                count = wanted.count
            rows = self.rows
            missing = wanted.columns[:count]
            if not len(missing):
                return rows, 0.0
            self.columns.products(self.residuals(missing), rows.values[rows.used :][: len(missing)])
            _publish(rows, missing, self.norm)
            return rows, self.fetching_work(len(missing))

    def given(self, forced: np.ndarray) -> "Gram":
        """Project some columns, by QR, out of a matrix that has none forced."""
        gram = copy(self)
        block = np.hstack([self.residuals(forced), np.sqrt(self.ridge) * np.eye(len(forced))])
        orthonormal, triangle = np.linalg.qr(block.T)
        gram.forced = self.variables[forced]
        gram.basis = np.ascontiguousarray(orthonormal[: len(self.y)].T)
        products = np.empty((len(forced), len(self.cross)))
        self.columns.products(gram.basis, products)
        effects = gram.basis @ self.y
        gram.rounding += EPSILON * np.linalg.cond(triangle) * self.columns.remoteness
        gram.shift *= gram.rounding / self.rounding
        lowering = gram.shift - self.shift
        gram.cross = self.cross - effects @ products
        gram.norm = self.norm - np.square(products).sum(axis=0) - lowering
        gram.loss = self.loss - effects @ effects - lowering
        gram.curvature = self._usable(self.curvature - lowering)
        return gram

    def among(self, kept: np.ndarray) -> "Gram":
        """Return the matrix of fewer columns, with what is known of its rows."""
        gram = copy(self)
        gram.variables = self.variables[kept]
        gram.cross = self.cross[kept]
        gram.norm = self.norm[kept]
        gram._forget_rows()
        rows = self.rows
        known = np.flatnonzero(rows.slot[kept] >= 0)[: gram.capacity]
        values = gram.rows.values[: len(known)]
        values[:, len(kept) :] = 0
        for target, slot in zip(values, rows.slot[kept[known]], strict=True):
            rows.values[slot].take(kept, out=target[: len(kept)], mode="clip")
        gram.rows.slot[known] = np.arange(len(known))
        gram.rows.used = len(known)
        return gram

    def bend(self, live: np.ndarray, control: Control) -> float:
        """Raise the curvature to what some columns have, if they are fewer than the rows.

        That takes all of the matrix, before any thread reads it. Return the work done.
        """
        count = len(self.cross)
        if len(live) + len(self.forced) >= len(self.y) or self.capacity < count or not len(live):
            return 0.0
        work = 0.0
        if self.rows.used < count:
            if not self._complete(control):
                return work
            work += len(self.y) * count**2 / 50
        square = self.rows.values[:, :count]
        if len(live) < count or (self.rows.slot != np.arange(count)).any():
            square = square[np.ix_(self.rows.slot[live], live)]
        self.curvature = max(self.curvature, self._usable(least_eigenvalue(square)))
        return work + len(live) ** 3 / 40

    def _complete(self, control: Control) -> bool:
        """Form every row, unless time runs out."""
        count = len(self.cross)
        square = self.columns.squared(control)
        if square is None:
            return False
        if len(self.basis):
            products = np.empty((len(self.basis), count))
            self.columns.products(self.basis, products)
            square -= products.T @ products
        np.fill_diagonal(square, self.norm)
        self.rows.values[:, :count] = square
        self.rows.values[:, count:] = 0
        self.rows.slot[:] = np.arange(count)
        self.rows.used = count
        return True
