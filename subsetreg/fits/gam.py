"""A fitted generalised additive model."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from subsetreg.arguments import choice, flag, real_number
from subsetreg.display.plots import INK, plain, takes_titles
from subsetreg.display.printout import Block, Code, Printable, Prose, Section, Table
from subsetreg.display.text import format_number
from subsetreg.families.family import Family
from subsetreg.fits.base import Refit
from subsetreg.fits.printing import coefficient_table, explained
from subsetreg.linalg import column_lengths, qr_factor
from subsetreg.models.base import FamilyModel
from subsetreg.smooths.basis import Columns, ThinPlate, term_blocks
from subsetreg.smooths.fitting import Problem, Smoothed, minimise_gcv, minimise_ubre
from subsetreg.storage import Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def additive_family(given: Any) -> Family:
    """Read a family, of those that additive models and forward selection take."""
    family = Family.read(given)
    if family not in (Family(), Family("binomial", "logit"), Family("poisson", "log")):
        raise ValueError(
            f"family must be gaussian, binomial or poisson, with its default link, but is "
            f"{family.name}(link={family.link}). glmSubsets takes other families."
        )
    return family


def separation(model: FamilyModel, mean: np.ndarray) -> str | None:
    """Say, to follow a model's name, if its smooths fit some rows at their limit."""
    if model.is_linear or model.family.variance(mean[model.weights > 0]).min() > 1e-10:
        return None
    return (
        "shows separation: some fitted means are at their limit. Do not trust its standard errors."
    )


def penalised_fit(
    columns: Columns,
    family: Family,
    y: np.ndarray,
    weights: np.ndarray,
    offset: Any = 0.0,
    spare: bool = True,
) -> Smoothed:
    """Fit columns, choosing their smoothing parameters. With `spare`, unpenalised ones may outnumber rows."""
    rows = int(np.count_nonzero(weights))
    count = len(columns.owner)
    if count >= rows and (columns.count or not spare):
        raise ValueError(
            f"The additive model has {count} coefficients and only {rows} rows to fit. Use fewer "
            "terms (a lower q), or more rows."
        )
    if not family.is_linear:
        return minimise_ubre(columns, family, y, weights, offset + np.zeros(len(y)))
    unit = weights.sum() / rows  # Keeps the columns near unit length.
    factor = qr_factor(np.asfortranarray(columns.x), y - offset, weights / unit)
    length = column_lengths(factor[:, -1:])[0]
    factor[:, -1] /= length
    problem = Problem(
        np.ascontiguousarray(factor.T),
        np.arange(count + 1),
        columns.roughness / unit,
        columns.owner,
        rows,
    )
    fit = minimise_gcv(problem, columns.start(1.0 * (weights > 0)), length * np.sqrt(unit))
    return fit._replace(
        coef=fit.coef / np.sqrt(unit), penalty=fit.penalty * unit, root=fit.root / np.sqrt(unit)
    )


class Gam(Refit):
    """An additive model, with `deviance`, its total `edf`, and its GCV or UBRE score `gcv_ubre`."""

    _IS_OF_ROWS = False  # Its columns are those of its smooths.
    _UNAVAILABLE = ("remove_data", "wald_test_terms", "get_prediction")

    def __init__(
        self,
        model: FamilyModel,
        terms: Sequence[int],
        smooths: dict[int, ThinPlate],
        select: bool = False,
    ) -> None:
        design = model.design
        self._model = model
        self._select = select
        self._smooths = {term: smooths[term] for term in terms if term in smooths}
        self._written = list(terms)
        self._terms = [-1] * design.spec.intercept + sorted(terms, key=smooths.__contains__)
        blocks = term_blocks(design, self._smooths, select)
        columns = Columns([blocks[term] for term in self._terms])
        offset = 0.0 if design.offset is None else design.offset
        fit = penalised_fit(columns, model.family, model.y, model.weights, offset, spare=False)
        self.deviance = float(fit.deviance)
        self.edf = float(fit.edf)
        self.gcv_ubre = float(fit.score)
        self.scale = self.deviance / (model.nobs - self.edf) if model.has_dispersion else 1.0
        is_estimable = (fit.penalty < 1e59) | (columns.owner >= 0)
        to_coef = columns.to_coef(design.spec.intercept) * is_estimable
        self._coef = to_coef @ fit.coef
        self._root = to_coef @ fit.root * np.sqrt(self.scale)
        self._owners = np.repeat(self._terms, [blocks[term].x.shape[1] for term in self._terms])
        self._edfs = 1 - fit.penalty * np.square(fit.root).sum(axis=1)
        self._logs = fit.logs.copy()
        self._eta = columns.x @ fit.coef + offset

    def _label(self, term: int) -> str:
        label = self._model.design.spec.term_labels[term]
        return f"s({label})" if term in self._smooths else label

    @cached_property
    def _labels(self) -> list[str]:
        design = self._model.design
        labels = list[str]()
        for term in self._terms:
            if term in self._smooths:
                labels += [
                    f"{self._label(term)}.{j + 1}" for j in range(len(self._smooths[term].penalty))
                ]
            else:
                labels += [design.labels[j] for j in np.flatnonzero(design.spec.assign == term)]
        return labels

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters."""
        endings = ["1", "2"] if self._select else [""]
        return pd.Series(
            np.exp(self._logs), [self._label(t) + end for t in self._smooths for end in endings]
        )

    def coef(self) -> pd.Series:
        """Return the coefficients: the parametric ones, and then each smooth's."""
        return pd.Series(self._coef, self._labels, copy=True)

    params = property(coef)

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' Bayesian covariance, which is mgcv's `Vp`."""
        return pd.DataFrame(self._root @ self._root.T, self._labels, self._labels)

    @property
    def nobs(self) -> int:
        return self._model.nobs

    @property
    def df_resid(self) -> float:
        return self.nobs - self.edf

    @property
    def _uses_t(self) -> bool:
        return self._model.has_dispersion

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.linalg.norm(self._root, axis=1), self._labels)

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(self._tested.pvalues, self._labels)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals for the coefficients."""
        alpha = real_number(alpha, "alpha", 0, 1, strict=True)
        return pd.DataFrame(self._tested.conf_int(alpha), self._labels)

    @property
    def _coef_terms(self) -> list[str]:
        """A smooth's coefficients mean nothing singly, so they count as of no term."""
        return ["" if t < 0 or t in self._smooths else self._label(t) for t in self._owners]

    def wald_test_terms(self, *arguments: Any, **keywords: Any) -> NoReturn:
        """Refuse, since the smooths are penalised."""
        raise ValueError(
            "A Wald test of a penalised smooth is false. Use sr.test, or compare AIC()."
        )

    def get_prediction(self, *arguments: Any, **keywords: Any) -> NoReturn:
        """Refuse, since only `plot` has the smooths' errors."""
        raise ValueError(
            "An additive model has no get_prediction. Use predict, and plot for errors."
        )

    @property
    def llf(self) -> float:
        return self.logLik()

    @property
    def llnull(self) -> float:
        model = self._model
        return float(model.loglike(model.deviance(np.arange(int(model.design.spec.intercept)))))

    @property
    def aic(self) -> float:
        return self.AIC()

    @property
    def bic(self) -> float:
        return self.BIC()

    def fitted(self) -> pd.Series:
        """Return the fitted means."""
        return self._model.design.by_row(self._model.family.mean(self._eta.copy()))

    def logLik(self) -> float:
        """Return the log-likelihood."""
        return -float(self._model.neg2_loglike(self.deviance)) / 2

    def AIC(self, k: float = 2) -> float:
        """Return -2 log-likelihood plus `k` for each effective parameter."""
        return -2 * self.logLik() + real_number(k, "k") * (self.edf + self._model.has_dispersion)

    def BIC(self) -> float:
        """Return -2 log-likelihood plus log n for each effective parameter."""
        return self.AIC(np.log(self._model.nobs))

    def predict(
        self, frame: Any = None, type: str = "link", *, new_levels: str = "error"
    ) -> pd.Series:
        """Predict for a frame of new rows, on the "link" or the "response" scale.

        With `new_levels="nan"`, a row with a level that the fit has not seen gives NaN.
        """
        design = self._model.design
        kind = choice(type, "type", ["link", "response"])
        eta = self._eta.copy()
        if frame is not None:
            parts = [np.flatnonzero(design.spec.assign == term) for term in self._terms]
            x, eta, index = design.spec.new_rows(
                frame, np.concatenate(parts).tolist(), new_levels=new_levels
            )
            pieces = np.split(x, np.cumsum([len(part) for part in parts])[:-1], axis=1)
            for term, piece in zip(self._terms, pieces, strict=True):
                own = self._smooths[term](piece[:, 0]) if term in self._smooths else piece
                eta += own @ self._coef[self._owners == term]
        values = self._model.family.mean(eta) if kind == "response" else eta
        return design.by_row(values) if frame is None else pd.Series(values, index)

    def _heading(self) -> list[Block]:
        spec = self._model.design.spec
        family = self._model.family
        right = " + ".join([*map(self._label, self._written), *spec.fixtures]) or "1"
        formula = f"{spec.response} ~ {right}{'' if spec.intercept else ' - 1'}"
        return [
            Prose(f"Family: {family.name}\nLink function: {family.link}"),
            Section("Formula:", Code(formula, indent=0)),
        ]

    @property
    def _score_name(self) -> str:
        return "GCV" if self._model.has_dispersion else "UBRE"

    def _smooth_table(self) -> pd.DataFrame:
        edfs = {self._label(term): self._edfs[self._owners == term].sum() for term in self._smooths}
        return pd.Series(edfs, dtype=float).to_frame("edf")

    def _printout(self) -> list[Block]:
        edfs = " ".join(f"{edf:.2f}" for edf in self._smooth_table()["edf"])
        return [
            *self._heading(),
            Section("Estimated degrees of freedom:", Prose(f"{edfs}  total = {self.edf:.2f}")),
            Prose(f"{self._score_name} score: {format_number(self.gcv_ubre)}"),
        ]

    def summary(self) -> "GamSummary":
        """Return the parametric coefficients, each smooth's degrees of freedom, and the fit."""
        return GamSummary(self)

    @takes_titles
    def plot(self, ax: Any = None, rug: bool = True, **style: Any) -> "Axes | np.ndarray":
        """Draw each smooth with a band of two standard errors. Several give an array of Axes."""
        import matplotlib.pyplot as plt

        count = len(self._smooths)
        design = self._model.design
        if not count or (ax is not None and np.size(ax) < count):
            raise ValueError(
                f"The model has {count} smooths. plot needs at least one, and Axes in ax for each."
            )
        if ax is None:
            across = min(count, int(np.ceil(np.sqrt(1.5 * count))))
            down = -(-count // across)
            figure = plt.figure(
                figsize=(1.2 + 3.3 * across, 0.8 + 2.8 * down), layout="constrained"
            )
            ax = [figure.add_subplot(down, across, j + 1) for j in range(count)]
        panels = np.ravel(ax)[:count]
        edfs = self._smooth_table()["edf"]
        style = style if "c" in style else {"color": INK} | style
        for panel, (term, basis), edf in zip(panels, self._smooths.items(), edfs, strict=True):
            x = design.x[:, design.spec.assign == term][:, 0]
            own = self._owners == term
            grid = np.linspace(x.min(), x.max(), 200)
            name = plain(design.spec.term_labels[term])
            curve = basis(grid) @ self._coef[own]
            error = np.linalg.norm(basis(grid) @ self._root[own], axis=1)
            colour = panel.plot(grid, curve, **style)[0].get_color()
            panel.fill_between(
                grid, curve - 2 * error, curve + 2 * error, color=colour, alpha=0.15, lw=0
            )
            if flag(rug, "rug"):
                marks = np.quantile(x, np.linspace(0, 1, min(len(x), 500)), method="nearest")
                panel.vlines(
                    marks, 0, 0.03, transform=panel.get_xaxis_transform(), color=INK, lw=0.4
                )
            panel.set(xlabel=name, ylabel=f"s({name}, {edf:.2f})")
        return panels[0] if count == 1 else panels


class GamSummary(Printable, Stored):
    """Has the tables `p_table` and `s_table`, and the share of deviance explained, `dev_expl`."""

    def __init__(self, fit: Gam) -> None:
        self._fit = fit

    @property
    def p_table(self) -> pd.DataFrame:
        fit = self._fit
        model = fit._model
        own = ~np.isin(fit._owners, list(fit._smooths))
        df = model.nobs - fit.edf if model.has_dispersion else None
        errors = np.linalg.norm(fit._root[own], axis=1)
        return coefficient_table(np.array(fit._labels)[own], fit._coef[own], errors, df)

    @property
    def s_table(self) -> pd.DataFrame:
        return self._fit._smooth_table()

    @property
    def dev_expl(self) -> float:
        model = self._fit._model
        if not np.ptp(model.y):
            return np.nan
        null = model.deviance(np.arange(int(model.design.spec.intercept)))
        return float(explained(self._fit.deviance, null, len(self._fit._written)))

    def _notes(self) -> list[str]:
        return self._fit._notes()

    def _printout(self) -> list[Block]:
        fit = self._fit
        blocks = [*fit._heading(), Section("Parametric coefficients:", Table.of(self.p_table, 5))]
        if len(self.s_table):
            blocks.append(Section("Smooth terms:", Table.of(self.s_table, 4)))
        figures = (
            f"Deviance explained = {100 * self.dev_expl:.3g}%\n"
            f"{fit._score_name} = {format_number(fit.gcv_ubre, 5)}"
            f"  Scale est. = {format_number(fit.scale, 5)}  n = {fit._model.nobs}"
        )
        return [*blocks, Prose(figures)]
