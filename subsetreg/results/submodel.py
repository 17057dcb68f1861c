"""One subset of a result: its fit, its statistics, and how its members are listed."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from subsetreg.design.matrix import labelled
from subsetreg.fits.printing import coefficient_terms, explained, in_brief, long_terms
from subsetreg.fits.refit import refit_with, reported_covariance
from subsetreg.models.base import FamilyModel, Model, is_mixed, residual_df
from subsetreg.models.external import ExternalLikelihood
from subsetreg.spaces.space import Space, Subsets

MOST_LISTED = 40


@dataclass
class Submodel:
    """Some independent columns of a model."""

    model: Model
    columns: np.ndarray
    forced: np.ndarray | None = field(default=None, kw_only=True)  # those that every subset has

    @classmethod
    def of(cls, space: Space, mask: np.ndarray) -> Self:
        return cls(space.model, space.columns(mask), forced=space.owned(space.include))

    def refit(self, **options: Any) -> Any:
        fit = refit_with(self.model, self.columns, **options)
        if self.forced is not None and (terms := long_terms(self.model, self.columns, self.forced)):
            fit._forced_terms = terms
        return fit

    def coef(self) -> pd.Series:
        return pd.Series(
            self.model.remembered_coef(self.columns), self.model.labels_of(self.columns)
        )

    def vcov(self) -> pd.DataFrame:
        labels = self.model.labels_of(self.columns)
        if self.model.design.covariance is None:
            return pd.DataFrame(self.model.vcov(self.columns), labels, labels)
        covariance = reported_covariance(self.model, self.model.fit(self.columns))
        return pd.DataFrame(covariance, labels, labels)

    def fitted(self) -> Any:
        return self.model.design.by_row(self.model.fitted(self.columns), self.model.classes)

    def residuals(self) -> Any:
        return self.model.design.by_row(self.model.residuals(self.columns), self.model.classes)

    def predict(self, frame: Any, kind: str, offset: Any, new_levels: str) -> Any:
        model = self.model
        x, offset, index = model.design.spec.new_rows(
            frame, self.columns.tolist(), offset, new_levels=new_levels
        )
        return labelled(self._predicted(frame, x, offset, kind), index, model.classes)

    def _predicted(self, frame: Any, x: np.ndarray, offset: np.ndarray, kind: str) -> np.ndarray:
        model = self.model
        coef = model.remembered_coef(self.columns)
        if (
            kind == "response"
            and isinstance(model, ExternalLikelihood)
            and model.model_spec.leading
        ):
            return model.predict(
                self.columns, coef, x, offset, True, model.inflation(frame, len(x))
            )
        return model.predict(self.columns, coef, x, offset, kind == "response")


def linear_statistics(
    space: Space, subsets: Subsets, spare_rows: float | None = None
) -> dict[str, Any]:
    """Return sigma, R2, its adjustment, the overall F test and Mallows' Cp.

    `spare_rows` replaces the number of rows less the intercept.
    """
    from scipy.special import fdtrc

    model = space.model
    constant = int(space.has_intercept)
    rss = subsets.deviances
    spare = model.nobs - constant if spare_rows is None else spare_rows
    slopes = subsets.ranks - constant
    everything = model.independent(np.arange(len(space.candidate_of)))
    null = model.deviance(np.arange(constant))
    left = spare + constant - len(everything)
    null = null if null > model.deviance_tolerance else np.nan
    full = model.deviance(everything)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = rss / (spare - slopes)
        full_variance = full / left if left > 0 and full > model.deviance_tolerance else np.nan
        return {
            "sigma": np.sqrt(variance),
            "R2": explained(rss, null, slopes),
            "R2adj": np.where(slopes > 0, 1 - variance / (null / spare), 0.0),
            "pval": fdtrc(slopes, spare - slopes, (null - rss).clip(0) / slopes / variance),
            "Cp": rss / full_variance - spare - constant + 2 * subsets.ranks,
        }


def deviance_statistics(space: Space, subsets: Subsets) -> dict[str, Any]:
    """Return the deviance, the share of the null deviance explained, and the test against the null.

    Other than for a GLM or for classes, R2 is Cox and Snell's, 1 - exp(-ratio / n).
    """
    from scipy.special import chdtrc

    model = space.model
    constant = int(space.has_intercept)
    null = np.float64(model.deviance(np.arange(constant)))
    ratio = (model.neg2_loglike(null) - model.neg2_loglike(subsets.deviances)).clip(0)
    slopes = model.n_params(subsets.ranks) - model.n_params(constant)
    with np.errstate(invalid="ignore"):
        if model.classes or (isinstance(model, FamilyModel) and not is_mixed(model)):
            share = explained(subsets.deviances, null, slopes)
        else:
            share = np.where(slopes > 0, -np.expm1(-ratio / model.nobs), 0.0)
        return {
            "deviance": subsets.deviances,
            "df": residual_df(model, subsets.ranks),
            "R2": share,
            "pval": np.where(slopes > 0, chdtrc(slopes, ratio), np.nan),
        }


class Listing(NamedTuple):
    """The candidates to show, their labels, and how many others no subset has."""

    positions: np.ndarray
    labels: list[str]
    unchosen: int

    @property
    def note(self) -> str:
        """A line to follow the table, if it leaves out any candidate."""
        return f"({self.unchosen:,} more, in none of these subsets)" if self.unchosen else ""


def listing(names: list[str], masks: np.ndarray) -> Listing:
    """List every candidate or, if there are many, those that some subset has."""
    shown = masks.any(axis=0) | (len(names) <= MOST_LISTED)
    positions = np.flatnonzero(shown)
    return Listing(positions, [names[j] for j in positions], int((~shown).sum()))


def space_listing(space: Space, masks: np.ndarray) -> Listing:
    """List as `listing` does. Among many, the first column of a forced term stands for it all."""
    whole = listing(space.names, masks)
    design = space.model.design
    if len(space.names) <= MOST_LISTED or space.names != design.labels:
        return whole
    terms = design.spec.assign
    forced = Counter(terms[space.include].tolist())
    free = Counter(terms[~space.include & ~space.exclude].tolist())
    entries: dict[tuple[str, int], tuple[int, str]] = {}
    for column, label in zip(whole.positions, whole.labels, strict=True):
        term = terms[column]
        if forced[term] > 1 and not free[term]:
            label = f"{design.spec.term_labels[term]} ({forced[term]} columns)"
            entries.setdefault(("term", term), (column, label))
        else:
            entries["column", column] = column, label
    positions = np.array([column for column, _ in entries.values()], int)
    return Listing(positions, [label for _, label in entries.values()], whole.unchosen)


def brief_members(space: Space, mask: np.ndarray) -> list[str]:
    """List a subset's members, a forced factor as one if there are many candidates."""
    listed = space_listing(space, mask[None])
    return list(compress(listed.labels, mask[listed.positions]))


def brief_shares(space: Space, shares: np.ndarray) -> pd.Series:
    """Label the shares of the candidates listed, other than an intercept."""
    listed = space_listing(space, shares[None] > 0)
    return pd.Series(shares[listed.positions], listed.labels).drop("(Intercept)", errors="ignore")


def listed_singly(space: Space, chosen: np.ndarray) -> np.ndarray:
    """Mark the candidates that have a line to themselves."""
    listed = space_listing(space, chosen[None])
    marks = np.zeros(len(chosen), bool)
    for position, label in zip(listed.positions, listed.labels, strict=True):
        marks[position] = label == space.names[position]
    return marks


def unlisted_note(shown: np.ndarray, whole: str) -> str:
    """Return a line to follow a table, if only some rows of the `whole` are shown."""
    if shown.all():
        return ""
    return f"({(~shown).sum():,} more, never chosen or of a forced factor: {whole} has them all)"


def coefficients_in_brief(space: Space, columns: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Mark the coefficients of a fit to show, and give a line for each long forced term."""
    model = space.model
    terms = long_terms(model, columns, space.owned(space.include))
    return in_brief(coefficient_terms(model, columns), terms)
