"""Tests of a fit's coefficients, under R's labels. They need no rows."""

import re
from itertools import combinations
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from subsetreg.exceptions import listed
from subsetreg.fits.quiet import Quiet


def _parse(hypothesis: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    try:
        from statsmodels.formula._manager import FormulaManager
    except ImportError:  # Before statsmodels 0.15.
        from patsy import DesignInfo

        parsed = DesignInfo(names).linear_constraint(hypothesis)
        return parsed.coefs, parsed.constants
    parsed = FormulaManager().get_linear_constraints(hypothesis, names)
    return parsed.constraint_matrix, parsed.constraint_values


def constraints(hypothesis: Any, labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Give R and q of the hypothesis R b = q, from text, a mapping or matrices."""
    if isinstance(hypothesis, list | tuple) and all(isinstance(one, str) for one in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if not isinstance(hypothesis, str):
        return _parse(hypothesis, labels)

    # The parser would read the brackets and operators within a label.
    plain = {label: f"coefficient_{j}_" for j, label in enumerate(labels)}
    longest_first = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    text = re.sub(rf"(?<![\w.])(?:{longest_first})(?![\w.])", lambda m: plain[m[0]], hypothesis)
    try:
        return _parse(text, list(plain.values()))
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
