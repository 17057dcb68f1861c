"""The refits of generalised linear, negative binomial and quasi models, on statsmodels."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.covtype import get_robustcov_results
from statsmodels.genmod.generalized_linear_model import GLMResults, GLMResultsWrapper

from subsetreg.display.text import format_number
from subsetreg.families.family import Family
from subsetreg.fits.base import COV_TYPES, scale_of
from subsetreg.fits.glm_results import (
    Generalized,
    LikelihoodResults,
    Means,
    mean_limits,
    statsmodels_family,
)
from subsetreg.fits.linear import predictor_variances
from subsetreg.fits.printing import DIGITS, family_text
from subsetreg.fits.wrapper import Rows, StatsmodelsRefit
from subsetreg.models.glm import QuasiModel
from subsetreg.models.negative_binomial import NegativeBinomialModel


class GeneralizedFit(StatsmodelsRefit, GLMResultsWrapper):
    """A statsmodels GLM fit, whose `predict` and `get_prediction` take a raw frame."""

    _COV_TYPES = COV_TYPES
    _WITHOUT_ROWS = (*StatsmodelsRefit._WITHOUT_ROWS, "_root", "_family")
    _STATISTICS = (
        *StatsmodelsRefit._STATISTICS,
        *("deviance", "null_deviance", "pearson_chi2", "llnull", "bic_llf", "bic_deviance"),
        *("converged", "k_constant"),
    )

    def _fit(self) -> LikelihoodResults:
        results = self._likelihood()
        self._family: Family = results._ours.family
        self._root = results._root
        return results

    def _likelihood(self) -> LikelihoodResults:
        return LikelihoodResults(self._model, self._columns, self._frame(), self._has_intercept)

    def _use_covariance(self, request: dict[str, Any]) -> None:
        with np.errstate(all="ignore"):
            get_robustcov_results(self._wrapped, use_self=True, **request)

    def _notes(self) -> list[str]:
        if self.cov_type not in ("HC1", "HC2", "HC3"):
            return super()._notes()
        return [
            f"As in statsmodels, a GLM's {self.cov_type} is the same as HC0.",
            *super()._notes(),
        ]

    @property
    def _family_text(self) -> str:
        return family_text(self._family)

    def _figures(self) -> list[str]:
        null, deviance, aic = (
            format_number(float(f"{value:.{DIGITS}g}"), DIGITS)
            for value in (self.null_deviance, self.deviance, self.aic)
        )
        total = self.df_resid + self.df_model
        return [
            f"Degrees of Freedom: {total:.0f} Total (i.e. Null);  {self.df_resid:.0f} Residual",
            f"Null Deviance:     {null}",
            f"Residual Deviance: {deviance}    AIC: {aic}",
        ]

    def _bare_model(self, y: pd.Series, x: pd.DataFrame) -> Generalized:
        return Generalized(y, x, statsmodels_family(self._family), hasconst=False)

    @property
    def family(self) -> Any:
        """The family, as statsmodels holds it."""
        return self._wrapped.model.family

    @property
    def llnull(self) -> float:
        """The log-likelihood of the intercept alone, with any offset."""
        return self._wrapped.llnull

    def _exposed(
        self, exog: Any, transform: bool, offset: Any, exposure: Any, new_levels: str = "error"
    ) -> Rows:
        """Read rows, and add the logarithm of their exposure to their offset."""
        if exposure is None:
            return self._rows(exog, transform, offset, new_levels)
        if self._family.link != "log":
            raise ValueError(
                f"exposure needs the link 'log', and the fit has {self._family.link!r}. Use offset=."
            )
        design = self._model.design if self._estimates is None else None
        if offset is None and design is not None and design.exposure is not None:
            rest = (design.offset - design.exposure)[self._used]  # A new exposure replaces the old.
            offset = rest if exog is None else (None if rest.any() else 0)
        rows = self._rows(exog, transform, offset, new_levels)
        return rows._replace(offset=rows.offset + np.log(np.asarray(exposure, float)))

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        which: str = "mean",
        exposure: Any = None,
        linear: bool | None = None,
        *,
        type: str | None = None,
        new_levels: str = "error",
    ) -> pd.Series:
        """Predict the "response" or the "link" `type`, for a frame of new rows or the fitted ones.

        statsmodels' `which` calls them "mean" and "linear". With `new_levels="nan"`, a row with a
        level that the fit has not seen gives NaN.
        """
        which = scale_of(type, "linear" if linear else which, ("var_unscaled",))
        if exog is None and offset is None and exposure is None:
            return self._by_row(self._on_scale(self._wrapped._eta, which))
        rows = self._exposed(exog, transform, offset, exposure, new_levels)
        eta = rows.x @ self._wrapped.params + rows.offset
        return pd.Series(self._on_scale(eta, which), rows.labels)

    def _on_scale(self, eta: np.ndarray, which: str) -> np.ndarray:
        if which == "linear":
            return eta
        mean = self._family.mean(eta)
        return mean if which == "mean" else self._family.variance(mean)

    @np.errstate(all="ignore")
    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        exposure: Any = None,
        **keywords: Any,
    ) -> Any:
        """Predict with standard errors and intervals, for a frame of new rows."""
        results = self._wrapped
        rows = self._exposed(exog, transform, offset, exposure)
        keywords = {"row_labels": rows.labels} | keywords
        prediction = GLMResults.get_prediction(
            results, rows.x, offset=rows.offset, transform=False, **keywords
        )
        if keywords.get("which") is None:
            return Means(prediction, predictor_variances(results, self._root, rows.x), self._family)
        if hasattr(prediction, "linpred_se"):  # It maps the ends of the predictor's interval.
            prediction.func = partial(mean_limits, self._family)
        return prediction

    def get_distribution(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        var_weights: Any = 1.0,
        n_trials: Any = 1.0,
    ) -> Any:
        """Return the response's distribution, from SciPy, for a frame of new rows."""
        mean = self.predict(exog, offset=offset, exposure=exposure).to_numpy()
        trials = {"n_trials": n_trials} if self._family.name == "binomial" else {}
        return self.family.get_distribution(mean, self.scale, var_weights=var_weights, **trials)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means, padded if `na_action` was "na.exclude", as all residuals are."""
        return self.predict()

    @property
    def resid_response(self) -> pd.Series:
        """The response less its mean. Binomial counts are read as proportions, as in R."""
        return self._by_row(self._wrapped._residuals["response"])

    @property
    def resid_working(self) -> pd.Series:
        """The residuals on the scale of the linear predictor."""
        return self._by_row(self._wrapped._residuals["working"])

    @property
    def resid_pearson(self) -> pd.Series:
        """The residuals whose squares sum to `pearson_chi2`."""
        return self._by_row(self._wrapped._residuals["pearson"])

    @property
    def resid_deviance(self) -> pd.Series:
        """The residuals whose squares sum to `deviance`."""
        return self._by_row(self._wrapped._residuals["deviance"])

    @property
    def resid_anscombe(self) -> pd.Series:
        """Anscombe's residuals, over the root of `scale`."""
        return self._by_row(self._wrapped._anscombe) / np.sqrt(self.scale)

    @property
    def resid_anscombe_scaled(self) -> np.ndarray:
        """`resid_anscombe` as an array."""
        return self.resid_anscombe.to_numpy(copy=True)

    @property
    def resid_anscombe_unscaled(self) -> np.ndarray:
        """Anscombe's residuals at a scale of 1."""
        return self._by_row(self._wrapped._anscombe).to_numpy(copy=True)


class _ThetaResults(LikelihoodResults):
    """The results at an estimated theta, which criteria count."""

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        return super().info_criteria(crit, scale, dk_params + 1)


class NegativeBinomialFit(GeneralizedFit):
    """A statsmodels GLM fit at its `theta`, which is infinite at the Poisson limit."""

    _WITHOUT_ROWS = (*GeneralizedFit._WITHOUT_ROWS, "_estimated")

    def _likelihood(self) -> LikelihoodResults:
        model = self._model
        self._estimated = isinstance(model, NegativeBinomialModel)
        if not self._estimated:
            return super()._likelihood()
        held = model.at_theta(model.theta_of(model.fit(self._columns)))
        return _ThetaResults(held, self._columns, self._frame(), self._has_intercept)

    @property
    def theta(self) -> float:
        """The variance is mean + mean² / theta. Its inverse is statsmodels' alpha."""
        return getattr(self._family, "theta", np.inf)

    @property
    def _family_text(self) -> str:
        return "negative.binomial" + ("" if self._estimated else f"({self.theta:.7g})")

    def _notes(self) -> list[str]:
        origin = "estimated" if self._estimated else "given"
        return [f"Theta: {self.theta:.5g} ({origin})", *super()._notes()]


class _QuasiResults(LikelihoodResults):
    """As in R, there is no likelihood, unless a dispersion is named."""

    _ours: QuasiModel

    def __init__(
        self, model: QuasiModel, columns: np.ndarray, x: pd.DataFrame, intercept: bool
    ) -> None:
        super().__init__(model, columns, x, intercept)
        self.model.scaletype = "X2"

    def llf_scaled(self, scale: float | None = None) -> float:
        """Return the log-likelihood of the plain family, over a dispersion."""
        if scale is None:
            return np.nan
        return self._ours.loglike(self.deviance) / scale

    @cached_property
    def llnull(self) -> float:
        return np.nan


class QuasiFit(GeneralizedFit):
    """A statsmodels GLM fit whose `scale` is its own Pearson dispersion, with t tests."""

    _UNAVAILABLE = ("get_distribution",)

    def _likelihood(self) -> LikelihoodResults:
        return _QuasiResults(self._model, self._columns, self._frame(), self._has_intercept)

    def get_distribution(self, *arguments: Any, **keywords: Any) -> Any:
        """Refuse, since a quasi family has none."""
        raise ValueError(
            f"The family 'quasi{self._family.name}' gives a mean and a variance, but no "
            "distribution. Use get_prediction, or for counts the family 'negative.binomial'."
        )

    @property
    def _family_text(self) -> str:
        return family_text(self._family, "quasi")

    def _notes(self) -> list[str]:
        note = f"Family quasi{self._family.name}: the scale is Pearson's estimate of dispersion."
        return [note, *super()._notes()]
