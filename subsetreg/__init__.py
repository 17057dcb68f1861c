"""Which variables belong in my model? Fast exact subset selection, with R's formulas and numbers."""

import lazy_loader as _lazy

__version__ = "0.3.0"

# A name's module is imported on first use, so that a script pays only for what it calls.
__getattr__, _, _names = _lazy.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("datasets", "sklearn")]


def __dir__():  # Leaves out sklearn, which tools would import though it needs an extra.
    return [*__all__, "datasets"]
