"""Every family by every member of a refit, against statsmodels' own fit where that has the member."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import subsetreg as sr

pytestmark = pytest.mark.filterwarnings("ignore")


def table(rows=300):
    rng = np.random.default_rng(3)
    d = pd.DataFrame({"x": rng.normal(size=rows), "f": np.resize(list("abc"), rows)})
    d["g"] = np.arange(rows) // 10
    eta = 0.6 * d.x + 0.5 * (d.f == "b") + 0.5 * rng.normal(size=rows)[d.g]
    d["y"] = eta + rng.normal(size=rows)
    d["hit"] = 1 * (d.y > 0)
    d["n"] = rng.poisson(np.exp(eta + 0.5 * rng.normal(size=rows)))
    d["t"] = rng.exponential(np.exp(-eta))
    d["k"] = pd.cut(d.y, [-9, 0, 1, 9], labels=["low", "mid", "top"])
    return d


D = table()
X = pd.get_dummies(D[["x", "f"]], drop_first=True, dtype=float)
NEW = D.head(4)


def glm(response, family, **options):
    return sm.GLM(D[response], sm.add_constant(X), family).fit(**options)


def negative_binomial():
    return glm("n", sm.families.NegativeBinomial(alpha=1 / ours("negative.binomial").theta))


# By name: our formula's ends and family, and statsmodels' fit if it has one.
MODELS = {
    "gaussian": ("y ~", "gaussian", lambda: sm.OLS(D.y, sm.add_constant(X)).fit()),
    "binomial": ("hit ~", "binomial", lambda: glm("hit", sm.families.Binomial())),
    "poisson": ("n ~", "poisson", lambda: glm("n", sm.families.Poisson())),
    "Gamma": (
        "t ~",
        "Gamma(link=log)",
        lambda: glm("t", sm.families.Gamma(sm.families.links.Log()), use_t=True),
    ),
    "quasi": (
        "n ~",
        "quasipoisson",
        lambda: glm("n", sm.families.Poisson(), scale="X2", use_t=True),
    ),
    "negative.binomial": ("n ~", "negative.binomial", negative_binomial),
    "cox": ("Surv(t) ~", "cox", lambda: sm.PHReg(D.t, X).fit()),
    "multinomial": ("k ~", "multinomial", lambda: sm.MNLogit(D.k, sm.add_constant(X)).fit(disp=0)),
    "ordinal": (
        "k ~",
        "ordinal",
        lambda: OrderedModel(D.k, X, distr="logit").fit(method="bfgs", gtol=1e-9, disp=0),
    ),
    "mixed": (
        "y ~ (1 | g) +",
        "gaussian",
        lambda: sm.MixedLM(D.y, sm.add_constant(X), D.g).fit(reml=False),
    ),
    "mixed with an offset": ("y ~ offset(x) + (1 | g) +", "gaussian", None),
    "mixed binomial": ("hit ~ (1 | g) +", "binomial", None),
    "mixed poisson": ("n ~ (1 | g) +", "poisson", None),
}


@cache
def ours(name):
    start, family, _ = MODELS[name]
    return sr.glmSelect(f"{start} x + f", D, family, include=["x", "f"]).refit()


@cache
def theirs(name):
    return MODELS[name][2]()


def slopes(fit):
    """Return the places of x, fb and fc; for several classes, in the first's coefficients."""
    labels = getattr(fit.params, "index", pd.Index(["x"]))
    return np.arange(3) + int(labels[0] != "x")


def of_slopes(fit, values):
    return np.ravel(values, order="F")[slopes(fit)]


def hypotheses(fit):
    is_mixed = hasattr(fit, "fe_params")
    return np.eye(len(fit.fe_params) if is_mixed else np.size(fit.params))[slopes(fit)]


def joint(fit):
    padded = np.eye(np.size(fit.params))[slopes(fit)]
    return fit.wald_test(padded, scalar=True).statistic


MEMBERS = {
    "params": lambda fit: of_slopes(fit, fit.params),
    "bse": lambda fit: of_slopes(fit, fit.bse),
    "pvalues": lambda fit: np.log(of_slopes(fit, fit.pvalues)),
    "conf_int": lambda fit: np.asarray(fit.conf_int(0.1))[slopes(fit)],
    "cov_params": lambda fit: np.asarray(fit.cov_params())[slopes(fit)][:, slopes(fit)].diagonal(),
    "t_test": lambda fit: fit.t_test(hypotheses(fit)).tvalue,
    "wald_test": joint,
    "llf": lambda fit: fit.llf,
    "llnull": lambda fit: fit.llnull,
    "aic": lambda fit: fit.aic,
    "bic": lambda fit: getattr(fit, "bic_llf", None) or fit.bic,
    "nobs": lambda fit: fit.nobs,
    "df_resid": lambda fit: fit.df_resid,
}

# Where statsmodels lacks a member, or counts otherwise than R does.
UNMATCHED = {
    "gaussian": {"llnull"},
    "quasi": {"llf", "llnull", "aic", "bic"},
    "negative.binomial": {"aic", "bic"},
    "cox": {"llnull", "aic", "bic", "nobs"},
    "mixed": {"llnull", "df_resid"},
}


@pytest.mark.parametrize("member", MEMBERS)
@pytest.mark.parametrize("name", MODELS)
def test_each_member_is_there_and_is_that_of_statsmodels(name, member):
    value = MEMBERS[member](ours(name))
    if MODELS[name][2] is None or member in UNMATCHED.get(name, ()):
        assert np.isfinite(value).all() == (name != "quasi")  # It has no likelihood.
    else:
        # MixedLM's covariance allows for the variances, and lme4's does not.
        assert_allclose(value, MEMBERS[member](theirs(name)), 0.03 if name == "mixed" else 1e-3)


@pytest.mark.parametrize("name", ["gaussian", "cox", "mixed", "mixed binomial", "mixed poisson"])
def test_llnull_is_the_likelihood_of_no_terms(name):
    start, family, _ = MODELS[name]
    assert ours(name).llnull == pytest.approx(sr.glm(f"{start} 1", family, D).llf)


@pytest.mark.parametrize("name", MODELS)
def test_terms_are_tested_whole(name):
    fit = ours(name)
    labels = [label for label in fit.cov_params().index if label.split(":")[-1] in ("fb", "fc")]
    together = fit.wald_test(", ".join(f"{label} = 0" for label in labels), scalar=True)
    assert fit.wald_test_terms(scalar=True).table.pvalue["f"] == pytest.approx(together.pvalue)


@pytest.mark.parametrize("name", MODELS)
def test_predictions_have_the_errors_of_the_delta_method(name):
    fit = ours(name)
    frame = fit.get_prediction(NEW).summary_frame()
    assert_allclose(frame["mean"], np.ravel(fit.predict(NEW)))
    assert ((frame.mean_ci_lower < frame["mean"]) & (frame["mean"] < frame.mean_ci_upper)).all()
    x = sm.add_constant(X).head(4)
    if name == "ordinal":
        right = np.ravel(theirs(name).get_prediction(X.head(4), which="prob").se)
    elif name == "multinomial":
        from statsmodels.tools.numdiff import approx_fprime

        other = theirs(name)
        chances = lambda b: other.model.predict(b.reshape(2, 4).T, x.to_numpy()).ravel()  # noqa: E731
        slope = approx_fprime(np.ravel(other.params, order="F"), chances)
        right = np.sqrt(np.diag(slope @ other.cov_params().to_numpy() @ slope.T))
    elif name == "cox":
        centred = (X - X.mean()).head(4).to_numpy()
        right = frame["mean"] * np.sqrt(np.diag(centred @ theirs(name).cov_params() @ centred.T))
    elif name.startswith("mixed"):
        mean = frame["mean"]
        slope = {"mixed binomial": mean * (1 - mean), "mixed poisson": mean}.get(name, 1)
        right = slope * np.sqrt(np.diag(x.to_numpy() @ fit.cov_params().to_numpy()[:4, :4] @ x.T))
    else:
        right = theirs(name).get_prediction(x).se_mean
    assert_allclose(frame.mean_se, right, 1e-3)


@pytest.mark.parametrize("name", ["binomial", "poisson", "negative.binomial", "multinomial"])
def test_marginal_effects_are_those_of_statsmodels(name):
    own, other = ours(name).get_margeff(), theirs(name).get_margeff()
    assert_allclose([own.margeff, own.margeff_se], [other.margeff, other.margeff_se], 1e-3)


def without_rows():
    fit = sr.glm("hit ~ x + f", "binomial", D)
    fit.remove_data()
    return fit


OTHERS = {
    "ridge": lambda: sr.lmSubsets("y ~ x + f", D, ridge=0.1).refit(size=3),
    "additive": lambda: sr.gam("y ~ s(x) + f", D),
    "without rows": without_rows,
}


@pytest.mark.parametrize("name", [*MODELS, *OTHERS])
def test_all_that_dir_lists_works(name):
    fit = OTHERS[name]() if name in OTHERS else ours(name)
    broken = []
    for member in dir(fit):
        try:
            getattr(fit, member)
        except Exception:
            broken.append(member)
    assert broken == [] and "predict" in dir(fit) and "anova" not in dir(fit)


@pytest.mark.parametrize("name", [*MODELS, "additive", "borrowed"])
def test_every_fit_summarises_and_draws_its_coefficients(name):
    if name == "borrowed":
        fit = sr.dredge(smf.negativebinomial("n ~ x + f", D).fit(disp=0), fixed="f").refit()
    else:
        fit = pickle.loads(pickle.dumps(OTHERS[name]() if name in OTHERS else ours(name)))
    assert "b" in str(fit.summary()) and "<p>" in fit._repr_html_()
    ax = fit.plot_coefficients(exponentiate=True)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert len(labels) == {"multinomial": 6, "additive": 2}.get(name, 3)
    if name == "cox":
        assert_allclose(ax.lines[1].get_xdata(), np.exp(fit.params))
        assert ax.get_xlabel() == "hazard ratio, with 95% interval"
    plt.close("all")


@pytest.mark.parametrize("name", ["gaussian", "binomial", "cox", "ordinal", "mixed", "multinomial"])
def test_a_forced_factor_takes_one_line(name):
    start, family, _ = MODELS[name]
    sites = D.assign(site=[f"s{row % 13}" for row in range(len(D))])
    fit = sr.glmSelect(f"{start} x + site", sites, family, include="site").refit()
    fit = pickle.loads(pickle.dumps(fit))
    for text in (str(fit), str(fit.summary()), fit._repr_html_(), fit.summary()._repr_html_()):
        assert "sites7" not in text and "forced in and not shown" in text
    assert "sites7" in fit.params.index and len(fit.plot_coefficients().get_yticks()) <= 2
    plt.close("all")
