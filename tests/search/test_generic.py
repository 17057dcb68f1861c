"""The tree in Python: on a likelihood of its own, and beside the compiled engines."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import subsetreg as sr
from subsetreg import parallel
from subsetreg.criteria import Penalty
from subsetreg.design.build import from_formula
from subsetreg.models.base import Model
from subsetreg.parallel import Control
from subsetreg.search.generic import GenericEngine
from subsetreg.solvers.result import FitResult, Status
from subsetreg.spaces import solve
from subsetreg.spaces.solve import search
from subsetreg.spaces.space import Goal
from subsetreg.spaces.terms import term_space
from tests import naive
from tests.untidy import FAMILIES, keeps_hierarchy, untidy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class HyperbolicSecant(Model):
    """Errors with the density sech(r) / pi."""

    def __init__(self, design):
        super().__init__(design, design.y, np.ones(len(design.y)), design.y)

    def fit(self, columns, start=None):
        x = self.design.x[:, columns]
        coef = np.zeros(len(columns))
        for _ in range(500):  # Reweighted least squares, which never raises the loss.
            residuals = self.y - x @ coef + 1e-300
            information = x.T * (np.tanh(residuals) / residuals) @ x
            step = np.linalg.solve(information, x.T @ np.tanh(residuals))
            coef += step
            if np.abs(step).max() < 1e-9:
                break
        deviance = 2 * np.log(np.cosh(self.y - x @ coef)).sum()
        return FitResult(columns, deviance, coef, Status.CONVERGED, np.linalg.inv(information))

    def n_params(self, rank):
        return rank

    def neg2_loglike(self, deviance):
        return deviance + 2 * self.nobs * np.log(np.pi)

    def deviance_at(self, neg2_loglike):
        return neg2_loglike - 2 * self.nobs * np.log(np.pi)

    def mean(self, eta):
        return eta

    def held_out_loss(self, fit, rows):
        return 2 * np.log(np.cosh(self.y[rows] - self.predicted(fit, rows))).mean()

    def with_design(self, design):
        return type(self)(design)


TERMS = ["a", "b", "x0", "x1", "kind", "town", "a:kind"]
TABLE = untidy(5, "gaussian", rows=90)._replace(terms=TERMS)
TABLE.frame["y"] = TABLE.frame.eval("a - 0.4 * x0") + np.random.default_rng(0).standard_t(3, 90)
AIC = Penalty("AIC")


def space_of(kind):
    return term_space(kind(from_formula(TABLE.formula, TABLE.frame)), hierarchy=True)


def least_aic(subset):
    x = np.column_stack([np.ones(90), *map(TABLE.block, subset)])
    y = TABLE.frame["y"].to_numpy()
    best = minimize(
        lambda b: np.log(np.pi * np.cosh(y - x @ b)).sum(),
        np.zeros(x.shape[1]),
        jac=lambda b: -np.tanh(y - x @ b) @ x,
    )
    return 2 * best.fun + 2 * x.shape[1]


@pytest.mark.slow
@pytest.mark.interpreted
@pytest.mark.parametrize("threads", [1, 3])
def test_a_likelihood_of_ones_own_is_searched_exactly(threads):
    every = (s for size in range(8) for s in itertools.combinations(TERMS, size))
    values = {subset: least_aic(subset) for subset in filter(keeps_hierarchy, every)}
    ranked = sorted(values, key=values.get)
    space = space_of(HyperbolicSecant)
    goals = [Goal(5, False, AIC), Goal(10**6, False, AIC, delta=6), Goal(1, True, AIC)]
    answer = search(space, goals, Control(n_jobs=threads))
    expected = [
        ranked[:5],
        [subset for subset in ranked if values[subset] <= values[ranked[0]] + 6],
        [next(subset for subset in ranked if len(subset) == size) for size in range(8)],
    ]
    assert answer.optimal and answer.gap == 0
    for found, subsets in zip(answer.subsets, expected, strict=True):
        assert [tuple(space.members(mask)) for mask in found.masks] == subsets
        np.testing.assert_allclose(space.criterion(AIC, found), [*map(values.get, subsets)], 1e-8)


@pytest.mark.interpreted
@pytest.mark.parametrize("status", Status)
def test_a_fit_that_stalls_is_not_taken_to_have_lost(status):
    """If the fit claims to have converged, a smaller one with a lower loss gives it away."""
    winner = (
        search(space_of(HyperbolicSecant), [Goal(1, False, AIC)], Control()).subsets[0].masks[0]
    )
    mask = winner if status is Status.DOUBTFUL else np.ones(len(TERMS), bool)
    stalled = space_of(HyperbolicSecant).columns(mask)

    class Stalling(HyperbolicSecant):
        def fit(self, columns, start=None):
            fit = super().fit(columns)
            stalls = np.array_equal(columns, stalled)
            return fit._replace(deviance=fit.deviance + 10, status=status) if stalls else fit

    answer = search(space_of(Stalling), [Goal(1, False, AIC)], Control(n_jobs=1))
    assert not answer.optimal and answer.gap == np.inf


@pytest.fixture(scope="module")
def only_nested():
    """Return a function that makes a call with Nested as the only engine. It also gives the engine."""

    def call(function):
        made = []

        class Recorded(GenericEngine):
            def __init__(self, problem):
                super().__init__(problem)
                made.append(self)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(solve, "ENGINES", [Recorded])
            return function(), made[-1]

    return call


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_it_agrees_with_the_compiled_engines_on_untidy_tables(only_nested, family, seed):
    table = untidy(seed, family, terms=6)
    limits = {tuple(table.terms[:3]): (1, 2)} if seed % 2 else None

    def call():
        return sr.glmSubsets(
            table.formula, table.frame, family, weights="w", nbest=2, limits=limits
        )

    compiled, (nested, _) = call(), only_nested(call)
    np.testing.assert_allclose(nested.to_frame().deviance, compiled.to_frame().deviance, 1e-6, 1e-7)


@pytest.mark.parametrize("penalty, most", [("AIC", 300), ("BIC", 1000)])
def test_it_fits_few_of_the_subsets(only_nested, penalty, most):
    x, y = naive.correlated(1, 263, 19, shared=2)
    frame = pd.DataFrame(x).add_prefix("x").assign(y=y)
    result, engine = only_nested(lambda: sr.glmSelect("y ~ .", frame, penalty=penalty, n_jobs=1))
    assert result.variable_names() == sr.glmSelect("y ~ .", frame, penalty=penalty).variable_names()
    assert 19 < engine.fit_count <= most


def test_more_columns_than_rows(only_nested):
    x, y = naive.correlated(2, 12, 16)
    result, _ = only_nested(lambda: sr.lmSubsets(x, y, nmax=3))
    np.testing.assert_allclose(result.deviance(), sr.lmSubsets(x, y, nmax=3).deviance())


@pytest.mark.parametrize("seconds", [8, 40, 80])
def test_a_stopped_search_has_the_optimum_within_its_gap(only_nested, monkeypatch, capsys, seconds):
    x, y = naive.correlated(5, 60, 24, shared=2)
    exact = sr.lmSelect(x, y).BIC()
    monkeypatch.setattr(parallel, "clock", itertools.count().__next__)
    with pytest.warns(sr.SearchWarning, match="timelimit"):
        stopped, _ = only_nested(lambda: sr.lmSelect(x, y, timelimit=seconds, progress=True))
    assert stopped.BIC() - stopped.gap <= exact + 1e-9 <= stopped.BIC() + 2e-9
    assert "gap" in capsys.readouterr().err


def test_its_local_search_is_no_worse_than_step(only_nested):
    table = untidy(3, "poisson", terms=12, rows=200)
    local, _ = only_nested(
        lambda: sr.glmSelect(table.formula, table.frame, "poisson", penalty="AIC", method="local")
    )
    stepwise = sr.step(table.formula, data=table.frame, family="poisson", direction="both", trace=0)
    assert local.AIC() <= stepwise.aic + 1e-6 and local.gap is None


@pytest.mark.parametrize("least", [-np.inf, 1000.0])
def test_a_least_deviance_that_is_no_bound_is_refused(least):
    class Mistaken(HyperbolicSecant):
        least_deviance = least

    with pytest.raises(ValueError, match=r"Mistaken.least_deviance is .* a finite number below"):
        search(space_of(Mistaken), [Goal(1, False, AIC)], Control())
