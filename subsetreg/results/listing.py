"""Which candidates a printed table or a picture lists."""

from collections import Counter
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from subsetreg.spaces.space import Space

MOST_LISTED = 40


class Listing(NamedTuple):
    """The candidates to show, their labels, and how many others no subset has."""

    positions: np.ndarray
    labels: list[str]
    unchosen: int

    @property
    def note(self) -> str:
        """A line to follow the table, if it leaves out any candidate."""
        return f"\n({self.unchosen:,} more, in none of these subsets)" if self.unchosen else ""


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
    terms = design.blueprint.assign
    forced = Counter(terms[space.include].tolist())
    free = Counter(terms[~space.include & ~space.exclude].tolist())
    entries: dict[tuple[str, int], tuple[int, str]] = {}
    for column, label in zip(whole.positions, whole.labels, strict=True):
        term = terms[column]
        if forced[term] > 1 and not free[term]:
            label = f"{design.blueprint.term_labels[term]} ({forced[term]} columns)"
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
    """Give a line to follow a table, if only some rows of the `whole` are shown."""
    if shown.all():
        return ""
    return f"\n({(~shown).sum():,} more, never chosen or of a forced factor: {whole} has them all)"
