"""R's formats for numbers, tables and calls, and tables in Markdown and LaTeX."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec, Protocol, TypeVar

import numpy as np
import pandas as pd

from subsetreg.arguments import is_number, whole_number
from subsetreg.design.parser import literal

LINE = 80

_UNSHOWN = ("data", "n_jobs", "progress", "client")  # Data, and what cannot change an answer.

_MARKDOWN = {mark: "\\" + mark for mark in "\\`*_[]|$~^"} | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
_LATEX = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\^{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # At the start of a row, these two would be read as arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
}


def _significant(value: float, digits: int) -> tuple[int, int]:
    """Return the digits needed to show a value to that precision, and its power of ten."""
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    return max(len(mantissa.replace(".", "").rstrip("0")), 1), int(exponent)


def format_column(values: Iterable[float], digits: int = 7, missing: str = "NA") -> list[str]:
    """Format numbers alike: enough decimals for each to have `digits`, unless scientific is shorter."""
    numbers = [float(value) + 0.0 for value in values]
    finite = [value for value in numbers if math.isfinite(value)]
    shapes = [_significant(value, digits) for value in finite]
    decimals = max([0, *(needed - 1 - exponent for needed, exponent in shapes)])
    mantissa = max([0, *(needed - 1 for needed, _ in shapes)])
    layouts = f".{decimals}f", f".{mantissa}e"
    layout = min(layouts, key=lambda spec: max([0, *(len(format(v, spec)) for v in finite)]))
    words = {math.inf: "Inf", -math.inf: "-Inf"}
    return [format(v, layout) if math.isfinite(v) else words.get(v, missing) for v in numbers]


def format_number(value: float, digits: int = 7) -> str:
    """Format one number."""
    return format_column([value], digits)[0]


def format_p_values(values: Iterable[float], digits: int = 5, missing: str = "NA") -> list[str]:
    """Format p-values: the small ones together, the rest together, and the tiny as a bound."""
    numbers = list(values)
    small = iter(format_column([p for p in numbers if 2**-52 <= p < 1e-4], digits))
    large = iter(format_column([p for p in numbers if not p < 1e-4], digits, missing))
    tiny = "< " + format_number(2**-52, max(1, digits - 2))
    return [tiny if p < 2**-52 else next(small if p < 1e-4 else large) for p in numbers]


def ordinal(number: int) -> str:
    """Write 1st, 2nd, and so on."""
    ending = {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number}{'th' if 10 < number % 100 < 14 else ending}"


def ranges(numbers: Iterable[int]) -> str:
    """Write rising whole numbers as, say, 1,3-5."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ",".join(str(a) if a == b else f"{a}-{b}" for a, b in runs)


def text_table(
    rows: Sequence[object],
    headers: Sequence[object],
    columns: Sequence[Sequence[str]],
    *,
    left: bool = False,
    indent: int = 0,
) -> str:
    """Lay out formatted columns, going on below when a line is full."""
    labels = ["", *map(str, rows)]
    margin = max(map(len, labels))
    blocks = [[" " * indent + label.ljust(margin) for label in labels]]
    for place, (header, cells) in enumerate(zip(headers, columns, strict=True)):
        texts = [str(header), *cells]
        width = max(map(len, texts))
        if place and len(blocks[-1][0]) + 1 + width > LINE:
            blocks.append([" " * indent + label.ljust(margin) for label in labels])
        padded = [text.ljust(width) if left else text.rjust(width) for text in texts]
        blocks[-1] = [f"{line} {text}" for line, text in zip(blocks[-1], padded, strict=True)]
    return "\n".join(line for block in blocks for line in block)


def format_cells(column: pd.Series, digits: int = 7, missing: str = "NA") -> list[str]:
    """Format a column of any type."""
    if column.dtype.kind == "b":
        return ["TRUE" if value else "FALSE" for value in column]
    if column.dtype.kind == "f":
        return format_column(column, digits, missing)
    return [_cell_text(cell) for cell in column]


class _HasCall(Protocol):
    call: str


Arguments = ParamSpec("Arguments")
Value = TypeVar("Value", bound=_HasCall)


def _argument_text(value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool) or is_number(value):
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


def _cell_text(cell: Any) -> str:
    if isinstance(cell, list | tuple):
        return ", ".join(map(str, cell))
    return "" if pd.isna(cell) else str(cell)


def _table(
    frame: pd.DataFrame, digits: Any, notes: Sequence[str], layout: str, escapes: Mapping[str, str]
) -> str:
    from tabulate import tabulate

    def escaped(text: str) -> str:
        return "".join(escapes.get(letter, letter) for letter in " ".join(text.split()))

    digits = whole_number(digits, "digits", 1, 17)
    columns = []
    sides = []
    for _, column in frame.items():
        if column.dtype.kind == "f":
            columns.append(format_column(column, digits, missing=""))
        else:
            columns.append([escaped(_cell_text(cell)) for cell in column])
        sides.append("right" if column.dtype.kind in "fiu" else "left")
    table = tabulate(
        list(zip(*columns, strict=True)),
        [escaped(str(name)) for name in frame.columns],
        tablefmt=layout,
        colalign=sides if len(frame) else None,
        disable_numparse=True,
    )
    return "\n\n".join([table, *map(escaped, notes)])


def markdown_table(frame: pd.DataFrame, digits: Any, notes: Sequence[str] = ()) -> str:
    """Write a frame as a pipe table, with every name escaped."""
    return _table(frame, digits, notes, "pipe", _MARKDOWN)


def latex_table(frame: pd.DataFrame, digits: Any, notes: Sequence[str] = ()) -> str:
    """Write a frame as a tabular environment, with every name escaped."""
    return _table(frame, digits, notes, "latex_raw", _LATEX)
