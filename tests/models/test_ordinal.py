"""The ordinal model, against MASS::polr and statsmodels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import subsetreg as sr

ERRORS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}

# polr(Sat ~ Infl + Cont + offset(o), weights = Freq): coefficients, errors, AIC, BIC, first row.
POLR = {
    "logit": (
        [0.5549385, 1.1192817, 0.267779, 0.4144025, 1.5759433],
        [0.1054917, 0.1261486, 0.0948369, 0.0979361, 0.1018084],
        [3599.8033325, 3626.9390532],
        [0.54100830774, 0.24916051533, 0.20983117693],
    ),
    "probit": (
        [0.3390813, 0.6590862, 0.1508331, 0.4438366, 1.1525243],
        [0.0638131, 0.0771947, 0.0573932, 0.0601322, 0.0616107],
        [3691.8504124, 3718.9861331],
        [0.57684809007, 0.23976271024, 0.18338919969],
    ),
    "cloglog": (
        [0.5052742, 0.7476085, 0.1196968, -0.0228977, 0.8252422],
        [0.0701684, 0.0921206, 0.0644852, 0.0659235, 0.0623943],
        [3629.9630521, 3657.0987727],
        [0.53288072291, 0.29806932442, 0.16904995267],
    ),
}


@pytest.fixture
def housing():
    frame = pd.read_csv(Path(__file__).parents[1] / "parity/data/md_housing.csv")
    for name in ("Sat", "Infl", "Type", "Cont"):
        frame[name] = pd.Categorical(frame[name], frame[name].unique())
    return frame.assign(o=np.arange(1, 73) % 5 / 4)


def grades(n=150, cuts=(-1, 0, 1.5)):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    return frame.assign(y=pd.Categorical(np.digitize(frame["a"] + rng.logistic(size=n), cuts)))


@pytest.mark.parametrize("link", POLR)
def test_a_fit_with_weights_and_an_offset_equals_polr(housing, link):
    coef, errors, criteria, first = POLR[link]
    fit = sr.glm("Sat ~ Infl + Cont + offset(o)", f"ordinal(link={link})", housing, "Freq")

    assert list(fit.params.index[-3:]) == ["ContHigh", "Low|Medium", "Medium|High"]
    assert_allclose(fit.params, coef, atol=1e-6)
    assert_allclose(fit.bse, errors, atol=1e-6)
    assert_allclose([fit.aic, fit.bic], criteria, rtol=1e-9)
    assert_allclose(fit.predict(housing).iloc[0], first, atol=1e-6)
    assert fit.df_resid == 1676


def test_the_link_scale_is_the_slopes_and_the_offset(housing):
    best = sr.glmSelect("Sat ~ Infl", housing, "ordinal", weights="Freq", offset="o")
    slopes = np.append(0, best.coef().iloc[:2])

    assert_allclose(best.predict(housing, "link"), slopes[housing["Infl"].cat.codes] + housing["o"])


def test_step_follows_stepaic(housing, capsys):
    fit = sr.step(sr.glm("Sat ~ Infl + Type + Cont", "ordinal", housing, "Freq"), "~ .^2")

    assert fit.anova["Step"].tolist() == ["", "+ Infl:Type", "+ Type:Cont"]
    assert fit.anova["Resid. Df"].tolist() == [1673, 1667, 1664]
    assert_allclose(fit.anova["AIC"], [3495.1492991, 3484.6399519, 3482.6949231], rtol=1e-9)
    assert "+ Infl:Type  6   3456.6 3484.6" in capsys.readouterr().out


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_two_classes_give_the_binomial_model(link):
    frame = grades(cuts=[0.3])
    fit = sr.glm("y ~ a + b", f"ordinal({link})", frame)
    binomial = sr.glm("y ~ a + b", f"binomial({link})", frame)

    assert_allclose(fit.params, np.roll(binomial.params, -1) * [1, 1, -1], rtol=1e-6)
    assert fit.aic == pytest.approx(binomial.aic)


@pytest.mark.parametrize("link", ERRORS)
def test_probabilities_keep_their_digits_in_both_tails(link):
    fit = sr.glm("y ~ offset(b)", f"ordinal({link})", grades())
    eta = np.array([-30.0, -12, -3, 12, 30])[:, None]
    bounds = np.array([-np.inf, *fit.params, np.inf]) - eta
    error = ERRORS[link]
    expected = np.where(eta > 0, np.diff(error.cdf(bounds)), -np.diff(error.sf(bounds)))

    assert_allclose(fit.predict({"b": eta.ravel()}), expected, rtol=1e-9, atol=1e-300)


@pytest.mark.parametrize("link", ERRORS)
def test_a_row_far_in_a_tail_has_its_whole_loss(link):
    frame = grades().assign(o=0.0)
    frame.loc[np.flatnonzero(frame["y"] == 0)[0], "o"] = 60
    frame.loc[np.flatnonzero(frame["y"] == 3)[0], "o"] = -60
    fit = sr.glm("y ~ a + offset(o)", f"ordinal({link})", frame)
    codes = frame["y"].cat.codes.to_numpy()

    def loglik(values):
        cuts = np.array([-np.inf, *values[1:], np.inf])
        eta = values[0] * frame["a"] + frame["o"]
        lower, upper = cuts[codes] - eta, cuts[codes + 1] - eta
        error = ERRORS[link]
        near = np.where(lower > 0, error.logsf(lower), error.logcdf(upper))
        far = np.where(lower > 0, error.logsf(upper), error.logcdf(lower))
        return np.sum(near + np.log(-np.expm1(far - near)))

    nudges = 1e-4 * np.vstack([np.eye(4), -np.eye(4)])
    assert fit.converged
    assert fit.llf == pytest.approx(loglik(fit.params.to_numpy()), rel=1e-9)
    assert max(map(loglik, fit.params.to_numpy() + nudges)) < fit.llf


def test_a_start_whose_cut_points_cross_is_set_aside():
    model = sr.glm("y ~ a + b", "ordinal", grades())._model
    whole = model.fit(np.arange(3))
    crossed = whole._replace(extra=whole.extra._replace(values=-whole.extra.values))
    fit = model.fit(np.arange(2), crossed)

    assert fit.converged
    assert fit.deviance == pytest.approx(model.deviance(np.arange(2)))


def test_an_average_has_intervals_on_the_link_scale():
    frame = grades()
    mean = sr.average(sr.glmSelect("y ~ a + b + c", frame, "ordinal"))
    table = mean.predict({"a": 2, "b": 0, "c": 0}, "link", "confidence")
    half = stats.norm.ppf(0.975) * mean.se()["a"]

    assert_allclose(table.iloc[0], 2 * (mean.coef()["a"] + np.array([0, -half, half])))


def test_an_intercept_is_assumed():
    frame = grades()
    with pytest.warns(sr.DataWarning, match="cut points act as one"):
        best = sr.glmSelect("y ~ a + b - 1", frame, "ordinal")

    assert_allclose(best.predict(frame), sr.glm("y ~ a", "ordinal", frame).fittedvalues)
    assert_allclose(best.model_frame()["b"], frame["b"])


def test_text_is_refused_and_the_cure_works(housing):
    text = housing.astype({"Sat": str})
    with pytest.raises(ValueError, match=r"'Sat' is text.*ordered\(Sat, levels="):
        sr.glmSelect("Sat ~ Infl", text, "ordinal")

    cured = sr.glm(
        "ordered(Sat, levels=c('Low', 'Medium', 'High')) ~ Infl", "ordinal", text, "Freq"
    )
    assert_allclose(cured.params, sr.glm("Sat ~ Infl", "ordinal", housing, "Freq").params)


def test_an_unknown_link_is_refused():
    with pytest.raises(ValueError, match="link must be one of .* but is 'log'"):
        sr.glm("y ~ a", "ordinal(link=log)", grades())


def test_a_fit_that_stalls_far_in_the_tails_is_in_doubt():
    frame = grades(n=15, cuts=[0]).assign(o=np.resize([-900.0, 900.0], 15))
    frame["y"] = pd.Categorical(np.arange(15) < 2)
    with pytest.warns(sr.FitWarning, match="did not converge"):
        fit = sr.glm("y ~ offset(o)", "ordinal", frame)

    assert not fit.converged
