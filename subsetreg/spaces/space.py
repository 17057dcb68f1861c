"""The models that a search may choose among, and the search for the best of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from subsetreg.arguments import choice, require_memory, whole_number
from subsetreg.cautions import listed, warn
from subsetreg.criteria.information import Penalty
from subsetreg.design.positions import as_mask
from subsetreg.models.linear import NoModel
from subsetreg.parallel import Control
from subsetreg.search.driver import improve, solve
from subsetreg.search.outlook import Stop
from subsetreg.search.pool import MOST_KEPT, Contest, Loss, Pool, too_many
from subsetreg.search.problem import Found
from subsetreg.search.squares.engine import LeastSquares
from subsetreg.search.stepwise import stepwise
from subsetreg.spaces.narration import narrator
from subsetreg.spaces.scales import FunctionScale, InformationScale, user_criterion
from subsetreg.storage import Stored

EXACT, LOCAL = "exact", "local"
CURES = "narrow the sizes, or settle some candidates with include= and exclude="
LOCAL_CURES = f'use method="local", which proves nothing, or {CURES}'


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


class Answer(NamedTuple):
    """What a search of a space found."""

    subsets: list[Subsets]  # for each goal
    optimal: bool
    gap: float | None
    method: str = EXACT  # or LOCAL, or a method of `search_greedily`
    nested: bool = False  # as for `search_greedily`
    stopped: Stop | None = None
    sound: np.ndarray | None = None  # which subsets of the first goal are known to fit well


class Polished(NamedTuple):
    """Subsets as they are to be reported."""

    subsets: Subsets
    converged: bool = True  # whether all their fits did
    sound: np.ndarray | None = None  # as in Answer


class Layout(NamedTuple):
    """An engine, and how its cells and masks read in a space."""

    engine: Any
    sizes: np.ndarray  # by cell
    ranks: np.ndarray
    possible: np.ndarray
    skip: int  # leading variables of the engine that are not candidates

    def read(self, found: Found) -> Subsets:
        masks, cells, losses = found
        return Subsets(masks[:, self.skip :], self.ranks[cells], losses * self.engine.unit)


@dataclass(eq=False)
class Space(Stored):
    """Candidates, each owning some columns of a model, and the sizes of subset that are wanted."""

    model: Any
    names: list[str]
    owner: np.ndarray  # each column's candidate; -1 for an intercept that is always there
    include: np.ndarray
    exclude: np.ndarray
    nmin: int
    nmax: int
    cap: int | None = field(default=None, kw_only=True)  # on the number of coefficients

    def columns(self, mask: np.ndarray) -> np.ndarray:
        """Give the estimable columns of a subset."""
        return self.model.independent(np.flatnonzero(np.append(mask, True)[self.owner]))

    def narrowed(self, size: int) -> Self:
        """Give the space of one size."""
        return replace(self, nmin=size, nmax=size)

    def capped(self, rows: int) -> Self:
        """Give the space in which, on so many rows, no model comes near to fitting them all.

        The cap is n / log n coefficients. If the smallest model allowed has as many, it is
        applied to the rows that such a model leaves.
        """
        forced = len(self.columns(self.include)) + self.nmin - int(self.include.sum())
        if forced < (cap := int(rows / math.log(max(rows, 3)))):
            return replace(self, cap=cap)
        spare = max(rows - forced, 3)
        return replace(self, cap=forced + int(spare / math.log(spare)))

    @property
    def most_coefficients(self) -> int:
        return min(self.cap or self.model.nobs, self.model.nobs - 1)

    @property
    def allowed_columns(self) -> np.ndarray:
        """List the columns of the candidates that are not excluded."""
        return np.flatnonzero(np.append(~self.exclude, True)[self.owner])

    def members(self, mask: np.ndarray) -> list[str]:
        return [self.names[j] for j in np.flatnonzero(mask)]

    @cached_property
    def has_intercept(self) -> bool:
        """Whether every subset has the intercept."""
        if self.names != self.model.design.labels:
            return self.model.design.blueprint.intercept
        return self.model.design.intercept and bool(self.include[0])

    @property
    def available(self) -> int:
        """The number of coefficients of the full model, less the intercept."""
        return len(self.owner) - self.has_intercept

    def penalties(self, penalty: Penalty, ranks: np.ndarray) -> np.ndarray:
        """Give the penalty for each number of coefficients."""
        others = self.has_intercept + self.model.has_dispersion
        slopes = ranks - self.has_intercept
        return penalty.amounts(slopes, others, self.model.nobs, self.available)

    def criterion(self, penalty: Penalty, subsets: Subsets) -> np.ndarray:
        """Give each subset's criterion."""
        if penalty.function is None:
            return self.model.misfit(subsets.deviances) + self.penalties(penalty, subsets.ranks)
        pairs = zip(subsets.sizes, subsets.deviances, strict=True)
        return np.array([user_criterion(penalty.function, *pair) for pair in pairs])

    def _layout(self, nbest: int, control: Control) -> Layout:
        skip = int(len(self.owner) > len(self.names))
        factor = self.model.factor
        include = np.append([True] * skip, self.include)
        exclude = np.append([False] * skip, self.exclude)
        largest = min(self.nmax + skip, self.most_coefficients)
        require_memory(8.0 * 16 * factor.size, "The search", "Use fewer columns.")

        def is_late(size: int) -> bool:
            return size >= self.nmin + skip and control.time_left < 0

        engine = LeastSquares(
            factor, include.astype(bool), exclude.astype(bool), largest, nbest, is_late
        )
        return Layout(
            engine, engine.sizes - skip, engine.sizes, engine.sizes <= engine.largest, skip
        )

    def _contest(self, goal: Goal, layout: Layout) -> Contest:
        engine, sizes = layout.engine, layout.sizes
        forced = goal.with_forced & (sizes == self.include.sum())
        wanted = (((sizes >= self.nmin) & (sizes <= self.nmax)) | forced) & layout.possible
        scale: Any = Loss()
        if goal.penalty is not None and goal.penalty.function is not None:
            scale = FunctionScale(goal.penalty.function, sizes, engine.unit, engine.floor)
        elif goal.penalty is not None:
            scale = InformationScale(
                self.model, self.penalties(goal.penalty, layout.ranks), engine.unit
            )
            wanted &= scale.penalties < np.inf
        if not wanted.any():
            raise self._nothing_to_search()
        group = np.where(wanted, sizes if goal.by_size else 0, -1)
        contest = Contest(group, goal.nbest, scale, goal.delta)
        if np.any(goal.tolerance):
            least = self.model.deviance(self.columns(~self.exclude)) / engine.unit
            contest.base = scale.score(
                np.flatnonzero(wanted)[:1], np.array([max(least, engine.floor)])
            )[0]
            contest.tolerance = np.resize(goal.tolerance, group.max() + 1)
        return contest

    def search(
        self, goals: Sequence[Goal], control: Control, method: str = EXACT, cures: str = CURES
    ) -> Answer:
        """Search once for all the goals, exactly or locally. `cures` would make that shorter."""
        for goal in goals:
            kept = goal.nbest * (self.nmax - self.nmin + 1 if goal.by_size else 1)
            if kept > MOST_KEPT and goal.delta == np.inf:
                raise too_many(kept)
            if method == LOCAL and np.any(goal.tolerance):
                raise ValueError(
                    'tolerance loosens a proof, and method="local" gives none. Leave out one of them.'
                )
        layout = self._layout(max(goal.nbest for goal in goals), control)
        contests = [self._contest(goal, layout) for goal in goals]
        voice = narrator(self, layout, goals[-1].penalty, cures)
        outcome = (improve if method == LOCAL else solve)(layout.engine, contests, control, voice)
        if (kept := max(len(found.losses) for found in outcome.places)) > MOST_KEPT:
            raise too_many(kept)
        if not all(len(found.losses) for found in outcome.places):
            if outcome.stopped is None and method != LOCAL:
                raise self._nothing_to_search()
            raise NoModel(
                "The search ended before it found a model that keeps to the constraints and has "
                "no redundant term. Search exactly, with more time, or relax the constraints."
            )
        if outcome.stopped is not None:
            voice.warn_of_stop(outcome.stopped, outcome.gap, outcome.needed, outcome.rushed)
            control = Control(1e-9)
        polished = [self._polished(layout.read(found), layout, control) for found in outcome.places]
        converged = all(part.converged for part in polished)
        gap = outcome.gap if converged or method == LOCAL else np.inf
        subsets = [part.subsets for part in polished]
        return Answer(
            subsets,
            outcome.optimal and converged,
            gap,
            method,
            stopped=outcome.stopped,
            sound=polished[0].sound,
        )

    def search_greedily(self, goals: Sequence[Goal], method: str, nested: bool) -> Answer:
        """Rank the subsets that a stepwise search of single columns meets."""
        layout = self._layout(0, Control())
        met = stepwise(layout.engine, method, max(goal.nbest for goal in goals), nested)
        pool = Pool(layout.engine, [self._contest(goal, layout) for goal in goals], met)
        subsets = [layout.read(found) for found in pool.leaders.places]
        return Answer(subsets, False, None, method, nested)

    def _polished(self, subsets: Subsets, layout: Layout, control: Control) -> Polished:
        return Polished(subsets)

    def _nothing_to_search(self) -> ValueError:
        forced = np.flatnonzero(np.append(self.include, True)[self.owner])
        spare = np.setdiff1d(forced, self.columns(self.include))
        if len(spare) and len(forced) < self.model.nobs:
            names = [self.model.design.labels[j] for j in spare]
            return NoModel(
                f"include (or force_in) forces in {listed(names)}, which is constant or depends "
                "on other forced "
                "columns. Do not force it."
            )
        return NoModel(
            f"No model of size {self.nmin} can be fitted: there are {self.model.nobs} rows and "
            f"{len(self.columns(~self.exclude))} independent columns, any intercept "
            "included, and a model needs a row to spare. Ask for a smaller size (nmin), or use "
            "more rows or columns that vary."
        )

    def _expected_spares(self) -> Any:
        return ()

    def warn_of_dependence(self) -> None:
        """Name the columns that add nothing to earlier ones, apart from what few rows force."""
        allowed = self.allowed_columns
        kept = self.columns(~self.exclude)
        factor = self.model.factor
        if len(kept) == len(allowed):
            return
        spare = np.setdiff1d(allowed, [*kept, *self._expected_spares()])
        if len(kept) == self.model.nobs:
            below = np.abs(factor[int(self.model.design.intercept) :, spare]).max(axis=0, initial=0)
            spare = spare[(spare < kept[-1]) | (below <= 1e-12 * np.abs(factor[0, spare]))]
        if len(spare):
            warn(
                f"Constant, duplicate or linearly dependent on earlier columns: "
                f"{listed([self.model.design.labels[j] for j in spare])}. The search goes on among "
                "subsets of full rank."
            )

    def warn_of_perfect_fit(self, subsets: Subsets) -> None:
        """Name the smallest subset that leaves no residual."""
        response = self.model.design.blueprint.response
        noise = self.model.noise
        if np.square(self.model.factor[int(self.has_intercept) :, -1]).sum() <= noise:
            warn(f"The response {response!r} is constant, so every subset fits it perfectly.")
        elif len(perfect := np.flatnonzero(subsets.deviances <= noise)):
            mask = subsets.masks[perfect[subsets.sizes[perfect].argmin()]]
            names = [name for name in self.members(mask) if name != "(Intercept)"]
            warn(
                f"The response {response!r} is fitted perfectly by {listed(names)}, so larger "
                "subsets all tie. If that repeats the response, leave it out."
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
    model: Any, include: Any, exclude: Any, nmin: Any = None, nmax: Any = None
) -> Space:
    """Make the space in which each column competes alone, and sizes count the intercept."""
    blueprint, names = model.design.blueprint, model.design.labels
    groups: dict[str, Sequence[int]] = {}
    if include is not None or exclude is not None:
        for column, term in enumerate(blueprint.assign):
            if term >= 0:
                label = blueprint.term_labels[term]
                groups[label] = [*groups.get(label, []), column]
    inside, outside = forced_masks(include, exclude, names, groups)
    if model.design.intercept:
        inside[0] = not outside[0]
    sizes = size_range(nmin, nmax, int(inside.sum()) + 1, int((~outside).sum()))
    return Space(model, names, np.arange(len(names)), inside, outside, *sizes)
