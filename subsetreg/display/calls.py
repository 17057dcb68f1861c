"""Calls, written as R would print them."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, Protocol, TypeVar

import numpy as np

from subsetreg.arguments import is_number
from subsetreg.design.parser import literal

_UNSHOWN = ("data", "n_jobs", "progress", "client")  # Data, and what cannot change an answer.


class _HasCall(Protocol):
    call: str


Arguments = ParamSpec("Arguments")
Value = TypeVar("Value", bound=_HasCall)


def _argument_text(value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | bool) or is_number(value):
        return literal(value)
    if isinstance(value, list | tuple | range) and len(value) <= 12:
        return f"c({', '.join(map(_argument_text, value))})"
    if isinstance(value, Mapping):
        return f"list({', '.join(f'{k} = {_argument_text(v)}' for k, v in value.items())})"
    return getattr(value, "__name__", None) or f"<{type(value).__name__}>"


def _call_text(name: str, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> str:
    """Write a call with the arguments that differ from their defaults."""
    parts = []
    for argument, default in defaults.items():
        value = given.get(argument)
        unchanged = value is None or (type(value) is type(default) and value == default)
        if unchanged or argument in _UNSHOWN:
            continue
        is_formula = isinstance(value, str) and "~" in value
        text = " ".join(str(value).split()) if is_formula else _argument_text(value)
        parts.append(f"{argument} = {text}")
    return f"{name}({', '.join(parts)})"


def records_call(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Make a public function note its call on its result, unless that has one."""
    defaults = {name: one.default for name, one in inspect.signature(function).parameters.items()}

    @wraps(function)
    def recording(*args: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        result = function(*args, **keywords)
        given = dict(zip(defaults, args, strict=False)) | keywords
        result.call = result.call or _call_text(function.__name__, defaults, given)
        return result

    return recording


def call_section(call: str) -> str:
    """Print a call under its heading."""
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return "Call:\n" + textwrap.fill(
        call, 100, initial_indent="  ", subsequent_indent="    ", **options
    )
