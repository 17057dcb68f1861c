"""Refits that need no statsmodels, under the names that it gives their members."""

from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from subsetreg.arguments import real_number
from subsetreg.compat import unwrapped
from subsetreg.design.matrix import labelled
from subsetreg.display.printout import Block, Code, Printable, Table
from subsetreg.fits.base import (
    SANDWICHES,
    STAY,
    Refit,
    class_scores,
    cluster_correction,
    sandwich,
    scale_of,
)
from subsetreg.fits.printing import (
    call_text,
    coefficient_table,
    dropped_notes,
    explained,
    formula_text,
)
from subsetreg.models.base import FamilyModel, Model, residual_df
from subsetreg.models.linear import RidgeModel, Shrunk
from subsetreg.models.ordinal import OrdinalModel
from subsetreg.solvers.result import FitResult


class PlainSummary(Printable):
    """A fit's `table` of estimates, with some lines about it."""

    def __init__(self, title: str, fit: "PlainFit") -> None:
        self.title = title
        self.table = fit._table
        self._is_shown, lines = fit._in_brief(len(self.table))
        self.notes = lines + fit._notes()

    def _printout(self) -> list[Block]:
        return [Code(self.title, indent=0), Table.of(self.table[self._is_shown], 4)]

    def _notes(self) -> list[str]:
        return self.notes


class PlainFit(Refit):
    """Estimates with Wald tests, and predictions for raw frames. It is stored as its data."""

    _model: Model
    _UNAVAILABLE: tuple[str, ...] = ("remove_data",)

    @cached_property
    def _estimate(self) -> FitResult:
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
        """Return the coefficients' covariance."""
        labels = self._model.labels_of(self._columns)
        return pd.DataFrame(self._covariance, labels, labels, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals for the coefficients."""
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
        return self._estimate.converged

    @property
    def deviance(self) -> float:
        return self._estimate.deviance

    @property
    def llf(self) -> float:
        return -float(self._model.neg2_loglike(self.deviance)) / 2

    @property
    def _n_params(self) -> int:
        return int(self._model.n_params(len(self._columns)))

    @property
    def aic(self) -> float:
        return 2 * self._n_params - 2 * self.llf

    @property
    def bic(self) -> float:
        return float(np.log(self._model.sample_size)) * self._n_params - 2 * self.llf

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
        x, offset, index = model.design.spec.new_rows(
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
        return notes + super()._notes()

    def summary(self) -> PlainSummary:
        """Return the estimates with their standard errors and z tests."""
        kind = type(self._model).__name__.removesuffix("Model")
        title = f"{kind} model of {self._model.design.spec.response}"
        return PlainSummary(title, self)

    def _printout(self) -> list[Block]:
        design = self._model.design
        weighted = design.weights is not None
        call = call_text(design.spec, self._columns, self._family_text, weighted)
        return self._fit_blocks(call, self.params)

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

    def get_margeff(self, *arguments: Any, **keywords: Any) -> Any:
        """Return the marginal effects on each class's probability. The options are statsmodels'."""
        from statsmodels.discrete.discrete_model import MNLogit

        model = self._model
        design = model.design
        if (model.weights % 1).any():
            raise ValueError(
                "get_margeff counts rows, and some weights are fractions. Use predict."
            )
        rows = np.repeat(np.arange(len(design.x)), model.weights.astype(int))
        x = pd.DataFrame(design.x[np.ix_(rows, self._columns)], columns=self.params.index)
        y = pd.Series(
            pd.Categorical.from_codes(model.y[rows], model.classes), name=design.spec.response
        )
        results = MNLogit(y, x).fit(self._estimate.coef, **STAY)
        unwrapped(results).normalized_cov_params = self._covariance
        return results.get_margeff(*arguments, **keywords)


def _no_tests(name: str) -> NoReturn:
    raise ValueError(
        f"A ridge fit has no {name}: its coefficients are biased towards 0, so tests and "
        "intervals would be false. For valid ones, use split_inference on a search with no ridge."
    )


class RidgeFit(PlainFit):
    """Ridge estimates on the columns' own scales, and predictions for raw frames.

    `deviance` is the penalised loss. `bse` and `cov_params` give the estimates' spread, and
    ignore both their bias and the selection. Tests, intervals and criteria raise an error.
    """

    _model: RidgeModel
    _UNAVAILABLE = (
        *("_tested", "tvalues", "pvalues", "conf_int", "t_test", "wald_test", "wald_test_terms"),
        *("get_prediction", "plot_coefficients", "llf", "llnull", "aic", "bic", "remove_data"),
    )

    @cached_property
    def _shrunk(self) -> Shrunk:
        return self._model.shrunk(self._columns)

    @property
    def ridge(self) -> float:
        """The weight of the penalty."""
        return self._model.ridge

    @property
    def ssr(self) -> float:
        """The weighted residual sum of squares, without the penalty."""
        return self._shrunk.rss

    @property
    def rsquared(self) -> float:
        """The share of the response's sum of squares that is explained."""
        constant = int(self._model.centred)
        null = self._model.deviance(np.arange(constant))
        return float(explained(self.ssr, null, len(self._columns) - constant))

    @property
    def edf(self) -> float:
        """The effective number of coefficients: the trace of the hat matrix H."""
        return self._shrunk.df

    @property
    def df_resid(self) -> float:
        """The effective residual degrees of freedom: the trace of (I - H)²."""
        return self._shrunk.df_resid

    @property
    def scale(self) -> float:
        """The residual variance, `ssr` over `df_resid`."""
        return self._shrunk.variance

    @property
    def tvalues(self) -> NoReturn:
        _no_tests("tvalues")

    @property
    def pvalues(self) -> NoReturn:
        _no_tests("pvalues")

    def conf_int(self, alpha: float = 0.05) -> NoReturn:
        """Refuse, since the estimates are biased."""
        _no_tests("conf_int")

    @property
    def _tested(self) -> NoReturn:
        _no_tests("t_test or wald_test")

    def get_prediction(self, *arguments: Any, **keywords: Any) -> NoReturn:
        """Refuse, since the estimates are biased."""
        _no_tests("get_prediction")

    @property
    def _table(self) -> pd.DataFrame:
        errors = np.sqrt(self._covariance.diagonal())
        columns = {"Estimate": self._estimate.coef, "Std. Error": errors}
        return pd.DataFrame(columns, self._model.labels_of(self._columns))

    def _notes(self) -> list[str]:
        return [
            f"{self.nobs} rows; ridge {self.ridge:g}; {self.edf:.4g} effective coefficients",
            f"RSS {self.ssr:.6g}; with the penalty {self.deviance:.6g}",
            "Standard errors ignore the ridge's bias and the selection.",
            *dropped_notes(self._model.design.dropped),
        ]

    def summary(self) -> PlainSummary:
        """Return the estimates with their standard errors, and no tests."""
        title = f"Ridge fit of {formula_text(self._model.design.spec, self._columns)}"
        return PlainSummary(title, self)

    def _blocks(self) -> list[Block]:
        return self.summary()._blocks()


class ReducedFit(Refit):
    """The members of a statsmodels fit that need no rows."""

    _IS_OF_ROWS = False
    _UNAVAILABLE = ("remove_data",)

    def __init__(self, model: FamilyModel, columns: np.ndarray) -> None:
        super().__init__(model, columns)
        self.nobs = model.nobs
        self.df_resid = model.nobs - len(columns)
        self.ssr = model.deviance(columns)
        self.scale = self.ssr / self.df_resid if self.df_resid else np.nan
        intercept = int(model.design.intercept and 0 in columns)
        null = model.deviance(np.arange(intercept))
        self.rsquared = float(explained(self.ssr, null, len(columns) - intercept))

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._model.coef(self._columns), self._model.labels_of(self._columns))

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' covariance."""
        return pd.DataFrame(self._model.vcov(self._columns), self.params.index, self.params.index)

    def summary(self) -> pd.DataFrame:
        """Return the estimates with their standard errors and t tests."""
        errors = np.sqrt(np.diag(self.cov_params()))
        return coefficient_table(self.params.index, self.params.to_numpy(), errors, self.df_resid)

    @property
    def _uses_t(self) -> bool:
        return True

    @property
    def llf(self) -> float:
        return float(self._model.loglike(self.ssr))

    @property
    def aic(self) -> float:
        return 2 * len(self._columns) - 2 * self.llf

    @property
    def bic(self) -> float:
        return float(np.log(self.nobs)) * len(self._columns) - 2 * self.llf

    @property
    def bse(self) -> pd.Series:
        return self.summary().iloc[:, 1]

    @property
    def tvalues(self) -> pd.Series:
        return self.summary().iloc[:, 2]

    @property
    def pvalues(self) -> pd.Series:
        return self.summary().iloc[:, 3]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients' confidence intervals."""
        from scipy.special import stdtrit

        alpha = real_number(alpha, "alpha", 0, 1, strict=True)
        half = self.bse * stdtrit(self.df_resid, 1 - alpha / 2)
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def predict(
        self, exog: Any, *, type: str | None = None, new_levels: str = "error"
    ) -> pd.Series:
        """Predict the response for a frame of new rows. The `type` "link" is the same."""
        scale_of(type, "mean")
        x, offset, index = self._model.design.spec.new_rows(
            exog, self._columns.tolist(), new_levels=new_levels
        )
        return pd.Series(x @ self._model.coef(self._columns) + offset, index)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"A fit to a Dask frame has no {name!r}: it keeps only what needs no rows. For a full "
            "statsmodels fit, pass data.compute()."
        )

    def _printout(self) -> list[Block]:
        design = self._model.design
        call = call_text(design.spec, self._columns, None)
        return self._fit_blocks(call, self.params)
