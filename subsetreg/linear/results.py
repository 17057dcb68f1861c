"""The results of lmSubsets and lmSelect."""

from subsetreg.results.by_criterion import ByCriterion
from subsetreg.results.by_size import BySize


class LmSubsets(BySize):
    """The subsets of each size with the lowest residual sums of squares."""


class LmSelect(ByCriterion):
    """The subsets of columns with the lowest values of one criterion."""
