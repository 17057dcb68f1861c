"""eleaps."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsetreg.arguments import real_number, whole_number
from subsetreg.display.text import records_call
from subsetreg.exceptions import FitWarning, warn
from subsetreg.multivariate.criteria import EPS
from subsetreg.multivariate.request import Request
from subsetreg.multivariate.results import Subselect
from subsetreg.parallel import Control, StopReason, serial_algebra
from subsetreg.search.driver import Outcome, solve
from subsetreg.search.pool import Incumbents, Ranking
from subsetreg.search.problem import DROPPED
from subsetreg.search.reporting import SearchReporter
from subsetreg.search.spectral.criteria import forward, values_of
from subsetreg.search.spectral.engine import SpectralEngine


@serial_algebra
@records_call
def eleaps(
    mat: Any,
    kmin: int | None = None,
    kmax: int | None = None,
    nsol: int = 1,
    exclude: Any = None,
    include: Any = None,
    criterion: Any = "default",
    pcindices: Any = "first_k",
    timelimit: float | None = 15,
    H: Any = None,
    r: int = 0,
    tolval: float = 1000 * EPS,
    tolsym: float = 1000 * EPS,
    maxaperr: float = 1e-4,
    *,
    crit: Any = None,
    pcind: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Subselect:
    """Find the best subsets of each size under a multivariate criterion, exactly.

    Parameters
    ----------
    mat : array-like of shape (p, p), or Hmat
        A covariance, correlation or total matrix; or the whole result of an Hmat function.
    kmin, kmax : int, optional
        The range of sizes, included variables counted. By default, all that leave a choice.
    nsol : int
        How many subsets to keep of each size.
    exclude, include : str, int or sequence, optional
        Names, numbers from 1, or a mask.
    criterion, crit : str or criterion
        rm, rv, gcd, tau2, xi2, zeta2, ccr12 or wald. By default wald for Fisher information,
        else tau2 if `r` is positive, else rm.
    pcindices, pcind : sequence of int or "first_k"
        The principal components for gcd.
    timelimit : float or None
        Seconds after which the search warns and returns its best so far, with a proven ``gap``.
    H, r, tolval, tolsym
        As in `ccr12_coef`.
    maxaperr : float
        The relative rounding error above which to warn. Reported values are computed afresh.
    n_jobs, progress, client
        As in `lmSubsets`.

    Returns
    -------
    Subselect
        With ``subsets``, ``values``, ``bestvalues`` and ``bestsets``.

    Examples
    --------
    >>> sr.eleaps(sr.datasets.load("swiss").corr(), 2, 3).bestsets
            Var.1  Var.2  Var.3
    Card.2      3      6      0
    Card.3      4      5      6
    """
    if getattr(kmin, "ndim", 0) or isinstance(kmin, list) or isinstance(mat, str):
        raise TypeError(
            "leaps is another name for eleaps, from subselect: it takes a covariance matrix and then "
            "sizes. For the leaps(x, y) of R's package leaps, write regsubsets(x, y)."
        )
    control = Control(timelimit, n_jobs, progress, client)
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
        exact=True,
    )
    nsol = whole_number(nsol, "nsol")
    real_number(maxaperr, "maxaperr", strict=True)
    request.check_room(nsol)
    matrices = request.matrices
    sizes = request.sizes
    masks = np.zeros((len(sizes), nsol, len(request.state)), bool)
    values = np.full((len(sizes), nsol), np.nan)
    spans = [range(k, k + 1) for k in sizes] if matrices.varies_with_size else [sizes]
    gap = 0.0
    stopped = None
    rank = matrices.rank_of(request.state != DROPPED)

    def best(incumbents: Incumbents) -> str:
        _, found_sizes, losses = incumbents.solutions[0]
        value = values_of(engine.target, losses[-1:], found_sizes[-1:]).sum()
        return f"best {matrices.criterion} {value:.6g} at size {found_sizes.max(initial=0)}"

    reporter = SearchReporter(best, "narrow kmin and kmax, or use anneal, genetic or improve")
    hardest = Outcome([], False, None, rushed=True)
    for done, span in enumerate(spans):
        if done and (stopped == StopReason.INTERRUPT or control.time_left < 0):
            stopped = stopped or StopReason.TIMELIMIT
            masks[done:, 0], values[done:, 0] = _greedy(request, sizes[done:])
            gap = max(gap, 1 - values[done:, 0].min())
            break
        engine = SpectralEngine(matrices.objective(span[0]), request.state, span[0], span[-1], rank)
        if not engine.wanted.any():
            continue
        seconds = max(control.time_left / (len(spans) - done), 1e-9)
        ranking = Ranking(np.where(engine.wanted, engine.sizes, -1), nsol, engine)
        outcome = solve(engine, [ranking], replace(control, timelimit=seconds), reporter)
        found, found_sizes, losses = outcome.solutions[0]
        gap = max(gap, outcome.gap or 0.0)
        if outcome.stopped and (outcome.needed or 0) >= (hardest.needed or 0):
            hardest = outcome
        stopped = outcome.stopped or stopped
        at = (
            found_sizes - sizes[0],
            np.arange(len(found_sizes)) - np.searchsorted(found_sizes, found_sizes),
        )
        masks[at] = found
        values[at] = values_of(engine.target, losses, found_sizes)
    is_wald = matrices.criterion == "wald"
    if is_wald and 4e-15 * engine.target.rank > maxaperr * max(np.nanmin(values), 1):
        warn(
            f"The whole Wald statistic is {engine.target.rank:.3g}, so the rounding error of the "
            f"smallest values may exceed maxaperr = {maxaperr:g}. glmSubsets works from the data.",
            FitWarning,
        )
    if stopped:
        reporter.warn_of_stop(stopped, gap, hardest.needed, hardest.rushed)
    result = request.result(masks, values)
    result.optimal = not stopped
    result.gap = gap
    return result


def _greedy(request: Request, sizes: range) -> tuple[np.ndarray, np.ndarray]:
    """Return masks and values of gcd from one forward pass, for the sizes that time did not reach."""
    matrices = request.matrices
    order = forward(matrices.objective(sizes[-1]), request.state, sizes[-1])[0]
    masks = np.array([np.isin(np.arange(len(request.state)), order[:size]) for size in sizes])
    return masks, np.array([matrices.first_k_gcd(order[:size]) for size in sizes])


leaps = eleaps
