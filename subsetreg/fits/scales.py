"""The scale of a prediction, which R calls `type` and statsmodels `which`."""

from typing import Any

from subsetreg.arguments import choice


def is_link(type: Any) -> bool:
    """Read the argument `type`."""
    return choice(type, "type", ["response", "link"]) == "link"


def scale_of(type: Any, which: Any, others: tuple[str, ...] = ()) -> str:
    """Give the `which` that two arguments ask for. Its default, "mean", gives way to `type`."""
    which = choice(which, "which", ["mean", "linear", *others])
    if type is None:
        return which
    asked = "linear" if is_link(type) else "mean"
    if which not in ("mean", asked):
        raise ValueError(f"type is {type!r}, but which is {which!r}. Give only one of them.")
    return asked
