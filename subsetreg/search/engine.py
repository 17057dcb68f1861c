"""What the driver asks of an engine, and the size classes that engines for regressions share.

A *size class* is a size and a number of *extra df*: the coefficients beyond one for each term and
the intercept. A subset whose columns are dependent is refused if `full_rank` is asked for, and
otherwise only if one of its terms adds nothing to the others.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from subsetreg.linalg import upper_factor
from subsetreg.models.base import Model
from subsetreg.parallel import Control
from subsetreg.search.ols.columns import UnitColumns
from subsetreg.search.pool import Pool
from subsetreg.search.problem import (
    DROPPED,
    FIXED,
    FREE,
    Constraints,
    SizeClasses,
    Solutions,
    Subproblem,
    can_improve,
)

PRIOR_WORK = 1e8  # For the first ranking of the terms.
GRACE = 0.1  # Seconds past a time limit in which the subsets found are still checked.


class Stage(IntEnum):
    """How far a local search has come."""

    FIRST = 0  # It is finding the first good subsets, without which a tree prunes little.
    FORWARD = 1  # It is going stepwise from the smallest subset.
    BACKWARD = 2  # It is going stepwise from the largest.
    DIVERSIFYING = 3
    STALLED = 4  # It has long gained nothing.


class Step(NamedTuple):
    """A short piece of work beside the tree. A unit of work is near 1 ns."""

    work: float
    found: Solutions | None
    stage: Stage = Stage.FIRST


class Worker(Protocol):
    """One thread's buffers and place in the tree. Cutoffs are by size class."""

    @property
    def unresolved(self) -> Sequence[Subproblem]:
        """The parts that it gave up, because their fits could not be trusted."""

    def load(self, subproblem: Subproblem, cutoff: np.ndarray) -> list[Subproblem]:
        """Begin a subproblem in place of any other, or return the parts that replace it."""

    def advance(self, cutoff: np.ndarray, budget: int) -> tuple[int, Solutions | None]:
        """Do about `budget` work. Return the amount and what was found."""

    @property
    def busy(self) -> bool:
        """Whether the loaded subproblem has open nodes."""

    def pending(self) -> Iterator[Subproblem]:
        """List what is still open, the largest part first."""

    def hurry(self) -> None:
        """Ask, from another thread, that the present `advance` return soon."""

    def cede(self) -> None:
        """Forget the first part that `pending` lists."""


class Engine(SizeClasses, Protocol):
    """A problem for the driver."""

    def load_work(self, subproblem: Subproblem) -> float:
        """Return the work of loading a subproblem."""

    @property
    def longest_step(self) -> float:
        """Roughly the most work that one call of a kernel cannot hand back, unless halted."""

    def root(self) -> Subproblem:
        """Return the whole problem."""

    def initial_solutions(self, wanted: np.ndarray) -> Iterator[Step]:
        """Return a subset of every size that has a wanted size class, quickly, the small ones first."""

    def heuristics(self, pool: Pool) -> Iterator[Step]:
        """Return better subsets by local search. Each step's finds are offered before the next."""

    def halt(self, halted: bool) -> None:
        """Make long steps on other threads give up at once, or let them run again."""

    def worker(self, nbest: int) -> Worker:
        """Make a worker. It may skip all but the `nbest` best of a size class, unless that is 0."""


def head_start(engine: Engine, work: float) -> Iterator[Step]:
    """Keep a local search waiting, where the tree's steps are so short that it may end first."""
    if engine.longest_step < 5e6:
        yield Step(work, None)


def work_briefly(
    engine: Engine,
    worker: Worker,
    stack: list[Subproblem],
    cutoff: np.ndarray,
    most: float = np.inf,
) -> Step:
    """Work for a moment on a worker's subproblem or, if it has none, on the top of a stack."""
    if worker.busy:
        return Step(*worker.advance(cutoff, int(min(most, 5e6)) + 1))
    part = stack.pop()
    if not can_improve(part, engine, cutoff):
        return Step(10_000, None)
    stack += worker.load(part, cutoff)
    return Step(10_000 + engine.load_work(part), None)


@dataclass
class RegressionProblem:
    """Candidates that own some columns of a model, and which subsets of them are allowed."""

    model: Model
    candidate_of: np.ndarray  # each column's candidate; -1 for an intercept that is always there
    intercept: bool  # whether every subset has one
    state: np.ndarray  # by candidate
    constraints: Constraints
    nmin: int
    nmax: int
    most: int  # coefficients
    full_rank: bool  # whether every subset with dependent columns is refused
    nbest: int  # places in a size class; 0 if that is not known
    control: Control
    is_local: bool = False  # whether no proof is wanted
    admits: Callable[[np.ndarray], bool] | None = None  # a rule that only whole subsets can meet

    @property
    def is_constrained(self) -> bool:
        return not self.constraints.is_empty or self.admits is not None

    def allows(self, mask: np.ndarray) -> bool:
        return self.constraints.allow(mask) and (self.admits is None or self.admits(mask))


class Infeasible(Exception):
    """A forced candidate adds nothing to any subset."""


class Rescored(NamedTuple):
    """The losses of some subsets, as they are to be reported."""

    losses: np.ndarray
    converged: bool = True  # whether all their fits did
    sound: np.ndarray | None = None  # which are known to fit well


class RegressionEngine(Engine, Protocol):
    """An engine for `RegressionProblem`. It lays out its size classes, and checks its memory."""

    unit: float  # A loss times this, plus the model's least deviance, is a deviance.
    counts: np.ndarray  # by size class, the number of candidates
    ranks: np.ndarray  # by size class, the number of independent columns
    possible: np.ndarray  # by size class, whether it may hold a subset

    def __init__(self, problem: RegressionProblem) -> None: ...

    @classmethod
    def accepts(cls, problem: RegressionProblem) -> bool:
        """Return whether it can solve a problem."""

    def candidates(self, masks: np.ndarray) -> np.ndarray:
        """Turn its own masks into masks of the candidates."""

    def rescore(self, found: Solutions, control: Control) -> Rescored:
        """Score subsets afresh while time allows, so that no digit depends on the path."""


class Ranker(Protocol):
    """Judges dependence among some of the estimable columns."""

    def rank(self, columns: np.ndarray) -> int:
        """Count the independent ones."""

    def collinear(self, columns: np.ndarray) -> np.ndarray:
        """Mark those that may take part in a dependence."""


def _estimable_columns(problem: RegressionProblem) -> np.ndarray:
    """List the columns that add to their own term and the terms that it cannot do without."""
    model = problem.model
    candidate_of = problem.candidate_of
    requires = problem.constraints.requires
    every = np.arange(len(candidate_of))
    if len(every) < len(model.factor) and len(model.independent(every)) == len(every):
        return every
    spreads = np.abs(model.factor[int(problem.intercept) :, :-1]).max(axis=0, initial=0)
    constant = spreads <= 1e-9 * np.abs(model.factor[0, :-1])
    ends = np.searchsorted(candidate_of, np.arange(len(problem.state) + 1))
    estimable = np.ones(len(candidate_of), bool)
    for term in range(len(problem.state)):
        own = np.arange(ends[term], ends[term + 1])
        needed = requires[requires[:, 0] == term, 1]
        if len(own) > 1 or constant[own].any() or len(needed):
            margins = np.flatnonzero(np.isin(candidate_of, [-1, *needed]))
            estimable[own] = np.isin(own, model.independent(np.append(margins, own)))
    return every[estimable]


def _importance(problem: RegressionProblem, columns: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Rank the terms by when least squares, going forward, first takes a column of each."""
    candidate_of = problem.candidate_of[columns]
    own = np.append(state, FIXED)[candidate_of]
    scaled = UnitColumns(upper_factor(problem.model.factor[:, [*columns, -1]]))
    fixed = np.flatnonzero(own == FIXED)
    steps = max(int(PRIOR_WORK / scaled.columns.size), len(fixed) + 10)
    order = scaled.forward(fixed, np.flatnonzero(own == FREE), steps)[0]
    importance = np.ones(len(state) + 1)
    np.maximum.at(importance, candidate_of[order], np.arange(len(order), 0, -1) + 1.0)
    for term, margin in problem.constraints.requires:
        importance[margin] = max(importance[margin], importance[term] + 0.5)
    return importance[:-1]


class TermClasses:
    """The size classes of a problem. Its columns are numbered among the `estimable` ones of the model."""

    most_ties = 100
    dependent: bool  # whether some of those may depend on others

    def __init__(
        self,
        problem: RegressionProblem,
        estimable: np.ndarray | None = None,
        prior: np.ndarray | None = None,
    ) -> None:
        """What is not given of `estimable` and the terms' `prior` importance comes from the factor."""
        self.constraints = problem.constraints
        self.admits = problem.admits
        self.most = problem.most
        self.full_rank = problem.full_rank
        self.estimable = _estimable_columns(problem) if estimable is None else estimable
        self.candidate_of = problem.candidate_of[self.estimable]
        widths = np.bincount(self.candidate_of + 1, minlength=len(problem.state) + 1)
        self.intercept = int(widths[0])
        self.widths = widths[1:]
        self.state = self._state(problem.state)
        self.prior = _importance(problem, self.estimable, self.state) if prior is None else prior

        allowed = np.sort(self.widths[self.state != DROPPED])[::-1]
        self.smallest: np.ndarray | None = self.state == FIXED
        largest = len(allowed)
        if len(self.constraints.groups):
            self.smallest = self.constraints.extreme(
                self.state, 1 - self.prior / self.prior.sum() / 2
            )
            widest = self.constraints.extreme(self.state, -np.ones(len(self.state)))
            largest = 0 if widest is None else int(widest.sum())
        largest = max(min(largest, problem.nmax, self.most - self.intercept), 0)
        self.widest = self.intercept + int(allowed[:largest].sum())  # the columns of any subset
        self.classes_per_size = min(self.widest - self.intercept - largest, self.most) + 1
        self.sizes, extra_df = np.divmod(
            np.arange((largest + 1) * self.classes_per_size), self.classes_per_size
        )
        self.counts = self.sizes
        self.ranks = self.sizes + extra_df + self.intercept
        least = np.inf if self.smallest is None else self.smallest.sum()
        self.possible = (self.sizes >= least) & (self.ranks <= self.most)

    def _state(self, given: np.ndarray) -> np.ndarray:
        """Drop the terms that have no estimable column, and those that need them."""
        dropped = (given == DROPPED) | (self.widths == 0)
        requires = self.constraints.requires
        dropped[requires[dropped[requires[:, 1]], 0]] = True
        if (dropped & (given == FIXED)).any():
            raise Infeasible
        return np.where(dropped, DROPPED, given).astype(np.int8)

    def candidates(self, masks: np.ndarray) -> np.ndarray:
        return masks

    def columns(self, mask: np.ndarray) -> np.ndarray:
        """List a subset's columns."""
        held = mask[self.candidate_of]
        held[: self.intercept] = True
        return held.nonzero()[0]

    def size_class(self, mask: np.ndarray, rank: int, ranker: Ranker) -> int:
        """Return the size class of a subset of this rank, or -1 if it is not admitted."""
        size = np.count_nonzero(mask)
        extra_df = rank - size - self.intercept
        size_class = size * self.classes_per_size + extra_df
        if not (
            0 <= extra_df < self.classes_per_size
            and size_class < len(self.sizes)
            and self.possible[size_class]
        ):
            return -1
        return int(size_class) if self._admits(mask, rank, ranker) else -1

    def _size_class_of(self, mask: np.ndarray, ranker: Ranker) -> int:
        if self.dependent:
            return self.size_class(mask, ranker.rank(self.columns(mask)), ranker)
        return self.size_class(mask, self.intercept + self.widths @ mask, ranker)

    def _admits(self, mask: np.ndarray, rank: int, ranker: Ranker) -> bool:
        if self.admits is not None and not self.admits(mask):
            return False
        whole = rank == self.intercept + self.widths @ mask
        if whole or self.full_rank:
            return whole
        columns = self.columns(mask)
        # A redundant term is no wider than the nullity, and each of its columns is in a dependence.
        candidate_of = self.candidate_of[columns]
        collinear = np.bincount(
            candidate_of[ranker.collinear(columns)] + 1, minlength=len(mask) + 1
        )[1:]
        suspects = mask & (collinear == self.widths) & (self.widths <= len(columns) - rank)
        return all(
            ranker.rank(columns[candidate_of != term]) < rank for term in np.flatnonzero(suspects)
        )

    @property
    def may_refuse(self) -> bool:
        """Whether a subset that keeps to the constraints may yet not be admitted."""
        return self.dependent or self.admits is not None

    def admitted(self, found: Solutions, ranker: Ranker) -> Solutions:
        """Leave out the subsets whose dependence is not allowed, or that break the rule."""
        if not self.may_refuse:
            return found
        ranks = self.ranks[found.size_classes]
        keep = (ranks == self.intercept + found.masks @ self.widths) & (self.admits is None)
        for row in np.flatnonzero(~keep):
            keep[row] = self._admits(found.masks[row], ranks[row], ranker)
        return found.take(keep)

    def chain(self, ranker: Ranker) -> Iterator[tuple[np.ndarray, int]]:
        """Grow the smallest allowed subset by the most important allowed term, again and again."""
        assert self.smallest is not None
        mask = self.smallest
        yield mask, self._size_class_of(mask, ranker)
        order = [j for j in np.argsort(-self.prior) if self.state[j] == FREE and not mask[j]]
        for _ in range(mask.sum(), self.sizes[-1]):
            for term in list(order):
                grown = mask.copy()
                grown[term] = True
                if self.constraints.allow(grown):
                    order.remove(term)
                    size_class = self._size_class_of(grown, ranker)
                    if size_class >= 0:
                        break
            else:
                return
            mask = grown
            yield mask, size_class
