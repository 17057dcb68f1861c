"""Penalised binomial and Poisson fits, with smoothing parameters that minimise UBRE."""

from typing import NamedTuple

import numpy as np

from subsetreg.families.family import Family
from subsetreg.linalg import independent_columns, upper_factor
from subsetreg.parallel import check_cancelled
from subsetreg.smooths.columns import Columns
from subsetreg.smooths.fitting import Smoothed

EDGE = 30.0  # Linear predictors beyond this give means at their limit, to rounding.


class _State(NamedTuple):
    fit: Smoothed
    mean: np.ndarray
    curve: np.ndarray  # the working weights


class _Criterion:
    """UBRE as a function of the log smoothing parameters, for a canonical link."""

    def __init__(
        self,
        columns: Columns,
        family: Family,
        y: np.ndarray,
        weights: np.ndarray,
        offset: np.ndarray,
    ) -> None:
        used = weights > 0
        self.rows = len(y)
        self.family = family
        self.columns = columns
        self.x = columns.x[used]
        self.y = y[used]
        self.weights = weights[used]
        self.offset = offset[used]
        free = np.flatnonzero(columns.owner < 0)
        aliased = np.delete(
            free, independent_columns(upper_factor(self.x[:, free]), np.arange(len(free)))
        )
        self.forced = 1e60 * np.isin(np.arange(len(columns.owner)), aliased)
        self.masks = columns.owner == np.arange(columns.count)[:, None]

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return self.family.mean(eta.clip(-EDGE, EDGE if self.family.name == "binomial" else 600))

    def at(self, logs: np.ndarray, coef: np.ndarray | None) -> _State:
        """Fit by penalised IRLS, from some coefficients or from the response."""
        x = self.x
        y = self.y
        family = self.family
        penalty = (
            self.columns.roughness * np.exp(np.append(logs, 0)[self.columns.owner]) + self.forced
        )

        def judged(coef: np.ndarray) -> tuple[np.ndarray, float, float]:
            eta = x @ coef + self.offset
            deviance = float(self.weights @ family.deviances(y, self._mean(eta)))
            return eta, deviance, deviance + float(penalty @ coef**2)

        if coef is None:
            eta = family.predictor(family.starting_means(y, self.weights))
            deviance = 0.0
            loss = np.inf
        else:
            eta, deviance, loss = judged(coef)
        for _ in range(100):
            mean = self._mean(eta)
            curve = self.weights * family.variance(mean)
            stacked = np.vstack([x * np.sqrt(curve)[:, None], np.diag(np.sqrt(penalty + 1e-22))])
            root = np.linalg.inv(upper_factor(stacked))
            score = self.weights * (y - mean)
            if coef is None:
                coef = root @ (root.T @ (x.T @ (curve * (eta - self.offset) + score)))
                eta, deviance, loss = judged(coef)
                continue
            half = root.T @ (x.T @ score - penalty * coef)
            if half @ half < 1e-14 * (loss + 1):
                break
            step = root @ half
            for halvings in range(30):
                trial = coef + step / 2**halvings
                trial_eta, trial_deviance, trial_loss = judged(trial)
                if trial_loss < loss:
                    break
            else:
                break
            coef = trial
            eta = trial_eta
            deviance = trial_deviance
            loss = trial_loss
        assert coef is not None
        edf = len(coef) - float(penalty @ np.square(root).sum(axis=1))
        fit = Smoothed(
            coef, deviance, edf, (deviance + 2 * edf) / self.rows - 1, logs, penalty, root
        )
        return _State(fit, mean, curve)

    def derivatives(self, state: _State) -> tuple[np.ndarray, np.ndarray]:
        """Give the gradient and Hessian (Wood 2011), in coordinates where X'WX + D is the identity."""
        fit, mean, curve = state
        z = self.x @ fit.root
        half = fit.root * np.sqrt(fit.penalty)[:, None]
        tilt = 1 - 2 * mean if self.family.name == "binomial" else np.ones(len(mean))
        slope = curve * tilt
        bend = curve * (1.5 * tilt**2 - 0.5)
        own = np.einsum("ji,ia,ib->jab", self.masks, half, half)
        b = np.sqrt(fit.penalty) * fit.coef
        whole = half.T @ half
        pull = half.T @ b
        moves = -(self.masks * b) @ half  # of the coefficients
        etas = moves @ z.T
        changes = own + np.array([z.T * (slope * eta) @ z for eta in etas])  # of X'WX + D
        pushed = np.einsum("jab,kb->jka", own, moves)
        seconds = np.eye(len(moves))[:, :, None] * moves - pushed - pushed.transpose(1, 0, 2)
        seconds -= (etas[:, None] * etas * slope) @ z
        leverage = np.einsum("ia,ia->i", z @ whole, z)
        turned = changes @ whole
        own_traces = np.einsum("jaa->j", own)
        own_whole = np.einsum("jab,ab->j", own, whole)
        gradient = -2 * moves @ pull + 2 * (np.einsum("jaa->j", turned) - own_traces)
        mixed = np.einsum("jab,kab->jk", changes, own)
        chained = np.einsum("jab,kba->jk", changes, turned)
        trace = etas * (bend * leverage) @ etas.T + seconds @ (z.T @ (slope * leverage))
        trace += mixed + mixed.T - chained - chained.T + np.diag(own_whole - own_traces)
        hessian = 2 * etas * curve @ etas.T - 2 * seconds @ pull + 2 * trace
        return gradient / self.rows, hessian / self.rows


def minimise_ubre(
    columns: Columns, family: Family, y: np.ndarray, weights: np.ndarray, offset: np.ndarray
) -> Smoothed:
    """Fit with the best penalties, found by Newton's method with safeguards."""
    criterion = _Criterion(columns, family, y, weights, offset)
    state = criterion.at(
        columns.start(weights * family.variance(family.starting_means(y, weights))), None
    )
    if columns.count:
        for _ in range(200):
            check_cancelled()
            gradient, hessian = criterion.derivatives(state)
            fit = state.fit
            tolerance = 1e-6 * (1 + abs(fit.score))
            if np.abs(gradient).max() <= tolerance:
                break
            moving = np.abs(gradient) > tolerance / 10
            newton = np.zeros(len(gradient))
            values, vectors = np.linalg.eigh(hessian[np.ix_(moving, moving)])
            sizes = np.maximum(np.abs(values), 1e-11 * np.abs(values).max() + 1e-300)
            newton[moving] = -vectors @ (vectors.T @ gradient[moving] / sizes)
            steps = [newton * min(1, 5 / np.abs(newton).max())]
            if values[0] <= 0:
                steps.append(-2 * gradient / np.abs(gradient).max())
            for step in steps:
                for halvings in range(25):
                    trial = criterion.at((fit.logs + step / 2**halvings).clip(-40, 60), fit.coef)
                    if trial.fit.score < fit.score:
                        state = min(state, trial, key=lambda other: other.fit.score)
                        break
            if state.fit is fit:
                break
    return state.fit
