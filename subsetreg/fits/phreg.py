"""statsmodels' PHReg and its results, with our likelihood in place of its own.

Its own has no weights, counts a row as at risk at its start, and uses Breslow's hazard throughout.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel
from statsmodels.duration.hazard_regression import PHReg, PHRegResults
from statsmodels.iolib import summary2

from subsetreg.design.groupings import STRATA
from subsetreg.fits.mixins import Tested
from subsetreg.models.cox import CoxModel
from subsetreg.models.hazards import Hazards


class Unavailable(AttributeError, NotImplementedError):
    """A member of statsmodels' that would not agree with the fit."""


def _refuse(what: str, cure: str) -> NoReturn:
    raise Unavailable(
        f"This Cox fit has no {what}: statsmodels' own would not use its risk sets and weights. {cure}"
    )


class CoxRegression(PHReg):
    """The model of some columns, on the rows of positive weight."""

    def __init__(self, model: CoxModel, columns: np.ndarray, x: pd.DataFrame) -> None:
        design = model.design
        spells = model.sets.spells
        used = model.weights > 0
        times = pd.Series(spells.stop[used], x.index, name=design.blueprint.response)
        LikelihoodModel.__init__(self, times, x, hasconst=False)
        self.data.xnames = list(x.columns)
        self._at = partial(model.hazards, columns)
        self._used = used
        self._codes = np.unique(spells.stratum[used]).tolist()
        strata = (design.groups or {}).get(STRATA)
        self._names: list[Any] = [0] if strata is None else list(strata.levels)
        self.status = model.y[used]
        self.entry = spells.start[used] if np.isfinite(spells.start[0]) else None
        self.strata = None if strata is None else np.array(strata.levels)[spells.stratum[used]]
        self.offset = None if design.offset is None else design.offset[used]
        self.weights = model.weights[used]
        self.ties = model.ties
        self.groups = None
        self.nobs = len(x)
        self.df_model = float(x.shape[1])
        self.df_resid = self.nobs - self.df_model

    def _hazards(self, params: Any) -> Hazards:
        return self._at(np.asarray(params, float))

    def loglike(self, params: Any) -> float:
        return -self._hazards(params).deviance / 2

    def score(self, params: Any) -> np.ndarray:
        return self._hazards(params).score

    def hessian(self, params: Any) -> np.ndarray:
        return -self._hazards(params).information

    def score_residuals(self, params: Any) -> np.ndarray:
        return self._hazards(params).score_residuals[self._used]

    def weighted_covariate_averages(self, params: Any) -> list[np.ndarray]:
        hazards = self._hazards(params)
        return [hazards.means(code) for code in self._codes]

    def baseline_cumulative_hazard(self, params: Any) -> list[list[np.ndarray]]:
        """Give each stratum's event times, and R's hazard and survival where all columns are 0."""
        baselines = map(self._hazards(params).baseline, self._codes)
        with np.errstate(over="ignore"):
            return [[times, np.exp(logs), np.exp(-np.exp(logs))] for times, logs in baselines]

    def baseline_cumulative_hazard_function(self, params: Any) -> dict[Any, Callable[..., Any]]:
        cumulative = self._hazards(params).cumulative
        return {
            self._names[code]: partial(cumulative, code, eta=np.zeros(())) for code in self._codes
        }

    @property
    def surv(self) -> NoReturn:
        _refuse("'surv', nor what needs it", "Use loglike, score and hessian, or survival.")

    def fit(self, *arguments: Any, **keywords: Any) -> NoReturn:
        _refuse("model.fit", "Fit again with glm.")

    def fit_regularized(self, *arguments: Any, **keywords: Any) -> NoReturn:
        _refuse("model.fit_regularized", "Build a PHReg for that.")

    def predict(self, *arguments: Any, **keywords: Any) -> NoReturn:
        _refuse("model.predict", "Use the fit's predict.")

    def get_distribution(self, *arguments: Any, **keywords: Any) -> NoReturn:
        _refuse("get_distribution", "Use survival.")


class CoxResults(Tested, PHRegResults):
    """Our estimates."""

    robustness = "as some weights are fractions"

    def __init__(self, regression: CoxRegression, model: CoxModel, columns: np.ndarray) -> None:
        estimate = model.fit(columns)
        kind = "robust" if model.is_robust else "naive"
        PHRegResults.__init__(self, regression, estimate.coef, model.vcov(columns), 1.0, kind)
        self.use_t = False
        self.cov_type = "HC0" if model.is_robust else "nonrobust"
        self.cov_kwds = dict[str, Any]()
        self.nobs = model.nobs
        self.nevent = int(model.sample_size)
        self.deviance = estimate.deviance
        self.aic = self.deviance + 2 * self.df_model
        self.bic = self.deviance + float(np.log(self.nevent)) * self.df_model

    @property
    def llf(self) -> float:
        return -self.deviance / 2

    @cached_property
    def _hazards(self) -> Hazards:
        return self.model._hazards(self.params)

    def summary(
        self, yname: Any = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> summary2.Summary:
        """Give the coefficients and hazard ratios, laid out as statsmodels does."""
        figures = {
            "Dependent variable:": yname or self.model.endog_names,
            "Ties:": self.model.ties.capitalize(),
            "Sample size:": str(self.nobs),
            "Num. events:": str(self.nevent),
            "Log-likelihood:": f"{self.llf:.7g}",
            "AIC:": f"{self.aic:.7g}",
        }
        if self.model.strata is not None:
            figures["Num strata:"] = str(len(self.model._codes))
        tables = summary2.Summary()
        tables.add_title(title or "Results: PHReg")
        tables.add_dict(figures, align="l")
        if len(self.params):
            low, high = np.exp(self.conf_int(alpha)).T
            columns = {
                "log HR": self.params,
                "log HR SE": self.bse,
                "HR": np.exp(self.params),
                "z": self.tvalues,
                "P>|z|": self.pvalues,
                f"[{alpha / 2:g}": low,
                f"{1 - alpha / 2:g}]": high,
            }
            tables.add_df(pd.DataFrame(columns, self.model.exog_names if xname is None else xname))
            tables.add_text("Confidence intervals are for the hazard ratios")
        if self.covariance_type == "robust":
            tables.add_text(f"Standard errors are robust, {self.robustness}")
        return tables

    summary2 = summary
