"""What a result of `step` keeps, so that the same steps can be taken on some of its rows."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from subsetreg.design.evaluate import Memory
from subsetreg.design.frames import Table
from subsetreg.design.labels import mentioned_labels
from subsetreg.design.matrix import Design
from subsetreg.design.parser import Node
from subsetreg.design.rows import RowOptions
from subsetreg.design.scope import RESPONSE, Coded, Product, Remembering, Stock, numbered_terms
from subsetreg.design.terms import Terms
from subsetreg.design.variables import Variable
from subsetreg.generalized.step_scope import Source
from subsetreg.models.base import Model
from subsetreg.storage import Stored


def scope_labels(source: Source, design: Design) -> dict[str, np.ndarray]:
    """Give the final design's `mentioned`, with the columns that only the scope mentions."""
    variables = list(dict.fromkeys(v for term in source.scope or [] for v in term))
    terms = replace(source.stock.start, variables=variables, terms=[])
    labels = {}
    for name, codes in mentioned_labels(terms, source.stock.evaluator.table).items():
        # The design may count rows in an earlier fit's data, and not in this table.
        labels[name] = np.full(design.data_size or len(design.x), -1, codes.dtype)
        labels[name][design.data_rows] = codes[source.rows]
    return labels | (design.mentioned or {})


@dataclass(eq=False)
class Stepping(Stored):
    """The start, the limits and the options, with the scope's variables on the fit's rows."""

    start: list[Product]
    lower: list[Product] | None  # None rules out a direction
    upper: list[Product] | None
    scope: list[Product]
    options: dict[str, Any]  # the penalty k, scale and steps
    stopped: bool
    variables: dict[Node, Variable]
    names: dict[Node, str]
    coded: dict[frozenset[Node], tuple[Any, ...]]
    unknown: set[Node]
    absent: set[str]

    @classmethod
    def of(
        cls,
        source: Source,
        lower: list[Product] | None,
        upper: list[Product] | None,
        options: dict[str, Any],
        stopped: bool,
    ) -> Self:
        stock = source.stock
        scope = list(source.scope or [])
        needed = [v for term in scope for v in (*term, *stock.as_built(term, scope))]
        needed += [coded.node for coded in stock.coded.values()]
        known = stock.evaluator.known
        return cls(
            start=source.start,
            lower=lower,
            upper=upper,
            scope=scope,
            options=options,
            stopped=stopped,
            variables={v: known[v][source.rows] for v in dict.fromkeys(needed) if v in known},
            names=stock.names,
            coded={term: tuple(coded) for term, coded in stock.coded.items()},
            unknown=stock.unknown,
            absent=source.absent,
        )

    def take(self, rows: np.ndarray) -> Self:
        """Give the same for some rows."""
        return replace(self, variables={v: value[rows] for v, value in self.variables.items()})

    def source(self, model: Model, rows: np.ndarray) -> Source:
        """Give models like the final one, fitted to some of its rows. Its stock has all of them."""
        design = model.design
        evaluator = Remembering(Table(pd.DataFrame(index=design.rows)), Memory())
        evaluator.known |= self.variables
        assert design.response is not None
        evaluator.known[RESPONSE] = design.response
        variables, terms = numbered_terms(self.start)
        start = Terms(RESPONSE, variables, terms, [], design.blueprint.intercept, set())
        for kind, group in (design.groups or {}).items():
            start.groupings[kind] = [Node("call", kind)]  # No formula can mean this.
            evaluator.known[Node("call", kind)] = group
        stock = Stock(
            start,
            evaluator,
            RowOptions(weights=design.weights, offset=design.offset, takes_groupings=True),
            response=design.blueprint.response,
            names=self.names,
            coded={term: Coded(*coded) for term, coded in self.coded.items()},
            unknown=self.unknown,
        )
        return Source(
            stock, lambda whole: model.like(whole).take(rows), absent=self.absent, scope=self.scope
        )
