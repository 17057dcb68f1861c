"""Computes a formula's variables by walking its tree, so that no name reaches `eval`."""

import difflib
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from subsetreg.arguments import checked_call, is_number
from subsetreg.design.frames import Table, are_long, read_column, suggestion
from subsetreg.design.functions import (
    COMPARISONS,
    as_integer,
    as_numeric,
    binary,
    combine,
    ifelse,
    log,
    missing_values,
    numbers,
    of_numbers,
    plogis,
    pmax,
    pmin,
    qlogis,
    rounded,
    surv,
    unary,
)
from subsetreg.design.parser import Node, quoted
from subsetreg.design.transforms import (
    add_na,
    bs,
    center,
    cut,
    factor,
    interaction,
    maximum,
    mean,
    median,
    minimum,
    ns,
    ordered,
    poly,
    quantile,
    relevel,
    same_levels,
    scale,
    sd,
    standardize,
    to_factor,
    to_ordered,
    total,
    var,
    warn_of_extrapolation,
    with_contrast,
)
from subsetreg.design.variables import (
    Block,
    Factor,
    Variable,
    as_numbers,
    carried_by,
    numbered,
    refuse_numerals,
)
from subsetreg.exceptions import SubsetregWarning, user_frame
from subsetreg.storage import Callback, Stored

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

_NAMED = {"pi": np.pi, "np.pi": np.pi, "np.e": np.e, "T": True, "F": False}
_CONTRASTS = {
    spelling: f"contr.{name}"
    for name in ("treatment", "sum", "helmert", "poly", "SAS")
    for spelling in (name, name.capitalize(), f"contr.{name}")
}
_SPLINE = "For a restricted cubic spline of k knots, write ns(x, df = k - 1)."
_SMOOTH = "Only gam takes s(); with method='gam', write the variables bare."
_ELSEWHERE = {  # Functions of R's packages, and what does their work here.
    "s": _SMOOTH,
    "te": _SMOOTH,
    "rcs": _SPLINE,
    "cr": _SPLINE,
    "cs": _SPLINE,
    "lo": _SMOOTH,
    "lsp": "For a linear spline, write bs(x, knots = c(...), degree = 1).",
    "pol": "Write poly(x, degree, raw = TRUE).",
    "catg": "Write factor(x).",
    "strat": "Write strata(g).",
    "cluster": (
        "A likelihood takes the rows as independent, so with repeated rows it keeps too many terms. "
        "Leave it out; then refit(cov_type='cluster', groups=), and groups= in split_inference and "
        "cross_validate, allow for the clusters."
    ),
    "frailty": "A Cox model here has no random effects. strata(g) gives each group a baseline.",
    "tt": "Split each row at the event times, and use Surv(start, stop, event).",
    "pspline": "Penalised terms have no likelihood to compare. Use ns() or bs().",
}

# In R these two are functions, which C() calls with the number of levels.
_CONTRASTS |= {"contr.treatment": "contr.treatment(n)", "contr.SAS": "contr.SAS(n)"}


@dataclass
class TransformState(Stored):
    """What evaluation learnt from the fitted rows and the caller, for use on new rows."""

    constants: dict[str, Any] = field(default_factory=dict)
    functions: dict[str, Callback] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)


def callers_variables() -> Mapping[str, Any]:
    """Return the variables that the user's calling code can see."""
    frame = user_frame()[0]
    return ChainMap(frame.f_locals, frame.f_globals)


def _nearest_function(name: str) -> str:
    """Suggest a function for a misspelt name. Short names resemble each other by chance."""
    known = {function.lower(): function for function in [*PLAIN, *LEARNING]}
    if close := difflib.get_close_matches(name.lower(), known, 1, 0.75):
        return f"Did you mean {known[close[0]]!r}?"
    return "Define it in Python, or compute the column first."


class _Explained(ValueError):
    """An error that already says where it arose."""


def _with_column_names(result: Any, operands: list[Any]) -> Any:
    """Return a matrix the column names of the first operand that has its shape, as R does."""
    if isinstance(result, np.ndarray) and result.ndim == 2:
        for operand in operands:
            if isinstance(operand, Block) and operand.matrix.shape == result.shape:
                return Block(result, operand.suffixes)
    return result


def _refuse_outputs(callback: Callback, count: int, keywords: Mapping[str, Any]) -> None:
    """Refuse what a NumPy ufunc would take for a place to write, as the 2 in np.log(x, 2)."""
    function = callback.function
    if isinstance(function, np.ufunc) and (count > function.nin or {"out", "where"} & {*keywords}):
        wanted = "one argument" if function.nin == 1 else f"{function.nin} arguments"
        raise TypeError(f"{callback.name} takes {wanted}, and no out or where; drop the others")


def _argument_x(call: Node) -> str:
    """Return the text of a call's first argument, which may be given by name."""
    named = [part.parts[0] for part in call.parts if part.kind == "keyword" and part.value == "x"]
    first = (named or [part for part in call.parts if part.kind != "keyword"])[0]
    return first.value if first.kind == "name" else str(first)


def _for_python(value: Any) -> Any:
    """Convert an argument for a function that is not ours."""
    if isinstance(value, Factor):
        return value.to_pandas()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return np.array(as_numbers(value)) if isinstance(value, np.ndarray | Block) else value


class Evaluator:
    """Finds names in the table, and then among the caller's variables if those are given."""

    def __init__(
        self, table: Table, transform_state: TransformState, outer: Mapping[str, Any] | None = None
    ) -> None:
        self.table = table
        self.transform_state = transform_state
        self.outer = outer or {}

    def variable(self, node: Node) -> Variable:
        """Compute a variable, with one value for each row."""
        if node.kind == "name" and node.value in self.table:
            return self._column(node.value)
        try:
            with np.errstate(all="ignore"):
                value = self.value(node)
        except _Explained as error:
            raise ValueError(str(error)) from error.__cause__
        if isinstance(value, Factor) and value.codes.ndim == 2:
            value = as_numbers(value)
        if isinstance(value, np.ndarray) and value.ndim == 2:
            value = numbered(value)
        cells = value.codes if isinstance(value, Factor) else value
        if not isinstance(value, Block) and not (isinstance(cells, np.ndarray) and cells.ndim):
            hint = suggestion(node.value, self.table.names) if node.kind == "name" else ""
            raise ValueError(f"'{node}' is not a column with one value for each row. {hint}")
        return self.table.conform(value, str(node))

    def labels(self, node: Node) -> Variable:
        """Compute a variable that is to be used as categories."""
        if self._is_long(node):
            return self.table.labels(next(node.names()))
        return self.variable(node)

    def _is_long(self, node: Node) -> bool:
        is_column = node.kind == "name" or (node.kind, node.value) == ("call", "Q")
        return is_column and any(are_long(self.table.get(name)) for name in node.names())

    def value(self, node: Node) -> Any:
        try:
            return self._compute(node)
        except (_Explained, SubsetregWarning):  # The user may have made warnings errors.
            raise
        except Exception as error:
            for name in node.names():
                text = self.table.get(name)
                if isinstance(text, Factor) and text.kind == "text":
                    try:
                        refuse_numerals(text, name)
                    except ValueError as numerals:
                        raise _Explained(numerals) from None
            reason = str(error).rstrip(".")
            raise _Explained(f"formula: cannot compute {str(node)[:200]}: {reason}.") from error

    def _compute(self, node: Node) -> Any:
        match node.kind:
            case "constant":
                return node.value
            case "name":
                return self._lookup(node.value)
            case "group":
                return self.value(node.parts[0])
            case "prefix":
                operand = self.value(node.parts[0])
                return _with_column_names(unary(node.value, operand), [operand])
            case "chain":
                return self._chain(node)
            case "call":
                return self._call(node)
        raise ValueError("'.' stands for terms, and cannot be used inside a call")

    def _chain(self, node: Node) -> Any:
        if len(node.value) > 1 and node.value[0] in COMPARISONS:
            raise ValueError("comparisons cannot be chained; write a < x & x < b")
        value = self.value(node.parts[0])
        for symbol, part in zip(node.value, node.parts[1:], strict=True):
            right = self.value(part)
            value = _with_column_names(binary(symbol, value, right), [value, right])
        return value

    def _column(self, name: str) -> Variable:
        """Return a column of the table, with any contrasts that its frame carries."""
        column = self.table[name]
        if isinstance(column, Factor) and column.kind == "ordered":
            contrast = carried_by(self.table.raw(name), name)
            return replace(column, contrast=contrast or column.contrast)
        return column

    def _lookup(self, name: str) -> Any:
        if name in self.transform_state.constants:
            return self.transform_state.constants[name]
        if name in self.table:
            column = self._column(name)
            if isinstance(column, Factor) and column.kind != "logical":
                return same_levels(self.transform_state.states.setdefault(quoted(name), {}), column)
            return column
        value = self.outer.get(name)
        sized = np.iterable(value) and hasattr(value, "__len__") and not isinstance(value, Mapping)
        if sized and not isinstance(value, str | bytes | set):
            assert value is not None
            if len(value) == len(self.table.index) or not len(self.table.index):
                return self.table.conform(read_column(value, name), name)
            value = np.asarray(value).tolist()
        if isinstance(value, str | bool | list) or is_number(value):
            self.transform_state.constants[name] = float(value) if is_number(value) else value  # type: ignore[arg-type]
            return self.transform_state.constants[name]
        if name in _NAMED:
            return _NAMED[name]
        raise _Explained(f"{name!r} is not in the data. {suggestion(name, self.table.names)}")

    def _arguments(self, node: Node) -> tuple[list[Any], dict[str, Any]]:
        args = []
        keywords = {}
        value: Any
        for place, part in enumerate(node.parts):
            inner = part.parts[0] if part.kind == "keyword" else part
            if node.value == "C" and place and inner.kind == "name" and inner.value in _CONTRASTS:
                value = _CONTRASTS[inner.value]
            elif node.value in OF_LABELS and self._is_long(inner):
                value = self.labels(inner)
            else:
                value = self.value(inner)
            if part.kind != "keyword" or node.value == "cbind":
                args.append(value)
            elif (keyword := part.value.replace(".", "_")) in keywords:
                raise TypeError(f"{part.value} is given twice")
            else:
                keywords[keyword] = value
        return args, keywords

    def _call(self, node: Node) -> Any:
        name = node.value
        args, keywords = self._arguments(node)
        if name == "Q":
            return self._lookup(*args, **keywords)
        if name == "cbind":
            labels = [p.value if p.kind in ("name", "keyword") else str(p) for p in node.parts]
            matrix = np.column_stack([as_numbers(value) for value in args])
            return Block(matrix, labels) if matrix.shape[1] == len(labels) else numbered(matrix)
        if name in PLAIN:
            return _with_column_names(checked_call(PLAIN[name], *args, **keywords), args)
        if name not in LEARNING:
            return self._call_python(node, args, keywords)
        state = self.transform_state.states.setdefault(str(node), {})
        result = checked_call(LEARNING[name], state, *args, **keywords)
        if name == "bs":
            warn_of_extrapolation(state, args[0] if args else keywords["x"], _argument_x(node))
        return result

    def _call_python(self, node: Node, args: list[Any], keywords: dict[str, Any]) -> Any:
        function = self._function(node.value)
        _refuse_outputs(function, len(args), keywords)
        keywords = {key: _for_python(value) for key, value in keywords.items()}
        result = function(*map(_for_python, args), **keywords)
        if np.ndim(result) == 0:  # A summary such as np.mean(x) keeps its fitted value.
            return self.transform_state.states.setdefault(str(node), {"value": float(result)})[
                "value"
            ]
        return read_column(result, str(node))

    def _function(self, name: str) -> Callback:
        if name not in self.transform_state.functions:
            head, *rest = name.split(".")
            found = self.outer.get(head, np if head in ("np", "numpy") else None)
            for attribute in rest:
                found = getattr(found, attribute, None)
            if not callable(found):
                known = _ELSEWHERE.get(name) or _nearest_function(name)
                raise _Explained(f"formula calls {name!r}, which is not a known function. {known}")
            self.transform_state.functions[name] = Callback(found, name)
        return self.transform_state.functions[name]
