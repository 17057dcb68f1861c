"""Spaces whose candidates are whole terms, with hierarchy, requirements and group limits."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, compress
from typing import Any, Self

import numpy as np

from subsetreg.arguments import shown, whole_number
from subsetreg.design.labels import as_mask, as_positions
from subsetreg.design.parser import parse
from subsetreg.design.terms import expand
from subsetreg.models.base import Model, NoModel
from subsetreg.parallel import Control
from subsetreg.search.engine import RegressionProblem
from subsetreg.search.problem import Constraints, no_constraints, states
from subsetreg.spaces.space import Space, forced_masks, size_range
from subsetreg.storage import Callback


@dataclass(eq=False)
class TermSpace(Space):
    """Sizes count terms, without the intercept."""

    requires: np.ndarray
    groups: np.ndarray
    counts: np.ndarray
    full_rank: bool = False  # refuse every subset with dependent columns
    baselines: np.ndarray | None = None  # dummies that only a subset's first factor needs
    rule: Callback | None = None  # a function of the set of a subset's names, which must be true

    @property
    def available(self) -> int:
        spare = 0 if self.baselines is None else int(self.baselines.sum()) - 1
        return len(self.candidate_of) - self.has_intercept - spare

    def columns(self, mask: np.ndarray) -> np.ndarray:
        if self.baselines is None:
            return super().columns(mask)
        columns = np.flatnonzero(mask[self.candidate_of])
        return np.sort(
            self.model.independent(columns[np.argsort(self.baselines[columns], kind="stable")])
        )

    @property
    def expected_spares(self) -> np.ndarray:
        return super().expected_spares if self.baselines is None else np.flatnonzero(self.baselines)

    def without(self, forced: np.ndarray) -> Self:
        counts = self.counts - (self.groups @ forced.astype(int))[:, None]
        requires = self.requires[~forced[self.requires[:, 1]]]
        return replace(super().without(forced), counts=counts, requires=requires)

    def problem(self, nbest: int, control: Control) -> RegressionProblem:
        return replace(
            super().problem(nbest, control),
            constraints=self.constraints,
            full_rank=self.full_rank,
            admits=None if self.rule is None else partial(meets, self.rule, self.names),
        )

    @property
    def constraints(self) -> Constraints:
        return Constraints(requires=self.requires, groups=self.groups, counts=self.counts)

    def nothing_to_search(self) -> ValueError:
        pairs = set(map(tuple, self.requires.tolist()))
        has_mutual_needs = any((needed, term) in pairs for term, needed in pairs)
        is_restricted = len(self.groups) or has_mutual_needs or self.rule is not None
        if is_restricted and len(self.columns(~self.exclude)) < self.model.nobs:
            return NoModel(
                f"No model with {self.nmin} to {self.nmax} terms keeps to limits, hierarchy, "
                "requires, include, exclude and dredge's subset. Widen the sizes, or relax the others."
            )
        return super().nothing_to_search()


def meets(rule: Callback, names: list[str], mask: np.ndarray) -> bool:
    """Put a subset to a user's rule."""
    terms = set(compress(names, mask.tolist()))
    verdict = rule(terms)
    if not isinstance(verdict, bool | np.bool_ | int | set):
        raise TypeError(
            f"subset must return True or False, but gave {shown(verdict)} for {shown(sorted(terms))}."
        )
    return bool(verdict)


def margins(terms: Sequence[tuple[int, ...]]) -> np.ndarray:
    """List the pairs of a term and a lower-order term within it."""
    if max(map(len, terms), default=0) < 2:
        return np.zeros((0, 2), np.int64)
    place = {term: j for j, term in enumerate(terms)}
    pairs = []
    for j, term in enumerate(terms):
        if 2 ** len(term) <= len(terms):
            parts = [part for size in range(1, len(term)) for part in combinations(term, size)]
        else:
            parts = [other for other in terms if set(other) < set(term)]
        pairs += [(j, place[part]) for part in parts if part in place]
    return np.array(pairs, np.int64).reshape(-1, 2)


def transitive(requires: np.ndarray) -> np.ndarray:
    """Add to pairs of a term and one that it needs all that those need in turn."""
    reach = defaultdict[int, set[int]](set)
    for term, needed in requires.tolist():
        reach[term].add(needed)
    for between in reach.keys() & set(requires[:, 1].tolist()):
        for needed in reach.values():
            if between in needed:
                needed |= reach[between]
    pairs = [(term, other) for term in sorted(reach) for other in sorted(reach[term] - {term})]
    return np.array(pairs, np.int64).reshape(-1, 2)


def _read_limits(limits: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    example = "{('dose', 'log(dose)'): (0, 1)}"
    if not isinstance(limits, Mapping):
        raise TypeError(f"limits must be a dict such as {example}, but is {shown(limits)}.")
    groups = np.zeros((len(limits), len(names)), np.int8)
    counts = np.zeros((len(limits), 2), np.int64)
    for row, (group, span) in enumerate(limits.items()):
        groups[row] = as_mask(group, names, "limits")
        if np.shape(span) != (2,):
            raise ValueError(
                f"limits gives {shown(span)} for {group!r}. Give (least, most), as in {example}."
            )
        least = whole_number(
            span[0] or 0, f"The least of limits for {group!r}", 0, groups[row].sum()
        )
        most = groups[row].sum() if span[1] is None or span[1] == np.inf else span[1]
        counts[row] = least, whole_number(most, f"The most of limits for {group!r}", least)
    return groups, counts


def _refuse_clash(
    requires: np.ndarray,
    inside: np.ndarray,
    outside: np.ndarray,
    names: list[str],
    rule: str,
    cure: str,
) -> None:
    for term, needed in requires:
        if inside[term] and outside[needed]:
            raise ValueError(
                f"include has {names[term]!r}, which by {rule} needs {names[needed]!r}, and that "
                f"is in exclude. Free one of them, or {cure}."
            )


def term_space(
    model: Model,
    include: Any = None,
    exclude: Any = None,
    sizes: tuple[Any, Any] = (None, None),
    hierarchy: bool = False,
    limits: Any = None,
    further: np.ndarray | None = None,
) -> TermSpace:
    """Make the space in which terms enter and leave whole. `further` adds to `margins`' pairs."""
    spec = model.design.spec
    names = spec.term_labels
    if not names:
        raise ValueError("There is nothing to choose: the model has no predictors. Add some.")
    inside, outside = forced_masks(include, exclude, names)
    free = no_constraints(len(names))
    groups, counts = free.groups, free.counts
    requires = margins(spec.terms) if hierarchy else free.requires
    _refuse_clash(requires, inside, outside, names, "hierarchy", "pass hierarchy=False")
    if further is not None and len(further):
        requires = transitive(np.vstack([requires, further]))
        _refuse_clash(requires, inside, outside, names, "requires", "change requires")
    inside[requires[inside[requires[:, 0]], 1]] = True
    outside[requires[outside[requires[:, 1]], 0]] = True
    if limits is not None and limits != {}:
        groups, counts = _read_limits(limits, names)
        state = states(inside, outside)

        def possible(rows: list[int]) -> bool:
            constraints = Constraints(requires=requires, groups=groups[rows], counts=counts[rows])
            return not rows or constraints.extreme(state, np.zeros(len(names))) is not None

        clash = list(range(len(groups)))
        if not possible(clash):
            for row in range(len(groups)):  # Name only the limits without which there is no clash.
                rest = [other for other in clash if other != row]
                if not possible(rest):
                    clash = rest
            asked = {key: span for row, (key, span) in enumerate(limits.items()) if row in clash}
            raise ValueError(
                f"No model keeps to limits {asked}, given hierarchy, requires, include and "
                "exclude. Relax one of them."
            )
    nmin, nmax = size_range(*sizes, int(inside.sum()), int((~outside).sum()))
    space = TermSpace(
        model, names, spec.assign, inside, outside, nmin, nmax, requires, groups, counts
    )
    # Without an intercept, whichever factor comes first in a subset keeps all its levels.
    whole = [j for j, flags in enumerate(spec.contrasted) if flags == (False,)]
    if len(whole) > 1:
        space.baselines = np.isin(
            np.arange(len(space.candidate_of)), np.searchsorted(space.candidate_of, whole)
        )
    return space


def read_terms(given: Any, names: list[str], argument: str) -> np.ndarray:
    """Find terms by label, number or mask, or as a formula such as "~ a + I(b ** 2)" has them."""
    if isinstance(given, list | tuple) and given and all(isinstance(one, str) for one in given):
        return np.concatenate([read_terms(one, names, argument) for one in given])
    try:
        return as_positions(given, names, argument)
    except ValueError:
        if isinstance(given, str):
            with suppress(ValueError):
                read = expand(parse(f"~ {given.strip().removeprefix('~')}"), [])
                labels = [":".join(str(read.variables[v]) for v in term) for term in read.terms]
                if labels:
                    return as_positions(labels, names, argument)
        raise


def read_requires(further: Any, names: list[str]) -> np.ndarray:
    """List the pairs of a term and one that it needs."""
    if further is not None and not isinstance(further, Mapping):
        raise TypeError(f"requires must be a dict such as {{'I(x^2)': 'x'}}: {shown(further)}.")
    pairs = [
        (term, other)
        for key, needed in (further or {}).items()
        for term in read_terms(key, names, "requires")
        for other in read_terms(needed, names, "requires")
    ]
    return np.array(pairs, np.int64).reshape(-1, 2)
