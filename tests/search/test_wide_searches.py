"""What a user meets on wide data, where the package chooses the engine by itself."""

import itertools
import signal

import numpy as np
import pandas as pd
import pytest

import subsetreg as sr
from subsetreg.search.wide import local
from subsetreg.search.wide.engine import WideEngine, WideWorker
from tests import naive, naive_ridge


def genes(rows=30, columns=600, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns))
    return x, x[:, [3, 50, 90]] @ [3, -2, 2] + rng.normal(size=rows)


def test_sizes_beyond_a_proof_are_said_at_once_and_searched_locally():
    x, y = genes()
    advice = r'600 columns and only 30 rows.* size 6 or more.*ridge=.*method="local".*nmax below 6'
    with pytest.warns(sr.SearchWarning, match=advice):
        conceded = sr.lmSubsets_fit(x, y, nmax=8)
    local = sr.lmSubsets_fit(x, y, nmax=8, method="local")
    assert not conceded.optimal
    assert conceded.gap == pytest.approx(1)
    np.testing.assert_array_equal(conceded.deviance(), local.deviance())


def test_a_criterion_is_conceded_too():
    x, y = genes(100)
    frame = pd.DataFrame(x).add_prefix("x").assign(y=y)
    with pytest.warns(sr.SearchWarning, match="can be proven best"):
        result = sr.glmSelect("y ~ .", frame, penalty="EBIC")
    assert not result.optimal
    assert result.variable_names() == ["x3", "x50", "x90"]


def test_a_time_limit_is_used_where_nothing_can_be_proven(worked):
    x, y = genes()
    with pytest.warns(sr.SearchWarning) as caught:
        result = sr.lmSubsets_fit(x, y, nmax=8, timelimit=0.5, n_jobs=1)
    local = sr.lmSubsets_fit(x, y, nmax=8, method="local")
    assert "will use its timelimit" in str(caught[0].message)
    assert (result.deviance() <= local.deviance()).all()
    assert result.deviance(size=8) < local.deviance(size=8)


@pytest.mark.filterwarnings("error")
def test_the_smallest_sizes_are_proven_without_a_word(worked):
    x, y = genes(columns=100)
    result = sr.lmSubsets_fit(x, y, nmax=2)
    pairs = naive_ridge.ranked(x, y, 2, 0.0, intercept=False)
    assert isinstance(worked[0].engine, WideEngine)
    assert result.optimal
    assert result.deviance(size=2) == pytest.approx(pairs[0][1].rss)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::subsetreg.SearchWarning")
def test_the_gap_falls_and_stays_true(worked):
    x, y = genes(60, 1000, seed=1)
    options = dict(nmin=9, nmax=9, ridge=0.25, n_jobs=1)
    results = [sr.lmSubsets_fit(x, y, timelimit=s, **options) for s in (0.01, 0.2, 2)]
    gaps = np.array([result.gap for result in results])
    losses = np.ravel([result.deviance() for result in results])
    assert gaps[0] > gaps[1] > gaps[2]
    assert (losses * (1 - gaps) <= losses.min()).all()


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    x, y = genes(60, 1000)
    sr.lmSubsets_fit(x, y, nmax=4, ridge=1.0)  # Compiles everything.
    advance = WideWorker.advance
    calls = itertools.count()

    def interrupted(*args):
        if next(calls) == 12:
            signal.raise_signal(signal.SIGINT)
        return advance(*args)

    monkeypatch.setattr(WideWorker, "advance", interrupted)
    with pytest.warns(sr.SearchWarning, match="interrupted"):
        result = sr.lmSubsets_fit(x, y, nmax=12, ridge=0.01, n_jobs=1)
    assert result.size.tolist() == list(range(1, 13))
    assert 0 < result.gap <= 1


@pytest.mark.slow
def test_a_ridge_allows_more_columns_than_rows_in_a_subset():
    x, y = genes(4, 120)
    result = sr.lmSubsets(x, y, nmin=7, nmax=7, ridge=2.0, include=["V1", "V2", "V3", "V4"])
    best = min(
        naive_ridge.ridge_fit(x[:, [0, 1, 2, 3, *pair]], y, 2.0).loss
        for pair in itertools.combinations(range(4, 120), 2)
    )
    assert result.optimal
    assert result.deviance(size=7) == pytest.approx(best)


def test_the_forced_columns_alone_may_be_the_best_model():
    x, y = genes(100)
    frame = pd.DataFrame(x).add_prefix("x").assign(y=y)
    forced = ["x3", "x50", "x90"]
    result = sr.glmSelect("y ~ .", frame, penalty="EBIC", include=forced, method="local")
    rss = naive.all_rss(naive.with_intercept(x[:, [3, 50, 90]]), y)
    assert result.variable_names() == forced
    assert result.deviance() == pytest.approx(rss[0, 1, 2, 3])


@pytest.mark.filterwarnings("ignore::subsetreg.SearchWarning")
def test_a_conceded_search_is_resampled_as_a_local_one_is():
    x, y = genes()
    conceded = sr.cross_validate(sr.lmSubsets(x, y, nmax=8), 3, rng=1)
    local = sr.cross_validate(sr.lmSubsets(x, y, nmax=8, method="local"), 3, rng=1)
    pd.testing.assert_series_equal(conceded.error, local.error)


@pytest.mark.parametrize("rows", [1000, 400])
def test_a_few_of_many_columns_need_no_ridge(worked, monkeypatch, rows):
    x, y = genes(rows, 500)
    result = sr.lmSubsets(x, y, nmax=4 if rows > 500 else 3, nbest=2)
    monkeypatch.setattr(WideEngine, "accepts", lambda problem: False)
    expected = sr.lmSubsets(x, y, nmax=4 if rows > 500 else 3, nbest=2)
    assert [isinstance(run.engine, WideEngine) for run in worked] == [True, False]
    assert result.optimal
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())


def test_tabu_search_escapes_subsets_that_no_swap_improves(monkeypatch):
    def losses():
        found = [sr.lmSubsets_fit(*genes(100, seed=s), nmax=20, method="local") for s in range(10)]
        return np.ravel([result.deviance(size=20) for result in found])

    escaped = losses()
    monkeypatch.setattr(local, "tabu_swaps", lambda *_: None)
    stayed = losses()
    assert (escaped <= stayed * (1 + 1e-12)).all()
    assert (escaped < 0.99 * stayed).any()
