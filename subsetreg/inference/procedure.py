"""How one model was chosen, by a search, by steps or beforehand, and that choice on resamples."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from subsetreg.arguments import choice, shown
from subsetreg.criteria import PENALTIES
from subsetreg.design.spec import DesignSpec
from subsetreg.exceptions import collected, warn
from subsetreg.generalized.bestglm import Bestglm
from subsetreg.generalized.global_model import read_submodel
from subsetreg.generalized.step import Stepping, step_again
from subsetreg.inference.resampling import RepeatableSearch, Replicate, individuals, resamples
from subsetreg.models.base import Model
from subsetreg.models.holdout import with_unseen_levels
from subsetreg.parallel import Control, StopCondition
from subsetreg.results.base import Searched
from subsetreg.solvers.result import FitResult
from subsetreg.spaces.space import EXACT, Answer, Goal, Space, Subsets
from subsetreg.spaces.terms import term_space


def is_stepped(result: Any) -> bool:
    """Tell a result of `step` from anything else."""
    return "_anova" in getattr(result, "__dict__", {})


def stepping_of(fit: Any, penalty: Any, control: Control, function: str) -> Stepping:
    """Return what a result of `step` needs to step again."""
    stepping = vars(fit).get("_stepping")
    if stepping is None:
        raise ValueError(
            "This result of step does not hold its scope: its data were removed, or an earlier "
            "release stored it. Run step again, and pass what it returns."
        )
    if penalty is not None:
        raise ValueError(
            f"penalty is {penalty!r}, but a result of step is ranked by its own k. Give k to step."
        )
    if stepping.stopped and control.timelimit is None:
        raise ValueError(
            f"step was stopped early, and {function} would run it again. Give timelimit= for "
            "each resample, or use a smaller scope."
        )
    return stepping


def _only(mask: np.ndarray, stop_condition: StopCondition | None = None) -> Answer:
    unknown = np.full(1, np.nan)
    stopped = None if stop_condition is None else stop_condition.stopped
    return Answer([Subsets(mask[None], unknown, unknown)], False, None, stopped=stopped)


def _check_coding(space: Space, mask: np.ndarray, rank: int) -> None:
    if len(space.columns(mask)) != rank:
        raise ValueError(
            "step reached a model whose columns are not those that its terms have in the scope, as "
            "with part of a factor, or with factors and no intercept. Use cross_validate, or "
            "search with glmSelect."
        )


@dataclass
class RepeatableSteps(RepeatableSearch):
    """The space's candidates are the terms of the scope."""

    stepping: Stepping = field(kw_only=True)

    def by_individual(self) -> Self:
        rows = individuals(self.space.model)
        if rows is None:
            return self
        return replace(super().by_individual(), stepping=self.stepping.take(rows))

    def answer_on(self, rows: np.ndarray, space: Space, goals: list[Goal]) -> Answer:
        stop_condition = StopCondition(Control(self.timelimit))
        source = self.stepping.source(self.space.model, rows)
        terms, fit = step_again(source, self.stepping, stop_condition)
        held = set(map(frozenset, terms))
        scope = source.scope_data.ordered(self.stepping.scope)
        mask = np.array([frozenset(term) in held for term in scope])
        _check_coding(space, mask, len(fit.columns))
        return _only(mask, stop_condition)


class RepeatableFit(RepeatableSearch):
    """Nothing is chosen: the space's forced columns are the model."""

    def answer_on(self, rows: np.ndarray, space: Space, goals: list[Goal]) -> Answer:
        return _only(space.include)


class Sample(NamedTuple):
    """The model of one resample."""

    rows: np.ndarray
    space: Space  # of those rows
    mask: np.ndarray
    fit: FitResult
    is_doubtful: bool  # whether it shows separation, say


def drawn_rows(
    rows: np.ndarray, units: np.ndarray, fraction: float | None, seed: int
) -> np.ndarray:
    """Draw whole units: as many as there are with replacement, or a fraction of them without."""
    total = units.max() + 1
    generator = np.random.default_rng(seed)
    if fraction is None:
        drawn = generator.choice(total, total)
    else:
        drawn = generator.permutation(total)[: round(fraction * total)]
    return np.repeat(rows, np.bincount(drawn, minlength=total)[units])


def scored_model(space: Space, rows: np.ndarray, mask: np.ndarray, columns: np.ndarray) -> Model:
    """Return the model of all the rows in which to score a fit of a subset to some."""
    if len(columns) == len(space.owned(mask)):
        return space.model
    lost = np.setdiff1d(space.columns(mask), columns)
    return with_unseen_levels(space.model, rows, columns, lost)


def doubtful_notes(count: int) -> list[str]:
    if not count:
        return []
    return [
        f"({resamples(count)} with separation, a perfect or singular fit, or no convergence: kept)"
    ]


@dataclass
class Procedure:
    """A way to choose one model, and what it `chose` from all the rows."""

    repeatable: RepeatableSearch
    chose: np.ndarray
    description: str  # as in "chosen by ..."; empty if nothing is

    def resampled(self, groups: Any) -> Self:
        """Prepare to draw individuals, or whole groups of them."""
        return replace(self, repeatable=self.repeatable.grouped(groups).by_individual())

    def on_sample(self, seed: int, fraction: float | None = None) -> Replicate:
        """Choose and fit on a resample. The value is a `Sample`."""
        repeatable = self.repeatable
        rows = drawn_rows(repeatable.rows, repeatable.units, fraction, seed)

        def fitted(space: Space, answer: Answer) -> Sample | None:
            mask = answer.subsets[0].masks[0]
            columns = space.columns(mask)
            fit = space.model.fit(columns)
            if not np.isfinite(fit.coef).all():
                return None
            is_sound = answer.sound is not None and answer.sound[0]
            is_doubtful = not is_sound and space.model.diagnose(columns) is not None
            return Sample(rows, space, mask, fit, is_doubtful)

        return repeatable.attempt(rows, [Goal(1, False, repeatable.penalty)], fitted)


def _variables(spec: DesignSpec) -> list[frozenset[str]]:
    return [frozenset(spec.names[v] for v in term) for term in spec.terms]


def _of_steps(fit: Any, penalty: Any, control: Control, function: str) -> Procedure:
    stepping = stepping_of(fit, penalty, control, function)
    final = fit._model
    scope_data = stepping.source(final, np.arange(len(final.y))).scope_data
    with collected():
        design = scope_data.design(scope_data.ordered(stepping.scope))
    own = final.design
    whole = replace(own, spec=design.spec, x=design.x, variables=design.variables)
    space = term_space(final.with_design(whole))
    chose = np.array([term in _variables(own.spec) for term in _variables(design.spec)])
    _check_coding(space, chose, len(fit._columns))
    criterion = stepping.options["k"]
    repeatable = RepeatableSteps(
        space, criterion, EXACT, False, control.timelimit, stepping=stepping
    )
    name = "AIC" if criterion.constant == 2 else criterion.label
    return Procedure(repeatable, chose, f"steps on {final.criterion_name(name)}")


def _of_fit(fit: Any, function: str) -> Procedure:
    submodel = read_submodel(fit)
    model = submodel.model
    columns = submodel.columns
    every = np.arange(len(model.design.labels))
    if len(columns) < len(model.independent(every)):
        warn(
            f"result is the refit of a search, which {function} takes as a model fixed beforehand, "
            "and so flatters. Pass the search's own result, to repeat the search in each sample."
        )
    held = np.isin(every, columns)
    space = Space(model, model.design.labels, every, held, ~held, len(columns), len(columns))
    return Procedure(RepeatableFit(space, None, EXACT, False, None), held, "")


def _of_search(
    result: Any, size: Any, penalty: Any, control: Control, function: str, with_forced: bool
) -> Procedure:
    if isinstance(size, str):
        if penalty is not None:
            raise TypeError(
                f"size is {size!r} and penalty is {shown(penalty)}. Give one criterion."
            )
        size, penalty = None, choice(size, "size, unless it is a number,", PENALTIES)
    repeatable = RepeatableSearch.read(result, penalty, control, function)
    repeatable.with_forced &= with_forced and size is None
    model = repeatable.space.model
    if model.ridge and size is None:
        if len(result.size) > 1:
            raise ValueError(
                f"{function} needs one size, since information criteria do not apply with a ridge. "
                "Choose it with cross_validate(result), and give it as size=."
            )
        size = result.size[0]
    if size is not None:
        row = result._find(size, 1)
        repeatable.space = repeatable.space.narrowed(int(result._kept.sizes[row]))
        if penalty is None:
            repeatable.penalty = result._penalty
    if penalty is not None or (size is None and has_no_criterion(result)):
        goal = Goal(1, False, repeatable.penalty)
        mask = repeatable.search(repeatable.space, [goal]).subsets[0].masks[0]
    else:
        mask = result._kept.masks[result._find(size, 1)]
    loss = "the ridge's loss" if model.ridge else "RSS" if model.is_linear else "deviance"
    name = loss if repeatable.penalty is None else model.criterion_name(repeatable.penalty.label)
    return Procedure(repeatable, mask, name if size is None else f"{name} at size {size}")


def has_no_criterion(result: Any) -> bool:
    """Return whether a search chose its size by a rule that a resample cannot repeat."""
    return isinstance(result, Bestglm) and result._penalty is None


def require_criterion(result: Any, size: Any, penalty: Any, function: str) -> None:
    if size is None and penalty is None and has_no_criterion(result):
        raise ValueError(
            f"bestglm chose its size by {result._IC}, and not by a criterion that {function} can "
            "repeat. Give penalty=, such as 'BIC', or use cross_validate."
        )


def read_procedure(
    result: Any,
    size: Any,
    penalty: Any,
    control: Control,
    function: str,
    *,
    with_forced: bool = False,
    takes_fit: bool = False,
) -> Procedure:
    """Read a result, and which of its models is meant.

    With `with_forced`, the forced candidates alone may be chosen, even if the result's search ruled
    that out.
    """
    is_fit = takes_fit and not isinstance(result, Searched) and hasattr(result, "cov_params")
    if not (is_stepped(result) or is_fit):
        return _of_search(result, size, penalty, control, function, with_forced)
    if size is not None:
        raise ValueError(f"size is {shown(size)}, but result is one model. Leave size out.")
    if is_stepped(result):
        return _of_steps(result, penalty, control, function)
    if penalty is not None:
        raise ValueError(f"penalty is {shown(penalty)}, but result is one model. Leave it out.")
    return _of_fit(result, function)
