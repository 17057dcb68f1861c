"""dredge against enumeration by statsmodels, and what it refuses."""

import pickle
import warnings
from contextlib import contextmanager
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.discrete import truncated_model as truncated
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.regression.mixed_linear_model import MixedLMParams

import subsetreg as sr
from subsetreg.solvers import newton

TIGHT = {"method": "bfgs", "gtol": 1e-8, "maxiter": 2000, "disp": 0}


@contextmanager
def unwarned():
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("ignore")
        yield


def simulate(n=240):
    rng = np.random.default_rng(3)
    d = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("xzvw"))
    d["z"] += 0.6 * d.x
    d["f"] = rng.choice(list("abc"), n)
    d["g"] = np.arange(n) % 12
    d["e"] = rng.uniform(1, 2, n)
    eta = 0.4 * d.x + 0.15 * d.z + 0.3 * (d.f == "b")
    counts = rng.negative_binomial(3, 3 / (3 + d.e * np.exp(1 + eta)))
    d["count"] = counts * (rng.logistic(size=n) + 1 > d.w)
    d["share"] = 1 / (1 + np.exp(-eta - 0.4 * rng.normal(size=n)))
    d["k"] = np.digitize(2 * eta + rng.logistic(size=n), [-0.7, 0.7])
    d["grade"] = pd.Categorical.from_codes(d.k, ["low", "mid", "high"], ordered=True)
    d["time"] = np.ceil(10 * rng.exponential(np.exp(-eta)))
    d["dead"] = rng.binomial(1, 0.7, n)
    slopes = rng.normal(size=(2, 12))[:, d.g]
    d["y"] = 0.05 * (eta + slopes[0] + 0.7 * slopes[1] * d.x + rng.normal(size=n))
    return d


D = simulate()
INFLATION = sm.add_constant(D[["w"]])


def fitted(maker, response, way=TIGHT, **options):
    def fit(terms, data=D):
        with unwarned():
            formula = f"{response} ~ {' + '.join(terms) or 1}"
            return maker.from_formula(formula, data, **options).fit(**way)

    return fit


def marginal_subsets(terms):
    for size in range(len(terms) + 1):
        for subset in combinations(terms, size):
            if all(part in subset for term in subset for part in term.split(":")):
                yield subset


def subsets_of(table):
    return [frozenset(table.variable_names(rank + 1)) for rank in range(table.nbest)]


def assert_is_enumeration(fit, terms, delta, hidden=0, n=240, least=0):
    expected = {}
    for subset in marginal_subsets(terms):
        if len(subset) >= least:
            own = fit(subset)
            k = np.size(own.params) + hidden
            expected[frozenset(subset)] = -2 * own.llf + 2 * k + 2 * k * (k + 1) / (n - k - 1)
    best = min(expected.values())
    kept = {subset: value for subset, value in expected.items() if value <= best + delta}
    table = sr.dredge(fit(terms), delta=delta, m_lim=(least, None))
    assert table.optimal
    found = dict(zip(subsets_of(table), table.to_frame()["AICc"], strict=True))
    assert found == pytest.approx(kept, abs=1e-4)
    return table


ZIP = fitted(sm.ZeroInflatedPoisson, "count", exog_infl=INFLATION, exposure=D.e)
ML = {"reml": False, "method": ["bfgs", "nm"], "gtol": 1e-6, "maxiter": 1000}
SLOPE = fitted(sm.MixedLM, "y", ML, groups="g", re_formula="~x")


@pytest.mark.slow
def test_a_zero_inflated_model_equals_enumeration():
    table = assert_is_enumeration(ZIP, ["x", "z", "v", "f", "x:f"], 10)
    assert 1 < table.nbest < 20


@pytest.mark.slow
def test_a_random_slope_model_with_a_negative_misfit_equals_enumeration():
    table = assert_is_enumeration(SLOPE, ["x", "z", "f", "x:f"], 5, hidden=1)
    assert table.logLik() > 0


OFFSET = np.log(D.e)
STRATA = D.g % 2
KINDS = {
    "zinb": fitted(sm.ZeroInflatedNegativeBinomialP, "count", exposure=D.e, p=1),
    "probit inflation": fitted(sm.ZeroInflatedPoisson, "count", inflation="probit"),
    "hurdle": fitted(truncated.HurdleCountModel, "count", dist="negbin"),
    "nb1": fitted(sm.NegativeBinomial, "count", loglike_method="nb1", exposure=D.e),
    "nbp": fitted(sm.NegativeBinomialP, "count", offset=OFFSET),
    "generalized": fitted(sm.GeneralizedPoisson, "count", p=2),
    "beta": fitted(BetaModel, "share", exog_precision_formula="w"),
    "multinomial": fitted(sm.MNLogit, "k"),
    "glm": fitted(sm.GLM, "count", {}, family=sm.families.NegativeBinomial(alpha=0.7)),
    "logit": fitted(sm.Logit, "dead"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_class_equals_enumeration_and_predicts_from_raw_frames(kind):
    fit = KINDS[kind]
    table = assert_is_enumeration(fit, ["x", "f"], np.inf)
    own = fit(table.variable_names())
    options = {} if table.offset is None else {"offset": OFFSET[:5].to_numpy()}
    expected = np.asarray(own.predict(D[:5], **options))
    for again in (table, table.refit()):
        predicted = pickle.loads(pickle.dumps(again)).predict(D[:5], **options)
        np.testing.assert_allclose(predicted, expected, rtol=1e-4)


PRINTED = KINDS | {"mixed": SLOPE, "hazards": fitted(sm.PHReg, "time", {}, status="dead")}


@pytest.mark.slow
@pytest.mark.parametrize("kind", PRINTED)
def test_a_refit_prints_its_call_and_coefficients_also_when_stored(kind):
    refit = sr.dredge(PRINTED[kind](["x", "z"]), fixed="x").refit()
    text = repr(refit)
    assert text.startswith("Call:\n")
    assert " ~ x" in text
    assert "Coefficients:" in text
    assert str(pickle.loads(pickle.dumps(refit))) == text
    assert sr.dredge(refit, fixed="x").logLik() == pytest.approx(refit.llf, abs=0.1)


@pytest.mark.slow
def test_models_without_an_intercept_equal_enumeration_and_have_a_null_model():
    ordered = fitted(OrderedModel, "grade", distr="logit")
    assert_is_enumeration(ordered, ["x", "z", "f"], 30, least=1)
    shares = D.k.value_counts()
    null = sr.dredge(ordered(["x"]), m_lim=(0, 0))
    assert null.logLik() == pytest.approx(shares @ np.log(shares / len(D)))

    cox = fitted(sm.PHReg, "time", {}, status=D.dead, strata=STRATA, ties="efron")
    assert_is_enumeration(cox, ["x", "z", "f"], 30, n=D.dead.sum(), least=1)
    null = sr.dredge(cox(["x"]), m_lim=(0, 0))
    assert null.logLik() == pytest.approx(cox(["x"]).model.loglike(np.zeros(1)))


@pytest.mark.slow
def test_a_truncated_model_uses_only_its_own_rows():
    way = {"method": "nm", "ftol": 1e-11, "xtol": 1e-6, "maxiter": 5000, "disp": 0}
    fit = fitted(truncated.TruncatedLFNegativeBinomialP, "count", way, offset=OFFSET, p=1)
    assert_is_enumeration(fit, ["x", "f"], np.inf, n=(D["count"] > 0).sum())


@pytest.mark.slow
def test_variance_components_and_uncorrelated_slopes_are_kept():
    components = fitted(sm.MixedLM, "y", ML, groups="g", re_formula="1", vc_formula={"s": "0 + x"})
    table = assert_is_enumeration(components, ["z", "f"], np.inf, hidden=1)
    assert table.refit().llf == pytest.approx(table.logLik())

    free = MixedLMParams.from_components(np.ones(4), np.eye(2))
    diagonal = fitted(sm.MixedLM, "y", ML | {"free": free}, groups="g", re_formula="~x")
    same = sr.dredge(diagonal(["z", "f"]), delta=np.inf)
    assert same.submodel["IC"].tolist() == pytest.approx(table.submodel["IC"].tolist())
    assert same.refit().llf == pytest.approx(table.logLik())


@pytest.mark.slow
def test_a_singular_random_slope_gives_lme4s_likelihood():
    # logLik(lmer(distance ~ age + Sex + (1 + late | Subject), REML = FALSE)), and without age.
    d = sr.datasets.load("Orthodont").assign(late=np.tile([0, 1, 1, 0], 27))
    fit = fitted(sm.MixedLM, "distance", {"reml": False}, groups="Subject", re_formula="~late")
    table = sr.dredge(fit(["age", "Sex"], d), delta=np.inf, fixed="Sex")
    assert table.optimal
    assert table.logLik([1, 2]) == pytest.approx([-217.417029, -253.475668], abs=1e-4)
    assert table.refit().llf == pytest.approx(table.logLik(), abs=1e-4)


@pytest.mark.slow
def test_a_limit_of_the_global_model_does_not_hold_its_subsets():
    rng = np.random.default_rng(1)
    d = D.assign(count=rng.binomial(40, np.exp(0.8 * D.x.clip(-2, 2)) / 20))
    fit = fitted(sm.ZeroInflatedPoisson, "count")
    with pytest.warns(sr.FitWarning, match="at its limit"):
        table = sr.dredge(fit(["x", "v"], d), delta=np.inf)
    assert table.optimal
    assert table.logLik() == pytest.approx(smf.poisson("count ~ x", d).fit(disp=0).llf, abs=1e-5)
    null = subsets_of(table).index(frozenset()) + 1
    assert table.logLik(null) == pytest.approx(fit([], d).llf, abs=1e-5)


@pytest.mark.slow
def test_a_dispersion_at_zero_gives_the_poisson_likelihood():
    d = D.assign(count=np.random.default_rng(1).binomial(6, 0.5, len(D)))
    with pytest.warns(sr.FitWarning, match="at its limit"):
        table = sr.dredge(fitted(sm.NegativeBinomial, "count")(["x", "v"], d))
    poisson = sr.dredge(smf.poisson("count ~ x + v", d).fit(disp=0))
    assert table.optimal
    assert table.logLik(None) == pytest.approx(poisson.logLik(None), abs=1e-3)


def test_fits_that_do_not_converge_leave_the_table_unproven(monkeypatch):
    monkeypatch.setattr(newton, "MOST_TRUSTED_STEPS", 0)
    with pytest.warns(sr.FitWarning, match="did not converge"):
        assert not sr.dredge(ZIP(["x", "z"])).optimal


@pytest.mark.slow
@pytest.mark.parametrize("fit", [ZIP, SLOPE], ids=["inflated", "mixed"])
def test_the_refit_is_of_the_fits_class_and_resampling_takes_the_table(fit):
    whole = fit(["x", "z", "v"])
    table = sr.dredge(whole, n_jobs=2)
    refit = table.refit()
    assert isinstance(refit, type(whole))
    assert refit.llf == pytest.approx(table.logLik())
    options = {} if table.offset is None else {"offset": table.offset}
    np.testing.assert_allclose(refit.predict(D, **options), table.fitted(), rtol=1e-6)
    np.testing.assert_allclose(table.predict(D, **options), table.fitted())
    np.testing.assert_allclose(sr.average(table).weights, table.to_frame()["weight"], atol=1e-6)
    assert sr.stability(table, 3, rng=1).skipped == 0
    assert np.isfinite(sr.cross_validate(table, 3, rng=1).error).all()


def test_missing_rows_transformations_and_dependent_columns():
    d = D.assign(z=D.z.mask(D.index < 7), twin=2 * D.x)
    fit = fitted(sm.GLM, "count", {}, family=sm.families.NegativeBinomial(alpha=0.7))
    terms = ["x", "twin", "z", "np.log(e)", "C(k)", "x:C(k)"]
    with pytest.warns(sr.DataWarning, match="twin"):
        table = sr.dredge(fit(terms, d), fixed=["np.log(e)", "x:C(k)", "z"])
    own = fit(["x", "z", "np.log(e)", "C(k)", "x:C(k)"], d)
    assert table.logLik() == pytest.approx(own.llf)
    np.testing.assert_allclose(table.refit().predict(D), own.predict(D), rtol=1e-4)
    assert "7 rows dropped" in str(table)


def test_the_table_is_mumins():
    table = sr.dredge(sr.lm("y ~ x + f + weight", D.assign(weight=D.w)), delta=np.inf, rank="BIC")
    frame = table.to_frame()
    statistics = ["df", "logLik", "BIC", "delta", "weight"]
    assert list(frame) == ["(Intercept)", "x", "f", "`weight`", *statistics]
    for rank, subset in enumerate(subsets_of(table)):
        row = frame.iloc[rank]
        assert row["f"] == "+" if "f" in subset else np.isnan(row["f"])
        assert row["x"] == pytest.approx(table.coef(rank + 1).get("x", np.nan), nan_ok=True)
    assert str(pickle.loads(pickle.dumps(table))) == str(table)
    assert table.plot().get_ylabel() == "BIC"
    plt.close("all")


def test_a_long_table_prints_short():
    table = sr.dredge(sr.lm("y ~ x + z + v + w + e", D), delta=np.inf)
    assert "and 12 more" in str(table)
    assert table._repr_html_().split("</table>")[0].count("<tr") == 21


@pytest.mark.slow
@pytest.mark.parametrize("response", ["y", "dead", "count"])
@pytest.mark.parametrize(
    "requires", [{"I(x**2)": "x", "x": ["z", "f"]}, {"I(x**2)": "x", "x": "I(x**2)"}, {"x": "z:f"}]
)
def test_requires_keeps_exactly_the_models_that_meet_it(response, requires):
    maker = {"y": sm.OLS, "dead": sm.Logit, "count": sm.NegativeBinomialP}[response]
    fit = fitted(maker, response, {"disp": 0} if response != "y" else {})
    whole = fit(["x", "I(x**2)", "z", "f", "z:f"])

    def meets(subset):
        spelled = {term.replace("^", "**") for term in subset}
        return all(set(np.ravel(requires[term])) <= spelled for term in spelled & set(requires))

    expected = list(filter(meets, subsets_of(sr.dredge(whole, delta=np.inf))))
    assert subsets_of(sr.dredge(whole, delta=np.inf, requires=requires)) == expected


def test_fixed_terms_bring_their_margins_and_count_in_m_lim():
    table = sr.dredge(sr.lm("y ~ x * z + v + w", D), fixed="~ z:x", m_lim=(None, 4), delta=np.inf)
    base = {"x", "z", "x:z"}
    assert set(subsets_of(table)) == set(map(frozenset, [base, base | {"v"}, base | {"w"}]))


def test_a_refit_offers_only_its_own_terms():
    refit = sr.glmSelect("y ~ x + z + f", D, include="f", exclude="z", nmin=2).refit()
    assert list(sr.dredge(refit).to_frame())[:4] == ["(Intercept)", "x", "f", "df"]


@pytest.mark.parametrize("fit", [sr.lm, lambda *given: smf.ols(*given).fit()])
def test_without_an_intercept_any_factor_may_come_first(fit):
    d = D.assign(h=D.k.astype(str).radd("k"))
    table = sr.dredge(fit("y ~ 0 + f + h", d), delta=np.inf)
    rank = subsets_of(table).index(frozenset("h")) + 1
    assert table.logLik(rank) == pytest.approx(smf.ols("y ~ 0 + h", d).fit().llf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: smf.mixedlm("y ~ x", D, groups="g").fit(), "REML.*reml=False"),
        (
            lambda: sm.MixedLM(D.y.values, D[["x"]].values, D.g).fit_regularized(alpha=1),
            "penalised",
        ),
        (lambda: smf.ols("y ~ x", D).fit_regularized(alpha=1), "penalised"),
        (lambda: smf.logit("dead ~ x", D).fit_regularized(alpha=1, disp=0), "penalised"),
        (lambda: smf.gee("y ~ x", "g", D).fit(), "GEE"),
        (lambda: smf.rlm("y ~ x", D).fit(), "robust.*ols"),
        (lambda: smf.quantreg("y ~ x", D).fit(), "quantile"),
        (lambda: smf.glm("y ~ x + z", D).fit_constrained("x = z"), "constrained"),
        (lambda: sr.gam("y ~ s(x)", data=D), "additive"),
        (lambda: smf.ols("y ~ x", D), r"Call its fit\(\)"),
        (lambda: "y ~ x", "must be a fit"),
        (lambda: sr.lm("y ~ 1", D), "nothing to choose"),
        (lambda: ZIP([]), "nothing to choose"),
    ],
)
def test_a_fit_without_a_maximum_likelihood_is_refused(make, message):
    with unwarned():
        fit = make()
    with pytest.raises((ValueError, TypeError), match=message):
        sr.dredge(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"requires": {"x": "q"}}, "requires names 'q'"),
        ({"requires": {"q": "x"}}, "requires names 'q'"),
        ({"requires": ["x"]}, "requires must be a dict"),
        ({"fixed": "q"}, "fixed names 'q'"),
        ({"m_lim": 2}, "m_lim is 2"),
        ({"m_lim": (2, 1)}, "m_lim"),
        ({"m_lim": (0, 1), "fixed": ["x", "z"]}, "Raise m_lim"),
        ({"rank": "DIC"}, "rank must be"),
        ({"rank": "QAIC"}, "quasi"),
        ({"delta": -1}, "delta"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sr.dredge(sr.lm("y ~ x + z", D), **options)


def test_a_binomial_glm_with_another_link_keeps_its_numbers_of_trials():
    def fit(terms):
        family = sm.families.Binomial(sm.families.links.LogLog())
        return fitted(sm.GLM, "count + I(k + 1)", {}, family=family)(terms)

    assert_is_enumeration(fit, ["x", "f"], np.inf)
