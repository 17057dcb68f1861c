"""Cross-validation, with the search repeated inside each fold."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from subsetreg.display.calls import records_call
from subsetreg.inference.cross_validation import StepValidation, is_stepped, validate_steps
from subsetreg.inference.folds import Fold, make_folds, read_folds
from subsetreg.inference.resampling import SKIPPED, Replicate, Study, refuse_penalty, replicated
from subsetreg.inference.ridge_validation import RidgeValidation
from subsetreg.inference.scoring import Scoring, read_scoring
from subsetreg.inference.sizes import CrossValidation
from subsetreg.linear.results import LmSubsets
from subsetreg.models.unseen import with_unseen_levels
from subsetreg.parallel import Control, serial_algebra
from subsetreg.spaces.goals import Answer, Goal
from subsetreg.spaces.ridges import read_ridges, with_ridge
from subsetreg.spaces.space import Space


def _one_fold(scoring: Scoring, studies: list[Study], task: tuple[int, Fold]) -> Replicate:
    """Give one study's error at each size and, if it has a criterion, at the choice of that."""
    number, fold = task
    study = studies[number]

    def errors(space: Space, answer: Answer) -> tuple[dict[int, float], float | None]:
        model = study.space.model
        score = scoring.on(model, fold)

        def error(mask: np.ndarray) -> float:
            columns = space.columns(mask)
            fit = space.model.fit(columns)
            if len(columns) == len(space.owned(mask)):
                return score(fit)
            lost = np.setdiff1d(study.space.columns(mask), columns)
            return scoring.on(with_unseen_levels(model, fold.fitted, columns, lost), fold)(fit)

        by_size = {int(mask.sum()): error(mask) for mask in answer.subsets[0].masks}
        return by_size, None if study.penalty is None else error(answer.subsets[1].masks[0])

    by_criterion = [] if study.penalty is None else [Goal(1, False, study.penalty)]
    return study.attempt(fold.fitted, [Goal(1, True), *by_criterion], errors)


def _scores(value: tuple[dict[int, float], float | None]) -> list[float]:
    by_size, selected = value
    return [score for score in (*by_size.values(), selected) if score is not None]


def _validated(
    studies: list[Study], folds: list[Fold], scoring: Scoring, control: Control
) -> list[list[Replicate]]:
    """Give each study's folds. One that any study must skip is skipped by all."""
    tasks = [(number, fold) for number in range(len(studies)) for fold in folds]
    done = replicated(partial(_one_fold, scoring, studies), tasks, control, "Cross-validating")
    done = scoring.scored(done, _scores)
    failed = np.reshape([one.value is None for one in done], (len(studies), len(folds)))
    skipped = failed.any(axis=0)
    if skipped.all():
        ridge = studies[failed.sum(axis=1).argmax()].space.model.ridge
        raise ValueError(
            f"ridge contains {ridge:g}, with which too few folds could be fitted and scored to "
            "compare it with the others. Leave it out."
        )
    kept = [
        SKIPPED if skip else one
        for one, skip in zip(done, np.tile(skipped, len(studies)), strict=True)
    ]
    return [kept[start : start + len(folds)] for start in range(0, len(kept), len(folds))]


def _read_ridges(ridge: Any, result: Any, penalty: Any) -> list[float]:
    if not isinstance(result, LmSubsets):
        raise TypeError(
            f"ridge goes with a result of lmSubsets, but got {type(result).__name__}. Search with "
            "lmSubsets, or leave ridge out."
        )
    refuse_penalty(penalty)
    return read_ridges(ridge)


def _at_ridge(study: Study, ridge: float) -> Study:
    space = with_ridge(study.space, ridge, spare_row=not study.space.model.ridge)
    return replace(study, space=space, penalty=None)


@serial_algebra
@records_call
def cross_validate(
    result: Any,
    folds: Any = 10,
    rng: Any = None,
    *,
    ridge: Any = None,
    groups: Any = None,
    scoring: Any = None,
    greater_is_better: bool | None = None,
    penalty: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> CrossValidation | StepValidation:
    """Estimate the prediction error of each size, repeating the search inside each fold.

    Cross-validating subsets that were chosen on all the rows would flatter them.

    Parameters
    ----------
    result
        As in `stability`; or a result of `step`, which then steps again in each fold.
    folds : int, array-like of shape (n,), str or splitter
        A number of random folds; each row's fold, given like `groups`; or a scikit-learn splitter,
        such as ``TimeSeriesSplit()``, which is given the rows that the model uses.
    ridge : sequence of float, optional
        For a result of `lmSubsets`, ridges to compare on the same folds, in place of its own.
        0 is least squares. Each fold centres and scales its own columns.
    scoring : {"auc", "accuracy"} or callable, optional
        Takes the deviance's place. A function is called as ``scoring(y, predicted)`` on each
        fold, with ``sample_weight=`` too if it takes that and the rows have weights.
    greater_is_better : bool, optional
        For a function. By default it is found by scoring a good and a bad prediction.
    rng, groups, penalty, timelimit, n_jobs, progress, client
        As in `stability`.

    Returns
    -------
    CrossValidation
        With ``error`` and ``se`` by size, the one-standard-error choice ``size``, and ``refit``.
        ``selected_error`` is the error of choosing by the criterion, or of stepping. With
        `ridge`, they belong to the best one, ``ridge``, and ``errors`` has them all.

    Examples
    --------
    >>> cv = sr.cross_validate(sr.lmSubsets("Fertility ~ .", sr.datasets.load("swiss")), rng=1)
    >>> cv.error.index.tolist()
    [1, 2, 3, 4, 5, 6]
    >>> m = sr.lmSubsets("Fertility ~ .", sr.datasets.load("swiss"))
    >>> sr.cross_validate(m, ridge=[0, 0.1, 10], rng=1).errors.shape
    (6, 3)
    """
    control = Control(timelimit, n_jobs, progress, client)
    ridges = None if ridge is None else _read_ridges(ridge, result, penalty)
    if is_stepped(result):
        return validate_steps(
            result,
            control,
            folds=folds,
            groups=groups,
            scoring=scoring,
            greater_is_better=greater_is_better,
            penalty=penalty,
            rng=rng,
        )
    study = Study.read(result, penalty, control, "cross_validate")
    plan = read_folds(folds, study.space.model)
    study = study.grouped(groups).by_individual()
    model = study.space.model
    parts = make_folds(plan, model, study.groups, rng)
    scorer = read_scoring(scoring, greater_is_better, model, parts)
    studies = [study] if ridges is None else [_at_ridge(study, one) for one in ridges]
    replicates = _validated(studies, parts, scorer, control)
    shares = np.array([part.share(model) for part in parts])
    if ridges is None:
        return CrossValidation(study, replicates[0], shares, result._uncounted, scorer)
    return RidgeValidation(studies, replicates, shares, scorer)
