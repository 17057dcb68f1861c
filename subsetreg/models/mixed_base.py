"""What the models with a random intercept share."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from subsetreg.design.groupings import RANDOM
from subsetreg.design.variables import Factor
from subsetreg.models.base import Model, NoModel
from subsetreg.search.regression import Estimate


def _earlier_copies(rows: np.ndarray) -> np.ndarray:
    """Count, for each entry, the equal ones before it."""
    order = np.argsort(rows, kind="stable")
    rising = rows[order]
    copies = np.empty(len(rows), np.int64)
    copies[order] = np.arange(len(rows)) - np.searchsorted(rising, rising)
    return copies


class Runs:
    """Some rows, put in the order of their groups."""

    def __init__(self, rows: np.ndarray, codes: np.ndarray) -> None:
        self.rows = rows[np.argsort(codes[rows], kind="stable")]
        self.codes, self.starts, self.sizes = np.unique(
            codes[self.rows], return_index=True, return_counts=True
        )
        self.group = np.repeat(np.arange(len(self.codes)), self.sizes)  # by row, from 0

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up each group's values, which are in the order of `rows`."""
        return np.add.reduceat(values, self.starts)


class MixedModel(Model):
    """A deviance is -2 log-likelihood. Predictions are for the population: random effects are 0."""

    weak_bounds: str | None = "this model has only weak bounds"

    @abstractmethod
    def group_variance(self, fit: Estimate) -> float:
        """Give the variance of the random intercepts."""

    @abstractmethod
    def effects(self, fit: Estimate) -> np.ndarray:
        """Give the likeliest intercept of each group in `runs`."""

    def residual_variance(self, fit: Estimate) -> float:
        return 1.0

    @property
    def groups(self) -> Factor:
        return (self.design.groups or {})[RANDOM]

    @property
    def group_name(self) -> str:
        node = (self.design.blueprint.groupings or {})[RANDOM][0]
        return str(node.value if node.kind == "name" else node)

    @property
    def group_labels(self) -> list[str]:
        """The names of the groups in `runs`."""
        levels = self.groups.levels
        return [levels[code] for code in self.runs.codes]

    @property
    def clusters(self) -> np.ndarray:
        return self.groups.codes

    @cached_property
    def runs(self) -> Runs:
        """The rows that carry weight."""
        return Runs(np.flatnonzero(self.weights > 0), self.clusters)

    def check_groups(self, needs_repeats: bool) -> None:
        name = self.group_name
        count = len(self.runs.codes)
        if count < 2:
            raise NoModel(
                f"formula has (1 | {name}), but {name!r} has a single group, which gives no variance "
                "between groups. Leave the term out, or give rows of two or more groups."
            )
        if needs_repeats and count == self.nobs:
            raise NoModel(
                f"formula has (1 | {name}), but {name!r} has a group for each of the {count} rows, "
                "so the groups' variance cannot be told from the rows' own. Leave the term out, or "
                "name a variable whose values repeat."
            )

    def take(self, rows: np.ndarray) -> Self:
        """Where rows repeat, each copy of their group is a group of its own."""
        design = self.design.take(rows)
        copies = _earlier_copies(rows)
        if copies.any():
            levels = self.groups.levels
            codes = self.clusters[rows] + len(levels) * copies
            names = [f"{level}.{copy}" for copy in range(copies.max() + 1) for level in levels]
            design = replace(design, groups={RANDOM: Factor(codes, names)})
        return self.like(design)

    def misfit(self, deviance: Any) -> Any:
        return deviance

    def deviance_at(self, misfit: Any) -> Any:
        return misfit

    def fitted_in_groups(self, fit: Estimate) -> np.ndarray:
        """Give each row's mean, with its group's intercept."""
        effects = np.zeros(len(self.groups.levels))
        effects[self.runs.codes] = self.effects(fit)
        return self.mean(self.predicted(fit, slice(None), False) + effects[self.clusters])

    def residuals_from(self, mean: np.ndarray) -> np.ndarray:
        return self.y - mean

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        return self.residuals_from(self.fitted(columns))

    def variance_trouble(self, fit: Estimate) -> str | None:
        if self.group_variance(fit) > 0:
            return None
        name = self.group_name
        return (
            f"has a variance of 0 between the groups of {name!r} (a singular fit), so its "
            f"coefficients are those that it would have without (1 | {name})."
        )
