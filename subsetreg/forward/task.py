"""The arguments that FWDselect's functions share, and its criteria."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from subsetreg.arguments import choice, flag, whole_number
from subsetreg.design.build import from_either
from subsetreg.design.rows import RowOptions
from subsetreg.design.variables import Block
from subsetreg.exceptions import DataWarning, FitWarning, listed, warn
from subsetreg.fits.gam import Gam, additive_family, separation
from subsetreg.fits.refitting import refit
from subsetreg.forward.fitters import Fitted, Native, Pygam, Response
from subsetreg.models.base import FamilyModel
from subsetreg.models.glm import GeneralizedModel, model_for
from subsetreg.models.unseen import mend_means
from subsetreg.parallel import Control, run_tasks, thread_count
from subsetreg.smooths.basis import ThinPlate
from subsetreg.smooths.columns import thin_plate
from subsetreg.spaces.diagnostics import warn_of_dependence
from subsetreg.spaces.terms import term_space
from subsetreg.storage import Stored

VALIDATED = ["deviance", "R2", "variance"]
CRITERIA = [*VALIDATED, "aic", "aicc", "bic"]


def thread_option(cluster: Any, ncores: Any, n_jobs: Any) -> Any:
    """Give `n_jobs`, from itself and R's names for it."""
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
        if not design.blueprint.intercept or design.offset is not None:
            raise ValueError(
                "formula has an offset or lacks the intercept, which forward selection cannot "
                "do. Use glmSubsets."
            )
        if isinstance(design.response, Block):
            raise ValueError(
                f"The response has {len(design.response.suffixes)} columns. Give one, or use glmSubsets."
            )
        self.model = model_for(design, family)
        self.names = design.blueprint.term_labels
        warn_of_dependence(term_space(self.model))

    @cached_property
    def smooths(self) -> dict[int, ThinPlate]:
        if self.method != "gam":
            return {}
        design = self.model.design
        blueprint = design.blueprint
        smooths = {}
        for term, variables in enumerate(blueprint.terms):
            if blueprint.widths[term] != 1 or set(variables) & set(blueprint.codings):
                continue
            if basis := thin_plate(design.x[:, np.searchsorted(blueprint.assign, term)]):
                smooths[term] = basis
        return smooths

    @cached_property
    def fitter(self) -> Native | Pygam:
        if self.smoother == "pygam":
            return Pygam(self.model.design)
        return Native(self.model.design, self.smooths)

    def observed(self, control: Control) -> Response:
        """Give the fits of the response itself."""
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
        assign = self.model.design.blueprint.assign
        return self.model.independent(
            np.concatenate([np.flatnonzero(assign == t) for t in (-1, *subset)])
        )

    def warn_of_fit(self, subset: Sequence[int]) -> None:
        trouble = self.model.trouble(self.columns(subset))
        if self.method == "gam" and not self.model.is_linear:
            trouble = trouble or separation(self.model, self.fit(subset).mean)
        if trouble:
            warn(
                f"The model with {listed([self.names[term] for term in subset])} {trouble}",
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

    def fit(self, subset: Sequence[int], held: np.ndarray | slice = slice(0)) -> Fitted:
        """Fit a subset, with weight 0 on the rows held out."""
        weights = np.ones(self.model.nobs)
        weights[held] = 0
        return self.fitter.fit(subset, self.model.family, self.model.y, weights)

    def criterion(self, name: str, subset: Sequence[int], folds: int, control: Control) -> float:
        """Give the criterion that is reported for a subset."""
        model = self.model
        n = model.nobs
        if name not in VALIDATED:
            fit = self.fit(subset)
            k = round(fit.edf, 9) + model.has_dispersion
            penalty = np.log(n) if name == "bic" else 2
            value = float(model.misfit(max(fit.deviance, 1e-300))) + k * penalty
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
