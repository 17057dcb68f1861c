"""The functions that a formula can call, by name. `library/` defines them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from subsetreg.design.library import bases, elementwise, factors, operands, summaries, survival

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
    **{name: elementwise.of_numbers(function) for name, function in _OF_ONE_NUMBER.items()},
    "I": lambda x: x,
    "offset": lambda x: operands.numbers(x),
    "log": elementwise.log,
    "round": elementwise.rounded,
    "qlogis": elementwise.qlogis,
    "plogis": elementwise.plogis,
    "pmin": elementwise.pmin,
    "pmax": elementwise.pmax,
    "ifelse": elementwise.ifelse,
    "is.na": elementwise.is_na,
    "as.numeric": elementwise.as_numeric,
    "as.integer": elementwise.as_integer,
    "Surv": survival.surv,
    "c": operands.combine,
    "interaction": factors.interaction,
    "Treatment": lambda reference=None: ("contr.treatment", reference),
    "Sum": lambda: "contr.sum",
    "Helmert": lambda: "contr.helmert",
    "Poly": lambda: "contr.poly",
}

# These learn from the fitted rows, and apply what they learnt to new ones.
LEARNING: dict[str, Callable[..., Any]] = {
    "factor": factors.factor,
    "as.factor": factors.to_factor,
    "ordered": factors.ordered,
    "as.ordered": factors.to_ordered,
    "addNA": factors.add_na,
    "C": factors.with_contrast,
    "relevel": factors.relevel,
    "cut": factors.cut,
    "scale": bases.scale,
    "center": bases.center,
    "standardize": bases.standardize,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    "mean": summaries.mean,
    "median": summaries.median,
    "sd": summaries.sd,
    "var": summaries.var,
    "min": summaries.minimum,
    "max": summaries.maximum,
    "sum": summaries.total,
    "quantile": summaries.quantile,
}

# These take numbers as categories.
OF_LABELS = {"factor", "as.factor", "ordered", "as.ordered", "addNA", "C", "relevel", "interaction"}
