"""A user who is misled by a default, or who calls a function as another is called, is told so."""

import warnings

import numpy as np
import pandas as pd
import pytest

import subsetreg as sr
from subsetreg.sklearn import BestSubsetSelector

HEART = sr.datasets.load("SAheart")


def noise(rows, columns):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(rows, columns))).add_prefix("x")


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught]


def test_a_winner_at_the_default_nvmax():
    frame = noise(200, 13)
    frame["x12"] += frame.iloc[:, :12].sum(axis=1)
    (message,) = said(sr.regsubsets("x12 ~ .", frame).refit)
    assert "nvmax = 8" in message
    assert said(sr.regsubsets("x12 ~ .", frame, nvmax=None).coef) == []


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("spread", [0, 1])
def test_overdispersed_counts(family, spread):
    rng = np.random.default_rng(1)
    frame = noise(200, 3)
    eta = frame["x0"] / 2 + spread * rng.normal(size=200)
    counts = rng.poisson(np.exp(2 + eta))
    if family == "binomial":
        counts = rng.binomial(20, 1 / (1 + np.exp(-eta)))
    formula = "y ~ ." if family == "poisson" else "cbind(y, 20 - y) ~ ."
    weights = np.full(200, 3)  # These only repeat the rows.
    messages = said(lambda: sr.glmSelect(formula, frame.assign(y=counts), family, weights=weights))
    assert ["overdispersed" in text for text in messages] == [True] * spread
    assert all(f"'quasi{family}'" in text for text in messages)
    assert said(lambda: sr.glmSelect(formula, frame.assign(y=counts), f"quasi{family}")) == []


def test_a_quasi_family_is_sent_to_a_function_that_fits_it():
    with pytest.raises(ValueError, match="Use glmSelect") as caught:
        sr.bestglm(HEART, family="quasipoisson")
    assert "'poisson'" not in str(caught.value)


def test_counts_that_are_not_whole_are_sent_to_quasipoisson():
    with pytest.raises(ValueError, match="use 'quasipoisson'"):
        sr.glmSelect("ldl ~ age", HEART, "poisson")


def test_dependence_is_no_news_with_more_columns_than_rows():
    frame = noise(12, 30)
    frame.iloc[6:, :-1] = frame.iloc[:6, :-1]
    assert said(lambda: sr.lmSubsets("x29 ~ .", frame, nmax=3)) == []
    (message,) = said(lambda: sr.lmSubsets("x29 ~ .", frame.assign(x3=1.0), nmax=3))
    assert "'x3'." in message


@pytest.mark.parametrize("function", [sr.glm, sr.glmSelect, sr.glmSubsets, sr.gam])
def test_family_and_data_may_be_swapped(function):
    def text(result):
        return str(getattr(result, "params", result))

    formula = "chd ~ age + ldl"
    expected = text(function(formula, data=HEART, family="binomial"))
    assert text(function(formula, HEART, "binomial")) == expected
    assert text(function(formula, "binomial", HEART)) == expected
    assert text(function(formula, HEART, family="binomial")) == expected
    assert text(function(formula, "binomial", data=HEART)) == expected


def test_a_fit_is_given_to_lmsubsets():
    with pytest.raises(TypeError, match="formula and its data"):
        sr.lmSubsets(sr.lm("sbp ~ age + ldl", HEART))


def test_leaps_is_called_as_in_the_leaps_package():
    with pytest.raises(TypeError, match=r"regsubsets\(x, y\)"):
        sr.leaps(HEART[["age", "ldl"]], HEART["sbp"])


def test_class_codes_are_taken_as_amounts():
    labels = np.arange(60) % 3
    (message,) = said(lambda: BestSubsetSelector(size=1).fit(noise(60, 3), labels))
    assert "classes" in message
    assert said(lambda: BestSubsetSelector(size=1).fit(noise(60, 3), labels * 1.0)) == []
