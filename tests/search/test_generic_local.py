"""The local search and the time limit, for models that the kernels of GLMs do not fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import subsetreg as sr
from subsetreg.solvers.newton import Halt, haltable

pytestmark = pytest.mark.filterwarnings("ignore::subsetreg.SubsetregWarning")

MODELS = [
    ("Surv(time, event)", "cox", ""),
    ("count", "negative.binomial", ""),
    ("grade", "multinomial", ""),
    ("ordered(grade)", "ordinal", ""),
    ("amount", "gaussian", " + (1 | g)"),
    ("count", "poisson", " + (a | g)"),
]


def table():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame(
        rng.normal(size=(300, 4)) + rng.normal(size=(300, 1)), columns=list("abcd")
    )
    g = rng.integers(20, size=300)
    eta = 0.3 * frame.a * frame.b + 0.5 * (frame.c - frame.d) + rng.normal(0, 0.4, 20)[g]
    amount = eta + rng.normal(size=300)
    return frame.assign(
        f=rng.choice(list("uvw"), 300),
        g=g,
        amount=amount,
        grade=pd.qcut(amount, 3, list("xyz")),
        count=rng.poisson(np.exp(eta.clip(upper=3)) * rng.gamma(3, 1 / 3, 300)),
        time=rng.exponential(np.exp(-eta)),
        event=rng.random(300) < 0.8,
    )


@pytest.mark.slow
@pytest.mark.parametrize(("response", "family", "random"), MODELS)
def test_the_local_search_finds_the_proven_best(response, family, random):
    formula = f"{response} ~ (a + b + c + d + f)^2{random}"
    exact = sr.glmSelect(formula, table(), family)
    assert exact.optimal
    assert sr.glmSelect(formula, table(), family, method="local").BIC() == pytest.approx(
        exact.BIC()
    )


def check_expansion(model):
    """Its least value with one more column is near that of the fit."""
    smaller, larger = model.fit(np.arange(3)), model.fit(np.array([0, 1, 2, 5]))
    values, score, hessian = model.expansion(smaller, larger.columns)
    own = np.isin(model.positions(larger.columns), model.positions(smaller.columns))
    pulls = score + hessian @ values
    gain = pulls @ np.linalg.solve(hessian, pulls)
    gain -= pulls[own] @ np.linalg.solve(hessian[np.ix_(own, own)], pulls[own])
    assert gain == pytest.approx(smaller.deviance - larger.deviance, rel=0.1)


@pytest.mark.parametrize(("response", "family", "random"), MODELS)
def test_an_expansion_predicts_a_small_gain(response, family, random):
    check_expansion(sr.glm(f"{response} ~ a + b + c + d + f{random}", family, table())._model)


def test_so_does_that_of_a_statsmodels_class():
    fit = smf.negativebinomial("count ~ a + b + c + d + np.cos(g)", table()).fit(disp=0)
    check_expansion(sr.dredge(fit)._space.model)


@pytest.mark.parametrize(("response", "family", "random"), MODELS)
def test_a_halted_fit_gives_up_and_leaves_no_trace(response, family, random):
    model = sr.glm(f"{response} ~ a + b + c{random}", family, table())._model
    with haltable(Halt(is_set=True)):
        assert not model.fit(np.arange(3)).converged
    assert model.fit(np.arange(3)).converged
