"""Fits subsets of the variables to any response, for each method."""

import io
import math
import threading
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from subsetreg.exceptions import filtered
from subsetreg.extras import require
from subsetreg.families.family import GAUSSIAN, Family
from subsetreg.fits.gam import penalised_fit
from subsetreg.linalg import workspace
from subsetreg.parallel import run_tasks
from subsetreg.search.exchange import project, score_pool
from subsetreg.search.terms.likelihood import Data
from subsetreg.smooths.basis import ThinPlate
from subsetreg.smooths.columns import Columns, first_guess, starting_terms, term_blocks
from subsetreg.smooths.fitting import Problem, Smoothed, minimise_gcv
from subsetreg.solvers.glm import Fitter, fit_splits
from subsetreg.solvers.glm_data import glm_data
from subsetreg.solvers.irls import WELL_CONDITIONED, new_fit

# pygam prints each failure to converge. Silencing that changes global state, one thread at a time.
_PRINTING = threading.Lock()


class Fitted(NamedTuple):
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
        return [max(fitter.fit(own).loss, 1e3 * self.data.floor) for own in columns]


def _scaled_data(x: np.ndarray, family: Family, y: np.ndarray, weights: np.ndarray) -> Data:
    """Give columns that are already centred and of unit length to the GLM kernels."""
    data = glm_data(x, y, weights, np.zeros(len(y)), family, np.eye(x.shape[1]), False)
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
    ) -> Fitted:
        columns = Columns([self.blocks[term] for term in (-1, *subset)])
        if columns.count or family.is_linear:
            fit = penalised_fit(columns, family, y, weights)
            return Fitted(family.mean(columns.x @ fit.coef), fit.deviance, fit.edf)

        data = _scaled_data(columns.x, family, y, weights)
        (mean,), _, (rank,) = fit_splits(data, weights[None])
        used = weights > 0
        deviance = float(family.deviances(y[used], mean[used]).sum())
        return Fitted(mean, max(deviance, 1e3 * data.floor), rank)


class Pygam:
    """Additive fits by pygam, with its default penalties."""

    def __init__(self, design: Any) -> None:
        pygam = require("pygam", "pygam", 'smoother="pygam"')
        blueprint = design.blueprint
        self.terms = []
        for term, (variable, *others) in enumerate(blueprint.terms):
            x = design.x[:, blueprint.assign == term]
            if variable in blueprint.codings and not others:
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
        """Give a fitted pygam model, and its matrix: a column for each variable, factors as codes."""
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
    ) -> Fitted:
        model, x = self.model(subset, family, y, weights)
        used = weights > 0
        mean = model.predict_mu(x)
        deviance = float(family.deviances(y[used], mean[used]).sum())
        return Fitted(mean, deviance, model.statistics_["edof"])
