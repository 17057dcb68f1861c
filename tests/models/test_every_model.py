"""What each further model must do, on the bundled tables."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import subsetreg as sr

pytestmark = pytest.mark.filterwarnings("ignore::subsetreg.FitWarning", "ignore:.*coverage")

CASES = {
    "theta": ("quine", "Days ~ Eth * Sex + Age + Lrn", "negative.binomial"),
    "known theta": ("quine", "Days ~ Eth * Sex + Age + Lrn", "negative.binomial(theta=2)"),
    "quasipoisson": ("quine", "Days ~ Eth * Sex + Age + Lrn", "quasipoisson"),
    "quasibinomial": ("quine", "cbind(Days, 90 - Days) ~ Eth + Sex + Age", "quasibinomial"),
    "cox": ("veteran", "Surv(time, status) ~ karno + age * prior + celltype + strata(trt)", "cox"),
    "multinomial": ("veteran", "celltype ~ karno + log(time) + age * prior", "multinomial"),
    "ordinal": ("veteran", "cut(log(time), 3) ~ karno + celltype + age * prior", "ordinal"),
    "mixed": ("Orthodont", "distance ~ age * Sex + I(age^2) + (1 | Subject)", "gaussian"),
    "mixed logit": ("bacteria", "y ~ week + trt + I(week > 2) + (1 | ID)", "binomial"),
    "mixed counts": ("quine", "Days ~ Eth * Sex + Lrn + (1 | Age)", "poisson"),
}


@pytest.fixture(params=CASES)
def case(request):
    name, formula, family = CASES[request.param]
    return formula, sr.datasets.load(name), family


@pytest.mark.slow
def test_every_way_of_searching_finds_one_best_model(case):
    best = sr.glmSelect(*case, penalty="AIC", n_jobs=1)
    assert best.optimal
    for options in ({"n_jobs": 2}, {"method": "local"}, {"timelimit": 600}):
        assert sr.glmSelect(*case, penalty="AIC", **options).AIC() == pytest.approx(best.AIC())
    assert sr.glmSubsets(*case, nmin=0, nbest=4).AIC(best=None).min() == pytest.approx(best.AIC())
    table = sr.dredge(sr.glm(case[0], case[2], case[1]), rank="AIC")
    assert table.AIC() == pytest.approx(best.AIC())


@pytest.mark.slow
def test_constraints_pick_from_the_whole_list(case):
    every = sr.glmSelect(*case, nbest=40)
    first, second, third = every.include.index[:3]
    limited = sr.glmSelect(*case, exclude=first, limits={(second, third): (1, 1)})
    table = every.to_frame()
    allowed = [first not in v and (second in v) != (third in v) for v in table["variables"]]
    assert limited.BIC() == pytest.approx(table["BIC"][allowed].min())


def test_a_result_its_pickle_and_its_refit_agree(case):
    best = sr.glmSelect(*case, penalty="AIC")
    rows = case[1].iloc[::20]
    for other in (pickle.loads(pickle.dumps(best)), pickle.loads(pickle.dumps(best.refit()))):
        assert_allclose(other.predict(rows), best.predict(rows), rtol=1e-6)
    again = sr.glm(best.formula(1), case[2], case[1])
    assert_allclose(again.predict(rows), best.predict(rows), rtol=1e-5)
    assert best.variable_names()[0] in str(best.refit().summary())
    assert "AIC" in str(best.summary())
    assert best.plot(ax=Figure().subplots()).lines


def test_an_average_of_one_model_is_that_model(case):
    best = sr.glmSelect(*case, penalty="AIC")
    average = sr.average(best, delta=1e-6)
    labels = best.coef().index
    assert_allclose(average.coef()[labels], best.coef(), rtol=1e-6)
    assert_allclose(average.se()[labels], np.sqrt(np.diag(best.vcov())), rtol=1e-6)


@pytest.mark.slow
def test_resampling_is_repeatable_on_any_threads(case):
    best = sr.glmSelect(*case)
    for resample in (sr.stability, sr.cross_validate):
        one, two = (resample(best, 3, rng=1, n_jobs=jobs).to_frame() for jobs in (1, 2))
        assert len(one)
        assert one.round(6).equals(two.round(6))


def test_step_never_climbs(case):
    formula, data, family = case
    scores = sr.step(formula, data=data, family=family, trace=0).anova.iloc[:, -1]
    assert scores.is_monotonic_decreasing


def test_a_quasi_criterion_says_so():
    best = sr.glmSelect(
        "Days ~ Eth + Age", sr.datasets.load("quine"), "quasipoisson", penalty="AICc"
    )
    assert "\nQAICc 1" in str(best)
    assert "QAICc" in sr.average(best).to_frame()


def test_a_gaussian_random_intercept_has_a_sigma():
    best = sr.glmSelect("distance ~ age + Sex + (1 | Subject)", sr.datasets.load("Orthodont"))
    assert best.sigma() ** 2 == pytest.approx(best.refit().scale)


def test_the_wald_matrices_of_other_models_are_not_refitted_as_a_glm():
    quasi = sr.glm("Days ~ Eth + Age", "quasipoisson", sr.datasets.load("quine"))
    with pytest.raises(ValueError, match="cannot refit"):
        sr.eleaps(sr.glmHmat(quasi), 1, 1).refit()
    cox = sr.glm("Surv(time, status) ~ age + karno", "cox", sr.datasets.load("veteran"))
    with pytest.raises(TypeError, match="glmSelect or dredge"):
        sr.glmHmat(cox)


@pytest.mark.parametrize("resample", [sr.stability, sr.cross_validate])
def test_frequencies_are_resampled_as_individuals(resample):
    housing = sr.datasets.load("housing")
    each = housing.loc[housing.index.repeat(housing["Freq"])]
    formula = "Sat ~ Infl + Type + Cont"
    weighted = resample(sr.glmSelect(formula, housing, "ordinal", weights="Freq"), 4, rng=1)
    expanded = resample(sr.glmSelect(formula, each, "ordinal"), 4, rng=1)
    assert weighted.to_frame().round(6).equals(expanded.to_frame().round(6))
