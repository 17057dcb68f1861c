"""Warnings about a space before its search, and about the subsets found."""

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.exceptions import DataWarning, FitWarning, listed, warn
from subsetreg.models.base import FamilyModel
from subsetreg.models.linear import LinearModel
from subsetreg.parallel import Control
from subsetreg.search.cells import GRACE
from subsetreg.search.wide.columns import are_constant
from subsetreg.spaces.goals import Answer, Subsets
from subsetreg.spaces.space import Space

MOST_CHECKED = 200  # Subsets that are fitted again, to see what is wrong with them.


def _constant_columns(design: Design, columns: np.ndarray) -> np.ndarray:
    """List those of some columns that are constant or, without an intercept, zero."""
    used = np.ones(len(design.x), bool) if design.weights is None else design.weights > 0
    first, second = design.x[np.flatnonzero(used)[[0, -1]]]
    suspects = columns[
        (second == first * design.intercept)[columns] & (columns >= design.intercept)
    ]
    return suspects[are_constant(design.x.T, suspects, used, design.intercept)]


def _spare_columns(space: Space, is_local: bool) -> np.ndarray:
    """List the columns that add nothing to earlier ones. Of very many, list only the constant."""
    model = space.model
    allowed = space.allowed_columns
    if model.ridge:
        return np.delete(allowed, np.searchsorted(allowed, model.independent(allowed)))
    if not model.is_factored and (is_local or len(allowed) > model.nobs):
        return _constant_columns(model.design, allowed)
    kept = space.columns(~space.exclude)
    if len(kept) == len(allowed):
        return kept[:0]
    spare = np.setdiff1d(allowed, [*kept, *space.expected_spares])
    if len(allowed) - len(space.expected_spares) > model.nobs:
        spread = np.abs(model.factor[int(model.design.intercept) :, spare]).max(axis=0, initial=0)
        spare = spare[spread <= 1e-12 * np.abs(model.factor[0, spare])]
    return spare


def warn_of_dependence(space: Space, is_local: bool = False) -> None:
    """Name the columns that add nothing to earlier ones or, if they outnumber the rows, are constant."""
    model = space.model
    if len(spare := _spare_columns(space, is_local)):
        warn(
            f"Constant, duplicate or linearly dependent on earlier columns: "
            f"{listed([model.design.labels[j] for j in spare])}. The search goes on among "
            "subsets of full rank.",
            DataWarning,
        )


def _warn_of_perfect_fit(space: Space, subsets: Subsets) -> None:
    """Name the smallest subset of a linear model that leaves no residual."""
    model = space.model
    response = model.design.blueprint.response
    perfect = np.flatnonzero(subsets.deviances <= model.noise)
    assert isinstance(model, LinearModel)
    if np.square(model.null_factor[int(space.has_intercept) :, -1]).sum() <= model.noise:
        warn(
            f"The response {response!r} is constant, so every subset fits it perfectly.",
            DataWarning,
        )
    elif len(perfect):
        smallest = perfect[subsets.sizes[perfect].argmin()]
        names = [name for name in space.members(subsets.masks[smallest]) if name != "(Intercept)"]
        cure = "If that repeats the response, leave it out."
        if 2 * subsets.ranks[smallest] > model.nobs and len(space.allowed_columns) >= model.nobs:
            cure = f"With only {model.nobs} rows that may be chance: keep to smaller sizes."
        warn(
            f"The response {response!r} is fitted perfectly by {listed(names)}, so larger "
            f"subsets all tie. {cure}",
            FitWarning,
        )


def warn_of_fits(space: Space, answer: Answer, control: Control) -> None:
    """Warn, once, of the smallest subset that fits perfectly, separates or does not converge."""
    subsets = answer.subsets[0]
    if space.model.is_linear:
        _warn_of_perfect_fit(space, subsets)
        return
    if answer.stopped:
        control = Control(GRACE)
    rows = np.argsort(subsets.sizes, kind="stable")
    if answer.sound is not None:
        rows = rows[~answer.sound[rows]]
    for mask in subsets.masks[rows[:MOST_CHECKED]]:
        if trouble := space.model.trouble(space.columns(mask)):
            warn(
                f"The model with {listed(space.members(mask)) or 'no terms'} {trouble}", FitWarning
            )
            return
        if control.time_left < 0:
            break
    if answer.gap == np.inf and not answer.stopped:
        warn(
            "The result is not proven optimal: the fits of some subsets did not converge, or reached "
            "different maxima from different starts. Try the family's default link.",
            FitWarning,
        )


def warn_of_dispersion(space: Space, subsets: Subsets) -> None:
    """Warn if even the closest fit found leaves more variance than counts should have."""
    closest = subsets.deviances.argmin()
    spare = space.model.nobs - subsets.ranks[closest]
    if not (space.model.is_of_counts and spare) or subsets.deviances[closest] < 1.2 * spare:
        return
    ratio = space.model.excess_variance(space.columns(subsets.masks[closest]))
    if ratio > max(1.5, 1 + 4 * np.sqrt(2 / spare)):
        cures = "'quasipoisson' or 'negative.binomial'"
        if isinstance(space.model, FamilyModel) and space.model.family.name == "binomial":
            cures = "'quasibinomial'"
        warn(
            f"The response {space.model.design.blueprint.response!r} is overdispersed: its variance is "
            f"{ratio:.3g} times what the family allows, so a criterion keeps terms that are noise. "
            f"To allow for that, use glmSelect with the family {cures}.",
            FitWarning,
        )


def warn_of_cap(space: Space, subsets: Subsets) -> None:
    """Warn if the best subset has no room for another term."""
    if space.cap is None:
        return
    widths = np.bincount(space.owner + 1, minlength=len(space.names) + 1)[1:]
    outside = widths[~subsets.masks[0] & ~space.exclude]
    if len(outside) and subsets.ranks[0] + outside.min() > space.cap:
        warn(
            f"There are {len(space.allowed_columns)} columns and only {space.model.nobs} rows, so "
            f"models are capped at {space.cap} coefficients (n / log n), and the best sits at "
            "that cap. Its criterion may be rewarding noise. Try penalty='EBIC', choose the "
            "size with cross_validate, or set nmax to replace the cap.",
            FitWarning,
        )
