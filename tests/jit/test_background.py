"""The process that compiles, as scripts meet it."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

# It has no `__main__` guard, and calls a kernel until that runs as machine code.
UNTIL_COMPILED = """
import sys
from subsetreg.jit import dispatch
from subsetreg.linalg import invert, workspace

print("started")
dispatch.policy.moment = 0.0
dispatch.PATIENCE = 0.01
{setting}
values = set()
while not invert.kernel.dispatcher.signatures:
    values.add(float(invert(workspace(1, 1) + 2, 1, workspace(1, 1))))
print(values)
"""

ENDLESS = """
import warnings
import numpy as np
import subsetreg as sr
from subsetreg import parallel
from subsetreg.jit.background import compiler

def announce(*_):
    if compiler.process is not None:
        print(compiler.process.pid, flush=True)
        parallel.Progress.show = lambda *_: None

parallel.Progress.show = announce
x = np.random.default_rng(0).normal(size=(200, 121))
result = sr.lmSubsets(x[:, 1:], x[:, 0], progress=True)
print(result.optimal, compiler.is_busy)
"""


def start(folder, script, cache):
    (folder / "script.py").write_text(script)
    return subprocess.Popen(
        [sys.executable, folder / "script.py"],
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def test_several_scripts_at_once_each_run_once_and_leave_one_whole_file(tmp_path):
    cache = tmp_path / "cache"
    folders = [tmp_path / name for name in "abc"]
    processes = []
    for folder in folders:
        folder.mkdir()
        processes.append(start(folder, UNTIL_COMPILED.format(setting=""), cache))
    for process in processes:
        assert process.communicate(timeout=120) == ("started\n{0.25}\n", "")
    assert [file.suffix for file in cache.rglob("*") if file.is_file()] == [".nbc"]


def test_machine_code_arrives_where_nothing_can_be_stored(tmp_path):
    (tmp_path / "file").touch()
    process = start(tmp_path, UNTIL_COMPILED.format(setting=""), tmp_path / "file" / "cache")
    assert process.communicate(timeout=120) == ("started\n{0.25}\n", "")


def test_where_no_process_can_start_this_one_compiles_and_says_so(tmp_path):
    script = UNTIL_COMPILED.format(setting="sys.executable = 'no such program'")
    output, errors = start(tmp_path, script, tmp_path / "cache").communicate(timeout=120)
    assert output == "started\n{0.25}\n" and "happens once" in errors


@pytest.mark.skipif(os.name != "posix", reason="It sends a signal.")
def test_ctrl_c_and_the_exit_do_not_wait_for_the_compiler(tmp_path):
    process = start(tmp_path, ENDLESS, tmp_path / "cache")
    compiling = int(process.stdout.readline())
    os.kill(compiling, signal.SIGSTOP)  # Whatever waited for it would wait for ever.
    try:
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=120)
    finally:
        os.kill(compiling, signal.SIGKILL)
    assert output == "False True\n" and "was interrupted" in errors
