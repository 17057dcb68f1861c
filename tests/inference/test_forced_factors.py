"""Resampling of panel data, whose forced factor loses levels in every resample."""

import numpy as np
import pandas as pd
import pytest

import subsetreg as sr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def panel(effect=0.24, rows=300):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 5))).add_prefix("x")
    frame["g"] = pd.Categorical(np.arange(rows) // 5)
    frame["f"] = pd.Categorical(np.arange(rows) % 4)
    frame["once"] = 1.0 * (np.arange(rows) == 3)
    signal = effect * (frame["x0"] + 2 * (frame["f"] == 1))
    return frame.assign(y=signal + rng.normal(size=rows))


SEARCHES = {
    "columns": lambda frame: sr.lmSelect("y ~ .", frame, include="g"),
    "terms": lambda frame: sr.glmSelect("y ~ .", frame, include=["g", "once"]),
    "margins": lambda frame: sr.glmSelect("y ~ once * x1 + x0", frame, include="once"),
    "limits": lambda frame: sr.glmSelect(
        "y ~ .", frame, include="once", limits={("once", "x0"): (1, 1)}
    ),
    "greedy": lambda frame: sr.regsubsets("y ~ . - g", frame, force_in="once", method="forward"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SEARCHES)
def test_no_resample_is_skipped_and_what_is_forced_stays_in(kind):
    result = SEARCHES[kind](panel())
    stable = sr.stability(result, nboot=12, rng=1)
    forced = result._space.members(result._space.include)
    assert stable.skipped == 0
    assert (stable.inclusion.reindex(forced).dropna() == 1).all()
    assert kind != "limits" or stable.inclusion["x0"] == 0
    errors = sr.cross_validate(result, folds=3, rng=1)
    assert errors.skipped == 0 and np.isfinite(errors.error).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["columns", "terms"])
def test_p_values_agree_with_intervals_at_every_level(kind):
    tests = sr.split_inference(SEARCHES[kind](panel(0.5)), splits=20, rng=1)
    p = tests.pvalues["x0"]
    assert 0 < p < 0.5
    assert (
        tests.conf_int(p * 0.99).loc["x0", "lower"]
        < 0
        < tests.conf_int(p * 1.01).loc["x0", "lower"]
    )
    if kind == "terms":
        below = tests.conf_int(min(tests.pvalues["f"], 1) * 0.99).loc[["f1", "f2", "f3"]]
        assert (below["lower"] < 0).all() and (below["upper"] > 0).all()
