"""One thread's walk over subsets of terms."""

from collections.abc import Iterator

import numpy as np

from subsetreg.search.board import new_board
from subsetreg.search.problem import Found, Subproblem
from subsetreg.search.terms.additions import new_additions
from subsetreg.search.terms.bounds import new_sphere
from subsetreg.search.terms.branching import Walk, advance
from subsetreg.search.terms.exploring import MOST_FAILURES, MOST_LEAVES
from subsetreg.search.terms.nodes import new_stack
from subsetreg.search.terms.relaxation import new_quadratic
from subsetreg.search.terms.relaxing import new_root
from subsetreg.search.terms.scoring import Scorer
from subsetreg.search.terms.subsets import TermSubsets
from subsetreg.solvers.glm import Fitter
from subsetreg.solvers.irls import new_fit


class TermWalker:
    """Keeps a stack of open nodes, whose bottom holds the largest."""

    def __init__(self, engine: TermSubsets, nbest: int) -> None:
        data = engine.data
        terms = engine.terms
        count = len(engine.state)
        columns = len(data.x)
        self.engine = engine
        self.limit: np.ndarray | None = None  # the latest that the kernel was given
        # Where columns are dependent, the engine may yet refuse a subset that the kernel offers.
        tracked = 0 if engine.dependent else nbest
        self.board = new_board(count, tracked, len(engine.sizes), pairs=False)
        fit = new_fit(data, engine.most_columns)
        reach = np.empty(len(engine.sizes)).reshape(-1, engine.extras)
        quadratic = new_quadratic(terms, reach, min(columns, terms.rows))
        room = len(reach) + 2 * len(quadratic.loss) + MOST_FAILURES + 8
        scorer = Scorer(
            data=data,
            terms=terms,
            fit=new_fit(data, engine.most_columns),
            board=self.board,
            members=np.zeros(count + 1, np.int64),
            doubts=np.full(len(reach), np.inf),
            extras=engine.extras,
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

    def load(self, subproblem: Subproblem, limit: np.ndarray) -> list[Subproblem]:
        stack = self.walk.stack
        stack.state[0] = subproblem.state
        stack.window[0] = np.flatnonzero(subproblem.bounds < np.inf)[[0, -1]]
        stack.floor[0] = subproblem.bounds.min()
        stack.careful[0] = True
        stack.warm[0] = subproblem.start is not None
        if subproblem.start is not None:
            stack.start[0] = subproblem.start
        stack.height = 1
        self.walk.leaves.height = 0
        self.board.reset(0.0)
        self.limit = None
        return []

    @property
    def busy(self) -> bool:
        return self.walk.stack.height + self.walk.leaves.height > 0

    @property
    def unsettled(self) -> list[Subproblem]:
        doubts = self.walk.scorer.doubts
        return [Subproblem(self.engine.state, doubts.copy())] if doubts.min() < np.inf else []

    def _post(self, limit: np.ndarray) -> None:
        """Lower the kernel's limits to the pool's, allowing for rounding."""
        board = self.board
        reach = self.walk.quadratic.reach
        board.margin = self.engine.noise(limit[limit < np.inf].max(initial=self.engine.floor))
        np.minimum(board.limit, limit + board.margin, out=board.limit)
        by_size = board.limit.reshape(reach.shape)
        np.maximum.accumulate(by_size[:, ::-1], axis=1, out=reach[:, ::-1])
        self.limit = limit

    def advance(self, limit: np.ndarray, budget: int) -> tuple[int, Found | None]:
        engine = self.engine
        board = self.board
        if limit is not self.limit:
            self._post(limit)
        self.walk.stack.reserve(self.walk.room)
        board.resume()
        work = advance(self.walk, budget)
        if not board.used:
            return work, None
        self.limit = None  # The kernel may have tightened its own.
        places, masks = board.collect(len(engine.state))
        losses = np.maximum(board.loss[places], engine.floor)
        return work, engine.admitted(Found(masks, board.cell[places], losses), self.fitter)

    def pending(self) -> Iterator[Subproblem]:
        sizes = len(self.walk.quadratic.reach)
        for stack in self.stacks:
            for at in range(stack.height):
                lo, hi = stack.window[at]
                bounds = np.full(sizes, np.inf)
                bounds[lo : hi + 1] = stack.floor[at]
                start = stack.start[at].copy() if stack.warm[at] else None
                yield Subproblem(stack.state[at].copy(), bounds, start)

    def hurry(self) -> None:
        self.board.hurry()

    def cede(self) -> None:
        next(stack for stack in self.stacks if stack.height).remove_bottom()
