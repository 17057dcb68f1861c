"""The fit of a model with a random intercept, under the names of statsmodels' MixedLM."""

from typing import Any

import pandas as pd

from subsetreg.families.family import Family
from subsetreg.fits.plain import PlainFit, PlainSummary
from subsetreg.fits.printing import family_text
from subsetreg.models.mixed.model import MixedModel


class MixedFit(PlainFit):
    """`predict` is for the population. `fittedvalues` and `resid` use each group's intercept."""

    _model: MixedModel

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects."""
        return self.params

    @property
    def bse_fe(self) -> pd.Series:
        """Their standard errors."""
        return self.bse

    @property
    def cov_re(self) -> pd.DataFrame:
        """The variance of the random intercepts."""
        names = [self._model.group_name]
        return pd.DataFrame(self._model.group_variance(self._estimate), names, names)

    @property
    def scale(self) -> float:
        """The residual variance of a Gaussian row of weight 1; for other families, 1."""
        return self._model.residual_variance(self._estimate)

    @property
    def random_effects(self) -> dict[str, pd.Series]:
        """Each group's likeliest intercept."""
        model = self._model
        names = pd.Index([model.group_name])
        pairs = zip(model.group_labels, model.effects(self._estimate), strict=True)
        return {label: pd.Series([effect], names) for label, effect in pairs}

    @property
    def fittedvalues(self) -> Any:
        return self._model.design.by_row(self._model.fitted_in_groups(self._estimate))

    @property
    def resid(self) -> Any:
        model = self._model
        return model.design.by_row(model.residuals_from(model.fitted_in_groups(self._estimate)))

    @property
    def _family_text(self) -> str:
        return family_text(getattr(self._model, "family", Family()))

    def _variances(self) -> str:
        model = self._model
        variances = (
            f"Variance between the {len(model.group_labels)} groups of {model.group_name}: "
            f"{model.group_variance(self._estimate):.6g}"
        )
        if self._n_params > len(self._columns) + 1:
            variances += f"; residual variance: {self.scale:.6g}"
        return variances

    def _notes(self) -> list[str]:
        return [self._variances(), *super()._notes()]

    def summary(self) -> PlainSummary:
        """Return the fixed effects with their standard errors and z tests, and the variances."""
        title = f"Mixed model of {self._model.design.spec.response}, by maximum likelihood"
        return PlainSummary(title, self)
