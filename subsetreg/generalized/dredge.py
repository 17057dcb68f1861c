"""MuMIn's dredge, and its table."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from subsetreg.arguments import is_number, real_number, shown, whole_number
from subsetreg.criteria import Penalty
from subsetreg.design.spec import INTERCEPT
from subsetreg.display.printout import Block, Code, Prose, Section, call_block, remark
from subsetreg.display.text import records_call
from subsetreg.generalized.glmsubsets import GlmSelect
from subsetreg.generalized.global_model import read_global
from subsetreg.generalized.selection_table import (
    MARK,
    Columns,
    extra_columns,
    joined_table,
    read_extra,
    read_rank,
    rows_within,
    statistics,
    table_blocks,
    weights_of,
)
from subsetreg.parallel import Control, serial_algebra
from subsetreg.results.answer import unshown_note
from subsetreg.results.base import MOST_SHOWN, numbers_among
from subsetreg.results.standardising import read_beta, standardised
from subsetreg.results.submodel import MOST_LISTED, listing
from subsetreg.search.pool import MOST_KEPT, too_many
from subsetreg.spaces.rules import with_rule
from subsetreg.spaces.solve import search_and_warn
from subsetreg.spaces.space import Answer, Goal, Space
from subsetreg.spaces.terms import TermSpace, read_requires, read_terms, term_space, transitive

CURES = "lower delta, narrow m_lim, or settle some terms with fixed="


class Dredge(GlmSelect):
    """Every model within `delta` of the best. Methods name them by rank, `best`, from 1."""

    _WITH_FORCED = False

    def __init__(
        self,
        space: Space,
        answer: Answer,
        penalty: Penalty,
        label: str,
        delta: float,
        beta: str | None,
    ) -> None:
        super().__init__(space, answer, len(answer.subsets[0].masks), 0.0, penalty)
        self._label = label
        self._delta = delta
        self._beta = beta
        self._extras: Columns = {}
        self._is_excerpt = False  # whether `subset` made it, so that a search would not

    def _statistics(self) -> dict[str, np.ndarray]:
        model = self._space.model
        loglikes = model.loglike(self._deviances)
        return statistics(model.n_params(self._ranks), loglikes, self._label, self._values)

    @property
    def importance(self) -> pd.Series:
        """For each term, the weight of the table's models that have it: MuMIn's `sw`."""
        shares = np.minimum(weights_of(self._values) @ self._masks, 1)
        return pd.Series(shares, self._space.names, name="importance")

    def subset(  # type: ignore[override]
        self, rule: Any = None, *, delta: float | None = None, cumulative: float | None = None
    ) -> Self:
        """Return the table of some of the models, whose weights again sum to 1.

        Parameters
        ----------
        rule : str, DataFrame or callable, optional
            As `subset` of `dredge`.
        delta : float, optional
            Keeps the models that are at most so far from the best.
        cumulative : float, optional
            Keeps the best models whose weights sum to at most this, and at least one.
        """
        kept = rows_within(self._values, delta, cumulative)
        excerpt = copy.copy(self)
        if rule is not None:
            assert isinstance(self._space, TermSpace)
            excerpt._space = with_rule(self._space, rule)
            allows = excerpt._space.problem(0, Control()).allows
            kept &= [allows(mask) for mask in self._masks]
        if not kept.any():
            raise ValueError("No model in this table meets the rule. Give it to dredge as subset=.")
        excerpt._masks, excerpt._ranks, excerpt._deviances = self._subsets.take(kept)
        excerpt._values = self._values[kept]
        excerpt._extras = {name: values[kept] for name, values in self._extras.items()}
        excerpt._is_excerpt = True
        excerpt.nbest = int(kept.sum())
        return excerpt

    def models(self, best: Any = None, **options: Any) -> list[Any]:
        """Refit the models of some ranks, or all: MuMIn's `get.models`. The options are `refit`'s."""
        ranks = numbers_among(best, range(1, self.nbest + 1), "best")
        return [self.refit(rank, **options) for rank in ranks]

    @serial_algebra
    def _terms(self, count: int, listed: Any) -> dict[str, Any]:
        """Return the column of each term listed, and of any intercept, for the best models."""
        space = self._space
        model = space.model
        masks = self._masks[:count]
        coefs = np.full((len(masks), len(model.coef_columns)), np.nan)
        for row, mask in zip(coefs, masks, strict=True):
            columns = space.columns(mask)
            row[model.positions(columns)] = standardised(model, columns, self._beta)
        candidate_of = np.append(space.candidate_of, -2)[model.coef_columns]
        present = np.column_stack([masks, np.ones(len(masks), bool)])
        table: dict[str, Any] = {}
        for term in (-1, *listed):
            name = INTERCEPT if term < 0 else space.names[term]
            own = np.flatnonzero(candidate_of == term)
            if len(own) == 1:
                table[name] = coefs[:, own[0]]
            elif len(own):
                table[name] = pd.Series(MARK, range(len(masks)), object).where(present[:, term])
        return table

    def _table(self, count: int, listed: Any) -> pd.DataFrame:
        extras, last = (
            {name: values[:count] for name, values in columns.items()}
            for columns in (self._extras, self._statistics())
        )
        return joined_table(self._terms(count, listed), extras, last)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each model: its coefficients, df, logLik, criterion, delta and weight.

        A term is NaN where absent, and "+" if it has several coefficients. One that shares its
        name with a later column, such as weight, is in backticks.
        """
        return self._table(self.nbest, range(self.nvar))

    def _brief_table(self, count: int) -> pd.DataFrame:
        """Return the best models' rows. Of many terms, it has only those in these models."""
        return self._table(count, listing(self._space.names, self._masks[:count]).positions)

    def _paper_frame(self) -> pd.DataFrame:
        return self._brief_table(self.nbest)

    @property
    def _keeps_all(self) -> bool:
        return self._delta == np.inf and not self._is_excerpt

    def _printout(self) -> list[Block]:
        space = self._space
        table = self._brief_table(MOST_SHOWN).set_axis(self._best[:MOST_SHOWN])
        members = [space.members(mask) for mask in self._masks[:MOST_SHOWN]]
        lines = [f"Models ranked by {self._label}"]
        if self._is_excerpt:
            lines[0] += "; a subset of the table, with its weights renormalised"
        elif self._delta < np.inf:
            lines[0] += f", within {self._delta:g} of the best"
        if fixed := space.members(space.include):
            lines.append(f"Fixed terms: {', '.join(fixed)}")
        if self._beta is not None:
            lines.append(f"Coefficients are standardised by {self._beta}")
        first, *others = table_blocks(table, members, len(self._extras.keys() - {self._label}))
        whole = self.formula() if self.nvar <= MOST_LISTED else f"{self.nvar:,} terms"
        return [
            self._answer(),
            call_block(self.call),
            Section(
                "",
                Code(f"Global model: {whole}", indent=0),
                Section("Model selection table", first),
            ),
            *others,
            Section("", Prose("\n".join(lines)), remark(unshown_note(self.nbest))),
        ]


def _read_m_lim(m_lim: Any, forced: int, count: int) -> tuple[int, int]:
    if m_lim is None:
        return forced, count
    if isinstance(m_lim, str | Mapping) or np.shape(m_lim) != (2,):
        raise ValueError(f"m_lim is {shown(m_lim)}. Give (least, most) terms, such as (0, 3).")
    ends = [None if is_number(end) and not end < np.inf else end for end in m_lim]
    least = 0 if ends[0] is None else whole_number(ends[0], "The least of m_lim", 0, count)
    most = count if ends[1] is None else whole_number(ends[1], "The most of m_lim", least)
    if most < forced:
        raise ValueError(
            f"m_lim allows {most} terms, but fixed puts {forced} in every model, with those that "
            "they need. Raise m_lim, which counts them."
        )
    return least, most


@serial_algebra
@records_call
def dredge(
    global_model: Any,
    *,
    rank: Any = "AICc",
    delta: float = 10,
    fixed: Any = None,
    m_lim: Any = None,
    subset: Any = None,
    extra: Any = None,
    beta: Any = "none",
    requires: Any = None,
    limits: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Dredge:
    """Tabulate every subset of a fit's terms that is within `delta` of the best, as MuMIn does.

    They are found exactly, without fitting all the others. An interaction needs its margins.

    Parameters
    ----------
    global_model
        A fit by `lm`, `glm`, `step` or ``refit``, or any of statsmodels' by maximum likelihood,
        such as ``MixedLM`` with ``reml=False``. The candidates are its formula's terms. Offsets,
        random effects, strata, ``exog_infl`` and the like are in every model.
    rank : {"AICc", "AIC", "BIC", "EBIC"} or float
        As `penalty` in `glmSelect`. For a quasi family, also "QAICc", "QAIC" or "QBIC".
    delta : float
        ``numpy.inf`` gives every model.
    fixed : str or sequence, optional
        Terms that are in every model.
    m_lim : (int, int), optional
        The least and the most terms, fixed ones included. Either may be None.
    subset : str, DataFrame or callable, optional
        A rule that every model must meet. Text such as ``"!(a & b) & dc(x, I(x^2))"`` is parsed,
        and never run. A frame of booleans is False where two terms may not meet. A function takes
        the set of a model's terms, and is slower, since the search cannot prune by it.
    extra : str, sequence or dict, optional
        Further columns: "R^2" and "adjR^2", by the likelihood ratio; "AIC", "AICc" or "BIC"; or
        by name, functions of a refit that give a number or a dict of them.
    beta : {"none", "sd", "partial.sd"}
        Standardises the table's coefficients, and those of its average.
    requires : dict, optional
        For a term, the term or terms that it needs, as in ``{"I(x^2)": "x"}``.
    limits, timelimit, n_jobs, progress, client
        As in `glmSubsets`.

    Returns
    -------
    Dredge
        With the methods of `glmSelect`'s result. ``to_frame()`` is the table, whose weights sum
        to 1. ``subset()``, ``models()`` and ``importance`` are MuMIn's ``subset``, ``get.models``
        and ``sw``. Where we have no such model ourselves, ``refit`` gives one of the fit's own class.

    Examples
    --------
    >>> t = sr.dredge(sr.lm("Fertility ~ .", sr.datasets.load("swiss")), delta=3)
    >>> t.to_frame()["df"].tolist()
    [6, 7, 5]
    """
    control = Control(timelimit, n_jobs, progress, client)
    is_unbounded = is_number(delta) and delta == np.inf
    delta = np.inf if is_unbounded else real_number(delta, "delta")
    model, margins = read_global(global_model)
    penalty, label = read_rank(rank, model)
    extras = read_extra(extra)
    beta = read_beta(beta, model)
    names = model.design.spec.term_labels
    if not names:
        raise ValueError("There is nothing to choose: global_model has no predictors. Add some.")
    pairs = transitive(np.vstack([margins, read_requires(requires, names)]))
    inside = np.isin(np.arange(len(names)), read_terms(fixed, names, "fixed"))
    inside[pairs[inside[pairs[:, 0]], 1]] = True
    sizes = _read_m_lim(m_lim, int(inside.sum()), len(names))
    space = term_space(model, inside, None, sizes, limits=limits, further=pairs)
    if subset is not None:
        space = with_rule(space, subset)
    if m_lim is None and space.needs_cap:
        space = space.capped(model.nobs)
    total = 2 ** int((~inside).sum())
    is_free = m_lim is None and not space.problem(0, control).is_constrained
    if is_unbounded and total > MOST_KEPT and is_free:
        raise too_many(total)
    goal = Goal(2 * MOST_KEPT, False, penalty, min(delta, 1e300))
    answer = search_and_warn(space, [goal], control, cures=CURES)
    table = Dredge(space, answer, penalty, label, delta, beta)
    if extras:
        submodels = [table._submodel(row) for row in range(table.nbest)]
        table._extras = extra_columns(extras, submodels, table._deviances, progress)
    return table
