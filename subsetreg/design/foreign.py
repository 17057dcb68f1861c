"""What a fit made by statsmodels itself was fitted to."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg.arguments import shown
from subsetreg.design.syntax import quoted

_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|$)")
_QUOTED = re.compile(r"""Q\((["'])(.*?)\1\)""")


class Foreign(NamedTuple):
    """A fit's data, on the rows that it used."""

    x: pd.DataFrame  # its columns with R's labels, less the intercept
    intercept: bool
    y: Any
    weights: np.ndarray | None
    offset: np.ndarray | None
    family: Any  # None for least squares
    formula: str | None
    frame: Any  # the data of that formula


def r_label(name: str) -> str:
    """Turn patsy's or formulaic's label into R's, such as f[T.b] into fb."""
    name = _LEVEL.sub(lambda m: m[1].upper() if m[1] in ("True", "False") else m[1], name)
    return _QUOTED.sub(lambda m: quoted(m[2]), name)


def read_fit(fit: Any, argument: str) -> Foreign:
    """Read an OLS, WLS or GLM fit, or that of Logit, Probit or Poisson."""
    model: Any = getattr(fit, "model", None)
    kinds = {cls.__name__ for cls in type(model).__mro__}
    discrete = {"Logit": "binomial", "Probit": "binomial(link=probit)", "Poisson": "poisson"}
    if (
        "GEE" in kinds
        or not hasattr(fit, "cov_params")
        or not (kinds & {"WLS", "GLM"} or type(model).__name__ in discrete)
    ):
        raise TypeError(
            f"{argument} must be a fitted linear or generalised linear model, such as sr.lm, sr.glm "
            f"and statsmodels' ols(...).fit() give, but is {shown(fit)}."
        )
    if np.any(getattr(model, "freq_weights", 1) != 1) and model.family.__class__.__name__ not in (
        "Binomial",
        "Poisson",
    ):
        raise ValueError(
            f"{argument} has freq_weights, which R's models lack. Use var_weights, or repeat rows."
        )
    family = model.family if "GLM" in kinds else discrete.get(type(model).__name__)
    rows = (
        pd.RangeIndex(len(model.exog)) if model.data.row_labels is None else model.data.row_labels
    )
    x = pd.DataFrame(model.exog, rows, [r_label(str(name)) for name in model.exog_names], copy=True)
    constant = x.columns.isin(["Intercept", "(Intercept)", "const"]) & (x == 1).all().to_numpy()
    y = pd.Series(model.endog, rows, name=str(model.endog_names), copy=True)
    weights = (
        model.weights
        if "WLS" in kinds
        else getattr(model, "iweights", 1) * getattr(model, "n_trials", 1)
    )
    weights = None if np.all(weights == 1) else np.array(weights, float)
    offsets = [
        part for name in ("offset", "exposure") if (part := getattr(model, name, None)) is not None
    ]
    formula = getattr(model, "formula", None)
    frame = getattr(model.data, "frame", None)
    if isinstance(formula, str) and frame is not None:
        frame = pd.DataFrame(frame)
        if len(frame) != len(rows) and frame.index.is_unique:
            frame = frame.loc[rows]
        elif len(frame) != len(rows):
            frame = frame.iloc[np.delete(np.arange(len(frame)), model.data.missing_row_idx)]
    else:
        formula = frame = None
    offset = np.sum(offsets, axis=0) * np.ones(len(x)) if offsets else None
    return Foreign(
        x.loc[:, ~constant], bool(constant.any()), y, weights, offset, family, formula, frame
    )
