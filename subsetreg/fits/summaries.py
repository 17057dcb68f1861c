"""statsmodels' summaries, with names that stay text in HTML and in LaTeX."""

import copy
import html
from collections.abc import Callable
from typing import Any

from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import Cell

# statsmodels escapes # % & > _ and | afterwards, so these use none of them.
_LATEX = str.maketrans(
    {
        "\\": r"\textbackslash{}",
        "{": r"\{",
        "}": r"\}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        "$": r"\textdollar{}",
        "\n": " ",
        "\r": " ",
    }
)


def _for_latex(value: Any) -> Any:
    return value.translate(_LATEX) if isinstance(value, str) else value


def _for_html(value: Any) -> Any:
    return html.escape(value, quote=False) if isinstance(value, str) else value


def _not_typeset(page: str) -> str:
    """Keep notebooks from typesetting what lies between dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{page}</div>'


class _TextCell(Cell):
    """Escapes its own text, so that a table is safe outside its summary too."""

    def format(self, width: int, output_format: str = "txt", **options: Any) -> str:
        escaped = copy.copy(self)
        if output_format == "html":
            escaped.data = _for_html(self.data)
        elif output_format == "latex":
            escaped.data = _for_latex(self.data)
        return Cell.format(escaped, width, output_format, **options)


class TextSummary(summary.Summary):
    """What `summary` returns."""

    def __init__(self, plain: summary.Summary) -> None:
        self.__dict__.update(vars(plain))
        for table in self.tables:
            for row in table:
                for cell in row:
                    cell.__class__ = _TextCell

    def as_html(self) -> str:
        return _not_typeset(super().as_html())


class TextSummary2(summary2.Summary):
    """What `summary2` returns."""

    def __init__(self, plain: summary2.Summary) -> None:
        self.__dict__.update(vars(plain))

    def _escaped(self, escape: Callable[[Any], Any]) -> summary2.Summary:
        plain = summary2.Summary()
        vars(plain).update(vars(self))
        plain.tables = [table.map(escape).rename(index=escape) for table in self.tables]
        return plain

    def as_html(self) -> str:
        return _not_typeset(self._escaped(_for_html).as_html())

    def as_latex(self, label: str = "") -> str:
        return self._escaped(_for_latex).as_latex(label)
