"""Kernels as plain Python: the first answers of a process, and the change to machine code."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from subsetreg.jit import dispatch, kernel, subroutine
from subsetreg.jit.compat import SourceCache
from subsetreg.jit.structs import Floats, Struct

TEXTBOOK = """
import json
import subsetreg as sr
from subsetreg.jit.dispatch import allowance

allowance.seconds = {seconds}
swiss, heart = sr.datasets.load("swiss"), sr.datasets.load("SAheart")
results = [
    sr.lmSubsets("Fertility ~ .", swiss, nbest=2),
    sr.glmSelect("chd ~ .", heart, "binomial", nbest=3),
    sr.glmSelect("chd ~ .", heart, "binomial(link=probit)"),
    sr.bestglm(heart, "binomial"),
    sr.glm("chd ~ .", "binomial", heart).params.round(9).tolist(),
    sr.eleaps(swiss.corr()),
    sr.anneal(swiss.corr(), 3, nsol=3, niter=20, rng=1),
    sr.selection("Fertility ~ .", swiss, 2),
]
print(json.dumps([str(result) for result in results]))
"""


@pytest.mark.slow
def test_textbook_problems_need_no_compiler_and_give_the_compiled_answers(tmp_path, capsys):
    command = [sys.executable, "-c", TEXTBOOK.format(seconds=1000)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "compiling" not in cold.stderr and not list(tmp_path.rglob("*.nbc"))
    exec(TEXTBOOK.format(seconds=0), {})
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
    """Return a kernel that has no machine code yet, its dispatcher, and a new allowance."""
    allowance = dispatch.Allowance(seconds=1000, calls=5)
    for module in (dispatch, dispatch):
        monkeypatch.setattr(module, "allowance", allowance)
    monkeypatch.setattr(SourceCache, "suits", lambda *_: False)
    monkeypatch.setattr(dispatch, "DISPATCHERS", [])
    return kernel(add_ones), dispatch.DISPATCHERS[0], allowance


def test_a_loop_of_small_calls_ends_up_compiled(fresh):
    call, dispatcher, _ = fresh
    tally = Tally(values=np.zeros(3))
    compiled = []
    for _ in range(7):
        call(tally, 1.0)
        compiled.append(bool(dispatcher.signatures))
    assert compiled == [False] * 5 + [True] * 2 and tally.count == 21


@pytest.mark.parametrize("cause", ["time", "arithmetic", "size"])
def test_a_call_that_is_given_up_is_undone_and_made_again(fresh, monkeypatch, cause):
    call, dispatcher, allowance = fresh
    if cause == "time":
        monkeypatch.setattr(dispatch, "perf_counter", iter(range(0, 10**6, 300)).__next__)
    if cause == "size":
        monkeypatch.setattr(dispatch, "MOST_BYTES", 40)
    tally = Tally(values=np.zeros(10))
    assert call(tally, 0.0 if cause == "arithmetic" else 1.0) in (1, np.inf)
    assert tally.values.tolist() == [1] * 10 and tally.count == 10
    assert dispatcher.signatures and not allowance.is_left


@pytest.mark.slow
def test_the_compile_command_reaches_every_kernel():
    script = """
import pkgutil, sys
import subsetreg.__main__ as command
sys.argv[1:] = ["compile"]
command.main()
for module in pkgutil.walk_packages(command.sr.__path__, "subsetreg."):
    __import__(module.name)
print([one.py_func.__name__ for one in command.DISPATCHERS if not one.signatures])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines()[-1] == "[]"
