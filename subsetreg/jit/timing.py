"""A clock that stands still while kernels are compiled or interpreted, and the notice meanwhile."""

import sys
import threading
import time
from typing import Any

from numba.core import event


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
    """Tell whether some thread is compiling now."""
    return _compiling.depth > 0


def clock() -> float:
    """Give a time in seconds that leaves out the warming up of kernels."""
    with warming_up.lock:
        return (warming_up.began if warming_up.depth else time.monotonic()) - warming_up.seconds
