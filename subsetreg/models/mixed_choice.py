"""Chooses the model for a formula that has (1 | g)."""

from subsetreg.design.groupings import RANDOM, refuse, written
from subsetreg.design.matrix import Design
from subsetreg.families.family import Family
from subsetreg.models.mixed.model import GeneralizedMixedModel
from subsetreg.models.mixed_base import MixedModel
from subsetreg.models.mixed_gaussian import GaussianMixedModel
from subsetreg.models.mixed_rows import PAIRS


def mixed_model(design: Design, family: Family) -> MixedModel:
    groupings = design.blueprint.groupings or {}
    refuse(groupings, (RANDOM,))
    if family.is_linear:
        return GaussianMixedModel(design)
    if (family.name, family.link) in PAIRS:
        return GeneralizedMixedModel(design, family)
    raise ValueError(
        f"formula has {written(groupings)[0]}, which family {family.name!r} with the link "
        f"{family.link!r} does not take. Use the gaussian, binomial or poisson family with its "
        "default link, or binomial with the probit or cloglog link."
    )
