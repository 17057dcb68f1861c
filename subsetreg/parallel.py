"""Runs tasks on threads or a Dask client, with progress, a time limit and Ctrl-C."""

import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ContextDecorator, contextmanager
from dataclasses import dataclass
from enum import Enum
from functools import cache
from time import monotonic
from typing import Any, Self, TypeVar

from subsetreg.arguments import flag, is_number, real_number, require, shown
from subsetreg.jit.dispatch import is_compiling, polling

PATIENCE = 2.0  # Seconds before a bar appears unasked.
COMPILING = "compiling in the background, which happens once"

clock = monotonic  # of time limits


Item = TypeVar("Item")
Value = TypeVar("Value")
_local = threading.local()


def thread_count(n_jobs: Any) -> int:
    """Return the number of threads: every core for None or -1, and all but one for -2."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if n_jobs is None:
        return cores or 1
    if not (is_number(n_jobs) and abs(n_jobs) <= 1024 and n_jobs == int(n_jobs) and n_jobs != 0):
        raise ValueError(
            f"n_jobs must be a number of threads up to 1024, or None or -1 for every core, "
            f"but is {shown(n_jobs)}."
        )
    return int(n_jobs) if n_jobs > 0 else max(1, (cores or 1) + 1 + int(n_jobs))


@dataclass
class Control:
    """How long work runs, and where."""

    timelimit: float | None = None
    n_jobs: int | None = None
    progress: bool | None = None
    client: Any = None

    def __post_init__(self) -> None:
        if is_number(self.timelimit) and self.timelimit == float("inf"):
            self.timelimit = None
        if self.timelimit is not None:
            self.timelimit = real_number(self.timelimit, "timelimit", strict=True)
        if self.progress is not None:
            self.progress = flag(self.progress, "progress")
        thread_count(self.n_jobs)
        if self.client is not None and not isinstance(
            self.client, require("distributed", "dask", "client=").Client
        ):
            raise TypeError(
                f"client must be a dask.distributed.Client, but is {shown(self.client)}."
            )
        self._began = clock()

    @property
    def time_left(self) -> float:
        """Seconds until the limit, which counts from this object's making."""
        return float("inf") if self.timelimit is None else self.timelimit + self._began - clock()


class Cancellation(threading.Event):
    """Set when the work that this thread serves has been abandoned."""

    outermost = False


_NEVER = Cancellation()
_NEVER.outermost = True


def cancellation() -> Cancellation:
    """Return the event that long work on this thread should watch."""
    return getattr(_local, "cancellation", _NEVER)


def check_cancelled() -> None:
    """Stop work on this thread if it has been abandoned."""
    if cancellation().is_set():
        raise KeyboardInterrupt


@cache
def _blas_libraries(has_scipy: bool) -> list[Any]:
    """List those that are loaded. SciPy's comes with the first import of its linear algebra."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # From threadpoolctl 3.8, OpenBLAS obeys only the thread that last set it, until cleared.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


class _SerialAlgebra(ContextDecorator):
    """Holds BLAS to one thread. Its threads gain nothing on small matrices, and spin against ours."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.held: dict[str, tuple[Any, int]] = {}  # by file, a library and the threads that it had

    def __enter__(self) -> None:
        with self.lock:
            for library in _blas_libraries("scipy.linalg" in sys.modules):
                if library.filepath not in self.held:
                    self.held[library.filepath] = library, library.num_threads
                    _set_threads(library, 1)
            self.users += 1

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.users -= 1
            while self.held and not self.users:
                _set_threads(*self.held.popitem()[1])


serial_algebra = _SerialAlgebra()


@cache
def _tell_of_compiling() -> None:
    print(f"subsetreg: {COMPILING}.", file=sys.stderr)


class Progress:
    """A bar that appears at once if asked for, and otherwise when someone is kept waiting."""

    def __init__(self, wanted: bool | None, label: str, total: float, counted: bool = True) -> None:
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self.is_drawn = watched if wanted is None else wanted
        self.label = label
        self.total = total
        self.counted = counted
        self.kept = bool(wanted)
        self.next = monotonic() + {True: 0.0, None: PATIENCE, False: float("inf")}[wanted]
        self.bar = None

    @property
    def due(self) -> bool:
        """Whether it is time to draw. Without a bar, there is only the compiler to tell of."""
        return monotonic() >= self.next and (self.is_drawn or is_compiling())

    def show(self, done: float, note: str = "") -> None:
        """Draw the bar, if it is time to."""
        if not self.due:
            return
        if not self.is_drawn:
            self.next = float("inf")
            _tell_of_compiling()
            return
        if self.bar is None:
            from tqdm import tqdm

            layout = None if self.counted else "{l_bar}{bar}| {elapsed}{postfix}"
            self.bar = tqdm(
                total=self.total, initial=done, desc=self.label, leave=self.kept, bar_format=layout
            )
        assert self.bar is not None
        self.bar.n = done
        self.next = monotonic() + 0.2
        self.bar.set_postfix_str(COMPILING if is_compiling() else note)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        if self.bar is not None:
            if kind is None and self.counted:
                self.bar.n = self.total
            self.bar.close()


def _opened(package: bytes) -> Any:
    return pickle.loads(package)


def share(client: Any, value: Any) -> Any:
    """Return a future of a value. Unlike scattered data, it outlives the workers that hold it."""
    return client.submit(_opened, pickle.dumps(value), pure=False)


def _apply(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    with serial_algebra:
        return [function(item) for item in items]


def _run_on_cluster(
    function: Callable[[Item], Value], items: Sequence[Item], client: Any, bar: Progress
) -> list[Value]:
    shared = share(client, function)
    values = list[Value]()
    step = len(items) // (8 * max(sum(client.nthreads().values()), 1)) + 1
    tasks = [
        client.submit(_apply, shared, items[at : at + step], pure=False)
        for at in range(0, len(items), step)
    ]
    try:
        for task in tasks:
            bar.show(len(values))
            values += task.result()
    finally:
        client.cancel(tasks)
    return values


def run_tasks(
    function: Callable[[Item], Value],
    items: Sequence[Item],
    n_jobs: int | None,
    progress: bool | None = False,
    label: str = "",
    client: Any = None,
) -> list[Value]:
    """Apply `function` to each item, on threads or through a client. Return the values in order."""
    if client is not None:
        with Progress(progress, label, len(items)) as bar:
            return _run_on_cluster(function, items, client, bar)
    if len(items) == 1 and not progress:
        check_cancelled()
        return [function(items[0])]
    values: list[Any] = [None] * len(items)
    waiting = iter(range(len(items)))
    failures = list[BaseException]()
    done = list[int]()
    lock = threading.Lock()
    outer = cancellation()
    stop = Cancellation()

    def poll() -> None:
        if stop.is_set() or outer.is_set():
            raise KeyboardInterrupt
        with lock:
            bar.show(len(done))

    def work() -> None:
        _local.cancellation = stop
        try:
            with polling(poll):
                while True:
                    poll()
                    with lock:
                        if (at := next(waiting, None)) is None:
                            return
                    values[at] = function(items[at])
                    done.append(at)
        except BaseException as error:
            failures.append(error)
            stop.set()
        finally:
            _local.cancellation = outer

    with Progress(progress, label, len(items)) as bar:
        count = min(thread_count(n_jobs), len(items))
        helpers = [threading.Thread(target=work) for _ in range(count - 1)]
        for helper in helpers:
            helper.start()
        work()
        try:
            for helper in helpers:
                helper.join()
        finally:
            stop.set()
        if failures:
            raise failures[0]
    return values


class StopReason(Enum):
    """Why a search did not finish."""

    TIMELIMIT = "reached its timelimit"
    INTERRUPT = "was interrupted"
    FAILURE = "failed"


class Stopped(Exception):
    """Leaves work that a `StopCondition` has stopped."""


class StopCondition:
    """Knows why work should stop, if it should. `halt` is called as soon as it does."""

    def __init__(self, control: Control, halt: Callable[[], None] = lambda: None) -> None:
        self.began = clock()
        self.deadline = self.began + control.time_left
        self.halt = halt
        self.cancelled = cancellation()
        self.stopped: StopReason | None = None

    def stop(self, reason: StopReason) -> None:
        self.stopped = self.stopped or reason
        self.halt()

    def should_stop(self) -> bool:
        """Return whether to stop. Work that has been abandoned raises KeyboardInterrupt."""
        if self.cancelled.is_set():
            raise KeyboardInterrupt
        if self.stopped is None and clock() > self.deadline:
            self.stop(StopReason.TIMELIMIT)
        return self.stopped is not None

    def check(self) -> None:
        """Raise Stopped if work should stop."""
        if self.should_stop():
            raise Stopped

    def polled(self, report: Callable[[], None] = lambda: None) -> AbstractContextManager[None]:
        """Let Stopped be raised even inside a kernel, while that is interpreted and so slow."""

        def poll() -> None:
            self.check()
            report()

        return polling(poll, self.deadline)

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Turn a first Ctrl-C into a request to stop, so that what was found is kept."""

        def handle(*_: Any) -> None:
            if self.stopped:
                raise KeyboardInterrupt
            self.stop(StopReason.INTERRUPT)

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
                self.stop(StopReason.FAILURE)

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
