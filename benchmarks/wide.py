"""Time least squares on wide data: `python benchmarks/wide.py [paths] [proofs] [growth]`.

`paths` runs sizes 1 to 20 beside abess, and `proofs` one size with a ridge beside el0ps. A peer
that is not installed is left out, and so is `nci60` without ISLP. `growth` widens a table tenfold.
"""

import argparse
import functools
import importlib.util
import tracemalloc
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import neighbours, timed

import subsetreg as sr

LARGEST = 20
PATIENCE = 30  # seconds for a proof


class Workload(NamedTuple):
    """A size and a ridge, and the simulated design, of which as many columns matter."""

    size: int
    ridge: float
    shape: tuple[int, int] | None = None
    correlation: float = 0.0
    signal_to_noise: float = 1.0


WORKLOADS = {
    "tall": Workload(10, 1e-7, (10_000, 1_000), 0.9, 5),
    "square": Workload(10, 1e-3 / 3_000, (3_000, 2_000), 0.5, 5),
    "l0bnb": Workload(10, 0.08, (1_000, 10_000), 0.1, 5),
    "corr": Workload(10, 0.5, (500, 5_000), 0.7, 1),
    "htt": Workload(5, 0.1, (100, 1_000), 0.35, 2),
    "nci60": Workload(5, 0.5),
}


def is_installed(package):
    return importlib.util.find_spec(package) is not None


def unit_length(values):
    centred = values - values.mean(axis=0)
    return np.asfortranarray(centred / np.linalg.norm(centred, axis=0))


def genes():
    """Return the NCI60 expressions, with the most variable gene as the response."""
    folder = Path(importlib.util.find_spec("ISLP").origin).parent
    table = np.load(folder / "data" / "NCI60data.npy").astype(float)
    target = table.var(axis=0).argmax()
    return np.delete(table, target, axis=1), table[:, target]


def data_of(work, seed):
    """Return the columns and the response, centred and of unit length."""
    if work.shape is None:
        x, y = genes()
    else:
        rng = np.random.default_rng(seed)
        x, signal = neighbours(rng, *work.shape, work.correlation, work.size)
        y = signal + np.sqrt(signal.var() / work.signal_to_noise) * rng.standard_normal(len(x))
    return unit_length(x), unit_length(y)


def refit(x, y, support, ridge=0.0):
    """Return the loss and coefficients of a support. This judges every solver."""
    block = x[:, support]
    coef = np.linalg.solve(block.T @ block + ridge * np.eye(len(support)), block.T @ y)
    return np.square(y - block @ coef).sum() + ridge * coef @ coef, coef


def support_of(result, size):
    return [int(name[1:]) - 1 for name in result.variable_names(size=size)]


def path(x, y, work):
    seconds, result = timed(lambda: sr.lmSubsets_fit(x, y, nmax=LARGEST, method="local"))
    line = f"{1000 * seconds:.1f} ms"
    if not is_installed("abess"):
        return line
    from abess import LinearRegression

    # abess accepts a move by an absolute threshold. A tiny penalty makes it return the last size.
    scaled = x * np.sqrt(len(y)), y * 100 * np.sqrt(len(y))
    peer = LinearRegression(support_size=list(range(1, LARGEST + 1)), ic_coef=1e-9)
    theirs, _ = timed(lambda: peer.fit(*scaled))
    share = refit(x, y, support_of(result, LARGEST))[0] / refit(x, y, peer.coef_.nonzero()[0])[0]
    return f"{line}; abess {1000 * theirs:.1f} ms, {theirs / seconds:.1f}x; RSS {share:.3f} of its"


def price_of(x, y, work):
    """Return a price for each column at which the size wins, since el0ps takes no size."""
    near = sr.lmSubsets_fit(x, y, nmax=work.size + 3, ridge=work.ridge, method="local")
    losses = np.append(1.0, near.deviance())
    slopes = np.abs(np.delete(losses - losses[work.size], work.size))
    slopes /= np.abs(np.delete(np.arange(len(losses)) - work.size, work.size))
    return np.sqrt(slopes[: work.size].min() * slopes[work.size :].max())


def el0ps_proof(x, y, work, support):
    """Time el0ps to a gap of 1e-5. It gets our subset as a start, and a box on the coefficients."""
    import pybnb
    from el0ps.compilation import compiled_clone
    from el0ps.datafit import Leastsquares
    from el0ps.penalty import BigmL2norm
    from el0ps.solver import BnbSolver

    pybnb.Solver = functools.partial(pybnb.Solver, comm=None)  # It then needs no MPI.
    start = np.zeros(x.shape[1])
    start[support] = refit(x, y, support, work.ridge)[1]
    fit = compiled_clone(Leastsquares(y))
    penalty = compiled_clone(BigmL2norm(1.5 * np.abs(start).max(), work.ridge / 2))
    price = price_of(x, y, work) / 2
    solver = BnbSolver(relative_gap=0, absolute_gap=1e-5, time_limit=PATIENCE)
    seconds, found = timed(lambda: solver.solve(fit, penalty, x, price, x_init=start), 1)
    size = np.count_nonzero(np.abs(found.x) > 1e-9)
    return f"el0ps {seconds:.3f} s, {found.status.value} with {size} columns"


def proof(x, y, work):
    options = dict(nmin=work.size, nmax=work.size, ridge=work.ridge, timelimit=PATIENCE)
    seconds, result = timed(lambda: sr.lmSubsets_fit(x, y, **options))
    line = f"{seconds:.3f} s, gap {result.gap:.2g}"
    if is_installed("el0ps"):
        line += "; " + el0ps_proof(x, y, work, support_of(result, work.size))
    return line


def compare(measure, seeds):
    for name, work in WORKLOADS.items():
        for seed in seeds if work.shape else seeds[: is_installed("ISLP")]:
            line = measure(*data_of(work, seed), work)
            print(f"{measure.__name__:5} {name:6} seed {seed}: {line}", flush=True)


def growth(seeds):
    for columns in (10_000, 20_000, 100_000):
        x, y = data_of(Workload(10, 0.0, (200, columns), 0.35, 2), seeds[0])
        options = dict(nmax=LARGEST, method="local")
        search = functools.partial(sr.lmSubsets_fit, x, y, **options)
        frame = pd.DataFrame(x).add_prefix("x").assign(y=y)
        by_matrix, _ = timed(search, 5)
        by_formula, _ = timed(functools.partial(sr.lmSubsets, "y ~ .", frame, **options), 5)
        tracemalloc.start()
        search()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"200 x {columns:7,}: {by_matrix:.3f} s, or {by_formula:.3f} s by formula; "
            f"peak memory with the matrix, over the matrix: {1 + peak / x.nbytes:.2f}"
        )


if __name__ == "__main__":
    parts = {
        "paths": functools.partial(compare, path),
        "proofs": functools.partial(compare, proof),
        "growth": growth,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts or parts:
        parts[part](arguments.seeds)
