"""Machine code on disk: one file for each kernel and types of its arguments.

A file is named for all that its code depends on. Numba's own cache stamps a kernel by its file
alone, so after an edit to a step in another file, or an upgrade, it would run the old code.
A file appears whole or not at all, so any number of processes can share the folder.
"""

import hashlib
import inspect
import os
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from subsetreg.jit.compat import Types, processor, users_cache_folder

PACKAGE = Path(__file__).absolute().parent.parent
CHECKSUM = 16  # bytes at the start of a file

_IMPORT = re.compile(rb"^from subsetreg\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest()[:CHECKSUM].encode()


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()


@cache
def _imported(path: Path) -> list[Path]:
    """List the package's files that a file imports at its top."""
    files = []
    for module, names in _IMPORT.findall(_source(path)):
        base = PACKAGE.joinpath(*module.decode().split("."))
        if base.is_dir():
            files.append(base / "__init__.py")
            files += [base / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            files.append(base.with_suffix(".py"))
    return [file for file in files if file.is_file()]


@cache
def stamp(path: Path) -> str:
    """Return a digest of a file and of all that it imports from the package, however indirectly."""
    reached = [path]
    for file in reached:
        reached += [other for other in dict.fromkeys(_imported(file)) if other not in reached]
    return _digest(b"".join(map(_source, reached))).decode()


@cache
def folders() -> list[Path]:
    """List where code is looked for. It is stored in the first that can be written to."""
    own = f"subsetreg_{_digest(os.fsencode(PACKAGE)).decode()}"
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, own).absolute()]
    return [PACKAGE / "__pycache__", Path(users_cache_folder(), own)]


class CodeCache:
    """The files of one kernel, as its sources were when it was imported."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.kernel = f"{function.__module__}.{function.__name__}"
        self.stamp = stamp(Path(inspect.getfile(function)))

    def name(self, arguments: Types) -> str:
        setting = arguments, processor(), numba.__version__, sys.implementation.cache_tag
        return f"{self.kernel}-{self.stamp}-{_digest(repr(setting).encode()).decode()}.nbc"

    def read(self, arguments: Types) -> bytes | None:
        """Return stored code. A damaged file counts as absent."""
        for folder in folders():
            with suppress(OSError):
                content = (folder / self.name(arguments)).read_bytes()
                if _digest(content[CHECKSUM:]) == content[:CHECKSUM]:
                    return content[CHECKSUM:]
        return None

    def write(self, arguments: Types, code: bytes) -> None:
        """Store code, if any folder allows it, and clear out what other sources left there."""
        for folder in folders():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                _write_whole(folder / self.name(arguments), _digest(code) + code)
                for file in folder.glob(f"{self.kernel}-*.nbc"):
                    if self.stamp not in file.name:
                        file.unlink(missing_ok=True)
                return


def _write_whole(path: Path, content: bytes) -> None:
    draft = path.with_name(uuid.uuid4().hex)
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
