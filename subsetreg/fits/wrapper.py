"""The base of the refits that wrap statsmodels' results.

The columns are passed ready-made and `model.formula` is never set, so that no name is parsed.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib import summary, summary2

from subsetreg import compat
from subsetreg.design.evaluate import TransformState
from subsetreg.design.parser import Node, quoted
from subsetreg.design.spec import INTERCEPT, DesignSpec, allows_new_levels
from subsetreg.display.printout import Block, Prose
from subsetreg.exceptions import DataWarning, filtered, listed, warn
from subsetreg.fits.base import Refit
from subsetreg.fits.mixins import TermSpec, Tested, TextSummary, TextSummary2
from subsetreg.fits.printing import call_text, dropped_notes

_OPTIONS = ("description", "scale")  # A robust covariance's others may hold each row's group.
_SHOWN = {
    "nobs": "No. Observations:",
    "df_resid": "Df Residuals:",
    "scale": "Scale:",
    "rsquared": "R-squared:",
    "rsquared_adj": "Adj. R-squared:",
    "deviance": "Deviance:",
    "llf": "Log-Likelihood:",
    "aic": "AIC:",
    "bic": "BIC:",
}


class DataRemoved(AttributeError, ValueError):
    """Something needs the rows of a fit that no longer has them."""


def _within(nodes: Iterable[Node]) -> Iterator[Node]:
    for node in nodes:
        yield node
        yield from _within(node.parts)


def narrowed(spec: DesignSpec, columns: np.ndarray) -> tuple[DesignSpec, np.ndarray]:
    """Forget the levels, knots and means of terms without any of some columns, and renumber those."""
    terms = sorted(set(spec.assign[columns].tolist()) - {-1})
    variables = {variable for term in terms for variable in spec.terms[term]}
    nodes = list(_within([*(spec.variables[v] for v in variables), *spec.offsets]))
    names = {node.value for node in nodes if isinstance(node.value, str)}
    keys = {*names, *map(quoted, names), *map(str, nodes)}

    def part(entries: dict[Any, Any], wanted: set[Any]) -> dict[Any, Any]:
        return {key: value for key, value in entries.items() if key in wanted}

    transform_state = spec.transform_state
    narrow = replace(
        spec,
        terms=[spec.terms[term] for term in terms],
        contrasted=[spec.contrasted[term] for term in terms],
        codings=part(spec.codings, variables),
        suffixes=part(spec.suffixes, variables),
        transform_state=TransformState(
            constants=part(transform_state.constants, keys),
            functions=part(transform_state.functions, keys),
            states=part(transform_state.states, keys),
        ),
    )
    remaining = np.flatnonzero(np.isin(spec.assign, [-1, *terms]))
    return narrow, np.searchsorted(remaining, columns)


def estimates_of(results: Any, statistics: Iterable[str]) -> dict[str, Any]:
    """Copy the coefficients of some results, their covariance, and the statistics named."""
    names = ["params", "normalized_cov_params", "scale", "use_t", "cov_type", *statistics]
    names += [
        name for name in ("cov_params_default", "df_resid_inference") if name in vars(results)
    ]
    options = {key: value for key, value in results.cov_kwds.items() if key in _OPTIONS}
    return {name: getattr(results, name) for name in names} | {"cov_kwds": options}


class Estimates(compat.CachedStatistics, Tested):
    """Results that have only what `estimates_of` copied."""

    def __init__(self, model: Any, estimates: dict[str, Any]) -> None:
        self.statistics = dict(estimates)
        super().__init__(
            model, estimates["params"], estimates["normalized_cov_params"], estimates["scale"]
        )
        self.use_t = estimates["use_t"]

    def __getattr__(self, name: str) -> Any:
        if name in self.statistics:
            return self.statistics[name]
        lack = "cannot be fitted again" if name.startswith("_") else f"has no {name!r}"
        raise DataRemoved(
            f"This fit's data were removed, so it {lack}. It keeps its estimates, and predicts for "
            "new rows. For the rest, use a fit from before remove_data."
        )

    def _figures(self) -> dict[str, str]:
        return {
            _SHOWN[name]: f"{self.statistics[name]:.7g}"
            for name in _SHOWN
            if name in self.statistics
        }

    def summary(
        self,
        yname: Any = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = True,
    ) -> summary.Summary:
        """Return the table of coefficients, and those statistics that need no rows."""
        left = [("Dep. Variable:", None), ("Covariance Type:", [self.cov_type])]
        right = [(label, [figure]) for label, figure in self._figures().items()]
        tables = summary.Summary()
        tables.add_table_2cols(self, title or "Regression Results", left, right, yname, xname)
        tables.add_table_params(self, yname, xname, alpha, self.use_t)
        return tables

    def summary2(
        self,
        yname: Any = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> summary2.Summary:
        """Return the same as `summary`, as frames."""
        coefficients = summary2.summary_params(self, alpha=alpha, use_t=self.use_t)
        if xname is not None:
            coefficients.index = xname
        tables = summary2.Summary()
        tables.add_title(title or "Regression Results")
        tables.add_dict({"Dependent Variable:": yname or self.model.endog_names} | self._figures())
        tables.add_df(coefficients, float_format=float_format)
        return tables


class Rows(NamedTuple):
    """Rows to predict for."""

    x: np.ndarray
    offset: np.ndarray
    labels: pd.Index


class StatsmodelsRefit(Refit, compat.WrapsNothingYet, ResultsWrapper):
    """Wraps statsmodels results. It is stored as its data, and fitted again when loaded.

    A subclass gives `_fit`, whose results derive from `Tested`. `remove_data` puts `Estimates` in
    their place and drops `_model`, so prediction may use only the attributes in `_WITHOUT_ROWS`.
    """

    _wrapped: Any  # statsmodels' results
    _estimates: dict[str, Any] | None = None  # set once the data are removed
    # The attributes that are stored, where a fit has them.
    _WITH_ROWS: tuple[str, ...] = (
        "_model",
        "_columns",
        "_anova",
        "_stepping",
        "keep",
        "_robust",
        "_forced_terms",
    )
    _WITHOUT_ROWS: tuple[str, ...] = (
        "_spec",
        "_columns",
        "_has_offset",
        "_dropped",
        "_anova",
        "_forced_terms",
    )
    # The attributes of the results that outlive the data.
    _STATISTICS: tuple[str, ...] = ("nobs", "df_model", "df_resid", "llf", "aic", "bic")

    def __init__(self, model: Any, columns: np.ndarray) -> None:
        Refit.__init__(self, model, columns)
        self._spec: DesignSpec = model.design.spec
        self._has_offset = model.design.offset is not None
        self._dropped = model.design.dropped
        self._wrap(self._fit())

    def _fit(self) -> Any:
        """Return statsmodels results for the rows of positive weight."""
        raise NotImplementedError

    def _wrap(self, results: Any) -> None:
        data = results.model.data
        data.model_spec = data.design_info = TermSpec(self._spec, self._coef_columns)
        ResultsWrapper.__init__(self, results)
        self._wrapped = results

    def _with_covariance(self, request: dict[str, Any]) -> Self:
        self._robust = request
        self._use_covariance(request)
        return self

    def _use_covariance(self, request: dict[str, Any]) -> None:
        raise NotImplementedError

    def conf_int(self, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        """Return Wald intervals for the coefficients."""
        results = self._wrapped
        return results.model.data.wrap_output(results.conf_int(*arguments, **keywords), "columns")

    # Summaries

    def summary(self, *arguments: Any, **keywords: Any) -> TextSummary:
        """Return statsmodels' summary, with the number of rows dropped."""
        summary = TextSummary(_calmly(self._wrapped.summary, *arguments, **keywords))
        return self._shortened(summary)

    def _shortened(self, summary: Any) -> Any:
        is_shown, lines = self._in_brief(len(self._wrapped.params))
        summary.shorten(is_shown, lines + self._notes())
        return summary

    def summary2(self, *arguments: Any, **keywords: Any) -> TextSummary2:
        """Return statsmodels' summary as frames, with the number of rows dropped."""
        if not len(self._columns):
            raise ValueError("The fit has no coefficients for summary2 to show. Use summary.")
        summary = TextSummary2(_calmly(self._wrapped.summary2, *arguments, **keywords))
        return self._shortened(summary)

    def _notes(self) -> list[str]:
        return dropped_notes(self._dropped)

    @property
    def _family_text(self) -> str | None:
        """The family in its call, or None for `lm`."""
        return None

    def _figures(self) -> list[str]:
        """Return the lines that are printed under the coefficients."""
        return []

    def _members(self) -> Iterable[str]:
        names = {*dir(self._wrapped), *(name for name in dir(type(self)) if name[0] != "_")}
        if self._estimates is None:
            return names
        return [name for name in names if hasattr(self, name)]

    def _printout(self) -> list[Block]:
        weighted = self._estimates is None and self._model.design.weights is not None
        call = call_text(self._spec, self._columns, self._family_text, weighted)
        params = pd.Series(self._wrapped.params[: len(self._labels)], self._labels)
        return self._fit_blocks(call, params)

    def _blocks(self) -> list[Block]:
        kind = getattr(self._wrapped, "cov_type", "nonrobust")
        covariance = [] if kind == "nonrobust" else [f"Covariance type: {kind}"]
        lines = [*self._figures(), *covariance, *self._notes()]
        return [*self._printout(), *([Prose("\n".join(lines))] if lines else [])]

    # Tests

    @property
    def _tested(self) -> Any:
        return self._wrapped

    def wald_test_terms(self, *arguments: Any, **keywords: Any) -> Any:
        """Test each term whole."""
        return self._wrapped.wald_test_terms(*arguments, **keywords)

    @property
    def _coef_terms(self) -> list[str]:
        terms = self._spec.assign[self._coef_columns]
        return [self._spec.term_labels[term] if term >= 0 else "" for term in terms]

    # The fitted rows

    @property
    def _coef_columns(self) -> np.ndarray:
        """The columns that have coefficients."""
        return self._columns

    @property
    def _labels(self) -> list[str]:
        return [self._spec.labels[j] for j in self._coef_columns]

    @property
    def _used(self) -> np.ndarray:
        """Which of the design's rows have positive weight."""
        return self._model.weights > 0

    @property
    def _has_intercept(self) -> bool:
        return bool(self._model.design.intercept and 0 in self._columns)

    def _frame(self) -> pd.DataFrame:
        """Return the labelled columns, on the rows of positive weight."""
        design = self._model.design
        used = self._used
        return pd.DataFrame(design.x[:, self._coef_columns][used], design.rows[used], self._labels)

    def _by_row(self, values: np.ndarray) -> pd.Series:
        """Label a value for each complete row: pad them under "na.exclude", or keep those used."""
        design = self._model.design
        if design.padded:
            return design.by_row(values.copy())
        return pd.Series(values[self._used], design.rows[self._used])

    # Rows to predict for

    def _rows(self, exog: Any, transform: bool, offset: Any, new_levels: str = "error") -> Rows:
        """Read raw data or ready-made columns. With neither, give the rows of positive weight."""
        allows_new_levels(new_levels)
        if exog is None:
            if offset is None and self._has_offset:
                offset = self._model.design.offset[self._used]
            return self._ready_made(self._frame(), offset)
        if not transform or (isinstance(exog, pd.DataFrame) and list(exog.columns) == self._labels):
            return self._ready_made(exog, offset)
        if isinstance(exog, np.ndarray | list) and not self._spec.positional:
            rows = self._ready_made(exog, offset)
            self._check_unnamed(rows.x)
            return rows
        return Rows(
            *self._spec.new_rows(exog, self._columns.tolist(), offset, new_levels=new_levels)
        )

    def _ready_made(self, exog: Any, offset: Any) -> Rows:
        labels = self._labels
        if offset is None and self._has_offset:
            raise ValueError("The model has an offset. Pass a frame that holds it, or offset=.")
        if isinstance(exog, pd.DataFrame) and set(exog.columns) == set(labels):
            exog = exog[labels]
        advice = (
            f"Pass a frame with the model's variables, or a matrix of its {len(labels)} columns."
        )
        try:
            x = np.asarray(exog, float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The new data are not all numbers. {advice}") from error
        x = x.reshape(-1, 1) if x.ndim < 2 and len(labels) == 1 else np.atleast_2d(x)
        if x.shape[1] != len(labels):
            raise ValueError(f"The new data have {x.shape[1]} unnamed columns. {advice}")
        offset = np.asarray(0 if offset is None else offset, float).ravel()
        if len(offset) not in (1, len(x)):
            raise ValueError(
                f"offset has {len(offset)} values. Give one for each of {len(x)} rows."
            )
        index = exog.index if isinstance(exog, pd.DataFrame) else pd.RangeIndex(len(x))
        return Rows(x, offset + np.zeros(len(x)), index)

    def _check_unnamed(self, x: np.ndarray) -> None:
        """Speak up if a matrix may hold variables, and not the columns that are made from them."""
        spec = self._spec
        labels = self._labels
        reading = f"A matrix without names is read as the model's columns, {listed(labels)}"
        advice = "Pass a frame with the model's variables, or transform=False if it holds those."
        if INTERCEPT in labels:
            if (np.nan_to_num(x[:, labels.index(INTERCEPT)], nan=1) != 1).any():
                raise ValueError(f"{reading}, but its intercept is not 1. {advice}")
        elif not set(labels) <= {str(node) for node in spec.variables if node.kind == "name"}:
            warn(f"{reading}. {advice}", DataWarning)

    # Storage

    def _own(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in names}

    def _state_without_rows(self) -> dict[str, Any]:
        state = self._own(self._WITHOUT_ROWS)
        state["_spec"], state["_columns"] = narrowed(self._spec, self._columns)
        state["_estimates"] = self._estimates or estimates_of(self._wrapped, self._STATISTICS)
        return state

    def _state(self) -> dict[str, Any]:
        return self._own(self._WITH_ROWS) if self._estimates is None else self._state_without_rows()

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        if "_model" in state:
            restored = cls(state["_model"], state["_columns"])
            restored.__dict__.update(state)
            if restored._robust is not None:
                restored._use_covariance(restored._robust)
            return restored
        restored = super()._from_state(state)
        y = pd.Series([0.0], name=restored._spec.response)
        model = restored._bare_model(y, pd.DataFrame(1.0, y.index, restored._labels))
        model.endog = model.exog = None
        restored._wrap(Estimates(model, state["_estimates"]))
        return restored

    def _bare_model(self, y: pd.Series, x: pd.DataFrame) -> Any:
        """Return a model of one made-up row, from which statsmodels takes its labels."""
        return LikelihoodModel(y, x, hasconst=False)


def _calmly(summarise: Any, *arguments: Any, **keywords: Any) -> Any:
    """Summarise without SciPy's complaints about the residuals of a perfect fit."""
    with filtered("ignore", RuntimeWarning):
        return summarise(*arguments, **keywords)
