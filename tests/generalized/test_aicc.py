"""AICc in lmSelect and step, and lmSelect's nmax, against plain statsmodels fits."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import subsetreg as sr


def table(rows, columns, seed=3):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return data.assign(y=data.to_numpy() @ 0.7 ** np.arange(columns) + rng.normal(size=rows) / 2)


def naive_aicc(data, names, family="gaussian"):
    x = np.column_stack([np.ones(len(data)), data[list(names)]])
    if family == "gaussian":
        fit = sm.OLS(data["y"], x).fit()
    else:
        fit = sm.GLM(data["y"], x, sm.families.Poisson()).fit()
    count = x.shape[1] + (family == "gaussian")
    spare = len(data) - count - 1
    return -2 * fit.llf + 2 * count * len(data) / spare if spare > 0 else np.inf


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The forced columns alone")
@pytest.mark.parametrize(("rows", "nmax"), [(14, None), (14, 3), (9, None), (7, 4), (7, 6)])
def test_lmselect_finds_the_lowest_aicc_up_to_nmax(rows, nmax):
    data = table(rows, 7)
    names = data.columns[:-1]
    subsets = [part for size in range(1, nmax or 8) for part in combinations(names, size)]
    values = {part: naive_aicc(data, part) for part in subsets}
    best = sorted(values, key=values.get)[:5]
    options = dict(penalty="AICc", nbest=5, nmax=nmax)
    x = sm.add_constant(data[names])
    for found in (sr.lmSelect("y ~ .", data, **options), sr.lmSelect_fit(x, data["y"], **options)):
        assert [tuple(found.variable_names(rank)[1:]) for rank in range(1, 6)] == best
        assert_allclose(found.submodel["IC"], [values[part] for part in best])
        assert "[best] = AICc" in str(found)


def test_the_subsets_of_each_size_can_be_ranked_by_aicc():
    data = table(14, 7)
    direct = sr.lmSelect("y ~ .", data, penalty="AICc")
    by_size = sr.lmSubsets("y ~ .", data)
    assert direct.variable_names() != by_size.variable_names(size="AIC")
    assert direct.variable_names() == by_size.variable_names(size="AICc")
    assert_allclose(sr.lmSelect(by_size, penalty="AICc").submodel, direct.submodel)


def test_a_bad_nmax_is_named():
    data = table(7, 7)
    with pytest.raises(ValueError, match="Set nmax well below 7"):
        sr.lmSelect("y ~ .", data, nmax=7)
    with pytest.raises(ValueError, match="nmax is 1"):
        sr.lmSelect("y ~ .", data, nmax=1)
    with pytest.raises(TypeError, match="takes only penalty"):
        sr.lmSelect(sr.lmSubsets("y ~ x0 + x1", data), nmax=2)


def naive_walk(data, start, family):
    held = set(start)
    scores = [naive_aicc(data, held, family)]
    while True:
        best = min(
            (held ^ {name} for name in data.columns[:-1]),
            key=lambda names: naive_aicc(data, names, family),
        )
        if naive_aicc(data, best, family) >= scores[-1]:
            return held, scores
        held = best
        scores.append(naive_aicc(data, held, family))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("rows", [10, 16])
@pytest.mark.parametrize("start", [[], [f"x{j}" for j in range(7)]], ids=["null", "full"])
def test_step_takes_the_moves_that_lower_aicc_most(start, rows, family, capsys):
    data = table(rows, 7)
    if family == "poisson":
        data["y"] = np.round(np.exp(2 + data["y"] / 2))
    held, scores = naive_walk(data, start, family)
    formula = f"y ~ {' + '.join(start) or 1}"
    scope = "~ " + " + ".join(data.columns[:-1])
    for options in ({"k": "AICc"}, {"penalty": "AICc"}):
        fit = sr.step(formula, scope, data=data, family=family, **options)
        assert set(fit.params.index[1:]) == held
        assert_allclose(fit.anova["AICc"], scores)
        assert "Start:  AICc=" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["AIC", "AICc", "BIC"])
@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("quine", "Days ~ Eth + Sex + Lrn", "negative.binomial"),
        ("quine", "Days ~ Eth + Sex + Lrn", "quasipoisson"),
        ("quine", "I(Days + 1) ~ Eth + Sex + Lrn", "Gamma(link=log)"),
        ("veteran", "Surv(time, status) ~ karno + age + trt", "cox"),
        ("quine", "Age ~ Eth + Sex + Days", "multinomial"),
        ("Orthodont", "distance ~ age + I(age^2) + Sex + (1 | Subject)", "gaussian"),
    ],
)
def test_a_named_criterion_of_step_has_glmselects_value(name, formula, family, penalty):
    data = sr.datasets.load(name)
    fit = sr.step(formula, data=data, family=family, penalty=penalty, trace=0)
    best = sr.glmSelect(formula, data, family, penalty=penalty)
    assert fit.anova.columns[-1].removeprefix("Q") == penalty
    assert fit.anova.iloc[-1, -1] == pytest.approx(best.submodel["IC"][0])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (dict(k="Cp"), ValueError, "k must be 'AIC', 'AICc', 'BIC', or a number"),
        (dict(penalty="Cp"), ValueError, "penalty must be"),
        (dict(k=3, penalty="AICc"), TypeError, "one setting"),
        (dict(k="AICc", scale=2), ValueError, "scale is 2"),
    ],
)
def test_a_bad_penalty_of_step_is_named(options, error, message):
    with pytest.raises(error, match=message):
        sr.step("y ~ .", data=table(20, 3), trace=0, **options)


def test_cross_validation_repeats_a_step_by_aicc():
    data = table(18, 7)
    labels = np.arange(18) % 3
    errors = []
    for label in range(3):
        fit = sr.step("y ~ .", data=data[labels != label], penalty="AICc", trace=0)
        held_out = data[labels == label]
        errors.extend((held_out["y"] - fit.predict(held_out)) ** 2)
    whole = sr.step("y ~ .", data=data, penalty="AICc", trace=0)
    assert sr.cross_validate(whole, folds=labels).selected_error == pytest.approx(np.mean(errors))


def test_too_few_rows_for_aicc_are_an_error():
    data = table(4, 2)
    with pytest.raises(ValueError, match="AICc needs"):
        sr.lmSelect("y ~ .", data, penalty="AICc")
    with pytest.raises(ValueError, match="AICc needs"):
        sr.lmSelect(sr.lmSubsets("y ~ .", data), penalty="AICc")
    with pytest.raises(ValueError, match="AICc needs"):
        sr.step("y ~ .", data=data, k="AICc")
