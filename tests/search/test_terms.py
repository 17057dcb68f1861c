"""The term search against every subset fitted by statsmodels."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import subsetreg as sr
from subsetreg import parallel
from subsetreg.jit import kernel
from subsetreg.jit.elementwise import exp_of_negative, log_of_one_plus
from subsetreg.search import driver

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
F, L = sm.families, sm.families.links
FAMILIES = {
    "gaussian": F.Gaussian(),
    "binomial": F.Binomial(),
    "binomial(link=probit)": F.Binomial(L.Probit()),
    "binomial(link=cloglog)": F.Binomial(L.CLogLog()),
    "poisson": F.Poisson(),
    "poisson(link=sqrt)": F.Poisson(L.Sqrt()),
    "Gamma": F.Gamma(L.InversePower(), check_link=False),
    "Gamma(link=log)": F.Gamma(L.Log()),
    "inverse.gaussian(link=log)": F.InverseGaussian(L.Log()),
}


def simulate(family, seed, strength=0.25, n=90):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 9)) + 0.7 * rng.normal(size=(n, 1))
    frame = pd.DataFrame(x, columns=list("abcdehijk")).assign(f=rng.choice(list("pqr"), n))
    eta = strength * (x @ rng.choice([-1, 0, 0, 1], 9) + (frame["f"] == "q"))
    if family.startswith("binomial"):
        y = rng.random(n) < 1 / (1 + np.exp(-2 * eta))
    elif family.startswith("poisson"):
        y = rng.poisson((4 + eta) ** 2 if "sqrt" in family else np.exp(eta))
    else:
        y = np.exp(eta / 3) * rng.gamma(30, 1 / 30, n)
    return frame.assign(y=y.astype(float), w=rng.integers(1, 4, n), o=rng.normal(size=n) / 50)


def columns_of(frame, term):
    parts = [
        np.column_stack([frame["f"] == "q", frame["f"] == "r"])
        if name == "f"
        else frame[[name]].to_numpy()
        for name in term.split(":")
    ]
    return parts[0] * parts[1] if len(parts) > 1 else parts[0]


def brute_force(frame, terms, family, allowed=lambda subset: True):
    """Return (deviance, coefficients) by subset."""
    fits = {}
    for size in range(len(terms) + 1):
        for subset in filter(allowed, itertools.combinations(terms, size)):
            x = np.column_stack([np.ones(len(frame)), *(columns_of(frame, t) for t in subset)])
            model = sm.GLM(
                frame["y"].to_numpy(),
                x,
                FAMILIES[family],
                frame["o"].to_numpy(),
                var_weights=frame["w"].to_numpy(),
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                history = model.fit(tol=1e-11, maxiter=60, scale=1.0).fit_history["deviance"]
            fits[subset] = np.nanmin(history[2:]), np.linalg.matrix_rank(x)
    return fits


def assert_best_by_size(result, fits, nbest, tolerance=1e-7):
    table = result.to_frame()
    sizes = sorted({len(subset) for subset in fits})
    expected = [
        d for k in sizes for d in sorted(v[0] for s, v in fits.items() if len(s) == k)[:nbest]
    ]
    np.testing.assert_allclose(table["deviance"], expected, tolerance, tolerance)
    np.testing.assert_allclose(
        [fits[tuple(s)][0] for s in table["variables"]], expected, tolerance, tolerance
    )
    assert result.optimal


@pytest.fixture(scope="module", autouse=True)
def short_slices():
    with pytest.MonkeyPatch.context() as patch:
        for name in ("SHORTEST_SLICE", "SHORT_SEARCH"):
            patch.setattr(driver, name, 20_000)
        yield


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6), hierarchy=st.booleans(), limited=st.booleans())
def test_factors_interactions_and_rules_equal_brute_force(family, seed, hierarchy, limited):
    frame, terms = simulate(family, seed), ["a", "b", "c", "d", "f", "a:b", "c:f"]
    limits = {("b", "d"): (0, 1), ("c", "d", "f"): (1, 2)} if limited else {}

    def allowed(subset):
        whole = not hierarchy or all(set(term.split(":")) <= set(subset) for term in subset)
        return whole and all(a <= len(set(g) & set(subset)) <= b for g, (a, b) in limits.items())

    fits = brute_force(frame, terms, family, allowed)
    options = dict(weights="w", offset="o", hierarchy=hierarchy, limits=limits, nbest=3, n_jobs=2)
    formula = "y ~ " + " + ".join(terms)
    everything = sr.glmSubsets(formula, frame, family, **options)
    assert_best_by_size(everything, fits, 3)
    chosen = sr.glmSelect(formula, frame, family, penalty="AIC", **options)
    neg2_loglike, dispersion = chosen._space.model.neg2_loglike, family.startswith(("g", "G", "i"))
    expected = sorted(
        neg2_loglike(deviance) + 2 * (k + dispersion) for deviance, k in fits.values()
    )[:3]
    np.testing.assert_allclose(chosen.AIC(best=None), expected, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson", "Gamma(link=log)"])
@pytest.mark.parametrize("strength", [0, 0.4, 1.5])
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_dual_bounds_lose_nothing_even_near_separation(family, strength, seed):
    frame, terms = simulate(family, seed, strength, 45), list("abcdehij")
    result = sr.glmSubsets(
        "y ~ " + " + ".join(terms), frame, family, weights="w", offset="o", nbest=2
    )
    assert_best_by_size(result, brute_force(frame, terms, family), 2, 1e-6)


@pytest.mark.slow
@pytest.mark.interpreted
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_aliased_terms_are_counted_by_rank_and_warned_of_once(family):
    frame = simulate(family, 1)
    frame = frame.assign(c=frame["a"] - frame["b"], d=1.0 * (frame["f"] == "q"))
    with pytest.warns(UserWarning, match="dependent") as caught:
        result = sr.glmSubsets(
            "y ~ a + b + c + d + e + f", frame, family, weights="w", offset="o", nbest=2
        )
    fits = brute_force(frame, list("abcdef"), family)
    estimable = {
        s: v
        for s, v in fits.items()
        if all(fits[tuple(t for t in s if t != u)][1] < v[1] for u in s)
    }
    assert_best_by_size(result, estimable, 2)
    assert len(caught) == 1


@pytest.mark.interpreted
def test_separation_gives_one_warning_and_the_limit():
    frame = simulate("binomial", 2, n=300)
    frame["k"] = 2 * frame["y"] - 1 + frame["k"] / 100
    with pytest.warns(UserWarning, match="'k' shows separation") as caught:
        result = sr.glmSubsets("y ~ . - w - o", frame, "binomial")
    assert len(caught) == 1 and result.deviance(size=1) < 1e-8 and result.optimal


def test_a_stopped_search_has_the_optimum_within_its_gap(monkeypatch):
    frame, formula = simulate("poisson", 3), "y ~ (a + b + c + d + f)^2 + e + h + i + j + k"
    exact = sr.glmSelect(formula, frame, "poisson", penalty=1).submodel["IC"].item()
    monkeypatch.setattr(parallel, "clock", itertools.count().__next__)
    with pytest.warns(UserWarning, match="timelimit"):
        stopped = sr.glmSelect(formula, frame, "poisson", penalty=1, timelimit=1.5)
    value = stopped.submodel["IC"].item()
    assert value - stopped.gap <= exact <= value + 1e-9 and not stopped.optimal


def test_impossible_limits_are_named():
    limits = {("a", "b"): (2, 2), ("c", "d"): (0, 1), ("a", "b", "e"): (0, 1)}
    with pytest.raises(ValueError, match=r"\('a', 'b'\): \(2, 2\), \('a', 'b', 'e'\)"):
        sr.glmSelect("y ~ a + b + c + d + e", simulate("gaussian", 0), limits=limits)


@pytest.mark.interpreted
def test_the_vectorising_exp_and_log_equal_the_librarys():
    @kernel
    def both(x):
        return exp_of_negative(x), log_of_one_plus(exp_of_negative(x))

    for x in [0.0, *np.geomspace(1e-9, 60, 300)]:
        np.testing.assert_allclose(both(x), [np.exp(-x), np.log1p(np.exp(-x))], 2e-14)
