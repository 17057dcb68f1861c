"""Tables and vectors as R prints them, and their HTML."""

import html
from collections.abc import Sequence
from typing import Any

import pandas as pd

from subsetreg.display.numbers import format_column

LINE = 80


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


def frame_text(frame: pd.DataFrame, digits: int = 7, missing: str = "NA") -> str:
    """Print a frame as R prints a data frame or a matrix."""
    columns = []
    for _, column in frame.items():
        if column.dtype.kind == "b":
            columns.append(["TRUE" if value else "FALSE" for value in column])
        elif column.dtype.kind == "f":
            columns.append(format_column(column, digits, missing))
        else:
            columns.append([str(value) for value in column])
    return text_table(list(frame.index), list(frame.columns), columns)


def vector_text(names: Sequence[object], values: Any, indent: int = 0) -> str:
    """Print a named vector."""
    cells = format_column(values)
    width = max(map(len, [*cells, *map(str, names)]), default=0)
    table = text_table([""], names, [[cell.rjust(width)] for cell in cells], indent=indent)
    return "\n".join(line[1:] for line in table.splitlines())


def html_table(
    title: str, frame: pd.DataFrame, notes: Sequence[str] = (), index: bool = False
) -> str:
    """Show a frame in a notebook, with every name escaped."""
    shown = frame.map(lambda cell: ", ".join(cell) if isinstance(cell, list | tuple) else cell)
    with pd.option_context("display.max_colwidth", None):
        table = shown.to_html(index=index, max_rows=200, float_format="{:.7g}".format, na_rep="")
    after = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    # The classes keep notebooks from typesetting what lies between dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><code>{html.escape(title)}</code></p>'
        f"{table}{after}</div>"
    )
