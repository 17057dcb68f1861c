"""Degrees of freedom, as R's extractAIC and stepAIC count them."""

from typing import Any

import numpy as np

from subsetreg.design.groupings import RANDOM
from subsetreg.models.base import Model


def is_mixed(model: Model) -> bool:
    return RANDOM in (model.design.blueprint.groupings or {})


def used_df(model: Model, rank: Any) -> Any:
    """Count a fit's parameters without a dispersion or theta. A mixed model's variances do count."""
    if is_mixed(model):
        return model.parameters(rank)
    others = model.parameters(len(model.design.labels)) - len(model.coef_labels)
    return model.parameters(rank) - others


def residual_df(model: Model, rank: Any) -> Any:
    """Take those from the n of BIC. The result is whole unless frequency weights are not."""
    n = float(model.sample_size)
    return (int(n) if n.is_integer() else n) - np.asarray(used_df(model, rank))
