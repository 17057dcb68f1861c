"""Threads, small calls, start-up, and tall data: each as a ratio within one run."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings

import statsmodels.formula.api as smf
from common import simulate, timed

import subsetreg as sr

FIRST_CALL = (
    "import subsetreg as sr; print(sr.lmSelect('Fertility ~ .', sr.datasets.load('swiss')))"
)


def report(what, ratio, target):
    print(f"{what:66} {ratio:6.2f}  (target: {target})", flush=True)


def threads():
    frame, binary = simulate(1, 1000, 72, 0, 36), simulate(1, 1000, 54, 0.5, 8, binary=True)
    searches = {
        "lmSubsets": lambda n: sr.lmSubsets("y ~ .", frame, n_jobs=n),
        "glmSelect": lambda n: sr.glmSelect("y ~ .", binary, "binomial", penalty="AIC", n_jobs=n),
        "eleaps": lambda n: sr.eleaps(frame.iloc[:, :35].corr(), timelimit=None, n_jobs=n),
    }
    for name, search in searches.items():
        two, one = (timed(lambda n=n, search=search: search(n), 1, n == 2)[0] for n in (2, 1))
        report(f"{name}: one thread ({one:.1f} s) over two", one / two, "at least 1.7")


def small_call():
    swiss = sr.datasets.load("swiss").rename(columns={"Infant.Mortality": "Infant"})
    formula = "Fertility ~ " + " + ".join(swiss.columns[1:])
    ours = timed(lambda: sr.lmSubsets("Fertility ~ .", swiss), 200)[0]
    theirs = timed(lambda: smf.ols(formula, swiss).fit(), 200)[0]
    report(
        f"lmSubsets on swiss ({1000 * ours:.1f} ms) over one smf.ols fit",
        ours / theirs,
        "at most 2",
    )


def start_up():
    with tempfile.TemporaryDirectory() as cache:

        def process(code):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            return lambda: subprocess.run(
                [sys.executable, "-c", code], env=environment, capture_output=True, check=True
            )

        unit = timed(process("import statsmodels.api"), 5)[0]
        cold, warm = (timed(process(FIRST_CALL), repeats, False)[0] for repeats in (1, 5))
    report(
        f"first lmSelect, compiling ({cold:.1f} s), over importing statsmodels",
        cold / unit,
        "at most 10",
    )
    report(
        f"first lmSelect, cached ({warm:.2f} s), over importing statsmodels",
        warm / unit,
        "at most 1.5",
    )


def tall():
    small, large = (simulate(1, rows, 30, 0.5, 10, 5) for rows in (100_000, 1_000_000))
    short, long = (
        timed(lambda frame=frame: sr.lmSubsets("y ~ .", frame), 7)[0] for frame in (small, large)
    )
    report(f"a million rows ({long:.2f} s) over 100,000", long / short, "at most 12")
    report(
        "peak memory over the frame's",
        peak(lambda: sr.lmSubsets("y ~ .", large)) / large.memory_usage().sum(),
        "under 1.5",
    )


def long_search():
    frame = simulate(1, 300, 120, 0.5, 10, 3)
    warnings.simplefilter("ignore")
    short, long = (peak(lambda s=s: sr.lmSubsets("y ~ .", frame, timelimit=s)) for s in (1, 8))
    report("peak memory of an 8 s search over a 1 s one", long / short, "about 1")


def peak(call):
    tracemalloc.start()
    call()
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return most


if __name__ == "__main__":
    for part in (threads, small_call, start_up, tall, long_search):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
