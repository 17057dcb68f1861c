"""The task of a forward selection, and what scores its subsets."""

import io
import math
import threading
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from subsetreg.arguments import choice, flag, require, whole_number
from subsetreg.design.build import from_either
from subsetreg.design.rows import RowOptions
from subsetreg.design.variables import Block
from subsetreg.exceptions import DataWarning, FitWarning, filtered, listed, warn
from subsetreg.families.family import GAUSSIAN, Family
from subsetreg.fits.gam import Gam, additive_family, penalised_fit, separation
from subsetreg.fits.refit import refit
from subsetreg.linalg import workspace
from subsetreg.models.base import FamilyModel
from subsetreg.models.glm import GeneralizedModel, model_for
from subsetreg.models.holdout import mend_means
from subsetreg.parallel import Control, run_tasks, thread_count
from subsetreg.search.stepwise import project, score_pool
from subsetreg.smooths.basis import (
    Columns,
    ThinPlate,
    first_guess,
    starting_terms,
    term_blocks,
    thin_plate,
)
from subsetreg.smooths.fitting import Problem, Smoothed, minimise_gcv
from subsetreg.solvers.glm import Fitter, fit_splits
from subsetreg.solvers.glm_data import WELL_CONDITIONED, GlmData, new_glm_data
from subsetreg.solvers.irls import new_fit
from subsetreg.spaces.diagnostics import warn_of_dependence
from subsetreg.spaces.terms import term_space
from subsetreg.storage import Stored

# pygam prints each failure to converge. Silencing that changes global state, one thread at a time.
_PRINTING = threading.Lock()

VALIDATED = ["deviance", "R2", "variance"]
CRITERIA = [*VALIDATED, "aic", "aicc", "bic"]


class Means(NamedTuple):
    """One subset's fit."""

    mean: np.ndarray  # on all rows, those of weight 0 included
    deviance: float
    edf: float


class Response:
    """The fits of one response. As a scorer, it remembers each set's deviance."""

    def __init__(self, fitter: Any, family: Family, y: np.ndarray, threads: int = 1) -> None:
        self.fitter = fitter
        self.family = family
        self.y = y
        self.threads = threads
        self.known: dict[frozenset[int], float] = {}

    def deviance(self, subset: Sequence[int]) -> float:
        return self.fitter.fit(subset, self.family, self.y, np.ones(len(self.y))).deviance

    def mean(self, subset: Sequence[int]) -> np.ndarray:
        return self.fitter.fit(subset, self.family, self.y, np.ones(len(self.y))).mean

    def deviances(self, subsets: list[list[int]]) -> list[float]:
        return run_tasks(self.deviance, subsets, self.threads)

    def __call__(self, subset: list[int], place: int, candidates: list[int]) -> list[float]:
        sets = [frozenset([*subset[:place], new, *subset[place + 1 :]]) for new in candidates]
        fresh = [terms for terms in sets if terms not in self.known]
        deviances = self.deviances([sorted(terms) for terms in fresh]) if fresh else []
        self.known.update(zip(fresh, deviances, strict=True))
        return [self.known[terms] for terms in sets]


class Projected(Response):
    """A gaussian response, reduced once so that no subset's fit touches the rows."""

    def __init__(self, fitter: "Native", y: np.ndarray, threads: int) -> None:
        super().__init__(fitter, GAUSSIAN, y, threads)
        basis = fitter.reduction[0]
        self.source = fitter.reduction[1].copy()
        self.centre = y.sum() / len(y)
        self.work = workspace(len(self.source) + 1, self.source.shape[1])
        centred = y - self.centre
        own = self.source[-1]
        own[:-1] = effects = basis.dot(centred)
        rest = centred - effects.dot(basis)
        own[-1] = math.sqrt(rest.dot(rest))
        self.length = math.sqrt(own.dot(own)) or 1.0
        own /= self.length

    def _solved(self, subset: Sequence[int]) -> tuple[np.ndarray, Smoothed]:
        fitter = self.fitter
        terms = [-1, *subset]
        order = np.concatenate([fitter.places[term] for term in (*terms, -2)])
        columns = Columns([fitter.blocks[term] for term in terms])
        if columns.count and len(order) > len(self.y):
            # The fit on the rows raises the error that explains there are too few.
            fitter.fit(subset, self.family, self.y, np.ones(len(self.y)))
        problem = Problem(self.source, order, columns.roughness, columns.owner, len(self.y))
        start = (
            first_guess([fitter.starts[term] for term in terms]) if columns.count else np.empty(0)
        )
        return order[:-1], minimise_gcv(problem, start, self.length)

    def deviance(self, subset: Sequence[int]) -> float:
        return max(self._solved(subset)[1].deviance, 1e-26 * self.length**2)

    def mean(self, subset: Sequence[int]) -> np.ndarray:
        if not self.fitter.smooths:
            effects = np.zeros(self.source.shape[1])
            project(self.source, self.fitter.begin, np.array([-1, *subset]) + 1, self.work, effects)
            return effects[:-1].dot(self.fitter.reduction[0]) * self.length + self.centre
        columns, fit = self._solved(subset)
        return fit.coef @ self.fitter.x[columns] + self.centre

    def __call__(self, subset: list[int], place: int, candidates: list[int]) -> list[float]:
        if self.fitter.smooths:
            return super().__call__(subset, place, candidates)
        terms = np.array([-1, *subset[:place], *subset[place + 1 :], *candidates]) + 1
        out = np.empty(len(candidates))
        score_pool(
            self.source, self.fitter.begin, terms, len(terms) - len(candidates), self.work, out
        )
        return out.tolist()


class Iterated(Response):
    """A binomial or Poisson response and no smooths, whose fits go to the kernel."""

    def __init__(self, fitter: "Native", family: Family, y: np.ndarray) -> None:
        super().__init__(fitter, family, y)
        data = _scaled_data(fitter.x.T, family, y, np.ones(len(y)))
        data.careful = fitter.dependent
        data.factor = np.ascontiguousarray(fitter.reduction[1][:-1, :-1])
        data.ones = np.ones(data.factor.shape[1])
        self.data = data

    def deviances(self, subsets: list[list[int]]) -> list[float]:
        places = self.fitter.places
        columns = [np.concatenate([places[term] for term in (-1, *subset)]) for subset in subsets]
        fitter = Fitter(self.data, new_fit(self.data, max(map(len, columns))))
        return [max(fitter.fit(own).deviance, 1e3 * self.data.min_loss) for own in columns]


def _scaled_data(x: np.ndarray, family: Family, y: np.ndarray, weights: np.ndarray) -> GlmData:
    """Return columns that are already centred and of unit length to the GLM kernels."""
    data = new_glm_data(x, y, weights, np.zeros(len(y)), family, np.eye(x.shape[1]), False)
    data.tolerance = np.full(x.shape[1], 1e-7)
    return data


class Native:
    """Our own fits: linear, generalised linear, or additive in the terms that have `smooths`."""

    def __init__(self, design: Any, smooths: dict[int, ThinPlate]) -> None:
        self.smooths = smooths
        self.blocks = term_blocks(design, smooths)
        self.begin = np.append(0, np.cumsum([block.x.shape[1] for block in self.blocks.values()]))
        self.places = {term: np.arange(*self.begin[term + 1 : term + 3]) for term in self.blocks}
        self.places[-2] = self.begin[-1:]  # The response.
        self.x = np.vstack([block.x.T for block in self.blocks.values()])
        self.starts = {
            term: starting_terms(block, np.ones(len(design.x)))
            for term, block in self.blocks.items()
        }

    @cached_property
    def reduction(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of Q' in X = QR, and the columns of R with room for a response."""
        q, r = np.linalg.qr(self.x.T)
        return np.ascontiguousarray(q.T), np.ascontiguousarray(np.pad(r.T, (0, 1)))

    @cached_property
    def dependent(self) -> bool:
        """Whether some columns are dependent, or nearly."""
        pivots = np.abs(self.reduction[1].diagonal()[:-1])
        return len(pivots) < len(self.x) or bool(pivots.min() < WELL_CONDITIONED)

    def response(self, family: Family, y: np.ndarray, threads: int = 1) -> Response:
        if family.is_linear:
            return Projected(self, y, threads)
        return Response(self, family, y, threads) if self.smooths else Iterated(self, family, y)

    def fit(
        self, subset: Sequence[int], family: Family, y: np.ndarray, weights: np.ndarray
    ) -> Means:
        columns = Columns([self.blocks[term] for term in (-1, *subset)])
        if columns.count or family.is_linear:
            fit = penalised_fit(columns, family, y, weights)
            return Means(family.mean(columns.x @ fit.coef), fit.deviance, fit.edf)

        data = _scaled_data(columns.x, family, y, weights)
        (mean,), _, (rank,) = fit_splits(data, weights[None])
        used = weights > 0
        deviance = float(family.deviances(y[used], mean[used]).sum())
        return Means(mean, max(deviance, 1e3 * data.min_loss), rank)


class Pygam:
    """Additive fits by pygam, with its default penalties."""

    def __init__(self, design: Any) -> None:
        pygam = require("pygam", "pygam", 'smoother="pygam"')
        spec = design.spec
        self.terms = []
        for term, (variable, *others) in enumerate(spec.terms):
            x = design.x[:, spec.assign == term]
            if variable in spec.codings and not others:
                self.terms.append((pygam.f, design.variable(variable).codes[:, None]))
            elif x.shape[1] == 1 and len(np.unique(x)) > 2:
                self.terms.append((pygam.s, x))
            else:
                self.terms.append((pygam.l, x))

    def response(self, family: Family, y: np.ndarray, threads: int = 1) -> Response:
        return Response(self, family, y)

    def model(
        self, subset: Sequence[int], family: Family, y: np.ndarray, weights: Any = None
    ) -> tuple[Any, np.ndarray]:
        """Return a fitted pygam model, and its matrix: a column for each variable, factors as codes."""
        import pygam

        x = np.hstack([self.terms[term][1] for term in subset]).astype(float)
        kinds = [self.terms[term][0] for term in subset for _ in self.terms[term][1].T]
        terms = pygam.terms.TermList(*(kind(j) for j, kind in enumerate(kinds)))
        classes = {
            "gaussian": pygam.LinearGAM,
            "binomial": pygam.LogisticGAM,
            "poisson": pygam.PoissonGAM,
        }
        with (
            _PRINTING,
            redirect_stdout(io.StringIO()),
            np.errstate(all="ignore"),
            filtered("ignore"),
        ):
            return classes[family.name](terms).fit(x, y, weights=weights), x

    def fit(
        self, subset: Sequence[int], family: Family, y: np.ndarray, weights: np.ndarray
    ) -> Means:
        model, x = self.model(subset, family, y, weights)
        used = weights > 0
        mean = model.predict_mu(x)
        deviance = float(family.deviances(y[used], mean[used]).sum())
        return Means(mean, deviance, model.statistics_["edof"])


def thread_option(cluster: Any, ncores: Any, n_jobs: Any) -> Any:
    """Return `n_jobs`, from itself and R's names for it."""
    cores = n_jobs if ncores is None else whole_number(ncores, "ncores")
    return cores if flag(cluster, "cluster") else 1


class Task(Stored):
    """The data, and the method that fits subsets of their variables."""

    def __init__(
        self, x: Any, y: Any, *, data: Any, family: Any, method: Any, smoother: Any
    ) -> None:
        family = additive_family(family)
        self.method = choice(method, "method", ["lm", "glm", "gam"])
        self.smoother = choice(smoother, "smoother", ["mgcv", "pygam"])
        if self.smoother == "pygam" and self.method != "gam":
            raise ValueError(f"smoother='pygam' needs method='gam', but method is {self.method!r}.")
        design = from_either(
            x,
            y,
            data,
            RowOptions(announce_missing=True),
            names=lambda count: [str(j + 1) for j in range(count)],
        )
        if not design.spec.intercept or design.offset is not None:
            raise ValueError(
                "formula has an offset or lacks the intercept, which forward selection cannot "
                "do. Use glmSubsets."
            )
        if isinstance(design.response, Block):
            raise ValueError(
                f"The response has {len(design.response.suffixes)} columns. Give one, or use glmSubsets."
            )
        self.model = model_for(design, family)
        self.names = design.spec.term_labels
        warn_of_dependence(term_space(self.model))

    @cached_property
    def smooths(self) -> dict[int, ThinPlate]:
        if self.method != "gam":
            return {}
        design = self.model.design
        spec = design.spec
        smooths = {}
        for term, variables in enumerate(spec.terms):
            if spec.widths[term] != 1 or set(variables) & set(spec.codings):
                continue
            if basis := thin_plate(design.x[:, np.searchsorted(spec.assign, term)]):
                smooths[term] = basis
        return smooths

    @cached_property
    def fitter(self) -> Native | Pygam:
        if self.smoother == "pygam":
            return Pygam(self.model.design)
        return Native(self.model.design, self.smooths)

    def observed(self, control: Control) -> Response:
        """Return the fits of the response itself."""
        threads = thread_count(control.n_jobs) if self.method == "gam" else 1
        return self.fitter.response(self.model.family, self.model.y, threads)

    def size(self, given: Any, argument: str, spare: int = 0) -> int:
        """Check a number of variables."""
        if given is None:
            raise ValueError(
                f"{argument} is missing. Give a number of variables, from 1 to {len(self.names) - spare}."
            )
        return whole_number(given, argument, 1, min(len(self.names) - spare, self.model.nobs - 2))

    def columns(self, subset: Sequence[int]) -> np.ndarray:
        assign = self.model.design.spec.assign
        return self.model.independent(
            np.concatenate([np.flatnonzero(assign == t) for t in (-1, *subset)])
        )

    def warn_of_fit(self, subset: Sequence[int]) -> None:
        diagnosis = self.model.diagnose(self.columns(subset))
        if self.method == "gam" and not self.model.is_linear:
            diagnosis = diagnosis or separation(self.model, self.fit(subset).mean)
        if diagnosis:
            warn(
                f"The model with {listed([self.names[term] for term in subset])} {diagnosis}",
                FitWarning,
            )

    def refit(self, subset: Sequence[int]) -> Any:
        model = self.model
        if self.smoother == "pygam":
            return Pygam(model.design).model(subset, model.family, model.y)[0]
        if self.method == "gam":
            return Gam(model, subset, self.smooths)
        return refit(self.parametric_model, self.columns(subset))

    @property
    def parametric_model(self) -> FamilyModel:
        """The model that is refitted, where there are no smooths."""
        model = self.model
        if self.method == "glm" and model.is_linear:
            return GeneralizedModel(model.design, model.family)
        return model

    def fit(self, subset: Sequence[int], held: np.ndarray | slice = slice(0)) -> Means:
        """Fit a subset, with weight 0 on the rows held out."""
        weights = np.ones(self.model.nobs)
        weights[held] = 0
        return self.fitter.fit(subset, self.model.family, self.model.y, weights)

    def criterion(self, name: str, subset: Sequence[int], folds: int, control: Control) -> float:
        """Return the criterion that is reported for a subset."""
        model = self.model
        n = model.nobs
        if name not in VALIDATED:
            fit = self.fit(subset)
            k = round(fit.edf, 9) + model.has_dispersion
            penalty = np.log(n) if name == "bic" else 2
            value = float(model.neg2_loglike(max(fit.deviance, 1e-300))) + k * penalty
            if name != "aicc":
                return value
            return value + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf

        blocks = np.array_split(np.arange(n), folds)
        rises = np.diff(model.y)
        if rises.any() and ((rises >= 0).all() or (rises <= 0).all()):
            warn(
                "The rows are sorted by the response, and as in R each fold is a block of them, so "
                f"the criterion {name!r} is far too poor. Shuffle the rows, or use 'aic' or 'bic'.",
                DataWarning,
            )
        if name == "R2" and not all(np.ptp(model.y[rows]) for rows in blocks):
            raise ValueError(
                f"With nfolds = {folds}, the response is constant in a fold, so R2 is undefined. "
                "Use fewer folds, or another criterion."
            )

        def held_out(rows: np.ndarray) -> float:
            y = model.y[rows]
            means = self.fit(subset, rows).mean
            mend_means(model, np.delete(np.arange(n), rows), np.sort(self.columns(subset)), means)
            mean = means[rows]
            if name == "variance":
                return float(np.mean((y - mean) ** 2))
            if name == "R2":
                return 1 - float(np.sum((y - mean) ** 2) / np.sum((y - y.mean()) ** 2))
            if model.family.name == "poisson":
                floored = np.maximum(mean, 1e-4)
                return float(np.sum(model.family.deviances(y, floored) + 2 * (mean - floored)))
            if not model.is_linear:
                mean = mean.clip(1e-4, 1 - 1e-4)
            return float(model.family.deviances(y, mean).sum())

        threads = control.n_jobs if self.method == "gam" else 1
        return float(np.mean(run_tasks(held_out, blocks, threads)))
