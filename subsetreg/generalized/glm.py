"""glm."""

from typing import Any

from subsetreg.design.build import from_formula
from subsetreg.design.rows import RowOptions
from subsetreg.families.family import explains_keywords, family_and_data_in_any_order
from subsetreg.fits.refit import whole_fit
from subsetreg.models.registry import Chosen


@family_and_data_in_any_order
@explains_keywords
def glm(
    formula: str,
    family: Any = "gaussian",
    data: Any = None,
    weights: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    *,
    offset: Any = None,
    contrasts: Any = None,
) -> Any:
    """Fit a generalised linear model to all the terms of an R formula.

    Parameters
    ----------
    formula : str
        A binomial response is 0 and 1, boolean, two categories (the second is success),
        ``cbind(successes, failures)``, or proportions with their trials as `weights`. A Cox
        response is ``Surv(time, event)``. Terms such as ``(1 | g)`` add random effects.
    family : str or statsmodels family
        gaussian, binomial, poisson, Gamma or inverse.gaussian, with any of R's links, as in
        ``"Gamma(link=log)"``; or negative.binomial, quasipoisson, quasibinomial, cox, multinomial
        or ordinal.
    data, weights, subset, na_action, offset, contrasts
        As in `lmSubsets`.

    Returns
    -------
    statsmodels results
        With R's labels, t tests where the dispersion is estimated, and a ``predict`` that takes
        a raw frame.

    Examples
    --------
    >>> fit = sr.glm("chd ~ age + famhist", "binomial", sr.datasets.load("SAheart"))
    >>> fit.params.round(3).to_dict()
    {'(Intercept)': -3.759, 'age': 0.06, 'famhistPresent': 0.934}
    """
    chosen = Chosen.read(family)
    options = RowOptions(subset, weights, offset, na_action, takes_groupings=True)
    model = chosen.model(from_formula(formula, data, options, contrasts), as_glm=True)
    return whole_fit(model, data, options)
