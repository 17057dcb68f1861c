"""`requires` and `contrasts` in the searches over terms, against a fit of every subset."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import subsetreg as sr

RNG = np.random.default_rng(15)
DATA = pd.DataFrame(RNG.normal(size=(90, 3)), columns=["x", "z", "w"])
DATA["f"] = RNG.choice(list("abc"), 90)
ETA = 0.4 * DATA["x"] ** 2 + 0.5 * DATA["z"] * DATA["w"]
DATA["gaussian"] = ETA + RNG.normal(size=90)
DATA["poisson"] = RNG.poisson(np.exp(ETA))
COLUMNS = {
    "x": DATA["x"],
    "I(x^2)": DATA["x"] ** 2,
    "z": DATA["z"],
    "w": DATA["w"],
    "f": pd.get_dummies(DATA["f"], drop_first=True, dtype=float),
    "z:w": DATA["z"] * DATA["w"],
}
RIGHT = " + ".join(COLUMNS)
FAMILIES = {"gaussian": sm.families.Gaussian(), "poisson": sm.families.Poisson()}
RULES = [
    {"I(x^2)": ["x"]},
    {"x": ["f"], "I(x^2)": ["x"]},
    {"z": ["f", "x"]},
    {"I(x^2)": ["f"], "f": ["I(x^2)"]},
    {"z": ["z:w"]},
]


def allowed(requires, hierarchy):
    rules = [*requires.items(), *([("z:w", ["z", "w"])] if hierarchy else [])]
    for size in range(len(COLUMNS) + 1):
        for terms in combinations(COLUMNS, size):
            if all(term not in terms or set(needed) <= set(terms) for term, needed in rules):
                yield terms


def naive_fit(terms, family):
    x = np.column_stack([np.ones(len(DATA)), *(COLUMNS[term] for term in terms)])
    return sm.GLM(DATA[family], x, FAMILIES[family]).fit()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is overdispersed")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("hierarchy", [True, False])
@pytest.mark.parametrize("requires", RULES, ids=str)
def test_the_best_subsets_are_those_of_enumeration(requires, hierarchy, family):
    fits = {terms: naive_fit(terms, family) for terms in allowed(requires, hierarchy)}
    options = dict(requires=requires, hierarchy=hierarchy)

    best = sr.glmSelect(f"{family} ~ {RIGHT}", DATA, family, penalty="AIC", nbest=4, **options)
    ranked = sorted(fits, key=lambda terms: fits[terms].aic)
    assert [tuple(best.variable_names(rank)) for rank in range(1, 5)] == ranked[:4]

    by_size = sr.glmSubsets(f"{family} ~ {RIGHT}", DATA, family, **options)
    for size in {len(terms) for terms in fits}:
        least = min(fit.deviance for terms, fit in fits.items() if len(terms) == size)
        assert by_size.deviance(size=size) == pytest.approx(least)


@pytest.mark.parametrize("requires", RULES, ids=str)
def test_a_local_search_keeps_to_requires(requires):
    found = sr.glmSelect(f"gaussian ~ {RIGHT}", DATA, requires=requires, method="local")
    assert tuple(found.variable_names()) in set(allowed(requires, True))


@pytest.mark.parametrize("requires", [{"I(x^2)": ["x"]}, {"z": ["z:w"], "x": ["w"]}], ids=str)
def test_a_further_model_keeps_to_requires(requires):
    def aic(terms):
        formula = f"factor(pmin(poisson, 2)) ~ {' + '.join(terms) or 1}"
        return sr.glm(formula, "ordinal", DATA).aic

    subsets = list(allowed(requires, True))
    formula = f"factor(pmin(poisson, 2)) ~ {RIGHT}"
    found = sr.glmSelect(formula, DATA, "ordinal", penalty="AIC", nbest=3, requires=requires)
    assert [tuple(found.variable_names(rank)) for rank in (1, 2, 3)] == sorted(subsets, key=aic)[:3]


def test_include_and_exclude_follow_requires():
    formula = f"gaussian ~ {RIGHT}"
    requires = {"I(x ** 2)": "x"}
    forced = sr.glmSubsets(formula, DATA, requires=requires, include="I(x^2)")
    assert forced.variable_names(size=2) == ["x", "I(x^2)"]
    barred = sr.glmSelect(formula, DATA, requires=requires, exclude="x")
    assert "I(x^2)" not in barred.variable_names()


@pytest.mark.parametrize("search", [sr.glmSelect, sr.glmSubsets])
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (dict(requires={"I(x^3)": "x"}), ValueError, r"requires names 'I\(x\^3\)'"),
        (dict(requires={"x": "fb"}), ValueError, "requires names 'fb'"),
        (dict(requires=["x"]), TypeError, "requires must be a dict"),
        (dict(requires={"x": "z"}, include="x", exclude="z"), ValueError, "by requires needs 'z'"),
        (
            dict(requires={"x": "z", "z": "x"}, exclude=["I(x^2)", "w", "f"], nmin=1, nmax=1),
            ValueError,
            "No model with 1 to 1 terms keeps to .*requires",
        ),
        (dict(contrasts={"x": "contr.sum"}), ValueError, "contrasts names 'x'"),
    ],
)
def test_bad_constraints_are_named(search, options, error, message):
    with pytest.raises(error, match=message):
        search(f"gaussian ~ {RIGHT}", DATA, **options)


@pytest.mark.filterwarnings("ignore:.*is overdispersed")
@pytest.mark.parametrize("family", FAMILIES)
def test_contrasts_reach_the_coefficients_and_the_predictions(family):
    summed = np.array([[1, 0], [0, 1], [-1, -1]])[pd.Categorical(DATA["f"]).codes]
    x = np.column_stack([np.ones(len(DATA)), summed])
    expected = sm.GLM(DATA[family], x, FAMILIES[family]).fit()
    options = dict(contrasts={"f": "contr.sum"}, include="f", nmax=1)
    for search in (sr.glmSelect, sr.glmSubsets):
        found = search(f"{family} ~ x + f", DATA, family, **options)
        place = {"size": 1} if search is sr.glmSubsets else {}
        fit = found.refit(**place)
        assert list(fit.params.index) == ["(Intercept)", "f1", "f2"]
        assert_allclose(fit.params, expected.params, rtol=1e-6)
        assert_allclose(found.predict(DATA, **place), expected.fittedvalues, rtol=1e-6)
