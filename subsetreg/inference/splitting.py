"""Inference that stays valid after selection, by repeated sample splitting.

Each split selects on one half and tests on the other, with Bonferroni's correction for the number
selected. A term is tested beside whatever it could stand in for: see controls.py. Quantiles combine
the splits (Meinshausen, Meier and Bühlmann 2009), and intervals invert the combined test (Dezeure,
Bühlmann, Meier and Meinshausen 2015). Groups go whole to one half, and the tests then allow for
dependence within them.
"""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import real_number, whole_number
from subsetreg.display.calls import call_section, records_call
from subsetreg.display.numbers import format_column
from subsetreg.display.plots import ACCENT, INK, axes, plain, takes_titles
from subsetreg.display.text import text_table
from subsetreg.fits.refitting import reported_covariance
from subsetreg.inference.clustered import absorbed, blocks_of, jackknife_covariance
from subsetreg.inference.controls import Controls
from subsetreg.inference.resampling import Replicate, Resampled, Study
from subsetreg.models.base import Model, NoModel
from subsetreg.parallel import Control, serial_algebra
from subsetreg.random.stream import seeds
from subsetreg.results.listing import listed_singly, unlisted_note
from subsetreg.spaces.goals import Answer, Goal
from subsetreg.spaces.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAST_QUANTILE = 0.05
PRICE = 1 - math.log(LEAST_QUANTILE)  # Of searching for the best quantile.


class SplitInference(Resampled):
    """P-values that control the family-wise error, and simultaneous intervals."""

    def __init__(self, study: Study, replicates: list[Replicate]) -> None:
        super().__init__(study, replicates)
        # A split that was skipped tests nothing, which keeps the guarantee.
        parts = [replicate.value or _untested(study.space) for replicate in replicates]
        self._p, self._coefs, self._errors, self._df, self._tested = map(
            np.array, zip(*parts, strict=True)
        )

    @property
    def _owner(self) -> np.ndarray:
        return self._space.coef_owner

    @property
    def _ranks(self) -> np.ndarray:
        return np.arange(math.ceil(LEAST_QUANTILE * len(self._p)), len(self._p) + 1)

    @property
    def pvalues(self) -> pd.Series:
        """For each candidate, the adjusted p-value of its having no effect."""
        quantiles = (
            np.sort(self._p, axis=0)[self._ranks - 1] * (len(self._p) / self._ranks)[:, None]
        )
        return self._by_candidate(np.minimum(PRICE * quantiles.min(axis=0), 1), "pvalue")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give intervals that all hold with probability 1 - alpha. One rarely selected is unbounded."""
        from scipy.special import fdtri

        levels = real_number(alpha, "alpha", 0, 1, strict=True) * self._ranks / len(self._p) / PRICE
        owner = self._owner + 1
        widths = np.bincount(owner)[owner]
        df = self._df.reshape(len(self._p), -1)
        ends = np.full((2, self._coefs.shape[1]), np.inf)
        for rank, level in zip(self._ranks, levels, strict=True):
            # Scheffé's (1953) intervals invert each term's F test. For one column, that is the t test.
            critical = fdtri(widths, df, 1 - level / self._tested[:, None])
            half = np.sqrt(widths * critical) * self._errors
            for end, sign in zip(ends, (-1, 1), strict=True):
                np.minimum(end, np.sort(sign * self._coefs + half, axis=0)[rank - 1], out=end)
        table = pd.DataFrame({"lower": -ends[0], "upper": ends[1]}, self._space.model.coef_labels)
        return table[np.append(self._candidates, False)[self._owner]]

    def to_frame(self) -> pd.DataFrame:
        """Give a row for each coefficient: how often it was tested, its interval, and its term's p-value."""
        owner = self._owner
        intervals = self.conf_int()
        shown = np.append(self._candidates, False)[owner]
        tested = np.isfinite(self._errors)
        columns = {"variable": intervals.index, "selected": tested.mean(axis=0)[shown]}
        columns |= {name: end.to_numpy() for name, end in intervals.items()}
        places = np.cumsum(self._candidates)[owner[shown]] - 1
        return pd.DataFrame(columns | {"pvalue": self.pvalues.to_numpy()[places]})

    @property
    def _listed(self) -> np.ndarray:
        """Mark the candidates to print and to draw."""
        space = self._space
        tested = self._owner[np.isfinite(self._errors).any(axis=0)]
        return listed_singly(space, np.isin(np.arange(len(space.names)), tested) | space.include)

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the adjusted p-values, with the 5% level."""
        p = self.pvalues[self._listed[self._candidates]].sort_values(kind="stable").head(40)
        ax = axes(ax, (6.4, max(3, 1.2 + 0.22 * len(p))))
        ax.semilogx(
            p.clip(1e-16).to_numpy(),
            range(len(p)),
            "o",
            **({} if "c" in style else {"color": INK}) | style,
        )
        ax.axvline(0.05, color=ACCENT, linestyle="--", linewidth=1)
        ax.set_yticks(range(len(p)), list(map(plain, p.index)))
        ax.set(xlabel="adjusted p-value", ylim=(len(p) - 0.5, -0.5))
        return ax

    def _text(self) -> str:
        owner = self._owner
        shown = self._listed[owner[np.append(self._candidates, False)[owner]]]
        table = self.to_frame().set_index("variable")[shown]
        cells = [[format_column([value], 3)[0] for value in column] for _, column in table.items()]
        return (
            f"{call_section(self.call)}\n\n{len(self._p)} splits, selecting by "
            f"{self._criterion_name}. P-values and 95% intervals hold for all variables at once.\n"
            f"{text_table(list(table.index), list(table.columns), cells)}"
            f"{unlisted_note(shown, 'to_frame()')}"
        )


def _untested(space: Space) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    return (
        np.ones(len(space.names)),
        np.zeros(len(space.coef_owner)),
        np.full(len(space.coef_owner), np.inf),
        np.ones(len(space.coef_owner)),
        1,
    )


def _reference(
    model: Model, rank: int, width: int, blocks: np.ndarray | None
) -> tuple[float, float]:
    """Give the df of a term's F test, and what multiplies its covariance.

    A covariance from a few blocks is itself uncertain, so the test is then Hotelling's.
    """
    if blocks is None:
        return (model.nobs - rank if model.has_dispersion or model.is_of_counts else 1e9), 1.0
    count = int(blocks.max()) + 1
    return count - width, (count - 1) / max(count - width, 1)


class _HeldOutFit:
    """A fit to the second half, of those of some columns that it can estimate."""

    def __init__(self, space: Space, wanted: np.ndarray, blocks: np.ndarray | None) -> None:
        model = space.model
        self.columns = model.independent(wanted)
        if len(self.columns) > model.most_columns:
            raise NoModel("The columns fit every row.")
        self.lost = np.setdiff1d(wanted, self.columns)
        self.positions = model.positions(self.columns)
        estimate = model.fit(self.columns)
        self.coef = estimate.coef
        if blocks is not None:
            self.covariance = jackknife_covariance(model, self.columns, blocks)
        elif model.is_of_counts:  # Effects that the fit lacks add to the variance of counts.
            excess = np.maximum(model.excess_variance(self.columns), 1)
            self.covariance = excess * reported_covariance(model, estimate)
        else:
            self.covariance = reported_covariance(model, estimate)
        # A column that cannot be estimated changes the meaning of those that absorb it.
        places = np.searchsorted(self.columns, model.coef_columns[self.positions])
        self.absorbs = absorbed(model, self.columns, self.lost)[places]


def _tests(
    space: Space,
    mask: np.ndarray,
    chosen: np.ndarray,
    controls: Controls,
    blocks: np.ndarray | None,
) -> tuple[Any, ...]:
    """Test the `chosen` terms of a subset on the rows of a space."""
    from scipy.special import fdtrc

    p, coefs, errors, dfs, _ = _untested(space)
    fits: dict[bytes, _HeldOutFit] = {}
    for term in chosen:
        columns = controls.beside(mask, term)
        try:
            if columns.tobytes() not in fits:
                fits[columns.tobytes()] = _HeldOutFit(space, columns, blocks)
        except NoModel:
            continue
        fit = fits[columns.tobytes()]
        own = np.flatnonzero(space.coef_owner[fit.positions] == term)
        df, inflation = _reference(space.model, len(fit.columns), len(own), blocks)
        covariance = fit.covariance[np.ix_(own, own)]
        is_confounded = fit.absorbs[own][:, ~controls.part_of(term)[fit.lost]].any()
        if not len(own) or df < 1 or is_confounded or not np.isfinite(covariance).all():
            continue
        se = np.sqrt(covariance.diagonal()).clip(1e-300)
        z = fit.coef[own] / se
        statistic = z @ np.linalg.lstsq(covariance / se / se[:, None], z)[0] / inflation
        p[term] = min(1, len(chosen) * fdtrc(len(own), df, statistic / len(own)))
        sound = ~fit.absorbs[own].any(axis=1)
        places = fit.positions[own[sound]]
        coefs[places] = fit.coef[own[sound]]
        errors[places] = se[sound] * math.sqrt(inflation)
        dfs[places] = df
    return p, coefs, errors, dfs, max(len(chosen), 1)


def _one_split(controls: Controls, study: Study, seed: int) -> Replicate:
    units = study.units
    total = int(units.max()) + 1
    selects = np.isin(units, np.random.default_rng(seed).permutation(total)[: total // 2])
    first = study.rows[selects]
    second = study.rows[~selects]
    is_grouped = study.groups is not None or study.space.model.clusters is not None
    blocks = blocks_of(units[~selects]) if is_grouped else None

    def tests(searched: Space, answer: Answer) -> Any:
        if not study.space.model.can_fit(second):
            return _untested(study.space)
        mask = answer.subsets[0].masks[0]
        chosen = np.flatnonzero(mask & study.candidates)
        return _tests(study.on(second), mask, chosen, controls, blocks)

    replicate = study.attempt(first, [Goal(1, False, study.criterion)], tests)
    if replicate.value is None or replicate.lost_level:
        return replicate
    return replicate._replace(lost_level=study.loses_level(second))


@serial_algebra
@records_call
def split_inference(
    result: Any,
    splits: int = 50,
    rng: Any = None,
    *,
    groups: Any = None,
    penalty: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> SplitInference:
    """Give p-values and intervals that stay valid after selection, by repeated sample splitting.

    A chosen term is tested beside the other candidates, so that one which only stands in for a true
    variable is not significant. Where columns cannot be told apart, none of them is.

    Parameters
    ----------
    splits : int
    groups : array-like of shape (n,) or str, optional
        As in `stability`. Each group goes whole to one half, and the tests use the jackknife over
        groups, so they hold however the rows of a group depend on each other.
    result, rng, penalty, timelimit, n_jobs, progress, client
        As in `stability`.

    Returns
    -------
    SplitInference
        With ``pvalues`` and ``conf_int()``.

    Examples
    --------
    >>> m = sr.lmSelect("Fertility ~ .", sr.datasets.load("swiss"))
    >>> bool(sr.split_inference(m, rng=1).pvalues["Education"] < 0.05)
    True
    """
    control = Control(timelimit, n_jobs, progress, client)
    study = Study.read(result, penalty, control, "split_inference").grouped(groups).by_individual()
    model = study.space.model
    if model.ridge:
        raise ValueError(
            "split_inference selects by an information criterion and tests unbiased estimates, "
            "and neither applies with a ridge. Search again with ridge=0, or use cross_validate "
            "and stability."
        )
    count = whole_number(splits, "splits", 1, 10**4)
    if len(study.rows) < 6:
        raise ValueError(
            f"split_inference needs at least 6 rows, and the result has {len(study.rows)}."
        )
    if (total := study.units.max() + 1) < 6:
        raise ValueError(
            f"split_inference needs at least 6 groups, and there are {total}. Use smaller groups, "
            "or more data."
        )
    one_split = partial(_one_split, Controls(study.space, 0.5))
    return SplitInference(
        study, study.replicate(one_split, seeds(rng, count), control, "Splitting")
    )
