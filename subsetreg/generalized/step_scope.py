"""The models that `step` may try: their scope, their rows and their variables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.arguments import shown
from subsetreg.design.build import read_formula
from subsetreg.design.evaluate import TransformState
from subsetreg.design.external import (
    ExternalData,
    covariance_of_fit,
    covariance_request,
    has_weights,
    read_fit,
    unusual_scale,
)
from subsetreg.design.frames import Table
from subsetreg.design.from_statsmodels import scope_from_statsmodels
from subsetreg.design.labels import kept_labels, mentioned_labels
from subsetreg.design.matrix import Design, covariance_on
from subsetreg.design.parser import Formula, Node, parse
from subsetreg.design.rows import RowOptions, missing_rows, set_aside, subset_rows
from subsetreg.design.scope import (
    RESPONSE,
    Product,
    Remembering,
    ScopeData,
    locate,
    numbered_terms,
    products,
    same_values,
    spread,
)
from subsetreg.design.spec import DesignSpec
from subsetreg.design.terms import Groupings, Terms, expand, written
from subsetreg.design.variables import Factor, Variable, as_factor
from subsetreg.exceptions import FitWarning, collected, listed, warn
from subsetreg.families.family import Family
from subsetreg.families.negative_binomial import family_of
from subsetreg.fits.base import is_fit_of_rows
from subsetreg.fits.plain import ReducedFit
from subsetreg.models.base import Model
from subsetreg.models.glm import GeneralizedModel, QuasiModel
from subsetreg.models.linear import no_criterion
from subsetreg.models.registry import Chosen
from subsetreg.models.weights import FrequencyModel, PrecisionModel


@dataclass
class Source:
    """A starting model, and the means to build any other on the same rows."""

    scope_data: ScopeData
    likelihood: Callable[[Design], Model]
    rows: np.ndarray | None = None  # the positions in use, once they are known
    lost: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # those left as incomplete
    absent: set[str] = field(default_factory=set)  # columns that a search left out of its terms
    template: Design | None = None  # an earlier fit, whose offsets new rows must supply
    considered: tuple[pd.Index, np.ndarray] | None = None  # all rows, and which are complete
    scope: Sequence[Product] | None = None  # the terms of the largest model, once they are known
    exposure: np.ndarray | None = (
        None  # These two are as in a Design, by row of the variables' table.
    )
    covariance: dict[str, Any] | None = None

    def inherit(self, exposure: np.ndarray | None, covariance: dict[str, Any] | None) -> None:
        """Keep a fit's exposure and covariance, which are for the rows in use."""
        assert self.rows is not None
        count = len(self.scope_data.evaluator.table.index)
        self.exposure = spread(exposure, self.rows, count)
        self.covariance = covariance
        if covariance is not None and "groups" in covariance:
            self.covariance = covariance | {
                "groups": spread(covariance["groups"], self.rows, count)
            }

    @property
    def start(self) -> list[Product]:
        return products(self.scope_data.start)

    def model(self, terms: Sequence[Product]) -> Model:
        """Build the model of some terms. Every model that `step` tries is made here."""
        model = self._model_alone(terms)
        if isinstance(model, QuasiModel) and self.scope is not None:
            model.rank_by(self._scope_dispersion)
        return model

    @cached_property
    def _scope_dispersion(self) -> float:
        """The dispersion of the largest model, by which all of a quasi family are ranked."""
        with collected():
            largest = self._model_alone(self.scope_data.ordered(self.scope or []))
        assert isinstance(largest, QuasiModel)
        return largest.common_dispersion

    @cached_property
    def _template_labels(self) -> dict[str, np.ndarray] | None:
        return None if self.template is None else kept_labels(self.template)

    def _model_alone(self, terms: Sequence[Product]) -> Model:
        design = self.scope_data.design(terms)
        design.exposure = None if self.exposure is None else self.exposure[design.data_rows]
        design.covariance = covariance_on(self.covariance, design.data_rows)
        if self.template is not None:
            design.spec.offsets = self.template.spec.offsets
            design.spec.given_offset = self.template.spec.given_offset
            design.padded = self.template.padded
        if self.considered is not None:
            design.index, design.complete = self.considered
        if self.template is not None:
            self._inherit_rows(design, self.template)
        return self.likelihood(design)

    def _inherit_rows(self, design: Design, earlier: Design) -> None:
        """Keep what an earlier fit knew of its data, if the design has the same rows."""
        design.incomplete = None
        if len(design.x) != len(earlier.x):
            return
        design.data_size = earlier.data_size
        design.positions = earlier.positions
        design.mentioned = self._template_labels
        if earlier.incomplete is not None and len(design.index) == len(earlier.index):
            is_covered = earlier.incomplete.values.keys() >= set(design.spec.variables)
            design.incomplete = earlier.incomplete if is_covered else None

    def _removed(self) -> list[Node]:
        """Return the variables that the starting formula mentions only to remove them."""
        held = {v for term in self.start for v in term}
        return [v for v in self.scope_data.start.variables if v not in held]

    def keep_rows_complete_for(self, scope: Sequence[Product]) -> None:
        """Use, from now on, only the rows that every model of the scope can use."""
        scope_data = self.scope_data
        self.scope = scope
        if self.rows is not None:
            scope_data.use_rows(self.rows)
        variables = dict.fromkeys(v for term in scope for v in scope_data.as_built(term, scope))
        whole = scope_data.with_every_level().design([(v,) for v in variables], self._removed())
        if self.rows is None:
            self.rows = np.arange(len(whole.index))
        if whole.complete is not None:
            self.lost = np.append(self.lost, self.rows[~whole.complete])
            self.rows = self.rows[whole.complete]
            scope_data.use_rows(self.rows)
            self.considered = whole.index, whole.complete
        if (earlier := self.template) is not None and earlier.complete is not None:
            complete = earlier.complete.copy()
            complete[earlier.complete] = True if whole.complete is None else whole.complete
            self.considered = earlier.index, complete
        if earlier is None and isinstance(whole.response, Factor):
            self._model_alone(scope_data.ordered(self.start))  # For any warning about the classes.

    def _gaps(self, nodes: Iterable[Node]) -> dict[str, np.ndarray]:
        """Mark, for each column that some variables mention, the lost rows that it lacks."""
        table = self.scope_data.evaluator.table
        names = dict.fromkeys(name for node in nodes for name in node.names() if name in table)
        gaps = {name: missing_rows(table[name][self.lost]) for name in names}
        return {name: gap for name, gap in gaps.items() if gap is not None}

    def needless_losses(
        self, scope: Sequence[Product], final: Sequence[Product]
    ) -> tuple[int, list[str]]:
        """Count the lost rows that the final model could use, and name the columns to blame."""
        if not len(self.lost):
            return 0, []
        start = self.scope_data.start
        needed = [*(v for term in final for v in term), *start.offsets, *self._removed()]
        needed.append(start.response or RESPONSE)
        needed += _mentioned_in(self.scope_data.response or "")
        usable = np.ones(len(self.lost), bool)
        for gap in self._gaps(needed).values():
            usable &= ~gap
        gaps = self._gaps(v for term in scope for v in term)
        assert self.rows is not None
        if any(2 * gap.sum() > len(self.rows) + len(self.lost) for gap in gaps.values()):
            # A column that costs over half of the rows was named as they were dropped.
            return 0, []
        blamed = {name: gap & usable for name, gap in gaps.items() if (gap & usable).any()}
        return int(np.sum(np.any(list(blamed.values()), axis=0))), list(blamed)


def _mentioned_in(label: str) -> list[Node]:
    """Return nodes that mention the columns behind a response's label."""
    try:
        return [Node("name", label), parse(f"~ {label}").predictors]
    except ValueError:
        return [Node("name", label)]


def likelihood_of(family: Any) -> Callable[[Design], Model]:
    return partial(Chosen.read(family or "gaussian").model, as_glm=family is not None)


def likelihood_of_fit(fit: Any, external: ExternalData) -> Callable[[Design], Model]:
    """Return the model that has the likelihood of a statsmodels fit, with its weights and scale."""
    if external.family is None:
        return likelihood_of(None)
    name = type(external.family).__name__
    if name in ("Binomial", "Poisson") and (scale := unusual_scale(fit)) is not None:
        given = None if str(fit.model.scaletype).lower() == "x2" else scale
        return partial(QuasiModel, family=Family.read(external.family), given=given)
    if has_weights(fit.model, "freq_weights"):
        return partial(FrequencyModel, family=Family.read(external.family))
    if name in ("Gamma", "InverseGaussian") and has_weights(fit.model, "var_weights"):
        return partial(PrecisionModel, family=Family.read(external.family))
    return likelihood_of(external.family)


def warn_of_ranking(model: Model, scale: float | None, function: str) -> None:
    """Say what a fit's covariance or scale does, and does not do, to the ranking of its subsets."""
    if (request := model.design.covariance) is not None:
        cure = "Check it with stability."
        if "groups" in request and (model.is_linear or type(model) is GeneralizedModel):
            cure = "For a ranking that does, use (1 | g)."
        warn(
            f"{function} keeps the fit's cov_type={request['cov_type']!r} for standard errors, but "
            f"ranks models by a likelihood that does not allow for it, and so may keep noise. {cure}",
            FitWarning,
        )
    if scale is None:
        return
    if isinstance(model, QuasiModel):
        effect = f"so {function} takes its family as 'quasi{model.family.name}'"
    else:
        effect = f"which {function} does not keep: it takes each model's from its likelihood"
    warn(f"The fit has scale={scale:.4g}, {effect}.", FitWarning)


def covariance_of_ours(fit: Any) -> dict[str, Any] | None:
    """Return the request for the robust covariance of one of our fits, with groups for all its rows."""
    robust = getattr(fit, "_robust", None)
    if robust is None:
        return fit._model.design.covariance
    request = covariance_request(robust["cov_type"], robust, "The fit")
    if "groups" in request:
        groups = np.zeros(len(fit._model.weights), int)
        groups[fit._model.weights > 0] = request["groups"]
        request["groups"] = groups
    return request


def is_whole(fit: Any) -> bool:
    """Return whether one of our fits has every column of its design that can be estimated."""
    everything = np.arange(len(fit._model.design.labels))
    return np.array_equal(fit._model.independent(everything), fit._columns)


def terms_of_ours(fit: Any) -> Terms:
    """Return the terms of one of our fits. Those of a whole formula count even if aliased."""
    spec = fit._model.design.spec
    present = np.unique(spec.assign if is_whole(fit) else spec.assign[fit._columns])
    terms = [spec.terms[term] for term in present[present >= 0]]
    variables, terms = numbered_terms(tuple(spec.variables[v] for v in t) for t in terms)
    return Terms(RESPONSE, variables, terms, [], -1 in present, set(range(len(variables))))


def names_of(spec: DesignSpec) -> dict[Node, str]:
    """Return the labels of the variables that an engine of statsmodels computes."""
    pairs = zip(spec.variables, spec.names, strict=True)
    return {node: name for node, name in pairs if node.kind == "call" and name != str(node)}


def variables_of(design: Design) -> dict[Node, Variable]:
    """Return a design's variables on its rows, each factor with the contrasts that it had."""
    spec = design.spec
    values = {}
    for number in design.variables:
        value = design.variable(number)
        coding = spec.codings.get(number)
        if isinstance(value, Factor) and coding is not None:
            contrast: Any = ("contr.treatment", coding.levels[coding.base])
            if coding.matrix is not None:
                contrast = pd.DataFrame(coding.matrix, columns=coding.suffixes)
            value = replace(value, contrast=contrast, kind=value.kind.replace("text", "factor"))
        values[spec.variables[number]] = value
    return values


def _find_rows(design: Design, table: Table) -> np.ndarray:
    """Return the positions of a design's rows in a table, whose columns must not contradict it."""
    own = {node.value: v for node, v in variables_of(design).items() if node.kind == "name"}
    if design.response is not None and not design.spec.positional:
        own[design.spec.response] = design.response

    def agrees(rows: np.ndarray) -> bool:
        for name in filter(table.__contains__, own):
            column = table[name][rows]
            if isinstance(own[name], Factor) and isinstance(column, np.ndarray):
                column = as_factor(column)
            if not same_values(column, own[name]):
                return False
        return True

    rows = locate(table.index, design.rows, design.complete, agrees)
    if rows is None:
        raise ValueError(
            f"data has {len(table.index)} rows that are not the fit's, or whose values have "
            "changed. Pass the frame that it was fitted to."
        )
    return rows


def _from_ours(fit: Any, data: Any) -> Source:
    model = fit._model
    if model.ridge:
        raise no_criterion("This compares models by a criterion")
    design = model.design
    spec = design.spec
    if data is not None:
        table = Table(data)
        rows = _find_rows(design, table)
        offered = np.arange(len(table.index)) if len(table.index) == len(design.index) else rows
    else:
        data, options = fit._origin or (None, RowOptions())
        table = Table(pd.DataFrame(index=design.index) if data is None else data)
        offered = np.arange(len(table.index))
        if options.subset is not None and data is not None:
            offered = subset_rows(options.subset, table)
        rows = offered if len(offered) == len(design.x) else offered[design.complete]
    count = len(table.index)
    evaluator = Remembering(table, TransformState(*map(dict, vars(spec.transform_state).values())))
    for node, value in (variables_of(design) | {RESPONSE: design.response}).items():
        evaluator.known[node] = spread(value, rows, count)
    weights = spread(design.weights, rows, count)
    offset = spread(design.offset, rows, count)
    groups = {key: spread(value, rows, count) for key, value in (design.groups or {}).items()}
    options = RowOptions(weights=weights, offset=offset, takes_groupings=True, groups=groups)
    start = replace(terms_of_ours(fit), groupings=spec.groupings or {})
    scope_data = ScopeData(start, evaluator, options, data, spec.response, names_of(spec))
    for node, name in scope_data.names.items():
        scope_data.synonyms |= dict.fromkeys(_mentioned_in(name)[1:], node)
    source = Source(
        scope_data, model.with_design, rows, np.setdiff1d(offered, rows), template=design
    )
    source.inherit(design.exposure, covariance_of_ours(fit))
    if not is_whole(fit):
        unfitted = np.delete(np.arange(len(design.labels)), fit._columns)
        present = spec.assign[fit._columns]
        source.absent = {design.labels[j] for j in unfitted if spec.assign[j] in present}
    return source


def is_best_fit(fit: Any, external: ExternalData, model: Model) -> bool:
    """Return whether a statsmodels fit has the least deviance that its columns allow."""
    least = model.deviance(model.independent(np.arange(len(model.design.labels))))
    family = family_of(external.family or "gaussian")
    eta = fit.model.exog @ np.asarray(fit.params)
    mean = family.mean(eta if external.offset is None else eta + external.offset)
    own = model.weights @ family.deviances(model.y, mean)
    return not own > 1.001 * least + 1e6 * model.deviance_tolerance


def _from_statsmodels(fit: Any, data: Any) -> Source:
    external = read_fit(fit, "object")
    scope_data, rows = scope_from_statsmodels(fit.model, external, data)
    scope_data.use_rows(rows)
    source = Source(scope_data, likelihood_of_fit(fit, external), rows)
    source.inherit(external.exposure, covariance_of_fit(fit, "object"))
    count = len(scope_data.evaluator.table.index)
    if count == len(external.complete):
        source.lost = np.setdiff1d(np.arange(count), rows)
    with collected():
        model = source.model(scope_data.ordered(source.start))
    warn_of_ranking(model, unusual_scale(fit), "step")
    if not is_best_fit(fit, external, model):
        warn(
            "The fit's coefficients are not the best for its data: it is constrained, penalised or "
            "unconverged, or its arrays have changed. step fits those data afresh, without limits.",
            FitWarning,
        )
    return source


def read_source(start: Any, data: Any, family: Any, weights: Any) -> Source:
    """Read `step`'s starting model: a formula, one of our fits, or one of statsmodels'."""
    if isinstance(start, str):
        likelihood = likelihood_of(family)
        table = Table(data)
        evaluator = Remembering(table, TransformState())
        options = RowOptions(weights=weights, takes_groupings=True)
        terms = set_aside(read_formula(start, table), evaluator, options)
        mentioned = mentioned_labels(terms, table, also_terms=True)
        return Source(ScopeData(terms, evaluator, options, data, mentioned=mentioned), likelihood)
    if family is not None or weights is not None:
        raise TypeError("family and weights go with a formula. A fit brings its own.")
    if isinstance(start, ReducedFit):
        raise TypeError(
            "object is a fit to a Dask frame, which keeps no rows for step. Use dredge or "
            "glmSelect, or fit data.compute()."
        )
    return _from_ours(start, data) if is_fit_of_rows(start) else _from_statsmodels(start, data)


def _learn(scope_data: ScopeData, transform_state: TransformState, names: dict[Node, str]) -> None:
    """Take in the functions and constants that another fit's variables are computed with."""
    own = scope_data.evaluator.transform_state
    own.functions = transform_state.functions | own.functions
    own.constants = transform_state.constants | own.constants
    scope_data.names = names | scope_data.names


def _borrow(source: Source, other: ScopeData, rows: np.ndarray) -> None:
    """Take from a fit of the same rows and response the variables that our table cannot give."""
    ours = source.scope_data.evaluator
    theirs = other.evaluator
    if source.rows is None:
        return
    response = ours.known[RESPONSE][source.rows]
    found = locate(
        theirs.table.index[rows],
        ours.table.index[source.rows],
        None,
        lambda found: same_values(theirs.known[RESPONSE][rows[found]], response),
    )
    if found is None:
        return
    for node, value in theirs.known.items():
        if node not in ours.known and not all(name in ours.table for name in node.names()):
            ours.known[node] = spread(value[rows[found]], source.rows, len(ours.table.index))
            ours.transform_state.states = (
                theirs.transform_state.states | ours.transform_state.states
            )


def _terms_of_statsmodels(fit: Any, source: Source) -> list[Product]:
    scope_data = source.scope_data
    other, rows = scope_from_statsmodels(fit.model, read_fit(fit, "scope"))
    _learn(scope_data, other.evaluator.transform_state, other.names)
    _borrow(source, other, rows)
    held = set(scope_data.start.variables)
    scope_data.unknown |= {v for v in other.unknown - held if v.kind != "name"}
    scope_data.synonyms = {
        k: v for k, v in other.synonyms.items() if k not in held
    } | scope_data.synonyms
    scope_data.coded = {
        k: v for k, v in other.coded.items() if k & scope_data.unknown
    } | scope_data.coded
    return products(other.start)


def _check_groupings(of_scope: Groupings, of_start: Groupings) -> None:
    for kind, nodes in of_scope.items():
        if new := [node for node in nodes if node not in of_start.get(kind, [])]:
            raise ValueError(
                f"scope has {written({kind: new})[0]}, but step moves only fixed terms. Put it in "
                "the starting model, or compare fits with and without it by model_sel."
            )


def _read_limit(given: Any, source: Source) -> list[Product]:
    """Read a fit, or a formula in which "." means the starting terms."""
    scope_data = source.scope_data
    if is_fit_of_rows(given):
        spec = given._model.design.spec
        _check_groupings(spec.groupings or {}, scope_data.start.groupings)
        _learn(scope_data, spec.transform_state, names_of(spec))
        terms = products(terms_of_ours(given))
    elif hasattr(given, "model"):
        terms = _terms_of_statsmodels(given, source)
    elif isinstance(given, str):
        parts = [Node("chain", (":",) * (len(term) - 1), term) for term in source.start]
        dot = Node("chain", ("+",) * len(parts), (Node("constant", 1.0), *parts))
        right = _with_synonyms(
            parse(given if "~" in given else f"~ {given}").predictors, scope_data
        )
        expanded = expand(Formula(scope_data.start.response, right), dot)
        _check_groupings(expanded.groupings, scope_data.start.groupings)
        terms = products(expanded)
    else:
        raise TypeError(
            f"scope must be a formula such as '~ a + b' or a fit, but is {shown(given)}."
        )
    response = Node("name", scope_data.response)
    return [
        tuple(scope_data.synonyms.get(v, v) for v in term) for term in terms if term != (response,)
    ]


def _with_synonyms(node: Node, scope_data: ScopeData) -> Node:
    if node.kind in ("chain", "group", "prefix") and scope_data.synonyms:
        return Node(node.kind, node.value, tuple(_with_synonyms(p, scope_data) for p in node.parts))
    return scope_data.synonyms.get(node, node) if node.kind == "call" else node


def read_limits(scope: Any, source: Source) -> tuple[list[Product], list[Product] | None]:
    """Return the terms that must stay, and those allowed: None if a scope has no upper limit."""
    start = source.start
    if scope is None:
        return [], start
    given = scope if isinstance(scope, Mapping) else {"upper": scope}
    if not set(given) <= {"lower", "upper"}:
        raise ValueError(f"scope may have 'lower' and 'upper', but is {shown(scope)}.")
    upper = None if given.get("upper") is None else _read_limit(given["upper"], source)
    lower = [] if given.get("lower") is None else _read_limit(given["lower"], source)
    for inner, outer, problem in (
        (lower, start, "the model lacks"),
        (start, start if upper is None else upper, "its upper limit lacks"),
    ):
        allowed = set(map(frozenset, outer))
        if stray := [
            source.scope_data.label(term) for term in inner if frozenset(term) not in allowed
        ]:
            raise ValueError(f"The model must lie within scope, but {problem} {listed(stray)}.")
    return lower, upper
