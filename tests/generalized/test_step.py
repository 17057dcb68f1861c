"""`step`, and all else that takes a fit, starts from that fit."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import subsetreg as sr
from subsetreg import parallel
from subsetreg.design.external import read_terms
from subsetreg.generalized.step_scope import Source

pytestmark = pytest.mark.filterwarnings("error::subsetreg.SubsetregWarning")


def table(rows=90):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(rows, 4)), columns=["a", "b", "c", "z"])
    d["f"] = rng.choice(["p", "Q", "r"], rows)
    d["g"] = rng.choice(["u", "v"], rows)
    d["n"] = rng.integers(1, 5, rows)
    d["day"] = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 90, rows), "D")
    d["y"] = 3 + 2 * d.a - d.b + (d.f == "p") * (1 + d.a) + rng.normal(size=rows)
    d["k"] = rng.poisson(d.n * np.exp(0.5 * d.a))
    return d


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)
    elif request.param != "patsy":
        pytest.skip("This statsmodels has only patsy.")


def step(*arguments, **keywords):
    return sr.step(*arguments, trace=0, **keywords)


@pytest.mark.parametrize("formula", ["y ~ north + site", "y ~ site + north"])
def test_an_aliased_column_returns_when_its_twin_leaves(formula):
    y = [1, 2, 3, 7, 8, 9, 8, 9, 10, 1.5, 2.5, 3.5]
    d = pd.DataFrame(dict(site=list("aaabbbcccddd"), north=[0] * 6 + [1] * 6, y=y))
    with pytest.warns(sr.DataWarning, match="Left out"):
        start = sr.lm(formula, d)
    for fit in (start, pickle.loads(pickle.dumps(start))):
        final = step(fit, formula)
        assert final.anova["Step"].tolist() == ["", "- north"]
        assert_allclose(final.params, [2, 6, 7, 0.5])


@pytest.mark.parametrize("how", ["lm", "subset", "unpickled", "statsmodels", "twice"])
def test_added_terms_learn_from_the_rows_that_lm_uses(how):
    d = table()
    d.loc[d.a > 0.8, "y"] = np.nan
    subset = np.r_[1:70, 1:9] if how == "subset" else None
    start = smf.ols("y ~ b", d).fit() if how == "statsmodels" else sr.lm("y ~ b", d, subset)
    start = step(start) if how == "twice" else start
    data = d.sort_values("z") if how == "unpickled" else None
    final = step(start, "~ b + ns(a, 3)", data=data)
    assert_allclose(final.params, sr.lm("y ~ b + ns(a, 3)", d, subset).params)


def test_data_that_are_not_the_fits_are_refused():
    d = table()
    for start in (sr.lm("y ~ a", d), smf.ols("y ~ a", d).fit(), smf.ols("I(y * 2) ~ 1", d).fit()):
        with pytest.raises(ValueError, match="frame that it was fitted to"):
            step(start, "~ a + b", data=d.sort_values("z", ignore_index=True))


def test_a_lower_scope_alone_adds_nothing(capsys):
    sr.step(sr.lm("y ~ a + b + c + z", table()), {"lower": "~ z"})
    assert "\n+ " not in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "scope", "k", "moves", "deviance"),
    [  # From R: step(lm(formula, d), scope, k = k), or with glm and poisson for the counts.
        ("y ~ a + b + g * z", {"lower": "~ g:z"}, 6, ["- g", "- z"], 116.4115318),
        ("y ~ 1", "~ (a + b + f + g)^2", 2, ["+ a", "+ b", "+ f", "+ a:f", "+ b:f"], 67.86468883),
        ("y ~ 0 + g + f + z + a", None, 2, ["- z"], 132.8693716),
        ("k ~ z + f", "~ . + a * g", 2, ["+ a", "- z"], 93.86091367),
    ],
)
def test_every_kind_of_fit_takes_rs_path(engine, formula, scope, k, moves, deviance):
    d = table()
    if formula.startswith("k"):
        ours = sr.glm(f"{formula} + offset(log(n))", "poisson", d)
        theirs = smf.glm(formula, d, family=sm.families.Poisson(), exposure=d.n).fit()
    else:
        ours = sr.lm(formula, d)
        theirs = smf.ols(formula, d).fit()
    for start in (ours, theirs):
        final = step(start, scope, k=k)
        assert final.anova["Step"].tolist()[1:] == moves
        assert final.deviance == pytest.approx(deviance, rel=1e-8)


PYTHON = [
    "I((a > 0) + (b < 0))",
    "I(a - a.mean()) + b",
    "I(n ^ 2) + I(n ** 2)",
    "f * a + g",
    "0 + f + g",
    "f:g",
    "a + a:f + b:C(n)",
    "C(f, Sum) * b",
    "C(n, Treatment(2)) + np.abs(a)",
    "bs(a, df=4) + center(b)",
    "C(day.dt.month) * a",
    "f.str.upper() + a:I(b > 0)",
    "a:I((b > 0) + (c > 0))",
]


@pytest.mark.slow
@pytest.mark.parametrize("right", PYTHON)
def test_a_statsmodels_fit_brings_its_own_columns(engine, right):
    d = table()
    start = smf.ols(f"y ~ {right}", d).fit()
    final = step(start, steps=0)
    assert_allclose(np.sort(final.params), np.sort(start.params))
    assert_allclose(final.predict(d), start.fittedvalues)


@pytest.mark.parametrize("right", ["f * a", "I(a - a.mean()) + I((b > 0) + (c > 0)) + f:g"])
def test_a_refit_after_lmhmat_predicts_from_raw_rows_though_the_frame_changed(engine, right):
    d = table()
    start = smf.ols(f"y ~ {right}", d).fit()
    d["a"] *= 2
    chosen = sr.eleaps(sr.lmHmat(start), 2, 2).refit(2)
    assert_allclose(chosen.predict(table()), chosen.fittedvalues)


@pytest.mark.parametrize("right", ["f * a + g * z + np.abs(c)", "0 + g + f + a + C(n):z"])
def test_a_statsmodels_fit_takes_the_path_of_its_formula(engine, right):
    d = table()
    final = pickle.loads(pickle.dumps(step(smf.ols(f"y ~ {right}", d).fit(), "~ . + b + a:b")))
    expected = step(f"y ~ {right}", "~ . + b + a:b", data=d)
    assert final.anova["Step"].tolist() == expected.anova["Step"].tolist()
    assert_allclose(final.predict(d.head(5)), expected.fittedvalues.head(5))


def test_python_terms_keep_their_margins_and_can_be_named_in_a_scope(engine):
    d = table()
    term = "I((c > 0) + (z > 0))"
    start = smf.ols(f"y ~ a + {term} * g", d).fit()
    assert step(start, k=50).anova["Step"][2].count(":") == 1
    final = step(start, {"lower": f"~ {term}", "upper": "~ . + b"}, k=9)
    expected = smf.ols(f"y ~ a + b + {term}", d).fit()
    assert_allclose(final.predict(d.head(9)), expected.fittedvalues.head(9))


def test_a_statsmodels_fit_as_scope_is_python_too(engine):
    d = table()
    d["y"] += 5 * ((d.c > 0) | (d.z > 0))
    upper = smf.ols("y ~ a + I((c > 0) + (z > 0))", d).fit()
    for start in ("y ~ 1", sr.lm("y ~ 1", d), smf.ols("y ~ 1", d).fit()):
        final = step(start, upper, data=d)
        assert_allclose(final.predict(d), upper.fittedvalues)


def test_a_frame_that_changed_after_the_fit_is_not_believed():
    d = table()
    start = smf.ols("y ~ np.exp(a) + f + z", d).fit()
    alone = step(start)
    wider = step(start, "~ . + b")
    start.model.data.frame = d.sort_values("z")
    assert_allclose(step(start, "~ . + b").params, wider.params)
    start.model.data.frame = d.sort_values("z", ignore_index=True)
    assert_allclose(step(start).predict(table()), alone.fittedvalues)
    with pytest.raises(ValueError, match="has changed"):
        step(start, "~ . + b")
    assert_allclose(step(start, "~ . + b", data=table()).params, wider.params)


def test_weights_offset_and_exposure_are_kept(engine):
    d = table()
    options = dict(offset=d.c / 9, exposure=d.n, var_weights=1 + (d.g == "u"))
    options["family"] = sm.families.Poisson()
    final = step(smf.glm("k ~ z", d, **options).fit(), "~ z + a", k=9)
    expected = smf.glm("k ~ a", d, **options).fit(tol=1e-12)
    assert_allclose([final.params, final.bse], [expected.params, expected.bse], 1e-6)


@pytest.mark.parametrize("option", [{"scale": "X2"}, {"scale": 2.0}, {"cov_type": "HC1"}])
@pytest.mark.parametrize("taker", [step, sr.glmHmat])
def test_options_that_are_lost_are_named(option, taker):
    start = smf.glm("k ~ a", table(), family=sm.families.Poisson()).fit(**option)
    with pytest.warns(sr.FitWarning, match=next(iter(option))):
        taker(start)


def test_a_constraint_is_not_lost_in_silence():
    start = smf.glm("k ~ a + b", table(), family=sm.families.Poisson()).fit_constrained("a = b")
    with pytest.warns(sr.FitWarning, match="constrained"):
        step(start)


def test_fits_of_arrays_serve_as_start_and_scope():
    d = table()
    x = sm.add_constant(d[["a", "b", "z"]])
    expected = sr.lm("y ~ a + b", d, weights="n").params
    upper = sm.WLS(d.y, x, d.n).fit()
    start = sm.WLS(d.y, x[["const", "a"]], d.n).fit()
    assert_allclose(step(upper, k=9).params, expected)
    assert_allclose(step(start, upper, k=9).params, expected)
    assert_allclose(step(start, "~ . + b", data=d).params, expected)


def test_terms_are_read_with_their_columns_and_margins(engine):
    model = smf.ols("y ~ a * f", table())
    one, a, f, both = read_terms(model)
    assert one.factors == () and model.exog_names[a.columns] == ["a"]
    assert model.exog_names[f.columns] == ["f[T.p]", "f[T.r]"]
    assert a.is_marginal_to(both) and not a.is_marginal_to(f)


def test_rows_lost_to_a_column_that_is_not_chosen_are_reported():
    d = table()
    d.loc[:19, "z"] = np.nan
    for start in ("y ~ a + z", sr.lm("y ~ a + z", d), smf.ols("y ~ a + z", d).fit()):
        with pytest.warns(sr.DataWarning, match="'z'.* 20 rows"):
            assert step(start, data=d, k=9).nobs == 70


def test_a_removed_variable_drops_its_incomplete_rows():
    d = table()[["y", "a", "b", "z"]].copy()
    d.loc[:19, "z"] = np.nan
    assert_allclose(step("y ~ . - z", data=d).params, sr.lm("y ~ . - z", d).params)


def test_a_level_that_the_scope_loses_is_given_up():
    d = table()
    d.loc[d.f == "p", "b"] = np.nan
    expected = sr.lm("y ~ f + a + b", d).fittedvalues
    for contrast in ("contr.treatment", "contr.sum"):
        start = sr.lm("y ~ f + a", d, contrasts={"f": contrast})
        assert_allclose(step(start, "~ . + b", k=0).fittedvalues, expected)


@pytest.mark.parametrize("scope", [None, "y ~ .", {"lower": "~ 1"}])
def test_a_forward_step_with_nothing_to_add_says_so(scope):
    with pytest.warns(sr.SubsetregWarning, match="no term to add"):
        step("y ~ 1", scope, direction="forward", data=table())


def test_the_time_limit_is_overrun_by_one_fit_at_most(monkeypatch):
    d = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 31))).add_prefix("x")
    fits = itertools.count(1)
    now = [0]
    build = Source.model

    def counted(source, terms):
        now[0] = next(fits)
        return build(source, terms)

    monkeypatch.setattr(Source, "model", counted)
    monkeypatch.setattr(parallel, "clock", lambda: now[0])
    with pytest.warns(sr.SearchWarning):
        step("x0 ~ 1", f"({' + '.join(d.columns[1:])})^2", data=d, timelimit=10)
    assert 10 <= now[0] <= 11
