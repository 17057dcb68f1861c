"""Assembles a Design from terms and their variables."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg.arguments import require_memory, shown
from subsetreg.design.evaluate import Evaluator
from subsetreg.design.frames import Table, copy_finite, suggestion
from subsetreg.design.matrix import Design, IncompleteRows, compact
from subsetreg.design.parser import NameNodes
from subsetreg.design.random import read_groups
from subsetreg.design.rows import (
    RowOptions,
    complete_rows,
    implicit,
    missing_rows,
    per_row,
    subset_rows,
    warn_of_row_numbers,
)
from subsetreg.design.spec import DesignSpec
from subsetreg.design.terms import Terms, contrast_flags, refuse
from subsetreg.design.variables import (
    Block,
    Coding,
    Factor,
    Variable,
    check_text,
    coding_for,
    refuse_numerals,
)
from subsetreg.exceptions import collected


class _Singles(Sequence[tuple[int, ...]]):
    """Terms of one variable each, made on demand."""

    def __init__(self, variables: Sequence[int]) -> None:
        self.variables = variables

    def __len__(self) -> int:
        return len(self.variables)

    def __getitem__(self, at: Any) -> Any:
        return _Singles(self.variables[at]) if isinstance(at, slice) else (self.variables[at],)

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return zip(self.variables)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


class _Places(Mapping[int, int]):
    """The column of each of some rising variables, which follow each other from the `first`."""

    def __init__(self, variables: Sequence[int], first: int) -> None:
        self.variables = variables
        self.first = first

    def __len__(self) -> int:
        return len(self.variables)

    def __getitem__(self, variable: int) -> int:
        at = bisect_left(self.variables, variable)
        if at == len(self.variables) or self.variables[at] != variable:
            raise KeyError(variable)
        return self.first + at

    def __iter__(self) -> Iterator[int]:
        return iter(self.variables)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Bulk(NamedTuple):
    """Some of a table's columns, and the model matrix of those that are terms."""

    table: Table
    columns: list[str]
    kept: range | list[int]  # the terms' places among those
    x: np.ndarray  # on all rows

    def added_to(self, bare: Design, names: list[str]) -> Design:
        """Put these terms in a design that has none. `names` are R's, for all the columns."""
        count = len(self.kept)
        if self.table.labelled:
            warn_of_row_numbers(map(self.columns.__getitem__, self.kept), self.table)
        spec = replace(
            bare.spec,
            variables=NameNodes(self.columns),
            names=names,
            terms=_Singles(self.kept),
            contrasted=[(True,)] * count,
        )
        x = self.x if bare.positions is None else np.take(self.x.T, bare.data_rows, axis=1).T
        variables = _Places(self.kept, self.x.shape[1] - count)
        design = replace(bare, spec=spec, x=x, variables=variables)
        if bare.mentioned:
            held = set(map(self.columns.__getitem__, self.kept))
            design.mentioned = {name: v for name, v in bare.mentioned.items() if name not in held}
        return design


def read_bulk(table: Table, columns: list[str], rest: Terms, n_jobs: int | None) -> Bulk | None:
    """Read columns, less the variables of `rest`, if they are finite numbers and cost no row."""
    kept: range | list[int] = range(len(columns))
    names = columns
    if removed := {node.value for node in rest.variables}:
        kept = [place for place, name in enumerate(columns) if name not in removed]
        names = [columns[place] for place in kept]
    positions = table.plain_positions(names)
    if positions is None or not (names and len(table.index)):
        return None
    with np.errstate(all="ignore"):
        if any(missing_rows(table[name]) is not None for name in removed):
            return None
    first = int(rest.intercept)
    x = new_matrix(len(table.index), first + len(names))
    x[:, :first] = 1
    is_finite = copy_finite(table.store, positions, x.T[first:], n_jobs)
    return Bulk(table, columns, kept, x) if is_finite else None


def from_terms(
    terms: Terms, evaluator: Evaluator, options: RowOptions, contrasts: Any = None
) -> Design:
    """Build the design of an expanded formula."""
    response = None if terms.response is None else evaluator.variable(terms.response)
    names = [str(node) for node in terms.variables]
    label = str(terms.response or "")
    return assemble(terms, names, evaluator, label, response, options, contrasts)


def _offset(terms: Terms, evaluator: Evaluator, given: Any) -> tuple[bool | str, np.ndarray | None]:
    """Return the spec's `given_offset`, and the sum of all offsets."""
    table = evaluator.table
    source = given is not None
    parts = [per_row(evaluator.variable(node), table, str(node)) for node in terms.offsets]
    if given is not None:
        parts.append(per_row(given, table, "offset"))
        name: Any = given if isinstance(given, str) else getattr(given, "name", None)
        column = table.get(name)
        if isinstance(column, np.ndarray) and np.array_equal(column, parts[-1], equal_nan=True):
            source = name
    return source, np.sum(parts, axis=0) if parts else None


def _codings(
    values: dict[int, Variable], names: list[str], contrasts: Any, drop_unused: bool
) -> dict[int, Coding]:
    """Choose each factor's coding, and drop its unused levels from `values`."""
    factors = {v: value for v, value in values.items() if isinstance(value, Factor)}
    if contrasts is not None and not isinstance(contrasts, Mapping):
        raise TypeError(
            f"contrasts must be a dict such as {{'f': 'contr.sum'}}: {shown(contrasts)}."
        )
    asked = {str(k).strip("`"): c for k, c in (contrasts or {}).items()}
    known = []
    codings = {}
    for v, factor in factors.items():
        if factor.kind != "logical" and (drop_unused or factor.kind == "text"):
            values[v] = factor = factor.with_levels(factor.used_levels())
        known.append(names[v].strip("`"))
        codings[v] = coding_for(factor, names[v], asked.pop(known[-1], None))
    if asked:
        name = next(iter(asked))
        hint = suggestion(name, known) if known else "The model has none."
        raise ValueError(f"contrasts names {name!r}, which is not a factor of the model. {hint}")
    return codings


def _final_response(response: Factor, label: str, terms: Terms, table: Table) -> Factor:
    """Drop the unused levels of text, and say which is success if the container chose it."""
    if response.kind == "text":
        return response.with_levels(response.used_levels())
    if response.kind != "shuffled":
        return response
    # A call with more arguments, such as relevel(y, ref="no"), sets the order itself.
    as_stored = terms.response is None or len(terms.response.parts) <= 1
    levels = response.used_levels()
    if as_stored and len(levels) == 2:
        table.warn_once(
            f"The response {label!r} is in a container that may have lost the order of its levels. "
            f"They are taken as {levels[0]!r}, {levels[1]!r}, so {levels[1]!r} is success. To choose, "
            f"compare it with a level, as in I(y == {levels[1]!r}), or use a Polars Enum or a pandas "
            "Categorical."
        )
    if as_stored and len(levels) > 2:  # The ordinal model must know that these have no order.
        return response
    return replace(response, kind="factor")


def _without_unused(value: Variable) -> Variable:
    if isinstance(value, Factor) and value.kind != "logical":
        return value.with_levels(value.used_levels())
    return value


def assemble(
    terms: Terms,
    names: list[str],
    evaluator: Evaluator,
    label: str,
    response: Variable | None,
    options: RowOptions,
    contrasts: Any,
) -> Design:
    table = evaluator.table
    used = {v for term in terms.terms for v in term}
    plain = [node.value if node.kind == "name" else str(node) for node in terms.variables]
    everything: dict[Any, Variable] = dict(enumerate(map(evaluator.variable, terms.variables)))
    titles: dict[Any, str] = dict(enumerate(plain)) | {"y": label, "w": "weights", "o": "offset"}
    given_offset, offset = _offset(terms, evaluator, options.offset)
    weights = None if options.weights is None else per_row(options.weights, table, "weights")
    extras: dict[str, Any] = {"y": response, "w": weights, "o": offset}
    if not options.takes_groupings:
        refuse(terms.groupings)
    groups = options.groups or read_groups(terms.groupings, evaluator)
    extras |= groups
    titles |= {key: key.strip("| ") for key in groups}
    everything |= {key: value for key, value in extras.items() if value is not None}
    index = table.index
    positions = np.arange(len(index))

    def keep(rows: np.ndarray) -> pd.Index:
        nonlocal positions
        positions = positions[rows]
        everything.update({key: value[rows] for key, value in everything.items()})
        return index[rows]

    if options.subset is not None:
        index = keep(subset_rows(options.subset, table))
    if weights is not None:
        weights = np.asarray(everything["w"])
        if (weights < 0).any():
            raise ValueError(f"weights must not be negative, but one is {np.nanmin(weights):g}.")
        if len(weights) and not (weights > 0).any():
            raise ValueError("weights are all zero or missing. Give some rows a positive weight.")
        if options.drop_weightless:
            index = keep(weights != 0)
    for key, value in everything.items():
        if isinstance(value, Factor) and value.kind == "text":
            if key == "y":
                refuse_numerals(value, label)
            elif key in used or key in groups:
                with collected() as notes:
                    check_text(value, titles[key], key in terms.named or key in groups)
                for note in notes:
                    table.warn_once(note)
    warn_of_row_numbers(implicit(terms).values(), table)
    named = [(titles[k], v) for k, v in everything.items() if k in used or k in extras]
    removed = [(titles[k], v) for k, v in everything.items() if not (k in used or k in extras)]
    complete = complete_rows(named, removed, index, options)
    rows = np.arange(len(index)) if complete is None else np.flatnonzero(complete)
    owned = {key: everything[key][rows] if key in everything else None for key in extras}

    # Plain numbers go straight into the matrix, so that tall data are copied only once.
    values = {v: everything[v] for v in sorted(used)}
    direct = {t[0] for t in terms.terms if len(t) == 1 and isinstance(values[t[0]], np.ndarray)}
    values |= {v: value[rows] for v, value in values.items() if v not in direct}
    codings = _codings(values, names, contrasts, options.drop_unused_levels)
    blocks = {v: b for v, b in values.items() if isinstance(b, Block)}
    spec = DesignSpec(
        label,
        terms.intercept,
        terms.variables,
        names,
        terms.terms,
        contrast_flags(terms.terms, set(codings), terms.intercept, options.all_dummies),
        codings,
        {v: block.suffixes for v, block in blocks.items() if len(block.suffixes) > 1},
        terms.offsets,
        given_offset,
        evaluator.transform_state,
        [],
    )
    x, variables = _model_matrix(spec, values, direct, complete, len(rows))
    if isinstance(owned["y"], Factor):
        owned["y"] = _final_response(owned["y"], label, terms, table)
    weights = None if owned["w"] is None else np.asarray(owned["w"])
    offset = None if owned["o"] is None else np.asarray(owned["o"])
    if weights is not None and not weights.any():
        raise ValueError("weights are zero in every complete row. Give some a positive weight.")
    padded = options.na_action == "na.exclude"
    index = index.copy(deep=True)
    design = Design(spec, x, owned["y"], weights, offset, index, complete, padded, variables)
    if terms.groupings:
        spec.groupings = terms.groupings
        design.groups = {key: _without_unused(everything[key][rows]) for key in groups}
    design.data_size = len(table.index)
    if options.subset is not None or len(rows) < design.data_size:
        design.positions = compact(positions[rows])
    if complete is not None:
        predictors = {terms.variables[v]: everything[v] for v in sorted(used)}
        essentials = {key: everything[key] for key in extras if key in everything}
        design.incomplete = _incomplete_rows(predictors, essentials, complete, positions)
    return design


def _incomplete_rows(
    predictors: dict[Any, Variable],
    essentials: dict[str, Variable],
    complete: np.ndarray,
    positions: np.ndarray,
) -> IncompleteRows:
    """Copy the incomplete rows that have the response, and all else that every subset needs."""
    places = np.flatnonzero(~complete)
    for value in essentials.values():
        with np.errstate(all="ignore"):
            gap = missing_rows(value[places])
        if gap is not None:
            places = places[~gap]
    values = {key: value[places] for key, value in (predictors | essentials).items()}
    return IncompleteRows(compact(places), compact(positions[places]), values)


def new_matrix(rows: int, count: int) -> np.ndarray:
    """Make room for a model matrix, if the machine has it."""
    size = count * (8.0 * rows + 200)
    require_memory(size, f"A matrix of {rows:,} rows and {count:,} columns", "Use fewer terms.")
    return np.empty((rows, count), order="F")


def _model_matrix(
    spec: DesignSpec,
    values: dict[int, Variable],
    direct: set[int],
    complete: np.ndarray | None,
    rows: int,
) -> tuple[np.ndarray, dict[int, Variable | int]]:
    """Make the matrix. The `direct` values still have their incomplete rows."""
    x = new_matrix(rows, sum(spec.widths) + spec.intercept)
    variables = dict[int, Variable | int](values)
    start = int(spec.intercept)
    rest = [(0, int(spec.intercept))]
    for term, width in zip(spec.terms, spec.widths, strict=True):
        if len(term) == 1 and term[0] in direct:
            numbers = np.asarray(values[term[0]])
            x[:, start] = numbers if complete is None else numbers[complete]
            values[term[0]] = x[:, start]
            variables[term[0]] = start
        else:
            rest.append((start, start + width))
        start += width
    for start, stop in rest:
        spec.fill(values, range(start, stop), x[:, start:stop])
        if not np.isfinite(x[:, start:stop]).all():
            raise ValueError(
                f"Column {spec.labels[start]!r} is too large to hold: it has an infinite "
                "value. Rescale its variables."
            )
    return x, variables
