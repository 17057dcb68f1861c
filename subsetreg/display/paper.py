"""Tables for a paper, in Markdown and LaTeX."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from subsetreg.arguments import whole_number
from subsetreg.display.numbers import format_column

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


def _cell_text(cell: Any) -> str:
    if isinstance(cell, list | tuple):
        return ", ".join(map(str, cell))
    return "" if pd.isna(cell) else str(cell)


def _table(frame: pd.DataFrame, digits: Any, layout: str, escapes: Mapping[str, str]) -> str:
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
    return tabulate(
        list(zip(*columns, strict=True)),
        [escaped(str(name)) for name in frame.columns],
        tablefmt=layout,
        colalign=sides if len(frame) else None,
        disable_numparse=True,
    )


def markdown_table(frame: pd.DataFrame, digits: Any) -> str:
    """Write a frame as a pipe table, with every name escaped."""
    return _table(frame, digits, "pipe", _MARKDOWN)


def latex_table(frame: pd.DataFrame, digits: Any) -> str:
    """Write a frame as a tabular environment, with every name escaped."""
    return _table(frame, digits, "latex_raw", _LATEX)
