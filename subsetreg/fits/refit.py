"""Chooses the class of a refit, and its rows. The classes on statsmodels are slow to import."""

import copy
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from subsetreg.arguments import choice, flag
from subsetreg.design.frames import is_partitioned
from subsetreg.design.labels import as_labels
from subsetreg.design.matrix import Design, IncompleteRows, compact, covariance_on
from subsetreg.design.rows import missing_rows, refuse_infinite
from subsetreg.design.scope import spread
from subsetreg.design.spec import DesignSpec
from subsetreg.design.variables import Block, Coding, Factor, Variable, coding_for
from subsetreg.exceptions import DataWarning, FitWarning, listed, warn
from subsetreg.fits.base import read_covariance
from subsetreg.fits.foreign import external_fit, mixed_fit
from subsetreg.fits.mixed import MixedFit
from subsetreg.fits.plain import MultinomialFit, OrdinalFit, PlainFit, ReducedFit, RidgeFit
from subsetreg.models.base import Model
from subsetreg.models.cox import CoxModel
from subsetreg.models.external import ExternalLikelihood
from subsetreg.models.glm import GeneralizedModel, QuasiModel
from subsetreg.models.linear import LinearModel, RidgeModel
from subsetreg.models.mixed.external import ExternalMixedModel
from subsetreg.models.mixed.gaussian import GaussianMixedModel
from subsetreg.models.mixed.model import MixedModel
from subsetreg.models.multinomial import MultinomialModel
from subsetreg.models.negative_binomial import FixedThetaModel, NegativeBinomialModel
from subsetreg.models.ordinal import OrdinalModel
from subsetreg.models.weights import warn_of_missing_trials, warn_of_sampling_weights
from subsetreg.solvers.result import FitResult

_SCHEMES = ("contr.treatment", "contr.SAS", "contr.poly", "contr.sum", "contr.helmert")


def _incomplete_rows_of(design: Design) -> IncompleteRows:
    if not isinstance(design, Design):
        raise ValueError(
            "rows is 'available', but a search of a Dask frame keeps no rows. Fit the chosen "
            "formula with lm."
        )
    if design.incomplete is None:
        raise ValueError(
            f"rows is 'available', but this result lacks the {design.dropped} rows that it dropped: "
            "an earlier release stored it, or it began from another fit. Search the data again, "
            "or fit the chosen formula to them."
        )
    return design.incomplete


def _joined(own: Any, more: Any, order: np.ndarray) -> Any:
    """Put the values of more rows among a variable's own. A factor gains the levels that they use."""
    if own is None:
        return None
    if isinstance(own, Block):
        return Block(np.concatenate([own.matrix, more.matrix])[order], own.suffixes)
    if not isinstance(own, Factor):
        return np.concatenate([own, more])[order]
    wanted = {*own.levels, *more.used_levels()}
    levels = [level for level in dict.fromkeys([*more.levels, *own.levels]) if level in wanted]
    levels = own.levels if len(levels) == len(own.levels) else levels
    codes = np.concatenate([part.with_levels(levels).codes for part in (own, more)])
    return replace(own, codes=codes[order], levels=levels)


def _same(first: Coding, second: Coding) -> bool:
    if first.matrix is None or second.matrix is None:
        return first.matrix is second.matrix and first.labels(True) == second.labels(True)
    return first.matrix.shape == second.matrix.shape and np.allclose(first.matrix, second.matrix)


def _recoded(coding: Coding, factor: Factor, name: str, is_whole: bool) -> Coding:
    """Extend a coding to new levels. If only some of its columns are chosen, they must not change."""
    if factor.levels == coding.levels:
        return coding
    before = Factor(np.arange(len(coding.levels)), coding.levels)
    after = Factor(factor.codes, factor.levels)
    for scheme in _SCHEMES if is_whole else ():
        if _same(coding_for(before, name, scheme), coding):
            return coding_for(after, name, scheme)
    if coding.matrix is None and set(coding.suffixes) <= set(coding.levels):
        return coding_for(
            replace(after, contrast=("contr.treatment", coding.levels[coding.base])), name, None
        )
    new = [level for level in factor.levels if level not in coding.levels]
    raise ValueError(
        f"rows is 'available', but the added rows give {name!r} the new level {listed(new)}, which "
        "its chosen contrasts do not cover. Recode those rows, or use rows='searched'."
    )


def _whole_terms(model: Model, columns: np.ndarray, terms: list[int]) -> set[int]:
    """Find the terms of which every estimable column is chosen."""
    assign = model.design.spec.assign
    return {
        term
        for term in terms
        if len(model.independent(np.union1d(columns, np.flatnonzero(assign == term))))
        <= len(columns)
    }


def _spec(
    old: DesignSpec, terms: list[int], whole: set[int], values: dict[int, Variable]
) -> DesignSpec:
    """Keep only some terms, and code the levels that their variables now have."""
    in_part = {v for term in terms if term not in whole for v in old.terms[term]}
    return replace(
        old,
        terms=[old.terms[term] for term in terms],
        contrasted=[old.contrasted[term] for term in terms],
        codings={
            v: _recoded(old.codings[v], value, old.names[v], v not in in_part)
            for v, value in values.items()
            if isinstance(value, Factor)
        },
        suffixes={v: suffixes for v, suffixes in old.suffixes.items() if v in values},
    )


def _widened(
    design: Design, incomplete: IncompleteRows, terms: list[int], whole: set[int]
) -> Design:
    """Return the design of some terms, on its own rows and the incomplete ones that it can use."""
    old = design.spec
    assert design.complete is not None
    order = np.argsort(np.append(np.flatnonzero(design.complete), incomplete.places))
    complete = design.complete.copy()
    complete[incomplete.places] = True
    positions = np.append(design.data_rows, incomplete.positions)[order]

    def variable(number: int) -> Variable:
        return _joined(design.variable(number), incomplete.values[old.variables[number]], order)

    values = {v: variable(v) for v in sorted({v for term in terms for v in old.terms[term]})}
    spec = _spec(old, terms, whole, values)
    x = np.empty((len(order), len(spec.labels)), order="F")
    spec.fill(values, range(x.shape[1]), x)

    # A candidate that was not chosen may still be asked for as groups.
    mentioned = dict(design.mentioned or {})
    for number in design.variables.keys() - values.keys():
        if old.variables[number].kind == "name":
            value = spread(variable(number), positions, design.data_size or 0)
            mentioned = as_labels({old.variables[number].value: value}) | mentioned
    groups = design.groups and {
        key: _joined(value, incomplete.values[key], order) for key, value in design.groups.items()
    }
    return replace(
        design,
        spec=spec,
        x=x,
        response=_joined(design.response, incomplete.values.get("y"), order),
        weights=_joined(design.weights, incomplete.values.get("w"), order),
        offset=_joined(design.offset, incomplete.values.get("o"), order),
        complete=None if complete.all() else complete,
        variables=dict(values),
        groups=groups,
        positions=compact(positions),
        mentioned=mentioned,
        incomplete=None,
    )


def on_available_rows(model: Model, columns: np.ndarray) -> tuple[Model, np.ndarray]:
    """Return the model and its columns again, with the rows that only other candidates had cost."""
    design = model.design
    if not design.dropped:
        return model, columns
    incomplete = _incomplete_rows_of(design)
    if not len(incomplete.places):
        return model, columns
    old = design.spec
    terms = sorted(set(old.assign[columns].tolist()) - {-1})
    names = {old.variables[v]: old.names[v] for term in terms for v in old.terms[term]}
    usable = np.ones(len(incomplete.places), bool)
    with np.errstate(all="ignore"):
        for node in names:
            if (gap := missing_rows(incomplete.values[node])) is not None:
                usable &= ~gap
    if not usable.any():
        return model, columns
    checked: dict[Any, str] = {**names, "y": old.response, "w": "weights", "o": "offset"}
    for key, name in checked.items():
        if key in incomplete.values:
            refuse_infinite(name, incomplete.values[key], usable, design.index[incomplete.places])

    whole = _whole_terms(model, columns, terms)
    wide = _widened(design, incomplete.take(usable), terms, whole)
    chosen = {(old.assign[j], old.labels[j]) for j in columns}
    owners = np.array([*terms, -1])[wide.spec.assign]
    kept = [pair in chosen or pair[0] in whole for pair in zip(owners, wide.labels, strict=True)]
    widened = model.with_design(wide)
    return widened, widened.independent(np.flatnonzero(kept))


@singledispatch
def _usual_refit(model: Model, columns: np.ndarray) -> Any:
    return PlainFit(model, columns)


def refit(model: Model, columns: np.ndarray) -> Any:
    """Fit some independent columns of a model, with any covariance that it has from an earlier fit."""
    fit = _usual_refit(model, columns)
    request = model.design.covariance
    if request is None or not fit._COV_TYPES or not len(fit.params):
        return fit
    return fit._with_covariance(covariance_on(request, model.weights > 0))


def reported_covariance(model: Model, estimate: FitResult) -> np.ndarray:
    """Return the covariance that a refit would have."""
    if model.design.covariance is None or not len(estimate.coef):
        return model.reported_covariance(estimate)
    return np.asarray(refit(model, estimate.columns).cov_params())


def refit_with(
    model: Model,
    columns: np.ndarray,
    *,
    cov_type: str | None = None,
    groups: Any = None,
    rows: str = "searched",
    reml: bool = False,
    **cov_options: Any,
) -> Any:
    """Refit on the "searched" or all "available" rows, perhaps with a robust covariance."""
    if choice(rows, "rows", ["searched", "available"]) == "available":
        model, columns = on_available_rows(model, columns)
        if diagnosis := model.diagnose(columns):
            warn(f"On the available rows, the model {diagnosis}", FitWarning)
    request = read_covariance(model, cov_type, groups, cov_options)
    if flag(reml, "reml") and request is None:
        return _mixed(model, columns, reml=True)
    if cov_type is None:
        return refit(model, columns)
    if model.design.covariance is not None:
        model = model.with_design(replace(model.design, covariance=None))
    fit = _usual_refit(model, columns)
    if request is None:
        return fit
    offered = fit._COV_TYPES
    if request["cov_type"] not in offered:
        cure = f"Use {listed(offered)}, or leave" if offered else "Leave"
        raise ValueError(
            f"cov_type is {cov_type!r}, which this model does not have. {cure} cov_type out."
        )
    if not len(fit.params) or fit.df_resid <= 0:
        raise ValueError(
            f"cov_type is {cov_type!r}, but the fit has {len(fit.params)} coefficients for "
            f"{model.nobs} rows, which give no such covariance. Choose another size."
        )
    return fit._with_covariance(request)


_usual_refit.register(RidgeModel, RidgeFit)
_usual_refit.register(OrdinalModel, OrdinalFit)
_usual_refit.register(MultinomialModel, MultinomialFit)
_usual_refit.register(ExternalLikelihood, external_fit)
_usual_refit.register(ExternalMixedModel, mixed_fit)


@_usual_refit.register
def _linear(model: LinearModel, columns: np.ndarray) -> Any:
    if not isinstance(model.design, Design):
        return ReducedFit(model, columns)
    from subsetreg.fits.linear import LinearFit

    return LinearFit(model, columns)


@_usual_refit.register
def _cox(model: CoxModel, columns: np.ndarray) -> Any:
    from subsetreg.fits.cox import CoxFit

    return CoxFit(model, columns)


@_usual_refit.register
def _generalized(model: GeneralizedModel, columns: np.ndarray) -> Any:
    from subsetreg.fits.glm import GeneralizedFit

    return GeneralizedFit(model, columns)


@_usual_refit.register(FixedThetaModel)
@_usual_refit.register(NegativeBinomialModel)
def _negative_binomial(model: Model, columns: np.ndarray) -> Any:
    from subsetreg.fits.glm import NegativeBinomialFit

    return NegativeBinomialFit(model, columns)


@_usual_refit.register
def _quasi(model: QuasiModel, columns: np.ndarray) -> Any:
    from subsetreg.fits.glm import QuasiFit

    return QuasiFit(model, columns)


@_usual_refit.register(MixedModel)
def _mixed(model: Model, columns: np.ndarray, reml: bool = False) -> Any:
    """Give statsmodels' results for a plain Gaussian random intercept."""
    design = model.design
    is_plain = design.weights is None and design.offset is None and len(columns) > 0
    if not (isinstance(model, GaussianMixedModel) and is_plain and model.has_one_intercept):
        return MixedFit(model, columns, reml)
    from subsetreg.fits.mixed_linear import LinearMixedFit

    return LinearMixedFit(model, columns, reml)


def estimable(model: Model) -> np.ndarray:
    """Return the columns that R would estimate, with a warning that names the others."""
    labels = model.design.labels
    columns = model.independent(np.arange(len(labels)))
    if aliased := [labels[j] for j in np.delete(np.arange(len(labels)), columns)]:
        warn(f"Left out {listed(aliased)}: constant, or dependent on earlier columns.", DataWarning)
    return columns


def whole_fit(model: Model, data: Any = None, options: Any = None) -> Any:
    """Fit every estimable column. With `data`, keep a copy from which `step` can add variables."""
    columns = estimable(model)
    fit = refit(model, columns)
    if not model.has_dispersion:  # That takes up the weights' scale in the standard errors.
        warn_of_sampling_weights(model)
    warn_of_missing_trials(model)
    if diagnosis := model.diagnose(columns):
        terms = listed(model.design.spec.term_labels) or "no terms"
        warn(f"The model with {terms} {diagnosis}", FitWarning)
    if data is not None and not is_partitioned(data):
        fit._origin = copy.deepcopy((data, options))
    return fit
