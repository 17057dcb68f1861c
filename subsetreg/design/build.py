"""Builds a Design from a formula and data, or from a matrix."""

from collections.abc import Callable
from typing import Any

from subsetreg.arguments import flag, is_number
from subsetreg.design.assemble import assemble, from_terms, read_bulk
from subsetreg.design.evaluate import Evaluator, TransformState, callers_variables
from subsetreg.design.frames import Table, is_partitioned, read_column
from subsetreg.design.labels import as_positions, mentioned_labels
from subsetreg.design.matrix import Design
from subsetreg.design.parser import Formula, Node, parse, quoted
from subsetreg.design.partitions import from_partitions
from subsetreg.design.rows import RowOptions, set_aside
from subsetreg.design.terms import Terms, expand, split_dot


def _parsed(formula: Any, table: Table) -> Formula:
    parsed = parse(formula)
    sides = [side for side in (parsed.response, parsed.predictors) if side is not None]
    table.respell(name for side in sides for name in side.names())
    return parsed


def read_formula(formula: Any, table: Table) -> Terms:
    """Expand a formula over a table, whose names may be in another Unicode form."""
    return expand(_parsed(formula, table), table.names)


def from_formula(
    formula: Any,
    data: Any,
    options: RowOptions | None = None,
    contrasts: Any = None,
    intercept: bool = True,
) -> Design:
    """Build a formula's design. Names that the data lack are sought among the caller's.

    A Dask frame gives a ReducedDesign, which only least squares can use.
    """
    options = options or RowOptions()
    if is_partitioned(data):
        reduced: Any = from_partitions(
            formula, data, options, contrasts, flag(intercept, "intercept")
        )
        return reduced
    table = Table(data)
    parsed = _parsed(formula, table)
    evaluator = Evaluator(table, TransformState(), callers_variables())
    if (split := split_dot(parsed, table.names)) is not None:
        terms, columns = split
        terms.intercept &= flag(intercept, "intercept")
        if (bulk := read_bulk(table, columns, terms, options.n_jobs)) is not None:
            bare = _evaluated(terms, evaluator, options, contrasts)
            return bulk.added_to(bare, list(map(quoted, columns)))
    terms = expand(parsed, table.names)
    terms.intercept &= flag(intercept, "intercept")
    return _evaluated(set_aside(terms, evaluator, options), evaluator, options, contrasts)


def _evaluated(terms: Terms, evaluator: Evaluator, options: RowOptions, contrasts: Any) -> Design:
    design = from_terms(terms, evaluator, options, contrasts)
    design.mentioned = mentioned_labels(terms, evaluator.table)
    return design


def from_matrix(
    x: Any,
    y: Any,
    options: RowOptions | None = None,
    *,
    intercept: bool = True,
    names: Callable[[int], list[str]] | None = None,
    contrasts: Any = None,
    label: str = "y",
) -> Design:
    """Build the design in which each column of `x` is a term. `y` may name or number one."""
    table = x if isinstance(x, Table) else Table(x, "x", names)
    columns = list(table.names)
    if isinstance(y, str) or is_number(y):
        label = columns.pop(as_positions(y, columns, "y")[0])
        response = table[label]
    elif y is None:
        response = None
    else:
        label = y.name if isinstance(getattr(y, "name", None), str) and y.name else label
        table.check_order(y, "y")
        response = table.conform(read_column(y, label), label)
    terms = Terms(None, [], [], [], flag(intercept, "intercept"), set())
    evaluator = Evaluator(table, TransformState())
    options = options or RowOptions()
    if (bulk := read_bulk(table, columns, terms, options.n_jobs)) is not None:
        bare = assemble(terms, [], evaluator, label, response, options, contrasts)
        design = bulk.added_to(bare, columns)
    else:
        terms.variables = [Node("name", name) for name in columns]
        terms.terms = [(j,) for j in range(len(columns))]
        if table.labelled:  # A bare matrix's columns are known by numbers, which must not shift.
            terms = set_aside(terms, evaluator, options, response)
        kept = [node.value for node in terms.variables]
        design = assemble(terms, kept, evaluator, label, response, options, contrasts)
    design.spec.positional = columns
    return design


def from_either(x: Any, y: Any, data: Any, options: RowOptions, **keywords: Any) -> Design:
    """Build from a formula, whose data may come second, or else from a matrix and a response."""
    if isinstance(x, str):
        if y is not None and data is not None:
            raise TypeError("A formula names its own response. Pass the frame as data=, and no y.")
        keywords.pop("names", None)
        return from_formula(x, y if data is None else data, options, **keywords)
    if data is not None or y is None:
        raise TypeError(
            f"Pass a formula such as 'y ~ .' with data=, or a matrix x with a response y. The "
            f"first argument is {type(x).__name__}."
        )
    return from_matrix(x, y, options, **keywords)
