"""SciPy's LAPACK, for kernels. Matrices are C-ordered, and only their lower triangles count.

Stored machine code can hold no address, so a kernel finds the routines in a `Lapack`.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address

from subsetreg.jit import twinned
from subsetreg.jit.compat import native, unpack_tuple
from subsetreg.jit.structs import Struct

LOWER = ord("U")  # Fortran sees the transpose.
VECTORS = ord("V")


class Lapack(Struct):
    """The addresses of the routines."""

    potrf: int
    potrs: int
    potri: int
    syev: int


@cache
def routines() -> Lapack:
    def address(name: str) -> int:
        return int(get_cython_function_address("scipy.linalg.cython_lapack", "d" + name))

    return Lapack(
        potrf=address("potrf"), potrs=address("potrs"), potri=address("potri"), syev=address("syev")
    )


def _by_reference(address: Any, arguments: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for value in unpack_tuple(builder, values[1]):
            if isinstance(value.type, ir.IntType):
                with builder.goto_entry_block():
                    slot = builder.alloca(value.type)
                builder.store(value, slot)
                value = slot
            pointers.append(value)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), pointers)

    return types.void(address, arguments), lower


@native(_by_reference)
def _call(address: int, arguments: tuple[Any, ...]) -> None:
    """Call a routine with pointers and integers. Python runs the twins below instead."""
    raise NotImplementedError


def _transposed(matrix: np.ndarray, n: int) -> np.ndarray:
    return matrix[: n * n].reshape(n, n).T


def _factor_by_scipy(_: Lapack, matrix: Any, n: int) -> None:
    from scipy.linalg.lapack import dpotrf

    dpotrf(_transposed(matrix, n), clean=False, overwrite_a=True)


@twinned(_factor_by_scipy)
def factor_in_place(lapack: Lapack, matrix: Any, n: int) -> None:
    """Make the Cholesky factor. A failure leaves a pivot that is not positive."""
    _call(lapack.potrf, (LOWER, n, matrix, n, 0))


def _solve_by_scipy(_: Lapack, factor: Any, n: int, vector: Any) -> None:
    from scipy.linalg.lapack import dpotrs

    vector[:n] = dpotrs(_transposed(factor, n), vector[:n])[0]


@twinned(_solve_by_scipy)
def solve_in_place(lapack: Lapack, factor: Any, n: int, vector: Any) -> None:
    _call(lapack.potrs, (LOWER, n, 1, factor, n, vector, n, 0))


def _invert_by_scipy(_: Lapack, factor: Any, n: int) -> None:
    from scipy.linalg.lapack import dpotri

    dpotri(_transposed(factor, n), overwrite_c=True)


@twinned(_invert_by_scipy)
def invert_in_place(lapack: Lapack, factor: Any, n: int) -> None:
    """Turn a factor into the inverse of its matrix."""
    _call(lapack.potri, (LOWER, n, factor, n, 0))


def _eigen_by_scipy(_: Lapack, matrix: Any, n: int, values: Any, work: Any) -> None:
    from scipy.linalg.lapack import dsyev

    values[:n] = dsyev(_transposed(matrix, n), overwrite_a=True)[0]


@twinned(_eigen_by_scipy)
def eigen_in_place(lapack: Lapack, matrix: Any, n: int, values: Any, work: Any) -> None:
    """Give rising eigenvalues, and an eigenvector in each row. `work` has 3 n entries."""
    _call(lapack.syev, (VECTORS, LOWER, n, matrix, n, values, work, 3 * n, 0))
