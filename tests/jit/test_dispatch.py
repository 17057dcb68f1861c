"""Kernels as plain Python: the first answers of a process, and the change to machine code."""

import json
import os
import re
import subprocess
import sys
import time

import numpy as np
import pytest

import subsetreg as sr
from subsetreg.jit import dispatch, kernel, subroutine
from subsetreg.jit.background import BackgroundCompiler
from subsetreg.jit.cache import CodeCache
from subsetreg.jit.structs import Floats, Struct

TEXTBOOK = """
import json
import numpy as np
import pandas as pd
import subsetreg as sr
from subsetreg.jit.dispatch import policy

policy.moment = {seconds}
swiss, heart = sr.datasets.load("swiss"), sr.datasets.load("SAheart")
x = np.random.default_rng(0).normal(size=(60, 600))
wide = pd.DataFrame(x).add_prefix("x").assign(y=x[:, -3:].sum(axis=1) + np.cos(np.arange(60)))
results = [
    sr.lmSubsets("Fertility ~ .", swiss, nbest=2),
    sr.glmSelect("chd ~ .", heart, "binomial", nbest=3),
    sr.glmSelect("chd ~ .", heart, "binomial(link=probit)"),
    sr.bestglm(heart, "binomial"),
    sr.glm("chd ~ .", "binomial", heart).params.round(9).tolist(),
    sr.eleaps(swiss.corr()),
    sr.anneal(swiss.corr(), 3, nsol=3, niter=20, rng=1),
    sr.selection("Fertility ~ .", swiss, 2),
    sr.lmSubsets("y ~ .", wide, nmax=4, method="local"),
    sr.glmSubsets("I(y > 0) ~ .", wide.iloc[:, -30:], "binomial", nmax=2),
    round(sr.average(sr.lmSelect("y ~ .", wide.iloc[:, -19:]), 2).coverage, 6),
]
print(json.dumps([str(result) for result in results]))
"""


@pytest.mark.slow
def test_textbook_problems_need_no_compiler_and_give_the_compiled_answers(tmp_path, capsys):
    command = [sys.executable, "-c", TEXTBOOK.format(seconds=1000)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "compiling" not in cold.stderr and not list(tmp_path.rglob("*.nbc"))
    with pytest.warns(sr.SubsetregWarning, match="weight"):
        exec(TEXTBOOK.format(seconds=dispatch.policy.moment), {})
    # R's form of bestglm's title shows 15 digits, of which the last are rounding error.
    texts = [
        re.sub(r"(\.\d{10})\d+", r"\1", text) for text in (cold.stdout, capsys.readouterr().out)
    ]
    assert json.loads(texts[0]) == json.loads(texts[1])


class Tally(Struct):
    values: Floats
    count: int = 0


@subroutine
def add_one(tally, i):
    tally.values[i] += 1
    tally.count += 1


def add_ones(tally, divisor):
    for i in range(len(tally.values)):
        add_one(tally, i)
    return 1.0 / divisor


@pytest.fixture
def fresh(monkeypatch):
    """Return a kernel that has no machine code, and that no other process is compiling."""
    monkeypatch.setattr(dispatch, "policy", dispatch.Policy(moment=np.inf))
    monkeypatch.setattr(dispatch, "_history", dispatch._History())
    monkeypatch.setattr(dispatch, "KERNELS", [])
    monkeypatch.setattr(dispatch, "compiler", BackgroundCompiler())
    monkeypatch.setattr(CodeCache, "read", lambda *_: None)
    monkeypatch.setattr(CodeCache, "write", lambda *_: None)
    return kernel(add_ones)


def test_a_kernel_changes_to_machine_code_between_two_calls(fresh):
    tally = Tally(values=np.zeros(3))
    assert fresh(tally, 0.0) == np.inf and not fresh.kernel.dispatcher.signatures
    (order,) = dispatch.compiler.orders
    order.code = fresh.kernel.compile(order.arguments)
    assert fresh(tally, 0.0) == np.inf and fresh.kernel.dispatcher.signatures
    assert tally.values.tolist() == [2] * 3 and tally.count == 6


def test_with_no_other_process_a_long_run_compiles_unless_a_limit_is_near(fresh, capsys):
    tally = Tally(values=np.zeros(3))
    fresh(tally, 1.0)
    (order,) = dispatch.compiler.orders
    order.has_failed = True
    order.seconds = dispatch.PATIENCE + 1
    with dispatch.polling(lambda: None, time.monotonic() + 5):
        fresh(tally, 1.0)
    assert not fresh.kernel.dispatcher.signatures
    fresh(tally, 1.0)
    assert fresh.kernel.dispatcher.signatures and "happens once" in capsys.readouterr().err


def test_an_interpreted_call_can_be_stopped_midway(fresh, monkeypatch):
    monkeypatch.setattr(dispatch, "POLL", -1.0)
    tally = Tally(values=np.zeros(10))

    def poll():
        if tally.count == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), dispatch.polling(poll):
        fresh(tally, 1.0)
    assert tally.count == 4


STOPPED = """
import itertools, json, warnings
import subsetreg as sr
from subsetreg import parallel
from subsetreg.jit import dispatch

warnings.simplefilter("ignore")
dispatch.policy.moment = float("inf")
dispatch.POLL = -1.0
parallel.clock = itertools.count().__next__  # Every poll is a second.
heart = sr.datasets.load("SAheart")
found = []
for limit in (3, 300, 1000, 7000, 20_000, 40_000):
    for family in ("binomial", "gaussian"):
        result = sr.glmSelect("chd ~ .", heart, family, timelimit=limit, n_jobs=1)
        terms = result.formula(best=1).partition("~")[2]
        found.append([family, terms, float(result.BIC()), result.gap, result.optimal])
print(json.dumps(found))
"""


@pytest.mark.slow
def test_a_cold_search_that_is_stopped_anywhere_has_true_values_and_a_true_gap(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", STOPPED]
    cold = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    found = json.loads(cold.stdout)
    heart = sr.datasets.load("SAheart")
    for family, terms, value, gap, _ in found:
        alone = sr.glmSubsets(f"chd ~ {terms}", heart, family)
        assert value == pytest.approx(alone.BIC(size=terms.count("+") + 1))
        assert value - gap <= sr.glmSelect("chd ~ .", heart, family).BIC() + 1e-8
    assert sum(not optimal for *_, optimal in found) >= 6


@pytest.mark.slow
def test_the_compile_command_reaches_every_kernel():
    script = """
import pkgutil
import subsetreg as sr
from subsetreg.jit.dispatch import KERNELS
from subsetreg.precompile import compile_all

is_stored = compile_all(progress=False)
for module in pkgutil.walk_packages(sr.__path__, "subsetreg."):
    __import__(module.name)
print([one.cache.kernel for one in KERNELS if not is_stored.get(one.cache.kernel)])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines()[-1] == "[]"
