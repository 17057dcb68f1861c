"""Newton's method for any likelihood: inside a kernel from its derivatives, or in Python from a gradient."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from subsetreg.jit import compact, kernel
from subsetreg.jit.lanes import WIDTH, aligned, padded, row
from subsetreg.jit.structs import Floats, Ints, Matrix, Struct
from subsetreg.linalg import (
    BLOCK,
    CHUNK,
    add_scaled,
    block_products,
    cholesky,
    copy,
    fill,
    inner,
    solve,
)
from subsetreg.solvers.result import FitResult, Status

MOST_STEPS = 200
CLOSE = 1e-7  # A decrement below this, if they fall quadratically, gives the minimum to 1e-10.

MOST_TRUSTED_STEPS = 100
DIFFERENCE = 1e-5


class Halt(Struct):
    """A flag by which another thread makes a fit give up."""

    is_set: bool = False


class _Thread(threading.local):
    halt = Halt()


_thread = _Thread()


@contextmanager
def haltable(halt: Halt) -> Iterator[None]:
    """Let a flag halt this thread's fits."""
    outer = _thread.halt
    _thread.halt = halt
    try:
        yield
    finally:
        _thread.halt = outer


def present_halt() -> Halt:
    return _thread.halt


class NewtonState(Struct):
    """One thread's fit. A likelihood reads `x` and `parameters`, and fills `score` and `hessian`."""

    source: Matrix  # a scaled column of the design in each row
    columns: Ints  # those in the fit
    x: Matrix  # their copies, with spare rows and entries
    parameters: Floats
    score: Floats  # minus half the deviance's gradient
    hessian: Matrix  # half the deviance's, or a positive stand-in; only the lower triangle is read
    rows: Matrix  # scratch for the likelihood, each with an entry for each row of data, and spares
    products: Matrix  # what `cross_products` gave
    covariance: Matrix  # the Hessian's inverse, at the end
    step: Floats
    origin: Floats
    blocks: Matrix
    halt: Halt
    width: int = 0  # the number of columns
    count: int = 0  # of the parameters
    thorough: bool = True  # whether the parameters and covariance need all their digits
    stays: bool = False  # whether only the score and the Hessian at the start are wanted
    loss: float = 0.0
    converged: bool = False
    lost: int = 0  # directions that have no curvature
    steps: int = 0


def new_newton_state(source: np.ndarray, columns: int, parameters: int, rows: int) -> NewtonState:
    """Make room for so many of the source's columns, parameters, and rows of scratch."""
    n = source.shape[1]
    stride = padded(n + WIDTH)
    values, score, step, origin = np.zeros((4, parameters + 1))
    return NewtonState(
        source=source,
        columns=np.zeros(columns, np.int64),
        x=aligned(columns + BLOCK, stride),
        parameters=values,
        score=score,
        hessian=np.zeros((parameters + BLOCK, parameters + BLOCK)),
        rows=aligned(rows, stride),
        products=np.zeros((columns + BLOCK, columns + BLOCK)),
        covariance=np.zeros((parameters, parameters)),
        step=step,
        origin=origin,
        blocks=aligned(BLOCK, padded(CHUNK)),
        halt=present_halt(),
    )


@compact
def cross_products(fit: NewtonState, x: np.ndarray, weights: np.ndarray) -> None:
    """Put in the lower triangle of fit.products the x W x' of a matrix laid out as fit.x is."""
    for first in range(0, fit.width, BLOCK):
        block_products(x, weights, first, fit.blocks, fit.products, first)


@compact
def _newton_step(fit: NewtonState) -> float:
    """Factor the Hessian and fill the step. Return the fall in deviance that it predicts."""
    cholesky(fit.hessian, fit.count, 1e-14)
    copy(row(fit.score, 0), row(fit.step, 0), fit.count)
    solve(fit.hessian, fit.count, row(fit.step, 0))
    return inner(row(fit.step, 0), row(fit.score, 0), fit.count)


@compact
def _invert(fit: NewtonState) -> None:
    """Fill the covariance. A direction that is lost gets a huge variance."""
    fit.lost = 0
    for j in range(fit.count):
        if fit.hessian[j, j] == np.inf:
            fit.lost += 1
            fit.hessian[j, j] = (
                1e-7 * np.sqrt(inner(row(fit.hessian, j), row(fit.hessian, j), j)) + 1e-12
            )
    for j in range(fit.count):
        own = row(fit.covariance, j)
        fill(own, 0.0, fit.count)
        own[j] = 1.0
        solve(fit.hessian, fit.count, own)


def newton_solver(
    expand: Callable[[Any, NewtonState], float],
) -> Callable[[Any, NewtonState], None]:
    """Make a step that fits by `expand(data, fit)`, a step that gives the deviance, or infinity."""

    def descend(data: Any, fit: NewtonState) -> None:
        for j in range(fit.width):
            copy(row(fit.source, fit.columns[j]), row(fit.x, j), fit.source.shape[1])
        parameters = row(fit.parameters, 0)
        step = row(fit.step, 0)
        fit.converged = False
        fit.loss = expand(data, fit)
        if fit.stays:
            return
        before = np.inf
        fit.steps = 0
        while fit.steps < MOST_STEPS and fit.loss < np.inf:
            decrement = _newton_step(fit)
            close = not fit.thorough and decrement < min(CLOSE, 1e-2 * before) and fit.steps > 0
            if close or decrement < 1e-14 * (abs(fit.loss) + 1):
                add_scaled(parameters, 1.0, step, fit.count)
                fit.loss -= decrement
                fit.converged = True
                break
            before = decrement
            copy(parameters, row(fit.origin, 0), fit.count)
            length = 1.0
            trial = np.inf
            while length > 1e-12 and not trial < fit.loss:
                if fit.halt.is_set:
                    return
                copy(row(fit.origin, 0), parameters, fit.count)
                add_scaled(parameters, length, step, fit.count)
                trial = expand(data, fit)
                length /= 2 if decrement > 1e-9 else 1e20
            if not trial < fit.loss:  # At the limit of rounding, or stalled.
                copy(row(fit.origin, 0), parameters, fit.count)
                expand(data, fit)
                fit.converged = _newton_step(fit) < 1e-9 * (abs(fit.loss) + 1)
                break
            fit.loss = trial
            fit.steps += 1
        if fit.steps == MOST_STEPS:
            _newton_step(fit)
        _invert(fit)

    # Its symbol in machine code must be unique.
    descend.__name__ = descend.__qualname__ = f"descend_{expand.__module__}".replace(".", "_")
    return compact(descend)


@kernel
def restrict(
    fit: NewtonState,
    wanted: np.ndarray,
    held: np.ndarray,
    values: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """Start from another fit's values, moved as its covariance says to put its other parameters at 0.

    Both lists of parameters rise. Those that it lacks keep the values that they have.
    """
    gone = 0
    at = 0
    for j in range(len(held)):
        while at < len(wanted) and wanted[at] < held[j]:
            at += 1
        if at == len(wanted) or wanted[at] != held[j]:
            fit.origin[gone] = j
            gone += 1
    for a in range(gone):
        fit.step[a] = values[int(fit.origin[a])]
        for b in range(a + 1):
            fit.hessian[a, b] = covariance[int(fit.origin[a]), int(fit.origin[b])]
    cholesky(fit.hessian, gone, 1e-12)
    solve(fit.hessian, gone, row(fit.step, 0))
    j = 0
    for at in range(len(wanted)):
        while j < len(held) and held[j] < wanted[at]:
            j += 1
        if j < len(held) and held[j] == wanted[at]:
            value = values[j]
            for a in range(gone):
                value -= covariance[j, int(fit.origin[a])] * fit.step[a]
            fit.parameters[at] = value


Loss = Callable[[np.ndarray], float]
Gradient = Callable[[np.ndarray], np.ndarray]


def merit(fit: FitResult) -> float:
    """Order descents. One that has converged wins over a loss that is lower by rounding."""
    return fit.deviance - 1e-6 * fit.converged


def whitening(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix that makes columns orthogonal with mean square 1, and its inverse."""
    sizes = np.sqrt(np.mean(x**2, axis=0))
    sizes[sizes == 0] = 1
    _, values, turn = np.linalg.svd(x / sizes / np.sqrt(len(x)), full_matrices=False)
    kept = values > 1e-10
    return (turn[kept] / values[kept, None] / sizes).T, turn[kept] * values[kept, None] * sizes


def differenced(function: Callable[..., Any], point: np.ndarray, step: Any = DIFFERENCE) -> Any:
    """Return a gradient, or a Jacobian, by central differences."""
    from statsmodels.tools.numdiff import approx_fprime

    return approx_fprime(point, function, 2 * step, centered=True)


def _hessian(gradient: Gradient, point: np.ndarray) -> np.ndarray:
    from statsmodels.tools.numdiff import approx_fprime

    changes = np.reshape(approx_fprime(point, gradient, DIFFERENCE), (len(point), len(point)))
    return (changes + changes.T) / 2


def minimise(loss: Loss, gradient: Gradient, point: np.ndarray) -> FitResult:
    """Descend from a point, in coordinates where 1 is a large change.

    Steps are kept within a radius, since a long one may land on the plateau that leads to a limit.
    The covariance is the Hessian's inverse. `extra` says if some direction is flat, as at a limit.
    """

    def ended(point: np.ndarray, value: float, converged: bool, flat: bool = False) -> FitResult:
        return FitResult(np.arange(len(point)), value, point, Status.of(converged), inverse, flat)

    value = loss(point)
    inverse = np.full((len(point), len(point)), np.nan)
    if not np.isfinite(value):
        return ended(point, np.inf, False)
    if not len(point):
        return ended(point, value, True)
    radius = 1.0
    for _ in range(MOST_TRUSTED_STEPS):
        if present_halt().is_set:
            break
        slope = gradient(point)
        hessian = _hessian(gradient, point)
        if not np.isfinite(hessian).all():
            break
        curvatures, axes = np.linalg.eigh(hessian)
        largest = np.abs(curvatures).max()
        inverse = axes / np.abs(curvatures).clip(1e-13 * largest + 1e-100) @ axes.T
        step = -inverse @ slope
        fall = -slope @ step / 2
        is_bowl = bool(curvatures[0] > -1e-4 * largest)
        flat = bool(curvatures[0] < min(1e-4, 1e-6 * largest))
        if fall < 1e-9 + 1e-14 * abs(value):
            if (last := loss(point + step)) < value:
                return ended(point + step, last, is_bowl, flat)
            return ended(point, value, is_bowl, flat)
        length = min(1.0, radius / np.abs(step).max())
        for halvings in range(30):
            if -np.inf < (trial := loss(point + length * step)) < value:
                if length < 1 and not halvings:
                    radius *= 2
                break
            length /= 2
        else:  # At the limit of rounding, or stalled.
            return ended(point, value, is_bowl and fall < 1e-6, flat)
        point = point + length * step
        value = trial
    return ended(point, value, False)
