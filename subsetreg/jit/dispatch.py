"""Chooses, for each call of a kernel, between its machine code and its Python.

A textbook problem takes a moment when interpreted, and compiling takes seconds. So a kernel with no
stored code is interpreted. Once that has taken a moment, another process compiles it, and the first
call after that runs the machine code. A call ends as it began, so nothing is ever undone.

An interpreted call can be long. It polls, so that whoever waits for it can report, or stop it.
"""

import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, wraps
from time import monotonic
from typing import Any

import numpy as np
from numba import config, typeof

from subsetreg.jit.background import Order, compiler
from subsetreg.jit.cache import CodeCache
from subsetreg.jit.compat import Types, load, machine_code, new_dispatcher

POLL = 0.02  # Seconds between polls.
PATIENCE = 2.0  # Seconds for which a kernel is interpreted, where no other process can compile it.
AMPLE = 60.0  # Seconds before a deadline in which there is then time to compile.


@dataclass
class Policy:
    """How this process comes by machine code."""

    moment: float = 0.5  # Seconds of interpreting, after which the other process starts.
    waits: bool = False  # Whether to compile at once, and never interpret, as tests and timings do.


class _Thread(threading.local):
    order: Order | None = None  # what it is interpreting
    last_poll = math.inf
    polls: tuple[Callable[[], None], ...] = ()
    deadline = math.inf


@dataclass
class _History:
    seconds: float = 0.0  # spent in interpreting
    latest: float = -math.inf  # when a kernel was last interpreted or loaded
    has_waited: bool = False


policy = Policy()
KERNELS: list["Kernel"] = []  # those imported so far
_thread = _Thread()
_history = _History()


def is_warming_up() -> bool:
    """Return whether kernels were interpreted or loaded just now, so that times mean little."""
    return monotonic() < _history.latest + 0.5


def is_compiling() -> bool:
    """Return whether work is being interpreted until its machine code is made."""
    return is_warming_up() and _history.seconds > policy.moment


@contextmanager
def polling(poll: Callable[[], None], deadline: float = math.inf) -> Iterator[None]:
    """Have this thread's interpreted kernels call `poll` now and then.

    If that raises, the kernel's buffers are left half written, and must not be read again.
    """
    outer = _thread.polls, _thread.deadline
    _thread.polls = (poll, *_thread.polls)
    _thread.deadline = min(deadline, _thread.deadline)
    try:
        yield
    finally:
        _thread.polls, _thread.deadline = outer


def _count_time() -> None:
    now = monotonic()
    assert _thread.order is not None
    _thread.order.seconds += now - _thread.last_poll
    _history.seconds += now - _thread.last_poll
    _history.latest = _thread.last_poll = now
    if _history.seconds > policy.moment and not compiler.is_running:
        compiler.start()


def check_time() -> None:
    """Poll, if this thread is interpreting a kernel and it is time to."""
    if monotonic() > _thread.last_poll + POLL:
        _count_time()
        for poll in _thread.polls:
            poll()


def _interpret(function: Callable[..., Any], order: Order, *arguments: Any) -> Any:
    # Unlike Python's own, NumPy's floats overflow and divide by 0 as machine code does.
    values = [np.float64(value) if type(value) is float else value for value in arguments]
    _thread.order = order
    _thread.last_poll = monotonic()
    try:
        with np.errstate(all="ignore"):
            return function(*values)
    finally:
        try:
            _count_time()
        finally:
            _thread.order = None
            _thread.last_poll = math.inf


class Kernel:
    """A function, with its machine code for each set of types that it is called with.

    `python` is what the interpreter runs. A call with an array of more than `most_entries` would
    take longer to interpret than to compile, and so waits for the compiler.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        python: Callable[..., Any],
        options: dict[str, Any],
        most_entries: float = math.inf,
    ) -> None:
        self.function = function
        self.python = python
        self.options = options
        self.most_entries = most_entries
        self.cache = CodeCache(function)
        self.orders: dict[Types, Order] = {}
        self.dispatcher = None if config.DISABLE_JIT else new_dispatcher(function, self._choose)
        self.call = self._public_function()
        KERNELS.append(self)

    def _public_function(self) -> Callable[..., Any]:
        python = self.python
        dispatcher = self.dispatcher

        @wraps(self.function)
        def call(*arguments: Any) -> Any:
            if _thread.order is not None:
                return python(*arguments)
            if dispatcher is None:
                with np.errstate(all="ignore"):
                    return python(*arguments)
            return dispatcher(*arguments)

        vars(call)["kernel"] = self
        return call

    def compile(self, arguments: Types) -> bytes:
        """Return machine code from the cache, or else make and store it."""
        code = self.cache.read(arguments)
        if code is None:
            code = machine_code(self.function, arguments, self.options)
            self.cache.write(arguments, code)
        return code

    def _order(self, types: Types) -> Order:
        if types not in self.orders:
            new = Order(self.call, types, self.cache.name(types), self.cache.read(types))
            if self.orders.setdefault(types, new) is new and not (new.code or policy.waits):
                compiler.add(new)
        return self.orders[types]

    def _is_worth_waiting(self, order: Order, arguments: tuple[Any, ...]) -> bool:
        if order.has_failed and order.seconds > PATIENCE:
            return _thread.deadline > monotonic() + AMPLE
        return any(
            isinstance(one, np.ndarray) and one.size > self.most_entries for one in arguments
        )

    def _choose(self, *arguments: Any) -> Callable[..., Any]:
        """Return what to call with arguments for which no machine code is loaded."""
        types = tuple(map(typeof, arguments))
        order = self._order(types)
        if order.code is None:
            if not policy.waits:
                if not self._is_worth_waiting(order, arguments):
                    return partial(_interpret, self.python, order)
                _announce_wait()
            order.code = self.compile(types)
        entry = load(self.dispatcher, types, order.code)
        _history.latest = monotonic()
        return entry


def _announce_wait() -> None:
    if not _history.has_waited:
        _history.has_waited = True
        print("subsetreg: compiling, which happens once.", file=sys.stderr)
