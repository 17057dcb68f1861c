"""Chooses the fit that a model's refit returns. Those on statsmodels are slow to import."""

from functools import singledispatch
from typing import Any

import numpy as np

from subsetreg.arguments import choice
from subsetreg.cautions import FitWarning, listed, warn
from subsetreg.design.model import Design
from subsetreg.fits.available import on_available_rows
from subsetreg.fits.covariances import read_covariance
from subsetreg.fits.foreign import foreign_fit, mixed_fit
from subsetreg.fits.mixed import MixedFit
from subsetreg.fits.plain import MultinomialFit, OrdinalFit, PlainFit
from subsetreg.fits.reduced import ReducedFit
from subsetreg.fits.ridge import RidgeFit
from subsetreg.models.base import Model
from subsetreg.models.cox import CoxModel
from subsetreg.models.fixed_theta import FixedThetaModel
from subsetreg.models.foreign import ForeignModel
from subsetreg.models.foreign_mixed import ForeignMixedModel
from subsetreg.models.generalized import GeneralizedModel
from subsetreg.models.linear import LinearModel
from subsetreg.models.mixed_base import MixedModel
from subsetreg.models.mixed_gaussian import GaussianMixedModel
from subsetreg.models.multinomial import MultinomialModel
from subsetreg.models.negative_binomial import NegativeBinomialModel
from subsetreg.models.ordinal import OrdinalModel
from subsetreg.models.quasi import QuasiModel
from subsetreg.models.ridge import RidgeModel


@singledispatch
def refit(model: Model, columns: np.ndarray) -> Any:
    """Fit some independent columns of a model, for its user."""
    return PlainFit(model, columns)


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
    fit = refit(model, columns)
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


refit.register(RidgeModel, RidgeFit)
refit.register(OrdinalModel, OrdinalFit)
refit.register(MultinomialModel, MultinomialFit)
refit.register(ForeignModel, foreign_fit)
refit.register(ForeignMixedModel, mixed_fit)


@refit.register
def _linear(model: LinearModel, columns: np.ndarray) -> Any:
    if not isinstance(model.design, Design):
        return ReducedFit(model, columns)
    from subsetreg.fits.refits import LinearFit

    return LinearFit(model, columns)


@refit.register
def _cox(model: CoxModel, columns: np.ndarray) -> Any:
    from subsetreg.fits.cox import CoxFit

    return CoxFit(model, columns)


@refit.register
def _generalized(model: GeneralizedModel, columns: np.ndarray) -> Any:
    from subsetreg.fits.refits import GeneralizedFit

    return GeneralizedFit(model, columns)


@refit.register(FixedThetaModel)
@refit.register(NegativeBinomialModel)
def _negative_binomial(model: Model, columns: np.ndarray) -> Any:
    from subsetreg.fits.overdispersed import NegativeBinomialFit

    return NegativeBinomialFit(model, columns)


@refit.register
def _quasi(model: QuasiModel, columns: np.ndarray) -> Any:
    from subsetreg.fits.overdispersed import QuasiFit

    return QuasiFit(model, columns)


@refit.register
def _mixed(model: MixedModel, columns: np.ndarray) -> Any:
    design = model.design
    is_plain = design.weights is None and design.offset is None and len(columns) > 0
    if not (isinstance(model, GaussianMixedModel) and is_plain):
        return MixedFit(model, columns)
    from subsetreg.fits.mixed_linear import LinearMixedFit

    return LinearMixedFit(model, columns)
