"""What follows a search keeps to its limits, and shows a readable part of a long result."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import subsetreg as sr
from subsetreg.inference import all_models, averaging


def noise(columns, rows=120):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return frame.assign(y=rng.normal(size=rows))


def test_resamples_keep_to_the_least_size_of_a_dredge():
    table = sr.dredge(sr.lm("y ~ .", noise(4)), rank="BIC", m_lim=(2, 3))
    assert set(sr.stability(table, 10, rng=1).models["size"]) <= {2, 3}
    validation = sr.cross_validate(table, 3, rng=1)
    assert validation.error.index.tolist() == [2, 3]
    assert len(validation.refit(2).params) == 3
    assert sr.split_inference(table, 4, rng=1).to_frame()["selected"].sum() >= 2


@pytest.mark.parametrize(
    "make",
    [
        lambda table: sr.average(table),
        lambda table: sr.stability(table, 60, rng=1),
    ],
    ids=["average", "stability"],
)
def test_a_long_list_of_models_is_cut_short_and_says_so(make):
    result = make(sr.dredge(sr.lm("y ~ .", noise(7)), rank="AIC", delta=np.inf))
    total = len(result.to_frame())
    assert total > 20
    assert result.to_markdown().count("|\n") == 2 + 20
    assert result.to_markdown().endswith(f"(the first 20 of {total} models)")
    assert result.to_latex(top=3).count("\\\\\n") == 1 + 3
    assert len(result.to_markdown(top=total).splitlines()) == 2 + total
    with pytest.raises(ValueError, match="top must be"):
        result.to_latex(top=0)


@pytest.mark.parametrize(
    "follow",
    [
        lambda search: sr.average(search, np.inf),
        lambda search: sr.stability(search, 5, rng=1, penalty=0.01),
        lambda search: sr.split_inference(search, 3, rng=1, penalty=0.01),
    ],
    ids=["average", "stability", "split_inference"],
)
def test_a_forced_factor_does_not_crowd_out_the_candidates(follow):
    frame = noise(3, 400).assign(g=pd.Categorical(np.arange(400) % 50))
    frame["y"] += frame["x0"]
    result = follow(sr.lmSelect("y ~ g + x0 + x1 + x2", frame, include="g"))
    labels = {label.get_text() for label in result.plot().get_yticklabels()}
    plt.close("all")
    assert labels - {"g (49 columns)"} == {"x0", "x1", "x2"}
    assert "x2" in str(result)
    assert "g17" not in str(result)


def test_an_average_predicts_nan_for_a_new_level_if_asked():
    frame = noise(2).assign(f=["a", "b"] * 60, y=lambda d: d.y > 0)
    mean = sr.average(sr.glmSelect("y ~ .", frame, "binomial"), np.inf)
    new = frame.head(2).assign(f=["a", "c"])
    predicted = mean.predict(new, interval="confidence", new_levels="nan")
    np.testing.assert_allclose(predicted[:1], mean.predict(new[:1], interval="confidence"))
    assert predicted.iloc[1].isna().all()
    with pytest.raises(ValueError, match="'c'"):
        mean.predict(new)


def test_a_hurried_average_warns_of_its_sample_and_not_of_its_list(monkeypatch):
    monkeypatch.setattr(averaging, "_is_listable", lambda population: False)
    search = sr.glmSelect("y > 0 ~ .", noise(12), "binomial")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mean = sr.average(search, np.inf, timelimit=1e-6, rng=1)
    assert not mean.optimal
    assert [str(one.message).split(",")[0] for one in caught] == [
        f"timelimit left time for only {all_models.CHAINS} samples"
    ]


@pytest.mark.parametrize("argument", ["subset", "weights", "offset"])
@pytest.mark.parametrize("search", [sr.lm, sr.lmSubsets, sr.glmSelect])
def test_an_expression_is_refused_with_what_to_give(search, argument):
    with pytest.raises(ValueError, match=f"{argument} is 'x0 > 1'.*never run as code"):
        search("y ~ .", data=noise(2), **{argument: "x0 > 1"})


def test_an_averaged_interval_holds_its_estimate_under_an_inverse_link():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 3, 40)
    frame = pd.DataFrame({"x": x, "y": -1 / x + rng.normal(0, 0.05, 40)})
    mean = sr.average(sr.glmSelect("y ~ x", frame, "gaussian(link=inverse)"))
    table = mean.predict({"x": np.linspace(-0.5, 0.5, 101)}, type="response", interval="confidence")
    assert table["fit"].between(table["lower"], table["upper"]).all()
