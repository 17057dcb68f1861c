"""The eight criteria, for given subsets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import is_number, shown
from subsetreg.design.positions import as_positions
from subsetreg.exceptions import DataWarning, listed, warn
from subsetreg.multivariate.matrices import EPS, Matrices, read_covariance
from subsetreg.search.spectral.criteria import losses_of, values_of


def read_subset(given: Any, names: list[str], argument: str) -> np.ndarray:
    """Mark one subset, which may be padded with zeros."""
    items = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    count = len(items)
    while items and is_number(items[-1]) and items[-1] == 0:
        items.pop()
    positions = as_positions(given if len(items) == count else items, names, argument)
    if len(set(positions)) < len(positions):
        raise ValueError(f"{argument} repeats a variable: {shown(items)}. Give each once.")
    return np.isin(np.arange(len(names)), positions)


def is_fisher(mat: Any) -> bool:
    """Tell whether a matrix is marked as Fisher information."""
    return bool(getattr(mat, "attrs", {}).get("FisherI"))


def warn_unless_fisher(mat: Any) -> None:
    if not is_fisher(mat):
        warn(
            "The Wald criterion needs Fisher information, and mat is not marked so, as glmHmat would.",
            DataWarning,
        )


def _evaluate(matrices: Matrices, indices: Any, ind: Any) -> Any:
    if (indices is None) == (ind is None):
        raise TypeError("Give the subset once, as indices.")
    indices = ind if indices is None else indices
    array = np.asarray(indices, object)
    if array.ndim > 3 or not array.size:
        raise ValueError(
            f"indices must hold subsets in up to 3 dimensions, but has shape {array.shape}."
        )
    rows = [indices] if array.ndim < 2 else np.moveaxis(array, 1, -1).reshape(-1, array.shape[1])
    masks = np.array([read_subset(row, matrices.names, "indices") for row in rows])
    sizes = masks.sum(axis=1)
    values = np.full(len(masks), np.nan)
    if array.ndim < 2 and not sizes[0]:
        raise ValueError(
            f"indices is {shown(indices)}, which names no variable. They are numbered from 1, as in R."
        )
    for size in np.unique(sizes[sizes > 0]):
        target = matrices.objective(size)
        own = sizes == size
        values[own] = values_of(target, losses_of(target, masks[own]), sizes[own])
    if (singular := np.isnan(values) & (sizes > 0)).any():
        names = [matrices.names[j] for j in np.flatnonzero(masks[singular.argmax()])]
        raise ValueError(
            f"mat is singular or not positive definite on {listed(names)}. Leave out a dependent variable."
        )
    if array.ndim == 3:
        return values if len(array) == 1 else values.reshape(len(array), -1)
    if isinstance(indices, pd.DataFrame):
        return pd.Series(values, indices.index)
    return values if array.ndim == 2 else float(values[0])


def _refuse_fisher(criterion: str, mat: Any) -> None:
    if criterion != "wald" and is_fisher(mat):
        raise ValueError(
            f"mat is Fisher information, which suits only the Wald criterion, not {criterion}."
        )


def _of_covariance(criterion: str, mat: Any) -> Matrices:
    _refuse_fisher(criterion, mat)
    return Matrices(criterion, *read_covariance(mat, None), tolval=10 * EPS)


def _of_effects(criterion: str, mat: Any, H: Any, r: Any, tolval: float, tolsym: float) -> Matrices:
    _refuse_fisher(criterion, mat)
    matrices = Matrices(criterion, *read_covariance(mat, tolsym))
    matrices.check_definite(tolval)
    matrices.add_effects(H, r, tolval, tolsym)
    return matrices


def rm_coef(mat: Any, indices: Any = None, *, ind: Any = None) -> Any:
    """Measure how well a subset of variables reproduces all of them.

    Parameters
    ----------
    mat : array-like of shape (p, p)
        Covariance or correlation matrix. One that is not square is taken as data.
    indices : int, str or array-like
        A subset by names, by numbers from 1 or as a mask. A 2-d array has a subset in each row,
        and a 3-d one is like a search's ``subsets``. Trailing zeros are padding.
    ind
        Short for `indices`.

    Returns
    -------
    float, Series or ndarray
        The square root of the share of total variance that the subset explains.

    Examples
    --------
    >>> sr.rm_coef(np.eye(4), [1])
    0.5
    """
    return _evaluate(_of_covariance("rm", mat), indices, ind)


def rv_coef(mat: Any, indices: Any = None, *, ind: Any = None) -> Any:
    """Measure how well a subset preserves the configuration of the rows.

    Parameters
    ----------
    mat, indices, ind
        As in `rm_coef`.

    Returns
    -------
    float, Series or ndarray
        Escoufier's RV coefficient between the data and their projection on the subset.

    Examples
    --------
    >>> round(sr.rv_coef(sr.datasets.load("swiss").corr(), "Examination"), 4)
    0.765
    """
    return _evaluate(_of_covariance("rv", mat), indices, ind)


def gcd_coef(
    mat: Any, indices: Any = None, pcindices: Any = None, *, ind: Any = None, pcind: Any = None
) -> Any:
    """Measure how close a subset's span is to that of some principal components.

    Parameters
    ----------
    mat, indices, ind
        As in `rm_coef`.
    pcindices, pcind : sequence of int, optional
        The components, the largest being 1. By default the first k, for a subset of k.

    Returns
    -------
    float, Series or ndarray
        Yanai's generalised coefficient of determination.

    Examples
    --------
    >>> round(sr.gcd_coef(sr.datasets.load("iris").iloc[:, :4].cov(), [1, 2]), 4)
    0.9073
    """
    matrices = _of_covariance("gcd", mat)
    matrices.choose_components(pcindices if pcind is None else pcind)
    return _evaluate(matrices, indices, ind)


def ccr12_coef(
    mat: Any,
    H: Any,
    r: int,
    indices: Any = None,
    tolval: float = 10 * EPS,
    tolsym: float = 1000 * EPS,
    *,
    ind: Any = None,
) -> Any:
    """Give a subset's largest squared canonical correlation: Roy's first root.

    Parameters
    ----------
    mat, H : array-like of shape (p, p)
        The total and effect matrices, as `lmHmat`, `ldaHmat` and `glhHmat` give them.
    r : int
        The rank of `H`.
    indices, ind
        As in `rm_coef`.
    tolval : float
        The ratio of eigenvalues below which a matrix is singular.
    tolsym : float
        The largest asymmetry to put down to rounding.

    Returns
    -------
    float, Series or ndarray
        The largest eigenvalue l of inv(mat[K, K]) H[K, K].

    Examples
    --------
    >>> h = sr.ldaHmat("Species ~ .", sr.datasets.load("iris"))
    >>> round(sr.ccr12_coef(h.mat, h.H, h.r, [1, 3]), 4)
    0.9589
    """
    return _evaluate(_of_effects("ccr12", mat, H, r, tolval, tolsym), indices, ind)


def tau2_coef(
    mat: Any,
    H: Any,
    r: int,
    indices: Any = None,
    tolval: float = 10 * EPS,
    tolsym: float = 1000 * EPS,
    *,
    ind: Any = None,
) -> Any:
    """Give a subset's index of Wilks' lambda.

    Parameters
    ----------
    mat, H, r, indices, tolval, tolsym, ind
        As in `ccr12_coef`.

    Returns
    -------
    float, Series or ndarray
        1 - prod(1 - l) ** (1 / s), with l as in `ccr12_coef` and s = min(r, k).

    Examples
    --------
    >>> h = sr.ldaHmat("Species ~ .", sr.datasets.load("iris"))
    >>> round(sr.tau2_coef(h.mat, h.H, h.r, [1, 3]), 4)
    0.8003
    """
    return _evaluate(_of_effects("tau2", mat, H, r, tolval, tolsym), indices, ind)


def xi2_coef(
    mat: Any,
    H: Any,
    r: int,
    indices: Any = None,
    tolval: float = 10 * EPS,
    tolsym: float = 1000 * EPS,
    *,
    ind: Any = None,
) -> Any:
    """Give a subset's index of the Bartlett-Pillai trace.

    Parameters
    ----------
    mat, H, r, indices, tolval, tolsym, ind
        As in `ccr12_coef`.

    Returns
    -------
    float, Series or ndarray
        sum(l) / s, with l as in `ccr12_coef` and s = min(r, k).

    Examples
    --------
    >>> h = sr.ldaHmat("Species ~ .", sr.datasets.load("iris"))
    >>> round(sr.xi2_coef(h.mat, h.H, h.r, [1, 3]), 4)
    0.4943
    """
    return _evaluate(_of_effects("xi2", mat, H, r, tolval, tolsym), indices, ind)


def zeta2_coef(
    mat: Any,
    H: Any,
    r: int,
    indices: Any = None,
    tolval: float = 10 * EPS,
    tolsym: float = 1000 * EPS,
    *,
    ind: Any = None,
) -> Any:
    """Give a subset's index of the Lawley-Hotelling trace.

    Parameters
    ----------
    mat, H, r, indices, tolval, tolsym, ind
        As in `ccr12_coef`.

    Returns
    -------
    float, Series or ndarray
        V / (V + s), with V = sum(l / (1 - l)), l as in `ccr12_coef` and s = min(r, k).

    Examples
    --------
    >>> h = sr.ldaHmat("Species ~ .", sr.datasets.load("iris"))
    >>> round(sr.zeta2_coef(h.mat, h.H, h.r, [1, 3]), 4)
    0.9212
    """
    return _evaluate(_of_effects("zeta2", mat, H, r, tolval, tolsym), indices, ind)


def wald_coef(
    mat: Any,
    H: Any,
    indices: Any = None,
    tolval: float = 10 * EPS,
    tolsym: float = 1000 * EPS,
    *,
    ind: Any = None,
) -> Any:
    """Give the Wald statistic of the variables that a subset leaves out. Lower is better.

    Parameters
    ----------
    mat, H : array-like of shape (p, p)
        As `glmHmat` gives them.
    indices, tolval, tolsym, ind
        As in `ccr12_coef`.

    Returns
    -------
    float, Series or ndarray

    Examples
    --------
    >>> h = sr.glmHmat(sr.glm("chd ~ age + ldl", "binomial", sr.datasets.load("SAheart")))
    >>> round(sr.wald_coef(h.mat, h.H, "age"), 1)
    12.4
    """
    warn_unless_fisher(mat)
    return _evaluate(_of_effects("wald", mat, H, 1, tolval, tolsym), indices, ind)


@dataclass(frozen=True, repr=False)
class Criterion:
    """A criterion, to pass to a search as `criterion`. Its `coef` measures given subsets."""

    name: str
    coef: Callable[..., Any]

    def __repr__(self) -> str:
        return self.name


rm = Criterion("rm", rm_coef)
rv = Criterion("rv", rv_coef)
gcd = Criterion("gcd", gcd_coef)
ccr12 = Criterion("ccr12", ccr12_coef)
tau2 = Criterion("tau2", tau2_coef)
xi2 = Criterion("xi2", xi2_coef)
zeta2 = Criterion("zeta2", zeta2_coef)
wald = Criterion("wald", wald_coef)
