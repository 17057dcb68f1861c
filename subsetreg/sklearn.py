"""scikit-learn estimators that choose the best subset of the features exactly."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from subsetreg.arguments import whole_number
from subsetreg.cautions import DataWarning, warn
from subsetreg.criteria.information import PENALTIES, Penalty
from subsetreg.design.build import from_matrix
from subsetreg.extras import require
from subsetreg.families.family import Family
from subsetreg.models.generalized import model_for
from subsetreg.parallel import Control
from subsetreg.spaces.by_term import term_space
from subsetreg.spaces.goals import Goal
from subsetreg.spaces.searching import search_and_warn

if TYPE_CHECKING or require("sklearn", "sklearn", "subsetreg.sklearn"):
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["BestSubsetClassifier", "BestSubsetRegressor", "BestSubsetSelector"]

MOST_CLASSES = 20  # More whole values than this are surely amounts.


class _BestSubset(BaseEstimator):
    def __init__(
        self,
        size: int | None = None,
        penalty: Any = "BIC",
        timelimit: float | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.size = size
        self.penalty = penalty
        self.timelimit = timelimit
        self.n_jobs = n_jobs

    def _choose(self, X: np.ndarray, y: np.ndarray, family: str) -> tuple[float, np.ndarray]:
        """Set `support_`, `optimal_` and `gap_`. Give the intercept and every feature's coefficient."""
        rows, count = X.shape
        control = Control(self.timelimit, self.n_jobs, False)
        penalty = Penalty.read(self.penalty, PENALTIES)
        # Where the features could fit every row, a criterion would always choose too many.
        sizes: Any = 0, count if count + 1 < rows else (rows - 1) // 2
        if self.size is not None:
            sizes = (whole_number(self.size, "size", 0, count),) * 2
        names = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(count)]))
        design = from_matrix(X, y, names=lambda _: names)
        space = term_space(model_for(design, Family.read(family), self.n_jobs), sizes=sizes)
        goal = Goal(1, False, penalty if self.size is None else None)
        answer = search_and_warn(
            space, [goal], control, cures="set a small size, or use fewer features"
        )
        self.support_ = answer.subsets[0].masks[0]
        self.optimal_ = answer.optimal
        self.gap_ = answer.gap
        coef = np.zeros(count + 1)
        columns = space.columns(self.support_)
        coef[columns] = space.model.coef(columns)
        return float(coef[0]), coef[1:]

    def _features(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, dtype=float)


class BestSubsetRegressor(RegressorMixin, _BestSubset):
    """Linear regression on the best subset of the features.

    Parameters
    ----------
    size : int, optional
        The number of features, without the intercept. By default `penalty` decides; if there are
        as many coefficients as rows, among sizes up to half the rows.
    penalty : {"BIC", "AIC", "AICc", "EBIC"} or float
    timelimit : float, optional
        Seconds after which the best subset so far is used, with a warning.
    n_jobs : int, optional
        Threads; by default every core.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        0 for the features left out.
    intercept_ : float
    support_ : ndarray of bool
    optimal_ : bool
    gap_ : float

    Examples
    --------
    >>> swiss = sr.datasets.load("swiss")
    >>> fit = BestSubsetRegressor(size=2).fit(swiss.iloc[:, 1:], swiss["Fertility"])
    >>> fit.feature_names_in_[fit.support_].tolist()
    ['Education', 'Catholic']
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Search, and fit the subset chosen."""
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2)
        self.intercept_, self.coef_ = self._choose(X, y, "gaussian")
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the response."""
        return self._features(X) @ self.coef_ + self.intercept_


class BestSubsetClassifier(ClassifierMixin, _BestSubset):
    """Logistic regression, for two classes, on the best subset of the features.

    Parameters
    ----------
    size, penalty, timelimit, n_jobs
        As in `BestSubsetRegressor`. For more classes, wrap it in ``OneVsRestClassifier``.

    Examples
    --------
    >>> heart = sr.datasets.load("SAheart").drop(columns="famhist")
    >>> fit = BestSubsetClassifier(size=1).fit(heart.drop(columns="chd"), heart["chd"])
    >>> fit.feature_names_in_[fit.support_].tolist()
    ['age']
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Search, and fit the subset chosen."""
        X, y = validate_data(self, X, y, dtype=float, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise ValueError(
                f"Only binary classification is supported, and y has {len(self.classes_)} classes. "
                "For more than two, wrap this in OneVsRestClassifier; one class is too few."
            )
        intercept, coef = self._choose(X, codes, "binomial")
        self.intercept_ = np.array([intercept])
        self.coef_ = coef[None]
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Give the log odds of the second class."""
        return self._features(X) @ self.coef_[0] + self.intercept_[0]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give the probability of each class."""
        return Family("binomial", "logit").mean(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: Any) -> np.ndarray:
        """Give the likelier class."""
        second = self.decision_function(X) > 0
        return self.classes_[second.astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class BestSubsetSelector(SelectorMixin, _BestSubset):
    """Keep the best subset of the features: by logistic regression for two classes, else by least squares.

    Parameters
    ----------
    size, penalty, timelimit, n_jobs
        As in `BestSubsetRegressor`.

    Examples
    --------
    >>> swiss = sr.datasets.load("swiss")
    >>> selector = BestSubsetSelector(size=2).fit(swiss.iloc[:, 1:], swiss["Fertility"])
    >>> selector.get_feature_names_out().tolist()
    ['Education', 'Catholic']
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Search."""
        X, y = validate_data(self, X, y, dtype=float, ensure_min_samples=2)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) == 2:
            self._choose(X, codes, "binomial")
        elif isinstance(classes[0], str):
            raise ValueError(
                f"y is {type_of_target(y)} text with {len(classes)} classes. Give numbers, or two classes."
            )
        else:
            if y.dtype.kind in "iu" and 2 < len(classes) <= min(MOST_CLASSES, len(y) / 3):
                warn(
                    f"y has {len(classes)} whole values, which are taken as amounts. If they are classes, "
                    "select for each against the rest. If they are amounts, pass y as floats.",
                    DataWarning,
                )
            self._choose(X, y.astype(float), "gaussian")
        return self

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
