"""Chooses the fit that a model's refit returns. Those on statsmodels are slow to import."""

from functools import singledispatch
from typing import Any

import numpy as np

from subsetreg.design.model import Design
from subsetreg.fits.foreign import foreign_fit, mixed_fit
from subsetreg.fits.mixed import MixedFit
from subsetreg.fits.plain import MultinomialFit, OrdinalFit, PlainFit
from subsetreg.fits.reduced import ReducedFit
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


@singledispatch
def refit(model: Model, columns: np.ndarray) -> Any:
    """Fit some independent columns of a model, for its user."""
    return PlainFit(model, columns)


refit.register(ForeignModel, foreign_fit)
refit.register(ForeignMixedModel, mixed_fit)


@refit.register
def _linear(model: LinearModel, columns: np.ndarray) -> Any:
    if not isinstance(model.design, Design):
        return ReducedFit(model, columns)
    from subsetreg.fits.refits import LinearFit

    return LinearFit(model, columns)


@refit.register
def _ordinal(model: OrdinalModel, columns: np.ndarray) -> Any:
    return OrdinalFit(model, columns)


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


@refit.register
def _multinomial(model: MultinomialModel, columns: np.ndarray) -> Any:
    return MultinomialFit(model, columns)
