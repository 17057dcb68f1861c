"""Which variables belong in my model? Fast exact subset selection, with R's formulas and numbers."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subsetreg import datasets as datasets
    from subsetreg.fits.whole import lm
    from subsetreg.linear.subsets import (
        lmSelect,
        lmSelect_fit,
        lmSubsets,
        lmSubsets_fit,
        lmSubsets_select,
    )

__version__ = "0.1.0"
__all__ = ["lm", "lmSelect", "lmSelect_fit", "lmSubsets", "lmSubsets_fit", "lmSubsets_select"]

# A name's module is imported on first use, so that a script pays only for what it calls.
_MODULES = {
    "fits.whole": "lm",
    "linear.subsets": "lmSelect lmSelect_fit lmSubsets lmSubsets_fit lmSubsets_select",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name in ("datasets",):
        return importlib.import_module(f"subsetreg.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'subsetreg' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"subsetreg.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "datasets"]
