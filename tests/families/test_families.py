"""Every pair of family and link, and every criterion, against SciPy's densities and optimiser."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import subsetreg as sr
from subsetreg.families.distributions import DISTRIBUTIONS, Distribution
from subsetreg.families.family import Family
from subsetreg.families.links import LINKS
from subsetreg.families.losses import BOUNDED, general_row

PAIRS = [(name, link) for name, kind in DISTRIBUTIONS.items() for link in kind.links]
# The link, and its inverse.
MAPS = {
    "identity": (lambda m: m, lambda e: e),
    "log": (np.log, np.exp),
    "logit": (stats.logistic.ppf, stats.logistic.cdf),
    "probit": (stats.norm.ppf, stats.norm.cdf),
    "cloglog": (stats.gumbel_l.ppf, stats.gumbel_l.cdf),
    "cauchit": (stats.cauchy.ppf, stats.cauchy.cdf),
    "inverse": (lambda m: 1 / m, lambda e: 1 / e),
    "sqrt": (np.sqrt, np.square),
    "1/mu^2": (lambda m: m**-2.0, lambda e: e**-0.5),
}
TRIALS = 30
LAWS = {
    "gaussian": lambda mean, phi: stats.norm(mean, np.sqrt(phi)),
    "binomial": lambda mean, phi: stats.binom(TRIALS, mean),
    "poisson": lambda mean, phi: stats.poisson(mean),
    "Gamma": lambda mean, phi: stats.gamma(1 / phi, scale=mean * phi),
    "inverse.gaussian": lambda mean, phi: stats.invgauss(mean * phi, scale=1 / phi),
}


def log_likelihood(name, y, mean, phi=1.0):
    law = LAWS[name](mean, phi)
    return getattr(law, "logpmf" if name in ("binomial", "poisson") else "logpdf")(y).sum()


def simulate(name, n=50):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=list("abc"))
    mean = (0.4 if name == "binomial" else 20) * (1 + 0.25 * frame["a"] - 0.1 * frame["c"])
    y = LAWS[name](mean, {"gaussian": 4, "Gamma": 0.02}.get(name, 0.001)).rvs(random_state=rng)
    return frame.assign(y=y, rest=TRIALS - y)


def best_fit(name, link, frame, subset):
    """Return the coefficients, the deviance, and R's log-likelihood."""
    x = np.column_stack([np.ones(len(frame)), frame[list(subset)]])
    y = frame["y"].to_numpy()
    own = y / TRIALS if name == "binomial" else y
    forward, inverse = MAPS[link]
    start = np.linalg.lstsq(x, forward(own))[0]
    scale = np.std(forward(own))
    saturated = log_likelihood(name, y, own)

    def deviance(move):
        return 2 * (saturated - log_likelihood(name, y, inverse(x @ (start + scale * move))))

    unit = deviance(0 * start) / 5
    best = minimize(lambda move: deviance(move) / unit, 0 * start, jac="3-point", tol=1e-7)
    coef = start + scale * best.x
    least = deviance(best.x)
    return coef, least, log_likelihood(name, y, inverse(x @ coef), least / len(y))


@pytest.mark.slow
@pytest.mark.parametrize("name, link", PAIRS)
def test_a_pair_gives_the_deviance_likelihood_and_predictions_of_its_density(name, link):
    frame = simulate(name)
    response = "cbind(y, rest)" if name == "binomial" else "y"
    result = sr.glmSubsets(f"{response} ~ a + b + c", frame, f"{name}(link={link})")
    subset = result.variable_names(size=2)
    fits = {pair: best_fit(name, link, frame, pair) for pair in itertools.combinations("abc", 2)}
    coef, deviance, likelihood = min(fits.values(), key=lambda fit: fit[1])
    assert fits[tuple(subset)][1] == deviance
    assert result.deviance(size=2) == pytest.approx(deviance, 1e-7)
    assert result.logLik(size=2) == pytest.approx(likelihood, 1e-7)
    np.testing.assert_allclose(result.coef(size=2), coef, 1e-4)
    expected = MAPS[link][1](coef[0] + frame[subset] @ coef[1:])
    np.testing.assert_allclose(result.predict(frame, size=2), expected, 1e-5)
    assert result.refit(size=2).deviance == pytest.approx(deviance, 1e-7)


@pytest.mark.parametrize("link", LINKS)
def test_a_link_has_the_derivatives_of_its_inverse(link):
    forward, inverse = MAPS[link]
    means = np.linspace(0.05, 0.95, 7)
    eta = forward(means)
    h = 1e-4 * np.abs(eta).clip(0.1)
    slope = (inverse(eta + h) - inverse(eta - h)) / (2 * h)
    second = (inverse(eta + h) - 2 * means + inverse(eta - h)) / h**2
    np.testing.assert_allclose(LINKS[link].predictor(means), eta, atol=1e-12)
    ours = np.broadcast_arrays(*LINKS[link].inverse(eta))
    np.testing.assert_allclose(ours, [means, 1 - means, slope, second / slope], 1e-4, 1e-4)


@pytest.mark.parametrize("name, link", BOUNDED)
def test_a_fast_row_equals_the_general_one(name, link):
    y = np.array([0, 0.3, 1, 1] if name == "binomial" else [1.0, 2, 5, 3000])
    eta = Family(name, link).predictor(np.array([0.2, 0.9, 0.01, 0.6]) * y.clip(1))
    codes = list(DISTRIBUTIONS).index(name), list(LINKS).index(link)
    pair = BOUNDED[name, link]
    with np.errstate(all="ignore"):
        fast, general = (row(codes, y, eta, pair.saturated(y)) for row in (pair.row, general_row))
    np.testing.assert_allclose(
        np.broadcast_arrays(*fast[:4]), np.broadcast_arrays(*general[:4]), 1e-10
    )


def test_an_unknown_or_unfinished_family_fails_at_once():
    with pytest.raises(KeyError, match="tweedie"):
        Family("tweedie", "log").deviances(np.ones(2), np.ones(2))
    with pytest.raises(KeyError, match="loglog"):
        Family("binomial", "loglog").mean(np.ones(2))
    with pytest.raises(TypeError, match="abstract"):
        type("Unfinished", (Distribution,), {})("new")


N, P = 50, 3
# By the number of slopes k, and the number of all parameters m.
PENALTIES = {
    "AIC": lambda k, m: 2 * m,
    "BIC": lambda k, m: math.log(N) * m,
    "AICc": lambda k, m: 2 * m * N / (N - m - 1),
    "EBIC": lambda k, m: math.log(N) * m + 2 * math.log(math.comb(P, k)),
    0.7: lambda k, m: 0.7 * m,
}
TUNED = {
    "BICg": lambda k: math.log(N) * k + 2 * 0.3 * math.log(math.comb(P, k)),
    "BICq": lambda k: math.log(N) * k - 2 * k * math.log(0.3 / 0.7),
}


@pytest.fixture(scope="module", params=[("poisson", "log"), ("gaussian", "identity")], ids=str)
def misfits(request):
    name, link = request.param
    frame = simulate(name).drop(columns="rest")
    subsets = (s for size in range(P + 1) for s in itertools.combinations("abc", size))
    return name, frame, {s: -2 * best_fit(name, link, frame, s)[2] for s in subsets}


@pytest.mark.slow
@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_criterion_ranks_every_subset_by_its_definition(misfits, penalty):
    name, frame, fits = misfits
    others = 1 + (name == "gaussian")
    values = {s: fit + PENALTIES[penalty](len(s), len(s) + others) for s, fit in fits.items()}
    table = sr.glmSelect("y ~ .", frame, name, penalty=penalty, nbest=8).to_frame()
    assert [*map(tuple, table["variables"])] == sorted(values, key=values.get)
    np.testing.assert_allclose(table["IC"], sorted(values.values()), 1e-8)


@pytest.mark.parametrize("criterion", TUNED)
def test_the_tuned_criteria_of_bestglm_differ_between_sizes_by_their_definitions(
    misfits, criterion
):
    name, frame, fits = misfits
    values = [min(fits[s] for s in fits if len(s) == k) + TUNED[criterion](k) for k in range(P + 1)]
    table = sr.bestglm(frame, name, IC=criterion, t=0.3).Subsets
    np.testing.assert_allclose(np.diff(table[criterion]), np.diff(values), atol=1e-6)
