"""The functions that a formula can call, by name. `library/` defines them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from subsetreg.design.functions import (
    as_integer,
    as_numeric,
    ifelse,
    log,
    missing_values,
    of_numbers,
    plogis,
    pmax,
    pmin,
    qlogis,
    rounded,
)
from subsetreg.design.library.bases import bs, center, ns, poly, scale, standardize
from subsetreg.design.library.operands import combine, numbers
from subsetreg.design.library.summaries import (
    maximum,
    mean,
    median,
    minimum,
    quantile,
    sd,
    total,
    var,
)
from subsetreg.design.library.survival import surv
from subsetreg.design.transforms import (
    add_na,
    cut,
    factor,
    interaction,
    ordered,
    relevel,
    to_factor,
    to_ordered,
    with_contrast,
)

_OF_ONE_NUMBER = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "floor": np.floor,
    "ceiling": np.ceil,
    "trunc": np.trunc,
    "sign": np.sign,
}

PLAIN: dict[str, Callable[..., Any]] = {
    **{name: of_numbers(function) for name, function in _OF_ONE_NUMBER.items()},
    "I": lambda x: x,
    "offset": lambda x: numbers(x),
    "log": log,
    "round": rounded,
    "qlogis": qlogis,
    "plogis": plogis,
    "pmin": pmin,
    "pmax": pmax,
    "ifelse": ifelse,
    "is.na": missing_values,
    "as.numeric": as_numeric,
    "as.integer": as_integer,
    "Surv": surv,
    "c": combine,
    "interaction": interaction,
    "Treatment": lambda reference=None: ("contr.treatment", reference),
    "Sum": lambda: "contr.sum",
    "Helmert": lambda: "contr.helmert",
    "Poly": lambda: "contr.poly",
}

# These learn from the fitted rows, and apply what they learnt to new ones.
LEARNING: dict[str, Callable[..., Any]] = {
    "factor": factor,
    "as.factor": to_factor,
    "ordered": ordered,
    "as.ordered": to_ordered,
    "addNA": add_na,
    "C": with_contrast,
    "relevel": relevel,
    "cut": cut,
    "scale": scale,
    "center": center,
    "standardize": standardize,
    "poly": poly,
    "bs": bs,
    "ns": ns,
    "mean": mean,
    "median": median,
    "sd": sd,
    "var": var,
    "min": minimum,
    "max": maximum,
    "sum": total,
    "quantile": quantile,
}

# These take numbers as categories.
OF_LABELS = {"factor", "as.factor", "ordered", "as.ordered", "addNA", "C", "relevel", "interaction"}
