"""Reduces a Dask frame to a triangular factor, a partition at a time."""

import copy
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from subsetreg.design.assemble import from_terms
from subsetreg.design.evaluate import LEARNING, Evaluator, TransformState, callers_variables
from subsetreg.design.frames import Table
from subsetreg.design.parser import Node, parse
from subsetreg.design.rows import (
    Levels,
    RowOptions,
    considered_rows,
    idle_among,
    implicit,
    levels_in,
    missing_rows,
    per_row,
    refuse_infinite,
    set_aside,
    subset_rows,
    warn_of_row_numbers,
    without,
)
from subsetreg.design.spec import DesignSpec
from subsetreg.design.terms import Terms, expand, refuse
from subsetreg.design.variables import (
    Block,
    Factor,
    Variable,
    as_numbers,
    check_text,
    composed,
    warn_of_text,
)
from subsetreg.exceptions import DataWarning, collected, listed, warn
from subsetreg.linalg import merge_factors, qr_factor
from subsetreg.storage import Stored

# These learn only a factor's levels, which are gathered from every partition.
LEVELS_ONLY = {"factor", "as.factor", "ordered", "as.ordered", "addNA", "C", "relevel"}
_BY_ROW = {"where", "clip", "round", "select", "nan_to_num", "isin"}  # NumPy's, besides its ufuncs


def _refuse(node: Node) -> NoReturn:
    raise ValueError(
        f"formula has {node}, which depends on every row of a Dask frame at once. Compute it as "
        "a column first, or write its constants out, as in I((x - 3) / 2) or poly(x, 2, raw=TRUE)."
    )


def _is_true(node: Node) -> bool:
    """Return whether an argument is written as true. A variable may hold either value."""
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


def may_learn(node: Node, transform_state: TransformState) -> bool:
    """Return whether only a trial can show that an expression works row by row."""
    if node.kind == "chain" and "%in%" in node.value:
        return True
    if node.kind == "call" and node.value in transform_state.functions:
        function = transform_state.functions[node.value].function
        if not isinstance(function, np.ufunc):
            return True
    return any(may_learn(part, transform_state) for part in node.parts)


def try_by_row(
    frame: pd.DataFrame, sample: pd.DataFrame, nodes: list[Node], transform_state: TransformState
) -> None:
    """Refuse an expression that changes when a partition and some other rows are put together."""
    if not len(frame):
        return
    tables = [Table(rows) for rows in (sample, frame, pd.concat([sample, frame]))]
    for node in nodes:
        first, second, both = (
            _cells(Evaluator(table, replace(transform_state, states={})).variable(node))
            for table in tables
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


@dataclass(eq=False)
class ReducedDesign(Stored):
    """Stands for a Design whose rows are gone, leaving the triangular factor of [X y]."""

    spec: DesignSpec
    factor: np.ndarray
    nobs: int
    complete_rows: int
    dropped: int
    log_weights: float
    covariance = None

    @property
    def labels(self) -> list[str]:
        return self.spec.labels

    @property
    def intercept(self) -> bool:
        return self.spec.intercept

    def _refuse(self, *_: Any) -> NoReturn:
        raise ValueError(
            "This needs every row, and a Dask frame is only reduced for least squares. coef, vcov, "
            "the criteria and predict work. For the rest, pass data.compute(), or a sample of it."
        )

    x = y = response = weights = offset = rows = index = property(_refuse)
    take = frame = by_row = _refuse


class _Part(NamedTuple):
    """One partition's variables."""

    values: dict[Any, Any]  # by the variable's number, and "y", "w" and "o"; on the rows used
    used: np.ndarray  # the partition's positions of those rows
    considered: int
    missing: Counter[str]


def _read(
    frame: pd.DataFrame,
    terms: Terms,
    transform_state: TransformState,
    options: RowOptions,
    outer: Any = None,
) -> _Part:
    table = Table(frame)
    evaluator = Evaluator(table, transform_state, outer)
    names = dict[Any, str](enumerate(map(str, terms.variables)))
    values: dict[Any, Any] = dict(enumerate(map(evaluator.variable, terms.variables)))
    assert terms.response is not None
    values["y"] = evaluator.variable(terms.response)
    names["y"] = str(terms.response)
    offsets = [evaluator.variable(node) for node in terms.offsets]
    if options.offset is not None:
        offsets.append(options.offset)
    if offsets:
        values["o"] = sum(per_row(part, table, "offset") for part in offsets)
        names["o"] = "offset"
    if options.weights is not None:
        values["w"] = per_row(options.weights, table, "weights")
        names["w"] = "weights"
        if (values["w"] < 0).any():
            raise ValueError(
                f"weights must not be negative, but one is {np.nanmin(values['w']):g}."
            )
    kept = np.ones(len(frame), bool)
    if options.subset is not None:
        kept = np.isin(np.arange(len(frame)), subset_rows(options.subset, table))
    with np.errstate(all="ignore"):
        gaps = {
            key: gap & kept
            for key, value in values.items()
            if (gap := missing_rows(value)) is not None
        }
    complete = ~np.logical_or.reduce([~kept, *gaps.values()])
    for key in gaps:
        refuse_infinite(names[key], values[key], complete, frame.index)
    used = np.flatnonzero(complete)
    if not complete.all():
        values = {key: value[used] for key, value in values.items()}
    missing = Counter({names[key]: int(gap.sum()) for key, gap in gaps.items()})
    return _Part(values, used, int(kept.sum()), missing)


def _examples(
    frame: pd.DataFrame, terms: Terms, transform_state: TransformState, options: RowOptions
) -> tuple[pd.DataFrame, Counter[str]]:
    """Return a few complete rows that show every level, and the counts of missing values."""
    part = _read(frame, terms, copy.deepcopy(transform_state), options)
    weighted = np.flatnonzero(part.values.get("w", np.ones(len(part.used))) > 0)
    rows = set(weighted[:5].tolist())
    for key, value in part.values.items():
        if isinstance(value, Factor) and any(key in term for term in terms.terms):
            if value.kind == "text":
                with collected():
                    check_text(
                        value, str(terms.variables[key]), key in terms.named or len(value) < 200
                    )
            rows.update(np.unique(value.codes, return_index=True)[1].tolist())
    return frame.iloc[part.used[sorted(rows)]], part.missing


def _reduce(
    frame: pd.DataFrame, terms: Terms, spec: DesignSpec, options: RowOptions
) -> tuple[np.ndarray, np.ndarray, Counter[str]]:
    """Return a partition's factor; its rows with weight, complete and considered, and log weights."""
    part = _read(frame, terms, spec.transform_state, options)
    count = len(spec.labels)
    values = part.values
    rows = len(part.used)
    if not rows:
        return np.zeros((0, count + 1)), np.array([0, 0, part.considered, 0.0]), part.missing
    x = np.empty((rows, count), order="F")
    weights = values.get("w")
    conformed = {v: spec.conform(v, values[v]) for term in terms.terms for v in term}
    spec.fill(conformed, range(count), x)
    positive = np.ones(rows) if weights is None else weights[weights > 0]
    factor = qr_factor(x, as_numbers(values["y"]) - values.get("o", 0), weights)
    totals = np.array([len(positive), rows, part.considered, np.log(positive).sum()])
    return factor, totals, part.missing


def _unlabelled(node: Node) -> Node:
    """Strip from a factor's expression what can be applied only once all its levels are known."""
    labelled = len(node.parts) > 2 or any(
        part.kind == "keyword" and part.value == "labels" for part in node.parts
    )
    if (
        node.kind == "call"
        and node.value in LEVELS_ONLY
        and node.parts
        and (labelled or node.value == "relevel")
    ):
        return Node("call", "factor", (_unlabelled(node.parts[0]),))
    return node


def _gathered(examples: list[tuple[pd.DataFrame, Counter[str]]], dtypes: pd.Series) -> pd.DataFrame:
    frames = [frame for frame, _ in examples if len(frame)]
    if not frames:
        gaps = sum((missing for _, missing in examples), Counter[str]())
        worst = [name for name, _ in gaps.most_common()]
        raise ValueError(
            f"There are no complete rows with weight; values are missing in {listed(worst) or 'no column'}."
        )
    sample = pd.concat(frames)
    # Partitions may differ in their levels.
    for name in frames[0].select_dtypes("category").columns:
        met = list(dict.fromkeys(level for frame in frames for level in frame[name].cat.categories))
        declared = getattr(dtypes[name], "categories", pd.Index([]))
        levels = declared if set(met) <= set(declared) else met
        sample[name] = pd.Categorical(
            sample[name].astype(object), levels, frames[0][name].cat.ordered
        )
    return sample


def _over(partitions: list[Any], function: Any, *arguments: Any) -> list[Any]:
    import dask

    shared = [dask.delayed(argument, traverse=False) for argument in arguments]
    return list(dask.compute(*(dask.delayed(function)(part, *shared) for part in partitions)))


def _levels(frame: pd.DataFrame, names: dict[int, str], options: RowOptions) -> dict[int, Levels]:
    table = Table(frame)
    rows = considered_rows(table, options) if len(frame) else np.arange(0)
    return {v: levels_in(table[name], rows, options) for v, name in names.items()}


def _without_idle(
    terms: Terms, head: pd.DataFrame, partitions: list[Any], options: RowOptions
) -> Terms:
    """Set aside what is empty or has one level throughout. The first rows clear most columns."""
    names = implicit(terms)
    first = _levels(head, names, options)
    suspects = {
        v: names[v] for v, levels in first.items() if levels is not None and len(levels) < 2
    }
    if not suspects:
        return terms
    parts = _over(partitions, _levels, suspects, options)
    found = {
        v: {composed(level) for part in parts for level in part[v]}
        for v in suspects
        if all(part[v] is not None for part in parts)
    }
    return without(terms, idle_among(found, options))


def _sample(
    terms: Terms,
    head: pd.DataFrame,
    partitions: list[Any],
    dtypes: pd.Series,
    transform_state: TransformState,
    options: RowOptions,
) -> pd.DataFrame:
    """Return a few complete rows that show every level of the whole frame."""
    bare = replace(terms, variables=list(map(_unlabelled, terms.variables)))
    # This first reading also notes the caller's constants and functions.
    kinds = _read(head, bare, transform_state, options, callers_variables()).values.values()
    transform_state.states.clear()
    examples = [_examples(head, bare, transform_state, options)]
    if any(isinstance(value, Factor) for value in kinds) or not len(examples[0][0]):
        examples = _over(partitions, _examples, bare, transform_state, options)
    sample = _gathered(examples, dtypes)
    nodes = [node for node in (bare.response, *bare.variables, *bare.offsets) if node is not None]
    if doubtful := [node for node in nodes if may_learn(node, transform_state)]:
        _over(partitions, try_by_row, sample, doubtful, transform_state)
    return sample


def _warn_of_implicit_text(terms: Terms, sample: Table, rows: int) -> None:
    for name in implicit(terms).values():
        text = sample[name]
        if isinstance(text, Factor) and text.kind == "text":
            with collected() as notes:
                warn_of_text(text, name, False, rows)
            for note in notes:
                sample.warn_once(note)


def from_partitions(
    formula: Any, data: Any, options: RowOptions, contrasts: Any, intercept: bool
) -> ReducedDesign:
    """Reduce a Dask frame by tall-skinny QR. Factors cost one more pass, to fix their levels."""
    for name in ("subset", "weights", "offset"):
        if not isinstance(given := getattr(options, name), str | None):
            raise TypeError(
                f"With a Dask frame, {name} must be a column's name, but is {type(given).__name__}."
            )
    terms = expand(parse(formula), list(map(str, data.columns)))
    refuse(terms.groupings)
    transform_state = TransformState()
    partitions = data.to_delayed()
    terms.intercept &= intercept
    if terms.response is None:
        raise ValueError("formula has no response. Write one before '~', as in 'y ~ .'.")
    for node in (terms.response, *terms.variables, *terms.offsets):
        refuse_learning(node)

    head = partitions[0].compute().iloc[:1000].copy()
    warn_of_row_numbers(implicit(terms).values(), Table(head))
    terms = _without_idle(terms, head, partitions, options)
    table = Table(_sample(terms, head, partitions, data.dtypes, transform_state, options))
    # Dropping incomplete rows may have left another factor with one level.
    if (fewer := set_aside(terms, Evaluator(table, transform_state), options)) is not terms:
        terms = fewer
        table = Table(_sample(terms, head, partitions, data.dtypes, transform_state, options))
    everything = replace(terms, named=set(range(len(terms.variables))))
    evaluator = Evaluator(table, transform_state, callers_variables())
    sample = from_terms(everything, evaluator, options, contrasts)
    sample.y  # noqa: B018  # Refuses a response that is not one column of numbers.

    reduced = _over(partitions, _reduce, terms, sample.spec, options)
    factors, counts, gaps = zip(*reduced, strict=True)
    nobs, complete, considered, log_weights = np.sum(counts, axis=0)
    _warn_of_implicit_text(terms, table, int(complete))
    missing = sum(gaps, Counter[str]())
    if missing and options.na_action == "na.fail":
        raise ValueError(f"There are missing values in {listed(list(missing))}. Drop or fill them.")
    if costly := [name for name, count in missing.items() if 2 * count > considered]:
        warn(
            f"Missing values in {listed(costly)} cost over half of the rows. Drop the column to keep them.",
            DataWarning,
        )
    factor = merge_factors(factors)[: int(nobs)]
    return ReducedDesign(
        sample.spec, factor, int(nobs), int(complete), int(considered - complete), log_weights
    )
