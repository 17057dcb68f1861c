"""Exact search over whole terms, for least squares and generalised linear models."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from subsetreg.arguments import require_memory
from subsetreg.linalg import rss_tolerance
from subsetreg.models.base import FastPath
from subsetreg.parallel import Control
from subsetreg.search.blocks.quadratic import NodeSquares, Relaxer, squares_of
from subsetreg.search.engine import (
    GRACE,
    RegressionProblem,
    Rescored,
    Step,
    TermClasses,
    head_start,
)
from subsetreg.search.local import LocalSearch
from subsetreg.search.ols.columns import least_rss
from subsetreg.search.pool import Pool, new_buffer
from subsetreg.search.problem import DROPPED, FIXED, Solutions, Subproblem, solutions_of
from subsetreg.search.tabu import Point, Squares
from subsetreg.search.terms.bounds import new_root, new_sphere
from subsetreg.search.terms.branching import Scorer, Walk, advance, new_additions, relax_top
from subsetreg.search.terms.relaxation import (
    MOST_FAILURES,
    MOST_LEAVES,
    Terms,
    new_quadratic,
    new_stack,
)
from subsetreg.solvers.glm import Fitter
from subsetreg.solvers.irls import new_fit

INITIAL_BATCH = 14  # At a time.
POLISHING = 2e6  # Roughly the work of one Newton step on all the subsets that are fitted at a time.


class TermSubsets(TermClasses):
    """What the threads of one search share."""

    def __init__(self, problem: RegressionProblem) -> None:
        super().__init__(problem)
        model = problem.model
        held = len(model.factor) if model.is_linear else model.nobs
        require_memory(
            8.0 * 16 * held * len(self.estimable), "The search", "Use fewer rows or terms."
        )
        self.data, self.unit = model.glm_data(self.estimable, problem.intercept)
        self.min_loss = float(self.data.min_loss)
        self.dependent = self.data.careful
        self.begin = self.intercept + np.append(0, np.cumsum(self.widths))
        self.terms = Terms(
            begin=self.begin,
            order=np.lexsort((-self.prior, -self.widths)),
            prior=self.prior,
            constraints=self.constraints,
            rows=model.nobs,
            full_rank=self.full_rank,
        )
        self.most_columns = min(len(self.estimable), max(model.nobs, self.widest))

    def tie_tolerance(self, losses: Any) -> Any:
        return rss_tolerance(losses) if self.data.linear else 1e-10 * losses + self.min_loss

    def fitter(self) -> Fitter:
        return Fitter(self.data, new_fit(self.data, self.most_columns))


class TermNeighbourhood:
    """Near a fit, the deviance is about the weighted RSS of the working response."""

    each = 1
    at_once = np.inf

    def __init__(self, engine: TermSubsets) -> None:
        self.engine = engine
        self.fitter = engine.fitter()
        self.state = engine.state
        self.begin = engine.begin
        self.constraints = engine.constraints
        self.classes_per_size = engine.classes_per_size
        self.base = -engine.intercept
        self.most = engine.most - engine.intercept
        self.rows = engine.terms.rows - engine.intercept
        self.logarithmic = engine.data.dispersion == 0
        self.exact = engine.data.linear

    @property
    def work(self) -> float:
        return self.fitter.work

    def fit(self, mask: np.ndarray, start: np.ndarray | None, cutoff: float) -> Point:
        engine = self.engine
        fit = self.fitter.fit(engine.columns(mask), start, cutoff)
        loss = fit.deviance
        rank = fit.extra
        final = (fit.converged or loss <= cutoff) and loss < np.inf and not engine.data.halted
        size_class = engine.size_class(mask, rank, self.fitter) if final else -1
        found = (
            Solutions(mask[None], np.array([size_class]), np.array([loss]))
            if size_class >= 0
            else None
        )
        return Point(mask, loss, rank, fit.coef, found)

    def weighted(self, point: Point, columns: np.ndarray, stiffness: float) -> Squares:
        data = self.engine.data
        self.fitter.buffers.work += 6 * len(columns) * len(data.y)
        if self.exact:
            return Squares(np.vstack([data.x[columns], data.y]), 0.0)
        assert point.coefficients is not None
        rows = self.fitter.rows_at(self.engine.columns(point.mask), point.coefficients)
        least = (stiffness + 1e-10) * rows.curvature.sum() / data.weight.sum() + 1e-100
        weights = np.maximum(rows.curvature, least * data.weight)
        # A row that is fitted very badly would have a working response that swamps the rest.
        weights = np.maximum(weights, np.square(rows.score) / (1e4 * point.loss))
        squares = np.empty((len(columns) + 1, len(data.y)))
        np.take(data.x, columns, axis=0, out=squares[:-1], mode="clip")
        squares[-1] = rows.eta - data.offset + rows.score / weights
        squares *= np.sqrt(weights)
        return Squares(squares, point.loss - rows.score @ (rows.score / weights))


class TermWorker:
    """Keeps a stack of open nodes, whose bottom holds the largest."""

    def __init__(self, engine: TermSubsets, nbest: int) -> None:
        data = engine.data
        terms = engine.terms
        count = len(engine.state)
        columns = len(data.x)
        self.engine = engine
        self.cutoff: np.ndarray | None = None  # the latest that the kernel was given
        tracked = 0 if engine.may_refuse else nbest
        self.buffer = new_buffer(count, tracked, len(engine.sizes), pairs=False)
        fit = new_fit(data, engine.most_columns)
        reach = np.empty(len(engine.sizes)).reshape(-1, engine.classes_per_size)
        quadratic = new_quadratic(terms, reach, min(columns, terms.rows))
        room = len(reach) + 2 * len(quadratic.loss) + MOST_FAILURES + 8
        scorer = Scorer(
            data=data,
            terms=terms,
            fit=new_fit(data, engine.most_columns),
            buffer=self.buffer,
            members=np.zeros(count + 1, np.int64),
            doubts=np.full(len(reach), np.inf),
            classes_per_size=engine.classes_per_size,
        )
        self.walk = Walk(
            scorer=scorer,
            stack=new_stack(2 * room, count, columns),
            leaves=new_stack(2 * MOST_LEAVES + 4, count, columns),
            origin=new_stack(1, count, 0),
            quadratic=quadratic,
            fit=fit,
            sphere=new_sphere(fit),
            root=new_root(fit, columns),
            additions=new_additions(fit, count, columns),
            start=np.zeros(columns),
            room=room,
        )
        self.fitter = Fitter(data, scorer.fit)  # The kernel has no use for it between calls.
        self.stacks = (self.walk.stack, self.walk.leaves)

    def load(self, subproblem: Subproblem, cutoff: np.ndarray) -> list[Subproblem]:
        stack = self.walk.stack
        stack.state[0] = subproblem.state
        stack.window[0] = np.flatnonzero(subproblem.lower_bounds < np.inf)[[0, -1]]
        stack.lower_bound[0] = subproblem.lower_bounds.min()
        stack.careful[0] = True
        stack.warm[0] = subproblem.start is not None
        if subproblem.start is not None:
            stack.start[0] = subproblem.start
        stack.height = 1
        self.walk.leaves.height = 0
        self.buffer.reset(0.0)
        self.cutoff = None
        return []

    @property
    def busy(self) -> bool:
        return self.walk.stack.height + self.walk.leaves.height > 0

    @property
    def unresolved(self) -> list[Subproblem]:
        doubts = self.walk.scorer.doubts
        return [Subproblem(self.engine.state, doubts.copy())] if doubts.min() < np.inf else []

    def _post(self, cutoff: np.ndarray) -> None:
        """Lower the kernel's cutoffs to the pool's, allowing for rounding."""
        buffer = self.buffer
        reach = self.walk.quadratic.reach
        buffer.margin = self.engine.tie_tolerance(
            cutoff[cutoff < np.inf].max(initial=self.engine.min_loss)
        )
        np.minimum(buffer.cutoff, cutoff + buffer.margin, out=buffer.cutoff)
        by_size = buffer.cutoff.reshape(reach.shape)
        np.maximum.accumulate(by_size[:, ::-1], axis=1, out=reach[:, ::-1])
        self.cutoff = cutoff

    def advance(self, cutoff: np.ndarray, budget: int) -> tuple[int, Solutions | None]:
        engine = self.engine
        buffer = self.buffer
        if cutoff is not self.cutoff:
            self._post(cutoff)
        self.walk.stack.reserve(self.walk.room)
        buffer.resume()
        work = advance(self.walk, budget)
        if not buffer.used:
            return work, None
        self.cutoff = None  # The kernel may have tightened its own.
        places, masks = buffer.collect(len(engine.state))
        losses = np.maximum(buffer.loss[places], engine.min_loss)
        return work, engine.admitted(
            Solutions(masks, buffer.size_class[places], losses), self.fitter
        )

    def pending(self) -> Iterator[Subproblem]:
        sizes = len(self.walk.quadratic.reach)
        for stack in self.stacks:
            for at in range(stack.height):
                lo, hi = stack.window[at]
                bounds = np.full(sizes, np.inf)
                bounds[lo : hi + 1] = stack.lower_bound[at]
                start = stack.start[at].copy() if stack.warm[at] else None
                yield Subproblem(stack.state[at].copy(), bounds, start)

    def hurry(self) -> None:
        self.buffer.hurry()

    def cede(self) -> None:
        next(stack for stack in self.stacks if stack.height).remove_bottom()


class TermRelaxer:
    """Gives the loss itself for least squares, and otherwise the quadratic that the tree would use."""

    def __init__(self, engine: TermSubsets) -> None:
        self.engine = engine
        self.worker = TermWorker(engine, 0)

    def squares(self, state: np.ndarray, cutoff: float) -> NodeSquares | None:
        engine = self.engine
        data = engine.data
        fixed = engine.columns(state == FIXED)
        if data.linear:
            held = engine.columns(state != DROPPED)
            terms = np.where(np.isin(held, fixed), -1, engine.candidate_of[held])
            return NodeSquares(np.vstack([data.x[held], data.y]), terms, 0.0, len(fixed))
        walk = self.worker.walk
        q = walk.quadratic
        self.worker.load(Subproblem(state, np.zeros(len(q.reach))), np.empty(0))
        q.reach[:] = cutoff
        if not relax_top(walk) or walk.fit.rank < walk.fit.count or q.collinear[: q.count].any():
            return None
        m = q.begin[q.count]
        covariance = q.inverse[: m * q.stride].reshape(m, q.stride)[:, :m]
        terms = np.repeat(q.term[: q.count], np.diff(q.begin[: q.count + 1]))
        return squares_of(q.coef[0, :m], covariance, terms, q.loss[0], len(fixed), cutoff)


class TermEngine(TermSubsets):
    """Subsets of the terms of a model that the kernels can fit."""

    @classmethod
    def accepts(cls, problem: RegressionProblem) -> bool:
        return FastPath.GLM_DATA in problem.model.supports

    @cached_property
    def longest_step(self) -> float:
        return len(self.data.y) * min(len(self.data.x), self.terms.rows) ** 2 / 4

    @cached_property
    def own_fitter(self) -> Fitter:
        """For the initial solutions and, once they are done with, the winners."""
        return self.fitter()

    def root(self) -> Subproblem:
        bounds = np.full(self.sizes[-1] + 1, np.inf)
        least = least_rss(self.data.x, self.data.y) if self.data.linear else 0
        bounds[self.sizes[self.possible]] = least
        return Subproblem(self.state, bounds)

    def initial_solutions(self, wanted: np.ndarray) -> Iterator[Step]:
        fitter = self.own_fitter
        batch: list[tuple[np.ndarray, int, float]] = []
        start = None
        counted = 0.0
        spell = 1.5e6  # Later ones are shorter, as the initial solutions may by then have ceased to help.
        for mask, size_class in self.chain(fitter):
            if size_class >= 0 and wanted[size_class]:
                _, loss, start, *_ = fitter.fit(self.columns(mask), start)
                if loss < np.inf and not self.data.halted:
                    batch.append((mask, size_class, loss))
            if (
                len(batch) == INITIAL_BATCH
                or fitter.work + self.longest_step / 10 > counted + spell
            ):
                yield Step(fitter.work - counted, solutions_of(batch, len(mask)))
                batch = []
                spell = 5e5
                counted = fitter.work
        yield Step(fitter.work - counted, solutions_of(batch, len(self.state)))

    def heuristics(self, pool: Pool) -> Iterator[Step]:
        yield from head_start(self, 2e7)
        yield from LocalSearch(TermNeighbourhood(self), pool).steps()

    def load_work(self, subproblem: Subproblem) -> float:
        return 0.0

    def relaxer(self) -> Relaxer | None:
        is_tall = len(self.estimable) < self.terms.rows
        return TermRelaxer(self) if is_tall and (self.data.linear or self.data.bounded) else None

    def halt(self, halted: bool) -> None:
        self.data.halted = halted

    def worker(self, nbest: int) -> TermWorker:
        return TermWorker(self, nbest)

    def rescore(self, found: Solutions, control: Control) -> Rescored:
        fitter = self.own_fitter
        losses = found.losses.copy()
        converged = True
        sound = np.zeros(len(losses), bool)
        step = int(POLISHING / (self.longest_step + 1e4)) + 1
        for start in range(0, len(losses), step):
            if control.time_left < -GRACE:
                break
            rows = slice(start, start + step)
            held = found.masks[rows][:, self.candidate_of] | (self.candidate_of < 0)
            fresh, finished, sound[rows] = fitter.fit_each(held)
            # The search may have had a better start.
            repeated = self.data.convex | (fresh <= losses[rows] * (1 + 1e-6) + 100 * self.min_loss)
            converged &= bool((finished & repeated).all())
            losses[rows] = fresh
        return Rescored(losses, converged, sound)
