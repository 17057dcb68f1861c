"""How often each variable is chosen when the rows are resampled."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import real_number, whole_number
from subsetreg.design.spec import INTERCEPT
from subsetreg.display.plots import share_bars, takes_titles
from subsetreg.display.printout import Block, Section, Table, call_block, remark
from subsetreg.display.text import records_call
from subsetreg.fits.refit import reported_covariance
from subsetreg.inference.procedure import Procedure, doubtful_notes, read_procedure
from subsetreg.inference.resampling import Replicate, Resampled, replicated
from subsetreg.inference.splitting import absorbed
from subsetreg.parallel import Control, serial_algebra
from subsetreg.random.stream import seeds
from subsetreg.results.base import Ranked
from subsetreg.results.submodel import brief_members, brief_shares, space_listing
from subsetreg.spaces.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PAIRED = 1000


class Stability(Ranked, Resampled):
    """The subsets chosen on resamples, and their coefficients."""

    def __init__(
        self, procedure: Procedure, replicates: list[Replicate], fraction: float | None
    ) -> None:
        super().__init__(procedure.repeatable, replicates)
        used = [replicate.value for replicate in replicates if replicate.value is not None]
        masks, coefs, is_doubtful = zip(*used, strict=True)
        self._masks = np.array(masks)
        self._coefs = np.array(coefs)
        self._doubtful = sum(is_doubtful)
        self._chose = procedure.chose
        self._description = procedure.description
        self._fraction = fraction

    @property
    def _criterion_name(self) -> str:
        return self._description or super()._criterion_name

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each sample's coefficients: 0 if not chosen, and NaN if a lost level hides one.

        A result that release 0.2.0 stored has none, and so NaN throughout.
        """
        labels = self._space.model.coef_labels
        return pd.DataFrame(self._coefs, range(len(self._masks)), labels, float, copy=True)

    @property
    def pairs(self) -> pd.DataFrame:
        """How often two candidates are chosen together. Of over 1,000, it has those ever chosen.

        Two that stand in for each other meet less often than the product of their inclusions.
        """
        is_listed = self._masks.any(axis=0) | (self._masks.shape[1] <= MOST_PAIRED)
        is_listed &= self._candidates
        masks = self._masks[:, is_listed].astype(float)
        names = self._space.members(is_listed)
        return pd.DataFrame(masks.T @ masks / len(masks), names, names)

    def _estimates(self, mask: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return a subset's coefficients and their errors, on all the rows, and NaN for the others."""
        model = self._space.model
        values = np.full((2, len(model.coef_labels)), np.nan)
        if mask is None:
            return values[0], values[1]
        columns = self._space.columns(mask)
        if len(columns) <= model.most_columns:
            fit = model.fit(columns)
            errors = np.sqrt(reported_covariance(model, fit).diagonal())
            values[:, model.positions(columns)] = fit.coef, errors
        return values[0], values[1]

    @serial_algebra
    def summary(self) -> pd.DataFrame:
        """Return the table of Heinze, Wallisch and Dunkler (2018), the most often chosen first.

        Returns
        -------
        DataFrame
            By coefficient: the ``full`` and the ``chosen`` model's estimates, with their usual
            errors; its ``inclusion``; and the samples' ``median``, ``2.5%`` and ``97.5%`` points.
            ``rmsd_ratio`` is the samples' root mean squared difference from the full estimate,
            over its error. ``relative_bias`` is the percentage by which the estimate, where it is
            chosen, exceeds the full one.
        """
        space = self._space
        coefs = self.coefficients
        full, full_se = self._estimates(~space.exclude)
        chosen, chosen_se = self._estimates(self._chose)
        is_in = np.column_stack([self._masks, np.ones(len(coefs), bool)])[:, space.coef_candidate]
        low, median, high = coefs.quantile([0.025, 0.5, 0.975]).to_numpy()
        columns = {
            "full": full,
            "full_se": full_se,
            "inclusion": is_in.mean(axis=0),
            "chosen": chosen if self._chose is None else np.nan_to_num(chosen),
            "chosen_se": chosen_se,
            "rmsd_ratio": np.sqrt(np.square(coefs - full).mean()) / full_se,
            "relative_bias": 100 * (coefs.where(is_in).mean() / full - 1),
            "median": median,
            "2.5%": low,
            "97.5%": high,
        }
        table = pd.DataFrame(columns, coefs.columns)
        return table.sort_values("inclusion", ascending=False, kind="stable")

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

    def _printout(self) -> list[Block]:
        top = self._top(5)
        terms = [
            ", ".join(name for name in names if name != INTERCEPT) or "(none)"
            for names in top["variables"]
        ]
        frequencies = [f"{share:.1%}" for share in top["frequency"]]
        models = Table(
            [""] * len(top), ["share", "terms"], [frequencies, terms], ends_in_words=True
        )
        shares = brief_shares(self._space, self._masks.mean(axis=0))
        note = space_listing(self._space, self._masks).note
        kind = "bootstrap samples"
        if self._fraction is not None:
            kind = f"subsamples of {self._fraction:.0%}"
        return [
            call_block(self.call),
            Section(
                f"Chosen by {self._criterion_name} on {len(self._masks)} {kind}:",
                Table.of(shares.round(3).to_frame("inclusion")),
                remark(note),
            ),
            Section("Most frequent models:", models),
        ]

    def _notes(self) -> list[str]:
        return super()._notes() + doubtful_notes(self._doubtful)


def _one_sample(procedure: Procedure, fraction: float | None, seed: int) -> Replicate:
    replicate = procedure.on_sample(seed, fraction)
    if replicate.value is None:
        return replicate
    _, space, mask, fit, is_doubtful = replicate.value
    model = space.model
    coefs = np.zeros(len(model.coef_labels))
    coefs[model.positions(fit.columns)] = fit.coef
    if len(fit.columns) < len(space.owned(mask)):
        lost = np.setdiff1d(procedure.repeatable.space.columns(mask), fit.columns)
        changed = fit.columns[absorbed(model, fit.columns, lost).any(axis=1)]
        coefs[np.isin(model.coef_columns, [*lost, *changed])] = np.nan
    return replicate._replace(value=(mask, coefs, is_doubtful))


def _read_fraction(given: Any, units: int) -> float:
    fraction = real_number(given, "fraction", 0, 1, strict=True)
    if not 2 <= round(fraction * units) < units:
        raise ValueError(
            f"fraction is {fraction:g}, which draws {round(fraction * units)} of {units} rows or "
            "groups. Give one nearer to 0.5."
        )
    return fraction


@serial_algebra
@records_call
def stability(
    result: Any,
    nboot: int = 200,
    rng: Any = None,
    *,
    fraction: float | None = None,
    groups: Any = None,
    size: Any = None,
    penalty: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Stability:
    """Repeat a search on bootstrap samples of the rows, and count what is chosen.

    Parameters
    ----------
    result
        As in `average`; or a result of `step`, which then steps again in each sample.
    nboot : int
    rng : int, RRandom or numpy.random.Generator, optional
        By default, the stream of `set_seed`. The result depends on neither `n_jobs` nor `client`.
    fraction : float, optional
        Draw this share of the rows without replacement, such as 0.5. The bootstrap chooses noise
        more often than new data would, and subsamples do not (De Bin and others 2016).
    size : int or str, optional
        A size that every sample keeps, or the criterion to win by. A ridge needs one size.
    penalty : str or float, optional
        As in `glmSelect`. By default the result's, or else BIC.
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
        With ``inclusion``, ``models``, ``pairs``, ``coefficients`` and ``summary()``, and the
        counts ``skipped`` and ``lost_levels``.

    Examples
    --------
    >>> s = sr.stability(sr.lmSelect("Fertility ~ .", sr.datasets.load("swiss")), 50, rng=1)
    >>> bool(s.inclusion["Education"] > 0.9)
    True
    """
    control = Control(timelimit, n_jobs, progress, client)
    procedure = read_procedure(result, size, penalty, control, "stability", with_forced=True)
    procedure = procedure.resampled(groups)
    if fraction is not None:
        fraction = _read_fraction(fraction, int(procedure.repeatable.units.max()) + 1)
    samples = seeds(rng, whole_number(nboot, "nboot", 1, 10**6))
    one_sample = partial(_one_sample, procedure, fraction)
    return Stability(procedure, replicated(one_sample, samples, control, "Resampling"), fraction)
