"""Inputs from neighbouring libraries, by kind."""

import os
import re
import subprocess
import sys
import textwrap

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_hess

import subsetreg as sr
from subsetreg.sklearn import BestSubsetRegressor
from tests.samples import frame, r_data, run

pytestmark = pytest.mark.filterwarnings("ignore")


def responses(n=200):
    d = frame(n)
    rng = np.random.default_rng(1)
    d["w"] = rng.integers(1, 6, n)
    d["years"] = rng.uniform(1, 5, n)
    d["g"] = np.arange(n) % 8
    d["k"] = rng.poisson(np.exp(0.5 + 0.4 * d.x1))
    d["zeros"] = rng.poisson(np.exp(0.5 * d.x1)) * (rng.uniform(size=n) > 0.3)
    d["claims"] = rng.negative_binomial(2, 2 / (2 + d.years * np.exp(0.5 * d.x1 + (d.f == "b"))))
    d["cost"] = rng.gamma(4, np.exp(0.4 * d.x1) / 4)
    d["time"] = rng.exponential(np.exp(-d.x1))
    d["event"] = np.where(d.time == d.time.min(), 1, rng.binomial(1, 0.7, n))
    d["m"] = d.y + 2 * rng.normal(size=8)[d.g]
    d["grade"] = pd.cut(d.y + rng.normal(size=n), [-99, 0, 2, 99], labels=["low", "mid", "top"])
    return d


def python(script, **environment):
    """Run a script in a new process, and return the last line that it prints."""
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr[-400:]
    return done.stdout.splitlines()[-1]


class TestAStatsmodelsFitIsReadAsItWasMeant:
    def test_frequency_weights_count_in_the_n_of_bic(self):
        d = responses()
        whole = smf.glm("k ~ x1", d, family=sm.families.Poisson(), freq_weights=d.w).fit()
        table = sr.dredge(whole, rank="BIC")
        assert table.BIC() == pytest.approx(whole.bic_llf) == table.refit().bic

    def test_frequency_weights_count_in_the_residual_df(self):
        d = responses()
        start = smf.glm("k ~ x1", d, family=sm.families.Poisson(), freq_weights=d.w).fit()
        assert sr.step(start, trace=0).df_resid == start.df_resid

    def test_variance_weights_of_a_gamma_fit_are_not_repeated_rows(self):
        d = responses()
        whole = smf.glm(
            "cost ~ x1", d, family=sm.families.Gamma(sm.families.links.Log()), var_weights=d.w
        ).fit()
        right = whole.model.loglike(whole.params, scale=whole.deviance / len(d))
        assert sr.dredge(whole).logLik() == pytest.approx(right)

    @pytest.mark.parametrize("family", [sm.families.Gamma, sm.families.InverseGaussian])
    def test_the_scale_of_variance_weights_changes_nothing(self, family):
        d = responses()

        def table(weights):
            link = sm.families.links.Log()
            whole = smf.glm("cost ~ x1 + x2 + x3 + x4", d, family=family(link), var_weights=weights)
            return sr.dredge(whole.fit(), delta=6).to_frame()["AICc"]

        assert_allclose(table(1000 * d.w), table(d.w))

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "options",
        [
            dict(cov_type="cluster", cov_kwds=dict(groups=np.arange(200) // 5)),
            dict(cov_type="HAC", cov_kwds=dict(maxlags=3, kernel="uniform")),
            dict(cov_type="HC0", use_t=True),
        ],
    )
    @pytest.mark.parametrize("maker", [smf.ols, smf.poisson, smf.negativebinomial])
    def test_a_robust_covariance_is_kept(self, maker, options):
        quiet = {} if maker is smf.ols else dict(disp=0, maxiter=500)
        whole = maker("claims ~ x1", responses()).fit(**quiet, **options)
        table, said = run(lambda: sr.dredge(whole))
        assert "cov_type" in said
        fits = [table.refit(), sr.dredge(table.refit()).refit()]
        fits += [] if maker is smf.negativebinomial else [sr.step(whole, trace=0)]
        for fit in fits:
            assert_allclose([fit.bse, fit.pvalues], [whole.bse, whole.pvalues], rtol=0.01)
        assert_allclose(table.vcov(), whole.cov_params(), rtol=0.01)
        assert_allclose(sr.average(table, delta=0.01).se(), whole.bse, rtol=0.01)
        assert table.refit(cov_type="nonrobust").cov_type == "nonrobust"

    def test_a_fits_clusters_are_resampled_whole(self):
        d = responses()
        whole = smf.ols("m ~ x1 + x2", d).fit(cov_type="cluster", cov_kwds=dict(groups=d.g))
        got = sr.cross_validate(sr.dredge(whole), 4, 1)
        right = sr.cross_validate(sr.dredge(smf.ols("m ~ x1 + x2", d).fit()), 4, 1, groups=d.g)
        assert_allclose(got.error, right.error)

    def test_an_estimated_scale_makes_a_quasi_family(self):
        d = responses()
        whole = smf.glm("claims ~ x1 + x2 + f", d, family=sm.families.Poisson()).fit(scale="X2")
        right = sr.dredge(sr.glm("claims ~ x1 + x2 + f", "quasipoisson", d))
        assert_allclose(sr.dredge(whole).to_frame()["QAICc"], right.to_frame()["QAICc"])

    def test_a_new_exposure_replaces_that_of_a_poisson_fit(self):
        d = responses()
        whole = smf.poisson("claims ~ x1", d, exposure=d.years).fit(disp=0)
        for fit in (sr.step(whole, trace=0), sr.dredge(whole).refit()):
            assert_allclose(
                fit.predict(exposure=np.ones(200)), whole.predict(exposure=np.ones(200))
            )
            assert_allclose(fit.predict(d, exposure=d.w), whole.predict(d, exposure=d.w))

    @pytest.mark.parametrize("taker", [sr.dredge, sr.step, sr.glmHmat])
    def test_an_option_that_is_not_understood_is_refused(self, taker):
        d = responses()
        with pytest.raises(ValueError, match="'weights'.*understood.*'var_weights'"):
            taker(smf.glm("k ~ x1", d, family=sm.families.Poisson(), weights=d.w).fit())
        with pytest.raises(ValueError, match="'freq_weights'"):
            taker(smf.logit("event ~ x1", d, freq_weights=d.w).fit(disp=0))

    def test_a_constant_of_any_name_is_in_every_model(self):
        d = frame()
        whole = sm.OLS(d.y - d.y.mean(), d[["x1", "x2", "x3"]].assign(intercept=1.0)).fit()
        assert len(sr.dredge(whole).refit().params) == 3

    def test_a_constant_of_any_name_centres_r_squared(self):
        d = frame()
        start = sm.OLS(d.y + 10, d[["x1", "x2"]].assign(ones=1.0)).fit()
        assert sr.step(start, trace=0).rsquared == pytest.approx(start.rsquared)
        written = smf.ols("y ~ 0 + x1 + ones + x2", d.assign(ones=2.0, y=d.y + 10)).fit()
        assert sr.step(written, trace=0).rsquared == pytest.approx(start.rsquared)

    def test_the_clusters_of_phreg_are_kept(self):
        d = responses()
        whole = smf.phreg("time ~ x1", d, status=d.event).fit(groups=d.g.to_numpy())
        assert_allclose(sr.dredge(whole).refit().bse, whole.bse, rtol=1e-3)

    def test_a_scoring_function_gets_the_events_of_phreg(self):
        d = responses(60)
        table = sr.dredge(smf.phreg("time ~ x1", d, status=d.event).fit())
        seen = []

        def score(y, risk):
            seen.append(np.shape(y)[1:])
            return float(np.mean(risk))

        sr.cross_validate(table, folds=2, scoring=score, greater_is_better=True, rng=1)
        assert set(seen) == {(2,)}

    def test_a_term_that_formulaic_scales_is_scaled_in_new_rows(self, monkeypatch):
        if not hasattr(statsmodels.formula, "options"):
            pytest.skip("This statsmodels has only patsy.")
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
        d = frame()
        start = smf.ols("y ~ 2:x1 + x2", d).fit()
        assert_allclose(sr.step(start, trace=0).predict(d), start.fittedvalues)


class TestARefitOfAStatsmodelsClassGivesRightNumbers:
    @pytest.fixture(scope="class")
    def inflated(self):
        whole = sm.ZeroInflatedPoisson.from_formula("zeros ~ x1", responses()).fit(
            disp=0, maxiter=500
        )
        return whole, sr.dredge(whole).refit()

    @pytest.fixture(scope="class")
    def exposed(self):
        d = responses()
        whole = smf.negativebinomial("claims ~ x1 + f", d, exposure=d.years).fit(
            disp=0, maxiter=500
        )
        return d, whole, sr.dredge(whole).refit()

    def test_zero_inflated_errors_come_from_the_whole_hessian(self, inflated):
        """statsmodels' own leave out the block between the two parts. The table's vcov() has it."""
        whole, best = inflated
        information = -approx_hess(whole.params.to_numpy(), whole.model.loglike)
        assert_allclose(best.bse, np.sqrt(np.diag(np.linalg.inv(information))), rtol=0.01)

    def test_zero_inflated_fitted_values_use_the_count_coefficients(self, inflated):
        """statsmodels' own multiply the columns by the first parameters, which begin with inflation's."""
        whole, best = inflated
        rights = whole.predict(), whole.model.exog @ whole.params.to_numpy()[1:]
        assert any(np.allclose(best.fittedvalues, right, atol=1e-3) for right in rights)

    def test_get_prediction_takes_a_raw_frame(self):
        d = responses()
        best = sr.dredge(
            smf.negativebinomial("claims ~ x1 + x2", d).fit(disp=0), m_lim=(1, 1)
        ).refit()
        new = d[["x1", "x2"]].head()
        assert_allclose(best.get_prediction(new).predicted, best.predict(new))

    def test_wald_test_terms_tests_a_factor_whole(self, exposed):
        _, whole, best = exposed
        got, right = (fit.wald_test_terms(scalar=True).table.statistic for fit in (best, whole))
        assert got.get("f") == pytest.approx(right["f"], rel=1e-3)

    def test_a_new_exposure_replaces_the_fitted_one(self, exposed):
        d, whole, best = exposed
        ones = np.ones(len(d))
        assert_allclose(best.predict(exposure=ones), whole.predict(exposure=ones), rtol=1e-3)

    def test_the_link_takes_an_exposure(self, exposed):
        d, whole, best = exposed
        new = d.head()
        right = np.log(whole.predict(new, exposure=new.years))
        assert_allclose(best.predict(new, exposure=new.years, type="link"), right, atol=1e-3)

    def test_mnlogit_keeps_the_names_of_its_classes(self):
        d = frame()
        best = sr.dredge(sm.MNLogit(d.f, sm.add_constant(d[["x1", "y"]])).fit(disp=0)).refit()
        assert re.findall(r"\bf=(\w+)", str(best.summary())) == ["b", "c"]


class TestLongIdentifiersStayApart:
    def test_as_a_factor(self):
        d = responses()
        fit = sr.lm("m ~ x1 + factor(card)", d.assign(card=4_000_000_000_000_000 + 3 * d.g))
        assert fit.ssr == pytest.approx(smf.ols("m ~ x1 + C(g)", d).fit().ssr)

    def test_as_the_groups_of_a_random_intercept(self):
        d = responses()
        fit = sr.glm("m ~ x1 + (1 | user)", data=d.assign(user=10**17 + 400 * d.g))
        assert len(fit.random_effects) == 8


class TestFiguresMeanWhatTheirNamesSay:
    def test_the_log_likelihood_of_a_quasi_search_is_the_plain_familys(self):
        """R's logLik is NA. MuMIn divides by the dispersion only within QAIC."""
        d = responses()
        got = sr.glmSelect("claims ~ x1", "quasipoisson", d).logLik()
        assert got == pytest.approx(smf.poisson("claims ~ x1", d).fit(disp=0).llf)

    def test_an_offset_of_zero_leaves_a_mixed_fits_residual_df_alone(self):
        d = responses().assign(zero=0.0)
        plain, shifted = (
            sr.glm(f"m ~ x1 + {more}(1 | g)", data=d) for more in ("", "offset(zero) + ")
        )
        assert plain.df_resid == shifted.df_resid == 196  # as in lme4

    @pytest.mark.parametrize(
        ("formula", "family", "df"),
        [
            ("claims ~ x1", "negative.binomial", 28),
            ("m ~ x1 + (1 | g)", "gaussian", 26),
            ("grade ~ x1", "ordinal", 27),
        ],
    )
    def test_averaged_intervals_have_mumins_t_adjustment(self, formula, family, df):
        """MuMIn widens a variance by (t / z)², at R's df.residual. With one model, that is a t interval."""
        best = sr.glmSelect(formula, family, responses(30), include="x1")
        mean = sr.average(best, delta=0.01)
        assert len(mean.weights) == 1
        half = mean.conf_int().upper["x1"] - mean.coef()["x1"]
        assert half / mean.se()["x1"] == pytest.approx(stats.t.ppf(0.975, df), abs=0.01)


class TestTheProcessIsLeftInOrder:
    @pytest.mark.slow
    def test_blas_gets_its_threads_back_after_searches_that_overlap(self):
        script = """
            import threading
            from concurrent.futures import ThreadPoolExecutor
            import scipy.linalg, subsetreg as sr
            from threadpoolctl import threadpool_info

            def threads():
                return max(i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas")
            def early(x):
                began.set(), overlap.wait(30)
                return x
            def late(x):
                overlap.set(), job.result()
                return x

            swiss, before = sr.datasets.load("swiss"), threads()
            began, overlap = threading.Event(), threading.Event()
            with ThreadPoolExecutor(1) as pool:
                job = pool.submit(lambda: sr.step("Fertility ~ early(Catholic)", data=swiss, trace=0))
                began.wait(30)
                sr.step("Fertility ~ late(Catholic)", data=swiss, trace=0)
            print(before, threads())
        """
        before, after = python(script, OPENBLAS_NUM_THREADS="2").split()
        assert after == before

    @pytest.mark.slow
    def test_a_search_leaves_other_threads_free_to_limit_blas(self):
        script = """
            from concurrent.futures import ThreadPoolExecutor
            import subsetreg as sr
            from threadpoolctl import threadpool_info, threadpool_limits

            def limited():
                with threadpool_limits(1):
                    return max(i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas")

            sr.step("Fertility ~ .", data=sr.datasets.load("swiss"), trace=0)
            print(ThreadPoolExecutor(1).submit(limited).result())
        """
        assert python(script, OPENBLAS_NUM_THREADS="2") == "1"


class TestKernelsSurviveTheirSurroundings:
    """These compile, and so take some seconds each."""

    SEARCH = """
        import numpy as np, subsetreg as sr
        from subsetreg.jit.dispatch import policy
        policy.waits = True
        x = np.random.default_rng(0).normal(size=(100, 41))
        print(*sr.lmSubsets(x[:, 1:], x[:, 0] + x[:, 5], n_jobs=1).variable_names(size=2))
    """

    @pytest.mark.slow
    def test_debugging_information_and_a_damaged_cache_do_no_harm(self, tmp_path):
        settings = dict(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DEBUGINFO="1")
        assert python(self.SEARCH, **settings) == "(Intercept) V5"
        files = sorted(tmp_path.rglob("*.nbc"))
        assert len(files) > 1
        for number, file in enumerate(files):
            content = file.read_bytes()
            holed = content[:3000] + bytes(500) + content[3500:]
            file.write_bytes(content[:40] if number % 2 else holed)
        assert python(self.SEARCH, **settings) == "(Intercept) V5"


class TestOtherContainers:
    def test_map_partitions_predicts_with_a_text_column(self):
        """docs/large-data.md advises this very call."""
        d = frame()
        d["f"] = d.f.map(dict(a="east", b="north", c="south"))
        fit = sr.lm("y ~ x1 + f", d)
        assert_allclose(
            dd.from_pandas(d, 2).map_partitions(fit.predict).compute(), fit.fittedvalues
        )

    def test_an_estimator_takes_a_date_column(self):
        d = frame()
        X = d[["x1", "x2", "x3"]].assign(signed_up=pd.date_range("2020-01-01", periods=len(d)))
        model = BestSubsetRegressor().fit(X, d.y)
        assert model.support_.tolist() == [True, True, False, False]
        assert_allclose(model.predict(X), sr.lm("y ~ x1 + x2", d).fittedvalues)

    def test_a_named_series_is_the_column_of_a_one_variable_model(self):
        d = frame()
        fit = sr.lm("y ~ x1", d)
        assert_allclose(fit.predict(d.x1.head()), fit.fittedvalues.head())


class TestAdviceFitsTheCase:
    def test_a_text_event_column_has_its_values_shown(self):
        d = responses()
        d["outcome"] = np.where(d.event, "Relapsed", "Well")
        assert "Relapsed" in run(lambda: sr.glm("Surv(time, outcome) ~ x1", "cox", d))[1]

    def test_values_outside_the_levels_are_named(self):
        d = frame()
        d["f"] = d.f.map(dict(a="low", b="medium", c="high"))
        fit, said = run(lambda: sr.lm('y ~ x1 + factor(f, levels = c("low", "Med", "high"))', d))
        assert "medium" in f"{said} {fit}"

    def test_ticket_numbers_may_be_dropped(self):
        d = frame()
        d["ticket"] = [f"{113000 + 7 * i}" if i % 4 else f"PC {17000 + i}" for i in range(len(d))]
        assert re.search(
            "drop|subtract|leave it out", run(lambda: sr.lmSelect("y ~ .", d))[1], re.IGNORECASE
        )

    def test_an_interval_that_rounding_closed_is_not_called_backward(self):
        """Its stop is after its start. coxph refuses it too, but as having an effective length of 0."""
        d = responses().assign(start=0.0)
        d["stop"] = np.ceil(365 * d.time)
        d.loc[0, ["start", "stop"]] = 100, 100 + 1e-7
        fit, said = run(lambda: sr.glm("Surv(start, stop, event) ~ x1", "cox", d))
        assert fit is not None or re.search(
            "round|toleran|too (short|close)|timefix|effective", said
        )

    def test_dir_lists_a_cox_fits_own_members(self):
        fit = sr.glm("Surv(time, event) ~ x1", "cox", responses())
        assert {"survival", "fittedvalues", "resid"} - set(dir(fit)) == set()


@pytest.mark.parametrize(
    "family, formula", [("quasipoisson", "claims"), ("quasibinomial", "I(y > 1)")]
)
def test_a_quasi_search_ignores_the_scale_of_its_weights(family, formula):
    d = responses()
    chosen = [
        sr.glmSelect(f"{formula} ~ x1 + x2 + x3", d, family, weights=d.w * unit).variable_names()
        for unit in (1, 1e-3, 1e3)
    ]
    assert "x1" in chosen[0] and chosen == [chosen[0]] * 3


@pytest.mark.slow
def test_split_inference_finds_no_false_effect_in_a_table_of_counts():
    table = r_data("UCBAdmissions")
    means = sr.glm("Freq ~ Admit * Dept + Gender * Dept", "poisson", table).fittedvalues
    for seed in range(5):
        counts = table.assign(Freq=np.random.default_rng(seed).poisson(means))
        search = sr.glmSelect("Freq ~ (Admit + Gender + Dept)^2", counts, "poisson")
        tests = sr.split_inference(search, rng=seed)
        assert tests.pvalues["Admit:Gender"] > 0.05
        assert (tests.conf_int().diff(axis=1)["upper"] > 0).all()


def test_the_average_of_one_saturated_model_has_its_intervals():
    table = pd.DataFrame(dict(arm=["a", "b"], cured=[30, 60], ill=[70, 40]))
    search, said = run(lambda: sr.glmSelect("cbind(cured, ill) ~ arm", table, "binomial"))
    assert said == ""
    assert_allclose(sr.average(search).conf_int(), search.refit().conf_int())


def test_sampling_weights_on_categories_are_no_table():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.integers(0, 2, (200, 8))).add_prefix("x")
    weights = rng.integers(1000, 3000, 200)
    assert "sampling" in run(lambda: sr.glmSelect("x0 ~ .", d, "binomial", weights=weights))[1]


def test_options_that_would_change_their_meaning_are_refused():
    d = responses()
    counts = smf.glm("claims ~ x1 + x2", d, family=sm.families.Poisson(), freq_weights=d.w)
    with pytest.raises(ValueError, match="freq_weights"):
        sr.step(counts.fit(scale="X2"))
    with pytest.raises(ValueError, match="'weights'"):
        sr.dredge(smf.ols("y ~ x1 + x2", d, weights=d.w).fit())


@pytest.mark.parametrize("labels", [["S", "M", "L"], ["<10", "10-20", ">20"]])
def test_sorted_sizes_and_ranges_are_not_silently_ordinal(labels):
    d = responses()
    d["size"] = d.grade.cat.rename_categories(labels).astype(str).astype("category")
    assert "alphabetical" in run(lambda: sr.glm("size ~ x1", "ordinal", d))[1]


def test_the_advice_for_a_text_event_never_names_the_censored_value():
    d = responses().assign(status=lambda d: np.where(d.event, "Dead", "Alive"))
    assert "status == 'Dead'" in run(lambda: sr.glm("Surv(time, status) ~ x1", "cox", d))[1]


def test_long_identifiers_stay_apart_wherever_they_are_labels():
    d = responses().assign(id=lambda d: 10**17 + d.g)
    assert sr.ldaHmat(d[["x1", "x2"]], d["id"]).r == 2
    assert len(sr.lm("y ~ factor(Q('id'))", d).params) == 8
    fit = sr.lm("y ~ id", d.astype({"id": "category"}))
    assert_allclose(fit.predict(d), fit.fittedvalues)
