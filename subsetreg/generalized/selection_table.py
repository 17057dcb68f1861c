"""What the tables of `dredge` and `model_sel` share: their columns, their sets, and their print."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import is_number, real_number, shown
from subsetreg.criteria import PENALTIES, WITH_AICC, Penalty
from subsetreg.display.printout import Block, Prose, Table
from subsetreg.display.text import format_column
from subsetreg.exceptions import collected
from subsetreg.models.base import Model
from subsetreg.models.glm import QuasiModel
from subsetreg.models.mixed.model import MixedModel
from subsetreg.models.registry import without_random_effects
from subsetreg.parallel import run_tasks
from subsetreg.results.submodel import Submodel

MARK = "+"
SHARES = ("R^2", "adjR^2")
MANY_SHARED = 6  # Terms that all the models shown have are named once, if they are so many.

Columns = dict[str, np.ndarray]


def read_rank(rank: Any, model: Model) -> tuple[Penalty, str]:
    """Return the criterion and its name. A quasi model's are QAIC and the like by either name."""
    is_quasi_name = isinstance(rank, str) and rank in ("QAIC", "QAICc", "QBIC")
    if is_quasi_name and not isinstance(model, QuasiModel):
        raise ValueError(
            f"rank is {rank!r}, which needs a quasi family. Fit global_model with sr.glm and "
            f"'quasipoisson' or 'quasibinomial', or use {rank[1:]!r}."
        )
    try:
        penalty = Penalty.read(rank[1:] if is_quasi_name else rank, PENALTIES)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rank must be {', '.join(map(repr, PENALTIES))}, or a penalty for each parameter, "
            f"but is {shown(rank)}."
        ) from None
    return penalty, model.criterion_name(penalty.label)


def criterion_of(model: Model, rank: int, deviance: float, penalty: Penalty) -> float:
    count = np.array(model.n_params(rank))
    return float(model.neg2_loglike(deviance) + penalty.amounts(count, 0, model.sample_size, 0))


def weights_of(values: np.ndarray) -> np.ndarray:
    relative = np.exp((values.min() - values) / 2)
    return relative / relative.sum()


def rows_within(values: np.ndarray, delta: Any, cumulative: Any) -> np.ndarray:
    """Mark the models of a set, from their rising criteria. The best is always in it."""
    kept = np.ones(len(values), bool)
    if delta is not None and not (is_number(delta) and delta == np.inf):
        kept &= values - values[0] <= real_number(delta, "delta")
    if cumulative is not None:
        kept &= np.cumsum(weights_of(values)) <= real_number(cumulative, "cumulative", 0, 1) + 1e-12
    kept[0] = True
    return kept


def _null_loglike(model: Model) -> float:
    """Return that of the intercept alone. As in MuMIn, it has no random effects."""
    if isinstance(model, MixedModel):
        model = without_random_effects(model)
    return float(model.loglike(model.deviance(np.arange(int(model.design.intercept)))))


def _named_extra(name: str, submodels: Sequence[Submodel], deviances: np.ndarray) -> np.ndarray:
    pairs = list(zip(submodels, deviances, strict=True))
    if name not in SHARES:
        penalty = Penalty(name)
        return np.array([criterion_of(s.model, len(s.columns), d, penalty) for s, d in pairs])
    nulls = {model: _null_loglike(model) for model in {submodel.model for submodel in submodels}}
    loglikes = np.array([submodel.model.loglike(deviance) for submodel, deviance in pairs])
    null = np.array([nulls[submodel.model] for submodel in submodels])
    size = submodels[0].model.sample_size
    share = -np.expm1(2 * (null - loglikes) / size)
    return share if name == "R^2" else share / -np.expm1(2 * null / size)


def read_extra(given: Any) -> dict[str, Any]:
    """Return, by the name of its column, each statistic's own name or its function."""

    def entries(part: Any) -> Iterator[tuple[Any, Any]]:
        if isinstance(part, Mapping):
            yield from part.items()
        elif isinstance(part, list | tuple):
            for one in part:
                yield from entries(one)
        elif part is not None:
            yield (part if isinstance(part, str) else getattr(part, "__name__", "extra")), part

    extras = {}
    for name, statistic in entries(given):
        if not (
            callable(statistic)
            or (isinstance(statistic, str) and statistic in (*SHARES, *WITH_AICC))
        ):
            raise ValueError(
                f"extra has {shown(statistic)}. Give {', '.join(map(repr, SHARES + WITH_AICC))}, or "
                "a dict of functions of a fit, such as {'F': lambda fit: fit.fvalue}."
            )
        if str(name) in extras or name in ("df", "logLik", "delta", "weight"):
            raise ValueError(f"extra has a second column named {name!r}. Name them in a dict.")
        extras[str(name)] = statistic
    return extras


def _figures(functions: dict[str, Callable[..., Any]], submodel: Submodel) -> dict[str, float]:
    with collected():
        fit = submodel.refit()
    figures = {}
    for name, function in functions.items():
        value = function(fit)
        is_several = isinstance(value, Mapping | pd.Series)
        parts = (
            {f"{name}.{key}": one for key, one in value.items()} if is_several else {name: value}
        )
        for key, one in parts.items():
            if not (one is None or (np.size(one) == 1 and np.asarray(one).dtype.kind in "biuf")):
                raise TypeError(
                    f"extra's {name!r} must give a number or a dict of them, but gave {shown(value)}."
                )
            figures[key] = np.nan if one is None else float(np.asarray(one).item())
    return figures


def extra_columns(
    extras: dict[str, Any], submodels: Sequence[Submodel], deviances: np.ndarray, progress: Any
) -> Columns:
    """Compute what `read_extra` gave, for each model."""
    columns = {
        name: _named_extra(statistic, submodels, deviances)
        for name, statistic in extras.items()
        if isinstance(statistic, str)
    }
    if functions := {name: one for name, one in extras.items() if callable(one)}:
        rows = run_tasks(lambda one: _figures(functions, one), submodels, 1, progress, "Refitting")
        columns |= {str(name): column.to_numpy() for name, column in pd.DataFrame(rows).items()}
    return columns


def statistics(df: Any, loglikes: Any, label: str, values: np.ndarray) -> Columns:
    """Return MuMIn's last five columns."""
    return {
        "df": df,
        "logLik": loglikes,
        label: values,
        "delta": values - values.min(),
        "weight": weights_of(values),
    }


def joined_table(terms: dict[str, Any], extras: Columns, last: Columns) -> pd.DataFrame:
    """Put the columns side by side. A term with the name of a later column gets backticks."""
    figures = {name: values for name, values in extras.items() if name not in last} | last
    named = {f"`{name}`" if name in figures else name: column for name, column in terms.items()}
    return pd.DataFrame(named | figures)


def table_blocks(table: pd.DataFrame, members: list[list[str]], extras: int) -> list[Block]:
    """Print MuMIn's table or, if that is too wide, each model's terms beside its weight."""
    cells = []
    for _, column in table.iloc[:, :-5].items():
        is_marked = column.dtype == object
        cells.append(
            column.where(column.notna(), "").tolist() if is_marked else format_column(column, 4, "")
        )
    for (_, column), decimals in zip(table.iloc[:, -5:].items(), (0, 3, 1, 2, 3), strict=True):
        cells.append([f"{value:.{decimals}f}" for value in column])
    rows = list(table.index)
    headers = list(table.columns)
    if (whole := Table(rows, headers, cells)).fits:
        return [whole]

    shared = [term for term in members[0] if all(term in others for others in members)]
    shared = shared if len(shared) >= MANY_SHARED else []
    terms = [", ".join(t for t in names if t not in shared) or "(none)" for names in members]
    heading = "other terms" if shared else "terms"
    blocks: list[Block] = [
        Table(rows, [*headers[-5:], heading], [*cells[-5:], terms], ends_in_words=True)
    ]
    if shared:
        blocks.insert(0, Prose(f"All of these have {', '.join(shared)}"))
    if (rest := Table(rows, headers[:-5], cells[:-5])).fits:
        return [*blocks, rest]
    if extras:
        blocks.append(Table(rows, headers[-5 - extras : -5], cells[-5 - extras : -5]))
    return [*blocks, Prose("(to_frame() has the coefficients)")]
