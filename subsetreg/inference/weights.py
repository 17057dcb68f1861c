"""All the models that an average is about, and the weight of each."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from subsetreg.arguments import is_number, real_number, shown
from subsetreg.criteria import Penalty, log_choose
from subsetreg.models.base import NoModel
from subsetreg.parallel import Control
from subsetreg.search.regression import Regressions
from subsetreg.search.terms.subsets import Compiled
from subsetreg.solvers.glm import Fitter
from subsetreg.solvers.irls import new_fit
from subsetreg.spaces.goals import Subsets
from subsetreg.spaces.space import Space

UNIFORM = "uniform"
BETA_BINOMIAL = "beta-binomial"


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
    """Give, by size, -2 log of a subset's prior probability, up to a constant."""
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
        """Give the row of each of some subsets, or -1."""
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

    @cached_property
    def free(self) -> np.ndarray:
        return np.flatnonzero(~self.space.include & ~self.space.exclude)

    @cached_property
    def forced(self) -> int:
        return int(self.space.include.sum())

    @cached_property
    def problem(self) -> Regressions:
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
    def is_ruled(self) -> bool:
        return bool(len(self.problem.rules.needs) or len(self.problem.rules.groups))

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """The free terms, in the sets that need each other and so enter and leave together."""
        needs = set(map(tuple, self.problem.rules.needs.tolist()))
        leaders = np.arange(len(self.space.names))
        for term, needed in needs:
            if (needed, term) in needs:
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
        if self.most > limit and not self.is_ruled:
            return None
        if not self.is_ruled and 2 ** len(self.free) <= 2 * limit:
            numbers = np.arange(2 ** len(self.free))[:, None]
            masks = np.tile(self.space.include, (len(numbers), 1))
            masks[:, self.free] = numbers >> np.arange(len(self.free)) & 1
            return masks[self.allowed_sizes[masks.sum(axis=1)]]
        rules = self.problem.rules
        masks = self.space.include[None]
        undecided = ~self.space.include & ~self.space.exclude
        needed = np.bincount(rules.needs[:, 1], minlength=len(undecided))
        for term in self.free[np.argsort(-needed[self.free], kind="stable")]:
            undecided[term] = False
            masks = np.vstack([masks, masks | (np.arange(len(undecided)) == term)])
            kept = masks.sum(axis=1) <= max(self.space.nmax, self.forced)
            for dependent, margin in rules.needs[(rules.needs == term).any(axis=1)]:
                kept &= ~masks[:, dependent] | masks[:, margin] | undecided[margin]
            for group, (least, most) in zip(rules.groups, rules.counts, strict=True):
                held = masks[:, group].sum(axis=1)
                kept &= (held <= most) & (held + undecided[group].sum() >= least)
            masks = masks[kept]
            if len(masks) > limit:
                return None
        return masks[self.allowed_sizes[masks.sum(axis=1)]]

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
        if model.is_linear or not isinstance(model, Compiled):
            return None
        allowed = self.space.allowed_columns
        data, unit = model.search_data(allowed, self.space.has_intercept)
        return Fitter(data, new_fit(data, min(len(allowed), model.nobs))), unit

    def _estimable(self, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the rows of the subsets that are among the models, and mark their estimable columns."""
        space = self.space
        held = masks[:, space.owner] | (space.owner < 0)
        allowed = self.allowed_sizes[masks.sum(axis=1)]
        if self.is_ruled:
            allowed &= np.array([self.problem.rules.allow(mask) for mask in masks], bool)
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
        deviances = self._deviances(held).clip(model.least_deviance + model.noise)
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
