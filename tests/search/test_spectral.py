"""eleaps and the heuristics against the criteria's definitions."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import subsetreg as sr
from subsetreg import parallel
from subsetreg.jit import kernel
from subsetreg.search import driver
from subsetreg.search.spectral import branching, engine
from subsetreg.search.spectral.criteria import CRITERIA, losses_of, objective
from subsetreg.search.spectral.heuristics import (
    LOSSES,
    SwapHeuristic,
    between,
    refactor,
    score_swaps,
)
from subsetreg.search.tree import swap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def matrices(seed, p, r=3, n=40):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(n, p + r)) + seed % 4 * rng.normal(size=(n, 1))
    x, basis = data[:, :p] * rng.uniform(0.3, 3, p), np.linalg.qr(data[:, p:])[0]
    return x.T @ x, (x.T @ basis) @ (x.T @ basis).T


def by_definition(criterion, s, h, r, subset):
    k, block = len(subset), np.ix_(subset, subset)
    fitted = s[:, subset] @ np.linalg.solve(s[block], s[subset])
    if criterion in ("rm", "rv"):
        power = 1 if criterion == "rm" else 2
        return np.sqrt(
            np.trace(np.linalg.matrix_power(fitted, power))
            / np.trace(np.linalg.matrix_power(s, power))
        )
    if criterion == "gcd":
        d, v = np.linalg.eigh(s)
        return sum(v[:, -i] @ fitted @ v[:, -i] / d[-i] for i in range(1, k + 1)) / k
    roots, t = (
        np.linalg.eigvals(np.linalg.solve(s[block], h[block])).real.clip(0, 1 - 1e-15),
        min(r, k),
    )
    if criterion == "wald":
        return np.trace(np.linalg.solve(s, h)) - roots.sum()
    hotelling = (roots / (1 - roots)).sum()
    values = {
        "tau2": 1 - np.prod(1 - roots) ** (1 / t),
        "xi2": roots.sum() / t,
        "ccr12": roots.max(),
    }
    return values.get(criterion, hotelling / (hotelling + t))


def ranked(criterion, s, h, r, k, keep=lambda subset: True):
    subsets = filter(keep, map(list, itertools.combinations(range(len(s)), k)))
    return sorted(
        (by_definition(criterion, s, h, r, c) for c in subsets), reverse=criterion != "wald"
    )


@pytest.fixture(scope="module", autouse=True)
def split_often():
    with pytest.MonkeyPatch.context() as patch:
        for name in ("SHORTEST_SLICE", "LONGEST_SLICE", "SHORT_SEARCH"):
            patch.setattr(driver, name, 2000)
        patch.setattr(engine, "FEW", 4)
        yield


@pytest.mark.slow
@pytest.mark.parametrize("criterion", CRITERIA)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), p=st.integers(6, 10), r=st.integers(1, 4), forced=st.booleans())
def test_eleaps_equals_brute_force(criterion, seed, p, r, forced):
    r = 1 if criterion == "wald" else r
    s, h = matrices(seed, p, r)
    options = dict(include=2, exclude=p) if forced else {}
    result = sr.eleaps(s, nsol=3, criterion=criterion, H=h, r=r, n_jobs=2, **options)
    for name, values in result.values.items():
        expected = ranked(
            criterion, s, h, r, int(name[5:]), lambda c: not forced or (1 in c and p - 1 not in c)
        )
        np.testing.assert_allclose(values, expected[:3], 1e-9, 1e-12)
    assert result.optimal and result.gap == 0


@pytest.mark.slow
@pytest.mark.interpreted
@pytest.mark.parametrize("criterion", ["tau2", "xi2", "zeta2", "ccr12"])
@pytest.mark.parametrize("kind", ["duplicate", "wide"])
def test_singular_subsets_are_skipped(criterion, kind):
    s, h = matrices(5, 9, 2, 8 if kind == "wide" else 30)
    if kind == "duplicate":
        s, h = (m[np.ix_([*range(8), 2], [*range(8), 2])] for m in (s, h))
    result = sr.eleaps(s, 1, 5, 2, criterion=criterion, H=h, r=2)
    for k in range(1, 6):
        expected = ranked(criterion, s, h, 2, k, lambda c: np.linalg.cond(s[np.ix_(c, c)]) < 1e12)
        np.testing.assert_allclose(result.values[f"card.{k}"], expected[:2], 1e-8)
    assert sr.improve(
        s, 4, nsol=30, criterion=criterion, H=h, r=2, rng=1
    ).bestvalues.item() == pytest.approx(result.bestvalues.iloc[3])


@pytest.mark.parametrize("criterion", ["rm", "tau2", "ccr12"])
def test_a_stopped_search_has_the_optimum_within_its_gap(criterion, monkeypatch):
    s, h = matrices(3, 18)
    exact = sr.eleaps(s, criterion=criterion, H=h, r=3, timelimit=None).bestvalues
    monkeypatch.setattr(parallel, "clock", itertools.count().__next__)
    with pytest.warns(UserWarning, match="timelimit"):
        stopped = sr.eleaps(s, criterion=criterion, H=h, r=3, timelimit=5)
    assert not stopped.optimal and (stopped.bestvalues + stopped.gap >= exact - 1e-12).all()


@kernel
def wander(target, position, visited, predicted):
    for step in range(len(predicted)):
        member = between(position, 0, position.size)
        outside = between(position, position.size, len(position.variables))
        score_swaps(target, position, position.variables[outside], member, member + 1)
        predicted[step] = position.vectors[LOSSES, member]
        swap(position.variables, member, outside)
        refactor(target, position)
        for i in range(position.size):
            visited[step, position.variables[i]] = True


@pytest.mark.slow
@pytest.mark.parametrize("criterion", CRITERIA)
def test_updates_do_not_drift_over_100_000_swaps(criterion):
    s, h = matrices(2, 14)
    target = objective(criterion, s, h, 3, np.linalg.cholesky(s)[:, :4])
    visited, predicted = np.zeros((100_000, 14), bool), np.empty(100_000)
    wander(target, SwapHeuristic(target, np.zeros(14, np.int8), 6, 1).position, visited, predicted)
    np.testing.assert_allclose(predicted, losses_of(target, visited), 1e-11)


@pytest.mark.interpreted
@pytest.mark.parametrize("criterion", CRITERIA)
def test_no_swap_improves_what_improve_returns(criterion):
    s, h = matrices(7, 12, 1 if criterion == "wald" else 3)
    result = sr.improve(s, 5, criterion=criterion, H=h, r=3, rng=1)
    best = set(result.bestsets.iloc[0] - 1)
    near = ranked(criterion, s, h, 3, 5, lambda c: len(best - set(c)) <= 1)
    assert result.bestvalues.item() == pytest.approx(near[0], rel=1e-9)


@pytest.mark.parametrize("search", ["anneal", "improve", "genetic"])
def test_a_seed_gives_one_result_for_any_number_of_threads(search):
    s, options = matrices(1, 25)[0], {"nger": 5} if search == "genetic" else {"nsol": 4}
    one, three = (getattr(sr, search)(s, 3, 6, rng=4, n_jobs=n, **options) for n in (1, 3))
    np.testing.assert_array_equal(one.subsets, three.subsets)


@pytest.mark.interpreted
def test_gcd_survives_a_variable_on_a_huge_scale():
    swiss = sr.datasets.load("swiss")
    result = sr.eleaps(swiss.assign(Catholic=swiss["Catholic"] * 1e7).cov(), 3, 3, crit="gcd")
    assert result.bestvalues.item() == pytest.approx(0.9836286, rel=1e-7)  # From R.


def test_a_size_is_kept_if_any_of_its_subsets_is_regular():
    h = sr.ldaHmat("sp ~ FL + RW + CL + CW + BD", sr.datasets.load("crabs"))
    assert sr.eleaps(h, tolval=0.005).bestvalues["Card.3"] == pytest.approx(0.810905, rel=1e-6)


def test_gcd_out_of_time_still_gives_every_size():
    s = matrices(1, 30)[0]
    result = sr.eleaps(s, 8, 14, crit="gcd", timelimit=1e-6)
    np.testing.assert_allclose(result.bestvalues, sr.gcd_coef(s, result.bestsets))
    assert not result.optimal and result.gap > 0


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["rm", "rv", "tau2", "zeta2"])
def test_eleaps_equals_brute_force_where_triples_are_too_many_to_score(criterion):
    s, h = matrices(3, branching.TRIPLES_UP_TO + 3)
    result = sr.eleaps(s, 3, 5, nsol=2, criterion=criterion, H=h, r=3)
    for k in (3, 4, 5):
        expected = ranked(criterion, s, h, 3, k)[:2]
        np.testing.assert_allclose(result.values[f"card.{k}"], expected, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["rm", "rv", "gcd", "tau2", "xi2", "zeta2", "ccr12"])
@pytest.mark.parametrize("distance", [1, 1e-3])
def test_a_generation_is_ranked_by_the_definition(criterion, distance):
    """Children are measured in batches, and afresh where two variables are close."""
    mixing = np.eye(10)
    mixing[[2, 7], 7] = 1, distance
    s, h = (mixing.T @ matrix @ mixing for matrix in matrices(2, 10))
    options = dict(criterion=criterion, H=h, r=3, tolsym=1e-6, rng=1)
    result = sr.genetic(s, 4, popsize=35, nger=15, maxclone=0, **options)
    values = result.values["card.4"].to_numpy()
    assert values == pytest.approx(sorted(values, reverse=True), 1e-8)
    assert values[0] == pytest.approx(ranked(criterion, s, h, 3, 4)[0], 1e-7)
