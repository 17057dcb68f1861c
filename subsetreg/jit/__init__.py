"""The decorators of kernels, which Python calls, and of the steps that kernels call.

All of them allocate nothing, take their arguments by position, and also run as plain Python.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

from subsetreg.jit.compat import UNCOUNTED, register_step
from subsetreg.jit.dispatch import Kernel, check_time

Function = TypeVar("Function", bound=Callable[..., Any])

_AS_WRITTEN: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "debug": False,  # NUMBA_DEBUGINFO would forbid the inlining that steps ask for.
    **UNCOUNTED,
}
# Limits may be infinite, so the flags that assume finite values are left out.
_FAST = _AS_WRITTEN | {"fastmath": {"contract", "reassoc", "nsz"}}


def _step(
    function: Function, twin: Callable[..., Any] | None, options: dict[str, Any], *attributes: str
) -> Function:
    python = twin or function

    @wraps(function)
    def call(*arguments: Any) -> Any:
        check_time()
        return python(*arguments)

    register_step(call, function, options, *attributes)
    return cast(Function, call)


def kernel(function: Function, twin: Callable[..., Any] | None = None) -> Function:
    """Make a function that Python calls. Other kernels may call it too."""
    call = Kernel(function, twin or function, _FAST).call
    register_step(call, function, _FAST, "noinline")
    return cast(Function, call)


def reproducible(function: Function) -> Function:
    """Make a kernel whose arithmetic must be done exactly as written, one number at a time."""
    return cast(Function, Kernel(function, function, _AS_WRITTEN, most_entries=200_000).call)


def reproducible_step(function: Function) -> Function:
    """Make a step whose arithmetic must be done exactly as written."""
    return _step(function, None, _AS_WRITTEN)


def inlined(function: Function, twin: Callable[..., Any] | None = None) -> Function:
    """Make a step that is compiled into its callers."""
    return _step(function, twin, _FAST, "alwaysinline")


def subroutine(function: Function, twin: Callable[..., Any] | None = None) -> Function:
    """Make a step that is too long to repeat in each caller."""
    return _step(function, twin, _FAST, "noinline")


def compact(function: Function, twin: Callable[..., Any] | None = None) -> Function:
    """Make a subroutine whose loops are too short or irregular to unroll or vectorise."""
    return _step(function, twin, _FAST, "noinline", "optsize")


def twinned(
    twin: Callable[..., Any], kind: Callable[..., Any] = inlined
) -> Callable[[Function], Function]:
    """Make a step or a kernel for which Python runs a twin, written for NumPy."""
    return lambda function: kind(function, twin)


def switch(name: str, cases: Sequence[Callable[..., Any]]) -> Callable[..., Any]:
    """Make a step f(code, arguments) that gives cases[code](*arguments). `name` must be unique."""
    head = cases[0]
    others = switch(name, cases[1:]) if len(cases) > 1 else None

    def only(code: int, arguments: tuple[Any, ...]) -> Any:
        return head(*arguments)

    def either(code: int, arguments: tuple[Any, ...]) -> Any:
        if code == 0:
            return head(*arguments)
        return others(code - 1, arguments)  # type: ignore[misc]

    chosen = only if others is None else either
    chosen.__name__ = chosen.__qualname__ = f"{name}_{len(cases)}"  # Its symbol in machine code.
    return inlined(chosen, lambda code, arguments: cases[code](*arguments))
