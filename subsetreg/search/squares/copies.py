"""Columns that repeat others. They only make ties, and each would double a search."""

from collections.abc import Callable, Iterator
from itertools import islice, product

import numpy as np

from subsetreg.linalg import RANK_TOLERANCE
from subsetreg.search.problem import Found


def probe(rows: int) -> np.ndarray:
    """Give a fixed vector with which only copies are likely to have equal products."""
    return np.cos(np.arange(rows) ** 2)


class Copies:
    """By original, the columns that may stand for it. A search keeps only the originals."""

    def __init__(self, nbest: int) -> None:
        self.groups: dict[int, list[int]] = {}
        self.variants = 4 * nbest + 12

    @property
    def repeats(self) -> list[int]:
        return [column for group in self.groups.values() for column in group[1:]]

    def find(
        self,
        columns: np.ndarray,
        keys: np.ndarray,
        residual: Callable[[int], np.ndarray],
        near: float,
    ) -> None:
        """Compare the columns whose keys are `near`. Their residuals are of columns of unit length."""
        order = np.argsort(keys)
        is_close = np.diff(keys[order]) <= near
        edges = np.flatnonzero(np.diff(is_close, prepend=False, append=False)).reshape(-1, 2)
        for start, last in edges:
            self._compare(sorted(columns[order[start : last + 1]].tolist()), residual)
        self.groups = dict(sorted(self.groups.items()))

    def _compare(self, columns: list[int], residual: Callable[[int], np.ndarray]) -> None:
        originals: dict[int, np.ndarray] = {}
        for column in columns:
            own = residual(column)
            if np.linalg.norm(own) <= 1e3 * RANK_TOLERANCE:
                continue
            for original, other in originals.items():
                slope = other @ own / (other @ other)
                if np.linalg.norm(own - slope * other) < 1e-14 * max(1, abs(slope)):
                    self.groups.setdefault(original, [original]).append(column)
                    break
            else:
                originals[column] = own

    def _variants_of(self, mask: np.ndarray) -> Iterator[np.ndarray]:
        originals = [j for j in np.flatnonzero(mask).tolist() if j in self.groups]
        for chosen in islice(product(*(self.groups[j] for j in originals)), self.variants):
            variant = mask.copy()
            variant[originals] = False
            variant[list(chosen)] = True
            yield variant

    def restored(self, masks: np.ndarray, losses: np.ndarray) -> Found:
        """Add the subsets that have copies for originals, and leave out any whose loss is NaN."""
        if self.groups and len(masks):
            variants = [list(self._variants_of(mask)) for mask in masks]
            masks = np.vstack(variants)
            losses = np.repeat(losses, list(map(len, variants)))
        return Found(masks, masks.sum(axis=1), losses).take(~np.isnan(losses))
