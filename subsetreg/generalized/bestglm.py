"""bestglm."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from subsetreg.arguments import choice, flag, real_number, shown, whole_number
from subsetreg.criteria import CLASSIC, TUNED, Penalty
from subsetreg.design.build import from_formula, from_matrix
from subsetreg.design.frames import Table
from subsetreg.design.matrix import Design
from subsetreg.design.parser import literal
from subsetreg.design.rows import RowOptions
from subsetreg.design.variables import Block
from subsetreg.display.calls import records_call
from subsetreg.exceptions import SearchWarning, warn
from subsetreg.families.family import Family
from subsetreg.generalized.cv import Scheme, leave_one_out, oneSDRule
from subsetreg.generalized.results import Bestglm, Choice
from subsetreg.models.base import FamilyModel
from subsetreg.models.glm import model_for
from subsetreg.models.holdout import Holdout
from subsetreg.parallel import Control, Progress, serial_algebra
from subsetreg.random.stream import as_stream
from subsetreg.search.reporting import Stop
from subsetreg.search.stepwise import METHODS
from subsetreg.search.watch import Stopped, Watch
from subsetreg.spaces.diagnostics import warn_of_dependence, warn_of_fits
from subsetreg.spaces.goals import EXACT, Answer, Goal, Subsets
from subsetreg.spaces.solve import search_with_winners
from subsetreg.spaces.terms import TermSpace, term_space

AFTER_INTERRUPT = 1.0  # Seconds of cross-validation, so that a size can still be chosen.


@serial_algebra
@records_call
def bestglm(
    Xy: Any,
    family: Any = "gaussian",
    IC: str = "BIC",
    t: Any = "default",
    CVArgs: Any = "default",
    qLevel: float = 0.99,
    TopModels: int = 5,
    method: str = "exhaustive",
    intercept: bool = True,
    weights: Any = None,
    nvmax: Any = "default",
    RequireFullEnumerationQ: bool = False,
    *,
    data: Any = None,
    offset: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: Any = None,
    timelimit: float | None = None,
    client: Any = None,
) -> Bestglm:
    """Find the best subset of a generalised linear model's inputs, however many there are.

    Parameters
    ----------
    Xy : DataFrame or str
        The inputs and then the response, or a formula with `data`. A factor is one input. For
        the binomial, the last two columns may count successes and failures.
    family : str or statsmodels family
        As in `glm`.
    IC : {"BIC", "AIC", "BICg", "BICq", "LOOCV", "CV"}
    t : float
        g of BICg (default 1), q of BICq (0.25), or the draws of delete-d cross-validation (1000).
    CVArgs : dict
        ``dict(Method=, K=, REP=)``, with Method "HTF", "DH", or "d" for which K is d.
    qLevel : float
        The level of the chi-squared test behind ``Bestq``.
    TopModels : int
        How many subsets ``BestModels`` lists.
    method : {"exhaustive", "backward", "forward", "seqrep"}
        Matters only for least squares with one column for each input.
    intercept : bool
    weights, offset : array-like of shape (n,), optional
    nvmax : int
        The largest number of inputs.
    RequireFullEnumerationQ : bool
        Changes only labels, and overrides `method`: the search is exact either way.
    rng : int, RRandom or numpy.random.Generator, optional
        By default, the stream of `set_seed`.
    data, n_jobs, progress, timelimit, client
        As in `lmSubsets`. With cross-validation, the search gets half of the time limit. Sizes
        that are not validated by its end have no error, and are not chosen.

    Returns
    -------
    Bestglm
        With ``BestModel``, ``Subsets``, ``BestModels``, ``Title``, ``qTable``, ``Bestq`` and
        ``ModelReport``.

    Examples
    --------
    >>> m = sr.bestglm(sr.datasets.load("SAheart"), family="binomial")
    >>> list(m.BestModel.params.index)
    ['(Intercept)', 'tobacco', 'ldl', 'famhistPresent', 'typea', 'age']
    """
    control = Control(timelimit, n_jobs, progress, client)
    if isinstance(Xy, str) and hasattr(family, "columns"):
        raise TypeError("The second argument of bestglm is family. Pass the frame as data=.")
    family = Family.read(family)
    IC = choice(IC, "IC", [*CLASSIC, *TUNED, "LOOCV", "CV"])
    method = choice(method, "method", METHODS, partial=True)
    top = whole_number(TopModels, "TopModels")
    level = real_number(qLevel, "qLevel", 0, 1, strict=True)
    penalty = _penalty(IC, t)
    options = RowOptions(
        None, weights, offset, announce_missing=True, drop_weightless=True, all_dummies=True
    )
    design = _design(Xy, data, family, options, intercept)
    nmax = None if _is_default(nvmax) else whole_number(nvmax, "nvmax")
    space = _space(design, family, nmax, n_jobs)
    single = max(design.blueprint.widths) == 1
    leaps = (
        family.is_linear and single and not flag(RequireFullEnumerationQ, "RequireFullEnumerationQ")
    )
    if penalty is None and (nmax is not None or not design.blueprint.intercept):
        culprit = "nvmax" if nmax is not None else "intercept=False"
        raise ValueError(
            f"IC={IC!r} cannot be combined with {culprit}. Leave it out, or use another IC."
        )
    scheme = _scheme(CVArgs, t, space.model.nobs) if IC == "CV" else None
    stream = as_stream(rng)
    extreme = penalty is not None and IC == "BICq" and penalty.constant in (0, 1)

    goals = [Goal(1, True, None if extreme else penalty)]
    top = min(top, 2 ** len(space.names) - 1)
    if penalty is not None and not extreme and top > 1:
        goals.append(Goal(top, False, penalty))
    if extreme and not leaps:
        answer = _without_search(space, full=penalty is not None and penalty.constant == 1)
    else:
        share = replace(control, timelimit=max(control.time_left / 2, 1e-9))
        answer = search_with_winners(
            space,
            goals,
            share if penalty is None else control,
            method if leaps and method != "exhaustive" else EXACT,
            nested=TopModels == 1,
            cures="lower nvmax, or use glmSelect, which needs only the best size",
        )

    if penalty is None:
        if answer.stopped == Stop.INTERRUPT:
            control = replace(control, timelimit=AFTER_INTERRUPT)
        chosen, complete = _cross_validated(space, answer.subsets[0], scheme, stream, control)
        if not complete:
            answer = answer._replace(optimal=False, gap=np.inf)
    else:
        tuning = f"({IC[-1]} = {literal(penalty.constant)})" if IC in TUNED else ""
        chosen = Choice(IC + tuning, None, None)
    return Bestglm(space, answer, IC, penalty, chosen, leaps, level)


def _is_default(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "default")


def _penalty(IC: str, t: Any) -> Penalty | None:
    if IC == "BICg":
        return Penalty(IC, 1.0 if _is_default(t) else real_number(t, "t, the g of BICg,"))
    if IC == "BICq":
        return Penalty(IC, 0.25 if _is_default(t) else real_number(t, "t, the q of BICq,", 0, 1))
    return Penalty(IC) if IC in CLASSIC else None


def _scheme(given: Any, t: Any, rows: int) -> Scheme:
    if _is_default(given):
        return Scheme.read("d", None, 1000 if _is_default(t) else whole_number(t, "t"), rows, "d")
    if not isinstance(given, Mapping) or set(given) != {"Method", "K", "REP"}:
        raise ValueError(
            f"CVArgs must have just Method, K and REP, as in dict(Method='HTF', K=10, REP=1), "
            f"but is {shown(given)}."
        )
    return Scheme.read(given["Method"], given["K"], given["REP"], rows)


def _design(Xy: Any, data: Any, family: Family, options: RowOptions, intercept: bool) -> Design:
    if isinstance(Xy, str):
        return from_formula(Xy, data, options, intercept=intercept)
    if data is not None:
        raise TypeError("data goes with a formula. Pass the frame as Xy alone, or a formula as Xy.")
    table = Table(Xy, "Xy")
    names = table.names
    for name in names:
        table.check_distinct(name)
    last = table[names[-1]] if names else None  # Reading a lone column tells of a wrong separator.
    if len(names) < 2:
        raise ValueError(f"Xy has the columns {names}. It needs inputs, and then the response.")
    values = np.unique(last[np.isfinite(last)]) if isinstance(last, np.ndarray) else np.empty(0)
    if family.name != "binomial" or np.isin(values, [0, 1]).all():
        return from_matrix(table, names[-1], options, intercept=intercept)
    if len(values) <= 2 or len(names) < 3 or not isinstance(table[names[-2]], np.ndarray):
        raise ValueError(
            f"The response {names[-1]!r} has values such as {values[~np.isin(values, [0, 1])][0]:g}, "
            "and family 'binomial' needs 0 and 1, two categories, or two last columns of counts. "
            "Recode it, or use a formula such as 'cbind(S, F) ~ .'."
        )
    counts = Block(np.column_stack([table.numbers(n) for n in names[-2:]]), names[-2:])
    table.names = names[:-2]
    return from_matrix(
        table, counts, options, intercept=intercept, label=f"cbind({', '.join(names[-2:])})"
    )


def _space(design: Design, family: Family, nmax: int | None, n_jobs: int | None) -> TermSpace:
    ones = (design.x == 1).all(axis=0) if isinstance(design, Design) else np.zeros(1, bool)
    if design.blueprint.intercept and ones[1:].any():
        raise ValueError(
            f"The input {design.labels[ones[1:].argmax() + 1]!r} is a column of ones, which repeats "
            "the intercept. Drop it, or pass intercept=False."
        )
    space = term_space(model_for(design, family, n_jobs), sizes=(None, nmax))
    space.full_rank = space.baselines is None
    return space


def _without_search(space: TermSpace, full: bool) -> Answer:
    mask = np.full(len(space.names), full)
    columns = space.columns(mask)
    only = Subsets(mask[None], np.array([len(columns)]), np.array([space.model.deviance(columns)]))
    answer = Answer([only], True, 0.0)
    warn_of_dependence(space)
    warn_of_fits(space, answer, Control())
    return answer


def _cross_validated(
    space: TermSpace, subsets: Subsets, scheme: Scheme | None, stream: Any, control: Control
) -> tuple[Choice, bool]:
    """Choose among the sizes that there is time to validate, and tell whether that was all."""
    model = space.model
    assert isinstance(model, FamilyModel)
    scores: list[np.ndarray] = []
    watch = Watch(control)
    count = len(subsets.masks)
    bar = Progress(control.progress, "Cross-validating", count)
    with watch.catching_interrupt(), bar, suppress(Stopped):
        for mask in subsets.masks:
            bar.show(len(scores))
            holdout = Holdout(model, space.columns(mask), control.n_jobs, watch)
            scores.append(scheme.run(holdout, stream) if scheme else leave_one_out(holdout))
    if watch.stopped and len(scores) < count:
        validated = f"up to size {subsets.sizes[len(scores) - 1]}" if scores else "no size"
        warn(
            f"The cross-validation {watch.stopped.value}. It validated {validated}, so no model of "
            f"more than {subsets.sizes[max(len(scores) - 1, 0)]} inputs can be chosen. Allow more "
            "time, make fewer repetitions, or use an information criterion.",
            SearchWarning,
        )
    table = np.full((2, count), np.nan)
    table[:, : len(scores)] = np.transpose(scores).reshape(2, -1)
    by_rule = scheme is not None and scheme.method == "HTF"
    row = 0
    if scores:
        row = oneSDRule(scores) - 1 if by_rule else int(table[0, : len(scores)].argmin())
    title = scheme.title if scheme else "LOOCV"
    return Choice(title, row, table[: 1 + by_rule]), len(scores) == count
