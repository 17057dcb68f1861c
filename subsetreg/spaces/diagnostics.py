"""What a user is told before, during and after the search of a space."""

import math
from dataclasses import replace

import numpy as np

from subsetreg.criteria import Penalty
from subsetreg.design.matrix import Design
from subsetreg.exceptions import DataWarning, FitWarning, SearchWarning, listed, warn
from subsetreg.models.base import FamilyModel
from subsetreg.models.linear import LinearModel
from subsetreg.parallel import Control
from subsetreg.search.engine import GRACE, RegressionEngine
from subsetreg.search.pool import Incumbents
from subsetreg.search.problem import join
from subsetreg.search.reporting import SearchReporter
from subsetreg.search.wide.columns import are_constant
from subsetreg.search.wide.engine import WideEngine, rows_of
from subsetreg.spaces.space import Answer, Space, Subsets, subsets_of

MOST_CHECKED = 200  # Subsets that are fitted again, to see what is wrong with them.

MANY_LEVELS = 20
MANY_CANDIDATES = 40

INTRACTABLE = 10**13  # So many subsets take hours to try.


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
    response = model.design.spec.response
    perfect = np.flatnonzero(subsets.deviances <= model.deviance_tolerance)
    assert isinstance(model, LinearModel)
    if (
        np.square(model.null_factor[int(space.has_intercept) :, -1]).sum()
        <= model.deviance_tolerance
    ):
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
        if diagnosis := space.model.diagnose(space.columns(mask)):
            warn(
                f"The model with {listed(space.members(mask)) or 'no terms'} {diagnosis}",
                FitWarning,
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
            f"The response {space.model.design.spec.response!r} is overdispersed: its variance is "
            f"{ratio:.3g} times what the family allows, so a criterion keeps terms that are noise. "
            f"To allow for that, use glmSelect with the family {cures}.",
            FitWarning,
        )


def warn_of_cap(space: Space, subsets: Subsets) -> None:
    """Warn if the best subset has no room for another term."""
    if space.max_params is None:
        return
    widths = np.bincount(space.candidate_of + 1, minlength=len(space.names) + 1)[1:]
    outside = widths[~subsets.masks[0] & ~space.exclude]
    if len(outside) and subsets.ranks[0] + outside.min() > space.max_params:
        warn(
            f"There are {len(space.allowed_columns)} columns and only {space.model.nobs} rows, so "
            f"models are capped at {space.max_params} coefficients (n / log n), and the best sits at "
            "that cap. Its criterion may be rewarding noise. Try penalty='EBIC', choose the "
            "size with cross_validate, or set nmax to replace the cap.",
            FitWarning,
        )


def _large_factors(space: Space) -> list[str]:
    spec = space.model.design.spec
    terms = np.unique(spec.assign[space.allowed_columns])
    used = {variable for term in terms[terms >= 0] for variable in spec.terms[term]}
    levels = {
        spec.names[variable]: len(coding.levels)
        for variable, coding in spec.codings.items()
        if variable in used and len(coding.levels) >= MANY_LEVELS
    }
    apart = space.names == space.model.design.labels
    note = ", whose columns compete one by one (glmSelect keeps a factor whole)" if apart else ""
    largest = sorted(levels, key=levels.__getitem__, reverse=True)[:3]
    return [f"{name!r} has {levels[name]} levels{note}" for name in largest]


def causes(space: Space) -> list[str]:
    """Name what is likely to make a search of this space long."""
    model = space.model
    found = _large_factors(space)
    columns = len(space.allowed_columns)
    if columns >= model.nobs and model.ridge:
        found.append(
            f"with {columns} columns and {model.nobs} rows only the ridge rules subsets out, and "
            f"one above {model.ridge:g} would rule out more"
        )
    elif columns >= model.nobs:
        found.append(
            f"{columns} columns can fit all {model.nobs} rows, so few subsets are ruled out"
        )
    if model.weak_bounds:
        found.append(model.weak_bounds)
    free = np.count_nonzero(~space.include & ~space.exclude)
    if free >= MANY_CANDIDATES:
        found.append(f"there are {free} candidates")
    return found


def reporter_for(
    space: Space, engine: RegressionEngine, penalty: Penalty | None, cures: str
) -> SearchReporter:
    """Make the reporter of a search by a penalty. A search by size reports its best BIC.

    With a ridge it reports its lowest loss.
    """
    shown = penalty or Penalty("BIC")

    def best(incumbents: Incumbents) -> str:
        subsets = subsets_of(space, engine, join(incumbents.solutions))
        if space.model.ridge:
            return f"best loss {subsets.deviances.min(initial=np.inf):.6g}"
        with np.errstate(divide="ignore"):
            values = space.criterion(shown, subsets)
        return f"best {space.model.criterion_name(shown.label)} {values.min(initial=np.inf):.6g}"

    return SearchReporter(best, cures, lambda: causes(space))


def _fits_perfectly(space: Space, size: int, control: Control) -> bool:
    """Return whether a local search meets a perfect fit, with which larger subsets can only tie."""
    engine = WideEngine(replace(space.narrowed(size).problem(1, control), is_local=True))
    steps = engine.initial_solutions(np.zeros(len(engine.sizes), bool))
    return any((step.found.losses <= engine.min_loss).any() for step in steps if step.found)


def first_intractable_size(space: Space, control: Control) -> int | None:
    """Return the least size of a linear search that only trying too many subsets could prove.

    Without a ridge, columns as many as the rows fit any response, so no bound rules out a subset
    until it has settled all the others.
    """
    if (
        not space.model.is_linear
        or space.model.ridge
        or len(space.candidate_of) <= space.model.nobs
    ):
        return None
    raw = rows_of(space.problem(1, control))
    surplus = len(space.allowed_columns) - space.model.nobs
    if raw is None or surplus <= 0:
        return None
    forced = int(space.include.sum())
    room = space.most_coefficients - len(space.owned(space.include))
    added = range(space.nmin - forced, min(space.nmax - forced, room, surplus) + 1)
    size = next((forced + k for k in added if math.comb(surplus, k) > INTRACTABLE), None)
    if size is None or space.redundant_forced().any():
        return None
    return None if _fits_perfectly(space, size, control) else size


def warn_of_no_proof(space: Space, size: int, is_timed: bool) -> None:
    """Say that sizes from one on cannot be proven, and what can be done."""
    sequel = (
        "The search will use its timelimit to improve the subsets."
        if is_timed
        else "The result is that of a local search."
    )
    lower = f" Or keep nmax below {size}." if size > space.nmin else ""
    warn(
        f"With {len(space.allowed_columns):,} columns and only {space.model.nobs:,} rows, no subset "
        f"of size {size} or more can be proven best: that would take trying each. {sequel} For a "
        'proof, give lmSubsets a ridge, such as ridge=0.1. To ask for none, pass method="local".'
        f"{lower}",
        SearchWarning,
    )
