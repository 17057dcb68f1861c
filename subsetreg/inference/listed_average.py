"""The average of fits that were made one by one."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, real_number, shown
from subsetreg.display.plots import share_bars, takes_titles
from subsetreg.display.printout import Block, Prose, Section, Table, call_block
from subsetreg.fits.prediction import link_errors
from subsetreg.fits.printing import link_of
from subsetreg.fits.refit import reported_covariance
from subsetreg.generalized.model_sel import ModelSelection, one_spelling, row_order
from subsetreg.generalized.selection_table import weights_of
from subsetreg.inference.average_base import Averaged
from subsetreg.inference.moments import Moments
from subsetreg.inference.weights import t_excess
from subsetreg.models.base import Model
from subsetreg.parallel import serial_algebra
from subsetreg.results.standardising import standardising_factors

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _check_averageable(table: ModelSelection, labels: list[list[str]]) -> None:
    """Refuse coefficients of one name that mean different things."""
    first = table._fits[0][0]
    seen: dict[str, np.ndarray] = {}
    for key, (model, columns), own in zip(table._keys, table._fits, labels, strict=True):
        if link_of(model) != link_of(first):
            raise ValueError(
                f"Models {table._keys[0]!r} and {key!r} have different links, so their coefficients "
                "cannot be averaged. Compare them with model_sel."
            )
        x = model.design.x[row_order(first, model)]
        for label, column in zip(own, model.owning_columns(columns), strict=True):
            if column >= 0 and not np.allclose(seen.setdefault(label, x[:, column]), x[:, column]):
                raise ValueError(
                    f"The column {label!r} of model {key!r} differs from another model's, so their "
                    "coefficients cannot be averaged. Fit all to one frame, with the same contrasts."
                )


class ListedAverage(Averaged):
    """The average of a list of fits, with the members of that of a search but for `coverage`."""

    def __init__(self, table: ModelSelection, beta: str | None) -> None:
        self._selection = table
        self._beta = beta
        self._weights = weights_of(table._values)
        self._dropped = table._dropped
        _check_averageable(table, self._own_labels)

    @property
    def _model(self) -> Model:
        return self._selection._fits[0][0]

    @cached_property
    def _own_labels(self) -> list[list[str]]:
        return one_spelling([model.labels_of(columns) for model, columns in self._selection._fits])

    @cached_property
    def _term_of(self) -> dict[str, str]:
        pairs = zip(self._own_labels, self._selection._owners, strict=True)
        return {label: term for own in pairs for label, term in zip(*own, strict=True)}

    @property
    def _coef_labels(self) -> list[str]:
        return list(self._term_of)

    @property
    def _coef_terms(self) -> list[str]:
        return list(self._term_of.values())

    @cached_property
    @serial_algebra
    def _estimates_by_model(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each model's coefficients and their covariance, with 0 where absent, and which are present."""
        labels = pd.Index(self._coef_labels)
        coefs = np.zeros((len(self._weights), len(labels)))
        covariances = np.zeros((*coefs.shape, len(labels)))
        present = np.zeros(coefs.shape, bool)
        for row, (model, columns) in enumerate(self._selection._fits):
            fit = model.fit(columns)
            factors = standardising_factors(model, fit, self._beta)
            own = labels.get_indexer(self._own_labels[row])
            coefs[row, own] = fit.coef * factors
            covariance = reported_covariance(model, fit) * np.outer(factors, factors)
            covariances[row][np.ix_(own, own)] = covariance
            present[row, own] = True
        return coefs, covariances, present

    @property
    def _overall(self) -> Moments:
        coefs, covariances, present = self._estimates_by_model
        weights = self._weights
        mean = weights @ coefs
        second = np.tensordot(weights, covariances, 1) + (coefs - mean).T * weights @ (coefs - mean)
        shares = np.where(present.all(axis=0), 1, weights @ present)
        return Moments(mean, second, np.zeros(len(mean)), shares, np.nan)

    def _excess(self, alpha: float) -> np.ndarray:
        excess = [t_excess(model, len(columns), alpha) for model, columns in self._selection._fits]
        return (self._weights * excess) @ self._estimates_by_model[1].diagonal(axis1=1, axis2=2)

    @property
    def weights(self) -> pd.Series:
        """Each model's weight, by its key or its place in the list."""
        return pd.Series(self._weights, self._selection._keys, name="weight", copy=True)

    @property
    def importance(self) -> pd.Series:
        """For each term, the weight of the models that have it."""
        return self._selection.importance

    def _table(self, rows: slice) -> pd.DataFrame:
        table = self._selection
        columns = {
            "size": list(map(len, table._members)),
            "rank": range(1, len(self._weights) + 1),
            table._label: table._values,
            "delta": table._values - table._values[0],
            "weight": self._weights,
            "variables": [a + b for a, b in zip(table._members, table._groupings, strict=True)],
        }
        return pd.DataFrame(columns).iloc[rows]

    def _top(self, count: int) -> pd.DataFrame:
        return self._table(slice(count))

    def _mean_prediction(self, frame: Any, kind: str, offset: Any, new_levels: str) -> Any:
        pairs = zip(self._weights, self._selection._submodels, strict=True)
        return sum(weight * one.predict(frame, kind, offset, new_levels) for weight, one in pairs)

    def predict(
        self,
        frame: Any,
        type: str = "response",
        interval: str | None = None,
        level: float = 0.95,
        *,
        offset: Any = None,
        new_levels: str = "error",
    ) -> Any:
        """Average the models' predictions for new rows, as the average of a search does."""
        from scipy.special import ndtri

        kind = choice(type, "type", ["response", "link"])
        fit = self._mean_prediction(frame, kind, offset, new_levels)
        if interval is None:
            return fit
        if fit.ndim > 1:
            raise ValueError(
                f"interval is {shown(interval)}, but a prediction for each of several classes has "
                "none. Leave it out."
            )
        kinds = ["confidence", "prediction"][: 1 + self._model.is_linear]
        is_of_rows = choice(interval, "interval", kinds) == "prediction"
        etas = []
        variances = []
        for model, columns in self._selection._fits:
            estimate = model.fit(columns)
            estimate = estimate._replace(covariance=reported_covariance(model, estimate))
            x, shift, _ = model.design.spec.new_rows(
                frame, columns.tolist(), offset, new_levels=new_levels
            )
            x = x - model.reference(columns) * (kind == "response")
            etas.append(model.predict(columns, estimate.coef, x, shift, False))
            variances.append(
                link_errors(model, estimate, x) ** 2 + is_of_rows * model.dispersion(columns)
            )
        eta = self._weights @ etas
        spread = np.sqrt(self._weights @ (variances + np.square(etas - eta)))
        half = ndtri((1 + real_number(level, "level", 0, 1, strict=True)) / 2) * spread
        ends = (
            self._model.mean_limits(eta, half) if kind == "response" else (eta - half, eta + half)
        )
        return pd.DataFrame({"fit": fit, "lower": np.minimum(*ends), "upper": np.maximum(*ends)})

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw each term's importance."""
        label = f"importance ({len(self._weights)} models, by {self._selection._label})"
        return share_bars(ax, self.importance, label, style)

    def _printout(self) -> list[Block]:
        columns = {"Estimate": self.coef(), "Std. Error": self.se()}
        table = pd.DataFrame(columns).assign(Importance=self._overall.present.round(3))
        return [
            call_block(self.call),
            Prose(
                f"{len(self._weights)} models, weighted by {self._selection._label}; the best has "
                f"weight {self._weights[0]:.3g}."
            ),
            Section("Averaged coefficients:", Table.of(table, 4)),
        ]
