"""The negative binomial equals R's glm.nb, and brute force by SciPy."""

import pickle
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

import subsetreg as sr
from subsetreg.exceptions import FitWarning

QUINE = pd.read_csv(Path(__file__).parents[1] / "parity/data/md_quine.csv")
MAIN = "Days ~ Eth + Lrn + Sex + Age"
TERMS = ["a", "b", "twin", "f", "a:f"]


def table(seed, n=90):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "o"])
    frame["twin"] = frame["a"] + frame["b"]
    frame["f"] = rng.choice(list("pqr"), n)
    frame["w"] = rng.choice([0, 1, 2.5], n, p=[0.1, 0.6, 0.3])
    mean = np.exp(2 + frame["a"] * (0.3 + 0.5 * (frame["f"] == "q")) + frame["o"])
    return frame.assign(y=rng.poisson(rng.gamma(2, mean / 2)))


def least_misfit(x, y, weights=1.0, offset=0.0, theta=None):
    def at(log_theta):
        size = np.exp(log_theta)
        family = sm.families.NegativeBinomial(alpha=1 / size)
        fit = sm.GLM(y, x, family, offset=offset + 0 * y, var_weights=weights + 0 * y)
        mean = fit.fit(tol=1e-11).mu
        return -2 * np.sum(weights * stats.nbinom.logpmf(y, size, size / (size + mean)))

    if theta is not None:
        return at(np.log(theta))
    return optimize.minimize_scalar(at, bounds=(-3, 4), options={"xatol": 1e-5}).fun


def every_aic(frame, theta):
    frame = frame[frame["w"] > 0]
    dummies = pd.get_dummies(frame["f"], drop_first=True).to_numpy(float)
    blocks = {name: frame[[name]].to_numpy() for name in TERMS[:3]}
    blocks |= {"f": dummies, "a:f": dummies * blocks["a"]}
    y, weights, offset = frame[["y", "w", "o"]].to_numpy().T
    for terms in (terms for size in range(6) for terms in combinations(TERMS, size)):
        x = np.column_stack([np.ones(len(y)), *(blocks[term] for term in terms)])
        marginal = "a:f" not in terms or {"a", "f"} <= set(terms)
        if marginal and np.linalg.matrix_rank(x) == x.shape[1]:
            yield least_misfit(x, y, weights, offset, theta) + 2 * (x.shape[1] + (theta is None))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Constant, duplicate")
@pytest.mark.parametrize("theta", [None, 1.5])
@pytest.mark.parametrize("seed", range(2))
def test_the_search_equals_brute_force(seed, theta):
    frame = table(seed)
    family = f"negative.binomial(theta={theta})" if theta else "negative.binomial"
    formula = f"y ~ {' + '.join(TERMS)} + offset(o)"
    found = sr.glmSelect(formula, frame, family, weights=frame["w"], penalty="AIC", nbest=8)
    assert found.optimal
    assert list(found.to_frame()["IC"]) == pytest.approx(sorted(every_aic(frame, theta))[:8], 1e-8)


def test_a_weighted_fit_with_an_offset_is_that_of_glm_nb():
    frame = QUINE.assign(t=np.resize([1, 2], 146))
    weights = np.resize([1, 2, 0.5], 146)
    formula = "Days ~ Eth + Lrn + offset(log(t))"
    fit = sr.glm(formula, "negative.binomial", frame, weights)
    errors = [0.138567196437, 0.162997833367, 0.164106920036]
    figures = [fit.theta, fit.aic, fit.bic, fit.deviance, fit.null_deviance]
    assert figures == pytest.approx([0.9379706, 1317.77924, 1329.71367, 199.110904, 215.639334])
    assert list(fit.bse) == pytest.approx(errors)
    assert list(fit.resid_pearson[:2]) == pytest.approx([-0.827142228279, -0.897857915978])
    distances = fit.get_influence(observed=False).cooks_distance[0]
    assert list(distances[:2]) == pytest.approx([0.00463679622837, 0.01171864300447])

    found = sr.glmSelect(formula, frame, "negative.binomial", weights=weights, nmin=2)
    assert np.sqrt(np.diag(found.vcov())) == pytest.approx(errors)
    assert list(found.residuals()[:2]) == pytest.approx([-1.41960226331, -1.24074336748])


@pytest.mark.parametrize(
    "family", ["negative.binomial(2)", sm.families.NegativeBinomial(alpha=0.5)]
)
def test_a_fixed_theta_is_no_parameter(family):
    fit = sr.glm("Days ~ Eth + Lrn", family, QUINE)
    figures = [fit.theta, fit.aic, fit.bic, fit.deviance, fit.null_deviance]
    assert figures == pytest.approx([2, 1133.560914, 1142.511734, 260.152765, 280.180672])


def test_step_takes_a_statsmodels_fit():
    fit = smf.glm(MAIN, QUINE, family=sm.families.NegativeBinomial(alpha=0.5)).fit()
    assert list(sr.step(fit, trace=0).anova["AIC"]) == pytest.approx([1120.519205, 1118.940734])


def test_step_estimates_theta_for_each_model():
    fit = sr.step(MAIN, data=QUINE, family="negative.binomial", trace=0)
    assert list(fit.anova["Step"]) == ["", "- Sex"]
    assert fit.aic == pytest.approx(1107.400733)
    assert fit.anova["AIC"].iloc[-1] == pytest.approx(1105.400733)  # stepAIC does not count theta.


def test_underdispersed_counts_reach_the_poisson_limit():
    frame = table(0)
    frame["y"] = np.random.default_rng(0).binomial(8, 1 / (1 + np.exp(-frame["a"] / 2)))
    with pytest.warns(FitWarning, match="no finite estimate of theta"):
        found = sr.glmSelect("y ~ a + b + f", frame, "negative.binomial")
    poisson = sr.glmSelect("y ~ a + b + f", frame, "poisson")
    assert found.optimal
    assert found.refit().theta == np.inf
    assert [found.AIC(), found.refit().aic] == pytest.approx([poisson.AIC() + 2] * 2, 1e-10)


def test_a_maximum_at_the_poisson_limit_does_not_hide_a_higher_one():
    y = np.array([0, 0, 0, 9, 0, 14, 0, 1, 500, 501, 499])
    x = np.column_stack([np.ones(11), y > 100])
    frame = pd.DataFrame({"y": y, "x": x[:, 1]})
    fit = sr.glm("y ~ x", "negative.binomial", frame)
    assert -2 * fit.llf == pytest.approx(least_misfit(x, y), 1e-8)


@pytest.mark.filterwarnings("ignore:.*no finite estimate of theta")
@pytest.mark.parametrize("seed", range(10))
def test_no_fixed_theta_beats_the_estimate_for_poisson_counts(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=200)
    frame = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(1 + 2 * x))})
    families = (f"negative.binomial({theta})" for theta in np.geomspace(10, 1e5, 9))
    highest = max(sr.glm("y ~ x", family, frame).llf for family in families)
    assert sr.glm("y ~ x", "negative.binomial", frame).llf > highest - 1e-8


@pytest.mark.parametrize("size", [1e3, 1e9])
def test_large_counts_keep_their_digits(size):
    frame = table(1)
    rng = np.random.default_rng(1)
    frame["y"] = rng.poisson(rng.gamma(3, size * np.exp(frame["a"]) / 3))
    found = sr.glmSelect("y ~ a + b", frame, "negative.binomial")
    x = sm.add_constant(frame[["a"]].to_numpy())
    assert found.optimal
    assert found.deviance() == pytest.approx(least_misfit(x, frame["y"].to_numpy()), 1e-6)


@pytest.mark.parametrize("family", ["negative.binomial", "negative.binomial(2)"])
def test_a_level_of_zeros_is_a_limit(family):
    frame = table(0)
    frame.loc[frame["f"] == "r", "y"] = 0
    with pytest.warns(FitWarning, match="separation"):
        found = sr.glmSelect("y ~ a + b + f", frame, family, include=["a", "b"])
    rest = sr.glm("y ~ a + b + f", family, frame[frame["f"] != "r"])
    assert found.optimal
    assert found.logLik() == pytest.approx(rest.llf, 1e-8)


@pytest.mark.parametrize("family", ["negative.binomial", "negative.binomial(2)"])
def test_a_fit_is_stored_with_or_without_its_data(family):
    fit = pickle.loads(pickle.dumps(sr.glmSelect(MAIN, QUINE, family))).refit()
    bare = pickle.loads(pickle.dumps(fit))
    bare.remove_data()
    assert (bare.theta, bare.aic) == (fit.theta, fit.aic)
    assert list(bare.predict(QUINE)) == pytest.approx(list(fit.fittedvalues))
    assert "Theta" in str(bare.summary())


def test_held_out_rows_are_scored_at_the_theta_of_the_others():
    model = sr.glm("Days ~ Eth", "negative.binomial", QUINE)._model
    other = sr.glm("Days ~ Eth", "negative.binomial", QUINE[:100])
    held = QUINE[100:]
    expected = -2 * other.get_distribution(held).logpmf(held["Days"]).mean()
    fit = model.take(np.arange(100)).fit(np.arange(2))
    assert model.held_out_loss(fit, np.arange(100, 146)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("response", "family", "words"),
    [
        ("I(Days / 2)", "negative.binomial", "quasipoisson"),
        ("I(Days - 1)", "negative.binomial(2)", "whole counts"),
        ("I(0 * Days)", "negative.binomial", "0 in every row"),
        ("Days", "negative.binomial(theta=0)", "theta must be"),
        ("Days", "negative.binomial(theta=big)", "theta must be"),
        ("Days", "negative.binomial(link=sqrt)", "link"),
    ],
)
def test_bad_input_is_refused(response, family, words):
    with pytest.raises(ValueError, match=words):
        sr.glmSelect(f"{response} ~ Eth", QUINE, family)
