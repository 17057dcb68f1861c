"""Folds, groups, scores and steps, against loops written by hand."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from sklearn import metrics
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit, TimeSeriesSplit

import subsetreg as sr
from subsetreg.random.stream import seeds

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def panel(seed=0, groups=12, rows=8):
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(groups), rows)
    n = len(unit)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    y = frame["a"] + 0.3 * frame["b"] + rng.normal(size=groups)[unit] + rng.normal(size=n)
    return frame.assign(
        y=y,
        f=rng.choice(list("pqr"), n),
        unit=[f"u{j:02}" for j in unit],
        sick=1 * (y > 0),
        grade=pd.qcut(y, 3, ["low", "mid", "top"]),
        visits=rng.poisson(np.exp(y / 2)),
        time=rng.exponential(np.exp(-y)),
        event=rng.binomial(1, 0.8, n),
        w=rng.integers(1, 4, n),
    )


PANEL = panel()
LABELS = np.arange(len(PANEL)) % 4
BY_LABEL = list(PredefinedSplit(LABELS).split())
LINEAR = "y ~ a + b + c + f"
MODELS = [
    ("y ~ a + b + c + f", None),
    ("sick ~ a + b + c + f", "binomial"),
    ("visits ~ a + b + c + offset(log(w))", "poisson"),
    ("visits ~ a + b + c", "quasipoisson"),
    ("visits ~ a + b + c", "negative.binomial"),
    ("grade ~ a + b + c", "multinomial"),
    ("grade ~ a + b + c", "ordinal"),
    ("Surv(time, event) ~ a + b + c", "cox"),
    ("y ~ a + b + c + (1 | unit)", "gaussian"),
]


def by_hand(choose, pairs, score, response="y"):
    scores = []
    for fitted, held in pairs:
        new = PANEL.iloc[held]
        scores.append(score(new[response], choose(PANEL.iloc[fitted]).predict(new)))
    return np.average(scores, weights=[len(held) for _, held in pairs])


def linear(frame):
    return sr.lmSelect(LINEAR, frame)


@pytest.mark.parametrize(
    ("folds", "groups", "pairs"),
    [
        (LABELS, None, BY_LABEL),
        (list("wxyz") * 24, None, BY_LABEL),
        (KFold(5), None, KFold(5).split(PANEL)),
        (TimeSeriesSplit(3, gap=4), None, TimeSeriesSplit(3, gap=4).split(PANEL)),
        (GroupKFold(3), PANEL["unit"], GroupKFold(3).split(PANEL, groups=PANEL["unit"])),
        (12, PANEL["unit"], KFold(12).split(PANEL)),
    ],
)
def test_the_error_is_that_of_searching_in_each_fold(folds, groups, pairs):
    found = sr.cross_validate(linear(PANEL), folds, groups=groups)
    expected = by_hand(linear, list(pairs), metrics.mean_squared_error)
    assert found.selected_error == pytest.approx(expected)


@pytest.mark.parametrize("function", [sr.cross_validate, sr.stability, sr.split_inference])
def test_groups_may_be_a_column_and_follow_dropped_rows(function):
    frame = PANEL[["y", "a", "b", "unit"]].assign(b=PANEL["b"].mask(PANEL.index % 9 == 0))
    named = function(sr.lmSelect("y ~ . - unit", frame), 4, 1, groups="unit")
    given = function(sr.lmSelect("y ~ a + b", frame), 4, 1, groups=frame["unit"])
    clean = frame.dropna()
    expected = function(sr.lmSelect("y ~ a + b", clean), 4, 1, groups=clean["unit"])
    pd.testing.assert_frame_equal(named.to_frame(), expected.to_frame())
    pd.testing.assert_frame_equal(given.to_frame(), expected.to_frame())


def test_stability_draws_whole_groups():
    single = sr.lmSelect("y ~ a + b + c", PANEL, penalty=2)
    doubled = sr.lmSelect("y ~ a + b + c", PANEL.loc[PANEL.index.repeat(2)], penalty=4)
    found = sr.stability(doubled, 30, 1, groups=PANEL.index.repeat(2))
    pd.testing.assert_series_equal(found.inclusion, sr.stability(single, 30, 1).inclusion)


@pytest.mark.parametrize("stepwise", [False, True])
@pytest.mark.parametrize("argument", ["folds", "groups"])
def test_labels_follow_the_individuals_of_frequency_weights(argument, stepwise):
    def validated(frame, weights):
        options = {"data": frame, "family": "multinomial", "weights": weights}
        choose = sr.step if stepwise else sr.glmSelect
        result = choose("grade ~ a + b", **options)
        return sr.cross_validate(result, rng=1, **{"folds": 3, argument: frame["unit"]})

    expected = validated(PANEL.loc[PANEL.index.repeat(PANEL["w"])], None)
    assert validated(PANEL, "w").selected_error == pytest.approx(expected.selected_error)


def test_a_partial_likelihood_does_not_see_rows_outside_the_fold():
    class Early:
        def split(self, x, y, groups):
            yield np.arange(40), np.arange(40, 60)

    def error(frame):
        result = sr.glmSelect("Surv(time, event) ~ a + b", frame, family="cox")
        return sr.cross_validate(result, Early()).selected_error

    assert error(PANEL) == pytest.approx(error(PANEL.head(60)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scoring", "score", "greater"),
    [
        ("auc", metrics.roc_auc_score, True),
        ("accuracy", lambda y, p: metrics.accuracy_score(y, p > 0.5), True),
        (metrics.roc_auc_score, metrics.roc_auc_score, True),
        (metrics.log_loss, metrics.log_loss, False),
        (metrics.mean_absolute_error, metrics.mean_absolute_error, False),
    ],
)
def test_scores_are_scikit_learns_and_the_better_end_is_chosen(scoring, score, greater):
    def logistic(frame):
        return sr.glmSelect("sick ~ a + b + c", frame, family="binomial").refit()

    result = sr.glmSelect("sick ~ a + b + c", PANEL, family="binomial")
    found = sr.cross_validate(result, LABELS, scoring=scoring)
    assert found.selected_error == pytest.approx(by_hand(logistic, BY_LABEL, score, "sick"))
    assert found.greater_is_better is greater
    assert found.best_size == (found.error.idxmax() if greater else found.error.idxmin())
    near = (found.error - found.error[found.best_size]).abs() <= found.se[found.best_size]
    assert found.size == near.idxmax()


def test_the_auc_of_several_classes_is_the_mean_against_the_rest():
    def area(y, chances):
        return metrics.roc_auc_score(y, chances, multi_class="ovr")

    result = sr.glmSelect("grade ~ a + b", PANEL, family="multinomial")
    found = sr.cross_validate(result, LABELS, scoring="auc")
    pd.testing.assert_series_equal(
        found.error, sr.cross_validate(result, LABELS, scoring=area).error
    )


def test_weights_count_in_scores():
    result = sr.glmSelect("sick ~ a + b", PANEL, family="binomial", weights="w")
    found = sr.cross_validate(result, LABELS, scoring="auc")
    expected = sr.cross_validate(result, LABELS, scoring=metrics.roc_auc_score)
    pd.testing.assert_series_equal(found.error, expected.error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "choose",
    [
        lambda frame: sr.step(LINEAR, data=frame, trace=0),
        lambda frame: sr.step(LINEAR, data=frame, trace=0, k=6, steps=1),
        lambda frame: sr.step(LINEAR, data=frame, trace=0, penalty="BIC"),
        lambda frame: sr.step("y ~ a + b + c - 1", data=frame, trace=0),
        lambda frame: sr.step(sr.lm("y ~ 1", frame), "~ (a + b + f)^2", direction="forward"),
        lambda frame: sr.step(sr.lm("y ~ c", frame), {"lower": "~ c", "upper": "~ a * f + c"}),
        lambda frame: sr.step(smf.ols("y ~ a + b + c + C(f)", frame).fit()),
    ],
)
def test_step_steps_again_in_each_fold(choose):
    fit = pickle.loads(pickle.dumps(choose(PANEL)))
    expected = by_hand(choose, BY_LABEL, metrics.mean_squared_error)
    assert sr.cross_validate(fit, LABELS).selected_error == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "family"), MODELS)
def test_every_model_steps_as_it_would_on_the_folds_rows(formula, family):
    def choose(frame):
        return sr.step(formula, data=frame, family=family, trace=0)

    found = sr.cross_validate(choose(PANEL), KFold(3))
    expected = [choose(PANEL.iloc[fitted]).anova for fitted, _ in KFold(3).split(PANEL)]
    for terms, moves in zip(found.models["variables"], expected, strict=True):
        dropped = {move[2:] for move in moves["Step"]}
        assert set(terms) == ({"a", "b", "c"} | ({"f"} & set(formula.split()))) - dropped


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "family"), MODELS)
def test_steps_that_stay_have_the_error_of_the_full_model(formula, family):
    options = {"folds": 3, "groups": PANEL["unit"], "rng": 1}
    fit = sr.step(formula, data=PANEL, family=family, steps=0)
    searched = sr.cross_validate(sr.glmSelect(formula, PANEL, family or "gaussian"), **options)
    assert sr.cross_validate(fit, **options).selected_error == pytest.approx(
        searched.error.iloc[-1]
    )


@pytest.mark.parametrize("start", [None, sr.lm, lambda *given: sr.lmSelect(*given).refit()])
def test_the_validation_of_step_takes_a_column_and_prints_plots_and_pickles(start):
    frame = PANEL[["y", "a", "b", "unit"]].assign(b=PANEL["b"].mask(PANEL.index % 9 == 0))
    fit = sr.step(start("y ~ . - unit", frame)) if start else sr.step("y ~ . - unit", data=frame)
    found = sr.cross_validate(fit, 4, 1, groups="unit")
    assert found.selected_error == sr.cross_validate(fit, 4, 1, groups=frame["unit"]).selected_error
    assert found.lost_levels == 0
    assert found.to_frame()["error"].tolist() == [found.selected_error]
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    assert found.plot().get_ylabel() == "held-out squared error"
    plt.close("all")


def test_step_may_be_grouped_by_a_column_that_only_its_scope_mentions():
    start = sr.lm("y ~ a", PANEL, subset=PANEL["c"] > -0.5)
    fit = sr.step(start, "~ a + b + factor(w)", trace=0)
    expected = sr.cross_validate(fit, PANEL["w"])
    pd.testing.assert_frame_equal(sr.cross_validate(fit, "w").models, expected.models)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_grouped_split_is_tested_by_the_jackknife(family):
    frame = panel(3, groups=40)
    y = frame["y" if family == "gaussian" else "sick"]
    x = sm.add_constant(frame[["a"]])
    kind = sm.families.Gaussian() if family == "gaussian" else sm.families.Binomial()
    unit = pd.factorize(frame["unit"])[0]
    tested = np.random.default_rng(seeds(1, 1)[0]).permutation(40)[20:]

    def slope(units):
        rows = np.isin(unit, units)
        return sm.GLM(y[rows], x[rows], kind).fit(tol=1e-12).params["a"]

    changes = np.array([slope(tested[tested != j]) for j in tested]) - slope(tested)
    t = slope(tested) / np.sqrt(changes @ changes * 19 / 20)
    result = sr.glmSelect("r ~ a", frame.assign(r=y), family=family)
    found = sr.split_inference(result, 1, 1, groups=unit).pvalues["a"]
    assert found == pytest.approx((1 - np.log(0.05)) * 2 * stats.t.sf(t, 19), rel=1e-4)


def test_grouped_noise_is_significant_only_if_the_groups_are_ignored():
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(20), 15)
    table = rng.normal(size=(20, 7))[unit] + 0.2 * rng.normal(size=(300, 7))
    result = sr.lmSelect(table[:, 1:], table[:, 0])
    assert sr.split_inference(result, 20, 1).pvalues.min() < 1e-3
    assert sr.split_inference(result, 20, 1, groups=unit).pvalues.min() > 0.05


def test_effects_within_groups_are_tested_beside_each_groups_own_intercept():
    result = sr.glmSelect("y ~ a + b + unit", panel(1, groups=30), include="unit")
    found = sr.split_inference(result, 5, 1, groups="unit")
    assert found.pvalues["a"] < 0.01
    assert found.pvalues["unit"] == 1
    assert found.conf_int().loc["a", "lower"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": LABELS[:-1]}, "folds has 95 labels.*96"),
        ({"groups": LABELS[:-1]}, "groups has 95 labels.*96"),
        ({"groups": LABELS}, "folds is 10, but there are only 4 groups"),
        ({"groups": LABELS, "folds": GroupKFold(5)}, "cannot split.*fewer folds"),
        ({"folds": GroupKFold(5)}, "Give groups="),
        ({"groups": LABELS, "folds": KFold(3)}, "divides 4 of the groups"),
        ({"groups": PANEL["unit"], "folds": LABELS}, "divides 12 of the groups"),
        ({"folds": 0 * LABELS}, "one label"),
        ({"groups": 0 * LABELS}, "one group"),
        ({"folds": PredefinedSplit(LABELS[:50])}, "PredefinedSplit of 50 rows"),
        ({"folds": KFold}, "Call it"),
        ({"folds": KFold(3).split(PANEL)}, "a label for each row, or a scikit-learn splitter"),
        ({"scoring": "auc"}, "needs classes"),
        ({"scoring": "f1"}, "'auc', 'accuracy'"),
        ({"scoring": lambda y, p: y - p}, "one number"),
        ({"scoring": lambda y, p: 1}, "greater_is_better"),
        ({"scoring": metrics.get_scorer("r2")}, "not a scorer"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sr.cross_validate(linear(PANEL), **options)


def test_what_cannot_be_resampled_is_refused():
    with pytest.raises(ValueError, match="not defined in any fold"):
        sr.cross_validate(sr.lmSelect("sick ~ a", PANEL), 96, scoring="auc")
    with pytest.raises(ValueError, match="at least 6 groups"):
        sr.split_inference(linear(PANEL), groups=LABELS)
    with pytest.raises(ValueError, match="model's own groups"):
        sr.stability(sr.glmSelect("y ~ a + (1 | unit)", PANEL), groups=LABELS)
    fit = sr.step(LINEAR, data=PANEL, trace=0)
    fit.remove_data()
    with pytest.raises(ValueError, match="Run step again"):
        sr.cross_validate(fit)
