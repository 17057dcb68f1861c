"""The refit of a subset that was found with a ridge."""

from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from subsetreg.fits.anova import explained
from subsetreg.fits.plain import PlainFit, PlainSummary
from subsetreg.fits.printing import dropped_notes, formula_text, wrapped
from subsetreg.models.ridge import RidgeModel, Shrunk


def _no_tests(name: str) -> NoReturn:
    raise ValueError(
        f"A ridge fit has no {name}: its coefficients are biased towards 0, so tests and "
        "intervals would be false. For valid ones, use split_inference on a search with no ridge."
    )


class RidgeFit(PlainFit):
    """Ridge estimates on the columns' own scales, and predictions for raw frames.

    `deviance` is the penalised loss. `bse` and `cov_params` give the estimates' spread, and
    ignore both their bias and the selection. Tests, intervals and criteria raise an error.
    """

    _model: RidgeModel

    @cached_property
    def _shrunk(self) -> Shrunk:
        return self._model.shrunk(self._columns)

    @property
    def ridge(self) -> float:
        """The weight of the penalty."""
        return self._model.ridge

    @property
    def ssr(self) -> float:
        """The weighted residual sum of squares, without the penalty."""
        return self._shrunk.rss

    @property
    def rsquared(self) -> float:
        """The share of the response's sum of squares that is explained."""
        constant = int(self._model.centred)
        null = self._model.deviance(np.arange(constant))
        return float(explained(self.ssr, null, len(self._columns) - constant))

    @property
    def edf(self) -> float:
        """The effective number of coefficients: the trace of the hat matrix H."""
        return self._shrunk.df

    @property
    def df_resid(self) -> float:
        """The effective residual degrees of freedom: the trace of (I - H)²."""
        return self._shrunk.df_resid

    @property
    def scale(self) -> float:
        """The residual variance, `ssr` over `df_resid`."""
        return self._shrunk.variance

    @property
    def tvalues(self) -> NoReturn:
        _no_tests("tvalues")

    @property
    def pvalues(self) -> NoReturn:
        _no_tests("pvalues")

    def conf_int(self, alpha: float = 0.05) -> NoReturn:
        """Refuse, since the estimates are biased."""
        _no_tests("conf_int")

    @property
    def _table(self) -> pd.DataFrame:
        errors = np.sqrt(self._covariance.diagonal())
        columns = {"Estimate": self._estimate.coef, "Std. Error": errors}
        return pd.DataFrame(columns, self._model.labels_of(self._columns))

    def _notes(self) -> list[str]:
        return [
            f"{self.nobs} rows; ridge {self.ridge:g}; {self.edf:.4g} effective coefficients",
            f"RSS {self.ssr:.6g}; with the penalty {self.deviance:.6g}",
            "Standard errors ignore the ridge's bias and the selection.",
            *dropped_notes(self._model.design.dropped),
        ]

    def summary(self) -> PlainSummary:
        """Give the estimates with their standard errors, and no tests."""
        title = f"Ridge fit of {formula_text(self._model.design.blueprint, self._columns)}"
        return PlainSummary(wrapped(title), self._table, self._notes())

    def __repr__(self) -> str:
        return repr(self.summary())
