"""`python -m subsetreg compile` builds every kernel ahead of its first use."""

import argparse
import warnings

import numpy as np
import pandas as pd

import subsetreg as sr
from subsetreg.jit.dispatch import DISPATCHERS, allowance


def _table() -> pd.DataFrame:
    x = np.random.default_rng(0).normal(size=(60, 14))
    frame = pd.DataFrame(x).add_prefix("x")
    return frame.assign(
        twin=frame["x0"] + frame["x1"], y=x[:, :4].sum(axis=1) + np.cos(np.arange(60))
    )


def _regressions(frame: pd.DataFrame) -> None:
    for method in ("exact", "local"):
        sr.lmSubsets("y ~ .", frame, method=method)
        sr.glmSelect("I(y > 0) ~ .", frame, "binomial", method=method).refit()
    sr.lmSubsets("y ~ . - twin", frame)
    sr.average(sr.lmSelect("y ~ x0 + x1 + x2 + x3", frame), 2)
    sr.average(sr.glmSelect("I(y > 0) ~ . - twin", frame, "binomial"), 2)
    sr.regsubsets("y ~ .", frame, method="seqrep")
    sr.glmSelect("cut(y, 3) ~ x0 + x1", frame, "multinomial")
    sr.glmSelect("cut(y, 3) ~ x0 + x1", frame, "ordinal")
    sr.glmSelect("Surv(y, x2 > 0) ~ x0 + x1 + x3 + x4 + x5 + x6 + x7", frame, "cox")
    sr.glmSelect("round(exp(y / 2)) ~ x0 + x1", frame, "negative.binomial")
    sr.glmSelect("y ~ x0 + (1 | cut(x1, 4))", frame)
    sr.glm("I(y > 0) ~ x0 + (1 | cut(x1, 4))", "binomial", frame).fittedvalues.sum()
    sr.bestglm(frame, IC="CV", t=2, rng=1)
    sr.test("y ~ .", frame, nboot=2, unique=True, q=1, rng=1)
    sr.selection("y ~ x0 + x1 + x2", frame, 1, method="gam")


def _wide() -> None:
    x = np.random.default_rng(0).normal(size=(30, 500))
    y = x[:, :3].sum(axis=1)
    sr.lmSubsets_fit(x, y, nmax=3, method="local")
    sr.lmSubsets_fit(x, y, nmax=4, ridge=1.0)
    sr.lmSubsets_fit(x[:, :100], x[:, 100], nmax=5, ridge=0.01)
    frame = pd.DataFrame(x).add_prefix("x").assign(y=y)
    sr.glmSubsets("I(y > 0) ~ .", frame, "binomial", nmax=2, method="local")
    sr.glmSubsets("Surv(y, x4 > 0) ~ .", frame, "cox", nmax=2, method="local")


def _multivariate(frame: pd.DataFrame) -> None:
    matrices = sr.lmHmat(frame.iloc[:, :6], frame.iloc[:, 6:9])
    for criterion in ("rm", "rv", "tau2", "ccr12"):
        sr.eleaps(matrices, criterion=criterion)
    sr.anneal(matrices, 3, rng=1)
    sr.genetic(matrices, 3, rng=1)


def _draws() -> None:
    for kind in ("Rejection", "Rounding"):
        stream = sr.RRandom(1, sample_kind=kind)
        stream.sample(5)
        stream.sample(3, prob=[1, 2, 3])
    stream.runif(1)
    stream.rnorm(1)
    stream.rbinom(1, 1, 0.5)
    stream.rpois(1, 1)
    stream.rgamma(1, 1)


def compile_all() -> None:
    """Compile every kernel, by making small calls that between them use all."""
    allowance.close()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _regressions(_table())
        _wide()
        _multivariate(_table())
        _draws()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m subsetreg", description=__doc__)
    parser.add_argument("command", choices=["compile"])
    parser.parse_args()
    compile_all()
    stored = {dispatcher.stats.cache_path for dispatcher in DISPATCHERS}
    if None in stored:
        parser.exit(
            1, "The kernels could not be stored. Set NUMBA_CACHE_DIR to a writable folder.\n"
        )
    print(f"{len(DISPATCHERS)} kernels are compiled and stored.")


if __name__ == "__main__":
    main()
