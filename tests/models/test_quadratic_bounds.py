"""The quadratics that lie below a deviance, against fits of the subsets that they bound."""

from itertools import compress, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import subsetreg as sr
from subsetreg.models.likelihood import QuadraticBoundModel

MODELS = [
    ("multinomial", "grade ~ {}"),
    ("ordinal", "grade ~ {}"),
    ("cox", "Surv(stop, event) ~ {}"),
    ("cox", "Surv(start, stop, event) ~ {} + strata(ward)"),
    ("cox(breslow)", "Surv(stop, event) ~ {} + strata(ward)"),
]


def table(seed, n):
    """Draw heavy tails, ties and a rare class, where a quadratic is a poor guide."""
    rng = np.random.default_rng(seed)
    x = rng.standard_t(3, (n, 9)) + rng.normal(size=(n, 1))
    eta = x[:, :3] @ rng.normal(size=3) * rng.choice([0.1, 0.5])
    frame = pd.DataFrame(x, columns=list("abcdefhij"))
    frame["g"] = rng.choice(["p", "q", "r"], n)
    frame["ward"] = rng.choice(["east", "west"], n)
    frame["grade"] = pd.qcut(eta + rng.logistic(size=n), [0, 0.4, 0.5, 1]).rename_categories(str)
    frame["stop"] = np.ceil(10 * rng.exponential(np.exp(-eta)))
    frame["start"] = np.floor(frame["stop"] * rng.uniform(size=n) ** 3)
    frame["event"] = rng.uniform(size=n) < 0.7
    return frame


@pytest.mark.slow
@pytest.mark.interpreted
@pytest.mark.parametrize("slack", [0.5, 4, 1000])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("family", "formula"), MODELS)
def test_no_subset_is_below_the_minorant(family, formula, seed, slack):
    frame = table(seed, [40, 150][seed % 2])
    found = sr.glmSelect(formula.format("a + b + c + d + e"), frame, family)
    model = found._space.model
    whole = model.fit(np.arange(6))
    free = np.flatnonzero(model.coef_columns > 1)
    coef, covariance = model.quadratic_bound(whole, free, slack)
    for dropped in list(product([False, True], repeat=4))[1:]:
        gone = list(compress(range(2, 6), dropped))
        rise = model.fit(np.setdiff1d(range(6), gone)).deviance - whole.deviance
        own = np.isin(model.coef_columns[free], gone)
        bound = coef[own] @ np.linalg.solve(covariance[own][:, own], coef[own])
        assert 0 < min(bound, slack) <= rise + 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("family", "formula"), MODELS)
def test_the_search_is_the_same_without_minorants(family, formula, seed, monkeypatch):
    def criteria():
        terms = "a + b + c + d + e + f + h + g + a:g"
        found = sr.glmSelect(formula.format(terms), table(seed, 200), family, nbest=6)
        assert found.optimal
        return [found.BIC(best=best) for best in range(1, 7)]

    bounded = criteria()
    monkeypatch.setattr(QuadraticBoundModel, "quadratic_bound", lambda *_: None)
    assert_allclose(bounded, criteria(), rtol=1e-9)
