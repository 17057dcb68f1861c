"""Time whole public calls beside their R peers, or alone where those are not installed."""

import argparse
import json
import statistics
import sys
from pathlib import Path

import numpy as np
from common import has_peer, simulate, time_peer, timed

import subsetreg as sr

WORKLOADS = json.loads(Path(__file__).with_name("workloads.json").read_text())


def measure(work, seed, alone, patience):
    """Return our seconds, the peer's, and whether the answers agree (None if unchecked)."""
    data = work["data"]
    frame = sr.datasets.load(data).dropna() if isinstance(data, str) else simulate(seed, **data)
    scope = {"sr": sr, "np": np, "d": frame}
    ours, scope["m"] = timed(lambda: eval(work["python"], scope))
    if alone or not has_peer(work["peer"]):
        return ours, None, None
    value, (theirs, expected) = (
        float(eval(work["python_value"], scope)),
        time_peer(work, frame, patience),
    )
    if expected is None:
        return ours, theirs, None
    if work.get("at_least"):  # A heuristic's path is random, so only its quality is compared.
        return ours, theirs, value >= expected * (1 - 1e-3)
    if work.get("at_most"):  # A stepwise peer may end above the optimum.
        return ours, theirs, value <= expected + 1e-6 * abs(expected)
    return ours, theirs, bool(np.isclose(value, expected, work.get("rtol", 1e-5)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "words", nargs="*", default=[""], help="run the workloads whose ids hold any of these"
    )
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[1], help="the target is for the median ratio"
    )
    parser.add_argument("--alone", action="store_true", help="do not run R")
    parser.add_argument(
        "--patience", type=float, default=400, help="seconds after which R is stopped"
    )
    options, failures = parser.parse_args(), 0
    for work in (w for w in WORKLOADS if any(word in w["id"] for word in options.words)):
        seeds = options.seeds[: 1 if isinstance(work["data"], str) else None]
        runs = [measure(work, seed, options.alone, options.patience) for seed in seeds]
        line = f"{work['id']:30} " + " ".join(f"{1000 * ours:.1f}" for ours, _, _ in runs) + " ms"
        if runs[0][1] is not None:
            ratios, agreed = [theirs / ours for ours, theirs, _ in runs], [run[2] for run in runs]
            met = statistics.median(ratios) >= work["target"] and False not in agreed
            failures += not met
            line += f"; {work['peer']} " + " ".join(f"{run[1]:.2f}" for run in runs) + " s; "
            line += " ".join(f"{ratio:.0f}x" for ratio in ratios) + f", target {work['target']}x"
            line += "; ANSWERS DIFFER" if False in agreed else "; R was stopped" * (None in agreed)
            line += "" if met else "; MISSED"
        print(line, flush=True)
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
