"""The result of model averaging (Burnham and Anderson 2002), and its summary.

Among thousands of columns a model has only a few, so coefficients are held in sparse matrices.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, flag, real_number, require_memory, shown
from subsetreg.criteria import PENALTIES, Penalty
from subsetreg.design.matrix import labelled
from subsetreg.display.plots import share_bars, takes_titles
from subsetreg.display.text import call_section, frame_text, vector_text
from subsetreg.fits.refit import reported_covariance
from subsetreg.inference.all_models import Whole
from subsetreg.inference.coverage import coverage_of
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
from subsetreg.parallel import Control, run_tasks, serial_algebra
from subsetreg.results.base import MOST_SHOWN, Ranked, Result
from subsetreg.results.submodel import brief_members, brief_shares, listed_singly, unlisted_note
from subsetreg.spaces.space import Answer, Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


BATCH = 256  # models


class Moments(NamedTuple):
    """The covariance is `second` less the square of `shift`. A coefficient is 0 where it is absent."""

    mean: np.ndarray
    second: Any  # a dense or a sparse matrix
    shift: np.ndarray
    present: np.ndarray  # by coefficient, the weight of the models that have it
    dispersion: float

    @property
    def variances(self) -> np.ndarray:
        return self.second.diagonal() - self.shift**2

    def covariance(self) -> np.ndarray:
        second = self.second if isinstance(self.second, np.ndarray) else self.second.toarray()
        return second - np.outer(self.shift, self.shift)

    def variances_of(self, x: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the variance of each row's product with the coefficients at some places."""
        return (x @ self.second[places][:, places] * x).sum(axis=1) - (x @ self.shift[places]) ** 2


class Fits(NamedTuple):
    """The fits of an average's models."""

    moments: Moments
    coefs: Any  # sparse, by model and coefficient
    by_rank: Any  # sparse: the weighted variances, summed by the models' numbers of columns


def _sparse(shape: tuple[int, int], entries: list[tuple[Any, Any, np.ndarray]]) -> Any:
    """Add up blocks of values, each given with its rows and columns."""
    from scipy.sparse import csr_array

    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return csr_array((values, (rows, columns)), shape)


def fit_all(space: Space, masks: np.ndarray, weights: np.ndarray) -> Fits:
    """Fit some models. Moments are taken about the heaviest, so that a large mean costs no digits."""
    from scipy.sparse import vstack

    model = space.model
    count = len(model.coef_labels)
    heaviest = space.columns(masks[weights.argmax()])
    origin_places = model.positions(heaviest)
    origin = np.zeros(count)
    origin[origin_places] = model.coef(heaviest)

    def fit(rows: np.ndarray) -> tuple[Any, ...]:
        coefs, variances, squares = [], [], []
        dispersion = 0.0
        for number, row in enumerate(rows):
            columns = space.columns(masks[row])
            estimate = model.fit(columns)
            own = model.positions(columns)
            covariance = weights[row] * reported_covariance(model, estimate)
            coefs.append((np.full(len(own), number), own, estimate.coef))
            variances.append((np.full(len(own), len(columns)), own, covariance.diagonal()))
            squares.append((own.repeat(len(own)), np.tile(own, len(own)), covariance.ravel()))
            dispersion += weights[row] * model.dispersion(columns)
        batch = _sparse((len(rows), count), coefs)
        repeated = np.arange(len(rows)).repeat(len(origin_places))
        places = np.tile(origin_places, len(rows))
        moves = batch - _sparse(batch.shape, [(repeated, places, origin[places])])
        second = _sparse((count, count), squares) + (moves.T * weights[rows]) @ moves
        by_rank = _sparse((min(model.nobs, len(space.candidate_of)) + 1, count), variances)
        return batch, second, weights[rows] @ moves, by_rank, dispersion

    batches = np.array_split(np.arange(len(masks)), len(masks) // BATCH + 1)
    parts = run_tasks(fit, batches, 1 if model.is_linear else None, None, "Fitting")
    batch_coefs, *sums = zip(*parts, strict=True)
    second, shift, by_rank, dispersion = (sum(terms[1:], terms[0]) for terms in sums)
    coefs = vstack(batch_coefs, format="csr")
    holders = np.bincount(coefs.indices, minlength=count)
    present = np.bincount(coefs.indices, weights.repeat(np.diff(coefs.indptr)), count)
    present[holders == len(masks)] = 1
    return Fits(
        Moments(weights @ coefs, second.tocsr(), shift, present, dispersion), coefs, by_rank
    )


def coefficient_table(mean: pd.Series, se: pd.Series, adjusted: pd.Series) -> pd.DataFrame:
    """Test averaged coefficients by their adjusted standard errors."""
    from scipy.special import ndtr

    z = (mean / adjusted).abs()
    columns = {
        "Estimate": mean,
        "Std. Error": se,
        "Adjusted SE": adjusted,
        "z value": z,
        "Pr(>|z|)": 2 * ndtr(-z),
    }
    return pd.DataFrame(columns)


def _table_text(table: pd.DataFrame) -> str:
    pvalues = ["< 2e-16" if p < 2e-16 else f"{p:.3g}" for p in table["Pr(>|z|)"]]
    return frame_text(
        table.assign(**{"z value": table["z value"].round(3), "Pr(>|z|)": pvalues}), 4
    )


class AverageSummary(Result):
    """The best `models`, and tests of the `full` and the `conditional` average."""

    def __init__(
        self,
        call: str,
        models: pd.DataFrame,
        full: pd.DataFrame,
        conditional: pd.DataFrame,
        notes: list[str],
    ) -> None:
        self.call = call
        self._models = models.to_dict("list")
        self._tables = [table.to_dict("split") for table in (full, conditional)]
        self._remarks = notes

    @property
    def models(self) -> pd.DataFrame:
        return pd.DataFrame(self._models)

    @property
    def full(self) -> pd.DataFrame:
        """MuMIn's ``coefmat.full``: a coefficient is 0 where it is absent."""
        return pd.DataFrame(**self._tables[0])

    @property
    def conditional(self) -> pd.DataFrame:
        """MuMIn's ``coefmat.subset``: only the models that have a coefficient count."""
        return pd.DataFrame(**self._tables[1])

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each coefficient of each kind of average."""
        tables = {"full": self.full, "conditional": self.conditional}
        return pd.concat(tables, names=["average", "term"]).reset_index()

    def _notes(self) -> list[str]:
        return self._remarks

    def _text(self) -> str:
        models = self.models
        terms = sorted({name for names in models["variables"] for name in names} - {"(Intercept)"})
        codes = {name: code for code, name in enumerate(terms, 1)}
        labels = [
            sorted(codes[name] for name in names if name in codes) for names in models["variables"]
        ]
        joint = "" if len(terms) < 10 else "/"
        table = models.drop(columns=["variables", "rank"]).round(2)
        table.index = pd.Index([joint.join(map(str, label)) or "(Null)" for label in labels])
        key = vector_text(terms, np.arange(1, len(terms) + 1)) if terms else "(none)"
        return (
            f"{call_section(self.call)}\n\nComponent models:\n{frame_text(table)}\n\n"
            f"Term codes:\n{key}\n\nModel-averaged coefficients:\n"
            f"(full average)\n{_table_text(self.full)}\n\n"
            f"(conditional average)\n{_table_text(self.conditional)}"
        )


class Average(Ranked):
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

    def _excess(self, alpha: float) -> np.ndarray:
        """Return what each model's t quantile adds to the variances of the full average."""
        model = self._space.model
        if self._summed is None:
            by_rank = self._fits.by_rank
            return t_excess(model, np.arange(by_rank.shape[0]), alpha) @ by_rank
        # The sums are for one level. To first order in 1 / df, any other's are in proportion.
        summed = Summed(*self._summed)
        rank = summed.present.sum()
        return summed.excess * t_excess(model, rank, alpha) / t_excess(model, rank, USUAL_ALPHA)

    @cached_property
    def _overall(self) -> Moments:
        if self._summed is None:
            return self._fits.moments
        mean, covariance, present, _, dispersion = self._summed
        return Moments(mean, covariance, np.zeros(len(mean)), present, dispersion)

    def _columns_of(self, present: np.ndarray) -> np.ndarray:
        """Return the design's columns for some coefficients, with any intercept that has none."""
        space = self._space
        columns = np.append(
            space.model.coef_columns[present], np.flatnonzero(space.candidate_of < 0)
        )
        return np.unique(columns[columns >= 0])

    def _estimates(self, full: bool) -> tuple[np.ndarray, np.ndarray]:
        moments = self._overall
        share = 1 if flag(full, "full") else moments.present
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = moments.mean / share
            variance = moments.variances / share - mean**2 * (1 - share)
        return mean, np.sqrt(variance.clip(0))

    def _adjusted_se(self, full: bool, alpha: float) -> pd.Series:
        with np.errstate(invalid="ignore", divide="ignore"):
            excess = self._excess(alpha) / (1 if full else self._overall.present)
        return (self.se(full) ** 2 + excess) ** 0.5

    def coef(self, full: bool = True) -> pd.Series:
        """Average the coefficients, as 0 where absent or, if not `full`, only where present."""
        return pd.Series(self._estimates(full)[0], self._space.model.coef_labels)

    def se(self, full: bool = True) -> pd.Series:
        """Return unconditional standard errors, which add the spread between models, as MuMIn does."""
        return pd.Series(self._estimates(full)[1], self._space.model.coef_labels)

    def vcov(self) -> pd.DataFrame:
        """Return the unconditional covariance of the full average."""
        labels = self._space.model.coef_labels
        what = f"The covariance of {len(labels):,} coefficients"
        require_memory(24.0 * len(labels) ** 2, what, "Use se().")
        return pd.DataFrame(self._overall.covariance(), labels, labels)

    def conf_int(self, alpha: float = 0.05, *, full: bool = True) -> pd.DataFrame:
        """Return MuMIn's intervals, in which each model's variance is widened by its t quantile."""
        from scipy.special import ndtri

        alpha = real_number(alpha, "alpha", 0, 1, strict=True)
        mean = self.coef(full)
        half = -ndtri(alpha / 2) * self._adjusted_se(full, alpha)
        return pd.DataFrame({"lower": mean - half, "upper": mean + half})

    def summary(self) -> AverageSummary:
        """Return the best models, and MuMIn's tests of the full and the conditional average."""
        full, conditional = (
            coefficient_table(self.coef(kind), self.se(kind), self._adjusted_se(kind, USUAL_ALPHA))
            for kind in (True, False)
        )
        used = self._overall.present > 0
        notes = self._notes()
        if len(self._masks) > MOST_SHOWN:
            notes.insert(0, f"(the best {MOST_SHOWN} models are shown)")
        models = self._table(slice(0, MOST_SHOWN))
        return AverageSummary(self.call, models, full[used], conditional[used], notes)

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
        moments = self._overall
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

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each listed model: its criterion, weight and variables."""
        return self._table(slice(None))

    @property
    def _model_count(self) -> int:
        return len(self._masks)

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

    def _text(self) -> str:
        candidate_of = self._space.coef_candidate
        importance = np.append(self._shares, 1)[candidate_of]
        shown = np.append(listed_singly(self._space, self._shares > 0), True)[candidate_of]
        table = pd.DataFrame(
            {"Estimate": self.coef(), "Std. Error": self.se(), "Importance": importance.round(3)}
        )
        return (
            f"{call_section(self.call)}\n\n{self._extent}, weighted by {self._label}; the "
            f"best has weight {self._weights[0]:.3g}.\n\nAveraged coefficients:\n"
            f"{frame_text(table[shown], 4)}{unlisted_note(shown, 'coef()')}"
        )
