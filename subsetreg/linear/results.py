"""The results of lmSubsets and lmSelect."""

from subsetreg.criteria import WITH_AICC
from subsetreg.results.best import ByCriterion
from subsetreg.results.by_size import BySize


class LmSubsets(BySize):
    """The subsets of each size with the lowest residual sums of squares."""

    _PENALTIES = WITH_AICC

    @property
    def ridge(self) -> float:
        """The weight of the ridge's penalty, or 0."""
        return self._space.model.ridge


class LmSelect(ByCriterion):
    """The subsets of columns with the lowest values of one criterion."""

    _PENALTIES = WITH_AICC
