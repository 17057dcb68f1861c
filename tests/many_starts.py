"""Fisher scoring from many random starts at once, for links that the other twin cannot fit."""

import numpy as np
from scipy.special import xlogy

CONVEX = [
    ("binomial", "log"),
    ("binomial", "identity"),
    ("poisson", "identity"),
    ("poisson", "sqrt"),
    ("inverse.gaussian", "1/mu^2"),
    ("inverse.gaussian", "inverse"),
]
OTHERS = [
    ("binomial", "cauchit"),
    ("gaussian", "log"),
    ("gaussian", "inverse"),
    ("Gamma", "identity"),
    ("inverse.gaussian", "identity"),
    ("inverse.gaussian", "log"),
]
# The link, its inverse, and the slope of that.
LINKS = {
    "identity": (lambda m: m, lambda e: e, np.ones_like),
    "log": (np.log, np.exp, np.exp),
    "inverse": (lambda m: 1 / m, lambda e: 1 / e, lambda e: -1 / e**2),
    "sqrt": (np.sqrt, lambda e: np.where(e > 0, e * e, np.nan), lambda e: 2 * e),
    "1/mu^2": (lambda m: m**-2.0, lambda e: e**-0.5, lambda e: -0.5 * e**-1.5),
    "cauchit": (
        lambda m: np.tan(np.pi * (m - 0.5)),
        lambda e: 0.5 + np.arctan(e) / np.pi,
        lambda e: 1 / np.pi / (1 + e * e),
    ),
}
DEVIANCES = {
    "gaussian": lambda y, m: (y - m) ** 2,
    "binomial": lambda y, m: -2 * (xlogy(y, m) + xlogy(1 - y, 1 - m)),
    "poisson": lambda y, m: 2 * (xlogy(y, y) - xlogy(y, m) - y + m),
    "Gamma": lambda y, m: 2 * (y / m - 1 - np.log(y / m)),
    "inverse.gaussian": lambda y, m: (y / m - 1) ** 2 / y,
}
VARIANCES = {
    "gaussian": np.ones_like,
    "binomial": lambda m: m * (1 - m),
    "poisson": lambda m: m,
    "Gamma": np.square,
    "inverse.gaussian": lambda m: m**3,
}


def response(rng, name, eta):
    eta = eta.clip(-4, 4)
    if name == "poisson":
        return 1.0 * rng.poisson(np.exp(eta))
    if name == "binomial":
        return 1.0 * (rng.logistic(size=len(eta)) < 2 * eta)
    return np.exp(eta + rng.choice([0.1, 0.3, 0.8]) * rng.normal(size=len(eta)))


@np.errstate(all="ignore")
def deviance(name, link, x, y, rng, starts=40):
    """Return the lowest deviance reached. The first column of x is the intercept."""
    forward, inverse, slope = LINKS[link]
    variance = VARIANCES[name]

    def losses_at(coefs):
        means = inverse(coefs @ x.T)
        losses = np.where(variance(means) > 0, DEVIANCES[name](y, means), np.inf).sum(axis=1)
        return np.where(np.isnan(losses), np.inf, losses)

    centre = forward(y.mean())
    spreads = np.append(0, np.geomspace(0.03, 10, starts)) * (abs(centre) + (link in "log cauchit"))
    coefs = spreads[:, None] * rng.normal(size=(len(spreads), x.shape[1]))
    coefs[:, 0] += centre
    coefs = coefs[losses_at(coefs) < np.inf]
    losses = losses_at(coefs)
    for _ in range(60):
        eta = coefs @ x.T
        ratio = slope(eta) / variance(inverse(eta))
        information = np.einsum("si,ij,ik->sjk", np.nan_to_num(ratio * slope(eta)), x, x)
        ridge = 1e-12 * np.trace(information, axis1=1, axis2=2) + 1e-200
        information += ridge[:, None, None] * np.eye(x.shape[1])
        scores = np.nan_to_num(ratio * (y - inverse(eta))) @ x
        steps = np.linalg.solve(information, scores[..., None])[..., 0]
        before = losses.copy()
        for trials in [coefs + length * steps for length in (3, 1, 0.3, 0.05, 0.005)]:
            lower = (reached := losses_at(trials)) < losses
            coefs[lower] = trials[lower]
            losses[lower] = reached[lower]
        if (before - losses).max() < 1e-9:
            break
    return losses.min()
