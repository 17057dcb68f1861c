"""FWDselect's selection, qselection and bootstrap test (Sestelo and others 2016)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from subsetreg.arguments import choice, flag, shown, whole_number
from subsetreg.design.labels import as_positions
from subsetreg.display.text import records_call
from subsetreg.exceptions import warn
from subsetreg.families.family import GAUSSIAN, Family
from subsetreg.forward.fitters import CRITERIA, VALIDATED, Task, thread_option
from subsetreg.forward.results import LEVEL, BootstrapTest, QSelection, Selection
from subsetreg.parallel import Control, Progress, run_tasks, serial_algebra, thread_count
from subsetreg.random.stream import RRandom, as_stream, set_seed
from subsetreg.search.stepwise import alternatives, exchange

BATCH = 1 << 24  # Entries of the bootstrap responses that are held at once.


@serial_algebra
@records_call
def selection(
    x: Any,
    y: Any = None,
    q: int | None = None,
    prevar: Any = None,
    criterion: str = "deviance",
    method: str = "lm",
    family: Any = "gaussian",
    seconds: bool = False,
    nmodels: int = 1,
    nfolds: int = 5,
    cluster: bool = True,
    ncores: int | None = None,
    *,
    data: Any = None,
    smoother: str = "mgcv",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Selection:
    """Choose q variables by forward selection with trades, for a linear, generalised or additive model.

    The search minimises the in-sample deviance. The criterion is only reported.

    Parameters
    ----------
    x : array-like of shape (n, p) or str
        The variables, of which a factor is one; or a formula, each of whose terms is one.
    y : array-like of shape (n,)
        The response. After a formula, the data come here or as `data`.
    q : int
        How many variables to choose.
    prevar : sequence of int or str, optional
        Variables to start from. They may be traded out.
    criterion : {"deviance", "R2", "variance", "aic", "aicc", "bic"}
        The first three are cross-validated over `nfolds` consecutive blocks of rows.
    method : {"lm", "glm", "gam"}
        "gam" smooths every numeric variable.
    family : {"gaussian", "binomial", "poisson"}
    seconds, nmodels
        Whether to find alternatives too, and how many.
    nfolds : int
    cluster, ncores, n_jobs
        ``cluster=False`` means one thread, and `ncores` means `n_jobs`. No result depends on them.
    smoother : {"mgcv", "pygam"}
        Our own smooths, which give mgcv's numbers; or those of pygam, which must be installed.
        ``refit`` then gives a pygam model of the chosen columns, with factors as codes from 0.
    data, progress
        As in `lmSubsets`.

    Returns
    -------
    Selection
        With ``Best_model``, ``Variable_names``, ``Variable_numbers``, ``Information_Criterion``,
        ``Prediction`` and ``alternatives``.

    Examples
    --------
    >>> sr.selection("Ozone ~ .", sr.datasets.load("AirQuality"), 2, method="gam").Variable_names
    ['Temp', 'Wind']
    """
    control = Control(n_jobs=thread_option(cluster, ncores, n_jobs), progress=progress)
    name = choice(criterion, "criterion", CRITERIA)
    task = Task(x, y, data=data, family=family, method=method, smoother=smoother)
    size = task.size(q, "q")
    folds = _folds(nfolds, name, task)
    seconds = flag(seconds, "seconds")
    nmodels = whole_number(nmodels, "nmodels")
    start = as_positions(prevar, task.names, "prevar").tolist()
    if not len(set(start)) == len(start) <= size:
        raise ValueError(
            f"prevar must name at most q = {size} different variables, but is {shown(prevar)}."
        )
    response = task.observed(control)
    values = list[float]()
    with Progress(control.progress, "Selecting", 1 + nmodels * seconds) as bar:
        best, pool = exchange(response, range(len(task.names)), size, start)
        subsets = [best, *islice(alternatives(response, best, pool), nmodels * seconds)]
        for subset in subsets:
            bar.show(len(values))
            values.append(task.criterion(name, subset, folds, control))
    task.warn_of_fit(best)
    return Selection(task, name, subsets, values, seconds, nmodels)


@serial_algebra
@records_call
def qselection(
    x: Any,
    y: Any = None,
    qvector: Any = None,
    criterion: str = "deviance",
    method: str = "lm",
    family: Any = "gaussian",
    nfolds: int = 5,
    cluster: bool = True,
    ncores: int | None = None,
    *,
    data: Any = None,
    smoother: str = "mgcv",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> QSelection:
    """Run `selection` for several sizes, each starting from the subset before.

    Parameters
    ----------
    qvector : sequence of int
        The sizes. One that does not exceed the last starts afresh.
    x, y, criterion, method, family, nfolds, cluster, ncores, data, smoother, n_jobs, progress
        As in `selection`.

    Returns
    -------
    QSelection
        With ``q``, ``selection``, and a member named after the criterion.

    Examples
    --------
    >>> sr.qselection("Fertility ~ .", sr.datasets.load("swiss"), [1, 2], "bic").selection
    ['Education', 'Education, Catholic']
    """
    control = Control(n_jobs=thread_option(cluster, ncores, n_jobs), progress=progress)
    name = choice(criterion, "criterion", CRITERIA)
    task = Task(x, y, data=data, family=family, method=method, smoother=smoother)
    given = list(qvector) if np.iterable(qvector) and not isinstance(qvector, str) else []
    sizes = [task.size(size, "qvector") for size in given or [qvector]]
    folds = _folds(nfolds, name, task)
    response = task.observed(control)
    subsets = list[list[int]]()
    values = list[float]()
    with Progress(control.progress, "Selecting", len(sizes)) as bar:
        for size in sizes:
            bar.show(len(subsets))
            start = subsets[-1] if subsets and len(subsets[-1]) < size else []
            subsets.append(exchange(response, range(len(task.names)), size, start)[0])
            values.append(task.criterion(name, subsets[-1], folds, control))
    task.warn_of_fit(max(subsets, key=len))
    return QSelection(task, name, subsets, values)


def _folds(given: Any, criterion: str, task: Task) -> int:
    return whole_number(given, "nfolds", 2, task.model.nobs if criterion in VALIDATED else np.inf)


@dataclass
class Statistic:
    """How much of a size's residuals the best `extra` other variables explain."""

    task: Task
    size: int
    extra: int

    def of(
        self, y: np.ndarray, start: Sequence[int] = (), threads: int = 1
    ) -> tuple[float, list[int], np.ndarray]:
        """Return the statistic of a response, with the subset chosen and its means."""
        fitter = self.task.fitter
        family = self.task.model.family
        response = fitter.response(family, y, threads)
        subset, pool = exchange(response, range(len(self.task.names)), self.size, start)
        mean = response.mean(subset)
        working = y - mean
        if not family.is_linear:
            working /= np.maximum(family.variance(mean), 2.0**-52)
        residuals = fitter.response(GAUSSIAN, working, threads)
        others = exchange(residuals, sorted(pool), min(self.extra, len(pool)))[0]
        return float(np.abs(residuals.mean(others)).sum()), subset, mean

    def __call__(self, y: np.ndarray) -> float:
        return self.of(y)[0]


def _responses(
    family: Family, y: np.ndarray, mean: np.ndarray, count: int, stream: RRandom
) -> np.ndarray:
    """Draw responses under the fitted means: for least squares, by Mammen's wild bootstrap."""
    total = count * len(y)
    root = math.sqrt(5)
    if not family.is_linear:
        draws = (
            stream.rpois(total, mean) if family.name == "poisson" else stream.rbinom(total, 1, mean)
        )
        return draws.reshape(count, -1).astype(float)
    low = stream.rbinom(total, 1, (5 + root) / 10).reshape(count, -1)
    return mean + (y - mean) * np.where(low, 1 - root, 1 + root) / 2


@serial_algebra
@records_call
def test(
    x: Any,
    y: Any = None,
    method: str = "lm",
    family: Any = "gaussian",
    nboot: int = 50,
    speedup: bool = True,
    qmin: int | None = None,
    unique: bool = False,
    q: int | None = None,
    bootseed: int | None = None,
    cluster: bool = True,
    ncores: int | None = None,
    *,
    data: Any = None,
    smoother: str = "mgcv",
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> BootstrapTest:
    """Test, for q = 1, 2, ..., that no more than q variables have an effect.

    It stops at the first q that is not rejected at the 5% level.

    Parameters
    ----------
    nboot : int
        The number of bootstrap responses for each q.
    speedup, qmin
        The statistic explains the residuals by one more variable or, without `speedup`, by
        `qmin` - q of them.
    unique, q
        Whether to test only the size `q`.
    bootseed : int, optional
        Passed to `set_seed` before each size's draws.
    rng : int, RRandom or numpy.random.Generator, optional
        The stream to draw from, if there is no `bootseed`. By default, that of `set_seed`.
    x, y, method, family, cluster, ncores, data, smoother, n_jobs, progress, client
        As in `selection`.

    Returns
    -------
    BootstrapTest
        With the ``table`` of tests, and ``nvar``: the size accepted; or else the number of
        variables, or None under `unique`.

    Examples
    --------
    >>> stream = sr.RRandom(1)
    >>> x = stream.runif(500).reshape(100, 5)
    >>> sr.test(x, 3 * x[:, 0] - 3 * x[:, 3] + stream.rnorm(100), bootseed=1).nvar
    2
    """
    control = Control(
        n_jobs=thread_option(cluster, ncores, n_jobs), progress=progress, client=client
    )
    task = Task(x, y, data=data, family=family, method=method, smoother=smoother)
    nboot = whole_number(nboot, "nboot", 1, 10**7)
    count = len(task.names)
    model = task.model
    if count < 2 or model.nobs < 4:
        raise ValueError(
            f"The test needs two variables and four rows or more, and x has {count} and {model.nobs}."
        )
    if not np.ptp(model.y):
        raise ValueError(
            f"The response {model.design.spec.response!r} is constant, so there is nothing to test."
        )
    if flag(speedup, "speedup") and qmin is not None:
        warn(f"qmin = {qmin} is ignored unless speedup=False.")
    if not flag(unique, "unique") and q is not None:
        warn(f"q = {q} is ignored unless unique=True.")
    if bootseed is not None and rng is not None:
        raise ValueError("Give bootseed or rng, not both.")
    if bootseed is not None:
        bootseed = whole_number(bootseed, "bootseed", 1 - 2**31, 2**31 - 1)
    total = 0 if speedup else task.size(qmin, "qmin")
    sizes = [task.size(q, "q", spare=1)] if unique else range(1, min(count, model.nobs - 2))
    stream = as_stream(rng)
    batch = BATCH // model.nobs + 1
    # Small least-squares replicates spend their time in Python, where threads only queue.
    light = (
        model.is_linear
        and task.method != "gam"
        and model.nobs * len(model.design.labels) ** 2 < 1e6
    )
    threads = 1 if light and control.n_jobs is None else thread_count(control.n_jobs)
    subsets = list[list[int]]()
    rows = []
    for size in sizes:
        statistic = Statistic(task, size, max(1, total - size))
        observed, subset, mean = statistic.of(model.y, subsets[-1] if subsets else (), threads)
        if bootseed is not None:
            stream = set_seed(bootseed, stream.sample_kind)
        above = 0
        for done in range(0, nboot, batch):
            responses = list(
                _responses(model.family, model.y, mean, min(batch, nboot - done), stream)
            )
            values = run_tasks(
                statistic,
                responses,
                threads,
                control.progress,
                f"Testing q = {size}",
                control.client,
            )
            above += sum(value > observed for value in values)
        subsets.append(subset)
        rows.append((observed, above / nboot))
        if above / nboot >= LEVEL:
            break
    task.warn_of_fit(subsets[-1])
    return BootstrapTest(task, subsets, np.array(rows), bool(unique))


test.__test__ = False  # type: ignore[attr-defined]  # Keeps pytest from collecting it.
