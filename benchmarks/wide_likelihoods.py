"""Time logistic, Poisson and Cox paths on wide data, sizes 1 to 20, beside abess if it is installed.

Times are CPU seconds of whole calls. abess returns one support, so it is asked again for the
smaller size, off the clock. Its supports are refitted exactly.
"""

import argparse
import importlib.util
import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import neighbours, respond

import subsetreg as sr

# Rows, columns, and the correlation of neighbours.
SHAPES = {"small": (200, 2_000, 0.35), "corr": (500, 5_000, 0.7), "large": (1_000, 10_000, 0.1)}
RESPONSES = {"binomial": "y", "poisson": "y", "cox": "Surv(time, dead)"}
PEERS = {
    "binomial": "LogisticRegression",
    "poisson": "PoissonRegression",
    "cox": "CoxPHSurvivalAnalysis",
}
TRUE = 10
SIZES = (8, 20)


def simulate(family, seed, n, p, rho):
    """Return AR(1) columns, and a frame of the response to TRUE evenly spaced ones."""
    rng = np.random.default_rng(seed)
    x, signal = neighbours(rng, n, p, rho, TRUE)
    if family == "binomial":
        response = {"y": signal + rng.logistic(size=n) > 0}
    elif family == "poisson":
        response = {"y": rng.poisson(np.exp(signal / 4))}
    else:
        response = respond("survival", signal / 2, rng)
    return pd.DataFrame(x).add_prefix("x"), pd.DataFrame(response).astype(float)


def cpu_time(call, *arguments):
    start = time.process_time()
    value = call(*arguments)
    return time.process_time() - start, value


def our_path(family, frame):
    formula = f"{RESPONSES[family]} ~ ."
    return sr.glmSubsets(formula, frame, family, nmax=SIZES[-1], method="local")


def peer_support(family, x, response, size):
    """Return the last support of abess's path, which a tiny penalty chooses."""
    import abess

    model = getattr(abess, PEERS[family])(support_size=list(range(1, size + 1)), ic_coef=1e-9)
    return x.columns[model.fit(x.to_numpy(), response.to_numpy().squeeze()).coef_ != 0]


def deviance_of(family, frame, support):
    formula = f"{RESPONSES[family]} ~ {' + '.join(support)}"
    return np.ravel(sr.glmSubsets(formula, frame, family, nmin=len(support)).deviance())[0]


def compare(family, shape, seed, alone):
    """Print one line, and return whether abess was faster or better."""
    x, response = simulate(family, seed, *SHAPES[shape])
    frame = pd.concat([x, response], axis=1)
    our_path(family, frame.iloc[:100, -600:])  # Loads the kernels.
    seconds, path = cpu_time(our_path, family, frame)
    ours = [np.ravel(path.deviance(size=size))[0] for size in SIZES]
    line = f"{family:8} {shape:5} seed {seed}: {seconds:.2f} s, deviances "
    line += " and ".join(f"{deviance:.2f}" for deviance in ours)
    lost = False
    if not alone:
        runs = [cpu_time(peer_support, family, x, response, size) for size in SIZES]
        theirs = [deviance_of(family, frame, support) for _, support in runs]
        line += f"; abess {runs[-1][0]:.2f} s, " + " and ".join(f"{one:.2f}" for one in theirs)
        lost = seconds > runs[-1][0] or bool((np.array(ours) > np.array(theirs) + 1e-6).any())
    print(line + "; MISSED" * lost, flush=True)
    return lost


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=RESPONSES, default=list(RESPONSES))
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument(
        "--alone", action="store_true", help="do not run abess, whose Cox paths take minutes"
    )
    options = parser.parse_args()
    alone = options.alone or importlib.util.find_spec("abess") is None
    warnings.simplefilter("ignore")
    lost = [
        compare(family, shape, seed, alone)
        for family in options.families
        for shape in options.shapes
        for seed in options.seeds
    ]
    return any(lost)


if __name__ == "__main__":
    sys.exit(main())
