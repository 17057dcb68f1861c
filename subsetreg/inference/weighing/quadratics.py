"""A population as a Gram matrix: exactly for least squares, and by Wald's statistic otherwise."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from subsetreg.inference.enumeration import Totals
from subsetreg.inference.weights import Listing, Population
from subsetreg.linalg import RANK_TOLERANCE, column_lengths, upper_factor
from subsetreg.models.base import Model, NoModel
from subsetreg.models.freedom import residual_df
from subsetreg.search.sums.terms import Terms
from subsetreg.solvers.glm import Fitter

MOST_COLUMNS = 2000  # of a Gram matrix
MOST_INFLATION = 1e8  # Past these two, squaring the factor would lose digits that are needed.
MOST_SIGNAL = 1e11  # rows * total sum of squares / RSS
FEW_CELLS = 10  # beyond the coefficients of the full model
USUAL_ALPHA = 0.05


def t_excess(model: Model, ranks: Any, alpha: float) -> np.ndarray:
    """Give (t / z)² - 1 for two-sided quantiles, or 0 where MuMIn has no residual df.

    It is also 0 for a small table of counts, whose few cells say nothing of its precision.
    """
    from scipy.special import ndtri, stdtrit

    is_table = model.is_of_counts and model.nobs < len(model.design.labels) + FEW_CELLS
    if is_table or not model.has_residual_df:
        return np.zeros(np.shape(ranks))
    freedom = np.maximum(residual_df(model, ranks), 1).astype(float)
    return (stdtrit(freedom, alpha / 2) / ndtri(alpha / 2)) ** 2 - 1


class Summed(NamedTuple):
    """The moments of the coefficients over all linear models."""

    mean: np.ndarray
    covariance: np.ndarray
    present: np.ndarray  # by coefficient, the weight of the models that have it
    excess: np.ndarray  # by coefficient, what t quantiles at USUAL_ALPHA add to its variance
    dispersion: float


@dataclass
class Quadratic:
    """The free terms of a population, and the way back to the design's columns."""

    terms: Terms
    forced: np.ndarray  # columns
    free: np.ndarray  # columns, as in the Gram matrix
    lengths: np.ndarray  # of the response and of those, once the forced are projected out
    inverse: np.ndarray  # of the forced columns' factor
    slopes: np.ndarray  # of the response and the free columns, on the forced

    def summed(self, totals: Totals, shares: np.ndarray) -> Summed:
        """Undo the scaling, and add the forced coefficients, which are linear in the others."""
        weight = totals.second[0, 0]
        second, excess = (
            (np.tril(part) + np.tril(part, -1).T) / weight
            for part in (totals.second, totals.excess)
        )
        dispersion, more = totals.variances / weight * self.lengths[0] ** 2
        z = -second[0]
        count = len(self.slopes) + len(self.free)
        lift = np.vstack([-self.slopes, np.eye(len(z))[1:]]) * (self.lengths[0] / self.lengths)
        own = np.zeros((count, count))
        own[: len(self.forced), : len(self.forced)] = self.inverse @ self.inverse.T
        present = np.repeat(shares, np.diff(self.terms.starts))
        return Summed(
            mean=lift @ z,
            covariance=lift @ (second - np.outer(z, z)) @ lift.T + dispersion * own,
            present=np.append(np.ones(len(self.forced)), present),
            excess=(lift @ excess * lift).sum(axis=1) + more * own.diagonal(),
            dispersion=float(dispersion),
        )

    def in_design(self, summed: Summed, count: int) -> Summed:
        """Put moments in the order of the design's `count` columns."""
        columns = np.append(self.forced, self.free)
        vectors = np.zeros((3, count))
        vectors[:, columns] = summed.mean, summed.present, summed.excess
        covariance = np.zeros((count, count))
        covariance[np.ix_(columns, columns)] = summed.covariance
        return Summed(vectors[0], covariance, vectors[1], vectors[2], summed.dispersion)


def _quadratic(
    population: Population, listing: Listing, factor: np.ndarray, owner: np.ndarray, rows: int
) -> Quadratic:
    """Lay out a factor whose last column is the response. `rows` is as in `Terms`."""
    space = population.space
    best = slice(0, 1000)
    strength = listing.relative[best] @ listing.masks[best]
    order = population.free[np.argsort(strength[population.free], kind="stable")]
    places = np.full(len(space.names), len(order))
    places[order] = np.arange(len(order))
    forced = np.flatnonzero(np.append(space.include, True)[owner])
    column_places = np.append(places, len(order))[owner]
    widths = np.bincount(column_places, minlength=len(order) + 1)[:-1]
    free = np.argsort(column_places, kind="stable")[: widths.sum()]

    f = len(forced)
    block = factor[:, [*forced, -1, *free]]
    triangle = upper_factor(block) if block[f:, :f].any() else block
    inverse = np.linalg.inv(triangle[:f, :f])
    effects = triangle[:f, f:]
    residuals = triangle[f:, f:].copy()
    lengths = column_lengths(residuals)
    residuals[:, lengths < RANK_TOLERANCE * column_lengths(block[:, f:])] = 0
    if not rows:
        lengths[0] = 1
    residuals /= lengths

    # Several coefficients may stand for one column, which is what the penalty is asked about.
    base = len(space.owned(space.include))
    in_order = len(space.allowed_columns) - base
    ranks = base + np.arange(len(free) + 1) * in_order // max(len(free), 1)
    rank_costs = space.penalties(population.penalty, ranks).astype(float)
    rank_costs[ranks > space.most_coefficients] = np.inf
    if rows:
        rank_costs += space.model.misfit(lengths[0] ** 2) - listing.scores.min()
    size_costs = np.where(population.allowed_sizes, population.prior_costs, np.inf)
    variances = 1 / np.maximum(space.model.nobs - ranks, 1)
    terms = Terms(
        gram=np.ascontiguousarray(residuals.T @ residuals),
        starts=np.append(1, widths).cumsum(),
        candidates=order,
        places=places,
        rules=population.problem.rules,
        is_ruled=population.is_ruled,
        rows=rows,
        size_costs=size_costs[population.forced :][: len(order) + 1],
        rank_costs=rank_costs,
        variances=variances,
        excesses=np.zeros(len(ranks)),
    )
    return Quadratic(terms, forced, free, lengths, inverse, inverse @ effects)


def _is_tabulated(population: Population) -> bool:
    return population.penalty.function is None and len(population.space.owner) <= MOST_COLUMNS


def least_squares(population: Population, listing: Listing) -> Quadratic | None:
    """Give linear models' weights, with 1 for the best listed, if a Gram matrix can hold them."""
    space = population.space
    model = space.model
    if not (model.is_linear and _is_tabulated(population)):
        return None
    if not population.is_independent:
        is_single = np.bincount(space.owner + 1)[1:].max() == 1
        if not (population.problem.full_rank or is_single):
            return None
        if len(space.columns(space.include)) < len(space.owned(space.include)):
            return None
    quadratic = _quadratic(population, listing, model.factor, space.owner, model.nobs)
    gram = quadratic.terms.gram
    least_rss = np.square(model.factor[len(space.owner) :, -1]).sum()
    signal = model.nobs * quadratic.lengths[0] ** 2 / MOST_SIGNAL
    if signal > least_rss and signal > model.deviance(space.columns(listing.masks[0])):
        return None
    if len(population.independent) < model.nobs:
        kept = np.zeros(len(space.owner), bool)
        kept[population.independent] = True
        kept = np.append(False, kept[quadratic.free])
        if (np.linalg.eigvalsh(gram[kept][:, kept]) <= 1 / MOST_INFLATION).any():
            return None
    return quadratic


def _by_covariance(model: Model, columns: np.ndarray) -> np.ndarray | None:
    """Give the factor of [x y] whose RSS is Wald's statistic, from a fit of all the columns."""
    try:
        fit = model.fit(columns)
        covariance = model.reported_covariance(fit)
        if not (np.isfinite(covariance).all() and (covariance.diagonal() > 0).all()):
            return None
        errors = np.sqrt(covariance.diagonal())
        root = np.linalg.inv(np.linalg.cholesky(covariance / np.outer(errors, errors)))
    except (NoModel, np.linalg.LinAlgError):
        return None
    return np.column_stack([root, root @ (fit.coef / errors)])


def _by_kernel(model: Model, fitter: Fitter, unit: float) -> np.ndarray | None:
    """Do likewise from the Hessian that a compiled fit leaves."""
    deviance = fitter.fit(np.arange(len(fitter.data.x))).loss * unit + model.least_deviance
    if (factor := fitter.quadratic()) is None:
        return None
    step = 1e-4 * max(deviance, unit)
    slope = (model.misfit(deviance + step) - model.misfit(deviance)) / step
    return factor * np.sqrt(slope * unit)


def wald(population: Population, listing: Listing) -> Terms | None:
    """Approximate each subset's misfit by Wald's statistic for the rest, if all can be fitted."""
    space = population.space
    model = space.model
    if not (_is_tabulated(population) and population.is_independent):
        return None
    columns = population.independent
    if population.compiled is None:
        factor = _by_covariance(model, columns)
    else:
        factor = _by_kernel(model, *population.compiled)
    if factor is None:
        return None
    owner = np.append(space.owner, -1)[model.coef_columns[model.positions(columns)]]
    return _quadratic(population, listing, factor, owner, 0).terms
