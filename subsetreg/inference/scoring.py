"""How a fit is scored on rows that were held out."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subsetreg.arguments import choice, flag, is_number, shown
from subsetreg.inference.measures import (
    accuracy,
    auc,
    brier,
    by_class,
    class_counts,
    concordance,
    observed,
)
from subsetreg.inference.resampling import SKIPPED, Fold, Replicate, weighted_rows
from subsetreg.models.base import Model
from subsetreg.models.cox import CoxModel
from subsetreg.models.cox_likelihood import Spells
from subsetreg.solvers.result import FitResult
from subsetreg.storage import Callback


class Scoring:
    """The model's own loss: its mean held-out deviance."""

    name: str | None = None
    greater_is_better = False

    def on(self, model: Model, fold: Fold) -> Callable[[FitResult], float]:
        """Return the function that scores any fit to a fold. It gives NaN if there is no score."""
        # A partial likelihood compares the held-out rows with the others, so it must see no more.
        seen = np.union1d(fold.fitted, fold.held)
        if len(seen) == model.nobs:
            return lambda fit: model.held_out_loss(fit, fold.held)
        part = model.take(seen)
        return lambda fit: part.held_out_loss(fit, np.searchsorted(seen, fold.held))

    def scored(self, replicates: list[Replicate], scores: Callable[[Any], Any]) -> list[Replicate]:
        """Skip the folds for which a measure is not defined."""
        if self.name is None:
            return replicates
        kept = [
            SKIPPED if one.value is None or np.isnan(scores(one.value)).any() else one
            for one in replicates
        ]
        if all(one.value is None for one in kept):
            raise ValueError(
                f"scoring is {self.name!r}, which is not defined in any fold, as when the held-out "
                "rows are of one class or have no event. Use fewer folds, a StratifiedKFold, or "
                "another scoring."
            )
        return kept


@dataclass
class _OfClasses(Scoring):
    """A measure of each row's weight in each class, and of the probabilities of those classes."""

    measure: Callable[[np.ndarray, np.ndarray], float]
    greater_is_better: bool = field()
    name: str = field()

    def on(self, model: Model, fold: Fold) -> Callable[[FitResult], float]:
        counts = class_counts(model, fold.held)
        return lambda fit: self.measure(counts, by_class(model.predicted(fit, fold.held)))


class _Concordance(Scoring):
    """Harrell's C among the held-out rows."""

    name = "concordance"
    greater_is_better = True

    def on(self, model: Model, fold: Fold) -> Callable[[FitResult], float]:
        assert isinstance(model, CoxModel)
        spells = Spells(*(values[fold.held] for values in model.sets.spells))
        return lambda fit: concordance(spells, model.predicted(fit, fold.held, on_response=False))


@dataclass
class _Users(Scoring):
    """A function of the response and its prediction."""

    function: Callback  # so that a lambda can travel to a cluster
    takes_weights: bool
    name: str
    greater_is_better: bool = False

    def on(self, model: Model, fold: Fold) -> Callable[[FitResult], float]:
        return lambda fit: self.score(model, fold.held, model.predicted(fit, fold.held))

    def score(self, model: Model, rows: np.ndarray, predicted: np.ndarray) -> float:
        y = (model.y if model.survival_times is None else model.survival_times)[rows]
        is_weighted = self.takes_weights and (model.weights != 1).any()
        weights = {"sample_weight": model.weights[rows]} if is_weighted else {}
        value = self.function(y, predicted, **weights)
        if not is_number(value):
            raise TypeError(f"scoring must return one number, but {self.name} gave {shown(value)}.")
        return float(value)

    def rewards_truth(self, model: Model, folds: list[Fold]) -> bool:
        """Return whether it is higher for nearly perfect predictions than for those of other rows."""
        centre = observed(model, weighted_rows(model)).mean(axis=0)
        for fold in folds if model.survival_times is None else []:
            truth = observed(model, fold.held)
            order = np.argsort(model.y[fold.held])
            wrong = np.empty_like(truth)
            wrong[order] = (truth[np.roll(order, len(order) // 2)] + centre) / 2
            good = self.score(model, fold.held, 0.99 * truth + 0.01 * centre)
            bad = self.score(model, fold.held, wrong)
            if abs(good - bad) > 0:
                return good > bad
        raise ValueError(
            f"scoring is {self.name}, and it is not clear whether its high or its low values are "
            "good. Give greater_is_better=True or False."
        )


def _has_classes(model: Model) -> bool:
    family = getattr(model, "family", None)
    if model.classes or (family is not None and family.name == "binomial"):
        return True
    return model.survival_times is None and bool(np.isin(model.y, (0, 1)).all())


# By name, a measure of classes and whether its high values are good.
_MEASURES = {"auc": (auc, True), "accuracy": (accuracy, True), "brier": (brier, False)}


def _users(function: Callable[..., Any]) -> _Users:
    name = getattr(function, "__name__", "score").replace("<lambda>", "score")
    try:
        signature = inspect.signature(function)
        signature.bind("y", "predicted")
    except ValueError:  # Compiled functions may have no signature.
        return _Users(Callback(function, name), False, name)
    except TypeError:
        raise TypeError(
            f"scoring must take the response and its prediction, but is {shown(function)}. Give "
            "a metric such as sklearn.metrics.mean_absolute_error, and not a scorer."
        ) from None
    return _Users(Callback(function, name), "sample_weight" in signature.parameters, name)


def read_scoring(given: Any, greater_is_better: Any, model: Model, folds: list[Fold]) -> Scoring:
    """Read None, the name of a measure, or a function."""
    if callable(given):
        scoring = _users(given)
        if greater_is_better is None:
            scoring.greater_is_better = scoring.rewards_truth(model, folds)
        else:
            scoring.greater_is_better = flag(greater_is_better, "greater_is_better")
        return scoring
    if greater_is_better is not None:
        raise ValueError(
            f"greater_is_better goes with a function, but scoring is {shown(given)}. Leave it out."
        )
    if given is None:
        return Scoring()
    name = choice(given, "scoring, unless it is a function,", [*_MEASURES, "concordance"])
    if name == "concordance":
        if not isinstance(model, CoxModel):
            raise ValueError(
                f"scoring is 'concordance', which needs a Cox model, and the response is "
                f"{model.design.spec.response!r}. For classes use 'auc', or else leave scoring out."
            )
        return _Concordance()
    if not _has_classes(model):
        raise ValueError(
            f"scoring is {name!r}, which needs classes, and the response "
            f"{model.design.spec.response!r} has none. Leave scoring out, or give a function."
        )
    return _OfClasses(*_MEASURES[name], name)
