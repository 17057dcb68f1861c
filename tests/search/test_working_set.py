"""The local search of wide likelihoods, forced on small designs: against plain fits and brute force."""

import pickle
import signal
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import subsetreg as sr
from subsetreg.exceptions import FitWarning
from subsetreg.models.base import Model
from subsetreg.search import working_set

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FORMULAS = {"binomial": "yes ~ ", "poisson": "count ~ ", "cox": "Surv(time, dead) ~ "}


@pytest.fixture(autouse=True)
def engines(monkeypatch):
    """Let the working set take small problems, with one climb. Give the engines that it makes."""
    made = []
    start = working_set.WorkingSetEngine.__init__
    monkeypatch.setattr(working_set, "WIDE_FROM", 1)
    monkeypatch.setattr(working_set, "LARGEST_SHARE", np.inf)
    monkeypatch.setattr(working_set, "EFFORT", 0)
    monkeypatch.setattr(
        working_set.WorkingSetEngine,
        "__init__",
        lambda self, given: (made.append(self), start(self, given))[1],
    )
    return made


def table(seed, n=120, p=10):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) + 0.7 * rng.normal(size=(n, 1))
    level = rng.integers(4, size=n)
    eta = x[:, :3] @ [1, -0.8, 0.6] + 0.8 * (level == 1)
    frame = pd.DataFrame(x).add_prefix("x")
    return frame.assign(
        f=pd.Categorical(level),
        coarse=pd.Categorical(np.where(level < 2, 0, rng.integers(1, 3, n))),
        yes=1.0 * (eta + rng.logistic(size=n) > 0),
        count=rng.poisson(np.exp(eta / 2)),
        time=np.ceil(10 * rng.exponential(np.exp(-eta))),
        dead=1.0 * (rng.random(n) < 0.8),
        w=rng.integers(0, 4, n),
        shift=rng.normal(size=n) / 3,
        site=rng.integers(3, size=n),
    )


def formula(family, p=10, more=""):
    return FORMULAS[family.split("(")[0]] + " + ".join(f"x{j}" for j in range(p)) + more


def plain_deviance(frame, family, names):
    x = frame[list(names)].to_numpy()
    if family == "cox":
        return -2 * sm.PHReg(frame["time"], x, frame["dead"], ties="efron").fit().llf
    y = frame["yes" if family == "binomial" else "count"]
    kind = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
    return sm.GLM(y.to_numpy(), sm.add_constant(x), kind).fit().deviance


def deviances(result):
    return np.ravel(result.deviance())


@pytest.mark.slow
@pytest.mark.parametrize("family", FORMULAS)
def test_it_equals_brute_force_by_statsmodels(family, engines):
    frame = table(1, n=60, p=6)
    found = sr.glmSubsets(formula(family, 6), frame, family, nmax=3, method="local")
    assert len(engines) == 1 and not found.optimal
    for size in (1, 2, 3):
        subsets = combinations(frame.columns[:6], size)
        least, names = min((plain_deviance(frame, family, names), names) for names in subsets)
        assert found.variable_names(size=size) == list(names)
        assert found.deviance(size=size) == pytest.approx(least, rel=1e-8)


CASES = {
    "nbest": ("", {"nbest": 3, "nmax": 5}),
    "forced": (" + f", {"include": ["f", "x5"], "exclude": "x0", "nmin": 3, "nmax": 6}),
    "weights and offset": (" + offset(shift)", {"weights": "w"}),
    "free factors": (" + f + poly(shift, 3)", {"nbest": 2}),
    "overlapping factors": (" + f + coarse", {"nmin": 2}),
    "a forced overlap": (" + f + coarse", {"include": "coarse"}),
    "copies and constants": (" + I(2 * x0 + 1) + I(0 * x1 + 0.1) + I(x1 + x2)", {}),
    "far units": (" + I(1e-145 * shift) + I(1e7 + site)", {}),
    "no intercept": (" + f - 1", {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FORMULAS)
@pytest.mark.parametrize("case", CASES)
def test_it_equals_the_exact_search_on_easy_cases(family, case, engines, monkeypatch):
    monkeypatch.setattr(working_set, "EFFORT", 1e7)
    more, options = CASES[case]
    arguments = formula(family, 7, more), table(2), family
    found = sr.glmSubsets(*arguments, method="local", **options)
    exact = sr.glmSubsets(*arguments, **options)
    assert len(engines) == 1
    assert deviances(found) == pytest.approx(deviances(exact), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "text, family",
    [
        (formula("cox", more=" + f + strata(site)"), "cox(ties=breslow)"),
        (formula("cox").replace("Surv(", "Surv(time * (x9 > 0) / 2, "), "cox"),
        (formula("binomial", more=" + f"), "binomial(link=probit)"),
        (formula("poisson", more=" + f"), "quasipoisson"),
        (formula("poisson", more=" + f"), "negative.binomial(theta=2)"),
        (formula("poisson", more=" + f").replace("count", "time"), "Gamma(link=log)"),
        (formula("poisson").replace("count", "time"), "Gamma"),
    ],
)
@pytest.mark.parametrize("penalty", ["AIC", "EBIC"])
def test_it_finds_the_lowest_criteria(text, family, penalty, engines):
    found = sr.glmSelect(text, table(3), family, penalty=penalty, nbest=2, method="local")
    exact = sr.glmSelect(text, table(3), family, penalty=penalty, nbest=2)
    assert len(engines) == 1
    assert deviances(found) == pytest.approx(deviances(exact), rel=1e-8)
    assert found.variable_names() == exact.variable_names()


@pytest.mark.slow
@pytest.mark.parametrize("family", FORMULAS)
def test_no_swap_helps_and_nothing_factorises_a_wide_model(family, monkeypatch):
    frame = table(4, n=80, p=300)
    with monkeypatch.context() as patch:
        patch.setattr(Model, "_whole_factor", property(lambda model: pytest.fail("factorised")))
        found = sr.glmSubsets(formula(family, 300), frame, family, nmax=3, method="local")
        names = found.variable_names(size=3)
        assert len(found.refit(size=3).params) == 3 + (family != "cox")
        assert len(pickle.loads(pickle.dumps(found)).predict(frame, size=3)) == 80
    assert found.deviance(size=3) == pytest.approx(plain_deviance(frame, family, names), rel=1e-8)
    for kept in combinations(names, 2):
        exact = sr.glmSubsets(formula(family, 300), frame, family, include=list(kept), nmax=3)
        assert found.deviance(size=3) == pytest.approx(exact.deviance(size=3), rel=1e-8)


@pytest.mark.parametrize("family", FORMULAS)
@pytest.mark.parametrize("seed", range(3))
def test_no_subset_is_larger_than_the_rank_of_nearly_parallel_columns(family, seed):
    frame = table(seed, p=40)
    mixtures = np.random.default_rng(seed).normal(size=(3, 40)) * [[1], [1e-2], [1e-4]]
    frame.iloc[:, :40] = frame.iloc[:, :3].to_numpy() @ mixtures
    found = sr.glmSubsets(formula(family, 40), frame, family, nmax=6, method="local")
    assert len(deviances(found)) == 4


def test_separation_is_warned_of_and_larger_sizes_are_filled():
    frame = table(5, n=30, p=100)
    with pytest.warns(FitWarning, match="separation"):
        found = sr.glmSubsets(formula("binomial", 100), frame, "binomial", nmax=20, method="local")
    assert [len(found.variable_names(size=size)) for size in range(21)] == list(range(21))
    assert (deviances(found)[8:] < 1e-8).all()


def test_a_level_without_successes_is_warned_of_and_a_sound_path_is_not():
    frame = table(6)
    text = formula("binomial", more=" + f")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sr.glmSubsets(text, frame, "binomial", method="local")
    frame.loc[frame["f"] == 3, "yes"] = 0
    with pytest.warns(FitWarning, match="separation"):
        found = sr.glmSubsets(text, frame, "binomial", method="local")
    assert deviances(found) == pytest.approx(deviances(sr.glmSubsets(text, frame, "binomial")))


def test_a_criterion_ends_the_climb_soon_after_its_best(monkeypatch):
    sizes = []
    keep = working_set.BeamSearch._keep
    monkeypatch.setattr(
        working_set.BeamSearch,
        "_keep",
        lambda self, one: (sizes.append(len(one.terms)), keep(self, one)),
    )
    text = formula("poisson", 200)
    found = sr.glmSelect(text, table(7, 150, 200), "poisson", penalty="EBIC", method="local")
    assert found.variable_names() == ["x0", "x1", "x2"]
    assert max(sizes) <= 4 + working_set.PATIENCE


@pytest.mark.parametrize("family", FORMULAS)
def test_sizes_that_have_no_aicc_are_passed_over(family, monkeypatch):
    monkeypatch.setattr(working_set, "EFFORT", 1e7)
    arguments = formula(family, 12), table(3, n=8, p=12), family
    found = sr.glmSelect(*arguments, penalty="AICc", nmax=6, method="local")
    exact = sr.glmSelect(*arguments, penalty="AICc", nmax=6)
    assert deviances(found) == pytest.approx(deviances(exact), abs=1e-6)


def test_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(working_set, "EFFORT", 3e7)
    arguments = formula("poisson", 100), table(8, 60, 100), "poisson"
    one, three = (sr.glmSubsets(*arguments, nmax=9, method="local", n_jobs=n) for n in (1, 3))
    pd.testing.assert_frame_equal(one.to_frame(), three.to_frame(), check_exact=True)


def test_ctrl_c_and_a_time_limit_keep_what_was_found(monkeypatch):
    arguments = formula("poisson", 100), table(9, 100, 100), "poisson"
    with pytest.warns(UserWarning, match="time"):
        found = sr.glmSubsets(*arguments, nmin=4, nmax=20, method="local", timelimit=1e-6)
    assert len(found.variable_names(size=4)) == 4

    screen = working_set.BeamSearch._screen

    def interrupting(climber, trial, moves):
        if len(trial.terms) == 3:
            signal.raise_signal(signal.SIGINT)
        screen(climber, trial, moves)

    monkeypatch.setattr(working_set, "SLICE", 0)
    monkeypatch.setattr(working_set.BeamSearch, "_screen", interrupting)
    with pytest.warns(UserWarning, match="interrupted"):
        found = sr.glmSubsets(*arguments, nmax=20, method="local")
    names = found.variable_names(size=3)
    assert found.deviance(size=3) == pytest.approx(plain_deviance(arguments[1], "poisson", names))
    assert len(found.to_frame()) < 10


@pytest.mark.parametrize(
    "more, family, options",
    [
        (" + x0:x1", "binomial", {}),
        ("", "binomial", {"limits": {("x0", "x1"): (0, 1)}}),
        ("", "binomial(link=cauchit)", {}),
    ],
)
def test_rules_and_awkward_links_go_to_the_other_engines(more, family, options, engines):
    sr.glmSubsets(formula(family, 3, more), table(1), family, method="local", **options)
    assert engines == []
