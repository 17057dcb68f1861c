"""Mixed models beside lme4: mixed.py [small | large] [--answers FILE]. Needs Rscript with lme4.

`small` searches 200 seeded problems, and has lme4 fit every subset of each. No search that says it
is optimal may be beaten. `--answers` keeps lme4's fits for the next run.
`large` times one fit of InstEval in both, and ours on a nested design at two sizes.
"""

import argparse
import json
import resource
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from collections import Counter
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import subsetreg as sr
from subsetreg.jit.dispatch import policy

RANDOM_PARTS = [
    "(1 | g)",
    "(1 | g/h)",
    "(1 | g) + (1 | h)",
    "(a | g)",
    "(a || g)",
    "(0 + a | g)",
    "(a + b | g)",
    "(f | g)",
    "(a | g) + (1 | h)",
    "(1 | g) + (1 | g:h) + (1 | h)",
]
FAMILIES = ["gaussian", "poisson", "gaussian", "binomial", "gaussian", "poisson", "binomial"]
SUBSETS = [("1", *terms) for size in range(4) for terms in combinations("abc", size)]
SLACK = 2e-3  # lme4 stops its search for the modes early, which can lower its AIC by so much.

FIT_ALL = """
suppressMessages(library(lme4))
jobs <- jsonlite::fromJSON(commandArgs(TRUE)[1], simplifyVector = FALSE)
one <- function(formula, job) {
  d <- read.csv(job$data)
  control <- glmerControl(calc.derivs = FALSE, tolPwrss = 1e-10)
  fit <- switch(job$family,
    gaussian = lmer(formula, d, REML = FALSE, control = lmerControl(calc.derivs = FALSE)),
    negative.binomial = glmer.nb(as.formula(formula), data = d),
    glmer(formula, d, job$family, control = control))
  AIC(fit)
}
quiet <- function(...) tryCatch(suppressWarnings(suppressMessages(one(...))), error = function(e) 1e9)
cat(jsonlite::toJSON(lapply(jobs, function(job) sapply(job$formulas, quiet, job)), digits = NA))
"""
FIT_LECTURES = """
suppressMessages(library(lme4))
write.csv(InstEval, commandArgs(TRUE)[1], row.names = FALSE)
cat(system.time(fit <- lmer(y ~ service + (1 | s) + (1 | d), InstEval, REML = FALSE))[3], AIC(fit))
"""


def problem(seed: int) -> tuple[pd.DataFrame, str, str]:
    """Return a table, its random part and its family. A third of the true variances are 0."""
    rng = np.random.default_rng(seed)
    random = RANDOM_PARTS[seed % len(RANDOM_PARTS)]
    family = "negative.binomial" if seed % 33 == 0 else FAMILIES[seed % len(FAMILIES)]
    groups = rng.choice([4, 8, 15])
    g = rng.choice(groups, rng.integers(70, 140), p=rng.dirichlet(np.full(groups, 3)))
    if family == "binomial" and seed % 10 in (0, 2, 5):
        g = np.arange(len(g)) // 2
    h = rng.integers(rng.integers(3, 7), size=len(g))
    by_group = rng.normal(size=(5, g.max() + 1))[:, g]
    a, b = rng.normal(size=(2, len(g))) + rng.uniform(0, 2) * by_group[:2]
    c = by_group[2]
    spreads = rng.choice([0, 0.4, 1.0], 4)
    eta = rng.normal(0, 0.3, 3) @ [a, b, c] + spreads[0] * (by_group[3] - by_group[0])
    eta += spreads[1] * by_group[4] * a / 2 + spreads[2] * rng.normal(size=7)[h]
    eta += spreads[3] * rng.normal(size=(g.max() + 1, 7))[g, h] / 2
    mean = np.exp(0.5 + eta.clip(max=4))
    y = {
        "gaussian": eta + rng.normal(size=len(g)) * rng.choice([0.2, 1]),
        "poisson": rng.poisson(mean),
        "binomial": rng.binomial(1, expit(eta)),
        "negative.binomial": rng.poisson(mean * rng.gamma(2, 0.5, len(g))),
    }[family]
    f = rng.choice(list("uvw"), len(g))
    return pd.DataFrame({"y": y, "a": a, "b": b, "c": c, "f": f, "g": g, "h": h}), random, family


def in_r(program: str, argument: Path) -> str:
    script = argument.with_suffix(".R")
    script.write_text(program)
    return subprocess.check_output(["Rscript", script, argument], text=True)


def lme4_answers(folder: Path, count: int) -> str:
    jobs = []
    for seed in range(count):
        frame, random, family = problem(seed)
        frame.to_csv(folder / f"{seed}.csv")
        formulas = [f"y ~ {' + '.join(terms)} + {random}" for terms in SUBSETS]
        jobs.append({"data": str(folder / f"{seed}.csv"), "family": family, "formulas": formulas})
    (folder / "jobs.json").write_text(json.dumps(jobs))
    return in_r(FIT_ALL, folder / "jobs.json")


def small(folder: Path, answers: Path | None) -> bool:
    answers = answers or folder / "answers.json"
    if not answers.exists():
        answers.write_text(lme4_answers(folder, 200))
    counts = Counter[str]()
    for seed, scores in enumerate(json.loads(answers.read_text())):
        frame, random, family = problem(seed)
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            found = sr.glmSelect(f"y ~ a + b + c + {random}", frame, family, penalty="AIC")
        excess = found.AIC() - min(scores)
        counts["optimal"] += found.optimal
        counts["singular"] += any("singular" in str(note.message) for note in notes)
        counts["below lme4"] += excess < -0.01
        counts["optimal but beaten"] += found.optimal and excess > SLACK
        if excess > SLACK or not found.optimal:
            print(f"{seed}: {family} {random}, optimal {found.optimal}, {excess:+.4f} from lme4")
    print({name: int(count) for name, count in counts.items()})
    return not counts["optimal but beaten"]


def timed_fit(formula: str, frame: pd.DataFrame) -> tuple[float, float]:
    start = time.perf_counter()
    aic = sr.glm(formula, "gaussian", frame).aic
    return time.perf_counter() - start, aic


def large(folder: Path) -> bool:
    theirs, their_aic = map(float, in_r(FIT_LECTURES, folder / "lectures.csv").split())
    lectures = pd.read_csv(folder / "lectures.csv")
    formula = "y ~ service + (1 | s) + (1 | d)"
    timed_fit(formula, lectures.head(3000))
    ours, aic = timed_fit(formula, lectures)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"InstEval: {ours:.1f} s and {peak:.2f} GB, lmer {theirs:.1f} s; AIC {aic:.3f}, {their_aic}"
    )
    rng = np.random.default_rng(1)
    for rows in (50_000, 500_000):
        plot = np.arange(rows) // 5
        x = rng.normal(size=rows)
        y = x + rng.normal(size=(2, rows))[[[0], [1]], [plot, plot // 4]].sum(axis=0)
        frame = pd.DataFrame(
            {"y": y + rng.normal(size=rows), "x": x, "site": plot // 4, "plot": plot}
        )
        seconds = timed_fit("y ~ x + (1 | site/plot)", frame)[0]
        tracemalloc.start()
        timed_fit("y ~ x + (1 | site/plot)", frame)
        print(
            f"{rows:,} nested rows: {seconds:.2f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        )
        tracemalloc.stop()
    return ours <= theirs and peak < 2 and aic < their_aic + 0.01


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["small", "large"])
    parser.add_argument("--answers", type=Path)
    options = parser.parse_args()
    policy.waits = True
    with tempfile.TemporaryDirectory() as name:
        holds = small(Path(name), options.answers) if options.part == "small" else large(Path(name))
    raise SystemExit(not holds)
