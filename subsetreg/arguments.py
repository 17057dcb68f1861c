"""Checks of arguments, memory and optional imports. Each error names the value and the way out."""

import importlib
import inspect
import math
import numbers
import os
import reprlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np


def shown(value: Any) -> str:
    """Quote a value briefly."""
    return reprlib.repr(value.item() if isinstance(value, np.generic) else value)


def is_number(value: Any) -> bool:
    """Tell a real number from everything else, booleans included."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _refusal(argument: str, value: Any, wanted: str) -> Exception:
    kind = ValueError if is_number(value) or isinstance(value, str) else TypeError
    return kind(f"{argument} must be {wanted}, but is {shown(value)}.")


def whole_number(value: Any, argument: str, least: int = 1, most: float = math.inf) -> int:
    """Check for a whole number in a range."""
    if not (is_number(value) and least <= value <= min(most, 2**62) and value == int(value)):
        span = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        raise _refusal(argument, value, f"a whole number {span}")
    return int(value)


def real_number(
    value: Any, argument: str, least: float = 0, most: float = math.inf, *, strict: bool = False
) -> float:
    """Check for a finite number in a range, which excludes its ends if `strict`."""
    inside = is_number(value) and (least < value < most if strict else least <= value <= most)
    if not (inside and math.isfinite(value)):
        if most < math.inf:
            span = f"{'strictly ' if strict else ''}between {least:g} and {most:g}"
        else:
            span = f"{'above' if strict else 'of at least'} {least:g}"
        raise _refusal(argument, value, f"a finite number {span}")
    return float(value)


def flag(value: Any, argument: str) -> bool:
    """Check for True or False."""
    if not (isinstance(value, bool | np.bool_) or (is_number(value) and value in (0, 1))):
        raise _refusal(argument, value, "True or False")
    return bool(value)


def choice(value: Any, argument: str, options: Sequence[str], *, partial: bool = False) -> str:
    """Match a name in any case, or with `partial` by its start, and return the option's spelling."""
    if isinstance(value, str):
        matches = [option for option in options if option.lower() == value.lower()]
        if partial and not matches:
            matches = [option for option in options if option.lower().startswith(value.lower())]
        if len(matches) == 1:
            return matches[0]
    raise _refusal(argument, value, "one of " + ", ".join(map(repr, options)))


def require_memory(size: float, what: str, cure: str) -> None:
    """Refuse, before allocating, what would not fit in the machine's memory."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not overcommit: NumPy refuses.
        return
    if size > memory:
        raise ValueError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory / 1e9:,.1f} GB. {cure}"
        )


def require(module: str, extra: str, needed_by: str) -> ModuleType:
    """Import a module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{needed_by} needs {module}. Install it with: pip install "subsetreg[{extra}]" (in a '
            f'clone, pip install ".[{extra}]").'
        ) from error


def checked_call(function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """Call a function. Wrong arguments raise a TypeError that has no private name in it."""
    inspect.signature(function).bind(*args, **keywords)
    return function(*args, **keywords)
