import itertools
import signal

import numpy as np
import pytest

import subsetreg as sr
from subsetreg import parallel
from subsetreg.search import driver
from subsetreg.search.ols.engine import OlsWorker
from tests.naive import correlated


@pytest.fixture
def ticking(monkeypatch):
    """Make each look at the clock take one second, and slices short."""
    monkeypatch.setattr(parallel, "clock", itertools.count().__next__)
    monkeypatch.setattr(driver, "SHORTEST_SLICE", 3000)


@pytest.mark.parametrize("seconds", [0.5, 3, 6, 10])
@pytest.mark.parametrize("rows", [60, 16])
def test_a_stopped_search_has_the_optimum_within_its_gap(ticking, seconds, rows):
    x, y = correlated(3, rows, 32 if rows > 22 else 18, shared=2)
    exact = sr.lmSubsets(x, y, nbest=2).deviance()
    with pytest.warns(UserWarning, match="timelimit"):
        stopped = sr.lmSubsets(x, y, nbest=2, timelimit=seconds)
    assert not stopped.optimal and stopped.gap > 0
    assert (stopped.deviance() * (1 - stopped.gap) <= exact + 1e-12).all()
    assert (stopped.deviance() >= exact * (1 - 1e-9)).all()


@pytest.mark.parametrize("seconds", [0.5, 3, 5])
def test_a_stopped_selection_has_the_optimum_within_its_gap(ticking, seconds):
    x, y = correlated(5, 60, 30, shared=2)
    exact = sr.lmSelect(x, y, penalty="AIC").AIC()
    with pytest.warns(UserWarning, match="timelimit"):
        stopped = sr.lmSelect(x, y, penalty="AIC", timelimit=seconds)
    assert stopped.AIC() - stopped.gap <= exact + 1e-9 <= stopped.AIC() + 2e-9


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    x, y = correlated(1, 300, 120)
    sr.lmSubsets(x[:, :45], y)  # Compiles everything.
    advance, calls = OlsWorker.advance, itertools.count()

    def interrupted(*args):
        if next(calls) == 12:
            signal.raise_signal(signal.SIGINT)
        return advance(*args)

    monkeypatch.setattr(OlsWorker, "advance", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        result = sr.lmSubsets(x, y, n_jobs=1)
    assert result.size.tolist() == list(range(2, 122)) and 0 < result.gap < 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["plain", "perfect", "copies", "orthogonal"])
def test_results_do_not_depend_on_threads_even_among_endless_ties(kind):
    x, y = correlated(2, 80, 36)
    if kind == "perfect":
        y = x[:, [3, 20, 30]].sum(axis=1)
    elif kind == "copies":
        x = np.column_stack([x[:, :24], x[:, :4]])
    elif kind == "orthogonal":
        q = np.linalg.qr(x - x.mean(axis=0))[0]
        x, y = q[:, 1:], q[:, :3].sum(axis=1)
    one, three = (sr.lmSubsets(x, y, nbest=2, n_jobs=n) for n in (1, 3))
    assert one.optimal and one.to_frame().equals(three.to_frame())


def test_progress_shows_the_gap(capsys):
    sr.lmSubsets(*correlated(2, 80, 30), progress=True)
    assert "gap" in capsys.readouterr().err


def test_an_error_in_a_penalty_reaches_the_caller():
    with pytest.raises(ValueError, match="penalty"):
        sr.lmSelect(*correlated(2, 80, 8), penalty=lambda size, rss: np.nan)
