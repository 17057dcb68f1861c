"""Runs a result's search again on resamples of its rows, individuals or groups."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from subsetreg.arguments import shown, whole_number
from subsetreg.criteria import PENALTIES, Penalty
from subsetreg.design.labels import row_labels
from subsetreg.design.variables import Factor
from subsetreg.exceptions import SearchWarning, collected, warn
from subsetreg.models.base import Model, NoModel, is_mixed
from subsetreg.models.linear import no_criterion
from subsetreg.models.weights import is_frequency_table
from subsetreg.parallel import Control, run_tasks
from subsetreg.random.stream import as_stream
from subsetreg.results.base import Result, Searched, cap_notes
from subsetreg.spaces.solve import search
from subsetreg.spaces.space import EXACT, Answer, Goal, Space

MOST_INDIVIDUALS = 10**7

_OTHER_RESULTS = {
    "average": ", or a list of fits",
    "cross_validate": ", or of step",
    "stability": ", or of step",
    "validate": ", or of step, or a fit",
}


def individuals(model: Model) -> np.ndarray | None:
    """Return the row of each individual, if the weights are frequencies."""
    counts = model.design.weights
    if counts is None or counts.max() <= 1 or (counts % 1).any():
        return None
    if not (model.has_frequencies or is_frequency_table(model)):
        return None
    if counts.sum() > MOST_INDIVIDUALS:
        raise ValueError(
            f"weights count {counts.sum():,.0f} individuals, and at most {MOST_INDIVIDUALS:,} "
            "can be resampled. Use a sample of them."
        )
    return np.repeat(np.arange(len(counts)), counts.astype(int))


def unweighted(model: Model, rows: np.ndarray) -> Model:
    """Return the model in which each of some rows counts once."""
    return model.with_design(replace(model.design.take(rows), weights=None))


def weighted_rows(model: Model) -> np.ndarray:
    """List the rows that carry weight."""
    return np.flatnonzero(model.weights > 0)


def read_groups(model: Model, given: Any) -> np.ndarray | None:
    """Return each row's group, which must hold the model's own clusters whole."""
    if given is None:
        return None
    rows = weighted_rows(model)
    groups = row_labels(model.design, given, "groups")
    if len(np.unique(groups[rows])) < 2:
        raise ValueError(
            "groups puts all the rows in one group, which cannot be resampled. Give labels that "
            "differ, or leave groups out."
        )
    pairs = (np.unique(np.column_stack([c, groups])[rows], axis=0) for c in model.cluster_choices)
    if divided := min((np.count_nonzero(np.bincount(own[:, 0]) > 1) for own in pairs), default=0):
        raise ValueError(
            f"groups divides {divided} of the model's own groups, which must stay whole. Give "
            "groups that contain those, or leave groups out."
        )
    return groups


def units_of(model: Model, groups: np.ndarray | None) -> np.ndarray:
    """For each row that carries weight, give a number from 0 that it shares with its group."""
    rows = weighted_rows(model)
    labels = model.clusters if groups is None else groups
    return np.unique(rows if labels is None else labels[rows], return_inverse=True)[1]


class Replicate(NamedTuple):
    """What one resample gave."""

    value: Any  # None if no model could be fitted
    lost_level: bool
    stopped: bool


SKIPPED = Replicate(None, False, False)


def loses_level(variables: Iterable[Any], rows: np.ndarray) -> bool:
    """Return whether a factor has a level that none of these rows shows."""
    factors = (v for v in variables if isinstance(v, Factor))
    return any(len(factor[rows].used_levels()) < len(factor.used_levels()) for factor in factors)


def replicated(
    function: Callable[[Any], Replicate], items: list[Any], control: Control, label: str
) -> list[Replicate]:
    """Apply a function to each item, on threads or a cluster."""
    replicates = run_tasks(function, items, control.n_jobs, control.progress, label, control.client)
    if all(replicate.value is None for replicate in replicates):
        raise ValueError(
            "No resample allowed a model to be fitted: each had too few rows, lost a class, or "
            "made a forced column constant. Use more rows, or force in fewer columns."
        )
    if stopped := sum(replicate.stopped for replicate in replicates):
        warn(
            f"{stopped} of the {len(items)} searches were not proven optimal; "
            "their best so far was used.",
            SearchWarning,
        )
    return replicates


def resamples(count: int) -> str:
    return f"{count} resample{'' if count == 1 else 's'}"


def resampling_notes(skipped: int, lost_levels: int, scoring: str | None) -> list[str]:
    """Say how many resamples were skipped, and how many lacked a level."""
    verb = "fitted" if scoring is None else "fitted and scored"
    counts = {
        f"skipped, as a class vanished or no model could be {verb}": skipped,
        "lacked a level of some factor, whose column was left out": lost_levels,
    }
    return [f"({resamples(count)} {what})" for what, count in counts.items() if count]


def refuse_penalty(penalty: Any) -> None:
    """Refuse a penalty that was given together with a ridge."""
    if penalty is not None:
        raise ValueError(
            f"penalty is {shown(penalty)}, but information criteria do not apply with a ridge. "
            "Leave penalty out: cross_validate chooses the size by the held-out error."
        )


@dataclass
class RepeatableSearch:
    """A space, its criterion, and how it was searched."""

    space: Space
    penalty: Penalty | None  # None with a ridge, or where ridges are compared
    method: str
    nested: bool
    timelimit: float | None
    groups: np.ndarray | None = None  # by row, numbers for the groups to keep whole
    with_forced: bool = True  # as in a Goal

    @classmethod
    def read(cls, result: Any, penalty: Any, control: Control, function: str) -> "RepeatableSearch":
        if not isinstance(result, Searched):
            others = _OTHER_RESULTS.get(function, "")
            raise TypeError(
                f"{function} needs a result of lmSubsets, lmSelect, glmSubsets, glmSelect, dredge, "
                f"regsubsets or bestglm{others}, but got {type(result).__name__}. Run one of "
                "those, and pass what it returns."
            )
        space = result._space
        if result._method == EXACT and result._was_stopped and control.timelimit is None:
            raise ValueError(
                f"The result's search was stopped early, and {function} would run it again. Give "
                "timelimit= for each search, or use fewer candidates."
            )
        repeatable = cls(space, None, result._method, result._nested, control.timelimit)
        repeatable.with_forced = result._WITH_FORCED
        if space.model.ridge:
            refuse_penalty(penalty)
            return repeatable
        given = (result._penalty or "BIC") if penalty is None else penalty
        repeatable.penalty = Penalty.read(given, PENALTIES, functions=space.model.is_linear)
        return repeatable

    @property
    def criterion(self) -> Penalty:
        """The penalty, for what cannot do without one."""
        if self.penalty is None:
            raise no_criterion("This weighs models by a criterion")
        return self.penalty

    def grouped(self, groups: Any) -> Self:
        """Keep together the rows that share a label."""
        return replace(self, groups=read_groups(self.space.model, groups))

    def by_individual(self) -> Self:
        """Repeat each row as often as its frequency says, so that individuals are resampled."""
        model = self.space.model
        rows = individuals(model)
        if rows is None:
            return self
        space = replace(self.space, model=unweighted(model, rows))
        groups = None if self.groups is None else self.groups[rows]
        penalty = self.penalty
        if penalty is not None and penalty.name == "BIC" and not model.has_frequencies:
            penalty = Penalty("k", penalty.per_parameter(model.sample_size))  # R's n is the rows'.
        return replace(self, space=space, groups=groups, penalty=penalty)

    @property
    def candidates(self) -> np.ndarray:
        """Mark the candidates other than an intercept."""
        return np.array([name != "(Intercept)" for name in self.space.names])

    @property
    def rows(self) -> np.ndarray:
        """The rows that carry weight."""
        return weighted_rows(self.space.model)

    @property
    def units(self) -> np.ndarray:
        """For each of those rows, a number from 0 that it shares with the rest of its cluster."""
        return units_of(self.space.model, self.groups)

    def on(self, rows: np.ndarray) -> Space:
        """Return the space of some rows. If a model could fit them all, sizes stop at half the rows."""
        space = self.space
        distinct = len(np.unique(rows))
        nmax = space.nmax
        if space.max_params is not None:
            space = space.capped(distinct)
        if len(space.allowed_columns) >= distinct and not space.model.ridge:
            nmax = min(nmax, max(distinct // 2, int(space.include.sum()) + 1))
        return replace(space, model=space.model.take(rows), nmin=min(space.nmin, nmax), nmax=nmax)

    def search(self, space: Space, goals: list[Goal]) -> Answer:
        """Search some rows. A forced candidate that they cannot estimate is in, and adds nothing."""
        goals = [replace(goal, with_forced=self.with_forced) for goal in goals]
        control = Control(self.timelimit, n_jobs=1, progress=False)
        lost = space.redundant_forced()
        answer = search(space.without(lost), goals, control, self.method, nested=self.nested)
        restored = [found._replace(masks=found.masks | lost) for found in answer.subsets]
        return answer._replace(subsets=restored)

    def answer_on(self, rows: np.ndarray, space: Space, goals: list[Goal]) -> Answer:
        """Choose in the space of some rows."""
        return self.search(space, goals)

    def loses_level(self, rows: np.ndarray) -> bool:
        """Return whether a factor has a level that none of these rows shows."""
        return loses_level(self.space.model.design.variables.values(), rows)

    def attempt(
        self, rows: np.ndarray, goals: list[Goal], use: Callable[[Space, Answer], Any]
    ) -> Replicate:
        """Search some rows and `use` the answer, unless they hold one class or allow no model."""
        if not self.space.model.can_fit(rows):
            return SKIPPED
        with collected():
            try:
                space = self.on(rows)
                answer = self.answer_on(rows, space, goals)
                stopped = bool(answer.gap or answer.stopped)
                return Replicate(use(space, answer), self.loses_level(rows), stopped)
            except NoModel:
                return SKIPPED

    def replicate(
        self, function: Callable[..., Replicate], items: list[Any], control: Control, label: str
    ) -> list[Replicate]:
        """Apply `function(self, item)` to each item, on threads or a cluster."""
        return replicated(partial(function, self), items, control, label)


class Resampled(Result):
    """Counts the resamples that were `skipped`, and those used that had `lost_levels` of a factor."""

    scoring: str | None = None  # the measure of held-out rows, if it is not the deviance

    def __init__(self, repeatable: RepeatableSearch, replicates: list[Replicate]) -> None:
        self._space = repeatable.space
        self._penalty = repeatable.penalty
        self._candidates = repeatable.candidates
        self._dropped = repeatable.space.model.design.dropped
        self.skipped = sum(replicate.value is None for replicate in replicates)
        self.lost_levels = sum(replicate.lost_level for replicate in replicates)

    @property
    def _criterion_name(self) -> str:
        if self._penalty is None:
            loss = "the ridge's loss" if self._space.model.ridge else "deviance"
            return f"{loss} at size {self._space.nmax}"
        return self._space.model.criterion_name(self._penalty.label)

    def _by_candidate(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._space.names, name=name)[self._candidates]

    def _notes(self) -> list[str]:
        notes = super()._notes() + resampling_notes(self.skipped, self.lost_levels, self.scoring)
        return notes + ([] if self._penalty is None else cap_notes(self._space, self._penalty))


class Fold(NamedTuple):
    """Rows to fit, and rows to predict. Some rows may be in neither."""

    fitted: np.ndarray
    held: np.ndarray

    def share(self, model: Model) -> float:
        """Return its weight among folds. The loss of whole clusters is a plain mean over rows."""
        return float(len(self.held) if is_mixed(model) else model.weights[self.held].sum())


def read_folds(given: Any, model: Model) -> Any:
    """Keep a count or a splitter, and turn labels into an array with a code for each individual."""
    if isinstance(given, type):
        raise TypeError(f"folds is the class {given.__name__}. Call it, to make a splitter.")
    if _is_splitter(given):
        return given
    if not isinstance(given, str) and not (np.iterable(given) and hasattr(given, "__len__")):
        if np.isscalar(given):
            return given
        raise TypeError(
            "folds must be a number, a label for each row, or a scikit-learn splitter such as "
            f"KFold(5), but is {shown(given)}."
        )
    rows = individuals(model)
    labels = row_labels(model.design, given, "folds")
    return labels if rows is None else labels[rows]


def make_folds(plan: Any, model: Model, groups: np.ndarray | None, rng: Any) -> list[Fold]:
    """Return the folds of what `read_folds` gave. None of them divides a group."""
    rows = weighted_rows(model)
    units = units_of(model, groups)
    is_grouped = groups is not None or model.clusters is not None
    if _is_splitter(plan):
        parts = _from_splitter(plan, model, units if is_grouped else None)
    elif isinstance(plan, np.ndarray):
        parts = _from_labels(plan[rows])
    else:
        parts = _from_labels(_at_random(plan, units, is_grouped, rng))
    for number, (fitted, held) in enumerate(parts, 1):
        if divided := len(np.intersect1d(units[fitted], units[held])):
            raise _leak(number, divided, is_grouped)
    return [Fold(rows[fitted], rows[held]) for fitted, held in parts]


def _is_splitter(given: Any) -> bool:
    return not isinstance(given, str | bytes) and callable(getattr(given, "split", None))


def _leak(number: int, divided: int, is_grouped: bool) -> ValueError:
    if is_grouped:
        return ValueError(
            f"folds divides {divided} of the groups in fold {number}, and groups must stay whole. "
            "Give a number of folds, one label for all the rows of a group, or a splitter such as "
            "GroupKFold."
        )
    return ValueError(
        f"folds both fits and holds out {divided} rows in fold {number}, which would flatter the "
        "model. Use a splitter that keeps them apart."
    )


def _at_random(count: Any, units: np.ndarray, is_grouped: bool, rng: Any) -> np.ndarray:
    total = int(units.max()) + 1
    if is_grouped and whole_number(count, "folds", 2) > total:
        raise ValueError(
            f"folds is {count}, but there are only {total} groups, and each fold needs one. Give "
            f"folds={total} or fewer."
        )
    count = whole_number(count, "folds", 2, total)
    return as_stream(rng)._samples(total, total, 1)[0][units] % count


def _from_labels(labels: np.ndarray) -> list[Fold]:
    distinct = np.unique(labels)
    if len(distinct) < 2:
        raise ValueError(
            "folds gives all the rows one label, which leaves none to fit. Use two labels or more."
        )
    return [Fold(np.flatnonzero(labels != j), np.flatnonzero(labels == j)) for j in distinct]


def _from_splitter(splitter: Any, model: Model, units: np.ndarray | None) -> list[Fold]:
    rows = weighted_rows(model)
    name = type(splitter).__name__
    predefined = len(getattr(splitter, "test_fold", rows))
    if predefined != len(rows):
        raise ValueError(
            f"folds is a {name} of {predefined} rows, but {len(rows)} are resampled. Pass its "
            "labels themselves as folds."
        )
    try:
        pairs = list(splitter.split(model.design.x[rows], model.y[rows], units))
    except ValueError as error:
        advice = "Give groups= if it needs them" if units is None else "Ask it for fewer folds"
        raise ValueError(
            f"folds is a {name} that cannot split these {len(rows)} rows: {str(error).rstrip('.')}. "
            f"{advice}, or use another splitter."
        ) from error
    parts = [Fold(np.asarray(fitted), np.asarray(held)) for fitted, held in pairs]
    if not parts or not all(_are_positions(side, len(rows)) for part in parts for side in part):
        raise ValueError(
            f"folds is a {name} that gives no fold, an empty one, or a position outside 0 to "
            f"{len(rows) - 1}. Each fold needs the positions of rows to fit, and of rows to hold out."
        )
    return parts


def _are_positions(side: np.ndarray, count: int) -> bool:
    is_list = side.ndim == 1 and side.size > 0 and side.dtype.kind in "iu"
    return is_list and bool(side.min() >= 0 and side.max() < count)
