"""Valid p-values after a search, by multiple sample splitting.

Each split selects on one half and tests on the other, with Bonferroni's correction for the number
selected. Quantiles combine the splits (Meinshausen, Meier and Bühlmann 2009), and intervals invert
the combined test (Dezeure, Bühlmann, Meier and Meinshausen 2015).

A search may choose a proxy and miss the variable that it stands for. Tested without that variable,
the proxy is significant. So a term is tested beside all the candidates where the rows allow, and
otherwise beside its own predictors, as in double selection (Belloni, Chernozhukov and Hansen 2014).

Groups go whole to one half, and the tests then use the cluster jackknife. It errs on the safe side
even for a few groups of unequal sizes, where the usual sandwich is too small (MacKinnon, Nielsen
and Webb 2023). It needs only fits, so it suits any model.
"""

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import real_number, whole_number
from subsetreg.display.plots import ACCENT, INK, axes, plain, takes_titles
from subsetreg.display.printout import Block, Prose, Section, Table, call_block, remark
from subsetreg.display.text import records_call
from subsetreg.fits.refit import reported_covariance
from subsetreg.inference.resampling import RepeatableSearch, Replicate, Resampled
from subsetreg.linalg import column_lengths
from subsetreg.models.base import Model, NoModel
from subsetreg.parallel import Control, serial_algebra
from subsetreg.random.stream import seeds
from subsetreg.results.submodel import coefficients_in_brief, listed_singly, unlisted_note
from subsetreg.spaces.space import Answer, Goal, Space
from subsetreg.spaces.terms import TermSpace, margins

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MOST_BLOCKS = 50  # More groups than this are left out several at a time.

ROWS_PER_COEFFICIENT = 4  # With fewer, fitting all the candidates would cost much power.

LEAST_QUANTILE = 0.05
PRICE = 1 - math.log(LEAST_QUANTILE)  # Of searching for the best quantile.


def blocks_of(groups: np.ndarray) -> np.ndarray:
    """Number, from 0, the sets of whole groups that the jackknife leaves out in turn."""
    return np.unique(groups, return_inverse=True)[1] % MOST_BLOCKS


def absorbed(model: Model, columns: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Mark, for each column (down), the lost ones (across) whose effect it takes up."""
    if not len(lost):
        return np.zeros((len(columns), 0), bool)
    block = model.factor_of(np.append(columns, lost))[:, :-1]
    kept, others = np.hsplit(block / column_lengths(block), [len(columns)])
    return np.abs(np.linalg.lstsq(kept, others)[0]) > 1e-8


def jackknife_covariance(model: Model, columns: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Return the covariance, with NaN for a coefficient that cannot do without some block."""
    count = int(blocks.max()) + 1
    coef = model.coef(columns)
    positions = model.positions(columns)
    changes = np.full((count, len(coef)), np.nan)
    for block in range(count):
        rows = np.flatnonzero(blocks != block)
        if not model.can_fit(rows):
            raise NoModel("One group holds all the rows of a class.")
        part = model.take(rows)
        kept = part.independent(columns)
        unsound = kept[absorbed(part, kept, np.setdiff1d(columns, kept)).any(axis=1)]
        own = part.positions(kept)
        sound = ~np.isin(part.coef_columns[own], unsound)
        at = np.searchsorted(positions, own[sound])
        changes[block, at] = part.coef(kept)[sound] - coef[at]
    return changes.T @ changes * (count - 1) / count


def _informative_rows(model: Model) -> float:
    """Count the rows or, if they are fewer, the events or the rows outside the commonest class."""
    if model.survival_times is not None:
        return float(np.count_nonzero(model.survival_times[:, -1] * model.weights))
    if model.classes:
        counts = np.bincount(model.y.astype(int)[model.weights > 0])
        return float(counts.sum() - counts.max())
    if not model.has_dispersion and model.y.min() >= 0:
        events = model.weights @ model.y
        others = model.weights @ (1 - model.y) if model.y.max() <= 1 else np.inf
        return float(min(model.nobs, events, others))
    return model.nobs


class Controls:
    """The choice for one space. It never looks at how the response depends on the columns."""

    def __init__(self, space: Space, share: float) -> None:
        """`share` is that of the rows on which tests are made."""
        model = space.model
        self.space = space
        self.most = int(share * model.nobs / 4)  # predictors of one column
        coefficients = len(model.positions(space.allowed_columns))
        self.takes_all = ROWS_PER_COEFFICIENT * coefficients <= share * _informative_rows(model)
        self._known: dict[int, np.ndarray] = {}

    @cached_property
    def _interactions(self) -> np.ndarray:
        """The pairs of an interaction and a margin that it needs."""
        if not isinstance(self.space, TermSpace):
            return np.zeros((0, 2), int)
        requires = set(map(tuple, self.space.requires.tolist()))
        pairs = margins(self.space.model.design.spec.terms)
        return pairs[[tuple(pair) in requires for pair in pairs.tolist()]]

    def part_of(self, term: int) -> np.ndarray:
        """Mark the columns of a term and of the interactions that need it, which are its effect too."""
        pairs = self._interactions
        return np.isin(self.space.candidate_of, [term, *pairs[pairs[:, 1] == term, 0]])

    def beside(self, mask: np.ndarray, term: int) -> np.ndarray:
        """List the columns of the fit in which one of a subset's terms is tested."""
        space = self.space
        others = space.allowed_columns if self.takes_all else self._predictors_of(term)
        return np.union1d(space.owned(mask), others[~self.part_of(term)[others]])

    @cached_property
    def _residuals(self) -> np.ndarray:
        """The weighted columns, of unit length once any intercept is projected out."""
        space = self.space
        x = space.model.design.x * np.sqrt(space.model.weights)[:, None]
        x /= column_lengths(x)
        basis = x[:, : int(space.has_intercept)]
        rest = x - basis @ (basis.T @ x)
        lengths = column_lengths(rest)
        return np.where(lengths > 1e-10, rest / lengths, 0)

    def _predictors_of(self, term: int) -> np.ndarray:
        """List the columns that predict those of a term, and the rest of their own terms."""
        if term not in self._known:
            space = self.space
            offered = np.zeros(len(space.candidate_of), bool)
            offered[space.allowed_columns] = True
            offered &= ~self.part_of(term)
            targets = self._residuals[:, space.candidate_of == term].T
            found = [self._forward(target, offered) for target in targets]
            terms = space.candidate_of[np.concatenate(found)]
            self._known[term] = np.flatnonzero(np.isin(space.candidate_of, terms))
        return self._known[term]

    def _forward(self, target: np.ndarray, offered: np.ndarray) -> np.ndarray:
        """Choose predictors one at a time, while EBIC falls. Its constant is Chen and Chen's (2008)."""
        x = self._residuals
        rows = self.space.model.nobs
        cost = math.log(max(rows, int(offered.sum()) ** 2))
        squares = np.where(offered, np.einsum("ij,ij->j", x, x), 0)
        basis = np.zeros((len(x), 0))
        found: list[int] = []
        while len(found) < self.most and (total := target @ target) > 1e-20:
            gains = np.divide((target @ x) ** 2, squares, where=squares > 1e-10, out=0 * squares)
            best = int(gains.argmax())
            if gains[best] < -total * math.expm1(-cost / rows):
                break
            axis = x[:, best] - basis @ (basis.T @ x[:, best])
            axis /= np.linalg.norm(axis)
            target = target - axis * (axis @ target)
            squares = squares - (axis @ x) ** 2
            basis = np.column_stack([basis, axis])
            found.append(best)
        return np.array(found, int)


class SplitInference(Resampled):
    """P-values that control the family-wise error, and simultaneous intervals."""

    def __init__(self, repeatable: RepeatableSearch, replicates: list[Replicate]) -> None:
        super().__init__(repeatable, replicates)
        # A split that was skipped tests nothing, which keeps the guarantee.
        parts = [replicate.value or _untested(repeatable.space) for replicate in replicates]
        self._p, self._coefs, self._errors, self._df, self._tested = map(
            np.array, zip(*parts, strict=True)
        )

    @property
    def _owner(self) -> np.ndarray:
        return self._space.coef_candidate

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
        """Return intervals that all hold with probability 1 - alpha. One rarely selected is unbounded."""
        from scipy.special import fdtri

        levels = real_number(alpha, "alpha", 0, 1, strict=True) * self._ranks / len(self._p) / PRICE
        candidate_of = self._owner + 1
        widths = np.bincount(candidate_of)[candidate_of]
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
        """Return by coefficient how often it was tested, its interval, and its term's p-value."""
        candidate_of = self._owner
        intervals = self.conf_int()
        shown = np.append(self._candidates, False)[candidate_of]
        tested = np.isfinite(self._errors)
        columns = {"variable": intervals.index, "selected": tested.mean(axis=0)[shown]}
        columns |= {name: end.to_numpy() for name, end in intervals.items()}
        places = np.cumsum(self._candidates)[candidate_of[shown]] - 1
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

    def _printout(self) -> list[Block]:
        is_candidate = np.append(self._candidates, False)[self._owner]
        is_brief, lines = coefficients_in_brief(
            self._space, np.arange(len(self._space.candidate_of))
        )
        shown = self._listed[self._owner[is_candidate]] & is_brief[is_candidate]
        heading = (
            f"{len(self._p)} splits, selecting by {self._criterion_name}. P-values and 95% "
            "intervals hold for all variables at once."
        )
        table = Table.by_cell(self.to_frame().set_index("variable")[shown], 3)
        unlisted = remark(unlisted_note(shown | ~is_brief[is_candidate], "to_frame()"))
        return [
            call_block(self.call),
            Section("", Prose(heading), table, *map(Prose, lines), unlisted),
        ]


def _untested(space: Space) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    return (
        np.ones(len(space.names)),
        np.zeros(len(space.coef_candidate)),
        np.full(len(space.coef_candidate), np.inf),
        np.ones(len(space.coef_candidate)),
        1,
    )


def _reference(
    model: Model, rank: int, width: int, blocks: np.ndarray | None
) -> tuple[float, float]:
    """Return the df of a term's F test, and what multiplies its covariance.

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
        own = np.flatnonzero(space.coef_candidate[fit.positions] == term)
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


def _one_split(controls: Controls, repeatable: RepeatableSearch, seed: int) -> Replicate:
    units = repeatable.units
    total = int(units.max()) + 1
    selects = np.isin(units, np.random.default_rng(seed).permutation(total)[: total // 2])
    first = repeatable.rows[selects]
    second = repeatable.rows[~selects]
    is_grouped = repeatable.groups is not None or repeatable.space.model.clusters is not None
    blocks = blocks_of(units[~selects]) if is_grouped else None

    def tests(searched: Space, answer: Answer) -> Any:
        if not repeatable.space.model.can_fit(second):
            return _untested(repeatable.space)
        mask = answer.subsets[0].masks[0]
        chosen = np.flatnonzero(mask & repeatable.candidates)
        return _tests(repeatable.on(second), mask, chosen, controls, blocks)

    replicate = repeatable.attempt(first, [Goal(1, False, repeatable.criterion)], tests)
    if replicate.value is None or replicate.lost_level:
        return replicate
    return replicate._replace(lost_level=repeatable.loses_level(second))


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
    """Return p-values and intervals that stay valid after selection, by repeated sample splitting.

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
    repeatable = (
        RepeatableSearch.read(result, penalty, control, "split_inference")
        .grouped(groups)
        .by_individual()
    )
    model = repeatable.space.model
    if model.ridge:
        raise ValueError(
            "split_inference selects by an information criterion and tests unbiased estimates, "
            "and neither applies with a ridge. Search again with ridge=0, or use cross_validate "
            "and stability."
        )
    count = whole_number(splits, "splits", 1, 10**4)
    if len(repeatable.rows) < 6:
        raise ValueError(
            f"split_inference needs at least 6 rows, and the result has {len(repeatable.rows)}."
        )
    if (total := repeatable.units.max() + 1) < 6:
        raise ValueError(
            f"split_inference needs at least 6 groups, and there are {total}. Use smaller groups, "
            "or more data."
        )
    one_split = partial(_one_split, Controls(repeatable.space, 0.5))
    return SplitInference(
        repeatable, repeatable.replicate(one_split, seeds(rng, count), control, "Splitting")
    )
