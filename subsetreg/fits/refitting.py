"""Chooses the fit that a model's refit returns. Those on statsmodels are slow to import."""

from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from subsetreg.arguments import choice
from subsetreg.design.matrix import Design, covariance_on
from subsetreg.exceptions import FitWarning, listed, warn
from subsetreg.fits.base import read_covariance
from subsetreg.fits.foreign import foreign_fit, mixed_fit
from subsetreg.fits.mixed import MixedFit
from subsetreg.fits.plain import MultinomialFit, OrdinalFit, PlainFit
from subsetreg.fits.reduced import ReducedFit
from subsetreg.fits.refit import on_available_rows
from subsetreg.fits.ridge import RidgeFit
from subsetreg.models.base import Model
from subsetreg.models.cox import CoxModel
from subsetreg.models.external import ForeignModel
from subsetreg.models.fixed_theta import FixedThetaModel
from subsetreg.models.glm import GeneralizedModel
from subsetreg.models.linear import LinearModel
from subsetreg.models.mixed.external import ForeignMixedModel
from subsetreg.models.mixed_base import MixedModel
from subsetreg.models.mixed_gaussian import GaussianMixedModel
from subsetreg.models.multinomial import MultinomialModel
from subsetreg.models.negative_binomial import NegativeBinomialModel
from subsetreg.models.ordinal import OrdinalModel
from subsetreg.models.quasi import QuasiModel
from subsetreg.models.ridge import RidgeModel
from subsetreg.search.regression import Estimate


@singledispatch
def _usual_refit(model: Model, columns: np.ndarray) -> Any:
    return PlainFit(model, columns)


def refit(model: Model, columns: np.ndarray) -> Any:
    """Fit some independent columns of a model, with any covariance that it has from an earlier fit."""
    fit = _usual_refit(model, columns)
    request = model.design.covariance
    if request is None or not hasattr(type(fit), "_COV_TYPES") or not len(fit.params):
        return fit
    return fit._with_covariance(covariance_on(request, model.weights > 0))


def reported_covariance(model: Model, estimate: Estimate) -> np.ndarray:
    """Give the covariance that a refit would have."""
    if model.design.covariance is None or not len(estimate.coef):
        return model.reported_covariance(estimate)
    return np.asarray(refit(model, estimate.columns).cov_params())


def refit_with(
    model: Model,
    columns: np.ndarray,
    *,
    cov_type: str | None = None,
    groups: Any = None,
    rows: str = "searched",
    **cov_options: Any,
) -> Any:
    """Refit on the "searched" or all "available" rows, perhaps with a robust covariance."""
    if choice(rows, "rows", ["searched", "available"]) == "available":
        model, columns = on_available_rows(model, columns)
        if trouble := model.trouble(columns):
            warn(f"On the available rows, the model {trouble}", FitWarning)
    request = read_covariance(model, cov_type, groups, cov_options)
    if cov_type is None:
        return refit(model, columns)
    if model.design.covariance is not None:
        model = model.like(replace(model.design, covariance=None))
    fit = _usual_refit(model, columns)
    if request is None:
        return fit
    offered = getattr(type(fit), "_COV_TYPES", ())
    if request["cov_type"] not in offered:
        cure = f"Use {listed(offered)}, or leave" if offered else "Leave"
        raise ValueError(
            f"cov_type is {cov_type!r}, which this model does not have. {cure} cov_type out."
        )
    if not len(fit.params) or fit.df_resid <= 0:
        raise ValueError(
            f"cov_type is {cov_type!r}, but the fit has {len(fit.params)} coefficients for "
            f"{model.nobs} rows, which give no such covariance. Choose another size."
        )
    return fit._with_covariance(request)


_usual_refit.register(RidgeModel, RidgeFit)
_usual_refit.register(OrdinalModel, OrdinalFit)
_usual_refit.register(MultinomialModel, MultinomialFit)
_usual_refit.register(ForeignModel, foreign_fit)
_usual_refit.register(ForeignMixedModel, mixed_fit)


@_usual_refit.register
def _linear(model: LinearModel, columns: np.ndarray) -> Any:
    if not isinstance(model.design, Design):
        return ReducedFit(model, columns)
    from subsetreg.fits.glm import LinearFit

    return LinearFit(model, columns)


@_usual_refit.register
def _cox(model: CoxModel, columns: np.ndarray) -> Any:
    from subsetreg.fits.cox import CoxFit

    return CoxFit(model, columns)


@_usual_refit.register
def _generalized(model: GeneralizedModel, columns: np.ndarray) -> Any:
    from subsetreg.fits.glm import GeneralizedFit

    return GeneralizedFit(model, columns)


@_usual_refit.register(FixedThetaModel)
@_usual_refit.register(NegativeBinomialModel)
def _negative_binomial(model: Model, columns: np.ndarray) -> Any:
    from subsetreg.fits.overdispersed import NegativeBinomialFit

    return NegativeBinomialFit(model, columns)


@_usual_refit.register
def _quasi(model: QuasiModel, columns: np.ndarray) -> Any:
    from subsetreg.fits.overdispersed import QuasiFit

    return QuasiFit(model, columns)


@_usual_refit.register
def _mixed(model: MixedModel, columns: np.ndarray) -> Any:
    design = model.design
    is_plain = design.weights is None and design.offset is None and len(columns) > 0
    if not (isinstance(model, GaussianMixedModel) and is_plain):
        return MixedFit(model, columns)
    from subsetreg.fits.mixed_linear import LinearMixedFit

    return LinearMixedFit(model, columns)
