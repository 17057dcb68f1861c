"""R's Surv(), the response of a Cox model."""

from typing import Any

import numpy as np

from subsetreg.design.library.operands import column, is_text, items, one_number, single
from subsetreg.design.variables import Block, Factor
from subsetreg.exceptions import listed

_EVENTS = {"dead", "death", "deceased", "died", "event", "failed", "failure", "relapse", "yes"}
_SUFFIXES = {"right": [".time", ".status"], "counting": [".start", ".stop", ".status"]}


def is_survival(value: Any) -> bool:
    """Tell whether Surv() made a value."""
    return isinstance(value, Block) and value.suffixes in _SUFFIXES.values()


def refuse_survival(response: Any, name: str) -> None:
    """Refuse survival times, for a model that would take their columns for something else."""
    if is_survival(response):
        raise ValueError(
            f"The response {name} holds survival times, which only the Cox model takes. Use "
            "glmSelect, glmSubsets, glm or step, with family='cox'."
        )


def _events(event: Any) -> np.ndarray:
    """Give 1 for an event and 0 for censoring."""
    cure = "Compare it with the value that marks an event, as in Surv(time, status == {})"
    if is_text(event):
        levels = event.used_levels() if isinstance(event, Factor) else items(event)
        likely = next((level for level in levels if str(level).lower() in _EVENTS), None)
        example = cure.format("..." if likely is None else repr(likely))
        raise TypeError(f"event has categories or text: {listed(levels)}. {example}")
    codes = column(event)
    seen = np.unique(codes[~np.isnan(codes)]).tolist()
    if set(seen) <= {0, 1}:
        return codes
    if set(seen) <= {1, 2}:
        return codes - 1
    values = ", ".join(f"{code:g}" for code in seen[:5]) + ", ..." * (len(seen) > 5)
    raise ValueError(
        f"event must be 0 and 1, 1 and 2 (the higher is an event) or logical, but has {values}. "
        + cure.format(2)
    )


def surv(
    time: Any, time2: Any = None, event: Any = None, type: Any = None, origin: Any = 0.0
) -> Block:
    """Join times, or intervals (time, time2], with whether each ends in an event."""
    if event is None:
        time2, event = None, time2
    kind = "right" if time2 is None else "counting"
    if type is not None and single(type, "type") != kind:
        raise ValueError(
            f"type is {single(type, 'type')!r}. Only 'right', for Surv(time, event), and "
            "'counting', for Surv(start, stop, event), can be fitted"
        )
    zero = one_number(origin, "origin")
    times = [column(value) - zero for value in (time, time2) if value is not None]
    events = np.ones(len(times[0])) if event is None else _events(event)
    return Block(np.column_stack([*times, events]), list(_SUFFIXES[kind]))
