"""The average of the subsets of a space."""

import math
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, real_number, shown
from subsetreg.criteria import PENALTIES, Penalty
from subsetreg.design.matrix import labelled
from subsetreg.display.plots import share_bars, takes_titles
from subsetreg.display.printout import Block, Prose, Section, Table, call_block, remark
from subsetreg.fits.printing import coefficient_terms
from subsetreg.inference.all_models import Whole
from subsetreg.inference.average_base import Averaged
from subsetreg.inference.coverage import coverage_of
from subsetreg.inference.moments import Fits, Moments, fit_all
from subsetreg.inference.resampling import RepeatableSearch
from subsetreg.inference.weights import (
    UNIFORM,
    USUAL_ALPHA,
    Listing,
    Population,
    Summed,
    prior_costs,
    t_excess,
)
from subsetreg.models.base import Model
from subsetreg.parallel import Control, serial_algebra
from subsetreg.results.submodel import (
    brief_members,
    brief_shares,
    coefficients_in_brief,
    listed_singly,
    unlisted_note,
)
from subsetreg.spaces.space import Answer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Average(Averaged):
    """Models, best first, with `weights` proportional to exp(-criterion / 2) times the prior."""

    _prior: str | float = UNIFORM
    _coverage: float | None = None
    _is_estimated = False  # whether the coverage is an estimate
    # These are set if more models were averaged than are listed.
    _importance: np.ndarray | None = None
    _errors: np.ndarray | None = None
    _sweeps = 0
    _summed: tuple[Any, ...] | None = None  # the fields of a Summed
    _drawn: tuple[np.ndarray, np.ndarray] | None = None  # masks, and their shares of a sample

    def __init__(
        self, repeatable: RepeatableSearch, answer: Answer, population: Population
    ) -> None:
        self._beta = population.beta
        self.optimal = answer.optimal
        self.gap = answer.gap
        self._space = repeatable.space
        self._label = repeatable.space.model.criterion_name(repeatable.criterion.label)
        self._candidates = repeatable.candidates
        self._masks = answer.subsets[0].masks
        self._dropped = repeatable.space.model.design.dropped
        self._values = repeatable.space.criterion(repeatable.criterion, answer.subsets[0])
        self._prior = population.prior
        relative = Listing(self._masks, self._scores).relative
        self._weights = relative / relative.sum()
        self._coverage = 1.0

    def _extend(self, whole: Whole) -> None:
        """Make this an average over all models, of which the best are listed."""
        self._weights = self._weights * whole.listed
        self._importance = whole.importance
        self._errors = whole.errors
        self._sweeps = whole.sweeps
        if whole.summed is not None:
            self._summed = tuple(whole.summed)
        if whole.drawn is not None:
            masks, counts = np.unique(whole.drawn, axis=0, return_counts=True)
            self._drawn = masks, counts / counts.sum()

    @property
    def _scores(self) -> np.ndarray:
        """The criteria, with -2 log of the prior."""
        costs = prior_costs(self._space, self._prior)
        return self._values + costs[self._masks.sum(axis=1)]

    @property
    def _averaged(self) -> tuple[np.ndarray, np.ndarray]:
        """The models whose fits are averaged, and their weights."""
        return self._drawn or (self._masks, self._weights)

    @property
    def _shares(self) -> np.ndarray:
        return self._weights @ self._masks if self._importance is None else self._importance

    @property
    def coverage(self) -> float:
        """The share of all models' weight that was averaged. It may be an estimate."""
        if self._coverage is not None:
            return self._coverage
        name = self._label.removeprefix("Q")  # A result stored without it has only this.
        if name not in PENALTIES:
            return math.nan
        population = Population(self._space, Penalty(name))
        return coverage_of(population, Listing(self._masks, self._values), Control())[0]

    @property
    def weights(self) -> pd.Series:
        """Each model's weight, by its rank from 1."""
        return pd.Series(self._weights, range(1, len(self._weights) + 1), name="weight", copy=True)

    @property
    def importance(self) -> pd.Series:
        """For each candidate, the weight of the models that have it."""
        shares = np.minimum(self._shares, 1)
        return pd.Series(shares, self._space.names, name="importance")[self._candidates]

    @property
    def importance_se(self) -> pd.Series:
        """The Monte Carlo error of each importance, which is 0 unless models were sampled."""
        errors = np.zeros(len(self._space.names)) if self._errors is None else self._errors
        return pd.Series(errors, self._space.names, name="importance_se")[self._candidates]

    @cached_property
    @serial_algebra
    def _fits(self) -> Fits:
        return fit_all(self._space, *self._averaged)

    @cached_property
    @serial_algebra
    def _reported(self) -> Fits:
        """The fits, with their coefficients standardised if that was asked for."""
        return (
            self._fits if self._beta is None else fit_all(self._space, *self._averaged, self._beta)
        )

    @property
    def _model(self) -> Model:
        return self._space.model

    @property
    def _coef_labels(self) -> list[str]:
        return self._model.coef_labels

    @property
    def _coef_terms(self) -> list[str]:
        return coefficient_terms(self._model, np.arange(len(self._space.candidate_of)))

    def _in_brief(self) -> tuple[np.ndarray, list[str]]:
        return coefficients_in_brief(self._space, np.arange(len(self._space.candidate_of)))

    def _excess(self, alpha: float) -> np.ndarray:
        model = self._space.model
        if self._summed is None:
            by_rank = self._reported.by_rank
            return t_excess(model, np.arange(by_rank.shape[0]), alpha) @ by_rank
        # The sums are for one level. To first order in 1 / df, any other's are in proportion.
        summed = Summed(*self._summed)
        rank = summed.present.sum()
        return summed.excess * t_excess(model, rank, alpha) / t_excess(model, rank, USUAL_ALPHA)

    @cached_property
    def _overall(self) -> Moments:
        if self._summed is None:
            return self._reported.moments
        mean, covariance, present, _, dispersion = self._summed
        return Moments(mean, covariance, np.zeros(len(mean)), present, dispersion)

    def _columns_of(self, present: np.ndarray) -> np.ndarray:
        """Return the design's columns for some coefficients, with any intercept that has none."""
        space = self._space
        columns = np.append(
            space.model.coef_columns[present], np.flatnonzero(space.candidate_of < 0)
        )
        return np.unique(columns[columns >= 0])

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
        """Average the models' predictions for new rows, on the "response" or the "link" scale.

        With `interval`, "confidence" or (for least squares) "prediction", give a table of `fit`,
        `lower` and `upper`. Limits are normal on the link scale, with the unconditional variance.
        `offset` and `new_levels` are as for a search.
        """
        from scipy.special import ndtri

        model = self._space.model
        moments = self._overall if self._beta is None else self._fits.moments
        on_response = choice(type, "type", ["response", "link"]) == "response"
        columns = self._columns_of(np.flatnonzero(moments.present))
        used = model.positions(columns)
        x, offset, index = model.design.spec.new_rows(
            frame, columns.tolist(), offset, new_levels=new_levels
        )
        fit = eta = model.predict(columns, moments.mean[used], x, offset, False)
        if on_response and not model.is_linear:
            fit = self._mean_prediction(columns, x, offset)
        if interval is None:
            return labelled(fit, index, model.classes)
        if fit.ndim > 1:
            raise ValueError(
                f"interval is {shown(interval)}, but a prediction for each of several classes has "
                "none. Leave it out."
            )
        used = used[model.coef_columns[used] >= 0]  # Cut points are no part of x'b.
        has_coef = np.isin(columns, model.coef_columns[used])
        x = x[:, has_coef]
        if on_response:
            reference = model.reference(columns[has_coef])
            x = x - reference
            eta = eta - reference @ moments.mean[used]
        kind = choice(interval, "interval", ["confidence", "prediction"][: 1 + model.is_linear])
        level = real_number(level, "level", 0, 1, strict=True)
        variance = moments.variances_of(x, used)
        if kind == "prediction":
            variance += moments.dispersion
        half = ndtri((1 + level) / 2) * np.sqrt(variance.clip(0))
        ends = model.mean_limits(eta, half) if on_response else (eta - half, eta + half)
        return pd.DataFrame(
            {"fit": fit, "lower": np.minimum(*ends), "upper": np.maximum(*ends)}, index
        )

    def _mean_prediction(self, columns: np.ndarray, x: np.ndarray, offset: np.ndarray) -> Any:
        """Average the models' predictions of the response, from rows of all their columns."""
        coefs = self._fits.coefs
        total = 0.0
        for weight, span in zip(self._averaged[1], pairwise(coefs.indptr), strict=True):
            own = self._columns_of(coefs.indices[slice(*span)])
            rows = x[:, np.searchsorted(columns, own)]
            coef = coefs.data[slice(*span)]
            total += weight * self._space.model.predict(own, coef, rows, offset, True)
        return total

    def _top(self, count: int) -> pd.DataFrame:
        variables = [brief_members(self._space, mask) for mask in self._masks[:count]]
        return self._table(slice(count)).assign(variables=variables)

    def _table(self, rows: slice) -> pd.DataFrame:
        scores = self._scores
        columns = {
            "size": self._masks[rows].sum(axis=1),
            "rank": self.weights.index[rows],
            self._label: self._values[rows],
            "delta": scores[rows] - scores.min(),
            "weight": self._weights[rows],
            "variables": [self._space.members(mask) for mask in self._masks[rows]],
        }
        return pd.DataFrame(columns)

    @property
    def _extent(self) -> str:
        return f"{len(self._masks):,} models" if self._importance is None else "All models"

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw each candidate's importance."""
        return share_bars(
            ax,
            brief_shares(self._space, self._shares),
            f"importance ({self._extent.lower()}, by {self._label})",
            style,
        )

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self._space.max_params is not None:
            notes.append(f"(models were capped at {self._space.max_params} coefficients)")
        if self.gap is None and self._importance is None:
            notes.append("(only the models that a local search met)")
        if self._prior != UNIFORM:
            notes.append(f"(the weights include the prior {self._prior!r})")
        if self._errors is not None:
            way = "summed exactly"
            if self._sweeps:
                way = f"{self._sweeps:,} samples; importance_se is at most {self._errors.max():.2g}"
            notes.append(f"({way}; the best {len(self._masks):,} models are listed)")
        if self._coverage is not None:
            about = "about " if self._is_estimated else ""
            share = f"{about}{self._coverage:.{2 if about else 3}f}"
            known = "unknown" if math.isnan(self._coverage) else f"{share} of all models' weight"
            notes.append(f"(coverage: {known})")
        return notes

    def _printout(self) -> list[Block]:
        candidate_of = self._space.coef_candidate
        importance = np.append(self._shares, 1)[candidate_of]
        is_brief, lines = self._in_brief()
        shown = (
            np.append(listed_singly(self._space, self._shares > 0), True)[candidate_of] & is_brief
        )
        table = pd.DataFrame(
            {"Estimate": self.coef(), "Std. Error": self.se(), "Importance": importance.round(3)}
        )
        return [
            call_block(self.call),
            Prose(
                f"{self._extent}, weighted by {self._label}; the best has weight "
                f"{self._weights[0]:.3g}."
            ),
            Section(
                "Averaged coefficients:",
                Table.of(table[shown], 4),
                *map(Prose, lines),
                remark(unlisted_note(shown | ~is_brief, "coef()")),
            ),
        ]
