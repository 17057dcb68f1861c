"""lm."""

from typing import TYPE_CHECKING, Any

from subsetreg.design.build import from_formula
from subsetreg.design.rows import RowOptions
from subsetreg.fits.refit import whole_fit
from subsetreg.models.linear import LinearModel

if TYPE_CHECKING:
    from subsetreg.fits.linear import LinearFit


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
