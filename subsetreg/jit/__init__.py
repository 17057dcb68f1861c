"""How kernels are compiled and cached, and the notice shown meanwhile."""

import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from numba import njit
from numba.core import cpu, event
from numba.extending import is_jitted

from subsetreg.jit.cache import SourceCache
from subsetreg.jit.steps import register_step

Function = TypeVar("Function", bound=Callable[..., Any])

# Limits may be infinite, so the flags that assume finite values are left out.
_MATH: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}
# Code that allocates nothing needs no reference counts. The option is private to Numba.
_UNCOUNTED = {"_nrt": False} if hasattr(cpu.CPUTargetOptions, "_nrt") else {}


def _cached(function: Function, **options: Any) -> Function:
    compiled = njit(nogil=True, **options)(function)
    if is_jitted(compiled):
        # Numba refuses where neither the package's folder nor the user's cache is writable.
        with suppress(RuntimeError, OSError):
            compiled._cache = SourceCache(function)
    return compiled


def kernel(function: Function) -> Function:
    """Compile a function that Python calls and that allocates nothing."""
    return _cached(function, **_MATH, **_UNCOUNTED)


def reproducible(function: Function) -> Function:
    """Compile a function whose arithmetic must be done exactly as written."""
    return _cached(function, error_model="numpy")


def inlined(function: Function) -> Function:
    """Compile a step that allocates nothing into the kernels that call it."""
    register_step(function, _MATH | _UNCOUNTED, "alwaysinline")
    return function


def subroutine(function: Function) -> Function:
    """Compile a step that allocates nothing and is too long to repeat in each caller."""
    register_step(function, _MATH | _UNCOUNTED, "noinline")
    return function


def compact(function: Function) -> Function:
    """Compile a subroutine whose loops are too short or irregular to unroll or vectorise."""
    register_step(function, _MATH | _UNCOUNTED, "noinline", "optsize")
    return function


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


class _Stopwatch(event.Listener):
    """Adds up the time in which any thread compiles kernels, or loads them."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.depth = 0
        self.began = 0.0
        self.seconds = 0.0

    def on_start(self, happening: Any) -> None:
        with self.lock:
            if self.depth == 0:
                self.began = time.monotonic()
            self.depth += 1

    def on_end(self, happening: Any) -> None:
        with self.lock:
            if self.depth == 1:
                self.seconds += time.monotonic() - self.began
            self.depth = max(self.depth - 1, 0)


_compiler = _Stopwatch()
event.register("numba:compile", _Notice())
event.register("numba:compiler_lock", _compiler)


def is_compiling() -> bool:
    """Tell whether some thread is compiling now."""
    return _compiler.depth > 0


def clock() -> float:
    """Give a time in seconds that stands still during compilation."""
    with _compiler.lock:
        return (_compiler.began if is_compiling() else time.monotonic()) - _compiler.seconds
