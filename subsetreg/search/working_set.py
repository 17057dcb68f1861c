"""A local search of a likelihood among very many columns, on a working set of a few.

Moves are ranked among the terms of a working set, and the first few are fitted. When no kept subset
is left to move from, all the terms are ranked at one size's best, which renews the working set.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from subsetreg.models.base import FastPath
from subsetreg.parallel import Control, serial_algebra
from subsetreg.search.engine import GRACE, RegressionProblem, Rescored, Stage, Step, Worker
from subsetreg.search.pool import Pool, Ranking
from subsetreg.search.problem import FREE, Solutions, Subproblem
from subsetreg.search.working_fits import Moves, Quadratic, Terms, Trial, Trials

ENTRANTS = 24  # The best terms to add, and to swap in, that join the working set at a time.
WORKING = 200  # Past so many terms, it forgets those that have waited longest.
ADDITIONS = 2  # The moves of each kind that are fitted, if one subset of a size is kept.
DROPS = 2
SWAPS = 4
DOUBT = 0.25  # The error allowed for in a prediction, over the cost of the weakest member.
PATIENCE = 4  # Sizes past the largest that holds a place, at which the climb ends.
WIDEST = 4  # The most subsets of a size that are moved from, unless more are asked for.
RESTARTS = 2  # At most, for each size.
BARRED_SHARE = 0.7  # Of the terms that a restart might do without.
SLICE = 5e6  # The work between steps.
SPARES = 30  # Further moves, in place of those that are not admitted.
NONE = -1  # In place of a term, where none leaves or none enters.

WIDE_FROM = 300  # Free terms.
LARGEST_SHARE = 0.25  # Of those, in the largest subset.
ONE_CLIMB_FROM = 1500  # Free terms, below which the search goes on after its first climb.
EFFORT = 4e8  # The work until which it does.


class Entry(NamedTuple):
    """A subset that is kept."""

    score: float
    trial: Trial


def lowest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of so many of the lowest finite values, the lowest first."""
    bar = np.partition(values, count)[count] if count < len(values) else np.inf
    low = np.flatnonzero((values <= bar) & (values < np.inf))
    return low[np.argsort(values[low], kind="stable")[:count]]


class BeamSearch:
    """The search for one ranking. Its sizes count only the free terms."""

    def __init__(self, trials: Trials, pool: Pool, ranking: Ranking) -> None:
        self.trials = trials
        self.pool = pool
        self.ranking = ranking
        self.width = ranking.nbest  # the subsets of each size that are moved from
        self.kept: dict[int, list[Entry]] = defaultdict(list)
        self.bottom = 0  # the smallest and largest sizes that are moved from
        self.top = 0
        self.reached = -1  # the largest size at which all the terms have been ranked
        self.barred = trials.free[:0]  # terms that may not enter
        self.tried: dict[Terms, float] = {}  # the loss that each cannot beat
        self.moved: set[Terms] = set()
        self.screened: set[Terms] = set()
        self.entrants: dict[int, None] = {}  # the latest last
        self.working = trials.candidates_of(trials.free[:0])
        self.news: list[Trial] = []
        self.counted = trials.work
        self.extra_df = np.append(trials.widths - 1, 0)  # by term, and last for NONE
        self.narrowest = trials.free[np.argsort(trials.widths[trials.free], kind="stable")]
        self.forced_count = int(trials.sizes[trials.base_class])
        self.largest = int(trials.sizes[trials.possible].max()) - self.forced_count

    def _cutoff(self, size_class: int) -> float:
        """Return the loss below which a subset in a size class would be moved from."""
        kept = self.kept[self.trials.sizes[size_class] - self.forced_count]
        if len(kept) < self.width:
            return np.inf
        score = np.array([kept[self.width - 1].score])
        return float(self.ranking.objective.loss(np.array([size_class]), score)[0])

    def _keep(self, trial: Trial) -> None:
        self.tried[trial.terms] = np.inf
        loss = trial.fit.deviance
        if loss <= self.pool.cutoff[trial.size_class]:
            self.news.append(trial)
        # A subset that only ties goes behind, so that ties cannot keep the search going.
        losses = np.array([loss, loss + self.trials.tie_tolerance(loss)])
        score, upper = self.ranking.objective.score(np.array([trial.size_class] * 2), losses)
        if score == np.inf:  # AICc has no value for so many coefficients.
            return
        kept = self.kept[len(trial.terms)]
        kept.insert(bisect_right(kept, upper, key=attrgetter("score")), Entry(score, trial))
        del kept[max(self.width, WIDEST) :]

    def _try(
        self, terms: Terms, size_class: int, near: Quadratic, is_perfect: bool = False
    ) -> bool:
        """Fit a subset, unless that has been done. Return whether it is admitted."""
        cutoff = self._cutoff(size_class)
        if cutoff <= self.tried.get(terms, self.trials.min_loss):
            return True
        trial = self.trials.fit(terms, near, cutoff, is_perfect)
        if trial is None:
            return False
        if trial.fit.converged or trial.fit.deviance <= cutoff:
            self._keep(trial)
        else:
            self.tried[terms] = cutoff
        return True

    def _may_enter(self, trial: Trial) -> np.ndarray:
        may = ~self.trials.mask(trial.terms)
        may[self.barred] = False
        return may

    def _screen(self, trial: Trial, moves: Moves) -> None:
        """Renew the working set, from all the terms."""
        trials = self.trials
        terms = trials.everything.terms
        additions, swaps = trials.gains(moves, trials.everything)
        outside = self._may_enter(trial)[terms]
        is_single = trials.widths[terms] == 1
        count = ENTRANTS + self.width
        chosen = []
        # A wide term gains more, and may cost more, so it must not crowd the others out.
        kinds = [np.flatnonzero(outside & is_single), np.flatnonzero(outside & ~is_single)]
        for gains in (additions, swaps.max(axis=0, initial=-np.inf)):
            for own in filter(len, kinds):
                chosen += terms[own[lowest(-gains[own], count)]].tolist()
        for term in chosen:
            self.entrants.pop(term, None)
            self.entrants[term] = None
        working = set(islice(reversed(self.entrants), max(WORKING, len(chosen))))
        for kept in self.kept.values():
            working.update(*(entry.trial.terms for entry in kept[: self.width]))
        self.working = trials.candidates_of(np.array(sorted(working), int))

    def _try_best(
        self,
        trial: Trial,
        near: Quadratic,
        leaving: np.ndarray,
        entering: np.ndarray,
        gains: np.ndarray,
        count: int,
        doubt: float = np.inf,
    ) -> None:
        """Fit the moves with the lowest predicted scores, if within `doubt` of the cutoff.

        `gains` is by leaving and entering term.
        """
        trials = self.trials
        size = len(trial.terms) - (leaving[0] != NONE) + (entering[0] != NONE)
        first_class = (self.forced_count + size) * trials.classes_per_size
        least_gain = trial.fit.deviance - self._cutoff(first_class) - doubt
        out, into = np.divmod(np.flatnonzero(gains > least_gain), len(entering))
        if not len(out):
            return
        losses = np.maximum(trial.fit.deviance - gains[out, into].astype(float), trials.min_loss)
        extra_df = (
            trial.size_class % trials.classes_per_size
            + self.extra_df[entering[into]]
            - self.extra_df[leaving[out]]
        )
        size_classes = first_class + extra_df.clip(0, trials.classes_per_size - 1)
        scores = np.where(
            trials.possible[size_classes],
            self.ranking.objective.score(size_classes, losses),
            np.inf,
        )
        for move in lowest(scores, count + SPARES):
            terms = {*trial.terms, int(entering[into[move]])} - {int(leaving[out[move]]), NONE}
            count -= self._try(tuple(sorted(terms)), size_classes[move], near)
            if count == 0:
                return

    def _move_from_perfect(self, trial: Trial) -> None:
        """Its quadratic says nothing, but any term may be added, and any might be spared."""
        trials = self.trials
        size = len(trial.terms)
        smaller = self.kept[size - 1]
        if not (smaller and trials.is_perfect(smaller[0].trial)):
            for term in trial.terms:
                rest = tuple(other for other in trial.terms if other != term)
                self._try(rest, self._size_class_near(trial, -1), trials.flat)
        if size >= self.largest:
            return
        count = self.width
        for term in map(int, self.narrowest):
            if term not in trial.terms:
                terms = tuple(sorted((*trial.terms, term)))
                count -= self._try(
                    terms, self._size_class_near(trial, 1), trials.flat, is_perfect=True
                )
            if count == 0:
                return

    def _size_class_near(self, trial: Trial, change: int) -> int:
        """Return the size class of the most lenient score for a size beside a subset's."""
        return int(self.trials.sizes[trial.size_class] + change) * self.trials.classes_per_size

    def _move_from(self, trial: Trial, screen: bool) -> None:
        trials = self.trials
        self.moved.add(trial.terms)
        if screen:
            self.screened.add(trial.terms)
            self.reached = max(self.reached, len(trial.terms))
        if trials.is_perfect(trial):
            self._move_from_perfect(trial)
            return
        near = trials.quadratic(trial)
        moves = trials.moves(trial, near)
        if screen:
            self._screen(trial, moves)
        additions, swaps = trials.gains(moves, self.working)
        members = np.array(trial.terms, int)
        outside = self._may_enter(trial)[self.working.terms]
        others = self.working.terms[outside]
        none = np.array([NONE])
        more = self.width - 1
        if len(members):
            doubt = DOUBT * moves.costs.min()
            self._try_best(trial, near, members, none, -moves.costs[:, None], DROPS + more, doubt)
            if len(others):
                self._try_best(trial, near, members, others, swaps[:, outside], SWAPS + more, doubt)
        if len(members) < self.largest and len(others):
            self._try_best(trial, near, none, others, additions[None, outside], ADDITIONS + more)

    def _advance(self) -> bool:
        """Move from one subset, the smallest first. Return whether any was left."""
        leading = [self.kept[size][: self.width] for size in range(self.bottom, self.top + 1)]
        for kept in leading:
            for entry in kept:
                if entry.trial.terms not in self.moved:
                    self._move_from(entry.trial, screen=len(entry.trial.terms) > self.reached)
                    return True
        for kept in leading:
            for entry in kept[: self.ranking.nbest]:
                if entry.trial.terms not in self.screened:
                    self._move_from(entry.trial, screen=True)
                    return True
        return False

    def _may_climb(self) -> bool:
        """Return whether a larger size may yet get a place."""
        sizes = self.trials.sizes
        places = self.pool.incumbents.solutions[self.pool.rankings.index(self.ranking)]
        placed = sizes[places.size_classes].max(initial=sizes[self.ranking.size_classes].min())
        return self.top < min(self.largest, placed - self.forced_count + PATIENCE)

    def _step(self, stage: Stage) -> Step:
        """Hand over what has been found."""
        found = self.trials.found(self.news)
        work = self.trials.work - self.counted
        self.news = []
        self.counted = self.trials.work
        return Step(work, found, stage)

    def _settle(self, stage: Stage) -> Iterator[Step]:
        """Move until no kept subset is left to move from."""
        while self._advance():
            if self.trials.work > self.counted + SLICE:
                yield self._step(stage)
        if not self._may_climb():  # The pool may judge otherwise once it has the news.
            yield self._step(stage)

    def climb(self, start: Trial, stage: Stage) -> Iterator[Step]:
        """Search each size in turn, from a subset's own."""
        self.bottom = len(start.terms)
        self.top = self.bottom
        self._keep(start)
        yield from self._settle(stage)
        while self._may_climb():
            self.top += 1
            yield from self._settle(stage)

    def _restart(self, rng: np.random.Generator) -> Iterator[Step]:
        """Climb again from one size's best, without most of what a larger size's best adds to it."""
        incumbents = [kept[0].trial for size in range(self.top + 1) if (kept := self.kept[size])]
        incumbents = [
            trial for trial in incumbents if not self.trials.is_perfect(trial)
        ] or incumbents
        start = incumbents[rng.integers(len(incumbents) * 2 // 3 + 1)]
        added = np.setdiff1d(incumbents[-1].terms, start.terms).astype(int)
        other = BeamSearch(self.trials, self.pool, self.ranking)
        other.barred = added[rng.random(len(added)) < BARRED_SHARE]
        yield from other.climb(start, Stage.DIVERSIFYING)
        self.counted = self.trials.work
        for kept in other.kept.values():
            for _, trial in kept[: self.width]:
                if self.tried.get(trial.terms) != np.inf:
                    self._keep(trial)

    def steps(self, effort: float) -> Iterator[Step]:
        """Climb once. Then, until so much work is done, take restarts and keep more subsets."""
        enough = self.trials.work + effort
        yield from self.climb(self.trials.forced_alone(), Stage.FORWARD)
        rng = np.random.default_rng(0)
        for _ in range(RESTARTS * self.top):
            if self.trials.work >= enough:
                break
            yield from self._restart(rng)
            self.width = max(self.width, min(self.width + 1, WIDEST))
            yield from self._settle(Stage.DIVERSIFYING)
        yield self._step(Stage.DIVERSIFYING)


class WorkingSetEngine(Trials):
    """Subsets of a few among very many terms, with no constraints between them, and no proof."""

    @classmethod
    def accepts(cls, problem: RegressionProblem) -> bool:
        model = problem.model
        free = int(np.count_nonzero(problem.state == FREE))
        return (
            problem.is_local
            and free >= WIDE_FROM
            and min(problem.nmax, problem.most) <= LARGEST_SHARE * free
            and not problem.is_constrained
            and FastPath.ROW_SOLVER in model.supports
            and model.weak_bounds is None
        )

    def __init__(self, problem: RegressionProblem) -> None:
        with serial_algebra:
            super().__init__(problem)
        self.is_limited = problem.control.timelimit is not None

    @property
    def longest_step(self) -> float:
        return float(self.store.rough.size)

    def initial_solutions(self, wanted: np.ndarray) -> Iterator[Step]:
        """Add terms in the order of their first gains. With no time limit, one subset is enough."""
        sizes = self.sizes[wanted]
        last = sizes.max() if self.is_limited else sizes.min()
        with serial_algebra:
            trial = self.forced_alone()
        yield Step(0.0, self.found([trial]))
        if self.sizes[trial.size_class] >= last:
            return
        for term in self._ranked_at(trial):
            began = self.work
            grown = tuple(sorted((*trial.terms, term)))
            with serial_algebra:
                larger = self.fit(grown, self.flat, is_perfect=self.is_perfect(trial))
            if larger is not None:
                trial = larger
                yield Step(self.work - began, self.found([trial]))
            if self.sizes[trial.size_class] >= last or self.ranks[trial.size_class] >= self.most:
                return

    @serial_algebra
    def _ranked_at(self, trial: Trial) -> list[int]:
        """List the free terms, by what each of their columns would add to a fit."""
        gains = self.gains(self.moves(trial, self.quadratic(trial)), self.everything)[0]
        terms = self.everything.terms
        terms = terms[np.argsort(-gains / self.widths[terms], kind="stable")]
        return terms[~self.forced[terms]].tolist()

    def heuristics(self, pool: Pool) -> Iterator[Step]:
        effort = EFFORT if len(self.free) < ONE_CLIMB_FROM else 0.0
        for ranking in pool.rankings:
            yield from BeamSearch(self, pool, ranking).steps(effort)
        yield Step(0.0, None, Stage.STALLED)

    @serial_algebra
    def rescore(self, found: Solutions, control: Control) -> Rescored:
        losses = found.losses.copy()
        converged = True
        sound = np.zeros(len(losses), bool)
        for row in np.flatnonzero(losses > self.min_loss):
            if control.time_left < -GRACE:
                break
            fit, is_regular = self.afresh(found.masks[row])
            if fit.converged and fit.deviance <= losses[row] + 100 * self.tie_tolerance(
                losses[row]
            ):
                losses[row] = max(fit.deviance, self.min_loss)
                sound[row] = is_regular
            else:
                converged = False
        return Rescored(losses, converged, sound)

    def halt(self, halted: bool) -> None:
        pass

    def load_work(self, subproblem: Subproblem) -> float:
        return 0.0

    def root(self) -> Subproblem:
        raise NotImplementedError("A working set proves nothing, so it has no tree.")

    def worker(self, nbest: int) -> Worker:
        raise NotImplementedError("A working set proves nothing, so it has no tree.")
