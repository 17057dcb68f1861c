"""A printout is a list of blocks, each of which renders itself as text and as HTML."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from html import escape
from typing import Protocol, Self

import pandas as pd

from subsetreg.display.text import LINE, format_cells, format_column, text_table

# Colours are left to the notebook's theme.
_CELL = "padding: 0.15em 0.6em; white-space: pre"


class Block(Protocol):
    def text(self) -> str: ...

    def html(self) -> str: ...


def _wrapped(text: str, first: int, later: int) -> str:
    return textwrap.fill(
        text,
        LINE,
        initial_indent=" " * first,
        subsequent_indent=" " * later,
        break_long_words=False,
        break_on_hyphens=False,
    )


@dataclass
class Prose:
    """Sentences. Each line is wrapped by itself."""

    content: str

    def text(self) -> str:
        lines = self.content.split("\n")
        return "\n".join(line if len(line) <= LINE else _wrapped(line, 0, 0) for line in lines)

    def html(self) -> str:
        return f"<p>{'<br>'.join(map(escape, self.content.splitlines()))}</p>"


@dataclass
class Code:
    """A call or a formula."""

    content: str
    indent: int = 2

    def text(self) -> str:
        """Wrap, but keep each argument's name with its value."""
        return _wrapped(self.content.replace(" = ", "\0=\0"), self.indent, 4).replace(
            "\0=\0", " = "
        )

    def html(self) -> str:
        return f'<p><code style="white-space: pre-wrap">{escape(self.content)}</code></p>'


@dataclass
class Table:
    """Formatted columns. As text, those that do not fit go on below."""

    rows: Sequence[object]
    headers: Sequence[object]
    columns: Sequence[Sequence[str]]
    left: bool = False
    indent: int = 0
    ends_in_words: bool = False  # whether the last column wraps, to keep beside the others

    @classmethod
    def of(cls, frame: pd.DataFrame, digits: int = 7, missing: str = "NA") -> Self:
        """Format a frame as R prints one. A last column of lists is taken as words."""
        columns = [format_cells(column, digits, missing) for _, column in frame.items()]
        has_lists = frame.size > 0 and isinstance(frame.iloc[0, -1], list | tuple)
        return cls(list(frame.index), list(frame.columns), columns, ends_in_words=has_lists)

    def without_labels(self) -> Self:
        return replace(self, rows=[""] * len(self.rows))

    @classmethod
    def by_cell(cls, frame: pd.DataFrame, digits: int, missing: str = "NA") -> Self:
        """Format each number by itself, for rows that are in different units."""
        columns = [
            [format_column([value], digits, missing)[0] for value in column]
            for _, column in frame.items()
        ]
        return cls(list(frame.index), list(frame.columns), columns)

    @property
    def fits(self) -> bool:
        """Whether its text has all the columns side by side."""
        return self.text().count("\n") <= len(self.rows)

    def text(self) -> str:
        if not self.ends_in_words:
            return text_table(
                self.rows, self.headers, self.columns, left=self.left, indent=self.indent
            )
        figures = text_table(self.rows, self.headers[:-1], self.columns[:-1], indent=self.indent)
        *above, last = _blocks(figures.split("\n"), len(self.rows) + 1)
        words = [str(self.headers[-1]), *self.columns[-1]]
        margin = len(last[0]) + 2
        lines = [line for block in above for line in block]
        for line, cell in zip(last, words, strict=True):
            if margin > 0.75 * LINE:
                lines += [line, _wrapped(cell, 4, 4)]
            else:
                lines.append(line + _wrapped(cell, margin, margin)[len(line) :])
        return "\n".join(lines)

    def html(self) -> str:
        styles = [f"{_CELL}; text-align: {'left' if self.left else 'right'}"] * len(self.headers)
        if self.ends_in_words:
            styles[-1] = f"{_CELL}-wrap; text-align: left"

        def line(label: object, cells: Iterable[object], tag: str) -> str:
            parts = [f'<th style="{_CELL}; text-align: left">{escape(str(label))}</th>']
            for cell, style in zip(cells, styles, strict=True):
                parts.append(f'<{tag} style="{style}">{escape(str(cell).strip())}</{tag}>')
            return f"<tr>{''.join(parts)}</tr>"

        body = "".join(
            line(label, (column[at] for column in self.columns), "td")
            for at, label in enumerate(self.rows)
        )
        return (
            '<div style="overflow-x: auto"><table style="margin-left: 0; table-layout: auto">'
            f"<thead>{line('', self.headers, 'th')}</thead><tbody>{body}</tbody></table></div>"
        )


def _blocks(lines: list[str], height: int) -> list[list[str]]:
    return [lines[top : top + height] for top in range(0, len(lines), height)]


@dataclass
class Vector:
    """Formatted values under their names, as R prints a named vector."""

    names: Sequence[object]
    cells: Sequence[str]
    indent: int = 0
    gap: int = 1

    @classmethod
    def of(cls, names: Sequence[object], values: Iterable[float], indent: int = 0) -> Self:
        return cls(names, format_column(values), indent)

    def text(self) -> str:
        rows = [list(map(str, self.names)), list(self.cells)]
        width = max(len(cell) for row in rows for cell in row)
        across = max((LINE - self.indent) // (width + self.gap), 1)
        return "\n".join(
            " " * self.indent
            + (" " * self.gap).join(cell.rjust(width) for cell in row[start : start + across])
            for start in range(0, len(self.cells), across)
            for row in rows
        )

    def html(self) -> str:
        if len(self.cells) > 8:
            return Table(self.names, [""], [self.cells]).html()
        return Table([""], self.names, [[cell] for cell in self.cells]).html()


class Section:
    """Blocks with no empty line between them, under a heading if there is one."""

    def __init__(self, heading: str, *blocks: Block | None) -> None:
        self.heading = heading
        self.blocks = [block for block in blocks if block is not None]

    def text(self) -> str:
        heading = [_wrapped(self.heading, 0, 0)] if self.heading else []
        return "\n".join(heading + [block.text() for block in self.blocks])

    def html(self) -> str:
        heading = f"<p><strong>{escape(self.heading)}</strong></p>" if self.heading else ""
        return heading + "".join(block.html() for block in self.blocks)


def remark(content: str) -> Prose | None:
    """Return a line for a section, if there is anything to say."""
    return Prose(content) if content else None


def call_block(call: str) -> Section:
    return Section("Call:", Code(call))


class Printable:
    """Shows the same in a terminal and in a notebook."""

    def _printout(self) -> list[Block]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        """Return the remarks that follow the printout, and any table for a paper."""
        return []

    def _blocks(self) -> list[Block]:
        notes = self._notes()
        return [*self._printout(), *([Prose("\n".join(notes))] if notes else [])]

    def __str__(self) -> str:
        return "\n\n".join(block.text() for block in self._blocks())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # The classes keep notebooks from typesetting what lies between dollar signs.
        content = "".join(block.html() for block in self._blocks())
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'
