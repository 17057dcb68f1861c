"""The block bound and its search, against brute force."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import subsetreg as sr
from subsetreg.search import driver, scheduler
from subsetreg.search.blocks import search
from subsetreg.search.blocks.bound import BlockBound, Columns
from subsetreg.search.blocks.quadratic import NodeSquares, reduced
from subsetreg.spaces import solve

pytestmark = pytest.mark.filterwarnings("ignore::subsetreg.SubsetregWarning")

NO_RULES = np.empty((0, 2), int)


def table(seed, p, noise=1.0, n=60):
    """With little `noise`, the columns are nearly of rank 3."""
    rng = np.random.default_rng(seed)
    x = noise * rng.normal(size=(n, p)) + rng.normal(size=(n, 3)) @ rng.normal(size=(3, p))
    signal = x @ rng.normal(scale=0.2, size=p)
    return x, signal + noise * rng.normal(size=n)


def rss(x, y):
    return np.square(y - x @ np.linalg.lstsq(x, y)[0]).sum()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, 0.1, 1e-2, 1e-3]), st.sampled_from([None, 2, 5]))
def test_every_stage_bounds_every_size_and_decides_rightly(seed, noise, size):
    x, y = table(seed, 9, noise)
    masks = np.array(list(product([False, True], repeat=9)))
    losses = np.array([rss(x[:, mask], y) for mask in masks])
    sizes = masks.sum(axis=1)
    least = np.array([losses[sizes == k].min() for k in range(10)])
    cutoffs = np.where(np.arange(10) == (size or 4), 1.02 * least, -np.inf)
    wanted = masks[losses <= cutoffs[sizes]]
    left = reduced(NodeSquares(np.vstack([x.T, y]), np.arange(9), 0.0, 0), NO_RULES)
    bound = BlockBound(
        Columns(left.gram, left.terms, np.ones(9, int), NO_RULES), least[-1] / 30, size
    )
    verdicts = [bound.verdict(point, cutoffs) for point in bound.central_path() if point]
    assert verdicts
    for bounds, needed, barred in verdicts:
        assert (bounds <= least).all()
        assert wanted[:, needed].all() and not wanted[:, barred].any()
    assert noise < 1 or verdicts[-1].bounds[size or 4] > 0.75 * least[size or 4]


@pytest.fixture
def bounded(monkeypatch):
    """Make exact searches use the block search alone, to the last term. Count its bounds."""
    counted = []

    def by_blocks(engine, rankings, control, reporter):
        pool, initial = driver.initial_pool(engine, rankings)
        nbest = max(ranking.nbest for ranking in rankings)
        blocks = search.BlockSearch(engine, pool, nbest)
        # Any subsets will do, to give each ranking a cutoff.
        worker = engine.worker(0)
        stack = [engine.root()]
        while pool.cutoff.max() == np.inf and (stack or worker.busy):
            step = next(initial, None) or driver.work_briefly(engine, worker, stack, pool.cutoff, 1)
            pool.offer(step.found)
        for step in blocks.steps():
            pool.offer(step.found)
        assert (blocks.proven == np.inf).all()
        return driver.Outcome(pool.incumbents.solutions, True, 0.0)

    class Counting(BlockBound):
        def verdict(self, *arguments):
            counted.append(1)
            return super().verdict(*arguments)

    monkeypatch.setattr(solve, "solve", by_blocks)
    monkeypatch.setattr(search, "BlockBound", Counting)
    monkeypatch.setattr(search, "FEW", 2)
    monkeypatch.setattr(search, "TURN", 0.0)
    return counted


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1, 1e-2, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_columns_by_size_and_by_a_criterion(bounded, seed, noise):
    x, y = table(seed, 10, noise)
    x[:, 9] = x[:, 7] + x[:, 8] if seed == 2 else x[:, 9]
    subsets = [
        np.column_stack([np.ones(60), x[:, mask]]) for mask in product([False, True], repeat=10)
    ]
    fits = [
        (own.shape[1], rss(own, y)) for own in subsets if np.linalg.matrix_rank(own) == own.shape[1]
    ]
    sizes, losses = np.transpose(fits)
    by_size = sr.lmSubsets(x, y)
    for size in range(2, int(sizes.max()) + 1):
        assert by_size.deviance(size) == pytest.approx(losses[sizes == size].min(), rel=1e-7)
    aic = 60 * (np.log(2 * np.pi * losses / 60) + 1) + 2 * (sizes + 1)
    best = sr.lmSelect(x, y, penalty="AIC", nbest=3)
    np.testing.assert_allclose(best.to_frame()["IC"], np.sort(aic[sizes > 1])[:3], atol=1e-5)
    assert bounded


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("seed", range(3))
def test_terms_with_margins_and_factors(bounded, seed, family):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(3 + rng.normal(size=(400, 4)), columns=list("abcd"))
    frame = frame.assign(f=rng.integers(3, size=400), g=rng.integers(8, size=400))
    eta = 0.12 * (frame.a - 3) * (frame.b - 3) + 0.1 * (frame.c - 3) + 0.2 * (frame.f == 1)
    laws = {"gaussian": rng.normal(eta), "poisson": rng.poisson(np.exp(eta))}
    y = laws.get(family, rng.random(400) < 0.5 + eta.clip(-1, 1) / 4) * 1.0
    terms = {name: frame[[name]].to_numpy() for name in "abcd"}
    terms |= {name: np.eye(8)[frame[name], 1 : frame[name].max() + 1] for name in "fg"}
    terms |= {f"{one}:{other}": terms[one] * terms[other] for one, other in ("ab", "ac", "af")}
    law = getattr(sm.families, family.title())()
    fits = []
    for mask in product([False, True], repeat=len(terms)):
        names = {name for name, is_in in zip(terms, mask, strict=True) if is_in}
        if all(set(name.split(":")) <= names for name in names):
            x = np.column_stack([np.ones(400), *(terms[name] for name in sorted(names))])
            fit = sm.GLM(y, x, law).fit()
            fits.append((len(names), fit.deviance, fit.aic + 2 * (family == "gaussian")))
    sizes, deviances, aic = np.transpose(fits)
    formula = "y ~ a * (b + c + factor(f)) + d + factor(g)"
    best = sr.glmSelect(formula, frame.assign(y=y), family, penalty="AIC", nbest=3)
    np.testing.assert_allclose(best.to_frame()["IC"], np.sort(aic)[:3], atol=1e-5)
    by_size = sr.glmSubsets(formula, frame.assign(y=y), family)
    for size in range(1, 10):
        assert by_size.deviance(size) == pytest.approx(deviances[sizes == size].min())
    assert bounded


@pytest.mark.slow
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_scheduler_ends_a_search_that_the_blocks_have_proven(monkeypatch, n_jobs):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(500, 66))
    y = x[:, :33].sum(axis=1) + rng.normal(size=500)
    monkeypatch.setattr(scheduler.Scheduler, "_block_effort", lambda *_: 0.0)
    expected = sr.lmSubsets(x, y, nbest=2, n_jobs=n_jobs)
    pools = set()

    def eager(self, _):
        pools.add(self.pool)
        return 1e3

    monkeypatch.setattr(scheduler.Scheduler, "_block_effort", eager)
    found = sr.lmSubsets(x, y, nbest=2, n_jobs=n_jobs)
    assert found.optimal and (n_jobs > 1 or any(pool.closed[20:-1].all() for pool in pools))
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
