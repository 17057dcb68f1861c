"""How often each variable is chosen when the rows are resampled."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import whole_number
from subsetreg.display.plots import share_bars, takes_titles
from subsetreg.display.text import call_section, frame_text, records_call
from subsetreg.inference.resampling import RepeatableSearch, Replicate, Resampled
from subsetreg.parallel import Control, serial_algebra
from subsetreg.random.stream import seeds
from subsetreg.results.base import Ranked
from subsetreg.results.submodel import brief_members, brief_shares, space_listing
from subsetreg.spaces.space import Goal, Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Stability(Ranked, Resampled):
    """The subsets chosen on bootstrap samples."""

    def __init__(self, repeatable: RepeatableSearch, replicates: list[Replicate]) -> None:
        super().__init__(repeatable, replicates)
        self._masks = np.array(
            [replicate.value for replicate in replicates if replicate.value is not None]
        )

    @property
    def inclusion(self) -> pd.Series:
        """The share of samples on which each candidate was chosen."""
        return self._by_candidate(self._masks.mean(axis=0), "inclusion")

    @property
    def models(self) -> pd.DataFrame:
        """The subsets chosen, the most frequent first."""
        return self._table(None, Space.members)

    @property
    def _model_count(self) -> int:
        return len(self._distinct()[0])

    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the subsets chosen, and their counts. Only columns that some have are compared."""
        ever = self._masks.any(axis=0) | (np.arange(self._masks.shape[1]) == 0)
        _, first, counts = np.unique(
            self._masks[:, ever], axis=0, return_index=True, return_counts=True
        )
        return self._masks[first], counts

    def _top(self, count: int) -> pd.DataFrame:
        return self._table(count, brief_members)

    def _table(
        self, count: int | None, members: Callable[[Space, np.ndarray], list[str]]
    ) -> pd.DataFrame:
        masks, counts = self._distinct()
        order = np.argsort(counts, kind="stable")[::-1][:count]
        columns = {"size": masks[order].sum(axis=1), "rank": range(1, len(order) + 1)}
        columns |= {
            "frequency": counts[order] / counts.sum(),
            "variables": [members(self._space, mask) for mask in masks[order]],
        }
        return pd.DataFrame(columns)

    def to_frame(self) -> pd.DataFrame:
        """Return `models`."""
        return self.models

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw how often each candidate was chosen."""
        return share_bars(
            ax,
            brief_shares(self._space, self._masks.mean(axis=0)),
            f"share of {len(self._masks)} samples, by {self._criterion_name}",
            style,
        )

    def _text(self) -> str:
        lines = [
            f"{row.frequency:6.1%}  "
            f"{', '.join(name for name in row.variables if name != '(Intercept)') or '(none)'}"
            for row in self._top(5).itertuples()
        ]
        shares = brief_shares(self._space, self._masks.mean(axis=0))
        note = space_listing(self._space, self._masks).note
        return (
            f"{call_section(self.call)}\n\nChosen by {self._criterion_name} on {len(self._masks)} bootstrap "
            f"samples:\n{frame_text(shares.round(3).to_frame('inclusion'))}{note}\n\nMost frequent models:\n"
            + "\n".join(lines)
        )


def _one_sample(repeatable: RepeatableSearch, seed: int) -> Replicate:
    units = repeatable.units
    total = units.max() + 1
    drawn = np.bincount(np.random.default_rng(seed).choice(total, total), minlength=total)
    rows = np.repeat(repeatable.rows, drawn[units])
    goal = Goal(1, False, repeatable.penalty)  # With no penalty, the lowest loss.
    return repeatable.attempt(rows, [goal], lambda _, answer: answer.subsets[0].masks[0])


@serial_algebra
@records_call
def stability(
    result: Any,
    nboot: int = 200,
    rng: Any = None,
    *,
    groups: Any = None,
    penalty: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Stability:
    """Repeat a search on bootstrap samples of the rows, and count what is chosen.

    Parameters
    ----------
    result, penalty
        As in `average`. A result with a ridge must have one size, which every sample then keeps.
    nboot : int
    rng : int, RRandom or numpy.random.Generator, optional
        By default, the stream of `set_seed`. The result depends on neither `n_jobs` nor `client`.
    groups : array-like of shape (n,) or str, optional
        A label for each row, or a column that the formula mentions, if only as ``- county``.
        Rows that share a label are kept together.
    timelimit : float, optional
        Seconds for each search.
    n_jobs, progress, client
        As in `lmSubsets`.

    Returns
    -------
    Stability
        With ``inclusion`` and ``models``, and the counts ``skipped`` and ``lost_levels``.

    Examples
    --------
    >>> s = sr.stability(sr.lmSelect("Fertility ~ .", sr.datasets.load("swiss")), 50, rng=1)
    >>> bool(s.inclusion["Education"] > 0.9)
    True
    """
    control = Control(timelimit, n_jobs, progress, client)
    repeatable = (
        RepeatableSearch.read(result, penalty, control, "stability").grouped(groups).by_individual()
    )
    if repeatable.penalty is None and len(result.size) > 1:
        raise ValueError(
            "stability needs one size, since information criteria do not apply with a ridge. "
            "Choose it with cross_validate(result), and search again with nmin and nmax at that size."
        )
    count = whole_number(nboot, "nboot", 1, 10**6)
    return Stability(
        repeatable, repeatable.replicate(_one_sample, seeds(rng, count), control, "Resampling")
    )
