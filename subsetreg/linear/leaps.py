"""regsubsets."""

import string
from typing import Any

from subsetreg.arguments import choice, flag, whole_number
from subsetreg.design.build import from_either
from subsetreg.design.positions import as_mask
from subsetreg.design.rows import RowOptions
from subsetreg.display.calls import records_call
from subsetreg.exceptions import listed
from subsetreg.linear.regsubsets import Regsubsets
from subsetreg.models.linear import LinearModel
from subsetreg.parallel import Control
from subsetreg.search.stepwise import METHODS
from subsetreg.spaces.goals import EXACT, Goal
from subsetreg.spaces.solve import search_and_warn
from subsetreg.spaces.space import column_space


def _letters(count: int) -> list[str]:
    if count <= 26:
        return list(string.ascii_lowercase[:count])
    return [str(j + 1) for j in range(count)]


@records_call
def regsubsets(
    x: Any,
    y: Any = None,
    weights: Any = None,
    nbest: int = 1,
    nvmax: int | None = 8,
    force_in: Any = None,
    force_out: Any = None,
    intercept: bool = True,
    method: str = "exhaustive",
    really_big: bool = False,
    nested: bool | None = None,
    *,
    data: Any = None,
    subset: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Regsubsets:
    """Select subsets of a linear model's columns, as R's leaps does.

    Here sizes and column numbers leave out the intercept.

    Parameters
    ----------
    x : str or array-like of shape (n, p)
        A formula, whose data come second or as `data`; or the predictors.
    y : array-like of shape (n,)
    nbest : int
        How many subsets to keep of each size.
    nvmax : int or None
        The largest size; None for all.
    force_in, force_out : str, int or sequence, optional
        Columns that are in every subset, or in none.
    intercept : bool
    method : {"exhaustive", "backward", "forward", "seqrep"}
        May be abbreviated. "seqrep" makes the best swaps after each addition, and is never worse
        than "forward".
    really_big : bool
        Ignored.
    nested : bool, optional
        Whether a forward or backward search reports only its path. By default, if `nbest` is 1.
    weights, data, subset, timelimit, n_jobs, progress, client
        As in `lmSubsets`.

    Returns
    -------
    Regsubsets
        With ``summary``, ``coef``, ``vcov``, ``refit``, ``plot`` and ``to_frame``.

    Examples
    --------
    >>> r = sr.regsubsets("Fertility ~ .", sr.datasets.load("swiss"))
    >>> r.summary().cp.round(1)
    array([35.2, 18.5,  8.2,  5. ,  6. ])
    """
    control = Control(timelimit, n_jobs, progress, client)
    method = choice(method, "method", METHODS, partial=True)
    nbest = whole_number(nbest, "nbest")
    nested = nbest == 1 if nested is None else flag(nested, "nested")
    options = RowOptions(subset, weights, drop_unused_levels=False)
    design = from_either(x, y, data, options, intercept=intercept, names=_letters)
    skip = int(design.intercept)
    names = design.labels[skip:]
    inside = as_mask(force_in, names, "force_in")
    outside = as_mask(force_out, names, "force_out")
    if (inside & outside).any():
        both = [name for name, clash in zip(names, inside & outside, strict=True) if clash]
        raise ValueError(
            f"Cannot force {listed(both)} both in and out. Change force_in or force_out."
        )
    nmax = None if nvmax is None else whole_number(nvmax, "nvmax", int(inside.sum()) + 1) + skip
    include = [False] * skip + inside.tolist()
    exclude = [False] * skip + outside.tolist()
    space = column_space(LinearModel(design, n_jobs), include, exclude, nmax=nmax)
    answer = search_and_warn(
        space,
        [Goal(nbest, True)],
        control,
        EXACT if method == "exhaustive" else method,
        nested=nested,
        cures='lower nvmax, or use method="seqrep"',
    )
    return Regsubsets(space, answer, nbest, method)
