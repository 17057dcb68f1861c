"""Habits from R's glm and its kin: the family before the data, and options that have no place here."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def _role(value: Any) -> str | None:
    if isinstance(value, str) or hasattr(type(value), "links") or isinstance(value, type):
        return "family"
    return "data" if isinstance(value, Mapping) or hasattr(type(value), "columns") else None


def family_and_data_in_any_order(function: Function) -> Function:
    """Let a function's second and third arguments, `family` and `data`, be swapped."""
    second, third = list(inspect.signature(function).parameters)[1:3]

    @wraps(function)
    def placing(*args: Any, **keywords: Any) -> Any:
        roles = [_role(value) for value in args[1:3]]
        if roles == [third] and third not in keywords:
            return function(args[0], **{third: args[1]}, **keywords)
        if roles == [third, second]:
            return function(args[0], args[2], args[1], *args[3:], **keywords)
        return function(*args, **keywords)

    return cast(Function, placing)


_KEYWORDS = {
    "reml": "Mixed models are fitted by maximum likelihood, since REML cannot compare subsets.",
    "nagq": "Mixed models use Laplace's approximation, which is lme4's nAGQ = 1.",
    "ties": "Write the method in the family, as in 'cox(ties=breslow)'.",
    "link": "Write the link in the family, as in 'binomial(link=probit)'.",
    "exposure": "Write offset(log(exposure)) in the formula.",
    "groups": "For a random intercept, write (1 | g) in the formula.",
}


def explains_keywords(function: Function) -> Function:
    """Say what takes the place of another package's option."""

    @wraps(function)
    def explaining(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if advice := _KEYWORDS.get(name.lower()):
                raise TypeError(f"{function.__name__} takes no {name}. {advice} Leave {name} out.")
        return function(*args, **keywords)

    return cast(Function, explaining)
