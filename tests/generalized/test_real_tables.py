"""What real tables bring: nested factors, sparse interactions, more columns than rows."""

import pickle

import numpy as np
import pandas as pd
import pytest

import subsetreg as sr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_covariate_that_is_constant_within_a_factor_costs_little(worked):
    rng = np.random.default_rng(0)
    panel = pd.DataFrame(rng.normal(size=(600, 18))).add_prefix("x")
    panel["g"] = pd.Categorical(np.arange(600) // 6)
    panel["y"] = 0.24 * panel["x0"] + rng.normal(size=600)
    nested = sr.glmSelect("y ~ .", panel.assign(z=panel["g"].cat.codes % 2), timelimit=1)
    assert (
        nested.optimal and nested.variable_names() == sr.glmSelect("y ~ .", panel).variable_names()
    )


def births():
    """Like MASS's birthwt: few rows, rare flags, and so interactions that separate."""
    rng = np.random.default_rng(2)
    flags = {
        name: rng.random(189) < share
        for name, share in dict(smoke=0.4, ptl=0.15, ht=0.06, ui=0.15).items()
    }
    frame = pd.DataFrame(dict(age=rng.normal(23, 5, 189), lwt=rng.normal(130, 30, 189)) | flags)
    frame = frame.assign(race=rng.choice(list("abc"), 189), ftv=rng.choice(list("pqr"), 189))
    eta = -1.5 + frame["smoke"] + frame["ptl"] + 2 * frame["ht"] - (frame["lwt"] - 130) / 60
    return frame.assign(low=1.0 * (eta + rng.logistic(size=189) > 0))


def test_a_stopped_search_is_no_worse_than_step(worked):
    frame = births()
    upper = f"low ~ ({' + '.join(frame.columns[:-1])})^2"
    stepped = sr.step("low ~ 1", upper, data=frame, family="binomial", trace=0)
    stopped = sr.glmSelect(upper, frame, "binomial", penalty="AIC", timelimit=0.1, n_jobs=1)
    assert not stopped.optimal and stopped.AIC() <= stepped.aic + 1e-6


def wide(rows=40, columns=60):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return frame.assign(y=3 * frame["x0"] - 2 * frame["x1"] + rng.normal(size=rows))


def test_a_criterion_on_wide_data_does_not_interpolate(worked):
    chosen = sr.glmSelect("y ~ .", wide(), penalty="EBIC", timelimit=0.1).variable_names()
    assert chosen[:2] == ["x0", "x1"] and len(chosen) <= 8


@pytest.mark.slow
@pytest.mark.parametrize("factor", [False, True])
def test_a_winner_at_the_cap_is_warned_of(factor):
    frame = wide().assign(f=list("abcd") * 10) if factor else wide()
    with pytest.warns(UserWarning, match="capped at 10 coefficients"):
        result = sr.glmSelect("y ~ .", frame, penalty="AIC", method="local")
    assert len(result.coef()) == 10
    again = sr.stability(pickle.loads(pickle.dumps(result)), 2, rng=1)
    assert again.models["size"].max() < 9


@pytest.mark.slow
def test_nmax_replaces_the_cap_and_forced_terms_raise_it():
    options = dict(penalty="AIC", method="local")
    assert len(sr.glmSelect("y ~ .", wide(), nmax=15, **options).coef()) == 16
    assert len(sr.glmSelect("y ~ .", wide(), include=range(1, 15), **options).coef()) == 15 + 7
    assert sr.glmSubsets("y ~ .", wide(20, 25), method="local").size[-1] == 18


def test_lmselect_still_refuses_wide_data():
    with pytest.raises(ValueError, match="only 40 rows"):
        sr.lmSelect("y ~ .", wide(), method="local")
