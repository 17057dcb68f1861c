"""Warnings that point at the user's line, and access to the user's variables."""

import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType

_local = threading.local()


def user_frame() -> tuple[FrameType, int]:
    """Give the innermost frame outside this package, and how many calls up it is."""
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (
        "subsetreg",
        "functools",
        "contextlib",
    ):
        frame = frame.f_back
        depth = depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Warn the user, unless this thread is inside `collected`."""
    if (notes := getattr(_local, "notes", None)) is not None:
        notes.append(message)
    else:
        warnings.warn(message, UserWarning, stacklevel=user_frame()[1])


@contextmanager
def collected() -> Iterator[list[str]]:
    """List this thread's warnings instead of showing them."""
    outer = getattr(_local, "notes", None)
    _local.notes = []
    try:
        yield _local.notes
    finally:
        _local.notes = outer


def listed(names: Sequence[object], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
