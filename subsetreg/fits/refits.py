"""Fits on statsmodels that have R's labels and predict from raw frames.

The columns are passed ready-made and `model.formula` is never set, so that no name is parsed.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, WLS, RegressionResultsWrapper

from subsetreg.design.blueprint import Blueprint
from subsetreg.search.factor import column_lengths
from subsetreg.storage import Stored

if TYPE_CHECKING:
    from subsetreg.fits.linear import LinearModel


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
        self.blueprint, self.assign = blueprint, blueprint.assign[columns]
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
    def model_spec(self) -> Self:
        """statsmodels asks an object of any unknown class for its specification."""
        return self

    design_info = model_spec


class Refit(Stored):
    """What linear and generalised refits share. They are stored as data and fitted again."""

    _model: Any
    _columns: np.ndarray
    _EXTRAS = ("anova", "keep")

    def _rows(self) -> tuple[np.ndarray, pd.DataFrame]:
        """Give the rows of positive weight, and their labelled columns."""
        design = self._model.design
        used = np.ones(len(design.x), bool) if design.weights is None else design.weights > 0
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
        if offset is None and (blueprint.offsets or blueprint.bare_offset):
            raise ValueError("The model has an offset. Pass a frame that holds it, or offset=.")
        x = np.atleast_2d(np.asarray(exog, float))
        if x.shape[1] != len(labels):
            raise ValueError(
                f"The new data have {x.shape[1]} unnamed columns. Pass a frame with the model's "
                f"variables, or a matrix of its {len(labels)} columns."
            )
        index = exog.index if isinstance(exog, pd.DataFrame) else pd.RangeIndex(len(x))
        return x, np.zeros(len(x)) if offset is None else np.asarray(offset, float), index

    def _state(self) -> dict[str, Any]:
        kept = ("_model", "_columns", *self._EXTRAS)
        return {name: value for name, value in vars(self).items() if name in kept}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        restored = state["_model"].refit(state["_columns"])
        vars(restored).update(state)
        return restored


class LinearFit(Refit, RegressionResultsWrapper):
    """A statsmodels OLS or WLS fit, whose `predict` and `get_prediction` take a raw frame."""

    def __init__(self, model: "LinearModel", columns: np.ndarray) -> None:
        self._results: Any = None
        self._model, self._columns, design = model, columns, model.design
        used, x = self._rows()
        self._offset = np.zeros(len(x)) if design.offset is None else design.offset[used]
        y = pd.Series(design.y[used] - self._offset, x.index, name=design.blueprint.response)
        constant = design.intercept and 0 in columns
        if design.weights is None:
            fitter = OLS(y, x, hasconst=constant)
        else:
            fitter = WLS(y, x, design.weights[used], hasconst=constant)

        # statsmodels judges rank by the columns' units, and inverts R'R. We know better.
        lengths = column_lengths(fitter.wexog)
        q, r = np.linalg.qr(fitter.wexog / lengths)
        inverse = np.linalg.inv(r) / lengths[:, None]
        fitter.exog_Q, fitter.exog_R, fitter.pinv_wexog = q, r * lengths, inverse @ q.T
        fitter.normalized_cov_params, fitter.rank = inverse @ inverse.T, len(columns)
        fitter.df_model, fitter.df_resid = (
            float(len(columns) - constant),
            float(len(x) - len(columns)),
        )
        results = fitter.fit(method="qr")._results
        results.effects = fitter.effects  # Otherwise anova_lm ignores the weights.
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
            prediction, offset = self._results.get_prediction(**keywords), self._offset
        else:
            x, offset, index = self._new_rows(exog, transform, offset)
            prediction = self._results.get_prediction(x, False, **{"row_labels": index} | keywords)
        prediction.predicted = prediction.predicted + offset
        return prediction
