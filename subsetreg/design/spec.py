"""How variables become the columns of a model matrix, for the fitted rows and for new ones."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import choice
from subsetreg.design.evaluate import Evaluator, TransformState
from subsetreg.design.frames import Table, is_dask_sample, is_partitioned, read_numbers
from subsetreg.design.parser import NameNodes, Node
from subsetreg.design.terms import Groupings, Term, written
from subsetreg.design.variables import (
    Block,
    Coding,
    Factor,
    Variable,
    as_factor,
    composed,
    refuse_numerals,
)
from subsetreg.exceptions import listed
from subsetreg.storage import Stored

INTERCEPT = "(Intercept)"


def allows_new_levels(new_levels: Any) -> bool:
    """Read the argument `new_levels`."""
    return choice(new_levels, "new_levels", ["error", "nan"]) == "nan"


@dataclass(eq=False)
class DesignSpec(Stored):
    """A model's terms and all that was learnt in coding them. It holds no rows."""

    response: str
    intercept: bool
    variables: Sequence[Node]
    names: list[str]  # R's label for each variable
    terms: Sequence[Term]
    contrasted: list[tuple[bool, ...]]  # by term and variable
    codings: dict[int, Coding]  # by variable, for factors
    suffixes: dict[int, list[str]]  # by variable, for blocks
    offsets: list[Node]
    given_offset: bool | str  # whether there was an `offset` argument, or the column that it was
    transform_state: TransformState
    positional: list[str]  # the names that a bare matrix's columns take
    groupings: Groupings | None = None

    @property
    def fixtures(self) -> list[str]:
        """The terms that every subset has besides the intercept: offsets and groupings."""
        return [*map(str, self.offsets), *written(self.groupings or {})]

    def _suffixes(self, term: int) -> list[list[str]]:
        return [
            self.codings[v].labels(flag) if v in self.codings else self.suffixes.get(v, [""])
            for v, flag in zip(self.terms[term], self.contrasted[term], strict=True)
        ]

    @cached_property
    def widths(self) -> list[int]:
        """Each term's number of columns."""
        if not (self.codings or self.suffixes):
            return [1] * len(self.terms)
        return [math.prod(map(len, self._suffixes(term))) for term in range(len(self.terms))]

    @cached_property
    def assign(self) -> np.ndarray:
        """Each column's term, or -1 for the intercept."""
        if not (self.codings or self.suffixes):
            return np.arange(-int(self.intercept), len(self.terms))
        return np.repeat(np.arange(-1, len(self.terms)), [self.intercept, *self.widths])

    @cached_property
    def term_labels(self) -> list[str]:
        if isinstance(self.variables, NameNodes) and len(self.names) == len(self.terms):
            return self.names
        return [":".join(self.names[v] for v in term) for term in self.terms]

    @cached_property
    def _recipes(self) -> list[tuple[int, ...]]:
        """For each column, which column of each of its term's variables is multiplied in."""
        recipes: list[tuple[int, ...]] = [()] * self.intercept
        for term, width in enumerate(self.widths):
            if width == 1:
                recipes.append((0,) * len(self.terms[term]))
            else:  # The first variable varies fastest.
                ranges = [range(len(part)) for part in reversed(self._suffixes(term))]
                recipes += [picks[::-1] for picks in product(*ranges)]
        return recipes

    @cached_property
    def labels(self) -> list[str]:
        """R's label for each column."""
        labels = [INTERCEPT] * self.intercept
        if not (self.codings or self.suffixes):
            return labels + self.term_labels
        for term, variables in enumerate(self.terms):
            pairs = zip(variables, self._suffixes(term), strict=True)
            parts = [[self.names[v] + suffix for suffix in suffixes] for v, suffixes in pairs]
            labels += [":".join(picks[::-1]) for picks in product(*reversed(parts))]
        return labels

    def fill(self, values: Mapping[int, Variable], columns: Iterable[int], out: np.ndarray) -> None:
        """Write some columns of the model matrix into `out`."""
        assign = self.assign.tolist()
        for target, column in zip(out.T, columns, strict=True):
            if (term := assign[column]) < 0:
                target[:] = 1
                continue
            parts = zip(self.terms[term], self.contrasted[term], self._recipes[column], strict=True)
            for place, (variable, flag, j) in enumerate(parts):
                value = values[variable]
                if isinstance(value, Factor):
                    value = self.codings[variable].column(value.codes, flag, j)
                elif isinstance(value, Block):
                    value = value.matrix[:, j]
                if place:
                    with np.errstate(all="ignore"):
                        target *= value
                else:
                    target[:] = value

    def conform(self, variable: int, value: Variable, lenient: bool = False) -> Variable:
        """Return a variable computed from new rows the kind and levels that it was fitted with.

        If `lenient`, a new level becomes a missing value.
        """
        name = self.names[variable]
        if variable not in self.codings:
            if isinstance(value, Factor) and value.kind == "text":
                refuse_numerals(value, name)
            if isinstance(value, Factor):
                return read_numbers(value, name)
            return value
        factor = as_factor(value)
        levels = self.codings[variable].levels
        known = set(map(composed, levels))
        unseen = sorted(new for new in factor.used_levels() if composed(new) not in known)
        if unseen and not lenient:
            raise ValueError(
                f"Column {name!r} has the new level {listed(unseen)}, and the model knows only "
                f"{listed(levels)}. Drop or recode those rows, or predict with new_levels='nan'."
            )
        return factor.with_levels(levels)

    def new_table(self, data: Any) -> Table:
        """Read new rows. A Series is a column if it has a variable's name, and otherwise one row."""
        if is_partitioned(data):
            data = data.compute()
        if isinstance(data, pd.Series):
            names = {name for node in chain(self.variables, self.offsets) for name in node.names()}
            is_column = data.name in self.positional or (
                str(data.name) in names and names.isdisjoint(data.index)
            )
            data = data if is_column else {name: [value] for name, value in data.items()}
        elif isinstance(data, Mapping):
            data = {name: [v] if np.ndim(v) == 0 else v for name, v in data.items()}
        return Table(data, "The new data", self._positional_names)

    def new_rows(
        self, data: Any, columns: Sequence[int], offset: Any = None, *, new_levels: str = "error"
    ) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """Return some columns, the offset and the index for new data. Missing values give NaN.

        With `new_levels="nan"`, so does a level that the fitted rows did not have.
        """
        lenient = allows_new_levels(new_levels) or is_dask_sample(data)
        table = self.new_table(data)
        table.respell(name for node in chain(self.variables, self.offsets) for name in node.names())
        evaluator = Evaluator(table, self.transform_state)
        terms = {term for term in self.assign[list(columns)] if term >= 0}
        needed = sorted({variable for term in terms for variable in self.terms[term]})
        values = {}
        for v in needed:
            read = evaluator.labels if v in self.codings else evaluator.variable
            values[v] = self.conform(v, read(self.variables[v]), lenient)
        x = np.empty((len(table.index), len(columns)), order="F")
        total = np.zeros(len(table.index))
        self.fill(values, columns, x)
        for value in values.values():
            if lenient and isinstance(value, Factor):
                x[value.codes < 0] = np.nan
        if offset is not None:
            given = np.full(len(x), offset) if np.ndim(offset) == 0 else offset
            total += table.conform(read_numbers(given, "offset"), "offset")
        elif self.given_offset is True:
            raise ValueError(
                "The model's offset was given as numbers, so new rows need their own: pass offset= "
                "to predict (for an exposure, its logarithm), or fit with offset(column) in the formula."
            )
        elif self.given_offset is not False:
            total += table.numbers(self.given_offset)
        for node in self.offsets:
            total += np.asarray(evaluator.variable(node))
        return x, total, table.index

    def _positional_names(self, count: int) -> list[str]:
        if count != len(self.positional):
            raise ValueError(
                f"The new data are a matrix of {count} columns. Pass a frame with named columns"
                + (f", or a matrix of {len(self.positional)}." if self.positional else ".")
            )
        return self.positional
