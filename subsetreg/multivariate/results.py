"""The results of subselect's functions, which print as R's lists do."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg.arguments import choice
from subsetreg.criteria import Penalty
from subsetreg.design.build import from_matrix
from subsetreg.design.matrix import Design
from subsetreg.design.parser import literal
from subsetreg.design.rows import RowOptions
from subsetreg.display.plots import axes, dotted_line, membership_grid, takes_titles
from subsetreg.display.printout import Block, Code, Prose, Section, Table, Vector
from subsetreg.families.family import Family
from subsetreg.models.base import FamilyModel
from subsetreg.models.glm import GeneralizedModel
from subsetreg.models.linear import LinearModel
from subsetreg.results.base import Choices, Overview, Printed, Result
from subsetreg.results.submodel import Submodel, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Regression(NamedTuple):
    """The data behind some matrices."""

    design: Design
    columns: np.ndarray  # the design's column for each variable
    intercept: bool
    family: Family | None  # None for lm

    @property
    def can_refit(self) -> bool:
        return self.family is None or bool(self.family.link)

    def model(self) -> FamilyModel:
        if self.family is None:
            return LinearModel(self.design)
        if not self.can_refit:
            raise ValueError(
                f"subsetreg cannot refit the family {self.family.name}. Fit the chosen variables "
                "with statsmodels."
            )
        return GeneralizedModel(self.design, self.family)

    def with_intercept(self, columns: np.ndarray) -> np.ndarray:
        return np.append(0, columns) if self.intercept else columns

    def submodel(self, mask: np.ndarray) -> Submodel:
        design = self.design
        columns = self.columns[mask]
        if self.intercept and not design.intercept:
            frame = pd.DataFrame(
                design.x[:, columns], design.rows, [design.labels[j] for j in columns]
            )
            options = RowOptions(weights=design.weights, offset=design.offset)
            design = from_matrix(frame, design.y, options, label=design.spec.response)
            columns = np.arange(1, len(columns) + 1)
        model = self._replace(design=design).model()
        return Submodel(model, model.independent(self.with_intercept(columns)))


def _information(submodel: Submodel, criterion: str) -> float:
    model = submodel.model
    count = np.array(model.n_params(len(submodel.columns)))
    penalty = Penalty(criterion).amounts(count, 0, model.sample_size, 0)
    return float(model.neg2_loglike(model.deviance(submodel.columns)) + penalty)


def _list_blocks(members: dict[str, Block]) -> list[Block]:
    return [Section(f"${name}", block) for name, block in members.items()]


def _labels(stem: str, numbers: Any) -> list[str]:
    return [f"{stem}{number}" for number in numbers]


class Hmat(Result):
    """A total matrix `mat`, an effect matrix `H`, and its rank `r`."""

    def __init__(
        self,
        names: list[str],
        mat: np.ndarray,
        h: np.ndarray,
        r: int,
        dropped: int,
        regression: Regression | None = None,
        fisher: bool = False,
    ) -> None:
        self.r = int(r)
        self._dropped = dropped
        self._fisher = fisher
        self._names = names
        self._mat = mat
        self._h = h
        self._regression: Any = None if regression is None else tuple(regression)

    def _frame(self, matrix: np.ndarray) -> pd.DataFrame:
        labels = pd.Index(self._names)
        return pd.DataFrame(matrix, labels, labels, copy=True)

    @property
    def mat(self) -> pd.DataFrame:
        frame = self._frame(self._mat)
        frame.attrs = {"FisherI": True} if self._fisher else {}
        return frame

    @property
    def H(self) -> pd.DataFrame:
        return self._frame(self._h)

    def to_frame(self) -> pd.DataFrame:
        """Return `mat` above `H`."""
        both = pd.concat({"mat": self.mat, "H": self.H}, names=["matrix", "variable"])
        return both.reset_index(allow_duplicates=True)

    def _printout(self) -> list[Block]:
        return _list_blocks(
            {
                "mat": Table.of(self.mat),
                "H": Table.of(self.H),
                "r": Prose(f"[1] {self.r}"),
                "call": Code(self.call, indent=0),
            }
        )


class Trimmed(Printed):
    """A well-conditioned matrix `trimmedmat` of order `size`, and what was discarded."""

    def __init__(
        self, names: list[str], kept: np.ndarray, matrix: np.ndarray, fisher: bool
    ) -> None:
        self._fisher = fisher
        self._kept = [names[j] for j in kept]
        self._matrix = matrix
        self.size = len(kept)
        self.numbers_discarded = np.delete(np.arange(1, len(names) + 1), kept)
        self.names_discarded = [names[j - 1] for j in self.numbers_discarded]

    @cached_property
    def trimmedmat(self) -> pd.DataFrame:
        frame = pd.DataFrame(self._matrix, self._kept, self._kept, copy=True)
        frame.attrs = {"FisherI": True} if self._fisher else {}
        return frame

    def _printout(self) -> list[Block]:
        numbers = " ".join(map(str, self.numbers_discarded))
        names = " ".join(map(literal, self.names_discarded))
        return _list_blocks(
            {
                "trimmedmat": Table.of(self.trimmedmat),
                "numbers_discarded": Prose(f"[1] {numbers}" if numbers else "numeric(0)"),
                "names_discarded": Prose(f"[1] {names}" if names else "character(0)"),
                "size": Prose(f"[1] {self.size}"),
            }
        )


class Subselect(Choices):
    """The solutions of a search, for each size. Variables are numbered from 1, and 0 pads.

    With regression data, the extractors take the lowest BIC unless given a size.
    """

    def __init__(
        self,
        criterion: str,
        names: list[str],
        sizes: np.ndarray,
        masks: np.ndarray,
        values: np.ndarray,
        source: Hmat | None,
    ) -> None:
        """Take masks by size, solution and variable, and values that are NaN where vacant."""
        self.criterion = criterion
        self._names = names
        self._sizes = sizes
        self._masks = masks
        self._values = values
        self._regression: Any = source and source._regression
        self._dropped = source._dropped if source else 0

    @cached_property
    def _order(self) -> np.ndarray:
        """By size, the solutions from best to worst."""
        sign = 1 if self.criterion == "wald" else -1
        return np.argsort(sign * self._values, axis=1, kind="stable")

    @cached_property
    def _best(self) -> tuple[np.ndarray, np.ndarray]:
        """Index each size's best solution. An exact search has ordered its own ties."""
        return np.arange(len(self._sizes)), self._order[:, 0] * (self.gap is None)

    @property
    def subsets(self) -> np.ndarray:
        """The variables, by solution, place and size."""
        places = np.argsort(~self._masks, axis=2, kind="stable")[:, :, : self._sizes[-1]]
        return np.moveaxis((places + 1) * np.take_along_axis(self._masks, places, axis=2), 0, 2)

    @property
    def values(self) -> pd.DataFrame:
        """The criterion, by solution and size."""
        solutions = _labels("Solution ", range(1, self._values.shape[1] + 1))
        return pd.DataFrame(self._values.T, solutions, _labels("card.", self._sizes), copy=True)

    @property
    def bestvalues(self) -> pd.Series:
        """Each size's best value."""
        return pd.Series(self._values[self._best], _labels("Card.", self._sizes))

    @property
    def bestsets(self) -> pd.DataFrame:
        """Each size's best subset."""
        sets = np.moveaxis(self.subsets, 2, 0)[self._best]
        return pd.DataFrame(
            sets, _labels("Card.", self._sizes), _labels("Var.", range(1, self._sizes[-1] + 1))
        )

    @cached_property
    def _ranked(self) -> list[tuple[int, int, int]]:
        """For each solution found, its size's place, its own place, and its rank."""
        return [
            (place, at, rank)
            for place, order in enumerate(self._order)
            for rank, at in enumerate(order if self.gap is None else range(len(order)), 1)
            if not np.isnan(self._values[place, at])
        ]

    @property
    def _row_sizes(self) -> np.ndarray:
        return self._sizes[[place for place, _, _ in self._ranked]]

    def _mask(self, row: int) -> np.ndarray:
        place, at, _ = self._ranked[row]
        return self._masks[place, at]

    def _members(self, row: int) -> list[str]:
        return [self._names[j] for j in np.flatnonzero(self._mask(row))]

    def _data(self) -> Regression:
        if self._regression is None:
            raise ValueError(
                "A fit needs regression data, and this search had only matrices. Pass it the whole "
                "result of glmHmat, or of lmHmat with one response. Without data, variable_names "
                "needs a number as its size."
            )
        return Regression(*self._regression)

    def _submodel(self, row: int) -> Submodel:
        return self._data().submodel(self._mask(row))

    @property
    def _criteria(self) -> tuple[str, ...]:
        has_likelihood = self._regression is not None and self._data().can_refit
        return ("AIC", "AICc", "BIC") if has_likelihood else ()

    def _losses(self, criterion: str) -> np.ndarray:
        rows = range(len(self._ranked))
        return np.array([_information(self._submodel(row), criterion) for row in rows])

    def _named_row(self, size: str) -> int:
        self._data().model()  # Refuses a search that has no likelihood.
        return super()._named_row(size)

    def _default_row(self) -> int:
        return 0 if len(self._sizes) == 1 else super()._default_row()

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each solution: its size, rank, value and variables."""
        rows = [
            (self._sizes[place], rank, self._values[place, at], self._members(row))
            for row, (place, at, rank) in enumerate(self._ranked)
        ]
        return pd.DataFrame(rows, columns=["size", "rank", "value", "variables"])

    def summary(self) -> Overview:
        """Return the solutions by name and, with regression data, each criterion's winner."""
        return Overview(self, self.criterion)

    def refit(  # type: ignore[override]
        self, k: Any = None, *, size: Any = None, **options: Any
    ) -> Any:
        """Fit the best subset of size `k` with statsmodels. Its p-values ignore the selection.

        The options are `best`, `cov_type`, `groups` and `rows`, as for every search.
        """
        return super().refit(size if k is None else k, **options)

    @takes_titles
    def plot(self, ax: "Axes | None" = None, kind: str = "values", **style: Any) -> "Axes":
        """Draw each size's best value, or with kind="map" its best subset."""
        if choice(kind, "kind", ["values", "map"]) == "map":
            masks = self._masks[self._best]
            listed = listing(self._names, masks)
            cells = masks.T[listed.positions] * 1.0
            ax = membership_grid(ax, cells, listed.labels, self._sizes.tolist(), style)
            ax.tick_params(axis="x", rotation=0)
        else:
            ax = axes(ax)
            dotted_line(ax, self._sizes, self._values[self._best], style)
            ax.set_ylabel(self.criterion)
        ax.set(title=f"Best subsets by {self.criterion}", xlabel="size")
        return ax

    def _names_block(self) -> dict[str, Block]:
        """Name each size's best subset, unless the variables only have numbers."""
        if all(name.removeprefix("V").isdigit() for name in self._names):
            return {}
        width = len(str(self._sizes[-1]))
        lines = [
            f"Card.{size:<{width}} {', '.join(self.variable_names(size))}" for size in self._sizes
        ]
        return {"variables": Section("", *(Code(line, indent=0) for line in lines))}

    def _printout(self) -> list[Block]:
        best = self.bestsets
        values = self.values
        subsets = self.subsets
        slices: list[Block] = []
        for j, size in enumerate(best.index):
            table = Table.of(pd.DataFrame(subsets[:, :, j], values.index, best.columns))
            slices += [Prose(f", , {size}"), table]
        members: dict[str, Block] = {
            "values": Table.of(values),
            "bestvalues": Vector.of(list(best.index), self.bestvalues),
            "bestsets": Table.of(best),
            "call": Code(self.call, indent=0),
        }
        return [
            Section("$subsets", slices[0]),
            *slices[1:],
            *_list_blocks(members | self._names_block()),
        ]
