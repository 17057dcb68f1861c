"""Eight doubles handled as one value, for loops too short for the compiler to vectorise well.

LLVM maps a value to whatever vector registers the processor has. Rows are padded to a whole
number of values by `padded`, so loops need no scalar remainder. What lies in the padding is
arbitrary: lanes never mix, except in `total` and `largest`, before which `first` masks them.
In Python a value is an array, or one number for all lanes, and a pointer is a flat view.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsetreg.jit import twinned, vectors
from subsetreg.jit.compat import native
from subsetreg.jit.dispatch import check_time
from subsetreg.jit.structs import address_of

WIDTH = vectors.WIDTH
_LANES = np.arange(WIDTH)
_TAG = (1 << vectors.POSITION_BITS) - 1


def padded(count: int) -> int:
    """Return a row length for `count` entries. An odd multiple spreads rows over the cache."""
    return (-(-count // WIDTH) | 1) * WIDTH


def aligned(*shape: int) -> np.ndarray:
    """Allocate on a cache line. Of a stack of matrices only the first is zeroed; it fills the rest."""
    size = math.prod(shape)
    spare = (np.empty if len(shape) == 3 else np.zeros)(size + WIDTH)
    start = -address_of(spare) // 8 % WIDTH
    array = spare[start : start + size].reshape(shape)
    if len(shape) == 3:
        array[0] = 0
    return array


@native(vectors.row)
def row(array: np.ndarray, index: Any) -> Any:
    """Point at array[index] of a C-ordered array or a pointer; `index` is a number or a tuple."""
    check_time()
    if array.ndim == 1:
        return array[index:]
    parts = index if isinstance(index, tuple) else (index,)
    start = 0
    for axis, length in enumerate(array.shape):
        start = start * length + (parts[axis] if axis < len(parts) else 0)
    return array.reshape(-1)[start:]


@dataclass
class _Starts:
    """All the turns of a loop over `starts`, which Python takes at once."""

    first: int
    length: int

    __array_ufunc__ = None  # NumPy's integers then leave addition to this class.

    def __radd__(self, offset: int) -> "_Starts":
        return _Starts(offset + self.first, self.length)


@twinned(lambda count: [_Starts(0, -(-count // WIDTH) * WIDTH)])
def starts(count: int) -> Any:
    """Return where each value of a row starts, for a loop whose turns only `load` and `store`."""
    return range(0, count, WIDTH)


def _span(start: int | _Starts) -> slice:
    if isinstance(start, _Starts):
        return slice(start.first, start.first + start.length)
    return slice(start, start + WIDTH)


@native(vectors.load)
def load(pointer: Any, start: int) -> Any:
    """Read pointer[start : start + WIDTH]."""
    span = _span(start)
    value = pointer[span]
    lacking = span.stop - span.start - len(value)
    return np.append(value, np.zeros(lacking)) if lacking else value.copy()


@native(vectors.store)
def store(pointer: Any, start: int, value: Any) -> None:
    """Write pointer[start : start + WIDTH]."""
    target = pointer[_span(start)]
    target[:] = value[: len(target)] if isinstance(value, np.ndarray) else value


@native(vectors.spread)
def spread(number: float) -> Any:
    """Put a number in every lane."""
    return np.float64(number)


@native(vectors.greater)
def greater(a: Any, b: Any) -> Any:
    """Take the greater in each lane, or b where either is NaN."""
    return np.where(a > b, a, b)


@native(vectors.below)
def below(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Take `then` in the lanes where a < b, and `otherwise` in the rest."""
    return np.where(a < b, then, otherwise)


@native(vectors.first)
def first(value: Any, count: int, fill: float) -> Any:
    """Keep the first `count` lanes, and put `fill` in the rest."""
    return np.where(count > _LANES, value, fill)


@native(vectors.root)
def root(value: Any) -> Any:
    """Take each lane's square root."""
    return np.sqrt(value)


@native(vectors.total)
def total(value: Any) -> float:
    """Add up the lanes."""
    return value.sum() if np.ndim(value) else WIDTH * value


@native(vectors.largest)
def largest(value: Any) -> float:
    """Return the largest lane."""
    return value.max()


@native(vectors.power_of_two)
def power_of_two(exponent: Any) -> Any:
    """Return 2 ** exponent, for a whole float within ±1022, in a way that vectorises."""
    return np.exp2(exponent)


@native(vectors.tagged)
def tagged(value: Any, start: int) -> Any:
    """Overwrite each finite lane's last bits with start + lane, making all values distinct."""
    return (value.view(np.int64) & ~_TAG | start + _LANES).view(np.float64)


@native(vectors.tag_of)
def tag_of(number: float) -> int:
    """Read the position that `tagged` wrote."""
    return int(np.float64(number).view(np.int64) & _TAG)
