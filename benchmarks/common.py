"""Data and timers that the benchmarks share."""

import functools
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from subsetreg.jit.dispatch import policy

policy.waits = True  # Machine code is what is timed, even where it is not yet stored.

PEER = """suppressMessages({{library(MASS); library(nnet); library(survival); library({peer})}})
options(na.action = "na.fail"); set.seed(1); {read}
invisible(capture.output(t <- system.time(m <- suppressWarnings(suppressMessages({r})))[[3]]))
cat(t, format(suppressWarnings({r_value}), digits = 15))"""


def respond(kind, eta, first, rng):
    """Return the columns of the response of a model other than a GLM. `first` may get a random slope."""
    n = len(eta)
    if kind == "survival":
        event = rng.exponential(np.exp(-eta))
        censoring = rng.exponential(2, n)
        return {"time": np.ceil(100 * np.minimum(event, censoring)), "dead": event < censoring}
    if kind == "overdispersed":
        return {"y": rng.poisson(rng.gamma(2, np.exp(1 + eta / 2) / 2))}
    if kind == "classes":
        utilities = np.outer(eta, [0, 1, -0.5]) + rng.gumbel(size=(n, 3))
        return {"y": utilities.argmax(axis=1)}
    if kind == "grades":
        return {"y": np.digitize(eta + rng.logistic(size=n), [-1, 0, 1.5])}
    group = np.arange(n) % 40
    eta = eta + 0.7 * rng.standard_normal(40)[group]
    columns = {"g": group}
    if kind.startswith("crossed"):
        columns["h"] = rng.integers(25, size=n)
        eta = eta + 0.5 * rng.standard_normal(25)[columns["h"]]
        eta = eta + 0.4 * rng.standard_normal(40)[group] * first
    if kind.endswith("counts"):
        return columns | {"y": rng.poisson(np.exp(eta / 2))}
    return columns | {"y": eta + rng.standard_normal(n)}


def simulate(seed, n, p, rho, true, sigma=1, binary=False, kind=None):
    """Return columns with correlation rho^|i-j|, `true` of them with coefficient 1 (0.5 if binary)."""
    rng = np.random.default_rng(seed)
    x = np.asfortranarray(rng.standard_normal((n, p)))
    for j in range(1, p):
        x[:, j] = rho * x[:, j - 1] + np.sqrt(1 - rho**2) * x[:, j]
    signal = x[:, rng.choice(p, true, replace=False)].sum(axis=1)
    frame = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)])
    if kind:
        return frame.assign(**respond(kind, 0.4 * signal, x[:, 0], rng)).astype(float)
    sigma = signal.std() if sigma is None else sigma  # A signal-to-noise ratio of 1.
    noise = rng.logistic(size=n) if binary else sigma * rng.standard_normal(n)
    y = (0.5 * signal + noise > 0).astype(float) if binary else 1 + signal + noise
    return frame.assign(y=y)


def neighbours(rng, n, p, rho, true):
    """Return columns with correlation rho^|i-j|, and the sum of `true` evenly spaced ones."""
    x = rng.standard_normal((p, n))
    for j in range(1, p):
        x[j] = rho * x[j - 1] + np.sqrt(1 - rho**2) * x[j]
    return x.T, x[(2 * np.arange(true) + 1) * p // (2 * true)].sum(axis=0)


def timed(call, repeats=3, warm=True):
    """Return the median seconds of a call, after a first one that may compile, and its value."""
    seconds = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        value = call()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[warm:]), value


@functools.cache
def has_peer(package):
    """Return whether R and one of its packages are installed."""
    check = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def time_peer(work, frame, patience=400):
    """Return R's seconds and value for a workload. Past `patience` seconds there is no value."""
    with tempfile.TemporaryDirectory() as folder:
        read = "d <- bestglm::Fires"
        if work["data"] != "Fires":
            path = Path(folder, "data.bin")
            frame.to_numpy(float).T.tofile(path)
            read = (
                f"d <- as.data.frame(matrix(readBin('{path.as_posix()}', 'double', "
                f"{frame.size}), {len(frame)}));"
                f"names(d) <- c({','.join(map(repr, frame.columns))})"
            )
        script = PEER.format(read=read, **work)
        try:
            done = subprocess.run(
                ["Rscript", "-"],
                input=script,
                capture_output=True,
                text=True,
                timeout=patience + 5,
                check=True,
            )
        except subprocess.TimeoutExpired:
            return patience, None
    seconds, value = map(float, done.stdout.split()[-2:])
    return seconds, value
