"""Keys each kernel's cache on every source that can reach its machine code.

Numba stamps a cached kernel by its own file alone. After an edit to a helper in another file, or
an upgrade, it would run the old code.
"""

import hashlib
import inspect
import pickle
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from subsetreg\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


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
    """Give a digest of a file and of all that it imports from the package, however indirectly."""
    reached = [path]
    for file in reached:
        reached += [other for other in dict.fromkeys(_imported(file)) if other not in reached]
    digest = hashlib.sha256()
    for file in reached:
        digest.update(_source(file))
    return digest.hexdigest()[:16]


class _CheckedFiles(IndexDataCacheFile):
    """Files that count as absent if they are damaged, as by a full disk."""

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except Exception:  # Unpickling damaged bytes may raise anything.
            return {}

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        with suppress(OSError):
            super().save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        try:
            checksum, content = super().load(key)
            return pickle.loads(content) if zlib.crc32(content) == checksum else None
        except Exception:
            return None


class SourceCache(FunctionCache):
    """A kernel's cache, whose files are named for the stamp of its sources."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        path = Path(inspect.getfile(function))
        self._prefix = f"{path.stem}.{function.__name__}-"
        self._stamp = stamp(path)
        self._cache_file = _CheckedFiles(
            cache_path=self.cache_path,
            filename_base=f"{self._impl.filename_base}.{self._stamp}",
            source_stamp=self._stamp,
        )

    def suits(self, context: Any) -> bool:
        """Tell whether it holds machine code for this processor."""
        keys = self._cache_file._load_index()
        return any(processor == context.codegen().magic_tuple() for _, processor, _ in keys)

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store machine code, and clear out what other sources left."""
        for file in Path(self.cache_path).glob(f"{self._prefix}*.nb[ic]"):
            if self._stamp not in file.name:
                with suppress(OSError):
                    file.unlink()
        super().save_overload(sig, data)
