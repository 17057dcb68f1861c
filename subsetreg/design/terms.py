"""Expands a formula's tree into terms, offsets and groupings, as R's terms() does."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

import numpy as np

from subsetreg.design.parser import Formula, Node
from subsetreg.design.variables import Block, Factor, Variable, as_factor

STRATA = "strata"
RANDOM = "random"

MOST_TERMS = 100_000
MOST_PRODUCTS = 3_000_000


Groupings = dict[str, list[Node]]  # The variables of strata, or the bars of random terms.


def strata_variables(node: Node) -> list[Node]:
    if not node.parts or any(part.kind == "keyword" for part in node.parts):
        raise ValueError(
            f"formula has {node}. Give strata() one or more variables, and no options."
        )
    return list(node.parts)


def _is_bar(node: Node) -> bool:
    return node.kind == "chain" and node.value[0] in ("|", "||")


def _nested(node: Node, bar: Node) -> list[tuple[str, tuple[Node, ...]]]:
    if node.kind in ("name", "call"):
        return [(str(node.value if node.kind == "name" else node), (node,))]
    if node.kind == "group":
        return _nested(node.parts[0], bar)
    parts = [_nested(part, bar) for part in node.parts]
    if node.kind == "chain" and set(node.value) == {":"} and all(len(p) == 1 for p in parts):
        names, variables = zip(*(part[0] for part in parts), strict=True)
        return [(":".join(names), sum(variables, ()))]
    if node.kind == "chain" and set(node.value) == {"/"}:
        found, *inner = parts
        for name, own in (level for part in inner for level in part):
            outer, held = found[-1]
            names = tuple(f"({one})" if ":" in one else one for one in (name, outer))
            found.append((":".join(names), own + held))
        return found
    raise ValueError(
        f"formula has ({bar}). After the bar, write a variable, a:b for their combinations, or a/b "
        "for b within a. For crossed groupings, write (1 | a) + (1 | b). For a logical 'or', write "
        "I(a | b)."
    )


def grouping_factors(bar: Node) -> list[tuple[str, tuple[Node, ...]]]:
    """List the groupings of a random term, outermost first: lme4's name, and their variables."""
    return _nested(bar.parts[1] if len(bar.parts) == 2 else bar, bar)


def grouping_variables(groupings: Groupings) -> list[Node]:
    """List the variables that define strata or groups."""
    factors = (found for bar in groupings.get(RANDOM, []) for found in grouping_factors(bar))
    return [*groupings.get(STRATA, []), *(node for _, variables in factors for node in variables)]


def written(groupings: Groupings) -> list[str]:
    """Write groupings as terms of a formula, with one text for each kind."""
    forms = {STRATA: ("strata({})", ", "), RANDOM: ("({})", ") + (")}
    return [
        forms[kind][0].format(forms[kind][1].join(map(str, nodes)))
        for kind, nodes in groupings.items()
    ]


def refuse(groupings: Groupings, allowed: tuple[str, ...] = ()) -> None:
    """Refuse the groupings that a model cannot have."""
    takers = {
        STRATA: "family='cox'",
        RANDOM: "the gaussian, binomial, poisson or negative.binomial family",
    }
    for kind, text in zip(groupings, written(groupings), strict=True):
        if kind not in allowed:
            raise ValueError(
                f"formula has {text}, which this model does not take. It needs {takers[kind]}, in "
                "glmSelect, glmSubsets, glm or step."
            )


def combined_codes(codes: list[np.ndarray]) -> np.ndarray:
    """Number from 0, in lexical order, the combinations of some codes that occur."""
    combined = np.zeros(len(codes[0]), np.int64)
    for own in codes:
        keys = combined * (int(own.max(initial=0)) + 1) + own
        combined = np.unique(keys, return_inverse=True)[1]
    return combined


def crossed(values: list[Variable], label: str, separator: str = ", ") -> Factor:
    """Return the factor of the combinations of some variables that occur."""
    if any(isinstance(value, Block) for value in values):
        raise ValueError(f"{label} needs variables of one column each. Name a column of labels.")
    factors = [as_factor(value) for value in values]
    present = np.flatnonzero(np.all([factor.codes >= 0 for factor in factors], axis=0))
    combined = np.full(len(factors[0]), -1)
    combined[present] = combined_codes([factor.codes[present] for factor in factors])
    examples = present[np.unique(combined[present], return_index=True)[1]]
    names = ([factor.levels[code] for code in factor.codes[examples]] for factor in factors)
    return Factor(combined, [separator.join(parts) for parts in zip(*names, strict=True)])


Term = tuple[int, ...]  # Numbers of variables, rising.


@dataclass
class Terms:
    """A formula, expanded. Variables are numbered in order of appearance."""

    response: Node | None
    variables: list[Node]  # all that the right side mentions, even if only to remove them
    terms: list[Term]
    offsets: list[Node]
    intercept: bool
    named: set[int]  # variables written out, and not merely covered by "."
    groupings: Groupings = field(default_factory=dict)


def _too_many() -> ValueError:
    return ValueError(
        f"formula expands to more than {MOST_TERMS:,} terms. Lower its powers, or cross fewer "
        "variables."
    )


def _union(*groups: Iterable[frozenset[int]]) -> list[frozenset[int]]:
    terms: dict[frozenset[int], None] = {}
    for group in groups:
        terms.update(dict.fromkeys(group))
        if len(terms) > MOST_TERMS:
            raise _too_many()
    return list(terms)


def _crossed(left: list[frozenset[int]], right: list[frozenset[int]]) -> list[frozenset[int]]:
    if len(left) * len(right) > MOST_PRODUCTS:
        raise _too_many()
    return _union(*(map(a.union, right) for a in left))


def _power(base: list[frozenset[int]], exponent: Node) -> list[frozenset[int]]:
    power = exponent.value
    if exponent.kind != "constant" or not isinstance(power, float) or not power.is_integer():
        power = 0
    if power < 1:
        raise ValueError(
            f"formula raises terms to the power {exponent}, which must be a whole number from 1. "
            f"For arithmetic, write I(x^{exponent})."
        )
    singles = sum(len(term) == 1 for term in base)
    count = 0
    for degree in range(1, min(int(power), singles) + 1):
        count += math.comb(singles, degree)
        if count > MOST_TERMS:
            raise _too_many()
    terms = base
    for _ in range(min(int(power), len(base)) - 1):
        terms = _crossed(base, terms)
    return terms


def _check_factorial(groups: list[list[frozenset[int]]]) -> None:
    """Refuse a * b * ... before expanding it, if its main effects alone give too many terms."""
    seen: set[frozenset[int]] = set()
    count = 1
    for group in groups:
        fresh = {term for term in group if len(term) == 1} - seen
        seen |= fresh
        count *= len(fresh) + 1
        if count - 1 > MOST_TERMS:
            raise _too_many()


class _Expansion:
    def __init__(self, dot: Sequence[Node] | Node) -> None:
        self.dot = dot
        self.intercept = True
        self.numbers: dict[Node, int] = {}
        self.named: set[int] = set()
        self.offsets: list[Node] = []
        self.groupings: Groupings = {}

    def variable(self, node: Node) -> frozenset[int]:
        return frozenset([self.numbers.setdefault(node, len(self.numbers))])

    def expand(self, node: Node, adding: bool = True) -> list[frozenset[int]]:
        match node.kind:
            case "group" if _is_bar(node.parts[0]):
                self.groupings.setdefault(RANDOM, []).append(node.parts[0])
                return []
            case "group":
                return self.expand(node.parts[0], adding)
            case "dot" if isinstance(self.dot, Node):
                return self.expand(self.dot, adding)
            case "dot":
                return _union(map(self.variable, self.dot))  # type: ignore[arg-type]
            case "constant" if node.value in (0, 1):
                self.intercept = adding == bool(node.value)
                return []
            case "constant":
                raise ValueError(
                    f"formula has {node} as a term, where only 0 and 1 can stand. Put a column's "
                    "name in backticks, and arithmetic in I()."
                )
            case "prefix" if node.value != "!":
                terms = self.expand(node.parts[0], adding == (node.value == "+"))
                return terms if node.value == "+" else []
            case "chain" if set(node.value) <= {"+", "-", "*", "/", ":", "^", "%in%"}:
                return self.chain(node, adding)
            case "chain" if _is_bar(node):
                raise ValueError(
                    f"formula has '{node}'. Put random effects in parentheses, as in y ~ x + (1 | g). "
                    "For a logical 'or', write I(a | b)."
                )
            case "call" if node.value == STRATA:
                self.groupings.setdefault(STRATA, []).extend(strata_variables(node))
                return []
            case "call" if node.value == "offset":
                if adding and node not in self.offsets:
                    self.offsets.append(node)
                return []
            case "call" if node.value == "Q" and [p.kind for p in node.parts] == ["constant"]:
                node = Node("name", str(node.parts[0].value))
        term = self.variable(node)
        self.named |= term
        return [term]

    def chain(self, node: Node, adding: bool) -> list[frozenset[int]]:
        terms = dict.fromkeys(self.expand(node.parts[0], adding))
        if node.value[:1] == ("^",):
            return _power(list(terms), node.parts[1])
        rights: Iterable[list[frozenset[int]]] = (
            self.expand(part, adding != (operator == "-"))
            for operator, part in zip(node.value, node.parts[1:], strict=True)
        )
        if set(node.value) == {"*"}:
            rights = list(rights)
            _check_factorial([list(terms), *rights])
        for operator, right in zip(node.value, rights, strict=True):
            if operator not in ("+", "-") and not (terms and right) and self.groupings:
                raise ValueError(
                    f"formula has '{node}'. strata() and (1 | g) cannot be part of an interaction: "
                    "add them with +."
                )
            if operator == "-":
                for term in right:
                    terms.pop(term, None)
            elif operator == ":":
                terms = dict.fromkeys(_crossed(list(terms), right))
            elif operator == "%in%":
                terms = dict.fromkeys(_crossed(list(terms), [reduce(or_, right, frozenset())]))
            else:
                if operator == "*":
                    right = right + _crossed(list(terms), right)
                elif operator == "/":
                    right = _crossed([reduce(or_, terms, frozenset())], right)
                terms.update(dict.fromkeys(right))
            if len(terms) > MOST_TERMS:
                raise _too_many()
        return list(terms)


def expand(formula: Formula, dot: Sequence[str] | Node) -> Terms:
    """Expand a formula, where "." means the given columns (less the response's) or expression."""
    response = formula.response
    while response is not None and response.kind == "group":
        response = response.parts[0]
    if response and response.value == "Q" and [p.kind for p in response.parts] == ["constant"]:
        response = Node("name", str(response.parts[0].value))
    used = set(response.names()) if response else set()
    columns = dot if isinstance(dot, Node) else [Node("name", n) for n in dot if n not in used]
    expansion = _Expansion(columns)
    found = expansion.expand(formula.predictors)
    itself = {expansion.numbers.get(response)} if response else set()
    grouping = map(expansion.numbers.get, grouping_variables(expansion.groupings))
    implicit = set(grouping) - expansion.named
    kept = (term for term in found if term != itself and implicit.isdisjoint(term))
    return Terms(
        response,
        list(expansion.numbers),
        sorted((tuple(sorted(term)) for term in kept), key=len),
        expansion.offsets,
        expansion.intercept,
        expansion.named,
        expansion.groupings,
    )


def split_dot(formula: Formula, dot: Sequence[str]) -> tuple[Terms, list[str]] | None:
    """Where "." gives all the terms, expand the rest of a formula, and list the columns of ".".

    The variables of that rest are columns that it removes. Unlike `expand`, this takes next to no
    time for each column.
    """
    right = formula.predictors
    operators, parts = (right.value, right.parts) if right.kind == "chain" else ((), (right,))
    if parts[0].kind != "dot":
        return None
    for operator, part in zip(operators, parts[1:], strict=True):
        is_offset = part.kind == "call" and part.value == "offset"
        is_removal = part.kind == "name" and operator == "-"
        if operator not in ("+", "-") or not (part.kind == "constant" or is_offset or is_removal):
            return None
    terms = expand(formula, [])
    used = set(terms.response.names()) if terms.response else set()
    columns = [name for name in dot if name not in used]
    return (terms, columns) if all(node.value in columns for node in terms.variables) else None


def contrast_flags(
    terms: Sequence[Term], factors: set[int], intercept: bool, all_dummies: bool = False
) -> list[tuple[bool, ...]]:
    """Tell, for each variable of each term, whether a factor there gets contrasts or all dummies.

    It gets contrasts if the rest of its term is empty or lies within an earlier term. Without an
    intercept, the first factor gets all dummies; with `all_dummies`, so does each that stands alone.
    """
    flags: list[tuple[bool, ...]] = []
    all_dummies &= not intercept
    holders: dict[int, list[frozenset[int]]] = {}
    earlier: set[frozenset[int]] = {frozenset()}
    for term in terms:
        own = []
        whole = frozenset(term)
        for variable in term:
            rest = whole - {variable}
            if variable not in factors:
                own.append(True)
            elif not intercept or (all_dummies and not rest):
                own.append(False)
                intercept = True
            else:
                own.append(rest in earlier or any(rest <= t for t in holders.get(min(rest), [])))
        flags.append(tuple(own))
        earlier.add(whole)
        if factors:
            for variable in term:
                holders.setdefault(variable, []).append(whole)
    return flags
