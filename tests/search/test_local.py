"""The local search: against the exact search, stepwise selection, and its promises."""

import pickle

import numpy as np
import pandas as pd
import pytest

import subsetreg as sr
from subsetreg.search import tabu
from subsetreg.spaces import solve
from tests.naive import correlated
from tests.untidy import FAMILIES, untidy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, Y = correlated(4, 70, 22, shared=2)
FRAME = pd.DataFrame(X).add_prefix("x").assign(y=Y)
CALLS = {
    "lmSubsets": lambda **more: sr.lmSubsets("y ~ .", FRAME, nbest=2, exclude="x3", **more),
    "lmSelect": lambda **more: sr.lmSelect("y ~ .", FRAME, nbest=5, include="x1", **more),
    "lmSubsets_fit": lambda **more: sr.lmSubsets_fit(X, Y, nmin=4, nmax=9, **more),
    "lmSelect_fit": lambda **more: sr.lmSelect_fit(
        X, Y, penalty=lambda size, rss: np.log(rss) + size**2 / 200, **more
    ),
    "glmSubsets": lambda **more: sr.glmSubsets("I(y > 0) ~ .", FRAME, "binomial", nmax=3, **more),
    "glmSelect": lambda **more: sr.glmSelect(
        "y ~ (x0 + x1 + x2 + x3 + x6)^2", FRAME, penalty="AICc", nbest=3, **more
    ),
    "fixed size": lambda **more: sr.glmSelect(
        "exp(y) ~ .", FRAME, "Gamma(link=log)", nmin=6, nmax=6, **more
    ),
    "limits": lambda **more: sr.glmSelect(
        "y ~ .", FRAME, limits={("x0", "x3", "x6"): (1, 1), ("x1", "x2", "x4"): (2, 3)}, **more
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_it_finds_the_best_subsets_on_any_threads_and_claims_nothing(name):
    one, three = (CALLS[name](method="local", n_jobs=threads) for threads in (1, 3))
    assert one.to_frame().equals(three.to_frame())
    assert one.to_frame()["variables"].tolist() == CALLS[name]().to_frame()["variables"].tolist()
    assert one.optimal is False and one.gap is None
    assert "local search" in str(pickle.loads(pickle.dumps(one)))


@pytest.mark.slow
@pytest.mark.parametrize("family", [*FAMILIES, "binomial(link=cauchit)"])
@pytest.mark.parametrize("seed", range(2))
def test_it_is_no_worse_than_step_from_either_end(family, seed):
    table = untidy(seed, family, terms=14, rows=200)
    frame = table.frame.assign(y=table.frame["y"].round()) if "bin" in family else table.frame
    formula = "y ~ " + " + ".join(term for term in table.terms if ":" not in term)
    local = sr.glmSelect(formula, frame, family, penalty="AIC", method="local")
    for start in ("y ~ 1", formula):
        path = sr.step(start, formula, data=frame, family=family, trace=0).anova
        assert local.AIC() <= path["AIC"].iloc[-1] + 1e-5


@pytest.mark.slow
def test_a_working_set_finds_the_few_that_matter_among_many(monkeypatch):
    monkeypatch.setattr(tabu, "WORKING_SET", 16)
    x, _ = correlated(0, 150, 120)
    y = x[:, [7, 50, 111]] @ [1, -1, 1] + np.random.default_rng(1).normal(size=150) / 3
    frame = pd.DataFrame(x).add_prefix("x")
    for response, family in ((y, "gaussian"), (1.0 * (y > 0), "binomial")):
        found = sr.glmSubsets("y ~ .", frame.assign(y=response), family, nmax=3, method="local")
        assert found.variable_names(size=3) == ["x7", "x50", "x111"]


@pytest.mark.parametrize(
    "again",
    [
        lambda result: sr.stability(result, 3, rng=1),
        lambda result: sr.cross_validate(result, 3, rng=1).refit(),
        lambda result: sr.split_inference(result, 3, rng=1),
        lambda result: sr.stability(sr.lmSelect(result), 2, rng=1),
        lambda result: sr.average(result, 2),
    ],
)
def test_what_searches_again_repeats_the_method(again, monkeypatch):
    result = sr.lmSubsets("y ~ .", FRAME.iloc[:, -8:], method="local")
    monkeypatch.setattr(solve, "solve", lambda *_: pytest.fail("It searched exactly."))
    assert again(pickle.loads(pickle.dumps(result))) is not None


def test_averaging_after_it_meets_the_models_near_the_best():
    exact, local = (
        sr.average(sr.lmSelect("y ~ .", FRAME, method=m), 4) for m in ("exact", "local")
    )
    np.testing.assert_allclose(local.importance, exact.importance, atol=0.03)
    assert exact.optimal and not local.optimal


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="method must be one of 'exact', 'local', but is 'tabu'"):
        sr.glmSelect("y ~ .", FRAME, method="tabu")
    with pytest.raises(ValueError, match="tolerance"):
        sr.lmSelect("y ~ .", FRAME, method="local", tolerance=0.1)
