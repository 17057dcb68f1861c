"""selection and qselection."""

from itertools import islice
from typing import Any

import numpy as np

from subsetreg.arguments import choice, flag, shown, whole_number
from subsetreg.design.positions import as_positions
from subsetreg.display.calls import records_call
from subsetreg.forward.results import QSelection, Selection
from subsetreg.forward.task import CRITERIA, VALIDATED, Task, thread_option
from subsetreg.parallel import Control, Progress, serial_algebra
from subsetreg.search.exchange import alternatives, exchange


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
