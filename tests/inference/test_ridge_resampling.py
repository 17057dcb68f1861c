"""Cross-validation, stability and the estimator with a ridge, against brute force."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.utils.estimator_checks import check_estimator

import subsetreg as sr
from subsetreg.random.stream import seeds
from subsetreg.sklearn import BestSubsetRegressor, BestSubsetSelector
from tests.naive_ridge import fold_errors, ranked, ridge_fit, sample

X, Y = sample(18, 6, 3)
LABELS = np.arange(18) % 3


def naive_errors(ridge):
    return np.array([fold_errors(X, Y, count, ridge, LABELS) for count in range(7)])


def test_each_fold_searches_and_scales_for_itself():
    cv = sr.cross_validate(sr.lmSubsets(X, Y, ridge=0.1), LABELS)
    errors = naive_errors(0.1)
    assert_allclose(cv.error, errors.mean(axis=1))
    assert_allclose(cv.se, errors.std(axis=1, ddof=1) / np.sqrt(3))
    assert cv.ridge == 0.1 and np.isnan(cv.selected_error) and "BIC" not in str(cv)
    assert_allclose(cv.refit(4).params, ranked(X, Y, 3, 0.1)[0][1].coef)


@pytest.mark.parametrize("own", [0, 7])
def test_the_ridge_with_the_best_error_is_chosen(own):
    ridges = [0, 0.02, 0.2, 5]
    cv = sr.cross_validate(sr.lmSubsets(X, Y, ridge=own), LABELS, ridge=ridges[::-1])
    cv = pickle.loads(pickle.dumps(cv))
    expected = np.column_stack([naive_errors(ridge).mean(axis=1) for ridge in ridges])
    count, best = np.unravel_index(expected.argmin(), expected.shape)
    assert_allclose(cv.errors, expected)
    assert (cv.ridge, cv.best_size) == (ridges[best], count + 1)
    assert_allclose(cv.error, expected[:, best])
    assert_allclose(cv.refit().params, ranked(X, Y, cv.size - 1, cv.ridge)[0][1].coef)
    assert cv.to_frame().query("chosen")[["ridge", "size"]].values.tolist() == [[cv.ridge, cv.size]]
    assert f"Ridge {cv.ridge:g} has the best error" in str(cv) and str(cv).count("*") == 1
    assert len(cv.plot().get_legend().texts) == 4
    plt.close("all")


def test_random_folds_are_shared_and_a_score_may_be_maximised():
    plain = sr.lmSubsets(X, Y)
    both = sr.cross_validate(plain, 3, 5, ridge=[0, 100])
    assert_allclose(both.errors[0], sr.cross_validate(plain, 3, 5).error)
    assert_allclose(both.errors[100], sr.cross_validate(sr.lmSubsets(X, Y, ridge=100), 3, 5).error)
    scored = sr.cross_validate(
        plain, 3, 5, ridge=[0, 100], scoring=lambda y, fit: -np.mean((y - fit) ** 2)
    )
    assert (scored.ridge, scored.size) == (both.ridge, both.size) and both.ridge == 0


def test_only_a_ridge_is_validated_at_sizes_beyond_the_rows():
    x, y = sample(9, 8)
    labels = np.arange(9) % 3
    cv = sr.cross_validate(sr.lmSubsets(x, y, ridge=1, nmax=9), labels, ridge=[0, 1])
    assert cv.errors[0].dropna().index.tolist() == [1, 2, 3]
    assert_allclose(cv.errors.loc[9, 1], fold_errors(x, y, 8, 1, labels).mean())


def test_bad_requests_are_refused():
    result = sr.lmSubsets(X, Y, ridge=1)
    for ridge, message in (([], "is empty"), ([1, -1], "but is -1"), ([None], "but is None")):
        with pytest.raises((TypeError, ValueError), match=f"ridge .*{message}"):
            sr.cross_validate(result, ridge=ridge)
    with pytest.raises(TypeError, match="ridge goes with a result of lmSubsets"):
        sr.cross_validate(sr.lmSelect(X, Y), ridge=[1])
    with pytest.raises(ValueError, match="Search again with ridge=0"):
        sr.split_inference(result)
    x, y = sample(6, 8)
    crowded = sr.lmSubsets(x, y, include=[2, 3, 4, 5], ridge=1)
    with pytest.raises(ValueError, match="ridge contains 0, with which too few folds"):
        sr.cross_validate(crowded, 3, 1, ridge=[0, 1])


def test_stability_keeps_the_results_one_size():
    stable = sr.stability(sr.lmSubsets(X, Y, ridge=0.3, nmin=3, nmax=3), 8, rng=1)
    counts = np.zeros(6)
    for seed in seeds(1, 8):
        rows = np.random.default_rng(seed).choice(18, 18)
        counts[ranked(X[rows], Y[rows], 2, 0.3)[0][0]] += 1
    assert_allclose(stable.inclusion, counts / 8)
    assert "the ridge's loss at size 3" in str(stable)


def test_the_estimator_has_the_same_loss_with_weights_as_frequencies():
    counts = np.arange(18) % 3
    fit = BestSubsetRegressor(3, ridge=0.4, include=5).fit(X, Y, sample_weight=counts)
    subset, expected = ranked(X.repeat(counts, 0), Y.repeat(counts), 3, 0.4, forced=[5])[0]
    assert np.flatnonzero(fit.support_).tolist() == subset and fit.optimal_
    assert_allclose([fit.intercept_, *fit.coef_[subset]], expected.coef)
    assert_allclose(fit.criterion_, expected.loss)


@pytest.mark.parametrize("rows", [4, 24])
def test_the_estimator_penalises_every_column_of_a_group(rows):
    x, y = sample(rows, 5)
    x = np.column_stack([x, np.eye(3)[np.arange(rows) % 3]])
    y = y + 9 * x[:, 6]
    groups = [[0], [1, 2], [3], [4], [5, 6, 7]]
    unions = [a + b for i, a in enumerate(groups) for b in groups[i + 1 :]]
    best = min(unions, key=lambda columns: ridge_fit(x[:, columns], y, 0.2).loss)
    fit = BestSubsetRegressor(2, ridge=0.2, groups=groups).fit(x, y)
    assert np.flatnonzero(fit.support_).tolist() == best
    assert_allclose(fit.predict(x), ridge_fit(x[:, best], y, 0.2).fitted)


def test_a_grid_search_chooses_the_size_that_the_estimator_needs():
    with pytest.raises(ValueError, match=r"size is None.*GridSearchCV"):
        BestSubsetRegressor(ridge=1).fit(X, Y)
    grid = GridSearchCV(
        BestSubsetRegressor(ridge=0.1),
        {"size": range(7)},
        scoring="neg_mean_squared_error",
        cv=PredefinedSplit(LABELS),
    )
    assert_allclose(-grid.fit(X, Y).cv_results_["mean_test_score"], naive_errors(0.1).mean(axis=1))


@pytest.mark.parametrize("kind", [BestSubsetRegressor, BestSubsetSelector])
def test_an_estimator_can_search_locally(kind):
    fit = kind(2, method="local").fit(pd.DataFrame(X), Y)
    assert np.flatnonzero(fit.support_).tolist() == ranked(X, Y, 2, 0)[0][0]
    assert fit.gap_ is None and not fit.optimal_


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learns_checks_pass_with_a_ridge():
    outcomes = check_estimator(BestSubsetRegressor(1, ridge=0.01), on_fail=None)
    assert [(o["check_name"], o["exception"]) for o in outcomes if o["status"] == "failed"] == []
