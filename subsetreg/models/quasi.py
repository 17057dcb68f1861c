"""Quasi-Poisson and quasi-binomial models, ranked by QAIC and its kin."""

from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

from subsetreg.arguments import choice, real_number
from subsetreg.design.matrix import Design
from subsetreg.exceptions import FitWarning, warn
from subsetreg.families.distributions import DISTRIBUTIONS
from subsetreg.families.family import Family
from subsetreg.models.base import NoModel
from subsetreg.models.glm import GeneralizedModel, repeats_rows
from subsetreg.search.regression import Estimate


class QuasiModel(GeneralizedModel):
    """Its fits are those of `family`. One dispersion divides the log-likelihoods of them all."""

    is_quasi = True
    has_dispersion = True
    weights_repeat_rows = False  # The dispersion takes up their scale.

    def __init__(self, design: Design, family: Family, given: float | None = None) -> None:
        super().__init__(design, family)
        self.given = given
        self._common = None if given is None else max(given, min(self._least_dispersion, 1))

    def like(self, design: Design) -> Self:
        return type(self)(design, self.family, self.given)

    @cached_property
    def has_whole_counts(self) -> bool:
        """Whether the plain family could hold. An amount or a share has no natural dispersion."""
        counts = self.y
        if self.family.name == "binomial":
            counts = self.y * (self.weights if self.trials is None else self.trials)
            counts = np.where(np.isin(self.y, (0, 1)), 0, counts)
        return bool((np.abs(counts - counts.round()) <= 1e-9 * counts).all())

    @cached_property
    def _least_dispersion(self) -> float:
        """That of the plain family, in the unit of the weights. It is 0 if that cannot hold."""
        if not self.has_whole_counts:
            return 0.0
        weights = self.design.weights
        if weights is None or not repeats_rows(self.family, self.y, self.trials):
            return 1.0
        return float(weights[self.weights > 0].mean())

    @property
    def common_dispersion(self) -> float:
        """That of the criteria: as given, or else the full model's."""
        if self._common is None:
            columns = self.independent(np.arange(len(self.design.labels)))
            if len(columns) >= self.nobs:
                raise NoModel(
                    f"The full model has {len(columns)} coefficients for {self.nobs} rows, which "
                    "leaves none to estimate the dispersion. Use fewer terms, or give dispersion= "
                    "to glmSelect or glmSubsets."
                )
            least = self.noise / self.nobs  # for a perfect fit
            self._common = max(self.own_dispersion(columns), least, self._least_dispersion)
        return self._common

    @property
    def can_saturate(self) -> bool:  # type: ignore[override]
        return self.given is not None and not np.isin(self.y, (0, 1)).all()

    def rank_by(self, dispersion: float) -> None:
        """Take the common dispersion from a larger model than this design holds."""
        self._common = dispersion

    def dispersion(self, columns: np.ndarray) -> float:
        """Give what divides a change of deviance, which is the same for all columns."""
        return self.common_dispersion

    def criterion_name(self, name: str) -> str:
        return f"Q{name}"

    def parameters(self, rank: Any) -> Any:
        return rank + (self.common_dispersion > self._least_dispersion)

    def misfit(self, deviance: Any) -> Any:
        return super().misfit(deviance) / self.common_dispersion

    def loglike(self, deviance: Any) -> Any:
        """Give that of the plain family. Only a criterion divides it by the dispersion."""
        return -super().misfit(deviance) / 2

    def deviance_at(self, misfit: Any) -> Any:
        return super().deviance_at(misfit * self.common_dispersion)

    def held_out_loss(self, fit: Estimate, rows: np.ndarray) -> float:
        low, high = self.family.distribution.means
        mean = self.predicted(fit, rows).clip(low + 1e-10 * min(self.y.max(), 1), high - 1e-10)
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
    return real_number(given, "dispersion", strict=True)


def _quasi(design: Design, name: str, link: str | None, dispersion: Any) -> QuasiModel:
    links = DISTRIBUTIONS[name].links
    link = choice(link or links[0], f"The link of family 'quasi{name}'", links)
    model = QuasiModel(design, Family(name, link), _read_dispersion(dispersion))
    if model.given is not None and model.common_dispersion > model.given:
        warn(
            f"dispersion is {model.given:g}, and is raised to {model.common_dispersion:g}, "
            "as QAIC requires of counts.",
            FitWarning,
        )
    return model


def quasipoisson(design: Design, link: str | None = None, dispersion: Any = None) -> QuasiModel:
    return _quasi(design, "poisson", link, dispersion)


def quasibinomial(design: Design, link: str | None = None, dispersion: Any = None) -> QuasiModel:
    return _quasi(design, "binomial", link, dispersion)
