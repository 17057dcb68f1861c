"""Every private name of statsmodels and scikit-learn that we use. pyproject.toml caps their versions."""

from typing import Any

import numpy as np


def init_keywords(model: Any) -> dict[str, Any]:
    """Return the options with which a statsmodels model was made."""
    return model._get_init_kwds()


def take_alpha_itself(negative_binomial: Any) -> None:
    """Make a NegativeBinomial take alpha. Until it is fitted, it would take log(alpha)."""
    negative_binomial._transparams = False


def class_labels(mnlogit: Any) -> list[str]:
    return [str(mnlogit._ynames_map[j]) for j in range(mnlogit.J)]


def mark_as_fitted(mixedlm: Any, reml: bool) -> None:
    """Set what MixedLM's `fit` would have, with no penalty."""
    mixedlm.reml = reml
    mixedlm.cov_pen = None
    mixedlm._freepat = None
    mixedlm._cov_sing = 0


def _formula_manager() -> Any:
    """Return what hides the formula engine, or None before statsmodels 0.15."""
    try:
        from statsmodels.formula._manager import FormulaManager
    except ImportError:
        return None
    return FormulaManager()


def linear_constraints(hypothesis: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return R and q of the hypothesis R b = q."""
    from patsy import DesignInfo

    if (manager := _formula_manager()) is None:
        parsed = DesignInfo(names).linear_constraint(hypothesis)
        return parsed.coefs, parsed.constants
    parsed = manager.get_linear_constraints(hypothesis, names)
    return parsed.constraint_matrix, parsed.constraint_values


def intercept_term() -> Any:
    from patsy import INTERCEPT

    manager = _formula_manager()
    return INTERCEPT if manager is None else manager.intercept_term


def unwrapped(fit: Any) -> Any:
    """Return the results within a wrapper."""
    return getattr(fit, "_results", fit)


class WrapsNothingYet:
    """Lets a ResultsWrapper be used before it has results."""

    _results: Any = None


class CachedStatistics:
    """Results whose `statistics` stand for those that statsmodels would compute on first use."""

    @property
    def statistics(self) -> dict[str, Any]:
        return vars(self).get("_cache", {})

    @statistics.setter
    def statistics(self, values: dict[str, Any]) -> None:
        self._cache = values


class KnownLeverages:
    """Least-squares results whose `_leverages` serve HC2 and HC3."""

    _leverages: np.ndarray

    def _abat_diagonal(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._leverages


def set_singular_values(results: Any, values: np.ndarray) -> None:
    results._wexog_singular_values = values


def output_config(transformer: Any) -> dict[str, str]:
    """Return what scikit-learn's `set_output` has been told."""
    return getattr(transformer, "_sklearn_output_config", {})
