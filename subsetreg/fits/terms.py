"""A fit's terms, in the form that statsmodels asks of a formula."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from subsetreg.design.spec import Blueprint
from subsetreg.exceptions import listed


class _Term(NamedTuple):
    label: str
    factors: tuple[int, ...]

    def name(self) -> str:
        return self.label

    def __str__(self) -> str:
        return self.label


class TermSpec:
    """Tells `anova_lm` which columns make each term, under either formula engine."""

    def __init__(self, blueprint: Blueprint, columns: np.ndarray) -> None:
        self.blueprint = blueprint
        self.columns = columns.tolist()
        self.assign = blueprint.assign[columns]
        self.column_names = [blueprint.labels[j] for j in columns]

    @cached_property
    def _numbers(self) -> list[int]:
        return list(dict.fromkeys(self.assign.tolist()))

    @property
    def terms(self) -> list[Any]:
        try:
            from statsmodels.formula._manager import FormulaManager

            intercept = FormulaManager().intercept_term
        except ImportError:  # Before statsmodels 0.15.
            from patsy import INTERCEPT as intercept  # type: ignore[no-redef]
        labels = self.blueprint.term_labels
        terms = self.blueprint.terms
        return [_Term(labels[t], terms[t]) if t >= 0 else intercept for t in self._numbers]

    @property
    def term_names(self) -> list[str]:
        return [self.blueprint.term_labels[t] if t >= 0 else "Intercept" for t in self._numbers]

    def slice(self, term: Any) -> slice:
        label = str(term) if isinstance(term, str | _Term) and str(term) != "1" else "Intercept"
        own = np.flatnonzero(self.assign == self._numbers[self.term_names.index(label)])
        if own[-1] - own[0] >= len(own):
            raise ValueError(
                f"The columns of the term {label!r} are not side by side in this fit, because some "
                "were forced in. Test them by name, with f_test."
            )
        return slice(own[0], own[-1] + 1)

    get_slice = slice

    @property
    def term_name_slices(self) -> dict[str, Any]:
        return {name: self.slice(name) for name in self.term_names}

    term_slices = term_name_slices

    @property
    def model_spec(self) -> Self:
        """statsmodels asks an object of any unknown class for its specification."""
        return self

    design_info = model_spec

    def factor_coding(self, label: str) -> tuple[list[str], np.ndarray]:
        """Give a factor's levels, and what each adds to the fit's columns."""
        blueprint = self.blueprint
        factors = {
            blueprint.term_labels[term]: term
            for term in self._numbers
            if term >= 0
            and len(blueprint.terms[term]) == 1
            and blueprint.terms[term][0] in blueprint.codings
        }
        if label not in factors:
            raise ValueError(
                f"term_name must be a factor among the fit's terms ({listed(list(factors)) or 'none'}), "
                f"but is {label!r}. Use t_test for other comparisons."
            )
        term = factors[label]
        own = np.flatnonzero(blueprint.assign == term)
        if absent := [blueprint.labels[j] for j in own if j not in self.columns]:
            raise ValueError(
                f"The fit lacks {listed(absent)}, so not all levels of {label!r} can be compared. "
                "Use t_test, or fit the whole factor."
            )
        coding = blueprint.codings[blueprint.terms[term][0]]
        codes = np.arange(len(coding.levels))
        matrix = np.zeros((len(codes), len(self.columns)))
        for j, column in enumerate(own):
            place = self.columns.index(column)
            matrix[:, place] = coding.column(codes, blueprint.contrasted[term][0], j)
        return coding.levels, matrix
