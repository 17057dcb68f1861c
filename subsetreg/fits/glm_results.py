"""statsmodels' GLM results, from our own fit. They hold where means reach their limit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_margins import DiscreteMargins
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, PredictionResultsMean
from statsmodels.stats.outliers_influence import GLMInfluence

from subsetreg.arguments import choice
from subsetreg.families.family import Family
from subsetreg.families.negative_binomial import family_of
from subsetreg.fits.linear import leverages, orthogonalised
from subsetreg.fits.mixins import Quiet, Tested, TextSummary
from subsetreg.models.glm import Ending, GeneralizedModel


def _gaps(family: Family, y: np.ndarray, mean: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Return y - mean, without cancellation at a probability near 1."""
    return y * rest - (1 - y) * mean if family.name == "binomial" else y - mean


def _or_zero(values: np.ndarray) -> np.ndarray:
    """Put 0 for the 0 / 0 of a row that is fitted at its limit."""
    return np.where(np.isfinite(values), values, 0)


class Generalized(GLM):
    """Trusts its columns to be independent, whatever their units."""

    def initialize(self) -> None:
        self.wnobs = len(self.exog) if self.freq_weights is None else self.freq_weights.sum()
        self.df_model = self.exog.shape[1] - self.k_constant
        self.df_resid = self.wnobs - self.exog.shape[1]

    @np.errstate(all="ignore")
    def predict(self, *arguments: Any, **keywords: Any) -> Any:
        return super().predict(*arguments, **keywords)

    @np.errstate(all="ignore")
    def _derivatives(self, params: Any, scale: float | None) -> tuple[np.ndarray, ...]:
        """Return each row's score, and its expected and observed information, for its predictor."""
        family = family_of(self.family)
        eta = self.predict(params, which="linear")
        mean, rest, slope, bend = family.link_function.inverse(eta)
        variance, growth = family.distribution.variance(mean, rest)
        scale = self.estimate_scale(mean) if scale is None else scale
        gain = self.iweights * self.n_trials * slope / variance
        score = _or_zero(gain * _gaps(family, self.endog, mean, rest))
        expected = _or_zero(gain * slope)
        observed = expected - _or_zero(score * (bend - slope * growth))
        return score / scale, expected / scale, observed / scale

    def score_factor(self, params: Any, scale: float | None = None) -> np.ndarray:
        return self._derivatives(params, scale)[0]

    def hessian_factor(
        self, params: Any, scale: float | None = None, observed: bool = True
    ) -> np.ndarray:
        _, expected, at_data = self._derivatives(params, scale)
        return at_data if observed else expected


Generalized.__name__ = "GLM"  # As its summary shows it.


def statsmodels_family(family: Family) -> Any:
    """Return a family that does not warn of its link."""
    theirs = family.for_statsmodels()
    theirs.safe_links = [type(theirs.link)]
    return theirs


def _statsmodels_model(model: GeneralizedModel, x: pd.DataFrame, intercept: bool) -> Generalized:
    design = model.design
    used = model.weights > 0
    y = pd.Series(model.y[used], x.index)
    weights = model.weights[used]
    if model.family.name == "binomial" and (model.trials is not None or not y.isin([0, 1]).all()):
        trials = weights if model.trials is None else model.trials[used]
        y = pd.DataFrame({"successes": y * trials, "failures": (1 - y) * trials})
        weights = weights / trials
    kind = "freq_weights" if model.has_frequencies else "var_weights"
    fitter = Generalized(
        y,
        x,
        statsmodels_family(model.family),
        offset=None if design.offset is None else design.offset[used],
        **{kind: None if (weights == 1).all() else weights},
        hasconst=intercept,
    )
    fitter.data.ynames = design.spec.response
    return fitter


class LikelihoodResults(Tested, GLMResults):
    """Runs none of statsmodels' iterations, which depend on units and fail at a mean of 0."""

    def __init__(
        self, model: GeneralizedModel, columns: np.ndarray, x: pd.DataFrame, intercept: bool
    ) -> None:
        self._ours = model
        self._kept = columns
        self._used = model.weights > 0
        coef, self._eta = model.solved(columns)
        fitter = _statsmodels_model(model, x, intercept)
        fitter.mu = model.family.mean(self._eta)[self._used]
        fitter.weights = model.working_weights(self._eta)[self._used]
        fitter.scale = 1.0
        if model.has_dispersion:
            fitter.scale = self.pearson_chi2 / fitter.df_resid if fitter.df_resid else np.nan
        covariance = model.unscaled_covariance(columns, self._eta)
        super().__init__(fitter, coef, covariance, fitter.scale, use_t=model.has_dispersion)
        self._root = orthogonalised(self._weighted(fitter.weights))[1]
        self.method = "IRLS"
        self.mle_settings = {"wls_method": "qr", "optimizer": "IRLS"}
        self.fit_history = {"params": [coef], "iteration": 0}

    def _weighted(self, information: np.ndarray) -> np.ndarray:
        return self.model.exog * np.sqrt(information.clip(1e-300))[:, None]

    @cached_property
    def converged(self) -> bool:
        return self._ours.ending(self._kept) not in (Ending.AT_EDGE, Ending.NOT_CONVERGED)

    @cached_property
    def mu(self) -> np.ndarray:
        return self.model.mu

    # Residuals

    @cached_property
    @np.errstate(all="ignore")
    def _residuals(self) -> dict[str, np.ndarray]:
        """R's four kinds, for every complete row."""
        model = self._ours
        family = model.family
        mean, rest, slope, _ = family.link_function.inverse(self._eta)
        gaps = _gaps(family, model.y, mean, rest)
        variance = family.distribution.variance(mean, rest)[0]
        deviances = family.distribution.deviance(model.y, mean, rest).clip(0)
        at_limit = (slope == 0) & (gaps == 0)

        def weighted(values: np.ndarray) -> np.ndarray:
            return np.where(self._used & (gaps != 0), values * np.sqrt(model.weights), 0)

        return {
            "response": gaps,
            "working": np.where(at_limit, np.where(model.y > 0, 1, -1), gaps / slope),
            "pearson": weighted(gaps / np.sqrt(variance)),
            "deviance": weighted(np.sign(gaps) * np.sqrt(deviances)),
        }

    @cached_property
    @np.errstate(all="ignore")
    def _anscombe(self) -> np.ndarray:
        """Anscombe's residuals at a scale of 1, for every complete row."""
        values = np.zeros(len(self._used))
        own = self.family.resid_anscombe(
            self.model.endog, self.mu, var_weights=self.model.var_weights
        )
        values[self._used] = np.where(self.model.endog == self.mu, 0, own)
        return values

    @property
    def resid_response(self) -> np.ndarray:
        return self._residuals["response"][self._used]

    @property
    def resid_working(self) -> np.ndarray:
        return self._residuals["working"][self._used]

    @property
    def resid_pearson(self) -> np.ndarray:
        return self._residuals["pearson"][self._used]

    @property
    def resid_deviance(self) -> np.ndarray:
        return self._residuals["deviance"][self._used]

    @cached_property
    def pearson_chi2(self) -> float:
        return np.square(self.resid_pearson).sum()

    # Likelihoods

    @cached_property
    def deviance(self) -> float:
        return np.float64(self._ours.deviance(self._kept))

    @cached_property
    def null_deviance(self) -> float:
        """That of the offset, with the intercept if there is one. NaN if those give no valid means."""
        deviance = self._ours.deviance(np.arange(self.k_constant))
        return np.float64(deviance if deviance < np.inf else np.nan)

    @cached_property
    def null(self) -> np.ndarray:
        if np.isnan(self.null_deviance):
            return np.full(self.nobs, np.nan)
        return self._ours.fitted(np.arange(self.k_constant))[self._used]

    def llf_scaled(self, scale: float | None = None) -> float:
        """Return the log-likelihood at a dispersion."""
        if self._ours.has_dispersion or scale not in (None, 1):
            return super().llf_scaled(scale)
        return -self._ours.neg2_loglike(self.deviance) / 2

    @cached_property
    def llnull(self) -> float:
        if not self.df_model:
            return self.llf
        if not self._ours.has_dispersion:
            return -self._ours.neg2_loglike(self.null_deviance) / 2
        return self.family.loglike(
            self.model.endog, self.null, self.model.var_weights, scale=self.scale
        )

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """Return "aic", "bic" or "qaic". statsmodels would count an intercept that is not there."""
        crit = choice(str(crit).lower(), "crit", ["aic", "bic", "qaic"])
        if crit == "bic":
            return -2 * self.llf + (len(self.params) + dk_params) * np.log(self._ours.sample_size)
        if crit == "qaic" and scale is None:
            raise ValueError("crit is 'qaic', which needs a dispersion. Pass it as scale=.")
        return super().info_criteria(crit, scale, dk_params + self.k_constant - 1)

    @property
    def bic(self) -> float:
        return self.bic_llf

    @property
    def bic_deviance(self) -> float:
        return self.deviance - self.df_resid * np.log(self._ours.sample_size)

    # Influence and effects

    def _information(self, observed: bool) -> np.ndarray:
        """Return each row's, at a scale of 1."""
        information = self.model.hessian_factor(self.params, 1.0, observed)
        if (information < -1e-8 * self.model.weights).any():
            raise ValueError(
                f"Under the link {self._ours.family.link!r}, some rows have negative observed "
                "information. Pass observed=False for the expected information, which R uses."
            )
        return information

    def get_hat_matrix_diag(self, observed: bool = True) -> np.ndarray:
        """Return the leverages. R's are those of `observed=False`."""
        return leverages(orthogonalised(self._weighted(self._information(observed)))[0])

    def get_influence(self, observed: bool = True) -> GLMInfluence:
        """Return leverages and the effects of leaving out each row. R's have `observed=False`."""
        return _Influence(self, self._information(observed))

    def get_prediction(self, exog: Any = None, *arguments: Any, **keywords: Any) -> Any:
        """Keep the offset of the fitted rows, which statsmodels would leave out."""
        if exog is None:
            exog = self.model.exog
            keywords = {"offset": getattr(self.model, "offset", None)} | keywords
        return super().get_prediction(exog, *arguments, **keywords)

    def get_margeff(self, *arguments: Any, **keywords: Any) -> DiscreteMargins:
        """Return the marginal effects."""
        margins = super().get_margeff(*arguments, **keywords)
        margins.__class__ = _Margins
        return margins


class _Margins(Quiet, DiscreteMargins):
    def summary(self, alpha: float = 0.05) -> TextSummary:
        return TextSummary(super().summary(alpha))


class _Influence(Quiet, GLMInfluence):
    def __init__(self, results: LikelihoodResults, information: np.ndarray) -> None:
        sigma = np.sqrt(results.scale)
        x = results._weighted(information)
        basis, root = orthogonalised(x)
        self._inverse = basis @ root.T * sigma  # statsmodels' own depends on the columns' units.
        super().__init__(
            results,
            resid=results.resid_pearson / sigma,
            endog=results.model.endog * np.sqrt(information.clip(0)) / sigma,
            exog=x / sigma,
            hat_matrix_diag=leverages(basis),
        )

    @cached_property
    def d_params(self) -> np.ndarray:
        return self._inverse * (self.resid / (1 - self.hat_matrix_diag))[:, None]


def mean_limits(family: Family, limits: np.ndarray) -> np.ndarray:
    """Map intervals for the linear predictor, one in each row, to intervals for the mean."""
    if family.link_function.turns_at_zero:  # Keep to the side of 0 on which the estimate lies.
        positive = limits.sum(axis=-1, keepdims=True) > 0
        limits = np.where(positive, limits.clip(0), limits.clip(max=-1e-300))
    return np.sort(family.mean(limits), axis=-1)


class Means(Quiet, PredictionResultsMean):
    """statsmodels' predictions, with the lower limit first under a falling link too."""

    def __init__(self, plain: PredictionResultsMean, variance: np.ndarray, family: Family) -> None:
        """`variance` is that of the linear predictor."""
        self.__dict__.update(vars(plain))
        self._family = family
        mean, _, slope, _ = family.link_function.inverse(self.linpred.predicted)
        self.linpred.var_pred = variance
        self.predicted = mean
        self.var_pred = slope * slope * variance

    def conf_int(
        self, method: str = "endpoint", alpha: float = 0.05, **keywords: Any
    ) -> np.ndarray:
        """Return confidence intervals for the means."""
        if method != "endpoint":
            return super().conf_int(method, alpha, **keywords)
        return mean_limits(self._family, self.linpred.conf_int(alpha=alpha, obs=False))
