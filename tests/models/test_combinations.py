"""The further models and dredge, combined with what follows a search."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.othermod.betareg import BetaModel

import subsetreg as sr

QUINE = sr.datasets.load("quine")
VETERAN = sr.datasets.load("veteran")


@pytest.mark.parametrize(
    "options", [{"m_lim": (2, 3)}, {"delta": 2}, {"delta": np.inf}, {"m_lim": (1, 1), "delta": 99}]
)
def test_an_average_weighs_the_models_of_its_table(options):
    table = sr.dredge(sr.glm("Days ~ Eth + Sex + Age + Lrn", "negative.binomial", QUINE), **options)
    assert_allclose(sr.average(table).weights, table.to_frame()["weight"], atol=1e-6)


@pytest.mark.parametrize(
    ("maker", "response"),
    [
        (sm.NegativeBinomial, "Days"),
        (sm.NegativeBinomialP, "Days"),
        (sm.GeneralizedPoisson, "Days"),
        (BetaModel, "I((Days + 1) / 90)"),
    ],
)
def test_an_average_of_statsmodels_fits_has_intervals_for_the_mean(maker, response):
    fit = maker.from_formula(f"{response} ~ Eth", QUINE).fit(method="nm", maxiter=2000, disp=0)
    average = sr.average(sr.dredge(fit, m_lim=(1, 1)))
    rows = QUINE.iloc[[0, -1]]
    limits = average.predict(rows, interval="confidence")
    on_link = average.predict(rows, type="link", interval="confidence")
    assert_allclose(limits["fit"], fit.predict(rows), rtol=1e-3)
    assert_allclose(np.log(limits / (1 - limits) if maker is BetaModel else limits), on_link)


def test_an_ordinal_formula_without_an_intercept_keeps_its_contrasts():
    formula = "cut(log(time), 3) ~ celltype + karno"
    with pytest.warns(sr.DataWarning, match="no intercept") as caught:
        fit = sr.glm(f"{formula} - 1", "ordinal", VETERAN)
    assert len(caught) == 1
    usual = sr.glm(formula, "ordinal", VETERAN)
    pd.testing.assert_series_equal(fit.params, usual.params)
    assert_allclose(fit.predict(VETERAN), usual.predict(VETERAN))


def test_classes_in_alphabetical_order_get_a_warning_unless_marked_as_ordered():
    grade = pd.qcut(VETERAN["time"], 3, labels=["low", "mid", "high"]).astype(str)
    data = VETERAN.assign(text=grade, category=grade.astype("category"))
    for response in ("factor(text)", "category"):
        with pytest.warns(sr.DataWarning, match="alphabetical order: 'high', 'low'") as caught:
            sr.step(f"{response} ~ karno + age", data=data, family="ordinal", trace=0)
        assert len(caught) == 1
    sr.glm("factor(text, levels=c('low', 'mid', 'high')) ~ karno", "ordinal", data)


@pytest.mark.parametrize(
    ("special", "cure"),
    [("cluster", "Leave it out"), ("frailty", "strata"), ("tt", "Split"), ("pspline", "Use ns")],
)
def test_coxphs_other_special_terms_have_a_cure(special, cure):
    with pytest.raises(ValueError, match=cure):
        sr.glm(f"Surv(time, status) ~ karno + {special}(age)", "cox", VETERAN)


def test_a_cox_fit_pads_its_predictions_as_it_does_its_fitted_values():
    data = VETERAN.assign(age=VETERAN["age"].mask(VETERAN.index % 9 == 0))
    fit = sr.glm("Surv(time, status) ~ karno + age", "cox", data, na_action="na.exclude")
    assert_allclose(fit.predict(), fit.fittedvalues)
    assert len(fit.predict(which="linear")) == len(data)
