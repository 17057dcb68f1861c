"""The Design: one model's numbers on the rows that it uses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.design.functions import refuse_survival
from subsetreg.design.spec import DesignSpec
from subsetreg.design.variables import Block, Factor, Variable, as_numbers
from subsetreg.exceptions import listed
from subsetreg.storage import Stored


def labelled(values: np.ndarray, index: pd.Index, labels: list[str] | None = None) -> Any:
    """Return a Series or, for several values in a row, a frame whose columns are the last labels."""
    if values.ndim == 1:
        return pd.Series(values, index)
    return pd.DataFrame(values, index, labels and labels[-values.shape[1] :])


def compact(numbers: np.ndarray) -> np.ndarray:
    """Copy whole numbers from -1 into the smallest type that holds them."""
    return numbers.astype(np.min_scalar_type(-1 - int(numbers.max(initial=0))))


def covariance_on(request: dict[str, Any] | None, rows: np.ndarray) -> dict[str, Any] | None:
    """Return the request for a robust covariance of some rows."""
    if request is None or "groups" not in request:
        return request
    return request | {"groups": np.unique(request["groups"][rows], return_inverse=True)[1]}


@dataclass(eq=False)
class IncompleteRows(Stored):
    """The dropped rows that lack only some predictors, and so may serve a model without those."""

    places: np.ndarray  # in the design's index
    positions: np.ndarray  # in the data
    values: dict[Any, Variable]  # by the variable's node, its key in groups, "y", "w" and "o"

    def take(self, rows: np.ndarray) -> "IncompleteRows":
        values = {key: value[rows] for key, value in self.values.items()}
        return IncompleteRows(self.places[rows], self.positions[rows], values)


@dataclass(eq=False)
class Design(Stored):
    """Owns its arrays: none is a view of the user's data."""

    spec: DesignSpec
    x: np.ndarray  # rows by columns, each column contiguous
    response: Variable | None
    weights: np.ndarray | None
    offset: np.ndarray | None
    index: pd.Index  # of the rows considered, incomplete ones included
    complete: np.ndarray | None  # which of those are used; None if all are
    padded: bool  # whether fitted values and residuals have NaN for the others
    variables: Mapping[int, Variable | int]  # a number stands for that column of x
    groups: dict[str, Any] | None = None  # the variables of the spec's groupings, from read_groups
    data_size: int | None = None  # the number of rows in the data, before any subset
    positions: np.ndarray | None = None  # of the rows used, in the data; None if they are all
    mentioned: dict[str, np.ndarray] | None = None  # codes of other columns, by row of the data
    incomplete: IncompleteRows | None = None
    # These two come from an earlier fit.
    exposure: np.ndarray | None = None  # the part of the offset that is its logarithm
    covariance: dict[str, Any] | None = None  # as in get_robustcov_results; groups are by row

    @property
    def labels(self) -> list[str]:
        return self.spec.labels

    @cached_property
    def intercept(self) -> bool:
        """Whether the first column is an intercept. In a matrix, any first column of ones is."""
        spec = self.spec
        return spec.intercept or bool(spec.positional and (self.x[:, 0] == 1).all())

    @cached_property
    def rows(self) -> pd.Index:
        """The labels of the rows used."""
        return self.index if self.complete is None else self.index[self.complete]

    @property
    def data_rows(self) -> np.ndarray:
        """The positions in the data of the rows used, if `data_size` is known."""
        return np.arange(len(self.x)) if self.positions is None else self.positions.astype(np.intp)

    @property
    def complete_rows(self) -> int:
        return len(self.x)

    @property
    def dropped(self) -> int:
        """The number of incomplete rows."""
        return len(self.index) - len(self.x)

    @cached_property
    def nobs(self) -> int:
        """The number of rows with positive weight."""
        return len(self.x) if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def y(self) -> np.ndarray:
        """The response, where it must be one column of numbers."""
        name = self.spec.response
        response = self.response
        if response is None:
            raise ValueError("formula has no response. Write one before '~', as in 'y ~ .'.")
        refuse_survival(response, name)
        if isinstance(response, Block):
            raise ValueError(f"The response {name} has {len(response.suffixes)} columns. Give one.")
        if isinstance(response, Factor) and response.kind != "logical":
            raise ValueError(
                f"The response {name!r} has categories ({listed(response.levels, 3)}), not numbers. "
                "For two classes, use a function that takes family='binomial'."
            )
        return as_numbers(response)

    def take(self, rows: np.ndarray) -> "Design":
        """Return the design of some rows, keeping the columns as they are."""

        def part(values: Any) -> Any:
            return values if values is None or isinstance(values, int) else values[rows]

        return replace(
            self,
            x=np.asfortranarray(self.x[rows]),
            response=part(self.response),
            weights=part(self.weights),
            offset=part(self.offset),
            index=self.rows[rows],
            complete=None,
            positions=None if self.data_size is None else self.data_rows[rows],
            incomplete=None,
            exposure=part(self.exposure),
            covariance=covariance_on(self.covariance, rows),
            groups=self.groups and {kind: group[rows] for kind, group in self.groups.items()},
            variables={number: part(value) for number, value in self.variables.items()},
        )

    def by_row(self, values: np.ndarray, labels: list[str] | None = None) -> Any:
        """Label a value, or a row of them, for each row used. Pad as `na_action` asks."""
        if not self.padded or self.complete is None:
            return labelled(values, self.rows, labels)
        padded = np.full((len(self.index), *values.shape[1:]), np.nan)
        padded[self.complete] = values
        return labelled(padded, self.index, labels)

    def variable(self, number: int) -> Variable:
        value = self.variables[number]
        return self.x[:, value] if isinstance(value, int) else value

    def frame(self) -> pd.DataFrame:
        """Return R's model frame: the response and the variables, on the rows used."""
        named = [(self.spec.response, self.response)] if self.response is not None else []
        for number in self.variables:
            node = self.spec.variables[number]
            named.append((node.value if node.kind == "name" else str(node), self.variable(number)))
        columns: dict[str, Any] = {}
        for name, value in named:
            if isinstance(value, Block):
                columns |= {
                    name + s: v for s, v in zip(value.suffixes, value.matrix.T, strict=True)
                }
            else:
                columns[name] = value.to_pandas() if isinstance(value, Factor) else value
        extras = {"(weights)": self.weights, "(offset)": self.offset}
        columns |= {name: values for name, values in extras.items() if values is not None}
        return pd.DataFrame(columns, self.rows, copy=True)
