"""step."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from subsetreg.arguments import choice, real_number, shown, whole_number
from subsetreg.cautions import DataWarning, FitWarning, SearchWarning, collected, listed, warn
from subsetreg.display.numbers import format_column
from subsetreg.display.text import text_table
from subsetreg.fits.refitting import refit
from subsetreg.generalized.sources import Product, Source, products, read_scope, read_source
from subsetreg.models.base import FamilyModel
from subsetreg.parallel import Control, serial_algebra
from subsetreg.search.watch import Stopped, Watch


class Move(NamedTuple):
    """A term to add or drop, and the model that results."""

    label: str
    term: Product | None
    rank: int
    deviance: float
    score: float


class _Stage:
    """The model in hand, and the moves from it."""

    def __init__(self, source: Source, terms: Sequence[Product], k: float, scale: float) -> None:
        self.source = source
        self.k = k
        self.scale = scale
        self.terms = products(source.terms_of(terms))
        self.model, self.columns = self._fitted(self.terms)
        self.rank = len(self.columns)
        self.deviance = self.model.deviance(self.columns)
        self.score = self._score(self.rank, self.deviance)

    def _fitted(self, terms: Sequence[Product]) -> tuple[FamilyModel, np.ndarray]:
        with collected():  # The scope's data have been checked.
            model = self.source.model(terms)
        present = [label not in self.source.absent for label in model.design.labels]
        return model, model.independent(np.flatnonzero(present))

    def aliased(self) -> list[str]:
        """Name the model's columns that cannot be estimated."""
        labels = self.model.design.labels
        unfitted = [labels[j] for j in np.delete(np.arange(len(labels)), self.columns)]
        return [label for label in unfitted if label not in self.source.absent]

    def _score(self, rank: int, deviance: float) -> float:
        model = self.model
        n = self.model.nobs
        if not model.is_linear:
            return float(model.misfit(deviance)) + 2 * model.has_dispersion + self.k * rank
        if self.scale:
            return deviance / self.scale - n + self.k * rank
        return n * math.log(max(deviance, model.noise) / n) + self.k * rank

    def _move(
        self, label: str, term: Product, model: FamilyModel, columns: np.ndarray, dispersion: float
    ) -> Move:
        rank = len(columns)
        deviance = model.deviance(columns)
        if model.is_linear or (model.family.name == "gaussian" and not self.scale):
            score = self._score(rank, deviance)
        else:
            score = (
                self.score + (deviance - self.deviance) / dispersion + self.k * (rank - self.rank)
            )
        return Move(label, term, rank, deviance, score)

    def moves(
        self, lower: list[Product] | None, upper: list[Product] | None, watch: Watch
    ) -> list[Move]:
        """List the moves that respect marginality. A missing limit rules out that direction."""
        held = [set(term) for term in self.terms]
        moves = []
        dispersion = self.scale or (
            1.0 if self.model.is_linear else self.model.dispersion(self.columns)
        )
        assign = self.model.design.blueprint.assign
        present = np.array(
            [label not in self.source.absent for label in self.model.design.labels], bool
        )
        for j, term in enumerate(self.terms if lower is not None else []):
            if set(term) not in map(set, lower or []) and not any(
                set(term) < other for other in held
            ):
                watch.check()
                columns = self.model.independent(np.flatnonzero(present & (assign != j)))
                moves.append(self._move(f"- {_label(term)}", term, self.model, columns, dispersion))
        missing = [term for term in upper or [] if set(term) not in held]
        for term in missing:
            if not any(set(other) < set(term) for other in missing):
                watch.check()
                model, columns = self._fitted([*self.terms, term])
                if self.rank < len(columns) < model.nobs:
                    moves.append(self._move(f"+ {_label(term)}", term, model, columns, dispersion))
        return moves

    def heading(self, word: str) -> str:
        blueprint = self.model.design.blueprint
        right = " + ".join([*blueprint.term_labels, *map(str, blueprint.offsets)]) or "1"
        score = format_column([round(self.score, 2)])[0]
        right += "" if blueprint.intercept else " - 1"
        return f"{word}:  AIC={score}\n{blueprint.response} ~ {right}\n"

    def table(self, moves: list[Move]) -> str:
        def column(values: list[float], changes: bool = False) -> list[str]:
            decimals = max(0, 4 - math.floor(math.log10(max(map(abs, values)) or 1)))
            cells = format_column(
                [round(v, decimals + changes) if changes else v for v in values], 5
            )
            return [
                "" if changes and m.term is None else c for m, c in zip(moves, cells, strict=True)
            ]

        cells = [column([abs(move.rank - self.rank) for move in moves], True)]
        if self.model.is_linear:
            cells.append(column([abs(move.deviance - self.deviance) for move in moves], True))
        cells += [column([move.deviance for move in moves]), column([move.score for move in moves])]
        heads = ["Df", "Sum of Sq", "RSS"] if self.model.is_linear else ["Df", "Deviance"]
        return text_table([move.label for move in moves], [*heads, self.criterion], cells) + "\n"

    @property
    def criterion(self) -> str:
        return "Cp" if self.model.is_linear and self.scale else "AIC"


def _walk(
    stage: _Stage,
    lower: list[Product] | None,
    upper: list[Product] | None,
    show: Callable[[str], None],
    watch: Watch,
) -> Iterator[tuple[str, _Stage]]:
    """Give each move's label and the stage that it reaches, for as long as that lowers the score."""
    while moves := stage.moves(lower, upper, watch):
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
        following = _Stage(stage.source, terms, stage.k, stage.scale)
        if following.score >= stage.score + 1e-7:  # The score that ranked the move is approximate.
            return
        show(following.heading("Step"))
        yield move.label, following
        stage = following


def _label(term: Product) -> str:
    return ":".join(map(str, term))


def _limits(scope: Any, source: Source) -> tuple[list[Product], list[Product]]:
    given = scope if isinstance(scope, Mapping) else {"upper": scope}
    if not set(given) <= {"lower", "upper"}:
        raise ValueError(f"scope may have 'lower' and 'upper', but is {shown(scope)}.")
    start = products(source.start)
    lower = [] if given.get("lower") is None else read_scope(given["lower"], source, "scope")
    upper = start if given.get("upper") is None else read_scope(given["upper"], source, "scope")
    for inner, outer, problem in (
        (lower, start, "the model lacks"),
        (start, upper, "its upper limit lacks"),
    ):
        if stray := [_label(term) for term in inner if set(term) not in map(set, outer)]:
            raise ValueError(f"The model must lie within scope, but {problem} {listed(stray)}.")
    return lower, upper


@serial_algebra
def step(
    object: Any,
    scope: Any = None,
    scale: float = 0,
    direction: str | None = None,
    trace: int = 1,
    keep: Callable[..., Any] | None = None,
    steps: int = 1000,
    k: float = 2,
    *,
    data: Any = None,
    family: Any = None,
    weights: Any = None,
    timelimit: float | None = None,
) -> Any:
    """Add and drop whole terms, one at a time, while that lowers AIC.

    Every model is fitted to the same rows: those complete for the whole scope.

    Parameters
    ----------
    object : fit or str
        A fit by `lm`, `glm`, ``refit`` or statsmodels; or a formula, with `data`.
    scope : str or dict, optional
        The largest model, or ``{"lower": ..., "upper": ...}``. Each is a fit, or a formula in
        which "." means the starting terms, the default upper limit.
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
    k : float
        The penalty for each coefficient; log n gives BIC.
    data, family, weights
        For a formula; with no `family`, the model is linear. A refit or an unpickled fit needs
        `data` only to add variables that it has not seen.
    timelimit : float, optional
        Seconds after which, as on Ctrl-C, it warns and returns the model that it has reached.

    Returns
    -------
    statsmodels results
        The final fit. Its ``anova`` lists the moves, and its ``keep`` what `keep` gave.

    Examples
    --------
    >>> fit = sr.step("Fertility ~ .", data=sr.datasets.load("swiss"), trace=0)
    >>> fit.anova["Step"].tolist()
    ['', '- Examination']
    """
    watch = Watch(Control(timelimit))
    k = real_number(k, "k")
    scale = real_number(scale, "scale")
    steps = whole_number(steps, "steps", 0)
    direction = ("backward" if scope is None else "both") if direction is None else direction
    direction = choice(direction, "direction", ["both", "backward", "forward"], partial=True)
    if keep is not None and not callable(keep):
        raise TypeError(f"keep must be a function of a fit and its AIC, but is {shown(keep)}.")
    source = read_source(object, data, family, weights)
    lower, upper = _limits(scope, source)
    source.keep_rows_complete_for(upper)
    show = print if trace else lambda text: None

    path = [_Stage(source, products(source.start), k, scale)]
    labels = [""]
    if aliased_columns := path[0].aliased():
        warn(
            f"Left out {listed(aliased_columns)}: constant, or dependent on earlier columns.",
            DataWarning,
        )
    show(path[0].heading("Start"))
    walk = _walk(
        path[0],
        lower=None if direction == "forward" else lower,
        upper=None if direction == "backward" else upper,
        show=show,
        watch=watch,
    )
    with watch.catching_interrupt(), suppress(Stopped):
        for label, stage in islice(walk, steps):
            labels.append(label)
            path.append(stage)
    if watch.stopped:
        warn(
            f"step {watch.stopped.value} after {len(path) - 1} moves, so its model may still "
            'improve. Allow more time, or use glmSelect with method="local", which is much faster.',
            SearchWarning,
        )

    last = path[-1]
    if trouble := last.model.trouble(last.columns):
        warn(
            f"The final model, with {listed(last.model.design.blueprint.term_labels)}, {trouble}",
            FitWarning,
        )
    fit = refit(last.model, last.columns)
    left, deviances = np.array([[s.model.nobs - s.rank, s.deviance] for s in path]).T
    changes = {
        "Df": np.diff(left, prepend=np.nan),
        "Deviance": np.abs(np.diff(deviances, prepend=np.nan)),
    }
    totals = {
        "Resid. Df": left.astype(int),
        "Resid. Dev": deviances,
        last.criterion: [s.score for s in path],
    }
    if source.data is not None:
        fit._origin = copy.deepcopy((source.data, source.options))
    fit._anova = {"Step": labels} | changes | totals
    fit.keep = keep and [keep(refit(stage.model, stage.columns), stage.score) for stage in path]
    return fit
