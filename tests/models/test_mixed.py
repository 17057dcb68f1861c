"""Random intercepts, against lme4's stored answers and against brute force."""

import pickle
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import subsetreg as sr
from subsetreg.exceptions import FitWarning

DATA = Path(__file__).parents[1] / "parity" / "data"
HEIGHT = "I(cHEIGHT / 50)"

# The table, formula, family and weights; then lme4's logLik, last error, variance and first mode.
LME4 = [
    (("orthodont", "distance ~ age + Sex + (1 | Subject)", "gaussian", None),
     (-217.42824255, 0.73267371, 2.9931724, "F01", -1.0886718)),
    (("orthodont", "distance ~ age + Sex + offset(log(age)) + (1 | Subject)", "gaussian", 5),
     (-231.77241429, 0.76174889, 3.1925480, "F01", -0.6476731)),
    (("ticks", f"TICKS ~ {HEIGHT} + offset(log(w)) + (1 | BROOD)", "poisson", 3),
     (-2116.9532804, 0.21561637, 2.2546425, "501", -1.5347667)),
    (("ticks", f"TICKS ~ {HEIGHT} + (1 | row)", "poisson", None),
     (-1024.7617147, 0.12326823, 2.0045115, "1", -1.0890352)),
    (("ticks", f"cbind(TICKS, w + 3) ~ {HEIGHT} + (1 | BROOD)", "binomial", 3),
     (-1298.4853641, 0.21281069, 2.1543633, "501", -1.5930393)),
    (("bacteria", "y ~ week + (1 | ID)", "binomial", 3),
     (-173.72269072, 0.04262533, 5.3872426, "X01", 0.9961650)),
    (("bacteria", "y ~ week + (1 | ID)", "binomial(probit)", None),
     (-101.41366025, 0.02997064, 0.4952390, "X01", 0.3259444)),
    (("bacteria", "y ~ week + (1 | ID)", "binomial(cloglog)", None),
     (-102.0000401, 0.02911609, 0.3344747, "X01", 0.2785937)),
]  # fmt: skip


@pytest.mark.parametrize(("call", "expected"), LME4)
def test_fits_equal_those_of_lme4(call, expected):
    name, formula, family, cycle = call
    llf, error, variance, group, mode = expected
    frame = pd.read_csv(DATA / f"md_{name}.csv")
    frame = frame.assign(w=1 + frame.index % (cycle or 1), row=frame.index + 1)
    fit = sr.glm(formula, family, frame, weights=cycle and frame["w"])
    assert fit.llf == pytest.approx(llf, abs=1e-5)
    assert fit.bse_fe.iloc[-1] == pytest.approx(error, rel=1e-3)
    assert fit.cov_re.iloc[0, 0] == pytest.approx(variance, rel=1e-3)
    assert fit.random_effects[group].iloc[0] == pytest.approx(mode, rel=1e-3)


def simulated(family):
    rng = np.random.default_rng(3)
    g = rng.integers(12, size=90)
    a, b = rng.normal(size=(2, 90))
    f = rng.choice(list("uvw"), 90)
    eta = 0.6 * a + 0.5 * (f == "v") + rng.normal(size=12)[g]
    responses = {
        "gaussian": (eta + rng.normal(size=90)) / 100,
        "poisson": rng.poisson(np.exp(eta)),
        "binomial": rng.binomial(1, special.expit(eta)),
    }
    return pd.DataFrame({"y": responses[family], "a": a, "b": b, "c": a - b, "f": f, "g": g})


def naive_deviance(x, y, g, family):
    z = np.eye(g.max() + 1)[g]

    def gaussian(root):
        v = np.eye(len(y)) + root**2 * z @ z.T
        inverse = np.linalg.inv(v)
        r = y - x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
        return (
            len(y) * (1 + np.log(2 * np.pi * (r @ inverse @ r) / len(y))) + np.linalg.slogdet(v)[1]
        )

    def laplace(values):
        u = np.zeros(z.shape[1])
        for _ in range(20):
            eta = x @ values[1:] + values[0] * u[g]
            mean = np.exp(eta) if family == "poisson" else special.expit(eta)
            curve = 1 + values[0] ** 2 * (mean if family == "poisson" else mean * (1 - mean)) @ z
            u += ((values[0] * (y - mean) @ z - u) / curve).clip(-1, 1)
        law = stats.poisson if family == "poisson" else stats.bernoulli
        return -2 * law.logpmf(y, mean).sum() + u @ u + np.log(curve).sum()

    if family == "gaussian":
        return optimize.minimize_scalar(gaussian, bounds=(0, 5)).fun
    return optimize.minimize(laplace, np.eye(x.shape[1] + 1)[0], tol=1e-3).fun


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Constant, duplicate")
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_the_search_equals_brute_force(family):
    frame = simulated(family)
    dummies = pd.get_dummies(frame["f"], drop_first=True).to_numpy(float)
    terms = {name: frame[[name]].to_numpy() for name in "abc"}
    terms |= {"f": dummies, "a:f": dummies * terms["a"]}
    scores = []
    for names in (set(c) for size in range(6) for c in combinations(terms, size)):
        if ("a:f" in names and not {"a", "f"} <= names) or {"a", "b", "c"} <= names:
            continue
        x = np.column_stack([np.ones(90), *(terms[name] for name in sorted(names))])
        deviance = naive_deviance(x, frame["y"].to_numpy(), frame["g"].to_numpy(), family)
        scores.append(deviance + 2 * (x.shape[1] + 1 + (family == "gaussian")))
    found = sr.glmSelect("y ~ a * f + b + c + (1 | g)", frame, family, penalty="AIC", nbest=6)
    assert found.optimal
    np.testing.assert_allclose(found.to_frame()["IC"], sorted(scores)[:6], atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_variance_of_zero_gives_the_plain_fit_and_a_warning(family):
    frame = pd.DataFrame({"y": [1, 4, 2, 7] * 5, "x": [0, 1, 2, 3] * 5, "g": np.arange(20) // 4})
    with pytest.warns(FitWarning, match="variance of 0"):
        fit = sr.glm("y ~ x + (1 | g)", family, frame)
    assert fit.converged
    assert fit.llf == pytest.approx(sr.glm("y ~ x", family, frame).llf)
    assert fit.random_effects["0"].iloc[0] == 0
    assert "(Intercept)" in str(fit.summary())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_resampling_keeps_groups_whole(family):
    frame = simulated(family)
    found = sr.glmSelect("y ~ a + b + (1 | g)", frame, family)
    model = found._space.model
    rows = np.arange(90)
    fit = model.fit(np.arange(3))
    assert 90 * model.held_out_loss(fit, rows) == pytest.approx(fit.deviance)
    assert model.take(np.repeat(rows, 2)).deviance(fit.columns) == pytest.approx(2 * fit.deviance)
    assert sr.cross_validate(found, 3, rng=1).best_size > 0
    assert sr.stability(found, 4, rng=1).inclusion["a"] == 1


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_step_and_pickles_keep_the_random_intercept(family):
    frame = simulated(family)
    formula = "y ~ a + b + f + (1 | g)"
    found = pickle.loads(pickle.dumps(sr.glmSelect(formula, frame, family, penalty="AIC")))
    fit = pickle.loads(pickle.dumps(sr.step(sr.glm(formula, family, frame), trace=0)))
    assert fit.aic == pytest.approx(found.AIC())
    assert list(fit.cov_re) == ["g"]
    np.testing.assert_allclose(fit.predict(frame.drop(columns="g")), found.predict(frame))


def test_statsmodels_agrees_with_the_estimates_that_it_holds():
    fit = sr.glm("y ~ a + f + (1 | g)", "gaussian", simulated("gaussian"))
    assert fit.model.loglike(fit.params_object, profile_fe=False) == pytest.approx(fit.llf)
    assert fit.t_test("a = 0").sd.item() == pytest.approx(fit.bse_fe["a"])
    assert fit.wald_test("a = 0", scalar=True).statistic == pytest.approx(fit.tvalues["a"] ** 2)


@pytest.mark.parametrize(
    ("family", "groups", "message"),
    [
        ("gaussian", np.arange(90), "a group for each"),
        ("binomial", np.arange(90), "a group for each"),
        ("poisson", np.zeros(90), "single group"),
        ("poisson(sqrt)", np.arange(90) % 5, "default link"),
        ("Gamma", np.arange(90) % 5, "gaussian, binomial, poisson or negative"),
    ],
)
def test_bad_input_is_explained(family, groups, message):
    with pytest.raises(ValueError, match=message):
        sr.glmSelect("y ~ a + (1 | g)", simulated("binomial").assign(g=groups), family)
