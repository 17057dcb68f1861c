"""Compiles kernels in another process, one at a time, the most used first.

The process is a plain `python -m`, so it never imports the user's script. It shares no terminal or
pipe of its parent's, and ends when it has no parent or no work, after the kernel in hand.
"""

import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import numba

from subsetreg.jit.cache import PACKAGE
from subsetreg.jit.compat import Types

IDLE = 5.0  # Seconds without work after which the process ends.


@dataclass(eq=False)
class Order:
    """One kernel, for one set of types, that is being interpreted for want of machine code."""

    kernel: Any  # its public function, which pickles by name
    arguments: Types
    file: str  # where the cache would hold it, which is a name for all that the code depends on
    code: bytes | None = None
    seconds: float = 0.0  # spent in interpreting it
    has_failed: bool = False  # whether no other process can compile it


def _start() -> "subprocess.Popen[bytes]":
    # A frozen application's executable would start the application again.
    if getattr(sys, "frozen", False) or not sys.executable:
        raise OSError("There is no Python to start.")
    settings = {
        "PYTHONPATH": os.pathsep.join(
            os.path.abspath(one) for one in [str(PACKAGE.parent), *sys.path]
        ),
        "NUMBA_CACHE_DIR": numba.config.CACHE_DIR and os.path.abspath(numba.config.CACHE_DIR),
        "OPENBLAS_NUM_THREADS": "1",
    }
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "subsetreg.jit.server"],
        bufsize=0,  # A daemon thread must hold no buffer's lock at exit.
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd=PACKAGE,
        env=os.environ | settings,
    )


def _read(stream: IO[bytes], count: int) -> bytes:
    content = b""
    while len(content) < count:
        if not (more := stream.read(count - len(content))):
            raise EOFError
        content += more
    return content


def send(stream: IO[bytes], content: bytes) -> None:
    rest = len(content).to_bytes(8) + content
    while rest:
        rest = rest[stream.write(rest) :]
    stream.flush()


def receive(stream: IO[bytes]) -> bytes:
    return _read(stream, int.from_bytes(_read(stream, 8)))


class BackgroundCompiler:
    """The open orders, and the thread that hands them to the process."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.orders: list[Order] = []
        self.is_running = False
        self.process: subprocess.Popen[bytes] | None = None

    @property
    def is_busy(self) -> bool:
        return self.is_running and bool(self.orders)

    def add(self, order: Order) -> None:
        with self.changed:
            self.orders.append(order)
            self.changed.notify()

    def start(self) -> None:
        """Begin on the orders, unless that is done."""
        with self.changed:
            if self.orders and not self.is_running:
                self.is_running = True
                try:
                    threading.Thread(target=self._serve, name="subsetreg", daemon=True).start()
                except RuntimeError:
                    self._end(has_failed=True)

    def _next(self) -> Order | None:
        with self.changed:
            self.changed.wait_for(lambda: self.orders, IDLE)
            return max(self.orders, key=lambda order: order.seconds, default=None)

    def _serve(self) -> None:
        has_failed = True
        try:
            with suppress(OSError, EOFError, pickle.PicklingError), _start() as process:
                self.process = process
                assert process.stdin and process.stdout
                while order := self._next():
                    send(process.stdin, pickle.dumps((order.kernel, order.arguments, order.file)))
                    order.code = receive(process.stdout) or None
                    order.has_failed = order.code is None
                    with self.changed:
                        self.orders.remove(order)
                has_failed = False
        finally:
            self._end(has_failed)

    def _end(self, has_failed: bool) -> None:
        with self.changed:
            self.is_running = False
            self.process = None
            while has_failed and self.orders:
                self.orders.pop().has_failed = True

    def forget_process(self) -> None:
        """After a fork, leave the process to the parent. The orders stay open."""
        if self.process is not None:
            assert self.process.stdin and self.process.stdout
            self.process.stdin.close()
            self.process.stdout.close()
            self.process.returncode = 0
        self.changed = threading.Condition()
        self._end(has_failed=False)


compiler = BackgroundCompiler()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=compiler.forget_process)
