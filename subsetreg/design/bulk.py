"""Builds at once a design whose terms are plain columns of numbers, which may be very many."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from subsetreg.design.assemble import new_matrix
from subsetreg.design.frames import Table
from subsetreg.design.matrix import Design
from subsetreg.design.parser import NameNodes
from subsetreg.design.rows import missing_rows
from subsetreg.design.screening import warn_of_row_numbers
from subsetreg.design.sheets import copy_finite
from subsetreg.design.terms import Terms


class _Singles(Sequence[tuple[int, ...]]):
    """Terms of one variable each, made on demand."""

    def __init__(self, variables: Sequence[int]) -> None:
        self.variables = variables

    def __len__(self) -> int:
        return len(self.variables)

    def __getitem__(self, at: Any) -> Any:
        return _Singles(self.variables[at]) if isinstance(at, slice) else (self.variables[at],)

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return zip(self.variables)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


class _Places(Mapping[int, int]):
    """The column of each of some rising variables, which follow each other from the `first`."""

    def __init__(self, variables: Sequence[int], first: int) -> None:
        self.variables = variables
        self.first = first

    def __len__(self) -> int:
        return len(self.variables)

    def __getitem__(self, variable: int) -> int:
        at = bisect_left(self.variables, variable)
        if at == len(self.variables) or self.variables[at] != variable:
            raise KeyError(variable)
        return self.first + at

    def __iter__(self) -> Iterator[int]:
        return iter(self.variables)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Bulk(NamedTuple):
    """Some of a table's columns, and the model matrix of those that are terms."""

    table: Table
    columns: list[str]
    kept: range | list[int]  # the terms' places among those
    x: np.ndarray  # on all rows

    def added_to(self, bare: Design, names: list[str]) -> Design:
        """Put these terms in a design that has none. `names` are R's, for all the columns."""
        count = len(self.kept)
        if self.table.labelled:
            warn_of_row_numbers(map(self.columns.__getitem__, self.kept), self.table)
        blueprint = replace(
            bare.blueprint,
            variables=NameNodes(self.columns),
            names=names,
            terms=_Singles(self.kept),
            contrasted=[(True,)] * count,
        )
        x = self.x if bare.positions is None else np.take(self.x.T, bare.data_rows, axis=1).T
        variables = _Places(self.kept, self.x.shape[1] - count)
        design = replace(bare, blueprint=blueprint, x=x, variables=variables)
        if bare.mentioned:
            held = set(map(self.columns.__getitem__, self.kept))
            design.mentioned = {name: v for name, v in bare.mentioned.items() if name not in held}
        return design


def read_bulk(table: Table, columns: list[str], rest: Terms, n_jobs: int | None) -> Bulk | None:
    """Read columns, less the variables of `rest`, if they are finite numbers and cost no row."""
    kept: range | list[int] = range(len(columns))
    names = columns
    if removed := {node.value for node in rest.variables}:
        kept = [place for place, name in enumerate(columns) if name not in removed]
        names = [columns[place] for place in kept]
    positions = table.plain_positions(names)
    if positions is None or not (names and len(table.index)):
        return None
    with np.errstate(all="ignore"):
        if any(missing_rows(table[name]) is not None for name in removed):
            return None
    first = int(rest.intercept)
    x = new_matrix(len(table.index), first + len(names))
    x[:, :first] = 1
    is_finite = copy_finite(table.sheet, positions, x.T[first:], n_jobs)
    return Bulk(table, columns, kept, x) if is_finite else None
