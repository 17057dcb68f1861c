"""glmSubsets and glmSelect."""

from typing import Any

from subsetreg.arguments import flag, whole_number
from subsetreg.criteria.information import Penalty
from subsetreg.design.build import from_formula
from subsetreg.design.rows import RowOptions
from subsetreg.display.text import call_text
from subsetreg.families.family import Family
from subsetreg.models.generalized import model_for
from subsetreg.parallel import Control
from subsetreg.results.by_criterion import ByCriterion
from subsetreg.results.by_size import BySize
from subsetreg.spaces.by_term import TermSpace, term_space
from subsetreg.spaces.space import LOCAL_CURES, Answer, Goal, read_method

PENALTIES = ("AIC", "AICc", "BIC", "EBIC")


class GlmSubsets(BySize):
    """The subsets of terms of each size with the lowest deviances."""

    _LOSS = "deviance"
    _PENALTIES = PENALTIES
    _SMALLEST = 0


class GlmSelect(ByCriterion):
    """The subsets of terms with the lowest values of one criterion."""

    _LOSS = "deviance"
    _PENALTIES = PENALTIES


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
    hierarchy: bool = True,
    limits: Any = None,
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
    limits : dict, optional
        For groups of terms, the least and most of them to use, as in
        ``{("dose", "log(dose)"): (0, 1)}``.
    weights, offset, subset, na_action, method, timelimit, n_jobs, progress, client
        As in `lmSubsets`.

    Returns
    -------
    GlmSubsets
        With the methods of `lmSubsets`' result, and ``predict(frame, size=)``. Where the link's
        likelihood need not be concave, ``optimal`` assumes that each fit found its global maximum.

    Examples
    --------
    >>> m = sr.glmSubsets("chd ~ .", sr.datasets.load("SAheart"), "binomial")
    >>> m.variable_names(size=3)
    ['tobacco', 'famhist', 'age']
    """
    arguments = dict(locals())
    space, answer = _search(Goal(whole_number(nbest, "nbest"), True), arguments)
    return GlmSubsets(call_text(glmSubsets, arguments), space, answer, int(nbest), 0.0)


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
    hierarchy: bool = True,
    limits: Any = None,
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
        The most terms. Without it, where the columns could fit all n rows, a model may have at
        most n / log n coefficients, and there is a warning if the best has no room for more.
    formula, data, family, nmin, weights, offset, subset, na_action, include, exclude, \
hierarchy, limits, method, timelimit, n_jobs, progress, client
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
    arguments = dict(locals())
    read = Penalty.read(penalty, PENALTIES)
    space, answer = _search(Goal(whole_number(nbest, "nbest"), False, read), arguments)
    return GlmSelect(call_text(glmSelect, arguments), space, answer, int(nbest), 0.0, read)


def _search(goal: Goal, given: dict[str, Any]) -> tuple[TermSpace, Answer]:
    """Search with the arguments that both functions have."""
    family = Family.read(given["family"])
    control = Control.read(given)
    method = read_method(given["method"])
    options = RowOptions(
        given["subset"], given["weights"], given["offset"], given["na_action"], all_dummies=True
    )
    model = model_for(
        from_formula(given["formula"], given["data"], options), family, control.n_jobs
    )
    sizes = (given["nmin"], given["nmax"])
    hierarchy = flag(given["hierarchy"], "hierarchy")
    space = term_space(model, given["include"], given["exclude"], sizes, hierarchy, given["limits"])
    space.warn_of_dependence()
    if (
        goal.penalty is not None
        and given["nmax"] is None
        and len(space.allowed_columns) >= model.nobs
    ):
        space = space.capped(model.nobs)
    answer = space.search([goal], control, method, LOCAL_CURES)
    space.warn_of_fits(answer, control)
    space.warn_of_cap(answer.subsets[0])
    return space, answer
