"""The fit of a model with random effects, under the names of statsmodels' MixedLM."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import flag
from subsetreg.design.random import Grouping
from subsetreg.design.spec import INTERCEPT
from subsetreg.fits.base import scale_of
from subsetreg.fits.plain import PlainFit, PlainSummary
from subsetreg.fits.printing import family_text
from subsetreg.models.base import Model
from subsetreg.models.mixed.gaussian import GaussianMixedModel
from subsetreg.models.mixed.generalized import GeneralizedMixedModel, theta_of
from subsetreg.models.mixed.model import MixedModel
from subsetreg.solvers.result import FitResult

LATENT_VARIANCES = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}


def _labels(grouping: Grouping) -> pd.Index:
    """As in statsmodels, a random intercept has its grouping's name."""
    return pd.Index([grouping.name if label == INTERCEPT else label for label in grouping.labels])


class MixedFit(PlainFit):
    """`predict` is for the population. `fittedvalues` and `resid` use each group's effects."""

    _model: MixedModel

    def __init__(self, model: Model, columns: np.ndarray, reml: bool = False) -> None:
        super().__init__(model, columns)
        self.reml = flag(reml, "reml")
        if reml and not isinstance(model, GaussianMixedModel):
            raise ValueError(
                "reml is True, which is only for a Gaussian model whose formula has random effects, "
                "such as (1 | g). Leave it out."
            )

    def _members(self) -> Iterable[str]:
        absent = () if self._model.family.name == "negative.binomial" else ("theta",)
        return set(super()._members()).difference(absent)

    @cached_property
    def _estimate(self) -> FitResult:
        model = self._model
        if self.reml and isinstance(model, GaussianMixedModel):
            return model.fit_afresh(self._columns, None, is_restricted=True)
        return model.fit(self._columns)

    def refit(self, *, reml: bool = False) -> Any:
        """Fit the same model by maximum likelihood or, if it is Gaussian, by REML."""
        return type(self)(self._model, self._columns, reml)

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects."""
        return self.params

    @property
    def bse_fe(self) -> pd.Series:
        """Their standard errors."""
        return self.bse

    def _by_grouping(self, values: list[Any]) -> Any:
        model = self._model
        by_name = {model.groupings[g].name: values[g] for g in model.innermost_first}
        return values[0] if len(values) == 1 else by_name

    @property
    def _covariances(self) -> list[pd.DataFrame]:
        pairs = zip(self._model.groupings, self._model.covariances(self._estimate), strict=True)
        return [pd.DataFrame(values, _labels(g), _labels(g)) for g, values in pairs]

    @property
    def cov_re(self) -> Any:
        """The covariance of the random effects. For several groupings, a dict by their names."""
        return self._by_grouping(self._covariances)

    @property
    def scale(self) -> float:
        """The residual variance of a Gaussian row of weight 1; for other families, 1."""
        return self._model.residual_variance(self._estimate)

    @property
    def theta(self) -> float:
        """A negative binomial's theta. Its variance is mean + mean² / theta."""
        if self._model.family.name != "negative.binomial":
            raise AttributeError("Only a fit of the family 'negative.binomial' has theta.")
        return theta_of(self._estimate)

    @cached_property
    def _effects(self) -> list[np.ndarray]:
        return self._model.effects(self._estimate)

    @property
    def random_effects(self) -> dict[str, Any]:
        """Each group's likeliest effects. For several groupings, a dict of such by their names."""
        tables = []
        for grouping, effects in zip(self._model.groupings, self._effects, strict=True):
            labels = _labels(grouping)
            names = grouping.factor.levels
            codes = self._model.levels(grouping)
            tables.append(
                {names[code]: pd.Series(effects[code], labels, copy=True) for code in codes}
            )
        return self._by_grouping(tables)

    def _random_part(self, exog: Any = None, new_levels: str = "error") -> Any:
        """Add up the random effects of each row, which are 0 for a new group."""
        total: Any = 0.0
        for grouping, effects in zip(self._model.groupings, self._effects, strict=True):
            codes, z = grouping.factor.codes, grouping.z
            if exog is not None:
                codes, z = grouping.new_rows(exog, new_levels)
            total = total + np.where(codes >= 0, (z * effects[codes]).sum(axis=1), 0.0)
        return total

    def predict(
        self,
        exog: Any = None,
        *,
        random_effects: bool = False,
        offset: Any = None,
        which: str = "mean",
        type: str | None = None,
        new_levels: str = "error",
    ) -> Any:
        """Predict the "response" or the "link" `type`, for a frame of new rows or the fitted ones.

        With `random_effects`, each known group's are added. A new or missing group has 0.
        """
        eta = super().predict(exog, offset=offset, type="link", new_levels=new_levels)
        if flag(random_effects, "random_effects"):
            part = self._random_part(exog, new_levels)
            eta += self._model.design.by_row(part).to_numpy() if exog is None else part
        if scale_of(type, which) == "linear":
            return eta
        return pd.Series(self._model.mean(eta.to_numpy()), eta.index)

    @property
    def fittedvalues(self) -> Any:
        return self.predict(random_effects=True)

    @property
    def resid(self) -> Any:
        model = self._model
        eta = model.predicted(self._estimate, slice(None), False) + self._random_part()
        return model.design.by_row(model.residuals_from(self._estimate, model.mean(eta)))

    def _group_variances(self, fit: FitResult) -> np.ndarray:
        """Return each grouping's variance on the link's scale, as a mean over the rows."""
        model = self._model
        pairs = zip(model.groupings, model.covariances(fit), strict=True)
        return np.array(
            [((g.z @ covariance) * g.z).sum(axis=1)[model.used].mean() for g, covariance in pairs]
        )

    def _own_variance(self) -> float:
        """Return the variance of a row about its mean, on the link's scale."""
        model = self._model
        if not isinstance(model, GeneralizedMixedModel):
            return self.scale
        if model.family.name == "binomial":
            return LATENT_VARIANCES[model.family.link] / model.weights[model.used].mean()
        null = model.fit(np.arange(int(model.design.intercept)))
        eta = model.predicted(null, model.used, False).mean()
        mean = math.exp(eta + self._group_variances(null).sum() / 2)
        return math.log1p(1 / mean + self._estimate.extra.alpha)

    @property
    def r2(self) -> pd.Series:
        """The shares of variance explained without and with the random effects.

        They are those of Nakagawa, Johnson and Schielzeth (2017), on the link's scale: the latent
        one for proportions, and the lognormal one for counts. An effect for each row is residual.
        """
        model = self._model
        x = model.design.x[np.ix_(model.used, self._columns)]
        fixed = np.var(x @ self._estimate.coef, ddof=1)
        random = self._group_variances(self._estimate)
        is_shared = [len(model.levels(grouping)) < model.nobs for grouping in model.groupings]
        explained = pd.Series({"marginal": fixed, "conditional": fixed + random[is_shared].sum()})
        return explained / (fixed + random.sum() + self._own_variance())

    @property
    def _family_text(self) -> str:
        return family_text(self._model.family)

    def _variances(self) -> list[str]:
        model = self._model
        lines = []
        covariances = model.covariances(self._estimate)
        for g in model.innermost_first:
            grouping = model.groupings[g]
            labels = grouping.labels
            covariance = covariances[g]
            variances = covariance.diagonal()
            groups = f"between the {len(model.levels(grouping))} groups of {grouping.name}"
            if labels == [INTERCEPT]:
                lines.append(f"Variance {groups}: {variances[0]:.6g}")
                continue
            parts = (f"{label} {value:.6g}" for label, value in zip(labels, variances, strict=True))
            lines.append(f"Variances {groups}: {', '.join(parts)}")
            for b, a in zip(*np.tril(covariance, -1).nonzero(), strict=True):
                correlation = covariance[a, b] / math.sqrt(variances[a] * variances[b])
                lines.append(f"Correlation of {labels[a]} and {labels[b]}: {correlation:.3f}")
        if isinstance(model, GaussianMixedModel):
            lines[-1] += f"; residual variance: {self.scale:.6g}"
        if model.family.name == "negative.binomial":
            lines.append(f"Theta: {self.theta:.6g}")
        return lines + ["Fitted by REML, whose likelihood cannot compare subsets."] * self.reml

    def _notes(self) -> list[str]:
        return [*self._variances(), *super()._notes()]

    def summary(self) -> PlainSummary:
        """Return the fixed effects with their standard errors and z tests, and the variances."""
        method = "REML" if self.reml else "maximum likelihood"
        return PlainSummary(f"Mixed model of {self._model.design.spec.response}, by {method}", self)
