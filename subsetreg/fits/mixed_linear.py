"""statsmodels' results for a Gaussian random intercept, holding our estimates."""

from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import (
    MixedLM,
    MixedLMParams,
    MixedLMResults,
    MixedLMResultsWrapper,
)

from subsetreg import compat
from subsetreg.arguments import flag
from subsetreg.fits.base import scale_of
from subsetreg.fits.mixed import MixedFit
from subsetreg.fits.mixins import Tested, TextSummary2, bare_results, constraints
from subsetreg.fits.wrapper import StatsmodelsRefit


def _ratio_variance(sizes: np.ndarray, ratio: float) -> float:
    """Return the variance of the variances' ratio, from the expected information."""
    shares = sizes / (1 + ratio * sizes)
    return 2 / (shares @ shares - shares.sum() ** 2 / sizes.sum()) if ratio > 0 else np.nan


class _Results(Tested, MixedLMResults):
    """As in lme4, the fixed effects' covariance takes the variances as known."""

    use_sqrt = True
    hist = cov_pen = freepat = None
    k_re = k_re2 = 1
    k_vc = 0

    def __init__(self, model: MixedLM, plain: MixedFit) -> None:
        estimate = plain._estimate
        ratio = plain.cov_re.iloc[0, 0] / plain.scale
        self.reml = plain.reml
        self.method = "REML" if plain.reml else "ML"
        counts = plain._model.groupings[0].factor.counts()
        self._sizes = counts[counts > 0]
        k = len(estimate.coef)
        self._plain = plain
        self._covariance = np.zeros((k + 1, k + 1))
        self._covariance[:k, :k] = estimate.covariance
        self._covariance[k, k] = _ratio_variance(self._sizes, ratio)
        super().__init__(model, np.append(estimate.coef, ratio), self._covariance / plain.scale)
        self.df_resid = plain.df_resid
        self.k_fe = k
        self.fe_params = estimate.coef
        self.scale = plain.scale
        self.cov_re_unscaled = np.array([[ratio]])
        self.cov_re = self.scale * self.cov_re_unscaled
        self.vcomp = np.zeros(0)
        self.converged = plain.converged
        self.params_object = MixedLMParams.from_components(
            self.fe_params, self.cov_re_unscaled, vcomp=self.vcomp
        )

    @property
    def llf(self) -> float:
        return self._plain.llf

    @property
    def aic(self) -> float:
        return self._plain.aic

    @property
    def bic(self) -> float:
        return self._plain.bic

    @property
    def random_effects(self) -> dict[str, pd.Series]:
        return self._plain.random_effects

    @property
    def random_effects_cov(self) -> dict[str, pd.DataFrame]:
        cov_re = self._plain.cov_re
        shrinkages = 1 + self.params[-1] * self._sizes
        return {g: cov_re / by for g, by in zip(self.random_effects, shrinkages, strict=True)}

    @property
    def bse_re(self) -> np.ndarray:
        """The standard error of `cov_re`. statsmodels' own is in other units."""
        return self.scale * np.sqrt(self._covariance[-1:, -1])

    def summary(self, *arguments: Any, **keywords: Any) -> Any:
        tables = super().summary(*arguments, **keywords)
        tables.tables[1].iloc[-1, 1] = f"{self.bse_re[0]:.3f}".replace("nan", "")
        return tables

    def _fixed_effects(self) -> Tested:
        k = self.k_fe
        coef = pd.Series(self.fe_params, self.model.exog_names[:k])
        return bare_results(coef, self._covariance[:k, :k], self.df_resid, use_t=False)

    def t_test(self, r_matrix: Any, *arguments: Any, **keywords: Any) -> Any:
        """Test each linear hypothesis about the fixed effects."""
        return self._fixed_effects().t_test(r_matrix, *arguments, **keywords)

    def wald_test(self, r_matrix: Any, *arguments: Any, **keywords: Any) -> Any:
        """Test linear hypotheses about the fixed effects jointly."""
        if isinstance(r_matrix, np.ndarray) and r_matrix.shape[-1] == len(self.params):
            matrix, values = constraints(r_matrix, self.model.data.param_names)
            if matrix[:, -1].any():
                raise ValueError("A Wald test does not suit a variance. Test only fixed effects.")
            r_matrix = matrix[:, :-1], values
        return self._fixed_effects().wald_test(r_matrix, *arguments, **keywords)

    def bootstrap(self, *arguments: Any, **keywords: Any) -> Any:
        raise ValueError("bootstrap would draw single rows. Use stability, which draws groups.")


class LinearMixedFit(StatsmodelsRefit, MixedLMResultsWrapper):
    """A statsmodels MixedLM fit. `predict` takes a raw frame, and is for the population.

    `fittedvalues` and `resid` use each group's intercept.
    """

    _UNAVAILABLE = (
        "bootstrap",
        "bsejac",
        "bsejhj",
        "covjac",
        "covjhj",
        "score_obsv",
        "remove_data",
    )

    _WITH_ROWS = (*StatsmodelsRefit._WITH_ROWS, "_reml")

    def __init__(self, model: Any, columns: np.ndarray, reml: bool = False) -> None:
        self._reml = reml
        super().__init__(model, columns)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        restored = cls(state["_model"], state["_columns"], state["_reml"])
        restored.__dict__.update(state)
        return restored

    def _fit(self) -> _Results:
        ours = self._model
        grouping = ours.groupings[0]
        x = self._frame()
        y = pd.Series(ours.y, x.index, name=ours.design.spec.response)
        ones = pd.DataFrame({grouping.name: 1.0}, x.index)
        model = MixedLM(y, x, np.array(grouping.factor.levels)[grouping.factor.codes], ones)
        compat.mark_as_fitted(model, self._reml)
        return _Results(model, MixedFit(ours, self._columns, self._reml))

    def refit(self, *, reml: bool = False) -> Any:
        """Fit the same model by maximum likelihood, or by REML."""
        return type(self)(self._model, self._columns, reml)

    @property
    def r2(self) -> pd.Series:
        """The shares of variance explained without and with the random intercept."""
        return self._wrapped._plain.r2

    @property
    def deviance(self) -> float:
        """-2 log-likelihood."""
        return float(self._wrapped._plain.deviance)

    @property
    def fittedvalues(self) -> pd.Series:
        return self._wrapped._plain.fittedvalues

    @property
    def resid(self) -> pd.Series:
        return self._wrapped._plain.resid

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        *,
        random_effects: bool = False,
        type: str | None = None,
        new_levels: str = "error",
    ) -> pd.Series:
        """Predict for a frame of new rows or the fitted ones.

        With `random_effects`, each known group's intercept is added. A new or missing group has 0.
        """
        scale_of(type, "mean")
        plain = self._wrapped._plain
        if exog is None and offset is None:
            return plain.predict(random_effects=random_effects)
        rows = self._rows(exog, transform, offset, new_levels)
        values = rows.x @ self._wrapped.fe_params + rows.offset
        if flag(random_effects, "random_effects"):
            values += plain._random_part(exog, new_levels)
        return pd.Series(values, rows.labels)

    @property
    def _family_text(self) -> str:
        return "gaussian"

    def _figures(self) -> list[str]:
        return self._wrapped._plain._variances()

    def summary(self, *arguments: Any, **keywords: Any) -> Any:
        """Return statsmodels' summary, with the number of rows dropped."""
        summary = TextSummary2(self._wrapped.summary(*arguments, **keywords))
        return self._shortened(summary)

    summary2 = summary

    def _state_without_rows(self) -> dict[str, Any]:
        raise ValueError("A mixed fit needs its rows. Keep them, or store only fe_params.")
