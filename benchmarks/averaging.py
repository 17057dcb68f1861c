"""What averaging over all models costs: `python benchmarks/averaging.py [exact] [coverage]`.

`exact` sums 2^30 linear models, or 2^N with `--columns N`. `coverage` times default calls, and
the part of each that goes to the coverage.
"""

import argparse
import resource
import sys
import warnings
from functools import partial
from unittest import mock

import numpy as np
from common import simulate, timed

import subsetreg as sr
from subsetreg.inference import averaging


def exact(columns):
    """No column matters, so almost nothing can be pruned."""
    sr.average(sr.lmSelect("y ~ .", simulate(1, 100, 24, 0.3, 20, 0.1)), np.inf)
    best = sr.lmSelect("y ~ .", simulate(1, 100, columns, 0.3, 0))
    seconds, found = timed(partial(sr.average, best, np.inf), 1, warm=False)
    assert not found.importance_se.any()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"2^{columns} models: {seconds:.1f} s")
    print(f"peak memory: {megabytes:.0f} MB (target: 500, once the kernels are stored)")


def searches():
    yield "swiss", sr.lmSelect("Fertility ~ .", sr.datasets.load("swiss"))
    for rows, columns in ((100, 12), (100, 18), (72, 41), (1000, 30), (1000, 100)):
        frame = simulate(1, rows, columns, 0.3, 5 if columns < 100 else 50, 2)
        yield f"linear, {rows} x {columns}", sr.lmSelect("y ~ .", frame)
    for rows, columns in ((200, 5), (200, 8), (300, 15), (2000, 25)):
        frame = simulate(1, rows, columns, 0.3, 4, binary=True)
        yield f"logistic, {rows} x {columns}", sr.glmSelect("y ~ .", frame, "binomial")
    frame = simulate(1, 300, 10, 0.3, 4, kind="survival")
    yield "Cox, 300 x 10", sr.glmSelect("Surv(time, dead) ~ .", frame, "cox")


def coverage():
    print("default calls, with and without coverage")
    for name, best in searches():
        seconds, found = timed(partial(sr.average, best), 7)
        with mock.patch.object(averaging, "coverage_of", lambda *_: (1.0, True)):
            without, _ = timed(partial(sr.average, best), 7)
        print(
            f"{name:22} {len(found.weights):7,} models, coverage {found.coverage:.2f}: "
            f"{1e3 * seconds:7.1f} ms against {1e3 * without:7.1f}, or {seconds / without:.2f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="exact, coverage, or by default both")
    parser.add_argument("--columns", type=int, default=30)
    options = parser.parse_args()
    parts = {"exact": partial(exact, options.columns), "coverage": coverage}
    warnings.simplefilter("ignore", sr.SubsetregWarning)
    for part in options.parts or parts:
        parts[part]()
