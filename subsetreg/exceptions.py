"""Warnings that point at the user's line, and access to the user's variables."""

import re
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

_NOT_THE_USERS = ("subsetreg", "functools", "contextlib")
_local = threading.local()


class SubsetregWarning(UserWarning):
    """Any warning of this package. Used as it is, it says that an argument was adjusted or ignored.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", sr.SubsetregWarning)
    ...     fit = sr.lm("y ~ a + b", dict(y=[1, 2, 4], a=[1, 2, 3], b=[2, 4, 6]))
    """


class SearchWarning(SubsetregWarning):
    """A search was stopped early or at too small a size, or looks like taking very long.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", sr.SearchWarning)
    ...     best = sr.lmSelect("Fertility ~ .^2", sr.datasets.load("swiss"), timelimit=0.001)
    """


class DataWarning(SubsetregWarning):
    """The data may not be what was meant: rows were dropped, say, or columns are dependent.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sr.DataWarning)
    ...     fit = sr.lm("y ~ a + b", dict(y=[1, 2, 4], a=[1, 2, 3], b=[2, 4, 6]))
    Traceback (most recent call last):
    subsetreg.exceptions.DataWarning: Left out 'b': constant, or dependent on earlier columns.
    """


class FitWarning(SubsetregWarning):
    """A fit should not be taken at face value: it separates, say, or did not converge.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", sr.FitWarning)
    ...     fit = sr.glm("y ~ x", "binomial", dict(y=[0, 0, 1, 1], x=[1, 2, 3, 4]))
    """


def user_frame() -> tuple[FrameType, int]:
    """Return the innermost frame outside this package, and how many calls up it is."""
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USERS:
        frame = frame.f_back
        depth += 1
    return frame, depth


def warn(message: str, kind: type[SubsetregWarning] = SubsetregWarning) -> None:
    """Warn the user, unless this thread is inside `collected`."""
    if (notes := getattr(_local, "notes", None)) is not None:
        notes.append(message)
    else:
        warnings.warn(message, kind, stacklevel=user_frame()[1])


@contextmanager
def collected() -> Iterator[list[str]]:
    """List this thread's warnings instead of showing them."""
    outer = getattr(_local, "notes", None)
    _local.notes = []
    try:
        yield _local.notes
    finally:
        _local.notes = outer


class _ThisThread(threading.local):
    """Stands for a filter's pattern. It matches a message only in a thread that says so."""

    match = re.compile("(?!)").match


@contextmanager
def filtered(action: str, category: type[Warning] = Warning) -> Iterator[None]:
    """Filter other libraries' warnings in this thread alone, which `catch_warnings` cannot do."""
    pattern: Any = _ThisThread()
    pattern.match = re.compile("").match
    entry = (action, pattern, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    warnings._filters_mutated()  # type: ignore[attr-defined]  # Or one already shown is skipped.
    try:
        yield
    finally:
        del pattern.match  # Another thread may have copied the filters meanwhile.
        with suppress(ValueError):
            filters.remove(entry)


def listed(names: Sequence[object], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
