"""lmSubsets and lmSelect (Hofmann, Gatu, Kontoghiorghes, Colubi and Zeileis 2020), and their results."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from subsetreg.arguments import flag, real_number, whole_number
from subsetreg.criteria import WITH_AICC, Penalty, too_few_for_aicc
from subsetreg.design.build import from_formula, from_matrix
from subsetreg.design.frames import Table
from subsetreg.design.matrix import Design
from subsetreg.design.rows import RowOptions
from subsetreg.display.plots import ACCENT, takes_titles
from subsetreg.display.text import ranges, records_call
from subsetreg.exceptions import FitWarning, listed, warn
from subsetreg.fits.printing import explained
from subsetreg.models.linear import LinearModel, RidgeModel, Shrunk, no_criterion
from subsetreg.parallel import Control
from subsetreg.results.best import ByCriterion, BySize
from subsetreg.spaces.solve import read_ridge, search_and_warn, with_ridge
from subsetreg.spaces.space import Answer, Goal, Subsets, column_space, read_method

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LmSubsets(BySize):
    """The subsets of each size with the lowest residual sums of squares."""

    _PENALTIES = WITH_AICC

    @property
    def ridge(self) -> float:
        """The weight of the ridge's penalty, or 0."""
        return self._space.model.ridge


class LmSelect(ByCriterion):
    """The subsets of columns with the lowest values of one criterion."""

    _PENALTIES = WITH_AICC


class RidgeSubsets(LmSubsets):
    """The subsets of each size with the lowest loss: the RSS plus a ridge's penalty.

    `deviance` is that loss, and `rss` the RSS alone. Coefficients and predictions are the ridge
    fit's. No information criterion applies, so a method that needs one subset needs a `size`.
    """

    _LOSS = "loss"

    @cached_property
    def _fits(self) -> list[Shrunk]:
        model = self._space.model
        assert isinstance(model, RidgeModel)
        return [model.shrunk(self._space.columns(mask)) for mask in self._masks]

    @property
    def _rss(self) -> np.ndarray:
        return np.array([fit.rss for fit in self._fits])

    @property
    def rss(self) -> np.ndarray:
        """The residual sums of squares by rank and size, without the penalty."""
        return np.append(self._rss, np.nan)[self._grid(self.nvar).T]

    def _fit_columns(self) -> dict[str, np.ndarray]:
        return {self._LOSS: self._deviances, "RSS": self._rss}

    def _sigmas(self) -> np.ndarray:
        return np.sqrt([fit.variance for fit in self._fits])

    def _statistics(self) -> dict[str, np.ndarray]:
        model = self._space.model
        constant = int(self._space.has_intercept)
        null = model.deviance(np.arange(constant))
        null = null if null > model.deviance_tolerance else np.nan
        return self._fit_columns() | {
            "edf": np.array([fit.df for fit in self._fits]),
            "sigma": self._sigmas(),
            "R2": explained(self._rss, null, self._ranks - constant),
        }

    # Information criteria

    @property
    def _criteria(self) -> tuple[str, ...]:
        return ()

    @property
    def _summarised(self) -> tuple[str, ...]:
        return ()

    def _classic_criteria(self) -> dict[str, np.ndarray]:
        return {}

    def _criterion(self, penalty: Any) -> NoReturn:
        raise no_criterion("This needs a criterion such as AIC or BIC")

    def _named_row(self, size: str) -> NoReturn:
        raise no_criterion(f"size is {size!r}")

    def _default_row(self) -> int:
        if len(self.size) > 1:
            raise no_criterion(f"This needs one of the sizes {ranges(self.size.tolist())}")
        return 0

    # Display

    @property
    def _searched_by(self) -> str:
        return f"{super()._searched_by}\n{self._definition}"

    @property
    def _definition(self) -> str:
        return f"(loss = RSS + {self.ridge:g} * sum of squared coefficients of unit-length columns)"

    def _notes(self) -> list[str]:
        return [self._definition, *super()._notes()]

    @takes_titles
    def plot(self, penalty: Any = None, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the loss against size, and in red the RSS of each size's best subset."""
        if hasattr(penalty, "figure"):  # Axes given first, as to any other plot.
            penalty, ax = None, penalty
        if penalty is not None:
            self._criterion(penalty)
        drawn: Axes = super().plot(None, ax=ax, **{"label": "loss: RSS + penalty"} | style)
        leaders = self._best == 1
        drawn.plot(self._sizes[leaders], self._rss[leaders], ".--", color=ACCENT, label="RSS")
        drawn.set(title=f"All subsets, ridge = {self.ridge:g}", ylabel="sum of squares")
        drawn.legend(frameon=False)
        return drawn


@records_call
def lmSubsets(
    formula: Any,
    data: Any = None,
    subset: Any = None,
    weights: Any = None,
    na_action: str = "na.omit",
    model: bool = True,
    x: bool = False,
    y: Any = False,
    contrasts: Any = None,
    offset: Any = None,
    *,
    intercept: bool = True,
    include: Any = None,
    exclude: Any = None,
    nmin: int | None = None,
    nmax: int | None = None,
    tolerance: Any = 0,
    nbest: int = 1,
    pradius: Any = None,
    _algo: Any = None,
    ridge: float = 0,
    method: str = "exact",
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> LmSubsets:
    """Find the linear models of every size with the lowest residual sum of squares.

    The candidates are the columns of the model matrix, so a factor's dummies compete
    separately. A size counts every column, the intercept included.

    Parameters
    ----------
    formula : str or array-like of shape (n, p)
        An R formula such as ``"y ~ ."``, or a matrix of predictors.
    data : DataFrame or dict
        The formula's variables, in pandas, Polars or Dask. After a matrix, the response comes
        here or as `y`: its values, or the name or number of a column.
    subset : array-like, optional
        The rows to use, as a mask or as numbers from 1.
    weights, offset : array-like of shape (n,) or str, optional
        Values, or the name of a column.
    na_action : {"na.omit", "na.exclude", "na.fail"}
        Drop incomplete rows; also pad fitted values and residuals with NaN; or raise.
    model, x, y, pradius, _algo
        Accepted for R's sake. The answer never depends on them.
    contrasts : dict, optional
        By factor, a name such as ``"contr.sum"``, or a matrix.
    intercept : bool
        False leaves out the intercept.
    include, exclude : str, int or sequence, optional
        Columns that are in every subset, or in none: labels, a mask, or numbers from 1. The
        intercept is number 1, and is in unless excluded.
    nmin, nmax : int, optional
        The range of sizes. It starts at one more than the forced columns.
    tolerance : float or sequence of float
        Trades exactness for speed. With L the RSS of all candidates, each size keeps to
        RSS - L <= (1 + tolerance)(optimum - L). A sequence is recycled over sizes 1, 2, ...
    nbest : int
        How many subsets to keep of each size.
    ridge : float
        Above 0, the loss is the RSS plus `ridge` times the squared coefficients of the columns
        when centred (if there is an intercept) and scaled to unit length. Fits are then ridge
        fits, `nmax` may pass the number of rows, and information criteria do not apply: choose
        the size with `cross_validate`.
    method : {"exact", "local"}
        "local" runs only the local search with which an exact one starts. It is quick and seldom
        beaten, but proves nothing: ``optimal`` is False and ``gap`` is None.
    timelimit : float, optional
        Seconds after which the search, as on Ctrl-C, warns and returns its best so far, with
        ``optimal=False`` and a proven ``gap``.
    n_jobs : int, optional
        Threads; by default every core. The result does not depend on it.
    progress : bool, optional
        By default a bar appears after two seconds, at a terminal or in a notebook.
    client : dask.distributed.Client, optional
        Spreads a long search over a cluster. The result does not depend on it.

    Returns
    -------
    LmSubsets
        It prints, and has ``summary``, ``plot``, ``image``, ``to_frame``, ``refit``, and
        extractors such as ``coef(size=3)``.

    Examples
    --------
    >>> m = sr.lmSubsets("Fertility ~ .", data=sr.datasets.load("swiss"))
    >>> m.variable_names(size=3)
    ['(Intercept)', 'Education', 'Catholic']
    >>> round(m.BIC(size="BIC"), 2)
    336.34
    >>> shrunk = sr.lmSubsets("Fertility ~ .", data=sr.datasets.load("swiss"), ridge=0.1)
    >>> shrunk.to_frame().columns.tolist()
    ['size', 'rank', 'loss', 'RSS', 'variables']
    """
    control = Control(timelimit, n_jobs, progress, client)
    options = RowOptions(subset, weights, offset, na_action, n_jobs=n_jobs)
    design = _design(formula, data, y, options, contrasts, intercept)
    return _subsets(
        design, include, exclude, (nmin, nmax), tolerance, nbest, ridge, method, control
    )


@records_call
def lmSelect(
    formula: Any,
    data: Any = None,
    subset: Any = None,
    weights: Any = None,
    na_action: str = "na.omit",
    model: bool = True,
    x: bool = False,
    y: Any = False,
    contrasts: Any = None,
    offset: Any = None,
    *,
    intercept: bool = True,
    include: Any = None,
    exclude: Any = None,
    penalty: Any = "BIC",
    nmax: int | None = None,
    tolerance: float = 0,
    nbest: int = 1,
    pradius: Any = None,
    _algo: Any = None,
    method: str = "exact",
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> LmSelect:
    """Find the linear models with the lowest information criterion.

    Parameters
    ----------
    formula : str, array-like of shape (n, p) or LmSubsets
        As in `lmSubsets`; or its result, whose subsets are then ranked with no new search.
    penalty : {"BIC", "AIC", "AICc"}, float or callable
        A number k means -2 log-likelihood + k (size + 1). A function ``f(size, rss)`` gives the
        whole criterion, and must not fall as either rises.
    nmax : int, optional
        The largest size, counting the intercept. With one below the number of rows, there may be
        more columns than rows.
    tolerance : float
        With L the criterion at the RSS of all candidates and the smallest size, the result
        keeps to value - L <= (1 + tolerance)(optimum - L).
    nbest : int
        How many subsets to keep in all.
    data, subset, weights, na_action, model, x, y, contrasts, offset, intercept, include, \
exclude, pradius, _algo, method, timelimit, n_jobs, progress, client
        As in `lmSubsets`.

    Returns
    -------
    LmSelect
        With the methods of `lmSubsets`' result, which here take no size.

    Examples
    --------
    >>> s = sr.lmSelect("Fertility ~ .", data=sr.datasets.load("swiss"))
    >>> s.formula(best=1)
    'Fertility ~ Agriculture + Education + Catholic + Infant.Mortality'
    >>> round(float(s.refit().rsquared), 3)
    0.699
    """
    control = Control(timelimit, n_jobs, progress, client)
    if isinstance(formula, LmSubsets):
        others = (subset, weights, contrasts, offset, include, exclude, nmax)
        if (
            any(other is not None for other in others)
            or tolerance
            or method != "exact"
            or nbest not in (1, formula.nbest)
        ):
            raise TypeError(
                "lmSelect of a result takes only penalty. Give nbest, include and the other "
                "arguments to lmSubsets, or call lmSelect with the formula."
            )
        return lmSubsets_select(formula, penalty if data is None else data)
    options = RowOptions(subset, weights, offset, na_action, n_jobs=n_jobs)
    design = _design(formula, data, y, options, contrasts, intercept)
    return _select(design, include, exclude, nmax, penalty, tolerance, nbest, method, control)


def lmSubsets_select(object: LmSubsets, penalty: Any = "BIC") -> LmSelect:
    """Rank the subsets that `lmSubsets` found by a criterion.

    Parameters
    ----------
    object : LmSubsets
        A result found with no tolerance.
    penalty : {"BIC", "AIC", "AICc"}, float or callable
        As in `lmSelect`.

    Returns
    -------
    LmSelect
        With as many places as `object` has for each size.

    Examples
    --------
    >>> m = sr.lmSubsets("Fertility ~ .", data=sr.datasets.load("swiss"), nbest=2)
    >>> sr.lmSubsets_select(m, "AIC").submodel["SIZE"].tolist()
    [5, 6]
    """
    if not isinstance(object, LmSubsets):
        raise TypeError(f"object must be a result of lmSubsets, but is {type(object).__name__}.")
    if object.ridge:
        raise no_criterion("lmSelect ranks subsets by a criterion")
    if np.any(object.tolerance):
        raise ValueError(
            "The result was found with a tolerance, so its subsets cannot be ranked exactly. Call "
            "lmSelect with the formula, or search again with tolerance=0."
        )
    read = Penalty.read(penalty, WITH_AICC, functions=True)
    space = object._space
    subsets = object._subsets
    values = space.criterion(read, subsets)
    if read.name == "AICc" and np.isinf(values).all():
        raise ValueError(too_few_for_aicc(space.model.sample_size))
    best = np.argsort(values, kind="stable")[: object.nbest]
    gap = object.gap
    if object.gap:
        lowest = subsets._replace(deviances=subsets.deviances * max(1 - object.gap, 1e-300))
        gap = float(values[best[-1]] - space.criterion(read, lowest).min())
    answer = Answer([subsets.take(best)], object.optimal, gap, object._method)
    result = LmSelect(space, answer, object.nbest, 0.0, read)
    result.call = f"lmSelect({object.call})"
    return result


@records_call
def lmSubsets_fit(
    x: Any,
    y: Any,
    weights: Any = None,
    offset: Any = None,
    include: Any = None,
    exclude: Any = None,
    nmin: int | None = None,
    nmax: int | None = None,
    tolerance: Any = 0,
    nbest: int = 1,
    *,
    pradius: Any = None,
    ridge: float = 0,
    method: str = "exact",
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> LmSubsets:
    """Run `lmSubsets` on a matrix as it is, adding no intercept.

    Parameters
    ----------
    x : array-like of shape (n, p)
        A first column of ones counts as the intercept.
    y : array-like of shape (n,)
    weights, offset, include, exclude, nmin, nmax, tolerance, nbest, pradius, ridge, method, \
timelimit, n_jobs, progress, client
        As in `lmSubsets`.

    Returns
    -------
    LmSubsets

    Examples
    --------
    >>> swiss = sr.datasets.load("swiss").to_numpy()
    >>> sr.lmSubsets_fit(swiss[:, 1:], swiss[:, 0]).variable_names(size=2)
    ['V3', 'V5']
    """
    control = Control(timelimit, n_jobs, progress, client)
    options = RowOptions(weights=weights, offset=offset, n_jobs=n_jobs)
    design = from_matrix(x, y, options, intercept=False)
    return _subsets(
        design, include, exclude, (nmin, nmax), tolerance, nbest, ridge, method, control
    )


@records_call
def lmSelect_fit(
    x: Any,
    y: Any,
    weights: Any = None,
    offset: Any = None,
    include: Any = None,
    exclude: Any = None,
    penalty: Any = "BIC",
    tolerance: float = 0,
    nbest: int = 1,
    *,
    nmax: int | None = None,
    pradius: Any = None,
    method: str = "exact",
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> LmSelect:
    """Run `lmSelect` on a matrix as it is, adding no intercept.

    Parameters
    ----------
    x : array-like of shape (n, p)
        A first column of ones counts as the intercept.
    y : array-like of shape (n,)
    weights, offset, include, exclude, penalty, tolerance, nbest, nmax, pradius, method, \
timelimit, n_jobs, progress, client
        As in `lmSelect`.

    Returns
    -------
    LmSelect

    Examples
    --------
    >>> swiss = sr.datasets.load("swiss").to_numpy()
    >>> sr.lmSelect_fit(swiss[:, 1:], swiss[:, 0]).variable_names()
    ['V3', 'V4', 'V5']
    """
    control = Control(timelimit, n_jobs, progress, client)
    options = RowOptions(weights=weights, offset=offset, n_jobs=n_jobs)
    design = from_matrix(x, y, options, intercept=False)
    return _select(design, include, exclude, nmax, penalty, tolerance, nbest, method, control)


def _design(
    formula: Any, data: Any, y: Any, options: RowOptions, contrasts: Any, intercept: bool
) -> Design:
    if isinstance(formula, str):
        return from_formula(formula, data, options, contrasts, intercept)
    if hasattr(formula, "params"):
        raise TypeError(
            "The first argument is a fitted model. Pass its formula and its data instead, as in "
            "lmSubsets('y ~ a + b', data=frame). Only step starts from a fit."
        )
    if (data is None) == (isinstance(y, bool) or y is None):
        raise TypeError(
            "Pass a formula such as 'y ~ .' with data=, or a matrix and then one response y. "
            f"The first argument is {type(formula).__name__}."
        )
    if isinstance(options.subset, bool):  # After a matrix, R's third argument is `intercept`.
        intercept = options.subset
        options.subset = None
    table = Table(formula, "x")
    first = table[table.names[0]] if table.names else None
    has_ones = isinstance(first, np.ndarray) and bool((first == 1).all())
    added = flag(intercept, "intercept") and not has_ones
    return from_matrix(
        table, y if data is None else data, options, intercept=added, contrasts=contrasts
    )


def _subsets(
    design: Design,
    include: Any,
    exclude: Any,
    sizes: tuple[Any, Any],
    tolerance: Any,
    nbest: Any,
    ridge: Any,
    method: Any,
    control: Control,
) -> LmSubsets:
    nbest = whole_number(nbest, "nbest")
    ridge = read_ridge(ridge)
    method = read_method(method)
    given = list(tolerance) if np.iterable(tolerance) and not isinstance(tolerance, str) else []
    tolerances = np.array([real_number(value, "tolerance") for value in given or [tolerance]])
    space = column_space(LinearModel(design, control.n_jobs), include, exclude, *sizes)
    space = with_ridge(space, ridge, spare_row=sizes[1] is None)
    by_size = np.append(0, np.resize(tolerances, space.nmax)) if tolerances.any() else 0.0
    answer = search_and_warn(space, [Goal(nbest, True, tolerance=by_size)], control, method)
    kind = RidgeSubsets if ridge else LmSubsets
    return kind(space, answer, nbest, tolerances if given else float(tolerances[0]))


def _select(
    design: Design,
    include: Any,
    exclude: Any,
    nmax: Any,
    penalty: Any,
    tolerance: Any,
    nbest: Any,
    method: Any,
    control: Control,
) -> LmSelect:
    nbest = whole_number(nbest, "nbest")
    tolerance = real_number(tolerance, "tolerance")
    penalty = Penalty.read(penalty, WITH_AICC, functions=True)
    method = read_method(method)
    space = column_space(LinearModel(design, control.n_jobs), include, exclude, nmax=nmax)
    if space.nmax >= design.nobs:
        raise ValueError(
            f"There are {len(space.allowed_columns)} columns and only {design.nobs} rows, so the "
            f"models of size {space.nmax} fit perfectly and a criterion cannot compare them. Set "
            f"nmax well below {design.nobs}, here or in lmSubsets, or exclude some columns."
        )
    goal = Goal(nbest, False, penalty, tolerance=tolerance)
    answer = search_and_warn(space, [goal], control, method)
    result = LmSelect(space, answer, nbest, tolerance, penalty)
    columns = np.flatnonzero(space.include)
    deviance = max(
        space.model.deviance(columns), result._deviances[0], space.model.deviance_tolerance
    )
    forced = Subsets(space.include[None], np.array([len(columns)]), np.array([deviance]))
    comparable = len(columns) or penalty.function is None
    if comparable and space.criterion(penalty, forced) < result._values[0]:
        warn(
            f"The forced columns alone, {listed(space.members(space.include)) or 'here none'}, have a "
            "lower criterion than any subset searched, each of which adds at least one column.",
            FitWarning,
        )
    return result
