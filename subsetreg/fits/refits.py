"""Fits on statsmodels that have R's labels and predict from raw frames.

The columns are passed ready-made and `model.formula` is never set, so that no name is parsed.
"""

import copy
import html
import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM, GLMResultsWrapper
from statsmodels.iolib.summary import Summary
from statsmodels.regression.linear_model import (
    OLS,
    WLS,
    OLSResults,
    RegressionResults,
    RegressionResultsWrapper,
)

from subsetreg.design.blueprint import Blueprint
from subsetreg.search.factor import column_lengths
from subsetreg.storage import Stored

if TYPE_CHECKING:
    from subsetreg.models.generalized import GeneralizedModel
    from subsetreg.models.linear import LinearModel


class _Term(NamedTuple):
    label: str
    factors: tuple[int, ...]

    def name(self) -> str:
        return self.label

    def __str__(self) -> str:
        return self.label


class TermSpec:
    """Tells `anova_lm` which columns make each term, under either formula engine."""

    def __init__(self, blueprint: Blueprint, columns: np.ndarray) -> None:
        self.blueprint = blueprint
        self.assign = blueprint.assign[columns]
        self.column_names = [blueprint.labels[j] for j in columns]

    @cached_property
    def _numbers(self) -> list[int]:
        return list(dict.fromkeys(self.assign.tolist()))

    @property
    def terms(self) -> list[Any]:
        try:
            from statsmodels.formula._manager import FormulaManager

            intercept = FormulaManager().intercept_term
        except ImportError:  # Before statsmodels 0.15.
            from patsy import INTERCEPT as intercept  # type: ignore[no-redef]
        labels, terms = self.blueprint.term_labels, self.blueprint.terms
        return [_Term(labels[t], terms[t]) if t >= 0 else intercept for t in self._numbers]

    @property
    def term_names(self) -> list[str]:
        return [self.blueprint.term_labels[t] if t >= 0 else "Intercept" for t in self._numbers]

    def slice(self, term: Any) -> slice:
        label = str(term) if isinstance(term, str | _Term) and str(term) != "1" else "Intercept"
        own = np.flatnonzero(self.assign == self._numbers[self.term_names.index(label)])
        return slice(own[0], own[-1] + 1)

    get_slice = slice

    @property
    def term_name_slices(self) -> dict[str, Any]:
        return {name: self.slice(name) for name in self.term_names}

    term_slices = term_name_slices

    @property
    def model_spec(self) -> Self:
        """statsmodels asks an object of any unknown class for its specification."""
        return self

    design_info = model_spec


class _Summary(Summary):
    """A summary whose HTML shows names as text."""

    def as_html(self) -> str:
        escaped = copy.deepcopy(self)
        for cell in (cell for table in escaped.tables for row in table for cell in row):
            if isinstance(cell.data, str):
                cell.data = html.escape(cell.data, quote=False)
        return f'<div class="tex2jax_ignore mathjax_ignore">{Summary.as_html(escaped)}</div>'


class Refit(Stored):
    """What linear and generalised refits share. They are stored as data and fitted again."""

    _model: Any
    _columns: np.ndarray
    _origin: Any = None  # what `step` needs to add variables; it is not stored
    _EXTRAS = ("_anova", "keep")

    @property
    def anova(self) -> pd.DataFrame:
        """The moves by which `step` reached this fit."""
        columns = vars(self).get("_anova")
        if columns is None:
            raise AttributeError("Only the result of step has anova.")
        return pd.DataFrame(columns, range(1, len(columns["Step"]) + 1))

    def summary(self, *arguments: Any, **keywords: Any) -> Summary:
        """Give statsmodels' summary, with the number of rows dropped."""
        summary = _Summary()
        vars(summary).update(vars(self._results.summary(*arguments, **keywords)))  # type: ignore[attr-defined]
        if dropped := self._model.design.dropped:
            rows = "row" if dropped == 1 else "rows"
            note = f"({dropped} {rows} dropped because of missing values)"
            summary.add_extra_txt([text for text in (summary.extra_txt, note) if text])
        return summary

    def _rows(self) -> tuple[np.ndarray, pd.DataFrame]:
        """Give the rows of positive weight, and their labelled columns."""
        design = self._model.design
        used = self._model.weights > 0
        labels = [design.labels[j] for j in self._columns]
        return used, pd.DataFrame(design.x[:, self._columns][used], design.rows[used], labels)

    def _describe_terms(self, model: Any) -> None:
        spec = TermSpec(self._model.design.blueprint, self._columns)
        model.data.model_spec = model.data.design_info = spec

    def _new_rows(self, exog: Any, transform: bool, offset: Any) -> tuple[np.ndarray, Any, Any]:
        """Give the columns, offset and index of raw data, or of ready-made columns."""
        blueprint = self._model.design.blueprint
        bare = isinstance(exog, np.ndarray | list) and not blueprint.positional
        labels = [blueprint.labels[j] for j in self._columns]
        if transform and not bare and list(getattr(exog, "columns", [None])) != labels:
            return blueprint.new_rows(exog, self._columns.tolist(), offset)
        if offset is None and self._model.design.offset is not None:
            raise ValueError("The model has an offset. Pass a frame that holds it, or offset=.")
        x = np.atleast_2d(np.asarray(exog, float))
        if x.shape[1] != len(labels):
            raise ValueError(
                f"The new data have {x.shape[1]} unnamed columns. Pass a frame with the model's "
                f"variables, or a matrix of its {len(labels)} columns."
            )
        index = exog.index if isinstance(exog, pd.DataFrame) else pd.RangeIndex(len(x))
        return x, np.zeros(len(x)) if offset is None else np.asarray(offset, float), index

    def _by_row(self, own: np.ndarray, of_every_row: Any) -> pd.Series:
        design = self._model.design
        if design.padded:
            return design.by_row(of_every_row(self._columns))
        return pd.Series(own, design.rows[self._model.weights > 0])

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means, offsets included, padded if `na_action` was "na.exclude"."""
        return self._by_row(self._results.fittedvalues, self._model.fitted)  # type: ignore[attr-defined]

    def _state(self) -> dict[str, Any]:
        kept = ("_model", "_columns", *self._EXTRAS)
        return {name: value for name, value in vars(self).items() if name in kept}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        restored = cls(state["_model"], state["_columns"])  # type: ignore[call-arg]
        vars(restored).update(state)
        return restored


class LinearFit(Refit, RegressionResultsWrapper):
    """A statsmodels OLS or WLS fit, whose `predict` and `get_prediction` take a raw frame."""

    def __init__(self, model: "LinearModel", columns: np.ndarray) -> None:
        self._results: Any = None
        self._model = model
        self._columns = columns
        design = model.design
        used, x = self._rows()
        self._offset = np.zeros(len(x)) if design.offset is None else design.offset[used]
        y = pd.Series(design.y[used] - self._offset, x.index, name=design.blueprint.response)
        constant = design.intercept and 0 in columns
        if design.weights is None:
            fitter = OLS(y, x, hasconst=constant)
        else:
            fitter = WLS(y, x, design.weights[used], hasconst=constant)

        # statsmodels' own fit judges rank by the columns' units, and inverts X'X.
        lengths = column_lengths(fitter.wexog)
        q, r = np.linalg.qr(fitter.wexog / lengths)
        self._root = np.linalg.inv(r) / lengths[:, None]
        fitter.pinv_wexog = self._root @ q.T
        fitter.normalized_cov_params = self._root @ self._root.T
        fitter.wexog_singular_values = np.linalg.svd(r * lengths, compute_uv=False)
        fitter.rank = len(columns)
        effects = q.T @ fitter.wendog
        fitter.df_model = float(len(columns) - constant)
        fitter.df_resid = float(len(x) - len(columns))
        kind = OLSResults if design.weights is None else RegressionResults
        results = kind(fitter, self._root @ effects, fitter.normalized_cov_params)
        results.effects = effects  # Otherwise anova_lm ignores the weights.
        results._cache["fittedvalues"] = fitter.exog @ results.params + self._offset
        self._describe_terms(fitter)
        RegressionResultsWrapper.__init__(self, results)

    def predict(self, exog: Any = None, transform: bool = True, offset: Any = None) -> pd.Series:
        """Predict the response for a frame of new rows, or give the fitted values."""
        if exog is None:
            return self.fittedvalues
        x, offset, index = self._new_rows(exog, transform, offset)
        return pd.Series(x @ self._results.params + offset, index)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, offset: Any = None, **keywords: Any
    ) -> Any:
        """Predict with standard errors and intervals, for a frame of new rows."""
        if exog is None:
            x = self.model.exog
            offset = self._offset
            prediction = self._results.get_prediction(**keywords)
        else:
            x, offset, index = self._new_rows(exog, transform, offset)
            prediction = self._results.get_prediction(x, False, **{"row_labels": index} | keywords)
        prediction.predicted = prediction.predicted + offset
        prediction.var_pred = np.square(x @ self._root).sum(axis=1) * self.scale  # Cannot cancel.
        return prediction

    @property
    def resid(self) -> pd.Series:
        """The residuals, padded if `na_action` was "na.exclude"."""
        return self._by_row(self._results.resid, self._model.residuals)

    @property
    def deviance(self) -> float:
        """The weighted residual sum of squares, under the name that a GLM gives it."""
        return self._results.ssr


class GeneralizedFit(Refit, GLMResultsWrapper):
    """A statsmodels GLM fit, whose `predict` and `get_prediction` take a raw frame."""

    def __init__(self, model: "GeneralizedModel", columns: np.ndarray) -> None:
        self._results: Any = None
        self._model = model
        self._columns = columns
        design = model.design
        used, x = self._rows()
        y = pd.Series(model.y[used], x.index, name=design.blueprint.response)
        weights = model.weights[used]
        if model.family.name == "binomial" and (
            model.trials is not None or not y.isin([0, 1]).all()
        ):
            trials = weights if model.trials is None else model.trials[used]
            y = pd.DataFrame({"successes": y * trials, "failures": (1 - y) * trials})
            weights = weights / trials
        (coef, eta) = model.solved(columns)
        constant = design.intercept and 0 in columns
        offset = None if design.offset is None else design.offset[used]

        # The coefficients are ours: statsmodels' iterations depend on the columns' units.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            fitter = _Generalized(
                y, x, model.family.for_statsmodels(), offset, var_weights=weights, hasconst=constant
            )
            results = fitter.fit(coef, maxiter=0, use_t=model.has_dispersion)._results
        fitter.mu = model.family.mean(eta)[used]
        fitter.weights = model.working_weights(eta)[used]
        results.normalized_cov_params = model.unscaled_covariance(columns, eta)
        results.converged = "converge" not in (model.trouble(columns) or "")
        self._describe_terms(fitter)
        GLMResultsWrapper.__init__(self, results)

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        which: str = "mean",
        **keywords: Any,
    ) -> pd.Series:
        """Predict the "mean" or the "linear" predictor for a frame of new rows."""
        if exog is None:
            return pd.Series(
                self._results.predict(which=which, **keywords), self.model.data.row_labels
            )
        x, offset, index = self._new_rows(exog, transform, offset)
        values = self.model.predict(self._results.params, x, offset=offset, which=which, **keywords)
        return pd.Series(values, index)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, offset: Any = None, **keywords: Any
    ) -> Any:
        """Predict with standard errors and intervals, for a frame of new rows."""
        if exog is None:
            keywords |= {"offset": getattr(self.model, "offset", None), "transform": False}
            return self._results.get_prediction(self.model.exog, **keywords)
        x, offset, index = self._new_rows(exog, transform, offset)
        keywords = {"row_labels": index} | keywords
        return self._results.get_prediction(x, offset=offset, transform=False, **keywords)


class _Generalized(GLM):
    """Trusts its columns to be independent, whatever their units."""

    def initialize(self) -> None:
        self.wnobs = self.exog.shape[0]
        self.df_model = self.exog.shape[1] - self.k_constant
        self.df_resid = self.wnobs - self.exog.shape[1]


_Generalized.__name__ = "GLM"  # As its summary shows it.
