import os
import shutil
import subprocess
import sys
from pathlib import Path

import subsetreg

SCRIPT = """
import numpy as np
from subsetreg.search.factor import invert, workspace
print(invert(workspace(1, 1) + 2, 1, workspace(1, 1)))
"""


def test_an_install_that_cannot_be_written_to_still_caches(tmp_path):
    """Numba cannot make its folder where a file has that name, whoever the user is."""
    package = shutil.copytree(
        Path(subsetreg.__file__).parent,
        tmp_path / "subsetreg",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path / "home"))
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | homes
    first, second = (
        subprocess.run(
            [sys.executable, "-c", SCRIPT],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert "compiling" in first.stderr and "compiling" not in second.stderr
    assert first.stdout == second.stdout == "0.25\n"
