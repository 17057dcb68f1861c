"""The variables of a scope, from which the design of any list of terms is built."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg.design.assemble import from_terms
from subsetreg.design.evaluate import Evaluator, TransformState, callers_variables
from subsetreg.design.frames import Table
from subsetreg.design.matrix import Design
from subsetreg.design.parser import Node
from subsetreg.design.rows import RowOptions
from subsetreg.design.terms import Terms
from subsetreg.design.variables import Block, Factor, Variable

Product = tuple[Node, ...]  # A term, as its variables.
RESPONSE = Node("call", "response")  # Stands for a fit's response. No formula can mean this.


def products(terms: Terms) -> list[Product]:
    """List a formula's terms."""
    return [tuple(terms.variables[v] for v in term) for term in terms.terms]


def numbered_terms(model: Iterable[Product]) -> tuple[list[Node], list[tuple[int, ...]]]:
    """Number variables as they appear, and return the terms by those numbers."""
    numbers: dict[Node, int] = {}
    terms = [tuple(sorted(numbers.setdefault(v, len(numbers)) for v in term)) for term in model]
    return list(numbers), terms


def spread(value: Any, rows: np.ndarray, count: int) -> Any:
    """Put values at some positions among `count` rows, and leave the others missing."""
    if value is None:
        return None
    if isinstance(value, Block):
        return Block(spread(value.matrix, rows, count), value.suffixes)
    if isinstance(value, Factor):
        codes = np.full(count, -1)
        codes[rows] = value.codes
        return replace(value, codes=codes)
    numbers = np.full((count, *value.shape[1:]), np.nan)
    numbers[rows] = value
    return numbers


def same_values(first: Variable, second: Variable) -> bool:
    """Return whether two variables agree in every row, to rounding."""
    if isinstance(first, Factor) and isinstance(second, Factor):
        return np.array_equal(first.with_levels(second.levels).codes, second.codes)
    if isinstance(first, Factor) or isinstance(second, Factor):
        return False
    a, b = (v.matrix if isinstance(v, Block) else v.reshape(len(v), -1) for v in (first, second))
    return a.shape == b.shape and bool((np.abs(a - b) <= 1e-12 * np.abs(b).max(axis=0)).all())


def locate(
    index: pd.Index,
    labels: pd.Index,
    complete: np.ndarray | None,
    agrees: Callable[[np.ndarray], bool],
) -> np.ndarray | None:
    """Find a fit's rows in a table, by label or else by position, where the values agree."""
    guesses = []
    if index.is_unique and labels.isin(index).all():
        guesses.append(index.get_indexer(labels))
    if complete is not None and len(index) == len(complete):
        guesses.append(np.flatnonzero(complete))
    if len(index) == len(labels):
        guesses.append(np.arange(len(index)))
    return next(filter(agrees, guesses), None)


class Remembering(Evaluator):
    """Computes each variable once, and may be given some."""

    def __init__(self, table: Table, transform_state: TransformState) -> None:
        super().__init__(table, transform_state, callers_variables())
        self.known: dict[Node, Variable] = {}
        self.advice = ""  # what to do about a variable that cannot be computed

    def variable(self, node: Node) -> Variable:
        if node not in self.known:
            try:
                self.known[node] = super().variable(node)
            except ValueError as error:
                if not self.advice:
                    raise
                raise ValueError(f"The scope needs '{node}'. {self.advice}") from error
        return self.known[node]


class Coded(NamedTuple):
    """A term whose columns were made elsewhere."""

    node: Node  # the variable that holds the columns
    among: set[frozenset[Node]]  # the terms that shared a variable with it then


def relatives(term: Product, model: Iterable[Product]) -> set[frozenset[Node]]:
    """Return the terms that share a variable with one, and so may decide how it is coded."""
    return {frozenset(other) for other in model if not set(term).isdisjoint(other)}


@dataclass
class ScopeData:
    """A starting model, and the variables for any other.

    Variables have a value for every row of the table, and learn from all of them, as in `lm`.
    The options' subset then picks the rows to fit.
    """

    start: Terms
    evaluator: Remembering
    options: RowOptions
    data: Any = None
    response: str | None = None  # its label, if that is not its expression
    names: dict[Node, str] = field(default_factory=dict)  # likewise
    synonyms: dict[Node, Node] = field(default_factory=dict)  # how a scope may write a variable
    coded: dict[frozenset[Node], Coded] = field(default_factory=dict)
    unknown: set[Node] = field(default_factory=set)  # variables seen only within coded terms
    mentioned: dict[str, np.ndarray] | None = None  # as in a Design

    def label(self, term: Product) -> str:
        return ":".join(self.names.get(v) or str(v) for v in term)

    def ordered(self, model: Iterable[Product]) -> list[Product]:
        """Order a model as R does its formula: main effects first, variables as they appear."""
        variables, terms = numbered_terms(sorted(model, key=len))
        return [tuple(variables[v] for v in term) for term in terms]

    def as_built(self, term: Product, model: Sequence[Product]) -> Product:
        """Return the variables whose product makes a term's columns."""
        if not (self.coded or self.unknown):
            return term
        unknown = self.unknown.intersection(term)
        coded = self.coded.get(frozenset(term))
        if coded and (unknown or coded.among == relatives(term, model)):
            return (coded.node,)
        if unknown:
            raise ValueError(
                f"scope has the term {self.label(term)!r}, but the fit holds "
                f"{self.label(tuple(unknown))!r} only within an interaction. Fit it as a main "
                "effect too, or make it a column of the data."
            )
        return term

    def design(self, model: Sequence[Product], removed: Iterable[Node] = ()) -> Design:
        """Build the design of some terms, on rows where the `removed` variables are present too."""
        variables, terms = numbered_terms(self.as_built(term, model) for term in model)
        variables = list(dict.fromkeys([*variables, *removed]))
        start = self.start
        unnamed = {v for number, v in enumerate(start.variables) if number not in start.named}
        named = {number for number, v in enumerate(variables) if v not in unnamed}
        expanded = replace(start, variables=variables, terms=terms, named=named)
        design = from_terms(expanded, self.evaluator, self.options)
        design.mentioned = self.mentioned
        spec = design.spec
        if self.names:
            names = [self.label((v,)) for v in spec.variables]
            design.spec = replace(spec, names=names)
        design.spec.response = self.response or spec.response
        return design

    def with_every_level(self) -> "ScopeData":
        """Return the same variables, in whose designs a factor keeps the levels that no row has."""
        return replace(self, options=replace(self.options, drop_unused_levels=False))

    def use_rows(self, rows: np.ndarray) -> None:
        """Fit these positions from now on. A fit's contrasts give up the levels that they lack."""
        self.options = replace(self.options, subset=rows + 1)
        known = self.evaluator.known
        for node, value in known.items():
            if isinstance(value, Factor) and value.contrast is not None:
                known[node] = _for_levels(value, value[rows].used_levels())


def _for_levels(factor: Factor, used: list[str]) -> Factor:
    contrast = factor.contrast
    if len(used) == len(factor.levels):
        return factor
    if isinstance(contrast, pd.DataFrame):
        contrast = contrast.iloc[np.isin(factor.levels, used)]
        return replace(factor.with_levels(used), contrast=contrast)
    if isinstance(contrast, tuple) and contrast[1] in set(factor.levels) - set(used):
        return replace(factor, contrast=contrast[0])
    return factor
