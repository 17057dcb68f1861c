"""The multinomial model, against nnet::multinom and statsmodels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.discrete.discrete_model import MNLogit

import subsetreg as sr

# multinom(formula, weights = Freq): coefficients and errors, class by class.
MULTINOM = {
    "Sat ~ Infl + Cont": (
        [-0.7000046, 0.439582, 0.6517128, 0.3124564, -0.7029682, 0.7477101, 1.5979695, 0.360705],
        [0.1269996, 0.1404543, 0.1847687, 0.1298026, 0.1229658, 0.1344602, 0.1639945, 0.1202665],
    ),
    "Sat ~ Infl + Cont - 1": (
        [-0.7000046, -0.2604226, -0.0482918, 0.3124564, -0.7029682, 0.0447419, 0.8950013, 0.360705],
        [0.1269996, 0.1244421, 0.1669562, 0.1298026, 0.1229658, 0.1150134, 0.1416426, 0.1202665],
    ),
}


@pytest.fixture
def housing():
    frame = pd.read_csv(Path(__file__).parents[1] / "parity/data/md_housing.csv")
    for name in ("Sat", "Infl", "Type", "Cont"):
        frame[name] = pd.Categorical(frame[name], frame[name].unique())
    return frame


@pytest.fixture
def frame():
    rng = np.random.default_rng(5)
    x = rng.normal(size=(200, 3)) + [0, 1, 2]
    utilities = x[:, :2] @ rng.normal(size=(2, 4)) / 2 + rng.gumbel(size=(200, 4))
    classes = np.array(list("pqrs"))[utilities.argmax(axis=1)]
    return pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=classes)


@pytest.mark.parametrize("formula", MULTINOM)
def test_a_fit_with_weights_equals_multinom(housing, formula):
    coef, errors = MULTINOM[formula]
    fit = sr.glm(formula, "multinomial", housing, "Freq")

    assert list(fit.params.columns) == ["Medium", "High"]
    assert_allclose(fit.params.to_numpy().T.ravel(), coef, atol=1e-6)
    assert_allclose(fit.bse.to_numpy().T.ravel(), errors, atol=1e-6)
    assert_allclose([fit.aic, fit.bic], [3548.3107885, 3591.7279415], rtol=1e-9)


@pytest.mark.parametrize("intercept", [1, 0])
def test_a_fit_equals_mnlogit(frame, intercept):
    fit = sr.glm(f"y ~ {intercept} + a + b + c", "multinomial", frame)
    x = np.column_stack([np.ones((200, intercept)), frame[["a", "b", "c"]]])
    expected = MNLogit(pd.Categorical(frame["y"]).codes, x).fit(disp=0)

    for name in ("params", "bse", "pvalues", "aic", "bic", "df_resid"):
        assert_allclose(getattr(fit, name), getattr(expected, name), rtol=1e-6, err_msg=name)
    assert_allclose(fit.predict(frame), expected.predict(), rtol=1e-6)
    assert_allclose(fit.predict(frame, which="linear"), x @ expected.params, rtol=1e-6)
    assert_allclose(fit.conf_int(), expected.conf_int().reshape(-1, 2), rtol=1e-6)


def test_the_summary_equals_mnlogit(frame):
    row = sr.glmSubsets("y ~ a + b + c", frame, "multinomial").summary().stats.iloc[-1]
    x = np.column_stack([np.ones(200), frame[["a", "b", "c"]]])
    expected = MNLogit(pd.Categorical(frame["y"]).codes, x).fit(disp=0)

    assert row["df"] == expected.df_resid
    assert row["R2"] == pytest.approx(expected.prsquared, rel=1e-6)
    assert row["pval"] == pytest.approx(expected.llr_pvalue, rel=1e-4, abs=0)


def test_step_follows_stepaic(housing, capsys):
    fit = sr.step(
        "Sat ~ (Infl + Type + Cont)^2", data=housing, family="multinomial", weights="Freq"
    )
    expected = [3509.3659803, 3502.2500427, 3499.5288190, 3498.0838663]

    assert fit.anova["Step"].tolist() == ["", "- Infl:Cont", "- Type:Cont", "- Infl:Type"]
    assert fit.anova["Df"].tolist()[1:] == [4, 6, 12]
    assert_allclose(fit.anova["AIC"], expected, rtol=1e-9)
    assert "- Infl:Type 12 " in capsys.readouterr().out


def test_step_reaches_a_model_of_no_columns(frame):
    fit = sr.step("y ~ a - 1", data=frame, family="multinomial", k=1000, trace=0)

    assert fit.params.empty
    assert fit.aic == pytest.approx(400 * np.log(4))
    assert "200 rows" in repr(fit)
    assert_allclose(fit.predict(frame), 0.25)


def test_two_classes_give_the_binomial_model(frame):
    fit = sr.glm("I(y == 'q') ~ a + b", "multinomial", frame)
    binomial = sr.glm("I(y == 'q') ~ a + b", "binomial", frame)

    assert_allclose(fit.params["TRUE"], binomial.params, rtol=1e-6)


def test_an_offset_is_refused(frame):
    with pytest.raises(ValueError, match="takes no offset"):
        sr.glmSelect("y ~ a + offset(b)", frame, "multinomial")
