"""Imports of the packages that only an extra installs."""

import importlib
from types import ModuleType


def require(module: str, extra: str, needed_by: str) -> ModuleType:
    """Import a module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{needed_by} needs {module}. Install it with: pip install "subsetreg[{extra}]" (in a '
            f'clone, pip install ".[{extra}]").'
        ) from error
