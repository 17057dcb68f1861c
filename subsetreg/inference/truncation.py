"""The values of an estimate at which an exact search would have made the same choice.

Move the response along a line in the span of the chosen columns. The chosen subset's RSS stays as
it is. A rival wins where its RSS, plus a cost for its rank, is lower. That *margin* is a convex
quadratic, so each rival rules out one interval (Loftus and Taylor 2015).

The rivals are found by searching at a few points, each of which lists the best few. Any other has
at least the margin of the last one listed: the *floor*. In units of the standard error no margin
curves more than t², so between two points a and b it lies above the chord of their floors less
(t - a)(b - t). Where that is positive, no rival hides.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from subsetreg.design.partitions import ReducedDesign
from subsetreg.linalg import upper_factor
from subsetreg.models.linear import LinearModel
from subsetreg.parallel import Control
from subsetreg.spaces.solve import search
from subsetreg.spaces.space import Goal, Space, Subsets

REACH = 8.0  # Standard errors of the set, beyond which it holds no probability that matters.
FINEST = 1e-3  # Points that are so close are not searched between.
FEWEST_LISTED = 8
MOST_LISTED = 4096
LOW_FLOOR = 0.25  # Below this, listing more rivals costs less than searching more often.
FLAT = 1e-14  # A rival whose margin curves less has the whole line in its span.
SLACK = 10.0  # A quadratic approximation is taken to put no margin too high by more.


@dataclass
class Choice:
    """A subset that won a search, as a problem in least squares with errors of variance 1."""

    space: Space
    chosen: np.ndarray
    factor: np.ndarray  # of the columns and the response
    costs: np.ndarray  # by rank, what is added to a rival's RSS
    timelimit: float | None  # for each search
    true_margin: Callable[[np.ndarray], float] | None = None  # if the factor only approximates

    def space_with(self, response: np.ndarray) -> Space:
        """Return the same space with another last column. Nothing is factorised again."""
        model = self.space.model
        factor = np.column_stack([self.factor[:, :-1], response])
        rows = model.most_columns + 1
        design = ReducedDesign(model.design.spec, factor, rows, rows, 0, 0.0)
        return replace(self.space, model=LinearModel(design))


class Line(NamedTuple):
    """The responses that differ from the observed one only in their length along a direction."""

    direction: np.ndarray  # of unit length
    dimensions: int  # of the space from which the data chose it; if several, t is positive


class Truncation(NamedTuple):
    """Where on a line the choice stands."""

    observed: float
    kept: np.ndarray  # rows (low, high)
    is_proven: bool  # whether every search was


def _complement(lost: list[tuple[float, float]]) -> np.ndarray:
    kept = []
    start = -np.inf
    for low, high in sorted(lost):
        if low > start:
            kept.append((start, low))
        start = max(start, high)
    return np.array([*kept, (start, np.inf)])


def _ahead(kept: np.ndarray, anchor: float, length: float) -> Iterator[tuple[float, float]]:
    """List the first parts of a set above a point, up to a total length."""
    for low, high in np.maximum(kept, anchor):
        if high > low:
            yield low, min(high, low + length)
            length -= high - low
        if length <= 0:
            return


def _around(kept: np.ndarray, anchor: float, length: float) -> list[tuple[float, float]]:
    below = [(-high, -low) for low, high in _ahead(-kept[::-1, ::-1], -anchor, length)]
    return [*_ahead(kept, anchor, length), *below]


class _LineSearch:
    def __init__(self, choice: Choice, line: Line) -> None:
        self.choice = choice
        self.line = line
        self.response = choice.factor[:, -1]
        self.observed = float(line.direction @ self.response)
        self.space = choice.space_with(self.response)
        columns = self.space.columns(choice.chosen)
        self.rss = float(np.square(self._residuals(columns)[:, 1]).sum())
        self.nbest = FEWEST_LISTED
        self.lost = [(-np.inf, 0.0)] if line.dimensions > 1 else []
        self.floors: dict[float, float] = {}
        self.known: set[bytes] = set()
        self.is_proven = True

    def _residuals(self, columns: np.ndarray) -> np.ndarray:
        """Return the direction and the response, less their fits by some columns."""
        block = np.column_stack(
            [self.choice.factor[:, columns], self.line.direction, self.response]
        )
        return upper_factor(block)[len(columns) :, len(columns) :]

    def _rule_out(self, mask: np.ndarray, rank: int) -> None:
        """Note the interval on which a rival wins."""
        columns = self.space.owned(mask)
        if len(columns) > rank:
            columns = self.space.columns(mask)
        residuals = self._residuals(columns)
        (curvature, slope), (_, rss) = residuals.T @ residuals
        margin = rss + self.choice.costs[rank] - self.rss
        if curvature < FLAT or slope**2 <= curvature * (margin - SLACK):
            return
        if self.choice.true_margin is not None:
            margin = self.choice.true_margin(mask)
        margin = max(margin, 0.0)
        if slope**2 > curvature * margin:
            far = -(slope + np.copysign(np.sqrt(slope**2 - curvature * margin), slope))
            ends = self.observed + np.array([far / curvature, margin / far])
            self.lost.append((ends.min(), ends.max()))

    def _best_at(self, t: float) -> Subsets:
        choice = self.choice
        space = choice.space_with(self.response + (t - self.observed) * self.line.direction)
        goal = Goal(self.nbest, False, rank_costs=choice.costs)
        answer = search(space, [goal], Control(choice.timelimit, n_jobs=1, progress=False))
        self.is_proven &= answer.optimal
        return answer.subsets[0]

    def _search_at(self, t: float) -> None:
        best = self._best_at(t)
        for mask, rank in zip(best.masks, best.ranks, strict=True):
            if mask.tobytes() not in self.known and (mask < self.choice.chosen).any():
                self.known.add(mask.tobytes())
                self._rule_out(mask, rank)
        margins = best.deviances + self.choice.costs[best.ranks] - self.rss
        self.floors[t] = margins.max() if len(margins) == self.nbest else np.inf
        is_lost = any(low < t < high for low, high in self.lost)
        if self.floors[t] < LOW_FLOOR and not is_lost and self.nbest < MOST_LISTED:
            self.nbest *= 2
            self._search_at(t)

    def _weakest_point(self, low: float, high: float) -> float | None:
        """Return where to search next, if an unknown rival may win between two values."""
        points = sorted(self.floors)
        if high > points[-1] + FINEST:
            return high
        if low < points[0] - FINEST:
            return low
        for a, b in pairwise(points):
            if b <= low or high <= a or b - a < FINEST:
                continue
            slope = (self.floors[b] - self.floors[a]) / (b - a)
            t = np.clip((a + b - slope) / 2, max(a, low), min(b, high))
            if self.floors[a] + slope * (t - a) < (t - a) * (b - t):
                return float(np.clip(t, a + (b - a) / 20, b - (b - a) / 20))
        return None

    def _next_point(self) -> float | None:
        if np.inf in self.floors.values():  # Every subset is known.
            return None
        kept = _complement(self.lost)
        reach = REACH + np.sqrt(self.line.dimensions - 1)
        parts = _around(kept, self.observed, reach) + _around(kept, 0.0, reach)
        points = (self._weakest_point(low, high) for low, high in parts)
        return next((t for t in points if t is not None), None)

    def run(self) -> Truncation:
        t: float | None = self.observed
        while t is not None:
            self._search_at(t)
            t = self._next_point()
        return Truncation(self.observed, _complement(self.lost), self.is_proven)


def truncation(choice: Choice, line: Line) -> Truncation:
    """Find the set on a line, as far from the observed value and from 0 as matters."""
    return _LineSearch(choice, line).run()
