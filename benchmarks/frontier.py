"""Problems beyond R's reach, against T: lmSubsets' time for all sizes of 50 columns."""

import argparse
import warnings

import numpy as np
from common import has_peer, simulate, time_peer, timed
from versus import WORKLOADS

import subsetreg as sr


def forward_with_swaps(x, y, largest):
    """Give the RSS by size of forward selection, with the best swaps made after each addition."""
    x, y, chosen, path = x - x.mean(axis=0), y - y.mean(), [], []

    def best_addition(held):
        basis = np.linalg.qr(x[:, held])[0]
        rest, residual = x - basis @ (basis.T @ x), y - basis @ (basis.T @ y)
        gains = (residual @ rest) ** 2 / np.maximum((rest**2).sum(axis=0), 1e-9)
        return residual @ residual - gains.max(), [*held, gains.argmax()]

    while len(chosen) < largest:
        rss, chosen = best_addition(chosen)
        while (swap := min(best_addition([j for j in chosen if j != i]) for i in chosen))[
            0
        ] < rss * (1 - 1e-9):
            rss, chosen = swap
        path.append(rss)
    return np.array(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--unit", type=float, help="T in seconds; by default measured, or 6 without R"
    )
    options, work = (
        parser.parse_args(),
        next(w for w in WORKLOADS if w["id"] == "lm/independent-50-all"),
    )
    unit = options.unit or (
        time_peer(work, simulate(1, **work["data"]))[0] if has_peer("lmSubsets") else 6
    )
    print(f"T = {unit:.1f} s")
    warnings.simplefilter("ignore")
    sr.lmSubsets("y ~ .", simulate(1, **work["data"]))  # Compiles.

    diabetes, wide = sr.datasets.load("diabetes"), simulate(options.seed, 300, 1000, 0.35, 10, None)
    squares = " + ".join(f"I({name}^2)" for name in diabetes.columns.drop(["y", "sex"]))
    many, sparse = (
        simulate(options.seed, 1000, 400, 0, 200),
        simulate(options.seed, 500, 100, 0.35, 5, None),
    )
    problems = [
        (
            "diabetes, 64 columns, every size",
            1,
            lambda s: sr.lmSubsets(f"y ~ .^2 + {squares}", diabetes, timelimit=s),
        ),
        ("400 columns, BIC", 10, lambda s: sr.lmSelect("y ~ .", many, timelimit=s)),
        (
            "100 columns, sizes 1 to 20",
            10,
            lambda s: sr.lmSubsets("y ~ .", sparse, nmax=21, timelimit=s),
        ),
    ]
    for name, allowed, search in problems:
        seconds, result = timed(
            lambda search=search, allowed=allowed: search(1.5 * allowed * unit), 1, False
        )
        verdict = "proven" if result.optimal else f"NOT proven (gap {result.gap:.3g})"
        print(
            f"{name:34} {verdict} in {seconds:.1f} s = {seconds / unit:.2f} T; target {allowed} T",
            flush=True,
        )

    seconds, result = timed(lambda: sr.lmSubsets("y ~ .", wide, nmax=21, timelimit=5), 1, False)
    ratios = result.deviance() / forward_with_swaps(
        wide.iloc[:, :-1].to_numpy(), wide["y"].to_numpy(), 20
    )
    print(
        f"1,000 columns in {seconds:.1f} s: RSS over forward with swaps {ratios.min():.4f} to "
        f"{ratios.max():.4f}; target at most 1"
    )


if __name__ == "__main__":
    main()
