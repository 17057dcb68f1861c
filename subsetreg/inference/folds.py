"""The folds of cross-validation, from a count, a label for each row, or a splitter."""

from typing import Any, NamedTuple

import numpy as np

from subsetreg.arguments import shown, whole_number
from subsetreg.design.labels import row_labels
from subsetreg.inference.units import individuals, units_of, weighted_rows
from subsetreg.models.base import Model
from subsetreg.models.freedom import is_mixed
from subsetreg.random.stream import as_stream


class Fold(NamedTuple):
    """Rows to fit, and rows to predict. Some rows may be in neither."""

    fitted: np.ndarray
    held: np.ndarray

    def share(self, model: Model) -> float:
        """Give its weight among folds. The loss of whole clusters is a plain mean over rows."""
        return float(len(self.held) if is_mixed(model) else model.weights[self.held].sum())


def read_folds(given: Any, model: Model) -> Any:
    """Keep a count or a splitter, and turn labels into an array with a code for each individual."""
    if isinstance(given, type):
        raise TypeError(f"folds is the class {given.__name__}. Call it, to make a splitter.")
    if _is_splitter(given):
        return given
    if not isinstance(given, str) and not (np.iterable(given) and hasattr(given, "__len__")):
        if np.isscalar(given):
            return given
        raise TypeError(
            "folds must be a number, a label for each row, or a scikit-learn splitter such as "
            f"KFold(5), but is {shown(given)}."
        )
    rows = individuals(model)
    labels = row_labels(model.design, given, "folds")
    return labels if rows is None else labels[rows]


def make_folds(plan: Any, model: Model, groups: np.ndarray | None, rng: Any) -> list[Fold]:
    """Give the folds of what `read_folds` gave. None of them divides a group."""
    rows = weighted_rows(model)
    units = units_of(model, groups)
    is_grouped = groups is not None or model.clusters is not None
    if _is_splitter(plan):
        parts = _from_splitter(plan, model, units if is_grouped else None)
    elif isinstance(plan, np.ndarray):
        parts = _from_labels(plan[rows])
    else:
        parts = _from_labels(_at_random(plan, units, is_grouped, rng))
    for number, (fitted, held) in enumerate(parts, 1):
        if divided := len(np.intersect1d(units[fitted], units[held])):
            raise _leak(number, divided, is_grouped)
    return [Fold(rows[fitted], rows[held]) for fitted, held in parts]


def _is_splitter(given: Any) -> bool:
    return not isinstance(given, str | bytes) and callable(getattr(given, "split", None))


def _leak(number: int, divided: int, is_grouped: bool) -> ValueError:
    if is_grouped:
        return ValueError(
            f"folds divides {divided} of the groups in fold {number}, and groups must stay whole. "
            "Give a number of folds, one label for all the rows of a group, or a splitter such as "
            "GroupKFold."
        )
    return ValueError(
        f"folds both fits and holds out {divided} rows in fold {number}, which would flatter the "
        "model. Use a splitter that keeps them apart."
    )


def _at_random(count: Any, units: np.ndarray, is_grouped: bool, rng: Any) -> np.ndarray:
    total = int(units.max()) + 1
    if is_grouped and whole_number(count, "folds", 2) > total:
        raise ValueError(
            f"folds is {count}, but there are only {total} groups, and each fold needs one. Give "
            f"folds={total} or fewer."
        )
    count = whole_number(count, "folds", 2, total)
    return as_stream(rng)._samples(total, total, 1)[0][units] % count


def _from_labels(labels: np.ndarray) -> list[Fold]:
    distinct = np.unique(labels)
    if len(distinct) < 2:
        raise ValueError(
            "folds gives all the rows one label, which leaves none to fit. Use two labels or more."
        )
    return [Fold(np.flatnonzero(labels != j), np.flatnonzero(labels == j)) for j in distinct]


def _from_splitter(splitter: Any, model: Model, units: np.ndarray | None) -> list[Fold]:
    rows = weighted_rows(model)
    name = type(splitter).__name__
    predefined = len(getattr(splitter, "test_fold", rows))
    if predefined != len(rows):
        raise ValueError(
            f"folds is a {name} of {predefined} rows, but {len(rows)} are resampled. Pass its "
            "labels themselves as folds."
        )
    try:
        pairs = list(splitter.split(model.design.x[rows], model.y[rows], units))
    except ValueError as error:
        advice = "Give groups= if it needs them" if units is None else "Ask it for fewer folds"
        raise ValueError(
            f"folds is a {name} that cannot split these {len(rows)} rows: {str(error).rstrip('.')}. "
            f"{advice}, or use another splitter."
        ) from error
    parts = [Fold(np.asarray(fitted), np.asarray(held)) for fitted, held in pairs]
    if not parts or not all(_are_positions(side, len(rows)) for part in parts for side in part):
        raise ValueError(
            f"folds is a {name} that gives no fold, an empty one, or a position outside 0 to "
            f"{len(rows) - 1}. Each fold needs the positions of rows to fit, and of rows to hold out."
        )
    return parts


def _are_positions(side: np.ndarray, count: int) -> bool:
    is_list = side.ndim == 1 and side.size > 0 and side.dtype.kind in "iu"
    return is_list and bool(side.min() >= 0 and side.max() < count)
