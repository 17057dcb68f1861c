import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import subsetreg as sr
from tests.naive import correlated

HEART, SWISS, CRABS = (sr.datasets.load(name) for name in ("SAheart", "swiss", "crabs"))


@pytest.mark.parametrize(
    ("family", "aic"),
    [  # From R: AIC(glm(Education ~ Agriculture + Catholic, family, swiss, weights = w)).
        ("gaussian", 336.79577425),
        ("gaussian(link=log)", 320.54197814),
        ("poisson", 643.11596898),
        ("poisson(link=sqrt)", 669.88934467),
        ("Gamma", 555.90750565),
        ("Gamma(link=log)", 556.00029155),
        ("inverse.gaussian(link=log)", 575.26129496),
    ],
)
def test_aic_is_rs(family, aic):
    options = dict(include=["Agriculture", "Catholic"], weights=np.resize([1, 2, 3], 47))
    result = sr.glmSelect("Education ~ Agriculture + Catholic", SWISS, family, **options)
    assert result.AIC() == pytest.approx(aic, rel=1e-7)


def test_a_glm_refit_is_what_statsmodels_fits_and_predicts_with_its_offset():
    fit = pickle.loads(
        pickle.dumps(sr.glm("chd ~ famhist + age + offset(ldl / 9)", "binomial", HEART))
    )
    plain = smf.glm(
        "chd ~ famhist + age", HEART, offset=HEART["ldl"] / 9, family=sm.families.Binomial()
    ).fit(tol=1e-12)
    for name in ("params", "bse", "pvalues", "deviance", "null_deviance", "aic", "resid_deviance"):
        np.testing.assert_allclose(getattr(fit, name), getattr(plain, name), 1e-6)
    np.testing.assert_allclose(fit.predict(HEART), plain.fittedvalues)
    np.testing.assert_allclose(
        fit.get_prediction(HEART).conf_int(),
        plain.get_prediction(HEART, offset=HEART["ldl"] / 9).conf_int(),
        1e-6,
    )
    assert "famhistPresent" in str(fit.summary())


def test_bestglm_has_no_cap_on_inputs():
    x, y = correlated(0, 400, 70, 0, 1)
    result = sr.bestglm(np.column_stack([x[:, :24], y > 0]), "binomial")
    assert result.optimal and len(result.Subsets) == 25


def test_without_an_intercept_any_first_factor_keeps_all_its_levels():
    result = sr.bestglm(CRABS[["sp", "sex", "FL", "RW"]], intercept=False, TopModels=7)
    for *members, value in result.BestModels.itertuples(index=False):
        right = " + ".join(np.array(["sp", "sex", "FL"])[members])
        fit = smf.ols(f"RW ~ {right} - 1", CRABS).fit()
        assert value == pytest.approx(200 * np.log(fit.ssr / 200) + len(fit.params) * np.log(200))


def test_step_takes_our_fits_and_refits():
    scope = "~ Education + Catholic + Examination"
    expected = sr.step("Fertility ~ 1", scope, trace=0, data=SWISS)
    assert sr.step(sr.lm("Fertility ~ 1", SWISS), scope, trace=0).params.equals(expected.params)
    refit = sr.lmSubsets("Fertility ~ .", SWISS).refit(size=6)
    stepped = pickle.loads(
        pickle.dumps(sr.step(refit, trace=0, keep=lambda fit, aic: round(aic, 2)))
    )
    assert stepped.anova["Step"].tolist() == ["", "- Examination"] and stepped.keep == [
        190.69,
        189.86,
    ]
    np.testing.assert_allclose(stepped.predict(SWISS), stepped.fittedvalues)


def test_leave_one_out_equals_refitting_even_with_a_lone_row():
    x = np.column_stack([SWISS["Education"], np.arange(47) == 3])
    y, design = SWISS["Fertility"].to_numpy(), np.column_stack([np.ones(47), x])
    fits = (np.linalg.lstsq(np.delete(design, i, 0), np.delete(y, i))[0] for i in range(47))
    squares = [(y[i] - design[i] @ beta) ** 2 for i, beta in enumerate(fits)]
    np.testing.assert_allclose(sr.LOOCV(x, y), [np.mean(squares), np.std(squares, ddof=1)])


def test_term_search_without_an_intercept_ignores_the_order_of_factors():
    table = sr.glmSubsets("RW ~ sp + sex - 1", CRABS, nbest=2).to_frame()
    alone = table[table["variables"].map(tuple) == ("sex",)]
    assert alone["deviance"].item() == pytest.approx(smf.ols("RW ~ sex - 1", CRABS).fit().ssr)


def test_huge_counts_keep_their_deviance():
    rng = np.random.default_rng(0)
    data = {"a": rng.normal(size=80), "b": rng.normal(size=80)}
    data["y"] = rng.poisson(1e13 * np.exp(data["a"] / 10))
    result = sr.glmSelect("y ~ a + b", data, "poisson")
    pearson = ((data["y"] - result.fitted()) ** 2 / result.fitted()).sum()
    assert result.deviance() == pytest.approx(pearson, rel=1e-5)


def test_step_takes_fits_as_scope_and_can_go_on_from_its_result():
    first = sr.step(
        sr.lm("Fertility ~ 1", SWISS), {"upper": sr.lm("Fertility ~ Education", SWISS)}, trace=0
    )
    assert list(sr.step(first, "~ . + Catholic", trace=0).params.index)[1:] == [
        "Education",
        "Catholic",
    ]


def test_cross_validation_explains_dependent_columns():
    with pytest.warns(UserWarning, match="twin"), pytest.raises(ValueError, match="rank deficient"):
        sr.CVd(SWISS[["Education"]].assign(twin=SWISS["Education"]), SWISS["Fertility"])


@pytest.mark.parametrize("names", ["aacy", "aycy"])
def test_bestglm_refuses_a_repeated_name_also_if_the_response_has_it(names):
    values = np.random.default_rng(1).standard_normal((20, 4))
    with pytest.raises(ValueError, match=f"'{names[1]}' is repeated"):
        sr.bestglm(pd.DataFrame(values, columns=list(names)))
