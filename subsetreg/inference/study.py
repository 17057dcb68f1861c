"""A result's search, ready to be run again on all its rows or on some of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg.cautions import SearchWarning, collected, warn
from subsetreg.criteria.information import PENALTIES, Penalty
from subsetreg.design.values import Factor
from subsetreg.models.base import NoModel
from subsetreg.parallel import Control, run_tasks
from subsetreg.results.base import Result, Searched
from subsetreg.spaces.goals import EXACT, Answer, Goal
from subsetreg.spaces.searching import search
from subsetreg.spaces.space import Space

MOST_INDIVIDUALS = 10**7


class Replicate(NamedTuple):
    """What one resample gave."""

    value: Any  # None if no model could be fitted
    lost_level: bool
    stopped: bool


@dataclass
class Study:
    """A space, its criterion, and how it was searched."""

    space: Space
    penalty: Penalty
    method: str
    nested: bool
    timelimit: float | None

    @classmethod
    def read(cls, result: Any, penalty: Any, control: Control, function: str) -> "Study":
        if not isinstance(result, Searched):
            raise TypeError(
                f"{function} needs a result of lmSubsets, lmSelect, glmSubsets, glmSelect, dredge, "
                f"regsubsets or bestglm, but got {type(result).__name__}. Run one of those, and "
                "pass what it returns."
            )
        space = result._space
        exact = result._method == EXACT and not np.any(getattr(result, "tolerance", 0))
        if exact and not result.optimal and control.timelimit is None and result.gap != np.inf:
            raise ValueError(
                f"The result's search was stopped early, and {function} would run it again. Give "
                "timelimit= for each search, or use fewer candidates."
            )
        given = (result._penalty or "BIC") if penalty is None else penalty
        read = Penalty.read(given, PENALTIES, functions=space.model.is_linear)
        return cls(space, read, result._method, result._nested, control.timelimit)

    def by_individual(self) -> "Study":
        """Repeat each row as often as its frequency says, so that individuals are resampled."""
        model = self.space.model
        counts = model.weights
        if not model.classes or counts.max() <= 1 or (counts % 1).any():
            return self
        if counts.sum() > MOST_INDIVIDUALS:
            raise ValueError(
                f"weights count {counts.sum():,.0f} individuals, and at most {MOST_INDIVIDUALS:,} "
                "can be resampled. Use a sample of them."
            )
        design = model.design.take(np.repeat(np.arange(len(counts)), counts.astype(int)))
        unweighted = model.like(replace(design, weights=None))
        return replace(self, space=replace(self.space, model=unweighted))

    @property
    def candidates(self) -> np.ndarray:
        """Mark the candidates other than an intercept."""
        return np.array([name != "(Intercept)" for name in self.space.names])

    @property
    def rows(self) -> np.ndarray:
        """The rows that carry weight."""
        return np.flatnonzero(self.space.model.weights > 0)

    @property
    def units(self) -> np.ndarray:
        """For each of those rows, a number from 0 that it shares with the rest of its cluster."""
        clusters = self.space.model.clusters
        rows = self.rows
        return np.unique(rows if clusters is None else clusters[rows], return_inverse=True)[1]

    def on(self, rows: np.ndarray) -> Space:
        """Give the space of some rows. If their columns could fit them all, sizes stop at half the rows."""
        space = self.space
        distinct = len(np.unique(rows))
        nmax = space.nmax
        if space.cap is not None:
            space = space.capped(distinct)
        if len(space.allowed_columns) >= distinct:
            nmax = min(nmax, max(distinct // 2, int(space.include.sum()) + 1))
        return replace(space, model=space.model.take(rows), nmin=min(space.nmin, nmax), nmax=nmax)

    def search(self, space: Space, goals: list[Goal]) -> Answer:
        """Search some rows. A forced candidate that they cannot estimate is in, and adds nothing."""
        goals = [replace(goal, with_forced=True) for goal in goals]
        control = Control(self.timelimit, n_jobs=1, progress=False)
        lost = space.redundant_forced()
        answer = search(space.without(lost), goals, control, self.method, nested=self.nested)
        restored = [found._replace(masks=found.masks | lost) for found in answer.subsets]
        return answer._replace(subsets=restored)

    def loses_level(self, rows: np.ndarray) -> bool:
        """Tell whether a factor has a level that none of these rows shows."""
        factors = (v for v in self.space.model.design.variables.values() if isinstance(v, Factor))
        return any(
            len(factor[rows].used_levels()) < len(factor.used_levels()) for factor in factors
        )

    def attempt(
        self, rows: np.ndarray, goals: list[Goal], use: Callable[[Space, Answer], Any]
    ) -> Replicate:
        """Search some rows and `use` the answer, unless they hold one class or allow no model."""
        if not self.space.model.can_fit(rows):
            return Replicate(None, False, False)
        with collected():
            try:
                space = self.on(rows)
                answer = self.search(space, goals)
                stopped = bool(answer.gap or answer.stopped)
                return Replicate(use(space, answer), self.loses_level(rows), stopped)
            except NoModel:
                return Replicate(None, False, False)

    def replicate(
        self, function: Callable[..., Replicate], items: list[Any], control: Control, label: str
    ) -> list[Replicate]:
        """Apply `function(self, item)` to each item, on threads or a cluster."""
        replicates = run_tasks(
            partial(function, self), items, control.n_jobs, control.progress, label, control.client
        )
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


class Resampled(Result):
    """Counts the resamples that were `skipped`, and those used that had `lost_levels` of a factor."""

    def __init__(self, study: Study, replicates: list[Replicate]) -> None:
        self._space = study.space
        self._penalty = study.penalty
        self._candidates = study.candidates
        self._dropped = study.space.model.design.dropped
        self.skipped = sum(replicate.value is None for replicate in replicates)
        self.lost_levels = sum(replicate.lost_level for replicate in replicates)

    @property
    def _criterion_name(self) -> str:
        return self._space.model.criterion_name(self._penalty.label)

    def _by_candidate(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._space.names, name=name)[self._candidates]

    def _notes(self) -> list[str]:
        counts = {
            "skipped, as a class vanished or no model could be fitted": self.skipped,
            "lacked a level of some factor, whose column was left out": self.lost_levels,
        }
        return super()._notes() + [
            f"({count} resamples {what})" for what, count in counts.items() if count
        ]
