"""A row's loss and derivatives, for each family and link that may have a random intercept."""

from typing import Any

from subsetreg.families.losses import BOUNDED
from subsetreg.jit import inlined
from subsetreg.jit.elementwise import smaller

# Half the deviance l, then -l', l'' and l'''; and the expected l'', with its two derivatives.
Row = tuple[Any, Any, Any, Any, Any, Any, Any]

PAIRS = [("poisson", "log"), ("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog")]
POISSON, LOGIT, PROBIT, CLOGLOG = range(len(PAIRS))

_poisson, _logit, _probit, _cloglog = (BOUNDED[pair].row for pair in PAIRS)
_NO_CODES = (0, 0)  # These pairs do not read them.


@inlined
def poisson_row(y: Any, eta: Any, saturated: Any) -> Row:
    mean, loss, score, _, _, _ = _poisson(_NO_CODES, y, smaller(eta, 200.0), saturated)
    return loss, score, mean, mean, mean, mean, mean


@inlined
def logit_row(y: Any, eta: Any, saturated: Any) -> Row:
    mean, loss, score, curve, _, _ = _logit(_NO_CODES, y, eta, saturated)
    skew = curve * (1 - 2 * mean)
    return loss, score, curve, skew, curve, skew, curve * (1 - 6 * curve)


@inlined
def _mixture(y: Any, success: Any, failure: Any, turn: Any, saturated: Any) -> Row:
    """Combine both outcomes. `turn` is the second derivative of the log of the mean's slope."""
    _, gain, pull, _, fade, _ = success  # The derivative of log(pull) is -fade.
    _, cost, against, _, _, growth = failure  # That of log(push) is growth.
    push = -against
    fade_slope = -pull * fade - turn
    growth_slope = push * growth + turn
    expected = pull * push
    tilt = growth - fade
    return (
        y * gain + (1 - y) * cost + saturated,
        y * pull - (1 - y) * push,
        y * pull * fade + (1 - y) * push * growth,
        y * pull * (fade_slope - fade * fade) + (1 - y) * push * (growth_slope + growth * growth),
        expected,
        expected * tilt,
        expected * (tilt * tilt + growth_slope - fade_slope),
    )


@inlined
def probit_row(y: Any, eta: Any, saturated: Any) -> Row:
    success = _probit(_NO_CODES, 1.0, eta, 0.0)
    failure = _probit(_NO_CODES, 0.0, eta, 0.0)
    return _mixture(y, success, failure, -1.0, saturated)


@inlined
def cloglog_row(y: Any, eta: Any, saturated: Any) -> Row:
    eta = smaller(eta, 100.0)
    success = _cloglog(_NO_CODES, 1.0, eta, 0.0)
    failure = _cloglog(_NO_CODES, 0.0, eta, 0.0)
    return _mixture(y, success, failure, failure[2], saturated)
