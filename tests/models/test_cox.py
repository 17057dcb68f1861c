"""The Cox model, against R's coxph and a plain sum over risk sets."""

import pickle
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logsumexp
from statsmodels.duration.hazard_regression import PHReg, PHRegResults

import subsetreg as sr
from subsetreg.exceptions import DataWarning, FitWarning

DATA = Path(__file__).parents[1] / "parity" / "data"
HEART = "Surv(start, stop, event) ~ age + year + offset(o) + strata(surgery)"
VETERAN = "Surv(time, status) ~ trt + celltype + karno + age"

# coxph(HEART, heart, weights=, ties=), with its resid() and survfit().
R = {
    ("efron", "count"): {
        "params": [0.02794889567, -0.17145016277],
        "bse": [0.009732793206, 0.050380723422],
        "criteria": [-628.1796677, 1260.3593355, 1264.9943117],
        "martingale": [0.7082716660, 0.8982666187, -0.2246341638, 0.6790888757],
        "score": [3.500787980, -2.203879537, 3.848236698, -1.583595505],
        "schoenfeld": [7027.7526405, 215.9657249],
        "survival": [
            0.78015774304,
            0.18850306360,
            0.03223288988,
            0.81451120685,
            0.76669982985,
            0.15345084000,
        ],
    },
    ("efron", "share"): {
        "params": [0.02794889567, -0.17145016277],
        "bse": [0.01454821735, 0.07998801161],
        "criteria": [-263.4900897, 530.9801794, 535.6151556],
        "martingale": [0.7082716660, 0.8982666187, -0.2246341638, 0.6790888757],
        "score": [3.500787980, -2.203879537, 3.848236698, -1.583595505],
        "schoenfeld": [7027.7526405, 215.9657249],
        "survival": [
            0.78015774304,
            0.18850306360,
            0.03223288988,
            0.81451120685,
            0.76669982985,
            0.15345084000,
        ],
    },
    ("breslow", "share"): {
        "params": [0.02703973574, -0.16778809653],
        "bse": [0.01414428228, 0.07762886683],
        "criteria": [-265.4415225, 534.8830451, 539.5180213],
        "martingale": [0.7011524170, 0.8225261772, -0.2092519986, 0.6479800298],
        "score": [3.158391799, -2.012864891, 3.791961446, -1.514191290],
        "schoenfeld": [6964.1792040, 213.5641709],
        "survival": [
            0.7935337368,
            0.2057123917,
            0.0364159072,
            0.8236346745,
            0.7761799617,
            0.1590838858,
        ],
    },
}


@pytest.fixture
def heart():
    d = pd.read_csv(DATA / "md_heart.csv")
    i = np.arange(len(d))
    d = d.assign(start=np.floor(d["start"] / 10), stop=np.ceil(d["stop"] / 10))
    return d.assign(o=i % 5 / 10, count=1 + i % 3, share=(1 + i % 3) / 2)


@pytest.fixture
def veteran():
    return pd.read_csv(DATA / "md_veteran.csv")


def simulated(seed, n=70):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "o"])
    d["f"] = rng.choice(list("uvw"), n)
    d["g"] = rng.integers(2, size=n)
    d["twin"] = d["a"] - d["b"] + 3 * d["g"]
    d["start"] = rng.integers(12, size=n) * (seed % 2)
    d["stop"] = d["start"] + np.ceil(rng.exponential(8 * np.exp(-0.6 * d["a"])))
    d["event"] = rng.random(n) < 0.75
    d["w"] = rng.choice([0, 0.1, 1, 2], n, p=[0.1, 0.3, 0.3, 0.3])
    return d


def naive_deviance(d, ties="efron"):
    """Return the deviance as a function of the linear predictor."""
    start, stop, event, g, w = (d[name].to_numpy() for name in ("start", "stop", "event", "g", "w"))
    event = event & (w > 0)
    terms = []
    means = []
    for stratum, time in set(zip(g[event], stop[event], strict=True)):
        at_risk = (g == stratum) & (start < time) & (time <= stop)
        dead = at_risk & event & (stop == time)
        for place in range(dead.sum()):
            terms.append(w * (at_risk - (ties == "efron") * dead * place / dead.sum()))
            means.append(w[dead].mean())
    with np.errstate(divide="ignore"):
        logs = np.log(terms)
    return lambda eta: 2 * (means @ logsumexp(logs + eta, axis=1) - (w * event) @ eta)


@pytest.mark.parametrize(("ties", "weights"), R)
def test_a_fit_has_the_numbers_of_coxph(heart, ties, weights):
    fit = sr.glm(HEART, f"cox(ties={ties})", heart, weights=weights)
    new = heart.iloc[[3, heart["surgery"].argmax()]]
    ours = {
        "params": fit.params,
        "bse": fit.bse,
        "criteria": [fit.llf, fit.aic, fit.bic],
        "martingale": fit.martingale_residuals[:4],
        "score": fit.score_residuals.iloc[[1, 3]],
        "schoenfeld": (fit.schoenfeld_residuals**2).sum(),
        "survival": fit.survival(new, [1, 10, 100]).T,
    }
    for name, values in R[ties, weights].items():
        assert_allclose(np.ravel(ours[name]), values, rtol=1e-6, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "ties"), [(0, "efron"), (1, "efron"), (3, "breslow")])
def test_the_search_equals_brute_force(seed, ties):
    d = simulated(seed)
    dummies = pd.get_dummies(d["f"]).to_numpy(float)[:, 1:]
    blocks = {name: d[[name]].to_numpy() for name in ("a", "b", "twin")}
    blocks |= {"f": dummies, "a:f": dummies * blocks["a"]}
    deviance = naive_deviance(d, ties)
    offset = d["o"].to_numpy()
    events = (d["event"] & (d["w"] > 0)).sum()
    expected = [deviance(offset)]
    for size in range(1, 5):
        for terms in map(set, combinations(blocks, size)):
            if {"a", "b", "twin"} <= terms or ("a:f" in terms and not {"a", "f"} <= terms):
                continue
            x = np.hstack([blocks[term] for term in sorted(terms)])
            least = minimize(lambda b, x=x: deviance(x @ b + offset), np.zeros(x.shape[1])).fun
            expected.append(least + np.log(events) * x.shape[1])

    formula = "Surv(start, stop, event) ~ a * f + b + twin + strata(g) + offset(o)"
    with pytest.warns(DataWarning, match="twin"):
        found = sr.glmSelect(formula, d, f"cox(ties={ties})", weights="w", nbest=8)

    assert found.optimal
    assert_allclose(found.to_frame()["IC"], sorted(expected)[:8], rtol=1e-8)


@pytest.mark.parametrize("seed", [0, 1])
def test_risks_far_apart_neither_overflow_nor_cancel(seed):
    d = simulated(seed, 200)
    d["o"] = 40 * d["start"] + 900 * d["o"]
    formula = "Surv(start, stop, event) ~ offset(o) + strata(g)"
    fit = sr.glm(formula, "cox", d, weights="w")
    assert fit.deviance == pytest.approx(naive_deviance(d)(d["o"].to_numpy()), rel=1e-12)


def test_the_refit_agrees_with_phreg_where_that_is_right(veteran):
    fit = sr.glm("Surv(time, status) ~ karno + age", "cox(ties=breslow)", veteran)
    theirs = PHReg(veteran["time"], veteran[["karno", "age"]], veteran["status"]).fit()
    assert isinstance(fit._wrapped, PHRegResults)
    assert_allclose(fit.conf_int(), theirs.conf_int())
    assert_allclose(fit.model.hessian([0.01, 0]), theirs.model.hessian([0.01, 0]))
    assert_allclose(fit.weighted_covariate_averages, theirs.weighted_covariate_averages)
    assert_allclose(
        fit.baseline_cumulative_hazard[0][1][:-1], theirs.baseline_cumulative_hazard[0][1][1:]
    )
    assert fit.t_test("karno = 0").pvalue == pytest.approx(theirs.pvalues[0])
    with pytest.raises(NotImplementedError, match="Use survival"):
        fit.get_distribution()


@pytest.mark.parametrize(
    "formula",
    [
        VETERAN + " - 1",
        VETERAN.replace("status", "status + 1"),
        VETERAN.replace("status", "status == 1"),
        VETERAN.replace("time, status", "event = status, time = time - 500"),
        VETERAN.replace("time, status", "0 * time, time2 = time, event = status"),
        VETERAN.replace("time,", "time + age * 1e-12,"),
    ],
)
def test_other_spellings_change_nothing(veteran, formula):
    expected = sr.glm(VETERAN, "cox", veteran).params
    pd.testing.assert_series_equal(sr.glm(formula, "cox", veteran).params, expected)
    assert sr.glmSelect(formula, veteran, "cox").variable_names() == ["celltype", "karno"]
    stepped = sr.step(formula, data=veteran, family="cox", trace=0)
    assert list(stepped.params.index) == list(expected.index[1:-1])


def test_columns_that_risk_sets_cannot_see_are_not_parameters():
    d = simulated(0)
    late = np.arange(len(d)) % 2
    d = d.assign(start=1000 * late, stop=d["stop"] + 1000 * late, era=late / 3, level=d["g"] / 7)
    d.loc[0, ["stop", "event"]] = 0.5, False
    d["early"] = 1.0 * (d.index == 0)
    formula = "Surv(start, stop, event) ~ strata(g) + a"
    with pytest.warns(DataWarning, match="'era', 'level'.* 'early'"):
        fit = sr.glm(formula + " + era + level + early", "cox", d)
    with pytest.warns(DataWarning, match="'era', 'level'.* 'early'"):
        found = sr.glmSelect(formula + " + era + level + early", d, "cox", penalty=0)
    assert fit.aic == pytest.approx(sr.glm(formula, "cox", d).aic)
    assert found.variable_names() == ["a"]


@pytest.mark.parametrize("term", ["I(1 - status)", "I(-time)"])
def test_a_monotone_likelihood_finishes_with_a_warning(veteran, term):
    d = veteran.drop_duplicates("time")
    with pytest.warns(FitWarning, match="monotone"):
        found = sr.glmSelect(f"Surv(time, status) ~ karno + age + {term}", d, "cox")
    limit = (
        0
        if term == "I(-time)"
        else sr.glm("Surv(time) ~ karno", "cox", d[d["status"] == 1]).deviance
    )
    assert found.optimal
    assert found.deviance() == pytest.approx(limit, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_times_that_a_column_orders_perfectly_are_still_proven(seed):
    d = simulated(seed, 40)
    with pytest.warns(FitWarning, match="monotone"):
        found = sr.glmSubsets("Surv(-a, event) ~ a + b + f + o", d, "cox")
    assert found.optimal
    assert found.deviance(size=1) == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_the_held_out_loss_is_the_cross_validated_partial_likelihood():
    d = simulated(1).query("w > 0").reset_index(drop=True)
    formula = "Surv(start, stop, event) ~ a + strata(g)"
    errors = sr.cross_validate(sr.glmSelect(formula, d, "cox", weights="w"), len(d), rng=1).error
    total = 0
    for i in d.index:
        others = d.drop(i)
        eta = sr.glm(formula, "cox", others, weights="w").predict(d, which="linear")
        total += naive_deviance(d)(eta.to_numpy()) - naive_deviance(others)(eta.drop(i).to_numpy())
    assert errors[1] == pytest.approx(total / d["w"].sum())


def test_results_and_refits_agree_and_survive_a_pickle(veteran):
    veteran.loc[3, "age"] = np.nan
    weights = 1.0 * (veteran.index != 5)
    formula = "Surv(time, status) ~ karno + age + strata(celltype, trt)"
    found = sr.glmSelect(
        formula,
        veteran,
        "cox",
        weights=weights,
        na_action="na.exclude",
        exclude="age",
    )
    found, fit = pickle.loads(pickle.dumps((found, found.refit())))
    assert found.formula(best=1) == "Surv(time, status) ~ karno + strata(celltype, trt)"
    centre = veteran["karno"].drop([3, 5]).mean()
    assert_allclose(
        found.predict(veteran), np.exp((veteran["karno"] - centre) * fit.params["karno"])
    )
    assert_allclose(fit.fittedvalues, found.fitted())
    assert_allclose(fit.resid, found.residuals())
    assert np.isnan(fit.resid).sum() == 1
    hazard = fit.predict(veteran, endog=veteran["time"], pred_type="cumhaz").predicted_values
    assert hazard[5] == pytest.approx(veteran["status"][5] - fit.resid[5])
    assert "1 row dropped" in str(fit.summary())
    fit.remove_data()
    assert_allclose(fit.predict(veteran), found.predict(veteran))


def test_resampling_and_averaging_find_the_strong_term(veteran):
    found = sr.glmSelect(VETERAN, veteran, "cox")
    averaged = sr.average(found)
    assert averaged.coef()["karno"] == pytest.approx(found.coef()["karno"], rel=0.1)
    assert sr.stability(found, 5, rng=1).inclusion["karno"] == 1


@pytest.mark.parametrize(
    ("response", "family", "message"),
    [
        ("Surv(time, 0 * status)", "cox", "no events"),
        ("Surv(age, time, status)", "cox", "stop must be after its start"),
        ("Surv(time, time, status)", "cox", "stop must be after its start"),
        ("Surv(time, status + trt)", "cox", "has 1, 2, 3. Compare it"),
        ("Surv(time, celltype)", "cox", "categories or text"),
        ("Surv(time, status, type='left')", "cox", "type is 'left'"),
        ("time", "cox", r"Write Surv\(time, event\)"),
        ("cbind(time, status)", "cox", r"Write Surv\(time, event\)"),
        ("Surv(time, status)", "cox(ties=exact)", "ties must be"),
        ("Surv(time, status)", "binomial", "family='cox'"),
        ("Surv(time, status)", "gaussian", "family='cox'"),
        ("Surv(time, status)", "multinomial", "family='cox'"),
    ],
)
def test_bad_input_gets_a_cure(veteran, response, family, message):
    with pytest.raises(ValueError, match=message):
        sr.glmSelect(f"{response} ~ karno", veteran, family)


def test_strata_of_new_rows_are_found_under_either_unicode_form():
    rng = np.random.default_rng(0)
    plain = pd.DataFrame(
        {"t": rng.exponential(size=40), "x": rng.normal(size=40), "g": [1, 2] * 20}
    )
    accented = plain.rename(columns={"g": "re\u0301gion"})
    found = sr.glm("Surv(t) ~ x + strata(r\u00e9gion)", "cox", accented).survival(accented.head(2))
    expected = sr.glm("Surv(t) ~ x + strata(g)", "cox", plain).survival(plain.head(2))
    pd.testing.assert_frame_equal(found, expected)
