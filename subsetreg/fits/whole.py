"""Fits of a whole formula."""

import copy
from typing import Any

import numpy as np

from subsetreg.design.frames import is_partitioned
from subsetreg.exceptions import DataWarning, FitWarning, listed, warn
from subsetreg.fits.refitting import refit
from subsetreg.models.base import Model
from subsetreg.models.frequencies import warn_of_sampling_weights


def estimable(model: Model) -> np.ndarray:
    """Give the columns that R would estimate, with a warning that names the others."""
    labels = model.design.labels
    columns = model.independent(np.arange(len(labels)))
    if aliased := [labels[j] for j in np.delete(np.arange(len(labels)), columns)]:
        warn(f"Left out {listed(aliased)}: constant, or dependent on earlier columns.", DataWarning)
    return columns


def whole_fit(model: Model, data: Any = None, options: Any = None) -> Any:
    """Fit every estimable column. With `data`, keep a copy from which `step` can add variables."""
    columns = estimable(model)
    fit = refit(model, columns)
    if not model.has_dispersion:  # That takes up the weights' scale in the standard errors.
        warn_of_sampling_weights(model)
    if trouble := model.trouble(columns):
        warn(f"The model with {listed(model.design.blueprint.term_labels)} {trouble}", FitWarning)
    if data is not None and not is_partitioned(data):
        fit._origin = copy.deepcopy((data, options))
    return fit
