"""The optimism bootstrap, its measures, and the coefficients that stability keeps."""

import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import metrics

import subsetreg as sr
from subsetreg.inference.measures import concordance
from subsetreg.models.cox_likelihood import Spells
from subsetreg.random.stream import seeds

R = json.loads(Path(__file__).with_name("validation.json").read_text())
SWISS = sr.datasets.load("swiss")
HEART = sr.datasets.load("SAheart")
VETERAN = sr.datasets.load("veteran")
QUINE = sr.datasets.load("quine")


def samples(frame, count, rng=1):
    for seed in seeds(rng, count):
        yield frame.iloc[np.sort(np.random.default_rng(seed).choice(len(frame), len(frame)))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "data", "family"),
    [
        ("linear", "Fertility ~ .", SWISS, "gaussian"),
        ("logistic", "chd ~ .", HEART, "binomial"),
        ("cox", "Surv(time, status) ~ .", VETERAN, "cox"),
    ],
)
def test_a_fixed_model_has_the_figures_of_rms(name, formula, data, family):
    theirs = np.array(R[name])
    if name != "linear":  # Somers' D is 2 C - 1.
        theirs[0] = (theirs[0] + [1, 0]) / 2
    ours = sr.validate(sr.glm(formula, family, data), 1000, rng=1)
    errors = ours._optimism.std(axis=0) * np.sqrt(1 / 1000 + 1 / 4000)
    assert_allclose(ours.to_frame()["apparent"], theirs[:, 0], atol=1e-4)
    assert (np.abs(ours.to_frame()["optimism"] - theirs[:, 1]) < 3 * errors).all()


@pytest.mark.parametrize("formula", [*R["concordances"], "weighted"])
def test_concordance_is_that_of_survival(formula):
    d = VETERAN.assign(stop=np.ceil(VETERAN.time / 20), w=1 + VETERAN.age % 3)
    d["start"] = np.minimum(d.diagtime % 4, d.stop - 1)
    if formula == "weighted":
        fit = sr.glm("Surv(start, stop, status) ~ karno + trt", "cox", d, weights="w")
    else:
        fit = sr.glm(formula, "cox", d)
    ours = sr.validate(fit, 1, rng=1).to_frame().loc["concordance", "apparent"]
    assert ours == pytest.approx(R["concordances"].get(formula, R["weighted"]), abs=1e-10)


@pytest.mark.interpreted
@given(st.integers(0, 9999))
def test_concordance_counts_every_pair(seed):
    rng = np.random.default_rng(seed)
    start, length, event, stratum, risk = rng.integers([[4], [4], [2], [2], [5]], size=(5, 25))
    spells = Spells(1.0 * start, start + length + 1.0, event == 1, stratum, rng.uniform(size=25))
    agreed = total = 0.0
    for i in np.flatnonzero(event):
        time = spells.stop[i]
        for j in range(25):
            survives = spells.stop[j] > time or (spells.stop[j] == time and not event[j])
            if stratum[i] == stratum[j] and start[j] < time and survives:
                total += spells.weight[i] * spells.weight[j]
                agreed += spells.weight[i] * spells.weight[j] * (np.sign(risk[i] - risk[j]) + 1) / 2
    assert concordance(spells, 1.0 * risk) == pytest.approx(agreed / total)


def logistic_measures(fit, frame):
    chances = fit.predict(frame)
    line = sm.Logit(frame.chd, sm.add_constant(np.log(chances / (1 - chances)))).fit(disp=0)
    scores = metrics.roc_auc_score(frame.chd, chances), metrics.brier_score_loss(frame.chd, chances)
    return np.array([*scores, *line.params[::-1]])


CHOOSERS = {
    "search": lambda frame: sr.glmSelect(
        "chd ~ .", frame, "binomial", penalty="AIC", exclude="age"
    ),
    "step": lambda frame: sr.step(
        "chd ~ age", "~ (age + ldl + famhist)^2", data=frame, family="binomial", trace=0
    ),
    "statsmodels": lambda frame: smf.logit("chd ~ age + famhist", frame).fit(disp=0),
}


@pytest.mark.parametrize("name", CHOOSERS)
def test_the_whole_choice_is_repeated_in_each_sample(name):
    choose = CHOOSERS[name]
    optimism = []
    for sample in samples(HEART, 5):
        fit = choose(sample.reset_index(drop=True))
        optimism.append(logistic_measures(fit, sample) - logistic_measures(fit, HEART))
    table = sr.validate(choose(HEART), 5, rng=1).to_frame()
    assert table.index.tolist() == ["auc", "brier", "slope", "intercept"]
    assert_allclose(table["apparent"], logistic_measures(choose(HEART), HEART), atol=1e-7)
    assert_allclose(table["optimism"], np.mean(optimism, axis=0), atol=1e-7)


def test_the_shrunken_model_keeps_the_mean():
    result = sr.glmSelect("chd ~ . + offset(sbp / 100)", HEART, "binomial")
    validation = sr.validate(result, 20, rng=1)
    assert_allclose(validation.params[1:], validation.shrinkage * result.coef()[1:])
    assert validation.predict(HEART).mean() == pytest.approx(HEART.chd.mean())


@pytest.mark.filterwarnings("ignore::subsetreg.SubsetregWarning")
@pytest.mark.parametrize(
    ("formula", "data", "family", "measures"),
    [
        ("Fertility ~ . - 1", SWISS, "gaussian", "r2 mse slope intercept"),
        ("Days ~ .", QUINE, "poisson", "deviance slope"),
        ("Days ~ .", QUINE, "quasipoisson", "deviance slope"),
        ("Days ~ .", QUINE, "negative.binomial", "deviance slope"),
        ("sbp ~ age + ldl", HEART, "Gamma", "deviance slope"),
        ("cut(age, 3) ~ sbp + ldl", HEART, "ordinal", "deviance auc slope"),
        ("cut(age, 3) ~ sbp + ldl", HEART, "multinomial", "deviance auc"),
        (
            "Surv(time, status) ~ karno + age + strata(celltype)",
            VETERAN,
            "cox",
            "concordance slope",
        ),
        ("sbp ~ ldl + obesity + (1 | age)", HEART, "gaussian", "r2 mse slope intercept"),
    ],
)
def test_every_model_is_validated(formula, data, family, measures):
    result = sr.glmSelect(formula, data, family)
    validation = pickle.loads(pickle.dumps(sr.validate(result, 6, rng=1)))
    assert validation.to_frame().index.tolist() == measures.split()
    assert np.isfinite(validation.to_frame()).all(axis=None)
    assert "optimism" in str(validation) and measures.split()[0] in validation.to_latex()
    assert validation.calibration()[["predicted", "apparent"]].notna().all(axis=None)
    plt.close(validation.plot().figure)
    if "slope" in measures:
        assert validation.predict(data).shape == result.predict(data).shape
    else:
        with pytest.raises(ValueError, match="no shrinkage"):
            validation.predict(data)


def test_the_calibration_curve_of_a_true_model_is_the_diagonal():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(size=4000)})
    d["y"] = rng.exponential(np.exp(-d.x))
    for formula, family in (("I(y < 1) ~ x", "binomial(link=cloglog)"), ("Surv(y) ~ x", "cox")):
        validation = sr.validate(sr.glm(formula, family, d), 5, rng=1)
        curve = validation.calibration(1 if family == "cox" else None)
        assert curve.predicted.iloc[0] == pytest.approx(-np.expm1(-np.exp(-2.05)), abs=0.03)
        assert_allclose(curve.corrected, curve.predicted, atol=0.04)


def test_a_ridge_and_a_size_are_kept():
    validation = sr.validate(sr.lmSubsets("Fertility ~ .", SWISS, ridge=1), 10, rng=1, size=3)
    assert validation.to_frame().loc["slope", "apparent"] > 1.2
    assert {len(columns) for _, _, columns, _ in validation._samples} == {3}


def test_samples_that_fail_or_choose_nothing_are_counted():
    rare = HEART.head(40).assign(chd=np.arange(40) == 5)
    validation = sr.validate(sr.glmSelect("chd ~ age + sbp", rare, "binomial"), 30, rng=1)
    text = " ".join(str(validation).split())
    assert validation.skipped > 5 and f"{validation.skipped} resamples skipped" in text
    assert "gave no slope" in text and np.isnan(validation.shrinkage)
    assert_allclose(validation.predict(rare), 1 / 40)


def test_what_would_flatter_is_refused_or_warned_of():
    with pytest.warns(sr.SubsetregWarning, match="search's own result"):
        sr.validate(sr.lmSelect("Fertility ~ .", SWISS).refit(), 2)
    with pytest.raises(ValueError, match="LOOCV.*cross_validate"):
        sr.validate(sr.bestglm(SWISS, IC="LOOCV"))
    with pytest.raises(TypeError, match="needs a result of"):
        sr.validate(SWISS)
    with pytest.raises(ValueError, match="time"):
        sr.validate(sr.glm("Surv(time) ~ age", "cox", VETERAN), 2).plot(time=5000)


def test_cross_validate_scores_brier_and_concordance():
    folds = np.arange(len(HEART)) % 2
    result = sr.glmSelect("chd ~ age", HEART, "binomial", include="age")
    scores = []
    for k in (0, 1):
        fit = sr.glm("chd ~ age", "binomial", HEART[folds != k])
        held = HEART[folds == k]
        scores.append(metrics.brier_score_loss(held.chd, fit.predict(held)))
    brier = sr.cross_validate(result, folds, scoring="brier")
    assert brier.selected_error == pytest.approx(np.mean(scores)) and not brier.greater_is_better
    hazards = sr.glmSelect("Surv(time, status) ~ karno + age", VETERAN, "cox")
    ranked = sr.cross_validate(hazards, 4, rng=1, scoring="concordance")
    assert ranked.error[0] == 0.5 and 0.68 < ranked.error[1] < 0.74 and ranked.size == 1
    with pytest.raises(ValueError, match="needs a Cox model"):
        sr.cross_validate(result, scoring="concordance")


class TestStability:
    @pytest.mark.parametrize("name", ["search", "step"])
    def test_it_keeps_each_samples_coefficients(self, name):
        choose = CHOOSERS[name]
        coefficients = sr.stability(choose(HEART), 5, rng=1).coefficients
        for (_, ours), sample in zip(coefficients.iterrows(), samples(HEART, 5), strict=True):
            chosen = choose(sample.reset_index(drop=True))
            theirs = chosen.params if name == "step" else chosen.coef()
            assert_allclose(np.sort(ours[ours != 0]), np.sort(theirs), rtol=1e-6)

    def test_the_summary_is_the_published_table(self):
        result = sr.lmSelect("Fertility ~ .", SWISS)
        stable = sr.stability(result, 40, rng=1)
        full = sm.OLS(SWISS.Fertility, sm.add_constant(SWISS.iloc[:, 1:])).fit()
        b = stable.coefficients["Examination"]
        estimate, error = full.params["Examination"], full.bse["Examination"]
        expected = {
            "full": estimate,
            "full_se": error,
            "inclusion": (b != 0).mean(),
            "chosen": 0,
            "chosen_se": np.nan,
            "rmsd_ratio": np.sqrt(np.mean((b - estimate) ** 2)) / error,
            "relative_bias": 100 * (b.mean() / estimate / (b != 0).mean() - 1),
            "median": b.median(),
            "2.5%": b.quantile(0.025),
            "97.5%": b.quantile(0.975),
        }
        assert stable.summary().loc["Examination"].to_dict() == pytest.approx(expected, nan_ok=True)
        assert_allclose(np.diag(stable.pairs), stable.inclusion)
        together = ((b != 0) & (stable.coefficients["Catholic"] != 0)).mean()
        assert stable.pairs.loc["Examination", "Catholic"] == pytest.approx(together)

    def test_subsamples_choose_noise_less_often(self):
        x = np.random.default_rng(0).normal(size=(200, 16))
        result = sr.lmSelect(x[:, 1:], x[:, 0], penalty="AIC")
        halves = sr.stability(result, 60, rng=1, fraction=0.5)
        assert halves.inclusion.mean() < 0.75 * sr.stability(result, 60, rng=1).inclusion.mean()
        assert "subsamples of 50%" in str(halves)
        with pytest.raises(ValueError, match="fraction"):
            sr.stability(result, fraction=0.001)

    def test_a_lost_level_gives_no_coefficient(self):
        d = SWISS.assign(f=["a", *np.resize(["b", "c"], 46)])
        stable = sr.stability(sr.glmSelect("Fertility ~ .", d, include="f"), 20, rng=1)
        assert 0 < stable.lost_levels == stable.coefficients["fb"].isna().sum()
        assert stable.coefficients["Education"].notna().all()
