"""anneal, genetic and improve."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from subsetreg.arguments import flag, real_number, whole_number
from subsetreg.display.text import records_call
from subsetreg.multivariate.criteria import EPS
from subsetreg.multivariate.request import Request
from subsetreg.multivariate.results import Subselect
from subsetreg.parallel import Control, run_tasks, serial_algebra
from subsetreg.random.stream import seeds
from subsetreg.search.spectral.criteria import SpectralLoss, forward, losses_of, values_of
from subsetreg.search.spectral.genetic import Breeding, evolve
from subsetreg.search.spectral.heuristics import Schedule, SwapHeuristic

# Takes a size's criterion, that size, a seed, and starting masks or None. Gives masks.
Run = Callable[[SpectralLoss, int, int, np.ndarray | None], np.ndarray]


class _Plan(NamedTuple):
    """How the runs of a heuristic are made."""

    polish: bool  # whether each size's best solution goes through `improve`
    rng: Any
    control: Control


def _plan(improvement: Any, setseed: Any, rng: Any, control: Control) -> _Plan:
    seeded = flag(setseed, "setseed") and rng is None
    return _Plan(flag(improvement, "improvement"), 2 if seeded else rng, control)


@serial_algebra
@records_call
def anneal(
    mat: Any,
    kmin: int,
    kmax: int | None = None,
    nsol: int = 1,
    niter: int = 1000,
    exclude: Any = None,
    include: Any = None,
    improvement: bool = True,
    setseed: bool = False,
    cooling: float = 0.05,
    temp: float = 1,
    coolfreq: int = 1,
    criterion: Any = "default",
    pcindices: Any = "first_k",
    initialsol: Any = None,
    force: bool = False,
    H: Any = None,
    r: int = 0,
    tolval: float = 1000 * EPS,
    tolsym: float = 1000 * EPS,
    *,
    crit: Any = None,
    pcind: Any = None,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Subselect:
    """Seek good subsets of each size by simulated annealing.

    Parameters
    ----------
    kmin, kmax : int
        The range of sizes; by default just `kmin`.
    nsol, niter : int
        The runs for each size, and the swaps tried in each. A run reports the best that it met.
    improvement : bool
        Whether each size's best solution then goes through `improve`.
    setseed : bool
        True means ``rng=2``.
    cooling, temp, coolfreq
        The temperature starts at `temp`, and loses the share `cooling` every `coolfreq` steps.
    initialsol : array-like, optional
        Starts: one subset, one for each run or for each size, or an array like ``subsets``.
    force : bool
        Ignored: any number of variables is accepted.
    rng : int, RRandom or numpy.random.Generator, optional
        By default, the stream of `set_seed`. The result does not depend on `n_jobs`.
    mat, exclude, include, criterion, pcindices, H, r, tolval, tolsym, crit, pcind, n_jobs, progress
        As in `eleaps`.

    Returns
    -------
    Subselect
        With ``optimal=False``. Solutions may repeat.

    Examples
    --------
    >>> sr.anneal(sr.datasets.load("swiss").corr(), 3, rng=1).bestvalues.round(4).tolist()
    [0.9044]
    """
    schedule = Schedule(
        whole_number(niter, "niter", 0),
        real_number(temp, "temp", strict=True),
        real_number(cooling, "cooling", 0, 1, strict=True),
        whole_number(coolfreq, "coolfreq"),
    )
    request = Request(
        mat,
        kmin=kmin,
        kmax=kmax,
        include=include,
        exclude=exclude,
        criterion=criterion if crit is None else crit,
        pcindices=pcindices if pcind is None else pcind,
        H=H,
        r=r,
        tolval=tolval,
        tolsym=tolsym,
    )
    plan = _plan(improvement, setseed, rng, Control(n_jobs=n_jobs, progress=progress))
    return _restarts(request, plan, nsol, initialsol, lambda heuristic: heuristic.anneal(schedule))


@serial_algebra
@records_call
def improve(
    mat: Any,
    kmin: int,
    kmax: int | None = None,
    nsol: int = 1,
    exclude: Any = None,
    include: Any = None,
    setseed: bool = False,
    criterion: Any = "default",
    pcindices: Any = "first_k",
    initialsol: Any = None,
    force: bool = False,
    H: Any = None,
    r: int = 0,
    tolval: float = 1000 * EPS,
    tolsym: float = 1000 * EPS,
    *,
    crit: Any = None,
    pcind: Any = None,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Subselect:
    """Seek good subsets of each size by swapping variables until no swap helps.

    Parameters
    ----------
    kmin, kmax, nsol, setseed, initialsol, force, rng
        As in `anneal`.
    mat, exclude, include, criterion, pcindices, H, r, tolval, tolsym, crit, pcind, n_jobs, progress
        As in `eleaps`.

    Returns
    -------
    Subselect
        With ``optimal=False``. Solutions may repeat.

    Examples
    --------
    >>> sr.improve(np.diag([1.0, 4, 2, 3]), 2, rng=1).to_frame()["variables"][0]
    ['V2', 'V4']
    """
    request = Request(
        mat,
        kmin=kmin,
        kmax=kmax,
        include=include,
        exclude=exclude,
        criterion=criterion if crit is None else crit,
        pcindices=pcindices if pcind is None else pcind,
        H=H,
        r=r,
        tolval=tolval,
        tolsym=tolsym,
    )
    plan = _plan(False, setseed, rng, Control(n_jobs=n_jobs, progress=progress))
    return _restarts(request, plan, nsol, initialsol, SwapHeuristic.improve)


@serial_algebra
@records_call
def genetic(
    mat: Any,
    kmin: int,
    kmax: int | None = None,
    popsize: int | None = None,
    nger: int = 100,
    mutate: bool = False,
    mutprob: float = 0.01,
    maxclone: int = 5,
    exclude: Any = None,
    include: Any = None,
    improvement: bool = True,
    setseed: bool = False,
    criterion: Any = "default",
    pcindices: Any = "first_k",
    initialpop: Any = None,
    force: bool = False,
    H: Any = None,
    r: int = 0,
    tolval: float = 1000 * EPS,
    tolsym: float = 1000 * EPS,
    *,
    crit: Any = None,
    pcind: Any = None,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Subselect:
    """Seek good subsets of each size by a genetic algorithm.

    The solutions are the last population, best first.

    Parameters
    ----------
    popsize, nger : int
        The population, by default max(100, 2p), and the number of generations.
    mutate, mutprob
        Whether a child may go through `improve`, and its chance of that.
    maxclone : int
        A child with more copies than this is replaced by a random subset.
    initialpop : array-like, optional
        A subset in each of `popsize` rows, or an array like ``subsets``.
    kmin, kmax, improvement, setseed, force, rng
        As in `anneal`.
    mat, exclude, include, criterion, pcindices, H, r, tolval, tolsym, crit, pcind, n_jobs, progress
        As in `eleaps`.

    Returns
    -------
    Subselect
        With ``optimal=False``. Solutions may repeat.

    Examples
    --------
    >>> sr.genetic(sr.datasets.load("swiss").corr(), 3, rng=1).bestsets.to_numpy()
    array([[4, 5, 6]])
    """
    request = Request(
        mat,
        kmin=kmin,
        kmax=kmax,
        include=include,
        exclude=exclude,
        criterion=criterion if crit is None else crit,
        pcindices=pcindices if pcind is None else pcind,
        H=H,
        r=r,
        tolval=tolval,
        tolsym=tolsym,
    )
    plan = _plan(improvement, setseed, rng, Control(n_jobs=n_jobs, progress=progress))
    count = (
        max(100, 2 * len(request.state)) if popsize is None else whole_number(popsize, "popsize")
    )
    chance = real_number(mutprob, "mutprob", 0, 1) * flag(mutate, "mutate")
    breeding = Breeding(
        whole_number(nger, "nger", 0), chance, whole_number(maxclone, "maxclone", 0)
    )
    request.check_room(count)

    def run(target: SpectralLoss, size: int, seed: int, start: np.ndarray | None) -> np.ndarray:
        return evolve(target, request.state, size, seed, count, breeding, start)

    starts = request.starts(initialpop, count, "initialpop", reusable=False)
    return _search(request, plan, run, 1, None if starts is None else starts[:, None])


def _restarts(
    request: Request,
    plan: _Plan,
    nsol: Any,
    initialsol: Any,
    finish: Callable[[SwapHeuristic], np.ndarray],
) -> Subselect:
    count = whole_number(nsol, "nsol")
    request.check_room(count)

    def run(target: SpectralLoss, size: int, seed: int, start: np.ndarray | None) -> np.ndarray:
        members = None if start is None else np.flatnonzero(start)
        return finish(SwapHeuristic(target, request.state, size, seed, members))[None]

    starts = request.starts(initialsol, count, "initialsol", reusable=True)
    return _search(request, plan, run, count, starts)


def _search(
    request: Request,
    plan: _Plan,
    run: Run,
    runs: int,
    starts: np.ndarray | None,
) -> Subselect:
    """Make `runs` runs for each size, each with a seed of its own, and polish each size's best."""
    polish, rng, control = plan
    sizes = request.sizes
    state = request.state
    drawn = seeds(rng, len(sizes) * runs)
    targets = [request.matrices.objective(size) for size in sizes]

    def one(place: tuple[int, int]) -> np.ndarray:
        at, number = place
        start = None if starts is None else starts[place]
        return run(targets[at], sizes[at], drawn[at * runs + number], start)

    places = list(product(range(len(sizes)), range(runs)))
    masks = np.reshape(
        run_tasks(one, places, control.n_jobs, control.progress, "Searching"),
        (len(sizes), -1, len(state)),
    )
    values = np.empty(masks.shape[:2])
    for at, (size, target) in enumerate(zip(sizes, targets, strict=True)):
        losses = losses_of(target, masks[at])
        best = int(losses.argmin())
        if losses[best] == np.inf:
            # Regular subsets are rare; forward selection finds one if it can.
            masks[at, best] = np.isin(np.arange(len(state)), forward(target, state, size)[0][:size])
        if polish:
            members = np.flatnonzero(masks[at, best])
            masks[at, best] = SwapHeuristic(target, state, size, 0, members).improve()
        losses[best] = losses_of(target, masks[at, best : best + 1])[0]
        values[at] = values_of(target, losses, np.full(len(losses), size))
    return request.result(masks, values)
