"""A chosen model on every row that is complete for its own variables."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsetreg.design.contrasts import Coding, coding_for
from subsetreg.design.labels import as_labels
from subsetreg.design.matrix import Design, Spare, compact
from subsetreg.design.rows import missing_rows, refuse_infinite
from subsetreg.design.scope import spread
from subsetreg.design.spec import Blueprint
from subsetreg.design.variables import Block, Factor, Variable, as_factor
from subsetreg.exceptions import listed
from subsetreg.models.base import Model

_SCHEMES = ("contr.treatment", "contr.SAS", "contr.poly", "contr.sum", "contr.helmert")


def _spare_of(design: Design) -> Spare:
    if not isinstance(design, Design):
        raise ValueError(
            "rows is 'available', but a search of a Dask frame keeps no rows. Fit the chosen "
            "formula with lm."
        )
    if design.spare is None:
        raise ValueError(
            f"rows is 'available', but this result lacks the {design.dropped} rows that it dropped: "
            "an earlier release stored it, or it began from another fit. Search the data again, "
            "or fit the chosen formula to them."
        )
    return design.spare


def _joined(own: Any, more: Any, order: np.ndarray) -> Any:
    """Put the values of more rows among a variable's own. A factor gains the levels that they use."""
    if own is None:
        return None
    if isinstance(own, Block):
        return Block(np.concatenate([own.matrix, more.matrix])[order], own.suffixes)
    if not isinstance(own, Factor):
        return np.concatenate([own, more])[order]
    wanted = {*own.levels, *more.used_levels()}
    levels = [level for level in dict.fromkeys([*more.levels, *own.levels]) if level in wanted]
    levels = own.levels if len(levels) == len(own.levels) else levels
    codes = np.concatenate([part.with_levels(levels).codes for part in (own, more)])
    return replace(own, codes=codes[order], levels=levels)


def _same(first: Coding, second: Coding) -> bool:
    if first.matrix is None or second.matrix is None:
        return first.matrix is second.matrix and first.labels(True) == second.labels(True)
    return first.matrix.shape == second.matrix.shape and np.allclose(first.matrix, second.matrix)


def _recoded(coding: Coding, factor: Factor, name: str, is_whole: bool) -> Coding:
    """Extend a coding to new levels. If only some of its columns are chosen, they must not change."""
    if factor.levels == coding.levels:
        return coding
    before = Factor(np.arange(len(coding.levels)), coding.levels)
    after = Factor(factor.codes, factor.levels)
    for scheme in _SCHEMES if is_whole else ():
        if _same(coding_for(before, name, scheme), coding):
            return coding_for(after, name, scheme)
    if coding.matrix is None and set(coding.suffixes) <= set(coding.levels):
        return coding_for(
            replace(after, contrast=("contr.treatment", coding.levels[coding.base])), name, None
        )
    new = [level for level in factor.levels if level not in coding.levels]
    raise ValueError(
        f"rows is 'available', but the added rows give {name!r} the new level {listed(new)}, which "
        "its chosen contrasts do not cover. Recode those rows, or use rows='searched'."
    )


def _whole_terms(model: Model, columns: np.ndarray, terms: list[int]) -> set[int]:
    """Find the terms of which every estimable column is chosen."""
    assign = model.design.blueprint.assign
    return {
        term
        for term in terms
        if len(model.independent(np.union1d(columns, np.flatnonzero(assign == term))))
        <= len(columns)
    }


def _blueprint(
    old: Blueprint, terms: list[int], whole: set[int], values: dict[int, Variable]
) -> Blueprint:
    """Keep only some terms, and code the levels that their variables now have."""
    in_part = {v for term in terms if term not in whole for v in old.terms[term]}
    return replace(
        old,
        terms=[old.terms[term] for term in terms],
        contrasted=[old.contrasted[term] for term in terms],
        codings={
            v: _recoded(old.codings[v], value, old.names[v], v not in in_part)
            for v, value in values.items()
            if isinstance(value, Factor)
        },
        suffixes={v: suffixes for v, suffixes in old.suffixes.items() if v in values},
    )


def _widened(design: Design, spare: Spare, terms: list[int], whole: set[int]) -> Design:
    """Give the design of some terms, on its own rows and the spare ones."""
    old = design.blueprint
    assert design.complete is not None
    order = np.argsort(np.append(np.flatnonzero(design.complete), spare.places))
    complete = design.complete.copy()
    complete[spare.places] = True
    positions = np.append(design.data_rows, spare.positions)[order]

    def variable(number: int) -> Variable:
        return _joined(design.variable(number), spare.values[old.variables[number]], order)

    values = {v: variable(v) for v in sorted({v for term in terms for v in old.terms[term]})}
    blueprint = _blueprint(old, terms, whole, values)
    x = np.empty((len(order), len(blueprint.labels)), order="F")
    blueprint.fill(values, range(x.shape[1]), x)

    # A candidate that was not chosen may still be asked for as groups.
    mentioned = dict(design.mentioned or {})
    for number in design.variables.keys() - values.keys():
        if old.variables[number].kind == "name":
            value = spread(variable(number), positions, design.data_size or 0)
            mentioned = as_labels({old.variables[number].value: value}) | mentioned
    groups = design.groups and {
        kind: as_factor(_joined(group, spare.values[kind], order))
        for kind, group in design.groups.items()
    }
    return replace(
        design,
        blueprint=blueprint,
        x=x,
        response=_joined(design.response, spare.values.get("y"), order),
        weights=_joined(design.weights, spare.values.get("w"), order),
        offset=_joined(design.offset, spare.values.get("o"), order),
        complete=None if complete.all() else complete,
        variables=dict(values),
        groups=groups,
        positions=compact(positions),
        mentioned=mentioned,
        spare=None,
    )


def on_available_rows(model: Model, columns: np.ndarray) -> tuple[Model, np.ndarray]:
    """Give the model and its columns again, with the rows that only other candidates had cost."""
    design = model.design
    if not design.dropped:
        return model, columns
    spare = _spare_of(design)
    if not len(spare.places):
        return model, columns
    old = design.blueprint
    terms = sorted(set(old.assign[columns].tolist()) - {-1})
    names = {old.variables[v]: old.names[v] for term in terms for v in old.terms[term]}
    usable = np.ones(len(spare.places), bool)
    with np.errstate(all="ignore"):
        for node in names:
            if (gap := missing_rows(spare.values[node])) is not None:
                usable &= ~gap
    if not usable.any():
        return model, columns
    checked: dict[Any, str] = {**names, "y": old.response, "w": "weights", "o": "offset"}
    for key, name in checked.items():
        if key in spare.values:
            refuse_infinite(name, spare.values[key], usable, design.index[spare.places])

    whole = _whole_terms(model, columns, terms)
    wide = _widened(design, spare.take(usable), terms, whole)
    chosen = {(old.assign[j], old.labels[j]) for j in columns}
    owners = np.array([*terms, -1])[wide.blueprint.assign]
    kept = [pair in chosen or pair[0] in whole for pair in zip(owners, wide.labels, strict=True)]
    widened = model.like(wide)
    return widened, widened.independent(np.flatnonzero(kept))
