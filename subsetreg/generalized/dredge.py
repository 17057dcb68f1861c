"""dredge."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from subsetreg.arguments import is_number, real_number, shown, whole_number
from subsetreg.criteria import PENALTIES, Penalty
from subsetreg.display.calls import records_call
from subsetreg.generalized.dredge_table import Dredge
from subsetreg.generalized.global_model import read_global
from subsetreg.models.base import Model
from subsetreg.models.quasi import QuasiModel
from subsetreg.parallel import Control, serial_algebra
from subsetreg.search.pool import MOST_KEPT, too_many
from subsetreg.spaces.goals import Goal
from subsetreg.spaces.requirements import read_requires, read_terms
from subsetreg.spaces.solve import search_and_warn
from subsetreg.spaces.terms import term_space, transitive

CURES = "lower delta, narrow m_lim, or settle some terms with fixed="


def _read_rank(rank: Any, model: Model) -> tuple[Penalty, str]:
    """Give the criterion and its name. A quasi model's are QAIC and the like by either name."""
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
    names = model.design.blueprint.term_labels
    needs = transitive(np.vstack([margins, read_requires(requires, names)]))
    inside = np.isin(np.arange(len(names)), read_terms(fixed, names, "fixed"))
    inside[needs[inside[needs[:, 0]], 1]] = True
    sizes = _read_m_lim(m_lim, int(inside.sum()), len(names))
    space = term_space(model, inside, None, sizes, limits=limits, requires=needs)
    if m_lim is None and space.needs_cap:
        space = space.capped(model.nobs)
    total = 2 ** int((~inside).sum())
    if is_unbounded and total > MOST_KEPT and not (len(needs) or limits or m_lim is not None):
        raise too_many(total)
    goal = Goal(2 * MOST_KEPT, False, penalty, min(delta, 1e300))
    answer = search_and_warn(space, [goal], control, cures=CURES)
    return Dredge(space, answer, penalty, label, delta)
