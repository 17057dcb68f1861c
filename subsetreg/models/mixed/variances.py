"""How parameters give the covariances of the random effects."""

from functools import cached_property

import numpy as np

from subsetreg.design.random import Grouping
from subsetreg.design.spec import INTERCEPT
from subsetreg.exceptions import listed
from subsetreg.models.mixed.system import Layout, new_layout
from subsetreg.solvers.newton import whitening

NEGLIGIBLE = 3e-4  # A parameter below this is 0.


def levels_on(groupings: list[Grouping], rows: np.ndarray) -> list[np.ndarray]:
    """Number from 0 the levels that some rows have, in each grouping."""
    return [np.unique(g.factor.codes[rows], return_inverse=True)[1] for g in groupings]


class Variances:
    """Each term has a lower triangle of Λ, for columns that are made orthogonal.

    They are scaled so that at an entry of 1, a level's rows weigh about as much as its prior.
    """

    def __init__(self, groupings: list[Grouping], rows: np.ndarray, information: float) -> None:
        """`information` is that of all those rows about an intercept."""
        self.groupings = groupings
        self.owners = np.repeat(np.arange(len(groupings)), [g.z.shape[1] for g in groupings])
        self.units = np.sqrt([(c.max() + 1) / information for c in levels_on(groupings, rows)])
        self.basis = np.zeros((len(self.owners), len(self.owners)))
        self.parts: list[tuple[Grouping, slice, slice]] = []  # a term's columns there, and here
        entries = []
        first = 0
        for grouping, unit in zip(groupings, self.units, strict=True):
            for part in grouping.parts:
                width = part.stop - part.start
                own = slice(first, first + width)
                turn = whitening(grouping.z[rows, part])[0]
                self.basis[own, first : first + turn.shape[1]] = unit * turn
                entries.append(first + np.column_stack(np.tril_indices(width)))
                self.parts.append((grouping, part, own))
                first += width
        self.entries = np.ascontiguousarray(np.vstack(entries), np.int64)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """For each column, the parameter on its diagonal."""
        return np.flatnonzero(self.entries[:, 0] == self.entries[:, 1])

    def z(self, rows: np.ndarray) -> np.ndarray:
        """Return the random part's columns, as the formula gives them."""
        return np.hstack([grouping.z[rows] for grouping in self.groupings])

    def layout(self, rows: np.ndarray, z: np.ndarray) -> Layout:
        return new_layout(levels_on(self.groupings, rows), self.owners, z, self.entries)

    def _triangles(self, parameters: np.ndarray) -> np.ndarray:
        values = parameters[: len(self.entries)]
        triangles = np.zeros(self.basis.shape)
        triangles[*self.entries.T] = np.sinh(values) * (np.abs(values) > NEGLIGIBLE)
        return triangles

    def factor(self, parameters: np.ndarray) -> np.ndarray:
        """Return a Λ for the formula's own columns."""
        return self.basis @ self._triangles(parameters)

    def boundaries(self, parameters: np.ndarray) -> list[str]:
        """Describe each term whose covariance is singular."""
        triangles = self._triangles(parameters)
        deviations = np.linalg.norm(self.factor(parameters), axis=1)
        at_zero = deviations <= 10 * NEGLIGIBLE * np.linalg.norm(self.basis, axis=1)
        found = []
        for grouping, part, own in self.parts:
            are_independent = self.basis[own, own][:, -1].any()
            if are_independent and np.linalg.svd(triangles[own, own])[1].min() > NEGLIGIBLE:
                continue
            labels = grouping.labels[part]
            zeros = [label for label, zero in zip(labels, at_zero[own], strict=True) if zero]
            groups = f"between the groups of {grouping.name!r}"
            if labels == [INTERCEPT]:
                found.append(f"a variance of 0 {groups}")
            elif zeros:
                found.append(f"a variance of 0 for {listed(zeros)} {groups}")
            elif len(labels) == 2:
                found.append(f"a correlation of 1 or -1 for {listed(labels)} {groups}")
            else:
                found.append(f"a variance of 0 for a combination of {listed(labels)} {groups}")
        return found
