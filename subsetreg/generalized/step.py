"""R's step, and the record from which it can be run again."""

import copy
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations, islice
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, is_number, real_number, shown, whole_number
from subsetreg.criteria import WITH_AICC, Penalty, too_few_for_aicc
from subsetreg.design.evaluate import TransformState
from subsetreg.design.frames import Table
from subsetreg.design.labels import mentioned_labels
from subsetreg.design.matrix import Design
from subsetreg.design.parser import Node
from subsetreg.design.rows import RowOptions
from subsetreg.design.scope import RESPONSE, Coded, Product, Remembering, ScopeData, numbered_terms
from subsetreg.design.terms import Terms
from subsetreg.design.variables import Variable
from subsetreg.display.text import format_column, text_table
from subsetreg.exceptions import DataWarning, FitWarning, SearchWarning, collected, listed, warn
from subsetreg.families.family import explains_keywords
from subsetreg.fits.refit import refit
from subsetreg.generalized.step_scope import Source, read_limits, read_source
from subsetreg.models.base import Model, residual_df, used_df
from subsetreg.models.glm import GeneralizedModel, QuasiModel
from subsetreg.models.weights import warn_of_sampling_weights
from subsetreg.parallel import Control, StopCondition, Stopped, serial_algebra
from subsetreg.solvers.result import FitResult
from subsetreg.storage import Stored


def scope_labels(source: Source, design: Design) -> dict[str, np.ndarray]:
    """Return the final design's `mentioned`, with the columns that only the scope mentions."""
    variables = list(dict.fromkeys(v for term in source.scope or [] for v in term))
    terms = replace(source.scope_data.start, variables=variables, terms=[])
    labels = {}
    for name, codes in mentioned_labels(terms, source.scope_data.evaluator.table).items():
        # The design may count rows in an earlier fit's data, and not in this table.
        labels[name] = np.full(design.data_size or len(design.x), -1, codes.dtype)
        labels[name][design.data_rows] = codes[source.rows]
    return labels | (design.mentioned or {})


@dataclass(eq=False)
class Stepping(Stored):
    """The start, the limits and the options, with the scope's variables on the fit's rows."""

    start: list[Product]
    lower: list[Product] | None  # None rules out a direction
    upper: list[Product] | None
    scope: list[Product]
    options: dict[str, Any]  # the penalty k, scale and steps
    stopped: bool
    variables: dict[Node, Variable]
    names: dict[Node, str]
    coded: dict[frozenset[Node], tuple[Any, ...]]
    unknown: set[Node]
    absent: set[str]

    @classmethod
    def of(
        cls,
        source: Source,
        lower: list[Product] | None,
        upper: list[Product] | None,
        options: dict[str, Any],
        stopped: bool,
    ) -> Self:
        scope_data = source.scope_data
        scope = list(source.scope or [])
        needed = [v for term in scope for v in (*term, *scope_data.as_built(term, scope))]
        needed += [coded.node for coded in scope_data.coded.values()]
        known = scope_data.evaluator.known
        return cls(
            start=source.start,
            lower=lower,
            upper=upper,
            scope=scope,
            options=options,
            stopped=stopped,
            variables={v: known[v][source.rows] for v in dict.fromkeys(needed) if v in known},
            names=scope_data.names,
            coded={term: tuple(coded) for term, coded in scope_data.coded.items()},
            unknown=scope_data.unknown,
            absent=source.absent,
        )

    def take(self, rows: np.ndarray) -> Self:
        """Return the same for some rows."""
        return replace(self, variables={v: value[rows] for v, value in self.variables.items()})

    def source(self, model: Model, rows: np.ndarray) -> Source:
        """Return models like the final one, fitted to some of its rows. Its `ScopeData` has all of them."""
        design = model.design
        evaluator = Remembering(Table(pd.DataFrame(index=design.rows)), TransformState())
        evaluator.known |= self.variables
        assert design.response is not None
        evaluator.known[RESPONSE] = design.response
        variables, terms = numbered_terms(self.start)
        start = Terms(RESPONSE, variables, terms, [], design.spec.intercept, set())
        start.groupings = design.spec.groupings or {}
        options = RowOptions(
            weights=design.weights, offset=design.offset, takes_groupings=True, groups=design.groups
        )
        scope_data = ScopeData(
            start,
            evaluator,
            options,
            response=design.spec.response,
            names=self.names,
            coded={term: Coded(*coded) for term, coded in self.coded.items()},
            unknown=self.unknown,
        )
        return Source(
            scope_data,
            lambda whole: model.with_design(whole).take(rows),
            absent=self.absent,
            scope=self.scope,
        )


class Move(NamedTuple):
    """A term to add or drop, and the model that results."""

    label: str
    term: Product | None
    rank: int
    deviance: float
    score: float


class _Stage:
    """The model in hand, and the moves from it."""

    def __init__(
        self, source: Source, terms: Sequence[Product], penalty: Penalty, scale: float
    ) -> None:
        self.source = source
        self.penalty = penalty
        self.scale = scale
        self.terms = source.scope_data.ordered(terms)
        self.model, self.columns = self._fitted(self.terms)
        self.rank = len(self.columns)
        self.deviance = self.model.deviance(self.columns)
        self.score = self._score(self.rank, self.deviance)

    def _fitted(self, terms: Sequence[Product]) -> tuple[Model, np.ndarray]:
        with collected():  # The scope's data have been checked.
            model = self.source.model(self.source.scope_data.ordered(terms))
        if self.scale and isinstance(model, QuasiModel):
            model.rank_by(self.scale)
        present = [label not in self.source.absent for label in model.design.labels]
        return model, model.independent(np.flatnonzero(present))

    def aliased(self) -> list[str]:
        """Name the model's columns that cannot be estimated."""
        labels = self.model.design.labels
        unfitted = [labels[j] for j in np.delete(np.arange(len(labels)), self.columns)]
        return [label for label in unfitted if label not in self.source.absent]

    @property
    def is_named(self) -> bool:
        """Whether scores are a named criterion as glmSelect counts it, and not R's extractAIC."""
        return self.penalty.name != "k"

    def _score(self, rank: int, deviance: float) -> float:
        model = self.model
        if model.is_linear and not self.scale:
            deviance = max(deviance, model.deviance_tolerance)
        if self.is_named:
            count = np.asarray(model.n_params(rank))
            amount = self.penalty.amounts(count, 0, model.sample_size, int(count))
            return float(model.neg2_loglike(deviance) + amount)
        n = model.nobs
        k = self.penalty.constant
        if not model.is_linear:
            # As in R, a dispersion costs 2 whatever k is, and a negative binomial's theta nothing.
            used = used_df(model, rank)
            dispersions = model.n_params(rank) - used if model.has_dispersion else 0
            return float(model.neg2_loglike(deviance) + 2 * dispersions + k * used)
        if self.scale:
            return deviance / self.scale - n + k * rank
        return n * math.log(deviance / n) + k * rank

    def _move(
        self, label: str, term: Product, model: Model, columns: np.ndarray, dispersion: float
    ) -> Move:
        rank = len(columns)
        deviance = model.deviance(columns)
        family = model.family if isinstance(model, GeneralizedModel) else None
        is_plain = family is None or (family.name == "gaussian" and not self.scale)
        if self.is_named or model.is_linear or is_plain:
            score = self._score(rank, deviance)
        else:
            k = self.penalty.constant
            score = self.score + (deviance - self.deviance) / dispersion + k * (rank - self.rank)
        return Move(label, term, rank, deviance, score)

    def moves(
        self,
        lower: list[Product] | None,
        upper: list[Product] | None,
        stop_condition: StopCondition,
    ) -> list[Move]:
        """List the moves that respect marginality. A missing limit rules out that direction."""
        held = set(map(frozenset, self.terms))
        label = self.source.scope_data.label
        moves = []
        dispersion = self.scale or (
            1.0 if self.model.is_linear else self.model.dispersion(self.columns)
        )
        assign = self.model.design.spec.assign
        present = np.array(
            [name not in self.source.absent for name in self.model.design.labels], bool
        )
        free = held - set(map(frozenset, lower or []))  # As in R, only these protect their margins.
        for j, term in enumerate(self.terms if lower is not None else []):
            stop_condition.check()
            own = frozenset(term)
            if own in free and not any(own < other for other in free):
                columns = self.model.independent(np.flatnonzero(present & (assign != j)))
                moves.append(self._move(f"- {label(term)}", term, self.model, columns, dispersion))
        missing = {own: term for term in upper or [] if (own := frozenset(term)) not in held}
        for term in missing.values():
            stop_condition.check()
            if not _has_margin_among(term, missing):
                model, columns = self._fitted([*self.terms, term])
                if self.rank < len(columns) <= model.most_columns:
                    moves.append(self._move(f"+ {label(term)}", term, model, columns, dispersion))
        return moves

    def heading(self, word: str) -> str:
        spec = self.model.design.spec
        right = " + ".join([*spec.term_labels, *spec.fixtures]) or "1"
        if not spec.intercept:
            right += " - 1"
        score = format_column([round(self.score, 2)])[0]
        name = self.model.criterion_name(self._score_name)
        return f"{word}:  {name}={score}\n{spec.response} ~ {right}\n"

    def table(self, moves: list[Move]) -> str:
        def column(values: list[float], changes: bool = False) -> list[str]:
            largest = max((abs(v) for v in values if math.isfinite(v)), default=0)
            decimals = max(0, 4 - math.floor(math.log10(largest or 1)))
            cells = format_column(
                [round(v, decimals + changes) if changes else v for v in values], 5
            )
            return [
                "" if changes and m.term is None else c for m, c in zip(moves, cells, strict=True)
            ]

        counts = self.model.n_params(np.array([move.rank for move in moves]))
        cells = [column(abs(counts - self.model.n_params(self.rank)).tolist(), True)]
        if self.model.is_linear:
            cells.append(column([abs(move.deviance - self.deviance) for move in moves], True))
        cells += [column([move.deviance for move in moves]), column([move.score for move in moves])]
        heads = ["Df", "Sum of Sq", "RSS"] if self.model.is_linear else ["Df", "Deviance"]
        heads.append(self.model.criterion_name(self.criterion))
        return text_table([move.label for move in moves], heads, cells) + "\n"

    @property
    def _score_name(self) -> str:
        return self.penalty.name if self.is_named else "AIC"

    @property
    def criterion(self) -> str:
        return "Cp" if self.model.is_linear and self.scale else self._score_name


def _walk(
    stage: _Stage,
    lower: list[Product] | None,
    upper: list[Product] | None,
    show: Callable[[str], None],
    stop_condition: StopCondition,
) -> Iterator[tuple[str, _Stage]]:
    """Return each move's label and the stage that it reaches, for as long as that lowers the score."""
    while moves := stage.moves(lower, upper, stop_condition):
        if aliased := [move for move in moves if move.rank == stage.rank]:
            move = aliased[-1]
        else:
            staying = Move("<none>", None, stage.rank, stage.deviance, stage.score)
            moves = sorted([staying, *moves], key=lambda move: move.score)
            show(stage.table(moves))
            move = moves[0]
        if move.term is None:
            return
        terms = [term for term in stage.terms if term != move.term]
        if move.label[0] == "+":
            terms.append(move.term)
        following = _Stage(stage.source, terms, stage.penalty, stage.scale)
        if following.score >= stage.score + 1e-7:  # The score that ranked the move is approximate.
            return
        show(following.heading("Step"))
        yield move.label, following
        stage = following


def step_again(
    source: Source, stepping: Stepping, stop_condition: StopCondition
) -> tuple[list[Product], FitResult]:
    """Step silently on other rows, and return the terms reached and their fit."""
    last = _Stage(source, stepping.start, stepping.options["k"], stepping.options["scale"])
    walk = _walk(last, stepping.lower, stepping.upper, lambda text: None, stop_condition)
    with suppress(Stopped), stop_condition.polled():
        for _, stage in islice(walk, stepping.options["steps"]):
            last = stage
    return last.terms, last.model.fit(last.columns)


def _has_margin_among(term: Product, others: Collection[frozenset[Node]]) -> bool:
    """Return whether some other term lies within this one, by the shorter of two searches."""
    if 2 ** len(term) > len(others):
        return any(other < frozenset(term) for other in others)
    parts = (part for size in range(1, len(term)) for part in combinations(term, size))
    return any(frozenset(part) in others for part in parts)


def _read_penalty(k: Any, penalty: Any) -> Penalty:
    if penalty is None:
        return Penalty.read(k, WITH_AICC, argument="k")
    if not (is_number(k) and k == 2):
        raise TypeError(
            f"k is {shown(k)} and penalty is {shown(penalty)}, but they are one setting. Give one."
        )
    return Penalty.read(penalty, WITH_AICC)


def _check_scale(stage: _Stage) -> None:
    model = stage.model
    scale = stage.scale
    if scale and not (model.is_linear or isinstance(model, GeneralizedModel)):
        raise ValueError(f"scale is {scale:g}, but only an lm or a GLM takes one. Leave it out.")
    if scale and stage.is_named and not isinstance(model, QuasiModel):
        raise ValueError(
            f"scale is {scale:g}, but {stage.penalty.name} takes one only with a quasi family. "
            "Leave it out, or give k as a number."
        )


def _warn_of_nothing_to_add(scope: Any) -> None:
    cause = "there is no scope" if scope is None else f"scope is {shown(scope)}"
    warn(
        f"step has no term to add: {cause}. List the candidates in its upper limit, as in "
        "'~ . + a + b'. There '.' means the starting terms, and not the columns of the data."
    )


def _warn_of_lost_rows(source: Source, scope: list[Product], last: _Stage) -> None:
    count, names = source.needless_losses(scope, last.terms)
    if count:
        warn(
            f"Missing values in {listed(names)}, which the final model does not use, cost it "
            f"{count} rows: step fits every model to the same {len(last.model.design.x)}. To use "
            "those rows, fit the chosen terms again, or leave such columns out of the start and scope.",
            DataWarning,
        )


@serial_algebra
@explains_keywords
def step(
    object: Any,
    scope: Any = None,
    scale: float = 0,
    direction: str | None = None,
    trace: int = 1,
    keep: Callable[..., Any] | None = None,
    steps: int = 1000,
    k: float | str = 2,
    *,
    penalty: float | str | None = None,
    data: Any = None,
    family: Any = None,
    weights: Any = None,
    timelimit: float | None = None,
) -> Any:
    """Add and drop whole terms, one at a time, while that lowers AIC or another criterion.

    Every model is fitted to the same rows: those complete for the whole scope.

    Parameters
    ----------
    object : fit or str
        A fit by `lm`, `glm`, ``refit`` or statsmodels; or a formula, with `data`. A statsmodels fit
        brings its own columns, weights, offset, exposure and `cov_type`.
    scope : str or dict, optional
        The largest model, or ``{"lower": ..., "upper": ...}``. Each is a fit, or a formula in
        which "." means the starting terms. With only a lower limit, no term is added.
    scale : float
        If positive, the known dispersion: linear models are then ranked by Cp.
    direction : {"both", "backward", "forward"}, optional
        By default "both" with a scope, and "backward" without.
    trace : int
        0 prints nothing.
    keep : callable, optional
        Called as ``keep(fit, aic)`` for each model on the way.
    steps : int
        The most moves to make.
    k : float or {"AIC", "AICc", "BIC"}
        A number is the penalty for each coefficient, and gives the scores of R's ``extractAIC``.
        A name gives that criterion, with the values that `glmSelect` has.
    penalty : float or str, optional
        Another name for `k`.
    data, family, weights
        For a formula; with no `family`, the model is linear. A refit or an unpickled fit needs
        `data` only to add variables that it has not seen.
    timelimit : float, optional
        Seconds after which, as on Ctrl-C, it warns and returns the model that it has reached.

    Returns
    -------
    fit
        The final fit, as `lm` or `glm` gives it. Its ``anova`` lists the moves, and its ``keep``
        what `keep` gave.

    Examples
    --------
    >>> fit = sr.step("Fertility ~ .", data=sr.datasets.load("swiss"), trace=0)
    >>> fit.anova["Step"].tolist()
    ['', '- Examination']
    """
    stop_condition = StopCondition(Control(timelimit))
    criterion = _read_penalty(k, penalty)
    scale = real_number(scale, "scale")
    steps = whole_number(steps, "steps", 0)
    direction = ("backward" if scope is None else "both") if direction is None else direction
    direction = choice(direction, "direction", ["both", "backward", "forward"], partial=True)
    if keep is not None and not callable(keep):
        raise TypeError(f"keep must be a function of a fit and its AIC, but is {shown(keep)}.")
    source = read_source(object, data, family, weights)
    lower, upper = read_limits(scope, source)
    largest = source.start if upper is None else upper
    only_adds = direction == "forward" or (direction == "both" and not source.start)
    if only_adds and len(largest) == len(source.start):
        _warn_of_nothing_to_add(scope)
    source.keep_rows_complete_for(largest)
    show = print if trace else lambda text: None

    path = [_Stage(source, source.start, criterion, scale)]
    labels = [""]
    _check_scale(path[0])
    if source.template is None and (aliased_columns := path[0].aliased()):  # Else lm has said so.
        warn(
            f"Left out {listed(aliased_columns)}: constant, or dependent on earlier columns.",
            DataWarning,
        )
    show(path[0].heading("Start"))
    floor = None if direction == "forward" else lower
    ceiling = None if direction == "backward" else upper
    walk = _walk(path[0], floor, ceiling, show, stop_condition)
    with stop_condition.catching_interrupt(), suppress(Stopped), stop_condition.polled():
        for label, stage in islice(walk, steps):
            labels.append(label)
            path.append(stage)
    if stop_condition.stopped:
        warn(
            f"step {stop_condition.stopped.value} after {len(path) - 1} moves, so its model may still "
            'improve. Allow more time, or use glmSelect with method="local", which is much faster.',
            SearchWarning,
        )

    last = path[-1]
    if criterion.name == "AICc" and last.score == np.inf:
        raise ValueError(too_few_for_aicc(last.model.sample_size))
    _warn_of_lost_rows(source, largest, last)
    warn_of_sampling_weights(last.model)
    if diagnosis := last.model.diagnose(last.columns):
        warn(
            f"The final model, with {listed(last.model.design.spec.term_labels)}, {diagnosis}",
            FitWarning,
        )
    last.model.design.mentioned = scope_labels(source, last.model.design)
    fit = refit(last.model, last.columns)
    left = np.array([residual_df(stage.model, stage.rank) for stage in path])
    deviances = np.array([stage.deviance for stage in path])
    changes = {
        "Df": np.diff(left, prepend=np.nan),
        "Deviance": np.abs(np.diff(deviances, prepend=np.nan)),
    }
    totals = {
        "Resid. Df": left,
        "Resid. Dev": deviances,
        last.criterion: [s.score for s in path],
    }
    if source.scope_data.data is not None:
        fit._origin = copy.deepcopy((source.scope_data.data, source.scope_data.options))
    fit._anova = {"Step": labels} | changes | totals
    options = {"k": criterion, "scale": scale, "steps": steps}
    fit._stepping = Stepping.of(source, floor, ceiling, options, stop_condition.stopped is not None)
    fit.keep = None
    if keep is not None:
        fit.keep = [keep(refit(stage.model, stage.columns), stage.score) for stage in path]
    return fit
