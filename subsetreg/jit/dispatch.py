"""Chooses, for each call of a kernel, between its machine code and its Python.

A textbook problem takes a moment when interpreted, and compiling takes many seconds. A call that
outlasts the allowance is undone, and so can be made again by the compiled kernel.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial, wraps
from time import perf_counter
from typing import Any

import numpy as np
from numba import config, njit
from numba.core import event

from subsetreg.jit.compat import has_stored_code, use_source_cache
from subsetreg.jit.structs import Struct

MOST_BYTES = 1 << 23  # A call with larger arguments is not tried.

DISPATCHERS: list[Any] = []  # Numba's, for the kernels imported so far.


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
    """Return whether this thread is inside `interpret`."""
    return _thread.deadline < np.inf


def check_time() -> None:
    """Return up the call that this thread is interpreting, if it has used up the allowance."""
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


def _always_interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return call


def new_kernel(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    """Return a function that uses machine code if that is stored, or once it is worth making."""
    if config.DISABLE_JIT:
        return _always_interpreted(function)
    compiled = njit(nogil=True, **options)(function)
    DISPATCHERS.append(compiled)
    use_source_cache(compiled)
    is_stored = cache(partial(has_stored_code, compiled))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if is_interpreting():
            return function(*arguments)
        if allowance.is_left and not is_stored():
            with suppress(Abandoned):
                return interpret(function, arguments)
        return compiled(*arguments)

    return call


class Stopwatch:
    """Adds up the time in which any thread is inside it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.depth = 0
        self.began = 0.0
        self.seconds = 0.0

    def __enter__(self) -> None:
        with self.lock:
            if self.depth == 0:
                self.began = time.monotonic()
            self.depth += 1

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            if self.depth == 1:
                self.seconds += time.monotonic() - self.began
            self.depth = max(self.depth - 1, 0)


warming_up = Stopwatch()
_compiling = Stopwatch()


class _Compiler(event.Listener):
    """Times the compiling and loading of kernels."""

    def on_start(self, happening: Any) -> None:
        warming_up.__enter__()
        _compiling.__enter__()

    def on_end(self, happening: Any) -> None:
        _compiling.__exit__()
        warming_up.__exit__()


class _Notice(event.Listener):
    """Announces the first compilation."""

    announced = False

    def on_start(self, happening: Any) -> None:
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if not self.announced and module.startswith("subsetreg."):
            self.announced = True
            print("subsetreg: compiling kernels; later runs reuse them.", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())
event.register("numba:compiler_lock", _Compiler())


def is_compiling() -> bool:
    """Return whether some thread is compiling now."""
    return _compiling.depth > 0


def clock() -> float:
    """Return a time in seconds that leaves out the warming up of kernels."""
    with warming_up.lock:
        return (warming_up.began if warming_up.depth else time.monotonic()) - warming_up.seconds
