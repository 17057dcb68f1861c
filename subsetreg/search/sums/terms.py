"""A weight for each subset of some terms, from one Gram matrix."""

import math

import numpy as np

from subsetreg.jit import inlined, subroutine
from subsetreg.jit.structs import Floats, Ints, Matrix, Struct
from subsetreg.search.rules import Rules

LEAST_PIVOT = 1e-10  # A unit column with a smaller squared residual is dependent.
LEAST_RSS = 1e-14


class Terms(Struct):
    """Free terms, weakest first. A subset's weight is exp(-score / 2)."""

    gram: Matrix  # of the response and then the columns, with forced columns projected out
    starts: Ints  # term j has the columns from starts[j] up to starts[j + 1]
    candidates: Ints  # by term, its place in a mask
    places: Ints  # by candidate, its term; past the last if it is not free
    rules: Rules
    is_ruled: bool
    rows: float  # the misfit is rows * log(RSS), or the RSS itself if this is 0
    size_costs: Floats  # by number of free terms; infinite where that is not allowed
    rank_costs: Floats  # likewise, by number of free columns
    variances: Floats  # by number of free columns, the residual variance for a unit RSS
    excesses: Floats  # likewise, what a t quantile adds to that


@inlined
def misfit(terms: Terms, rss: float) -> float:
    if terms.rows == 0:
        return rss
    return terms.rows * math.log(rss if rss > LEAST_RSS else LEAST_RSS)


@subroutine
def may_keep_rules(terms: Terms, mask: np.ndarray, undecided: int) -> bool:
    """Tell whether no rule is broken beyond what adding terms below `undecided` might mend."""
    rules = terms.rules
    for pair in range(len(rules.needs)):
        term, margin = rules.needs[pair, 0], rules.needs[pair, 1]
        if mask[term] and not mask[margin] and terms.places[margin] >= undecided:
            return False
    for group in range(len(rules.groups)):
        held = 0
        open_ = 0
        for term in range(len(mask)):
            if rules.groups[group, term] and mask[term]:
                held += 1
            elif rules.groups[group, term] and terms.places[term] < undecided:
                open_ += 1
        if held > rules.counts[group, 1] or held + open_ < rules.counts[group, 0]:
            return False
    return True
