"""Standardised coefficients, as MuMIn 1.46 computes them (Bring 1994; Cade 2015)."""

from typing import Any

import numpy as np

from subsetreg.arguments import choice
from subsetreg.models.base import Model
from subsetreg.solvers.result import FitResult


def read_beta(given: Any, model: Model) -> str | None:
    """Check a `beta` argument. None means the coefficients as they are."""
    if given is None or isinstance(given, bool):
        given = "sd" if given else "none"
    beta = choice(given, "beta", ["none", "sd", "partial.sd"], partial=True)
    if beta == "sd" and (model.classes or model.survival_times is not None):
        raise ValueError(
            f"beta is 'sd', but the response {model.design.spec.response} has no standard deviation "
            "to divide by. Use 'partial.sd', or scale() the variables in the formula."
        )
    return None if beta == "none" else beta


def standardising_factors(model: Model, fit: FitResult, beta: str | None) -> np.ndarray:
    """Return what multiplies each coefficient. For an intercept or a cut point it is 0."""
    if beta is None:
        return np.ones(len(fit.coef))
    columns = model.owning_columns(fit.columns)
    is_slope = columns >= model.design.intercept
    used = model.weights > 0
    spreads = model.design.x[np.ix_(used, columns[is_slope])].std(axis=0, ddof=1)
    factors = np.zeros(len(columns))
    if beta == "sd":
        factors[is_slope] = spreads / model.y[used].std(ddof=1)
        return factors
    covariance = fit.covariance[np.ix_(is_slope, is_slope)]
    errors = np.sqrt(covariance.diagonal())
    inflations = np.linalg.inv(covariance / errors / errors[:, None]).diagonal()
    factors[is_slope] = spreads * np.sqrt((1 - 1 / model.sample_size) / inflations)
    return factors


def standardised(model: Model, columns: np.ndarray, beta: str | None) -> np.ndarray:
    """Return the coefficients of some columns."""
    if beta is None:
        return model.remembered_coef(columns)
    fit = model.fit(columns)
    return fit.coef * standardising_factors(model, fit, beta) + 0.0
