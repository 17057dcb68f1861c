"""A fit that needs only its Model, with the names that statsmodels gives its members."""

import pickle
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from subsetreg.arguments import real_number
from subsetreg.design.matrix import labelled
from subsetreg.display.text import frame_text, html_table
from subsetreg.fits.anova import coefficient_table
from subsetreg.fits.printing import call_text, dropped_notes, fit_text
from subsetreg.fits.sandwiches import SANDWICHES, class_scores, cluster_correction, sandwich
from subsetreg.fits.scales import scale_of
from subsetreg.models.base import Model
from subsetreg.models.freedom import residual_df
from subsetreg.models.ordinal import OrdinalModel
from subsetreg.search.regression import Estimate, Status
from subsetreg.storage import Stored


class PlainSummary:
    """A fit's `table` of estimates, with some lines about it."""

    def __init__(self, title: str, table: pd.DataFrame, notes: list[str]) -> None:
        self.title = title
        self.table = table
        self.notes = notes

    def __repr__(self) -> str:
        return "\n".join([self.title, "", frame_text(self.table, 4), "", *self.notes])

    def _repr_html_(self) -> str:
        return html_table(self.title, self.table, self.notes, index=True)


class PlainFit(Stored):
    """Estimates with Wald tests, and predictions for raw frames. It is stored as its data."""

    _origin: Any = None  # what `step` needs to add variables; it is not stored
    _robust: dict[str, Any] | None = None  # as in statsmodels' get_robustcov_results

    def __init__(self, model: Model, columns: np.ndarray) -> None:
        self._model = model
        self._columns = columns

    def _state(self) -> dict[str, Any]:
        return {name: value for name, value in super()._state().items() if name != "_origin"}

    def remove_data(self) -> NoReturn:
        """Refuse, since this fit computes all that it gives from its rows."""
        raise ValueError(
            "This fit is stored as its data, so remove_data cannot drop them. To share it without "
            "its rows, keep its params and cov_params()."
        )

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the fit, with its data, to a path or a file."""
        if remove_data:
            self.remove_data()
        write = fname.write if hasattr(fname, "write") else Path(fname).write_bytes
        write(pickle.dumps(self))

    @cached_property
    def _estimate(self) -> Estimate:
        return self._model.fit(self._columns)

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self._estimate.covariance

    @property
    def cov_type(self) -> str:
        return "nonrobust" if self._robust is None else self._robust["cov_type"]

    @property
    def _table(self) -> pd.DataFrame:
        errors = np.sqrt(self._covariance.diagonal())
        labels = self._model.labels_of(self._columns)
        return coefficient_table(labels, self._estimate.coef, errors, None)

    def _shaped(self, values: pd.Series) -> Any:
        """Lay out a value for each coefficient."""
        return values.rename(None)

    @property
    def params(self) -> Any:
        return self._shaped(self._table.iloc[:, 0])

    @property
    def bse(self) -> Any:
        return self._shaped(self._table.iloc[:, 1])

    @property
    def tvalues(self) -> Any:
        return self._shaped(self._table.iloc[:, 2])

    @property
    def pvalues(self) -> Any:
        return self._shaped(self._table.iloc[:, 3])

    def cov_params(self) -> pd.DataFrame:
        """Give the coefficients' covariance."""
        labels = self._model.labels_of(self._columns)
        return pd.DataFrame(self._covariance, labels, labels, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald intervals for the coefficients."""
        from scipy.special import ndtri

        table = self._table
        coef = table.iloc[:, 0]
        errors = table.iloc[:, 1]
        half = errors * ndtri(1 - real_number(alpha, "alpha", 0, 1, strict=True) / 2)
        return pd.DataFrame({0: coef - half, 1: coef + half})

    @property
    def nobs(self) -> int:
        return self._model.nobs

    @property
    def df_resid(self) -> float:
        return residual_df(self._model, len(self._columns)).item()

    @property
    def converged(self) -> bool:
        return self._estimate.status is Status.CONVERGED

    @property
    def deviance(self) -> float:
        return self._estimate.deviance

    @property
    def llf(self) -> float:
        return -float(self._model.misfit(self.deviance)) / 2

    @property
    def _parameters(self) -> int:
        return int(self._model.parameters(len(self._columns)))

    @property
    def aic(self) -> float:
        return 2 * self._parameters - 2 * self.llf

    @property
    def bic(self) -> float:
        return float(np.log(self._model.sample_size)) * self._parameters - 2 * self.llf

    @property
    def anova(self) -> pd.DataFrame:
        """The moves by which `step` reached this fit."""
        columns = vars(self).get("_anova")
        if columns is None:
            raise AttributeError("Only the result of step has anova.")
        return pd.DataFrame(columns, range(1, len(columns["Step"]) + 1))

    @property
    def fittedvalues(self) -> Any:
        return self._model.design.by_row(self._model.fitted(self._columns), self._model.classes)

    @property
    def resid(self) -> Any:
        return self._model.design.by_row(self._model.residuals(self._columns), self._model.classes)

    def predict(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        which: str = "mean",
        type: str | None = None,
        new_levels: str = "error",
    ) -> Any:
        """Predict the "response" or the "link" `type`, for a frame of new rows or the fitted ones.

        statsmodels' `which` calls them "mean" and "linear". With `new_levels="nan"`, a row with a
        level that the fit has not seen gives NaN.
        """
        model = self._model
        on_response = scale_of(type, which) == "mean"
        if exog is None:
            if offset is not None:
                raise ValueError("offset goes with new rows. Pass them as exog, or leave it out.")
            values = model.predicted(self._estimate, slice(None), on_response)
            return model.design.by_row(values, model.classes)
        x, offset, index = model.design.blueprint.new_rows(
            exog, self._columns.tolist(), offset, new_levels=new_levels
        )
        values = model.predict(self._columns, self._estimate.coef, x, offset, on_response)
        return labelled(values, index, model.classes)

    def _notes(self) -> list[str]:
        size = f"{self.nobs} rows"
        if self._model.classes and self._model.sample_size != self.nobs:
            size += f" of total weight {self._model.sample_size:.10g}"
        notes = [f"{size}; log-likelihood {self.llf:.6g}; AIC {self.aic:.6g}"]
        if self._robust is not None:
            notes.append(f"Covariance type: {self.cov_type}")
        return notes + dropped_notes(self._model.design.dropped)

    def summary(self) -> PlainSummary:
        """Give the estimates with their standard errors and z tests."""
        kind = type(self._model).__name__.removesuffix("Model")
        title = f"{kind} model of {self._model.design.blueprint.response}"
        return PlainSummary(title, self._table, self._notes())

    def __repr__(self) -> str:
        design = self._model.design
        weighted = design.weights is not None
        call = call_text(design.blueprint, self._columns, self._family_text, weighted)
        return fit_text(call, self.params, self._notes())

    @property
    def _family_text(self) -> str:
        return type(self._model).__name__.removesuffix("Model").lower()


class ClassFit(PlainFit):
    """A fit of several classes. Its weights are frequencies, in a robust covariance too."""

    _COV_TYPES = SANDWICHES

    def _with_covariance(self, request: dict[str, Any]) -> Self:
        if request["use_t"]:
            raise ValueError("use_t is True, but this model has only z tests. Leave it out.")
        return self._from_state(self._state() | {"_robust": request})

    @cached_property
    @np.errstate(all="ignore")
    def _covariance(self) -> np.ndarray:
        bread = self._estimate.covariance
        if self._robust is None or not np.isfinite(bread).all():
            return bread
        model = self._model
        scores = class_scores(model, self._estimate)
        weights = model.weights[model.weights > 0, None]
        groups = self._robust.get("groups")
        if groups is None:
            return sandwich(bread, scores * np.sqrt(weights), None)
        covariance = sandwich(bread, scores * weights, groups)
        if self._robust.get("use_correction", True):
            covariance *= cluster_correction(groups, model.sample_size, len(bread))
        return covariance


class OrdinalFit(ClassFit):
    """`params` has the slopes, and then the cut points."""

    _model: OrdinalModel

    @property
    def _family_text(self) -> str:
        link = self._model.link
        return "ordinal" if link == "logit" else f'ordinal(link = "{link}")'

    def _notes(self) -> list[str]:
        return [f"{self._model.link} P(class or lower) = cut point - x'b", *super()._notes()]


class MultinomialFit(ClassFit):
    """`params` and its kin have a column for each class but the first."""

    def _shaped(self, values: pd.Series) -> pd.DataFrame:
        classes = (self._model.classes or [])[1:]
        labels = [self._model.design.labels[j] for j in self._columns]
        return pd.DataFrame(values.to_numpy().reshape(len(classes), len(labels)).T, labels, classes)
