"""Spaces whose candidates are whole terms, with hierarchy and group limits."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from subsetreg.arguments import require_memory, shown, whole_number
from subsetreg.cautions import listed, warn
from subsetreg.design.positions import as_mask
from subsetreg.models.linear import NoModel
from subsetreg.parallel import Control
from subsetreg.search.factor import upper_factor
from subsetreg.search.problem import DROPPED, FIXED, FREE
from subsetreg.search.rules import Rules, no_rules
from subsetreg.search.squares.engine import LeastSquares
from subsetreg.search.terms.engine import TermSearch
from subsetreg.spaces.space import (
    Answer,
    Layout,
    Polished,
    Space,
    Subsets,
    forced_masks,
    size_range,
)

PRIOR_WORK = 1e8  # For the first ranking of the terms.
GRACE = 0.1  # Seconds past a time limit in which the subsets found are still checked.


@dataclass(eq=False)
class TermSpace(Space):
    """Sizes count terms, without the intercept."""

    needs: np.ndarray
    groups: np.ndarray
    counts: np.ndarray
    full_rank: bool = False  # refuse every subset with dependent columns
    baselines: np.ndarray | None = None  # dummies that only a subset's first factor needs

    @property
    def rules(self) -> Rules:
        return Rules(needs=self.needs, groups=self.groups, counts=self.counts)

    @property
    def available(self) -> int:
        spare = 0 if self.baselines is None else int(self.baselines.sum()) - 1
        return len(self.owner) - self.has_intercept - spare

    def columns(self, mask: np.ndarray) -> np.ndarray:
        if self.baselines is None:
            return super().columns(mask)
        columns = np.flatnonzero(mask[self.owner])
        return np.sort(
            self.model.independent(columns[np.argsort(self.baselines[columns], kind="stable")])
        )

    def _expected_spares(self) -> Any:
        return () if self.baselines is None else np.flatnonzero(self.baselines)

    def _useful_columns(self) -> np.ndarray:
        """Mark the columns that add to their own term and the terms that it cannot do without."""
        useful = np.ones(len(self.owner), bool)
        factor = self.model.factor
        if len(useful) < len(factor) and len(self.model.independent(useful.nonzero()[0])) == len(
            useful
        ):
            return useful
        doubtful = np.abs(factor[int(self.has_intercept) :, :-1]).max(axis=0, initial=0)
        doubtful = doubtful <= 1e-9 * np.abs(factor[0, :-1])
        ends = np.searchsorted(self.owner, np.arange(len(self.names) + 1))
        for term in range(len(self.names)):
            own = np.arange(ends[term], ends[term + 1])
            needed = self.needs[:, 0] == term
            if len(own) > 1 or doubtful[own].any() or needed.any():
                margins = np.flatnonzero(np.isin(self.owner, [-1, *self.needs[needed, 1]]))
                useful[own] = np.isin(own, self.model.independent(np.append(margins, own)))
        return useful

    def _importance(self, columns: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Rank the terms by when least squares, going forward, first takes a column of each."""
        owner = self.owner[columns]
        own = np.append(state, FIXED)[owner]
        factor = upper_factor(self.model.factor[:, [*columns, -1]])
        steps = max(int(PRIOR_WORK / factor.size), int((own == FIXED).sum()) + 10)
        order = LeastSquares(factor, own == FIXED, own == DROPPED, steps).order
        importance = np.ones(len(self.names) + 1)
        np.maximum.at(importance, owner[order], np.arange(len(order), 0, -1) + 1.0)
        for term, margin in self.needs:
            importance[margin] = max(importance[margin], importance[term] + 0.5)
        return importance[:-1]

    def _layout(self, nbest: int, control: Control) -> Layout:
        single = np.count_nonzero(self.owner >= 0) == len(self.names)
        if self.model.is_linear and single and not (len(self.needs) or len(self.groups)):
            return super()._layout(nbest, control)
        columns = np.flatnonzero(self._useful_columns())
        widths = np.bincount(self.owner[columns] + 1, minlength=len(self.names) + 1)[1:]
        dropped = self.exclude | (widths == 0)
        dropped[self.needs[dropped[self.needs[:, 1]], 0]] = True
        if (dropped & self.include).any():
            raise self._nothing_to_search()
        state = np.where(self.include, FIXED, np.where(dropped, DROPPED, FREE)).astype(np.int8)
        rows = len(self.model.factor) if self.model.is_linear else self.model.nobs
        require_memory(8.0 * 16 * rows * len(columns), "The search", "Use fewer rows or terms.")
        data, unit = self.model.search_data(columns, self.has_intercept)
        engine = TermSearch(
            data,
            unit,
            widths,
            state,
            self.rules,
            prior=self._importance(columns, state),
            nmax=self.nmax,
            rows=self.model.nobs,
            most=self.most_coefficients,
            full_rank=self.full_rank,
        )
        return Layout(engine, engine.sizes, engine.ranks, engine.possible, 0)

    def _polished(self, subsets: Subsets, layout: Layout, control: Control) -> Polished:
        """Fit subsets afresh while time allows, so that no digit depends on the path."""
        if not isinstance(engine := layout.engine, TermSearch):
            return Polished(subsets)
        fitter = engine.fitter()
        deviances = subsets.deviances.copy()
        converged = True
        sound = np.zeros(len(deviances), bool)
        for row, mask in enumerate(subsets.masks):
            if control.time_left < -GRACE:
                break
            fitted = fitter.fit(engine.columns(mask))
            deviances[row] = fitted.loss * engine.unit
            converged &= fitted.converged
            sound[row] = fitter.is_sound()
        return Polished(subsets._replace(deviances=deviances), converged, sound)

    def _nothing_to_search(self) -> ValueError:
        if len(self.groups) and len(self.columns(~self.exclude)) < self.model.nobs:
            return NoModel(
                f"No model with {self.nmin} to {self.nmax} terms keeps to limits, hierarchy, "
                "include and exclude. Widen nmin and nmax, or the limits."
            )
        return super()._nothing_to_search()

    def warn_of_fits(self, answer: Answer, control: Control) -> None:
        """Warn, once, of the smallest subset that fits perfectly, separates or does not converge."""
        subsets = answer.subsets[0]
        if self.model.is_linear:
            self.warn_of_perfect_fit(subsets)
            return
        if answer.stopped:
            control = Control(GRACE)
        rows = np.argsort(subsets.sizes, kind="stable")
        for row in rows[:200] if answer.sound is None else rows[~answer.sound[rows]][:200]:
            if trouble := self.model.trouble(self.columns(subsets.masks[row])):
                warn(
                    f"The model with {listed(self.members(subsets.masks[row])) or 'no terms'} {trouble}"
                )
                return
            if control.time_left < 0:
                return

    def warn_of_cap(self, subsets: Subsets) -> None:
        """Warn if the best subset has no room for another term."""
        widths = np.bincount(self.owner + 1, minlength=len(self.names) + 1)[1:]
        outside = widths[~subsets.masks[0] & ~self.exclude]
        if self.cap is not None and len(outside) and subsets.ranks[0] + outside.min() > self.cap:
            warn(
                f"There are {len(self.allowed_columns)} columns and only {self.model.nobs} rows, so "
                f"models are capped at {self.cap} coefficients (n / log n), and the best sits at "
                "that cap. Its criterion may be rewarding noise. Try penalty='EBIC', choose the "
                "size with cross_validate, or set nmax to replace the cap."
            )


def margins(terms: list[tuple[int, ...]]) -> np.ndarray:
    """List the pairs of a term and a lower-order term within it."""
    place = {term: j for j, term in enumerate(terms)}
    pairs = []
    for j, term in enumerate(terms):
        if 2 ** len(term) <= len(terms):
            parts = [part for size in range(1, len(term)) for part in combinations(term, size)]
        else:
            parts = [other for other in terms if set(other) < set(term)]
        pairs += [(j, place[part]) for part in parts if part in place]
    return np.array(pairs, np.int64).reshape(-1, 2)


def _read_limits(limits: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    example = "{('dose', 'log(dose)'): (0, 1)}"
    if not isinstance(limits, Mapping):
        raise TypeError(f"limits must be a dict such as {example}, but is {shown(limits)}.")
    groups = np.zeros((len(limits), len(names)), bool)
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


def term_space(
    model: Any,
    include: Any = None,
    exclude: Any = None,
    sizes: tuple[Any, Any] = (None, None),
    hierarchy: bool = False,
    limits: Any = None,
) -> TermSpace:
    """Make the space in which terms enter and leave whole."""
    blueprint = model.design.blueprint
    names = blueprint.term_labels
    if not names:
        raise ValueError("There is nothing to choose: the model has no predictors. Add some.")
    inside, outside = forced_masks(include, exclude, names)
    free = no_rules(len(names))
    groups, counts = free.groups, free.counts
    needs = margins(blueprint.terms) if hierarchy else free.needs
    for term, margin in needs:
        if inside[term] and outside[margin]:
            raise ValueError(
                f"include has {names[term]!r}, which by hierarchy needs {names[margin]!r}, and that "
                "is in exclude. Free one of them, or pass hierarchy=False."
            )
    inside[needs[inside[needs[:, 0]], 1]] = True
    outside[needs[outside[needs[:, 1]], 0]] = True
    if limits is not None and limits != {}:
        groups, counts = _read_limits(limits, names)
        state = np.where(inside, FIXED, np.where(outside, DROPPED, FREE))

        def possible(rows: list[int]) -> bool:
            rules = Rules(needs=needs, groups=groups[rows], counts=counts[rows])
            return not rows or rules.extreme(state, np.zeros(len(names))) is not None

        if not possible(clash := list(range(len(groups)))):
            for row in list(clash):
                rest = [other for other in clash if other != row]
                clash = clash if possible(rest) else rest
            asked = {key: span for row, (key, span) in enumerate(limits.items()) if row in clash}
            raise ValueError(
                f"No model keeps to limits {asked}, given hierarchy, include and exclude. Relax one of them."
            )
    nmin, nmax = size_range(*sizes, int(inside.sum()), int((~outside).sum()))
    space = TermSpace(
        model, names, blueprint.assign, inside, outside, nmin, nmax, needs, groups, counts
    )
    # Without an intercept, whichever factor comes first in a subset keeps all its levels.
    whole = [j for j, flags in enumerate(blueprint.contrasted) if flags == (False,)]
    if len(whole) > 1:
        space.baselines = np.isin(np.arange(len(space.owner)), np.searchsorted(space.owner, whole))
    return space
