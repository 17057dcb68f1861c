"""The weights of a space's models, and the quadratics from which they can be summed."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from subsetreg.arguments import is_number, real_number, shown
from subsetreg.criteria import Penalty, log_choose
from subsetreg.jit import inlined, subroutine
from subsetreg.jit.structs import Floats, Ints, Matrix, Struct
from subsetreg.linalg import RANK_TOLERANCE, column_lengths, upper_factor
from subsetreg.models.base import FastPath, Model, NoModel, residual_df
from subsetreg.parallel import Control
from subsetreg.search.engine import RegressionProblem
from subsetreg.search.problem import Constraints
from subsetreg.solvers.glm import Fitter
from subsetreg.solvers.irls import new_fit
from subsetreg.spaces.space import Space, Subsets

LEAST_PIVOT = 1e-10  # A unit column with a smaller squared residual is dependent.
LEAST_RSS = 1e-14

UNIFORM = "uniform"
BETA_BINOMIAL = "beta-binomial"

MOST_COLUMNS = 2000  # of a Gram matrix
MOST_INFLATION = 1e8  # Past these two, squaring the factor would lose digits that are needed.
MOST_SIGNAL = 1e11  # rows * total sum of squares / RSS
FEW_CELLS = 10  # beyond the coefficients of the full model
USUAL_ALPHA = 0.05


class Terms(Struct):
    """Free terms, weakest first. A subset's weight is exp(-score / 2)."""

    gram: Matrix  # of the response and then the columns, with forced columns projected out
    starts: Ints  # term j has the columns from starts[j] up to starts[j + 1]
    candidates: Ints  # by term, its place in a mask
    places: Ints  # by candidate, its term; past the last if it is not free
    constraints: Constraints
    is_constrained: bool
    rows: float  # the -2 log-likelihood is rows * log(RSS), or the RSS itself if this is 0
    size_costs: Floats  # by number of free terms; infinite where that is not allowed
    rank_costs: Floats  # likewise, by number of free columns
    variances: Floats  # by number of free columns, the residual variance for a unit RSS
    excesses: Floats  # likewise, what a t quantile adds to that


@inlined
def neg2_loglike(terms: Terms, rss: float) -> float:
    if terms.rows == 0:
        return rss
    return terms.rows * math.log(rss if rss > LEAST_RSS else LEAST_RSS)


@subroutine
def may_be_feasible(terms: Terms, mask: np.ndarray, undecided: int) -> bool:
    """Return whether no rule is broken beyond what adding terms below `undecided` might mend."""
    constraints = terms.constraints
    for pair in range(len(constraints.requires)):
        term, margin = constraints.requires[pair, 0], constraints.requires[pair, 1]
        if mask[term] and not mask[margin] and terms.places[margin] >= undecided:
            return False
    for group in range(len(constraints.groups)):
        lowest = 0
        highest = 0
        for term in range(len(mask)):
            sign = int(constraints.groups[group, term])
            if mask[term]:
                lowest += sign
                highest += sign
            elif terms.places[term] < undecided:
                lowest += min(sign, 0)
                highest += max(sign, 0)
        if lowest > constraints.counts[group, 1] or highest < constraints.counts[group, 0]:
            return False
    return True


class Totals(NamedTuple):
    """Weighted sums over subsets."""

    inclusion: np.ndarray  # by term
    second: np.ndarray  # of E[zz'], as a lower triangle
    excess: np.ndarray  # of what t quantiles add to that
    variances: np.ndarray  # of the residual variance, and of what t quantiles add to it


def read_prior(prior: Any) -> str | float:
    """Check a `prior` argument."""
    if is_number(prior):
        return real_number(prior, "prior", 0, 1, strict=True)
    if isinstance(prior, str) and prior.lower() in (UNIFORM, BETA_BINOMIAL):
        return prior.lower()
    raise (ValueError if isinstance(prior, str) else TypeError)(
        f"prior must be {UNIFORM!r}, {BETA_BINOMIAL!r} or a probability of inclusion, "
        f"but is {shown(prior)}."
    )


def prior_costs(space: Space, prior: str | float) -> np.ndarray:
    """Return, by size, -2 log of a subset's prior probability, up to a constant."""
    chosen = np.arange(len(space.names) + 1) - space.include.sum()
    if isinstance(prior, float):
        return -2 * chosen * math.log(prior / (1 - prior))
    if prior == BETA_BINOMIAL:
        return 2 * log_choose(int((~space.include & ~space.exclude).sum()), chosen)
    return np.zeros(len(chosen))


class Listing(NamedTuple):
    """Some models, best first. A weight is exp(-score / 2)."""

    masks: np.ndarray
    scores: np.ndarray

    @property
    def relative(self) -> np.ndarray:
        """Their weights, with 1 for the best."""
        return np.exp((self.scores.min() - self.scores) / 2)

    def find(self, masks: np.ndarray) -> np.ndarray:
        """Return the row of each of some subsets, or -1."""
        own = _keys(self.masks)
        wanted = _keys(masks)
        order = np.argsort(own)
        rows = order[np.searchsorted(own[order], wanted).clip(max=len(own) - 1)]
        return np.where(own[rows] == wanted, rows, -1)


def _keys(masks: np.ndarray) -> np.ndarray:
    bits = np.ascontiguousarray(np.packbits(masks, axis=1))
    return bits.view(f"S{bits.shape[1]}").ravel()


@dataclass
class Population:
    """The subsets that a space allows and the forced one, weighed by a criterion and a prior."""

    space: Space
    penalty: Penalty
    prior: str | float = UNIFORM
    with_forced: bool = True  # whether the forced subset counts even if it is too small
    beta: str | None = None  # how coefficients are standardised

    @cached_property
    def free(self) -> np.ndarray:
        return np.flatnonzero(~self.space.include & ~self.space.exclude)

    @cached_property
    def forced(self) -> int:
        return int(self.space.include.sum())

    @cached_property
    def problem(self) -> RegressionProblem:
        return self.space.problem(0, Control())

    @cached_property
    def prior_costs(self) -> np.ndarray:
        return prior_costs(self.space, self.prior)

    @cached_property
    def allowed_sizes(self) -> np.ndarray:
        """Mark the sizes that a subset may have."""
        sizes = np.arange(len(self.space.names) + 1)
        in_range = (self.space.nmin <= sizes) & (sizes <= self.space.nmax)
        return in_range | (self.with_forced & (sizes == self.forced))

    @property
    def is_constrained(self) -> bool:
        return self.problem.is_constrained

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """The free terms, in the sets that need each other and so enter and leave together."""
        requires = set(map(tuple, self.problem.constraints.requires.tolist()))
        leaders = np.arange(len(self.space.names))
        for term, needed in requires:
            if (needed, term) in requires:
                leaders[term] = min(leaders[term], needed)
        order = self.free[np.argsort(leaders[self.free], kind="stable")]
        return np.split(order, np.flatnonzero(np.diff(leaders[order])) + 1)

    @property
    def is_interlocked(self) -> bool:
        """Whether some terms cannot move one at a time, as the compiled chains move them."""
        return len(self.blocks) < len(self.free)

    def listing(self, subsets: Subsets) -> Listing:
        values = self.space.criterion(self.penalty, subsets)
        return Listing(subsets.masks, values + self.prior_costs[subsets.sizes])

    @cached_property
    def most(self) -> int:
        """The number of subsets of the allowed sizes, which rules and dependence may reduce."""
        free = len(self.free)
        largest = min(free, self.space.most_coefficients)
        chosen = np.flatnonzero(self.allowed_sizes[self.forced :][: largest + 1])
        return sum(math.comb(free, count) for count in chosen.tolist())

    def every_subset(self, limit: int) -> np.ndarray | None:
        """List the subsets that keep to the sizes and the rules, unless that takes over `limit`."""
        if self.most > limit and not self.is_constrained:
            return None
        if not self.is_constrained and 2 ** len(self.free) <= 2 * limit:
            numbers = np.arange(2 ** len(self.free))[:, None]
            masks = np.tile(self.space.include, (len(numbers), 1))
            masks[:, self.free] = numbers >> np.arange(len(self.free)) & 1
            return masks[self.allowed_sizes[masks.sum(axis=1)]]
        constraints = self.problem.constraints
        masks = self.space.include[None]
        undecided = ~self.space.include & ~self.space.exclude
        needed = np.bincount(constraints.requires[:, 1], minlength=len(undecided))
        for term in self.free[np.argsort(-needed[self.free], kind="stable")]:
            undecided[term] = False
            masks = np.vstack([masks, masks | (np.arange(len(undecided)) == term)])
            kept = masks.sum(axis=1) <= max(self.space.nmax, self.forced)
            for dependent, margin in constraints.requires[
                (constraints.requires == term).any(axis=1)
            ]:
                kept &= ~masks[:, dependent] | masks[:, margin] | undecided[margin]
            for group, (least, most) in zip(constraints.groups, constraints.counts, strict=True):
                held = masks @ group.astype(int)
                kept &= held - np.count_nonzero(group[undecided] < 0) <= most
                kept &= held + np.count_nonzero(group[undecided] > 0) >= least
            masks = masks[kept]
            if len(masks) > limit:
                return None
        masks = masks[self.allowed_sizes[masks.sum(axis=1)]]
        if self.problem.admits is None:
            return masks
        return masks[np.array([self.problem.admits(mask) for mask in masks], bool)]

    @cached_property
    def independent(self) -> np.ndarray:
        """The estimable columns of the largest subset."""
        return self.space.columns(~self.space.exclude)

    @cached_property
    def is_independent(self) -> bool:
        """Whether no subset has dependent columns."""
        return len(self.independent) == len(self.space.allowed_columns)

    @cached_property
    def compiled(self) -> tuple[Fitter, float] | None:
        """For a GLM, buffers on the allowed columns, and the deviance of a unit loss."""
        model = self.space.model
        if model.is_linear or FastPath.GLM_DATA not in model.supports:
            return None
        allowed = self.space.allowed_columns
        data, unit = model.glm_data(allowed, self.space.has_intercept)
        return Fitter(data, new_fit(data, min(len(allowed), model.nobs))), unit

    def _estimable(self, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of the subsets that are among the models, and mark their estimable columns."""
        space = self.space
        held = masks[:, space.candidate_of] | (space.candidate_of < 0)
        allowed = self.allowed_sizes[masks.sum(axis=1)]
        if self.is_constrained:
            allowed &= np.array([self.problem.allows(mask) for mask in masks], bool)
        if not self.is_independent:
            for row in np.flatnonzero(allowed):
                columns = space.columns(masks[row])
                allowed[row] = not self._is_redundant(masks[row], len(columns))
                held[row] = False
                held[row, columns] = True
        rows = np.flatnonzero(allowed & (held.sum(axis=1) <= space.most_coefficients))
        return rows, held[rows]

    def _deviances(self, held: np.ndarray) -> np.ndarray:
        """Fit the columns that each row marks. Where that fails, the deviance is infinite."""
        model = self.space.model
        if self.compiled is not None:
            fitter, unit = self.compiled
            losses = fitter.fit_each(held[:, self.space.allowed_columns])[0]
            return losses * unit + model.least_deviance
        deviances = np.full(len(held), np.inf)
        for row, marks in enumerate(held):
            with suppress(NoModel):
                deviances[row] = model.deviance(np.flatnonzero(marks))
        return deviances

    def scores(self, masks: np.ndarray) -> np.ndarray:
        """Fit subsets and give their scores, which are infinite for any that is not a model."""
        model = self.space.model
        rows, held = self._estimable(masks)
        deviances = self._deviances(held).clip(model.least_deviance + model.deviance_tolerance)
        fitted = deviances < np.inf
        subsets = Subsets(masks[rows], held.sum(axis=1), deviances).take(fitted)
        scores = np.full(len(masks), np.inf)
        scores[rows[fitted]] = self.listing(subsets).scores
        return np.where(np.isnan(scores), np.inf, scores)

    def _is_redundant(self, mask: np.ndarray, rank: int) -> bool:
        if rank == len(self.space.owned(mask)):
            return False
        if self.problem.full_rank:
            return True
        others = (mask & (np.arange(len(mask)) != term) for term in np.flatnonzero(mask))
        return any(len(self.space.columns(other)) == rank for other in others)

    def reachable(self, listing: Listing) -> Listing:
        """Leave out the forced subset if `nmin` cuts it off from a chain's steps."""
        if self.space.nmin <= self.forced + 1:
            return listing
        kept = listing.masks.sum(axis=1) > self.forced
        return Listing(listing.masks[kept], listing.scores[kept])


def t_excess(model: Model, ranks: Any, alpha: float) -> np.ndarray:
    """Return (t / z)² - 1 for two-sided quantiles, or 0 where MuMIn has no residual df.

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
    population: Population,
    listing: Listing,
    factor: np.ndarray,
    candidate_of: np.ndarray,
    rows: int,
) -> Quadratic:
    """Lay out a factor whose last column is the response. `rows` is as in `Terms`."""
    space = population.space
    best = slice(0, 1000)
    strength = listing.relative[best] @ listing.masks[best]
    order = population.free[np.argsort(strength[population.free], kind="stable")]
    places = np.full(len(space.names), len(order))
    places[order] = np.arange(len(order))
    forced = np.flatnonzero(np.append(space.include, True)[candidate_of])
    column_places = np.append(places, len(order))[candidate_of]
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
        rank_costs += space.model.neg2_loglike(lengths[0] ** 2) - listing.scores.min()
    size_costs = np.where(population.allowed_sizes, population.prior_costs, np.inf)
    variances = 1 / np.maximum(space.model.nobs - ranks, 1)
    terms = Terms(
        gram=np.ascontiguousarray(residuals.T @ residuals),
        starts=np.append(1, widths).cumsum(),
        candidates=order,
        places=places,
        constraints=population.problem.constraints,
        is_constrained=population.is_constrained,
        rows=rows,
        size_costs=size_costs[population.forced :][: len(order) + 1],
        rank_costs=rank_costs,
        variances=variances,
        excesses=np.zeros(len(ranks)),
    )
    return Quadratic(terms, forced, free, lengths, inverse, inverse @ effects)


def _is_tabulated(population: Population) -> bool:
    has_function = population.penalty.function is not None or population.problem.admits is not None
    return not has_function and len(population.space.candidate_of) <= MOST_COLUMNS


def least_squares(population: Population, listing: Listing) -> Quadratic | None:
    """Return linear models' weights, with 1 for the best listed, if a Gram matrix can hold them."""
    space = population.space
    model = space.model
    if not (model.is_linear and _is_tabulated(population)):
        return None
    if not population.is_independent:
        is_single = np.bincount(space.candidate_of + 1)[1:].max() == 1
        if not (population.problem.full_rank or is_single):
            return None
        if len(space.columns(space.include)) < len(space.owned(space.include)):
            return None
    quadratic = _quadratic(population, listing, model.factor, space.candidate_of, model.nobs)
    gram = quadratic.terms.gram
    least_rss = np.square(model.factor[len(space.candidate_of) :, -1]).sum()
    signal = model.nobs * quadratic.lengths[0] ** 2 / MOST_SIGNAL
    if signal > least_rss and signal > model.deviance(space.columns(listing.masks[0])):
        return None
    if len(population.independent) < model.nobs:
        kept = np.zeros(len(space.candidate_of), bool)
        kept[population.independent] = True
        kept = np.append(False, kept[quadratic.free])
        if (np.linalg.eigvalsh(gram[kept][:, kept]) <= 1 / MOST_INFLATION).any():
            return None
    return quadratic


def _by_covariance(model: Model, columns: np.ndarray) -> np.ndarray | None:
    """Return the factor of [x y] whose RSS is Wald's statistic, from a fit of all the columns."""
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
    deviance = fitter.fit(np.arange(len(fitter.data.x))).deviance * unit + model.least_deviance
    if (factor := fitter.quadratic()) is None:
        return None
    step = 1e-4 * max(deviance, unit)
    slope = (model.neg2_loglike(deviance + step) - model.neg2_loglike(deviance)) / step
    return factor * np.sqrt(slope * unit)


def wald(population: Population, listing: Listing) -> Terms | None:
    """Approximate each subset's -2 log-likelihood by Wald's statistic for the rest, if all can be fitted."""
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
    candidate_of = np.append(space.candidate_of, -1)[model.owning_columns(columns)]
    return _quadratic(population, listing, factor, candidate_of, 0).terms
