"""Designs for models in which a baseline hazard, or cut points, always act as an intercept."""

from dataclasses import replace

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.design.terms import contrast_flags


def with_intercept(design: Design) -> Design:
    """Code the terms as if the formula had no "- 1"."""
    blueprint = design.blueprint
    if blueprint.intercept:
        return design
    flags = contrast_flags(blueprint.terms, set(blueprint.codings), True)
    blueprint = replace(blueprint, intercept=True, contrasted=flags)
    values = {number: design.variable(number) for number in design.variables}
    x = np.empty((len(design.x), len(blueprint.labels)), order="F")
    blueprint.fill(values, range(x.shape[1]), x)
    return replace(design, blueprint=blueprint, x=x, variables=dict(values))
