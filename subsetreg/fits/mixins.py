"""What statsmodels' results need to work with R's labels: tests, terms and safe summaries."""

import copy
import html
import re
from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from types import MethodType
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import Cell
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from subsetreg import compat
from subsetreg.design.spec import DesignSpec
from subsetreg.exceptions import listed

# statsmodels escapes # % & > _ and | afterwards, so these use none of them.
_LATEX = str.maketrans(
    {
        "\\": r"\textbackslash{}",
        "{": r"\{",
        "}": r"\}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        "$": r"\textdollar{}",
        "\n": " ",
        "\r": " ",
    }
)


class Quiet:
    """Its public attributes and methods give an infinity or NaN without a RuntimeWarning.

    The cause, such as separation or a perfect fit, was reported when the model was fitted.
    """

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_"):
            return super().__getattribute__(name)
        with np.errstate(all="ignore"):
            value = super().__getattribute__(name)
        return np.errstate(all="ignore")(value) if isinstance(value, MethodType) else value


def constraints(hypothesis: Any, labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return R and q of the hypothesis R b = q, from text, a mapping or matrices."""
    if isinstance(hypothesis, list | tuple) and all(isinstance(one, str) for one in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if not isinstance(hypothesis, str):
        return compat.linear_constraints(hypothesis, labels)

    # The parser would read the brackets and operators within a label.
    plain = {label: f"coefficient_{j}_" for j, label in enumerate(labels)}
    longest_first = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    text = re.sub(rf"(?<![\w.])(?:{longest_first})(?![\w.])", lambda m: plain[m[0]], hypothesis)
    try:
        return compat.linear_constraints(text, list(plain.values()))
    except Exception as error:  # Each formula engine has its own.
        raise ValueError(
            f"The hypothesis {hypothesis!r} is not linear in the fit's coefficients, which are "
            f"{listed(labels)}. Write it like '{labels[-1]} = 0'."
        ) from error


class Tested(Quiet, LikelihoodModelResults):
    """The base of the statsmodels results within every refit."""

    def t_test(self, r_matrix: Any, *arguments: Any, **keywords: Any) -> Any:
        """Test each linear hypothesis, such as "(Intercept) = 1"."""
        hypothesis = constraints(r_matrix, self.model.exog_names)
        return super().t_test(hypothesis, *arguments, **keywords)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, *arguments: Any, **keywords: Any
    ) -> Any:
        """Test linear hypotheses jointly."""
        matrix, values = constraints(r_matrix, self.model.exog_names)
        if invcov is None:  # statsmodels judges the rank of their covariance by their units.
            errors = np.sqrt(np.diag(self.cov_params(matrix, cov_p=cov_p)))
            units = np.where(errors > 0, errors, 1)[:, None]
            matrix = matrix / units
            values = np.reshape(values, (-1, 1)) / units
        return super().wald_test((matrix, values), cov_p, invcov, *arguments, **keywords)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels."""
        levels, coding = self.model.data.model_spec.factor_coding(term_name)
        names = levels if factor_labels is None else list(factor_labels)
        if len(names) != len(levels):
            raise ValueError(
                f"factor_labels has {len(names)} names. Give one for each of {listed(levels)}."
            )
        pairs = list(combinations(range(len(levels)), 2))
        labels = [f"{names[second]}-{names[first]}" for first, second in pairs]
        contrasts = np.array([coding[second] - coding[first] for first, second in pairs])
        return MultiCompResult(
            result_frame=t_test_multi(self, contrasts, method, alpha, contrast_names=labels),
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding[:, coding.any(axis=0)],
        )


def bare_results(coef: pd.Series, covariance: np.ndarray, df_resid: float, use_t: bool) -> Tested:
    """Return results that have only some estimates, and the tests of them."""
    row = pd.DataFrame(1.0, [0], coef.index)  # It gives only the labels.
    model = LikelihoodModel(pd.Series([0.0]), row, hasconst=False)
    results = Tested(model, coef.to_numpy(), covariance, use_t=use_t)
    results.df_resid = df_resid
    return results


def _for_latex(value: Any) -> Any:
    return value.translate(_LATEX) if isinstance(value, str) else value


def _for_html(value: Any) -> Any:
    return html.escape(value, quote=False) if isinstance(value, str) else value


def _not_typeset(page: str) -> str:
    """Keep notebooks from typesetting what lies between dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{page}</div>'


class _TextCell(Cell):
    """Escapes its own text, so that a table is safe outside its summary too."""

    def format(self, width: int, output_format: str = "txt", **options: Any) -> str:
        escaped = copy.copy(self)
        if output_format == "html":
            escaped.data = _for_html(self.data)
        elif output_format == "latex":
            escaped.data = _for_latex(self.data)
        return Cell.format(escaped, width, output_format, **options)


class TextSummary(summary.Summary):
    """What `summary` returns."""

    def __init__(self, plain: summary.Summary) -> None:
        self.__dict__.update(vars(plain))
        for table in self.tables:
            for row in table:
                for cell in row:
                    cell.__class__ = _TextCell

    def shorten(self, is_shown: np.ndarray, lines: list[str]) -> None:
        """Show only some coefficients, and add some lines."""
        for row in np.flatnonzero(~is_shown)[::-1]:
            del self.tables[1][row + 1]
        if lines:
            self.add_extra_txt([text for text in (self.extra_txt, *lines) if text])

    def as_html(self) -> str:
        return _not_typeset(super().as_html())


class TextSummary2(summary2.Summary):
    """What `summary2` returns."""

    def __init__(self, plain: summary2.Summary) -> None:
        self.__dict__.update(vars(plain))

    def shorten(self, is_shown: np.ndarray, lines: list[str]) -> None:
        """Show only some coefficients, and add some lines."""
        if not is_shown.all():
            self.tables[1] = self.tables[1][is_shown[: len(self.tables[1])]]
        self.extra_txt += lines

    def _escaped(self, escape: Callable[[Any], Any]) -> summary2.Summary:
        plain = summary2.Summary()
        vars(plain).update(vars(self))
        plain.tables = [table.map(escape).rename(index=escape) for table in self.tables]
        return plain

    def as_html(self) -> str:
        return _not_typeset(self._escaped(_for_html).as_html())

    def as_latex(self, label: str = "") -> str:
        return self._escaped(_for_latex).as_latex(label)


class _Term(NamedTuple):
    label: str
    factors: tuple[int, ...]

    def name(self) -> str:
        return self.label

    def __str__(self) -> str:
        return self.label


class TermSpec:
    """Tells `anova_lm` which columns make each term, under either formula engine."""

    def __init__(self, spec: DesignSpec, columns: np.ndarray) -> None:
        self.spec = spec
        self.columns = columns.tolist()
        self.assign = spec.assign[columns]
        self.column_names = [spec.labels[j] for j in columns]

    @cached_property
    def _numbers(self) -> list[int]:
        return list(dict.fromkeys(self.assign.tolist()))

    @property
    def terms(self) -> list[Any]:
        intercept = compat.intercept_term()
        labels = self.spec.term_labels
        terms = self.spec.terms
        return [_Term(labels[t], terms[t]) if t >= 0 else intercept for t in self._numbers]

    @property
    def term_names(self) -> list[str]:
        return [self.spec.term_labels[t] if t >= 0 else "Intercept" for t in self._numbers]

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
        """Return a factor's levels, and what each adds to the fit's columns."""
        spec = self.spec
        factors = {
            spec.term_labels[term]: term
            for term in self._numbers
            if term >= 0 and len(spec.terms[term]) == 1 and spec.terms[term][0] in spec.codings
        }
        if label not in factors:
            raise ValueError(
                f"term_name must be a factor among the fit's terms ({listed(list(factors)) or 'none'}), "
                f"but is {label!r}. Use t_test for other comparisons."
            )
        term = factors[label]
        own = np.flatnonzero(spec.assign == term)
        if absent := [spec.labels[j] for j in own if j not in self.columns]:
            raise ValueError(
                f"The fit lacks {listed(absent)}, so not all levels of {label!r} can be compared. "
                "Use t_test, or fit the whole factor."
            )
        coding = spec.codings[spec.terms[term][0]]
        codes = np.arange(len(coding.levels))
        matrix = np.zeros((len(codes), len(self.columns)))
        for j, column in enumerate(own):
            place = self.columns.index(column)
            matrix[:, place] = coding.column(codes, spec.contrasted[term][0], j)
        return coding.levels, matrix
