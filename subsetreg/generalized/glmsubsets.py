"""glmSubsets and glmSelect."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import flag, whole_number
from subsetreg.criteria import PENALTIES, Penalty
from subsetreg.design.build import from_formula
from subsetreg.design.rows import RowOptions
from subsetreg.display.printout import Block, Prose, Section, Table, call_block, remark
from subsetreg.display.text import records_call
from subsetreg.families.family import explains_keywords, family_and_data_in_any_order
from subsetreg.models.registry import Chosen
from subsetreg.parallel import Control
from subsetreg.results.answer import answer_block, difference_text, two_best, unshown_note
from subsetreg.results.base import MOST_SHOWN
from subsetreg.results.best import ByCriterion, BySize
from subsetreg.spaces.solve import search_and_warn, search_with_winners
from subsetreg.spaces.space import Goal, Subsets, read_method
from subsetreg.spaces.terms import read_requires, term_space


class GlmSubsets(BySize):
    """The subsets of terms of each size with the lowest deviances."""

    _LOSS = "deviance"
    _PENALTIES = PENALTIES
    _SMALLEST = 0

    @cached_property
    def _leaders(self) -> Subsets | None:
        return two_best(self, Penalty("BIC"))

    def _printout(self) -> list[Block]:
        name = self._space.model.criterion_name("BIC")
        table = self._paper_frame().rename(columns={"variables": "terms"})
        table = table.drop(columns=["AIC"] if self.nbest > 1 else ["AIC", "rank"])
        table["terms"] = _changes(self)
        answer = answer_block(
            self, f"Lowest {name}:", self._default_row(), Penalty("BIC"), self._leaders
        )
        return [
            answer,
            call_block(self.call),
            Section(
                "The best of each size; + and - are against the best of the size before:",
                Table.of(table.rename(columns={"BIC": name}), 6).without_labels(),
            ),
        ]

    def _blocks(self) -> list[Block]:
        return self._printout()  # Its notes stand with its answer.


def _changes(result: GlmSubsets) -> list[list[str]]:
    """List each row's terms: all of them at the first size, and later those that come and go."""
    space = result._space
    rows = []
    for mask, size in zip(result._masks, result._sizes, strict=True):
        smaller = result._sizes[result._sizes < size]
        if len(smaller):
            before = result._masks[np.searchsorted(result._sizes, smaller[-1])]
            rows.append([difference_text(space, before, mask)])
        else:
            rows.append(space.members(mask) or ["(none)"])
    return rows


class GlmSelect(ByCriterion):
    """The subsets of terms with the lowest values of one criterion."""

    _LOSS = "deviance"
    _PENALTIES = PENALTIES

    @cached_property
    def _leaders(self) -> Subsets | None:
        is_known = len(self._masks) > 1 or self._keeps_all
        return self._subsets if is_known else two_best(self, self._penalty)

    def _answer(self) -> Section:
        return answer_block(self, "Best model:", 0, self._penalty, self._leaders)

    def _candidates_block(self) -> Prose:
        space = self._space
        kinds = {
            "Forced in": space.include,
            "Forced out": space.exclude,
            "Not chosen": ~self._masks[0] & ~space.exclude,
        }
        lines = [f"Chosen: {self._sizes[0]} of {self.nvar:,} terms"]
        for kind, mask in kinds.items():
            if 0 < mask.sum() <= MOST_SHOWN:
                lines.append(f"{kind}: {', '.join(space.members(mask))}")
        return Prose("\n".join(lines))

    def _printout(self) -> list[Block]:
        blocks: list[Block] = [self._answer(), call_block(self.call), self._candidates_block()]
        if len(self._masks) == 1:
            return blocks
        values = self._values[:MOST_SHOWN]
        changes = [
            [difference_text(self._space, self._masks[0], mask)]
            for mask in self._masks[:MOST_SHOWN]
        ]
        columns: dict[str, Any] = {"size": self._sizes[:MOST_SHOWN], self._criterion_name: values}
        columns |= {"delta": (values - values[0]).round(2), "against the best": changes}
        table = Table.of(pd.DataFrame(columns, self._best[:MOST_SHOWN]))
        return [*blocks, Section("", table, remark(unshown_note(len(self._masks))))]

    def _blocks(self) -> list[Block]:
        return self._printout()  # Its notes stand with its answer.


@family_and_data_in_any_order
@explains_keywords
@records_call
def glmSubsets(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    nbest: int = 1,
    nmin: int | None = None,
    nmax: int | None = None,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    include: Any = None,
    exclude: Any = None,
    contrasts: Any = None,
    hierarchy: bool = True,
    requires: Any = None,
    limits: Any = None,
    dispersion: float | None = None,
    method: str = "exact",
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> GlmSubsets:
    """Find the generalised linear models with the lowest deviance for every number of terms.

    A factor, ``poly(x, 3)`` or ``a:b`` enters or leaves whole. A size counts terms, without the
    intercept, and may be 0. Parameters are counted by rank.

    Parameters
    ----------
    formula, data, family
        As in `glm`.
    nbest : int
        How many subsets to keep of each size.
    nmin, nmax : int, optional
        The range of sizes.
    include, exclude : str, int or sequence, optional
        Terms that are in every subset, or in none: labels, a mask, or numbers from 1.
    hierarchy : bool
        Whether an interaction needs those of its lower-order terms that the formula has. Either
        way, its columns are those that it has in the whole formula.
    requires : dict, optional
        For a term, the term or terms that it needs, as in ``{"I(x^2)": "x"}``. It holds whatever
        `hierarchy` is. Terms that need each other enter together.
    limits : dict, optional
        For groups of terms, the least and most of them to use, as in
        ``{("dose", "log(dose)"): (0, 1)}``.
    dispersion : float, optional
        For a quasi family, what divides the log-likelihood in a criterion. By default, the full
        model's Pearson dispersion, which for whole counts is at least 1.
    weights, offset, subset, na_action, contrasts, method, timelimit, n_jobs, progress, client
        As in `lmSubsets`.

    Returns
    -------
    GlmSubsets
        With the methods of `lmSubsets`' result, and ``predict(frame, size=)``. Where the link's
        likelihood need not be concave, ``optimal`` rests on several starts reaching one maximum.

    Examples
    --------
    >>> m = sr.glmSubsets("chd ~ .", sr.datasets.load("SAheart"), "binomial")
    >>> m.variable_names(size=3)
    ['tobacco', 'famhist', 'age']
    """
    control = Control(timelimit, n_jobs, progress, client)
    method = read_method(method)
    nbest = whole_number(nbest, "nbest")
    rows = RowOptions(subset, weights, offset, na_action, all_dummies=True, takes_groupings=True)
    chosen = Chosen.read(family, dispersion)
    model = chosen.model(from_formula(formula, data, rows, contrasts), n_jobs)
    hierarchy = flag(hierarchy, "hierarchy")
    pairs = read_requires(requires, model.design.spec.term_labels)
    space = term_space(model, include, exclude, (nmin, nmax), hierarchy, limits, pairs)
    answer = search_with_winners(space, [Goal(nbest, True)], control, method)
    return GlmSubsets(space, answer, nbest, 0.0)


@family_and_data_in_any_order
@explains_keywords
@records_call
def glmSelect(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    penalty: Any = "BIC",
    nbest: int = 1,
    nmin: int | None = None,
    nmax: int | None = None,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    include: Any = None,
    exclude: Any = None,
    contrasts: Any = None,
    hierarchy: bool = True,
    requires: Any = None,
    limits: Any = None,
    dispersion: float | None = None,
    method: str = "exact",
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> GlmSelect:
    """Find the generalised linear models, of whole terms, with the lowest information criterion.

    Parameters
    ----------
    penalty : {"BIC", "AIC", "AICc", "EBIC"} or float
        A number is the penalty for each parameter. An estimated dispersion counts as one. EBIC
        adds 2 log C(P, k) to BIC, for k of the P coefficients other than the intercept.
    nbest : int
        How many subsets to keep in all.
    nmax : int, optional
        The most terms. Without it, on wide data or where a criterion would always choose a model
        that fits all n rows, a model may have at most n / log n coefficients. The result says so
        if that can have hidden a better one.
    formula, data, family, nmin, weights, offset, subset, na_action, include, exclude, \
contrasts, hierarchy, requires, limits, dispersion, method, timelimit, n_jobs, progress, client
        As in `glmSubsets`.

    Returns
    -------
    GlmSelect
        With the methods of `lmSelect`'s result, and ``predict(frame)``.

    Examples
    --------
    >>> s = sr.glmSelect("chd ~ (age + ldl + famhist)^2", sr.datasets.load("SAheart"), "binomial")
    >>> s.variable_names()
    ['age', 'ldl', 'famhist', 'ldl:famhist']
    """
    control = Control(timelimit, n_jobs, progress, client)
    method = read_method(method)
    nbest = whole_number(nbest, "nbest")
    penalty = Penalty.read(penalty, PENALTIES)
    rows = RowOptions(subset, weights, offset, na_action, all_dummies=True, takes_groupings=True)
    chosen = Chosen.read(family, dispersion)
    model = chosen.model(from_formula(formula, data, rows, contrasts), n_jobs)
    hierarchy = flag(hierarchy, "hierarchy")
    pairs = read_requires(requires, model.design.spec.term_labels)
    space = term_space(model, include, exclude, (nmin, nmax), hierarchy, limits, pairs)
    if nmax is None and space.needs_cap:
        space = space.capped(model.nobs)
    answer = search_and_warn(space, [Goal(nbest, False, penalty)], control, method)
    return GlmSelect(space, answer, nbest, 0.0, penalty)
