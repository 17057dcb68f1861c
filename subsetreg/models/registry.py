"""Chooses the model for a family and a formula. A new likelihood is one entry in KINDS."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from subsetreg.arguments import shown
from subsetreg.design.functions import refuse_survival
from subsetreg.design.matrix import Design
from subsetreg.design.terms import RANDOM, refuse, written
from subsetreg.families.distributions import DISTRIBUTIONS
from subsetreg.families.family import Family
from subsetreg.families.negative_binomial import NegativeBinomialFamily, respelled
from subsetreg.models.base import Model
from subsetreg.models.cox import CoxModel
from subsetreg.models.glm import GeneralizedModel, model_for, quasibinomial, quasipoisson
from subsetreg.models.mixed.gaussian import GaussianMixedModel
from subsetreg.models.mixed.generalized import GeneralizedMixedModel, NegativeBinomialMixedModel
from subsetreg.models.mixed.laplace import PAIRS
from subsetreg.models.mixed.model import MixedModel
from subsetreg.models.multinomial import MultinomialModel
from subsetreg.models.negative_binomial import FixedThetaModel, NegativeBinomialModel, read_theta
from subsetreg.models.ordinal import OrdinalModel

_SPELLED = re.compile(r"\s*([\w.]+)\s*(?:\((.*)\))?\s*")


def mixed_model(design: Design, family: Family) -> MixedModel:
    groupings = design.spec.groupings or {}
    refuse(groupings, (RANDOM,))
    if family.is_linear:
        return GaussianMixedModel(design)
    if (family.name, family.link) in PAIRS:
        return GeneralizedMixedModel(design, family)
    raise ValueError(
        f"formula has {written(groupings)[0]}, which family {family.name!r} with the link "
        f"{family.link!r} does not take. Use the gaussian, binomial, poisson or negative.binomial "
        "family with its default link, or binomial with the probit or cloglog link."
    )


def negative_binomial(design: Design, **options: Any) -> Model:
    theta = read_theta(**options)
    if not design.spec.groupings:
        return NegativeBinomialModel(design) if theta is None else FixedThetaModel(design, theta)
    if theta is None:
        return NegativeBinomialMixedModel(design)
    return GeneralizedMixedModel(design, NegativeBinomialFamily(theta=theta))


def without_random_effects(model: MixedModel) -> Model:
    design = replace(model.design, spec=replace(model.design.spec, groupings=None), groups=None)
    if isinstance(model, NegativeBinomialMixedModel):
        return NegativeBinomialModel(design)
    if isinstance(model.family, NegativeBinomialFamily):
        return FixedThetaModel(design, model.family.theta)
    return model_for(design, model.family)


class Kind(NamedTuple):
    """A model that is not one of R's families."""

    make: Callable[..., Model]  # takes a design, and the options given, as text
    options: tuple[str, ...] = ()
    groupings: tuple[str, ...] = ()


KINDS = {
    "cox": Kind(CoxModel, ("ties",), ("strata",)),
    "multinomial": Kind(MultinomialModel),
    "ordinal": Kind(OrdinalModel, ("link",)),
    "negative.binomial": Kind(negative_binomial, ("theta", "link"), (RANDOM,)),
    "quasipoisson": Kind(quasipoisson, ("link", "dispersion")),
    "quasibinomial": Kind(quasibinomial, ("link", "dispersion")),
}


def _read_options(text: str, name: str, allowed: tuple[str, ...]) -> dict[str, Any]:
    """Read such as "ties = 'breslow'". Values without names take the options in order."""
    options = {}
    for place, part in enumerate(filter(str.strip, text.split(","))):
        key, _, value = part.rpartition("=")
        key = key.strip() or (allowed[place] if place < len(allowed) else part.strip())
        if key not in allowed or key in options:
            takes = f"only {' and '.join(allowed)}" if allowed else "no options"
            raise ValueError(f"family has {part.strip()!r}, but {name!r} takes {takes}.")
        options[key] = value.strip().strip("'\"")
    return options


@dataclass
class Chosen:
    """A model's kind and options, before there is a design."""

    kind: Kind | Family
    options: dict[str, Any]

    @classmethod
    def read(cls, family: Any, dispersion: Any = None) -> "Chosen":
        family = respelled(family)
        match = _SPELLED.fullmatch(family) if isinstance(family, str) else None
        name = match[1].replace("_", ".").lower() if match else None
        if match and name in KINDS:
            chosen = cls(KINDS[name], _read_options(match[2] or "", name, KINDS[name].options))
        elif name and not any(known.lower().startswith(name) for known in DISTRIBUTIONS):
            names = ", ".join(map(repr, [*DISTRIBUTIONS, *KINDS]))
            raise ValueError(f"family must be one of {names}, but is {shown(family)}.")
        else:
            chosen = cls(Family.read(family), {})
        if dispersion is not None:
            if "dispersion" not in getattr(chosen.kind, "options", ()):
                raise ValueError(
                    f"dispersion is {shown(dispersion)}, but only a quasi family takes one. Use "
                    "'quasipoisson' or 'quasibinomial', or leave it out."
                )
            chosen.options["dispersion"] = dispersion
        return chosen

    def model(self, design: Design, n_jobs: int | None = 1, as_glm: bool = False) -> Model:
        """Make the model. With `as_glm`, even least squares is fitted as a GLM."""
        if self.kind != KINDS["cox"] and isinstance(design, Design):
            refuse_survival(design.response, design.spec.response)
        groupings = design.spec.groupings or {}
        if not isinstance(design, Design) and (isinstance(self.kind, Kind) or RANDOM in groupings):
            raise TypeError("Only least squares takes a Dask frame. Pass data.compute().")
        if isinstance(self.kind, Kind):
            refuse(groupings, self.kind.groupings)
            return self.kind.make(design, **self.options)
        if RANDOM in groupings:
            return mixed_model(design, self.kind)
        refuse(groupings)
        if as_glm:
            return GeneralizedModel(design, self.kind)
        return model_for(design, self.kind, n_jobs)
