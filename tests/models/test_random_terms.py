"""Nested and crossed effects and slopes, against dense algebra and lme4's stored answers."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import subsetreg as sr
from subsetreg.exceptions import FitWarning
from subsetreg.models.mixed import system

DATA = Path(__file__).parents[1] / "parity" / "data"
SLEEP = pd.read_csv(DATA / "mx_sleep.csv")
TICKS = pd.read_csv(DATA / "mx_ticks.csv")

pytestmark = pytest.mark.filterwarnings("ignore:.*singular fit")

# A random part, and for each of its terms the grouping and the columns.
PARTS = {
    "(1 | g/h)": [("g", "1"), ("gh", "1")],
    "(1 | g) + (1 | h)": [("g", "1"), ("h", "1")],
    "(a | g)": [("g", "1a")],
    "(a || g)": [("g", "1"), ("g", "a")],
    "(0 + a | g) + (1 | g:h) + (b | h)": [("g", "a"), ("gh", "1"), ("h", "1b")],
}


def simulated(family="gaussian", seed=0):
    rng = np.random.default_rng(seed)
    g = rng.integers(7, size=100)
    h = rng.integers(4, size=100)
    a, b = rng.normal(size=(2, 100))
    eta = 0.5 * a + rng.normal(size=7)[g] * (0.7 + a / 4) + rng.normal(0, 0.5, 7)[g] * a
    eta += rng.normal(0, 0.5, 4)[h] + rng.normal(0, 0.4, (7, 4))[g, h]
    responses = {
        "gaussian": eta + rng.normal(size=100),
        "poisson": rng.poisson(np.exp(eta)),
        "binomial(probit)": rng.binomial(1, special.expit(eta)),
        "negative.binomial": rng.poisson(np.exp(1 + eta) * rng.gamma(2, 0.5, 100)),
    }
    columns = {"a": a, "b": b, "g": g, "h": h, "gh": 4 * g + h, "w": rng.integers(1, 4, 100)}
    return pd.DataFrame({"y": responses[family], "f": rng.choice(list("uvw"), 100)} | columns)


def dense_v(frame, terms, values):
    values = iter(values)
    blocks = []
    for grouping, names in terms:
        z = frame.assign(**{"1": 1.0})[list(names)].to_numpy()
        factor = np.zeros((len(names), len(names)))
        for place in zip(*np.tril_indices(len(names)), strict=True):
            factor[place] = next(values)
        dummies = pd.get_dummies(frame[grouping]).to_numpy(float)
        blocks += [dummies * column[:, None] for column in (z @ factor).T]
    return np.hstack(blocks)


def dense_deviance(values, frame, terms, family):
    y, w = frame["y"].to_numpy(), frame["w"].to_numpy()
    fixed = values[0] + values[1] * frame["a"].to_numpy() + frame["b"].to_numpy() / 10
    v = dense_v(frame, terms, values[3:])
    if family == "gaussian":
        covariance = v @ v.T + np.diag(np.exp(values[2]) / w)
        r = y - fixed
        return np.linalg.slogdet(2 * np.pi * covariance)[1] + r @ np.linalg.solve(covariance, r)
    theta = np.exp(values[2])
    u = np.zeros(v.shape[1])
    for _ in range(100):
        eta = fixed + v @ u
        mean = slope = np.exp(eta)
        variance = mean + (family == "negative.binomial") * mean**2 / theta
        if family == "binomial(probit)":
            mean, slope = special.ndtr(eta), np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi)
            variance = mean * special.ndtr(-eta)
        matrix = np.eye(len(u)) + v.T * (w * slope**2 / variance) @ v
        step = np.linalg.solve(matrix, v.T @ (w * (y - mean) * slope / variance) - u)
        u += step / max(1, np.abs(v @ step).max())
        if np.abs(step).max() < 1e-10:
            break
    logs = {
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "binomial(probit)": lambda: stats.bernoulli.logpmf(y, mean),
        "negative.binomial": lambda: stats.nbinom.logpmf(y, theta, theta / (theta + mean)),
    }
    return -2 * w @ logs[family]() + u @ u + np.linalg.slogdet(matrix)[1]


@pytest.mark.slow
@pytest.mark.parametrize("random", PARTS)
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial(probit)", "negative.binomial"])
def test_a_fit_equals_one_by_dense_algebra(family, random):
    frame = simulated(family)
    terms = PARTS[random]
    fit = sr.glm(f"y ~ a + offset(b / 10) + {random}", family, frame, weights=frame["w"])
    variances = [[0.5] if len(names) == 1 else [0.5, 0, 0.5] for _, names in terms]
    start = np.concatenate([fit.params, [0], *variances])
    naive = optimize.minimize(
        dense_deviance, start, (frame, terms, family), options={"gtol": 1e-3, "eps": 1e-6}
    )
    assert fit.converged
    assert fit.deviance == pytest.approx(naive.fun, abs=1e-4)
    np.testing.assert_allclose(fit.params, naive.x[:2], atol=2e-3)
    assert fit.aic - fit.deviance == pytest.approx(2 * (len(start) - (family[0] in "pb")))
    assert 100 * fit._model.held_out_loss(fit._estimate, np.arange(100)) == pytest.approx(naive.fun)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6), st.lists(st.sampled_from([1, 2, 3, 4, 6, 12]), min_size=1, max_size=4)
)
def test_the_sparse_system_equals_a_dense_one(seed, divisors):
    rng = np.random.default_rng(seed)
    inner = rng.integers(24, size=40)
    labels = [inner // d if rng.random() < 0.6 else rng.integers(d + 1, size=40) for d in divisors]
    codes = [np.unique(own, return_inverse=True)[1] for own in labels]
    owners = np.repeat(np.arange(len(codes)), rng.integers(1, 3, len(codes)))
    z = rng.normal(size=(40, len(owners)))
    entries = np.repeat(np.arange(len(owners)), 2).reshape(-1, 2)
    layout = system.new_layout(codes, owners, z, entries)
    s = system.new_system(layout)
    weights = rng.uniform(0.5, 2, 40)
    system.set_parameters(s, np.full(len(owners), np.arcsinh(1)))
    v = np.zeros((40, s.size))
    v[np.arange(40), layout.effects] = z.T
    matrix = np.eye(s.size) + v.T * weights @ v
    assert system.set_weights(s, weights) == pytest.approx(np.linalg.slogdet(matrix)[1])
    u = np.zeros(s.size)
    system.solve_for(s, weights, u)
    np.testing.assert_allclose(matrix @ u, v.T @ weights, atol=1e-9)
    system.add_determinant_score(s, weights, np.zeros(len(owners)))
    expected = (v @ np.linalg.inv(matrix))[np.arange(40), layout.effects]
    np.testing.assert_allclose(s.spread, expected, atol=1e-10)


def test_reml_equals_lme4s():
    fit = sr.glmSelect("Reaction ~ Days + (Days | Subject)", SLEEP).refit(reml=True)
    fit = pickle.loads(pickle.dumps(fit))
    assert [fit.llf, fit.scale] == pytest.approx([-871.81413598, 654.94], rel=1e-5)
    np.testing.assert_allclose(fit.cov_re, [[612.1, 9.6044], [9.6044, 35.0717]], rtol=1e-4)
    np.testing.assert_allclose(fit.random_effects["308"], [2.25855, 9.19898], rtol=1e-4)
    np.testing.assert_allclose(fit.r2, [0.278651, 0.799220], rtol=1e-5)
    assert "REML" in str(fit.summary())
    assert fit.refit().llf == pytest.approx(-875.96967)

    growth = sr.glm("distance ~ age + Sex + (1 | Subject)", data=sr.datasets.load("Orthodont"))
    fit = pickle.loads(pickle.dumps(growth.refit(reml=True)))
    assert [fit.llf, fit.aic] == pytest.approx([-218.756253914, 447.512507828])
    np.testing.assert_allclose(fit.bse_fe, [0.83392247, 0.06160592, 0.76141685], rtol=1e-5)
    np.testing.assert_allclose(fit.r2, [0.3978378, 0.7678613], rtol=1e-5)
    assert "REML" in str(fit.summary())
    # Models are always compared by maximum likelihood.
    assert sr.dredge(fit).AIC() == pytest.approx(growth.aic)
    assert sr.model_sel([fit]).to_frame()["logLik"].iloc[0] == pytest.approx(growth.llf)


def test_counts_in_nested_groups_equal_lme4s():
    fit = sr.glm("TICKS ~ factor(YEAR) + (1 | LOCATION/BROOD) + (1 | INDEX)", "poisson", TICKS)
    assert fit.llf == pytest.approx(-907.64225867, abs=1e-5)
    np.testing.assert_allclose(fit.bse_fe, [0.2338046, 0.2561444, 0.2769488], rtol=1e-3)
    variances = {name: table.iloc[0, 0] for name, table in fit.cov_re.items()}
    expected = {"INDEX": 0.292198, "BROOD:LOCATION": 0.479135, "LOCATION": 1.081735}
    assert variances == pytest.approx(expected, rel=1e-3)
    assert fit.random_effects["BROOD:LOCATION"]["501:32"].item() == pytest.approx(
        -0.34827, rel=1e-3
    )
    assert fit.r2["marginal"] == pytest.approx(0.3161255, rel=1e-3)

    known = sr.glm("TICKS ~ factor(YEAR) + (1 | LOCATION)", "negative.binomial(2)", TICKS)
    assert [known.llf, known.theta] == pytest.approx([-921.4570232, 2])
    np.testing.assert_allclose(known.r2, [0.3205428, 0.8254663], rtol=1e-3)
    binary = sr.glm("I(TICKS > 2) ~ factor(YEAR) + (1 | LOCATION/BROOD)", "binomial", TICKS)
    np.testing.assert_allclose(binary.r2, [0.2846967, 0.7567945], rtol=2e-3)


@pytest.mark.parametrize("random", ["(1 | g)", "(f | g) + (1 | h)", "(poly(b, 2) || g)"])
def test_predictions_use_the_effects_of_known_groups(random):
    frame = simulated()
    fit = sr.glm(f"y ~ a + {random}", data=frame)
    some = frame.iloc[[50, 3, 7]]
    np.testing.assert_allclose(fit.predict(some, random_effects=True), fit.fittedvalues[some.index])
    assert not np.allclose(fit.predict(some), fit.fittedvalues[some.index])
    strangers = some.assign(g=[99, 98, np.nan], h=9)
    np.testing.assert_allclose(
        fit.predict(strangers, random_effects=True), fit.predict(some[["a"]])
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_slopes_unit_and_origin_do_not_matter(family):
    frame = simulated(family)
    fit = sr.glm("y ~ a + (a | g) + (1 | h)", family, frame)
    moved = sr.glm("y ~ a + (a | g) + (1 | h)", family, frame.assign(a=2e6 + 1e3 * frame["a"]))
    assert moved.llf == pytest.approx(fit.llf, abs=1e-6)
    np.testing.assert_allclose(moved.fittedvalues, fit.fittedvalues, atol=1e-4)


def test_the_lower_of_two_minima_is_found_from_any_start():
    # The slope within groups is opposite to that between them.
    rng = np.random.default_rng(1)
    g = np.arange(300) // 10
    between, within = 30 * rng.normal(size=30)[g], rng.normal(size=300)
    frame = pd.DataFrame(
        {"y": between - within + rng.normal(size=300), "x": between + within, "g": g}
    )
    x = np.column_stack([np.ones(300), frame["x"]])
    deviances = []
    for ratio in [0, *np.geomspace(1e-3, 1e5, 200)]:
        root = np.linalg.inv(np.linalg.cholesky(np.eye(10) + ratio))
        turned = np.kron(np.eye(30), root) @ np.column_stack([x, frame["y"]])
        rss = np.linalg.lstsq(turned[:, :2], turned[:, 2])[1][0]
        deviances.append(300 * (1 + np.log(2 * np.pi * rss / 300)) + 30 * np.log1p(10 * ratio))
    assert (np.diff(np.sign(np.diff(deviances))) < 0).any()
    model = sr.glm("y ~ x + (1 | g)", data=frame)._model
    for start in (None, model.fit(np.arange(1))):
        assert model.fit(np.arange(2), start).deviance == pytest.approx(min(deviances), abs=0.05)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("slopes", "message"),
    [(0.0, "variance of 0 for 'x' between the groups of 'g'"), (1.0, "correlation of 1 or -1")],
)
def test_a_singular_fit_names_its_boundary(slopes, message):
    g = np.arange(40) // 4
    x = np.tile([-3, -1, 1, 3], 10)
    frame = pd.DataFrame(
        {"y": np.tile([1, -1, -1, 1], 10) + (g - 4.5) * (1 + slopes * x), "x": x, "g": g}
    )
    with pytest.warns(FitWarning, match=message):
        assert sr.glm("y ~ x + (x | g)", data=frame).converged


def test_resampling_draws_the_outermost_groups():
    frame = simulated()
    nested = sr.glmSelect("y ~ a + b + (1 | g/h)", frame)
    model = nested._space.model
    twice = model.take(np.repeat(np.arange(100), 2))
    assert twice.deviance(np.arange(3)) == pytest.approx(2 * model.deviance(np.arange(3)))
    assert sr.cross_validate(nested, 3, rng=1).skipped == 0
    with pytest.raises(ValueError, match="divides 7"):
        sr.stability(nested, 3, groups=frame["gh"])

    crossed = sr.glmSelect("y ~ a + b + (1 | g) + (1 | h)", frame)
    with pytest.raises(ValueError, match="are crossed.*groups='g'"):
        sr.stability(crossed, 3)
    assert sr.stability(crossed, 3, groups="g", rng=1).skipped == 0
    assert sr.cross_validate(crossed, 2, groups="h", rng=1).skipped == 0
    drawn = crossed._space.model.take(np.append(np.arange(100), np.flatnonzero(frame["g"] == 0)))
    assert [len(drawn.levels(grouping)) for grouping in drawn.groupings] == [8, 4]


@pytest.mark.filterwarnings("ignore:Missing values")
def test_every_search_keeps_the_random_part():
    frame = simulated()
    frame.loc[:9, "b"] = np.nan
    random = "(f || g) + (1 | h)"
    formula = f"y ~ a + b + {random}"
    best = sr.glmSelect(formula, frame, penalty="AIC")
    whole = sr.glm(formula, data=frame)
    assert best.formula(1) == f"y ~ a + {random}"
    assert sr.step(whole, trace=0).aic == pytest.approx(best.AIC())
    assert sr.dredge(whole, rank="AIC").AIC() == pytest.approx(best.AIC())
    assert sr.glmSubsets(formula, frame).refit(1).aic == pytest.approx(best.AIC())
    assert sr.cross_validate(sr.step(whole, trace=0), 2, groups="g", rng=1).skipped == 0
    assert best.refit(rows="available").llf == pytest.approx(
        sr.glm(best.formula(1), data=frame).llf
    )


@pytest.mark.parametrize(
    ("random", "message"),
    [
        ("(1 | g) + (1 | one)", "'one', which has a single group"),
        ("(a | pair)", "100 random effects of 'pair' for 100 rows"),
        ("(1 | g + h)", r"write \(1 \| a\) \+ \(1 \| b\)"),
        ("(0 | g)", "Before the bar"),
        ("(. | g)", "Before the bar"),
        ("1 | g", "in parentheses"),
        ("(1 | g | h)", "After the bar"),
        ("(missing | g)", "missing"),
    ],
)
def test_a_bad_random_part_is_explained(random, message):
    with pytest.raises(ValueError, match=message):
        sr.glmSelect(f"y ~ a + {random}", simulated().assign(one=1, pair=np.arange(100) // 2))


def test_too_many_crossed_effects_are_refused():
    row = np.arange(30_000)
    frame = pd.DataFrame({"y": np.cos(row), "a": row // 3, "b": row % 9000})
    with pytest.raises(ValueError, match="9,000 random effects of 'b', crossed with 'a'"):
        sr.glm("y ~ (1 | a) + (1 | b)", data=frame)


@pytest.mark.parametrize("formula", ["y ~ a", "y ~ a + (1 | g)"])
@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_reml_is_only_for_gaussian_mixed_models(formula):
    with pytest.raises(ValueError, match="only for a Gaussian model"):
        sr.glmSelect(formula, simulated("poisson"), "poisson").refit(reml=True)


@pytest.mark.parametrize("family", ["negative.binomial", "negative.binomial(2)"])
def test_the_likelihood_ratios_r2_starts_from_no_random_effects(family):
    fit = sr.glm("TICKS ~ HEIGHT + (1 | BROOD)", family, TICKS)
    gain = fit.llf - sr.glm("TICKS ~ 1", family, TICKS).llf
    assert sr.model_sel([fit], extra="R^2").to_frame()["R^2"].item() == pytest.approx(
        1 - np.exp(-2 * gain / len(TICKS))
    )


def test_step_refuses_a_scope_with_other_random_terms():
    start = "Reaction ~ 1 + (1 | Subject)"
    assert "Days" in sr.step(start, "~ Days + (1 | Subject)", data=SLEEP, trace=0).fe_params
    with pytest.raises(ValueError, match=r"scope has \(Days \| Subject\)"):
        sr.step(start, "~ Days + (Days | Subject)", data=SLEEP)


def test_the_error_of_a_variance_is_in_its_own_units():
    fit = sr.glm("Reaction ~ Days + (1 | Subject)", data=SLEEP)
    assert fit.bse_re.item() == pytest.approx(1296.87 * np.sqrt(2 / 18), rel=0.15)
    assert f"{fit.bse_re.item():.3f}" in str(fit.summary())


def test_tables_of_fits_name_the_random_terms_that_differ():
    fits = [sr.glm(f"Reaction ~ Days + ({left} | Subject)", data=SLEEP) for left in ("1", "Days")]
    for result in (sr.model_sel(fits), sr.average(fits).summary()):
        assert "(Days | Subject)" in str(result)


def test_proportions_without_their_trials_get_a_warning():
    with pytest.warns(sr.DataWarning, match="one trial"):
        sr.glmSelect("I(w / 4) ~ a + (1 | g)", simulated(), "binomial")


def test_a_fit_serves_other_rows_though_another_grouping_has_more_levels_there():
    frame = simulated()
    model = sr.glm("y ~ a + (1 | h) + (a | g)", data=frame)._model
    rows = np.flatnonzero(frame["g"] < 3)
    fit = model.take(rows).fit(np.arange(2))
    assert len(rows) * model.held_out_loss(fit, rows) == pytest.approx(fit.deviance)


@pytest.mark.filterwarnings("ignore:.*may not be at the highest")
def test_separation_is_named_though_the_groups_are_pure():
    x = np.linspace(-1, 1, 40)
    frame = pd.DataFrame({"y": x > 0, "x": x, "g": np.arange(40) // 4})
    with pytest.warns(FitWarning, match="separation"):
        assert sr.glm("y ~ x + (1 | g)", "binomial", frame).converged
