"""Reads dredge's global model: a fit of ours, or any of statsmodels' by maximum likelihood."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg.arguments import shown
from subsetreg.design.external import (
    ExternalData,
    covariance_of_fit,
    kinds_of,
    read_any_fit,
    read_fit,
    unusual_scale,
)
from subsetreg.design.from_statsmodels import matching_columns, scope_from_statsmodels
from subsetreg.design.matrix import Design
from subsetreg.design.scope import ScopeData, numbered_terms
from subsetreg.design.variables import is_scrambled_scale, warn_of_alphabetical_order
from subsetreg.exceptions import FitWarning, collected, listed, warn
from subsetreg.families.family import Family
from subsetreg.fits.base import is_fit_of_rows
from subsetreg.fits.plain import ReducedFit
from subsetreg.generalized.step_scope import (
    Source,
    covariance_of_ours,
    is_best_fit,
    is_whole,
    likelihood_of_fit,
    read_source,
    warn_of_ranking,
)
from subsetreg.models.base import Model
from subsetreg.models.external import ExternalLikelihood
from subsetreg.models.mixed.external import ExternalMixedModel, read_effects
from subsetreg.models.model_spec import ModelSpec, loglike, quietly, read_model_spec
from subsetreg.results.submodel import Submodel
from subsetreg.solvers.result import FitResult, Status
from subsetreg.spaces.terms import margins

_PENALISED = ("is penalised", "Fit it again with fit(), and no penalty.")
_REFUSALS = {
    "GEE": ("is a GEE", "Fit a GLM, or a mixed model such as sr.glm('y ~ x + (1 | g)', ...)."),
    "RLM": ("is a robust regression", "Fit it with ols."),
    "QuantReg": ("is a quantile regression", "Fit it with ols."),
    "GLSAR": ("is a feasible GLS", "Fit it with gls, and a known sigma."),
    "_BayesMixedGLM": ("is Bayesian", "Fit it with sr.glm('y ~ x + (1 | g)', ...)."),
    "Gam": ("is an additive model, which is penalised", "Use sr.glm, with ns() or bs() terms."),
    "PenalizedMixin": _PENALISED,
    "RegularizedResults": _PENALISED,
    "RegularizedResultsWrapper": _PENALISED,
}


class Global(NamedTuple):
    """A global model."""

    model: Model
    requires: np.ndarray  # the pairs of a term and one of its margins


def _objection(fit: Any) -> tuple[str, str] | None:
    model: Any = getattr(fit, "model", None)
    for kind in sorted(kinds_of(type(fit)) | kinds_of(type(model))):
        if kind in _REFUSALS:
            return _REFUSALS[kind]
    if is_fit_of_rows(fit):
        return None
    penalties = [getattr(model, name, None) for name in ("cov_pen", "fe_pen")]
    is_lasso = type(fit).__name__.startswith("L1") or getattr(fit, "regularized", False)
    if is_lasso or any(penalty is not None for penalty in penalties):
        return _PENALISED
    if "MixedLM" in kinds_of(type(model)):
        if not hasattr(fit, "reml"):  # Only fit_regularized leaves it out.
            return _PENALISED
        if fit.reml:
            return "was fitted by REML", "Fit it again with fit(reml=False)."
    if "TruncatedLFGeneric" in kinds_of(type(model)) and hasattr(model, "exposure"):
        inner: Any = getattr(model.model_main, "exposure", None)
        if not np.array_equal(inner, model.exposure):
            return "takes the log of its exposure twice", "Fit it with offset=np.log(exposure)."
    if hasattr(fit, "constraints"):
        return "is constrained", "Write the constraints into its formula, and use fit()."
    if getattr(getattr(model, "family", None), "eql", False):
        return "has an extended quasi-likelihood", "Give its Tweedie family eql=False."
    return None


def _check(fit: Any) -> None:
    if objection := _objection(fit):
        raise ValueError(
            f"global_model {objection[0]}, so it has no maximum likelihood by which to compare "
            f"subsets. {objection[1]}"
        )
    model: Any = getattr(fit, "model", None)
    if is_fit_of_rows(fit):
        is_bare = "_model" not in vars(fit)
    elif hasattr(fit, "params") and hasattr(model, "loglike") and hasattr(model, "exog"):
        is_bare = model.endog is None
        if "TimeSeriesModel" in kinds_of(type(model)):
            raise TypeError("global_model is a time series model. Give a regression on terms.")
        if model.exog is None and not is_bare:
            raise ValueError(
                "There is nothing to choose: global_model has no predictors. Add some."
            )
    else:
        cure = "Call its fit() first." if hasattr(fit, "fit") else "Fit the largest model first."
        raise TypeError(
            "global_model must be a fit by sr.lm or sr.glm, or one of statsmodels' by maximum "
            f"likelihood, but is {shown(fit)}. {cure}"
        )
    if is_bare:
        raise ValueError("global_model has had its data removed. Fit it again, and keep them.")


def _rebuilt(source: Source) -> Global:
    """Build the model of all a source's terms. Without an intercept, any factor may come first."""
    scope_data = source.scope_data
    scope_data.options = replace(scope_data.options, all_dummies=True)
    terms = scope_data.ordered(source.start)
    return Global(source.model(terms), margins(numbered_terms(terms)[1]))


def _from_reduced(fit: ReducedFit) -> Global:
    model = fit._model
    if not np.array_equal(model.independent(np.arange(len(model.design.labels))), fit._columns):
        raise TypeError("global_model is a subset's refit from a Dask frame. Fit it with sr.lm.")
    return Global(model, margins(model.design.spec.terms))


def _from_ours(fit: Any) -> Global:
    spec = fit._model.design.spec
    has_spare_baseline = not spec.intercept and len(spec.codings) > 1
    if is_whole(fit) and not has_spare_baseline:
        model = fit._model
        if (request := covariance_of_ours(fit)) is not model.design.covariance:
            model = model.with_design(replace(model.design, covariance=request))
        return Global(model, margins(spec.terms))
    source = read_source(fit, None, None, None)
    with collected():
        whole = _rebuilt(source)
    labels = whole.model.design.labels
    estimable = [labels[j] for j in whole.model.independent(np.arange(len(labels)))]
    if absent := [label for label in estimable if label in source.absent]:
        raise ValueError(
            f"global_model has only part of a term: it lacks {listed(absent)}. Terms enter whole, "
            "so fit its formula with sr.lm or sr.glm."
        )
    return whole


def _for_kernel(fit: Any) -> ExternalData | None:
    """Read a fit, if one of our own models is the same."""
    try:
        external = read_fit(fit, "global_model")
        Family.read(external.family or "gaussian")
    except (TypeError, ValueError):
        return None
    # A subclass may have another likelihood.
    return external if type(fit.model).__module__.startswith("statsmodels.") else None


def _known_variables(scope_data: ScopeData, rows: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame() if scope_data.data is None else scope_data.data.iloc[rows]


def _check_model_spec(fit: Any, model_spec: ModelSpec, offset: np.ndarray | None) -> None:
    """Make sure that the model, made again, has the fit's likelihood."""
    params = np.ravel(fit.params, order="F")
    try:
        own = loglike(fit.model, params)
        again = loglike(model_spec.build(np.array(fit.model.exog), offset), params)
    except Exception as error:  # The class may be the user's.
        raise TypeError(
            f"global_model is a {model_spec.maker.__name__}, which cannot be made again from its "
            f"response, columns and options ({error}). Use another class of model."
        ) from error
    if np.isfinite(own) and not np.isclose(own, again, rtol=1e-8):
        raise TypeError(
            f"global_model is a {model_spec.maker.__name__} with options that cannot be read from it: "
            "made again, it has another likelihood. A class must list them in _init_keys."
        )


def _external_model(fit: Any, model_spec: ModelSpec, design: Design) -> ExternalLikelihood:
    """Make the model, starting from the fit's estimates if the design has the same columns."""
    places = matching_columns(design.x[:, -fit.model.exog.shape[1] :], fit.model.exog)
    if places is None or len(design.labels) - len(places) > design.intercept:
        return ExternalLikelihood(design, model_spec)
    coef = np.array(fit.params, float).ravel(order="F")
    first = len(model_spec.leading)
    for _, others in model_spec.parts:
        coef[first + places] = coef[first : first + len(places)].copy()
        first += len(places) + len(others)
    unknown = np.full((len(coef), len(coef)), np.nan)
    start = FitResult(np.arange(len(design.labels)), np.inf, coef, Status.DOUBTFUL, unknown)
    return ExternalLikelihood(design, model_spec, start)


def _from_statsmodels(fit: Any) -> Global:
    known = _for_kernel(fit)
    view, external = (fit.model, known) if known else read_any_fit(fit)
    scope_data, rows = scope_from_statsmodels(view, external)
    scope_data.use_rows(rows)

    def likelihood(design: Design) -> Model:
        if known:
            return likelihood_of_fit(fit, known)(design)
        if "MixedLM" in kinds_of(type(fit.model)):
            return ExternalMixedModel(design, read_effects(fit))
        with quietly():
            model_spec = read_model_spec(fit, _known_variables(scope_data, rows))
            _check_model_spec(fit, model_spec, external.offset)
        if model_spec.is_a("OrderedModel") and is_scrambled_scale(model_spec.classes or []):
            warn_of_alphabetical_order(model_spec.classes or [])
        return _external_model(fit, model_spec, design)

    source = Source(scope_data, likelihood, rows)
    source.inherit(external.exposure, covariance_of_fit(fit, "global_model"))
    if not external.complete.all():
        index = scope_data.evaluator.table.index
        if len(index) == len(external.complete):
            source.considered = index, external.complete
    whole = _rebuilt(source)
    warn_of_ranking(whole.model, unusual_scale(fit), "dredge")
    if known and not is_best_fit(fit, known, whole.model):
        warn(
            "The fit's coefficients are not the best for its data: it is constrained, penalised or "
            "unconverged, or its arrays have changed. dredge fits those data afresh.",
            FitWarning,
        )
    return whole


def read_global(fit: Any) -> Global:
    """Return the model whose subsets are to be ranked."""
    if isinstance(fit, ReducedFit):
        return _from_reduced(fit)
    _check(fit)
    if not is_fit_of_rows(fit):
        return _from_statsmodels(fit)
    whole = _from_ours(fit)
    warn_of_ranking(whole.model, None, "dredge")
    return whole


def read_submodel(fit: Any) -> Submodel:
    """Return the model of a fit, and the columns that it has."""
    if is_fit_of_rows(fit) and "_model" in vars(fit):
        return Submodel(fit._model, fit._columns)
    model = read_global(fit).model
    return Submodel(model, model.independent(np.arange(len(model.design.labels))))
