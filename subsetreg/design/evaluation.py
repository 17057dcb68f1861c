"""Computes a formula's variables by walking its tree. Nothing is passed to `eval`."""

import operator
import re
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subsetreg.arguments import is_number
from subsetreg.cautions import user_frame
from subsetreg.design.functions import LEARNING, PLAIN, same_levels
from subsetreg.design.syntax import Node, quoted
from subsetreg.design.tables import Table, read_column, suggestion
from subsetreg.design.values import (
    Block,
    Factor,
    Variable,
    as_numbers,
    level_name,
    logical,
    numbered,
    refuse_numerals,
)
from subsetreg.storage import Callback, Stored

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_NAMED = {"pi": np.pi, "np.pi": np.pi, "np.e": np.e, "T": True, "F": False}
_CONTRASTS = {
    spelling: f"contr.{name}"
    for name in ("treatment", "sum", "helmert", "poly", "SAS")
    for spelling in (name, name.capitalize(), f"contr.{name}")
}


@dataclass
class Memory(Stored):
    """What evaluation learnt from the fitted rows and the caller, for use on new rows."""

    constants: dict[str, Any] = field(default_factory=dict)
    functions: dict[str, Callback] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)


def callers_variables() -> Mapping[str, Any]:
    """Give the variables that the user's calling code can see."""
    frame = user_frame()[0]
    return ChainMap(frame.f_locals, frame.f_globals)


class _Explained(ValueError):
    """An error that already says where it arose."""


def _texts(value: Any) -> tuple[Any, Any]:
    """Give a value as text, and where it is missing."""
    if isinstance(value, Factor):
        return np.array([*value.levels, ""], object)[value.codes], value.codes < 0
    return np.vectorize(level_name, otypes=[object])(value), False


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, Factor) and value.kind != "logical")


def _binary(symbol: str, left: Any, right: Any) -> Any:
    if symbol == "%in%":
        options = right if isinstance(right, list) else [right]
        if _is_text(left):
            return logical(np.isin(_texts(left)[0], [level_name(option) for option in options]))
        return logical(np.isin(as_numbers(left), as_numbers(options)))
    if symbol in ("==", "!=") and (_is_text(left) or _is_text(right)):
        (a, a_missing) = _texts(left)
        (b, b_missing) = _texts(right)
        return logical(_COMPARISONS[symbol](a, b), a_missing | b_missing)
    if symbol in _COMPARISONS and isinstance(left, Factor) and left.kind == "ordered":
        if level_name(right) not in left.levels:
            raise ValueError(f"{right!r} is not one of the levels {left.levels[:8]}")
        place = left.levels.index(level_name(right))
        return logical(_COMPARISONS[symbol](left.codes, place), left.codes < 0)
    a, b = as_numbers(left), as_numbers(right)
    if symbol == ":":
        if a.ndim or b.ndim or not abs(a - b) <= 10_000:
            raise ValueError(
                "':' inside a call needs two numbers close together; use * to multiply"
            )
        return (a + np.sign(b - a) * np.arange(int(abs(b - a)) + 1)).tolist()
    if {a.ndim, b.ndim} == {1, 2}:
        a = a.reshape(len(a), -1)
        b = b.reshape(len(b), -1)
    if symbol in _ARITHMETIC:
        return _ARITHMETIC[symbol](a, b)
    missing = np.isnan(a) | np.isnan(b)
    if symbol in _COMPARISONS:
        return logical(_COMPARISONS[symbol](a, b), missing)
    if symbol == "&":
        return logical((a != 0) & (b != 0), missing & (a != 0) & (b != 0))
    either = (np.abs(a) > 0) | (np.abs(b) > 0)
    return logical(either, missing & ~either)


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
        self, table: Table, memory: Memory, outer: Mapping[str, Any] | None = None
    ) -> None:
        self.table = table
        self.memory = memory
        self.outer = outer or {}

    def variable(self, node: Node) -> Variable:
        """Compute a variable, with one value for each row."""
        if node.kind == "name" and node.value in self.table:
            return self.table[node.value]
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

    def value(self, node: Node) -> Any:
        try:
            return self._compute(node)
        except _Explained:
            raise
        except Exception as error:
            for name in node.names():
                text = self.table.get(name)
                if isinstance(text, Factor) and text.kind == "text":
                    try:
                        refuse_numerals(text, name)
                    except ValueError as numerals:
                        raise _Explained(numerals) from None
            reason = re.sub(r"^[\w.<>]+\(\) ", "the function ", str(error).rstrip("."))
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
                symbol = "==" if node.value == "!" else node.value
                return _binary(symbol, 0.0, self.value(node.parts[0]))
            case "chain":
                value = self.value(node.parts[0])
                for symbol, part in zip(node.value, node.parts[1:], strict=True):
                    value = _binary(symbol, value, self.value(part))
                return value
            case "call":
                return self._call(node)
        raise ValueError("'.' stands for terms, and cannot be used inside a call")

    def _lookup(self, name: str) -> Any:
        if name in self.memory.constants:
            return self.memory.constants[name]
        if name in self.table:
            column = self.table[name]
            if isinstance(column, Factor) and column.kind != "logical":
                return same_levels(self.memory.states.setdefault(quoted(name), {}), column)
            return column
        value = self.outer.get(name)
        sized = np.iterable(value) and hasattr(value, "__len__") and not isinstance(value, Mapping)
        if sized and not isinstance(value, str | bytes | set):
            assert value is not None
            if len(value) == len(self.table.index) or not len(self.table.index):
                return self.table.conform(read_column(value, name), name)
            value = np.asarray(value).tolist()
        if isinstance(value, str | bool | list) or is_number(value):
            self.memory.constants[name] = float(value) if is_number(value) else value  # type: ignore[arg-type]
            return self.memory.constants[name]
        if name in _NAMED:
            return _NAMED[name]
        raise _Explained(f"{name!r} is not in the data. {suggestion(name, self.table.names)}")

    def _call(self, node: Node) -> Any:
        name = node.value
        args = []
        keywords = {}
        labels = []
        for place, part in enumerate(node.parts):
            inner = part.parts[0] if part.kind == "keyword" else part
            if name == "C" and place and inner.kind == "name" and inner.value in _CONTRASTS:
                value = _CONTRASTS[inner.value]
            else:
                value = self.value(inner)
            if part.kind == "keyword" and name != "cbind":
                keywords[part.value.replace(".", "_")] = value
            else:
                args.append(value)
                labels.append(part.value if part.kind in ("name", "keyword") else str(part))
        if name == "Q":
            return self._lookup(*args)
        if name == "cbind":
            matrix = np.column_stack([as_numbers(value) for value in args])
            return Block(matrix, labels) if matrix.shape[1] == len(labels) else numbered(matrix)
        if name in PLAIN:
            return PLAIN[name](*args, **keywords)
        if name in LEARNING:
            return LEARNING[name](self.memory.states.setdefault(str(node), {}), *args, **keywords)
        keywords = {key: _for_python(value) for key, value in keywords.items()}
        result = self._function(name)(*map(_for_python, args), **keywords)
        if np.ndim(result) == 0:  # A summary such as np.mean(x) keeps its fitted value.
            return self.memory.states.setdefault(str(node), {"value": float(result)})["value"]
        return read_column(result, str(node))

    def _function(self, name: str) -> Callback:
        if name not in self.memory.functions:
            head, *rest = name.split(".")
            found = self.outer.get(head, np if head in ("np", "numpy") else None)
            for attribute in rest:
                found = getattr(found, attribute, None)
            if not callable(found):
                known = suggestion(name, [*PLAIN, *LEARNING])
                if name == "s":
                    known = "Only gam takes s(); with method='gam', write the variables bare."
                raise _Explained(f"formula calls {name!r}, which is not a known function. {known}")
            self.memory.functions[name] = Callback(found, name)
        return self.memory.functions[name]
