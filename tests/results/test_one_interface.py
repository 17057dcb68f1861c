"""What every search of data offers, run over every front door."""

import pickle
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import subsetreg as sr

NAMES = ["a", "b", "c", "d", "g"]
FORMULA = "y ~ a + b + c + d + g - county"
TITLES = {"main": "Title", "xlab": "Across", "ylab": "Up"}


def make_data():
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.normal(size=(120, 4)), columns=NAMES[:4])
    data["g"] = rng.choice(["u", "v"], 120)
    data["county"] = np.repeat(np.arange(20), 6)
    data["y"] = 2 * data["a"] - data["b"] + 3 * (data["g"] == "v") + rng.normal(size=120)
    data.loc[:9, "d"] = np.nan
    return data


DATA = make_data()
COMPLETE = DATA.dropna()

# For each door: the search, how many its sizes add for the intercept, and the criterion's name.
DOORS = {
    "lmSubsets": (lambda f, d: sr.lmSubsets(f, d, nbest=2), 1, "RSS"),
    "lmSelect": (lambda f, d: sr.lmSelect(f, d, nbest=40), 1, "BIC"),
    "regsubsets": (lambda f, d: sr.regsubsets(f, d, nbest=2), 0, "bic"),
    "bestglm": (lambda f, d: sr.bestglm(f, data=d), 0, "BIC"),
    "glmSubsets": (lambda f, d: sr.glmSubsets(f, d, nbest=2), 0, "deviance"),
    "glmSelect": (lambda f, d: sr.glmSelect(f, d, nbest=40), 0, "BIC"),
    "dredge": (lambda f, d: sr.dredge(sr.lm(f, d), rank="BIC", delta=np.inf), 0, "BIC"),
    "qselection": (lambda f, d: sr.qselection(f, d, [1, 2, 3, 4], criterion="bic"), 0, "bic"),
    "selection": (lambda f, d: sr.selection(f, d, 3, criterion="bic"), 0, "bic"),
    "eleaps": (lambda f, d: sr.eleaps(sr.lmHmat(f, d)), 0, "tau2"),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def ols(terms, data=COMPLETE):
    return smf.ols("y ~ " + " + ".join(terms), data)


def r_labelled(values):
    return values.rename({"Intercept": "(Intercept)", "g[T.v]": "gv"}).sort_index()


def assert_same(ours, statsmodels):
    pd.testing.assert_series_equal(ours.sort_index(), r_labelled(statsmodels), check_names=False)


def terms_of(names):
    return sorted(name[0] for name in names if name != "(Intercept)")


def lowest(criterion, sizes):
    subsets = [list(subset) for size in sizes for subset in combinations(NAMES, size)]
    return min(subsets, key=lambda terms: getattr(ols(terms).fit(), criterion))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*missing")
@pytest.mark.parametrize("door", DOORS)
def test_every_front_door_has_the_whole_table(door):
    search, intercept, criterion = DOORS[door]
    result = pickle.loads(pickle.dumps(search(FORMULA, DATA)))
    chosen = lowest("bic", range(1, 6))
    expected = ols(chosen).fit()

    # With no size, the lowest BIC. Some doors then give a table of every size.
    assert_same(result.refit().params, expected.params)
    np.testing.assert_allclose(result.predict(DATA), expected.predict(DATA))
    np.testing.assert_allclose(result.fitted(), expected.fittedvalues)
    size = {"size": "BIC"} if door.endswith("Subsets") else {}
    assert_same(result.coef(**size), expected.params)
    assert terms_of(result.variable_names(**size)) == chosen

    sizes = [3] if door == "selection" else range(1, 6)
    for size, terms in [
        (sizes[0] + intercept, lowest("ssr", sizes[:1])),
        ("AIC", lowest("aic", sizes)),
    ]:
        fit = ols(terms).fit()
        assert terms_of(result.variable_names(size=size)) == terms
        assert_same(result.coef(size=size), fit.params)
        assert_same(result.refit(size=size).params, fit.params)
        np.testing.assert_allclose(result.predict(COMPLETE, size=size), fit.fittedvalues)
    for size in (99, "nonsense", 1.5):
        with pytest.raises(ValueError, match="size"):
            result.refit(size=size)

    summary = result.summary()
    assert criterion in str(summary)
    assert terms_of(summary.winners.rename(str.upper).loc["BIC", "variables"]) == chosen
    assert f"* BIC SIZE {3 + intercept}" in " ".join(str(summary).upper().split())

    assert_same(result.refit(cov_type="HC3").bse, ols(chosen).fit(cov_type="HC3").bse)
    clustered = ols(chosen).fit(cov_type="cluster", cov_kwds={"groups": COMPLETE["county"]})
    for groups in ("county", DATA["county"]):
        fit = result.refit(cov_type="cluster", groups=groups)
        assert_same(fit.bse, clustered.bse)
        np.testing.assert_allclose(fit.predict(DATA), expected.predict(DATA))
    assert_same(result.refit(rows="available").params, ols(chosen, DATA).fit().params)

    new = DATA.head(3).assign(g=["u", "w", "v"])
    with pytest.raises(ValueError, match="new level"):
        result.predict(new)
    predicted = result.predict(new, new_levels="nan")
    assert predicted.isna().tolist() == [False, True, False]
    np.testing.assert_allclose(predicted.dropna(), expected.predict(new.drop(1)))

    if door in ("glmSubsets", "glmSelect", "bestglm", "dredge"):
        assert "y ~ a + b + g" in str(result)
    if door == "eleaps":
        assert "Card.3 a, b, gv" in str(result)

    for draw in ("plot", "image") if hasattr(result, "image") else ("plot",):
        ax = getattr(result, draw)(**TITLES)
        assert [ax.get_title(), ax.get_xlabel(), ax.get_ylabel()] == list(TITLES.values())

    odd = search("y ~ `a_|%` + b + c + d + g", COMPLETE.rename(columns={"a": "a_|%"}))
    assert r"a\_\|%" in odd.to_markdown()
    assert len(odd.to_markdown().splitlines()) == len(odd.to_frame()) + 2
    assert r"a\_\textbar{}\%" in odd.to_latex()
    assert odd.to_latex().count(r"\\") == len(odd.to_frame()) + 1

    if door in ("glmSubsets", "glmSelect", "dredge"):
        arguments = [sr.lm(FORMULA, DATA)] if door == "dredge" else [FORMULA, DATA]
        constrained = getattr(sr, door)(*arguments, requires={"a": "c"})
        assert terms_of(constrained.refit().params.index) == ["a", "b", "c", "g"]


FURTHER_MODELS = {
    "binomial": "I(y > 1) ~ a + c + g",
    "quasipoisson": "round(exp(y / 4)) ~ a + c + g",
    "cox": "Surv(exp(y), c < 1) ~ a + d + g",
    "multinomial": "cut(y, 3) ~ a + c + g",
    "ordinal": "cut(y, 3) ~ a + c + g",
    "gaussian": "y ~ a + c + g + (1 | county)",
}


@pytest.mark.filterwarnings("ignore:.*singular fit")
@pytest.mark.parametrize("family", FURTHER_MODELS)
def test_every_model_defaults_to_the_lowest_bic_and_predicts_past_new_levels(family):
    result = sr.glmSubsets(FURTHER_MODELS[family], COMPLETE, family)
    best = sr.glmSelect(FURTHER_MODELS[family], COMPLETE, family)
    assert best.formula(best=1) in str(result)
    assert result.summary().winners["variables"].iloc[-1] == best.variable_names()
    new = COMPLETE.head(3).assign(g=["u", "w", "v"])
    predicted = result.predict(new, new_levels="nan").to_numpy()
    assert np.isnan(predicted[1]).all()
    np.testing.assert_allclose(predicted[[0, 2]], best.predict(new.iloc[[0, 2]]))


def wide_data():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.normal(size=(300, 45)), columns=[f"x{j:02}" for j in range(45)])
    return data.assign(y=3 * data["x07"] - 2 * data["x41"] + rng.normal(size=300))


WIDE_DOORS = {
    "lmSubsets": lambda d: sr.lmSubsets("y ~ .", d, nmax=3),
    "lmSelect": lambda d: sr.lmSelect("y ~ .", d, penalty=30),
    "regsubsets": lambda d: sr.regsubsets("y ~ .", d, nvmax=2).summary(),
    "bestglm": lambda d: sr.bestglm(d, nvmax=2).summary(SubsetsQ=True),
    "glmSubsets": lambda d: sr.glmSubsets("y ~ .", d, nmax=2),
    "glmSelect": lambda d: sr.glmSelect("y ~ .", d, nmax=2),
    "dredge": lambda d: sr.dredge(sr.lm("y ~ .", d), m_lim=(0, 2)),
}


@pytest.mark.parametrize("door", WIDE_DOORS)
def test_past_40_candidates_only_the_chosen_are_listed(door):
    data = wide_data()
    result = WIDE_DOORS[door](data)
    text = "\n".join(str(result).split("Model selection table")[-1:])
    assert [name for name in data.columns[:45] if name in text] == ["x07", "x41"]
    if hasattr(result, "image"):
        labels = {label.get_text() for label in result.image().get_xticklabels()}
        assert labels - {"(Intercept)"} == {"x07", "x41"}


def test_a_forced_factor_takes_one_line():
    data = COMPLETE.assign(site=[f"s{j % 45}" for j in range(len(COMPLETE))])
    formula = "y ~ a + b + site"
    columns = list(range(3, 47))
    for result in (
        sr.lmSubsets(formula, data, include="site"),
        sr.regsubsets(formula, data, force_in=columns, nvmax=None).summary(),
    ):
        assert "site (44 columns)" in str(result)
        assert "sites1" not in str(result)
        assert "a, site (44 columns)" in result.to_markdown()


def test_a_wide_search_that_chooses_nothing_prints_and_draws():
    noise = wide_data().assign(y=np.random.default_rng(0).normal(size=300))
    result = sr.glmSelect("y ~ .", noise, penalty=30, nmax=1)
    assert "0 of 45 terms" in str(result) and "y ~ 1" in str(result)
    ax = result.image()
    ax.figure.canvas.draw()
    assert ax.get_xticklabels() == []


@pytest.mark.parametrize("penalty", ["AICc", "EBIC", 7])
def test_a_summary_has_the_criterion_that_was_searched_by(penalty):
    result = sr.glmSelect(FORMULA, COMPLETE, penalty=penalty, nbest=6)
    summary = result.summary()
    name = "AIC (k = 7)" if penalty == 7 else penalty
    np.testing.assert_array_equal(summary.stats[name], result.submodel["IC"])
    assert f"Searched by {name}" in str(summary)
    assert summary.winners.loc[name, "best"] == 1
    assert name in result.to_markdown().splitlines()[0]
    assert summary.winners.loc["AIC", "best"] == summary.stats["AIC"].idxmin() + 1


def test_choosing_by_another_criterion_among_a_few_subsets_warns():
    with pytest.warns(UserWarning, match="among the 2 best by BIC"):
        sr.lmSelect(FORMULA, COMPLETE, nbest=2).refit(size="AIC")


def test_regsubsets_names_a_subset_by_id_or_by_size():
    result = sr.regsubsets(FORMULA, COMPLETE, nbest=2)
    assert result.coef(4).equals(result.coef(size=2, best=2))
    assert result.coef(size="Cp").equals(result.coef(result.summary().cp.argmin() + 1))
    with pytest.raises(ValueError, match="either id, or size"):
        result.coef(4, size=2)


def test_an_additive_selection_predicts_and_refuses_what_it_lacks():
    result = sr.selection("y ~ a + b + c + g", COMPLETE, 3, method="gam", criterion="bic")
    np.testing.assert_allclose(result.predict(COMPLETE), result.Prediction)
    assert result.coef().equals(result.refit().coef())
    assert result.predict(COMPLETE.assign(g="w"), new_levels="nan").isna().all()
    with pytest.raises(ValueError, match="cov_type='HC3'"):
        result.refit(cov_type="HC3")


def test_a_search_of_a_matrix_names_its_variables_and_cannot_fit():
    covariance = COMPLETE[["a", "b", "c", "d"]].cov()
    result = sr.eleaps(covariance)
    assert result.variable_names(2) == result.to_frame()["variables"][1]
    assert "$variables" not in str(sr.eleaps(covariance.to_numpy()))
    with pytest.raises(ValueError, match="regression data"):
        result.coef()


def test_every_other_plot_takes_rs_titles():
    search = sr.lmSubsets(FORMULA, COMPLETE)
    resampled = [f(search, 3, rng=1) for f in (sr.stability, sr.cross_validate, sr.split_inference)]
    others = [search.summary(), sr.average(search), sr.gam("y ~ s(a)", COMPLETE)]
    for result in [*resampled, *others, sr.test(FORMULA, COMPLETE, nboot=5, rng=1)]:
        ax = result.plot(**TITLES)
        assert [ax.get_title(), ax.get_xlabel(), ax.get_ylabel()] == list(TITLES.values())
    panels = sr.gam("y ~ s(a) + s(b)", COMPLETE).plot(main="Title")
    assert panels[0].figure.get_suptitle() == "Title"
