"""The table of subsets that the `lm*` and `glm*` searches share, and its summary."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from subsetreg.arguments import flag, real_number
from subsetreg.criteria import CLASSIC, Penalty
from subsetreg.design.variables import Block, Factor
from subsetreg.display import printout
from subsetreg.display.printout import Prose, Section, Table, call_block
from subsetreg.display.text import format_column, format_p_values
from subsetreg.models.base import FamilyModel
from subsetreg.results.base import Result, Searched, numbers_among, winners_blocks
from subsetreg.results.submodel import (
    Listing,
    deviance_statistics,
    linear_statistics,
    space_listing,
)
from subsetreg.spaces.space import Answer, Space, Subsets

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Table(Protocol):
    """What a summary reads from its result."""

    call: str
    optimal: bool
    gap: float | None
    _dropped: int
    _penalty: Penalty | None

    @property
    def _subsets(self) -> Subsets: ...

    @property
    def _best(self) -> np.ndarray: ...

    def _summary_notes(self) -> list[str]: ...

    def _statistics(self) -> dict[str, np.ndarray]: ...

    def _classic_criteria(self) -> dict[str, np.ndarray]: ...

    @property
    def _searched_by(self) -> str: ...

    def _further_criteria(self) -> dict[str, np.ndarray]: ...

    def _summary_winners(self) -> pd.DataFrame: ...

    def plot(self, *args: Any, **style: Any) -> "Axes": ...


class SubsetSummary(Result):
    """The statistics of a result's subsets, as the table `stats`."""

    def __init__(self, result: _Table) -> None:
        self._result = result
        self._dropped = result._dropped
        self.call = result.call
        self.optimal = result.optimal
        self.gap = result.gap

    @cached_property
    def stats(self) -> pd.DataFrame:
        result = self._result
        columns = {"SIZE": result._subsets.sizes, "BEST": result._best}
        columns |= result._statistics() | result._classic_criteria()
        return pd.DataFrame(columns | result._further_criteria())

    @cached_property
    def winners(self) -> pd.DataFrame:
        """By criterion, the winner's size, its rank `best`, and its variables."""
        return self._result._summary_winners()

    def _notes(self) -> list[str]:
        return self._result._summary_notes()

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of `stats`."""
        return self.stats.copy()

    def plot(self, *args: Any, **style: Any) -> "Axes":
        """Draw the result's plot."""
        return self._result.plot(*args, **style)

    def _printout(self) -> list[printout.Block]:
        cells = {
            name: (format_p_values if name == "pval" else format_column)(column)
            for name, column in self.stats.items()
        }
        repeated = (self.stats["BEST"] > 1) & (self._result._penalty is None)
        cells["SIZE"] = np.where(repeated, "", cells["SIZE"]).tolist()
        columns = [
            [cell.rjust(max(map(len, column))) for cell in column] for column in cells.values()
        ]
        table = Table([""] * len(self.stats), list(cells), columns, left=True, indent=2)
        return [
            call_block(self.call),
            Section("Statistics:", table),
            Prose(f"Searched by {self._result._searched_by}"),
            *winners_blocks(self.winners),
        ]


Places = list[tuple[int, int, int]]  # Size, rank from 1, and the row of the table or -1 if vacant.


class SubsetTable(Searched):
    """The subsets that a search of a space kept."""

    _LOSS = "RSS"
    _PENALTIES: tuple[str, ...] = CLASSIC

    def __init__(self, space: Space, answer: Answer, nbest: int, tolerance: Any) -> None:
        super().__init__(space, answer)
        self.nbest = nbest
        self.tolerance = tolerance

    @property
    def _best(self) -> np.ndarray:
        """Each row's rank, from 1."""
        raise NotImplementedError

    @property
    def NOBS(self) -> int:
        """The number of complete rows, those of weight 0 included."""
        return self._space.model.design.complete_rows

    @property
    def nobs(self) -> int:
        """The number of rows with positive weight."""
        return self._space.model.nobs

    @property
    def nvar(self) -> int:
        """The number of candidates."""
        return len(self._space.names)

    @property
    def intercept(self) -> bool:
        """Whether the model matrix has an intercept."""
        return self._space.model.design.intercept

    @property
    def weights(self) -> np.ndarray | None:
        """The weights of the rows used."""
        weights = self._space.model.design.weights
        return None if weights is None else weights.copy()

    @property
    def offset(self) -> np.ndarray | None:
        """The sum of the offsets, on the rows used."""
        offset = self._space.model.design.offset
        return None if offset is None else offset.copy()

    @property
    def include(self) -> pd.Series:
        """Which candidates are in every subset."""
        return pd.Series(self._space.include, self._space.names, copy=True)

    @property
    def exclude(self) -> pd.Series:
        """Which candidates are in none."""
        return pd.Series(self._space.exclude, self._space.names, copy=True)

    def _read_penalty(self, penalty: Any) -> Penalty:
        return Penalty.read(penalty, self._PENALTIES, functions=self._LOSS == "RSS")

    def _criterion(self, penalty: Any) -> np.ndarray:
        return self._space.criterion(self._read_penalty(penalty), self._kept)

    @property
    def _searched_by(self) -> str:
        return f"{self._LOSS}, within each size"

    def _fit_columns(self) -> dict[str, np.ndarray]:
        """Return each subset's loss, under its name."""
        return {self._LOSS: self._deviances}

    def _statistics(self) -> dict[str, np.ndarray]:
        """Return what a summary shows before the criteria."""
        statistics = linear_statistics if self._space.model.is_linear else deviance_statistics
        return statistics(self._space, self._subsets)

    def _classic_criteria(self) -> dict[str, np.ndarray]:
        return {name: self._criterion(name)[: len(self._masks)] for name in CLASSIC}

    def _further_criteria(self) -> dict[str, np.ndarray]:
        """Return the criterion that was searched by, unless every summary has it."""
        return {}

    def _summary_notes(self) -> list[str]:
        return self._notes()

    def _summary_winners(self) -> pd.DataFrame:
        model = self._space.model
        winners = self._winners(self._summarised)
        return winners.rename({name: model.criterion_name(name) for name in CLASSIC})

    def _present(self, places: Places, na_rm: bool = True) -> Places:
        present = [place for place in places if place[2] >= 0]
        if flag(na_rm, "na_rm") and not present:
            raise ValueError(f"best is {places[0][1]}, but there are fewer subsets than that here.")
        return present if na_rm else places

    def _one(self, places: Places) -> int:
        """Return the row of the one subset named."""
        if len(places) != 1:
            by_name = ", or size='BIC'" if self._criteria else ""
            raise ValueError(
                f"This needs one subset, and size and best name {len(places)}. Give one of each, "
                f"such as size={places[0][0]}, best=1{by_name}."
            )
        return int(self._present(places)[0][2])

    def _labelled(self, places: Places, columns: dict[str, Any] | pd.DataFrame) -> pd.DataFrame:
        keys = pd.DataFrame([place[:2] for place in places], columns=["SIZE", "BEST"])
        return pd.concat([keys, pd.DataFrame(columns)], axis=1)

    def _sigmas(self) -> np.ndarray:
        model = self._space.model
        if isinstance(model, FamilyModel):
            return np.sqrt(self._kept.deviances / (model.nobs - self._kept.ranks))
        fits = (model.fit(self._space.columns(mask)) for mask in self._kept.masks)
        return np.sqrt([model.residual_variance(fit) for fit in fits])

    def _statistic(self, name: str, places: Places, na_rm: bool, drop: bool, k: float = 2) -> Any:
        model = self._space.model
        places = self._present(places, na_rm)
        rows = [place[2] for place in places]
        if name in CLASSIC:
            values = self._criterion("BIC" if name == "BIC" else real_number(k, "k"))
        elif name == "sigma":
            values = self._sigmas()
        elif name == "logLik":
            values = model.loglike(self._kept.deviances)
        else:
            values = self._kept.deviances
        values = np.append(values, np.nan)[rows]
        if flag(drop, "drop"):
            return float(values[0]) if len(values) == 1 else values
        df = {"df": np.append(model.n_params(self._kept.ranks), np.nan)[rows]}
        before = df if name in CLASSIC else {}
        after = df if name == "logLik" else {}
        return self._labelled(places, before | {name: values} | after)

    def _by_variable(self, coef: bool, places: Places, na_rm: bool, drop: bool) -> Any:
        """Return members or coefficients: for one subset its own, for several a table of all."""
        space = self._space
        places = self._present(places, na_rm)
        labels = space.model.coef_labels
        rows = [place[2] for place in places]
        if flag(drop, "drop") and len(rows) == 1 and rows[0] >= 0:
            return self._submodel(rows[0]).coef() if coef else self._members(rows[0])
        if coef:
            values = np.zeros((len(rows), len(labels)))
            for target, row in zip(values, rows, strict=True):
                if row < 0:
                    target[:] = np.nan
                else:
                    columns = space.columns(self._kept.masks[row])
                    target[space.model.positions(columns)] = space.model.remembered_coef(columns)
            table = pd.DataFrame(values, columns=labels)
        elif -1 in rows:
            table = self._membership(rows)
        else:
            table = pd.DataFrame(self._kept.masks[rows], columns=space.names)
        if not drop:
            return self._labelled(places, table)
        keys = pd.MultiIndex.from_tuples([place[:2] for place in places], names=["SIZE", "BEST"])
        return table.set_axis(keys)

    def _membership(self, rows: Any) -> pd.DataFrame:
        """Return rows of the table as booleans, missing where the row is -1."""
        vacant = np.asarray(rows) < 0
        masks = self._kept.masks[rows]
        arrays = (pd.arrays.BooleanArray(column.copy(), vacant.copy()) for column in masks.T)
        return pd.DataFrame(dict(enumerate(arrays))).set_axis(self._space.names, axis=1)

    def _model_matrix(self, row: int | None) -> pd.DataFrame:
        design = self._space.model.design
        columns = np.arange(len(design.labels)) if row is None else self._submodel(row).columns
        return pd.DataFrame(design.x[:, columns], design.rows, [design.labels[j] for j in columns])

    def model_frame(self) -> pd.DataFrame:
        """Return the response and the variables, on the rows used."""
        return self._space.model.design.frame()

    def model_response(self) -> Any:
        """Return the response, on the rows used: classes as categories, and Surv() as a frame."""
        model = self._space.model
        design = model.design
        values = model.y
        if not isinstance(model, FamilyModel):
            response = design.response
            if isinstance(response, Block):
                return pd.DataFrame(response.matrix, design.rows, response.suffixes, copy=True)
            if isinstance(response, Factor) and model.classes:
                values = response.to_pandas()
        return pd.Series(values, design.rows, name=design.spec.response, copy=True)

    def _extra_columns(self) -> dict[str, np.ndarray]:
        return {}

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each subset: its size, rank, fit, criteria and variables."""
        columns = {"size": self._sizes, "rank": self._best} | self._fit_columns()
        columns |= self._classic_criteria() | self._extra_columns()
        variables = [self._space.members(mask) for mask in self._masks]
        return pd.DataFrame(columns | {"variables": variables})

    def summary(self) -> SubsetSummary:
        """Return the usual statistics of every subset, as `stats`, and each criterion's winner."""
        return SubsetSummary(self)

    def plot(self, *args: Any, **style: Any) -> "Axes":
        raise NotImplementedError

    def _marked_listing(self) -> Listing:
        """List the candidates to print, with + on those forced in and - on those forced out."""
        space = self._space
        listed = space_listing(space, self._masks)
        marks = np.where(space.include, "+", np.where(space.exclude, "-", ""))[listed.positions]
        labels = [mark + label for mark, label in zip(marks.tolist(), listed.labels, strict=True)]
        return listed._replace(labels=labels)

    def _image(
        self,
        places: Places,
        labels: list[str],
        which: Any,
        hilite: Any,
        hilite_penalty: Any,
        ax: "Axes | None",
        style: dict[str, Any],
    ) -> "Axes":
        from subsetreg.design.labels import as_positions
        from subsetreg.display.plots import membership_grid

        rows = [place[2] for place in places]
        names = self._space.names
        cells = self._kept.masks[rows].astype(float)
        if hilite is not None:
            order = np.arange(len(rows))
            if hilite_penalty is not None:
                order = np.argsort(self._criterion(hilite_penalty)[rows], kind="stable")
            numbers = np.array(numbers_among(hilite, range(1, len(rows) + 1), "hilite"))
            cells[order[numbers - 1]] *= 2
        if which is None:
            kept, columns, _ = space_listing(self._space, self._kept.masks[rows])
        else:
            kept = as_positions(which, names, "which")
            columns = [names[j] for j in kept]
        return membership_grid(ax, cells[:, kept], labels, columns, style)
