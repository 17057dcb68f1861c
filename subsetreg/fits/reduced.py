"""A least-squares fit of which only the reduction remains."""

from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import real_number
from subsetreg.fits.anova import coefficient_table, explained
from subsetreg.fits.printing import call_text, dropped_notes, fit_text
from subsetreg.fits.scales import scale_of
from subsetreg.models.base import FamilyModel
from subsetreg.storage import Stored


class ReducedFit(Stored):
    """The members of a statsmodels fit that need no rows."""

    def __init__(self, model: FamilyModel, columns: np.ndarray) -> None:
        self._reduced = model
        self._kept = columns
        self.nobs = model.nobs
        self.df_resid = model.nobs - len(columns)
        self.ssr = model.deviance(columns)
        self.scale = self.ssr / self.df_resid if self.df_resid else np.nan
        intercept = int(model.design.intercept and 0 in columns)
        null = model.deviance(np.arange(intercept))
        self.rsquared = float(explained(self.ssr, null, len(columns) - intercept))

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._reduced.coef(self._kept), self._reduced.labels_of(self._kept))

    def cov_params(self) -> pd.DataFrame:
        """Give the coefficients' covariance."""
        return pd.DataFrame(self._reduced.vcov(self._kept), self.params.index, self.params.index)

    def summary(self) -> pd.DataFrame:
        """Give the estimates with their standard errors and t tests."""
        errors = np.sqrt(np.diag(self.cov_params()))
        return coefficient_table(self.params.index, self.params.to_numpy(), errors, self.df_resid)

    @property
    def bse(self) -> pd.Series:
        return self.summary().iloc[:, 1]

    @property
    def tvalues(self) -> pd.Series:
        return self.summary().iloc[:, 2]

    @property
    def pvalues(self) -> pd.Series:
        return self.summary().iloc[:, 3]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the coefficients' confidence intervals."""
        from scipy.special import stdtrit

        alpha = real_number(alpha, "alpha", 0, 1, strict=True)
        half = self.bse * stdtrit(self.df_resid, 1 - alpha / 2)
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def predict(
        self, exog: Any, *, type: str | None = None, new_levels: str = "error"
    ) -> pd.Series:
        """Predict the response for a frame of new rows. The `type` "link" is the same."""
        scale_of(type, "mean")
        x, offset, index = self._reduced.design.blueprint.new_rows(
            exog, self._kept.tolist(), new_levels=new_levels
        )
        return pd.Series(x @ self._reduced.coef(self._kept) + offset, index)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"A fit to a Dask frame has no {name!r}: it keeps only what needs no rows. For a full "
            "statsmodels fit, pass data.compute()."
        )

    def __repr__(self) -> str:
        design = self._reduced.design
        call = call_text(design.blueprint, self._kept, None)
        return fit_text(call, self.params, dropped_notes(design.dropped))
