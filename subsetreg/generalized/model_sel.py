"""MuMIn's model.sel: a table of fits that were made one by one."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from subsetreg.arguments import shown
from subsetreg.criteria import too_few_for_aicc
from subsetreg.design.spec import INTERCEPT
from subsetreg.design.terms import written
from subsetreg.display.plots import share_bars, takes_titles
from subsetreg.display.printout import Block, Prose, Section, call_block
from subsetreg.display.text import records_call
from subsetreg.fits.printing import coefficient_terms
from subsetreg.generalized.global_model import read_submodel
from subsetreg.generalized.selection_table import (
    MARK,
    criterion_of,
    extra_columns,
    joined_table,
    read_extra,
    read_rank,
    rows_within,
    statistics,
    table_blocks,
    weights_of,
)
from subsetreg.models.base import Model
from subsetreg.models.glm import QuasiModel
from subsetreg.parallel import serial_algebra
from subsetreg.results.base import Result, numbers_among
from subsetreg.results.standardising import read_beta, standardised
from subsetreg.results.submodel import Submodel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def one_spelling(labels: list[list[str]]) -> list[list[str]]:
    """Write each interaction as it first appears, so that a:b and b:a are one."""
    first: dict[frozenset[str], str] = {}
    return [[first.setdefault(frozenset(one.split(":")), one) for one in own] for own in labels]


class ModelSelection(Result):
    """Some fits to the same rows, the best first. Each keeps its key, or its place from 1."""

    def __init__(self, submodels: dict[Any, Submodel], rank: Any, extra: Any, beta: Any) -> None:
        given = list(submodels.values())
        penalty, self._label = read_rank(rank, given[0].model)
        if penalty.name == "EBIC":
            raise ValueError("rank is 'EBIC', which needs a global model. Use 'BIC', or dredge.")
        deviances = np.array([one.model.deviance(one.columns) for one in given])
        pairs = zip(given, deviances, strict=True)
        values = np.array([criterion_of(s.model, len(s.columns), d, penalty) for s, d in pairs])
        if np.isinf(values).all():
            raise ValueError(too_few_for_aicc(given[0].model.sample_size))
        self._beta = read_beta(beta, given[0].model)
        self._dropped = given[0].model.design.dropped
        self._keys = list(submodels)
        self._fits = [(one.model, one.columns) for one in given]
        self._deviances = deviances
        self._values = values
        self._extras = extra_columns(read_extra(extra), given, deviances, None)
        self._keep(np.argsort(values, kind="stable"))

    def _keep(self, rows: np.ndarray) -> None:
        self._keys = [self._keys[row] for row in rows]
        self._fits = [self._fits[row] for row in rows]
        self._deviances = self._deviances[rows]
        self._values = self._values[rows]
        self._extras = {name: values[rows] for name, values in self._extras.items()}

    @property
    def _submodels(self) -> list[Submodel]:
        return [Submodel(*fit) for fit in self._fits]

    @property
    def _owners(self) -> list[list[str]]:
        """By model, each coefficient's term."""
        return one_spelling([coefficient_terms(*fit) for fit in self._fits])

    @property
    def _members(self) -> list[list[str]]:
        return [[term for term in dict.fromkeys(owners) if term] for owners in self._owners]

    @property
    def _groupings(self) -> list[list[str]]:
        """By model, its random effects or strata, if the models differ in those."""
        groupings = [written(model.design.spec.groupings or {}) for model, _ in self._fits]
        return [own * any(own != other for other in groupings) for own in groupings]

    @property
    def importance(self) -> pd.Series:
        """For each term, the weight of the models that have it: MuMIn's `sw`."""
        shares: dict[str, float] = {}
        for terms, weight in zip(self._members, weights_of(self._values), strict=True):
            for term in terms:
                shares[term] = min(shares.get(term, 0) + weight, 1)
        return pd.Series(shares, dtype=float, name="importance")

    def subset(self, *, delta: float | None = None, cumulative: float | None = None) -> Self:
        """Return the table of the models within `delta`, or whose weights sum to `cumulative`."""
        excerpt = copy.copy(self)
        excerpt._keep(np.flatnonzero(rows_within(self._values, delta, cumulative)))
        return excerpt

    def models(self, best: Any = None, **options: Any) -> list[Any]:
        """Refit the models of some ranks, or all: MuMIn's `get.models`. The options are `refit`'s."""
        ranks = numbers_among(best, range(1, len(self._keys) + 1), "best")
        return [self._submodels[rank - 1].refit(**options) for rank in ranks]

    @serial_algebra
    def _terms(self) -> dict[str, pd.Series]:
        rows = []
        for (model, columns), owners in zip(self._fits, self._owners, strict=True):
            coefs = pd.Series(standardised(model, columns, self._beta), owners)
            has_intercept = INTERCEPT in model.labels_of(columns)
            row = {INTERCEPT: coefs.iloc[0]} if has_intercept else {}
            for term in filter(None, dict.fromkeys(owners)):
                row[term] = coefs[term] if owners.count(term) == 1 else MARK
            rows.append(row)
        table = pd.DataFrame(rows, dtype=object)
        table = table[sorted(table, key=lambda name: str(name).count(":"))]
        return {
            str(name): column.where(column.isna(), MARK)
            if MARK in list(column)
            else column.astype(float)
            for name, column in table.items()
        }

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each model: its coefficients, df, logLik, criterion, delta and weight."""
        df = np.array([model.n_params(len(columns)) for model, columns in self._fits])
        pairs = zip(self._fits, self._deviances, strict=True)
        loglikes = np.array([model.loglike(deviance) for (model, _), deviance in pairs])
        last = statistics(df, loglikes, self._label, self._values)
        table = joined_table(self._terms(), self._extras, last)
        return table.set_axis(pd.Index(self._keys, name="model", tupleize_cols=False))

    def _paper_frame(self) -> pd.DataFrame:
        return self.to_frame().reset_index(allow_duplicates=True)

    @takes_titles
    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw each model's weight."""
        weights = pd.Series(weights_of(self._values), list(map(str, self._keys)))
        return share_bars(ax, weights, f"weight by {self._label}", style)

    def _printout(self) -> list[Block]:
        extras = len(self._extras.keys() - {self._label})
        groupings = zip(self._keys, self._groupings, strict=True)
        first, *others = table_blocks(self.to_frame(), self._members, extras)
        return [
            call_block(self.call),
            Section("Model selection table", first),
            *others,
            *(Prose(f"Model {key} has {' + '.join(own)}") for key, own in groupings if own),
            Prose(f"Models ranked by {self._label}"),
        ]


def row_order(model: Model, other: Model) -> np.ndarray | None:
    """Return, for each row of one model, its place in another, or None if their rows differ."""
    own, others = model.design.rows, other.design.rows
    if len(own) != len(others):
        return None
    if own.is_unique and others.is_unique and own.isin(others).all():
        return others.get_indexer(own)
    is_unlabelled = any(rows.equals(pd.RangeIndex(len(rows))) for rows in (own, others))
    is_whole = not (model.design.dropped and other.design.dropped)
    return np.arange(len(own)) if own.equals(others) or (is_unlabelled and is_whole) else None


def _response(model: Model) -> np.ndarray:
    return model.y if model.survival_times is None else model.survival_times


def _check_alike(submodels: dict[Any, Submodel]) -> None:
    (key, first), *others = ((key, submodel.model) for key, submodel in submodels.items())
    for other_key, other in others:
        pair = f"Models {key!r} and {other_key!r}"
        order = row_order(first, other)
        if order is None or first.nobs != other.nobs:
            raise ValueError(
                f"{pair} were fitted to different rows ({first.nobs} and {other.nobs}), so their "
                "likelihoods cannot be compared. Drop the incomplete rows first, and fit all to the rest."
            )
        own, theirs = _response(first), _response(other)[order]
        if own.shape != theirs.shape or not np.allclose(own, theirs, rtol=1e-10, atol=0):
            raise ValueError(
                f"{pair} have different responses ({first.design.spec.response} and "
                f"{other.design.spec.response}), so their likelihoods cannot be compared. Fit all "
                "to one response."
            )
        is_counted = first.weights_repeat_rows or other.weights_repeat_rows
        if is_counted and not np.allclose(first.weights, other.weights[order]):
            raise ValueError(f"{pair} count their rows differently. Give all the same weights.")
        if isinstance(first, QuasiModel) != isinstance(other, QuasiModel):
            raise ValueError(f"{pair} cannot be compared: only one is quasi. Give both one family.")


def _with_one_dispersion(submodels: dict[Any, Submodel]) -> dict[Any, Submodel]:
    """Rank quasi models by the dispersion of the largest."""
    largest = max(submodels.values(), key=lambda submodel: len(submodel.columns)).model
    if not isinstance(largest, QuasiModel):
        return submodels
    alike = {}
    for key, submodel in submodels.items():
        model = copy.copy(submodel.model)
        assert isinstance(model, QuasiModel)
        model.rank_by(largest.common_dispersion)
        alike[key] = Submodel(model, submodel.columns)
    return alike


def read_fits(models: Any) -> dict[Any, Submodel]:
    """Read a list or a dict of fits that can be compared."""
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise TypeError(f"models must be a list or a dict of fits, but is {shown(models)}.")
    submodels = {}
    for key, fit in models.items() if isinstance(models, Mapping) else enumerate(models, 1):
        try:
            submodels[key] = read_submodel(fit)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Model {key!r} must be one that dredge takes: {error}") from error
    _check_alike(submodels)
    return _with_one_dispersion(submodels)


@serial_algebra
@records_call
def model_sel(
    models: Any, *, rank: Any = "AICc", extra: Any = None, beta: Any = "none"
) -> ModelSelection:
    """Rank some fits of one response on the same rows, as MuMIn's ``model.sel`` does.

    Parameters
    ----------
    models : list or dict
        Fits that `dredge` would take. Their terms, families and random effects may differ. The
        keys of a dict name them.
    rank, extra, beta
        As in `dredge`. Quasi models are all ranked by the dispersion of the largest.

    Returns
    -------
    ModelSelection
        With ``to_frame()``, ``importance``, ``subset()`` and ``models()``. `average` takes it.

    Examples
    --------
    >>> swiss = sr.datasets.load("swiss")
    >>> fits = {name: sr.lm(f"Fertility ~ {name}", swiss) for name in ("Catholic", "Education")}
    >>> sr.model_sel(fits).to_frame()["weight"].round(3).to_dict()
    {'Education': 1.0, 'Catholic': 0.0}
    """
    return ModelSelection(read_fits(models), rank, extra, beta)
