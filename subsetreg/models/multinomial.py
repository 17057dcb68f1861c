"""The multinomial logit model, as nnet::multinom fits it. The first class is the baseline."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.jit import compact, kernel, subroutine
from subsetreg.jit.elementwise import each, exp_of_negative, larger, summed, where
from subsetreg.jit.lanes import row
from subsetreg.jit.structs import Floats, Ints, Struct
from subsetreg.linalg import combine, fill, inner
from subsetreg.models.likelihood import ClassModel, QuadraticBoundModel, Reach, read_classes
from subsetreg.solvers.newton import NewtonState, cross_products, newton_solver
from subsetreg.solvers.result import FitResult

LARGEST, TOTAL, WORK, CHANCES = range(4)  # Rows of scratch. Each class has one from CHANCES on.


class _Rows(Struct):
    y: Ints
    weight: Floats
    classes: int


@subroutine
def _fill_chances(data: _Rows, fit: NewtonState) -> float:
    """Return the deviance."""
    n = len(data.y)
    largest = row(fit.rows, LARGEST)
    total = row(fit.rows, TOTAL)
    own = row(fit.rows, WORK)
    fill(largest, 0.0, n)
    fill(total, 0.0, n)
    fill(own, 0.0, n)
    for c in range(data.classes):
        eta = row(fit.rows, CHANCES + c)
        fill(eta, 0.0, n)
        if c > 0:
            combine(fit.x, fit.width, row(fit.parameters, (c - 1) * fit.width), 1.0, eta, n)
        for i in each(n):
            largest[i] = larger(largest[i], eta[i])
            own[i] += where(data.y[i] == c, eta[i], 0.0)
    for c in range(data.classes):
        chance = row(fit.rows, CHANCES + c)
        for i in each(n):
            chance[i] = exp_of_negative(largest[i] - chance[i])
            total[i] += chance[i]
    for c in range(data.classes):
        chance = row(fit.rows, CHANCES + c)
        for i in each(n):
            chance[i] /= total[i]
    loss = 0.0
    for i in each(n):
        loss += summed(data.weight[i] * (np.log(total[i]) + (largest[i] - own[i])))
    return 2 * loss


@subroutine
def _fill_work(data: _Rows, fit: NewtonState, c: int, d: int) -> None:
    """Return each row's curvature between two classes or, if d is -1, its score for class c."""
    work = row(fit.rows, WORK)
    first = row(fit.rows, CHANCES + c)
    second = row(fit.rows, CHANCES + max(d, 0))
    if d < 0:
        for i in each(len(data.y)):
            work[i] = data.weight[i] * ((data.y[i] == c) - first[i])
    else:
        for i in each(len(data.y)):
            work[i] = data.weight[i] * first[i] * ((c == d) - second[i])


@compact
def _expand(data: _Rows, fit: NewtonState) -> float:
    n = len(data.y)
    k = fit.width
    loss = _fill_chances(data, fit)
    for c in range(1, data.classes):
        _fill_work(data, fit, c, -1)
        for j in range(k):
            fit.score[(c - 1) * k + j] = inner(row(fit.x, j), row(fit.rows, WORK), n)
        for d in range(1, c + 1):
            _fill_work(data, fit, c, d)
            cross_products(fit, fit.x, fit.rows[WORK][:n])
            for a in range(k):
                for b in range(k):
                    product = fit.products[max(a, b), min(a, b)]
                    fit.hessian[(c - 1) * k + a, (d - 1) * k + b] = product
    return loss


_descend = newton_solver(_expand)


@kernel
def _fit(data: _Rows, fit: NewtonState) -> None:
    _descend(data, fit)


class MultinomialModel(ClassModel, QuadraticBoundModel):
    """The coefficients are those of the second class, then those of the third, and so on."""

    has_residual_df = False

    def __init__(self, design: Design) -> None:
        if design.offset is not None:
            raise ValueError(
                "family 'multinomial' takes no offset, which would move all classes alike. Leave it out."
            )
        super().__init__(design, read_classes(design, "multinomial"))

    def with_design(self, design: Design) -> Self:
        return type(self)(design)

    def scratch_rows(self, columns: int) -> int:
        return CHANCES + len(self.classes)

    @cached_property
    def coef_labels(self) -> list[str]:  # type: ignore[override]
        return [f"{name}:{label}" for name in self.classes[1:] for label in self.design.labels]

    @cached_property
    def coef_columns(self) -> np.ndarray:
        return np.tile(np.arange(len(self.design.labels)), len(self.classes) - 1)

    def unscaling(self, columns: np.ndarray) -> np.ndarray:
        return np.kron(np.eye(len(self.classes) - 1), super().unscaling(columns))

    @property
    def null_parameters(self) -> np.ndarray:
        null = np.zeros((len(self.classes) - 1, len(self.design.labels)))
        if self.design.spec.intercept:
            null[:, 0] = np.log(self.shares[1:] / self.shares[0])
        return null.ravel()

    @cached_property
    def _rows(self) -> _Rows:
        return _Rows(y=self.y, weight=np.array(self.weights), classes=len(self.classes))

    def descend(self, fit: NewtonState) -> None:
        _fit(self._rows, fit)

    def reach(self, fit: FitResult, axes: np.ndarray, effects: np.ndarray) -> Reach:
        x = self.scaled[fit.columns]
        others = len(self.classes) - 1
        chances = self.mean((fit.extra.values.reshape(others, -1) @ x).T).T
        moves = axes.reshape(others, len(x), -1).transpose(0, 2, 1) @ x
        centre = np.einsum("ci,cmi->mi", chances[1:], moves)
        gaps = np.concatenate([centre[None], centre - moves])
        return Reach(np.sqrt(np.einsum("cmi,cmi->ci", gaps, gaps)), effects @ gaps)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        from scipy.special import softmax

        return softmax(np.column_stack([np.zeros(len(eta)), eta]), axis=1)

    def predict(
        self, columns: np.ndarray, coef: np.ndarray, x: np.ndarray, offset: Any, on_response: bool
    ) -> np.ndarray:
        eta = x @ coef.reshape(len(self.classes) - 1, len(columns)).T
        return self.mean(eta) if on_response else eta
