import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf

import subsetreg as sr

CRABS = sr.datasets.load("crabs").assign(w=np.resize([1.0, 2, 5], 200))


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_anova_of_a_weighted_fit_is_rs(engine, monkeypatch):
    if options := getattr(statsmodels.formula, "options", None):
        monkeypatch.setattr(options, "formula_engine", engine)
    fit = pickle.loads(pickle.dumps(sr.lm("BD ~ sp * FL + sex", CRABS, weights="w")))
    nested = ["1", "sp", "sp + FL", "sp + FL + sex", "sp * FL + sex"]
    rss = [smf.wls(f"BD ~ {right}", CRABS, weights=CRABS["w"]).fit().ssr for right in nested]
    table = sm.stats.anova_lm(fit)
    assert list(table.index) == ["sp", "FL", "sex", "sp:FL", "Residual"]
    np.testing.assert_allclose(table["sum_sq"], [*-np.diff(rss), rss[-1]])
    for kind in (2, 3):
        assert sm.stats.anova_lm(fit, typ=kind)["sum_sq"]["sp:FL"] == pytest.approx(rss[3] - rss[4])


def test_predictions_and_intervals_include_the_offset():
    fit, new = sr.lm("BD ~ sp + log(FL) + offset(RW)", CRABS), CRABS.iloc[[0, 150]]
    plain = smf.ols("I(BD - RW) ~ sp + np.log(FL)", CRABS).fit()
    expected = plain.get_prediction(new).conf_int(obs=True) + new[["RW"]].to_numpy()
    np.testing.assert_allclose(fit.get_prediction(new).conf_int(obs=True), expected)
    np.testing.assert_allclose(fit.predict(new), fit.fittedvalues.iloc[[0, 150]])
    assert "spO" in str(fit.summary())


def test_an_offset_given_as_numbers_must_be_given_again():
    fit = sr.lm("BD ~ FL", CRABS, offset=np.arange(200))
    with pytest.raises(ValueError, match="offset="):
        fit.predict(CRABS)
    np.testing.assert_allclose(fit.predict(CRABS, offset=np.arange(200)), fit.fittedvalues)


def test_predict_needs_only_the_chosen_variables_and_refuses_new_levels():
    fit = sr.lmSubsets("BD ~ FL + RW + sp", CRABS, include=["FL"], exclude="RW").refit(size=3)
    assert fit.predict({"FL": [10, np.nan], "sp": ["O", "B"]}).isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="new level 'X'"):
        fit.predict({"FL": 10, "sp": "X"})


def test_lm_leaves_out_aliased_columns_whatever_their_units():
    frame = CRABS.assign(big=CRABS["RW"] * 1e90, twice=2 * CRABS["FL"])
    with pytest.warns(UserWarning, match="twice"):
        fit = sr.lm("BD ~ FL + big + twice", frame)
    expected = smf.ols("BD ~ FL + RW", CRABS).fit()
    np.testing.assert_allclose(fit.tvalues, expected.tvalues)
    assert fit.df_resid == 197


def test_errors_and_intervals_survive_a_large_shift_or_scale():
    plain, shifted = (sr.lm("BD ~ FL + RW", CRABS.assign(FL=CRABS["FL"] + by)) for by in (0, 1e9))
    np.testing.assert_allclose(shifted.bse.iloc[1:], plain.bse.iloc[1:], 1e-6)
    scaled = sr.lm("BD ~ FL + RW", CRABS.assign(FL=CRABS["FL"] * 1e16))
    np.testing.assert_allclose(scaled.HC3_se * [1, 1e16, 1], plain.HC3_se)
    np.testing.assert_allclose(
        shifted.get_prediction().se_mean, plain.get_prediction().se_mean, 1e-5
    )


def test_an_offset_argument_adds_to_the_formulas():
    fit = sr.lm("BD ~ FL + offset(RW)", CRABS, offset=np.arange(200))
    np.testing.assert_allclose(fit.predict(CRABS, offset=np.arange(200)), fit.fittedvalues)


@pytest.mark.parametrize(
    "term",
    [
        "as.numeric(factor(w))",
        "factor(w, labels=c('a', 'b', 'c'))",
        "I(ordered(w) > 1)",
        "as.numeric(sp)",
    ],
)
def test_levels_inside_calls_are_remembered(term):
    fit, last = sr.lm(f"BD ~ {term}", CRABS), CRABS.tail(1).astype({"sp": str})
    assert fit.predict(last).item() == pytest.approx(fit.fittedvalues.iloc[-1])


def test_na_exclude_pads_a_fit():
    fit = sr.lm("BD ~ FL", CRABS.assign(FL=CRABS["FL"].shift()), na_action="na.exclude")
    assert len(fit.resid) == 200 and np.isnan(fit.fittedvalues.iloc[0]) and fit.nobs == 199
