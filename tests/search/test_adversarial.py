"""optimal=True on hostile data, against independent solvers. SUBSETREG_EXAMPLES runs it longer."""

import itertools
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import subsetreg as sr
from tests import many_starts, naive

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
hostile = settings(max_examples=int(os.environ.get("SUBSETREG_EXAMPLES", 5)))
SEEDS = st.integers(0, 10**6)


def twinned(rng, n, p):
    """Return correlated columns of which two differ by 1e-2 to 1e-7, that pair, and the difference."""
    x = rng.normal(size=(n, p)) + rng.uniform(0, 2) * rng.normal(size=(n, 1))
    pair = rng.choice(p, 2, replace=False)
    distance = 10 ** rng.uniform(-7, -2)
    x[:, pair[0]] = x[:, pair[1]] + distance * x[:, pair[1]].std() * rng.normal(size=n)
    return x, set(pair), distance


def from_rows(criterion, x, basis, subset):
    """Return a criterion from the rows themselves, which loses half the digits that a matrix does."""
    q = np.linalg.qr(x[:, subset])[0]
    k = len(subset)
    if criterion in ("rm", "rv"):
        power = 2 if criterion == "rm" else 4
        kept, whole = (np.linalg.svd(part, compute_uv=False) ** power for part in (q.T @ x, x))
        return np.sqrt(kept.sum() / whole.sum())
    if criterion == "gcd":
        return np.square(q.T @ np.linalg.svd(x, False)[0][:, :k]).sum() / k
    roots = np.linalg.svd(q.T @ basis, compute_uv=False) ** 2
    hotelling = (roots / (1 - roots)).sum()
    return {
        "tau2": 1 - np.prod(1 - roots) ** (1 / len(roots)),
        "xi2": roots.mean(),
        "zeta2": hotelling / (hotelling + len(roots)),
        "ccr12": roots.max(),
    }[criterion]


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["rm", "rv", "gcd", "tau2", "xi2", "zeta2", "ccr12"])
@hostile
@given(seed=SEEDS)
def test_eleaps_with_near_twins(criterion, seed):
    rng = np.random.default_rng(seed)
    x, pair, distance = twinned(rng, 40, 9)
    basis = np.linalg.qr(x[:, :3] + 2 * rng.normal(size=(40, 3)))[0]
    x *= rng.uniform(0.5, 2, 9)
    effects = dict(H=x.T @ basis @ basis.T @ x, r=3, tolsym=1e-6)
    result = sr.eleaps(x.T @ x, 1, 7, criterion=criterion, tolval=1e-17, **effects)

    def slack(subset):  # Rounding the matrix itself moves a subset that has both twins.
        return 1e-10 + (1e-15 / distance**2 if pair <= set(subset) else 0)

    assert result.optimal
    for size, numbers in enumerate(result.bestsets.to_numpy(), 1):
        chosen = numbers[:size] - 1
        every = map(list, itertools.combinations(range(9), size))
        best = max(from_rows(criterion, x, basis, subset) - slack(subset) for subset in every)
        assert from_rows(criterion, x, basis, chosen) + slack(chosen) >= best


@pytest.mark.parametrize("engine", ["columns", "terms"])
@hostile
@given(seed=SEEDS)
def test_least_squares_with_near_twins_and_far_origins(engine, seed):
    rng = np.random.default_rng(seed)
    x, pair, distance = twinned(rng, 40, 8)
    y = x @ rng.choice([0, 0, 1], 8) + 10 ** rng.uniform(-1, 1) * rng.normal(size=40)
    origin = rng.choice([0, 1e6, 1.7e12])
    origins = rng.choice([0, 1e5], 8) * [j not in pair for j in range(8)]
    frame = pd.DataFrame(x + origins).add_prefix("x").assign(y=y + origin)
    near = (frame - [*origins, origin]).to_numpy()
    rss = naive.all_rss(naive.with_intercept(near[:, :-1]), near[:, -1], forced=[0])
    limits = {("x0", "x1"): (0, 2)} if engine == "terms" else None
    result = sr.glmSubsets("y ~ .", frame, limits=limits)
    assert result.optimal
    for size, deviance in enumerate(result.deviance()):
        least = min(value for subset, value in rss.items() if len(subset) == size + 1)
        chosen = (0, *(int(name[1:]) + 1 for name in result.variable_names(size=size)))
        assert [deviance, rss[chosen]] == pytest.approx([least] * 2, 1e-9 + 1e-14 / distance)


@pytest.mark.slow
@hostile
@given(seed=SEEDS)
def test_least_squares_on_spectra(seed):
    """The inflation factors of such smooth columns lie on both sides of the fast kernel's limit."""
    rng = np.random.default_rng(seed)
    peaks = np.exp(-np.square(rng.random((8, 1)) - np.linspace(0, 1, 12)) / rng.uniform(0.1, 2))
    tie_tolerance = 10 ** rng.uniform(-6, -3.5) * rng.normal(size=(50, 12))
    x = rng.normal(size=(50, 8)) @ peaks + tie_tolerance
    faint = np.linalg.svd(x, False)[0] @ rng.normal(size=12)
    y = faint + 10 ** rng.uniform(-2, 0) * rng.normal(size=50)
    rss = naive.all_rss(naive.with_intercept(x), y, forced=[0])
    result = sr.lmSubsets(x, y, nbest=2)
    assert result.optimal
    for size in range(2, 13):
        least = sorted(value for subset, value in rss.items() if len(subset) == size)[:2]
        np.testing.assert_allclose(result.deviance(size, best=None), least, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "binomial(link=cloglog)", "poisson", "Gamma"])
@hostile
@given(seed=SEEDS)
def test_bounded_likelihoods_with_near_twins(family, seed):
    rng = np.random.default_rng(seed)
    x, _, _ = twinned(rng, 80, 5)
    y = many_starts.response(rng, family.split("(")[0], x @ rng.choice([0, 0.3], 5))
    fits = naive.all_deviances(dict(enumerate(x.T)), y, family)
    result = sr.glmSubsets("y ~ .", pd.DataFrame(x).add_prefix("x").assign(y=y), family)
    least = [min(fit[0] for s, fit in fits.items() if len(s) == size) for size in range(6)]
    assert result.optimal
    np.testing.assert_allclose(result.deviance(), least, 1e-6, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name, link", [*many_starts.CONVEX, *many_starts.OTHERS])
@hostile
@given(seed=SEEDS)
@example(seed=2)  # These three have far minima.
@example(seed=2249)
@example(seed=95366)
def test_links_with_a_boundary_or_several_maxima(name, link, seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([25, 60])
    x = rng.normal(size=(n, 3)) if seed % 3 else rng.standard_t(3, (n, 3))
    y = many_starts.response(rng, name, x @ [0.6, 0.3, 0] * rng.choice([0.3, 1, 1.5]))
    frame = pd.DataFrame(x, columns=list("abc")).assign(y=y)
    result = sr.glmSubsets("y ~ .", frame, f"{name}(link={link})")
    if (name, link) in many_starts.CONVEX:
        assert result.optimal
    if not result.optimal:
        assert result.gap == np.inf
        return
    assert (np.diff(result.deviance()) <= 1e-7 * result.deviance(size=0)).all()
    for size, deviance in enumerate(result.deviance()):
        for subset in itertools.combinations(range(3), size):
            reached = many_starts.deviance(name, link, naive.with_intercept(x[:, subset]), y, rng)
            assert deviance <= reached * (1 + 1e-6) + 1e-7


def test_a_minimum_on_the_boundary_is_that_of_a_constrained_solver():
    from scipy.optimize import LinearConstraint, minimize

    rng = np.random.default_rng(64)
    frame = pd.DataFrame(rng.normal(size=(50, 3)), columns=list("abc"))
    y = frame["y"] = rng.poisson(np.exp(frame.to_numpy() @ [0.6, 0.3, 0]))
    with pytest.warns(sr.FitWarning, match="boundary"):
        result = sr.glmSelect("y ~ .", frame, "poisson(link=identity)")
    x = naive.with_intercept(frame[["a", "b"]])
    best = minimize(
        lambda b: many_starts.DEVIANCES["poisson"](y, (x @ b).clip(1e-12)).sum(),
        [y.mean(), 0, 0],
        jac=lambda b: 2 * (1 - y / (x @ b).clip(1e-12)) @ x,
        constraints=LinearConstraint(x, 1e-9),
        tol=1e-12,
    )
    assert result.variable_names() == ["a", "b"] and result.optimal
    assert result.deviance() == pytest.approx(best.fun, 1e-6)


def test_rival_maxima_are_warned_of_and_deviance_falls_with_size():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(50, 3)), columns=list("abc"))
    frame["y"] = np.exp(0.8 * frame["a"] + 0.3 * rng.normal(size=50))
    with pytest.warns(sr.FitWarning, match="different maxima"):
        result = sr.glmSubsets("y ~ .", frame, "gaussian(link=inverse)")
    assert not result.optimal and (np.diff(result.deviance()) <= 1e-8).all()


def test_a_plateau_that_only_far_starts_reach_casts_no_doubt():
    assert sr.glmSelect("Fertility ~ .", sr.datasets.load("swiss"), "gaussian(link=log)").optimal
