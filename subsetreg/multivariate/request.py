"""The arguments that subselect's four searches share."""

import math
from typing import Any

import numpy as np

from subsetreg.arguments import is_number, real_number, shown
from subsetreg.design.labels import as_mask
from subsetreg.exceptions import DataWarning, listed, warn
from subsetreg.multivariate.criteria import (
    Criterion,
    Labelled,
    Matrices,
    is_fisher,
    read_covariance,
    read_subset,
    warn_unless_fisher,
)
from subsetreg.multivariate.results import Hmat, Subselect
from subsetreg.search.pool import MOST_KEPT, too_many
from subsetreg.search.problem import DROPPED, FIXED, states
from subsetreg.search.spectral.criteria import CRITERIA, LINEAR

_OTHER_SPELLINGS = {
    "rm": "1",
    "rv": "2",
    "gcd": "3",
    "tau2": "tau_2 tau wilks",
    "xi2": "xi_2 xi bartllet bartlett",
    "zeta2": "zeta_2 zeta hotelling",
    "ccr12": "ccr1_2 ccr1 ccr2 roy",
}
_NAMES = {
    spelling: name
    for name in CRITERIA
    for spelling in (name, *_OTHER_SPELLINGS.get(name, "").split())
}


def _criterion(given: Any, mat: Any, H: Any, r: Any) -> str:
    name = given
    if isinstance(given, Criterion):
        name = given.name
    elif is_number(given):
        name = f"{given:g}"
    if not isinstance(name, str) or name.lower() not in (*_NAMES, "default"):
        raise ValueError(f"criterion must be one of {listed(CRITERIA)}, but is {shown(given)}.")
    name = _NAMES.get(name.lower())
    ranked = real_number(r, "r") > 0
    if is_fisher(mat):
        if name not in (None, "wald") or r > 1:
            raise ValueError(
                f"mat is Fisher information, which suits only the Wald criterion with r = 1, not "
                f"criterion={shown(given)} with r = {r}."
            )
        return "wald"
    if name == "wald":
        warn_unless_fisher(mat)
    if name is None and H is not None and not ranked:
        warn("H was given without its rank r, so it is ignored and the criterion is rm.")
    return name or ("tau2" if ranked else "rm")


def _sizes(kmin: Any, kmax: Any) -> range:
    """Read the range of sizes, with a warning for each correction."""
    low = real_number(kmin, "kmin")
    high = real_number(kmax, "kmax")
    if low > high:
        warn(f"kmin = {low:g} exceeds kmax = {high:g}, so they were swapped.")
        low, high = high, low
    if (low, high) != (math.floor(low), math.floor(high)):
        warn(f"kmin = {low:g} and kmax = {high:g} were rounded down.")
    return range(math.floor(low), math.floor(high) + 1)


class Request:
    """A search's checked matrices, sizes and forced variables."""

    def __init__(
        self,
        mat: Any,
        *,
        kmin: Any,
        kmax: Any,
        include: Any,
        exclude: Any,
        criterion: Any,
        pcindices: Any,
        H: Any,
        r: Any,
        tolval: Any,
        tolsym: Any,
        exact: bool = False,
    ) -> None:
        self.source = mat if isinstance(mat, Hmat) else None
        if self.source is not None:
            H = Labelled(mat._h, mat._names, {}) if H is None else H
            r = r or mat.r
            mat = Labelled(mat._mat, mat._names, {"FisherI": mat._fisher})
        name = _criterion(criterion, mat, H, r)
        self.matrices = matrices = Matrices(name, *read_covariance(mat, tolsym))
        matrices.check_definite(tolval)
        if name in (*LINEAR, "wald"):
            matrices.add_effects(H, 1 if name == "wald" else r, tolval, tolsym)
        if name == "gcd":
            matrices.choose_components(pcindices)

        inside = as_mask(include, matrices.names, "include")
        outside = as_mask(exclude, matrices.names, "exclude")
        if both := [matrices.names[j] for j in np.flatnonzero(inside & outside)]:
            raise ValueError(f"Both include and exclude name {listed(both)}. Take it out of one.")
        self.state = states(inside, outside)
        least = int(inside.sum()) + 1
        most = int((~outside).sum()) - 1
        self.sizes = self._read_sizes(kmin, kmax, least, most, exact)

    def _read_sizes(self, kmin: Any, kmax: Any, least: int, most: int, exact: bool) -> range:
        top = len(self.state) - 1
        sizes = range(0)
        if least <= most:
            if kmin is None and exact:
                kmin = least if kmax is None else min(least, real_number(kmax, "kmax"))
            if kmax is None:
                kmax = max(most, real_number(kmin, "kmin")) if exact else kmin
            asked = _sizes(kmin, kmax)
            sizes = range(max(min(asked.start, top), least), min(asked.stop - 1, most) + 1)
        if not sizes:
            raise ValueError(
                f"kmin = {kmin} and kmax = {kmax} leave no size to search: of {top + 1} variables, a "
                f"subset must add one to include's {least - 1}, and leave out one besides exclude's."
            )
        if sizes != asked:
            warn(
                f"Only sizes {least} to {most} leave a choice, so the search covers {sizes[0]} "
                f"to {sizes[-1]}."
            )
        return sizes

    def check_room(self, solutions: int) -> None:
        if solutions * len(self.sizes) > MOST_KEPT:
            raise too_many(solutions * len(self.sizes))

    def starts(self, given: Any, count: int, argument: str, reusable: bool) -> np.ndarray | None:
        """Read starting subsets as masks by size, solution and variable."""
        if given is None:
            return None
        array = np.asarray(given, object)
        sizes = len(self.sizes)
        if array.ndim in (1, 2) and sizes == 1:
            array = np.atleast_2d(array)[:, :, None]
        elif array.ndim == 2 and reusable:
            array = array.T[None]
        allowed = (1, count) if reusable else (count,)
        if array.ndim != 3 or len(array) not in allowed or array.shape[2] != sizes:
            raise ValueError(
                f"{argument} has shape {np.asarray(given, object).shape}, and must hold "
                f"{' or '.join(map(str, allowed))} subsets for each of "
                f"{sizes} sizes. Shape it like a result's subsets, {(count, self.sizes[-1], sizes)}."
            )
        rows = np.moveaxis(array, 2, 0)
        masks = np.array(
            [[read_subset(row, self.matrices.names, argument) for row in part] for part in rows]
        )
        wrong = masks.sum(axis=2) != np.array(self.sizes)[:, None]
        wrong |= ((masks & (self.state == DROPPED)) | (~masks & (self.state == FIXED))).any(axis=2)
        if wrong.any():
            size, at = np.argwhere(wrong)[0]
            raise ValueError(
                f"{argument} has {rows[size, at].tolist()} for size {self.sizes[size]}. A start "
                "needs that many variables, with all of include and none of exclude."
            )
        return np.broadcast_to(masks, (sizes, count, len(self.state)))

    def result(self, masks: np.ndarray, values: np.ndarray) -> Subselect:
        """Make the result, leaving out the sizes that have no regular subset."""
        sizes = np.array(self.sizes)
        found = np.isfinite(values).any(axis=1)
        if not found.any():
            raise ValueError(
                f"No subset of {sizes[0]} variables was found that is not singular; mat has rank "
                f"{self.matrices.rank}. Lower kmin, or check include."
            )
        if not found.all():
            warn(
                f"Sizes {sizes[~found].tolist()} were dropped: their subsets are singular.",
                DataWarning,
            )
        masks = masks & np.isfinite(values)[:, :, None]
        names = self.matrices.names
        criterion = self.matrices.criterion
        return Subselect(criterion, names, sizes[found], masks[found], values[found], self.source)
