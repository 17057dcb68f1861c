"""How often the bootstrap test rejects a true hypothesis at the 5% level."""

import numpy as np

import subsetreg as sr

ROWS, VARIABLES, NBOOT = 200, 5, 200
SETTINGS = [("lm", "gaussian", 2000), ("glm", "binomial", 200), ("gam", "gaussian", 200)]


def rejects(method, family, seed):
    """Simulate data in which just one variable has an effect, and test that."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (ROWS, VARIABLES))
    signal = 2 * np.sin(np.pi * x[:, 0]) if method == "gam" else 2 * x[:, 0]
    y = signal + rng.normal(size=ROWS) if family == "gaussian" else signal > rng.logistic(size=ROWS)
    return sr.test(x, y, method, family, NBOOT, unique=True, q=1, rng=rng).nvar is None


if __name__ == "__main__":
    for method, family, runs in SETTINGS:
        size = np.mean([rejects(method, family, seed) for seed in range(runs)])
        error = np.sqrt(size * (1 - size) / runs)
        print(
            f"{method:4} {family:9} rejects {size:.1%} of {runs} (standard error {error:.1%})",
            flush=True,
        )
