"""The limits between which `step` moves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from subsetreg.arguments import shown
from subsetreg.design.evaluate import Memory
from subsetreg.design.external import read_fit
from subsetreg.design.from_statsmodels import adopt
from subsetreg.design.parser import Formula, Node, parse
from subsetreg.design.scope import RESPONSE, Product, Stock, locate, products, same_values, spread
from subsetreg.design.terms import expand
from subsetreg.exceptions import listed
from subsetreg.generalized.step_scope import Source, names_of, terms_of_ours


def _learn(stock: Stock, memory: Memory, names: dict[Node, str]) -> None:
    """Take in the functions and constants that another fit's variables are computed with."""
    own = stock.evaluator.memory
    own.functions = memory.functions | own.functions
    own.constants = memory.constants | own.constants
    stock.names = names | stock.names


def _borrow(source: Source, other: Stock, rows: np.ndarray) -> None:
    """Take from a fit of the same rows and response the variables that our table cannot give."""
    ours = source.stock.evaluator
    theirs = other.evaluator
    if source.rows is None:
        return
    response = ours.known[RESPONSE][source.rows]
    found = locate(
        theirs.table.index[rows],
        ours.table.index[source.rows],
        None,
        lambda found: same_values(theirs.known[RESPONSE][rows[found]], response),
    )
    if found is None:
        return
    for node, value in theirs.known.items():
        if node not in ours.known and not all(name in ours.table for name in node.names()):
            ours.known[node] = spread(value[rows[found]], source.rows, len(ours.table.index))
            ours.memory.states = theirs.memory.states | ours.memory.states


def _terms_of_statsmodels(fit: Any, source: Source) -> list[Product]:
    stock = source.stock
    other, rows = adopt(fit.model, read_fit(fit, "scope"))
    _learn(stock, other.evaluator.memory, other.names)
    _borrow(source, other, rows)
    held = set(stock.start.variables)
    stock.unknown |= {v for v in other.unknown - held if v.kind != "name"}
    stock.synonyms = {k: v for k, v in other.synonyms.items() if k not in held} | stock.synonyms
    stock.coded = {k: v for k, v in other.coded.items() if k & stock.unknown} | stock.coded
    return products(other.start)


def _read_limit(given: Any, source: Source) -> list[Product]:
    """Read a fit, or a formula in which "." means the starting terms."""
    stock = source.stock
    if hasattr(given, "_columns"):
        blueprint = given._model.design.blueprint
        _learn(stock, blueprint.memory, names_of(blueprint))
        terms = products(terms_of_ours(given))
    elif hasattr(given, "model"):
        terms = _terms_of_statsmodels(given, source)
    elif isinstance(given, str):
        parts = [Node("chain", (":",) * (len(term) - 1), term) for term in source.start]
        dot = Node("chain", ("+",) * len(parts), (Node("constant", 1.0), *parts))
        right = _with_synonyms(parse(given if "~" in given else f"~ {given}").predictors, stock)
        terms = products(expand(Formula(stock.start.response, right), dot))
    else:
        raise TypeError(
            f"scope must be a formula such as '~ a + b' or a fit, but is {shown(given)}."
        )
    response = Node("name", stock.response)
    return [tuple(stock.synonyms.get(v, v) for v in term) for term in terms if term != (response,)]


def _with_synonyms(node: Node, stock: Stock) -> Node:
    if node.kind in ("chain", "group", "prefix") and stock.synonyms:
        return Node(node.kind, node.value, tuple(_with_synonyms(p, stock) for p in node.parts))
    return stock.synonyms.get(node, node) if node.kind == "call" else node


def read_limits(scope: Any, source: Source) -> tuple[list[Product], list[Product] | None]:
    """Give the terms that must stay, and those allowed: None if a scope has no upper limit."""
    start = source.start
    if scope is None:
        return [], start
    given = scope if isinstance(scope, Mapping) else {"upper": scope}
    if not set(given) <= {"lower", "upper"}:
        raise ValueError(f"scope may have 'lower' and 'upper', but is {shown(scope)}.")
    upper = None if given.get("upper") is None else _read_limit(given["upper"], source)
    lower = [] if given.get("lower") is None else _read_limit(given["lower"], source)
    for inner, outer, problem in (
        (lower, start, "the model lacks"),
        (start, start if upper is None else upper, "its upper limit lacks"),
    ):
        allowed = set(map(frozenset, outer))
        if stray := [source.stock.label(term) for term in inner if frozenset(term) not in allowed]:
            raise ValueError(f"The model must lie within scope, but {problem} {listed(stray)}.")
    return lower, upper
