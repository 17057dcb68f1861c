"""Fits subsets of the variables to any response, for each method."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from subsetreg.criteria.families import Family
from subsetreg.fits.additive.basis import ThinPlate
from subsetreg.fits.additive.columns import Columns, first_guess, starting_terms, term_blocks
from subsetreg.fits.additive.gcv import Problem, Smoothed, minimise_gcv
from subsetreg.fits.additive.model import penalised_fit
from subsetreg.parallel import run_tasks
from subsetreg.search.exchange import score_pool
from subsetreg.search.factor import workspace


class Fitted(NamedTuple):
    """One subset's fit."""

    mean: np.ndarray  # on all rows, those of weight 0 included
    deviance: float
    edf: float


class Response:
    """The fits of one response. As a scorer, it remembers each set's deviance."""

    def __init__(self, fitter: Any, family: Family, y: np.ndarray, threads: int = 1) -> None:
        self.fitter, self.family, self.y, self.threads = fitter, family, y, threads
        self.known: dict[frozenset[int], float] = {}

    def deviance(self, subset: Sequence[int]) -> float:
        return self.fitter.fit(subset, self.family, self.y, np.ones(len(self.y))).deviance

    def mean(self, subset: Sequence[int]) -> np.ndarray:
        return self.fitter.fit(subset, self.family, self.y, np.ones(len(self.y))).mean

    def __call__(self, subset: list[int], place: int, candidates: list[int]) -> list[float]:
        sets = [frozenset([*subset[:place], new, *subset[place + 1 :]]) for new in candidates]
        fresh = [terms for terms in sets if terms not in self.known]
        deviances = run_tasks(self.deviance, [sorted(terms) for terms in fresh], self.threads)
        self.known.update(zip(fresh, deviances, strict=True))
        return [self.known[terms] for terms in sets]


class Projected(Response):
    """A gaussian response, reduced once so that no subset's fit touches the rows."""

    def __init__(self, fitter: "Native", y: np.ndarray, threads: int) -> None:
        super().__init__(fitter, Family(), y, threads)
        basis, self.source = fitter.reduction[0], fitter.reduction[1].copy()
        self.centre = y.mean()
        centred = y - self.centre
        effects = np.einsum("ij,j", basis, centred)
        self.source[-1, :-1] = effects
        self.source[-1, -1] = np.linalg.norm(centred - np.einsum("i,ij", effects, basis))
        self.length = float(np.linalg.norm(self.source[-1])) or 1.0
        self.source[-1] /= self.length

    def _solved(self, subset: Sequence[int]) -> tuple[np.ndarray, Smoothed]:
        fitter, terms = self.fitter, [-1, *subset]
        order = np.concatenate([fitter.places[term] for term in (*terms, -2)])
        columns = Columns([fitter.blocks[term] for term in terms])
        if columns.count and len(order) > len(self.y):
            self.fitter.fit(subset, self.family, self.y, np.ones(len(self.y)))  # Explains.
        problem = Problem(self.source, order, columns.roughness, columns.owner, len(self.y))
        start = (
            first_guess([fitter.starts[term] for term in terms]) if columns.count else np.empty(0)
        )
        return order[:-1], minimise_gcv(problem, start, self.length)

    def deviance(self, subset: Sequence[int]) -> float:
        return max(self._solved(subset)[1].deviance, 1e-26 * self.length**2)

    def mean(self, subset: Sequence[int]) -> np.ndarray:
        columns, fit = self._solved(subset)
        return np.einsum("i,ij", fit.coef, self.fitter.x[columns]) + self.centre

    def __call__(self, subset: list[int], place: int, candidates: list[int]) -> list[float]:
        if self.fitter.smooths:
            return super().__call__(subset, place, candidates)
        terms, out = (
            np.array([-1, *subset[:place], *subset[place + 1 :], *candidates]) + 1,
            np.empty(len(candidates)),
        )
        work = workspace(len(self.source) + 1, self.source.shape[1])
        score_pool(self.source, self.fitter.begin, terms, len(terms) - len(candidates), work, out)
        return out.tolist()


class Native:
    """Our own fits: linear, generalised linear, or additive in the terms that have `smooths`."""

    def __init__(self, design: Any, smooths: dict[int, ThinPlate]) -> None:
        self.smooths, self.blocks = smooths, term_blocks(design, smooths)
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

    def response(self, family: Family, y: np.ndarray, threads: int = 1) -> Response:
        return (
            Projected(self, y, threads) if family.is_linear else Response(self, family, y, threads)
        )

    def fit(
        self, subset: Sequence[int], family: Family, y: np.ndarray, weights: np.ndarray
    ) -> Fitted:
        columns = Columns([self.blocks[term] for term in (-1, *subset)])
        if columns.count or family.is_linear:
            fit = penalised_fit(columns, family, y, weights)
            return Fitted(
                family.mean(np.einsum("ij,j", columns.x, fit.coef)), fit.deviance, fit.edf
            )

        from subsetreg.search.terms.data import fit_splits, glm_data

        count = columns.x.shape[
            1
        ]  # The columns are scaled already, so their factor may as well be I.
        data = glm_data(columns.x, y, weights, np.zeros(len(y)), family, np.eye(count), False)
        (mean,), _, (rank,) = fit_splits(
            data._replace(tolerance=np.full(count, 1e-7)), np.arange(count), weights[None]
        )
        used = weights > 0
        return Fitted(
            mean, max(float(family.deviances(y[used], mean[used]).sum()), 1e3 * data.floor), rank
        )


class Pygam:
    """Additive fits by pygam, with its default penalties."""

    def __init__(self, design: Any) -> None:
        try:
            import pygam
        except ImportError:
            raise ImportError(
                'smoother="pygam" needs pygam. Install it with: pip install "subsetreg[pygam]" '
                '(in a clone, pip install ".[pygam]").'
            ) from None
        blueprint, self.terms = design.blueprint, []
        for term, (variable, *others) in enumerate(blueprint.terms):
            x = design.x[:, blueprint.assign == term]
            if variable in blueprint.codings and not others:
                self.terms.append((pygam.f, design.variable(variable).codes[:, None]))
            else:
                self.terms.append(
                    (pygam.s if x.shape[1] == 1 and len(np.unique(x)) > 2 else pygam.l, x)
                )

    def response(self, family: Family, y: np.ndarray, threads: int = 1) -> Response:
        return Response(self, family, y, threads)

    def model(
        self, subset: Sequence[int], family: Family, y: np.ndarray, weights: Any = None
    ) -> tuple[Any, np.ndarray]:
        """Give a fitted pygam model, and its matrix: a column for each variable, factors as codes."""
        import pygam

        x = np.hstack([self.terms[term][1] for term in subset]).astype(float)
        kinds = [self.terms[term][0] for term in subset for _ in self.terms[term][1].T]
        terms = pygam.terms.TermList(*(kind(j) for j, kind in enumerate(kinds)))
        kind = {
            "gaussian": pygam.LinearGAM,
            "binomial": pygam.LogisticGAM,
            "poisson": pygam.PoissonGAM,
        }
        with np.errstate(all="ignore"):
            return kind[family.name](terms).fit(x, y, weights=weights), x

    def fit(
        self, subset: Sequence[int], family: Family, y: np.ndarray, weights: np.ndarray
    ) -> Fitted:
        (model, x), used = self.model(subset, family, y, weights), weights > 0
        mean = model.predict_mu(x)
        return Fitted(
            mean, float(family.deviances(y[used], mean[used]).sum()), model.statistics_["edof"]
        )
