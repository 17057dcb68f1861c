"""The cumulative link model (McCullagh 1980), as MASS::polr fits it.

A row's likelihood is the chance that its latent error lies between two bounds. With S the survival
function, that is S(lower) times 1 - S(upper) / S(lower). Both come from log S, to keep the tails exact.

The parameters are the slopes and the cut points themselves, in which the deviance is convex.
The kernel has the rows sorted by class, so those that a cut point bounds lie together.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from subsetreg.arguments import choice
from subsetreg.design.matrix import Design
from subsetreg.design.variables import is_scrambled_scale, warn_of_alphabetical_order
from subsetreg.exceptions import DataWarning, listed, warn
from subsetreg.families.links import LINKS
from subsetreg.jit import compact, inlined, kernel, subroutine
from subsetreg.jit.elementwise import (
    each,
    erfc,
    exp_of_negative,
    larger,
    log_of_one_plus,
    smaller,
    summed,
    where,
)
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Ints, Struct
from subsetreg.linalg import combine, copy, fill, inner
from subsetreg.models.base import QuadraticBound, with_intercept
from subsetreg.models.likelihood import ClassModel, QuadraticBoundModel, Reach, read_classes
from subsetreg.solvers.newton import NewtonState, cross_products, newton_solver
from subsetreg.solvers.result import FitResult

LOGIT, PROBIT, CLOGLOG = range(3)
OPEN = 1e30  # Stands for the infinite bound of the first or the last class.

CODES = {"logit": LOGIT, "probit": PROBIT, "cloglog": CLOGLOG}

# Rows of scratch: the linear predictor, and the score and curvature in it. Row MIXED + c % 2 has
# minus the mixed derivative in it and in cut point c, for the two classes beside that.
ETA, SCORE, CURVATURE, MIXED = range(4)


Tail = tuple[Any, Any, Any]  # log S, the hazard, and the slope of the log density


@subroutine
def _normal_tail(x: Any) -> Tail:
    log_density = -x * x / 2 - math.log(2 * math.pi) / 2
    survival = erfc(smaller(x, 30.0) / math.sqrt(2.0)) / 2
    far = larger(x, 30.0)
    fraction = far + 1 / (far + 2 / (far + 3 / (far + 4 / (far + 5 / far))))  # Laplace's.
    hazard = where(x < 30, np.exp(log_density) / survival, fraction)
    logarithm = np.log(where(x < 30, survival, fraction))
    return where(x < 30, logarithm, log_density - logarithm), hazard, -x


@inlined
def _tail(link: int, x: Any) -> Tail:
    if link == PROBIT:
        return _normal_tail(x)
    rate = np.exp(smaller(x, 300.0))
    if link == CLOGLOG:
        return -rate, rate, 1 - rate
    hazard = rate / (1 + rate)
    return -np.log1p(rate) - larger(x - 300, 0.0), hazard, 1 - 2 * hazard


@subroutine
def interval(link: int, lower: Any, upper: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Return the log chance, each bound's density over the chance, and each log density's slope."""
    mirrored = (link == PROBIT) & (lower + upper < 0)  # The normal log S is exact only above 0.
    log_near, near_hazard, near_slope = _tail(link, where(mirrored, -upper, lower))
    log_far, far_hazard, far_slope = _tail(link, where(mirrored, -lower, upper))
    share = -np.expm1(log_far - log_near)
    near = near_hazard / share
    far = far_hazard * np.exp(log_far - log_near) / share
    return (
        log_near + np.log(share),
        where(mirrored, far, near),
        where(mirrored, near, far),
        where(mirrored, -far_slope, near_slope),
        where(mirrored, -near_slope, far_slope),
    )


class _Rows(Struct):
    """The rows of positive weight, sorted by class."""

    weight: Floats
    offset: Floats
    starts: Ints  # each class's first row, and then the number of rows
    totals: Floats  # each class's weight
    link: int


@subroutine
def _add_logit_side(data: _Rows, fit: NewtonState, c: int, cut: int) -> float:
    """Add the binary logit that class c lies on its side of a cut point. Return minus its log."""
    first = data.starts[c]
    weight = row(data.weight, first)
    eta = row(fit.rows, (ETA, first))
    score = row(fit.rows, (SCORE, first))
    curvature = row(fit.rows, (CURVATURE, first))
    mixed = row(fit.rows, (MIXED + cut % 2, first))
    at = fit.width + cut
    point = fit.parameters[at]
    sign = 1.0 if c == cut else -1.0
    loss = pull = bend = 0.0
    for i in each(data.starts[c + 1] - first):
        excess = sign * (eta[i] - point)
        odds = exp_of_negative(np.abs(excess))
        likelier = 1 / (1 + odds)
        miss = weight[i] * where(excess > 0, 1.0, odds) * likelier
        variance = weight[i] * odds * likelier * likelier
        score[i] -= sign * miss
        curvature[i] += variance
        mixed[i] = variance
        loss += summed(weight[i] * (larger(excess, 0.0) + log_of_one_plus(odds)))
        pull += summed(miss)
        bend += summed(variance)
    fit.score[at] += sign * pull
    fit.hessian[at, at] += bend
    return loss


@compact
def _add_logit_cut(data: _Rows, fit: NewtonState, cut: int) -> float:
    """Add a cut point's terms in F(u) - F(l) = F(u) (1 - F(l)) (1 - exp(l - u))."""
    loss = _add_logit_side(data, fit, cut, cut) + _add_logit_side(data, fit, cut + 1, cut)
    if cut == 0:
        return loss
    at = fit.width + cut
    gap = fit.parameters[at] - fit.parameters[at - 1]
    share = -np.expm1(-gap)
    pull = data.totals[cut] * np.exp(-gap) / share
    fit.score[at] += pull
    fit.score[at - 1] -= pull
    fit.hessian[at, at] += pull / share
    fit.hessian[at - 1, at - 1] += pull / share
    fit.hessian[at, at - 1] -= pull / share
    return loss - data.totals[cut] * np.log(share)


@subroutine
def _add_class(data: _Rows, fit: NewtonState, c: int) -> float:
    """Add the rows of a class, for any link. Return minus their log-likelihood."""
    first = data.starts[c]
    weight = row(data.weight, first)
    eta = row(fit.rows, (ETA, first))
    score = row(fit.rows, (SCORE, first))
    curvature = row(fit.rows, (CURVATURE, first))
    low_mixed = row(fit.rows, (MIXED + (c + 1) % 2, first))
    high_mixed = row(fit.rows, (MIXED + c % 2, first))
    at = fit.width + c
    lower = fit.parameters[at - 1] if c > 0 else -OPEN
    upper = fit.parameters[at] if at < fit.count else OPEN
    loss = low_pull = high_pull = low_bend = high_bend = shared = 0.0
    for i in each(data.starts[c + 1] - first):
        log, low, high, low_slope, high_slope = interval(data.link, lower - eta[i], upper - eta[i])
        score[i] = weight[i] * (low - high)
        low_mixed[i] = weight[i] * low * (low - high + low_slope)
        high_mixed[i] = weight[i] * high * (high - low - high_slope)
        curvature[i] = low_mixed[i] + high_mixed[i]
        loss -= summed(weight[i] * log)
        low_pull += summed(weight[i] * low)
        high_pull += summed(weight[i] * high)
        low_bend += summed(low_mixed[i])
        high_bend += summed(high_mixed[i])
        shared += summed(weight[i] * low * high)
    if c > 0:
        fit.score[at - 1] -= low_pull
        fit.hessian[at - 1, at - 1] += low_bend + shared
    if at < fit.count:
        fit.score[at] += high_pull
        fit.hessian[at, at] += high_bend + shared
        if c > 0:
            fit.hessian[at, at - 1] -= shared
    return loss


@compact
def _fill_slopes(data: _Rows, fit: NewtonState) -> None:
    """Turn the rows' derivatives into those in the slopes."""
    n = len(data.weight)
    k = fit.width
    cross_products(fit, fit.x, fit.rows[CURVATURE][:n])
    for j in range(k):
        copy(row(fit.products, j), row(fit.hessian, j), j + 1)
        fit.score[j] = inner(row(fit.x, j), row(fit.rows, SCORE), n)
        for cut in range(fit.count - k):
            first = data.starts[cut]
            mixed = row(fit.rows, (MIXED + cut % 2, first))
            count = data.starts[cut + 2] - first
            fit.hessian[k + cut, j] = -inner(row(fit.x, (j, first)), mixed, count)


@compact
def _expand(data: _Rows, fit: NewtonState) -> float:
    n = len(data.weight)
    k = fit.width
    for at in range(k + 1, fit.count):
        if not fit.parameters[at] > fit.parameters[at - 1]:
            return np.inf
    for at in range(k, fit.count):
        fit.score[at] = 0.0
        fill(row(fit.hessian, at), 0.0, at + 1)
    copy(row(data.offset, 0), row(fit.rows, ETA), n)
    combine(fit.x, k, row(fit.parameters, 0), 1.0, row(fit.rows, ETA), n)
    loss = 0.0
    if data.link == LOGIT:
        fill(row(fit.rows, SCORE), 0.0, n)
        fill(row(fit.rows, CURVATURE), 0.0, n)
        for cut in range(fit.count - k):
            loss += _add_logit_cut(data, fit, cut)
    else:
        for c in range(len(data.totals)):
            loss += _add_class(data, fit, c)
    _fill_slopes(data, fit)
    return 2 * loss if loss < np.inf else np.inf


_descend = newton_solver(_expand)


@kernel
def _fit(data: _Rows, fit: NewtonState) -> None:
    _descend(data, fit)


def _with_intercept(design: Design) -> Design:
    """Put a column of ones first, for which the cut points stand."""
    if design.spec.intercept:
        return design
    warn(
        "The formula has no intercept, but an ordinal model's cut points act as one, so it is "
        "assumed. Leave out '- 1' or '+ 0'.",
        DataWarning,
    )
    return with_intercept(design)


class OrdinalModel(ClassModel, QuadraticBoundModel):
    """The coefficients are the slopes, and then the cut points. The intercept has none."""

    def __init__(self, design: Design, link: str = "logit") -> None:
        self.link = choice("logit" if link == "logistic" else link, "link", list(CODES))
        response = read_classes(design, "ordinal")
        name = design.spec.response
        if response.kind in ("text", "shuffled"):
            raise ValueError(
                f"The response {name!r} is text, so its classes ({listed(response.levels)}) have no "
                "order. List them from lowest to highest, with pd.Categorical(values, "
                "categories=[...], ordered=True), a Polars Enum, or in the formula "
                f"ordered({name}, levels=c(...))."
            )
        if response.kind == "factor" or is_scrambled_scale(response.levels):
            warn_of_alphabetical_order(response.levels)
        super().__init__(_with_intercept(design), response)

    def with_design(self, design: Design) -> Self:
        return type(self)(design, self.link)

    @cached_property
    def coef_labels(self) -> list[str]:  # type: ignore[override]
        return self.design.labels[1:] + [f"{low}|{high}" for low, high in pairwise(self.classes)]

    @cached_property
    def coef_columns(self) -> np.ndarray:
        return np.append(np.arange(1, len(self.design.labels)), np.full(len(self.classes) - 1, -1))

    @cached_property
    def _order(self) -> np.ndarray:
        """The design's rows, as the kernel has them."""
        used = np.flatnonzero(self.weights)
        return used[np.argsort(self.y[used], kind="stable")]

    @cached_property
    def scaled(self) -> np.ndarray:
        columns = self.design.x.T.take(self._order, axis=1)
        return (columns - self.centres[:, None]) / self.scales[:, None]

    def scratch_rows(self, columns: int) -> int:
        return MIXED + 2

    def unscaling(self, columns: np.ndarray) -> np.ndarray:
        slopes = columns[columns > 0]
        matrix = np.diag(np.append(1 / self.scales[slopes], np.ones(len(self.classes) - 1)))
        matrix[len(slopes) :, : len(slopes)] = self.centres[slopes] / self.scales[slopes]
        return matrix

    @cached_property
    def _rows(self) -> _Rows:
        offset = self.design.offset
        return _Rows(
            weight=self.weights[self._order],
            offset=np.zeros(self.nobs) if offset is None else offset[self._order],
            starts=np.searchsorted(self.y[self._order], np.arange(len(self.classes) + 1)),
            totals=np.bincount(self.y, self.weights),
            link=CODES[self.link],
        )

    @property
    def null_parameters(self) -> np.ndarray:
        cuts = LINKS[self.link].predictor(self.shares.cumsum()[:-1])
        offset = self._rows.offset
        if self.link == "cloglog":  # Its loss is exponential in a cut point less the offset.
            rates = np.exp(offset.min() - offset)
            shift = offset.min() - np.log(np.average(rates, weights=self._rows.weight))
        else:
            shift = np.average(offset, weights=self._rows.weight)
        return np.append(np.zeros(len(self.design.labels) - 1), cuts + shift)

    def descend(self, fit: NewtonState) -> None:
        _fit(self._rows, fit)

    def fit(self, columns: np.ndarray, start: FitResult | None = None) -> FitResult:
        fit = super().fit(columns, start)
        if start is not None and fit.deviance == np.inf:  # The start's cut points crossed.
            return super().fit(columns)
        return fit

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return each class's probability, from a column of cut point less x'b for each cut point."""
        ends = np.full((len(eta), 1), OPEN)
        bounds = np.hstack([-ends, eta, ends])
        with np.errstate(all="ignore"):
            return np.exp(interval(CODES[self.link], bounds[:, :-1], bounds[:, 1:])[0])

    def predict(
        self, columns: np.ndarray, coef: np.ndarray, x: np.ndarray, offset: Any, on_response: bool
    ) -> np.ndarray:
        slopes, cuts = np.split(coef, [np.count_nonzero(columns)])
        eta = x[:, columns > 0] @ slopes + offset
        return self.mean(cuts - eta[:, None]) if on_response else eta

    @property
    def weak_bounds(self) -> str | None:  # type: ignore[override]
        return None if self.link == "logit" else f"the {self.link} link has only weak bounds"

    def quadratic_bound(
        self, fit: FitResult, free: np.ndarray, slack: float
    ) -> QuadraticBound | None:
        return super().quadratic_bound(fit, free, slack) if self.link == "logit" else None

    def reach(self, fit: FitResult, axes: np.ndarray, effects: np.ndarray) -> Reach:
        """The loss is a binary logit's at each cut point, and a term for each gap between two."""
        x = self.scaled[fit.columns[fit.columns > 0]]
        slopes, cuts = np.split(fit.extra.values, [len(x)])
        slope_axes, cut_axes = np.split(axes, [len(x)])
        eta = slopes @ x + self._rows.offset
        moves = slope_axes.T @ x
        # The curvature of -log(1 - exp(-gap)) falls at the rate coth(gap / 2).
        widening = np.diff(cut_axes, axis=0) / np.tanh(np.diff(cuts) / 2)[:, None]
        lengths = [np.sqrt(np.einsum("cm,cm->c", widening, widening))]
        ends = [widening @ effects]
        starts = self._rows.starts
        for c, cut in enumerate(cuts):
            own = slice(starts[c], starts[c + 2])
            excess = moves[:, own] - cut_axes[c][:, None]
            length = np.sqrt(np.einsum("mi,mi->i", excess, excess))
            end = effects @ excess
            above = (1 + np.tanh((eta[own] - cut) / 2)) / 2
            lengths += [above * length, (1 - above) * length]
            ends += [above * end, (above - 1) * end]
        return Reach(np.concatenate(lengths), np.concatenate(ends))
