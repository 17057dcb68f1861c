"""Fits one subset of the terms, no further than it takes to rule it out."""

import numpy as np

from subsetreg.jit import compact, inlined
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Ints, Struct
from subsetreg.search.board import Board, record
from subsetreg.search.dense import fill
from subsetreg.search.problem import FIXED
from subsetreg.search.terms.bounds import certify, converge
from subsetreg.search.terms.likelihood import Data
from subsetreg.search.terms.minimising import minimise
from subsetreg.search.terms.nodes import Terms
from subsetreg.solvers.irls import Fit, find_rank, load_rows, start_from

ROUGH = 0.05  # A Newton decrement small enough for bounds, in units of the dispersion.


class Scorer(Struct):
    """What it takes to fit subsets and record them."""

    data: Data
    terms: Terms
    fit: Fit
    board: Board
    members: Ints
    doubts: Floats  # by size, the least loss of the subsets that could not be settled
    extras: int  # cells for each size
    floor: float = 0.0  # a bound on the subsets of the node in hand


@compact
def add_columns(terms: Terms, state: np.ndarray, wanted: int, fit: Fit) -> None:
    """Append to a fit's columns those of the terms in one state."""
    for term in terms.order:
        if state[term] == wanted:
            for column in range(terms.begin[term], terms.begin[term + 1]):
                fit.columns[fit.count] = column
                fit.count += 1


@inlined
def list_fixed_columns(terms: Terms, state: np.ndarray, fit: Fit) -> None:
    fit.count = terms.begin[0]
    fit.columns[0] = 0
    add_columns(terms, state, FIXED, fit)


@compact
def approach(
    data: Data, fit: Fit, start: np.ndarray, warm: bool, beat: float, wanted: float
) -> None:
    """Fit columns whose rank is known, far enough for `certify` where bounds exist.

    A fit that starts with a loss of at most `wanted` is taken all the way.
    """
    load_rows(data, fit)
    if warm:
        start_from(data, fit, start)
    rough = 0.0 if warm and fit.loss <= wanted else ROUGH
    minimise(data, fit, warm, rough, beat)


@compact
def doubt(scorer: Scorer, fit: Fit, lo: int, hi: int) -> None:
    """Note the sizes for which a fit may mislead, if it is contested or refutes its node's floor."""
    if fit.contested:
        for size in range(lo, hi + 1):
            scorer.doubts[size] = min(scorer.doubts[size], scorer.floor)
    if not scorer.data.convex and fit.loss < scorer.floor:
        fill(row(scorer.doubts, 0), 0.0, len(scorer.doubts))


@compact
def score(scorer: Scorer, state: np.ndarray, start: np.ndarray, warm: bool, careful: bool) -> None:
    """Record the subset of the fixed terms, if it meets its limit."""
    data = scorer.data
    terms = scorer.terms
    fit = scorer.fit
    if data.halted:
        return
    list_fixed_columns(terms, state, fit)
    find_rank(data, fit, careful)
    size = 0
    for term in range(len(state)):
        scorer.members[size] = term
        size += state[term] == FIXED
    extra = fit.rank - size - terms.begin[0]
    if not 0 <= extra < scorer.extras:
        return
    cell = size * scorer.extras + extra
    limit = scorer.board.limit[cell]
    if limit == -np.inf:
        return
    approach(data, fit, start, warm, limit, limit)
    if data.bounded and not fit.converged:
        if fit.loss > limit and certify(data, fit) > limit:
            return
        converge(data, fit)
    if data.halted:
        return
    if fit.loss <= limit and fit.loss < np.inf:
        record(scorer.board, scorer.members, size, cell, fit.loss)
    doubt(scorer, fit, size, size)
    if not fit.converged and fit.count > 0:
        least = max(scorer.floor, certify(data, fit) if data.bounded else 0.0)
        scorer.doubts[size] = min(scorer.doubts[size], least)
