"""One thread's walk over subsets of terms."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from subsetreg.search.problem import Found, Subproblem
from subsetreg.search.terms.bounds import new_drops
from subsetreg.search.terms.branching import Node, Stack, advance
from subsetreg.search.terms.newton import new_work
from subsetreg.search.tree import hurry, new_board, resume
from subsetreg.search.walking import reset

if TYPE_CHECKING:
    from subsetreg.search.terms.engine import TermSearch


class TermWalker:
    """Keeps a stack of open nodes, whose bottom holds the largest."""

    def __init__(self, engine: "TermSearch", nbest: int) -> None:
        (columns, rows), count, extras = engine.data.x.shape, len(engine.state), engine.terms.extras
        self.engine, self.drops = engine, new_drops(count, columns, rows)
        self.work, self.spare = new_work(columns, rows), new_work(columns, rows)
        # Where columns are dependent, the engine may yet refuse a subset that the kernel offers.
        self.board = new_board(count, 0 if engine.dependent else nbest, len(engine.sizes))
        self.node = Node(
            np.zeros((2, count), np.int8),
            np.zeros((2, count + 2), np.int64),
            np.zeros(columns + 1, np.int64),
            np.zeros(columns + 1),
            np.zeros((count + 1, extras))
            if engine.dependent
            else self.board.limit.reshape(-1, extras),
            np.zeros((count + 1, extras)),
            np.zeros(count + 1),
            np.zeros(count),
            np.zeros(count + 1, np.int64),
        )
        room = 4 * count + 4
        self.stack = Stack(
            np.zeros((room, count), np.int8),
            np.zeros((room, 2), np.int64),
            np.zeros(room),
            np.zeros((room, columns + 1)),
            np.zeros(1, np.int64),
        )

    def load(self, subproblem: Subproblem, limit: np.ndarray) -> list[Subproblem]:
        stack, live = self.stack, np.flatnonzero(subproblem.bounds < np.inf)
        stack.state[0], stack.window[0], stack.floor[0] = (
            subproblem.state,
            live[[0, -1]],
            subproblem.bounds.min(),
        )
        stack.start[0], stack.height[0] = np.nan, 1
        reset(self.board, 0.0)
        return []

    @property
    def busy(self) -> bool:
        return self.stack.height[0] > 0

    def advance(self, limit: np.ndarray, budget: int) -> tuple[int, Found | None]:
        engine, board, count = self.engine, self.board, len(self.engine.state)
        if self.stack.height[0] >= len(self.stack.floor) - count:
            doubled = [np.concatenate([array, array]) for array in self.stack[:-1]]
            self.stack = Stack(*doubled, self.stack.height)  # type: ignore[call-arg]
        board.margin[0] = engine.noise(limit[limit < np.inf].max(initial=engine.floor))
        np.minimum(board.limit, limit + board.margin[0], out=board.limit)
        if engine.dependent:
            np.maximum.accumulate(board.limit.reshape(count + 1, -1), axis=1, out=self.node.reach)
        resume(board)
        work = advance(
            engine.data,
            self.work,
            self.spare,
            self.drops,
            engine.terms,
            self.stack,
            self.node,
            board,
            budget,
        )
        used, board.used[0] = board.used[0], 0
        if not used:
            return work, None
        masks = np.unpackbits(board.found[:used], axis=1, count=count).view(bool)
        found = Found(masks, board.cell[:used].copy(), np.maximum(board.loss[:used], engine.floor))
        return work, engine.admitted(found)

    def pending(self) -> Iterator[Subproblem]:
        stack = self.stack
        for at in range(stack.height[0]):
            bounds = np.full(len(self.engine.state) + 1, np.inf)
            bounds[stack.window[at, 0] : stack.window[at, 1] + 1] = stack.floor[at]
            yield Subproblem(stack.state[at].copy(), bounds)

    def hurry(self) -> None:
        hurry(self.board)

    def cede(self) -> None:
        height = self.stack.height[0]
        for array in self.stack[:-1]:
            array[: height - 1] = array[1:height]
        self.stack.height[0] -= 1
