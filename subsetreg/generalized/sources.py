"""Where `step` gets its rows and variables, and how it builds each model from them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.design.assembly import from_terms
from subsetreg.design.evaluation import Evaluator, Memory, callers_variables
from subsetreg.design.expansion import Terms, expand
from subsetreg.design.foreign import read_fit
from subsetreg.design.model import Design
from subsetreg.design.rows import RowOptions, subset_rows
from subsetreg.design.syntax import Formula, Node, parse
from subsetreg.design.tables import Table
from subsetreg.design.values import Factor, Variable
from subsetreg.families.family import Family
from subsetreg.models.base import FamilyModel
from subsetreg.models.generalized import GeneralizedModel
from subsetreg.models.linear import LinearModel

Product = tuple[Node, ...]  # A term, as its variables.


def products(terms: Terms) -> list[Product]:
    """List a formula's terms."""
    return [tuple(terms.variables[v] for v in term) for term in terms.terms]


class _Remembering(Evaluator):
    """Computes each variable once, and may be given some."""

    def __init__(self, table: Table, memory: Memory, known: dict[Node, Variable]) -> None:
        super().__init__(table, memory, callers_variables())
        self.known = known

    def variable(self, node: Node) -> Variable:
        if node not in self.known:
            self.known[node] = super().variable(node)
        return self.known[node]


@dataclass
class Source:
    """A starting model, and the data for any other."""

    start: Terms
    evaluator: Evaluator
    options: RowOptions
    family: Family | None  # None for lm
    contrasts: Any = None
    absent: set[str] = field(
        default_factory=set
    )  # columns that the start has only part of a term of
    template: Design | None = None  # an earlier fit, whose offsets new rows must supply
    data: Any = None
    considered: tuple[pd.Index, np.ndarray] | None = None  # all rows, and which are complete

    def terms_of(self, model: Sequence[Product]) -> Terms:
        """Expand a model as R does its formula: main effects first, variables as they appear."""
        numbers: dict[Node, int] = {}
        ordered = sorted(model, key=len)
        terms = [
            tuple(sorted(numbers.setdefault(v, len(numbers)) for v in term)) for term in ordered
        ]
        named = {number for v, number in numbers.items() if v not in self._unnamed}
        return replace(self.start, variables=list(numbers), terms=terms, named=named)

    @property
    def _unnamed(self) -> set[Node]:
        return {
            v for number, v in enumerate(self.start.variables) if number not in self.start.named
        }

    def design(self, model: Sequence[Product]) -> Design:
        terms = self.terms_of(model)
        used = {str(v).strip("`") for v in terms.variables}
        contrasts = {k: c for k, c in (self.contrasts or {}).items() if str(k).strip("`") in used}
        design = from_terms(terms, self.evaluator, self.options, contrasts)
        if self.template is not None:
            old = self.template.blueprint
            new = design.blueprint
            new.response = old.response
            new.offsets = old.offsets
            new.given_offset = old.given_offset
        if self.considered is not None:
            design.index, design.complete = self.considered
        return design

    def model(self, terms: Sequence[Product]) -> FamilyModel:
        design = self.design(terms)
        return LinearModel(design) if self.family is None else GeneralizedModel(design, self.family)

    def keep_rows_complete_for(self, scope: Sequence[Product]) -> None:
        """Use, from now on, only the rows that every model of the scope can use."""
        whole = self.design([(v,) for v in dict.fromkeys(v for term in scope for v in term)])
        table = self.evaluator.table
        if whole.complete is not None:
            subset = self.options.subset
            rows = np.arange(len(table.index)) if subset is None else subset_rows(subset, table)
            self.options = replace(self.options, subset=rows[whole.complete] + 1)
            self.considered = whole.index, whole.complete
        if (earlier := self.template) is not None and earlier.complete is not None:
            complete = earlier.complete.copy()
            complete[earlier.complete] = True if whole.complete is None else whole.complete
            self.considered = earlier.index, complete


def _from_formula(formula: str, data: Any, options: RowOptions, family: Family | None) -> Source:
    table = Table(data)
    return Source(
        expand(parse(formula), table.names),
        _Remembering(table, Memory(), {}),
        options,
        family,
        data=data,
    )


def _from_ours(fit: Any, data: Any) -> Source:
    model, origin = fit._model, fit._origin
    design = model.design
    blueprint = model.design.blueprint
    if data is None and origin is not None:
        data, options = origin
        rows = None if options.subset is None else subset_rows(options.subset, Table(data))
        data = _rows_of(data, rows, design)
    elif data is not None:
        data = _rows_of(data, None, design)
    known: dict[Node, Variable] = {}
    for number in design.variables:
        value = design.variable(number)
        coding = blueprint.codings.get(number)
        if isinstance(value, Factor) and coding is not None:
            contrast: Any = ("contr.treatment", coding.levels[coding.base])
            if coding.matrix is not None:
                contrast = pd.DataFrame(coding.matrix, columns=coding.suffixes)
            value = replace(value, contrast=contrast, kind=value.kind.replace("text", "factor"))
        known[blueprint.variables[number]] = value
    response = Node("call", "response")  # No formula can mean this.
    known[response] = design.response
    present = np.unique(blueprint.assign[fit._columns])
    terms = [blueprint.terms[term] for term in present[present >= 0]]
    start = Terms(response, blueprint.variables, terms, [], -1 in present, set(design.variables))
    unfitted = np.delete(np.arange(len(design.labels)), fit._columns)
    absent = {design.labels[j] for j in unfitted if blueprint.assign[j] in present}
    table = Table(pd.DataFrame(index=design.rows) if data is None else data)
    memory = Memory(*(dict(part) for part in vars(blueprint.memory).values()))
    options = RowOptions(weights=design.weights, offset=design.offset)
    family = None if model.is_linear else model.family
    return Source(
        start, _Remembering(table, memory, known), options, family, None, absent, design, data
    )


def _rows_of(data: Any, rows: np.ndarray | None, design: Design) -> pd.DataFrame:
    """Give the rows of the data that a design used."""
    frame = data.to_pandas() if hasattr(data, "to_pandas") else pd.DataFrame(data)
    frame = frame if rows is None else frame.iloc[rows]
    if len(frame) == len(design.index):
        return frame if design.complete is None else frame[design.complete]
    if frame.index.is_unique and design.rows.isin(frame.index).all():
        return frame.loc[design.rows]
    if len(frame) == len(design.rows):
        return frame
    raise ValueError(
        f"data has {len(frame)} rows that are not the fit's. Pass the frame that it was fitted to."
    )


def read_source(start: Any, data: Any, family: Any, weights: Any) -> Source:
    """Read `step`'s starting model: a formula, one of our fits, or one of statsmodels'."""
    if isinstance(start, str):
        read = None if family is None else Family.read(family)
        return _from_formula(start, data, RowOptions(weights=weights), read)
    if family is not None or weights is not None:
        raise TypeError("family and weights go with a formula. A fit brings its own.")
    if hasattr(start, "_columns"):
        return _from_ours(start, data)
    foreign = read_fit(start, "object")
    options = RowOptions(weights=foreign.weights, offset=foreign.offset)
    read = None if foreign.family is None else Family.read(foreign.family)
    if foreign.formula is None:
        source = _from_formula(
            f"response() ~ . + {int(foreign.intercept)}", foreign.x, options, read
        )
    else:
        frame = foreign.frame if data is None else pd.DataFrame(data).loc[foreign.frame.index]
        source = _from_formula(foreign.formula, frame, options, read)
    # The fit knows best what its response was: patsy reads "a + b ~" as two columns.
    assert isinstance(source.evaluator, _Remembering) and source.start.response is not None
    source.evaluator.known[source.start.response] = foreign.y.to_numpy(float)
    return source


def read_scope(given: Any, source: Source, argument: str) -> list[Product]:
    """Read a formula of the scope, in which "." means the starting terms."""
    if hasattr(given, "_columns"):
        blueprint = given._model.design.blueprint
        terms = np.unique(blueprint.assign[given._columns])
        return [
            tuple(blueprint.variables[v] for v in blueprint.terms[t]) for t in terms[terms >= 0]
        ]
    given = getattr(getattr(given, "model", None), "formula", given)
    if not isinstance(given, str):
        raise TypeError(
            f"{argument} must be a formula such as '~ a + b' or a fit, but is {given!r:.60}."
        )
    parts = [Node("chain", (":",) * (len(term) - 1), term) for term in products(source.start)]
    dot = Node("chain", ("+",) * len(parts), (Node("constant", 1.0), *parts))
    right = parse(given if "~" in given else f"~ {given}").predictors
    return products(expand(Formula(source.start.response, right), dot))
