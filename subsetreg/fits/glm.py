"""Linear and generalised fits on statsmodels that have R's labels and predict from raw frames."""

import copy
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.covtype import get_robustcov_results
from statsmodels.genmod.generalized_linear_model import GLMResults, GLMResultsWrapper
from statsmodels.regression.linear_model import PredictionResults, RegressionResultsWrapper

from subsetreg.display.numbers import format_number
from subsetreg.families.family import Family
from subsetreg.fits.base import COV_TYPES
from subsetreg.fits.glm_results import Generalized, LikelihoodResults, statsmodels_family
from subsetreg.fits.linear import LeastSquaresResults
from subsetreg.fits.predictions import Means, mean_limits
from subsetreg.fits.printing import DIGITS, family_text
from subsetreg.fits.scales import scale_of
from subsetreg.fits.wrapper import Refit, Rows


def predictor_variances(results: Any, root: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Give the variance of each row's linear predictor."""
    if results.cov_type == "nonrobust":  # A sum of squares cannot cancel.
        return np.square(x @ root).sum(axis=1) * results.scale
    return (x @ results.cov_params() * x).sum(axis=1)


class LinearFit(Refit, RegressionResultsWrapper):
    """A statsmodels OLS or WLS fit, whose `predict` and `get_prediction` take a raw frame."""

    _COV_TYPES = COV_TYPES
    _WITHOUT_ROWS = (*Refit._WITHOUT_ROWS, "_root")
    _STATISTICS = (
        *Refit._STATISTICS,
        *("rsquared", "rsquared_adj", "fvalue", "f_pvalue", "condition_number", "k_constant"),
        *("ssr", "ess", "centered_tss", "uncentered_tss", "mse_model", "mse_resid", "mse_total"),
        *("HC0_se", "HC1_se", "HC2_se", "HC3_se"),
    )

    def _fit(self) -> LeastSquaresResults:
        design = self._model.design
        used = self._used
        x = self._frame()
        y = pd.Series(design.y[used], x.index, name=design.blueprint.response)
        weights = None if design.weights is None else design.weights[used]
        offset = np.zeros(len(x)) if design.offset is None else design.offset[used]
        results = LeastSquaresResults(y, x, weights, offset, self._has_intercept)
        self._root = results._root
        return results

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        *,
        type: str | None = None,
        new_levels: str = "error",
    ) -> pd.Series:
        """Predict the response for a frame of new rows, or give the fitted values.

        The `type` "link" is the same as "response". With `new_levels="nan"`, a row with a level
        that the fit has not seen gives NaN.
        """
        scale_of(type, "mean")
        if exog is None and offset is None:
            return self._by_row(self._means())
        rows = self._rows(exog, transform, offset, new_levels)
        return pd.Series(rows.x @ self._results.params + rows.offset, rows.labels)

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        weights: Any = None,
        row_labels: Any = None,
    ) -> PredictionResults:
        """Predict with standard errors and intervals, for a frame of new rows and their weights."""
        results = self._results
        rows = self._rows(exog, transform, offset)
        if weights is None:
            weights = results.model.weights if exog is None and results._weighted else 1.0
        if np.ndim(weights) and np.shape(weights) not in ((1,), (len(rows.x),)):
            raise ValueError(
                f"weights has {np.size(weights)} values. Give one for each of {len(rows.x)} rows."
            )
        return PredictionResults(
            rows.x @ results.params + rows.offset,
            predictor_variances(results, self._root, rows.x),
            results.cov_kwds.get("scale", results.scale) / np.asarray(weights, float),
            df=results.df_resid,
            dist="t" if results.use_t else "norm",
            row_labels=rows.labels if row_labels is None else row_labels,
        )

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **keywords: Any
    ) -> Self:
        """Give the same fit with a robust covariance. `groups` and `time` may cover dropped rows."""
        for name in ("groups", "time"):
            if keywords.get(name) is not None:
                keywords[name] = self._on_used_rows(keywords[name], name)
        use_t = self._results.use_t if use_t is None else use_t
        arguments = copy.deepcopy(keywords) | {"cov_type": cov_type, "use_t": use_t}
        state = self._own(self._WITH_ROWS) | {"_model": self._model, "_robust": arguments}
        robust = self._from_state(state)
        robust._origin = self._origin
        return robust

    def _on_used_rows(self, given: Any, argument: str) -> np.ndarray:
        design = self._model.design
        values = np.asarray(given)
        if isinstance(given, list | tuple) and values.ndim == 2 and len(values) <= 2:
            values = values.T  # One array for each way of grouping.
        if design.complete is not None and len(values) == len(design.complete):
            values = values[design.complete]
        if len(values) == len(design.x):
            values = values[self._used]
        if len(values) != self._model.nobs:
            raise ValueError(
                f"{argument} has {len(values)} values. Give one for each of the fit's "
                f"{self._model.nobs} rows."
            )
        if pd.isna(values).any():
            raise ValueError(
                f"{argument} has missing values. Fill them, or fit without those rows."
            )
        if values.dtype.kind == "O":  # statsmodels cannot number text in two columns.
            return pd.factorize(values.ravel())[0].reshape(values.shape)
        return values

    def _use_covariance(self, request: dict[str, Any]) -> None:
        self._results.get_robustcov_results(use_self=True, **request)

    def _means(self) -> np.ndarray:
        """Give the fitted mean of every complete row."""
        design = self._model.design
        offset = 0 if design.offset is None else design.offset
        return design.x[:, self._columns] @ self._results.params + offset

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means, offsets included, padded if `na_action` was "na.exclude"."""
        return self._by_row(self._means())

    @property
    def resid(self) -> pd.Series:
        """The residuals, padded likewise."""
        return self._by_row(self._model.y - self._means())

    @property
    def wresid(self) -> pd.Series:
        """The residuals times the roots of their weights: R's Pearson residuals."""
        model = self._model
        return self._by_row((model.y - self._means()) * np.sqrt(model.weights))

    @property
    def resid_pearson(self) -> np.ndarray:
        """`wresid` over the residual standard deviation."""
        return (self.wresid / np.sqrt(self._results.scale)).to_numpy(copy=True)

    @property
    def deviance(self) -> float:
        """The weighted residual sum of squares, under the name that a GLM gives it."""
        return self._results.ssr


class GeneralizedFit(Refit, GLMResultsWrapper):
    """A statsmodels GLM fit, whose `predict` and `get_prediction` take a raw frame."""

    _COV_TYPES = COV_TYPES
    _WITHOUT_ROWS = (*Refit._WITHOUT_ROWS, "_root", "_family")
    _STATISTICS = (
        *Refit._STATISTICS,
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
            get_robustcov_results(self._results, use_self=True, **request)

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
        return self._results.model.family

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
            return self._by_row(self._on_scale(self._results._eta, which))
        rows = self._exposed(exog, transform, offset, exposure, new_levels)
        eta = rows.x @ self._results.params + rows.offset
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
        results = self._results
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
        """Give the response's distribution, from SciPy, for a frame of new rows."""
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
        return self._by_row(self._results._residuals["response"])

    @property
    def resid_working(self) -> pd.Series:
        """The residuals on the scale of the linear predictor."""
        return self._by_row(self._results._residuals["working"])

    @property
    def resid_pearson(self) -> pd.Series:
        """The residuals whose squares sum to `pearson_chi2`."""
        return self._by_row(self._results._residuals["pearson"])

    @property
    def resid_deviance(self) -> pd.Series:
        """The residuals whose squares sum to `deviance`."""
        return self._by_row(self._results._residuals["deviance"])

    @property
    def resid_anscombe(self) -> pd.Series:
        """Anscombe's residuals, over the root of `scale`."""
        return self._by_row(self._results._anscombe) / np.sqrt(self.scale)

    @property
    def resid_anscombe_scaled(self) -> np.ndarray:
        """`resid_anscombe` as an array."""
        return self.resid_anscombe.to_numpy(copy=True)

    @property
    def resid_anscombe_unscaled(self) -> np.ndarray:
        """Anscombe's residuals at a scale of 1."""
        return self._by_row(self._results._anscombe).to_numpy(copy=True)
