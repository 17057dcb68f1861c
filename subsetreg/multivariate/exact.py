"""eleaps."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsetreg.arguments import real_number, whole_number
from subsetreg.cautions import collected
from subsetreg.criteria.spectral import values_of
from subsetreg.display.tables import call_text
from subsetreg.multivariate.matrices import EPS
from subsetreg.multivariate.request import Request
from subsetreg.multivariate.results import Subselect
from subsetreg.parallel import Control, serial_algebra
from subsetreg.search.driver import solve, warn_of_stop
from subsetreg.search.pool import Contest
from subsetreg.search.spectral.engine import SpectralSearch


@serial_algebra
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
        Accepted for R's sake: reported values are always computed afresh.
    n_jobs, progress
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
    arguments = dict(locals())
    control, request, nsol = (
        Control.read(arguments),
        Request(arguments, exact=True),
        whole_number(nsol, "nsol"),
    )
    real_number(maxaperr, "maxaperr", strict=True)
    request.check_room(nsol)
    matrices, sizes = request.matrices, request.sizes
    masks, values = (
        np.zeros((len(sizes), nsol, len(request.state)), bool),
        np.full((len(sizes), nsol), np.nan),
    )
    spans = [range(k, k + 1) for k in sizes] if matrices.varies_with_size else [sizes]
    gap, stopped = 0.0, None
    for done, span in enumerate(spans):
        engine = SpectralSearch(
            matrices.objective(span[0]), request.state, span[0], span[-1], matrices.rank
        )
        if not engine.wanted.any():
            continue
        seconds = 0 if stopped == "was interrupted" else control.time_left / (len(spans) - done)
        contest = Contest(np.where(engine.wanted, engine.sizes, -1), nsol, engine)
        with collected():
            outcome = solve(engine, [contest], replace(control, timelimit=max(seconds, 1e-9)))
        (found, cells, losses), gap = outcome.places[0], max(gap, outcome.gap)
        stopped = stopped if stopped == "was interrupted" else outcome.stopped or stopped
        at = cells - sizes[0], np.arange(len(cells)) - np.searchsorted(cells, cells)
        masks[at], values[at] = found, values_of(engine.target, losses, cells)
    if stopped:
        warn_of_stop(stopped, gap)
    result = request.result(call_text(eleaps, arguments), masks, values)
    result.optimal, result.gap = not stopped, gap
    return result


leaps = eleaps
