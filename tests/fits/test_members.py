"""What a fit inherits from statsmodels gives R's numbers, or else statsmodels' own."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import subsetreg as sr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CRABS = sr.datasets.load("crabs").assign(f=np.resize(["a", "b", "c"], 200))
SMALL = pd.DataFrame(
    dict(
        x=[1, 2, 3, 4, 5, 6, 7, 8, np.nan, 10],
        y=[2, 1, 4, 3, 7, 5, 9, 8, 6, 14],
        m=[9, 8, 7, 9, 4, 6, 2, 3, 5, 1],
        w=[1, 2, 0, 1, 3, 1, 2, 1, 1, 2],
        o=[0.1, 0.3, 0.2, 0, 0.1, 0.2, 0.4, 0.1, 0, 0.2],
    )
)

# f <- glm(formula, family, SMALL, weights = w, na.action = na.exclude, epsilon = 1e-15)
# deviances: f$deviance, f$null.deviance; residuals: each type, of row 2; weightless: the fitted
# value and working residual of row 3; influence: hatvalues and cooks.distance of row 2;
# error: predict(f, data.frame(x = 3, o = 0.5), type = "response", se.fit = TRUE)$se.fit
R_GLMS = {
    ("y ~ x + offset(o)", "poisson"): dict(
        deviances=[7.228538, 36.32573],
        residuals=[-1.850059, -0.6491301, -1.549793, -1.791892],
        weightless=[3.204569, 0.2482177],
        influence=[0.3320738, 0.8939128],
        error=[0.8853573],
    ),
    ("y ~ 0 + x + offset(o)", "poisson"): dict(
        deviances=[8.147614, 190.0921],
        residuals=[-1.250545, -0.5556633, -1.178883, -1.325704],
        weightless=[2.629409, 0.5212547],
        influence=[0.003507231, 0.004908595],
        error=[0.1486144],
    ),
    ("cbind(y, m) ~ x + offset(o)", "binomial(link=probit)"): dict(
        deviances=[7.668282, 54.97937],
        residuals=[-0.1233455, -0.4018969, -1.235217, -1.33918],
        weightless=[0.2978951, 0.1896845],
        influence=[0.3877125, 0.7889612],
        error=[0.06446856],
    ),
    ("cbind(y, m) ~ 0 + x", "binomial"): dict(
        deviances=[38.00927, 61.81761],
        residuals=[-0.4545468, -1.85009, -3.890649, -4.050511],
        weightless=[0.5977829, -0.9738315],
        influence=[0.01488587, 0.2321908],
        error=[0.02092441],
    ),
    ("y ~ x + offset(o)", "Gamma(link=log)"): dict(
        deviances=[2.261576, 7.38354],
        residuals=[-1.51282, -0.6020408, -0.8514143, -1.130248],
        weightless=[2.922239, 0.3688132],
        influence=[0.4062016, 1.249428],
        error=[0.8588887],
    ),
    ("y ~ x", "inverse.gaussian(link=log)"): dict(
        deviances=[0.6854913, 2.009455],
        residuals=[-0.8852994, -0.4695803, -0.4836539, -0.6640868],
        weightless=[2.56003, 0.5624817],
        influence=[0.4524424, 1.905734],
        error=[0.4394543],
    ),
    ("y ~ 0 + x", "gaussian(link=log)"): dict(
        deviances=[44.32836, 644],
        residuals=[-0.7213454, -0.4190591, -1.020136, -1.020136],
        weightless=[2.258406, 0.7711607],
        influence=[0.0004141514, 6.811643e-05],
        error=[0.07126588],
    ),
}


@pytest.mark.parametrize(("formula", "family"), R_GLMS)
def test_a_glm_has_rs_numbers(formula, family):
    fit = sr.glm(formula, family, SMALL, weights="w", na_action="na.exclude")
    kinds = [fit.resid_response, fit.resid_working, fit.resid_pearson, fit.resid_deviance]
    influence = fit.get_influence(observed=False)
    ours = dict(
        deviances=[fit.deviance, fit.null_deviance],
        residuals=[kind[1] for kind in kinds],
        weightless=[fit.fittedvalues[2], fit.resid_working[2]],
        influence=[influence.hat_matrix_diag[1], influence.cooks_distance[0][1]],
        error=fit.get_prediction(dict(x=3, o=0.5)).se_mean,
    )
    for name, expected in R_GLMS[formula, family].items():
        assert_allclose(ours[name], expected, 1e-5, err_msg=name)
    for padded in (*kinds, fit.resid_anscombe, fit.predict(which="linear")):
        assert padded.isna().tolist() == SMALL["x"].isna().tolist()


def test_criteria_count_no_intercept_that_is_not_there():
    fit = sr.glm("y ~ 0 + x + offset(o)", "poisson", SMALL, weights="w")
    assert fit.aic == pytest.approx(55.67955168)  # R's AIC()
    assert fit.bic == pytest.approx(fit.aic - 2 + np.log(8))


def test_influence_with_weights_is_rs():
    influence = sr.lm("y ~ x + offset(o)", SMALL, weights="w").get_influence()
    ours = [
        influence.hat_matrix_diag[1],
        influence.resid_studentized_internal[1],
        influence.resid_studentized_external[1],
        influence.cooks_distance[0][1],
        influence.dffits[0][1],
        influence.cov_ratio[1],
        *influence.dfbetas[1],
    ]
    # hatvalues, rstandard, rstudent, cooks.distance, dffits, covratio and dfbetas, of row 2
    rs = [0.4062016, -0.750197, -0.7194034, 0.1924966, -0.5950093, 1.991463, -0.583125, 0.4689853]
    assert_allclose(ours, rs, 1e-6)


@pytest.mark.parametrize("family", [None, "Gamma(link=log)"])
def test_every_inherited_number_is_that_of_statsmodels_own_fit(family):
    formula = "BD ~ FL + RW"
    if family is None:
        ours = sr.lm(formula, CRABS)
        theirs = smf.ols(formula, CRABS).fit()
    else:
        ours = sr.glm(formula, family, CRABS)
        gamma = sm.families.Gamma(sm.families.links.Log())
        theirs = smf.glm(formula, CRABS, family=gamma).fit(tol=1e-13, use_t=True)
    for name in dir(theirs):
        if (
            not name.startswith("_") and name != "bic"
        ):  # Old releases take a GLM's from its deviance.
            value = getattr(theirs, name)
            if isinstance(value, float | np.ndarray | pd.Series | pd.DataFrame):
                assert_allclose(getattr(ours, name), value, 1e-5, 1e-8, err_msg=name)
    assert_allclose(
        ours.get_influence().summary_frame(), theirs.get_influence().summary_frame(), 1e-5, 1e-8
    )


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x", "poisson"),
        ("I(y > 4) ~ x", "binomial"),
        ("I(x > 4) ~ x", "binomial"),
        ("I(x > 4) ~ x", "binomial(link=cloglog)"),
    ],
)
def test_means_at_their_limit_give_finite_numbers_and_no_numpy_warning(formula, family):
    frame = SMALL.fillna(-9999).assign(y=SMALL["y"].where(SMALL["x"].notna(), 0))
    fit = sr.glm(formula, family, frame)
    for name in dir(fit):
        if not name.startswith("_") and isinstance(value := getattr(fit, name), float | pd.Series):
            assert np.isfinite(value).all(), name
    assert np.square(fit.resid_deviance).sum() == pytest.approx(fit.deviance, abs=1e-6)
    assert np.isfinite(fit.get_prediction().conf_int()[:, 0]).all()
    assert fit.get_influence().hat_matrix_diag.sum() == pytest.approx(2)
    assert "Deviance" in str(fit.summary())


@pytest.mark.parametrize("which", [None, "mean"])
def test_limits_are_in_order_under_a_falling_link(which):
    prediction = sr.glm("y ~ x", "Gamma", SMALL).get_prediction(dict(x=[2, 11]), which=which)
    low, high = prediction.conf_int().T
    assert (low < prediction.predicted).all() and (prediction.predicted < high).all()


def test_a_distribution_takes_a_raw_frame_with_its_offset():
    fit = sr.glm("y ~ log(x) + offset(o)", "poisson", SMALL)
    assert_allclose(fit.get_distribution(SMALL[:3]).mean(), fit.fittedvalues[:3])


def test_hypotheses_take_rs_labels():
    fit = sr.lm("BD ~ poly(FL, 2) + log(RW) * sp", CRABS)
    test = fit.t_test("(Intercept) = 1, 2 * poly(FL, 2)1 - log(RW):spO = log(RW)")
    b = fit.params
    assert_allclose(test.effect, [b.iloc[0], 2 * b.iloc[1] - b["log(RW):spO"] - b["log(RW)"]])
    assert fit.f_test("log(RW):spO = 0").pvalue == pytest.approx(fit.pvalues["log(RW):spO"])
    with pytest.raises(ValueError, match="'CL = 0'.*spO"):
        fit.t_test("CL = 0")


def test_a_joint_test_ignores_units():
    fit = sr.lm("BD ~ FL + RW", CRABS.assign(FL=CRABS["FL"] * 1e12))
    assert fit.f_test("FL = 0, RW = 0").fvalue == pytest.approx(fit.fvalue)


@pytest.mark.parametrize("right", ["FL + f", "FL + ordered(f)", "0 + FL + f"])
def test_pairwise_comparisons_ignore_the_coding(right):
    fit = sr.lm(f"BD ~ {right}", CRABS)
    ours = fit.t_test_pairwise(right.split()[-1]).result_frame
    theirs = smf.ols("BD ~ FL + f", CRABS).fit().t_test_pairwise("f").result_frame
    pd.testing.assert_frame_equal(ours, theirs)
    with pytest.raises(ValueError, match="must be a factor"):
        fit.t_test_pairwise("FL")


def test_robust_results_keep_labels_and_take_raw_frames():
    frame = CRABS.assign(FL=CRABS["FL"].shift(), g=np.arange(200) % 9)
    fit = sr.lm("BD ~ FL + sp", frame)
    robust = fit.get_robustcov_results("cluster", groups=frame["g"])
    theirs = smf.ols("BD ~ sp + FL", frame[1:]).fit(
        cov_type="cluster", cov_kwds=dict(groups=frame["g"][1:]), use_t=True
    )
    assert robust.pvalues["spO"] == pytest.approx(theirs.pvalues["sp[T.O]"])
    assert_allclose(
        robust.get_prediction(CRABS[:3]).se_mean, theirs.get_prediction(CRABS[:3]).se_mean
    )
    assert fit.cov_type == "nonrobust"


def test_a_matrix_of_variables_is_not_taken_for_the_columns():
    fit = sr.lm("BD ~ FL + RW", CRABS)
    assert_allclose(fit.predict(fit.model.exog), fit.fittedvalues)
    with pytest.raises(ValueError, match="intercept is not 1"):
        fit.predict(CRABS[["FL", "RW", "CL"]].to_numpy())
    with pytest.warns(sr.DataWarning, match="read as the model's columns"):
        sr.lm("BD ~ 0 + log(FL)", CRABS).predict(CRABS[["FL"]].to_numpy())


def test_fits_to_different_rows_are_not_compared():
    with pytest.raises(ValueError, match="10 rows, and this fit to 9"):
        sr.lm("y ~ x + m", SMALL).compare_f_test(sr.lm("y ~ m", SMALL))


@pytest.mark.parametrize("seed", range(5))
def test_a_null_model_explains_exactly_nothing(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.gamma(3, size=(30, 3)), columns=["y", "a", "w"])
    fit = sr.lm("y ~ 1", frame, weights="w")
    assert fit.rsquared == fit.rsquared_adj == 0
    assert sr.glm("y ~ 1", data=frame).pseudo_rsquared() == 0
    for family in ("gaussian", "Gamma"):
        stats = sr.glmSubsets("y ~ .", frame, family, nmin=0).summary().stats
        assert stats["R2"].iloc[0] == 0


@pytest.mark.slow
def test_names_stay_text_in_html_and_latex():
    names = {"BD": "<i>y</i>", "FL": "<b>x</b>"}
    frame = CRABS[["BD", "FL"]].rename(columns=names).assign(f=["a", r"b\input{z}$>_"] * 100)
    formula = "`<i>y</i>` ~ ."
    linear = sr.lm(formula, frame)
    general = sr.glm(formula, "Gamma", frame)
    bare = sr.lm(formula, frame)
    bare.remove_data()
    views = [general.get_margeff().summary(), linear.summary().tables[1]]
    for fit in (linear, linear.get_robustcov_results(), general, bare):
        views += [fit.summary(), fit.summary2()]
    for view in views:
        assert "&lt;b&gt;x" in view._repr_html_() and "<i>" not in view._repr_html_()
        assert r"b\textbackslash{}input\{z\}\textdollar{}$>$\_" in view._repr_latex_()
        assert "<i" not in view._repr_latex_()
        assert "<b>x</b>" in str(view)
