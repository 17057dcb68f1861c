"""Tests and intervals that hold given that the exact search chose this subset.

A likelihood other than least squares is replaced by its quadratic at the chosen fit (Taylor and
Tibshirani 2018). A rival's margin keeps its true value at the data, and only its change along a
line comes from the quadratic. So the data always lie in their own set.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from subsetreg.arguments import flag, real_number
from subsetreg.design.spec import INTERCEPT
from subsetreg.display.plots import interval_plot, takes_titles
from subsetreg.display.printout import Block, Code, Prose, Section, Table, call_block
from subsetreg.display.text import format_number, format_p_values, records_call
from subsetreg.exceptions import SearchWarning, collected, warn
from subsetreg.fits.printing import formula_text, ratio_name
from subsetreg.inference.procedure import Procedure, is_stepped, read_procedure, require_criterion
from subsetreg.inference.truncation import Choice, Line, Truncation, truncation
from subsetreg.linalg import column_lengths
from subsetreg.models.base import Model, is_mixed, residual_df
from subsetreg.parallel import Control, run_tasks, serial_algebra
from subsetreg.results.base import Result, Searched
from subsetreg.results.submodel import coefficients_in_brief
from subsetreg.solvers.result import FitResult
from subsetreg.spaces.space import EXACT, Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SelectiveInference(Result):
    """The chosen model's `params`, with `pvalues` and intervals that allow for its choice."""

    def __init__(
        self,
        procedure: Procedure,
        fit: FitResult,
        errors: np.ndarray,
        sets: list[Truncation],
        pvalues: dict[int, float],
        sigma: float,
        df: float,
    ) -> None:
        """`errors` and `sets` are by coefficient, and `pvalues` by candidate."""
        self._space = procedure.repeatable.space
        self._description = procedure.description
        self._dropped = self._space.model.design.dropped
        self._columns = fit.columns
        self._coef = fit.coef
        self._errors = errors
        self._sets = [(one.kept, one.observed) for one in sets]
        self._pvalues = pvalues
        self._df = df
        self.sigma = sigma

    @property
    def _owners(self) -> np.ndarray:
        return self._space.coef_candidate[self._space.model.positions(self._columns)]

    @property
    def params(self) -> pd.Series:
        """The usual estimates. A weak effect that was chosen is too large, as its interval shows."""
        return pd.Series(self._coef, self._space.model.labels_of(self._columns), copy=True)

    @property
    def pvalues(self) -> pd.Series:
        """For each chosen candidate, the p-value of its coefficients' all being 0."""
        names = [*self._space.names, INTERCEPT]
        labels = [names[candidate] for candidate in self._pvalues]
        return pd.Series(self._pvalues.values(), labels, float, name="pvalue")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return for each coefficient an interval that covers it with probability 1 - alpha."""
        from subsetreg.inference.pivots import normal_interval

        alpha = real_number(alpha, "alpha", 0, 1, strict=True)
        ends = [normal_interval(kept, observed, self._df, alpha) for kept, observed in self._sets]
        values = np.reshape(ends, (-1, 2)) * self._errors[:, None]
        return pd.DataFrame(values, self.params.index, ["lower", "upper"])

    def to_frame(self) -> pd.DataFrame:
        """Return by coefficient its estimate, its 95% interval, and its term's p-value."""
        table = pd.concat([self.params.rename("estimate"), self.conf_int()], axis=1)
        table["pvalue"] = np.array([self._pvalues[owner] for owner in self._owners], float)
        return table.reset_index(names="variable")

    @takes_titles
    def plot(self, ax: "Axes | None" = None, *, exponentiate: bool = False, **style: Any) -> "Axes":
        """Draw the estimates with their 95% intervals; with `exponentiate`, as ratios."""
        shown, _ = coefficients_in_brief(self._space, self._columns)
        table = self.to_frame().set_index("variable")[shown].drop(INTERCEPT, errors="ignore")
        is_ratio = flag(exponentiate, "exponentiate")
        name = ratio_name(self._space.model) if is_ratio else "coefficient"
        label = f"{name}, with selective 95% interval"
        return interval_plot(ax, table.drop(columns="pvalue"), is_ratio, label, style)

    def _printout(self) -> list[Block]:
        space = self._space
        model = space.model
        shown, brief = coefficients_in_brief(space, self._columns)
        frame = self.to_frame().set_index("variable")[shown]
        table = Table.by_cell(frame.drop(columns="pvalue"), 4)
        is_first = np.diff(self._owners[shown], prepend=-2) != 0
        pvalues = [format_p_values([p], 3)[0] for p in frame["pvalue"]]
        table.headers = [*table.headers, "pvalue"]
        table.columns = [*table.columns, np.where(is_first, pvalues, "").tolist()]
        formula = formula_text(
            model.design.spec, self._columns, by_term=space.names != model.design.labels
        )
        remarks = [
            "Each p-value and 95% interval holds given that the search chose this subset. They are "
            "about the coefficients of this model, and do not say that the model is true."
        ]
        if not is_first.all():
            remarks.append("A term of several columns has one p-value.")
        if not model.is_linear:
            remarks.append("They are asymptotic.")
        if model.has_dispersion or self.sigma != 1:
            source = f"from the full model, on {self._df:g} df" if self._df < np.inf else "as given"
            remarks.append(f"Sigma is {format_number(self.sigma, 4)}, {source}.")
        return [
            call_block(self.call),
            Section(f"Chosen by {self._description}:", Code(formula)),
            Section("", table, *map(Prose, brief)),
            Prose(" ".join(remarks)),
        ]


def _refuse(cause: str, cure: str = "Use split_inference") -> NoReturn:
    raise ValueError(f"selective_inference cannot serve this result: {cause}. {cure}.")


def _check_result(result: Any) -> None:
    if is_stepped(result):
        _refuse(
            "it needs an exact search, and step is not one",
            "Search with glmSelect, whose result split_inference takes too",
        )
    if not isinstance(result, Searched):
        return
    model = result._space.model
    if model.ridge:
        _refuse(
            "a ridge biases the estimates",
            "Search with ridge=0, also for split_inference, or use validate and stability",
        )
    if is_mixed(model):
        _refuse("it is of a mixed model")
    if result._method != EXACT:
        _refuse(f"it needs an exact search, and method is {result._method!r}")
    if not result.optimal:
        _refuse("its search was not proven optimal", "Let it finish, or use split_inference")
    if model.design.covariance is not None or getattr(model, "is_robust", False):
        _refuse("its errors need a robust covariance")


def _sigma(space: Space, given: Any) -> tuple[float, float]:
    """Return the root of the dispersion, and the degrees of freedom on which it is estimated."""
    model = space.model
    if given is not None:
        if not model.has_dispersion:
            raise ValueError(
                f"sigma is {given!r}, but this family has no dispersion. Leave it out."
            )
        return real_number(given, "sigma", strict=True), np.inf
    full = space.columns(~space.exclude)
    df = float(residual_df(model, len(full)))
    if not model.has_dispersion:
        if df < 1 and not model.can_saturate:
            _refuse(f"it has {len(full)} columns for {model.sample_size:g} rows or events")
        excess = model.excess_variance(full) if model.is_of_counts and df > 0 else 1.0
        return (float(np.sqrt(excess)), df) if excess > 1 else (1.0, np.inf)
    deviance = model.deviance(full)
    if df < 1 or deviance <= model.deviance_tolerance:
        raise ValueError(
            f"The full model has {len(full)} columns for {model.nobs} rows and fits them perfectly, "
            "so it gives no estimate of the errors' standard deviation. Pass that as sigma=, or "
            "use split_inference."
        )
    return float(np.sqrt(deviance / df if model.is_linear else model.dispersion(full))), df


@dataclass
class _TrueMargins:
    """Fits each rival once, for all the lines."""

    space: Space
    fit: FitResult
    costs: np.ndarray
    variance: float
    known: dict[bytes, float] = field(default_factory=dict)

    def __call__(self, mask: np.ndarray) -> float:
        if mask.tobytes() not in self.known:
            columns = self.space.columns(mask)
            rise = self.space.model.deviance(columns) - self.fit.deviance
            self.known[mask.tobytes()] = rise / self.variance + self.costs[len(columns)]
        return self.known[mask.tobytes()]


def _costs(procedure: Procedure, fit: FitResult) -> np.ndarray:
    """Return, by rank, how far below the chosen deviance a rival's must be for it to win."""
    space = procedure.repeatable.space
    penalty = procedure.repeatable.penalty
    ranks = np.arange(len(space.candidate_of) + 1)
    if penalty is None:
        return np.zeros(len(ranks))
    if penalty.function is not None:
        _refuse("its penalty is a function", "Give penalty= as a name, or use split_inference")
    model = space.model
    amounts = space.penalties(penalty, ranks)
    is_open = amounts < np.inf
    value = model.neg2_loglike(fit.deviance) + amounts[len(fit.columns)]
    costs = np.full(len(ranks), np.inf)
    costs[is_open] = fit.deviance - model.deviance_at(value - amounts[is_open])
    return costs


def _choice(procedure: Procedure, fit: FitResult, sigma: float, control: Control) -> Choice:
    space = procedure.repeatable.space
    model = space.model
    factor = model.quadratic(fit)
    if factor is None:
        _refuse("it is made for least squares, GLMs and Cox models of full rank")
    costs = _costs(procedure, fit) / sigma**2
    true_margin = None if model.is_linear else _TrueMargins(space, fit, costs, sigma**2)
    scaled = np.column_stack([factor[:, :-1], factor[:, -1] / sigma])
    return Choice(space, procedure.chose, scaled, costs, control.timelimit, true_margin)


def _contrasts(model: Model, factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return for each coefficient the row that gives its estimate from the response."""
    lengths = column_lengths(factor[:, columns])
    basis, triangle = np.linalg.qr(factor[:, columns] / lengths)
    rows = np.linalg.solve(triangle, basis.T) / lengths[:, None]
    return rows[np.searchsorted(columns, model.owning_columns(columns))]


def _line_of_term(directions: np.ndarray, response: np.ndarray) -> Line:
    """Point along what a term's columns add to the fit."""
    basis = np.linalg.qr(directions.T)[0]
    effects = basis.T @ response
    length = np.linalg.norm(effects)
    return Line(basis @ effects / length if length else basis[:, 0], len(directions))


def _truncation(choice: Choice, line: Line) -> Truncation:
    with collected():
        return truncation(choice, line)


@serial_algebra
@records_call
def selective_inference(
    result: Any,
    sigma: float | None = None,
    *,
    size: Any = None,
    penalty: Any = None,
    timelimit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> SelectiveInference:
    """Return p-values and intervals that hold given that an exact search chose this subset.

    They use all the rows and no random numbers. Their target is the coefficient in the chosen
    model, so a variable that stands in for one that was left out can be significant.

    Parameters
    ----------
    result
        Of an exact search that was proven, by least squares, a GLM or a Cox model.
    sigma : float, optional
        The errors' standard deviation, or the root of a GLM's dispersion. By default it is
        estimated from the full model, and so is needed with as many columns as rows.
    size : int or str, optional
        The best subset of a size that was fixed beforehand, or the winner by a criterion.
    penalty : str or float, optional
        The criterion that chose. By default the result's, or else BIC.
    timelimit : float, optional
        Seconds for each search. A coefficient takes about ten.
    n_jobs, progress, client
        As in `lmSubsets`.

    Returns
    -------
    SelectiveInference
        With ``params`` and ``conf_int()`` by coefficient, and ``pvalues`` by term.

    Examples
    --------
    >>> tests = sr.selective_inference(sr.lmSelect("Fertility ~ .", sr.datasets.load("swiss")))
    >>> tests.pvalues.index[tests.pvalues > 0.05].tolist()
    ['Agriculture', 'Catholic', 'Infant.Mortality']
    """
    from subsetreg.inference.pivots import chi_pvalue, normal_pvalue

    control = Control(timelimit, n_jobs, progress, client)
    _check_result(result)
    require_criterion(result, size, penalty, "selective_inference")
    procedure = read_procedure(result, size, penalty, control, "selective_inference")
    space = procedure.repeatable.space
    model = space.model
    sigma, df = _sigma(space, sigma)
    fit = model.fit(space.columns(procedure.chose))
    if diagnosis := model.diagnose(fit.columns):
        _refuse(f"the chosen model {diagnosis[:-1]}", "Leave out the cause, or use stability")
    choice = _choice(procedure, fit, sigma, control)

    contrasts = _contrasts(model, choice.factor, fit.columns)
    lengths = column_lengths(contrasts.T)
    directions = contrasts / lengths[:, None]
    owners = space.coef_candidate[model.positions(fit.columns)].tolist()
    lines = [Line(direction, 1) for direction in directions]
    tested = {}  # by candidate, the number of its line
    for owner in dict.fromkeys(owners):
        tested[owner] = owners.index(owner)
        if owners.count(owner) > 1:
            tested[owner] = len(lines)
            lines.append(_line_of_term(directions[np.equal(owners, owner)], choice.factor[:, -1]))
    sets = run_tasks(partial(_truncation, choice), lines, n_jobs, progress, "Conditioning", client)
    if not all(one.is_proven for one in sets):
        warn(
            "Some searches were stopped, so a rival may have been missed, and an interval be too "
            "short. Raise timelimit.",
            SearchWarning,
        )

    pvalues = {}
    for owner, number in tested.items():
        observed, kept, _ = sets[number]
        if (dimensions := lines[number].dimensions) > 1:
            pvalues[owner] = chi_pvalue(kept, observed, dimensions, df)
        else:
            pvalues[owner] = normal_pvalue(kept, observed, df)
    own = sets[: len(directions)]
    return SelectiveInference(procedure, fit, sigma * lengths, own, pvalues, sigma, df)
