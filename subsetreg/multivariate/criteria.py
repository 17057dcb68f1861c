"""subselect's criteria, and the matrices that they take."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg.arguments import is_number, real_number, shown, whole_number
from subsetreg.design.frames import Table
from subsetreg.design.labels import as_positions
from subsetreg.exceptions import DataWarning, listed, warn
from subsetreg.search.spectral.criteria import LINEAR, SpectralLoss, losses_of, objective, values_of

EPS = 2.0**-52


class Labelled(NamedTuple):
    """A finite matrix with names, as an Hmat function made it."""

    matrix: np.ndarray
    names: list[str]
    attrs: dict[str, Any]


def read_matrix(given: Any, argument: str) -> tuple[np.ndarray, list[str]]:
    """Return a matrix of finite numbers, and its columns' names."""
    if isinstance(given, Labelled):
        return given.matrix, given.names
    plain = getattr(given, "ndim", 0) == 2 and hasattr(given, "columns") and given.columns.is_unique
    if plain and (matrix := given.to_numpy()).dtype == float:
        names = list(map(str, given.columns.tolist()))
    else:
        table = Table(given, argument)
        names = table.names
        matrix = np.column_stack([table.numbers(name) for name in names] or [np.empty((0, 0))])
    if not matrix.size:
        raise ValueError(f"{argument} is empty. Give a matrix with a column for each variable.")
    if not (finite := np.isfinite(matrix)).all():
        worst = int(finite.sum(axis=0).argmin())
        raise ValueError(
            f"{argument} has missing or infinite values, most of all for {names[worst]!r}. Drop that "
            "variable if it is constant or empty, or drop incomplete rows first."
        )
    return matrix, names


def symmetric(matrix: np.ndarray, argument: str, tolsym: float | None) -> np.ndarray:
    """Average a matrix with its transpose. With no `tolsym`, rounding error passes in silence."""
    worst = np.abs(matrix - matrix.T).max()
    if worst > (1e-10 * np.abs(matrix).max() if tolsym is None else tolsym):
        raise ValueError(
            f"{argument} is not symmetric: it differs from its transpose by up to {worst:.3g}. If "
            f"that is rounding error, {'average the two' if tolsym is None else 'raise tolsym'}."
        )
    if worst > EPS and tolsym is not None:
        warn(
            f"{argument} is asymmetric by up to {worst:.3g}, and was averaged with its transpose.",
            DataWarning,
        )
    return (matrix + matrix.T) / 2


def read_covariance(mat: Any, tolsym: float | None) -> tuple[np.ndarray, list[str]]:
    """Read `mat`. One that is not square is data, and gives its correlations."""
    matrix, names = read_matrix(mat, "mat")
    if len(matrix) != len(names):
        spans = np.ptp(matrix, axis=0)
        if constant := [name for name, span in zip(names, spans, strict=True) if not span]:
            raise ValueError(f"mat is data with the constant column {listed(constant)}. Drop it.")
        warn(
            f"mat has {len(matrix)} rows and {len(names)} columns, so it is taken as data, and "
            "its correlations are used.",
            DataWarning,
        )
        matrix = np.atleast_2d(np.corrcoef(matrix / np.abs(matrix).max(axis=0), rowvar=False))
        tolsym = None
    if tolsym is not None:
        tolsym = real_number(tolsym, "tolsym")
    return symmetric(matrix, "mat", tolsym), names


def _spectrum(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
    root = np.sqrt(np.where(scale != 0, np.abs(scale), 1))
    return np.linalg.eigvalsh(matrix / root / root[:, None])


@dataclass
class Matrices:
    """A criterion's checked input."""

    criterion: str
    mat: np.ndarray
    names: list[str]
    h: np.ndarray | None = None
    r: int = 0
    tolval: float = 0.0  # above 0 only if `mat` is singular
    rank: int = 0
    components: np.ndarray | None = None  # of gcd; None means the first k

    def check_definite(self, tolval: Any) -> None:
        """Refuse an indefinite `mat`, and a singular one unless the criterion can skip subsets."""
        tolval = real_number(tolval, "tolval")
        values = _spectrum(self.mat, self.mat.diagonal())
        ratio = values[0] / (np.abs(values).max() or 1)
        if ratio < -max(tolval, len(values) * EPS):
            raise ValueError(
                f"mat is not positive definite: its eigenvalues' ratio is {ratio:.3g}. Compute it "
                "from complete rows, not pairwise, and do not round it."
            )
        self.rank = int(np.count_nonzero(values >= max(tolval, len(values) * EPS * values[-1])))
        if ratio < tolval and self.criterion not in LINEAR:
            raise ValueError(
                f"mat is singular or ill-conditioned: its eigenvalues' ratio, {ratio:.3g}, is below "
                f"tolval = {tolval:.3g}. Drop dependent variables with trim_matrix(mat, "
                f"{tolval:.3g}), or lower tolval."
            )
        if ratio < tolval:
            self.tolval = tolval
            warn(
                f"mat is singular (rank {self.rank} of {len(values)}), so singular subsets are "
                f"skipped. Constant or dependent on others: {listed(self.dependent())}.",
                DataWarning,
            )

    def dependent(self) -> list[str]:
        """Name the variables that add next to nothing to the others."""
        from scipy.linalg.lapack import dpstrf

        root = np.sqrt(np.where(self.mat.diagonal() > 0, self.mat.diagonal(), 1))
        order = dpstrf(self.mat / root / root[:, None])[1] - 1
        return [self.names[j] for j in sorted(order[min(self.rank, len(order) - 1) :])]

    def rank_of(self, allowed: np.ndarray) -> int:
        """Return a size that no regular subset of some variables exceeds."""
        if not self.tolval or allowed.all():
            return self.rank
        values = _spectrum(self.mat[np.ix_(allowed, allowed)], self.mat.diagonal()[allowed])
        return int(np.count_nonzero(values >= max(self.tolval, len(values) * EPS * values[-1])))

    def add_effects(self, H: Any, r: Any, tolval: float, tolsym: Any) -> None:
        """Read and check H and its rank."""
        if H is None:
            raise ValueError(
                f"The criterion {self.criterion} needs H. Build mat, H and r with an Hmat function."
            )
        h, names = read_matrix(H, "H")
        if h.shape != self.mat.shape:
            raise ValueError(f"H has shape {h.shape}, and must have mat's, {self.mat.shape}.")
        if names != self.names and sorted(names) == sorted(self.names):
            raise ValueError(
                "H has mat's variables in another order. Reorder its rows and columns."
            )
        self.h = symmetric(h, "H", real_number(tolsym, "tolsym"))
        self.r = whole_number(r, "r")
        scale = self.mat.diagonal()
        values = _spectrum(self.h, scale)
        if values[0] < -0.01 * values[-1] - EPS:
            raise ValueError(
                "H is not positive definite or semidefinite: it has the eigenvalue "
                f"{values[0]:.3g}, once scaled."
            )
        if self.criterion != "wald":
            errors = _spectrum(self.mat - self.h, scale)
            if errors[0] < -max(tolval, len(errors) * EPS) * max(errors[-1], 1):
                raise ValueError(
                    f"mat - H is not positive definite: it has the eigenvalue {errors[0]:.3g}, once "
                    "scaled. mat must be the total matrix, on the same scale as H."
                )
            perfect = np.flatnonzero((scale > 0) & (self.h.diagonal() > (1 - 1e-12) * scale))
            if perfect.size:
                warn(
                    f"The effect is fitted perfectly by {listed([self.names[j] for j in perfect])}. "
                    "If that repeats the response, leave it out.",
                    DataWarning,
                )
        if (rank := np.count_nonzero(values > 1e-12 * values[-1])) != self.r:
            warn(f"r is {self.r}, but H has rank {rank}. Both are used as given.")

    def choose_components(self, pcindices: Any) -> None:
        if pcindices is None or (isinstance(pcindices, str) and pcindices == "first_k"):
            return
        self.components = as_positions(
            pcindices, [f"PC{j + 1}" for j in range(len(self.mat))], "pcindices"
        )
        if not 0 < len(self.components) == len(set(self.components)):
            raise ValueError(
                f"pcindices must be different numbers, but is {(self.components + 1).tolist()}."
            )

    @cached_property
    def _loadings(self) -> np.ndarray:
        # With the largest variances first, small eigenvalues keep their digits.
        order = np.argsort(-self.mat.diagonal(), kind="stable")
        values, vectors = np.linalg.eigh(self.mat[np.ix_(order, order)])
        return (vectors * np.sqrt(values.clip(0)))[np.argsort(order), ::-1]

    @property
    def varies_with_size(self) -> bool:
        return self.criterion == "gcd" and self.components is None

    @cached_property
    def _shared(self) -> SpectralLoss:
        loadings = None if self.components is None else self._loadings[:, self.components]
        return objective(self.criterion, self.mat, self.h, self.r, loadings, self.tolval)

    def first_k_gcd(self, subset: np.ndarray) -> float:
        """Return one subset's gcd, without forming the criterion for all variables."""
        block = self.mat[np.ix_(subset, subset)]
        k = len(subset)
        target = objective("gcd", block, components=self._loadings[subset, :k])
        return float(values_of(target, losses_of(target, np.ones((1, k), bool)), np.array([k]))[0])

    def objective(self, size: int) -> SpectralLoss:
        """Return the criterion for subsets of a size."""
        if self.varies_with_size:
            return objective("gcd", self.mat, components=self._loadings[:, :size])
        return self._shared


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
    """Return whether a matrix is marked as Fisher information."""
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
    """Return a subset's largest squared canonical correlation: Roy's first root.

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
    """Return a subset's index of Wilks' lambda.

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
    """Return a subset's index of the Bartlett-Pillai trace.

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
    """Return a subset's index of the Lawley-Hotelling trace.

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
    """Return the Wald statistic of the variables that a subset leaves out. Lower is better.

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
