"""Averages over all models, against enumeration, an integral and MuMIn."""

import itertools
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import subsetreg as sr
from subsetreg.inference import all_models, averaging

pytestmark = pytest.mark.filterwarnings("ignore::subsetreg.SubsetregWarning")
SWISS = sr.datasets.load("swiss")


def table(columns, rows=80, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns)) + 0.6 * rng.normal(size=(rows, 1))
    frame = pd.DataFrame(x).add_prefix("x")
    return frame.assign(y=x[:, :3] @ [0.9, 0.4, 0.25] + rng.normal(size=rows))


@pytest.fixture
def unlisted(monkeypatch):
    """Treat a few models as if they were too many to list."""
    monkeypatch.setattr(averaging, "_is_listable", lambda population: False)
    monkeypatch.setattr(averaging, "MOST_LISTED", 5)
    monkeypatch.setattr(averaging, "MOST_FITTED", 5)
    return monkeypatch


def enumerated(frame, family, log_prior):
    x = sm.add_constant(frame.drop(columns="y").to_numpy())
    masks = np.array(
        [(1, *bits) for bits in itertools.product((0, 1), repeat=x.shape[1] - 1)], bool
    )
    coefs = np.zeros(masks.shape)
    variances = np.zeros(masks.shape)
    logs = []
    for row, mask in enumerate(masks):
        linear = family == "gaussian"
        fit = (sm.OLS if linear else sm.Logit)(frame["y"].to_numpy(), x[:, mask]).fit(disp=0)
        coefs[row, mask] = fit.params
        variances[row, mask] = fit.bse**2
        logs.append(fit.llf - mask.sum() * math.log(len(x)) / 2 + log_prior(mask.sum() - 1))
    weights = special.softmax(logs)
    mean = weights @ coefs
    return (
        weights,
        weights @ masks[:, 1:],
        mean,
        np.sqrt(weights @ (variances + (coefs - mean) ** 2)),
    )


PRIORS = {
    "uniform": lambda size: 0,
    "beta-binomial": lambda size: -math.log(math.comb(6, size)),
    0.2: lambda size: size * math.log(0.25),
}


@pytest.mark.slow
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_all_models_and_the_coverage_of_some_equal_enumeration(family, prior):
    frame = table(6)
    if family == "binomial":
        frame["y"] = (frame["y"] > 0).astype(float)
    weights, importance, mean, se = enumerated(frame, family, PRIORS[prior])
    best = sr.glmSelect("y ~ .", frame, family)
    found = sr.average(best, np.inf, prior=prior)
    assert_allclose(found.importance, importance, 1e-6)
    assert_allclose(found.coef(), mean, 1e-5)
    assert_allclose(found.se(), se, 1e-5)
    assert found.coverage == 1 and not found.importance_se.any()

    near = weights[weights >= weights.max() * math.exp(-2)]
    some = sr.average(best, 4, prior=prior)
    assert_allclose(some.weights, np.sort(near)[::-1] / near.sum(), 1e-6)
    assert some.coverage == pytest.approx(near.sum(), abs=1e-6)


@pytest.mark.parametrize("prior", PRIORS)
def test_an_estimated_coverage_is_as_close_as_the_manual_says(prior):
    frame = table(9)
    frame["y"] = (frame["y"] > 0).astype(float)
    best = sr.glmSelect("y ~ .", frame, "binomial")
    every = sr.average(best, np.inf, prior=prior).weights
    some = sr.average(best, 6, prior=prior)
    assert some.coverage == pytest.approx(every.iloc[: len(some.weights)].sum(), abs=0.05)


FRAME = table(7).assign(f=list("abcd") * 20, twin=lambda d: d["x0"] + d["x1"])
PLAIN = "y ~ . - twin"
SEARCHES = {
    "columns": lambda: sr.lmSelect(PLAIN, FRAME),
    "forced": lambda: sr.lmSubsets(PLAIN, FRAME, include="x3", exclude="x1", nmax=5),
    "dependent": lambda: sr.lmSelect("y ~ . - f", FRAME),
    "no intercept": lambda: sr.lmSelect("y ~ . - f - twin - 1", FRAME),
    "weighted": lambda: sr.lmSelect(PLAIN, FRAME, weights=np.arange(80) % 3),
    "terms": lambda: sr.glmSelect(PLAIN, FRAME, penalty="AICc"),
    "hierarchy": lambda: sr.glmSelect("y ~ (x0 + x1 + x2)^2 + f * x2", FRAME, penalty="AIC"),
    "limits": lambda: sr.glmSelect(PLAIN, FRAME, limits={("x1", "x2", "f"): (1, 1)}),
}


@pytest.mark.slow
@pytest.mark.interpreted
@pytest.mark.parametrize("name", SEARCHES)
def test_the_tree_equals_the_list(name, request):
    best = SEARCHES[name]()
    listed = sr.average(best, np.inf, prior=0.4)
    patch = request.getfixturevalue("unlisted")
    patch.setattr("subsetreg.inference.enumeration.SPLIT_FROM", 1)
    summed = pickle.loads(pickle.dumps(sr.average(best, np.inf, prior=0.4)))
    assert "summed exactly" in str(summed) and not summed.importance_se.any()
    assert_allclose(summed.weights, listed.weights[:5], 1e-8)
    for view in (
        lambda a: a.importance,
        lambda a: a.vcov(),
        lambda a: a.conf_int(),
        lambda a: a.conf_int(full=False),
        lambda a: a.predict(FRAME.head(), interval="prediction"),
    ):
        assert_allclose(view(summed), view(listed), 1e-7, 1e-11)
    # Other levels are scaled from the usual one.
    assert_allclose(summed.conf_int(0.01), listed.conf_int(0.01), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", SEARCHES)
def test_a_sample_of_linear_models_is_near_the_list(name, request):
    best = SEARCHES[name]()
    listed = sr.average(best, np.inf)
    patch = request.getfixturevalue("unlisted")
    patch.setattr(all_models, "exact_totals", lambda *_, **__: None)
    patch.setattr(all_models, "SWEEPS", 400)
    sampled = sr.average(best, np.inf, rng=1)
    assert (abs(sampled.importance - listed.importance) <= 4 * sampled.importance_se + 1e-4).all()
    assert (abs(sampled.coef() - listed.coef()) <= 0.05 * listed.se()).all()
    common = listed.se() > 0.1 * listed.se(full=False)  # Rarer terms may never be drawn.
    assert_allclose(sampled.se()[common], listed.se()[common], 0.15)
    assert sampled.importance.equals(sr.average(best, np.inf, rng=1, n_jobs=1).importance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "family"), [("I(y > 0)", "binomial"), ("cut(y, 3)", "multinomial")]
)
def test_a_sample_of_other_models_is_near_the_list(response, family, request):
    best = sr.glmSelect(f"{response} ~ x0 + x1 + x2 + x3 + f", FRAME, family, penalty="AIC")
    listed = sr.average(best, np.inf)
    request.getfixturevalue("unlisted").setattr(all_models, "FITTED_STEPS", 500)
    sampled = sr.average(best, np.inf, rng=1)
    assert sampled.importance_se.max() > 0
    assert (abs(sampled.importance - listed.importance) <= 4 * sampled.importance_se + 1e-4).all()
    assert_allclose(sampled.predict(FRAME), listed.predict(FRAME), atol=0.02)


def orthogonal(columns, rows=128):
    """Return a table, and its importances under BIC.

    A weight is RSS^(-n/2) n^(-k/2), and RSS^(-n/2) is in proportion to the integral of
    t^(n/2 - 1) exp(-t RSS). At each t, the sum over subsets is a product over the columns.
    """
    rng = np.random.default_rng(columns)
    x = linalg.hadamard(rows)[:, 1 : columns + 1].astype(float)
    y = x[:, :8] @ np.linspace(0.1, 0.5, 8) + rng.normal(size=rows)
    gains = (y @ x) ** 2 / rows
    t = np.linspace(1e-3, 5, 20_000)
    odds = np.outer(t, gains) - math.log(rows) / 2
    logs = (rows / 2 - 1) * np.log(t) - t * rows * y.var() + np.logaddexp(0, odds).sum(axis=1)
    return x, y, special.softmax(logs) @ special.expit(odds)


@pytest.mark.slow
def test_26_orthogonal_columns_are_summed_exactly():
    x, y, importance = orthogonal(26)
    found = sr.average(sr.lmSelect(x, y), np.inf)
    assert_allclose(found.importance, importance, atol=1e-8)
    assert not found.importance_se.any()


@pytest.mark.slow
def test_60_orthogonal_columns_are_sampled_within_their_errors():
    x, y, importance = orthogonal(60)
    found = sr.average(sr.lmSelect(x, y), np.inf, rng=1)
    errors = abs(found.importance - importance)
    assert errors.max() < 0.01
    assert (errors <= 4 * found.importance_se + 1e-9).all()


@pytest.mark.slow
def test_low_coverage_warns_and_leaves_the_random_stream_alone():
    best = sr.lmSelect("y ~ .", table(25, 100))
    stream = sr.set_seed(1)
    with pytest.warns(sr.SearchWarning, match="delta=np.inf"):
        found = sr.average(best, 6)
    assert stream.runif(1) == sr.RRandom(1).runif(1)
    assert "coverage: about" in str(found)
    assert found.coverage == sr.average(best, 6).coverage
    true = sr.average(best, np.inf).weights.iloc[0] / found.weights.iloc[0]
    assert found.coverage == pytest.approx(true, abs=0.08)


def test_intervals_and_tests_are_mumins():
    """R: a <- model.avg(dredge(lm(Fertility ~ ., swiss), rank = "BIC"), fit = TRUE)."""
    found = sr.average(sr.lmSelect("Fertility ~ .", SWISS), np.inf)
    assert_allclose(found.conf_int().loc["Agriculture"], [-0.30390446033, 0.07272550505], 1e-8)
    conditional = found.conf_int(full=False).loc["Examination"]
    assert_allclose(conditional, [-0.85340029863, 0.30891526826], 1e-8)
    summary = found.summary()
    expected = [-0.11558947764, 0.09501036587, 0.09608083831, 1.2030440166, 0.2289592877]
    assert_allclose(summary.full.loc["Agriculture"], expected, 1e-8)
    expected = [-0.2722425152, 0.28988768161, 0.29651452171, 0.9181422671, 0.3585443891]
    assert_allclose(summary.conditional.loc["Examination"], expected, 1e-8)
    assert "(conditional average)" in str(pickle.loads(pickle.dumps(summary)))


def test_the_interval_of_one_model_is_its_t_interval():
    best = sr.lmSelect("Fertility ~ .", SWISS)
    fit = best.refit()
    lower = sr.average(best, 1e-6).conf_int(0.2)["lower"][fit.params.index]
    assert_allclose(lower, fit.params - stats.t.ppf(0.9, fit.df_resid) * fit.bse)


def test_an_average_stored_without_its_coverage_finds_it():
    old = pickle.loads((Path(__file__).parents[1] / "stored/format1/Average.pickle").read_bytes())
    assert 0.9 < old.coverage < 1
    assert not old.importance_se.any()
    assert (old.conf_int()["lower"] < old.coef()).all()


@pytest.mark.parametrize(
    ("name", "value"), [("prior", 1), ("prior", "flat"), ("prior", None), ("rng", "a")]
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=f"{name} must be"):
        sr.average(sr.lmSelect("Fertility ~ .", SWISS), **{name: value})


@pytest.mark.slow
def test_terms_that_require_each_other_are_sampled_together():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(100, 40))).add_prefix("x")
    frame["y"] = frame["x0"] / 3 + rng.normal(size=100)
    paired = sr.glmSelect("y ~ .", frame, requires={"x0": "x1", "x1": "x0"})
    joined = sr.glmSelect("y ~ cbind(x0, x1) + . - x0 - x1", frame)
    got, right = (sr.average(search, delta=np.inf, rng=1).importance for search in (paired, joined))
    assert got["x0"] == got["x1"] == pytest.approx(right["cbind(x0, x1)"], abs=0.05)
