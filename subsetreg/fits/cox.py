"""The refit of a Cox model: statsmodels' PHReg, with our likelihood in place of its own.

Its own has no weights, counts a row as at risk at its start, and uses Breslow's hazard throughout.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel, LikelihoodResultsWrapper
from statsmodels.duration.hazard_regression import PHReg, PHRegResults
from statsmodels.iolib import summary2

from subsetreg.arguments import choice, shown
from subsetreg.design.evaluate import Evaluator
from subsetreg.design.frames import read_column
from subsetreg.design.spec import allows_new_levels
from subsetreg.design.terms import STRATA, crossed
from subsetreg.design.variables import as_factor
from subsetreg.exceptions import listed
from subsetreg.fits.base import SANDWICHES, sandwich, scale_of
from subsetreg.fits.mixins import Tested, TextSummary2
from subsetreg.fits.wrapper import Rows, StatsmodelsRefit
from subsetreg.models.cox import CoxModel, Hazards


class Unavailable(AttributeError, NotImplementedError):
    """A member of statsmodels' that would not agree with the fit."""


def _refuse(what: str, cure: str) -> NoReturn:
    raise Unavailable(
        f"This Cox fit has no {what}: statsmodels' own would not use its risk sets and weights. {cure}"
    )


class CoxRegression(PHReg):
    """The model of some columns, on the rows of positive weight."""

    def __init__(self, model: CoxModel, columns: np.ndarray, x: pd.DataFrame) -> None:
        design = model.design
        spells = model.sets.spells
        used = model.weights > 0
        times = pd.Series(spells.stop[used], x.index, name=design.spec.response)
        LikelihoodModel.__init__(self, times, x, hasconst=False)
        self.data.xnames = list(x.columns)
        self._at = partial(model.hazards, columns)
        self._used = used
        self._codes = np.unique(spells.stratum[used]).tolist()
        strata = (design.groups or {}).get(STRATA)
        self._names: list[Any] = [0] if strata is None else list(strata.levels)
        self.status = model.y[used]
        self.entry = spells.start[used] if np.isfinite(spells.start[0]) else None
        self.strata = None if strata is None else np.array(strata.levels)[spells.stratum[used]]
        self.offset = None if design.offset is None else design.offset[used]
        self.weights = model.weights[used]
        self.ties = model.ties
        self.groups = None
        self.nobs = len(x)
        self.df_model = float(x.shape[1])
        self.df_resid = self.nobs - self.df_model

    def _hazards(self, params: Any) -> Hazards:
        return self._at(np.asarray(params, float))

    def loglike(self, params: Any) -> float:
        return -self._hazards(params).deviance / 2

    def score(self, params: Any) -> np.ndarray:
        return self._hazards(params).score

    def hessian(self, params: Any) -> np.ndarray:
        return -self._hazards(params).information

    def score_residuals(self, params: Any) -> np.ndarray:
        return self._hazards(params).score_residuals[self._used]

    def weighted_covariate_averages(self, params: Any) -> list[np.ndarray]:
        hazards = self._hazards(params)
        return [hazards.means(code) for code in self._codes]

    def baseline_cumulative_hazard(self, params: Any) -> list[list[np.ndarray]]:
        """Return each stratum's event times, and R's hazard and survival where all columns are 0."""
        baselines = map(self._hazards(params).baseline, self._codes)
        with np.errstate(over="ignore"):
            return [[times, np.exp(logs), np.exp(-np.exp(logs))] for times, logs in baselines]

    def baseline_cumulative_hazard_function(self, params: Any) -> dict[Any, Callable[..., Any]]:
        cumulative = self._hazards(params).cumulative
        return {
            self._names[code]: partial(cumulative, code, eta=np.zeros(())) for code in self._codes
        }

    @property
    def surv(self) -> NoReturn:
        _refuse("'surv', nor what needs it", "Use loglike, score and hessian, or survival.")

    def fit(self, *arguments: Any, **keywords: Any) -> NoReturn:
        _refuse("model.fit", "Fit again with glm.")

    def fit_regularized(self, *arguments: Any, **keywords: Any) -> NoReturn:
        _refuse("model.fit_regularized", "Build a PHReg for that.")

    def predict(self, *arguments: Any, **keywords: Any) -> NoReturn:
        _refuse("model.predict", "Use the fit's predict.")

    def get_distribution(self, *arguments: Any, **keywords: Any) -> NoReturn:
        _refuse("get_distribution", "Use survival.")


class CoxResults(Tested, PHRegResults):
    """Our estimates."""

    robustness = "as some weights are fractions"

    def __init__(self, regression: CoxRegression, model: CoxModel, columns: np.ndarray) -> None:
        estimate = model.fit(columns)
        kind = "robust" if model.is_robust else "naive"
        PHRegResults.__init__(self, regression, estimate.coef, model.vcov(columns), 1.0, kind)
        self.use_t = False
        self.cov_type = "HC0" if model.is_robust else "nonrobust"
        self.cov_kwds = dict[str, Any]()
        self.nobs = model.nobs
        self.nevent = int(model.sample_size)
        self.deviance = estimate.deviance
        self.aic = self.deviance + 2 * self.df_model
        self.bic = self.deviance + float(np.log(self.nevent)) * self.df_model

    @property
    def llf(self) -> float:
        return -self.deviance / 2

    @cached_property
    def _hazards(self) -> Hazards:
        return self.model._hazards(self.params)

    def summary(
        self, yname: Any = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> summary2.Summary:
        """Return the coefficients and hazard ratios, laid out as statsmodels does."""
        figures = {
            "Dependent variable:": yname or self.model.endog_names,
            "Ties:": self.model.ties.capitalize(),
            "Sample size:": str(self.nobs),
            "Num. events:": str(self.nevent),
            "Log-likelihood:": f"{self.llf:.7g}",
            "AIC:": f"{self.aic:.7g}",
        }
        if self.model.strata is not None:
            figures["Num strata:"] = str(len(self.model._codes))
        tables = summary2.Summary()
        tables.add_title(title or "Results: PHReg")
        tables.add_dict(figures, align="l")
        if len(self.params):
            low, high = np.exp(self.conf_int(alpha)).T
            columns = {
                "log HR": self.params,
                "log HR SE": self.bse,
                "HR": np.exp(self.params),
                "z": self.tvalues,
                "P>|z|": self.pvalues,
                f"[{alpha / 2:g}": low,
                f"{1 - alpha / 2:g}]": high,
            }
            tables.add_df(pd.DataFrame(columns, self.model.exog_names if xname is None else xname))
            tables.add_text("Confidence intervals are for the hazard ratios")
        if self.covariance_type == "robust":
            tables.add_text(f"Standard errors are robust, {self.robustness}")
        return tables

    summary2 = summary


class Predicted(NamedTuple):
    """What statsmodels' `predict` gives for a `pred_type`. Only "lhr" has standard errors."""

    predicted_values: pd.Series
    standard_errors: pd.Series | None = None


def _read_times(times: Any, argument: str) -> np.ndarray:
    values = np.atleast_1d(times)
    if values.ndim > 1 or values.dtype.kind not in "iuf":
        raise TypeError(f"{argument} must be a number or a list of them, but is {shown(times)}.")
    return values.astype(float)


class CoxFit(StatsmodelsRefit, LikelihoodResultsWrapper):
    """statsmodels' PHRegResults, with coxph's estimates, residuals and survival curves.

    `nevent` is the number of events. Baseline hazards are for columns of 0, and include the jump
    at each time, as R's do.
    """

    _COV_TYPES = SANDWICHES
    _STATISTICS = (*StatsmodelsRefit._STATISTICS, "deviance", "nevent")

    _WITHOUT_ROWS = (*StatsmodelsRefit._WITHOUT_ROWS, "_centre")

    def _fit(self) -> CoxResults:
        regression = CoxRegression(self._model, self._columns, self._frame())
        results = CoxResults(regression, self._model, self._columns)
        self._centre = float(self._model.reference(self._coef_columns) @ results.params)
        return results

    def _use_covariance(self, request: dict[str, Any]) -> None:
        """Use coxph's and PHReg's sandwich, which has no correction for few groups."""
        if asked := [name for name, value in request.items() if value is True]:
            raise ValueError(
                f"{asked[0]} is True, but a Cox model has only z tests with no correction, as in "
                "coxph. Leave it out."
            )
        model = self._model
        results = self._wrapped
        scores = (results._hazards.score_residuals * model.weights[:, None])[self._used]
        bread = model.fit(self._columns).covariance
        results.normalized_cov_params = sandwich(bread, scores, request.get("groups"))
        results.covariance_type = "robust"
        results.cov_type = request["cov_type"]
        results.robustness = f"of type {results.cov_type}"

    @property
    def _family_text(self) -> str:
        breslow = self._estimates is None and self._model.ties == "breslow"
        return 'cox(ties = "breslow")' if breslow else "cox"

    def _figures(self) -> list[str]:
        return [f"n= {self.nobs}, number of events= {self.nevent}"]

    @property
    def _coef_columns(self) -> np.ndarray:
        return self._columns[self._columns > 0]

    def summary(self, *arguments: Any, **keywords: Any) -> TextSummary2:  # type: ignore[override]
        """Return the coefficients and hazard ratios, with the number of rows dropped."""
        return self.summary2(*arguments, **keywords)

    def conf_int(self, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        """Return Wald intervals for the coefficients."""
        if not len(self._coef_columns):
            return pd.DataFrame(np.zeros((0, 2)))
        return super().conf_int(*arguments, **keywords)

    # The fitted rows

    @property
    def fittedvalues(self) -> pd.Series:
        """The risks, relative to that at the fitted rows' means."""
        return self._by_row(self._risks(self._wrapped._hazards.eta))

    def _risks(self, eta: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(eta - self._centre)

    @property
    def martingale_residuals(self) -> pd.Series:
        """Each row's events, less those expected."""
        return self._by_row(self._wrapped._hazards.martingale)

    resid = martingale_residuals

    def _by_row_and_column(self, values: np.ndarray) -> pd.DataFrame:
        design = self._model.design
        if design.padded:
            return design.by_row(np.where(self._used[:, None], values, np.nan), self._labels)
        return pd.DataFrame(values[self._used], design.rows[self._used], self._labels)

    @property
    def score_residuals(self) -> pd.DataFrame:
        """Each row's part in the score, before its weight."""
        return self._by_row_and_column(self._wrapped._hazards.score_residuals)

    @property
    def schoenfeld_residuals(self) -> pd.DataFrame:
        """Each event's columns, less their means over its risk set. Censored rows have NaN."""
        return self._by_row_and_column(self._wrapped._hazards.schoenfeld)

    # Prediction

    def _rows(self, exog: Any, transform: bool, offset: Any, new_levels: str = "error") -> Rows:
        rows = super()._rows(exog, transform, offset, new_levels)
        return rows._replace(x=rows.x[:, rows.x.shape[1] - len(self._coef_columns) :])

    def _strata(self, exog: Any, given: Any, count: int, lenient: bool = False) -> np.ndarray:
        """Return the stratum of each of so many rows, or -1 if it is missing."""
        known = (self._model.design.groups or {}).get(STRATA)
        if known is None:
            if given is not None:
                raise ValueError("strata is given, but the model has none. Leave it out.")
            return np.zeros(count, int)
        if given is not None:
            labels = [given] * count if np.ndim(given) == 0 else given
            found = as_factor(read_column(labels, "strata"))
        elif exog is None:
            found = known[self._used]
        else:
            nodes = (self._spec.groupings or {})[STRATA]
            table = self._spec.new_table(exog)
            table.respell(name for node in nodes for name in node.names())
            evaluator = Evaluator(table, self._spec.transform_state)
            found = crossed([evaluator.labels(node) for node in nodes], "strata()")
        if len(found) != count:
            raise ValueError(f"strata has {len(found)} values. Give one for each of {count} rows.")
        levels = known[self._used].used_levels()
        unseen = found[found.with_levels(levels).codes < 0].used_levels()
        if unseen and not lenient:
            raise ValueError(
                f"The stratum {listed(unseen)} is new, and the model has baseline hazards only for "
                f"{listed(levels)}. Drop or recode those rows."
            )
        return found.with_levels(levels).with_levels(known.levels).codes

    def _cumulative(self, strata: np.ndarray, times: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return cumulative hazards. `times` has a column for each row, or one for all."""
        hazards = self._wrapped._hazards
        times = np.broadcast_to(times, (len(times), len(eta)))
        values = np.full(times.shape, np.nan)
        for stratum in np.unique(strata[strata >= 0]):
            own = strata == stratum
            values[:, own] = hazards.cumulative(stratum, times[:, own], eta[own])
        return values

    def survival(
        self, exog: Any = None, times: Any = None, *, offset: Any = None, strata: Any = None
    ) -> pd.DataFrame:
        """Return R's `survfit` curves: a row for each time, and a column for each row of a frame.

        By default the times are all those at which a fitted row ends, and the frame is the fitted one.
        """
        spells = self._wrapped._hazards.sets.spells
        times = np.unique(spells.stop[self._used]) if times is None else _read_times(times, "times")
        rows = self._rows(exog, True, offset)
        eta = rows.x @ self._wrapped.params + rows.offset
        hazard = self._cumulative(self._strata(exog, strata, len(eta)), times[:, None], eta)
        return pd.DataFrame(np.exp(-hazard), pd.Index(times, name="time"), rows.labels)

    def predict(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        which: str = "mean",
        transform: bool = True,
        pred_type: str | None = None,
        endog: Any = None,
        strata: Any = None,
        type: str | None = None,
        new_levels: str = "error",
    ) -> Any:
        """Predict the risk relative to the fitted rows' means, or with `type="link"` the uncentred x'b.

        With `new_levels="nan"`, a row with a level that the fit has not seen gives NaN.

        With statsmodels' `pred_type`, the result has `predicted_values` and `standard_errors`. It is
        "lhr" or "hr", both uncentred, or "cumhaz" or "surv" at the times `endog` (by default, the
        fitted rows' own).
        """
        on_response = scale_of(type, which) == "mean"
        if pred_type is not None and type is not None:
            raise ValueError(f"type is {type!r}, and pred_type {pred_type!r}. Give only one.")
        if pred_type is not None:
            pred_type = choice(pred_type, "pred_type", ["lhr", "hr", "cumhaz", "surv"])
        rows = self._rows(exog, transform, offset, new_levels)
        eta = pd.Series(rows.x @ self._wrapped.params + rows.offset, rows.labels)
        if pred_type == "lhr":
            variances = (rows.x @ self._wrapped.normalized_cov_params * rows.x).sum(axis=1)
            return Predicted(eta, pd.Series(np.sqrt(variances), rows.labels))
        if pred_type in ("cumhaz", "surv"):
            times = self._times(exog, endog, len(eta))
            codes = self._strata(exog, strata, len(eta), allows_new_levels(new_levels))
            hazard = pd.Series(self._cumulative(codes, times[None], eta.to_numpy())[0], rows.labels)
            return Predicted(hazard if pred_type == "cumhaz" else np.exp(-hazard))
        if pred_type == "hr":
            with np.errstate(over="ignore"):
                return Predicted(np.exp(eta))
        if endog is not None:
            raise ValueError("endog is given, but a risk has no time. Add pred_type='surv'.")
        values = self._risks(eta) if on_response else eta
        if exog is not None:
            return values
        complete = np.full(len(self._used), np.nan)
        complete[self._used] = values
        return self._by_row(complete)

    def _times(self, exog: Any, endog: Any, count: int) -> np.ndarray:
        own = self._wrapped._hazards.sets.spells.stop[self._used]
        if endog is None and exog is not None:
            raise ValueError("New rows need their times. Pass endog=, or use survival.")
        times = own if endog is None else _read_times(endog, "endog")
        if len(times) not in (1, count):
            raise ValueError(f"endog has {len(times)} times. Give one for each of {count} rows.")
        return times
