"""The base of every refit, and the arguments that all of them read."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, flag, real_number, shown, whole_number
from subsetreg.design.labels import row_labels
from subsetreg.display.plots import interval_plot, takes_titles
from subsetreg.display.printout import Block, Printable
from subsetreg.exceptions import listed
from subsetreg.fits.prediction import Prediction
from subsetreg.fits.printing import (
    coefficient_terms,
    dropped_notes,
    fit_blocks,
    in_brief,
    ratio_name,
)
from subsetreg.models.base import Model
from subsetreg.solvers.newton import differenced
from subsetreg.solvers.result import FitResult, Status
from subsetreg.storage import Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# statsmodels' options for each type.
_OPTIONS = {
    "nonrobust": (),
    "HC0": ("use_t",),
    "HC1": ("use_t",),
    "HC2": ("use_t",),
    "HC3": ("use_t",),
    "cluster": ("use_t", "use_correction", "df_correction"),
    "HAC": ("use_t", "use_correction", "maxlags", "kernel"),
}
COV_TYPES = tuple(_OPTIONS)[1:]

SANDWICHES = ("HC0", "cluster")

STAY = {"method": "bfgs", "gtol": 1e100, "disp": 0}  # An optimiser that accepts its start.


class Displayed(Printable):
    """Prints and draws `params`. The refits that are of a user's own class have it too."""

    params: Any
    conf_int: Any
    _model: Any
    _columns: np.ndarray
    _forced_terms: Sequence[str] = ()  # those that are printed as one line each

    @property
    def _coef_terms(self) -> list[str]:
        """Each coefficient's term, which is empty for an intercept or a cut point."""
        return coefficient_terms(self._model, self._columns)

    def _in_brief(self, count: int) -> tuple[np.ndarray, list[str]]:
        """Mark those to show of so many parameters, the coefficients first. Give a line for the rest."""
        is_shown, lines = in_brief(self._coef_terms, self._forced_terms)
        return np.append(is_shown, np.ones(count, bool))[:count], lines

    def _fit_blocks(self, call: str, params: Any) -> list[Block]:
        is_shown, lines = self._in_brief(len(params))
        return fit_blocks(call, params[is_shown], lines)

    @takes_titles
    def plot_coefficients(
        self,
        ax: "Axes | None" = None,
        *,
        exponentiate: bool = False,
        alpha: float = 0.05,
        **style: Any,
    ) -> "Axes":
        """Draw the estimates with their intervals, which ignore any selection.

        With `exponentiate`, they are odds, rate or hazard ratios, on a log scale.
        """
        alpha = real_number(alpha, "alpha", 0, 1, strict=True)
        is_ratio = flag(exponentiate, "exponentiate")
        ends = pd.DataFrame(self.conf_int(alpha))
        ends.insert(0, "estimate", np.ravel(self.params, order="F"))
        if not ends.index.inferred_type.startswith("string") and "_model" in vars(self):
            labels = self._model.labels_of(self._columns)
            ends.index = pd.Index([*labels, *ends.index[len(labels) :]])
        is_slope = [bool(term) and term not in self._forced_terms for term in self._coef_terms]
        name = ratio_name(vars(self).get("_model")) if is_ratio else "coefficient"
        label = f"{name}, with {100 * (1 - alpha):g}% interval"
        return interval_plot(ax, ends.iloc[np.flatnonzero(is_slope)], is_ratio, label, style)


class Refit(Displayed, Stored, ABC):
    """A chosen model, fitted in full. It predicts from raw frames.

    It defines no estimate, since that would hide the one that a subclass takes from statsmodels.
    """

    cov_params: Any
    df_resid: Any
    _UNAVAILABLE: tuple[str, ...] = ()  # members that only explain why they are refused
    _origin: Any = None  # what `step` needs to add variables; it is not stored
    _robust: dict[str, Any] | None = None  # the arguments of get_robustcov_results
    _COV_TYPES: tuple[str, ...] = ()  # those that `_with_covariance` takes
    _IS_OF_ROWS = True  # whether it is a fit of `_columns` to the rows of a design

    def __init__(self, model: Any, columns: np.ndarray) -> None:
        self._model = model
        self._columns = columns

    @abstractmethod
    def predict(self, *arguments: Any, **keywords: Any) -> Any:
        """Predict for a frame of new rows."""

    @abstractmethod
    def summary(self) -> Any:
        """Return the estimates with their standard errors."""

    def _notes(self) -> list[str]:
        """Return the lines that are printed last."""
        return dropped_notes(self._model.design.dropped)

    def _with_covariance(self, request: dict[str, Any]) -> Self:
        """Return this fit, which must be fresh, with a robust covariance."""
        raise NotImplementedError

    def __dir__(self) -> list[str]:
        absent = {*self._UNAVAILABLE, *(() if "_anova" in vars(self) else ["anova"])}
        return sorted(set(self._members()) - absent)

    def _members(self) -> Iterable[str]:
        return object.__dir__(self)

    @property
    def _tested(self) -> Any:
        """statsmodels' results, for their tests of the coefficients."""
        from subsetreg.fits.mixins import bare_results

        covariance = self.cov_params()
        coef = pd.Series(np.ravel(self.params, order="F"), covariance.index)
        return bare_results(coef, covariance.to_numpy(), self.df_resid, self._uses_t)

    @property
    def _uses_t(self) -> bool:
        return False

    def t_test(self, r_matrix: Any, *arguments: Any, **keywords: Any) -> Any:
        """Test each linear hypothesis, such as "age = 0", or each row of a matrix."""
        return self._tested.t_test(r_matrix, *arguments, **keywords)

    def wald_test(self, r_matrix: Any, *arguments: Any, **keywords: Any) -> Any:
        """Test linear hypotheses jointly."""
        return self._tested.wald_test(r_matrix, *arguments, **keywords)

    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> Any:
        """Test each term whole."""
        return term_tests(self._model, self._columns, self._tested, skip_single)

    @property
    def llnull(self) -> float:
        """The log-likelihood of the intercept alone, with any offset, strata or random effects."""
        model = self._model
        has_intercept = model.design.intercept and 0 in self._columns
        return float(model.loglike(model.deviance(np.arange(int(has_intercept)))))

    def _reported_fit(self) -> FitResult:
        """Return the coefficients, with the covariance that this fit reports."""
        count = len(self._coef_terms)
        coef = np.ravel(self.params, order="F")[:count]
        covariance = np.asarray(self.cov_params())[:count, :count]
        return FitResult(self._columns, np.nan, coef, Status.CONVERGED, covariance)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        which: str = "mean",
        type: str | None = None,
        new_levels: str = "error",
    ) -> Any:
        """Predict as `predict` does, with standard errors and intervals."""
        model = self._model
        design = model.design
        on_response = scale_of(type, "mean" if which == "prob" else which) == "mean"
        if exog is None:
            x, index = design.x[:, self._columns], design.rows
            offset = np.zeros(len(x)) if design.offset is None else design.offset
        else:
            x, offset, index = design.spec.new_rows(
                exog, self._columns.tolist(), offset, new_levels=new_levels
            )
        df = self.df_resid if self._uses_t else np.inf
        return Prediction(model, self._reported_fit(), x, offset, on_response, df, index)

    @property
    def anova(self) -> pd.DataFrame:
        """The moves by which `step` reached this fit."""
        columns = vars(self).get("_anova")
        if columns is None:
            raise AttributeError("Only the result of step has anova.")
        return pd.DataFrame(columns, range(1, len(columns["Step"]) + 1))

    def _state(self) -> dict[str, Any]:
        return {name: value for name, value in super()._state().items() if name != "_origin"}

    def _state_without_rows(self) -> dict[str, Any]:
        raise ValueError(
            "This fit is stored as its data, so remove_data cannot drop them. To share it without "
            "its rows, keep its coefficients and their covariance."
        )

    def remove_data(self) -> None:
        """Drop every row, and what was learnt of unchosen candidates. Estimates and prediction stay."""
        bare = self._from_state(self._state_without_rows())
        self.__dict__.clear()
        self.__dict__.update(vars(bare))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the fit to a path or a file. `remove_data` leaves the data out of that copy."""
        fit = self._from_state(self._state_without_rows()) if remove_data else self
        write = fname.write if hasattr(fname, "write") else Path(fname).write_bytes
        write(pickle.dumps(fit))


def is_fit_of_rows(fit: Any) -> bool:
    """Return whether a fit is one of ours from which `step`, `dredge` and `glmHmat` can start."""
    return isinstance(fit, Refit) and fit._IS_OF_ROWS


def is_link(type: Any) -> bool:
    """Read the argument `type`."""
    return choice(type, "type", ["response", "link"]) == "link"


def scale_of(type: Any, which: Any, others: tuple[str, ...] = ()) -> str:
    """Return the `which` that two arguments ask for. Its default, "mean", gives way to `type`."""
    which = choice(which, "which", ["mean", "linear", *others])
    if type is None:
        return which
    asked = "linear" if is_link(type) else "mean"
    if which not in ("mean", asked):
        raise ValueError(f"type is {type!r}, but which is {which!r}. Give only one of them.")
    return asked


def _clusters(model: Model, groups: Any) -> np.ndarray:
    """Number the groups of the rows of positive weight."""
    if groups is None:
        raise ValueError(
            "cov_type is 'cluster', which needs groups. Pass groups=, with a label for each row or "
            "the name of a column that the formula mentions."
        )
    codes = row_labels(model.design, groups, "groups")[model.weights > 0]
    kinds, codes = np.unique(codes, return_inverse=True)
    if len(kinds) < 2:
        raise ValueError("groups puts all the rows used in one group. Give two or more groups.")
    return codes


def _checked(name: str, value: Any, rows: int) -> Any:
    if name == "maxlags":
        return whole_number(value, name, 0, rows - 1)
    if name == "kernel":
        return choice(value, name, ["bartlett", "uniform"])
    return flag(value, name)


def read_covariance(
    model: Model, cov_type: Any, groups: Any, options: dict[str, Any]
) -> dict[str, Any] | None:
    """Return the arguments of statsmodels' `get_robustcov_results`, or None for the usual errors."""
    kind = choice("nonrobust" if cov_type is None else cov_type, "cov_type", list(_OPTIONS))
    if groups is not None and kind != "cluster":
        raise ValueError(
            f"groups is given, but cov_type is {shown(cov_type)}. Pass cov_type='cluster', or "
            "leave groups out."
        )
    if unknown := [name for name in options if name not in _OPTIONS[kind]]:
        cure = f"Its options are {listed(_OPTIONS[kind])}." if _OPTIONS[kind] else "Leave it out."
        raise TypeError(f"refit takes no {listed(unknown)} with cov_type={shown(cov_type)}. {cure}")
    if kind == "nonrobust":
        return None
    if kind == "HAC" and "maxlags" not in options:
        raise ValueError("cov_type is 'HAC', which needs the number of lags. Pass maxlags=.")
    request: dict[str, Any] = {"cov_type": kind, "use_t": False}
    request |= {name: _checked(name, value, model.nobs) for name, value in options.items()}
    if kind == "cluster":
        request["groups"] = _clusters(model, groups)
    return request


def sandwich(bread: np.ndarray, scores: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Return the covariance of an estimate whose rows, or whose groups of rows, are independent."""
    influence = scores @ bread
    if groups is not None:
        influence = np.column_stack([np.bincount(groups, column) for column in influence.T])
    return influence.T @ influence


def cluster_correction(groups: np.ndarray, size: float, coefficients: int) -> float:
    """Return statsmodels' and Stata's factor for few groups."""
    count = groups.max() + 1
    return count / (count - 1) * (size - 1) / (size - coefficients)


def class_scores(model: Model, fit: FitResult) -> np.ndarray:
    """Differentiate the log-probability of the class of each row of positive weight."""
    rows = np.flatnonzero(model.weights > 0)
    own = np.arange(len(rows)), model.y[rows]

    def logs(coef: np.ndarray) -> np.ndarray:
        return np.log(model.predicted(fit._replace(coef=coef), rows)[own])

    # Each step changes the log-likelihood alike, whatever the columns' units.
    errors = np.sqrt(fit.covariance.diagonal())
    inflations = np.linalg.inv(fit.covariance / np.outer(errors, errors)).diagonal()
    steps = 1e-3 * errors / np.sqrt(inflations)
    return np.reshape(differenced(logs, fit.coef, steps), (len(rows), len(steps)))


def term_tests(model: Any, columns: np.ndarray, results: Any, skip_single: bool) -> Any:
    """Return statsmodels' table of Wald tests, with a row for each term of a fit."""
    from scipy.special import chdtrc, fdtrc
    from statsmodels.stats.contrast import WaldTestResults

    spec = model.design.spec
    coef = np.ravel(results.params, order="F")
    covariance = np.asarray(results.cov_params())
    owners = np.append(spec.assign, -2)[model.owning_columns(columns)]
    use_f = getattr(results, "use_t", False)
    rows = {}
    for term in np.unique(owners[owners >= -1]):
        own = np.flatnonzero(owners == term)
        if skip_single and len(own) == 1:
            continue
        statistic = coef[own] @ np.linalg.solve(covariance[np.ix_(own, own)], coef[own])
        row = {"statistic": statistic, "pvalue": chdtrc(len(own), statistic)}
        row["df_constraint"] = len(own)
        if use_f:
            row["df_denom"] = getattr(results, "df_resid_inference", results.df_resid)
            row["statistic"] /= len(own)
            row["pvalue"] = fdtrc(len(own), row["df_denom"], row["statistic"])
        rows["Intercept" if term < 0 else spec.term_labels[term]] = row
    table = pd.DataFrame.from_dict(rows, orient="index")
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)
