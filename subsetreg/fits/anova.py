"""The tables that R prints for one fit."""

import math
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.display.numbers import format_column, format_p_values
from subsetreg.display.text import text_table
from subsetreg.models.base import Model


def coefficient_table(
    labels: Any, coef: np.ndarray, errors: np.ndarray, df: float | None
) -> pd.DataFrame:
    """Give estimates with t tests on `df` degrees of freedom, or z tests if that is None."""
    from scipy.special import ndtr, stdtr

    with np.errstate(all="ignore"):
        ratio = coef / errors
    name = "z" if df is None else "t"
    p = 2 * (ndtr(-abs(ratio)) if df is None else stdtr(df, -abs(ratio)))
    columns = {"Estimate": coef, "Std. Error": errors, f"{name} value": ratio, f"Pr(>|{name}|)": p}
    return pd.DataFrame(columns, labels)


def explained(deviance: Any, null: float, slopes: Any) -> np.ndarray:
    """Give the share of the null deviance explained: never below 0, and 0 with no slopes."""
    share = 1 - np.divide(deviance, null if 0 < null < np.inf else np.nan)
    return np.where(slopes > 0, np.maximum(share, 0), 0.0)


def _zapped(values: np.ndarray) -> list[str]:
    decimals = max(0, math.floor(4.5 - math.log10(values.max() or 1)))
    return format_column(values.round(decimals), 4)


def sequential_table(model: Model, columns: np.ndarray) -> str:
    """Print the analysis of variance, or of deviance, of terms added in order."""
    from scipy.special import fdtrc

    blueprint = model.design.blueprint
    assign = blueprint.assign[columns]
    terms = np.unique(assign[assign >= 0])
    names = [blueprint.term_labels[term] for term in terms]
    nested = [columns[assign <= term] for term in (-1, *terms)]
    deviances = np.array([*map(model.deviance, nested)])
    left = model.nobs - np.array([*map(len, nested)])
    deviances[deviances == np.inf] = np.nan  # No such fit exists.
    falls = -np.diff(deviances).clip(max=0)
    df = -np.diff(left)
    if not model.is_linear:
        cells = [["", *map(str, df)], ["", *(f"{fall:.2f}" for fall in falls)]]
        cells += [list(map(str, left)), [f"{deviance:.2f}" for deviance in deviances]]
        return text_table(["NULL", *names], ["Df", "Deviance", "Resid. Df", "Resid. Dev"], cells)
    squares = np.append(falls, deviances[-1])
    df = np.append(df, left[-1])
    with np.errstate(all="ignore"):
        means = squares / df
        ratios = means[:-1] / means[-1]
    p_values = fdtrc(df[:-1], df[-1], ratios)
    cells = [
        list(map(str, df)),
        _zapped(squares),
        _zapped(np.nan_to_num(means, posinf=0)),
        [*format_column(ratios.round(3), 4), ""],
        [*format_p_values(p_values, 3), ""],
    ]
    return text_table(
        [*names, "Residuals"], ["Df", "Sum Sq", "Mean Sq", "F value", "Pr(>F)"], cells
    )
