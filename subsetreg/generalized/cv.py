"""bestglm's cross-validation of one given model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsetreg.arguments import choice, shown, whole_number
from subsetreg.design.build import from_matrix
from subsetreg.design.rows import RowOptions
from subsetreg.exceptions import FitWarning, listed, warn
from subsetreg.families.family import Family
from subsetreg.fits.refit import estimable
from subsetreg.models.glm import model_for
from subsetreg.models.holdout import Holdout
from subsetreg.random.stream import RRandom, as_stream

BATCH = 1 << 21  # Entries of the weight matrices that are held at once.


@dataclass
class Scheme:
    """A way to split rows: "d" holds out `count` of them; "HTF" and "DH" make `count` folds."""

    method: str
    count: int
    repeats: int

    @classmethod
    def read(cls, method: Any, count: Any, repeats: Any, rows: int, name: str = "K") -> "Scheme":
        method = choice(method, "Method", ["d", "HTF", "DH"])
        if count is None and method == "d":
            count = min(max(math.ceil(rows * (1 - 1 / (math.log(max(rows, 3)) - 1))), 1), rows - 1)
        least, most = (1, rows - 1) if name == "d" else (2, rows - (method == "d"))
        return cls(
            method, whole_number(count, name, least, most), whole_number(repeats, "REP", 1, 10**7)
        )

    @property
    def title(self) -> str:
        name = {"d": "CVd(d", "HTF": "CV(K", "DH": "CVAdj(K"}[self.method]
        return f"{name} = {self.count}, REP = {self.repeats})"

    def run(self, holdout: Holdout, stream: RRandom, redraw: bool = False) -> np.ndarray:
        """Return the error and its sd, from fresh draws."""
        if self.method == "d":
            errors = _delete_d(holdout, self.count, self.repeats, stream, redraw)
            return np.array([errors.mean(), _sd(errors) if len(errors) > 1 else np.nan])
        rounds = [
            _folds(holdout, self.count, stream, self.method == "DH") for _ in range(self.repeats)
        ]
        errors, sds = np.transpose(rounds)
        divisor = self.repeats * (self.count if self.method == "HTF" else 1)
        return np.array([errors.mean(), math.hypot(*sds) / math.sqrt(divisor)])


def _sd(errors: np.ndarray) -> float:
    """Return the sd of squared errors, whose own squares may overflow or vanish."""
    unit = errors.max() or 1.0
    return float(unit * (errors / unit).std(ddof=1))


def _delete_d(holdout: Holdout, d: int, repeats: int, stream: RRandom, redraw: bool) -> np.ndarray:
    n = len(holdout.weights)
    errors = np.empty(0)
    redrawn = 0
    while len(errors) < repeats:
        drawn = stream._samples(n, d, min(repeats - len(errors), BATCH // n + 1))
        held = np.zeros((len(drawn), n), bool)
        np.put_along_axis(held, drawn, True, axis=1)
        squares, full_rank = holdout.squared_errors(held)
        usable = full_rank | (not redraw)
        weights = held * holdout.weights
        errors = np.append(errors, ((squares * weights).sum(axis=1) / weights.sum(axis=1))[usable])
        redrawn += (~usable).sum()
        if redrawn > min(20, repeats / 10):
            raise ValueError(
                f"With d = {d} rows held out, too many training samples are rank deficient. Lower "
                "d, or leave out columns that are dependent or nearly constant."
            )
    return errors


def _folds(holdout: Holdout, count: int, stream: RRandom, adjusted: bool) -> tuple[float, float]:
    """Return one round's error, and the sd of its folds' errors."""
    n = len(holdout.weights)
    weights = holdout.weights / holdout.weights.sum()
    held = stream._samples(n, n, 1) % count == np.arange(count)[:, None]
    squares = holdout.squared_errors(held)[0]
    shares = held @ weights
    errors = (squares * held) @ weights / shares
    error = shares @ errors
    if adjusted:
        in_sample = holdout.squared_errors(np.zeros((1, n), bool))[0][0] @ weights
        error += in_sample - shares @ (squares @ weights)
    return error, _sd(errors)


def leave_one_out(holdout: Holdout) -> np.ndarray:
    """Return the mean squared leave-one-out error, and the sd of those squares."""
    squares = holdout.leave_one_out()
    return np.array([np.average(squares, weights=holdout.weights), _sd(squares)])


def _holdout(X: Any, y: Any, family: Any = "gaussian") -> Holdout:
    model = model_for(from_matrix(X, y, RowOptions(announce_missing=True)), Family.read(family))
    if model.nobs < 2:
        raise ValueError(f"Cross-validation needs two rows or more, and X has {model.nobs}.")
    if diagnosis := model.diagnose(estimable(model)):
        warn(f"The model with {listed(model.design.spec.term_labels)} {diagnosis}", FitWarning)
    return Holdout(model, np.arange(len(model.design.labels)))


def CVd(
    X: Any,
    y: Any,
    d: int | None = None,
    REP: int = 100,
    family: Any = "gaussian",
    *,
    rng: Any = None,
) -> np.ndarray:
    """Estimate a model's squared prediction error by delete-d cross-validation (Shao 1997).

    Parameters
    ----------
    X : array-like of shape (n, p)
        The predictors, to which an intercept is added. It may have no columns.
    y : array-like of shape (n,)
    d : int, optional
        The rows held out each time; by default n (1 - 1 / (log n - 1)), rounded up.
    REP : int
        The number of draws. For least squares, a rank-deficient one is drawn again.
    family : str or statsmodels family
    rng : int, RRandom or numpy.random.Generator, optional
        By default, the stream of `set_seed`.

    Returns
    -------
    ndarray of shape (2,)
        The mean of the held-out mean squared errors, and their sd.

    Examples
    --------
    >>> swiss = sr.datasets.load("swiss")
    >>> sr.CVd(swiss[["Education"]], swiss["Fertility"], rng=1).round()
    array([107.,  36.])
    """
    holdout = _holdout(X, y, family)
    scheme = Scheme.read("d", d, REP, len(holdout.weights), "d")
    return scheme.run(holdout, as_stream(rng), redraw=holdout.family.is_linear)


def CVHTF(
    X: Any, y: Any, K: int = 10, REP: int = 1, family: Any = "gaussian", *, rng: Any = None
) -> np.ndarray:
    """Estimate a model's squared prediction error by K-fold cross-validation.

    Parameters
    ----------
    K, REP : int
        The number of folds, and of rounds.
    X, y, family, rng
        As in `CVd`.

    Returns
    -------
    ndarray of shape (2,)
        The error, and its standard error as Hastie, Tibshirani and Friedman compute it.

    Examples
    --------
    >>> swiss = sr.datasets.load("swiss")
    >>> sr.CVHTF(swiss[["Education"]], swiss["Fertility"], rng=1).round()
    array([94., 14.])
    """
    holdout = _holdout(X, y, family)
    return Scheme.read("HTF", K, REP, len(holdout.weights)).run(holdout, as_stream(rng))


def CVDH(X: Any, y: Any, K: int = 10, REP: int = 1, *, rng: Any = None) -> np.ndarray:
    """Estimate a linear model's squared prediction error by adjusted K-fold cross-validation.

    Parameters
    ----------
    X, y, K, REP, rng
        As in `CVHTF`.

    Returns
    -------
    ndarray of shape (2,)
        The error with Davison and Hinkley's correction of its bias, and the sd over folds.

    Examples
    --------
    >>> swiss = sr.datasets.load("swiss")
    >>> sr.CVDH(swiss[["Education"]], swiss["Fertility"], rng=1).round()
    array([94., 46.])
    """
    holdout = _holdout(X, y)
    return Scheme.read("DH", K, REP, len(holdout.weights)).run(holdout, as_stream(rng))


def LOOCV(X: Any, y: Any) -> np.ndarray:
    """Estimate a linear model's squared prediction error by leaving out one row at a time.

    Parameters
    ----------
    X, y
        As in `CVd`.

    Returns
    -------
    ndarray of shape (2,)
        The mean of the squared errors, and their sd.

    Examples
    --------
    >>> swiss = sr.datasets.load("swiss")
    >>> sr.LOOCV(swiss[["Education"]], swiss["Fertility"]).round()
    array([92., 96.])
    """
    return leave_one_out(_holdout(X, y))


def oneSDRule(CVout: Any) -> int:
    """Choose the first model whose error is within one sd of the lowest.

    Parameters
    ----------
    CVout : array-like of shape (models, 2)
        Each model's error and its sd, the simplest model first.

    Returns
    -------
    int
        A row's number, from 1.

    Examples
    --------
    >>> sr.oneSDRule([[3.0, 0.2], [1.1, 0.2], [1.0, 0.2]])
    2
    """
    try:
        errors, sds = np.asarray(CVout, float).T.reshape(-1, len(CVout))
        best = np.nanargmin(errors)
    except (TypeError, ValueError):
        raise ValueError(
            f"CVout must have two columns of numbers, error and sd, but is {shown(CVout)}."
        ) from None
    return int(np.argmax((errors < errors[best] + sds[best]) | (errors == errors[best]))) + 1


oneSdRule = oneSDRule
