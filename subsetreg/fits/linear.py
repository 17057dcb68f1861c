"""The refit of a linear model, on statsmodels."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import fdtrc
from statsmodels.regression.linear_model import (
    OLS,
    WLS,
    OLSResults,
    PredictionResults,
    RegressionResultsWrapper,
)
from statsmodels.stats.outliers_influence import OLSInfluence

from subsetreg import compat
from subsetreg.fits.base import COV_TYPES, scale_of
from subsetreg.fits.mixins import Quiet, Tested
from subsetreg.fits.printing import explained
from subsetreg.fits.wrapper import StatsmodelsRefit
from subsetreg.linalg import column_lengths


def orthogonalised(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal `basis` of independent columns, and the `root` with x @ root = basis."""
    lengths = column_lengths(x)
    basis, triangle = np.linalg.qr(x / lengths)
    return basis, np.linalg.inv(triangle) / lengths[:, None]


def leverages(basis: np.ndarray) -> np.ndarray:
    """Return the diagonal of the hat matrix, with exactly 1 for a row that is fitted by itself."""
    squares = np.square(basis).sum(axis=1)
    return np.where(squares > 1 - 1e-14, 1.0, squares)


class LeastSquaresResults(compat.KnownLeverages, Tested, OLSResults):
    """Its model's response is ours less the offset."""

    def __init__(
        self, y: pd.Series, x: pd.DataFrame, weights: Any, offset: np.ndarray, intercept: bool
    ) -> None:
        if weights is None:
            model = OLS(y - offset, x, hasconst=intercept)
        else:
            model = WLS(y - offset, x, weights, hasconst=intercept)

        # statsmodels' own fit judges rank by the columns' units, and inverts X'X.
        basis, root = orthogonalised(model.wexog)
        model.pinv_wexog = root @ basis.T
        model.normalized_cov_params = root @ root.T
        model.wexog_singular_values = np.linalg.svd(basis.T @ model.wexog, compute_uv=False)
        model.rank = len(root)
        model.df_model = float(len(root) - intercept)
        model.df_resid = np.float64(len(x) - len(root))
        effects = basis.T @ model.wendog
        super().__init__(model, root @ effects, model.normalized_cov_params)
        self.effects = effects  # Otherwise anova_lm ignores the weights.
        self._root = root
        self._leverages = leverages(basis)
        self._offset = offset
        self._weighted = weights is not None
        if not model.df_resid:
            self.scale = np.nan
        if not len(root):  # Its summary asks for the smallest.
            compat.set_singular_values(self, np.array([np.nan]))

    @cached_property
    def fittedvalues(self) -> np.ndarray:
        return self.model.exog @ self.params + self._offset

    @cached_property
    def resid_pearson(self) -> np.ndarray:
        return self.wresid / np.sqrt(self.scale)

    @property
    def _total(self) -> float:
        return self.centered_tss if self.k_constant else self.uncentered_tss

    @cached_property
    def ess(self) -> float:
        return np.float64(max(self._total - self.ssr, 0) if self.df_model else 0)

    @cached_property
    def rsquared(self) -> float:
        return np.float64(explained(self.ssr, self._total, self.df_model))

    @cached_property
    def f_pvalue(self) -> float:
        df = getattr(self, "df_resid_inference", self.df_resid)
        return fdtrc(self.df_model, df, self.fvalue)

    def get_influence(self) -> OLSInfluence:
        """Return leverages and the effects of leaving out each row, from weighted residuals as in R."""
        return _Influence(self)

    def el_test(self, *arguments: Any, **keywords: Any) -> Any:
        """Test coefficients by empirical likelihood."""
        if self._weighted:
            raise ValueError("Empirical likelihood takes no weights. Use t_test or conf_int.")
        return super().el_test(*arguments, **keywords)

    def _comparable(self, restricted: Any) -> Any:
        """Return the unpadded results of a fit, if it has as many rows."""
        if restricted.nobs != self.nobs:
            raise ValueError(
                f"restricted was fitted to {restricted.nobs:.0f} rows, and this fit to "
                f"{self.nobs:.0f}. Drop the incomplete rows first, and fit both to the rest."
            )
        return compat.unwrapped(restricted)

    def compare_f_test(self, restricted: Any) -> Any:
        """Test a fit within this one by the F test."""
        return super().compare_f_test(self._comparable(restricted))

    def compare_lr_test(self, restricted: Any, *arguments: Any, **keywords: Any) -> Any:
        """Test a fit within this one by the ratio of their likelihoods."""
        return super().compare_lr_test(self._comparable(restricted), *arguments, **keywords)

    def compare_lm_test(self, restricted: Any, *arguments: Any, **keywords: Any) -> Any:
        """Test a fit within this one by its score."""
        return super().compare_lm_test(self._comparable(restricted), *arguments, **keywords)


class _Influence(Quiet, OLSInfluence):
    """Leaves out each row by the formulas of Belsley, Kuh and Welsch (1980), with no new fit."""

    def __init__(self, results: LeastSquaresResults) -> None:
        super().__init__(results)
        self.endog = results.model.endog + results._offset
        self.resid = np.where(results._leverages < 1, results.wresid, 0)

    @cached_property
    def hat_matrix_diag(self) -> np.ndarray:
        return self.results._leverages.copy()

    @cached_property
    def _moves(self) -> np.ndarray:
        """Each row's residual from the fit without it. As in R, it is 0 at a leverage of 1."""
        return np.where(self.hat_matrix_diag < 1, self.resid_press, 0)

    @cached_property
    def dfbeta(self) -> np.ndarray:
        return self.results.model.pinv_wexog.T * self._moves[:, None]

    @cached_property
    def dfbetas(self) -> np.ndarray:
        errors = np.sqrt(np.diag(self.results.normalized_cov_params))
        return self.dfbeta / errors / np.sqrt(self.sigma2_not_obsi)[:, None]

    @cached_property
    def params_not_obsi(self) -> np.ndarray:
        return self.results.params - self.dfbeta

    @cached_property
    def sigma2_not_obsi(self) -> np.ndarray:
        squares = (self.results.ssr - self.resid * self._moves).clip(0)
        return squares / (self.results.df_resid - 1)

    @cached_property
    def cov_ratio(self) -> np.ndarray:
        return (self.sigma2_not_obsi / self.scale) ** self.k_vars / (1 - self.hat_matrix_diag)

    @cached_property
    def det_cov_params_not_obsi(self) -> np.ndarray:
        return self.cov_ratio * np.linalg.det(self.results.normalized_cov_params * self.scale)


def predictor_variances(results: Any, root: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the variance of each row's linear predictor."""
    if results.cov_type == "nonrobust":  # A sum of squares cannot cancel.
        return np.square(x @ root).sum(axis=1) * results.scale
    return (x @ results.cov_params() * x).sum(axis=1)


class LinearFit(StatsmodelsRefit, RegressionResultsWrapper):
    """A statsmodels OLS or WLS fit, whose `predict` and `get_prediction` take a raw frame."""

    _COV_TYPES = COV_TYPES
    _WITHOUT_ROWS = (*StatsmodelsRefit._WITHOUT_ROWS, "_root")
    _STATISTICS = (
        *StatsmodelsRefit._STATISTICS,
        *("rsquared", "rsquared_adj", "fvalue", "f_pvalue", "condition_number", "k_constant"),
        *("ssr", "ess", "centered_tss", "uncentered_tss", "mse_model", "mse_resid", "mse_total"),
        *("HC0_se", "HC1_se", "HC2_se", "HC3_se"),
    )

    def _fit(self) -> LeastSquaresResults:
        design = self._model.design
        used = self._used
        x = self._frame()
        y = pd.Series(design.y[used], x.index, name=design.spec.response)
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
        return pd.Series(rows.x @ self._wrapped.params + rows.offset, rows.labels)

    def get_prediction(  # type: ignore[override]
        self,
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        weights: Any = None,
        row_labels: Any = None,
    ) -> PredictionResults:
        """Predict with standard errors and intervals, for a frame of new rows and their weights."""
        results = self._wrapped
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
        """Return the same fit with a robust covariance. `groups` and `time` may cover dropped rows."""
        for name in ("groups", "time"):
            if keywords.get(name) is not None:
                keywords[name] = self._on_used_rows(keywords[name], name)
        use_t = self._wrapped.use_t if use_t is None else use_t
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
        self._wrapped.get_robustcov_results(use_self=True, **request)

    def _means(self) -> np.ndarray:
        """Return the fitted mean of every complete row."""
        design = self._model.design
        offset = 0 if design.offset is None else design.offset
        return design.x[:, self._columns] @ self._wrapped.params + offset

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
        return (self.wresid / np.sqrt(self._wrapped.scale)).to_numpy(copy=True)

    @property
    def deviance(self) -> float:
        """The weighted residual sum of squares, under the name that a GLM gives it."""
        return self._wrapped.ssr
