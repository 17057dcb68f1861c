"""Stops a search at its time limit, or on Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from subsetreg.jit.timing import clock, is_compiling
from subsetreg.parallel import Control, cancellation
from subsetreg.search.reporting import Stop


class Stopped(Exception):
    """Leaves work that a `Watch` has stopped."""


class Watch:
    """Knows why work should stop, if it should. `halt` is called as soon as it does."""

    def __init__(self, control: Control, halt: Callable[[], None] = lambda: None) -> None:
        self.began = clock()
        self.deadline = self.began + control.time_left
        self.halt = halt
        self.cancelled = cancellation()
        self.stopped: Stop | None = None

    def stop(self, reason: Stop) -> None:
        self.stopped = self.stopped or reason
        self.halt()

    def should_stop(self) -> bool:
        """Tell whether to stop. Work that has been abandoned raises KeyboardInterrupt."""
        if self.cancelled.is_set():
            raise KeyboardInterrupt
        if self.stopped is None and clock() > self.deadline:
            self.stop(Stop.TIMELIMIT)
        return self.stopped is not None

    def check(self) -> None:
        """Raise Stopped if work should stop."""
        if self.should_stop():
            raise Stopped

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Turn a first Ctrl-C into a request to stop, so that what was found is kept."""

        def handle(*_: Any) -> None:
            if self.stopped or is_compiling():
                raise KeyboardInterrupt
            self.stop(Stop.INTERRUPT)

        ours = threading.current_thread() is threading.main_thread() and self.cancelled.outermost
        if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def run(self, tasks: list[Callable[[], None]], oversee: Callable[[], None] | None) -> None:
        """Run tasks at once, and raise the first failure of any.

        This thread takes the last task, unless it is to `oversee`. It then stays out of the kernels,
        and so can answer Ctrl-C and the time limit at any moment.
        """
        failures: list[BaseException] = []
        started = threading.Event()

        def guarded(task: Callable[[], None]) -> None:
            try:
                task()
            except BaseException as error:
                failures.append(error)
                self.stop(Stop.FAILURE)

        def helping(task: Callable[[], None]) -> None:
            started.wait()  # Else it would keep this thread from the interpreter, and so from its kernel.
            guarded(task)

        def wait() -> None:
            for helper in helpers:
                while helper.is_alive():
                    self.should_stop()
                    if oversee is not None:
                        oversee()
                    helper.join(0.02)

        handed = tasks if oversee is not None else tasks[:-1]
        helpers = [threading.Thread(target=helping, args=[task]) for task in handed]
        try:
            for helper in helpers:
                helper.start()
        finally:
            started.set()
        if oversee is None:
            guarded(tasks[-1])
        guarded(wait)
        for helper in helpers:
            helper.join()
        if failures:
            raise failures[0]
