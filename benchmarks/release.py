"""Time the workloads beside another checkout of this project, such as the last release.

Each checkout runs in a process of its own. They take turns, so that both meet the same noise.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import simulate
from versus import WORKLOADS

import subsetreg as sr

PAUSE = 0.15  # Seconds for the other process's BLAS threads to stop spinning.

# It uses only public names, so that it runs in any release.
TIMER = """
import json, statistics, sys, time, warnings
import numpy as np, pandas as pd, subsetreg as sr
warnings.simplefilter("ignore")
for line in sys.stdin:
    code, path, seconds = json.loads(line)
    if path:
        scope = {"sr": sr, "np": np, "d": pd.read_pickle(path)}
    times = []
    while len(times) < 2 or sum(times) < seconds:
        start = time.perf_counter()
        eval(code, scope)
        times.append(time.perf_counter() - start)
    print("seconds", statistics.median(times[1:]), flush=True)
"""


def start_timer(checkout):
    return subprocess.Popen(
        [sys.executable, "-c", TIMER],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(timer, code, path=None, seconds=0.08):
    """Return the median time of a call, after a first. A path brings new data."""
    time.sleep(PAUSE)
    print(json.dumps([code, path, seconds]), file=timer.stdin, flush=True)
    for line in timer.stdout:
        if line.startswith("seconds "):
            return float(line.split()[1])
    sys.exit(f"A checkout could not run {code}")


def compare(timers, work, seed, turns):
    """Return the median ratio of our time to the other's."""
    data = work["data"]
    frame = sr.datasets.load(data).dropna() if isinstance(data, str) else simulate(seed, **data)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "frame.pickle"))
        frame.to_pickle(path)
        for timer in timers:
            ask(timer, work["python"], path, seconds=1.5)  # Long enough to have compiled.
    times = [[ask(timer, work["python"]) for timer in timers] for _ in range(turns)]
    return statistics.median(ours / other for ours, other in times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="a folder that holds the other subsetreg")
    parser.add_argument("words", nargs="*", default=[""], help="run the workloads that hold any")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--turns", type=int, default=9)
    options = parser.parse_args()
    if not (options.checkout / "subsetreg").is_dir():
        parser.error(f"{options.checkout} holds no folder named subsetreg.")
    slower = 0
    with (
        start_timer(Path(__file__).parents[1].resolve()) as ours,
        start_timer(options.checkout.resolve()) as other,
    ):
        for work in WORKLOADS:
            if any(word in work["id"] for word in options.words):
                seeds = options.seeds[:1] if isinstance(work["data"], str) else options.seeds
                ratios = [compare((ours, other), work, seed, options.turns) for seed in seeds]
                is_slower = statistics.median(ratios) > 1
                slower += is_slower
                figures = " ".join(f"{ratio:.2f}" for ratio in ratios)
                print(f"{work['id']:30} {figures}{'; SLOWER' * is_slower}", flush=True)
    return bool(slower)


if __name__ == "__main__":
    sys.exit(main())
