"""Chooses, for each call of a kernel, between its machine code and its Python."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any

import numpy as np
from numba import config, njit

from subsetreg.jit.cache import SourceCache
from subsetreg.jit.dispatch import Abandoned, allowance, interpret, is_interpreting

DISPATCHERS: list[Any] = []  # Numba's, for the kernels imported so far.


def _always_interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return call


def new_kernel(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    """Give a function that uses machine code if that is stored, or once it is worth making."""
    if config.DISABLE_JIT:
        return _always_interpreted(function)
    compiled = njit(nogil=True, **options)(function)
    DISPATCHERS.append(compiled)
    # Numba refuses where neither the package's folder nor the user's cache is writable.
    with suppress(RuntimeError, OSError):
        compiled._cache = SourceCache(function)

    @cache
    def is_stored() -> bool:
        store = compiled._cache
        return isinstance(store, SourceCache) and store.suits(compiled.targetctx)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if is_interpreting():
            return function(*arguments)
        if allowance.is_left and not is_stored():
            with suppress(Abandoned):
                return interpret(function, arguments)
        return compiled(*arguments)

    return call
