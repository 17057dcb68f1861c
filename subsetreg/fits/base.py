"""The base of every refit, and the arguments that all of them read."""

import pickle
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, flag, shown, whole_number
from subsetreg.design.labels import row_labels
from subsetreg.exceptions import listed
from subsetreg.fits.printing import dropped_notes
from subsetreg.models.base import Model
from subsetreg.solvers.newton import differenced
from subsetreg.solvers.result import FitResult
from subsetreg.storage import Stored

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


class Refit(Stored, ABC):
    """A chosen model, fitted in full. It predicts from raw frames.

    It defines no statistic, since that would hide the one that a subclass takes from statsmodels.
    """

    _model: Any
    _columns: np.ndarray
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
