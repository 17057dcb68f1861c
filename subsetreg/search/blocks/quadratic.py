"""A node's least-squares problem, in the form that the block bound takes."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from subsetreg.linalg import upper_factor
from subsetreg.search.engine import Engine
from subsetreg.search.problem import Constraints

MOST_COLUMNS = 400  # of one bound, each step of which then takes a tenth of a second
ROUNDING = 1e-13  # Times the sum of inflation factors, exceeds the relative error of a Gram matrix.
WORST_INFLATION = 1e8  # A column beyond this is collinear.
NOTHING = 1e-13  # A singular value of unit columns that is only rounding.


class NodeSquares(NamedTuple):
    """A least-squares problem whose RSS, plus `shift`, is no more than the loss of a node's subsets.

    That need hold only for those whose loss is within `reach`.
    """

    rows: np.ndarray  # a column of data in each, and the response last
    terms: np.ndarray  # by column, its term, or -1 if every subset has it
    shift: float
    rank: int  # of the columns that every subset has
    reach: float = np.inf


def squares_of(
    coef: np.ndarray,
    covariance: np.ndarray,
    terms: np.ndarray,
    loss: float,
    rank: int,
    reach: float,
) -> NodeSquares:
    """Write as least squares a quadratic that is held as its minimum and its inverse Hessian."""
    rows = np.zeros((len(coef) + 1, len(coef) + 1))
    rows[:-1, :-1] = np.linalg.inv(np.linalg.cholesky(covariance)).T
    rows[-1] = coef @ rows[:-1]
    return NodeSquares(rows, terms, loss, rank, reach)


class Relaxer(Protocol):
    """One thread's buffers."""

    def squares(self, state: np.ndarray, cutoff: float) -> NodeSquares | None:
        """Return a node's problem for losses up to a cutoff, if it has one."""


@runtime_checkable
class Relaxable(Engine, Protocol):
    """An engine whose losses are bounded by least squares."""

    ranks: np.ndarray
    constraints: Constraints

    def relaxer(self) -> Relaxer | None:
        """Make a thread's buffers, or return None if this problem has no such bound."""


class Reduced(NamedTuple):
    """The columns that are left when the fixed and the *loose* ones are taken out.

    Loose columns are put in every subset at no cost, which can only lower a bound.
    """

    gram: np.ndarray  # of unit columns and the response, whose entry is lowered for rounding
    terms: np.ndarray
    loose: np.ndarray  # by loose column, its term
    breadths: np.ndarray  # by loose column, about how many take part in its dependence


def _without(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Residualise some columns on others, of about unit length."""
    basis, values, _ = np.linalg.svd(others, full_matrices=False)
    basis = basis[:, values > NOTHING]
    return columns - basis @ (basis.T @ columns)


def reduced(squares: NodeSquares, requires: np.ndarray) -> Reduced | None:
    """Loosen the terms that are collinear. Return None if nothing can then be bounded.

    A term is residualised on the free ones that it `requires`, which changes no allowed subset.
    """
    order = np.argsort(squares.terms >= 0, kind="stable")
    terms = squares.terms[order]
    fixed = int(np.count_nonzero(terms < 0))
    terms = terms[fixed:]
    if len(terms) > MOST_COLUMNS:
        return None
    table = squares.rows[np.append(order, -1)].T
    table[:, :-1] /= np.linalg.norm(table[:, :-1], axis=0).clip(1e-300)
    factor = upper_factor(table)
    if len(factor) < len(order) + 1 or (np.abs(factor.diagonal()[:fixed]) < 1e-6).any():
        return None
    factor = factor[fixed:, fixed:]
    whole = factor[:, -1] @ factor[:, -1]
    _, values, axes = np.linalg.svd(factor[:-1, :-1])
    inflations = np.square(axes / values.clip(1e-15)[:, None]).sum(axis=0)
    is_collinear = inflations > WORST_INFLATION
    is_loose = np.isin(terms, terms[is_collinear])
    margin = ROUNDING * inflations[~is_collinear].sum() + 1e-5 * is_collinear.any()
    rest = factor.copy()
    for term in np.unique(requires[:, 0]):
        own = np.flatnonzero(terms == term)
        margins = np.flatnonzero(np.isin(terms, requires[requires[:, 0] == term, 1]))
        rest[:, own] = _without(factor[:, own], factor[:, margins])
    rest = _without(rest[:, np.append(~is_loose, True)], factor[:, :-1][:, is_loose])
    rest[:, :-1] /= np.linalg.norm(rest[:, :-1], axis=0)
    gram = rest.T @ rest
    spectrum = np.linalg.eigvalsh(gram[:-1, :-1])
    if not len(spectrum) or spectrum[0] < 1e-11:
        return None
    margin += ROUNDING * (1 / spectrum).sum()
    gram[-1, -1] += squares.shift - margin * whole
    parts = np.square(axes[values**2 * WORST_INFLATION < len(values)]).sum(axis=0)
    breadths = np.where(is_collinear, 1 / parts.clip(1e-3), 1.0)
    return Reduced(gram, terms[~is_loose], terms[is_loose], breadths[is_loose])
