"""Compiles every kernel on all cores, by making small calls that between them use all."""

import gc
import multiprocessing
import signal
import warnings

import numpy as np
import pandas as pd

import subsetreg as sr
from subsetreg.jit.dispatch import KERNELS, policy
from subsetreg.parallel import Control, Progress, thread_count
from subsetreg.search.blocks.bound import BlockBound, Columns
from subsetreg.search.terms.engine import TermEngine, TermRelaxer


def _table() -> pd.DataFrame:
    x = np.random.default_rng(0).normal(size=(60, 14))
    frame = pd.DataFrame(x).add_prefix("x")
    return frame.assign(
        twin=frame["x0"] + frame["x1"], y=x[:, :4].sum(axis=1) + np.cos(np.arange(60))
    )


def _wide_table() -> tuple[np.ndarray, np.ndarray]:
    x = np.random.default_rng(0).normal(size=(30, 500))
    return x, x[:, :3].sum(axis=1)


def _generalized() -> None:
    frame = _table()
    for method in ("exact", "local"):
        sr.glmSelect("I(y > 0) ~ .", frame, "binomial", method=method).refit()
    sr.average(sr.glmSelect("I(y > 0) ~ . - twin", frame, "binomial"), 2)
    sr.bestglm(frame, IC="CV", t=2, rng=1)
    x, y = _wide_table()
    wide = pd.DataFrame(x).add_prefix("x").assign(y=y)
    sr.glmSubsets("I(y > 0) ~ .", wide, "binomial", nmax=2, method="local")


def _eleaps() -> None:
    frame = _table()
    matrices = sr.lmHmat(frame.iloc[:, :6], frame.iloc[:, 6:9])
    for criterion in ("rm", "rv", "tau2", "ccr12"):
        sr.eleaps(matrices, criterion=criterion)


def _linear() -> None:
    frame = _table()
    for method in ("exact", "local"):
        sr.lmSubsets("y ~ .", frame, method=method)
    sr.lmSubsets("y ~ . - twin", frame)
    sr.average(sr.lmSelect("y ~ x0 + x1 + x2 + x3", frame), 2)
    sr.regsubsets("y ~ .", frame, method="seqrep")


def _wide() -> None:
    x, y = _wide_table()
    sr.lmSubsets_fit(x, y, nmax=3, method="local")
    sr.lmSubsets_fit(x, y, nmax=4, ridge=1.0)
    sr.lmSubsets_fit(x[:, :100], x[:, 100], nmax=5, ridge=0.01)


def _heuristics() -> None:
    correlations = _table().iloc[:, :6].corr()
    sr.anneal(correlations, 3, rng=1)
    sr.genetic(correlations, 3, rng=1)


def _classes_and_counts() -> None:
    frame = _table()
    sr.glmSelect("cut(y, 3) ~ x0 + x1", frame, "multinomial")
    sr.glmSelect("cut(y, 3) ~ x0 + x1", frame, "ordinal")
    sr.glmSelect("round(exp(y / 2)) ~ x0 + x1", frame, "negative.binomial")


def _cox() -> None:
    sr.glmSelect("Surv(y, x2 > 0) ~ x0 + x1 + x3 + x4 + x5 + x6 + x7", _table(), "cox")
    sr.validate(sr.glm("Surv(y, x2 > 0) ~ x0", "cox", _table()), 2, rng=1)
    x, y = _wide_table()
    wide = pd.DataFrame(x).add_prefix("x").assign(y=y)
    sr.glmSubsets("Surv(y, x4 > 0) ~ .", wide, "cox", nmax=2, method="local")


def _mixed() -> None:
    frame = _table()
    sr.glmSelect("y ~ x0 + x2 + (1 | cut(x1, 4))", frame, method="local")
    sr.glm("I(y > 0) ~ x0 + (1 | cut(x1, 4))", "binomial", frame).fittedvalues.sum()


def _blocks() -> None:
    """No search that is quick enough for this list comes to the block bound."""
    space = sr.glmSelect("I(y > 0) ~ . - twin", _table(), "binomial")._space
    engine = TermEngine(space.problem(1, Control()))
    TermRelaxer(engine).squares(engine.state, 1e3)
    terms = np.arange(2)
    columns = Columns(np.eye(3), terms, np.ones(2, int), engine.constraints.requires)
    next(BlockBound(columns, 1.0, None).central_path())


def _forward() -> None:
    frame = _table()
    sr.test("y ~ .", frame, nboot=2, unique=True, q=1, rng=1)
    sr.selection("y ~ x0 + x1 + x2", frame, 1, method="gam")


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


# The slowest come first, so that the processes end together.
CALLS = [
    _generalized,
    _eleaps,
    _linear,
    _wide,
    _heuristics,
    _classes_and_counts,
    _cox,
    _mixed,
    _blocks,
    _forward,
    _draws,
]


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends its workers.
    warnings.simplefilter("ignore")
    gc.set_threshold(200_000)
    policy.waits = True


def _compile(number: int) -> dict[str, bool]:
    CALLS[number]()
    return {
        kernel.cache.kernel: all(kernel.cache.read(types) for types in kernel.orders)
        for kernel in KERNELS
        if kernel.orders
    }


def compile_all(progress: bool) -> dict[str, bool]:
    """Return, by the name of each kernel, whether its code is now stored."""
    is_stored: dict[str, bool] = {}
    processes = min(thread_count(None), len(CALLS))
    with (
        multiprocessing.get_context("spawn").Pool(processes, _prepare) as pool,
        Progress(progress, "Compiling", len(CALLS)) as bar,
    ):
        bar.show(0)
        for done, kernels in enumerate(pool.imap_unordered(_compile, range(len(CALLS))), 1):
            is_stored |= kernels
            bar.show(done)
    return is_stored
