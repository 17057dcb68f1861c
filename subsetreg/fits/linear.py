"""statsmodels' least-squares results and influence measures, in any units and with weights."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc
from statsmodels.regression.linear_model import OLS, WLS, OLSResults
from statsmodels.stats.outliers_influence import OLSInfluence

from subsetreg.fits.anova import explained
from subsetreg.fits.mixins import Tested
from subsetreg.fits.quiet import Quiet
from subsetreg.linalg import column_lengths


def orthogonalised(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give an orthonormal `basis` of independent columns, and the `root` with x @ root = basis."""
    lengths = column_lengths(x)
    basis, triangle = np.linalg.qr(x / lengths)
    return basis, np.linalg.inv(triangle) / lengths[:, None]


def leverages(basis: np.ndarray) -> np.ndarray:
    """Give the diagonal of the hat matrix, with exactly 1 for a row that is fitted by itself."""
    squares = np.square(basis).sum(axis=1)
    return np.where(squares > 1 - 1e-14, 1.0, squares)


class LeastSquaresResults(Tested, OLSResults):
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
            self._wexog_singular_values = np.array([np.nan])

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

    def _abat_diagonal(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """statsmodels asks this only for the leverages, of HC2 and HC3."""
        return self._leverages

    def get_influence(self) -> OLSInfluence:
        """Give leverages and the effects of leaving out each row, from weighted residuals as in R."""
        return _Influence(self)

    def el_test(self, *arguments: Any, **keywords: Any) -> Any:
        """Test coefficients by empirical likelihood."""
        if self._weighted:
            raise ValueError("Empirical likelihood takes no weights. Use t_test or conf_int.")
        return super().el_test(*arguments, **keywords)

    def _comparable(self, restricted: Any) -> Any:
        """Give the unpadded results of a fit, if it has as many rows."""
        if restricted.nobs != self.nobs:
            raise ValueError(
                f"restricted was fitted to {restricted.nobs:.0f} rows, and this fit to "
                f"{self.nobs:.0f}. Drop the incomplete rows first, and fit both to the rest."
            )
        return getattr(restricted, "_results", restricted)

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
