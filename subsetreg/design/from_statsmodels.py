"""Reads the variables of a fit made by statsmodels, so that other models can be built from them.

The values come from its design matrix. Its formula is Python, so only its own engine may be
trusted to code new rows. But an engine cannot be pickled, and so an expression is handed to our
evaluator wherever that gives the fit's own values.
"""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from subsetreg.design.evaluate import Evaluator, TransformState, callers_variables
from subsetreg.design.external import (
    ExternalData,
    ExternalTerm,
    engine_columns,
    r_label,
    read_terms,
)
from subsetreg.design.frames import Table
from subsetreg.design.parser import Node, parse
from subsetreg.design.rows import RowOptions
from subsetreg.design.scope import (
    RESPONSE,
    Coded,
    Product,
    Remembering,
    ScopeData,
    locate,
    numbered_terms,
    relatives,
    same_values,
    spread,
)
from subsetreg.design.terms import Terms, expand
from subsetreg.design.variables import Block, Factor, Variable, coding_for, level_name, numbered
from subsetreg.exceptions import collected
from subsetreg.storage import Callback

# A name that is quoted; other text in quotes; a bare name that is no attribute or function.
_MENTION = re.compile(
    r"""Q\((["'])(.*?)\1\)|`(.*?)`|(["']).*?\4|(?<![\w.])([^\W\d]\w*)\b(?!\s*=[^=])"""
)


def _mentions(term: ExternalTerm) -> list[str]:
    found = (m[2] or m[3] or m[5] for code in term.factors for m in _MENTION.finditer(code))
    return list(dict.fromkeys(filter(None, found)))


def _as_frame(data: Any) -> pd.DataFrame:
    return data.to_pandas() if hasattr(data, "to_pandas") else pd.DataFrame(data)


def _our_reading(code: str) -> Node | None:
    """Return the variable that R's grammar sees in an expression, if it sees just one."""
    with suppress(ValueError):
        terms = expand(parse(f"~ {code}"), [])
        if len(terms.variables) == len(terms.terms) == 1 and not terms.offsets:
            return terms.variables[0]
    return None


def _codes(columns: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """Return the level that each row of a main effect's columns stands for, or -1."""
    codes = np.full(len(columns), -1)
    for code, row in enumerate(contrasts):
        codes[(np.abs(columns - row) < 1e-10).all(axis=1)] = code
    return codes


class _Coder:
    """Has the fit's engine compute a term for new rows."""

    def __init__(self, term: ExternalTerm, frame: pd.DataFrame) -> None:
        outer = callers_variables()
        names = _mentions(term)
        self.term = term
        self.context = {name: outer[name] for name in names if name in outer and name not in frame}
        self.samples = {name: frame[name].drop_duplicates() for name in names if name in frame}

    def __call__(self, *columns: Any) -> Any:
        pairs = zip(self.samples.items(), columns, strict=True)
        frame = pd.DataFrame({name: _restored(column, sample) for (name, sample), column in pairs})
        made = engine_columns(self.term.spec, frame, self.context)
        if self.term.contrasts is None:
            return made
        return pd.Categorical.from_codes(_codes(made, self.term.contrasts), self.term.levels)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A formula engine cannot be pickled.")


def _restored(column: Any, sample: pd.Series) -> pd.Series:
    """Return a column, which our evaluator has read, the type that the engine saw."""
    values = pd.Series(column)
    if isinstance(column, pd.Categorical):
        originals = {level_name(value): value for value in sample.dropna()}
        values = pd.Series([originals.get(level, level) for level in column], dtype=object)
        return values.astype(sample.dtype) if values.dropna().isin(sample).all() else values
    if sample.dtype.kind == "M":
        times = pd.to_datetime(values, unit="D", utc=True).dt.round("ms")
        return times.dt.tz_convert(sample.dt.tz)
    if sample.dtype.kind in "iu" and (values % 1 == 0).all():
        return values.astype(np.int64)
    return values


def _is_the_fits(
    frame: pd.DataFrame, rows: np.ndarray, model: Any, terms: list[ExternalTerm]
) -> bool:
    """Return whether some rows of a frame give the fit's response and columns, where they can."""
    response = model.data.orig_endog
    recipe = getattr(response, "design_info", None) or getattr(response, "model_spec", None)
    fitted_to = _as_frame(getattr(model.data, "frame", None))
    absent = set(fitted_to.columns) - set(frame.columns)
    outer = callers_variables()
    try:
        if isinstance(name := model.endog_names, str) and name in frame:
            pairs = [(frame[[name]].to_numpy(float, na_value=np.nan), model.endog)]
        elif recipe is not None and not absent:
            pairs = [(engine_columns(recipe, frame, outer), np.asarray(response, float))]
        else:
            pairs = []
        for term in terms:
            if term.spec is not None and absent.isdisjoint(_mentions(term)):
                with suppress(NameError):  # formulaic forgets functions that are out of sight.
                    made = engine_columns(term.spec, frame, outer)
                    pairs.append((made, model.exog[:, term.columns]))
            elif term.spec is None and term.name in frame and model.data.row_labels is not None:
                pairs.append((frame[[term.name]].to_numpy(float), model.exog[:, term.columns]))
    except Exception:  # The engine runs the user's functions, on data that may have changed.
        return False
    return all(same_values(made[rows], own) for made, own in pairs)


def _main_effect(term: ExternalTerm, columns: np.ndarray, labels: list[str]) -> Variable:
    """Recover a variable from its columns."""
    if term.contrasts is None or term.levels is None:
        return columns[:, 0] if columns.shape[1] == 1 else numbered(columns)
    dummies = np.eye(len(term.levels))
    base = int(np.abs(term.contrasts).sum(axis=1).argmin())
    contrast: Any = ("contr.treatment", term.levels[base])
    if not any(np.array_equal(term.contrasts, m) for m in (dummies, np.delete(dummies, base, 1))):
        suffixes = [label.rpartition("[")[2].removesuffix("]") for label in labels]
        contrast = pd.DataFrame(term.contrasts, columns=suffixes)
    return Factor(_codes(columns, term.contrasts), term.levels, "factor", contrast)


def _with_our_labels(own: Variable, ours: Variable) -> Variable:
    """Label a variable's columns as R does, where R would make the same."""
    if isinstance(own, Block) and isinstance(ours, Block):
        return Block(own.matrix, ours.suffixes)
    if (
        isinstance(own, Factor)
        and isinstance(ours, Factor)
        and isinstance(own.contrast, pd.DataFrame)
    ):
        coding = coding_for(ours, "") if ours.levels == own.levels else None
        if coding and coding.matrix is not None and same_values(coding.matrix, own.contrast.values):
            return replace(own, contrast=own.contrast.set_axis(coding.suffixes, axis=1))
    return own


class _TermReader:
    """Finds a node, and if it can a value, for each factor and term of a fit."""

    def __init__(self, model: Any, scope_data: ScopeData, rows: np.ndarray) -> None:
        self.model = model
        self.scope_data = scope_data
        self.rows = rows
        self.frame = _as_frame(getattr(model.data, "frame", None))
        self.nodes: dict[str, Node] = {}

    def hold(self, node: Node, value: Variable) -> None:
        evaluator = self.scope_data.evaluator
        evaluator.known[node] = spread(value, self.rows, len(evaluator.table.index))

    def our_value(self, node: Node | None) -> Variable | None:
        if node is not None and node not in self.nodes.values():
            with suppress(ValueError, TypeError), collected():
                return Evaluator.variable(self.scope_data.evaluator, node)[self.rows]
        return None

    def by_engine(self, term: ExternalTerm, label: str) -> Node:
        """Return a node that has the fit's engine compute a term."""
        coder = _Coder(term, self.frame)
        node = Node("call", f"<{term.name}>", tuple(Node("name", name) for name in coder.samples))
        self.scope_data.evaluator.transform_state.functions[node.value] = Callback(coder, term.name)
        self.scope_data.names[node] = label
        return node

    def add_main_effect(self, term: ExternalTerm) -> None:
        code = term.factors[0]
        columns = np.array(self.model.exog[:, term.columns], float)
        own = _main_effect(term, columns, self.model.exog_names[term.columns])
        reading = _our_reading(code)
        if term.spec is None:
            node = Node("name", r_label(code))
        elif code.isidentifier():
            node = Node("name", code)
        elif reading is not None and reading.kind == "name" and code.startswith("Q("):
            node = reading
        elif reading and (ours := self.our_value(reading)) is not None and same_values(ours, own):
            node = reading
            own = _with_our_labels(own, ours)
        else:
            node = self.by_engine(term, code)
            if reading is not None and reading not in self.nodes.values():
                self.scope_data.synonyms[reading] = node
        if term.spec is None and node in self.scope_data.evaluator.known:
            raise ValueError(f"The fit's column name {code!r} is repeated. Rename the others.")
        self.nodes[code] = node
        self.hold(node, own)

    def add_bare_factor(self, code: str) -> None:
        """Take in a factor that has no main effect, and so no columns of its own."""
        reading = _our_reading(code)
        if reading is None or reading in self.nodes.values():
            reading = Node("call", f"<{code}>")
            self.scope_data.names[reading] = code
        if self.our_value(reading) is None:
            self.scope_data.unknown.add(reading)
        self.nodes[code] = reading

    def check_interactions(self, terms: dict[Product, ExternalTerm], bare: set[str]) -> None:
        """Keep the fit's own columns for each interaction that we would code otherwise."""
        scope_data = self.scope_data
        model = scope_data.ordered(term for term in terms if scope_data.unknown.isdisjoint(term))
        ours = {}
        with suppress(ValueError), collected():
            design = scope_data.with_every_level().design(model)
            assign = design.spec.assign
            ours = {frozenset(term): design.x[:, assign == t] for t, term in enumerate(model)}
        for product, term in terms.items():
            own = np.array(self.model.exog[:, term.columns], float)
            made = ours.get(frozenset(product))
            if len(product) == 1 or (made is not None and matching_columns(made, own) is not None):
                continue
            labels = [f"[{r_label(name)}]" for name in self.model.exog_names[term.columns]]
            node = self.by_engine(term, scope_data.label(product))
            self.hold(node, Block(own, labels))
            scope_data.coded[frozenset(product)] = Coded(node, relatives(product, terms))
            unproved = (self.nodes[code] for code in bare.intersection(term.factors))
            scope_data.unknown |= {node for node in unproved if node.kind != "name"}


def matching_columns(x: np.ndarray, own: np.ndarray) -> np.ndarray | None:
    """Return the position in `x` of each column of `own`, if the two differ only in order."""
    if x.shape != own.shape:
        return None
    free = list(range(x.shape[1]))
    places = []
    for column in own.T:
        place = next((j for j in free if same_values(x[:, j], column)), None)
        if place is None:
            return None
        free.remove(place)
        places.append(place)
    return np.array(places, int)


def scope_from_statsmodels(
    model: Any, external: ExternalData, data: Any = None
) -> tuple[ScopeData, np.ndarray]:
    """Return the variables of a statsmodels model, and the positions of its rows in their table.

    Other variables come from `data`, or else from its frame if that still gives the fit.
    """
    terms = [t for t in read_terms(model) if t.factors and t.columns.stop > t.columns.start]
    given = getattr(model.data, "frame", None) if data is None else data
    frame = _as_frame(given)
    labels = external.x.index
    rows = locate(
        frame.index, labels, external.complete, lambda rows: _is_the_fits(frame, rows, model, terms)
    )
    if rows is None and data is not None:
        raise ValueError(
            "data does not have the rows and values of the fit. Pass the frame that it was fitted to."
        )
    advice = ""
    if rows is None:
        frame = pd.DataFrame(index=labels)
        rows = np.arange(len(labels))
        cause = "has no frame" if given is None else "has a frame that has changed since"
        advice = f"The fit {cause}: pass the one that it was fitted to as data=, or fit it again."
    evaluator = Remembering(Table(frame), TransformState())
    evaluator.advice = advice
    weights = spread(external.weights, rows, len(frame))
    offset = spread(external.offset, rows, len(frame))
    start = Terms(RESPONSE, [], [], [], external.intercept, set())
    options = RowOptions(rows + 1, weights, offset)
    scope_data = ScopeData(start, evaluator, options, None if advice else frame, external.y.name)

    adoption = _TermReader(model, scope_data, rows)
    adoption.hold(RESPONSE, external.y.to_numpy(float))
    for term in terms:
        if len(term.factors) == 1:
            adoption.add_main_effect(term)
    bare = [code for term in terms for code in term.factors if code not in adoption.nodes]
    for code in dict.fromkeys(bare):
        adoption.add_bare_factor(code)
    by_product = {tuple(adoption.nodes[code] for code in term.factors): term for term in terms}
    start.variables, start.terms = numbered_terms(sorted(by_product, key=len))
    start.named = set(range(len(start.variables)))
    if any(len(product) > 1 for product in by_product):
        adoption.check_interactions(by_product, set(bare))
    return scope_data, rows
