"""Quasi-Poisson and quasi-binomial models, ranked by QAIC and its kin."""

from contextlib import suppress
from typing import Any, Self

import numpy as np

from subsetreg.arguments import choice, real_number
from subsetreg.cautions import FitWarning, warn
from subsetreg.design.model import Design
from subsetreg.families.distributions import DISTRIBUTIONS
from subsetreg.families.family import Family
from subsetreg.models.base import NoModel
from subsetreg.models.generalized import GeneralizedModel
from subsetreg.search.regression import Estimate


class QuasiModel(GeneralizedModel):
    """Its fits are those of `family`. One dispersion divides the log-likelihoods of them all."""

    is_quasi = True
    has_dispersion = True

    def __init__(self, design: Design, family: Family, given: float | None = None) -> None:
        super().__init__(design, family)
        self.given = given
        self._common = given

    def like(self, design: Design) -> Self:
        return type(self)(design, self.family, self.given)

    @property
    def common_dispersion(self) -> float:
        """That of the criteria: as given, or else the full model's, and at least 1."""
        if self._common is None:
            columns = self.independent(np.arange(len(self.design.labels)))
            if len(columns) >= self.nobs:
                raise NoModel(
                    f"The full model has {len(columns)} coefficients for {self.nobs} rows, which "
                    "leaves none to estimate the dispersion. Use fewer terms, or give dispersion= "
                    "to glmSelect or glmSubsets."
                )
            self._common = max(self.own_dispersion(columns), 1.0)
        return self._common

    def rank_by(self, dispersion: float) -> None:
        """Take the common dispersion from a larger model than this design holds."""
        self._common = dispersion

    def dispersion(self, columns: np.ndarray) -> float:
        """Give what divides a change of deviance, which is the same for all columns."""
        return self.common_dispersion

    def criterion_name(self, name: str) -> str:
        return f"Q{name}"

    def parameters(self, rank: Any) -> Any:
        return rank + (self.common_dispersion > 1)

    def misfit(self, deviance: Any) -> Any:
        return self.unscaled_misfit(deviance) / self.common_dispersion

    def unscaled_misfit(self, deviance: Any) -> Any:
        """Give -2 log-likelihood at a dispersion of 1."""
        return super().misfit(deviance)

    def deviance_at(self, misfit: Any) -> Any:
        return super().deviance_at(misfit * self.common_dispersion)

    def held_out_loss(self, fit: Estimate, rows: np.ndarray) -> float:
        low, high = self.family.distribution.means
        mean = self.predicted(fit, rows).clip(low + 1e-10, high - 1e-10)
        deviances = self.family.deviances(self.y[rows], mean)
        return float(np.average(deviances, weights=self.weights[rows]))

    def can_fit(self, rows: np.ndarray) -> bool:
        return bool(self.family.variance(self.y[rows].mean()))


def _read_dispersion(given: Any) -> float | None:
    if given is None:
        return None
    if isinstance(given, str):  # It was written within the family's name.
        with suppress(ValueError):
            given = float(given)
    dispersion = real_number(given, "dispersion", strict=True)
    if dispersion < 1:
        warn(f"dispersion is {dispersion:g}, and is raised to 1, as QAIC requires.", FitWarning)
    return max(dispersion, 1.0)


def _quasi(design: Design, name: str, link: str | None, dispersion: Any) -> QuasiModel:
    links = DISTRIBUTIONS[name].links
    link = choice(link or links[0], f"The link of family 'quasi{name}'", links)
    return QuasiModel(design, Family(name, link), _read_dispersion(dispersion))


def quasipoisson(design: Design, link: str | None = None, dispersion: Any = None) -> QuasiModel:
    return _quasi(design, "poisson", link, dispersion)


def quasibinomial(design: Design, link: str | None = None, dispersion: Any = None) -> QuasiModel:
    return _quasi(design, "binomial", link, dispersion)
