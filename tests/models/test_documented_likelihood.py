"""The likelihood that docs/architecture.md adds, taken from that page."""

import itertools
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm

import subsetreg as sr
from subsetreg.models import registry

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
DATA = sr.datasets.load("veteran")[["time", "karno", "age", "diagtime", "trt"]]
TERMS = ["karno", "age", "diagtime", "trt"]


@pytest.fixture(autouse=True, scope="module")
def _registered():
    names = {"__name__": __name__}
    exec(re.search(r"# models/exponential.py(.*?)```", PAGE, re.DOTALL)[1], names)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(registry.KINDS, "exponential", registry.Kind(names["ExponentialModel"]))
        yield


def aic(terms):
    x = np.column_stack([np.ones(len(DATA)), DATA[list(terms)]])
    fit = sm.GLM(DATA["time"], x, sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-12)
    return 2 * (np.log(fit.mu) + DATA["time"] / fit.mu).sum() + 2 * x.shape[1]


def test_it_is_searched_exactly():
    best = min((s for k in range(5) for s in itertools.combinations(TERMS, k)), key=aic)
    result = sr.glmSelect("time ~ .", DATA, "exponential", penalty="AIC")
    assert result.optimal
    assert result.variable_names() == list(best)
    assert result.refit().aic == pytest.approx(aic(best))


def test_all_that_follows_a_search_works():
    result = sr.glmSelect("time ~ .", DATA, "exponential", penalty="AIC")
    fit = sr.glm("time ~ .", "exponential", DATA)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert sr.step(fit, trace=False).aic == pytest.approx(result.refit().aic)
    assert sr.average(sr.dredge(fit), delta=np.inf).weights.sum() == pytest.approx(1)
    assert "karno" in str(sr.stability(result, 5, rng=1))
