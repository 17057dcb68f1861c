"""Forward, backward and sequential-replacement searches of a least-squares problem."""

from collections.abc import Iterator

import numpy as np

from subsetreg.linalg import RANK_TOLERANCE, independent_columns, upper_factor
from subsetreg.search.problem import FREE, Found
from subsetreg.search.squares.engine import LeastSquares

METHODS = ["exhaustive", "backward", "forward", "seqrep"]


def _additions(engine: LeastSquares, mask: np.ndarray) -> np.ndarray:
    """Give the loss after adding each column, infinite for those that cannot be added."""
    basis = np.linalg.qr(engine.columns[:-1][mask].T)[0]
    rest = engine.columns
    for _ in range(2):  # A second pass restores what cancellation has cost.
        rest = rest - rest @ basis @ basis.T
    norms = np.square(rest[:-1]).sum(axis=1)
    usable = (engine.state == FREE) & ~mask & (norms > RANK_TOLERANCE**2)
    slopes = rest[:-1] @ rest[-1] / np.where(usable, norms, 1)
    return np.where(usable, np.square(rest[-1] - slopes[:, None] * rest[:-1]).sum(axis=1), np.inf)


def _best_additions(engine: LeastSquares, mask: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Give the best extensions by one column, ties going to the earliest, and the least loss."""
    losses = _additions(engine, mask)
    best = np.argsort(losses * (1 + 1e-13 * np.arange(len(mask))))[:count]
    return mask | (np.arange(len(mask)) == best[losses[best] < np.inf, None]), losses.min()


def _best_swaps(engine: LeastSquares, mask: np.ndarray, count: int) -> np.ndarray:
    """Give the best subsets that one swap reaches, best first."""
    basis, r = np.linalg.qr(engine.columns[:-1][mask].T)
    inside = engine.columns @ basis
    inverse = np.linalg.inv(r)
    rest = engine.columns - inside @ basis.T
    # Without member i, each residual regains its part along the direction that only i spans.
    along = inverse @ inside.T / np.linalg.norm(inverse, axis=1)[:, None]
    norms = np.square(rest).sum(axis=1) + along**2
    cross = (rest @ rest[-1] + along * along[:, -1:])[:, :-1]
    free = engine.state == FREE
    usable = free[mask, None] & free & ~mask & (norms[:, :-1] > RANK_TOLERANCE**2)
    losses = np.where(usable, norms[:, -1:] - cross**2 / np.where(usable, norms[:, :-1], 1), np.inf)
    best = np.argsort(losses, axis=None, kind="stable")[: min(count, usable.sum())]
    leaving, entering = np.divmod(best, len(mask))
    columns = np.arange(len(mask))
    staying = mask & (columns != np.flatnonzero(mask)[leaving, None])
    return staying | (columns == entering[:, None])


def _leading(engine: LeastSquares, mask: np.ndarray) -> np.ndarray:
    """Give the forced columns with the first 1, 2, ... free columns of a subset."""
    free = mask & (engine.state == FREE)
    return (mask & ~free) | (free & (np.cumsum(free) <= np.arange(1, free.sum() + 1)[:, None]))


def _forward(
    engine: LeastSquares, mask: np.ndarray, count: int, swaps: bool
) -> Iterator[np.ndarray]:
    while mask.sum() < engine.largest:
        tried, loss = _best_additions(engine, mask, count)
        if not len(tried):
            return
        yield tried
        mask = tried[0]
        while swaps and len(tried := _best_swaps(engine, mask, count)):
            yield tried
            least = engine.losses(tried[:1])[0]
            if not least < loss - engine.noise(loss):
                break
            mask = tried[0]
            loss = least


def _backward(engine: LeastSquares, mask: np.ndarray) -> Iterator[np.ndarray]:
    while (free := engine.state[mask] == FREE).any():
        yield mask[None]
        r = upper_factor(engine.columns[np.append(mask, True)].T)
        inverse = np.linalg.inv(r[: mask.sum(), :-1])
        cost = (inverse @ r[: mask.sum(), -1]) ** 2 / np.square(inverse).sum(axis=1)
        leaving = np.flatnonzero(mask)[np.where(free, cost, np.inf).argmin()]
        mask = mask & (np.arange(len(mask)) != leaving)


def stepwise(engine: LeastSquares, method: str, count: int, nested: bool) -> Found:
    """Score the subsets that a greedy search meets, enough to hold the `count` best of each size.

    With `nested`, forward and backward searches give only their paths. Otherwise forward adds
    every extension tried and the first k columns, and backward the first k columns of every
    subset on its path.
    """
    columns = np.arange(len(engine.state))
    forced = np.isin(columns, engine.fixed)
    order = np.append(engine.fixed, engine.free)
    whole = np.isin(columns, independent_columns(engine.columns.T, order))
    if method == "backward":
        met = [
            masks if nested else _leading(engine, masks[0]) for masks in _backward(engine, whole)
        ]
    else:
        met = list(_forward(engine, forced, 1 if nested else count, swaps=False))
        if method == "seqrep":
            met += _forward(engine, forced, count, swaps=True)
        elif not nested:
            met.append(_leading(engine, whole))
    masks = np.unique(np.vstack([forced, *met]), axis=0)[::-1]
    return engine.rescore(np.ascontiguousarray(masks[masks.sum(axis=1) <= engine.largest]))
