import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import subsetreg as sr
from tests.naive import all_rss, correlated, with_intercept

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SWISS = sr.datasets.load("swiss")
RESAMPLERS = [sr.stability, sr.cross_validate, sr.split_inference]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_average_equals_brute_force_when_delta_covers_everything(family):
    x, y = correlated(1, 70, 5)
    y = y if family == "gaussian" else (y > 0) * 1.0
    frame, whole = pd.DataFrame(x, columns=list("abcde")).assign(y=y), with_intercept(x)
    masks = np.array([(True, *mask) for mask in itertools.product([False, True], repeat=5)])
    kind = sm.families.Gaussian() if family == "gaussian" else sm.families.Binomial()
    fits = [sm.GLM(y, whole[:, mask], kind).fit(tol=1e-13) for mask in masks]
    weights = np.exp(-np.array([fit.aic for fit in fits]) / 2)
    weights, coefs, variances = weights / weights.sum(), np.zeros((32, 6)), np.zeros((32, 6))
    for row, fit in enumerate(fits):
        coefs[row, masks[row]], variances[row, masks[row]] = fit.params, fit.bse**2

    average = sr.average(sr.glmSelect("y ~ .", frame, family, penalty="AIC"), delta=np.inf)
    np.testing.assert_allclose(average.weights, sorted(weights, reverse=True), 1e-7)
    np.testing.assert_allclose(average.importance, weights @ masks[:, 1:], 1e-7)
    np.testing.assert_allclose(average.coef(), mean := weights @ coefs, 1e-6)
    np.testing.assert_allclose(
        average.se(), np.sqrt(weights @ (variances + (coefs - mean) ** 2)), 1e-6
    )
    np.testing.assert_allclose(average.coef(full=False), mean / (weights @ masks), 1e-6)
    table = average.predict(frame, interval="confidence")
    np.testing.assert_allclose(table["fit"], weights @ [fit.fittedvalues for fit in fits], 1e-6)
    assert ((table["lower"] < table["fit"]) & (table["fit"] < table["upper"])).all()


@pytest.mark.slow
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), delta=st.sampled_from([0, 2, 7, 15]))
def test_average_misses_no_model_within_delta(seed, delta):
    x, y = correlated(seed, 40, 12, signal=seed % 2 / 3)
    scores = {
        s: 40 * np.log(rss) + len(s) * np.log(40)
        for s, rss in all_rss(with_intercept(x), y, [0]).items()
    }
    best = min(scores.values())
    found = sr.average(sr.lmSubsets(x, y), delta).to_frame()["variables"]
    expected = {s for s, score in scores.items() if score <= best + delta}
    assert {(0, *(int(name[1:]) for name in names[1:])) for names in found} == expected


def test_cross_validation_searches_inside_each_fold():
    x, y = correlated(2, 30, 6)
    fold, whole, squares = (sr.RRandom(1).sample(30) - 1) % 5, with_intercept(x), np.zeros((30, 7))
    for j in range(5):
        rss = all_rss(whole[fold != j], y[fold != j], [0])
        for size in range(1, 8):
            best = list(min((s for s in rss if len(s) == size), key=rss.get))
            beta = np.linalg.lstsq(whole[fold != j][:, best], y[fold != j])[0]
            squares[fold == j, size - 1] = (y - whole[:, best] @ beta)[fold == j] ** 2
    result = sr.cross_validate(sr.lmSubsets(x, y), 5, rng=1)
    np.testing.assert_allclose(result.error, squares.mean(axis=0))
    assert len(result.refit().params) == result.size


def test_split_intervals_exclude_zero_just_where_p_is_small_and_cover_the_truth():
    x, y = correlated(3, 200, 8, signal=0.6)
    result = sr.split_inference(sr.lmSelect(x, y), rng=1)
    intervals, truth = result.conf_int(), 0.6 * (np.arange(8) % 3 == 0)
    assert ((result.pvalues < 0.05) == (truth > 0)).all()
    assert ((intervals["lower"] > 0) == (truth > 0)).all()
    assert ((intervals["lower"] <= truth) & (truth <= intervals["upper"])).all()


@pytest.mark.slow
@pytest.mark.parametrize("function", RESAMPLERS)
@pytest.mark.parametrize(
    "search",
    [
        sr.lmSelect,
        sr.glmSubsets,
        sr.regsubsets,
        lambda f, d: sr.bestglm(f, data=d, method="forward"),
    ],
)
def test_a_seed_fixes_the_result_which_prints_plots_and_pickles(function, search):
    result = search("Fertility ~ .", SWISS)
    one, three = (function(result, 6, rng=2, n_jobs=n) for n in (1, 3))
    pd.testing.assert_frame_equal(one.to_frame(), three.to_frame())
    assert str(pickle.loads(pickle.dumps(one))) == str(one) and one.plot().figure


@pytest.mark.parametrize("function", RESAMPLERS)
def test_vanishing_levels_and_classes_are_counted(function):
    frame = SWISS.assign(rare=["x"] + ["y", "z"] * 23, hit=np.arange(47) == 5)
    assert function(sr.glmSelect("Fertility ~ rare + Education", frame), 10, rng=1).lost_levels > 0
    result = function(sr.glmSelect("hit ~ Catholic + Education", frame, "binomial"), 10, rng=1)
    assert result.skipped > 0 and "skipped" in str(result)


def test_constraints_are_kept_and_the_forced_model_is_admitted():
    result = sr.lmSubsets(
        "Fertility ~ .", SWISS, include="Examination", exclude="Education", nmin=4
    )
    table = sr.average(result, 1e3).to_frame()
    assert sorted(set(table["size"])) == [2, 4, 5]
    assert sr.stability(result, 10, rng=1).inclusion[["Examination", "Education"]].tolist() == [
        1,
        0,
    ]


def test_other_results_are_refused_with_advice():
    with pytest.raises(TypeError, match="lmSubsets"):
        sr.average(sr.eleaps(SWISS.corr()))


def test_a_split_that_loses_the_reference_level_does_not_test_the_others():
    frame = pd.DataFrame({"f": ["A"] * 2 + ["B"] * 39 + ["C"] * 39})
    frame["y"] = 10 * (frame["f"] == "C") + np.random.default_rng(0).normal(size=80)
    frame["a"] = np.cos(np.arange(80))
    result = sr.split_inference(sr.lmSelect("y ~ f + a", frame, include="f"), rng=1)
    lower, upper = result.conf_int().loc["fB"]
    assert result.pvalues["fB"] > 0.05 and lower < 0 < upper
