import itertools
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import subsetreg as sr
from subsetreg.smooths.basis import _cubic_sums, _leading_eigenpairs
from tests.naive import all_rss, correlated, with_intercept

AIR = sr.datasets.load("AirQuality")[["Ozone", "Solar.R", "Wind", "Temp", "weekday"]]


def naive_selection(rss, count, size):
    def loss(subset):
        return rss[(0, *sorted(j + 1 for j in subset))]

    subset, pool = [], list(range(count))
    while len(subset) < size:
        subset.append(pool.pop(int(np.argmin([loss([*subset, j]) for j in pool]))))
    before = None
    while size > 1 and before != subset:
        before = list(subset)
        for place in range(size):
            trials = [loss([*subset[:place], j, *subset[place + 1 :]]) for j in pool]
            if min(trials) < loss(subset):
                slot = int(np.argmin(trials))
                subset[place], pool[slot] = pool[slot], subset[place]
    return [j + 1 for j in subset]


@pytest.mark.slow
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 7))
def test_the_search_equals_one_that_refits_everything(seed, size):
    x, y = correlated(seed, 25, 9, shared=3)
    expected = naive_selection(all_rss(with_intercept(x), y, [0]), 9, size)
    assert sr.selection(x, y, size).Variable_numbers == expected


def test_fast_cubic_sums_and_eigenvalues_equal_dense_ones():
    rng = np.random.default_rng(0)
    knots, x, weights = (
        np.sort(rng.exponential(size=400)),
        rng.normal(size=50),
        rng.normal(size=400),
    )
    np.testing.assert_allclose(
        _cubic_sums(knots, x)(weights), np.abs(x[:, None] - knots) ** 3 @ weights / 12, 1e-9
    )
    dense = np.linalg.eigvalsh(np.abs(knots[:, None] - knots) ** 3 / 12)
    np.testing.assert_allclose(
        _leading_eigenpairs(knots, 10)[0], sorted(sorted(dense, key=abs)[-10:]), 1e-9
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_gam_minimises_its_score_as_computed_directly(family):
    fit = sr.gam("Ozone ~ s(Wind) + s(Temp)", AIR, family)
    bases, y = list(fit._smooths.values()), AIR["Ozone"].to_numpy(float)
    x = with_intercept(
        np.hstack([b(AIR[v].to_numpy(float)) for b, v in zip(bases, ["Wind", "Temp"], strict=True)])
    )

    def score(sp):
        penalty, mean = np.zeros((19, 19)), y + 0.1
        penalty[1:10, 1:10], penalty[10:, 10:] = sp[0] * bases[0].penalty, sp[1] * bases[1].penalty
        for _ in range(30):
            w, z = (mean, np.log(mean) + y / mean - 1) if family == "poisson" else (1 + 0 * y, y)
            hat = x @ np.linalg.solve(x.T * w @ x + penalty, x.T * w)
            mean = np.exp(hat @ z) if family == "poisson" else hat @ z
        if family == "poisson":
            return (2 * np.sum(y * np.log(y / mean) - y + mean) + 2 * np.trace(hat)) / len(y) - 1
        return len(y) * np.sum((y - mean) ** 2) / (len(y) - np.trace(hat)) ** 2

    sp = fit.sp.to_numpy()
    assert score(sp) == pytest.approx(fit.gcv_ubre, rel=1e-8)
    assert all(score(sp * step) > fit.gcv_ubre for step in itertools.product([0.8, 1.25], repeat=2))


@pytest.mark.parametrize("method", ["lm", "gam"])
def test_the_bootstrap_does_not_depend_on_threads(method):
    one, three = (sr.test("Ozone ~ .", AIR, method, nboot=12, rng=3, n_jobs=n) for n in (1, 3))
    pd.testing.assert_frame_equal(one.to_frame(), three.to_frame())


def test_results_pickle_plot_and_refit():
    results = [
        sr.selection("Ozone ~ .", data=AIR, q=2, method="gam", seconds=True),
        sr.qselection("Ozone ~ .", AIR, [1, 2], method="glm", family="poisson"),
        sr.test("Ozone ~ .", AIR, nboot=5, rng=1),
    ]
    for result in results:
        opened = pickle.loads(pickle.dumps(result))
        assert str(opened) == str(result) and opened.plot().figure and not opened.optimal
        np.testing.assert_allclose(opened.refit().predict(AIR), result.refit().predict(AIR))


@pytest.mark.slow
def test_pygam_gives_a_pygam_model():
    pygam = pytest.importorskip("pygam")
    result = sr.selection("Ozone ~ .", AIR, 2, method="gam", smoother="pygam")
    x = AIR[result.Variable_names].to_numpy()
    expected = pygam.LinearGAM(pygam.s(0) + pygam.s(1)).fit(x, AIR["Ozone"]).predict(x)
    np.testing.assert_allclose(result.refit().predict(x), expected)
    np.testing.assert_allclose(result.Prediction, expected)
    options = dict(method="gam", smoother="pygam", family="poisson")
    assert isinstance(sr.qselection("Ozone ~ .", AIR, [1, 4], **options).refit(4), pygam.PoissonGAM)
    assert (
        sr.test("Ozone ~ .", AIR, nboot=2, unique=True, q=1, rng=1, **options)
        .table["Statistic"]
        .item()
        > 0
    )


def test_without_pygam_the_error_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygam", None)
    with pytest.raises(ImportError, match=r"pip install .*\[pygam\]"):
        sr.selection("Ozone ~ .", AIR, 1, method="gam", smoother="pygam")
