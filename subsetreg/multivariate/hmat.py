"""The total and effect matrices of linear models, discriminant analyses and GLMs."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from subsetreg.arguments import real_number, shown
from subsetreg.design.build import from_formula, from_matrix
from subsetreg.design.external import covariance_of_fit, read_fit, unusual_scale
from subsetreg.design.frames import Table, are_long, long_labels, read_column
from subsetreg.design.from_statsmodels import matching_columns, scope_from_statsmodels
from subsetreg.design.matrix import Design
from subsetreg.design.rows import RowOptions
from subsetreg.design.scope import products
from subsetreg.design.variables import Block, Factor, as_factor, check_text
from subsetreg.display.text import records_call
from subsetreg.exceptions import DataWarning, FitWarning, collected, listed, warn
from subsetreg.families.family import Family
from subsetreg.fits.base import is_fit_of_rows
from subsetreg.linalg import column_lengths
from subsetreg.models.base import Model
from subsetreg.models.glm import GeneralizedModel
from subsetreg.models.linear import LinearModel
from subsetreg.models.negative_binomial import NegativeBinomialModel
from subsetreg.models.weights import FrequencyModel, PrecisionModel
from subsetreg.multivariate.criteria import EPS, is_fisher, read_covariance, read_matrix
from subsetreg.multivariate.results import Hmat, Regression, Trimmed
from subsetreg.parallel import serial_algebra


def _span(matrix: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the columns, judging rank with each divided by its length."""
    basis, values, _ = np.linalg.svd(matrix / lengths, full_matrices=False)
    return basis[:, values > 1e-11]


def _squares(matrix: np.ndarray) -> np.ndarray:
    product = matrix.T @ matrix
    return (product + product.T) / 2


def _centred(matrix: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    shifted = matrix - matrix[:1]  # Leaves a constant column exactly 0.
    centred = shifted - np.average(shifted, axis=0, weights=weights)
    return centred if weights is None else centred * np.sqrt(weights)[:, None]


def _one_of(**spellings: Any) -> Any:
    """Return the one argument that was passed under any of R's names for it."""
    given = [value for value in spellings.values() if value is not None]
    if len(given) != 1:
        raise TypeError(f"The argument {' or '.join(spellings)} must be given, once.")
    return given[0]


def _numeric_design(x: Any, y: Any, label: str = "y") -> Design:
    """Make the design of complete variables, in which a factor stands as its level numbers."""
    table = Table(x, "x")
    for name in table.names:
        if isinstance(column := table[name], Factor):
            if column.kind == "text":
                check_text(column, name, named=False)
            if column.kind != "logical":
                warn(
                    f"Column {name!r} is categorical, and is used as the numbers 1, 2, ... A "
                    "formula gives dummies.",
                    DataWarning,
                )
            first = 0 if column.kind == "logical" else 1
            table.replace(name, np.where(column.codes < 0, np.nan, column.codes + first))
    return from_matrix(table, y, RowOptions(na_action="na.fail"), label=label)


def _slopes(design: Design) -> np.ndarray:
    columns = np.arange(int(design.spec.intercept), len(design.labels))
    if not len(columns) or design.nobs < 2:
        raise ValueError(
            f"There are {len(columns)} variables and {design.nobs} rows. Give at least one and two."
        )
    return columns


def _family_of(model: Model, argument: str) -> Family | None:
    """Return the family of a refit. One without a link has matrices, but no refit."""
    if model.is_linear:
        return None
    if type(model) is GeneralizedModel or isinstance(model, FrequencyModel | PrecisionModel):
        return model.family
    if isinstance(model, GeneralizedModel | NegativeBinomialModel):
        return Family("of overdispersed counts", "")
    raise TypeError(
        f"{argument} must be a fit of a linear or generalized linear model, but is one of "
        f"{type(model).__name__}. Choose its terms with glmSelect or dredge."
    )


def _regression(fit: Any, argument: str) -> tuple[Regression, list[str]]:
    """Return the design behind a fit, with its slopes in the fit's own order, and their labels."""
    if is_fit_of_rows(fit):
        design = fit._model.design
        columns = fit._columns
        intercept = design.intercept and 0 in columns
        slopes = columns[columns >= design.intercept]
        family = _family_of(fit._model, argument)
        return Regression(design, slopes, intercept, family), [design.labels[j] for j in slopes]
    external = read_fit(fit, argument)
    names = list(external.x.columns)
    try:
        family = None if external.family is None else Family.read(external.family)
    except ValueError:
        family = Family(type(external.family).__name__, "")  # It has matrices, but no refit.
    covariance = None
    if (scale := unusual_scale(fit)) is not None:
        warn(f"The fit has scale={scale:.4g}, which refit does not keep.", FitWarning)
    if getattr(fit, "cov_type", "nonrobust") != "nonrobust":
        with suppress(ValueError):  # The matrices can use any covariance.
            covariance = covariance_of_fit(fit, argument)
        warn(
            f"The fit has cov_type={fit.cov_type!r}, which refit {'keeps' if covariance else 'loses'}. "
            "With no size, it takes the lowest BIC, which does not allow for that covariance.",
            FitWarning,
        )
    options = RowOptions(weights=external.weights, offset=external.offset)
    design = from_matrix(external.x, external.y, options, intercept=external.intercept)
    slopes = np.arange(len(names)) + external.intercept
    if getattr(fit.model, "formula", None) is not None:  # With its terms, a refit takes raw frames.
        with suppress(ValueError), collected():
            scope_data, _ = scope_from_statsmodels(fit.model, external)
            by_term = scope_data.with_every_level().design(products(scope_data.start))
            if (places := matching_columns(by_term.x, design.x)) is not None:
                design = by_term
                slopes = places[slopes]
    design.exposure = external.exposure
    design.covariance = covariance
    return Regression(design, slopes, external.intercept, family), names


@serial_algebra
@records_call
def lmHmat(
    x: Any = None, y: Any = None, *, formula: Any = None, data: Any = None, fitdlmmodel: Any = None
) -> Hmat:
    """Return the matrices for choosing the predictors of a linear model, of one response or several.

    Parameters
    ----------
    x : array-like of shape (n, p), str or fit
        The predictors; a formula, which may have ``cbind(...)`` on the left; or a linear fit.
    y : array-like of shape (n,) or (n, q)
        The responses. After a formula, its data.
    formula, data, fitdlmmodel
        R's names for those arguments in the other forms.

    Returns
    -------
    Hmat
        ``mat``, the predictors' covariance; ``H``, that of their projection on the responses;
        and its rank ``r``. A search takes it whole.

    Examples
    --------
    >>> h = sr.lmHmat("Fertility ~ .", sr.datasets.load("swiss"))
    >>> list(sr.eleaps(h, 2, 2).refit(2).params.index)
    ['(Intercept)', 'Education', 'Catholic']
    """
    x = _one_of(x=x, formula=formula, fitdlmmodel=fitdlmmodel)
    if hasattr(x, "params") and hasattr(x, "model") and y is None:
        regression, names = _regression(x, "fitdlmmodel")
        if not (regression.family or Family()).is_linear:
            raise ValueError("The fit is a generalised linear model. Use glmHmat.")
        design = regression.design
        columns = regression.columns
    else:
        if isinstance(x, str):
            design = from_formula(x, y if data is None else data)
        else:
            design = _numeric_design(x, _one_of(y=y))
        columns = _slopes(design)
        names = [design.labels[j] for j in columns]
    if not len(columns):
        raise ValueError("The fit has no predictors to choose among.")
    responses = design.response.matrix if isinstance(design.response, Block) else design.y[:, None]
    if design.offset is not None:
        responses = responses - design.offset[:, None]
    scale = column_lengths(responses)
    centred = _centred(design.x[:, columns], design.weights)
    roots = 1 if design.weights is None else np.sqrt(design.weights.mean())
    basis = _span(_centred(responses, design.weights), scale * roots)
    if not basis.shape[1]:
        raise ValueError(
            f"The response {design.spec.response!r} is constant. Give one that varies."
        )
    source = Regression(design, columns, True, None) if responses.shape[1] == 1 else None
    total = _squares(centred) / (design.nobs - 1)
    effect = _squares(basis.T @ centred) / (design.nobs - 1)
    return Hmat(names, total, effect, min(len(names), basis.shape[1]), design.dropped, source)


@serial_algebra
@records_call
def ldaHmat(x: Any = None, grouping: Any = None, *, formula: Any = None, data: Any = None) -> Hmat:
    """Return the matrices for choosing the variables of a linear discriminant analysis.

    Parameters
    ----------
    x : array-like of shape (n, p) or str
        The variables, or a formula with the groups on its left.
    grouping : array-like of shape (n,)
        Any labels. After a formula, its data.
    formula, data
        R's names for those arguments in the formula form.

    Returns
    -------
    Hmat
        The total and between-group cross-products ``mat`` and ``H``, and the rank ``r``.

    Examples
    --------
    >>> sr.ldaHmat("Species ~ .", sr.datasets.load("iris")).r
    2
    """
    x = _one_of(x=x, formula=formula)
    if isinstance(x, str):
        design = from_formula(x, grouping if data is None else data)
    else:
        labels = read_column(_one_of(grouping=grouping), "grouping")
        labels = long_labels(grouping, "grouping") if are_long(labels) else labels
        design = _numeric_design(x, as_factor(labels), "grouping")
    if design.response is None or isinstance(design.response, Block):
        raise ValueError("formula needs one column of groups on its left, as in 'Species ~ .'.")
    columns = _slopes(design)
    _, groups, counts = np.unique(
        as_factor(design.response).codes, return_inverse=True, return_counts=True
    )
    if len(counts) < 2:
        raise ValueError("grouping has only one group. Give at least two.")
    centred = _centred(design.x[:, columns])
    sums = np.zeros((len(counts), len(columns)))
    np.add.at(sums, groups, centred)
    effect = _squares(sums / np.sqrt(counts)[:, None])
    names = [design.labels[j] for j in columns]
    return Hmat(names, _squares(centred), effect, min(len(names), len(counts) - 1), design.dropped)


@serial_algebra
@records_call
def glhHmat(
    x: Any = None, A: Any = None, C: Any = None, *, formula: Any = None, data: Any = None
) -> Hmat:
    """Return the matrices of the hypothesis C B = 0 in the multivariate model x = A B + error.

    Parameters
    ----------
    x : array-like of shape (n, p) or str
        The variables; or a formula with ``cbind`` of them on its left, followed by C and data.
    A : array-like of shape (n, q)
        The design, any intercept included.
    C : array-like of shape (c, q)
        The hypothesis. A vector is one row.
    formula, data
        R's names in the formula form.

    Returns
    -------
    Hmat
        The hypothesis matrix ``H``, its rank ``r``, and ``mat``, which adds the residual matrix.

    Examples
    --------
    >>> crabs = sr.datasets.load("crabs")
    >>> sr.glhHmat("cbind(FL, RW, CL) ~ sp * sex", [0, 0, 0, 1], crabs).H.shape
    (3, 3)
    """
    x = _one_of(x=x, formula=formula)
    dropped = 0
    if isinstance(x, str):
        if A is not None:  # After a formula, C and the data each come one place early.
            data = C if data is None else data
            C = A
        design = from_formula(x, data)
        if isinstance(design.response, Block):
            names = design.response.suffixes
            variables = design.response.matrix
        else:
            names = [design.spec.response]
            variables = design.y[:, None]
        a = design.x
        dropped = design.dropped
    else:
        design = _numeric_design(x, None)
        a = read_matrix(_one_of(A=A), "A")[0]
        variables = design.x[:, _slopes(design)]
        names = design.labels[1:]
    c = read_matrix(np.atleast_2d(_one_of(C=C)), "C")[0]
    if len(a) != len(variables) or c.shape[1] != a.shape[1]:
        raise ValueError(
            f"x has {len(variables)} rows, A has shape {a.shape}, and C has {c.shape[1]} columns. "
            "A needs a row for each of x's, and C a column for each of A's."
        )
    lengths = column_lengths(a)
    basis = _span(a, lengths)
    directions = np.linalg.pinv(basis.T @ (a / lengths)).T @ (c / lengths).T
    tested = basis @ _span(directions, column_lengths(directions))
    if not 0 < tested.shape[1] < basis.shape[1]:
        raise ValueError(
            f"C has rank {tested.shape[1]}, which must be above 0 and below A's, {basis.shape[1]}."
        )
    parts = np.vstack([tested.T @ variables, variables - basis @ (basis.T @ variables)])
    # Of a variable that the null model fits, such as a constant, only rounding error is left.
    parts[:, column_lengths(parts) < 1e-13 * column_lengths(variables)] = 0
    effect = _squares(parts[: tested.shape[1]])
    total = effect + _squares(parts[tested.shape[1] :])
    return Hmat(list(names), total, effect, tested.shape[1], dropped)


@records_call
def glmHmat(fitdglmmodel: Any) -> Hmat:
    """Return the matrices for choosing a generalised linear model's variables by Wald's statistic.

    Parameters
    ----------
    fitdglmmodel : fit
        By `glm`, ``refit`` or statsmodels. Each of its columns but the intercept is a variable.

    Returns
    -------
    Hmat
        ``mat`` is F, the inverse of the slopes' covariance, and ``H`` is (F b)(F b)'.

    Examples
    --------
    >>> h = sr.glmHmat(sr.glm("chd ~ .", "binomial", sr.datasets.load("SAheart")))
    >>> sr.eleaps(h, 2, 2).to_frame()["variables"][0]
    ['famhistPresent', 'age']
    """
    regression, names = _regression(fitdglmmodel, "fitdglmmodel")
    if not names:
        raise ValueError(f"fitdglmmodel, {shown(fitdglmmodel)}, has no variables to choose among.")
    model = LinearModel(replace(regression.design, response=np.ones(len(regression.design.x))))
    everything = regression.with_intercept(regression.columns)
    dependent = np.setdiff1d(everything, model.independent(everything))
    if aliased := [model.design.labels[j] for j in dependent]:
        raise ValueError(
            f"The fit has aliased columns, {listed(aliased)}, which depend on others. Refit without them."
        )
    exog = fitdglmmodel.model.exog
    slopes = np.ones(exog.shape[1], bool)
    if regression.intercept:
        slopes[(exog == 1).all(axis=0).argmax()] = False
    covariance = np.asarray(fitdglmmodel.cov_params())[np.ix_(slopes, slopes)]
    errors = np.sqrt(covariance.diagonal().clip(1e-300))
    if (
        not np.isfinite(covariance).all()
        or np.linalg.cond(covariance / errors / errors[:, None]) > 1e15
    ):
        raise ValueError(
            "The fit's coefficients have a singular covariance. Refit without constraints."
        )
    fisher = np.linalg.inv(covariance / errors / errors[:, None]) / errors / errors[:, None]
    fisher = (fisher + fisher.T) / 2
    score = fisher @ np.asarray(fitdglmmodel.params)[slopes]
    return Hmat(
        names,
        fisher,
        np.outer(score, score),
        1,
        model.design.dropped,
        regression,
        fisher=True,
    )


def trim_matrix(mat: Any, tolval: float = 10 * EPS) -> Trimmed:
    """Remove variables until a covariance matrix is well conditioned.

    Parameters
    ----------
    mat : array-like of shape (p, p)
    tolval : float
        While the smallest eigenvalue over the largest is below this, the variable that weighs
        most in the last eigenvector goes.

    Returns
    -------
    Trimmed
        With ``trimmedmat``, ``numbers_discarded``, ``names_discarded`` and ``size``.

    Examples
    --------
    >>> swiss = sr.datasets.load("swiss")
    >>> sr.trim_matrix(swiss.corr(), tolval=0.1).names_discarded
    ['Examination', 'Education']
    """
    matrix, names = read_covariance(mat, None)
    tolval = real_number(tolval, "tolval")
    kept = np.arange(len(names))
    while len(kept) > 1:
        values, vectors = np.linalg.eigh(matrix[np.ix_(kept, kept)])
        if values[0] >= tolval * values[-1]:
            break
        kept = np.delete(kept, np.abs(vectors[:, 0]).argmax())
    return Trimmed(names, kept, matrix[np.ix_(kept, kept)], is_fisher(mat))
