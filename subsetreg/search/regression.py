"""A search for the best regressions, as the engines for one take it."""

from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple, Protocol

import numpy as np

from subsetreg.parallel import Control
from subsetreg.search.engine import Engine
from subsetreg.search.problem import Found
from subsetreg.search.rules import Rules


class Status(Enum):
    """How a fit ended."""

    CONVERGED = "converged"  # at the least deviance, which may be a limit
    DOUBTFUL = "doubtful"  # Its deviance can be reached, but may not be the least.


class Estimate(NamedTuple):
    """One fit. Its deviance is infinite if no valid coefficients were found."""

    columns: np.ndarray
    deviance: float
    coef: np.ndarray  # at the model's `positions` for the columns
    covariance: np.ndarray
    status: Status
    more: Any = None  # the model's own: other parameters, say, or where a later fit may start


class Raw(NamedTuple):
    """The rows of a least-squares problem."""

    x: np.ndarray  # a column in each row
    y: np.ndarray
    weights: np.ndarray | None
    ridge: float = 0.0  # on columns of unit length, centred if every subset has an intercept


class Likelihood(Protocol):
    """What an engine may ask of any model. A deviance never rises with a column."""

    nobs: int
    factor: np.ndarray  # of the weighted columns and, last, a working response
    is_linear: bool  # whether the deviance is the RSS of that response

    @property
    def least_deviance(self) -> float: ...

    @property
    def coef_columns(self) -> np.ndarray:
        """The column of each coefficient of the whole model, or -1."""

    def positions(self, columns: np.ndarray) -> np.ndarray:
        """Give the places of a fit's coefficients among those."""

    @property
    def noise(self) -> float:
        """A deviance within this of the least is a perfect fit."""

    def factor_of(self, columns: np.ndarray) -> np.ndarray:
        """Give what `factor` has for some columns, without the need to factorise the others."""

    def check_size(self, columns: int) -> None:
        """Refuse so many columns, if one fit of them would be too large."""

    def independent(self, columns: np.ndarray) -> np.ndarray:
        """Leave out each column that depends on those before it."""

    def fit(self, columns: np.ndarray, start: Estimate | None = None) -> Estimate:
        """Fit independent columns, perhaps from a fit of others."""


@dataclass
class Regressions:
    """Candidates that own some columns of a model, and which subsets of them are allowed."""

    model: Likelihood
    owner: np.ndarray  # each column's candidate; -1 for an intercept that is always there
    intercept: bool  # whether every subset has one
    state: np.ndarray  # by candidate
    rules: Rules
    nmin: int
    nmax: int
    most: int  # coefficients
    full_rank: bool  # whether every subset with dependent columns is refused
    nbest: int  # places in a cell; 0 if that is not known
    control: Control
    is_local: bool = False  # whether no proof is wanted


class Infeasible(Exception):
    """A forced candidate adds nothing to any subset."""


class Polished(NamedTuple):
    """The losses of some subsets, as they are to be reported."""

    losses: np.ndarray
    converged: bool = True  # whether all their fits did
    sound: np.ndarray | None = None  # which are known to fit well


class RegressionEngine(Engine, Protocol):
    """An engine for `Regressions`. It lays out its own cells, and checks that its memory fits."""

    unit: float  # A loss times this, plus the model's least deviance, is a deviance.
    counts: np.ndarray  # by cell, the number of candidates
    ranks: np.ndarray  # by cell, the number of independent columns
    possible: np.ndarray  # by cell, whether it may hold a subset

    def __init__(self, problem: Regressions) -> None: ...

    @classmethod
    def accepts(cls, problem: Regressions) -> bool:
        """Tell whether it can solve a problem."""

    def candidates(self, masks: np.ndarray) -> np.ndarray:
        """Turn its own masks into masks of the candidates."""

    def polished(self, found: Found, control: Control) -> Polished:
        """Score subsets afresh while time allows, so that no digit depends on the path."""
