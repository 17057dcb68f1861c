"""MuMIn's `subset`: a rule on which terms a model may have together.

Text is parsed, and becomes constraints by which the search prunes. A part that only counts terms
is one constraint. Any other gives one for each least way in which it can be false. A function says
nothing until a subset is whole, so it can only sift what the search finds.
"""

import difflib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, combinations, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import shown
from subsetreg.design.parser import Node, parse_rule
from subsetreg.exceptions import listed
from subsetreg.models.base import NoModel
from subsetreg.search.problem import Constraints, no_constraints, states
from subsetreg.spaces.terms import TermSpace, meets, read_terms, transitive
from subsetreg.storage import Callback

MOST_CHOICES = 20_000  # That are looked at, to find where one part of a rule is false.
MOST_TRIED = 1 << 17  # Subsets among which a function must accept one.

Range = tuple[float, float]  # The least and the most that a value may yet be. Truth is 0 or 1.
Decided = dict[int, int]  # By term, 1 if it is in, and 0 if it is out.


def _truth(value: Range) -> Range:
    low, high = value
    return float(low > 0 or high < 0), float(low != 0 or high != 0)


def _not(value: Range) -> Range:
    low, high = _truth(value)
    return 1 - high, 1 - low


def _minus(a: Range, b: Range) -> Range:
    return a[0] - b[1], a[1] - b[0]


def _below(a: Range, b: Range) -> Range:
    return float(a[1] < b[0]), float(a[0] < b[1])


def _either(a: Range, b: Range) -> Range:
    (a_low, a_high), (b_low, b_high) = _truth(a), _truth(b)
    return max(a_low, b_low), max(a_high, b_high)


_OPERATORS: dict[str, Callable[[Range, Range], Range]] = {
    "|": _either,
    "||": _either,
    "&": lambda a, b: _not(_either(_not(a), _not(b))),
    "+": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "-": _minus,
    "<": _below,
    ">": lambda a, b: _below(b, a),
    "<=": lambda a, b: _not(_below(b, a)),
    ">=": lambda a, b: _not(_below(a, b)),
    "==": lambda a, b: _not(_minus(a, b)),
    "!=": lambda a, b: _truth(_minus(a, b)),
}


def _joined(operator: str, parts: list[Node]) -> Node:
    if not parts:
        return Node("constant", operator == "&")
    return Node("chain", (operator,) * (len(parts) - 1), tuple(parts))


def _negated(node: Node) -> Node:
    return Node("prefix", "!", (node,))


class _Reader:
    """Rewrites an expression in terms' numbers, constants, "!" and the `_OPERATORS`."""

    def __init__(self, space: TermSpace) -> None:
        self.names = space.names
        self.spec = space.model.design.spec

    def term(self, node: Node, cure: str = "") -> Node:
        label = node.value if node.kind == "name" else str(node)
        for spelling in (str(node), label):
            try:
                (number,) = read_terms(spelling, self.names, "subset")
            except ValueError:
                continue
            return Node("term", int(number))
        nearest = difflib.get_close_matches(label, self.names, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        cure = cure or f"Join the terms ({listed(self.names)}) by &, |, !, xor(), dc() or with()."
        raise ValueError(f"subset has {label!r}, which is not a term.{hint} {cure}")

    def within(self, arguments: tuple[Node, ...]) -> Node:
        """Read with(x) or with(x, 2:3), for any term that has x, or with(+x) for all of them."""
        variable, *orders = arguments
        is_all = (variable.kind, variable.value) == ("prefix", "+")
        name = str(variable.parts[0] if is_all else variable)
        ends = [part.value for order in orders for part in order.parts or [order]] or [1, np.inf]
        if name not in self.spec.names or not all(isinstance(end, float | int) for end in ends):
            raise ValueError(
                f"subset has with({', '.join(map(str, arguments))}). Give it one of the variables "
                f"{listed(self.spec.names)}, and perhaps orders such as 2:3."
            )
        number = self.spec.names.index(name)
        terms = [
            Node("term", j)
            for j, term in enumerate(self.spec.terms)
            if number in term and min(ends) <= len(term) <= max(ends)
        ]
        return _joined("&" if is_all else "|", terms)

    def call(self, node: Node) -> Node:
        if node.value in ("with", ".") and 1 <= len(node.parts) <= 2:
            return self.within(node.parts)
        if str(node) in self.names or node.value not in ("dc", "xor", "has", "all", "any", "sum"):
            return self.term(node)
        parts = list(map(self.read, node.parts))
        if node.value == "dc":
            return _joined("&", [_joined("|", [a, _negated(b)]) for a, b in pairwise(parts)])
        if node.value == "xor" and len(parts) != 2:
            raise ValueError(f"subset has {node}, but xor takes two arguments.")
        if node.value == "xor":
            return _joined("!=", list(map(_negated, parts)))
        return _joined({"any": "|", "sum": "+"}.get(node.value, "&"), parts)

    def read(self, node: Node) -> Node:
        if node.kind == "group":
            return self.read(node.parts[0])
        if (node.kind, node.value) == ("name", "*nvar*"):
            return _joined("+", [Node("term", j) for j in range(len(self.names))])
        if node.kind == "constant" and isinstance(node.value, bool | float):
            if np.isnan(node.value):
                raise ValueError("subset has NA. Give TRUE, FALSE or a number.")
            return node
        if node.kind == "constant" and isinstance(node.value, str):
            return self.term(Node("name", node.value))
        if (node.kind, node.value) == ("prefix", "!"):
            return _negated(self.read(node.parts[0]))
        if node.kind == "chain" and node.value[0] in _OPERATORS:
            return replace(node, parts=tuple(map(self.read, node.parts)))
        return self.call(node) if node.kind == "call" else self.term(node)


def _value(node: Node, decided: Decided) -> Range:
    if node.kind == "term":
        return decided.get(node.value, 0), decided.get(node.value, 1)
    if node.kind == "constant":
        return float(node.value), float(node.value)
    first, *others = (_value(part, decided) for part in node.parts)
    if node.kind == "prefix":
        return _not(first)
    steps = zip(node.value, others, strict=True)
    return reduce(lambda value, step: _OPERATORS[step[0]](value, step[1]), steps, first)


def _terms_in(node: Node) -> list[int]:
    return [node.value] if node.kind == "term" else [*chain(*map(_terms_in, node.parts))]


def _conjuncts(node: Node) -> Iterator[Node]:
    """List the parts that must all hold."""
    inner = node.parts[0] if node.kind == "prefix" else node
    if node.kind == "chain" and set(node.value) <= {"&"}:
        yield from chain(*map(_conjuncts, node.parts))
    elif node.kind == "prefix" and inner.kind == "chain" and set(inner.value) <= {"|", "||"}:
        yield from chain(*(_conjuncts(_negated(part)) for part in inner.parts))
    else:
        yield node


def _as_sum(node: Node, count: int) -> np.ndarray | None:
    """Return a sum's multiple of each term, and last its constant. None if it is not a sum."""
    if node.kind == "term":
        return 1.0 * (np.arange(count + 1) == node.value)
    if node.kind == "constant":
        return np.append(np.zeros(count), node.value)
    if node.kind == "prefix" or not set(node.value) <= {"+", "-"}:
        return None
    total = np.zeros(count + 1)
    for sign, part in zip(("+", *node.value), node.parts, strict=True):
        if (own := _as_sum(part, count)) is None:
            return None
        total += own if sign == "+" else -own
    return total


@dataclass
class _Group:
    signs: np.ndarray
    least: int
    most: int


def _as_count(node: Node, count: int) -> _Group | None:
    """Read a comparison of sums, such as a + b + c <= 1."""
    if node.kind != "chain" or node.value not in (("<",), ("<=",), (">",), (">=",), ("==",)):
        return None
    difference = _as_sum(_joined("-", list(node.parts)), count)
    if difference is None or np.abs(difference[:-1]).max() > 1:
        return None
    totals = range(-count, count + 1)
    compare = _OPERATORS[node.value[0]]
    allowed = [total for total in totals if compare((total + difference[-1],) * 2, (0, 0))[0]]
    return _Group(difference[:-1], min(allowed, default=count + 1), max(allowed, default=count + 1))


def _failures(node: Node) -> Iterator[Decided]:
    """List choices of some terms that make a rule false. Between them they cover all that do."""
    terms = list(dict.fromkeys(_terms_in(node)))
    waiting: list[Decided] = [{}]
    for _ in range(MOST_CHOICES):
        if not waiting:
            return
        decided = waiting.pop()
        low, high = _truth(_value(node, decided))
        if low < high:
            waiting += [decided | {terms[len(decided)]: side} for side in (0, 1)]
        elif not high:
            for term in list(decided):
                fewer = {other: side for other, side in decided.items() if other != term}
                if not _truth(_value(node, fewer))[1]:
                    decided = fewer
            yield decided
    raise ValueError(
        "subset is too intricate to turn into constraints. Write it as simpler rules joined by &, "
        "or pass a function of the set of term names."
    )


def _from_text(text: str, space: TermSpace) -> Constraints:
    count = len(space.names)
    groups = []
    clauses = set[tuple[tuple[int, int], ...]]()
    for part in _conjuncts(_Reader(space).read(parse_rule(text, "subset"))):
        if (group := _as_count(part, count)) is not None:
            groups.append(group)
        else:
            clauses |= {tuple(sorted(decided.items())) for decided in _failures(part)}
    requires = []
    for clause in sorted(clauses):
        inside = [term for term, side in clause if side]
        outside = [term for term, side in clause if not side]
        if len(inside) == len(outside) == 1:
            requires.append((*inside, *outside))
        else:
            signs = 1 * np.isin(range(count), inside) - np.isin(range(count), outside)
            groups.append(_Group(signs, -len(outside), len(inside) - 1))
    return _constraints(requires, groups, count)


def _constraints(requires: list[tuple[int, ...]], groups: list[_Group], count: int) -> Constraints:
    return Constraints(
        requires=np.array(requires, np.int64).reshape(-1, 2),
        groups=np.array([group.signs for group in groups], np.int8).reshape(-1, count),
        counts=np.array([(group.least, group.most) for group in groups], np.int64).reshape(-1, 2),
    )


def _from_frame(frame: pd.DataFrame, space: TermSpace) -> Constraints:
    """Keep two terms apart where their cell is False. A missing cell, or the diagonal, says nothing."""
    reader = _Reader(space)
    response = reader.spec.response
    frame = frame.drop(index=response, columns=response, errors="ignore")
    cure = f"Keep only the frame's rows and columns of terms ({listed(space.names)})."
    down, across = (
        [reader.term(Node("name", str(one)), cure).value for one in labels] for labels in frame.axes
    )
    cells = frame.to_numpy(object, na_value=True)
    if odd := [cell for cell in cells.ravel() if cell not in (True, False)]:
        raise ValueError(
            f"subset has the cell {shown(odd[0])}, and needs True or False, as from "
            "data.corr().abs() < 0.7."
        )
    pairs = {frozenset([down[i], across[j]]) for i, j in np.argwhere(~cells.astype(bool))}
    every = range(len(space.names))
    groups = [_Group(np.isin(every, pair), 0, 1) for pair in sorted(map(sorted, pairs)) if pair[1:]]
    return _constraints([], groups, len(every))


def _some_subsets(space: TermSpace) -> Iterator[np.ndarray]:
    """List the smallest and the largest subsets, and then some at random. Few are listed whole."""
    free = np.flatnonzero(~space.include)
    ends = chain(*(combinations(free, size) for size in range(len(free) // 2 + 1)))
    for chosen in islice(ends, MOST_TRIED // 4):
        mask = space.include.copy()
        mask[list(chosen)] = True
        yield from (mask, ~mask | space.include)
    if 2 ** len(free) > MOST_TRIED // 4:
        generator = np.random.default_rng(0)
        for share in generator.random(MOST_TRIED // 2):
            yield (generator.random(len(space.names)) < share) | space.include


def read_rule(given: Any, space: TermSpace) -> tuple[Constraints, Callback | None]:
    """Return the constraints of a `subset` argument, or its function."""
    if isinstance(given, str):
        return _from_text(given, space), None
    if isinstance(given, pd.DataFrame):
        return _from_frame(given, space), None
    if callable(given):
        return no_constraints(len(space.names)), Callback(
            given, getattr(given, "__name__", "subset")
        )
    raise TypeError(
        'subset must be text such as "!(a & b)", a frame of booleans with terms on both axes, or a '
        f"function of the set of a model's terms, but is {shown(given)}."
    )


def _has_a_model(space: TermSpace) -> bool:
    constraints = space.constraints
    if space.rule is not None:
        return any(
            space.nmin <= mask.sum() <= space.nmax
            and constraints.allow(mask)
            and meets(space.rule, space.names, mask)
            for mask in _some_subsets(space)
        )
    if space.nmin <= space.include.sum() and constraints.allow(space.include):
        return True
    sized = Constraints(
        requires=constraints.requires,
        groups=np.vstack([constraints.groups, np.ones(len(space.names), np.int8)]),
        counts=np.vstack([constraints.counts, [space.nmin, space.nmax]]),
    )
    state = states(space.include, space.exclude)
    return sized.extreme(state, np.zeros(len(state))) is not None


def with_rule(space: TermSpace, given: Any) -> TermSpace:
    """Return the part of a space that meets a `subset` argument."""
    more, rule = read_rule(given, space)
    requires = transitive(np.vstack([space.requires, more.requires]))
    include = space.include.copy()
    include[requires[include[requires[:, 0]], 1]] = True
    ruled = replace(
        space,
        include=include,
        nmin=max(space.nmin, int(include.sum())),
        requires=requires,
        groups=np.vstack([space.groups, more.groups]),
        counts=np.vstack([space.counts, more.counts]),
        rule=rule,
    )
    if not _has_a_model(ruled):
        tried = "" if rule is None else f" (of up to {MOST_TRIED:,} that were tried)"
        raise NoModel(
            f"No model{tried} meets subset, given the terms' margins, fixed, m_lim, requires and "
            "limits. Relax one of them."
        )
    return ruled
