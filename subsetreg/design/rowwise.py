"""Refuses the expressions whose values would depend on how a frame is cut into partitions."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from subsetreg.design.evaluate import Evaluator, Memory
from subsetreg.design.frames import Table
from subsetreg.design.functions_table import LEARNING
from subsetreg.design.parser import Node
from subsetreg.design.variables import Block, Factor, Variable

# These learn only a factor's levels, which are gathered from every partition.
LEVELS_ONLY = {"factor", "as.factor", "ordered", "as.ordered", "addNA", "C", "relevel"}
_BY_ROW = {"where", "clip", "round", "select", "nan_to_num", "isin"}  # NumPy's, besides its ufuncs


def _refuse(node: Node) -> NoReturn:
    raise ValueError(
        f"formula has {node}, which depends on every row of a Dask frame at once. Compute it as "
        "a column first, or write its constants out, as in I((x - 3) / 2) or poly(x, 2, raw=TRUE)."
    )


def _is_true(node: Node) -> bool:
    """Tell whether an argument is written as true. A variable may hold either value."""
    if node.kind == "name":
        return node.value == "T"
    return node.kind == "constant" and bool(node.value)


def refuse_learning(node: Node) -> None:
    """Refuse the functions that are known to learn from every row."""
    raw = any(
        part.kind == "keyword" and part.value == "raw" and _is_true(part.parts[0])
        for part in node.parts
    )
    name = node.value if node.kind == "call" else ""
    module, _, function = name.partition(".")
    by_row = isinstance(getattr(np, function, None), np.ufunc) or function in _BY_ROW
    learns = name in {*LEARNING, "as.numeric", "as.integer"} - LEVELS_ONLY and not raw
    if learns or (module in ("np", "numpy") and not by_row):
        _refuse(node)
    for part in node.parts:
        refuse_learning(part)


def may_learn(node: Node, memory: Memory) -> bool:
    """Tell whether only a trial can show that an expression works row by row."""
    if node.kind == "chain" and "%in%" in node.value:
        return True
    if node.kind == "call" and node.value in memory.functions:
        function = memory.functions[node.value].function
        if not isinstance(function, np.ufunc):
            return True
    return any(may_learn(part, memory) for part in node.parts)


def try_by_row(
    frame: pd.DataFrame, sample: pd.DataFrame, nodes: list[Node], memory: Memory
) -> None:
    """Refuse an expression that changes when a partition and some other rows are put together."""
    if not len(frame):
        return
    tables = [Table(rows) for rows in (sample, frame, pd.concat([sample, frame]))]
    for node in nodes:
        first, second, both = (
            _cells(Evaluator(table, replace(memory, states={})).variable(node)) for table in tables
        )
        if not (_same(first, both[: len(first)]) and _same(second, both[len(first) :])):
            _refuse(node)


def _cells(value: Variable) -> np.ndarray:
    if isinstance(value, Factor):
        return np.array([*value.levels, None], object)[value.codes]
    return value.matrix if isinstance(value, Block) else value


def _same(left: np.ndarray, right: np.ndarray) -> bool:
    if left.shape != right.shape:
        return False
    if left.dtype == object or right.dtype == object:
        return bool(((left == right) | (pd.isna(left) & pd.isna(right))).all())
    # Vector instructions may round the last digit differently at different positions.
    return np.allclose(left, right, rtol=1e-13, atol=0, equal_nan=True)
