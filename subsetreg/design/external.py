"""Reads the data, terms and options of a fit that statsmodels made."""

import re
from collections.abc import Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg import compat
from subsetreg.arguments import shown
from subsetreg.design.parser import quoted
from subsetreg.design.variables import level_name
from subsetreg.exceptions import filtered, listed

# What says only how the columns were made.
PLUMBING = {"formula", "design_info", "model_spec", "missing_idx", "missing", "hasconst"}
_BY_CLASS = {  # A class also has the options of its bases.
    "WLS": {"weights"},
    "GLS": {"sigma", "cholsigmainv"},
    "GLM": {"family", "offset", "exposure", "freq_weights", "var_weights", "n_trials"},
    "Logit": {"offset"},
    "Probit": {"offset"},
    "CountModel": {"offset", "exposure"},
    "NegativeBinomial": {"loglike_method"},
    "NegativeBinomialP": {"p"},
    "GeneralizedPoisson": {"p"},
    "GenericZeroInflated": {"exog_infl", "inflation", "p"},
    "TruncatedLFGeneric": {"truncation", "p"},
    "HurdleCountModel": {"dist", "zerodist", "p", "pzero"},
    "OrderedModel": {"offset", "distr"},
    "BetaModel": {"exog_precision", "link", "link_precision"},
    "PHReg": {"status", "entry", "strata", "offset", "ties"},
    "MixedLM": {"groups", "exog_re", "exog_vc", "use_sqrt"},
    "_ConditionalModel": {"groups", "offset"},
}
_COVARIANCES = ("HC0", "HC1", "HC2", "HC3", "cluster", "HAC")

_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|$)")
_QUOTED = re.compile(r"""Q\((["'])(.*?)\1\)""")


def kinds_of(cls: type) -> frozenset[str]:
    """Name a class and its bases, which can so be told without importing statsmodels."""
    return frozenset(base.__name__ for base in cls.__mro__)


def refuse_unknown_options(model: Any, argument: str) -> None:
    """Refuse what one of statsmodels' own classes was given, and may itself ignore."""
    if not type(model).__module__.startswith("statsmodels."):
        return
    known = set().union(*(_BY_CLASS.get(kind, ()) for kind in kinds_of(type(model))))
    given = [name for name, value in compat.init_keywords(model).items() if value is not None]
    if "OLS" in kinds_of(type(model)):  # It keeps weights that it does not use.
        known = set()
        given += ["weights"] if np.any(model.weights != 1) else []
    if unknown := [name for name in given if name not in known | PLUMBING]:
        raise ValueError(
            f"{argument} was made with {listed(unknown)}, and of a {type(model).__name__} only these "
            f"options are understood: {listed(sorted(known)) or 'none'}. statsmodels may itself have "
            "ignored it. Fit the model again without it."
        )


def covariance_request(cov_type: str, options: dict[str, Any], argument: str) -> dict[str, Any]:
    """Return the arguments of `get_robustcov_results` for a fit's covariance, with groups as codes."""
    known = {kind.lower(): kind for kind in _COVARIANCES}
    groups: Any = options.get("groups")
    unknown = None
    if cov_type.lower() not in known:
        unknown = f"cov_type={cov_type!r}"
    elif np.ndim(groups) > 1 and np.size(groups) > len(np.asarray(groups)):
        unknown = "two sets of groups"
    elif options.get("scaling_factor") is not None:
        unknown = "a scaling_factor"
    if unknown:
        raise ValueError(
            f"{argument} has {unknown}, which a refit cannot keep. Fit it again with no cov_type or "
            f"with one of {listed(_COVARIANCES)}, and at most one set of groups."
        )
    request: dict[str, Any] = {
        "cov_type": known[cov_type.lower()],
        "use_t": bool(options.get("use_t")),
    }
    kept = ("use_correction", "df_correction", "maxlags", "kernel", "weights_func")
    request |= {name: options[name] for name in kept if name in options}
    if groups is not None:
        request["groups"] = pd.factorize(np.ravel(groups), sort=True)[0]
        request.setdefault("df_correction", options.get("adjust_df", True))
    if (kernel := request.pop("weights_func", None)) is not None:
        request["kernel"] = kernel.__name__.removeprefix("weights_")
    if request.get("kernel", "bartlett") not in ("bartlett", "uniform"):
        raise ValueError(
            f"{argument} has a kernel of its own, which a refit cannot keep. Fit it again with the "
            "kernel 'bartlett' or 'uniform'."
        )
    return request


def covariance_of_fit(fit: Any, argument: str) -> dict[str, Any] | None:
    """Return the request for a statsmodels fit's robust covariance, if it has one."""
    if "PHReg" in kinds_of(type(fit.model)) and fit.model.groups is not None:
        return covariance_request("cluster", {"groups": fit.model.groups}, argument)
    if getattr(fit, "cov_type", "nonrobust") == "nonrobust":
        return None
    return covariance_request(fit.cov_type, fit.cov_kwds, argument)


def unusual_scale(fit: Any) -> float | None:
    """Return a GLM's scale, if it is not its family's own."""
    if not hasattr(fit.model, "scaletype"):
        return None
    fixed = type(fit.model.family).__name__ in ("Binomial", "Poisson", "NegativeBinomial")
    usual = 1 if fixed else fit.pearson_chi2 / max(fit.df_resid, 1)
    if (fixed or fit.model.scaletype is not None) and not np.isclose(fit.scale, usual, atol=0):
        return float(fit.scale)
    return None


class ExternalData(NamedTuple):
    """A fit's data, on the rows that it used."""

    x: pd.DataFrame  # its columns with R's labels, less the intercept
    intercept: bool
    y: Any
    weights: np.ndarray | None
    offset: np.ndarray | None
    family: Any  # None for least squares
    complete: np.ndarray  # which of the rows that it was given these are
    exposure: np.ndarray | None = None  # the part of the offset that is its logarithm


class ExternalTerm(NamedTuple):
    """A term of a fit. It is marginal to any other that has all its factors."""

    name: str
    factors: tuple[str, ...]  # Python expressions; the intercept has none
    columns: slice  # of the model's exog
    spec: Any = None  # the engine's recipe for those columns, if there was a formula
    levels: list[str] | None = None  # of a categorical main effect
    contrasts: np.ndarray | None = None  # its columns' values for each level

    def is_marginal_to(self, other: "ExternalTerm") -> bool:
        return set(self.factors) < set(other.factors)


def r_label(name: str) -> str:
    """Turn patsy's or formulaic's label into R's, such as f[T.b] into fb."""
    name = _LEVEL.sub(lambda m: m[1].upper() if m[1] in ("True", "False") else m[1], name)
    return _QUOTED.sub(lambda m: quoted(m[2]), name)


def lacks_intercept(cls: type) -> bool:
    """Return whether a class of model has cut points or a baseline in place of an intercept."""
    return not kinds_of(cls).isdisjoint({"PHReg", "OrderedModel", "_ConditionalModel"})


def has_weights(model: Any, kind: str) -> bool:
    """Return whether a GLM has "freq_weights", "var_weights" or "n_trials"."""
    return "GLM" in kinds_of(type(model)) and bool(np.any(getattr(model, kind) != 1))


def read_fit(fit: Any, argument: str) -> ExternalData:
    """Read an OLS, WLS or GLM fit, or that of Logit, Probit or Poisson."""
    model: Any = getattr(fit, "model", None)
    kinds = kinds_of(type(model))
    discrete = {"Logit": "binomial", "Probit": "binomial(link=probit)", "Poisson": "poisson"}
    if (
        kinds & {"GEE", "PenalizedMixin"}
        or not hasattr(fit, "cov_params")
        or not (kinds & {"WLS", "GLM"} or type(model).__name__ in discrete)
    ):
        raise TypeError(
            f"{argument} must be a fitted linear or generalised linear model, such as sr.lm, sr.glm "
            f"and statsmodels' ols(...).fit() give, but is {shown(fit)}."
        )
    if model.exog is None:
        raise ValueError(f"{argument} has had its data removed. Fit it again, and keep them.")
    refuse_unknown_options(model, argument)
    if has_weights(model, "freq_weights") and (
        type(model.family).__name__ not in ("Binomial", "Poisson")
        or has_weights(model, "var_weights")
        or has_weights(model, "n_trials")
        or unusual_scale(fit) is not None
        or (type(model.family).__name__ == "Binomial" and not np.isin(model.endog, (0, 1)).all())
    ):
        raise ValueError(
            f"{argument} has freq_weights, which are understood only as the sole weights of a "
            "binary or Poisson response, with no scale. Repeat the rows instead."
        )
    family = model.family if "GLM" in kinds else discrete.get(type(model).__name__)
    rows = (
        pd.RangeIndex(len(model.exog)) if model.data.row_labels is None else model.data.row_labels
    )
    x = pd.DataFrame(model.exog, rows, [r_label(str(name)) for name in model.exog_names], copy=True)
    constant = _intercepts(model)
    y = pd.Series(model.endog, rows, name=_response_label(model), copy=True)
    weights = (
        model.weights
        if "WLS" in kinds
        else getattr(model, "iweights", 1) * getattr(model, "n_trials", 1)
    )
    weights = None if np.all(weights == 1) else np.array(weights, float)
    offset = _offset(model)
    complete = _complete(model, len(x))
    x = x.loc[:, ~constant]
    return ExternalData(
        x, bool(constant.any()), y, weights, offset, family, complete, _exposure(model)
    )


def read_any_fit(fit: Any) -> tuple[Any, ExternalData]:
    """Read the columns of a fit of any class, and return a stand-in for its model that has only them.

    A class may name further parameters among its columns, drop the intercept, or drop rows.
    """
    model = fit.model
    refuse_unknown_options(model, "global_model")
    data = model.data
    exog = np.asarray(model.exog, float)
    first = getattr(model, "k_inflate", 0)
    given = getattr(data.orig_exog, "columns", model.exog_names[first : first + exog.shape[1]])
    names = [str(name) for name in given]
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    if spec is not None and list(spec.column_names) == ["Intercept", *names]:
        exog = np.column_stack([np.ones(len(exog)), exog])
        names = ["Intercept", *names]
    rows = pd.RangeIndex(len(data.endog)) if data.row_labels is None else data.row_labels
    complete = _complete(model, len(rows))
    if len(exog) < len(rows):
        kept = data.endog > model.truncation
        complete[complete.copy()] = kept
        rows = rows[kept]
    view = SimpleNamespace(
        exog=exog,
        exog_names=names,
        endog_names=None,
        formula=getattr(model, "formula", None),
        data=SimpleNamespace(
            frame=getattr(data, "frame", None),
            model_spec=spec,
            orig_endog=None,
            row_labels=data.row_labels,
        ),
    )
    constant = _intercepts(view)
    x = pd.DataFrame(exog, rows, [r_label(name) for name in names], copy=True).loc[:, ~constant]
    formula = view.formula if isinstance(view.formula, str) else ""
    label = r_label(formula.partition("~")[0].strip()) or _response_label(model)
    y = pd.Series(np.array(model.endog, float), rows, name=label)
    intercept = bool(constant.any()) or lacks_intercept(type(model))
    return view, ExternalData(
        x, intercept, y, None, _offset(model), None, complete, _exposure(model)
    )


def _exposure(model: Any) -> np.ndarray | None:
    exposure = getattr(model, "exposure", None)  # statsmodels keeps its logarithm.
    return None if exposure is None else np.array(exposure, float)


def _offset(model: Any) -> np.ndarray | None:
    parts = [getattr(model, name, None) for name in ("offset", "exposure")]
    given = [np.asarray(part, float) for part in parts if part is not None]
    return sum(given, np.zeros(len(model.exog))) if given else None


def _complete(model: Any, count: int) -> np.ndarray:
    missing = list(getattr(model.data, "missing_row_idx", []))
    return ~np.isin(np.arange(count + len(missing)), missing)


def _intercepts(model: Any) -> np.ndarray:
    """Mark the first constant column, whatever its name."""
    exog = np.asarray(model.exog)
    constant = (exog == exog[0]).all(axis=0) & (exog[0] != 0)
    return constant & (constant.cumsum() == 1)


def _response_label(model: Any) -> str:
    names = model.endog_names
    return " + ".join(map(str, names)) if isinstance(names, list) else r_label(str(names))


def read_terms(model: Any) -> list[ExternalTerm]:
    """List the terms of any statsmodels model, as its formula wrote them. No data are read.

    Without a formula, each column is a term.
    """
    names = [str(name) for name in model.exog_names][: model.exog.shape[1]]
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    has_formula = spec is not None and list(spec.column_names) == names
    if has_formula and hasattr(spec, "factor_infos"):
        terms = _patsy_terms(spec, getattr(model, "formula", None))
    elif has_formula and hasattr(spec, "factor_contrasts"):
        terms = _formulaic_terms(spec, getattr(model, "formula", None))
    else:
        terms = [ExternalTerm(name, (name,), slice(j, j + 1)) for j, name in enumerate(names)]
    constant = _intercepts(model)
    return [
        term._replace(factors=()) if constant[term.columns].tolist() == [True] else term
        for term in terms
    ]


def _patsy_terms(spec: Any, formula: Any) -> list[ExternalTerm]:
    from patsy import ModelDesc

    written = ModelDesc.from_formula(formula).rhs_termlist if isinstance(formula, str) else []
    terms = []
    for term in dict.fromkeys([*(term for term in written if term in spec.terms), *spec.terms]):
        factors = tuple(factor.name() for factor in term.factors)
        read = ExternalTerm(
            term.name(), factors, spec.term_slices[term], spec.subset([term.name()])
        )
        codings = spec.term_codings[term]
        if len(factors) == len(codings) == 1 and codings[0].contrast_matrices:
            levels = spec.factor_infos[term.factors[0]].categories
            matrix = codings[0].contrast_matrices[term.factors[0]].matrix
            read = read._replace(levels=list(map(level_name, levels)), contrasts=matrix)
        terms.append(read)
    return terms


def _formulaic_terms(spec: Any, formula: Any) -> list[ExternalTerm]:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    written: Any = []
    if isinstance(formula, str):
        with suppress(FormulaicError):  # A "." cannot be expanded without the data.
            parsed: Any = Formula(formula, _ordering="none")
            written = parsed.rhs
    slices = spec.term_slices
    terms = []
    for term in dict.fromkeys([*(term for term in written if term in slices), *slices]):
        columns = slices[term]
        variables = [factor for factor in term.factors if factor.eval_method.value != "literal"]
        factors = tuple(
            f"Q({v.expr!r})"
            if v.eval_method.value == "lookup" and not v.expr.isidentifier()
            else v.expr
            for v in variables
        )
        if len(variables) == 1 < len(term.factors):  # A multiple, such as 2:x, is not x itself.
            factors = (str(term),)
        read = ExternalTerm(str(term), factors, columns, spec.subset([term]))
        if len(term.factors) == 1 and (state := spec.factor_contrasts.get(term.factors[0])):
            reduced = columns.stop - columns.start < len(state.levels)
            matrix = np.asarray(state.get_coding_matrix(reduced_rank=reduced), float)
            read = read._replace(levels=list(map(level_name, state.levels)), contrasts=matrix)
        terms.append(read)
    return terms


def engine_columns(spec: Any, frame: pd.DataFrame, context: Mapping[str, Any]) -> np.ndarray:
    """Have patsy or formulaic make a recipe's columns, with NaN in incomplete rows."""
    frame = frame.reset_index(drop=True)
    with filtered("ignore"), np.errstate(all="ignore"):
        if hasattr(spec, "factor_infos"):
            from patsy import build_design_matrices

            made = build_design_matrices([spec], frame, return_type="dataframe")[0]
        else:
            from formulaic.errors import DataMismatchWarning, FactorEvaluationError

            try:
                with filtered("error", DataMismatchWarning):  # A new level is not the first.
                    made = spec.get_model_matrix(frame, context=context, na_action="drop")
            except FactorEvaluationError as error:
                if isinstance(error.__cause__, NameError):
                    raise NameError(str(error)) from error
                raise
    return made.reindex(frame.index).to_numpy(float)
