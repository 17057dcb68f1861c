"""Runs kernels as plain Python until that has cost enough to be worth compiling them.

A textbook problem takes a moment when interpreted, and compiling takes many seconds. A call that
outlasts the allowance is undone, and so can be made again by the compiled kernel.
"""

import threading
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np

from subsetreg.jit.structs import Struct
from subsetreg.jit.timing import warming_up

MOST_BYTES = 1 << 23  # A call with larger arguments is not tried.


class Abandoned(Exception):
    """An interpreted call was given up, and its arguments are as they were."""


class Allowance:
    """What this process may still interpret."""

    def __init__(self, seconds: float = 1.0, calls: int = 800) -> None:
        self.seconds = seconds
        self.calls = calls

    @property
    def is_left(self) -> bool:
        return self.seconds > 0 and self.calls > 0

    def close(self) -> None:
        """Compile every kernel from now on."""
        self.calls = 0


class _Thread(threading.local):
    deadline = np.inf  # of the call that it is interpreting


allowance = Allowance()
_thread = _Thread()


def is_interpreting() -> bool:
    """Tell whether this thread is inside `interpret`."""
    return _thread.deadline < np.inf


def check_time() -> None:
    """Give up the call that this thread is interpreting, if it has used up the allowance."""
    if perf_counter() > _thread.deadline:
        raise Abandoned


def _arrays(value: Any) -> Iterator[np.ndarray]:
    """List all the memory that a kernel can reach from a value."""
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple | Struct):
        for part in value if isinstance(value, tuple) else vars(value).values():
            yield from _arrays(part)


def _try(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    arrays = {id(array): array for array in _arrays(arguments)}.values()
    if sum(array.nbytes for array in arrays) > MOST_BYTES:
        raise Abandoned
    saved = [(array, array.copy()) for array in arrays if array.flags.writeable]
    try:
        return function(*arguments)
    except (Abandoned, ArithmeticError, ValueError):  # Python raises where a kernel gives NaN.
        for array, before in saved:
            array[...] = before
        raise Abandoned from None


def interpret(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Call a kernel's Python function, or raise Abandoned and close the allowance."""
    began = perf_counter()
    _thread.deadline = began + allowance.seconds
    allowance.calls -= 1
    try:
        with warming_up, np.errstate(all="ignore"):
            return _try(function, arguments)
    except Abandoned:
        allowance.close()
        raise
    finally:
        _thread.deadline = np.inf
        allowance.seconds -= perf_counter() - began
