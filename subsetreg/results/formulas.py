"""The formula of a subset."""

import numpy as np

from subsetreg.design.expansion import contrast_flags
from subsetreg.design.syntax import quoted
from subsetreg.spaces.space import Space


def subset_formula(space: Space, columns: np.ndarray) -> str:
    """Write the formula of some columns, naming whole terms where that means the same."""
    design = space.model.design
    blueprint = design.blueprint
    parts = []
    # A term's name stands for its columns only if, among these terms, it is coded as it was.
    assign = blueprint.assign[columns]
    has_intercept = blueprint.intercept and 0 in columns
    terms = np.unique(assign[assign >= 0])
    flags = contrast_flags(
        [blueprint.terms[t] for t in terms], set(blueprint.codings), has_intercept
    )
    for term, coded in zip(terms, flags, strict=True):
        own = [design.labels[j] for j in columns[assign == term]]
        label = blueprint.term_labels[term]
        intact = len(own) == blueprint.widths[term] and coded == blueprint.contrasted[term]
        if intact or (len(blueprint.terms[term]) == 1 and space.names != design.labels):
            parts.append(quoted(label) if blueprint.positional else label)
        else:
            parts += map(quoted, own)
    right = " + ".join([*parts, *blueprint.fixtures]) or "1"
    left = quoted(blueprint.response) if blueprint.positional else blueprint.response
    return f"{left} ~ {right}{'' if has_intercept else ' - 1'}"
