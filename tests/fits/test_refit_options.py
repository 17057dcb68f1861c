import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

import subsetreg as sr
from subsetreg.fits.refit import refit_with


def table():
    rng = np.random.default_rng(3)
    d = pd.DataFrame(rng.normal(size=(150, 3)), columns=["a", "b", "o"])
    d["y"] = d["a"] + rng.normal(size=150) * (1 + abs(d["a"]))
    d["k"] = rng.negative_binomial(2, 1 / (1 + np.exp(d["a"] / 2)))
    d["t"] = rng.exponential(np.exp(d["a"] / 2))
    d["e"] = 1 * (rng.random(150) < 0.7)
    d["c"] = pd.cut(d["y"], [-99, -1, 1, 99], labels=["low", "mid", "top"])
    d["f"] = rng.choice(list("pqr"), 150)
    d["g"] = rng.integers(12, size=150)
    d["w"] = rng.integers(1, 4, size=150)
    return d


D = table()
GAPS = D.assign(b=D["b"].mask(D.index % 7 == 0), a=D["a"].mask(D.index % 31 == 0))
KINDS = {
    "linear": ("y ~ {}", None),
    "poisson": ("k ~ {}", "poisson"),
    "gamma": ("t ~ {}", "Gamma(link=log)"),
    "binomial": ("cbind(k, w) ~ {}", "binomial"),
    "quasi": ("k ~ {}", "quasipoisson"),
    "negative": ("k ~ {}", "negative.binomial"),
    "cox": ("Surv(t, e) ~ {} + strata(w)", "cox"),
    "multinomial": ("c ~ {}", "multinomial"),
    "ordinal": ("c ~ {}", "ordinal"),
    "mixed": ("y ~ {} + (1 | g)", "gaussian"),
    "mixed counts": ("k ~ {} + (1 | g)", "poisson"),
}
REQUESTS = [
    *((kind, {}) for kind in ("HC0", "HC1", "HC2", "HC3")),
    ("cluster", {"groups": D["g"]}),
    ("cluster", {"groups": D["g"], "use_correction": False}),
    ("HAC", {"maxlags": 3}),
]


def fitted(kind, right, data=D, **options):
    formula, family = KINDS[kind]
    if family is None:
        return sr.lm(formula.format(right), data, **options)
    return sr.glm(formula.format(right), family, data, **options)


def again(fit, without=(), **options):
    labels = fit._model.design.labels
    columns = np.array([j for j in fit._columns if labels[j] not in without])
    return refit_with(fit._model, columns, **options)


def reloaded(fit):
    return pickle.loads(pickle.dumps(fit))


@pytest.mark.slow
@pytest.mark.parametrize(("cov_type", "options"), REQUESTS)
@pytest.mark.parametrize("kind", ["linear", "poisson", "gamma"])
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_covariances_are_statsmodels(kind, cov_type, options):
    fit = reloaded(again(fitted(kind, "f + a", weights="w"), cov_type=cov_type, **options))
    if kind == "linear":
        plain = smf.wls("y ~ f + a", D, weights=D["w"]).fit(cov_type=cov_type, cov_kwds=options)
    else:
        gamma = sm.families.Gamma(sm.families.links.Log())
        family = gamma if kind == "gamma" else sm.families.Poisson()
        model = smf.glm(KINDS[kind][0].format("f + a"), D, family=family, var_weights=D["w"])
        plain = model.fit(cov_type=cov_type, cov_kwds=options, tol=1e-14)
    assert list(fit.bse.index) == ["(Intercept)", "fq", "fr", "a"]
    np.testing.assert_allclose(fit.cov_params(), plain.cov_params(), rtol=1e-5)
    np.testing.assert_allclose(fit.pvalues, plain.pvalues, atol=1e-6)
    ours, theirs = (one.get_prediction(D.head()).se_mean for one in (fit, plain))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)
    assert cov_type in str(fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize(("cov_type", "options"), [REQUESTS[0], *REQUESTS[4:6]])
def test_covariances_of_classes_are_statsmodels(cov_type, options):
    fit = reloaded(again(fitted("multinomial", "a"), cov_type=cov_type, **options))
    model = sm.MNLogit(D["c"].cat.codes, sm.add_constant(D["a"]))
    plain = model.fit(cov_type=cov_type, cov_kwds=options, disp=0)
    np.testing.assert_allclose(fit.bse, plain.bse, rtol=1e-6)

    fit = again(fitted("ordinal", "a"), cov_type=cov_type, **options)
    model = OrderedModel(D["c"], D[["a"]], distr="logit")
    plain = model.fit(method="newton", cov_type=cov_type, cov_kwds=options, disp=0)
    np.testing.assert_allclose(fit.bse[:2], plain.bse[:2], rtol=1e-4)  # Its Hessian is numerical.


def test_a_clustered_cox_fit_is_statsmodels():
    whole = sr.glm("Surv(t, e) ~ a + b - g", "cox(ties=breslow)", D)
    fit = reloaded(again(whole, cov_type="cluster", groups="g"))
    plain = sm.PHReg(D["t"], D[["a", "b"]], D["e"]).fit(groups=D["g"])
    np.testing.assert_allclose(fit.bse, plain.bse, rtol=1e-6)
    assert "cluster" in str(fit.summary())


@pytest.mark.parametrize("kind", ["linear", "quasi", "negative", "cox"])
def test_a_fit_without_data_keeps_its_covariance_and_no_rows(kind):
    fit = again(fitted(kind, "a + b - g", GAPS), cov_type="cluster", groups="g")
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    bare = pickle.loads(file.getvalue())
    np.testing.assert_allclose(bare.bse, fit.bse)
    assert repr(bare) == repr(fit)
    assert not {"_model", "_robust"} & set(vars(bare))
    assert b"groups" not in file.getvalue()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("linear", {"cov_type": "HC9"}, "cov_type must be"),
        ("linear", {"cov_type": "cluster"}, "needs groups"),
        ("linear", {"cov_type": "cluster", "groups": np.ones(150)}, "one group"),
        ("linear", {"groups": D["g"]}, "cov_type='cluster'"),
        ("linear", {"cov_type": "HAC"}, "maxlags="),
        ("linear", {"cov_type": "HC1", "maxlags": 1}, "takes no 'maxlags'"),
        ("linear", {"rows": "all"}, "rows must be"),
        ("cox", {"cov_type": "HC3"}, "does not have. Use 'HC0'"),
        ("mixed", {"cov_type": "HC0"}, "does not have. Leave"),
    ],
)
def test_bad_requests_are_refused(kind, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        again(fitted(kind, "a"), **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_available_rows_give_the_fit_of_the_chosen_formula(kind):
    options = {"subset": D.index % 10 != 3}
    whole = reloaded(fitted(kind, "a * f + b", GAPS, **options))
    fit = reloaded(again(whole, ["b"], rows="available"))
    plain = fitted(kind, "a * f", GAPS, **options)
    assert fit.nobs == plain.nobs > whole.nobs
    np.testing.assert_allclose(fit.params, plain.params, atol=1e-6)
    np.testing.assert_allclose(fit.predict(D), plain.predict(D), rtol=1e-6)
    assert fit.fittedvalues.index.equals(plain.fittedvalues.index)


@pytest.mark.parametrize("term", ["f", "ordered(f)", "C(f, sum)"])
@pytest.mark.parametrize("groups", ["g", "b2", D["g"]])
def test_available_rows_bring_their_weights_offsets_groups_and_levels(term, groups):
    data = GAPS.assign(f=D["f"].mask(GAPS["b"].isna(), "new"), b2=D["g"])
    data = data.assign(w=D["w"].mask(D.index == 14), o=D["o"].mask(D.index == 21))
    options = {"weights": "w", "na_action": "na.exclude"}
    right = f"{term} + log(t) + offset(o) - g"
    whole = fitted("linear", f"{right} + b + b2", data, **options)
    fit = again(whole, ["b", "b2"], rows="available", cov_type="cluster", groups=groups)
    plain = again(fitted("linear", right, data, **options), cov_type="cluster", groups="g")
    pd.testing.assert_series_equal(fit.bse, plain.bse)
    pd.testing.assert_series_equal(fit.resid, plain.resid)


def test_a_lone_dummy_keeps_its_meaning_among_new_levels():
    data = GAPS.assign(f=D["f"].mask(GAPS["b"].isna(), "new"))
    fit = again(fitted("linear", "f + b", data), ["b", "fq"], rows="available")
    np.testing.assert_allclose(fit.params, smf.ols("y ~ I(f == 'r')", data).fit().params)


def test_a_table_of_a_refit_has_the_available_rows():
    model = sr.dredge(again(fitted("linear", "a + b + o", GAPS), ["o"]))._space.model
    assert refit_with(model, np.array([0, 1]), rows="available").nobs == GAPS["a"].count()


def test_a_result_that_lacks_its_dropped_rows_says_so():
    fit = fitted("linear", "a + b", GAPS)
    del fit._model.design.incomplete
    with pytest.raises(ValueError, match="earlier release"):
        again(fit, ["b"], rows="available")


@pytest.mark.parametrize("kind", KINDS)
def test_every_fit_prints_its_call_and_coefficients(kind):
    fit = fitted(kind, "a + f")
    assert str(fit) == repr(fit)
    assert f"(formula = {KINDS[kind][0].format('a + f')}" in repr(fit)
    assert "fq" in repr(fit).split("Coefficients:")[1]


def test_a_linear_fit_prints_as_in_r():
    assert repr(sr.lm("Sepal.Length ~ Species", sr.datasets.load("iris"))).splitlines() == [
        "Call:",
        "lm(formula = Sepal.Length ~ Species)",
        "",
        "Coefficients:",
        "      (Intercept)  Speciesversicolor   Speciesvirginica",
        "            5.006              0.930              1.582",
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_every_fit_predicts_the_link_and_passes_over_new_levels(kind):
    fit = fitted(kind, "a + f")
    new = D.head(3).assign(f=["q", "unseen", "p"])
    with pytest.raises(ValueError, match="new_levels='nan'"):
        fit.predict(new)
    for scale in ("link", "response"):
        values = np.asarray(fit.predict(new, type=scale, new_levels="nan"))
        assert np.isnan(values[1]).all()
        np.testing.assert_allclose(values[::2], fit.predict(new[::2], type=scale))
    model = fit._model
    link = model.predicted(model.fit(fit._columns), slice(None), False)
    np.testing.assert_allclose(fit.predict(D, type="link"), link, atol=1e-6)
    with pytest.raises(ValueError, match="type must be"):
        fit.predict(D, type="terms")


def test_an_additive_fit_passes_over_new_levels():
    fit = sr.gam("y ~ s(a) + f", data=D)
    values = fit.predict(D.head(2).assign(f=["unseen", D["f"][1]]), new_levels="nan")
    np.testing.assert_allclose(values, [np.nan, fit.fitted()[1]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "whole",
    [
        lambda: smf.negativebinomial("k ~ a + f", D).fit(disp=0),
        lambda: smf.mixedlm("y ~ a + f", D, groups="g", re_formula="~a").fit(reml=False),
        lambda: smf.mnlogit("w ~ a + f", D).fit(disp=0),
        lambda: smf.phreg("t ~ a + f", D, status=D["e"]).fit(),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_refit_of_statsmodels_class_predicts_the_link(whole):
    table = sr.dredge(whole(), fixed="f")
    fit = table.refit()
    link = np.asarray(
        fit.predict(D.assign(f=D["f"].mask(D.index == 0, "z")), type="link", new_levels="nan")
    )
    assert np.isnan(link[0]).all()
    np.testing.assert_allclose(link[1:], table.predict(D, type="link")[1:], atol=1e-5)
