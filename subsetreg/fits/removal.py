"""What is left of a fit when its data are removed."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.iolib import summary, summary2

from subsetreg.design.evaluate import Memory
from subsetreg.design.parser import Node, quoted
from subsetreg.design.spec import Blueprint
from subsetreg.fits.mixins import Tested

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


def narrowed(blueprint: Blueprint, columns: np.ndarray) -> tuple[Blueprint, np.ndarray]:
    """Forget the levels, knots and means of terms without any of some columns, and renumber those."""
    terms = sorted(set(blueprint.assign[columns].tolist()) - {-1})
    variables = {variable for term in terms for variable in blueprint.terms[term]}
    nodes = list(_within([*(blueprint.variables[v] for v in variables), *blueprint.offsets]))
    names = {node.value for node in nodes if isinstance(node.value, str)}
    keys = {*names, *map(quoted, names), *map(str, nodes)}

    def part(entries: dict[Any, Any], wanted: set[Any]) -> dict[Any, Any]:
        return {key: value for key, value in entries.items() if key in wanted}

    memory = blueprint.memory
    narrow = replace(
        blueprint,
        terms=[blueprint.terms[term] for term in terms],
        contrasted=[blueprint.contrasted[term] for term in terms],
        codings=part(blueprint.codings, variables),
        suffixes=part(blueprint.suffixes, variables),
        memory=Memory(
            constants=part(memory.constants, keys),
            functions=part(memory.functions, keys),
            states=part(memory.states, keys),
        ),
    )
    remaining = np.flatnonzero(np.isin(blueprint.assign, [-1, *terms]))
    return narrow, np.searchsorted(remaining, columns)


def estimates_of(results: Any, statistics: Iterable[str]) -> dict[str, Any]:
    """Copy the coefficients of some results, their covariance, and the statistics named."""
    names = ["params", "normalized_cov_params", "scale", "use_t", "cov_type", *statistics]
    names += [
        name for name in ("cov_params_default", "df_resid_inference") if name in vars(results)
    ]
    options = {key: value for key, value in results.cov_kwds.items() if key in _OPTIONS}
    return {name: getattr(results, name) for name in names} | {"cov_kwds": options}


class Estimates(Tested):
    """Results that have only what `estimates_of` copied."""

    def __init__(self, model: Any, estimates: dict[str, Any]) -> None:
        self._cache = dict(estimates)
        super().__init__(
            model, estimates["params"], estimates["normalized_cov_params"], estimates["scale"]
        )
        self.use_t = estimates["use_t"]

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_cache", ()):
            return self._cache[name]
        lack = "cannot be fitted again" if name.startswith("_") else f"has no {name!r}"
        raise DataRemoved(
            f"This fit's data were removed, so it {lack}. It keeps its estimates, and predicts for "
            "new rows. For the rest, use a fit from before remove_data."
        )

    def _figures(self) -> dict[str, str]:
        return {_SHOWN[name]: f"{self._cache[name]:.7g}" for name in _SHOWN if name in self._cache}

    def summary(
        self,
        yname: Any = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = True,
    ) -> summary.Summary:
        """Give the table of coefficients, and those statistics that need no rows."""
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
        """Give the same as `summary`, as frames."""
        coefficients = summary2.summary_params(self, alpha=alpha, use_t=self.use_t)
        if xname is not None:
            coefficients.index = xname
        tables = summary2.Summary()
        tables.add_title(title or "Regression Results")
        tables.add_dict({"Dependent Variable:": yname or self.model.endog_names} | self._figures())
        tables.add_df(coefficients, float_format=float_format)
        return tables
