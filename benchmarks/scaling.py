"""Plot time against the number of variables, beside R's lmSubsets if it is installed."""

import sys

import matplotlib.pyplot as plt
from common import has_peer, simulate, time_peer, timed
from versus import WORKLOADS

import subsetreg as sr

PATIENCE = 5  # A curve ends after the first run that takes more seconds than this.


def curve(seconds_for):
    points = {}
    for p in range(20, 125, 5):
        points[p] = seconds_for(simulate(1, 1000, p, 0, p // 2))
        if points[p] > PATIENCE:
            break
    print(points, flush=True)
    return list(points), list(points.values())


if __name__ == "__main__":
    work = next(w for w in WORKLOADS if w["id"] == "lm/independent-50-all")
    figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    if has_peer("lmSubsets"):
        ax.semilogy(
            *curve(lambda frame: time_peer(work, frame)[0]),
            "s-",
            color="#777777",
            label="R lmSubsets",
        )
    sr.lmSubsets("y ~ .", simulate(1, **work["data"]))  # Compiles.
    ours = curve(lambda frame: timed(lambda: sr.lmSubsets("y ~ .", frame), 1, False)[0])
    ax.semilogy(*ours, "o-", color="#c0262d", label="subsetreg")
    ax.set(
        xlabel="variables (1,000 rows, half of them true)",
        ylabel="seconds",
        title="The best subset of every size",
    )
    ax.legend(frameon=False)
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "scaling.png", dpi=110)
