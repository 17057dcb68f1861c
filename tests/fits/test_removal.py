"""A fit without its data keeps its estimates, and nothing of its rows."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import subsetreg as sr

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    RNG.uniform(1, 2, (60, 4)),
    index=[f"patient{row}" for row in range(60)],
    columns=["x", "unchosen", "w", "o"],
).assign(ward=["secret1", "secret2"] * 30, f=["a", "b", "c"] * 20)
FRAME["y"] = RNG.gamma(50, FRAME["x"] / 50)
FORMULA = "y ~ ward + scale(unchosen) + poly(x, 2) + relevel(factor(f), 'b') + offset(log(o))"


def chosen(family):
    search = sr.glmSubsets(FORMULA, FRAME, family, weights="w", exclude=["ward", "scale(unchosen)"])
    return search.refit(size=2)


FITS = {
    "linear": lambda: chosen("gaussian"),
    "generalized": lambda: chosen("Gamma(link=log)"),
    "robust": lambda: chosen("gaussian").get_robustcov_results("cluster", groups=FRAME.index),
    "step": lambda: sr.step(sr.lm("y ~ x", FRAME), trace=0, keep=lambda fit, _: fit.resid),
}


@pytest.mark.parametrize("kind", FITS)
def test_the_saved_fit_has_no_rows_and_still_predicts(kind):
    fit = FITS[kind]()
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    saved = file.getvalue()
    numbers = [*FRAME.select_dtypes(float).to_numpy().flat, *fit.fittedvalues]
    assert not any(np.float64(number).tobytes() in saved for number in numbers)
    assert b"patient" not in saved and b"secret" not in saved

    loaded = pickle.loads(saved)
    new = FRAME[["x", "f", "o"]][:5]
    pd.testing.assert_frame_equal(loaded.conf_int(), fit.conf_int())
    pd.testing.assert_series_equal(loaded.predict(new), fit.predict(new))
    pd.testing.assert_frame_equal(
        loaded.get_prediction(new).summary_frame(), fit.get_prediction(new).summary_frame()
    )
    assert (loaded.aic, loaded.deviance) == (fit.aic, fit.deviance)
    assert str(loaded.summary().tables[1]) == str(fit.summary().tables[1])


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.fittedvalues,
        lambda fit: fit.resid_pearson,
        lambda fit: fit.predict(),
        lambda fit: fit.get_prediction(),
        lambda fit: fit.get_influence(),
        sr.step,
    ],
)
def test_what_needs_the_rows_is_refused(kind, use):
    fit = FITS[kind]()
    fit.remove_data()
    with pytest.raises(ValueError, match="data were removed"):
        use(fit)


def test_the_search_keeps_its_data():
    search = sr.lmSubsets("y ~ x + f", FRAME)
    search.refit(size=2).remove_data()
    assert len(search.refit(size=2).resid) == 60


def test_a_robust_fit_is_robust_when_loaded():
    fit = FITS["robust"]()
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit)).pvalues, fit.pvalues)
