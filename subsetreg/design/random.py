"""The random terms of a formula, as lme4 reads them, and their columns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from subsetreg.design.evaluate import Evaluator
from subsetreg.design.matrix import Design
from subsetreg.design.parser import Formula, Node
from subsetreg.design.spec import DesignSpec
from subsetreg.design.terms import (
    RANDOM,
    STRATA,
    Groupings,
    Terms,
    contrast_flags,
    crossed,
    expand,
    grouping_factors,
    written,
)
from subsetreg.design.variables import Block, Factor, Variable, coding_for


class RandomTerm(NamedTuple):
    """Effects that may be correlated, for each level of a grouping."""

    effects: Terms
    name: str  # lme4's, of the grouping
    variables: tuple[Node, ...]  # whose combinations are its levels


def _effects(bar: Node) -> list[Terms]:
    """Expand the left of a bar. That of a double bar gives one part for each of its terms."""
    left = bar.parts[0]
    terms = expand(Formula(None, left), [])
    if terms.offsets or terms.groupings or not (terms.terms or terms.intercept) or _has_dot(left):
        raise ValueError(
            f"formula has ({bar}). Before the bar, write 1 or the names of variables, as in "
            "(1 | g) or (x | g)."
        )
    if bar.value == ("|",):
        return [terms]
    parts = [replace(terms, terms=[term], intercept=False) for term in terms.terms]
    return [replace(terms, terms=[])] * terms.intercept + parts


def _has_dot(node: Node) -> bool:
    return node.kind == "dot" or any(map(_has_dot, node.parts))


def random_terms(groupings: Groupings) -> Iterator[RandomTerm]:
    for bar in groupings.get(RANDOM, []):
        for name, variables in grouping_factors(bar):
            for effects in _effects(bar):
                yield RandomTerm(effects, name, variables)


def levels_key(name: str) -> str:
    """Return the key of a grouping in a design's `groups`."""
    return f"| {name}"


def _slope_key(node: Node) -> str:
    return f"{node} |"


def _used(effects: Terms) -> list[int]:
    return sorted({variable for term in effects.terms for variable in term})


def _levels_of(variables: tuple[Node, ...], name: str, evaluator: Evaluator) -> Factor:
    return crossed([evaluator.labels(node) for node in variables], f"(1 | {name})", ":")


def read_groups(groupings: Groupings, evaluator: Evaluator) -> dict[str, Variable]:
    """Compute the strata, the groupings of random effects, and the variables of their slopes."""
    groups: dict[str, Variable] = {}
    if STRATA in groupings:
        strata = [evaluator.labels(node) for node in groupings[STRATA]]
        groups[STRATA] = crossed(strata, written({STRATA: groupings[STRATA]})[0])
    for effects, name, variables in random_terms(groupings):
        groups[levels_key(name)] = _levels_of(variables, name, evaluator)
        for node in (effects.variables[v] for v in _used(effects)):
            groups[_slope_key(node)] = evaluator.variable(node)
    return groups


def _spec(effects: Terms, values: Mapping[int, Variable], whole: DesignSpec) -> DesignSpec:
    names = [str(node) for node in effects.variables]
    codings = {v: coding_for(f, names[v]) for v, f in values.items() if isinstance(f, Factor)}
    blocks = {v: block for v, block in values.items() if isinstance(block, Block)}
    return DesignSpec(
        response=whole.response,
        intercept=effects.intercept,
        variables=effects.variables,
        names=names,
        terms=effects.terms,
        contrasted=contrast_flags(effects.terms, set(codings), effects.intercept),
        codings=codings,
        suffixes={v: block.suffixes for v, block in blocks.items() if len(block.suffixes) > 1},
        offsets=[],
        given_offset=False,
        transform_state=whole.transform_state,
        positional=whole.positional,
    )


@dataclass
class Grouping:
    """A factor, with the columns whose coefficients vary between its levels."""

    name: str
    variables: tuple[Node, ...]
    factor: Factor
    specs: list[
        DesignSpec
    ]  # one for each of its terms, whose effects are independent of the others'
    z: np.ndarray

    @property
    def labels(self) -> list[str]:
        return [label for spec in self.specs for label in spec.labels]

    @property
    def parts(self) -> list[slice]:
        """Each term's columns."""
        ends = np.cumsum([0, *(len(spec.labels) for spec in self.specs)]).tolist()
        return [slice(*pair) for pair in zip(ends[:-1], ends[1:], strict=True)]

    def new_rows(self, data: Any, new_levels: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the levels of new rows, with -1 for one that is new or missing, and their columns."""
        spec = self.specs[0]
        table = spec.new_table(data)
        table.respell(name for node in self.variables for name in node.names())
        found = _levels_of(self.variables, self.name, Evaluator(table, spec.transform_state))
        parts = [
            spec.new_rows(data, range(len(spec.labels)), new_levels=new_levels)[0]
            for spec in self.specs
        ]
        return found.with_levels(self.factor.levels).codes, np.hstack(parts)


def groupings_of(design: Design) -> list[Grouping]:
    """Gather a design's random terms by their groupings."""
    groups = design.groups or {}
    found: dict[str, Grouping] = {}
    for effects, name, variables in random_terms(design.spec.groupings or {}):
        values = {v: groups[_slope_key(effects.variables[v])] for v in _used(effects)}
        spec = _spec(effects, values, design.spec)
        z = np.empty((len(design.x), len(spec.labels)))
        spec.fill(values, range(z.shape[1]), z)
        factor = groups[levels_key(name)]
        grouping = found.setdefault(name, Grouping(name, variables, factor, [], z[:, :0]))
        grouping.specs.append(spec)
        grouping.z = np.hstack([grouping.z, z])
    return list(found.values())


def earlier_copies(rows: np.ndarray) -> np.ndarray:
    """Count, for each entry, the equal ones before it."""
    order = np.argsort(rows, kind="stable")
    rising = rows[order]
    copies = np.empty(len(rows), np.int64)
    copies[order] = np.arange(len(rows)) - np.searchsorted(rising, rising)
    return copies
