"""Normal draws, by inverting the distribution function with Wichura's AS 241 (1988)."""

import math

import numpy as np

from subsetreg.jit import reproducible, reproducible_step
from subsetreg.random.twister import uniform

# Numerator and denominator of each rational approximation, highest power first.
# fmt: off
_CENTRE = (
    (2.5090809287301226727e3, 3.3430575583588128105e4, 6.7265770927008700853e4,
     4.5921953931549871457e4, 1.3731693765509461125e4, 1.9715909503065514427e3,
     1.3314166789178437745e2, 3.3871328727963666080),
    (5.2264952788528545610e3, 2.8729085735721942674e4, 3.9307895800092710610e4,
     2.1213794301586595867e4, 5.3941960214247511077e3, 6.8718700749205790830e2,
     4.2313330701600911252e1, 1.0),
)
_TAIL = (
    (7.74545014278341407640e-4, 2.27238449892691845833e-2, 2.41780725177450611770e-1,
     1.27045825245236838258, 3.64784832476320460504, 5.76949722146069140550,
     4.63033784615654529590, 1.42343711074968357734),
    (1.05075007164441684324e-9, 5.47593808499534494600e-4, 1.51986665636164571966e-2,
     1.48103976427480074590e-1, 6.89767334985100004550e-1, 1.67638483018380384940,
     2.05319162663775882187, 1.0),
)
_FAR_TAIL = (
    (2.01033439929228813265e-7, 2.71155556874348757815e-5, 1.24266094738807843860e-3,
     2.65321895265761230930e-2, 2.96560571828504891230e-1, 1.78482653991729133580,
     5.46378491116411436990, 6.65790464350110377720),
    (2.04426310338993978564e-15, 1.42151175831644588870e-7, 1.84631831751005468180e-5,
     7.86869131145613259100e-4, 1.48753612908506148525e-2, 1.36929880922735805310e-1,
     5.99832206555887937690e-1, 1.0),
)
# fmt: on


@reproducible_step
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Evaluate a polynomial by Horner's rule. The highest power comes first."""
    total = coefficients[0]
    for i in range(1, len(coefficients)):
        total = total * x + coefficients[i]
    return total


@reproducible_step
def normal(state: np.ndarray) -> float:
    """Draw a standard normal. One uniform has too few digits for the tails, so two are joined."""
    leading = math.floor(2.0**27 * uniform(state))
    p = (leading + uniform(state)) / 2.0**27
    q = p - 0.5
    if abs(q) <= 0.425:
        r = 0.180625 - q * q
        return q * polynomial(_CENTRE[0], r) / polynomial(_CENTRE[1], r)
    r = math.sqrt(-math.log(p if q < 0 else 1 - p))
    if r <= 5:
        z = polynomial(_TAIL[0], r - 1.6) / polynomial(_TAIL[1], r - 1.6)
    else:
        z = polynomial(_FAR_TAIL[0], r - 5) / polynomial(_FAR_TAIL[1], r - 5)
    return -z if q < 0 else z


@reproducible
def fill_normal(state: np.ndarray, out: np.ndarray, means: np.ndarray, sds: np.ndarray) -> None:
    for i in range(out.size):
        mean = means[i % means.size]
        sd = sds[i % sds.size]
        out[i] = mean if sd == 0 else mean + sd * normal(state)
