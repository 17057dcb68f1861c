"""The engine for wide data, made to take small designs, against brute force."""

import pickle
import warnings
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import subsetreg as sr
from subsetreg.search import driver
from subsetreg.search.wide import engine, gram
from subsetreg.search.wide.engine import WideEngine
from subsetreg.search.wide.gram import least_eigenvalue

KINDS = ["plain", "correlated", "copies", "near copies", "sums", "binary", "remote", "smooth"]


@pytest.fixture(autouse=True)
def always_wide(monkeypatch):
    monkeypatch.setattr(WideEngine, "accepts", classmethod(lambda cls, problem: True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.SubsetregWarning)
        yield


def design(seed, kind, rows, columns):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns))
    if kind == "correlated":
        x = x.cumsum(axis=1)
    elif kind == "copies":
        x[:, [4, 7, 8]] = x[:, [1, 1, 2]] * [1, -3, 1]
        x[:, 5] = 2.5
    elif kind == "near copies":
        x[:, [4, 7]] = x[:, [1, 2]] + 1e-7 * x[:, [4, 7]]
    elif kind == "sums":
        x = x.round(1)
        x[:, -1] = x[:, 0] + x[:, -2]
        x[:, -3] = x[:, -1] - x[:, 2]
    elif kind == "binary":
        x = 1.0 * (x > 0.8)
    elif kind == "remote":
        x = (x + 10.0 ** rng.integers(0, 5, columns)) * 10.0 ** rng.integers(-160, 160, columns)
    elif kind == "smooth":
        x = np.exp(np.outer(rng.random(rows), np.linspace(1, 3, columns))) + 1e-5 * x
    unit = x / np.abs(x).max(axis=0).clip(1e-300)
    signal = (unit[:, :3] - unit[:, :3].mean(axis=0)) / unit[:, :3].std(axis=0).clip(1e-300)
    return x, signal.sum(axis=1) + rng.normal(size=rows)


def brute_force(x, y, size, ridge=0.0, weights=None, intercept=True, include=(), exclude=()):
    """List the loss and the columns of every subset of full rank, best first."""
    weights = np.ones(len(y)) if weights is None else weights
    x = x / np.abs(x).max(axis=0).clip(1e-300)
    sizes = np.linalg.norm(x * np.sqrt(weights)[:, None], axis=0)
    if intercept:
        x = x - np.average(x, axis=0, weights=weights)
        y = y - np.average(y, weights=weights)
    x, y = x * np.sqrt(weights)[:, None], y * np.sqrt(weights)
    lengths = np.linalg.norm(x, axis=0)
    usable = [j for j in range(x.shape[1]) if lengths[j] > 1e-12 * sizes[j] and j not in exclude]
    found = []
    for subset in combinations(usable, size):
        if set(include) <= set(subset):
            block = np.vstack([x[:, subset] / lengths[[*subset]], np.sqrt(ridge) * np.eye(size)])
            target = np.append(y, np.zeros(size))
            coef, _, rank, _ = np.linalg.lstsq(block, target, 1e-11)
            if rank == size:
                found.append((np.square(target - block @ coef).sum(), subset))
    return sorted(found)


def assert_is_brute_force(x, y, most, nbest=1, **options):
    numbered = {
        name: [f"V{j + 1}" for j in options[name]]
        for name in ("include", "exclude")
        if name in options
    }
    extra_df = options.get("intercept", True)
    result = sr.lmSubsets(x, y, nmax=most + extra_df, nbest=nbest, **options | numbered)
    assert result.optimal
    for size in range(len(options.get("include", ())) + 1, most + 1):
        expected = [loss for loss, _ in brute_force(x, y, size, **options)[:nbest]]
        found = result.deviance(size=size + extra_df, best=None)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-20)


@pytest.mark.slow
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(KINDS),
    rows=st.sampled_from([9, 40]),
    ridge=st.sampled_from([0, 0, 1e-14, 1e-7, 0.02, 1]),
    nbest=st.sampled_from([1, 4]),
    intercept=st.booleans(),
    forced=st.booleans(),
    weighted=st.booleans(),
)
def test_it_equals_brute_force(seed, kind, rows, ridge, nbest, intercept, forced, weighted):
    x, y = design(seed, kind, rows, 12)
    options = dict(ridge=ridge if kind == "plain" or ridge > 1e-10 else 0, intercept=intercept)
    if forced and kind != "binary":
        options |= dict(include=[2], exclude=[0])
    if weighted:
        options["weights"] = np.append(0, np.random.default_rng(seed).random(rows - 1) * 5 + 0.1)
    assert_is_brute_force(x, y, 4, nbest, **options)


@pytest.mark.interpreted
@pytest.mark.parametrize(("rows", "ridge"), [(8, 0), (8, 0.1), (20, 0)])
def test_a_small_case_equals_brute_force(rows, ridge):
    assert_is_brute_force(*design(1, "sums", rows, 10), 4, 2, ridge=ridge)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("rows", "ridge"), [(14, 0), (14, 0.05), (60, 0), (60, 0.5)])
def test_the_tree_finds_what_no_local_search_has(monkeypatch, seed, rows, ridge):
    """It starts from poor initial solutions, has room for few rows, and shares short slices among threads."""

    def poor(self, wanted):
        yield self._scored([np.arange(10, 10 + size) for size in range(1, 5)], 0.0)

    monkeypatch.setattr(WideEngine, "initial_solutions", poor)
    monkeypatch.setattr(WideEngine, "heuristics", lambda self, pool: iter(()))
    monkeypatch.setattr(driver, "SHORT_SEARCH", 1)
    monkeypatch.setattr(driver, "SHORTEST_SLICE", 2000)
    if seed % 2:
        monkeypatch.setattr(gram, "LEAST_ROWS", 10)
        monkeypatch.setattr(engine, "_room", lambda *_: 0)
    assert_is_brute_force(*design(seed, "correlated", rows, 18), 4, 3, ridge=ridge)


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_of_copies_the_earliest_leads(ridge):
    x, y = design(3, "copies", 10, 12)
    result = sr.lmSubsets(x, y + 30 * x[:, 1], nmax=2, nbest=3, ridge=ridge)
    names = [result.variable_names(size=2, best=best)[1] for best in (1, 2, 3)]
    assert names == ["V2", "V5", "V8"]


@pytest.mark.slow
def test_a_perfect_fit_ends_the_search_of_larger_sizes():
    x = np.random.default_rng(0).normal(size=(40, 1200))
    result = sr.lmSubsets_fit(x, x[:, 7] - 2 * x[:, 500], nmax=6)
    assert result.optimal
    assert result.variable_names(size=2) == ["V8", "V501"]


def test_forced_columns_that_are_dependent_are_refused():
    x, y = design(0, "copies", 10, 12)
    with pytest.raises(ValueError, match="forces in 'V5'"):
        sr.lmSubsets(x, y, nmax=5, include=["V2", "V5"])


@pytest.mark.parametrize("ridge", [0, 0.2])
@pytest.mark.parametrize("kind", ["plain", "correlated", "copies"])
def test_no_swap_improves_what_the_local_search_finds(kind, ridge):
    x, y = design(2, kind, 15, 20)
    result = sr.lmSubsets(x, y, nmax=4, nbest=3, ridge=ridge, method="local")
    assert (result.optimal, result.gap) == (False, None)
    for size in (1, 2, 3):
        losses = {frozenset(subset): loss for loss, subset in brute_force(x, y, size, ridge)}
        for best in (3, 2, 1):
            chosen = {int(name[1:]) - 1 for name in result.variable_names(size + 1, best)[1:]}
            assert result.deviance(size + 1, best) == pytest.approx(losses[frozenset(chosen)])
        near = min(loss for subset, loss in losses.items() if len(subset - chosen) <= 1)
        assert result.deviance(size + 1) == pytest.approx(near)


@pytest.mark.parametrize("method", ["local", "exact"])
def test_threads_change_nothing(method):
    x, y = design(5, "plain", 60, 20_000)
    options = dict(nmax=3, ridge=1.0, method=method)
    one, two = (sr.lmSubsets_fit(x, y, n_jobs=jobs, **options) for jobs in (1, 2))
    np.testing.assert_array_equal(one.deviance(), two.deviance())


def test_all_of_x_is_never_factorised():
    x, y = design(5, "plain", 30, 600)
    result = sr.lmSubsets(x, y, nmax=3, ridge=1.0)
    assert "_whole_factor" not in vars(result._space.model)
    assert "_whole_factor" not in vars(result._space.model.plain)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).coef(3), result.coef(3))


def test_a_stopped_search_has_a_gap_that_holds():
    x, y = design(1, "correlated", 30, 150)
    stopped = sr.lmSubsets_fit(x, y, nmin=4, nmax=4, ridge=0.02, timelimit=0.01)
    least = sr.lmSubsets_fit(x, y, nmin=4, nmax=4, ridge=0.02).deviance()
    assert stopped.deviance() * (1 - stopped.gap) <= least * (1 + 1e-12)


@pytest.mark.parametrize("floor", [0.3, 1e-3, 1e-7, 0])
@pytest.mark.parametrize("order", [1, 3, 80])
def test_the_curvature_is_just_under_the_least_eigenvalue(order, floor):
    rng = np.random.default_rng(order)
    basis = np.linalg.qr(rng.normal(size=(order, order)))[0]
    matrix = basis * np.append(floor, floor + 2 * rng.random(order - 1)) @ basis.T
    assert 0.7 * floor <= least_eigenvalue(matrix) <= floor


@pytest.mark.slow
@pytest.mark.parametrize("forced", [[], ["V3"]])
def test_a_local_search_may_forget_its_rows(monkeypatch, forced):
    x, y = design(4, "plain", 40, 300)
    monkeypatch.setattr(gram, "LEAST_ROWS", 10)
    monkeypatch.setattr(engine, "_room", lambda *_: 0)
    result = sr.lmSubsets(x, y, nmax=9, include=forced, method="local")
    chosen = [int(name[1:]) - 1 for name in result.variable_names(size=9)[1:]]
    free = [j for j in chosen if f"V{j + 1}" not in forced]
    for gone in free:
        kept = [j for j in chosen if j != gone]
        swaps = (brute_force(x[:, [*kept, j]], y, 8)[0][0] for j in range(300) if j not in kept)
        assert result.deviance(size=9) == pytest.approx(min(swaps))


def test_an_engine_that_has_begun_can_be_sent_to_another_process(worked):
    x, y = design(1, "correlated", 30, 600)
    sr.lmSubsets_fit(x, y, nmax=2, ridge=0.5)
    engine = worked[0].engine
    sent = pickle.loads(pickle.dumps(engine))
    assert "swap_search" in vars(engine) and "swap_search" not in vars(sent)
    np.testing.assert_array_equal(sent.root().lower_bounds, engine.root().lower_bounds)
