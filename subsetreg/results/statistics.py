"""The usual statistics of subsets."""

from typing import Any

import numpy as np

from subsetreg.fits.anova import explained
from subsetreg.models.base import FamilyModel
from subsetreg.models.freedom import is_mixed, residual_df
from subsetreg.spaces.goals import Subsets
from subsetreg.spaces.space import Space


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
