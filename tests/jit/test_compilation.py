import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import subsetreg

SCRIPT = """
from subsetreg.jit.dispatch import policy
policy.waits = True
from subsetreg.linalg import invert, workspace
print(invert(workspace(1, 1) + 2, 1, workspace(1, 1)))
"""


def copy_of_the_package(folder):
    source = Path(subsetreg.__file__).parent
    return shutil.copytree(
        source, folder / "subsetreg", ignore=shutil.ignore_patterns("__pycache__")
    )


def run_script(folder, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=True
    )


@pytest.mark.slow
def test_changing_a_helper_renews_the_kernels_that_inline_it(tmp_path):
    package = copy_of_the_package(tmp_path)
    assert run_script(tmp_path).stdout == "0.25\n"
    before = set(package.rglob("*.nbc"))
    # The kernel is in linalg.py, and adds up its lanes with this.
    helper, old, new = (
        package / "jit" / "vectors.py",
        "ir.IRBuilder.fadd",
        "ir.IRBuilder.fmul",
    )
    helper.write_text(helper.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    assert run_script(tmp_path).stdout == "0.0\n"
    after = set(package.rglob("*.nbc"))
    assert len(before) == len(after) == 1 and not before & after


@pytest.mark.slow
def test_an_install_that_cannot_be_written_to_still_caches(tmp_path):
    """No folder can be made where a file has that name, whoever the user is."""
    package = copy_of_the_package(tmp_path)
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path / "home"))
    assert run_script(tmp_path, **homes).stdout == "0.25\n"
    (file,) = (tmp_path / "home").rglob("*.nbc")
    written = file.stat().st_mtime_ns
    assert run_script(tmp_path, **homes).stdout == "0.25\n"
    assert file.stat().st_mtime_ns == written
