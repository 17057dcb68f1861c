"""The usual statistics of every subset in a table."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from subsetreg.criteria.information import CLASSIC, Penalty
from subsetreg.display.calls import call_section
from subsetreg.display.numbers import format_column, format_p_values
from subsetreg.display.text import text_table
from subsetreg.fits.anova import explained
from subsetreg.models.base import FamilyModel
from subsetreg.models.freedom import is_mixed, residual_df
from subsetreg.results.base import Result
from subsetreg.spaces.goals import Subsets
from subsetreg.spaces.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def linear_statistics(
    space: Space, subsets: Subsets, spare_rows: float | None = None
) -> dict[str, Any]:
    """Give sigma, R2, its adjustment, the overall F test and Mallows' Cp.

    `spare_rows` replaces the number of rows less the intercept.
    """
    from scipy.special import fdtrc

    model = space.model
    constant = int(space.has_intercept)
    rss = subsets.deviances
    spare = model.nobs - constant if spare_rows is None else spare_rows
    slopes = subsets.ranks - constant
    everything = model.independent(np.arange(len(space.owner)))
    null = model.deviance(np.arange(constant))
    left = spare + constant - len(everything)
    null = null if null > model.noise else np.nan
    full = model.deviance(everything)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = rss / (spare - slopes)
        full_variance = full / left if left > 0 and full > model.noise else np.nan
        return {
            "sigma": np.sqrt(variance),
            "R2": explained(rss, null, slopes),
            "R2adj": np.where(slopes > 0, 1 - variance / (null / spare), 0.0),
            "pval": fdtrc(slopes, spare - slopes, (null - rss).clip(0) / slopes / variance),
            "Cp": rss / full_variance - spare - constant + 2 * subsets.ranks,
        }


def deviance_statistics(space: Space, subsets: Subsets) -> dict[str, Any]:
    """Give the deviance, the share of the null deviance explained, and the test against the null.

    Other than for a GLM or for classes, R2 is Cox and Snell's, 1 - exp(-ratio / n).
    """
    from scipy.special import chdtrc

    model = space.model
    constant = int(space.has_intercept)
    null = np.float64(model.deviance(np.arange(constant)))
    ratio = (model.misfit(null) - model.misfit(subsets.deviances)).clip(0)
    slopes = model.parameters(subsets.ranks) - model.parameters(constant)
    with np.errstate(invalid="ignore"):
        if model.classes or (isinstance(model, FamilyModel) and not is_mixed(model)):
            share = explained(subsets.deviances, null, slopes)
        else:
            share = np.where(slopes > 0, -np.expm1(-ratio / model.nobs), 0.0)
        return {
            "deviance": subsets.deviances,
            "df": residual_df(model, subsets.ranks),
            "R2": share,
            "pval": np.where(slopes > 0, chdtrc(slopes, ratio), np.nan),
        }


class _Table(Protocol):
    """What a summary reads from its result."""

    call: str
    optimal: bool
    gap: float | None
    _dropped: int
    _space: Space
    _penalty: Penalty | None

    @property
    def _subsets(self) -> Subsets: ...

    @property
    def _best(self) -> np.ndarray: ...

    def _criterion(self, penalty: Any) -> np.ndarray: ...

    def plot(self, *args: Any, **style: Any) -> "Axes": ...


class SubsetSummary(Result):
    """The statistics of a result's subsets, as the table `stats`."""

    def __init__(self, result: _Table) -> None:
        self._result = result
        self._dropped = result._dropped
        self.call = result.call
        self.optimal = result.optimal
        self.gap = result.gap

    @cached_property
    def stats(self) -> pd.DataFrame:
        result = self._result
        columns = {"SIZE": result._subsets.sizes, "BEST": result._best}
        linear = result._space.model.is_linear
        columns |= (linear_statistics if linear else deviance_statistics)(
            result._space, result._subsets
        )
        return pd.DataFrame(columns | {name: result._criterion(name) for name in CLASSIC})

    def to_frame(self) -> pd.DataFrame:
        """Give a copy of `stats`."""
        return self.stats.copy()

    def plot(self, *args: Any, **style: Any) -> "Axes":
        """Draw the result's plot."""
        return self._result.plot(*args, **style)

    def _text(self) -> str:
        cells = {
            name: (format_p_values if name == "pval" else format_column)(column)
            for name, column in self.stats.items()
        }
        repeated = (self.stats["BEST"] > 1) & (self._result._penalty is None)
        cells["SIZE"] = np.where(repeated, "", cells["SIZE"]).tolist()
        columns = [
            [cell.rjust(max(map(len, column))) for cell in column] for column in cells.values()
        ]
        table = text_table([""] * len(self.stats), list(cells), columns, left=True, indent=2)
        return f"{call_section(self.call)}\n\nStatistics:\n{table}"
