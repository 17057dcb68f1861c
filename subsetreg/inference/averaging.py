"""Model averaging over every model near the best."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, flag, real_number, shown
from subsetreg.design.model import labelled
from subsetreg.display.calls import call_section, records_call
from subsetreg.display.plots import share_bars, takes_titles
from subsetreg.display.text import frame_text
from subsetreg.generalized.dredge_table import Dredge
from subsetreg.inference.study import Study
from subsetreg.parallel import Control, run_tasks, serial_algebra
from subsetreg.results.base import Result
from subsetreg.search.pool import MOST_KEPT, too_many
from subsetreg.spaces.goals import EXACT, LOCAL, Answer, Goal
from subsetreg.spaces.searching import search

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Moments(NamedTuple):
    coefs: np.ndarray  # by model and coefficient, 0 where absent
    present: np.ndarray
    within: np.ndarray  # the weighted mean of the models' covariances
    dispersion: float


class Average(Result):
    """Models, best first, with `weights` proportional to exp(-criterion / 2)."""

    def __init__(self, study: Study, answer: Answer) -> None:
        self.optimal = answer.optimal
        self.gap = answer.gap
        self._space = study.space
        self._label = study.space.model.criterion_name(study.penalty.label)
        self._candidates = study.candidates
        self._masks = answer.subsets[0].masks
        self._dropped = study.space.model.design.dropped
        self._values = study.space.criterion(study.penalty, answer.subsets[0])
        relative = np.exp((self._values.min() - self._values) / 2)
        self._weights = relative / relative.sum()

    @property
    def weights(self) -> pd.Series:
        """Each model's weight, by its rank from 1."""
        return pd.Series(self._weights, range(1, len(self._weights) + 1), name="weight", copy=True)

    @property
    def importance(self) -> pd.Series:
        """For each candidate, the weight of the models that have it."""
        shares = np.minimum(self._weights @ self._masks, 1)
        return pd.Series(shares, self._space.names, name="importance")[self._candidates]

    @cached_property
    @serial_algebra
    def _moments(self) -> _Moments:
        space = self._space
        count = len(space.model.coef_labels)
        coefs = np.zeros((len(self._masks), count))
        present = np.zeros((len(self._masks), count), bool)

        def fit(rows: np.ndarray) -> tuple[np.ndarray, float]:
            within = np.zeros((count, count))
            dispersion = 0.0
            for row in rows:
                columns = space.columns(self._masks[row])
                estimate = space.model.fit(columns)
                own = space.model.positions(columns)
                coefs[row, own] = estimate.coef
                present[row, own] = True
                covariance = space.model.reported_covariance(estimate)
                within[np.ix_(own, own)] += self._weights[row] * covariance
                dispersion += self._weights[row] * space.model.dispersion(columns)
            return within, dispersion

        batches = np.array_split(np.arange(len(coefs)), len(coefs) // 256 + 1)
        parts = run_tasks(fit, batches, 1 if space.model.is_linear else None, None, "Fitting")
        return _Moments(
            coefs,
            present,
            np.sum([part[0] for part in parts], axis=0),
            sum(part[1] for part in parts),
        )

    def _columns_of(self, present: np.ndarray) -> np.ndarray:
        """Give the design's columns for some coefficients, with any intercept that has none."""
        space = self._space
        columns = np.append(space.model.coef_columns[present], np.flatnonzero(space.owner < 0))
        return np.unique(columns[columns >= 0])

    def _estimates(self, full: bool) -> tuple[np.ndarray, np.ndarray]:
        coefs, present, within, _ = self._moments
        weights = self._weights[:, None] * (present | flag(full, "full"))
        with np.errstate(invalid="ignore"):
            mean = (weights * coefs).sum(axis=0) / weights.sum(axis=0)
            variance = (
                within.diagonal() + (weights * (coefs - mean) ** 2).sum(axis=0)
            ) / weights.sum(axis=0)
        return mean, np.sqrt(variance)

    def coef(self, full: bool = True) -> pd.Series:
        """Average the coefficients, as 0 where absent or, if not `full`, only where present."""
        return pd.Series(self._estimates(full)[0], self._space.model.coef_labels)

    def se(self, full: bool = True) -> pd.Series:
        """Give unconditional standard errors, which add the spread between models, as MuMIn does."""
        return pd.Series(self._estimates(full)[1], self._space.model.coef_labels)

    def vcov(self) -> pd.DataFrame:
        """Give the unconditional covariance of the full average."""
        coefs, _, within, _ = self._moments
        spread = coefs - self._weights @ coefs
        labels = self._space.model.coef_labels
        return pd.DataFrame(within + spread.T * self._weights @ spread, labels, labels)

    def predict(
        self,
        frame: Any,
        type: str = "response",
        interval: str | None = None,
        level: float = 0.95,
        *,
        offset: Any = None,
    ) -> Any:
        """Average the models' predictions for new rows, on the "response" or the "link" scale.

        With `interval`, "confidence" or (for least squares) "prediction", give a table of `fit`,
        `lower` and `upper`. Limits are normal on the link scale, with the unconditional variance.
        """
        from scipy.special import ndtri

        model = self._space.model
        (coefs, present, _, dispersion) = self._moments
        on_response = choice(type, "type", ["response", "link"]) == "response"
        columns = self._columns_of(np.flatnonzero(present.any(axis=0)))
        used = model.positions(columns)
        x, offset, index = model.design.blueprint.new_rows(frame, columns.tolist(), offset)
        mean_coef = (self._weights @ coefs)[used]
        fit = eta = model.predict(columns, mean_coef, x, offset, False)
        if on_response and not model.is_linear:
            each = (model.predict(columns, coef[used], x, offset, True) for coef in coefs)
            fit = 0 * model.predict(columns, mean_coef, x, offset, True)
            for weight, values in zip(self._weights, each, strict=True):
                fit += weight * values
        if interval is None:
            return labelled(fit, index, model.classes)
        if fit.ndim > 1:
            raise ValueError(
                f"interval is {shown(interval)}, but a prediction for each of several classes has "
                "none. Leave it out."
            )
        used = used[model.coef_columns[used] >= 0]  # Cut points are no part of x'b.
        x = x[:, np.isin(columns, model.coef_columns[used])]
        kind = choice(interval, "interval", ["confidence", "prediction"][: 1 + model.is_linear])
        variance = (x @ self.vcov().to_numpy()[np.ix_(used, used)] * x).sum(axis=1) + dispersion * (
            kind == "prediction"
        )
        half = ndtri((1 + real_number(level, "level", 0, 1, strict=True)) / 2) * np.sqrt(
            variance.clip(0)
        )
        ends = model.mean_limits(eta, half) if on_response else (eta - half, eta + half)
        return pd.DataFrame(
            {"fit": fit, "lower": np.minimum(*ends), "upper": np.maximum(*ends)}, index
        )

    def to_frame(self) -> pd.DataFrame:
        """Give one row for each model: its criterion, weight and variables."""
        columns = {
            "size": self._masks.sum(axis=1),
            "rank": self.weights.index,
            self._label: self._values,
        }
        columns |= {"delta": self._values - self._values.min(), "weight": self._weights}
        return pd.DataFrame(
            columns | {"variables": [self._space.members(mask) for mask in self._masks]}
        )

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw each candidate's importance."""
        return share_bars(
            ax,
            self.importance,
            f"importance ({len(self._masks):,} models, by {self._label})",
            style,
        )

    def _notes(self) -> list[str]:
        local = ["(only the models that a local search met)"] if self.gap is None else []
        return super()._notes() + local

    def _text(self) -> str:
        owner = np.append(self._space.owner, -1)[self._space.model.coef_columns]
        importance = np.append(self._weights @ self._masks, 1)[owner]
        table = pd.DataFrame(
            {"Estimate": self.coef(), "Std. Error": self.se(), "Importance": importance.round(3)}
        )
        return (
            f"{call_section(self.call)}\n\n{len(self._masks):,} models, weighted by {self._label}; the "
            f"best has weight {self._weights[0]:.3g}.\n\nAveraged coefficients:\n{frame_text(table, 4)}"
        )


@records_call
def average(
    result: Any,
    delta: float | None = None,
    *,
    penalty: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Average:
    """Average every model whose criterion is within `delta` of the best, all found exactly.

    Parameters
    ----------
    result
        Of `lmSubsets`, `lmSelect`, `glmSubsets`, `glmSelect`, `regsubsets` or `bestglm`. Its
        candidates and constraints are kept, and the model of forced columns alone is admitted.
        After ``method="local"``, only the models that a local search meets are averaged.
        A table by `dredge` keeps to its ``m_lim``.
    delta : float, optional
        By default that of a table by `dredge`, or else 10.
    penalty : str or float, optional
        As in `glmSelect`. By default the result's, or else BIC.
    timelimit, n_jobs, progress, client
        As in `lmSubsets`.

    Returns
    -------
    Average
        With ``weights``, ``importance``, ``coef()``, ``se()``, ``vcov()`` and ``predict``.

    Examples
    --------
    >>> a = sr.average(sr.lmSelect("Fertility ~ .", sr.datasets.load("swiss")))
    >>> a.importance.round(2).tolist()
    [0.71, 0.2, 1.0, 0.97, 0.92]
    """
    control = Control(timelimit, n_jobs, progress, client)
    study = Study.read(result, penalty, control, "average")
    space = study.space
    is_table = isinstance(result, Dredge)
    if delta is None:
        delta = result._delta if is_table else 10
    delta = (
        1e300
        if np.isposinf(delta if isinstance(delta, float) else 0)
        else real_number(delta, "delta")
    )
    if (
        space.cap is None
        and space.nmax >= space.model.nobs - 1
        and len(space.owner) >= space.model.nobs
    ):
        raise ValueError(
            f"With {space.model.nobs} rows, the result's largest models fit almost perfectly, and a "
            "criterion cannot weigh them. Search again with a lower nmax."
        )
    free = int((~space.include & ~space.exclude).sum())
    is_every_subset = delta == 1e300 and space.nmax - space.include.sum() >= free
    if is_every_subset and 2**free > MOST_KEPT and not is_table:  # A table's models did fit.
        raise too_many(2**free)
    goal = Goal(2 * MOST_KEPT, False, study.penalty, delta, with_forced=not is_table)
    method = LOCAL if study.method == LOCAL else EXACT
    answer = search(space, [goal], control, method, cures="lower delta")
    return Average(study, answer)
