"""MuMIn's dredge, and its table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import is_number, real_number, shown, whole_number
from subsetreg.criteria import PENALTIES, Penalty
from subsetreg.design.spec import INTERCEPT
from subsetreg.display.text import call_section, format_column, html_table, records_call, text_table
from subsetreg.generalized.glmsubsets import GlmSelect
from subsetreg.generalized.global_model import read_global
from subsetreg.models.base import Model
from subsetreg.models.external import ExternalLikelihood
from subsetreg.models.glm import QuasiModel
from subsetreg.parallel import Control, serial_algebra
from subsetreg.results.base import MOST_SHOWN
from subsetreg.results.submodel import Submodel, listing
from subsetreg.search.pool import MOST_KEPT, too_many
from subsetreg.spaces.solve import search_and_warn
from subsetreg.spaces.space import Answer, Goal, Space
from subsetreg.spaces.terms import read_requires, read_terms, term_space, transitive

MARK = "+"

CURES = "lower delta, narrow m_lim, or settle some terms with fixed="


class _Inflated(Submodel):
    """A subset of a model whose mean also depends on exog_infl."""

    model: ExternalLikelihood

    def _predicted(self, frame: Any, x: np.ndarray, offset: np.ndarray, kind: str) -> np.ndarray:
        if kind != "response":
            return super()._predicted(frame, x, offset, kind)
        inflation = self.model.inflation(frame, len(x))
        coef = self.model.remembered_coef(self.columns)
        return self.model.predict(self.columns, coef, x, offset, True, inflation)


class Dredge(GlmSelect):
    """Every model within `delta` of the best. Methods name them by rank, `best`, from 1."""

    _WITH_FORCED = False

    def __init__(
        self, space: Space, answer: Answer, penalty: Penalty, label: str, delta: float
    ) -> None:
        super().__init__(space, answer, len(answer.subsets[0].masks), 0.0, penalty)
        self._label = label
        self._delta = delta

    def _statistics(self) -> dict[str, np.ndarray]:
        model = self._space.model
        delta = self._values - self._values.min()
        relative = np.exp(-delta / 2)
        return {
            "df": model.n_params(self._ranks),
            "logLik": model.loglike(self._deviances),
            self._label: self._values,
            "delta": delta,
            "weight": relative / relative.sum(),
        }

    @serial_algebra
    def _terms(self, count: int, listed: Any) -> dict[str, Any]:
        """Return the column of each term listed, and of any intercept, for the best models."""
        space = self._space
        model = space.model
        masks = self._masks[:count]
        coefs = np.full((len(masks), len(model.coef_columns)), np.nan)
        for row, mask in zip(coefs, masks, strict=True):
            columns = space.columns(mask)
            row[model.positions(columns)] = model.remembered_coef(columns)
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
        statistics = {name: values[:count] for name, values in self._statistics().items()}
        terms = {
            f"`{name}`" if name in statistics else name: column
            for name, column in self._terms(count, listed).items()
        }
        return pd.DataFrame(terms | statistics)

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
        return self._delta == np.inf

    def _submodel(self, row: int) -> Submodel:
        submodel = super()._submodel(row)
        model = submodel.model
        is_inflated = isinstance(model, ExternalLikelihood) and model.model_spec.leading
        return _Inflated(model, submodel.columns) if is_inflated else submodel

    def _unshown(self) -> list[str]:
        hidden = self.nbest - MOST_SHOWN
        return [f"(and {hidden:,} more: to_frame() has them all)"] if hidden > 0 else []

    def _repr_html_(self) -> str:
        return html_table(self.call, self._brief_table(MOST_SHOWN), self._unshown() + self._notes())

    def _text(self) -> str:
        table = self._brief_table(MOST_SHOWN)
        decimals = {"df": 0, "logLik": 3, self._label: 1, "delta": 2, "weight": 3}
        columns = []
        for name, column in table.items():
            if name in decimals:
                columns.append([f"{value:.{decimals[str(name)]}f}" for value in column])
            elif column.dtype == object:
                columns.append(column.where(column.notna(), "").tolist())
            else:
                columns.append(format_column(column, 4, missing=""))
        lines = [
            call_section(self.call),
            f"\nGlobal model: {self.formula()}\n---\nModel selection table",
            text_table(self._best[:MOST_SHOWN].tolist(), list(table.columns), columns),
            f"Models ranked by {self._label}"
            + (f", within {self._delta:g} of the best" if self._delta < np.inf else ""),
        ]
        if fixed := self._space.members(self._space.include):
            lines.append(f"Fixed terms: {', '.join(fixed)}")
        return "\n\n".join(["\n".join(lines) + self._formula_text("Best model"), *self._unshown()])


def _read_rank(rank: Any, model: Model) -> tuple[Penalty, str]:
    """Return the criterion and its name. A quasi model's are QAIC and the like by either name."""
    is_quasi_name = isinstance(rank, str) and rank in ("QAIC", "QAICc", "QBIC")
    if is_quasi_name and not isinstance(model, QuasiModel):
        raise ValueError(
            f"rank is {rank!r}, which needs a quasi family. Fit global_model with sr.glm and "
            f"'quasipoisson' or 'quasibinomial', or use {rank[1:]!r}."
        )
    try:
        penalty = Penalty.read(rank[1:] if is_quasi_name else rank, PENALTIES)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rank must be {', '.join(map(repr, PENALTIES))}, or a penalty for each parameter, "
            f"but is {shown(rank)}."
        ) from None
    return penalty, model.criterion_name(penalty.label)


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
    requires : dict, optional
        For a term, the term or terms that it needs, as in ``{"I(x^2)": "x"}``.
    limits, timelimit, n_jobs, progress, client
        As in `glmSubsets`.

    Returns
    -------
    Dredge
        With the methods of `glmSelect`'s result. ``to_frame()`` is the table, whose weights sum
        to 1. Where we have no such model ourselves, ``refit`` gives one of the fit's own class.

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
    penalty, label = _read_rank(rank, model)
    names = model.design.spec.term_labels
    pairs = transitive(np.vstack([margins, read_requires(requires, names)]))
    inside = np.isin(np.arange(len(names)), read_terms(fixed, names, "fixed"))
    inside[pairs[inside[pairs[:, 0]], 1]] = True
    sizes = _read_m_lim(m_lim, int(inside.sum()), len(names))
    space = term_space(model, inside, None, sizes, limits=limits, further=pairs)
    if m_lim is None and space.needs_cap:
        space = space.capped(model.nobs)
    total = 2 ** int((~inside).sum())
    if is_unbounded and total > MOST_KEPT and not (len(pairs) or limits or m_lim is not None):
        raise too_many(total)
    goal = Goal(2 * MOST_KEPT, False, penalty, min(delta, 1e300))
    answer = search_and_warn(space, [goal], control, cures=CURES)
    return Dredge(space, answer, penalty, label, delta)
