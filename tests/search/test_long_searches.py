"""What a long search does and says. Its clock here counts work or looks, never seconds."""

import itertools
import signal
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import subsetreg as sr
from subsetreg import parallel
from subsetreg.generalized import step
from subsetreg.models.holdout import Holdout
from subsetreg.parallel import Progress
from subsetreg.search import driver, scheduler
from subsetreg.search.driver import Run
from subsetreg.search.reporting import duration
from subsetreg.solvers.glm import Fitter
from tests.naive import correlated


def table(n, p, binary=False, seed=0):
    x, y = correlated(seed, n, p, shared=1)
    return pd.DataFrame(x).add_prefix("x").assign(y=1.0 * (y > 0) if binary else y)


def messages(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(warning.message) for warning in caught]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_gap_falls_and_stays_true(worked, family):
    frame = table(200, 150 if family == "gaussian" else 75, family == "binomial")
    results = [
        sr.glmSelect("y ~ .", frame, family, penalty=4, timelimit=s, n_jobs=1) for s in (0.03, 1, 4)
    ]
    gaps, values = np.array([(r.gap, r.submodel["IC"].item()) for r in results]).T
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < gaps[0] / 2
    assert (values - gaps <= values.min()).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("search", ["size", "criterion", "eleaps"])
def test_passes_prove_nothing_false(worked, monkeypatch, search):
    monkeypatch.setattr(scheduler.Scheduler, "_efforts", lambda *_: (0.0, 0.0, 3.0))
    frame = table(200, 62 if search == "size" else 32, search == "criterion")
    call = {
        "size": lambda **limit: sr.lmSubsets("y ~ .", frame, nbest=2, **limit),
        "criterion": lambda **limit: sr.glmSelect("y ~ .", frame, "binomial", penalty=2, **limit),
        "eleaps": lambda **limit: sr.eleaps(frame.iloc[:, :28].corr(), **limit),
    }[search]
    call(timelimit=None, n_jobs=2)
    call(timelimit=0.25, n_jobs=1)
    (_, size_classes, losses), stopped = worked[0].pool.incumbents.solutions[0], worked[-1]
    proven, known = stopped.scheduler.bound_passes.proven, stopped.pool.found.masks.tolist()
    missed = [mask not in known for mask in worked[0].pool.incumbents.solutions[0].masks.tolist()]
    assert (proven > stopped.engine.min_loss).any()
    assert (losses[missed] > proven[size_classes[missed]]).all()


def test_the_forecast_is_of_the_right_order(worked, monkeypatch):
    monkeypatch.setattr(scheduler.Scheduler, "_efforts", lambda *_: (0.1, 2.0, 0.0))
    sr.lmSubsets("y ~ .", table(300, 62), n_jobs=1)
    assert 0.2 < worked[0].scheduler.size_estimate.total / worked[0].work < 5


def test_a_hopeless_search_warns_once_with_its_cause(worked, monkeypatch):
    frame = table(392, 5).assign(name=[f"car {row % 150}" for row in range(392)])
    monkeypatch.setattr(scheduler, "QUIET", 1e7)
    monkeypatch.setattr(driver, "FIRST_WARNING", 0.1)
    report = Run.report

    def interrupted(run):
        report(run)
        report(run)
        if run.reporter.warned and not run.stop_condition.stopped:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Run, "report", interrupted)
    result, (_, warning, stop) = messages(lambda: sr.lmSubsets("y ~ .", frame, n_jobs=1))
    for words in ("will take", "'name' has 150 levels", "timelimit=", 'method="local"'):
        assert words in warning
    assert "interrupted" in stop and "more time" not in stop and not result.optimal


@pytest.mark.slow
def test_more_time_is_advised_only_where_it_would_help(worked):
    _, (near,) = messages(lambda: sr.lmSubsets("y ~ .", table(300, 80), timelimit=1, n_jobs=1))
    _, (far,) = messages(lambda: sr.lmSubsets("y ~ .", table(300, 150), timelimit=2, n_jobs=1))
    assert "Allow more time" in near
    assert "more time" not in far and "150 candidates" in far


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_progress_shows_the_best_the_gap_and_the_time_left(worked, capsys, monkeypatch):
    monkeypatch.setattr(Progress, "due", True)
    sr.lmSelect("y ~ .", table(150, 125), penalty="AIC", timelimit=1.5, progress=True, n_jobs=1)
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert "best AIC" in last and "gap" in last and "left" in last


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (0.2, "1 second"),
        (47, "50 seconds"),
        (700, "12 minutes"),
        (1e6, "12 days"),
        (1e13, "of years"),
    ],
)
def test_durations_are_rough(seconds, text):
    assert duration(seconds).endswith(text)


@pytest.mark.parametrize("method", ["exact", "local"])
def test_a_limit_that_has_passed_allows_only_the_first_fits(monkeypatch, method):
    frame, fit, sizes = table(1500, 250, True), Fitter.fit, []
    monkeypatch.setattr(
        Fitter, "fit", lambda f, own, *a: (sizes.append(len(own)), fit(f, own, *a))[1]
    )
    with pytest.warns(UserWarning, match="timelimit"):
        result = sr.glmSubsets("y ~ .", frame, "binomial", nmin=3, timelimit=1e-9, method=method)
    assert result.size[0] == 3 and max(sizes) < 30 and not result.optimal


def stopping_at(call, owner, name, monkeypatch, how):
    """Make the limit pass, or press Ctrl-C, in the given call of a method."""
    method, calls, now = getattr(owner, name), itertools.count(1), [0.0]
    monkeypatch.setattr(parallel, "clock", lambda: now[0])

    def wrapped(*arguments):
        if next(calls) == call:
            if how == "interrupted":
                signal.raise_signal(signal.SIGINT)
            else:
                now[0] = 1e9
        return method(*arguments)

    monkeypatch.setattr(owner, name, wrapped)


@pytest.mark.parametrize("how", ["timelimit", "interrupted"])
def test_bestglm_stops_its_cross_validation(monkeypatch, how):
    frame = table(60, 8)
    whole = sr.bestglm(frame, IC="CV", t=20, rng=1)
    stopping_at(4, Holdout, "predictions", monkeypatch, how)
    with pytest.warns(UserWarning, match=f"{how}. It validated up to size 2"):
        result = sr.bestglm(frame, IC="CV", t=20, rng=1, timelimit=1000)
    errors = result.Subsets["CV"].to_numpy()
    np.testing.assert_array_equal(errors[:3], whole.Subsets["CV"][:3])
    assert np.isnan(errors[3:]).all() and result.ModelReport.Bestk == errors[:3].argmin()
    assert not result.optimal and "Best Model" in str(result) and result.plot()


@pytest.mark.parametrize("how", ["timelimit", "interrupted"])
def test_step_stops_at_the_model_that_it_has_reached(monkeypatch, how):
    frame = table(60, 12)
    expected = sr.step("y ~ .", data=frame, trace=0, steps=2)
    stopping_at(3, step._Stage, "moves", monkeypatch, how)
    with pytest.warns(UserWarning, match=f"{how} after 2 moves"):
        final = sr.step("y ~ .", data=frame, trace=0, timelimit=1000)
    assert final.params.equals(expected.params)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_five_thousand_terms_reserve_no_cubic_buffer(worked, family):
    frame = table(60, 5000, family == "binomial")
    sr.glmSelect("y ~ .", frame.iloc[:, -100:], family, timelimit=0.3)
    tracemalloc.start()
    try:
        result = sr.glmSelect("y ~ .", frame, family, timelimit=0.3, n_jobs=1)
        reserved = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(result.coef()) <= 14 and reserved < 16 * 5000**2


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stopped_search_with_no_gap_is_not_run_again_without_a_limit():
    stopped = sr.bestglm(table(300, 120), IC="CV", timelimit=1e-6)
    assert stopped.gap == np.inf
    with pytest.raises(ValueError, match="stopped early.*timelimit="):
        sr.cross_validate(stopped, folds=3, rng=1)
