"""What the scikit-learn estimators need: factors, groups of features, weights and the search."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg.arguments import is_number, shown, whole_number
from subsetreg.criteria import Penalty
from subsetreg.design.build import from_matrix
from subsetreg.design.frames import (
    Table,
    as_pandas,
    columns_and_index,
    is_columnar_frame,
    library,
    read_column,
    read_numbers,
    unwrapped,
)
from subsetreg.design.labels import as_mask
from subsetreg.design.matrix import Design
from subsetreg.design.rows import RowOptions
from subsetreg.design.variables import Block, Factor, as_factor, check_text, composed, level_name
from subsetreg.exceptions import DataWarning, listed, warn
from subsetreg.families.family import Family
from subsetreg.linalg import independent_columns, qr_factor
from subsetreg.models.base import Model
from subsetreg.models.multinomial import MultinomialModel
from subsetreg.models.weights import FrequencyLinearModel, FrequencyModel
from subsetreg.parallel import Control
from subsetreg.spaces.diagnostics import warn_of_dependence, warn_of_fits
from subsetreg.spaces.solve import search, with_ridge
from subsetreg.spaces.space import Goal, Space
from subsetreg.spaces.terms import term_space

_TIMES = {"date", "datetime", "datetime64", "timedelta", "timedelta64", "period"}

CURES = (
    'use method="local", which proves nothing, set a small size or max_size, or use fewer features'
)


Levels = Mapping[int, list[str]]  # By position, for the features that are factors.


def columns_of(table: Any) -> list[Any]:
    """List the columns of a frame, or of a matrix."""
    if is_columnar_frame(table):
        return [column for _, column in columns_and_index(table)[0]]
    if np.ndim(table) != 2:
        raise ValueError(
            f"X must have rows and columns, but its shape is {np.shape(table)}. Pass a frame like "
            "the one that was fitted."
        )
    return [column for _, column in pd.DataFrame(table).items()]


def header_of(table: Any) -> Any:
    """Return a table whose names scikit-learn can read. Version 1.6 misses those of Polars 2."""
    return as_pandas(table[:1]) if is_columnar_frame(table) else table


def has_labels(table: Any) -> bool:
    """Return whether a table has a text or categorical column."""
    if isinstance(table, np.ndarray):
        may_have = table.ndim == 2 and table.dtype.kind == "O"
    elif isinstance(table, pd.DataFrame):
        may_have = any(dtype.kind not in "fiu" for dtype in set(table.dtypes))
    else:
        may_have = is_columnar_frame(table)
    return may_have and any(map(is_labels, columns_of(table)))


def has_times(table: Any) -> bool:
    """Return whether a frame has dates or durations, which scikit-learn cannot read."""
    if isinstance(table, pd.DataFrame):
        if all(dtype.kind in "fiub" for dtype in set(table.dtypes)):
            return False
    elif not is_columnar_frame(table):
        return False
    return any(
        pd.api.types.infer_dtype(unwrapped(column)) in _TIMES for column in columns_of(table)
    )


def is_labels(column: Any) -> bool:
    """Tell a text or categorical column."""
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "O":
        return any(isinstance(value, str) for value in column)
    if isinstance(dtype, np.dtype):
        return dtype.kind in "US"
    value = read_column(column, getattr(column, "name", "y"))
    return isinstance(value, Factor) and value.kind != "logical"


def is_categorical(y: Any) -> bool:
    """Tell a response whose container says that its values, even numbers, are labels."""
    if isinstance(y, pd.DataFrame) or is_columnar_frame(y):
        return has_labels(y)
    is_column = isinstance(y, pd.Series | pd.Categorical | pd.Index)
    return (is_column or library(y) in ("polars", "pyarrow")) and is_labels(y)


def _numerals(factor: Factor) -> np.ndarray | None:
    """Return the numbers that labels spell, or None if some label is not a number."""
    try:
        return np.array([*map(float, factor.levels), np.nan])[factor.codes]
    except ValueError:
        return None


def _labels(column: Any, name: str) -> Factor:
    value = read_column(column, name)
    factor = value if isinstance(value, Factor) else as_factor(value)
    if missing := np.count_nonzero(factor.codes < 0):
        raise ValueError(
            f"Column {name!r} has missing values (NaN), in {missing} of the rows. Drop those rows, "
            "or fill them, for instance with a level 'missing'."
        )
    return factor


def _amounts(column: Any, name: str) -> np.ndarray:
    if not is_labels(column):
        return read_numbers(column, name)
    factor = _labels(column, name)
    numbers = _numerals(factor)
    if numbers is None:
        raise ValueError(
            f"Column {name!r} was fitted as numbers, but now has {listed(factor.levels, 3)}. "
            "Convert it with pd.to_numeric."
        )
    return numbers


def find_levels(columns: list[Any], names: Sequence[str], used: np.ndarray) -> Levels:
    """Return the levels that each text or categorical column has in the rows used."""
    levels = {}
    for j, (column, name) in enumerate(zip(columns, names, strict=True)):
        if not is_labels(column):
            continue
        factor = _labels(column, name)[used]
        if factor.kind == "text" and _numerals(factor) is not None:
            warn(
                f"Column {name!r} is text, and is read as numbers. If they are amounts, convert it "
                "with pd.to_numeric. If they are categories, make it categorical.",
                DataWarning,
            )
            continue
        if factor.kind == "text":
            check_text(factor, name, named=False)
        levels[j] = factor.used_levels()
    return levels


def refuse_new_levels(column: Any, name: str, levels: list[str]) -> None:
    """Refuse a level that has no coefficient."""
    known = set(map(composed, levels))
    met = _labels(column, name).used_levels()
    if unseen := [level for level in met if composed(level) not in known]:
        raise ValueError(
            f"Column {name!r} has the new level {listed(unseen)}, and the model knows only "
            f"{listed(levels)}. Drop or recode those rows, or merge rare levels before fitting."
        )


def coded_features(columns: list[Any], names: Sequence[str], levels: Levels) -> np.ndarray:
    """Return a matrix in which each factor has a dummy for every level but its first."""
    parts = []
    for j, (column, name) in enumerate(zip(columns, names, strict=True)):
        if j in levels:
            codes = _labels(column, name).with_levels(levels[j]).codes
            parts.append(codes[:, None] == _dummies(levels[j]))
        else:
            parts.append(_amounts(column, name))
    return np.column_stack(parts).astype(float, copy=False)


def _dummies(levels: list[str]) -> np.ndarray:
    """List the levels that have a column. A lone level has one, which is constant."""
    return np.arange(len(levels))[1:] if len(levels) > 1 else np.arange(1)


def with_text_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """Spell out categories, since Polars would turn those that are numbers into amounts."""
    frame = frame.copy()
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.rename_categories(level_name)
    return frame


def feature_suffixes(count: int, levels: Levels) -> list[list[str]]:
    """Return, for each feature, what its name is followed by in the names of its columns."""
    return [
        [levels[j][k] for k in _dummies(levels[j])] if j in levels else [""] for j in range(count)
    ]


def _is_several(given: Any) -> bool:
    return np.iterable(given) and not isinstance(given, str)


def marked(given: Any, names: list[str], argument: str) -> np.ndarray:
    """Mark the features given by name, by position or by a mask."""
    if given is None:
        return np.zeros(len(names), bool)
    items = list(given) if _is_several(given) else [given]
    if not any(map(is_number, items)):
        return as_mask(given, names, argument)
    for item in filter(is_number, items):
        if item not in range(len(names)):
            raise ValueError(
                f"{argument} contains {shown(item)}, but features are numbered from 0, as in "
                f"scikit-learn. Use 0 to {len(names) - 1}, or names such as {names[0]!r}."
            )
    return as_mask([item + 1 if is_number(item) else item for item in items], names, argument)


def _from_lists(groups: list[Any], names: list[str]) -> np.ndarray:
    leaders = np.arange(len(names))
    taken = np.zeros(len(names), bool)
    for group in groups:
        members = marked(group, names, "groups")
        if (members & taken).any():
            name = names[(members & taken).argmax()]
            raise ValueError(f"groups has {name!r} in two groups. Merge them, or keep it in one.")
        leaders[members] = members.argmax()
        taken |= members
    return pd.factorize(leaders)[0]


def _from_labels(labels: Any, names: list[str]) -> np.ndarray:
    if isinstance(labels, pd.Series) and sorted(map(str, labels.index)) == sorted(names):
        labels = labels.rename(index=str)[names]
    codes = pd.factorize(np.array(list(labels), object))[0]
    if len(codes) != len(names) or (codes < 0).any():
        raise ValueError(
            f"groups is {shown(list(labels))}, which is not a label for each of the {len(names)} "
            f"features. Give one for each, or a list of lists, such as {[names[:2]]}."
        )
    return codes


def read_groups(groups: Any, names: list[str]) -> np.ndarray:
    """Return each feature's candidate. Candidates are numbered in order of their first features."""
    if groups is None:
        return np.arange(len(names))
    if isinstance(groups, Mapping):
        return _from_lists(list(groups.values()), names)
    if not _is_several(groups):
        raise TypeError(
            f"groups must be a list of lists, such as {[names[:2]]}, or a label for each feature, "
            f"but is {shown(groups)}."
        )
    if not isinstance(groups, Sized):
        groups = list(groups)
    if len(groups) and not any(map(_is_several, groups)):
        return _from_labels(groups, names)
    return _from_lists(list(groups), names)


def read_weights(given: Any, rows: int) -> np.ndarray:
    """Check `sample_weight`, and scale it up if the rows used would count as fewer than they are."""
    if given is None:
        return np.ones(rows)
    values = np.full(rows, given) if is_number(given) else np.asarray(given)
    if values.shape != (rows,):
        raise ValueError(
            f"sample_weight has the shape {values.shape}, but X has {rows} rows. Give one number "
            "for each row."
        )
    weights = read_numbers(values, "sample_weight")
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        raise ValueError(
            f"sample_weight has the value {weights[bad][0]:g}. Give finite numbers of at least 0."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")
    return weights / min(weights[weights > 0].mean(), 1)


def merged(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the distinct rows in order, each with the weight of all its copies."""
    table = np.column_stack([x, y])
    _, first, kind = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return x[first], y[first], np.bincount(kind.ravel(), weights)


def counted_model(design: Design, family: str, n_jobs: int | None) -> Model:
    """Make the "gaussian", "binomial" or "multinomial" model, with weights as frequencies."""
    if family == "gaussian":
        return FrequencyLinearModel(design, n_jobs)
    if family == "binomial":
        return FrequencyModel(design, Family.read(family))
    return MultinomialModel(design)


@dataclass
class Sample:
    """The rows of positive weight."""

    x: np.ndarray  # with factors as dummies
    y: np.ndarray  # amounts, or codes of classes
    weights: np.ndarray
    family: str


@dataclass
class Request:
    """What may be chosen, and how. A candidate is a feature, or a group of them."""

    names: list[str]  # by candidate
    include: np.ndarray  # by candidate
    candidate_of: np.ndarray  # each column's candidate
    labels: list[str]  # by column
    size: Any
    max_size: Any
    penalty: Penalty
    method: str
    ridge: float


class Choice(NamedTuple):
    """The best subset, fitted."""

    mask: np.ndarray  # by candidate
    coef: np.ndarray  # a row for each linear predictor: the intercept, and then every column
    criterion: float  # with a ridge, the loss
    optimal: bool
    gap: float | None


def _sizes(request: Request) -> tuple[int, int]:
    """Return the least and the most candidates."""
    forced = int(request.include.sum())
    least = forced
    if request.ridge and request.size is None:
        raise ValueError(
            f"ridge is {request.ridge:g} and size is None, but information criteria do not apply "
            "with a ridge. Give size=, or choose it by cross-validation, as with "
            "GridSearchCV(estimator, {'size': [1, 2, 3]})."
        )
    most = len(request.names)
    if request.max_size is not None:
        most = min(whole_number(request.max_size, "max_size", 0), most)
    if request.size is not None:
        size = whole_number(request.size, "size", 0, len(request.names))
        if size > most:
            raise ValueError(f"size is {size}, but max_size is {most}. Leave out one of them.")
        least = most = size
    if forced > most:
        argument = "max_size" if request.size is None else "size"
        raise ValueError(
            f"{argument} is {most}, but it counts the {forced} that include forces in. Raise it to "
            f"at least {forced}, or include fewer."
        )
    return least, most


def members_of(candidate_of: np.ndarray) -> list[np.ndarray]:
    """List the positions that each owner has. Owners are numbered from 0."""
    order = np.argsort(candidate_of, kind="stable")
    ends = np.bincount(candidate_of).cumsum().tolist()
    return [order[start:end] for start, end in pairwise([0, *ends])]


def _needed(sample: Sample, columns: np.ndarray) -> np.ndarray:
    """Leave out a group's redundant columns, such as the last of a full set of dummies."""
    if len(columns) == 1:
        return columns
    x = np.column_stack([np.ones(len(sample.x)), sample.x[:, columns]])
    factor = qr_factor(x, np.zeros(len(x)), sample.weights)
    kept = independent_columns(factor, np.arange(x.shape[1]))[1:] - 1
    return columns[kept] if len(kept) else columns[:1]


def _table(sample: Sample, request: Request, members: list[np.ndarray]) -> Table:
    """Return a variable for each candidate, with the columns given."""
    if len(members) == sample.x.shape[1]:
        return Table(sample.x, "X", lambda _: request.names)
    terms: dict[str, Any] = {}
    for name, columns in zip(request.names, members, strict=True):
        if len(columns) == 1:
            terms[name] = sample.x[:, columns[0]]
        else:
            terms[name] = Block(sample.x[:, columns], [f"[{request.labels[j]}]" for j in columns])
    return Table(terms, "X")


def _design(sample: Sample, request: Request, members: list[np.ndarray]) -> Design:
    """Build the design that has a term for each candidate, with the columns given."""
    table = _table(sample, request, members)
    table.labelled = False  # No column may be set aside, since positions must not shift.
    y = as_factor(sample.y) if sample.family == "multinomial" else sample.y
    weights = None if (sample.weights == 1).all() else sample.weights
    return from_matrix(table, y, RowOptions(weights=weights))


def _halved(space: Space) -> Space:
    """Let the free candidates use up at most half of the rows that the forced ones leave."""
    forced = len(space.columns(space.include))
    free = max(space.model.nobs - forced, 0) // 2
    return replace(space, nmax=min(space.nmax, space.nmin + free), max_params=forced + free)


def choose(sample: Sample, request: Request, control: Control, n_jobs: int | None) -> Choice:
    """Search, and fit the subset chosen."""
    sizes = _sizes(request)
    members = members_of(request.candidate_of)
    if not request.ridge:  # A ridge shares an effect among redundant columns.
        members = [_needed(sample, columns) for columns in members]
    places = np.append(0, np.concatenate(members) + 1)  # Of the design's columns in `coef`.

    # Where the features could fit every row, a criterion would always choose too many. A copy
    # of a row is fitted along with it, so only distinct rows count towards the limit.
    limited = request.size is None and request.max_size is None and len(places) >= len(sample.x)
    if limited:
        x, y, weights = merged(sample.x, sample.y, sample.weights)
        sample = Sample(x, y, weights, sample.family) if len(x) > 1 else sample
    model = counted_model(_design(sample, request, members), sample.family, n_jobs)
    space: Space = term_space(model, request.include, sizes=sizes)
    space = with_ridge(space, request.ridge, spare_row=False)
    if limited:
        space = _halved(space)

    goal = Goal(1, False, request.penalty if request.size is None else None)
    warn_of_dependence(space)
    answer = search(space, [goal], control, request.method, cures=CURES)
    warn_of_fits(space, answer, control)

    best = answer.subsets[0]
    columns = space.columns(best.masks[0])
    estimates = space.model.coef(columns).reshape(-1, len(columns))
    coef = np.zeros((len(estimates), sample.x.shape[1] + 1))
    coef[:, places[columns]] = estimates
    with np.errstate(divide="ignore"):
        values = best.deviances if request.ridge else space.criterion(request.penalty, best)
    return Choice(best.masks[0], coef, float(values[0]), answer.optimal, answer.gap)
