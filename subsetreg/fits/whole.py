"""Fits of a whole formula."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from subsetreg.cautions import listed, warn
from subsetreg.design.build import from_formula
from subsetreg.design.rows import RowOptions
from subsetreg.design.tables import is_partitioned
from subsetreg.families.family import Family
from subsetreg.models.linear import LinearModel

if TYPE_CHECKING:
    from subsetreg.fits.refits import GeneralizedFit, LinearFit


def estimable(model: Any) -> np.ndarray:
    """Give the columns that R would estimate, with a warning that names the others."""
    labels = model.design.labels
    columns = model.independent(np.arange(len(labels)))
    if aliased := [labels[j] for j in np.delete(np.arange(len(labels)), columns)]:
        warn(f"Left out {listed(aliased)}: constant, or dependent on earlier columns.")
    return columns


def whole_fit(model: Any, data: Any = None, options: Any = None) -> Any:
    """Fit every estimable column. With `data`, keep a copy from which `step` can add variables."""
    columns = estimable(model)
    fit = model.refit(columns)
    if trouble := model.trouble(columns):
        warn(f"The model with {listed(model.design.blueprint.term_labels)} {trouble}")
    if data is not None and not is_partitioned(data):
        fit._origin = copy.deepcopy((data, options))
    return fit


def lm(
    formula: str,
    data: Any = None,
    subset: Any = None,
    weights: Any = None,
    na_action: str = "na.omit",
    contrasts: Any = None,
    offset: Any = None,
) -> "LinearFit":
    """Fit a linear model to all the terms of an R formula.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ a + log(b)"``.
    data : DataFrame or dict
        Names that it lacks are sought among the caller's variables.
    subset, weights, na_action, contrasts, offset
        As in `lmSubsets`.

    Returns
    -------
    statsmodels results
        With R's labels, and a ``predict`` that takes a raw frame. A column that depends on
        earlier ones is left out, with a warning. Its ``aic`` and ``bic`` do not count the
        variance, and so are 2 and log n below R's.

    Examples
    --------
    >>> fit = sr.lm("Sepal.Length ~ Species", sr.datasets.load("iris"))
    >>> fit.params.round(3).to_dict()
    {'(Intercept)': 5.006, 'Speciesversicolor': 0.93, 'Speciesvirginica': 1.582}
    """
    options = RowOptions(subset, weights, offset, na_action)
    return whole_fit(LinearModel(from_formula(formula, data, options, contrasts)), data, options)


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
) -> "GeneralizedFit":
    """Fit a generalised linear model to all the terms of an R formula.

    Parameters
    ----------
    formula : str
        A binomial response is 0 and 1, boolean, two categories (the second is success),
        ``cbind(successes, failures)``, or proportions with their trials as `weights`.
    family : str or statsmodels family
        gaussian, binomial, poisson, Gamma or inverse.gaussian, with any of R's links, as in
        ``"Gamma(link=log)"``.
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
    from subsetreg.models.generalized import GeneralizedModel

    family = Family.read(family)
    options = RowOptions(subset, weights, offset, na_action)
    model = GeneralizedModel(from_formula(formula, data, options, contrasts), family)
    return whole_fit(model, data, options)
