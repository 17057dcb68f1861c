"""Candidates and constraints: the subsets that a search may return."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from subsetreg.arguments import choice, is_number, shown, whole_number
from subsetreg.criteria import Penalty
from subsetreg.design.labels import as_mask
from subsetreg.exceptions import listed, warn
from subsetreg.models.base import Model, NoModel
from subsetreg.parallel import Control, StopReason
from subsetreg.search.engine import RegressionEngine, RegressionProblem
from subsetreg.search.problem import Solutions, no_constraints, states
from subsetreg.storage import Stored

EXACT = "exact"
LOCAL = "local"


def read_method(method: Any) -> str:
    """Check a `method` argument. leaps calls an exact search exhaustive."""
    exhaustive = isinstance(method, str) and method == "exhaustive"
    return EXACT if exhaustive else choice(method, "method", [EXACT, LOCAL])


@dataclass
class Goal:
    """Keep the `nbest` lowest criteria (deviances, without a penalty), of each size or overall."""

    nbest: int
    by_size: bool
    penalty: Penalty | None = None
    delta: float = np.inf
    tolerance: np.ndarray | float = 0.0  # by size, if that is how subsets compete
    with_forced: bool = False  # admit the forced candidates alone, whatever the range of sizes
    size_costs: np.ndarray | None = None  # by size, added to a penalty that is not a function
    rank_costs: np.ndarray | None = None  # by rank, added to the deviance in place of a penalty


class Subsets(NamedTuple):
    """Subsets, by size (if that is how they compete) and then best first."""

    masks: np.ndarray  # of the candidates
    ranks: np.ndarray  # numbers of coefficients
    deviances: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return self.masks.sum(axis=1)

    def take(self, rows: Any) -> "Subsets":
        return Subsets(self.masks[rows], self.ranks[rows], self.deviances[rows])

    @classmethod
    def joined(cls, parts: Sequence["Subsets"]) -> "Subsets":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Answer(NamedTuple):
    """What a search of a space found."""

    subsets: list[Subsets]  # for each goal
    optimal: bool
    gap: float | None
    method: str = EXACT  # or LOCAL, or one of the greedy methods of `search.stepwise`
    nested: bool = False  # whether a greedy search reported only its path
    stopped: StopReason | None = None
    sound: np.ndarray | None = None  # which subsets of the first goal are known to fit well
    winners: Subsets | None = None  # those of named criteria that the first goal did not keep


class InformationObjective:
    """-2 log-likelihood plus each size class's penalty. A loss times `unit` is a deviance."""

    def __init__(self, model: Model, penalties: np.ndarray, unit: float) -> None:
        self.model = model
        self.penalties = penalties
        self.unit = unit

    def score(self, classes: np.ndarray, losses: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            deviances = losses * self.unit + self.model.least_deviance
            return self.model.neg2_loglike(deviances) + self.penalties[classes]

    def loss(self, classes: np.ndarray, scores: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            deviances = self.model.deviance_at(scores - self.penalties[classes])
        return (deviances - self.model.least_deviance) / self.unit

    def gap(self, classes: np.ndarray, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        return values - bounds


class CostObjective(InformationObjective):
    """The deviance itself plus each size class's penalty."""

    def score(self, classes: np.ndarray, losses: np.ndarray) -> np.ndarray:
        return losses * self.unit + self.penalties[classes]

    def loss(self, classes: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return (scores - self.penalties[classes]) / self.unit


def user_criterion(function: Callable[..., Any], size: int, rss: float) -> float:
    """Call a user's penalty function, and check what it gives."""
    value = function(int(size), float(rss))
    if not is_number(value) or math.isnan(value):
        raise ValueError(
            f"penalty({size}, {rss:g}) gave {shown(value)}. It must give one number for any size "
            "and positive RSS."
        )
    return float(value)


class FunctionObjective(InformationObjective):
    """A user's function of size and RSS, inverted by bisection on losses in [floor, 1]."""

    def __init__(
        self, function: Callable[..., Any], sizes: np.ndarray, unit: float, min_loss: float
    ) -> None:
        self.function = function
        self.sizes = sizes
        self.unit = unit
        self.min_loss = min_loss
        self.inverses: dict[int, tuple[float, float]] = {}

    def _at(self, size_class: int, loss: float) -> float:
        return user_criterion(
            self.function, self.sizes[size_class], max(loss, self.min_loss) * self.unit
        )

    def score(self, classes: np.ndarray, losses: np.ndarray) -> np.ndarray:
        return np.array([self._at(*pair) for pair in zip(classes, losses, strict=True)])

    def _invert(self, size_class: int, score: float) -> float:
        low = self.min_loss
        high = 1.001
        least, most = self._at(size_class, low), self._at(size_class, high)
        if least > most:
            raise ValueError(
                f"penalty falls as the RSS rises, from {least:g} to {most:g} at size "
                f"{self.sizes[size_class]}. The search minimises it, so it must not; change its sign."
            )
        if not least <= score < most:
            return -np.inf if least > score else np.inf
        for _ in range(48):
            middle = math.sqrt(low * high)
            if self._at(size_class, middle) <= score:
                low = middle
            else:
                high = middle
        return high

    def loss(self, classes: np.ndarray, scores: np.ndarray) -> np.ndarray:
        for size_class, score in zip(classes, scores, strict=True):
            if size_class not in self.inverses or self.inverses[size_class][0] != score:
                self.inverses[size_class] = score, self._invert(size_class, score)
        return np.array([self.inverses[size_class][1] for size_class in classes])


@dataclass(eq=False)
class Space(Stored):
    """Candidates, each owning some columns of a model, and the sizes of subset that are wanted."""

    model: Model
    names: list[str]
    candidate_of: np.ndarray  # each column's candidate; -1 for an intercept that is always there
    include: np.ndarray
    exclude: np.ndarray
    nmin: int
    nmax: int
    max_params: int | None = field(default=None, kw_only=True)  # on the number of coefficients

    @cached_property
    def coef_candidate(self) -> np.ndarray:
        """Each coefficient's candidate; -1 if every subset has it."""
        return np.append(self.candidate_of, -1)[self.model.coef_columns]

    def owned(self, mask: np.ndarray) -> np.ndarray:
        """List all the columns of a subset."""
        return (mask[self.candidate_of] | (self.candidate_of < 0)).nonzero()[0]

    def columns(self, mask: np.ndarray) -> np.ndarray:
        """Return the estimable columns of a subset."""
        return self.model.independent(self.owned(mask))

    def narrowed(self, size: int) -> Self:
        """Return the space of one size."""
        return replace(self, nmin=size, nmax=size)

    def redundant_forced(self) -> np.ndarray:
        """Mark the forced candidates that add nothing to those before them."""
        redundant = self.include.copy()
        owners = self.candidate_of[self.columns(self.include)]
        redundant[owners[owners >= 0]] = False
        return redundant

    def without(self, forced: np.ndarray) -> Self:
        """Return the space in which some forced candidates are left out instead."""
        count = int(forced.sum())
        return replace(
            self,
            include=self.include & ~forced,
            exclude=self.exclude | forced,
            nmin=self.nmin - count,
            nmax=self.nmax - count,
        )

    @property
    def needs_cap(self) -> bool:
        """Whether the data are wide, or a criterion would always choose a model that fits every row."""
        model = self.model
        allowed = self.allowed_columns
        if len(allowed) < model.nobs:
            return False
        spec = model.design.spec
        orders = np.array([*map(len, spec.terms), 0])[spec.assign[allowed]]
        if np.count_nonzero(orders <= 1) > model.nobs:
            return True
        if model.can_saturate:
            return False
        columns = self.columns(~self.exclude)
        if len(columns) >= model.nobs or not model.has_dispersion:
            return True
        return model.deviance(columns) <= model.least_deviance + model.deviance_tolerance

    def cap_may_hide(self, penalty: Penalty, value: float) -> bool:
        """Return whether a model above the cap might have a criterion below a value."""
        model = self.model
        if self.max_params is None or self.max_params >= min(
            len(self.allowed_columns), model.most_columns
        ):
            return False
        ranks = np.arange(
            self.max_params + 1, min(len(self.allowed_columns), model.most_columns) + 1
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            least = model.neg2_loglike(np.float64(model.least_deviance)) + self.penalties(
                penalty, ranks
            )
        return bool((least < value).any())

    def capped(self, rows: int) -> Self:
        """Return the space in which, on so many rows, no model comes near to fitting them all.

        The cap is n / log n coefficients. If the smallest model allowed has as many, it is
        applied to the rows that such a model leaves.
        """
        forced = len(self.columns(self.include)) + self.nmin - int(self.include.sum())
        cap = int(rows / math.log(max(rows, 3)))
        if forced < cap:
            return replace(self, max_params=cap)
        spare = max(rows - forced, 3)
        return replace(self, max_params=forced + int(spare / math.log(spare)))

    @property
    def most_coefficients(self) -> int:
        if self.model.ridge:  # It needs no row to spare.
            return len(self.candidate_of)
        return min(self.max_params or self.model.nobs, self.model.most_columns)

    @property
    def allowed_columns(self) -> np.ndarray:
        """List the columns of the candidates that are not excluded."""
        return self.owned(~self.exclude)

    def members(self, mask: np.ndarray) -> list[str]:
        return [self.names[j] for j in np.flatnonzero(mask)]

    @cached_property
    def has_intercept(self) -> bool:
        """Whether every subset has the intercept."""
        if self.names != self.model.design.labels:
            return self.model.design.spec.intercept
        return self.model.design.intercept and bool(self.include[0])

    @property
    def available(self) -> int:
        """The number of coefficients of the full model, less the intercept."""
        return len(self.candidate_of) - self.has_intercept

    def penalties(self, penalty: Penalty, ranks: np.ndarray) -> np.ndarray:
        """Return the penalty for each number of coefficients."""
        parameters = self.model.n_params
        others = parameters(int(self.has_intercept))
        available = parameters(self.available + self.has_intercept) - others
        return penalty.amounts(
            parameters(ranks) - others, others, self.model.sample_size, available
        )

    def criterion(self, penalty: Penalty, subsets: Subsets) -> np.ndarray:
        """Return each subset's criterion."""
        if penalty.function is None:
            return self.model.neg2_loglike(subsets.deviances) + self.penalties(
                penalty, subsets.ranks
            )
        pairs = zip(subsets.sizes, subsets.deviances, strict=True)
        return np.array([user_criterion(penalty.function, *pair) for pair in pairs])

    def nothing_to_search(self) -> ValueError:
        forced = self.owned(self.include)
        spare = np.setdiff1d(forced, self.columns(self.include))
        if len(spare) and (self.model.ridge or len(forced) < self.model.nobs):
            names = [self.model.design.labels[j] for j in spare]
            return NoModel(
                f"include (or force_in) forces in {listed(names)}, which is constant or depends "
                "on other forced columns. Do not force it."
            )
        return NoModel(
            f"No model of size {self.nmin} can be fitted: there are {self.model.nobs} rows and "
            f"{len(self.columns(~self.exclude))} independent columns, any intercept "
            "included, and a model needs a row to spare. Ask for a smaller size (nmin), or use "
            "more rows or columns that vary."
        )

    @property
    def expected_spares(self) -> np.ndarray:
        """The columns that are dependent by design."""
        return np.zeros(0, int)

    def problem(self, nbest: int, control: Control) -> RegressionProblem:
        """Return the space as an engine takes it."""
        return RegressionProblem(
            model=self.model,
            candidate_of=self.candidate_of,
            intercept=self.has_intercept,
            state=states(self.include, self.exclude),
            constraints=no_constraints(len(self.names)),
            nmin=self.nmin,
            nmax=self.nmax,
            most=self.most_coefficients,
            full_rank=True,
            nbest=nbest,
            control=control,
        )


def forced_masks(
    include: Any, exclude: Any, names: list[str], groups: dict[str, Sequence[int]] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Read `include` and `exclude`. Where they overlap, `include` wins."""
    inside = as_mask(include, names, "include", groups)
    outside = as_mask(exclude, names, "exclude", groups)
    if both := [names[j] for j in np.flatnonzero(inside & outside)]:
        warn(f"Both include and exclude name {listed(both)}; include wins.")
    return inside, outside & ~inside


def size_range(nmin: Any, nmax: Any, least: int, most: int) -> tuple[int, int]:
    """Narrow the sizes from `least` to `most` by the arguments."""
    low = least if nmin is None else whole_number(nmin, "nmin", 0)
    high = most if nmax is None else whole_number(nmax, "nmax", 0)
    if least > most:
        raise ValueError(
            "There is nothing to choose: the formula has no candidate that is not forced in or "
            "out. Add predictors, or free some."
        )
    if low > high or low > most or high < least:
        raise ValueError(
            f"nmin is {low} and nmax is {high}, which leaves no size to search. Keep nmin at most "
            f"nmax, and overlapping the possible sizes, {least} to {most}."
        )
    return max(low, least), min(high, most)


def column_space(
    model: Model, include: Any, exclude: Any, nmin: Any = None, nmax: Any = None
) -> Space:
    """Make the space in which each column competes alone, and sizes count the intercept."""
    spec = model.design.spec
    names = model.design.labels
    groups: dict[str, Sequence[int]] = {}
    if include is not None or exclude is not None:
        for column, term in enumerate(spec.assign):
            if term >= 0:
                label = spec.term_labels[term]
                groups[label] = [*groups.get(label, []), column]
    inside, outside = forced_masks(include, exclude, names, groups)
    if model.design.intercept:
        inside[0] = not outside[0]
    sizes = size_range(nmin, nmax, int(inside.sum()) + 1, int((~outside).sum()))
    return Space(model, names, np.arange(len(names)), inside, outside, *sizes)


def subsets_of(space: Space, engine: RegressionEngine, found: Solutions) -> Subsets:
    masks, classes, losses = found
    deviances = losses * engine.unit + space.model.least_deviance
    return Subsets(engine.candidates(masks), engine.ranks[classes], deviances)
