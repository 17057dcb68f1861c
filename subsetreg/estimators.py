"""An estimator's search: from coded columns to the best candidates and their coefficients."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from subsetreg.arguments import whole_number
from subsetreg.criteria import Penalty
from subsetreg.design.build import from_matrix
from subsetreg.design.frames import Table
from subsetreg.design.matrix import Design
from subsetreg.design.rows import RowOptions
from subsetreg.design.variables import Block, as_factor
from subsetreg.estimators_weighting import counted_model, merged
from subsetreg.linalg import independent_columns
from subsetreg.parallel import Control
from subsetreg.search.reduction import reduce_rows
from subsetreg.spaces.diagnostics import warn_of_dependence, warn_of_fits
from subsetreg.spaces.goals import Goal
from subsetreg.spaces.ridges import with_ridge
from subsetreg.spaces.solve import search
from subsetreg.spaces.space import Space
from subsetreg.spaces.terms import term_space

CURES = (
    'use method="local", which proves nothing, set a small size or max_size, or use fewer features'
)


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
    owner: np.ndarray  # each column's candidate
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
    """Give the least and the most candidates."""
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


def members_of(owner: np.ndarray) -> list[np.ndarray]:
    """List the positions that each owner has. Owners are numbered from 0."""
    order = np.argsort(owner, kind="stable")
    ends = np.bincount(owner).cumsum().tolist()
    return [order[start:end] for start, end in pairwise([0, *ends])]


def _needed(sample: Sample, columns: np.ndarray) -> np.ndarray:
    """Leave out a group's redundant columns, such as the last of a full set of dummies."""
    if len(columns) == 1:
        return columns
    x = np.column_stack([np.ones(len(sample.x)), sample.x[:, columns]])
    factor = reduce_rows(x, np.zeros(len(x)), sample.weights)
    kept = independent_columns(factor, np.arange(x.shape[1]))[1:] - 1
    return columns[kept] if len(kept) else columns[:1]


def _table(sample: Sample, request: Request, members: list[np.ndarray]) -> Table:
    """Give a variable for each candidate, with the columns given."""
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
    return replace(space, nmax=min(space.nmax, space.nmin + free), cap=forced + free)


def choose(sample: Sample, request: Request, control: Control, n_jobs: int | None) -> Choice:
    """Search, and fit the subset chosen."""
    sizes = _sizes(request)
    members = members_of(request.owner)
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
