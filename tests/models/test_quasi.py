"""Quasi families equal R's glm and MuMIn's QAIC, and brute force by statsmodels."""

import pickle
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import subsetreg as sr
from subsetreg.exceptions import FitWarning

DATA = Path(__file__).parents[1] / "parity/data"
QUINE = pd.read_csv(DATA / "md_quine.csv")
MAIN = "Days ~ Eth + Lrn + Sex + Age"
TERMS = ["a", "b", "twin", "f", "a:f"]


def table(seed, n=120):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    frame["twin"] = frame["a"] + frame["b"]
    frame["f"] = rng.choice(list("pqr"), n)
    eta = frame["a"] * (0.3 + 0.5 * (frame["f"] == "q")) + rng.normal(size=n) / 2
    successes = rng.binomial(30, 1 / (1 + np.exp(-eta)))
    return frame.assign(amount=np.exp(2 + eta), hit=successes, miss=30 - successes)


def every_qaic(frame, response, family):
    def fitted(terms):
        formula = f"{response} ~ {' + '.join(['1', *terms])}"
        return smf.glm(formula, frame, family=family).fit(tol=1e-12)

    full = fitted(["a", "b", "f", "a:f"])
    dispersion = full.pearson_chi2 / full.df_resid
    for terms in (terms for size in range(6) for terms in combinations(TERMS, size)):
        marginal = "a:f" not in terms or {"a", "f"} <= set(terms)
        if marginal and not {"a", "b", "twin"} <= set(terms):
            fit = fitted(terms)
            yield -2 * fit.llf / dispersion + 2 * (len(fit.params) + 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Constant, duplicate")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("ours", "family", "theirs", "plain"),
    [
        ("amount", "quasipoisson", "amount", sm.families.Poisson()),
        ("cbind(hit, miss)", "quasibinomial", "hit + miss", sm.families.Binomial()),
    ],
)
def test_the_search_equals_brute_force(seed, ours, family, theirs, plain):
    frame = table(seed)
    found = sr.glmSelect(f"{ours} ~ {' + '.join(TERMS)}", frame, family, penalty="AIC", nbest=8)
    expected = sorted(every_qaic(frame, theirs, plain))[:8]
    assert found.optimal
    assert list(found.to_frame()["IC"]) == pytest.approx(expected, 1e-8)


def test_a_fit_has_its_own_dispersion_and_t_tests():
    found = sr.glmSelect(MAIN, QUINE, "quasipoisson", include=["Eth", "Lrn"], nmax=2)
    fit = pickle.loads(pickle.dumps(found.refit()))
    errors = [0.123040293237, 0.161492670545, 0.158244066917]
    assert fit.scale == pytest.approx(14.9073095055)
    assert list(fit.bse) == pytest.approx(errors)
    assert np.sqrt(np.diag(found.vcov())) == pytest.approx(errors)
    assert fit.pvalues["EthN"] == pytest.approx(7.28033568784e-04)
    assert np.isnan(fit.aic)


def test_quasibinomial_takes_a_link():
    frame = pd.read_csv(DATA / "md_insurance.csv")
    formula = "cbind(Claims, Holders - Claims) ~ factor(District)"
    fit = sr.glm(formula, "quasibinomial(link=probit)", frame)
    assert list(fit.bse) == pytest.approx([0.03400078542, 0.05446806576, 0.06372617, 0.081306634])


@pytest.mark.parametrize(
    ("dispersion", "penalty", "expected"),
    [(1, "AIC", 2480.34006133), (2, "AIC", 1245.17003067), (2, "AICc", 1245.45371861)],
)
def test_a_given_dispersion_gives_the_criteria_of_mumin(dispersion, penalty, expected):
    found = sr.glmSelect(
        "Days ~ Eth + Lrn", QUINE, "quasipoisson", nmin=2, dispersion=dispersion, penalty=penalty
    )
    assert found.to_frame()["IC"].iloc[0] == pytest.approx(expected, 1e-9)


def test_underdispersion_leaves_the_plain_criterion():
    frame = table(0).assign(y=np.resize([4, 5, 6], 120))
    quasi = sr.glmSelect("y ~ a + f", frame, "quasipoisson")
    assert quasi.BIC() == pytest.approx(sr.glmSelect("y ~ a + f", frame, "poisson").BIC())


@pytest.mark.parametrize("dispersion", [None, 3])
def test_resamples_estimate_the_dispersion_unless_it_was_given(dispersion):
    model = sr.glmSelect(MAIN, QUINE, "quasipoisson", dispersion=dispersion)._space.model
    expected = dispersion or sr.glm(MAIN, "quasipoisson", QUINE[::2]).scale
    assert model.take(np.arange(0, 146, 2)).common_dispersion == pytest.approx(expected)


@pytest.mark.parametrize("start", ["Days ~ 1", "Days ~ Sex", MAIN])
def test_step_ranks_by_the_dispersion_of_its_largest_model(start):
    best = sr.glmSelect(MAIN, QUINE, "quasipoisson", penalty="AIC")
    earlier = sr.step(start, data=QUINE, family="quasipoisson", steps=0, trace=0)
    fit = sr.step(earlier, "~ Eth + Lrn + Sex + Age", trace=0)
    assert fit.anova["AIC"].iloc[-1] == pytest.approx(best.AIC())
    assert fit.scale == pytest.approx(best.refit().scale)


@pytest.mark.parametrize("dispersion", [0, -1, np.nan, np.inf, "large", True])
def test_a_bad_dispersion_is_refused(dispersion):
    with pytest.raises((ValueError, TypeError), match="dispersion must be"):
        sr.glmSelect(MAIN, QUINE, "quasipoisson", dispersion=dispersion)


def test_a_dispersion_below_one_is_raised():
    with pytest.warns(FitWarning, match="raised to 1"):
        found = sr.glmSelect(MAIN, QUINE, "quasipoisson", dispersion=0.5)
    assert found.BIC() == sr.glmSelect(MAIN, QUINE, "quasipoisson", dispersion=1).BIC()


def test_a_saturated_model_needs_a_dispersion():
    with pytest.raises(ValueError, match="give dispersion="):
        sr.glmSelect("amount ~ a + b", table(0, 3), "quasipoisson")
