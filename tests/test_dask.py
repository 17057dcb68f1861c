import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import subsetreg as sr
from subsetreg.search import driver
from tests.naive import correlated

CRABS = sr.datasets.load("crabs").astype({"sp": str}).assign(w=np.resize([1.0, 0, 2], 200))
CRABS.loc[[3, 77], "FL"] = np.nan


@pytest.mark.parametrize("search", [sr.lmSubsets, sr.glmSubsets])
@pytest.mark.parametrize(
    "right", ["FL + RW + CL", "sp * FL + sex + factor(index %% 3) + log(CW) + offset(RW)"]
)
def test_partitions_give_the_answer_of_memory(search, right):
    expected = search(f"BD ~ {right}", CRABS, weights="w")
    result = search(f"BD ~ {right}", dd.from_pandas(CRABS, npartitions=7), weights="w")
    result = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())
    pd.testing.assert_frame_equal(result.summary().stats, expected.summary().stats)
    pd.testing.assert_frame_equal(result.vcov(size=3), expected.vcov(size=3))
    np.testing.assert_allclose(result.refit(size=3).bse, expected.refit(size=3).bse)
    np.testing.assert_allclose(result.predict(CRABS, size=3), expected.refit(size=3).predict(CRABS))
    assert str(result) == str(expected)


def test_what_needs_every_row_says_so():
    frame = dd.from_pandas(CRABS, npartitions=3)
    result = sr.lmSelect("BD ~ FL + RW", frame)
    for call in (
        result.residuals,
        lambda: sr.stability(result),
        lambda: sr.glmSelect("sex ~ FL", frame, "binomial"),
    ):
        with pytest.raises(ValueError, match="every row|categories"):
            call()
    for term in ("poly(FL, 2)", "as.numeric(sex)", "I(FL - np.average(FL))"):
        with pytest.raises(ValueError, match="every row"):
            sr.lmSelect(f"BD ~ {term}", frame)


@pytest.mark.parametrize("term", ["sp", "relevel(sp, ref='O')", "factor(sp, labels=c('b', 'o'))"])
def test_levels_that_some_partitions_lack_are_fixed_across_them(term):
    frame = dd.from_pandas(CRABS[::-1].reset_index(drop=True), npartitions=4).astype(
        {"sp": "category"}
    )
    result, expected = (
        sr.lm(f"BD ~ FL + {term}", data).params for data in (frame, frame.compute())
    )
    pd.testing.assert_series_equal(result, expected)


def zscore(v):
    return (v - np.nanmean(v)) / np.nanstd(v)


def middle(v):
    return np.nanmedian(v)


def is_large(v):
    return v > np.nanmedian(v)


def softened(v):
    return np.log1p(v) / 2


@pytest.mark.parametrize("npartitions", [1, 6])
@pytest.mark.parametrize(
    "formula",
    ["BD ~ zscore(RW)", "zscore(BD) ~ RW", "BD ~ I(RW - middle(RW))", "BD ~ is_large(RW)"],
)
def test_a_users_function_that_learns_from_the_rows_is_refused(formula, npartitions):
    with pytest.raises(ValueError, match="(zscore|middle|is_large).*every row"):
        sr.lm(formula, dd.from_pandas(CRABS, npartitions=npartitions))


def test_a_users_function_that_works_row_by_row_is_used():
    formula = "BD ~ softened(FL) + I(sp %in% 'B')"
    result = sr.lm(formula, dd.from_pandas(CRABS, npartitions=6))
    pd.testing.assert_series_equal(result.params, sr.lm(formula, CRABS).params)


@pytest.fixture(scope="module")
def client():
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with (
        LocalCluster(processes=True, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_every_engine_and_resampling_give_one_answer_on_a_cluster(client, monkeypatch):
    monkeypatch.setattr(driver, "SHORT_SEARCH", 0)
    x, y = correlated(1, 100, 40)
    frame = pd.DataFrame(x[:, :18]).add_prefix("x").assign(y=y > 0)
    calls = [
        lambda **where: sr.lmSubsets(x, y, nbest=2, **where),
        lambda **where: sr.lmSubsets(*correlated(1, 30, 200), nmax=5, ridge=0.1, **where),
        lambda **where: sr.glmSubsets("y ~ .", frame, "binomial", **where),
        lambda **where: sr.eleaps(np.corrcoef(x[:, :20].T), timelimit=None, **where),
        lambda **where: sr.stability(
            sr.lmSelect(x[:, :8], y, penalty=lambda k, rss: rss + 3 * k), 20, rng=1, **where
        ),
        lambda **where: sr.test(x[:, :5], y, nboot=10, rng=1, **where),
    ]
    for call in calls:
        pd.testing.assert_frame_equal(call(n_jobs=1).to_frame(), call(client=client).to_frame())


def test_a_scoring_lambda_travels_to_a_cluster(client):
    search = sr.lmSubsets(*correlated(1, 40, 3))
    options = {"rng": 1, "scoring": lambda y, fit: abs(y - fit).mean()}
    expected = sr.cross_validate(search, 3, **options).error
    found = sr.cross_validate(search, 3, client=client, **options).error
    pd.testing.assert_series_equal(found, expected)


@pytest.mark.slow
def test_a_search_survives_the_death_of_a_worker(client, monkeypatch):
    x, y = correlated(2, 100, 66)
    expected, submit, submitted = sr.lmSubsets(x, y, n_jobs=1), client.submit, []
    victim = next(iter(client.cluster.workers.values())).process.process

    def submit_and_kill(*args, **keywords):
        submitted.append(submit(*args, **keywords))
        if len(submitted) == 8:
            victim.kill()
        return submitted[-1]

    monkeypatch.setattr(driver, "LONGEST_TASK", 0.02)
    monkeypatch.setattr(client, "submit", submit_and_kill)
    result = sr.lmSubsets(x, y, client=client)
    assert len(submitted) > 8 and not victim.is_alive()
    assert result.optimal and result.to_frame().equals(expected.to_frame())


@pytest.mark.filterwarnings("ignore::subsetreg.FitWarning")
def test_a_saturated_fit_has_no_standard_errors():
    frame = pd.DataFrame({"y": [1.0, 3, 2], "a": [0.0, 1, 5], "b": [2.0, 1, 7]})
    assert sr.lm("y ~ a + b", dd.from_pandas(frame, npartitions=1)).bse.isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("raw", ["F", "FALSE"])
def test_an_orthogonal_polynomial_is_refused_however_it_is_asked_for(raw):
    with pytest.raises(ValueError, match="depends on every row"):
        sr.lmSelect(f"BD ~ poly(RW, 2, raw={raw})", dd.from_pandas(CRABS, npartitions=2))
